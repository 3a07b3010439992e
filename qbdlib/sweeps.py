"""Parameter sweeps: a function evaluated in parallel over a grid, with the results in a table.

Parameters, results and the columns for errors and warnings may have the same name. A prefix resolves such
clashes.
"""

import inspect
import itertools
from collections import Counter
from collections.abc import Callable, Collection, Generator, Hashable, Iterable, Mapping
from contextlib import closing
from typing import TYPE_CHECKING, Any, TypeVar

from qbdlib._checks import as_positive
from qbdlib.errors import InvalidModelError, QbdError, warn

if TYPE_CHECKING:
    import pandas as pd

    from qbdlib._parallel.calls import Reply

# A sweep of this size takes minutes and a gigabyte even when its function does nothing.
MAX_SWEEP_POINTS = 1_000_000
# Messages often differ only in a number, so only this many of each category are raised again.
_WARNINGS_SHOWN = 5

Name = TypeVar("Name", bound=Hashable)


def free_name(name: str, prefix: str, taken: Collection[str]) -> str:
    """`name`, with `prefix` put before it until it is not taken."""
    while name in taken:
        name = prefix + name
    return name


def column_names(names: Iterable[Name], prefix: str, taken: Collection[str]) -> dict[Name, str]:
    """A distinct column name for each name. Only a name that clashes gets the prefix."""
    wanted = {name: str(name) for name in names}
    used = set(taken)
    columns = {}
    for name, column in wanted.items():
        if column in used:
            column = free_name(column, prefix, used.union(wanted.values()))
        used.add(column)
        columns[name] = column
    return columns


def grid_axes(grid: Mapping[str, Any], limit: int) -> dict[str, list[Any]]:
    """Each parameter's values, for a grid of at most `limit` points. A single value is a list of one."""
    if not grid:
        raise InvalidModelError("the grid names no parameter")
    axes = {}
    max_values = limit
    for name, given in grid.items():
        is_single = not isinstance(given, Iterable) or isinstance(given, str | Mapping)
        values = [given] if is_single else list(itertools.islice(given, max_values + 1))  # it may be infinite
        if not values:
            raise InvalidModelError(f"the grid gives no value for {name}")
        if len(values) > max_values:
            raise InvalidModelError(
                f"the grid has too many points: with {name} it passes the limit of {limit:,}; "
                "give fewer values, or split it"
            )
        max_values //= len(values)
        axes[name] = values
    return axes


def grid_points(grid: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The Cartesian product of the values. The last parameter varies fastest."""
    axes = grid_axes(grid, MAX_SWEEP_POINTS)
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def sweep(
    function: Callable[..., Any], /, *, workers: int | None = None, scheduler: str | None = None, **grid: Any
) -> "pd.DataFrame":
    """Call `function` at every point of the grid, in parallel, and return one row for each.

    A mapping that it returns gives one column for each key, and anything else the column `result`. If a
    call raises or kills its process, the rest go on, a warning is given, and the column `error` says why.
    A call's own warnings are issued again here, and fill the column `warning`.

    Parameters
    ----------
    workers
        The number of local processes; by default, one for each core.
    scheduler
        The address of a Dask scheduler, to be used in their place.
    **grid
        The values of each of the function's parameters, for at most a million points. If the function takes
        no `timeout`, that keyword is the number of seconds after which a call fails.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> def mean_number(rate):
    ...     return qbd.Queue(qbd.poisson(rate), qbd.exponential(1)).solve().number_in_system.mean()
    >>> qbd.sweep(mean_number, rate=[0.5, 0.8], workers=1)["result"].round(9).tolist()
    [1.0, 4.0]
    """
    from qbdlib._parallel import run_each, versions

    signature = inspect.signature(function)
    timeout = None if _takes_timeout(signature) else grid.pop("timeout", None)
    if timeout is not None:
        timeout = as_positive(timeout, "timeout")
    points = grid_points(grid)
    try:
        signature.bind(**points[0])
    except TypeError as error:
        raise InvalidModelError(f"the grid does not fit the function: {error}") from None
    replies = _replies(run_each(function, points, workers, scheduler, timeout), len(points))
    frame = _results(points, replies)
    _add_errors(frame, replies)
    _add_warnings(frame, replies)
    frame.attrs["versions"] = versions()
    return frame


def _takes_timeout(signature: inspect.Signature) -> bool:
    try:
        signature.bind_partial(timeout=None)
    except TypeError:
        return False
    return True


def _replies(run: Generator[tuple[int, "Reply"], None, None], count: int) -> list["Reply"]:
    """Each point's reply, in order. If a cluster is lost midway, what has finished is kept."""
    from qbdlib._parallel.calls import Reply

    finished = {}
    try:
        with closing(run):
            for number, reply in run:
                finished[number] = reply
    except QbdError as error:
        if not finished:
            raise
        warn(str(error), UserWarning)
        unfinished = Reply(error=f"not finished: {error}")
        return [finished.get(number, unfinished) for number in range(count)]
    return [finished[number] for number in range(count)]


def _results(points: list[dict[str, Any]], replies: list["Reply"]) -> "pd.DataFrame":
    import pandas as pd

    def named(value: Any) -> dict[Any, Any]:
        return dict(value.items()) if isinstance(value, Mapping | pd.Series) else {"result": value}

    results = [{} if reply.error else named(reply.value) for reply in replies]
    columns = column_names(itertools.chain.from_iterable(results), "result_", points[0])
    rows = [
        point | {columns[name]: value for name, value in result.items()}
        for point, result in zip(points, results, strict=True)
    ]
    return pd.DataFrame(rows)


def _add_notes(frame: "pd.DataFrame", name: str, notes: list[str | None]) -> str:
    """Add a column of text and return its name, which is prefixed if a parameter or a result has it."""
    column = free_name(name, "run_", frame.columns)
    frame[column] = [note or float("nan") for note in notes]
    return column


def _add_errors(frame: "pd.DataFrame", replies: list["Reply"]) -> None:
    errors = [reply.error for reply in replies]
    if failed := sum(map(bool, errors)):
        column = _add_notes(frame, "error", errors)
        warn(f"{failed} of {len(frame)} points failed; see the column `{column}`", UserWarning)


def _add_warnings(frame: "pd.DataFrame", replies: list["Reply"]) -> None:
    counts = Counter(warned for reply in replies for warned in reply.warned)
    if not counts:
        return
    column = _add_notes(frame, "warning", ["; ".join(text for _, text in reply.warned) for reply in replies])
    shown: Counter[type[Warning]] = Counter()
    for (category, text), count in counts.items():
        shown[category] += 1
        if shown[category] <= _WARNINGS_SHOWN:
            message = text.removeprefix(f"{category.__name__}: ")
            place = f"at {count} of {len(frame)} points; see the column `{column}`"
            warn(f"{message} ({place})", category)
