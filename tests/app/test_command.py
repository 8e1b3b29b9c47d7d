import csv
import json
import shutil
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import xarray as xr

import jaxdpm as jd
from jaxdpm._app import names
from jaxdpm._app.configs import build
from jaxdpm._app.configs.run import run as run_config
from jaxdpm._app.configs.schema import axes_of, read_config
from tests.helpers import ROOT, oracles
from tests.helpers.processes import jaxdpm, written

CONFIGS = ROOT / "configs"
IRIS_MEDIAN = [5.932216, 2.912279, 4.215837, 1.364750]


@pytest.mark.slow
def test_the_demo_from_another_folder(tmp_path):
    (tmp_path / "here").mkdir()
    shutil.copy(earlier := ROOT / "tests/data/version1/finished/sweep.nc", tmp_path / "here")
    done = subprocess.run(
        [sys.executable, "-m", "jaxdpm", "demo", "--out", "here"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    assert "Device: cpu" in done.stdout
    assert "5041/5041" in done.stderr
    assert (tmp_path / "here/earlier-sweep-1.nc").read_bytes() == earlier.read_bytes()
    a, papers = oracles.anchors(), {"alpha": 0.4, "tau": 1, "q1": 0.1, "q2": 0.6}
    best = oracles.median(a)

    def rounds(**setting):
        return oracles.dpm(
            a, 5.0, 8000, until=lambda x: oracles.distance(x, best) <= 0.25, **papers | setting
        )[1]

    for name in ("sweep.nc", "stages.nc"):
        table = xr.load_dataset(tmp_path / "here" / name)
        assert min(table["status"].shape) >= 64
        assert {"format_version", "config", "seed", "jaxdpm_version"} <= set(table.attrs)
        cell = jd.best_settings(table, *table["status"].dims, admissible=True)
        fewest = rounds(**{name: cell[name].item() for name in table["status"].dims})
        assert cell["rounds"] == fewest
        assert f"{rounds() / fewest:.1f} times fewer than the paper's {rounds():,}" in done.stdout
    assert (tmp_path / "here/heatmap.png").read_bytes().startswith(b"\x89PNG")
    jaxdpm("plot", tmp_path / "here", "--metric", "objective", "--out", tmp_path / "o.svg")
    assert "<svg" in (tmp_path / "o.svg").read_text()


def test_help_does_not_wait_for_jax():
    code = "import sys, jaxdpm._app.cli; assert not {'jax', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_the_iris_sweep_says_how_far_off_it_is(tmp_path):
    shutil.copytree(CONFIGS / "data", tmp_path / "data")
    text = (CONFIGS / "iris.toml").read_text().replace("5000", "100")
    (tmp_path / "iris.toml").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    output = jaxdpm("run", tmp_path / "iris.toml", "--out", tmp_path / "out").stdout
    assert "283.286785 at (5.932216, 2.912279, 4.215837, 1.364750)" in output
    assert "No run was shown to converge" in output
    assert xr.load_dataset(tmp_path / "out/sweep.nc")["error"].min() > 0.5


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.name)
def test_every_config_builds(path):
    config, _ = read_config(path)
    builder = build.Builder(config, CONFIGS, 0, print)
    assert builder.problem()[0].m >= 4
    assert builder.method().name == config.method.kind


def test_one_solve_from_a_config(tmp_path):
    output = jaxdpm("run", CONFIGS / "example4.toml", "--out", tmp_path).stdout
    assert "MAX_STEPS after 200 steps" in output
    assert xr.load_dataset(tmp_path / "solution.nc")["objective"] == pytest.approx(152.59, abs=0.04)
    jaxdpm("plot", tmp_path / "solution.nc")
    assert {"convergence.png", "solution.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.slow
def test_a_comparison(tmp_path):
    text = (CONFIGS / "compare.toml").read_text().replace('[[compare]]\nkind = "PDM"', "")
    (tmp_path / "c.toml").write_text(text.replace("DPM with multipliers", "=A1 & 5%"))
    jaxdpm("run", tmp_path / "c.toml", "--out", tmp_path)
    with (tmp_path / "comparison.csv").open() as file:
        plain, multipliers = csv.DictReader(file)
    assert (plain["converged"], multipliers["converged"]) == ("0 of 5", "5 of 5")
    assert float(multipliers["error"]) <= 1e-4
    assert multipliers["method"] == "'=A1 & 5%"
    assert r"=A1 \& 5\%" in (tmp_path / "comparison.tex").read_text()
    assert len(np.unique(xr.load_dataset(tmp_path / "comparison.nc")["error"])) == 10
    jaxdpm("plot", tmp_path)


@pytest.mark.slow
def test_tuning_writes_a_method_section(tmp_path):
    text = '[problem]\nexample = 3\n[method]\nkind = "PDM"\n[tune]\nrounds = 60\niterations = 15\n'
    (tmp_path / "t.toml").write_text(text)
    lines = jaxdpm("tune", tmp_path / "t.toml", "--out", tmp_path).stdout.splitlines()
    before, after = (float(line.split()[-1]) for line in lines if line.startswith("Error"))
    assert after < 0.5 * before
    (tmp_path / "t.toml").write_text(
        "[problem]\nexample = 3\n" + (tmp_path / "tuned.toml").read_text()
    )
    method = build.Builder(read_config(tmp_path / "t.toml")[0], tmp_path, 0, print).method()
    assert 4 * method.alpha * method.beta < 1


def test_a_config_can_split_rows_add_terms_and_name_a_graph(tmp_path):
    written(tmp_path / "d.csv", "u,v,y", np.arange(21.0).reshape(7, 3))
    (tmp_path / "e.txt").write_text("1 2\n2 3\n")
    (tmp_path / "c.toml").write_text("""
        [problem]
        m = 3
        network = { kind = "from_edges", file = "e.txt" }
        constraint = [{ kind = "Box", lower = -inf, upper = 2 }, { kind = "Simplex" }]
        [[problem.objective]]
        kind = "LeastSquares"
        a = { file = "d.csv", columns = ["U", "v"], split = true }
        b = { file = "d.csv", column = "y", split = true }
        [[problem.objective]]
        kind = "NormPower"
        d = inf
        b = 1
        [sweep]
        drop.probability = [0.5]
    """)
    config, _ = read_config(tmp_path / "c.toml")
    problem, _ = build.Builder(config, tmp_path, 0, print).problem()
    assert problem.objective.terms[0].b.tolist() == [[2, 5, 8], [11, 14, 0], [17, 20, 0]]
    assert problem.network.edges.tolist() == [[0, 1], [1, 2]]
    assert axes_of(config.sweep, "sweep") == {"drop.probability": [0.5]}
    assert all(getattr(jd, name).__name__ == name for name in names.methods())


def test_a_config_in_a_code_page_is_read_with_a_warning(tmp_path):
    text = '[problem]\nexample = 3\n[[compare]]\nkind = "DPM"\nlabel = "Größe"\n'
    (tmp_path / "c.toml").write_bytes(text.encode("cp1252"))
    with pytest.warns(UserWarning, match="not UTF-8"):
        assert read_config(tmp_path / "c.toml")[0].compare[0].label == "Größe"


@pytest.mark.parametrize(
    "text", ["0, 1, 2\n1, 2, 0.5\n", "1 2 2\r\n2 3 .5", "Weight;from;to\n2;0;1\n0,5;1;2\n"]
)
def test_edge_lists(text, tmp_path):
    (tmp_path / "e.txt").write_text(text)
    network = build.network_from_file(tmp_path / "e.txt", 3, print)
    assert (network.edges.tolist(), network.weights.tolist()) == ([[0, 1], [1, 2]], [2, 0.5])


WRONG = {
    "[solve]\nmax_step = 3": "solve: unknown key 'max_step'; did you mean 'max_steps'?",
    "[solve]\ntol = -1": "solve.tol",
    '[solve]\nx0 = "five"': "solve.x0: expected a number",
    '[method]\nkind = "DPN"': "did you mean 'DPM'?",
    '[method]\nkind = "DPM"\nalfa = 1': "no key 'alfa'; did you mean 'alpha'?",
    '[method]\nkind = "DPM"\nalpha = -1': "DPM.alpha must be positive",
    '[method]\nkind = "GPM"': "would ignore the objective",
    "[sweep]\nq3 = [0.1]": "'q3'",
    "[sweep]\nq1 = { start = 0.1, stop = 1 }": "sweep.q1.count",
    '[channel]\nkind = "Noise"': "needs the key 'scale'",
    '[problem.constraint]\nkind = "Ball"\ncenter = { file = "no.csv" }': "no.csv: no such file",
    "[problem.network]\nkind = 'torus'\nrows = 2\ncols = 3": "the network has 6",
    "[solve": "line 3",
}


@pytest.mark.parametrize("text", WRONG)
def test_a_wrong_config_is_named(text, tmp_path):
    (tmp_path / "c.toml").write_text(f"[problem]\nexample = 3\n{text}\n")
    assert WRONG[text] in jaxdpm("run", tmp_path / "c.toml", "--out", tmp_path, code=2).stderr


def test_median_as_json():
    result = jaxdpm("solve", "median", CONFIGS / "data/iris.csv", "--json")
    answer = json.loads(result.stdout)
    assert answer["mean"] == pytest.approx(IRIS_MEDIAN, abs=2e-6)
    assert (answer["status"], answer["converged"]) == ("CONVERGED", True)
    assert "left out: 'species' (text)" in result.stderr
    short = jaxdpm("solve", "median", CONFIGS / "data/iris.csv", "--max-steps", 5, code=1)
    assert jd.Status.MAX_STEPS.advice in short.stdout


def test_inequalities_that_contradict(tmp_path):
    path = written(tmp_path / "a.csv", "x,b", [[1, 0], [-1, -2], [1, 9]])
    result = jaxdpm("solve", "inequalities", path, "--network", "chain", "--json")
    answer = json.loads(result.stdout)
    assert answer["status"] == "INCONSISTENT"
    assert np.ravel(answer["x"]) == pytest.approx([0, 2, 2], abs=1e-5)
    assert "0-1 (2)" in result.stderr


def test_least_squares_in_awkward_units(tmp_path):
    random = np.random.default_rng(0)
    a, y = random.normal(size=(23, 2)) * [1e4, 1e-2], random.normal(size=23)
    path = written(tmp_path / "a.csv", "Y,=big,small", np.c_[y, a])
    options = ["--target", "y", "--agents", 4, "--intercept", "--tol", 1e-8]
    jaxdpm("solve", "least-squares", path, *options, "--out", tmp_path)
    with (tmp_path / "solution.csv").open() as file:
        names, values = zip(*list(csv.reader(file))[1:], strict=True)
    assert names == ("'=big", "small", "intercept")
    expected = np.linalg.lstsq(np.c_[a, np.ones(23)], y)[0]
    np.testing.assert_allclose(np.array(values, float), expected, atol=1e-8)


def test_logistic_with_named_classes(tmp_path):
    random = np.random.default_rng(0)
    a, y = random.normal(size=(30, 2)), random.choice([-1, 1], 30)
    lines = [f"{u},{v},{'yes' if label > 0 else 'no'}" for (u, v), label in zip(a, y, strict=True)]
    (tmp_path / "a.csv").write_text("\n".join(["u,v,sick", *lines]))
    answer = json.loads(jaxdpm("solve", "logistic", tmp_path / "a.csv", "--json").stdout)
    z = cp.Variable(2)
    expected = oracles.minimize(z, cp.sum(cp.logistic(-cp.multiply(y, a @ z))), solver="SCS")
    np.testing.assert_allclose(answer["mean"], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["median", "--columns", "sepal_lenght"], "did you mean 'sepal_length'"),
        (["median", "--columns", "species"], "row 2, column 5 ('species'): 'setosa' is not"),
        (["median", "--method", "newton"], "unknown kind 'newton'"),
        (["median", "--network", "cylce"], "did you mean 'cycle'"),
        (["median", "--tol", "-1"], "tol must be"),
        (["median", "--out", CONFIGS / "iris.toml"], "iris.toml is a file, where --out needs"),
        (["median", "--agents", "3"], "takes no --agents"),
        (["logistic", "--target", "species"], "needs two classes"),
        (["least-squares", "--agents", "200"], "cannot share 150 rows"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    kind, *options = arguments
    assert message in jaxdpm("solve", kind, CONFIGS / "data/iris.csv", *options, code=2).stderr


def test_plot_refuses_what_is_not_a_result(tmp_path):
    assert "not a NetCDF result" in jaxdpm("plot", CONFIGS / "iris.toml", code=2).stderr
    assert "0 finished results" in jaxdpm("plot", tmp_path, code=2).stderr


@pytest.mark.slow
def test_a_stored_sweep_keeps_a_reference_that_is_not_unique(tmp_path, monkeypatch):
    """Any point between the middle two is a median. Earlier releases took MultiplierDPM's."""
    (config := tmp_path / "a.toml").write_text(
        """[problem]
        objective = [{kind = "Distance", center = [[0], [1], [9], [30]]}]
        [solve]
        max_steps = 50
        [sweep]
        alpha = [0.1, 0.2]"""
    )

    def as_released(problem, run, **options):
        return run(problem, jd.MultiplierDPM(), max_steps=200_000, **options), "MultiplierDPM"

    with monkeypatch.context() as earlier:
        earlier.setattr("jaxdpm._app.configs.job.find_reference", as_released)
        run_config(config, tmp_path / "old")
    run_config(config, tmp_path / "new")
    old, new = (xr.load_dataset(tmp_path / name / "sweep.nc") for name in ("old", "new"))
    assert not np.allclose(old["error"], new["error"], atol=0.05)
    run_config(config, tmp_path / "old")
    assert xr.load_dataset(tmp_path / "old/sweep.nc").equals(old)
