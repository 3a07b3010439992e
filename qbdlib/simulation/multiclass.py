"""One run of a queue with classes, and each class's measures.

Who is served when, if a lower number is a higher priority.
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
from qbdlib.queues.multiclass.model import MulticlassModel, alone, overload, stable_classes, title
from qbdlib.queues.station.model import StationModel
from qbdlib.simulation.batch_means import Estimate, Observed
from qbdlib.simulation.fcfs import service_starts, tie
from qbdlib.simulation.relaxation_time import Relaxation, relaxation, shared_line, too_heavy, with_memory
from qbdlib.simulation.station import (
    Part,
    Visits,
    card,
    one_below_another,
    too_coarse,
    too_short,
    warm_up_for,
)


class Spells(NamedTuple):
    """Each unbroken piece of a service: whose it is, and when it begins and ends. They go by customer."""

    customers: Any
    begins: Array
    ends: Array

    @property
    def is_first(self) -> Any:
        return np.diff(self.customers, prepend=-1) > 0

    @property
    def is_last(self) -> Any:
        return np.roll(self.is_first, -1)


def by_priority(
    arrivals: Array, classes: Any, services: Array, servers: int, preempts: bool, tie: float
) -> Spells:
    """A service that ends within `tie` of an arrival ends first."""
    left = services.tolist()
    line: list[tuple[int, int]] = []  # a heap of (class, customer)
    serving: list[tuple[float, tuple[int, int], float]] = []  # a heap of (end, (class, customer), beginning)
    spells = []

    def serve(who: tuple[int, int], time: float) -> None:
        heapq.heappush(serving, (time + left[who[1]], who, time))

    times, ranks = [*arrivals.tolist(), math.inf], classes.tolist()
    for customer, time in enumerate(counted(times, "customers", len(times))):
        while serving and serving[0][0] <= time + tie:
            end, (_, done), beginning = heapq.heappop(serving)
            spells.append((done, beginning, end))
            if line:
                serve(heapq.heappop(line), end)
        if time == math.inf:
            break
        newcomer = ranks[customer], customer
        if preempts and len(serving) == servers:
            end, last, beginning = lowest = max(serving, key=lambda entry: entry[1])
            if last > newcomer:
                serving.remove(lowest)
                heapq.heapify(serving)
                heapq.heappush(line, last)
                if time > beginning + tie:
                    left[last[1]] = end - time
                    spells.append((last[1], beginning, time))
        if len(serving) < servers:
            serve(newcomer, time)
        else:
            heapq.heappush(line, newcomer)
    customers, begins, ends = np.array(spells).T
    order = np.argsort(customers, kind="stable")
    return Spells(customers[order].astype(np.intp), begins[order], ends[order])


if TYPE_CHECKING:
    import pandas as pd

_FEWEST_CUSTOMERS = 20


def _draw_arrivals(model: MulticlassModel, count: int, rng: np.random.Generator) -> tuple[Array, Any]:
    """The times and the classes of the first customers."""
    if isinstance(model.arrivals, MMAP):
        gaps, classes = model.arrivals.rvs(count, rng)
        return np.cumsum(gaps), classes
    sizes = (1.1 * count * model.rates / model.rates.sum()).astype(int) + 100
    while True:  # until every stream outlasts that many
        streams = [np.cumsum(one.rvs(size, rng)) for one, size in zip(model.arrivals, sizes, strict=True)]
        times = np.concatenate(streams)
        first = np.argsort(times, kind="stable")[:count]
        if times[first[-1]] < min(stream[-1] for stream in streams):
            return times[first], np.repeat(np.arange(len(sizes)), sizes)[first]
        sizes *= 2


def _needs(model: MulticlassModel, stations: Sequence[StationModel], k: int) -> Relaxation:
    """Of class k, counted in the customers of all classes. `stations` are the stable classes, each alone."""
    total = float(model.rates.sum())
    ahead = stations if model.discipline == "fcfs" else stations[: k + 1]
    together = model.arrivals.merged if isinstance(model.arrivals, MMAP) else None
    options = [with_memory(total * shared_line(ahead, together), f"the line of class {k} changes slowly")]
    for j, station in enumerate(ahead if model.discipline == "preemptive" else stations):
        memory, cause, _ = relaxation(station)
        options.append(with_memory(memory * total / model.rates[j], f"for class {j}, {cause}"))
    return max(options)


class ClassSimulation(Part):
    """The measures of a `ClassSolution`, as estimates.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> run = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2).simulate(20_000)
    >>> round(run.classes[0].throughput.value)
    1
    """

    stable = True

    def __init__(
        self, name: str, queue: StationModel, visits: Visits, memory: float, doubt: str | None, spells: Spells
    ) -> None:
        super().__init__(name, queue, visits, memory, doubt)
        self._spells = spells

    @cached_property
    def _waited_until(self) -> Array:
        """When each customer's service would have started, had all the waiting come before it."""
        spells = self._spells
        pauses = np.where(spells.is_first, 0, spells.begins - np.roll(spells.ends, 1))
        return np.asarray(self._starts + np.add.reduceat(pauses, np.flatnonzero(spells.is_first)))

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
        return self._time(self._starts, math.inf)

    @cached_property
    def waiting_time(self) -> Observed:
        return self._time(self._waited_until, math.inf)

    @property
    def wait_probability(self) -> Estimate:
        return self._share(self._waited_until > self._arrivals + self._tie, possible=True)

    @cached_property
    def number_in_queue(self) -> Observed:
        interruptions = self._spells.ends[~self._spells.is_last]
        return self._count(np.append(self._arrivals, interruptions), self._spells.begins, math.inf)

    @property
    def utilization(self) -> Estimate:
        busy = self._count(self._spells.begins, self._spells.ends, self.queue.servers)
        return busy.share(busy.values / self.queue.servers)


