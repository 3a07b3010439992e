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
from qbdlib.distributions.base import Part
from qbdlib.distributions.mixed import LEAST_DIFFERENCE, PROMISED, TIE, Atoms, Mixed
from qbdlib.errors import ConvergenceError, warn
from qbdlib.processes.general.atom_sums import merged
from qbdlib.processes.general.lst_by_fft import ContourValues
from qbdlib.queues.station.measures.waiting.bmap_g_1_series import (
    Inverter,
    WaitingTimeTransform,
    service_series,
)

_AIM, _AIM_TO_DRAW = 2e-9, 1e-4  # target errors relative to P(W > 0), for results and for plots
_NOISE = 2e-13  # the rounding error of the series, relative to P(W > 0)
_FAR_ABOVE = 1000  # two evaluations disagree if they differ by this multiple of the rounding error
_SMALL = 1e-4  # a value below this fraction of P(W > 0) is recomputed with exponential tilting
# A tail below the first is returned as 0. One below the second has too few digits for a logarithm.
_UNDERFLOW, _LEAST_TRUSTED = 1e-300, 1e-200
_MOST_CORNERS = 200  # discontinuities of the density that are reported to the quadrature
_EARLIEST, _LATEST = 1e-30, 1e100  # the range of times at which the LST is inverted, in mean service times
# In units of the service rate. Closer to a removable singularity, the LST loses more than four digits.
_CLEAR_OF_ZERO = 1e-4


