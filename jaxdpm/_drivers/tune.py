"""`tune` chooses a method's parameters for a family of problems and a budget of rounds."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdpm._drivers.batch import by_problem, instance, stacked
from jaxdpm._drivers.references import find_references
from jaxdpm._drivers.sweeps.sweep import sweep
from jaxdpm._drivers.workers.jobs import prepare
from jaxdpm._methods.base import Method
from jaxdpm._numerics.arrays import Numbers, cast_floats, epsilon
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._solver.adjoints import Unrolled
from jaxdpm._solver.request import check_method
from jaxdpm._solver.solve import solve
from jaxdpm._solver.stepping import rounds_per_step
from jaxdpm._terms.structure import flat_point

M = TypeVar("M", bound=Method)
Values = dict[str, Any]

# These only decide when a stage ends, so their gradient is zero.
_SEARCH = {"q1": np.geomspace(0.01, 0.9, 16), "theta0": np.geomspace(1e-3, 1e2, 24)}
_PASSES = 3  # of searching, then descending


class _Family:
    """Holds the problems to tune on, and the mean log error of a method on them."""

    def __init__(self, problems: Any, steps: int, x0: Numbers, reference: Numbers) -> None:
        self.batch, self.total = stacked(problems)
        self.options = {"x0": x0, "tol": 0, "max_steps": steps}
        self.setups = [prepare(instance(self.batch, i)) for i in range(self.total)]
        if reference is None:
            reference = find_references(self.batch)
        else:
            reference = flat_point(self.batch.structure, "reference", reference, 2)
        shape = (self.total, self.batch.m, self.batch.n or 0)
        if self.total == self.batch.m and np.ndim(reference) < 3:  # it may be read two ways
            by_problem("reference", reference, instance(self.batch, 0), self.total)
        self.reference = np.broadcast_to(reference, shape)
        self.loss = jax.jit(jax.value_and_grad(self._loss))

    def _loss(self, logs: Values, method: Method) -> Array:
        method = dataclasses.replace(method, **jax.tree.map(jnp.exp, logs))

        def error(problem: Problem, reference: Numbers) -> Any:
            options: Any = self.options
            return solve(problem, method, reference=reference, adjoint=Unrolled(), **options).error

        errors = jax.vmap(error)(self.batch, self.reference)
        return jnp.mean(jnp.log(errors + epsilon(errors)))

    def admits(self, method: Method) -> bool:
        method = cast_floats(method.frozen(), self.batch.dtype)
        return all(_admissible(method, s) for s in self.setups)

    def search(self, method: M, grid: Mapping[str, Any]) -> M:
        grid = {name: np.union1d(values, getattr(method, name)) for name, values in grid.items()}
        options: Any = self.options
        total = 0.0
        for i, reference in enumerate(self.reference):
            table = sweep(instance(self.batch, i), method, grid, reference=reference, **options)
            total += np.log(table["error"].where(table["admissible"]).values + 1e-300)
        best = np.unravel_index(np.nanargmin(total), np.shape(total))
        chosen = {name: grid[name][i] for name, i in zip(grid, best, strict=True)}
        return dataclasses.replace(method, **chosen)


@jax.jit
def _admissible(method: Method, setup: Setup) -> Array:
    return method.resolve(setup).admissible(setup)


def _descend(family: _Family, method: M, names: list[str], optimizer: Any, steps: int) -> M:
    logs = cast_floats({name: np.log(getattr(method, name)) for name in names}, family.batch.dtype)
    state, best, least = optimizer.init(logs), method, np.inf
    for _ in range(steps + 1):
        loss, gradient = family.loss(logs, cast_floats(method, family.batch.dtype))
        if loss < least:
            best, least = method, loss
        updates, state = optimizer.update(jax.tree.map(jnp.nan_to_num, gradient), state, logs)
        # One parameter at a time, so that one at its limit does not hold back the rest.
        for name in names:
            for share in (1, 0.25, 0.0625):
                trial = np.asarray(logs[name] + share * updates[name])
                moved = dataclasses.replace(method, **{name: np.exp(trial)})
                if family.admits(moved):
                    logs[name], method = trial, moved
                    break
    return best


def tune(
    problems: Problem | Sequence[Problem],
    method: M,
    *,
    rounds: int,
    x0: Numbers = None,
    reference: Numbers = None,
    fields: Sequence[str] | None = None,
    search: Mapping[str, Any] | None = None,
    optimizer: Any = None,
    iterations: int = 60,
) -> M:
    """Return `method` with the admissible parameters that left the least error after `rounds`.

    The error is the largest distance from an agent to the solution, in geometric mean over
    the problems. Gradient steps through `Unrolled` alternate with a sweep.

    Args:
        problems: one problem, a list of one shape, or a batch built under `jax.vmap`.
        method: the start, which must be admissible.
        x0: as in `solve`, the same for every problem.
        reference: the solutions, (batch, m or 1, n); omitted, `Centralized` finds them.
        fields: the parameters that follow the gradient; omitted, all that have one.
        search: values to sweep for the others; omitted, a grid over q1 and theta0.
        optimizer: from optax, acting on the parameters' logarithms; omitted, Adam.
        iterations: gradient steps in all.
    """
    import optax  # noqa: PLC0415 (slow to import)

    check_method(method)
    known = [name for name in method.numeric_fields() if name != "sigma_min"]
    search = {k: v for k, v in _SEARCH.items() if k in known} if search is None else dict(search)
    names = [name for name in known if name not in _SEARCH] if fields is None else list(fields)
    for name in (*names, *search):
        if name not in known:
            raise ValueError(f"{method.name} has no {name!r} to tune; {suggestion(name, known)}")
    if not names and not search:
        raise ValueError(f"{method.name} has no parameter to tune")
    single = isinstance(problems, Problem) and not np.ndim(problems.network.lambda_max)
    problems = stacked([problems] if single else problems)[0]  # type: ignore[list-item]
    per_step = max(rounds_per_step(instance(problems, 0), method), 1)
    if not isinstance(rounds, int) or rounds < per_step:
        raise ValueError(f"rounds must be a whole number of at least {per_step}, not {rounds!r}")

    family = _Family(problems, rounds // per_step, x0, reference)
    # What the method would choose for itself is the start; the most cautious problem decides.
    choices = [method.resolve(setup).fixed(setup) for setup in family.setups]
    chosen = [name for name in known if getattr(choices[0], name) is not None]
    method = method.with_defaults(
        **{name: min(float(np.min(getattr(c, name))) for c in choices) for name in chosen}
    )
    names = [name for name in names if name in chosen and np.all(getattr(method, name) > 0)]
    if not family.admits(method):
        raise ValueError("tuning stays inside the admissible region, so it must start there")
    optimizer = optimizer or optax.adam(0.1, b1=0.7)
    for _ in range(_PASSES):
        if search:
            method = family.search(method, search)
        if names:
            method = _descend(family, method, names, optimizer, -(-iterations // _PASSES))
    return method
