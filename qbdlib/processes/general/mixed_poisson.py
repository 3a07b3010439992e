"""The number of ticks of a Poisson clock during a time of any distribution, and averages of exp(M X).

If J = I + M / clock, then exp(M x) is the mean of J^n over a Poisson number n of ticks. So all that a solver
needs of a general time X is one sequence, the chances of n ticks during it:

    E exp(M X) = sum over n of chance(n) J^n.

Under a heavy tail that sum never ends. But J^n settles, to a constant or to a polynomial in n, and from there
on the rest of the sum is a closed form in the moments of the tail. Nothing is cut off.
"""

import math
from functools import cached_property

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.absorbing import poisson_spread
from qbdlib.distributions.panels import from_the_top
from qbdlib.errors import ModelTooLargeError
from qbdlib.processes.general.distribution import GeneralDistribution

MOST_TICKS = 2**22
_FEWEST_TICKS = 64
_NODES_AT_ONCE = 256
_STEP = 2.0  # in the square root of the mean, where a Poisson count has the standard deviation 1/2
_NEGLIGIBLE = 1e-18
_SETTLED = 1e-8  # a power that is so near its limit has a square that is at it


def poisson_rows(means: Array) -> tuple[int, Array]:
    """Row i holds the Poisson chances of the mean i, from the count that is returned until they underflow."""
    least, most = float(means.min()), float(means.max())
    low = max(int(least - poisson_spread(least)), 0)
    counts = np.arange(low, int(most + poisson_spread(most)))
    centre = max(most, 1.0)
    for_centre = np.cumsum(np.log(centre / np.maximum(counts, 1)))
    logs = for_centre + np.outer(np.log(np.maximum(means, 1e-300) / centre), counts - low)
    rows = np.exp(logs - logs.max(axis=1, keepdims=True))
    return low, rows / rows.sum(axis=1, keepdims=True)


def poisson_mixture(means: Array, weights: Array) -> Array:
    """The sum of the Poisson distributions with these rising means, each times its weight."""
    means, weights = means[weights > 0], weights[weights > 0]
    most = float(means.max(initial=0))
    listed = np.zeros(int(most + poisson_spread(most)))
    for first in counted(range(0, len(means), _NODES_AT_ONCE), "panels"):
        low, rows = poisson_rows(means[first : first + _NODES_AT_ONCE])
        listed[low : low + rows.shape[1]] += weights[first : first + _NODES_AT_ONCE] @ rows
    return listed


def sure_mean(count: int) -> float:
    """A Poisson count with a larger mean is below `count` with a chance under 1e-32."""
    return count + 12 * math.sqrt(count) + 80


def smooth_means(most: float) -> Array:
    """Means below `most`, between which every Poisson probability is smooth."""
    return np.arange(_STEP, math.sqrt(most), _STEP) ** 2


def require_ticks(count: float, what: str) -> None:
    if count > MOST_TICKS:
        raise ModelTooLargeError(
            f"{what} spans over {MOST_TICKS:,} changes of phase or arrivals, which are too many to add up; "
            "ask for a nearer value, or call approximated() or simulate()"
        )


