"""The exact solution of a day."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._base import Public
from qbdlib._checks import Array, frozen
from qbdlib._progress import counted, watched
from qbdlib.chains.transient.solution import DEEPEST, Count, as_times, count_of
from qbdlib.errors import InvalidModelError
from qbdlib.queues.time_varying.model import Rules, Stage, TimeVaryingModel, rules_of, stages_of
from qbdlib.queues.time_varying.period import Period, follow, opening
from qbdlib.queues.time_varying.periodic_steady_state import periodic_day
from qbdlib.queues.time_varying.waiting import Cohort, Lines

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_POINTS_DRAWN = 240


def solved(stages: Sequence[Stage], rules: Rules, present: int | None) -> list[Period]:
    """From so many `present`, or periodic for None."""
    if present is None:
        return periodic_day(stages, rules)
    return follow(stages, rules, opening(stages[0], rules, present), stages[0].servers)


def later_stages(stages: Sequence[Stage], k: int, periodic: bool) -> list[Stage]:
    """Those that follow period k, once round a periodic day."""
    return [*stages[k + 1 :], *(stages[: k + 1] if periodic else [])]


def _with_deepest_cut(stages: Sequence[Stage], rules: Rules, present: int) -> Count:
    last = follow(stages, rules, opening(stages[0], rules, present), stages[0].servers, DEEPEST)[-1]
    return count_of(last.end, last.ladder)


class TimeVaryingSolution(Public):
    """A `TimeVaryingQueue` through its day. Each share is an array, over the arrivals of each period.

    A period without arrivals has a service level of 1, and 0 for the other shares and the mean wait.

    Attributes
    ----------
    number_in_system : tuple of distributions
        `number_in_system[k]` is that just before period k ends.
    residual : float
        The probability that the cuts left out, which bounds their error.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> service, patience = qbd.exponential(1), qbd.exponential(0.5)
    >>> day = qbd.TimeVaryingQueue([4, 10, 6], service, [5, 11, 7], period=10, patience=patience)
    >>> [round(law.mean(), 6) for law in day.solve().number_in_system]
    [4.309798, 10.648332, 6.440407]
    """

    def __init__(self, queue: TimeVaryingModel, present: int | None) -> None:
        self.queue, self._periodic = queue, present is None
        stages, rules = stages_of(queue), rules_of(queue)
        self._stages, self._periods = stages, solved(stages, rules, present)
        self.residual = self._periods[-1].end.lost
        counts = []
        for k, period in enumerate(self._periods):
            again = None if present is None else partial(_with_deepest_cut, stages[: k + 1], rules, present)
            counts.append(count_of(period.end, period.ladder, again))
        self.number_in_system = tuple(counts)

    @cached_property
    def number_in_queue(self) -> tuple[Count, ...]:
        """The distribution of the number who are waiting, just before each period ends.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> closed = qbd.TimeVaryingQueue([2, 3], qbd.exponential(1), servers=0, period=1).solve()
        >>> [round(law.mean(), 9) for law in closed.number_in_queue]
        [2.0, 5.0]
        """
        pairs = zip(self.number_in_system, self.queue.servers.tolist(), strict=True)
        return tuple(count.shifted(servers) for count, servers in pairs)

    @watched("following the day")
    def at(self, times: ArrayLike) -> tuple[Count, ...]:
        """The distribution of the number present at each of the `times`, before any change of staff then.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> closed = qbd.TimeVaryingQueue([2, 3], qbd.exponential(1), servers=0, period=1).solve()
        >>> [round(law.mean(), 9) for law in closed.at([0.5, 1.5])]
        [1.0, 3.5]
        """
        when, length, count = as_times(times), self.queue.period, len(self._periods)
        if when.max() > length * count * (1 + 1e-12):
            raise InvalidModelError(
                f"the day ends at {length * count:.12g}, before the time {when.max():.12g}"
            )
        which = np.clip(np.ceil(when / length * (1 - 1e-14)) - 1, 0, count - 1).astype(int)
        found = {}
        for k in np.unique(which).tolist():
            chosen = np.flatnonzero(which == k)
            chosen = chosen[np.argsort(when[chosen])]
            period = self._periods[k]
            for i, spread in zip(chosen.tolist(), period.at(when[chosen] - k * length), strict=True):
                found[i] = count_of(spread, period.ladder)
        return tuple(found[i] for i in range(len(when)))

    def _of_arrivals(self, measure: Callable[[Cohort], Any], without: Any) -> Array:
        lines = Lines(self._periods[0].rules)
        values = []
        for k, period in counted(enumerate(self._periods), "periods", len(self._periods)):
            later = later_stages(self._stages, k, self._periodic)
            values.append(
                measure(Cohort(period, later, self._periodic, lines)) if period.stage.rate else without
            )
        return np.array(values, dtype=np.float64)

    def _share(self, bounds: Callable[[Period], tuple[float, float]]) -> Array:
        return frozen(np.array([p.share(*bounds(p)) if p.stage.rate else 0.0 for p in self._periods]))

    @watched("finding the service levels")
    def service_level(self, t: ArrayLike) -> Array:
        """The share of each period's arrivals whose service starts within `t`; a row for each t of an array.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> service, patience = qbd.exponential(1), qbd.exponential(0.5)
        >>> day = qbd.TimeVaryingQueue([4, 10, 6], service, [5, 11, 7], period=10, patience=patience)
        >>> day.solve().service_level(0.2).round(6).tolist()
        [0.773756, 0.7701, 0.681151]
        """
        waits = checks.as_waits(t)

        def served(cohort: Cohort) -> list[float]:
            return [cohort.served_within(wait) for wait in waits.ravel().tolist()]

        return self._of_arrivals(served, [1.0] * waits.size).T.reshape(*waits.shape, len(self._periods))

    @cached_property
    def wait_probability(self) -> Array:
        """The share of each period's arrivals that are admitted and have to wait.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> day = qbd.TimeVaryingQueue([1, 3], qbd.exponential(2), [1, 2], period=1000)
        >>> day.solve().wait_probability.round(2).tolist()  # nearly those of the long run
        [0.5, 0.64]
        """
        return self._share(lambda period: (period.stage.servers, period.rules.capacity - 1))

    @cached_property
    def loss_probability(self) -> Array:
        """The share of each period's arrivals that find the system full.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> day = qbd.TimeVaryingQueue([1], qbd.exponential(1), 2, period=1, capacity=2)
        >>> day.solve("periodic").loss_probability.round(9).tolist()  # Erlang's B formula
        [0.2]
        """
        return self._share(lambda period: (period.rules.capacity, math.inf))

    @cached_property
    def _time_in_line(self) -> Array:
        """Over all arrivals."""
        return self._of_arrivals(lambda cohort: cohort.fate()[1], 0.0)

    @cached_property
    def abandon_probability(self) -> Array:
        """The share of each period's arrivals that give up waiting, in that period or later.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> one = qbd.exponential(1)
        >>> day = qbd.TimeVaryingQueue([1], one, 1, period=1, patience=one)
        >>> day.solve("periodic").abandon_probability.round(6).tolist()  # 1/e
        [0.367879]
        """
        if self.queue.patience is None:
            return frozen(np.zeros(len(self._periods)))
        return frozen(np.minimum(self._time_in_line / self.queue.patience.mean(), 1))

    @cached_property
    def mean_wait(self) -> Array:
        """The mean time in the line of each period's admitted customers, until served or gone.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> day = qbd.TimeVaryingQueue([1, 0], qbd.exponential(1), [0, 100], period=6)
        >>> day.solve().mean_wait.round(9).tolist()  # all wait for the doors to open
        [3.0, 0.0]
        """
        admitted = np.array([period.share(0, period.rules.capacity - 1) for period in self._periods])
        return frozen(self._time_in_line / np.where(admitted > 0, admitted, 1))

    @cached_property
    def utilization(self) -> Array:
        """The share of each period for which one of its servers is busy; a call centre's occupancy.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> day = qbd.TimeVaryingQueue([1], qbd.exponential(2), servers=1, period=1)
        >>> day.solve("periodic").utilization.round(9).tolist()
        [0.5]
        """
        return frozen(np.array([period.utilization for period in self._periods]))

    def _quick_columns(self) -> dict[str, Any]:
        columns = {"arrival rate": self.queue.rates, "servers": self.queue.servers}
        columns["mean present at the end"] = np.array([count.mean() for count in self.number_in_system])
        columns["utilization"] = self.utilization
        columns["wait probability"] = self.wait_probability
        if self.queue.capacity is not None:
            columns["loss probability"] = self.loss_probability
        return columns

    @watched("summarising")
    def summary(self, wait: float | None = None) -> "pd.DataFrame":
        """The main measures, with a row for each period; with a `wait`, also the service level.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> service, patience = qbd.exponential(1), qbd.exponential(0.5)
        >>> day = qbd.TimeVaryingQueue([4, 10, 6], service, [5, 11, 7], period=10, patience=patience)
        >>> day.solve().summary(wait=0.2)["service level"].round(2).tolist()
        [0.77, 0.77, 0.68]
        """
        import pandas as pd

        columns = self._quick_columns()
        if self.queue.patience is not None:
            columns["abandon probability"] = self.abandon_probability
        columns["mean wait"] = self.mean_wait
        if wait is not None:
            columns["service level"] = self.service_level(wait)
        return pd.DataFrame(columns).rename_axis("period")

    @watched("plotting")
    def plot(self, wait: float | None = None) -> "Figure":
        """The staff and the number present over the day, and the shares; with a `wait`, the service level.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> day = qbd.TimeVaryingQueue([4, 10, 6], qbd.exponential(1), [5, 11, 7], period=10)
        >>> figure = day.solve().plot(wait=0.2)
        """
        from qbdlib.display.transient import day_figure

        queue, count = self.queue, len(self._periods)
        times = np.linspace(0, queue.period * count, count * max(_POINTS_DRAWN // count, 1) + 1)
        shares = {} if wait is None else {f"served within {wait:.4g}": self.service_level(wait)}
        shares["have to wait"] = self.wait_probability
        if queue.patience is not None:
            shares["give up"] = self.abandon_probability
        if queue.capacity is not None:
            shares["are turned away"] = self.loss_probability
        return day_figure(times, self.at(times), queue.offered_load, queue.servers, shares)

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import paragraphs, some_rows

        how = "periodic " * self._periodic
        return paragraphs(f"**Exact solution** of a {how}day.", some_rows("period", self._quick_columns()))

    def __repr__(self) -> str:
        return f"<solution of {self.queue!r}>"
