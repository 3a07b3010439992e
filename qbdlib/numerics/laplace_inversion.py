"""The tail of a time or a count, read from its transform, when that tail falls at least exponentially.

A function that is damped by exp(-x t) and repeated with a long period is a Fourier series, whose coefficients
are its transform on the line Re s = x (Dubner and Abate, 1968). Two errors pull against each other. The later
periods add to the first, which asks for a large x. Rounding grows with exp(x t), which asks for a small one.
Chernoff's bound, from the transform at real points, tells how fast the tail itself falls over a period, and x
is set a fixed step to the right of that. Both errors are then small beside the tail, however small it is.

For a time, a smooth filter makes the series converge quickly, and its length is doubled until two lengths
agree. For a count the series is finite. It is summed whole, until that has shown the filter to be as good.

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
"""From a vector of points s to two rows: the transforms of the tail, and of the density or probabilities.

At a real point where they diverge, they are NaN.
"""

TAIL, DENSITY = 0, 1
_PERIOD, _WHOLE_PERIOD = 3, 4  # times the latest point that a series serves
_DAMPING = 28  # over one period, so that the next adds 1e-12 of the tail
_FEWEST_TERMS, _MOST_TERMS = 176, 2**14
_SHORTER = 0.82  # the length of the series that checks another
_AIM = 1e-10
_ROUNDINGS = 30  # in one value of a transform
_AT_ONCE, _POINTS_AT_ONCE = 176, 4096
_IRREGULAR = 0.7390851  # so that no real point falls just on a rate of the model
_STEEPEST_COUNT = 500.0  # the exponential of a larger rate of decay would come near overflow
_DIED_AWAY = 25  # time constants
_ON_A_CIRCLE = 160
_WIDEST_CIRCLE = 0.8  # of the way to the nearest singularity


def smooth_filter(share: Array) -> Array:
    """From 1 at 0 to 0 at 1, flat to rounding at both."""
    return np.asarray(erfc(12 * (share - 0.5)) / 2)


def _summed(terms: Any, turns: Array) -> Any:
    """For each row of terms, the sum of terms[k] exp(2 pi i k turn): in short runs, to save exponentials."""
    run = math.isqrt(terms.shape[1]) + 1
    padded = np.pad(terms, [(0, 0), (0, run * run - terms.shape[1])]).reshape(-1, run, run)
    sums = []
    for first in range(0, len(turns), _POINTS_AT_ONCE):
        angles = 2j * math.pi * np.outer(np.arange(run), turns[first : first + _POINTS_AT_ONCE])
        sums.append((padded @ np.exp(angles) * np.exp(run * angles)).sum(axis=1))
    return np.hstack(sums)


class Reading(NamedTuple):
    """The function is `values` times exp(`logs`). `errors` and `noise` are on the scale of `values`."""

    values: Array
    errors: Array
    noise: Array
    logs: Array


class _Series(NamedTuple):
    """`terms` has the two transforms along the line, over exp(`log_unit`)."""

    real: float
    period: float
    terms: Any
    log_unit: float
    is_whole: bool

    def read(self, row: int, t: Array) -> Reading:
        terms, count = self.terms[row], self.terms.shape[1]
        share = np.arange(count) / count
        weights = np.array([smooth_filter(share), smooth_filter(share) - smooth_filter(share / _SHORTER)])
        if self.is_whole:
            weights[0], weights[1] = 1, 0
            weights[0, -1] = 0.5
        weights[:, 0] /= 2
        values, excess = 2 / self.period * _summed(weights * terms, t / self.period)
        noise = _ROUNDINGS * EPS * 2 / self.period * (weights[0] @ np.abs(terms))
        return Reading(values.real, np.abs(excess), np.full(len(t), noise), self.real * t + self.log_unit)


class LightTail(Shareable):
    """Of a time, or if `whole` of a count, whose positive values are about `typical`.

    `ripples` are complex rates with which a time's density may oscillate.
    """

    def __init__(self, transform: Transform, typical: float, whole: bool, ripples: Any = ()) -> None:
        self._transform, self._typical, self._whole = transform, typical, whole
        self._ripples = np.asarray(ripples, dtype=complex)
        self._all_series: dict[tuple[int, int], _Series] = {}

    def _at(self, s: Any) -> Any:
        parts = [s[first : first + _AT_ONCE] for first in range(0, len(s), _AT_ONCE)]
        with np.errstate(all="ignore"):
            values = np.hstack([self._transform(part) for part in counted(parts, "transforms", len(parts))])
        if np.iscomplexobj(s) and not np.isfinite(values).all():
            raise ConvergenceError("a transform is beyond floating point there; ask for a likelier value")
        return values

    def tail_transform(self, s: Any) -> Any:
        """At points right of the abscissa of convergence."""
        values = self._at(s)[TAIL] if len(s) else s
        return values if np.iscomplexobj(s) else values.real

    def _how_many_converge(self, rates: Any) -> int:
        """Of these rising rates of decay."""
        try:
            tail = self._at(-rates)[TAIL]
        except np.linalg.LinAlgError:  # one of them is just at a pole
            return self._how_many_converge(rates[:-1]) if len(rates) > 1 else 0
        return int(np.cumprod((tail > 0) & (tail < 1e250)).sum())

    def _narrowed(self, low: float, high: float, rounds: int) -> tuple[float, float]:
        for _ in range(rounds):
            rates = np.linspace(low, high, 7)
            last = self._how_many_converge(rates[1:-1])
            low, high = rates[last], rates[last + 1]
        return float(low), float(high)

    @cached_property
    def _bracket(self) -> tuple[float, float]:
        """Around the rate of decay, to a relative 1e-4."""
        steepest = _STEEPEST_COUNT if self._whole else 1e30 / self._typical
        rates = _IRREGULAR / self._typical * 2.0 ** np.arange(-2, 3)
        low, high = 0.0, math.inf
        while not 0 < low < high < math.inf:
            count = self._how_many_converge(rates)
            low, high = max([low, *rates[:count]]), min([high, *rates[count:]])
            if low > steepest:
                return low, low
            if high * self._typical < EPS:
                raise ConvergenceError("the tail decays so slowly that rounding cannot tell it from none")
            rates = rates * 32 if count else rates / 32
        return self._narrowed(low, high, rounds=5)

    @cached_property
    def decay(self) -> float:
        """The eta of a tail that falls as exp(-eta t), but for a power of t."""
        return self._narrowed(*self._bracket, rounds=10)[0]

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Real points from 0 leftwards, dense at both ends, and the logarithm of the tail's transform."""
        halves = 2.0 ** -np.arange(1, 11)
        points = -self._bracket[0] * np.unique(np.concatenate([[0, 0.375, 0.625, 1], halves, 1 - halves]))
        return points, np.log(self._at(points)[TAIL])

    def log_bound(self, t: Any) -> Any:
        """Chernoff's: about the logarithm of the tail's integral from t on."""
        points, logs = self._table
        return (logs + np.multiply.outer(t, points)).min(axis=-1)

    def _period(self, octave: int) -> float:
        return (_WHOLE_PERIOD if self._whole else _PERIOD) * 2.0**octave

    def _series(self, octave: int, count: int) -> _Series:
        if (series := self._all_series.get((octave, count))) is None:
            latest, period = 2.0**octave, self._period(octave)
            fall = self.log_bound(latest + period) - self.log_bound(latest)
            real = float(math.ceil(fall) + _DAMPING) / period
            terms = self._at(real + 2j * math.pi * np.arange(count) / period)
            unit = float(abs(terms[TAIL, 0]))
            is_whole = self._whole and count > period / 2
            series = _Series(real, period, terms / unit, math.log(unit), is_whole)
            self._all_series = self._all_series | {(octave, count): series}
        return series

    def _is_smooth_by(self, octave: int) -> bool:
        """Whether a count has forgotten any preference for even values, or the like, in an earlier octave."""
        for earlier in range(math.ceil(math.log2(2 * _FEWEST_TERMS / _WHOLE_PERIOD)), octave):
            whole = self._series(earlier, int(self._period(earlier) / 2) + 1)
            counts = np.arange(-31, 1, dtype=np.float64) + 2**earlier
            exact, filtered = whole.read(TAIL, counts), whole._replace(is_whole=False).read(TAIL, counts)
            if (np.abs(filtered.values - exact.values) <= _AIM * exact.values + exact.noise).all():
                return True
        return False

    def _first_count(self, octave: int) -> int:
        """Enough terms to see any ripple that is left; two shorter series could agree without it."""
        period = self._period(octave)
        if self._whole:
            return _FEWEST_TERMS if self._is_smooth_by(octave) else int(period / 2) + 1
        lasting = self._ripples[self._ripples.real * 2.0 ** (octave - 1) > -_DIED_AWAY]
        cycles = np.abs(lasting.imag).max(initial=0) * period / (2 * math.pi)
        return min(max(_FEWEST_TERMS, int(2 * cycles)), _MOST_TERMS)

    def read(self, row: int, t: Array) -> Reading:
        """The tail or the density at positive times, or at counts. Points in one octave share a series."""
        found = Reading(*np.empty((4, len(t))))
        octaves = np.ceil(np.log2(np.maximum(t, self._whole)))
        for octave in np.unique(octaves).astype(int).tolist():
            (open_,) = np.nonzero(octaves == octave)
            count = self._first_count(octave)
            while True:
                reading = self._series(octave, count).read(row, t[open_])
                for column, values in zip(found, reading, strict=True):
                    column[open_] = values
                is_rough = reading.errors > _AIM * np.abs(reading.values) + reading.noise
                open_, count = open_[is_rough], 2 * count
                if self._whole:
                    count = min(count, int(self._period(octave) / 2) + 1)
                if not len(open_) or count > _MOST_TERMS:
                    break
        return found

    def power_sum(self, j: int) -> float:
        """The integral, or the sum, of t^j times the tail: Cauchy's formula for a derivative at 0."""
        points, logs = self._table
        usable = (points < 0) & (points >= _WIDEST_CIRCLE * points.min())
        radii = -points[usable]
        radius = radii[(logs[usable] - j * np.log(radii)).argmin()]
        angles = np.linspace(0, math.pi, _ON_A_CIRCLE // 2 + 1)
        values = self._at(-radius * np.exp(1j * angles))[TAIL]
        coefficient = np.trapezoid((values * np.exp(-1j * j * angles)).real, angles) / math.pi
        return float(coefficient * np.prod(np.arange(1, j + 1) / radius))
