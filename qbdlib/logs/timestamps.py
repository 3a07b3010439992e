"""Parsing timestamps into integer nanoseconds.

Integer arithmetic is exact, so a log gives the same interarrival times in every format. A cell that cannot be
read becomes `INVALID_TIME`.
"""

import re
from datetime import UTC, date, timedelta, timezone, tzinfo
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from qbdlib.errors import InvalidModelError
from qbdlib.logs.numbers import SECONDS, Layout, layouts

Instants = NDArray[np.int64]
INVALID_TIME = -(2**63)  # the same bits as NumPy's NaT
SECOND = 10**9
DAY = 86400 * SECOND
_SERIAL_1970 = 25569  # a spreadsheet's serial number for 1970-01-01
OFFSET_CHANGES = "The offset from UTC changes, and clock times use the first offset. timezone= sets a zone."
_MAX_DATE_LENGTH = 40
_MAX_NANOSECONDS = 9 * 10**18  # just within the range of int64
_MONTHS = "january february march april may june july august september october november december"
_AM_PM_AND_ZONE = r"\s*(?:([AP])\.?M\.?)?\s*([A-Z][\w/]*(?: ?[-+]\d[\d:]*)?|[-+]\d[\d:]*(?: [A-Z]+)?)?"
_STAMP = re.compile(
    r"(?:(\d{4}-\d\d-\d\d|.{5,40}?)(?:,? +(?:at )?|[T_:]))??(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?"
    + _AM_PM_AND_ZONE,
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(\d{8}|\d{6}(?=[T _]))[T _]?(\d\d)(\d\d)(\d\d)(?:[.,](\d+))?" + _AM_PM_AND_ZONE)
_CTIME = re.compile(  # the groups of _STAMP, and then the year
    r"((?:[A-Z]{3},? )?[A-Z]{3,9} +\d\d?) +(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?"
    r"(?: ([AP])M)?(?: ([A-Z]{3,5}|[-+]\d\d:?\d\d))? (\d{4})",
    re.IGNORECASE,
)
SERIAL_DATE = re.compile(r"[2-7]\d{4}")
"""A spreadsheet's count of days, from 1954 to 2119."""
COMPACT_DATE = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)")
SHORT_DATE = re.compile(r"(\d\d)(\d\d)(\d\d)")
_DATE = re.compile(r"(\d{4}|\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d?)\.?")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])([01]?\d)(?::?([0-5]\d))?(?: [A-Z]+)?")


def timestamp_kind(cell: str) -> str:
    """Whether the cell is a "stamp" (date and time), a "date", a "time" of day, or none of these ("")."""
    if cell.isdecimal() and len(cell) <= 8:
        return ""  # Alone, it may as well be a number.
    if match := _match(cell):
        day = f"{match[1]} {match[8]}" if match.re is _CTIME else match[1]
        return "time" if not day else "stamp" if _fields(day) else ""
    return "date" if len(cell) <= _MAX_DATE_LENGTH and _fields(cell) else ""


def _match(cell: str) -> re.Match[str] | None:
    """Match the cell against each timestamp format. It may be in square brackets, as in a server's log."""
    ends = (1, len(cell) - 1) if cell.startswith("[") and cell.endswith("]") else (0, len(cell))
    return _STAMP.fullmatch(cell, *ends) or _COMPACT.fullmatch(cell, *ends) or _CTIME.fullmatch(cell, *ends)


def is_short_date(cell: str) -> bool:
    """Whether it is six digits that make a date, in some order."""
    return bool(SHORT_DATE.fullmatch(cell)) and any(_day(way) is not None for way in _fields(cell).values())


