"""An instance: planted data in the solver's units and precision, and the truth about that data."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdpm as jd
from bench.planted import posing
from bench.planted.functions import FUNCTIONS
from bench.planted.kkt import Conditioning, State, System
from bench.planted.planting import planted
from bench.planted.structures import STRUCTURES, Structure
from bench.planted.terms import Data, Scales
from bench.planted.twists import Draw, combinations

PRECISIONS = ("float64", "float32")
ATTEMPTS = 1000

# A draw is kept if its solution is clearly unique and smooth, by these limits in planted units.
LEAST_MARGIN = 0.2  # margins are planted at 0.5 or more, and rounding the data moves them
LEAST_CURVATURE = 0.05  # divided by the condition number of the objective's Hessian
WORST_ROWS = 1e3

# Every unit must lie between the inverse of this and this, so that a millionth of it is a normal
# number, and a million of it is finite.
LARGEST_UNIT = {"float64": 1e290, "float32": 1e31}
TOL_POWERS = {"float64": (-6, -3), "float32": (-3, -2)}  # an explicit tol, in the largest unit
COTANGENT_SIZES = (1, 1, 1e-21, 1e21)  # the squares of the last two are beyond float32


class Change(NamedTuple):
    """A change of the data that is of order 1 in planted units, and the true derivatives by it."""

    data: Data
    x: np.ndarray
    prices: np.ndarray


@dataclass(frozen=True)
class Instance:
    """A problem and its true solution, all in the solver's units.

    Attributes:
        name: that of the structure.
        x: the solution, in the shape of `Solution.x`.
        unit: the size of ordinary variation of each entry of x.
        prices: those of the budget's rows, if any; NaN where they are not unique.
        price_unit: as `unit`, for the prices.
        changes: one of all the moving data, one of the costs alone, and one of the sets alone.
        cotangent: what the reverse derivative starts from, in the shape of x.
        condition: that of the objective's Hessian or of the rows that bind, whichever is larger,
            in planted units.
    """

    name: str
    precision: str
    twists: tuple[str, ...]
    seed: int
    data: Data
    tol: np.ndarray | None
    x: np.ndarray
    unit: np.ndarray
    prices: np.ndarray
    price_unit: np.ndarray
    changes: list[Change]
    cotangent: np.ndarray
    condition: float

    @property
    def structure(self) -> Structure:
        return STRUCTURES[self.name]

    @property
    def method(self) -> Any:
        return posing.method(self.structure)

    @property
    def options(self) -> dict[str, Any]:
        """The other arguments of `jd.solve`."""
        return posing.options(self.structure, self.tol)

    def problem(self) -> jd.Problem:
        """Builds the problem. The study has JAX's x64 setting on for float64 alone."""
        return posing.problem(self.structure, self.data)


def generator(name: str, seed: int, purpose: str) -> np.random.Generator:
    """Returns random numbers that do not depend on what else is in the study."""
    return np.random.default_rng([seed, zlib.crc32(f"{name} {purpose}".encode())])


def _scales(draw: Draw) -> Scales:
    """Scaling the solution and the right sides leaves the Hessian, or else the costs, alone."""
    structure = draw.structure
    size = draw.magnitude("tiny-data") * draw.magnitude("huge-data")
    units = draw.magnitude("units", () if structure.isotropic else (structure.size,))
    cost = draw.magnitude("tiny-objective") * draw.magnitude("huge-objective")
    degree = 2 if structure.quadratic else 1
    return Scales(size * units * np.ones(structure.size), cost * size**degree, size)


def _for_agents(structure: Structure, vector: np.ndarray) -> np.ndarray:
    """Gives a vector on all the variables the shape of `Solution.x`."""
    rows = vector[structure.holds].astype(float)
    if structure.has("Semidefinite"):
        return rows.reshape(structure.m, math.isqrt(structure.n), -1)
    return rows


def _prices(system: System, state: State) -> np.ndarray:
    if "Budget" not in system.terms:
        return np.zeros(0)
    return system.terms["Budget"].prices(system.by_term(state.multipliers)["Budget"])


