"""The `jaxdpm` command."""

import contextlib
import gc
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from click import Choice, IntRange, argument, option

import jaxdpm
from jaxdpm._app import interrupts

_OBJECTS_PER_COLLECTION = 200_000  # tens of megabytes; Python's own figure is 2,000 or less
_PATH, _COUNT = click.Path(path_type=Path), IntRange(min=1)
_PRECISIONS = Choice(["float32", "float64"])


@contextlib.contextmanager
def _command(keep_code: bool = True) -> Iterator[None]:
    """Sets JAX up, and turns a user's mistake into a message and exit code 2."""
    try:
        import jax

        from jaxdpm._app import compiling

        jax.config.update("jax_enable_x64", True)
        if keep_code:
            compiling.keep_compiled_code()
        with warnings.catch_warnings(), compiling.declines_shown():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(
                f"warning: {message}", err=True
            )
            yield
    except (ValueError, OSError, MemoryError) as error:
        message = str(error) or "out of memory"
        if isinstance(error, FileExistsError):  # only making a folder raises it
            message = f"{error.filename} is a file, where --out needs a folder"
        click.echo(f"error: {message}", err=True)
        sys.exit(2)
    except KeyboardInterrupt:
        interrupts.say_interrupted()
        sys.exit(interrupts.EXIT_CODE)


@click.group(context_settings={"show_default": True})
@click.version_option(jaxdpm.__version__, message="%(version)s", help="Show the version.")
def app() -> None:
    """Decentralized convex optimization with Konnov's penalty method."""


@app.command()
@option("--out", type=_PATH, default="out/demo", help="The folder for results.")
def demo(out: Path) -> None:
    """Find the rounds that DPM needs on the paper's Example 3, over 11,000 settings."""
    with _command():
        from jaxdpm._app.configs.demo import demo as run_demo

        run_demo(out)


@app.command()
@argument("config", type=_PATH)
@option("--out", type=_PATH, help="The folder for results [default: out/NAME].")
@option("--distributed", is_flag=True, help="Share a sweep between the processes of a cluster job.")
@option("--coordinator", help="HOST:PORT of process 0, in place of detecting the cluster.")
@option("--processes", type=_COUNT, help="How many take part.")
@option("--process-id", type=IntRange(min=0), help="This one's number, from 0.")
def run(config: Path, out: Path | None, distributed: bool, **place: Any) -> None:
    """Run a TOML config: one solve, a sweep, or a comparison of methods."""
    with _command():
        if distributed or any(value is not None for value in place.values()):
            from jaxdpm._app import cluster

            cluster.join(**place)
        from jaxdpm._app.configs import run as configs

        configs.run(config, out or Path("out") / config.stem)


@app.command()
@argument(
    "kind",
    type=Choice(["median", "inequalities", "least-squares", "logistic", "quantile", "poisson"]),
)
@argument("file", type=_PATH)
@option("--columns", help="Names or positions from 1, with commas [default: all numeric].")
@option("--target", help="The column of b or of labels [default: last].")
@option("--agents", type=_COUNT, help="Agents sharing a fit's rows [default: 10].")
@option("--group", help="A column; each of its values is an agent.")
@option("--weights", help="The column of the rows' weights.")
@option("--ridge", type=float, help="alpha, as in scikit-learn's Ridge or PoissonRegressor.")
@option("--lasso", type=float, help="alpha, as in scikit-learn's Lasso or QuantileRegressor.")
@option("--level", type=float, help="The quantile to fit [default: 0.5].")
@option("--geographic", is_flag=True, help="A median of latitudes and longitudes, on the globe.")
@option("--drop-missing", is_flag=True, help="Leave out the rows with an empty cell.")
@option("--intercept", is_flag=True, help="Fit a constant term too.")
@option("--method", default="AdaptiveDPM", help="A method's name.")
@option(
    "--network", default="cycle", help="cycle, chain, complete, star, torus, or an edge-list file."
)
@option("--tol", type=float, help="Distance to a solution that counts as converged.")
@option("--max-steps", default=200_000, help="The most iterations.")
@option("--precision", type=_PRECISIONS, help="[default: float64, but float32 on a TPU]")
@option("--out", type=_PATH, help="A folder for the solution and its pictures.")
@option("--json", "as_json", is_flag=True, help="Print the solution as JSON.")
@option("--header/--no-header", default=None, help="Whether the file names its columns.")
@option("--delimiter", help="A character, 'tab' or 'space'.")
@option("--decimal", help="The decimal mark, '.' or ','.")
@option("--encoding", help="Such as cp1251.")
@option("--sheet", help="A name or a position from 1 [default: the first with a table].")
def solve(file: Path, method: str, out: Path | None, as_json: bool, **flags: Any) -> None:
    """Solve a problem from a data file.

    FILE is CSV, TSV, text, LIBSVM, xlsx, npy or npz. Exits 0 if converged, 1 if not, and 2 for bad
    input.
    """
    with _command():
        from jaxdpm._app.compiling import set_precision
        from jaxdpm._app.posing import Choices
        from jaxdpm._app.solve_file import solve_file
        from jaxdpm._app.tables import Dialect

        set_precision(flags["precision"])
        dialect = Dialect(*(flags[name] for name in Dialect._fields))
        choices = Choices(*(flags[name] for name in Choices._fields))
        options = {name: flags[name] for name in ("tol", "max_steps")}
        converged = solve_file(file, dialect, choices, method, options, out, as_json)
    sys.exit(0 if converged else 1)


