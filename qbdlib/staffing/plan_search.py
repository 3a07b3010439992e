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
from qbdlib.chains.transient.level_band import BandVector
from qbdlib.errors import InvalidModelError
from qbdlib.processes import PH
from qbdlib.queues.time_varying.model import CommonParameters, PeriodParameters
from qbdlib.queues.time_varying.period import PeriodSolution, initial_distribution, solve_periods
from qbdlib.queues.time_varying.solution import later_periods
from qbdlib.queues.time_varying.waiting import ArrivalCohort, WaitingChainCache
from qbdlib.staffing.sizing import smallest_sufficient

# A period is not solved again if its initial distribution has changed by less than this.
_SAME_DISTRIBUTION_TOLERANCE = 1e-10
# A patience longer than this many times its mean has probability below 1e-18.
_PATIENCE_HORIZON = 42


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
    step_factors: Array
    services: Sequence[PH]
    rules: CommonParameters
    periodic: bool


class PeriodStart(NamedTuple):
    """The state distribution in each scenario, and the number of servers, just before a period begins."""

    distributions: list[BandVector]
    servers: int


InitialStateFunction: TypeAlias = Callable[[Sequence[int]], PeriodStart | None]
"""Maps a staffing to the state at the start of the first period, or to None if the queue is unstable.

It may instead return a less congested state, if a target is missed even from that state.
"""


class _PeriodTrial:
    """One period, solved for one number of servers in every scenario. Its measures average over them."""

    def __init__(self, search: "StaffingSearch", k: int, servers: int, start: PeriodStart) -> None:
        demand = search.demand
        self._search, self.before = search, start
        self._scenarios: list[list[PeriodSolution]] = []
        for rate, distribution in zip(demand.rates[:, k].tolist(), start.distributions, strict=True):
            steps = [
                PeriodParameters(rate * factor, demand.services[k], servers)
                for factor in demand.step_factors[k].tolist()
            ]
            self._scenarios.append(solve_periods(steps, demand.rules, distribution, start.servers))
        self.after = PeriodStart([steps[-1].end for steps in self._scenarios], servers)
        self._has_arrivals = bool(demand.rates[:, k].any())
        self.is_unstaffed = self._has_arrivals and servers == 0
        self._cache: dict[tuple[str, tuple[int, ...]], float] = {}

    def starts_from(self, start: PeriodStart) -> bool:
        distance = self._scenarios[0][0].transitions.distance
        pairs = zip(self.before.distributions, start.distributions, strict=True)
        return all(
            one is other or distance(one, other) < _SAME_DISTRIBUTION_TOLERANCE for one, other in pairs
        )

    def occupancy(self) -> float:
        return float(np.mean([[step.utilization for step in steps] for steps in self._scenarios]))

    def service_level(self, wait: float, later: list[PeriodParameters]) -> float:
        crossed = later[: math.ceil(min(wait / self._search.demand.rules.length, len(later)))]
        return self._mean_over_arrivals(
            f"served within {wait}", crossed, lambda cohort: cohort.served_within(wait), default=1.0
        )

    def abandonment(self, later: list[PeriodParameters]) -> float:
        rate = self._search.demand.rules.abandon_rate
        if not rate:
            return 0.0
        length = self._search.demand.rules.length
        crossed = later[: math.ceil(min(_PATIENCE_HORIZON / rate / length, len(later)))]
        return self._mean_over_arrivals(
            "abandonment",
            crossed,
            lambda cohort: rate * cohort.served_probability_and_mean_wait()[1],
            default=0.0,
        )

    def _mean_over_arrivals(
        self,
        name: str,
        later: list[PeriodParameters],
        measure: Callable[[ArrivalCohort], float],
        default: float,
    ) -> float:
        """The mean of `measure` over the scenarios and steps, weighted by their arrival rates."""
        key = name, tuple(step.servers for step in later)
        if key not in self._cache and self._has_arrivals:
            values, rates, whole_day = [], [], self._search.demand.step_factors.size
            periodic = self._search.demand.periodic and len(later) == whole_day
            for steps in self._scenarios:
                for i, step in enumerate(steps):
                    if step.parameters.rate:
                        onwards = [rest.parameters for rest in steps[i + 1 :]] + later
                        if periodic:  # one full cycle, back to this step
                            del onwards[whole_day:]
                        cohort = ArrivalCohort(step, onwards, periodic, self._search.waiting_chains)
                        values.append(measure(cohort))
                        rates.append(step.parameters.rate)
            self._cache[key] = float(np.average(values, weights=rates))
        return self._cache.get(key, default)


