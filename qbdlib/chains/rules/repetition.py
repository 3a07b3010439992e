"""Checking that the levels from `repeats_from` on have the same moves, up to the shift in level.

Every state of the next thousand levels is compared, or of as many as 30,000 states fill, and then every
phase at some sixty far levels up to 10^9. A change that is undone again between two far levels is missed.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from qbdlib.chains.level_dependent.structure import State
from qbdlib.chains.rules.excursion import keeps_gaining_phases, require_finite_phases
from qbdlib.chains.rules.lookahead import quick_far_levels
from qbdlib.chains.rules.moves import Moves, Rates, at_level, read_moves
from qbdlib.chains.rules.state_search import MOST_STATES, Reader, Reading
from qbdlib.errors import InvalidModelError, ModelTooLargeError

_FEWEST_LEVELS = 4
_MOST_LEVELS = 1024
_STATES_COMPARED = 30_000
_STATES_TO_SETTLE = 50_000  # the phases must have stopped changing within this many states
_SAME_RATE = 1e-13  # n * (mu / n) is mu, though rounding may say otherwise


class _Row(NamedTuple):
    """A state and its moves."""

    state: State
    rates: Rates

    def moved_to(self, level: int) -> Rates:
        shift = level - self.state[0]
        return {(target[0] + shift, *target[1:]): rate for target, rate in self.rates.items()}

    def without_falls(self) -> "_Row":
        kept = {target: rate for target, rate in self.rates.items() if target[0] >= self.state[0]}
        return _Row(self.state, kept)

    def rate_down(self) -> float:
        return sum(rate for target, rate in self.rates.items() if target[0] < self.state[0])


def read_repeating(reader: Reader, claimed: int) -> tuple[Reading, int]:
    """The reading, and the first level whose phases and three blocks are those of all higher levels."""
    if claimed > MOST_STATES:
        raise ModelTooLargeError(
            f"repeats_from is {claimed:,}, too high to list the levels below; leave it out"
        )
    reading = reader.read(claimed + _FEWEST_LEVELS)
    if not reading.table.whole:
        if keeps_gaining_phases(reader):
            require_finite_phases(reader)
        phases = max(reading.table.phases(reading.complete), 1)
        reading = reader.read(claimed + min(_MOST_LEVELS, _STATES_COMPARED // phases))
    limit = reader.size + _STATES_TO_SETTLE
    while not reading.table.whole and not reading.is_steady(reading.complete) and reader.size < limit:
        reading = reader.read(2 * reading.complete)
    if reading.table.whole:
        raise InvalidModelError(
            f"the chain ends at the state {reading.every_state[-1]!r}, so its levels do not repeat for ever; "
            "leave out repeats_from, and a finite chain is solved whole"
        )
    top = reading.complete
    models = _compare_near(reading, claimed)
    _require_steady(reading, top)
    _compare_far(reader.moves, [models[phase] for phase in reading.phase_names(top)], top)
    return reading, _first_repeating(reading, claimed)


def _compare_near(reading: Reading, claimed: int) -> dict[State, _Row]:
    """Compare each state with the lowest of its phase above level `claimed`; give those, by phase."""
    models: dict[State, _Row] = {}
    rows = map(_Row._make, reading.moves(claimed + 1, reading.complete))
    for row in rows:
        _require_same(models.setdefault(row.state[1:], row), row)
    # The lowest repeating level may fall into a level with other phases, or into none.
    for row in map(_Row._make, reading.moves(claimed, claimed)):
        if model := models.get(row.state[1:]):
            if claimed == 0 or math.isclose(row.rate_down(), model.rate_down(), rel_tol=_SAME_RATE):
                _require_same(row.without_falls(), model.without_falls())
            else:
                _require_same(row, model)
    return models


def _difference(lower: _Row, upper: _Row) -> State | None:
    """A target of `upper` to which the two have different rates, if there is one."""
    expected = lower.moved_to(upper.state[0])
    if expected != upper.rates:
        for target in expected | upper.rates:
            if not math.isclose(expected.get(target, 0), upper.rates.get(target, 0), rel_tol=_SAME_RATE):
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


def _require_steady(reading: Reading, top: int) -> None:
    if reading.is_steady(top):
        return
    levels = range(top - 2, top + 1)
    shared = set.intersection(*(set(reading.phase_names(k)) for k in levels))
    states = [state for k in levels for state in reading.states(k)]
    odd = next((state for state in states if state[1:] not in shared), states[0])
    raise InvalidModelError(
        f"the levels do not repeat: the phase of the state {odd!r} is not reached in both the neighbouring "
        "levels; leave out repeats_from, or if the phases come round every b levels, let the level be n // b"
    )


def _compare_far(moves: Moves, models: list[_Row], top: int) -> None:
    def first_change(level: int) -> tuple[_Row, _Row] | None:
        for model in models:
            state = at_level(model.state, level)
            row = _Row(state, read_moves(moves, state))
            if _difference(model, row) is not None:
                return model, row
        return None

    same = top
    for level in quick_far_levels(top, len(models)):
        try:
            change = first_change(level)
        except ModelTooLargeError:  # one move for each customer: no level further out can be read
            return
        if change is None:
            same = level
            continue
        while level - same > 1:  # close in on the level where the change begins
            middle = (same + level) // 2
            if nearer := first_change(middle):
                level, change = middle, nearer
            else:
                same = middle
        _require_same(*change)


def _first_repeating(reading: Reading, claimed: int) -> int:
    top = reading.complete
    phases = reading.phase_names(top)
    first = top - 1
    while first > 1 and reading.phase_names(first - 2) == phases:
        is_compared = first - 1 > claimed
        if not is_compared and not _are_equal(reading.table.blocks(first - 1), reading.table.blocks(first)):
            break
        first -= 1
    return first


def _are_equal(these: Iterable[object], those: Iterable[object]) -> bool:
    pairs = zip(these, those, strict=True)
    return all(np.array_equal(np.asarray(this), np.asarray(that)) for this, that in pairs)
