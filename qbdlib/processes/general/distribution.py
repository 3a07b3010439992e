"""General (non-phase-type) distributions, represented by atoms, a piecewise density and a far tail."""

import math
import numbers
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qbdlib._base import Immutable, Public
from qbdlib._checks import Array, as_positive
from qbdlib._progress import watched
from qbdlib.distributions.base import Seed, Size
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.distributions.mixed import Atoms, MixedDistribution
from qbdlib.distributions.piecewise_polynomial import PiecewiseChebyshev, gauss_legendre, reverse_cumsum
from qbdlib.errors import InvalidModelError, UnsupportedOperationError, warn
from qbdlib.numerics.tolerances import GENERAL_WARNING_LEVEL, TIME_TIE_TOLERANCE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A moment whose order is within this of the tail index counts as infinite.
_TAIL_INDEX_TOLERANCE = 1e-9
# Beyond this tail probability, which is safely above underflow, the fitted tail replaces the panels.
_QUADRATURE_TAIL_MASS = 1e-200


class FarTail(NamedTuple):
    """The asymptotic form of a distribution's tail.

    `mass` is the probability beyond the last atom and the last panel, and its survival function decays as
    x^-`power`. If `power` is 0, that mass lies at infinity.

    If the tail decays as exp(-r x) or faster, `rate` is the largest such r that can be observed in floating
    point. For a heavy tail it is 0. If the density is asymptotically c x^a exp(-r x), `degree` is a.
    """

    mass: float = 0.0
    power: float = math.inf
    rate: float = math.inf
    degree: float | None = None


