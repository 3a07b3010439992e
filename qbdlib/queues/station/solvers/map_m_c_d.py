"""A MAP, exponential servers and a constant patience: the MAP/M/c+D queue.

The first in line has waited for some time x, which grows at unit speed. When a server comes free, or x
reaches the patience, the next customer is first, and x falls by the gap between the two. Let that fall take
place at unit speed too, while the arrival process runs through the gap. Then x is a level between two walls,
as in `chains.fluid.finite_buffer`, and the time for which it rises is the real time with a line.

Nobody behind the first has given up, so the line is 1 plus the arrivals during x.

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
from qbdlib.chains.block_elimination import Levels, eliminate
from qbdlib.chains.fluid.finite_buffer import FiniteFluid
from qbdlib.chains.ramaswami import about_one, toeplitz
from qbdlib.chains.tabulated_count import CountTable, no_decay
from qbdlib.distributions.mixed import NO_ATOMS
from qbdlib.distributions.panels import Piecewise, around, gauss, read, resolve
from qbdlib.processes import MAP, PH
from qbdlib.processes.bmap import blocks_of
from qbdlib.processes.counting_process import CountingProcess
from qbdlib.processes.general.distribution import FarTail, GeneralDistribution
from qbdlib.queues.station.blocks.map_ph_c import Blocks
from qbdlib.queues.station.measures.general_solution import GeneralSolution, Numbers
from qbdlib.queues.station.measures.waiting.virtual_waiting_time import VirtualWaitingTime, offered_times
from qbdlib.queues.station.model import MarkovianStation, StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, alone

_NEGLIGIBLE = 1e-200


class _Line(Shareable):
    def __init__(self, arrivals: MAP, service: PH, c: int, patience: float) -> None:
        m, drain = arrivals.phases, c / service.mean()
        self._arrivals, same = arrivals, np.eye(m)
        generator = np.block([[-drain * same, drain * same], [arrivals.D1, arrivals.D0]])
        self._slab = slab = FiniteFluid(generator, m, patience)

        # One more level stands for entering the slab from either side. It is left at the rate `drain`.
        blocks = Blocks(MarkovianStation(arrivals, service, c))
        blocks.require_room(0)
        down, local, up = blocks.boundary()
        none = np.zeros((2 * m, m))
        levels = Levels(
            [*down, drain * slab.exits[:, m:]],
            [*local, np.hstack([none, drain * slab.exits[:, :m]])],
            [*up, np.hstack([arrivals.D1, none[:m]])],
        )
        *head, entering = eliminate(levels).on_one_scale()
        self._entering = drain * entering
        edges = around(patience, 4 / (drain - arrivals.D0.diagonal().min()), patience)
        ages = resolve(lambda x: self._by_phase(x).sum(axis=1), edges)
        total = float(np.sum(head)) + ages.total
        self.head, self.ages, self._entering = (
            np.array(head) / total,
            ages.times(1 / total),
            self._entering / total,
        )
        self.leaving = float(self._entering[m:].sum())
        """The rate at which customers give up."""

    def _by_phase(self, x: Array) -> Array:
        return self._slab.densities(self._entering, x)[:, : self._arrivals.phases]

    def _in_phase(self, phase: int, x: Array) -> Array:
        return self._by_phase(x)[:, phase]

    def line_moments(self, order: int) -> Array:
        """Those of the arrivals during an age are a corner of one exponential; the first in line adds 1."""
        m = self._arrivals.phases
        held = self.ages.masses > _NEGLIGIBLE
        nodes, weights = (
            part.ravel() for part in gauss(self.ages.edges[:-1][held], self.ages.edges[1:][held])
        )
        growth = toeplitz(about_one(blocks_of(self._arrivals), order), order + 1)
        behind = np.zeros((order + 1) * m)
        for age, shares in zip(nodes, self._by_phase(nodes) * weights[:, None], strict=True):
            behind += shares @ expm(growth * age)[:m]
        return np.convolve(behind.reshape(-1, m).sum(axis=1), [1, 1])[:-1]

    def vectors(self, top: int) -> Array:
        edges, m = self.ages.edges, self._arrivals.phases
        counts, length = CountingProcess(blocks_of(self._arrivals)), top - len(self.head)
        line = np.zeros((length, m))
        for phase in range(m):
            ages = Piecewise(edges, read(partial(self._in_phase, phase), edges[:-1], edges[1:]))
            if ages.total > 0:
                since = counts.during(
                    GeneralDistribution(NO_ATOMS, ages, FarTail(), "of waiting"), length
                ).chances[:-1]
                line[: len(since)] += since[:, phase]
        return np.vstack([self.head, line])


def solve(station: StationModel, method: str) -> GeneralSolution:
    arrivals, service, c, patience = station.arrivals, station.service, station.servers, station.patience
    assert isinstance(arrivals, MAP)
    assert isinstance(service, PH)
    assert patience is not None
    rate, mu = arrivals.rate, 1 / service.mean()
    line = _Line(arrivals, service, c, patience.mean())
    at_once = float(line.head[:c].sum(axis=0) @ arrivals.D1.sum(axis=1)) / rate
    offered = VirtualWaitingTime(at_once, line.ages.times(c * mu / rate), line.leaving / rate, patience, mu)
    nodes, weights = offered.served.rule(offered.served.edges)
    mean_wait = float(weights @ nodes) + patience.mean() * offered.shares.abandons
    busy = float(np.arange(c + 1) @ line.head.sum(axis=1)) + c * line.ages.total
    numbers = Numbers.listed(CountTable(line.vectors, c, no_decay), busy, rate * mean_wait, line.line_moments)
    residual = abs(offered.shares.served + offered.shares.abandons - 1)
    times = offered_times(offered, mean_wait)
    return GeneralSolution(station, numbers, offered.shares, times, residual, offered.started)


_SCOPE = Scope(arrivals=("MAP",), service=("exponential",), patience=("constant",))
SOLVER = Solver("constant patience", (_SCOPE,), alone, solve)
