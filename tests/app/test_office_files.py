"""`jaxdpm solve` on files as an office keeps them, against scikit-learn and SciPy."""

import bz2
import datetime
import io
import json

import numpy as np
import openpyxl
import pytest
from matplotlib.figure import Figure
from scipy import optimize, sparse
from sklearn import datasets, linear_model

import jaxdpm as jd
from jaxdpm._app.configs.schema import read_config
from jaxdpm._app.posing import Choices, pose
from jaxdpm._app.tables import Dialect, read_table
from tests.helpers import oracles
from tests.helpers.processes import jaxdpm

RANDOM = np.random.default_rng(0)
SITES = np.array(["Oslo", "Bergen", "Mo i Rana"])[np.arange(24) % 3]
YEARS, AREAS = 2000.0 + np.arange(24), np.round(RANDOM.uniform(40, 200, 24), 1)
LIFTS, COUNTS = RANDOM.random(24) < 0.5, RANDOM.integers(1, 6, 24)
PRICES = np.round(3 * (YEARS - 2000) + 2 * AREAS + 40 * LIFTS + RANDOM.normal(0, 30, 24), 2)


def text_file(path, header, *columns):
    lines = [header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def solved(*arguments):
    result = jaxdpm("solve", *arguments, "--json")
    return json.loads(result.stdout), result.stderr


def posed(path, kind="least-squares", network="cycle", columns=None, intercept=False, **flags):
    choices = Choices(kind, columns, None, None, intercept, network, **flags)
    return pose(read_table(path), choices, False, print)


@pytest.fixture
def book(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Flats sold"], ["Edition", 2024], ["Sites", 3]):
        book.active.append(row)
    sheet = book.create_sheet("Sales")
    sheet.append(["site", "year", "area", "price"])
    for row in zip(SITES.tolist(), YEARS.tolist(), AREAS.tolist(), PRICES.tolist(), strict=True):
        sheet.append(row)
    sheet["C6"] = None
    book.save(tmp_path / "flats.xlsx")
    return tmp_path / "flats.xlsx"


def test_a_workbook_gives_the_ridge_fit_of_scikit_learn(book, tmp_path):
    (tmp_path / "links.csv").write_text("from;to\noslo;Mo i Rana\nBergen;Mo i Rana\n")
    flags = ["--group", "site", "--drop-missing", "--ridge", 30, "--intercept", "--out", tmp_path]
    answer, said = solved("least-squares", book, *flags, "--network", tmp_path / "links.csv")
    a, b = np.delete(np.c_[YEARS, AREAS], 4, 0), np.delete(PRICES, 4)
    fit = linear_model.Ridge(30).fit(a, b)
    assert answer["mean"] == pytest.approx([*fit.coef_, fit.intercept_], rel=1e-5)
    assert answer["r2"] == pytest.approx(fit.score(a, b), abs=1e-6)
    assert len(answer["x"]) == 3
    assert "passed over the sheet 'Sheet'" in said
    assert "left out 1 row with empty cells: 'area' in row 6" in said
    assert (tmp_path / "answer.png").read_bytes().startswith(b"\x89PNG")


def test_a_sheet_by_name_or_position(book):
    assert read_table(book, Dialect(sheet="SALES")).rows == 24
    assert read_table(book, Dialect(sheet="1")).values(1).tolist() == [2024, 3]
    with pytest.raises(ValueError, match="no sheet 'Sale'; did you mean 'Sales'"):
        read_table(book, Dialect(sheet="Sale"))


@pytest.fixture
def flats(tmp_path):
    lifts, dear = np.where(LIFTS, "Yes", "no"), np.where(PRICES + 50 * COUNTS > 450, "yes", "no")
    columns = SITES, YEARS, AREAS, lifts, COUNTS, dear, PRICES
    return text_file(tmp_path / "a.csv", "site,year,area,lift,count,dear,price", *columns)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["AdaptiveDPM", "MultiplierDPM"])
def test_a_weighted_lasso_with_categories(flats, method):
    flags = ["--weights", "count", "--lasso", 4, "--intercept", "--method", method, "--agents", 3]
    answer, _ = solved("least-squares", flats, "--columns", "site,area,lift,price", *flags)
    a = np.c_[SITES == "Mo i Rana", SITES == "Oslo", AREAS, LIFTS]
    fit = linear_model.Lasso(4, tol=1e-12).fit(a, PRICES, COUNTS)
    assert answer["columns"] == ["site=Mo i Rana", "site=Oslo", "area", "lift=Yes", "intercept"]
    assert answer["mean"] == pytest.approx([*fit.coef_, fit.intercept_], rel=1e-3, abs=0)
    assert 0 in answer["mean"]
    assert answer["r2"] == pytest.approx(fit.score(a, PRICES, COUNTS), abs=1e-5)


@pytest.mark.slow
def test_a_weighted_logistic_fit(flats):
    flags = ["--weights", "count", "--ridge", 2, "--intercept", "--out", flats.parent]
    answer, _ = solved("logistic", flats, "--columns", "year,area,dear", *flags)
    a, dear = np.c_[YEARS, AREAS], PRICES + 50 * COUNTS > 450
    fit = linear_model.LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-12)
    fit.fit(a - a.mean(0), dear, COUNTS)
    assert answer["mean"][:2] == pytest.approx(fit.coef_[0], rel=1e-4)
    assert answer["accuracy"] == pytest.approx(fit.score(a - a.mean(0), dear, COUNTS))


