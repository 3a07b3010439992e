"""What a few far levels suggest about a chain that has been followed only part of the way.

Each is judged as if all levels were like it: its *load* is then the mean rate up over the mean rate down.
That is only a hint, but without it no cut could know that the probability will not rise again.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.chains.level_dependent.structure import Blocks, State
from qbdlib.errors import QbdError
from qbdlib.numerics.gth import HUGE
from qbdlib.numerics.spectral_radius import spectral_radius

FARTHEST = 10**9
_ROUND = {digit * 10**power for digit in (1, 2, 5) for power in range(1, 10)}
_UNEVEN = {int(1.5**power) for power in range(6, 52)}
_FAR_LEVELS = sorted(level for level in _ROUND | _UNEVEN if level <= FARTHEST)
_RUN = 60  # consecutive levels, which hold a whole number of most short cycles
_CRITICAL = 1.001  # a load of 1 - a / n gives probabilities like n^-a, which have a sum only if a > 1


def far_levels(above: int) -> list[int]:
    """Round numbers, where users put thresholds, and uneven ones, at most half as far again each time."""
    return [level for level in _FAR_LEVELS if level > above]


class Sighting(NamedTuple):
    """The load at the level of `state`, which is the likeliest there."""

    state: State
    load: float

    @property
    def level(self) -> int:
        return int(self.state[0])

    @property
    def rises(self) -> bool:
        return self.load >= 1 - _CRITICAL / self.level


def sighting(states: list[State], down: Array, local: Array, up: Array) -> Sighting:
    """From the square blocks of one level. Where the phases fall into classes, the highest load counts."""
    drifts = [drift for drift in RepeatingBlocks(down, local, up).drifts if drift.up > 0]
    if not drifts:
        return Sighting(states[0], 0.0)
    steepest = max(drifts, key=lambda drift: drift.load)
    return Sighting(states[int(steepest.theta.argmax())], steepest.load)


def without_cycles(sightings: list[Sighting], look: Callable[[int], Sighting | None]) -> list[Sighting]:
    """The same, unless the load keeps crossing 1 from level to level; then each is a mean over a run."""

    def run_from(first: Sighting) -> list[Sighting]:
        following = map(look, range(first.level + 1, first.level + _RUN))
        return [first, *(seen for seen in following if seen is not None)]

    rising = [seen for seen in sightings if seen.rises]
    if not rising:
        return sightings
    crossings = sum(this.rises != following.rises for this, following in pairwise(run_from(rising[-1])))
    if crossings <= 2:  # one stretch that rises, and no cycle
        return sightings
    means = []
    for first in sightings:
        loads = np.clip([seen.load for seen in run_from(first)], 1 / HUGE, HUGE)
        means.append(Sighting(first.state, float(np.exp(np.log(loads).mean()))))
    return means


def decay_length(blocks: Blocks) -> float:
    """1 / (1 - the decay rate), if all levels were like this one; 1 if that cannot be told.

    A rare phase that is slow to leave can make it far longer than the lower levels suggest.
    """
    down, local, up = blocks
    if down is None or up is None or not down.shape == local.shape == up.shape:
        return 1
    try:
        decay_rate = spectral_radius(RepeatingBlocks(down, local, up).R)
    except QbdError:
        return 1
    return 1 / max(1 - decay_rate, EPS)
