"""`bits_sent` equals a count by hand."""

import jax
import numpy as np
import pytest

import jaxdpm as jd
from examples.recent_methods import ProxSkip
from jaxdpm.channels import Drop, Quantize, RandK, Sleep, TopK
from tests.helpers import oracles

M, N, STEPS = 6, 10, 20
A = oracles.anchors(M, N)
MESSAGES = 2 * M  # in a round on the ring
TREE = 2 * (M - 1)  # messages in a sum over the network
SQUARES = jd.Problem(jd.functions.SquaredDistance(A))


def work(method, problem=SQUARES, steps=STEPS, **options):
    return jd.solve(problem, method, tol=0, max_steps=steps, key=0, **options).work


@pytest.mark.parametrize(
    ("method", "each_step"),
    [
        (jd.DPM(), MESSAGES * N * 64 + TREE * 64),  # the points, and the test (4.4)
        (jd.DPM(protocol="neighbours"), MESSAGES * (N * 64 + 32)),  # a count of stages rides along
        pytest.param(jd.GradientTracking(), MESSAGES * 2 * N * 64, marks=pytest.mark.slow),
        pytest.param(jd.ADM(), TREE * N * 64, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:.*outside its convergence theory")
def test_exact_messages(method, each_step):
    assert work(method)["bits_sent"] == STEPS * each_step


def test_float32_halves_them_and_a_lost_message_still_counts():
    with jax.enable_x64(False):
        found = jd.solve(
            SQUARES, jd.DPM(), tol=0, max_steps=9, channel=Drop(0.5), key=0, history=True
        )
    np.testing.assert_array_equal(
        found.history["bits_sent"], np.arange(10) * (MESSAGES * N + TREE) * 32
    )


@pytest.mark.parametrize(
    ("channel", "each_message"),
    [
        (TopK(3), 3 * (64 + 4)),  # a place among 10 takes 4 bits
        (TopK(10), N * 64),
        (Quantize(bits=4), N * 4 + 64),
        (Quantize(bits=64), N * 64),
        ([TopK(3), Quantize(bits=4)], 3 * (4 + 4) + 64),
        pytest.param([Quantize(bits=4), TopK(3)], 3 * (4 + 4) + 64, marks=pytest.mark.slow),
        pytest.param(RandK(3), 3 * 64, marks=pytest.mark.slow),
    ],
)
def test_choco(channel, each_message):
    assert work(jd.Choco(), channel=channel)["bits_sent"] == STEPS * MESSAGES * each_message


def test_multiples_of_a_step_cost_what_the_largest_needs():
    x = np.zeros((M, N))
    x[:, 0] = [0, 0.5, -1.5, 2, 64, 1e30]  # 1, 3, 7, 9 and 257 levels, and too many
    star = jd.Problem(n=N, network=jd.networks.star(M))
    expected = 5 * 8 + sum(N * width + 8 for width in (2, 3, 4, 9)) + N * 64
    for method in (jd.GPM(), jd.Choco(0.1)):
        assert work(method, star, 1, x0=x, channel=Quantize(0.5))["bits_sent"] == expected


def test_a_sleeper_and_a_skipped_round_send_nothing():
    found = work(ProxSkip(), channel=[Sleep(np.eye(M)[0]), Drop(0.2, 3)])
    assert 0 < found["numbers"] < STEPS * (MESSAGES - 4) * N
    assert found["numbers"] % ((MESSAGES - 4) * N) == 0
    assert found["bits_sent"] == 64 * found["numbers"]


@pytest.mark.parametrize("has_rows", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_refits_of_the_default_method_count_in_full_under_compression(has_rows):
    rows = np.random.default_rng(0).normal(size=(M, 12, N))
    problem = jd.Problem(jd.functions.LeastSquares(rows, 1.0)) if has_rows else SQUARES
    # On this ring the first interval is 12.6 steps, which grows by 3%. So each block of 16 has one.
    found = work(jd.AdaptiveDPM(), problem, 70, channel=Quantize(bits=8))
    metric = 2 * N + 2 * N * N if has_rows else N
    refit = TREE * 64 * (metric + 4 * N + 10)
    assert found["sums"] == 4
    assert found["bits_sent"] == 70 * MESSAGES * (8 * N + 64) + (1 + 4) * refit


def test_padding_between_unlike_agents_is_not_counted():
    names = [["a", "b", "c"], ["a", "b", "d"], ["d", "e", "f"]]
    problem = jd.Problem(
        jd.functions.SquaredDistance(A[:3, :3]), coupling=jd.coupling.Shared(names)
    )
    found = work(jd.DPM(), problem)
    assert found["numbers"] == STEPS * 2 * 3
    assert found["bits_sent"] == STEPS * 64 * (2 * 3 + 2 * 2)
