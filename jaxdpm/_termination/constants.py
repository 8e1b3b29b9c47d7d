"""These are the constants of the general stopping test.

After a change, `python -m bench.statuses` shows whether a claim of convergence has become false.
"""

# --- When to test, and when to give up
# Times tol. A block that moved further than this has seldom ended within tol of a solution.
LAST_MOVE = 8
# After a test, the next waits until the run is 1/32 longer. So a run makes a logarithmic number
# of tests, and takes at most 3% more steps than it needed.
BACKOFF = 32
PRIVATE_BACKOFF = 2  # the same between processes, where a test costs hundreds of exchanges
# A window lasts for a few blocks at least, for m steps so that news can cross any network, and
# for a quarter of the run so far, since a run slows down as it goes.
SHORTEST_WINDOW, WINDOWS_IN_RUN = 64, 4
HEADROOM = 1e-4  # of the largest number; the summary still has to add up squares of x
BLOWN_UP = 1e6  # times the data's size; no stable method overshoots that far
# The default tol is at least so many rounding errors: in the data's spread, which a slow network
# amplifies, and in its distance from 0, which it does not.
SPREAD_ROUNDINGS, OFFSET_ROUNDINGS = 1e3, 100

# --- The error estimate
# This share of the consensus term may be left after the projection on the sets. This only
# decides whether equation 1 is worth solving, so it can be loose.
UNCANCELLED = 0.01
CLEAR_CONSENSUS = 100  # rounding errors; a smaller consensus term may be rounding itself
# The rounding errors in a prox. An inner solver stops at about 30 of them (see `inner`).
CLOSED_FORM_ROUNDINGS, INNER_SOLVER_ROUNDINGS = 2, 30
# A gap between the sets is real if it is this many times Newton's correction. Where the sets do
# meet, the correction removes the whole disagreement.
CLEAR_GAP = 4
# `_prox_rounding` is a worst case, of which little lies along any one direction. These discounts
# are empirical: smaller ones refuse more good runs, and larger ones risk false claims.
SLOWEST_MODE_DISCOUNT, PROBE_DISCOUNT = 25, 16

# --- The reduced Newton step
MOST_VARIABLES = 256  # each costs a few gradients; of more, the likeliest to hide a gradient
NOISE_SAMPLES = 4  # enough for the size of the noise, at two gradients each
SIGNIFICANT = 8  # times its estimated noise; a few samples can be that far off
DIRECTION_ROUNDINGS = 30  # a generous count of the rounding errors in a computed direction
DEPENDENT = 3  # roundings; columns this near to depending on one another are taken to

# --- Variables of very different size
ALIKE = 10  # variables whose sizes are within this factor are all held to `tol` itself
VALUE_ROUNDINGS = 100  # as in the default `tol`
