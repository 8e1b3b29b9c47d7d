"""Defines the primitive behind `natively`.

It puts compiling off until lowering, when the platform, the devices and any batch axes are known.
If it `skips`, its first operand says for each job whether to run it.
"""

import functools
import threading
import weakref
from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxdpm._backend import (
    CALL,
    Batch,
    DeclinedError,
    chosen_path,
    cores,
    log,
    settings,
    unless_declined,
    without_collection,
)
from jaxdpm._jax.equations import dependents, put_at, variables
from jaxdpm._jax.settings import own_settings

T = TypeVar("T")

_call = Primitive(CALL)
_call.multiple_results = True
# For each traced program: its loaded code by batches and settings, or None where it was declined.
_programs: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()
_compiling = threading.RLock()  # the first compilation registers the handler, which only one may do


@without_collection()
def bind(function: Callable[[], T], wanted: Any = None) -> T:
    flags = () if wanted is None else (wanted,)
    traced, shapes = jax.make_jaxpr(lambda *_: function(), return_shape=True)(*flags)
    if traced.effects or not any(isinstance(x, jax.core.Tracer) for x in traced.consts):
        if traced.effects:
            log.info("the plain program runs: it has a callback or another effect")
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts, *flags)
    else:
        program = traced.jaxpr
        program = program.replace(constvars=[], invars=[*program.invars, *program.constvars])
        results = _call.bind(*flags, *traced.consts, program=program, batches=(), skips=bool(flags))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _for_cpu(program: Any, batches: tuple[Batch, ...], skips: bool) -> Any:
    from jaxdpm._backend.cpu import compiler, runtime  # noqa: PLC0415 (LLVM is slow to load)

    runtime.library()  # if no code can be loaded, none need be compiled
    return runtime.load(compiler.compile_program(program, batches, cores(), 1, skips))


def _for_gpu(program: Any, batches: tuple[Batch, ...], _: bool) -> Any:
    from jaxdpm._backend.gpu import compiler, probes  # noqa: PLC0415 (LLVM is slow to load)

    if (device := jax.local_devices()[0]).platform == "gpu":
        probes.check_launches(device)
    return compiler.compile_kernel(program, batches)


def _native(compile_: Callable[..., Any], program: Any, *options: Any) -> Any:
    key, known = (compile_, options, cores(), settings()), _programs.setdefault(program, {})
    with _compiling:
        if key not in known:
            known[key] = unless_declined(lambda: compile_(program, *options))
    return known[key]


def _mapped(function: Callable[..., Any], batches: tuple[Batch, ...], each: Any) -> Any:
    for batch in reversed(batches):
        function = functools.partial(each, function, batch)
    return function


def _at_once(function: Callable[..., Any], batch: Batch, operands: Any) -> Any:
    axes = tuple(0 if mapped else None for mapped in batch.mapped)
    return jax.vmap(function, (axes,), axis_size=batch.size)(tuple(operands))


def _in_turn(function: Callable[..., Any], batch: Batch, operands: Any) -> Any:
    places = list(compress(range(len(operands)), batch.mapped))

    def one(_: None, own: Any) -> Any:
        return None, function(put_at(operands, places, own))

    return lax.scan(one, None, [operands[k] for k in places], batch.size)[1]


def _plainly(
    *operands: Any, program: Any, batches: tuple[Batch, ...], skips: bool, each: Any = _at_once
) -> Any:
    with own_settings():
        return _mapped(lambda own: jax.core.eval_jaxpr(program, (), *own), batches, each)(operands)


def _filled(wanted: Any, results: Any) -> Any:
    """A job that was skipped has left its results unwritten."""
    flags = (lax.broadcast_in_dim(wanted, x.shape, range(wanted.ndim)) for x in results)
    return [lax.select(flag, x, jnp.ones_like(x)) for flag, x in zip(flags, results, strict=True)]


def _lower(
    context: Any,
    *operands: Any,
    program: Any,
    batches: tuple[Batch, ...],
    skips: bool,
    on_gpu: bool = False,
) -> Any:
    module, each = context.module_context, _at_once

    def as_call() -> Any:
        nonlocal each
        if module.lowering_parameters.for_export or len(module.platforms) > 1:
            raise DeclinedError("it is being exported")
        if getattr(module.axis_context, "num_devices", None) != 1:
            raise DeclinedError("it runs on a mesh of devices")
        # Under `vmap` every job on a CPU would take every branch, and wait for the slowest.
        each = _at_once if on_gpu else _in_turn
        if not (native := _native(_for_gpu if on_gpu else _for_cpu, program, batches, skips)):
            return None
        module.add_keepalive(native)

        def run(*operands: Any) -> Any:
            return _filled(operands[0], native(*operands)) if skips else native(*operands)

        return mlir.lower_fun(run)(context, *operands)

    is_wanted = not on_gpu or chosen_path() == "resident"
    if is_wanted and (results := unless_declined(as_call)) is not None:
        return results
    plain = functools.partial(_plainly, program=program, batches=batches, skips=skips, each=each)
    return mlir.lower_fun(plain)(context, *operands)


def _shapes(*_: Any, program: Any, batches: tuple[Batch, ...], skips: bool) -> Any:
    lead = tuple(batch.size for batch in batches)
    return [v.aval.update(shape=lead + v.aval.shape) if lead else v.aval for v in program.outvars]


def _batched(
    operands: Any, axes: Any, *, program: Any, batches: tuple[Batch, ...], skips: bool
) -> Any:
    pairs = list(zip(operands, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    mapped = [axis is not None for axis in axes]
    operands = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    if skips:  # the first job always runs, since the results that all share are read from it
        is_first = lax.broadcasted_iota(int, (size, *(b.size for b in batches)), 0) == 0
        operands[0], mapped[0] = is_first | jnp.broadcast_to(operands[0], is_first.shape), True
    batch = Batch(size, tuple(mapped))
    results = _call.bind(*operands, program=program, batches=(batch, *batches), skips=skips)
    # What the jobs share, such as the network, stays one copy for the next call.
    varying = dependents(program.eqns, compress(program.invars, batch.mapped))
    shared = [size and varying.isdisjoint(variables([v])) for v in program.outvars]
    each = zip(results, shared, strict=True)
    return [x[0] if same else x for x, same in each], [None if same else 0 for same in shared]


def _pruned(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Drops the results that nothing reads, since XLA cannot see into native code."""
    equation = rest[-1]  # releases differ in what comes before it
    if not any(used):
        return [False] * len(equation.invars), None
    p = equation.params
    kept = [p["skips"] and k == 0 for k in range(len(equation.invars))]
    program, needed = partial_eval.dce_jaxpr(p["program"], used, kept)
    batches = tuple(Batch(b.size, tuple(compress(b.mapped, needed))) for b in p["batches"])
    return needed, equation.replace(
        invars=list(compress(equation.invars, needed)),
        outvars=list(compress(equation.outvars, used)),
        params=p | {"program": program, "batches": batches},
    )


def _without_tangents(primals: Any, tangents: Any, **parameters: Any) -> Any:
    results = _call.bind(*primals, **parameters)
    return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]


# The program is opaque until lowering, even if it holds JAX's high-level primitives.
_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_call.def_impl(_plainly)
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, mlir.lower_fun(_plainly, multiple_results=True))
mlir.register_lowering(_call, _lower, platform="cpu")
mlir.register_lowering(_call, functools.partial(_lower, on_gpu=True), platform="cuda")
batching.primitive_batchers[_call] = _batched
partial_eval.dce_rules[_call] = _pruned
ad.primitive_jvps[_call] = _without_tangents
