"""Parsing a column of times, which may be written as numbers, timestamps or times of day."""

from dataclasses import dataclass
from datetime import UTC, tzinfo
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError
from qbdlib.logs.clocks import RANGE, count_packed_times, unpack_time
from qbdlib.logs.columns import Columns
from qbdlib.logs.header import names_interarrival_times, unit_in_name
from qbdlib.logs.numbers import SECONDS, durations, normalize_numbers
from qbdlib.logs.timestamps import DAY, INVALID_TIME, SECOND, Instants, from_numbers, from_stamps, named_zone

_MAX_SPAN_AT_MIDNIGHT = 2 * 3600 * SECOND  # 0:00:00 at either end of a longer span is a placeholder
# This many distinct numbers, all valid as HHMM or HHMMSS, are unlikely to be seconds.
_MIN_DISTINCT_PACKED_TIMES = 12


class Times(NamedTuple):
    """A parsed column of times, in nanoseconds.

    If `dated`, they count from 1970, and `zone` is their time zone if it is known. If `are_interarrival`,
    they are interarrival times.
    """

    instants: Instants
    dated: bool
    zone: tzinfo | None
    are_interarrival: bool


@dataclass(frozen=True)
class TimeReader:
    """The file's header and separator, and the options of `read_log` that bear on times."""

    header: Columns
    separator: str
    date_order: str | None
    timezone: str | None
    time_unit: str | None
    decimal: str | None

    def _times_of_day(self, k: int, cells: list[str]) -> list[str]:
        """The cells, with any times of day written as h:mm or h:mm:ss."""
        if digits := self.header.packed.get(k):
            return [unpack_time(cell, digits) for cell in cells]
        ranges = [found[0][found.end(1) :] for found in map(RANGE.fullmatch, self.header.samples[k]) if found]
        if len(set(ranges)) > 1:  # if every range has the same "end", that is really an offset from UTC
            return [RANGE.sub(r"\1", cell) for cell in cells]
        return cells

    def joined(self, columns: list[int], cells: dict[int, list[str]]) -> list[str]:
        """The text of each time, from its one column or from those of its date and its time of day."""
        times_of_day = self._times_of_day(columns[-1], cells[columns[-1]])
        if len(columns) == 1:
            return times_of_day
        days = (cell.removesuffix(" 00:00:00") for cell in cells[columns[0]])
        pairs = zip(days, times_of_day, strict=True)
        return [f"{day} {time_of_day}" if time_of_day else "" for day, time_of_day in pairs]

    def between(self, ends: list[int], cells: dict[int, list[str]], lines: list[int]) -> Array:
        """Seconds from each start to its end. Both are read together, to share a unit and a date order."""
        self.header.unpack_like_arrivals(ends)
        sides = ends[: len(ends) // 2], ends[len(ends) // 2 :]
        kinds, kinds_of_start = ([self.header.kinds[k] for k in side] for side in sides)
        if kinds != kinds_of_start:
            raise InvalidModelError(f"{' and '.join(map(self.header.label, ends))} must be written alike")
        pairs = zip(*(self.joined(side, cells) for side in sides), strict=True)
        both = [cell for end, start in pairs for cell in (start, end)]
        times = self.read(sides[0], both, np.repeat(lines, 2).tolist(), "times", [])
        start, end = times.instants.reshape(-1, 2).T
        lengths, unknown = end - start, (start == INVALID_TIME) | (end == INVALID_TIME)
        if kinds == ["time"]:
            lengths[lengths < -DAY // 2] += DAY  # past midnight
            unknown |= ((start == 0) | (end == 0)) & (lengths > _MAX_SPAN_AT_MIDNIGHT)
        return np.where(unknown, np.nan, lengths / SECOND)

    def read(
        self, columns: list[int], cells: list[str], lines: list[int], numbers: str | None, notes: list[str]
    ) -> Times:
        """Parse the `cells` of one time column, or the joined cells of a date column and a time column."""
        name, kind = self.header.captions[columns[0]].strip(), self.header.kinds[columns[0]]
        if kind == "number" and len(columns) == 1:
            numbers = numbers or ("gaps" if names_interarrival_times(name) else None)
            cells = normalize_numbers(cells, self.decimal, self.separator)
            instants, dated = _numeric_arrivals(cells, name, numbers, self.time_unit, notes)
            zone = named_zone(self.timezone) if self.timezone else UTC
            return Times(instants, dated, None if self.time_unit == "excel" else zone, numbers == "gaps")
        dated = kind != "time"
        cells = cells if dated else ["1970-01-01 " + cell for cell in cells]
        instants, found = from_stamps(cells, lines, self.date_order, self.timezone if dated else None, notes)
        return Times(instants, dated, found, False)


def _numeric_arrivals(
    cells: list[str], name: str, numbers: str | None, unit: str | None, notes: list[str]
) -> tuple[Instants, bool]:
    """Arrivals written as numbers, in nanoseconds, and whether they count from 1970."""
    if cells and cells[0].endswith(" s"):  # a span of time, from a DataFrame or a workbook
        cells, unit = [cell.removesuffix(" s") for cell in cells], "s"
    values = durations(cells, "m:ss")
    values = values[np.isfinite(values)]
    median = float(np.median(values)) if len(values) else 0.0
    if unit is None:
        if numbers != "gaps" and 30_000 < median < 60_000 and np.ptp(values) < 400 and (values % 1).any():
            raise InvalidModelError(
                f"arrivals such as {median:.5f} may be seconds or a spreadsheet's dates: "
                'set time_unit="s" or time_unit="excel"'
            )
        if numbers != "gaps" and count_packed_times(values) >= _MIN_DISTINCT_PACKED_TIMES:
            remedy = 'set time_unit="hhmmss"' if median < 1e6 else "write them as 2024-03-13 18:17"
            raise InvalidModelError(
                f"arrivals such as {median:.0f} never have over 59 minutes or seconds, so they seem "
                f'to be HHMM or HHMMSS: {remedy}, or set time_unit="s" if they are seconds'
            )
        # The unit of a Unix time between 2001 and 2096 can be inferred from its magnitude.
        epochs = [u for u in ("s", "ms", "us", "ns") if 1e9 <= median * SECONDS[u] < 4e9]
        if not epochs and (named := unit_in_name(name)) not in (None, "s"):
            raise InvalidModelError(
                f'{name!r} does not seem to be in seconds: set time_unit="{named}" or another'
            )
        unit = epochs[0] if epochs else "s"
        reading = "epoch times" if epochs else "numbers"
        notes.append(f'Arrivals were read as {reading} with time_unit="{unit}".')
    dated = numbers != "gaps" and (unit == "excel" or median * SECONDS[unit] >= 1e9)
    steps = np.diff(values)
    if numbers is None and not (name or dated or (steps >= 0).all() or (steps <= 0).all()):
        raise InvalidModelError(
            "the numbers are not in order, so they may be interarrival times or unsorted times: "
            'set numbers="gaps" or numbers="times"'
        )
    instants = from_numbers(cells, unit)
    if numbers == "gaps":
        notes.append("Each number was read as the interarrival time before that row's arrival.")
        instants[instants < 0] = INVALID_TIME
    elif dated:
        instants[instants <= 0] = INVALID_TIME  # 0 and -1 stand for a missing time.
    return instants, dated


def check_one_day(instants: Instants, name: str, unread: list[str], notes: list[str]) -> None:
    """Raise unless times of day without dates can all belong to one calendar day."""
    times = instants[instants != INVALID_TIME]
    if unread and (np.diff(times) < 0).any():
        raise InvalidModelError(
            f"the times seem to span several days, but the column {unread[0]!r} cannot be read as dates: "
            "write them as 2024-03-13"
        )
    times = np.sort(times)
    if (np.diff(times) > DAY // 2).any():
        raise InvalidModelError(
            f'the times may cross midnight: add a date column, and set arrivals="date+{name or "time"}"'
        )
    notes.append("The arrivals have no dates, and were taken to be on the same day.")
