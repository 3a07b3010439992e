"""Many servers with several service phases: a window of levels as one sparse chain, solved by iteration.

The first window comes from the same queue with exponential service, which is cheap to solve.
"""

import math
from functools import partial
from typing import TYPE_CHECKING

from qbdlib.processes import PH, exponential
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers import map_ph_c, map_ph_c_abandonment, map_ph_c_k
from qbdlib.queues.station.solvers.base import MOST_PHASES, Scope, Solver

if TYPE_CHECKING:
    from qbdlib.queues.station.blocks.eigenmodes import FastServer

# Costs are in the dense routes' unit, of which a second holds about 1e10.
_PER_STATE = 5e4
_USUAL_PHASES = 4  # of service; with more, a state has more moves, and the line settles later
_ONE_FAST_SERVER = 60  # dense products, for its R and its eigenvectors
_ROUNDS = 30
_HEAD_START = 3e9  # the dense routes give more digits, so they keep whatever they solve in a moment
_QUICK = 5e11
_USUAL_LINE = 100  # levels
_NEVER_FULL = 1e-50  # a room that fills more rarely than this is solved as an endless line
_STEEP = 0.01  # a tail that falls faster is soon negligible, and its modes are lost in rounding
_FEWEST_LEVELS = 4


def _line_levels(station: MarkovianStation) -> float:
    """A rough guess, which must itself cost next to nothing."""
    places = math.inf if station.capacity is None else station.capacity - station.servers
    if station.patience is not None:
        return min(places, map_ph_c_abandonment.surplus(station) + _USUAL_LINE)
    if places * (1 - station.load) > -math.log(_NEVER_FULL):
        return _USUAL_LINE
    return places


def cost(station: MarkovianStation) -> float:
    c, m, phases = station.servers, station.service.phases, station.arrivals.phases
    if m == 1:  # a level is no larger than the arrivals' own matrices
        return math.inf
    line = _line_levels(station)
    points = min(state_count(c, m + 1), MOST_PHASES) + line * min(state_count(c, m), MOST_PHASES)
    iterating = _PER_STATE * max(m / _USUAL_PHASES, 1) ** 2 * phases * points
    exact_steps = _ROUNDS * (c + line) * float(phases) ** 3
    one_fast_server = _ONE_FAST_SERVER * float(phases * m) ** 3
    return _HEAD_START + iterating + exact_steps + one_fast_server


def _dense_route(station: MarkovianStation) -> Solver:
    if station.patience is not None:
        return map_ph_c_abandonment.SOLVER
    return map_ph_c.SOLVER if station.capacity is None else map_ph_c_k.SOLVER


def _endless_line(station: MarkovianStation) -> "FastServer | None":
    """Its repeating levels, if the line has no end that matters and is too long to list."""
    from qbdlib.queues.station.blocks.eigenmodes import FastServer

    if station.patience is not None or (station.capacity is not None and station.load > 1 - 1e-9):
        return None
    fast = FastServer(station)
    places = math.inf if station.capacity is None else station.capacity - station.servers
    return fast if fast.decay_rate > _STEEP and fast.decay_rate**places < _NEVER_FULL else None


def _first_window(station: MarkovianStation, fast: "FastServer | None") -> tuple[int, int]:
    from qbdlib.queues.station.blocks import window_search

    service, c = station.service, station.servers
    assert isinstance(service, PH)
    plain = MarkovianStation(
        station.arrivals, exponential(1 / service.mean()), c, station.capacity, station.patience
    )
    present = _dense_route(plain).solve(plain, "dense").number_in_system
    low = max(int(present.ppf(window_search.LOWEST)) - 1, 0)
    all_busy = present.sf(c - 1)
    high = present.isf(window_search.cut_goal(all_busy))
    usual = max(present.median(), c)
    if high > usual:  # a line's variance grows with that of the service
        wider = (1 + service.scv) / 2 if service.scv > 1 else (2 + service.scv) / 3
        high = usual + (high - usual) * (wider if station.patience is None else math.sqrt(wider))
    if fast is not None and high > c:
        low = min(low, c)
        high = c + window_search.first_depth(fast, all_busy)
    top = math.ceil(high) + 1
    top = min(top, station.capacity or top)
    return max(min(low, top - _FEWEST_LEVELS), 0), top


def expected_states(station: MarkovianStation) -> int:
    """The size of the first window, for a stable queue. It is a slower and better guide than `cost`."""
    from qbdlib.queues.station.blocks.sparse_window import window_size

    return window_size(station, *_first_window(station, _endless_line(station)))


def solve(station: MarkovianStation, method: str) -> Solution:
    # These need much of SciPy, which is slow to load.
    from qbdlib.queues.station.blocks.sparse_window import require_window
    from qbdlib.queues.station.blocks.window_search import search
    from qbdlib.queues.station.measures.dense_fallback import Fallback
    from qbdlib.queues.station.measures.sparse_solution import SparseSolution

    likely = min(int(station.offered_load), station.servers)
    require_window(station, likely, likely + 1)
    fast = _endless_line(station)
    found = search(station, *_first_window(station, fast), fast)
    dense = _dense_route(station)
    fallback = Fallback(partial(dense.solve, station, "dense"), is_quick=dense.cost(station) < _QUICK)
    return SparseSolution(station, found, fallback)


_SCOPE = Scope(capacity=("no", "finite"), patience=("no", "exponential"))
SOLVER = Solver("sparse", (_SCOPE,), cost, solve, ("auto", "sparse"))
