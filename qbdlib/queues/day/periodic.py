"""The distribution that a day gives back unchanged.

Days are repeated until it stops changing. A queue that remembers many days would need too many. So whenever
that is not much more than the work so far, the transition matrix of a whole day is formed, on twice as many
levels as are in use, and its stationary distribution is taken.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.chains.in_time.ladder import Spread
from qbdlib.chains.in_time.uniformization import NEGLIGIBLE, Jumps
from qbdlib.chains.markov import stationary_vector
from qbdlib.errors import ConvergenceError
from qbdlib.queues.day.handover import handed_over
from qbdlib.queues.day.period import Period, follow, ladder_for, opening
from qbdlib.queues.schedule import Rules, Stage

_SETTLED = 1e-14  # the change in a day, summed over the states
_ROUNDING = 1e-12  # a change can only fall; one of this size that does not is rounding
_FEW_DAYS = 8
_FEW_TICKS = 4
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
        seconds = sum(_seconds_for_matrix(period, top) for period in periods)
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


def _seconds_for_matrix(period: Period, top: int) -> float:
    size = float(min((top + 1) * period.ladder.phases(top), 10**50))
    squarings = math.log2(period.clock * period.rules.length / _FEW_TICKS + 2)
    return 1e-3 + 2e-7 * size**2 + 5e-11 * size**3 * (squarings + 1)


def _transition(jumps: Jumps, time: float) -> Array:
    """Transposed, and by squaring that of a short time."""
    squarings = max(math.ceil(math.log2(jumps.clock * time / _FEW_TICKS)), 0) if jumps.clock else 0
    matrix = jumps.each(np.eye(jumps.size), np.array([time / 2**squarings]))
    for _ in range(squarings):
        matrix[matrix < NEGLIGIBLE**4] = 0  # products of such entries would be slow, and count for nothing
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=0)
    return matrix


def _stationary(stages: Sequence[Stage], rules: Rules, top: int) -> Spread:
    """At the end of the day, if there is no room for more than `top`."""
    rules = rules._replace(capacity=top)
    band = ladder_for(stages[-1], rules).band(0, top)
    require_memory(64 * band.size**2, "the matrix of a day", "add servers or patience, or solve from start=0")
    ends = Spread(0, band.sizes, np.zeros(band.size))
    columns, staff = np.eye(band.size), stages[-1].servers
    for stage in counted(stages, "periods", len(stages)):
        ladder, before = ladder_for(stage, rules), ends._replace(sizes=band.sizes)
        band = ladder.band(0, top)
        starts = [handed_over(before._replace(vector=column), staff, ladder) for column in columns.T]
        columns = np.column_stack([start.widened(0, band.sizes).vector for start in starts])
        columns, staff = _transition(Jumps(band), rules.length)[1:-1, 1:-1] @ columns, stage.servers
    return ends._replace(vector=stationary_vector(np.ascontiguousarray(columns.T), "the periodic day"))
