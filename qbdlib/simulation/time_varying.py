"""Simulation of a time-varying queue (Mt/PH/ct), with estimates for each period.

A "day" is one pass through all the periods. The days are independent replications, or consecutive cycles of
one run if the queue is periodic. In both cases the confidence intervals come from batch means.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qbdlib import _checks as checks
from qbdlib._base import Public
from qbdlib._checks import Array
from qbdlib._progress import counted, watched
from qbdlib.distributions.base import Seed, as_generator
from qbdlib.queues.time_varying.model import TimeVaryingModel
from qbdlib.simulation.batch_means import MAX_BATCHES, Batching, Estimate, Observed, exact_estimate
from qbdlib.simulation.relaxation_time import long_service_statistics
from qbdlib.simulation.station import MIN_RELAXATION_TIMES_PER_RUN, short_run_message
from qbdlib.simulation.time_varying_servers import CustomerOutcomes, serve_with_shifts, staffing_changes

if TYPE_CHECKING:
    import pandas as pd

_DEFAULT_CUSTOMERS = 200_000
_MIN_DAYS, _MAX_DEFAULT_DAYS = 2 * MAX_BATCHES, 20_000
_RELAXATION_TIMES_PER_BATCH = 5
# Long services with a smaller spacing, in customers, occur in any period that has enough arrivals for a
# confidence interval.
_MIN_RARE_SERVICE_SPACING = 3


class TimeVaryingSimulation(Public):
    """Estimates of the measures of a `TimeVaryingSolution`, as `Estimate`s of arrays over the periods.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.TimeVaryingQueue([1, 3], qbd.exponential(2), [1, 2], period=5).simulate(days=100)
    <simulation of 100 days of TimeVaryingQueue(2 periods of 5, offered load up to 1.5, servers up to 2)>
    """

    doubt: str | None = None
    """The reason, if any, why the confidence intervals may not cover the true values."""
    _periodic = False

    def __init__(
        self, queue: TimeVaryingModel, days: int | None, seed: Seed, initial_count: int | None
    ) -> None:
        self.queue, self._rng = queue, as_generator(seed)
        customers_per_day = float(queue.rates.sum()) * queue.period + (initial_count or 0)
        if days is None:
            days = int(np.clip(_DEFAULT_CUSTOMERS / (customers_per_day + 1), _MIN_DAYS, _MAX_DEFAULT_DAYS))
        self._days = checks.as_count(days, "days", _MIN_DAYS)
        bytes_needed = 350 * self._days * (customers_per_day + len(queue.rates))
        checks.require_memory(bytes_needed, f"a run of {self._days:,} days", "simulate fewer")
        if initial_count is None:
            warm_up = self._days // 10
            rows = [self._run(warm_up + self._days, warm_up, 0, periodic=True)]
        else:
            replications = counted(range(days), "days", days)
            rows = [self._run(1, 0, initial_count, periodic=False) for _ in replications]
        parts = map(np.concatenate, zip(*rows, strict=True))
        self._period_of, self._waits, self._served, self._in_system, self._in_queue, self._busy = parts
        self._periodic = initial_count is None
        self.doubt = _rare_service_warning(queue, self._days)
        if self._periodic:
            self.doubt = self.doubt or _correlated_days_warning(self._in_system[:, -1])

    def _run(self, days: int, skipped: int, initial_count: int, periodic: bool) -> tuple[Any, ...]:
        """Simulate `days` consecutive days, and discard the first `skipped`.

        The first three results give each customer's period of arrival, waiting time, and whether the customer
        was served. The other three give, by day and period, the number in the system and the queue length at
        the end of the period, and the servers' total busy time.
        """
        queue, rng, periods = self.queue, self._rng, len(self.queue.rates)
        counts = rng.poisson(np.tile(queue.rates * queue.period, days))
        arrival_periods = np.repeat(np.arange(days * periods), counts)
        arrivals = np.sort(arrival_periods + rng.random(len(arrival_periods))) * queue.period
        arrivals = np.append(np.zeros(initial_count), arrivals)
        services = queue.service.rvs(len(arrivals), rng)
        patience_times = np.full(len(arrivals), math.inf)
        if queue.patience is not None:
            patience_times = queue.patience.rvs(len(arrivals), rng)
        changes = staffing_changes(queue.servers, queue.period, periodic)
        customers = arrivals, services, patience_times
        outcomes = serve_with_shifts(customers, changes, queue.capacity or math.inf, rng)
        edges = queue.period * np.arange(skipped * periods, days * periods + 1, dtype=np.float64)
        by_period = (part.reshape(-1, periods) for part in _period_statistics(arrivals, outcomes, edges))
        observed = slice(initial_count + int(counts[: skipped * periods].sum()), None)
        period_of = arrival_periods[arrival_periods >= skipped * periods] % periods
        return period_of, (outcomes.starts - arrivals)[observed], outcomes.served[observed], *by_period

    def _by_period(self, estimate: Callable[[int], Estimate]) -> Estimate:
        return Estimate(*np.array([estimate(k) for k in range(len(self.queue.rates))]).T)

    def _arrival_fraction(self, marked: NDArray[np.bool_], possible: bool, default: float = 0.0) -> Estimate:
        """The fraction of each period's arrivals that are `marked`, or `default` if there are none."""

        def estimate(k: int) -> Estimate:
            marks = marked[self._period_of == k].astype(np.float64)
            if not (possible and self.queue.rates[k]):
                return exact_estimate(default)
            if len(marks) < _MIN_DAYS:
                return Estimate(float(marks.mean()) if len(marks) else default, 0.0, 1.0)
            return self._observed(marks).share(marks)

        return self._by_period(estimate)

    def _observed(self, values: Array, **options: Any) -> Observed:
        """Wrap `values` as observations. Those of one day are dependent, so a day counts as one burst."""
        return Observed(values, batching=Batching(MAX_BATCHES, 1 / min(self._days, len(values))), **options)

    def _counts(self, table: Array) -> tuple[Observed, ...]:
        largest = self.queue.capacity or math.inf
        return tuple(
            self._observed(column.copy(), largest=largest, whole=True, typical=1) for column in table.T
        )

    @cached_property
    def number_in_system(self) -> tuple[Observed, ...]:
        """The number in the system just before each period ends.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([2, 3], qbd.exponential(1), servers=0, period=1).simulate(1000)
        >>> [round(count.mean().value) for count in run.number_in_system]
        [2, 5]
        """
        return self._counts(self._in_system)

    @cached_property
    def number_in_queue(self) -> tuple[Observed, ...]:
        """The queue length just before each period ends.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([2, 3], qbd.exponential(1), servers=0, period=1).simulate(1000)
        >>> [round(count.mean().value) for count in run.number_in_queue]
        [2, 5]
        """
        return self._counts(self._in_queue)

    def service_level(self, t: ArrayLike) -> Estimate:
        """The fraction of each period's arrivals whose service starts within `t`; a row for each t given.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1], qbd.exponential(2), servers=1, period=200).simulate(100)
        >>> run.service_level(1).value.round(1).tolist()
        [0.8]
        """
        waits = checks.as_waiting_times(t)
        estimates = [
            self._arrival_fraction(self._served & (self._waits <= x), True, default=1.0)
            for x in waits.ravel()
        ]
        return Estimate(*np.moveaxis(np.reshape(estimates, (*waits.shape, 3, len(self.queue.rates))), -2, 0))

    @property
    def wait_probability(self) -> Estimate:
        """The fraction of each period's arrivals that are admitted and have to wait.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1], qbd.exponential(2), servers=1, period=200).simulate(100)
        >>> run.wait_probability.value.round(1).tolist()
        [0.5]
        """
        return self._arrival_fraction(self._waits > 0, True)

    @property
    def loss_probability(self) -> Estimate:
        """The fraction of each period's arrivals that are blocked because the system is full.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1], qbd.exponential(1), 2, period=200, capacity=2).simulate(100)
        >>> run.loss_probability.value.round(1).tolist()
        [0.2]
        """
        return self._arrival_fraction(np.isnan(self._waits), self.queue.capacity is not None)

    @property
    def abandon_probability(self) -> Estimate:
        """The fraction of each period's arrivals that abandon the queue.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> one = qbd.exponential(1)
        >>> run = qbd.TimeVaryingQueue([1], one, 1, period=200, patience=one).simulate(100)
        >>> run.abandon_probability.value.round(1).tolist()
        [0.4]
        """
        return self._arrival_fraction(~self._served & ~np.isnan(self._waits), self.queue.patience is not None)

    @property
    def mean_wait(self) -> Estimate:
        """The mean waiting time of each period's admitted customers.

        It is inf if such a customer has a positive probability of waiting for ever. If none did so in the
        run, `low` is the lower confidence limit for the observed waiting times.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1, 0], qbd.exponential(1), [0, 100], period=6).simulate(500)
        >>> run.mean_wait.value.round().tolist()
        [3.0, 0.0]
        """

        def estimate(k: int) -> Estimate:
            waits = self._waits[(self._period_of == k) & ~np.isnan(self._waits)]
            if not self.queue.rates[k] or np.isinf(waits).any():
                return exact_estimate(float(waits.sum()))
            if len(waits) < _MIN_DAYS:
                mean = Estimate(float(waits.sum()) / max(len(waits), 1), 0.0, math.inf)
            else:
                typical = _unobserved_wait_size(self.queue, k, self._periodic)
                mean = self._observed(waits, typical=typical).mean()
            if not self._periodic and _may_wait_for_ever(self.queue, k):
                return Estimate(math.inf, mean.low, math.inf)
            return mean

        return self._by_period(estimate)

    @property
    def utilization(self) -> Estimate:
        """The fraction of each period for which a given server is busy.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1], qbd.exponential(2), servers=1, period=200).simulate(100)
        >>> run.utilization.value.round(1).tolist()
        [0.5]
        """

        def estimate(k: int) -> Estimate:
            if not self.queue.servers[k]:
                return exact_estimate(0.0)
            busy_fractions = np.clip(self._busy[:, k] / (self.queue.period * self.queue.servers[k]), 0, 1)
            return self._observed(busy_fractions).share(busy_fractions)

        return self._by_period(estimate)

    @watched("summarising")
    def summary(self, wait: float | None = None) -> "pd.DataFrame":
        """The main measures, each with its 95% confidence interval, in a row for each period.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1], qbd.exponential(2), servers=1, period=200).simulate(100)
        >>> run.summary(wait=1)["service level"].columns.tolist()
        ['value', 'low', 'high']
        """
        import pandas as pd

        estimates = {"mean present at the end": self._by_period(lambda k: self.number_in_system[k].mean())}
        for name in "utilization", "wait_probability", "loss_probability", "abandon_probability", "mean_wait":
            estimates[name.replace("_", " ")] = getattr(self, name)
        if wait is not None:
            estimates["service level"] = self.service_level(wait)
        tables = {name: pd.DataFrame(estimate._asdict()) for name, estimate in estimates.items()}
        return pd.concat(tables, axis=1).rename_axis("period")

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import abridged_table, paragraphs

        labels = "wait probability", "95% interval from", "to"
        columns = dict(zip(labels, self.wait_probability, strict=True))
        heading = f"**Simulation** of {self._days:,} days."
        warning = f"Warning: {self.doubt}." if self.doubt else ""
        return paragraphs(heading, abridged_table("period", columns), warning)

    def __repr__(self) -> str:
        return f"<simulation of {self._days:,} days of {self.queue!r}>"


