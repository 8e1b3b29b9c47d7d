"""Compares what the solver returned with the truth."""

from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdpm as jd
from bench.planted.instances import Instance

ANSWER_LIMIT = {"float64": 1e-4, "float32": 2e-2}  # in planted units
TOL_LIMIT = 2  # in multiples of an explicit tol
DERIVATIVE_LIMIT = {"float64": 1e-3, "float32": 5e-2}  # as a share of its natural size
GAVE_UP = ("MAX_STEPS", "STALLED", "DIVERGED")

WRONG = ("wrong status", "wrong answer", "wrong derivative")
FINDINGS = (*WRONG, "gave up", "no derivative", "refused")


class Output(NamedTuple):
    """What a run returns."""

    x: Any
    prices: Any
    status: Any
    steps: Any
    derivative: Any = None  # forward, (dx, dprices); reverse, the gradient by the moving data


class Result(NamedTuple):
    """How one run went.

    Attributes:
        mode: "forward", "reverse" or "none".
        findings: those of `FINDINGS` that apply; none do if all is right.
        status: the name of the status, or the message of a refusal.
        error: the largest in x, in planted units, or in multiples of an explicit tol.
        price_error: the largest in the unique prices, over their unit plus their size.
        derivative_error: the largest, as a share of the natural size, among the entries that are
            not NaN.
    """

    structure: str
    precision: str
    twists: tuple[str, ...]
    seed: int
    condition: float
    mode: str
    findings: tuple[str, ...]
    status: str
    steps: int = 0
    error: float = np.nan
    price_error: float = np.nan
    derivative_error: float = np.nan

    @property
    def wrong(self) -> bool:
        return any(finding in WRONG for finding in self.findings)

    @property
    def converged(self) -> bool:
        """Whether it says that it converged, and has."""
        return self.status == "CONVERGED" and "wrong answer" not in self.findings


def _label(instance: Instance) -> tuple[Any, ...]:
    return instance.name, instance.precision, instance.twists, instance.seed, instance.condition


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0))


def _forward_errors(instance: Instance, derivative: Any) -> np.ndarray:
    """The natural size is the true derivative's largest entry in planted units, or 1 if more."""
    change = instance.changes[0]
    dx, dprices = derivative
    unique = ~np.isnan(instance.prices)
    size = max(1, _largest(change.x / instance.unit))
    price_size = max(size, _largest((change.prices / instance.price_unit)[unique]))
    errors = (dx - change.x) / instance.unit / size
    price_errors = (dprices - change.prices) / instance.price_unit / price_size
    return np.concatenate([errors.ravel(), price_errors[unique]])


def _reverse_errors(instance: Instance, gradient: Any) -> np.ndarray:
    """Checks gradient'change = cotangent'dx for each change.

    The gradient by a repeated row is not unique, but these products are. Their natural size is
    the cotangent's length in planted units, times that size of dx which a forward derivative has.
    """
    cotangent = instance.cotangent.astype(float)
    weights = cotangent * instance.unit
    norm = _largest(weights) * np.linalg.norm(weights / _largest(weights))
    entries = np.concatenate(jax.tree.leaves(gradient), axis=None, dtype=float)
    if np.isinf(entries).any():
        return np.array([np.inf])
    errors = [np.nan] if np.isnan(entries).any() else []  # no change moves an infinite bound
    for change in instance.changes:
        direction = np.concatenate(jax.tree.leaves(change.data), axis=None, dtype=float)
        moves = direction != 0
        size = norm * max(1, _largest(change.x / instance.unit))
        errors.append((entries[moves] @ direction[moves] - np.vdot(cotangent, change.x)) / size)
    return np.array(errors)


@np.errstate(over="ignore", invalid="ignore")  # a wrong answer may be of any size
def judge(instance: Instance, mode: str, output: Output) -> Result:
    """Judges the status, the answer and the derivative, each by itself."""
    status = jd.Status(int(output.status)).name
    limit = ANSWER_LIMIT[instance.precision]
    if instance.tol is None:
        error = _largest((output.x - instance.x) / instance.unit)
        close = error <= limit
    else:
        error = _largest((output.x - instance.x) / instance.tol)
        close = error <= TOL_LIMIT
    price_sizes = instance.price_unit + np.abs(instance.prices)
    price_errors = (output.prices - instance.prices) / price_sizes
    price_error = _largest(price_errors[~np.isnan(instance.prices)])

    findings = []
    if status in GAVE_UP:
        findings.append("gave up")
    elif status != "CONVERGED":
        findings.append("wrong status")
    elif not (close and price_error <= limit):
        findings.append("wrong answer")

    derivative_error = np.nan
    if mode != "none" and status != "DIVERGED":
        measure = _forward_errors if mode == "forward" else _reverse_errors
        errors = measure(instance, output.derivative)
        derivative_error = float(np.fmax.reduce(np.abs(errors)))
        if derivative_error > DERIVATIVE_LIMIT[instance.precision]:
            findings.append("wrong derivative")
        elif np.isnan(errors).any() and status == "CONVERGED":
            findings.append("no derivative")

    measures = int(output.steps), error, price_error, derivative_error
    return Result(*_label(instance), mode, tuple(findings), status, *measures)


def refused(instance: Instance, mode: str, message: str) -> Result:
    """Records that the method does not take the problem."""
    return Result(*_label(instance), mode, ("refused",), message)
