"""How time and memory grow with the agents, the grid and the file; and the cost of starting."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdpm as jd
from bench import measure
from jaxdpm._app.tables import read_table


def sparse_random(m: int) -> Any:
    """A chain, so that it is connected, plus about 2m random edges."""
    pairs = np.random.default_rng(0).integers(m, size=(2 * m, 2))
    pairs = np.vstack([pairs[pairs[:, 0] != pairs[:, 1]], jd.networks.chain(m).edges])
    return jd.networks.from_edges(m, np.unique(np.sort(pairs, 1), axis=0))


def agents() -> None:
    rows = []
    for name, network in (("cycle", jd.networks.cycle), ("sparse random", sparse_random)):
        for m in (1000, 10_000, 100_000):
            anchors, steps = np.random.default_rng(0).normal(size=(m, 10)), 2_000_000 // m
            problem = jax.device_put(jd.Problem(jd.functions.Distance(anchors), None, network(m)))
            run = jax.jit(lambda p, k: jd.solve(p, jd.DPM(), tol=0, max_steps=k).x)
            began = time.perf_counter()
            compiled = run.lower(problem, steps).compile()
            first = time.perf_counter() - began
            none, some = measure.in_turns([partial(compiled, problem, k) for k in (0, steps)])[:, 1]
            use = compiled.memory_analysis()
            size = use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes
            rows.append([name, m, 1e9 * (some - none) / steps / m, size // m, first])
    header = ["Network", "Agents", "ns per agent and step", "Bytes per agent", "Compiling, s"]
    measure.print_table(header, rows)


def grid() -> None:
    def run(side: int) -> Any:
        axes = {"alpha": np.linspace(0.1, 0.45, side), "q1": np.linspace(0.1, 0.4, side)}
        return jd.sweep(jd.examples.example3(), jd.DPM(), axes, x0=5.0, tol=0, max_steps=50)

    run(100)  # a far smaller grid would compile another program
    rows = []
    for side in (100, 1000, 100):
        peak, (seconds, table) = measure.peak_growth(partial(measure.timed, partial(run, side)))
        rows.append([side**2, 1e6 * seconds / side**2, table.nbytes / 1e6, peak])
    measure.print_table(["Settings", "µs each", "Results, MB", "Peak growth, MB"], rows)


def reader() -> None:
    def read(path: Path) -> np.ndarray:
        table = read_table(path)
        return table.matrix(table.choose(None))

    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (100_000, 1_000_000):
            path = Path(folder, "data.csv")
            values = np.random.default_rng(0).normal(size=(count, 3))
            np.savetxt(path, values, "%.6f", ",", header="x,y,z", comments="")
            seconds, _ = measure.timed(partial(read, path))
            tracemalloc.start()
            read(path)
            rows.append([count, 1e6 * seconds / count, tracemalloc.get_traced_memory()[1] // count])
            tracemalloc.stop()
    measure.print_table(["Rows", "µs per row", "Peak bytes per row"], rows)


_FRESH = """
import time, jax, equinox
began = time.perf_counter()
import jaxdpm as jd
times = [time.perf_counter() - began]
jd.solve, jd.sweep, jd.DPM, jd.functions, jd.sets, jd.networks
times.append(time.perf_counter() - began)
import xarray
jax.config.update("jax_enable_x64", True)
for tol in (0, 1e-2):
    began = time.perf_counter()
    jd.sweep(jd.examples.example3(), jd.DPM(), {"alpha": [0.4]}, x0=5.0, tol=tol, max_steps=1)
    times.append(time.perf_counter() - began)
print(*times)
"""


def start() -> None:
    # An installed package has bytecode files; in a checkout the first run writes them.
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "JAX_COMPILATION_CACHE_DIR": ""}
    command = [sys.executable, "-c", _FRESH]
    outputs = [subprocess.check_output(command, env=env) for _ in range(6)][1:]
    times = np.median([list(map(float, output.split())) for output in outputs], 0)
    header = [
        "Import after JAX and Equinox, s",
        "Loading the solver, s",
        "First sweep, tol=0, s",
        "Then with the stopping test, s",
    ]
    measure.print_table(header, [times.tolist()])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(measure.hardware())
    for part in (agents, grid, reader, start):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
