"""Typesetting documents as PDF with Typst.

If Typst rejects a formula, a picture or a cell, only that item is replaced. Typst's bundled fonts are the
same on every machine, so system fonts are used only when the bundled ones lack a character.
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

_MAX_CHARACTERS_LISTED = 10  # in one warning


@cache
def fonts(system_fonts: bool) -> typst.Fonts:
    return typst.Fonts(include_system_fonts=system_fonts)


def needs_system_fonts(document: Document) -> bool:
    """Whether Typst's bundled fonts lack a character. A cell gets a warning if the system fonts do too."""
    characters = [_characters(cell) for cell in document.cells]
    if can_show("".join(characters), system_fonts=False):
        return False
    for cell, used in zip(document.cells, characters, strict=True):
        if not can_show(used, system_fonts=True):
            missing = "".join(char for char in used if not can_show(char, system_fonts=True))
            named = missing[:_MAX_CHARACTERS_LISTED] + "..." * (len(missing) > _MAX_CHARACTERS_LISTED)
            cell.warn(
                f"no font on this machine has {named}, so the PDF has empty boxes; install one that does"
            )
    return True


def _characters(cell: Cell) -> str:
    """The distinct visible non-ASCII characters of a cell, including those in its SVG pictures."""
    texts = [cell.body.text]
    for picture in cell.body.select("img"):
        suffix, content = picture_content(picture)
        if suffix == "svg":
            texts.append(text_within(content))
    different = dict.fromkeys("".join(texts))
    return "".join(char for char in different if not char.isascii() and unicodedata.category(char) != "Cf")


@cache
def can_show(text: str, system_fonts: bool) -> bool:
    """Whether the fonts have a glyph for every character of the text.

    The test compiles to PDF/A, which forbids a missing glyph. An ordinary PDF accepts one silently.
    """
    probe = f"#set document(date: datetime(year: 2000, month: 1, day: 1))\n#{string(text)}"
    try:
        typst.compile(probe.encode(), font_paths=fonts(system_fonts), pdf_standards="a-2b")
    except typst.TypstError as error:
        return "could not be displayed" not in error.diagnostic
    return True


_STYLE = [Path(__file__).with_name(name) for name in ("page.typ", "book.typ")]
_MIN_LAST_PAGE_FILL = 0.45  # the fraction of a chapter's last page that should be filled
_STRETCHES = (-1, 1, -2, 2, -3, 3, 4, 5, 6)  # steps of the spacing in book.typ, in the order tried


class Typeset(NamedTuple):
    """A typeset document. `source` is the part of its Typst source that goes into the bound edition."""

    document: Document
    pdf: bytes
    source: str
    uses_system_fonts: bool


def typeset(document: Document, folder: Path) -> Typeset:
    """Typeset `document`, removing from it whatever Typst rejects.

    `folder` holds the scratch files, and is the only folder that Typst may read.
    """
    system_fonts = needs_system_fonts(document)
    try:
        return _attempt(document, folder, system_fonts)
    except CompendiumError:
        for cell in document.cells:
            _replace_rejected(cell, document, folder, system_fonts)
        return _attempt(document, folder, system_fonts)


def _attempt(document: Document, folder: Path, system_fonts: bool) -> Typeset:
    source = to_typst(document, folder)
    if document.book_name:
        _, compiler = _fitted(source, folder, system_fonts)
    else:
        compiler = _compiler(source, folder, system_fonts)
    pdf = _pdf(compiler)
    cells = {cell.number: cell for cell in document.cells if cell.pieces}
    for problem in json.loads(compiler.query("<problem>", field="value")):
        cells[problem["cell"]].warn(problem["text"])
    if document.references:
        source = source.partition(cell_start(document.references))[0]
    return Typeset(document, pdf, source, system_fonts)


def _fitted(source: str, folder: Path, system_fonts: bool, columns: int = 1) -> tuple[str, typst.Compiler]:
    """The source and its compiler, with the line spacing adjusted if the last page would be mostly blank."""
    tried = []
    for stretch in (0, *_STRETCHES):
        spaced = f"#spaced({stretch}, columns: {columns})[\n{source}\n]"
        compiler = _compiler(spaced, folder, system_fonts)
        _pdf(compiler)
        (fill,) = json.loads(compiler.query("<fill>", field="value"))
        tried.append((fill, spaced, compiler))
        if fill >= _MIN_LAST_PAGE_FILL:
            break
    return max(tried, key=lambda attempt: attempt[0])[1:]


def bind(parts: list[Typeset], folder: Path, openings: dict[Path, str]) -> bytes:
    """One PDF of all the parts, with a cover. If any have anchors, it ends with an index of them.

    `openings` has the title of each part of the book, by the notebook that it begins with.
    """
    system_fonts = any(part.uses_system_fonts for part in parts)
    sources = ["#cover"]
    for part in parts:
        title = openings.get(part.document.path)
        source = f"#opening({string(title)})\n{part.source}" if title else part.source
        sources.append(_fitted(source, folder, system_fonts)[0] if part.document.book_name else source)
    if anchors := [anchor for part in parts for anchor in part.document.anchors]:
        sources.append(_fitted(_index(anchors), folder, system_fonts, columns=2)[0])
    return _pdf(_compiler("\n#pagebreak(weak: true)\n".join(sources), folder, system_fonts))


def _index(anchors: list[Anchor]) -> str:
    written = []
    for heading, lines in index.sections(anchors).items():
        written.append(f"#heading(level: 2, {string(heading)})")
        for text, links in lines:
            written.append(f"#index-line({string(text)}, {', '.join(f'<{link.name}>' for link in links)})")
    return "#index[\n{}\n]".format("\n".join(written))


def _compiler(source: str, folder: Path, system_fonts: bool) -> typst.Compiler:
    path = folder / "handout.typ"
    styles = [style.read_text(encoding="utf-8") for style in _STYLE]
    path.write_text("\n".join([*styles, source]), encoding="utf-8")
    return typst.Compiler(path, root=folder, font_paths=fonts(system_fonts))


def _pdf(compiler: typst.Compiler) -> bytes:
    try:
        pdf = compiler.compile()
    except typst.TypstError as error:
        raise CompendiumError(f"cannot typeset the handout: {error}") from None
    assert isinstance(pdf, bytes)
    return pdf


def _compile_error(source: str, folder: Path, system_fonts: bool) -> str | None:
    """Typst's error message for `source`, or None if it compiles."""
    try:
        _compiler(source, folder, system_fonts).compile()
    except typst.TypstError as error:
        return error.message
    return None


def _replace_rejected(cell: Cell, document: Document, folder: Path, system_fonts: bool) -> None:
    """Replace each formula or picture that Typst refuses; if that is not enough, print the bare text."""
    for leaf in cell.body.select("img, [data-typst]"):
        if not (reason := _compile_error(leaf_source(leaf, folder), folder, system_fonts)):
            continue
        if leaf.tag == "img":
            cell.warn(f"an image is left out of the PDF: {reason}")
            leaf.replace_with(element("span", "[image]"))
        else:
            print_as_source(leaf, cell)
    if not cell.pieces:
        return
    if reason := _compile_error(to_typst(replace(document, cells=[cell]), folder), folder, system_fonts):
        cell.warn(f"it cannot be typeset, so the PDF has only its text: {reason}")
        cell.body = Element("div", None, [Element("pre", None, [element("span", cell.body.to_text())])])
