"""Marks a loop as a kernel: the same computation, which the CPU lowers in a faster form.

A primitive, rather than a plain call, puts the choice off until lowering, when the platform,
the devices and any batch axes are known. A kernel has no derivative.
"""

import functools
from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jaxdpm._model.lapack import left_to_kernel
from jaxdpm._model.settings import own_settings
from jaxdpm._solver.kernel import Sizes, warn_of_plain
from jaxdpm._solver.kernel.batches import Batch, evaluate_batches
from jaxdpm._solver.kernel.evaluator import evaluate_alone
from jaxdpm._solver.kernel.programs import KERNEL, dependents, variables

T = TypeVar("T")

_kernel = Primitive(KERNEL)
_kernel.multiple_results = True


def bind_kernel(function: Callable[[], T], sizes: Sizes) -> T:
    with left_to_kernel():
        traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    is_traced = [isinstance(value, jax.core.Tracer) for value in traced.consts]
    if traced.effects or not any(is_traced):
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
    else:
        results = _kernel.bind(*traced.consts, program=traced.jaxpr, batches=(), sizes=sizes)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _plainly(*arguments: Any, program: Any, batches: tuple[Batch, ...], sizes: Sizes) -> Any:
    function = functools.partial(jax.core.eval_jaxpr, program)
    for batch in reversed(batches):
        axes = tuple(0 if mapped else None for mapped in batch.mapped)
        function = jax.vmap(function, (axes,), axis_size=batch.size)
    return function(arguments)


@own_settings()
def evaluate_for_cpu(*inputs: Any, program: Any, batches: tuple[Batch, ...], sizes: Sizes) -> Any:
    if not batches:
        return evaluate_alone(program, inputs, sizes.agents_last)
    return evaluate_batches(program, inputs, batches, sizes)


def _lower_for_cpu(context: Any, *arguments: Any, **parameters: Any) -> Any:
    alone = getattr(context.module_context.axis_context, "num_devices", None) == 1
    if alone and all(batch.size for batch in parameters["batches"]):
        try:
            return mlir.lower_fun(evaluate_for_cpu)(context, *arguments, **parameters)
        except Exception as error:  # a user's function may hold what no rule foresaw
            warn_of_plain(error)
    return mlir.lower_fun(_plainly)(context, *arguments, **parameters)


def _shapes(*_: Any, program: Any, batches: tuple[Batch, ...], sizes: Sizes) -> Any:
    lead = tuple(batch.size for batch in batches)
    return [v.aval.update(shape=lead + v.aval.shape) if lead else v.aval for v in program.outvars]


def _batched(arguments: Any, axes: Any, **parameters: Any) -> Any:
    pairs = list(zip(arguments, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    batch, program = Batch(size, tuple(axis is not None for axis in axes)), parameters["program"]
    results = _kernel.bind(
        *(x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs),
        **parameters | {"batches": (batch, *parameters["batches"])},
    )
    # What the jobs share, such as the network, stays one copy for the next kernel.
    sources = (v for v, mapped in zip(program.constvars, batch.mapped, strict=True) if mapped)
    varying = dependents(program.eqns, sources)
    shared = [size and varying.isdisjoint(variables([v])) for v in program.outvars]
    each = zip(results, shared, strict=True)
    return [x[0] if same else x for x, same in each], [None if same else 0 for same in shared]


def _pruned(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """Without the results that nothing reads, which XLA cannot take out of a scheduler's loop."""
    equation = rest[-1]  # releases differ in what comes before it
    if not any(used):
        return [False] * len(equation.invars), None
    p = equation.params
    program, needed, _ = partial_eval.dce_jaxpr_consts(p["program"], used)
    batches = tuple(Batch(b.size, tuple(compress(b.mapped, needed))) for b in p["batches"])
    return needed, equation.replace(
        invars=list(compress(equation.invars, needed)),
        outvars=list(compress(equation.outvars, used)),
        params=p | {"program": program, "batches": batches},
    )


def _without_tangents(primals: Any, tangents: Any, **parameters: Any) -> Any:
    results = _kernel.bind(*primals, **parameters)
    return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]


# The program is opaque until lowering, even if it holds JAX's high-level primitives.
_kernel.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_kernel.def_impl(_plainly)
_kernel.def_abstract_eval(_shapes)
mlir.register_lowering(_kernel, mlir.lower_fun(_plainly, multiple_results=True))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_kernel] = _batched
partial_eval.dce_rules[_kernel] = _pruned
ad.primitive_jvps[_kernel] = _without_tangents
