"""Going on from a `state`: exactly if the data is the same, and as a warm start if it changed.

The loop knows nothing of this. `resumed` prepares its request, and `stamped` its result.
"""

import dataclasses
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._model.arrays import is_float, select
from jaxdpm._model.problem import Problem
from jaxdpm._model.setup import Setup
from jaxdpm._model.user_code import Closure
from jaxdpm._solver.costs import rounds_after, work_after
from jaxdpm._solver.kernel import as_kernel
from jaxdpm._solver.loop import Loop
from jaxdpm._solver.request import Request
from jaxdpm._solver.solution import Origin, Solution, State, Status

# Odd multipliers from MurmurHash3, chosen there so that each bit of a word affects all others.
_SPREAD, _STIR = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)


def _mixed(words: Array) -> Array:
    words = (words ^ (words >> 16)) * _SPREAD
    words = (words ^ (words >> 13)) * _STIR
    return words ^ (words >> 16)


def _hashed(leaf: Any, dtype: Any) -> Array:
    leaf = jnp.stack([leaf.real, leaf.imag]) if jnp.iscomplexobj(leaf) else leaf
    if is_float(leaf):
        leaf = lax.bitcast_convert_type(jnp.asarray(leaf, dtype), f"uint{8 * dtype.itemsize}")
        leaf = leaf ^ (leaf >> 32) if dtype.itemsize == 8 else leaf
    words = jnp.asarray(leaf).astype(jnp.uint32)
    place = jnp.zeros_like(words)
    for axis, length in enumerate(words.shape):  # a reshape would gather a sharded array
        place = place * np.uint32(length) + lax.broadcasted_iota(jnp.uint32, words.shape, axis)
    return jnp.sum(_mixed(words + place * _STIR), dtype=jnp.uint32)


def fingerprint(problem: Problem) -> Array:
    """A hash of the problem's numbers, and of its user code."""
    nodes = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Closure))
    code = [node.function.digest for node in nodes if isinstance(node, Closure)]  # type: ignore[attr-defined]
    total = jnp.asarray(np.uint32(zlib.crc32(" ".join(code).encode())))
    for leaf in jax.tree.leaves(lax.stop_gradient(problem)):
        total = _mixed(total) + _hashed(leaf, problem.dtype)
    return total


def _restarted(loop: Loop, old: State, status: Array) -> State:
    """At step 0 on the new data, with as much of `old` as can be trusted."""
    finite = [jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves((old.x, old.memory.v))]
    has_point = (status < Status.DIVERGED.value) & jnp.all(jnp.array(finite))
    fresh = loop.fresh_state(jnp.where(has_point, old.x, loop.setup.start))
    # Where the sets did not meet, the multipliers grew without end.
    trusted = has_point & (status != Status.INCONSISTENT.value)
    own = loop.method.warm_start(old.method, loop.setup) if loop.method.keeps_state else None
    if own is not None:
        memory = old.memory._replace(solved=fresh.memory.solved, accuracy=fresh.memory.accuracy)
        fresh = select(trusted, dataclasses.replace(fresh, method=own, memory=memory), fresh)
    return dataclasses.replace(fresh, spent=old.spent)


def resumed(problem: Problem, setup: Setup, request: Request) -> tuple[Request, Array | None]:
    """The request as the loop takes it, and how many steps came before those that it counts."""
    if request.state is None or (origin := request.state.origin) is None:
        return request, None
    old = dataclasses.replace(request.state, origin=None)
    loop = Loop.of(*lax.stop_gradient((setup, dataclasses.replace(request, state=old))))
    fixed = loop.first_state()  # refuses a state that does not fit
    warm = as_kernel(lambda: _restarted(loop, fixed, origin.status), request.tuned, loop.sizes)
    same = origin.fingerprint == fingerprint(problem)
    earlier = origin.earlier + jnp.where(same, 0, old.steps)
    return dataclasses.replace(request, state=select(same, old, warm)), earlier


def stamped(solution: Solution, problem: Problem, earlier: Array | None) -> Solution:
    """With a state that knows its data, and with the `earlier` steps in every count."""
    state, steps = solution.state, jnp.zeros_like(solution.steps) if earlier is None else earlier
    origin = Origin(fingerprint(problem), solution.status, steps)
    solution = dataclasses.replace(solution, state=dataclasses.replace(state, origin=origin))
    if earlier is None:
        return solution
    before = work_after(earlier, state.each, {}, problem.network)

    def counts(steps: Array, work: dict[str, Array]) -> dict[str, Array]:
        total = {name: work[name] + value for name, value in before.items()}
        return total | {"steps": steps, "rounds": rounds_after(steps, state.each)}

    work, history = counts(solution.steps + earlier, solution.work), solution.history
    return dataclasses.replace(
        solution,
        steps=work.pop("steps"),
        rounds=work.pop("rounds"),
        work=work,
        history=history and history | counts(history["steps"] + earlier, history),
    )
