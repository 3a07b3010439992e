"""The density of a distribution that is given by its cdf alone, by differentiating Chebyshev interpolants.

SciPy's own finite differences are too noisy for a moment. A cdf shows nothing of the tail below about 1e-16,
so unless the survival function is given too, the tail is extrapolated from where it still has some digits.
"""

import math
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib._panels import Piecewise, resolve
from qbdlib.processes.density import POINT, Function, far_shape, gamma_shape, outwards
from qbdlib.processes.general import FarTail

_TOLERANCE = 1e-14
_PRECISE_TAIL_FROM = 1e-3
_FITTED_TAILS = np.array([1e-6, 1e-8, 1e-10])
_EXTRAPOLATED_FROM = 1e-12
_BELOW_ROUNDING = 1e-17  # a positive tail below this is not computed as 1 - cdf
_MOSTLY_EXPONENTIAL = 0.75  # the share of a light tail's logarithmic slope that its exponential factor gives


class Differentiated(NamedTuple):
    """The density, its far tail, and the point from which it is extrapolated, which may be inf."""

    spread: Piecewise
    far: FarTail
    known_to: float = math.inf


def _where_tail_is(sf: Function, start: float, tails: Array) -> Array:
    """The last points at which the survival function is above these values, by bisection."""
    low, high = np.zeros(len(tails)), np.full(len(tails), start)
    while (is_short := (sf(high) > tails) & (high < 1e300)).any():
        high[is_short] *= 2
    for _ in range(60):
        middle = (low + high) / 2
        is_short = sf(middle) > tails
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return low


def _extrapolated(sf: Function, start: float, junction: float) -> Function:
    """The tail from `junction` on, as x^a exp(-r x) or, if it is heavier, as a power of x."""
    x = _where_tail_is(sf, start, _FITTED_TAILS)
    logs, mass = np.log(sf(x)), sf(np.array([junction])).item()
    degree, rate = gamma_shape(x, logs)
    if rate * x[-1] < _MOSTLY_EXPONENTIAL * (rate * x[-1] - degree):
        degree, rate = (logs[2] - logs[1]) / math.log(x[2] / x[1]), 0.0
    return lambda t: mass * np.exp(degree * np.log(t / junction) - rate * (t - junction))


def _doubling(marks: Array, low: float, high: float) -> Array:
    doubled = marks[-1] * 2.0 ** np.arange(math.log2(high / marks[-1]))
    return np.unique(np.clip(np.concatenate([[low, high], marks, doubled]), low, high))


def _density_of(rising: Function, edges: Array) -> Piecewise:
    fitted = resolve(rising, edges, _TOLERANCE)
    edges, slopes = fitted.edges, fitted.slope().values
    slopes[np.diff(edges) < POINT * edges[1:]] = 1  # too narrow for floats to show a shape
    return Piecewise(edges, slopes).with_masses(np.diff(rising(edges)))


def differentiated(cdf: Function, sf: Function, marks: Array, ends: tuple[float, float]) -> Differentiated:
    """`marks` are some rising, positive quantiles, and `ends` those of the support."""

    def up_to(end: float) -> Piecewise:
        # With 1 added, the relative tolerance is an absolute one, as the rounding in a cdf is.
        return _density_of(lambda x: 1 + cdf(x), _doubling(marks, ends[0], end))

    if ends[1] < math.inf:
        return Differentiated(up_to(ends[1]), FarTail())
    tails = np.array([_PRECISE_TAIL_FROM, _EXTRAPOLATED_FROM, _BELOW_ROUNDING])
    early, late, last = _where_tail_is(sf, marks[-1], tails).tolist()
    is_precise = 0 < sf(np.array([last * (1 + 1e-9)])).item() <= _BELOW_ROUNDING
    if not is_precise and last < late * (1 + 1e-3) and last - late < (last - early) / 100:
        # The support ends, though SciPy was not told.
        return Differentiated(up_to(last * (1 + 1e-9)), FarTail())
    junction = early if is_precise else late
    tail = sf if is_precise else _extrapolated(sf, marks[-1], junction)
    octaves, far = outwards(lambda x: tail(x) / x, junction)
    body, rest = up_to(junction), _density_of(lambda x: -tail(x), octaves)
    spread = Piecewise(np.append(body.edges, rest.edges[1:]), np.vstack([body.values, rest.values]))
    far = far._replace(mass=far.mass * far.power) if far.mass else far_shape(spread, spread)
    return Differentiated(spread, far, math.inf if is_precise else junction)
