"""Each primitive of the back end gives what XLA gives, on hostile data and at every width."""

import itertools
import zlib

import jax
import jax.ad_checkpoint
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import linalg
from scipy import special

from jaxdpm._backend import BLOCKS
from jaxdpm._backend.builder import LIBRARY_FUNCTIONS
from jaxdpm._backend.gpu.compiler import compile_kernel
from jaxdpm._backend.translation.primitives import RULES
from jaxdpm._jax.equations import executed
from jaxdpm._jax.precision import refused_on_tpu
from jaxdpm._processes.owners import Owners, placed
from tests.helpers.lanes import JOBS, in_lanes, traced_batch
from tests.helpers.marks import quick_only
from tests.helpers.threads import emulated

SPECIAL = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, 2.5, 1e30, -1e30])
MODES = ("clip", "drop")


def data(seed, dtype):
    """Matrices x and y, integers i and j, and indices k that are often out of range."""
    random = np.random.default_rng(seed)

    def mixed(plain, special):
        # Every third job has only ordinary numbers, since NaN would hide most faults in a sum.
        rare = (random.random(plain.shape) < 0.3) & (np.arange(JOBS) % 3 > 0)[:, None, None]
        return np.where(rare, random.choice(special, plain.shape), plain)

    whole = np.iinfo(f"i{np.dtype(dtype).itemsize}")
    ends = [whole.min, whole.max, 0, -1, 31, 32, 63, 64]
    x, y = (mixed(random.normal(size=(JOBS, 5, 3)), SPECIAL).astype(dtype) for _ in "xy")
    i, j = (mixed(random.integers(-9, 9, (JOBS, 5, 3)), ends).astype(whole.dtype) for _ in "ij")
    return x, y, i, j, mixed(random.integers(-2, 7, (JOBS, 4, 2)), ends).astype(whole.dtype)


def tame(x):
    """A sum of huge numbers that cancel would depend on its order."""
    return jnp.where(jnp.abs(x) > 1e9, x * jnp.inf, x)


def unsigned(i):
    return i.astype(f"u{i.dtype.itemsize}")


def definite(x):
    return x.T @ x + jnp.eye(3, dtype=x.dtype)


def halved(x, t):
    return lax.while_loop(lambda x: jnp.sum(x * x) > t * t + 1e-3, lambda x: x / 2, x)


def steps(x, y, i, j, k):
    """Lanes leave this loop in their own time, are refilled, and write a history as they go."""

    def step(carry):
        count, x, older, log = carry
        new = 0.5 * jnp.roll(x, 1, 0) + 0.25 * older
        new = lax.cond(count % 3 == i[0, 1] % 3, lambda: new[::-1] + y, lambda: new)
        return (
            count + 1,
            new,
            x,
            lax.dynamic_update_index_in_dim(log, new[0, 0] - x[0, 0], count, 0),
        )

    x, y = jnp.tanh(x), jnp.tanh(y)
    with jax.named_scope(BLOCKS):
        return lax.while_loop(
            lambda c: c[0] < i[0, 0] % 23, step, (0, x, y, jnp.zeros(15, x.dtype))
        )


def keys(x, y, i, j, k):
    key = jax.random.wrap_key_data(k[0].astype("u4"))
    several = jax.random.split(jax.random.fold_in(key, i[0, 0].astype("u4")), 3)
    return [
        jax.random.key_data(several),
        jax.random.key_data(jax.random.key(i[0, 0])),
        [jax.random.bits(several[1], (2, 3), kind) for kind in ("u1", "u2", "u4", "u8")],
        jax.vmap(lambda key: jax.random.uniform(key, (4,), x.dtype))(several),
        jax.random.normal(key, (7,), x.dtype),
        jax.random.randint(key, (5,), 0, j[0, 0] % 9 + 1),
        jax.random.permutation(key, 6),
        jax.random.uniform(jax.random.split(jax.random.fold_in(jax.random.key(1), 2))[1], (3,)),
    ]


