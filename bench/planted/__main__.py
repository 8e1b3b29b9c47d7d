"""Judges statuses, answers and derivatives on planted problems, and fails if any is wrong."""

import argparse
import sys

import jax

from bench.planted import report
from bench.planted.instances import PRECISIONS
from bench.planted.runs import DERIVATIVES, study
from bench.planted.structures import STRUCTURES
from bench.planted.twists import TWISTS


def _arguments() -> argparse.Namespace:
    twists = [f"  {name:18}{meaning}" for name, meaning in TWISTS.items()]
    structures = [f"  {name:20}{', '.join(shape.terms)}" for name, shape in STRUCTURES.items()]
    parser = argparse.ArgumentParser(
        prog="python -m bench.planted",
        description=__doc__,
        epilog="\n".join(["structures:", *structures, "", "twists:", *twists]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--runs", type=int, default=40, help="for each structure and precision")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--structures", nargs="+", default=list(STRUCTURES), choices=STRUCTURES, metavar="NAME"
    )
    parser.add_argument(
        "--twists",
        nargs="+",
        default=list(TWISTS),
        choices=TWISTS,
        metavar="NAME",
        help="those to draw from, singly and in pairs",
    )
    parser.add_argument("--precisions", nargs="+", default=PRECISIONS, choices=PRECISIONS)
    parser.add_argument("--derivatives", default="both", choices=DERIVATIVES)
    parser.add_argument("--verbose", action="store_true", help="list each failure, on stderr")
    return parser.parse_args()


def main() -> None:
    arguments = _arguments()
    results = []
    print(report.header("Structure"), flush=True)
    for name in arguments.structures:
        own = []
        for result in study(
            arguments.runs,
            [name],
            seed=arguments.seed,
            twists=arguments.twists,
            precisions=arguments.precisions,
            derivatives=arguments.derivatives,
        ):
            own.append(result)
            if arguments.verbose and result.findings:
                print(report.failure(result), file=sys.stderr, flush=True)
        print(report.row(name, own), flush=True)
        results += own
        jax.clear_caches()  # no program is used again, and each holds much memory
    print(report.row("all", results))

    print(report.header("Twist"))
    for twist in arguments.twists:
        print(report.row(twist, [result for result in results if twist in result.twists]))
    sys.exit(int(any(result.wrong for result in results)))


if __name__ == "__main__":
    main()
