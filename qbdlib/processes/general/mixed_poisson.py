"""Mixed Poisson probabilities, and E exp(M X) for a general random time X, by uniformization.

Let q be the uniformization rate and J = I + M / q. Then exp(M x) is the expectation of J^n over a Poisson
number n of jumps with mean q x. So all that a solver needs of X is the mixed Poisson distribution of the
number T of jumps during X:

    E exp(M X) = sum over n of P(T = n) J^n.

If X has a heavy tail, this series converges slowly. But J^n tends to a constant or to a polynomial in n. Once
it has done so, the remainder of the series has a closed form in the moments of the tail of X, so the series
is not truncated.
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
# The panel width in the square root of the mean. On that scale a Poisson count has standard deviation 1/2.
_STEP = 2.0
# A tail that holds a smaller fraction of a moment is below rounding.
_NEGLIGIBLE = 1e-18
# If a matrix power is this close to its limit, its square equals the limit up to rounding.
_SETTLED = 1e-8


def poisson_rows(means: Array) -> tuple[int, Array]:
    """A first count, and the Poisson probabilities from it until they underflow, with a row for each mean."""
    min_mean, max_mean = float(means.min()), float(means.max())
    low = max(int(min_mean - poisson_spread(min_mean)), 0)
    counts = np.arange(low, int(max_mean + poisson_spread(max_mean)))
    centre = max(max_mean, 1.0)
    for_centre = np.cumsum(np.log(centre / np.maximum(counts, 1)))
    logs = for_centre + np.outer(np.log(np.maximum(means, 1e-300) / centre), counts - low)
    rows = np.exp(logs - logs.max(axis=1, keepdims=True))
    return low, rows / rows.sum(axis=1, keepdims=True)


def poisson_mixture(means: Array, weights: Array) -> Array:
    """The weighted sum of the Poisson distributions with these increasing means."""
    means, weights = means[weights > 0], weights[weights > 0]
    max_mean = float(means.max(initial=0))
    mixture = np.zeros(int(max_mean + poisson_spread(max_mean)))
    for first in counted(range(0, len(means), _NODES_AT_ONCE), "panels"):
        low, rows = poisson_rows(means[first : first + _NODES_AT_ONCE])
        mixture[low : low + rows.shape[1]] += weights[first : first + _NODES_AT_ONCE] @ rows
    return mixture


def sure_mean(count: int) -> float:
    """A mean above which a Poisson variable is below `count` with probability under 1e-32."""
    return count + 12 * math.sqrt(count) + 80


def smooth_means(max_mean: float) -> Array:
    """Panel edges below `max_mean`, between which every Poisson probability is smooth in the mean."""
    return np.arange(_STEP, math.sqrt(max_mean), _STEP) ** 2


def require_ticks(count: float, what: str) -> None:
    """Raise ModelTooLargeError if uniformization would need more than `MAX_JUMPS` jumps."""
    if count > MOST_TICKS:
        raise ModelTooLargeError(
            f"{what} spans over {MOST_TICKS:,} phase transitions or arrivals, which are too many to sum; "
            "ask for a nearer value, or call approximated() or simulate()"
        )


class MixedPoisson:
    """The distribution of the number T of jumps of a Poisson process during a random time.

    `probabilities` lists P(T = n) for n < `count`, or until they underflow.
    """

    def __init__(self, duration: GeneralDistribution, rate: float, count: int) -> None:
        self.count = count
        self._law, self._clock = duration, rate
        self._upto = sure_mean(count) / rate
        require_ticks(min(count, rate * duration.last_seen), f"the time {duration!r}")
        edges = smooth_means(rate * min(self._upto, duration.last_seen)) / rate
        nodes, weights = duration.rule(np.concatenate([[-1], edges, [self._upto]]))
        listed = poisson_mixture(rate * nodes, weights)
        self._over = listed[count:]
        self.beyond = float(self.binomials_beyond(0)[0])
        """P(T >= count)."""
        length = count if self.beyond else int(np.flatnonzero(listed)[-1]) + 1
        self.chances: Array = np.pad(listed[:length], (0, max(length - len(listed), 0)))

    @cached_property
    def tails(self) -> Array:
        """P(T > n), which is also `rate` times the expected time spent with exactly n jumps so far."""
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
        # For the longer times, use that the factorial moments of T are the moments of q X.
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
    """Whether the powers of a matrix have converged, judged entrywise from one power and its square."""
    return bool((np.abs(square - power) <= _SETTLED * square + 1e-300).all())


class Averages:
    """E exp(M X) for a random time X, and matrices M whose diagonal is at most `rate` in magnitude."""

    def __init__(self, duration: GeneralDistribution, rate: float) -> None:
        self._law, self._clock = duration, rate
        self._ticks: dict[int, MixedPoisson] = {}
        self._is_over: dict[tuple[int, int], bool] = {}

    def _ends_before(self, count: int, order: int) -> bool:
        """Whether the times long enough for `count` jumps add a negligible part to this moment."""
        if (is_negligible := self._is_over.get((count, order))) is None:
            duration, shortest = self._law, (math.sqrt(count) - 6 - math.sqrt(order)) ** 2 / self._clock
            tail_part, whole = (
                duration.moments_beyond(x, order, duration.mean())[-1] for x in (shortest, -1)
            )
            is_negligible = bool(count > 4 * order + 60 and tail_part <= _NEGLIGIBLE * whole)
            self._is_over = self._is_over | {(count, order): is_negligible}
        return is_negligible

    def __call__(self, M: Array, grades: Array | None = None) -> Array:
        """E exp(M X), where M is a generator or is block triangular with generators on its diagonal.

        In the second case, `grades` gives the index of each state's block. An entry of exp(M x) that lies k
        blocks from the diagonal grows at most as x^k, so X must have a finite k-th moment.
        """
        jump = np.eye(len(M)) + M / self._clock
        degrees = np.zeros(M.shape) if grades is None else grades - grades[:, None]
        order = int(degrees.max())
        count, power = _FEWEST_TICKS, np.linalg.matrix_power(jump, _FEWEST_TICKS)
        converged = False
        while not (converged or self._ends_before(count, order)):
            square = power @ power
            converged = is_settled(power[degrees == 0], square[degrees == 0])
            count, power = 2 * count, square
            require_ticks(count, "the relaxation time of the arrival phase")
        if (jumps := self._ticks.get(count)) is None:
            jumps = MixedPoisson(self._law, self._clock, count)
            self._ticks = self._ticks | {count: jumps}
        total = polynomial(jump, jumps.chances)
        difference = power  # Newton's form of the polynomial through the powers count, 2 count, ...
        for i, weight in enumerate(jumps.binomials_beyond(order, count) if converged else [jumps.beyond]):
            total += weight * difference * (degrees >= i)
            difference = difference @ power - difference
        return total
