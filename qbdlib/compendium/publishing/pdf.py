"""Typesetting documents, so that what Typst refuses costs no more than itself.

The fonts of a PDF: Typst's own, which are the same everywhere, and the machine's only where those fail.
"""

import json
import unicodedata
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import typst
from turbohtml import Element

from qbdlib.compendium.home import CompendiumError
from qbdlib.compendium.publishing import index
from qbdlib.compendium.publishing.document import Cell, Document, element
from qbdlib.compendium.publishing.formulas import print_as_source
from qbdlib.compendium.publishing.pictures import text_within
from qbdlib.compendium.publishing.references import Anchor
from qbdlib.compendium.publishing.typst_source import (
    cell_start,
    leaf_source,
    picture_content,
    string,
    to_typst,
)

_MOST_NAMED = 10  # characters in one warning


@cache
def fonts(of_machine: bool) -> typst.Fonts:
    return typst.Fonts(include_system_fonts=of_machine)


def needs_machines_fonts(document: Document) -> bool:
    """Whether Typst's own fonts lack a character. Each cell with one that no font has is warned."""
    characters = [_characters(cell) for cell in document.cells]
    if can_show("".join(characters), of_machine=False):
        return False
    for cell, used in zip(document.cells, characters, strict=True):
        if not can_show(used, of_machine=True):
            missing = "".join(char for char in used if not can_show(char, of_machine=True))
            named = missing[:_MOST_NAMED] + "..." * (len(missing) > _MOST_NAMED)
            cell.warn(
                f"no font on this machine has {named}, so the PDF has empty boxes; install one that does"
            )
    return True


def _characters(cell: Cell) -> str:
    """Each different one beyond ASCII that leaves a mark."""
    texts = [cell.body.text]
    for picture in cell.body.select("img"):
        suffix, content = picture_content(picture)
        if suffix == "svg":
            texts.append(text_within(content))
    different = dict.fromkeys("".join(texts))
    return "".join(char for char in different if not char.isascii() and unicodedata.category(char) != "Cf")


@cache
def can_show(text: str, of_machine: bool) -> bool:
    """An ordinary PDF takes a missing glyph without a word, but the archival standard forbids it."""
    probe = f"#set document(date: datetime(year: 2000, month: 1, day: 1))\n#{string(text)}"
    try:
        typst.compile(probe.encode(), font_paths=fonts(of_machine), pdf_standards="a-2b")
    except typst.TypstError as error:
        return "could not be displayed" not in error.diagnostic
    return True


_STYLE = [Path(__file__).with_name(name) for name in ("page.typ", "book.typ")]
_LEAST_FILL = 0.45  # of the last page of a chapter
_STRETCHES = (-1, 1, -2, 2, -3, 3, 4, 5, 6)  # steps of the spacing in book.typ, in the order tried


class Typeset(NamedTuple):
    """`source` is what the bound edition takes of the `document`."""

    document: Document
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
    compiler = (
        _fitted(source, folder, of_machine)[1]
        if document.book_name
        else _compiler(source, folder, of_machine)
    )
    pdf = _pdf(compiler)
    cells = {cell.number: cell for cell in document.cells if cell.pieces}
    for problem in json.loads(compiler.query("<problem>", field="value")):
        cells[problem["cell"]].warn(problem["text"])
    if document.references:
        source = source.partition(cell_start(document.references))[0]
    return Typeset(document, pdf, source, of_machine)


def _fitted(source: str, folder: Path, of_machine: bool, columns: int = 1) -> tuple[str, typst.Compiler]:
    """A part of the book, with its lines a little closer or wider apart if its last page is mostly blank."""
    tried = []
    for stretch in (0, *_STRETCHES):
        spaced = f"#spaced({stretch}, columns: {columns})[\n{source}\n]"
        compiler = _compiler(spaced, folder, of_machine)
        _pdf(compiler)
        (fill,) = json.loads(compiler.query("<fill>", field="value"))
        tried.append((fill, spaced, compiler))
        if fill >= _LEAST_FILL:
            break
    return max(tried, key=lambda attempt: attempt[0])[1:]


def bind(parts: list[Typeset], folder: Path, openings: dict[Path, str]) -> bytes:
    """One PDF of them all, behind a cover. If some have anchors, it ends with their index.

    `openings` has the title of each part of the book, by the notebook that it begins with.
    """
    of_machine = any(part.has_machines_fonts for part in parts)
    sources = ["#cover"]
    for part in parts:
        title = openings.get(part.document.path)
        source = f"#opening({string(title)})\n{part.source}" if title else part.source
        sources.append(_fitted(source, folder, of_machine)[0] if part.document.book_name else source)
    if anchors := [anchor for part in parts for anchor in part.document.anchors]:
        sources.append(_fitted(_index(anchors), folder, of_machine, columns=2)[0])
    return _pdf(_compiler("\n#pagebreak(weak: true)\n".join(sources), folder, of_machine))


def _index(anchors: list[Anchor]) -> str:
    written = []
    for heading, lines in index.sections(anchors).items():
        written.append(f"#heading(level: 2, {string(heading)})")
        for text, links in lines:
            written.append(f"#index-line({string(text)}, {', '.join(f'<{link.name}>' for link in links)})")
    return "#index[\n{}\n]".format("\n".join(written))


def _compiler(source: str, folder: Path, of_machine: bool) -> typst.Compiler:
    path = folder / "handout.typ"
    styles = [style.read_text(encoding="utf-8") for style in _STYLE]
    path.write_text("\n".join([*styles, source]), encoding="utf-8")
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
