"""Sparse transition lists of a continuous-time QBD, restricted to a band of consecutive levels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.numerics.communicating_classes import States

BYTES_PER_TRANSITION = 100


class LevelRun(NamedTuple):
    """The transitions out of one level, whose pattern repeats in every level up to `last`.

    Transition i leads from phase `rows[i]` to state `columns[i]`. Columns are counted from the level's own
    first state, so a downward transition has a negative column. The rate is `rates[i]` in the first level,
    and increases by `growth[i]` with each further level.
    """

    last: float
    phases: int
    rows: States
    columns: States
    rates: Array
    growth: Array


class Band(NamedTuple):
    """The transitions out of consecutive levels, which start at `low` and have these `sizes`.

    The n states are numbered from 0. Target -1 stands for any lower level, and target n for any higher one.
    """

    low: int
    sizes: States
    sources: States
    targets: States
    rates: Array

    @property
    def size(self) -> int:
        return int(self.sizes.sum())


class BandVector(NamedTuple):
    """A vector on the states of consecutive levels, which start at `low` and have these `sizes`.

    `lost` is the probability discarded by truncation so far, which bounds the error of a distribution.
    """

    low: int
    sizes: States
    vector: Array
    lost: float = 0.0

    @property
    def high(self) -> int:
        return self.low + len(self.sizes) - 1

    @property
    def levels(self) -> States:
        return np.arange(self.low, self.high + 1)

    @property
    def masses(self) -> Array:
        """The weight of each level."""
        return np.add.reduceat(self.vector, np.cumsum(self.sizes) - self.sizes)

    def between(self, low: int, high: int) -> Array:
        """The entries of those of its levels that lie between `low` and `high`, inclusive."""
        first, end = (self.sizes[: max(level - self.low, 0)].sum() for level in (low, high + 1))
        return self.vector[first:end]

    def trimmed(self, tolerance: float) -> "BandVector":
        """The vector without its outermost levels, dropping a mass of at most `tolerance` at each end."""
        masses = self.masses
        below = int(np.count_nonzero(np.cumsum(masses) <= tolerance))
        end = len(masses) - int(np.count_nonzero(np.cumsum(masses[::-1]) <= tolerance))
        lost = self.lost + float(masses[:below].sum() + masses[end:].sum())
        vector = self.between(self.low + below, self.low + end - 1).copy()
        return BandVector(self.low + below, self.sizes[below:end], vector, lost)

    def widened(self, low: int, sizes: States) -> "BandVector":
        """The same vector, padded with zeros to a wider band."""
        vector = np.zeros(sizes.sum())
        first = sizes[: self.low - low].sum()
        vector[first : first + len(self.vector)] = self.vector
        return BandVector(low, sizes, vector, self.lost)

    def as_column(self, band: Band) -> Array:
        """The vector on the states of `band`, with a zero for the absorbing state at each end."""
        return np.concatenate([[0], self.widened(band.low, band.sizes).vector, [0]])


def in_one_level(level: int, vector: Array) -> BandVector:
    return BandVector(level, np.array([len(vector)]), vector)


class LevelTransitions(ABC):
    """A source of the transitions of any level from `lowest` to `highest`."""

    lowest: int = 0
    highest: float = math.inf
    repeats_from: int | None = None
    """The level from which the blocks are level-independent, if there is one."""

    @abstractmethod
    def phases(self, k: int) -> int:
        """The number of states in level k; 0 if the chain turns out to end below it."""

    @abstractmethod
    def run(self, k: int) -> LevelRun:
        """The transitions of level k, and of all following levels with the same pattern."""

    @abstractmethod
    def may_escape(self) -> bool:
        """Whether the level might drift to infinity."""

    def require_band(self, low: int, high: int) -> None:  # noqa: B027
        """Raise an error if these levels are too large, where that is known without listing them."""

    def _runs(self, low: int, high: int) -> Iterator[tuple[LevelRun, int]]:
        """The runs that make up these levels, each with its number of levels."""
        self.require_band(low, high)
        while low <= high and self.phases(low):
            run = self.run(low)
            count = int(min(run.last, high)) - low + 1
            yield run, count
            low += count

    def band(self, low: int, high: int) -> Band:
        """The transitions of those levels from `low` to `high` that exist."""
        low, high = max(low, self.lowest), int(min(high, self.highest))
        runs = list(counted(self._runs(low, high), "levels"))
        entries = sum((len(run.rates) + run.phases) * count for run, count in runs)
        n_bytes = BYTES_PER_TRANSITION * entries
        require_memory(n_bytes, f"the levels {low:,} to {high:,}", "ask for an earlier time")
        sizes = np.repeat([run.phases for run, _ in runs], [count for _, count in runs])
        parts, size = [], 0
        for run, count in runs:
            steps = np.arange(count)[:, None]
            firsts = size + run.phases * steps
            parts.append((firsts + run.rows, firsts + run.columns, run.rates + steps * run.growth))
            size += run.phases * count
        sources, targets, rates = (np.concatenate(part, axis=None) for part in zip(*parts, strict=True))
        return Band(low, sizes, sources, np.clip(targets, -1, size), rates)

    def aligned(self, *vectors: BandVector) -> list[BandVector]:
        """The vectors, padded to a common band of levels."""
        low, high = min(vector.low for vector in vectors), max(vector.high for vector in vectors)
        sizes = np.zeros(high - low + 1, dtype=np.intp)
        for vector in vectors:
            sizes[vector.low - low : vector.high + 1 - low] = vector.sizes
        for offset in np.flatnonzero(sizes == 0).tolist():
            sizes[offset] = self.phases(low + offset)
        return [vector.widened(low, sizes) for vector in vectors]

    def distance(self, one: BandVector, other: BandVector) -> float:
        """The L1 distance between two vectors."""
        one, other = self.aligned(one, other)
        return float(np.abs(one.vector - other.vector).sum())

    def blocks(self, k: int) -> tuple[Array, Array, Array]:
        """The dense blocks down, local and up, with a zero diagonal. A missing level has no columns."""
        below = self.phases(k - 1) if k > self.lowest else 0
        above = self.phases(k + 1) if k < self.highest else 0
        own = self.phases(k)
        n_bytes = 100 * min(own * (below + own + above), 10**300)
        require_memory(n_bytes, f"level {k:,}, in dense blocks,", "use fewer phases")
        run = self.run(k)
        row = np.zeros((own, below + own + above))
        positive = run.rates > 0
        np.add.at(row, (run.rows[positive], below + run.columns[positive]), run.rates[positive])
        return row[:, :below], row[:, below : below + own], row[:, below + own :]
