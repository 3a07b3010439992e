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

_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?(?:[.]\d+)?(?: ?[-–] ?\d\d?:\d\d)?")
_HALF_DAY = re.compile(r"(?i)(\d\d?)(?::(\d\d))? ?([ap])m")
_WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_DAY = 86400
_CYCLES = 7, 12, 24, 48, 96, 168, 1440, _DAY  # after which numbers for days, hours and so on begin again
_MISSING_STEP = 1.5  # times the usual one; months and days at a change of the clocks differ by less


def _place(label: Any) -> float | None:
    """Where one label lies on its own scale, if it is a number, a time, an interval or a day of the week."""
    label = getattr(label, "left", getattr(label, "start_time", label))  # an interval or a period
    if isinstance(label, datetime.datetime):
        return (label - datetime.datetime(1970, 1, 1, tzinfo=label.tzinfo and datetime.UTC)).total_seconds()
    if isinstance(label, datetime.date):
        return float(label.toordinal() * _DAY)
    if isinstance(label, datetime.timedelta):
        return label.total_seconds()
    if isinstance(label, Real) and not isinstance(label, bool):
        return float(label)
    text = str(label).strip().lower()
    if clock := _CLOCK.fullmatch(text):
        return float(np.dot([int(part) for part in clock.groups("0")], [3600, 60, 1]))
    if clock := _HALF_DAY.fullmatch(text):
        return 3600.0 * (int(clock[1]) % 12 + 12 * (clock[3] == "p")) + 60 * int(clock[2] or 0)
    days = [k for k, day in enumerate(_WEEKDAYS) if text in (day, day[:3])]
    return float(text) if text.isdecimal() else float(days[0]) if days else None


def _places(given: Any) -> Array | None:
    """Where the labels put the entries, if they all say. A column's row numbers do not count."""
    labels = labels_of(given)
    if labels is None or len(labels) < 2 or has_row_numbers(given):
        return None
    if labels.nlevels > 1:  # such as the day and the hour, of which only the order is known
        keys: list[Any] = [tuple(map(_place, label)) for label in labels]
        if any(None in key for key in keys):
            return None
        ranks = {key: rank for rank, key in enumerate(sorted(keys))}
        return np.array([ranks[key] for key in keys], dtype=np.float64)
    places = [_place(label) for label in labels]
    return None if None in places else np.array(places)


def _leading(paired: dict[str, Any]) -> tuple[str, Any]:
    """The first argument with labels, which sets the order of all."""
    tables = {name: as_pandas(given) for name, given in paired.items() if has_labels(given)}
    axes = labelled_axes(tables) if tables else []
    return (axes[0].name, paired[axes[0].name]) if axes else ("", None)


def require_rising(paired: dict[str, Any], unit: str) -> None:
    """The entries count in the order given, so labels that are numbers must not say otherwise."""
    name, given = _leading(paired)
    if (places := _places(given)) is not None and (np.diff(places) <= 0).any():
        raise InvalidModelError(
            f"the labels of {name} are not in rising order, but its first entry is taken as {unit} 0, and so "
            f"on; sort them, as .sort_index() does; or, {BY_POSITION}"
        )


def require_numbered(paired: dict[str, Any], unit: str) -> None:
    """Results are listed from 0, so the keys of a dict, if they are numbers, must be those."""
    require_rising(paired, unit)
    name, given = _leading(paired)
    are_numbers = isinstance(given, Mapping) and all(isinstance(key, Real) for key in given)
    if are_numbers and list(given) != list(range(len(given))):
        raise InvalidModelError(
            f"the keys of {name} are numbers, but the results call its first entry {unit} 0, and so on; "
            "number them from 0, or give a list"
        )


def require_consecutive(paired: dict[str, Any]) -> None:
    """Labels that are numbers or times must be those of successive periods. A day may cross midnight."""
    name, given = _leading(paired)
    if (places := _places(given)) is None:
        return
    steps = np.diff(places)
    for cycle in _CYCLES:
        wrapped = steps + cycle * (steps < 0)
        is_within = places.min() >= 0 and places.max() <= cycle
        is_even = np.ptp(wrapped) == 0 and 0 < wrapped[0] < -steps.min()
        if is_within and is_even and cycle % wrapped[0] == 0:
            return
    if steps.min() <= 0:
        require_rising(paired, "period")
    if steps.max() > _MISSING_STEP * steps.min():
        before = as_series(given).index[int(steps.argmax())]
        raise InvalidModelError(
            f"the labels of {name} skip a period after {before}; add it, as .reindex(..., fill_value=0) "
            f"does; or, {BY_POSITION}"
        )
