"""A function's values over a grid of parameters."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

from qbdlib.errors import InvalidModelError

if TYPE_CHECKING:
    import pandas as pd


def grid_points(grid: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Every combination; the last name varies fastest, and a single value stands for a list of one."""
    axes = {
        name: list(x) if isinstance(x, Iterable) and not isinstance(x, str | Mapping) else [x]
        for name, x in grid.items()
    }
    if not axes:
        raise InvalidModelError("the grid names no parameter")
    for name, values in axes.items():
        if not values:
            raise InvalidModelError(f"the grid gives no value for {name}")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def sweep(
    function: Callable[..., Any], /, *, workers: int | None = None, scheduler: str | None = None, **grid: Any
) -> "pd.DataFrame":
    """Call `function` at every point of the grid, in parallel, and return one row for each.

    A mapping that it returns gives one column for each key, and anything else the column `result`. If a
    call raises, the rest go on, a warning is given, and the column `error` says why. `scheduler` is the
    address of a Dask scheduler; without one, `workers` local processes are used.
    """
    import warnings

    import pandas as pd

    from qbdlib._parallel import run_each, versions

    points = grid_points(grid)
    try:
        inspect.signature(function).bind(**points[0])
    except TypeError as error:
        raise InvalidModelError(f"the grid does not fit the function: {error}") from None
    rows, failed = [dict(point) for point in points], 0
    for number, result in run_each(function, points, workers, scheduler):
        if isinstance(result, BaseException):
            result, failed = {"error": f"{type(result).__name__}: {result}"}, failed + 1
        named = result if isinstance(result, Mapping | pd.Series) else {"result": result}
        rows[number] |= {
            f"result_{name}" if name in grid else str(name): value for name, value in named.items()
        }
    if failed:
        warnings.warn(f"{failed} of {len(rows)} points failed; see the column `error`", stacklevel=2)
    frame = pd.DataFrame(rows)
    frame.attrs["versions"] = versions()
    return frame
