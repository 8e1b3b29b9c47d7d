"""Defines the schema of a config file."""

import re
import tomllib
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from jaxdpm._app.tables.sources import decode, read_bytes, unfenced
from jaxdpm._numerics.inputs import suggestion
from jaxdpm._solver.records.metrics import METRICS
from jaxdpm._solver.records.recording import COUNTS
from jaxdpm._solver.request import DEFAULT_MAX_STEPS

# A string or a comment, which may hold anything, or else a character that TOML does not allow.
_OUTSIDE_ASCII = re.compile(
    r'"""[\s\S]*?"""|"(?:\\.|[^"\\\n])*"|' r"'''[\s\S]*?'''|'[^'\n]*'|#.*|(?P<odd>[^\0-\x7f])"
)

_RANKS = ("error", "objective", "disagreement", "violation")  # besides the costs and the history

Count = Annotated[int, Field(ge=1, le=10**7)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


class Section(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _suggest(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {suggestion(key, cls.model_fields)}")
        return given


class Named(BaseModel):
    """Names a class or function of the library; the other keys are its arguments."""

    model_config = ConfigDict(strict=True, extra="allow")
    kind: str


class FileData(Section):
    file: str
    columns: list[str | int] | None = None
    column: str | int | None = None
    split: bool = False
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None


class RandomData(Section):
    normal: Annotated[list[Count], Field(max_length=3)]  # the shape
    scale: float = 1.0


class Span(Section):
    start: float
    stop: float
    log: bool = False

    @model_validator(mode="after")
    def _positive(self) -> Self:
        if self.log and min(self.start, self.stop) <= 0:
            raise ValueError("a log range needs a positive start and stop")
        return self


class Range(Span):
    count: Count


class SampledSpan(Span):
    whole: bool = False


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, dict) else value


Several = Annotated[list[Named], BeforeValidator(_listed)]


class Entrant(Named):
    label: str | None = None
    grid: dict[str, Any] = {}
    channel: Several = []


class ProblemSection(Section):
    example: Literal[1, 2, 3, 4] | None = None
    amplitude: float | None = None
    m: Count | None = None
    n: Count | None = None
    objective: Several = []
    constraint: Several = []
    network: Named | None = None


class SolveSection(Section):
    x0: Any = None
    tol: Annotated[float, Field(ge=0)] | None = None
    max_steps: Annotated[int, Field(ge=0)] = DEFAULT_MAX_STEPS
    max_rounds: Annotated[int, Field(ge=0)] | None = None
    target_error: Annotated[float, Field(ge=0)] | None = None
    history: list[str] | bool | None = None
    history_every: Count | None = None

    @property
    def metrics(self) -> list[str]:
        """Returns the metrics that `history` names."""
        return self.history if isinstance(self.history, list) else []


class TuneSection(Section):
    rounds: Count = 200
    iterations: Annotated[int, Field(ge=0)] = 60
    fields: list[str] | None = None


class Config(Section):
    seed: Seed = 0
    seeds: Annotated[list[Seed], Field(min_length=1)] | None = None
    precision: Literal["float32", "float64"] | None = None
    rank_by: str | None = None
    problem: ProblemSection
    method: Named = Named(kind="DPM")
    channel: Several = []
    solve: SolveSection = SolveSection()
    sweep: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    compare: list[Entrant] = []
    tune: TuneSection = TuneSection()

    @model_validator(mode="after")
    def _one_job(self) -> Self:
        if self.compare and "method" in self.model_fields_set:
            raise ValueError("[[compare]] cannot go with [method]")
        if self.sweep and self.settings:
            raise ValueError("[sweep] cannot go with [settings]")
        if self.rank_by is not None:
            known = [*_RANKS, *COUNTS, *self.solve.metrics]
            if not self.is_sweep:
                raise ValueError("rank_by orders the runs of a sweep, and nothing is swept here")
            if self.rank_by not in known:
                hint = suggestion(self.rank_by, known)
                raise ValueError(f"rank_by: the sweep records no {self.rank_by!r}; {hint}")
        return self

    def single_method(self) -> Named:
        """Returns the method for one solve. If none is named, a record of stages means DPM."""
        of_stages = set(self.solve.metrics) - {*METRICS, *COUNTS}
        named = "method" in self.model_fields_set or of_stages
        return self.method if named else Named(kind="AdaptiveDPM")

    def each_seed(self) -> list[int]:
        return self.seeds or [self.seed]

    @property
    def is_sweep(self) -> bool:
        return bool(self.sweep or self.settings or any(entry.grid for entry in self.compare))


def flattened(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Joins keys such as drop.probability, which TOML nests unless they are in quotes."""
    for key, value in table.items():
        if isinstance(value, dict) and all(isinstance(v, list | dict) for v in value.values()):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def axes_of(table: dict[str, Any], section: str) -> dict[str, Any]:
    axes = {}
    for name, value in flattened(table):
        if isinstance(value, dict):
            span = validate(Range, value, f"{section}.{name}")
            axes[name] = (np.geomspace if span.log else np.linspace)(
                span.start, span.stop, span.count
            )
        else:  # words are for a method's plain fields, and the problem has a schema of its own
            words = isinstance(value, list) and all(isinstance(x, str | bool) for x in value)
            is_free = words or name.startswith("problem.")
            axes[name] = value if is_free else numbers(value, f"{section}.{name}")
    return axes


def numbers(value: Any, where: str) -> Any:
    """Returns `value`, if it is a number or nested lists of numbers."""
    if isinstance(value, list):
        return [numbers(item, where) for item in value]
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{where}: expected a number, not {value!r:.60}")
    return value


def validate(schema: Any, given: Any, where: str = "") -> Any:
    try:
        return schema.model_validate(given)
    except ValidationError as errors:
        lines = []
        for error in errors.errors():
            place = ".".join(str(part) for part in (where, *error["loc"]) if part != "")
            message = error["msg"].removeprefix("Value error, ")
            if error["type"] not in ("value_error", "missing"):
                message += f", not {error['input']!r:.60}"
            lines.append(f"{place}: {message}" if place else message)
        raise ValueError("; ".join(lines)) from None


def _as_typed(text: str) -> str:
    """Removes what a word processor or a web page adds, outside strings and comments."""

    def plain(found: re.Match[str]) -> str:
        if (character := found["odd"]) is None:
            return found[0]
        if unicodedata.category(character) == "Cf":  # has no width
            return ""
        if (
            narrow := unicodedata.normalize("NFKC", character)
        ) == " " or "\uff01" <= character <= "\uff5e":
            return narrow
        line, name = (
            text.count("\n", 0, found.start()) + 1,
            unicodedata.name(character, "?").lower(),
        )
        raise ValueError(
            f"line {line} has {character!r} ({name}); TOML needs plain quotes and minus signs, and "
            "other characters only inside a string"
        )

    return _OUTSIDE_ASCII.sub(plain, text)


def read_config(path: Path) -> tuple[Config, str]:
    """Returns the config and its text."""
    guesses: list[str] = []
    text = decode(path, read_bytes(path), guesses)
    if guesses:
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Windows-1252; if names look wrong, save it "
            "as UTF-8",
            stacklevel=2,
        )
    try:
        return validate(Config, tomllib.loads(_as_typed(unfenced(path, text, [])))), text
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None
