"""The matrix of many jumps at once, for a chain whose moves are all short or whose states are few.

On such a chain one product costs less than the call that asks for it, so it pays to square the matrix a few
times first. A chain with short moves keeps only the diagonals near the main one, as BLAS does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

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
    # Entry (reach + d, i) is the chance of going from i to i + d.
    places = (reach + targets - sources) * size + sources
    diagonals = np.bincount(places, chances, (2 * reach + 1) * size).astype(np.float64).reshape(-1, size)
    k = 1
    while 2 * reach <= min(WIDEST_REACH, size // 2 - 1) and _is_worth_doubling(k, jumps, columns):
        k, reach, diagonals = 2 * k, 2 * reach, _squared(diagonals, reach)
    product: Any = blas.dgbmv
    return Stride(k, partial(product, size, size, reach, reach, 1.0, np.asfortranarray(diagonals)))


def _squared(diagonals: Array, reach: int) -> Array:
    width, size = diagonals.shape
    padded = np.zeros((width, size + 2 * reach))
    padded[:, reach : reach + size] = diagonals
    square = np.zeros((2 * width - 1, size))
    for first, chances in enumerate(diagonals):  # the first of two moves; the second starts where it ends
        square[first : first + width] += chances * padded[:, first : first + size]
    return square
