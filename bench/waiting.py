"""The wait for a first answer, each case in a process of its own, and memory over many shapes."""

import argparse
import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxdpm as jd
from bench import measure

ROOT = Path(__file__).parents[1]
ANCHORS = np.random.default_rng(0).normal(size=(20, 3))
SHAPES, REPEATS = 300, 3


def median(anchors: Any) -> jax.Array:
    """The README's example."""
    problem = jd.Problem(jd.functions.Distance(anchors), jd.sets.Halfspace([1, 1, 1], -1))
    return jd.solve(problem).mean


CALLS: dict[str, Callable[[Any], Any]] = {
    "solve": median,
    "gradient": jax.grad(lambda anchors: median(anchors).sum()),
}


def _run(*arguments: str, folder: Path = ROOT, **settings: str) -> tuple[float, str]:
    command, began = [sys.executable, "-m", *arguments], time.perf_counter()
    done = subprocess.run(
        command, cwd=folder, env=os.environ | settings, capture_output=True, text=True, check=True
    )
    return time.perf_counter() - began, done.stdout


def first_calls() -> None:
    def wait(name: str, plain: str) -> float:
        return float(_run("bench.waiting", "--call", name, JAXDPM_PLAIN=plain)[1])

    rows = []
    for name in CALLS:
        native, plain = np.median([[wait(name, x) for x in "01"] for _ in range(REPEATS)], 0)
        rows.append([name, native, plain, native / plain])
    measure.print_table(["First call", "Native, s", "Plain, s", "Ratio"], rows)


def command(folders: list[Path]) -> None:
    def twice(folder: Path) -> list[float]:
        with tempfile.TemporaryDirectory() as cache:
            arguments = "jaxdpm", "solve", "median", "configs/data/iris.csv"
            return [_run(*arguments, folder=folder, XDG_CACHE_HOME=cache)[0] for _ in range(2)]

    for folder in folders:
        compileall.compile_dir(folder / "jaxdpm", quiet=2)  # as an install does
    times = np.median([list(map(twice, folders)) for _ in range(REPEATS)], 0)
    rows = [[folder.name, *own] for folder, own in zip(folders, times, strict=True)]
    measure.print_table(["`jaxdpm solve median` in", "First run, s", "Second, s"], rows)


def shapes() -> None:
    rows = []
    for k in range(1, SHAPES + 1):
        anchors = np.random.default_rng(k).normal(size=(3 + k % 30, 2 + k // 30))
        jd.solve(jd.Problem(jd.functions.Distance(anchors)), jd.DPM(), tol=0, max_steps=9)
        if k % 50 == 0:
            rows.append([k, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3])
    measure.print_table(["Shapes", "Peak MB"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", help="calls, command or shapes; by default the first two"
    )
    parser.add_argument("--against", type=Path, help="another checkout, whose command is timed too")
    parser.add_argument("--call", choices=CALLS, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if arguments.call:
        return print(measure.timed(lambda: CALLS[arguments.call](ANCHORS))[0])
    folders = [ROOT, *filter(None, [arguments.against])]
    parts = {"calls": first_calls, "command": lambda: command(folders), "shapes": shapes}
    for name in arguments.parts or ("calls", "command"):
        parts[name]()


if __name__ == "__main__":
    main()
