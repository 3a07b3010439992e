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
    arrivals, law = station.arrivals, station.service
    assert isinstance(law, GeneralDistribution)
    assert isinstance(arrivals, MAP | BMAP)
    line = PollaczekKhinchine(blocks_of(arrivals), arrivals.rate, law)
    numbers = Numbers.listed(
        CountTable(line.vectors, 1, line.decay_rate), station.load, line.waiting, line.line_moments
    )
    residual = float(np.abs(line.phases - arrivals.stationary).sum())
    times = InvertedTime.of(line, own=0), InvertedTime.of(line, own=1)
    return GeneralSolution(station, numbers, Shares(line.wait_probability), times, residual)


_SCOPE = Scope(arrivals=("Poisson", "MAP", "BMAP"), service=("general",), servers=("one",))
SOLVER = Solver("general service", (_SCOPE,), alone, solve)
