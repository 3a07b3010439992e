"""What a station is: plain, checked data, which imports no solver."""

import math
import numbers
from typing import Any, NamedTuple

from qbdlib._checks import as_count
from qbdlib._immutable import Immutable
from qbdlib.chains.stability import require_stable
from qbdlib.errors import InvalidModelError
from qbdlib.processes import DMAP, DPH, MAP, PH, as_process
from qbdlib.processes.essential import essential


class Kind(NamedTuple):
    """A station's features in words. They decide which routes can solve it."""

    arrivals: str
    service: str
    servers: str
    capacity: str
    patience: str


def is_endless(limit: Any) -> bool:
    return isinstance(limit, numbers.Real) and limit == math.inf


def as_present(given: Any, name: str, capacity: int | None) -> int:
    """A number of customers in the system."""
    count = as_count(given, name, 0)
    if count > (capacity or math.inf):
        raise InvalidModelError(f"{name} is {count:,}, but the capacity is {capacity:,}")
    return count


class Station(Immutable):
    """The parts of a `Queue`, which describes them."""

    arrivals: MAP | DMAP
    service: PH | DPH | MAP
    servers: int
    """A whole number, unless the station is `unlimited`: then it is inf."""
    capacity: int | None
    patience: PH | None

    def __init__(
        self,
        arrivals: MAP | DMAP | PH | DPH,
        service: PH | DPH | MAP,
        servers: float = 1,
        capacity: float | None = None,
        patience: PH | None = None,
    ) -> None:
        process = as_process(arrivals)
        servers = math.inf if is_endless(servers) else as_count(servers, "servers")
        if capacity is None or is_endless(capacity):
            capacity = None
        elif isinstance(servers, int):
            capacity = as_count(capacity, "capacity, which counts those in service,", servers)
        else:
            raise InvalidModelError(
                f"capacity={capacity!r:.60} leaves no room for endless servers; for a system that turns "
                "arrivals away, give servers and capacity the same value"
            )
        if not isinstance(service, PH | DPH | MAP):
            raise InvalidModelError(
                f"service must be a PH, DPH or MAP, such as exponential(2); got {service!r:.60}"
            )
        if process.discrete != service.discrete:
            raise InvalidModelError(
                "arrivals and service must both be in continuous time or both in discrete time"
            )
        if isinstance(patience, PH):
            patience = essential(patience)
        self._set(arrivals=process, service=service, servers=servers, capacity=capacity, patience=patience)

    @property
    def discrete(self) -> bool:
        """Whether time runs in slots.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.DPH(1, 0.75), qbd.DPH(1, 0.5)).discrete
        True
        """
        return self.arrivals.discrete

    @property
    def unlimited(self) -> bool:
        """Whether there is a server for everyone.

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
        """The work offered to each server per unit of time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(3), qbd.exponential(2), servers=2).load
        0.75
        """
        return self.offered_load / self.servers

    @property
    def kind(self) -> Kind:
        """The features in words, as in the manual's table of routes.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4)).kind
        Kind(arrivals='Poisson', service='PH', servers='one', capacity='no', patience='no')
        """
        if self.discrete:
            arrivals, service = "discrete-time", "DPH"
        else:
            arrivals = "Poisson" if self.arrivals.phases == 1 else "MAP"
            service = "MAP" if isinstance(self.service, MAP) else "PH"
        servers = {1: "one", math.inf: "unlimited"}.get(self.servers, "several")
        capacity = "no" if self.capacity is None else "finite"
        if self.patience is None:
            patience = "no"
        elif isinstance(self.patience, PH) and self.patience.phases == 1:
            patience = "exponential"
        else:
            patience = "other"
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

        def letter(model: MAP | DMAP | PH | DPH) -> str:
            if model.phases == 1:
                return "Geo" if self.discrete else "M"
            return f"{type(model).__name__}({model.phases})"

        servers = "∞" if self.unlimited else self.servers
        room = "" if self.capacity is None else f"/{self.capacity}"
        leaving = "" if self.patience is None else "+M"
        return f"{letter(self.arrivals)}/{letter(self.service)}/{servers}{room}{leaving}"

    def require_stable(self) -> None:
        """Refuse a line that would grow without end.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.Queue(qbd.poisson(3), qbd.exponential(1), servers=4).require_stable()
        """
        if self.capacity is None and self.patience is None and not self.unlimited:
            needed = int(self.offered_load * (1 + 1e-14)) + 1
            advice = f"more servers (at least {needed:,}), faster service or a capacity would make it stable"
            require_stable(self.load, f"the {self.kendall} queue", advice)
