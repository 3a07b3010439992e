"""Adaptive truncation for the sparse solver: a window of levels is widened until both ends are negligible."""

import math
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.iterative.aggregation_disaggregation import imbalance, rounds
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.queues.station.blocks.eigenmodes import Complex, FastServer, Modes
from qbdlib.queues.station.blocks.sparse_window import Window
from qbdlib.queues.station.model import MarkovianStation

FAR = 1e-12
"""Every probability down to this has a relative error below `WINDOW_RELATIVE_TOLERANCE`."""
TOLERANCE = 1e-8
RAREST = 1e-20
"""Probabilities down to this are as accurate, unless the closure by eigenmodes limits them."""

LOWEST = 1e-50
"""The probability of the level at which the window may begin."""
_HIGHEST = 1e-31  # the probability of the level at which the window may end
# The error at the top must also be this small relative to the probability that all servers are busy.
_OF_LINE = 1e-18
_NEAR_UNDERFLOW = 1e-170  # no error target is smaller, to stay clear of underflow
# Once an iteration changes the vector by less, the level probabilities are good enough to judge the window.
_ROUGH = 1e-2
# The factor by which a truncation may miss its target, so that a nearly right window is not widened.
_SLACK = 100
_TREND_LEVELS = 8  # levels from which the decay rate is extrapolated


class Found(NamedTuple):
    """The probability vectors of the levels from `low` on, each with a row for each arrival phase."""

    low: int
    levels: list[Array]
    residual: float
    is_whole: bool
    """Whether every higher level is accounted for, however improbable."""
    floor: float
    """The smallest probability that is guaranteed to meet the tolerance."""
    modes: Modes | None
    amounts: Complex
    """The coefficient of each mode in the top level."""
    tail: GeometricTail | None
    """The higher levels, in the queue with one fast server."""

    @property
    def high(self) -> int:
        return self.low + len(self.levels) - 1


def _levels_to_fall(masses: Array, target: float) -> int:
    """The number of further levels until the probability is below `target`, by geometric extrapolation."""
    if masses[-1] <= _SLACK * target:
        return 0
    back = min(_TREND_LEVELS, len(masses) - 1)
    log_decay = math.log(masses[-1 - back] / masses[-1]) / back
    needed = math.log(masses[-1] / target) / log_decay if log_decay > 0 else math.inf
    return int(min(needed, len(masses))) + 2


def cut_goal(all_busy: float) -> float:
    """The probability of the level at which to truncate, given the probability that all servers are busy."""
    return max(min(_HIGHEST, _OF_LINE * all_busy), _NEAR_UNDERFLOW)


def _amplification(single_server: FastServer) -> float:
    """The factor by which the part of the top level that the modes miss can be amplified in the result."""
    return 1 + single_server.settling / 2


def closing_depth(single_server: FastServer, error: float, beyond: float, all_busy: float) -> float:
    """How many more levels the window needs before the eigenmodes can close it.

    Closing it at the current level gives the higher levels, whose probability is `beyond`, the relative
    `error`.
    """
    target = max(min(TOLERANCE * FAR, _OF_LINE * all_busy), _NEAR_UNDERFLOW)
    log_decay = 1 / single_server.settling - math.log(single_server.decay_rate)
    until_modal = math.log(max(error / TOLERANCE, 1)) * single_server.settling
    until_rare = math.log(max(error * beyond / target, 1)) / log_decay
    return min(until_modal, until_rare)


def first_depth(single_server: FastServer, all_busy: float) -> float:
    """An initial guess at the number of levels above c after which the window can be closed."""
    return closing_depth(single_server, _amplification(single_server), all_busy, all_busy)


def _closure_error(window: Window, top: Array) -> tuple[float, float]:
    """The relative error of the levels from the top on, and their probability."""
    assert window.modes is not None
    assert window.fast is not None
    mismatch = float(np.abs(top - window.modes.level(window.amounts(top))).sum() / top.sum())
    beyond = top.sum() + window.fast.tail(window.of_one_server(top)).mass
    return mismatch * _amplification(window.fast), float(beyond)


def _wider(window: Window, levels: list[Array], converged: bool) -> tuple[int, int]:
    """The lowest and highest levels of the window that these level vectors require."""
    queue, low, high = window.queue, window.low, window.high
    masses = np.array([level.sum() for level in levels])
    all_busy = float(masses[max(queue.servers - low, 0) :].sum())
    more = 0
    if window.fast is None:
        more = _levels_to_fall(masses, cut_goal(all_busy))
    elif converged and (depth := closing_depth(window.fast, *_closure_error(window, levels[-1]), all_busy)):
        # Grow by a fraction of the current length too, in case `relaxation_levels` is an underestimate.
        queue_levels = high - queue.servers
        more = math.ceil(min(depth + queue_levels / 8, queue_levels))
    fewer = _levels_to_fall(masses[::-1], LOWEST)
    return max(low - fewer, 0), min(high + more, queue.capacity or high + more)


def _found(window: Window, vector: Array) -> Found:
    """Normalize the converged vector, and attach its tail and its error bounds."""
    queue, low = window.queue, window.low
    levels = window.levels(vector)
    total = sum(float(level.sum()) for level in levels)
    if window.fast is not None:
        total += window.fast.tail(window.of_one_server(levels[-1])).mass
    levels = [level / total for level in levels]
    top, residual = levels[-1], imbalance(window.rates, vector)
    if window.fast is None:
        no_modes = None, np.zeros(0, dtype=complex), None
        return Found(low, levels, residual, window.high == queue.capacity, RAREST, *no_modes)
    error, beyond = _closure_error(window, top)
    is_modal = error <= TOLERANCE
    floor = RAREST if is_modal else max(error * beyond / TOLERANCE, RAREST)
    tail = window.fast.tail(window.of_one_server(top))
    is_whole = is_modal and queue.capacity is None
    return Found(low, levels, residual, is_whole, floor, window.modes, window.amounts(top), tail)


def _attempt(window: Window, known: dict[int, Array]) -> Found | tuple[int, int]:
    """The solution, or the limits of a wider window as soon as one is needed.

    In the second case, the current level vectors are saved in `known`, as a start for the next attempt.
    """
    for vector, change, converged in rounds(window.rates, window.points(), window.guess(known), window.adapt):
        if change < _ROUGH:
            levels = window.levels(vector)
            if (wider := _wider(window, levels, converged)) != (window.low, window.high):
                known.update(enumerate(levels, window.low))
                return wider
    return _found(window, vector)


def search(queue: MarkovianStation, low: int, high: int, single_server: FastServer | None) -> Found:
    """Solve the queue, starting from the window `low` to `high` and widening it as needed.

    With `single_server`, a window that extends above level c is closed by that queue's eigenmodes.
    """
    known: dict[int, Array] = {}
    while True:
        outcome = _attempt(Window(queue, low, high, single_server if high > queue.servers else None), known)
        if isinstance(outcome, Found):
            return outcome
        low, high = outcome
