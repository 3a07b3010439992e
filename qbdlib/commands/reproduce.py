"""Run notebooks, and check every printed number of their sources."""

import argparse
from pathlib import Path
from typing import Any


def add_notebook_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "notebooks", nargs="*", metavar="NOTEBOOK", help="a name, number or path; default: all"
    )
    parser.add_argument(
        "-p",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="set a parameter; may be repeated",
    )


def chosen_notebooks(args: argparse.Namespace) -> dict[Path, dict[str, Any]]:
    from qbdlib.compendium.home import all_notebooks, find_notebook
    from qbdlib.compendium.parameters import check_parameters

    return check_parameters([find_notebook(name) for name in args.notebooks] or all_notebooks(), dict(args.p))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_notebook_arguments(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write notebooks/, data/ and figures/ here; default: in place, or runs/ with -p",
    )


def run(args: argparse.Namespace) -> int:
    from qbdlib.compendium.reproduce import reproduce

    return 0 if reproduce(chosen_notebooks(args), args.out) else 1
