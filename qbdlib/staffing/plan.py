"""Staffing of a time-varying queue (Mt/PH/ct) with known arrival rates, from its exact transient solution."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qbdlib import _checks as checks
from qbdlib._base import Public
from qbdlib._progress import watched
from qbdlib.errors import InvalidModelError, UnstableQueueError, warn
from qbdlib.processes import PH
from qbdlib.queues.time_varying.model import (
    Start,
    as_start,
    common_parameters_of,
    period_parameters_of,
    require_stable,
)
from qbdlib.queues.time_varying.period import solve_periods
from qbdlib.queues.time_varying.periodic_steady_state import solve_periodic
from qbdlib.queues.time_varying.queue import TimeVaryingQueue
from qbdlib.queues.time_varying.solution import TimeVaryingSolution
from qbdlib.staffing.plan_search import Demand, PeriodStart, StaffingSearch, Targets

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MAX_TRIAL_DAYS = 64
_SETTLING_SERVICE_TIMES = 200  # mean service times, after which most queues are near steady state
_LOAD_WARNING_LEVEL = 5000
# This is the accuracy of the solution, so a target closer to 0 or 1 could not be verified.
_TARGET_RESOLUTION = 1e-9


def as_target_fraction(x: Any, name: str) -> float:
    fraction = checks.as_probability(x, name)
    if not _TARGET_RESOLUTION <= fraction <= 1 - _TARGET_RESOLUTION:
        raise InvalidModelError(f"{name} must be above 0 and below 1, by 1e-9 or more; got {x!r}")
    return fraction


def as_targets(wait: Any, service_level: Any, max_abandonment: Any, max_occupancy: Any) -> Targets:
    if (wait is None) != (service_level is None):
        raise InvalidModelError("give wait and service_level together, as in wait=20, service_level=0.8")
    fractions = {
        "service_level": service_level,
        "max_abandonment": max_abandonment,
        "max_occupancy": max_occupancy,
    }
    if all(fraction is None for fraction in fractions.values()):
        raise InvalidModelError("give a target: wait with service_level, max_abandonment, or max_occupancy")
    if wait is not None:
        wait = 0.0 if np.ndim(wait) == 0 and wait == 0 else checks.as_positive(wait, "wait")
    checked = [None if x is None else as_target_fraction(x, name) for name, x in fractions.items()]
    return Targets(wait, *checked)


def as_shrinkage(shrinkage: Any) -> float:
    fraction = checks.as_probability(shrinkage, "shrinkage")
    if fraction > 1 - _TARGET_RESOLUTION:
        raise InvalidModelError(f"shrinkage must be below 1, or nobody is at work; got {shrinkage!r}")
    return fraction


def scheduled_staff(servers: NDArray[np.int64], shrinkage: float) -> NDArray[np.int64]:
    """The number of people to schedule, rounded up, so that `servers` remain after shrinkage."""
    return np.ceil((servers / (1 - shrinkage)).round(9)).astype(np.int64)


class Plan(Public):
    """A staffing plan, as returned by `plan_staff`.

    Attributes
    ----------
    servers : array of int
        The number of servers required in each period.
    scheduled : array of int
        The number of people to schedule in each period, allowing for shrinkage.
    queue : TimeVaryingQueue
        The time-varying queue with these servers.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> plan = qbd.plan_staff([4, 10], qbd.exponential(1), 10, wait=0.2, service_level=0.8, shrinkage=0.3)
    >>> plan.servers.tolist(), plan.scheduled.tolist()
    ([6, 12], [9, 18])
    """

    def __init__(self, queue: TimeVaryingQueue, start: Start, wait: float | None, shrinkage: float) -> None:
        self.queue, self._start, self._wait = queue, start, wait
        self.servers = queue.servers
        self.scheduled = scheduled_staff(queue.servers, shrinkage)

    @cached_property
    def solution(self) -> TimeVaryingSolution:
        """The exact solution of the time-varying queue under this plan.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> plan = qbd.plan_staff([4, 10], qbd.exponential(1), 10, wait=0.2, service_level=0.8)
        >>> bool(plan.solution.service_level(0.2).min() >= 0.8)
        True
        """
        return self.queue.solve(self._start)

    def summary(self) -> "pd.DataFrame":
        """The number of servers and the main measures, with a row for each period.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> plan = qbd.plan_staff([4, 10], qbd.exponential(1), 10, wait=0.2, service_level=0.8)
        >>> plan.summary()["servers"].tolist()
        [6, 12]
        """
        table = self.solution.summary(self._wait)
        if (self.scheduled != self.servers).any():
            table.insert(2, "scheduled", self.scheduled)
        return table

    def plot(self) -> "Figure":
        """Plot the servers and the main measures over time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.plan_staff([4, 10], qbd.exponential(1), 10, wait=0.2, service_level=0.8).plot()
        """
        return self.solution.plot(self._wait)

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import abridged_table, headline, paragraphs

        columns = {"offered load": self.queue.offered_load, "servers": self.servers}
        if (self.scheduled != self.servers).any():
            columns["scheduled"] = self.scheduled
        facts = {"periods": len(self.servers), "server periods": int(self.servers.sum())}
        return paragraphs(headline("Staffing plan", facts), abridged_table("period", columns))

    def __repr__(self) -> str:
        return f"<plan with the servers {np.array2string(self.servers, threshold=100, separator=', ')}>"


@watched("planning the staff")
def plan_staff(
    rates: ArrayLike,
    service: PH,
    period: float,
    *,
    wait: float | None = None,
    service_level: float | None = None,
    patience: PH | None = None,
    max_abandonment: float | None = None,
    max_occupancy: float | None = None,
    shrinkage: float = 0.0,
    capacity: int | None = None,
    start: Start = 0,
) -> Plan:
    """Servers for each period of a `TimeVaryingQueue`, so that every period meets every target given.

    The plan is locally minimal: with one fewer in any period, some period would miss a target.

    Parameters
    ----------
    rates, service, period, patience, capacity
        As in `TimeVaryingQueue`.
    wait, service_level : float
        At least this fraction of each period's arrivals must start their service within `wait`.
    max_abandonment : float
        The largest fraction of a period's arrivals that may abandon. It needs `patience`.
    max_occupancy : float
        The largest fraction of a period for which its servers may be busy.
    shrinkage : float
        The fraction of scheduled time that goes to breaks, training and absence. It changes `scheduled` only.
    start : int or "periodic"
        As in `TimeVaryingQueue.solve`.

    Examples
    --------
    The rates are calls per minute in three half-hour periods. Calls last 3 minutes on average, and 80% must
    be answered within 20 seconds:

    >>> import qbdlib as qbd
    >>> service, patience = qbd.exponential(1 / 3), qbd.exponential(1)
    >>> plan = qbd.plan_staff([2, 5, 3], service, 30, wait=20 / 60, service_level=0.8, patience=patience)
    >>> plan.servers.tolist()
    [7, 16, 11]
    """
    targets = as_targets(wait, service_level, max_abandonment, max_occupancy)
    shrinkage = as_shrinkage(shrinkage)
    if max_abandonment is not None and patience is None:
        raise InvalidModelError("max_abandonment needs a patience, such as exponential(1 / 60)")
    unstaffed = TimeVaryingQueue(rates, service, 0, period, capacity, patience)
    if (load := unstaffed.offered_load.max()) > _LOAD_WARNING_LEVEL:
        message = f"the offered load reaches {load:,.0f} servers, which takes long to plan"
        warn(f"{message}; mind that rates are per unit of time, and not per period", UserWarning)
    periodic = isinstance(start, str) and start == "periodic"
    initial_count = 0 if periodic else as_start(start, unstaffed) or 0
    services = [parameters.service for parameters in period_parameters_of(unstaffed)]
    flat = np.ones((len(services), 1))
    demand = Demand(unstaffed.rates[None], flat, services, common_parameters_of(unstaffed), periodic)
    search = StaffingSearch(demand, targets)

    def staffed(servers: Sequence[int]) -> TimeVaryingQueue:
        return TimeVaryingQueue(unstaffed.rates, service, servers, period, capacity, patience)

    def initial_state(servers: Sequence[int]) -> PeriodStart | None:
        if not periodic:
            return search.initial_state(initial_count)
        queue = staffed(servers)
        try:
            require_stable(queue)
        except UnstableQueueError:
            return None
        # Starting empty, the queue at the start of each day increases stochastically to the periodic steady
        # state. A target that is missed after a few days is therefore also missed in that steady state.
        schedule, common = period_parameters_of(queue), common_parameters_of(queue)
        state = search.initial_state(0)
        for days in range(1, _MAX_TRIAL_DAYS + 1):
            periods = solve_periods(schedule, common, state.distributions[0], state.servers)
            state = PeriodStart([periods[-1].end], servers[-1])
            if days.bit_count() == 1 and not search.all_met(servers, state):
                return state
            if days >= 2 and days * period > _SETTLING_SERVICE_TIMES * service.mean():
                break
        return PeriodStart([solve_periodic(schedule, common)[-1].end], servers[-1])

    draft, final_state = search.forward_pass(search.initial_state(initial_count))
    if periodic:
        draft = search.forward_pass(final_state)[0]
    return Plan(staffed(search.refine(draft, initial_state)), start, targets.wait, shrinkage)
