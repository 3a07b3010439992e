"""A table of results as Markdown."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

import pandas as pd

from qbdlib.compendium import ledger
from qbdlib.display.cards import as_text

Labels: TypeAlias = Mapping[str, str] | Callable[[str], str] | None
"""The Markdown to show for the name of a row or a column. A name that it lacks is shown as plain text."""
_GAP = "&nbsp;&nbsp;"


def _label(name: str, labels: Labels) -> str:
    if callable(labels):
        return labels(name)
    return (labels or {}).get(name, as_text(name))


def _shown(value: Any, digits: int, in_percent: bool = False) -> str:
    """A value as it is shown in a table."""
    if not isinstance(value, float):
        return as_text(value)
    if in_percent and not math.isnan(value):
        return f"{_shown(100 * value, max(digits - 2, 0))}%"
    rounded = float(f"{value:.13g}")  # so that roundoff does not break a tie, such as 61/256 to 7 places
    return "" if math.isnan(value) else f"{round(rounded, digits) + 0.0:.{digits}f}"


def _line(parts: list[list[str]], between: str) -> str:
    """One line of the table, with a spacer column between adjacent parts."""
    return "| " + f" | {between} | ".join(" | ".join(part) for part in parts) + " |"


def markdown_table(
    frame: pd.DataFrame,
    digits: int,
    entries: list[ledger.Entry],
    labels: Labels,
    abreast: int,
    percent: Collection[str],
) -> str:
    """The table in Markdown, split into `abreast` parts side by side.

    A published value that differs from the computed one follows it in brackets.
    """
    values = ledger.cells(frame)
    rows = list(map(str, frame.index))
    columns = list(map(str, frame.columns))
    shown = {cell: _shown(value, digits, cell[1] in percent) for cell, value in values.items()}
    for entry in entries:
        cell = entry.row, entry.column
        if entry.verdict != "match" and values.get(cell) is not None:
            shown[cell] += f" **({entry.printed})**" if entry.verdict == "erratum" else f" ({entry.printed})"
    header = [_label(name, labels) for name in [str(frame.index.name or ""), *columns]]
    is_text = [all(isinstance(values[row, column], str) for row in rows) for column in columns]
    alignment = [":--", *(":--" if left_aligned else "--:" for left_aligned in is_text)]
    body = [[_label(row, labels), *(shown[row, column] for column in columns)] for row in rows]
    height = math.ceil(len(body) / abreast)
    body += [[""] * len(header)] * (height * abreast - len(body))
    lines = [_line([header] * abreast, _GAP), _line([alignment] * abreast, "--")]
    lines += [_line(body[first::height], "") for first in range(height)]
    return "\n".join(lines)
