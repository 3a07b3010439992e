"""A test for levels with infinitely many phases, by best-first search along one long excursion.

If the state of join-the-shortest-queue is the pair of queue lengths, level 0 gains phases whenever the search
goes higher. Enumerating all the states would take long to show this. One excursion to a high level and back
shows it in about a second.
"""

import heapq
import time
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from qbdlib.chains.level_dependent.structure import State
from qbdlib.chains.rules.moves import Moves, transitions_from
from qbdlib.chains.rules.state_search import MAX_PHASES_PER_LEVEL, StateSearch, too_many_phases

_MIN_ROUNDS_WITH_NEW_PHASES = 4  # low levels must gain phases in this many rounds of the search
_MAX_STATES_UP, _MAX_STATES_DOWN = 100_000, 200_000
_MAX_SEARCH_SECONDS = 3.0  # in each direction, for rules that loop over the level


def _best_first(start: State, moves: Moves, direction: int) -> Iterator[State]:
    """The reachable states in best-first order: highest level first if `direction` is 1, lowest if -1."""
    seen, frontier = {start}, [(0, 0, start)]
    deadline = time.thread_time() + _MAX_SEARCH_SECONDS
    while frontier and time.thread_time() < deadline:
        state = heapq.heappop(frontier)[2]
        yield state
        try:
            with np.errstate(all="ignore"):
                targets = transitions_from(moves, state)
        except Exception:  # the rules may fail at high levels that the solution never needs
            return
        for target in targets:
            if target not in seen:
                seen.add(target)
                heapq.heappush(frontier, (-direction * target[0], len(seen), target))


def keeps_gaining_phases(search: StateSearch) -> bool:
    """Whether low levels have gained phases often enough to justify the cost of an excursion."""
    return search.rounds_with_new_phases >= _MIN_ROUNDS_WITH_NEW_PHASES


def require_finite_phases(search: StateSearch) -> None:
    """Refuse the chain if an excursion finds too many phases in a level that was taken as complete."""
    upwards = islice(_best_first(search.start, search.moves, 1), _MAX_STATES_UP)
    highest = max(upwards, key=lambda state: state[0], default=search.start)
    phases: Counter[int] = Counter()
    for state in islice(_best_first(highest, search.moves, -1), _MAX_STATES_DOWN):
        phases[state[0]] += 1
        if state[0] <= search.complete and phases[state[0]] > MAX_PHASES_PER_LEVEL:
            raise too_many_phases(state)
