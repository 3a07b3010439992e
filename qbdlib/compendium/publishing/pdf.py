"""Typesetting documents, so that what Typst refuses costs no more than itself."""

import json
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import typst
from turbohtml import Element

from qbdlib.compendium.home import CompendiumError
from qbdlib.compendium.publishing.document import Cell, Document, element
from qbdlib.compendium.publishing.fonts import fonts, needs_machines_fonts
from qbdlib.compendium.publishing.formulas import print_as_source
from qbdlib.compendium.publishing.typst_source import leaf_source, to_typst

_PAGE = Path(__file__).with_name("page.typ")


class Typeset(NamedTuple):
    pdf: bytes
    source: str
    has_machines_fonts: bool


def typeset(document: Document, folder: Path) -> Typeset:
    """What Typst refuses is cut out of `document`. `folder` is for scratch files: Typst reads no other."""
    of_machine = needs_machines_fonts(document)
    try:
        return _attempt(document, folder, of_machine)
    except CompendiumError:
        for cell in document.cells:
            _mend(cell, document, folder, of_machine)
        return _attempt(document, folder, of_machine)


def _attempt(document: Document, folder: Path, of_machine: bool) -> Typeset:
    source = to_typst(document, folder)
    compiler = _compiler(source, folder, of_machine)
    pdf = _pdf(compiler)
    cells = {cell.number: cell for cell in document.cells if cell.pieces}
    for problem in json.loads(compiler.query("<problem>", field="value")):
        cells[problem["cell"]].warn(problem["text"])
    return Typeset(pdf, source, of_machine)


def bind(parts: list[Typeset], folder: Path) -> bytes:
    """One PDF of them all, behind a cover."""
    source = "\n#pagebreak(weak: true)\n".join(["#cover", *(part.source for part in parts)])
    return _pdf(_compiler(source, folder, any(part.has_machines_fonts for part in parts)))


def _compiler(source: str, folder: Path, of_machine: bool) -> typst.Compiler:
    path = folder / "handout.typ"
    path.write_text(f"{_PAGE.read_text(encoding='utf-8')}\n{source}", encoding="utf-8")
    return typst.Compiler(path, root=folder, font_paths=fonts(of_machine))


def _pdf(compiler: typst.Compiler) -> bytes:
    try:
        pdf = compiler.compile()
    except typst.TypstError as error:
        raise CompendiumError(f"cannot typeset the handout: {error}") from None
    assert isinstance(pdf, bytes)
    return pdf


def _refusal(source: str, folder: Path, of_machine: bool) -> str | None:
    """Why Typst will not take `source`, if it will not."""
    try:
        _compiler(source, folder, of_machine).compile()
    except typst.TypstError as error:
        return error.message
    return None


def _mend(cell: Cell, document: Document, folder: Path, of_machine: bool) -> None:
    """Replace each formula or picture that Typst refuses; if that is not enough, print the bare text."""
    for leaf in cell.body.select("img, [data-typst]"):
        if not (reason := _refusal(leaf_source(leaf, folder), folder, of_machine)):
            continue
        if leaf.tag == "img":
            cell.warn(f"an image is left out of the PDF: {reason}")
            leaf.replace_with(element("span", "[image]"))
        else:
            print_as_source(leaf, cell)
    if not cell.pieces:
        return
    if reason := _refusal(to_typst(replace(document, cells=[cell]), folder), folder, of_machine):
        cell.warn(f"it cannot be typeset, so the PDF has only its text: {reason}")
        cell.body = Element("div", None, [Element("pre", None, [element("span", cell.body.to_text())])])
