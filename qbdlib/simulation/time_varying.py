"""Many days of a queue whose rate and staff change, and their measures by period.

The days are independent, or follow one another if the day is periodic. Either way they are cut into batches,
whose differences give the intervals.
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
from qbdlib.simulation.batch_means import MOST_BATCHES, Batching, Estimate, Observed, certain
from qbdlib.simulation.relaxation_time import long_times
from qbdlib.simulation.station import SHORTEST_RUN, short_run_message
from qbdlib.simulation.time_varying_servers import Fates, changes_of, through_shifts

if TYPE_CHECKING:
    import pandas as pd

_CUSTOMERS = 200_000
_FEWEST_DAYS, _MOST_DAYS = 2 * MOST_BATCHES, 20_000
_MEMORIES_IN_A_BATCH = 5
_NOT_RARE = 3  # long services that come once in fewer customers show in any period that gets an interval


class TimeVaryingSimulation(Public):
    """The measures of a day's solution. Each is an `Estimate`, whose parts are arrays over the periods.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.TimeVaryingQueue([1, 3], qbd.exponential(2), [1, 2], period=5).simulate(days=100)
    <simulation of 100 days of TimeVaryingQueue(2 periods of 5, offered load up to 1.5, servers up to 2)>
    """

    doubt: str | None = None
    """Why the intervals may miss, if the model or the run gives a reason."""
    _periodic = False

    def __init__(self, queue: TimeVaryingModel, days: int | None, seed: Seed, present: int | None) -> None:
        self.queue, self._rng = queue, as_generator(seed)
        each_day = float(queue.rates.sum()) * queue.period + (present or 0)
        if days is None:
            days = int(np.clip(_CUSTOMERS / (each_day + 1), _FEWEST_DAYS, _MOST_DAYS))
        self._days = checks.as_count(days, "days", _FEWEST_DAYS)
        need = 350 * self._days * (each_day + len(queue.rates))
        checks.require_memory(need, f"a run of {self._days:,} days", "simulate fewer")
        if present is None:
            warm_up = self._days // 10
            rows = [self._run(warm_up + self._days, warm_up, 0, periodic=True)]
        else:
            rows = [self._run(1, 0, present, periodic=False) for _ in counted(range(days), "days", days)]
        parts = map(np.concatenate, zip(*rows, strict=True))
        self._period_of, self._waits, self._served, self._in_system, self._in_line, self._busy = parts
        self._periodic = present is None
        self.doubt = _too_rare(queue, self._days)
        if self._periodic:
            self.doubt = self.doubt or _too_few(self._in_system[:, -1])

    def _run(self, days: int, skipped: int, present: int, periodic: bool) -> tuple[Any, ...]:
        """Each customer's period, wait and fate; and by day and period, the two counts and the busy time."""
        queue, rng, periods = self.queue, self._rng, len(self.queue.rates)
        counts = rng.poisson(np.tile(queue.rates * queue.period, days))
        slots = np.repeat(np.arange(days * periods), counts)
        arrivals = np.append(np.zeros(present), np.sort(slots + rng.random(len(slots))) * queue.period)
        services = queue.service.rvs(len(arrivals), rng)
        limits = np.full(len(arrivals), math.inf)
        if queue.patience is not None:
            limits = queue.patience.rvs(len(arrivals), rng)
        changes = changes_of(queue.servers, queue.period, periodic)
        fates = through_shifts((arrivals, services, limits), changes, queue.capacity or math.inf, rng)
        edges = queue.period * np.arange(skipped * periods, days * periods + 1, dtype=np.float64)
        by_period = (part.reshape(-1, periods) for part in _at_edges(arrivals, fates, edges))
        seen = slice(present + int(counts[: skipped * periods].sum()), None)
        period_of = slots[slots >= skipped * periods] % periods
        return period_of, (fates.starts - arrivals)[seen], fates.served[seen], *by_period

    def _by_period(self, estimate: Callable[[int], Estimate]) -> Estimate:
        return Estimate(*np.array([estimate(k) for k in range(len(self.queue.rates))]).T)

    def _share(self, marked: NDArray[np.bool_], possible: bool, without: float = 0.0) -> Estimate:
        def estimate(k: int) -> Estimate:
            marks = marked[self._period_of == k].astype(np.float64)
            if not (possible and self.queue.rates[k]):
                return certain(without)
            if len(marks) < _FEWEST_DAYS:
                return Estimate(float(marks.mean()) if len(marks) else without, 0.0, 1.0)
            return self._observed(marks).share(marks)

        return self._by_period(estimate)

    def _observed(self, values: Array, **rules: Any) -> Observed:
        """Customers of one day share its luck, so a day counts as one burst."""
        return Observed(values, batching=Batching(MOST_BATCHES, 1 / min(self._days, len(values))), **rules)

    def _counts(self, table: Array) -> tuple[Observed, ...]:
        largest = self.queue.capacity or math.inf
        return tuple(
            self._observed(column.copy(), largest=largest, whole=True, typical=1) for column in table.T
        )

    @cached_property
    def number_in_system(self) -> tuple[Observed, ...]:
        """The number present just before each period ends.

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
        """The number waiting just before each period ends.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([2, 3], qbd.exponential(1), servers=0, period=1).simulate(1000)
        >>> [round(count.mean().value) for count in run.number_in_queue]
        [2, 5]
        """
        return self._counts(self._in_line)

    def service_level(self, t: ArrayLike) -> Estimate:
        """The share of each period's arrivals whose service starts within `t`; a row for each t of an array.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1], qbd.exponential(2), servers=1, period=200).simulate(100)
        >>> run.service_level(1).value.round(1).tolist()
        [0.8]
        """
        waits = checks.as_waits(t)
        found = [self._share(self._served & (self._waits <= x), True, without=1.0) for x in waits.ravel()]
        return Estimate(*np.moveaxis(np.reshape(found, (*waits.shape, 3, len(self.queue.rates))), -2, 0))

    @property
    def wait_probability(self) -> Estimate:
        """The share of each period's arrivals that are admitted and have to wait.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1], qbd.exponential(2), servers=1, period=200).simulate(100)
        >>> run.wait_probability.value.round(1).tolist()
        [0.5]
        """
        return self._share(self._waits > 0, True)

    @property
    def loss_probability(self) -> Estimate:
        """The share of each period's arrivals that find the system full.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1], qbd.exponential(1), 2, period=200, capacity=2).simulate(100)
        >>> run.loss_probability.value.round(1).tolist()
        [0.2]
        """
        return self._share(np.isnan(self._waits), self.queue.capacity is not None)

    @property
    def abandon_probability(self) -> Estimate:
        """The share of each period's arrivals that give up waiting.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> one = qbd.exponential(1)
        >>> run = qbd.TimeVaryingQueue([1], one, 1, period=200, patience=one).simulate(100)
        >>> run.abandon_probability.value.round(1).tolist()
        [0.4]
        """
        return self._share(~self._served & ~np.isnan(self._waits), self.queue.patience is not None)

    @property
    def mean_wait(self) -> Estimate:
        """The mean waiting time of each period's admitted customers.

        It is inf if the rules let one of them wait for ever, however rarely. Where the run saw none do so,
        `low` is that of the waits that it saw.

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
                return certain(float(waits.sum()))
            if len(waits) < _FEWEST_DAYS:
                found = Estimate(float(waits.sum()) / max(len(waits), 1), 0.0, math.inf)
            else:
                found = self._observed(waits, typical=_long_wait(self.queue, k, self._periodic)).mean()
            if not self._periodic and _may_wait_for_ever(self.queue, k):
                return Estimate(math.inf, found.low, math.inf)
            return found

        return self._by_period(estimate)

    @property
    def utilization(self) -> Estimate:
        """The share of each period for which one of its servers is busy.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1], qbd.exponential(2), servers=1, period=200).simulate(100)
        >>> run.utilization.value.round(1).tolist()
        [0.5]
        """

        def estimate(k: int) -> Estimate:
            if not self.queue.servers[k]:
                return certain(0.0)
            shares = np.clip(self._busy[:, k] / (self.queue.period * self.queue.servers[k]), 0, 1)
            return self._observed(shares).share(shares)

        return self._by_period(estimate)

    @watched("summarising")
    def summary(self, wait: float | None = None) -> "pd.DataFrame":
        """The main measures, each with its 95% interval and a row for each period.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.TimeVaryingQueue([1], qbd.exponential(2), servers=1, period=200).simulate(100)
        >>> run.summary(wait=1)["service level"].columns.tolist()
        ['value', 'low', 'high']
        """
        import pandas as pd

        found = {"mean present at the end": self._by_period(lambda k: self.number_in_system[k].mean())}
        for name in "utilization", "wait_probability", "loss_probability", "abandon_probability", "mean_wait":
            found[name.replace("_", " ")] = getattr(self, name)
        if wait is not None:
            found["service level"] = self.service_level(wait)
        tables = {name: pd.DataFrame(estimate._asdict()) for name, estimate in found.items()}
        return pd.concat(tables, axis=1).rename_axis("period")

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import paragraphs, some_rows

        columns = dict(
            zip(("wait probability", "95% interval from", "to"), self.wait_probability, strict=True)
        )
        doubt = f"Take care: {self.doubt}." if self.doubt else ""
        return paragraphs(f"**Simulation** of {self._days:,} days.", some_rows("period", columns), doubt)

    def __repr__(self) -> str:
        return f"<simulation of {self._days:,} days of {self.queue!r}>"