def test_gaps_are_reported_all_at_once(tmp_path):
    (path := tmp_path / "a.csv").write_text("u,v,y\n1,,2\nNA,3,4\n5,,6\n7,8,9\n2,5,\n")
    places = "'u' in row 3; 'v' in rows 2, 4; 'y' in row 6"
    listed = f"4 cells are empty or marked as missing: {places}.*--drop-missing"
    with pytest.raises(ValueError, match=listed):
        posed(path)
    assert posed(path, drop_missing=True).b.tolist() == [9]


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-03-01", "2024-03-14T12:00"),
        ("01.03.2024", "14.3.2024 12:00"),
        ("01/03/2024", "14/03/2024 12:00 PM"),
        ("03/01/2024", "3/14/2024 14:00+02:00"),
        ("1 Mar 2024", '"March 14, 2024 12:00"'),
        ("2024-02-29T23:59:60Z", "2024-03-14 13:00 pm+01:00"),  # a leap second, and a needless pm
    ],
)
def test_dates_are_days(tmp_path, cells):
    first = (datetime.date(2024, 3, 1) - datetime.date(1970, 1, 1)).days
    path = text_file(tmp_path / "a.csv", "day,y", cells, (1, 2))
    assert posed(path).a.ravel().tolist() == [first, first + 13.5]


REFUSED = {
    "ambiguous: no date": ("day,y\n01/03/2024,1\n02/03/2024,2\n", {}),
    "whole year": ("day,y\n01/03/24,1\n22/03/24,2\n", {}),
    "row 3.*cannot be negative": ("x,w,y\n1,1,2\n3,-1,4\n", {"weights": "w"}),
    "--ridge must be finite": ("x,y\n1,2\n", {"ridge": float("nan")}),
    "median takes no --lasso": ("x,y\n1,2\n", {"kind": "median", "lasso": 0.0}),
    "row 2.*120 is no latitude": ("lat,lon\n120,5\n", {"kind": "median", "geographic": True}),
    "Name the two": ("a,b\n10,5\n", {"kind": "median", "geographic": True}),
    "row 2: the LIBSVM format needs index:value": ("1 1:2\n-1 2:x\n", {}),
    "row 2: an index comes twice": ("1 1:2\n-1 2:1 2:3\n", {}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_meant_is_refused(tmp_path, message):
    (path := tmp_path / "a.csv").write_text(REFUSED[message][0])
    with pytest.raises(ValueError, match=message):
        posed(path, **REFUSED[message][1])


def test_a_network_file_uses_the_names_of_the_groups(flats):
    def network(text):
        (links := flats.with_name("links.txt")).write_text(text)
        return posed(flats, network=str(links), group="site").problem.network

    found = network('weight,a,b\n2.5,Bergen,OSLO\n4,"Mo i Rana",Bergen\n')
    assert (np.sort(found.edges).tolist(), found.weights.tolist()) == ([[0, 1], [1, 2]], [2.5, 4])
    with pytest.raises(ValueError, match="row 2: no agent is 'Bregen'; did you mean 'Bergen'"):
        network("Oslo,Mo i Rana\nOslo,Bregen\n")
    with pytest.raises(ValueError, match="no link to 'Mo i Rana'"):
        network("Oslo Bergen\n")


@pytest.mark.slow
def test_a_weighted_median_of_groups(flats):
    flags = ["--columns", "year,area", "--group", "site", "--weights", "count"]
    answer, _ = solved("median", flats, *flags)
    expected = oracles.median(np.repeat(np.c_[YEARS, AREAS], COUNTS, 0))
    assert answer["mean"] == pytest.approx(expected, abs=1e-3)


def haversine(place, places):
    (lat, lon), (lats, lons) = np.radians(place), np.radians(places).T
    h = np.sin((lats - lat) / 2) ** 2 + np.cos(lat) * np.cos(lats) * np.sin((lons - lon) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(h))


@pytest.mark.parametrize(
    "places",
    [
        [(59.9, 10.7), (60.4, 5.3), (63.4, 10.4), (69.6, 19.0), (70.4, 31.1)],
        [(-18.1, 178.4), (-13.8, -171.8), (-21.1, -175.2), (-36.8, 174.8), (-8.5, 179.2)],
        [(80, 0), (78, 100), (82, -120), (60, 170), (20, -60)],
    ],
    ids=["Norway", "the date line", "the pole"],
)
def test_a_median_on_the_globe(tmp_path, places):
    places = np.array(places, float)
    path = text_file(tmp_path / "a.csv", "Longitude,Latitude", *places.T[::-1])
    answer, _ = solved("median", path, "--geographic")
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-9, "fatol": 1e-10}}
    each = [
        optimize.minimize(lambda z: haversine(z, places).sum(), p + 1, **options) for p in places
    ]
    best = min(each, key=lambda result: result.fun)
    assert answer["columns"] == ["Latitude", "Longitude"]
    assert haversine(best.x, [answer["mean"]]) < 0.05
    assert answer["objective"] == pytest.approx(best.fun, rel=1e-6)


