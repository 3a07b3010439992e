"""A local search for a minimal staffing of a time-varying queue that meets the targets in every period.

A period's measures depend on the queue that it inherits. They also depend on the staffing of later periods,
because a wait can extend beyond the period's end. Adding a server to any period makes no measure worse. The
search therefore has three steps:

- A forward pass gives each period the minimum number of servers, as if that number stayed on afterwards.
- Servers are added wherever the actual later staffing leaves a target unmet.
- Servers are removed one at a time, for as long as every period still meets its targets.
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

# A period is not solved again if its initial distribution has changed by less than this.
_SAME_LINE = 1e-10
# In mean patience times; a longer patience has probability below 1e-18.
_LAST_PATIENCE = 42


class Targets(NamedTuple):
    """The performance targets of every period. Those that are None do not apply."""

    wait: float | None
    service_level: float | None
    max_abandonment: float | None
    max_occupancy: float | None


class Demand(NamedTuple):
    """The arrival rates and service time distributions that a plan must serve.

    `rates` has a column for each period, and a row for each of several equally likely scenarios. Each period
    is divided into equal steps of length `rules.length`. A period's row of `step_factors` holds the factor by
    which its rate is multiplied in each step.
    """

    rates: Array
    shapes: Array
    services: Sequence[PH]
    rules: Rules
    periodic: bool


class Before(NamedTuple):
    """The state distribution in each scenario, and the number of servers, just before a period begins."""

    spreads: list[BandVector]
    staff: int


Opening: TypeAlias = Callable[[Sequence[int]], Before | None]
"""Maps a staffing to the state at the start of the first period, or to None if the queue is unstable.

