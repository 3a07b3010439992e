"""Discrete-event simulation of a multiclass queue under FCFS, non-preemptive or preemptive-resume priority.

A lower class number means a higher priority.
"""

import heapq
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qbdlib import _checks as checks
from qbdlib._base import Public, Shareable
from qbdlib._checks import Array
from qbdlib._progress import counted, watched
from qbdlib.distributions.base import Seed, as_generator
from qbdlib.errors import InvalidModelError, QbdError, UnstableQueueError
from qbdlib.processes import MMAP
from qbdlib.queues.multiclass.model import (
    MulticlassModel,
    single_class_station,
    stable_class_count,
    title,
    unstable_class_error,
)
from qbdlib.queues.station.model import StationModel
from qbdlib.simulation.batch_means import Estimate, Observed
from qbdlib.simulation.fcfs import service_starts, tie_tolerance
from qbdlib.simulation.relaxation_time import (
    Relaxation,
    heavy_tail_warning,
    multiclass_relaxation_time,
    relaxation_with_warm_up,
    station_relaxation,
)
from qbdlib.simulation.station import (
    ComponentSimulation,
    CustomerTimes,
    clock_resolution_warning,
    short_run_warning,
    simulation_card,
    stacked_summaries,
    warm_up_length,
)

if TYPE_CHECKING:
    import pandas as pd

_MIN_CLASS_CUSTOMERS = 20


class ServiceSegments(NamedTuple):
    """The customer, start time and end time of each uninterrupted segment of service, sorted by customer."""

    customers: Any
    begins: Array
    ends: Array

    @property
    def is_first(self) -> Any:
        return np.diff(self.customers, prepend=-1) > 0

    @property
    def is_last(self) -> Any:
        return np.roll(self.is_first, -1)


def serve_by_priority(
    arrivals: Array, classes: Any, services: Array, servers: int, preempts: bool, tolerance: float
) -> ServiceSegments:
    """Simulate a priority queue. A service that ends within `tolerance` of an arrival precedes it."""
    remaining = services.tolist()
    waiting: list[tuple[int, int]] = []  # a heap of (class, customer)
    serving: list[tuple[float, tuple[int, int], float]] = []  # a heap of (end, (class, customer), beginning)
    segments = []

    def serve(key: tuple[int, int], time: float) -> None:
        heapq.heappush(serving, (time + remaining[key[1]], key, time))

    times, priorities = [*arrivals.tolist(), math.inf], classes.tolist()
    for customer, time in enumerate(counted(times, "customers", len(times))):
        while serving and serving[0][0] <= time + tolerance:
            end, (_, done), beginning = heapq.heappop(serving)
            segments.append((done, beginning, end))
            if waiting:
                serve(heapq.heappop(waiting), end)
        if time == math.inf:
            break
        newcomer = priorities[customer], customer
        if preempts and len(serving) == servers:
            end, lowest_key, beginning = lowest = max(serving, key=lambda entry: entry[1])
            if lowest_key > newcomer:
                serving.remove(lowest)
                heapq.heapify(serving)
                heapq.heappush(waiting, lowest_key)
                if time > beginning + tolerance:
                    remaining[lowest_key[1]] = end - time
                    segments.append((lowest_key[1], beginning, time))
        if len(serving) < servers:
            serve(newcomer, time)
        else:
            heapq.heappush(waiting, newcomer)
    customers, begins, ends = np.array(segments).T
    order = np.argsort(customers, kind="stable")
    return ServiceSegments(customers[order].astype(np.intp), begins[order], ends[order])


