"""These are the constants of the pooled solver. They were chosen on `bench.statuses`."""

from typing import NamedTuple


class Pace(NamedTuple):
    first: float  # times the equilibrated penalty, which suits ADMM
    growth: float  # of a penalty at once. After more, Newton's method needs many steps to catch up
    slow: float  # a residual that keeps more than this share in an outer iteration raises it


# A factorization does not mind stiff penalties. They slow an iterative solve.
DIRECT, ITERATIVE = Pace(30, 30, 0.003), Pace(3, 3, 0.2)
FIRST_PROXIMAL = 1e-4  # of the first metric; small, since it only slows a step on curved terms
# A penalty stays within this over eps of its equilibrated value, so that u - z keeps some four
# digits of the multiplier.
MOST_PENALTY = 1e-4
MOST_WITH_SECANT = 1e7  # where the multiplier is large enough to keep them, as in a thin wedge
# On a ball or a cone that rounding also lies along the boundary, where it moves x.
MOST_ROUND_PENALTY = 3e-6
# The inner problem is solved when its gradient is this share of the outer step (Rockafellar, 1976).
INNER_SHARE = 0.3
MOST_INNER = 50  # steps; an outer iteration then goes ahead, since it also mends a poor centre
ROUNDINGS = 4  # a move of so many rounding errors is none
CLEAR = 100  # rounding errors; a violation this large is real
PATIENCE = 2  # outer iterations at the largest penalty, before a common point is sought alone
QUIET = 6  # outer iterations that change nothing, after which a run has stalled...
FRUITLESS = 150  # ...or so many that find no smaller residual
GAIN = 0.7  # of the least so far, under which a residual counts as smaller

PROBES = 8  # random directions, which give the size of a rounding error to about a quarter
MOST_ITERATIONS = 500  # of an iterative solve; a truncated one still gives a descent direction
SOLVE_SHARE = 1e-3  # of the gradient, which an iterative solve may leave
