"""Sanitizing a piece's HTML by copying it with an allowlist of tags and attributes.

Only what is named here is copied, so no script, address or Typst code gets through. The copy has
`data-tex` on a formula, `data-anchor` on what a link may point to, and a `style` that `styles` has checked.
"""

import base64
import re
from pathlib import Path

import turbohtml
from turbohtml import Element, Node, Text

from qbdlib.compendium.publishing import markdown, pictures, styles
from qbdlib.compendium.publishing.document import Cell, element
from qbdlib.compendium.publishing.markdown import Formula

HEADINGS = ("h1", "h2", "h3", "h4", "h5", "h6")
_BLOCKS = {*HEADINGS, "p", "blockquote", "ul", "ol", "dl", "hr"}
_ITEMS = {"li", "dt", "dd", "caption"}
_ROW_GROUPS = {"thead", "tbody", "tfoot", "tr"}
_DIVISIONS = {
    *("div", "center", "details", "summary", "figure", "figcaption", "section", "article", "aside"),
    *("header", "footer", "main", "nav", "address", "form", "fieldset", "legend"),
}
_ANY_BLOCK = ", ".join(sorted({*_BLOCKS, *_DIVISIONS, "pre", "table"}))
_CODE = {"code", "kbd", "samp", "tt"}
_INVISIBLE = {"style", "link", "meta", "title", "template", "noscript", "colgroup", "col", "base"}
_UNPRINTABLE = {
    *("script", "iframe", "object", "embed", "video", "audio", "canvas"),
    *("button", "select", "textarea", "input", "progress", "meter"),
}
# pandoc writes these styles better as tags.
_STYLE_TAGS = {"bold": "strong", "italic": "em", "underline": "u", "line-through": "del"}
_BOXES = {"[ ] ": "☐ ", "[x] ": "☒ ", "[X] ": "☒ "}
_LENGTH = re.compile(r"(\d{1,5}(?:\.\d+)?)\s*(px|%|pt|in|cm|mm|em|)")
_MAX_SPAN = 1000  # HTML's own limit on the columns that a cell spans


