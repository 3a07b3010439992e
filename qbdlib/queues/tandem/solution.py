"""The stationary solution of a tandem queue."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from qbdlib._progress import watched
from qbdlib._solution import BaseSolution, join_summaries
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.tandem.model import TandemModel

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class TandemSolution(BaseSolution):
    """The stationary behaviour of a `Tandem`.

    Attributes
    ----------
    stations : tuple of Solution
        Each has its own `exact`. Its `queue.arrivals` is the MAP for the previous station's departures.
    exact : bool
        Whether every station is solved exactly.
    residual : float
        The largest of their residuals. It does not measure the error of an approximation.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> solution = qbd.Tandem(qbd.poisson(1), [qbd.erlang(2, 4)] * 3).solve()
    >>> [station.exact for station in solution.stations], solution.exact
    ([True, True, False], False)
    """

    def __init__(self, queue: TandemModel, stations: Sequence[Solution]) -> None:
        self.queue, self.stations = queue, tuple(stations)
        self.exact = all(station.exact for station in stations)
        self.residual = max(station.residual for station in stations)

    @property
    def mean_sojourn_time(self) -> float:
        """The mean end-to-end sojourn time. `simulate` estimates its distribution.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.Tandem(qbd.poisson(1), [qbd.exponential(2)] * 3).solve().mean_sojourn_time, 9)
        3.0
        """
        return sum(station.sojourn_time.mean() for station in self.stations)

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures, with a column for each station.

        The last two rows give the mean time from arrival at the first station to departure from this one, and
        whether the column is exact (1) or approximate (0).

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Tandem(qbd.poisson(1), [qbd.erlang(2, 4)] * 3).solve().summary().loc["exact"].tolist()
        [1.0, 1.0, 0.0]
        """
        table = join_summaries({f"station {k}": station.summary() for k, station in enumerate(self.stations)})
        table.loc["mean time since entering the line"] = table.loc["mean sojourn time"].cumsum()
        table.loc["exact"] = [float(station.exact) for station in self.stations]
        return table

    @watched("plotting")
    def plot(self) -> "Figure":
        """Plot the mean numbers in service and in the queue at each station; approximations are hatched.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.Tandem(qbd.poisson(1), [qbd.erlang(2, 4)] * 3).solve().plot()
        """
        from qbdlib.display.plots import tandem_figure

        in_service = [station.queue.offered_load for station in self.stations]
        in_queue = [station.number_in_queue.mean() for station in self.stations]
        return tandem_figure(in_service, in_queue, [station.exact for station in self.stations])

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import headline, paragraphs, plural, table

        rows = {}
        for k, station in enumerate(self.stations):
            means = station.number_in_system.mean(), station.waiting_time.mean(), station.sojourn_time.mean()
            rows[str(k)] = (*means, "exact" if station.exact else "approximate")
        header = "station", "mean number in system", "mean waiting time", "mean sojourn time", "result"
        kind = "Exact" if self.exact else "Approximate"
        title = f"{kind} solution of {plural(len(rows), 'station')} in tandem"
        return paragraphs(headline(title, {"mean sojourn time": self.mean_sojourn_time}), table(rows, header))

    def __repr__(self) -> str:
        kind = "exact" if self.exact else "approximate"
        return f"<{kind} solution of {self.queue!r}: mean sojourn time {self.mean_sojourn_time:.6g}>"
