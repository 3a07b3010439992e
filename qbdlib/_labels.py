"""The labels of pandas objects and the keys of dicts, which are honoured or refused, and never ignored.

Lists and arrays have no labels, and go by position. So does pandas' default index, 0, 1, 2, ..., but it
cannot be paired with the same numbers in another order, which may or may not be meant to match it.
"""

import datetime
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qbdlib._checks import Array, as_count
from qbdlib.errors import InvalidModelError

if TYPE_CHECKING:
    import pandas as pd

_BY_POSITION = "to go by position, give lists or arrays, as .to_numpy() does"
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?(?:[.]\d+)?(?: ?[-–] ?\d\d?:\d\d)?")
_HALF_DAY = re.compile(r"(?i)(\d\d?)(?::(\d\d))? ?([ap])m")
_WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_FREQUENCIES = "count", "proportion"
_DAY = 86400
_CYCLES = 7, 12, 24, 48, 96, 168, 1440, _DAY  # after which numbers for days, hours and so on begin again
_MISSING_STEP = 1.5  # times the usual one; months and days at a change of the clocks differ by less


class _Axis(NamedTuple):
    """The labels along one axis of an argument."""

    name: str
    number: int
    labels: "pd.Index[Any]"
    of_matrix: bool

    @property
    def is_columns(self) -> bool:
        return self.of_matrix and self.number == 1

    def __str__(self) -> str:
        return f"the columns of {self.name}" if self.is_columns else self.name


def _has_labels(given: Any) -> bool:
    return isinstance(given, Mapping) or hasattr(given, "iloc")


def _as_pandas(given: Any) -> Any:
    import pandas as pd

    if isinstance(given, Mapping):
        return pd.Series(list(given.values()), pd.Index(list(given), tupleize_cols=False), dtype=object)
    return given


def _as_series(given: Any) -> Any:
    """A DataFrame of one row or one column is a Series too."""
    table = _as_pandas(given)
    if table.ndim == 1:
        return table
    return table.iloc[0] if table.shape[0] == 1 < table.size else table.squeeze(axis=1)


def _is_default(labels: "pd.Index[Any]") -> bool:
    import pandas as pd

    is_range = isinstance(labels, pd.RangeIndex) and labels.start == 0 and labels.step == 1
    return is_range and labels.name is None


def _are_the_same_set(one: "pd.Index[Any]", other: "pd.Index[Any]") -> bool:
    if one.equals(other):
        return True
    is_unique = len(one) == len(other) and one.is_unique and other.is_unique
    return is_unique and one.nlevels == other.nlevels and bool(other.isin(one).all())


def _shown(labels: "pd.Index[Any]") -> str:
    return ", ".join(f"{label!r:.30}" for label in labels[:4].tolist()) + ", ..." * (len(labels) > 4)


def _axes(tables: dict[str, Any]) -> list[_Axis]:
    """Those with labels that mean something. Matrices come first, and so set the order."""
    axes = [
        _Axis(name, number, labels, of_matrix=table.ndim == 2 and min(table.shape) > 1)
        for name, table in tables.items()
        for number, labels in enumerate(table.axes)
        if len(labels) > 1 or table.size <= 1
    ]
    chosen = [axis.labels for axis in axes if not _is_default(axis.labels)]
    meaningful = [axis for axis in axes if any(_are_the_same_set(labels, axis.labels) for labels in chosen)]
    return sorted(meaningful, key=lambda axis: not axis.of_matrix)


def _require_one_set(axes: list[_Axis], unit: str) -> None:
    """The columns of a matrix may have names of their own, such as "to a", but not some of the rows'."""
    for axis in axes:
        first = next((other for other in axes if not other.is_columns), axes[0])
        if _are_the_same_set(first.labels, axis.labels):
            continue
        if not axis.is_columns or set(axis.labels) & set(first.labels):
            raise InvalidModelError(
                f"{first} and {axis} must have the same labels, one for each {unit}, but they have "
                f"{_shown(first.labels)} and {_shown(axis.labels)}; {_BY_POSITION}"
            )


