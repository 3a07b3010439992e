"""Converting Markdown to HTML, with the formulas protected from the Markdown parser.

As in JupyterLab, formulas are found by MathJax's rules for delimiters, and are replaced by placeholders
before the conversion.
"""

import html
import re
from collections.abc import Iterator
from typing import NamedTuple

from qbdlib.compendium.publishing.document import Cell, excerpt
from qbdlib.compendium.publishing.pandoc import convert_each

_ENVIRONMENT = r"\\begin\{[A-Za-z]+\*?\}|\\(?:eq)?ref\{[^{}\n]*\}"
FENCED_CODE = (
    r"^[ \t>]*(?:[-*+] +|\d+[.)] +)?(?P<fence>`{3,}(?!.*`)|~{3,})"
    r"(?s:.*?)(?:^[ \t>]*(?P=fence)[`~]*[ \t]*$|\Z)"
)
_INLINE_CODE = r"(?<![\\`])(?P<ticks>`+)(?!`)(?:.|\n(?![ \t]*\n))+?(?<!`)(?P=ticks)(?!`)"

# Each pattern finds the opening of a formula, or something to skip. Markdown consumes one backslash.
IN_MARKDOWN = re.compile(
    rf"{FENCED_CODE}|{_INLINE_CODE}|\\\$|(?P<opening>\$\$?|\\\\[(\[]|{_ENVIRONMENT})", re.MULTILINE
)
IN_HTML = re.compile(rf"\\\$|(?P<opening>\$\$?|\\[(\[]|{_ENVIRONMENT})")
AFTER_MARKDOWN = re.compile(r"(?P<opening>\\[(\[])")

# A price: from a dollar sign before a digit to the next one, which starts another price or a formula.
# The match includes the character after that second sign.
_PRICE = re.compile(r"\$\d(?:[^$]*\$\d|[^$]*\s\$[\w\\])")
_BLANK_LINE = r"\n[ \t>]*\n"


class Formula(NamedTuple):
    source: str
    tex: str
    display: bool


def split(text: str, openings: re.Pattern[str], cell: Cell) -> Iterator[str | Formula]:
    """The formulas of `text`, and the text between them."""
    done = position = 0
    while match := openings.search(text, position):
        position = match.end()
        opening = match["opening"]
        if not opening:
            continue
        end = _end(text, position, opening, openings is IN_MARKDOWN)
        if end is None:
            if opening.startswith(("$$", r"\begin")):
                cell.warn(f"{opening} is not closed within its paragraph, so it is printed as text")
            continue
        source = text[match.start() : end]
        if _PRICE.fullmatch(text, match.start(), end + 1):
            cell.warn(rf"{excerpt(source)} is printed as text, but is a formula in JupyterLab; write \$")
            continue
        if openings is IN_MARKDOWN and opening == "$" and source.count("`") % 2:
            continue  # the closing dollar is within `code`
        yield text[done : match.start()]
        line = text[text.rfind("\n", 0, match.start()) + 1 : match.start()]
        yield _formula(source, opening, is_quoted=line.lstrip().startswith(">"))
        done = position = end
    yield text[done:]


def _closing(opening: str) -> str:
    return opening.replace(r"\begin", r"\end").replace("(", ")").replace("[", "]")


def _end(text: str, start: int, opening: str, in_markdown: bool) -> int | None:
    """Where the formula ends: at the first closing delimiter that is outside all braces."""
    if opening.startswith((r"\ref", r"\eqref")):
        return start
    closing = _closing(opening)
    tokens = re.compile(rf"{re.escape(closing)}|{re.escape(opening)}|\\.|[{{}}]|({_BLANK_LINE})")
    depth = 0
    for token in tokens.finditer(text, start):
        if token[0] == closing and depth == 0:
            return token.end()
        if token[1] and in_markdown:
            break
        if token[0] == "{" or token[0] == opening != closing:
            depth += 1
        elif token[0] == "}" or token[0] == closing != opening:
            depth = max(0, depth - 1)
    # With unbalanced braces it is still meant as a formula, and will be reported as a bad one.
    paragraph = re.split(_BLANK_LINE, text[start:], maxsplit=1)[0]
    first = re.search(rf"(?<!\\){re.escape(closing)}", paragraph)
    return start + first.end() if first else None


def _formula(source: str, opening: str, is_quoted: bool) -> Formula:
    tex = source if opening.endswith("}") else source[len(opening) : -len(opening)]
    if is_quoted:
        tex = re.sub(r"\n[ \t>]*>", "\n", tex)
    display = opening == "$$" or opening.endswith("[") or opening.startswith(r"\begin")
    return Formula(source, tex, display)


# A placeholder is the formula's index between two Unicode noncharacters, which are reserved for internal use.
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
