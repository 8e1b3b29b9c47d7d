"""These are the constants of AdaptiveDPM's refit, and of when it is tested.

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
ON_A_SPHERE = 100  # times its curvature |λ| / radius; then a tangent still moves within 100 steps
MOVE_ROUNDINGS = 10  # a move of up to this many rounding errors a step is noise
# The agents oscillate if their net move has under this share of a straight path's energy...
STRAIGHT = 0.3
LIVELY = 0.1  # ...and the last step still has this share of the mean energy
LOST = 0.3  # times the rounding that a rising penalty may bring to its multiplier
# Rounding hides the gradient once it is this many times what may be lost.
NOISE_FLOOR = 30  # most of that rounding is along the rows that bind, where it does no harm
RELAXES = 100  # in one refit of a run that is stuck, which has three before it has stalled
RELAXED_DIGITS = 1 / 3  # of the precision's, the most by which that takes a penalty under its first
SETTLING = 0.7  # a variable still settles if it moves by under this share of its least move

# --- Sets that do not meet
FIRST_PATIENCE = 3  # refits; one or two can look like conflict while the agents are far apart
NUDGE = 0.01  # of a set's multiplier; small enough to stay on the same face
# A sign of conflict: any common point is this many times further off than the sets are.
SUSPICIOUS = 10
CANCELS = 0.01  # of the sizes of the terms in K'λ, the share that their sum may keep
SPREAD = 1e-3  # of the largest error in the measured gaps, the least that any variable may have
# The second phase gives up, as it must on noisy links, if its moves have not halved while the
# run grew this many times longer.
MOST_EFFORT = 10

# --- When to test
QUIET_REFITS = 4  # with no move above rounding, after which a run has stalled
LAST_BLOCK = 100  # a block that moves x by this many times the allowed error is not the last
