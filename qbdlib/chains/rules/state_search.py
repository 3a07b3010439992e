"""Enumeration of the reachable states, by a graph search below a level ceiling that is raised in rounds."""

import heapq
from array import array
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import require_memory
from qbdlib._progress import counted
from qbdlib.chains.level_dependent.structure import State
from qbdlib.chains.level_dependent.transition_table import TransitionTable, table_of_transitions, with_margin
from qbdlib.chains.rules.moves import Moves, Rates, transitions_from
from qbdlib.errors import InvalidModelError, ModelTooLargeError

MAX_ENUMERATED_STATES = 3_000_000
MAX_PHASES_PER_LEVEL = 10_000  # one dense block of this order takes 0.8 GB
_BYTES_PER_STATE = 500
_STATES_BETWEEN_CHECKS = 50_000
_PHASE_DIGITS = 12  # two floats that agree to this many digits were meant to be equal


def too_many_phases(state: State) -> ModelTooLargeError:
    return ModelTooLargeError(
        f"level {state[0]:,} has over {MAX_PHASES_PER_LEVEL:,} phases, among them the state {state!r:.200}, "
        "so there seem to be infinitely many. Only the level may be unbounded: bound the other components. "
        "For two queues of similar length, let the level be the shorter one and the phase their difference, "
        "with a bound"
    )


class EnumeratedStates(NamedTuple):
    """The states and transitions found so far. Only the levels up to `complete` have all their states."""

    table: TransitionTable
    every_state: list[State]
    complete: int

    def states(self, k: int) -> list[State]:
        return self.every_state[self.table.offsets[k] : self.table.offsets[k + 1]]

    def phase_names(self, k: int) -> list[State]:
        """The states of level k without their level."""
        return [state[1:] for state in self.states(k)]

    def has_constant_phases(self, k: int) -> bool:
        """Whether level k has the same phases as the two below it."""
        return k >= 2 and self.phase_names(k) == self.phase_names(k - 1) == self.phase_names(k - 2) != []

    def transitions(self, low: int, high: int) -> Iterator[tuple[State, Rates]]:
        """Each state of the levels from `low` to `high`, with its transition rates."""
        table = self.table
        first, end = int(table.offsets[low]), table.size(high)
        starts = np.searchsorted(table.sources, np.arange(first, end + 1)).tolist()
        for state, start, stop in zip(self.every_state[first:end], starts, starts[1:], strict=False):
            targets = [self.every_state[target] for target in table.targets[start:stop].tolist()]
            yield state, dict(zip(targets, table.rates[start:stop].tolist(), strict=True))


