"""One period of a day, followed from what the last one left."""

from collections.abc import Sequence

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.in_time.evolution import Evolution
from qbdlib.chains.in_time.ladder import Spread
from qbdlib.chains.in_time.uniformization import NEGLIGIBLE
from qbdlib.queues.blocks.ladder import QueueLadder
from qbdlib.queues.day.handover import handed_over
from qbdlib.queues.schedule import Rules, Stage

_LATE = 7 / 8  # of a period; waits that cross its end mostly begin after this, so the state there is kept


def ladder_for(stage: Stage, rules: Rules) -> QueueLadder:
    arrivals = np.zeros((1, 1)), np.full((1, 1), stage.rate)
    return QueueLadder(*arrivals, stage.service, stage.servers, rules.capacity, rules.abandon_rate)


def opening(stage: Stage, rules: Rules, present: int) -> Spread:
    return ladder_for(stage, rules).fresh(present, np.ones(1))


class Period:
    """From the distribution `before`, just before the period begins, when there were `staff_before` servers.

    `end` is that just before it ends, and `average` is that at a random time in it, which arrivals find.
    """

    def __init__(
        self, stage: Stage, rules: Rules, before: Spread, staff_before: int, negligible: float = NEGLIGIBLE
    ) -> None:
        self.stage, self.rules = stage, rules
        self.ladder = ladder_for(stage, rules)
        self._start = handed_over(before, staff_before, self.ladder)
        evolution = Evolution(self.ladder, self._start, negligible, timed=True)
        late, end = evolution.through(rules.length * np.array([_LATE, 1]))
        self._late, self.end = late.trimmed(negligible), end.trimmed(negligible)
        time_spent = evolution.occupancy
        self.average = time_spent._replace(vector=time_spent.vector / time_spent.vector.sum())
        self.clock = evolution.clock

    def at(self, times: Array) -> list[Spread]:
        """The distribution at each of these times since the period began, which are in order."""
        mark = _LATE * self.rules.length
        start, since = (self._late, mark) if times[0] >= mark else (self._start, 0)
        return list(Evolution(self.ladder, start).through(times - since))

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
    stages: Sequence[Stage], rules: Rules, before: Spread, staff_before: int, negligible: float = NEGLIGIBLE
) -> list[Period]:
    periods = []
    for stage in stages:
        periods.append(Period(stage, rules, before, staff_before, negligible))
        before, staff_before = periods[-1].end, stage.servers
    return periods
