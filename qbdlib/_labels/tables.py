"""The labels of a single argument, including numeric labels with a meaning, such as batch sizes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from qbdlib._checks import as_count
from qbdlib.errors import InvalidModelError

if TYPE_CHECKING:
    import pandas as pd

BY_POSITION = "to go by position, give lists or arrays, as .to_numpy() does"
_FREQUENCIES = "count", "proportion"


def has_labels(given: Any) -> bool:
    return isinstance(given, Mapping) or hasattr(given, "iloc")


def as_pandas(given: Any) -> Any:
    import pandas as pd

    if isinstance(given, Mapping):
        return pd.Series(list(given.values()), pd.Index(list(given), tupleize_cols=False), dtype=object)
    return given


def as_series(given: Any) -> Any:
    """The argument as a Series. A DataFrame with one row or one column counts as one."""
    table = as_pandas(given)
    if table.ndim == 1:
        return table
    return table.iloc[0] if table.shape[0] == 1 < table.size else table.squeeze(axis=1)


def is_default(labels: "pd.Index[Any]") -> bool:
    """Whether the labels are pandas' default index, 0, 1, 2, ..."""
    import pandas as pd

    is_range = isinstance(labels, pd.RangeIndex) and labels.start == 0 and labels.step == 1
    return is_range and labels.name is None


def labels_of(given: Any) -> "pd.Index[Any] | None":
    """The labels of a dict or a pandas vector; None if it has none, or only the default index."""
    if not has_labels(given):
        return None
    labels: pd.Index[Any] = as_series(given).index
    return None if is_default(labels) else labels


def has_row_numbers(given: Any) -> bool:
    """Whether the labels appear to be row numbers, as in a column of a sorted or filtered DataFrame."""
    series = as_series(given)
    is_column = getattr(series, "name", None) not in (None, *_FREQUENCIES)
    return is_column and series.index.name is None and series.index.dtype.kind in "iu"


def refuse_frequencies(given: Any, name: str) -> None:
    """Refuse a table of frequencies, as from `value_counts`, where a sample is expected."""
    if getattr(given, "name", None) in _FREQUENCIES and labels_of(given) is not None:
        raise InvalidModelError(
            f"{name} seems to be a table of frequencies, whose labels are the observations; give the "
            f"observations themselves; or, {BY_POSITION}"
        )


def by_number(given: Any, name: str, meaning: str, minimum: int) -> dict[int, Any] | None:
    """The entries, keyed by their labels, which are integers with this `meaning`; None if unlabelled."""
    if (labels := labels_of(given)) is None:
        return None
    if has_row_numbers(given) and sorted(labels) == list(range(len(labels))):
        return None
    keys = [int(key) if isinstance(key, str) and key.isdecimal() else key for key in labels.tolist()]
    try:
        numbers = [as_count(key, f"a label of {name}, which is {meaning},", minimum) for key in keys]
    except InvalidModelError as error:
        raise InvalidModelError(f"{error}; {BY_POSITION}") from None
    if len(set(numbers)) < len(numbers):
        raise InvalidModelError(f"{name} has a label twice; give one entry for each")
    return dict(zip(numbers, as_series(given).tolist(), strict=True))
