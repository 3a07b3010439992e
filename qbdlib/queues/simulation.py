"""A simulator that shares no code with the solvers, and the replay of a log.

Under first come, first served, a customer's fate is settled on arrival by the earliest time at which a
server is free, so there is no event list. Intervals are by batch means: 95%, from 30 batches.
"""

import heapq
import itertools
import math
from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._distribution import Seed, as_generator
from qbdlib.errors import InvalidModelError

if TYPE_CHECKING:
    import pandas as pd

    from qbdlib.queues.queue import Queue

_BATCHES = 30
_STUDENT = 2.045229642132703  # the 97.5% point of t with 29 degrees of freedom


def _starts(arrivals: Array, services: Array, servers: int) -> Array:
    free, replace, starts = [-math.inf] * min(servers, len(arrivals)), heapq.heapreplace, []
    for time, service in zip(arrivals.tolist(), services.tolist(), strict=True):
        start = free[0] if free[0] > time else time
        replace(free, start + service)
        starts.append(start)
    return np.array(starts)


def _with_losses(
    arrivals: Array, services: Array, patience: Iterable[float], servers: int, room: float
) -> Array:
    """Rows (end of wait, exit, served); NaN for a lost customer. Services go to those served, in order."""
    free, work, rows = [0.0] * min(servers, len(arrivals)), iter(services.tolist()), []
    present: list[float] = []
    for time, limit in zip(arrivals.tolist(), patience, strict=False):
        while present and present[0] <= time:
            heapq.heappop(present)
        if len(present) >= room:
            rows.append((math.nan, math.nan, False))
            continue
        start = max(free[0], time)
        if start - time > limit:
            rows.append((time + limit, time + limit, False))
        else:
            rows.append((start, start + next(work), True))
            heapq.heapreplace(free, rows[-1][1])
        heapq.heappush(present, rows[-1][1])
    return np.array(rows)


def replay(arrival_times: ArrayLike, service_times: ArrayLike, servers: int) -> Array:
    """Each customer's wait, in the order given, when a log runs through `servers` that start idle."""
    arrivals, services = (
        checks.as_vector(arrival_times, "arrival_times"),
        checks.as_vector(service_times, "service_times"),
    )
    if len(arrivals) != len(services):
        raise InvalidModelError(f"there are {len(arrivals)} arrival_times but {len(services)} service_times")
    checks.require_nonnegative(services, "service_times")
    order, waits = np.argsort(arrivals, kind="stable"), np.empty(len(arrivals))
    times = arrivals[order] - arrivals.min()
    waits[order] = _starts(times, services[order], checks.as_count(servers, "servers")) - times
    return waits


class Estimate(NamedTuple):
    """A point estimate and its 95% confidence interval."""

    value: float
    low: float
    high: float

    def __float__(self) -> float:
        return self.value


class Observed:
    """Successive observations of one quantity, each held for a time or counted once."""

    def __init__(self, values: Array, weights: Array | None = None) -> None:
        if len(values) < 2 * _BATCHES:
            raise InvalidModelError(f"only {len(values)} observations were made; simulate more customers")
        self.values, self._weights = values, np.ones(len(values)) if weights is None else weights

    def _average(self, terms: Array) -> Estimate:
        """A ratio of sums, with the interval of its linearisation."""
        value = float(terms @ self._weights / self._weights.sum())
        sums = [part.sum() for part in np.array_split((terms - value) * self._weights, _BATCHES)]
        spread = float(_STUDENT * np.std(sums, ddof=1) * _BATCHES**0.5 / self._weights.sum())
        return Estimate(value, value - spread, value + spread)

    def moment(self, k: int) -> Estimate:
        return self._average(self.values ** checks.as_count(k, "k", 0))

    def mean(self) -> Estimate:
        return self.moment(1)

    def var(self) -> Estimate:
        return self._average((self.values - self.mean().value) ** 2)

    def pmf(self, x: float) -> Estimate:
        return self._average((self.values == x).astype(float))

    def cdf(self, x: float) -> Estimate:
        return self._average((self.values <= x).astype(float))

    def sf(self, x: float) -> Estimate:
        return self._average((self.values > x).astype(float))

    def ppf(self, q: float) -> Estimate:
        """The interval is that of the cdf, read backwards (Woodruff), so it holds for whole numbers too.
        It runs to 0 or infinity where the run is too short to bound so extreme a quantile."""
        level, order = checks.as_probability(q, "q"), np.argsort(self.values)
        ranked, mass = self.values[order], np.cumsum(self._weights[order])

        def quantile(share: float) -> float:
            return float(ranked[np.searchsorted(mass, share * mass[-1])])

        value = quantile(level)
        below, up_to = self._average((self.values < value).astype(float)), self.cdf(value)
        low, high = level - (below.value - below.low), level + (up_to.high - up_to.value)
        unseen = 3 / len(ranked)  # one run in twenty has no observation in a tail this thin
        return Estimate(
            value, quantile(low) if low > unseen else 0.0, quantile(high) if high < 1 - unseen else math.inf
        )

    def autocorrelation(self, k: int) -> Estimate:
        lag, centred = checks.as_count(k, "k", 0), self.values - self.values.mean()
        return Observed(centred[lag:] * centred[: max(len(centred) - lag, 0)] / centred.var()).mean()


