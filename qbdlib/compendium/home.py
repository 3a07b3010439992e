"""Where the notebooks and the published numbers are."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from qbdlib.errors import QbdError

_PACKAGE = Path(__file__).resolve().parents[1]


class CompendiumError(QbdError):
    """A notebook cannot be found, given its parameters, or run."""


def is_home(folder: Path) -> bool:
    return (folder / "notebooks").is_dir() and (folder / "data" / "published").is_dir()


def installed() -> Path:
    """The copy inside a wheel, or else the checkout that the package is run from."""
    return _PACKAGE / "bundled" if is_home(_PACKAGE / "bundled") else _PACKAGE.parent


def home() -> Path:
    """QBDLIB_HOME, the current folder or its parent if it holds the compendium, or the installed copy."""
    if given := os.environ.get("QBDLIB_HOME"):
        return Path(given)
    return next(filter(is_home, [Path.cwd(), Path.cwd().parent]), installed())


def in_reading_order(notebooks: Iterable[Path]) -> list[Path]:
    """The foundations F1, F2 and so on, then the others by name."""
    return sorted(notebooks, key=lambda path: (not re.match(r"F\d+_", path.name), path.name))


def all_notebooks() -> list[Path]:
    return in_reading_order((home() / "notebooks").glob("*.ipynb"))


def book_page(name: str) -> Path:
    """The path of a Markdown page of the book, such as "notation".

    If the user's copy of the compendium lacks the page, the installed one is used.
    """
    own = home() / "notebooks" / f"{name}.md"
    return own if own.is_file() else installed() / "notebooks" / own.name


def is_chapter(notebook: Path) -> bool:
    """Whether it lies in the compendium's own folder of notebooks."""
    return notebook.parent.resolve() == (home() / "notebooks").resolve()


def find_notebook(name: str) -> Path:
    """Find a notebook by its path, its name, or the start of its name, such as its number."""
    if name.endswith(".ipynb") and Path(name).is_file():
        return Path(name).resolve()
    found = [path for path in all_notebooks() if path.name.startswith(name)]
    if len(found) != 1 and re.fullmatch(r"[Ff]?\d+", name):
        found = [path for path in all_notebooks() if path.name.startswith(f"{name.upper():0>2}_")]
    if len(found) != 1:
        names = ", ".join(path.stem for path in found or all_notebooks())
        matched = "several notebooks" if found else "no notebook"
        raise CompendiumError(f"{name!r} names {matched}; choose from {names}")
    return found[0]


def sources() -> list[str]:
    return sorted(path.stem for path in (home() / "data" / "published").glob("*.csv"))


def source_of(notebook: str) -> str | None:
    """The key of the source that a chapter reproduces, if any.

    A chapter's name consists of its number, its source's key and, optionally, a topic.
    """
    return next((key for key in sources() if f"_{key}_" in f"{notebook}_"), None)
