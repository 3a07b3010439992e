"""How far the sparse route is trusted, and what is done beyond.

A probability above `FAR` is the sparse route's. A smaller one is found by the dense route, which has more
digits. If that does not fit in memory, the sparse route's estimate is given with a warning. The exception is
an estimate that is *sure* to be within the tolerance all the same: the dense route is then asked only if it
is quick, and there is no warning.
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

_HIGHEST_ORDER = 8  # a higher moment can rest on probabilities below FAR

_Value = TypeVar("_Value")


class Fallback(Shareable):
    """The dense solution, which is found when it is first needed."""

    def __init__(self, solve: Callable[[], Solution], is_quick: bool) -> None:
        self._solve, self._is_quick = solve, is_quick

    @cached_property
    @watched("solving the queue by the dense route")
    def solution(self) -> Solution:
        return self._solve()

    def far(self, ask: Callable[[Solution], _Value], estimate: Callable[[], _Value], sure: bool) -> _Value:
        """The dense route's answer, or else the `estimate`; that warns, unless it is `sure`."""
        if sure and not self._is_quick:
            return estimate()
        try:
            return ask(self.solution)
        except ModelTooLargeError as refusal:
            value = estimate()
            if not sure:
                warn(
                    f"this rests on probabilities below {FAR:g}, which the sparse route only estimates, and "
                    f"may give as 0. For the dense route, {refusal}"
                )
            return value


class Limits(NamedTuple):
    """The largest possible value; the least probability that is sure; and a range in which any is."""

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
    """The measure called `name`: as in `near` where that is trusted."""

    def __init__(self, near: Distribution, name: str, fallback: Fallback, limits: Limits) -> None:
        self.near, self._name, self._fallback, self._limits = near, name, fallback, limits
        self._largest = limits.end

    def _far(
        self, ask: Callable[[Distribution], _Value], estimate: Callable[[], _Value], sure: bool = False
    ) -> _Value:
        return self._fallback.far(lambda dense: ask(getattr(dense, self._name)), estimate, sure)

    def _is_sure(self, part: Part, x: Array, values: Array) -> bool:
        return self._limits.is_sure(x, values * FAR / self._least_trusted(part, x))

    def _is_exact(self, part: Part, x: Array) -> NDArray[np.bool_]:
        """At time 0, a density and the cdf of a sojourn can be 0 exactly."""
        can_be_zero = not self.discrete and (part == "density" or self._name == "sojourn_time")
        return np.asarray((x == 0) & can_be_zero)

    def _guarded(self, part: Part, x: Array) -> Array:
        values = read_part(self.near, part, x)
        far = values < self._least_trusted(part, x)
        if part == "sf" or not self.discrete:
            far &= x < self._limits.end
        far &= ~self._is_exact(part, x)
        if far.any():
            ask = partial(read_part, part=part, x=x[far])
            values[far] = self._far(ask, lambda: values[far], self._is_sure(part, x[far], values[far]))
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
        logs, far = log(values), ~self._is_exact(part, x)
        lost = far & (values < FLOOR)

        def estimate() -> Array:
            if lost.any():
                raise ModelTooLargeError(
                    f"the probability at {x[lost][0]:.6g} is too small for the sparse route to find its "
                    "logarithm, and the dense route does not fit in memory; ask for a likelier value"
                )
            return logs[far]

        if far.any():
            sure = self._is_sure(part, x[far], values[far]) and not lost.any()
            logs[far] = self._far(partial(read_part, part=part, x=x[far], logarithm=True), estimate, sure)
        return logs

    def _quantile(self, ask: Callable[[Distribution], Any], q: ArrayLike, is_end: float) -> Any:
        """The search reads far beyond the answer, so it is left to one route or the other."""
        shares = as_probabilities(q, "q")
        estimate = partial(ask, self.near)
        tails = np.minimum(shares, 1 - shares)
        least = float(tails[tails > 0].min(initial=1))
        values = self._far(ask, estimate, least >= self._limits.floor) if least < FAR else estimate()
        values = np.where(shares == is_end, self._limits.end, values)
        return float(values) if values.ndim == 0 else values

    def ppf(self, q: ArrayLike) -> Any:
        return self._quantile(lambda law: law.ppf(q), q, is_end=1)

    def isf(self, q: ArrayLike) -> Any:
        return self._quantile(lambda law: law.isf(q), q, is_end=0)

    def exact_moment(self, k: int) -> Fraction:
        if k <= _HIGHEST_ORDER:
            return self.near.exact_moment(k)
        sure = self._limits.is_all_sure
        return self._far(lambda law: law.exact_moment(k), lambda: self.near.exact_moment(k), sure)

    def mean(self) -> float:
        return self.near.mean()

    def _variance(self) -> Fraction:
        return Fraction(self.near.std()) ** 2

    def stats(self, moments: str = "mv") -> Any:
        return self.near.stats(moments)

    def _expect(self, func: Callable[[Any], Any] | None, low: float, high: float, conditional: bool) -> float:
        near = self.near
        function = (lambda x: x) if func is None else func
        density = partial(read_part, near, "density")
        floor = self._limits.floor
        from_low = 1.0 if low <= 0 else near.sf(low - self.discrete)
        if min(from_low, near.cdf(high)) > floor**0.5:
            densities = density, lambda x: log(density(x))
            with suppress(ConvergenceError):
                value = expectation(near, *densities, floor, function, (low, high), conditional, strict=True)
                if value:  # a 0 may hide what lies beyond the window
                    return value
        is_listed = self._limits.is_all_sure and self._limits.end < np.inf
        estimate = partial(near.expect, func, low, high, conditional)
        return self._far(lambda law: law.expect(func, low, high, conditional), estimate, is_listed)

    def _laplace(self, s: Numbers) -> Numbers:
        """Left of the imaginary axis the far tail has a say, and it is read with the usual care."""
        return np.asarray(self.near.laplace(s)) if (s.real >= 0).all() else super()._laplace(s)

    def entropy(self) -> float:
        return self.near.entropy()

    def plot(self) -> "Figure":
        return self.near.plot()


class GuardedCount(_Guarded, Discrete):
    pass


class GuardedTime(_Guarded, Continuous):
    pass
