"""`jaxdpm bench` checks each path on this device, and then times it.

A kernel that fails can end its whole process, so `trials` runs each path in a new one. This process
never opens the device, whose memory the others need.
"""

import json
import math
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxdpm._app import output
from jaxdpm._app.benchmark import references
from jaxdpm._app.output import say

M, N = 20, 10  # as in the paper's Example 3
_TRIALS = (sys.executable, "-m", "jaxdpm._app.benchmark.trials")
_LONGEST = 1200  # seconds for one path, after which it is taken to hang


def _in_own_process(path: str, *arguments: Any) -> tuple[list[dict[str, Any]], str | None]:
    """Returns the rows that it printed, and why it failed, if it did."""
    command, variables = [*_TRIALS, path, *map(str, arguments)], os.environ | {"JAXDPM_PATH": path}
    try:
        done = subprocess.run(command, env=variables, capture_output=True, timeout=_LONGEST)
        printed, last = done.stdout, done.stderr.decode(errors="replace").strip().splitlines()[-1:]
        failure = ": ".join([f"exit code {done.returncode}", *last]) if done.returncode else None
    except subprocess.TimeoutExpired as error:
        printed, failure = error.stdout or b"", f"no end within {_LONGEST} s"
    return [json.loads(line) for line in printed.splitlines() if line.startswith(b"{")], failure


def fastest(report: dict[str, Any]) -> str | None:
    """Returns the fastest path that was always right, by a geometric mean over the work."""
    rows = [*report["rows"], *report["batches"]]
    wrong = {row["path"] for row in rows if not row["agrees"]} | set(report["failures"])
    rates: dict[str, dict[str, float]] = {}
    for row in rows:  # the largest sweep comes last
        rate = row.get("steps_per_second") or row.get("instances_per_second")
        if rate and row["path"] not in wrong:
            rates.setdefault(row["path"], {})[row.get("work", "sweep")] = rate
    common = [
        work for own in rates.values() for work in own if all(work in x for x in rates.values())
    ]
    return max(rates, key=lambda path: sum(math.log(rates[path][w]) for w in common), default=None)


def benchmark(sizes: Sequence[int], dtype: str) -> dict[str, Any]:
    found, failure = _in_own_process("")
    if failure:
        raise ValueError(f"the device could not be measured: {failure}")
    report: dict[str, Any] = found[0] | {"precision": dtype, "agents": M, "variables": N}
    if report["platform"] == "tpu" and dtype == "float64":
        raise ValueError("a TPU cannot solve in float64; leave --precision out")
    report |= {"rows": [], "batches": [], "references": [], "failures": {}}
    others = references.available(report["platform"], dtype)
    for path in ["serial"] * (report["platform"] == "cpu") + ["wide", "resident", *others]:
        output.say_aside(f"Trying the {path} path")
        rows, failure = _in_own_process(path, dtype, report["copy_bytes_per_second"], *sizes)
        for row in rows:
            kind = "references" if path in others else "batches" if "work" in row else "rows"
            report[kind].append(row)
        report["failures"] |= {path: failure} if failure else {}
    return report | {"fastest": fastest(report)}


def _cells(row: dict[str, Any]) -> list[str]:
    check = f"{'agrees' if row['agrees'] else 'WRONG'} ({row['error'] or math.nan:.0e})"
    check = check if row["ran"] == row["path"] else f"fell back; {row['ran']} {check}"
    figures = ["", "not timed"]
    if rate := row.get("steps_per_second") or row.get("instances_per_second"):
        figures = [f"{row['compile_seconds']:.1f}", f"{rate:,.0f}"]
    last = row.get("work") or (f"{row['bandwidth_share']:.0%}" if rate else "")
    return [row["path"], f"{row['instances']:,}", check, *figures, last]


def _show(report: dict[str, Any]) -> None:
    say(f"DPM on {M} agents and {N} variables, in {report['precision']}, JAX {report['jax']}.")
    say(f"{_device(report)} copies {report['copy_bytes_per_second'] / 1e9:,.1f} GB/s.")
    header = ["path", "instances", "against NumPy", "compiling, s"]
    sweeps = [*report["rows"], *report["references"]]
    output.show_table([*header, "instance-steps/s", "of copy"], map(_cells, sweeps))
    say("Without the library: vmap maps a plain while_loop, and cuda is a hand-written kernel.")
    say("The last column counts one read and one write of x a step. A cache can lift it past 100%.")
    say("Least squares by the default method:")
    output.show_table([*header, "instances/s", "work"], map(_cells, report["batches"]))
    for path, failure in report["failures"].items():
        say(f"The {path} path FAILED, with {failure}")
    if report["fastest"]:
        say("This selects the fastest path that was right:")
        say(f"export JAXDPM_PATH={report['fastest']}")


def _device(report: dict[str, Any]) -> str:
    on_cpu = report["device"] == "cpu"
    return f"{report['cpu']} ({report['cores']} cores)" if on_cpu else report["device"]


def _draw(report: dict[str, Any], file: Path) -> None:
    figure, (axes,) = output.new_figure()
    rows = [row for row in (*report["rows"], *report["references"]) if row["steps_per_second"]]
    for path in dict.fromkeys(row["path"] for row in rows):
        points = [(r["instances"], r["steps_per_second"]) for r in rows if r["path"] == path]
        axes.plot(*zip(*points, strict=True), "o-", label=path)
    copying = report["copy_bytes_per_second"] / (
        2 * M * N * (4 if report["precision"] == "float32" else 8)
    )
    axes.axhline(copying, color="gray", linestyle="--", label="copying x once a step")
    axes.set(xscale="log", yscale="log", xlabel="instances", ylabel="instance-steps per second")
    axes.set_title(f"{_device(report)}, {report['precision']}", fontsize="medium")
    axes.legend()
    output.save_figure(figure, file)


def run(sizes: Sequence[int], dtype: str, out: Path | None, as_json: bool) -> bool:
    """Returns whether every path's answers were right."""
    if out:
        out.mkdir(parents=True, exist_ok=True)
    report = benchmark(sorted(set(sizes)), dtype)
    if as_json:
        print(json.dumps(report, indent=2))
    else:
        _show(report)
    if out:
        output.write_text(out / "bench.json", json.dumps(report, indent=2))
        _draw(report, out / "bench.png")
        (output.say_aside if as_json else say)(f"Wrote bench.json and bench.png in {out}")
    rows = [*report["rows"], *report["batches"], *report["references"]]
    return all(row["agrees"] for row in rows) and not report["failures"]