It may instead return a less congested state, if a target is missed even from that state.
"""


class _Trial:
    """One period, solved for one number of servers in every scenario. Its measures average over them."""

    def __init__(self, search: "Roster", k: int, servers: int, start: Before) -> None:
        demand = search.demand
        self._roster, self.before = search, start
        self._days: list[list[Period]] = []
        for rate, distribution in zip(demand.rates[:, k].tolist(), start.spreads, strict=True):
            steps = [
                Stage(rate * factor, demand.services[k], servers) for factor in demand.shapes[k].tolist()
            ]
            self._days.append(follow(steps, demand.rules, distribution, start.staff))
        self.after = Before([steps[-1].end for steps in self._days], servers)
        self._has_arrivals = bool(demand.rates[:, k].any())
        self.is_unstaffed = self._has_arrivals and servers == 0
        self._known: dict[tuple[str, tuple[int, ...]], float] = {}

    def starts_from(self, start: Before) -> bool:
        distance = self._days[0][0].ladder.distance
        pairs = zip(self.before.spreads, start.spreads, strict=True)
        return all(one is other or distance(one, other) < _SAME_LINE for one, other in pairs)

    def occupancy(self) -> float:
        return float(np.mean([[step.utilization for step in steps] for steps in self._days]))

    def service_level(self, wait: float, later: list[Stage]) -> float:
        crossed = later[: math.ceil(min(wait / self._roster.demand.rules.length, len(later)))]
        return self._of_arrivals(
            f"served within {wait}", crossed, lambda cohort: cohort.served_within(wait), default=1.0
        )

    def abandonment(self, later: list[Stage]) -> float:
        rate = self._roster.demand.rules.abandon_rate
        if not rate:
            return 0.0
        length = self._roster.demand.rules.length
        crossed = later[: math.ceil(min(_LAST_PATIENCE / rate / length, len(later)))]
        return self._of_arrivals("abandonment", crossed, lambda cohort: rate * cohort.fate()[1], default=0.0)

    def _of_arrivals(
        self, name: str, later: list[Stage], measure: Callable[[Cohort], float], default: float
    ) -> float:
        """The mean of `measure` over the scenarios and steps, weighted by their arrival rates."""
        key = name, tuple(stage.servers for stage in later)
        if key not in self._known and self._has_arrivals:
            values, rates, whole_day = [], [], self._roster.demand.shapes.size
            periodic = self._roster.demand.periodic and len(later) == whole_day
            for steps in self._days:
                for i, step in enumerate(steps):
                    if step.stage.rate:
                        onwards = [rest.stage for rest in steps[i + 1 :]] + later
                        if periodic:  # one full cycle, back to this step
                            del onwards[whole_day:]
                        values.append(measure(Cohort(step, onwards, periodic, self._roster.lines)))
                        rates.append(step.stage.rate)
            self._known[key] = float(np.average(values, weights=rates))
        return self._known.get(key, default)


class Roster:
    """The search for a staffing that meets `targets` under `demand`. It caches the periods that it solves."""

    def __init__(self, demand: Demand, targets: Targets) -> None:
        self.demand, self.lines, self._targets = demand, Lines(demand.rules), targets
        self._count = demand.rates.shape[1]
        self._trials: dict[tuple[int, int, int], _Trial] = {}

    def first(self, in_system: int) -> Before:
        """The initial state with `in_system` customers, none of whom has begun service."""
        distribution = opening(Stage(0.0, self.demand.services[0], 0), self.demand.rules, in_system)
        return Before([distribution] * len(self.demand.rates), 0)

    def _trial(self, k: int, servers: int, start: Before) -> _Trial:
        key = k, servers, start.staff
        if key not in self._trials or not self._trials[key].starts_from(start):
            self._trials[key] = _Trial(self, k, servers, start)
        return self._trials[key]

    def _later(self, staffing: Sequence[int], k: int) -> list[Stage]:
        """The steps that follow period k."""
        stages = [Stage(0.0, service, c) for service, c in zip(self.demand.services, staffing, strict=True)]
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

    def _is_enough(self, k: int, start: Before, staffing: list[int] | None, servers: int) -> bool:
        """Whether period k meets its targets with this number of `servers`.

        The other periods follow `staffing`. If that is None, the same servers stay on after period k.
        """
        capacity = self.demand.rules.capacity
        servers = int(min(servers, capacity))
        later = [] if staffing is None else self._later([*staffing[:k], servers, *staffing[k + 1 :]], k)
        if self._meets(self._trial(k, servers, start), later):
            return True
        if servers == capacity:
            raise InvalidModelError(
                f"period {k} misses the target even with a server for each of the {capacity:,} places; "
                "raise the capacity or ease the target"
            )
        return False

    def draft(self, start: Before) -> tuple[list[int], Before]:
        """The staffing from the first step of the search, and the state at the end of the last period."""
        staffing, beta = [], 1.0
        for k in counted(range(self._count), "periods", self._count):
            rates, mean = self.demand.rates[:, k], self.demand.services[k].mean()
            load = float(np.average(rates, weights=rates)) * mean if rates.any() else 0.0
            guess = max(round(load + beta * math.sqrt(load)), 0)  # square-root staffing
            staffing.append(fewest(partial(self._is_enough, k, start, None), -1, guess))
            beta = (staffing[-1] - load) / math.sqrt(load) if load > 1 else 1.0
            start = self._trial(k, staffing[-1], start).after
        return staffing, start

    def measures(self, staffing: Sequence[int], start: Before, wait: float) -> Array:
        """Three rows: each period's service level, abandonment and occupancy."""
        rows = []
        for k, servers in counted(enumerate(staffing), "periods", self._count):
            trial, later = self._trial(k, servers, start), self._later(staffing, k)
            start = trial.after
            rows.append((trial.service_level(wait, later), trial.abandonment(later), trial.occupancy()))
        return np.array(rows).T

    def finished(self, draft: list[int], initial_state_of: Opening) -> list[int]:
        """The staffing after the second and third steps of the search."""
        staffing = list(draft)
        while self._raise(staffing, initial_state_of):
            pass
        while self._trim(staffing, initial_state_of):
            pass
        return staffing

    def _raise(self, staffing: list[int], initial_state_of: Opening) -> bool:
        """Add servers to the periods that miss a target, and return whether any was added."""
        start, total = initial_state_of(staffing), sum(staffing)
        if start is None:
            loads = self.demand.rates.mean(axis=0) / np.maximum(staffing, 0.5)
            staffing[int(loads.argmax())] += 1
            return True
        for k in counted(range(self._count), "periods", self._count):
            staffing[k] = fewest(partial(self._is_enough, k, start, staffing), staffing[k] - 1, staffing[k])
            start = self._trial(k, staffing[k], start).after
        return sum(staffing) > total

    def _trim(self, staffing: list[int], initial_state_of: Opening) -> bool:
        """Remove unneeded servers, and return whether any was removed.

        A pass removes at most one server from each period, so that the reductions are spread evenly.
        """
        start, total = initial_state_of(staffing), sum(staffing)
        assert start is not None
        for k in counted(range(self._count), "periods", self._count):
            if staffing[k] and self._is_enough(k, start, staffing, staffing[k] - 1):
                fewer = [*staffing[:k], staffing[k] - 1, *staffing[k + 1 :]]
                if (initial := initial_state_of(fewer)) is not None and self.all_met(fewer, initial):
                    staffing[k] -= 1
            start = self._trial(k, staffing[k], start).after
        return sum(staffing) < total

    def all_met(self, staffing: Sequence[int], start: Before) -> bool:
        for k, servers in enumerate(staffing):
            trial = self._trial(k, servers, start)
            if not self._meets(trial, self._later(staffing, k)):
                return False
            start = trial.after
        return True
