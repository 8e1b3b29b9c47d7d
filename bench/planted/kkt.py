"""The KKT system on the planted active set, which gives the true solution and its derivative."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bench.planted.functions import Function
from bench.planted.terms import Data, Term

NEWTON_STEPS = 8
SETTLED = 1e-8  # a last step this short leaves an error far under any limit of the study
IMAGINARY = 1e-30  # the complex step, which has no cancellation and so may be this short


class State(NamedTuple):
    x: np.ndarray
    multipliers: np.ndarray


class Conditioning(NamedTuple):
    objective: float  # the condition number of ∇²f, or 1 if that is 0
    rows: float  # that of the rows that bind, on the free variables
    curvature: float  # the least eigenvalue of ∇²(f + λ'h) along those rows


class System:
    """The equations R(x, λ, data) = (∇f + ∇h'λ on the free variables, h) = 0.

    Held variables are fixed rather than given rows, so that their costs, however huge, leave no
    rounding in the rest. Linear systems are solved in float64. R is summed in NumPy's long
    double where that is wider, since an offset of 1e7 at a condition number of 1e4 would
    otherwise leave an error of 1e-5.
    """

    def __init__(self, terms: dict[str, Term], free: np.ndarray) -> None:
        self.terms = terms
        self.free = free

    def by_term(self, multipliers: np.ndarray) -> dict[str, np.ndarray]:
        """Splits the multipliers among the terms."""
        ends = np.cumsum([len(term.multipliers) for term in self.terms.values()])
        return dict(zip(self.terms, np.split(multipliers, ends[:-1]), strict=True))

    def gradient(self, data: Data, state: State) -> np.ndarray:
        """Returns ∇f + ∇h'λ on all the variables."""
        _, jacobian = self._binding(data, state.x)
        own = sum(term.gradient(data[name], state.x) for name, term in self.terms.items())
        return own + state.multipliers @ jacobian

    def refine(self, data: Data, state: State) -> State | None:
        """Solves R = 0 by Newton's method from a nearby state; None if that does not settle."""
        state = State(self._pin(data, state.x.astype(np.longdouble)), state.multipliers)
        for _ in range(NEWTON_STEPS):
            step = self._step(data, state, self._residual(data, state))
            state = State(state.x + step.x, state.multipliers + step.multipliers)
            if np.abs(np.concatenate(step)).max() < SETTLED:
                return state
        return None

    def derivative(self, data: Data, state: State, change: Data) -> State:
        """Returns d(x, λ) = -(∂R/∂(x, λ))⁻¹ dR for a change of the data.

        dR includes the motion of the held variables, and is Im R(data + iε change) / ε.
        """
        moved = {name: dict(fields) for name, fields in data.items()}
        for name, fields in change.items():
            for field, direction in fields.items():
                moved[name][field] = data[name][field] + 1j * IMAGINARY * direction
        x = self._pin(moved, state.x)
        residual = self._residual(moved, State(x, state.multipliers))
        step = self._step(data, state, residual.imag / IMAGINARY)
        return State(step.x + x.imag.astype(float) / IMAGINARY, step.multipliers)

    def margin(self, data: Data, state: State) -> float:
        """Returns the least slack or multiplier of any inequality, which is 0 at a kink."""
        force = -self.gradient(data, state)
        multipliers = self.by_term(state.multipliers)
        return min(
            (
                float(margins.min(initial=np.inf))
                for name, term in self.terms.items()
                for margins in term.margins(data[name], state.x, multipliers[name], force)
            ),
            default=np.inf,
        )

    def conditioning(self, data: Data, state: State) -> Conditioning:
        """Measures how clearly the solution and the multipliers are unique."""
        rows = self._free_rows(data, state.x)
        # Rows have length 1, so the 1 counts a row that barely touches the free variables.
        singular = np.append(scipy.linalg.svdvals(rows), 1)
        dependent = len(rows) > rows.shape[1] or singular.min() == 0
        objective = np.linalg.eigvalsh(self._hessian(data, state, Function))
        along = scipy.linalg.null_space(rows)
        reduced = along.T @ self._hessian(data, state)[np.ix_(self.free, self.free)] @ along
        return Conditioning(
            objective[-1] / objective[0] if objective.any() else 1.0,
            np.inf if dependent else singular.max() / singular.min(),
            np.linalg.eigvalsh(reduced).min(initial=np.inf),
        )

    def _pin(self, data: Data, x: np.ndarray) -> np.ndarray:
        for name, term in self.terms.items():
            x = term.pin(data[name], x)
        return x

    def _binding(self, data: Data, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = [term.binding(data[name], x) for name, term in self.terms.items()]
        values, jacobians = zip(*parts, strict=True)
        return np.concatenate(values), np.concatenate(jacobians)

    def _free_rows(self, data: Data, x: np.ndarray) -> np.ndarray:
        _, jacobian = self._binding(data, x)
        return jacobian[:, self.free].astype(float)

    def _hessian(self, data: Data, state: State, kind: type[Term] = Term) -> np.ndarray:
        multipliers = self.by_term(state.multipliers)
        parts = [
            term.hessian(data[name], state.x, multipliers[name])
            for name, term in self.terms.items()
            if isinstance(term, kind)
        ]
        return np.sum(parts, axis=0)

    def _residual(self, data: Data, state: State) -> np.ndarray:
        values, _ = self._binding(data, state.x)
        return np.concatenate([self.gradient(data, state)[self.free], values])

    def _step(self, data: Data, state: State, residual: np.ndarray) -> State:
        """Solves [H J'; J 0] (dx, dλ) = -residual, with dx = 0 on the held variables."""
        hessian = self._hessian(data, state)[np.ix_(self.free, self.free)]
        rows = self._free_rows(data, state.x)
        matrix = np.block([[hessian, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        step = np.linalg.solve(matrix, -residual.astype(float))
        x = np.zeros(len(self.free))
        x[self.free] = step[: len(hessian)]
        return State(x, step[len(hessian) :])
