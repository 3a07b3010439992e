"""A chain's level at given times, from a given start.

The distribution of the level at one time.
"""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._base import Public
from qbdlib._checks import Array
from qbdlib._progress import counted, watched
from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.chains.transient.band import BandVector, LevelTransitions
from qbdlib.chains.transient.finite_state_projection import ForwardSolver, LongRun
from qbdlib.distributions.base import Discrete, Part, log, read_part
from qbdlib.distributions.expectation import FLOOR
from qbdlib.errors import InvalidModelError

DEEPEST = 1e-280
"""The negligible probability of a second pass, which finds small values to their own digits."""
_FLOOR = 1e-15  # a thousand times what one cut leaves out
_SOME_DIGITS = 1e-12
_NINE_DIGITS = 1e-6  # and from here on that costs no digit that is promised


class Count(Discrete):
    """The level is `low` + j with the chance `masses[j]`, but for a cut; in truth it stays within `limits`.

    `again` finds the same with a far deeper cut, for the logarithms of small values. Without it they are
    refused, unless this cut `is_deep` already.
    """

    def __init__(
        self,
        low: int,
        masses: Array,
        limits: tuple[float, float],
        again: Callable[[], "Count"] | None,
        is_deep: bool = False,
    ) -> None:
        self._low, self._listed = low, LevelDistribution(masses)
        self._limits, self._again = limits, again
        self._is_deep = is_deep
        self._largest = low + len(masses) - 1

    def _cdf(self, x: Array) -> Array:
        return read_part(self._listed, "cdf", x - self._low)

    def _density(self, x: Array) -> Array:
        return read_part(self._listed, "density", x - self._low)

    def _sf(self, x: Array) -> Array:
        return read_part(self._listed, "sf", x - self._low)

    def exact_moment(self, k: int) -> Fraction:
        return self._listed.exact_moment(k, about=-self._low)

    def _moments_about_mean(self) -> list[Fraction]:
        centre = round(self._listed.mean())
        return [Fraction(1), *(self._listed.exact_moment(k, about=centre) for k in range(1, 5))]

    def _variance(self) -> Fraction:
        return self._listed.exact_moment(2, about=self._listed.exact_moment(1))

    def _beginning(self) -> float:
        return self._limits[0]

    def _end(self) -> float:
        return self._limits[1]

    def _floor(self) -> float:
        return _FLOOR

    def _least_trusted(self, part: Part, x: Array) -> float:
        return _NINE_DIGITS

    @cached_property
    def _deeper(self) -> "Count":
        return self if self._again is None else self._again()

    def _log(self, part: Part, x: Array) -> Array:
        values = read_part(self._deeper, part, x)
        if (lost := values < (FLOOR if self._again or self._is_deep else _SOME_DIGITS)).any():
            return super()._log(part, x[lost])
        return log(values)

    def _quick_facts(self) -> dict[str, float]:
        return {"mean": self.mean(), "standard deviation": self.std()}

    def shifted(self, c: float) -> "Count":
        """The law of max(X - c, 0)."""
        masses, cut = self._listed.head, int(min(c, self._largest + 1)) - self._low
        if cut > 0:
            masses = np.append(masses[: cut + 1].sum(), masses[cut + 1 :])
        limits = (0, 0) if c >= self._limits[1] else (max(self._limits[0] - c, 0), self._limits[1] - c)
        again = partial(_shifted, self._again, c) if self._again else None
        return Count(max(-cut, 0), masses, limits, again, self._is_deep)


def _shifted(find: Callable[[], Count], c: float) -> Count:
    return find().shifted(c)


def count_of(spread: BandVector, ladder: LevelTransitions, again: Callable[[], Count] | None = None) -> Count:
    """Only at the start has nothing been left out, and only then is the chain known to be nowhere else."""
    masses = spread.masses
    first, last = np.flatnonzero(masses)[[0, -1]].tolist()
    held = spread.low + first, spread.low + last
    limits = held if spread.lost == 0 else (ladder.lowest, ladder.highest)
    return Count(held[0], masses[first : last + 1], limits, again)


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
    ladder: LevelTransitions, start: BandVector, times: Array, long_run: LongRun
) -> Iterator[tuple[int, BandVector]]:
    """The index of each time, from the earliest on, with the distribution then."""
    order = np.argsort(times, kind="stable")
    spreads = ForwardSolver(ladder, start, long_run=long_run).through(times[order])
    return counted(zip(order.tolist(), spreads, strict=True), "times", len(times))


def _with_deepest_cut(ladder: LevelTransitions, start: BandVector, time: float) -> Count:
    (spread,) = ForwardSolver(ladder, start, DEEPEST).through(np.array([time]))
    return count_of(spread, ladder)


def count_at(ladder: LevelTransitions, start: BandVector, time: float, spread: BandVector) -> Count:
    return count_of(spread, ladder, partial(_with_deepest_cut, ladder, start, time))


class TransientSolution(Public):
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
        from qbdlib.display.transient import transient_figure

        return transient_figure(self.times, self._counts, self._counted, self._title)

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import number, paragraphs, some_rows

        labels = [number(time) for time in self.times.tolist()]
        return paragraphs(f"**Transient** of {self._title}.", some_rows("time", self._columns(), labels))

    def __repr__(self) -> str:
        return f"<transient of {self._title}, at {len(self.times):,} times>"
