"""The density of a distribution that is given by its cdf alone, by differentiating Chebyshev interpolants.

SciPy's own finite differences are too noisy for a moment. A cdf shows nothing of the tail below about 1e-16,
so unless the survival function is given too, the tail is extrapolated from where it still has some digits.

From a density that can only be called to panels that hold it, and to the shape of its far tail.

Nothing is taken on trust. SciPy gives some infinite moments as finite, negative or NaN, so moments are summed
from the panels, and whether one is finite is read from the slope of the density where it nears underflow.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from qbdlib._checks import Array
from qbdlib.distributions.panels import Piecewise, from_the_top, resolve
from qbdlib.processes.general.distribution import FarTail

Function: TypeAlias = Callable[[Array], Array]

_OCTAVES_AT_ONCE = 8
_MOST_OCTAVES = 330  # a factor of 1e100
_LEAST_DENSITY = 1e-280
_LEAST_MASS = 1e-250
_SAME_SLOPE = 0.02
_MISSED = 1e-12
_MOST_PEAKS = 200
POINT = 1e-9
"""A panel that is narrower than this, relative to its place, is all but a point."""
_SEARCHES = 40
_STEEP = 1e3  # where x times the density exceeds this, the rounding of x can move a mass by over 1e-13


def _power(x: Array, density: Array) -> float:
    """Of a tail that falls as x^-power through the last three of these doubling points; else inf."""
    if len(x) < 3:
        return math.inf
    earlier, later = np.log2(density[-3:-1] / density[-2:])
    return float(later - 1) if later > 1 and abs(later - earlier) <= _SAME_SLOPE * later else math.inf


def outwards(density: Function, start: float) -> tuple[Array, FarTail]:
    """Doubling points from `start` until the density has all but underflowed, and what lies beyond them."""
    x, values = np.zeros(0), np.zeros(0)
    while len(x) < _MOST_OCTAVES and (values[-1:] > _LEAST_DENSITY).all():
        further = np.ldexp(np.full(_OCTAVES_AT_ONCE, start), len(x) + np.arange(_OCTAVES_AT_ONCE))
        x, values = np.append(x, further), np.append(values, density(further))
    seen = int(np.flatnonzero(values > _LEAST_DENSITY).max(initial=-1)) + 1
    power = _power(x[:seen], values[:seen]) if (values[max(seen - 3, 0) : seen] > 0).all() else math.inf
    if power == math.inf:
        return x[: seen + 1], FarTail()
    return x[:seen], FarTail(float(x[seen - 1] * values[seen - 1] / power), power, rate=0.0)


def gamma_shape(x: Array, logs: Array) -> tuple[float, float]:
    """The a and the r of a multiple of x^a exp(-r x) that has these logarithms at three points."""
    terms = np.column_stack([np.ones(3), np.log(x / x[0]), -x / x[0]])
    _, degree, rate = np.linalg.solve(terms, logs).tolist()
    return degree, rate / float(x[0])


def tail_through(x: Array, density: Array) -> FarTail:
    """The shape of a tail that is no power, from its density at three rising points."""
    if not (density > 0).all() or not (np.diff(x) > 0).all():
        return FarTail(rate=0.0)
    logs = np.log(density)
    earlier, later = -np.diff(logs) / np.diff(x)
    if later < (1 - _SAME_SLOPE) * earlier:
        return FarTail(rate=0.0)
    if later > (1 + _SAME_SLOPE) * earlier:
        return FarTail(rate=float(later))
    degree, rate = gamma_shape(x, logs)
    return FarTail(rate=rate, degree=degree)


def far_shape(density: Function, spread: Piecewise) -> FarTail:
    """From the last stretch that floating point holds."""
    left = from_the_top(spread.masses)
    middle, last = (spread.edges[np.flatnonzero(left >= least)[-1]] for least in (left[0] / 2, _LEAST_MASS))
    x = middle + (last - middle) * np.array([0.25, 0.5, 1])
    return tail_through(x, density(x))


def panels(density: Function, cdf: Function, edges: Array, far_mass: float, end: float) -> Piecewise:
    """The density, whose peaks and singular points are held to the `cdf`. The support stops at `end`."""
    for _ in range(_SEARCHES):
        spread = _held_to_cdf(_flattened(resolve(density, edges), cdf), cdf)
        if spread.total + far_mass >= 1 - _MISSED:
            break
        # A narrow peak has slipped between the nodes, or lies beyond a stretch without probability.
        below = cdf(spread.edges)
        (missing,) = np.nonzero(np.diff(below) - spread.masses > _MISSED + 1e-7 * spread.masses)
        edges = np.union1d(spread.edges, np.linspace(spread.edges[missing], spread.edges[missing + 1], 5))
        if (
            not far_mass
            and below[-1] < 1 - _MISSED
            and cdf(np.array([1e6 * edges[-1]])) > below[-1] + _MISSED
        ):
            edges = np.union1d(edges, min(16 * edges[-1], end))
        if len(edges) == len(spread.edges) or len(missing) > _MOST_PEAKS:
            break
    return spread


def _flattened(spread: Piecewise, cdf: Function) -> Piecewise:
    """A panel that no halving made smooth is all but a point, so only its mass matters."""
    errors = spread.errors
    is_point = np.diff(spread.edges) < POINT * spread.edges[1:]
    is_point[0] = True
    (rough,) = np.nonzero((errors > 1e-7 * spread.masses) & (errors > 1e-15) & is_point)
    if not len(rough):
        return spread
    starts, ends = spread.edges[rough], spread.edges[rough + 1]
    values = spread.values.copy()
    values[rough] = (np.maximum(cdf(ends) - cdf(starts), 0) / (ends - starts))[:, None]
    return Piecewise(spread.edges, values)


def _held_to_cdf(spread: Piecewise, cdf: Function) -> Piecewise:
    """Beside a singularity away from 0, floats are too coarse to sample the density, so the cdf decides."""
    edges = spread.edges
    steepness = spread.values.max(axis=1) * edges[1:]
    is_narrow = np.diff(edges) < edges[1:] / _STEEP
    (steep,) = np.nonzero((steepness > _STEEP) & is_narrow)
    if not (np.diff(edges)[steep] < POINT * edges[steep + 1]).any():  # a narrow peak, but no singularity
        return spread
    masses = spread.masses.copy()
    masses[steep] = cdf(edges[steep + 1]) - cdf(edges[steep])
    return spread.with_masses(masses)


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
