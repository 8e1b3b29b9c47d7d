"""The default method: raw data, every kind of term, and every way to run it."""

import dataclasses

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from sklearn import datasets, linear_model

import jaxdpm as jd
from bench import families, statuses
from jaxdpm._problem.setup import Setup
from jaxdpm._solver.loop import Loop
from jaxdpm._solver.request import make_request, ready
from tests.helpers import oracles, zoo
from tests.helpers.checks import check, check_both_modes
from tests.helpers.marks import quick_only

f, s, Status = jd.functions, jd.sets, jd.Status
slow = pytest.mark.slow
M, N = 6, 3


def with_intercept(a):
    return np.c_[a, np.ones(len(a))]


def fit(loss, a, b, *extra, m=10):
    agents = [jd.Agent(sum(extra, loss(*rows))) for rows in jd.split_rows(m, a, b)]
    return jd.Problem.from_agents(agents)


def halfspaces(seed, meet=True):
    """Squared distances in halfspaces. Tests share this shape, so that it compiles once."""
    random = np.random.default_rng(seed)
    a, centers = random.normal(size=(M, N)), 3 * random.normal(size=(M, N))
    b = a @ random.normal(size=N) + random.uniform(0, 1, M)
    if not meet:
        a[-1], b[-1] = -a[:N].sum(0), -b[:N].sum() - 1
    return a, b, centers


def in_halfspaces(a, b, centers):
    return jd.Problem(f.SquaredDistance(centers), s.Halfspace(a, b))


def program(c, a, b):
    return jd.Problem(f.Linear(np.tile(c, (M, 1)) / M), s.Halfspace(a, b))


@pytest.mark.xdist_group("diabetes")
@pytest.mark.parametrize("alpha", [0.1, 1, 10])
def test_the_lasso_on_raw_diabetes(alpha):
    a, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    a = with_intercept(a)
    model = linear_model.LassoLars(alpha, fit_intercept=False).fit(a, b)
    solution = jd.solve(fit(f.LeastSquares, a, b, f.L1(alpha * len(b) / 10)))
    check(solution, model.coef_, 600, rtol=1e-5)


@pytest.mark.xdist_group("diabetes")
def test_its_first_steps_follow_its_equations():
    a, b = datasets.load_diabetes(return_X_y=True)
    problem = fit(f.LeastSquares, with_intercept(a), b, f.L1(30.0))
    first = jd.solve(problem, max_steps=0)
    (_, split), (rows, targets) = first.state.method.splits[0], jax.tree.leaves(problem)[:2]
    r, x, lap = (
        np.asarray(split.penalty),
        np.asarray(first.x),
        oracles.laplacian(10, oracles.ring(10)),
    )
    own = rows.transpose(0, 2, 1) @ rows + r[:, None] * np.eye(11)
    alpha = 0.99 / 4
    metric = own.mean(0) / (1.6 * np.sqrt(alpha * np.linalg.eigvalsh(lap)[1]))
    u, y = x, 0 * x
    for _ in range(12):
        z, pull = u - np.clip(u, -30 / r, 30 / r), alpha * lap @ x @ metric
        y = y + pull
        errors = np.einsum("ikn,in->ik", rows, x) - targets
        force = np.einsum("ik,ikn->in", errors, rows) + r * (u - 2 * z + x) + y + pull
        x = x - np.linalg.solve(own + metric, force[..., None])[..., 0]
        u = u + 1.8 * (x - z)
    np.testing.assert_allclose(jd.solve(problem, max_steps=12).x, x, rtol=1e-8, atol=1e-8)


@slow
def test_logistic_regression_on_raw_breast_cancer():
    a, labels = datasets.load_breast_cancer(return_X_y=True)
    a, y = with_intercept(a), 2.0 * labels - 1
    options = {"fit_intercept": False, "solver": "newton-cholesky", "tol": 1e-14}
    model = linear_model.LogisticRegression(**options).fit(a, y)
    problem = fit(f.Logistic, a, y, f.NormPower(weight=0.1))
    check(jd.solve(problem), model.coef_[0], 600)
    # A plane separates these classes, so without the ridge the loss falls for ever.
    assert jd.solve(fit(f.Logistic, a, y, f.NormPower(weight=0.0))).status == Status.UNBOUNDED


