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

_MOST_STEPS = 1200
# near underflow: the absolute tolerance on x, and a guard against division by 0
_SMALLEST = 1e-305
# relative slack, so that rounding cannot miss a level that a step of the cdf meets exactly
_TIE = 1e-14


class Law(NamedTuple):
    """The functions of a distribution that the quantile search needs."""

    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]
    density: Callable[[Array], Array]
    mean: Callable[[], float]
    discrete: bool


class _Levels:
    """The probability levels being sought, each represented by its smaller tail probability."""

    def __init__(self, distribution: Law, below: Array, above: Array) -> None:
        self.law = distribution
        self.left = below <= 0.5
        self.share = np.where(self.left, below, above)

    def tail(self, x: Array) -> Array:
        """The cdf at x for each level in the left half, and the survival function for the others."""
        mass = np.empty(len(x))
        mass[self.left] = self.law.cdf(x[self.left])
        mass[~self.left] = self.law.sf(x[~self.left])
        return mass

    def short(self, tail: Array) -> NDArray[np.bool_]:
        """For each level, whether the point with this `tail` probability lies below the quantile."""
        surplus = np.where(self.left, tail - self.share, self.share - tail)
        return np.asarray(surplus < -_TIE * self.share * self.law.discrete)


def quantiles(distribution: Law, below: Array, above: Array) -> Array:
    """The quantiles at the levels `below` = 1 - `above`, which are vectors with `above` > 0."""
    result = np.zeros(len(below))
    levels = _Levels(distribution, below, above)
    positive = levels.short(levels.tail(result))
    if positive.any():
        levels = _Levels(distribution, below[positive], above[positive])
        refine = _bisect if distribution.discrete else _newton
        result[positive] = refine(levels, *_bracket(levels))
    return result


def _bracket(levels: _Levels) -> tuple[Array, Array]:
    """An interval that contains each quantile, found by doubling from the mean."""
    distribution = levels.law
    if distribution.discrete:
        guess = float(max(math.ceil(distribution.mean()), 1))
    else:
        guess = max(distribution.mean() / max(distribution.sf(0.0), _SMALLEST), _SMALLEST)
    low = np.zeros(len(levels.share))
    high = low + guess
    while (too_low := levels.short(levels.tail(high))).any():
        low = np.where(too_low, high, low)
        high = np.where(too_low, 2 * high, high)
    return low, high


def _bisect(levels: _Levels, low: Array, high: Array) -> Array:
    """The quantiles of a count, by bisection over the integers."""
    while True:
        middle = np.ceil((low + high) / 2)
        if ((middle >= high) | (middle <= low)).all():
            return high
        too_low = levels.short(levels.tail(middle))
        low = np.where(too_low, middle, low)
        high = np.where(too_low, high, middle)


def _newton(levels: _Levels, low: Array, high: Array) -> Array:
    """The quantiles of a time, by Newton's method safeguarded by bisection.

    A left tail is nearly a power of x, and a right tail is nearly exponential. Newton's method is therefore
    applied to the logarithm of the tail, as a function of log x on the left and of x on the right.
    """
    x = high
    for step in range(_MOST_STEPS):
        tail = levels.tail(x)
        too_low = levels.short(tail)
        low = np.where(too_low, x, low)
        high = np.where(too_low, high, x)
        density = levels.law.density(x)
        with np.errstate(all="ignore"):
            distance = np.log(tail / levels.share) * tail / density
            newton = np.where(levels.left, x * np.exp(-distance / x), x + distance)
        # A bracket that spans orders of magnitude is bisected on a logarithmic scale.
        geometric = np.sqrt(np.maximum(low, 1e-6 * high)) * np.sqrt(high)
        middle = np.where(high > 4 * low, geometric, (low + high) / 2)
        usable = (newton >= low) & (newton <= high) & (newton > 0) & (step % 8 < 7)
        converged = (np.abs(newton - x) <= 1e-13 * x) | (high - low <= 1e-14 * high + _SMALLEST)
        x = np.where(usable, newton, np.where(converged, x, middle))
        if converged.all():
            return x
    raise ConvergenceError(f"the search for a quantile did not converge in {_MOST_STEPS:,} steps")
