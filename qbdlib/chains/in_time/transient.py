"""A chain's level at given times, from a given start."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._distribution import Discrete
from qbdlib._progress import counted, watched
from qbdlib._public import Public
from qbdlib.chains.in_time.count import DEEPEST, Count, count_of
from qbdlib.chains.in_time.evolution import Evolution, LongRun
from qbdlib.chains.in_time.ladder import Ladder, Spread
from qbdlib.errors import InvalidModelError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def as_times(times: ArrayLike) -> Array:
    """One time or several, in any order."""
    if np.isposinf(checks.as_floats(times, "times")).any():
        raise InvalidModelError("times must be finite; solve() gives the long run")
    given = checks.as_vector(times, "times")
    checks.require_nonnegative(given, "times")
    return checks.frozen(given)


def spreads_at(
    ladder: Ladder, start: Spread, times: Array, long_run: LongRun
) -> Iterator[tuple[int, Spread]]:
    """The index of each time, from the earliest on, with the distribution then."""
    order = np.argsort(times, kind="stable")
    spreads = Evolution(ladder, start, long_run=long_run).through(times[order])
    return counted(zip(order.tolist(), spreads, strict=True), "times", len(times))


def _with_deepest_cut(ladder: Ladder, start: Spread, time: float) -> Count:
    (spread,) = Evolution(ladder, start, DEEPEST).through(np.array([time]))
    return count_of(spread, ladder)


def count_at(ladder: Ladder, start: Spread, time: float, spread: Spread) -> Count:
    return count_of(spread, ladder, partial(_with_deepest_cut, ladder, start, time))


class Transient(Public):
    """What the transients of a chain and of a queue share."""

    _counted = "level"

    def __init__(self, times: Array, counts: tuple[Discrete, ...], residual: float, title: str) -> None:
        self.times, self.residual = times, residual
        self._counts, self._title = counts, title

    def _columns(self) -> dict[str, Array]:
        return {
            f"mean {self._counted}": np.array([count.mean() for count in self._counts]),
            "standard deviation": np.array([count.std() for count in self._counts]),
            "chance of zero": np.array([count.pmf(0) for count in self._counts]),
        }

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures, with a row for each time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> later = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).transient([0, 1])
        >>> later.summary()["chance of zero"].round(8).tolist()
        [1.0, 0.63379537]
        """
        import pandas as pd

        columns = self._columns() | {"95% quantile": np.array([count.ppf(0.95) for count in self._counts])}
        return pd.DataFrame(columns, index=pd.Index(self.times, name="time"))

    @watched("plotting")
    def plot(self) -> "Figure":
        """The mean and its 5% to 95% range over time, beside the distribution at a few of the times.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).transient(range(10)).plot()
        """
        from qbdlib.display.in_time import transient_figure

        return transient_figure(self.times, self._counts, self._counted, self._title)

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import number, paragraphs, some_rows

        labels = [number(time) for time in self.times.tolist()]
        return paragraphs(f"**Transient** of {self._title}.", some_rows("time", self._columns(), labels))

    def __repr__(self) -> str:
        return f"<transient of {self._title}, at {len(self.times):,} times>"
