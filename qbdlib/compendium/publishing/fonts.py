"""The fonts of a PDF: Typst's own, which are the same everywhere, and the machine's only where those fail."""

import unicodedata
from functools import cache

import typst

from qbdlib.compendium.publishing.document import Cell, Document
from qbdlib.compendium.publishing.pictures import text_within
from qbdlib.compendium.publishing.typst_source import picture_content, string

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
