"""Reachability, closed communicating classes and path lengths in the transition graph of a Markov chain.

Only the pattern of the transitions is used, as a dense or sparse Boolean matrix. No rates are multiplied, so
a path counts however unlikely it is. A *closed class* is a set of states that all communicate and that cannot
be left: a strongly connected component with no outgoing edge. If a finite chain has exactly one, its
stationary distribution is unique and all other states are transient.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError

StateMask: TypeAlias = NDArray[np.bool_]
States: TypeAlias = NDArray[np.intp]
_DEFAULT_ADVICE = "connect them or model each separately"


def reachable(edges: Any, start: StateMask) -> StateMask:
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


def unique_closed_class(
    edges: Any,
    name: str,
    describe: Callable[[States], str] = _list_phases,
    advice: str = _DEFAULT_ADVICE,
) -> States:
    """The states of the unique closed class. If there are several, the error names two of them."""
    first, *others = closed_classes(edges)
    if others:
        count = "two closed classes," if len(others) == 1 else "several closed classes, among them"
        raise InvalidModelError(
            f"{name} has {count} {describe(first)} and {describe(others[0])}, "
            f"so the steady state depends on the initial state; {advice}"
        )
    return first


class LevelGraph:
    """The transition graph of a chain whose level k has `sizes[k]` phases.

    `blocks` holds triples (source level, target level, block of rates).
    """

    def __init__(self, sizes: Sequence[int], blocks: Iterable[tuple[int, int, Array]]) -> None:
        from scipy import sparse

        self.offsets = np.cumsum([0, *sizes])
        sources, targets = [], []
        for source_level, target_level, block in blocks:
            rows, columns = np.nonzero(block > 0)
            sources.append(rows + self.offsets[source_level])
            targets.append(columns + self.offsets[target_level])
        transitions = np.concatenate(sources), np.concatenate(targets)
        shape = self.offsets[-1], self.offsets[-1]
        self.edges = sparse.csr_array((np.ones(len(transitions[0]), dtype=bool), transitions), shape=shape)

    def level_of(self, state: int) -> int:
        return int(np.searchsorted(self.offsets, state, side="right")) - 1

    def closed_class(
        self, name: str = "the chain", numbers: Sequence[int] | None = None, advice: str = _DEFAULT_ADVICE
    ) -> list[StateMask]:
        """For each level, a mask of its phases in the unique closed class.

        An error message refers to the levels by their `numbers`.
        """

        def describe(states: States) -> str:
            level = self.level_of(states[0])
            phase = states[0] - self.offsets[level]
            return f"the one containing phase {phase} of level {numbers[level] if numbers else level:,}"

        members = np.zeros(self.offsets[-1], dtype=bool)
        members[unique_closed_class(self.edges, name, describe, advice)] = True
        return np.split(members, self.offsets[1:-1])


def shortest_path(edges: Any, start: StateMask, goal: StateMask) -> float:
    """The smallest number of transitions on a path from `start` to `goal`; inf if there is no path."""
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    graph = sparse.csr_array(edges)
    distances = dijkstra(graph, indices=np.flatnonzero(start), unweighted=True, min_only=True)
    return float(np.min(distances, where=goal, initial=math.inf))


def longest_path(edges: Any, start: StateMask, goal: StateMask) -> float:
    """The largest number of transitions on a path from `start` to `goal`.

    It is inf if such a path can contain a cycle, and -1 if there is no path.
    """
    on_path = reachable(edges, start) & reachable(edges.T, goal)
    predecessors: dict[int, list[int]] = {state: [] for state in np.flatnonzero(on_path).tolist()}
    sources, targets = edges.nonzero()
    inside = on_path[sources] & on_path[targets]
    if (sources[inside] == targets[inside]).any():
        return math.inf
    for source, target in zip(sources[inside].tolist(), targets[inside].tolist(), strict=True):
        predecessors[target].append(source)
    lengths: dict[int, int] = {}
    try:
        for state in TopologicalSorter(predecessors).static_order():
            lengths[state] = 1 + max((lengths[source] for source in predecessors[state]), default=-1)
    except CycleError:
        return math.inf
    return max(lengths.values(), default=-1)