@pytest.mark.xdist_group("lines")
@pytest.mark.parametrize(("start", "span"), [(0, 1), (1.7e9, 3600), (1e-9, 1e-7), (1e12, 1e5)])
def test_a_line_has_six_digits_in_any_units(start, span):
    t = start + np.linspace(0, span, 40)
    y = 20 + 5 * (t - start) / span + 0.1 * np.cos(np.arange(40) ** 2)
    slope, level = np.polyfit((t - start) / span, y, 1)
    solution = jd.solve(fit(f.LeastSquares, with_intercept(t), y))
    check(solution, [slope / span, level - slope * start / span], 600, rtol=5e-7, atol=0)


@pytest.mark.xdist_group("lines")
def test_columns_that_repeat_give_one_of_the_best_fits():
    t = 1e4 * np.cos(np.arange(40.0))
    y = 3e-4 * t + np.sin(np.arange(40) ** 2)
    solution = jd.solve(fit(f.LeastSquares, np.c_[t, 0.3 * t], y))
    assert solution.status == Status.CONVERGED
    np.testing.assert_allclose(solution.x @ np.array([1, 0.3]), t @ y / (t @ t), rtol=1e-5)
    assert np.abs(solution.x).max() < 1e-2


@pytest.mark.xdist_group("programs")
@pytest.mark.parametrize("seed", range(3))
def test_units_change_neither_a_program_s_answer_nor_much_its_steps(seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(M, N)), random.uniform(0.5, 2, M)
    c, shift = -random.uniform(0, 1, M) @ a, 100 * random.normal(size=N)
    best, plain = linprog(c, a, b, bounds=(None, None)).x, jd.solve(program(c, a, b))
    check(plain, best)
    units, rows = 10 ** random.uniform(-6, 9, N), 10 ** random.uniform(-5, 5, M)
    scaled = jd.solve(program(1e7 * c * units, rows[:, None] * a * units, rows * b))
    check(scaled, best / units, 3 * plain.steps, rtol=1e-4, atol=0)
    check(jd.solve(program(c, a, b + a @ shift)), best + shift, 3 * plain.steps, atol=1e-3)


@slow
def test_polyhedra_with_raw_columns_are_not_taken_for_empty():
    random = np.random.default_rng(0)
    a, units = random.normal(size=(3, 6, 5)), 10.0 ** np.array([-6, -3, 0, 4, 8])
    b, c = a @ (5 * random.normal(size=5)) + 0.3, -a.sum((0, 1))
    best = linprog(c, a.reshape(-1, 5), b.ravel(), bounds=(-50, 50)).x
    sets = s.Polyhedron(a * units, b) & s.Box(-50 / units, 50 / units)
    check(jd.solve(jd.Problem(f.Linear(c * units), sets)), best / units, rtol=1e-4, atol=0)


@pytest.mark.xdist_group("programs")
@pytest.mark.parametrize(
    ("c", "rows", "status"),
    [
        ([1, 2, 0], [[1, 0, 0, 3], [0, 1, 0, 4]], Status.UNBOUNDED),
        ([-1, -2, 0], [[1, 0, 0, -2], [-1, 0, 0, 0]], Status.UNBOUNDED),  # and the sets miss
        ([-1, -1, 0], [[1, -3, 0, 1], [-1, 3, 0, 1]], Status.UNBOUNDED),  # along two faces
        ([-1, 0, 0], [[1e-9, 1, 0, 1], [1e-9, -1, 0, 1]], Status.CONVERGED),  # at 1e9
        ([1, 1, 0], [[1, 0, 0, 0], [-1, 0, 0, -2e-4], [0, -1, 0, -5e3]], Status.INCONSISTENT),
    ],
)
def test_programs_without_an_ordinary_solution_are_named(c, rows, status):
    rows = np.resize(np.array(rows, float), (M, N + 1))
    solution = jd.solve(program(np.array(c, float), rows[:, :N], rows[:, N]))
    assert (Status(int(solution.status)), solution.steps <= 3000) == (status, True)
    assert solution.converged == (status != Status.UNBOUNDED)


