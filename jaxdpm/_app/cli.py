"""The `jaxdpm` command."""

import contextlib
import enum
import gc
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jaxdpm
from jaxdpm._app import interrupts

_OBJECTS_PER_COLLECTION = 200_000  # tens of megabytes; Python's own figure is 2,000 or less

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

ConfigFile = Annotated[Path, Argument(help="A TOML config.")]
Folder = Annotated[Path, Option(help="The folder for results.")]


class Kind(enum.StrEnum):
    MEDIAN = "median"
    INEQUALITIES = "inequalities"
    LEAST_SQUARES = "least-squares"
    LOGISTIC = "logistic"


class Precision(enum.StrEnum):
    FLOAT32 = "float32"
    FLOAT64 = "float64"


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
            warnings.showwarning = lambda message, *_, **__: typer.echo(
                f"warning: {message}", err=True
            )
            yield
    except (ValueError, OSError, MemoryError) as error:
        message = str(error) or "out of memory"
        if isinstance(error, FileExistsError):  # only making a folder raises it
            message = f"{error.filename} is a file, where --out needs a folder"
        typer.echo(f"error: {message}", err=True)
        raise typer.Exit(2) from None
    except KeyboardInterrupt:
        interrupts.say_interrupted()
        raise typer.Exit(interrupts.EXIT_CODE) from None


@app.callback(invoke_without_command=True)
def _main(version: Annotated[bool, Option("--version", help="Show the version.")] = False) -> None:
    """Decentralized convex optimization with Konnov's penalty method."""
    if version:
        typer.echo(jaxdpm.__version__)
        raise typer.Exit


@app.command()
def demo(out: Folder = Path("out/demo")) -> None:
    """Sweep DPM over 4,096 settings on the paper's Example 3, and plot the result."""
    run(Path(__file__).with_name("demo.toml"), out)


@app.command()
def run(
    config: ConfigFile,
    out: Annotated[Path | None, Option(help="The folder for results [default: out/NAME].")] = None,
    distributed: Annotated[
        bool, Option("--distributed", help="Share a sweep between the processes of a cluster job.")
    ] = False,
    coordinator: Annotated[
        str | None, Option(help="HOST:PORT of process 0, in place of detecting the cluster.")
    ] = None,
    processes: Annotated[int | None, Option(min=1, help="How many take part.")] = None,
    process_id: Annotated[int | None, Option(min=0, help="This one's number, from 0.")] = None,
) -> None:
    """Run a config: one solve, a sweep, or a comparison of methods."""
    with _command():
        if distributed or (coordinator, processes, process_id) != (None, None, None):
            from jaxdpm._app import cluster

            cluster.join(coordinator, processes, process_id)
        from jaxdpm._app import run as configs

        configs.run(config, out or Path("out") / config.stem)


