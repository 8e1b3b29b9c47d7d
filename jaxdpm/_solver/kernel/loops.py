"""The evaluator's rules for loops, which lanes and agents may each leave in their own time."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdpm._model.arrays import is_float
from jaxdpm._model.equations import Values
from jaxdpm._solver.kernel import STEPS
from jaxdpm._solver.kernel.forms import has_lanes
from jaxdpm._solver.kernel.programs import dependents, variables


def only_repeats(scan: Any) -> bool:
    """Whether it is a `fori_loop`, with no slices going in or coming out."""
    body = scan.params["jaxpr"].jaxpr
    pairs = zip([*scan.invars, *scan.outvars], [*body.invars, *body.outvars], strict=True)
    return all(outer.aval.shape == inner.aval.shape for outer, inner in pairs)


def _carried(body: Any) -> list[tuple[Any, Any]]:
    """Each of the loop's values, before a trip and after."""
    return list(zip(body.invars[len(body.invars) - len(body.outvars) :], body.outvars, strict=True))


def _come_to_differ(body: Any, inputs: Values) -> list[bool]:
    """Which of the loop's values have lanes, at once or after some trips."""
    found = {v for x, v in zip(inputs, body.invars, strict=True) if has_lanes(x, v)}
    while True:
        found = dependents(body.eqns, found)
        more = {old for old, new in _carried(body) if found.intersection(variables([new]))} - found
        if not more:
            return [old in found for old, _ in _carried(body)]
        found |= more


def _widened(evaluator: Any, loop: Any, laned: list[bool], values: Values) -> list[Any]:
    each = zip(values, loop.outvars, laned, strict=True)
    return [evaluator.form.in_lanes(x, variable) if own else x for x, variable, own in each]


def repeat(evaluator: Any, scan: Any, inputs: Values) -> Values:
    body, constants = scan.params["jaxpr"], len(inputs) - len(scan.outvars)
    widened = functools.partial(_widened, evaluator, scan, _come_to_differ(body.jaxpr, inputs))

    def trip(_: Array, carry: Values) -> Values:
        return widened(evaluator.scope().call(body, *inputs[:constants], *carry))

    return lax.fori_loop(0, scan.params["length"], trip, widened(inputs[constants:]))


def run_while(evaluator: Any, loop: Any, inputs: Values) -> Values:
    p, hot = loop.params, STEPS in str(loop.source_info.name_stack)
    tests, constants = p["cond_nconsts"], p["cond_nconsts"] + p["body_nconsts"]
    body, answer = p["body_jaxpr"], p["cond_jaxpr"].jaxpr.outvars[0]
    agents = answer.aval.ndim  # axes that a `vmap` over the agents gave the test

    def test(carry: Values) -> Any:
        return evaluator.scope().call(p["cond_jaxpr"], *inputs[:tests], *carry)[0]

    def trip(carry: Values, lanes: Array | None = None) -> Values:
        new = evaluator.scope(lanes, hot).call(body, *inputs[tests:constants], *carry)
        return _widened(evaluator, loop, laned, new)

    laned = _come_to_differ(body.jaxpr, inputs[tests:])
    first = _widened(evaluator, loop, laned, inputs[constants:])
    if by_lane := has_lanes(flags := test(first), answer):
        laned = [True] * len(first)
        first, flags = _widened(evaluator, loop, laned, first), evaluator.among_active(flags)
    if not jnp.ndim(flags):
        return lax.while_loop(test, trip, first)
    if hot and not agents:
        return _running_on(body.jaxpr, test, trip, flags, first)

    def where(flags: Array, new: Any, old: Any) -> Any:
        start = jnp.ndim(new) - agents if evaluator.form.reverse else 0
        places = [*range(start, start + agents), *[jnp.ndim(new) - 1] * by_lane]
        return lax.select(lax.broadcast_in_dim(flags, jnp.shape(new), places), new, old)

    def masked(pair: tuple[Array, Values]) -> tuple[Array, Values]:
        flags, old = pair
        new = trip(old, jnp.any(flags, range(agents)) if by_lane else None)
        new = [a if a is b else where(flags, a, b) for a, b in zip(new, old, strict=True)]
        return flags & test(new), new

    start: tuple[Array, Values] = flags, first
    return lax.while_loop(lambda pair: jnp.any(pair[0]), masked, start)[1]


def _written_into(program: Any, result: Any) -> Any:
    """The variable that `result` is, but for slices that were written into it."""
    maker = next((e for e in program.eqns if any(v is result for v in e.outvars)), None)
    if maker is not None and maker.primitive.name == "dynamic_update_slice":
        return _written_into(program, maker.invars[0])
    if maker is not None and maker.primitive.name == "jit":
        inner = maker.params["jaxpr"].jaxpr
        source = _written_into(inner, inner.outvars[maker.outvars.index(result)])
        for outside, inside in zip(maker.invars, inner.invars, strict=True):
            if inside is source:
                return _written_into(program, outside)
    return result


def _running_on(
    body: Any, test: Callable[..., Array], trip: Callable[..., Values], lanes: Array, first: Values
) -> Values:
    """A mask would add a pass to every trip. So lanes run on, and their ends are set aside."""
    pairs, meet = _carried(body), {frozenset(variables(e.invars)) for e in body.eqns}
    # `Evaluator.write` leaves the other lanes alone, and a history is too long to copy.
    aside = [i for i, (old, new) in enumerate(pairs) if _written_into(body, new) is not old]
    compared = [
        i
        for i, (old, new) in enumerate(pairs)
        if variables([new])
        and frozenset([old, new]) in meet
        and old.aval.ndim
        and is_float(old.aval)
    ]
    always = lax.optimization_barrier(jnp.asarray(True))

    def until_one_ends(state: Any) -> Any:
        going, whole, carry, ends = state  # `whole`: the lanes that have not run past their end

        def unmasked(pair: tuple[Array, Values]) -> tuple[Array, Values]:
            new = trip(pair[1], going)
            on = jnp.all(test(new) | ~going)
            # XLA copies an array whose old and new values are compared, unless it knows that the
            # write comes last. A factor of 1 that waits for the test tells it so.
            one = on | always
            return on, [x * one.astype(x.dtype) if i in compared else x for i, x in enumerate(new)]

        ends, ready = replaced(whole & ~going, lambda _: [carry[i] for i in aside], ends)
        _, carry = lax.while_loop(lambda pair: pair[0], unmasked, (ready, carry))
        return going & test(carry), going, carry, ends

    start = lanes, jnp.ones_like(lanes), first, [jnp.zeros_like(first[i]) for i in aside]
    _, whole, carry, ends = lax.while_loop(lambda state: jnp.any(state[0]), until_one_ends, start)
    restored, _ = replaced(~whole, lambda _: ends, [carry[i] for i in aside])
    ended = dict(zip(aside, restored, strict=True))
    return [ended.get(i, x) for i, x in enumerate(carry)]


def replaced(lanes: Array, new: Callable[[Array], Values], old: Values) -> tuple[Values, Array]:
    """`new(True)` in these lanes, and a True that XLA knows to come after it.

    With no such lane it costs nothing, where `cond` would copy `old`.
    """

    def once(pair: tuple[Array, Values]) -> tuple[Array, Values]:
        pairs = zip(new(pair[0]), pair[1], strict=True)
        return ~pair[0], [jnp.where(lanes, *both) for both in pairs]

    waits, values = lax.while_loop(lambda pair: pair[0], once, (jnp.any(lanes), old))
    return values, ~waits