@pytest.mark.xdist_group("halfspaces")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("meet", [True, False])
def test_the_answer_is_the_paper_s_whether_or_not_the_sets_meet(seed, meet):
    data = halfspaces(seed, meet)
    status = Status.CONVERGED if meet else Status.INCONSISTENT
    check(jd.solve(in_halfspaces(*data)), oracles.two_stage(*data), status=status, atol=2e-5)


@pytest.mark.xdist_group("halfspaces")
def test_the_report_names_the_status_and_gives_advice():
    solution = jd.solve(in_halfspaces(*halfspaces(0)), max_steps=5)
    first, advice, *_ = str(solution).splitlines()
    assert (first, advice) == ("MAX_STEPS after 5 steps, 5 rounds", Status.MAX_STEPS.advice)
    assert f"{solution.objective:.10g}" in str(solution)
    batch = jax.tree.map(lambda x: np.stack([x, x]), solution)
    assert str(batch).startswith("2 runs, of 5 to 5 steps\n2 MAX_STEPS: ")


@slow
def test_a_start_on_the_boundary_is_not_taken_for_the_answer():
    """All agents start at one point of a shared set, so the data suggests no distance."""
    a, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    a, z = with_intercept(a), cp.Variable(11)
    best = oracles.minimize(z, cp.norm1(z), [cp.norm(a @ z - b) <= 1200])
    problem = jd.Problem(f.L1(), s.Ball(radius=1200.0).of(a, b), jd.networks.complete(3))
    first = jd.solve(problem, max_steps=0).state
    check(jd.solve(problem, state=first), best, atol=1e-4)
    # Under penalties this high the objective's slope is lost to rounding, and nothing moves.
    own = first.method
    stiff = [split._replace(penalty=1e15 * split.penalty, u=split.z) for split in own.splits[0]]
    metric = type(own.metric)(
        *(
            x * k
            for x, k in zip(
                jax.tree.leaves(own.metric)[:3], 1e15 ** np.array([0.5, -0.5, -0.5]), strict=True
            )
        ),
    )
    frozen = dataclasses.replace(first, method=own._replace(splits=(stiff,), metric=metric))
    check(jd.solve(problem, state=frozen), best, atol=1e-4)


@slow
def test_balls_that_miss():
    centers, radii = np.array([[0.0, 0], [5, 0]]), np.array([1.0, 2])

    def solve(centers, radii):
        return jd.solve(jd.Problem(f.Linear([0.0, 3]), s.Ball(centers, radii)))

    check(solve(centers, radii), [[1, 0], [3, 0]], status=Status.INCONSISTENT)
    check_both_modes(lambda *data: solve(*data).x, (centers, radii), 1e-3, 1e-3)


def _pairs():
    sets = [*zoo.SETS] * 2
    return [f"{name}-{sets[i]}" for i, name in enumerate(zoo.FUNCTIONS)]


@pytest.mark.parametrize("pair", quick_only(_pairs()))
@pytest.mark.usefixtures("trust_the_sets")
def test_every_function_and_every_set(pair):
    function, limit = (
        table[name] for table, name in zip((zoo.FUNCTIONS, zoo.SETS), pair.split("-"), strict=True)
    )
    centers = 3 * zoo.A[0] + np.random.default_rng(0).normal(size=(3, zoo.N))
    z = cp.Variable(zoo.N)
    cost = 3 * zoo.twin(function, z) + cp.sum_squares(z[None] - centers) / 2
    expected = oracles.minimize(z, cost, zoo.twin(limit, z), "SCS")
    problem = jd.Problem(zoo.term(function) + f.SquaredDistance(centers), zoo.term(limit))
    check(jd.solve(problem), expected, atol=2e-5)


@slow
def test_a_smooth_function_from_where_its_hessian_misleads():
    """At the start, one variable is where the loss is linear, and the other where it is steep."""
    centers = np.random.default_rng(0).normal(size=(M, 2)) + np.array([300, -12])
    units = np.array([1e-4, 1e3])

    def loss(x, c):
        u = x * units - c
        return jnp.logaddexp(u[0], -u[0]) + jnp.exp(u[1]) - u[1]

    def total(u):
        return sum(float(loss(u / units, c)) for c in centers)

    best = minimize(total, centers.mean(0), method="Nelder-Mead", tol=1e-12).x
    check(jd.solve(jd.Problem(f.Smooth(loss, centers), n=2)), best / units, rtol=1e-5, atol=0)


