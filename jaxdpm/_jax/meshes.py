"""Runs the solver inside `shard_map`, and on meshes whose axes are explicit.

In both, JAX records in each array's type how it lies on the devices, and a loop's values must keep
their types. The solver's loops are written without regard to that. So these types are set aside
on the way in, and restored on the way out.

A user's function is traced where it is written, so its program holds the types of the values that
it closes over. Here its operations are bound again, and its subprograms traced again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, get_abstract_mesh, use_abstract_mesh

from jaxdpm._jax.equations import bind, interpret
from jaxdpm._jax.lapack import STACKED, unstacked

T = TypeVar("T")


def plain_type(aval: Any) -> Any:
    """Returns a type of this shape on the current mesh, which neither varies nor is split."""
    return aval.update(
        sharding=NamedSharding(get_abstract_mesh(), jax.P(*[None] * aval.ndim)),
        manual_axis_type=aval.manual_axis_type.update(varying=frozenset()),
    )


def plain_types(tree: Any) -> Any:
    return jax.tree.map(lambda x: plain_type(jax.typeof(x)), tree)


# The identity. Its result's type says that it varies over the mesh axes `new`, in place of `old`.
# Unlike JAX's own cast it is transposed without a sum, so each device keeps its own derivative.
_retype = Primitive("jaxdpm_retype")
mlir.register_lowering(_retype, lambda _, x, **__: [x])
ad.deflinear2(_retype, lambda x, _, *, old, new: [_retype.bind(x, old=new, new=old)])
batching.defvectorized(_retype)


@_retype.def_abstract_eval
def _(x: Any, *, old: frozenset[str], new: frozenset[str]) -> Any:
    x = plain_type(x) if x.sharding.mesh.empty else x
    return x.update(manual_axis_type=x.manual_axis_type.update(varying=new))


def _types(tree: Any) -> list[Any]:
    return [jax.typeof(x) for x in jax.tree.leaves(tree) if isinstance(x, jax.Array)]


def _varying_axes(tree: Any) -> frozenset[str]:
    """Returns the axes of an enclosing `shard_map` along which any of these values differ."""
    return frozenset().union(*(aval.manual_axis_type.varying for aval in _types(tree)))


def _on_each_device(function: Callable[..., T], *arguments: Any) -> T:
    """Returns `function(*arguments)`, traced as if every device had the same arguments."""
    if not (axes := _varying_axes(arguments)):
        return function(*arguments)

    def retyped(x: Any) -> Any:
        # The transpose of this cast sums a shared value's derivative over the devices.
        x = lax.pcast(x, tuple(axes - _varying_axes(x)), to="varying")
        return _retype.bind(x, old=axes, new=frozenset())

    results = function(*jax.tree.map(retyped, arguments))
    return jax.tree.map(lambda x: _retype.bind(x, old=frozenset(), new=axes), results)


def _on_current_mesh(x: Any) -> Any:
    """JAX cannot batch the derivative of `auto_axes` by a value that lies on no mesh."""
    if not jax.typeof(x).sharding.mesh.empty:
        return x
    return _retype.bind(x, old=frozenset(), new=frozenset())


def with_automatic_axes(function: Callable[..., T], *arguments: Any) -> T:
    """Returns `function(*arguments)`, with the compiler to choose how explicit axes split its
    arrays.

    The results are whole on each device, but for the batch axis of an enclosing `vmap`.
    """
    meshes = [get_abstract_mesh(), *(aval.sharding.mesh for aval in _types(arguments))]
    if (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)) is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=jax.P())
        if mesh.manual_axes:
            # `shard_map` cannot keep residuals whose axes are automatic. Each checkpoint hides
            # those of one reverse derivative.
            automatic = jax.checkpoint(jax.checkpoint(automatic))
        return automatic(*jax.tree.map(_on_current_mesh, arguments))


def on_any_mesh(function: Callable[..., T], *arguments: Any) -> T:
    """Returns `function(*arguments)`, which sees no explicit axis and no varying value."""
    return with_automatic_axes(functools.partial(_on_each_device, function), *arguments)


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
    """Rebuilds a call with a derivative rule, which is traced with the old types first."""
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