def _period_statistics(
    arrivals: Array, outcomes: CustomerOutcomes, edges: Array
) -> tuple[Array, Array, Array]:
    """The number in the system and the queue length at the end of each period, and its total busy time."""
    admitted = ~np.isnan(outcomes.exits)

    def before_ends(times: Array) -> Array:
        return np.searchsorted(np.sort(times[admitted]), edges[1:]).astype(np.float64)

    def time_since(times: Array) -> Array:
        """For each edge, the total time since those `times` of served customers that precede it."""
        events = np.sort(times[outcomes.served])
        count = np.searchsorted(events, edges)
        return np.asarray(count * edges - np.append(0, np.cumsum(events))[count])

    arrived = before_ends(arrivals)
    busy = np.diff(time_since(outcomes.starts) - time_since(outcomes.exits))
    return arrived - before_ends(outcomes.exits), arrived - before_ends(outcomes.starts), busy


def _may_wait_for_ever(queue: TimeVaryingModel, k: int) -> bool:
    """Whether an arrival in period k can still be waiting when the last servers have gone for good."""
    if queue.servers[-1] or queue.patience is not None:
        return False
    sure_to_start = np.maximum(np.diff(queue.servers[k:]), 0).sum()  # each added server takes one
    return bool((queue.capacity or math.inf) - queue.servers[k] > sure_to_start)


