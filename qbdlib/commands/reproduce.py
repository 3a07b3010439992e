"""Run notebooks, and check their results against the published values."""

import argparse
from pathlib import Path

from qbdlib.commands._running import add_notebook_arguments, add_run_arguments, chosen_notebooks


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_notebook_arguments(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="for notebooks/, data/ and figures/; default: in place, or runs/ with -p or your notebook",
    )
    add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from qbdlib.compendium.running.reproduce import reproduce

    return 0 if reproduce(chosen_notebooks(args), args.out, args.timeout, args.cwd) else 1
