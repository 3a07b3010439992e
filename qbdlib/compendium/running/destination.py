"""Where a run's files go, so that they replace nothing that should be kept."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from qbdlib._files import write_atomically
from qbdlib.compendium.home import CompendiumError, all_notebooks, home, installed, is_chapter, is_home
from qbdlib.compendium.running.cells import own_cells
from qbdlib.compendium.running.runner import read_notebook

# The folders that a run writes into.
_PARTS = ("notebooks", "figures", "data", "data/results")


def back_up(path: Path) -> Path:
    """Copy results.csv, say, to the first of results.1.csv, results.2.csv, ... that is free."""
    names = (path.with_suffix(f".{number}{path.suffix}") for number in itertools.count(1))
    copy = next(name for name in names if not name.exists())
    write_atomically(copy, path.read_bytes())
    return copy


def check_names_differ(notebooks: Iterable[Path]) -> None:
    """Raise if two notebooks have the same name, ignoring letter case, since their outputs would collide."""
    first: dict[str, Path] = {}
    for notebook in notebooks:
        other = first.setdefault(notebook.stem.casefold(), notebook)
        if other != notebook:
            raise CompendiumError(
                f"{other} and {notebook} have the same name, so one would overwrite the other; "
                "rename one, or give each its own command and --out"
            )


def _holds_own_results(folder: Path) -> bool:
    """Whether it is a compendium, or one of its parts is a link into one."""
    parts = [(folder / part).resolve() for part in _PARTS]
    own = {(root / part).resolve() for root in (home(), installed()) for part in _PARTS}
    own |= {notebook.resolve().parent for notebook in all_notebooks()}
    for part in parts:
        own |= {root / name for root in part.parents if is_home(root) for name in _PARTS}
    return is_home(folder.resolve()) or not own.isdisjoint(parts)


def choose_folder(out: Path | None, jobs: dict[Path, dict[str, Any]]) -> Path:
    """The output folder. A user's own notebook or parameters never overwrite a compendium's results."""

    def belongs(notebook: Path) -> bool:
        """A chapter of this compendium, or of the one that --out names."""
        if is_chapter(notebook):
            return True
        return out is not None and is_home(out) and notebook.parent.resolve() == (out / "notebooks").resolve()

    if any(jobs.values()) or not all(map(belongs, jobs)):
        folder = out or Path("runs")
        if _holds_own_results(folder):
            raise CompendiumError(f"{folder} holds the compendium's own results; give --out another folder")
        return folder
    if out is None and home() == installed() and home().name == "bundled":
        raise CompendiumError(
            "there is no compendium in this folder; give --out DIR, or run `qbdlib init DIR`"
        )
    return out or home()


def _same_cells(first: Path, second: Path) -> bool:
    try:
        sources = [[cell.source for cell in own_cells(read_notebook(path))] for path in (first, second)]
    except CompendiumError:
        return False
    return sources[0] == sources[1]


class Destination:
    """The folder that one `reproduce` writes to."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._writers: dict[str, Path] = {}

    def write(self, notebook: Path, files: dict[str, bytes]) -> list[str]:
        """Write a notebook's files, and return a note for each other notebook's file that is backed up."""
        notes = []
        for name, content in files.items():
            path = self._folder / name
            if owner := self._other_owner(notebook, name, content):
                notes.append(f"{notebook.stem} replaces {path}; that of {owner} is kept as {back_up(path)}")
            write_atomically(path, content)
            self._writers[name] = notebook
        return notes

    def _other_owner(self, notebook: Path, name: str, content: bytes) -> str | None:
        path = self._folder / name
        if name in self._writers and path.read_bytes() != content:
            return self._writers[name].stem
        is_own_copy = name == f"notebooks/{notebook.stem}.ipynb" and not is_chapter(notebook)
        if is_own_copy and path.exists() and not _same_cells(path, notebook):
            return "a notebook with other cells"
        return None
