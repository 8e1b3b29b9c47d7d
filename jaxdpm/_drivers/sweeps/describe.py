"""Describes a sweep in plain values, by which a stored one is recognized.

These go into files, so they are made of public names and must not change between releases.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdpm._drivers.sweeps.plan import Part, Plan
from jaxdpm._drivers.sweeps.recognition import Digest
from jaxdpm._numerics.sparse import Sparse
from jaxdpm._problem.problem import Problem
from jaxdpm._terms.algebra import Composed
from jaxdpm._terms.base import Term
from jaxdpm._terms.programs import TracedCode
from jaxdpm._terms.user_code import UserTerm
from jaxdpm._version import __version__

# Digests are comparable under one JAX and one spelling. Raise that when `_terms.digests` changes.
_JAX, _RELEASE = f"{jax.__version__}, spelling 2", __version__
_SIZES = np.outer([1, -1], 10.0 ** np.arange(-3, 10)).ravel()  # of the points that probe code


def _stored(value: Any, is_setting: bool = False) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Sparse):
        return [list(value.shape), *map(_stored, jax.tree.leaves(value))]
    array = np.asarray(value)
    if array.dtype.kind in "OU" and not is_setting:  # an option of a user's method
        return str(value)
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag])
    is_short = array.size <= 8 or array.dtype.kind == "U"
    return array.tolist() if is_short else Digest.of(array, is_setting)


def _sampled(values: Any) -> str:
    """Code is known by a few of its values, rounded so that another machine agrees."""
    return " ".join(f"{np.sum(value):.5g}" for value in jax.tree.leaves(values))


def _code(program: TracedCode, captured: Any, values: Any) -> dict[str, Any]:
    """Where digests cannot be compared, or one lacks a callback, only `values` can tell."""
    digest = [program.digest, *map(_stored, jax.tree.leaves(captured))]
    values = np.ravel(values).tolist()
    return {"jax": _JAX, "program": digest, "is_whole": not program.unread, "values": values}


@functools.partial(jax.jit, static_argnums=1)
def _probes(term: UserTerm, name: str, points: Array) -> Array:
    """Returns the size of a function's result at each point, for one agent after another."""
    takes_step, _ = term.signatures[name]

    def size(point: Array, agent: Array) -> Array:
        own = term.map_data(lambda x: x[agent % len(x)] if x.ndim else x)
        result = own.call(getattr(own, name), point, *[jnp.ones_like(point[0])] * takes_step)
        return jnp.sum(jnp.abs(result))

    return lax.map(lambda pair: size(*pair), (points, jnp.arange(len(points))))


def _user_term(term: UserTerm, n: int, dtype: Any) -> dict[str, Any]:
    first = term.map_data(lambda leaf: jnp.asarray(leaf[0] if np.ndim(leaf) else leaf))
    point = 3 * jnp.cos(jnp.arange(n, dtype=dtype))
    described: dict[str, Any] = {"data": [_stored(leaf) for leaf in jax.tree.leaves(term.data)]}
    for name, (takes_step, _) in term.signatures.items():
        closure = getattr(term, name)
        described[name] = _sampled(first.call(closure, point, *[point[0]] * takes_step))
        values = _probes(term, name, np.outer(_SIZES, point).astype(dtype))
        described[f"{name}.code"] = _code(closure.function, closure.captured, values)
    return described


def _fields(thing: Any) -> dict[str, Any]:
    values = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    described = {name: _stored(value) for name, value in values.items() if not callable(value)}
    for name, schedule in values.items():
        if hasattr(schedule, "program"):
            described[name] = _sampled([schedule(jnp.asarray(s)) for s in range(8)])
            later = [list(map(np.sum, schedule(jnp.asarray(s)))) for s in (8, 16, 32, 64)]
            described[f"{name}.code"] = _code(schedule.program, (), later)
    return described


def _term(term: Term, n: int, dtype: Any) -> dict[str, Any]:
    if isinstance(term, Composed):
        inner = _under("inner", _term(term.inner, term.rows, dtype))
        return inner | {"a": _stored(term.a), "b": _stored(term.b)}
    return _user_term(term, n, dtype) if isinstance(term, UserTerm) else _fields(term)


def _roughly(points: Any, n: Any, length: float) -> dict[str, Any] | None:
    """A reference comes from a solver, so another release or machine finds other digits."""
    if points is None:
        return None
    mean = np.mean(np.asarray(points, float) + np.zeros((1, n)), 0)
    return {"near": mean[:16].tolist(), "within": 1e-3 * length}


