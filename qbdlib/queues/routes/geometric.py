"""A line without limit: levels up to c by elimination, the rest by pi_(k+1) = pi_k R (Neuts, 1981)."""

from functools import partial

from qbdlib.chains.infinite import infinite_logs, solve_infinite
from qbdlib.chains.log_levels import Deferred, LogLevels
from qbdlib.chains.stationary import Stationary
from qbdlib.queues.blocks import Blocks
from qbdlib.queues.measures.continuous import ContinuousSolution
from qbdlib.queues.measures.waiting import unbounded_line
from qbdlib.queues.model import Station
from qbdlib.queues.routes.route import Route, Scope, dense_cost

_LEVELS_FOR_R = 30  # finding R costs about as much as eliminating this many levels


def cost(station: Station) -> float:
    return dense_cost(station, station.servers, _LEVELS_FOR_R)


def _in_logarithms(station: Station) -> LogLevels:
    blocks = Blocks(station)
    return infinite_logs(blocks.boundary(), blocks.repeating)


def solve_chain(station: Station, method: str = "auto") -> Stationary:
    blocks = Blocks(station)
    blocks.require_room(0)
    iteration = "substitution" if method == "substitution" else "cyclic"
    logs = Deferred(partial(_in_logarithms, station), lowest=0)
    return solve_infinite(blocks.boundary(), blocks.repeating, iteration, logs=logs)


def solve(station: Station, method: str) -> ContinuousSolution:
    return ContinuousSolution(station, solve_chain(station, method), unbounded_line)


_METHODS = "auto", "dense", "cyclic", "substitution"
ROUTE = Route("matrix-geometric", Scope().and_modulated(), cost, solve, _METHODS)
