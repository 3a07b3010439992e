"""The logarithms of the levels' probabilities, for those that underflow.

A solution holds floats only. When a logarithm beyond their range is first asked for, the chain is solved
again, and this time every level keeps its own power of two. If the phases of one level lie too far apart
even for that, every state gets one (`numerics.extended_range`).
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.chains.block_elimination import Levels, eliminate_in_floats
from qbdlib.chains.logspace.absorbing import log_sum, log_sums_from
from qbdlib.distributions.base import Part, log
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.communicating_classes import Marks
from qbdlib.numerics.extended_range import ExtendedArray, weights_on_class
from qbdlib.numerics.gth import RARE, NoExitError

_Source = TypeVar("_Source")


class LogTail(Protocol):
    """The levels j = 0, 1, ... that follow the listed ones."""

    def log_masses(self, part: Part, j: Array) -> Array:
        """Up to, at or beyond each level j."""

    def log_total(self) -> Array:
        """The sum of all their vectors."""


@runtime_checkable
class FiniteLogTail(LogTail, Protocol):
    def log_vectors(self, j: Array) -> Array:
        """One row for each level j."""


class LogLevels(Shareable):
    """Levels of these `sizes`, whose states have the log weights `states`; then a `tail` times exp(`scale`).

    A chain that was cut short is right up to the level `valid_to` only.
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
    def _table(self) -> dict[Part, Array]:
        at = np.logaddexp.reduceat(self._states, self._offsets[:-1])
        beyond = log_sums_from(np.append(at[1:], self._in_tail))
        return {"cdf": np.logaddexp.accumulate(at), "density": at, "sf": beyond}

    def masses(self, part: Part, k: Array) -> Array:
        """The mass up to, at or beyond each level k."""
        logs = self._table[part][np.minimum(k, self.listed - 1).astype(np.intp)]
        later = k >= self.listed
        if later.any():
            added = np.full(later.sum(), -math.inf)
            if self._tail is not None:
                added = self._scale + self._tail.log_masses(part, k[later] - self.listed)
            logs[later] = np.logaddexp(logs[later], added) if part == "cdf" else added
        return logs

    def rows(self, low: int, high: int) -> Array:
        """The vectors of the levels from `low` up to but not including `high`, which have the same phases."""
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
        """The mass of the listed levels below `high`, weighted by the slowest-varying part of the phase."""
        sizes = np.diff(self._offsets[: high + 1])
        each = np.repeat(np.tile(log(weights), high), np.repeat(sizes // len(weights), len(weights)))
        return float(log_sum(self._states[: len(each)] + each))


class Deferred(Shareable):
    """`LogLevels`, found by `solve()` when first needed. That function must pickle.

    `lowest` is the lowest level of the closed class, if the model tells it.
    """

    _known: LogLevels | None = None

    def __init__(self, solve: Callable[..., LogLevels], lowest: int | None = None) -> None:
        self._solve = solve
        self.lowest = lowest

    def _find(self, level: float) -> LogLevels:
        return self._solve()

    def up_to(self, level: float) -> LogLevels:
        known = self._known
        if known is None or known.valid_to < level:
            known = self._known = self._find(level)
        return known


class DeferredCut(Deferred):
    """Of a chain that has to be cut: `solve(level)` is right up to that level at least."""

    def _find(self, level: float) -> LogLevels:
        return self._solve(level)


def require_logs(logs: _Source | None) -> _Source:
    if logs is None:
        raise InvalidModelError(
            "this depends on probabilities too small for floating point, and the solution does not hold its "
            "chain to find them from; if an earlier release stored it, solve the model again"
        )
    return logs


def sizes_of(levels: Levels) -> list[int]:
    return [len(block) for block in levels.local]


def state_weights(levels: Levels) -> ExtendedArray:
    """The stationary weights of all the states, level after level, with the largest near 1."""
    try:
        vectors, exponents = eliminate_in_floats(levels)
        entries = vectors.ravel() if isinstance(vectors, np.ndarray) else np.concatenate(vectors)
        if entries.min() > RARE:
            return ExtendedArray(entries, np.repeat(exponents - exponents.max(), sizes_of(levels)))
    except NoExitError:
        pass
    return weights_on_class(*levels, levels.graph().closed_class())


def last_level(states: Array, size: int) -> tuple[Array, float, Marks]:
    """The last `size` log weights: as floats near 1, the logarithm of their factor, and the positive ones."""
    last = states[-size:]
    positive = np.isfinite(last)
    scale = float(last.max()) if positive.any() else 0.0
    return np.exp(last - scale), scale, positive


def finite_logs(levels: Levels) -> LogLevels:
    """Of a chain whose levels are all listed."""
    return LogLevels(state_weights(levels).log(), sizes_of(levels))
