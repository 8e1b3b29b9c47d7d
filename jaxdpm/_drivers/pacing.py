"""Sizes the host's calls, so that it hears from a core or a device several times a second."""

import time

SHORTEST, LONGEST = 0.005, 0.1  # seconds: enough to hide the call, and few enough for a report
_MOST_GROWTH = 8  # from one call to the next, since the cost of a job or a step can change


def paced(done: int, began: float, seconds: float = LONGEST) -> int:
    """Returns how much work fits in `seconds`, if so much was `done` since the time `began`."""
    return int(done * min(seconds / (time.perf_counter() - began), _MOST_GROWTH)) + 1