class Simulation:
    """The measures of a `Solution`, as `Estimate`s. A further tenth of the customers warms the queue up."""

    def __init__(self, queue: "Queue", customers: int, seed: Seed) -> None:
        self.queue, self._skip = queue, checks.as_count(customers, "customers", 100) // 10
        count, rng = int(customers) + self._skip, as_generator(seed)
        checks.require_memory(250 * count, f"a run of {count:,} customers", "simulate fewer")
        self._arrivals: Array = np.cumsum(queue.arrivals.rvs(count, rng), dtype=np.float64)
        services = queue.service.rvs(count, rng)
        if queue.capacity is None and queue.patience is None:
            self._starts = _starts(self._arrivals, services, queue.servers)
            self._exits, self._served = self._starts + services, np.ones(count, dtype=bool)
        else:
            patience = (
                queue.patience.rvs(count, rng).tolist() if queue.patience else itertools.repeat(math.inf)
            )
            rows = _with_losses(self._arrivals, services, patience, queue.servers, queue.capacity or math.inf)
            self._starts, self._exits, self._served = rows[:, 0], rows[:, 1], rows[:, 2] > 0
        self._admitted = ~np.isnan(self._exits)

    def _count(self, ends: Array) -> Observed:
        """How many admitted customers have arrived but not reached their end, over the observed time."""
        window = self._arrivals[[self._skip, -1]]
        times = np.concatenate([self._arrivals[self._admitted], ends[self._admitted], window])
        order = np.argsort(times, kind="stable")
        steps = np.repeat([1.0, -1.0, 0.0], [self._admitted.sum(), self._admitted.sum(), 2])[order]
        held = np.diff(np.clip(times[order], *window))
        return Observed(np.cumsum(steps)[:-1][held > 0], held[held > 0])

    def _time(self, ends: Array) -> Observed:
        return Observed((ends - self._arrivals)[self._skip :][self._admitted[self._skip :]])

    def _share(self, marked: ArrayLike) -> Estimate:
        return Observed(np.asarray(marked, dtype=np.float64)[self._skip :]).mean()

    @cached_property
    def number_in_system(self) -> Observed:
        return self._count(self._exits)

    @cached_property
    def number_in_queue(self) -> Observed:
        return self._count(self._starts)

    @cached_property
    def waiting_time(self) -> Observed:
        return self._time(self._starts)

    @cached_property
    def sojourn_time(self) -> Observed:
        return self._time(self._exits)

    @cached_property
    def departures(self) -> Observed:
        """The gaps between service completions."""
        times = np.sort(self._exits[self._served])
        return Observed(np.diff(times[(times >= self._arrivals[self._skip]) & (times <= self._arrivals[-1])]))

    @property
    def wait_probability(self) -> Estimate:
        return self._share(self._starts > self._arrivals)

    @property
    def loss_probability(self) -> Estimate:
        return self._share(~self._admitted)

    @property
    def abandon_probability(self) -> Estimate:
        return self._share(self._admitted & ~self._served)

    @property
    def utilization(self) -> Estimate:
        return self.number_in_system._average(
            np.minimum(self.number_in_system.values / self.queue.servers, 1)
        )

    @property
    def throughput(self) -> Estimate:
        gap = self.departures.mean()
        return Estimate(1 / gap.value, gap.low / gap.value**2, gap.high / gap.value**2)

    def summary(self) -> "pd.DataFrame":
        import pandas as pd

        names = "utilization", "throughput", "wait_probability", "loss_probability", "abandon_probability"
        rows = {name: getattr(self, name) for name in names}
        for name in "number_in_system", "number_in_queue", "waiting_time", "sojourn_time":
            rows |= {
                f"mean {name}": getattr(self, name).mean(),
                f"95% quantile of {name}": getattr(self, name).ppf(0.95),
            }
        labels = pd.Index([name.replace("_", " ") for name in rows], name="measure")
        return pd.DataFrame(list(rows.values()), index=labels)

    def __repr__(self) -> str:
        return f"<simulation of {self.queue!r}: {len(self._arrivals) - self._skip:,} customers>"
