"""The distribution of a count whose probabilities are a `Listing`."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property

import numpy as np

from qbdlib._checks import Array
from qbdlib._distribution import Part, log
from qbdlib._expectation import FLOOR
from qbdlib._mixed import Heavy
from qbdlib.chains.levels import InColumns
from qbdlib.chains.listed import Listing
from qbdlib.chains.series import raw_moment

_FIRST_LEVELS = 64
_DIED_AWAY = 1e-17


class ListedCount(Heavy, InColumns):
    """The level less `dropped`, or 0. `line_moments(k)` gives E C(Q, j) of the line Q, for j up to k.

    Without them the tail must be light, and the moments are summed.
    """

    _costly = True

    def __init__(
        self,
        listing: Listing,
        mean: float | None,
        line_moments: Callable[[int], Array] | None,
        dropped: int = 0,
    ) -> None:
        self._listing, self._mean, self._line_moments, self._dropped = listing, mean, line_moments, dropped

    def masses(self, k: Array) -> Array:
        masses = self._listing.masses(k + self._dropped)
        masses[k == 0, 1] = masses[k == 0, 0]
        return masses

    def _log(self, part: Part, x: Array) -> Array:
        """Along the geometric sequence, from its last level that is safe from underflow."""
        _, columns, ratio = self._listing.table(float(x.max()) + self._dropped)
        safe = int(np.flatnonzero(columns[:, 1] > FLOOR)[-1])
        if not ratio or part == "cdf" or x.min() + self._dropped < safe:
            return super()._log(part, x)
        start = columns[safe, 1 if part == "density" else 2]
        return np.asarray(math.log(start) + (x + self._dropped - safe) * math.log(ratio))

    def _floor(self) -> float:
        return self._listing.floor

    def _end(self) -> float:
        return self._listing.end - self._dropped

    def _abscissa(self) -> float:
        return -float(log(self._listing.decay_rate()))

    def _variance(self) -> Fraction:
        return super()._variance() if self._line_moments else Fraction(self._summed_moment(2, self.mean()))

    def _typical(self) -> float:
        return min(self.mean(), self._listing.first - self._dropped + _FIRST_LEVELS / 4)

    def _moment(self, k: int) -> float:
        if k == 1:
            return self._summed_mean if self._mean is None else self._mean
        if self._line_moments is None:
            return self._summed_moment(k)
        binomials = self._line_moments(k)
        if binomials[-1] == math.inf:
            return math.inf
        c = float(self._listing.first - self._dropped)
        in_line = sum(
            math.comb(k, j) * c ** (k - j) * raw_moment(binomials[: j + 1]) for j in range(1, k + 1)
        )
        below = np.arange(c)  # E min(X, c)^k, from the tails
        return in_line + float(((below + 1) ** k - below**k) @ self.sf(below))

    @cached_property
    def _summed_mean(self) -> float:
        return self._summed_moment(1)

    def _summed_moment(self, k: int, about: float = 0.0) -> float:
        top = _FIRST_LEVELS + self._listing.first - self._dropped
        while True:
            counts = np.arange(float(top))
            terms = (counts - about) ** k * self.pmf(counts)
            if self.sf(top) < 0.5 and terms[top * 3 // 4 :].sum() <= _DIED_AWAY * terms.sum():
                return float(terms.sum())
            top *= 2
