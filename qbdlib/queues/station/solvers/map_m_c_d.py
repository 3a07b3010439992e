"""The MAP/M/c+D queue with deterministic patience, by a finite fluid queue for the head-of-line waiting time.

The age x of the customer at the head of the queue grows at rate 1. When a server becomes free, or x reaches
the patience, the next customer moves to the head, and x falls by the interarrival time between the two.
Replace that jump by a linear decrease at rate 1, during which the arrival process runs through the
interarrival time. Then x is the level of a fluid queue with a finite buffer, as in
`chains.fluid.finite_buffer`. Its increasing periods are the real time during which customers wait.

No customer behind the head has abandoned, so the queue length is 1 plus the number of arrivals during x.

References
----------
B. D. Choi, B. Kim and D. Zhu, "MAP/M/c queue with constant impatient time", Mathematics of Operations
Research 29 (2004), 309-325.
"""

from functools import partial

import numpy as np
from scipy.linalg import expm

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.chains.block_elimination import LevelBlocks, eliminate
from qbdlib.chains.fluid.finite_buffer import FiniteFluid
from qbdlib.chains.ramaswami import taylor_at_one, toeplitz
from qbdlib.chains.tabulated_count import CountTable, no_decay
from qbdlib.distributions.mixed import NO_ATOMS
from qbdlib.distributions.piecewise_polynomial import (
    PiecewiseChebyshev,
    gauss_legendre,
    graded_edges,
    interpolate_adaptively,
    values_at_nodes,
)
from qbdlib.processes import MAP, PH
from qbdlib.processes.bmap import blocks_of
from qbdlib.processes.counting_process import CountingProcess
from qbdlib.processes.general.distribution import FarTail, GeneralDistribution
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.measures.general_solution import GeneralSolution, QueueLengths
from qbdlib.queues.station.measures.waiting.virtual_waiting_time import (
    VirtualWaitingTime,
    times_from_virtual_wait,
)
from qbdlib.queues.station.model import MarkovianStation, StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, zero_cost

_MIN_PANEL_MASS = 1e-200  # a quadrature panel of smaller mass is skipped


class _HeadOfLineAge(Shareable):
    """The stationary vectors of the levels 0 to c, and the density of the head-of-line customer's age."""

    def __init__(self, arrivals: MAP, service: PH, c: int, patience: float) -> None:
        m, total_rate = arrivals.phases, c / service.mean()
        self._arrivals, identity = arrivals, np.eye(m)
        generator = np.block([[-total_rate * identity, total_rate * identity], [arrivals.D1, arrivals.D0]])
        self._fluid = fluid = FiniteFluid(generator, m, patience)

        # One more level stands for entering the fluid at either boundary. It is left at rate `total_rate`.
        blocks = StationBlocks(MarkovianStation(arrivals, service, c))
        blocks.check_memory(0)
        down, local, up = blocks.boundary()
        zeros = np.zeros((2 * m, m))
        levels = LevelBlocks(
            [*down, total_rate * fluid.exits[:, m:]],
            [*local, np.hstack([zeros, total_rate * fluid.exits[:, :m]])],
            [*up, np.hstack([arrivals.D1, zeros[:m]])],
        )
        *head, entering = eliminate(levels).on_common_scale()
        self._entering = total_rate * entering
        edges = graded_edges(patience, 4 / (total_rate - arrivals.D0.diagonal().min()), patience)
        ages = interpolate_adaptively(lambda x: self._by_phase(x).sum(axis=1), edges)
        total = float(np.sum(head)) + ages.total
        self.head = np.array(head) / total
        self.ages = ages.scaled(1 / total)
        self._entering = self._entering / total
        self.abandonment_rate = float(self._entering[m:].sum())

    def _by_phase(self, x: Array) -> Array:
        """The density of the age at each x, by arrival phase."""
        return self._fluid.densities(self._entering, x)[:, : self._arrivals.phases]

    def _in_phase(self, phase: int, x: Array) -> Array:
        return self._by_phase(x)[:, phase]

    def queue_moments(self, order: int) -> Array:
        """The binomial moments of the queue length, up to `order`.

        Those of the arrivals during a given age are the first block row of one matrix exponential. The
        customer at the head of the queue adds 1 to the count.
        """
        m = self._arrivals.phases
        has_mass = self.ages.masses > _MIN_PANEL_MASS
        starts, ends = self.ages.edges[:-1][has_mass], self.ages.edges[1:][has_mass]
        nodes, weights = (part.ravel() for part in gauss_legendre(starts, ends))
        growth = toeplitz(taylor_at_one(blocks_of(self._arrivals), order), order + 1)
        behind = np.zeros((order + 1) * m)
        for age, masses in zip(nodes, self._by_phase(nodes) * weights[:, None], strict=True):
            behind += masses @ expm(growth * age)[:m]
        return np.convolve(behind.reshape(-1, m).sum(axis=1), [1, 1])[:-1]

    def vectors(self, top: int) -> Array:
        """The stationary vectors of the levels below `top`."""
        edges, m = self.ages.edges, self._arrivals.phases
        counts, length = CountingProcess(blocks_of(self._arrivals)), top - len(self.head)
        queue_levels = np.zeros((length, m))
        for phase in range(m):
            densities = values_at_nodes(partial(self._in_phase, phase), edges[:-1], edges[1:])
            ages = PiecewiseChebyshev(edges, densities)
            if ages.total > 0:
                age_distribution = GeneralDistribution(NO_ATOMS, ages, FarTail(), "of waiting")
                since = counts.during(age_distribution, length).probabilities[:-1]
                queue_levels[: len(since)] += since[:, phase]
        return np.vstack([self.head, queue_levels])


def solve(station: StationModel, method: str) -> GeneralSolution:
    arrivals, service, c, patience = station.arrivals, station.service, station.servers, station.patience
    assert isinstance(arrivals, MAP)
    assert isinstance(service, PH)
    assert patience is not None
    rate, mu = arrivals.rate, 1 / service.mean()
    queue = _HeadOfLineAge(arrivals, service, c, patience.mean())
    no_wait = float(queue.head[:c].sum(axis=0) @ arrivals.D1.sum(axis=1)) / rate
    density = queue.ages.scaled(c * mu / rate)
    virtual_wait = VirtualWaitingTime(no_wait, density, queue.abandonment_rate / rate, patience, mu)
    outcomes = virtual_wait.outcomes
    nodes, weights = virtual_wait.served.quadrature_rule(virtual_wait.served.edges)
    mean_wait = float(weights @ nodes) + patience.mean() * outcomes.abandons
    busy = float(np.arange(c + 1) @ queue.head.sum(axis=1)) + c * queue.ages.total
    table = CountTable(queue.vectors, c, no_decay)
    numbers = QueueLengths.from_table(table, busy, rate * mean_wait, queue.queue_moments)
    residual = abs(outcomes.served + outcomes.abandons - 1)
    times = times_from_virtual_wait(virtual_wait, mean_wait)
    return GeneralSolution(station, numbers, outcomes, times, residual, virtual_wait.service_level)


_SCOPE = Scope(arrivals=("MAP",), service=("exponential",), patience=("constant",))
SOLVER = Solver("MAP/M/c+D", (_SCOPE,), zero_cost, solve)
