"""Times batches of quadratic programs, and their gradients, beside Moreau and DAQP.

Each is  minimize x . Qx / 2 + c . x  with  Ax = b  and  lower <= x <= upper.
`python -m bench.programs [name ...]` runs those whose names hold one of the words.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxdpm as jd
from bench import measure
from jaxdpm._backend import cores

COUNT = 256
_CHECKED = 8  # instances whose answers and gradients are compared with the truth


class Batch(NamedTuple):
    name: str
    inputs: np.ndarray  # a row for each instance; gradients are by these
    sides: Callable[[Any], tuple[Any, Any]]  # gives (c, b), as affine functions of one input
    q: np.ndarray  # one for all the instances, or one for each
    a: np.ndarray
    box: np.ndarray  # the lower and the upper bounds

    @property
    def q_axis(self) -> int | None:
        return 0 if self.q.ndim == 3 else None

    @property
    def weights(self) -> np.ndarray:
        """The loss is their product with the answers."""
        return np.cos(np.arange(self.a.shape[1]))

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the finite bounds as Gx <= h."""
        eye, is_finite = np.eye(self.a.shape[1]), np.isfinite(self.box.ravel())
        return np.r_[-eye, eye][is_finite], np.r_[-self.box[0], self.box[1]][is_finite]


def portfolios(n: int, shared: bool = True, count: int = COUNT) -> Batch:
    """Long only, in n assets whose risk has 5 factors. The expected returns vary."""
    random = np.random.default_rng(0)
    factors = random.normal(size=(n, 5) if shared else (count, n, 5))
    risk = factors @ factors.swapaxes(-1, -2) + np.diag(random.uniform(1, 5, n))
    return Batch(
        f"portfolio {n}" if shared else f"own risk {n}",
        0.3 * random.normal(size=(count, n)),
        lambda returns: (-returns, np.ones(1)),
        risk,
        np.ones((1, n)),
        np.outer([0, np.inf], np.ones(n)),
    )


def controls(horizon: int, count: int = COUNT) -> Batch:
    """A point mass in the plane with bounded force: 4 states and 2 inputs in each step."""
    moves, pushes = (np.kron(x, np.eye(2)) for x in ([[1, 0.2], [0, 1]], [[0.02], [0.2]]))
    sizes = [4 * horizon, 2 * horizon]
    of_states = np.eye(sizes[0]) - np.kron(np.eye(horizon, k=-1), moves)
    first = np.eye(sizes[0], 4) @ moves
    return Batch(
        f"control {sum(sizes)}",
        np.random.default_rng(0).normal(size=(count, 4)),
        lambda state: (np.zeros(sum(sizes)), first.astype(state.dtype) @ state),
        np.diag(np.repeat([1, 0.1], sizes)),
        np.c_[of_states, -np.kron(np.eye(horizon), pushes)],
        np.outer([-1, 1], np.repeat([np.inf, 1], sizes)),
    )


def batches() -> Iterator[Batch]:
    yield from (portfolios(n) for n in (20, 50, 100))
    yield from (controls(horizon) for horizon in (3, 8, 17))
    yield from (portfolios(n, shared=False) for n in (20, 50, 100))


