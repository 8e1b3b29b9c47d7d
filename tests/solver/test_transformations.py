"""`solve` under JAX's transformations, whichever data they batch, differentiate or share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from tests import transformations
from tests.helpers.processes import run

F, S = jd.functions, jd.sets
SEEDS = range(12)


def test_the_gradient_of_a_batch_of_layers_with_learned_bounds():
    def safe(bound):  # the point nearest to (1, 1) with x + y <= bound
        problem = jd.Problem(F.SquaredDistance(jnp.ones(2)), S.Halfspace(jnp.ones(2), bound))
        return jd.solve(problem).mean.sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        gradient = jax.grad(lambda bounds: jax.vmap(safe)(bounds).sum())(jnp.array([0.5, 1, 3]))
    np.testing.assert_allclose(gradient, [1, 1, 0], atol=1e-9)


@pytest.mark.slow
def test_a_batch_in_which_only_some_sets_are_apart():
    def total(gaps):
        def first(gap):  # agent 0 must stay above `gap`, and agent 1 below 0
            boxes = S.Box(jnp.stack([gap, -5.0])[:, None], np.array([[5.0], [0]]))
            return jd.solve(jd.Problem(F.SquaredDistance([3.0]), boxes)).x[0, 0]

        return jax.vmap(first)(gaps).sum()

    np.testing.assert_allclose(jax.grad(total)(np.array([-1.0, 2.0])), [0, 1], atol=1e-6)


def test_the_draws_reach_every_corner():
    labels = [str(transformations.draw(seed)) for seed in SEEDS]
    words = (*transformations.NAMES, "auto", "explicit", "none", "default", "Unrolled", "warm")
    words += ("Centralized",)
    for word in (*words, *(build.__name__ for build in transformations.PROBLEMS)):
        assert any(word in label for label in labels), word


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[::3])
def test_deeper_stacks_agree_with_closed_forms(seed):
    assert "3 passed" in run("tests.transformations", "stacks", seed, seed + 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.newest] * (x == "shared_weights"))
        for x in transformations.CHOSEN
    ],
)
def test_on_meshes(name):
    assert " 0 failed" in run("tests.transformations", name)