@app.command()
@argument("config", type=_PATH)
@option("--out", type=_PATH, help="A folder for tuned.toml.")
def tune(config: Path, out: Path | None) -> None:
    """Choose a method's parameters for a config's problems and a budget of rounds."""
    with _command():
        from jaxdpm._app.configs import tuning

        tuning.tune(config, out)


@app.command()
@argument("tables", type=IntRange(1, 7), nargs=-1)
@option("--out", type=_PATH, default="out/paper", help="The folder for results.")
def reproduce(tables: tuple[int, ...], out: Path) -> None:
    """Compute the paper's tables, and print each value beside the published one.

    TABLES are numbers from 1 to 7; by default, all.
    """
    with _command():
        from jaxdpm._app.paper import report

        report.reproduce(sorted(set(tables or range(1, 8))), out)


@app.command()
@argument("sizes", type=IntRange(min=2), nargs=-1)
@option("--precision", type=_PRECISIONS, default="float32", help="Of the data.")
@option("--out", type=_PATH, help="The folder for results [default: out/bench; none with --json].")
@option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def bench(sizes: tuple[int, ...], precision: str, out: Path | None, as_json: bool) -> None:
    """Check and time each path on this device.

    SIZES are the instances in a sweep; by default 256, 4096 and 65536. Exits 1 if an answer is
    wrong.
    """
    with _command(keep_code=False):  # compiling is one of the things that it times
        from jaxdpm._app import benchmark

        out = out or (None if as_json else Path("out/bench"))
        right = benchmark.run(sizes or (256, 4096, 65_536), precision, out, as_json)
    sys.exit(0 if right else 1)


@app.command()
@argument("result", type=_PATH)
@option("--out", type=_PATH, help="A .png, .pdf or .svg [default: beside it].")
@option("--metric", help="The variable or recorded metric to show.")
def plot(result: Path, out: Path | None, metric: str | None) -> None:
    """Draw a stored sweep, solution or comparison.

    RESULT is a .nc file from jaxdpm, or its folder.
    """
    with _command():
        from jaxdpm._app import output, pictures
        from jaxdpm._drivers.sweeps.store import load_result

        found = sorted(result.glob("*.nc")) if result.is_dir() else [result]
        found = [x for x in found if x.name == "sweep.nc"] or found
        if len(found) != 1:
            raise ValueError(f"{result} holds {len(found)} finished results; name one .nc file")
        out = out or found[0].with_suffix(".png")
        out = out if out.suffix else out / f"{found[0].stem}.png"
        figure = pictures.figure_of(load_result(found[0]), metric)
        out.parent.mkdir(parents=True, exist_ok=True)
        output.save_figure(figure, out)
        output.say(f"Wrote {out}")


def main() -> None:
    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
    interrupts.watch()
    # Imports and traces make objects that live to the end, which the collector need not revisit.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        app(prog_name="jaxdpm")
    except SystemExit as end:
        if end.code == interrupts.EXIT_CODE:
            interrupts.leave()
        if not ("jax" in sys.modules and sys.modules["jax"].distributed.is_initialized()):
            interrupts.exit_now(
                int(end.code or 0)
            )  # taking JAX down would add a tenth to a short run
        if end.code:
            interrupts.exit_now(2)  # JAX would wait minutes for the others, who wait for this one
        raise
