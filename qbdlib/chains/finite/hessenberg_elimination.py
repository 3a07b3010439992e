"""The stationary vector of a finite M/G/1-type chain, by block elimination of its Hessenberg generator.

The chain is skip-free downwards, so level n is entered from above only from level n + 1. Censoring the lowest
level therefore changes a single block row. In the back-substitution, each level's vector is that of the level
above times a matrix. The method is subtraction-free and gives each level its own binary exponent, so it is
accurate at any load.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.block_elimination import Stack, back_substitution
from qbdlib.numerics.gth import GTHFactorization, stationary_vector


class HessenbergRow(NamedTuple):
    """One block row: the block `down`, and side by side in `onwards` the blocks to this and higher levels."""

    down: Array
    onwards: Array


def solve_hessenberg(row: Callable[[int], HessenbergRow], top: int) -> Stack:
    """The stationary vectors of levels 0 to `top`, on a common scale. Diagonal entries are ignored."""
    ratios = []
    censored = row(0).onwards
    for n in counted(range(1, top + 1), "levels", top):
        down, onwards = row(n)
        local, rising = censored[:, : len(censored)], censored[:, len(censored) :]
        ratios.append(GTHFactorization(local, rising.sum(axis=1)).solve_left(down))
        censored = np.zeros((len(onwards), max(onwards.shape[1], rising.shape[1])))
        censored[:, : onwards.shape[1]] = onwards
        censored[:, : rising.shape[1]] += ratios[-1] @ rising
    return back_substitution(stationary_vector(censored), ratios[::-1]).mirrored().on_common_scale()
