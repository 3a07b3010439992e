"""What happens to each of a list of customers.

Under first come, first served, a customer's fate is settled on arrival by the earliest time at which a
server is free (Kiefer and Wolfowitz, 1955), so there is no event list.
"""

import heapq
import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._labels import aligned
from qbdlib._progress import watched
from qbdlib.errors import InvalidModelError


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
