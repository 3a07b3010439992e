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
    if not isinstance(value, float):
        return as_text(value)
    if in_percent and not math.isnan(value):
        return f"{_shown(100 * value, max(digits - 2, 0))}%"
    steady = float(f"{value:.13g}")  # so that noise does not decide a tie, such as 61/256 to seven places
    return "" if math.isnan(value) else f"{round(steady, digits) + 0.0:.{digits}f}"


def _line(parts: list[list[str]], between: str) -> str:
    """One line of the table, with a column of its own between each two parts."""
    return "| " + f" | {between} | ".join(" | ".join(part) for part in parts) + " |"


def grid(
    frame: pd.DataFrame,
    digits: int,
    entries: list[ledger.Entry],
    labels: Labels,
    abreast: int,
    percent: Collection[str],
) -> str:
    """A printed value that differs from ours follows it in brackets. The rows are set in `abreast` parts."""
    values = ledger.cells(frame)
    rows = list(map(str, frame.index))
    columns = list(map(str, frame.columns))
    shown = {place: _shown(value, digits, place[1] in percent) for place, value in values.items()}
    for entry in entries:
        place = entry.row, entry.column
        if entry.verdict != "match" and values.get(place) is not None:
            shown[place] += f" **({entry.printed})**" if entry.verdict == "erratum" else f" ({entry.printed})"
    header = [_label(name, labels) for name in [str(frame.index.name or ""), *columns]]
    is_worded = [all(isinstance(values[row, column], str) for row in rows) for column in columns]
    alignment = [":--", *(":--" if worded else "--:" for worded in is_worded)]
    body = [[_label(row, labels), *(shown[row, column] for column in columns)] for row in rows]
    height = math.ceil(len(body) / abreast)
    body += [[""] * len(header)] * (height * abreast - len(body))
    lines = [_line([header] * abreast, _GAP), _line([alignment] * abreast, "--")]
    lines += [_line(body[first::height], "") for first in range(height)]
    return "\n".join(lines)
