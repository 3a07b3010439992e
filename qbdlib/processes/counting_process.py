"""How many customers a BMAP brings during a time, and the phase in which it ends.

At the ticks of a Poisson clock the process moves by J(z) = I + D(z) / clock, where D(z) = sum of D_k z^k.
The coefficient of z^k in J(z)^n is the chance of k arrivals in n ticks, and the chances of n ticks turn
these into those of the time. Only non-negative numbers are added and multiplied.
"""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted, require_time
from qbdlib.chains.ramaswami import convolve
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.mixed_poisson import (
    MixedPoisson,
    is_settled,
    poisson_rows,
    polynomial,
    require_ticks,
)

_UNDERFLOW = 1e-300
_GONE = 1e-32
_TICKS_AT_ONCE = 32
_FEW_TICKS, _FEW_ARRIVALS = 2000, 0.2  # with more ticks, and fewer arrivals at each, squaring is quicker


class Band(NamedTuple):
    """The coefficients of z^low, z^(low + 1), ...; and those that have `passed` a top, side by side."""

    low: int
    blocks: Array
    passed: Array


class During(NamedTuple):
    """Block k is for k arrivals during a time, and the last is for all higher counts together."""

    chances: Array
    times: Array
    """The mean time for which the count is k."""


def jump_clock(D0: Array) -> float:
    """A little faster than any phase, so that the ticks have no period."""
    return float(-D0.diagonal().min()) * (1.125 if len(D0) > 1 else 1)


def trimmed(low: int, blocks: Array) -> tuple[int, Array]:
    """Without the blocks at either end that have all but underflowed."""
    held = np.flatnonzero(blocks.max(axis=(1, 2), initial=0) > _UNDERFLOW)
    return (low + int(held[0]), blocks[held[0] : held[-1] + 1]) if len(held) else (low, blocks[:0])


