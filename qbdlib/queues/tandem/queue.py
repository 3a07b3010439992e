"""Stations in line, as users hold them: a model, and the walk from each station to the next."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from qbdlib._base import Immutable, Public
from qbdlib._checks import Array, as_count, require_stable
from qbdlib._labels import aligned, require_numbered
from qbdlib._progress import counted, watched
from qbdlib.distributions.base import Seed
from qbdlib.errors import ConvergenceError, InvalidModelError, ModelTooLargeError, QbdError, warn
from qbdlib.processes import BMAP, DPH, MAP, PH
from qbdlib.processes.conversion import Given, as_service, as_stream, each
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import has_chain, is_infinite
from qbdlib.queues.station.queue import Queue, is_exact
from qbdlib.queues.tandem.departure_map import Leaving, changes_nothing, with_phases
from qbdlib.queues.tandem.solution import TandemSolution

if TYPE_CHECKING:
    from qbdlib.simulation.tandem import TandemSimulation

_MOST_PRODUCTS = 1e11  # for the exact solution of a second station; some ten seconds
_REDUCTIONS = 12  # for its R, each of which costs as much as one level below it


@contextmanager
def _at_station(k: int) -> Iterator[None]:
    try:
        yield
    except QbdError as error:
        raise type(error)(f"station {k}: {error}") from None


def _as_service(given: Given) -> PH | MAP | GeneralDistribution:
    service = as_service(given)
    if isinstance(service, DPH):
        raise InvalidModelError("the service is in discrete time, but only a Queue has slots; give a PH")
    return service


def _as_servers(given: Any) -> float:
    return float(given) if is_infinite(given) else as_count(given, "servers")


def _fits(leaving: Leaving, station: Queue) -> bool:
    """Whether the station can be solved with the whole state of the one before as its arrival phase."""
    if isinstance(station.service, GeneralDistribution):
        return False
    servers = with_phases(station).servers
    phases = leaving.exact_phases * state_count(servers, station.service.phases)
    return (servers + _REDUCTIONS) * phases**3 <= _MOST_PRODUCTS


def _solved(station: Queue, has_true_arrivals: bool, may_approximate: bool) -> Solution:
    """A delay whose count of renewals is out of reach is approximated, like a station with no solver."""
    solution = None
    if is_exact(station):
        try:
            solution = station.solve()
        except (ConvergenceError, ModelTooLargeError):
            if not (may_approximate and station.unlimited and isinstance(station.arrivals, Renewal)):
                raise
    if solution is None:
        fitted, has_true_arrivals = with_phases(station), False
        solution = Queue(fitted.arrivals, fitted.service, station.servers).solve()
    solution.exact = has_true_arrivals
    return solution


class Tandem(Immutable, Public):
    """Stations in line, each with a line without a limit. Every customer visits them all, in turn.

    Parameters
    ----------
    arrivals : MAP, BMAP or a distribution
        At the first station, as for a `Queue`.
    services : list of distributions
        One for each station. A customer's services are independent.
    servers : int, or a list of them
        One number for all the stations, or one for each. `math.inf` makes a station a pure delay.

    Attributes
    ----------
    loads : ndarray
        The work offered to each server of each station per unit of time.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> arrivals = qbd.mmpp([[-1, 1], [2, -2]], [16 / 15, 4 / 15])
    >>> line = qbd.Tandem(arrivals, [qbd.erlang(2, 2), qbd.erlang(2, 2)])
    >>> line
    Tandem(stations=2, highest load=0.8)
    >>> [round(station.number_in_system.mean(), 4) for station in line.solve().stations]
    [3.4224, 2.7926]
    """

    arrivals: MAP | BMAP | Renewal
    services: tuple[PH | MAP | GeneralDistribution, ...]
    servers: tuple[float, ...]
    loads: Array
    _alone: tuple[Queue, ...]
    """Each station as it would be if it came first."""

    def __init__(self, arrivals: Given, services: Given, servers: Any = 1) -> None:
        paired = {"services": services, "servers": servers}
        require_numbered(paired, "station")
        services, servers = aligned("station", paired)
        stream, laws = as_stream(arrivals), each(services, "services", "station", _as_service)
        is_one = not hasattr(servers, "__iter__") or getattr(servers, "ndim", 1) == 0
        counts = (
            (_as_servers(servers),) * len(laws)
            if is_one
            else each(servers, "servers", "station", _as_servers)
        )
        if len(counts) != len(laws):
            lacking = "service time" if len(laws) < len(counts) else "number of servers"
            raise InvalidModelError(
                f"station {min(len(laws), len(counts))} has no {lacking}: services is for {len(laws)} "
                f"stations, and servers for {len(counts)}"
            )
        alone = []
        for k, (law, count) in enumerate(zip(laws, counts, strict=True)):
            with _at_station(k):
                alone.append(Queue(stream, law, count))
        self._set(arrivals=stream, services=laws, servers=counts, _alone=tuple(alone))
        self._set(loads=np.array([station.load for station in alone]))

    def _require_stable(self) -> None:
        for k, station in enumerate(self._alone):
            needed = int(station.offered_load * (1 + 1e-14)) + 1
            advice = f"more servers (at least {needed:,}) or faster service would make it stable"
            require_stable(station.load, f"station {k}", advice)

    @watched("solving the line")
    def solve(self, method: Literal["auto", "exact", "approximate"] = "auto") -> TandemSolution:
        """The stationary solution of each station; its `exact` says whether it is exact.

        Poisson arrivals stay Poisson through exponential or unlimited servers, so such stations are exact. So
        is the first one after them, if a `Queue` is. So is the next, to about 1e-7, if the two have phases
        and their joint chain is small enough. Any later station gets a small MAP with the moments and
        correlations of the departures before it, and is approximate.

        Parameters
        ----------
        method : {"auto", "exact", "approximate"}
            "exact" refuses to approximate. "approximate" never solves two stations together, which is
            quicker.

        Raises
        ------
        UnstableQueueError
            If the line at some station would grow without end.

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
        stream, is_true, together = self.arrivals, True, None
        for k, alone in enumerate(counted(self._alone, "stations", len(self._alone))):
            is_last = k + 1 == len(self._alone)
            with _at_station(k):
                station = Queue(stream, alone.service, alone.servers)
                if method == "exact" and not (together or (is_true and is_exact(station))):
                    raise InvalidModelError(
                        "it has no exact solution here. Beyond the product form, only two stations do, "
                        'if they have phases and their joint chain is small enough; use "auto", or simulate()'
                    )
                solutions.append(_solved(together or station, bool(together) or is_true, method != "exact"))
                together = None
                if is_last or changes_nothing(station):
                    continue
                leaving, following = Leaving(with_phases(station)), self._alone[k + 1]
                if is_true and method != "approximate" and has_chain(station) and _fits(leaving, following):
                    together = Queue(leaving.exactly(), following.service, following.servers)
                later_loads = self.loads[k + 1 :]
                if len(later_loads) > 1:
                    stream = leaving.in_small(later_loads.max())
                elif not together:
                    stream = leaving.in_short(later_loads[0]) or leaving.in_small(later_loads.max())
                is_true = False
        return TandemSolution(self, solutions)

    @watched("simulating the line")
    def simulate(self, customers: int = 100_000, seed: Seed = 0) -> "TandemSimulation":
        """Estimates for each station and for the whole line, from a seeded run, as for a `Queue`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Tandem(qbd.poisson(1), [qbd.exponential(2), qbd.exponential(3)]).simulate(20_000)
        >>> present = run.stations[1].number_in_system.mean()
        >>> present.low < 0.5 < present.high
        True
        """
        from qbdlib.simulation.tandem import TandemSimulation

        self._require_stable()
        run = TandemSimulation(self._alone, customers, seed)
        if run.doubt:
            warn(run.doubt)
        return run

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import headline, paragraphs, plural, table

        rows = {str(k): (one.servers, one.service.mean(), one.load) for k, one in enumerate(self._alone)}
        heading = headline(f"{plural(len(rows), 'station')} in line", {"arrival rate": self.arrivals.rate})
        return paragraphs(heading, table(rows, ("station", "servers", "mean service", "load")))

    def __repr__(self) -> str:
        return f"Tandem(stations={len(self.services)}, highest load={self.loads.max():.10g})"
