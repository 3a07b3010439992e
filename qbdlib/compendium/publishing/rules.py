r"""The rules between the blocks of a matrix, such as {cc|c} and \hline, which pandoc reads and drops.

They are taken out of the TeX, and a marker is left in the array's first cell. After pandoc, the marker shows
which of the formula's matrices gets the rules back.
"""

import re
from typing import NamedTuple

from turbohtml import Element, parse_fragment

_ARRAY = re.compile(r"\\begin\{array\}\s*\{([lcr|\s]*)\}")
_TOKEN = re.compile(r"\\(?:begin|end)\{[^}]*\}|\\hline\b|\\.|[{}]", re.DOTALL)
_MARKER = "RuledArray{}Marker"
_BORDER = "0.06em solid"


class Rules(NamedTuple):
    """The numbers of rows above each horizontal rule, and of columns left of each vertical one."""

    rows: list[int]
    columns: list[int]
    is_right_aligned: bool


def _inner_hlines(body: str) -> tuple[list[int], str] | None:
    """The rules between the rows of the array that `body` starts within, and `body` without them.

    None if there is one above the first row or below the last, which a matrix cannot have in the PDF.
    """
    rules: list[int] = []
    kept = ""
    rows = depth = position = 0
    for token in _TOKEN.finditer(body):
        text = token[0]
        if depth == 0 and text == r"\hline":
            if rows == 0 or body[token.end() :].lstrip().startswith(r"\end"):
                return None
            rules.append(rows)
            kept += body[position : token.start()]
            position = token.end()
        rows += depth == 0 and text == r"\\"
        depth += text.startswith(("{", r"\begin")) - text.startswith(("}", r"\end"))
        if depth < 0:
            return sorted(set(rules)), kept + body[position:]
    return None


def take_rules(tex: str) -> tuple[str, list[Rules]]:
    """The formula with markers in place of the rules that can be printed, and those rules."""
    found: list[Rules] = []
    for array in reversed(list(_ARRAY.finditer(tex))):
        groups = "".join(array[1].split()).split("|")
        inner = _inner_hlines(tex[array.end() :])
        if inner is None or not all(groups):
            continue
        rows, body = inner
        columns = [len("".join(groups[:count])) for count in range(1, len(groups))]
        if rows or columns:
            letters = "".join(groups)
            marker = _MARKER.format(len(found))
            tex = rf"{tex[: array.start()]}\begin{{array}}{{{letters}}}\text{{{marker}}}{body}"
            found.append(Rules(rows, columns, set(letters) == {"r"}))
    return tex, found


def ruled_typst(typst: str, found: list[Rules]) -> tuple[str, bool]:
    """The Typst with rules in place of their markers, and whether all were placed.

    Only a matrix can have rules.
    """
    all_placed = True
    for number, rules in enumerate(found):
        marker = re.escape(f'upright("{_MARKER.format(number)}")')
        lines = f"hline: {tuple(rules.rows)}, vline: {tuple(rules.columns)}, stroke: 0.4pt"
        align = "align: #right, " if rules.is_right_aligned else ""
        options = f"augment: #({lines}), row-gap: #0.35em, {align}"
        typst = re.sub(rf"({marker})\s*(?=[,;)])", r'\1""', typst)  # an empty first cell must not vanish
        typst, placed = re.subn(rf'(mat\(delim: (?:"[^"]*"|#none), ){marker}', rf"\1{options}", typst)
        typst = re.sub(marker, "", typst)
        all_placed &= placed > 0
    return typst, all_placed


def _children(parent: Element) -> list[Element]:
    return [child for child in parent.children if isinstance(child, Element)]


def _add_border(cell: Element, side: str) -> None:
    cell.attrs["style"] = f"{cell.attr('style') or ''}; border-{side}: {_BORDER}"


def ruled_mathml(mathml: str, found: list[Rules]) -> str:
    """The MathML with the rules as borders of its cells, which every browser draws."""
    if not found:
        return mathml
    formula = parse_fragment(mathml)
    by_marker = {_MARKER.format(number): rules for number, rules in enumerate(found)}
    for source in formula.select("annotation"):
        source.decompose()
    for text in formula.select("mtext"):
        table = text.closest("mtable")
        if table is None or text.text not in by_marker:
            continue
        rules = by_marker[text.text]
        text.decompose()
        for i, row in enumerate(_children(table)):
            for j, cell in enumerate(_children(row)):
                if i in rules.rows:
                    _add_border(cell, "top")
                if j in rules.columns:
                    _add_border(cell, "left")
    return formula.inner_html