class CountingProcess:
    """Of the process with the blocks [D0, D1, ...]."""

    def __init__(self, blocks: Array) -> None:
        self.phases = blocks.shape[1]
        self.clock = jump_clock(blocks[0])
        self._jumps = blocks / self.clock
        self._jumps[0] += np.eye(self.phases)
        self._sizes = np.flatnonzero(self._jumps.any(axis=(1, 2))).tolist()
        self._is_poisson = blocks.shape == (2, 1, 1)
        self._is_stiff = (np.arange(len(blocks)) @ self._jumps.sum(axis=2)).mean() < _FEW_ARRIVALS

    def bands(self, start: Array, top: float = math.inf) -> Iterator[Band]:
        """start(z) J(z)^n below z^top, for n = 0, 1, ..., until nothing is left there."""
        low, blocks = trimmed(0, start)
        passed = start[:0]
        for n in counted(itertools.count(), "ticks"):
            yield Band(low, blocks, passed)
            if not len(blocks):
                return
            rows = blocks.reshape(-1, self.phases)
            moved = np.zeros((len(blocks) + self._sizes[-1], *blocks.shape[1:]))
            for size in self._sizes:
                moved[size : size + len(blocks)] += (rows @ self._jumps[size]).reshape(blocks.shape)
            room = int(min(top - low, len(moved)))
            blocks, passed = moved[:room], moved[room:]
            if n % 4 == 3 or self._sizes[0]:
                low, blocks = trimmed(low, blocks)

    def _mixed(self, weights: Array) -> Array:
        """For each row of `weights`, the sum over n of weights[n] J(z)^n."""
        if self._is_poisson:
            return weights[:, :, None, None]
        if len(weights) == 1:
            return self._in_strides(weights[0])[None]
        ticks, m = weights.shape[1], self.phases
        length = (ticks - 1) * self._sizes[-1] + 1
        self._require(ticks, length, len(weights))
        total = np.zeros((len(weights), length, m, m))
        bands = itertools.islice(self.bands(np.eye(m)[None], length), ticks)
        for first in range(0, ticks, _TICKS_AT_ONCE):
            some = list(itertools.islice(bands, _TICKS_AT_ONCE))
            if not some:
                break
            _add(total, weights[:, first : first + len(some)], some)
        return total

    def _require(self, ticks: float, length: float, rows: int) -> None:
        what = f"counting up to {length:,.0f} arrivals of {self.phases:,} phases"
        advice = "ask for a nearer value, use fewer phases, or call simulate()"
        require_memory(8.0 * length * self.phases**2 * (rows + _TICKS_AT_ONCE + 8), what, advice)
        require_time(1e-10 * ticks * min(length, 80 * math.sqrt(ticks)) * self.phases**3, what, advice)

    def within(self, times: Array) -> Array:
        """Entry (i, k) is the block of k arrivals within times[i]; it ends where the last ones underflow."""
        if self.clock * times.max() > _FEW_TICKS and self._is_stiff:
            each = [self._by_squaring(time) for time in counted(times.tolist(), "times", len(times))]
            length = max(map(len, each))
            return np.array([np.pad(blocks, [(0, length - len(blocks)), (0, 0), (0, 0)]) for blocks in each])
        require_ticks(self.clock * times.max(), "this time")
        low, rows = poisson_rows(self.clock * times)
        ticks = int(np.flatnonzero(rows.max(axis=0) > _UNDERFLOW)[-1]) + 1
        weights = np.zeros((len(times), low + ticks))
        weights[:, low:] = rows[:, :ticks]
        total = self._mixed(weights)
        return total[:, : np.flatnonzero(total.max(axis=(0, 2, 3)) > _UNDERFLOW)[-1] + 1]

    def _in_strides(self, weights: Array) -> Array:
        """For one row, by Horner's rule in a high power of J(z)."""
        stride, m = math.isqrt(len(weights)) + 1, self.phases
        self._require(len(weights), len(weights) * self._sizes[-1], 1)
        *bands, last = itertools.islice(self.bands(np.eye(m)[None]), stride + 1)
        rows = np.append(weights, np.zeros(-len(weights) % stride)).reshape(-1, stride)
        parts = np.zeros((len(rows), max(band.low + len(band.blocks) for band in bands), m, m))
        _add(parts, rows, bands)
        total = parts[-1]
        for part in counted(parts[-2::-1], "strides"):
            moved = convolve(total, last.blocks)
            total = np.zeros((max(last.low + len(moved), len(part)), m, m))
            total[last.low : last.low + len(moved)] = moved
            total[: len(part)] += part
        return np.asarray(total)

    def _by_squaring(self, time: float) -> Array:
        halvings = max(math.ceil(math.log2(max(self.clock * time, 1))), 0)
        blocks = self.within(np.array([time / 2**halvings]))[0]
        for _ in range(halvings):
            low, blocks = trimmed(0, convolve(blocks, blocks))
            blocks = np.pad(blocks / blocks.sum(axis=(0, 2))[:, None], [(low, 0), (0, 0), (0, 0)])
        return np.asarray(blocks)

    def during(self, law: GeneralDistribution, top: int, G: Array | None = None) -> During:
        """For counts below `top`, and the rest together. With `G`, a count k of those has G^(k - top)."""
        count = top
        while (found := self._during(MixedPoisson(law, self.clock, count), top, G)) is None:
            count = 2 * count + 64
        return found

    def _during(self, ticks: MixedPoisson, top: int, G: Array | None) -> During | None:
        """None if the ticks that are listed do not settle it."""
        weights = np.array([ticks.chances, ticks.tails / self.clock])
        rest = np.array([ticks.beyond, ticks.binomials_beyond(1)[1] / self.clock])
        if self._is_poisson:
            totals = np.column_stack([weights, rest])[:, :, None, None]
            return During(totals[0], totals[1])
        m, length = self.phases, len(ticks.chances)
        longest = min(top, length * self._sizes[-1])
        self._require(length, longest, 2)
        descents = _powers(np.eye(m) if G is None else G, len(self._jumps))
        onwards = (self._jumps @ descents).sum(axis=0)  # the move of what has passed the top
        totals, over = np.zeros((2, longest + 1, m, m)), np.zeros((m, m))
        some: list[Band] = []
        for n, band in enumerate(itertools.islice(self.bands(np.eye(m)[None], top), length)):
            if n * self._sizes[-1] >= top:
                over = over @ onwards + (band.passed @ descents[: len(band.passed)]).sum(axis=0)
                totals[:, -1] += weights[:, n, None, None] * over
            some.append(band)
            is_gone = band.blocks.max(initial=0) < _GONE
            if len(some) == _TICKS_AT_ONCE or is_gone or n == length - 1:
                _add(totals, weights[:, n + 1 - len(some) : n + 1], some)
                some = []
            if is_gone:
                break
        for total, later in zip(totals, weights[:, n + 1 :], strict=True):
            total[-1] += over @ onwards @ polynomial(onwards, later)
        power = np.linalg.matrix_power(onwards, (length - n) // 2)
        totals[:, -1] += rest[:, None, None] * (over @ power @ power)
        matters = (rest > 1e-17 * totals[:, -1].sum(axis=2).min(axis=1)).any()
        if matters and not (is_gone and is_settled(power, power @ power) and length > n + 2):
            return None
        return During(totals[0], totals[1])


def _powers(matrix: Array, count: int) -> Array:
    return np.array(
        list(itertools.accumulate([matrix] * (count - 1), np.matmul, initial=np.eye(len(matrix))))
    )


def _add(totals: Array, weights: Array, bands: list[Band]) -> None:
    """Add to each of the `totals` the `bands`, weighted by its row of `weights`, in one product."""
    low = bands[0].low
    high = max(band.low + len(band.blocks) for band in bands)
    stacked = np.zeros((len(bands), high - low, *totals.shape[2:]))
    for row, band in zip(stacked, bands, strict=True):
        row[band.low - low : band.low - low + len(band.blocks)] = band.blocks
    totals[:, low:high] += (weights @ stacked.reshape(len(bands), -1)).reshape(-1, *stacked.shape[1:])
