"""The work at one server, as a fluid (Dzial and others, 2005).

Work falls at unit speed, and jumps up by a service time at each arrival. Replace each jump by a climb at unit
speed, during which the service's phases run and the arrivals' phase stands still. That is a fluid, and with
the climbs cut out it is the work again. A rising phase is a class, an arrival phase and a service phase.

References
----------
T. Dzial, L. Breuer, A. da Silva Soares, G. Latouche and M.-A. Remiche, "Fluid queues to solve jump
processes", Performance Evaluation 62 (2005), 132-146.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.chains.fluid.infinite_buffer import InfiniteFluid
from qbdlib.numerics.gth import kron
from qbdlib.processes import MMAP, PH


class Workload(Shareable):
    """That of the first `count` classes. Further `services` have phases too, which no arrival enters."""

    def __init__(self, arrivals: MMAP, services: Sequence[PH], count: int) -> None:
        self.arrivals, self.services, self.count = arrivals, services, count
        same = np.eye(arrivals.phases)
        ends = np.cumsum([0, *(arrivals.phases * service.phases for service in services)]).tolist()
        self.phases_of = [slice(*pair) for pair in pairwise(ends)]
        self.rising = n = ends[-1]
        self.rates = rates = np.zeros((n + len(same), n + len(same)))
        """Without a diagonal."""
        for k, (service, phases) in enumerate(zip(services, self.phases_of, strict=True)):
            rates[phases, phases] = kron(same, service.T)
            rates[phases, n:] = kron(same, service.exit[:, None])
            if k < count:
                rates[n:, phases] = kron(arrivals.blocks[k + 1], service.alpha[None])
        rates[n:, n:] = arrivals.blocks[0] + arrivals.blocks[count + 1 :].sum(axis=0)
        np.fill_diagonal(rates, 0)

    def from_starts(self, starts: dict[int, Array]) -> tuple[Array, Array]:
        """The flow into each rising phase and the time in it, if class k's services start at `starts[k]`."""
        flow, time = np.zeros((2, self.rising))
        for k, by_phase in starts.items():
            flow[self.phases_of[k]] = (by_phase[:, None] * self.services[k].alpha).ravel()
            time[self.phases_of[k]] = (by_phase[:, None] * self.services[k].phase_times).ravel()
        return flow, time

    @cached_property
    def fluid(self) -> InfiniteFluid:
        theta = self.arrivals.stationary
        _, climbing = self.from_starts(dict(enumerate(theta @ self.arrivals.blocks[1 : self.count + 1])))
        return InfiniteFluid(self.rates, self.rising, np.append(climbing, theta), 1 - float(climbing.sum()))
