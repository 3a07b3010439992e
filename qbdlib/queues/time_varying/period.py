"""One period of a day, followed from what the last one left.

What a change of staff does to those present.

New servers take the first in the line. When staff falls, idle servers go first, and then busy ones, chosen at
random. Each of those finishes a customer, who leaves the count at once. So nobody loses a place in the line.
"""

from collections.abc import Sequence

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.transient.band import BandVector
from qbdlib.chains.transient.finite_state_projection import ForwardSolver
from qbdlib.chains.transient.uniformization import NEGLIGIBLE
from qbdlib.queues.station.blocks.server_states import step_from
from qbdlib.queues.station.blocks.transitions import QueueTransitions
from qbdlib.queues.time_varying.model import Rules, Stage


def restaffed(laws: Array, ladder: QueueTransitions, busy: int, wanted: int) -> Array:
    """Columns of weights on the phases of `busy` servers, once `wanted` are busy."""
    m = ladder.service.phases
    if m == 1:
        return laws
    for count in range(busy, wanted):
        laws = ladder.busy(count + 1).start.sparse().T @ laws
    for count in range(busy, wanted, -1):
        laws = step_from(count - 1, m).finishing(np.full(m, 1 / count)).sparse().T @ laws
    return laws


def handed_over(spread: BandVector, before: int, ladder: QueueTransitions) -> BandVector:
    """The distribution once the ladder's servers have taken over from so many `before`."""
    now = int(ladder.servers)
    if now == before:
        return spread
    levels = spread.levels
    after = levels - np.maximum(np.minimum(levels, before) - now, 0)
    low, high = int(after[0]), int(after[-1])
    if ladder.service.phases == 1:
        vector = np.bincount(after - low, spread.vector).astype(np.float64)
        return BandVector(low, np.ones(len(vector), dtype=np.intp), vector, spread.lost)
    ladder.require_band(low, high)
    vectors = [np.zeros(ladder.phases(k)) for k in range(low, high + 1)]
    most = max(before, now)
    for k in range(spread.low, min(most, spread.high + 1)):
        law = restaffed(spread.between(k, k), ladder, min(k, before), min(k, now))
        vectors[after[k - spread.low] - low] += law
    if len(all_busy := after[levels >= most]):  # these levels all change alike
        laws = spread.between(most, spread.high).reshape(len(all_busy), -1).T
        for k, law in zip(all_busy, restaffed(laws, ladder, before, now).T, strict=True):
            vectors[k - low] += law
    return BandVector(
        low, np.array([len(vector) for vector in vectors]), np.concatenate(vectors), spread.lost
    )


_LATE = 7 / 8  # of a period; waits that cross its end mostly begin after this, so the state there is kept


def ladder_for(stage: Stage, rules: Rules) -> QueueTransitions:
    arrivals = np.zeros((1, 1)), np.full((1, 1), stage.rate)
    return QueueTransitions(*arrivals, stage.service, stage.servers, rules.capacity, rules.abandon_rate)


def opening(stage: Stage, rules: Rules, present: int) -> BandVector:
    return ladder_for(stage, rules).fresh(present, np.ones(1))


class Period:
    """From the distribution `before`, just before the period begins, when there were `staff_before` servers.

    `end` is that just before it ends, and `average` is that at a random time in it, which arrivals find.
    """

    def __init__(
        self,
        stage: Stage,
        rules: Rules,
        before: BandVector,
        staff_before: int,
        negligible: float = NEGLIGIBLE,
    ) -> None:
        self.stage, self.rules = stage, rules
        self.ladder = ladder_for(stage, rules)
        self._start = handed_over(before, staff_before, self.ladder)
        evolution = ForwardSolver(self.ladder, self._start, negligible, timed=True)
        late, end = evolution.through(rules.length * np.array([_LATE, 1]))
        self._late, self.end = late.trimmed(negligible), end.trimmed(negligible)
        time_spent = evolution.occupancy
        self.average = time_spent._replace(vector=time_spent.vector / time_spent.vector.sum())
        self.clock = evolution.clock

    def at(self, times: Array) -> list[BandVector]:
        """The distribution at each of these times since the period began, which are in order."""
        mark = _LATE * self.rules.length
        start, since = (self._late, mark) if times[0] >= mark else (self._start, 0)
        return list(ForwardSolver(self.ladder, start).through(times - since))

    def share(self, low: float, high: float) -> float:
        """Of the time with from `low` to `high` present."""
        if low > self.average.high:
            return 0.0
        return min(float(self.average.between(int(low), int(min(high, self.average.high))).sum()), 1.0)

    @property
    def utilization(self) -> float:
        servers = self.stage.servers
        busy = float(np.minimum(self.average.levels, servers) @ self.average.masses)
        return min(busy / servers, 1.0) if servers else 0.0


def follow(
    stages: Sequence[Stage],
    rules: Rules,
    before: BandVector,
    staff_before: int,
    negligible: float = NEGLIGIBLE,
) -> list[Period]:
    periods = []
    for stage in stages:
        periods.append(Period(stage, rules, before, staff_before, negligible))
        before, staff_before = periods[-1].end, stage.servers
    return periods
