"""Tiled products, factors and substitutions give what NumPy gives, whatever is left of a tile."""

import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax import lax

from jaxdpm._backend import Batch, passes
from jaxdpm._backend.cpu import algebra
from jaxdpm._backend.native import natively
from jaxdpm._backend.translation import Target, frontend
from tests.helpers.lanes import JOBS, in_lanes

WIDTHS = [(1, np.float64), (4, np.float64), (16, np.float32)]
PRODUCTS = {
    "ik,kj->ij": {"i": 13, "k": 19, "j": 29},
    "ki,jk->ji": {"i": 27, "k": 131, "j": 5},  # a panel is cut, and float32 is summed in float64
    "mik,mkj->mij": {"m": 2, "i": 17, "k": 16, "j": 18},
    "mki,mkj->ij": {"m": 3, "i": 14, "k": 9, "j": 14},
    "mik,kj->jmi": {"m": 2, "i": 26, "k": 33, "j": 6},
}


def compared(function, expected, arguments, width):
    found = in_lanes(function, arguments, width, optimize=width == 4)
    limit = 300 * np.finfo(arguments[0].dtype).eps
    for ours, *theirs in zip(found, *map(expected, *arguments), strict=True):
        np.testing.assert_allclose(ours, theirs, limit, limit)


@pytest.mark.parametrize(("width", "dtype"), WIDTHS)
def test_products(width, dtype):
    cases = PRODUCTS | ({"ik,k->i": {"i": 19, "k": 21}} if width > 1 else {})
    random = np.random.default_rng(0)
    factors = [
        random.normal(size=(JOBS, *(sizes[a] for a in axes))).astype(dtype)
        for name, sizes in cases.items()
        for axes in name.split("->")[0].split(",")
    ]

    def products(xp, factors):
        return [xp.einsum(name, *factors[2 * k : 2 * k + 2]) for k, name in enumerate(cases)]

    kernel = algebra.DenseKernel
    with mock.patch.object(kernel, "write", autospec=True, side_effect=kernel.write) as seen:
        compared(lambda *x: products(jnp, x), lambda *x: products(np, x), factors, width)
    assert seen.call_count == len(cases)  # each was tiled


@pytest.mark.parametrize(("width", "dtype"), WIDTHS)
def test_factors(width, dtype):
    random, matrices = np.random.default_rng(0), []
    for n, band in [(1, 1), (3, 3), (8, 8), (14, 14), (23, 3), (21, 0)]:
        # The first jobs have zeros that the others lack, so that only some vectors can skip them.
        reach = np.where(np.arange(JOBS) < JOBS - 2, band, n)[:, None, None]
        a = random.normal(size=(JOBS, n, n)) * (np.subtract(*np.indices((n, n))) <= reach)
        matrices.append((np.tril(a, -1) + np.tril(a, -1).mT + 2 * n * np.eye(n)).astype(dtype))
    matrices[3][5, 9, 9] = -1

    def expected(a):
        return np.linalg.cholesky(a) if (np.diag(a) > 0).all() else np.tril(a * np.nan)

    compared(
        lambda *each: [jnp.linalg.cholesky(a) for a in each],
        lambda *each: [expected(a) for a in each],
        matrices,
        width,
    )


@pytest.mark.parametrize(("width", "dtype"), WIDTHS)
def test_substitutions(width, dtype):
    random, names = np.random.default_rng(0), ("left_side", "lower", "transpose_a", "unit_diagonal")
    a = (random.normal(size=(JOBS, 10, 10)) / 4 + 2 * np.eye(10)).astype(dtype)
    b = random.normal(size=(JOBS, 10, 7)).astype(dtype)
    forms = list(itertools.product([False, True], repeat=4))

    def ours(a, b, form):
        b = b[:, : 1 + 6 * form[1]]
        return lax.linalg.triangular_solve(a, b if form[0] else b.T, **dict(zip(names, form)))  # noqa: B905

    def theirs(a, b, form):
        left, lower, transposed, unit = form
        b = b[:, : 1 + 6 * lower]
        x = scipy.linalg.solve_triangular(a, b, int(transposed == left), lower, unit)
        return x if left else x.T

    compared(
        lambda a, b: [ours(a, b, form) for form in forms],
        lambda a, b: [theirs(a, b, form) for form in forms],
        [a, b],
        width,
    )


def test_a_factorization_that_the_jobs_share_is_made_once():
    def job(matrix, v):
        return lax.fori_loop(0, 3, lambda _, v: jnp.linalg.eigh(matrix[None])[1][0] @ v, v)

    program = jax.make_jaxpr(job)(np.eye(5), np.ones(5)).jaxpr
    whole = frontend.translate(program, [Batch(9, (False, True))], Target({}))
    calls = [x for x in passes.eliminate_dead_code(whole) if x.op == "fortran"]
    assert [x.region.kind for x in calls] == ["once"]


def test_only_the_jobs_that_are_wanted_run():
    def job(x, wanted):
        return natively(lambda: 2 * x, True, wanted)

    x, run = np.arange(3.0, 3 + JOBS), jax.jit(jax.vmap(job))
    # The first job runs whenever any does.
    np.testing.assert_array_equal(run(x, x % 5 == 0), np.where((x % 5 == 0) | (x == 3), 2 * x, 1))
    np.testing.assert_array_equal(run(x, x < 0), np.ones(JOBS))
