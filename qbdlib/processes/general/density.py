"""A piecewise polynomial approximation of a density and a model of its far tail, from a pdf or from a cdf.

A pdf is interpolated on adaptively chosen panels, whose masses are checked against the cdf. SciPy reports
some infinite moments as finite, negative or NaN, so moments are integrated over the panels instead. Whether a
moment is finite is decided from the logarithmic slope of the density just before it underflows.

If only a cdf is given, the density is found by differentiating Chebyshev interpolants of it. SciPy's own
finite differences are too noisy for a moment. A cdf cannot resolve a tail below about 1e-16. So unless the
survival function is given too, the tail is extrapolated from where it still has a few correct digits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from qbdlib._checks import Array
from qbdlib.distributions.piecewise_polynomial import (
    PiecewiseChebyshev,
    interpolate_adaptively,
    reverse_cumsum,
)
from qbdlib.numerics.tolerances import ACCURACY_FLOOR
from qbdlib.processes.general.distribution import FarTail

Function: TypeAlias = Callable[[Array], Array]

_OCTAVES_AT_ONCE = 8
_MAX_OCTAVES = 330  # a factor of 1e100
# The tail is followed until the density falls to this, just above underflow.
_MIN_DENSITY = 1e-280
# Logarithmic slopes within this relative distance count as equal.
_SLOPE_TOLERANCE = 0.02
# If the panels lack more mass than this, a peak has been missed.
_MISSING_MASS_TOLERANCE = 1e-12
_MAX_MISSED_PEAKS = 200
POINT_PANEL_WIDTH = 1e-9
"""A panel that is narrower than this, relative to its position, is treated as a point."""
_MAX_PEAK_SEARCHES = 40
# Where x times the density exceeds this, the rounding of x can change a mass by over 1e-13.
_STEEPNESS_THRESHOLD = 1e3


def _tail_index(x: Array, density: Array) -> float:
    """The index p of a power tail P(X > x) ~ x^-p, from the density at the last three doubling points.

    It is inf if those points do not lie on a power law.
    """
    if len(x) < 3:
        return math.inf
    earlier, later = np.log2(density[-3:-1] / density[-2:])
    return float(later - 1) if later > 1 and abs(later - earlier) <= _SLOPE_TOLERANCE * later else math.inf


def scan_tail(density: Function, start: float) -> tuple[Array, FarTail]:
    """Points that double from `start` until the density nearly underflows, and the tail beyond them."""
    x, values = np.zeros(0), np.zeros(0)
    while len(x) < _MAX_OCTAVES and (values[-1:] > _MIN_DENSITY).all():
        further = np.ldexp(np.full(_OCTAVES_AT_ONCE, start), len(x) + np.arange(_OCTAVES_AT_ONCE))
        x, values = np.append(x, further), np.append(values, density(further))
    count = int(np.flatnonzero(values > _MIN_DENSITY).max(initial=-1)) + 1
    is_positive = (values[max(count - 3, 0) : count] > 0).all()
    power = _tail_index(x[:count], values[:count]) if is_positive else math.inf
    if power == math.inf:
        return x[: count + 1], FarTail()
    return x[:count], FarTail(float(x[count - 1] * values[count - 1] / power), power, rate=0.0)


def fit_gamma_shape(x: Array, logs: Array) -> tuple[float, float]:
    """The parameters a and r of the function c x^a exp(-r x) whose logarithms at three points are `logs`."""
    terms = np.column_stack([np.ones(3), np.log(x / x[0]), -x / x[0]])
    _, degree, rate = np.linalg.solve(terms, logs).tolist()
    return degree, rate / float(x[0])


def fit_tail(x: Array, density: Array) -> FarTail:
    """The shape of a tail that is not a power law, from its density at three increasing points."""
    if not (density > 0).all() or not (np.diff(x) > 0).all():
        return FarTail(rate=0.0)
    logs = np.log(density)
    earlier, later = -np.diff(logs) / np.diff(x)
    if later < (1 - _SLOPE_TOLERANCE) * earlier:
        return FarTail(rate=0.0)
    if later > (1 + _SLOPE_TOLERANCE) * earlier:
        return FarTail(rate=float(later))
    degree, rate = fit_gamma_shape(x, logs)
    return FarTail(rate=rate, degree=degree)


def fit_far_tail(density: Function, piecewise: PiecewiseChebyshev) -> FarTail:
    """The shape of the far tail, fitted over the last interval before the tail mass underflows."""
    tail_masses = reverse_cumsum(piecewise.masses)
    middle = piecewise.edges[np.flatnonzero(tail_masses >= tail_masses[0] / 2)[-1]]
    last = piecewise.edges[np.flatnonzero(tail_masses >= ACCURACY_FLOOR)[-1]]
    x = middle + (last - middle) * np.array([0.25, 0.5, 1])
    return fit_tail(x, density(x))


def piecewise_density(
    density: Function, cdf: Function, edges: Array, far_mass: float, end: float
) -> PiecewiseChebyshev:
    """A piecewise approximation of `density`, with its peaks and singularities checked against `cdf`.

    The support ends at `end`, and `far_mass` lies beyond the last of the `edges`.
    """
    for _ in range(_MAX_PEAK_SEARCHES):
        piecewise = interpolate_adaptively(density, edges)
        piecewise = _flatten_point_panels(piecewise, cdf)
        piecewise = _correct_singular_masses(piecewise, cdf)
        if piecewise.total + far_mass >= 1 - _MISSING_MASS_TOLERANCE:
            break
        # A narrow peak lies between the nodes, or beyond an interval of probability 0.
        below = cdf(piecewise.edges)
        deficits = np.diff(below) - piecewise.masses
        (missing,) = np.nonzero(deficits > _MISSING_MASS_TOLERANCE + 1e-7 * piecewise.masses)
        subdivisions = np.linspace(piecewise.edges[missing], piecewise.edges[missing + 1], 5)
        edges = np.union1d(piecewise.edges, subdivisions)
        ends_early = not far_mass and below[-1] < 1 - _MISSING_MASS_TOLERANCE
        if ends_early and cdf(np.array([1e6 * edges[-1]])) > below[-1] + _MISSING_MASS_TOLERANCE:
            edges = np.union1d(edges, min(16 * edges[-1], end))
        if len(edges) == len(piecewise.edges) or len(missing) > _MAX_MISSED_PEAKS:
            break
    return piecewise


def _flatten_point_panels(piecewise: PiecewiseChebyshev, cdf: Function) -> PiecewiseChebyshev:
    """Make the density constant on point-like panels that bisection left rough, keeping the cdf's mass."""
    errors = piecewise.errors
    is_point = np.diff(piecewise.edges) < POINT_PANEL_WIDTH * piecewise.edges[1:]
    is_point[0] = True
    (rough,) = np.nonzero((errors > 1e-7 * piecewise.masses) & (errors > 1e-15) & is_point)
    if not len(rough):
        return piecewise
    starts, ends = piecewise.edges[rough], piecewise.edges[rough + 1]
    values = piecewise.values.copy()
    values[rough] = (np.maximum(cdf(ends) - cdf(starts), 0) / (ends - starts))[:, None]
    return PiecewiseChebyshev(piecewise.edges, values)


