"""Parsing numbers and durations from text. A cell that cannot be read becomes NaN.

For speed, cells that differ only in their digits are parsed together, as one `Layout`. A million timestamps
have only a few layouts. A regular expression is matched once for each layout, and its groups give the
positions of the fields in all of that layout's cells.
"""

import math
import re
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError

_ZEROS = str.maketrans("123456789", "0" * 9)
_BATCH_ROWS = 200_000  # bounds the memory of one table of characters


class Layout:
    """The cells, at indices `rows`, that differ only in their digits.

    `pattern` is their common text, with 0 for each digit. A span of (-1, -1), which an unmatched group of a
    regular expression has, is empty.
    """

    def __init__(self, pattern: str, rows: NDArray[np.intp], cells: list[str]) -> None:
        self.pattern, self.rows, self._cells = pattern, rows, cells

    def cells(self) -> list[str]:
        return list(map(self._cells.__getitem__, self.rows.tolist()))

    @cached_property
    def _codes(self) -> NDArray[np.uint32]:
        return np.frombuffer("".join(self.cells()).encode("utf-32-le"), "<u4").reshape(len(self.rows), -1)

    def number(self, start: int, end: int) -> NDArray[np.float64]:
        """The whole number at this span of each cell; exact up to 15 digits."""
        return (self._codes[:, start:end] - 48.0) @ 10.0 ** np.arange(end - start)[::-1]

    def text(self, start: int, end: int) -> list[str] | str:
        """The text at this span of each cell, or one string if it is the same in all."""
        if "0" not in self.pattern[start:end]:
            return self.pattern[start:end]
        spans = np.ascontiguousarray(self._codes[:, start:end]).view(f"<U{end - start}").ravel().tolist()
        shared = {text: text for text in spans}  # one string for each distinct text, not one for each row
        return list(map(shared.__getitem__, spans))


def layouts(cells: list[str]) -> Iterator[Layout]:
    """The cells grouped by layout, one batch of rows at a time."""
    for first in range(0, len(cells), _BATCH_ROWS):
        patterns = "\0".join(cells[first : first + _BATCH_ROWS]).translate(_ZEROS).split("\0")
        numbers = {pattern: k for k, pattern in enumerate(dict.fromkeys(patterns))}
        which = np.fromiter(map(numbers.__getitem__, patterns), np.intp)
        groups = np.split(first + np.argsort(which, kind="stable"), np.bincount(which).cumsum()[:-1])
        for pattern, rows in zip(numbers, groups, strict=True):
            yield Layout(pattern, rows, cells)


SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
NUMBER = re.compile(r"[-+−]?(?:\d[\d.,'’\s]*|[.,]\d+)(?:[eE][-+]?\d+)?")
_CLOCK = re.compile(r"(?:(\d+)(?: days?,? |[.-]))?(\d+):(\d\d?)(?::(\d\d?))?(?:[.,](\d+))?")
_WITH_UNIT = re.compile(rf"(.*\d)\s*({'|'.join(SECONDS)})")
_IN_PARTS = re.compile(
    r"(?:(\d+) ?d(?:ays?)? ?)?(?:(\d+) ?h(?:rs?|ours?)? ?)?(?:(\d+) ?m(?:ins?|inutes?)? ?)?"
    r"(?:(\d+)(?:[.,](\d+))? ?s(?:ecs?|econds?)?)?"
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def is_amount(cell: str) -> bool:
    """Whether the cell is a number, or a duration in any form."""
    if not cell:
        return False
    number = cell.rstrip("dhimnsu ")
    return bool(NUMBER.fullmatch(number) or _CLOCK.fullmatch(cell) or _IN_PARTS.fullmatch(cell))


def has_no_unit(cells: list[str]) -> bool:
    """Whether the first cells are bare numbers, with no colon and no unit."""
    return not re.search("[:a-df-z]", "".join(cells[:200]))


def normalize_numbers(cells: list[str], decimal: str | None, separator: str) -> list[str]:
    """The cells with numbers rewritten to have a decimal point and no thousands separators."""
    decimal = decimal or _decimal_mark(cells, separator)
    joined = "\0".join(cells)
    if cells and not re.search(rf"[^0-9{decimal}:eE+\0-]", joined):
        return cells if decimal == "." else joined.replace(",", ".").split("\0")
    group = r"['’\s" + ("," if decimal == "." else ".") + "]"
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+([{decimal}]\d*)?")

    def convert(cell: str) -> str:
        if grouped.fullmatch(cell):
            cell = re.sub(group, "", cell)
        elif decimal == "," and "." in cell and NUMBER.fullmatch(cell):
            return ""
        return cell.replace(decimal, ".").replace("−", "-")

    return [convert(cell) for cell in cells]


def _decimal_mark(cells: list[str], separator: str) -> str:
    """The decimal mark of a column, by a majority vote of its unambiguous cells."""
    joined = "".join(cells)
    if "," not in joined and (separator != ";" or "." not in joined):
        return "."
    votes, unclear = {".": 0, ",": 0}, {}
    for cell in cells:
        last = max(cell.rfind("."), cell.rfind(","))
        if last < 0 or not NUMBER.fullmatch(number := cell.rstrip("dhimnsu ")):
            continue
        mark = cell[last]
        if _THOUSANDS.fullmatch(number):
            unclear[mark] = cell
        else:
            votes[mark if cell.count(mark) == 1 else ".,".replace(mark, "")] += 1
            if votes["."] + votes[","] == 1000:
                break
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if unclear:
        raise InvalidModelError(
            f"the mark in {unclear.popitem()[1]!r} may separate decimals or thousands: "
            'name the decimal mark with decimal="." or decimal=","'
        )
    return "."


def durations(cells: list[str], short_durations: str | None) -> Array:
    """Durations in seconds, from plain numbers, numbers with a unit, 6m 47s, h:mm:ss and D-HH:MM:SS."""
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        seconds = np.empty(len(cells))
    for layout in layouts(cells):
        if clock := _CLOCK.fullmatch(layout.pattern):
            seconds[layout.rows] = _colon_durations(layout, clock, short_durations)
        elif layout.pattern and (parts := _IN_PARTS.fullmatch(layout.pattern)):
            fields = (layout.number(*parts.span(k)) for k in (1, 2, 3, 4))
            seconds[layout.rows] = _total_seconds(layout, parts, *fields)
        else:
            seconds[layout.rows] = _in_units(layout)
    return seconds


def _colon_durations(layout: Layout, clock: re.Match[str], short_durations: str | None) -> Array:
    """The seconds in durations that are written with colons."""
    days, hours, minutes, seconds = (layout.number(*clock.span(k)) for k in (1, 2, 3, 4))
    valid = (minutes < 60) & (seconds < 60)
    if clock[4] is None:
        if valid.any() and not (short_durations or clock[5] or clock[1]):
            raise InvalidModelError(
                f"the duration {layout.cells()[0]!r} may be hours and minutes or minutes and seconds: "
                'set short_durations="h:mm" or short_durations="m:ss"'
            )
        if short_durations == "m:ss" or clock[5]:
            hours, minutes, seconds = seconds, hours, minutes
    return np.where(valid, _total_seconds(layout, clock, days, hours, minutes, seconds), np.nan)


def _total_seconds(
    layout: Layout, match: re.Match[str], days: Array, hours: Array, minutes: Array, seconds: Array
) -> Array:
    """The sum of the parts in seconds, including the decimals in the last group of the match."""
    decimals = min(len(match[5] or ""), 15)
    whole = ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    scaled = whole * 10.0**decimals + layout.number(match.start(5), match.start(5) + decimals)
    return np.asarray(scaled / 10.0**decimals)


def _in_units(layout: Layout) -> Array | float:
    """The seconds in numbers that may be followed by a unit."""
    unit = _WITH_UNIT.fullmatch(layout.pattern)
    try:
        values = np.array(layout.text(*unit.span(1)) if unit else layout.cells(), dtype=float)
    except ValueError:
        return math.nan
    return values * SECONDS[unit[2]] if unit else values