def _fields(text: str) -> dict[str, tuple[int, int, int]]:
    """Year, month and day under each order in which the text can be read."""
    if SERIAL_DATE.fullmatch(text):
        return {"any": (date(1970, 1, 1) + timedelta(int(text) - _SERIAL_1970)).timetuple()[:3]}
    if match := _DATE.fullmatch(text.strip()) or COMPACT_DATE.fullmatch(text) or SHORT_DATE.fullmatch(text):
        a, b, c = map(int, match.groups())
        if len(match[1]) == 4:
            return {"any": (a, b, c)}
        return {"dmy": (c, b, a), "mdy": (c, a, b)} | ({"ymd": (a, b, c)} if c < 100 else {})
    words, numbers = re.findall("[a-z]{3,}", text.lower()), re.findall(r"\d+", text)
    months = [k for k, name in enumerate(_MONTHS.split(), 1) for word in words if name.startswith(word)]
    if len(months) != 1 or len(numbers) != 2:
        return {}
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return {"any": (int(year), months[0], int(day))}


def _day(fields: tuple[int, int, int] | None) -> int | None:
    """Days since 1970 of a (year, month, day), or None if the date is invalid."""
    if fields is None:
        return None
    year, month, day = fields
    year += 0 if year >= 100 else 2000 if year < 69 else 1900
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days if 1900 < year < 2190 else None
    except (ValueError, OverflowError):
        return None


def _days(texts: list[str], order: str | None, notes: list[str]) -> dict[str, int | None]:
    """Days since 1970 of each date, in the order that was given or that the dates themselves show."""
    fields = {text: _fields(text) for text in dict.fromkeys(texts)}
    readings = {
        name: {text: _day(ways.get("any") or ways.get(name)) for text, ways in fields.items()}
        for name in ([order] if order else ["dmy", "mdy", "ymd"])
    }
    valid = {name: {text for text in days if days[text] is not None} for name, days in readings.items()}
    best = [name for name in readings if not any(valid[name] < other for other in valid.values())]
    for text in fields:
        if len({readings[name][text] for name in best}) > 1:
            raise InvalidModelError(
                f"the dates, such as {text!r}, do not show whether the day or the month is first: set "
                + " or ".join(f'date_order="{name}"' for name in best)
            )
    if not order and any(ways and "any" not in ways for ways in fields.values()):
        notes.append(f'Dates were read with date_order="{best[0]}".')
    return readings[best[0]]


def from_stamps(
    cells: list[str], lines: list[int], order: str | None, zone: str | None, notes: list[str]
) -> tuple[Instants, tzinfo | None]:
    """Nanoseconds since 1970, and the time zone if it is known. With a zone, the times are in UTC."""
    dates, labels = np.array(cells, dtype=object), np.full(len(cells), "", dtype=object)
    times_of_day, timed = np.zeros(len(cells), dtype=np.int64), np.zeros(len(cells), dtype=bool)
    for layout in layouts(cells):
        if match := _match(layout.pattern):
            rows = layout.rows
            dates[rows], labels[rows] = layout.text(*match.span(1)), layout.text(*match.span(7))
            if match.re is _CTIME:
                dates[rows] += " " + np.array(layout.text(*match.span(8)), dtype=object)
            times_of_day[rows], timed[rows] = _times_of_day(layout, match), True
        elif layout.pattern in ("00000", "000000"):  # with no time beside it, this is just a number
            dates[layout.rows] = ""
    dates[times_of_day < 0] = ""
    days = _days(dates.tolist(), order, notes)
    midnights = {text: INVALID_TIME if day is None else day * DAY for text, day in days.items()}
    instants = np.fromiter(map(midnights.__getitem__, dates), np.int64)
    good, numbers = instants != INVALID_TIME, np.array(lines)
    if len(untimed := numbers[good & ~timed]):
        notes.append(f"{len(untimed)} rows, from line {untimed[0]}, have no time of day: read as midnight.")
    instants[good], found = _to_utc(instants[good] + times_of_day[good], labels[good], numbers[good], zone)
    if not zone and len({_offset(label) for label in set(labels[good])}) > 1:
        notes.append(OFFSET_CHANGES)
    return instants, found


def _times_of_day(layout: Layout, match: re.Match[str]) -> Instants:
    """Nanoseconds since midnight, or -1 for an invalid time of day."""
    hours, minutes, seconds = (layout.number(*match.span(k)) for k in (2, 3, 4))
    valid = (hours < (13 if match[6] else 24)) & (minutes < 60) & (seconds <= 60)
    if match[6]:
        hours = hours % 12 + 12 * (match[6] in "pP")
    decimals = min(len(match[5] or ""), 9)
    fraction = layout.number(match.start(5), match.start(5) + decimals) * 10 ** (9 - decimals)
    return np.where(valid, ((hours * 60 + minutes) * 60 + seconds) * SECOND + fraction, -1).astype(np.int64)


