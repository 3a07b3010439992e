"""The performance measures of a time-varying queue, period by period."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array, frozen
from qbdlib._progress import counted, watched
from qbdlib._solution import BaseSolution
from qbdlib.chains.transient.solution import (
    REFINED_TRUNCATION_TOLERANCE,
    TransientLevelDistribution,
    as_times,
    level_marginal,
)
from qbdlib.errors import InvalidModelError
from qbdlib.queues.time_varying.model import (
    CommonParameters,
    PeriodParameters,
    TimeVaryingModel,
    common_parameters_of,
    period_parameters_of,
)
from qbdlib.queues.time_varying.period import PeriodSolution, initial_distribution, solve_periods
from qbdlib.queues.time_varying.periodic_steady_state import solve_periodic
from qbdlib.queues.time_varying.waiting import ArrivalCohort, WaitingChainCache

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_PLOT_POINTS = 240


def solve_schedule(
    schedule: Sequence[PeriodParameters], common: CommonParameters, in_system: int | None
) -> list[PeriodSolution]:
    """Solve all periods from `in_system` initial customers, or in the periodic steady state if it is None."""
    if in_system is None:
        return solve_periodic(schedule, common)
    initial = initial_distribution(schedule[0], common, in_system)
    return solve_periods(schedule, common, initial, schedule[0].servers)


def later_periods(schedule: Sequence[PeriodParameters], k: int, periodic: bool) -> list[PeriodParameters]:
    """The parameters of the periods after period k; for one whole cycle if the schedule is periodic."""
    return [*schedule[k + 1 :], *(schedule[: k + 1] if periodic else [])]


def _final_count_with_far_tail(
    schedule: Sequence[PeriodParameters], common: CommonParameters, in_system: int
) -> TransientLevelDistribution:
    """The final number in the system, recomputed with the smallest truncation error, for its far tail."""
    initial = initial_distribution(schedule[0], common, in_system)
    last = solve_periods(schedule, common, initial, schedule[0].servers, REFINED_TRUNCATION_TOLERANCE)[-1]
    return level_marginal(last.end, last.transitions)


class TimeVaryingSolution(BaseSolution):
    """The solution of a `TimeVaryingQueue`. Each probability is an array, with an entry for each period.

    An entry is an average over the arrivals of its period. A period without arrivals has service level 1, and
    its other probabilities and its mean wait are 0.

    Attributes
    ----------
    number_in_system : tuple of distributions
        `number_in_system[k]` is the distribution just before period k ends.
    residual : float
        The probability mass lost by truncation, which bounds the truncation error.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> service, patience = qbd.exponential(1), qbd.exponential(0.5)
    >>> queue = qbd.TimeVaryingQueue([4, 10, 6], service, [5, 11, 7], period=10, patience=patience)
    >>> [round(count.mean(), 6) for count in queue.solve().number_in_system]
    [4.309798, 10.648332, 6.440407]
    """

    def __init__(self, queue: TimeVaryingModel, present: int | None) -> None:
        self.queue, self._periodic = queue, present is None
        schedule, common = period_parameters_of(queue), common_parameters_of(queue)
        self._schedule, self._periods = schedule, solve_schedule(schedule, common, present)
        self.residual = self._periods[-1].end.lost
        counts = []
        for k, period in enumerate(self._periods):
            recompute = None
            if present is not None:
                recompute = partial(_final_count_with_far_tail, schedule[: k + 1], common, present)
            counts.append(level_marginal(period.end, period.transitions, recompute))
        self.number_in_system = tuple(counts)

    @cached_property
    def number_in_queue(self) -> tuple[TransientLevelDistribution, ...]:
        """The distribution of the number of waiting customers, just before each period ends.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> closed = qbd.TimeVaryingQueue([2, 3], qbd.exponential(1), servers=0, period=1).solve()
        >>> [round(count.mean(), 9) for count in closed.number_in_queue]
        [2.0, 5.0]
        """
        pairs = zip(self.number_in_system, self.queue.servers.tolist(), strict=True)
        return tuple(count.shifted(servers) for count, servers in pairs)

    @watched("computing the transient distribution")
    def at(self, times: ArrayLike) -> tuple[TransientLevelDistribution, ...]:
        """The distribution of the number in the system at each time, before any staffing change then.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> closed = qbd.TimeVaryingQueue([2, 3], qbd.exponential(1), servers=0, period=1).solve()
        >>> [round(count.mean(), 9) for count in closed.at([0.5, 1.5])]
        [1.0, 3.5]
        """
        when, length, count = as_times(times), self.queue.period, len(self._periods)
        if when.max() > length * count * (1 + 1e-12):
            raise InvalidModelError(
                f"the last period ends at {length * count:.12g}, before the time {when.max():.12g}"
            )
        period_of = np.clip(np.ceil(when / length * (1 - 1e-14)) - 1, 0, count - 1).astype(int)
        counts = {}
        for k in np.unique(period_of).tolist():
            chosen = np.flatnonzero(period_of == k)
            chosen = chosen[np.argsort(when[chosen])]
            period = self._periods[k]
            for i, distribution in zip(chosen.tolist(), period.at(when[chosen] - k * length), strict=True):
                counts[i] = level_marginal(distribution, period.transitions)
        return tuple(counts[i] for i in range(len(when)))

    def _arrival_averages(self, measure: Callable[[ArrivalCohort], Any], default: Any) -> Array:
        """A `measure` of each period's arrivals, or `default` for a period that has none."""
        chains = WaitingChainCache(self._periods[0].common)
        values = []
        for k, period in counted(enumerate(self._periods), "periods", len(self._periods)):
            if period.parameters.rate:
                later = later_periods(self._schedule, k, self._periodic)
                values.append(measure(ArrivalCohort(period, later, self._periodic, chains)))
            else:
                values.append(default)
        return np.array(values, dtype=np.float64)

    def _fraction_finding(self, bounds: Callable[[PeriodSolution], tuple[float, float]]) -> Array:
        """The fraction of each period's arrivals who find a number in the system within the `bounds`."""
        fractions = [p.time_fraction(*bounds(p)) if p.parameters.rate else 0.0 for p in self._periods]
        return frozen(np.array(fractions))

    @watched("finding the service levels")
    def service_level(self, t: ArrayLike) -> Array:
        """The fraction of each period's arrivals whose service starts within `t`.

        If `t` is an array, there is a row for each of its entries.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> service, patience = qbd.exponential(1), qbd.exponential(0.5)
        >>> queue = qbd.TimeVaryingQueue([4, 10, 6], service, [5, 11, 7], period=10, patience=patience)
        >>> queue.solve().service_level(0.2).round(6).tolist()
        [0.773756, 0.7701, 0.681151]
        """
        waits = checks.as_waiting_times(t)

        def served(cohort: ArrivalCohort) -> list[float]:
            return [cohort.served_within(wait) for wait in waits.ravel().tolist()]

        return self._arrival_averages(served, [1.0] * waits.size).T.reshape(*waits.shape, len(self._periods))

    @cached_property
    def wait_probability(self) -> Array:
        """The fraction of each period's arrivals that are admitted and have to wait.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.TimeVaryingQueue([1, 3], qbd.exponential(2), [1, 2], period=1000)
        >>> queue.solve().wait_probability.round(2).tolist()  # close to the steady-state values
        [0.5, 0.64]
        """
        return self._fraction_finding(lambda period: (period.parameters.servers, period.common.capacity - 1))

    @cached_property
    def loss_probability(self) -> Array:
        """The blocking probability: the fraction of each period's arrivals that find the system full.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.TimeVaryingQueue([1], qbd.exponential(1), 2, period=1, capacity=2)
        >>> queue.solve("periodic").loss_probability.round(9).tolist()  # the Erlang B formula
        [0.2]
        """
        return self._fraction_finding(lambda period: (period.common.capacity, math.inf))

    @cached_property
    def _mean_time_in_queue(self) -> Array:
        """The mean time in the queue over all of each period's arrivals, with 0 for a blocked one."""
        return self._arrival_averages(lambda cohort: cohort.served_probability_and_mean_wait()[1], 0.0)

    @cached_property
    def abandon_probability(self) -> Array:
        """The fraction of each period's arrivals that abandon, in that period or later.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> one = qbd.exponential(1)
        >>> queue = qbd.TimeVaryingQueue([1], one, 1, period=1, patience=one)
        >>> queue.solve("periodic").abandon_probability.round(6).tolist()  # 1/e
        [0.367879]
        """
        if self.queue.patience is None:
            return frozen(np.zeros(len(self._periods)))
        return frozen(np.minimum(self._mean_time_in_queue / self.queue.patience.mean(), 1))

    @cached_property
    def mean_wait(self) -> Array:
        """The mean waiting time of each period's admitted customers, until service or abandonment.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.TimeVaryingQueue([1, 0], qbd.exponential(1), [0, 100], period=6)
        >>> queue.solve().mean_wait.round(9).tolist()  # all wait for the doors to open
        [3.0, 0.0]
        """
        admitted = np.array([period.time_fraction(0, period.common.capacity - 1) for period in self._periods])
        return frozen(self._mean_time_in_queue / np.where(admitted > 0, admitted, 1))

    @cached_property
    def utilization(self) -> Array:
        """The mean fraction of servers that are busy in each period; a call centre's occupancy.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.TimeVaryingQueue([1], qbd.exponential(2), servers=1, period=1)
        >>> queue.solve("periodic").utilization.round(9).tolist()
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
        >>> queue = qbd.TimeVaryingQueue([4, 10, 6], service, [5, 11, 7], period=10, patience=patience)
        >>> queue.solve().summary(wait=0.2)["service level"].round(2).tolist()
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
        """Plot the staffing level, the number in the system and each period's probabilities over time.

        With a `wait`, the service level is plotted too.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> queue = qbd.TimeVaryingQueue([4, 10, 6], qbd.exponential(1), [5, 11, 7], period=10)
        >>> figure = queue.solve().plot(wait=0.2)
        """
        from qbdlib.display.transient import time_varying_figure

        queue, count = self.queue, len(self._periods)
        times = np.linspace(0, queue.period * count, count * max(_PLOT_POINTS // count, 1) + 1)
        fractions = {} if wait is None else {f"served within {wait:.4g}": self.service_level(wait)}
        fractions["delayed"] = self.wait_probability
        if queue.patience is not None:
            fractions["abandoned"] = self.abandon_probability
        if queue.capacity is not None:
            fractions["blocked"] = self.loss_probability
        return time_varying_figure(times, self.at(times), queue.offered_load, queue.servers, fractions)

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import abridged_table, paragraphs

        prefix = "periodic " * self._periodic
        return paragraphs(
            f"**Exact solution** of a {prefix}time-varying queue.",
            abridged_table("period", self._quick_columns()),
        )

    def __repr__(self) -> str:
        return f"<solution of {self.queue!r}>"
