"""`jaxdpm demo` asks how many rounds DPM needs on Example 3, over each pair of its parameters."""

import itertools
import tomllib
from pathlib import Path
from typing import Any

import jaxdpm as jd
from jaxdpm._app import output
from jaxdpm._app.configs import run
from jaxdpm._app.configs.job import Job
from jaxdpm._app.configs.reports import report
from jaxdpm._app.configs.schema import Config, validate
from jaxdpm._app.output import say
from jaxdpm._drivers.sweeps import ranking, store

_PAPERS = {"alpha": 0.4, "tau": 1.0, "q1": 0.1, "q2": 0.6}  # of Table 6
_CONFIG = """[problem]
example = 3

[method]
kind = "DPM"
q1 = 0.1
q2 = 0.6

[solve]
x0 = 5.0
target_error = 0.25
max_rounds = 8000

[sweep]
"""
# By their files. The paper's values lie on both grids.
_SWEEPS = {
    "sweep.nc": """alpha = { start = 0.025, stop = 0.8, count = 71, log = true }
tau = { start = 0.0625, stop = 2.0, count = 71, log = true }
""",
    "stages.nc": """q1 = { start = 0.0125, stop = 0.9875, count = 79 }
q2 = { start = 0.0125, stop = 0.9875, count = 79 }
""",
}


def _set_aside(file: Path, text: str) -> None:
    """Another release's demo swept other settings. Its result is kept, under another name."""
    if file.exists() and store.load_result(file).attrs.get("config") != text:
        names = (file.with_stem(f"earlier-{file.stem}-{k}") for k in itertools.count(1))
        moved = file.replace(next(name for name in names if not name.exists()))
        say(f"Moved another run's result to {moved}")


def _comparison(table: Any, papers: dict[str, float]) -> str:
    paper = table.sel(papers, method="nearest")
    theirs, over = (
        int(paper["rounds"]),
        "" if paper["status"] == jd.Status.TARGET_REACHED else "over ",
    )
    best = table.isel(ranking.best_cells(table, 1, admissible=True)[0])
    at = ", ".join(f"{name} = {best[name].item():.3g}" for name in papers)
    return (
        f"The best admissible setting, {at}, needs {int(best['rounds']):,} rounds:\n"
        f"{over}{theirs / int(best['rounds']):.1f} times fewer than the paper's {theirs:,}"
    )


def demo(out: Path) -> None:
    figure, axes = output.new_figure(len(_SWEEPS), width=6.4, height=5.6)
    for (name, lines), ax in zip(_SWEEPS.items(), axes, strict=True):
        config = validate(Config, tomllib.loads(text := _CONFIG + lines))
        _set_aside(file := out / name, text)
        attrs = {"config": text, "seed": config.seed}
        table = run.sweep(config, Job(config, file, config.seed), file, attrs, ax is not axes[0])
        report(table, 3)
        papers = {name: _PAPERS[name] for name in table["status"].dims}
        jd.plot.heatmap(table, ax=ax, marks={"the paper's setting": papers})
        ax.set_title(title := _comparison(table, papers), fontsize="medium")
        say(title.replace("\n", " ") + ".\n")
    with store.locked(picture := out / "heatmap.png"):
        output.save_figure(figure, picture)
    say(f"Wrote {', '.join(str(out / name) for name in _SWEEPS)} and {picture}")
