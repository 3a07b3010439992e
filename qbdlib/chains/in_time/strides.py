"""The matrix of many jumps at once, for a chain whose moves are all short or whose states are few.

On such a chain one product costs less than the call that asks for it, so it pays to square the matrix a few
times first. A chain with short moves keeps only the diagonals near the main one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from qbdlib._checks import Array
from qbdlib.chains.classes import States

WIDEST_REACH = 32
"""The most diagonals on either side of the main one; beyond that a product gains nothing."""
_CALLS_PER_SQUARING = 10


class Stride(NamedTuple):
    """`step` takes a distribution through so many `jumps`."""

    jumps: int
    step: Callable[[Array], Array]


def _is_worth_doubling(k: int, jumps: int, columns: int) -> bool:
    """Half of the strides are saved; but each stride's k single jumps are still made once, on all columns."""
    return jumps / (2 * k) > _CALLS_PER_SQUARING + k * (4 + columns)


def dense_stride(matrix: Array, jumps: int, columns: int) -> Stride:
    k = 1
    while _is_worth_doubling(k, jumps, columns):
        k, matrix = 2 * k, matrix @ matrix
    return Stride(k, matrix.dot)


def banded_stride(moves: tuple[States, States, Array], size: int, jumps: int, columns: int) -> Stride:
    """`moves` are the sources, the targets and the chances of one jump."""
    sources, targets, chances = moves
    reach = int(np.abs(targets - sources).max())
    # Entry (reach + d, j) is the chance of coming to j from j + d.
    places = (reach + sources - targets) * size + targets
    diagonals = np.bincount(places, chances, (2 * reach + 1) * size).astype(np.float64).reshape(-1, size)
    k = 1
    while 2 * reach <= min(WIDEST_REACH, size // 2 - 1) and _is_worth_doubling(k, jumps, columns):
        k, reach, diagonals = 2 * k, 2 * reach, _squared(diagonals, reach)
    by_target, padded = np.ascontiguousarray(diagonals.T), np.zeros(size + 2 * reach)
    neighbours, middle = sliding_window_view(padded, 2 * reach + 1), padded[reach : reach + size]

    def step(state: Array) -> Array:
        middle[:] = state
        moved: Array = np.vecdot(by_target, neighbours)
        return moved

    return Stride(k, step)


def _squared(diagonals: Array, reach: int) -> Array:
    width, size = diagonals.shape
    padded = np.zeros((width, size + 2 * reach))
    padded[:, reach : reach + size] = diagonals
    square = np.zeros((2 * width - 1, size))
    for d, chances in enumerate(diagonals):  # the later of two moves; the earlier ends at its start
        square[d : d + width] += chances * padded[:, d : d + size]
    return square
