"""What a station with classes is: plain, checked data, which imports no solver."""

import numpy as np

from qbdlib._base import Immutable, Public
from qbdlib._checks import HIGHEST_LOAD, Array, as_count, require_stable
from qbdlib._labels import aligned, require_numbered
from qbdlib.errors import InvalidModelError, UnstableQueueError
from qbdlib.processes import BMAP, MAP, MMAP, PH
from qbdlib.processes.conversion import Given, as_service, as_stream, each
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.queues.station.model import StationModel

DISCIPLINES = {
    "fcfs": "first come, first served",
    "priority": "non-preemptive priority",
    "preemptive": "preemptive priority",
}


def _as_time(given: Given) -> PH | GeneralDistribution:
    law = as_service(given)
    if not isinstance(law, PH | GeneralDistribution):
        raise InvalidModelError(
            f"service must be a distribution in continuous time, such as erlang(2, 4); got {given!r:.60}"
        )
    return law


class MulticlassModel(Immutable, Public):
    """The parts of a `MulticlassQueue`, which describes them."""

    arrivals: MMAP | tuple[MAP | BMAP | Renewal, ...]
    services: tuple[PH | GeneralDistribution, ...]
    servers: int
    discipline: str
    rates: Array
    loads: Array

    def __init__(self, arrivals: Given, services: Given, servers: int = 1, discipline: str = "fcfs") -> None:
        paired = {"arrivals": arrivals, "services": services}
        require_numbered(paired, "class")
        arrivals, services = aligned("class", paired)
        if isinstance(arrivals, MMAP):
            rates = arrivals.rates
        else:
            arrivals = each(arrivals, "arrivals, unless it is an MMAP,", "class", as_stream)
            rates = np.array([stream.rate for stream in arrivals])
        laws = each(services, "services", "class", _as_time)
        if len(laws) != len(rates):
            lacking = "service time" if len(laws) < len(rates) else "arrivals"
            raise InvalidModelError(
                f"class {min(len(laws), len(rates))} has no {lacking}: arrivals is for {len(rates)} "
                f"classes, and services for {len(laws)}"
            )
        if not isinstance(discipline, str) or discipline not in DISCIPLINES:
            raise InvalidModelError(
                f'discipline must be "fcfs", "priority" or "preemptive"; got {discipline!r:.60}'
            )
        servers = as_count(servers, "servers")
        loads = rates * [law.mean() for law in laws] / servers
        self._set(arrivals=arrivals, services=laws, servers=servers, discipline=discipline)
        self._set(rates=rates, loads=loads)

    @property
    def load(self) -> float:
        """The work that all the classes offer to each server per unit of time.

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


def alone(model: MulticlassModel, k: int) -> StationModel:
    """The station with no other class."""
    streams = model.arrivals.classes if isinstance(model.arrivals, MMAP) else model.arrivals
    return StationModel(streams[k], model.services[k], model.servers)


def stable_classes(model: MulticlassModel) -> int:
    """How many of the first classes have a line that does not grow without end; an error if none has."""
    advice = "more servers or faster service would make it stable"
    if model.discipline == "fcfs":
        require_stable(model.load, "the queue", f"{advice}, and a priority could protect the first classes")
        return len(model.loads)
    through = np.cumsum(model.loads)
    count = max(int((through < HIGHEST_LOAD).sum()), 1)
    require_stable(float(through[count - 1]), "even class 0", advice)
    return count


def overload(model: MulticlassModel, k: int) -> UnstableQueueError:
    return UnstableQueueError(
        f"class {k} is unstable: with the classes above it, its load is {model.loads[: k + 1].sum():.12g}, "
        "and must be below 1; more servers or faster service would make it stable"
    )