def _under(prefix: str, values: dict[str, Any]) -> dict[str, Any]:
    return {f"{prefix}.{name}": value for name, value in values.items()}


def _problem(problem: Problem) -> dict[str, Any]:
    kinds, network = problem.kinds(), problem.network
    described = {
        "precision": problem.dtype.name,
        "problem.shape": [problem.m, problem.n],
        "problem.terms": [[term.name for term in kind.terms] for kind in kinds],
        "problem.members": [_stored(kind.members) for kind in kinds],
        "problem.network.edges": _stored(network.edges),
        "problem.network.weights": _stored(network.weights),
        "problem.network.form": network.form,
        "problem.network.turns": _stored(getattr(network, "turns", None)),
    }
    if coupling := problem.coupling:
        edges = coupling.edge_kind(network)
        kinds, arrays = [*kinds, edges], (coupling.budget, coupling.places, coupling.used)
        described["problem.terms"] = [[term.name for term in kind.terms] for kind in kinds]
        described["problem.coupling"] = list(map(_stored, jax.tree.leaves(arrays)))
    for k, kind in enumerate(kinds):
        for t, term in enumerate(kind.terms):
            values = _term(term, problem.n or 0, problem.dtype)
            described |= _under(f"problem.{k}.{t}.{term.name}", values)
    return described


def _own_code(part: Part) -> dict[str, Any]:
    """Describes a user's method and channels, and their functions in the history."""
    described, request, (m, n), dtype = {}, part.request, part.shape, part.dtype
    # These traces hold this library's code too, so only the same release can compare them.
    in_release = {"jax": f"{_JAX} {_RELEASE}"}
    if request.code is not None:
        described["method.code"] = _code(request.code, (), []) | in_release
    for i, (code, channel) in enumerate(zip(request.channel_codes, request.channels, strict=True)):
        if code is not None:
            values = code.values(channel, m)
            described[f"channel.{i}.code"] = _code(code.program, (), values) | in_release
    for name, function in request.recording.functions if request.recording else ():
        probe = np.cos(np.arange(m * n)).reshape(m, n).astype(dtype)
        described[f"history.{name}.code"] = _code(function.program, (), function(probe))
    return described


def _run(part: Part, fields: tuple[str, ...]) -> dict[str, Any]:
    request, recording = part.request, part.request.recording
    described = {
        "method": request.method.name,
        "channels": [channel.name for channel in request.channels],
        "x kept": "x" in fields,
        "history": recording and [*recording.names, recording.every],
    }
    described |= _under("method", _fields(request.method))
    for i, channel in enumerate(request.channels):
        described |= _under(f"channel.{i}", _fields(channel))
    described |= {f"method.{k}.tied": _stored(x.values, True) for k, x in part.tied.items()}
    options = ("x0", "tol", "max_steps", "key", "target_error", "max_rounds")
    return described | _own_code(part) | {name: _stored(getattr(request, name)) for name in options}


def describe_plan(plan: Plan, parts: list[Part], fields: tuple[str, ...]) -> dict[str, Any]:
    described: dict[str, Any] = {"grid": list(plan.keys.axes)}
    for name, values in (plan.keys.axes | plan.keys.columns).items():
        described[f"grid.{name}"] = _stored(values, is_setting=True)
    for entrant in plan.keys.entrants:
        for name in entrant.own:
            described[f"entry.{entrant.name}.{name}"] = _stored(entrant.labels[name], True)
    if revised := sorted({name for part in parts for name in part.revised}):
        described["revised defaults"] = revised
    if plan.keys.is_single:
        problem, (part,) = plan.cells[0].problem, parts
        assert part.jobs.common.setup is not None
        reference = _roughly(
            part.request.reference, problem.n, float(part.jobs.common.setup.length)
        )
        return _problem(problem) | _run(part, fields) | described | {"reference": reference}
    for i, (_, problem, points) in enumerate(plan.cells):
        size = 0.0 if points["reference"] is None else float(np.max(np.abs(points["reference"])))
        own = {
            "x0": _stored(points["x0"]),
            "reference": _roughly(points["reference"], problem.n, size),
        }
        described |= _under(f"cell.{i}", _problem(problem) | own)
    for i, part in enumerate(parts):
        described |= _under(f"part.{i}", _run(part, fields) | {"cells": part.order.places})
    return described
