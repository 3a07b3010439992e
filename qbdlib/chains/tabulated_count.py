"""The distribution of a count whose probabilities are a `CountTable`.

A count whose probabilities come one by one from a recursion, and are listed as far as they are asked for.

Its moments are closed forms, and do not depend on the list. A large tail is what the list leaves of 1. For a
small one the list goes four times as far, and the tail is summed from the top. Once the probabilities fall at
the known decay rate, they go on as a geometric sequence, so a load near 1 needs no long list.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array, as_count
from qbdlib.chains import ramaswami
from qbdlib.chains.block_elimination import Stack
from qbdlib.chains.level_distribution import TabulatedDistribution, in_columns
from qbdlib.chains.ramaswami import about_one, divide, raw_moment, recur
from qbdlib.distributions.base import Part, log
from qbdlib.distributions.expectation import FLOOR
from qbdlib.distributions.mixed import HeavyTailed

_FIRST_LEVELS = 64
_BY_DOUBLING = 4096  # levels; a heavy tail that has not underflowed by here is listed in one go
_LARGE_TAIL = 1e-5
_LARGE_REST = 1e-9
_ROUNDING = 1e-13
_STEADY = 1e-11


class _Table(NamedTuple):
    """`columns` has the mass up to, at and beyond each level. If known, the later ones fall by `ratio`."""

    vectors: Stack
    columns: Array
    ratio: float | None


def _masses(vectors: Stack) -> Array:
    return vectors.sum(axis=1) if isinstance(vectors, np.ndarray) else np.array([*map(np.sum, vectors)])


def _to_come(earlier: float, later: float) -> float:
    """The rest of the geometric series that has these two terms."""
    return later * (later / (earlier - later)) if later < earlier else math.inf


def no_decay() -> float:
    """The decay rate of a line that ends, or that falls faster than geometrically."""
    return 0.0


class CountTable(Shareable):
    """`vectors(top)` gives the levels below `top`, or until they underflow. The line is above `first`."""

    end = math.inf
    """The highest level that is ever reached."""
    floor = FLOOR
    """A smaller probability may have lost digits to underflow, or to a cut."""

    def __init__(self, vectors: Callable[[int], Stack], first: int, decay_rate: Callable[[], float]) -> None:
        self._vectors, self.first, self._decay_rate = vectors, first, decay_rate
        self._table: _Table | None = None

    @classmethod
    def finite(cls, vectors: Stack, first: int, end: float, floor: float = 0.0) -> "CountTable":
        """Of these levels alone."""
        self = cls(np.zeros, first, no_decay)
        self.end, self.floor = end, max(floor, FLOOR)
        self._table = _Table(vectors, in_columns(_masses(vectors)), 0.0)
        return self

    @cached_property
    def _decay(self) -> float:
        return self._decay_rate()

    def decay_rate(self) -> float:
        return self._decay

    def _ratio(self, line: Array, total: float) -> float | None:
        later = line[len(line) // 2 :]
        if total > 0.5 and later[len(later) // 2 :].max() < 1e-300:
            return 0.0
        if later.min() < FLOOR or np.ptp(later[1:] / later[:-1]) > _STEADY * later[1] / later[0]:
            return None
        ratio = float(later[-1] / later[0]) ** (1 / (len(later) - 1))
        return ratio if ratio < 1 and math.isclose(ratio, self._decay, rel_tol=1e-7) else None

    def _tabulate(self, top: int) -> _Table:
        vectors = self._vectors(top)
        masses = np.zeros(top)
        masses[: len(vectors)] = _masses(vectors)
        line, rest = masses[self.first :], 1 - float(masses.sum())
        ratio = self._ratio(line, 1 - rest)
        if ratio is not None and rest > _LARGE_TAIL:  # the rest has more digits of 1 - ratio
            ratio = rest / (rest + masses[-1])
        elif ratio is not None:
            rest = masses[-1] * ratio / (1 - ratio)
        elif rest < _LARGE_REST:  # doubling stretches suit a power of the level, and equal ones a light tail
            quarters = np.array_split(line, 4)
            as_power = _to_come(quarters[1].sum(), quarters[2].sum() + quarters[3].sum())
            rest = min(as_power, 2 * _to_come(quarters[2].sum(), quarters[3].sum()), max(rest, 0) + _ROUNDING)
        return _Table(vectors, in_columns(masses, max(rest, 0)), ratio)

    def table(self, level: float) -> _Table:
        """One that is long enough for this level."""
        table = self._table or self._tabulate(self.first + _FIRST_LEVELS)
        while table.ratio is None:
            line = len(table.columns) - self.first
            is_listed = level < len(table.columns)
            if is_listed and (table.columns[int(level), 2] > _LARGE_TAIL or line >= 4 * (level - self.first)):
                break
            at_once = line >= _BY_DOUBLING and not is_listed and self._decay == 1
            table = self._tabulate(int(level) + 2 if at_once and level > 2 * line else self.first + 2 * line)
        self._table = table
        return table

    def masses(self, levels: Array) -> Array:
        """Three columns: the mass up to, at and beyond each level."""
        _, columns, ratio = self.table(float(levels.max()))
        last = len(columns) - 1
        masses = columns[np.minimum(levels, last).astype(int)]
        if ratio is not None:
            shrunk = ratio ** np.maximum(levels - last, 0)
            masses[:, 0] += masses[:, 2] * (1 - shrunk)
            masses[:, 1:] *= shrunk[:, None]
        return np.asarray(masses)

    def rows(self, levels: Array) -> Array:
        """The vectors of these levels, which all have the same phases."""
        vectors, _, ratio = self.table(float(levels.max()))
        last = len(vectors) - 1
        shrunk = (ratio or 0.0) ** np.maximum(levels - last, 0)
        return np.asarray(np.asarray(vectors)[np.minimum(levels, last).astype(int)] * shrunk[:, None])

    def level(self, k: int) -> Array:
        k = as_count(k, "the level", 0)
        vectors, _, ratio = self.table(k)
        last = len(vectors) - 1
        return np.asarray(vectors[min(k, last)] * (ratio or 0.0) ** max(k - last, 0))


class Recursion(Shareable):
    """The levels of `head`, and above them x_j = source[j] + x_(j-1) kernel[0] + x_(j-2) kernel[1] + ..."""

    def __init__(self, head: Stack, source: Array, kernel: Array) -> None:
        self.head, self._source, self._kernel = head, source[:, None], kernel
        self.in_line, lengths = self._moments(1)
        """The sum of the x_j."""
        self.waiting = float(lengths.sum())
        self.total = float(_masses(head).sum() + self.in_line.sum())

    def _moments(self, order: int) -> Array:
        return divide(about_one(self._source, order, first=1), about_one(self._kernel, order, first=1))[:, 0]

    def line_moments(self, order: int) -> Array:
        return np.asarray(self._moments(order).sum(axis=1))

    def vectors(self, top: int) -> Stack:
        return [*self.head, *recur(self._source, self._kernel, top - len(self.head))[:, 0]]

    def decay_rate(self) -> float:
        return ramaswami.decay_rate(self._kernel)


_FIRST_SUMMED = 64
_DIED_AWAY = 1e-17


class TabulatedCount(HeavyTailed, TabulatedDistribution):
    """The level less `dropped`, or 0. `line_moments(k)` gives E C(Q, j) of the line Q, for j up to k.

    Without them the tail must be light, and the moments are summed.
    """

    _costly = True

    def __init__(
        self,
        listing: CountTable,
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
        return min(self.mean(), self._listing.first - self._dropped + _FIRST_SUMMED / 4)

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
        top = _FIRST_SUMMED + self._listing.first - self._dropped
        while True:
            counts = np.arange(float(top))
            terms = (counts - about) ** k * self.pmf(counts)
            if self.sf(top) < 0.5 and terms[top * 3 // 4 :].sum() <= _DIED_AWAY * terms.sum():
                return float(terms.sum())
            top *= 2
