"""Evidence that a low level has infinitely many phases, from one long excursion up the levels and back.

If the state of join-the-shortest-queue is both queue lengths, level 0 gains phases whenever the search goes
higher. Listing all the states on the way takes long. One path up and down shows the same in a second.
"""

import heapq
import time
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np

from qbdlib.chains.level_dependent.structure import State
from qbdlib.chains.rules.moves import Moves, read_moves
from qbdlib.chains.rules.state_search import MOST_PHASES, Reader, too_many_phases

_LATE_ROUNDS = 4
_STATES_UP, _STATES_DOWN = 100_000, 200_000
_MOST_SECONDS = 3.0  # in each direction, for rules that loop over the level


def _best_first(start: State, moves: Moves, direction: int) -> Iterator[State]:
    """States that can be reached, following the highest first if `direction` is 1 and the lowest if -1."""
    seen, waiting = {start}, [(0, 0, start)]
    deadline = time.thread_time() + _MOST_SECONDS
    while waiting and time.thread_time() < deadline:
        state = heapq.heappop(waiting)[2]
        yield state
        try:
            with np.errstate(all="ignore"):
                targets = read_moves(moves, state)
        except Exception:  # the rules may fail so far out, where the solution has no need of them
            return
        for target in targets:
            if target not in seen:
                seen.add(target)
                heapq.heappush(waiting, (-direction * target[0], len(seen), target))


def keeps_gaining_phases(reader: Reader) -> bool:
    """Whether the search has shown the sign that makes an excursion worth its second."""
    return reader.late_rounds >= _LATE_ROUNDS


def require_finite_phases(reader: Reader) -> None:
    """Refuse the chain if a level that has been read is found to have too many phases."""
    upwards = islice(_best_first(reader.start, reader.moves, 1), _STATES_UP)
    summit = max(upwards, key=lambda state: state[0], default=reader.start)
    phases: Counter[int] = Counter()
    for state in islice(_best_first(summit, reader.moves, -1), _STATES_DOWN):
        phases[state[0]] += 1
        if state[0] <= reader.complete and phases[state[0]] > MOST_PHASES:
            raise too_many_phases(state)
