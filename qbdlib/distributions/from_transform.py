"""Distributions of times and counts that are evaluated by numerical inversion of their transforms.

The inversion itself is in `numerics.laplace_inversion`.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib.distributions.base import Discrete, Part
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.distributions.mixed import LEAST_DIFFERENCE, NO_ATOMS, PROMISED, Atoms, HeavyTailed, Mixed
from qbdlib.errors import warn
from qbdlib.numerics.laplace_inversion import DENSITY, TAIL, LightTail, Reading

_UNDERFLOW = -800.0  # a tail whose logarithm is below this is 0 in floating point
_EARLIEST = 1e-30  # a time below this multiple of the mean is treated as 0+
_TRUSTED = 1e-6  # a logarithm is returned only for a value with a smaller relative error


class _Transformed(HeavyTailed):
    """A distribution given by its mean and its transform.

    `build` constructs the `FourierSeriesInversion`. It is called only when more than the mean is needed.
    """

    _costly = True

    def __init__(self, mean: float, build: Callable[[], LightTail]) -> None:
        self._mean, self._build = mean, build

    @cached_property
    def _tail(self) -> LightTail:
        return self._build()

    def _abscissa(self) -> float:
        return self._tail.decay

    def _tail_transform(self, s: Numbers) -> Numbers:
        return np.asarray(self._tail.tail_transform(s))

    def _reading(self, part: Part, x: Array) -> Reading:
        """The inverted survival function or density at x, with its error estimates."""
        return self._tail.read(TAIL if part == "sf" else DENSITY, x)

    def _read(self, part: Part, x: Array) -> Array:
        """The inverted survival function or density at x, with 0 for values below the rounding error."""
        result = np.zeros(len(x))
        representable = self._tail.log_bound(x) > _UNDERFLOW
        values, errors, rounding, log_scale = self._reading(part, x[representable])
        scale = np.exp(log_scale)
        result[representable] = np.where(values > rounding, values * scale, 0)
        error = float((errors * scale).max(initial=0))
        if part == "sf" and error > PROMISED:
            message = f"the distribution is so peaked that its tail is accurate only to about {error:.0e}"
            warn(message)
        return result

    def _least_trusted(self, part: Part, x: Array) -> Array | float:
        """A small value may be mostly rounding error, so it goes to `_log`, which checks its accuracy."""
        return LEAST_DIFFERENCE if part == "cdf" else _TRUSTED / self._unit(part)

    def _unit(self, part: Part) -> float:
        """The factor that makes a value dimensionless: the mean for a density, and 1 for a probability."""
        return self._mean if part == "density" and not self.discrete else 1.0

    def _log(self, part: Part, x: Array) -> Array:
        if part != "cdf" and x.min() > 0:
            values, errors, rounding, log_scale = self._reading(part, x)
            if (errors + rounding < _TRUSTED * values).all():
                return np.asarray(np.log(values) + log_scale)
        return super()._log(part, x)


class TransformedTime(_Transformed, Mixed):
    """A time with a smooth density on (0, inf), of total probability `positive`, and an atom at 0."""

    _tolerance = 1e-8

    def __init__(self, mean: float, positive: float, build: Callable[[], LightTail]) -> None:
        super().__init__(mean, build)
        self._positive = min(positive, 1.0)

    def _sf(self, x: Array) -> Array:
        values = np.full(len(x), self._positive)
        later = x > _EARLIEST * self._mean
        if later.any():
            values[later] = np.minimum(self._read("sf", x[later]), self._positive)
        return values

    def _density(self, x: Array) -> Array:
        return self._read("density", np.maximum(x, _EARLIEST * self._mean))

    def _atoms(self, upto: float) -> Atoms:
        return Atoms(np.zeros(1), np.array([1 - self._positive])) if self._positive < 1 else NO_ATOMS

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else k * self._tail.power_sum(k - 1)

    def _typical(self) -> float:
        return self._mean / self._positive


class TransformedCount(_Transformed, Discrete):
    """A count, whose transform is its generating function at z = exp(-s)."""

    def _sf(self, x: Array) -> Array:
        return self._read("sf", x)

    def _cdf(self, x: Array) -> Array:
        return 1 - self._sf(x)

    def _density(self, x: Array) -> Array:
        values = self._read("density", x)
        if (x == 0).any():
            values[x == 0] = self._cdf(np.zeros(1))
        return values

    def _moment(self, k: int) -> float:
        """E[N^k], as the sum over n of ((n + 1)^k - n^k) P(N > n)."""
        return self._mean + sum(math.comb(k, j) * self._tail.power_sum(j) for j in range(1, k))

    def rate_of_decay(self) -> float:
        """The geometric decay rate of the tail."""
        return math.exp(-self._tail.decay)


def count_transform(tail: Callable[[Any], Any], s: Any) -> Any:
    """The transforms of the tail and of the pmf of a count, from the generating function of its tail.

    The second omits a constant term, so its inverse is correct at every count but 0.
    """
    values = tail(np.exp(-s))
    return np.array([values, np.expm1(-s) * values])