class _Unanswered(Shareable):
    """In place of a class whose line grows without end, or that the run has hardly seen."""

    def __init__(self, reason: QbdError) -> None:
        self._reason, self.stable = reason, not isinstance(reason, UnstableQueueError)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(ClassSimulation, name):
            raise AttributeError(name)
        raise type(self._reason)(*self._reason.args)

    def __repr__(self) -> str:
        return f"<no estimates: {self._reason}>"


class MulticlassSimulation(Public):
    """The measures of a `MulticlassSolution`, as estimates.

    Attributes
    ----------
    classes : tuple of ClassSimulation
    doubt : str or None
        Why the intervals may miss, if the model gives a reason.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2).simulate(20_000)
    <simulation of 2 classes at 1 server, first come, first served: 20,000 customers>
    """

    def __init__(self, queue: MulticlassModel, customers: int, seed: Seed) -> None:
        self.queue, self._customers = queue, (customers := checks.as_count(customers, "customers", 100))
        stable, rng = stable_classes(queue), as_generator(seed)
        stations = [alone(queue, k) for k in range(len(queue.services))]
        needs = [_needs(queue, stations[:stable], k) for k in range(stable)]
        skip = warm_up_for(customers, max(needs))
        end = skip + customers
        count = end + skip // 2  # the last to be observed must have some to overtake them
        checks.require_memory(500 * count, f"a run of {count:,} customers", "simulate fewer")
        arrivals, classes = _draw_arrivals(queue, count, rng)
        services = np.empty(count)
        for k, law in enumerate(queue.services):
            services[classes == k] = law.rvs(int((classes == k).sum()), rng)
        within = max(tie(station, arrivals[-1]) for station in stations)
        if queue.discipline == "fcfs":
            starts = service_starts(arrivals, services, queue.servers)
            spells = Spells(np.arange(count), starts, starts + services)
        else:
            spells = by_priority(
                arrivals, classes, services, queue.servers, queue.discipline == "preemptive", within
            )
        heavy = next(filter(None, map(too_heavy, stations[: stable + 1])), None)
        self.doubt = too_coarse(arrivals[-1], services) or heavy or too_short(customers, skip, max(needs))
        parts: list[Any] = []
        for k in range(stable):
            if (seen := int((classes[skip:end] == k).sum())) < _FEWEST_CUSTOMERS:
                parts.append(_Unanswered(InvalidModelError(f"only {seen} of class {k} came; simulate more")))
                continue
            is_own = (classes[spells.customers] == k) & (spells.customers < end)
            own = Spells(*(part[is_own] for part in spells))
            came, early = arrivals[:end][classes[:end] == k], int((classes[:skip] == k).sum())
            visits = Visits(came, own.begins[own.is_first], own.ends[own.is_last], early, within)
            memory = needs[k].memory * queue.rates[k] / queue.rates.sum()
            parts.append(ClassSimulation(f"class {k}", stations[k], visits, memory, self.doubt, own))
        self.classes = (*parts, *(_Unanswered(overload(queue, k)) for k in range(stable, len(stations))))

    @property
    def _answered(self) -> dict[int, Any]:
        return {k: one for k, one in enumerate(self.classes) if isinstance(one, ClassSimulation)}

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures of each class that is stable and was seen, with their 95% intervals.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.MulticlassQueue([qbd.poisson(1)] * 2, [qbd.exponential(4)] * 2).simulate(20_000)
        >>> run.summary().index.names
        FrozenList(['class', 'measure'])
        """
        return one_below_another(self._answered or dict(enumerate(self.classes)), "class")

    def _repr_markdown_(self) -> str:
        rows = {
            f"mean sojourn time of class {k}": one.sojourn_time.mean() for k, one in self._answered.items()
        }
        return card(
            f"**Simulation** of {self._customers:,} customers of {title(self.queue)}.", rows, self.doubt
        )

    def __repr__(self) -> str:
        return f"<simulation of {title(self.queue)}: {self._customers:,} customers>"
