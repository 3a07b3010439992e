"""The Markdown "card" that a model or a solution displays in a notebook: a sentence, a table and matrices."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from qbdlib.display.matrices import format_significant, matrix_tex

_DIGITS = 6
_MAX_COLUMNS_PER_LINE = 12  # of all the matrices that are side by side
_MAX_MATRIX_SIZE = 8
_MAX_ROWS = 12


def as_text(value: Any) -> str:
    """The value as text, with Markdown's special characters escaped."""
    return re.sub(r"([\\|*_`<>\[\]$~^&{}#@!])", r"\\\1", str(value)).replace("\n", " ")


def _format_count(count: int) -> str:
    """Format an integer, which as a number of states can be too large even for floating point."""
    return f"{count:,}" if count < 10**15 else f"about 1e{round(math.log10(count))}"


def format_number(value: float) -> str:
    if isinstance(value, int):
        return _format_count(value)
    return format_significant(value, _DIGITS).replace("inf", "∞")


def plural(count: int, noun: str) -> str:
    return f"{_format_count(count)} {noun}{'s' * (count != 1)}"


def headline(title: str, facts: Mapping[str, float]) -> str:
    """One sentence with a title in bold and a few named numbers."""
    listed = ", ".join(f"{name} {format_number(value)}" for name, value in facts.items())
    return f"**{title}**: {listed}." if facts else f"**{title}**."


def table(rows: Mapping[str, Any], header: Sequence[str] = ("measure", "value")) -> str:
    """A Markdown table. A row's value is a number or a string, or a tuple of them."""
    lines = [list(header), [":--"] + ["--:"] * (len(header) - 1)]
    for name, row in rows.items():
        values = row if isinstance(row, tuple) else [row]
        lines.append([name, *(as_text(x) if isinstance(x, str) else format_number(x) for x in values)])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def abridged_table(index: str, columns: Mapping[str, Any], labels: Sequence[str] | None = None) -> str:
    """A `table` with these arrays as columns. If they are long, only evenly spaced rows are shown."""
    count = len(next(iter(columns.values())))
    step = -(-count // _MAX_ROWS)
    rows = {
        labels[i] if labels else str(i): tuple(column[i].item() for column in columns.values())
        for i in range(0, count, step)
    }
    note = f"One row in {step:,} is shown." if step > 1 else ""
    return paragraphs(table(rows, [index, *columns]), note)


def equations(matrices: Mapping[str, Any]) -> str:
    """Named matrices as displayed formulas, side by side as far as they fit."""
    lines: list[list[str]] = []
    columns_left = 0
    for name, matrix in matrices.items():
        width = min(matrix.shape[1], _MAX_MATRIX_SIZE)
        if width > columns_left:
            lines.append([])
            columns_left = _MAX_COLUMNS_PER_LINE
        columns_left -= width
        lines[-1].append(f"{name} = {matrix_tex(matrix, most=_MAX_MATRIX_SIZE)}")
    return paragraphs(*("$$" + r", \qquad ".join(line) + "$$" for line in lines))


def paragraphs(*parts: str) -> str:
    return "\n\n".join(part for part in parts if part)
