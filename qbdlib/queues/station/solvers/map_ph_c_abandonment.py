"""Customers who give up. No two levels are alike, so the chain is cut where it holds next to nothing.

The cut chain differs from the whole one only while the whole one is above the cut, so the error is at most
the top level's probability times the mean number of arrivals in one stay above it. A logarithm near or
beyond the cut is found from a chain that is cut deeper.
"""

import math
from functools import partial

import numpy as np

from qbdlib.chains.logspace.levels import DeferredCut, LogLevels, finite_logs
from qbdlib.chains.stationary import solve_finite
from qbdlib.queues.station.blocks.map_ph_c import Blocks
from qbdlib.queues.station.measures.continuous_solution import ContinuousSolution
from qbdlib.queues.station.measures.waiting.map_ph_c import tagged_customer
from qbdlib.queues.station.model import MarkovianStation, StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, dense_cost

_FIRST_MARGIN = 32
_CHEAP_PHASES = 64  # up to here, levels cost so little that the cut can lie near underflow
_CLEAR_OF_CUT = math.log(1e30)  # a level so much likelier than the top one does not feel the cut


def surplus(station: StationModel) -> float:
    """The length of line at which abandonment balances the arrivals that the servers cannot take."""
    assert station.patience is not None
    excess_rate = max(station.load - 1, 0) * station.servers / station.service.mean()
    return excess_rate * station.patience.mean()


def cost(station: MarkovianStation) -> float:
    return dense_cost(station, station.servers, surplus(station) + _FIRST_MARGIN)


def _in_logarithms(station: MarkovianStation, level: float) -> LogLevels:
    """From a chain that is cut so far above `level` that the cut does not show there."""
    blocks = Blocks(station)
    c = station.servers
    needed = max(int(level), c + int(surplus(station)))
    margin = _FIRST_MARGIN + needed // 8
    while True:
        top = min(needed + margin, station.capacity or needed + margin)
        blocks.require_room(top - c, "ask for a less extreme value")
        logs = finite_logs(blocks.cut_at(top))
        if top == station.capacity:
            return logs
        masses = logs.masses("density", np.arange(top + 1.0))
        (clear,) = np.nonzero(masses > masses[-1] + _CLEAR_OF_CUT)
        if len(clear) and clear[-1] >= needed:
            logs.valid_to = int(clear[-1])
            return logs
        margin *= 2


def solve(station: MarkovianStation, method: str) -> ContinuousSolution:
    blocks = Blocks(station)
    blocks.require_room(0)
    c = station.servers
    negligible = 1e-250 if len(blocks.repeating.local) <= _CHEAP_PHASES else 1e-30
    line = surplus(station)
    logs = DeferredCut(partial(_in_logarithms, station), lowest=0)
    margin = _FIRST_MARGIN
    while True:
        top = c + int(line + margin)
        top = min(top, station.capacity or top)
        blocks.require_room(top - c, "shorten the patience, set a capacity or use fewer phases")
        chain = solve_finite(blocks.cut_at(top), station.capacity or math.inf, logs)
        masses = chain.levels.head
        if top == station.capacity or masses[-1] <= negligible * masses[c:].max():
            return ContinuousSolution(station, chain, tagged_customer)
        margin = max(2 * margin, int(line / 8))


_SCOPE = Scope(capacity=("no", "finite"), patience=("exponential",))
SOLVER = Solver("impatient", _SCOPE.and_modulated(), cost, solve, ("auto", "dense"))
