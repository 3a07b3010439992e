"""A queue-length distribution whose probabilities come from a recursion and are tabulated on demand.

Where the moments have closed forms, they do not depend on the table. A large tail probability is 1 minus the
tabulated mass. For a small one, the table is extended four times as far and summed from its end. Once the
probabilities decay at the known asymptotic rate, they are extrapolated geometrically, so a load near 1 does
not need a long table.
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
from qbdlib.chains.level_distribution import TabulatedDistribution, cdf_pmf_sf_columns
from qbdlib.chains.ramaswami import divide, ramaswami_recursion, raw_moment, taylor_at_one
from qbdlib.distributions.base import FunctionName, log
from qbdlib.distributions.mixed import HeavyTailed
from qbdlib.numerics.tolerances import ACCURACY_FLOOR, CANCELLATION_LEVEL, MIN_ACCURATE_DIFFERENCE

_INITIAL_LEVELS = 64
_MAX_DOUBLING_LEVELS = 4096  # a heavy tail that has not underflowed by here is tabulated in one pass
_TOTAL_MASS_ERROR = 1e-13  # bounds the rounding error in the tabulated mass
_GEOMETRIC_RATIO_TOLERANCE = 1e-11  # successive ratios that agree this closely indicate a geometric tail


class _TabulatedLevels(NamedTuple):
    """The level vectors, their cdf, pmf and sf `columns`, and the geometric `ratio` beyond them, if known."""

    vectors: Stack
    columns: Array
    ratio: float | None


def _masses(vectors: Stack) -> Array:
    return vectors.sum(axis=1) if isinstance(vectors, np.ndarray) else np.array([*map(np.sum, vectors)])


def _geometric_remainder(earlier: float, later: float) -> float:
    """The remainder of the geometric series after these two consecutive terms."""
    return later * (later / (earlier - later)) if later < earlier else math.inf


def no_decay() -> float:
    """The decay rate of a distribution with finite support, or with a lighter than geometric tail."""
    return 0.0


class CountTable(Shareable):
    """Level probabilities that are tabulated on demand.

    `vectors(top)` gives the vectors of the levels below `top`, and may stop early where they underflow. The
    levels above `first` are those in which customers are waiting.
    """

    end = math.inf
    """The highest reachable level."""
    floor = ACCURACY_FLOOR
    """A smaller probability may be inaccurate, because of underflow or truncation."""

    def __init__(self, vectors: Callable[[int], Stack], first: int, decay_rate: Callable[[], float]) -> None:
        self._vectors, self.first, self._decay_rate = vectors, first, decay_rate
        self._table: _TabulatedLevels | None = None

    @classmethod
    def finite(cls, vectors: Stack, first: int, end: float, floor: float = 0.0) -> "CountTable":
        """A table of these levels only."""
        self = cls(np.zeros, first, no_decay)
        self.end, self.floor = end, max(floor, ACCURACY_FLOOR)
        self._table = _TabulatedLevels(vectors, cdf_pmf_sf_columns(_masses(vectors)), 0.0)
        return self

    @cached_property
    def _decay(self) -> float:
        return self._decay_rate()

    def decay_rate(self) -> float:
        return self._decay

    def _ratio(self, queue_masses: Array, total: float) -> float | None:
        """The ratio of successive probabilities, once it is the decay rate; 0 after underflow; else None."""
        later = queue_masses[len(queue_masses) // 2 :]
        if total > 0.5 and later[len(later) // 2 :].max() < 1e-300:
            return 0.0
        if later.min() < ACCURACY_FLOOR:
            return None
        spread = np.ptp(later[1:] / later[:-1])
        if spread > _GEOMETRIC_RATIO_TOLERANCE * later[1] / later[0]:
            return None
        ratio = float(later[-1] / later[0]) ** (1 / (len(later) - 1))
        return ratio if ratio < 1 and math.isclose(ratio, self._decay, rel_tol=1e-7) else None

    def _tabulate(self, top: int) -> _TabulatedLevels:
        vectors = self._vectors(top)
        masses = np.zeros(top)
        masses[: len(vectors)] = _masses(vectors)
        queue_masses, remainder = masses[self.first :], 1 - float(masses.sum())
        ratio = self._ratio(queue_masses, 1 - remainder)
        if ratio is not None and remainder > CANCELLATION_LEVEL:
            # The remainder gives 1 - ratio more accurately.
            ratio = remainder / (remainder + masses[-1])
        elif ratio is not None:
            remainder = masses[-1] * ratio / (1 - ratio)
        elif remainder < MIN_ACCURATE_DIFFERENCE:
            # Sums over doubling intervals extrapolate a power law, and equal intervals a light tail.
            quarters = np.array_split(queue_masses, 4)
            power_law = _geometric_remainder(quarters[1].sum(), quarters[2].sum() + quarters[3].sum())
            light_tail = 2 * _geometric_remainder(quarters[2].sum(), quarters[3].sum())
            remainder = min(power_law, light_tail, max(remainder, 0) + _TOTAL_MASS_ERROR)
        return _TabulatedLevels(vectors, cdf_pmf_sf_columns(masses, max(remainder, 0)), ratio)

    def table(self, level: float) -> _TabulatedLevels:
        """A table that is long enough to be accurate at this level."""
        table = self._table or self._tabulate(self.first + _INITIAL_LEVELS)
        while table.ratio is None:
            queue_levels = len(table.columns) - self.first
            is_listed = level < len(table.columns)
            has_large_tail = is_listed and table.columns[int(level), 2] > CANCELLATION_LEVEL
            if has_large_tail or (is_listed and queue_levels >= 4 * (level - self.first)):
                break
            in_one_pass = queue_levels >= _MAX_DOUBLING_LEVELS and not is_listed and self._decay == 1
            if in_one_pass and level > 2 * queue_levels:
                table = self._tabulate(int(level) + 2)
            else:
                table = self._tabulate(self.first + 2 * queue_levels)
        self._table = table
        return table

    def masses(self, levels: Array) -> Array:
        """Three columns: the mass at or below, at, and above each level."""
        _, columns, ratio = self.table(float(levels.max()))
        last = len(columns) - 1
        masses = columns[np.minimum(levels, last).astype(int)]
        if ratio is not None:
            decay = ratio ** np.maximum(levels - last, 0)
            masses[:, 0] += masses[:, 2] * (1 - decay)
            masses[:, 1:] *= decay[:, None]
        return np.asarray(masses)

    def rows(self, levels: Array) -> Array:
        """The vectors of these levels, which all have the same phases."""
        vectors, _, ratio = self.table(float(levels.max()))
        last = len(vectors) - 1
        decay = (ratio or 0.0) ** np.maximum(levels - last, 0)
        return np.asarray(np.asarray(vectors)[np.minimum(levels, last).astype(int)] * decay[:, None])

    def level(self, k: int) -> Array:
        k = as_count(k, "the level", 0)
        vectors, _, ratio = self.table(k)
        last = len(vectors) - 1
        return np.asarray(vectors[min(k, last)] * (ratio or 0.0) ** max(k - last, 0))


class RamaswamiLevels(Shareable):
    """The levels `head`, followed by those of Ramaswami's recursion.

    The recursion is x_j = source[j] + x_(j-1) kernel[0] + x_(j-2) kernel[1] + ..., and x_j is the vector of
    the level in which j + 1 customers are waiting.
    """

    def __init__(self, head: Stack, source: Array, kernel: Array) -> None:
        self.head, self._source, self._kernel = head, source[:, None], kernel
        self.queue_vector, lengths = self._moments(1)
        """The sum of the x_j."""
        self.waiting = float(lengths.sum())
        self.total = float(_masses(head).sum() + self.queue_vector.sum())

    def _moments(self, order: int) -> Array:
        source_series = taylor_at_one(self._source, order, first=1)
        kernel_series = taylor_at_one(self._kernel, order, first=1)
        return divide(source_series, kernel_series)[:, 0]

    def queue_moments(self, order: int) -> Array:
        """The binomial moments E[C(Q, j)], j <= `order`, of the number waiting Q, on the event Q > 0."""
        return np.asarray(self._moments(order).sum(axis=1))

    def vectors(self, top: int) -> Stack:
        return [*self.head, *ramaswami_recursion(self._source, self._kernel, top - len(self.head))[:, 0]]

    def decay_rate(self) -> float:
        return ramaswami.decay_rate(self._kernel)


_INITIAL_MOMENT_TERMS = 64
_MOMENT_SUM_TOLERANCE = 1e-17  # a sum ends when its last quarter contributes less than this fraction


class TabulatedCount(HeavyTailed, TabulatedDistribution):
    """The distribution of max(level - `dropped`, 0), for the level of a `CountTable`.

    `queue_moments(k)` gives the binomial moments E[C(Q, j)], j <= k, of the number waiting Q. If it is None,
    the tail must be light, and the moments are summed numerically.
    """

    _has_costly_tail = True

    def __init__(
        self,
        table: CountTable,
        mean: float | None,
        queue_moments: Callable[[int], Array] | None,
        dropped: int = 0,
    ) -> None:
        self._listing, self._mean, self._queue_moments, self._dropped = table, mean, queue_moments, dropped

    def masses(self, k: Array) -> Array:
        masses = self._listing.masses(k + self._dropped)
        masses[k == 0, 1] = masses[k == 0, 0]
        return masses

    def _log(self, part: FunctionName, x: Array) -> Array:
        """Extrapolates the geometric tail from the last level that is safe from underflow."""
        _, columns, ratio = self._listing.table(float(x.max()) + self._dropped)
        safe = int(np.flatnonzero(columns[:, 1] > ACCURACY_FLOOR)[-1])
        if not ratio or part == "cdf" or x.min() + self._dropped < safe:
            return super()._log(part, x)
        start = columns[safe, 1 if part == "density" else 2]
        return np.asarray(math.log(start) + (x + self._dropped - safe) * math.log(ratio))

    def _accuracy_floor(self) -> float:
        return self._listing.floor

    def _support_max(self) -> float:
        return self._listing.end - self._dropped

    def _abscissa(self) -> float:
        return -float(log(self._listing.decay_rate()))

    def _variance(self) -> Fraction:
        return super()._variance() if self._queue_moments else Fraction(self._summed_moment(2, self.mean()))

    def _typical_value(self) -> float:
        return min(self.mean(), self._listing.first - self._dropped + _INITIAL_MOMENT_TERMS / 4)

    def _moment(self, k: int) -> float:
        if k == 1:
            return self._summed_mean if self._mean is None else self._mean
        if self._queue_moments is None:
            return self._summed_moment(k)
        binomials = self._queue_moments(k)
        if binomials[-1] == math.inf:
            return math.inf
        c = float(self._listing.first - self._dropped)
        terms = (math.comb(k, j) * c ** (k - j) * raw_moment(binomials[: j + 1]) for j in range(1, k + 1))
        from_queue = sum(terms)
        below = np.arange(c)  # E min(X, c)^k, from the tails
        return from_queue + float(((below + 1) ** k - below**k) @ self.sf(below))

    @cached_property
    def _summed_mean(self) -> float:
        return self._summed_moment(1)

    def _summed_moment(self, k: int, about: float = 0.0) -> float:
        top = _INITIAL_MOMENT_TERMS + self._listing.first - self._dropped
        while True:
            counts = np.arange(float(top))
            terms = (counts - about) ** k * self.pmf(counts)
            if self.sf(top) < 0.5 and terms[top * 3 // 4 :].sum() <= _MOMENT_SUM_TOLERANCE * terms.sum():
                return float(terms.sum())
            top *= 2
