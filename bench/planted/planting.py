"""Draws a solution, and then data for which it meets the KKT conditions, in planted units."""

import numpy as np

from bench.planted.cones import CONES
from bench.planted.functions import FUNCTIONS
from bench.planted.kkt import State, System
from bench.planted.rows import ROWS
from bench.planted.sets import SETS
from bench.planted.structures import KINKS
from bench.planted.terms import Data, Point, Term
from bench.planted.twists import Draw

TERMS = FUNCTIONS | ROWS | SETS | CONES


def _held_count(draw: Draw, room: int) -> int:
    """Chooses how many variables are held, of the `room` that the rows that bind leave."""
    structure = draw.structure
    if draw.has("at-rest") or not structure.has("Box", "Simplex", *KINKS) or room <= 0:
        return 0
    if structure.vertex:
        return room
    if draw.has("masks"):
        return draw.random.integers(1, room + 1)
    return draw.random.integers(draw.has("huge-cost"), (room + 1) // 2 + 1)


def _values(draw: Draw, terms: dict[str, Term], zeros: np.ndarray) -> np.ndarray:
    """Draws x, whose entries are 0 or well away from it."""
    if draw.has("zero-x", "at-rest"):
        return np.zeros(len(zeros))
    if "Semidefinite" in terms:
        return terms["Semidefinite"].solution
    x = draw.clear(len(zeros))
    if "Simplex" not in terms:
        x *= draw.random.choice([-1, 1], len(x))
    if draw.has("offset"):
        x += draw.magnitude("offset")
    for term in terms.values():
        x = term.shaped(x)
    return np.where(zeros, 0, x)


def _point(draw: Draw, terms: dict[str, Term]) -> Point:
    random = draw.random
    size = draw.structure.size
    room = size - sum(len(term.multipliers) for term in terms.values())
    places = random.permutation(size)[: _held_count(draw, room)]
    held = np.isin(np.arange(size), places)

    sparse = np.zeros(size, bool)
    if draw.structure.has(*KINKS) and draw.has("zero-x", "at-rest"):
        sparse[:] = True
    elif draw.structure.has(*KINKS):
        sparse = held & (random.random(size) < (0.5 if "Box" in terms else 1))
    side = (held & ~sparse) * random.choice([-1] if "Simplex" in terms else [-1, 1], size)

    push = draw.clear(size)
    if draw.has("masks"):
        masked = places[: max(1, round(random.uniform(0.5, 1) * len(places)))]
        side[masked] = -1
        push[masked] = draw.magnitude("masks")
    push[places[-1:]] = np.maximum(push[places[-1:]], draw.magnitude("huge-cost"))
    force = side * push
    if not draw.has("at-rest"):
        force += sparse * random.uniform(-0.5, 0.5, size)  # L1's weights add up to 1 or more

    zeros = held if "Simplex" in terms else sparse
    return Point(_values(draw, terms, zeros), side, sparse, force)


def planted(draw: Draw) -> tuple[System, Data, State]:
    """Returns the KKT system, data and a solution of it, which may not be unique."""
    terms = {name: TERMS[name](draw) for name in draw.structure.terms}
    point = _point(draw, terms)
    data = {name: term.place(point) for name, term in terms.items()}
    system = System(terms, point.free)
    state = State(point.x, np.concatenate([term.multipliers for term in terms.values()]))
    first = draw.structure.terms[0]
    missing = -point.force - system.gradient(data, state)
    data[first] = terms[first].tilt(data[first], point.x, missing)
    return system, data, state
