"""Step (5.2) for every function, set and pair, against CVXPY and by its defining properties."""

import functools
import itertools
import operator

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxdpm as jd
from jaxdpm._problem.agents import Agents
from tests.helpers import zoo
from tests.helpers.oracles import minimize

POINTS = 12
_random = np.random.default_rng(1)
V = 3 * _random.normal(size=(POINTS, zoo.N))
V[:2] = 3 * zoo.A[0] + [[2, -6, 1, -2], [-1, -4, 3, -3]]  # outside every set
T = 0.7
# Each term alone and a tenth of the pairs are quick tests; CI runs them all.
PAIRS = [
    pytest.param(f, s, marks=[pytest.mark.slow] * bool(f and s and (i + j) % 10))
    for i, f in enumerate([None, *zoo.FUNCTIONS])
    for j, s in enumerate([None, *zoo.SETS])
]


@jax.jit
def _prox(problem, v, t):
    agents = Agents.of(problem.kinds(), problem.n)
    x, _, solved, _ = agents.exact_prox(v, t)
    return x, solved, agents.values(x)


def prox(objective, constraint, v=V, t=T):
    problem = jd.Problem(objective, constraint, jd.networks.cycle(len(v)))
    problem = problem if problem.n else problem.with_dimension(v.shape[1])
    x, solved, values = _prox(problem, v, np.asarray(t, v.dtype))
    assert solved
    return np.asarray(x), np.asarray(values)


def check(functions, sets):
    objective = functools.reduce(operator.add, map(zoo.term, functions)) if functions else None
    constraint = functools.reduce(operator.and_, map(zoo.term, sets)) if sets else None
    x, values = prox(objective, constraint)

    z = cp.Variable(zoo.N)
    cost = sum((zoo.twin(entry, z) for entry in functions), cp.Constant(0))
    inside = [c for entry in sets for c in zoo.twin(entry, z)]
    active = False
    for i in range(3):
        expected = minimize(z, T * cost + cp.sum_squares(z - V[i]) / 2, inside, "SCS")
        # SCS takes an entropy's entries of about 1e-6 for 0; test_losses.py holds them closer.
        slack = 1e-5 if zoo.FUNCTIONS["Entropy"][1] in [entry[1] for entry in functions] else 1e-6
        np.testing.assert_allclose(x[i], expected, atol=slack, rtol=0)
        z.value = np.where(np.abs(expected) < 1e-9, 0, expected)  # SCS strays from a domain
        assert values[i] == pytest.approx(cost.value, abs=10 * slack)
        active |= any(np.abs(np.hstack([c.dual_value])).max() > 1e-3 for c in inside)
    assert active or not sets

    # Optimality: (v - x) / t is a subgradient, as seen from every other point of the set.
    gains = (
        values[None] - values[:, None] - np.einsum("in,ijn->ij", V - x, x[None] - x[:, None]) / T
    )
    assert gains.min() > -1e-8
    moves, shifts = x[None] - x[:, None], V[None] - V[:, None]
    assert ((moves * shifts).sum(-1) - (moves**2).sum(-1)).min() > -1e-8  # firmly non-expansive


@pytest.mark.usefixtures("trust_the_sets")
@pytest.mark.parametrize(("objective", "constraint"), PAIRS)
def test_every_function_over_every_set(objective, constraint):
    check(
        [zoo.FUNCTIONS[objective]] if objective else [],
        [zoo.SETS[constraint]] if constraint else [],
    )


@pytest.mark.parametrize("name", zoo.POWERS)
def test_norm_powers(name):
    check([zoo.POWERS[name]], [])


@pytest.mark.parametrize(
    ("name", "constraint"),
    [("d=1,b=2", "Halfspace"), ("d=inf,b=1", "Box"), ("d=2,b=3", "Ball"), ("d=2,b=2", "Halfspace")],
)
def test_norm_powers_over_sets(name, constraint):
    check([zoo.POWERS[name]], [zoo.SETS[constraint]])


def _in_turn(names):
    return list(itertools.pairwise([*names, next(iter(names))]))


@pytest.mark.parametrize("names", _in_turn(zoo.FUNCTIONS), ids="+".join)
@pytest.mark.slow
def test_sums(names):
    check([zoo.FUNCTIONS[name] for name in names], [])


@pytest.mark.usefixtures("trust_the_sets")
@pytest.mark.parametrize("names", _in_turn(zoo.SETS), ids="&".join)
@pytest.mark.slow
def test_intersections(names):
    check([], [zoo.SETS[name] for name in names])


@pytest.mark.usefixtures("trust_the_sets")
def test_a_sum_of_every_sort_over_an_intersection():
    functions = [zoo.FUNCTIONS[name] for name in ("Logistic", "L1", "Linear", "Distance")]
    check(functions, [zoo.SETS["Ball"], zoo.SETS["Polyhedron"]])


