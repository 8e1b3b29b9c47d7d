"""`from_cvxpy`, held to Clarabel's answer for all the models together."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from tests.cvxpy import models
from tests.cvxpy.models import given, least, most, variable


def pooled(problems, coupling=()):
    signs = [1 if isinstance(p.objective, cp.Minimize) else -1 for p in problems]
    cost = sum(sign * p.objective.expr for sign, p in zip(signs, problems, strict=True))
    whole = least(cost, *(c for p in problems for c in p.constraints), *coupling)
    models.by_clarabel(whole, whole.variables()[0], [p.value for p in whole.parameters()])
    return whole


def assert_solves(solution, whole, atol):
    assert solution.status == jd.Status.CONVERGED
    for name, own in whole.var_dict.items():
        assert solution.mean[name].shape == own.shape
        np.testing.assert_allclose(solution.mean[name], own.value, atol=atol)
    assert solution.objective == pytest.approx(whole.value, abs=100 * atol)


def fits(penalty):
    random, x, offset = np.random.default_rng(0), variable(2, 2), cp.Variable(name="offset")
    rows = [(random.normal(size=(k, 2)), random.normal(size=(k, 2))) for k in (3, 5, 4)]
    return [least(cp.sum_squares(a @ x + offset - b) / 4 + penalty(x) + 1) for a, b in rows]


@pytest.mark.parametrize(
    "method",
    [
        jd.NIDS(),
        *(
            pytest.param(method, marks=pytest.mark.slow)
            for method in (
                jd.AdaptiveDPM(),
                jd.PGExtra(),
                jd.DecentralizedADMM(),
                jd.MultiplierDPM(),
            )
        ),
    ],
    ids=lambda method: method.name,
)
def test_models_of_the_same_variables_are_a_consensus_problem(method):
    problems = fits(lambda x: 0.1 * cp.sum(cp.abs(x)))
    problem = jd.from_cvxpy(problems, network=jd.networks.chain(3))
    assert problem.coupling is None and len(problem.kinds()) == 1
    assert_solves(jd.solve(problem, method, tol=1e-5), pooled(problems), 1e-4)


def test_smooth_models_suit_gradient_methods_and_sweeps():
    problems = fits(lambda x: cp.sum_squares(x) / 5)
    problem, whole = jd.from_cvxpy(problems), pooled(problems)
    reference = {name: own.value for name, own in whole.var_dict.items()}
    methods = {"DPM": jd.DPM(), "tracking": jd.GradientTracking()}
    table = jd.sweep(problem, methods, {}, reference=reference, tol=1e-3)
    assert (table["status"] == jd.Status.CONVERGED).all() and (table["error"] < 2e-3).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, jd.DPM()], ids=["default", "DPM"])
def test_agents_agree_though_cvxpy_adds_variables_and_leaves_out_entries(method):
    x, y = variable(2, 2, PSD=True), cp.Variable(2, name="y")
    problems = [
        least(
            cp.sum_squares(x - np.array([[1, 2], [3, -1]])) + cp.log_sum_exp(y) + cp.sum_squares(y)
        ),
        least(cp.sum_squares(y - cp.diag(x)) + cp.sum_largest(y, 1), cp.trace(x) <= 2),
    ]
    problem = jd.from_cvxpy(problems)
    assert problem.coupling is None
    tol = 1e-2 if method else 1e-5
    assert_solves(jd.solve(problem, method, tol=tol), pooled(problems), 2 * tol)


def grid():
    """Two areas share a line's flows, and all three share a limit and a total."""
    flow, a = cp.Variable((2, 1), name="flow"), cp.Variable(2, name="a", nonneg=True)
    b, c = cp.Variable(2, name="b"), cp.Variable(name="c")
    costs, cap = given(np.array([1.0, 2]), nonneg=True), given(np.array([2.0, 1.5]))
    problems = [
        least(costs @ cp.square(a), a - flow[:, 0] == [1, 2]),
        least(cp.sum(cp.huber(b)) + costs @ cp.abs(b) / 5, b + flow[:, 0] == [2, 1], flow <= 0.5),
        most(cp.log(c) - c**2 / 10),
    ]
    return problems, [b + c / 2 <= cap, cp.sum(a) + c + flow[1, 0] == 4], costs, cap


