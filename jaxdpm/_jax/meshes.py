"""Runs the solver inside `shard_map`, and on meshes whose axes are explicit.

In both, JAX records in each array's type how it lies on the devices, and a loop's values must keep
their types. The solver's loops are written without regard to that. So these types are set aside
on the way in, and restored on the way out.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import NamedSharding, get_abstract_mesh

T = TypeVar("T")


def plain_type(aval: Any) -> Any:
    """A type of this shape on the current mesh, which neither varies nor is split."""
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
    """The axes of an enclosing `shard_map` along which any of these values differ."""
    return frozenset().union(*(aval.manual_axis_type.varying for aval in _types(tree)))


def _on_each_device(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, traced as if every device had the same arguments."""
    if not (axes := _varying_axes(arguments)):
        return function(*arguments)

    def own(x: Any) -> Any:
        # The transpose of this cast sums a shared value's derivative over the devices.
        x = lax.pcast(x, tuple(axes - _varying_axes(x)), to="varying")
        return _retype.bind(x, old=axes, new=frozenset())

    results = function(*jax.tree.map(own, arguments))
    return jax.tree.map(lambda x: _retype.bind(x, old=frozenset(), new=axes), results)


def _on_current_mesh(x: Any) -> Any:
    """JAX cannot batch the derivative of `auto_axes` by a value that lies on no mesh."""
    if not jax.typeof(x).sharding.mesh.empty:
        return x
    return _retype.bind(x, old=frozenset(), new=frozenset())


def with_automatic_axes(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, with the compiler to choose how explicit axes split its arrays.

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
    """`function(*arguments)`, which sees no explicit axis and no varying value."""
    return with_automatic_axes(functools.partial(_on_each_device, function), *arguments)
