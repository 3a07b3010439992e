"""What the commands that run notebooks share."""

import argparse
import math
from contextlib import suppress
from pathlib import Path
from typing import Any


def _seconds(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number of seconds; got {text!r}")


def _folder(text: str) -> Path:
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a folder")
    return Path(text)


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--timeout", type=_seconds, metavar="SECONDS", help="fail a run whose cells take longer in all"
    )
    parser.add_argument(
        "--cwd", type=_folder, metavar="DIR", help="the folder that notebooks run in; default: this one"
    )
    parser.set_defaults(runs_notebooks=True)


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
    """The notebooks that the arguments select, each with its validated parameters."""
    from qbdlib.compendium.home import all_notebooks, find_notebook
    from qbdlib.compendium.running.parameters import check_parameters

    notebooks = [find_notebook(name) for name in args.notebooks] or all_notebooks()
    return check_parameters(notebooks, dict(args.p))
