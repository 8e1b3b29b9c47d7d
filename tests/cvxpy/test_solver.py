"""`CvxpySolver`, on the cases that CVXPY ships for its own solvers, and beside Clarabel."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from cvxpy.tests import solver_test_helpers as shipped

import jaxdpm as jd

# These three assert that a solver takes a variable's bounds apart from the other constraints,
# which is optional. Their models are solved below.
OF_BOUNDS = ("lp_bound_attr", "qp_bound_attr", "socp_bounds_attr")
LEFT_OUT = (*OF_BOUNDS, "lp_7")  # the last runs only beside another solver's package
CASES = [
    getattr(group, name)
    for group in (
        shipped.StandardTestLPs,
        shipped.StandardTestQPs,
        shipped.StandardTestSOCPs,
        shipped.StandardTestECPs,
        shipped.StandardTestPCPs,
        shipped.StandardTestSDPs,
        shipped.StandardTestMixedCPs,
        shipped.StandardTestInfeasibleProblems,
    )
    for name in vars(group)
    if name.startswith("test_") and not name.startswith("test_mi_") and name[5:] not in LEFT_OUT
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*SCIPY backend")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__[5:])
def test_cvxpys_own_cases(case):
    case(jd.CvxpySolver())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_cvxpys_ill_posed_program_gets_its_least_value():
    case = shipped.lp_7()
    case.solve(jd.CvxpySolver())
    case.verify_objective(8)
    case.check_primal_feasibility(8)


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_BOUNDS)
def test_cvxpys_own_models_with_bounds(name):
    case = getattr(shipped, name)()
    case.solve(jd.CvxpySolver())
    case.verify_objective(4)
    case.verify_primal_values(4)


def _allocation(costs, cap=2.0):
    """Its variables have several bounds each, of which one is scaled, and one is an equation."""
    x = cp.Variable(4)
    constraints = [x >= 0, x >= [-1, 0.1, -1, -1], x <= cap, 3 * x[2] >= 0.6, x[3] == 0.5]
    return cp.Problem(cp.Minimize(np.array(costs) @ x), [*constraints, cp.sum(x) == 4])


@pytest.mark.parametrize("costs", [[-1, 2, 3, 1], [-1, 2, 1e12, 1], [-1e12, 2, 3, 1e12]])
def test_duals_are_those_of_the_full_costs_also_with_x64_off(costs):
    model = _allocation(costs)
    with jax.enable_x64(False):
        model.solve(solver=jd.CvxpySolver())
    assert model.status == cp.OPTIMAL
    np.testing.assert_allclose(model.variables()[0].value, [2, 1.3, 0.2, 0.5], atol=1e-12)
    expected = [0, 0, [2 - costs[0], 0, 0, 0], (costs[2] - 2) / 3, 2 - costs[3], -2]
    for constraint, dual in zip(model.constraints, expected, strict=True):
        np.testing.assert_allclose(constraint.dual_value, dual, rtol=1e-13, atol=1e-9)


def test_a_run_that_gave_up_is_not_optimal():
    model = _allocation([-1, 2, 3, 1])
    with pytest.warns(UserWarning, match="inaccurate"):
        model.solve(solver=jd.CvxpySolver(), max_steps=1)
    assert model.status == cp.USER_LIMIT
    assert model.solver_stats.extra_stats.status == jd.Status.MAX_STEPS


@pytest.mark.parametrize("cap", [0.9, 0.05], ids=["rows that do not meet", "bounds that cross"])
def test_sets_that_do_not_meet_are_infeasible(cap):
    model = _allocation([-1, 2, 3, 1], cap)
    assert model.solve(solver=jd.CvxpySolver()) == np.inf
    assert model.status == cp.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("method", [jd.AdaptiveDPM(), jd.DPM()], ids=lambda method: method.name)
def test_other_methods_give_duals_and_statuses_too(method):
    model = _allocation([-1, 2, 3, 1])
    model.solve(solver=jd.CvxpySolver(method), tol=1e-4)
    assert model.status == cp.OPTIMAL
    np.testing.assert_allclose(model.variables()[0].value, [2, 1.3, 0.2, 0.5], atol=1e-3)
    np.testing.assert_allclose(model.constraints[-1].dual_value, -2, atol=1e-6)
    model = _allocation([-1, 2, 3, 1], cap=0.9)
    model.solve(solver=jd.CvxpySolver(method), tol=1e-4)
    assert model.status == cp.INFEASIBLE


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match=r"no option 'max_step'.*'max_steps'"):
        _allocation([1, 2, 3, 4]).solve(solver=jd.CvxpySolver(), max_step=3)
    with pytest.raises(ValueError, match="method must be"):
        jd.CvxpySolver("DPM")
    with pytest.raises(cp.SolverError, match="mixed-integer"):
        cp.Problem(cp.Minimize(cp.Variable(boolean=True))).solve(solver=jd.CvxpySolver())
