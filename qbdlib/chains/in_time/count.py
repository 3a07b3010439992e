"""The distribution of the level at one time."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from qbdlib._checks import Array
from qbdlib._distribution import Discrete, Part, log, read_part
from qbdlib._expectation import FLOOR
from qbdlib.chains.in_time.ladder import Ladder, Spread
from qbdlib.chains.levels import LevelDistribution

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


def count_of(spread: Spread, ladder: Ladder, again: Callable[[], Count] | None = None) -> Count:
    """Only at the start has nothing been left out, and only then is the chain known to be nowhere else."""
    masses = spread.masses
    first, last = np.flatnonzero(masses)[[0, -1]].tolist()
    held = spread.low + first, spread.low + last
    limits = held if spread.lost == 0 else (ladder.lowest, ladder.highest)
    return Count(held[0], masses[first : last + 1], limits, again)
