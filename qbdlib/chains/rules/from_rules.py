"""The representations of a QBD that is specified by rules.

Only a level-dependent chain calls its rules again after it has been built.
"""

import numpy as np

from qbdlib._checks import Array, as_count
from qbdlib.chains.cyclic_reduction import Method
from qbdlib.chains.level_dependent.structure import Blocks, State, level_of
from qbdlib.chains.level_dependent.transition_table import TransitionTable
from qbdlib.chains.level_dependent.truncation import RulesUnavailableError, Truncation, find_truncation
from qbdlib.chains.representations.level_by_level import LevelwiseRepresentation, solution_by_truncation
from qbdlib.chains.representations.solution import ChainSolution
from qbdlib.chains.rules.lookahead import Lookahead
from qbdlib.chains.rules.moves import Moves, PicklableRules, Rates, at_level, transitions_from
from qbdlib.chains.rules.repetition import enumerate_repeating
from qbdlib.chains.rules.state_search import MAX_ENUMERATED_STATES, EnumeratedStates, StateSearch
from qbdlib.errors import InvalidModelError, ModelTooLargeError, QbdError


def from_rules(start: State, moves: Moves, repeats_from: int | None) -> LevelwiseRepresentation:
    """Enumerate the states that are reachable from `start`, and build the representation that fits."""
    level = level_of(start, "start")
    start = at_level(start, level)
    if not callable(moves):
        raise InvalidModelError(f"moves must be a function of the state; got {moves!r:.80}")
    search = StateSearch(start, moves)
    if repeats_from is not None:
        claimed = as_count(repeats_from, "repeats_from", 0)
        return EnumeratedRepresentation(*enumerate_repeating(search, claimed), start)
    lookahead = Lookahead(search)
    truncation = find_truncation(lookahead, lookahead.search_ahead())
    space = search.search_to(0)
    if truncation is None:
        return EnumeratedRepresentation(space, None, start)
    return LevelDependentRepresentation(space, truncation, start, PicklableRules(moves), lookahead.samples)


class EnumeratedRepresentation(LevelwiseRepresentation):
    """A chain that has been enumerated in full, or as far as its repeating levels."""

    all_states_reachable = True
    _space: EnumeratedStates
    _examples: dict[int, State]
    _start: State

    def __init__(self, space: EnumeratedStates, repeats_from: int | None, start: State) -> None:
        self._set(
            _start=start,
            _space=space,
            _examples={len(state): state for state in reversed(space.every_state)},
            lowest_level=space.every_state[0][0],
            last_level=space.table.highest if space.table.whole else None,
            repeats_from=repeats_from,
        )

    def _reference_level(self, k: int) -> int:
        """The enumerated level that has the phases and the blocks of level k."""
        return k if self.repeats_from is None else min(k, self.repeats_from)

    def table(self, top: int) -> TransitionTable:
        return self._space.table

    def phases(self, k: int) -> int:
        return self._space.table.phases(self._reference_level(k))

    def rates(self, k: int) -> Blocks:
        return self._space.table.blocks(self._reference_level(k))

    def states(self, k: int) -> list[State]:
        reference = self._reference_level(k)
        states = self._space.states(reference)
        return states if reference == k else [at_level(state, k) for state in states]

    def initial_phase_distribution(self, k: int) -> Array:
        if k != self._start[0]:
            return super().initial_phase_distribution(k)
        return np.array([state == self._start for state in self.states(k)], dtype=np.float64)

    def require_state_form(self, state: State) -> None:
        if len(state) not in self._examples:
            examples = " or ".join(repr(example) for example in list(self._examples.values())[:2])
            raise InvalidModelError(f"the states of this chain are like {examples}; got {state!r:.80}")


class LevelDependentRepresentation(EnumeratedRepresentation):
    """An infinite level-dependent chain, enumerated as far as its truncation level.

    Higher levels are enumerated on demand, provided that the rules have not changed.
    """

    _truncation: Truncation | QbdError
    _rules: PicklableRules
    _samples: dict[State, Rates]

    def __init__(
        self,
        space: EnumeratedStates,
        truncation: Truncation | QbdError,
        start: State,
        rules: PicklableRules,
        samples: dict[State, Rates],
    ) -> None:
        super().__init__(space, None, start)
        if isinstance(truncation, QbdError):
            # Copy the error without its traceback, which would keep the search in memory.
            truncation = type(truncation)(*truncation.args)
        self._set(_truncation=truncation, _rules=rules, _samples=samples)

    def solve(self, method: Method) -> ChainSolution:
        return solution_by_truncation(self, self._truncation, method)

    def table(self, top: int) -> TransitionTable:
        return self._enumerated_through(top).table

    def phases(self, k: int) -> int:
        space = self._enumerated_through(k)
        return space.table.phases(k) if k <= space.complete else 0

    def states(self, k: int) -> list[State]:
        space = self._enumerated_through(k)
        return space.states(k) if k <= space.complete else []

    def rates(self, k: int) -> Blocks:
        space = self._enumerated_through(k + 1)
        if k > space.complete:
            raise InvalidModelError(f"the chain proves to end at level {space.complete:,}, below {k:,}")
        return space.table.blocks(k)

    def _enumerated_through(self, k: int) -> EnumeratedStates:
        """A state space in which level k is complete, or which shows that the chain ends below it."""
        known = self._space
        if k <= known.complete or known.table.whole:
            return known
        phases = known.table.phases(known.complete)
        if k * phases > MAX_ENUMERATED_STATES:
            raise ModelTooLargeError(
                f"the states of level {k:,} are found by a search from the start, and that level is too "
                "far; if the rates stop changing at some level, give it as repeats_from"
            )
        moves = self._rules.moves()
        for state, rates in known.transitions(0, known.complete):
            _require_unchanged(moves, state, rates)
        with np.errstate(all="ignore"):
            for state, rates in self._samples.items():
                _require_unchanged(moves, state, rates)
        # Go at least 50% higher, so that queries for successive levels do not each repeat the search.
        deeper = StateSearch(self._start, moves).search_to(max(k, known.complete + known.complete // 2))
        _require_same_states(known, deeper)
        if deeper.complete > self._space.complete:
            self._set(_space=deeper)
        return deeper


def _require_unchanged(moves: Moves, state: State, before: Rates) -> None:
    now = transitions_from(moves, state)
    if now != before:
        target = next(target for target in before | now if before.get(target) != now.get(target))
        raise RulesUnavailableError(
            f"this needs levels that have not been enumerated, but the rules have changed since the chain "
            f"was made: the rate from {state!r} to {target!r} was {before.get(target, 0):.15g} and is now "
            f"{now.get(target, 0):.15g}; call QBD.from_rules again, or let `moves` keep its own rates"
        )


def _require_same_states(known: EnumeratedStates, deeper: EnumeratedStates) -> None:
    """Require that a deeper search has found no new state in a level that was reported as complete."""
    for k in range(known.complete + 1):
        before, now = known.states(k), deeper.states(k)
        if before != now:
            state = next((state for state in now if state not in before), now[0])
            raise InvalidModelError(
                f"the state {state!r} is reached only from above level {known.complete:,}, where the chain "
                f"was first truncated; call QBD.from_rules with a start at level {deeper.complete:,}"
            )
