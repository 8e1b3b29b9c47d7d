"""Formats the results, as Markdown tables and as one line for each failure."""

from collections.abc import Sequence

from bench.planted.verdicts import FINDINGS, Result

MILD = 1e3  # a condition number under this is within reach of float32
COLUMNS = ("Runs", "Right", *(finding.capitalize() for finding in FINDINGS))
SHARES = ("Converged, float64", f"float32, condition under {MILD:g}")


def _line(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def _share(results: Sequence[Result]) -> str:
    if not results:
        return "-"
    converged = sum(result.converged for result in results)
    return f"{converged} of {len(results)} ({converged / len(results):.1%})"


def header(title: str) -> str:
    cells = (title, *COLUMNS, *SHARES)
    return f"\n{_line(cells)}\n{'|---' * len(cells)}|"


def row(title: str, results: Sequence[Result]) -> str:
    """Counts the findings. A run may have two: one on its answer, and one on its derivative."""
    right = sum(not result.findings for result in results)
    counts = [sum(finding in result.findings for result in results) for finding in FINDINGS]
    taken = [result for result in results if "refused" not in result.findings]
    double = [result for result in taken if result.precision == "float64"]
    mild = [result for result in taken if result.precision == "float32" and result.condition < MILD]
    return _line([title, len(results), right, *counts, _share(double), _share(mild)])


def failure(result: Result) -> str:
    """Describes a run, with the arguments of `plant` that rebuild its instance."""
    twists = "+".join(result.twists)
    call = f'plant("{result.structure}", "{result.precision}", "{twists}", {result.seed})'
    if "refused" in result.findings:
        return f"refused: {call}: {result.status}"
    return (
        f"{', '.join(result.findings)}: {call}: {result.status} after {result.steps} steps;"
        f" errors: x {result.error:.1e}, prices {result.price_error:.1e},"
        f" derivative ({result.mode}) {result.derivative_error:.1e};"
        f" condition {result.condition:.1e}"
    )
