"""The solver of the discrete-time DMAP/DPH/c queue, as a chain of GI/M/1 type (He and Alfa, 2015)."""

from qbdlib.queues.station.blocks.dmap_dph_c import DiscreteChain, count_server_matrices
from qbdlib.queues.station.measures.discrete_solution import DiscreteSolution
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers.base import Scope, Solver, dense_cost


def cost(station: MarkovianStation) -> float:
    """Each level is entered from up to c levels above it."""
    c = station.servers
    return c * dense_cost(station, c, (station.capacity or c) - c)


def solve(station: MarkovianStation, method: str) -> DiscreteSolution:
    chain = DiscreteChain(station, count_server_matrices(station))
    return DiscreteSolution(station, chain, chain.solve())


_SCOPE = Scope(arrivals=("discrete-time",), service=("DPH",), capacity=("no", "finite"))
SOLVER = Solver("DMAP/DPH/c", (_SCOPE,), cost, solve)
