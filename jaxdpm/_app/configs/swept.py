"""Makes the three arguments of `sweep` from a config: its settings, problem and methods."""

import ast
import copy
import dataclasses
import inspect
import operator
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np

import jaxdpm as jd
from jaxdpm._app.configs import schema
from jaxdpm._app.configs.build import Builder
from jaxdpm._app.configs.schema import Config, ProblemSection, validate
from jaxdpm._app.names import lookup
from jaxdpm._app.tables import Dialect, read_table
from jaxdpm._drivers.sweeps.builders import plain_fields, with_plain_fields
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._problem.problem import Problem

_OPERATIONS: dict[Any, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: np.divide, ast.Pow: np.float_power, ast.USub: operator.neg},
    **{"sqrt": np.sqrt, "exp": np.exp, "log": np.log},
}


def settings_of(config: Config, folder: Path, say: Callable[[str], None]) -> Any:
    """Returns the grid, or else the `Settings`: a sample, a file's columns, or lists."""
    given = dict(config.settings)
    if not given:
        return schema.axes_of(config.sweep, "sweep")
    if "sobol" in given:
        count, ranges = given.pop("sobol"), schema.flattened(given)
        spans = {k: validate(schema.SampledSpan, x, f"settings.{k}") for k, x in ranges}
        for name in {"log", "whole", "seed", "count"} & set(spans):
            raise ValueError(f"settings: a sample cannot have a range for {name!r}")
        flags: Any = {
            key: [k for k, x in spans.items() if getattr(x, key)] for key in ("log", "whole")
        }
        ends: Any = {name: (span.start, span.stop) for name, span in spans.items()}
        return jd.Settings.sobol(count, seed=config.seed, **flags, **ends)
    if "file" not in given:
        return jd.Settings(schema.axes_of(given, "settings"))
    source = validate(schema.FileData, given, "settings")
    dialect = Dialect(**source.model_dump(include=set(Dialect._fields)))
    table = read_table(folder / source.file.replace("\\", "/"), dialect)
    for line in table.report(chosen := table.choose(source.columns)):
        say(line)
    columns = {table.names[k]: table.values(k) for k in chosen}
    return jd.Settings({k: x if (x % 1).any() else x.astype(int) for k, x in columns.items()})


def _evaluated(node: ast.expr, values: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=float() | int() as number):
            return float(number)
        case ast.Name(id=name):
            return values[name]
        case ast.BinOp(left, kind, right) if type(kind) in _OPERATIONS:
            return _OPERATIONS[type(kind)](_evaluated(left, values), _evaluated(right, values))
        case ast.UnaryOp(kind, operand) if type(kind) in _OPERATIONS:
            return _OPERATIONS[type(kind)](_evaluated(operand, values))
        case ast.Call(ast.Name(id=name), [operand], []) if name in _OPERATIONS:
            return _OPERATIONS[name](_evaluated(operand, values))
    raise ValueError(f"a formula has + - * / **, sqrt, exp and log, and not {ast.unparse(node)!r}")


def method_of(builder: Builder, spec: schema.Named, keys: Collection[str], where: str) -> Any:
    """Returns a function of the keys, if a formula like "ratio * tau" or a plain field needs it."""
    numeric, formulas = lookup(jd, spec.kind, f"{where}.kind").numeric_fields(), {}
    for name, text in (spec.model_extra or {}).items():
        try:
            if name in numeric and isinstance(text, str):
                formulas[name] = ast.parse(text.strip(), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(f"{where}.{name}: {text!r:.60} is no number or formula") from None
    method = builder.method(type(spec)(**spec.model_dump(exclude=set(formulas))), where)
    used = {x.id for f in formulas.values() for x in ast.walk(f) if isinstance(x, ast.Name)}
    for name in sorted((used := used - set(_OPERATIONS)) - set(keys)):
        raise ValueError(
            f"{where}: a formula needs {name!r}, which is not swept; {suggestion(name, keys)}"
        )
    if not (plain := plain_fields(method) & set(keys)) and not formulas:
        return method

    def build(**values: Any) -> Any:
        fields = {name: x for name, x in values.items() if name in numeric}
        fields |= {name: _evaluated(formula, values) for name, formula in formulas.items()}
        own = with_plain_fields(method, **{name: values[name] for name in plain})
        return dataclasses.replace(own, **fields)

    named = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in used | plain]
    build.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
    return build


def methods_of(builder: Builder, keys: Collection[str]) -> Any:
    config = builder.config
    if not config.compare:
        return method_of(builder, config.method, keys, "method")

    def entrant(entry: schema.Entrant, where: str) -> Any:
        grid = schema.axes_of(entry.grid, f"{where}.grid")
        method = method_of(builder, entry, {*keys, *grid}, where)
        channels = builder.channels(entry.channel, f"{where}.channel")
        return jd.Entry(method, grid, channels) if grid or channels else method

    return builder.entrants(entrant)


def _set(section: dict[str, Any], name: str, value: Any) -> None:
    """A list of tables is entered by position, from 1. With one table the position may go."""
    *path, last = name.split(".")[1:]
    table: Any = section
    for key in path:
        if isinstance(table, list) and not key.isdecimal() and len(table) == 1:
            table = table[0]
        if isinstance(table, list):
            table = table[int(key) - 1] if key.isdecimal() and 0 < int(key) <= len(table) else None
        elif isinstance(table, dict):
            table = table.setdefault(key, {})
    table = table[0] if isinstance(table, list) and len(table) == 1 else table
    if not isinstance(table, dict):
        raise ValueError(
            f"sweep: {name} names no table of the problem; one of several is named by its "
            "position, as in problem.objective.2.weight"
        )
    table[last] = value


def problem_builder(config: Config, folder: Path, keys: Collection[str]) -> Callable[..., Problem]:
    def build(**values: Any) -> Problem:
        values = {name: x.item() if hasattr(x, "item") else x for name, x in values.items()}
        seed = values.pop("problem.seed", config.seed)
        section = copy.deepcopy(config.problem.model_dump(exclude_none=True))
        for name, value in values.items():
            _set(section, name, value)
        changed = config.model_copy(
            update={"problem": validate(ProblemSection, section, "problem")}
        )
        return Builder(changed, folder, seed, lambda _: None).problem()[0]

    build.takes_keys = [name for name in keys if name.startswith("problem.")]  # type: ignore[attr-defined]
    return build
