"""The fallback from the sparse solver to the dense one, for probabilities that are too small for the former.

A probability above `GUARANTEED_PROBABILITY` is taken from the sparse solver. A smaller one is computed by the
dense solver, which is accurate to more digits. If the dense solver does not fit in memory, the sparse
estimate is returned with a warning.

The exception is a small estimate that is known to be within the tolerance. The dense solver is then used only
if it is fast, and there is no warning.
"""

from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qbdlib._base import Shareable
from qbdlib._checks import Array, as_probabilities
from qbdlib._progress import watched
from qbdlib.distributions.base import Continuous, Discrete, Distribution, FunctionName, evaluate_function, log
from qbdlib.distributions.expectation import expectation
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.errors import ConvergenceError, ModelTooLargeError, warn
from qbdlib.numerics.tolerances import ACCURACY_FLOOR
from qbdlib.queues.station.blocks.window_search import GUARANTEED_PROBABILITY
from qbdlib.queues.station.measures.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SPARSE_MOMENT_ORDER = 8  # a higher moment can depend on probabilities below `GUARANTEED_PROBABILITY`

_Value = TypeVar("_Value")


class DenseFallback(Shareable):
    """The dense solution, which is computed when it is first needed."""

    def __init__(self, solve: Callable[[], Solution], is_quick: bool) -> None:
        self._solve, self._is_quick = solve, is_quick

    @cached_property
    @watched("solving the queue with the dense solver")
    def solution(self) -> Solution:
        return self._solve()

    def evaluate(
        self, query: Callable[[Solution], _Value], estimate: Callable[[], _Value], accurate: bool
    ) -> _Value:
        """The result of `query` on the dense solution, or else the sparse solver's `estimate`.

        Returning the estimate issues a warning, unless it is known to be `accurate`.
        """
        if accurate and not self._is_quick:
            return estimate()
        try:
            return query(self.solution)
        except ModelTooLargeError as error:
            value = estimate()
            if not accurate:
                warn(
                    f"this depends on probabilities below {GUARANTEED_PROBABILITY:g}, which the sparse "
                    f"solver only estimates and may report as 0. For the dense solver, {error}"
                )
            return value


class AccurateRegion(NamedTuple):
    """The region in which the sparse solver's probabilities are known to be within the tolerance.

    A probability is accurate if it is at least `min_probability`, or if its argument lies between
    `accurate_from` and `accurate_to`. `support_end` is the largest possible value of the measure.
    """

    support_end: float
    min_probability: float
    accurate_from: float = np.inf
    accurate_to: float = -np.inf

    @property
    def covers_support(self) -> bool:
        return self.accurate_from <= 0 and self.accurate_to >= self.support_end

    def is_accurate(self, x: Any, probability: Any) -> bool:
        within = (self.accurate_from <= x) & (x <= self.accurate_to)
        return bool(np.all(within | (probability >= self.min_probability)))


