"""Adaptive truncation for the sparse solver: a window of levels is widened until both ends are negligible."""

import math
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.iterative.aggregation_disaggregation import iterates, sparse_balance_residual
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.queues.station.blocks.eigenmodes import Complex, Eigenmodes, FastSingleServer
from qbdlib.queues.station.blocks.sparse_window import LevelWindow
from qbdlib.queues.station.model import MarkovianStation

GUARANTEED_PROBABILITY = 1e-12
"""Every probability down to this has a relative error below `WINDOW_RELATIVE_TOLERANCE`."""
WINDOW_RELATIVE_TOLERANCE = 1e-8
MIN_RESOLVED_PROBABILITY = 1e-20
"""Probabilities down to this are as accurate, unless the closure by eigenmodes limits them."""

LOWER_TRUNCATION_MASS = 1e-50
"""The probability of the level at which the window may begin."""
_UPPER_TRUNCATION_MASS = 1e-31  # the probability of the level at which the window may end
# The error at the top must also be this small relative to the probability that all servers are busy.
_RELATIVE_TRUNCATION_MASS = 1e-18
_MIN_TRUNCATION_MASS = 1e-170  # no error target is smaller, to stay clear of underflow
# Once an iteration changes the vector by less, the level probabilities are good enough to judge the window.
_ROUGH_CONVERGENCE_TOLERANCE = 1e-2
# The factor by which a truncation may miss its target, so that a nearly right window is not widened.
_TRUNCATION_SLACK = 100
_TREND_LEVELS = 8  # levels from which the decay rate is extrapolated


class WindowSolution(NamedTuple):
    """The probability vectors of the levels from `low` on, each with a row for each arrival phase."""

    low: int
    levels: list[Array]
    residual: float
    is_complete: bool
    """Whether every higher level is accounted for, however improbable."""
    floor: float
    """The smallest probability that is guaranteed to meet the tolerance."""
    modes: Eigenmodes | None
    mode_coefficients: Complex
    """The coefficient of each mode in the top level."""
    tail: GeometricTail | None
    """The higher levels, in the queue with one fast server."""

    @property
    def high(self) -> int:
        return self.low + len(self.levels) - 1


def _extra_levels_needed(masses: Array, target: float) -> int:
    """The number of further levels until the probability is below `target`, by geometric extrapolation."""
    if masses[-1] <= _TRUNCATION_SLACK * target:
        return 0
    back = min(_TREND_LEVELS, len(masses) - 1)
    log_decay = math.log(masses[-1 - back] / masses[-1]) / back
    needed = math.log(masses[-1] / target) / log_decay if log_decay > 0 else math.inf
    return int(min(needed, len(masses))) + 2


def truncation_target(all_busy: float) -> float:
    """The probability of the level at which to truncate, given the probability that all servers are busy."""
    return max(min(_UPPER_TRUNCATION_MASS, _RELATIVE_TRUNCATION_MASS * all_busy), _MIN_TRUNCATION_MASS)


def _amplification(single_server: FastSingleServer) -> float:
    """The factor by which the part of the top level that the modes miss can be amplified in the result."""
    return 1 + single_server.relaxation_levels / 2


def closure_depth(single_server: FastSingleServer, error: float, beyond: float, all_busy: float) -> float:
    """How many more levels the window needs before the eigenmodes can close it.

    Closing it at the current level gives the higher levels, whose probability is `beyond`, the relative
    `error`.
    """
    absolute_target = WINDOW_RELATIVE_TOLERANCE * GUARANTEED_PROBABILITY
    target = max(min(absolute_target, _RELATIVE_TRUNCATION_MASS * all_busy), _MIN_TRUNCATION_MASS)
    log_decay = 1 / single_server.relaxation_levels - math.log(single_server.decay_rate)
    until_modal = math.log(max(error / WINDOW_RELATIVE_TOLERANCE, 1)) * single_server.relaxation_levels
    until_rare = math.log(max(error * beyond / target, 1)) / log_decay
    return min(until_modal, until_rare)


def initial_closure_depth(single_server: FastSingleServer, all_busy: float) -> float:
    """An initial guess at the number of levels above c after which the window can be closed."""
    return closure_depth(single_server, _amplification(single_server), all_busy, all_busy)