class StateSearch:
    """A resumable search for the reachable states, for use by one thread.

    The same rules always give the same order of discovery. A state may be reachable only from above, so a
    level counts as `complete` only when the search has gone well beyond it.
    """

    def __init__(self, start: State, moves: Moves) -> None:
        self.start, self.moves = start, moves
        self.complete = -1
        self.rounds_with_new_phases = 0
        """The number of rounds in which raising the ceiling revealed new states far below it."""
        self._ceiling = start[0]
        self._states: list[State] = []
        self._numbers: dict[State, int] = {}
        self._by_level: defaultdict[int, list[int]] = defaultdict(list)
        self._phase_order: dict[State, int] = {}
        self._rounded: dict[State, State] = {}
        self._frontier: list[tuple[int, int]] = []
        self._above_ceiling: list[tuple[int, int]] = []
        self._sources, self._targets, self._rates = array("q"), array("q"), array("d")
        self._space: EnumeratedStates | None = None
        if start[0] > MAX_ENUMERATED_STATES:
            raise ModelTooLargeError(f"the start {start!r} is too high to list the levels below it")
        self._add(start)

    @property
    def size(self) -> int:
        return len(self._states)

    @property
    def is_exhausted(self) -> bool:
        return not self._frontier and not self._above_ceiling

    def search_to(self, level: int) -> EnumeratedStates:
        """Continue the search until `level` is complete or all the states have been found."""
        while self.complete < level and not self.is_exhausted:
            self.complete = self._ceiling
            self._ceiling = with_margin(self._ceiling)
            self._frontier += self._above_ceiling
            self._above_ceiling = []
            heapq.heapify(self._frontier)
            low_states = self._count_low_states()
            self._explore()
            self.rounds_with_new_phases += self._count_low_states() > low_states
            self._space = None
        if self._space is None:
            self._space = self._arrange()
        return self._space

    def _count_low_states(self) -> int:
        return sum(len(self._by_level.get(level, ())) for level in range(self.complete // 2 + 1))

    def _next_states(self) -> Iterator[int]:
        """The unexplored states, highest first, so that infinitely many phases soon overfill one level."""
        while self._frontier:
            yield heapq.heappop(self._frontier)[1]

    def _explore(self) -> None:
        """Explore every state up to the ceiling, and record its transitions."""
        for source in counted(self._next_states(), "states"):
            for state, rate in transitions_from(self.moves, self._states[source]).items():
                target = self._numbers.get(state)
                self._sources.append(source)
                self._targets.append(self._add(state) if target is None else target)
                self._rates.append(rate)

    def _add(self, state: State) -> int:
        """Record a new state, and return its index."""
        number, level = len(self._states), state[0]
        self._states.append(state)
        self._numbers[state] = number
        self._by_level[level].append(number)
        if state[1:] not in self._phase_order:
            self._add_phase(state)
        if level > self._ceiling:
            self._above_ceiling.append((-level, number))
        else:
            heapq.heappush(self._frontier, (-level, number))
        if len(self._by_level[level]) > MAX_PHASES_PER_LEVEL:
            raise too_many_phases(state)
        if (number + 1) % _STATES_BETWEEN_CHECKS == 0:
            self._require_size_limits(state)
        return number

    def _add_phase(self, state: State) -> None:
        """Record a new phase. Refuse it if it differs from a known phase only by rounding."""
        phase = state[1:]
        self._phase_order[phase] = len(self._phase_order)
        twin = self._rounded.setdefault(_rounded(phase, state), state)
        if twin[1:] != phase:
            raise InvalidModelError(
                f"the phases of the states {twin!r} and {state!r} differ only by rounding; "
                "count steps in whole numbers, or use fractions.Fraction"
            )

    def _require_size_limits(self, state: State) -> None:
        what = f"the enumeration of {self.size:,} states, the last of them {state!r:.200},"
        advice = "make the chain smaller, or give QBD its blocks"
        if self.size >= MAX_ENUMERATED_STATES:
            raise ModelTooLargeError(f"{what} has not come to an end; {advice}")
        require_memory(_BYTES_PER_STATE * self.size, what, advice)

    def _in_order(self, numbers: list[int]) -> list[int]:
        """One level's states: sorted, or else in the order in which their phases were first met."""
        by_discovery = sorted(numbers, key=lambda number: self._phase_order[self._states[number][1:]])
        try:
            return sorted(by_discovery, key=self._states.__getitem__)
        except TypeError:
            return by_discovery

    def _arrange(self) -> EnumeratedStates:
        """The states and transitions found so far, renumbered level by level."""
        highest = max(self._by_level)
        order: list[int] = []
        offsets = [0]
        for level in range(highest + 1):
            numbers = self._by_level.get(level, [])
            order += self._in_order(numbers) if len(numbers) > 1 else numbers
            offsets.append(len(order))
        new_index = np.argsort(order)
        sources = new_index[np.array(self._sources)]
        targets = new_index[np.array(self._targets)]
        rates = np.array(self._rates)
        table = table_of_transitions(np.array(offsets), sources, targets, rates, whole=self.is_exhausted)
        states = [self._states[number] for number in order]
        return EnumeratedStates(table, states, highest if self.is_exhausted else self.complete)


def _rounded(part: Any, state: State) -> Any:
    """A part of `state`, with any floats in it rounded."""
    if isinstance(part, tuple):
        return tuple(_rounded(item, state) for item in part)
    if not isinstance(part, float | np.floating):
        return part
    if np.isnan(part):
        raise InvalidModelError(f"the state {state!r} holds NaN, which equals nothing; use None instead")
    return float(f"{part:.{_PHASE_DIGITS}g}")
