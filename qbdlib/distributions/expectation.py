"""E f(X), as a sum or an integral over pieces that grow outwards from the middle of the distribution.

The pieces double in size, so every scale of time is met, and they go on until the probability runs out. An
integral is refined by halving, with the rule of Clenshaw and Curtis. That rule takes in the ends of a panel,
so no jump of f can hide beside one, and its last Chebyshev coefficients show the error. What comes from
probabilities at the edge of floating point counts as error too, which is how divergence shows.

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
"""Above this, nothing that underflow took on the way can show in a probability."""

_FINE_PANELS = 64  # in a piece that holds much of the mass, so that f is seen at steps of about 0.1% of x
_MUCH = 1e-4
_MOST_HALVINGS = 50  # after which a panel is a few floats wide
_MOST_PANELS = 20_000
_TOLERANCE = 1e-13
_GOOD, _BAD = 1e-9, 1e-5  # relative errors of a result
_NOISE = 1e-10  # a panel's own relative error, at which rounding in the density may be all that is left
_LITTLE = 1e-20  # a probability that can be left out, once the terms too have died away
_NOTHING = 1e-300
_MISSED_MASS = 1e-7  # more than rounding explains; a logarithm beyond 1e6 has more rounding, in proportion
_FEW_TERMS = 10**5  # up to here a sum is cheap, and goes on until the probability underflows
_TERMS_AT_ONCE = 2**17
_MOST_TERMS = 10**8
_WINDOWS = 16  # the trend of the terms is read from the last two sixteenths of their range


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
    """A distribution, in a unit of probability that suits the range.

    `weight` is the density or pmf, `above(x)` is P(X > x), and `below(x)` is P(X <= x) less the `atom` that a
    continuous time has at 0, rounded up. Probabilities under `floor` are not to be trusted.
    """

    weight: Callable[[Array], Array]
    below: Callable[[float], float]
    above: Callable[[float], float]
    atom: float
    discrete: bool
    floor: float


class _NotFiniteError(ConvergenceError):
    """The function has no finite value at a point that has some probability."""


def evaluate(function: Callable[[Any], Any], points: Array, whole: bool) -> Array:
    """The function at each point: all at once if it takes arrays, and else one by one."""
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
    law: Measurable,
    density: Callable[[Array], Array],
    log_density: Callable[[Array], Array],
    floor: float,
    function: Callable[[Any], Any],
    bounds: tuple[float, float],
    conditional: bool,
    strict: bool = False,
    costly: bool = False,
) -> float:
    """E[function(X); X within the bounds]. The law's probabilities below `floor` are not trusted.

    A poor result warns, or if `strict` is refused. A `costly` tail is followed only until the terms die away.
    """
    low, high = max(bounds[0], 0.0), bounds[1]
    if law.discrete:
        low, high = float(np.ceil(low)), float(np.floor(high))
    before = low - 1 if law.discrete or low == 0 else low
    scale = 0.0  # the logarithm of the unit of probability
    if low > high or low == math.inf:
        scale = -math.inf
    elif min(law.sf(before), law.cdf(high)) < math.sqrt(floor):
        scale = min(law.logsf(before), law.logcdf(high))
    value = mass = 0.0
    if scale > -math.inf:
        measure = _in_unit(law, log_density, scale) if scale else _as_given(law, density, floor)
        sums = _Sums(function, measure, costly)
        if low == 0:
            sums.add_atom(measure.atom)
        sums.add_range(low, _middle(law, low, high), high)
        sums.judge(_GOOD if strict else _BAD)
        value, mass = sums.value, sums.mass
        if abs(mass - _mass_between(law, before, high, scale)) > _MISSED_MASS * (1 - scale / 1e6):
            raise ConvergenceError(
                "the probability lies in a peak too narrow to find; put lb and ub around it"
            )
    if not conditional:
        return value * math.exp(scale / 2) * math.exp(scale / 2)  # in halves, lest the unit alone underflow
    if mass == 0:
        raise InvalidModelError(
            f"the range from lb={bounds[0]:g} to ub={bounds[1]:g} has probability 0, so nothing is "
            "conditional on it; widen it"
        )
    return value / mass


def _as_given(law: Measurable, density: Callable[[Array], Array], floor: float) -> _Measure:
    atom = 0.0 if law.discrete else law.cdf(0.0)
    return _Measure(density, lambda x: law.cdf(x) - atom + EPS * atom, law.sf, atom, law.discrete, floor)


def _in_unit(law: Measurable, log_density: Callable[[Array], Array], scale: float) -> _Measure:
    """For a range so unlikely that it is read in logarithms. Masses are capped at the unit."""

    def scaled(logarithm: float) -> float:
        return math.exp(min(logarithm - scale, 0))

    atom = 0.0 if law.discrete else scaled(law.logcdf(0.0))
    return _Measure(
        weight=lambda x: np.exp(log_density(x) - scale),
        below=lambda x: scaled(law.logcdf(x)) - atom + EPS * atom,
        above=lambda x: scaled(law.logsf(x)),
        atom=atom,
        discrete=law.discrete,
        floor=FLOOR,
    )


def _mass_between(law: Measurable, before: float, high: float, scale: float) -> float:
    """P(before < X <= high) in the unit, from the tails on the unlikely side."""
    if not scale:
        return law.sf(before) - law.sf(high)
    outside = law.logsf(high) if law.sf(before) < 0.5 else law.logcdf(before)
    return -math.expm1(outside - scale)


def _middle(law: Measurable, low: float, high: float) -> float:
    """The point of the range from which the pieces start."""
    if law.discrete:
        first, last = np.clip(law.interval(1 - 1e-9), low, high)
        _require_few_terms(last - first)
        typical = law.median()
    else:
        typical = law.mean() / law.sf(0.0) if law.mean() else 1.0
    return min(max(typical, low), high)


class _Sums:
    """Gathers the `value` of the integral of f, the `size` of that of |f|, the `mass`, and the `error`."""

    def __init__(self, function: Callable[[Any], Any], measure: _Measure, costly: bool = False) -> None:
        self._function = function
        self._costly = costly
        self._measure = measure
        self._terms = 0
        self.value = self.size = self.mass = self.error = 0.0

    def add_atom(self, mass: float) -> None:
        """At 0."""
        if mass > 0:
            term = mass * float(evaluate(self._function, np.zeros(1), whole=False)[0])
            self.value += term
            self.size += abs(term)
            self.mass += mass

    def add_range(self, low: float, middle: float, high: float) -> None:
        """From `low` to `high`, both included; most of the mass is near `middle`."""
        step = int(self._measure.discrete)  # a piece of whole numbers leaves out its lower edge
        self._outwards(middle - step, high, upwards=True)
        self._outwards(middle - step, low - step, upwards=False)

    def judge(self, refused: float) -> None:
        """Warn of a poor result, and refuse one whose relative error is above `refused`."""
        if not (math.isfinite(self.size) and self.error <= refused * self.size):
            raise ConvergenceError(
                "the expectation does not settle: it diverges, or func is too wild, or it rests on "
                "probabilities too small for floating point; narrow the range with lb and ub"
            )
        if self.error > _GOOD * self.size:
            message = f"the expectation is right only to about {self.error / self.size:.0e} of E|func(X)|"
            warn(message)

    def _outwards(self, edge: float, limit: float, upwards: bool) -> None:
        measure = self._measure
        remaining = measure.above if upwards else measure.below
        little = _LITTLE if upwards else _LITTLE + 16 * EPS * measure.atom
        left = remaining(edge)
        much = _MUCH * left
        settled = False
        for count in counted(itertools.count(), "pieces"):
            if edge == limit or left < _NOTHING:
                return
            if measure.discrete:
                width = min(8 * 2**count, _TERMS_AT_ONCE)
                further = edge + width if upwards else edge - width
            else:
                further = 2 * edge if upwards else edge / 2 ** (1 if left > much else 3)
            further = min(further, limit, 1 / _NOTHING) if upwards else max(further, limit)
            if further == edge or 0 < further < _NOTHING:  # what is out of reach shows in the mass
                return
            size, mass, left_before = self.size, self.mass, left
            left = remaining(further)
            low, high = sorted([edge, further])
            before = self.value, self.size, self.mass, self.error
            try:
                self._add_piece(low, high, _FINE_PANELS if left_before - left > much else 4)
            except _NotFiniteError:
                self.value, self.size, self.mass, self.error = before
                if self._dies_before_overflow(low, high) if upwards else settled:
                    return
                raise
            unchanged = 0 < self.size <= size * (1 + 4 * EPS) and self.mass <= mass * (1 + 4 * EPS)
            settled = unchanged and left < little
            costly = self._terms > _FEW_TERMS if measure.discrete else not upwards
            if settled and (costly or self._costly):
                return
            edge = further

    def _add_piece(self, low: float, high: float, panels: int) -> None:
        if self._measure.discrete:
            self._sum(low, high)
        else:
            self._integrate(low, high, panels)

    def _last_finite(self, low: float, high: float) -> float:
        """Of the function, by bisection."""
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
        """Whether the terms are falling where the function overflows, as those of exp(x) / (1 + exp(x)) are.

        If so, they are added up to there, and what their trend leaves beyond it counts as error.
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
        """The weights, the terms, and the sizes of those terms whose weights are in doubt."""
        weights = self._measure.weight(points.ravel()).reshape(points.shape)
        terms, used = np.zeros(points.shape), weights > 0
        with np.errstate(over="ignore"):
            terms[used] = weights[used] * evaluate(self._function, points[used], self._measure.discrete)
        if not np.isfinite(terms).all():
            raise _NotFiniteError("the expectation diverges or overflows; narrow the range with lb and ub")
        chances = weights if self._measure.discrete else weights * points
        return weights, terms, np.abs(terms) * (chances < self._measure.floor)

    def _sum(self, low: float, high: float) -> None:
        """Over the whole numbers after `low`, up to `high`."""
        self._terms += int(high - low)
        _require_few_terms(self._terms)
        weights, terms, doubtful = self._read(np.arange(low + 1, high + 1, dtype=np.float64))
        self.value += float(terms.sum())
        self.size += float(np.abs(terms).sum())
        self.mass += float(weights.sum())
        self.error += float(doubtful.sum())

    def _integrate(self, low: float, high: float, panels: int) -> None:
        edges = np.linspace(low, high, panels + 1)
        starts, ends = edges[:-1], edges[1:]
        for halvings in range(_MOST_HALVINGS + 1):
            widths = ends - starts
            weights, terms, doubtful = self._read(starts[:, None] + widths[:, None] * NODES)
            sizes, masses = widths * (np.abs(terms) @ WEIGHTS), widths * (weights @ WEIGHTS)
            errors, mass_errors = widths * roughness(terms), widths * roughness(weights)
            done = errors <= _TOLERANCE * (self.size + sizes.sum()) + _NOISE * sizes
            done &= mass_errors <= _TOLERANCE * (self.mass + masses.sum()) + _NOISE * masses
            if halvings == _MOST_HALVINGS or np.count_nonzero(~done) > _MOST_PANELS:
                self.error += float(errors[~done].sum())
                done[:] = True
            self.value += float(widths[done] @ terms[done] @ WEIGHTS)
            self.size += float(sizes[done].sum())
            self.mass += float(masses[done].sum())
            self.error += float(widths[done] @ doubtful[done] @ WEIGHTS)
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
