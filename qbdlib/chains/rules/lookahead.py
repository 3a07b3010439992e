"""Trying the rules at far levels, with the phases found so far, for a hint of what lies there.

Such states may never be reached, and the rules may be wrong or fail for them. So a hint of an end or of new
phases decides nothing: it only makes the reader go and see.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qbdlib.chains.level_dependent.drift import Sighting, far_levels, sighting, without_cycles
from qbdlib.chains.level_dependent.structure import State
from qbdlib.chains.level_dependent.transition_table import Table
from qbdlib.chains.level_dependent.truncation import LITTLE_WORK
from qbdlib.chains.rules.excursion import keeps_gaining_phases, require_finite_phases
from qbdlib.chains.rules.moves import Rates, at_level, read_moves
from qbdlib.chains.rules.state_search import Reader
from qbdlib.errors import ModelTooLargeError

_FIRST_LEVELS = 16
_STATES_TO_AN_END = 2_000_000  # a chain that seems to end within this many states is read whole
_STATES_ON_A_GUESS = 150_000  # and this many are read to see what becomes of phases that change
_NEW_PHASES = 200  # a far level is followed into this many phases that were not known
_FADING = 1e-100  # beyond such a load, a rate like 1 / n! underflows and would look like an end
_SLOW_SECONDS = 1.0
_HARDLY_CLIMBS = 1e-22  # a load, at a far level


def quick_far_levels(above: int, phases: int) -> Iterator[int]:
    """The far levels, short of those at which rules that loop over the level would seem to hang."""
    for level in far_levels(above):
        began = time.thread_time()
        yield level
        if time.thread_time() - began > _SLOW_SECONDS * max(phases / 100, 1):
            return


class _View(NamedTuple):
    """What the far levels look like from one set of phases."""

    phases: list[State]
    sightings: list[Sighting]
    end: int | None
    """The first far level at which nothing moves up, or the rules fail."""
    change: int | None
    """The first far level that leads to other phases."""


class Survey:
    """A reader that looks ahead; it is what `find_cut` explores."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._view: _View | None = None
        self._has_probed = False
        self.samples: dict[State, Rates] = {}
        """One state of each far level with its moves, by which to tell later that the rules have changed."""

    def table(self, top: int) -> Table:
        return self._reader.read(top).table

    def states(self, k: int) -> list[State]:
        return self._reader.read(k).states(k)

    def read_ahead(self) -> int:
        """Read on wherever the chain may end or change its phases; give the lowest level to cut at."""
        least = top = max(self._reader.read(0).complete, _FIRST_LEVELS)
        while not (reading := self._reader.read(top)).table.whole:
            top = reading.complete
            self._require_finite_phases(top)
            if not reading.is_steady(top):
                if self._reader.size > _STATES_ON_A_GUESS:
                    # No far level can be tried, so solve as much of what has been read as is cheap.
                    while reading.table.work(top) > LITTLE_WORK:
                        top //= 2
                    return max(least, top)
                top += top // 2
                continue
            view = self._view_from(top)
            phases = len(view.phases)
            if view.change is not None and view.change * phases <= _STATES_ON_A_GUESS:
                least = top = view.change + 1
            elif view.end is not None and view.end * phases <= _STATES_TO_AN_END:
                top = view.end
            else:
                break
        return least

    def _require_finite_phases(self, top: int) -> None:
        """Once low levels keep gaining phases, see whether that ever ends, and refuse the chain if not.

        A chain that hardly ever climbs is spared: it never gets far enough to need those phases.
        """
        if not self._has_probed and keeps_gaining_phases(self._reader):
            self._has_probed = True
            if not any(0 < seen.load < _HARDLY_CLIMBS for seen in self.outlook(top)):
                require_finite_phases(self._reader)

    def outlook(self, top: int) -> list[Sighting]:
        reading = self._reader.read(top)
        if not reading.is_steady(top):
            return []
        return [seen for seen in self._view_from(top).sightings if seen.level > top]

    def _view_from(self, top: int) -> _View:
        reading = self._reader.read(top)
        view = self._view
        is_passed = view is not None and min(view.end or np.inf, view.change or np.inf) <= top
        if view is None or is_passed or view.phases != reading.phase_names(top):
            view = self._view = self._look_beyond(reading.states(top))
        return view

    def _look_beyond(self, states: list[State]) -> _View:
        sightings = []
        end = change = None
        for level in quick_far_levels(states[0][0], len(states)):
            try:
                moves = self._far_moves(states, level)
            except (OverflowError, ModelTooLargeError):  # out of range, which is no sign of an end
                break
            except Exception:
                end = level
                break
            sample = at_level(states[0], level)
            self.samples[sample] = moves[sample]
            if change is None and len(moves) > len(states):
                change = level
            if all(target[0] <= level for rates in moves.values() for target in rates):
                end = level
                break
            sightings.append(_judge(moves))
            if 0 < sightings[-1].load < _FADING:
                break
        sightings = without_cycles(sightings, lambda level: self._try(states, level))
        if end is not None:  # so that a rise up to the end is not taken for a rise without end
            sightings.append(Sighting(at_level(states[0], end), 0.0))
        return _View([state[1:] for state in states], sightings, end, change)

    def _try(self, states: list[State], level: int) -> Sighting | None:
        try:
            return _judge(self._far_moves(states, level))
        except Exception:
            return None

    def _far_moves(self, states: list[State], level: int) -> dict[State, Rates]:
        """The moves of these phases at another level, and of the phases that they lead to there."""
        found = [at_level(state, level) for state in states]
        known = {state[1:] for state in found}
        moves = {}
        with np.errstate(all="ignore"):
            for state in found:
                moves[state] = read_moves(self._reader.moves, state)
                for target in moves[state]:
                    if target[1:] not in known and len(found) < len(states) + _NEW_PHASES:
                        known.add(target[1:])
                        found.append(at_level(target, level))
        return moves


def _judge(moves: dict[State, Rates]) -> Sighting:
    """The load of one level. A move to a phase that was not followed counts as keeping its phase."""
    places = {state[1:]: place for place, state in enumerate(moves)}
    blocks = np.zeros((3, len(moves), len(moves)))
    for row, (state, rates) in enumerate(moves.items()):
        for target, rate in rates.items():
            blocks[target[0] - state[0] + 1, row, places.get(target[1:], row)] += rate
    return sighting(list(moves), *blocks)