def factors(x, y, i, j, k):
    """Signs and bases are not unique, so these are products of the factors."""
    x, y = (jnp.where(jnp.abs(z) < 9, z, 1) + jnp.eye(5, 3, dtype=z.dtype) / 3 for z in (x, y))
    stack = jnp.stack([definite(x), definite(y)])
    (values, vectors), (u, s, v) = jnp.linalg.eigh(stack), jnp.linalg.svd(x, full_matrices=False)
    return [
        values,
        vectors * values[:, None] ** 2 @ vectors.mT,
        s,
        u * s @ v,
        jnp.linalg.svd(x.T)[1],
        jnp.linalg.svdvals(y),
        [jnp.linalg.qr(z, mode) for z in (x + 0.1, y.T + 0.1) for mode in ("reduced", "complete")],
        jnp.linalg.cholesky(stack),
        jnp.linalg.cholesky(-stack[0]),
        lax.linalg.lu(stack[0][::-1]),
        jnp.linalg.solve(stack, y[:3]),
        linalg.solve_triangular(stack[0], x.T, trans=1, lower=True),
        lax.linalg.triangular_solve(stack[1], x, unit_diagonal=True),
        jnp.linalg.eigvalsh(stack[0] * jnp.nan),
        jnp.linalg.svdvals(x * jnp.nan),
    ]


@jax.custom_vjp
def with_own_gradient(x):
    return 2 * x


with_own_gradient.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))

REAL = """abs ceil erf_inv exp floor is_finite log log1p logistic neg rsqrt sign sqrt square
    stop_gradient"""
BINARY = "add sub mul div rem max min eq ne lt le gt ge"
BITS = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical shift_right_arithmetic"
TWO = ("atan2", "nextafter", "pow")
TYPES = ("?", "i1", "u1", "i4", "u4", "i8", "u8", "f4", "f8")

