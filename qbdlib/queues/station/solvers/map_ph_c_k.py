"""The finite-capacity MAP/PH/c/K queue, as a finite QBD solved by level doubling.

The levels above c have identical blocks, so the cost grows with the logarithm of their number.
"""

from functools import partial

from qbdlib.chains.finite.repeating_levels import LongChain
from qbdlib.chains.logspace.levels import LazyLogLevels, LogLevels
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.measures.continuous_solution import ContinuousSolution
from qbdlib.queues.station.measures.waiting.map_ph_c import tagged_customer_form
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers.base import Scope, Solver, dense_cost


def _buffer_size(station: MarkovianStation) -> int:
    assert station.capacity is not None
    return station.capacity - station.servers


def _levels_held(buffer_size: int) -> int:
    """The number of levels kept in memory: two for each doubling, and a few at the ends."""
    return 2 * buffer_size.bit_length() + 8 if buffer_size else 0


def cost(station: MarkovianStation) -> float:
    return dense_cost(station, station.servers, _levels_held(_buffer_size(station)))


def _chain(station: MarkovianStation) -> LongChain:
    blocks = StationBlocks(station)
    buffer_size = _buffer_size(station)
    blocks.check_memory(_levels_held(buffer_size))
    repeating = blocks.repeating
    full = repeating.down, repeating.local + repeating.up  # a lost arrival still changes the phase
    levels = blocks.boundary() if buffer_size else blocks.truncated_at(station.servers)
    return LongChain(levels, repeating, buffer_size, full)


def _log_levels(station: MarkovianStation) -> LogLevels:
    return _chain(station).in_logarithms()


def solve(station: MarkovianStation, method: str) -> ContinuousSolution:
    chain = _chain(station).solve(logs=LazyLogLevels(partial(_log_levels, station), lowest=0))
    return ContinuousSolution(station, chain, tagged_customer_form)


SOLVER = Solver("MAP/PH/c/K", Scope(capacity=("finite",)).with_map_service(), cost, solve, ("auto", "dense"))
