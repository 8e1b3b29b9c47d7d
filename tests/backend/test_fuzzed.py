"""A seeded sample of `tests.fuzzer`, and the kinds of fault that it is there to find."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._backend.native import natively
from tests.fuzzer.checks import Case


@pytest.mark.newest
@pytest.mark.parametrize("first", [0, pytest.param(10, marks=pytest.mark.slow)])
def test_random_programs(first):
    cases = list(map(Case, range(first, 10 + 5 * first)))
    for case in cases:
        case.check_results()
    assert len({case.check_digest() for case in cases}) == len(cases)


def test_the_sign_of_a_zero_that_wins_a_tie():
    def extremes(x, y):
        return [f(x, other) for f in (jnp.maximum, jnp.minimum) for other in (y, 0.0, -0.0)]

    x, y = np.array([[0.0, 0, -0.0, -0.0], [0, -0.0, 0, -0.0]])
    found = jax.jit(lambda x, y: natively(lambda: extremes(x, y), True))(x, y)
    negative = [[0, 0, 0, 1], [0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 1, 1], [0, 0, 1, 1], [1, 1, 1, 1]]
    np.testing.assert_array_equal(np.signbit(found), negative)


def test_one_array_is_read_as_signed_and_as_unsigned():
    labels = np.array([[0, 1, 1], [0, 1, 0], [1, 1, 0], [1, 1, 1]], np.uint8)

    def parts(y):
        return y.sum(), (1 - 2 * y.astype(int)).clip(-1, 1).mean()

    def loss(x, y):
        count, centre = parts(y)
        return ((x - centre) ** 2).sum() / count

    counts, centres = np.array(list(map(parts, labels))).T
    solution = jd.solve(jd.Problem(jd.functions.Smooth(loss, data=labels), n=2), jd.NIDS())
    np.testing.assert_allclose(solution.mean, np.average(centres, weights=1 / counts), atol=1e-4)
