"""A long, finite run of identical levels, at a cost that grows with the logarithm of its length.

A *span* stands for the levels strictly between two end levels: it holds the rates at which excursions
through them lead from either end to either end. Two spans join into one by censoring the level that they
share, so doubling builds any length. Nothing is subtracted and no root is needed, so a load of exactly 1
is no special case. Once the rate of crossing against the drift underflows, the remaining levels hold no
probability that floating point can show, and doubling stops.
"""

import math
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib._distribution import shifted_moment
from qbdlib.chains.levels import Tail
from qbdlib.chains.markov import Transient


class Span:
    """Positions 0 (the *near* end) to `length` (the *far* end)."""

    def __init__(self, length: int, near: Array, out: Array, back: Array, far: Array) -> None:
        self.length, self.near, self.out, self.back, self.far = length, near, out, back, far
        self.parts: tuple[Span, Span] | None = None
        self.middle = np.zeros(0)  # takes the vectors of both ends to that of the shared level

    def join(self, other: "Span", local: Array) -> "Span":
        m = len(local)
        leaving = np.concatenate([self.back, other.out], axis=1)
        shared = Transient(local + self.far + other.near, leaving.sum(axis=1))
        middle = shared.left(np.concatenate([self.out, other.back]))
        through = middle @ leaving
        near, far = self.near + through[:m, :m], other.far + through[m:, m:]
        span = Span(self.length + other.length, near, through[:m, m:], through[m:, :m], far)
        span.parts, span.middle = (self, other), middle
        return span


def build_spans(out: Array, local: Array, back: Array, length: int) -> list[Span]:
    """Spans, each made of earlier ones; the last has this length, or is too long to cross outwards."""
    zero = np.zeros_like(local)
    spans = [Span(1, zero, out, back, zero)]
    while 2 * spans[-1].length <= length and spans[-1].out.any():
        spans.append(spans[-1].join(spans[-1], local))
    for span in spans[-2::-1]:
        if length & span.length and spans[-1].out.any():
            spans.append(spans[-1].join(span, local))
    return spans


class StretchTail(Tail):
    """The inside of a stretch of `length` steps, then its upper end, then the chain's top level.

    The spans start from the end that the chain drifts towards, which is the upper one if `mirrored`.
    """

    def __init__(
        self, spans: list[Span], length: int, mirrored: bool, lower: Array, upper: Array, top: Array
    ):
        self._spans, self._steps, self._mirrored = spans, length, mirrored
        self._ends = np.concatenate([upper, lower] if mirrored else [lower, upper])
        self._upper, self._top = upper, top
        self.length = length + 1

    def _gather(self, reward: Array, powers: bool) -> dict[Span, Array]:
        """For each span, the matrix that takes its ends' vectors to the `reward` of the levels inside.

        With `powers`, column p is weighted by the position to the power p.
        """
        m, width = reward.shape
        p = np.arange(width)
        pascal = np.array([[math.comb(j, i) for j in p] for i in p] if powers else [], dtype=np.float64)
        exponents = np.maximum(p - p[:, None], 0)
        gathered = {self._spans[0]: np.zeros((2 * m, width))}
        for span in self._spans[1:]:
            assert span.parts
            first, second = gathered[span.parts[0]], gathered[span.parts[1]].copy()
            second[:m] += reward
            if powers:
                second = second @ (pascal * float(span.parts[0].length) ** exponents)
            gathered[span] = np.concatenate([first[:m], second[m:]]) + span.middle @ (first[m:] + second[:m])
        return gathered

    @cached_property
    def _sums(self) -> dict[Span, Array]:
        return self._gather(np.eye(len(self._upper)), powers=False)

    def _inside(self, j: Array) -> tuple[Array, Array, Array]:
        """The vectors summed below, at and above each j, over the inside of the stretch."""
        m, whole = len(self._upper), self._spans[-1]
        position = self._steps - 1 - j if self._mirrored else j + 1
        nearer, at, farther = np.zeros((3, len(j), m))
        nearer[position >= whole.length] = farther[position <= 0] = self._ends @ self._sums[whole]
        ends, number = np.tile(self._ends, (len(j), 1)), {span: i for i, span in enumerate(self._spans)}
        current = np.where((position > 0) & (position < whole.length), number[whole], 0)
        for span in self._spans[:0:-1]:
            assert span.parts
            first, second = span.parts
            (here,) = np.nonzero(current == number[span])
            shared, offset = ends[here] @ span.middle, (position[here] - first.length)[:, None]
            left, right = np.hstack([ends[here, :m], shared]), np.hstack([shared, ends[here, m:]])
            nearer[here] += (offset >= 0) * (left @ self._sums[first]) + (offset > 0) * shared
            farther[here] += (offset <= 0) * (right @ self._sums[second]) + (offset < 0) * shared
            at[here], ends[here] = shared, np.where(offset < 0, left, right)
            current[here] = np.select([offset < 0, offset > 0], [number[first], number[second]], 0)[:, 0]
            position[here] -= first.length * (offset[:, 0] > 0)
        return (farther, at, nearer) if self._mirrored else (nearer, at, farther)

    def vectors(self, j: NDArray[np.intp]) -> Array:
        rows = self._inside(j.astype(np.float64))[1]
        rows[j == self._steps - 1], rows[j == self._steps] = self._upper, self._top
        return rows

    def vector(self, j: int) -> Array:
        return np.asarray(self.vectors(np.array([j]))[0])

    def below_top(self, j: int) -> Array:
        _, at, above = self._inside(np.array([float(j)]))
        return np.asarray(at[0] + above[0] + self._upper * (j < self._steps))

    def total(self, j: int) -> Array:
        return self.below_top(j) + self._top

    def masses(self, j: Array) -> Array:
        below, at, above = (part.sum(axis=1) for part in self._inside(j))
        masses = np.column_stack([below + at, at, above])
        for place, vector in (self._steps - 1, self._upper), (self._steps, self._top):
            masses += vector.sum() * np.column_stack([j >= place, j == place, j < place])
        return masses

    def moment(self, k: int, about: float) -> float:
        reward = np.zeros((len(self._upper), k + 1))
        reward[:, 0] = 1
        raw = (self._ends @ self._gather(reward, powers=True)[self._spans[-1]]).tolist()
        last = self._steps - 1 - about
        inside = (-1) ** k * shifted_moment(raw, -last) if self._mirrored else shifted_moment(raw, -1 - about)
        return float(inside + last**k * self._upper.sum() + (last + 1) ** k * self._top.sum())
