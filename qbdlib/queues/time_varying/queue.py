"""The queue through a day that users hold."""

from typing import TYPE_CHECKING

from qbdlib._progress import watched
from qbdlib.distributions.base import Seed
from qbdlib.errors import warn
from qbdlib.queues.time_varying.model import Start, TimeVaryingModel, as_start
from qbdlib.queues.time_varying.solution import TimeVaryingSolution

if TYPE_CHECKING:
    from qbdlib.simulation.time_varying import TimeVaryingSimulation


class TimeVaryingQueue(TimeVaryingModel):
    """One line, whose Poisson arrival rate and number of servers change from each period to the next.

    The line carries over. When staff falls, idle servers go first; a busy one who goes finishes that
    customer, who leaves the count at once. After the last period its servers stay on, unless the day is
    periodic.

    Parameters
    ----------
    rates : array_like
        The arrival rate in each period, per unit of time. It may be 0.
    service : PH
    servers : array_like or int
        The servers in each period, or in all. There may be none.
    period : float
        The length of a period.
    capacity : int, optional
        The most customers in the system, those in service included.
    patience : PH, optional
        An `exponential` time after which a customer who is still waiting leaves.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> service, patience = qbd.exponential(1), qbd.exponential(0.5)
    >>> day = qbd.TimeVaryingQueue([4, 10, 6], service, [5, 11, 7], period=10, patience=patience)
    >>> day.solve().service_level(0.2).round(4).tolist()
    [0.7738, 0.7701, 0.6812]

    References
    ----------
    Ingolfsson, A., Akhmetshina, E., Budge, S., Li, Y. and Wu, X. (2007). A survey and experimental comparison
    of service-level-approximation methods for nonstationary M(t)/M/s(t) queueing systems with exhaustive
    discipline. INFORMS Journal on Computing 19, 201-214.
    """

    @watched("solving the day")
    def solve(self, start: Start = 0) -> TimeVaryingSolution:
        """The exact solution, to 1e-9.

        Parameters
        ----------
        start : int or "periodic"
            The number present when the day begins, with fresh services. A "periodic" day is one of an endless
            row of such days, each of which begins as the last one ended.

        Raises
        ------
        UnstableQueueError
            If the line of a periodic day would grow without end. Single periods may be overloaded.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> steady = qbd.TimeVaryingQueue([1, 1], qbd.exponential(2), servers=1, period=3)
        >>> round(steady.solve("periodic").number_in_system[0].mean(), 9)  # as for M/M/1
        1.0
        """
        return TimeVaryingSolution(self, as_start(start, self))

    @watched("simulating the day")
    def simulate(self, days: int | None = None, seed: Seed = 0, start: Start = 0) -> "TimeVaryingSimulation":
        """Estimates of the solution's measures, with confidence intervals, from so many seeded days.

        By default there are enough days for about 200,000 customers, and at least 60.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> service, patience = qbd.exponential(1), qbd.exponential(0.5)
        >>> day = qbd.TimeVaryingQueue([4, 10, 6], service, [5, 11, 7], period=10, patience=patience)
        >>> found = day.simulate(days=300).service_level(0.2)
        >>> bool(found.low[0] < 0.773756 < found.high[0])
        True
        """
        from qbdlib.simulation.time_varying import TimeVaryingSimulation

        run = TimeVaryingSimulation(self, days, seed, as_start(start, self))
        if run.doubt:
            warn(run.doubt)
        return run

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import headline, paragraphs, plural, some_rows

        facts = {"period": self.period, "mean service": self.service.mean()}
        if self.patience is not None:
            facts["mean patience"] = self.patience.mean()
        if self.capacity is not None:
            facts["capacity"] = self.capacity
        columns = {"arrival rate": self.rates, "offered load": self.offered_load, "servers": self.servers}
        title = f"A day of {plural(len(self.rates), 'period')}"
        return paragraphs(headline(title, facts), some_rows("period", columns))

    def __repr__(self) -> str:
        return (
            f"TimeVaryingQueue({len(self.rates):,} periods of {self.period:.10g}, offered load up to "
            f"{self.offered_load.max():.6g}, servers up to {self.servers.max():,})"
        )
