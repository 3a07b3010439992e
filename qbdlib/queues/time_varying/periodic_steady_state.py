"""The distribution that a day gives back unchanged.

Days are repeated until it stops changing. A queue that remembers many days would need too many. So whenever
that is not much more than the work so far, the transition matrix of a whole day is formed, on twice as many
levels as are in use, and its stationary distribution is taken.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array

from qbdlib._progress import counted
from qbdlib.chains.level_dependent.transition_table import table_of_moves
from qbdlib.chains.stationary import solve_finite
from qbdlib.chains.transient.band import BandVector, in_one_level
from qbdlib.chains.transient.uniformization import NEGLIGIBLE, UniformizedBand, tick_chances
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.communicating_classes import States
from qbdlib.queues.station.blocks.transitions import QueueTransitions
from qbdlib.queues.time_varying.model import Rules, Stage
from qbdlib.queues.time_varying.period import Period, follow, handed_over, ladder_for, opening

_SETTLED = 1e-14  # the change in a day, summed over the states
_ROUNDING = 1e-12  # a change can only fall; one of this size that does not is rounding
_FEW_DAYS = 8
_FEW_TICKS = 4
_NOTHING = 1e-25  # a chance of moving so far in a day changes no digit, however many days it takes to settle
_MOST_SECONDS = 600


def periodic_day(stages: Sequence[Stage], rules: Rules) -> list[Period]:
    last = stages[-1]
    ladder, state = ladder_for(last, rules), opening(last, rules, 0)
    arriving = rules.length * sum(stage.rate for stage in stages)
    unit = min(arriving, 1)  # a day in which little happens changes little, settled or not
    last_change, spent, is_exact = math.inf, 0.0, False
    for day in counted(itertools.count(), "days"):
        periods = follow(stages, rules, state._replace(lost=0.0), last.servers)
        change = ladder.distance(state, periods[-1].end)
        if is_exact or change <= _SETTLED * unit or last_change <= change <= _ROUNDING * unit:
            return periods
        state, last_change = periods[-1].end, change
        spent += sum(_seconds_to_follow(period) for period in periods)
        if spent > _MOST_SECONDS:
            break
        top = int(min(2 * max(period.end.high for period in periods), rules.capacity))
        seconds = _seconds_for_matrix(periods, top)
        if day >= _FEW_DAYS and seconds <= 8 * spent:
            state = _stationary(stages, rules, top).trimmed(NEGLIGIBLE)
            is_exact = top == rules.capacity or state.high + _rise(periods) < top
            last_change, spent = math.inf, spent + seconds
    raise ConvergenceError(
        f"after {day:,} days the periodic day still changes by {change:.0e} from one to the next: its line "
        "is too slow to settle; add servers or patience, or solve from start=0"
    )


def _rise(periods: Sequence[Period]) -> int:
    """How much higher the line may be within the day than at its end, with some levels to spare."""
    return max(period.average.high for period in periods) - periods[-1].end.high


def _seconds_to_follow(period: Period) -> float:
    return 1e-3 + 3e-9 * period.clock * period.rules.length * len(period.average.vector)


def _seconds_for_matrix(periods: Sequence[Period], top: int) -> float:
    """A matrix is a band, as wide as the line can move in its time."""
    seconds = so_far = 0.0
    for period in periods:
        ticks, phases = period.clock * period.rules.length, float(min(period.ladder.phases(top), 10**50))
        so_far += ticks
        own, all_day = (phases * min(30 * math.sqrt(time) + 40, top + 1) for time in (ticks, so_far))
        seconds += 0.01 + (top + 1) * phases * (5e-5 + 4e-9 * own * (2 * own + all_day))
    return seconds


def _pruned(matrix: csr_array) -> csr_array:
    """Without the moves that count for nothing beside the likeliest ones."""
    moving = matrix.indices != np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    matrix.data[matrix.data < _NOTHING * matrix.data[moving].max(initial=0)] = 0
    matrix.eliminate_zeros()
    return matrix


def _transition(jumps: UniformizedBand, time: float) -> csr_array:
    """Transposed, and by squaring that of a short time."""
    squarings = max(math.ceil(math.log2(jumps.clock * time / _FEW_TICKS)), 0) if jumps.clock else 0
    chances = tick_chances(np.array([jumps.clock * time / 2**squarings]), _NOTHING).ravel()
    one, same = csr_array(jumps.matrix)[1:-1, 1:-1], sparse.eye_array(jumps.size - 2, format="csr")
    matrix = chances[-1] * same
    for chance in chances[-2::-1]:  # Horner's rule
        matrix = one @ matrix + chance * same
    for _ in range(squarings):
        matrix = _pruned(matrix @ matrix)
        matrix.data /= matrix.sum(axis=0)[matrix.indices]  # so that rounding does not act as a leak
    return _pruned(matrix)


def _handover(before: States, staff: int, ladder: QueueTransitions, after: States) -> csr_array:
    """Transposed, from levels of the sizes `before` to those `after`."""
    firsts, rows, chances = np.cumsum(after) - after, [], []
    for level, size in enumerate(before.tolist()):
        for state in np.eye(size):
            moved = handed_over(in_one_level(level, state), staff, ladder)
            (reached,) = moved.vector.nonzero()
            rows.append(firsts[moved.low] + reached)
            chances.append(moved.vector[reached])
    columns = np.repeat(np.arange(len(rows)), [len(reached) for reached in rows])
    places = np.concatenate(rows), columns
    return csr_array((np.concatenate(chances), places), shape=(after.sum(), before.sum()))


def _stationary(stages: Sequence[Stage], rules: Rules, top: int) -> BandVector:
    """At the end of the day, if there is no room for more than `top`."""
    rules = rules._replace(capacity=top)
    sizes, staff = ladder_for(stages[-1], rules).band(0, top).sizes, stages[-1].servers
    day = csr_array(sparse.eye_array(sizes.sum()))
    for stage in counted(stages, "periods", len(stages)):
        ladder = ladder_for(stage, rules)
        band = ladder.band(0, top)
        day = _pruned(
            _transition(UniformizedBand(band), rules.length)
            @ _handover(sizes, staff, ladder, band.sizes)
            @ day
        )
        sizes, staff = band.sizes, stage.servers
    # In groups of states as wide as its band, the day is a QBD.
    moves = day.T.tocoo()
    width, size = max(int(np.abs(moves.row - moves.col).max()), 1), int(sizes.sum())
    offsets, real = np.append(np.arange(0, size, width), size), moves.row != moves.col
    table = table_of_moves(offsets, moves.row[real], moves.col[real], moves.data[real], whole=True)
    solved = solve_finite(table.levels(table.highest), table.highest)
    return BandVector(0, sizes, np.concatenate([solved.level(k) for k in range(table.highest + 1)]))
