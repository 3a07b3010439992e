"""What can follow what in a Markov chain: the states within reach, the closed classes, the longest path.

Only the pattern of the moves is used, a matrix of True and False, dense or sparse. No rate is ever multiplied
by another, so a path counts however unlikely it is. A *closed class* is a set of states that all lead to one
another and to nothing else. With one, the long run is the same from every start; the rest is transient.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError

Marks: TypeAlias = NDArray[np.bool_]
States: TypeAlias = NDArray[np.intp]
_CURE = "connect them or model each alone"


def reachable(edges: Any, start: Marks) -> Marks:
    """The states marked in `start`, and those that some path along `edges` reaches from them."""
    if not isinstance(edges, np.ndarray):
        from scipy.sparse.csgraph import dijkstra

        distances = dijkstra(edges, indices=np.flatnonzero(start), unweighted=True, min_only=True)
        return np.asarray(np.isfinite(distances))
    seen, frontier = start.copy(), start
    while frontier.any():
        frontier = edges[frontier].any(axis=0) & ~seen
        seen |= frontier
    return seen


def closed_classes(edges: Any) -> list[States]:
    """The states of each closed class, with the classes in the order of their first states."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    graph = sparse.csr_array(edges)
    _, component = connected_components(graph, connection="strong")
    sources, targets = graph.nonzero()
    leaving = component[sources] != component[targets]
    recurrent = np.flatnonzero(~np.isin(component, component[sources[leaving]]))
    recurrent = recurrent[np.argsort(component[recurrent], kind="stable")]
    boundaries = np.flatnonzero(np.diff(component[recurrent])) + 1
    return sorted(np.split(recurrent, boundaries), key=lambda states: int(states[0]))


def _list_phases(states: States) -> str:
    return f"phases {states.tolist()!s:.60}"


def the_closed_class(
    edges: Any,
    name: str,
    describe: Callable[[States], str] = _list_phases,
    cure: str = _CURE,
) -> States:
    """The states of the only closed class; if there are several, an error that names two of them."""
    first, *others = closed_classes(edges)
    if others:
        count = "two closed classes," if len(others) == 1 else "several closed classes, among them"
        raise InvalidModelError(
            f"{name} has {count} {describe(first)} and {describe(others[0])}, "
            f"so the long run depends on where it starts; {cure}"
        )
    return first


class LevelGraph:
    """The moves of a chain whose level k has `sizes[k]` phases, from (level left, level entered, block)."""

    def __init__(self, sizes: Sequence[int], blocks: Iterable[tuple[int, int, Array]]) -> None:
        from scipy import sparse

        self.offsets = np.cumsum([0, *sizes])
        sources, targets = [], []
        for left, entered, block in blocks:
            rows, columns = np.nonzero(block > 0)
            sources.append(rows + self.offsets[left])
            targets.append(columns + self.offsets[entered])
        moves = np.concatenate(sources), np.concatenate(targets)
        shape = self.offsets[-1], self.offsets[-1]
        self.edges = sparse.csr_array((np.ones(len(moves[0]), dtype=bool), moves), shape=shape)

    def level_of(self, state: int) -> int:
        return int(np.searchsorted(self.offsets, state, side="right")) - 1

    def closed_class(
        self, name: str = "the chain", numbers: Sequence[int] | None = None, cure: str = _CURE
    ) -> list[Marks]:
        """Each level's phases in the only closed class. An error calls the levels by their `numbers`."""

        def describe(states: States) -> str:
            level = self.level_of(states[0])
            phase = states[0] - self.offsets[level]
            return f"the one that holds phase {phase} of level {numbers[level] if numbers else level:,}"

        members = np.zeros(self.offsets[-1], dtype=bool)
        members[the_closed_class(self.edges, name, describe, cure)] = True
        return np.split(members, self.offsets[1:-1])


def shortest_path(edges: Any, start: Marks, goal: Marks) -> float:
    """The fewest moves on a path from `start` to `goal`; inf if there is none."""
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    moves = dijkstra(sparse.csr_array(edges), indices=np.flatnonzero(start), unweighted=True, min_only=True)
    return float(np.min(moves, where=goal, initial=math.inf))


def longest_path(edges: Any, start: Marks, goal: Marks) -> float:
    """The most moves on a path from `start` to `goal`: inf if it can go round, and -1 if there is none."""
    useful = reachable(edges, start) & reachable(edges.T, goal)
    before: dict[int, list[int]] = {state: [] for state in np.flatnonzero(useful).tolist()}
    sources, targets = edges.nonzero()
    inside = useful[sources] & useful[targets]
    if (sources[inside] == targets[inside]).any():
        return math.inf
    for source, target in zip(sources[inside].tolist(), targets[inside].tolist(), strict=True):
        before[target].append(source)
    moves: dict[int, int] = {}
    try:
        for state in TopologicalSorter(before).static_order():
            moves[state] = 1 + max((moves[source] for source in before[state]), default=-1)
    except CycleError:
        return math.inf
    return max(moves.values(), default=-1)
