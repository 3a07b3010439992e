"""The model of a single-station queue: validated, immutable data. This module imports no solver."""

import math
import numbers
from typing import Any, NamedTuple, cast

from qbdlib._base import Immutable, Public
from qbdlib._checks import as_count, require_stable
from qbdlib.errors import InvalidModelError
from qbdlib.processes import BMAP, DMAP, DPH, MAP, PH
from qbdlib.processes.conversion import ProcessLike, as_arrivals, as_patience, as_service
from qbdlib.processes.general.distribution import Constant, GeneralDistribution, Renewal
from qbdlib.processes.recurrent_phases import without_unused_phases

PARTS = "arrivals", "service", "patience"


class Kind(NamedTuple):
    """The classification of a station, which determines the solvers that apply to it."""

    arrivals: str
    service: str
    servers: str
    capacity: str
    patience: str


def is_infinite(limit: Any) -> bool:
    return isinstance(limit, numbers.Real) and limit == math.inf


def as_number_in_system(given: Any, name: str, capacity: int | None) -> int:
    """Validate a number of customers in the system, which must not exceed the capacity."""
    count = as_count(given, name, 0)
    if count > (capacity or math.inf):
        raise InvalidModelError(f"{name} is {count:,}, but the capacity is {capacity:,}")
    return count


def _distribution_kind(distribution: PH | GeneralDistribution) -> str:
    """The name in `Kind` of a service-time or patience distribution."""
    if isinstance(distribution, PH):
        return "exponential" if distribution.phases == 1 else "PH"
    return "constant" if isinstance(distribution, Constant) else "general"


def _kendall_symbol(part: MAP | DMAP | BMAP | PH | DPH | GeneralDistribution | Renewal) -> str:
    """The symbol of a process or distribution in Kendall's notation."""
    if isinstance(part, Renewal):
        return "D" if isinstance(part.gaps, Constant) else "GI"
    if isinstance(part, GeneralDistribution):
        return "D" if isinstance(part, Constant) else "G"
    if part.phases == 1 and not isinstance(part, BMAP):
        return "Geo" if part.discrete else "M"
    return f"{type(part).__name__}({part.phases})"


