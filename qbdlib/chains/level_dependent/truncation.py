"""Where to cut an endless chain whose levels never repeat.

The cut is doubled until no far level suggests that the probability rises again, and the trend of the top
levels leaves under 1e-13 of the probability and of the mean beyond it. While that is cheap it goes further,
so that most later questions need no deeper cut.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.level_dependent.drift import Sighting, decay_length
from qbdlib.chains.level_dependent.structure import State
from qbdlib.chains.level_dependent.sums import TOLERANCE, UNDERFLOW, remainder
from qbdlib.chains.level_dependent.transition_table import Table
from qbdlib.chains.stationary import StationaryDistribution, solve_finite
from qbdlib.errors import (
    ConvergenceError,
    InvalidModelError,
    ModelTooLargeError,
    QbdError,
    UnstableQueueError,
)

_FIRST_CUT = 32
_AMPLE = 1e-30  # with no more than this beyond the cut, moments up to about the sixth need no deeper one
_FEW_STATES = 30_000  # this many states, or this much `Table.work`, take a fraction of a second
LITTLE_WORK = 5e8
_MOST_STATES = 1_100_000  # and these some tens of seconds
_MOST_WORK = 3e11
_MOST_STATES_OF_SLOW_TAIL = 100_000  # where each doubling gains a digit or two at best, give up sooner
_SAME_POWER = 1.1  # for n^-a it would be 1, and for a geometric tail 2
_LASTING = 8  # a rise at this many of the farthest levels, which span a factor of ten, is taken to last
_STEADY = 0.9  # an unstable chain keeps this much of its top level's probability when the cut doubles
_CURE = "if the rates stop changing at some level, give it as repeats_from"
_CURE_FOR_LOAD = "lower the rates up, raise the rates down, or give it a last level"


class UnreadableError(InvalidModelError):
    """Higher levels cannot be had, because the rules have changed or are gone."""


class Truncatable(Protocol):
    """What a cut needs of a chain."""

    def table(self, top: int) -> Table:
        """The levels up to `top` and some more, or the whole chain if it proves to end."""

    def states(self, k: int) -> list[State]: ...


class Explorable(Truncatable, Protocol):
    """What the search for a cut needs of it."""

    def outlook(self, top: int) -> list[Sighting]:
        """The far levels above `top`, in order; none if nothing can be said of them."""


class Truncation(NamedTuple):
    """The chain solved as far as level `top`, with estimates of the shares that are `missing` beyond it."""

    top: int
    solved: StationaryDistribution
    masses: Array
    missing: float
    missing_mean: float
    may_double: bool

    @property
    def is_final(self) -> bool:
        """Whether a deeper cut could change nothing that floating point holds."""
        return self.missing < UNDERFLOW

    def covers(self, k: float) -> bool:
        """Whether the probabilities of level k, and of all above it, have a small relative error."""
        return self.is_final or self.missing <= TOLERANCE * self.solved.levels.sf(k)


def _most_levels(table: Table, top: int) -> float:
    """The highest cut that could be solved, if further levels are as wide as level `top`."""
    phases = max(table.phases(top), 1)
    by_states = (_MOST_STATES - table.size(top)) / phases
    by_work = (_MOST_WORK - table.work(top)) / phases**3
    return top + min(by_states, by_work)


def solve_truncated(chain: Truncatable, table: Table, top: int) -> Truncation:
    if table.whole:
        finite, top = table, table.highest
    else:
        finite = table.cut_at(top)
    highest = finite.level_of(finite.closed_class(chain.states)[-1])
    endless = highest == top and not table.whole
    solved = solve_finite(finite.levels(top), math.inf if endless else highest)
    masses = solved.levels.pmf(np.arange(top + 1))
    if not endless:
        return Truncation(top, solved, masses, missing=0, missing_mean=0, may_double=False)
    # Of two levels, since the rates may alternate.
    length = min(decay_length(table.blocks(k)) for k in (top - 1, top))
    missing, missing_mean = _beyond(masses, length)
    most_levels = _most_levels(table, top)
    is_too_slow = length > most_levels or _falls_as_power(masses)
    is_in_vain = is_too_slow and table.size(top) > _MOST_STATES_OF_SLOW_TAIL
    return Truncation(top, solved, masses, missing, missing_mean, 2 * top <= most_levels and not is_in_vain)


def _beyond(masses: Array, length: float) -> tuple[float, float]:
    """The shares of the probability and the mean above the top, by their trend or by the decay `length`."""
    top = len(masses) - 1
    terms_of_mean = np.arange(top + 1) * masses
    slow_tail = float(masses[-1]) * length
    missing = max(remainder(masses), slow_tail)
    missing_mean = max(remainder(terms_of_mean), slow_tail * (top + length))
    return missing, missing_mean / max(float(terms_of_mean.sum()), UNDERFLOW)


def _falls_as_power(masses: Array) -> bool:
    """Whether doubling the level divides its probability by a fixed factor; a geometric tail squares it."""
    top = len(masses) - 1
    low, middle, high = masses[[top // 8, top // 4, top // 2]]
    if not low > middle > high > UNDERFLOW:
        return False
    return math.log(middle / high) < _SAME_POWER * math.log(low / middle)


def find_truncation(chain: Explorable, least: int) -> Truncation | QbdError | None:
    """A cut at level `least` or higher; or why there is none; or None if the chain proves to be finite.

    The error is returned and not raised, since a chain that cannot be solved is still a chain.
    """
    top = max(least, _FIRST_CUT)
    previous = None
    passed: list[Sighting] = []
    while not (table := chain.table(top)).whole:
        # An end, or a change of course, may lie between the far levels; so no refusal comes early.
        is_early = table.size(top) < _FEW_STATES and table.work(top) < LITTLE_WORK
        outlook = chain.outlook(top)
        if any(seen.rises for seen in outlook):
            if not is_early and (refusal := _refuse_rise(passed + outlook, _most_levels(table, top))):
                return refusal
            top *= 2
            passed += [seen for seen in outlook if seen.level <= top]
            continue
        try:
            cut = solve_truncated(chain, table, top)
        except InvalidModelError as several_classes:
            if not is_early:
                return several_classes
            top *= 2  # they may meet higher up
            continue
        except (ModelTooLargeError, ConvergenceError) as error:
            return error
        if _is_enough(cut):
            if cut.missing <= _AMPLE or not is_early:
                return cut
        elif not is_early and (refusal := _refuse_tail(chain, table, cut, previous, outlook)):
            return refusal
        previous = cut
        top *= 2
    return None


def _is_enough(cut: Truncation) -> bool:
    return cut.is_final or max(cut.missing, cut.missing_mean) <= TOLERANCE


def _fall(outlook: list[Sighting], low: int, high: float) -> float:
    """A rough factor by which the probability of a level falls from `low` to `high`: the loads' product."""
    exponent = 0.0
    for seen in outlook:
        if low < min(seen.level, high):
            exponent += (min(seen.level, high) - low) * math.log(min(max(seen.load, UNDERFLOW), 1))
            low = seen.level
    return math.exp(exponent)


