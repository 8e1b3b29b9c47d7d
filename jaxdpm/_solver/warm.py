"""Goes on from a `state`: exactly if the data is the same, and as a warm start if it changed.

Either way the count of steps goes on, and with it a varying network's turns and the random draws.
`resumed` prepares the loop's request, and `fingerprinted` its result.
"""

import dataclasses
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._backend.native import natively
from jaxdpm._numerics.arrays import is_float, select
from jaxdpm._numerics.trees import as_before
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._solver.loop import Loop
from jaxdpm._solver.request import Request
from jaxdpm._solver.solution import Origin, Solution, State
from jaxdpm._termination.status import Status, has_failed
from jaxdpm._terms.user_code import Closure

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
    """Returns a hash of the problem's numbers, and of its user code.

    Agents in several processes have one for each process.
    """
    if (given := getattr(problem.network, "fingerprints", None)) is not None:
        return given  # type: ignore[no-any-return]
    nodes = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Closure))
    code = [node.function.digest for node in nodes if isinstance(node, Closure)]  # type: ignore[attr-defined]
    total = jnp.asarray(np.uint32(zlib.crc32(" ".join(code).encode())))
    for leaf in jax.tree.leaves(lax.stop_gradient(problem)):
        total = _mixed(total) + _hashed(leaf, problem.dtype)
    return total


def _carried_over(loop: Loop, old: State, origin: Origin) -> tuple[State, Array]:
    """Returns what can be trusted of `old` on the new data, and the step at which it began."""
    finite = [jnp.all(jnp.isfinite(x)) for x in jax.tree.leaves((old.x, old.memory.v))]
    has_point = ~has_failed(origin.status) & jnp.all(jnp.array(finite))
    fresh = loop.fresh_state(jnp.where(has_point, old.x, loop.setup.start))
    spent = jax.tree.map(jnp.add, old.spent, fresh.spent)  # a first fit is made again
    fresh = dataclasses.replace(fresh, steps=old.steps, spent=spent)
    # Where the sets did not meet, the multipliers grew without end.
    trusted = has_point & (origin.status != Status.INCONSISTENT.value)
    converged = origin.status == Status.CONVERGED.value
    own = loop.method.resume(old.method, loop.setup, loop.age(old), converged)
    if own is None:  # the messages under way are the network's, so they stay
        own, began = fresh.method, old.steps
        memory = fresh.memory._replace(in_transit=old.memory.in_transit)
    else:
        own, began = as_before(f"{loop.method.name}.warm_start", old.method, own), origin.began
        memory = old.memory._replace(solved=fresh.memory.solved, accuracy=fresh.memory.accuracy)
    warm = dataclasses.replace(fresh, method=own, memory=memory)
    return select(trusted, (warm, began), (fresh, old.steps))


def resumed(problem: Problem, setup: Setup, request: Request) -> Request:
    """Returns the request as the loop takes it."""
    if request.state is None or (origin := request.state.origin) is None:
        return request
    loop = Loop.of(*lax.stop_gradient((setup, request)))
    fixed = loop.first_state()  # refuses a state that does not fit
    warm = natively(lambda: _carried_over(loop, fixed, origin), request.native)
    old = dataclasses.replace(request.state, origin=None), origin.began
    state, began = select(jnp.all(origin.fingerprint == fingerprint(problem)), old, warm)
    state = dataclasses.replace(state, origin=origin._replace(began=began))
    return dataclasses.replace(request, state=state)


def fingerprinted(solution: Solution, problem: Problem, first: State | None) -> Solution:
    """Returns the solution with a state that knows its data."""
    began = first.origin.began if first and first.origin else jnp.zeros_like(solution.status)
    origin = Origin(fingerprint(problem), solution.status, began)
    return dataclasses.replace(solution, state=dataclasses.replace(solution.state, origin=origin))
