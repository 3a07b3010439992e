"""Notebooks as handouts in PDF and HTML, made without TeX or a network connection."""

import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qbdlib._files import write_atomically
from qbdlib._progress import counted, watched
from qbdlib.compendium import contents
from qbdlib.compendium.home import CompendiumError, all_notebooks, book_page
from qbdlib.compendium.running.reproduce import run_all
from qbdlib.compendium.running.runner import parse_notebook, read_notebook

if TYPE_CHECKING:
    from qbdlib.compendium.publishing.pdf import Typeset

_BOUND = "compendium"


def make_handouts(
    jobs: dict[Path, dict[str, Any]],
    out: Path,
    solutions: bool,
    code: bool,
    timeout: float | None = None,
    cwd: Path | None = None,
) -> bool:
    """Write the handouts, and return False if a notebook fails.

    A notebook's stored outputs are used, unless it is given parameters or was never run. Whatever cannot be
    printed as JupyterLab shows it is reported on stderr, with its notebook and cell.
    """
    try:
        from qbdlib.compendium.publishing import pdf, reading, web  # noqa: F401
    except ModuleNotFoundError:
        raise CompendiumError(
            "handouts need pandoc and Typst: install qbdlib with its `handouts` extra"
        ) from None
    stored = {path: read_notebook(path) for path in jobs}
    notebooks = dict(stored)
    to_run = {path: given for path, given in jobs.items() if given or _is_unrun(stored[path])}
    for path, outcome in run_all(to_run, timeout, cwd):
        if outcome.error:
            print(outcome.error, file=sys.stderr)
            return False
        notebooks[path] = parse_notebook(outcome.files[f"notebooks/{path.stem}.ipynb"].decode())
    for warning in _write(notebooks, stored, out, solutions, code):
        print(f"warning: {warning}", file=sys.stderr)
    print(f"{len(jobs)} handout{'s' * (len(jobs) > 1)} written to {out}")
    return True


@watched("typesetting")
def _write(
    notebooks: dict[Path, Any], stored: dict[Path, Any], out: Path, solutions: bool, code: bool
) -> list[str]:
    """Write each handout and the bound edition, and return the warnings."""
    from qbdlib.compendium.publishing import pdf, reading, web

    edition = "_solutions" if solutions else ""
    parts, warnings = [], []
    with tempfile.TemporaryDirectory() as scratch:
        for path, name in counted(_names(list(notebooks)).items(), "handouts", len(notebooks)):
            document = reading.read(path, notebooks[path], stored[path], solutions, code)
            page = web.to_page(document)
            parts.append(pdf.typeset(document, Path(scratch)))
            write_atomically(out / f"{name}{edition}.pdf", parts[-1].pdf)
            write_atomically(out / f"{name}{edition}.html", page)
            if name != path.stem:
                warnings.append(f"{path} is written as {name}{edition}, since its own name is taken")
            has_namesake = sum(other.name == path.name for other in notebooks) > 1
            warnings += document.warnings(str(path) if has_namesake else path.name)
        if len(parts) > 1:
            bound = pdf.bind(_with_pages(parts, Path(scratch)), Path(scratch), _part_titles(list(notebooks)))
            write_atomically(out / f"{_BOUND}{edition}.pdf", bound)
    return warnings


def _part_titles(notebooks: list[Path]) -> dict[Path, str]:
    """The title of each part, by its first chapter. Only the whole book, in reading order, has parts."""
    if notebooks != all_notebooks():
        return {}
    part_of = contents.parts(book_page("preface").read_text(encoding="utf-8"))
    firsts = {part_of[path.stem]: path for path in reversed(notebooks) if path.stem in part_of}
    return {path: title for title, path in firsts.items()}


def _with_pages(parts: list["Typeset"], scratch: Path) -> list["Typeset"]:
    """Put the notation before numbered chapters and the bibliography after. The whole book gets a preface."""
    from qbdlib.compendium.publishing import pdf, reading

    if not any(part.document.book_name for part in parts):
        return parts
    is_whole = set(all_notebooks()) <= {part.document.path for part in parts}
    front = ["preface", "notation"] if is_whole else ["notation"]
    pages = [pdf.typeset(reading.read_page(name), scratch) for name in [*front, "bibliography"]]
    return [*pages[:-1], *parts, pages[-1]]


def _is_unrun(notebook: Any) -> bool:
    """Whether some code cell was never run. Empty cells are ignored, since JupyterLab does not run them."""
    code = [cell for cell in notebook.cells if cell.cell_type == "code" and cell.source.strip()]
    return any(cell.get("execution_count") is None and not cell.get("outputs") for cell in code)


def _names(paths: list[Path]) -> dict[Path, str]:
    """A distinct name for each handout, even on a case-insensitive file system: notes, notes_2, and so on."""
    stems = {path.stem.casefold() for path in paths}
    taken = {_BOUND} if len(paths) > 1 else set()
    names = {}
    for path in paths:
        name, number = path.stem, 1
        while name.casefold() in taken or (number > 1 and name.casefold() in stems):
            number += 1
            name = f"{path.stem}_{number}"
        taken.add(name.casefold())
        names[path] = name
    return names
