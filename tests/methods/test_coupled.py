"""Budgets, shared variables and edge costs, against CVXPY, NumPy and differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from bench import couplings
from jaxdpm import Status
from jaxdpm._methods.coupled import dpm
from tests.helpers import coupled, oracles, zoo
from tests.helpers.checks import check, check_both_modes
from tests.helpers.marks import quick_only

F, S, C = jd.functions, jd.sets, jd.coupling
M = 6
PLANTS, DISPATCH = coupled.plants(M), coupled.dispatch(M)
DEMAND = 0.6 * PLANTS[2].sum()
CENTERS = np.array([[1.0, 2, 0], [4, 5, -1], [0, 7, 3]])
NAMES = [["a", "b", None], ["b", "c", "d"], ["d", "b", "e"]]
AGREED = np.array([[1, 13 / 3, 0], [13 / 3, 5, -0.5], [-0.5, 13 / 3, 3]])


def check_case(case, rounds=2500, **options):
    solution, best = jd.solve(case.problem, **options), case.answer()
    assert (solution.status, solution.rounds <= rounds) == (Status.CONVERGED, True)
    assert solution.objective == pytest.approx(best.cost, rel=1e-5)
    if isinstance(best.x, dict):
        assert solution.mean == pytest.approx(best.x, abs=1e-5)
    else:
        np.testing.assert_allclose(solution.x, best.x, atol=1e-5 * np.abs(best.x).max())
    if best.prices is not None:
        np.testing.assert_allclose(solution.prices, best.prices, 1e-4, 1e-5)
    return solution


def test_dispatch():
    solution = check_case(DISPATCH, 400)
    assert solution.work["numbers"] == 2 * M * solution.rounds  # one each way on each edge
    assert "prices" in str(solution)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        lambda: coupled.vehicles(50, coupled.regular(50)),
        lambda: coupled.vehicles(12, jd.networks.star(12), slots=6),
        lambda: coupled.network_lasso(60),
        lambda: coupled.power_flow(coupled.random_grid(5), 4),
    ],
    ids=["vehicles", "star", "lasso", "grid"],
)
def test_problems_of_engineers(case):
    check_case(case())


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "error"), [(True, 1e-5), (False, 1e-3)])
def test_a_large_network_lasso_with_cycles_of_fused_edges(x64, error):
    """Its multipliers are far from unique, so the test's Jacobian has a large null space."""
    with jax.enable_x64(x64):
        problem, answer = coupled.network_lasso(1000)
        solution = jd.solve(problem, max_steps=500)
    assert solution.converged
    assert np.abs(np.asarray(solution.x) - answer().x).max() < error


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "error"), [(True, 1e-5), (False, 2e-3)])
@pytest.mark.parametrize("twist", ["zero-x", "zero-multipliers", "offset", "far-bounds"])
def test_a_planted_network_lasso(twist, x64, error):
    """All nodes are fused at the solution, and there are too many for one full matrix."""
    random, network = np.random.default_rng(0), coupled.regular(60)
    best = np.array([1.0, -2, 0.5]) * (twist != "zero-x") + 100 * (twist == "offset")
    # Each edge's multiplier lies inside the ball of subgradients at the norm's kink.
    y = random.uniform(-0.4, 0.4, (len(network.edges), 3)) * np.asarray(network.weights)[:, None]
    y *= twist != "zero-multipliers"
    forces = np.zeros((60, 3))
    np.add.at(forces, network.edges[:, 0], y)
    np.add.at(forces, network.edges[:, 1], -y)
    bound = 1e9 if twist == "far-bounds" else 200.0
    with jax.enable_x64(x64):
        fused = C.EdgeCost(F.Distance(np.zeros(3), 1.0))
        objective = F.SquaredDistance(best + forces)
        solution = jd.solve(jd.Problem(objective, S.Box(-bound, bound), network, coupling=fused))
    assert solution.converged
    assert np.abs(np.asarray(solution.x) - best).max() < error


@pytest.mark.parametrize("load", [1.2, 1.001, -0.1])
def test_a_budget_that_cannot_be_met(load):
    solution = jd.solve(coupled.dispatch(M, load=load).problem)
    assert solution.status == Status.INFEASIBLE
    assert solution.prices[0] == (np.inf if load < 0 else -np.inf)