def _closure_error(window: LevelWindow, top: Array) -> tuple[float, float]:
    """The relative error of the levels from the top on, and their probability."""
    assert window.modes is not None
    assert window.single_server is not None
    mismatch = float(np.abs(top - window.modes.level(window.mode_coefficients(top))).sum() / top.sum())
    beyond = top.sum() + window.single_server.tail(window.project_to_single_server(top)).mass
    return mismatch * _amplification(window.single_server), float(beyond)


def _required_window(window: LevelWindow, levels: list[Array], converged: bool) -> tuple[int, int]:
    """The lowest and highest levels of the window that these level vectors require."""
    queue, low, high = window.queue, window.low, window.high
    masses = np.array([level.sum() for level in levels])
    all_busy = float(masses[max(queue.servers - low, 0) :].sum())
    more = 0
    if window.single_server is None:
        more = _extra_levels_needed(masses, truncation_target(all_busy))
    elif converged:
        error, beyond = _closure_error(window, levels[-1])
        if depth := closure_depth(window.single_server, error, beyond, all_busy):
            # Grow by a fraction of the current length too, in case `relaxation_levels` is an underestimate.
            queue_levels = high - queue.servers
            more = math.ceil(min(depth + queue_levels / 8, queue_levels))
    fewer = _extra_levels_needed(masses[::-1], LOWER_TRUNCATION_MASS)
    return max(low - fewer, 0), min(high + more, queue.capacity or high + more)


def _window_solution(window: LevelWindow, vector: Array) -> WindowSolution:
    """Normalize the converged vector, and attach its tail and its error bounds."""
    queue, low = window.queue, window.low
    levels = window.levels(vector)
    total = sum(float(level.sum()) for level in levels)
    if window.single_server is not None:
        total += window.single_server.tail(window.project_to_single_server(levels[-1])).mass
    levels = [level / total for level in levels]
    top, residual = levels[-1], sparse_balance_residual(window.rates, vector)
    if window.single_server is None:
        no_modes = None, np.zeros(0, dtype=complex), None
        is_complete = window.high == queue.capacity
        return WindowSolution(low, levels, residual, is_complete, MIN_RESOLVED_PROBABILITY, *no_modes)
    error, beyond = _closure_error(window, top)
    is_modal = error <= WINDOW_RELATIVE_TOLERANCE
    floor = MIN_RESOLVED_PROBABILITY
    if not is_modal:
        floor = max(error * beyond / WINDOW_RELATIVE_TOLERANCE, MIN_RESOLVED_PROBABILITY)
    tail = window.single_server.tail(window.project_to_single_server(top))
    is_complete = is_modal and queue.capacity is None
    coefficients = window.mode_coefficients(top)
    return WindowSolution(low, levels, residual, is_complete, floor, window.modes, coefficients, tail)


def _solve_or_widen(window: LevelWindow, known: dict[int, Array]) -> WindowSolution | tuple[int, int]:
    """The solution, or the limits of a wider window as soon as one is needed.

    In the second case, the current level vectors are saved in `known`, as a start for the next attempt.
    """
    iteration = iterates(window.rates, window.coordinates(), window.initial_guess(known), window.adapt)
    for vector, change, converged in iteration:
        if change < _ROUGH_CONVERGENCE_TOLERANCE:
            levels = window.levels(vector)
            if (wider := _required_window(window, levels, converged)) != (window.low, window.high):
                known.update(enumerate(levels, window.low))
                return wider
    return _window_solution(window, vector)


def solve_adaptively(
    queue: MarkovianStation, low: int, high: int, single_server: FastSingleServer | None
) -> WindowSolution:
    """Solve the queue, starting from the window `low` to `high` and widening it as needed.

    With `single_server`, a window that extends above level c is closed by that queue's eigenmodes.
    """
    known: dict[int, Array] = {}
    while True:
        closing_queue = single_server if high > queue.servers else None
        outcome = _solve_or_widen(LevelWindow(queue, low, high, closing_queue), known)
        if isinstance(outcome, WindowSolution):
            return outcome
        low, high = outcome
