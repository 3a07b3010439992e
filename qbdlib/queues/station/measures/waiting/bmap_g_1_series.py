"""Inversion of the waiting-time LST of a BMAP/G/1 queue, by the Fourier-series method of Dubner and Abate.

Damp a function by exp(-sigma t) and extend it periodically, with a long period. The coefficients of its
Fourier series are then values of its Laplace transform on the Bromwich contour Re s = sigma (Dubner and
Abate, 1968). A smooth filter on the coefficients makes the series converge quickly wherever the function is
smooth.

If the service time S has atoms, the waiting-time distribution is not smooth at their sums. Its
Laplace-Stieltjes transform (LST) then has the expansion

    a(z) + b(z) / s + c(z) / s^2 + O(1 / s^3),        z = E exp(-s S),

where a, b and c are polynomials. They give the atoms, the jumps of the density, and the jumps of its slope.
These singular terms have known inverses, so they are subtracted from the transform and added back exactly in
the time domain. The number of terms is doubled until two successive sums agree. A value whose error exceeds
1e-7 causes a warning.

The error is absolute, and about 1e-13 at best. If the tail decays as exp(-eta t), a small value is recomputed
on a contour shifted left by eta. This exponential tilting makes the error relative.

A solver supplies the LST as a subclass of `WaitingTimeTransform`.

References
----------
H. Dubner and J. Abate, "Numerical inversion of Laplace transforms by relating them to the finite Fourier
cosine transform", Journal of the ACM 15 (1968), 115-123.

J. Abate and W. Whitt, "The Fourier-series method for inverting transforms of probability distributions",
Queueing Systems 10 (1992), 5-88.
"""

import itertools
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.distributions.base import Part
from qbdlib.distributions.mixed import NO_ATOMS, TIE, Atoms
from qbdlib.distributions.panels import from_the_top
from qbdlib.numerics.laplace_inversion import smooth_filter
from qbdlib.processes.general.atom_sums import atom_sums, merged
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.lst_by_fft import Complex, ContourValues, lst_on_contour


class WaitingTimeTransform(Shareable, ABC):
    """The LST of the waiting time W, in two parts.

    Customers whose batch finds the server idle contribute a polynomial in z = E exp(-s S). Its coefficient
    `idle_coefficients[k]` is the probability of finding the server idle and having k members of the same
    batch ahead. All other customers contribute `busy_lst`, whose total mass is `busy_mass`.
    """

    law: GeneralDistribution
    rate: float
    """The arrival rate."""
    clock: float
    """The largest total transition rate out of an arrival phase."""
    jumps: Array
    busy_mass: float
    mean: float
    most_ahead: float = math.inf

    @abstractmethod
    def busy(self, contour: ContourValues) -> Complex: ...

    @abstractmethod
    def kinks_and_bends(self) -> tuple[Array, Array]:
        """The polynomials in z that multiply 1 / s and 1 / s^2 in the expansion of `busy_lst`."""

    @abstractmethod
    def series(self, order: int) -> Array:
        """E W^k / k! for k = 0, ..., order, in mean service times. The last is inf if that moment is."""

    @cached_property
    def decay(self) -> float:
        """The eta for which P(W > t) decays as exp(-eta t); 0 if the decay is not exponential."""
        return 0.0

    def to_avoid(self) -> Array:
        """The real parts of the points s at which the formula for `busy_lst` is 0 / 0."""
        return np.zeros(1)

    @cached_property
    def wait_probability(self) -> float:
        """P(W > 0). A customer does not wait for earlier members of the batch whose service times are 0."""
        ahead = np.arange(len(self.jumps))
        return self.busy_mass + float(self.jumps @ (1 - self.law.cdf(0) ** ahead))


def service_series(service: GeneralDistribution, order: int) -> Array:
    """E S^k / k! for k = 0, ..., order, in units of the mean service time."""
    return service.moments_beyond(-1, order, service.mean()) / np.cumprod(
        np.maximum(np.arange(order + 1.0), 1)
    )


# The period, as a multiple of the largest time for which a series is used. Undoing the damping then
# amplifies rounding errors by at most about exp(28 / 8).
_PERIOD = 8
# The candidates for sigma times the period. The aliasing error is below exp(-28) = 7e-13 times the tail.
_DAMPINGS = np.arange(28.0, 32.0)
_FEWEST_TERMS, _MOST_TERMS = 2**10, 2**18
_FOR_RIPPLES = 2**13  # the cap on the initial number of terms when the service time has atoms
_FIRST_ATOMS = 100  # the number of atoms from which their typical spacing is estimated
_TERMS_IN_A_ROW = 2**7  # the series is summed in blocks of this length, which needs fewer exponentials
# With more phase transitions than this per service, a jump in the slope of the density is too short-lived
# to resolve, and is not subtracted.
_STIFF = 30