class _FallbackDistribution(Distribution):
    """The measure called `name`: the sparse estimate `near` where it is accurate, else the dense result."""

    def __init__(
        self, near: Distribution, name: str, fallback: DenseFallback, limits: AccurateRegion
    ) -> None:
        self.near, self._name, self._fallback, self._accurate_region = near, name, fallback, limits
        self._effective_max = limits.support_end

    def _from_dense(
        self, query: Callable[[Distribution], _Value], estimate: Callable[[], _Value], accurate: bool = False
    ) -> _Value:
        return self._fallback.evaluate(lambda dense: query(getattr(dense, self._name)), estimate, accurate)

    def _is_accurate(self, part: FunctionName, x: Array, values: Array) -> bool:
        as_probability = values * GUARANTEED_PROBABILITY / self._min_accurate_value(part, x)
        return self._accurate_region.is_accurate(x, as_probability)

    def _can_be_exactly_zero(self, part: FunctionName, x: Array) -> NDArray[np.bool_]:
        """Where a value of 0 can be exact: at time 0, for a density and for the cdf of a sojourn time."""
        can_be_zero = not self.discrete and (part == "density" or self._name == "sojourn_time")
        return np.asarray((x == 0) & can_be_zero)

    def _evaluate_with_fallback(self, part: FunctionName, x: Array) -> Array:
        """The sparse solver's values, with those that are too small replaced by the dense solver's."""
        values = evaluate_function(self.near, part, x)
        too_small = values < self._min_accurate_value(part, x)
        if part == "sf" or not self.discrete:
            too_small &= x < self._accurate_region.support_end
        too_small &= ~self._can_be_exactly_zero(part, x)
        if too_small.any():
            query = partial(evaluate_function, part=part, x=x[too_small])
            accurate = self._is_accurate(part, x[too_small], values[too_small])
            values[too_small] = self._from_dense(query, lambda: values[too_small], accurate)
        return values

    def _sf(self, x: Array) -> Array:
        return self._evaluate_with_fallback("sf", x)

    def _cdf(self, x: Array) -> Array:
        return self._evaluate_with_fallback("cdf", x)

    def _density(self, x: Array) -> Array:
        return self._evaluate_with_fallback("density", x)

    def _accuracy_floor(self) -> float:
        return GUARANTEED_PROBABILITY

    def _support_max(self) -> float:
        return self._accurate_region.support_end

    def _log(self, part: FunctionName, x: Array) -> Array:
        values = evaluate_function(self.near, part, x)
        logs, inexact = log(values), ~self._can_be_exactly_zero(part, x)
        underflows = inexact & (values < ACCURACY_FLOOR)

        def estimate() -> Array:
            if underflows.any():
                raise ModelTooLargeError(
                    f"the probability at {x[underflows][0]:.6g} is too small for the sparse solver to find "
                    "its logarithm, and the dense solver does not fit in memory; ask for a less extreme value"
                )
            return logs[inexact]

        if inexact.any():
            accurate = self._is_accurate(part, x[inexact], values[inexact]) and not underflows.any()
            query = partial(evaluate_function, part=part, x=x[inexact], logarithm=True)
            logs[inexact] = self._from_dense(query, estimate, accurate)
        return logs

    def _quantile(self, query: Callable[[Distribution], Any], q: ArrayLike, q_at_end: float) -> Any:
        """A quantile search evaluates points far beyond its result, so one solver does the whole search."""
        probabilities = as_probabilities(q, "q")
        estimate = partial(query, self.near)
        tails = np.minimum(probabilities, 1 - probabilities)
        smallest_tail = float(tails[tails > 0].min(initial=1))
        if smallest_tail < GUARANTEED_PROBABILITY:
            values = self._from_dense(query, estimate, smallest_tail >= self._accurate_region.min_probability)
        else:
            values = estimate()
        values = np.where(probabilities == q_at_end, self._accurate_region.support_end, values)
        return float(values) if values.ndim == 0 else values

    def ppf(self, q: ArrayLike) -> Any:
        return self._quantile(lambda distribution: distribution.ppf(q), q, q_at_end=1)

    def isf(self, q: ArrayLike) -> Any:
        return self._quantile(lambda distribution: distribution.isf(q), q, q_at_end=0)

    def exact_moment(self, k: int) -> Fraction:
        if k <= _MAX_SPARSE_MOMENT_ORDER:
            return self.near.exact_moment(k)
        accurate = self._accurate_region.covers_support
        estimate = partial(self.near.exact_moment, k)
        return self._from_dense(lambda dense: dense.exact_moment(k), estimate, accurate)

    def mean(self) -> float:
        return self.near.mean()

    def _variance(self) -> Fraction:
        return Fraction(self.near.std()) ** 2

    def stats(self, moments: str = "mv") -> Any:
        return self.near.stats(moments)

    def _expect(self, func: Callable[[Any], Any] | None, low: float, high: float, conditional: bool) -> float:
        sparse = self.near
        function = (lambda x: x) if func is None else func
        density = partial(evaluate_function, sparse, "density")
        floor = self._accurate_region.min_probability
        mass_from_low = 1.0 if low <= 0 else sparse.sf(low - self.discrete)
        if min(mass_from_low, sparse.cdf(high)) > floor**0.5:
            densities = density, lambda x: log(density(x))
            bounds = low, high
            with suppress(ConvergenceError):
                value = expectation(sparse, *densities, floor, function, bounds, conditional, strict=True)
                if value:  # a result of 0 may only mean that the mass lies outside the window of levels
                    return value
        accurate = self._accurate_region.covers_support and self._accurate_region.support_end < np.inf
        estimate = partial(sparse.expect, func, low, high, conditional)
        return self._from_dense(lambda dense: dense.expect(func, low, high, conditional), estimate, accurate)

    def _laplace(self, s: Numbers) -> Numbers:
        """For Re s < 0 the transform depends on the far tail, so it is evaluated with the fallback."""
        return np.asarray(self.near.laplace(s)) if (s.real >= 0).all() else super()._laplace(s)

    def entropy(self) -> float:
        return self.near.entropy()

    def plot(self) -> "Figure":
        return self.near.plot()


class FallbackCount(_FallbackDistribution, Discrete):
    """A queue-length distribution from the sparse solver, with the dense fallback."""


class FallbackTime(_FallbackDistribution, Continuous):
    """A waiting-time or sojourn-time distribution from the sparse solver, with the dense fallback."""
