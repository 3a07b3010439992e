"""Lay out the notebooks and their data in a folder of your own."""

import argparse
from pathlib import Path

from qbdlib._files import write_whole
from qbdlib.compendium.home import CompendiumError, installed


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="made if need be; no file in it is overwritten"
    )


def run(args: argparse.Namespace) -> int:
    patterns = "notebooks/*.ipynb", "data/published/*.csv", "examples/*.yaml"
    copies = {
        args.folder / path.relative_to(installed()): path.read_bytes()
        for p in patterns
        for path in installed().glob(p)
    }
    for path, content in copies.items():
        if path.exists() and path.read_bytes() != content:
            raise CompendiumError(f"{path} exists and differs, so nothing was written; choose another folder")
    for path, content in copies.items():
        write_whole(path, content)
    print(f"Wrote {len(copies)} files. Begin with {args.folder / 'notebooks' / '00_start_here.ipynb'}")
    return 0
