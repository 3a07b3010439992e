"""Neuts' mean drift condition at high levels, as a guide to where a level-dependent QBD can be truncated.

The chain is sampled at *probe levels* far above those that have been enumerated. Each is treated as if all
levels had its blocks. Its *load* is then the mean upward rate divided by the mean downward rate, under the
stationary distribution of the phase process. The test is heuristic, but without it nothing would show whether
the level probabilities increase again above a truncation level.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.chains.level_dependent.structure import Blocks, State
from qbdlib.errors import QbdError
from qbdlib.numerics.gth import MAX_AMPLIFICATION
from qbdlib.numerics.spectral_radius import spectral_radius

MAX_PROBE_LEVEL = 10**9
_ROUND_LEVELS = {digit * 10**power for digit in (1, 2, 5) for power in range(1, 10)}
_GEOMETRIC_LEVELS = {int(1.5**power) for power in range(6, 52)}
_PROBE_LEVELS = sorted(level for level in _ROUND_LEVELS | _GEOMETRIC_LEVELS if level <= MAX_PROBE_LEVEL)
_AVERAGING_WINDOW = 60  # the levels in an averaging window; a multiple of most short periods
# A load of 1 - a / n gives probabilities like n^-a, which are summable only if a > 1.
_CRITICAL_EXPONENT = 1.001


def probe_levels(above: int) -> list[int]:
    """The probe levels higher than `above`.

    They are round numbers, where users put thresholds, and the powers of 1.5.
    """
    return [level for level in _PROBE_LEVELS if level > above]


class LevelDrift(NamedTuple):
    """The load at one level. `state` is the most probable state of that level."""

    state: State
    load: float

    @property
    def level(self) -> int:
        return int(self.state[0])

    @property
    def is_upward(self) -> bool:
        """Whether the downward drift, if any, is too weak for positive recurrence."""
        return self.load >= 1 - _CRITICAL_EXPONENT / self.level


def level_drift(states: list[State], down: Array, local: Array, up: Array) -> LevelDrift:
    """The drift of a level with square blocks. Of several classes of phases, the most loaded is taken."""
    drifts = [drift for drift in RepeatingBlocks(down, local, up).drifts if drift.up > 0]
    if not drifts:
        return LevelDrift(states[0], 0.0)
    most_loaded = max(drifts, key=lambda drift: drift.load)
    return LevelDrift(states[int(most_loaded.theta.argmax())], most_loaded.load)


def average_periodic_drifts(
    drifts: list[LevelDrift], drift_at: Callable[[int], LevelDrift | None]
) -> list[LevelDrift]:
    """The drifts, averaged over consecutive levels if the rates appear to be periodic in the level.

    They appear so if the load repeatedly crosses 1 from one level to the next. Each load is then replaced by
    its geometric mean over a window of levels, whose drifts `drift_at` gives.
    """

    def window_from(first: LevelDrift) -> list[LevelDrift]:
        following = map(drift_at, range(first.level + 1, first.level + _AVERAGING_WINDOW))
        return [first, *(drift for drift in following if drift is not None)]

    upward = [drift for drift in drifts if drift.is_upward]
    if not upward:
        return drifts
    window = window_from(upward[-1])
    crossings = sum(this.is_upward != following.is_upward for this, following in pairwise(window))
    if crossings <= 2:  # a single interval of upward drift, so not periodic
        return drifts
    means = []
    for first in drifts:
        loads = [drift.load for drift in window_from(first)]
        log_loads = np.log(np.clip(loads, 1 / MAX_AMPLIFICATION, MAX_AMPLIFICATION))
        means.append(LevelDrift(first.state, float(np.exp(log_loads.mean()))))
    return means


def decay_length(blocks: Blocks) -> float:
    """1 / (1 - sp(R)) for a QBD with these blocks at every level, or 1 if R cannot be found.

    A rare phase with a long sojourn time can make this far greater than the lower levels suggest.
    """
    down, local, up = blocks
    if down is None or up is None or not down.shape == local.shape == up.shape:
        return 1
    try:
        decay_rate = spectral_radius(RepeatingBlocks(down, local, up).R)
    except QbdError:
        return 1
    return 1 / max(1 - decay_rate, EPS)
