"""Inversion of the waiting-time LST of a BMAP/G/1 queue, by the Fourier-series method of Dubner and Abate.

The series of `numerics.laplace_inversion` converges quickly only where the function is smooth. If the service
time S has atoms, the waiting-time distribution is not smooth at their sums. Its Laplace-Stieltjes transform
(LST) then has the expansion

    a(z) + b(z) / s + c(z) / s^2 + O(1 / s^3),        z = E exp(-s S),

where a, b and c are polynomials. They give the atoms, the jumps of the density, and the jumps of its slope.
These singular terms have known inverses, so they are subtracted from the transform and added back exactly in
the time domain. The number of terms is doubled until two successive sums agree. A value whose error exceeds
1e-7 causes a warning.

The error is absolute, and about 1e-13 at best. If the tail decays as exp(-eta t), a small value is recomputed
on a contour shifted left by eta. This exponential tilting makes the error relative.

A solver supplies the LST as a subclass of `WaitingTimeTransform`.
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
from qbdlib.distributions.base import FunctionName
from qbdlib.distributions.mixed import NO_ATOMS, Atoms
from qbdlib.distributions.piecewise_polynomial import reverse_cumsum
from qbdlib.numerics.laplace_inversion import (
    DAMPING,
    DENSITY,
    TAIL,
    FourierSeries,
    FourierSeriesInversion,
    InversionResult,
)
from qbdlib.numerics.tolerances import TIME_TIE_TOLERANCE
from qbdlib.processes.general.atom_sums import atom_sums, merge_tied_atoms
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.lst_by_fft import Complex, ContourValues, lst_on_contour


class WaitingTimeTransform(Shareable, ABC):
    """The LST of the waiting time W, in two parts.

    Customers whose batch finds the server idle contribute a polynomial in z = E exp(-s S). Its coefficient
    `idle_coefficients[k]` is the probability of finding the server idle and having k members of the same
    batch ahead. All other customers contribute `busy_lst`, whose total mass is `busy_mass`.
    """

    service: GeneralDistribution
    rate: float
    """The arrival rate."""
    uniformization_rate: float
    """The largest total transition rate out of an arrival phase."""
    idle_coefficients: Array
    busy_mass: float
    mean: float
    max_ahead: float = math.inf

    @abstractmethod
    def busy_lst(self, contour: ContourValues) -> Complex: ...

    @abstractmethod
    def asymptotic_coefficients(self) -> tuple[Array, Array]:
        """The polynomials in z that multiply 1 / s and 1 / s^2 in the expansion of `busy_lst`."""

    @abstractmethod
    def moment_series(self, order: int) -> Array:
        """E W^k / k! for k = 0, ..., order, in mean service times. The last is inf if that moment is."""

    @cached_property
    def tail_exponent(self) -> float:
        """The eta for which P(W > t) decays as exp(-eta t); 0 if the decay is not exponential."""
        return 0.0

    def singular_abscissas(self) -> Array:
        """The real parts of the points s at which the formula for `busy_lst` is 0 / 0."""
        return np.zeros(1)

    @cached_property
    def wait_probability(self) -> float:
        """P(W > 0). A customer does not wait for earlier members of the batch whose service times are 0."""
        ahead = np.arange(len(self.idle_coefficients))
        return self.busy_mass + float(self.idle_coefficients @ (1 - self.service.cdf(0) ** ahead))


def service_moment_series(service: GeneralDistribution, order: int) -> Array:
    """E S^k / k! for k = 0, ..., order, in units of the mean service time."""
    factorials = np.cumprod(np.maximum(np.arange(order + 1.0), 1))
    return service.moments_beyond(-1, order, service.mean()) / factorials


# The period, as a multiple of the largest time for which a series is used. Undoing the damping then
# amplifies rounding errors by at most about exp(28 / 8).
_PERIOD_FACTOR = 8
_DAMPING_EXPONENTS = DAMPING + np.arange(4.0)  # several, so that the contour can avoid a singular point
_CHECK_LENGTH_RATIO = 0.5  # the relative length of the shorter series that estimates the truncation error
_MIN_TERMS, _MAX_TERMS = 2**10, 2**18
_MAX_INITIAL_TERMS_WITH_ATOMS = 2**13
_MIN_WAIT_PROBABILITY = 1e-200  # as a factor of the tolerance, which must not underflow
_ATOM_SPACING_SAMPLE = 100  # the number of atoms from which their typical spacing is estimated
# With more phase transitions than this per service, a jump in the slope of the density is too short-lived
# to resolve, and is not subtracted.
_MAX_TRANSITIONS_PER_SERVICE = 30


class _SingularTerms(NamedTuple):
    """The singular terms, which are subtracted from the transform and inverted exactly.

    `idle_coefficients` is the subtracted part of the polynomial a, and `atoms` are the resulting atoms for
    two or more services. `atom_mass_beyond` is their mass beyond the octave. The two rows of
    `ramp_coefficients` are the polynomials for the jumps of the density and of its slope, and `ramps` holds
    the positions and sizes of those jumps. `error_bound` bounds the error from atoms that were too many to
    enumerate.
    """

    idle_coefficients: Array
    ramp_coefficients: Array = np.zeros((2, 1))
    atoms: Atoms = NO_ATOMS
    atom_mass_beyond: float = 0.0
    ramps: tuple[Atoms, Atoms] = (NO_ATOMS, NO_ATOMS)
    error_bound: float = 0.0


class WaitingTimeInverter(FourierSeriesInversion):
    """Inverts the LST of the waiting time plus `own` (0 or 1) service times."""

    _max_terms = _MAX_TERMS

    def __init__(self, transform: WaitingTimeTransform, own: int) -> None:
        self.transform, self.service, self._own_services = transform, transform.service, own
        self.idle_coefficients = np.append(np.zeros(own), transform.idle_coefficients)
        self._singular_terms_cache: dict[int, _SingularTerms] = {}

    @property
    def _ramp_rate(self) -> float:
        """The rate at which the subtracted terms decay in the time domain."""
        return max(min(self.transform.rate, 1 / self.service.mean()), 4 * self.transform.tail_exponent)

    def octave(self, t: Array) -> Array:
        return np.ceil(np.log2(t / self.service.rough_median))

    def singular_terms(self, octave: int) -> _SingularTerms:
        """The singular terms up to the end of this octave, cached."""
        if (singular := self._singular_terms_cache.get(octave)) is None:
            upto = self.service.rough_median * 2.0**octave * (1 + 4 * TIME_TIE_TOLERANCE)
            singular = self._find_singular_terms(upto)
            self._singular_terms_cache = self._singular_terms_cache | {octave: singular}
        return singular

    @cached_property
    def _ramp_coefficients(self) -> Array:
        """The polynomials b and c, re-expanded in 1 / (s + decay rate) so that their inverses decay."""
        padding = np.zeros(self._own_services)
        polynomials = self.transform.asymptotic_coefficients()
        density_jumps, slope_jumps = (np.append(padding, part) for part in polynomials)
        coefficients = np.zeros((2, len(slope_jumps)))
        coefficients[0, : len(density_jumps)] = density_jumps
        if self.transform.uniformization_rate * self.service.mean() < _MAX_TRANSITIONS_PER_SERVICE:
            coefficients[1] = slope_jumps + 2 * self._ramp_rate * coefficients[0]
        return coefficients

    def _find_singular_terms(self, upto: float) -> _SingularTerms:
        """The singular terms at the times up to `upto`."""
        service, idle = self.service, self.idle_coefficients
        if not len(service.atoms.points) or (service.spread is not None and upto > service.spread.edges[0]):
            return _SingularTerms(idle[:2])
        n_sums = max(len(idle), self._ramp_coefficients.shape[1])
        sums = list(itertools.islice(atom_sums(service, upto), n_sums))
        largest_atom = sums[-1][0].masses.max(initial=0)
        used = max(len(sums), 2)

        def weighted_atoms(weights: Array) -> Atoms:
            pairs = zip(weights, sums, strict=False)
            parts = [(atoms.points, weight * atoms.masses) for weight, (atoms, _) in pairs]
            return merge_tied_atoms(*map(np.concatenate, zip(*parts, strict=True)))

        several = np.append([0, 0], idle[2:used])[: len(sums)]
        beyond = float(several @ [mass for _, mass in sums[: len(several)]])
        coefficients = self._ramp_coefficients[:, : len(sums)]
        ramps = weighted_atoms(coefficients[0]), weighted_atoms(coefficients[1])
        error_bound = float(idle[used:].sum() * largest_atom)
        return _SingularTerms(idle[:used], coefficients, weighted_atoms(several), beyond, ramps, error_bound)

    def _new_series(self, octave: int, count: int, tilt: float) -> FourierSeries:
        """The series of `count` terms for the smooth remainder, on a contour shifted left by `tilt`."""
        singular = self.singular_terms(octave)
        period = _PERIOD_FACTOR * self.service.rough_median * 2.0**octave
        choices = _DAMPING_EXPONENTS / period - tilt
        distances = np.abs(choices[:, None] - self.transform.singular_abscissas()).min(axis=1)
        abscissa = float(choices[distances.argmax()])
        s, z, _ = contour = lst_on_contour(self.service, abscissa, period, count)
        degrees = np.arange(len(self.idle_coefficients))
        unsubtracted = self.idle_coefficients * (degrees >= len(singular.idle_coefficients))
        remainder = z**self._own_services * self.transform.busy_lst(contour) + polyval(z, unsubtracted)
        density_jumps, slope_jumps = polyval(z, singular.ramp_coefficients.T)
        ramps = (density_jumps + slope_jumps / (s + self._ramp_rate)) / (s + self._ramp_rate) ** 2
        mass = self.transform.busy_mass + unsubtracted.sum()
        tail, density = (mass - remainder) / s + ramps, remainder - s * ramps
        return FourierSeries(abscissa, period, np.array([tail, density]), _CHECK_LENGTH_RATIO)

    def _invert_singular_terms(self, part: FunctionName, singular: _SingularTerms, t: Array) -> Array:
        """The exact inverse of the singular terms at the times t."""
        reached = t * (1 + TIME_TIE_TOLERANCE) if len(self.service.atoms.points) else t
        one_service = singular.idle_coefficients[1] if len(singular.idle_coefficients) > 1 else 0.0
        if one_service:
            values = one_service * (self.service.sf(reached) if part == "sf" else self.service.pdf(t))
        else:
            values = np.zeros(len(t))
        if part == "sf":
            later = np.searchsorted(singular.atoms.points, reached, side="right")
            values += reverse_cumsum(singular.atoms.masses)[later] + singular.atom_mass_beyond
        for i, time in enumerate(t if len(singular.ramps[0].points) else []):
            (points, density_jumps), (_, slope_jumps) = (atoms.up_to(reached[i]) for atoms in singular.ramps)
            elapsed = time - points
            ramps = elapsed * (density_jumps + elapsed * slope_jumps / 2)
            if part == "sf":
                shapes = -ramps
            else:
                shapes = density_jumps + elapsed * slope_jumps - self._ramp_rate * ramps
            values[i] += shapes @ np.exp(-self._ramp_rate * elapsed)
        return np.asarray(values)

    def _initial_terms(self, octave: int) -> int:
        """The initial number of terms, enough to resolve oscillations on the scale of one service time.

        Two shorter series could both miss such oscillations, and so agree by accident.
        """
        service, max_time = self.service, self.service.rough_median * 2.0**octave
        max_ahead = self.transform.max_ahead
        ahead = len(self.idle_coefficients) if max_ahead == math.inf else max_ahead
        finest, max_terms = service.mean(), _MIN_TERMS
        if len(service.atoms.points):
            steps = np.diff(service.atoms.points[:_ATOM_SPACING_SAMPLE], append=math.inf)
            finest, max_terms = min(finest, float(np.median(steps))), _MAX_INITIAL_TERMS_WITH_ATOMS
        # Sums of nearly constant service times keep distinct peaks up to this time.
        if max_time < 4 * ahead * service.mean() and max_time * service.scv < 8 * service.mean():
            max_terms = _MAX_TERMS
        # The two filters differ most at a third of the length.
        wanted = 3 * _PERIOD_FACTOR * max_time / finest
        return int(2 ** math.ceil(math.log2(min(max(wanted, _MIN_TERMS), max_terms))))

    def invert(
        self, part: FunctionName, t: Array, tolerance: float, tilt: float = 0.0
    ) -> tuple[Array, Array]:
        """The values at positive times, and their errors. A density's are scaled by the mean service time."""
        row, unit = (DENSITY, self.service.mean()) if part == "density" else (TAIL, 1.0)
        at_zero = tolerance * max(self.transform.wait_probability, _MIN_WAIT_PROBABILITY) / unit

        def allowed(times: Array, result: InversionResult) -> Array:
            return np.asarray(at_zero * np.exp(-tilt * times - result.log_scale))

        octaves = self.octave(t)
        smooth = self._sum_series(row, t, octaves, allowed, tilt)
        scale = np.exp(smooth.log_scale)
        values, errors = smooth.values * scale, smooth.truncation_errors * scale * unit
        for octave in np.unique(octaves).astype(int).tolist():
            singular, within = self.singular_terms(octave), octaves == octave
            values[within] += self._invert_singular_terms(part, singular, t[within])
            errors[within] += singular.error_bound
        return values, errors