def truth(batch: Batch, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Clarabel finds the bounds that bind. With those the answer is linear in the input."""
    import cvxpy as cp

    q, (g, h) = batch.q[k] if batch.q_axis == 0 else batch.q, batch.inequalities()
    x, (c, b) = cp.Variable(len(q)), batch.sides(batch.inputs[k])
    inside = g @ x <= h
    model = cp.Problem(cp.Minimize(cp.quad_form(x, q) / 2 + c @ x), [batch.a @ x == b, inside])
    model.solve("CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13)
    binds = inside.dual_value > h - g @ x.value
    rows = np.r_[batch.a, g[binds]]
    inverse = np.linalg.inv(np.block([[q, rows.T], [rows, np.zeros((len(rows),) * 2)]]))[: len(q)]

    def answer(one: np.ndarray) -> np.ndarray:
        c, b = batch.sides(one)
        return inverse @ np.r_[-c, b, h[binds]]

    here = answer(batch.inputs[k])
    moved = [answer(one) for one in batch.inputs[k] + np.eye(batch.inputs.shape[1])]
    return here, (moved - here) @ batch.weights


def posed(batch: Batch, one: jax.Array, q: Any) -> jd.Problem:
    c, b, q, a, box = (x.astype(one.dtype) for x in (*batch.sides(one), q, batch.a, batch.box))
    return jd.Problem(jd.functions.Quadratic(q, c), jd.sets.Affine(a, b) & jd.sets.Box(*box))


def by_jaxdpm(batch: Batch) -> Callable[..., jax.Array]:
    def solve(one: jax.Array, q: jax.Array) -> jax.Array:
        return jd.solve(posed(batch, one, q), jd.Centralized()).mean

    return jax.vmap(solve, (0, batch.q_axis))


def by_moreau(batch: Batch) -> Callable[..., jax.Array]:
    """Its own JAX interface is faster than cvxpylayers'. It takes its active-set method."""
    import moreau
    from moreau.jax import Solver

    g, h = batch.inequalities()
    rows = scipy.sparse.csr_array(np.r_[batch.a, g])
    used = scipy.sparse.csr_array(batch.q if batch.q_axis is None else batch.q[0])
    cones = moreau.Cones(num_zero_cones=len(batch.a), num_nonneg_cones=len(h))
    settings = moreau.Settings(solver="active_set", device="cpu", batch_size=len(batch.inputs))
    patterns = used.indptr, used.indices, rows.indptr, rows.indices
    solver = Solver(*rows.shape[::-1], *patterns, cones, settings)

    def solve(one: jax.Array, q: jax.Array) -> jax.Array:
        c, b = batch.sides(one)
        return solver.solve(q[used.nonzero()], rows.data, c, jnp.concatenate([b, h])).x

    return jax.vmap(solve, (0, batch.q_axis))


def by_daqp(batch: Batch) -> Callable[[], np.ndarray]:
    """Each core has a solver, which keeps its factorization if Q is shared. It has no gradient."""
    import daqp

    sides, box = list(map(batch.sides, batch.inputs)), np.clip(batch.box, -1e30, 1e30)
    data = [{"f": c, "blower": np.r_[box[0], b], "bupper": np.r_[box[1], b]} for c, b in sides]
    sense = np.repeat(np.array([0, 5], np.intc), batch.a.shape[::-1])  # 5 marks an equation
    pool = ThreadPoolExecutor(cores())

    def solve(instances: np.ndarray) -> list[np.ndarray]:
        model, answers = daqp.Model(), []
        for k in instances:
            if answers and batch.q_axis is None:
                model.update(**data[k], sense=sense)
            else:
                q = batch.q if batch.q_axis is None else batch.q[k]
                model.setup(H=q, A=batch.a, **data[k], sense=sense)
            answers.append(model.solve()[0].copy())
        return answers

    everything = np.arange(len(data))
    runners = [
        lambda: np.array(solve(everything)),
        lambda: np.concatenate(list(pool.map(solve, np.array_split(everything, cores())))),
    ]
    return runners[np.argmin(measure.in_turns(runners)[:, 1])]


def runners(batch: Batch) -> dict[tuple[str, bool], Callable[[], Any]]:
    """They are named by the solver, and by whether they return the gradient."""
    found: dict[tuple[str, bool], Callable[[], Any]] = {("DAQP", False): by_daqp(batch)}
    for name, layer, dtype in [
        ("Moreau", by_moreau(batch), np.float64),
        ("float64", by_jaxdpm(batch), np.float64),
        ("float32", by_jaxdpm(batch), np.float32),
    ]:
        data, weights = jax.device_put((batch.inputs, batch.q)), batch.weights.astype(dtype)
        data = [x.astype(dtype) for x in data]
        gradient = jax.grad(lambda *data, f=layer, w=weights: jnp.sum(f(*data) @ w))
        found[name, False] = partial(jax.jit(layer), *data)
        found[name, True] = partial(jax.jit(gradient), *data)
    return found


def row(batch: Batch) -> list[Any]:
    expected = [np.array(x) for x in zip(*(truth(batch, k) for k in range(_CHECKED)), strict=True)]
    each, first = runners(batch), {}
    for (name, is_gradient), run in each.items():
        first[name, is_gradient], found = measure.timed(run)
        error = np.abs(found[:_CHECKED] - expected[is_gradient]).max()
        if not (error <= (1e-3 if name == "float32" else 1e-6) and np.isfinite(found).all()):
            raise SystemExit(f"{batch.name}: {name} is off by {error}, or not finite")
    times = 1e6 / COUNT * measure.in_turns(list(each.values()), repeats=15, budget=6)[:, 1]
    time = dict(zip(each, times, strict=True))
    cells: list[Any] = [batch.name, time["DAQP", False]]
    for is_gradient in (False, True):
        theirs, ours = time["Moreau", is_gradient], time["float64", is_gradient]
        cells += [theirs, ours, theirs / ours, time["float32", is_gradient]]
    return [*cells, first["float64", False]]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print(measure.hardware())
    chosen = [b for b in batches() if any(word in b.name for word in sys.argv[1:] or [""])]
    solvers = ["Moreau", "jaxdpm", "Ratio", "In float32"]
    header = ["µs each", "DAQP", *solvers, "Gradients: Moreau", *solvers[1:], "First call, s"]
    measure.print_table(header, [row(batch) for batch in chosen])
