"""The accelerators' paths, run on the CPU: blocks in lockstep, and the TPU's kernel."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._backend.tpu import kernel as tpu
from jaxdpm._drivers.workers import tpu as resident
from jaxdpm._drivers.workers import wide
from jaxdpm._drivers.workers.jobs import Jobs
from jaxdpm._problem.setup import Setup
from jaxdpm._solver import lockstep
from jaxdpm._solver.loop import Loop
from jaxdpm._solver.request import make_request, ready
from tests.helpers import oracles, zoo
from tests.helpers.marks import quick_only
from tests.helpers.sweeps import BRIEF, GRID, PROBLEM, RAGGED, SMALL, A


@pytest.fixture
def kernel(monkeypatch):
    """Puts another function in the place of the TPU's kernel."""
    resident.repeat_for.cache_clear()  # compiled code is known by its result
    yield lambda launch: monkeypatch.setattr(tpu, "launch", launch)
    resident.repeat_for.cache_clear()


@pytest.mark.slow
def test_the_resident_kernel_equals_the_transcription_on_a_ragged_sweep():
    """With more runs than a tile has lanes, so that lanes are refilled."""
    grid = GRID | {"theta0": np.linspace(0.2, 0.9, 32)}
    table = jd.sweep(PROBLEM, jd.DPM(sigma_min=0.2), grid, path="resident", **RAGGED)
    assert table.attrs["path"] == "resident"
    assert len(np.unique(table["steps"])) > 20
    found = zip(table["x"].values.reshape(-1, 20, 10), table["steps"].values.ravel(), strict=True)
    cells = list(zip(itertools.product(*grid.values()), found, strict=True))
    for values, (x, steps) in cells[::7]:
        settings = dict(zip(grid, values, strict=True))
        expected, expected_steps = oracles.dpm(A, 5.0, 500, sigma_min=0.2, **settings)
        np.testing.assert_allclose(x, expected, atol=1e-9, rtol=0)
        assert steps == expected_steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "example"),
    [(jd.GPM(), 1), (jd.GPM(), 2), (jd.DPM(), 2), (jd.DPM(), 4), (jd.MultiplierDPM(), 1)],
)
def test_the_kernel_takes_the_papers_examples(method, example):
    problem, channel = getattr(jd.examples, f"example{example}")(6, 4), None
    if example == 4:
        problem, channel = problem
    alphas, options = [0.1, 0.15, 0.2], {"x0": 5.0, "tol": 0, "max_steps": 150, "channel": channel}
    table = jd.sweep(problem, method, {"alpha": alphas}, path="resident", keep_x=True, **options)
    assert table.attrs["path"] == "resident"
    for alpha, x in zip(alphas, table["x"], strict=True):
        alone = jd.solve(problem, type(method)(alpha=alpha), **options)
        np.testing.assert_allclose(x, alone.x, atol=1e-9)


@pytest.mark.slow
def test_the_kernel_counts_the_bits_of_rounded_messages():
    options = {"x0": 5.0, "tol": 0, "max_steps": 130, "channel": jd.channels.Quantize(0.01)}
    found, expected = (
        jd.sweep(SMALL, jd.DPM(), {"alpha": [0.1, 0.2]}, path=path, **options)
        for path in ("resident", "serial")
    )
    assert found.attrs["path"] == "resident"
    np.testing.assert_array_equal(found["bits_sent"], expected["bits_sent"])


@pytest.mark.slow
def test_the_kernel_solves_a_float32_batch_to_a_tolerance(kernel):
    launches, launch = [], tpu.launch
    kernel(lambda *given, **options: launches.append(1) or launch(*given, **options))
    points = np.random.default_rng(0).normal(size=(5, 7, 3)).astype(np.float32)
    problems = [jd.Problem(jd.functions.Distance(a)) for a in points]
    solutions = jd.solve_batch(problems, jd.MultiplierDPM(), tol=1e-3, path="resident")
    assert len(launches) >= 2  # the check's, and the batch's own
    assert solutions.converged.all()
    for x, a in zip(solutions.x, points, strict=True):
        assert oracles.distance(x, oracles.median(a.astype(float))) <= 1e-3


FAULTS = {
    "differs from XLA": lambda x: x * 1.001,
    "depend on the order": lambda x: x.at[..., 417].add(1),
    "ZeroDivisionError": lambda x: 1 // 0,
}


@pytest.mark.parametrize("fault", quick_only(FAULTS, "differs from XLA"))
def test_a_kernel_that_is_wrong_gives_way_to_xla(fault, kernel):
    def spoilt(*given, launch=tpu.launch, **options):
        x, *rest = launch(*given, **options)
        return [FAULTS[fault](x), *rest]

    kernel(spoilt)
    with pytest.warns(UserWarning, match=fault):
        table = jd.sweep(SMALL, jd.DPM(), {"alpha": [0.1, 0.3]}, path="resident", **BRIEF)
    assert table.attrs["path"] == "wide"
    expected = oracles.dpm(oracles.anchors(6, 2), 5.0, 150, alpha=0.3)[0]
    np.testing.assert_allclose(table["x"][1], expected, atol=1e-9)


