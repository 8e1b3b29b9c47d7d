"""The planted equations and inequalities: an agent's own, and those of a budget."""

import itertools

import numpy as np

from bench.planted.terms import Fields, Point, Scales, Term, length, times
from bench.planted.twists import Draw

# Only a power of two leaves a repeated row exactly dependent after rounding.
MULTIPLES = (0.5, 1, 2)


class Rows(Term):
    """a'x = b where the sense is 0, a'x <= b where it is 1, and a'x >= b where it is -1.

    A repeated row is left out of the KKT system, and its original has the multiplier of both.

    Attributes:
        senses: one for each row, (copies, k).
        binds: which rows are in the KKT system.
        slack: which rows are met strictly.
        repeats: (original, repeat, multiple), if a row is repeated.
    """

    moving = ("b",)

    def choose_rows(self, senses: np.ndarray) -> None:
        """Chooses which rows bind, and their multipliers and units."""
        draw = self.draw
        self.senses = np.tile(senses, (len(self.holds), 1))
        self.units = draw.magnitude("units", self.senses.shape)
        self.binds = self.senses == 0
        inequalities = np.flatnonzero(self.senses)
        most = 0 if draw.has("at-rest") else min(len(inequalities), self.size // 3)
        count = self.random.integers(most + 1)
        self.binds.flat[self.random.choice(inequalities, count, replace=False)] = True
        self.slack = ~self.binds
        self.repeats = self._choose_repeats() if draw.has("repeated-row") else []
        for original, repeat, _ in self.repeats:
            self.binds[original] |= not draw.has("at-rest")
            self.binds[repeat] = False
            self.slack[original] = self.slack[repeat] = not self.binds[original]
            self.units[repeat] = self.units[original]
        senses = self.senses[self.binds]
        signed = senses * draw.clear(len(senses))
        self.multipliers = np.where(senses == 0, draw.free_multipliers(len(senses)), signed)

    def _choose_repeats(self) -> list[tuple[tuple[int, ...], tuple[int, ...], float]]:
        """Picks two rows of one sense on the same variables, if there are such."""
        pairs = [
            (first, second)
            for first, second in itertools.combinations(np.ndindex(self.senses.shape), 2)
            if self.senses[first] == self.senses[second]
            and np.array_equal(self.holds[first[0]], self.holds[second[0]])
        ]
        if not pairs:
            return []
        return [(*pairs[self.random.integers(len(pairs))], self.random.choice(MULTIPLES))]

    def _repeated(self, data: Fields) -> Fields:
        for field, (original, repeat, multiple) in itertools.product(data.values(), self.repeats):
            field[repeat] = multiple * field[original]
        return data

    def place(self, point: Point) -> Fields:
        a = self.random.normal(size=(*self.senses.shape, self.holds.shape[1]))
        a /= length(a)[..., None]
        room = self.slack * self.senses * self.draw.slack(self.senses.shape)
        return self._repeated({"a": a, "b": times(a, point.x[self.holds]) + room})

    def factors(self, scales: Scales) -> Fields:
        units = scales.rows * self.units
        return {"a": units[..., None] / scales.variables[self.holds][:, None], "b": units}

    def change(self, data: Fields) -> Fields:
        return self._repeated(super().change(data))

    def binding(self, data: Fields, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        excess = times(data["a"], x[self.holds]) - data["b"]
        return excess[self.binds], self.spread(data["a"])[self.binds]

    def margins(
        self, data: Fields, x: np.ndarray, multipliers: np.ndarray, force: np.ndarray
    ) -> list[np.ndarray]:
        room = self.senses * (data["b"] - times(data["a"], x[self.holds]))
        senses = self.senses[self.binds]
        return [room[self.slack], (senses * multipliers)[senses != 0]]


class Affine(Rows):
    """A_i x = b_i."""

    def __init__(self, draw: Draw) -> None:
        super().__init__(draw)
        self.choose_rows(np.zeros(draw.structure.equations))


class Polyhedron(Rows):
    """A_i x <= b_i."""

    def __init__(self, draw: Draw) -> None:
        super().__init__(draw)
        self.choose_rows(np.ones(draw.structure.inequalities))


class Budget(Rows):
    """Rows of any sense on Σ A_i x_i, kept as one copy that holds every variable."""

    def __init__(self, draw: Draw) -> None:
        super().__init__(draw)
        self.holds = np.arange(self.size)[None]
        self.choose_rows(draw.structure.budget_senses)

    def prices(self, multipliers: np.ndarray) -> np.ndarray:
        """Returns each row's price, which is its multiplier, or NaN where that is not unique."""
        prices = np.zeros(self.senses.shape)
        prices[self.binds] = multipliers
        for original, repeat, _ in self.repeats:
            if self.binds[original]:
                prices[original] = prices[repeat] = np.nan
        return prices[0]


ROWS = {kind.__name__: kind for kind in (Affine, Polyhedron, Budget)}