class StaffingSearch:
    """The search for a staffing that meets `targets` under `demand`. It caches the periods that it solves."""

    def __init__(self, demand: Demand, targets: Targets) -> None:
        self.demand, self.waiting_chains, self._targets = demand, WaitingChainCache(demand.rules), targets
        self._period_count = demand.rates.shape[1]
        self._trials: dict[tuple[int, int, int], _PeriodTrial] = {}

    def initial_state(self, in_system: int) -> PeriodStart:
        """The initial state with `in_system` customers, none of whom has begun service."""
        unstaffed = PeriodParameters(0.0, self.demand.services[0], 0)
        distribution = initial_distribution(unstaffed, self.demand.rules, in_system)
        return PeriodStart([distribution] * len(self.demand.rates), 0)

    def _trial(self, k: int, servers: int, start: PeriodStart) -> _PeriodTrial:
        key = k, servers, start.servers
        if key not in self._trials or not self._trials[key].starts_from(start):
            self._trials[key] = _PeriodTrial(self, k, servers, start)
        return self._trials[key]

    def _later_steps(self, staffing: Sequence[int], k: int) -> list[PeriodParameters]:
        """The steps that follow period k."""
        pairs = zip(self.demand.services, staffing, strict=True)
        schedule = [PeriodParameters(0.0, service, servers) for service, servers in pairs]
        steps = self.demand.step_factors.shape[1]
        return [period for period in later_periods(schedule, k, self.demand.periodic) for _ in range(steps)]

    def _meets(self, trial: _PeriodTrial, later: list[PeriodParameters]) -> bool:
        wait, service_level, max_abandonment, max_occupancy = self._targets
        if max_occupancy is not None and trial.is_unstaffed:
            return False
        return (
            (max_occupancy is None or trial.occupancy() <= max_occupancy)
            and (wait is None or service_level is None or trial.service_level(wait, later) >= service_level)
            and (max_abandonment is None or trial.abandonment(later) <= max_abandonment)
        )

    def _is_enough(self, k: int, start: PeriodStart, staffing: list[int] | None, servers: int) -> bool:
        """Whether period k meets its targets with this number of `servers`.

        The other periods follow `staffing`. If that is None, the same servers stay on after period k.
        """
        capacity = self.demand.rules.capacity
        servers = int(min(servers, capacity))
        later = [] if staffing is None else self._later_steps([*staffing[:k], servers, *staffing[k + 1 :]], k)
        if self._meets(self._trial(k, servers, start), later):
            return True
        if servers == capacity:
            raise InvalidModelError(
                f"period {k} misses the target even with a server for each of the {capacity:,} places; "
                "raise the capacity or ease the target"
            )
        return False

    def forward_pass(self, start: PeriodStart) -> tuple[list[int], PeriodStart]:
        """The staffing from the first step of the search, and the state at the end of the last period."""
        staffing, beta = [], 1.0
        for k in counted(range(self._period_count), "periods", self._period_count):
            rates, mean = self.demand.rates[:, k], self.demand.services[k].mean()
            load = float(np.average(rates, weights=rates)) * mean if rates.any() else 0.0
            guess = max(round(load + beta * math.sqrt(load)), 0)  # square-root staffing
            staffing.append(smallest_sufficient(partial(self._is_enough, k, start, None), -1, guess))
            beta = (staffing[-1] - load) / math.sqrt(load) if load > 1 else 1.0
            start = self._trial(k, staffing[-1], start).after
        return staffing, start

    def measures(self, staffing: Sequence[int], start: PeriodStart, wait: float) -> Array:
        """Three rows: each period's service level, abandonment and occupancy."""
        rows = []
        for k, servers in counted(enumerate(staffing), "periods", self._period_count):
            trial, later = self._trial(k, servers, start), self._later_steps(staffing, k)
            start = trial.after
            rows.append((trial.service_level(wait, later), trial.abandonment(later), trial.occupancy()))
        return np.array(rows).T

    def refine(self, draft: list[int], initial_state_of: InitialStateFunction) -> list[int]:
        """The staffing after the second and third steps of the search."""
        staffing = list(draft)
        while self._add_servers(staffing, initial_state_of):
            pass
        while self._remove_servers(staffing, initial_state_of):
            pass
        return staffing

    def _add_servers(self, staffing: list[int], initial_state_of: InitialStateFunction) -> bool:
        """Add servers to the periods that miss a target, and return whether any was added."""
        start, total = initial_state_of(staffing), sum(staffing)
        if start is None:
            loads = self.demand.rates.mean(axis=0) / np.maximum(staffing, 0.5)
            staffing[int(loads.argmax())] += 1
            return True
        for k in counted(range(self._period_count), "periods", self._period_count):
            is_enough = partial(self._is_enough, k, start, staffing)
            staffing[k] = smallest_sufficient(is_enough, staffing[k] - 1, staffing[k])
            start = self._trial(k, staffing[k], start).after
        return sum(staffing) > total

    def _remove_servers(self, staffing: list[int], initial_state_of: InitialStateFunction) -> bool:
        """Remove unneeded servers, and return whether any was removed.

        A pass removes at most one server from each period, so that the reductions are spread evenly.
        """
        start, total = initial_state_of(staffing), sum(staffing)
        assert start is not None
        for k in counted(range(self._period_count), "periods", self._period_count):
            if staffing[k] and self._is_enough(k, start, staffing, staffing[k] - 1):
                fewer = [*staffing[:k], staffing[k] - 1, *staffing[k + 1 :]]
                if (initial := initial_state_of(fewer)) is not None and self.all_met(fewer, initial):
                    staffing[k] -= 1
            start = self._trial(k, staffing[k], start).after
        return sum(staffing) < total

    def all_met(self, staffing: Sequence[int], start: PeriodStart) -> bool:
        for k, servers in enumerate(staffing):
            trial = self._trial(k, servers, start)
            if not self._meets(trial, self._later_steps(staffing, k)):
                return False
            start = trial.after
        return True
