"""The smallest x at which a distribution's cdf reaches a level: bracket it by doubling, then close in.

Each level comes as two shares, `below` and `above`, which add up to 1. The smaller one is compared with the
tail on its side, so that a level of 1e-300 at either end keeps its digits.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.errors import ConvergenceError

_MOST_STEPS = 1200
_SMALLEST = 1e-305
_TIE = 1e-14  # a level that a step of the cdf meets exactly must not be missed through rounding


class Law(NamedTuple):
    """What the search needs of a distribution."""

    cdf: Callable[[Any], Any]
    sf: Callable[[Any], Any]
    density: Callable[[Array], Array]
    mean: Callable[[], float]
    discrete: bool


class _Levels:
    def __init__(self, law: Law, below: Array, above: Array) -> None:
        self.law = law
        self.left = below <= 0.5
        self.share = np.where(self.left, below, above)

    def tail(self, x: Array) -> Array:
        """The mass on each level's side of x."""
        mass = np.empty(len(x))
        mass[self.left] = self.law.cdf(x[self.left])
        mass[~self.left] = self.law.sf(x[~self.left])
        return mass

    def short(self, tail: Array) -> NDArray[np.bool_]:
        """Where the point that has this `tail` lies before the quantile."""
        surplus = np.where(self.left, tail - self.share, self.share - tail)
        return np.asarray(surplus < -_TIE * self.share * self.law.discrete)


def quantiles(law: Law, below: Array, above: Array) -> Array:
    """For vectors of levels with `above` > 0."""
    result = np.zeros(len(below))
    levels = _Levels(law, below, above)
    positive = levels.short(levels.tail(result))
    if positive.any():
        levels = _Levels(law, below[positive], above[positive])
        close_in = _bisect if law.discrete else _newton
        result[positive] = close_in(levels, *_bracket(levels))
    return result


def _bracket(levels: _Levels) -> tuple[Array, Array]:
    law = levels.law
    if law.discrete:
        guess = float(max(math.ceil(law.mean()), 1))
    else:
        guess = max(law.mean() / max(law.sf(0.0), _SMALLEST), _SMALLEST)
    low = np.zeros(len(levels.share))
    high = low + guess
    while (short := levels.short(levels.tail(high))).any():
        low = np.where(short, high, low)
        high = np.where(short, 2 * high, high)
    return low, high


def _bisect(levels: _Levels, low: Array, high: Array) -> Array:
    while True:
        middle = np.ceil((low + high) / 2)
        if ((middle >= high) | (middle <= low)).all():
            return high
        short = levels.short(levels.tail(middle))
        low = np.where(short, middle, low)
        high = np.where(short, high, middle)


def _newton(levels: _Levels, low: Array, high: Array) -> Array:
    """A left tail is nearly a power of x and a right tail an exponential, so the steps are in logarithms."""
    x = high
    for step in range(_MOST_STEPS):
        tail = levels.tail(x)
        short = levels.short(tail)
        low = np.where(short, x, low)
        high = np.where(short, high, x)
        density = levels.law.density(x)
        with np.errstate(all="ignore"):
            distance = np.log(tail / levels.share) * tail / density
            newton = np.where(levels.left, x * np.exp(-distance / x), x + distance)
        # A bracket that spans orders of magnitude is halved in the logarithm.
        geometric = np.sqrt(np.maximum(low, 1e-6 * high)) * np.sqrt(high)
        middle = np.where(high > 4 * low, geometric, (low + high) / 2)
        usable = (newton >= low) & (newton <= high) & (newton > 0) & (step % 8 < 7)
        settled = (np.abs(newton - x) <= 1e-13 * x) | (high - low <= 1e-14 * high + _SMALLEST)
        x = np.where(usable, newton, np.where(settled, x, middle))
        if settled.all():
            return x
    raise ConvergenceError(f"the search for a quantile did not settle in {_MOST_STEPS:,} steps")
