"""Run a notebook at every point of a parameter grid; repeat the command to resume an interrupted run."""

import argparse
from pathlib import Path

from qbdlib.commands._running import add_run_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("notebook", metavar="NOTEBOOK", help="a name, number or path")
    parser.add_argument("grid", type=Path, metavar="GRID", help="YAML with a list for each parameter, or CSV")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for results.csv and points/")
    parser.add_argument(
        "--workers", type=int, metavar="N", help="local processes; default: one for each core"
    )
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")
    add_run_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from qbdlib.compendium.home import find_notebook
    from qbdlib.compendium.running.batch import run_batch

    notebook = find_notebook(args.notebook)
    succeeded = run_batch(notebook, args.grid, args.out, args.workers, args.scheduler, args.timeout, args.cwd)
    return 0 if succeeded else 1
