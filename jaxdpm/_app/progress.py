"""Runs a solve that says how it is getting on, once it has run for a while."""

import sys
import time
from typing import Any

from jaxdpm._drivers.stretches import solve_in_stretches
from jaxdpm._methods.base import Method
from jaxdpm._problem.problem import Problem
from jaxdpm._solver.solution import Solution

_QUIET_SECONDS = 1  # a shorter solve shows nothing
_LOG_SECONDS = 5  # between lines, where they cannot overwrite one another


def solve_with_progress(problem: Problem, method: Method, **options: Any) -> Solution:
    live, due, line = sys.stderr.isatty(), None, ""
    try:
        for solution in solve_in_stretches(problem, method, **options):
            now = time.monotonic()
            due = due or now + _QUIET_SECONDS
            if now >= due:
                shown = (
                    f"{method.name}: step {int(solution.steps):,} of at most "
                    f"{options['max_steps']:,}; disagreement {float(solution.disagreement):.3g}"
                )
                line, due = shown.ljust(len(line)), now + (0 if live else _LOG_SECONDS)
                print(line, end="\r" if live else "\n", file=sys.stderr, flush=True)
    finally:
        if live and line:
            print(" " * len(line), end="\r", file=sys.stderr, flush=True)
    return solution
