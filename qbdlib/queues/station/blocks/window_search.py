"""Which `window` of levels to solve: a first guess, widened until neither of its ends shows."""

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
"""Every probability down to this has a relative error below `TOLERANCE`."""
TOLERANCE = 1e-8
RAREST = 1e-20
"""So do those down to this, unless the closure of an endless line spoils them."""

LOWEST = 1e-50
"""The probability of the level at which the window may begin."""
_HIGHEST = 1e-31  # that of the level at which it may be cut
_OF_LINE = 1e-18  # an error at the top must also be this small beside the chance that all servers are busy
_NEAR_UNDERFLOW = 1e-170  # but never smaller than this
_ROUGH = 1e-2  # a change in one round, from which on the levels' probabilities are known well enough
_SLACK = 100  # by which a cut may miss its goal, so that a guess that is nearly right is not widened
_TREND_LEVELS = 8


class Found(NamedTuple):
    """The probabilities of the levels from `low` on, each with a row for each arrival phase."""

    low: int
    levels: list[Array]
    residual: float
    is_whole: bool
    """Whether every higher level is accounted for, however rare."""
    floor: float
    """The least probability that is within the tolerance for sure."""
    modes: Modes | None
    amounts: Complex
    """Of each mode, in the top level."""
    tail: GeometricTail | None
    """The higher levels, in the queue with one fast server."""

    @property
    def high(self) -> int:
        return self.low + len(self.levels) - 1


def _levels_to_fall(masses: Array, goal: float) -> int:
    """How many more levels it takes until the last is below `goal`, if their trend goes on."""
    if masses[-1] <= _SLACK * goal:
        return 0
    back = min(_TREND_LEVELS, len(masses) - 1)
    fall = math.log(masses[-1 - back] / masses[-1]) / back
    needed = math.log(masses[-1] / goal) / fall if fall > 0 else math.inf
    return int(min(needed, len(masses))) + 2


def cut_goal(all_busy: float) -> float:
    """The probability of the level at which to cut, given that of finding no free server."""
    return max(min(_HIGHEST, _OF_LINE * all_busy), _NEAR_UNDERFLOW)


def _amplification(fast: FastServer) -> float:
    """What the modes leave out of the top level spoils probabilities by up to this many times its size."""
    return 1 + fast.settling / 2


def closing_depth(fast: FastServer, error: float, beyond: float, all_busy: float) -> float:
    """How many levels further an endless line can be closed.

    Closing it here gives the relative `error` to the higher levels, whose probability is `beyond`.
    """
    goal = max(min(TOLERANCE * FAR, _OF_LINE * all_busy), _NEAR_UNDERFLOW)
    fall = 1 / fast.settling - math.log(fast.decay_rate)
    until_modal = math.log(max(error / TOLERANCE, 1)) * fast.settling
    until_rare = math.log(max(error * beyond / goal, 1)) / fall
    return min(until_modal, until_rare)


def first_depth(fast: FastServer, all_busy: float) -> float:
    """A guess at how far above the servers that is."""
    return closing_depth(fast, _amplification(fast), all_busy, all_busy)


def _closure_error(window: Window, top: Array) -> tuple[float, float]:
    """The relative error of the levels from the top on, and their probability."""
    assert window.modes is not None
    assert window.fast is not None
    mismatch = float(np.abs(top - window.modes.level(window.amounts(top))).sum() / top.sum())
    beyond = top.sum() + window.fast.tail(window.of_one_server(top)).mass
    return mismatch * _amplification(window.fast), float(beyond)


def _wider(window: Window, levels: list[Array], settled: bool) -> tuple[int, int]:
    """The window that these levels call for."""
    queue, low, high = window.queue, window.low, window.high
    masses = np.array([level.sum() for level in levels])
    all_busy = float(masses[max(queue.servers - low, 0) :].sum())
    more = 0
    if window.fast is None:
        more = _levels_to_fall(masses, cut_goal(all_busy))
    elif settled and (depth := closing_depth(window.fast, *_closure_error(window, levels[-1]), all_busy)):
        line = high - queue.servers  # it grows by a share of itself, in case `settling` is too hopeful
        more = math.ceil(min(depth + line / 8, line))
    fewer = _levels_to_fall(masses[::-1], LOWEST)
    return max(low - fewer, 0), min(high + more, queue.capacity or high + more)


def _found(window: Window, vector: Array) -> Found:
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
    """The solution, or a wider window as soon as one is called for. `known` keeps the latest levels."""
    for vector, change, settled in rounds(window.rates, window.points(), window.guess(known), window.adapt):
        if change < _ROUGH:
            levels = window.levels(vector)
            if (wider := _wider(window, levels, settled)) != (window.low, window.high):
                known.update(enumerate(levels, window.low))
                return wider
    return _found(window, vector)


def search(queue: MarkovianStation, low: int, high: int, fast: FastServer | None) -> Found:
    """From this first window. With `fast`, a window that reaches into the line is closed by its modes."""
    known: dict[int, Array] = {}
    while True:
        outcome = _attempt(Window(queue, low, high, fast if high > queue.servers else None), known)
        if isinstance(outcome, Found):
            return outcome
        low, high = outcome
