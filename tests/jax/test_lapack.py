"""No program hands LAPACK a stack of matrices, on the jaxlib where two such calls can hang."""

import re

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxdpm as jd
from jaxdpm._jax.lapack import unstacked

pytestmark = pytest.mark.skipif(
    not jaxlib.__version__.startswith("0.10."), reason="this jaxlib does not hang"
)

F, S = jd.functions, jd.sets
DATA = np.random.default_rng(0).normal(size=(2, 3, 9, 9))  # lanes, agents, rows, variables
LIKE = np.zeros((3, 3))


def stack_depths(function, *arguments, but="none"):
    """How many leading axes the program's calls of LAPACK have."""
    text = jax.jit(function).lower(*arguments).as_text()
    calls = re.findall(r'@lapack_\w(\w+)_ffi.*num_batch_dims = "(\d)"', text)
    return {depth for routine, depth in calls if routine != but}


def own_cone(v):
    matrix = v.reshape(3, 3)
    values, vectors = jnp.linalg.eigh(matrix + matrix.T)
    return ((vectors * jnp.maximum(values / 2, 0)) @ vectors.T).ravel()


def own_barrier(x, a):
    return jnp.sum((x - a[0]) ** 2) + jnp.linalg.slogdet(9 * jnp.eye(9) + jnp.diag(x**2))[1]


PROBLEMS = {
    "matrix terms": lambda a: jd.Problem(
        F.SquaredDistance(a[:, 0]) + F.NuclearNorm(0.1), S.Semidefinite(), like=LIKE
    ),
    "rows": lambda a: jd.Problem(F.LeastSquares(a, 1.0), S.Affine(a[:, :2], 0.0)),
    "inner solvers": lambda a: jd.Problem(F.Huber(a, 1.0), S.Polyhedron(a[:, :2], 1.0)),
    "quadratic": lambda a: jd.Problem(F.Quadratic(a @ a.mT, a[:, 0])),
    "own code": lambda a: jd.Problem(F.Smooth(own_barrier, a), S.Custom(own_cone), n=9),
}
RUNS = {
    "default": {},
    "implicit": {"method": jd.MultiplierDPM()},
    "unrolled": {"method": jd.MultiplierDPM(), "adjoint": jd.Unrolled(), "max_steps": 4},
}


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_batch_of_gradients_holds_no_stack(name, run, monkeypatch):
    monkeypatch.setenv("JAXDPM_PLAIN", "1")  # native code calls LAPACK by itself
    gradient = jax.grad(lambda a: jd.solve(PROBLEMS[name](a), **RUNS[run]).mean.sum())
    left = "trsm" if name == "own code" else "none"  # a user's triangular solves stay as written
    assert stack_depths(jax.vmap(gradient), DATA, but=left) == {"0"}


@pytest.mark.slow
def test_the_plain_program_holds_no_stack(monkeypatch):
    monkeypatch.setenv("JAXDPM_PLAIN", "1")

    def mean(a):
        return jd.solve(PROBLEMS["inner solvers"](a), jd.DecentralizedADMM()).mean

    assert stack_depths(mean, DATA[0]) == {"0"}


def test_a_factorization_keeps_its_value_and_derivatives():
    def inverses(stacks, shift):
        return jax.vmap(jax.vmap(lambda a: unstacked(lambda: jnp.linalg.pinv(a + shift))))(stacks)

    stacks, shift = DATA[..., :3, :2], 3 * np.eye(3, 2)
    np.testing.assert_allclose(inverses(stacks, shift), np.linalg.pinv(stacks + shift), atol=1e-12)
    check_grads(jax.jit(inverses), (stacks, shift), order=2)
    assert stack_depths(jax.grad(lambda a: inverses(a, shift).sum()), stacks) == {"0"}
    assert stack_depths(jnp.linalg.pinv, stacks) == {"2"}


def test_other_platforms_keep_the_stack():
    values = jax.jit(jax.vmap(lambda a: unstacked(jnp.linalg.eigvalsh, a)))
    for platform in ("cpu", "tpu"):
        text = values.trace(DATA[0].astype("f4")).lower(lowering_platforms=(platform,)).as_text()
        assert ("tensor<9x9xf32>" in text) == (platform == "cpu")
