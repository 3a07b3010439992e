"""The MAP/PH/c queue with infinite capacity, by the matrix-geometric method (Neuts, 1981).

The levels up to c are found by block elimination, and the higher levels from pi_(k+1) = pi_k R.
"""

from functools import partial

from qbdlib.chains.logspace.levels import LazyLogLevels, LogLevels
from qbdlib.chains.matrix_geometric import infinite_logs, solve_infinite
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.measures.continuous_solution import ContinuousSolution
from qbdlib.queues.station.measures.waiting.map_ph_c import infinite_capacity_form
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers.base import Scope, Solver, dense_cost

_LEVELS_FOR_R = 30  # finding R costs about as much as eliminating this many levels


def cost(station: MarkovianStation) -> float:
    return dense_cost(station, station.servers, _LEVELS_FOR_R)


def _log_levels(station: MarkovianStation) -> LogLevels:
    blocks = StationBlocks(station)
    return infinite_logs(blocks.boundary(), blocks.repeating)


def solve_chain(station: MarkovianStation, method: str = "auto") -> StationaryDistribution:
    blocks = StationBlocks(station)
    blocks.check_memory(0)
    iteration = "substitution" if method == "substitution" else "cyclic"
    logs = LazyLogLevels(partial(_log_levels, station), lowest=0)
    return solve_infinite(blocks.boundary(), blocks.repeating, iteration, logs=logs)


def solve(station: MarkovianStation, method: str) -> ContinuousSolution:
    return ContinuousSolution(station, solve_chain(station, method), infinite_capacity_form)


_METHODS = "auto", "dense", "cyclic", "substitution"
SOLVER = Solver("MAP/PH/c", Scope().with_map_service(), cost, solve, _METHODS)
