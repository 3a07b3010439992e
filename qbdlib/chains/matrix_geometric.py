"""A chain whose levels repeat without end: the boundary by elimination, and the rest by R.

References
----------
M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, chapters 1 and 3.
"""

from functools import partial

import numpy as np

from qbdlib._checks import HIGHEST_LOAD, Array, require_stable
from qbdlib.chains.block_elimination import Levels, eliminate, imbalance
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.chains.level_distribution import End, GeometricTail
from qbdlib.chains.logspace.levels import Deferred, LogLevels, last_level, sizes_of, state_weights
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.numerics.communicating_classes import reachable
from qbdlib.numerics.gth import NoExitError, stationary_in_floats


def solve_infinite(
    levels: Levels,
    blocks: RepeatingBlocks,
    method: str = "cyclic",
    end: End | None = None,
    logs: Deferred | None = None,
) -> StationaryDistribution:
    """The top of `levels` has the repeating phases, and goes up by the repeating block.

    Without `logs`, the solution keeps the blocks, to find the probabilities that underflow.
    """
    _require_return(levels, blocks)
    logs = logs or Deferred(
        partial(infinite_logs, levels, RepeatingBlocks(blocks.down, blocks.local, blocks.up))
    )
    R = blocks.solve("R", method)
    levels = levels.with_top(levels.local[-1] + R @ blocks.down)
    scaled = eliminate(levels)
    vectors = scaled.on_one_scale()
    entered = (scaled.vectors[-1] > 0) @ (R > 0)
    tail = GeometricTail(vectors[-1] @ R, R, *theta_and_leak(blocks), entered)
    # One check covers all the repeating levels: their balance equations, summed.
    total = tail.total(0)
    inflow = (vectors[-1] + total) @ blocks.up + total @ blocks.local + total @ R @ blocks.down
    outflow = total * blocks.outflow
    above = float(np.abs(inflow - outflow).sum() / max(outflow.sum(), 1e-280))
    return StationaryDistribution(vectors, tail, max(imbalance(levels, vectors), above), end, logs)


def infinite_logs(levels: Levels, blocks: RepeatingBlocks) -> LogLevels:
    """The same solution in logarithms, for a chain that `solve_infinite` has taken."""
    R = blocks.R
    states = state_weights(levels.with_top(levels.local[-1] + R @ blocks.down)).log()
    vector, scale, positive = last_level(states, len(R))
    tail = GeometricTail(vector @ R, R, *theta_and_leak(blocks), positive @ (R > 0))
    return LogLevels(states, sizes_of(levels), tail, scale)


def _require_return(levels: Levels, blocks: RepeatingBlocks) -> None:
    """Refuse a chain whose closed class climbs into phases that need not come down."""
    loads = [drift.load for drift in blocks.drifts if drift.load < HIGHEST_LOAD]
    if len(loads) < len(blocks.drifts):
        members = levels.with_top(levels.local[-1] + blocks.up @ blocks.G).graph().closed_class()
        entered = members[-1] @ (blocks.up > 0)
        visited = reachable(blocks.down + blocks.local + blocks.up > 0, entered)
        loads = [drift.load for drift in blocks.drifts if drift.theta[visited].any()]
    require_stable(max(loads, default=0), "the chain", "that is its mean rate up over its mean rate down")


def theta_and_leak(blocks: RepeatingBlocks) -> tuple[Array | None, Array | None]:
    """theta (I - R) is the net drift times the law of G, spread over the time spent in a level."""
    drift = blocks.drift
    if drift is None or drift.load >= HIGHEST_LOAD:
        return None, None
    try:
        passage = stationary_in_floats(blocks.G)
    except NoExitError:
        return None, None
    return drift.theta, (drift.down - drift.up) * blocks.level.left(passage)
