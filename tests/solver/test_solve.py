"""The interface of `Problem` and `solve`."""

import subprocess
import sys

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._app.benchmark.measure import compilations
from tests.helpers import oracles

A = oracles.anchors()
PROBLEM = jd.examples.example3()
f, s = jd.functions, jd.sets


def test_the_fields_of_a_solution():
    sets = jd.examples.example2().constraint
    names = ["objective", "delta_p", "delta_s", "delta_d", "violation", "mean"]
    solution = jd.solve(
        jd.Problem(f.SquaredDistance(A, 2), sets), jd.DPM(), tol=0, max_steps=9, history=names
    )
    x, a, b = np.asarray(solution.x), sets.a, sets.b
    mean, lengths = x.mean(0), np.linalg.norm(a, axis=1)
    v = x - 0.4 * oracles.laplacian(20, oracles.ring(20)) @ x
    projected = v - (np.maximum((a * v).sum(1) - b, 0) / lengths**2)[:, None] * a
    expected = {
        "objective": ((mean - A) ** 2).sum(),
        "delta_p": np.linalg.norm(x - np.roll(x, 1, 0)),
        "delta_s": (a @ mean - b).max(),
        "delta_d": np.linalg.norm(x - projected),
        "violation": ((a @ mean - b) / lengths).max(),
        "mean": mean,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(solution.history[name][9], value, rtol=1e-12)
    for name in ("objective", "violation", "mean"):
        np.testing.assert_allclose(getattr(solution, name), expected[name], rtol=1e-12)
    assert solution.disagreement == pytest.approx(expected["delta_p"])


def test_a_history_is_thinned_and_ends_in_nan():
    options = {"x0": 5.0, "tol": 0, "max_steps": 1000, "history": ["x"], "history_every": 7}
    solution = jd.solve(PROBLEM, jd.DPM(sigma_min=0.3), **options)
    count = int(solution.steps) // 7 + 1
    assert solution.history["steps"][:3].tolist() == [0, 7, 14]
    np.testing.assert_allclose(solution.history["x"][2], oracles.dpm(A, 5.0, 14)[0], atol=1e-12)
    assert np.isfinite(solution.history["x"][:count]).all()
    assert np.isnan(solution.history["x"][count:]).all()


@pytest.mark.parametrize("pause", [32, 37])
def test_a_continued_run_equals_a_whole_one(pause):
    options = {"tol": 0, "channel": [jd.channels.Drop(0.2), jd.channels.Delay(1)], "key": 3}
    whole = jd.solve(PROBLEM, jd.MultiplierDPM(beta=0.1), max_steps=100, **options)
    first = jd.solve(PROBLEM, jd.MultiplierDPM(beta=0.1), max_steps=pause, **options)
    rest = jd.solve(
        PROBLEM, jd.MultiplierDPM(beta=0.1), max_steps=100 - pause, state=first.state, **options
    )
    assert rest.steps == 100
    np.testing.assert_allclose(rest.x, whole.x, atol=1e-12)
    with pytest.raises(ValueError, match="another kind of method"):
        jd.solve(PROBLEM, jd.PDM(), state=first.state)


def test_new_values_do_not_compile():
    with compilations() as seen:
        jd.solve(jd.Problem(f.Distance(A[:7])), jd.DPM(0.4), x0=5.0, tol=1e-2, max_steps=10)
    assert seen
    with compilations() as seen:
        jd.solve(
            jd.Problem(f.Distance(A[7:14], 2)), jd.DPM(0.3, 2, q2=0.7), x0=1, tol=1, max_steps=20
        )
    assert not seen


def test_shared_fields_scalars_and_integers_broadcast():
    ring = jd.networks.cycle(3)
    short = jd.Problem(f.Distance([4, 4]), s.Halfspace(1, [1, 2, 3]), ring)
    full = jd.Problem(
        f.Distance(np.full((3, 2), 4.0), np.ones(3)), s.Halfspace(np.ones((3, 2)), [1.0, 2, 3])
    )
    one, other = (jd.solve(p, jd.PDM(), tol=0, max_steps=300).x for p in (short, full))
    np.testing.assert_allclose(one, other, atol=1e-12)
    np.testing.assert_allclose(one, 0.5, atol=1e-6)


def test_the_start_is_used_as_given_and_may_fix_the_dimension():
    problem = jd.Problem(f.L1(), s.Box(1, 2), jd.networks.cycle(3))
    assert jd.solve(problem, jd.DPM(), x0=[7.0, 8.0], tol=0, max_steps=0).x.tolist() == [[7, 8]] * 3


def test_precision_follows_the_data():
    single = jd.Problem(f.Distance(A.astype(np.float32), np.float64(2)))
    assert jd.solve(single, jd.DPM(), x0=A, tol=0, max_steps=1).x.dtype == np.float32
    assert jd.solve(PROBLEM, jd.DPM(), x0=np.float32(5), tol=0, max_steps=1).x.dtype == np.float64
    with jax.enable_x64(False):
        solution = jd.solve(jd.examples.example3(), jd.MultiplierDPM())
        assert (solution.x.dtype, solution.status) == (np.float32, jd.Status.CONVERGED)


def test_agents_of_several_kinds_and_sizes():
    random = np.random.default_rng(0)
    a, b, y = random.normal(size=(12, 3)), random.normal(size=12), random.choice([-1, 1], 12)
    fits = [jd.Agent(f.LeastSquares(*rows)) for rows in jd.split_rows([1, 4, 7], a, b)]
    losses = [jd.Agent(f.Logistic(*rows), s.Ball(0, 0.2)) for rows in jd.split_rows([2, 10], a, y)]
    own = [jd.Agent(f.Smooth(lambda x, c: jnp.sum((x - c) ** 2), np.ones(3))), jd.Agent()]
    problem = jd.Problem.from_agents([fits[0], losses[0], *own, fits[1], losses[1], fits[2]])
    assert len(problem.kinds()) == 4
    z = cp.Variable(3)
    cost = (
        cp.sum_squares(a @ z - b) / 2
        + cp.sum(cp.logistic(-cp.multiply(y, a @ z)))
        + cp.sum_squares(z - 1)
    )
    solution = jd.solve(problem, jd.MultiplierDPM(), tol=1e-7)
    assert solution.status == jd.Status.CONVERGED
    assert (
        oracles.distance(solution.x, oracles.minimize(z, cost, [cp.norm(z) <= 0.2], "SCS")) <= 1e-6
    )
    assert solution.objective == pytest.approx(cost.value)


def test_the_program_grows_with_kinds_not_with_agents():
    def length(m):
        agents = [jd.Agent((f.Distance, f.SquaredDistance)[i % 2](A[i % 20])) for i in range(m)]
        traced = jax.make_jaxpr(lambda p: jd.solve(p, jd.DPM(), tol=0).x)(
            jd.Problem.from_agents(agents)
        )
        return str(traced).count(" = ")

    assert length(12) == length(200)


def test_split_rows():
    assert [len(a) for a, _ in jd.split_rows(3, A, A[:, 0])] == [7, 7, 6]
    np.testing.assert_array_equal(np.concatenate([a for (a,) in jd.split_rows([1, 19], A)]), A)


NAN = np.where(np.arange(20)[:, None] == 3, np.nan, A)
REFUSED = {
    r"Distance.center holds NaN.*agent 3": lambda: jd.Problem(f.Distance(NAN)),
    r"center holds NaN.*agent 2": lambda: jd.Problem.from_agents(
        [jd.Agent(f.L1()), jd.Agent(f.Distance(A[0])), jd.Agent(f.Distance(NAN[3]))]
    ),
    r"weight is negative.*agent 1": lambda: jd.Problem(f.Distance(A[:2], [1, -1])),
    r"center has 20 agents, but Halfspace.a has 5": lambda: jd.Problem(
        f.Distance(A), s.Halfspace(A[:5], 0)
    ),
    r"10 variables, but Ball.center has 2": lambda: jd.Problem(f.Distance(A), s.Ball([0, 0], 1)),
    r"20 agents, but the network has 3": lambda: jd.Problem(
        f.Distance(A), None, jd.networks.cycle(3)
    ),
    r"a has 20 rows, but LeastSquares.b has 3": lambda: jd.Problem(f.LeastSquares(A, A[:3, 0])),
    r"center has shape \(1, 20, 10\)": lambda: jd.Problem(f.Distance(A[None])),
    "has no agents": lambda: jd.Problem(f.Distance(A[:0])),
    "expected real numbers": lambda: f.Distance([["a"]]),
    "objective must come from": lambda: jd.Problem(s.Ball(A)),
    r"negative eigenvalue.*agent 1": lambda: jd.Problem(f.Quadratic([np.eye(2), -np.eye(2)])),
    "y must be -1 or 1": lambda: jd.Problem(f.Logistic(A[None], np.arange(20) % 2)),
    r"empty \(agent 1": lambda: jd.Problem(None, s.Halfspace([[1, 0], [0, 0]], -1)),
    r"radius is negative": lambda: jd.Problem(None, s.Ball(A, -1)),
    r"lower is not below upper": lambda: jd.Problem(None, s.Box(A, A - 1)),
    r"agent 1 is empty": lambda: jd.Problem(
        None, s.Ball([[0, 0], [5, 5]], 1) & s.Halfspace([1, 1], 0)
    ),
    r"agent 0 is empty": lambda: jd.Problem(None, s.Polyhedron([[[1, 0], [-1, 0]]], [0, -1])),
    r"set of agent 0 is": lambda: jd.Problem(None, s.Affine([[[1, 1], [2, 2]]], [1, 3])),
    r"must return an array of shape \(\)": lambda: jd.Problem(f.Distance(A) + f.Smooth(jnp.square)),
    r"d must be in": lambda: f.NormPower(0.5, 2),
    "cannot share 20 rows": lambda: jd.split_rows(21, A),
    "DPM.alpha must be positive": lambda: jd.DPM(alpha=0),
    "DPM.q1 must be positive": lambda: jd.DPM(q1=np.nan),
    "protocol must be one of": lambda: jd.DPM(protocol="gossip"),
    "use sweep": lambda: jd.solve(PROBLEM, jd.DPM(alpha=[0.1, 0.2])),
    "must be an instance": lambda: jd.solve(PROBLEM, jd.DPM),
    r"schedule must map": lambda: jd.solve(PROBLEM, jd.DPM(schedule=lambda stage: stage)),
    r"x0 has shape": lambda: jd.solve(PROBLEM, jd.DPM(), x0=np.zeros(3)),
    r"x0 holds NaN.*agent 3": lambda: jd.solve(PROBLEM, jd.DPM(), x0=NAN),
    "tol must be": lambda: jd.solve(PROBLEM, jd.DPM(), tol=-1),
    "max_steps must be": lambda: jd.solve(PROBLEM, jd.DPM(), max_steps=1.5),
    "did you mean 'objective'": lambda: jd.solve(PROBLEM, jd.DPM(), history=["objectve"]),
    r"GB.*history_every": lambda: jd.solve(PROBLEM, jd.DPM(), history=["x"], max_steps=10**9),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxdpm as jd
for name in set(jd.__all__) - {"plot"}:
    getattr(jd, name)
assert not {"xarray", "matplotlib", "click", "pydantic", "optax"} & set(sys.modules)
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True)
