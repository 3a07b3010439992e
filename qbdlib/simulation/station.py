"""Steady-state simulation of a first-come, first-served queue, with confidence intervals by batch means.

The run starts empty, and discards a warm-up period that is set by `station_relaxation`. `ComponentSimulation`
gives the same measures for one class of a multiclass queue or one station of a tandem queue.
"""

import itertools
import math
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._base import Public
from qbdlib._checks import Array
from qbdlib._progress import watched
from qbdlib.distributions.base import Seed, as_generator
from qbdlib.queues.station.model import StationModel
from qbdlib.simulation.batch_means import (
    MAX_BATCHES,
    Batching,
    Estimate,
    Observed,
    estimate_at_points,
    exact_estimate,
)
from qbdlib.simulation.fcfs import serve_with_losses, service_starts, snap_times, tie_tolerance
from qbdlib.simulation.relaxation_time import Relaxation, heavy_tail_warning, station_relaxation

if TYPE_CHECKING:
    import pandas as pd


_MIN_BATCHES = 3
_RELAXATION_TIMES_PER_BATCH = 10
MIN_RELAXATION_TIMES_PER_RUN = 20
"""The shortest run that gives no warning, in relaxation times."""
_AFFORDABLE_WARM_UP = 1_000_000  # arrivals, which take about a second
_MAX_CUSTOMERS_FOR_CARD = 3_000_000  # their averages take a fraction of a second


def _round_up(count: float) -> int:
    """Round up to one significant digit."""
    unit = int(10 ** int(math.log10(count)))
    return math.ceil(count / unit) * unit


def sufficient_run_length(time_scale: Relaxation) -> int:
    """A run length, rounded up, that gives no warning."""
    return _round_up(max(MIN_RELAXATION_TIMES_PER_RUN * time_scale.relaxation_time, time_scale.warm_up))


def short_run_message(count: int, unit: str, reason: str, enough: int) -> str:
    """The warning for a run of `count` customers, days or other steps, when `enough` are needed."""
    return (
        f"a run of {count:,} {unit} is too short for this queue: {reason}. The confidence "
        f"intervals may be unreliable; simulate at least {enough:,} {unit}, or call solve()"
    )


def short_run_warning(
    count: int, warm_up: int, time_scale: Relaxation, unit: str = "customers"
) -> str | None:
    """A warning if a run of `count` customers, or other steps, is too short for its confidence intervals."""
    enough = MIN_RELAXATION_TIMES_PER_RUN * time_scale.relaxation_time
    steps = "arrivals" if unit == "customers" else unit
    if count < enough:
        relaxation_time = _round_up(time_scale.relaxation_time)
        reason = f"{time_scale.cause}, so its relaxation time is about {relaxation_time:,} {steps}"
    elif warm_up < time_scale.warm_up:
        reason = f"it needs a warm-up of about {_round_up(time_scale.warm_up):,} {steps}"
    else:
        return None
    return short_run_message(count, unit, reason, sufficient_run_length(time_scale))


