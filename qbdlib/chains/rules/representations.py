"""The representations of a QBD that is specified by rules.

Only a level-dependent chain calls its rules again after it has been built.
"""

import numpy as np

from qbdlib._checks import Array, as_count
from qbdlib.chains.cyclic_reduction import Method
from qbdlib.chains.level_dependent.structure import Blocks, State, level_of
from qbdlib.chains.level_dependent.transition_table import Table
from qbdlib.chains.level_dependent.truncation import Truncation, UnreadableError, find_truncation
from qbdlib.chains.representations.level_by_level import Stepwise, solve_with_cut
from qbdlib.chains.representations.solution import ChainSolution
from qbdlib.chains.rules.lookahead import Survey
from qbdlib.chains.rules.moves import Kept, Moves, Rates, at_level, read_moves
from qbdlib.chains.rules.repetition import read_repeating
from qbdlib.chains.rules.state_search import MOST_STATES, Reader, Reading
from qbdlib.errors import InvalidModelError, ModelTooLargeError, QbdError


def from_rules(start: State, moves: Moves, repeats_from: int | None) -> Stepwise:
    """Enumerate the states that are reachable from `start`, and build the representation that fits."""
    level = level_of(start, "start")
    start = at_level(start, level)
    if not callable(moves):
        raise InvalidModelError(f"moves must be a function of the state; got {moves!r:.80}")
    search = Reader(start, moves)
    if repeats_from is not None:
        claimed = as_count(repeats_from, "repeats_from", 0)
        return Listed(*read_repeating(search, claimed), start)
    lookahead = Survey(search)
    truncation = find_truncation(lookahead, lookahead.read_ahead())
    if truncation is None:
        return Listed(search.read(0), None, start)
    return LevelDependent(search.read(0), truncation, start, Kept(moves), lookahead.samples)


class Listed(Stepwise):
    """A chain that has been enumerated in full, or as far as its repeating levels."""

    all_reached = True
    _reading: Reading
    _examples: dict[int, State]
    _start: State

    def __init__(self, space: Reading, repeats_from: int | None, start: State) -> None:
        self._set(
            _start=start,
            _reading=space,
            _examples={len(state): state for state in reversed(space.every_state)},
            lowest_level=space.every_state[0][0],
            last_level=space.table.highest if space.table.whole else None,
            repeats_from=repeats_from,
        )

    def _model_of(self, k: int) -> int:
        """The enumerated level that has the phases and the blocks of level k."""
        return k if self.repeats_from is None else min(k, self.repeats_from)

    def table(self, top: int) -> Table:
        return self._reading.table

    def phases(self, k: int) -> int:
        return self._reading.table.phases(self._model_of(k))

    def rates(self, k: int) -> Blocks:
        return self._reading.table.blocks(self._model_of(k))

    def states(self, k: int) -> list[State]:
        reference = self._model_of(k)
        states = self._reading.states(reference)
        return states if reference == k else [at_level(state, k) for state in states]

    def usual_start(self, k: int) -> Array:
        if k != self._start[0]:
            return super().usual_start(k)
        return np.array([state == self._start for state in self.states(k)], dtype=np.float64)

    def require_form(self, state: State) -> None:
        if len(state) not in self._examples:
            examples = " or ".join(repr(example) for example in list(self._examples.values())[:2])
            raise InvalidModelError(f"the states of this chain are like {examples}; got {state!r:.80}")


class LevelDependent(Listed):
    """An infinite level-dependent chain, enumerated as far as its truncation level.

    Higher levels are enumerated on demand, provided that the rules have not changed.
    """

    _cut: Truncation | QbdError
    _kept: Kept
    _samples: dict[State, Rates]

    def __init__(
        self,
        space: Reading,
        truncation: Truncation | QbdError,
        start: State,
        rules: Kept,
        samples: dict[State, Rates],
    ) -> None:
        super().__init__(space, None, start)
        if isinstance(truncation, QbdError):
            truncation = type(truncation)(
                *truncation.args
            )  # without the traceback, which would keep the search in memory
        self._set(_cut=truncation, _kept=rules, _samples=samples)

    def solve(self, method: Method) -> ChainSolution:
        return solve_with_cut(self, self._cut, method)

    def table(self, top: int) -> Table:
        return self._through(top).table

    def phases(self, k: int) -> int:
        space = self._through(k)
        return space.table.phases(k) if k <= space.complete else 0

    def states(self, k: int) -> list[State]:
        space = self._through(k)
        return space.states(k) if k <= space.complete else []

    def rates(self, k: int) -> Blocks:
        space = self._through(k + 1)
        if k > space.complete:
            raise InvalidModelError(f"the chain proves to end at level {space.complete:,}, below {k:,}")
        return space.table.blocks(k)

    def _through(self, k: int) -> Reading:
        """A state space in which level k is complete, or which shows that the chain ends below it."""
        known = self._reading
        if k <= known.complete or known.table.whole:
            return known
        phases = known.table.phases(known.complete)
        if k * phases > MOST_STATES:
            raise ModelTooLargeError(
                f"the states of level {k:,} are found by a search from the start, and that level is too "
                "far; if the rates stop changing at some level, give it as repeats_from"
            )
        moves = self._kept.moves()
        for state, rates in known.moves(0, known.complete):
            _require_unchanged(moves, state, rates)
        with np.errstate(all="ignore"):
            for state, rates in self._samples.items():
                _require_unchanged(moves, state, rates)
        # Go at least 50% higher, so that queries for successive levels do not each repeat the search.
        deeper = Reader(self._start, moves).read(max(k, known.complete + known.complete // 2))
        _require_same_states(known, deeper)
        if deeper.complete > self._reading.complete:
            self._set(_reading=deeper)
        return deeper


def _require_unchanged(moves: Moves, state: State, before: Rates) -> None:
    now = read_moves(moves, state)
    if now != before:
        target = next(target for target in before | now if before.get(target) != now.get(target))
        raise UnreadableError(
            f"this needs levels that have not been enumerated, but the rules have changed since the chain "
            f"was made: the rate from {state!r} to {target!r} was {before.get(target, 0):.15g} and is now "
            f"{now.get(target, 0):.15g}; call QBD.from_rules again, or let `moves` keep its own rates"
        )


def _require_same_states(known: Reading, deeper: Reading) -> None:
    """Require that a deeper search has found no new state in a level that was reported as complete."""
    for k in range(known.complete + 1):
        before, now = known.states(k), deeper.states(k)
        if before != now:
            state = next((state for state in now if state not in before), now[0])
            raise InvalidModelError(
                f"the state {state!r} is reached only from above level {known.complete:,}, where the chain "
                f"was first truncated; call QBD.from_rules with a start at level {deeper.complete:,}"
            )
