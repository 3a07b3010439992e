"""The search for a day's staff: enough in every period, and no server to spare in any.

A period's measures depend on the line that it inherits and, through waits that cross its end, on the staff
that follows. More servers anywhere never hurt. So the search has three steps. It goes through the day once
and takes the fewest servers for each period, as if they were to stay on. It then adds servers wherever the
real next staff leaves a target unmet. Last, it takes away any one server that no period needs.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.transient.band import BandVector
from qbdlib.errors import InvalidModelError
from qbdlib.processes import PH
from qbdlib.queues.time_varying.model import Rules, Stage
from qbdlib.queues.time_varying.period import Period, follow, opening
from qbdlib.queues.time_varying.solution import later_stages
from qbdlib.queues.time_varying.waiting import Cohort, Lines
from qbdlib.staffing.sizing import fewest

_SAME_LINE = 1e-10  # two distributions this close lead to the same period
_LAST_PATIENCE = 42  # mean patiences, which one in 1e18 outlasts


class Targets(NamedTuple):
    """Those that are None do not apply."""

    wait: float | None
    service_level: float | None
    max_abandonment: float | None
    max_occupancy: float | None


class Demand(NamedTuple):
    """`rates` has a column for each period, and a row for each of some equally likely kinds of day.

    Each period is cut into equal steps, which last `rules.length`. A period's row of `shapes` has the factor
    by which its rate is multiplied in each step.
    """

    rates: Array
    shapes: Array
    services: Sequence[PH]
    rules: Rules
    periodic: bool


class Before(NamedTuple):
    """The distribution on each kind of day just before a period begins, and the staff until then."""

    spreads: list[BandVector]
    staff: int


Opening: TypeAlias = Callable[[Sequence[int]], Before | None]
"""How a day with this staff begins, or any better start from which it misses a target; None if its line would
grow without end."""


class _Trial:
    """One period with one staff, on every kind of day. Its measures are over all of them."""

    def __init__(self, roster: "Roster", k: int, servers: int, before: Before) -> None:
        demand = roster.demand
        self._roster, self.before = roster, before
        self._days: list[list[Period]] = []
        for rate, spread in zip(demand.rates[:, k].tolist(), before.spreads, strict=True):
            steps = [
                Stage(rate * factor, demand.services[k], servers) for factor in demand.shapes[k].tolist()
            ]
            self._days.append(follow(steps, demand.rules, spread, before.staff))
        self.after = Before([steps[-1].end for steps in self._days], servers)
        self._has_arrivals = bool(demand.rates[:, k].any())
        self.is_unstaffed = self._has_arrivals and servers == 0
        self._known: dict[tuple[str, tuple[int, ...]], float] = {}

    def starts_from(self, before: Before) -> bool:
        distance = self._days[0][0].ladder.distance
        pairs = zip(self.before.spreads, before.spreads, strict=True)
        return all(one is other or distance(one, other) < _SAME_LINE for one, other in pairs)

    def occupancy(self) -> float:
        return float(np.mean([[step.utilization for step in steps] for steps in self._days]))

    def service_level(self, wait: float, later: list[Stage]) -> float:
        crossed = later[: math.ceil(min(wait / self._roster.demand.rules.length, len(later)))]
        return self._of_arrivals(
            f"served within {wait}", crossed, lambda cohort: cohort.served_within(wait), without=1.0
        )

    def abandonment(self, later: list[Stage]) -> float:
        rate = self._roster.demand.rules.abandon_rate
        if not rate:
            return 0.0
        length = self._roster.demand.rules.length
        crossed = later[: math.ceil(min(_LAST_PATIENCE / rate / length, len(later)))]
        return self._of_arrivals("abandonment", crossed, lambda cohort: rate * cohort.fate()[1], without=0.0)

    def _of_arrivals(
        self, name: str, later: list[Stage], measure: Callable[[Cohort], float], without: float
    ) -> float:
        """A busier kind of day counts for more, since more customers meet it."""
        key = name, tuple(stage.servers for stage in later)
        if key not in self._known and self._has_arrivals:
            values, rates, whole_day = [], [], self._roster.demand.shapes.size
            periodic = self._roster.demand.periodic and len(later) == whole_day
            for steps in self._days:
                for i, step in enumerate(steps):
                    if step.stage.rate:
                        onwards = [rest.stage for rest in steps[i + 1 :]] + later
                        if periodic:  # once round the day, to this step again
                            del onwards[whole_day:]
                        values.append(measure(Cohort(step, onwards, periodic, self._roster.lines)))
                        rates.append(step.stage.rate)
            self._known[key] = float(np.average(values, weights=rates))
        return self._known.get(key, without)


class Roster:
    def __init__(self, demand: Demand, targets: Targets) -> None:
        self.demand, self.lines, self._targets = demand, Lines(demand.rules), targets
        self._count = demand.rates.shape[1]
        self._trials: dict[tuple[int, int, int], _Trial] = {}

    def first(self, present: int) -> Before:
        """So many in the line, from which the first period's servers take their fresh services."""
        spread = opening(Stage(0.0, self.demand.services[0], 0), self.demand.rules, present)
        return Before([spread] * len(self.demand.rates), 0)

    def _trial(self, k: int, servers: int, before: Before) -> _Trial:
        key = k, servers, before.staff
        if key not in self._trials or not self._trials[key].starts_from(before):
            self._trials[key] = _Trial(self, k, servers, before)
        return self._trials[key]

    def _later(self, staff: Sequence[int], k: int) -> list[Stage]:
        """The steps that follow period k."""
        stages = [Stage(0.0, service, c) for service, c in zip(self.demand.services, staff, strict=True)]
        steps = self.demand.shapes.shape[1]
        return [stage for stage in later_stages(stages, k, self.demand.periodic) for _ in range(steps)]

    def _meets(self, trial: _Trial, later: list[Stage]) -> bool:
        wait, service_level, max_abandonment, max_occupancy = self._targets
        if max_occupancy is not None and trial.is_unstaffed:
            return False
        return (
            (max_occupancy is None or trial.occupancy() <= max_occupancy)
            and (wait is None or service_level is None or trial.service_level(wait, later) >= service_level)
            and (max_abandonment is None or trial.abandonment(later) <= max_abandonment)
        )

    def _is_enough(self, k: int, before: Before, staff: list[int] | None, servers: int) -> bool:
        """Within the day's `staff`; or, without one, if these servers were to stay on."""
        capacity = self.demand.rules.capacity
        servers = int(min(servers, capacity))
        later = [] if staff is None else self._later([*staff[:k], servers, *staff[k + 1 :]], k)
        if self._meets(self._trial(k, servers, before), later):
            return True
        if servers == capacity:
            raise InvalidModelError(
                f"period {k} misses the target even with a server for each of the {capacity:,} places; "
                "raise the capacity or ease the target"
            )
        return False

    def draft(self, before: Before) -> tuple[list[int], Before]:
        """The first step's staff, and how that day ends."""
        staff, margin = [], 1.0
        for k in counted(range(self._count), "periods", self._count):
            rates, mean = self.demand.rates[:, k], self.demand.services[k].mean()
            load = float(np.average(rates, weights=rates)) * mean if rates.any() else 0.0
            guess = max(round(load + margin * math.sqrt(load)), 0)  # the square-root rule
            staff.append(fewest(partial(self._is_enough, k, before, None), -1, guess))
            margin = (staff[-1] - load) / math.sqrt(load) if load > 1 else 1.0
            before = self._trial(k, staff[-1], before).after
        return staff, before

    def measures(self, staff: Sequence[int], before: Before, wait: float) -> Array:
        """Three rows: each period's service level, abandonment and occupancy."""
        found = []
        for k, servers in counted(enumerate(staff), "periods", self._count):
            trial, later = self._trial(k, servers, before), self._later(staff, k)
            before = trial.after
            found.append((trial.service_level(wait, later), trial.abandonment(later), trial.occupancy()))
        return np.array(found).T

    def finished(self, draft: list[int], begins: Opening) -> list[int]:
        """The second and third steps."""
        staff = list(draft)
        while self._raise(staff, begins):
            pass
        while self._trim(staff, begins):
            pass
        return staff

    def _raise(self, staff: list[int], begins: Opening) -> bool:
        """Whether any server was added."""
        before, total = begins(staff), sum(staff)
        if before is None:
            loads = self.demand.rates.mean(axis=0) / np.maximum(staff, 0.5)
            staff[int(loads.argmax())] += 1
            return True
        for k in counted(range(self._count), "periods", self._count):
            staff[k] = fewest(partial(self._is_enough, k, before, staff), staff[k] - 1, staff[k])
            before = self._trial(k, staff[k], before).after
        return sum(staff) > total

    def _trim(self, staff: list[int], begins: Opening) -> bool:
        """Whether any server was taken away; at most one from each period, so that the plan stays even."""
        before, total = begins(staff), sum(staff)
        assert before is not None
        for k in counted(range(self._count), "periods", self._count):
            if staff[k] and self._is_enough(k, before, staff, staff[k] - 1):
                fewer = [*staff[:k], staff[k] - 1, *staff[k + 1 :]]
                if (morning := begins(fewer)) is not None and self.all_met(fewer, morning):
                    staff[k] -= 1
            before = self._trial(k, staff[k], before).after
        return sum(staff) < total

    def all_met(self, staff: Sequence[int], before: Before) -> bool:
        for k, servers in enumerate(staff):
            trial = self._trial(k, servers, before)
            if not self._meets(trial, self._later(staff, k)):
                return False
            before = trial.after
        return True
