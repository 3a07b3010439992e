"""A wait or a sojourn as a distribution, which `inversion` reads from its transform."""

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

_AIM, _AIM_TO_DRAW = 2e-9, 1e-4
_NOISE = 2e-13
_FAR_ABOVE = 1000  # the noise; two readings that differ by so much do not agree
_SMALL = 1e-4  # of those who wait; a smaller value is read again, for its relative error
_UNDERFLOW, _LEAST_TRUSTED = 1e-300, 1e-200
_MOST_CORNERS = 200
_EARLIEST, _LATEST = 1e-30, 1e100
_CLEAR_OF_ZERO = 1e-4  # in units of the service rate; closer, the quotient loses over four digits


class InvertedTime(Mixed):
    """The wait, or with `own` = 1 the sojourn."""

    _tolerance = 1e-8
    _costly = True

    def __init__(self, inverter: Inverter, own: int, aim: float = _AIM, warns: bool = True) -> None:
        self._inverter, self._own, self._aim, self._warns = inverter, own, aim, warns
        self._waits, self._law = inverter.waits, inverter.law

    @classmethod
    def of(cls, waits: WaitingTimeTransform, own: int) -> "InvertedTime":
        return cls(Inverter(waits, own), own)

    @cached_property
    def _quiet(self) -> "InvertedTime":
        return InvertedTime(self._inverter, self._own, self._aim, warns=False)

    @cached_property
    def rough(self) -> "InvertedTime":
        """Good enough to draw."""
        return InvertedTime(self._inverter, self._own, _AIM_TO_DRAW, warns=False)

    @property
    def _latest(self) -> float:
        """Up to here the service time is held on panels."""
        return (self._law.reach if self._law.far.mass else self._law.mean() * _LATEST) / 32

    def _decay(self) -> float:
        return self._waits.decay

    def _abscissa(self) -> float:
        return self._waits.decay or (math.inf if self._law.far.rate else 0.0)

    def _laplace_numerically(self, s: complex) -> complex:
        """From the transform that is otherwise inverted, except beside a point where its formula is 0 / 0."""
        waits = self._waits
        if np.abs(s - waits.to_avoid()).min() * self._law.mean() < _CLEAR_OF_ZERO:
            return super()._laplace_numerically(s)
        z = self._law.laplace(s)
        if not cmath.isfinite(z):
            return math.inf
        line = ContourValues(*np.array([[s], [z], [1 - z]], dtype=np.complex128))
        return complex(z**self._own * (waits.busy(line)[0] + polyval(z, waits.jumps)))

    def _scale(self, t: Array) -> Array:
        """Beside which errors are small."""
        return np.asarray(self._waits.wait_probability * np.exp(-self._waits.decay * t))

    def _invert(self, part: Part, t: Array) -> tuple[Array, Array]:
        """The values, with 0 for what is lost in the noise; and their errors."""
        waits, unit = self._waits, self._unit(part)
        found, errors = self._inverter.read(part, t, self._aim)
        noise = np.full(len(t), _NOISE * waits.wait_probability)
        (small,) = np.nonzero(found * unit < _SMALL * waits.wait_probability)
        if len(small) and waits.decay:
            again, _ = self._inverter.read(part, t[small], self._aim, tilt=waits.decay)
            agrees = np.abs(again - found[small]) * unit <= 2 * errors[small] + _FAR_ABOVE * noise[small]
            better = small[agrees]
            found[better], noise[better] = again[agrees], _NOISE * self._scale(t[better])
        mass = found * (t + unit) / 2 if part == "density" else found  # far out, a density is thin but wide
        return np.where(mass > noise, found, 0), errors

    def _unit(self, part: Part) -> float:
        return self._law.mean() if part == "density" else 1.0

    def _read(self, part: Part, x: Array) -> Array:
        begun, ended = x >= self._beginning() * (1 - TIE), x >= self._end() * (1 - TIE)
        inside = begun & ~ended & (self._scale(x) > _UNDERFLOW)
        t = np.clip(x[inside], _EARLIEST * self._law.mean(), self._latest)
        values = np.where(begun, 0.0, float(part == "sf"))
        values[inside], errors = self._invert(part, t)
        if values[x > self._latest].any():
            raise ConvergenceError(f"the tail is so heavy that it is not followed beyond {self._latest:.3g}")
        if self._warns and errors.max(initial=0) > PROMISED:
            what = "density" if part == "density" else "probability"
            point, error = t[errors.argmax()], errors.max() / self._unit(part)
            message = (
                f"the {what} at {point:.6g} is right only to about {error:.0e}: the distribution has a jump "
                f"or a sharp corner there, from {self._law!r}"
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
        found = super()._quantiles(below, above)
        inside = np.asarray((found > 0) & (found < self._end()))
        if self._warns and inside.any():
            x, left, right = (np.asarray(values)[inside] for values in (found, below, above))
            self._sf(x)  # warns if it is rough there
            if (left < LEAST_DIFFERENCE).any() or (right < self._least_trusted("sf", x)).any():
                message = "so far in a tail the probabilities have few digits, and so has the quantile"
                warn(message)
        return found

    def _expectation(self, function: Callable[[Any], Any], low: float, high: float) -> float:
        """The density is read without its own check, so its integral is held to the tail."""
        value = super()._expectation(function, low, high)
        mass = super()._expectation(np.ones_like, low, high)
        before = np.nextafter(low * (1 - 2 * TIE), -1)
        if (miss := abs(mass - self._quiet.sf(before) + self._quiet.sf(high))) > PROMISED:
            message = f"the expectation is right only to about {miss:.0e} of the size of func"
            warn(message)
        return value

    def _atoms(self, upto: float) -> Atoms:
        jumps, law = self._inverter.jumps, self._law
        known = self._inverter.known(int(self._inverter.octave(np.array([max(upto, law.grain)]))[0]))
        one = law.atoms.up_to(upto)
        points = np.concatenate([[0], one.points, known.steps.points])
        masses = np.concatenate([jumps[:1], jumps[1:2].sum() * one.masses, known.steps.masses])
        return merged(points[masses > 0], masses[masses > 0]).up_to(upto)

    def _corners(self, upto: float) -> Array:
        known = self._inverter.known(int(self._inverter.octave(np.array([upto]))[0]))
        ends = [end for end in self._law.support() if end < upto]
        return np.concatenate(
            [self._atoms(upto).points, known.ramps[0].up_to(upto).points[:_MOST_CORNERS], ends]
        )

    def _moment(self, k: int) -> float:
        if k == 1:
            return self._waits.mean + self._own * self._law.mean()
        series = self._waits.series(k)
        own = service_series(self._law, k) if self._own else np.eye(1, k + 1)[0]
        if math.inf in (series[-1], own[-1]):
            return math.inf
        return float(series @ own[::-1] * np.prod(np.arange(1, k + 1) * self._law.mean()))

    def _typical(self) -> float:
        return self._law.mean()

    def _beginning(self) -> float:
        return self._own * self._law.support()[0]

    def _end(self) -> float:
        return (self._waits.most_ahead + self._own) * self._law.support()[1]
