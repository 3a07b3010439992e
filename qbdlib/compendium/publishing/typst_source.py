"""A document as Typst source, which calls the functions of page.typ.

A user's text is always passed as a string, and never as code.
"""

import base64
import hashlib
import re
from copy import deepcopy
from itertools import pairwise
from pathlib import Path

from turbohtml import Element

from qbdlib.compendium.publishing.columns import split_wide_table
from qbdlib.compendium.publishing.document import Cell, Document
from qbdlib.compendium.publishing.pandoc import convert_html
from qbdlib.compendium.publishing.rebuild import HEADINGS
from qbdlib.compendium.publishing.references import place_of
from qbdlib.compendium.publishing.styles import style_of
from qbdlib.compendium.publishing.typography import set_minus_signs

_POINTS_PER_PIXEL = 0.75  # as in CSS
_SHORT_PARAGRAPH = 300  # characters, which is about three lines
_CALLS = {
    "color": 'text(fill: rgb("{}"))',
    "font-weight": 'text(weight: "{}")',
    "font-style": 'text(style: "{}")',
    "text-align": "align({})",
}
_LINES = {"underline": "underline", "line-through": "strike"}


def string(text: str) -> str:
    """`text` as a Typst string, on one line."""
    return '"' + re.sub(r'[\\"\x00-\x1f]', lambda match: f"\\u{{{ord(match[0]):x}}}", text) + '"'


def to_typst(document: Document, folder: Path) -> str:
    """The document's Typst source. Its pictures are written into `folder`."""
    html = document.as_html(lambda cell: _marked(cell, document, folder))
    source = convert_html(html, "typst-smart")
    # An exercise stays on the page of its solution.
    exercise = r"(?m)^((?:#metadata\(none\)<[\w.-]+>)?#strong\[Exercise .*)\n\n(?=#quote)"
    source = re.sub(exercise, r"#block(sticky: true, width: 100%)[\1\n\n]\n\n", source)
    return f"#book-part(<{document.book_name}>)\n{source}" if document.book_name else source


def cell_start(cell: Cell) -> str:
    """What the source of each cell begins with."""
    return f"#current-cell.update({cell.number})"


def _marked(cell: Cell, document: Document, folder: Path) -> str:
    """The cell's HTML, with the attributes that filter.lua turns into Typst."""
    body = deepcopy(cell.body)
    if document.is_chapter:
        set_minus_signs(body)
    for table in reversed(body.select("table")):
        split_wide_table(table)
    if document.book_name:
        _keep_together(body)
    for leaf in body.select("pre, code, img, [data-typst]"):
        tag = "div" if leaf.tag == "pre" else "span"
        is_book_listing = document.book_name and leaf.attr("data-language")
        source = _stanzas(leaf) if is_book_listing else leaf_source(leaf, folder)
        leaf.replace_with(Element(tag, {"data-raw": source}))
    for line_break in body.select("br"):
        line_break.replace_with(Element("span", {"data-raw": "#linebreak();"}))
    _mark_links(body, document)
    for styled in body.select("[style]"):
        _mark_style(styled)
    if document.book_name:
        _mark_for_book(body, cell, floats=not _is_in_appendix(cell, document))
    return Element("div", {"data-raw": cell_start(cell)}).html + body.inner_html


def _keep_together(body: Element) -> None:
    """A short paragraph stays on the page of the displayed formula or the table that it introduces."""
    blocks = body.select(":scope > div > p, :scope > div > table")
    for paragraph, following in pairwise(blocks):
        is_display = following.tag == "table" or following.select_one(":scope > .display") is not None
        is_words = paragraph.tag == "p" and not paragraph.select_one(".display")
        if is_display and is_words and len(paragraph.text) < _SHORT_PARAGRAPH:
            paragraph.wrap(Element("div", {"data-call": "block(sticky: true, width: 100%)"}))


def _is_in_appendix(cell: Cell, document: Document) -> bool:
    return any("## Appendix" in other.source for other in document.cells if other.number < cell.number)


def _mark_for_book(body: Element, cell: Cell, floats: bool) -> None:
    """Box a theorem or other result. With `floats`, figures float, but not into the exercises or appendix."""
    if cell.is_result:
        body.wrap_children(Element("div", {"data-call": "result"}))
    for figure in body.select("figure") if floats else []:
        figure.wrap(Element("div", {"data-call": "floating"}))
    for heading in body.select("h2"):
        if heading.text.startswith(("Exercises", "Appendix")):
            heading.insert_before(Element("div", {"data-raw": "#place.flush()"}))


