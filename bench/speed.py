"""jaxdpm beside hand-written C and its peers: a table, JSON and a plot."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from bench import measure
from bench.peers import Answer
from bench.workloads import WORKLOADS, Workload


def compare(ours: Answer, theirs: Answer, instances: slice, limit: float, exact: bool) -> float:
    """Refuses to time a peer whose answers differ. Returns its share of the work."""
    gaps = np.abs(np.asarray(ours.mean)[instances] - theirs.mean).max(-1)
    # In float32 a stage now and then ends a step apart, and those runs part ways.
    gap = gaps.max() if exact else np.percentile(gaps, 75)
    if not gap <= limit:
        raise SystemExit(f"the answers differ by {gap}")
    if ours.steps is None or theirs.steps is None:
        return len(gaps) / len(ours.mean)
    if exact and not np.array_equal(ours.steps[instances], theirs.steps):
        raise SystemExit("the step counts differ")
    return float(np.sum(theirs.steps) / ours.steps.sum())


def rows_of(workload: Workload, exact: bool) -> list[dict[str, Any]]:
    rows, runners, ours = [], [], None
    for entry in workload:
        try:
            runner = entry.build()
        except (ImportError, FileNotFoundError) as error:
            rows.append({"by": entry.name, "skipped": str(error)})
            continue
        peak, (first, answer) = measure.peak_growth(lambda run=runner: measure.timed(run))
        ours = ours or answer
        share = compare(ours, answer, entry.instances, 1e-9 if exact else 2e-3, exact)
        row = {"by": entry.name, "first_s": first, "instances": share * len(ours.mean)}
        row["peak_mb"] = peak
        rows.append(row)
        runners.append(runner)
    ran = [row for row in rows if "skipped" not in row]
    for row, times in zip(ran, measure.in_turns(runners), strict=True):
        row["compile_s"] = max(0.0, row.pop("first_s") - times[1])
        row["least_us"], row["median_us"], row["most_us"] = 1e6 * times / row.pop("instances")
        row["ratio"] = row["median_us"] / ran[0]["median_us"]
    return rows


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    rows = [r for r in rows if r["by"] != "jaxdpm" and r["precision"] == "float64" and "ratio" in r]
    figure = Figure(figsize=(8, 1 + 0.25 * len(rows)), layout="constrained")
    ax, ratios = figure.subplots(), np.array([row["ratio"] for row in rows])
    names = [f"{row['workload']}: {row['by']}" for row in rows]
    ax.barh(names, ratios - 1, left=1, color=np.where(ratios > 1, "tab:blue", "tab:red"))
    ax.set(xscale="log", xlabel="the peer's time / jaxdpm's, in float64")
    ax.invert_yaxis()
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="part of a workload's name")
    parser.add_argument("--precision", nargs="+", default=["float64", "float32"])
    parser.add_argument("--out", type=Path, default=Path("out/bench"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(measure.hardware())
    rows = []
    for precision in arguments.precision:
        jax.config.update("jax_enable_x64", precision == "float64")
        for name in (name for name in WORKLOADS if arguments.only in name):
            found = rows_of(WORKLOADS[name](np.dtype(precision)), precision == "float64")
            rows += [{"workload": name, "precision": precision} | row for row in found]
    columns = ["workload", "precision", "by", "ratio", "median_us", "least_us", "most_us"]
    columns += ["compile_s", "peak_mb", "skipped"]
    table = measure.print_table(columns, [[row.get(key, "") for key in columns] for row in rows])
    arguments.out.mkdir(parents=True, exist_ok=True)
    report = {"hardware": measure.hardware(), "rows": rows}
    (arguments.out / "speed.json").write_text(json.dumps(report, indent=1))
    (arguments.out / "speed.md").write_text(table + "\n")
    plot(rows, arguments.out / "speed.png")


if __name__ == "__main__":
    main()