@pytest.mark.slow
def test_it_names_the_rows_to_blame():
    budget = C.Budget(upper=[5, -0.5, 0.1])  # the last binds, but can be met
    solution = jd.solve(jd.Problem(F.SquaredDistance(CENTERS), S.Box(0), coupling=budget))
    assert "cannot be met: [1]" in str(solution)


@pytest.mark.slow
@pytest.mark.parametrize("family", couplings.COUPLED)
def test_no_claim_is_false_in_any_units(family):
    missed = 0
    for seed in range(9):
        for precision, _, feasible, solution, error in couplings.runs(family, seed, "AdaptiveDPM"):
            assert error <= 100
            if precision == "float64":
                assert solution.status == (Status.CONVERGED if feasible else Status.INFEASIBLE)
            missed += feasible and not solution.converged
    assert missed <= 2  # in float32, where a budget can barely be met


@pytest.mark.slow
def test_centralized_takes_each_coupling():
    pooled = jd.Centralized()
    assert check_case(DISPATCH, method=pooled).rounds == 0
    check_case(coupled.network_lasso(20), method=pooled)
    check_case(coupled.vehicles(30, coupled.regular(30)), method=pooled)  # too many to factorize
    problem = jd.Problem(F.SquaredDistance(CENTERS), S.Box(-9), coupling=C.Shared(NAMES))
    check(jd.solve(problem, pooled), AGREED)
    solution = jd.solve(coupled.dispatch(M, load=1.2).problem, pooled)
    assert (solution.status, solution.prices[0]) == (Status.INFEASIBLE, -np.inf)


@pytest.mark.slow
def test_a_sweep_of_dpm_solves_its_reference_once_and_only_for_a_test(monkeypatch):
    traced, solved = [], dpm._solved
    monkeypatch.setattr(dpm, "_solved", lambda setup: traced.append(1) or solved(setup))
    problem, grid = coupled.dispatch(7).problem, {"alpha": [0.1, 0.2, 0.3]}
    jd.sweep(problem, jd.DPM(), grid, tol=0, max_steps=10)
    assert not traced
    jd.sweep(problem, jd.DPM(), grid, max_steps=10)
    assert len(traced) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel", [jd.channels.Drop(0.3), jd.channels.Sleep(0.3)], ids=["drop", "sleep"]
)
def test_links_that_fail(channel):
    check_case(DISPATCH, channel=channel, key=0)
    check_case(coupled.network_lasso(20), 5000, channel=channel, key=0)
    problem = jd.Problem(F.SquaredDistance(CENTERS), S.Box(-9), coupling=C.Shared(NAMES))
    check(jd.solve(problem, channel=channel, key=0), AGREED)


@pytest.mark.slow
def test_an_agent_hears_only_its_neighbours():
    """A change at one end of a chain moves one agent further in each round."""

    def after(first, steps=4):
        x0 = np.r_[first, np.zeros(9)][:, None]  # the data would also enter the set-up's sums
        wishes = F.SquaredDistance(np.ones((10, 1)))
        problem = jd.Problem(wishes, None, jd.networks.chain(10), coupling=C.EdgeCost(F.L1(9.0)))
        return np.asarray(jd.solve(problem, x0=x0, tol=0, max_steps=steps).x)[:, 0]

    assert (after(1.0) != after(5.0)).tolist() == [True] * 5 + [False] * 5


@pytest.mark.slow
def test_it_resumes_and_starts_warm():
    whole, half = jd.solve(DISPATCH.problem), jd.solve(DISPATCH.problem, max_steps=40)
    rest = jd.solve(DISPATCH.problem, state=half.state)
    assert rest.steps == whole.steps
    np.testing.assert_allclose(rest.x, whole.x, 1e-12)
    moved = coupled.dispatch(M, load=0.6001)
    warm = check_case(moved, state=whole.state)
    assert warm.steps - whole.steps < jd.solve(moved.problem).steps


