"""Uniformization: a chain in continuous time as a chain of jumps, made at the ticks of a Poisson clock.

With a clock at least as fast as any state's rate of leaving, P = I + Q / clock is a transition matrix, and

    p(t) = sum over n of P(n ticks in t) p(0) P^n.

Only non-negative numbers are added and multiplied. Where it is quicker, the sum is taken in `strides` of k
jumps, with P^k, and the jumps within a stride are made once for all strides at the end (Paterson and
Stockmeyer, 1973).

References
----------
A. Jensen, "Markoff chains as an aid in the study of Markoff processes", Skandinavisk Aktuarietidskrift 36
(1953), 87-91.

M. S. Paterson and L. J. Stockmeyer, "On the number of nonscalar multiplications necessary to evaluate
polynomials", SIAM Journal on Computing 2 (1973), 60-66.

The matrix of many jumps at once, for a chain whose moves are all short or whose states are few.

On such a chain one product costs less than the call that asks for it, so it pays to square the matrix a few
times first. A chain with short moves keeps only the diagonals near the main one.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from qbdlib._checks import Array
from qbdlib.chains.transient.band import Band
from qbdlib.numerics.communicating_classes import States

WIDEST_REACH = 32
"""The most diagonals on either side of the main one; beyond that a product gains nothing."""
_CALLS_PER_SQUARING = 10


class Stride(NamedTuple):
    """`step` takes a distribution through so many `jumps`."""

    jumps: int
    step: Callable[[Array], Array]


def _is_worth_doubling(k: int, jumps: int, columns: int) -> bool:
    """Half of the strides are saved; but each stride's k single jumps are still made once, on all columns."""
    return jumps / (2 * k) > _CALLS_PER_SQUARING + k * (4 + columns)


def dense_stride(matrix: Array, jumps: int, columns: int) -> Stride:
    k = 1
    while _is_worth_doubling(k, jumps, columns):
        k, matrix = 2 * k, matrix @ matrix
    return Stride(k, matrix.dot)