@pytest.mark.parametrize(
    "method",
    [jd.Centralized(), pytest.param(None, marks=pytest.mark.slow)],
    ids=["pooled", "default"],
)
def test_a_coupled_problem_has_the_duals_for_prices_and_gradients_by_parameters(method):
    problems, coupling, costs, cap = grid()
    whole = pooled(problems, coupling)

    def solved(*values):
        values = dict(zip((costs, cap), values, strict=True))
        solution = jd.solve(jd.from_cvxpy(problems, coupling, values=values), method)
        return solution.mean["a"], solution

    values, changes = [costs.value, cap.value], models.directions([costs, cap])
    _, slope, solution = jax.jvp(solved, values, changes, has_aux=True)
    assert_solves(solution, whole, 1e-5)
    assert [set(own) for own in solution.x] == [{"a", "flow"}, {"b", "flow"}, {"c"}]
    duals = np.append(*(constraint.dual_value for constraint in coupling))
    np.testing.assert_allclose(solution.prices, duals, atol=1e-4)
    assert [p.id for p in whole.parameters()] == [costs.id, cap.id]
    expected = models.slope_by_clarabel(whole, whole.var_dict["a"], values, changes)
    np.testing.assert_allclose(slope, expected, atol=1e-4)


@pytest.mark.slow
def test_coupled_batches_in_float32_from_a_start_by_name():
    problems, coupling, _, cap = grid()
    whole = pooled(problems, coupling)
    start = {name: own.value for name, own in whole.var_dict.items()}

    def c(limits):
        problem = jd.from_cvxpy(problems, coupling, values={cap: limits})
        assert problem.dtype == np.float32
        return jd.solve(problem, x0=start).mean["c"]

    batch = jnp.array([cap.value, cap.value + 0.1], np.float32)
    gradients = jax.jit(jax.grad(lambda batch: jax.vmap(c)(batch).sum()))(batch)
    for limits, gradient in zip(np.array(batch), gradients, strict=True):
        values, changes = [whole.parameters()[0].value, limits], [np.zeros(2), np.array([1.0, 2])]
        expected = models.slope_by_clarabel(whole, whole.var_dict["c"], values, changes)
        assert gradient @ changes[1] == pytest.approx(expected, abs=2e-3)


def test_bad_input_is_refused_by_name():
    x, y, p = variable(2), cp.Variable(name="y"), cp.Parameter(2, name="p")
    first, second = least(cp.sum_squares(x - p)), least(y**2)
    ones = {p: np.ones(2)}
    for arguments, message in [
        ((first,), "models must be a list"),
        (([second, least(-cp.norm1(x))],), "model 1 is not DCP"),
        (([first, least(cp.sum(variable(2)))],), "two variables are named 'x'"),
        (([first],), "parameter 'p' has no value"),
        (
            ([first], (), None, {p: np.ones(3)}),
            r"'p' has shape \(2,\), but its value has shape \(3,\)",
        ),
        (([first], (), None, {"p": np.ones(2)}), "must have cvxpy.Parameters for keys"),
        (([second], (), None, ones), "no model has this parameter 'p'"),
        (([first, second], [cp.norm(x) <= y], None, ones), "coupling 0 must be an affine"),
        (
            ([first, second], [x <= y, p[0] * p[1] * y <= 1], None, ones),
            "coupling 1 is not DPP in 'p'",
        ),
        (([first], [x <= y], None, ones), "variable 'y', but no model has"),
        (([first, second], (), jd.networks.cycle(3), ones), "3"),
    ]:
        with pytest.raises(ValueError, match=message):
            jd.from_cvxpy(*arguments)
