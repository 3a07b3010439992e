"""The lower levels of a QBD as a sparse list of transitions, and their truncation by augmentation."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.block_elimination import MAX_STACKED_PHASES, LevelBlocks, Stack
from qbdlib.chains.level_dependent.structure import Blocks, State
from qbdlib.numerics.communicating_classes import States, closed_classes, reachable, unique_closed_class

_BYTES_PER_ENTRY = 48  # three blocks, the ratio between two levels, and workspace
_BYTES_PER_LEVEL = 1000


def with_margin(top: int) -> int:
    """A level about a quarter above `top`. Higher levels are assumed to add no new path back to `top`."""
    return top + top // 4 + 2


class TransitionTable(NamedTuple):
    """A list of transitions, sorted by source: the i-th is from `sources[i]` to `targets[i]` at `rates[i]`.

    Level k has the states numbered from `offsets[k]` up to `offsets[k + 1]`. If the table is `whole`, it
    holds the entire chain. Otherwise the chain continues, and the transitions out of the highest level are
    not listed.
    """

    offsets: States
    sources: States
    targets: States
    rates: Array
    whole: bool

    @property
    def highest(self) -> int:
        return len(self.offsets) - 2

    def phases(self, k: int) -> int:
        return int(self.offsets[k + 1] - self.offsets[k])

    def size(self, top: int) -> int:
        """The number of states in the levels up to `top`."""
        return int(self.offsets[top + 1])

    def work(self, top: int) -> float:
        """The sum of the cubed sizes of the levels up to `top`. Solution time is proportional to it."""
        return float((np.diff(self.offsets[: top + 2]) ** 3.0).sum())

    def level_of(self, state: int) -> int:
        return int(np.searchsorted(self.offsets, state, side="right")) - 1

    def label(self, state: int, states: Callable[[int], list[State]]) -> State:
        """The tuple of the state with this index, given the `states` of each level."""
        level = self.level_of(state)
        return states(level)[int(state - self.offsets[level])]

    def blocks(self, k: int) -> Blocks:
        transitions = slice(*np.searchsorted(self.sources, self.offsets[k : k + 2]))
        rows = self.sources[transitions] - self.offsets[k]

        def into(level: int) -> Array:
            shape = self.phases(k), self.phases(level)
            require_memory(16 * shape[0] * shape[1], f"a block of level {k:,}", "use fewer phases")
            columns = self.targets[transitions] - self.offsets[level]
            inside = (columns >= 0) & (columns < shape[1])
            block = np.zeros(shape)
            np.add.at(block, (rows[inside], columns[inside]), self.rates[transitions][inside])
            return block

        down = into(k - 1) if k > 0 else None
        up = into(k + 1) if k < self.highest else None
        return Blocks(down, into(k), up)

    def levels(self, top: int) -> LevelBlocks:
        """The dense blocks of the levels up to `top`.

        The solvers do not accept an empty level. Each such level gets a dummy state, which has an upward
        transition and is never entered.
        """
        true_sizes = np.diff(self.offsets[: top + 2])
        sizes = np.maximum(true_sizes, 1)
        n_bytes = _BYTES_PER_ENTRY * float((sizes**2.0).sum()) + _BYTES_PER_LEVEL * len(sizes)
        what = f"solving {len(sizes):,} levels of up to {sizes.max():,} phases"
        require_memory(n_bytes, what, "use fewer phases, or let the level be the component with most values")
        level = np.repeat(np.arange(top + 1), true_sizes)
        phase = np.arange(len(level)) - self.offsets[level]
        inside = np.maximum(self.sources, self.targets) < len(level)
        sources, targets, rates = self.sources[inside], self.targets[inside], self.rates[inside]
        stacked = sizes.min() == sizes.max() <= MAX_STACKED_PHASES

        def stack(step: int, heights: States, widths: States) -> Stack:
            """The blocks of the transitions that change the level by `step`, as views of one array."""
            chosen = level[targets] - level[sources] == step
            left, entered = sources[chosen], targets[chosen]
            block = np.minimum(level[left], level[entered])
            starts = np.append(0, np.cumsum(heights * widths))
            entries = np.zeros(starts[-1])
            np.add.at(entries, starts[block] + phase[left] * widths[block] + phase[entered], rates[chosen])
            if step == 1:
                entries[starts[np.flatnonzero(true_sizes == 0)]] = rates.max() if len(rates) else 1
            if stacked:
                return entries.reshape(-1, sizes[0], sizes[0])
            extents = zip(starts[:-1].tolist(), starts[1:].tolist(), widths.tolist(), strict=True)
            return [entries[start:stop].reshape(-1, width) for start, stop, width in extents]

        lower, upper = sizes[:-1], sizes[1:]
        return LevelBlocks(stack(-1, upper, lower), stack(0, sizes, sizes), stack(1, lower, upper))

    def truncated_at(self, top: int) -> "TransitionTable":
        """The chain truncated at level `top`, by augmentation of the last block.

        A transition above `top` is redirected to level `top`. Its rate is divided equally among the states in
        which the listed transitions could bring the chain back. The truncation therefore neither splits a
        communicating class nor joins two, as dropping or reflecting such transitions might.
        """
        first, end = self.offsets[top : top + 2]
        below = self.sources < end
        upward = below & (self.targets >= end)
        kept = below & ~upward
        sources, targets, rates = [self.sources[kept]], [self.targets[kept]], [self.rates[kept]]
        limit = self.size(min(with_margin(top) + 1, self.highest))
        near = ~below & (np.maximum(self.sources, self.targets) < limit)
        count = int(limit - first)
        above = _adjacency_matrix(self.sources[near] - first, self.targets[near] - first, count)
        for entry in np.unique(self.targets[upward]):
            visited = reachable(above, np.arange(count) == entry - first)
            returns = first + np.flatnonzero(visited[: end - first])
            for transition in np.flatnonzero(upward & (self.targets == entry)):
                others = returns[returns != self.sources[transition]]
                sources.append(np.full(len(others), self.sources[transition]))
                targets.append(others)
                rates.append(np.full(len(others), self.rates[transition]) / len(returns))
        transitions = np.concatenate(sources), np.concatenate(targets), np.concatenate(rates)
        return table_of_transitions(self.offsets[: top + 2], *transitions, whole=True)

    def closed_classes(self) -> list[States]:
        return closed_classes(_adjacency_matrix(self.sources, self.targets, int(self.offsets[-1])))

    def closed_class(self, states: Callable[[int], list[State]]) -> States:
        """The unique closed class. If there are several, the error names a state in two of them."""

        def describe(members: States) -> str:
            return f"the one that holds {self.label(members[0], states)!r}"

        edges = _adjacency_matrix(self.sources, self.targets, int(self.offsets[-1]))
        return unique_closed_class(edges, "the chain", describe)


def _adjacency_matrix(sources: States, targets: States, count: int) -> Any:
    """The sparse adjacency matrix of the transition graph on `count` states."""
    from scipy import sparse

    coordinates = sources.astype(np.int32), targets.astype(np.int32)
    return sparse.csr_array((np.ones(len(sources)), coordinates), shape=(count, count))


def table_of_transitions(
    offsets: States, sources: States, targets: States, rates: Array, whole: bool
) -> TransitionTable:
    """The table of transitions that are given in any order."""
    order = np.argsort(sources, kind="stable")
    return TransitionTable(offsets, sources[order], targets[order], rates[order], whole)


def table_of_blocks(levels: Iterable[Blocks]) -> TransitionTable:
    """The table of the blocks of levels 0, 1, ... It is `whole` if the last level has no `up`."""
    offsets = [0]
    sources, targets, rates = [], [], []
    for down, local, up in levels:
        row = np.hstack([block for block in (down, local, up) if block is not None])
        left, entered = np.nonzero(row)
        first_target = offsets[-1] if down is None else offsets[-2]
        sources.append(offsets[-1] + left)
        targets.append(first_target + entered)
        rates.append(row[left, entered])
        offsets.append(offsets[-1] + len(local))
    if up is not None:
        offsets.append(offsets[-1] + up.shape[1])
    transitions = np.concatenate(sources), np.concatenate(targets), np.concatenate(rates)
    return TransitionTable(np.array(offsets), *transitions, whole=up is None)
