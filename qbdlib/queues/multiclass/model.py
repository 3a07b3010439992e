"""The validated parameters of a multiclass queue, and its stability conditions. It imports no solver."""

import numpy as np

from qbdlib._base import Immutable, Public
from qbdlib._checks import MAX_STABLE_LOAD, Array, as_count, require_stable
from qbdlib._labels import aligned, require_numbered
from qbdlib.errors import InvalidModelError, UnstableQueueError
from qbdlib.processes import BMAP, MAP, MMAP, PH
from qbdlib.processes.conversion import ProcessLike, as_continuous_arrivals, as_service, check_each
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.queues.station.model import StationModel

DISCIPLINES = {
    "fcfs": "first come, first served",
    "priority": "non-preemptive priority",
    "preemptive": "preemptive priority",
}


def _as_service_time(given: ProcessLike) -> PH | GeneralDistribution:
    service = as_service(given)
    if not isinstance(service, PH | GeneralDistribution):
        raise InvalidModelError(
            f"service must be a distribution in continuous time, such as erlang(2, 4); got {given!r:.60}"
        )
    return service


class MulticlassModel(Immutable, Public):
    """The parameters of a `MulticlassQueue`, where they are documented."""

    arrivals: MMAP | tuple[MAP | BMAP | Renewal, ...]
    services: tuple[PH | GeneralDistribution, ...]
    servers: int
    discipline: str
    rates: Array
    loads: Array

    def __init__(
        self, arrivals: ProcessLike, services: ProcessLike, servers: int = 1, discipline: str = "fcfs"
    ) -> None:
        paired = {"arrivals": arrivals, "services": services}
        require_numbered(paired, "class")
        arrivals, services = aligned("class", paired)
        if isinstance(arrivals, MMAP):
            rates = arrivals.rates
        else:
            name = "arrivals, unless it is an MMAP,"
            arrivals = check_each(arrivals, name, "class", as_continuous_arrivals)
            rates = np.array([stream.rate for stream in arrivals])
        distributions = check_each(services, "services", "class", _as_service_time)
        if len(distributions) != len(rates):
            lacking = "service time" if len(distributions) < len(rates) else "arrivals"
            raise InvalidModelError(
                f"class {min(len(distributions), len(rates))} has no {lacking}: arrivals is for {len(rates)} "
                f"classes, and services for {len(distributions)}"
            )
        if not isinstance(discipline, str) or discipline not in DISCIPLINES:
            raise InvalidModelError(
                f'discipline must be "fcfs", "priority" or "preemptive"; got {discipline!r:.60}'
            )
        servers = as_count(servers, "servers")
        loads = rates * [service.mean() for service in distributions] / servers
        self._set(arrivals=arrivals, services=distributions, servers=servers, discipline=discipline)
        self._set(rates=rates, loads=loads)

    @property
    def load(self) -> float:
        """The total load of all classes: the work offered to each server per unit of time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.MulticlassQueue([qbd.poisson(1), qbd.poisson(2)], [qbd.exponential(4)] * 2).load
        0.75
        """
        return float(self.loads.sum())


def title(model: MulticlassModel) -> str:
    count, servers = len(model.services), model.servers
    classes = f"{count:,} class{'es' * (count > 1)} at {servers:,} server{'s' * (servers > 1)}"
    return f"{classes}, {DISCIPLINES[model.discipline]}"


def single_class_station(model: MulticlassModel, k: int) -> StationModel:
    """The station with class k alone."""
    streams = model.arrivals.classes if isinstance(model.arrivals, MMAP) else model.arrivals
    return StationModel(streams[k], model.services[k], model.servers)


def stable_class_count(model: MulticlassModel) -> int:
    """The number of stable classes, counted from the highest. It is an error if there is none."""
    advice = "more servers or faster service would make it stable"
    if model.discipline == "fcfs":
        require_stable(model.load, "the queue", f"{advice}, and a priority could protect the first classes")
        return len(model.loads)
    cumulative_loads = np.cumsum(model.loads)
    count = max(int((cumulative_loads < MAX_STABLE_LOAD).sum()), 1)
    require_stable(float(cumulative_loads[count - 1]), "even class 0", advice)
    return count


def unstable_class_error(model: MulticlassModel, k: int) -> UnstableQueueError:
    """The error for a measure of the unstable class k."""
    return UnstableQueueError(
        f"class {k} is unstable: with the classes above it, its load is {model.loads[: k + 1].sum():.12g}, "
        "and must be below 1; more servers or faster service would make it stable"
    )
