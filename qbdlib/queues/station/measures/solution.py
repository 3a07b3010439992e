"""The base class of a queue's stationary solution, with the performance measures common to all solvers."""

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import Array, as_waiting_times, frozen
from qbdlib._progress import watched
from qbdlib._solution import BaseSolution, mean_and_quantile, summary_table
from qbdlib.chains import gm1_rate_matrix, rate_matrix
from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.distributions.base import Discrete, Distribution, at_plot_accuracy, without_fallback
from qbdlib.errors import InvalidModelError, UndefinedError
from qbdlib.processes import MAP
from qbdlib.queues.station.blocks.level_by_level import StationChain
from qbdlib.queues.station.model import MarkovianStation, StationModel

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from qbdlib.queues.station.measures.departures import Departures

_NEGLIGIBLE_WAITING_TAIL = 1e-15  # where P(W > t | W > 0) is below this, E min(W, t) equals E W to rounding


def _limited_mean(wait: Distribution, times: Array) -> Array:
    """E min(W, t) for each t, by integrating P(W > u) between successive values of t."""
    from scipy.integrate import quad

    wait_probability = wait.sf(0)
    ends, indices = np.unique(times, return_inverse=True)
    means, total, previous = np.full(len(ends), wait.mean()), 0.0, 0.0
    for i, end in enumerate(ends.tolist()):
        if wait.sf(end) <= _NEGLIGIBLE_WAITING_TAIL * wait_probability:
            break
        total += quad(wait.sf, previous, end, epsabs=1e-13 * wait.mean(), epsrel=1e-11, limit=200)[0]
        means[i], previous = total, end
    return means[indices].reshape(times.shape)


