"""What happens to each of a list of customers while the staff changes.

As with a fixed staff, a customer's fate is settled on arrival by the earliest time at which a server is free.
A change of staff is made as soon as somebody's service would start after it; nobody behind can start sooner.
"""

import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array

_NOBODY = -1


class Fates(NamedTuple):
    """When each customer's wait ends, and when the customer leaves the count; NaN for one who is lost."""

    starts: Array
    exits: Array
    served: NDArray[np.bool_]


def changes_of(servers: NDArray[np.int64], period: float, periodic: bool) -> Iterator[tuple[float, int]]:
    """The time of each change and the staff from then on, beginning at time 0."""
    staff, k = servers.tolist(), 0
    is_endless = periodic and len(set(staff)) > 1
    while k < len(staff) or is_endless:
        yield k * period, staff[k % len(staff)]
        k += 1


class _Staff:
    """A heap of the servers: when each is next free, and whom it serves until then."""

    def __init__(self, changes: Iterator[tuple[float, int]], most: int, rng: np.random.Generator) -> None:
        self._changes, self._most, self._rng = changes, most, rng
        self.free: list[tuple[float, int]] = []
        self.next_change, self._next_staff = next(changes)

    def change(self) -> list[int]:
        """Make the next change. Gives the customers whose servers go."""
        now, wanted = self.next_change, min(self._next_staff, self._most)
        busy = [server for server in self.free if server[0] > now]
        order = self._rng.permutation(len(busy)).tolist() if len(busy) > wanted else range(len(busy))
        staying, going = [busy[i] for i in order[:wanted]], [busy[i][1] for i in order[wanted:]]
        self.free[:] = sorted(staying + [(now, _NOBODY)] * (wanted - len(staying)))
        self.next_change, self._next_staff = next(self._changes, (math.inf, 0))
        return going


def through_shifts(
    customers: tuple[Array, Array, Array],
    changes: Iterator[tuple[float, int]],
    capacity: float,
    rng: np.random.Generator,
) -> Fates:
    """`customers` holds their arrival times, in order, their service times and their patience."""
    count = len(customers[0])
    staff = _Staff(changes, count, rng)
    free = staff.free
    starts, exits, served = [math.nan] * count, [math.nan] * count, [False] * count
    leaving: list[tuple[float, int]] = []  # a heap, which is kept only if there is a capacity
    present: set[int] = set()

    def change() -> None:
        now = staff.next_change
        for customer in staff.change():
            exits[customer] = now
            if capacity < math.inf:
                heapq.heappush(leaving, (now, customer))

    for i, (time, service, patience) in enumerate(zip(*(part.tolist() for part in customers), strict=True)):
        while staff.next_change <= time:
            change()
        if capacity < math.inf:
            while leaving and leaving[0][0] <= time:
                present.discard(heapq.heappop(leaving)[1])
            if len(present) >= capacity:
                continue
        deadline = time + patience
        start = max(free[0][0], time) if free else math.inf
        while staff.next_change <= min(start, deadline) and staff.next_change < math.inf:
            change()
            start = free[0][0] if free else math.inf
        if start <= deadline and start < math.inf:
            starts[i], exits[i], served[i] = start, start + service, True
            heapq.heapreplace(free, (exits[i], i))
        else:
            starts[i] = exits[i] = deadline
        if capacity < math.inf:
            present.add(i)
            heapq.heappush(leaving, (exits[i], i))
    last_exit = max((time for time, _ in free), default=0.0)
    while staff.next_change < last_exit:
        change()
    return Fates(np.array(starts), np.array(exits), np.array(served, dtype=bool))
