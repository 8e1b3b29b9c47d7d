"""A solve, its result and its state can be exported, written and read."""

import jax
import numpy as np
import pytest

import jaxdpm as jd

F, S = jd.functions, jd.sets


@pytest.mark.newest
@pytest.mark.parametrize(
    ("method", "coupling"),
    [
        (jd.NIDS(), None),
        pytest.param(jd.Centralized(), None, marks=pytest.mark.slow),
        pytest.param(None, jd.coupling.Budget(None, upper=9.0), marks=pytest.mark.slow),
    ],
)
def test_a_warm_step(method, coupling):
    def step(z, state):
        problem = jd.Problem(F.SquaredDistance(z), S.Box(-1, 1), coupling=coupling)
        return jd.solve(problem, method, state=state)

    z = np.array([[0.5, 2, -3]] * 2)
    arguments = z / 4, step(z, None).state
    written = jax.export.export(jax.jit(step))(*arguments).serialize()
    solution = jax.export.deserialize(written).call(*arguments)
    assert solution.converged
    assert solution.steps > arguments[1].steps
    np.testing.assert_allclose(solution.x, z / 4, atol=1e-5)
