"""Independent answers: NumPy transcriptions of the paper, Weiszfeld's method and CVXPY."""

import warnings

import numpy as np
from scipy.optimize import nnls


def anchors(m=20, n=10):
    rows = [[5 * np.sin(i / j) * np.cos(i * j) for j in range(1, n + 1)] for i in range(1, m + 1)]
    return np.array(rows)


def ring(m):
    return [(i, (i + 1) % m) for i in range(m)]


def laplacian(m, edges, weights=None):
    incidence = np.zeros((len(edges), m))
    for e, (i, j) in enumerate(edges):
        incidence[e, i] += 1
        incidence[e, j] -= 1
    return incidence.T @ np.diag(np.ones(len(edges)) if weights is None else weights) @ incidence


def prox_distance(a, v, t):
    length = np.linalg.norm(v - a, axis=1, keepdims=True)
    return a + (v - a) * np.maximum(0, 1 - np.reshape(t, (-1, 1)) / np.maximum(length, 1e-300))


def dpm(
    a,
    x0,
    steps,
    alpha=0.4,
    tau=1,
    q1=0.2,
    q2=0.5,
    theta0=0.5,
    sigma0=1,
    sigma_min=0,
    lap=None,
    until=None,
):
    """Sections 4 and 5 on a Fermat-Weber problem. Returns x and the number of steps."""
    x, theta, sigma = np.broadcast_to(x0, a.shape), theta0, np.asarray(sigma0, float)
    lap = laplacian(len(a), ring(len(a))) if lap is None else lap
    for k in range(1, steps + 1):
        x, before = prox_distance(a, x - alpha / tau * lap @ x, alpha * sigma), x
        if until and until(x):
            return x, k
        if np.linalg.norm(x - before) <= theta:
            theta, sigma = q1 * theta, q2 * sigma
            if sigma.min() < sigma_min:
                return x, k
    return x, steps


def median(a):
    """Weiszfeld's method, after testing whether an anchor is itself the answer."""
    for point in a:
        lengths = np.linalg.norm(a - point, axis=1)
        pull = ((a - point)[lengths > 0] / lengths[lengths > 0, None]).sum(0)
        if np.linalg.norm(pull) <= (lengths == 0).sum():
            return point
    z = np.median(a, 0) + 1e-3 * np.median(np.abs(a - np.median(a, 0)))  # off any anchor
    for _ in range(100_000):
        weights = 1 / np.linalg.norm(a - z, axis=1)
        z, before = weights @ a / weights.sum(), z
        if np.linalg.norm(z - before) <= 1e-15 * np.median(np.abs(a).max(1)):
            break
    return z


def minimize(variable, objective, constraints=(), solver="CLARABEL"):
    import cvxpy as cp  # noqa: PLC0415 (a machine with a GPU may lack it)

    options = {
        "CLARABEL": {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13, "tol_feas": 1e-13},
        "OSQP": {"eps_abs": 1e-11, "eps_rel": 1e-11, "polishing": True, "max_iter": 400_000},
        "SCS": {"eps_abs": 1e-11, "eps_rel": 1e-11, "max_iters": 200_000},
    }[solver]
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings(action="ignore"):  # about missing these very tight targets
        problem.solve(solver=solver, **options)
    assert problem.status.startswith("optimal"), problem.status
    return variable.value


def two_stage(a, b, centers, edges=None, weights=None):
    """(3.4a) for halfspaces and squared distances: least disagreement, then least objective."""
    import cvxpy as cp  # noqa: PLC0415 (as above)

    edges = np.array(ring(len(a)) if edges is None else edges)
    scale = np.sqrt(np.ones(len(edges)) if weights is None else weights)[:, None]
    x = cp.Variable(a.shape)
    gaps = cp.multiply(scale, x[edges[:, 0]] - x[edges[:, 1]])
    inside = cp.sum(cp.multiply(a, x), axis=1) <= b
    first = minimize(x, cp.sum_squares(gaps), [inside], "OSQP")
    shift = cp.Variable(a.shape[1])  # the gaps are unique, so only a common shift is free
    room = np.maximum(b - (a * first).sum(1), 0) + 1e-11
    pull = (centers - first).mean(0)
    second = shift, cp.sum_squares(shift - pull), [a @ shift <= room]
    try:
        return first + minimize(*second, "OSQP")
    except AssertionError:  # OSQP crawls along a thin wedge
        system = np.vstack([-a.T, a @ pull - room])  # Lawson and Hanson's least distance
        unit = np.eye(len(system))[-1]
        rest = system @ nnls(system, unit)[0] - unit
        return first + pull - rest[:-1] / rest[-1]


def distance(x, reference):
    return np.linalg.norm(np.asarray(x) - reference, axis=-1).max()


def median_gradient(points, weights):
    """The median z, and the gradient of weights . z, from sum((z - a_i) / |z - a_i|) = 0."""
    points = np.float64(points)
    z = np.median(points, 0)
    for _ in range(500):  # Weiszfeld's iteration
        pulls = 1 / np.linalg.norm(points - z, axis=1)
        z, before = pulls @ points / pulls.sum(), z
        if np.linalg.norm(z - before) * pulls.max() < 1e-13:
            break
    units = (points - z) * pulls[:, None]
    core = np.diag(pulls.sum() / pulls) - units @ units.T  # for Woodbury's identity
    y = (weights + np.linalg.solve(core, units @ weights) @ units) / pulls.sum()
    return z, pulls[:, None] * (y - units * (units @ y)[:, None])


def median_jacobian(points):
    """d median / d points, from sum((z - a_i) / |z - a_i|) = 0."""
    offsets = median(points) - points
    lengths = np.linalg.norm(offsets, axis=1)[:, None, None]
    hessians = np.eye(3) / lengths - offsets[:, :, None] * offsets[:, None] / lengths**3
    return np.linalg.solve(hessians.sum(0), hessians).swapaxes(0, 1)
