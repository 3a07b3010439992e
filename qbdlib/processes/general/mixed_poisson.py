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

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.distributions.piecewise_polynomial import reverse_cumsum
from qbdlib.errors import ModelTooLargeError
from qbdlib.numerics.poisson_weights import poisson_mean_breakpoints, poisson_mean_exceeding, poisson_mixture
from qbdlib.numerics.uniformization import paterson_stockmeyer
from qbdlib.processes.general.distribution import GeneralDistribution

MAX_JUMPS = 2**22
_MIN_JUMPS = 64
# A tail that holds a smaller fraction of a moment is below rounding.
_NEGLIGIBLE_MOMENT_FRACTION = 1e-18
# If a matrix power is this close to its limit, its square equals the limit up to rounding.
_POWER_CONVERGENCE_TOLERANCE = 1e-8


def require_feasible_jumps(count: float, what: str) -> None:
    """Raise ModelTooLargeError if uniformization would need more than `MAX_JUMPS` jumps."""
    if count > MAX_JUMPS:
        raise ModelTooLargeError(
            f"{what} spans over {MAX_JUMPS:,} phase transitions or arrivals, which are too many to sum; "
            "ask for a nearer value, or call approximated() or simulate()"
        )


class MixedPoisson(Shareable):
    """The distribution of the number T of jumps of a Poisson process during a random time.

    `probabilities` lists P(T = n) for n < `count`, or until they underflow.
    """

    def __init__(self, duration: GeneralDistribution, rate: float, count: int) -> None:
        self.count = count
        self._duration, self._uniformization_rate = duration, rate
        self._quadrature_end = poisson_mean_exceeding(count) / rate
        require_feasible_jumps(min(count, rate * duration.numerical_support_end), f"the time {duration!r}")
        max_mean = rate * min(self._quadrature_end, duration.numerical_support_end)
        edges = poisson_mean_breakpoints(max_mean) / rate
        nodes, weights = duration.quadrature_rule(np.concatenate([[-1], edges, [self._quadrature_end]]))
        listed = poisson_mixture(rate * nodes, weights)
        self._excess_probabilities = listed[count:]
        self.tail_mass = float(self.tail_binomial_moments(0)[0])
        """P(T >= count)."""
        length = count if self.tail_mass else int(np.flatnonzero(listed)[-1]) + 1
        self.probabilities: Array = np.pad(listed[:length], (0, max(length - len(listed), 0)))

    @cached_property
    def tails(self) -> Array:
        """P(T > n), which is also `rate` times the expected time spent with exactly n jumps so far."""
        return reverse_cumsum(self.probabilities)[1:] + self.tail_mass

    def tail_binomial_moments(self, order: int, step: int = 1) -> Array:
        """E[C((T - count) / step, i); T >= count], for i from 0 to `order`."""
        excess = np.arange(len(self._excess_probabilities)) / step
        terms, sums = self._excess_probabilities, np.zeros(order + 1)
        for i in range(order + 1):
            sums[i] = terms.sum()
            terms = terms * (excess - i) / (i + 1)
        if self._quadrature_end >= self._duration.numerical_support_end and not self._duration.far.mass:
            return sums
        # For the longer times, use that the factorial moments of T are the moments of q X.
        moments = self._duration.moments_beyond(self._quadrature_end, order, step / self._uniformization_rate)
        in_factorials = np.ones(1)
        for i in range(order + 1):
            sums[i] += in_factorials @ moments[: i + 1] if moments[i] < math.inf else math.inf
            same = in_factorials * ((np.arange(i + 1) - self.count) / step - i)
            in_factorials = (np.append(0, in_factorials) + np.append(same, 0)) / (i + 1)
        return sums


def power_has_converged(power: Array, square: Array) -> bool:
    """Whether the powers of a matrix have converged, judged entrywise from one power and its square."""
    return bool((np.abs(square - power) <= _POWER_CONVERGENCE_TOLERANCE * square + 1e-300).all())


class ExpectedExponential(Shareable):
    """E exp(M X) for a random time X, and matrices M whose diagonal is at most `rate` in magnitude."""

    def __init__(self, duration: GeneralDistribution, rate: float) -> None:
        self._duration, self._uniformization_rate = duration, rate
        self._jump_counts: dict[int, MixedPoisson] = {}
        self._negligible_tails: dict[tuple[int, int], bool] = {}

    def _tail_is_negligible(self, count: int, order: int) -> bool:
        """Whether the times long enough for `count` jumps add a negligible part to this moment."""
        if (is_negligible := self._negligible_tails.get((count, order))) is None:
            duration = self._duration
            shortest = (math.sqrt(count) - 6 - math.sqrt(order)) ** 2 / self._uniformization_rate
            tail_part = duration.moments_beyond(shortest, order, duration.mean())[-1]
            whole = duration.moments_beyond(-1, order, duration.mean())[-1]
            is_negligible = bool(count > 4 * order + 60 and tail_part <= _NEGLIGIBLE_MOMENT_FRACTION * whole)
            self._negligible_tails = self._negligible_tails | {(count, order): is_negligible}
        return is_negligible

    def __call__(self, M: Array, grades: Array | None = None) -> Array:
        """E exp(M X), where M is a generator or is block triangular with generators on its diagonal.

        In the second case, `grades` gives the index of each state's block. An entry of exp(M x) that lies k
        blocks from the diagonal grows at most as x^k, so X must have a finite k-th moment.
        """
        jump = np.eye(len(M)) + M / self._uniformization_rate
        degrees = np.zeros(M.shape) if grades is None else grades - grades[:, None]
        order = int(degrees.max())
        count, power = _MIN_JUMPS, np.linalg.matrix_power(jump, _MIN_JUMPS)
        converged = False
        while not (converged or self._tail_is_negligible(count, order)):
            square = power @ power
            converged = power_has_converged(power[degrees == 0], square[degrees == 0])
            count, power = 2 * count, square
            require_feasible_jumps(count, "the relaxation time of the arrival phase")
        if (jumps := self._jump_counts.get(count)) is None:
            jumps = MixedPoisson(self._duration, self._uniformization_rate, count)
            self._jump_counts = self._jump_counts | {count: jumps}
        total = paterson_stockmeyer(jump, jumps.probabilities)
        difference = power  # Newton's form of the polynomial through the powers count, 2 count, ...
        tail_weights = jumps.tail_binomial_moments(order, count) if converged else np.array([jumps.tail_mass])
        for i, weight in enumerate(tail_weights):
            total += weight * difference * (degrees >= i)
            difference = difference @ power - difference
        return total