def _correct_singular_masses(piecewise: PiecewiseChebyshev, cdf: Function) -> PiecewiseChebyshev:
    """Take the panel masses near a singularity from the cdf.

    Near a singularity away from 0, floating-point numbers are too widely spaced to sample the density.
    """
    edges = piecewise.edges
    steepness = piecewise.values.max(axis=1) * edges[1:]
    is_narrow = np.diff(edges) < edges[1:] / _STEEPNESS_THRESHOLD
    (steep,) = np.nonzero((steepness > _STEEPNESS_THRESHOLD) & is_narrow)
    is_point = np.diff(edges)[steep] < POINT_PANEL_WIDTH * edges[steep + 1]
    if not is_point.any():  # a narrow peak, but no singularity
        return piecewise
    masses = piecewise.masses.copy()
    masses[steep] = cdf(edges[steep + 1]) - cdf(edges[steep])
    return piecewise.with_masses(masses)


# Close to rounding, since differentiation amplifies the interpolation error.
_CDF_INTERPOLATION_TOLERANCE = 1e-14
# Below this tail probability, an accurate survival function is used in place of the cdf.
_PRECISE_TAIL_FROM = 1e-3
# The tail probabilities at which the extrapolation is fitted.
_FITTED_TAILS = np.array([1e-6, 1e-8, 1e-10])
# Below this tail probability, 1 - cdf has too few digits and the extrapolation is used.
_EXTRAPOLATED_FROM = 1e-12
# A positive survival function below this cannot have been computed as 1 - cdf.
_BELOW_ROUNDING = 1e-17
# A tail counts as light if its exponential factor gives at least this fraction of its logarithmic slope.
_MIN_EXPONENTIAL_FRACTION = 0.75


