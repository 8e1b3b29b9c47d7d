"""Cuts a sweep into parts that each compile once: one method, on problems of one shape."""

import dataclasses
import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdpm._drivers.sweeps.builders import (
    Variant,
    built,
)
from jaxdpm._drivers.sweeps.grid import Grid, Order, Place, Values
from jaxdpm._drivers.sweeps.keys import Entrant, Keys
from jaxdpm._drivers.workers.jobs import Jobs
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._problem.padding import padded_alike, shapes_of
from jaxdpm._problem.problem import Problem
from jaxdpm._solver import request as requests
from jaxdpm._solver.request import Request

_MOST_PADDING = 4  # times a problem's own size; past it, compiling again is the cheaper


class Cell(NamedTuple):
    """This is one of the problems."""

    places: list[Place]  # along the dimensions that went to its builder
    problem: Problem
    points: dict[str, Any]  # its x0 and reference


class Part(NamedTuple):
    order: Order
    tied: dict[str, Values]
    jobs: Jobs
    request: Request
    revised: list[str]  # the method's parameters for which an earlier release had another default
    positions: dict[str, np.ndarray]  # as in `Entrant`
    shape: tuple[int, int]  # of the agents' points
    dtype: np.dtype


class Plan:
    """Holds the sweep's problems, and `keys`, which has its methods and its axes."""

    def __init__(self, problem: Any, method: Any, grid: Any, options: dict[str, Any]) -> None:
        self.keys = keys = Keys(problem, method, grid, options["channel"])
        self._options = options
        if keys.shares_seeds and options["key"] is not None:
            raise ValueError("pass key, or a grid with 'seed', not both")

        def cell(_: Place, given: dict[str, Any]) -> Cell:
            return self._cell(problem(**given) if keys.builds else problem)

        made = built(cell, keys.for_problem(), bool(keys.along))
        self.cells = [one._replace(places=places) for one, places in made]

    def _cell(self, problem: Any) -> Cell:
        points = {name: self._options[name] for name in ("x0", "reference")}
        points = {name: x(problem) if callable(x) else x for name, x in points.items()}
        if not is_concrete(
            (problem, [one.variants[0].method for one in self.keys.entrants], points)
        ):
            raise ValueError("sweep runs on the host; under jit or grad use jax.vmap of solve")
        problem = requests.ready(problem, points["x0"])
        points = {name: requests.flat_points(problem, name, x) for name, x in points.items()}
        return Cell([], problem, points)

    def _groups(self) -> list[list[Cell]]:
        def size(cell: Cell) -> int:
            return sum(map(np.size, jax.tree.leaves(cell.problem)))

        near: dict[Any, list[list[Cell]]] = {}
        for cell in sorted(self.cells, key=size):
            p = cell.problem
            terms = jax.tree.structure((p.objective, p.constraint))
            runs = near.setdefault((terms, p.m, p.n, p.dtype, hasattr(p.network, "turns")), [])
            if not runs or size(cell) > _MOST_PADDING * size(runs[-1][0]):
                runs.append([])
            runs[-1].append(cell)
        groups: dict[Any, list[Cell]] = {}
        for run in itertools.chain(*near.values()):
            for cell, padded in zip(run, padded_alike([c.problem for c in run]), strict=True):
                key = shapes_of(padded), padded.dtype, *map(np.shape, cell.points.values())
                groups.setdefault(key, []).append(cell._replace(problem=padded))
        return list(groups.values())

    def parts(self, fields: tuple[str, ...]) -> list[Part]:
        """All are checked before any runs."""
        groups, parts = self._groups(), []
        for i, entrant in enumerate(self.keys.entrants):
            place = {"method": i} if self.keys.several else {}
            for variant, cells in itertools.product(entrant.variants, groups):
                if joined := _joined(cells, [place | other for other in variant.places]):
                    try:
                        parts.append(self._part(entrant, variant, cells, joined, fields))
                    except ValueError as error:
                        if not self.keys.has_entries:
                            raise
                        raise ValueError(f"{error} (for {entrant.name!r})") from None
        return parts

    def _part(
        self,
        entrant: Entrant,
        variant: Variant,
        cells: list[Cell],
        joined: list[tuple[int, Place]],
        fields: tuple[str, ...],
    ) -> Part:
        keys, first, places = self.keys, cells[joined[0][0]], [place for _, place in joined]
        known = entrant.settable(variant.method)
        others = {*keys.outer, *entrant.taken} - {"seed"}
        names = [name for name in entrant.grid if name not in others]
        # In a single part, Grid says why a name is not known. Else another part has a use for it.
        own = {name: entrant.labels[name] for name in names if name in known or keys.is_single}
        grid = Grid(own, variant.method, entrant.channels, keys.along, variant.tied)
        inner = [name for name in keys.axes if name in grid.lengths and name not in places[0]]
        order = Order(places, {name: grid.lengths[name] for name in inner})

        options: dict[str, Any] = self._options | first.points | {"channel": grid.channels}
        if "seed" in own:
            options["key"] = own["seed"][places[0].get(keys.along.get("seed", "seed"), 0)]
        request = requests.make_request(first.problem, grid.method, **options)
        problem, readers = first.problem, grid.readers(request, first.problem.dtype, order)
        if len(cells) > 1:
            by_cell = partial(_by_cell, np.array([k for k, _ in joined]), order.each)
            problem = by_cell([cell.problem for cell in cells])
            each = {
                name: by_cell(
                    [requests.checked_points(name, c.points[name], c.problem) for c in cells]
                )
                for name in first.points
            }
            readers = dataclasses.replace(readers, **each)
        total = len(places) * order.each
        jobs = Jobs.of((first.problem, request), total, (problem, readers), fields)
        revised, points = grid.least.revised_defaults(), (first.problem.m, first.problem.n or 0)
        return Part(
            order,
            variant.tied,
            jobs,
            request,
            revised,
            entrant.positions,
            points,
            first.problem.dtype,
        )


def _joined(cells: list[Cell], places: list[Place]) -> list[tuple[int, Place]]:
    """Merges each place with those of the cells that agree with it, and gives the cell's number."""
    shared, matching = (
        [name for name in places[0] if name in cells[0].places[0]],
        dict[Any, list[Place]](),
    )
    for place in places:
        matching.setdefault(tuple(map(place.get, shared)), []).append(place)
    return [
        (k, place | own)
        for k, cell in enumerate(cells)
        for own in cell.places
        for place in matching.get(tuple(map(own.get, shared)), ())
    ]


def _by_cell(cell_of_place: np.ndarray, jobs: int, trees: Sequence[Any]) -> Any:
    """Returns the trees' one value where they agree, and else a function of the job numbers."""

    def reader(*leaves: Any) -> Any:
        if ((stack := np.stack(leaves)) == stack[0]).all():
            return leaves[0]
        return lambda numbers: stack[cell_of_place[numbers // jobs]]

    return jax.tree.map(reader, *trees)
