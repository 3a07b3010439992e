"""The expectation E f(X), by summation or by adaptive Clenshaw-Curtis quadrature.

The range is covered by intervals that extend outwards from the middle of the distribution. They double in
length, so that every time scale is sampled, and they continue until the remaining probability is negligible.
For a time, each interval is divided into panels, which are bisected adaptively. The Clenshaw-Curtis nodes
include the ends of a panel, so a discontinuity of f near an end is not missed, and the last Chebyshev
coefficients estimate the error. Contributions from probabilities close to underflow are also counted as
error, which is how divergence is detected.

References
----------
C. W. Clenshaw and A. R. Curtis, "A method for numerical integration on an automatic computer", Numerische
Mathematik 2 (1960), 197-205.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from qbdlib._checks import EPS, Array, as_floats
from qbdlib._progress import counted
from qbdlib.distributions.piecewise_polynomial import (
    CHEBYSHEV_NODES,
    CLENSHAW_CURTIS_WEIGHTS,
    interpolation_error,
)
from qbdlib.errors import ConvergenceError, InvalidModelError, ModelTooLargeError, warn
from qbdlib.numerics.tolerances import ACCURACY_FLOOR, INTEGRAL_WARNING_LEVEL, REJECTION_LEVEL, ZERO_THRESHOLD

_FINE_PANELS = 64  # in an interval of high probability, so that f is sampled every 0.1% of x
# An interval with more than this fraction of the probability gets the fine panels.
_SIGNIFICANT_MASS_FRACTION = 1e-4
_MAX_BISECTIONS = 50  # after which a panel is a few floats wide
_MAX_PANELS = 20_000
_PANEL_TOLERANCE = 1e-13  # the error accepted in one panel, relative to the whole integral
# A panel's own relative error, below which it may be only rounding in the density.
_DENSITY_ROUNDING_LEVEL = 1e-10
_OMITTED_TAIL_MASS = 1e-20  # a tail probability that may be omitted, once the terms too are negligible
# A larger discrepancy in the total probability means that a peak was missed. The allowance grows in
# proportion to logarithms beyond 1e6, whose rounding errors are larger.
_MASS_CHECK_TOLERANCE = 1e-7
_MAX_CHEAP_TERMS = 10**5  # up to this length a sum is cheap, and continues until the tail underflows
_TERMS_PER_BATCH = 2**17
_MAX_TERMS = 10**8
_TREND_WINDOWS = 16  # the decay of the terms is estimated from the last two sixteenths of their range


class Measurable(Protocol):
    """What an expectation needs of a distribution."""

    discrete: bool

    def cdf(self, x: float) -> float: ...
    def sf(self, x: float) -> float: ...
    def logcdf(self, x: float) -> Any: ...
    def logsf(self, x: float) -> Any: ...
    def mean(self) -> float: ...
    def median(self) -> float: ...
    def interval(self, confidence: float) -> tuple[Any, Any]: ...


class _ScaledMeasure(NamedTuple):
    """A distribution, rescaled to a unit of probability that suits the range of integration.

    `weight` is the density or pmf, and `above(x)` is P(X > x). `below(x)` is P(X <= x), rounded up, minus the
    `atom` that a continuous time has at 0. Probabilities below `floor` are inaccurate.
    """

    weight: Callable[[Array], Array]
    below: Callable[[float], float]
    above: Callable[[float], float]
    atom: float
    discrete: bool
    floor: float


class _NotFiniteError(ConvergenceError):
    """The function is not finite at a point of positive probability or density."""


def evaluate(function: Callable[[Any], Any], points: Array, discrete: bool) -> Array:
    """The function at each point: in one call if it accepts arrays, and otherwise point by point."""
    if not callable(function):
        raise InvalidModelError(f"func must be a function of one number; got {function!r:.60}")

    def at(point: float) -> Any:
        try:
            return function(int(point) if discrete else point)
        except (OverflowError, ZeroDivisionError):
            return math.inf

    with np.errstate(all="ignore"):
        try:
            values: Any = function(points.copy()) if len(points) > 1 else None
        except Exception:  # if arrays are not the cause, the same error comes again below
            values = None
        if np.shape(values) != points.shape:
            values = [at(point) for point in points.tolist()]
    try:
        numbers = as_floats(values, "what func returns")
    except InvalidModelError:
        if not all(isinstance(value, int | float) for value in values):
            raise
        numbers = np.array([value if abs(value) < 1e308 else math.inf for value in values], dtype=np.float64)
    if numbers.shape != points.shape:
        raise InvalidModelError(f"func must return one number for each x; it gave shape {numbers.shape[1:]}")
    if not np.isfinite(numbers).all():
        bad = int(np.isfinite(numbers).argmin())
        raise _NotFiniteError(
            f"func is {numbers[bad]} at {points[bad]:.6g}, where the distribution still has probability, so "
            "the expectation may not exist; leave that point out with lb or ub"
        )
    return numbers


def expectation(
    distribution: Measurable,
    density: Callable[[Array], Array],
    log_density: Callable[[Array], Array],
    floor: float,
    function: Callable[[Any], Any],
    bounds: tuple[float, float],
    conditional: bool,
    strict: bool = False,
    costly: bool = False,
) -> float:
    """E[function(X); X within the bounds]. Probabilities below `floor` are treated as inaccurate.

    An inaccurate result gives a warning, or an error if `strict`. If the tail is `costly` to evaluate, it is
    followed only until the terms become negligible.
    """
    low, high = max(bounds[0], 0.0), bounds[1]
    if distribution.discrete:
        low, high = float(np.ceil(low)), float(np.floor(high))
    before = low - 1 if distribution.discrete or low == 0 else low
    scale = 0.0  # the logarithm of the unit of probability
    if low > high or low == math.inf:
        scale = -math.inf
    elif min(distribution.sf(before), distribution.cdf(high)) < math.sqrt(floor):
        scale = min(distribution.logsf(before), distribution.logcdf(high))
    value = mass = 0.0
    if scale > -math.inf:
        if scale:
            measure = _rescaled_measure(distribution, log_density, scale)
        else:
            measure = _unscaled_measure(distribution, density, floor)
        sums = _ExpectationAccumulator(function, measure, costly)
        if low == 0:
            sums.add_atom(measure.atom)
        sums.add_range(low, _middle(distribution, low, high), high)
        sums.check_accuracy(INTEGRAL_WARNING_LEVEL if strict else REJECTION_LEVEL)
        value, mass = sums.value, sums.mass
        expected_mass = _mass_between(distribution, before, high, scale)
        if abs(mass - expected_mass) > _MASS_CHECK_TOLERANCE * (1 - scale / 1e6):
            raise ConvergenceError(
                "the probability lies in a peak too narrow to find; put lb and ub around it"
            )
    if not conditional:
        return value * math.exp(scale / 2) * math.exp(scale / 2)  # exp(scale) alone might underflow
    if mass == 0:
        raise InvalidModelError(
            f"the range from lb={bounds[0]:g} to ub={bounds[1]:g} has probability 0, so the conditional "
            "expectation is undefined; widen the range"
        )
    return value / mass


def _unscaled_measure(
    distribution: Measurable, density: Callable[[Array], Array], floor: float
) -> _ScaledMeasure:
    """The distribution as a `_ScaledMeasure` with unit 1."""
    atom = 0.0 if distribution.discrete else distribution.cdf(0.0)
    return _ScaledMeasure(
        density,
        lambda x: distribution.cdf(x) - atom + EPS * atom,
        distribution.sf,
        atom,
        distribution.discrete,
        floor,
    )


def _rescaled_measure(
    distribution: Measurable, log_density: Callable[[Array], Array], scale: float
) -> _ScaledMeasure:
    """The distribution in the unit exp(`scale`), for a range so unlikely that logarithms are needed.

    Tail probabilities are capped at one unit.
    """

    def scaled(logarithm: float) -> float:
        return math.exp(min(logarithm - scale, 0))

    atom = 0.0 if distribution.discrete else scaled(distribution.logcdf(0.0))
    return _ScaledMeasure(
        weight=lambda x: np.exp(log_density(x) - scale),
        below=lambda x: scaled(distribution.logcdf(x)) - atom + EPS * atom,
        above=lambda x: scaled(distribution.logsf(x)),
        atom=atom,
        discrete=distribution.discrete,
        floor=ACCURACY_FLOOR,
    )


def _mass_between(distribution: Measurable, before: float, high: float, scale: float) -> float:
    """P(before < X <= high) in the unit exp(`scale`), computed from the smaller tails."""
    if not scale:
        return distribution.sf(before) - distribution.sf(high)
    outside = distribution.logsf(high) if distribution.sf(before) < 0.5 else distribution.logcdf(before)
    return -math.expm1(outside - scale)


def _middle(distribution: Measurable, low: float, high: float) -> float:
    """The point of the range from which the intervals extend outwards."""
    if distribution.discrete:
        first, last = np.clip(distribution.interval(1 - 1e-9), low, high)
        _require_few_terms(last - first)
        typical = distribution.median()
    else:
        typical = distribution.mean() / distribution.sf(0.0) if distribution.mean() else 1.0
    return min(max(typical, low), high)


class _ExpectationAccumulator:
    """Running integrals of f (`value`), of |f| (`absolute_value`) and of 1 (`mass`), with an `error`."""

    def __init__(self, function: Callable[[Any], Any], measure: _ScaledMeasure, costly: bool = False) -> None:
        self._function = function
        self._costly = costly
        self._measure = measure
        self._terms = 0
        self.value = self.absolute_value = self.mass = self.error = 0.0

    def add_atom(self, mass: float) -> None:
        """Add the contribution of an atom at 0."""
        if mass > 0:
            term = mass * float(evaluate(self._function, np.zeros(1), discrete=False)[0])
            self.value += term
            self.absolute_value += abs(term)
            self.mass += mass

    def add_range(self, low: float, middle: float, high: float) -> None:
        """Add the range from `low` to `high`, both included. Most of the probability is near `middle`."""
        step = int(self._measure.discrete)  # an interval of integers excludes its lower end
        self._add_outwards(middle - step, high, upwards=True)
        self._add_outwards(middle - step, low - step, upwards=False)

    def check_accuracy(self, max_error: float) -> None:
        """Warn if the result is inaccurate, and raise an error if its relative error exceeds `max_error`."""
        if not (math.isfinite(self.absolute_value) and self.error <= max_error * self.absolute_value):
            raise ConvergenceError(
                "the expectation does not converge: it is infinite, func is too irregular, or it depends "
                "on probabilities too small for floating point; narrow the range with lb and ub"
            )
        if self.error > INTEGRAL_WARNING_LEVEL * self.absolute_value:
            relative_error = self.error / self.absolute_value
            warn(f"the expectation is accurate only to about {relative_error:.0e} of E|func(X)|")

    def _add_outwards(self, edge: float, limit: float, upwards: bool) -> None:
        """Add successive intervals from `edge` towards `limit`, until the result has converged."""
        measure = self._measure
        remaining = measure.above if upwards else measure.below
        negligible = _OMITTED_TAIL_MASS if upwards else _OMITTED_TAIL_MASS + 16 * EPS * measure.atom
        tail = remaining(edge)
        significant = _SIGNIFICANT_MASS_FRACTION * tail
        converged = False
        for count in counted(itertools.count(), "intervals"):
            if edge == limit or tail < ZERO_THRESHOLD:
                return
            if measure.discrete:
                width = min(8 * 2**count, _TERMS_PER_BATCH)
                next_edge = edge + width if upwards else edge - width
            else:
                next_edge = 2 * edge if upwards else edge / 2 ** (1 if tail > significant else 3)
            next_edge = min(next_edge, limit, 1 / ZERO_THRESHOLD) if upwards else max(next_edge, limit)
            if next_edge == edge or 0 < next_edge < ZERO_THRESHOLD:
                return  # the check of total mass detects any loss
            size, mass, previous_tail = self.absolute_value, self.mass, tail
            tail = remaining(next_edge)
            low, high = sorted([edge, next_edge])
            saved = self.value, self.absolute_value, self.mass, self.error
            try:
                self._add_interval(low, high, _FINE_PANELS if previous_tail - tail > significant else 4)
            except _NotFiniteError:
                self.value, self.absolute_value, self.mass, self.error = saved
                if self._decays_before_overflow(low, high) if upwards else converged:
                    return
                raise
            unchanged = 0 < self.absolute_value <= size * (1 + 4 * EPS) and self.mass <= mass * (1 + 4 * EPS)
            converged = unchanged and tail < negligible
            costly = self._terms > _MAX_CHEAP_TERMS if measure.discrete else not upwards
            if converged and (costly or self._costly):
                return
            edge = next_edge

    def _add_interval(self, low: float, high: float, panels: int) -> None:
        if self._measure.discrete:
            self._sum(low, high)
        else:
            self._integrate(low, high, panels)

    def _last_finite(self, low: float, high: float) -> float:
        """The largest point between `low` and `high` at which the function is finite, by bisection."""
        discrete = self._measure.discrete
        for _ in range(_MAX_BISECTIONS):
            middle = (low + high) // 2 if discrete else (low + high) / 2
            try:
                evaluate(self._function, np.array([middle]), discrete)
                low = middle
            except _NotFiniteError:
                high = middle
        return low

    def _decays_before_overflow(self, low: float, high: float) -> bool:
        """Whether the terms are already decaying where the function overflows, as with exp(x) / (1 + exp(x)).

        If so, they are added up to that point. The remainder is extrapolated geometrically and counted as
        error.
        """
        last = self._last_finite(low, high)
        width = last // _TREND_WINDOWS if self._measure.discrete else last / _TREND_WINDOWS
        if self._measure.above(last) >= _OMITTED_TAIL_MASS or width <= 0:
            return False
        earlier = _ExpectationAccumulator(self._function, self._measure)
        later = _ExpectationAccumulator(self._function, self._measure)
        earlier._add_interval(last - 2 * width, last - width, 4)
        later._add_interval(last - width, last, 4)
        if later.absolute_value > 0:
            if later.absolute_value >= earlier.absolute_value:
                return False
            ratio = later.absolute_value / earlier.absolute_value
            self.error += later.absolute_value * ratio / (1 - ratio)
        if last > low:
            self._add_interval(low, last, 4)
        return True

    def _evaluate_terms(self, points: Array) -> tuple[Array, Array, Array]:
        """The weights, the terms, and the absolute values of those terms whose weights are inaccurate."""
        weights = self._measure.weight(points.ravel()).reshape(points.shape)
        terms, used = np.zeros(points.shape), weights > 0
        with np.errstate(over="ignore"):
            terms[used] = weights[used] * evaluate(self._function, points[used], self._measure.discrete)
        if not np.isfinite(terms).all():
            raise _NotFiniteError("the expectation diverges or overflows; narrow the range with lb and ub")
        probabilities = weights if self._measure.discrete else weights * points
        return weights, terms, np.abs(terms) * (probabilities < self._measure.floor)

    def _sum(self, low: float, high: float) -> None:
        """Add the terms at the integers in (`low`, `high`]."""
        self._terms += int(high - low)
        _require_few_terms(self._terms)
        weights, terms, inaccurate = self._evaluate_terms(np.arange(low + 1, high + 1, dtype=np.float64))
        self.value += float(terms.sum())
        self.absolute_value += float(np.abs(terms).sum())
        self.mass += float(weights.sum())
        self.error += float(inaccurate.sum())

    def _integrate(self, low: float, high: float, panels: int) -> None:
        """Add the integral from `low` to `high`, by adaptive Clenshaw-Curtis quadrature."""
        edges = np.linspace(low, high, panels + 1)
        starts, ends = edges[:-1], edges[1:]
        for bisections in range(_MAX_BISECTIONS + 1):
            widths = ends - starts
            nodes = starts[:, None] + widths[:, None] * CHEBYSHEV_NODES
            weights, terms, inaccurate = self._evaluate_terms(nodes)
            sizes = widths * (np.abs(terms) @ CLENSHAW_CURTIS_WEIGHTS)
            masses = widths * (weights @ CLENSHAW_CURTIS_WEIGHTS)
            errors = widths * interpolation_error(terms)
            mass_errors = widths * interpolation_error(weights)
            total_size = self.absolute_value + sizes.sum()
            total_mass = self.mass + masses.sum()
            done = errors <= _PANEL_TOLERANCE * total_size + _DENSITY_ROUNDING_LEVEL * sizes
            done &= mass_errors <= _PANEL_TOLERANCE * total_mass + _DENSITY_ROUNDING_LEVEL * masses
            if bisections == _MAX_BISECTIONS or np.count_nonzero(~done) > _MAX_PANELS:
                self.error += float(errors[~done].sum())
                done[:] = True
            self.value += float(widths[done] @ terms[done] @ CLENSHAW_CURTIS_WEIGHTS)
            self.absolute_value += float(sizes[done].sum())
            self.mass += float(masses[done].sum())
            self.error += float(widths[done] @ inaccurate[done] @ CLENSHAW_CURTIS_WEIGHTS)
            if done.all():
                return
            middles = (starts[~done] + ends[~done]) / 2
            starts, ends = np.append(starts[~done], middles), np.append(middles, ends[~done])


def _require_few_terms(count: float) -> None:
    if count > _MAX_TERMS:
        raise ModelTooLargeError(
            f"this expectation is a sum of more than {_MAX_TERMS:.0e} terms; use moment() or sf(), or "
            "narrow the range with lb and ub"
        )
