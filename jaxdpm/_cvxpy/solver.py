"""Defines a solver for CVXPY, which takes its conic form as it is."""

import functools
import time
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._backend import is_enabled
from jaxdpm._backend.native import natively
from jaxdpm._cvxpy.canonical import Conic, Interface
from jaxdpm._cvxpy.checks import checked_method
from jaxdpm._cvxpy.constraints import Block, blocks_of, bounds_among, intersection, is_plainly_empty
from jaxdpm._cvxpy.maps import Values
from jaxdpm._cvxpy.objective import objective_of
from jaxdpm._jax.settings import own_settings
from jaxdpm._methods.base import Method
from jaxdpm._methods.centralized.method import Centralized
from jaxdpm._numerics.arrays import select
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._optimality import kkt
from jaxdpm._optimality.program import Program
from jaxdpm._problem.kinds import Agent
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._solver.solution import Solution
from jaxdpm._solver.solve import solve
from jaxdpm._termination.status import Status

_OPTIONS = ("tol", "max_steps")
_STATUSES = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.INCONSISTENT: cp.INFEASIBLE,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
    Status.MAX_STEPS: cp.USER_LIMIT,
    Status.LAST_STAGE: cp.USER_LIMIT,
    Status.STALLED: cp.USER_LIMIT,
}
_VALUES = Values([], np.dtype(float))


def _posed(agent: Agent, n: int) -> Problem:
    return Problem(agent.objective, agent.constraint, n=n)


@functools.partial(jax.jit, static_argnums=1)
def _run(agent: Agent, n: int, method: Method, options: dict[str, Any]) -> tuple[Solution, Any]:
    """Under `jit`, sets that do not meet give a status and not an error."""
    return solve(_posed(agent, n), method, **options), is_plainly_empty(agent.constraint, n)


@functools.partial(jax.jit, static_argnums=1)
@own_settings()
def _multipliers(agent: Agent, n: int, state: Any, is_infeasible: Any) -> tuple[Any, Any]:
    """Returns x and y after Newton's method, since the stopping test holds only x to `tol`.

    Without a common point, y is the violation that is left, which is Farkas's certificate.
    """

    def search() -> tuple[Any, Any]:
        setup = Setup.unmeasured(_posed(agent, n), factorizes=False)
        candidate = Centralized().derivative_rule(state).candidate(setup)
        root = kkt.polish(candidate.program(setup.guarded()), candidate, refines=True)
        x, _, y = select(root.is_found, root.point, candidate.point)
        program, r = Program.of(setup), candidate.penalties
        rows = program.image(state.x)
        return x[0], select(is_infeasible, r * (rows - program.prox(rows, r)), y)

    return natively(search, is_enabled())


def _duals(conic: Conic, blocks: list[Block], y: Any) -> np.ndarray:
    """Returns CVXPY's λ, for which ∇f = A'λ, from the y of the sets, for which ∇f = -K'y."""
    duals = np.zeros(len(conic.rows))
    for block, own in zip(blocks, jax.tree.leaves(y), strict=True):
        own = np.ravel(own)
        if block.mixing is not None:
            duals -= own @ block.mixing
            continue
        # Of a variable's bounds on the side that presses, the tightest takes the multiplier.
        rows = bounds_among(conic)
        rows = rows[np.argsort(conic.rows[rows].offset(_VALUES), kind="stable")]
        columns, factors = conic.rows[rows].selection()
        presses = np.flatnonzero(own[columns] * factors < 0)
        tightest = presses[np.unique(columns[presses], return_index=True)[1]]
        duals[rows[tightest]] = np.abs(own[columns[tightest]])
    return duals


def _at_full_costs(conic: Conic, duals: np.ndarray, discounts: Any) -> None:
    """Adds what the run took off a huge cost to the dual of the row that holds its variable."""
    columns, factors = conic.rows.selection()
    costs, discounts = conic.costs.offset(_VALUES), np.ravel(discounts)
    for j in np.flatnonzero(discounts < 1):
        rows = np.flatnonzero(columns == j)
        row = rows[np.argmax(duals[rows] * factors[rows] * np.sign(costs[j]))]
        duals[row] += (1 - discounts[j]) * costs[j] / factors[row]


class CvxpySolver(Interface):
    """A solver for CVXPY's `solve`, which gives values, duals and a status, in float64.

    `solve` may also be given `tol` and `max_steps`. Sets that do not meet are "infeasible". A run
    that gave up is "user_limit", and `solver_stats.extra_stats` is its `Solution`.

    Args:
        method: omitted, `Centralized()`. After another method, that one goes on from the answer,
            to find the duals or to show that the model is infeasible.

    Example:
        ```python
        import cvxpy as cp

        x = cp.Variable(2)
        model = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [x @ [1, 2] <= 4])
        model.solve(solver=jd.CvxpySolver())
        assert np.allclose(x.value, [2, 1]) and np.isclose(model.constraints[0].dual_value, 0.5)
        ```
    """

    def __init__(self, method: Method | None = None) -> None:
        super().__init__()
        self._method = checked_method(method)

    def solve_via_data(  # type: ignore[override]
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        for name in (name for name in options if name not in _OPTIONS):
            raise ValueError(f"CvxpySolver has no option {name!r}; {suggestion(name, _OPTIONS)}")
        began = time.perf_counter()
        with jax.enable_x64(True):
            status, solution, x, duals = self._solved(self.conic(data), options)
        if verbose:
            print(solution)
        value = data["c"] @ x + (x @ (data["P"] @ x) / 2 if "P" in data else 0)
        about = {"solve_time": time.perf_counter() - began, "num_iters": int(solution.steps)}
        return {
            "status": _STATUSES.get(status, cp.SOLVER_ERROR),
            "x": x,
            "value": value,
            "duals": duals,
            "about": about | {"solver_specific_stats": solution},
        }

    def _solved(self, conic: Conic, options: dict[str, Any]) -> tuple[Status, Solution, Any, Any]:
        """Returns the status, the method's own solution, x, and the duals or None."""
        blocks, n = list(blocks_of(conic, _VALUES)), conic.rows.n
        sets = intersection([block.set for block in blocks])
        agent = Agent(objective_of(conic, [], _VALUES), sets)
        solution, is_empty = _run(agent, n, self._method, options)
        status, x, pooled = Status(int(solution.status)), np.array(solution.mean), solution
        if is_empty:
            return Status.INFEASIBLE, solution, x, None
        if not isinstance(self._method, Centralized):
            start = np.where(np.isfinite(x), x, 0)
            pooled, _ = _run(agent, n, Centralized(), {"x0": start})
            status = Status.INFEASIBLE if pooled.status == Status.INFEASIBLE else status
        if status not in (Status.CONVERGED, Status.INFEASIBLE) or pooled.status != status:
            return status, solution, x, None
        state = pooled.state.method
        if not jnp.any(state.units > 0):  # a guess leaves none, and its multipliers are exact
            return status, solution, x, _duals(conic, blocks, state.y)
        root, y = _multipliers(agent, n, state, status == Status.INFEASIBLE)
        x = np.array(root) if pooled is solution else x
        duals = _duals(conic, blocks, y)
        if status == Status.CONVERGED and state.discounts is not None:
            _at_full_costs(conic, duals, state.discounts)
        return status, solution, x, duals
