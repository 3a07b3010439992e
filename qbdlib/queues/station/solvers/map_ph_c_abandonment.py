"""The MAP/PH/c+M queue with exponential patience, as a truncated level-dependent QBD.

The abandonment rate grows with the level, so the blocks never repeat. The chain is truncated at a level of
negligible probability. The truncated chain differs from the full one only while the full one is above that
level. The error is therefore at most the top level's probability times the mean number of arrivals in one
excursion above it. A log-probability near or beyond the truncation level is computed from a chain that is
truncated higher.
"""

import math
from functools import partial

import numpy as np

from qbdlib.chains.logspace.levels import LazyTruncatedLogLevels, LogLevels, finite_logs
from qbdlib.chains.stationary import StationaryDistribution, solve_finite
from qbdlib.numerics.tolerances import ACCURACY_FLOOR, TRUNCATION_TAIL_MASS
from qbdlib.numerics.truncation import solve_by_truncation
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.measures.continuous_solution import ContinuousSolution
from qbdlib.queues.station.measures.waiting.map_ph_c import tagged_customer_form
from qbdlib.queues.station.model import MarkovianStation, StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, dense_cost

_INITIAL_MARGIN = 32  # extra levels in the first truncation
# With at most this many phases, levels are so cheap that the truncation can be near underflow.
_CHEAP_PHASES = 64
# A level this much likelier than the top one is unaffected by the truncation.
_LOG_TRUNCATION_CLEARANCE = -math.log(TRUNCATION_TAIL_MASS)


def fluid_queue_length(station: StationModel) -> float:
    """The fluid approximation of the queue length, at which abandonment balances the excess arrival rate."""
    assert station.patience is not None
    excess_rate = max(station.load - 1, 0) * station.servers / station.service.mean()
    return excess_rate * station.patience.mean()


def cost(station: MarkovianStation) -> float:
    return dense_cost(station, station.servers, fluid_queue_length(station) + _INITIAL_MARGIN)


def _log_levels(station: MarkovianStation, level: float) -> LogLevels:
    """The log-probabilities, from a chain truncated high enough not to affect `level`."""
    blocks = StationBlocks(station)
    c = station.servers
    needed = max(int(level), c + int(fluid_queue_length(station)))

    def solve_up_to(top: int) -> LogLevels:
        blocks.check_memory(top - c, "ask for a less extreme value")
        logs = finite_logs(blocks.truncated_at(top))
        if top != station.capacity:
            masses = logs.masses("density", np.arange(top + 1.0))
            unaffected = np.flatnonzero(masses > masses[-1] + _LOG_TRUNCATION_CLEARANCE)
            logs.valid_to = int(unaffected.max(initial=-1))
        return logs

    def is_enough(logs: LogLevels) -> bool:
        return logs.valid_to >= needed

    margin = _INITIAL_MARGIN + needed // 8
    return solve_by_truncation(solve_up_to, is_enough, margin, needed, station.capacity)


def solve(station: MarkovianStation, method: str) -> ContinuousSolution:
    blocks = StationBlocks(station)
    blocks.check_memory(0)
    c = station.servers
    tail_mass = ACCURACY_FLOOR if len(blocks.repeating.local) <= _CHEAP_PHASES else TRUNCATION_TAIL_MASS
    logs = LazyTruncatedLogLevels(partial(_log_levels, station), lowest=0)

    def solve_up_to(top: int) -> StationaryDistribution:
        blocks.check_memory(top - c, "shorten the patience, set a capacity or use fewer phases")
        return solve_finite(blocks.truncated_at(top), station.capacity or math.inf, logs)

    def is_enough(chain: StationaryDistribution) -> bool:
        masses = chain.levels.head
        return bool(masses[-1] <= tail_mass * masses[c:].max())

    bulk = c + fluid_queue_length(station)
    chain = solve_by_truncation(solve_up_to, is_enough, _INITIAL_MARGIN, bulk, station.capacity)
    return ContinuousSolution(station, chain, tagged_customer_form)


_SCOPE = Scope(capacity=("no", "finite"), patience=("exponential",))
SOLVER = Solver("MAP/PH/c+M", _SCOPE.with_map_service(), cost, solve, ("auto", "dense"))