def warm_up_length(count: int, time_scale: Relaxation) -> int:
    """The number of steps to discard before a run of `count` steps is observed."""
    return max(count // 10, math.ceil(min(time_scale.warm_up, max(count, _AFFORDABLE_WARM_UP))))


def batching_for(count: int, relaxation_time: float) -> Batching:
    """The batches for a run of `count` steps, given the relaxation time in steps."""
    batches = int(count / relaxation_time / _RELAXATION_TIMES_PER_BATCH)
    return Batching(min(max(batches, _MIN_BATCHES), MAX_BATCHES), float(relaxation_time) / count)


def estimates_table(rows: dict[str, Estimate]) -> "pd.DataFrame":
    import pandas as pd

    labels = pd.Index([name.replace("_", " ") for name in rows], name="measure")
    return pd.DataFrame(list(rows.values()), index=labels)


def simulation_card(heading: str, rows: dict[str, Estimate], warning: str | None) -> str:
    """The Markdown that a simulation displays in a notebook."""
    from qbdlib.display.cards import paragraphs, table

    estimates = table(rows, ("measure", "estimate", "95% interval from", "to"))
    return paragraphs(heading, estimates, f"Warning: {warning}." if warning else "")


def clock_resolution_warning(duration: float, times: Array | None) -> str | None:
    """A warning if, at the end of the run, the clock resolves over 1% of `times` to less than two digits."""
    resolution = checks.EPS * duration
    if times is None or np.mean((times < 100 * resolution) & (times > 0)) <= 0.01:
        return None
    return (
        f"in so long a run the clock rounds times to {resolution:.0e}, and many times are nearly that short; "
        "call solve()"
    )


class Simulation(Public):
    """Estimates of the measures of a `Solution`, from `customers` arrivals after a warm-up period.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
    >>> run
    <simulation of Queue(M/M/1, load=0.5, phases per level=1): 20,000 customers>
    """

    doubt: str | None = None
    """The reason, if any, why the confidence intervals may not cover the true values."""
    _batching = Batching()
    _tie_tolerance = 0.0

    def __init__(self, queue: StationModel, customers: int, seed: Seed) -> None:
        customers = checks.as_count(customers, "customers", 100)
        time_scale = station_relaxation(queue)
        self.queue = queue
        self._warm_up = warm_up_length(customers, time_scale)
        self._batching = batching_for(customers, time_scale.relaxation_time)
        count = customers + self._warm_up
        rng = as_generator(seed)
        checks.require_memory(250 * count, f"a run of {count:,} customers", "simulate fewer")
        self._arrivals: Array = np.cumsum(queue.arrivals.rvs(count, rng), dtype=np.float64)
        self._tie_tolerance = tie_tolerance(queue, self._arrivals[-1])
        services = queue.service.rvs(count, rng)
        patience = None if queue.patience is None else queue.patience.rvs(count, rng)
        if queue.capacity is None and queue.patience is None:
            self._starts = service_starts(self._arrivals, services, queue.servers)
            self._exits = self._starts + services
            self._served = np.ones(count, dtype=bool)
        else:
            max_waits = itertools.repeat(math.inf) if patience is None else patience.tolist()
            capacity = queue.capacity or math.inf
            rows = serve_with_losses(
                self._arrivals, services, max_waits, queue.servers, capacity, self._tie_tolerance
            )
            self._starts, self._exits, self._served = rows[:, 0], rows[:, 1], rows[:, 2] > 0
        self._admitted = ~np.isnan(self._exits)
        self.doubt = (
            clock_resolution_warning(self._arrivals[-1], services)
            or clock_resolution_warning(self._arrivals[-1], patience)
            or heavy_tail_warning(queue)
            or short_run_warning(customers, self._warm_up, time_scale)
        )

    @property
    def _waiting_room(self) -> float:
        if self.queue.unlimited:
            return 0
        return math.inf if self.queue.capacity is None else self.queue.capacity - self.queue.servers

    def _observed_count(self, begins: Array, ends: Array, largest: float) -> Observed:
        """The number of intervals that have begun but not ended, as a process over the observed time."""
        window = self._arrivals[[self._warm_up, -1]]
        times = np.concatenate([begins, ends, window])
        order = np.argsort(times, kind="stable")
        steps = np.repeat([1.0, -1.0, 0.0], [len(begins), len(ends), 2])[order]
        durations = np.diff(np.clip(times[order], *window))
        has_duration = durations > self._tie_tolerance
        counts = np.cumsum(steps)[:-1][has_duration]
        typical = min(largest, 1)
        return Observed(counts, durations[has_duration], self._batching, largest, whole=True, typical=typical)

    def _since_arrival(self, ends: Array) -> Array:
        return snap_times(self.queue, ends - self._arrivals, self._tie_tolerance)

    def _observed_time(self, ends: Array, largest: float) -> Observed:
        """The time from arrival to `ends`, for each admitted customer after the warm-up."""
        times = self._since_arrival(ends)[self._warm_up :][self._admitted[self._warm_up :]]
        between_completions = self.queue.service.mean() / (1 if self.queue.unlimited else self.queue.servers)
        typical = min(max(between_completions, self.queue.discrete), largest)
        return Observed(times, None, self._batching, largest, self.queue.discrete, typical)

    def _arrival_fraction(self, marked: ArrayLike, possible: bool) -> Estimate:
        """The fraction of arrivals that are `marked`. It is exactly 0 if the event is not `possible`."""
        marks = np.asarray(marked, dtype=np.float64)[self._warm_up :]
        return Observed(marks, batching=self._batching).share(marks) if possible else exact_estimate(0.0)

    @cached_property
    def number_in_system(self) -> Observed:
        """The number in the system, weighted by time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> estimate = run.number_in_system.mean()
        >>> estimate.low < 1 < estimate.high
        True
        """
        admitted = self._admitted
        capacity = self._waiting_room + self.queue.servers
        return self._observed_count(self._arrivals[admitted], self._exits[admitted], capacity)

    @cached_property
    def number_in_queue(self) -> Observed:
        """The queue length, excluding the customers in service, weighted by time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> estimate = run.number_in_queue.mean()
        >>> estimate.low < 0.5 < estimate.high
        True
        """
        admitted = self._admitted
        return self._observed_count(self._arrivals[admitted], self._starts[admitted], self._waiting_room)

    @cached_property
    def waiting_time(self) -> Observed:
        """The waiting time of each admitted customer.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> estimate = run.waiting_time.mean()
        >>> estimate.low < 0.5 < estimate.high
        True
        """
        return self._observed_time(self._starts, math.inf if self._waiting_room else 0)

    @cached_property
    def sojourn_time(self) -> Observed:
        """The sojourn time (time in the system) of each admitted customer.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> estimate = run.sojourn_time.mean()
        >>> estimate.low < 1 < estimate.high
        True
        """
        return self._observed_time(self._exits, math.inf)

    @cached_property
    def departures(self) -> Observed:
        """The interdeparture times: the times between service completions.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> estimate = run.departures.mean()
        >>> estimate.low < 1 < estimate.high
        True
        """
        times = np.sort(self._exits[self._served])
        observed = times[(times >= self._arrivals[self._warm_up]) & (times <= self._arrivals[-1])]
        interdeparture_times = snap_times(self.queue, np.diff(observed), self._tie_tolerance)
        return Observed(interdeparture_times, batching=self._batching, whole=self.queue.discrete)

    @property
    def wait_probability(self) -> Estimate:
        """The fraction of all arrivals that are admitted and have to wait.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> estimate = run.wait_probability
        >>> estimate.low < 0.5 < estimate.high
        True
        """
        delayed = self._starts > self._arrivals + self._tie_tolerance
        return self._arrival_fraction(delayed, possible=self._waiting_room > 0)

    @property
    def loss_probability(self) -> Estimate:
        """The fraction of all arrivals that are blocked because the system is full.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(1), capacity=1).simulate(20_000)
        >>> estimate = run.loss_probability
        >>> estimate.low < 0.5 < estimate.high
        True
        """
        return self._arrival_fraction(~self._admitted, possible=self.queue.capacity is not None)

    @property
    def abandon_probability(self) -> Estimate:
        """The fraction of all arrivals that abandon the queue.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> one = qbd.exponential(1)
        >>> run = qbd.Queue(one, one, patience=one).simulate(20_000)
        >>> estimate = run.abandon_probability
        >>> estimate.low < 0.3679 < estimate.high
        True
        """
        possible = self.queue.patience is not None and self._waiting_room > 0
        return self._arrival_fraction(self._admitted & ~self._served, possible)

    def service_level(self, t: ArrayLike) -> Estimate:
        """The fraction of all arrivals whose service starts within `t`, a number or an array.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> estimate = run.service_level(1)
        >>> estimate.low < 0.816 < estimate.high
        True
        """
        waits = self._since_arrival(self._starts)
        points = checks.as_waiting_times(t)
        return estimate_at_points(lambda x: self._arrival_fraction(self._served & (waits <= x), True), points)

    @property
    def utilization(self) -> Estimate:
        """The fraction of time that a server is busy.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> round(run.utilization.value, 1)
        0.5
        """
        if self.queue.unlimited:
            return exact_estimate(0.0)
        return self.number_in_system.share(np.minimum(self.number_in_system.values / self.queue.servers, 1))

    @property
    def throughput(self) -> Estimate:
        """Service completions per unit of time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> estimate = run.throughput
        >>> estimate.low < 1 < estimate.high
        True
        """
        interdeparture = self.departures.mean()
        return Estimate(1 / interdeparture.value, 1 / interdeparture.high, 1 / interdeparture.low)

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures as a table, each with its 95% confidence interval.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(20_000)
        >>> run.summary().columns.tolist()
        ['value', 'low', 'high']
        """
        names = "utilization", "throughput", "wait_probability", "loss_probability", "abandon_probability"
        rows = {name: getattr(self, name) for name in names}
        for name in "number_in_system", "number_in_queue", "waiting_time", "sojourn_time":
            rows |= {
                f"mean {name}": getattr(self, name).mean(),
                f"95% quantile of {name}": getattr(self, name).ppf(0.95),
            }
        return estimates_table(rows)

    @property
    def _subject(self) -> str:
        return f"the {self.queue.kendall} queue"

    def _repr_markdown_(self) -> str:
        customers = len(self._arrivals) - self._warm_up
        heading = f"**Simulation** of {customers:,} customers of {self._subject}."
        if len(self._arrivals) > _MAX_CUSTOMERS_FOR_CARD:
            return f"{heading} Call `summary()` for its estimates."
        rows = {"mean waiting time": self.waiting_time.mean(), "mean sojourn time": self.sojourn_time.mean()}
        rows["wait probability"] = self.wait_probability
        if self.queue.capacity is not None:
            rows["loss probability"] = self.loss_probability
        if self.queue.patience is not None:
            rows["abandon probability"] = self.abandon_probability
        return simulation_card(heading, rows, self.doubt)

    def __repr__(self) -> str:
        return f"<simulation of {self.queue!r}: {len(self._arrivals) - self._warm_up:,} customers>"


class CustomerTimes(NamedTuple):
    """The arrival, first service start and departure times of the customers, in order of arrival.

    The first `warm_up` customers are not observed.
    """

    arrivals: Array
    starts: Array
    exits: Array
    warm_up: int
    tie_tolerance: float


class ComponentSimulation(Simulation):
    """The measures of one class or one station in a larger simulation.

    `queue` supplies its service time distribution and its servers. `relaxation_time` is measured in its own
    arrivals.
    """

    def __init__(
        self,
        name: str,
        queue: StationModel,
        visits: CustomerTimes,
        relaxation_time: float,
        warning: str | None,
    ) -> None:
        self._name, self.queue, self.doubt = name, queue, warning
        self._arrivals, self._starts, self._exits, self._warm_up, self._tie_tolerance = visits
        self._admitted = self._served = np.ones(len(self._arrivals), dtype=bool)
        self._batching = batching_for(len(self._arrivals) - self._warm_up, max(relaxation_time, 1))

    @property
    def _subject(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"<simulation of {self._name}: {len(self._arrivals) - self._warm_up:,} customers>"


def stacked_summaries(parts: dict[int, Simulation], name: str) -> "pd.DataFrame":
    """The summaries of `parts` in one table, with an outer index level called `name`."""
    import pandas as pd

    return pd.concat({k: part.summary() for k, part in parts.items()}, names=[name])
