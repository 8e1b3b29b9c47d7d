"""What is compiled. The data is float32, in JAX's x64 mode, where float64 could creep in."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxdpm as jd
from jaxdpm._app.names import methods
from jaxdpm._drivers.sweeps.dataset import SUMMARY
from jaxdpm._drivers.sweeps.grid import Grid, Order
from jaxdpm._drivers.workers.jobs import Jobs
from jaxdpm._solver.loop import block_length
from jaxdpm._solver.request import as_channels, make_request, ready

F, S, C = jd.functions, jd.sets, jd.coupling
M, N, ROWS = 20, 10, 4
SWEPT, BATCHED = 65_536, 8  # instances; the TPU's compiler takes longer over more


def _data(*shape: int) -> np.ndarray:
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


ANCHORS, MATRICES, TARGETS = _data(M, N), _data(M, ROWS, N), _data(M, ROWS)
# Each problem is a function of the data that its gradient is taken by.
PROBLEMS: dict[str, Callable[[Any], jd.Problem]] = {
    "median": lambda a: jd.Problem(F.Distance(a)),
    "median, torus": lambda a: jd.Problem(F.Distance(a), network=jd.networks.torus(4, 5)),
    "halfspaces": lambda a: jd.Problem(constraint=S.Halfspace(a, -1.0)),
    "balls": lambda a: jd.Problem(constraint=S.Ball(a, 5.0)),
    "boxes": lambda a: jd.Problem(F.SquaredDistance(a), S.Box(-1.0, 1.0)),
    "means": lambda a: jd.Problem(F.SquaredDistance(a)),
    "means, one way": lambda a: jd.Problem(
        F.SquaredDistance(a), network=jd.networks.directed(M, [(i, (i + 1) % M) for i in range(M)])
    ),
    "lasso": lambda a: jd.Problem(F.LeastSquares(MATRICES + a[:, None], TARGETS) + F.L1(0.1)),
    "logistic": lambda a: jd.Problem(F.Logistic(MATRICES + a[:, None], np.sign(TARGETS)) + F.L1()),
    "two kinds": lambda a: jd.Problem.from_agents(
        [
            jd.Agent(F.Distance(c)) if i % 3 else jd.Agent(F.L1(), S.Box(c - 9))
            for i, c in enumerate(a[1:])
        ]
    ),
    "polyhedra": lambda a: jd.Problem(
        F.LeastSquares(MATRICES + a[:, None], TARGETS), S.Polyhedron(MATRICES[::-1], 1.0)
    ),
    "budget": lambda a: jd.Problem(F.SquaredDistance(a), S.Box(0.0), coupling=C.Budget(upper=1.0)),
    "edge costs": lambda a: jd.Problem(F.SquaredDistance(a), coupling=C.EdgeCost(F.L1(0.5))),
    "shared variables": lambda a: jd.Problem.from_agents(
        [jd.Agent(F.Distance(c[:3]), variables=[i, i + 1, i + 2]) for i, c in enumerate(a)]
    ),
}


class Case(NamedTuple):
    method: str
    problem: str
    # "solve", "gradient", "sweep", "batch", "kernel", "swept kernel", "resident" or "4 chips"
    program: str
    tol: float | None = None
    bias: bool = False  # Example 4's channel
    size: tuple[int, int] = (M, N)

    @property
    def name(self) -> str:
        extras = ["Bias"] * self.bias + ["tol=0"] * (self.tol == 0)
        return ", ".join([self.method, self.problem, self.program, *extras])

    def solve(self, problem: jd.Problem) -> jd.Solution:
        return jd.solve(problem, getattr(jd, self.method)(), tol=self.tol)

    def gradient(self, a: Any) -> Any:
        """The program holds the whole solve as well."""

        def loss(a: Any) -> tuple[Any, jd.Solution]:
            solution = self.solve(PROBLEMS[self.problem](a))
            return jnp.sum(solution.mean**2), solution

        return jax.grad(loss, has_aux=True)(a)

    def posed(self) -> jd.Problem:
        return ready(PROBLEMS[self.problem](_data(*self.size)), None)

    def block(self) -> int:
        return block_length(getattr(jd, self.method)(), tests=self.tol != 0)

    def jobs(self) -> Jobs:
        problem, method = self.posed(), getattr(jd, self.method)()
        options = {"tol": self.tol, "channel": jd.channels.Bias(ANCHORS) if self.bias else None}
        if self.program not in ("batch", "kernel"):
            grid = Grid({"alpha": [0.1]}, method, as_channels(options["channel"]))
            request = make_request(problem, grid.method, **options)
            readers = problem, grid.readers(request, problem.dtype, Order([{}], grid.lengths))
            return Jobs.of((problem, request), SWEPT, readers, SUMMARY)

        def copies(leaf: Any) -> Any:
            return lambda numbers: np.broadcast_to(leaf, (len(numbers), *np.shape(leaf)))

        own = eqx.tree_at(lambda p: p.network, jax.tree.map(copies, problem), problem.network)
        request = make_request(problem, method, **options)
        return Jobs.of((problem, request), BATCHED, (own, request))


_PROBLEM_OF = {
    "DPM": "median",
    "GPM": "halfspaces",
    "MultiplierDPM": "median, torus",
    "AcceleratedDPM": "median",
    "PDM": "boxes",
    "ADM": "balls",
    "SequentialProjection": "halfspaces",
    "NIDS": "lasso",
    "PGExtra": "logistic",
    "AdaptiveDPM": "polyhedra",
    "Centralized": "polyhedra",
    "DGD": "boxes",
    "GradientTracking": "means",
    "PushPull": "means, one way",
    "Choco": "means",
    "DecentralizedADMM": "median",
}
# The stopping test takes most of the time to compile, and most methods share one. So most batches
# go without it.
EVERYWHERE = [
    Case("DPM", "median", "solve"),
    Case("DPM", "median", "sweep"),
    *(Case(method, _PROBLEM_OF[method], "gradient") for method in methods()),
    *(Case(m, _PROBLEM_OF[m], "batch", None if m == "AdaptiveDPM" else 0) for m in methods()),
    Case("MultiplierDPM", "median, torus", "4 chips"),
    Case("DPM", "two kinds", "4 chips", tol=0),
]
KERNELS = [Case(method, _PROBLEM_OF[method], "kernel") for method in methods()]
COUPLED_KERNELS = [
    Case("AdaptiveDPM", "budget", "kernel"),
    Case("AdaptiveDPM", "edge costs", "kernel", tol=0),
    Case("DPM", "shared variables", "kernel"),
]
RESIDENT = [
    Case("DPM", "median", "resident", tol=0),
    Case("DPM", "median", "resident", tol=0, bias=True),
    Case("GPM", "halfspaces", "resident", tol=0),
    Case("MultiplierDPM", "median", "resident", tol=0),
]