@pytest.mark.slow
@pytest.mark.parametrize("path", [None, "wide"])
def test_a_batch(path):
    cases = [coupled.dispatch(M, load=load) for load in (0.3, 1.1, 0.6)]
    solution = jd.solve_batch([case.problem for case in cases], path=path)
    assert solution.status.tolist() == [0, Status.INFEASIBLE, 0]
    np.testing.assert_allclose(solution.x[::2], [case.answer().x for case in cases[::2]], atol=1e-3)


@pytest.mark.slow
def test_a_sweep_of_the_budget_is_stored(tmp_path):
    def build(load):
        return coupled.dispatch(M, load=load).problem

    loads = {"load": [0.3, 0.6]}
    table = jd.sweep(build, jd.AdaptiveDPM(), loads, out=tmp_path)
    expected = [coupled.dispatch(M, load=load).answer().prices for load in loads["load"]]
    np.testing.assert_allclose(table["prices"], expected, 1e-5)
    assert jd.sweep(build, jd.AdaptiveDPM(), loads, out=tmp_path).equals(table)
    with pytest.raises(ValueError, match="coupling was"):
        jd.sweep(lambda load: build(load + 0.1), jd.AdaptiveDPM(), loads, out=tmp_path)


def test_the_gradient_of_the_cost_by_a_budget_is_minus_its_price():
    def costs(demands):
        solution = jax.vmap(lambda one: jd.solve(coupled.dispatching(*PLANTS, one)))(demands)
        return jnp.sum(solution.objective)

    loads = np.array([0.3, 0.6, 0.9])
    prices = [coupled.dispatch(M, load=load).answer().prices[0] for load in loads]
    np.testing.assert_allclose(-jax.grad(costs)(loads * PLANTS[2].sum()), prices, 1e-5)


def everything(centers, upper, a, limit, weight, **options):
    ties = [C.Budget(a, upper=limit), C.Shared(NAMES), C.EdgeCost(F.Distance(np.zeros(3), weight))]
    loss = F.Smooth(lambda x, c: jnp.sum((x - c) ** 2 + jnp.logaddexp(x, -x)), centers)
    problem = jd.Problem(loss, S.Box(upper=upper), jd.networks.complete(3), coupling=ties)
    solution = jd.solve(problem, tol=1e-10, **options)
    return jnp.r_[solution.x.ravel(), solution.prices, solution.objective / 100]


EVERYTHING = CENTERS, np.array([5, 2.5, 1.0]), np.abs(zoo.A[:2, :3]), np.array([3.0, 50]), 0.4


@pytest.mark.slow
def test_all_three_at_once_with_their_gradients():
    (centers, upper, a, limit, weight), x = EVERYTHING, cp.Variable((3, 3))
    cost = cp.sum_squares(x - centers) + cp.sum(cp.logistic(2 * x) - x)
    cost += weight * sum(cp.norm(x[i] - x[j]) for i, j in ((0, 1), (0, 2), (1, 2)))
    rules = [a @ cp.sum(x, 0) <= limit, x <= upper[None], x[0, 1] == x[1, 0], x[0, 1] == x[2, 1]]
    best = coupled.minimum(cost, [*rules, x[1, 2] == x[2, 0]], 1e-10)
    value, _ = check_both_modes(everything, EVERYTHING, tolerance=1e-4)
    np.testing.assert_allclose(
        value, np.r_[x.value.ravel(), rules[0].dual_value, best / 100], atol=1e-4
    )


@pytest.mark.slow
def test_unrolled_steps_have_the_solutions_gradient():
    def cost(demand):
        problem = coupled.dispatching(*PLANTS, demand)
        return jd.solve(problem, max_steps=300, adjoint=jd.Unrolled()).objective

    assert -jax.grad(cost)(DEMAND) == pytest.approx(DISPATCH.answer().prices[0], rel=1e-4)


PAIRS = [f"{name}-{limit}" for name, limit in zip(zoo.FUNCTIONS, [*zoo.SETS] * 2, strict=False)]


