"""Cuts a sweep into parts that each compile once: one method, on problems of one shape."""

import dataclasses
import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdpm._drivers.sweeps.dataset import RESERVED
from jaxdpm._drivers.sweeps.grid import Grid, axis_values, field_names
from jaxdpm._drivers.workers.jobs import Jobs
from jaxdpm._methods.base import Method
from jaxdpm._numerics.arrays import is_concrete
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._problem.padding import padded_alike, shapes_of
from jaxdpm._problem.problem import Problem
from jaxdpm._solver import request as requests
from jaxdpm._solver.request import Request
from jaxdpm._terms.structure import flat_point

_MOST_PADDING = 4  # times a problem's own size; past it, compiling again is the cheaper


class Cell(NamedTuple):
    """This is one of the problems."""

    place: dict[str, int]  # along the axes that went to the builder
    problem: Problem
    points: dict[str, Any]  # its x0 and reference


class Part(NamedTuple):
    """Its jobs go cell by cell, and within each through `grid`."""

    places: list[dict[str, int]]
    grid: Grid
    jobs: Jobs
    request: Request


def _builder_axes(build: Callable[..., Any], grid: Mapping[str, Any], known: set[str]) -> list[str]:
    parameters = inspect.signature(build).parameters.values()
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    for name in (p.name for p in named if p.default is p.empty and p.name not in grid):
        raise ValueError(f"the function that builds the problem needs {name!r}; add it to grid")
    names = {p.name for p in named}
    for name in set(grid) - names - known if not takes_any else ():
        raise ValueError(f"grid: nothing here takes {name!r}; {suggestion(name, names | known)}")
    return [name for name in grid if name in names or name not in known]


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
    """`axes` has the coordinates of the result, in order."""

    def __init__(
        self, problem: Any, method: Any, grid: Mapping[str, Any], options: dict[str, Any]
    ) -> None:
        several = isinstance(method, Mapping)
        builds = callable(problem) and not isinstance(problem, Problem)
        if not isinstance(grid, Mapping) or not (grid or several):
            raise ValueError("grid must map at least one parameter's name to its values")
        self.methods: dict[str, Method] = dict(method) if several else {"": method}
        if several and not (method and all(isinstance(name, str) for name in method)):
            raise ValueError("several methods are given as {name: method}")
        for one in self.methods.values():
            requests.check_method(one)
        self.is_single, self._grid, self._options = not (several or builds), grid, options
        self._channels = requests.as_channels(options["channel"])
        known = {n for m in self.methods.values() for n in field_names(m, self._channels)}
        outer = _builder_axes(problem, grid, known) if builds else []
        for name in RESERVED.intersection(outer) | ({"method"} & set(grid) if several else set()):
            raise ValueError(f"grid: the result has a {name!r} of its own; use another name")
        for name in set(grid) - known - set(outer) if several else ():
            raise ValueError(f"grid: no method or channel has {name!r}; {suggestion(name, known)}")
        if "seed" in known and "seed" in grid and options["key"] is not None:
            raise ValueError("pass key, or a grid with 'seed', not both")

        labelled = {name: _labelled(name, grid[name]) for name in outer}
        self.axes = {"method": np.array(list(self.methods))} if several else {}
        for name in grid:
            self.axes[name] = labelled[name][0] if name in outer else axis_values(name, grid[name])
        self.cells = []
        for indices in itertools.product(*(range(len(self.axes[name])) for name in outer)):
            place = dict(zip(outer, indices, strict=True))
            arguments = {name: labelled[name][1][i] for name, i in place.items()}
            try:
                self.cells.append(self._cell(place, problem(**arguments) if builds else problem))
            except ValueError as error:
                at = ", ".join(f"{name}={self.axes[name][i]}" for name, i in place.items())
                raise ValueError(f"{error} (at {at})") if at else error from None

    def _cell(self, place: dict[str, int], problem: Any) -> Cell:
        points = {name: self._options[name] for name in ("x0", "reference")}
        points = {name: x(problem) if callable(x) else x for name, x in points.items()}
        if not is_concrete((problem, self.methods, points)):
            raise ValueError("sweep runs on the host; under jit or grad use jax.vmap of solve")
        problem = requests.ready(problem, points["x0"])
        points = {name: flat_point(problem.structure, name, x) for name, x in points.items()}
        return Cell(place, problem, points)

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
        groups = self._groups()
        return [
            self._part({"method": i} if "method" in self.axes else {}, method, cells, fields)
            for i, method in enumerate(self.methods.values())
            for cells in groups
        ]

    def _part(
        self, place: dict[str, int], method: Method, cells: list[Cell], fields: tuple[str, ...]
    ) -> Part:
        first, known = cells[0], field_names(method, self._channels)
        inner = [name for name in self._grid if name not in first.place]
        inner = [name for name in inner if name in known or not place]  # else Grid says why not
        grid = Grid({name: self._grid[name] for name in inner}, method, self._channels)

        def key_of(cell: Cell) -> Any:
            if "seed" in self.axes and "seed" in known:
                return axis_values("seed", self.axes["seed"])[cell.place.get("seed", 0)]
            return self._options["key"]

        options: dict[str, Any] = self._options | first.points
        options |= {"channel": grid.channels, "key": key_of(first)}
        request = requests.make_request(first.problem, grid.method, **options)
        problem, readers = first.problem, grid.readers(request, first.problem.dtype)
        if len(cells) > 1:
            problem = _by_cell([cell.problem for cell in cells], grid.total)
            each = {
                name: [requests.checked_points(name, c.points[name], c.problem) for c in cells]
                for name in first.points
            }
            if "seed" in first.place and request.key is not None:
                each["key"] = [requests.key_data(key_of(cell)) for cell in cells]
            own = {name: _by_cell(values, grid.total) for name, values in each.items()}
            readers = dataclasses.replace(readers, **own)
        total = len(cells) * grid.total
        jobs = Jobs.of((first.problem, request), total, (problem, readers), fields)
        return Part([place | cell.place for cell in cells], grid, jobs, request)


def _by_cell(trees: Sequence[Any], jobs: int) -> Any:
    """Returns the trees' one value where they agree, and else a function of the job numbers."""

    def reader(*leaves: Any) -> Any:
        stack = np.stack(leaves)
        return leaves[0] if (stack == stack[0]).all() else lambda numbers: stack[numbers // jobs]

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
            free = [axis for axis in axes if axis not in part.places[0]]
            # A method is the same all along an axis that it has no use for.
            lengths = [len(axes[axis]) if axis in part.grid.axes else 1 for axis in free]
            cells = rows.reshape(len(part.places), *lengths, *rows.shape[1:])
            for place, cell in zip(part.places, cells, strict=True):
                index = [place.get(axis, slice(None)) for axis in axes]
                table[(*index, *map(slice, rows.shape[1:]))] = cell
        whole[name] = table.reshape(-1, *tail)
    return whole
