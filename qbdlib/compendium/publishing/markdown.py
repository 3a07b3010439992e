"""Markdown as HTML. As in JupyterLab, the formulas are first taken out, so that Markdown leaves them be."""

import html
import re

from qbdlib.compendium.publishing.delimiters import FENCED_CODE, IN_MARKDOWN, Formula, split
from qbdlib.compendium.publishing.document import Cell
from qbdlib.compendium.publishing.pandoc import convert_each

# A formula's number stands in its place, between two characters that Unicode keeps for a program's own use.
_OPEN, _CLOSE = "\ufdd0", "\ufdd1"
_PLACEHOLDER = re.compile(rf"{_OPEN}(\d+){_CLOSE}")
# A table's header, its line of dashes and its rows; or fenced code, to be stepped over.
_TABLE = re.compile(
    rf"{FENCED_CODE}|^(?P<margin>(?: {{0,3}}>)*) {{0,4}}(?=\S).*\|.*\n"
    r"(?=.*\|)(?=.*-)[ \t>]*[-|: \t]+$(?:\n.*\|.*)*",
    re.MULTILINE,
)


def to_html(texts: list[tuple[str, Cell]]) -> list[tuple[str, list[Formula]]]:
    """For each text, its HTML, and the formulas that the placeholders in the HTML stand for."""
    protected = [_protect(text, cell) for text, cell in texts]
    converted = convert_each("markdown", [_set_tables_apart(text) for text, _ in protected])
    results = []
    for (source, cell), (_, formulas), markup in zip(texts, protected, converted, strict=True):
        if markup is False:
            cell.warn("its Markdown cannot be read, so it is printed as typed")
            markup = f"<pre>{html.escape(source)}</pre>"
        results.append((markup, formulas))
    return results


def restore(text: str, formulas: list[Formula]) -> list[str | Formula]:
    """`text`, with a formula in the place of each placeholder."""
    parts = _PLACEHOLDER.split(text) if formulas else [text]
    return [formulas[int(part) % len(formulas)] if index % 2 else part for index, part in enumerate(parts)]


def _protect(text: str, cell: Cell) -> tuple[str, list[Formula]]:
    text = re.sub(r"\r\n?", "\n", text).replace(_OPEN, "")
    parts: list[str] = []
    formulas: list[Formula] = []
    for part in split(text, IN_MARKDOWN, cell):
        if isinstance(part, Formula):
            parts.append(f"{_OPEN}{len(formulas)}{_CLOSE}")
            formulas.append(part)
        else:
            parts.append(part)
    return "".join(parts), formulas


def _set_tables_apart(text: str) -> str:
    """GitHub's Markdown lets a table interrupt a paragraph; pandoc's reader needs a blank line."""

    def with_blank_line(match: re.Match[str]) -> str:
        return match[0] if match["fence"] else f"{match['margin']}\n{match[0]}"

    return _TABLE.sub(with_blank_line, text)
