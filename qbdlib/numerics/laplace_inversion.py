"""Numerical inversion of the transform of a light-tailed distribution, by the Fourier-series method.

A function that is damped by exp(-x t) and then periodized has a Fourier series whose coefficients are values
of its Laplace transform on the Bromwich contour Re s = x (Dubner and Abate, 1968). The choice of x balances
two errors. The aliasing error, which the later periods add to the first, calls for a large x. The rounding
error grows as exp(x t), and calls for a small one. The Chernoff bound, computed from the transform at real
points, estimates the exponential rate at which the tail itself falls over one period. The contour is placed a
fixed distance to the right of minus that rate. Both errors are then small relative to the tail, however small
the tail is.

For a time, a smooth spectral filter accelerates the convergence of the series, and the number of terms is
doubled until two truncations agree. For a count the series is finite. It is summed in full, until a
comparison at smaller counts has shown that the filtered series is equally accurate.

References
----------
H. Dubner and J. Abate, "Numerical inversion of Laplace transforms by relating them to the finite Fourier
cosine transform", Journal of the ACM 15 (1968), 115-123.

G. L. Choudhury and W. Whitt, "Probabilistic scaling for the numerical inversion of non-probability
transforms", INFORMS Journal on Computing 9 (1997), 175-184.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import erfc

from qbdlib._base import Shareable
from qbdlib._checks import EPS, Array
from qbdlib._progress import counted
from qbdlib.errors import ConvergenceError

Transform: TypeAlias = Callable[[Any], Any]
"""A function from a vector of points s to two rows: the transforms of the tail and of the density or pmf.

