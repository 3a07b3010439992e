"""Quantiles of a distribution, by bracketing followed by bisection or safeguarded Newton iteration.

A quantile is the smallest x at which the cdf reaches a given level. It is bracketed by doubling, and then
located by bisection for a count and by Newton's method for a time. Each level is given as two probabilities,
`below` and `above`, which sum to 1. The smaller one is compared with the tail on its side, so that a level
within 1e-300 of either 0 or 1 loses no accuracy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.tolerances import UNDERFLOW_THRESHOLD

_MAX_ITERATIONS = 1200
# A relative slack, so that rounding cannot miss a level that a step of the cdf meets exactly.
_LEVEL_TIE_TOLERANCE = 1e-14


class DistributionFunctions(NamedTuple):
    """The functions of a distribution that the quantile search needs."""

    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]
    density: Callable[[Array], Array]
    mean: Callable[[], float]
    discrete: bool


class _QuantileLevels:
    """The probability levels being sought, each represented by its smaller tail probability."""

    def __init__(self, distribution: DistributionFunctions, below: Array, above: Array) -> None:
        self.distribution = distribution
        self.is_left_tail = below <= 0.5
        self.probability = np.where(self.is_left_tail, below, above)

    def tail(self, x: Array) -> Array:
        """The cdf at x for each level in the left half, and the survival function for the others."""
        mass = np.empty(len(x))
        mass[self.is_left_tail] = self.distribution.cdf(x[self.is_left_tail])
        mass[~self.is_left_tail] = self.distribution.sf(x[~self.is_left_tail])
        return mass

    def is_below_quantile(self, tail: Array) -> NDArray[np.bool_]:
        """For each level, whether the point with this `tail` probability lies below the quantile."""
        surplus = np.where(self.is_left_tail, tail - self.probability, self.probability - tail)
        return np.asarray(surplus < -_LEVEL_TIE_TOLERANCE * self.probability * self.distribution.discrete)


def quantiles(distribution: DistributionFunctions, below: Array, above: Array) -> Array:
    """The quantiles at the levels `below` = 1 - `above`, which are vectors with `above` > 0."""
    result = np.zeros(len(below))
    levels = _QuantileLevels(distribution, below, above)
    positive = levels.is_below_quantile(levels.tail(result))
    if positive.any():
        levels = _QuantileLevels(distribution, below[positive], above[positive])
        refine = _bisect if distribution.discrete else _newton
        result[positive] = refine(levels, *_bracket(levels))
    return result


def _bracket(levels: _QuantileLevels) -> tuple[Array, Array]:
    """An interval that contains each quantile, found by doubling from the mean."""
    distribution = levels.distribution
    if distribution.discrete:
        guess = float(max(math.ceil(distribution.mean()), 1))
    else:
        guess = max(distribution.mean() / max(distribution.sf(0.0), UNDERFLOW_THRESHOLD), UNDERFLOW_THRESHOLD)
    low = np.zeros(len(levels.probability))
    high = low + guess
    while (too_low := levels.is_below_quantile(levels.tail(high))).any():
        low = np.where(too_low, high, low)
        high = np.where(too_low, 2 * high, high)
    return low, high


def _bisect(levels: _QuantileLevels, low: Array, high: Array) -> Array:
    """The quantiles of a count, by bisection over the integers."""
    while True:
        middle = np.ceil((low + high) / 2)
        if ((middle >= high) | (middle <= low)).all():
            return high
        too_low = levels.is_below_quantile(levels.tail(middle))
        low = np.where(too_low, middle, low)
        high = np.where(too_low, high, middle)


def _newton(levels: _QuantileLevels, low: Array, high: Array) -> Array:
    """The quantiles of a time, by Newton's method safeguarded by bisection.

    A left tail is nearly a power of x, and a right tail is nearly exponential. Newton's method is therefore
    applied to the logarithm of the tail, as a function of log x on the left and of x on the right.
    """
    x = high
    for step in range(_MAX_ITERATIONS):
        tail = levels.tail(x)
        too_low = levels.is_below_quantile(tail)
        low = np.where(too_low, x, low)
        high = np.where(too_low, high, x)
        density = levels.distribution.density(x)
        with np.errstate(all="ignore"):
            distance = np.log(tail / levels.probability) * tail / density
            newton = np.where(levels.is_left_tail, x * np.exp(-distance / x), x + distance)
        # A bracket that spans orders of magnitude is bisected on a logarithmic scale.
        geometric = np.sqrt(np.maximum(low, 1e-6 * high)) * np.sqrt(high)
        middle = np.where(high > 4 * low, geometric, (low + high) / 2)
        usable = (newton >= low) & (newton <= high) & (newton > 0) & (step % 8 < 7)
        converged = (np.abs(newton - x) <= 1e-13 * x) | (high - low <= 1e-14 * high + UNDERFLOW_THRESHOLD)
        x = np.where(usable, newton, np.where(converged, x, middle))
        if converged.all():
            return x
    raise ConvergenceError(f"the search for a quantile did not converge in {_MAX_ITERATIONS:,} steps")
