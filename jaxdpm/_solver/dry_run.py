"""Traces a user's method before a run, to learn its code and the terms that its prox covers."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdpm._jax.settings import own_settings
from jaxdpm._jax.shapes import Shapes
from jaxdpm._methods.base import Method
from jaxdpm._methods.coupled.methods import for_coupling
from jaxdpm._methods.round import Round
from jaxdpm._network.channel import Channel
from jaxdpm._network.sending import Links, Owner
from jaxdpm._numerics.arrays import Points, column, is_traced
from jaxdpm._numerics.trees import as_arrays
from jaxdpm._problem.agents import Scope
from jaxdpm._problem.problem import Problem
from jaxdpm._problem.setup import Setup
from jaxdpm._terms.programs import TracedCode, trace


class StepSignature(NamedTuple):
    part: Scope  # the terms that its prox covers
    takes_prox: bool = True


class _DryRun(Round):
    """Its prox only reads its arguments, since which terms it covers is not yet known."""

    took_prox = False

    def prox(self, v: Array, t: Array | float, active: Array | None = None) -> Array:
        self.took_prox = True
        x = (v + column(jnp.asarray(t))).astype(self._x.dtype)
        return x if active is None else jnp.where(column(active), x, self._x)


def resolved(method: Method, setup: Setup) -> Method:
    """Returns the method with its defaults chosen, in the problem's precision."""
    method = (for_coupling(method) if setup.coupling else method).resolve(setup)
    for name in method.numeric_fields() if not method.part else ():
        if (value := getattr(method, name)) is not None:
            method = dataclasses.replace(method, **{name: jnp.asarray(value, setup.start.dtype)})
    return method


def first_own_state(method: Method, x: Points, setup: Setup) -> Any:
    """Returns what `init` gives, as the loop can carry it."""
    own = method.init(x, setup)
    if getattr(getattr(own, "x", None), "shape", None) != x.shape:
        raise ValueError(
            f"{method.name}.init must return a state, such as a NamedTuple, with the agents' "
            f"points as a field x of shape {x.shape}; it gave {jax.tree.map(jnp.shape, own)!r:.200}"
        )
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(own)):
        raise ValueError(f"{method.name}'s state must be a pytree, such as a NamedTuple")
    return own if method.part else as_arrays(own, x.dtype)


def _dry_run(
    method: Method, setup: Setup, channels: tuple[Channel, ...], key: Any, step: Array
) -> tuple[Any, _DryRun]:
    x, links = setup.start, Links(setup.network, None, channels, key, None, 0, step, 0)
    own = first_own_state(method, x, setup)
    agents = _DryRun(setup, links, x, step, None, "all", False)  # type: ignore[arg-type]
    return (own, method.step(own, agents)), agents


def signature_of(
    method: Method, setup: Setup, channels: tuple[Channel, ...], key: Any
) -> StepSignature:
    seen = []

    def dry_run() -> None:
        _, agents = _dry_run(method, setup, channels, key, jnp.int32(0))
        gradients = agents._tally.gradients or "gradients" in agents._spent
        seen.append(StepSignature("nonsmooth" if gradients else "all", agents.took_prox))

    jax.eval_shape(dry_run)
    (signature,) = seen
    if not signature.takes_prox and (names := setup.agents.nonsmooth_terms()):
        raise ValueError(
            f"{method.name} takes no prox step, so it is for smooth problems, and this one has "
            f"{' and '.join(names)}; use NIDS, PGExtra, DGD or DecentralizedADMM"
        )
    return signature


_set_up = jax.jit(Setup.of)  # only traced, and JAX keeps that trace


def code_of(
    method: Method, problem: Problem, channels: tuple[Channel, ...], key: Any
) -> TracedCode | object | None:
    """Returns a user's method as traced now, so that changed globals compile anew."""
    if method.is_built_in:
        return None

    def whole(method: Method, setup: Setup, *rest: Any) -> Any:
        method = resolved(method, setup)
        states, _ = _dry_run(method, setup, *rest)
        results = states, method.conditions(setup), method.warm_start(states[0], setup)
        return [x for x in jax.tree.leaves(results) if isinstance(x, jax.Array | int | float)]

    with own_settings():
        setup = _set_up.eval_shape(Shapes.of(problem).tree())
    examples = Shapes.of((method, setup, channels, key, jnp.int32(0))).tree()
    program, captured, _ = trace(whole, examples, is_traced, type(method))
    # Traced values hold for this call alone, so no later one may take it for the same.
    return object() if captured else program


def streams_of(
    method: Method, problem: Problem, channels: tuple[Channel, ...], key: Any
) -> list[Owner]:
    """Returns the messages of a step, each with the place of a channel that acts on it."""
    owners: list[Owner] = []

    def dry_run(method: Method, setup: Setup, key: Any) -> None:
        _, agents = _dry_run(resolved(method, setup), setup, channels, key, jnp.int32(0))
        owners.extend(filter(None, agents._owners))

    with own_settings():
        jax.eval_shape(dry_run, method, _set_up.eval_shape(problem), key)
    return owners
