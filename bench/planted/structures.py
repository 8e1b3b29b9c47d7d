"""The shapes of the problems. A structure fixes all that a compiled program depends on."""

from dataclasses import dataclass, replace

import numpy as np

KINKS = ("L1", "Positive")  # they hold entries at 0
TRIPLES = ("ExponentialCone", "PowerCone")


@dataclass(frozen=True)
class Structure:
    """A form, its terms, their sizes and a graph.

    Attributes:
        form: "pooled", "consensus", "budget" or "shared".
        m: the number of agents.
        n: the number of variables that an agent holds.
        terms: names from `jaxdpm.functions` and `jaxdpm.sets`, and "Budget". The first is the
            function whose data make the planted point stationary.
        graph: a family of `jaxdpm.networks`; None leaves the choice to the library.
        equations: the rows of each agent's `Affine`, or the equations of the `Budget`.
        inequalities: likewise, for a `Polyhedron` or the `Budget`.
        common: the sets that are stated once, for all agents alike.
        overlap: in the shared form, how many variables an agent has in common with the next.
        centralized: whether a coupled form runs with `Centralized`, as the pooled one does.
        explicit_tol: whether `solve` is given a `tol`.
        channel: the name of one of the imperfect links in `posing`.
        in_cvxpy: whether the agents are written in CVXPY, with parameters for all their data.
        private: whether it is solved as agents in several processes solve it.
    """

    form: str
    m: int
    n: int
    terms: tuple[str, ...]
    graph: str | None = None
    equations: int = 0
    inequalities: int = 0
    common: tuple[str, ...] = ()
    overlap: int = 0
    centralized: bool = False
    explicit_tol: bool = False
    channel: str | None = None
    in_cvxpy: bool = False
    private: bool = False

    def has(self, *terms: str) -> bool:
        """Says whether any of these terms takes part."""
        return any(term in self.terms for term in terms)

    @property
    def coupled(self) -> bool:
        return self.form in ("budget", "shared")

    @property
    def size(self) -> int:
        """The number of variables in all."""
        return self.m * (self.n - self.overlap) if self.coupled else self.n

    @property
    def holds(self) -> np.ndarray:
        """Entry (i, j) is the place of agent i's variable j among all the variables."""
        stride = self.n - self.overlap if self.coupled else 0
        return (stride * np.arange(self.m)[:, None] + np.arange(self.n)) % self.size

    @property
    def budget_senses(self) -> np.ndarray:
        """Each row has 0 for an equation, 1 for an upper bound, or -1 for a lower one."""
        return np.concatenate([np.zeros(self.equations), np.resize([1, 1, -1], self.inequalities)])

    @property
    def quadratic(self) -> bool:
        return self.has("Quadratic", "LeastSquares", "SquaredDistance")

    @property
    def flat(self) -> bool:
        """Whether the objective has no curvature."""
        return not self.quadratic and not self.has("Distance")

    @property
    def vertex(self) -> bool:
        """Whether it is a linear program, whose solution must be a vertex to be unique."""
        return self.flat and not self.has("Ball", "Semidefinite", *TRIPLES)

    @property
    def isotropic(self) -> bool:
        """Whether a term needs all the variables in one unit."""
        round_ = ("Distance", "SquaredDistance", "Ball", "Semidefinite", *TRIPLES)
        return self.has("Simplex", "Max", *round_)


LP = ("Linear", "Box", "Affine", "Polyhedron")
QP = ("Quadratic", "Box", "Affine", "Polyhedron")
SPARSEMAX = ("SquaredDistance", "Simplex")
DISPATCH = ("Quadratic", "Box", "Budget")