@pytest.mark.parametrize(
    "term",
    [
        jd.functions.NormPower(np.inf, 1, 1.0),
        jd.functions.NormPower(np.inf, 2, 0.5),
        jd.functions.NormPower(np.inf, 3, 0.25),
        jd.functions.NormPower(1, 2, 2.0),
        jd.sets.Simplex(1.0),
        jd.sets.L1Ball(0.0, 1.0),
    ],
)
def test_a_tie_leaves_the_jacobian_symmetric(term):
    """In each case the threshold is exactly 2. MINRES relies on the symmetry."""
    jacobian = jax.jit(jax.jacfwd(lambda v, t: term.prox(v, t)))(
        np.array([3.0, 2, 0.5]), np.array(1.0)
    )
    np.testing.assert_allclose(jacobian, jacobian.T, atol=1e-12)


f, s, inf = jd.functions, jd.sets, np.inf
W = np.array([[3.0, -4.0], [0.0, 0.0]])
DEGENERATE = {
    "zero normal": (None, s.Halfspace([0, 0], 1), W),
    "zero normal under a search": (f.L1(1), s.Hyperplane([0, 0], 0), [[2, -3], [0, 0]]),
    "tiny normal": (None, s.Halfspace([1e-200, 0], 1e-200), [[1, -4], [0, 0]]),
    "infinite b": (f.L1(1), s.Halfspace([1, 1], inf), [[2, -3], [0, 0]]),
    "zero radius": (f.L1(1), s.Ball([1, 2], 0), [[1, 2], [1, 2]]),
    "infinite radius": (f.L1(1), s.Ball([1, 2], inf), [[2, -3], [0, 0]]),
    "zero l1 radius": (None, s.L1Ball([1, 2], 0), [[1, 2], [1, 2]]),
    "zero simplex": (None, s.Simplex(0), [[0, 0], [0, 0]]),
    "infinite box": (None, s.Box([-inf, 0], [1, inf]), [[1, 0], [0, 0]]),
    "dependent rows": (None, s.Affine([[1, 1], [2, 2], [0, 0]], [1, 2, 0]), [[4, -3], [0.5, 0.5]]),
    "repeated rows": (None, s.Polyhedron([[1, 0], [1, 0], [0, 1]], [1, 1, inf]), [[1, -4], [0, 0]]),
    "rank one": (f.LeastSquares([[1, 0], [1, 0]], [0, 0]), None, [[1, -4], [0, 0]]),
    "at the kink": (f.Distance([0, 0]), None, [[2.4, -3.2], [0, 0]]),
    "zero weight": (f.Distance([0, 0], 0), None, W),
    "a centre on the plane": (f.Distance([0, 0]), s.Hyperplane([1, 0], 0), [[0, -3], [0, 0]]),
    "held at a centre on the plane": (f.Distance([0, 0], 5), s.Halfspace([1, 0], 0), 0 * W),
    "no pull within the plane": (f.Distance([0, 0], 0), s.Hyperplane([1, 0], 1), [[1, -4], [1, 0]]),
    "no plane": (f.Distance([0, 0]), s.Hyperplane([0, 0], 0), [[2.4, -3.2], [0, 0]]),
    "a plane at infinity": (f.Distance([0, 0]), s.Halfspace([1, 1], inf), [[2.4, -3.2], [0, 0]]),
    "power at zero": (f.NormPower(1.5, 1, 100), None, [[0, 0], [0, 0]]),
    "apex": (None, s.SecondOrderCone(), [[0, 0], [0, 0]]),
}


def test_a_distance_on_a_plane_meets_its_optimality_condition_at_any_scale():
    random = np.random.default_rng(0)
    v, c, a = random.normal(size=(3, 400, 3))
    gaps, t = 10.0 ** random.uniform(-5, 3, 400), 10.0 ** random.uniform(-6, 3, 400)
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    b = np.sum(a * c, 1) + gaps
    x, _ = prox(f.Distance(c), s.Hyperplane(a, b), v, t)
    force = x - v + t[:, None] * (x - c) / np.linalg.norm(x - c, axis=1, keepdims=True)
    along = force - a * np.sum(a * force, 1, keepdims=True)
    np.testing.assert_allclose(np.sum(a * x, 1), b, atol=1e-12)
    assert np.all(np.abs(along).max(1) <= 1e-14 * (1 + gaps + t / gaps) * 10)


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_data(name):
    objective, constraint, expected = DEGENERATE[name]
    np.testing.assert_allclose(prox(objective, constraint, W, 1.0)[0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("objective", "constraint"),
    [("Logistic", "Ball"), ("Distance", "Halfspace"), ("Distance", "Box"), ("NormPower", "Box")],
)
@pytest.mark.slow
def test_float32_reaches_its_own_precision(objective, constraint):
    terms = zoo.term(zoo.FUNCTIONS[objective]), zoo.term(zoo.SETS[constraint])
    single = [t.with_dtype(np.float32) for t in terms]
    x, _ = prox(*single, V.astype(np.float32))
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, prox(*terms)[0], atol=1e-4)
