"""Sweeping a config's problem, along axes such as "problem.network.kind"."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxdpm._app.configs.build import Builder
from jaxdpm._app.configs.schema import Config, ProblemSection, validate
from jaxdpm._problem.problem import Problem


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


def builder(config: Config, folder: Path) -> Callable[..., Problem]:
    def build(**values: Any) -> Problem:
        values = {name: x.item() if hasattr(x, "item") else x for name, x in values.items()}
        seed = values.pop("problem.seed", config.seed)
        section = copy.deepcopy(config.problem.model_dump(exclude_none=True))
        for name, value in values.items():
            if not name.startswith("problem."):
                raise ValueError(f"sweep: no method or channel has {name!r}")
            _set(section, name, value)
        changed = config.model_copy(
            update={"problem": validate(ProblemSection, section, "problem")}
        )
        return Builder(changed, folder, seed, lambda _: None).problem()[0]

    return build
