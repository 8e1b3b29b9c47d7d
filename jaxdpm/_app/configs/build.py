"""Builds the library's objects from a config."""

import functools
import inspect
import math
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxdpm as jd
from jaxdpm._app.configs import schema
from jaxdpm._app.names import NEED_CODE, lookup
from jaxdpm._app.tables import Dialect, read_table, roles
from jaxdpm._app.tables.edges import network_from_file
from jaxdpm._jax.memory import host_memory, refuse_beyond
from jaxdpm._methods.base import Method
from jaxdpm._network.channel import Channel
from jaxdpm._network.graphs import Network
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._terms.spectral import OnMatrices


class _Split(NamedTuple):
    rows: np.ndarray


class Builder:
    """Files are found relative to `folder`; `seed` draws the random data."""

    def __init__(
        self, config: schema.Config, folder: Path, seed: int, say: Callable[[str], None]
    ) -> None:
        self.config, self.folder, self._say = config, folder, say
        self._random = np.random.default_rng(seed)

    def data(self, value: Any, where: str) -> Any:
        if not isinstance(value, dict):
            return schema.numbers(value, where)
        if "normal" in value:
            drawn = schema.validate(schema.RandomData, value, where)
            refuse_beyond(host_memory(), 8 * math.prod(drawn.normal), where, "ask for less")
            return drawn.scale * self._random.standard_normal(drawn.normal)
        source = schema.validate(schema.FileData, value, where)
        if source.column is not None and source.columns is not None:
            raise ValueError(f"{where}: give column or columns, not both")
        dialect = Dialect(**source.model_dump(include=set(Dialect._fields)))
        table = read_table(self._path(source.file), dialect)
        columns = table.choose(source.columns if source.column is None else [source.column])
        if source.column is None and source.columns is None:
            roles.refuse_identifiers(table, columns)
        rows = table.matrix(columns) if source.column is None else table.values(columns[0])
        for line in table.report(columns):
            self._say(line)
        return _Split(rows) if source.split else rows

    def _path(self, name: str) -> Path:
        return self.folder / name.replace("\\", "/")

    def _parts(self, module: Any, spec: schema.Named, where: str, **given: Any) -> tuple[Any, Any]:
        """Returns what `spec` names, and its arguments."""
        maker = lookup(module, spec.kind, f"{where}.kind")
        accepted = {
            k: v
            for k, v in inspect.signature(maker).parameters.items()
            if k not in NEED_CODE and k[0] != "_"
        }
        arguments = {name: value for name, value in given.items() if name in accepted}
        for name, value in (spec.model_extra or {}).items():
            if name == "factor" and module is jd.functions:
                arguments[name] = self.data(value, f"{where}.{name}")
                continue
            if name not in accepted:
                hint = suggestion(name, accepted)
                raise ValueError(f"{where}: {maker.__name__} has no key {name!r}; {hint}")
            default = accepted[name].default
            if isinstance(default, bool) and not isinstance(value, bool):
                raise ValueError(f"{where}.{name} must be true or false, not {value!r}")
            if isinstance(default, str | bool):
                arguments[name] = type(default)(value)
            else:
                arguments[name] = self.data(value, f"{where}.{name}")
        for name, parameter in accepted.items():
            if parameter.default is parameter.empty and name not in arguments:
                raise ValueError(f"{where}: {maker.__name__} needs the key {name!r}")
        return maker, arguments

    def _make(self, module: Any, spec: schema.Named, where: str, **given: Any) -> Any:
        return _call(where, *self._parts(module, spec, where, **given))

    def method(self, spec: schema.Named | None = None, where: str = "method") -> Method:
        return self._make(jd, spec or self.config.method, where)

    def channels(self, specs: list[schema.Named], where: str) -> list[Channel]:
        return [self._make(jd.channels, spec, where) for spec in specs]

    def entrants(self, make: Callable[[Any, str], Any] | None = None) -> dict[str, Any]:
        entries, make = self.config.compare, make or self.method
        methods = {entry.label or entry.kind: make(entry, "compare") for entry in entries}
        if len(methods) < len(entries):
            raise ValueError("compare: two entries have the same name; give each a label")
        return methods

    def _example(self) -> tuple[Any, Any, list[Channel]]:
        section = self.config.problem
        if section.amplitude is not None and section.example != 4:
            raise ValueError("problem.amplitude goes with example = 4 alone")
        if section.example is None:
            return None, None, []
        sizes = section.model_dump(include={"m", "n", "amplitude"}, exclude_none=True)
        made = _call("problem", getattr(jd.examples, f"example{section.example}"), sizes)
        problem, *channels = made if isinstance(made, tuple) else (made,)
        return problem.objective, problem.constraint, channels

    def problem(self) -> tuple[jd.Problem, list[Channel]]:
        section, (objective, constraint, channels) = self.config.problem, self._example()
        channels += self.channels(self.config.channel, "channel")
        functions = [self._parts(jd.functions, s, "problem.objective") for s in section.objective]
        sets = [self._parts(jd.sets, s, "problem.constraint") for s in section.constraint]
        if not (functions or sets or section.example):
            raise ValueError("problem: give an example, an objective or a constraint")

        def terms(agent: int) -> tuple[Any, Any]:
            def one_agents(value: Any) -> Any:
                if not isinstance(value, _Split):
                    return value
                return jd.split_rows(section.m or 0, value.rows)[agent][0]

            def combine(start: Any, parts: list[Any], join: Any) -> Any:
                made = [
                    _term(m, {k: one_agents(v) for k, v in a.items()}, section.n) for m, a in parts
                ]
                made = [start, *made] if start else made
                return functools.reduce(join, made) if made else None

            return combine(objective, functions, operator.add), combine(
                constraint, sets, operator.and_
            )

        if any(isinstance(v, _Split) for _, given in functions + sets for v in given.values()):
            if section.m is None:
                raise ValueError("problem.m is needed to split rows among the agents")
            agents = [jd.Agent(*terms(agent)) for agent in range(section.m)]
            return jd.Problem.from_agents(agents, self._network(section.m), n=section.n), channels
        whole = terms(0)
        counts = (
            k for t in whole if t for p in t.parts() for axis, k, _ in p.sizes() if axis == "m"
        )
        return jd.Problem(
            *whole, self._network(section.m or next(counts, None)), n=section.n
        ), channels

    def _network(self, m: int | None) -> Network | None:
        spec, where = self.config.problem.network, "problem.network"
        if spec is None:
            return None if m is None else jd.networks.cycle(m)
        extra = spec.model_extra or {}
        if spec.kind == "from_edges" and list(extra) == ["file"] and m:
            return network_from_file(self._path(str(extra["file"])), m, self._say)
        return self._make(jd.networks, spec, where, **({} if m is None else {"m": m}))


def _call(where: str, maker: Any, arguments: dict[str, Any]) -> Any:
    try:
        return maker(**arguments)
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{where}: {error}") from None


def _term(maker: Any, arguments: dict[str, Any], n: int | None) -> Any:
    factor = arguments.pop("factor", None)
    term = _call("problem", maker, arguments)
    if isinstance(term, OnMatrices):
        if n is None or math.isqrt(n) ** 2 != n:
            raise ValueError(
                f"problem: {term.name} reads the variables as a square matrix, row by row, so "
                "problem.n must be given, and be a square"
            )
        term = term.of_rows(n)
    return term if factor is None else _call("problem", term.__mul__, {"factor": factor})
