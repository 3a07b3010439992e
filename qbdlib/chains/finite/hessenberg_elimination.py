"""The stationary vectors of a finite chain that falls one level at a time, but may rise by many.

Only level n + 1 leads into level n from above. So censoring the lowest level changes a single row of blocks,
and afterwards each level's vector is that of the next one times a matrix. Nothing is subtracted, and each
level has its own power of two, so any load will do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.block_elimination import Stack, climb
from qbdlib.numerics.gth import GTHFactorization, stationary_vector


class Row(NamedTuple):
    """The moves out of a level: `down`, and side by side those to itself and to each higher level."""

    down: Array
    onwards: Array


def solve_upwards(row: Callable[[int], Row], top: int) -> Stack:
    """The vectors of the levels from 0 to `top`, on a common scale. Diagonals are ignored."""
    ratios = []
    censored = row(0).onwards
    for n in counted(range(1, top + 1), "levels", top):
        down, onwards = row(n)
        local, rising = censored[:, : len(censored)], censored[:, len(censored) :]
        ratios.append(GTHFactorization(local, rising.sum(axis=1)).left(down))
        censored = np.zeros((len(onwards), max(onwards.shape[1], rising.shape[1])))
        censored[:, : onwards.shape[1]] = onwards
        censored[:, : rising.shape[1]] += ratios[-1] @ rising
    return climb(stationary_vector(censored), ratios[::-1]).mirrored().on_one_scale()
