"""The labels of pandas objects and the keys of dicts, which are honoured or refused, and never ignored.

Lists and arrays have no labels, and go by position. So does pandas' default index, 0, 1, 2, ..., unless
another argument has the same numbers in another order.
"""

import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qbdlib._checks import Array, as_count
from qbdlib.errors import InvalidModelError

if TYPE_CHECKING:
    import pandas as pd

_BY_POSITION = "to go by position, give lists or arrays, as .to_numpy() does"
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d))?(?:[.]\d+)?(?: ?[-–] ?\d\d?:\d\d)?")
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


def by_number(given: Any, name: str, meaning: str, least: int) -> dict[int, Any] | None:
    """The entries by their labels, which are whole numbers with this `meaning`; None if there are none."""
    if (labels := labels_of(given)) is None:
        return None
    keys = [int(key) if isinstance(key, str) and key.isdecimal() else key for key in labels.tolist()]
    try:
        numbers = [as_count(key, f"a label of {name}, which is {meaning},", least) for key in keys]
    except InvalidModelError as error:
        raise InvalidModelError(f"{error}; {_BY_POSITION}") from None
    if len(set(numbers)) < len(numbers):
        raise InvalidModelError(f"{name} has a label twice; give one entry for each")
    return dict(zip(numbers, _as_series(given).tolist(), strict=True))


def _places(given: Any) -> Array | None:
    """Where the labels put the entries, if they are numbers or times. A column's row numbers do not count."""
    labels = labels_of(given)
    if labels is None or len(labels) < 2:
        return None
    import pandas as pd

    if isinstance(labels, pd.IntervalIndex):
        labels = labels.left
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if labels.dtype.kind in "Mm":
        times: Any = labels
        return np.array([(time - times[0]).total_seconds() for time in times])
    if labels.dtype.kind in "iuf":
        is_column = getattr(_as_series(given), "name", None) not in (None, "count", "proportion")
        are_row_numbers = is_column and labels.name is None and labels.dtype.kind != "f"
        return None if are_row_numbers else labels.to_numpy(np.float64)
    clocks = [_CLOCK.fullmatch(str(label)) for label in labels]
    if not all(clocks):
        return None
    return np.array([[int(part) for part in clock.groups("0")] for clock in clocks if clock]) @ [
        3600.0,
        60,
        1,
    ]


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