STRUCTURES = {
    "pooled-lp": Structure("pooled", 1, 8, LP, equations=2, inequalities=5),
    "pooled-qp": Structure("pooled", 1, 8, QP, equations=3, inequalities=4),
    "pooled-lasso": Structure("pooled", 3, 10, ("LeastSquares", "L1")),
    "pooled-kinks": Structure("pooled", 1, 10, ("LeastSquares", "L1", "Box")),
    "pooled-portfolio": Structure("pooled", 1, 20, ("Quadratic", "Box", "Affine"), equations=1),
    "pooled-separable": Structure("pooled", 3, 8, ("SquaredDistance", "L1", "Box")),
    "pooled-box": Structure("pooled", 2, 8, ("SquaredDistance", "Box")),
    "pooled-simplex": Structure("pooled", 1, 30, SPARSEMAX),
    "pooled-ball": Structure("pooled", 2, 5, ("Linear", "Ball", "Box"), explicit_tol=True),
    "pooled-sdp": Structure("pooled", 1, 16, ("Linear", "Semidefinite", "Affine"), equations=5),
    "pooled-exponential": Structure(
        "pooled", 1, 9, ("Linear", "ExponentialCone", "Affine"), equations=4
    ),
    "pooled-power": Structure("pooled", 1, 9, ("Quadratic", "PowerCone", "Box")),
    "pooled-max": Structure("pooled", 2, 6, ("Quadratic", "Max", "Box")),
    "pooled-positive": Structure("pooled", 1, 10, ("LeastSquares", "Positive", "Box")),
    "pooled-cvxpy": Structure("pooled", 1, 8, QP, equations=3, inequalities=4, in_cvxpy=True),
    "pooled-median": Structure("pooled", 6, 4, ("Distance",)),
    "pooled-large": Structure("pooled", 1, 200, QP, equations=20, inequalities=40),
    "pooled-wide": Structure(
        "pooled", 1, 80, ("SquaredDistance", *QP[1:]), equations=5, inequalities=6
    ),
    "consensus-wide": Structure(
        "consensus", 3, 80, ("SquaredDistance", *QP[1:]), "chain", equations=1, inequalities=2
    ),
    "consensus-pair": Structure("consensus", 2, 2, ("SquaredDistance", "Box"), "chain"),
    "consensus-lp": Structure("consensus", 3, 8, LP, "complete", equations=1, inequalities=2),
    "consensus-qp": Structure(
        "consensus", 4, 10, QP, "cycle", equations=1, inequalities=2, common=("Box",)
    ),
    "consensus-lasso": Structure("consensus", 6, 10, ("LeastSquares", "L1", "Box"), "torus"),
    "consensus-median": Structure("consensus", 7, 3, ("Distance", "Ball"), "star"),
    "consensus-simplex": Structure("consensus", 4, 12, SPARSEMAX, "cycle", common=("Simplex",)),
    "consensus-psd": Structure(
        "consensus", 4, 9, ("SquaredDistance", "Semidefinite"), "chain", common=("Semidefinite",)
    ),
    "consensus-exponential": Structure(
        "consensus", 3, 6, ("Quadratic", "ExponentialCone"), "chain", common=TRIPLES
    ),
    "consensus-power": Structure(
        "consensus", 3, 6, ("SquaredDistance", "PowerCone"), "cycle", common=TRIPLES
    ),
    "consensus-max": Structure("consensus", 3, 6, ("LeastSquares", "Max"), "chain"),
    "consensus-cvxpy": Structure(
        "consensus", 3, 6, ("SquaredDistance", "Positive", "Box"), "chain", in_cvxpy=True
    ),
    "consensus-tol": Structure(
        "consensus", 3, 6, ("Quadratic", "Box", "Affine"), "chain", equations=1, explicit_tol=True
    ),
    "consensus-drop": Structure("consensus", 4, 5, ("Quadratic", "Box"), "cycle", channel="Drop"),
    "consensus-large": Structure(
        "consensus", 20, 50, ("Quadratic", "Box", "Polyhedron"), "erdos_renyi", inequalities=2
    ),
    "budget-lp": Structure(
        "budget", 4, 2, ("Linear", "Box", "Budget"), "cycle", equations=2, inequalities=3
    ),
    "budget-qp": Structure("budget", 4, 3, DISPATCH, "star", equations=2, inequalities=3),
    "budget-simplex": Structure("budget", 3, 6, (*SPARSEMAX, "Budget"), "chain", inequalities=3),
    "budget-fit": Structure(
        "budget", 3, 4, ("LeastSquares", "Budget"), "chain", equations=1, inequalities=2
    ),
    "budget-sleep": Structure(
        "budget", 4, 3, DISPATCH, "cycle", equations=1, inequalities=2, channel="Sleep"
    ),
    "budget-large": Structure(
        "budget", 20, 10, DISPATCH, "exponential", equations=4, inequalities=6
    ),
    "budget-wide": Structure(
        "budget", 2, 70, ("SquaredDistance", "Box", "Budget"), "chain", equations=1, inequalities=2
    ),
    "budget-centralized": Structure(
        "budget", 4, 3, DISPATCH, "cycle", equations=2, inequalities=3, centralized=True
    ),
    "shared-lp": Structure("shared", 3, 5, LP, equations=1, inequalities=2, overlap=2),
    "shared-qp": Structure("shared", 5, 5, QP, "cycle", equations=1, inequalities=2, overlap=2),
    "shared-fit": Structure(
        "shared", 6, 3, ("LeastSquares", "L1", "Ball"), "complete", overlap=2, explicit_tol=True
    ),
    "shared-separable": Structure("shared", 13, 10, ("SquaredDistance", "L1", "Box"), overlap=3),
    "shared-centralized": Structure(
        "shared", 3, 5, ("Quadratic", "Box", "Affine"), equations=2, overlap=1, centralized=True
    ),
}
_PRIVATE = (
    *("consensus-pair", "consensus-median", "consensus-lasso", "consensus-lp", "consensus-psd"),
    *("budget-lp", "budget-qp", "budget-fit", "shared-lp", "shared-qp"),
)
STRUCTURES |= {f"private-{name}": replace(STRUCTURES[name], private=True) for name in _PRIVATE}
STRUCTURES |= {
    f"{like.split('-')[0]}-{channel}": replace(STRUCTURES[like], channel=channel)
    for like, channel in (
        ("consensus-drop", "outages"),
        ("consensus-drop", "straggler"),
        ("consensus-drop", "fading"),
        ("consensus-drop", "quantized"),
        ("budget-sleep", "outages"),
        ("shared-qp", "fading"),
    )
}
