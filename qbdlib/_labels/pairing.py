"""Pairing the entries of several arguments by their labels."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from qbdlib._labels.tables import BY_POSITION, as_pandas, has_labels, is_default
from qbdlib.errors import InvalidModelError

if TYPE_CHECKING:
    import pandas as pd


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


def _are_the_same_set(one: "pd.Index[Any]", other: "pd.Index[Any]") -> bool:
    if one.equals(other):
        return True
    is_unique = len(one) == len(other) and one.is_unique and other.is_unique
    return is_unique and one.nlevels == other.nlevels and bool(other.isin(one).all())


def _abbreviated(labels: "pd.Index[Any]") -> str:
    return ", ".join(f"{label!r:.30}" for label in labels[:4].tolist()) + ", ..." * (len(labels) > 4)


def _has_entries(given: Any) -> bool:
    return isinstance(given, Iterable) and getattr(given, "ndim", 1) > 0


def labelled_axes(tables: dict[str, Any]) -> list[_Axis]:
    """The axes whose labels are meaningful. Those of matrices come first, and so determine the order."""
    axes = [
        _Axis(name, number, labels, of_matrix=table.ndim == 2 and min(table.shape) > 1)
        for name, table in tables.items()
        for number, labels in enumerate(table.axes)
        if len(labels) > 1 or table.size <= 1
    ]
    chosen = [axis.labels for axis in axes if not is_default(axis.labels)]
    meaningful = [axis for axis in axes if any(_are_the_same_set(labels, axis.labels) for labels in chosen)]
    return sorted(meaningful, key=lambda axis: not axis.of_matrix)


def _require_one_set(axes: list[_Axis], unit: str) -> None:
    """Require all axes to have the same set of labels.

    The columns of a matrix may have labels of their own, such as "to a", provided that none is also a row
    label.
    """
    for axis in axes:
        first = next((other for other in axes if not other.is_columns), axes[0])
        if _are_the_same_set(first.labels, axis.labels):
            continue
        if not axis.is_columns or set(axis.labels) & set(first.labels):
            raise InvalidModelError(
                f"{first} and {axis} must have the same labels, one for each {unit}, but they have "
                f"{_abbreviated(first.labels)} and {_abbreviated(axis.labels)}; {BY_POSITION}"
            )


def aligned(unit: str, given: dict[str, Any], one_set: bool = True) -> list[Any]:
    """The arguments, each reordered like the first that has the same labels. A dict becomes a list.

    With `one_set`, all the arguments describe the same phases, periods or other `unit`s. Without it they may
    describe several sets, as the blocks of different levels do.
    """
    if not any(map(has_labels, given.values())):
        return list(given.values())
    tables = {name: as_pandas(value) for name, value in given.items() if has_labels(value)}
    axes = labelled_axes(tables)
    if one_set:
        _require_one_set(axes, unit)
    leaders = [next(other for other in axes if _are_the_same_set(other.labels, axis.labels)) for axis in axes]
    labelled = {axis.name for axis in axes}
    unlabelled = [name for name, value in given.items() if _has_entries(value) and name not in labelled]
    for axis, leader in zip(axes, leaders, strict=True):
        if leader.labels.equals(axis.labels):
            continue
        if is_default(leader.labels) or is_default(axis.labels):
            raise InvalidModelError(
                f"{leader} and {axis} number their entries in different orders; to pair them by number, use "
                f".sort_index(); or, {BY_POSITION}"
            )
        # Reordering one side of a matrix is safe only if labels determine the order of the other side too.
        sides = [(side, led_by) for side, led_by in zip(axes, leaders, strict=True) if side.name == axis.name]
        is_determined = len(sides) == 2 and not (one_set and sides[1][0] is sides[1][1])
        if unlabelled or (axis.of_matrix and not is_determined):
            unclear = unlabelled[0] if unlabelled else f"one side of {axis.name}"
            raise InvalidModelError(
                f"{leader} and {axis} list their labels in different orders, and {unclear} has none of them "
                "to show which it follows; label it too, or use .loc to give them one order"
            )
        tables[axis.name] = tables[axis.name].take(axis.labels.get_indexer(leader.labels), axis=axis.number)
    lists = {name: tables[name].tolist() for name, value in given.items() if isinstance(value, Mapping)}
    return list((given | tables | lists).values())
