"""Evaluation of the rules at high probe levels, to anticipate the drift, a last level or new phases.

The rules are called with the phases found so far. Such states may be unreachable, and the rules may be wrong
or fail for them. So a sign of a last level or of new phases decides nothing by itself. It only makes the
state search continue to that level.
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

_FIRST_LEVELS = 16  # at least this many levels are enumerated before any probe
_STATES_TO_AN_END = 2_000_000  # a chain that seems to end within this many states is enumerated in full
_STATES_ON_A_GUESS = 150_000  # this many states are enumerated to see whether the phases stop changing
_NEW_PHASES = 200  # at most this many unknown phases are explored at a probe level
_FADING = 1e-100  # below this load, a rate like 1 / n! soon underflows and would look like a last level
_SLOW_SECONDS = 1.0  # for one probe level of up to 100 phases
_HARDLY_CLIMBS = 1e-22  # a smaller load at a probe level exempts a chain from the excursion test


def quick_far_levels(above: int, phases: int) -> Iterator[int]:
    """The probe levels, until one takes too long, as it does for rules that loop over the level."""
    for level in far_levels(above):
        began = time.thread_time()
        yield level
        if time.thread_time() - began > _SLOW_SECONDS * max(phases / 100, 1):
            return


class _View(NamedTuple):
    """What the probe levels show for one set of phases."""

    phases: list[State]
    sightings: list[Sighting]
    end: int | None
    """The first probe level that has no upward transition, or at which the rules fail."""
    change: int | None
    """The first probe level that leads to other phases."""


class Survey:
    """A state search together with its probes of high levels, as `find_truncation` requires."""

    def __init__(self, search: Reader) -> None:
        self._reader = search
        self._view: _View | None = None
        self._has_probed = False
        self.samples: dict[State, Rates] = {}
        """One state of each probe level with its transitions, to detect later that the rules have changed."""

    def table(self, top: int) -> Table:
        return self._reader.read(top).table

    def states(self, k: int) -> list[State]:
        return self._reader.read(k).states(k)

    def read_ahead(self) -> int:
        """Search on to wherever the chain may end or change its phases; return the least truncation level."""
        min_level = top = max(self._reader.read(0).complete, _FIRST_LEVELS)
        while not (space := self._reader.read(top)).table.whole:
            top = space.complete
            self._require_finite_phases(top)
            if not space.is_steady(top):
                if self._reader.size > _STATES_ON_A_GUESS:
                    # No level can be probed, so take as many of the enumerated levels as are cheap to solve.
                    while space.table.work(top) > LITTLE_WORK:
                        top //= 2
                    return max(min_level, top)
                top += top // 2
                continue
            probes = self._view_from(top)
            phases = len(probes.phases)
            if probes.change is not None and probes.change * phases <= _STATES_ON_A_GUESS:
                min_level = top = probes.change + 1
            elif probes.end is not None and probes.end * phases <= _STATES_TO_AN_END:
                top = probes.end
            else:
                break
        return min_level

    def _require_finite_phases(self, top: int) -> None:
        """If low levels keep gaining phases, test whether that ever stops, and refuse the chain if not.

        A chain with a negligible load at some probe level is exempt, because it practically never rises high
        enough to reach those phases.
        """
        if not self._has_probed and keeps_gaining_phases(self._reader):
            self._has_probed = True
            if not any(0 < drift.load < _HARDLY_CLIMBS for drift in self.outlook(top)):
                require_finite_phases(self._reader)

    def outlook(self, top: int) -> list[Sighting]:
        """The drifts at the probe levels above `top`; empty while the phases still change with the level."""
        space = self._reader.read(top)
        if not space.is_steady(top):
            return []
        return [drift for drift in self._view_from(top).sightings if drift.level > top]

    def _view_from(self, top: int) -> _View:
        """The probes with the phases of level `top`. The previous result is reused while it is valid."""
        space = self._reader.read(top)
        probes = self._view
        is_passed = probes is not None and min(probes.end or np.inf, probes.change or np.inf) <= top
        if probes is None or is_passed or probes.phases != space.phase_names(top):
            probes = self._view = self._look_beyond(space.states(top))
        return probes

    def _look_beyond(self, states: list[State]) -> _View:
        """Evaluate the rules for the phases of `states` at each higher probe level."""
        drifts = []
        end = change = None
        for level in quick_far_levels(states[0][0], len(states)):
            try:
                transitions = self._far_moves(states, level)
            except (OverflowError, ModelTooLargeError):  # out of range, which is no sign of a last level
                break
            except Exception:
                end = level
                break
            sample = at_level(states[0], level)
            self.samples[sample] = transitions[sample]
            if change is None and len(transitions) > len(states):
                change = level
            if all(target[0] <= level for rates in transitions.values() for target in rates):
                end = level
                break
            drifts.append(_judge(transitions))
            if 0 < drifts[-1].load < _FADING:
                break
        drifts = without_cycles(drifts, lambda level: self._try(states, level))
        if end is not None:  # so that an upward drift in a finite chain is not taken for instability
            drifts.append(Sighting(at_level(states[0], end), 0.0))
        return _View([state[1:] for state in states], drifts, end, change)

    def _try(self, states: list[State], level: int) -> Sighting | None:
        """The drift of these phases at `level`, or None if the rules fail there."""
        try:
            return _judge(self._far_moves(states, level))
        except Exception:
            return None

    def _far_moves(self, states: list[State], level: int) -> dict[State, Rates]:
        """The transitions of these phases at another level, and of the phases that they lead to there."""
        probed = [at_level(state, level) for state in states]
        known = {state[1:] for state in probed}
        transitions = {}
        with np.errstate(all="ignore"):
            for state in probed:
                transitions[state] = read_moves(self._reader.moves, state)
                for target in transitions[state]:
                    if target[1:] not in known and len(probed) < len(states) + _NEW_PHASES:
                        known.add(target[1:])
                        probed.append(at_level(target, level))
        return transitions


def _judge(transitions: dict[State, Rates]) -> Sighting:
    """The drift of one level. A transition to an unexplored phase is treated as keeping its phase."""
    indices = {state[1:]: index for index, state in enumerate(transitions)}
    blocks = np.zeros((3, len(transitions), len(transitions)))
    for row, (state, rates) in enumerate(transitions.items()):
        for target, rate in rates.items():
            blocks[target[0] - state[0] + 1, row, indices.get(target[1:], row)] += rate
    return sighting(list(transitions), *blocks)