@slow
@pytest.mark.parametrize("channel", [jd.channels.Drop(0.3), jd.channels.Sleep(0.3)], ids=str)
def test_it_survives_lost_messages_and_sleep(channel):
    for meet, status in (True, Status.CONVERGED), (False, Status.INCONSISTENT):
        data = halfspaces(1, meet)
        solution = jd.solve(in_halfspaces(*data), channel=channel, key=0)
        check(solution, oracles.two_stage(*data), 10_000, status, atol=2e-5)


@slow
def test_batches_sweeps_and_continued_runs_equal_solve(tmp_path):
    problems = [in_halfspaces(*halfspaces(seed, meet=seed != 1)) for seed in range(3)]
    batch = jd.solve_batch(problems)
    for i, problem in enumerate(problems):
        alone = jd.solve(problem)
        assert batch.status[i] == alone.status
        np.testing.assert_allclose(batch.x[i], alone.x, atol=1e-5)
    options = {"tol": 0, "max_steps": 100}
    whole = jd.solve(problems[0], jd.AdaptiveDPM(0.2), **options)
    half = jd.solve(problems[0], jd.AdaptiveDPM(0.2), tol=0, max_steps=48)
    rest = jd.solve(problems[0], jd.AdaptiveDPM(0.2), tol=0, max_steps=52, state=half.state)
    np.testing.assert_allclose(rest.x, whole.x, atol=1e-9)
    grid = {"alpha": [0.1, 0.2]}
    table = jd.sweep(problems[0], jd.AdaptiveDPM(), grid, keep_x=True, out=tmp_path, **options)
    np.testing.assert_allclose(table["x"][1], whole.x, atol=1e-9)


@slow
@pytest.mark.parametrize("adjoint", [jd.Implicit(), jd.Unrolled()], ids=["Implicit", "Unrolled"])
def test_the_gradient_of_a_raw_lasso_in_halfspaces(adjoint):
    random = np.random.default_rng(0)
    a, b, units = (
        random.normal(size=(M, 4, N)),
        random.normal(size=(M, 4)),
        np.array([1e-3, 1, 1e6]),
    )
    normals, limits, _ = halfspaces(0)

    def solve(a, b, normals, limits):
        terms = f.LeastSquares(a * units, b) + f.L1(1e-4), s.Halfspace(normals * units, limits)
        return jd.solve(jd.Problem(*terms), tol=0, max_steps=1500, adjoint=adjoint).x * units

    check_both_modes(solve, (a, b, normals, limits))


@slow
def test_the_gradient_where_the_sets_do_not_meet():
    def solve(*data):
        return jd.solve(in_halfspaces(*data), tol=0, max_steps=3000).x

    check_both_modes(solve, halfspaces(1, meet=False))


@slow
def test_a_step_holds_no_loop_whose_length_depends_on_the_data():
    def step(objective):
        problem = ready(
            jd.Problem(objective, zoo.term(zoo.SETS["L1Ball"]), jd.networks.cycle(3)), None
        )
        request = make_request(problem, jd.AdaptiveDPM())
        loop = jax.eval_shape(lambda p, r: Loop.of(Setup.of(p), r), problem, request)
        return str(jax.make_jaxpr(Loop.step)(loop, jax.eval_shape(Loop.first_state, loop)))

    built_in = [entry for name, entry in zoo.FUNCTIONS.items() if name not in ("Smooth", "Custom")]
    assert "while" not in step(sum(map(zoo.term, built_in)))
    assert "while" in step(zoo.term(zoo.FUNCTIONS["Smooth"]))  # its line search


@slow
@pytest.mark.parametrize(
    "family", [families.hidden_gap, families.scaled_program, families.offset_fit, families.outliers]
)
def test_raw_problems_converge_and_none_falsely(family):
    runs = list(statuses.study(range(5), [family], ["AdaptiveDPM"]))
    assert all(run.ratio <= statuses.LIMIT for run in runs)
    owed = [run for run in runs if run.well_posed and run.precision == "float64"]
    assert [run.status <= Status.INCONSISTENT for run in owed] == [True] * 5
