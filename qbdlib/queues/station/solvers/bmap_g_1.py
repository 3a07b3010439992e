"""The solver of the BMAP/G/1 queue, by the matrix Pollaczek-Khinchine transform."""

import numpy as np

from qbdlib.chains.tabulated_count import CountTable
from qbdlib.processes import BMAP, MAP
from qbdlib.processes.bmap import blocks_of
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.queues.station.measures.general_solution import (
    GeneralSolution,
    OutcomeProbabilities,
    QueueLengths,
)
from qbdlib.queues.station.measures.waiting.bmap_g_1 import InvertedLSTTime
from qbdlib.queues.station.measures.waiting.pollaczek_khinchine import PollaczekKhinchine
from qbdlib.queues.station.model import StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, zero_cost


def solve(station: StationModel, method: str) -> GeneralSolution:
    arrivals, service = station.arrivals, station.service
    assert isinstance(service, GeneralDistribution)
    assert isinstance(arrivals, MAP | BMAP)
    transform = PollaczekKhinchine(blocks_of(arrivals), arrivals.rate, service)
    table = CountTable(transform.vectors, 1, transform.decay_rate)
    mean_in_queue = transform.mean_number_in_queue
    numbers = QueueLengths.from_table(table, station.load, mean_in_queue, transform.queue_moments)
    residual = float(np.abs(transform.phases - arrivals.stationary).sum())
    times = InvertedLSTTime.from_transform(transform, own=0), InvertedLSTTime.from_transform(transform, own=1)
    outcomes = OutcomeProbabilities(transform.wait_probability)
    return GeneralSolution(station, numbers, outcomes, times, residual)


_SCOPE = Scope(arrivals=("Poisson", "MAP", "BMAP"), service=("general",), servers=("one",))
SOLVER = Solver("BMAP/G/1", (_SCOPE,), zero_cost, solve)