def test_degrees_suggest_the_globe(tmp_path, capsys):
    posed(text_file(tmp_path / "a.csv", "lat,lng", (1, 2), (3, 5)), "median")
    assert "--geographic" in capsys.readouterr().out


@pytest.mark.parametrize("flags", [[], pytest.param(["--group", "owner"], marks=pytest.mark.slow)])
def test_rows_that_conflict_are_named_largest_first(tmp_path, flags):
    (path := tmp_path / "a.csv").write_text(
        "rule,owner,x,y,sense,limit\nglue,a,0,1,<=,3\nspace,b,1,1,<=,500\ndemand,b,0,1,>=,4\n"
        "wood,a,1,0,<=,5\norders,b,1,0,>=,20\n"
    )
    answer, said = solved("inequalities", path, *flags, "--out", tmp_path)
    assert answer["conflicting_rows"] == ["wood", "orders", "glue", "demand"]
    assert said.index("wood: ") < said.index("glue: ")


@pytest.mark.slow
def test_rows_that_pull_alike_go_by_how_far_they_are_missed(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "rule,x,y,sense,limit\nland,1,1,<=,100\nwheat,1,0,>=,70\nrye,0,1,>=,50\nwater,2,1,<=,400\n"
    )
    answer, _ = solved("inequalities", path)
    assert 50 - answer["mean"][1] > 70 - answer["mean"][0] + 1
    assert answer["conflicting_rows"] == ["land", "rye", "wheat"]


@pytest.mark.parametrize("features", [4, 700])
def test_libsvm_files_are_read_as_scikit_learn_writes_them(tmp_path, features):
    a = sparse.random(30, features, 0.3, "csr", random_state=0)
    datasets.dump_svmlight_file(a, labels := np.arange(30) % 2, file := io.BytesIO(), comment="c")
    (path := tmp_path / "a.bz2").write_bytes(bz2.compress(file.getvalue()))
    fit = posed(path, "logistic", intercept=True)
    assert sparse.issparse(fit.a) == (features > 512)
    np.testing.assert_allclose(sparse.csr_array(fit.a).toarray(), np.c_[a.toarray(), np.ones(30)])
    assert fit.b.tolist() == (2 * labels - 1).tolist()


def test_a_config_pasted_from_a_page(tmp_path):
    text = (
        '```toml\n[problem]\nexample\u00a0= 3\n[solve]\nhistory = true\n[method]\nkind = "PDM"\n```'
    )
    (path := tmp_path / "c.toml").write_text(text, encoding="utf-8")
    config, _ = read_config(path)
    assert (config.problem.example, config.solve.history) == (3, True)
    path.write_text(text.replace('"PDM"', "\u201cPDM\u201d"), encoding="utf-8")
    with pytest.raises(ValueError, match=r"line 7 .*quotation mark"):
        read_config(path)


def test_a_legend_names_only_lines_that_are_drawn():
    solution = jd.solve(jd.examples.example3(), jd.DPM(), tol=0, max_steps=5, history=True)
    ax = Figure().subplots()
    for name in ("violation", "disagreement"):  # without sets, the first is 0 throughout
        jd.plot.convergence(solution, name, ax=ax, label=name)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["disagreement"]
