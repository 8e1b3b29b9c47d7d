"""The truths and the verdicts of `bench.planted`, checked without the solver."""

import math

import cvxpy as cp
import numpy as np
import pytest

import jaxdpm as jd
from bench.planted import STRUCTURES, plant
from bench.planted.twists import combinations
from bench.planted.verdicts import Output, judge

STEP = 1e-3  # of the central differences: far under the margins, and far over CVXPY's errors


def twin(name, x, own):
    """States one copy of a function or a set, other than a budget, in CVXPY."""
    match name:
        case "Linear":
            return own["c"] @ x
        case "Quadratic":
            return cp.quad_form(x, cp.psd_wrap((own["q"] + own["q"].T) / 2)) / 2 + own["c"] @ x
        case "LeastSquares":
            return cp.sum_squares(own["a"] @ x - own["b"]) / 2
        case "SquaredDistance":
            return own["weight"] * cp.sum_squares(x - own["center"]) / 2
        case "Distance":
            return own["weight"] * cp.norm(x - own["center"])
        case "L1":
            return own["weights"] @ cp.abs(x)
        case "Positive":
            return own["weights"] @ cp.pos(x)
        case "Max":
            return own["weight"] * cp.max(x)
        case "ExponentialCone":
            return [cp.ExpCone(x[::3], x[1::3], x[2::3])]
        case "PowerCone":
            return [cp.PowCone3D(x[::3], x[1::3], x[2::3], float(own["alpha"]))]
        case "Box":
            below, above = np.isfinite(own["lower"]), np.isfinite(own["upper"])
            rules = [x[below] >= own["lower"][below], x[above] <= own["upper"][above]]
            return [rule for rule in rules if rule.size]
        case "Affine":
            return [own["a"] @ x == own["b"]]
        case "Polyhedron":
            return [own["a"] @ x <= own["b"]]
        case "Simplex":
            return [x >= 0, cp.sum(x) == own["total"]]
        case "Ball":
            return [cp.norm(x - own["center"]) <= own["radius"]]
        case "Semidefinite":
            matrix = cp.reshape(x, (math.isqrt(x.size),) * 2, order="C")
            return [cp.upper_tri(matrix - matrix.T) == 0, matrix >> 0]


def solve(instance, step=0.0):
    """Returns CVXPY's x and prices in planted units, after a step along the first change."""
    structure, change = instance.structure, instance.changes[0].data
    unit = np.zeros(structure.size)
    unit[structure.holds] = instance.unit.reshape(structure.holds.shape)
    planted = cp.Variable(structure.size)
    x = cp.multiply(unit, planted)
    cost, rules, budget = 0, [], []
    for name, fields in instance.data.items():
        fields = {
            field: value.astype(float) + step * change[name].get(field, 0.0)
            for field, value in fields.items()
        }
        if name == "Budget":
            excess = fields["a"][0] @ x - fields["b"][0]
            for row, sense in enumerate(structure.budget_senses):
                budget.append(sense * excess[row] <= 0 if sense else excess[row] == 0)
            continue
        for agent in range(1 if name in structure.common else structure.m):
            own = {field: value[agent] for field, value in fields.items()}
            term = twin(name, x[structure.holds[agent]], own)
            if isinstance(term, list):
                rules += term
            else:
                cost += term
    accuracy = dict.fromkeys(["eps_abs", "eps_rel"], 1e-10)
    problem = cp.Problem(cp.Minimize(cost), rules + budget)
    problem.solve(cp.SCS, **accuracy)
    prices = np.array([rule.dual_value for rule in budget], float)
    if budget:
        prices *= np.where(structure.budget_senses < 0, -1, 1)
    return planted.value[structure.holds].reshape(instance.x.shape), prices / instance.price_unit


def assert_close(found, truth, share):
    known = ~np.isnan(truth)
    size = np.abs(truth[known]).max(initial=1)
    np.testing.assert_allclose(found[known], truth[known], rtol=0, atol=share * size)


def check_against_cvxpy(instance):
    change, units = instance.changes[0], (instance.unit, instance.price_unit)
    here, ahead, behind = (solve(instance, step) for step in (0, STEP, -STEP))
    for k, (truth, slope) in enumerate([(instance.x, change.x), (instance.prices, change.prices)]):
        assert_close(here[k], truth / units[k], 1e-6)
        assert_close((ahead[k] - behind[k]) / (2 * STEP), slope / units[k], 1e-3)


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_solution_and_its_derivative_are_cvxpys(name):
    check_against_cvxpy(plant(name))


@pytest.mark.parametrize(
    ("name", "precision", "twists"),
    [
        ("budget-qp", "float64", "repeated-row+units"),
        ("budget-lp", "float64", "zero-x+zero-multipliers"),
        ("consensus-qp", "float64", "at-rest+repeated-row"),
        ("consensus-lasso", "float64", "units"),
        ("consensus-median", "float32", "offset"),
        ("pooled-qp", "float32", "offset+ill-conditioned"),
    ],
)
def test_twisted_and_rounded_data_have_cvxpys_solution(name, precision, twists):
    check_against_cvxpy(plant(name, precision, twists))


@pytest.mark.parametrize("name", [name for name in STRUCTURES if "large" not in name])
def test_every_twist_that_fits_can_be_planted(name):
    for twists in combinations(STRUCTURES[name]):
        if len(twists) == 1:
            assert np.isfinite(plant(name, "float32", twists).x).all()


@pytest.mark.parametrize(
    ("status", "error", "price_error", "derivative_error", "findings"),
    [
        ("CONVERGED", 5e-5, 5e-5, 5e-4, ()),
        ("CONVERGED", 2e-4, 0, 0, ("wrong answer",)),
        ("CONVERGED", np.nan, 0, 0, ("wrong answer",)),
        ("CONVERGED", 0, 1e-2, 0, ("wrong answer",)),
        ("CONVERGED", 0, 0, np.nan, ("no derivative",)),
        ("CONVERGED", 0, 0, np.inf, ("wrong derivative",)),
        ("INFEASIBLE", 0, 0, np.nan, ("wrong status",)),
        ("MAX_STEPS", 1, 1, np.nan, ("gave up",)),
        ("STALLED", 1, 1, 1, ("gave up", "wrong derivative")),
        ("DIVERGED", 1, 1, 1, ("gave up",)),
    ],
)
def test_errors_are_judged_in_planted_units(status, error, price_error, derivative_error, findings):
    instance = plant("budget-qp", "float64", "offset+units")
    change = instance.changes[0]
    x = instance.x + error * instance.unit
    prices = instance.prices + price_error * instance.price_unit
    derivative = change.x + derivative_error * instance.unit, change.prices
    output = Output(x, prices, jd.Status[status], 1, derivative)
    assert judge(instance, "forward", output).findings == findings


@pytest.mark.parametrize(("factor", "findings"), [(1, ()), (1.1, ("wrong derivative",))])
def test_a_reverse_derivative_is_judged_at_any_size(factor, findings):
    """Without constraints that bind, x = Σ w_i center_i / Σ w_i."""
    for seed in range(8):
        instance = plant("consensus-pair", "float64", "at-rest+tiny-data", seed)
        weight = instance.data["SquaredDistance"]["weight"]
        gradient = {
            "Box": dict.fromkeys(["lower", "upper"], np.zeros((2, 2))),
            "SquaredDistance": {
                "center": factor * np.outer(weight / weight.sum(), instance.cotangent.sum(axis=0))
            },
        }
        output = Output(instance.x, instance.prices, jd.Status.CONVERGED, 1, gradient)
        assert judge(instance, "reverse", output).findings == findings
