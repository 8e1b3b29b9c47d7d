"""Names the shapes of arrays, and has helpers whose derivatives stay finite at zero."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdpm._jax.settings import is_traced_alone
from jaxdpm._numerics.sparse import Sparse

Points: TypeAlias = Float[Array, "m n"]  # a row for each agent
Vector: TypeAlias = Float[Array, " n"]  # one agent's row, or one that all share
PerAgent: TypeAlias = Float[Array, " m"]
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]


T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
_GAP = 1e3  # see `ordinary`

# Anything array-like on the way in; a JAX array once it is inside a solve.
Numbers: TypeAlias = Any
# Pairs of (where it is wrong, what is wrong). NumPy or jax.numpy computes the flags, so one
# definition gives both the ValueError and, under tracing, Status.INVALID.
Faults: TypeAlias = Iterator[tuple[Any, str]]


def is_concrete(tree: Any) -> bool:
    """Returns whether this process can read every value of `tree` now."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(tree)
    )


def is_traced(tree: Any) -> bool:
    return not is_concrete(tree)


_probe = jax.jit(lambda: 0)  # gives a tracer exactly when it is called under another `jit`


def is_under_jit() -> bool:
    return is_traced(_probe())


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or (
        hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
    )


def cast(value: Any, dtype: Any) -> Any:
    """Casts where the value lives: NumPy input would otherwise cost a compilation."""
    if isinstance(value, Sparse):
        return value.with_values(cast(value.values, dtype))
    if isinstance(value, jax.Array):
        same = value.dtype == dtype and not value.weak_type
        return value if same else jax.lax.convert_element_type(value, dtype)
    with np.errstate(over="ignore"):
        return np.asarray(value, dtype)


def cast_floats(tree: T, dtype: Any) -> T:
    return jax.tree.map(lambda leaf: cast(leaf, dtype) if is_float(leaf) else leaf, tree)


def any_fault(faults: Faults) -> Array:
    found = jnp.asarray(False)
    for bad, _ in faults:
        found |= jnp.any(bad)
    return found


# For a short function that a solve calls dozens of times. The program is the same as without it.
traced_once: Any = functools.partial(jax.jit, inline=True)


def traced_by_shapes(function: F) -> F:
    """Works as `traced_once`, for any arguments. Those that are not arrays must be hashable."""

    @functools.partial(traced_once, static_argnums=(0, 1))
    def traced(structure: Any, fixed: tuple[Any, ...], arrays: list[Any]) -> Any:
        leaves = [y if x is None else x for x, y in zip(arrays, fixed, strict=True)]
        return function(*jax.tree.unflatten(structure, leaves))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [x if hasattr(x, "dtype") else None for x in leaves]
        return traced(structure, tuple(None if hasattr(x, "dtype") else x for x in leaves), arrays)

    return call  # type: ignore[return-value]


def epsilon(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


@traced_once
def safe_sqrt(square: Array) -> Array:
    """Returns the root, with derivative 0 at 0."""
    zero = square == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


@functools.partial(traced_once, static_argnames="axis")
def norm(x: Array, axis: int | tuple[int, ...] | None = -1) -> Array:
    """Returns the Euclidean norm, with derivative 0 at 0."""
    return safe_sqrt(jnp.sum(x * x, axis))


def polar(x: Array) -> tuple[Array, Array]:
    """Returns the length and direction of x, also where its squares are out of range."""
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(x), -1, keepdims=True, initial=0))
    scaled = x * divide(1.0, unit)
    size = norm(scaled)[..., None]
    return (unit * size)[..., 0], scaled * divide(1.0, size)


@jax.custom_jvp
def with_length(x: Vector, length: Scalar) -> Vector:
    """Returns length * x / |x|."""
    return length * polar(x)[1]


@with_length.defjvp
def _(primals: tuple[Vector, Scalar], tangents: tuple[Vector, Scalar]) -> tuple[Vector, Vector]:
    """The lengths' quotient comes first, since a cotangent times either may be out of range."""
    (x, length), (dx, dlength) = primals, tangents
    own, direction = polar(x)
    across = dx - direction * jnp.sum(direction * dx)
    return length * direction, dlength * direction + divide(length, own) * across


def root_mean_square(values: Array) -> Array:
    return polar(values.ravel())[0] / values.size**0.5


def energy(weights: Array, v: Array, scale: Array) -> Array:
    """Returns weights v² / scale². Dividing first keeps tiny and huge data within range."""
    return (weights * (v := v * (1 / scale))) * v


def ordinary(values: Array, skips: bool = True) -> Array:
    """Returns the largest of the values in the last two axes that is not huge beside the others.

    Values are huge from the first gap of 1,000 times upward, across which float32 loses the
    smaller. Zeros do not count. It `skips` one value far below several others, as more likely a
    rounded 0.
    """
    sizes = jax.lax.stop_gradient(values.reshape(*values.shape[:-2], -1))

    def least_above(floor: Array | float) -> Array:
        return jnp.min(jnp.where(sizes > floor, sizes, jnp.inf), -1, keepdims=True)

    def climb(levels: tuple[Array, Array]) -> tuple[Array, Array]:
        """Sorting would be simpler, but far slower on thousands of values."""
        level = levels[1]
        reached = jnp.max(jnp.where(sizes / _GAP <= level, sizes, 0), -1, keepdims=True)
        return level, jnp.maximum(level, reached)

    first = least_above(0)
    if skips:
        is_alone = jnp.sum(sizes == first, -1, jnp.int32, keepdims=True) == 1
        is_alone &= jnp.sum(sizes > 0, -1, jnp.int32, keepdims=True) >= 3
        first = jnp.where(is_alone, least_above(first), first)
    start = jnp.zeros_like(first), first
    _, level = jax.lax.while_loop(lambda levels: jnp.any(levels[1] > levels[0]), climb, start)
    return jnp.minimum(level[..., 0], jnp.max(sizes, -1))


