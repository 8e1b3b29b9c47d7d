"""These are the constants of the coupled solver. They were chosen on `bench.coupled`."""

# --- The first penalties
PASSES = 4  # of sizes from rows to variables and back, which reaches those without bounds
NO_BOUND = 1e15  # a bound this large stands for none
PROXIMAL = 1e-9  # of the first curvature; it holds a variable that nothing else does

# --- The steps and refits
RELAXATION = 1.6  # any value under 2 converges
FIRST_INTERVAL = 32  # steps between refits...
INTERVAL_GROWTH = 1.03  # ...which become ever rarer, so that the metric settles
MOST_CHANGE = 10  # of a penalty in one refit
RANGE_DIGITS = 0.32  # a penalty stays within eps to this power of its first value: 1e5 in float64
WARM_RANGE = 100  # and at a warm start within this, which two refits can undo
NEGLIGIBLE = 1e-3  # a row with under this share of the mean movement keeps its penalty
MOVE_ROUNDINGS = 10  # a move of up to this many rounding errors a step is noise
QUIET_REFITS = 4  # with no move above that, after which a run has stalled

# --- Infeasibility
FAR_DIGITS = 0.45  # no feasible point within eps to minus this power of the data's size: 1e7
LEAST_REACH = 30  # or within this many times it, if rounding prevents showing more
CLEAR = 100  # rounding errors; a violation this large is real
BLAMED = 1e-3  # of the largest violation, from which a row of the budget is named

# --- The stopping test, where it differs from `adaptive.constants`
LEAST_SHARE = 1e-4  # of the start's size, which an answer of 0 is measured against
NEWTON_STEPS = 12  # a degenerate program has many kinks near its solution
STEP_ACCURACY = 1e-3  # of each; a kink would spoil a more exact one
MOST_ITERATIONS = 3000  # of a linear solve, which takes about as many as the run took steps
UNEXPLAINED = 0.2  # of a sample of rounding, which a root's residual may have in J's null space
PRICE_SLACK = 100  # prices may err by this many times the points' share
EXACT_STEPS = 20_000  # of the solve that DPM's test and derivative rest on
