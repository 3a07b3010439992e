"""The validated parameters of a tandem queue, and its stability condition. This module imports no solver."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qbdlib._base import Immutable, Public
from qbdlib._checks import Array, as_count, require_stable
from qbdlib._labels import aligned, require_numbered
from qbdlib.errors import InvalidModelError, QbdError
from qbdlib.processes import BMAP, DPH, MAP, PH
from qbdlib.processes.conversion import ProcessLike, as_continuous_arrivals, as_service, check_each
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.queues.station.model import StationModel, is_infinite


@contextmanager
def at_station(k: int) -> Iterator[None]:
    """Prefix the number of the station to any qbdlib error that is raised within the block."""
    try:
        yield
    except QbdError as error:
        raise type(error)(f"station {k}: {error}") from None


def _as_service(given: ProcessLike) -> PH | MAP | GeneralDistribution:
    service = as_service(given)
    if isinstance(service, DPH):
        raise InvalidModelError("the service is in discrete time, which only a Queue supports; give a PH")
    return service


def _as_servers(given: Any) -> float:
    return float(given) if is_infinite(given) else as_count(given, "servers")


class TandemModel(Immutable, Public):
    """The parameters of a `Tandem`, which documents them."""

    arrivals: MAP | BMAP | Renewal
    services: tuple[PH | MAP | GeneralDistribution, ...]
    servers: tuple[float, ...]
    loads: Array
    _isolated_stations: tuple[StationModel, ...]
    """Each station in isolation, fed by the external arrival process."""

    def __init__(self, arrivals: ProcessLike, services: ProcessLike, servers: Any = 1) -> None:
        paired = {"services": services, "servers": servers}
        require_numbered(paired, "station")
        services, servers = aligned("station", paired)
        process = as_continuous_arrivals(arrivals)
        service_times = check_each(services, "services", "station", _as_service)
        is_scalar = not hasattr(servers, "__iter__") or getattr(servers, "ndim", 1) == 0
        if is_scalar:
            counts = (_as_servers(servers),) * len(service_times)
        else:
            counts = check_each(servers, "servers", "station", _as_servers)
        if len(counts) != len(service_times):
            missing = "service time" if len(service_times) < len(counts) else "number of servers"
            raise InvalidModelError(
                f"station {min(len(service_times), len(counts))} has no {missing}: services is for "
                f"{len(service_times)} stations, and servers for {len(counts)}"
            )
        stations = []
        for k, (service, count) in enumerate(zip(service_times, counts, strict=True)):
            with at_station(k):
                stations.append(StationModel(process, service, count))
        self._set(
            arrivals=process, services=service_times, servers=counts, _isolated_stations=tuple(stations)
        )
        self._set(loads=np.array([station.load for station in stations]))

    def _require_stable(self) -> None:
        for k, station in enumerate(self._isolated_stations):
            needed = int(station.offered_load * (1 + 1e-14)) + 1
            advice = f"more servers (at least {needed:,}) or faster service would make it stable"
            require_stable(station.load, f"station {k}", advice)
