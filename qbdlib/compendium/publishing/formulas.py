"""Turning a document's formulas into MathML and into Typst."""

import re

from turbohtml import Element

from qbdlib.compendium.contents import TAG
from qbdlib.compendium.publishing import rules, tex
from qbdlib.compendium.publishing.document import Cell, element, excerpt
from qbdlib.compendium.publishing.pandoc import convert_each

_STRING = r'"(?:\\.|[^"\\])*"'
# All the Typst code that pandoc itself writes within a formula.
_PANDOCS_CODE = (
    r"#none\b|#h\(-?[\d.]+em\)|#hide\["
    r"|#scale\(x: [\d.]+%, y: [\d.]+%\)\[|#box\(stroke: black, inset: 3pt, \[\$"
)


def extract_equation_numbers(cells: list[Cell]) -> None:
    r"""Move the \tag at the end of each of the book's equations into a `data-number`, for the margin."""
    for cell in cells:
        for formula in cell.body.select(".display[data-tex]"):
            source = formula.attr("data-tex") or ""
            if tag := re.search(rf"{TAG}\s*$", source):
                formula.attrs["data-tex"] = source[: tag.start()]
                formula.attrs["data-number"] = tag["number"]


def convert_formulas(cells: list[Cell]) -> None:
    """Give each formula its `data-mathml` and `data-typst`, or replace it by its source."""
    rewriter = tex.Rewriter()
    found: list[tuple[Cell, Element, str]] = []
    for cell in cells:
        for formula in cell.body.select("[data-tex]"):
            rewritten = rewriter.rewrite(formula.attr("data-tex") or "")
            if not rewritten:
                formula.decompose()
            elif tex.is_too_deep(rewritten):
                print_as_source(formula, cell)
            else:
                found.append((cell, formula, rewritten))
    ruled = [rules.take_rules(rewriter.resolve(rewritten, cell)) for cell, _, rewritten in found]
    requests = [
        {"tex": marked, "display": formula.has_class("display")}
        for (_, formula, _), (marked, _) in zip(found, ruled, strict=True)
    ]
    results = convert_each("formula", requests)
    for (cell, formula, _), (marked, lines), result in zip(found, ruled, results, strict=True):
        if not result or _holds_code(result["typst"]):
            print_as_source(formula, cell)
            continue
        typst, all_placed = rules.ruled_typst(result["typst"].strip(), lines)
        for what in tex.dropped(marked, rules_lost=not all_placed):
            cell.warn(f"the formula {excerpt(formula.text)} is printed without {what}")
        formula.attrs["data-mathml"] = rules.ruled_mathml(result["mathml"].strip(), lines)
        formula.attrs["data-typst"] = typst


def print_as_source(formula: Element, cell: Cell) -> None:
    cell.warn(f"the formula {excerpt(formula.text)} cannot be typeset, so its source is printed")
    formula.replace_with(element("code", " ".join(formula.text.split())))


def _holds_code(typst: str) -> bool:
    r"""Whether Typst would run any of the user's text as code.

    Strings are normally harmless, but not within the #hide[...] that pandoc writes for \phantom.
    """
    harmless = [r"\\.", _PANDOCS_CODE] if "#hide[" in typst else [r"\\.", _PANDOCS_CODE, _STRING]
    return "#" in re.sub("|".join(harmless), "", typst)
