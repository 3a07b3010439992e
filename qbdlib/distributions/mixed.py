"""Base classes for distributions with atoms, a piecewise smooth density or infinite moments."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.distributions.base import Continuous, Distribution, FunctionName, log
from qbdlib.distributions.expectation import evaluate
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.distributions.piecewise_polynomial import interpolate_adaptively
from qbdlib.distributions.quantiles import DistributionFunctions, quantiles
from qbdlib.errors import ConvergenceError, InvalidModelError, warn
from qbdlib.numerics.tolerances import GENERAL_WARNING_LEVEL, MIN_ACCURATE_DIFFERENCE, TIME_TIE_TOLERANCE

_MAX_DOUBLINGS = 400
# An integral is taken to diverge if, where the tail probability is below the first number, its contributions
# keep growing for the second number of doublings.
_DIVERGENCE_TAIL_MASS, _MAX_INCREASES = 0.01, 20
_DIVERGENCE_MESSAGE = "the expectation does not converge, or converges too slowly; narrow the range with ub"
_MAX_QUANTILE_ATOMS = 64  # the number of atoms, largest first, that are tried as quantiles
_MIN_PLOTTED_MASS = 1e-3  # an atom of smaller probability is not plotted
# Integration stops when the tail and the last relative contribution are below this.
_INTEGRAL_TAIL_TOLERANCE = 1e-13


class Atoms(NamedTuple):
    """The atoms of a distribution: their `points`, in increasing order, and their `masses`."""

    points: Array
    masses: Array

    def up_to(self, x: float) -> "Atoms":
        count = np.searchsorted(self.points, x, side="right")
        return Atoms(self.points[:count], self.masses[:count])


NO_ATOMS = Atoms(np.zeros(0), np.zeros(0))


class HeavyTailed(Distribution):
    """A distribution whose moments may be infinite. A subclass implements `_moment`."""

    _max_order: float = 20

    @abstractmethod
    def _moment(self, k: int) -> float: ...

    def _raw_moment(self, k: int) -> float:
        if k > self._max_order:
            raise InvalidModelError(f"the order is {k:,}, but these moments stop at order {self._max_order}")
        with np.errstate(over="ignore", invalid="ignore"):
            value = self._moment(k)
        if math.isnan(value):
            raise ConvergenceError(
                f"the moment of order {k} has intermediate values too large for floating point"
            )
        return value

    def exact_moment(self, k: int) -> Fraction:
        value = self.moment(k)
        if value == math.inf:
            raise InvalidModelError(
                f"the moment of order {k} is infinite, so quantities derived from it are undefined; ask for "
                "a lower order or for quantiles"
            )
        return Fraction(value)

    @property
    def is_heavy(self) -> bool:
        """Whether the variance is infinite."""
        return self.moment(2) == math.inf

    def var(self) -> float:
        return super().var() if self.moment(2) < math.inf else math.inf

    def std(self) -> float:
        return super().std() if self.moment(2) < math.inf else math.inf

    def _standardised_cumulant(self, k: int) -> float:
        if self.moment(2) < math.inf == self.moment(k):
            return math.inf
        return super()._standardised_cumulant(k)


class MixedDistribution(HeavyTailed, Continuous):
    """The distribution of a time that has both atoms and a density.

    A subclass implements `_atoms`. It overrides `_breakpoints` if the density is non-smooth at other known
    points.
    """

    _quadrature_tolerance = 1e-11
    """The relative accuracy to which the density can be integrated."""
    _cdf_is_difference = True

    @abstractmethod
    def _atoms(self, upto: float) -> Atoms:
        """The atoms up to a finite point."""

    def _breakpoints(self, upto: float) -> Array:
        """Points at which the density is known not to be smooth."""
        return self._atoms(upto).points

    def atoms_to_draw(self, upto: float) -> Atoms:
        """The atoms in (0, `upto`] whose probabilities are large enough to see in a plot."""
        points, masses = self._atoms(upto)
        visible = (points > 0) & (masses > _MIN_PLOTTED_MASS)
        return Atoms(points[visible], masses[visible])

    def _cdf(self, x: Array) -> Array:
        return 1 - self._sf(x)

    def _min_accurate_value(self, part: FunctionName, x: Array) -> Array | float:
        is_difference = part == "cdf" and self._cdf_is_difference
        return MIN_ACCURATE_DIFFERENCE if is_difference else super()._min_accurate_value(part, x)

    def _tail_decay_rate(self) -> float:
        """The decay rate eta, if the tail may be asymptotic to a multiple of exp(-eta t); else 0."""
        return 0.0

    def _log(self, part: FunctionName, x: Array) -> Array:
        """The logarithm by extrapolation, if the tail is exponential well before it underflows."""
        eta = self._tail_decay_rate()
        if eta and part != "cdf":
            test_points = np.array([200, 300]) / eta
            logs = log(self._values(part, test_points)) + eta * test_points
            is_beyond = x.min() > test_points[0]
            if is_beyond and np.isfinite(logs).all() and abs(logs[1] - logs[0]) < GENERAL_WARNING_LEVEL:
                return np.asarray(logs[1] - eta * x)
        return super()._log(part, x)

    @property
    def _without_warnings(self) -> "MixedDistribution":
        """This distribution without accuracy warnings, for callers that check their own accuracy."""
        return self

    def _pdf_without_warnings(self, x: Array) -> Array:
        """The density, without accuracy warnings."""
        return np.asarray(self._without_warnings.pdf(x))

    def _doubling_intervals(self, low: float, high: float) -> Iterator[Array]:
        """Successive intervals that double in length, each as its ends and the breakpoints inside it."""
        end = min(high, self._support_max())
        for _ in counted(range(_MAX_DOUBLINGS), "intervals"):
            if low >= end:
                return
            next_edge = min(max(2 * low, self._typical_value()), end)
            breakpoints = self._breakpoints(next_edge)
            yield np.union1d([low, next_edge], breakpoints[(breakpoints > low) & (breakpoints < next_edge)])
            low = next_edge
        raise ConvergenceError(_DIVERGENCE_MESSAGE)

    def _integral(
        self,
        integrand: Callable[[Array], Array],
        low: float,
        high: float,
        atoms: Callable[[float, float], Array] | None = None,
    ) -> float:
        """The integral of `integrand` from `low` to `high`, plus `atoms(start, end)` for each interval.

        Integration stops early once both the contributions and the tail probability are negligible.
        """
        value = size = error = previous = 0.0
        increases = 0
        for edges in self._doubling_intervals(low, high):
            floor = self._quadrature_tolerance * size / 100 + 1e-300
            piece = interpolate_adaptively(integrand, edges, self._quadrature_tolerance, floor=floor)
            at_atoms = atoms(edges[0], edges[-1]) if atoms else np.zeros(1)
            increment = float(np.abs(piece.masses).sum() + np.abs(at_atoms).sum())
            value += piece.total + float(at_atoms.sum())
            size += increment
            error += float(piece.errors.sum())
            tail = self._without_warnings.sf(edges[-1])
            increases = increases + 1 if tail < _DIVERGENCE_TAIL_MASS and increment >= previous > 0 else 0
            previous = increment
            if increases > _MAX_INCREASES * (1 if self._has_costly_tail else 3):
                raise ConvergenceError(_DIVERGENCE_MESSAGE)
            if tail < _INTEGRAL_TAIL_TOLERANCE and increment <= _INTEGRAL_TAIL_TOLERANCE * size:
                break
            if tail == 0 and edges[-1] < min(high, self._support_max()):  # the tail underflows from here on
                error += abs(float(piece.masses[-1]))
                break
        if not math.isfinite(size):
            raise ConvergenceError("the expectation diverges or overflows; narrow the range with lb and ub")
        if error > GENERAL_WARNING_LEVEL * size:
            warn(f"the expectation is accurate only to about {error / size:.0e} of E|func(X)|")
        return value

    def _moment(self, k: int) -> float:
        """E[X^k], as the integral of k x^(k-1) P(X > x). The tail must be light."""
        unit = self._typical_value()

        def integrand(x: Array) -> Array:
            return np.asarray(k * (x / unit) ** (k - 1) * self._without_warnings.sf(x))

        return self._integral(integrand, 0.0, math.inf) * unit ** (k - 1)

    def _expect(self, func: Callable[[Any], Any] | None, low: float, high: float, conditional: bool) -> float:
        if func is None and high == math.inf and self.mean() == math.inf:
            return self.mean()
        value = self._expectation((lambda x: x) if func is None else func, max(low, 0.0), high)
        if not conditional:
            return value
        mass = self._expectation(np.ones_like, max(low, 0.0), high)
        if mass == 0:
            raise InvalidModelError(
                f"the range from lb={low:g} to ub={high:g} has probability 0, so the conditional "
                "expectation is undefined; widen the range"
            )
        return value / mass

    def _expectation(self, function: Callable[[Any], Any], low: float, high: float) -> float:
        """E[function(X); low <= X <= high], as a sum over the atoms plus an integral of the density."""

        def weighted(x: Array, weights: Array) -> Array:
            terms, used = np.zeros(len(x)), weights > 0
            if used.any():
                terms[used] = weights[used] * evaluate(function, x[used], discrete=False)
            return terms

        def integrand(x: Array) -> Array:
            return weighted(x, self._pdf_without_warnings(x))

        def at_atoms(start: float, end: float) -> Array:
            points, masses = self._atoms(end * (1 + TIME_TIE_TOLERANCE))
            return weighted(points, masses * (points > start * (1 + TIME_TIE_TOLERANCE)))

        if low > high or low == math.inf:
            return 0.0
        points, masses = self._atoms(low * (1 + TIME_TIE_TOLERANCE))
        at_start = float(weighted(points, masses * (points >= low * (1 - TIME_TIE_TOLERANCE))).sum())
        return at_start + self._integral(integrand, low, high, at_atoms)

    def entropy(self) -> float:
        if len(self._atoms(self.isf(MIN_ACCURATE_DIFFERENCE)).points):
            raise InvalidModelError("a time with atoms has no differential entropy")
        return super().entropy()

    def _quantiles(self, below: Array, above: Array) -> Any:
        """The quantiles. The largest atoms are tried first, since bisection converges slowly to an atom."""
        shape, below, above = np.shape(above), np.ravel(below), np.ravel(above)
        result = np.full(len(above), float(self._support_max()))
        pending = above > 0
        if pending.any():
            quiet = self._without_warnings
            top = self._typical_value()
            while quiet.sf(top) > above[pending].min():
                top *= 2
            points, masses = self._atoms(top)
            large = np.sort(np.argsort(-masses)[:_MAX_QUANTILE_ATOMS])
            for point, mass, tail in zip(points[large], masses[large], quiet.sf(points[large]), strict=True):
                jump_bottom = tail * (1 - TIME_TIE_TOLERANCE)
                jump_top = (tail + mass) * (1 - TIME_TIE_TOLERANCE)
                within_jump = (above >= jump_bottom) & (above < jump_top)
                hit = pending & within_jump & (below > 0)
                result[hit], pending = point, pending & ~hit
            functions = DistributionFunctions(
                quiet.cdf, quiet.sf, self._pdf_without_warnings, self._typical_value, discrete=False
            )
            result[pending] = _snap_to_atoms(points, quantiles(functions, below[pending], above[pending]))
        return result.reshape(shape) if shape else float(result[0])


class ShiftedDistribution(MixedDistribution):
    """The distribution of a time plus a constant delay."""

    def __init__(self, time: MixedDistribution, delay: float) -> None:
        self._time, self._delay = time, delay

    def _unshifted(self, x: Array) -> Array:
        """x minus the delay, set to exactly 0 within rounding so that it cannot miss an atom there."""
        earlier = x - self._delay
        return np.asarray(np.where(np.abs(earlier) <= TIME_TIE_TOLERANCE * x, 0.0, earlier))

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._time.sf(self._unshifted(x)))

    def _density(self, x: Array) -> Array:
        return np.asarray(self._time.pdf(self._unshifted(x)))

    def _atoms(self, upto: float) -> Atoms:
        points, masses = self._time._atoms(upto)  # noqa: SLF001
        return Atoms(points + self._delay, masses).up_to(upto)

    def _breakpoints(self, upto: float) -> Array:
        return self._time._breakpoints(upto) + self._delay  # noqa: SLF001

    def _moment(self, k: int) -> float:
        terms = (math.comb(k, j) * self._time.moment(j) * self._delay ** (k - j) for j in range(k + 1))
        return math.fsum(terms)

    def _tail_decay_rate(self) -> float:
        return self._time._tail_decay_rate()  # noqa: SLF001

    def _laplace(self, s: Numbers) -> Numbers:
        unshifted = self._time.laplace(s)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(np.isfinite(unshifted), unshifted * np.exp(-s * self._delay), math.inf)

    def _variance(self) -> Fraction:
        return Fraction(self._time.var())

    def _standardised_cumulant(self, k: int) -> float:
        return float(self._time.stats("s" if k == 3 else "k"))

    def _support_min(self) -> float:
        return self._delay

    def _quantiles(self, below: Array, above: Array) -> Any:
        return self._time._quantiles(below, above) + self._delay * (below > 0)  # noqa: SLF001


def _snap_to_atoms(points: Array, x: Array) -> Array:
    """Each x, replaced by one of the increasing `points` if it equals that point to within rounding."""
    if not len(points):
        return x
    nearest = points[np.minimum(np.searchsorted(points, x * (1 - 10 * TIME_TIE_TOLERANCE)), len(points) - 1)]
    return np.asarray(np.where(np.abs(nearest - x) <= 10 * TIME_TIE_TOLERANCE * x, nearest, x))