class _Known(NamedTuple):
    """The singular terms, which are subtracted from the transform and inverted exactly.

    `idle_coefficients` is the subtracted part of the polynomial a, and `atoms` are the resulting atoms for
    two or more services. `atom_mass_beyond` is their mass beyond the octave. The two rows of
    `ramp_coefficients` are the polynomials for the jumps of the density and of its slope, and `ramps` holds
    the positions and sizes of those jumps. `error_bound` bounds the error from atoms that were too many to
    enumerate.
    """

    jumps: Array
    corners: Array = np.zeros((2, 1))
    steps: Atoms = NO_ATOMS
    steps_beyond: float = 0.0
    ramps: tuple[Atoms, Atoms] = (NO_ATOMS, NO_ATOMS)
    doubt: float = 0.0


class _Series(NamedTuple):
    """A filtered Fourier series on the contour Re s = `abscissa`.

    For the sf and for the density, `terms` has two rows: the filtered coefficients, and their difference from
    those of the series of half the length.
    """

    real: float
    period: float
    terms: dict[Part, Complex]

    def read(self, part: Part, t: Array) -> tuple[Array, Array]:
        """The sums of the series at the times t, and their error estimates."""
        terms, angles = self.terms[part], 2j * math.pi * t / self.period
        within = np.exp(np.outer(np.arange(_TERMS_IN_A_ROW), angles))
        rows = np.exp(np.outer(np.arange(0, terms.shape[1], _TERMS_IN_A_ROW), angles))
        value, excess = (terms.reshape(2, -1, _TERMS_IN_A_ROW) @ within * rows).sum(axis=1)
        scale = 2 / self.period * np.exp(self.real * t)
        return scale * value.real, scale * np.abs(excess)