def _draw_arrivals(model: MulticlassModel, count: int, rng: np.random.Generator) -> tuple[Array, Any]:
    """The arrival times and the classes of the first `count` customers."""
    if isinstance(model.arrivals, MMAP):
        interarrival_times, classes = model.arrivals.rvs(count, rng)
        return np.cumsum(interarrival_times), classes
    sizes = (1.1 * count * model.rates / model.rates.sum()).astype(int) + 100
    while True:  # until every class's stream extends beyond the last of those customers
        streams = [
            np.cumsum(process.rvs(size, rng)) for process, size in zip(model.arrivals, sizes, strict=True)
        ]
        times = np.concatenate(streams)
        first = np.argsort(times, kind="stable")[:count]
        if times[first[-1]] < min(stream[-1] for stream in streams):
            return times[first], np.repeat(np.arange(len(sizes)), sizes)[first]
        sizes *= 2


def _class_relaxation(model: MulticlassModel, stations: Sequence[StationModel], k: int) -> Relaxation:
    """The relaxation time of class k, in arrivals of all classes.

    `stations` has a single-class queue for each stable class.
    """
    total_rate = float(model.rates.sum())
    competing = stations if model.discipline == "fcfs" else stations[: k + 1]
    merged_arrivals = model.arrivals.merged if isinstance(model.arrivals, MMAP) else None
    queue_time = total_rate * multiclass_relaxation_time(competing, merged_arrivals)
    candidates = [relaxation_with_warm_up(queue_time, f"the queue length of class {k} changes slowly")]
    for j, station in enumerate(competing if model.discipline == "preemptive" else stations):
        relaxation_time, cause, _ = station_relaxation(station)
        in_all_arrivals = relaxation_time * total_rate / model.rates[j]
        candidates.append(relaxation_with_warm_up(in_all_arrivals, f"for class {j}, {cause}"))
    return max(candidates)


class ClassSimulation(ComponentSimulation):
    """Estimates of the measures of a `ClassSolution`.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> run = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2).simulate(20_000)
    >>> round(run.classes[0].throughput.value)
    1
    """

    stable = True

    def __init__(
        self,
        name: str,
        queue: StationModel,
        visits: CustomerTimes,
        relaxation_time: float,
        warning: str | None,
        segments: ServiceSegments,
    ) -> None:
        super().__init__(name, queue, visits, relaxation_time, warning)
        self._segments = segments

    @cached_property
    def _effective_starts(self) -> Array:
        """Each customer's arrival time plus total waiting time, which includes the time spent preempted."""
        segments = self._segments
        pauses = np.where(segments.is_first, 0, segments.begins - np.roll(segments.ends, 1))
        return np.asarray(self._starts + np.add.reduceat(pauses, np.flatnonzero(segments.is_first)))

    @cached_property
    def first_wait(self) -> Observed:
        """Each customer's time until service first starts.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2, 1, "preemptive")
        >>> round(queue.simulate().classes[1].first_wait.mean().value, 1)
        0.3
        """
        return self._observed_time(self._starts, math.inf)

    @cached_property
    def waiting_time(self) -> Observed:
        return self._observed_time(self._effective_starts, math.inf)

    @property
    def wait_probability(self) -> Estimate:
        delayed = self._effective_starts > self._arrivals + self._tie_tolerance
        return self._arrival_fraction(delayed, possible=True)

    @cached_property
    def number_in_queue(self) -> Observed:
        interruptions = self._segments.ends[~self._segments.is_last]
        return self._observed_count(np.append(self._arrivals, interruptions), self._segments.begins, math.inf)

    @property
    def utilization(self) -> Estimate:
        busy = self._observed_count(self._segments.begins, self._segments.ends, self.queue.servers)
        return busy.share(busy.values / self.queue.servers)


class _UnavailableClass(Shareable):
    """A placeholder for a class that is unstable, or of which the run has too few customers."""

    def __init__(self, reason: QbdError) -> None:
        self._reason, self.stable = reason, not isinstance(reason, UnstableQueueError)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(ClassSimulation, name):
            raise AttributeError(name)
        raise type(self._reason)(*self._reason.args)

    def __repr__(self) -> str:
        return f"<no estimates: {self._reason}>"