class InvertedTime(Mixed):
    """The waiting time plus `own` service times: 0 for the wait itself, and 1 for the sojourn time."""

    _tolerance = 1e-8
    _costly = True

    def __init__(self, inverter: Inverter, own: int, tolerance: float = _AIM, warns: bool = True) -> None:
        self._inverter, self._own, self._aim, self._warns = inverter, own, tolerance, warns
        self._waits, self._law = inverter.waits, inverter.law

    @classmethod
    def of(cls, transform: WaitingTimeTransform, own: int) -> "InvertedTime":
        return cls(Inverter(transform, own), own)

    @cached_property
    def _quiet(self) -> "InvertedTime":
        """The same distribution without accuracy warnings."""
        return InvertedTime(self._inverter, self._own, self._aim, warns=False)

    @cached_property
    def rough(self) -> "InvertedTime":
        """The same distribution at a lower accuracy, which suffices for plots."""
        return InvertedTime(self._inverter, self._own, _AIM_TO_DRAW, warns=False)

    @property
    def _latest(self) -> float:
        """The largest time for inversion, set by the range over which the service time is tabulated."""
        return (self._law.reach if self._law.far.mass else self._law.mean() * _LATEST) / 32

    def _decay(self) -> float:
        return self._waits.decay

    def _abscissa(self) -> float:
        return self._waits.decay or (math.inf if self._law.far.rate else 0.0)

    def _laplace_numerically(self, s: complex) -> complex:
        """The LST from its formula, except near a removable singularity, where the formula is 0 / 0."""
        transform = self._waits
        if np.abs(s - transform.to_avoid()).min() * self._law.mean() < _CLEAR_OF_ZERO:
            return super()._laplace_numerically(s)
        z = self._law.laplace(s)
        if not cmath.isfinite(z):
            return math.inf
        contour = ContourValues(*np.array([[s], [z], [1 - z]], dtype=np.complex128))
        return complex(z**self._own * (transform.busy(contour)[0] + polyval(z, transform.jumps)))

    def _scale(self, t: Array) -> Array:
        """The asymptotic size of the tail at t, relative to which errors are measured."""
        return np.asarray(self._waits.wait_probability * np.exp(-self._waits.decay * t))

    def _invert(self, part: Part, t: Array) -> tuple[Array, Array]:
        """The values and their error estimates. A value below the rounding error is returned as 0."""
        transform, unit = self._waits, self._unit(part)
        values, errors = self._inverter.read(part, t, self._aim)
        noise = np.full(len(t), _NOISE * transform.wait_probability)
        (small,) = np.nonzero(values * unit < _SMALL * transform.wait_probability)
        if len(small) and transform.decay:
            tilted, _ = self._inverter.read(part, t[small], self._aim, tilt=transform.decay)
            agrees = np.abs(tilted - values[small]) * unit <= 2 * errors[small] + _FAR_ABOVE * noise[small]
            improved = small[agrees]
            values[improved], noise[improved] = tilted[agrees], _NOISE * self._scale(t[improved])
        # Far in the tail a small density can still carry much probability, so it is weighted by the time.
        mass = values * (t + unit) / 2 if part == "density" else values
        return np.where(mass > noise, values, 0), errors

    def _unit(self, part: Part) -> float:
        """The factor that makes a value dimensionless: the mean service time for a density, else 1."""
        return self._law.mean() if part == "density" else 1.0

    def _read(self, part: Part, x: Array) -> Array:
        begun, ended = x >= self._beginning() * (1 - TIE), x >= self._end() * (1 - TIE)
        inside = begun & ~ended & (self._scale(x) > _UNDERFLOW)
        t = np.clip(x[inside], _EARLIEST * self._law.mean(), self._latest)
        values = np.where(begun, 0.0, float(part == "sf"))
        values[inside], errors = self._invert(part, t)
        if values[x > self._latest].any():
            raise ConvergenceError(
                f"the tail is so heavy that it cannot be computed beyond {self._latest:.3g}"
            )
        if self._warns and errors.max(initial=0) > PROMISED:
            what = "density" if part == "density" else "probability"
            point, error = t[errors.argmax()], errors.max() / self._unit(part)
            message = (
                f"the {what} at {point:.6g} is accurate only to about {error:.0e}: the distribution has "
                f"an atom or a discontinuous density there, caused by {self._law!r}"
            )
            warn(message)
        return values

    def _sf(self, x: Array) -> Array:
        values = np.full(len(x), self._waits.wait_probability)
        if self._own:
            values = 1 - (1 - values) * self._law.cdf(0)
        values[x > 0] = self._read("sf", x[x > 0])
        return values

    def _density(self, x: Array) -> Array:
        return self._read("density", x)

    def _slope(self, x: Array) -> Array:
        return np.asarray(InvertedTime(self._inverter, self._own, 10 * self._aim, warns=False).pdf(x))

    def _least_trusted(self, part: Part, x: Array) -> Array | float:
        if part == "cdf":
            return LEAST_DIFFERENCE
        return np.maximum(LEAST_DIFFERENCE * self._scale(x), _LEAST_TRUSTED) / self._unit(part)

    def _quantiles(self, below: Array, above: Array) -> Any:
        quantiles = super()._quantiles(below, above)
        inside = np.asarray((quantiles > 0) & (quantiles < self._end()))
        if self._warns and inside.any():
            x, left, right = (np.asarray(values)[inside] for values in (quantiles, below, above))
            self._sf(x)  # warns if the inversion is inaccurate there
            if (left < LEAST_DIFFERENCE).any() or (right < self._least_trusted("sf", x)).any():
                message = "this far into a tail, the probabilities and hence the quantile have few digits"
                warn(message)
        return quantiles

    def _expectation(self, function: Callable[[Any], Any], low: float, high: float) -> float:
        """The density is evaluated without its accuracy check, so its integral is checked against the sf."""
        value = super()._expectation(function, low, high)
        mass = super()._expectation(np.ones_like, low, high)
        before = np.nextafter(low * (1 - 2 * TIE), -1)
        if (discrepancy := abs(mass - self._quiet.sf(before) + self._quiet.sf(high))) > PROMISED:
            message = (
                f"the expectation is accurate only to about {discrepancy:.0e} times the magnitude of func"
            )
            warn(message)
        return value

    def _atoms(self, upto: float) -> Atoms:
        idle_coefficients, service = self._inverter.jumps, self._law
        singular = self._inverter.known(int(self._inverter.octave(np.array([max(upto, service.grain)]))[0]))
        service_atoms = service.atoms.up_to(upto)
        points = np.concatenate([[0], service_atoms.points, singular.steps.points])
        masses = np.concatenate(
            [
                idle_coefficients[:1],
                idle_coefficients[1:2].sum() * service_atoms.masses,
                singular.steps.masses,
            ]
        )
        return merged(points[masses > 0], masses[masses > 0]).up_to(upto)

    def _corners(self, upto: float) -> Array:
        singular = self._inverter.known(int(self._inverter.octave(np.array([upto]))[0]))
        ends = [end for end in self._law.support() if end < upto]
        return np.concatenate(
            [self._atoms(upto).points, singular.ramps[0].up_to(upto).points[:_MOST_CORNERS], ends]
        )

    def _moment(self, k: int) -> float:
        if k == 1:
            return self._waits.mean + self._own * self._law.mean()
        series = self._waits.series(k)
        own_service = service_series(self._law, k) if self._own else np.eye(1, k + 1)[0]
        if math.inf in (series[-1], own_service[-1]):
            return math.inf
        return float(series @ own_service[::-1] * np.prod(np.arange(1, k + 1) * self._law.mean()))

    def _typical(self) -> float:
        return self._law.mean()

    def _beginning(self) -> float:
        return self._own * self._law.support()[0]

    def _end(self) -> float:
        return (self._waits.most_ahead + self._own) * self._law.support()[1]
