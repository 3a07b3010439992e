"""The stationary distribution of a level-structured chain, as listed levels and a closed-form tail."""

from functools import cached_property, partial

import numpy as np

from qbdlib._base import Public
from qbdlib._checks import Array, as_count, frozen
from qbdlib._progress import watched
from qbdlib._solution import check_residual
from qbdlib.chains.block_elimination import LevelBlocks, Stack, balance_residual, eliminate
from qbdlib.chains.level_distribution import HighestLevel, LevelDistribution, Tail
from qbdlib.chains.logspace.levels import LazyLogLevels, finite_logs
from qbdlib.errors import InvalidModelError


class StationaryDistribution(Public):
    """The stationary distribution of a QBD.

    Attributes
    ----------
    levels
        The discrete distribution of the level.
    residual : float
        The residual of the balance equations, relative to the total probability flow.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> solution = qbd.QBD([[2]], [[-3]], [[1]]).solve()  # M/M/1 at load 1/2
    >>> round(solution.levels.mean(), 9)
    1.0
    """

    def __init__(
        self,
        head: Stack,
        tail: Tail | None,
        residual: float,
        end: HighestLevel | None = None,
        logs: LazyLogLevels | None = None,
    ) -> None:
        masses = head.sum(axis=1) if isinstance(head, np.ndarray) else np.array([v.sum() for v in head])
        total = float(masses.sum()) + (0 if tail is None else tail.mass)
        self.residual = check_residual(residual if np.isfinite(total) else np.inf)
        self._head = head
        self._tail = tail
        self._scale = 1 / total
        if tail is not None:
            tail.scale = self._scale
        self.levels = LevelDistribution(masses / total, tail, end=end, logs=logs)

    @property
    def tail(self) -> Tail | None:
        """The levels that are summed in closed form, if there are any."""
        return self._tail

    @watched("finding a level")
    def level(self, k: int) -> Array:
        """The probability of each phase of level k.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.QBD([[2]], [[-3]], [[1]]).solve()  # M/M/1 at load 1/2
        >>> solution.level(2).round(9).tolist()
        [0.125]
        """
        k = as_count(k, "the level", 0)
        if k > self.levels.reach:
            return np.zeros_like(self.level(int(self.levels.reach)))
        if self._tail is None or k < len(self._head):
            return self._scale * self._head[k]
        return self._scale * self._tail.vector(k - len(self._head))

    def rows(self, low: int, high: int) -> Array:
        """The vectors of levels `low` to `high` - 1, one per row. These levels must have the same phases.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.QBD([[2]], [[-3]], [[1]]).solve()  # M/M/1 at load 1/2
        >>> solution.rows(0, 2).round(9).tolist()
        [[0.5], [0.25]]
        """
        listed = len(self._head)
        rows = np.reshape(self._head[low:high], (-1, len(self._head[-1])))
        if self._tail is not None and high > listed:
            rows = np.vstack([rows, self._tail.vectors(np.arange(max(low - listed, 0), high - listed))])
        return self._scale * rows

    def between(self, low: int, high: int | None) -> Array:
        """The sum of the vectors of levels `low` to `high` - 1.

        `high` must be one of the explicitly listed levels, the top level, or None for no upper limit.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.QBD([[2]], [[-3]], [[1]]).solve()  # M/M/1 at load 1/2
        >>> solution.between(1, None).round(9).tolist()
        [0.5]
        """
        listed = len(self._head)
        total = self.rows(min(low, listed), listed if high is None else min(high, listed)).sum(axis=0)
        if self._tail is not None and low <= self.levels.reach and (high is None or high > listed):
            first = max(low - listed, 0)
            total += self._scale * (self._tail.total(first) if high is None else self._tail.below_top(first))
        return np.asarray(total)

    @property
    @watched("finding the decay rate")
    def decay_rate(self) -> float:
        """The asymptotic decay rate of P(level = k): the spectral radius of R, or 0 for a finite chain.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.QBD([[2]], [[-3]], [[1]]).solve()  # M/M/1 at load 1/2
        >>> round(solution.decay_rate, 9)
        0.5
        """
        return 0.0 if self._tail is None else self._tail.decay_rate

    @cached_property
    def R(self) -> Array:
        """The rate matrix of an infinite chain.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.QBD([[2]], [[-3]], [[1]]).solve()  # M/M/1 at load 1/2
        >>> solution.R.round(9).tolist()
        [[0.5]]
        """
        R = None if self._tail is None else self._tail.rate_matrix()
        if R is None:
            raise InvalidModelError("a finite chain has no rate matrix; call rate_matrix on its blocks")
        return frozen(R.copy())

    def __repr__(self) -> str:
        return f"<stationary distribution with mean level {self.levels.mean():.6g}>"


def solve_finite(
    levels: LevelBlocks, end: HighestLevel | None = None, logs: LazyLogLevels | None = None
) -> StationaryDistribution:
    """The stationary distribution of a finite QBD, by linear level reduction.

    Without `logs`, the solution keeps the blocks, so that it can compute log-probabilities on demand.
    """
    vectors = eliminate(levels).on_common_scale()
    logs = logs or LazyLogLevels(partial(finite_logs, levels))
    return StationaryDistribution(vectors, None, balance_residual(levels, vectors), end, logs)
