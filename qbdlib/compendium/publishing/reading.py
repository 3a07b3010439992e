"""From an executed notebook to a `Document`."""

import contextlib
from pathlib import Path
from typing import Any

from turbohtml import Element

from qbdlib.compendium.home import book_page
from qbdlib.compendium.publishing import markdown
from qbdlib.compendium.publishing.cells import cell_numbers, chapter_number, choose_cells, makes_chapter
from qbdlib.compendium.publishing.document import Cell, Document, Piece, element
from qbdlib.compendium.publishing.formulas import convert_formulas, extract_equation_numbers
from qbdlib.compendium.publishing.links import resolve_links
from qbdlib.compendium.publishing.markdown import Formula
from qbdlib.compendium.publishing.rebuild import Rebuilder
from qbdlib.compendium.publishing.references import Linker
from qbdlib.compendium.publishing.typography import curl_quotes

_IN_MARKDOWN = ("markdown", "table", "figure")
# Typst's running time doubles with each level of nesting of these elements, and is a second at 12 levels.
_TOO_DEEP = " ".join([":is(blockquote, li, dd, table, tr, td)"] * 13)


def read(path: Path, notebook: Any, stored: Any, solutions: bool, code: bool) -> Document:
    """The `Document` of a notebook. `stored` is the file at `path`; `notebook` is that or a fresh run."""
    cells = choose_cells(notebook, cell_numbers(notebook, stored), solutions, code)
    document = Document(path, cells, makes_chapter(notebook))
    if number := chapter_number(notebook):
        document.book_name = f"chapter-{number}"
        _link(document, number)
    return _rendered(document)


def read_page(name: str) -> Document:
    """The `Document` of a Markdown page of the book, such as the notation."""
    path = book_page(name)
    text = path.read_text(encoding="utf-8")
    linked = Linker("", _fragment_address).linked(text)
    cell = Cell(1, text, pieces=[Piece("markdown", linked)])
    return _rendered(Document(path, [cell], is_chapter=True, book_name=f"page-{name}"))


def _fragment_address(name: str) -> str:
    return f"#{name}"


def _link(document: Document, number: str) -> None:
    linker = Linker(number, _fragment_address)
    for cell in document.cells:
        for piece in cell.pieces:
            if piece.kind in _IN_MARKDOWN:
                piece.text = linker.linked(piece.text, has_terms=piece.text == cell.source)
    document.anchors = linker.anchors
    if entries := linker.references():
        text = "\n".join(["## References", "", *entries])
        document.references = Cell(document.cells[-1].number + 1, text)
        document.references.pieces.append(Piece("markdown", linker.linked(text)))
        document.cells.append(document.references)


def _rendered(document: Document) -> Document:
    cells = document.cells
    pieces = [(cell, piece) for cell in cells for piece in cell.pieces]
    texts = [(piece.text, cell) for cell, piece in pieces if piece.kind in _IN_MARKDOWN]
    rendered = iter(markdown.to_html(texts))
    for cell, piece in pieces:
        markup, formulas = next(rendered) if piece.kind in _IN_MARKDOWN else (piece.text, [])
        block = _rebuilt(markup, formulas, piece, cell, document.path.parent)
        if piece.kind == "table":
            _caption_table(block)
        elif piece.kind == "figure":
            _caption_figure(block)
        cell.body.append(block)
        if document.is_chapter and piece.kind in _IN_MARKDOWN:
            curl_quotes(block)
    resolve_links(cells, in_book=bool(document.book_name))
    if document.book_name:
        extract_equation_numbers(cells)
    convert_formulas(cells)
    return document


def _rebuilt(markup: str, formulas: list[Formula], piece: Piece, cell: Cell, folder: Path) -> Element:
    openings = {"literal": None, "html": markdown.IN_HTML}.get(piece.kind, markdown.AFTER_MARKDOWN)
    with contextlib.suppress(RecursionError):
        block = Element("div", None, Rebuilder(cell, folder, formulas, openings).rebuild(markup))
        if not block.select_one(_TOO_DEEP):
            return block
    cell.warn("it is nested too deeply to lay out, so it is printed as typed")
    return Element("div", None, [Element("pre", None, [element("span", piece.text)])])


def _caption_table(block: Element) -> None:
    caption, table = block.select_one("p"), block.select_one("table")
    if caption and table:
        caption.tag = "caption"
        table.insert(0, caption)


def _caption_figure(block: Element) -> None:
    match block.select(":scope > p"):
        case [picture, caption]:
            block.tag, caption.tag = "figure", "figcaption"
            for image in picture.select("img"):
                image.attrs["alt"] = caption.text
            picture.unwrap()
