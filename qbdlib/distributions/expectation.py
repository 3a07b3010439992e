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
from qbdlib.distributions.panels import NODES, WEIGHTS, roughness
from qbdlib.errors import ConvergenceError, InvalidModelError, ModelTooLargeError, warn

FLOOR = 1e-250
"""A probability above this is unaffected by underflow in the intermediate results."""

_FINE_PANELS = 64  # in an interval of high probability, so that f is sampled every 0.1% of x
_MUCH = 1e-4  # an interval with more than this fraction of the probability gets the fine panels
_MOST_HALVINGS = 50  # after which a panel is a few floats wide
_MOST_PANELS = 20_000
_TOLERANCE = 1e-13  # the error accepted in one panel, relative to the whole integral
# relative errors above which a result gives a warning, and is rejected
_GOOD, _BAD = 1e-9, 1e-5
# a panel's own relative error, below which it may be only rounding in the density
_NOISE = 1e-10
_LITTLE = 1e-20  # a tail probability that may be omitted, once the terms too are negligible
_NOTHING = 1e-300  # probabilities and points below this are treated as 0
# A larger discrepancy in the total probability means that a peak was missed. The allowance grows in
# proportion to logarithms beyond 1e6, whose rounding errors are larger.
_MISSED_MASS = 1e-7
_FEW_TERMS = 10**5  # up to this length a sum is cheap, and continues until the tail underflows
_TERMS_AT_ONCE = 2**17
_MOST_TERMS = 10**8
_WINDOWS = 16  # the decay of the terms is estimated from the last two sixteenths of their range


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


class _Measure(NamedTuple):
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


def evaluate(function: Callable[[Any], Any], points: Array, whole: bool) -> Array:
    """The function at each point: in one call if it accepts arrays, and otherwise point by point."""
    if not callable(function):
        raise InvalidModelError(f"func must be a function of one number; got {function!r:.60}")

    def at(point: float) -> Any:
        try:
            return function(int(point) if whole else point)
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
            measure = _in_unit(distribution, log_density, scale)
        else:
            measure = _as_given(distribution, density, floor)
        sums = _Sums(function, measure, costly)
        if low == 0:
            sums.add_atom(measure.atom)
        sums.add_range(low, _middle(distribution, low, high), high)
        sums.judge(_GOOD if strict else _BAD)
        value, mass = sums.value, sums.mass
        if abs(mass - _mass_between(distribution, before, high, scale)) > _MISSED_MASS * (1 - scale / 1e6):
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


def _as_given(distribution: Measurable, density: Callable[[Array], Array], floor: float) -> _Measure:
    """The distribution as a `_ScaledMeasure` with unit 1."""
    atom = 0.0 if distribution.discrete else distribution.cdf(0.0)
    return _Measure(
        density,
        lambda x: distribution.cdf(x) - atom + EPS * atom,
        distribution.sf,
        atom,
        distribution.discrete,
        floor,
    )


