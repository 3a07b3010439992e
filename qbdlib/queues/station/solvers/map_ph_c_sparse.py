"""The MAP/PH/c queue with many servers, by iterative aggregation-disaggregation on a window of levels.

The window is one sparse chain. Its first limits come from the same queue with exponential service, which is
cheap to solve.
"""

import math
from functools import partial
from typing import TYPE_CHECKING

from qbdlib.processes import PH, exponential
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers import map_ph_c, map_ph_c_abandonment, map_ph_c_k
from qbdlib.queues.station.solvers.base import MAX_COSTED_PHASES, Scope, Solver

if TYPE_CHECKING:
    from qbdlib.queues.station.blocks.eigenmodes import FastSingleServer

# Costs are in the unit of the dense solvers: about 1e10 per second.
_COST_PER_STATE = 5e4
# With more service phases, a state has more transitions, and the window must be longer.
_TYPICAL_SERVICE_PHASES = 4
# Dense products, for the single-server queue's R and its eigenvectors.
_SINGLE_SERVER_PRODUCTS = 60
_TYPICAL_ITERATIONS = 30
# The dense solvers are more accurate, so they keep the models that they solve quickly.
_FIXED_COST = 3e9
_QUICK_FALLBACK_COST = 5e11  # a dense solver of lower cost counts as a quick fallback
_TYPICAL_QUEUE_LEVELS = 100
# A buffer that is full with a smaller probability is treated as infinite.
_NEGLIGIBLE_BLOCKING_PROBABILITY = 1e-50
# A tail with a smaller decay rate is soon negligible, and its eigenmodes are lost in rounding.
_MIN_CLOSURE_DECAY_RATE = 0.01
_MIN_LEVELS = 4


def _estimated_queue_levels(station: MarkovianStation) -> float:
    """A cheap, rough estimate of the number of levels above c in the window."""
    buffer_size = math.inf if station.capacity is None else station.capacity - station.servers
    if station.patience is not None:
        return min(buffer_size, map_ph_c_abandonment.fluid_queue_length(station) + _TYPICAL_QUEUE_LEVELS)
    if buffer_size * (1 - station.load) > -math.log(_NEGLIGIBLE_BLOCKING_PROBABILITY):
        return _TYPICAL_QUEUE_LEVELS
    return buffer_size


def cost(station: MarkovianStation) -> float:
    c, m, phases = station.servers, station.service.phases, station.arrivals.phases
    if m == 1:  # a level is no larger than the arrivals' own matrices
        return math.inf
    queue_levels = _estimated_queue_levels(station)
    boundary_states = min(state_count(c, m + 1), MAX_COSTED_PHASES)
    states_per_level = min(state_count(c, m), MAX_COSTED_PHASES)
    n_states = boundary_states + queue_levels * states_per_level
    iterating = _COST_PER_STATE * max(m / _TYPICAL_SERVICE_PHASES, 1) ** 2 * phases * n_states
    exact_steps = _TYPICAL_ITERATIONS * (c + queue_levels) * float(phases) ** 3
    one_fast_server = _SINGLE_SERVER_PRODUCTS * float(phases * m) ** 3
    return _FIXED_COST + iterating + exact_steps + one_fast_server


def _dense_solver(station: MarkovianStation) -> Solver:
    if station.patience is not None:
        return map_ph_c_abandonment.SOLVER
    return map_ph_c.SOLVER if station.capacity is None else map_ph_c_k.SOLVER


def _closure_queue(station: MarkovianStation) -> "FastSingleServer | None":
    """The fast single-server queue whose eigenmodes close the window, or None if it is to be truncated.

    The modes are used if the capacity is effectively infinite and the tail decays slowly.
    """
    from qbdlib.queues.station.blocks.eigenmodes import FastSingleServer

    if station.patience is not None or (station.capacity is not None and station.load > 1 - 1e-9):
        return None
    single_server = FastSingleServer(station)
    buffer_size = math.inf if station.capacity is None else station.capacity - station.servers
    decay_rate = single_server.decay_rate
    if decay_rate > _MIN_CLOSURE_DECAY_RATE and decay_rate**buffer_size < _NEGLIGIBLE_BLOCKING_PROBABILITY:
        return single_server
    return None


def _initial_window(station: MarkovianStation, single_server: "FastSingleServer | None") -> tuple[int, int]:
    """The lowest and highest levels of the first window, from the queue with exponential service."""
    from qbdlib.queues.station.blocks import window_search

    service, c = station.service, station.servers
    assert isinstance(service, PH)
    with_exponential = MarkovianStation(
        station.arrivals, exponential(1 / service.mean()), c, station.capacity, station.patience
    )
    in_system = _dense_solver(with_exponential).solve(with_exponential, "dense").number_in_system
    low = max(int(in_system.ppf(window_search.LOWER_TRUNCATION_MASS)) - 1, 0)
    all_busy = in_system.sf(c - 1)
    high = in_system.isf(window_search.truncation_target(all_busy))
    typical = max(in_system.median(), c)
    if high > typical:  # the variance of the queue length grows with that of the service time
        stretch = (1 + service.scv) / 2 if service.scv > 1 else (2 + service.scv) / 3
        high = typical + (high - typical) * (stretch if station.patience is None else math.sqrt(stretch))
    if single_server is not None and high > c:
        low = min(low, c)
        high = c + window_search.initial_closure_depth(single_server, all_busy)
    top = math.ceil(high) + 1
    top = min(top, station.capacity or top)
    return max(min(low, top - _MIN_LEVELS), 0), top


def expected_states(station: MarkovianStation) -> int:
    """The size of the first window, for a stable queue. It is a slower and better guide than `cost`."""
    from qbdlib.queues.station.blocks.sparse_window import window_size

    return window_size(station, *_initial_window(station, _closure_queue(station)))


def solve(station: MarkovianStation, method: str) -> Solution:
    # These need much of SciPy, which is slow to load.
    from qbdlib.queues.station.blocks.sparse_window import require_window
    from qbdlib.queues.station.blocks.window_search import solve_adaptively
    from qbdlib.queues.station.measures.dense_fallback import DenseFallback
    from qbdlib.queues.station.measures.sparse_solution import SparseSolution

    likely = min(int(station.offered_load), station.servers)
    require_window(station, likely, likely + 1)
    single_server = _closure_queue(station)
    window = solve_adaptively(station, *_initial_window(station, single_server), single_server)
    dense = _dense_solver(station)
    is_quick = dense.cost(station) < _QUICK_FALLBACK_COST
    fallback = DenseFallback(partial(dense.solve, station, "dense"), is_quick=is_quick)
    return SparseSolution(station, window, fallback)


_SCOPE = Scope(capacity=("no", "finite"), patience=("no", "exponential"))
SOLVER = Solver("sparse MAP/PH/c", (_SCOPE,), cost, solve, ("auto", "sparse"))