def _refuse_rise(outlook: list[Sighting], most_levels: float) -> QbdError | None:
    """The error for a chain that drifts upwards for ever, or for longer than it can be followed."""
    if all(seen.rises for seen in outlook[-_LASTING:]):
        falls = [seen.level for seen in outlook if not seen.rises]
        first = next(seen for seen in outlook if seen.level > max(falls, default=0))
        return UnstableQueueError(
            f"the chain is unstable: around the state {first.state!r} its load, the mean rate up over the "
            f"mean rate down, is {first.load:.12g}, and it is not clearly below 1 at any higher level tried, "
            f"up to {outlook[-1].level:,}; {_CURE_FOR_LOAD}"
        )
    last = [seen for seen in outlook if seen.rises][-1]
    if _fall(outlook, last.level, most_levels) > TOLERANCE:
        return ModelTooLargeError(
            f"the chain is hardly or not yet drawn back at the state {last.state!r}, and only about "
            f"{most_levels:,.0f} levels can be solved; {_CURE}, or give QBD the blocks and a last_level"
        )
    return None


def _refuse_tail(
    chain: Explorable, table: Table, cut: Truncation, previous: Truncation | None, outlook: list[Sighting]
) -> QbdError | None:
    """The error for a cut that is not enough, unless a deeper one may be."""
    state = chain.states(cut.top)[int(cut.solved.level(cut.top).argmax())]
    share = cut.masses[-1]
    may_ease = cut.may_double if previous is None else share < _STEADY * previous.masses[-1]
    if share > 1 / cut.top and not may_ease and not outlook:
        return UnstableQueueError(
            f"the chain seems unstable: wherever it is cut, the probability gathers at the top, last around "
            f"the state {state!r}; {_CURE_FOR_LOAD}"
        )
    most_levels = _most_levels(table, cut.top)
    fall_in_mean = _fall(outlook, cut.top, most_levels) * most_levels / cut.top
    is_hopeless = bool(outlook) and min(cut.missing_mean, 1) * fall_in_mean > TOLERANCE
    if is_hopeless or not cut.may_double:
        return ConvergenceError(
            f"the chain cannot be cut to 1e-12: around the state {state!r} a level still has a probability "
            f"of {share:.1e}, so it is unstable or its tail is too long; {_CURE}"
        )
    return None
