"""The periodic steady state of a time-varying queue, by power iteration or from the one-cycle matrix.

The periodic steady state is the distribution that one cycle through all the periods leaves unchanged. The
cycle is repeated until the distribution converges. That is too slow if the relaxation time is many cycles. In
that case the transition matrix of a whole cycle is formed, truncated at twice the highest level in use, and
its stationary distribution is computed. This is done whenever its estimated cost is not much more than the
work done so far.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from qbdlib._progress import counted
from qbdlib.chains.level_dependent.transition_table import table_of_transitions
from qbdlib.chains.stationary import solve_finite
from qbdlib.chains.transient.level_band import BandVector, in_one_level
from qbdlib.chains.transient.uniformized_band import UniformizedBand
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.communicating_classes import States
from qbdlib.numerics.tolerances import TRANSIENT_TRUNCATION_TOLERANCE
from qbdlib.numerics.uniformization import jump_probabilities, uniformization_sum
from qbdlib.queues.station.blocks.transitions import QueueTransitions
from qbdlib.queues.time_varying.model import CommonParameters, PeriodParameters
from qbdlib.queues.time_varying.period import (
    PeriodSolution,
    apply_staffing_change,
    initial_distribution,
    period_transitions,
    solve_periods,
)

_CONVERGENCE_TOLERANCE = 1e-14  # the L1 change over one cycle at which to stop
# The exact change never increases, so one this small that stops decreasing is rounding error.
_CYCLE_STAGNATION_TOLERANCE = 1e-12
_MIN_CYCLES = 8  # before the one-cycle matrix is considered
_JUMPS_PER_BASE_STEP = 4  # mean uniformization jumps in the time step that is squared
# Dropping so improbable a transition changes no digit, however slow the convergence.
_PRUNING_THRESHOLD = 1e-25
_MAX_SECONDS = 600  # of estimated computing time


def solve_periodic(schedule: Sequence[PeriodParameters], common: CommonParameters) -> list[PeriodSolution]:
    """The solution of each period in the periodic steady state."""
    last = schedule[-1]
    chain, state = period_transitions(last, common), initial_distribution(last, common, 0)
    arrivals_per_cycle = common.length * sum(parameters.rate for parameters in schedule)
    scale = min(arrivals_per_cycle, 1)  # with few arrivals, the change is small even before convergence
    last_change, spent, is_exact = math.inf, 0.0, False
    for cycle in counted(itertools.count(), "cycles"):
        periods = solve_periods(schedule, common, state._replace(lost=0.0), last.servers)
        change = chain.distance(state, periods[-1].end)
        has_converged = change <= _CONVERGENCE_TOLERANCE * scale
        has_stagnated = last_change <= change <= _CYCLE_STAGNATION_TOLERANCE * scale
        if is_exact or has_converged or has_stagnated:
            return periods
        state, last_change = periods[-1].end, change
        spent += sum(_seconds_for_period(period) for period in periods)
        if spent > _MAX_SECONDS:
            break
        top = int(min(2 * max(period.end.high for period in periods), common.capacity))
        seconds = _seconds_for_matrix(periods, top)
        if cycle >= _MIN_CYCLES and seconds <= 8 * spent:
            state = _stationary_of_cycle_matrix(schedule, common, top).trimmed(TRANSIENT_TRUNCATION_TOLERANCE)
            is_exact = top == common.capacity or state.high + _extra_levels_within_cycle(periods) < top
            last_change, spent = math.inf, spent + seconds
    raise ConvergenceError(
        f"after {cycle:,} cycles the distribution still changes by {change:.0e} per cycle: convergence to "
        "the periodic steady state is too slow; add servers or patience, or solve from start=0"
    )


def _extra_levels_within_cycle(periods: Sequence[PeriodSolution]) -> int:
    """How many levels more the distribution covers during the cycle than at its end; a generous bound."""
    return max(period.average.high for period in periods) - periods[-1].end.high


def _seconds_for_period(period: PeriodSolution) -> float:
    """The estimated time to solve one period by uniformization."""
    return 1e-3 + 3e-9 * period.uniformization_rate * period.common.length * len(period.average.vector)


def _seconds_for_matrix(periods: Sequence[PeriodSolution], top: int) -> float:
    """The estimated time to form the one-cycle matrix.

    Each transition matrix is banded, and its bandwidth is the distance that the level can move in its time.
    """
    seconds = total_jumps = 0.0
    for period in periods:
        jumps = period.uniformization_rate * period.common.length
        phases = float(min(period.transitions.phases(top), 10**50))
        total_jumps += jumps
        period_band = phases * min(30 * math.sqrt(jumps) + 40, top + 1)
        cycle_band = phases * min(30 * math.sqrt(total_jumps) + 40, top + 1)
        seconds += 0.01 + (top + 1) * phases * (5e-5 + 4e-9 * period_band * (2 * period_band + cycle_band))
    return seconds


def _pruned(matrix: csr_array) -> csr_array:
    """Drop, in place, the entries that are negligible beside the largest off-diagonal one."""
    is_off_diagonal = matrix.indices != np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data[matrix.data < _PRUNING_THRESHOLD * matrix.data[is_off_diagonal].max(initial=0)] = 0
    matrix.eliminate_zeros()
    return matrix


def _transition_matrix(uniformized: UniformizedBand, time: float) -> csr_array:
    """The transposed transition matrix over `time`, by uniformization with scaling and squaring."""
    mean_jumps = uniformized.uniformization_rate * time
    squarings = max(math.ceil(math.log2(mean_jumps / _JUMPS_PER_BASE_STEP)), 0) if mean_jumps else 0
    probabilities = jump_probabilities(np.array([mean_jumps / 2**squarings]), _PRUNING_THRESHOLD)[:, 0]
    one_jump = csr_array(uniformized.matrix)[1:-1, 1:-1]
    identity = sparse.eye_array(uniformized.size - 2, format="csr")
    matrix = uniformization_sum(one_jump.dot, identity, probabilities)
    for _ in range(squarings):
        matrix = _pruned(matrix @ matrix)
        matrix.data /= matrix.sum(axis=0)[matrix.indices]  # keep the matrix stochastic despite rounding
    return _pruned(matrix)


def _staffing_change_matrix(
    sizes_before: States, servers_before: int, chain: QueueTransitions, sizes_after: States
) -> csr_array:
    """The transposed transition matrix of a staffing change, given the level sizes before and after."""
    offsets, rows, probabilities = np.cumsum(sizes_after) - sizes_after, [], []
    for level, size in enumerate(sizes_before.tolist()):
        for state in np.eye(size):
            moved = apply_staffing_change(in_one_level(level, state), servers_before, chain)
            (reached,) = moved.vector.nonzero()
            rows.append(offsets[moved.low] + reached)
            probabilities.append(moved.vector[reached])
    columns = np.repeat(np.arange(len(rows)), [len(reached) for reached in rows])
    indices = np.concatenate(rows), columns
    return csr_array((np.concatenate(probabilities), indices), shape=(sizes_after.sum(), sizes_before.sum()))


def _stationary_of_cycle_matrix(
    schedule: Sequence[PeriodParameters], common: CommonParameters, top: int
) -> BandVector:
    """The periodic steady state at the end of the cycle, with the chain truncated at level `top`."""
    common = common._replace(capacity=top)
    sizes, staff = period_transitions(schedule[-1], common).band(0, top).sizes, schedule[-1].servers
    cycle_matrix = csr_array(sparse.eye_array(sizes.sum()))
    for parameters in counted(schedule, "periods", len(schedule)):
        chain = period_transitions(parameters, common)
        band = chain.band(0, top)
        over_period = _transition_matrix(UniformizedBand(band), common.length)
        staffing_change = _staffing_change_matrix(sizes, staff, chain, band.sizes)
        cycle_matrix = _pruned(over_period @ staffing_change @ cycle_matrix)
        sizes, staff = band.sizes, parameters.servers
    # With the states grouped into blocks as wide as its band, the one-cycle matrix is that of a finite QBD.
    entries = cycle_matrix.T.tocoo()
    width, size = max(int(np.abs(entries.row - entries.col).max()), 1), int(sizes.sum())
    offsets, is_off_diagonal = np.append(np.arange(0, size, width), size), entries.row != entries.col
    rows, columns = entries.row[is_off_diagonal], entries.col[is_off_diagonal]
    table = table_of_transitions(offsets, rows, columns, entries.data[is_off_diagonal], whole=True)
    solved = solve_finite(table.levels(table.highest), table.highest)
    return BandVector(0, sizes, np.concatenate([solved.level(k) for k in range(table.highest + 1)]))
