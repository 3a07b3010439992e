"""The matrix-geometric stationary distribution of an infinite QBD (Neuts, 1981).

The boundary levels are solved by linear level reduction, and the repeating levels by pi_(k+1) = pi_k R.

References
----------
M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, chapters 1 and 3.
"""

from functools import partial

import numpy as np

from qbdlib._checks import MAX_STABLE_LOAD, Array, require_stable
from qbdlib.chains.block_elimination import LevelBlocks, balance_residual, eliminate
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.chains.level_distribution import GeometricTail, HighestLevel
from qbdlib.chains.logspace.levels import LazyLogLevels, LogLevels, last_level, sizes_of, state_weights
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.numerics.communicating_classes import reachable
from qbdlib.numerics.gth import NoExitError, stationary_in_floats


def solve_infinite(
    levels: LevelBlocks,
    blocks: RepeatingBlocks,
    method: str = "cyclic",
    end: HighestLevel | None = None,
    logs: LazyLogLevels | None = None,
) -> StationaryDistribution:
    """The stationary distribution of the QBD with boundary `levels` and repeating `blocks`.

    The top boundary level must have the repeating phases, and goes up by `blocks.up`. Without `logs`, the
    solution keeps the blocks, so that it can compute log-probabilities on demand.
    """
    _require_positive_recurrence(levels, blocks)
    if logs is None:
        unsolved = RepeatingBlocks(blocks.down, blocks.local, blocks.up)
        logs = LazyLogLevels(partial(infinite_logs, levels, unsolved))
    R = blocks.solve("R", method)
    levels = levels.with_top(levels.local[-1] + R @ blocks.down)
    scaled = eliminate(levels)
    vectors = scaled.on_common_scale()
    entered = (scaled.vectors[-1] > 0) @ (R > 0)
    tail = GeometricTail(vectors[-1] @ R, R, *theta_and_deficit(blocks), entered)
    # The residual of the repeating levels is that of their balance equations, summed over the levels.
    total = tail.total(0)
    inflow = (vectors[-1] + total) @ blocks.up + total @ blocks.local + total @ R @ blocks.down
    outflow = total * blocks.outflow
    tail_residual = float(np.abs(inflow - outflow).sum() / max(outflow.sum(), 1e-280))
    residual = max(balance_residual(levels, vectors), tail_residual)
    return StationaryDistribution(vectors, tail, residual, end, logs)


def infinite_logs(levels: LevelBlocks, blocks: RepeatingBlocks) -> LogLevels:
    """The stationary distribution in logarithms, for a chain that `solve_infinite` has accepted."""
    R = blocks.R
    states = state_weights(levels.with_top(levels.local[-1] + R @ blocks.down)).log()
    vector, scale, positive = last_level(states, len(R))
    tail = GeometricTail(vector @ R, R, *theta_and_deficit(blocks), positive @ (R > 0))
    return LogLevels(states, sizes_of(levels), tail, scale)


def _require_positive_recurrence(levels: LevelBlocks, blocks: RepeatingBlocks) -> None:
    """Raise an error unless the mean drift is negative in every class of phases that the chain reaches."""
    loads = [drift.load for drift in blocks.drifts if drift.load < MAX_STABLE_LOAD]
    if len(loads) < len(blocks.drifts):
        members = levels.with_top(levels.local[-1] + blocks.up @ blocks.G).graph().closed_class()
        entered = members[-1] @ (blocks.up > 0)
        visited = reachable(blocks.down + blocks.local + blocks.up > 0, entered)
        loads = [drift.load for drift in blocks.drifts if drift.theta[visited].any()]
    load = max(loads, default=0)
    require_stable(load, "the chain", "that is its mean upward rate divided by its mean downward rate")


def theta_and_deficit(blocks: RepeatingBlocks) -> tuple[Array | None, Array | None]:
    """The stationary phase vector theta and theta (I - R), computed without forming I - R.

    With g the stationary vector of G, and U = local + up G, theta (I - R) is the net downward drift times g
    (-U)^-1. Both results are None unless theta and g are unique and the drift is downward.
    """
    drift = blocks.drift
    if drift is None or drift.load >= MAX_STABLE_LOAD:
        return None, None
    try:
        g = stationary_in_floats(blocks.G)
    except NoExitError:
        return None, None
    return drift.theta, (drift.down - drift.up) * blocks.level.solve_left(g)
