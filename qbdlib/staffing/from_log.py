"""A staffing plan for each period of the day, estimated from a log and checked by trace-driven simulation."""

import math
import re
from collections.abc import Iterator
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._progress import counted, watched
from qbdlib.errors import InvalidModelError
from qbdlib.logs.log import Log, wall_clock_times
from qbdlib.processes import PH, exponential, poisson
from qbdlib.queues.station.queue import Queue
from qbdlib.queues.time_varying.model import CommonParameters
from qbdlib.simulation.time_varying_servers import serve_with_shifts, staffing_changes
from qbdlib.staffing import plan_diagnostics
from qbdlib.staffing.daily_profile import (
    DAY,
    WEEKDAYS,
    DailyCounts,
    clock_time,
    count_by_day,
    period_mean_service_times,
    weekday_of,
    within_period_factors,
)
from qbdlib.staffing.fitted_models import solve_if_stable
from qbdlib.staffing.log_customers import LogCustomers
from qbdlib.staffing.log_plan import LogPlan
from qbdlib.staffing.plan import as_shrinkage, as_targets, scheduled_staff
from qbdlib.staffing.plan_search import Demand, StaffingSearch, Targets
from qbdlib.staffing.sizing import min_servers

_MIN_PERIOD = 60
# The shortest time, in seconds, over which the arrival rate is taken to be constant.
_MIN_RATE_STEP = 900
# Some times in a replay are random, so it is repeated, up to five times, until it has about this many
# customers.
_REPLAY_CUSTOMERS = 100_000
# A wait that exceeds the target by at most this many seconds meets it: the excess is rounding error.
_WAIT_TOLERANCE = 1e-6
_FIRST_MONDAY = 4 * DAY  # 5 January 1970, in seconds
Columns = dict[str, NDArray[Any]]


