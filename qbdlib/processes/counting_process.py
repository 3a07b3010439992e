"""The joint distribution of a BMAP's arrival count and final phase over a time, by uniformization.

Let D(z) be the sum of D_k z^k, and q the uniformization rate. At each jump the process moves by
J(z) = I + D(z) / q. The coefficient of z^k in J(z)^n holds the probabilities of k arrivals in n jumps. These
are weighted by the probability of n jumps during the time, which may be fixed or random. Only non-negative
numbers are added and multiplied.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted, require_time
from qbdlib.chains.ramaswami import convolve
from qbdlib.numerics.poisson_weights import poisson_range, poisson_weights
from qbdlib.numerics.tolerances import ZERO_THRESHOLD
from qbdlib.numerics.uniformization import paterson_stockmeyer
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.mixed_poisson import (
    MixedPoisson,
    power_has_converged,
    require_feasible_jumps,
)

# Once every probability below the count limit is smaller than this, all the mass is taken to have passed it.
_NEGLIGIBLE_BAND_MASS = 1e-32
# The terms of this many jumps are summed in one matrix product.
_JUMPS_PER_PRODUCT = 32
# With more jumps than this, and fewer arrivals per jump, scaling and squaring is faster.
_SQUARING_MIN_JUMPS, _SQUARING_MAX_ARRIVALS_PER_JUMP = 2000, 0.2


class CountBand(NamedTuple):
    """The coefficients of z^low, z^(low + 1), ... in a matrix polynomial.

    `overflow` holds the coefficients that the latest jump carried to z^top, z^(top + 1), ..., beyond the
    limit.
    """

    low: int
    blocks: Array
    overflow: Array


class CountsDuringTime(NamedTuple):
    """The arrivals during a random time. Block k is for k arrivals, and the last is for all higher counts."""

    probabilities: Array
    occupation_times: Array
    """The expected time during which the count is k."""


def aperiodic_uniformization_rate(D0: Array) -> float:
    """A uniformization rate slightly above every phase's total rate, so that the jump chain is aperiodic."""
    return float(-D0.diagonal().min()) * (1.125 if len(D0) > 1 else 1)


def trimmed(low: int, blocks: Array) -> tuple[int, Array]:
    """The offset and the blocks, without those at either end that have nearly underflowed."""
    kept = np.flatnonzero(blocks.max(axis=(1, 2), initial=0) > ZERO_THRESHOLD)
    return (low + int(kept[0]), blocks[kept[0] : kept[-1] + 1]) if len(kept) else (low, blocks[:0])


