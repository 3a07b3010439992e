"""The workload of the MMAP[K]/PH[K]/1 queue, as a Markov-modulated fluid queue (Dzial et al., 2005).

The workload decreases at rate 1, and jumps up by a service time at each arrival. Replace each jump by a
linear increase at rate 1, during which the service phase evolves and the arrival phase is frozen. The result
is a fluid queue, and censoring its increasing periods gives back the workload. An up phase of the fluid
consists of a class, an arrival phase and a service phase.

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
    """The workload of the first `count` classes. Any further `services` get phases that no arrival enters."""

    def __init__(self, arrivals: MMAP, services: Sequence[PH], count: int) -> None:
        self.arrivals, self.services, self.count = arrivals, services, count
        identity = np.eye(arrivals.phases)
        ends = np.cumsum([0, *(arrivals.phases * service.phases for service in services)]).tolist()
        self.phases_of = [slice(*pair) for pair in pairwise(ends)]
        self.rising = n = ends[-1]
        self.rates = rates = np.zeros((n + len(identity), n + len(identity)))
        """The transition rates of the fluid's phase, with a zero diagonal."""
        for k, (service, phases) in enumerate(zip(services, self.phases_of, strict=True)):
            rates[phases, phases] = kron(identity, service.T)
            rates[phases, n:] = kron(identity, service.exit[:, None])
            if k < count:
                rates[n:, phases] = kron(arrivals.blocks[k + 1], service.alpha[None])
        rates[n:, n:] = arrivals.blocks[0] + arrivals.blocks[count + 1 :].sum(axis=0)
        np.fill_diagonal(rates, 0)

    def up_phase_flows(self, starts: dict[int, Array]) -> tuple[Array, Array]:
        """The flow into each up phase, and the time spent in it per unit of time.

        Services of class k start at the rates `starts[k]`, by arrival phase.
        """
        flow, time = np.zeros((2, self.rising))
        for k, by_phase in starts.items():
            flow[self.phases_of[k]] = (by_phase[:, None] * self.services[k].alpha).ravel()
            time[self.phases_of[k]] = (by_phase[:, None] * self.services[k].phase_times).ravel()
        return flow, time

    @cached_property
    def fluid(self) -> InfiniteFluid:
        theta = self.arrivals.stationary
        _, up_mass = self.up_phase_flows(dict(enumerate(theta @ self.arrivals.blocks[1 : self.count + 1])))
        return InfiniteFluid(self.rates, self.rising, np.append(up_mass, theta), 1 - float(up_mass.sum()))
