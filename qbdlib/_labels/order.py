"""Checking that labels which are numbers or times agree with the order of the entries."""

import datetime
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib._labels.pairing import labelled_axes
from qbdlib._labels.tables import (
    BY_POSITION,
    as_pandas,
    as_series,
    has_labels,
    has_row_numbers,
    labels_of,
)
from qbdlib.errors import InvalidModelError

_TIME_24_HOUR = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?(?:[.]\d+)?(?: ?[-–] ?\d\d?:\d\d)?")
_TIME_12_HOUR = re.compile(r"(?i)(\d\d?)(?::(\d\d))? ?([ap])m")
_WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_SECONDS_PER_DAY = 86400
# The periods at which days, hours and so on wrap around.
_CYCLES = 7, 12, 24, 48, 96, 168, 1440, _SECONDS_PER_DAY
# A step this many times the smallest means that a period is missing. Unequal months, and days on which
# daylight saving time changes, differ by less.
_MAX_STEP_RATIO = 1.5


def _coordinate(label: Any) -> float | None:
    """A label as a coordinate on its own scale, if it is a number, a time, an interval or a weekday."""
    label = getattr(label, "left", getattr(label, "start_time", label))  # an interval or a period
    if isinstance(label, datetime.datetime):
        return (label - datetime.datetime(1970, 1, 1, tzinfo=label.tzinfo and datetime.UTC)).total_seconds()
    if isinstance(label, datetime.date):
        return float(label.toordinal() * _SECONDS_PER_DAY)
    if isinstance(label, datetime.timedelta):
        return label.total_seconds()
    if isinstance(label, Real) and not isinstance(label, bool):
        return float(label)
    text = str(label).strip().lower()
    if clock := _TIME_24_HOUR.fullmatch(text):
        return float(np.dot([int(part) for part in clock.groups("0")], [3600, 60, 1]))
    if clock := _TIME_12_HOUR.fullmatch(text):
        return 3600.0 * (int(clock[1]) % 12 + 12 * (clock[3] == "p")) + 60 * int(clock[2] or 0)
    if text.isdecimal():
        return float(text)
    days = [k for k, day in enumerate(_WEEKDAYS) if text in (day, day[:3])]
    return float(days[0]) if days else None


def _coordinates(given: Any) -> Array | None:
    """The coordinates of the labels, or None if any label has none. Row numbers are not labels here."""
    labels = labels_of(given)
    if labels is None or len(labels) < 2 or has_row_numbers(given):
        return None
    if labels.nlevels > 1:  # such as the day and the hour, of which only the order is known
        keys: list[Any] = [tuple(map(_coordinate, label)) for label in labels]
        if any(None in key for key in keys):
            return None
        ranks = {key: rank for rank, key in enumerate(sorted(keys))}
        return np.array([ranks[key] for key in keys], dtype=np.float64)
    coordinates = [_coordinate(label) for label in labels]
    return None if None in coordinates else np.array(coordinates)


def _first_labelled(paired: dict[str, Any]) -> tuple[str, Any]:
    """The name and value of the first argument with labels, which determines the order of the others."""
    tables = {name: as_pandas(given) for name, given in paired.items() if has_labels(given)}
    axes = labelled_axes(tables) if tables else []
    return (axes[0].name, paired[axes[0].name]) if axes else ("", None)


def require_increasing(paired: dict[str, Any], unit: str) -> None:
    """Require labels that are numbers or times to increase, since the entries are used in order."""
    name, given = _first_labelled(paired)
    if (coordinates := _coordinates(given)) is not None and (np.diff(coordinates) <= 0).any():
        raise InvalidModelError(
            f"the labels of {name} are not in increasing order, but its first entry is taken as {unit} 0, "
            f"and so on; sort them, as .sort_index() does; or, {BY_POSITION}"
        )


def require_numbered(paired: dict[str, Any], unit: str) -> None:
    """Require the numeric keys of a dict to be 0, 1, ..., which is how the results are numbered."""
    require_increasing(paired, unit)
    name, given = _first_labelled(paired)
    are_numbers = isinstance(given, Mapping) and all(isinstance(key, Real) for key in given)
    if are_numbers and list(given) != list(range(len(given))):
        raise InvalidModelError(
            f"the keys of {name} are numbers, but the results call its first entry {unit} 0, and so on; "
            "number them from 0, or give a list"
        )


def require_consecutive(paired: dict[str, Any]) -> None:
    """Labels that are numbers or times must be those of successive periods. A day may cross midnight."""
    name, given = _first_labelled(paired)
    if (coordinates := _coordinates(given)) is None:
        return
    steps = np.diff(coordinates)
    for cycle in _CYCLES:
        wrapped = steps + cycle * (steps < 0)
        is_within = coordinates.min() >= 0 and coordinates.max() <= cycle
        is_even = np.ptp(wrapped) == 0 and 0 < wrapped[0] < -steps.min()
        if is_within and is_even and cycle % wrapped[0] == 0:
            return
    if steps.min() <= 0:
        require_increasing(paired, "period")
    if steps.max() > _MAX_STEP_RATIO * steps.min():
        before = as_series(given).index[int(steps.argmax())]
        raise InvalidModelError(
            f"the labels of {name} skip a period after {before}; add it, as .reindex(..., fill_value=0) "
            f"does; or, {BY_POSITION}"
        )
