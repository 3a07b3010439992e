"""Numerical inversion of a Laplace transform, by the Fourier-series method of Dubner and Abate.

A function that is damped by exp(-x t) and then periodized has a Fourier series whose coefficients are values
of its Laplace transform on the Bromwich contour Re s = x. Summing that series is the trapezoidal rule for the
Bromwich integral. It has three errors.

- The aliasing error is what the later periods add to the first. It falls as exp(-x period).
- The rounding error grows as exp(x t).
- The truncation error is made small by a smooth spectral filter. It is estimated from a shorter series, and
  the number of terms is doubled until the two agree.

A subclass of `FourierSeriesInversion` supplies the transform and chooses the contour.

References
----------
H. Dubner and J. Abate, "Numerical inversion of Laplace transforms by relating them to the finite Fourier
cosine transform", Journal of the ACM 15 (1968), 115-123.

J. Abate and W. Whitt, "The Fourier-series method for inverting transforms of probability distributions",
Queueing Systems 10 (1992), 5-88.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfc

from qbdlib._base import Shareable
from qbdlib._checks import EPS, Array

TAIL, DENSITY = 0, 1
"""The rows of a pair of transforms. For a count, the second is that of the pmf."""
DAMPING = 28
"""The exponent of the damping over one period. The aliasing error is exp(-28) = 7e-13 times the tail."""

_TRANSFORM_ERROR = 30 * EPS  # the assumed relative error of one value of a transform
_POINTS_PER_BATCH = 4096


def erfc_filter(fraction: Array) -> Array:
    """The erfc filter, which falls from 1 at 0 to 0 at 1 and is flat to machine precision at both ends."""
    return np.asarray(erfc(12 * (fraction - 0.5)) / 2)


def _fourier_sum(terms: Any, turns: Array) -> Any:
    """For each row of `terms` and each of the `turns`, the sum over k of terms[k] exp(2 pi i k turn).

    The n terms are summed in blocks of about sqrt(n), so that only O(sqrt(n)) exponentials are needed.
    """
    block = 2 ** (terms.shape[1].bit_length() // 2)
    if missing := -terms.shape[1] % block:
        terms = np.pad(terms, [(0, 0), (0, missing)])
    blocks = terms.reshape(len(terms), -1, block)
    sums = []
    for first in range(0, len(turns), _POINTS_PER_BATCH):
        angles = 2j * math.pi * turns[first : first + _POINTS_PER_BATCH]
        within_block = np.exp(np.outer(np.arange(block), angles))
        block_starts = np.exp(np.outer(np.arange(0, terms.shape[1], block), angles))
        sums.append((blocks @ within_block * block_starts).sum(axis=1))
    return np.hstack(sums)


class InversionResult(NamedTuple):
    """The result of an inversion: the function equals `values` times exp(`log_scale`).

    `truncation_errors` and `rounding_errors` are estimates on the scale of `values`.
    """

    values: Array
    truncation_errors: Array
    rounding_errors: Array
    log_scale: Array


class FourierSeries:
    """The Fourier series of a tail and a density, on the Bromwich contour Re s = `abscissa`.

    `transforms` holds their values at s = abscissa + 2 pi i k / period, for k = 0, 1, ..., divided by
    exp(`log_unit`). The truncation error is estimated from a series that is `check_length` times as long. If
    that is None, the series is the whole finite series of a count, and is not filtered.
    """

    def __init__(
        self, abscissa: float, period: float, transforms: Any, check_length: float | None, log_unit: float = 0
    ) -> None:
        self._abscissa, self._period, self._log_unit = abscissa, period, log_unit
        count = transforms.shape[1]
        if check_length is None:
            weights, difference = np.append(np.ones(count - 1), 0.5), np.zeros(count)
        else:
            frequency = np.arange(count) / count
            weights = erfc_filter(frequency)
            difference = weights - erfc_filter(frequency / check_length)
        filters = 2 / period * np.array([weights, difference])
        filters[:, 0] /= 2
        self._terms = transforms[:, None] * filters
        self._rounding_errors = _TRANSFORM_ERROR * (np.abs(transforms) @ filters[0])

    def evaluate(self, row: int, t: Array) -> InversionResult:
        """The sum of the series for the tail or the density, as `row` selects, at each t."""
        values, difference = _fourier_sum(self._terms[row], t / self._period)
        rounding_errors = np.full(len(t), self._rounding_errors[row])
        log_scale = self._abscissa * t + self._log_unit
        return InversionResult(values.real, np.abs(difference), rounding_errors, log_scale)

    def filter_error(self, row: int, t: Array) -> Array:
        """For a series that is not filtered: by how much the filter would change its values."""
        terms = self._terms[row, :1]
        removed = 1 - erfc_filter(np.arange(terms.shape[1]) / terms.shape[1])
        return np.asarray(np.abs(_fourier_sum(removed * terms, t / self._period)[0].real))


class FourierSeriesInversion(Shareable, ABC):
    """The points of an octave, the range between two successive powers of 2, share their cached series."""

    _max_terms: int
    _cached_series: Mapping[tuple[int, int, float], FourierSeries] = {}

    @abstractmethod
    def _new_series(self, octave: int, count: int, tilt: float) -> FourierSeries:
        """The series of `count` terms for this octave, on a contour that is shifted left by `tilt`."""

    @abstractmethod
    def _initial_terms(self, octave: int) -> int:
        """Enough terms to resolve any oscillation. Two shorter series could both miss it, and so agree."""

    def _series(self, octave: int, count: int, tilt: float = 0.0) -> FourierSeries:
        key = octave, count, tilt
        if (series := self._cached_series.get(key)) is None:
            series = self._new_series(*key)
            self._cached_series = {**self._cached_series, key: series}
        return series

    def _sum_series(
        self,
        row: int,
        t: Array,
        octaves: Array,
        tolerance: Callable[[Array, InversionResult], Array],
        tilt: float = 0.0,
    ) -> InversionResult:
        """The inverse at the points t, each of which lies in its entry of `octaves`.

        The number of terms is doubled, up to `_max_terms`, while a truncation error exceeds its `tolerance`.
        That is a function of the points and of their result so far.
        """
        result = InversionResult(*np.empty((4, len(t))))
        for octave in np.unique(octaves).astype(int).tolist():
            (pending,) = np.nonzero(octaves == octave)
            count = self._initial_terms(octave)
            while True:
                attempt = self._series(octave, count, tilt).evaluate(row, t[pending])
                for column, values in zip(result, attempt, strict=True):
                    column[pending] = values
                pending = pending[attempt.truncation_errors > tolerance(t[pending], attempt)]
                count *= 2
                if not len(pending) or count > self._max_terms:
                    break
        return result
