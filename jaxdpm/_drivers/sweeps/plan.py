"""Cuts a sweep into parts that each compile once: one method, on problems of one shape."""

import dataclasses
import itertools
import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdpm._drivers.sweeps.builders import (
    Argument,
    Variant,
    built,
    named_arguments,
    plain_fields,
    variants,
    with_plain_fields,
)
from jaxdpm._drivers.sweeps.dataset import RESERVED
from jaxdpm._drivers.sweeps.grid import Grid, Order, Place, Values, axis_values, field_names
from jaxdpm._drivers.sweeps.settings import RUN, Settings
from jaxdpm._drivers.workers.jobs import Jobs
from jaxdpm._methods.base import Method
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._numerics.inputs import is_frame, suggestion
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


def _is_function(given: Any) -> bool:
    return callable(given) and not isinstance(given, Problem | Method | type)


def _warn_of_pairs(grid: Mapping[str, Any]) -> None:
    """Columns of one table were most likely meant to go together."""
    along: dict[Any, list[str]] = {}
    for name, values in grid.items():
        if len(getattr(values, "dims", ())) == 1 or (is_frame(values) and values.ndim == 1):
            along.setdefault((getattr(values, "dims", None), len(values)), []).append(name)
    for (_, length), names in along.items():
        if len(names) > 1 and length > 1:
            warnings.warn(
                f"grid: {' and '.join(names)} lie along one dimension, but every combination of "
                "them is run. Pass jaxdpm.Settings to pair them, or their `.values` for a grid",
                stacklevel=4,
            )


def _labelled(name: str, given: Any) -> tuple[np.ndarray, list[Any]]:
    """Returns the coordinates of a builder's axis, and its values, which may be anything."""
    if isinstance(given, str) or not hasattr(given, "__len__") or not len(given):
        raise ValueError(f"grid[{name!r}] must be a list of at least one value, not {given!r}")
    values = list(given.values() if isinstance(given, Mapping) else given)
    labels = list(given)
    numbers = all(isinstance(x, int | float | np.number) for x in labels)
    plain = numbers or all(isinstance(x, str) for x in labels)
    return np.array(labels) if plain else np.arange(len(values)), values


