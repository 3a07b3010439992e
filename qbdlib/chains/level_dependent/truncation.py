"""Adaptive truncation of an infinite level-dependent QBD, by doubling the truncation level.

The level is doubled until two conditions hold. First, no probe level above it has an upward drift. Second,
extrapolation from the top levels puts less than 1e-13 of the probability, and of the mean, above it. While
the chain is cheap to solve, the doubling goes further, so that most later queries need no higher truncation
level.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.level_dependent.drift import LevelDrift, decay_length
from qbdlib.chains.level_dependent.structure import State
from qbdlib.chains.level_dependent.sums import RELATIVE_TAIL_TOLERANCE, extrapolated_tail
from qbdlib.chains.level_dependent.transition_table import TransitionTable
from qbdlib.chains.stationary import StationaryDistribution, solve_finite
from qbdlib.errors import (
    ConvergenceError,
    InvalidModelError,
    ModelTooLargeError,
    QbdError,
    UnstableQueueError,
)
from qbdlib.numerics.tolerances import MIN_RELIABLE_PROBABILITY, TRUNCATION_TAIL_MASS

_INITIAL_TRUNCATION_LEVEL = 32
# This many states, or this much `TransitionTable.work`, take a fraction of a second to solve.
_MAX_CHEAP_STATES = 30_000
MAX_CHEAP_WORK = 5e8
# These take some tens of seconds.
_MAX_STATES = 1_100_000
_MAX_WORK = 3e11
# For a slowly decaying tail each doubling gains a digit or two at best, so the search stops sooner.
_MAX_STATES_OF_SLOW_TAIL = 100_000
# The ratio of the logarithmic decay over two successive doublings is 1 for n^-a, and 2 for a geometric tail.
_POWER_LAW_THRESHOLD = 1.1
# An upward drift at this many of the highest probe levels, which span a factor of ten, is taken to persist.
_PERSISTENT_DRIFT_PROBES = 8
# An unstable chain keeps this fraction of its top level's probability when the truncation level doubles.
_UNSTABLE_MASS_RATIO = 0.9
_REPEATS_ADVICE = "if the rates stop changing at some level, give it as repeats_from"
_STABILITY_ADVICE = "lower the upward rates, raise the downward rates, or give it a last level"


class RulesUnavailableError(InvalidModelError):
    """Higher levels cannot be enumerated, because the rules have changed or were lost in pickling."""


class Truncatable(Protocol):
    """A chain that can be truncated at any level."""

    def table(self, top: int) -> TransitionTable:
        """The levels up to `top` and a margin above, or the whole chain if it proves to be finite."""

    def states(self, k: int) -> list[State]: ...


class Explorable(Truncatable, Protocol):
    """A chain that also reports its drift at high levels, as `find_truncation` requires."""

    def drifts_above(self, top: int) -> list[LevelDrift]:
        """The drifts at the probe levels above `top`, in order; empty if they cannot be found."""


class Truncation(NamedTuple):
    """The solution of a chain truncated at level `top`, with estimates of the truncation error.

    `masses` are the probabilities of the levels. `tail_mass` and `tail_mean_fraction` estimate the fractions
    of the probability and of the mean that lie above `top`. `may_double` says whether a truncation at twice
    the level is feasible and worthwhile.
    """

    top: int
    solved: StationaryDistribution
    masses: Array
    tail_mass: float
    tail_mean_fraction: float
    may_double: bool

    @property
    def tail_underflows(self) -> bool:
        """Whether the tail mass underflows, so that a higher truncation level would change nothing."""
        return self.tail_mass < MIN_RELIABLE_PROBABILITY

    def is_accurate_at(self, k: float) -> bool:
        """Whether the tail mass is negligible relative to P(level > k), so that level k is accurate."""
        return self.tail_underflows or self.tail_mass <= RELATIVE_TAIL_TOLERANCE * self.solved.levels.sf(k)


def _max_truncation_level(table: TransitionTable, top: int) -> float:
    """The highest feasible truncation level, if higher levels have as many phases as level `top`."""
    phases = max(table.phases(top), 1)
    by_states = (_MAX_STATES - table.size(top)) / phases
    by_work = (_MAX_WORK - table.work(top)) / phases**3
    return top + min(by_states, by_work)


def solve_truncated(chain: Truncatable, table: TransitionTable, top: int) -> Truncation:
    """Solve the chain truncated at level `top`, and estimate the truncation error."""
    if table.whole:
        finite, top = table, table.highest
    else:
        finite = table.truncated_at(top)
    highest = finite.level_of(finite.closed_class(chain.states)[-1])
    is_infinite = highest == top and not table.whole
    solved = solve_finite(finite.levels(top), math.inf if is_infinite else highest)
    masses = solved.levels.pmf(np.arange(top + 1))
    if not is_infinite:
        return Truncation(top, solved, masses, tail_mass=0, tail_mean_fraction=0, may_double=False)
    # Take the shorter decay length of two levels, since the rates may alternate.
    length = min(decay_length(table.blocks(k)) for k in (top - 1, top))
    tail_mass, tail_mean_fraction = _tail_fractions(masses, length)
    max_level = _max_truncation_level(table, top)
    is_too_slow = length > max_level or _has_power_law_tail(masses)
    is_futile = is_too_slow and table.size(top) > _MAX_STATES_OF_SLOW_TAIL
    may_double = 2 * top <= max_level and not is_futile
    return Truncation(top, solved, masses, tail_mass, tail_mean_fraction, may_double)


def _tail_fractions(masses: Array, length: float) -> tuple[float, float]:
    """The estimated fractions of the probability and of the mean that lie above the top level.

    Each is the larger of two extrapolations: from the trend of `masses`, and from the decay `length`.
    """
    top = len(masses) - 1
    terms_of_mean = np.arange(top + 1) * masses
    slow_tail = float(masses[-1]) * length
    tail_mass = max(extrapolated_tail(masses), slow_tail)
    tail_mean_fraction = max(extrapolated_tail(terms_of_mean), slow_tail * (top + length))
    return tail_mass, tail_mean_fraction / max(float(terms_of_mean.sum()), MIN_RELIABLE_PROBABILITY)


def _has_power_law_tail(masses: Array) -> bool:
    """Whether the level probabilities decay as a power of the level, and not geometrically.

    Doubling the level divides a power-law probability by a fixed factor. For a geometric tail, each doubling
    squares the factor.
    """
    top = len(masses) - 1
    low, middle, high = masses[[top // 8, top // 4, top // 2]]
    if not low > middle > high > MIN_RELIABLE_PROBABILITY:
        return False
    return math.log(middle / high) < _POWER_LAW_THRESHOLD * math.log(low / middle)


def find_truncation(chain: Explorable, min_level: int) -> Truncation | QbdError | None:
    """An accurate truncation at `min_level` or higher; None if the chain proves to be finite.

    If there is no such truncation, the error is returned and not raised, because a chain that cannot be
    solved can still be built and inspected.
    """
    top = max(min_level, _INITIAL_TRUNCATION_LEVEL)
    previous = None
    passed: list[LevelDrift] = []
    while not (table := chain.table(top)).whole:
        # The chain may end, or its drift may change, between probe levels. So it is never refused while it
        # is still cheap to solve.
        is_cheap = table.size(top) < _MAX_CHEAP_STATES and table.work(top) < MAX_CHEAP_WORK
        drifts = chain.drifts_above(top)
        if any(drift.is_upward for drift in drifts):
            if not is_cheap:
                max_level = _max_truncation_level(table, top)
                if failure := _upward_drift_error(passed + drifts, max_level):
                    return failure
            top *= 2
            passed += [drift for drift in drifts if drift.level <= top]
            continue
        try:
            truncation = solve_truncated(chain, table, top)
        except InvalidModelError as several_classes:
            if not is_cheap:
                return several_classes
            top *= 2  # the classes may communicate through higher levels
            continue
        except (ModelTooLargeError, ConvergenceError) as error:
            return error
        if _is_accurate(truncation):
            if truncation.tail_mass <= TRUNCATION_TAIL_MASS or not is_cheap:
                return truncation
        elif not is_cheap and (failure := _slow_decay_error(chain, table, truncation, previous, drifts)):
            return failure
        previous = truncation
        top *= 2
    return None


def _is_accurate(truncation: Truncation) -> bool:
    if truncation.tail_underflows:
        return True
    return max(truncation.tail_mass, truncation.tail_mean_fraction) <= RELATIVE_TAIL_TOLERANCE


def _decay_factor(drifts: list[LevelDrift], low: int, high: float) -> float:
    """A rough factor by which the level probability decays from `low` to `high`: the product of loads."""
    exponent = 0.0
    for drift in drifts:
        if low < min(drift.level, high):
            load = min(max(drift.load, MIN_RELIABLE_PROBABILITY), 1)
            exponent += (min(drift.level, high) - low) * math.log(load)
            low = drift.level
    return math.exp(exponent)


def _upward_drift_error(drifts: list[LevelDrift], max_level: float) -> QbdError | None:
    """The error for a chain whose upward drift persists for ever, or beyond the feasible levels."""
    if all(drift.is_upward for drift in drifts[-_PERSISTENT_DRIFT_PROBES:]):
        downward_levels = [drift.level for drift in drifts if not drift.is_upward]
        first = next(drift for drift in drifts if drift.level > max(downward_levels, default=0))
        return UnstableQueueError(
            f"the chain is unstable: around the state {first.state!r} its load, the mean upward rate over "
            f"the mean downward rate, is {first.load:.12g}, and it is not clearly below 1 at any higher "
            f"level tried, up to {drifts[-1].level:,}; {_STABILITY_ADVICE}"
        )
    last = [drift for drift in drifts if drift.is_upward][-1]
    if _decay_factor(drifts, last.level, max_level) > RELATIVE_TAIL_TOLERANCE:
        return ModelTooLargeError(
            f"the chain has little or no downward drift at the state {last.state!r}, and only about "
            f"{max_level:,.0f} levels can be solved; {_REPEATS_ADVICE}, or give QBD the blocks and a "
            "last_level"
        )
    return None


def _slow_decay_error(
    chain: Explorable,
    table: TransitionTable,
    truncation: Truncation,
    previous: Truncation | None,
    drifts: list[LevelDrift],
) -> QbdError | None:
    """The error for an inaccurate truncation, or None if a higher truncation level may succeed."""
    state = chain.states(truncation.top)[int(truncation.solved.level(truncation.top).argmax())]
    top_mass = truncation.masses[-1]
    if previous is None:
        may_decay = truncation.may_double
    else:
        may_decay = top_mass < _UNSTABLE_MASS_RATIO * previous.masses[-1]
    if top_mass > 1 / truncation.top and not may_decay and not drifts:
        return UnstableQueueError(
            f"the chain seems unstable: wherever it is truncated, the probability accumulates at the top "
            f"level, most recently around the state {state!r}; {_STABILITY_ADVICE}"
        )
    max_level = _max_truncation_level(table, truncation.top)
    mean_decay = _decay_factor(drifts, truncation.top, max_level) * max_level / truncation.top
    tail_mean_fraction = min(truncation.tail_mean_fraction, 1)
    is_hopeless = bool(drifts) and tail_mean_fraction * mean_decay > RELATIVE_TAIL_TOLERANCE
    if is_hopeless or not truncation.may_double:
        return ConvergenceError(
            f"the chain cannot be truncated to an accuracy of 1e-12: the level of the state {state!r} still "
            f"has probability {top_mass:.1e}, so the chain is unstable or its tail decays too slowly; "
            f"{_REPEATS_ADVICE}"
        )
    return None
