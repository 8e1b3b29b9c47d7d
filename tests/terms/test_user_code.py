"""A user's own functions and data: known by what they compute, and never split by mistake."""

import json
import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jaxdpm as jd
from jaxdpm import Status
from jaxdpm._app.benchmark.measure import compilations
from tests.helpers import ROOT, oracles

F, S = jd.functions, jd.sets
C = np.random.default_rng(0).normal(size=(3, 3)) + 3  # as many agents as variables
MEAN = C.mean(0)
READ = {"ridge": 0.0}


def mean(objective, constraint=None, **options):
    problem = jd.Problem(objective, constraint, jd.networks.cycle(3), n=3)
    return jd.solve(problem, jd.NIDS(0.02), tol=0, max_steps=2000, **options).mean


def loss(x, c):
    return jnp.sum((x - c) ** 2 + READ["ridge"] * x**2)


@pytest.mark.parametrize("ridge", [np.array([0.0, 1, 9]), np.array(0.5)], ids=["vector", "scalar"])
def test_a_traced_closure_is_shared_by_the_agents(ridge):
    def solution(ridge):
        return mean(F.Smooth(lambda x, c: jnp.sum((x - c) ** 2 + ridge * x**2), C))

    value, slope = jax.jit(lambda r: jax.jvp(solution, (r,), (jnp.ones_like(r),)))(ridge)
    np.testing.assert_allclose(value, MEAN / (1 + ridge))
    np.testing.assert_allclose(slope, -MEAN / (1 + ridge) ** 2)


def test_a_changed_global_counts(monkeypatch):
    jitted = jax.jit(lambda p: jd.solve(p, jd.NIDS(0.02), tol=0, max_steps=2000).mean)
    for ridge in (0.0, 9.0):
        monkeypatch.setitem(READ, "ridge", ridge)
        np.testing.assert_allclose(mean(F.Smooth(loss, C)), MEAN / (1 + ridge))
        np.testing.assert_allclose(jitted(jd.Problem(F.Smooth(loss, C), n=3)), MEAN / (1 + ridge))


def test_a_change_after_the_problem_was_built_counts_and_is_named(monkeypatch):
    monkeypatch.setitem(READ, "ridge", np.zeros(3))
    problem = jd.Problem(F.Smooth(loss, C), n=3)
    READ["ridge"][:] = 1
    with pytest.warns(UserWarning, match="loss reads a value that has changed"):
        solution = jd.solve(problem, jd.NIDS(0.02), tol=0, max_steps=2000)
    np.testing.assert_allclose(solution.mean, MEAN / 2)
    copy = pickle.loads(pickle.dumps(problem))
    np.testing.assert_allclose(jd.solve(copy, jd.NIDS(0.02), tol=0, max_steps=2000).mean, MEAN / 2)


def test_equal_code_with_new_arrays_does_not_compile_and_makes_a_batch():
    def shifted(by):
        return F.Smooth(lambda x, c: jnp.sum((x - c - by) ** 2), C)

    mean(shifted(C[0]))
    with compilations() as seen:
        found = mean(shifted(C[1]))
    assert not seen
    np.testing.assert_allclose(found, MEAN + C[1])
    problems = [jd.Problem(shifted(by), n=3) for by in C]
    batch = jd.solve_batch(problems, jd.NIDS(0.02), tol=0, max_steps=2000)
    np.testing.assert_allclose(batch.mean, MEAN + C)


def test_a_constant_in_a_derivative_rule_counts():
    def tilted(by):
        square = jax.custom_vjp(jnp.square)
        square.defvjp(lambda x: (square(x), x), lambda x, g: (2 * (x - by) * g,))
        return F.Smooth(lambda x, c: jnp.sum(square(x - c)), C)

    for by in C[:2]:
        np.testing.assert_allclose(mean(tilted(by)), MEAN + by)


def test_a_schedule_is_read_anew(monkeypatch):
    def schedule(s):
        return 0.5 * 0.2**s, READ["ridge"] ** s

    a = oracles.anchors()
    for q2 in (0.5, 0.7):
        monkeypatch.setitem(READ, "ridge", q2)
        x = jd.solve(
            jd.examples.example3(), jd.DPM(schedule=schedule), x0=5.0, tol=0, max_steps=99
        ).x
        np.testing.assert_allclose(x, oracles.dpm(a, 5.0, 99, q2=q2)[0], atol=1e-10)


@pytest.mark.slow
def test_data_is_any_pytree():
    keys, matrices = (
        jax.random.split(jax.random.key(0), 3),
        np.tile(np.diag([1.0, 0, 2]), (3, 1, 1)),
    )
    data = {
        "numbers": (2.0, 2, True),
        "keys": (keys, jax.random.key(1, impl="rbg")),
        "sparse": [sparse.BCOO.fromdense(matrices, n_batch=b) for b in (0, 1)],
        "rows": scipy.sparse.csr_array(C),
        "name": "square",
    }

    def function(x, d):
        (weight, place, on), (own, shared), (first, second) = d["numbers"], d["keys"], d["sparse"]
        noise = jax.random.normal(own, (3,)) + jnp.sum(jax.random.key_data(shared))
        centre = d["rows"].todense() + noise + (first @ C[0] + second @ C[0]) * on + MEAN[0] * place
        return weight * jnp.sum(getattr(jnp, d["name"])(x - centre))

    noise = np.mean([jax.random.normal(key, (3,)) for key in keys], 0) + 2
    expected = MEAN + noise + 2 * matrices[0] @ C[0] + 2 * MEAN[0]
    problem, options = jd.Problem(F.Smooth(function, data), n=3), {"tol": 0, "max_steps": 2000}
    np.testing.assert_allclose(jd.solve(problem, jd.NIDS(0.02), **options).mean, expected)
    table = jd.sweep(problem, jd.NIDS(), {"alpha": [0.02]}, **options)
    np.testing.assert_allclose(table["mean"][0], expected)