def _in_unit(distribution: Measurable, log_density: Callable[[Array], Array], scale: float) -> _Measure:
    """The distribution in the unit exp(`scale`), for a range so unlikely that logarithms are needed.

    Tail probabilities are capped at one unit.
    """

    def scaled(logarithm: float) -> float:
        return math.exp(min(logarithm - scale, 0))

    atom = 0.0 if distribution.discrete else scaled(distribution.logcdf(0.0))
    return _Measure(
        weight=lambda x: np.exp(log_density(x) - scale),
        below=lambda x: scaled(distribution.logcdf(x)) - atom + EPS * atom,
        above=lambda x: scaled(distribution.logsf(x)),
        atom=atom,
        discrete=distribution.discrete,
        floor=FLOOR,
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


class _Sums:
    """Running integrals of f (`value`), of |f| (`absolute_value`) and of 1 (`mass`), with an `error`."""

    def __init__(self, function: Callable[[Any], Any], measure: _Measure, costly: bool = False) -> None:
        self._function = function
        self._costly = costly
        self._measure = measure
        self._terms = 0
        self.value = self.size = self.mass = self.error = 0.0

    def add_atom(self, mass: float) -> None:
        """Add the contribution of an atom at 0."""
        if mass > 0:
            term = mass * float(evaluate(self._function, np.zeros(1), whole=False)[0])
            self.value += term
            self.size += abs(term)
            self.mass += mass

    def add_range(self, low: float, middle: float, high: float) -> None:
        """Add the range from `low` to `high`, both included. Most of the probability is near `middle`."""
        step = int(self._measure.discrete)  # an interval of integers excludes its lower end
        self._outwards(middle - step, high, upwards=True)
        self._outwards(middle - step, low - step, upwards=False)

    def judge(self, max_error: float) -> None:
        """Warn if the result is inaccurate, and raise an error if its relative error exceeds `max_error`."""
        if not (math.isfinite(self.size) and self.error <= max_error * self.size):
            raise ConvergenceError(
                "the expectation does not converge: it is infinite, func is too irregular, or it depends "
                "on probabilities too small for floating point; narrow the range with lb and ub"
            )
        if self.error > _GOOD * self.size:
            message = f"the expectation is accurate only to about {self.error / self.size:.0e} of E|func(X)|"
            warn(message)

    def _outwards(self, edge: float, limit: float, upwards: bool) -> None:
        """Add successive intervals from `edge` towards `limit`, until the result has converged."""
        measure = self._measure
        remaining = measure.above if upwards else measure.below
        negligible = _LITTLE if upwards else _LITTLE + 16 * EPS * measure.atom
        tail = remaining(edge)
        significant = _MUCH * tail
        converged = False
        for count in counted(itertools.count(), "intervals"):
            if edge == limit or tail < _NOTHING:
                return
            if measure.discrete:
                width = min(8 * 2**count, _TERMS_AT_ONCE)
                next_edge = edge + width if upwards else edge - width
            else:
                next_edge = 2 * edge if upwards else edge / 2 ** (1 if tail > significant else 3)
            next_edge = min(next_edge, limit, 1 / _NOTHING) if upwards else max(next_edge, limit)
            if next_edge == edge or 0 < next_edge < _NOTHING:  # the check of total mass detects any loss
                return
            size, mass, previous_tail = self.size, self.mass, tail
            tail = remaining(next_edge)
            low, high = sorted([edge, next_edge])
            saved = self.value, self.size, self.mass, self.error
            try:
                self._add_piece(low, high, _FINE_PANELS if previous_tail - tail > significant else 4)
            except _NotFiniteError:
                self.value, self.size, self.mass, self.error = saved
                if self._dies_before_overflow(low, high) if upwards else converged:
                    return
                raise
            unchanged = 0 < self.size <= size * (1 + 4 * EPS) and self.mass <= mass * (1 + 4 * EPS)
            converged = unchanged and tail < negligible
            costly = self._terms > _FEW_TERMS if measure.discrete else not upwards
            if converged and (costly or self._costly):
                return
            edge = next_edge

    def _add_piece(self, low: float, high: float, panels: int) -> None:
        if self._measure.discrete:
            self._sum(low, high)
        else:
            self._integrate(low, high, panels)

    def _last_finite(self, low: float, high: float) -> float:
        """The largest point between `low` and `high` at which the function is finite, by bisection."""
        whole = self._measure.discrete
        for _ in range(_MOST_HALVINGS):
            middle = (low + high) // 2 if whole else (low + high) / 2
            try:
                evaluate(self._function, np.array([middle]), whole)
                low = middle
            except _NotFiniteError:
                high = middle
        return low

    def _dies_before_overflow(self, low: float, high: float) -> bool:
        """Whether the terms are already decaying where the function overflows, as with exp(x) / (1 + exp(x)).

        If so, they are added up to that point. The remainder is extrapolated geometrically and counted as
        error.
        """
        last = self._last_finite(low, high)
        width = last // _WINDOWS if self._measure.discrete else last / _WINDOWS
        if self._measure.above(last) >= _LITTLE or width <= 0:
            return False
        earlier, later = _Sums(self._function, self._measure), _Sums(self._function, self._measure)
        earlier._add_piece(last - 2 * width, last - width, 4)
        later._add_piece(last - width, last, 4)
        if later.size > 0:
            if later.size >= earlier.size:
                return False
            ratio = later.size / earlier.size
            self.error += later.size * ratio / (1 - ratio)
        if last > low:
            self._add_piece(low, last, 4)
        return True

    def _read(self, points: Array) -> tuple[Array, Array, Array]:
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
        weights, terms, inaccurate = self._read(np.arange(low + 1, high + 1, dtype=np.float64))
        self.value += float(terms.sum())
        self.size += float(np.abs(terms).sum())
        self.mass += float(weights.sum())
        self.error += float(inaccurate.sum())

    def _integrate(self, low: float, high: float, panels: int) -> None:
        """Add the integral from `low` to `high`, by adaptive Clenshaw-Curtis quadrature."""
        edges = np.linspace(low, high, panels + 1)
        starts, ends = edges[:-1], edges[1:]
        for bisections in range(_MOST_HALVINGS + 1):
            widths = ends - starts
            weights, terms, inaccurate = self._read(starts[:, None] + widths[:, None] * NODES)
            sizes, masses = widths * (np.abs(terms) @ WEIGHTS), widths * (weights @ WEIGHTS)
            errors, mass_errors = widths * roughness(terms), widths * roughness(weights)
            done = errors <= _TOLERANCE * (self.size + sizes.sum()) + _NOISE * sizes
            done &= mass_errors <= _TOLERANCE * (self.mass + masses.sum()) + _NOISE * masses
            if bisections == _MOST_HALVINGS or np.count_nonzero(~done) > _MOST_PANELS:
                self.error += float(errors[~done].sum())
                done[:] = True
            self.value += float(widths[done] @ terms[done] @ WEIGHTS)
            self.size += float(sizes[done].sum())
            self.mass += float(masses[done].sum())
            self.error += float(widths[done] @ inaccurate[done] @ WEIGHTS)
            if done.all():
                return
            middles = (starts[~done] + ends[~done]) / 2
            starts, ends = np.append(starts[~done], middles), np.append(middles, ends[~done])


def _require_few_terms(count: float) -> None:
    if count > _MOST_TERMS:
        raise ModelTooLargeError(
            f"this expectation is a sum of more than {_MOST_TERMS:.0e} terms; use moment() or sf(), or "
            "narrow the range with lb and ub"
        )
