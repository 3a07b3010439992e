"""Censoring of many identical QBD levels by doubling, at a cost logarithmic in their number.

A *span* is the chain censored on two end levels. It holds the rates at which excursions through the interior
levels lead from either end to either end. Two spans are joined by censoring the level that they share, so
repeated doubling builds any length. The method is subtraction-free and needs neither R nor G, so a load of
exactly 1 is not a special case.

Doubling stops once the rate of crossing a span against the drift underflows. The caller must ensure that the
probability of the levels beyond that point underflows too.

References
----------
J. Ye and S.-Q. Li, "Folding algorithm: a computational method for finite QBD processes with level-dependent
transitions", IEEE Transactions on Communications 42 (1994), 625-639, which also halves the levels.
"""

from fractions import Fraction
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.level_distribution import Tail
from qbdlib.numerics.exact_moments import binomials, shifted_moment
from qbdlib.numerics.gth import GTHFactorization


class Span:
    """Levels 0 (the *near* end) to `length` (the *far* end), with the interior levels censored.

    `out` holds the rates from the near end to the far end, and `back` the reverse. `near` and `far` hold the
    rates of the excursions that return to the end from which they left.
    """

    def __init__(self, length: int, near: Array, out: Array, back: Array, far: Array) -> None:
        self.length = length
        self.near, self.far = near, far
        self.out, self.back = out, back
        self.parts: tuple[Span, Span] | None = None
        self.middle = np.zeros(0)  # maps the two end vectors to the vector of the level that the parts share

    def join(self, other: "Span", local: Array) -> "Span":
        """This span followed by `other`. `local` is the local block of the level that they share."""
        m = len(local)
        leaving = np.concatenate([self.back, other.out], axis=1)
        shared = GTHFactorization(local + self.far + other.near, leaving.sum(axis=1))
        middle = shared.solve_left(np.concatenate([self.out, other.back]))
        through = middle @ leaving
        near, far = self.near + through[:m, :m], other.far + through[m:, m:]
        span = Span(self.length + other.length, near, through[:m, m:], through[m:, :m], far)
        span.parts, span.middle = (self, other), middle
        return span

    def combine(self, first: Array, shared: Array, second: Array) -> Array:
        """The interior reward for each end phase, from those of the two parts and their shared level."""
        m = len(self.near)
        return np.concatenate([first[:m], second[m:]]) + self.middle @ (first[m:] + shared + second[:m])


def build_spans(out: Array, local: Array, back: Array, length: int) -> list[Span]:
    """Spans, each joined from earlier ones. The last has this `length`, unless its `out` underflows first."""
    zero = np.zeros_like(local)
    spans = [Span(1, zero, out, back, zero)]
    for _ in counted(range(length.bit_length() - 1), "doublings"):
        if not spans[-1].out.any():
            break
        spans.append(spans[-1].join(spans[-1], local))
    for span in spans[-2::-1]:
        if length & span.length and spans[-1].out.any():
            spans.append(spans[-1].join(span, local))
    return spans


class DoublingTail(Tail):
    """The interior of a span of `length` steps, followed by its upper end and the chain's top level.

    The near end of each span is the one towards which the chain drifts. That is the upper end if `mirrored`.
    """

    def __init__(
        self, spans: list[Span], length: int, mirrored: bool, lower: Array, upper: Array, top: Array
    ):
        self._spans, self._steps, self._mirrored = spans, length, mirrored
        self._ends = np.concatenate([upper, lower] if mirrored else [lower, upper])
        self._upper, self._top = upper, top
        self.length = length + 1

    def _interior_rewards(self, reward: Array) -> dict[Span, Array]:
        """For each span, the matrix that maps its end vectors to the total `reward` of its interior."""
        m, width = reward.shape
        rewards = {self._spans[0]: np.zeros((2 * m, width))}
        for span in self._spans[1:]:
            assert span.parts
            first, second = span.parts
            rewards[span] = span.combine(rewards[first], reward, rewards[second])
        return rewards

    @cached_property
    def _sums(self) -> dict[Span, Array]:
        return self._interior_rewards(np.eye(len(self._upper)))

    @cached_property
    def mass(self) -> float:
        inside = self._ends @ self._interior_rewards(np.ones((len(self._upper), 1)))[self._spans[-1]]
        return float(inside[0] + self._upper.sum() + self._top.sum())

    def _distance_moments(self, k: int, from_far_end: bool) -> list[Fraction]:
        """Moments 0 to k of the distance from one end of the longest span, summed over its interior.

        Within each span, distances are measured as fractions of its length, so that no power overflows.
        """
        pascal = binomials(k).T
        orders = np.arange(k + 1, dtype=np.float64)
        remaining = np.maximum(orders - orders[:, None], 0)

        @cache
        def rescaling(fraction: float, rest: float) -> tuple[Array, Array]:
            """Distance d becomes `fraction` d in the closer part, and `fraction` + `rest` d in the other."""
            return fraction**orders, pascal * fraction**remaining * rest ** orders[:, None]

        moments = {self._spans[0]: np.zeros((len(self._ends), k + 1))}
        for span in self._spans[1:]:
            assert span.parts
            closer, farther = span.parts[::-1] if from_far_end else span.parts
            at_joint, binomial = rescaling(closer.length / span.length, farther.length / span.length)
            parts = [moments[closer] * at_joint, moments[farther] @ binomial]
            first, second = parts[::-1] if from_far_end else parts
            moments[span] = span.combine(first, at_joint, second)
        whole = self._spans[-1]
        return [Fraction(x) * whole.length**p for p, x in enumerate((self._ends @ moments[whole]).tolist())]

    def _inside(self, j: Array) -> tuple[Array, Array, Array]:
        """For each level j: the sum of the interior vectors below it, its vector, and the sum above it."""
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
        for level, vector in (self._steps - 1, self._upper), (self._steps, self._top):
            masses += vector.sum() * np.column_stack([j >= level, j == level, j < level])
        return masses

    def moment(self, k: int, about: Fraction | int) -> Fraction:
        last = self._steps - 1 - about
        if not self._mirrored:
            inside = shifted_moment(self._distance_moments(k, from_far_end=False), -1 - about)
        elif k <= 2 or about > 0:  # measuring from the probable end avoids cancellation in a central moment
            inside = (-1) ** k * shifted_moment(self._distance_moments(k, from_far_end=False), -last)
        else:  # measured from below, a high moment is a sum of positive terms
            far_end = last - self._spans[-1].length
            inside = shifted_moment(self._distance_moments(k, from_far_end=True), far_end)
        return inside + last**k * Fraction(self._upper.sum()) + (last + 1) ** k * Fraction(self._top.sum())
