"""Every value that follows from the paper's text, as `jaxdpm reproduce` writes it."""

import csv

import jax
import pytest
from click.testing import CliRunner

import jaxdpm as jd
from jaxdpm._app.cli import app


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    result = CliRunner().invoke(app, ["reproduce", "--out", str(out)])
    assert result.exit_code == 0, result.output
    assert "start 4.5" in result.output
    assert "amplitude 0.05" in result.output
    assert len(list(out.glob("table*.png"))) == 7

    def rows(table, *prefixes, method=None):
        with (out / f"table{table}.csv").open() as file:
            found = [row for row in csv.DictReader(file) if method in (None, row["method"])]
        return [row for row in found if row["quantity"].startswith(prefixes or "")]

    return rows


def gaps(rows, column="computed"):
    return [abs(float(row[column]) - float(row["printed"])) for row in rows]


@pytest.mark.slow
@pytest.mark.xdist_group("paper")
def test_table_1(tables):
    assert gaps(tables(1, "kt")) == [0] * 5
    rows = tables(1, "d")
    misprinted = [row for row in rows if row["printed"] in ("334.42", "0.0018")]
    assert [float(row["start 4.5"]) for row in misprinted] == pytest.approx(
        [0.0078, 394.42], rel=2e-3
    )
    assert len(rows) == 30
    assert max(gaps([row for row in rows if row not in misprinted], "start 4.5")) <= 0.02


@pytest.mark.slow
@pytest.mark.xdist_group("paper")
def test_table_2(tables):
    assert [float(row["computed"]) for row in tables(2, "kt")] == [60, 100, 200, 200, 200]
    ratios = [float(row["printed"]) / float(row["computed"]) for row in tables(2, "ds_10")]
    assert ratios == pytest.approx([0.84] * 5, abs=0.01)


@pytest.mark.slow
@pytest.mark.xdist_group("paper")
def test_table_3(tables):
    assert [float(row["computed"]) for row in tables(3, "kl")] == [8, 4] * 5
    assert {row["computed matches"] for row in tables(3, "kl")} == {"False"}


@pytest.mark.slow
@pytest.mark.xdist_group("paper")
def test_tables_4_and_5(tables):
    rows = tables(4, "dp", "ds") + tables(5, "ds") + tables(5, "dd", method="ADM")
    assert len(rows) == 21
    assert max(gaps(rows)) <= 0.005


@pytest.mark.slow
@pytest.mark.xdist_group("paper")
def test_table_6(tables):
    assert len(tables(6)) == 40
    assert max(gaps(tables(6))) <= 0.005
    assert {row["computed matches"] for row in tables(6)} == {"True"}


@pytest.mark.slow
@pytest.mark.xdist_group("paper")
def test_table_7(tables):
    assert len(tables(7)) == 40
    assert max(gaps(tables(7), "amplitude 0.05")) <= 0.04
    assert float(tables(7, "phi_200")[0]["computed"]) == pytest.approx(163.57, abs=0.005)


def test_table_6_without_a_channel():
    options = {"x0": 5.0, "tol": 0, "max_steps": 200, "history": True}
    history = jd.solve(jd.examples.example3(), jd.DPM(q1=0.1, q2=0.6), **options).history
    values = jax.device_get(history["objective"])[[0, 60, 100, 200]]
    assert values.round(2).tolist() == [360.85, 155.82, 152.6, 152.36]