class MixedPoisson:
    """The number T of ticks during `law`. Its `chances` are listed below `count`, or until they underflow."""

    def __init__(self, law: GeneralDistribution, clock: float, count: int) -> None:
        self.count = count
        self._law, self._clock = law, clock
        self._upto = sure_mean(count) / clock
        require_ticks(min(count, clock * law.last_seen), f"the time {law!r}")
        cuts = smooth_means(clock * min(self._upto, law.last_seen)) / clock
        nodes, weights = law.rule(np.concatenate([[-1], cuts, [self._upto]]))
        listed = poisson_mixture(clock * nodes, weights)
        self._over = listed[count:]
        self.beyond = float(self.binomials_beyond(0)[0])
        """P(T >= count)."""
        length = count if self.beyond else int(np.flatnonzero(listed)[-1]) + 1
        self.chances: Array = np.pad(listed[:length], (0, max(length - len(listed), 0)))

    @cached_property
    def tails(self) -> Array:
        """P(T > n), which is also the mean time with n ticks behind, in units of 1 / clock."""
        return from_the_top(self.chances)[1:] + self.beyond

    def binomials_beyond(self, order: int, step: int = 1) -> Array:
        """E[C((T - count) / step, i); T >= count], for i from 0 to `order`."""
        excess = np.arange(len(self._over)) / step
        terms, sums = self._over, np.zeros(order + 1)
        for i in range(order + 1):
            sums[i] = terms.sum()
            terms = terms * (excess - i) / (i + 1)
        if self._upto >= self._law.last_seen and not self._law.far.mass:
            return sums
        # Of the longer times, the factorial moments of T are the moments of clock X.
        moments = self._law.moments_beyond(self._upto, order, step / self._clock)
        in_factorials = np.ones(1)
        for i in range(order + 1):
            sums[i] += in_factorials @ moments[: i + 1] if moments[i] < math.inf else math.inf
            same = in_factorials * ((np.arange(i + 1) - self.count) / step - i)
            in_factorials = (np.append(0, in_factorials) + np.append(same, 0)) / (i + 1)
        return sums


def polynomial(matrix: Array, coefficients: Array) -> Array:
    """The sum of coefficients[n] matrix^n, in about 2 sqrt(n) products (Paterson and Stockmeyer, 1973)."""
    stride = math.isqrt(len(coefficients)) + 1
    powers = np.empty((stride + 1, *matrix.shape))
    powers[0] = np.eye(len(matrix))
    for n in range(stride):
        powers[n + 1] = powers[n] @ matrix
    rows = np.pad(coefficients, (0, -len(coefficients) % stride)).reshape(-1, stride)
    total = np.zeros_like(matrix)
    for part in np.tensordot(rows, powers[:-1], 1)[::-1]:
        total = total @ powers[-1] + part
    return total


def is_settled(power: Array, square: Array) -> bool:
    return bool((np.abs(square - power) <= _SETTLED * square + 1e-300).all())


class Averages:
    """E exp(M X), for matrices M whose diagonals are no larger than `clock`."""

    def __init__(self, law: GeneralDistribution, clock: float) -> None:
        self._law, self._clock = law, clock
        self._ticks: dict[int, MixedPoisson] = {}
        self._is_over: dict[tuple[int, int], bool] = {}

    def _ends_before(self, count: int, order: int) -> bool:
        """Whether the times that can hold `count` ticks add nothing to the moment of this order."""
        if (is_over := self._is_over.get((count, order))) is None:
            law, shortest = self._law, (math.sqrt(count) - 6 - math.sqrt(order)) ** 2 / self._clock
            rest, whole = (law.moments_beyond(x, order, law.mean())[-1] for x in (shortest, -1))
            is_over = bool(count > 4 * order + 60 and rest <= _NEGLIGIBLE * whole)
            self._is_over = self._is_over | {(count, order): is_over}
        return is_over

    def __call__(self, M: Array, grades: Array | None = None) -> Array:
        """M is a generator, or block triangular with generators on its diagonal.

        Then `grades` numbers the block of each state, and an entry of exp(M x) that spans k blocks grows at
        most as x^k. The time must have that moment.
        """
        jump = np.eye(len(M)) + M / self._clock
        degrees = np.zeros(M.shape) if grades is None else grades - grades[:, None]
        order = int(degrees.max())
        count, power = _FEWEST_TICKS, np.linalg.matrix_power(jump, _FEWEST_TICKS)
        settled = False
        while not (settled or self._ends_before(count, order)):
            square = power @ power
            settled = is_settled(power[degrees == 0], square[degrees == 0])
            count, power = 2 * count, square
            require_ticks(count, "the time that the arrivals take to forget their phase")
        if (ticks := self._ticks.get(count)) is None:
            ticks = MixedPoisson(self._law, self._clock, count)
            self._ticks = self._ticks | {count: ticks}
        total = polynomial(jump, ticks.chances)
        difference = power  # Newton's form of the polynomial through the powers count, 2 count, ...
        for i, weight in enumerate(ticks.binomials_beyond(order, count) if settled else [ticks.beyond]):
            total += weight * difference * (degrees >= i)
            difference = difference @ power - difference
        return total
