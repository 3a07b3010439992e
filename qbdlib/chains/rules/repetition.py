"""Verification that the transitions are level-independent from level `repeats_from` on.

Every state is compared in the next thousand levels, or in as many levels as hold 30,000 states. Then every
phase is compared at some sixty probe levels up to 10^9. A change that begins and ends between two probe
levels is missed.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qbdlib.chains.level_dependent.structure import State
from qbdlib.chains.rules.infinite_phases import keeps_gaining_phases, require_finite_phases
from qbdlib.chains.rules.lookahead import affordable_probe_levels
from qbdlib.chains.rules.moves import Moves, Rates, at_level, transitions_from
from qbdlib.chains.rules.state_search import MAX_ENUMERATED_STATES, EnumeratedStates, StateSearch
from qbdlib.errors import InvalidModelError, ModelTooLargeError
from qbdlib.numerics.tolerances import EQUAL_RATE_TOLERANCE

_MIN_LEVELS_COMPARED = 4
_MAX_LEVELS_COMPARED = 1024
_MAX_STATES_COMPARED = 30_000
_MAX_STATES_WITH_CHANGING_PHASES = 50_000  # the phases must have stopped changing within this many states


class _Row(NamedTuple):
    """A state and its transition rates: one row of the generator."""

    state: State
    rates: Rates

    def shifted_to(self, level: int) -> Rates:
        """The rates that the same phase would have at `level`, if the chain is level-independent."""
        shift = level - self.state[0]
        return {(target[0] + shift, *target[1:]): rate for target, rate in self.rates.items()}

    def without_downward(self) -> "_Row":
        kept = {target: rate for target, rate in self.rates.items() if target[0] >= self.state[0]}
        return _Row(self.state, kept)

    def rate_down(self) -> float:
        return sum(rate for target, rate in self.rates.items() if target[0] < self.state[0])


def enumerate_repeating(search: StateSearch, claimed: int) -> tuple[EnumeratedStates, int]:
    """The state space, and the first level whose phases and three blocks are those of all higher levels."""
    if claimed > MAX_ENUMERATED_STATES:
        raise ModelTooLargeError(
            f"repeats_from is {claimed:,}, too high to list the levels below; leave it out"
        )
    space = search.search_to(claimed + _MIN_LEVELS_COMPARED)
    if not space.table.whole:
        if keeps_gaining_phases(search):
            require_finite_phases(search)
        phases = max(space.table.phases(space.complete), 1)
        space = search.search_to(claimed + min(_MAX_LEVELS_COMPARED, _MAX_STATES_COMPARED // phases))
    limit = search.size + _MAX_STATES_WITH_CHANGING_PHASES
    while not space.table.whole and not space.has_constant_phases(space.complete) and search.size < limit:
        space = search.search_to(2 * space.complete)
    if space.table.whole:
        raise InvalidModelError(
            f"the chain ends at the state {space.every_state[-1]!r}, so its levels do not repeat for ever; "
            "leave out repeats_from, and a finite chain is solved directly"
        )
    top = space.complete
    references = _compare_enumerated(space, claimed)
    _require_constant_phases(space, top)
    _compare_probed(search.moves, [references[phase] for phase in space.phase_names(top)], top)
    return space, _first_repeating(space, claimed)


def _compare_enumerated(space: EnumeratedStates, claimed: int) -> dict[State, _Row]:
    """Compare each enumerated state with the lowest state of its phase above level `claimed`.

    Returns the rows of those lowest states, by phase, as the references for further comparisons.
    """
    references: dict[State, _Row] = {}
    rows = map(_Row._make, space.transitions(claimed + 1, space.complete))
    for row in rows:
        _require_same(references.setdefault(row.state[1:], row), row)
    # The lowest repeating level may lead down to a level with other phases, or have no level below it.
    for row in map(_Row._make, space.transitions(claimed, claimed)):
        if reference := references.get(row.state[1:]):
            if claimed == 0 or _have_same_rate_down(row, reference):
                _require_same(row.without_downward(), reference.without_downward())
            else:
                _require_same(row, reference)
    return references


def _have_same_rate_down(row: _Row, other: _Row) -> bool:
    return math.isclose(row.rate_down(), other.rate_down(), rel_tol=EQUAL_RATE_TOLERANCE)


def _difference(lower: _Row, upper: _Row) -> State | None:
    """A target state at which `upper` differs from the shifted row `lower`, or None if they agree."""
    expected = lower.shifted_to(upper.state[0])
    if expected != upper.rates:
        for target in expected | upper.rates:
            lower_rate, upper_rate = expected.get(target, 0), upper.rates.get(target, 0)
            if not math.isclose(lower_rate, upper_rate, rel_tol=EQUAL_RATE_TOLERANCE):
                return target
    return None


def _require_same(lower: _Row, upper: _Row) -> None:
    target = _difference(lower, upper)
    if target is None:
        return
    counterpart = at_level(target, target[0] - upper.state[0] + lower.state[0])
    raise InvalidModelError(
        f"the levels do not repeat: the rate from {lower.state!r} to {counterpart!r} is "
        f"{lower.rates.get(counterpart, 0):.15g}, but from {upper.state!r} to {target!r} it is "
        f"{upper.rates.get(target, 0):.15g}; raise repeats_from, or leave it out if the chain is finite "
        "or its rates keep changing"
    )


def _require_constant_phases(space: EnumeratedStates, top: int) -> None:
    """Require level `top` to have the same phases as the two levels below it."""
    if space.has_constant_phases(top):
        return
    levels = range(top - 2, top + 1)
    shared = set.intersection(*(set(space.phase_names(k)) for k in levels))
    states = [state for k in levels for state in space.states(k)]
    unmatched = next((state for state in states if state[1:] not in shared), states[0])
    raise InvalidModelError(
        f"the levels do not repeat: the phase of the state {unmatched!r} is not reached in both the "
        "neighbouring levels; leave out repeats_from, or if the phases recur every b levels, let the level "
        "be n // b"
    )


def _compare_probed(moves: Moves, references: list[_Row], top: int) -> None:
    """Compare the reference rows with the rules at the probe levels above `top`."""

    def first_change(level: int) -> tuple[_Row, _Row] | None:
        for reference in references:
            state = at_level(reference.state, level)
            row = _Row(state, transitions_from(moves, state))
            if _difference(reference, row) is not None:
                return reference, row
        return None

    same = top
    for level in affordable_probe_levels(top, len(references)):
        try:
            change = first_change(level)
        except ModelTooLargeError:  # one transition for each customer, so no higher level can be probed
            return
        if change is None:
            same = level
            continue
        while level - same > 1:  # bisect for the level where the change begins
            middle = (same + level) // 2
            if nearer := first_change(middle):
                level, change = middle, nearer
            else:
                same = middle
        _require_same(*change)


def _first_repeating(space: EnumeratedStates, claimed: int) -> int:
    """The lowest level from which the phases and all three blocks repeat."""
    top = space.complete
    phases = space.phase_names(top)
    first = top - 1
    while first > 1 and space.phase_names(first - 2) == phases:
        is_compared = first - 1 > claimed
        if not is_compared and not _are_equal(space.table.blocks(first - 1), space.table.blocks(first)):
            break
        first -= 1
    return first


def _are_equal(these: Iterable[object], those: Iterable[object]) -> bool:
    pairs = zip(these, those, strict=True)
    return all(np.array_equal(np.asarray(this), np.asarray(that)) for this, that in pairs)
