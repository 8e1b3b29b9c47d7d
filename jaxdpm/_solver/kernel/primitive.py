"""Marks a loop as a kernel: the same computation, which the CPU lowers in a faster form.

A primitive, rather than a plain call, puts the choice off until lowering, when the platform,
the devices and any batch axes are known. A kernel has no derivative.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxdpm._solver.kernel.evaluator import evaluate_for_cpu
from jaxdpm._solver.kernel.programs import KERNEL

T = TypeVar("T")

_kernel = Primitive(KERNEL)
_kernel.multiple_results = True


def bind_kernel(function: Callable[[], T], agents_last: bool) -> T:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    is_traced = [isinstance(value, jax.core.Tracer) for value in traced.consts]
    if traced.effects or not any(is_traced):
        results = jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
    else:
        results = _kernel.bind(*traced.consts, program=traced.jaxpr, agents_last=agents_last)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _plainly(*arguments: Any, program: Any, agents_last: bool) -> Any:
    return jax.core.eval_jaxpr(program, arguments)


def _lower_for_cpu(context: Any, *arguments: Any, **parameters: Any) -> Any:
    if getattr(context.module_context.axis_context, "num_devices", None) == 1:
        try:
            return mlir.lower_fun(evaluate_for_cpu)(context, *arguments, **parameters)
        except Exception as error:  # a user's function may hold what no rule foresaw
            warnings.warn(f"jaxdpm runs its plain, slower program: {error!r:.200}", stacklevel=1)
    return mlir.lower_fun(_plainly)(context, *arguments, **parameters)


def _batched(arguments: Any, axes: Any, *, program: Any, agents_last: bool) -> Any:
    mapped = jax.vmap(lambda *values: jax.core.eval_jaxpr(program, values), tuple(axes))
    results = bind_kernel(lambda: mapped(*arguments), agents_last)
    return results, [0] * len(results)


def _without_tangents(primals: Any, tangents: Any, **parameters: Any) -> Any:
    results = _kernel.bind(*primals, **parameters)
    return results, [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results]


# The program is opaque until lowering, even if it holds JAX's high-level primitives.
_kernel.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_kernel.def_impl(_plainly)
_kernel.def_abstract_eval(lambda *_, program, agents_last: [v.aval for v in program.outvars])
mlir.register_lowering(_kernel, mlir.lower_fun(_plainly, multiple_results=True))
mlir.register_lowering(_kernel, _lower_for_cpu, platform="cpu")
batching.primitive_batchers[_kernel] = _batched
ad.primitive_jvps[_kernel] = _without_tangents