class MulticlassSimulation(Public):
    """Estimates of the measures of a `MulticlassSolution`.

    Attributes
    ----------
    classes : tuple of ClassSimulation
    doubt : str or None
        The reason, if any, why the confidence intervals may not cover the true values.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2).simulate(20_000)
    <simulation of 2 classes at 1 server, first come, first served: 20,000 customers>
    """

    def __init__(self, queue: MulticlassModel, customers: int, seed: Seed) -> None:
        customers = checks.as_count(customers, "customers", 100)
        self.queue, self._customers = queue, customers
        stable, rng = stable_class_count(queue), as_generator(seed)
        stations = [single_class_station(queue, k) for k in range(len(queue.services))]
        time_scales = [_class_relaxation(queue, stations[:stable], k) for k in range(stable)]
        warm_up = warm_up_length(customers, max(time_scales))
        end = warm_up + customers
        count = end + warm_up // 2  # later arrivals may overtake the last customers observed
        checks.require_memory(500 * count, f"a run of {count:,} customers", "simulate fewer")
        arrivals, classes = _draw_arrivals(queue, count, rng)
        services = np.empty(count)
        for k, service in enumerate(queue.services):
            services[classes == k] = service.rvs(int((classes == k).sum()), rng)
        tolerance = max(tie_tolerance(station, arrivals[-1]) for station in stations)
        if queue.discipline == "fcfs":
            starts = service_starts(arrivals, services, queue.servers)
            segments = ServiceSegments(np.arange(count), starts, starts + services)
        else:
            preempts = queue.discipline == "preemptive"
            segments = serve_by_priority(arrivals, classes, services, queue.servers, preempts, tolerance)
        heavy_tail = next(filter(None, map(heavy_tail_warning, stations[: stable + 1])), None)
        self.doubt = (
            clock_resolution_warning(arrivals[-1], services)
            or heavy_tail
            or short_run_warning(customers, warm_up, max(time_scales))
        )
        parts: list[Any] = []
        for k in range(stable):
            if (seen := int((classes[warm_up:end] == k).sum())) < _MIN_CLASS_CUSTOMERS:
                too_few = InvalidModelError(f"only {seen} of class {k} came; simulate more")
                parts.append(_UnavailableClass(too_few))
                continue
            is_own = (classes[segments.customers] == k) & (segments.customers < end)
            own = ServiceSegments(*(part[is_own] for part in segments))
            class_arrivals = arrivals[:end][classes[:end] == k]
            class_warm_up = int((classes[:warm_up] == k).sum())
            visits = CustomerTimes(
                class_arrivals, own.begins[own.is_first], own.ends[own.is_last], class_warm_up, tolerance
            )
            relaxation_time = time_scales[k].relaxation_time * queue.rates[k] / queue.rates.sum()
            parts.append(ClassSimulation(f"class {k}", stations[k], visits, relaxation_time, self.doubt, own))
        unstable = [_UnavailableClass(unstable_class_error(queue, k)) for k in range(stable, len(stations))]
        self.classes = (*parts, *unstable)

    @property
    def _estimated_classes(self) -> dict[int, Any]:
        return {k: one for k, one in enumerate(self.classes) if isinstance(one, ClassSimulation)}

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures of each stable class that was observed, with 95% confidence intervals.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2).simulate(20_000)
        >>> run.summary().index.names
        FrozenList(['class', 'measure'])
        """
        return stacked_summaries(self._estimated_classes or dict(enumerate(self.classes)), "class")

    def _repr_markdown_(self) -> str:
        rows = {
            f"mean sojourn time of class {k}": one.sojourn_time.mean()
            for k, one in self._estimated_classes.items()
        }
        heading = f"**Simulation** of {self._customers:,} customers of {title(self.queue)}."
        return simulation_card(heading, rows, self.doubt)

    def __repr__(self) -> str:
        return f"<simulation of {title(self.queue)}: {self._customers:,} customers>"
