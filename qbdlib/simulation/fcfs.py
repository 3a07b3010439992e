"""Service start times in a first-come, first-served multi-server queue, by the Kiefer-Wolfowitz recursion.

A customer's outcome is determined on arrival by the earliest time at which a server is free (Kiefer and
Wolfowitz, 1955), so no event list is needed.

Deterministic and discrete distributions produce ties: a service of length 0.6 may end exactly at an arrival,
or a waiting time may equal the patience. Rounding errors in the simulation clock must not break these ties,
so times within a tolerance are treated as equal. In a tie, a departure precedes an arrival, and a customer
whose waiting time equals the patience is served.
"""

import heapq
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import EPS, Array
from qbdlib._labels import aligned
from qbdlib._progress import watched
from qbdlib.errors import InvalidModelError
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.queues.station.model import StationModel

# A bound on the rounding error accumulated in a busy period, in units of the clock's last digit.
_TIE_TOLERANCE_ULPS = 1000
_MAX_SNAPPED_ATOMS = 8
_MAX_SNAPPED_DECIMALS = 9


def _distributions_with_atoms(queue: StationModel) -> list[GeneralDistribution]:
    """Those of the general interarrival, service and patience distributions that have atoms."""
    interarrival = queue.arrivals.gaps if isinstance(queue.arrivals, Renewal) else None
    return [
        distribution
        for distribution in (interarrival, queue.service, queue.patience)
        if isinstance(distribution, GeneralDistribution) and len(distribution.atoms.points)
    ]


def tie_tolerance(queue: StationModel, duration: float) -> float:
    """The difference below which two times count as equal, in a run of this `duration`."""
    return _TIE_TOLERANCE_ULPS * EPS * duration if _distributions_with_atoms(queue) else 0.0


def snap_times(queue: StationModel, times: Array, tolerance: float) -> Array:
    """Remove rounding error from times within `tolerance` of a multiple of an atom or of a short decimal."""
    for distribution in _distributions_with_atoms(queue):
        points = distribution.atoms.points[distribution.atoms.points > 0]
        for step in points[:_MAX_SNAPPED_ATOMS]:
            multiples = np.rint(times / step) * step
            times = np.where(np.abs(multiples - times) <= tolerance, multiples, times)
    if not tolerance:
        return times
    decimals = np.round(times, min(_MAX_SNAPPED_DECIMALS, -int(np.log10(1000 * tolerance))))
    return np.asarray(np.where(np.abs(decimals - times) <= tolerance, decimals, times))


def service_starts(arrivals: Array, services: Array, servers: int) -> Array:
    """The time at which each customer's service starts, without blocking or abandonment."""
    free = [-math.inf] * min(servers, len(arrivals))  # a heap of the times at which servers are next free
    replace = heapq.heapreplace
    first_free = [
        replace(free, (free[0] if free[0] > time else time) + service)
        for time, service in zip(arrivals.data, services.data, strict=True)
    ]
    return np.maximum(np.fromiter(first_free, np.float64, len(arrivals)), arrivals)


def serve_with_losses(
    arrivals: Array,
    services: Array,
    patience: Iterable[float],
    servers: int,
    capacity: float,
    tolerance: float = 0.0,
) -> Array:
    """Simulate a queue with blocking and abandonment.

    Each customer has a row (end of waiting, departure time, whether served), whose times are NaN if the
    customer is blocked. The service times are assigned in order to the customers who are served. Times within
    `tolerance` are equal. No departure occurs between the arrivals of one batch.
    """
    free = [0.0] * min(servers, len(arrivals))
    service_times = iter(services.tolist())
    rows = []
    departures: list[float] = []  # a heap of the departure times of the customers in the system
    previous_arrival = -math.inf
    for time, max_wait in zip(arrivals.tolist(), patience, strict=False):
        while departures and departures[0] <= time + tolerance and time > previous_arrival:
            heapq.heappop(departures)
        previous_arrival = time
        if len(departures) >= capacity:
            rows.append((math.nan, math.nan, False))
            continue
        start = free[0] if free[0] > time + tolerance else time
        if start - time > max_wait + tolerance:
            rows.append((time + max_wait, time + max_wait, False))
        else:
            rows.append((start, start + next(service_times), True))
            heapq.heapreplace(free, rows[-1][1])
        heapq.heappush(departures, rows[-1][1])
    return np.array(rows)


@watched("replaying the log")
def replay(arrival_times: ArrayLike, service_times: ArrayLike, servers: int) -> Array:
    """Each customer's waiting time in a trace-driven simulation (replay) of a log, in the order given.

    The queue is first come, first served, and its `servers` are initially idle.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.replay([0, 1, 2], [3, 3, 3], servers=1).tolist()
    [0.0, 2.0, 4.0]

    References
    ----------
    Kiefer, J. and Wolfowitz, J. (1955). On the theory of queues with many servers. Transactions of the
    American Mathematical Society 78, 1-18.
    """
    paired = {"arrival_times": arrival_times, "service_times": service_times}
    arrival_times, service_times = aligned("customer", paired)
    arrivals = checks.as_vector(arrival_times, "arrival_times")
    services = checks.as_vector(service_times, "service_times")
    if len(arrivals) != len(services):
        raise InvalidModelError(f"there are {len(arrivals)} arrival_times but {len(services)} service_times")
    checks.require_nonnegative(services, "service_times")
    order = np.argsort(arrivals, kind="stable")
    waits = np.empty(len(arrivals))
    times = arrivals[order] - arrivals.min()
    waits[order] = service_starts(times, services[order], checks.as_count(servers, "servers")) - times
    return waits
