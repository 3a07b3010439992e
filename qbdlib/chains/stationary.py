"""The stationary distribution of a chain of levels: finite, finite and long, or infinite."""

import warnings
from functools import cached_property

import numpy as np

from qbdlib._checks import EPS, Array, as_count, frozen
from qbdlib.chains.elimination import Levels, Stack, eliminate, imbalance
from qbdlib.chains.levels import GeometricTail, LevelDistribution, Tail
from qbdlib.chains.markov import stationary_vector
from qbdlib.chains.reduction import Repeating
from qbdlib.chains.stretch import StretchTail, build_spans
from qbdlib.errors import AccuracyWarning, ConvergenceError, InvalidModelError, UnstableQueueError

_SHORT_STRETCH = 8


def judge_residual(residual: float) -> float:
    """Pass a good residual, warn of a poor one and refuse a bad one."""
    if not residual < 1e-5:
        raise ConvergenceError(f"the solution misses the balance equations by a relative {residual:.1e}")
    if residual > 1e-10:
        message = f"the solution meets the balance equations only to a relative {residual:.1e}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return residual


def require_stable(load: float, what: str, advice: str) -> None:
    """Refuse a load that is 1 to within rounding, or more; warn if rounding the input costs many digits."""
    if load >= 1 - 16 * EPS:
        raise UnstableQueueError(
            f"{what} is unstable: its load is {load:.12g}, and must be below 1; {advice}"
        )
    if load > 1 - 1e-10:
        message = f"the load is 1 - {1 - load:.1e}, so rounding alone moves results by {EPS / (1 - load):.0e}"
        warnings.warn(message + " of their size", AccuracyWarning, stacklevel=2)


class Stationary:
    """The stationary distribution of a QBD.

    Attributes
    ----------
    levels
        The distribution of the level, with the methods of a `DPH`.
    residual : float
        The imbalance of the flows, as a share of their sum.
    """

    def __init__(self, head: Stack, tail: Tail | None, residual: float) -> None:
        masses = head.sum(axis=1) if isinstance(head, np.ndarray) else np.array([v.sum() for v in head])
        total = float(masses.sum()) + (0 if tail is None else tail.mass)
        self.residual = judge_residual(residual if np.isfinite(total) else np.inf)
        self._head, self._tail, self._scale = head, tail, 1 / total
        if tail is not None:
            tail.scale = self._scale
        self.levels = LevelDistribution(masses / total, tail)

    def level(self, k: int) -> Array:
        """The probability of each phase of level k."""
        k = as_count(k, "the level", 0)
        if k > self.levels._largest:
            return np.zeros_like(self.level(int(self.levels._largest)))
        if self._tail is None or k < len(self._head):
            return self._scale * self._head[k]
        return self._scale * self._tail.vector(k - len(self._head))

    def _rows(self, low: int, high: int) -> Array:
        """The vectors of the levels from `low` up to but not including `high`, which have the same phases."""
        listed = len(self._head)
        rows = np.reshape(self._head[low:high], (-1, len(self._head[-1])))
        if self._tail is not None and high > listed:
            rows = np.vstack([rows, self._tail.vectors(np.arange(max(low - listed, 0), high - listed))])
        return self._scale * rows

    def _between(self, low: int, high: int | None) -> Array:
        """The sum of those vectors; `high` is within the head, the top level, or None for no end."""
        listed = len(self._head)
        total = self._rows(min(low, listed), listed if high is None else min(high, listed)).sum(axis=0)
        if self._tail is not None and low <= self.levels._largest and (high is None or high > listed):
            first = max(low - listed, 0)
            total += self._scale * (self._tail.total(first) if high is None else self._tail.below_top(first))
        return np.asarray(total)

    @property
    def decay_rate(self) -> float:
        """The rate at which P(level = k) falls in the end: the spectral radius of R, or 0 if finite."""
        return 0.0 if self._tail is None else self._tail.decay_rate

    @cached_property
    def R(self) -> Array:
        """The rate matrix of an infinite chain."""
        if not isinstance(self._tail, GeometricTail):
            raise InvalidModelError("a finite chain has no rate matrix; call rate_matrix on its blocks")
        return frozen(self._tail.R.copy())

    def __repr__(self) -> str:
        return f"<stationary distribution with mean level {self.levels.mean():.6g}>"


def solve_finite(levels: Levels) -> Stationary:
    vectors = eliminate(levels)
    return Stationary(vectors, None, imbalance(levels, vectors))


def solve_infinite(levels: Levels, blocks: Repeating, method: str = "cyclic") -> Stationary:
    """The top of `levels` has the repeating phases, and goes up by the repeating block."""
    drift, theta, leak = blocks.drift, None, None
    if drift is not None:
        load = drift.up / drift.down if drift.down else np.inf
        require_stable(load, "the chain", "that is its mean rate up over its mean rate down")
    elif blocks.G.sum(axis=1).min() < 1 - 1e-10:
        raise UnstableQueueError("the chain is unstable: from some phases it may never come down")
    R = blocks.solve("R", method)
    if drift is not None:
        # theta (I - R) is the net drift times the law of G, spread over the time spent in a level.
        passage = stationary_vector(blocks.G) if blocks.G.sum(axis=1).min() > 1 - 1e-10 else None
        if passage is not None:
            theta, leak = drift.theta, (drift.down - drift.up) * blocks.level.left(passage)
    levels = levels.with_top(levels.local[-1] + R @ blocks.down)
    vectors = eliminate(levels)
    first = vectors[-1] @ R
    tail = GeometricTail(first, R, theta, leak)
    # One check covers all the repeating levels: their balance equations, summed.
    total = tail.total(0)
    inflow = (vectors[-1] + total) @ blocks.up + total @ blocks.local + total @ R @ blocks.down
    outflow = total * blocks.outflow
    above = float(np.abs(inflow - outflow).sum() / max(outflow.sum(), 1e-280))
    return Stationary(vectors, tail, max(imbalance(levels, vectors), above))


def solve_long(levels: Levels, blocks: Repeating, more: int, last: tuple[Array, Array]) -> Stationary:
    """As `solve_infinite`, but with only `more` further levels; `last` is the top one's (down, local)."""
    down, local, up = blocks.down, blocks.local, blocks.up
    if more == 0:
        return solve_finite(levels)
    if more <= _SHORT_STRETCH:
        rest = more - 1
        return solve_finite(
            levels.extended([*[down] * rest, last[0]], [*[local] * rest, last[1]], [up] * more)
        )
    mirrored = blocks.drift is not None and blocks.drift.up > blocks.drift.down
    spans = build_spans(*((down, local, up) if mirrored else (up, local, down)), more - 1)
    span = spans[-1]
    parts = [span.near, span.out, span.back, span.far]
    lower, rising, falling, upper = parts[::-1] if mirrored else parts
    levels = levels.with_top(levels.local[-1] + lower)
    levels = levels.extended([falling, last[0]], [local + upper, last[1]], [rising, up])
    vectors = eliminate(levels.mirrored())[::-1] if mirrored else eliminate(levels)
    tail = StretchTail(spans, more - 1, mirrored, vectors[-3], vectors[-2], vectors[-1])
    return Stationary(vectors[:-2], tail, imbalance(levels, vectors))
