"""The command poses the problem that a file means, or asks."""

import io
import json
import re
import signal
import subprocess
import sys
import time
import zipfile

import networkx as nx
import numpy as np
import openpyxl
import pytest

import jaxdpm as jd
from jaxdpm._app.posing import Choices, pose
from jaxdpm._app.tables import read_table
from jaxdpm._drivers import stretches
from tests.helpers import oracles
from tests.helpers.processes import jaxdpm, written


@pytest.fixture
def posed(tmp_path):
    def from_text(kind, text, columns=None, target=None):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        choices = Choices(kind, columns, target, 1 if kind[0] == "l" else None, False, "cycle")
        return pose(read_table(tmp_path / "a.csv"), choices, True, print)

    return from_text


PLAN = "rule,chairs,tables,sense,limit\nwood,5,20,{},400\nleast,1,0,{},10\n"


@pytest.mark.parametrize("senses", [("<=", ">="), ("≤", "≥"), ("L", "G"), ("at most", "> =")])
@pytest.mark.parametrize("columns", [None, "chairs,tables,limit", "chairs,tables,sense,limit"])
def test_senses(posed, senses, columns):
    sets = posed("inequalities", PLAN.format(*senses), columns).problem.constraint
    assert (sets.a.tolist(), sets.b.tolist()) == ([[5, 20], [-1, 0]], [400, -10])


def test_an_equation_holds_both_ways(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,op,b,note\n1,1,=,10,sum\n1,0,>=,7,x\n0,1,>=,3,y\n")
    answer = json.loads(jaxdpm("solve", "inequalities", tmp_path / "a.csv", "--json").stdout)
    assert answer["mean"] == pytest.approx([7, 3], abs=1e-4)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$239,446.66", "-$5.00", "$-7"], [239446.66, -5, -7]),
        (["$1,234", "($2,000)", "3"], [1234, -2000, 3]),
        (["1.234,50 €", "7,5 €", "0"], [1234.5, 7.5, 0]),
        (["NOK 12 000", "NOK 3", "NOK 4"], [12000, 3, 4]),
        (["12.5%", "-3 %", "0"], [0.125, -0.03, 0]),
    ],
)
def test_money_and_percentages_stay_the_target(posed, cells, values):
    text = "ads,sales\n" + "".join(
        f'{i},"{cell}"\n' for i, cell in zip((4, 9, 2), cells, strict=True)
    )
    found = posed("least-squares", text)
    assert (found.variables, found.problem.objective.b.tolist()) == (["ads"], [values])


TOWNS = "".join(f"t{i},{101 + i},{59.5 + i * i},{10.5 - i}\n" for i in range(5))
ASKED = [
    ("median", "Store,Store No,lat,lon\n" + TOWNS, "'Store No' would be.*--columns lat,lon"),
    ("median", "Store,StoreID,x,y\n" + TOWNS, "'StoreID' may label.*--columns x,y"),
    ("median", "Name,Store,x,y\n" + TOWNS, "'Store' counts the rows.*--columns x,y"),
    ("least-squares", "Store,zip_code,x,y\n" + TOWNS, "'zip_code' may label.*--columns x,y"),
    ("least-squares", "x,y,order no\n1.5,2,7\n3,4,9\n", "'order no', would be.*--target"),
    ("least-squares", "x,y,mass\n1,2,3 kg\n3,4,5 kg\n", "'mass', would be.*'5 kg'.*--target"),
    ("least-squares", "x,y,sold\n1,2,yes\n3,5,no\n", "'sold', would be the target.*--target"),
    ("least-squares", "x,y,sales\n1,2,\n3,5,\n", "holds nothing.*--target"),
    ("least-squares", "x,mass,y\n1,3 kg,2\n3,<5,4\n", "'mass' seems to hold numbers.*--columns"),
    ("least-squares", "x,y\n1,$2\n3,€4\n", "row 3.*'€4' is not in the unit of '\\$2'"),
    ("least-squares", "x,y\n1,2%\n3,4\n", "row 3.*'4' is not in the unit of '2%'"),
    ("least-squares", 'x,y\n1,"€1,234"\n3,€4\n', "ambiguous.*--decimal"),
    ("inequalities", PLAN.format("<=", "<>"), "row 3, column 4.*'<>' is not a sense"),
    ("inequalities", "x,kind,b\n1,max,4\n2,min,1\n", "'kind' seems to hold the senses.*--columns"),
    ("inequalities", "op,b,x\n<=,4,1\n>=,1,2\n", "one column of numbers after 'op'.*--target"),
    ("inequalities", "lo,s,x,t,hi\n0,<=,1,<=,4\n1,<=,2,<=,5\n", "both hold senses"),
]


