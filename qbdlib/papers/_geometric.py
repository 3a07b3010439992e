"""Sums of geometric sequences of vectors, x_n = sum_a w_a^n c_a, without overflow or cancellation.

A decaying term is anchored at the first level and a growing term at the last, so that no power exceeds 1 in
modulus. With l = log w, the M terms of a sequence sum to expm1(M l) / expm1(l). Their mean index is
M f(M l) - f(l), where f(z) = 1 / (1 - exp(-z)) - 1 / z is smooth at 0. So w = 1 needs no special case.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array

Numbers: TypeAlias = NDArray[Any]
"""Real or complex."""


def _centre(z: Numbers) -> Numbers:
    """f(z) = 1 / (1 - exp(-z)) - 1 / z for Re z <= 0, by its Taylor series near 0."""
    small = np.abs(z) < 0.05
    near, far = np.where(small, z, 0), np.where(small, -1, z)
    series = 1 / 2 + near / 12 - near**3 / 720 + near**5 / 30240
    return np.where(small, series, np.exp(far) / np.expm1(far) - 1 / far)


class Powers:
    """The sequences w_a^(n - anchor_a) on the levels `first` to `last`, from `logs` = log w."""

    def __init__(self, logs: Numbers, first: int, last: int) -> None:
        self.logs, self.count = logs, last - first + 1
        self._sign = np.where(logs.real > 0, -1, 1)
        self.anchors = np.where(logs.real > 0, float(last), float(first))

    def at(self, n: int) -> Numbers:
        return np.asarray(np.exp((float(n) - self.anchors) * self.logs))

    def sums(self) -> Numbers:
        """The sum of each sequence over the levels."""
        step, count = self._sign * self.logs, float(self.count)
        safe = np.where(step == 0, -1, step)
        return np.where(step == 0, count, np.expm1(count * safe) / np.expm1(safe))

    def weighted_sums(self) -> Numbers:
        """The sums with level n weighted by n."""
        step, count = self._sign * self.logs, float(self.count)
        offset = count * _centre(count * step) - _centre(step)
        return np.asarray(self.sums() * (self.anchors + self._sign * offset))


def combine(weights: Numbers, rows: Numbers) -> Array:
    """A real combination of rows whose complex terms come in conjugate pairs."""
    return np.asarray((weights @ rows).real)
