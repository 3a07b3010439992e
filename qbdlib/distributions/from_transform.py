"""Distributions of times and counts that are evaluated by numerical inversion of their transforms.

The inversion itself is in `numerics.light_tail_inversion` and `numerics.laplace_inversion`.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib.distributions.base import Discrete, FunctionName
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.distributions.mixed import NO_ATOMS, Atoms, HeavyTailed, MixedDistribution
from qbdlib.errors import warn
from qbdlib.numerics.laplace_inversion import DENSITY, TAIL, InversionResult
from qbdlib.numerics.light_tail_inversion import LightTailInversion
from qbdlib.numerics.tolerances import GENERAL_WARNING_LEVEL, MIN_ACCURATE_DIFFERENCE, MIN_RELATIVE_TIME

_LOG_UNDERFLOW = -800.0  # a tail whose logarithm is below this is 0 in floating point
_MAX_ERROR_FOR_LOG = 1e-6  # a logarithm is returned only for a value with a smaller relative error


class _FromTransform(HeavyTailed):
    """A distribution given by its mean and its transform.

    `build` constructs the `LightTailInversion`. It is called only when more than the mean is needed.
    """

    _has_costly_tail = True

    def __init__(self, mean: float, build: Callable[[], LightTailInversion]) -> None:
        self._mean, self._build = mean, build

    @cached_property
    def _inversion(self) -> LightTailInversion:
        return self._build()

    def _abscissa(self) -> float:
        return self._inversion.decay_rate

    def _tail_transform(self, s: Numbers) -> Numbers:
        return np.asarray(self._inversion.tail_transform(s))

    def _invert(self, part: FunctionName, x: Array) -> InversionResult:
        """The inverted survival function or density at x, with its error estimates."""
        return self._inversion.invert(TAIL if part == "sf" else DENSITY, x)

    def _inverted_values(self, part: FunctionName, x: Array) -> Array:
        """The inverted survival function or density at x, with 0 for values below the rounding error."""
        result = np.zeros(len(x))
        representable = self._inversion.log_chernoff_bound(x) > _LOG_UNDERFLOW
        values, errors, rounding, log_scale = self._invert(part, x[representable])
        scale = np.exp(log_scale)
        result[representable] = np.where(values > rounding, values * scale, 0)
        error = float((errors * scale).max(initial=0))
        if part == "sf" and error > GENERAL_WARNING_LEVEL:
            warn(f"the distribution is so peaked that its tail is accurate only to about {error:.0e}")
        return result

    def _min_accurate_value(self, part: FunctionName, x: Array) -> Array | float:
        """A small value may be mostly rounding error, so it goes to `_log`, which checks its accuracy."""
        return MIN_ACCURATE_DIFFERENCE if part == "cdf" else _MAX_ERROR_FOR_LOG / self._unit(part)

    def _unit(self, part: FunctionName) -> float:
        """The factor that makes a value dimensionless: the mean for a density, and 1 for a probability."""
        return self._mean if part == "density" and not self.discrete else 1.0

    def _log(self, part: FunctionName, x: Array) -> Array:
        if part != "cdf" and x.min() > 0:
            values, errors, rounding, log_scale = self._invert(part, x)
            if (errors + rounding < _MAX_ERROR_FOR_LOG * values).all():
                return np.asarray(np.log(values) + log_scale)
        return super()._log(part, x)


class TimeFromTransform(_FromTransform, MixedDistribution):
    """A time with a smooth density on (0, inf), of total probability `positive`, and an atom at 0."""

    _quadrature_tolerance = 1e-8

    def __init__(self, mean: float, positive: float, build: Callable[[], LightTailInversion]) -> None:
        super().__init__(mean, build)
        self._positive = min(positive, 1.0)

    def _sf(self, x: Array) -> Array:
        values = np.full(len(x), self._positive)
        later = x > MIN_RELATIVE_TIME * self._mean
        if later.any():
            values[later] = np.minimum(self._inverted_values("sf", x[later]), self._positive)
        return values

    def _density(self, x: Array) -> Array:
        return self._inverted_values("density", np.maximum(x, MIN_RELATIVE_TIME * self._mean))

    def _atoms(self, upto: float) -> Atoms:
        return Atoms(np.zeros(1), np.array([1 - self._positive])) if self._positive < 1 else NO_ATOMS

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else k * self._inversion.power_sum(k - 1)

    def _typical_value(self) -> float:
        return self._mean / self._positive


class CountFromTransform(_FromTransform, Discrete):
    """A count, whose transform is its generating function at z = exp(-s)."""

    def _sf(self, x: Array) -> Array:
        return self._inverted_values("sf", x)

    def _cdf(self, x: Array) -> Array:
        return 1 - self._sf(x)

    def _density(self, x: Array) -> Array:
        values = self._inverted_values("density", x)
        if (x == 0).any():
            values[x == 0] = self._cdf(np.zeros(1))
        return values

    def _moment(self, k: int) -> float:
        """E[N^k], as the sum over n of ((n + 1)^k - n^k) P(N > n)."""
        return self._mean + sum(math.comb(k, j) * self._inversion.power_sum(j) for j in range(1, k))

    def rate_of_decay(self) -> float:
        """The geometric decay rate of the tail."""
        return math.exp(-self._inversion.decay_rate)


def count_transform(tail: Callable[[Any], Any], s: Any) -> Any:
    """The transforms of the tail and of the pmf of a count, from the generating function of its tail.

    The second omits a constant term, so its inverse is correct at every count but 0.
    """
    values = tail(np.exp(-s))
    return np.array([values, np.expm1(-s) * values])
