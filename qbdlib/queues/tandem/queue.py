"""The public `Tandem` class: queues in series, solved station by station by traffic-based decomposition."""

from typing import TYPE_CHECKING, Literal

from qbdlib._progress import counted, watched
from qbdlib.distributions.base import Seed
from qbdlib.errors import ConvergenceError, InvalidModelError, ModelTooLargeError, warn
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import StationModel, is_markovian
from qbdlib.queues.station.queue import Queue, has_exact_solver
from qbdlib.queues.tandem.departure_map import (
    DepartureMAPs,
    markovian_approximation,
    preserves_arrival_process,
)
from qbdlib.queues.tandem.model import TandemModel, at_station
from qbdlib.queues.tandem.solution import TandemSolution

if TYPE_CHECKING:
    from qbdlib.simulation.tandem import TandemSimulation

_MAX_MULTIPLICATIONS = 1e11  # for the exact solution of a second station; about ten seconds
# The typical number of cyclic-reduction steps for its R. Each costs as much as one boundary level.
_CYCLIC_REDUCTION_STEPS = 12


def _can_solve_jointly(departures: DepartureMAPs, station: StationModel) -> bool:
    """Whether the station can be solved with the full state of the previous one as its arrival phase."""
    if isinstance(station.service, GeneralDistribution):
        return False
    servers = markovian_approximation(station).servers
    phases = departures.exact_order * state_count(servers, station.service.phases)
    return (servers + _CYCLIC_REDUCTION_STEPS) * phases**3 <= _MAX_MULTIPLICATIONS


def _solve_station(station: Queue, has_exact_arrivals: bool, may_approximate: bool) -> Solution:
    """The solution of one station, from a Markovian approximation if it has no exact solver.

    If `may_approximate`, a GI/G/∞ station whose exact solver fails is approximated too.
    """
    solution = None
    if has_exact_solver(station):
        try:
            solution = station.solve()
        except (ConvergenceError, ModelTooLargeError):
            if not (may_approximate and station.unlimited and isinstance(station.arrivals, Renewal)):
                raise
    if solution is None:
        fitted, has_exact_arrivals = markovian_approximation(station), False
        solution = Queue(fitted.arrivals, fitted.service, station.servers).solve()
    solution.exact = has_exact_arrivals
    return solution


class Tandem(TandemModel):
    """A tandem queue: stations in series, each with infinite capacity, which every customer visits in turn.

    Parameters
    ----------
    arrivals : MAP, BMAP or a distribution
        The arrivals at the first station, as for a `Queue`.
    services : list of distributions
        One for each station. A customer's service times are independent.
    servers : int, or a list of them
        One number for all the stations, or one for each. `math.inf` makes a station a pure delay.

    Attributes
    ----------
    loads : ndarray
        The offered load per server at each station.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> arrivals = qbd.mmpp([[-1, 1], [2, -2]], [16 / 15, 4 / 15])
    >>> tandem = qbd.Tandem(arrivals, [qbd.erlang(2, 2), qbd.erlang(2, 2)])
    >>> tandem
    Tandem(stations=2, highest load=0.8)
    >>> [round(station.number_in_system.mean(), 4) for station in tandem.solve().stations]
    [3.4224, 2.7926]
    """

    @watched("solving the tandem queue")
    def solve(self, method: Literal["auto", "exact", "approximate"] = "auto") -> TandemSolution:
        """The stationary solution of each station; its `exact` says whether it is exact.

        With Poisson arrivals, a station with exponential service or infinitely many servers has Poisson
        departures (Burke's theorem). An initial run of such stations is therefore solved exactly. The first
        station after them is exact if it has an exact solver as a `Queue`. The next one is exact to about
        1e-7, if both are Markovian and their joint chain is small enough. Any later station is approximate:
        its arrivals are a small MAP, fitted to the moments and autocorrelations of the preceding departures.

        Parameters
        ----------
        method : {"auto", "exact", "approximate"}
            "exact" raises an error rather than approximate. "approximate" never solves two stations jointly,
            and is therefore faster.

        Raises
        ------
        UnstableQueueError
            If some station has no steady state.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.Tandem(qbd.poisson(1), [qbd.exponential(2), qbd.exponential(3)]).solve()
        >>> [round(station.number_in_system.mean(), 9) for station in solution.stations], solution.exact
        ([1.0, 0.5], True)

        References
        ----------
        Jackson, J. R. (1957). Networks of waiting lines. Operations Research 5, 518-521.
        """
        if not isinstance(method, str) or method not in ("auto", "exact", "approximate"):
            raise InvalidModelError(f'method must be "auto", "exact" or "approximate"; got {method!r:.60}')
        self._require_stable()
        solutions: list[Solution] = []
        arrivals, has_exact_arrivals, joint = self.arrivals, True, None
        n_stations = len(self._isolated_stations)
        for k, isolated in enumerate(counted(self._isolated_stations, "stations", n_stations)):
            is_last = k + 1 == n_stations
            with at_station(k):
                station = Queue(arrivals, isolated.service, isolated.servers)
                if method == "exact" and not (joint or (has_exact_arrivals and has_exact_solver(station))):
                    raise InvalidModelError(
                        "it has no exact solver. After the product-form stations, only two more can be "
                        "solved exactly, if they are Markovian and their joint chain is small enough; "
                        'use method="auto", or simulate()'
                    )
                is_exact = bool(joint) or has_exact_arrivals
                solutions.append(_solve_station(joint or station, is_exact, method != "exact"))
                joint = None
                if is_last or preserves_arrival_process(station):
                    continue
                departures = DepartureMAPs(markovian_approximation(station))
                following = self._isolated_stations[k + 1]
                may_be_exact = has_exact_arrivals and method != "approximate" and is_markovian(station)
                if may_be_exact and _can_solve_jointly(departures, following):
                    joint = Queue(departures.exact_map(), following.service, following.servers)
                later_loads = self.loads[k + 1 :]
                if len(later_loads) > 1:
                    arrivals = departures.reduced_map(later_loads.max())
                elif not joint:
                    truncated = departures.low_truncation_map(later_loads[0])
                    arrivals = truncated or departures.reduced_map(later_loads.max())
                has_exact_arrivals = False
        return TandemSolution(self, solutions)

    @watched("simulating the tandem queue")
    def simulate(self, customers: int = 100_000, seed: Seed = 0) -> "TandemSimulation":
        """Estimates for each station and for the whole system, from a seeded simulation, as for a `Queue`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Tandem(qbd.poisson(1), [qbd.exponential(2), qbd.exponential(3)]).simulate(20_000)
        >>> mean = run.stations[1].number_in_system.mean()
        >>> mean.low < 0.5 < mean.high
        True
        """
        from qbdlib.simulation.tandem import TandemSimulation

        self._require_stable()
        run = TandemSimulation(self._isolated_stations, customers, seed)
        if run.doubt:
            warn(run.doubt)
        return run

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import headline, paragraphs, plural, table

        rows = {
            str(k): (station.servers, station.service.mean(), station.load)
            for k, station in enumerate(self._isolated_stations)
        }
        heading = headline(f"{plural(len(rows), 'station')} in tandem", {"arrival rate": self.arrivals.rate})
        return paragraphs(heading, table(rows, ("station", "servers", "mean service", "load")))

    def __repr__(self) -> str:
        return f"Tandem(stations={len(self.services)}, highest load={self.loads.max():.10g})"