def _directions(system: System, data: Data) -> list[Data]:
    """Draws a change of every term, one of the functions alone, and one of the rest alone."""
    directions = []
    for of_functions, of_sets in (1, 1), (1, 0), (0, 1):
        direction = {}
        for name, term in system.terms.items():
            weight = of_functions if name in FUNCTIONS else of_sets
            change = term.change(data[name])
            direction[name] = {field: weight * value for field, value in change.items()}
        directions.append(direction)
    return directions


def _posed(data: Data, factors: Data, precision: str) -> Data:
    """Takes the data to the solver's units, and rounds it."""
    with np.errstate(over="ignore"):
        return {
            name: {
                field: (value * factors[name][field]).astype(precision)
                for field, value in fields.items()
            }
            for name, fields in data.items()
        }


def _in_range(units: Any, precision: str) -> bool:
    largest = LARGEST_UNIT[precision]
    return all(np.all((1 / largest < unit) & (unit < largest)) for unit in jax.tree.leaves(units))


def _overflows(data: Data, posed: Data) -> bool:
    pairs = zip(jax.tree.leaves(data), jax.tree.leaves(posed), strict=True)
    return any(np.any(np.isinf(after) & np.isfinite(before)) for before, after in pairs)


def _unique(conditioning: Conditioning) -> bool:
    curved = conditioning.curvature > LEAST_CURVATURE / conditioning.objective
    return curved and conditioning.rows < WORST_ROWS


def _attempt(draw: Draw) -> dict[str, Any] | None:
    """Returns the drawn fields of an instance, or None if the draw will not do."""
    structure = draw.structure
    precision = draw.precision
    system, data, state = planted(draw)
    conditioning = system.conditioning(data, state)
    if not _unique(conditioning):
        return None

    scales = _scales(draw)
    factors = {name: term.factors(scales) for name, term in system.terms.items()}
    unit = _for_agents(structure, scales.variables)
    price_unit = scales.cost / factors["Budget"]["b"][0] if "Budget" in factors else np.zeros(0)
    # The reverse derivative is the gradient of cotangent'x, which has this unit.
    loss_unit = draw.random.choice(COTANGENT_SIZES) * np.median(unit)
    gradient_units = [
        loss_unit / factors[name][field]
        for name, term in system.terms.items()
        for field in term.moving
    ]
    # Every gradient passes through that by a linear cost, which must be a number too.
    gradient_units.append(loss_unit * unit / scales.cost)
    if not _in_range([factors, unit, price_unit, loss_unit / unit, gradient_units], precision):
        return None
    posed = _posed(data, factors, precision)
    if _overflows(data, posed):
        return None

    # The truth is that of the data as the solver gets it.
    data = jax.tree.map(lambda value, factor: value.astype(np.longdouble) / factor, posed, factors)
    state = system.refine(data, state)
    if state is None or system.margin(data, state) < LEAST_MARGIN:
        return None

    changes = []
    for direction in _directions(system, data):
        moved = system.derivative(data, state, direction)
        dx = _for_agents(structure, moved.x) * unit
        dprices = _prices(system, moved) * price_unit
        changes.append(Change(_posed(direction, factors, precision), dx, dprices))
    tol = unit.max() * 10 ** draw.random.uniform(*TOL_POWERS[precision])
    return {
        "data": posed,
        "tol": np.asarray(tol, precision) if structure.explicit_tol else None,
        "x": _for_agents(structure, state.x) * unit,
        "unit": unit,
        "prices": _prices(system, state) * price_unit,
        "price_unit": price_unit,
        "changes": changes,
        "cotangent": (loss_unit / unit * draw.random.normal(size=unit.shape)).astype(precision),
        "condition": float(max(conditioning.objective, conditioning.rows)),
    }


def plant(
    name: str, precision: str = "float64", twists: str | Sequence[str] = "none", seed: int = 0
) -> Instance:
    """Draws an instance of the named structure. A pair of twists may be written "offset+units"."""
    twists = tuple(twists.split("+") if isinstance(twists, str) else twists)
    structure = STRUCTURES[name]
    if set(twists) not in map(set, combinations(structure)):
        raise ValueError(f"{name} does not take {'+'.join(twists)}")
    draw = Draw(structure, precision, twists, generator(name, seed, "data"))
    for _ in range(ATTEMPTS):
        if fields := _attempt(draw):
            return Instance(name, precision, twists, seed, **fields)
    raise RuntimeError(f"no draw of {name} with {'+'.join(twists)} has clear margins")
