"""Transform inversion for a light-tailed distribution, on a contour that is placed by the Chernoff bound.

The Bromwich contour Re s = x of `laplace_inversion` must balance two errors. The aliasing error calls for a
large x, and the rounding error for a small one. The Chernoff bound, computed from the transform at real
points, estimates the exponential rate at which the tail itself falls over one period. The contour is placed a
fixed distance to the right of minus that rate. Both errors are then small relative to the tail, however small
the tail is.

For a count the Fourier series is finite. It is summed in full, until a comparison at smaller counts has shown
that the filtered series is equally accurate.

References
----------
G. L. Choudhury and W. Whitt, "Probabilistic scaling for the numerical inversion of non-probability
transforms", INFORMS Journal on Computing 9 (1997), 175-184.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib._progress import counted
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.laplace_inversion import (
    DAMPING,
    TAIL,
    FourierSeries,
    FourierSeriesInversion,
    InversionResult,
)

Transform: TypeAlias = Callable[[Any], Any]
"""A function from a vector of points s to two rows: the transforms of the tail and of the density or pmf.

Both are NaN at a real point where they diverge.
"""

# The period for a time and for a count, as a multiple of the largest point at which the series is evaluated.
_TIME_PERIOD_FACTOR, _COUNT_PERIOD_FACTOR = 3, 4
_MIN_TERMS, _MAX_TERMS = 176, 2**14
_CHECK_LENGTH_RATIO = 0.82  # the relative length of the shorter series that estimates the truncation error
_SERIES_TOLERANCE = 1e-10  # the relative truncation error at which the series is accepted
_TRANSFORMS_PER_BATCH = 176
# An arbitrary factor, so that no real point coincides with a rate of the model.
_POLE_AVOIDING_FACTOR = 0.7390851
_MAX_COUNT_DECAY_RATE = 500.0  # the exponential of a larger decay rate would be close to overflow
_OSCILLATION_LIFETIME = 25  # an oscillation is negligible after this many of its time constants
_CAUCHY_NODES = 160  # the nodes of the trapezoidal rule in Cauchy's integral formula
_MAX_CAUCHY_RADIUS = 0.8  # as a fraction of the distance to the nearest singularity


def _tolerance(t: Array, result: InversionResult) -> Array:
    return _SERIES_TOLERANCE * np.abs(result.values) + result.rounding_errors


class LightTailInversion(FourierSeriesInversion):
    """The Fourier-series inversion of the transform of a time or, if `discrete`, of a count.

    `typical` is the order of magnitude of the positive values. `oscillation_rates` are the complex exponents
    with which the density of a time may oscillate.
    """

    _max_terms = _MAX_TERMS

    def __init__(
        self, transform: Transform, typical: float, discrete: bool, oscillation_rates: Any = ()
    ) -> None:
        self._transform, self._typical, self._discrete = transform, typical, discrete
        self._oscillation_rates = np.asarray(oscillation_rates, dtype=complex)

    def _transform_at(self, s: Any) -> Any:
        """The two transforms at the points s, evaluated in batches."""
        starts = range(0, len(s), _TRANSFORMS_PER_BATCH)
        parts = [s[first : first + _TRANSFORMS_PER_BATCH] for first in starts]
        with np.errstate(all="ignore"):
            values = np.hstack([self._transform(part) for part in counted(parts, "transforms", len(parts))])
        if np.iscomplexobj(s) and not np.isfinite(values).all():
            raise ConvergenceError("a transform overflows at that point; ask for a less extreme value")
        return values

    def tail_transform(self, s: Any) -> Any:
        """The transform of the tail, at points to the right of the abscissa of convergence."""
        values = self._transform_at(s)[TAIL] if len(s) else s
        return values if np.iscomplexobj(s) else values.real

    def _how_many_converge(self, rates: Any) -> int:
        """The number of these increasing rates r for which the transform converges at s = -r."""
        try:
            tail = self._transform_at(-rates)[TAIL]
        except np.linalg.LinAlgError:  # one of them is exactly at a pole
            return self._how_many_converge(rates[:-1]) if len(rates) > 1 else 0
        return int(np.cumprod((tail > 0) & (tail < 1e250)).sum())

    def _narrowed(self, low: float, high: float, rounds: int) -> tuple[float, float]:
        """Narrow a bracket of the decay rate, by a factor of 6 in each round."""
        for _ in range(rounds):
            rates = np.linspace(low, high, 7)
            last = self._how_many_converge(rates[1:-1])
            low, high = rates[last], rates[last + 1]
        return float(low), float(high)

    @cached_property
    def _decay_bracket(self) -> tuple[float, float]:
        """A lower and an upper bound on the decay rate of the tail, within about 1e-4 of it."""
        steepest = _MAX_COUNT_DECAY_RATE if self._discrete else 1e30 / self._typical
        rates = _POLE_AVOIDING_FACTOR / self._typical * 2.0 ** np.arange(-2, 3)
        low, high = 0.0, math.inf
        while not 0 < low < high < math.inf:
            count = self._how_many_converge(rates)
            low, high = max([low, *rates[:count]]), min([high, *rates[count:]])
            if low > steepest:
                return low, low
            if high * self._typical < EPS:
                raise ConvergenceError("the tail decays so slowly that its decay rate is lost in rounding")
            rates = rates * 32 if count else rates / 32
        return self._narrowed(low, high, rounds=5)

    @cached_property
    def decay_rate(self) -> float:
        """The decay rate eta: the tail is asymptotically exp(-eta t), up to a power of t."""
        return self._narrowed(*self._decay_bracket, rounds=10)[0]

    @cached_property
    def _chernoff_table(self) -> tuple[Array, Array]:
        """Real points s <= 0, and the logarithm of the transform of the tail at each.

        The points cluster at 0 and at the abscissa of convergence.
        """
        halves = 2.0 ** -np.arange(1, 11)
        fractions = np.unique(np.concatenate([[0, 0.375, 0.625, 1], halves, 1 - halves]))
        points = -self._decay_bracket[0] * fractions
        return points, np.log(self._transform_at(points)[TAIL])

    def log_chernoff_bound(self, t: Any) -> Any:
        """The logarithm of the Chernoff bound on the integral of the tail from t onwards."""
        points, logs = self._chernoff_table
        return (logs + np.multiply.outer(t, points)).min(axis=-1)

    def _period(self, octave: int) -> float:
        return (_COUNT_PERIOD_FACTOR if self._discrete else _TIME_PERIOD_FACTOR) * 2.0**octave

    def _complete_terms(self, octave: int) -> int:
        """The number of terms in the finite series of a count."""
        return int(self._period(octave) / 2) + 1

    def _new_series(self, octave: int, count: int, tilt: float) -> FourierSeries:
        latest, period = 2.0**octave, self._period(octave)
        is_complete = self._discrete and count >= self._complete_terms(octave)
        if is_complete:
            count = self._complete_terms(octave)
        log_decay = self.log_chernoff_bound(latest + period) - self.log_chernoff_bound(latest)
        abscissa = float(math.ceil(log_decay) + DAMPING) / period - tilt
        transforms = self._transform_at(abscissa + 2j * math.pi * np.arange(count) / period)
        unit = float(abs(transforms[TAIL, 0]))
        check_length = None if is_complete else _CHECK_LENGTH_RATIO
        return FourierSeries(abscissa, period, transforms / unit, check_length, math.log(unit))

    def _is_smooth_by(self, octave: int) -> bool:
        """Whether the filtered series of a count agrees with the complete one in some earlier octave.

        If so, any periodicity of the pmf, such as a preference for even values, has died out.
        """
        for earlier in range(math.ceil(math.log2(2 * _MIN_TERMS / _COUNT_PERIOD_FACTOR)), octave):
            complete = self._series(earlier, self._complete_terms(earlier))
            counts = np.arange(-31, 1, dtype=np.float64) + 2**earlier
            exact = complete.evaluate(TAIL, counts)
            if (complete.filter_error(TAIL, counts) <= _tolerance(counts, exact)).all():
                return True
        return False

    def _initial_terms(self, octave: int) -> int:
        if self._discrete:
            return _MIN_TERMS if self._is_smooth_by(octave) else self._complete_terms(octave)
        is_lasting = self._oscillation_rates.real * 2.0 ** (octave - 1) > -_OSCILLATION_LIFETIME
        lasting = self._oscillation_rates[is_lasting]
        cycles = np.abs(lasting.imag).max(initial=0) * self._period(octave) / (2 * math.pi)
        return min(max(_MIN_TERMS, int(2 * cycles)), _MAX_TERMS)

    def invert(self, row: int, t: Array) -> InversionResult:
        """The tail or the density at positive times, or at counts."""
        octaves = np.ceil(np.log2(np.maximum(t, self._discrete)))
        return self._sum_series(row, t, octaves, _tolerance)

    def power_sum(self, j: int) -> float:
        """The integral, or for a count the sum, of t^j times the tail.

        Up to sign it is the j-th derivative of the transform at 0, and is found by Cauchy's integral formula.
        """
        points, logs = self._chernoff_table
        usable = (points < 0) & (points >= _MAX_CAUCHY_RADIUS * points.min())
        radii = -points[usable]
        radius = radii[(logs[usable] - j * np.log(radii)).argmin()]
        angles = np.linspace(0, math.pi, _CAUCHY_NODES // 2 + 1)
        values = self._transform_at(-radius * np.exp(1j * angles))[TAIL]
        coefficient = np.trapezoid((values * np.exp(-1j * j * angles)).real, angles) / math.pi
        return float(coefficient * np.prod(np.arange(1, j + 1) / radius))