def test_what_the_kernel_cannot_take_goes_to_xla_without_a_warning():
    a, edges = oracles.anchors(6, 2), [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (1, 4)]
    problem = jd.Problem(jd.functions.Distance(a), network=jd.networks.from_edges(6, edges))
    table = jd.sweep(problem, jd.DPM(), {"alpha": [0.1, 0.3]}, path="resident", **BRIEF)
    assert table.attrs["path"] == "wide"
    expected = oracles.dpm(a, 5.0, 150, alpha=0.3, lap=oracles.laplacian(6, edges))[0]
    np.testing.assert_allclose(table["x"][1], expected, atol=1e-9)


@pytest.mark.parametrize("name", quick_only(["MultiplierDPM", "AdaptiveDPM"], "MultiplierDPM"))
def test_a_run_in_lockstep_equals_the_plain_run(name, monkeypatch):
    def solve():
        return jd.solve(SMALL, getattr(jd, name)(), tol=1e-7, max_steps=2000, history=True)

    plain, blocks, advance = solve(), [], lockstep.advance
    monkeypatch.setattr("jaxdpm._solver.request.wants_lockstep", lambda: True)
    monkeypatch.setattr(lockstep, "advance", lambda *a: blocks.append(1) or advance(*a))
    paced = solve()
    assert blocks
    assert paced.converged
    assert paced.steps == plain.steps
    assert oracles.distance(paced.x, oracles.median(oracles.anchors(6, 2))) <= 1e-7
    np.testing.assert_allclose(paced.history["objective"], plain.history["objective"], rtol=1e-9)


@pytest.mark.slow
def test_lanes_that_pause_for_refits_end_as_runs_alone_do():
    random = np.random.default_rng(0)
    a, b = random.normal(size=(150, 4, 3, 2)) * [1, 30], random.normal(size=(150, 4, 3))
    problems = [jd.Problem(jd.functions.LeastSquares(*own)) for own in zip(a, b, strict=True)]
    found, alone = (jd.solve_batch(problems, tol=1e-7, path=path) for path in ("wide", "serial"))
    assert found.converged.all()
    np.testing.assert_array_equal(found.steps, alone.steps)
    for mean, rows, targets in zip(found.mean, a, b, strict=True):
        best = np.linalg.lstsq(rows.reshape(-1, 2), targets.ravel())[0]
        np.testing.assert_allclose(mean, best, atol=1e-7)


def searches(problem, method):
    """Whether a step holds a loop whose length depends on the data."""
    problem = ready(problem, None)

    def step(problem, request):
        loop = Loop.of(Setup.of(problem), request)
        return loop, loop.first_state()

    loop, state = jax.eval_shape(step, problem, make_request(problem, method))
    return "while[" in str(jax.make_jaxpr(Loop.step)(loop, state))


def posed(objective, constraint):
    return jd.Problem(objective, constraint, jd.networks.cycle(3), n=zoo.N)


@pytest.mark.usefixtures("trust_the_sets")
@pytest.mark.slow
def test_no_step_of_adaptive_dpm_searches():
    functions = [zoo.term(f) for name, f in zoo.FUNCTIONS.items() if name != "Smooth"]
    sets = [zoo.term(entry) for entry in zoo.SETS.values()]
    assert not searches(posed(sum(functions[1:], functions[0]), None), jd.AdaptiveDPM())
    for constraint in sets:
        assert not searches(posed(functions[0], constraint), jd.AdaptiveDPM()), constraint


@pytest.mark.usefixtures("trust_the_sets")
def test_a_step_of_dpm_searches_only_for_a_prox_with_no_closed_form():
    functions = ["Distance", "SquaredDistance", "Linear", "Quadratic", "LeastSquares", "L1"]
    sets = ["Halfspace", "Hyperplane", "Box", "Ball", "L1Ball", "Simplex", "Affine"]
    closed = [posed(zoo.term(zoo.FUNCTIONS[name]), None) for name in functions]
    closed += [posed(None, zoo.term(zoo.SETS[name])) for name in (*sets, "SecondOrderCone")]
    assert not any(searches(problem, jd.DPM()) for problem in closed)
    assert searches(posed(zoo.term(zoo.FUNCTIONS["Logistic"]), None), jd.DPM())


def test_the_width_follows_the_cache_and_the_memory():
    class Device:
        platform = "gpu"

        def __init__(self, kind, memory):
            self.device_kind, self.memory_stats = kind, lambda: {"bytes_limit": memory}

    problem = ready(jd.Problem(jd.functions.Distance(A.astype(np.float32))), None)
    arguments = problem, make_request(problem, jd.DPM(), tol=0)
    jobs = Jobs.of(arguments, 10**6, arguments)
    # A step touches three arrays of 800 bytes and a little more; the caches hold 50 and 4 MiB.
    assert wide.width_for(jobs, Device("NVIDIA H100 80GB HBM3", 80e9), 1) == 16_384
    assert wide.width_for(jobs, Device("Tesla T4", 16e9), 1) == 1024
    assert wide.width_for(jobs, Device("NVIDIA H100 80GB HBM3", 1e7), 1) < 512


def test_float32_data_holds_no_float64_in_x64_mode():
    problem = jd.Problem(jd.functions.Distance(jnp.float32(A)) + jd.functions.L1(), jd.sets.Box(0))
    assert {jnp.result_type(x).name for x in jax.tree.leaves(problem)} <= {"float32", "int32"}
    problem = jd.Problem(jd.functions.Distance(jnp.float32(A)))
    solve = jax.jit(lambda problem: jd.solve(problem, jd.DPM(), tol=0))
    assert "f64[" not in solve.lower(problem).compile().as_text()