@app.command()
def solve(
    kind: Annotated[Kind, Argument(help="The problem to pose.")],
    file: Annotated[Path, Argument(help="CSV, TSV, text, LIBSVM, xlsx, npy or npz.")],
    columns: Annotated[
        str | None, Option(help="Names or positions from 1, with commas [default: all numeric].")
    ] = None,
    target: Annotated[
        str | None, Option(help="The column of b or of labels [default: last].")
    ] = None,
    agents: Annotated[
        int | None, Option(min=1, help="Agents sharing a fit's rows [default: 10].")
    ] = None,
    group: Annotated[str | None, Option(help="A column; each of its values is an agent.")] = None,
    weights: Annotated[str | None, Option(help="The column of the rows' weights.")] = None,
    ridge: Annotated[float | None, Option(help="alpha, as in scikit-learn's Ridge.")] = None,
    lasso: Annotated[float | None, Option(help="alpha, as in scikit-learn's Lasso.")] = None,
    geographic: Annotated[
        bool, Option("--geographic", help="A median of latitudes and longitudes, on the globe.")
    ] = False,
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Leave out the rows with an empty cell.")
    ] = False,
    intercept: Annotated[bool, Option("--intercept", help="Fit a constant term too.")] = False,
    method: Annotated[str, Option(help="A method's name.")] = "AdaptiveDPM",
    network: Annotated[
        str, Option(help="cycle, chain, complete, star, torus, or an edge-list file.")
    ] = "cycle",
    tol: Annotated[
        float | None, Option(help="Distance to a solution that counts as converged.")
    ] = None,
    max_steps: Annotated[int, Option(help="The most iterations.")] = 200_000,
    out: Annotated[Path | None, Option(help="A folder for the solution and its pictures.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the solution as JSON.")] = False,
    header: Annotated[bool | None, Option(help="Whether the file names its columns.")] = None,
    delimiter: Annotated[str | None, Option(help="A character, 'tab' or 'space'.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark, '.' or ','.")] = None,
    encoding: Annotated[str | None, Option(help="Such as cp1251.")] = None,
    sheet: Annotated[
        str | None, Option(help="A name or a position from 1 [default: the first with a table].")
    ] = None,
) -> None:
    """Solve a problem from a data file. Exits 0 if converged, 1 if not, 2 for bad input."""
    with _command():
        from jaxdpm._app.posing import Choices
        from jaxdpm._app.solve_file import solve_file
        from jaxdpm._app.tables import Dialect

        dialect = Dialect(header, delimiter, decimal, encoding, sheet)
        choices = Choices(
            kind.value,
            columns,
            target,
            agents,
            intercept,
            network,
            group,
            weights,
            ridge,
            lasso,
            geographic,
            drop_missing,
        )
        options = {"tol": tol, "max_steps": max_steps}
        converged = solve_file(file, dialect, choices, method, options, out, as_json)
    raise typer.Exit(0 if converged else 1)


@app.command()
def tune(
    config: ConfigFile,
    out: Annotated[Path | None, Option(help="A folder for tuned.toml.")] = None,
) -> None:
    """Choose a method's parameters for a config's problems and a budget of rounds."""
    with _command():
        from jaxdpm._app import tuning

        tuning.tune(config, out)


@app.command()
def reproduce(
    tables: Annotated[
        list[int] | None, Argument(min=1, max=7, help="1 to 7 [default: all].")
    ] = None,
    out: Folder = Path("out/paper"),
) -> None:
    """Compute the paper's tables, and print each value beside the published one."""
    with _command():
        from jaxdpm._app.paper import report

        report.reproduce(sorted(set(tables or range(1, 8))), out)


@app.command()
def bench(
    sizes: Annotated[
        list[int] | None, Argument(min=2, help="Instances in a sweep [default: 256 4096 65536].")
    ] = None,
    precision: Annotated[Precision, Option(help="Of the data.")] = Precision.FLOAT32,
    out: Annotated[
        Path | None, Option(help="The folder for results [default: out/bench; none with --json].")
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print the figures as JSON.")] = False,
) -> None:
    """Check and time a sweep on this device. Exits 1 if an answer is wrong."""
    with _command(keep_code=False):  # compiling is one of the things that it times
        from jaxdpm._app import benchmark

        out = out or (None if as_json else Path("out/bench"))
        right = benchmark.run(sizes or (256, 4096, 65_536), precision.value, out, as_json)
    raise typer.Exit(0 if right else 1)


@app.command()
def plot(
    result: Annotated[Path, Argument(help="A .nc file from jaxdpm, or its folder.")],
    out: Annotated[Path | None, Option(help="A .png, .pdf or .svg [default: beside it].")] = None,
    metric: Annotated[str | None, Option(help="The variable or recorded metric to show.")] = None,
) -> None:
    """Draw a stored sweep, solution or comparison."""
    with _command():
        from jaxdpm._app import output, pictures
        from jaxdpm._drivers.store import load_result

        found = sorted(result.glob("*.nc")) if result.is_dir() else [result]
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
