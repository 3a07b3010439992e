"""A chain in continuous time, as lists of moves for any band of its levels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.numerics.communicating_classes import States

BYTES_PER_MOVE = 100


class Run(NamedTuple):
    """The moves out of one level, and out of each higher one up to level `last`.

    Move i leads from phase `rows[i]` to `columns[i]`, which counts from the level's own first state: a move
    down has a negative column. Its rate is `rates[i]`, and rises by `growth[i]` with each further level.
    """

    last: float
    phases: int
    rows: States
    columns: States
    rates: Array
    growth: Array


class Band(NamedTuple):
    """The moves out of the levels from `low` on, which have these `sizes`. States are numbered from 0.

    With n states in all, the target -1 stands for any lower level, and n for any higher one.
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
    """Weights on the states of the levels from `low` on, which have these `sizes`.

    `lost` is the probability that was left out on the way here, and so bounds the error of a distribution.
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
        """The weights of those of its levels that lie from `low` to `high`."""
        first, end = (self.sizes[: max(level - self.low, 0)].sum() for level in (low, high + 1))
        return self.vector[first:end]

    def trimmed(self, negligible: float) -> "BandVector":
        """Without the levels at either end that together hold no more than `negligible`."""
        masses = self.masses
        below = int(np.count_nonzero(np.cumsum(masses) <= negligible))
        end = len(masses) - int(np.count_nonzero(np.cumsum(masses[::-1]) <= negligible))
        lost = self.lost + float(masses[:below].sum() + masses[end:].sum())
        vector = self.between(self.low + below, self.low + end - 1).copy()
        return BandVector(self.low + below, self.sizes[below:end], vector, lost)

    def widened(self, low: int, sizes: States) -> "BandVector":
        """The same weights on more levels."""
        vector = np.zeros(sizes.sum())
        first = sizes[: self.low - low].sum()
        vector[first : first + len(self.vector)] = self.vector
        return BandVector(low, sizes, vector, self.lost)

    def as_column(self, band: Band) -> Array:
        """On the states of the band, with an empty one before and after them."""
        return np.concatenate([[0], self.widened(band.low, band.sizes).vector, [0]])


def in_one_level(level: int, vector: Array) -> BandVector:
    return BandVector(level, np.array([len(vector)]), vector)


class LevelTransitions(ABC):
    """Gives the moves of any level from `lowest` to `highest`."""

    lowest: int = 0
    highest: float = math.inf
    repeats_from: int | None = None
    """The level from which the blocks are the same for ever, if there is one."""

    @abstractmethod
    def phases(self, k: int) -> int:
        """The number of states in level k; 0 if the chain proves to end below it."""

    @abstractmethod
    def run(self, k: int) -> Run:
        """The moves of level k, and of as many more as follow the same pattern."""

    @abstractmethod
    def may_escape(self) -> bool:
        """Whether the chain might climb for ever."""

    def require_band(self, low: int, high: int) -> None:  # noqa: B027
        """Refuse levels that are too large, where that can be told without listing them."""

    def _runs(self, low: int, high: int) -> Iterator[tuple[Run, int]]:
        """The runs that make up these levels, each with its number of levels."""
        self.require_band(low, high)
        while low <= high and self.phases(low):
            run = self.run(low)
            count = int(min(run.last, high)) - low + 1
            yield run, count
            low += count

    def band(self, low: int, high: int) -> Band:
        """Of those levels from `low` to `high` that the chain has."""
        low, high = max(low, self.lowest), int(min(high, self.highest))
        runs = list(counted(self._runs(low, high), "levels"))
        moves = sum((len(run.rates) + run.phases) * count for run, count in runs)
        require_memory(BYTES_PER_MOVE * moves, f"the levels {low:,} to {high:,}", "ask for an earlier time")
        sizes = np.repeat([run.phases for run, _ in runs], [count for _, count in runs])
        parts, size = [], 0
        for run, count in runs:
            steps = np.arange(count)[:, None]
            firsts = size + run.phases * steps
            parts.append((firsts + run.rows, firsts + run.columns, run.rates + steps * run.growth))
            size += run.phases * count
        sources, targets, rates = (np.concatenate(part, axis=None) for part in zip(*parts, strict=True))
        return Band(low, sizes, sources, np.clip(targets, -1, size), rates)

    def aligned(self, *spreads: BandVector) -> list[BandVector]:
        """The spreads, all on the same levels."""
        low, high = min(spread.low for spread in spreads), max(spread.high for spread in spreads)
        sizes = np.zeros(high - low + 1, dtype=np.intp)
        for spread in spreads:
            sizes[spread.low - low : spread.high + 1 - low] = spread.sizes
        for gap in np.flatnonzero(sizes == 0).tolist():
            sizes[gap] = self.phases(low + gap)
        return [spread.widened(low, sizes) for spread in spreads]

    def distance(self, one: BandVector, other: BandVector) -> float:
        """The sum of the differences, state by state."""
        one, other = self.aligned(one, other)
        return float(np.abs(one.vector - other.vector).sum())

    def blocks(self, k: int) -> tuple[Array, Array, Array]:
        """The dense blocks down, local and up, without a diagonal. A missing level gives no columns."""
        below = self.phases(k - 1) if k > self.lowest else 0
        above = self.phases(k + 1) if k < self.highest else 0
        own = self.phases(k)
        need = 100 * min(own * (below + own + above), 10**300)
        require_memory(need, f"level {k:,}, in dense blocks,", "use fewer phases")
        run = self.run(k)
        row = np.zeros((own, below + own + above))
        made = run.rates > 0
        np.add.at(row, (run.rows[made], below + run.columns[made]), run.rates[made])
        return row[:, :below], row[:, below : below + own], row[:, below + own :]