Both are NaN at a real point where they diverge.
"""

TAIL, DENSITY = 0, 1
# The period for a time and for a count, as a multiple of the largest point at which the series is evaluated.
_TIME_PERIOD_FACTOR, _COUNT_PERIOD_FACTOR = 3, 4
# the exponent of the damping over one period; the aliasing error is exp(-28) = 1e-12
_DAMPING = 28
_MIN_TERMS, _MAX_TERMS = 176, 2**14
_CHECK_LENGTH_RATIO = 0.82  # the relative length of the shorter series that estimates the truncation error
_SERIES_TOLERANCE = 1e-10  # the relative truncation error at which the series is accepted
_TRANSFORM_ERROR_ULPS = 30  # the assumed error of one value of a transform, in machine epsilons
_TRANSFORMS_PER_BATCH, _POINTS_PER_BATCH = 176, 4096
# an arbitrary factor, so that no real point coincides with a rate of the model
_POLE_AVOIDING_FACTOR = 0.7390851
_MAX_COUNT_DECAY_RATE = 500.0  # the exponential of a larger decay rate would be close to overflow
_OSCILLATION_LIFETIME = 25  # an oscillation is negligible after this many of its time constants
_CAUCHY_NODES = 160  # the nodes of the trapezoidal rule in Cauchy's integral formula
_MAX_CAUCHY_RADIUS = 0.8  # as a fraction of the distance to the nearest singularity


def erfc_filter(fraction: Array) -> Array:
    """The erfc filter, which falls from 1 at 0 to 0 at 1 and is flat to machine precision at both ends."""
    return np.asarray(erfc(12 * (fraction - 0.5)) / 2)


def _fourier_sum(terms: Any, turns: Array) -> Any:
    """For each row of `terms` and each of the `turns`, the sum over k of terms[k] exp(2 pi i k turn).

    The n terms are summed in blocks of about sqrt(n), so that only O(sqrt(n)) exponentials are needed.
    """
    block = math.isqrt(terms.shape[1]) + 1
    padded = np.pad(terms, [(0, 0), (0, block * block - terms.shape[1])]).reshape(-1, block, block)
    sums = []
    for first in range(0, len(turns), _POINTS_PER_BATCH):
        angles = 2j * math.pi * np.outer(np.arange(block), turns[first : first + _POINTS_PER_BATCH])
        sums.append((padded @ np.exp(angles) * np.exp(block * angles)).sum(axis=1))
    return np.hstack(sums)


class InversionResult(NamedTuple):
    """The result of an inversion: the function equals `values` times exp(`log_scale`).

    `truncation_errors` and `rounding_errors` are estimates on the scale of `values`.
    """

    values: Array
    truncation_errors: Array
    rounding_errors: Array
    log_scale: Array


class _FourierSeries(NamedTuple):
    """The Fourier series on one Bromwich contour, Re s = `abscissa`.

    `terms` holds the two transforms along the contour, divided by exp(`log_unit`). If `is_complete`, they are
    all the terms of the finite series of a count, and no filter is applied.
    """

    abscissa: float
    period: float
    terms: Any
    log_unit: float
    is_complete: bool

    def evaluate(self, row: int, t: Array) -> InversionResult:
        """The sum of the series for the tail or the density, as `row` selects, at each t."""
        terms, count = self.terms[row], self.terms.shape[1]
        fraction = np.arange(count) / count
        weights = np.array(
            [erfc_filter(fraction), erfc_filter(fraction) - erfc_filter(fraction / _CHECK_LENGTH_RATIO)]
        )
        if self.is_complete:
            weights[0], weights[1] = 1, 0
            weights[0, -1] = 0.5
        weights[:, 0] /= 2
        values, excess = 2 / self.period * _fourier_sum(weights * terms, t / self.period)
        rounding = _TRANSFORM_ERROR_ULPS * EPS * 2 / self.period * (weights[0] @ np.abs(terms))
        return InversionResult(
            values.real, np.abs(excess), np.full(len(t), rounding), self.abscissa * t + self.log_unit
        )


class FourierSeriesInversion(Shareable):
    """The Fourier-series inversion of the transform of a time or, if `whole`, of a count.

    `typical` is the order of magnitude of the positive values. `oscillation_rates` are the complex exponents
    with which the density of a time may oscillate.
    """

    def __init__(
        self, transform: Transform, typical: float, whole: bool, oscillation_rates: Any = ()
    ) -> None:
        self._transform, self._typical, self._discrete = transform, typical, whole
        self._oscillation_rates = np.asarray(oscillation_rates, dtype=complex)
        self._all_series: dict[tuple[int, int], _FourierSeries] = {}

    def _transform_at(self, s: Any) -> Any:
        """The two transforms at the points s, evaluated in batches."""
        parts = [
            s[first : first + _TRANSFORMS_PER_BATCH] for first in range(0, len(s), _TRANSFORMS_PER_BATCH)
        ]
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
        points = -self._decay_bracket[0] * np.unique(
            np.concatenate([[0, 0.375, 0.625, 1], halves, 1 - halves])
        )
        return points, np.log(self._transform_at(points)[TAIL])

    def log_chernoff_bound(self, t: Any) -> Any:
        """The logarithm of the Chernoff bound on the integral of the tail from t onwards."""
        points, logs = self._chernoff_table
        return (logs + np.multiply.outer(t, points)).min(axis=-1)

    def _period(self, octave: int) -> float:
        return (_COUNT_PERIOD_FACTOR if self._discrete else _TIME_PERIOD_FACTOR) * 2.0**octave

    def _series(self, octave: int, count: int) -> _FourierSeries:
        """The cached series of `count` terms for the points up to 2 ** `octave`."""
        if (series := self._all_series.get((octave, count))) is None:
            latest, period = 2.0**octave, self._period(octave)
            log_decay = self.log_chernoff_bound(latest + period) - self.log_chernoff_bound(latest)
            abscissa = float(math.ceil(log_decay) + _DAMPING) / period
            terms = self._transform_at(abscissa + 2j * math.pi * np.arange(count) / period)
            unit = float(abs(terms[TAIL, 0]))
            is_complete = self._discrete and count > period / 2
            series = _FourierSeries(abscissa, period, terms / unit, math.log(unit), is_complete)
            self._all_series = self._all_series | {(octave, count): series}
        return series

    def _is_smooth_by(self, octave: int) -> bool:
        """Whether the filtered series of a count agrees with the complete one in some earlier octave.

        If so, any periodicity of the pmf, such as a preference for even values, has died out.
        """
        for earlier in range(math.ceil(math.log2(2 * _MIN_TERMS / _COUNT_PERIOD_FACTOR)), octave):
            complete = self._series(earlier, int(self._period(earlier) / 2) + 1)
            counts = np.arange(-31, 1, dtype=np.float64) + 2**earlier
            exact, filtered = (
                complete.evaluate(TAIL, counts),
                complete._replace(is_complete=False).evaluate(TAIL, counts),
            )
            if (
                np.abs(filtered.values - exact.values)
                <= _SERIES_TOLERANCE * exact.values + exact.rounding_errors
            ).all():
                return True
        return False

    def _initial_terms(self, octave: int) -> int:
        """The initial number of terms, which is enough to resolve any oscillation that has not died out.

        With fewer terms, two truncations could agree although both miss the oscillation.
        """
        period = self._period(octave)
        if self._discrete:
            return _MIN_TERMS if self._is_smooth_by(octave) else int(period / 2) + 1
        lasting = self._oscillation_rates[
            self._oscillation_rates.real * 2.0 ** (octave - 1) > -_OSCILLATION_LIFETIME
        ]
        cycles = np.abs(lasting.imag).max(initial=0) * period / (2 * math.pi)
        return min(max(_MIN_TERMS, int(2 * cycles)), _MAX_TERMS)

    def invert(self, row: int, t: Array) -> InversionResult:
        """The tail or the density at positive times, or at counts.

        The points of one octave, the range between two successive powers of 2, share a series.
        """
        result = InversionResult(*np.empty((4, len(t))))
        octaves = np.ceil(np.log2(np.maximum(t, self._discrete)))
        for octave in np.unique(octaves).astype(int).tolist():
            (pending,) = np.nonzero(octaves == octave)
            count = self._initial_terms(octave)
            while True:
                inverse = self._series(octave, count).evaluate(row, t[pending])
                for column, values in zip(result, inverse, strict=True):
                    column[pending] = values
                is_inaccurate = (
                    inverse.truncation_errors
                    > _SERIES_TOLERANCE * np.abs(inverse.values) + inverse.rounding_errors
                )
                pending, count = pending[is_inaccurate], 2 * count
                if self._discrete:
                    count = min(count, int(self._period(octave) / 2) + 1)
                if not len(pending) or count > _MAX_TERMS:
                    break
        return result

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
