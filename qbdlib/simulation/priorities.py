"""Who is served when, if a lower number is a higher priority."""

import heapq
import math
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted


class Spells(NamedTuple):
    """Each unbroken piece of a service: whose it is, and when it begins and ends. They go by customer."""

    customers: Any
    begins: Array
    ends: Array

    @property
    def is_first(self) -> Any:
        return np.diff(self.customers, prepend=-1) > 0

    @property
    def is_last(self) -> Any:
        return np.roll(self.is_first, -1)


def by_priority(
    arrivals: Array, classes: Any, services: Array, servers: int, preempts: bool, tie: float
) -> Spells:
    """A service that ends within `tie` of an arrival ends first."""
    left = services.tolist()
    line: list[tuple[int, int]] = []  # a heap of (class, customer)
    serving: list[tuple[float, tuple[int, int], float]] = []  # a heap of (end, (class, customer), beginning)
    spells = []

    def serve(who: tuple[int, int], time: float) -> None:
        heapq.heappush(serving, (time + left[who[1]], who, time))

    times, ranks = [*arrivals.tolist(), math.inf], classes.tolist()
    for customer, time in enumerate(counted(times, "customers", len(times))):
        while serving and serving[0][0] <= time + tie:
            end, (_, done), beginning = heapq.heappop(serving)
            spells.append((done, beginning, end))
            if line:
                serve(heapq.heappop(line), end)
        if time == math.inf:
            break
        newcomer = ranks[customer], customer
        if preempts and len(serving) == servers:
            end, last, beginning = lowest = max(serving, key=lambda entry: entry[1])
            if last > newcomer:
                serving.remove(lowest)
                heapq.heapify(serving)
                heapq.heappush(line, last)
                if time > beginning + tie:
                    left[last[1]] = end - time
                    spells.append((last[1], beginning, time))
        if len(serving) < servers:
            serve(newcomer, time)
        else:
            heapq.heappush(line, newcomer)
    customers, begins, ends = np.array(spells).T
    order = np.argsort(customers, kind="stable")
    return Spells(customers[order].astype(np.intp), begins[order], ends[order])
