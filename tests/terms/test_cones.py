"""The exponential and the power cone, on points of every size and near every edge."""

import jax
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm import functions as F
from jaxdpm import sets as S


def _planted(alpha, count=2000):
    """Returns boundary points and outward normals there. Their sum projects on the first."""
    random = np.random.default_rng(0)
    t, ones = random.normal(size=count) * random.choice([1, 8], count), np.ones(count)
    if alpha is None:
        rays, normals = np.c_[t, ones, np.exp(t)], np.c_[ones, 1 - t, -np.exp(-t)]
    else:
        x, y, side = np.exp((1 - alpha) * t), np.exp(-alpha * t), random.choice([-1, 1], count)
        rays, normals = np.c_[x, y, side], np.c_[-alpha / x, (alpha - 1) / y, side]
    sizes = 10 ** random.uniform(-3, 0, (2, count, 1)) * 10 ** random.uniform(-20, 20, (count, 1))
    return sizes * [v / np.linalg.norm(v, axis=1, keepdims=True) for v in (rays, normals)]


def _cone(alpha):
    return S.ExponentialCone() if alpha is None else S.PowerCone(alpha)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("alpha", [None, 0.5, 0.03])
def test_projections_are_exact_and_their_slopes_symmetric(alpha, dtype):
    points, normals = _planted(alpha)
    v, eps = (points + normals).astype(dtype), np.finfo(dtype).eps
    project, size = _cone(alpha).project, np.abs(points + normals).max(1, keepdims=True)
    np.testing.assert_allclose(
        jax.jit(project)(v.ravel()).reshape(-1, 3) / size, points / size, 0, 8 * eps
    )
    slopes = np.array(jax.jit(jax.vmap(jax.jacrev(project)))(v))
    np.testing.assert_allclose(slopes, slopes.mT, atol=300 * eps)
    np.testing.assert_allclose(
        (slopes @ v[..., None])[..., 0] / size, points / size, atol=300 * eps
    )


@pytest.mark.parametrize("alpha", [None, 0.3])
def test_slopes_are_the_differences_in_every_region(alpha):
    """With entries of 0 too, wherever both one-sided differences agree."""
    v = np.stack(np.meshgrid(*[[-1.3, -0.2, 0, 0.7, 2]] * 3), -1).reshape(-1, 3)
    project = jax.jit(jax.vmap(_cone(alpha).project))
    slopes = np.array(jax.vmap(jax.jacfwd(_cone(alpha).project))(v))
    assert np.isfinite(slopes).all()
    ahead, behind = (
        np.stack([(project(v + step * e) - project(v)) / step for e in np.eye(3)], -1)
        for step in (1e-7, -1e-7)
    )
    is_smooth = np.abs(ahead - behind).max((1, 2)) < 1e-4
    assert is_smooth.sum() > 80
    np.testing.assert_allclose(slopes[is_smooth], ahead[is_smooth], atol=1e-4)


def test_bad_cones_are_refused():
    with pytest.raises(ValueError, match="ExponentialCone takes 3 variables at a time, but has 4"):
        jd.Problem(F.Linear(np.ones(4)), S.ExponentialCone())
    with pytest.raises(ValueError, match=r"alpha must lie strictly between 0 and 1 \(agent 1\)"):
        jd.Problem(F.Linear(np.ones(3)), S.PowerCone([0.5, 1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "constraint"),
    [(F.Max(), None), (F.Linear([1.0, 0.5, 1]), S.ExponentialCone())],
    ids=["Max", "ExponentialCone"],
)
def test_rays_are_found(objective, constraint):
    solution = jd.solve(jd.Problem(objective, constraint, n=3), jd.Centralized())
    assert solution.status == jd.Status.UNBOUNDED