def aligned(unit: str, given: dict[str, Any], one_set: bool = True) -> list[Any]:
    """The arguments, each in the order of the first that has the same labels. A dict becomes a list.

    They describe the same phases, periods or other `unit`s; without `one_set`, they describe several sets.
    """
    if not any(map(_has_labels, given.values())):
        return list(given.values())
    tables = {name: _as_pandas(value) for name, value in given.items() if _has_labels(value)}
    axes = _axes(tables)
    if one_set:
        _require_one_set(axes, unit)
    leaders = [next(other for other in axes if _are_the_same_set(other.labels, axis.labels)) for axis in axes]
    bare = [
        name for name, value in given.items() if _has_entries(value) and all(a.name != name for a in axes)
    ]
    for axis, leader in zip(axes, leaders, strict=True):
        if leader.labels.equals(axis.labels):
            continue
        if _is_default(leader.labels) or _is_default(axis.labels):
            raise InvalidModelError(
                f"{leader} and {axis} number their entries in different orders; to pair them by number, use "
                f".sort_index(); or, {_BY_POSITION}"
            )
        # Reordering one side of a matrix is safe only if labels settle the other side too.
        sides = [(side, led_by) for side, led_by in zip(axes, leaders, strict=True) if side.name == axis.name]
        is_settled = len(sides) == 2 and not (one_set and sides[1][0] is sides[1][1])
        if bare or (axis.of_matrix and not is_settled):
            unclear = bare[0] if bare else f"one side of {axis.name}"
            raise InvalidModelError(
                f"{leader} and {axis} list their labels in different orders, and {unclear} has none of them "
                "to show which it follows; label it too, or use .loc to give them one order"
            )
        tables[axis.name] = tables[axis.name].take(axis.labels.get_indexer(leader.labels), axis=axis.number)
    lists = {name: tables[name].tolist() for name, value in given.items() if isinstance(value, Mapping)}
    return list((given | tables | lists).values())


def _has_entries(given: Any) -> bool:
    return isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0


def labels_of(given: Any) -> "pd.Index[Any] | None":
    """Those of a dict or of a vector in pandas, unless they are the default ones."""
    if not _has_labels(given):
        return None
    labels: pd.Index[Any] = _as_series(given).index
    return None if _is_default(labels) else labels


def refuse_frequencies(given: Any, name: str) -> None:
    """For a sample, which must not be a table as `value_counts` gives it."""
    if getattr(given, "name", None) in _FREQUENCIES and labels_of(given) is not None:
        raise InvalidModelError(
            f"{name} seems to be a table of frequencies, whose labels are the observations; give the "
            f"observations themselves; or, {_BY_POSITION}"
        )


def _has_row_numbers(given: Any) -> bool:
    """Whether it seems to be a column of a sorted or filtered DataFrame."""
    series = _as_series(given)
    is_column = getattr(series, "name", None) not in (None, *_FREQUENCIES)
    return is_column and series.index.name is None and series.index.dtype.kind in "iu"


def by_number(given: Any, name: str, meaning: str, least: int) -> dict[int, Any] | None:
    """The entries by their labels, which are whole numbers with this `meaning`; None if there are none."""
    if (labels := labels_of(given)) is None:
        return None
    if _has_row_numbers(given) and sorted(labels) == list(range(len(labels))):
        return None
    keys = [int(key) if isinstance(key, str) and key.isdecimal() else key for key in labels.tolist()]
    try:
        numbers = [as_count(key, f"a label of {name}, which is {meaning},", least) for key in keys]
    except InvalidModelError as error:
        raise InvalidModelError(f"{error}; {_BY_POSITION}") from None
    if len(set(numbers)) < len(numbers):
        raise InvalidModelError(f"{name} has a label twice; give one entry for each")
    return dict(zip(numbers, _as_series(given).tolist(), strict=True))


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
    if labels is None or len(labels) < 2 or _has_row_numbers(given):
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
    tables = {name: _as_pandas(given) for name, given in paired.items() if _has_labels(given)}
    axes = _axes(tables) if tables else []
    return (axes[0].name, paired[axes[0].name]) if axes else ("", None)


def require_rising(paired: dict[str, Any], unit: str) -> None:
    """The entries count in the order given, so labels that are numbers must not say otherwise."""
    name, given = _leading(paired)
    if (places := _places(given)) is not None and (np.diff(places) <= 0).any():
        raise InvalidModelError(
            f"the labels of {name} are not in rising order, but its first entry is taken as {unit} 0, and so "
            f"on; sort them, as .sort_index() does; or, {_BY_POSITION}"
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
    if (backwards := steps < 0).sum() == 1:
        for cycle in _CYCLES:
            wrapped = steps + cycle * backwards
            if places.min() >= 0 and places.max() <= cycle and np.ptp(wrapped) == 0:
                is_shorter_way = 0 < wrapped[0] * len(places) <= cycle and wrapped[0] < -steps.min()
                steps = wrapped if is_shorter_way else steps
    if steps.min() <= 0:
        require_rising(paired, "period")
    if steps.max() > _MISSING_STEP * steps.min():
        before = _as_series(given).index[int(steps.argmax())]
        raise InvalidModelError(
            f"the labels of {name} skip a period after {before}; add it, as .reindex(..., fill_value=0) "
            f"does; or, {_BY_POSITION}"
        )