class CountingProcess(Shareable):
    """The counting process of the BMAP with blocks [D0, D1, ...]."""

    def __init__(self, blocks: Array) -> None:
        self.phases = blocks.shape[1]
        self.uniformization_rate = aperiodic_uniformization_rate(blocks[0])
        self._jump_blocks = blocks / self.uniformization_rate
        self._jump_blocks[0] += np.eye(self.phases)
        self._batch_sizes = np.flatnonzero(self._jump_blocks.any(axis=(1, 2))).tolist()
        self._is_poisson = blocks.shape == (2, 1, 1)
        arrivals_per_jump = np.arange(len(blocks)) @ self._jump_blocks.sum(axis=2)
        self._is_stiff = arrivals_per_jump.mean() < _SQUARING_MAX_ARRIVALS_PER_JUMP

    def bands(self, start: Array, top: float = math.inf) -> Iterator[CountBand]:
        """The terms of start(z) J(z)^n below z^top, for n = 0, 1, ..., until none is left."""
        low, blocks = trimmed(0, start)
        overflow = start[:0]
        for n in counted(itertools.count(), "jumps"):
            yield CountBand(low, blocks, overflow)
            if not len(blocks):
                return
            rows = blocks.reshape(-1, self.phases)
            product = np.zeros((len(blocks) + self._batch_sizes[-1], *blocks.shape[1:]))
            for size in self._batch_sizes:
                product[size : size + len(blocks)] += (rows @ self._jump_blocks[size]).reshape(blocks.shape)
            width = int(min(top - low, len(product)))
            blocks, overflow = product[:width], product[width:]
            if n % 4 == 3 or self._batch_sizes[0]:
                low, blocks = trimmed(low, blocks)

    def _weighted_powers(self, weights: Array) -> Array:
        """For each row of `weights`, the sum over n of weights[n] J(z)^n."""
        if self._is_poisson:
            return weights[:, :, None, None]
        if len(weights) == 1:
            return self._paterson_stockmeyer(weights[0])[None]
        jumps, m = weights.shape[1], self.phases
        length = (jumps - 1) * self._batch_sizes[-1] + 1
        self._require_resources(jumps, length, len(weights))
        total = np.zeros((len(weights), length, m, m))
        bands = itertools.islice(self.bands(np.eye(m)[None], length), jumps)
        for first in range(0, jumps, _JUMPS_PER_PRODUCT):
            chunk = list(itertools.islice(bands, _JUMPS_PER_PRODUCT))
            if not chunk:
                break
            _add_weighted_bands(total, weights[:, first : first + len(chunk)], chunk)
        return total

    def _require_resources(self, jumps: float, length: float, rows: int) -> None:
        what = f"counting up to {length:,.0f} arrivals of {self.phases:,} phases"
        advice = "ask for a nearer value, use fewer phases, or call simulate()"
        require_memory(8.0 * length * self.phases**2 * (rows + _JUMPS_PER_PRODUCT + 8), what, advice)
        require_time(1e-10 * jumps * min(length, 80 * math.sqrt(jumps)) * self.phases**3, what, advice)

    def within(self, times: Array) -> Array:
        """Entry (i, k) is the matrix for k arrivals within times[i]. The counts end where these underflow."""
        if self.uniformization_rate * times.max() > _SQUARING_MIN_JUMPS and self._is_stiff:
            each_time = counted(times.tolist(), "times", len(times))
            per_time = [self._scaling_and_squaring(time) for time in each_time]
            length = max(map(len, per_time))
            padded = [np.pad(blocks, [(0, length - len(blocks)), (0, 0), (0, 0)]) for blocks in per_time]
            return np.array(padded)
        require_feasible_jumps(self.uniformization_rate * times.max(), "this time")
        mean_jumps = self.uniformization_rate * times
        counts = poisson_range(mean_jumps)
        low, rows = counts.start, poisson_weights(mean_jumps, counts).T
        jumps = int(np.flatnonzero(rows.max(axis=0) > ZERO_THRESHOLD)[-1]) + 1
        weights = np.zeros((len(times), low + jumps))
        weights[:, low:] = rows[:, :jumps]
        total = self._weighted_powers(weights)
        return total[:, : np.flatnonzero(total.max(axis=(0, 2, 3)) > ZERO_THRESHOLD)[-1] + 1]

    def _paterson_stockmeyer(self, weights: Array) -> Array:
        """The sum of weights[n] J(z)^n, by Horner's rule in a high power of J(z) (Paterson-Stockmeyer)."""
        stride, m = math.isqrt(len(weights)) + 1, self.phases
        self._require_resources(len(weights), len(weights) * self._batch_sizes[-1], 1)
        *bands, last = itertools.islice(self.bands(np.eye(m)[None]), stride + 1)
        rows = np.append(weights, np.zeros(-len(weights) % stride)).reshape(-1, stride)
        parts = np.zeros((len(rows), max(band.low + len(band.blocks) for band in bands), m, m))
        _add_weighted_bands(parts, rows, bands)
        total = parts[-1]
        for part in counted(parts[-2::-1], "Horner steps"):
            product = convolve(total, last.blocks)
            total = np.zeros((max(last.low + len(product), len(part)), m, m))
            total[last.low : last.low + len(product)] = product
            total[: len(part)] += part
        return np.asarray(total)

    def _scaling_and_squaring(self, time: float) -> Array:
        """The matrices for one time, from those for time / 2^s by s convolutions with themselves."""
        halvings = max(math.ceil(math.log2(max(self.uniformization_rate * time, 1))), 0)
        blocks = self.within(np.array([time / 2**halvings]))[0]
        for _ in range(halvings):
            low, blocks = trimmed(0, convolve(blocks, blocks))
            blocks = np.pad(blocks / blocks.sum(axis=(0, 2))[:, None], [(low, 0), (0, 0), (0, 0)])
        return np.asarray(blocks)

    def during(self, duration: GeneralDistribution, top: int, G: Array | None = None) -> CountsDuringTime:
        """The arrivals during a random time, with all counts from `top` on summed into one block.

        If `G` is given, the matrix for a count k >= top is multiplied by G^(k - top) in that sum.
        """
        count = top
        while True:
            jumps = MixedPoisson(duration, self.uniformization_rate, count)
            if (counts := self._during(jumps, top, G)) is not None:
                return counts
            count = 2 * count + 64

    def _during(self, jumps: MixedPoisson, top: int, G: Array | None) -> CountsDuringTime | None:
        """The result of `during`, or None if `jumps` lists too few probabilities to determine it."""
        weights = np.array([jumps.probabilities, jumps.tails / self.uniformization_rate])
        tail_time = jumps.tail_binomial_moments(1)[1] / self.uniformization_rate
        tail_weights = np.array([jumps.tail_mass, tail_time])
        if self._is_poisson:
            totals = np.column_stack([weights, tail_weights])[:, :, None, None]
            return CountsDuringTime(totals[0], totals[1])
        m, length = self.phases, len(jumps.probabilities)
        longest = min(top, length * self._batch_sizes[-1])
        self._require_resources(length, longest, 2)
        G_powers = _powers(np.eye(m) if G is None else G, len(self._jump_blocks))
        jump_above = (self._jump_blocks @ G_powers).sum(axis=0)  # one jump, for the mass at or above `top`
        totals, above = np.zeros((2, longest + 1, m, m)), np.zeros((m, m))
        chunk: list[CountBand] = []
        for n, band in enumerate(itertools.islice(self.bands(np.eye(m)[None], top), length)):
            if n * self._batch_sizes[-1] >= top:
                above = above @ jump_above + (band.overflow @ G_powers[: len(band.overflow)]).sum(axis=0)
                totals[:, -1] += weights[:, n, None, None] * above
            chunk.append(band)
            is_exhausted = band.blocks.max(initial=0) < _NEGLIGIBLE_BAND_MASS
            if len(chunk) == _JUMPS_PER_PRODUCT or is_exhausted or n == length - 1:
                _add_weighted_bands(totals, weights[:, n + 1 - len(chunk) : n + 1], chunk)
                chunk = []
            if is_exhausted:
                break
        for total, later in zip(totals, weights[:, n + 1 :], strict=True):
            total[-1] += above @ jump_above @ paterson_stockmeyer(jump_above, later)
        power = np.linalg.matrix_power(jump_above, (length - n) // 2)
        totals[:, -1] += tail_weights[:, None, None] * (above @ power @ power)
        tail_matters = (tail_weights > 1e-17 * totals[:, -1].sum(axis=2).min(axis=1)).any()
        if tail_matters:
            has_converged = is_exhausted and power_has_converged(power, power @ power) and length > n + 2
            if not has_converged:
                return None
        return CountsDuringTime(totals[0], totals[1])


def _powers(matrix: Array, count: int) -> Array:
    powers = itertools.accumulate([matrix] * (count - 1), np.matmul, initial=np.eye(len(matrix)))
    return np.array(list(powers))


def _add_weighted_bands(totals: Array, weights: Array, bands: list[CountBand]) -> None:
    """Add to each of the `totals` the `bands`, weighted by its row of `weights`, in one product."""
    low = bands[0].low
    high = max(band.low + len(band.blocks) for band in bands)
    stacked = np.zeros((len(bands), high - low, *totals.shape[2:]))
    for row, band in zip(stacked, bands, strict=True):
        row[band.low - low : band.low - low + len(band.blocks)] = band.blocks
    totals[:, low:high] += (weights @ stacked.reshape(len(bands), -1)).reshape(-1, *stacked.shape[1:])
