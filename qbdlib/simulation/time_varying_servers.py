"""The Kiefer-Wolfowitz recursion for a first-come, first-served queue with a time-varying number of servers.

As with a fixed number of servers, a customer's outcome is determined on arrival by the earliest time at which
a server is free. A staffing change is applied as soon as some customer's service would start after it. This
is valid because no later customer can start service earlier.
"""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array

_NO_CUSTOMER = -1


class CustomerOutcomes(NamedTuple):
    """When each customer stops waiting and leaves the system (NaN if blocked), and whether served."""

    starts: Array
    exits: Array
    served: NDArray[np.bool_]


def staffing_changes(
    servers: NDArray[np.int64], period: float, periodic: bool
) -> Iterator[tuple[float, int]]:
    """The time of each change and the number of servers from then on, beginning at time 0."""
    levels, k = servers.tolist(), 0
    repeats = periodic and len(set(levels)) > 1
    while k < len(levels) or repeats:
        yield k * period, levels[k % len(levels)]
        k += 1


class _ServerPool:
    """A heap of the servers, as pairs of the time when each is next free and its customer until then."""

    def __init__(
        self, changes: Iterator[tuple[float, int]], max_servers: int, rng: np.random.Generator
    ) -> None:
        self._changes, self._max_servers, self._rng = changes, max_servers, rng
        self.free: list[tuple[float, int]] = []
        self.next_change, self._next_servers = next(changes)

    def apply_next_change(self) -> list[int]:
        """Apply the next staffing change, and return the customers whose servers go off duty."""
        now, wanted = self.next_change, min(self._next_servers, self._max_servers)
        busy = [server for server in self.free if server[0] > now]
        order = self._rng.permutation(len(busy)).tolist() if len(busy) > wanted else range(len(busy))
        staying, going = [busy[i] for i in order[:wanted]], [busy[i][1] for i in order[wanted:]]
        self.free[:] = sorted(staying + [(now, _NO_CUSTOMER)] * (wanted - len(staying)))
        self.next_change, self._next_servers = next(self._changes, (math.inf, 0))
        return going


def serve_with_shifts(
    customers: tuple[Array, Array, Array],
    changes: Iterator[tuple[float, int]],
    capacity: float,
    rng: np.random.Generator,
) -> CustomerOutcomes:
    """Simulate the queue under the given staffing `changes`.

    `customers` holds the arrival times in increasing order, the service times and the patience times. A
    customer whose server goes off duty is no longer counted in the system.
    """
    count = len(customers[0])
    pool = _ServerPool(changes, count, rng)
    free = pool.free
    starts, exits, served = [math.nan] * count, [math.nan] * count, [False] * count
    leaving: list[tuple[float, int]] = []  # a heap, which is kept only if there is a capacity
    in_system: set[int] = set()

    def apply_change() -> None:
        now = pool.next_change
        for customer in pool.apply_next_change():
            exits[customer] = now
            if capacity < math.inf:
                heapq.heappush(leaving, (now, customer))

    for i, (time, service, patience) in enumerate(zip(*(part.tolist() for part in customers), strict=True)):
        while pool.next_change <= time:
            apply_change()
        if capacity < math.inf:
            while leaving and leaving[0][0] <= time:
                in_system.discard(heapq.heappop(leaving)[1])
            if len(in_system) >= capacity:
                continue
        deadline = time + patience
        start = max(free[0][0], time) if free else math.inf
        while pool.next_change <= min(start, deadline) and pool.next_change < math.inf:
            apply_change()
            start = free[0][0] if free else math.inf
        if start <= deadline and start < math.inf:
            starts[i], exits[i], served[i] = start, start + service, True
            heapq.heapreplace(free, (exits[i], i))
        else:
            starts[i] = exits[i] = deadline
        if capacity < math.inf:
            in_system.add(i)
            heapq.heappush(leaving, (exits[i], i))
    last_exit = max((time for time, _ in free), default=0.0)
    while pool.next_change < last_exit:
        apply_change()
    return CustomerOutcomes(np.array(starts), np.array(exits), np.array(served, dtype=bool))
