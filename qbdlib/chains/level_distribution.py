"""The marginal distribution of the level: an explicitly listed head, and a tail summed in closed form."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from qbdlib._base import Shareable
from qbdlib._checks import EPS, Array, frozen
from qbdlib.chains.absorbing import AbsorbingChain, TransientRewards
from qbdlib.chains.logspace.absorbing import LogTransientReward
from qbdlib.chains.logspace.levels import LazyLogLevels, require_logs
from qbdlib.chains.resolvent import generating_function
from qbdlib.distributions.base import Discrete, FunctionName, log
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.distributions.piecewise_polynomial import reverse_cumsum
from qbdlib.errors import ConvergenceError, warn
from qbdlib.numerics.communicating_classes import StateMask, reachable
from qbdlib.numerics.exact_moments import power_sums, shifted_moment, weighted_moment
from qbdlib.numerics.spectral_radius import spectral_radius
from qbdlib.numerics.tolerances import ACCURACY_FLOOR, MIN_RELIABLE_PROBABILITY, TRUNCATION_TAIL_MASS

HighestLevel: TypeAlias = float | Callable[[], float]
"""The highest reachable level, or a function that computes it on demand."""

# The probability of a truncated chain's top level bounds the truncation error. A probability is trusted if it
# is this many times larger.
_TRUNCATION_SAFETY_FACTOR = 1e12


class Tail(Shareable, ABC):
    """The levels after the head, numbered j = 0, 1, ... Level j has the probability vector `scale` * x_j."""

    length: float = math.inf
    scale = 1.0

    @abstractmethod
    def vector(self, j: int) -> Array:
        """x_j."""

    @abstractmethod
    def total(self, j: int) -> Array:
        """The sum of x_j, x_(j+1), ..."""

    def vectors(self, j: NDArray[np.intp]) -> Array:
        return np.array([self.vector(int(i)) for i in j])

    def below_top(self, j: int) -> Array:
        """As `total`, without the top level if there is one."""
        return self.total(j)

    @abstractmethod
    def masses(self, j: Array) -> Array:
        """Three columns: the total mass of the x_i with i <= j, with i = j and with i > j."""

    @abstractmethod
    def moment(self, k: int, about: Fraction | int) -> Fraction:
        """The sum of (j - about)^k x_j 1."""

    @cached_property
    def mass(self) -> float:
        return float(self.moment(0, 0))

    def first_moment(self) -> float:
        return float(self.moment(1, 0))

    @property
    def decay_rate(self) -> float:
        return 0.0

    def rate_matrix(self) -> Array | None:
        """R, if x_(j+1) = x_j R for all j."""
        return None

    def transform(self, s: Numbers) -> Numbers | None:
        """The sum of exp(-s j) x_j 1, if it has a closed form."""
        return None


class DistantTail(Tail):
    """A tail of `gap` levels of probability 0, followed by levels whose vectors are the rows of `listed`."""

    def __init__(self, gap: int, listed: Array) -> None:
        self._empty_levels, self._listed = gap, listed
        self._levels = LevelDistribution(listed.sum(axis=1))
        self.length = gap + len(listed)

    def vector(self, j: int) -> Array:
        return np.asarray(self._listed[max(j - self._empty_levels, 0)] * (j >= self._empty_levels))

    def total(self, j: int) -> Array:
        return np.asarray(self._listed[max(j - self._empty_levels, 0) :].sum(axis=0))

    def below_top(self, j: int) -> Array:
        return np.asarray(self._listed[max(j - self._empty_levels, 0) : -1].sum(axis=0))

    def masses(self, j: Array) -> Array:
        masses = self._levels.masses(np.maximum(j - self._empty_levels, 0))
        masses[j < self._empty_levels] = 0, 0, self.mass
        return masses

    def moment(self, k: int, about: Fraction | int) -> Fraction:
        offsets = np.arange(len(self._listed), dtype=np.float64) + float(self._empty_levels - about)
        return weighted_moment(offsets, self._levels.head, k)


def _fundamental_column_sums(R: Array) -> Array:
    """The column sums of (I - R)^-1, by ordinary inversion. Its diagonal estimates the loss of accuracy."""
    try:
        fundamental = np.linalg.inv(np.eye(len(R)) - R)
    except np.linalg.LinAlgError:
        fundamental = np.full_like(R, np.inf)
    error = EPS * float(np.abs(fundamental.diagonal()).max())
    if not (error < 0.1 and fundamental.sum(axis=0).min() > 0.5):
        raise ConvergenceError(
            "the tail decays so slowly that the chain is numerically indistinguishable from an unstable one"
        )
    if error > 1e-6:
        warn(f"the tail decays so slowly that rounding alone causes a relative error of {error:.0e}")
    return np.asarray(fundamental.sum(axis=0), dtype=np.float64)


def _has_mass_outside_support(vector: Array, theta: Array) -> bool:
    """Whether `vector` has appreciable mass in a phase where `theta` is 0 or close to underflow."""
    return bool((vector[theta <= MIN_RELIABLE_PROBABILITY] > 1e-200 * vector.max()).any())


class GeometricTail(Tail):
    """The matrix-geometric tail x_j = `vector` R^j.

    Forming I - R suffers cancellation as the load approaches 1. To avoid it, the caller gives `theta` >= 0
    and `deficit` = theta (I - R) >= 0, computed without that subtraction. The time reversal of R with respect
    to theta is then an absorbing chain with exit probabilities deficit / theta, and every sum over levels
    keeps its relative accuracy.

    `entered` marks the entries of `vector` that are positive in exact arithmetic but may have underflowed.
    """

    stationary = True
    """Whether `theta` is the caller's. Otherwise it is the column sums of (I - R)^-1."""
    _entered: StateMask | None = None

    def __init__(
        self,
        vector: Array,
        R: Array,
        theta: Array | None = None,
        deficit: Array | None = None,
        entered: StateMask | None = None,
    ) -> None:
        self.R, self._entered = R, entered
        if theta is None or deficit is None or _has_mass_outside_support(vector, theta):
            R = R * self.visited[:, None]
            self.stationary = False
            theta = _fundamental_column_sums(R)
            deficit = np.ones(len(R))
        self.kept = theta > MIN_RELIABLE_PROBABILITY
        self.theta, self.deficit = theta[self.kept], deficit[self.kept]
        self._chain = AbsorbingChain(self.reverse(R), self.deficit / self.theta, discrete=True)
        self._first = vector[self.kept] / self.theta
        self._sum = self._chain.solve_right(self._first)

    @cached_property
    def visited(self) -> StateMask:
        """The phases that have positive probability at some level of the tail."""
        if self._entered is None:
            return np.ones(len(self.R), dtype=bool)
        return reachable(self.R > 0, self._entered)

    def rate_matrix(self) -> Array:
        return self.R

    def reverse(self, matrix: Array) -> Array:
        """The time reversal of `matrix` with respect to theta, on the phases `kept`."""
        inner = matrix if self.kept.all() else matrix[np.ix_(self.kept, self.kept)]
        return np.ascontiguousarray(inner.T * self.theta / self.theta[:, None])

    def reversed_in_time(self) -> tuple[AbsorbingChain, Array]:
        """A chain P and a column y for which x_j = theta * (P^j y), entry by entry, on the phases `kept`."""
        return self._chain, self._first

    def _row(self, column: Array, j: int) -> Array:
        row = np.zeros(len(self.kept))
        row[self.kept] = self.theta * self._chain.power_times(j, column)
        return row

    def vector(self, j: int) -> Array:
        return self._row(self._first, j)

    def total(self, j: int) -> Array:
        return self._row(self._sum, j)

    @cached_property
    def _readings(self) -> TransientRewards:
        readout = np.vstack([np.column_stack([self._first, self._chain.apply(self._sum)]), [0, 0]])
        return TransientRewards(self._chain, self.theta, readout)

    def masses(self, j: Array) -> Array:
        at, beyond = self._readings(j).T
        return np.column_stack([self.mass - beyond, at, beyond])

    def log_masses(self, part: FunctionName, j: Array) -> Array:
        """The logarithm of one column of `masses`."""
        readout = self._chain.apply(self._sum) if part == "sf" else self._first
        reward = LogTransientReward(self._chain, log(self.theta), log(readout))
        return reward.read(j + 1, summed=True) if part == "cdf" else reward.read(j)

    def transform(self, s: Numbers) -> Numbers:
        return generating_function(self.theta, self._chain, self._first, s)

    def log_total(self) -> Array:
        return log(self.total(0))

    @cached_property
    def mass(self) -> float:
        return float(self.theta @ self._sum)

    def first_moment(self) -> float:
        return float(self.theta @ self._chain.solve_right(self._chain.apply(self._sum)))

    def moment(self, k: int, about: Fraction | int) -> Fraction:
        sums = power_sums(self.theta, self._chain.apply, self._chain.solve_right, self._first, k)
        return shifted_moment(sums, -about)

    @cached_property
    def decay_rate(self) -> float:
        radius = spectral_radius(self.R[np.ix_(self.visited, self.visited)])
        if radius <= 0.9999:
            return radius
        # The distance to 1 is what matters, and (I - R)^-1 gives it without cancellation.
        visited = self.visited[self.kept]
        fundamental = self._chain.solve_right(np.eye(len(self.theta)))
        return 1 - 1 / spectral_radius(fundamental[np.ix_(visited, visited)])