def banded_stride(moves: tuple[States, States, Array], size: int, jumps: int, columns: int) -> Stride:
    """`moves` are the sources, the targets and the chances of one jump."""
    sources, targets, chances = moves
    reach = int(np.abs(targets - sources).max())
    # Entry (reach + d, j) is the chance of coming to j from j + d.
    places = (reach + sources - targets) * size + targets
    diagonals = np.bincount(places, chances, (2 * reach + 1) * size).astype(np.float64).reshape(-1, size)
    k = 1
    while 2 * reach <= min(WIDEST_REACH, size // 2 - 1) and _is_worth_doubling(k, jumps, columns):
        k, reach, diagonals = 2 * k, 2 * reach, _squared(diagonals, reach)
    by_target, padded = np.ascontiguousarray(diagonals.T), np.zeros(size + 2 * reach)
    neighbours, middle = sliding_window_view(padded, 2 * reach + 1), padded[reach : reach + size]

    def step(state: Array) -> Array:
        middle[:] = state
        moved: Array = np.vecdot(by_target, neighbours)
        return moved

    return Stride(k, step)


def _squared(diagonals: Array, reach: int) -> Array:
    width, size = diagonals.shape
    padded = np.zeros((width, size + 2 * reach))
    padded[:, reach : reach + size] = diagonals
    square = np.zeros((2 * width - 1, size))
    for d, chances in enumerate(diagonals):  # the later of two moves; the earlier ends at its start
        square[d : d + width] += chances * padded[:, d : d + size]
    return square


NEGLIGIBLE = 1e-18
"""The probability that one cut may leave out."""
MOST_VALUES = 4_000_000
"""In one working array."""

_DENSE_STATES = 100
_STRIDES_AT_ONCE = 32


def most_ticks(mean: float, negligible: float = NEGLIGIBLE) -> int:
    """A Poisson count reaches this with a chance below `negligible`, by Bernstein's inequality."""
    third = -math.log(negligible) / 3
    return math.ceil(mean + third + math.sqrt(third**2 + 6 * third * mean))


def tick_chances(means: Array, negligible: float = NEGLIGIBLE) -> Array:
    """Entry (n, i) is the Poisson probability of n, for the mean i; built outwards from its mode."""
    counts = np.arange(1.0, most_ticks(float(means.max()), negligible))
    ratios = means[:, None] / counts  # of each probability to the one before
    chances = np.ones((len(means), len(counts) + 1))
    chances[:, :-1] = np.cumprod(1 / np.maximum(ratios[:, ::-1], 1), axis=1)[:, ::-1]
    chances[chances < negligible**2] = 0
    chances[:, 1:] *= np.cumprod(np.minimum(ratios, 1), axis=1)
    return np.asarray((chances / chances.sum(axis=1, keepdims=True)).T)


def tick_times(chances: Array, times: Array) -> Array:
    """Entry (n, i) is the mean part of `times[i]` during which just n ticks have been made."""
    equal_parts = chances / np.arange(1, len(chances) + 1)[:, None]  # m ticks cut a time into m + 1 parts
    return np.asarray(times * np.cumsum(equal_parts[::-1], axis=0)[::-1])


class EscapedError(Exception):
    """Too much probability has left the band, `below` and `above` it."""

    def __init__(self, below: float, above: float) -> None:
        super().__init__(below, above)
        self.below, self.above = below, above


class UniformizedBand:
    """The jumps on a band, between a first state that keeps what leaves it downwards and a last for upwards.

    Distributions are columns here, so `matrix` is the transpose of P. Every state of the band also loses its
    probability at the rate `leak`.
    """

    def __init__(self, band: Band, leak: float = 0.0) -> None:
        self.size = band.size + 2
        outflow = np.bincount(band.sources + 1, band.rates, self.size).astype(np.float64)
        outflow[1:-1] += leak
        self.clock = float(outflow.max())
        states, unit = np.arange(self.size), self.clock or 1.0
        sources, targets = np.append(band.sources + 1, states), np.append(band.targets + 1, states)
        chances = np.append(band.rates, unit - outflow) / unit
        self._moves = sources, targets, chances
        self.matrix: Any
        if self.size <= _DENSE_STATES:
            self.matrix = np.bincount(targets * self.size + sources, chances, self.size**2).reshape(
                self.size, -1
            )
        else:
            pattern = targets.astype(np.int32), sources.astype(np.int32)
            self.matrix = sparse.csr_array((chances, pattern), shape=(self.size, self.size))

    def _stride(self, jumps: int, columns: int) -> Stride:
        sources, targets, _ = self._moves
        if self.size <= _DENSE_STATES:
            return dense_stride(self.matrix, jumps, columns)
        is_narrow = 0 < 4 * np.abs(targets - sources).max() <= WIDEST_REACH
        if is_narrow and WIDEST_REACH * columns * self.size < MOST_VALUES:
            return banded_stride(self._moves, self.size, jumps, columns)
        return Stride(1, self.matrix.dot)

    def mixtures(self, start: Array, weights: Array, most_escaped: float = math.inf) -> Array:
        """Column i is the sum over n of weights[n, i] times the distribution after n jumps."""
        jumps, columns = weights.shape
        k, step = self._stride(jumps, columns)
        padding = np.zeros((-jumps % k, columns))
        by_stride = np.vstack([weights, padding]).reshape(-1, k * columns)
        sums = np.zeros((k * columns, self.size))
        states = np.empty((min(_STRIDES_AT_ONCE, MOST_VALUES // self.size + 1), self.size))
        state = start
        for first in range(0, len(by_stride), len(states)):
            shares = by_stride[first : first + len(states)]
            for row in range(len(shares)):
                states[row] = state
                state = step(state)
            if max(state[0], state[-1]) > most_escaped:
                raise EscapedError(state[0], state[-1])
            if shares.any():
                sums += shares.T @ states[: len(shares)]
        terms = sums.reshape(k, columns, self.size)
        total: Array = terms[-1].T
        for term in terms[-2::-1]:  # Horner's rule, for the jumps within a stride
            total = self.matrix @ total + term.T
        return total

    def each(self, starts: Array, times: Array) -> Array:
        """Each column of `starts` after its own time."""
        chances = tick_chances(self.clock * times)
        total: Array = starts * chances[-1]
        for chance in chances[-2::-1]:
            total = self.matrix @ total
            total += starts * chance
        return total
