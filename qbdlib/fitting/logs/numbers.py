"""Numbers and durations from text. A cell that cannot be read becomes NaN."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from qbdlib.errors import InvalidModelError

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
NUMBER = re.compile(r"[-+−]?(?:\d[\d.,'’\s]*|[.,]\d+)(?:[eE][-+]?\d+)?")
_CLOCK = re.compile(r"(?:(\d+)(?: days?,? |\.))?(\d+):([0-5]?\d)(?::([0-5]?\d))?([.,]\d+)?")
_WITH_UNIT = re.compile(rf"(.*\d)\s*({'|'.join(SECONDS)})")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def plain(cells: list[str], decimal: str | None, separator: str) -> list[str]:
    """The numbers with a decimal point and no grouping; other cells are left as they are."""
    decimal = decimal or _decimal_mark(cells, separator)
    if decimal == "." and not re.search(r"[^\d.eE+-]", "".join(cells)):
        return cells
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
    """The mark that the column shows to be its decimal one."""
    if separator != ";" and "," not in "".join(cells):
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
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if unclear:
        raise InvalidModelError(
            f"the mark in {unclear.popitem()[1]!r} may separate decimals or thousands: "
            'name the decimal mark with decimal="." or decimal=","'
        )
    return "."


def durations(cells: list[str], short_durations: str | None) -> NDArray[np.float64]:
    """Seconds, from plain numbers, numbers with a unit, and h:mm:ss."""

    def convert(cell: str) -> float:
        if clock := _CLOCK.fullmatch(cell):
            days, hours, minutes, seconds, fraction = clock.groups()
            if seconds is None:
                if not (short_durations or fraction or days):
                    raise InvalidModelError(
                        f"the duration {cell!r} may be hours and minutes or minutes and seconds: "
                        'set short_durations="h:mm" or short_durations="m:ss"'
                    )
                if short_durations == "m:ss" or fraction:
                    hours, minutes, seconds = 0, hours, minutes
            whole = ((int(days or 0) * 24 + int(hours)) * 60 + int(minutes)) * 60 + int(seconds or 0)
            return float(f"{whole}.{(fraction or '.')[1:]}")
        unit = _WITH_UNIT.fullmatch(cell)
        try:
            return float(unit[1]) * SECONDS[unit[2]] if unit else float(cell)
        except ValueError:
            return math.nan

    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return np.array([convert(cell) for cell in cells])
