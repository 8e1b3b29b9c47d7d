"""The ways in which an instance is made special. They change its numbers, and never its shapes."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bench.planted.structures import KINKS, TRIPLES, Structure

TWISTS = {
    "none": "nothing is special",
    "zero-x": "the solution is 0",
    "zero-multipliers": "the multipliers of the equations are 0",
    "at-rest": "the solution, every multiplier and every agent's gradient are 0",
    "far-bounds": "the bounds, radii and rows that do not bind are far away",
    "offset": "the solution is far from 0",
    "huge-cost": "one variable rests on its bound under a huge cost",
    "masks": "up to most of the variables rest on their lower bounds, as masked logits do",
    "repeated-row": "a row is a multiple of another",
    "units": "each variable, where the terms allow it, and each row has a unit of its own",
    "tiny-data": "the solution and all right sides are tiny",
    "huge-data": "the solution and all right sides are huge",
    "tiny-objective": "the objective is multiplied by a tiny factor",
    "huge-objective": "the objective is multiplied by a huge factor",
    "ill-conditioned": "the objective's Hessian has a condition number of 10 to 1e4, not 1 to 10",
    "nearly-singular": "a fit or a thin cloud has one of up to 1e10, or 1e5 in float32",
}

# The powers of ten between which a twist's magnitude is drawn.
POWERS = {
    "far-bounds": {"float64": (8, 13), "float32": (8, 13)},
    "offset": {"float64": (7, 7), "float32": (2, 2)},
    "huge-cost": {"float64": (12, 20), "float32": (4, 7)},
    "masks": {"float64": (7, 9), "float32": (7, 9)},
    "units": {"float64": (-3, 3), "float32": (-3, 3)},
    "tiny-data": {"float64": (-100, -8), "float32": (-24, -8)},
    "huge-data": {"float64": (6, 100), "float32": (6, 15)},
    "tiny-objective": {"float64": (-100, -8), "float32": (-24, -8)},
    "huge-objective": {"float64": (6, 100), "float32": (6, 15)},
    "ill-conditioned": {"float64": (1, 4), "float32": (1, 4)},
    "nearly-singular": {"float64": (4, 10), "float32": (4, 5)},
}

CONTRADICTIONS = (
    {"zero-x", "offset"},
    {"at-rest", "offset"},
    {"at-rest", "huge-cost"},
    {"at-rest", "masks"},
    {"at-rest", "zero-x"},  # this pair and the next say nothing more than "at-rest"
    {"at-rest", "zero-multipliers"},
    {"ill-conditioned", "nearly-singular"},
    {"offset", "nearly-singular"},  # the truth itself would need more than a long double
    {"tiny-data", "huge-data"},
    {"tiny-objective", "huge-objective"},
)


@dataclass(frozen=True)
class Draw:
    """What the random choices of one instance depend on."""

    structure: Structure
    precision: str
    twists: tuple[str, ...]
    random: np.random.Generator

    def has(self, *twists: str) -> bool:
        """Says whether any of these twists applies."""
        return any(twist in self.twists for twist in twists)

    def magnitude(self, twist: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """Draws the twist's magnitude, which is 1 if it does not apply."""
        if not self.has(twist):
            return np.ones(shape)
        return 10 ** self.random.uniform(*POWERS[twist][self.precision], shape)

    @property
    def is_thin(self) -> bool:
        """Whether the centres of the distances lie near a line."""
        return self.structure.has("Distance") and self.has("ill-conditioned", "nearly-singular")

    def condition(self) -> float:
        """Draws the condition number of the objective's Hessian."""
        for twist in ("ill-conditioned", "nearly-singular"):
            if self.has(twist):
                return float(self.magnitude(twist))
        return 10 ** self.random.random()

    def clear(self, shape: int | tuple[int, ...]) -> np.ndarray:
        """Draws positive numbers of ordinary size, well away from 0."""
        return self.random.uniform(0.5, 2, shape)

    def slack(self, shape: tuple[int, ...]) -> np.ndarray:
        """Draws distances to constraints that do not bind."""
        if self.has("far-bounds"):  # beside the solution's size, or a change of units would undo it
            return self.magnitude("far-bounds", shape) * self.magnitude("offset")
        return self.clear(shape)

    def free_multipliers(self, count: int) -> np.ndarray:
        """Draws the multipliers of equations."""
        if self.has("zero-multipliers", "at-rest"):
            return np.zeros(count)
        return self.random.normal(size=count)


def _fits(structure: Structure, twist: str) -> bool:
    """Says whether the twist means something here, and leaves a unique and smooth solution."""
    # At 0, these terms hold every variable, so that any other row would be redundant.
    crowded = structure.has("Semidefinite", *KINKS, *TRIPLES) and structure.has("Affine", "Ball")
    match twist:
        case "zero-x":
            return not structure.has("Simplex") and not crowded
        case "at-rest":
            kinked = structure.has("Simplex", "Semidefinite", "Distance", "Max", *TRIPLES)
            return structure.quadratic and not kinked and not structure.has("Positive")
        case "zero-multipliers":
            return structure.equations > 0 or structure.has("Simplex")
        case "far-bounds":
            return structure.inequalities > 0 or structure.has("Box", "Ball")
        case "offset":
            return not structure.has("Semidefinite", *TRIPLES)
        case "huge-cost" | "masks":
            separable = structure.terms[0] in ("Linear", "Quadratic", "SquaredDistance")
            # A bound at 0 would lie on the kink of an L1 norm.
            return separable and structure.has("Box", "Simplex") and not structure.has(*KINKS)
        case "repeated-row":
            # Rows of agents that hold the same variables may repeat one another.
            agents = 1 if structure.coupled else structure.m
            return agents * max(structure.equations, structure.inequalities) > 1
        case "ill-conditioned":
            return structure.has("Quadratic", "LeastSquares", "Distance")
        case "nearly-singular":
            return structure.has("LeastSquares", "Distance")
    return True


def combinations(
    structure: Structure, among: Sequence[str] = tuple(TWISTS)
) -> list[tuple[str, ...]]:
    """Lists the twists and the pairs of twists that the structure takes."""
    fitting = [twist for twist in TWISTS if twist in among and _fits(structure, twist)]
    pairs = [
        pair
        for pair in itertools.combinations(fitting, 2)
        if "none" not in pair and set(pair) not in CONTRADICTIONS
    ]
    return [(twist,) for twist in fitting] + pairs


def choose(options: Sequence[tuple[str, ...]], random: np.random.Generator) -> tuple[str, ...]:
    """Picks a single twist as often as a pair, though there are many more pairs."""
    length = random.choice(sorted({len(option) for option in options}))
    pool = [option for option in options if len(option) == length]
    return pool[random.integers(len(pool))]