class TabulatedDistribution(Discrete):
    """A discrete distribution whose cdf, pmf and survival function come from `masses`."""

    @abstractmethod
    def masses(self, k: Array) -> Array:
        """Three columns: P(X <= k), P(X = k) and P(X > k)."""

    def _cdf(self, x: Array) -> Array:
        below, _, beyond = self.masses(x).T
        return np.asarray(np.where(beyond < 0.5, 1 - beyond, below))

    def _density(self, x: Array) -> Array:
        return self.masses(x)[:, 1]

    def _sf(self, x: Array) -> Array:
        return self.masses(x)[:, 2]


def cdf_pmf_sf_columns(masses: Array, rest: float = 0.0) -> Array:
    """The columns P(X <= k), P(X = k) and P(X > k), from the pmf and the mass `rest` beyond its end."""
    return np.column_stack([np.cumsum(masses), masses, reverse_cumsum(masses)[1:] + rest])


class LevelDistribution(TabulatedDistribution):
    """The distribution with P(k) = `head[k]` plus the mass of the tail's level k - `start`.

    By default the tail starts where the head ends. `logs` computes the logarithms of probabilities that
    underflow, and the lowest level of the support. Without it, asking for such a logarithm is an error, and
    the lowest level is `lowest`.
    """

    _highest: HighestLevel | None = None
    _dropped = 0
    _lowest: int | None = None
    logs: LazyLogLevels | None = None

    def __init__(
        self,
        head: Array,
        tail: Tail | None = None,
        start: int | None = None,
        end: HighestLevel | None = None,
        dropped: int = 0,
        logs: LazyLogLevels | None = None,
        lowest: int | None = 0,
    ) -> None:
        self.head = frozen(head)
        self.tail = tail
        self._highest = end
        self._dropped = dropped
        self.logs = logs
        self._lowest = lowest if logs is None else logs.lowest
        self._start = len(head) if start is None else start
        self._effective_max = len(head) - 1 if tail is None else self._start + tail.length - 1

    @property
    def reach(self) -> float:
        """The highest level of the head or the tail; inf if the tail is infinite."""
        return self._effective_max

    def _support_max(self) -> float:
        if self._highest is None:
            return self._effective_max
        highest = self._highest() if callable(self._highest) else self._highest
        return max(highest - self._dropped, 0)

    def _support_min(self) -> float:
        if self.head[0] > 0:
            return 0
        return max((self._found_lowest if self._lowest is None else self._lowest) - self._dropped, 0)

    @cached_property
    def _found_lowest(self) -> int:
        """The lowest level with positive probability, by bisection."""
        empty, reached = -1, int(self.median()) + self._dropped
        logs = require_logs(self.logs).up_to(reached)
        while reached - empty > 1:
            middle = (empty + reached) // 2
            if logs.masses("cdf", np.array([float(middle)]))[0] > -math.inf:
                reached = middle
            else:
                empty = middle
        return reached

    @property
    def _may_be_truncated(self) -> bool:
        """Whether the chain may be truncated: a pickle of release 1.1.0 has no highest level."""
        stored = self.logs is None and self._lowest is None
        return stored and self.tail is None and self.head[-1] <= TRUNCATION_TAIL_MASS

    def _checked_support_max(self) -> float:
        if self._may_be_truncated:
            require_logs(self.logs)
        return self._support_max()

    @property
    def floor(self) -> float:
        """A probability below this may be inaccurate, because of underflow or truncation."""
        is_explicit = self.tail is None and not callable(self._highest)
        is_truncated = is_explicit and self._support_max() > self._effective_max
        if is_truncated or self._may_be_truncated:
            return max(ACCURACY_FLOOR, _TRUNCATION_SAFETY_FACTOR * float(self.head[-1]))
        return ACCURACY_FLOOR

    def _accuracy_floor(self) -> float:
        return self.floor

    def _log(self, part: FunctionName, x: Array) -> Array:
        k = x + self._dropped
        levels = require_logs(self.logs).up_to(float(k.max()) + 1)
        logs = levels.masses(part, k)
        if part == "density" and self._dropped and (x == 0).any():
            logs[x == 0] = levels.masses("cdf", k[x == 0])
        # The chain is skip-free, so every level between the lowest and the highest has positive probability.
        if (lost := logs == -math.inf).any():
            raise ConvergenceError(
                f"a transition probability towards level {k[lost][0]:.12g} is itself too small for floating "
                "point, so the logarithm cannot be computed there; ask for a more probable level"
            )
        return logs

    def shifted(self, c: int) -> "LevelDistribution":
        """The distribution of max(X - c, 0), for c up to the start of the tail."""
        head = np.append(self.head[: c + 1].sum(), self.head[c + 1 :])
        start, dropped = self._start - c, self._dropped + c
        return LevelDistribution(head, self.tail, start, self._highest, dropped, self.logs, self._lowest)

    @cached_property
    def _table(self) -> Array:
        """The head's mass at or below, at, and above each level, with a last row for all higher levels."""
        return cdf_pmf_sf_columns(np.append(self.head, 0))

    def masses(self, k: Array) -> Array:
        masses = self._table[np.minimum(k, len(self.head)).astype(int)]
        if self.tail is not None:
            inside = k >= self._start
            masses[~inside, 2] += self.tail.scale * self.tail.mass
            if inside.any():
                masses[inside] += self.tail.scale * self.tail.masses(k[inside] - self._start)
        return np.asarray(masses)

    def _abscissa(self) -> float:
        return -float(log(0.0 if self.tail is None else self.tail.decay_rate))

    def _laplace(self, s: Numbers) -> Numbers:
        beyond = None if self.tail is None else self.tail.transform(s)
        if self.tail is None or beyond is None:
            return super()._laplace(s)
        levels = np.flatnonzero(self.head)
        with np.errstate(over="ignore", invalid="ignore"):
            listed = np.exp(log(self.head[levels]) - np.outer(s, levels)).sum(axis=1)
            values = listed + self.tail.scale * np.exp(-s * self._start) * beyond
        return np.where(np.isfinite(values), values, math.inf)

    def exact_moment(self, k: int, about: Fraction | int = 0) -> Fraction:
        listed = weighted_moment(np.arange(len(self.head), dtype=np.float64) - float(about), self.head, k)
        if self.tail is None:
            return listed
        return listed + Fraction(self.tail.scale) * self.tail.moment(k, about - self._start)

    def mean(self) -> float:
        """The mean level. It equals `moment(1)`, but is computed in floats, since it cannot overflow.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.QBD([[2]], [[-3]], [[1]]).solve()  # M/M/1 at load 1/2
        >>> round(solution.levels.mean(), 9)
        1.0
        """
        listed = float(np.arange(len(self.head)) @ self.head)
        if self.tail is None:
            return listed
        return listed + self.tail.scale * (self._start * self.tail.mass + self.tail.first_moment())

    def _quick_facts(self) -> dict[str, float]:
        return {"mean": self.mean(), "standard deviation": self.std(), "probability of zero": self.pmf(0)}

    def _centre(self) -> Fraction:
        """The mean, refined once: the rounding error of a mean of 1e20 can exceed the spread."""
        rough = self.exact_moment(1)
        return rough + self.exact_moment(1, about=rough)

    def _variance(self) -> Fraction:
        return self.exact_moment(2, about=self._centre())

    def _moments_about_mean(self) -> list[Fraction]:
        centre = round(self._centre())
        return [Fraction(1), *(self.exact_moment(k, about=centre) for k in range(1, 5))]
