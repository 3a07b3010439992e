"""The waiting-time and sojourn-time distributions of BMAP/G/1 queues, by numerical inversion of their LSTs.

`bmap_g_1_series` sums the Fourier series. This module provides the distribution interface and its accuracy
checks.
"""

import cmath
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from qbdlib._checks import Array
from qbdlib.distributions.base import FunctionName
from qbdlib.distributions.mixed import Atoms, MixedDistribution
from qbdlib.errors import ConvergenceError, warn
from qbdlib.numerics.tolerances import (
    GENERAL_WARNING_LEVEL,
    MIN_ACCURATE_DIFFERENCE,
    MIN_RELATIVE_TIME,
    TIME_TIE_TOLERANCE,
    ZERO_THRESHOLD,
)
from qbdlib.processes.general.atom_sums import merge_tied_atoms
from qbdlib.processes.general.lst_by_fft import ContourValues
from qbdlib.queues.station.measures.waiting.bmap_g_1_series import (
    WaitingTimeInverter,
    WaitingTimeTransform,
    service_moment_series,
)

_INVERSION_TOLERANCE = 2e-9  # the target error of a result, relative to P(W > 0)
_PLOT_TOLERANCE = 1e-4  # the same for a plot
_SERIES_ROUNDING_ERROR = 2e-13  # the rounding error of the series, relative to P(W > 0)
_DISAGREEMENT_FACTOR = 1000  # two evaluations disagree if they differ by this multiple of the rounding error
_TILTING_THRESHOLD = 1e-4  # a value below this fraction of P(W > 0) is recomputed with exponential tilting
_MIN_INVERTED_PROBABILITY = 1e-200  # a smaller tail has too few digits for a logarithm
_MAX_BREAKPOINTS = 200  # discontinuities of the density that are reported to the quadrature
_MAX_SCALED_TIME = 1e100  # the latest time at which the LST is inverted, in mean service times
# In units of the service rate. Closer to a removable singularity, the LST loses more than four digits.
_MIN_SINGULARITY_DISTANCE = 1e-4


