"""A chain's level at given times, from a given start."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._distribution import Discrete
from qbdlib._immutable import Shareable
from qbdlib._progress import counted, watched
from qbdlib.chains.in_time.count import DEEPEST, Count, count_of
from qbdlib.chains.in_time.evolution import Evolution, LongRun
from qbdlib.chains.in_time.ladder import Ladder, Spread
from qbdlib.errors import InvalidModelError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_ROWS_SHOWN = 8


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


class Transient(Shareable):
    """What the transients of a chain and of a queue share."""

    _counted = "level"

    def __init__(self, times: Array, counts: tuple[Discrete, ...], residual: float, title: str) -> None:
        self.times, self.residual = times, residual
        self._counts, self._title = counts, title

    def _columns(self) -> dict[str, Callable[[int], Any]]:
        counts, name = self._counts, self._counted
        return {
            f"mean {name}": lambda i: counts[i].mean(),
            "standard deviation": lambda i: counts[i].std(),
            "95% quantile": lambda i: counts[i].ppf(0.95),
            "chance of zero": lambda i: counts[i].pmf(0),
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

        rows = range(len(self.times))
        columns = {name: [find(i) for i in rows] for name, find in self._columns().items()}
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
        from qbdlib.display.cards import number, paragraphs, table

        columns = self._columns()
        shown = np.unique(np.linspace(0, len(self.times) - 1, _ROWS_SHOWN).round().astype(int)).tolist()
        rows = {number(self.times[i]): tuple(find(i) for find in columns.values()) for i in shown}
        some = f" Of its {len(self.times):,} times, {len(shown)} are shown." * (len(shown) < len(self.times))
        return paragraphs(f"**Transient** of {self._title}.{some}", table(rows, ["time", *columns]))

    def __repr__(self) -> str:
        return f"<transient of {self._title}, at {len(self.times):,} times>"
