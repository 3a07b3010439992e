"""The fallback from the sparse solver to the dense one, for probabilities that are too small for the former.

A probability above `FAR` is taken from the sparse solver. A smaller one is computed by the dense solver,
which is accurate to more digits. If the dense solver does not fit in memory, the sparse estimate is returned
with a warning.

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
from qbdlib.distributions.base import Continuous, Discrete, Distribution, Part, log, read_part
from qbdlib.distributions.expectation import FLOOR, expectation
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.errors import ConvergenceError, ModelTooLargeError, warn
from qbdlib.queues.station.blocks.window_search import FAR
from qbdlib.queues.station.measures.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HIGHEST_ORDER = 8  # a higher moment can depend on probabilities below `FAR`

_Value = TypeVar("_Value")


class Fallback(Shareable):
    """The dense solution, which is computed when it is first needed."""

    def __init__(self, solve: Callable[[], Solution], is_quick: bool) -> None:
        self._solve, self._is_quick = solve, is_quick

    @cached_property
    @watched("solving the queue with the dense solver")
    def solution(self) -> Solution:
        return self._solve()

    def far(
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
                    f"this depends on probabilities below {FAR:g}, which the sparse solver only estimates "
                    f"and may report as 0. For the dense solver, {error}"
                )
            return value


class Limits(NamedTuple):
    """The region in which the sparse solver's probabilities are known to be within the tolerance.

    A probability is accurate if it is at least `min_probability`, or if its argument lies between
    `accurate_from` and `accurate_to`. `support_end` is the largest possible value of the measure.
    """

    end: float
    floor: float
    sure_from: float = np.inf
    sure_to: float = -np.inf

    @property
    def is_all_sure(self) -> bool:
        return self.sure_from <= 0 and self.sure_to >= self.end

    def is_sure(self, x: Any, probability: Any) -> bool:
        within = (self.sure_from <= x) & (x <= self.sure_to)
        return bool(np.all(within | (probability >= self.floor)))


class _Guarded(Distribution):
    """The measure called `name`: the sparse estimate `near` where it is accurate, else the dense result."""

    def __init__(self, near: Distribution, name: str, fallback: Fallback, limits: Limits) -> None:
        self.near, self._name, self._fallback, self._limits = near, name, fallback, limits
        self._largest = limits.end

    def _far(
        self, query: Callable[[Distribution], _Value], estimate: Callable[[], _Value], accurate: bool = False
    ) -> _Value:
        return self._fallback.far(lambda dense: query(getattr(dense, self._name)), estimate, accurate)

    def _is_sure(self, part: Part, x: Array, values: Array) -> bool:
        return self._limits.is_sure(x, values * FAR / self._least_trusted(part, x))

    def _is_exact(self, part: Part, x: Array) -> NDArray[np.bool_]:
        """Where a value of 0 can be exact: at time 0, for a density and for the cdf of a sojourn time."""
        can_be_zero = not self.discrete and (part == "density" or self._name == "sojourn_time")
        return np.asarray((x == 0) & can_be_zero)

    def _guarded(self, part: Part, x: Array) -> Array:
        """The sparse solver's values, with those that are too small replaced by the dense solver's."""
        values = read_part(self.near, part, x)
        too_small = values < self._least_trusted(part, x)
        if part == "sf" or not self.discrete:
            too_small &= x < self._limits.end
        too_small &= ~self._is_exact(part, x)
        if too_small.any():
            query = partial(read_part, part=part, x=x[too_small])
            values[too_small] = self._far(
                query, lambda: values[too_small], self._is_sure(part, x[too_small], values[too_small])
            )
        return values

    def _sf(self, x: Array) -> Array:
        return self._guarded("sf", x)

    def _cdf(self, x: Array) -> Array:
        return self._guarded("cdf", x)

    def _density(self, x: Array) -> Array:
        return self._guarded("density", x)

    def _floor(self) -> float:
        return FAR

    def _end(self) -> float:
        return self._limits.end

    def _log(self, part: Part, x: Array) -> Array:
        values = read_part(self.near, part, x)
        logs, inexact = log(values), ~self._is_exact(part, x)
        underflows = inexact & (values < FLOOR)

        def estimate() -> Array:
            if underflows.any():
                raise ModelTooLargeError(
                    f"the probability at {x[underflows][0]:.6g} is too small for the sparse solver to find "
                    "its logarithm, and the dense solver does not fit in memory; ask for a less extreme value"
                )
            return logs[inexact]

        if inexact.any():
            accurate = self._is_sure(part, x[inexact], values[inexact]) and not underflows.any()
            logs[inexact] = self._far(
                partial(read_part, part=part, x=x[inexact], logarithm=True), estimate, accurate
            )
        return logs

    def _quantile(self, query: Callable[[Distribution], Any], q: ArrayLike, q_at_end: float) -> Any:
        """A quantile search evaluates points far beyond its result, so one solver does the whole search."""
        probabilities = as_probabilities(q, "q")
        estimate = partial(query, self.near)
        tails = np.minimum(probabilities, 1 - probabilities)
        smallest_tail = float(tails[tails > 0].min(initial=1))
        values = (
            self._far(query, estimate, smallest_tail >= self._limits.floor)
            if smallest_tail < FAR
            else estimate()
        )
        values = np.where(probabilities == q_at_end, self._limits.end, values)
        return float(values) if values.ndim == 0 else values

    def ppf(self, q: ArrayLike) -> Any:
        return self._quantile(lambda distribution: distribution.ppf(q), q, q_at_end=1)

    def isf(self, q: ArrayLike) -> Any:
        return self._quantile(lambda distribution: distribution.isf(q), q, q_at_end=0)

    def exact_moment(self, k: int) -> Fraction:
        if k <= _HIGHEST_ORDER:
            return self.near.exact_moment(k)
        accurate = self._limits.is_all_sure
        return self._far(
            lambda distribution: distribution.exact_moment(k), lambda: self.near.exact_moment(k), accurate
        )

    def mean(self) -> float:
        return self.near.mean()

    def _variance(self) -> Fraction:
        return Fraction(self.near.std()) ** 2

    def stats(self, moments: str = "mv") -> Any:
        return self.near.stats(moments)

    def _expect(self, func: Callable[[Any], Any] | None, low: float, high: float, conditional: bool) -> float:
        sparse = self.near
        function = (lambda x: x) if func is None else func
        density = partial(read_part, sparse, "density")
        floor = self._limits.floor
        mass_from_low = 1.0 if low <= 0 else sparse.sf(low - self.discrete)
        if min(mass_from_low, sparse.cdf(high)) > floor**0.5:
            densities = density, lambda x: log(density(x))
            with suppress(ConvergenceError):
                value = expectation(
                    sparse, *densities, floor, function, (low, high), conditional, strict=True
                )
                if value:  # a result of 0 may only mean that the mass lies outside the window of levels
                    return value
        is_tabulated = self._limits.is_all_sure and self._limits.end < np.inf
        estimate = partial(sparse.expect, func, low, high, conditional)
        return self._far(
            lambda distribution: distribution.expect(func, low, high, conditional), estimate, is_tabulated
        )

    def _laplace(self, s: Numbers) -> Numbers:
        """For Re s < 0 the transform depends on the far tail, so it is evaluated with the fallback."""
        return np.asarray(self.near.laplace(s)) if (s.real >= 0).all() else super()._laplace(s)

    def entropy(self) -> float:
        return self.near.entropy()

    def plot(self) -> "Figure":
        return self.near.plot()


class GuardedCount(_Guarded, Discrete):
    """A queue-length distribution from the sparse solver, with the dense fallback."""


class GuardedTime(_Guarded, Continuous):
    """A waiting-time or sojourn-time distribution from the sparse solver, with the dense fallback."""