def farthest(x: Array) -> Array:
    """Returns the length of the longest row."""
    return jnp.max(norm(x))


@traced_once
def divide(a: Array | float, b: Array, otherwise: Array | float = 0.0) -> Array:
    zero = b == 0
    return jnp.where(zero, otherwise, a / jnp.where(zero, 1, b))


def positive_part(x: Array) -> Array:
    """Returns max(x, 0) with slope 0 at the tie, where `maximum` has 1/2. NaN stays NaN."""
    return jnp.where(x <= 0, 0, x)


def shrink(x: Array, threshold: Array) -> Array:
    """Applies soft thresholding, which at threshold 0 is the identity, derivative included."""
    inside = (jnp.abs(x) <= threshold) & (threshold > 0)
    return jnp.where(inside, 0, x - jnp.sign(x) * threshold)


def nearest_between(x: Array | float, low: Array, high: Array) -> Array:
    """Works as `clip`, but at a tie its derivative is a bound's alone. NaN bounds stay NaN."""
    return jnp.where(low < x, jnp.where(high > x, x, high), low)


def computed_once(x: Array) -> Array:
    """Returns x, with the same bits for all who read it.

    XLA repeats cheap arithmetic for each reader, and may round it differently each time, though it
    repeats no division. Runs end on ties, where two comparisons would disagree and spoil a
    derivative.
    """
    return x / jax.lax.optimization_barrier(np.ones((), x.dtype))


def water_level(heights: Array, volume: Array | float, leak: Array | float = 0.0) -> Array:
    """Returns the level at which sum((heights - level)_+) = volume + leak * level.

    The heights must come from values that were `computed_once`.
    """
    totals = jnp.cumsum(-jnp.sort(-heights))
    counts = jnp.arange(1, heights.size + 1, dtype=heights.dtype)
    level = jax.lax.stop_gradient(jnp.max((totals - volume) / (counts + leak)))
    # The derivative must count as wet what callers do, or a tie makes their Jacobian lopsided.
    wet = (heights > level).astype(heights.dtype)
    again = divide(jnp.sum(wet * heights) - volume, jnp.sum(wet) + leak)
    return level + (again - jax.lax.stop_gradient(again))


def probe(like: Array, seed: Array | float = 0) -> Array:
    """Returns fixed numbers in [-1, 1], with no pattern that data would share."""
    places = jnp.arange(1, like.size + 1, dtype=like.dtype).reshape(like.shape)
    return jnp.sin(places * (places + jnp.asarray(seed, like.dtype)))


def scatter(like: Array, seed: Array | float = 0) -> Array:
    """Works as `probe` for a vector, ten times faster. The constants are any irrational numbers."""
    t = jnp.arange(1, len(like) + 1, dtype=like.dtype) * 0.618034 + seed * 0.414214
    t = (t - jnp.floor(t) + 1) ** 2 * 97.30103
    return 2 * (t - jnp.floor(t)) - 1


def signs(like: Array, seed: Array | float) -> Array:
    return jnp.where(probe(like, seed + 1) < 0, -1, jnp.ones_like(like))


def select(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def changed_if(wanted: Array, change: Callable[[T], T], value: T) -> T:
    """Unlike `cond`, a loop is skipped under vmap if no lane wants it."""
    return jax.lax.while_loop(lambda c: c[0], lambda c: (~c[0], change(c[1])), (wanted, value))[1]


def only_if(wanted: Array, test: Callable[[], Array]) -> Array:
    """Returns `wanted and test()`."""
    return changed_if(wanted, lambda _: test(), jnp.asarray(False))


@jax.custom_batching.custom_vmap
def _in_any_lane(flag: Array) -> Array:
    return flag


@_in_any_lane.def_vmap
def _(size: int, mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_lane(jnp.any(flags)), False


def without_branches(function: Callable[..., T], *arguments: Any) -> T:
    """Returns `function(*arguments)`, with each `cond` on the arguments already turned into a
    selection.

    `vmap` turns it into one that holds `stop_gradient`. That is harmless before a derivative is
    taken. Applied to a derivative rule it falls on the tangents, and JAX cannot transpose it.
    """
    results = jax.vmap(function)(*jax.tree.map(lambda x: jnp.asarray(x)[None], arguments))
    return jax.tree.map(lambda x: x[0], results)


def branch(wanted: Array, work: Callable[[], T], otherwise: T) -> T:
    """Returns `work()` if it is wanted, even in a derivative rule. A batch can skip it too."""
    if is_traced_alone():
        return jax.lax.cond(wanted, work, lambda: otherwise)  # type: ignore[no-any-return]

    def selected() -> T:
        return without_branches(lambda flag: jax.lax.cond(flag, work, lambda: otherwise), wanted)

    return for_any_lane(wanted, selected, otherwise)


def for_any_lane(wanted: Array, work: Callable[[], T], otherwise: T) -> T:
    """Returns `work()` in all the lanes of a batch, if any of them wants it."""
    return jax.lax.cond(_in_any_lane(wanted), work, lambda: otherwise)


def column(values: Array) -> Array:
    """Lets a scalar, or a value per agent, multiply an (m, n) array."""
    return values[:, None] if jnp.ndim(values) else values
