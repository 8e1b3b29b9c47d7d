"""Evaluates a program that was traced on a mesh, on values whose types `meshes` has set aside.

A user's function is traced where it is written, so its program holds the types of the values that
it closes over. Here its operations are bound again, and its subprograms traced again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import NamedSharding, get_abstract_mesh, use_abstract_mesh

from jaxdpm._jax.equations import bind, interpret
from jaxdpm._jax.lapack import STACKED, unstacked
from jaxdpm._jax.meshes import plain_type

# These change only a type. The second is the transpose of the first.
_CASTS = ("pvary", "psum_invariant", "reshard")


def evaluate_retyped(program: Any, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    mesh = get_abstract_mesh()

    def apply(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        with use_abstract_mesh(mesh):  # `interpret` has entered the equation's own
            return _apply(equation, inputs)

    known = dict(zip([*program.constvars, *program.invars], [*constants, *arguments], strict=True))
    return interpret(apply, program.eqns, known, program.outvars)


def _call(program: Any, *arguments: Any) -> list[Any]:
    constants = getattr(program, "consts", ())
    return evaluate_retyped(getattr(program, "jaxpr", program), constants, *arguments)


def _apply(equation: Any, inputs: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    if name in _CASTS:
        return inputs
    if name == "jit":
        return _call(equation.params["jaxpr"], *inputs)
    if name.startswith(("custom_jvp", "custom_vjp")):
        return _with_its_rule(equation)(*inputs)
    parameters = {name: _parameter(value) for name, value in equation.params.items()}
    again = functools.partial(bind, equation.replace(params=parameters))
    return unstacked(again, inputs) if name in STACKED else again(inputs)


def _parameter(value: Any) -> Any:
    if isinstance(value, tuple) and any(hasattr(item, "eqns") for item in value):
        return getattr(value, "_make", tuple)(map(_parameter, value))
    if isinstance(value, NamedSharding):
        return None
    if not hasattr(value, "eqns"):
        return value
    inputs = [plain_type(variable.aval) for variable in getattr(value, "jaxpr", value).invars]
    traced = jax.make_jaxpr(functools.partial(_call, value))(*inputs)
    return traced if hasattr(value, "jaxpr") else traced.jaxpr


def _with_its_rule(equation: Any) -> Callable[..., Any]:
    """A call with a derivative rule. The rule is traced with the old types, and then loses them."""
    inputs, outputs = ([v.aval for v in side] for side in (equation.invars, equation.outvars))
    call = functools.partial(_call, equation.params["call_jaxpr"])

    def original(*values: Any) -> list[Any]:
        return list(bind(equation, values))

    def retyped(function: Callable[..., Any], types: Any, values: Any) -> Any:
        with equation.ctx.manager:
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*types)
        results = _call(traced, *jax.tree.leaves(values))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    if equation.primitive.name.startswith("custom_jvp"):
        forward, types = jax.custom_jvp(call), (inputs, [x.to_tangent_aval() for x in inputs])
        forward.defjvp(lambda *both: retyped(functools.partial(jax.jvp, original), types, both))
        return forward

    def pull(values: Any, cotangents: Any) -> Any:
        return jax.vjp(original, *values)[1](cotangents)

    reverse, types = jax.custom_vjp(call), (inputs, [x.to_tangent_aval() for x in outputs])
    reverse.defvjp(lambda *xs: (reverse(*xs), xs), lambda *both: retyped(pull, types, both))
    return reverse
