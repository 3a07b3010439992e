"""`TimeVaryingQueue`: the Mt/PH/ct queue, with a piecewise-constant arrival rate and staffing level."""

from typing import TYPE_CHECKING

from qbdlib._progress import watched
from qbdlib.distributions.base import Seed
from qbdlib.errors import warn
from qbdlib.queues.time_varying.model import Start, TimeVaryingModel, as_start
from qbdlib.queues.time_varying.solution import TimeVaryingSolution

if TYPE_CHECKING:
    from qbdlib.simulation.time_varying import TimeVaryingSimulation


class TimeVaryingQueue(TimeVaryingModel):
    """A queue whose Poisson arrival rate and number of servers change from one period to the next.

    Waiting customers carry over to the next period. When the staffing level falls, idle servers leave first.
    A busy server who leaves still completes the current service (the exhaustive discipline), but that
    customer is no longer counted in the system. The servers of the last period stay on after it, unless the
    schedule is periodic.

    Parameters
    ----------
    rates : array_like
        The arrival rate in each period, per unit of time. It may be 0.
    service : PH
    servers : array_like or int
        The number of servers in each period, or one number for all periods. It may be 0.
    period : float
        The length of a period.
    capacity : int, optional
        The maximum number of customers in the system, including those in service.
    patience : PH, optional
        An `exponential` time after which a customer who is still waiting abandons.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> service, patience = qbd.exponential(1), qbd.exponential(0.5)
    >>> queue = qbd.TimeVaryingQueue([4, 10, 6], service, [5, 11, 7], period=10, patience=patience)
    >>> queue.solve().service_level(0.2).round(4).tolist()
    [0.7738, 0.7701, 0.6812]

    References
    ----------
    Ingolfsson, A., Akhmetshina, E., Budge, S., Li, Y. and Wu, X. (2007). A survey and experimental comparison
    of service-level-approximation methods for nonstationary M(t)/M/s(t) queueing systems with exhaustive
    discipline. INFORMS Journal on Computing 19, 201-214.
    """

    @watched("solving the time-varying queue")
    def solve(self, start: Start = 0) -> TimeVaryingSolution:
        """The transient or periodic solution, by uniformization. Probabilities are accurate to 1e-9.

        Parameters
        ----------
        start : int or "periodic"
            The number in the system at time 0, with all services just started. "periodic" gives the periodic
            steady state, in which the schedule repeats forever and each cycle starts as the last one ended.

        Raises
        ------
        UnstableQueueError
            If `start` is "periodic" and the queue grows from cycle to cycle. Single periods may be
            overloaded.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> steady = qbd.TimeVaryingQueue([1, 1], qbd.exponential(2), servers=1, period=3)
        >>> round(steady.solve("periodic").number_in_system[0].mean(), 9)  # as for M/M/1
        1.0
        """
        return TimeVaryingSolution(self, as_start(start, self))

    @watched("simulating the time-varying queue")
    def simulate(self, days: int | None = None, seed: Seed = 0, start: Start = 0) -> "TimeVaryingSimulation":
        """Simulation estimates of the solution's measures, with confidence intervals.

        `days` is the number of simulated passes through the schedule. The default is enough for about 200,000
        customers, and at least 60.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> service, patience = qbd.exponential(1), qbd.exponential(0.5)
        >>> queue = qbd.TimeVaryingQueue([4, 10, 6], service, [5, 11, 7], period=10, patience=patience)
        >>> estimate = queue.simulate(days=300).service_level(0.2)
        >>> bool(estimate.low[0] < 0.773756 < estimate.high[0])
        True
        """
        from qbdlib.simulation.time_varying import TimeVaryingSimulation

        run = TimeVaryingSimulation(self, days, seed, as_start(start, self))
        if run.doubt:
            warn(run.doubt)
        return run

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import abridged_table, headline, paragraphs, plural

        facts = {"period": self.period, "mean service": self.service.mean()}
        if self.patience is not None:
            facts["mean patience"] = self.patience.mean()
        if self.capacity is not None:
            facts["capacity"] = self.capacity
        columns = {"arrival rate": self.rates, "offered load": self.offered_load, "servers": self.servers}
        title = f"A time-varying queue with {plural(len(self.rates), 'period')}"
        return paragraphs(headline(title, facts), abridged_table("period", columns))

    def __repr__(self) -> str:
        return (
            f"TimeVaryingQueue({len(self.rates):,} periods of {self.period:.10g}, offered load up to "
            f"{self.offered_load.max():.6g}, servers up to {self.servers.max():,})"
        )