class GeneralDistribution(Immutable, MixedDistribution):
    """An arbitrary distribution of a non-negative time.

    It consists of `atoms`, a piecewise density `spread` (None if there is none), and the far tail `far`.
    """

    atoms: Atoms
    spread: PiecewiseChebyshev | None
    far: FarTail
    name: str
    _cdf_is_difference = False
    _max_order = math.inf
    _advice = "SciPy's own loc and scale shift and rescale a time, and fit_moments gives a PH, which has sums"

    def __init__(self, atoms: Atoms, density: PiecewiseChebyshev | None, tail: FarTail, name: str) -> None:
        self._set(atoms=atoms, spread=density, far=tail, name=name)

    @property
    def mass_at_infinity(self) -> float:
        """The probability that the time is infinite, as a patience time may be."""
        return self.far.mass if self.far.power == 0 else 0.0

    def _quantiles(self, below: Array, above: Array) -> Any:
        is_finite = above >= self.mass_at_infinity * (1 - TIME_TIE_TOLERANCE)
        return super()._quantiles(below, np.maximum(above, self.mass_at_infinity) * is_finite)

    def _expect(self, func: Callable[[Any], Any] | None, low: float, high: float, conditional: bool) -> float:
        if self.mass_at_infinity and func is not None and high == math.inf:
            raise InvalidModelError(f"{self.name} can be infinite, so an expectation needs a finite ub")
        return super()._expect(func, low, high, conditional)

    def plot(self) -> "Figure":
        if self.mass_at_infinity:
            raise InvalidModelError(f"{self.name} can be infinite, which no plot can show; use cdf or sf")
        return super().plot()

    def _sf(self, x: Array) -> Array:
        tails = reverse_cumsum(self.atoms.masses)[np.searchsorted(self.atoms.points, x, side="right")]
        if self.spread is None:
            return np.asarray(tails + self.mass_at_infinity)
        far = self.far.mass * (np.maximum(x, self.far_tail_start) / self.far_tail_start) ** -self.far.power
        return np.asarray(tails + self.spread.integral_from(x) + far)

    def _cdf(self, x: Array) -> Array:
        sums = np.append(0, np.cumsum(self.atoms.masses))[np.searchsorted(self.atoms.points, x, side="right")]
        return np.asarray(sums if self.spread is None else sums + self.spread.integral_to(x))

    @cached_property
    def far_tail_start(self) -> float:
        """The last atom, or the end of the last panel."""
        return float(self.atoms.points[-1] if self.spread is None else self.spread.edges[-1])

    def quadrature_rule(self, edges: Array) -> tuple[Array, Array]:
        """Quadrature nodes and weights for E[f(X); edges[0] < X <= edges[-1]], for f smooth between edges."""
        points, masses = self.atoms.up_to(edges[-1])
        inside = points > edges[0]
        if self.spread is None:
            return points[inside], masses[inside]
        nodes, weights = self.spread.quadrature_rule(edges)
        return np.append(points[inside], nodes), np.append(masses[inside], weights)

    def moments_beyond(self, x: float, order: int, unit: float = 1.0) -> Array:
        """E[(X / unit)^k; X > x], for k from 0 to `order`."""
        nodes, weights = self.quadrature_rule(np.array([x, math.inf]))
        k = np.arange(order + 1)
        used = (weights > 0) & (nodes > 0)
        with np.errstate(over="ignore"):
            logs = np.log(weights[used]) + np.outer(k, np.log(nodes[used] / unit))
            moments = np.exp(logs).sum(axis=1)
            moments[0] = weights.sum()
            if self.mass_at_infinity:
                moments += np.where(k, math.inf, self.mass_at_infinity)
            elif self.far.mass:
                start, power = max(x, self.far_tail_start), self.far.power
                log_mass = math.log(self.far.mass) - power * math.log(start / self.far_tail_start)
                finite = k < power - _TAIL_INDEX_TOLERANCE
                rest = np.exp(log_mass + k[finite] * math.log(start / unit))
                moments[finite] += rest * power / (power - k[finite])
                moments[~finite] = math.inf
        return np.asarray(moments)

    @cached_property
    def _quadrature_end(self) -> float:
        if self.far.degree is None:
            return self.numerical_support_end
        return float(self.isf(_QUADRATURE_TAIL_MASS))

    def mgf_minus_one(self, rate: float) -> float:
        """E exp(rate X) - 1, for a rate up to the tail's decay rate.

        The part of the tail that underflows is included, by integrating its fitted form.
        """
        far, end = self.far, self._quadrature_end
        nodes, weights = self.quadrature_rule(np.linspace(0, end, 200))
        with np.errstate(over="ignore"):
            total = float(weights[weights > 0] @ np.expm1(rate * nodes[weights > 0]))
        if far.degree is None or (tail_mass := self.sf(end)) == 0:
            return total
        edges = np.append(0, 2.0 ** np.arange(-12, 60))
        excess, weights = gauss_legendre(edges[:-1], edges[1:])  # in units of the end
        shape = weights * np.exp(np.minimum(far.degree * np.log1p(excess), 300))
        tilted = float((shape * np.exp(-(far.rate - rate) * end * excess)).sum())
        untilted = float((shape * np.exp(-far.rate * end * excess)).sum())
        return total + math.exp(min(math.log(tail_mass) + rate * end, 300)) * tilted / untilted

    @cached_property
    def _mean(self) -> float:
        return self._moment_by_quadrature(1)

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else self._moment_by_quadrature(k)

    def _moment_by_quadrature(self, k: int) -> float:
        """The k-th moment, with a warning if a heavy tail underflows before the integral has converged."""
        moment = float(self.moments_beyond(0, k)[k])
        if not self.far.rate and not self.far.mass and 0 < moment < math.inf:
            last = float(self.moments_beyond(self.numerical_support_end * 7 / 8, k)[k])
            if last > GENERAL_WARNING_LEVEL * moment:
                message = (
                    f"the moment of order {k} of {self.name} may be too small, or infinite: the density "
                    f"is lost from {self.numerical_support_end:.3g} on, where {last / moment:.0e} of the "
                    "moment lies"
                )
                warn(message)
        return moment

    @cached_property
    def numerical_support_end(self) -> float:
        """The end of the last panel whose mass has not underflowed or, without panels, the last atom."""
        if self.spread is None:
            return self.far_tail_start
        return float(self.spread.edges[np.flatnonzero(self.spread.masses > 0)[-1] + 1])

    def _variance(self) -> Fraction:
        """Integrated about the mean, to avoid cancellation. With a power tail, raw moments are safe."""
        if self.far.mass:
            return super()._variance()
        nodes, weights = self.quadrature_rule(np.array([-1, math.inf]))
        return Fraction(float(weights @ (nodes / self.mean() - 1) ** 2)) * Fraction(self.mean()) ** 2

    def _abscissa(self) -> float:
        """The tail's exponential decay rate; inf for a lighter tail, which has a `rate` but no `degree`."""
        return self.far.rate if self.far.degree is not None or not self.far.rate else math.inf

    @cached_property
    def rough_median(self) -> float:
        """The approximate median of the positive, finite values; 1 if there are none."""
        nodes, weights = self.quadrature_rule(np.array([0, math.inf]))
        sums = np.cumsum(weights)
        return float(nodes[np.searchsorted(sums, sums[-1] / 2)]) if len(nodes) else 1.0

    def _typical_value(self) -> float:
        return self.rough_median

    def _atoms(self, upto: float) -> Atoms:
        return self.atoms.up_to(upto)

    def breakpoints(self, upto: float) -> Array:
        """Points between which the distribution is smooth."""
        edges = np.zeros(0) if self.spread is None else self.spread.edges
        return np.union1d(self.atoms.up_to(upto).points, edges[edges <= upto])

    _breakpoints = breakpoints

    def _pdf_without_warnings(self, x: Array) -> Array:
        if self.spread is None:
            return np.zeros(len(x))
        density, (mass, power, *_) = np.maximum(self.spread(x), 0), self.far
        if mass:
            far = x > self.far_tail_start
            density[far] = mass * power * (x[far] / self.far_tail_start) ** -power / x[far]
        return density

    def _density(self, x: Array) -> Array:
        return self._pdf_without_warnings(x)

    @property
    def _title(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return self.name


class Constant(GeneralDistribution):
    """A deterministic time, always equal to `value`. It has the methods of any distribution; its `pdf` is 0.

    Sums of constants and positive multiples of one are constants.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.deterministic(2).cdf([1.9, 2]).tolist()
    [0.0, 1.0]
    """

    value: float

    def __init__(self, value: float) -> None:
        atoms = Atoms(np.array([value]), np.ones(1))
        super().__init__(atoms, None, FarTail(), f"deterministic({value:.10g})")
        self._set(value=value)

    def _moment(self, k: int) -> float:
        return self.value if k == 1 else super()._moment(k)

    def exact_moment(self, k: int) -> Fraction:
        return Fraction(self.value) ** k

    def _support_min(self) -> float:
        return self.value

    _support_max = _support_min

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.full(count, self.value)

    def _laplace(self, s: Numbers) -> Numbers:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(np.exp(-s * self.value))

    def __add__(self, other: "Constant | float") -> "Constant":
        """The sum with another constant, or with a number."""
        if isinstance(other, Constant):
            return deterministic(self.value + other.value)
        if isinstance(other, numbers.Real):
            return deterministic(self.value + float(other))
        raise UnsupportedOperationError(
            f"only a constant can be added to a constant; got {other!r:.60}. For a shifted distribution, "
            f"give one of scipy.stats loc={self.value:.10g}"
        )

    def __mul__(self, factor: float) -> "Constant":
        return deterministic(self.value * as_positive(factor, "the factor of a constant"))

    def __truediv__(self, divisor: float) -> "Constant":
        return deterministic(self.value / as_positive(divisor, "the divisor"))


@watched("building the distribution")
def deterministic(value: float) -> Constant:
    """A constant time, which may be a `Queue`'s interarrival time, service time or patience time.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> queue = qbd.Queue(qbd.poisson(2), qbd.deterministic(0.6), servers=2)
    >>> round(queue.solve().number_in_system.mean(), 7)
    1.5516433
    """
    return Constant(as_positive(value, "a deterministic time"))


class Renewal(Immutable, Public):
    """A renewal process whose interarrival distribution, `gaps`, is not phase-type."""

    discrete = False
    gaps: GeneralDistribution
    rate: float

    def __init__(self, interarrival: GeneralDistribution) -> None:
        self._set(gaps=interarrival, rate=1 / interarrival.mean())

    def mean(self) -> float:
        return self.gaps.mean()

    def rvs(self, size: Size = None, random_state: Seed = None) -> Array:
        return np.asarray(self.gaps.rvs(size, random_state))

    def __repr__(self) -> str:
        return f"<renewal process with interarrival times {self.gaps!r}>"
