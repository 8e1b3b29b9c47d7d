"""Holds every way to run a problem to the plain program.

`python -m tests.differential FIRST STOP [WAYS]` takes the draws from FIRST up to STOP. Each way
costs a compilation, so with WAYS a draw takes only that many of the five, in turn. Native
code runs between guard pages, and the draws vary its number of lanes. With a fourth argument, 1,
the GPU's kernel runs instead: on a card, or else on CPU threads.
"""

import dataclasses
import faulthandler
import os
import sys
import time
import traceback
import warnings
from unittest import mock

import jax
import numpy as np

import jaxdpm as jd
from jaxdpm._drivers.workers.jobs import prepare
from tests.helpers.cards import has_steps_in_registers, on_path
from tests.helpers.draws import draw
from tests.helpers.guards import guarded, optimized

TIMEOUT = 600  # seconds for a draw, after which the process shows its threads and exits
FIELDS = ("x", "objective", "status", "steps")


def fields(result, lane=()):
    table = not isinstance(result, jd.Solution)
    values = (result[name].values if table else getattr(result, name) for name in FIELDS)
    return dict(zip(FIELDS, (np.asarray(value)[lane] for value in values), strict=True))


def compare(way, found, plain, tol, same_steps):
    x, size = plain["x"], 1 + np.abs(plain["x"]).max()
    assert plain["status"] < jd.Status.DIVERGED, "the draw tests nothing"
    # Rounding can move the step at which an inner solver or a stage ends.
    limit = size * (1e-6 if x.dtype == np.float64 else 2e-3)
    assert found["x"].dtype == x.dtype, way
    if found["steps"] != plain["steps"] or found["status"] != plain["status"]:
        # It can also move the test that a run passes, but not the answer.
        assert tol > 0, (way, found["status"], plain["status"])
        assert not same_steps, (way, found["steps"], plain["steps"])
        assert min(found["status"], plain["status"]) <= jd.Status.INCONSISTENT, way
        limit += 2 * tol
    else:
        np.testing.assert_allclose(
            found["objective"], plain["objective"], limit, limit, err_msg=way
        )
    np.testing.assert_allclose(found["x"], x, rtol=0, atol=limit, err_msg=way)


def plainly(problem, method, options):
    with mock.patch.dict(os.environ, JAXDPM_PLAIN="1"), jax.default_device(jax.devices("cpu")[0]):
        return fields(jd.solve(problem, method, **options))


def step_name(method):
    return "rho" if "rho" in method.numeric_fields() else "alpha"


def with_step(method, problems):
    name = step_name(method)
    step = min(float(getattr(method.resolve(prepare(problem)), name)) for problem in problems)
    return dataclasses.replace(method, **{name: 0.9 * step})


# Each way returns its results, with the problems and the methods that they are of.
def by_solve(case, problems):
    return [(fields(jd.solve(problems[0], case.method, **case.options)), problems[0], case.method)]


def by_jit(case, problems):
    solution = jax.jit(lambda p: jd.solve(case.build(p), case.method, **case.options))(
        case.vectors[1]
    )
    return [(fields(solution), problems[1], case.method)]


def by_vmap(case, problems):
    batch = jax.vmap(lambda p: jd.solve(case.build(p), case.method, **case.options))(case.vectors)
    return [(fields(batch, i), problem, case.method) for i, problem in enumerate(problems)]


def by_solve_batch(case, problems):
    given = problems if problems[0].n % 2 else jax.vmap(case.build)(case.vectors)
    batch = jd.solve_batch(given, case.method, **case.options)
    return [(fields(batch, i), problem, case.method) for i, problem in enumerate(problems)]


def by_sweep(case, problems):
    name = step_name(case.method)
    steps = case.shares * getattr(case.method, name)
    table = jd.sweep(problems[0], case.method, {name: steps}, keep_x=True, **case.options)
    methods = [dataclasses.replace(case.method, **{name: step}) for step in steps]
    return [(fields(table, i), problems[0], method) for i, method in enumerate(methods)]


WAYS = (by_solve, by_sweep, by_jit, by_solve_batch, by_vmap)


def check(case, ways, launches=None):
    """Returns the steps at which the runs ended, and whether any kernel had them in registers."""
    problems, ends, in_registers = list(map(case.build, case.vectors)), set(), False
    same_steps = launches is not None and case.vectors.dtype == np.float64
    if by_sweep in ways:  # a given step, so that one plain program serves all
        case = case._replace(method=with_step(case.method, problems))
    for way in ways:
        with optimized(True):
            results = way(case, problems)
        if launches is not None:
            assert launches, f"{way.__name__} launched no kernel"
            in_registers |= any(map(has_steps_in_registers, launches))
            launches.clear()
        for found, problem, method in results:
            plain = plainly(problem, method, case.options)
            compare(way.__name__, found, plain, case.options["tol"], same_steps)
            ends.add(int(found["steps"]))
    return ends, in_registers


def main(first, stop, count=5, kernel=False):
    jax.config.update("jax_disable_most_optimizations", True)  # for the plain program
    warnings.simplefilter("error")  # a fast path that steps aside has failed
    warnings.filterwarnings("ignore", ".*outside its convergence theory")
    failures = 0
    for seed in range(first, stop):
        faulthandler.dump_traceback_later(TIMEOUT, exit=True)
        began, case = time.perf_counter(), draw(seed)
        ways = [WAYS[(seed + i) % len(WAYS)] for i in range(count)]
        print(seed, case.label, *(way.__name__ for way in ways), end=": ", flush=True)
        # Float32 is drawn both as JAX's default, and as the data's own precision.
        with jax.enable_x64(case.vectors.dtype == np.float64 or seed % 4 == 0):
            try:
                with (
                    on_path("resident", seeds=(seed + 1, seed + 2))
                    if kernel
                    else guarded(seed % 3 > 0, (2, 4, 8, 1)[seed // len(WAYS) % 4])
                ) as launches:
                    ends, in_registers = check(case, ways, launches)
                verdict = f"{len(ends)} ends, {'in registers, ' * in_registers}ok"
            except Exception:
                failures, verdict = failures + 1, f"FAILED\n{traceback.format_exc()}"
        print(f"{time.perf_counter() - began:.0f} s, {verdict}", flush=True)
        if seed % 20 == 19:  # compiled programs would use up the process's memory maps
            jax.clear_caches()
    print(f"{stop - first - failures} passed, {failures} failed")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