def leaf_source(leaf: Element, folder: Path) -> str:
    """The Typst for a listing, a word of code, a picture or a formula."""
    if leaf.tag == "pre":
        return _listing(leaf)
    if leaf.tag == "code":
        return f"#raw({string(leaf.text)});"
    if leaf.tag == "img":
        return _picture(leaf, folder)
    if number := leaf.attr("data-number"):
        return f"#numbered({string(number)})[{leaf.attr('data-typst')}];"
    return leaf.attr("data-typst") or ""


def picture_content(picture: Element) -> tuple[str, bytes]:
    """The suffix for its file, and the file's content."""
    header, _, data = (picture.attr("src") or "").partition(";base64,")
    return header.removeprefix("data:image/").removesuffix("+xml"), base64.b64decode(data)


def _picture(picture: Element, folder: Path) -> str:
    suffix, content = picture_content(picture)
    name = f"{hashlib.sha256(content).hexdigest()}.{suffix}"
    (folder / name).write_bytes(content)
    size = [
        f"{side}: {value.replace('px', f' * {_POINTS_PER_PIXEL}pt')}"
        for side, value in style_of(picture).items()
    ]
    return f"#picture({', '.join([string(name), *size])});"


def _listing(listing: Element) -> str:
    language = listing.attr("data-language")
    options = f", lang: {string(language)}" if language else ""
    runs = listing.select("span")
    written = []
    for run in runs:
        text = run.text.rstrip("\n") if run == runs[-1] else run.text
        source = f"#raw({string(text)}{options})"
        for call in _calls(style_of(run), is_block=False):
            source = f"#{call}[{source}]"
        written.append(source)
    return f"#listing(is-error: {str(listing.has_class('stderr')).lower()})[{''.join(written)}]"


def _stanzas(listing: Element) -> str:
    """The Typst for a code listing that may be broken across pages only at its blank lines."""
    language = string(listing.attr("data-language") or "")
    parts = re.split(r"\n{2,}", listing.text.rstrip("\n"))
    stanzas = "".join(f"#stanza(raw({string(part)}, lang: {language}))" for part in parts)
    return f"#listing(has-stanzas: true)[{stanzas}]"


def _calls(style: dict[str, str], is_block: bool) -> list[str]:
    """The Typst functions that give a style, from the innermost."""
    calls = [call.format(style[name]) for name, call in _CALLS.items() if name in style]
    if "text-decoration" in style:
        calls.append(_LINES[style["text-decoration"]])
    if "background-color" in style:
        calls.append(f'{"shaded" if is_block else "highlight"}(fill: rgb("{style["background-color"]}"))')
    return calls


def _mark_style(styled: Element) -> None:
    style = style_of(styled)
    if styled.tag not in ("td", "th"):
        for call in _calls(style, is_block=styled.tag == "div"):
            styled.wrap_children(Element(styled.tag, {"data-call": call}))
    elif "background-color" in style:
        styled.attrs["typst:fill"] = f'rgb("{style["background-color"]}")'


def _mark_links(body: Element, document: Document) -> None:
    def label(name: str) -> str:
        """The anchor's name in the book, or else a label that is unique within a bound PDF."""
        if document.book_name and place_of(name) and re.fullmatch(r"[\w.-]+", name):
            return name
        return "to-" + hashlib.sha256(f"{document.path}#{name}".encode(errors="replace")).hexdigest()[:16]

    for anchor in body.select("[data-anchor]"):
        mark = Element("span", {"data-raw": f"#metadata(none)<{label(anchor.attr('data-anchor') or '')}>"})
        following = anchor.next_sibling
        heading = anchor.closest(", ".join(HEADINGS))
        if isinstance(following, Element) and following.tag in HEADINGS:
            heading = following
        if heading:  # a heading may move to the next page, and is repeated in the table of contents
            mark.tag = "div"
            heading.insert_after(mark)
            anchor.decompose()
        else:
            anchor.replace_with(mark)
    for link in body.select("a"):
        address = link.attr("href") or ""
        call = f"jump(<{label(address[1:])}>)" if address.startswith("#") else f"link({string(address)})"
        link.tag = "span"
        link.attrs["data-call"] = call