class InvertedLSTTime(MixedDistribution):
    """The waiting time plus `own` service times: 0 for the wait itself, and 1 for the sojourn time."""

    _quadrature_tolerance = 1e-8
    _has_costly_tail = True

    def __init__(
        self,
        inverter: WaitingTimeInverter,
        own: int,
        tolerance: float = _INVERSION_TOLERANCE,
        warns: bool = True,
    ) -> None:
        self._inverter = inverter
        self._own_services = own
        self._inversion_tolerance = tolerance
        self._warns = warns
        self._waiting_transform, self._service = inverter.transform, inverter.service

    @classmethod
    def from_transform(cls, transform: WaitingTimeTransform, own: int) -> "InvertedLSTTime":
        return cls(WaitingTimeInverter(transform, own), own)

    @cached_property
    def _without_warnings(self) -> "InvertedLSTTime":
        """The same distribution without accuracy warnings."""
        return InvertedLSTTime(self._inverter, self._own_services, self._inversion_tolerance, warns=False)

    @cached_property
    def rough(self) -> "InvertedLSTTime":
        """The same distribution at a lower accuracy, which suffices for plots."""
        return InvertedLSTTime(self._inverter, self._own_services, _PLOT_TOLERANCE, warns=False)

    @property
    def _max_time(self) -> float:
        """The largest time for inversion, set by the range over which the service time is tabulated."""
        if self._service.far.mass:
            return self._service.far_tail_start / 32
        return self._service.mean() * _MAX_SCALED_TIME / 32

    def _tail_decay_rate(self) -> float:
        return self._waiting_transform.tail_exponent

    def _abscissa(self) -> float:
        return self._waiting_transform.tail_exponent or (math.inf if self._service.far.rate else 0.0)

    def _laplace_numerically(self, s: complex) -> complex:
        """The LST from its formula, except near a removable singularity, where the formula is 0 / 0."""
        transform = self._waiting_transform
        distance = np.abs(s - transform.singular_abscissas()).min()
        if distance * self._service.mean() < _MIN_SINGULARITY_DISTANCE:
            return super()._laplace_numerically(s)
        z = self._service.laplace(s)
        if not cmath.isfinite(z):
            return math.inf
        contour = ContourValues(*np.array([[s], [z], [1 - z]], dtype=np.complex128))
        wait_lst = transform.busy_lst(contour)[0] + polyval(z, transform.idle_coefficients)
        return complex(z**self._own_services * wait_lst)

    def _tail_scale(self, t: Array) -> Array:
        """The asymptotic size of the tail at t, relative to which errors are measured."""
        transform = self._waiting_transform
        return np.asarray(transform.wait_probability * np.exp(-transform.tail_exponent * t))

    def _invert(self, part: FunctionName, t: Array) -> tuple[Array, Array]:
        """The values and their error estimates. A value below the rounding error is returned as 0."""
        transform, unit = self._waiting_transform, self._unit(part)
        values, errors = self._inverter.invert(part, t, self._inversion_tolerance)
        noise = np.full(len(t), _SERIES_ROUNDING_ERROR * transform.wait_probability)
        (small,) = np.nonzero(values * unit < _TILTING_THRESHOLD * transform.wait_probability)
        if len(small) and transform.tail_exponent:
            tilt = transform.tail_exponent
            tilted, _ = self._inverter.invert(part, t[small], self._inversion_tolerance, tilt=tilt)
            difference = np.abs(tilted - values[small]) * unit
            agrees = difference <= 2 * errors[small] + _DISAGREEMENT_FACTOR * noise[small]
            improved = small[agrees]
            values[improved] = tilted[agrees]
            noise[improved] = _SERIES_ROUNDING_ERROR * self._tail_scale(t[improved])
        # Far in the tail a small density can still carry much probability, so it is weighted by the time.
        mass = values * (t + unit) / 2 if part == "density" else values
        return np.where(mass > noise, values, 0), errors

    def _unit(self, part: FunctionName) -> float:
        """The factor that makes a value dimensionless: the mean service time for a density, else 1."""
        return self._service.mean() if part == "density" else 1.0

    def _read(self, part: FunctionName, x: Array) -> Array:
        begun = x >= self._support_min() * (1 - TIME_TIE_TOLERANCE)
        ended = x >= self._support_max() * (1 - TIME_TIE_TOLERANCE)
        inside = begun & ~ended & (self._tail_scale(x) > ZERO_THRESHOLD)
        t = np.clip(x[inside], MIN_RELATIVE_TIME * self._service.mean(), self._max_time)
        values = np.where(begun, 0.0, float(part == "sf"))
        values[inside], errors = self._invert(part, t)
        if values[x > self._max_time].any():
            raise ConvergenceError(
                f"the tail is so heavy that it cannot be computed beyond {self._max_time:.3g}"
            )
        if self._warns and errors.max(initial=0) > GENERAL_WARNING_LEVEL:
            what = "density" if part == "density" else "probability"
            point, error = t[errors.argmax()], errors.max() / self._unit(part)
            message = (
                f"the {what} at {point:.6g} is accurate only to about {error:.0e}: the distribution has "
                f"an atom or a discontinuous density there, caused by {self._service!r}"
            )
            warn(message)
        return values

    def _sf(self, x: Array) -> Array:
        values = np.full(len(x), self._waiting_transform.wait_probability)
        if self._own_services:
            values = 1 - (1 - values) * self._service.cdf(0)
        values[x > 0] = self._read("sf", x[x > 0])
        return values

    def _density(self, x: Array) -> Array:
        return self._read("density", x)

    def _pdf_without_warnings(self, x: Array) -> Array:
        tolerance = 10 * self._inversion_tolerance
        return np.asarray(InvertedLSTTime(self._inverter, self._own_services, tolerance, warns=False).pdf(x))

    def _min_accurate_value(self, part: FunctionName, x: Array) -> Array | float:
        if part == "cdf":
            return MIN_ACCURATE_DIFFERENCE
        threshold = np.maximum(MIN_ACCURATE_DIFFERENCE * self._tail_scale(x), _MIN_INVERTED_PROBABILITY)
        return threshold / self._unit(part)

    def _quantiles(self, below: Array, above: Array) -> Any:
        quantiles = super()._quantiles(below, above)
        inside = np.asarray((quantiles > 0) & (quantiles < self._support_max()))
        if self._warns and inside.any():
            x, left, right = (np.asarray(values)[inside] for values in (quantiles, below, above))
            self._sf(x)  # warns if the inversion is inaccurate there
            if (left < MIN_ACCURATE_DIFFERENCE).any() or (right < self._min_accurate_value("sf", x)).any():
                message = "this far into a tail, the probabilities and hence the quantile have few digits"
                warn(message)
        return quantiles

    def _expectation(self, function: Callable[[Any], Any], low: float, high: float) -> float:
        """The density is evaluated without its accuracy check, so its integral is checked against the sf."""
        value = super()._expectation(function, low, high)
        mass = super()._expectation(np.ones_like, low, high)
        before = np.nextafter(low * (1 - 2 * TIME_TIE_TOLERANCE), -1)
        discrepancy = abs(mass - self._without_warnings.sf(before) + self._without_warnings.sf(high))
        if discrepancy > GENERAL_WARNING_LEVEL:
            warn(f"the expectation is accurate only to about {discrepancy:.0e} times the magnitude of func")
        return value

    def _atoms(self, upto: float) -> Atoms:
        idle_coefficients, service = self._inverter.idle_coefficients, self._service
        octave = int(self._inverter.octave(np.array([max(upto, service.rough_median)]))[0])
        singular = self._inverter.singular_terms(octave)
        service_atoms = service.atoms.up_to(upto)
        points = np.concatenate([[0], service_atoms.points, singular.atoms.points])
        one_service = idle_coefficients[1:2].sum() * service_atoms.masses
        masses = np.concatenate([idle_coefficients[:1], one_service, singular.atoms.masses])
        return merge_tied_atoms(points[masses > 0], masses[masses > 0]).up_to(upto)

    def _breakpoints(self, upto: float) -> Array:
        singular = self._inverter.singular_terms(int(self._inverter.octave(np.array([upto]))[0]))
        ends = [end for end in self._service.support() if end < upto]
        density_jumps = singular.ramps[0].up_to(upto).points[:_MAX_BREAKPOINTS]
        return np.concatenate([self._atoms(upto).points, density_jumps, ends])

    def _moment(self, k: int) -> float:
        if k == 1:
            return self._waiting_transform.mean + self._own_services * self._service.mean()
        series = self._waiting_transform.moment_series(k)
        own_service = service_moment_series(self._service, k) if self._own_services else np.eye(1, k + 1)[0]
        if math.inf in (series[-1], own_service[-1]):
            return math.inf
        return float(series @ own_service[::-1] * np.prod(np.arange(1, k + 1) * self._service.mean()))

    def _typical_value(self) -> float:
        return self._service.mean()

    def _support_min(self) -> float:
        return self._own_services * self._service.support()[0]

    def _support_max(self) -> float:
        return (self._waiting_transform.max_ahead + self._own_services) * self._service.support()[1]