class StationModel(Immutable, Public):
    """The parameters of a `Queue`; see that class for their meaning."""

    arrivals: MAP | DMAP | BMAP | Renewal
    service: PH | DPH | MAP | GeneralDistribution
    servers: int
    """An integer, or inf for an infinite-server queue."""
    capacity: int | None
    patience: PH | GeneralDistribution | None

    def __init__(
        self,
        arrivals: ProcessLike,
        service: ProcessLike,
        servers: float = 1,
        capacity: float | None = None,
        patience: ProcessLike = None,
    ) -> None:
        process = as_arrivals(arrivals)
        servers = math.inf if is_infinite(servers) else as_count(servers, "servers")
        if capacity is None or is_infinite(capacity):
            capacity = None
        elif isinstance(servers, int):
            capacity = as_count(capacity, "capacity, which counts those in service,", servers)
        else:
            raise InvalidModelError(
                f"capacity={capacity!r:.60} cannot be combined with infinitely many servers; for a loss "
                "system, give servers and capacity the same value"
            )
        service = as_service(service)
        if process.discrete != service.discrete:
            raise InvalidModelError(
                "arrivals and service must both be in continuous time or both in discrete time"
            )
        if isinstance(service, MAP) and servers != 1:
            raise InvalidModelError(
                f"a MAP as service is not supported with servers={servers}. It needs a single "
                "server; for i.i.d. service times, give its .gaps distribution"
            )
        if patience is not None:
            if process.discrete:
                raise InvalidModelError(
                    "a queue in discrete time is not supported with patience; leave it out"
                )
            patience = without_unused_phases(as_patience(patience))
        self._set(arrivals=process, service=service, servers=servers, capacity=capacity, patience=patience)

    @property
    def discrete(self) -> bool:
        """Whether the queue is in discrete time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.DPH(1, 0.75), qbd.DPH(1, 0.5)).discrete
        True
        """
        return self.arrivals.discrete

    @property
    def unlimited(self) -> bool:
        """Whether there are infinitely many servers.

        Examples
        --------
        >>> import math
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(3), qbd.exponential(1), servers=math.inf).unlimited
        True
        """
        return self.servers == math.inf

    @property
    def offered_load(self) -> float:
        """The arrival rate times the mean service time, in Erlangs.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(3), qbd.exponential(2), servers=2).offered_load
        1.5
        """
        return self.arrivals.rate * self.service.mean()

    @property
    def load(self) -> float:
        """The offered load per server (the traffic intensity).

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(3), qbd.exponential(2), servers=2).load
        0.75
        """
        return self.offered_load / self.servers

    @property
    def kind(self) -> Kind:
        """The classification of the queue, as in the manual's table of solvers.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).kind
        Kind(arrivals='Poisson', service='PH', servers='one', capacity='no', patience='no')
        """
        if isinstance(self.arrivals, MAP):
            arrivals = "Poisson" if self.arrivals.phases == 1 else "MAP"
        elif self.discrete:
            arrivals = "discrete-time"
        else:
            arrivals = "BMAP" if isinstance(self.arrivals, BMAP) else "general"
        if isinstance(self.service, PH | GeneralDistribution):
            service = _distribution_kind(self.service)
        else:
            service = "DPH" if self.discrete else "MAP"
        servers = {1: "one", math.inf: "unlimited"}.get(self.servers, "several")
        capacity = {None: "no", self.servers: "no line"}.get(self.capacity, "finite")
        patience = "no" if self.patience is None else _distribution_kind(self.patience)
        return Kind(arrivals, service, servers, capacity, patience)

    @property
    def kendall(self) -> str:
        """The station in Kendall's notation.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4), servers=5, capacity=20).kendall
        'M/PH(2)/5/20'
        """
        servers = "∞" if self.unlimited else self.servers
        capacity = "" if self.capacity is None else f"/{self.capacity}"
        patience = "" if self.patience is None else f"+{_kendall_symbol(self.patience)}"
        arrivals, service = _kendall_symbol(self.arrivals), _kendall_symbol(self.service)
        return f"{arrivals}/{service}/{servers}{capacity}{patience}"

    def require_stable(self) -> None:
        """Raise an `UnstableQueueError` if the queue has no steady state.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(3), qbd.exponential(1), servers=4).require_stable()
        """
        patient_fraction = infinite_patience_probability(self) if self.capacity is None else 0.0
        if patient_fraction and not self.unlimited:
            needed = int(patient_fraction * self.offered_load * (1 + 1e-14)) + 1
            advice = f"more servers (at least {needed:,}), faster service or a capacity would make it stable"
            qualifier = "" if self.patience is None else ", counting only those who never abandon,"
            require_stable(patient_fraction * self.load, f"the {self.kendall} queue{qualifier}", advice)


def parts_of(station: StationModel) -> dict[str, Any]:
    """The arrivals, service and patience by name. A renewal process is given by its interarrival time."""
    arrivals = station.arrivals.gaps if isinstance(station.arrivals, Renewal) else station.arrivals
    return dict(zip(PARTS, (arrivals, station.service, station.patience), strict=True))


def infinite_patience_probability(station: StationModel) -> float:
    """The probability that a customer's patience is infinite."""
    if station.patience is None:
        return 1.0
    return station.patience.mass_at_infinity if isinstance(station.patience, GeneralDistribution) else 0.0


def abandonment_rate(patience: PH | GeneralDistribution | None) -> float:
    """The rate at which each waiting customer abandons, for an exponential patience or none."""
    return 0.0 if patience is None else 1 / patience.mean()


class MarkovianStation(StationModel):
    """A station with Markovian arrivals, service and patience and no batches, which has a level chain."""

    arrivals: MAP | DMAP
    service: PH | DPH | MAP
    patience: PH | None


def is_markovian(station: StationModel) -> bool:
    """Whether the station can be treated as a `MarkovianStation`."""
    kind = station.kind
    has_phases = kind.arrivals not in ("BMAP", "general") and kind.service not in ("constant", "general")
    return has_phases and (kind.patience in ("no", "exponential") or station.unlimited)


def as_markovian(station: StationModel, operation: str = "this") -> MarkovianStation:
    """The station as a `MarkovianStation`, or an error that names the `operation` that needs one."""
    if is_markovian(station):
        return cast(MarkovianStation, station)
    if station.kind.arrivals == "BMAP":
        advice = "with batches it is not; solve() gives the steady state, and simulate() estimates it"
    elif station.kind.patience in ("no", "exponential"):
        advice = "with general distributions it is not; approximated(phases) gives a queue that is a QBD"
    else:
        advice = "with this patience it is not; give an exponential patience"
    raise InvalidModelError(
        f"{operation} needs the chain of the {station.kendall} queue to be a QBD, and {advice}"
    )