class Rebuilder:
    """Sanitizes one piece. `formulas` were taken out of its Markdown, and `openings` finds any others."""

    def __init__(
        self, cell: Cell, folder: Path, formulas: list[Formula], openings: re.Pattern[str] | None
    ) -> None:
        self._cell, self._folder, self._formulas, self._openings = cell, folder, formulas, openings
        self._declared: dict[Element, dict[str, str]] = {}

    def rebuild(self, html: str) -> list[Node]:
        root = turbohtml.parse_fragment(html)
        self._declared = styles.declarations(root)
        return self._children(root)

    def _children(self, source: Element) -> list[Node]:
        copies: list[Node] = []
        for child in source.children:
            if isinstance(child, Text):
                copies += self._text(child.data, source)
            elif isinstance(child, Element):
                copies += self._element(child)
        return copies

    def _element(self, source: Element) -> list[Node]:
        declared = self._declared[source]
        if source.tag in _INVISIBLE or declared.get("display") == "none":
            return []
        if source.tag == "input" and source.attr("type") == "checkbox":
            return [Text("☒ " if "checked" in source.attrs else "☐ ")]
        if source.tag in _UNPRINTABLE:
            self._cell.warn(f"the HTML element <{source.tag}> cannot be printed, and is left out")
            return []
        if source.tag == "math":
            self._cell.warn("MathML is printed as plain text; write the formula between dollars")
        copies = self._copy(source, styles.printable(declared, self._cell))
        names = [source.attr("id"), source.attr("name") if source.tag == "a" else None]
        if source.tag in HEADINGS:
            names.append(self._as_typed(source.text).replace(" ", "-"))
        return _with_anchors(copies, [name for name in names if name], source.tag)

    def _copy(self, source: Element, style: dict[str, str]) -> list[Node]:
        tag = source.tag
        if tag in ("img", "svg"):
            return self._picture(source)
        if tag == "pre":
            return [self._listing(source)]
        if tag in _CODE:
            return _styled([element("code", self._as_typed(source.text))], style)
        if tag in ("td", "th"):
            return [self._table_cell(source)]
        if tag in HEADINGS:
            return self._heading(source, style)
        children = self._children(source)
        if tag in _ROW_GROUPS:
            return [Element(tag, None, children)]
        if tag == "table":
            table = Element(tag, None, children)
            return [table if source.select_one("td, th") else element("p", table.text)]
        if tag in _ITEMS:
            return [Element(tag, None, _styled(children, style))]
        if tag in _BLOCKS:
            start = source.attr("start") or ""
            attributes = {"start": start} if tag == "ol" and re.fullmatch(r"[0-9]{1,9}", start) else {}
            return _styled([Element(tag, attributes, children)], style)
        if tag in _DIVISIONS:
            return _styled([Element("div", None, children)], style)
        if tag == "a" and source.attr("href") and not _has_blocks(children):
            children = [Element("a", {"href": self._as_typed(source.attr("href") or "")}, children)]
        elif tag in ("sub", "sup", "br") and not _has_blocks(children):
            children = [Element(tag, None, children)]
        elif tag == "q":
            children = [Text("“"), *children, Text("”")]
        return _styled(children, style)

    def _as_typed(self, text: str) -> str:
        parts = markdown.restore(text, self._formulas)
        return "".join(part.source if isinstance(part, Formula) else part for part in parts)

    def _text(self, text: str, parent: Element) -> list[Node]:
        starts_item = parent.matches("li, li > p:first-child") and parent.text.startswith(text)
        if starts_item and text[:4] in _BOXES:
            text = _BOXES[text[:4]] + text[4:]
        parts: list[str | Formula] = []
        for part in markdown.restore(text, self._formulas):
            if isinstance(part, str) and self._openings:
                parts += markdown.split(part, self._openings, self._cell)
            else:
                parts.append(part)
        nodes: list[Node] = []
        for part in parts:
            if isinstance(part, Formula):
                kind = "display" if part.display else "inline"
                nodes.append(element("span", part.source, {"class": kind, "data-tex": part.tex}))
            elif self._declared[parent].get("white-space", "").startswith("pre"):
                nodes += _with_spaces_kept(part)
            else:
                nodes.append(Text(part.replace(r"\$", "$") if self._openings else part))
        return nodes

    def _heading(self, source: Element, style: dict[str, str]) -> list[Node]:
        """Copy a heading, unwrapping blocks such as <center>, which pandoc does not allow in one."""
        heading = Element(source.tag, None, self._children(source))
        for block in heading.select(_ANY_BLOCK):
            style = styles.style_of(block) | style
            block.unwrap()
        return _styled([heading], style)

    def _listing(self, source: Element) -> Element:
        """Copy a <pre> element as runs of text, each in a <span> with its style."""
        listing = Element("pre", {"class": "stderr"} if source.has_class("stderr") else {})
        for text in source.descendants:
            if isinstance(text, Text) and isinstance(text.parent, Element) and text.parent.tag != "style":
                css = styles.as_css(styles.printable(self._declared[text.parent], self._cell))
                listing.append(element("span", self._as_typed(text.data), {"style": css}))
            elif isinstance(text, Element) and text.tag == "br":
                listing.append(element("span", "\n"))
        if language := re.match(r"language-([\w+-]+)", source.attr("class") or ""):
            listing.attrs["data-language"] = language[1]
            if language[1] == "mermaid":
                self._cell.warn("a Mermaid diagram is printed as its source")
        return listing

    def _table_cell(self, source: Element) -> Element:
        """A cell takes the style of its row and table, which pandoc would drop."""
        declared = self._declared[source]
        for ancestor in source.ancestors:
            if not isinstance(ancestor, Element):
                break
            declared = self._declared[ancestor] | declared
            if ancestor.tag == "table":
                if ancestor.has_class("dataframe") or (ancestor.attr("id") or "").startswith("T_"):
                    declared = {"text-align": "right"} | declared  # as JupyterLab shows pandas' tables
                break
        style = styles.printable(declared, self._cell)
        is_header = source.tag == "th" and source.matches("thead > tr > th")
        if source.tag == "th" and not is_header:
            style["font-weight"] = "bold"
        cell_properties = ("text-align", "background-color")
        cell_style: dict[str, str] = {name: style.pop(name) for name in cell_properties if name in style}
        attributes = {"style": styles.as_css(cell_style)} if cell_style else {}
        if source.tag == "th" and source.matches("tr:has(> td) > th") and not is_header:
            attributes["class"] = "label"
        for name in ("rowspan", "colspan"):
            if re.fullmatch(r"[1-9][0-9]{0,8}", span := source.attr(name) or ""):
                attributes[name] = str(min(int(span), _MAX_SPAN))
        return Element("th" if is_header else "td", attributes, _styled(self._children(source), style))

    def _picture(self, source: Element) -> list[Node]:
        address = self._as_typed(source.attr("src") or "")
        if source.tag == "svg":
            drawing = source.serialize(turbohtml.Html(xml=True)).encode()
            address = f"data:image/svg+xml;base64,{base64.b64encode(drawing).decode()}"
        description = self._as_typed(source.attr("alt") or "")
        picture = pictures.load(address, self._folder, self._cell)
        if picture is None:
            return [Text(f"[image: {description or pictures.name_of(address)}]")]
        declared = self._declared[source]
        lengths = {side: _LENGTH.fullmatch(declared.get(side, "")) for side in ("width", "height")}
        size = {side: length[1] + (length[2] or "px") for side, length in lengths.items() if length}
        if not size and picture.width:
            size = {"width": f"{picture.width}px"}
        attributes = {"src": picture.as_address(), "alt": description, "style": styles.as_css(size)}
        return [Element("img", attributes)]


def _has_blocks(nodes: list[Node]) -> bool:
    return any(isinstance(node, Element) and node.matches(_ANY_BLOCK) for node in nodes)


def _styled(nodes: list[Node], style: dict[str, str]) -> list[Node]:
    if _has_blocks(nodes) or "text-align" in style:
        return [Element("div", {"style": styles.as_css(style)}, nodes)] if style else nodes
    for value in style.values():
        if value in _STYLE_TAGS:
            nodes = [Element(_STYLE_TAGS[value], None, nodes)]
    colours = {name: value for name, value in style.items() if value not in _STYLE_TAGS}
    return [Element("span", {"style": styles.as_css(colours)}, nodes)] if colours else nodes


def _with_anchors(copies: list[Node], names: list[str], tag: str) -> list[Node]:
    """Put the anchors before the copy, or inside a list item or table cell, where HTML requires it."""
    anchors = [Element("span", {"data-anchor": name}) for name in names]
    if tag in _ROW_GROUPS:
        return copies
    if tag in (*_ITEMS, "td", "th") and isinstance(holder := copies[0], Element):
        holder.extend(anchors)
        return copies
    return [*anchors, *copies]


def _with_spaces_kept(text: str) -> list[Node]:
    nodes: list[Node] = []
    for line in text.split("\n"):
        nodes += [Element("br"), Text(re.sub(r"(?<![^ ]) ", "\N{NO-BREAK SPACE}", line))]
    return nodes[1:]
