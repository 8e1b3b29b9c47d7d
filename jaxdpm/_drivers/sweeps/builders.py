"""Calls the functions that build a sweep's problems and methods, at each point of their axes."""

import contextlib
import dataclasses
import inspect
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdpm._drivers.sweeps.grid import Place, Values
from jaxdpm._jax.shapes import Shapes
from jaxdpm._methods.base import Method
from jaxdpm._numerics.parameters import Column
from jaxdpm._solver.request import check_method


class Argument(NamedTuple):
    dimension: str
    values: list[Any]
    labels: np.ndarray  # its coordinates in the result


class Variant(NamedTuple):
    """These methods differ in their numbers alone, so they compile once."""

    method: Method
    places: list[Place]  # one empty place stands for everywhere
    tied: dict[str, Values]  # the fields that vary


def named_arguments(
    build: Callable[..., Any], what: str, keys: Iterable[str]
) -> tuple[set[str], bool]:
    """Returns the names that a function takes, and whether it takes any other too."""
    if (declared := getattr(build, "takes_keys", None)) is not None:  # a config's have dots in them
        return set(declared), False
    parameters = inspect.signature(build).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    for name in (p.name for p in named if p.default is p.empty and p.name not in keys):
        raise ValueError(f"the function that builds the {what} needs {name!r}; add it to grid")
    return {p.name for p in named}, any(p.kind is p.VAR_KEYWORD for p in parameters)


def _lengths(arguments: dict[str, Argument]) -> dict[str, int]:
    return {x.dimension: len(x.values) for x in arguments.values()}


def built(
    build: Callable[..., Any], arguments: dict[str, Argument], once: bool = True
) -> list[tuple[Any, list[Place]]]:
    """Returns each result with its places. Equal arguments lead to one call, if `once` is set."""
    lengths, found = _lengths(arguments), dict[Any, tuple[Any, list[Place]]]()
    for indices in itertools.product(*map(range, lengths.values())):
        place = dict(zip(lengths, indices, strict=True))
        given = {name: x.values[place[x.dimension]] for name, x in arguments.items()}
        key = tuple(x if np.isscalar(x) else id(x) for x in given.values()) if once else indices
        if key not in found:
            try:
                found[key] = build(place, given), []
            except ValueError as error:
                at = ", ".join(f"{k}={x.labels[place[x.dimension]]}" for k, x in arguments.items())
                raise ValueError(f"{error} (at {at})") if at else error from None
        found[key][1].append(place)
    return list(found.values())


def _all_at_once(build: Callable[..., Any], arguments: dict[str, Argument]) -> Variant | None:
    """One call serves if the function is only arithmetic. Thousands would take a second."""
    lengths, columns = _lengths(arguments), {}
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the slow way reports faults
        for name, x in arguments.items():
            shape = [-1 if dimension == x.dimension else 1 for dimension in lengths]
            columns[name] = Column(np.array(x.values, float).reshape(shape))
            if not np.isscalar(x.values[0]) or isinstance(x.values[0], str):
                return None
        first, whole = build(**{k: x.values[0] for k, x in arguments.items()}), build(**columns)
        if jax.tree.structure(first) == jax.tree.structure(whole):  # type: ignore[operator]
            fields = {name: getattr(whole, name) for name in first.numeric_fields()}
            tied = {
                name: Values(tuple(lengths), np.broadcast_to(x.values, tuple(lengths.values())))
                for name, x in fields.items()
                if isinstance(x, Column)
            }
            return Variant(first, [{}], tied)
    return None


def variants(build: Callable[..., Any], arguments: dict[str, Argument]) -> list[Variant]:
    def checked(_: Place, given: dict[str, Any]) -> Method:
        check_method(method := build(**given))
        return method.frozen()  # type: ignore[no-any-return]

    if whole := _all_at_once(build, arguments):
        return [whole]
    groups: dict[Any, list[tuple[Method, list[Place]]]] = {}
    for method, places in built(checked, arguments):
        groups.setdefault(Shapes.of(method).untyped(), []).append((method, places))
    lengths, found = _lengths(arguments), []
    for group in groups.values():
        first, tied = group[0][0], {}
        for name in first.numeric_fields():
            if any(np.any(getattr(own, name) != getattr(first, name)) for own, _ in group):
                values = np.full(
                    (*lengths.values(), *np.shape(getattr(first, name))), getattr(first, name)
                )
                for own, places in group:
                    for place in places:
                        values[tuple(place.values())] = getattr(own, name)
                tied[name] = Values(tuple(lengths), values)
        everywhere = [place for _, places in group for place in places]
        found.append(Variant(first, everywhere if len(groups) > 1 else [{}], tied))
    return found


def plain_fields(method: Method) -> set[str]:
    """Returns the fields that are part of its program."""
    return {field.name for field in dataclasses.fields(method)} - set(method.numeric_fields())


def with_plain_fields(method: Method, **fields: Any) -> Method:
    for name, value in fields.items():
        declared = {field.name: field.type for field in dataclasses.fields(method)}[name]
        if declared in (int, int | None, "int") or type(getattr(method, name)) is int:
            if isinstance(value, float) and value.is_integer():  # as `linspace` gives them
                fields[name] = int(value)
            elif declared is not float and not isinstance(value, int | None):
                raise ValueError(f"{method.name}.{name} must be a whole number, not {value!r}")
    return dataclasses.replace(method, **fields)
