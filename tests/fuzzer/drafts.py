"""Keeps the values of a program while it is drawn and traced.

All have one shape. Floats are ±0, ±inf, NaN or small multiples of 1/4, so that their sums and
products are exact in any order, and results can be compared bit for bit. What must be rounded is
an output, and nothing reads it.
"""

import jax.numpy as jnp
import numpy as np

TYPES = [np.dtype(name) for name in "? i1 u1 i2 u2 i4 u4 i8 u8 f4 f8 f4 f8".split()]  # noqa: SIM905
SPECIAL = [0.0, -0.0, 0.0, -0.0, np.inf, -np.inf, np.nan]


def numbers(random, shape, dtype):
    rare = random.random(shape) < random.choice([0, 0.1, 0.5])
    if dtype.kind == "b":
        return random.random(shape) < 0.5
    if dtype.kind == "f":
        special = random.choice(SPECIAL[: random.choice([2, 7])], shape)
        return np.where(rare, special, random.integers(-12, 13, shape) / 4).astype(dtype)
    ends = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max, 0, 31, 32, 64], dtype)
    return np.where(rare, random.choice(ends, shape), random.integers(-4, 9, shape).astype(dtype))


def tame(x):
    """Also drops the sign of a zero, which XLA's own simplifications of a sum do not keep."""
    if x.dtype.kind != "f":
        return x
    x = jnp.where(jnp.isfinite(x), jnp.round(4 * jnp.clip(x, -8, 8)) / 4, x)
    return jnp.where(x == 0, 0, x)


class Draft:
    """`changed` is the tag of the one constant or parameter that takes another value."""

    def __init__(self, seed, values, tags, changed=None, depth=0):
        self.random, self.values, self.rounded = np.random.default_rng(seed), list(values), []
        self.tags, self.changed, self.depth = tags, changed, depth
        self.shape = values[0].shape

    def one_of(self, options):
        return options[self.random.integers(len(options))]

    def parameter(self, options, is_hidden=False):
        """A hidden one stands in a derivative rule, which no lowered program shows."""
        k, tag = self.random.integers(len(options)), int(self.random.integers(2**62))
        self.tags[tag] = is_hidden
        return options[(k + (tag == self.changed)) % len(options)]

    def axis(self):
        return self.parameter([0, 1])

    def value(self, kinds="biuf"):
        """Returns an earlier value, often a recent one, and converts it if it has another kind."""
        x = self.one_of(self.one_of([self.values, self.values[-3:]]))
        dtype = self.one_of([dtype for dtype in TYPES if dtype.kind in kinds])
        return x if x.dtype.kind in kinds else tame(x.astype(dtype))

    def like(self, x):
        """Returns a value or a constant of x's type."""
        other, table = self.value(), numbers(self.random, self.shape, x.dtype)
        if self.random.random() < 0.75:
            return other if other.dtype == x.dtype else tame(other.astype(x.dtype))
        table.flat[0] = self.parameter([0.0, -0.0, 1, 2] if x.dtype.kind == "f" else [0, 1])
        return self.one_of([jnp.asarray(table), jnp.full(self.shape, table.flat[0])])

    def index(self):
        return self.value("iu").ravel()[-1]

    def fitted(self, x):
        size = self.shape[0] * self.shape[1]
        return jnp.tile(x.ravel(), -(-size // x.size))[:size].reshape(self.shape)

    def inner(self, add_operation):
        """Returns a function that is a short program of its own, and reads this one's values."""
        seed, values = int(self.random.integers(2**62)), list(self.values)

        def function(x):
            draft = Draft(seed, [*values, x], self.tags, self.changed, self.depth + 1)
            for _ in range(draft.random.integers(1, 3)):
                add_operation(draft)
            last = draft.values[-1]
            return last if last.dtype == x.dtype else tame(last.astype(x.dtype))

        return function