def test_each_agent_may_bring_a_sparse_matrix_and_a_number():
    def function(x, d):
        return d[1] * jnp.sum((d[0] @ x - 1) ** 2)

    agents = [jd.Agent(F.Smooth(function, (scipy.sparse.diags_array(c / 3), 1.0))) for c in C]
    solution = jd.solve(jd.Problem.from_agents(agents, n=3), jd.NIDS(0.02), tol=0, max_steps=2000)
    np.testing.assert_allclose(solution.mean, 3 * C.sum(0) / (C**2).sum(0))


@pytest.mark.slow
def test_custom_vjp_converges_and_differentiates():
    @jax.custom_vjp
    def exp(x):
        return jnp.exp(x)

    exp.defvjp(lambda x: (exp(x), exp(x)), lambda y, g: (y * g,))

    def total(c):  # least at log(mean(c))
        objective = F.Smooth(lambda x, c: jnp.sum(exp(x) - c * x), c)
        floor = S.Custom(lambda v: jnp.log(jnp.maximum(exp(v), 0.5)))
        solution = jd.solve(jd.Problem(objective, floor, n=3), jd.NIDS(0.1), tol=1e-8)
        return solution.mean.sum(), solution.status

    (value, status), gradient = jax.value_and_grad(total, has_aux=True)(C)
    assert status == Status.CONVERGED
    assert value == pytest.approx(np.log(MEAN).sum())
    np.testing.assert_allclose(gradient, np.ones((3, 1)) / C.sum(0), rtol=1e-6)


def semidefinite(v):
    values, vectors = jnp.linalg.eigh((v.reshape(2, 2) + v.reshape(2, 2).T) / 2)
    return ((vectors * jnp.maximum(values, 0)) @ vectors.T).ravel()


def in_python(v):
    return jax.pure_callback(lambda v: np.maximum(v, 0), v, v, vmap_method="expand_dims")


def by_a_norm(v):  # the slope of a norm is NaN at 0, here in the whole orthant
    return v + jax.vmap(jnp.linalg.norm)(jnp.minimum(v, 0)[:, None])


@pytest.mark.parametrize(
    "projection",
    [semidefinite, *(pytest.param(p, marks=pytest.mark.slow) for p in (in_python, by_a_norm))],
)
def test_a_projection_needs_no_derivative(projection):
    centers = np.eye(2).ravel() * C[:, :1]
    problem = jd.Problem(F.SquaredDistance(centers), S.Custom(projection))
    solution = jd.solve(problem, jd.PDM())
    assert solution.status == Status.CONVERGED
    assert oracles.distance(solution.x, centers.mean(0)) < 1e-5


def test_other_random_generators():
    def x(key):
        problem = jd.Problem(F.SquaredDistance(C))
        return jd.solve(
            problem, jd.PDM(), channel=jd.channels.Drop(0.3), key=key, tol=0, max_steps=9
        ).x

    with jax.default_prng_impl("rbg"):
        seeded, one, raw, other = map(
            x, (1, jax.random.key(1), jax.random.PRNGKey(1), jax.random.key(2))
        )
    np.testing.assert_array_equal(seeded, x(1))
    np.testing.assert_array_equal(one, raw)
    assert not np.allclose(one, other)


def stored(out, bound):
    box = S.Custom(lambda v: jnp.clip(v, -bound, bound))
    problem = jd.Problem(F.SquaredDistance(C + 20), box)
    return jd.sweep(problem, jd.DPM(), {"alpha": [0.1, 0.2]}, tol=0, max_steps=100, out=out)


@pytest.mark.parametrize("kind", [float, lambda bound: np.full(3, bound)], ids=["number", "array"])
@pytest.mark.parametrize("upgraded", [False, True])
def test_a_stored_sweep_knows_its_code(tmp_path, monkeypatch, kind, upgraded):
    first = stored(tmp_path, kind(5.0))
    if upgraded:
        monkeypatch.setattr("jaxdpm._drivers.sweeps.describe._JAX", "another")
    assert stored(tmp_path, kind(5.0)).identical(first)
    with pytest.raises(ValueError, match=r"Custom\.projection was other code"):
        stored(tmp_path, kind(10.0))


def test_a_version_1_sweep_of_own_code_resumes(tmp_path):
    out = shutil.copytree(ROOT / "tests/data/version1/own_code", tmp_path / "out")
    assert ".code" not in json.dumps((out / "sweep.nc.parts/manifest.json").read_text())
    np.testing.assert_allclose(stored(out, 5.0)["mean"], 5)


def test_a_callback_is_known_by_its_function():
    def ceiling(bound):
        def project(v):
            return jax.pure_callback(
                lambda v: np.minimum(v, bound), v, v, vmap_method="expand_dims"
            )

        return S.Custom(project)

    low = ceiling(1.0)
    np.testing.assert_allclose(mean(F.SquaredDistance(C), low), 1)
    with compilations() as seen:
        mean(F.SquaredDistance(C), low)
    assert not seen
    np.testing.assert_allclose(mean(F.SquaredDistance(C), ceiling(2.0)), 2)


@pytest.mark.slow
def test_a_projection_inside_an_inner_solver_needs_no_derivative():
    centers = np.eye(2).ravel() * C[:, :1]
    problem = jd.Problem(F.LeastSquares(np.eye(4), centers), S.Custom(semidefinite))
    solution = jd.solve(problem, jd.PDM())
    assert solution.status == Status.CONVERGED
    assert oracles.distance(solution.x, centers.mean(0)) < 1e-5
