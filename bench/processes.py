"""Times agents in three processes on this machine, and measures their memory and their failures."""

import json
import os
import re
import resource
import signal
import subprocess
import sys
import time
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxdpm as jd
from bench import measure
from jaxdpm._app import cluster
from jaxdpm._processes.collective import AllToAll
from tests.helpers.processes import free_port
from tests.processes.cases import CASES

F, S = jd.functions, jd.sets
OWN_ROWS, COLUMNS = 1000, 50


def _report(value: Any) -> None:
    print(f"\nfound {json.dumps(value)}", flush=True)  # Gloo writes there too


def speed(me: int, name: str) -> list[Any]:
    problem, calls, call = CASES[name]().local(me), [], AllToAll.__call__
    AllToAll.__call__ = lambda *arguments: calls.append(1) or call(*arguments)
    first, solution = measure.timed(whole := partial(jd.solve, problem))
    steps = int(solution.steps)
    rounds = partial(whole, tol=0, max_steps=steps)
    rounds()
    calls.clear()
    whole()
    exchanges = len(calls)
    seconds = np.median([[measure.timed(run)[0] for run in (whole, rounds)] for _ in range(5)], 0)
    return [name, steps, exchanges, first, *seconds, seconds[0] / seconds[1]]


def memory(me: int, rows: str) -> float:
    """Returns the process's peak in MB. The first has few rows, and the others so many."""
    random = np.random.default_rng(me)
    a = random.normal(size=(int(rows) if me else OWN_ROWS, COLUMNS))
    agent = jd.Agent(F.Huber(a, a.sum(1) + random.normal(size=len(a))))
    assert jd.solve(jd.Problem.from_local_agents([agent])).converged
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def failure(me: int, cause: str) -> None:
    """Prints when the fault came. The error is not caught."""
    point = np.array([me, np.nan if cause == "a NaN" and me == 1 else 1])
    if cause.endswith("killed"):
        problem = jd.Problem.from_local_agents([jd.Agent(F.Distance(point))])
        jd.solve(problem, jd.DPM(), tol=0, max_steps=1)
        signal.signal(signal.SIGALRM, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
        signal.alarm(int(f"process {me} " in cause))
    _report(time.time() + cause.endswith("killed"))
    if cause == "a set in one process":
        own = jd.Problem(F.Distance(point[None]), S.Box(upper=1) if me else None)
        jd.shard(own, network=jd.networks.chain(3))
    problem = jd.Problem.from_local_agents([jd.Agent(F.Distance(point))])
    jd.solve(problem, jd.DPM(), tol=0, max_steps=10**9)


def _in_processes(*arguments: str, stderr: Any = None) -> list[Any]:
    command = [sys.executable, "-m", "bench.processes", f"127.0.0.1:{free_port()}"]
    options = {"stdout": subprocess.PIPE, "stderr": stderr, "text": True}
    processes = [subprocess.Popen([*command, str(me), *arguments], **options) for me in range(3)]
    outputs = [process.communicate()[0] for process in processes]
    return [json.loads(re.findall("^found (.*)", output, re.M)[-1]) for output in outputs]


def main() -> None:
    header = ["Problem", "Steps", "Exchanges", "First call, s", "Solve, s", "At tol=0, s", "Ratio"]
    measure.print_table(header, [_in_processes("speed", name)[0] for name in CASES])
    rows = [[count, *_in_processes("memory", str(count))[:2]] for count in (50_000, 500_000)]
    measure.print_table(["Rows of the others", "Own peak, MB", "Another's, MB"], rows)
    rows = []
    for cause in ("a set in one process", "a NaN", "process 2 is killed", "process 0 is killed"):
        began = min(_in_processes("failure", cause, stderr=subprocess.DEVNULL))
        rows.append([cause, time.time() - began])
    measure.print_table(["Fault", "Until all have ended, s"], rows)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        jax.config.update("jax_enable_x64", True)
        cluster.join(sys.argv[1], 3, int(sys.argv[2]))
        _report(globals()[sys.argv[3]](int(sys.argv[2]), *sys.argv[4:]))