CASES = {
    "functions": lambda x, y, i, j, k: [
        [getattr(lax, name)(x) for name in (*REAL.split(), *LIBRARY_FUNCTIONS) if name not in TWO],
        [lax.atan2(x, y), lax.pow(x, y), lax.nextafter(x + 7, y), lax.pow(x, i % 4)],
    ],
    "arithmetic": lambda x, y, i, j, k: [
        [getattr(lax, name)(x, y) for name in BINARY.split()],
        [lax.integer_pow(x, n) for n in (-2, 0, 1, 2, 5)],
        [lax.round(x, method) for method in lax.RoundingMethod],
        [lax.clamp(y, x, y + 1), jnp.maximum(x, 0), jnp.minimum(np.nan, x), x * y[:1], jnp.copy(x)],
        [
            lax.optimization_barrier(jax.device_put((x, i))),
            jax.grad(lambda x: jnp.sum(x * y + x * y))(x),
        ],
        [jax.ad_checkpoint.checkpoint_name(x, "x"), jax.checkpoint(with_own_gradient)(x)],
        refused_on_tpu(x > y),
        placed(x, Owners(0)),
    ],
    "integers": lambda x, y, i, j, k: [
        [
            getattr(lax, name)(*pair)
            for name in (BINARY + " " + BITS).split()
            for pair in ((i, j), (unsigned(i), unsigned(j)))
        ],
        [abs(i), -i, ~i, lax.sign(i), lax.sign(unsigned(i)), i**3, i // 3, i % 3, ~(i > j)],
        [f(jnp.arange(-3, 4), n) for f in (lax.div, lax.rem) for n in (-2, 0, 2)],
        [lax.select_n(i % 3, x, y, -x), (i > 0) & (j > 0), jnp.maximum(i > 0, j > 0)],
    ],
    "types": lambda x, y, i, j, k: [
        [z.astype(kind) for z in (1e3 * x, i, unsigned(i), i > 0) for kind in TYPES],
        lax.bitcast_convert_type(jnp.nan_to_num(x), i.dtype),
    ],
    "shapes": lambda x, y, i, j, k: [
        [x.T, x.reshape(3, 5), x.reshape(5, 1, 3).squeeze(1), lax.reshape(x, (15,), (1, 0))],
        [
            x[::-1],
            x[1::2, 1:],
            jnp.split(x, [1, 1, 4]),
            jnp.unstack(x, axis=1),
            jnp.tile(x, (2, 3)),
        ],
        [jnp.stack([x, y], 1), jnp.stack([x, y, x, -y, 2 * x]), jnp.concatenate([x, y[:0], y[:2]])],
        [jnp.roll(x, shift, axis) for shift in (1, -2) for axis in (0, 1)],
        [lax.pad(x, y[0, 0], [(2, -1, 1), (-1, 3, 0)]), jnp.pad(x[:0], 1), jnp.diagonal(x)],
        [
            jnp.broadcast_to(x[:, None], (5, 2, 3)),
            jnp.eye(4, dtype=x.dtype),
            np.arange(6.0) * x[0, 0],
        ],
        jnp.empty_like(x).at[:].set(y),
    ],
    "reading": lambda x, y, i, j, k: [
        [
            lax.dynamic_slice(x, at, (2, 2), allow_negative_indices=False)
            for at in (k[0], unsigned(k[0]))
        ],
        [(x * y).at[at].get(mode=mode) for at in (k, (k[:, 0], k[:, 1]), k[:0]) for mode in MODES],
        [x.at[:, k[0, 0]].get(mode="promise_in_bounds"), jnp.take_along_axis(x, i, 1)],
        [
            i.at[k].get(mode="fill"),
            jnp.take(np.arange(5.0), k, mode="clip"),
            jnp.roll(x, k[0, 0] % 9, 0),
        ],
        jax.vmap(lambda row, at: lax.dynamic_slice(row, (at,), (2,)))(x, i[:, 0]),
    ],
    "writing": lambda x, y, i, j, k: [
        [lax.dynamic_update_slice(x, new, k[0]) for new in (y[:2, :2], y[:0], y)],
        [
            getattr(tame(x).at[k[:, 0]], name)(tame(y)[:4], mode=mode)
            for name in ("add", "subtract", "multiply", "max", "min")
            for mode in MODES
        ],
        [x.at[k[0, 0], k[0, 1]].set(x[0, 0], mode=mode) for mode in MODES],
        [
            x.at[1:3].set(x[:2]),
            x.at[k[:0, 0]].add(1),
            jax.vmap(lambda r, at: r.at[at].set(7))(x, i),
        ],
    ],
    "sums": lambda x, y, i, j, k: [
        [
            function(z, axis)
            for function in (jnp.sum, jnp.prod, jnp.any, jnp.all)
            for z, axis in ((tame(x), 0), (tame(x), 1), (tame(x), None), (x[:0], 0), (i, 1))
        ],
        [
            f(z, axis)
            for f in (jnp.max, jnp.min, jnp.argmax, jnp.argmin)
            for z in (x, i)
            for axis in (0, 1)
        ],
        [lax.reduce_xor(i, (0,)), lax.reduce_max(x[:0], (0,)), jnp.tile(jnp.tanh(x), 60).mean(1)],
        [
            f(tame(x), 0, back)
            for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
            for back in (False, True)
        ],
    ],
    "products": lambda x, y, i, j, k: [
        [(x := tame(x)) @ (y := tame(y)).T, x.T @ y, x[0] @ y[1], x[:, :0] @ y[:, :0].T, i.T @ j],
        [jnp.einsum("ij,ik->ijk", x, y), jnp.einsum("ij,ij->j", x, y), jnp.einsum("ij,ij", x, y)],
        [(z := jnp.tile(jnp.tanh(x), (4, 1))).T @ z / 20, z[:, 0] @ z / 20],
    ],
    "sorting": lambda x, y, i, j, k: [
        [jnp.searchsorted(jnp.sort(x[:, 0]), y, side) for side in ("left", "right")],
        [jnp.sort(x, 0), jnp.argsort(x.ravel()), jnp.sort(x[:1], 0), jnp.sort(x[:0], 0)],
        [lax.sort((i, x, j), 0, num_keys=2), lax.top_k(jnp.nan_to_num(x.T), 2), lax.top_k(i, 3)],
    ],
    "random": keys,
    "factors": factors,
    "control": lambda x, y, i, j, k: [
        lax.cond(x[0, 0] > 0, lambda: (x * y, i), lambda: (x, i)),
        lax.switch(k[0, 0], [jnp.negative, jnp.abs, lambda x: x[::-1]], x),
        [halved(z := jnp.tanh(x), y[0, 0]), jax.vmap(halved)(z, y[:, 0])],
        lax.fori_loop(0, 3, lambda n, c: (c[1] + 1, c[2], c[0] * y[0]), (x[0], x[1], x[2])),
        [
            lax.scan(lambda c, r: (jnp.maximum(c, r), c), y[0], rows, reverse=True)
            for rows in (x, x[:0])
        ],
        lax.while_loop(
            lambda c: c[0] < k[0, 0] % 4, lambda c: (c[0] + 1, c[1].T[::-1]), (0, x[:3])
        ),
        # The first of these is a branch. The second only looks like one, and may run twice.
        lax.while_loop(lambda c: c[0], lambda c: (~c[0], c[1].T + 1), (k[0, 0] > 0, x[:3])),
        lax.while_loop(
            lambda c: c[0],
            lambda c: (~c[1], c[0], c[2] + 1),
            (k[0, 0] > 0, k[0, 1] > 0, i),
        ),
    ],
    "steps": steps,
}


def in_threads(function, arguments):
    traced, batches, operands = traced_batch(function, arguments)
    with emulated():
        return jax.jit(compile_kernel(traced, batches).__call__)(*operands)


def check(name, dtype, widths):
    """A width of None stands for the GPU's kernel."""
    arguments = data(zlib.crc32(name.encode()), dtype)
    plain = jax.jit(CASES[name])
    expected = [jax.tree.leaves(plain(*one)) for one in zip(*arguments, strict=True)]
    limit = 500 * np.finfo(dtype).eps
    for width, optimize in widths:
        case = CASES[name], arguments
        results = in_lanes(*case, width, optimize) if width else in_threads(*case)
        for k, (found, right) in enumerate(zip(results, zip(*expected, strict=True), strict=True)):
            right, where = np.stack(right), f"result {k} in {width} lanes"
            assert (found.shape, found.dtype) == (right.shape, right.dtype), where
            if right.dtype.kind == "f":
                np.testing.assert_allclose(found, right, limit, limit, err_msg=where)
            else:
                np.testing.assert_array_equal(found, right, err_msg=where)


@pytest.mark.parametrize("name", CASES)
def test_against_xla(name):
    check(name, np.float64, [(1, False), (4, True)])


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", CASES)
def test_against_xla_at_every_width(name, dtype):
    check(
        name, dtype, [(1, True), *zip((2, 4, 8, 16), itertools.cycle([dtype is np.float32, False]))]
    )


@pytest.mark.parametrize("name", quick_only(CASES, "control", "sums", "writing"))
def test_the_gpus_kernel_against_xla(name):
    check(name, (np.float32, np.float64)[len(name) % 2], [(None, False)])


def test_the_cases_use_every_rule():
    arguments = [x[0] for x in data(0, np.float64)]
    programs = (jax.make_jaxpr(case)(*arguments).jaxpr for case in CASES.values())
    used = {equation.primitive.name for program in programs for equation in executed(program.eqns)}
    by_release = {"empty", "le_to", "lt_to", "name", "tile"}
    on_a_mesh = {"reshard", "sharding_constraint"}
    assert set(RULES) - used <= by_release | on_a_mesh


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_normal_draws_are_right_far_into_the_tails(dtype):
    gaps = np.geomspace(np.finfo(dtype).epsneg, 1, JOBS * 20).reshape(JOBS, -1)
    x = (1 - gaps).astype(dtype)
    (found,) = in_lanes(lax.erf_inv, [x], 4, False)
    np.testing.assert_allclose(found, special.erfinv(x.astype(float)), 30 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_exponentials_and_logarithms_are_right_to_a_few_roundings_over_their_range(dtype):
    about, random = np.finfo(dtype), np.random.default_rng(0)
    powers = random.uniform(np.log(about.tiny) + 1, np.log(about.max), (JOBS, 200)).astype(dtype)
    small = (
        random.uniform(-1, 1, powers.shape) * 10 ** random.uniform(-9, 0, powers.shape)
    ).astype(dtype)
    for name, x in [
        ("exp", powers),
        ("exp", small),
        ("log", np.exp(powers)),
        ("log", 1 + small),
        ("log1p", small),
        ("log1p", np.exp(powers / 2)),
    ]:
        (found,) = in_lanes(getattr(lax, name), [x], 4, True)
        np.testing.assert_allclose(found, getattr(np, name)(x.astype(np.longdouble)), 3 * about.eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_choice_between_scalars_reads_no_more_than_one(dtype):
    """Unoptimized, LLVM made one instruction of this load and this choice, and it read a vector."""

    def chosen(x, y):
        return jnp.where(x < 0.5, y, 0), jnp.where(x > 0.5, 0, -x * y[::-1])

    x, y = np.random.default_rng(0).uniform(size=(2, JOBS, 4)).astype(dtype)
    np.testing.assert_array_equal(in_lanes(chosen, [x, y], 1, False)[0], np.where(x < 0.5, y, 0))
