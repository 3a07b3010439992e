"""Diagnostics for a log that was read without error but may have been misinterpreted."""

import re
from collections.abc import Iterator

import numpy as np

from qbdlib._checks import Array
from qbdlib.logs.advice import looks_like_counts
from qbdlib.logs.clocks import count_packed_times
from qbdlib.logs.header import Header, unit_in_name
from qbdlib.logs.numbers import SECONDS, has_no_unit
from qbdlib.logs.timestamps import DAY, SECOND, Instants

_HOUR = 3600 * SECOND
# The plausible range of the offered load, in erlangs. The upper limit is tighter (key True) if the arrivals
# are in ms or finer and the service times are integers, which may then be in that unit too.
_MAX_PLAUSIBLE_LOAD = {False: 1000, True: 10}
# The lower limit is tighter (key True) if the unit of the arrivals was only assumed.
_MIN_PLAUSIBLE_LOAD = {True: 1e-2, False: 1e-4}
_MIN_ARRIVALS_FOR_LOAD = 10


def numeric_arrival_warnings(instants: Instants, first_cell: str, may_be_interarrival: bool) -> Iterator[str]:
    """Warn if numeric arrival times look like interarrival times, or have been rounded by a spreadsheet.

    Arrival times are spread over their range, whereas most interarrival times lie near the low end of theirs.
    """
    crowded = np.median(instants) - instants.min() < 0.3 * np.ptp(instants)
    if may_be_interarrival and len(instants) >= 20 and crowded and np.mean(np.diff(instants) < 0) > 0.25:
        yield (
            "The arrivals look like interarrival times, but were sorted as arrival times. "
            'Set numbers="gaps" or numbers="times".'
        )
    if re.fullmatch(r"\d\.\d{1,6}[eE]\+?(09|1\d)", first_cell):
        yield (
            f"Arrivals such as {first_cell} have lost most of their digits, as in a spreadsheet. "
            "Format them as whole numbers, and save the log again."
        )


def arrival_column_warnings(header: Header, k: int, instants: Instants, unit_is_known: bool) -> Iterator[str]:
    """Warn if an arrival column of plain numbers seems to hold something else, or to lack its dates."""
    label = header.label(k)
    if header.is_numbering(k):
        yield f"The column {label} was read as times, but seems to number the rows. Set arrivals= to another."
    if looks_like_counts(header, k):
        yield (
            f"The column {label} was read as times, but seems to count arrivals. If it does, set arrivals= "
            "to a column with the start of each interval."
        )
    if not unit_is_known:
        max_coincidences = 2 if instants.max() > 2400 * SECOND else 4
        if count_packed_times(instants / SECOND) > max_coincidences:
            yield f'The column {label} may be HHMMSS or HHMM, and not seconds. Set time_unit="hhmmss" or "s".'
    for dates in header.date_columns():
        if dates != k and len(set(header.samples[dates])) > 1 and (np.diff(instants) < 0).any():
            yield (
                f"The dates in the column {header.label(dates)} were not used, so the days may be mixed up. "
                "Write the times as h:mm:ss."
            )


def twelve_hour_warnings(instants: Instants) -> Iterator[str]:
    """Warn if the times seem to be on a 12-hour clock without AM and PM."""
    hours = instants % DAY // _HOUR
    if hours.min() >= 1 and hours.max() == 12 and ((hours[:-1] == 12) & (hours[1:] == 1)).any():
        yield (
            "The times step from 12 o'clock to 1, and the afternoon was sorted before the morning. "
            "Add AM and PM, or use a 24-hour clock."
        )


def unit_warnings(what: str, name: str, cells: list[str], time_unit: str | None) -> Iterator[str]:
    """Warn if durations read as seconds seem to have another unit. `what` is "service" or "wait"."""
    if has_no_unit(cells):
        unit = unit_in_name(name) or time_unit
        if unit in SECONDS and unit != "s":
            remedy = f"set {what}_scale={SECONDS[unit]:g}"
            yield f"The {what} times were read as seconds. If their unit is {unit}, {remedy}."
        elif any(re.fullmatch(r"00\d{4}", cell) for cell in cells[:200]):
            yield f"The {what} times were read as seconds, but may be HHMMSS. If so, write them as h:mm:ss."


def load_warnings(
    times: Array, services: Array, arrivals_assumed: bool, service_assumed: bool, in_ms: bool
) -> Iterator[str]:
    """Warn if the offered load is implausible, which suggests a wrong unit.

    The arrival rate is estimated from the median interarrival time, so that pauses such as nights do not
    affect it.
    """
    interarrival_times = np.diff(times)
    if len(times) < _MIN_ARRIVALS_FOR_LOAD or not (interarrival_times.any() and services.any()):
        return
    is_positive = interarrival_times > 0
    typical_interarrival = float(np.median(interarrival_times[is_positive]) * np.mean(is_positive))
    load = float(services.mean()) / typical_interarrival
    remedies = []
    if arrivals_assumed:
        remedies.append('time_unit= for the arrivals, such as "ms"')
    if service_assumed:
        remedies.append("service_scale= for the service times, such as 0.001 for ms or 60 for minutes")
    if not remedies:
        return
    may_be_ms = in_ms and not (services % 1).any()
    if not _MIN_PLAUSIBLE_LOAD[arrivals_assumed] <= load <= _MAX_PLAUSIBLE_LOAD[may_be_ms]:
        yield (
            f"A mean service time of {services.mean():,.6g} s, with arrivals about "
            f"{typical_interarrival:.4g} s apart, would keep {load:.4g} servers busy. "
            f"If a unit is not seconds, set {', or '.join(remedies)}."
        )


def zero_service_warnings(services: Array, option: str | None) -> Iterator[str]:
    """Warn if many service times are 0. `option` would mark them as abandoned; None if it is already set."""
    zeros = int(np.count_nonzero(services == 0))
    if 0.02 * len(services) < zeros < len(services):
        remedy = f"If they were abandoned, set {option}." if option else "They were not marked as abandoned."
        yield (
            f"{zeros:,} of {len(services):,} service times are 0. The others average "
            f"{services[services > 0].mean():.4g} s, against {services.mean():.4g} s for all. {remedy}"
        )


def placeholder_warning(count: int, are_left_out: bool) -> str:
    """The warning for arrival times of exactly 0:00:00 that look like placeholders."""
    what = f"{count:,} arrival time{'s are' if count > 1 else ' is'} exactly 0:00:00"
    if are_left_out:
        return (
            f"{what}, which seems to be a placeholder for a missing time, so those rows were left out. "
            'If they were arrivals too, choose another column; if it does mean midnight, set midnight="real".'
        )
    return (
        f'{what}, which may be a placeholder for a missing time. Set midnight="missing" or midnight="real".'
    )


def end_time_warnings(name: str, services: Array, instants: Instants, arrival: str) -> Iterator[str]:
    """Warn if a service column written as h:mm:ss seems to hold the times of day at which service ends."""
    time_of_day = instants % DAY / SECOND
    if np.mean((services >= time_of_day) & (services < 1.5 * time_of_day)) > 0.9:
        yield (
            f"The column {name!r} was read as durations, but looks like times of day. If service ends then, "
            f'set service="{name}-{arrival}".'
        )


def skipped_row_warnings(bad: int, rows: int) -> Iterator[str]:
    """Warn if so many rows were left out that the load is underestimated."""
    if bad > 0.05 * rows:
        yield f"{bad:,} of {rows:,} rows were left out, so the load is understated."