@pytest.mark.parametrize(("kind", "text", "message"), ASKED, ids=[case[2][:24] for case in ASKED])
def test_what_the_file_does_not_settle_is_asked(posed, kind, text, message):
    with pytest.raises(ValueError, match=message):
        posed(kind, text)


def test_the_flags_settle_it(posed):
    assert posed("median", ASKED[0][1], "Store No,lat").variables == ["Store No", "lat"]
    assert posed("least-squares", ASKED[6][1], target="y").variables == ["x"]
    assert posed("least-squares", "number of rooms,y\n1,2\n3,5\n").variables == ["number of rooms"]
    assert posed("least-squares", "x,y,Remarks\n1,2,ok\n3,5,\n").variables == ["x"]
    assert posed("inequalities", "x,b,rule\n1,2,wood\n3,5,glue\n2,2,time\n").variables == ["x"]
    assert posed("median", "name,u,x,y\n" + TOWNS).variables == ["u", "x", "y"]


@pytest.mark.parametrize("trap", ["a wrong dimension", "zeros", "a hidden sheet"])
def test_the_first_sheet_with_data_is_read(tmp_path, trap):
    book, raw, values = openpyxl.Workbook(), io.BytesIO(), [[0, 0]] if trap == "zeros" else [[7, 2]]
    book.active["B2"], book.active["C2"] = values[0]
    other = book.create_sheet("old", 0 if trap == "a hidden sheet" else 1)
    other.append([100, 200])
    if trap == "a hidden sheet":
        other.sheet_state, book.active = "hidden", 1
    book.save(raw)
    with zipfile.ZipFile(raw) as source, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as copy:
        for name in source.namelist():
            copy.writestr(
                name, re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1"', source.read(name))
            )
    table = read_table(tmp_path / "a.xlsx")
    assert table.matrix(table.choose(None)).tolist() == values


def test_a_median_on_the_karate_club_graph(tmp_path):
    points, edges = np.random.default_rng(0).normal(size=(34, 2)), tmp_path / "edges.txt"
    nx.write_edgelist(graph := nx.karate_club_graph(), edges)
    path = written(tmp_path / "a.csv", "x,y", points)
    answer = json.loads(jaxdpm("solve", "median", path, "--network", edges, "--json").stdout)
    assert oracles.distance(answer["x"], oracles.median(points)) < 1e-5
    lap = oracles.laplacian(34, [*graph.edges], [w for *_, w in graph.edges(data="weight")])
    x = answer["x"] - np.mean(answer["x"], 0)
    assert answer["disagreement"] == pytest.approx(np.sqrt(np.sum(x * (lap @ x))), rel=1e-6, abs=0)


def test_a_run_in_stretches_is_the_same_run(monkeypatch):
    monkeypatch.setattr(stretches, "_STRETCH_SECONDS", 0)
    options = {"x0": 5.0, "tol": 0, "max_steps": 1000, "history": ["x"], "history_every": 7}
    *earlier, last = stretches.solve_in_stretches(jd.examples.example3(), jd.DPM(), **options)
    assert [int(s.steps) for s in earlier] == list(range(128, 1000, 128))
    assert (last.status, last.steps) == (jd.Status.MAX_STEPS, 1000)
    expected, _ = oracles.dpm(oracles.anchors(), 5.0, 994)
    np.testing.assert_allclose(last.history["x"][-1], expected, atol=1e-10)


# A suite that was started in the background ignores Ctrl-C, and so would its children.
INTERRUPTIBLE = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("jaxdpm", run_name="__main__")
"""
ENDLESS = "[problem]\nexample = 1\n[solve]\ntol = 0\nmax_steps = 1000000000\n"


@pytest.mark.slow
@pytest.mark.parametrize("job", ["solve", "run", "sweep"])
def test_ctrl_c_ends_a_long_run(tmp_path, job):
    (tmp_path / "c.toml").write_text(ENDLESS + "[sweep]\nalpha = [0.1]\n" * (job == "sweep"))
    path = written(tmp_path / "a.csv", "x,y", oracles.anchors(20, 2))
    solve = ["solve", "median", path, "--tol", "0", "--max-steps", "1000000000"]
    command = [
        sys.executable,
        "-c",
        INTERRUPTIBLE,
        *(solve if job == "solve" else ["run", "c.toml"]),
    ]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            if job == "sweep":  # one cell that would take an hour, inside a single call
                while process.poll() is None and not list(tmp_path.rglob("manifest.json")):
                    time.sleep(0.1)
                time.sleep(10)
            else:
                assert "of at most 1,000,000,000" in process.stderr.readline()
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=30) == 130
        finally:
            process.kill()
        assert process.stderr.read().count("Interrupted") == 1
