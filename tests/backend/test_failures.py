"""Whatever keeps native code from running, the solve goes on, and Ctrl-C ends it."""

import signal
import subprocess
import sys
import time

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.newest]

SOLVES = """
import sys, warnings, jax, numpy as np
{}
import jaxdpm as jd
problem = jd.Problem(jd.functions.SquaredDistance(np.arange(6.0)[:, None]))
with warnings.catch_warnings(record=True) as heard:
    warnings.simplefilter("always")
    options = dict(tol=0, max_steps=300)
    table = jd.sweep(problem, jd.NIDS(), dict(alpha=[0.5, 0.9]), **options)
    means = [*table["mean"].values, jd.solve(problem, jd.NIDS(), **options).mean]
np.testing.assert_allclose(means, 2.5, rtol=1e-4)
print(sum("plain" in str(warning.message) for warning in heard))
"""
LINKER = """
import llvmlite.binding as llvm
create = llvm.create_lljit_compiler
def refusing(use_jit_link, **options):
    if {}:
        raise RuntimeError("not on this system")
    return create(**options)
llvm.create_lljit_compiler = refusing
"""
FAULTS = {
    "a hook of JAX's is gone": ("import equinox; del jax.interpreters.partial_eval.dce_rules", 1),
    "no LLVM": ("sys.modules['llvmlite'] = None", 1),
    "no linker": (LINKER.format("True"), 1),
    "only the older linker": (LINKER.format("use_jit_link"), 0),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_solve_and_a_sweep_go_on_with_one_warning(fault):
    spoil, warnings = FAULTS[fault]
    command = [sys.executable, "-c", SOLVES.format(spoil)]
    assert int(subprocess.check_output(command, timeout=300)) == warnings


ENDLESS = """
import os, signal, jax, numpy as np, jaxdpm as jd
signal.signal(signal.SIGINT, signal.default_int_handler)
problem = jd.Problem(jd.functions.Distance(np.random.default_rng(0).normal(size=(200, 3))))
def solve(steps):
    return jd.solve(problem, jd.DPM(), tol=0, max_steps=steps).steps
def plain(steps):
    os.environ["JAXDPM_PLAIN"] = "1"
    return solve(steps)
batched = jax.jit(lambda steps: jax.vmap(solve)(steps + np.arange(9, dtype="i4"))[0])
for run in solve, batched, plain:
    int(run(np.int32(5)))
    try:
        print("ready", flush=True)
        int(run(np.int32(10**9)))
    except KeyboardInterrupt:
        print(int(run(np.int32(5))), flush=True)
"""


def test_ctrl_c_ends_a_solve_and_the_next_one_runs():
    """Each run would take hours, and the process could not end before it."""
    child = subprocess.Popen([sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True)
    try:
        for _ in range(3):
            assert child.stdout.readline() == "ready\n"
            time.sleep(0.5)
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline() == "5\n"
        assert child.wait(60) == 0
    finally:
        child.kill()
        child.communicate()
