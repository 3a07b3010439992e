"""`read_log`: from the cells of a file to sorted arrival times and their service times."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import chain, islice
from numbers import Real
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qbdlib.errors import InvalidModelError
from qbdlib.fitting.logs.columns import GAPS, Column, Header, key
from qbdlib.fitting.logs.numbers import SECONDS, durations, plain
from qbdlib.fitting.logs.table import Row, read_rows
from qbdlib.fitting.logs.timestamps import BAD, DAY, SECOND, Moments, from_numbers, from_stamps, named_zone

MAX_ROWS = 10_000_000
CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "numbers": ("times", "gaps"),
    "time_unit": (*SECONDS, "excel"),
    "short_durations": ("h:mm", "m:ss"),
}
_UNIT_IN_NAME = re.compile(r"(?i)(?<![a-z])(ms|us|ns|(milli|micro|nano)s(ec\w*)?|mins?|minutes|hours)\W*$")


@dataclass(frozen=True, eq=False)
class Log:
    """A log, sorted by arrival.

    Attributes
    ----------
    arrival_times : seconds from the first arrival
    service_times : seconds, or None if the log has none
    start : the first arrival as a pandas Timestamp, or None if the log has no dates
    notes : what was assumed, reordered or left out
    """

    arrival_times: NDArray[np.float64]
    service_times: NDArray[np.float64] | None
    start: datetime | None
    notes: list[str]


def read_log(
    path: str | os.PathLike[str],
    arrivals: Column | Sequence[Column] | None = None,
    service: Column | None = None,
    *,
    service_scale: float = 1.0,
    mean_service: float | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    time_unit: str | None = None,
    numbers: str | None = None,
    decimal: str | None = None,
    short_durations: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
) -> Log:
    """Read a CSV, TSV or .xlsx file, or a bare column of numbers, of up to 10 million rows and 1 GB.

    The options from `date_order` on are needed only when an error asks for them.

    Parameters
    ----------
    arrivals, service : a column's name, or its position from 1; found by name and content if left out.
        A date and a time in two columns are "date+time".
    service_scale : the seconds in one unit of the service column
    mean_service : seconds; in place of a column, draws exponential times with this mean, the same each time
    date_order : "dmy", "mdy" or "ymd"
    timezone : the zone of local times, such as "Europe/Paris"
    time_unit : of arrivals that are numbers: "ns", "us", "ms", "s", "min", "h", "d", or "excel" for its dates
    numbers : whether those are "times" or the "gaps" before each arrival
    decimal : the decimal mark, "." or ","
    short_durations : whether 1:30 is "h:mm" or "m:ss"
    encoding, sheet : the code page of a text file; the name of a worksheet
    skip_bad_rows : leave out rows that cannot be read, and list them in the notes, instead of raising
    """
    chosen = date_order, decimal, numbers, time_unit, short_durations
    for (name, allowed), choice in zip(CHOICES.items(), chosen, strict=True):
        if choice is not None and choice not in allowed:
            raise InvalidModelError(f"{name} is {choice!r}, not one of {', '.join(map(repr, allowed))}")
    mean = 1.0 if mean_service is None else mean_service
    for name, value in ("service_scale", service_scale), ("mean_service", mean):
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InvalidModelError(f"{name} is {value!r}, not a positive number")
    if mean_service is not None and service is not None:
        raise InvalidModelError("give service or mean_service, not both")
    notes: list[str] = []
    try:
        rows, separator = read_rows(Path(path).expanduser(), encoding, sheet, decimal, notes)
        head = list(islice(rows, 200))
        header = Header(head, [arrivals, service])
        if header.start > 1:
            notes.append(f"Took line {head[header.start - 1][0]} as the header, and those above as a title.")
        elif header.start and len(header.names) == 1 and arrivals is None:
            notes.append(f"Took line {head[0][0]}, {header.label(0)}, as the header.")
        served = None if service is None else header.find(service, "service")
        if service is None and mean_service is None:
            served = header.service()
        arrived = header.arrivals(arrivals, served)
        if arrivals is None or len(arrived) > 1:
            notes.append(f"Arrivals are from column {' and '.join(map(header.label, arrived))}.")
        if service is None and served is not None:
            notes.append(f"Service times are from column {header.label(served)}.")
        lines, stamps, work, bad = _cells(chain(head[header.start :], rows), header, arrived, served, notes)

        name, kind = header.names[arrived[0]], header.kinds[arrived[0]]
        if kind == "number" and len(arrived) == 1:
            cells = plain(stamps, decimal, separator)
            numbers = numbers or ("gaps" if GAPS.search(key(name)) else None)
            moments, dated = _numeric_arrivals(cells, name, numbers, time_unit, notes)
            zone: tzinfo | None = None if time_unit == "excel" else named_zone(timezone) if timezone else UTC
        else:
            dated, numbers = kind != "time", "times"
            cells = stamps if dated else ["1970-01-01 " + cell for cell in stamps]
            moments, zone = from_stamps(cells, lines, date_order, timezone if dated else None, notes)
            if not dated:
                _check_one_day(moments, name, header.unread_dates(), notes)
        for i in np.flatnonzero(moments == BAD):
            bad.setdefault(lines[i], f"{stamps[i][:60]!r} is not a valid arrival time")

        services = None
        if served is not None:
            services = durations(plain(work, decimal, separator), short_durations) * service_scale
            for i in np.flatnonzero(~(np.isfinite(services) & (services >= 0))):
                bad.setdefault(lines[i], f"{work[i][:60]!r} is not a service time of zero or more")
            if service_scale == 1 and _UNIT_IN_NAME.search(header.names[served]):
                notes.append(f"{header.label(served)} was read as seconds; service_scale changes that.")
        _report(bad, skip_bad_rows, notes)
        keep = np.flatnonzero(~np.isin(lines, list(bad)))
        if len(keep) < 2:
            raise InvalidModelError(f"a log needs at least 2 arrivals, and this has {len(keep)}")
    except InvalidModelError as error:
        raise InvalidModelError(f"{os.fspath(path)}: {error}") from None

    if numbers == "gaps":  # A row that is skipped for its service time still takes up its gap.
        times = np.cumsum(np.maximum(moments, 0), dtype=float)[keep]
        times -= times[0]
    else:
        if (np.diff(moments[keep]) < 0).any():
            notes.append("The rows were not in order of arrival, and were sorted.")
            keep = keep[np.argsort(moments[keep], kind="stable")]
        times = (moments[keep] - moments[keep[0]]).astype(float)
    if services is not None:
        services = services[keep]
    elif mean_service is not None:
        services = np.random.default_rng(0).exponential(size=len(keep))
        services *= mean_service / services.mean()
        notes.append(
            f"Service times are not the log's: they are exponential draws of mean {mean_service:g} s."
        )
    import pandas as pd

    start = pd.Timestamp(int(moments[keep[0]]), tz=zone) if dated else None
    return Log(times / SECOND, services, start, notes)


def _cells(
    rows: Iterator[Row], header: Header, arrived: list[int], served: int | None, notes: list[str]
) -> tuple[list[int], list[str], list[str], dict[int, str]]:
    """The line number, arrival and service of each row, and what is wrong with rows that are too long."""
    lines, stamps, work, bad, repeats = [], [], [], {}, []
    width, first, name, paired = len(header.names), arrived[0], header.names[arrived[0]], len(arrived) == 2
    for line, cells in islice(rows, MAX_ROWS):
        if len(cells) != width:
            if "".join(cells[width:]).strip():
                bad[line] = f"{len(cells)} cells where {width} are expected"
            cells = cells + [""] * width
        stamp = cells[first].strip()
        if stamp == name and [cell.strip() for cell in cells[:width]] == header.names:
            repeats.append(line)
            continue
        if paired:
            clock = cells[arrived[1]].strip()
            stamp = f"{stamp.removesuffix(' 00:00:00')} {clock}" if clock else ""
        lines.append(line)
        stamps.append(stamp)
        if served is not None:
            work.append(cells[served].strip())
    if next(rows, None):
        raise InvalidModelError(f"the log is over the limit of {MAX_ROWS:,} rows: split it by time")
    if repeats:
        notes.append(f"Passed over {len(repeats)} repeats of the header, the first on line {repeats[0]}.")
    return lines, stamps, work, bad


def _numeric_arrivals(
    cells: list[str], name: str, numbers: str | None, unit: str | None, notes: list[str]
) -> tuple[Moments, bool]:
    """Nanoseconds, and whether they count from 1970."""
    values = durations(cells, "m:ss")
    values = values[np.isfinite(values)]
    middle = float(np.median(values)) if len(values) else 0.0
    if unit is None:
        if numbers != "gaps" and 30_000 < middle < 60_000 and np.ptp(values) < 400 and (values % 1).any():
            raise InvalidModelError(
                f"arrivals such as {middle:.5f} may be seconds or a spreadsheet's dates: "
                'set time_unit="s" or time_unit="excel"'
            )
        # An epoch time from 2001 to 2096 shows its unit by its size.
        epochs = [u for u in ("s", "ms", "us", "ns") if 1e9 <= middle * SECONDS[u] < 4e9]
        if not epochs and _UNIT_IN_NAME.search(name):
            raise InvalidModelError(f'{name!r} does not seem to be in seconds: set time_unit="ms" or another')
        unit = epochs[0] if epochs else "s"
        notes.append(
            f'Arrivals were read as {"epoch times" if epochs else "numbers"} with time_unit="{unit}".'
        )
    dated = numbers != "gaps" and (unit == "excel" or middle * SECONDS[unit] >= 1e9)
    steps = np.diff(values)
    if numbers is None and not (name or dated or (steps >= 0).all() or (steps <= 0).all()):
        raise InvalidModelError(
            "the numbers are not in order, so they may be gaps between arrivals or unsorted times: "
            'set numbers="gaps" or numbers="times"'
        )
    moments = from_numbers(cells, unit)
    if numbers == "gaps":
        notes.append("Each number was read as the gap before an arrival.")
        moments[moments < 0] = BAD
    elif dated:
        moments[moments <= 0] = BAD  # 0 and -1 stand for a missing time.
    return moments, dated


def _check_one_day(moments: Moments, name: str, unread: list[str], notes: list[str]) -> None:
    times = moments[moments != BAD]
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
    notes.append("The arrivals have no dates, and were taken to be of one day.")


def _report(bad: dict[int, str], skip: bool, notes: list[str]) -> None:
    if not bad:
        return
    listed = "; ".join(f"line {line}: {bad[line]}" for line in sorted(bad)[:10])
    listed += f"; and {len(bad) - 10} more" if len(bad) > 10 else ""
    if not skip:
        raise InvalidModelError(f"{listed}. Correct the file, or leave such rows out with skip_bad_rows=True")
    notes.append(f"Left out {len(bad)} bad row{'s' * (len(bad) > 1)}: {listed}.")
