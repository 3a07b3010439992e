"""A wait or a sojourn as a distribution, which `inversion` reads from its transform."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib._distribution import Part
from qbdlib._mixed import LEAST_DIFFERENCE, PROMISED, TIE, Atoms, Mixed
from qbdlib.errors import AccuracyWarning, ConvergenceError
from qbdlib.processes.atom_sums import merged
from qbdlib.queues.measures.inversion import Inverter
from qbdlib.queues.measures.wait_transform import Waits, service_series

_AIM, _AIM_TO_DRAW = 2e-9, 1e-4
_NOISE = 2e-13
_SMALL = 1e-4
_EARLIEST, _LATEST = 1e-30, 1e100


class InvertedTime(Mixed):
    """The wait, or with `own` = 1 the sojourn."""

    _tolerance = 1e-8
    _costly = True

    def __init__(self, inverter: Inverter, own: int, aim: float = _AIM, warns: bool = True) -> None:
        self._inverter, self._own, self._aim, self._warns = inverter, own, aim, warns
        self._waits, self._law = inverter.waits, inverter.law

    @classmethod
    def of(cls, waits: Waits, own: int) -> "InvertedTime":
        return cls(Inverter(waits, own), own)

    @cached_property
    def _quiet(self) -> "InvertedTime":
        return InvertedTime(self._inverter, self._own, self._aim, warns=False)

    @cached_property
    def near(self) -> "InvertedTime":
        """Good enough to draw."""
        return InvertedTime(self._inverter, self._own, _AIM_TO_DRAW, warns=False)

    def _drawn(self) -> "InvertedTime":
        return self.near

    @property
    def _latest(self) -> float:
        """Up to here the service time is held on panels."""
        return (self._law.reach if self._law.far.mass else self._law.mean() * _LATEST) / 32

    def _decay(self) -> float:
        return self._waits.decay

    def _scale(self, t: Array) -> Array:
        """Beside which errors are small."""
        return np.asarray(self._waits.wait_probability * np.exp(-self._waits.decay * t))

    def _read(self, part: Part, x: Array) -> Array:
        inverter, unit = self._inverter, self._law.mean() if part == "density" else 1.0
        values = np.where(x < self._beginning() * (1 - TIE), float(part == "sf"), 0.0)
        inside = (
            (x >= self._beginning() * (1 - TIE)) & (x < self._end() * (1 - TIE)) & (self._scale(x) > 1e-300)
        )
        t = np.clip(x[inside], _EARLIEST * self._law.mean(), self._latest)
        found, errors = inverter.read(part, t, self._aim)
        noise = np.full(len(t), _NOISE * self._waits.wait_probability)
        small = found * unit < _SMALL * self._waits.wait_probability
        if small.any() and self._waits.decay:
            again, _ = inverter.read(part, t[small], self._aim, self._waits.decay)
            agrees = np.abs(again - found[small]) * unit <= 2 * errors[small] + 1000 * noise[small]
            small[small] = agrees
            found[small], noise[small] = again[agrees], _NOISE * self._scale(t[small])
        values[inside] = np.where(
            found * (t if part == "density" else 1) + found * unit > 2 * noise, found, 0
        )
        if (values[x > self._latest] > noise.max(initial=0)).any():
            raise ConvergenceError(
                f"the tail is so heavy that it cannot be followed beyond {self._latest:.3g}"
            )
        if self._warns and errors.max(initial=0) > PROMISED:
            what = "density" if part == "density" else "probability"
            message = (
                f"the {what} at {t[errors.argmax()]:.6g} is right only to about {errors.max() / unit:.0e}: "
                f"the distribution has a jump or a sharp corner there, from {self._law!r}"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=7)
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
        return np.maximum(LEAST_DIFFERENCE * self._scale(x), 1e-200) / (
            self._law.mean() if part == "density" else 1
        )

    def _quantiles(self, below: Array, above: Array) -> Any:
        found = super()._quantiles(below, above)
        finite = np.asarray((found > 0) & (found < self._end()))
        x, level = np.asarray(found)[finite], np.asarray(above)[finite]
        if self._warns and len(x):
            self._sf(x)  # warns if it is rough there
            if (level < self._least_trusted("sf", x)).any() or (
                np.asarray(below)[finite] < LEAST_DIFFERENCE
            ).any():
                message = (
                    "so far in a tail the probabilities have few digits or none, and so has the quantile"
                )
                warnings.warn(message, AccuracyWarning, stacklevel=4)
        return found

    def _expectation(self, function: Callable[[Any], Any], low: float, high: float) -> float:
        """The density is read without its own check, so its integral is held to the tail."""
        value = super()._expectation(function, low, high)
        mass = super()._expectation(np.ones_like, low, high)
        before = np.nextafter(low * (1 - 2 * TIE), -1)
        if (miss := abs(mass - self._quiet.sf(before) + self._quiet.sf(high))) > PROMISED:
            message = f"the expectation is right only to about {miss:.0e} of the size of func"
            warnings.warn(message, AccuracyWarning, stacklevel=4)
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
        return np.concatenate([self._atoms(upto).points, known.ramps[0].up_to(upto).points[:200], ends])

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
