"""Logarithms of stationary level probabilities, for values that underflow.

A solution stores only floats. The first request for a logarithm outside their range solves the chain again,
this time keeping a separate binary exponent for each level. If the probabilities within one level span too
wide a range even for that, each state gets its own exponent (`numerics.extended_range`).
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.chains.block_elimination import LevelBlocks, eliminate_in_floats
from qbdlib.chains.logspace.absorbing import log_sum, log_tail_sums
from qbdlib.distributions.base import FunctionName, log
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.communicating_classes import StateMask
from qbdlib.numerics.extended_range import ExtendedArray, weights_on_class
from qbdlib.numerics.gth import MIN_SAFE_PROBABILITY, NoExitError

_Source = TypeVar("_Source")


class LogTail(Protocol):
    """The levels j = 0, 1, ... that follow the explicitly listed ones, in logarithms."""

    def log_masses(self, part: FunctionName, j: Array) -> Array:
        """The logarithm of the mass at or below ("cdf"), at ("density") or above ("sf") each level j."""

    def log_total(self) -> Array:
        """The logarithm of the sum of all the level vectors."""


@runtime_checkable
class FiniteLogTail(LogTail, Protocol):
    """A `LogTail` that can also give the vector of each level."""

    def log_vectors(self, j: Array) -> Array:
        """The logarithm of the vector of each level j, one per row."""


class LogLevels(Shareable):
    """A stationary distribution in logarithms. Every method returns logarithms.

    The listed levels have these `sizes`, and their states have the log-weights `states`. They are followed by
    `tail`, multiplied by exp(`scale`). For a truncated chain, results are accurate only up to level
    `valid_to`.
    """

    valid_to: float = math.inf

    def __init__(
        self, states: Array, sizes: Sequence[int], tail: LogTail | None = None, scale: float = 0.0
    ) -> None:
        in_tail = -math.inf if tail is None else scale + log_sum(tail.log_total())
        total = np.logaddexp(log_sum(states), in_tail)
        self._states = states - total
        self._offsets = np.cumsum([0, *sizes])
        self._tail = tail
        self._scale = scale - total
        self._in_tail = in_tail - total
        self.listed = len(sizes)

    @cached_property
    def _table(self) -> dict[FunctionName, Array]:
        at = np.logaddexp.reduceat(self._states, self._offsets[:-1])
        beyond = log_tail_sums(np.append(at[1:], self._in_tail))
        return {"cdf": np.logaddexp.accumulate(at), "density": at, "sf": beyond}

    def masses(self, part: FunctionName, k: Array) -> Array:
        """The mass at or below, at, or above each level k, according to `part`."""
        logs = self._table[part][np.minimum(k, self.listed - 1).astype(np.intp)]
        later = k >= self.listed
        if later.any():
            added = np.full(later.sum(), -math.inf)
            if self._tail is not None:
                added = self._scale + self._tail.log_masses(part, k[later] - self.listed)
            logs[later] = np.logaddexp(logs[later], added) if part == "cdf" else added
        return logs

    def rows(self, low: int, high: int) -> Array:
        """The vectors of levels `low` to `high` - 1, one per row. These levels must have the same phases."""
        first, last = min(low, self.listed - 1), min(high, self.listed)
        width = self._offsets[first + 1] - self._offsets[first]
        rows = self._states[self._offsets[min(low, last)] : self._offsets[last]].reshape(-1, width)
        if high > self.listed:
            assert isinstance(self._tail, FiniteLogTail)
            j = np.arange(max(low, self.listed), high, dtype=np.float64) - self.listed
            rows = np.vstack([rows, self._scale + self._tail.log_vectors(j)])
        return np.asarray(rows)

    def total_from(self, low: int) -> Array:
        """The sum of the vectors of a listed level and all higher ones."""
        total = log_sum(self.rows(low, self.listed), axis=0)
        if self._tail is not None:
            total = np.logaddexp(total, self._scale + self._tail.log_total())
        return np.asarray(total)

    def below(self, high: int, weights: Array) -> float:
        """The mass of the listed levels below `high`, with `weights` on the phase's outermost index."""
        sizes = np.diff(self._offsets[: high + 1])
        each = np.repeat(np.tile(log(weights), high), np.repeat(sizes // len(weights), len(weights)))
        return float(log_sum(self._states[: len(each)] + each))


class LazyLogLevels(Shareable):
    """`LogLevels` that are computed by `solve()` on first use. That function must be picklable.

    `lowest` is the lowest level of the closed class, if the model determines it.
    """

    _known: LogLevels | None = None

    def __init__(self, solve: Callable[..., LogLevels], lowest: int | None = None) -> None:
        self._solve = solve
        self.lowest = lowest

    def _find(self, level: float) -> LogLevels:
        return self._solve()

    def up_to(self, level: float) -> LogLevels:
        """The `LogLevels`, accurate at least up to `level`."""
        known = self._known
        if known is None or known.valid_to < level:
            known = self._known = self._find(level)
        return known


class LazyTruncatedLogLevels(LazyLogLevels):
    """The same for a truncated chain: `solve(level)` must be accurate at least up to that level."""

    def _find(self, level: float) -> LogLevels:
        return self._solve(level)


def require_logs(logs: _Source | None) -> _Source:
    if logs is None:
        raise InvalidModelError(
            "this depends on probabilities too small for floating point, and the solution does not store the "
            "chain needed to compute them; if an earlier release stored it, solve the model again"
        )
    return logs


def sizes_of(levels: LevelBlocks) -> list[int]:
    return [len(block) for block in levels.local]


def state_weights(levels: LevelBlocks) -> ExtendedArray:
    """The stationary weights of all the states, level after level, with the largest near 1."""
    try:
        vectors, exponents = eliminate_in_floats(levels)
        entries = vectors.ravel() if isinstance(vectors, np.ndarray) else np.concatenate(vectors)
        if entries.min() > MIN_SAFE_PROBABILITY:
            return ExtendedArray(entries, np.repeat(exponents - exponents.max(), sizes_of(levels)))
    except NoExitError:
        pass
    return weights_on_class(*levels, levels.graph().closed_class())


def last_level(states: Array, size: int) -> tuple[Array, float, StateMask]:
    """The last `size` log-weights as scaled floats, the log of their scale, and which are positive."""
    last = states[-size:]
    positive = np.isfinite(last)
    scale = float(last.max()) if positive.any() else 0.0
    return np.exp(last - scale), scale, positive


def finite_logs(levels: LevelBlocks) -> LogLevels:
    """The stationary distribution in logarithms of a finite chain whose levels are all listed."""
    return LogLevels(state_weights(levels).log(), sizes_of(levels))