@pytest.mark.slow
@pytest.mark.usefixtures("trust_the_sets")
@pytest.mark.parametrize("pair", PAIRS)
def test_every_term_in_agents_of_two_sizes(pair):
    function, limit = zoo.FUNCTIONS[pair.split("-")[0]], zoo.SETS[pair.split("-")[1]]
    small = jd.Agent(zoo.term(function) + F.SquaredDistance(zoo.C), zoo.term(limit), list("abcd"))
    large = jd.Agent(F.SquaredDistance(zoo.B), variables=list("cdefgh"))
    solution = jd.solve(
        jd.Problem.from_agents([small, large], coupling=C.Budget({"a": 1, "c": 2, "h": 1}, 3))
    )
    z = cp.Variable(8)
    cost = zoo.twin(function, z[:4]) + cp.sum_squares(cp.hstack([z[:4] - zoo.C, z[2:] - zoo.B])) / 2
    best = oracles.minimize(z, cost, [*zoo.twin(limit, z[:4]), z[0] + 2 * z[2] + z[7] >= 3], "SCS")
    assert solution.status == Status.CONVERGED
    assert solution.mean == pytest.approx(dict(zip("abcdefgh", best, strict=True)), abs=1e-5)
    assert solution.x[0] == pytest.approx(dict(zip("abcd", best, strict=False)), abs=1e-5)
    assert solution.objective == pytest.approx(cost.value, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["SquaredDistance", "Huber", "L1.of", "Smooth", "Custom"])
def test_any_function_on_the_edges(name):
    entry, x, centers = zoo.FUNCTIONS[name], cp.Variable((3, zoo.N)), 2 * zoo.A[:3]
    network = jd.networks.from_edges(3, [(0, 1), (2, 1)], [0.5, 2])
    cost = 0.5 * zoo.twin(entry, x[0] - x[1]) + 2 * zoo.twin(entry, x[2] - x[1])
    best = oracles.minimize(x, cost + cp.sum_squares(x - centers) / 2, [], "SCS")
    check(
        jd.solve(
            jd.Problem(
                F.SquaredDistance(centers), None, network, coupling=C.EdgeCost(zoo.term(entry))
            )
        ),
        best,
    )


@pytest.mark.slow
def test_unnamed_agents_of_different_sizes():
    agents = [jd.Agent(F.SquaredDistance(np.ones(n))) for n in (1, 3)]
    problem = jd.Problem.from_agents(
        agents, coupling=C.Budget([np.ones((1, 1)), np.ones((1, 3))], upper=2)
    )
    solution = jd.solve(problem, reference=[[0.5], [0.5] * 3])
    assert ([len(x) for x in solution.x], solution.error < 1e-5) == ([1, 3], True)


@pytest.mark.parametrize("method", quick_only(["AdaptiveDPM", "DPM"], "AdaptiveDPM"))
def test_shared_variables(method):
    problem = jd.Problem(F.SquaredDistance(CENTERS), coupling=C.Shared(NAMES))
    solution = jd.solve(problem, getattr(jd, method)(), tol=1e-3)
    check(solution, AGREED, 50_000, atol=1e-3)
    assert solution.mean == pytest.approx(
        {"a": 1, "b": 13 / 3, "c": 5, "d": -0.5, "e": 3}, abs=1e-3
    )
    assert solution.work["numbers"] == 8 * solution.rounds  # b on three edges, and d on one