class Inverter(Shareable):
    """Inverts the LST of the waiting time plus `own` (0 or 1) service times.

    All times within an octave, that is, between successive powers of 2, share the same series.
    """

    def __init__(self, transform: WaitingTimeTransform, own: int) -> None:
        self.waits, self.law, self._own = transform, transform.law, own
        self.jumps = np.append(np.zeros(own), transform.jumps)
        self._knowns: dict[int, _Known] = {}
        self._all_series: dict[tuple[int, int, float], _Series] = {}

    @property
    def _ramp_rate(self) -> float:
        """The rate at which the subtracted terms decay in the time domain."""
        return max(min(self.waits.rate, 1 / self.law.mean()), 4 * self.waits.decay)

    def octave(self, t: Array) -> Array:
        return np.ceil(np.log2(t / self.law.grain))

    def known(self, octave: int) -> _Known:
        """The singular terms up to the end of this octave, cached."""
        if (singular := self._knowns.get(octave)) is None:
            singular = self._take_out(self.law.grain * 2.0**octave * (1 + 4 * TIE))
            self._knowns = self._knowns | {octave: singular}
        return singular

    @cached_property
    def _corners(self) -> Array:
        """The polynomials b and c, re-expanded in 1 / (s + decay rate) so that their inverses decay."""
        density_jumps, slope_jumps = (
            np.append(np.zeros(self._own), part) for part in self.waits.kinks_and_bends()
        )
        coefficients = np.zeros((2, len(slope_jumps)))
        coefficients[0, : len(density_jumps)] = density_jumps
        if self.waits.clock * self.law.mean() < _STIFF:
            coefficients[1] = slope_jumps + 2 * self._ramp_rate * coefficients[0]
        return coefficients

    def _take_out(self, upto: float) -> _Known:
        """The singular terms at the times up to `upto`."""
        service, idle = self.law, self.jumps
        if not len(service.atoms.points) or (service.spread is not None and upto > service.spread.edges[0]):
            return _Known(idle[:2])
        sums = list(itertools.islice(atom_sums(service, upto), max(len(idle), self._corners.shape[1])))
        largest_atom = sums[-1][0].masses.max(initial=0)
        used = max(len(sums), 2)

        def weighted_atoms(weights: Array) -> Atoms:
            pairs = zip(weights, sums, strict=False)
            parts = [(atoms.points, weight * atoms.masses) for weight, (atoms, _) in pairs]
            return merged(*map(np.concatenate, zip(*parts, strict=True)))

        several = np.append([0, 0], idle[2:used])[: len(sums)]
        beyond = float(several @ [mass for _, mass in sums[: len(several)]])
        coefficients = self._corners[:, : len(sums)]
        ramps = weighted_atoms(coefficients[0]), weighted_atoms(coefficients[1])
        error_bound = float(idle[used:].sum() * largest_atom)
        return _Known(idle[:used], coefficients, weighted_atoms(several), beyond, ramps, error_bound)

    def _series(self, octave: int, count: int, tilt: float) -> _Series:
        if (series := self._all_series.get((octave, count, tilt))) is None:
            series = self._new_series(octave, count, tilt)
            self._all_series = self._all_series | {(octave, count, tilt): series}
        return series

    def _new_series(self, octave: int, count: int, tilt: float) -> _Series:
        """The series of `count` terms for the smooth remainder, on a contour shifted left by `tilt`."""
        singular, period = self.known(octave), _PERIOD * self.law.grain * 2.0**octave
        choices = _DAMPINGS / period - tilt
        abscissa = float(choices[np.abs(choices[:, None] - self.waits.to_avoid()).min(axis=1).argmax()])
        s, z, _ = contour = lst_on_contour(self.law, abscissa, period, count)
        unsubtracted = self.jumps * (np.arange(len(self.jumps)) >= len(singular.jumps))
        remainder = z**self._own * self.waits.busy(contour) + polyval(z, unsubtracted)
        density_jumps, slope_jumps = polyval(z, singular.corners.T)
        ramps = (density_jumps + slope_jumps / (s + self._ramp_rate)) / (s + self._ramp_rate) ** 2
        mass = self.waits.busy_mass + unsubtracted.sum()
        frequency = np.arange(count) / count
        filters = np.array(
            [smooth_filter(frequency), smooth_filter(frequency) - smooth_filter(2 * frequency)]
        )
        filters[:, 0] /= 2
        tail, density = (mass - remainder) / s + ramps, remainder - s * ramps
        return _Series(abscissa, period, {"sf": filters * tail, "density": filters * density})

    def _in_time(self, part: Part, singular: _Known, t: Array) -> Array:
        """The exact inverse of the singular terms at the times t."""
        reached = t * (1 + TIE) if len(self.law.atoms.points) else t
        one_service = singular.jumps[1] if len(singular.jumps) > 1 else 0.0
        values = (
            one_service * (self.law.sf(reached) if part == "sf" else self.law.pdf(t))
            if one_service
            else np.zeros(len(t))
        )
        if part == "sf":
            later = np.searchsorted(singular.steps.points, reached, side="right")
            values += from_the_top(singular.steps.masses)[later] + singular.steps_beyond
        for i, time in enumerate(t if len(singular.ramps[0].points) else []):
            (points, density_jumps), (_, slope_jumps) = (atoms.up_to(reached[i]) for atoms in singular.ramps)
            elapsed = time - points
            ramps = elapsed * (density_jumps + elapsed * slope_jumps / 2)
            shapes = (
                -ramps if part == "sf" else density_jumps + elapsed * slope_jumps - self._ramp_rate * ramps
            )
            values[i] += shapes @ np.exp(-self._ramp_rate * elapsed)
        return np.asarray(values)

    def _first_count(self, octave: int) -> int:
        """The initial number of terms, enough to resolve oscillations on the scale of one service time.

        Two shorter series could both miss such oscillations, and so agree by accident.
        """
        service, max_time = self.law, self.law.grain * 2.0**octave
        ahead = len(self.jumps) if self.waits.most_ahead == math.inf else self.waits.most_ahead
        finest, max_terms = service.mean(), _FEWEST_TERMS
        if len(service.atoms.points):
            steps = np.diff(service.atoms.points[:_FIRST_ATOMS], append=math.inf)
            finest, max_terms = min(finest, float(np.median(steps))), _FOR_RIPPLES
        # Sums of nearly constant service times keep distinct peaks up to this time.
        if max_time < 4 * ahead * service.mean() and max_time * service.scv < 8 * service.mean():
            max_terms = _MOST_TERMS
        wanted = 3 * _PERIOD * max_time / finest  # the two filters differ most at a third of the length
        return int(2 ** math.ceil(math.log2(min(max(wanted, _FEWEST_TERMS), max_terms))))

    def read(self, part: Part, t: Array, tolerance: float, tilt: float = 0.0) -> tuple[Array, Array]:
        """The values at positive times, and their errors. A density's are scaled by the mean service time."""
        values, errors = np.empty(len(t)), np.empty(len(t))
        octaves = self.octave(t)
        unit = self.law.mean() if part == "density" else 1.0
        tolerances = tolerance * np.exp(-tilt * t) * max(self.waits.wait_probability, 1e-200)
        for octave in np.unique(octaves).astype(int).tolist():
            (pending,) = np.nonzero(octaves == octave)
            singular = self.known(octave)
            exact_part = np.zeros(len(t))
            exact_part[pending] = self._in_time(part, singular, t[pending])
            count = self._first_count(octave)
            while len(pending) and count <= _MOST_TERMS:
                value, error = self._series(octave, count, tilt).read(part, t[pending])
                values[pending], errors[pending] = value + exact_part[pending], error * unit + singular.doubt
                pending, count = pending[error * unit > tolerances[pending]], 2 * count
        return values, errors