class DensityFromCdf(NamedTuple):
    """A density, its far tail, and the point from which it is extrapolated, which may be inf."""

    density: PiecewiseChebyshev
    far_tail: FarTail
    extrapolated_from: float = math.inf


def _inverse_survival(sf: Function, start: float, tails: Array) -> Array:
    """The largest points at which the survival function exceeds each of `tails`, by bisection."""
    low, high = np.zeros(len(tails)), np.full(len(tails), start)
    while (is_short := (sf(high) > tails) & (high < 1e300)).any():
        high[is_short] *= 2
    for _ in range(60):
        middle = (low + high) / 2
        is_short = sf(middle) > tails
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return low


def _extrapolated_tail(sf: Function, start: float, junction: float) -> Function:
    """The survival function beyond `junction`, as c x^a exp(-r x) or, if it is heavier, as a power of x."""
    x = _inverse_survival(sf, start, _FITTED_TAILS)
    logs, mass = np.log(sf(x)), sf(np.array([junction])).item()
    degree, rate = fit_gamma_shape(x, logs)
    if rate * x[-1] < _MIN_EXPONENTIAL_FRACTION * (rate * x[-1] - degree):
        degree, rate = (logs[2] - logs[1]) / math.log(x[2] / x[1]), 0.0
    return lambda t: mass * np.exp(degree * np.log(t / junction) - rate * (t - junction))


def _doubling_edges(quantiles: Array, low: float, high: float) -> Array:
    """Panel edges from `low` to `high`: the quantiles, and then repeated doublings of the last one."""
    doubled = quantiles[-1] * 2.0 ** np.arange(math.log2(high / quantiles[-1]))
    return np.unique(np.clip(np.concatenate([[low, high], quantiles, doubled]), low, high))


def _differentiate(increasing: Function, edges: Array) -> PiecewiseChebyshev:
    """The derivative of an increasing function, with each panel's mass equal to the function's increment."""
    fitted = interpolate_adaptively(increasing, edges, _CDF_INTERPOLATION_TOLERANCE)
    edges, slopes = fitted.edges, fitted.derivative().values
    slopes[np.diff(edges) < POINT_PANEL_WIDTH * edges[1:]] = 1  # too narrow to resolve in floating point
    return PiecewiseChebyshev(edges, slopes).with_masses(np.diff(increasing(edges)))


def density_from_cdf(
    cdf: Function, sf: Function, quantiles: Array, ends: tuple[float, float]
) -> DensityFromCdf:
    """The density of a distribution that is given by its cdf and survival function.

    `quantiles` holds a few increasing, positive quantiles, and `ends` holds the ends of the support.
    """

    def up_to(end: float) -> PiecewiseChebyshev:
        # Adding 1 makes the relative tolerance an absolute one, to suit the absolute rounding error of a cdf.
        return _differentiate(lambda x: 1 + cdf(x), _doubling_edges(quantiles, ends[0], end))

    if ends[1] < math.inf:
        return DensityFromCdf(up_to(ends[1]), FarTail())
    tails = np.array([_PRECISE_TAIL_FROM, _EXTRAPOLATED_FROM, _BELOW_ROUNDING])
    early, late, last = _inverse_survival(sf, quantiles[-1], tails).tolist()
    is_precise = 0 < sf(np.array([last * (1 + 1e-9)])).item() <= _BELOW_ROUNDING
    if not is_precise and last < late * (1 + 1e-3) and last - late < (last - early) / 100:
        # The support is bounded, although the distribution does not declare it.
        return DensityFromCdf(up_to(last * (1 + 1e-9)), FarTail())
    junction = early if is_precise else late
    tail = sf if is_precise else _extrapolated_tail(sf, quantiles[-1], junction)
    octaves, far_tail = scan_tail(lambda x: tail(x) / x, junction)
    body, rest = up_to(junction), _differentiate(lambda x: -tail(x), octaves)
    density = PiecewiseChebyshev(np.append(body.edges, rest.edges[1:]), np.vstack([body.values, rest.values]))
    if far_tail.mass:
        far_tail = far_tail._replace(mass=far_tail.mass * far_tail.power)
    else:
        far_tail = fit_far_tail(density, density)
    return DensityFromCdf(density, far_tail, math.inf if is_precise else junction)