def named_zone(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InvalidModelError(f"timezone={name!r} is unknown: use a name such as Europe/Paris") from None


def _offset(label: str) -> int | None:
    """The seconds by which a label such as "+01:00" is ahead of UTC, or None if it is not an offset."""
    if label.upper() in ("Z", "UTC", "GMT"):
        return 0
    match = _OFFSET.fullmatch(label)
    if not match:
        return None
    sign, hours, minutes = match.group(1, 2, 3)
    seconds = int(hours) * 3600 + int(minutes or 0) * 60
    return -seconds if sign == "-" else seconds


def _to_utc(
    instants: Instants, labels: NDArray[np.object_], lines: NDArray[np.int64], zone: str | None
) -> tuple[Instants, tzinfo | None]:
    """Convert to UTC by each row's offset, or else by `zone`. Local times with no zone are unchanged."""
    offsets = {label: _offset(label) for label in dict.fromkeys(labels)}
    ahead = np.array(list(map(offsets.__getitem__, labels)), dtype=float)
    local = np.isnan(ahead)
    instants = instants - np.nan_to_num(ahead).astype(np.int64) * SECOND
    if zone:
        instants[local] = _localize(instants[local], labels[local], lines[local], named_zone(zone))
        return instants, named_zone(zone)
    if not local.any():
        if not offsets:
            return instants, UTC
        first_offset = offsets[labels[instants.argmin()]] or 0
        return instants, timezone(timedelta(seconds=first_offset))
    if len(offsets) > 1:
        first, second = list(offsets)[:2]
        raise InvalidModelError(
            f"line {lines[labels == second][0]}: the time zone changes from {first or 'none'} to "
            f'{second or "none"}: name the zone of the local times, as in timezone="Europe/Paris"'
        )
    return instants, None


def _localize(
    instants: Instants, labels: NDArray[np.object_], lines: NDArray[np.int64], zone: tzinfo
) -> Instants:
    """Convert local times to UTC.

    The hour that repeats when daylight saving time ends is resolved by a label such as CEST, or else by the
    order of the rows.
    """
    import pandas as pd

    wall = pd.DatetimeIndex(instants.view("datetime64[ns]"))
    one, other = (
        wall.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        for summer in (True, False)
    )
    early, late = np.sort([side.tz_convert(None).to_numpy().view(np.int64) for side in (one, other)], axis=0)
    ambiguous = np.flatnonzero(early != late)
    for day in np.unique(instants[ambiguous] // DAY):
        rows = ambiguous[instants[ambiguous] // DAY == day]
        back = np.flatnonzero(np.diff(instants[rows]) < 0)
        name = pd.Timestamp(late[rows[0]], tz=zone).tzname()
        if all(labels[rows]):
            second = rows[labels[rows] == name]
        elif len(back) == 1:
            second = rows[back[0] + 1 :]
        else:
            raise InvalidModelError(
                f"line {lines[rows[0]]}: this time occurs twice, as the clocks go back, and the order of the "
                "rows does not tell which is meant: write these times with their offset, such as +01:00"
            )
        early[second] = late[second]
    return np.asarray(early, dtype=np.int64)


def from_numbers(cells: list[str], unit: str) -> Instants:
    """Numbers in `unit` as nanoseconds. Decimal arithmetic keeps digits that a float would lose."""
    scale, origin = (DAY, _SERIAL_1970) if unit == "excel" else (round(SECONDS[unit] * SECOND), 0)

    def convert(cell: str) -> int:
        try:
            value = (Decimal(cell) - origin) * scale
            return round(value) if abs(value) < _MAX_NANOSECONDS else INVALID_TIME
        except ArithmeticError:
            return INVALID_TIME

    return np.array([convert(cell) for cell in cells], dtype=np.int64)