@pytest.mark.slow
def test_dpm_equals_its_transcription_and_converges():
    centers, settings = np.array([[3.0], [1], [4], [2]]), {"alpha": [0.2, 0.4], "q2": [0.5, 0.7]}
    problem = jd.Problem(F.SquaredDistance(centers), coupling=C.Budget(upper=6))
    table = jd.sweep(problem, jd.DPM(), settings, x0=0.0, tol=0, max_steps=60, keep_x=True)
    x, borrowed, theta, sigma = np.zeros((4, 1)), 0, 0.5, 1
    for _ in range(60):
        excess = np.maximum(x + borrowed - 6 / 4, 0)
        lent = 0.2 / 2 * oracles.laplacian(4, oracles.ring(4)) @ excess
        new = (x - 0.2 * 2 * excess + 0.2 * sigma * centers) / (1 + 0.2 * sigma)
        if np.linalg.norm([new - x, lent]) <= theta:
            theta, sigma = 0.2 * theta, 0.7 * sigma
        x, borrowed = new, borrowed - lent
    np.testing.assert_allclose(table["x"].sel(alpha=0.2, q2=0.7), x, 1e-12)
    solution = jd.solve(problem, jd.DPM(), tol=1e-3, channel=jd.channels.Drop(0.2), key=0)
    check(solution, centers - 1, 50_000, atol=1e-3)
    assert solution.prices == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_dpm_has_the_solutions_gradient_and_knows_an_impossible_budget():
    def total(limit):
        problem = jd.Problem(
            F.SquaredDistance(CENTERS), S.Box(0), coupling=C.Budget([1, 1, 0], upper=limit)
        )
        solution = jd.solve(problem, jd.DPM())
        return solution.x.sum(), solution.status

    run = jax.jit(jax.grad(total, has_aux=True))
    assert run(10.0) == (pytest.approx(1), Status.CONVERGED)
    assert run(-1.0)[1] == Status.INFEASIBLE


WISHES = F.SquaredDistance(CENTERS)
SIZES = [jd.Agent(F.SquaredDistance(np.ones(n))) for n in (1, 3)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jd.solve(DISPATCH.problem, jd.NIDS()), "NIDS makes all the agents agree"),
        (lambda: jd.solve(DISPATCH.problem, jd.NIDS()), "NIDS makes"),
        (lambda: jd.solve(DISPATCH.problem, jd.AdaptiveDPM(0.1)), "alpha"),
        (lambda: jd.solve(jd.Problem(WISHES, coupling=C.EdgeCost(F.L1())), jd.DPM()), "EdgeCost"),
        (lambda: jd.sweep(lambda prices: DISPATCH.problem, jd.DPM(), {"prices": [1]}), "own"),
        (lambda: C.Budget(np.ones(3)), "lower= or upper="),
        (lambda: jd.Problem(WISHES, coupling=C.Budget(lower=[0, 2, 0], upper=1)), r"\(row 1\)"),
        (lambda: jd.Problem(WISHES, coupling=C.Budget(upper=[1, 2])), "for 3 rows"),
        (lambda: jd.Problem(WISHES, coupling=C.Budget(np.ones((4, 1, 3)), 0)), "4"),
        (lambda: jd.Problem(WISHES, coupling=[C.Shared(NAMES), C.Budget({"z": 1}, 0)]), "'z'"),
        (lambda: jd.Problem(WISHES, coupling=F.L1()), "jaxdpm.coupling"),
        (lambda: jd.Problem(WISHES, coupling=C.EdgeCost(F.L1([1, 2]))), "2 edges"),
        (lambda: jd.Problem(WISHES, coupling=C.EdgeCost(F.L1([1, -2, 1]))), "edge 1"),
        (lambda: C.Shared([["a", "a"]]), "two variables named 'a'"),
        (lambda: C.Shared([["a"], [1]]), "one type"),
        (lambda: jd.Problem.from_agents(SIZES, coupling=C.EdgeCost(F.L1())), "one size"),
        (lambda: jd.Problem.from_agents([jd.Agent(SIZES[1].objective, None, ["a"])]), "names"),
        (
            lambda: jd.Problem(
                None, None, jd.networks.chain(3), coupling=C.Shared([["a"], ["b"], ["a"]])
            ),
            "agents 0 and 2 both hold the variable 'a'",
        ),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_separable_agents_need_no_matrix():
    """Two agents under an L1 edge cost each move toward their mean, by at most its weight."""
    points = np.random.default_rng(0).normal(size=(2, 300))

    def solved(points):
        cost = jd.coupling.EdgeCost(jd.functions.L1(0.3))
        own = jd.functions.SquaredDistance(points)
        return jd.solve(jd.Problem(own, network=jd.networks.chain(2), coupling=cost)).x

    expected = points + np.clip(points.mean(0) - points, -0.3, 0.3)
    traced = jax.jit(solved).trace(points)
    np.testing.assert_allclose(traced.lower().compile()(points), expected, atol=1e-6)
    assert "300,300" not in str(traced.jaxpr)
