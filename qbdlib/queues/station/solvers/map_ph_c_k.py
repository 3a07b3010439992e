"""The finite-capacity MAP/PH/c/K queue, as a finite QBD solved by level doubling.

The levels above c have identical blocks, so the cost grows with the logarithm of their number.
"""

from functools import partial

from qbdlib.chains.finite.long_chain import LongChain
from qbdlib.chains.logspace.levels import Deferred, LogLevels
from qbdlib.queues.station.blocks.map_ph_c import Blocks
from qbdlib.queues.station.measures.continuous_solution import ContinuousSolution
from qbdlib.queues.station.measures.waiting.map_ph_c import tagged_customer
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers.base import Scope, Solver, dense_cost


def _places(station: MarkovianStation) -> int:
    assert station.capacity is not None
    return station.capacity - station.servers


def _levels_held(buffer_size: int) -> int:
    """The number of levels kept in memory: two for each doubling, and a few at the ends."""
    return 2 * buffer_size.bit_length() + 8 if buffer_size else 0


def cost(station: MarkovianStation) -> float:
    return dense_cost(station, station.servers, _levels_held(_places(station)))


def _chain(station: MarkovianStation) -> LongChain:
    blocks = Blocks(station)
    buffer_size = _places(station)
    blocks.require_room(_levels_held(buffer_size))
    repeating = blocks.repeating
    full = repeating.down, repeating.local + repeating.up  # a lost arrival still changes the phase
    levels = blocks.boundary() if buffer_size else blocks.cut_at(station.servers)
    return LongChain(levels, repeating, buffer_size, full)


def _in_logarithms(station: MarkovianStation) -> LogLevels:
    return _chain(station).in_logarithms()


def solve(station: MarkovianStation, method: str) -> ContinuousSolution:
    chain = _chain(station).solve(logs=Deferred(partial(_in_logarithms, station), lowest=0))
    return ContinuousSolution(station, chain, tagged_customer)


SOLVER = Solver("finite room", Scope(capacity=("finite",)).and_modulated(), cost, solve, ("auto", "dense"))
