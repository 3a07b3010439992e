"""Evaluation of the rules at high probe levels, to anticipate the drift, a last level or new phases.

The rules are called with the phases found so far. Such states may be unreachable, and the rules may be wrong
or fail for them. So a sign of a last level or of new phases decides nothing by itself. It only makes the
state search continue to that level.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qbdlib.chains.level_dependent.drift import LevelDrift, average_periodic_drifts, level_drift, probe_levels
from qbdlib.chains.level_dependent.structure import State
from qbdlib.chains.level_dependent.transition_table import TransitionTable
from qbdlib.chains.level_dependent.truncation import MAX_CHEAP_WORK
from qbdlib.chains.rules.infinite_phases import keeps_gaining_phases, require_finite_phases
from qbdlib.chains.rules.moves import Rates, at_level, transitions_from
from qbdlib.chains.rules.state_search import StateSearch
from qbdlib.errors import ModelTooLargeError

_INITIAL_LEVELS = 16  # at least this many levels are enumerated before any probe
_MAX_FINITE_STATES = 2_000_000  # a chain that seems to end within this many states is enumerated in full
_MAX_SPECULATIVE_STATES = 150_000  # this many states are enumerated to see whether the phases stop changing
_MAX_NEW_PHASES = 200  # at most this many unknown phases are explored at a probe level
# Below this load, a rate like 1 / n! soon underflows and would look like a last level.
_MIN_PROBED_LOAD = 1e-100
_MAX_PROBE_SECONDS = 1.0  # for one probe level of up to 100 phases
_MIN_EXCURSION_LOAD = 1e-22  # a smaller load at a probe level exempts a chain from the excursion test


def affordable_probe_levels(above: int, phases: int) -> Iterator[int]:
    """The probe levels, until one takes too long, as it does for rules that loop over the level."""
    for level in probe_levels(above):
        began = time.thread_time()
        yield level
        if time.thread_time() - began > _MAX_PROBE_SECONDS * max(phases / 100, 1):
            return


class _Probes(NamedTuple):
    """What the probe levels show for one set of phases."""

    phases: list[State]
    drifts: list[LevelDrift]
    end: int | None
    """The first probe level that has no upward transition, or at which the rules fail."""
    change: int | None
    """The first probe level that leads to other phases."""


class Lookahead:
    """A state search together with its probes of high levels, as `find_truncation` requires."""

    def __init__(self, search: StateSearch) -> None:
        self._search = search
        self._probes: _Probes | None = None
        self._has_tested_phases = False
        self.samples: dict[State, Rates] = {}
        """One state of each probe level with its transitions, to detect later that the rules have changed."""

    def table(self, top: int) -> TransitionTable:
        return self._search.search_to(top).table

    def states(self, k: int) -> list[State]:
        return self._search.search_to(k).states(k)

    def search_ahead(self) -> int:
        """Search on to wherever the chain may end or change its phases; return the least truncation level."""
        min_level = top = max(self._search.search_to(0).complete, _INITIAL_LEVELS)
        while not (space := self._search.search_to(top)).table.whole:
            top = space.complete
            self._require_finite_phases(top)
            if not space.has_constant_phases(top):
                if self._search.size > _MAX_SPECULATIVE_STATES:
                    # No level can be probed, so take as many of the enumerated levels as are cheap to solve.
                    while space.table.work(top) > MAX_CHEAP_WORK:
                        top //= 2
                    return max(min_level, top)
                top += top // 2
                continue
            probes = self._probes_from(top)
            phases = len(probes.phases)
            if probes.change is not None and probes.change * phases <= _MAX_SPECULATIVE_STATES:
                min_level = top = probes.change + 1
            elif probes.end is not None and probes.end * phases <= _MAX_FINITE_STATES:
                top = probes.end
            else:
                break
        return min_level

    def _require_finite_phases(self, top: int) -> None:
        """If low levels keep gaining phases, test whether that ever stops, and refuse the chain if not.

        A chain with a negligible load at some probe level is exempt, because it practically never rises high
        enough to reach those phases.
        """
        if not self._has_tested_phases and keeps_gaining_phases(self._search):
            self._has_tested_phases = True
            if not any(0 < drift.load < _MIN_EXCURSION_LOAD for drift in self.drifts_above(top)):
                require_finite_phases(self._search)

    def drifts_above(self, top: int) -> list[LevelDrift]:
        """The drifts at the probe levels above `top`; empty while the phases still change with the level."""
        space = self._search.search_to(top)
        if not space.has_constant_phases(top):
            return []
        return [drift for drift in self._probes_from(top).drifts if drift.level > top]

    def _probes_from(self, top: int) -> _Probes:
        """The probes with the phases of level `top`. The previous result is reused while it is valid."""
        space = self._search.search_to(top)
        probes = self._probes
        is_passed = probes is not None and min(probes.end or np.inf, probes.change or np.inf) <= top
        if probes is None or is_passed or probes.phases != space.phase_names(top):
            probes = self._probes = self._probe_above(space.states(top))
        return probes

    def _probe_above(self, states: list[State]) -> _Probes:
        """Evaluate the rules for the phases of `states` at each higher probe level."""
        drifts = []
        end = change = None
        for level in affordable_probe_levels(states[0][0], len(states)):
            try:
                transitions = self._transitions_at(states, level)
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
            drifts.append(_drift_of(transitions))
            if 0 < drifts[-1].load < _MIN_PROBED_LOAD:
                break
        drifts = average_periodic_drifts(drifts, lambda level: self._drift_at(states, level))
        if end is not None:  # so that an upward drift in a finite chain is not taken for instability
            drifts.append(LevelDrift(at_level(states[0], end), 0.0))
        return _Probes([state[1:] for state in states], drifts, end, change)

    def _drift_at(self, states: list[State], level: int) -> LevelDrift | None:
        """The drift of these phases at `level`, or None if the rules fail there."""
        try:
            return _drift_of(self._transitions_at(states, level))
        except Exception:
            return None

    def _transitions_at(self, states: list[State], level: int) -> dict[State, Rates]:
        """The transitions of these phases at another level, and of the phases that they lead to there."""
        probed = [at_level(state, level) for state in states]
        known = {state[1:] for state in probed}
        transitions = {}
        with np.errstate(all="ignore"):
            for state in probed:
                transitions[state] = transitions_from(self._search.moves, state)
                for target in transitions[state]:
                    if target[1:] not in known and len(probed) < len(states) + _MAX_NEW_PHASES:
                        known.add(target[1:])
                        probed.append(at_level(target, level))
        return transitions


def _drift_of(transitions: dict[State, Rates]) -> LevelDrift:
    """The drift of one level. A transition to an unexplored phase is treated as keeping its phase."""
    indices = {state[1:]: index for index, state in enumerate(transitions)}
    blocks = np.zeros((3, len(transitions), len(transitions)))
    for row, (state, rates) in enumerate(transitions.items()):
        for target, rate in rates.items():
            blocks[target[0] - state[0] + 1, row, indices.get(target[1:], row)] += rate
    return level_drift(list(transitions), *blocks)
