"""Lists the kinds of operation. Each takes a `Draft`, and returns an exact result or None."""

import jax
import jax.ad_checkpoint
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxdpm._backend.builder import LIBRARY_FUNCTIONS
from jaxdpm._jax.precision import refused_on_tpu
from tests.fuzzer.drafts import TYPES, tame

MOST_DEPTH = 3
WHOLE = jnp.zeros(()).sharding  # on one device
OF_TWO = ("atan2", "nextafter", "pow")
ROUNDED = (*LIBRARY_FUNCTIONS, "exp", "log", "log1p", "logistic", "sqrt", "rsqrt", "erf_inv")


def from_lax(draft, names):
    return getattr(lax, draft.parameter(names.split()))


def arithmetic(d):
    return tame(from_lax(d, "add sub mul")(x := d.value("iuf"), d.like(x)))


def division(d):
    """XLA would multiply by a constant's reciprocal, and its releases differ on the integer 0/0."""
    x = d.value("iuf")
    divide, y = from_lax(d, "div rem"), lax.optimization_barrier(d.like(x))
    return tame(divide(x if x.dtype.kind == "f" else jnp.where(x == 0, 1, x), y))


def extremes(d):
    x = d.value("iuf")
    y, z = d.like(x), d.like(x)
    return d.parameter([lax.max, lax.min, lambda x, y: lax.clamp(y, x, z)])(x, y)


def comparison(d):
    return from_lax(d, "eq ne lt le gt ge")(x := d.value(), d.like(x))


def bits(d):
    x = d.value("biu")
    shifts = " shift_left shift_right_logical shift_right_arithmetic" * (x.dtype.kind != "b")
    y = from_lax(d, "bitwise_and bitwise_or bitwise_xor" + shifts)(x, d.like(x))
    return d.parameter([y, ~y])


def signs(d):
    x = d.value("if")
    return from_lax(d, "neg abs sign" + " floor ceil is_finite" * (x.dtype.kind == "f"))(x)


def rounding(d):
    return lax.round(d.value("f"), d.parameter(list(lax.RoundingMethod)))


def powers(d):
    return tame(lax.integer_pow(lax.square(d.value("iuf")), d.parameter([0, 1, 2])))


def conversion(d):
    x, dtype = d.value(), d.one_of(TYPES)
    return x.astype(dtype) if x.dtype.kind == "f" else tame(x.astype(dtype))


def bitcast(d):
    x = d.value("iuf")
    x = jnp.where(x == x, x, 1)  # noqa: PLR0124 (the bits of NaN are not defined)
    return lax.bitcast_convert_type(x, f"{d.one_of('iu')}{x.dtype.itemsize}")


def choice(d):
    x = d.value()
    which = d.one_of([d.value("b"), d.value("iu").astype("i4") % 3])
    return lax.select_n(which, x, *[d.like(x) for _ in range(1 if which.dtype == bool else 2)])


def rounded(d):
    name, x = d.parameter(ROUNDED), d.value("f")
    y = d.like(x)
    x = x + 99 if name == "nextafter" else x  # beside 0 it would give a number that is flushed
    d.rounded.append(getattr(lax, name)(x, *[y] * (name in OF_TWO)))


def unchanged(d):
    x = d.value()
    functions = [jnp.copy, lax.stop_gradient, jax.device_put, refused_on_tpu]
    functions += [lambda x: jax.ad_checkpoint.checkpoint_name(x, "x")]
    functions += [lambda x: lax.with_sharding_constraint(x, WHOLE)]
    return d.one_of([*functions, lambda x: lax.empty(x.shape, x.dtype).at[:].set(x)])(x)


def shapes(d):
    x, axis, k = d.value(), d.axis(), d.parameter([1, 2])
    y, config = d.like(x), [(k, -1, 1), (0, 2, 0)][:: 1 - 2 * axis]
    functions = [
        lambda: x.T,
        lambda: jnp.flip(x, axis),
        lambda: jnp.roll(x, k, axis),
        lambda: lax.slice_in_dim(x, 0, None, k, axis),
        lambda: jnp.split(jnp.concatenate([x, y, x, y, x][: 3 * k - 1], axis), [1], axis)[1],
        lambda: jnp.stack([x, y], k),
        lambda: jnp.unstack(x, axis=axis)[-1],
        lambda: lax.pad(x, y[0, 0], config),
        lambda: lax.reshape(x, (x.size,), (1, 0)),
        lambda: lax.broadcasted_iota(np.int32, (2, k + 1), axis),
    ]
    return d.one_of(functions)()


def reading(d):
    x, at, axis = d.value(), d.value("iu").astype(d.one_of(["i4", "u4", "i8"])), d.axis()
    mode = d.parameter(["clip", "fill"])
    functions = [
        lambda: jnp.take(x, at, axis, mode=mode, fill_value=1),
        lambda: jnp.take_along_axis(x, at, axis, mode=mode, fill_value=1),
        lambda: lax.dynamic_slice_in_dim(x, d.index(), 1, axis, allow_negative_indices=False),
    ]
    return d.one_of(functions)()


def writing(d):
    x, at = d.value("iuf"), d.value("iu").astype("i4")[:, 0]
    y, mode = d.like(x), d.parameter(["clip", "drop"])
    functions = [
        lambda: tame(getattr(x.at[at], d.parameter(["add", "subtract"]))(y, mode=mode)),
        lambda: tame(x.at[at].multiply(jnp.sign(y), mode=mode)),
        lambda: getattr(x.at[at], d.parameter(["max", "min"]))(y, mode=mode),
        lambda: x.at[at[0]].set(y[-1], mode=mode),
        lambda: lax.dynamic_update_slice(x, y[:1, :2], (at[0], at[-1])),
    ]
    return d.one_of(functions)()