def _unobserved_wait_size(queue: TimeVaryingModel, k: int, periodic: bool) -> float:
    """The size of a wait in period k that the run may have missed, allowing for later periods of closure."""
    long_service = long_service_statistics(queue.service)[0]
    later = np.roll(queue.servers, -k)[1:] if periodic else queue.servers[k + 1 :]
    still_waiting = np.exp(-np.cumsum(later) * queue.period / long_service)
    through_closures = queue.period * float(still_waiting[later == 0].sum())
    patience = math.inf if queue.patience is None else queue.patience.mean()
    return float(long_service / max(queue.servers[k], 1) + min(through_closures, patience))


def _rare_service_warning(queue: TimeVaryingModel, days: int) -> str | None:
    """A warning if a period has too few of the rare long services that dominate its waiting times."""
    spacing = long_service_statistics(queue.service)[1]
    if spacing < _MIN_RARE_SERVICE_SPACING or not queue.rates.any():
        return None
    arrivals_per_period = queue.rates[queue.rates > 0].mean() * queue.period
    enough = math.ceil(MIN_RELAXATION_TIMES_PER_RUN * spacing / arrivals_per_period)
    reason = f"rare long services matter, and come about once in {spacing:,.0f} customers"
    return short_run_message(days, "days", reason, enough) if days < enough else None


def _correlated_days_warning(final_counts: Array) -> str | None:
    """A warning if the run is too short for the autocorrelation of the end-of-day number in the system."""
    mean_square_change, variance = float(np.mean(np.diff(final_counts) ** 2)), float(final_counts.var())
    # This is (1 + r) / (1 - r), where r is the lag-1 autocorrelation.
    relaxation_time = 4 * variance / mean_square_change - 1 if mean_square_change else 1.0
    enough = MAX_BATCHES * _RELAXATION_TIMES_PER_BATCH * relaxation_time
    if relaxation_time < 3 or len(final_counts) >= enough:
        return None
    reason = f"its relaxation time is about {relaxation_time:.0f} days"
    return short_run_message(len(final_counts), "days", reason, math.ceil(enough))
