"""The GPU kernel's layout in registers, run on this CPU's threads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxdpm as jd
from jaxdpm._backend import BLOCKS, STEPS, Batch, cores
from jaxdpm._backend.gpu import trips
from jaxdpm._backend.gpu.compiler import compile_kernel
from jaxdpm._jax.equations import opened
from tests.helpers import oracles
from tests.helpers.cards import has_steps_in_registers
from tests.helpers.marks import quick_only
from tests.helpers.threads import emulated

JOBS = 37  # more than a warp holds, and a multiple of nothing


@pytest.fixture
def plans(monkeypatch):
    """The list gets the plan of each kernel that is compiled."""
    found, plan_for = [], trips.plan_for
    monkeypatch.setattr(trips, "plan_for", lambda *a: found.append(plan_for(*a)) or found[-1])
    return found


def solver(step):
    """Blocks of 4 steps, until x[0, 0] reaches `goal`. `before` is needed from the last alone."""

    def solve(x, goal):
        def one(carry):
            x, _, taken, end, _ = carry
            new = jnp.where(jnp.arange(x.size).reshape(x.shape) == 0, x + 1, step(x))
            return new, 3 * x, taken + 1, end, (taken + 1 < end) & (new[0, 0] < goal)

        def block(carry):
            x, before, taken = carry
            with jax.named_scope(STEPS):
                first = x, before, taken, taken + 4, x[0, 0] < goal
                return lax.while_loop(lambda carry: carry[-1], one, first)[:3]

        with jax.named_scope(BLOCKS):
            return lax.while_loop(lambda carry: carry[0][0, 0] < goal, block, (x, x, 0))

    return solve


def in_one_warp(function, *arguments):
    program = opened(jax.make_jaxpr(function)(*(x[0] for x in arguments)))
    with emulated(seeds=(1, 2)) as launches:
        kernel = compile_kernel(program, [Batch(JOBS, (True,) * len(arguments))], groups=1)
        results = jax.device_get(jax.jit(kernel.__call__)(*arguments))
    assert has_steps_in_registers(launches[0])
    return results


def jobs(shape):
    random = np.random.default_rng(0)
    x = random.normal(size=(JOBS, *shape))
    x[:, 0, 0] = 0
    return x, random.integers(0, 12, JOBS)


STEP = {
    "neighbours": lambda x: (jnp.roll(x, 1, 0) + jnp.roll(x, -1, 0) - x) / 3,
    "far": lambda x: (jnp.roll(x, 5, 0) - x[::-1] + jnp.roll(x, 1, 1)) / 3,
    "sums": lambda x: x / jnp.linalg.norm(x + 1) + x.mean(0) / 2 - x.mean(1, keepdims=True) / 4,
    "extremes": lambda x: (x - x.max(0) + jnp.where(jnp.all(x < 9), x.min(), 1)) / 3,
}


@pytest.mark.parametrize(
    "shape", quick_only([(7, 3), (2, 2), (41, 2), (3, 37), (6, 6)], (7, 3)), ids=str
)
@pytest.mark.parametrize("name", STEP)
def test_uneven_sizes_and_ends_give_the_answers_of_xla(name, shape):
    solve, arguments = solver(STEP[name]), jobs(shape)
    expected = jax.jit(jax.vmap(solve))(*arguments)
    for found, right in zip(in_one_warp(solve, *arguments), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-12)


def test_a_run_that_ends_unforeseen_still_gets_the_values_of_its_last_step(plans, monkeypatch):
    whole_first = trips._plans
    monkeypatch.setattr(trips, "_plans", lambda unrolled: list(whole_first(unrolled))[1:])
    solve, arguments = solver(STEP["neighbours"]), jobs((7, 3))
    expected = jax.jit(jax.vmap(solve))(*arguments)
    for found, right in zip(in_one_warp(solve, *arguments), expected, strict=True):
        np.testing.assert_allclose(found, right, atol=1e-12)
    assert plans[0].last


def test_a_result_has_the_same_bits_whatever_shares_its_warp():
    solve, (x, goals) = solver(STEP["sums"]), jobs((7, 3))
    x = x.astype(np.float32)
    first = in_one_warp(solve, x, goals)[0]
    order, spoilt = np.random.default_rng(1).permutation(JOBS), np.arange(JOBS) % 2 == 1
    x[spoilt, 1:] = np.nan
    second = in_one_warp(solve, x[order], goals[order])[0][np.argsort(order)]
    np.testing.assert_array_equal(first[~spoilt], second[~spoilt])
    assert np.isfinite(first).all()


@pytest.mark.parametrize(
    ("network", "n", "fits"),
    [
        (jd.networks.cycle(20), 10, True),
        (jd.networks.star(20), 10, False),
        (jd.networks.cycle(300), 20, False),
    ],
    ids=["cycle", "star", "large"],
)
def test_the_layout_follows_from_the_graph_and_the_size(network, n, fits, plans):
    """Each core stands for a device here, and a launch of one job keeps to shared memory."""
    anchors, alphas = oracles.anchors(network.size, n), np.linspace(0.02, 0.05, 2 * cores())
    problem = jd.Problem(jd.functions.Distance(anchors), network=network)
    with emulated(seeds=(1,), checked=False):
        table = jd.sweep(problem, jd.DPM(), {"alpha": alphas}, x0=5.0, tol=0, max_steps=5)
    assert [plan is not None for plan in plans] == [fits]
    laplacian = oracles.laplacian(network.size, np.asarray(network.edges))
    expected = [oracles.dpm(anchors, 5.0, 5, a, lap=laplacian)[0].mean(0) for a in alphas]
    np.testing.assert_allclose(table["mean"], expected, atol=1e-12)
