"""Uniformization on a band of levels, in strides of several jumps (the Paterson-Stockmeyer scheme).

`numerics.uniformization` explains the method and its stochastic matrix P.

If the chain is small or P is narrowly banded, a matrix-vector product costs less than the overhead of calling
it. P is then squared a few times, in band storage if it is banded, and the sum is taken in *strides* of k
jumps with P^k. The jumps within a stride are applied once, for all strides together, at the end (Paterson and
Stockmeyer, 1973).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse

from qbdlib._checks import Array
from qbdlib.chains.transient.level_band import Band
from qbdlib.numerics.communicating_classes import States
from qbdlib.numerics.uniformization import jump_probabilities, uniformization_sum

MAX_HALF_BANDWIDTH = 32
"""The largest number of diagonals on each side of the main one. Squaring a wider band gains nothing."""
_CALLS_PER_SQUARING = 10  # the cost of one squaring, in matrix-vector products


class Stride(NamedTuple):
    """`step` advances a distribution by this number of `jumps`."""

    jumps: int
    step: Callable[[Array], Array]


def _is_worth_doubling(k: int, jumps: int, columns: int) -> bool:
    """Whether strides of 2 k jumps are cheaper than strides of k.

    Doubling halves the number of strides. But it costs a squaring, and k more single jumps on all columns.
    """
    return jumps / (2 * k) > _CALLS_PER_SQUARING + k * (4 + columns)


def dense_stride(matrix: Array, jumps: int, columns: int) -> Stride:
    """The cheapest stride for a dense matrix, by repeated squaring."""
    k = 1
    while _is_worth_doubling(k, jumps, columns):
        k, matrix = 2 * k, matrix @ matrix
    return Stride(k, matrix.dot)


def banded_stride(transitions: tuple[States, States, Array], size: int, jumps: int, columns: int) -> Stride:
    """The cheapest stride for a banded P, whose `transitions` are (sources, targets, probabilities)."""
    sources, targets, probabilities = transitions
    bandwidth = int(np.abs(targets - sources).max())
    # Entry (bandwidth + d, j) is the probability of a jump from j + d to j.
    indices = (bandwidth + sources - targets) * size + targets
    entries = np.bincount(indices, probabilities, (2 * bandwidth + 1) * size)
    diagonals = entries.astype(np.float64).reshape(-1, size)
    k = 1
    while 2 * bandwidth <= min(MAX_HALF_BANDWIDTH, size // 2 - 1) and _is_worth_doubling(k, jumps, columns):
        k, bandwidth, diagonals = 2 * k, 2 * bandwidth, _squared(diagonals, bandwidth)
    by_target, padded = np.ascontiguousarray(diagonals.T), np.zeros(size + 2 * bandwidth)
    neighbours, middle = sliding_window_view(padded, 2 * bandwidth + 1), padded[bandwidth : bandwidth + size]

    def step(state: Array) -> Array:
        middle[:] = state
        moved: Array = np.vecdot(by_target, neighbours)
        return moved

    return Stride(k, step)


def _squared(diagonals: Array, bandwidth: int) -> Array:
    """The square of a matrix in band storage."""
    width, size = diagonals.shape
    padded = np.zeros((width, size + 2 * bandwidth))
    padded[:, bandwidth : bandwidth + size] = diagonals
    square = np.zeros((2 * width - 1, size))
    for d, probabilities in enumerate(diagonals):  # the second jump; the first ends where it starts
        square[d : d + width] += probabilities * padded[:, d : d + size]
    return square


MAX_WORK_ENTRIES = 4_000_000
"""The largest number of entries in one working array."""

_MAX_DENSE_STATES = 100
_STRIDES_PER_BATCH = 32


class BandEscapeError(Exception):
    """Too much probability has left the band: the mass `below` downwards and `above` upwards."""

    def __init__(self, below: float, above: float) -> None:
        super().__init__(below, above)
        self.below, self.above = below, above


class UniformizedBand:
    """The uniformized chain on a band of levels, with an absorbing state at each end.

    The first state collects the probability that leaves the band downwards, and the last state that which
    leaves upwards. Distributions are columns here, so `matrix` is the transpose of P. In every state of the
    band, the chain is also killed at rate `leak`.
    """

    def __init__(self, band: Band, leak: float = 0.0) -> None:
        self.size = band.size + 2
        outflow = np.bincount(band.sources + 1, band.rates, self.size).astype(np.float64)
        outflow[1:-1] += leak
        self.uniformization_rate = float(outflow.max())
        states, unit = np.arange(self.size), self.uniformization_rate or 1.0
        sources, targets = np.append(band.sources + 1, states), np.append(band.targets + 1, states)
        probabilities = np.append(band.rates, unit - outflow) / unit
        self._transitions = sources, targets, probabilities
        self.matrix: Any
        if self.size <= _MAX_DENSE_STATES:
            entries = np.bincount(targets * self.size + sources, probabilities, self.size**2)
            self.matrix = entries.reshape(self.size, -1)
        else:
            pattern = targets.astype(np.int32), sources.astype(np.int32)
            self.matrix = sparse.csr_array((probabilities, pattern), shape=(self.size, self.size))

    def _stride(self, jumps: int, columns: int) -> Stride:
        sources, targets, _ = self._transitions
        if self.size <= _MAX_DENSE_STATES:
            return dense_stride(self.matrix, jumps, columns)
        is_narrow = 0 < 4 * np.abs(targets - sources).max() <= MAX_HALF_BANDWIDTH
        if is_narrow and MAX_HALF_BANDWIDTH * columns * self.size < MAX_WORK_ENTRIES:
            return banded_stride(self._transitions, self.size, jumps, columns)
        return Stride(1, self.matrix.dot)

    def mixtures(self, start: Array, weights: Array, max_escaped: float = math.inf) -> Array:
        """Column i is the sum over n of weights[n, i] times the distribution after n jumps."""
        jumps, columns = weights.shape
        k, step = self._stride(jumps, columns)
        padding = np.zeros((-jumps % k, columns))
        by_stride = np.vstack([weights, padding]).reshape(-1, k * columns)
        sums = np.zeros((k * columns, self.size))
        states = np.empty((min(_STRIDES_PER_BATCH, MAX_WORK_ENTRIES // self.size + 1), self.size))
        state = start
        for first in range(0, len(by_stride), len(states)):
            batch = by_stride[first : first + len(states)]
            for row in range(len(batch)):
                states[row] = state
                state = step(state)
            if max(state[0], state[-1]) > max_escaped:
                raise BandEscapeError(state[0], state[-1])
            if batch.any():
                sums += batch.T @ states[: len(batch)]
        terms = sums.reshape(k, columns, self.size)
        total: Array = terms[-1].T
        for term in terms[-2::-1]:  # Horner's rule, for the jumps within a stride
            total = self.matrix @ total + term.T
        return total

    def advance_columns(self, starts: Array, times: Array) -> Array:
        """Column i is the distribution at `times[i]`, starting from column i of `starts`."""
        probabilities = jump_probabilities(self.uniformization_rate * times)
        return np.asarray(uniformization_sum(self.matrix.dot, starts, probabilities))