@watched("planning the staff")
def plan_from_log(
    log: Log,
    period: float,
    *,
    wait: float,
    service_level: float,
    mean_patience: float | None = None,
    max_abandonment: float | None = None,
    max_occupancy: float | None = None,
    shrinkage: float = 0.0,
    by_weekday: bool = False,
    weekdays: str | None = None,
    skip_days: str | None = None,
) -> LogPlan:
    """The number of servers for each period of the day, from a log, checked by replay. Times are in seconds.

    This is the function behind `qbdlib plan`. The days are pooled, and the arrival rates vary from day to day
    as much as they do in the log. Each period meets the targets of `plan_staff` over all its arrivals, on
    busy and quiet days together.

    Parameters
    ----------
    log : Log
        From `read_log`, with service times. With `waited` and `abandoned` it also gives the patience.
    period : float
        The length of a period, which must divide a day.
    mean_patience : float, optional
        The mean patience, to be used instead of the estimate from the log.
    by_weekday : bool
        Whether each day of the week gets a plan of its own.
    weekdays : str, optional
        The days of the week to keep, as in "mon-fri" or "sat,sun".
    skip_days : str, optional
        Dates to leave out, as in "2025-03-05,2025-03-17".

    Examples
    --------
    >>> import qbdlib as qbd
    >>> from qbdlib.staffing.synthetic import synthetic_calls
    >>> log = qbd.read_log(synthetic_calls(days=2), waited="wait", abandoned="outcome=gave up")
    >>> plan = qbd.plan_from_log(log, 7200, wait=20, service_level=0.8)
    >>> plan.summary().index.tolist()
    ['08:00', '10:00', '12:00', '14:00', '16:00']
    """
    if not isinstance(log, Log):
        raise InvalidModelError(f"log must come from read_log; got {log!r:.60}")
    if log.service_times is None:
        advice = [note for note in (*log.notes, *log.warnings) if note.startswith("No service times")]
        message = "the log has no service times: read it with service= or mean_service="
        raise InvalidModelError(". ".join([message, *advice]))
    period = _as_period(period, log.interval)
    if wait is None:
        raise InvalidModelError("give wait and service_level, as in wait=20, service_level=0.8")
    targets = as_targets(wait, service_level, max_abandonment, max_occupancy)
    shrinkage = as_shrinkage(shrinkage)
    if log.start is None and (by_weekday or weekdays or skip_days):
        raise InvalidModelError("the log has no dates, so its days cannot be told apart by name")
    local_times = wall_clock_times(log.arrival_times + (log.clock or 0), log.start)
    order = np.argsort(local_times, kind="stable")  # an hour repeats when daylight saving time ends
    days = count_by_day(local_times[order], period)
    days = days.subset(_selected_days(days.day_numbers, weekdays, skip_days))
    order = order[np.isin(local_times[order] // DAY, days.day_numbers)]
    abandoned, waits = (None if part is None else part[order] for part in (log.abandoned, log.waits))
    customers = LogCustomers(log.service_times[order], abandoned, waits, mean_patience)
    if max_abandonment is not None and customers.mean_patience is None:
        raise InvalidModelError(
            "max_abandonment= needs a patience: set waited= and abandoned=, or mean_patience="
        )
    planner = _Planner(local_times[order], log.service_times[order], customers, period, targets)
    groups = list(_day_groups(days, by_weekday))
    columns = planner.table(groups)
    columns["scheduled"] = scheduled_staff(columns["servers"], shrinkage)
    facts: dict[str, Any] = {
        "arrivals": len(order),
        "days": len(days.day_numbers),
        "period": period,
        "shrinkage": shrinkage,
        "mean_service": customers.mean_service,
        "mean_patience": customers.mean_patience,
    }
    notes, warnings = [*log.notes, *customers.notes], [*log.warnings, *customers.warnings]
    plan = LogPlan(columns, facts, targets, notes, warnings)
    plan_diagnostics.add_diagnostics(plan, log, dict(groups))
    return plan


def _as_period(given: Any, interval: float | None) -> float:
    period = checks.as_positive(given, "period")
    if period < _MIN_PERIOD or period % 1 or DAY % period:
        raise InvalidModelError(
            f"period= must be a number of seconds, from {_MIN_PERIOD}, that divides a day, such as 900, "
            f"1800 or 3600; got {given!r}"
        )
    if interval and interval > period:
        raise InvalidModelError(
            f"the log counts arrivals over {interval:g} s, so it cannot show shorter periods: "
            f"set period={interval:g}"
        )
    return period


def _as_weekdays(text: str) -> list[int]:
    def number(name: str) -> int:
        found = [k for k, day in enumerate(WEEKDAYS) if len(name) > 1 and day.lower().startswith(name)]
        if not found:
            raise InvalidModelError(f'weekdays={text!r} must name days, as in "mon-fri" or "sat,sun"')
        return found[0]

    chosen = []
    for part in re.sub(r"\s", "", str(text)).lower().split(","):
        first, last = number(part.partition("-")[0]), number(part.rpartition("-")[2])
        chosen += [(first + k) % 7 for k in range((last - first) % 7 + 1)]
    return chosen


def _selected_days(days: NDArray[np.int64], weekdays: str | None, skip_days: str | None) -> NDArray[np.bool_]:
    """A mask of the days that `weekdays` and `skip_days` keep."""
    kept = np.isin(weekday_of(days), range(7) if weekdays is None else _as_weekdays(weekdays))
    for text in [] if skip_days is None else str(skip_days).split(","):
        try:
            number = (date.fromisoformat(text.strip()) - date(1970, 1, 1)).days
        except ValueError:
            raise InvalidModelError(f"skip_days= must list dates such as 2025-03-05; got {text!r}") from None
        if number not in days:
            raise InvalidModelError(f"skip_days= names {text}, on which the log has no arrivals")
        kept &= days != number
    if not kept.any():
        raise InvalidModelError("none of the log's days is left; change weekdays= or skip_days=")
    return kept


def _day_groups(days: DailyCounts, by_weekday: bool) -> Iterator[tuple[int | None, DailyCounts]]:
    """The groups of days that share a plan, each with its weekday, or with None if all days are pooled."""
    if not by_weekday:
        yield None, days
        return
    weekdays = weekday_of(days.day_numbers)
    for weekday in np.unique(weekdays).tolist():
        yield weekday, days.subset(weekdays == weekday)


class _Planner:
    """Computes a `LogPlan`'s columns: the staffing, its measures, and the checks by Erlang C and replay."""

    def __init__(
        self, local_times: Array, services: Array, customers: LogCustomers, period: float, targets: Targets
    ) -> None:
        self._local_times = local_times
        self._customers = customers
        self._period = period
        self._targets = targets
        self._wait = targets.wait or 0.0
        self._period_count = round(DAY / period)
        # The period of the week in which each customer arrives.
        self._week_periods = ((local_times - _FIRST_MONDAY) % (7 * DAY) // period).astype(np.intp)
        self._steps = count_by_day(local_times, period / max(period // _MIN_RATE_STEP, 1))
        served = ~customers.abandoned
        periods = self._week_periods[served] % self._period_count
        self._mean_service_times = period_mean_service_times(periods, services[served], self._period_count)

    def table(self, groups: list[tuple[int | None, DailyCounts]]) -> Columns:
        """A row for each period of each group, from its first arrivals to its last."""
        parts = [self._rows(days) for _, days in counted(groups, "plans", len(groups))]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        # The row that applies in each period of the week, or -1 if there is none.
        row_of, rows = np.full((7, self._period_count), -1), 0
        for (weekday, _), part in zip(groups, parts, strict=True):
            row_of[slice(None) if weekday is None else weekday, part["k"]] = rows + np.arange(len(part["k"]))
            rows += len(part["k"])
        if groups[0][0] is not None:
            sizes = [len(part["k"]) for part in parts]
            columns["weekday"] = np.repeat([WEEKDAYS[weekday or 0] for weekday, _ in groups], sizes)
        columns["start"] = np.array([clock_time(k * self._period) for k in columns.pop("k").tolist()])
        columns["logged"] = np.bincount(row_of.ravel()[self._week_periods], minlength=rows)
        columns["replay"] = self._replay_service_levels(columns["servers"], row_of.ravel())
        columns["erlang_c_replay"] = self._replay_service_levels(columns["erlang_c_servers"], row_of.ravel())
        return columns

    def _rows(self, days: DailyCounts) -> Columns:
        open_at = np.flatnonzero(days.means)
        k = np.arange(open_at[0], open_at[-1] + 1)
        all_day = len(k) == self._period_count
        abandon_rate = 1 / (self._customers.mean_patience or math.inf)
        services = [exponential(1 / mean) for mean in self._mean_service_times[k]]
        steps = self._steps.subset(np.isin(self._steps.day_numbers, days.day_numbers))
        factors = within_period_factors(days, steps)[k]
        common = CommonParameters(self._period / factors.shape[1], math.inf, abandon_rate)
        demand = Demand(days.scenarios()[:, k] / self._period, factors, services, common, all_day)
        search = StaffingSearch(demand, self._targets)
        initial = search.initial_state(0)
        draft, final = search.forward_pass(initial)
        if all_day:  # each day starts in the state in which the previous one ends
            initial, draft = final, search.forward_pass(final)[0]
        servers = np.array(search.refine(draft, lambda _: initial))
        level, abandonment, occupancy = search.measures(servers.tolist(), initial, self._wait)
        columns = {
            "k": k,
            "arrivals": days.means[k],
            "mean_service": self._mean_service_times[k],
            "servers": servers,
            "service_level": level,
            "abandonment": abandonment,
            "occupancy": occupancy,
        }
        return columns | self._erlang_c(days.means[k] / self._period, services, servers.tolist())

    def _erlang_c(self, rates: Array, services: list[PH], staff: list[int]) -> Columns:
        """The service levels of this staffing, and the servers required, by the SIPP approximation.

        Each period is treated as an independent M/M/c queue in steady state (Erlang C).
        """
        levels, needed = np.ones(len(rates)), np.zeros(len(rates), dtype=np.int64)
        for k in np.flatnonzero(rates).tolist():
            model = poisson(rates[k]), services[k]
            solution = solve_if_stable(Queue(*model, staff[k])) if staff[k] else None
            levels[k] = 0 if solution is None else solution.service_level(self._wait)
            needed[k] = min_servers(*model, wait=self._wait, service_level=self._targets.service_level)
        return {"erlang_c": levels, "erlang_c_servers": needed}

    def _replay_service_levels(self, servers: NDArray[np.int64], row_of: NDArray[np.intp]) -> Array:
        """Each row's service level in the replay, or 1 if it has no arrivals.

        After closing time, the servers of the last period stay on duty.
        """
        planned = np.flatnonzero(row_of >= 0)
        latest = planned[np.searchsorted(planned, np.arange(len(row_of)), side="right") - 1]
        week, rows = servers[row_of[latest]], row_of[self._week_periods]
        weeks, within = np.divmod(self._local_times - _FIRST_MONDAY, 7 * DAY)
        # Consecutive weeks without arrivals are shortened to one.
        times = within + 7 * DAY * np.append(0, np.cumsum(np.minimum(np.diff(weeks), 2)))
        rng, late = np.random.default_rng(0), np.zeros(len(servers))
        runs = min(max(_REPLAY_CUSTOMERS // len(times), 1), 5)
        for _ in range(runs):
            changes = staffing_changes(week, self._period, periodic=True)
            outcomes = serve_with_shifts((times, *self._customers.impute(rng)), changes, math.inf, rng)
            in_time = outcomes.served & (outcomes.starts - times <= self._wait + _WAIT_TOLERANCE)
            late += np.bincount(rows, ~in_time, len(servers))
        return np.asarray(1 - late / runs / np.maximum(np.bincount(rows, minlength=len(servers)), 1))
