"""These are the constants of the coupled solver. They were chosen on `bench.coupled`."""

RELAXATION = 1.6  # any value under 2 converges
FIRST_INTERVAL = 32  # steps between refits...
INTERVAL_GROWTH = 1.03  # ...which become ever rarer, so that the metric settles
MOST_CHANGE = 10  # of a penalty in one refit
RANGE_DIGITS = 0.32  # a penalty stays within eps to this power of its first value: 1e5 in float64
WARM_RANGE = 100  # and at a warm start within this, which two refits can undo
NEGLIGIBLE = 1e-3  # a row with under this share of the mean movement keeps its penalty
MOVE_ROUNDINGS = 10  # a move of up to this many rounding errors a step is noise
QUIET_REFITS = 4  # with no move above that, after which a run has stalled
REFERENCE_STEPS = 20_000  # of the solve that DPM's test and derivative rest on
# What a refit sends, in round figures from the transfers that agents in processes make.
REFIT_EXCHANGES = 6  # of the links' variables: 4 with a budget, and up to 9 with other couplings
REFIT_BUDGET_SUMS = 6  # of one number for each row
REFIT_SCALARS = 25
