"""Uniformization: a chain in continuous time as a chain of jumps, made at the ticks of a Poisson clock.

With a clock at least as fast as any state's rate of leaving, P = I + Q / clock is a transition matrix, and

    p(t) = sum over n of P(n ticks in t) p(0) P^n.

Only non-negative numbers are added and multiplied. On a small chain one product costs less than the call
that asks for it, so the sum is taken in strides of k jumps, with P^k, and the jumps within a stride are made
once for all strides at the end (Paterson and Stockmeyer, 1973).

References
----------
A. Jensen, "Markoff chains as an aid in the study of Markoff processes", Skandinavisk Aktuarietidskrift 36
(1953), 87-91.

M. S. Paterson and L. J. Stockmeyer, "On the number of nonscalar multiplications necessary to evaluate
polynomials", SIAM Journal on Computing 2 (1973), 60-66.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from qbdlib._checks import Array
from qbdlib.chains.in_time.ladder import Band

NEGLIGIBLE = 1e-18
"""The probability that one cut may leave out."""
MOST_VALUES = 4_000_000
"""In one working array."""

_DENSE_STATES = 110
_ENTRIES_PER_CALL = 5000  # a product with so many entries takes as long as calling it
_CALLS_PER_SQUARING = 25
_STRIDES_AT_ONCE = 32


def most_ticks(mean: float, negligible: float = NEGLIGIBLE) -> int:
    """A Poisson count reaches this with a chance below `negligible`, by Bernstein's inequality."""
    third = -math.log(negligible) / 3
    return math.ceil(mean + third + math.sqrt(third**2 + 6 * third * mean))


def tick_chances(means: Array, negligible: float = NEGLIGIBLE) -> Array:
    """Entry (n, i) is the Poisson probability of n, for the mean i; built outwards from its mode."""
    counts = np.arange(1.0, most_ticks(float(means.max()), negligible))[:, None]
    with np.errstate(divide="ignore", over="ignore"):
        ratios = means / counts
        chances = np.ones((len(counts) + 1, len(means)))
        chances[:-1] = np.cumprod(np.minimum(1 / ratios[::-1], 1), axis=0)[::-1]
    chances[chances < negligible**2] = 0
    chances[1:] *= np.cumprod(np.minimum(ratios, 1), axis=0)
    return np.asarray(chances / chances.sum(axis=0))


def tick_times(chances: Array, times: Array) -> Array:
    """Entry (n, i) is the mean part of `times[i]` during which just n ticks have been made."""
    equal_parts = chances / np.arange(1, len(chances) + 1)[:, None]  # m ticks cut a time into m + 1 parts
    return np.asarray(times * np.cumsum(equal_parts[::-1], axis=0)[::-1])


class EscapedError(Exception):
    """Too much probability has left the band, `below` and `above` it."""

    def __init__(self, below: float, above: float) -> None:
        super().__init__(below, above)
        self.below, self.above = below, above


class Jumps:
    """The jumps on a band, and on two last states that keep what leaves it downwards and upwards.

    Distributions are columns here, so `matrix` is the transpose of P.
    """

    def __init__(self, band: Band) -> None:
        self.size = band.size + 2
        outflow = np.bincount(band.sources, band.rates, self.size)
        self.clock = float(outflow.max())
        states = np.arange(self.size)
        places = np.append(band.targets, states), np.append(band.sources, states)
        unit = self.clock or 1.0
        chances = np.append(band.rates, unit - outflow) / unit
        self.matrix: Any
        if self.size <= _DENSE_STATES:
            self.matrix = np.zeros((self.size, self.size))
            np.add.at(self.matrix, places, chances)
        else:
            pattern = places[0].astype(np.int32), places[1].astype(np.int32)
            self.matrix = sparse.csr_array((chances, pattern), shape=(self.size, self.size))

    def _stride(self, jumps: int, columns: int) -> tuple[int, Any]:
        """A number of jumps k that saves calls, and the matrix of k jumps."""
        k, power = 1, self.matrix
        while power.size < 3 * _ENTRIES_PER_CALL and 2 * k * columns * self.size < MOST_VALUES:
            saved, added = jumps / (2 * k), _CALLS_PER_SQUARING + k * (1 + columns)
            if saved < added:
                break
            square = power @ power
            if square.size > 2 * power.size + _ENTRIES_PER_CALL:
                break
            k, power = 2 * k, square
        return k, power

    def mixtures(self, start: Array, weights: Array, most_escaped: float = math.inf) -> Array:
        """Column i is the sum over n of weights[n, i] times the distribution after n jumps."""
        jumps, columns = weights.shape
        k, power = self._stride(jumps, columns)
        padding = np.zeros((-jumps % k, columns))
        by_stride = np.vstack([weights, padding]).reshape(-1, k * columns)
        sums = np.zeros((k * columns, self.size))
        states = np.empty((min(_STRIDES_AT_ONCE, MOST_VALUES // self.size + 1), self.size))
        state = start
        for first in range(0, len(by_stride), len(states)):
            shares = by_stride[first : first + len(states)]
            for row in range(len(shares)):
                states[row] = state
                state = power @ state
            if state[-2:].max() > most_escaped:
                raise EscapedError(*state[-2:])
            if shares.any():
                sums += shares.T @ states[: len(shares)]
        return self.sum_of_powers(sums.reshape(k, columns, self.size).transpose(0, 2, 1))

    def sum_of_powers(self, terms: Array) -> Array:
        """The sum over n of terms[n] after n jumps, by Horner's rule."""
        total: Array = terms[-1]
        for term in terms[-2::-1]:
            total = self.matrix @ total + term
        return total

    def each(self, starts: Array, times: Array) -> Array:
        """Each column of `starts` after its own time."""
        chances = tick_chances(self.clock * times)
        total: Array = starts * chances[-1]
        for chance in chances[-2::-1]:
            total = self.matrix @ total
            total += starts * chance
        return total
