"""What happens to each of a list of customers.

Under first come, first served, a customer's fate is settled on arrival by the earliest time at which a
server is free (Kiefer and Wolfowitz, 1955), so there is no event list.

Times that are equal in the model, and must stay so although a long run's clock is rounded.

They arise from constants and from discrete distributions: a service of 0.6 ends just as an arrival comes, or
a wait is just the patience. One who leaves then makes room, and one whose patience is just enough is served.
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

_TICKS = 1000  # of the clock's last digit, which is the most that a busy period adds up
_MOST_STEPS = 8
_DIGITS = 9


def _atomic(queue: StationModel) -> list[GeneralDistribution]:
    gaps = queue.arrivals.gaps if isinstance(queue.arrivals, Renewal) else None
    return [
        law
        for law in (gaps, queue.service, queue.patience)
        if isinstance(law, GeneralDistribution) and len(law.atoms.points)
    ]


def tie(queue: StationModel, duration: float) -> float:
    """Times that differ by less are equal."""
    return _TICKS * EPS * duration if _atomic(queue) else 0.0


def untangled(queue: StationModel, times: Array, within: float) -> Array:
    """The times, without the clock's rounding where they are short decimals or multiples of an atom."""
    for law in _atomic(queue):
        points = law.atoms.points[law.atoms.points > 0]
        for step in points[:_MOST_STEPS]:
            multiples = np.rint(times / step) * step
            times = np.where(np.abs(multiples - times) <= within, multiples, times)
    if not within:
        return times
    decimals = np.round(times, min(_DIGITS, -int(np.log10(1000 * within))))
    return np.asarray(np.where(np.abs(decimals - times) <= within, decimals, times))


def service_starts(arrivals: Array, services: Array, servers: int) -> Array:
    """When each customer's service starts, if nobody is lost."""
    free = [-math.inf] * min(servers, len(arrivals))  # a heap of the times at which servers are next free
    replace = heapq.heapreplace
    first_free = [
        replace(free, (free[0] if free[0] > time else time) + service)
        for time, service in zip(arrivals.data, services.data, strict=True)
    ]
    return np.maximum(np.fromiter(first_free, np.float64, len(arrivals)), arrivals)


def with_losses(
    arrivals: Array, services: Array, patience: Iterable[float], servers: int, room: float, tie: float = 0.0
) -> Array:
    """Rows (end of wait, exit, served); NaN for a lost customer. Services go to those served, in order.

    Times within `tie` are equal. Nobody leaves between the members of one batch.
    """
    free = [0.0] * min(servers, len(arrivals))
    work = iter(services.tolist())
    rows = []
    present: list[float] = []
    before = -math.inf
    for time, limit in zip(arrivals.tolist(), patience, strict=False):
        while present and present[0] <= time + tie and time > before:
            heapq.heappop(present)
        before = time
        if len(present) >= room:
            rows.append((math.nan, math.nan, False))
            continue
        start = free[0] if free[0] > time + tie else time
        if start - time > limit + tie:
            rows.append((time + limit, time + limit, False))
        else:
            rows.append((start, start + next(work), True))
            heapq.heapreplace(free, rows[-1][1])
        heapq.heappush(present, rows[-1][1])
    return np.array(rows)


@watched("replaying the log")
def replay(arrival_times: ArrayLike, service_times: ArrayLike, servers: int) -> Array:
    """Each customer's wait, in the order given, when a log runs through `servers` that start idle.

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
