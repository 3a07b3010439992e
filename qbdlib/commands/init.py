"""Copy the notebooks and their data into a folder of your own."""

import argparse
from pathlib import Path

from qbdlib._files import write_atomically
from qbdlib.compendium.home import CompendiumError, installed

_COPIED = "notebooks/*.ipynb", "notebooks/*.md", "data/published/*.csv", "examples/*.yaml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="created if necessary; no file in it is overwritten"
    )
    parser.add_argument(
        "--student", action="store_true", help="leave out the solutions, and put empty cells in their place"
    )


def run(args: argparse.Namespace) -> int:
    from qbdlib.compendium.student import without_solutions

    copies = {}
    for pattern in _COPIED:
        for path in installed().glob(pattern):
            content = path.read_bytes()
            if args.student and path.suffix == ".ipynb":
                content = without_solutions(content)
            copies[args.folder / path.relative_to(installed())] = content
    for path, content in copies.items():
        if path.exists() and path.read_bytes() != content:
            raise CompendiumError(f"{path} exists and differs, so nothing was written; choose another folder")
    for path, content in copies.items():
        write_atomically(path, content)
    print(f"Wrote {len(copies)} files. Begin with {args.folder / 'notebooks' / 'preface.md'}")
    return 0
