"""These are the constants of AdaptiveDPM's refit and of its stopping test.

After a change, `python -m bench.statuses` shows whether a claim of convergence has become false.
"""

# --- The refit
INTERVAL_GROWTH = 1.03  # of the intervals, so that the metric changes ever more rarely
# While the gaps are measured, at most this share of y leaks away in a step; 1/2 is unstable.
MOST_LEAK = 0.3
# Then rows begin as unit vectors, but for those whose variables are this much fainter in the data.
PLAIN_RANGE = 1e6
# A penalty stays within this factor of a cold start's, which two refits can undo. Over
# thousands of calls, that of a row which is slack or binds would otherwise drift without end.
WARM_RANGE = 100

# --- Its penalties
MOST_CHANGE = 10  # in one refit, since a secant across a kink says little of either side
# A row that makes under this share of the mean movement holds nothing back. Leaving its
# penalty alone keeps a slack constraint stiff enough to stop x when it is reached.
NEGLIGIBLE = 1e-3
MOVE_ROUNDINGS = 10  # a move of up to this many rounding errors a step is noise
# The agents oscillate if their net move has under this share of a straight path's energy...
STRAIGHT = 0.3
LIVELY = 0.1  # ...and the last step still has this share of the mean energy
LOST = 0.3  # times the rounding that a rising penalty may bring to its multiplier
# Rounding hides the gradient once it is this many times what may be lost.
NOISE_FLOOR = 30  # most of that rounding is along the rows that bind, where it does no harm
SETTLING = 0.7  # a variable still settles if it moves by under this share of its least move

# --- Its metric
MOST_ENTRIES = 2**26  # in all the agents' n x n matrices together: half a gigabyte
SMALL_MATRIX = 32  # up to this size, elimination across all agents beats LAPACK on each
UNRESOLVED = 16  # roundings; a curvature under this many counts as none
DEPENDENT = 2  # roundings; columns this near to depending on one another are taken to

# --- Sets that do not meet
FIRST_PATIENCE = 3  # refits; one or two can look like conflict while the agents are far apart
NUDGE = 0.01  # of a set's multiplier; small enough to stay on the same face
# A sign of conflict: any common point is this many times further off than the sets are.
SUSPICIOUS = 10
CANCELS = 0.01  # of the sizes of the terms in K'λ, the share that their sum may keep
# The second phase gives up, as it must on noisy links, if its moves have not halved while the
# run grew this many times longer.
MOST_EFFORT = 10

# --- When to test
HALVINGS = 14  # of the exponents' range, which leaves a few percent of the distance
RAY_GRID = 2**10  # a direction is also tried with its entries rounded to this share of the largest
QUIET_REFITS = 4  # with no move above rounding, after which a run has stalled
LAST_BLOCK = 100  # a block that moves x by this many times the allowed error is not the last

# --- The error estimate
LEAST_DEFAULT = 1e3  # roundings, as in the other methods' default `tol`
MAGNIFIED = 10  # roundings; a margin, since one sample only estimates their effect
OWN_DIGITS = 5e-5  # a variable that is not 0 gets four digits, however small beside the others
KNOWN = 100  # times its rounding error; a variable this large is not 0
# A solution of 0 has no size of its own. It is held to so many times the least error, which is
# 2e-9 of the data's spread.
AT_ZERO = 1e4
LEAST_SHARE = 1e-4  # a variable that is 0 in an exact fit counts as this share of the others
NEWTON_STEPS = 6  # near a solution it takes one or two, and one for each kink that it crosses
MOST_ITERATIONS = 1000  # of a linear solve; in a fitted metric it takes a few dozen
MOST_SHARE = 1e-3  # however loose `tol` is, the root itself must be a good one
# A probe must not stray along a flat direction, so it takes under 8 sqrt(eps), or 1e-3, for 0.
NULL_IN_PROBE, MOST_NULL = 8, 1e-3
SEEDS = 1009  # any number will do that float32 holds exactly
CLEAR = 10  # times the residual that counts as a root; a multiplier this large cannot be rounding
HELD_ACCURACY = 1e-3  # the share of the faint gradient that may lie along a flat direction
ROOT_ROUNDINGS = 4  # roundings; a residual this small is a root