def reduction(d):
    x, axis, back = d.value("iuf"), d.axis(), d.parameter([False, True])
    functions = [
        lambda: tame(d.parameter([jnp.sum, jnp.cumsum])(x, axis)),
        lambda: tame(d.parameter([jnp.prod, jnp.cumprod])(jnp.sign(x), axis)),
        lambda: d.parameter([jnp.max, jnp.min, jnp.argmax, jnp.argmin])(x, axis),
        lambda: from_lax(d, "cummax cummin")(x, axis, back),
        lambda: from_lax(d, "reduce_and reduce_or reduce_xor")(d.value("biu"), (axis,)),
    ]
    return d.one_of(functions)()


def product(d):
    x, axis = d.value("iuf"), d.axis()
    batch = d.one_of([(), (1 - axis,)])
    batch = () if x.dtype.itemsize == 1 else batch  # XLA 0.10 crashes while it compiles that
    return tame(lax.dot_general(x, d.like(x), (((axis,), (axis,)), (batch, batch))))


def gradient(d):
    x = jnp.nan_to_num(d.value("f"), posinf=1, neginf=-1)
    return tame(jax.grad(lambda z: jnp.sum(z * x + z * z))(x))


def sorting(d):
    x, y, axis = d.value(), d.value(), d.axis()
    functions = [
        lambda: lax.sort((x, y), axis, num_keys=d.parameter([1, 2]))[1],
        lambda: jnp.argsort(x, axis, descending=d.parameter([False, True])),
        lambda: d.one_of(lax.top_k(jnp.nan_to_num(d.value("if"), posinf=8, neginf=-8), 1)),
        lambda: jnp.searchsorted(jnp.sort(x.ravel()), x, d.parameter(["left", "right"])),
    ]
    return d.one_of(functions)()


def drawing(d):
    key = jax.random.fold_in(jax.random.key(d.index()), d.parameter([1, 2]))
    key = jax.random.wrap_key_data(jax.random.key_data(jax.random.split(key)[1]))
    return jax.random.bits(key, d.shape, d.one_of(["u1", "u2", "u4", "u8"]))


def factorization(d):
    x = jnp.nan_to_num(d.value("f"), posinf=1, neginf=-1) / 8
    a = x.T @ x + d.parameter([1, 2]) * jnp.eye(x.shape[1], dtype=x.dtype)
    functions = [jnp.linalg.cholesky, jnp.linalg.eigvalsh, jnp.linalg.svdvals, jnp.linalg.inv]
    d.rounded.append(d.one_of([*functions, lambda a: abs(jnp.linalg.qr(a)[1])])(a))


def branching(d):
    branches, x = [d.inner(add) for _ in range(d.one_of([2, 3]))], d.value()
    which = d.one_of([d.value("b")[0, 0].astype("i4"), d.index().astype("i4")])
    return lax.switch(which, branches, x)


def loop(d):
    body, x, most = d.inner(add), d.value(), d.index().astype("i4") % d.parameter([3, 4])
    back, y = d.parameter([False, True]), d.like(x)
    functions = [
        lambda: lax.while_loop(lambda c: c[0] < most, lambda c: (c[0] + 1, body(c[1])), (0, x))[1],
        lambda: lax.fori_loop(0, most, lambda _, c: (c[1], body(c[0])), (x, y))[0],
        lambda: d.one_of(lax.scan(lambda c, r: (body(c), c[0] > r), x, y, reverse=back)),
        lambda: jax.vmap(body)(jnp.stack([x, y]))[int(back)],
    ]
    return d.one_of(functions)()


def call(d):
    return d.one_of([jax.jit, jax.checkpoint])(d.inner(add))(d.value())


def own_rule(d):
    c, slope, x = d.parameter([1.0, 2.0]), d.parameter([1.0, 2.0], is_hidden=True), d.value("f")
    forward, reverse = jax.custom_jvp(lambda x: c * x), jax.custom_vjp(lambda x: c * x)
    forward.defjvp(lambda x, t: (c * x[0], slope * t[0]))
    reverse.defvjp(lambda x: (c * x, None), lambda _, g: (slope * g,))
    functions = [
        forward,
        reverse,
        lambda x: lax.custom_root(
            lambda z: z - c * x, x, lambda f, z: -f(0 * z), lambda _, y: slope * y
        ),
        lambda x: lax.custom_linear_solve(
            lambda z: z / c, x, lambda _, b: c * b, lambda _, b: slope * b
        ),
    ]
    return tame(d.one_of(functions)(x))


FLAT = [arithmetic, division, extremes, extremes, comparison, bits, signs, rounding, powers]
FLAT += [conversion, conversion, bitcast, choice, rounded, unchanged, shapes, shapes, reading]
FLAT += [
    writing,
    reduction,
    reduction,
    product,
    gradient,
    sorting,
    drawing,
    factorization,
    own_rule,
]
NESTED = [branching, loop, loop, call]


def add(draft):
    operation = draft.one_of(FLAT + NESTED * (draft.depth < MOST_DEPTH))
    if (result := operation(draft)) is not None:
        draft.values.append(draft.fitted(result))
