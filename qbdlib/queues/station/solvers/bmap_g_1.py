"""The solver of the BMAP/G/1 queue, by the matrix Pollaczek-Khinchine transform."""

import numpy as np

from qbdlib.chains.tabulated_count import CountTable
from qbdlib.processes import BMAP, MAP
from qbdlib.processes.bmap import blocks_of
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.queues.station.measures.general_solution import GeneralSolution, Numbers, Shares
from qbdlib.queues.station.measures.waiting.bmap_g_1 import InvertedTime
from qbdlib.queues.station.measures.waiting.pollaczek_khinchine import PollaczekKhinchine
from qbdlib.queues.station.model import StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, alone


def solve(station: StationModel, method: str) -> GeneralSolution:
    arrivals, service = station.arrivals, station.service
    assert isinstance(service, GeneralDistribution)
    assert isinstance(arrivals, MAP | BMAP)
    transform = PollaczekKhinchine(blocks_of(arrivals), arrivals.rate, service)
    numbers = Numbers.listed(
        CountTable(transform.vectors, 1, transform.decay_rate),
        station.load,
        transform.waiting,
        transform.line_moments,
    )
    residual = float(np.abs(transform.phases - arrivals.stationary).sum())
    times = InvertedTime.of(transform, own=0), InvertedTime.of(transform, own=1)
    return GeneralSolution(station, numbers, Shares(transform.wait_probability), times, residual)


_SCOPE = Scope(arrivals=("Poisson", "MAP", "BMAP"), service=("general",), servers=("one",))
SOLVER = Solver("general service", (_SCOPE,), alone, solve)
