"""Times and counts as distributions, which `light_tail` reads from their transforms."""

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

_UNDERFLOW = -800.0  # a logarithm
_EARLIEST = 1e-30
_TRUSTED = 1e-6  # the relative error of a value whose logarithm is given


class _Transformed(HeavyTailed):
    """`build` gives its `LightTail`, when more than the mean is asked for."""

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
        return self._tail.read(TAIL if part == "sf" else DENSITY, x)

    def _read(self, part: Part, x: Array) -> Array:
        """With 0 for what is lost in the noise."""
        result = np.zeros(len(x))
        seen = self._tail.log_bound(x) > _UNDERFLOW
        values, errors, noise, logs = self._reading(part, x[seen])
        scale = np.exp(logs)
        result[seen] = np.where(values > noise, values * scale, 0)
        error = float((errors * scale).max(initial=0))
        if part == "sf" and error > PROMISED:
            message = f"the distribution is so sharp that its tail is right only to about {error:.0e}"
            warn(message)
        return result

    def _least_trusted(self, part: Part, x: Array) -> Array | float:
        """The plain value does not show how much of it is noise, so every small one is read by `_log`."""
        return LEAST_DIFFERENCE if part == "cdf" else _TRUSTED / self._unit(part)

    def _unit(self, part: Part) -> float:
        return self._mean if part == "density" and not self.discrete else 1.0

    def _log(self, part: Part, x: Array) -> Array:
        if part != "cdf" and x.min() > 0:
            values, errors, noise, logs = self._reading(part, x)
            if (errors + noise < _TRUSTED * values).all():
                return np.asarray(np.log(values) + logs)
        return super()._log(part, x)


class TransformedTime(_Transformed, Mixed):
    """It is positive with the chance `positive`, and has a smooth density there."""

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
    """Its transform is the generating function at z = exp(-s)."""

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
        """Each n adds (n + 1)^k - n^k times the chance of more than n."""
        return self._mean + sum(math.comb(k, j) * self._tail.power_sum(j) for j in range(1, k))

    def rate_of_decay(self) -> float:
        return math.exp(-self._tail.decay)


def count_transform(tail: Callable[[Any], Any], s: Any) -> Any:
    """Both rows, from the generating function of the tail; the second is wrong at the count 0 alone."""
    values = tail(np.exp(-s))
    return np.array([values, np.expm1(-s) * values])
