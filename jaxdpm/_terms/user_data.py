"""Holds a user's `data` as plain arrays, so that it can be split, stacked, hashed and sent.

Each leaf of another kind is packed on the way in, and unpacked for the user's function.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._numerics.inputs import frame_values, is_frame, is_jax_sparse, is_scipy_sparse


class _Packed(eqx.Module):
    def unpacked(self) -> Any:
        raise NotImplementedError


class _Constant(_Packed):
    """This is a string or the like, the same for every agent."""

    value: Any = eqx.field(static=True)

    def unpacked(self) -> Any:
        return self.value


class _Keys(_Packed):
    words: tuple[Any, ...]  # each has the shape of the array of keys
    implementation: Any = eqx.field(static=True)

    def unpacked(self) -> Any:
        return jax.random.wrap_key_data(jnp.stack(self.words, -1), impl=self.implementation)


class _Sparse(_Packed):
    """Holds a BCOO matrix. Its batch axes are read off `indices`, since they come and go."""

    values: Any
    indices: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, matrix: Any) -> "_Sparse":
        batch = matrix.shape[: matrix.n_batch]
        values, indices = (
            jnp.broadcast_to(x, batch + x.shape[len(batch) :])
            for x in (matrix.data, matrix.indices)
        )
        return cls(values, indices, matrix.shape[len(batch) :])

    def unpacked(self) -> Any:
        from jax.experimental.sparse import BCOO  # noqa: PLC0415 (slow to import)

        return BCOO((self.values, self.indices), shape=self.indices.shape[:-2] + self.shape)


def _is_packed(node: Any) -> bool:
    return isinstance(node, _Packed)


def _packed(leaf: Any) -> Any:
    if is_scipy_sparse(leaf):
        from jax.experimental.sparse import BCOO  # noqa: PLC0415 (slow to import)

        leaf = BCOO.from_scipy_sparse(leaf)
    if is_jax_sparse(leaf):
        return _Sparse.of(leaf.to_bcoo() if hasattr(leaf, "to_bcoo") else leaf)
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            words = jnp.unstack(jax.random.key_data(leaf), axis=-1)
        return _Keys(words, jax.random.key_impl(leaf))
    if isinstance(leaf, jax.Array | _Packed):
        return leaf
    if isinstance(leaf, str | bytes) or callable(leaf):
        return _Constant(leaf)
    array = frame_values(leaf) if is_frame(leaf) else np.asarray(leaf)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
        raise ValueError(f"data must hold numbers, not {leaf!r:.80}")
    return array


def as_data(tree: Any) -> Any:
    return jax.tree.map(_packed, tree, is_leaf=lambda x: _is_packed(x) or is_jax_sparse(x))


def unpacked(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.unpacked() if _is_packed(x) else x, tree, is_leaf=_is_packed)


def with_agent_axis(tree: Any) -> Any:
    """A sparse array's first axis counts the agents, so it must be stored as a batch axis."""

    def change(node: Any) -> Any:
        if not isinstance(node, _Sparse) or node.indices.ndim > 2:
            return node
        if not is_concrete(node.indices):
            raise ValueError("a traced sparse array in data needs n_batch=1, for the agent axis")
        with jax.ensure_compile_time_eval():
            return _Sparse.of(node.unpacked().update_layout(n_batch=1, on_inefficient=None))

    return jax.tree.map(change, tree, is_leaf=_is_packed)