def _at_edges(arrivals: Array, fates: Fates, edges: Array) -> tuple[Array, Array, Array]:
    """For each period between the edges: those present and those waiting at its end, and the busy time."""
    admitted = ~np.isnan(fates.exits)

    def before_ends(times: Array) -> Array:
        return np.searchsorted(np.sort(times[admitted]), edges[1:]).astype(np.float64)

    def time_since(times: Array) -> Array:
        """The sum, over those served, of the time from their event to each later edge."""
        events = np.sort(times[fates.served])
        count = np.searchsorted(events, edges)
        return np.asarray(count * edges - np.append(0, np.cumsum(events))[count])

    arrived = before_ends(arrivals)
    busy = np.diff(time_since(fates.starts) - time_since(fates.exits))
    return arrived - before_ends(fates.exits), arrived - before_ends(fates.starts), busy


def _may_wait_for_ever(day: TimeVaryingModel, k: int) -> bool:
    """Whether an arrival in period k can still be waiting when the last servers have gone for good."""
    if day.servers[-1] or day.patience is not None:
        return False
    sure_to_start = np.maximum(np.diff(day.servers[k:]), 0).sum()  # each server who comes takes a customer
    return bool((day.capacity or math.inf) - day.servers[k] > sure_to_start)


def _long_wait(day: TimeVaryingModel, k: int, periodic: bool) -> float:
    """The size of a wait in period k that a run may have missed. It may last through a later closure."""
    long_service = long_times(day.service)[0]
    later = np.roll(day.servers, -k)[1:] if periodic else day.servers[k + 1 :]
    still_waiting = np.exp(-np.cumsum(later) * day.period / long_service)
    through_closures = day.period * float(still_waiting[later == 0].sum())
    patience = math.inf if day.patience is None else day.patience.mean()
    return float(long_service / max(day.servers[k], 1) + min(through_closures, patience))


def _too_rare(day: TimeVaryingModel, days: int) -> str | None:
    """A doubt if a period sees too few of the rare long services that make up most of its waits."""
    rarity = long_times(day.service)[1]
    if rarity < _NOT_RARE or not day.rates.any():
        return None
    enough = math.ceil(SHORTEST_RUN * rarity / (day.rates[day.rates > 0].mean() * day.period))
    reason = f"rare long services matter, and come about once in {rarity:,.0f} customers"
    return short_run_message(days, "days", reason, enough) if days < enough else None


def _too_few(at_midnight: Array) -> str | None:
    """A doubt if the number present at the end of a day foretells that of too many later days."""
    change, spread = float(np.mean(np.diff(at_midnight) ** 2)), float(at_midnight.var())
    memory = 4 * spread / change - 1 if change else 1.0  # (1 + r) / (1 - r), for the correlation r
    enough = MOST_BATCHES * _MEMORIES_IN_A_BATCH * memory
    if memory < 3 or len(at_midnight) >= enough:
        return None
    reason = f"it remembers about {memory:.0f} days"
    return short_run_message(len(at_midnight), "days", reason, math.ceil(enough))