class Plan:
    """`axes` has the result's dimensions and their coordinates, and `columns` those along "run"."""

    def __init__(self, problem: Any, method: Any, grid: Any, options: dict[str, Any]) -> None:
        several, builds = (
            isinstance(method, Mapping),
            callable(problem) and not isinstance(problem, Problem),
        )
        self._along = RUN if isinstance(grid, Settings) else None
        grid = grid.columns if self._along else grid
        if not isinstance(grid, Mapping) or not (grid or several):
            raise ValueError(
                "grid must map at least one parameter's name to its values, or be a jaxdpm.Settings"
            )
        if several and not (method and all(isinstance(name, str) for name in method)):
            raise ValueError("several methods are given as {name: method}")
        _warn_of_pairs(grid)
        self._grid, self._options = grid, options
        self._channels = requests.as_channels(options["channel"])
        named, takes_any = named_arguments(problem, "problem", grid) if builds else (set(), False)
        self._taken = list(
            map(self._taken_by, methods := list(method.values()) if several else [method])
        )
        self._variants = list(map(self._variants_of, methods, self._taken))
        samples = [variant.method for own in self._variants for variant in own]
        numeric = {name for one in samples for name in field_names(one, self._channels)}
        # A plain field that the problem's function might take goes there, as it always has.
        rest = set(grid) - numeric - set().union(*self._taken) if takes_any else set()
        self._outer = [name for name in grid if name in named | rest]
        for i, one in enumerate(methods):
            if not _is_function(one) and (
                plain := plain_fields(one) & set(grid) - set(self._outer)
            ):
                self._taken[i] = plain
                self._variants[i] = variants(
                    partial(with_plain_fields, one), self._arguments(plain)
                )
        labelled = {*self._outer, *set().union(*self._taken)}
        own = set().union(*self._taken, *(one.numeric_fields() for one in samples))
        self.method_axes = [name for name in grid if name in own - set(self._outer)]
        self.is_single = not (several or builds or labelled or _is_function(method))
        for name in RESERVED.intersection(labelled) | (
            {"method"} & set(grid) if several else set()
        ):
            raise ValueError(f"grid: the result has a {name!r} of its own; use another name")
        for name in set(grid) - numeric - labelled if not self.is_single else ():
            hint = suggestion(name, numeric | labelled | named)
            nothing = "no method or channel has" if several and not builds else "nothing here takes"
            raise ValueError(f"grid: {nothing} {name!r}; {hint}")
        if "seed" in numeric and "seed" in grid and options["key"] is not None:
            raise ValueError("pass key, or a grid with 'seed', not both")

        self._labels = {
            name: _labelled(name, given)[0] if name in labelled else axis_values(name, given)
            for name, given in grid.items()
        }
        self.columns = self._labels if self._along else {}
        self.axes = {"method": np.array(list(method))} if several else {}
        self.axes |= (
            {RUN: np.arange(len(next(iter(grid.values()))))} if self._along else self._labels
        )

        def cell(_: Place, given: dict[str, Any]) -> Cell:
            return self._cell(problem(**given) if builds else problem)

        made = built(cell, self._arguments(self._outer, as_python=False), bool(self._along))
        self.cells = [one._replace(places=places) for one, places in made]

    def _arguments(self, names: Collection[str], as_python: bool = True) -> dict[str, Argument]:
        found = {}
        for name in (name for name in self._grid if name in names):
            labels, values = _labelled(name, self._grid[name])
            if as_python:
                values = [x.item() if getattr(x, "ndim", None) == 0 else x for x in values]
            found[name] = Argument(self._along or name, values, labels)
        return found

    def _taken_by(self, method: Any) -> set[str]:
        """Returns the keys that go to a function which builds the method."""
        if not _is_function(method):
            return set()
        named, takes_any = named_arguments(method, "method", self._grid)
        if takes_any:
            raise ValueError("the function that builds the method must name the keys that it takes")
        return named & set(self._grid)

    def _variants_of(self, method: Any, taken: set[str]) -> list[Variant]:
        if _is_function(method):
            return variants(method, self._arguments(taken))
        requests.check_method(method)
        return [Variant(method, [{}], {})]

    def _cell(self, problem: Any) -> Cell:
        points = {name: self._options[name] for name in ("x0", "reference")}
        points = {name: x(problem) if callable(x) else x for name, x in points.items()}
        if not is_concrete((problem, [own[0].method for own in self._variants], points)):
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
        for i, own in enumerate(self._variants):
            place = {"method": i} if "method" in self.axes else {}
            for variant, cells in itertools.product(own, groups):
                if joined := _joined(cells, [place | other for other in variant.places]):
                    parts.append(self._part(variant, self._taken[i], cells, joined, fields))
        return parts

    def _part(
        self,
        variant: Variant,
        taken: set[str],
        cells: list[Cell],
        joined: list[tuple[int, Place]],
        fields: tuple[str, ...],
    ) -> Part:
        first, places = cells[joined[0][0]], [place for _, place in joined]
        known, others = (
            field_names(variant.method, self._channels),
            {*self._outer, *taken} - {"seed"},
        )
        names = [name for name in self._grid if name not in others]
        # In a single part, Grid says why a name is not known. Else another part has a use for it.
        own = {name: self._labels[name] for name in names if name in known or self.is_single}
        grid = Grid(own, variant.method, self._channels, self._along, variant.tied)
        inner = [name for name in self.axes if name in grid.lengths and name not in places[0]]
        order = Order(places, {name: grid.lengths[name] for name in inner})

        options: dict[str, Any] = self._options | first.points | {"channel": grid.channels}
        if "seed" in own:
            options["key"] = own["seed"][places[0].get(self._along or "seed", 0)]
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
        return Part(order, variant.tied, jobs, request, grid.least.revised_defaults())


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


def merged(
    axes: dict[str, np.ndarray], parts: list[Part], results: list[dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """Returns a row for each point of `axes`. NaN fills up the results of smaller problems."""
    whole, shape = {}, tuple(map(len, axes.values()))
    for name in results[0]:
        own = [result[name] for result in results]
        if len({x.ndim for x in own}) > 1:
            raise ValueError(f"{name} has a value for each agent in some runs, and one in others")
        tail = tuple(np.max([x.shape[1:] for x in own], 0).astype(int))
        dtype = np.result_type(*own)
        table = np.full(shape + tail, np.nan if dtype.kind == "f" else 0, dtype)
        for part, rows in zip(parts, own, strict=True):
            free = [axis for axis in axes if axis not in part.order.places[0]]
            # A method is the same all along an axis that it has no use for.
            lengths = [part.order.inner.get(axis, 1) for axis in free]
            cells = rows.reshape(len(part.order.places), *lengths, *rows.shape[1:])
            for place, cell in zip(part.order.places, cells, strict=True):
                index = [place.get(axis, slice(None)) for axis in axes]
                table[(*index, *map(slice, rows.shape[1:]))] = cell
        whole[name] = table.reshape(-1, *tail)
    return whole