class Solution(BaseSolution):
    """The stationary behaviour of a `Queue`. Measures are computed when first asked for.

    Attributes
    ----------
    number_in_system, number_in_queue
        The time-stationary distributions of the number in the system and the number waiting.
    residual : float
        The residual of the balance equations, relative to the total probability flow.
    exact : bool
        False only at a station of a `Tandem`, where the arrivals or the service are approximated.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve()
    >>> solution.number_in_system.pmf([0, 1, 2]).round(9).tolist()
    [0.5, 0.25, 0.125]
    """

    exact = True

    def __init__(self, queue: StationModel, number_in_system: Discrete, residual: float) -> None:
        self.queue = queue
        self.number_in_system = number_in_system
        self.residual = residual

    @abstractmethod
    def level(self, k: int) -> Array:
        """The stationary probabilities of k customers in the system, by phase.

        The phases are those of `queue.chain().states(k)`; the arrival phase varies slowest.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve()
        >>> solution.level(1).round(9).tolist()
        [0.15625, 0.125]
        """

    @property
    @abstractmethod
    def waiting_time(self) -> Distribution:
        """The distribution of an admitted customer's time in the queue, until service or abandonment.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve()
        >>> round(solution.waiting_time.sf(1), 6)  # exp(-1) / 2
        0.18394
        """

    @property
    @abstractmethod
    def sojourn_time(self) -> Distribution:
        """The distribution of an admitted customer's time in the system (the response time).

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve()
        >>> round(solution.sojourn_time.mean(), 9)
        1.0
        """

    @property
    @abstractmethod
    def wait_probability(self) -> float:
        """The probability that an arriving customer is admitted and has to wait.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve()
        >>> round(solution.wait_probability, 9)
        0.5
        """

    @property
    @abstractmethod
    def loss_probability(self) -> float:
        """The blocking probability: the probability that an arriving customer finds the system full.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(1), servers=2, capacity=2).solve()
        >>> round(solution.loss_probability, 9)  # Erlang's B formula
        0.2
        """

    @property
    def abandon_probability(self) -> float:
        """The probability that an arriving customer abandons the queue (reneges).

        Examples
        --------
        >>> import qbdlib as qbd
        >>> one = qbd.exponential(1)
        >>> round(qbd.Queue(one, one, patience=one).solve().abandon_probability, 6)  # 1/e
        0.367879
        """
        patience = self.queue.patience
        if patience is None:
            return 0.0
        return min(self.number_in_queue.mean() / patience.mean() / self.queue.arrivals.rate, 1.0)

    @watched("finding a service level")
    def service_level(self, t: ArrayLike) -> Any:
        """The fraction of all arrivals whose service starts within `t`, a number or an array.

        Customers who are blocked or who abandon count as not served.

        Examples
        --------
        There are 100 calls in 30 minutes, with a mean duration of 3 minutes and a mean patience of 1 minute.
        The fraction that 12 agents answer within 20 seconds is:

        >>> import qbdlib as qbd
        >>> centre = qbd.Queue(qbd.poisson(100 / 30), qbd.exponential(1 / 3), 12, patience=qbd.exponential(1))
        >>> round(centre.solve().service_level(20 / 60), 4)
        0.8603
        """
        times = as_waiting_times(t)
        wait, patience = without_fallback(self.waiting_time), self.queue.patience
        fraction = np.asarray(wait.cdf(times))
        if patience is not None:  # every waiting customer abandons at the same rate
            fraction = np.maximum(fraction - _limited_mean(wait, times) / patience.mean(), wait.cdf(0))
        fraction = fraction * (1 - self.loss_probability)
        return float(fraction) if fraction.ndim == 0 else fraction

    @property
    @abstractmethod
    def decay_rate(self) -> float:
        """The asymptotic ratio P(k + 1 in the system) / P(k in the system); 0 with a capacity or patience.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve()
        >>> round(solution.decay_rate, 9)
        0.5
        """

    @cached_property
    def R(self) -> Array:
        """The rate matrix: level(k + 1) = level(k) @ R for every k from the number of servers on.

        A queue with a finite capacity, abandonment or infinitely many servers has no rate matrix, and
        raises an `UndefinedError`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).solve()
        >>> solution.R.round(9).tolist()
        [[0.3125, 0.25], [0.0625, 0.25]]
        """
        queue = self.queue
        if queue.capacity is not None or queue.patience is not None or queue.unlimited:
            raise UndefinedError(
                f"the {queue.kendall} queue is not an infinite, level-independent chain, so it has no rate "
                "matrix; level(k) gives the probabilities of any level"
            )
        return self._rate_matrix()

    def _rate_matrix(self) -> Array:
        """R, computed from the repeating blocks. A subclass that already holds R overrides this."""
        k = 2 * self.queue.servers + 1  # from this level no server can become idle in one transition
        row = StationChain(cast(MarkovianStation, self.queue)).row(k)
        if self.queue.discrete:
            return frozen(gm1_rate_matrix([row[j] for j in sorted(row, reverse=True)]))
        return frozen(rate_matrix(row[k - 1], row[k], row[k + 1]))

    @property
    def departures(self) -> "Departures | MAP":
        """The departure process, with the moments and autocorrelations of the interdeparture times.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve()
        >>> round(solution.departures.var(), 9)  # the departures are Poisson, by Burke's theorem
        1.0
        """
        raise InvalidModelError(
            "departures are supported in continuous time only: one slot can hold several completions"
        )

    @cached_property
    def number_in_queue(self) -> Distribution:
        """The time-stationary distribution of the number of waiting customers.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve()
        >>> round(solution.number_in_queue.mean(), 9)
        0.5
        """
        assert isinstance(self.number_in_system, LevelDistribution)
        return self.number_in_system.shifted(self.queue.servers)

    @cached_property
    def utilization(self) -> float:
        """The fraction of time that a server is busy.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve()
        >>> round(solution.utilization, 9)
        0.5
        """
        return min(float(np.mean(self.number_in_system.sf(np.arange(self.queue.servers)))), 1.0)

    @property
    def throughput(self) -> float:
        """Service completions per unit of time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(1), capacity=1).solve()
        >>> round(solution.throughput, 9)
        0.5
        """
        return self.utilization * self.queue.servers / self.queue.service.mean()

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures as a table; quantiles too costly to compute are omitted.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve()
        >>> print(round(solution.summary().loc["mean waiting time", "value"], 9))
        0.5
        """
        rows = {"load": self.queue.load, "utilization": self.utilization, "throughput": self.throughput}
        for name in "wait_probability", "loss_probability", "abandon_probability":
            rows[name.replace("_", " ")] = getattr(self, name)
        for name in "number_in_system", "number_in_queue", "waiting_time", "sojourn_time":
            rows |= mean_and_quantile(name.replace("_", " "), getattr(self, name))
        rows["decay rate"] = self.decay_rate
        return summary_table(rows)

    @watched("plotting")
    def plot(self) -> "Figure":
        """Plot the distribution of the number in the system, and the waiting-time and sojourn-time tails.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve()
        >>> figure = solution.plot()
        """
        from qbdlib.display.plots import solution_figure

        def wait() -> Distribution:
            return at_plot_accuracy(without_fallback(self.waiting_time))

        def sojourn() -> Distribution:
            return at_plot_accuracy(without_fallback(self.sojourn_time))

        title = self._title if self.exact else f"{self._title} (approximate)"
        return solution_figure(without_fallback(self.number_in_system), wait, sojourn, title)

    @property
    def _title(self) -> str:
        from qbdlib.display.matrices import format_significant

        queue = self.queue
        if queue.unlimited:
            return f"{queue.kendall} at offered load {format_significant(queue.offered_load, 4)}"
        return f"{queue.kendall} at load {format_significant(queue.load, 4)}"

    def _quick_measures(self) -> dict[str, float]:
        """The measures that need no waiting-time distribution; in discrete time, P(wait) does need it."""
        queue = self.queue
        in_system, in_queue = self.number_in_system.mean(), self.number_in_queue.mean()
        rows = {"mean number in system": in_system, "mean number in queue": in_queue}
        if queue.discrete:  # Little's law
            rows["mean waiting time"] = in_queue / self.throughput
            rows["mean sojourn time"] = in_system / self.throughput
        else:
            rows["mean waiting time"] = self.waiting_time.mean()
            rows["mean sojourn time"] = self.sojourn_time.mean()
            rows["wait probability"] = self.wait_probability
        if queue.capacity is not None:
            rows["loss probability"] = self.loss_probability
        if queue.patience is not None:
            rows["abandon probability"] = self.abandon_probability
        rows["utilization"] = self.utilization
        return rows

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import paragraphs, table

        kind = "Exact" if self.exact else "Approximate"
        return paragraphs(f"**{kind} solution** of {self._title}.", table(self._quick_measures()))

    def __repr__(self) -> str:
        kind = "solution" if self.exact else "approximate solution"
        return f"<{kind} of {self.queue!r}: mean number in the system {self.number_in_system.mean():.6g}>"
