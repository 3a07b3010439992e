"""Finite Markov chains, without subtraction.

A set of transient states is given by the rates between them and each state's rate of leaving the set.
Its matrix M = diag(rates 1 + exit) - rates is never trusted for its diagonal: every pivot is, or is
checked against, the sum of the rest of its row (Grassmann, Taksar and Heyman, 1985). Every entry of a
result then has a small *relative* error, however far apart the rates are. Diagonals of `rates` are
ignored throughout, so a transition matrix serves as well as a generator.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from qbdlib._checks import Array
from qbdlib.errors import ConvergenceError, InvalidModelError

_PIVOT_TOLERANCE = 2e-14


class TrappedError(InvalidModelError):
    """Some state of a supposedly transient set can never leave it."""


def off_diagonal(matrix: Array) -> Array:
    """A copy with zeros on the diagonal."""
    result = np.array(matrix, order="C")
    result.flat[:: len(result) + 1] = 0
    return result


def kron(left: Array, right: Array) -> Array:
    """np.kron, several times faster on small matrices."""
    product = left[:, None, :, None] * right[None, :, None, :]
    return product.reshape(len(left) * len(right), -1)


class Transient:
    """Solves with M; entry (i, j) of its inverse is the mean time in j before leaving, from i."""

    def __init__(self, rates: Array, exit: Array) -> None:
        self._lu, self._order = _factor(rates, exit)

    def right(self, columns: Array) -> Array:
        """M^-1 columns."""
        solved: Array = lapack.dgetrs(self._lu, self._order, columns, trans=1)[0]
        return solved

    def left(self, rows: Array) -> Array:
        """rows M^-1."""
        solved: Array = lapack.dgetrs(self._lu, self._order, rows.T)[0]
        return solved.T


def _factor(rates: Array, exit: Array) -> tuple[Array, NDArray[np.int32]]:
    """LU of M transposed: LAPACK's if it conserves probability, else by halves, which mostly do."""
    n = len(exit)
    unpivoted = np.arange(n, dtype=np.int32)
    if n == 1:
        if exit[0] == 0:
            raise TrappedError("some states can never be left")
        return np.array(exit, dtype=np.float64)[None], unpivoted
    M = np.negative(rates, order="C")
    M.flat[:: n + 1] = 0
    M.flat[:: n + 1] = exit - M.sum(axis=1)
    lu, order, singular = lapack.dgetrf(M.T, overwrite_a=True)
    if not singular and order.tobytes() == unpivoted.tobytes():
        absorbed = lapack.dgetrs(lu, order, exit, trans=1)[0]
        if np.abs(absorbed - 1).max() <= _PIVOT_TOLERANCE:
            return lu, order
    h = n // 2
    first = _factor(rates[:h, :h], exit[:h] + rates[:h, h:].sum(axis=1))[0]
    upper = blas.dtrsm(1.0, first, rates[h:, :h].T, lower=1, diag=1)
    lower = blas.dtrsm(1.0, first, np.column_stack([rates[:h, h:], exit[:h]]).T, side=1)
    through = (lower @ upper).T
    lu[:h, :h], lu[:h, h:], lu[h:, :h] = first, -upper, -lower[:-1]
    lu[h:, h:] = _factor(rates[h:, h:] + through[:, :-1], exit[h:] + through[:, -1])[0]
    return lu, unpivoted


def reachable(edges: NDArray[np.bool_], start: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The states that some path along `edges` reaches from those marked in `start`."""
    seen, frontier = start.copy(), start
    while frontier.any():
        frontier = edges[frontier].any(axis=0) & ~seen
        seen |= frontier
    return seen


def _closed_class(edges: NDArray[np.bool_], state: int) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """A closed class that `state` leads to, and all the states that lead to it."""
    while True:
        start = np.arange(len(edges)) == state
        ahead, behind = reachable(edges, start), reachable(edges.T, start)
        if not (ahead & ~behind).any():
            return ahead, behind
        state = int(np.flatnonzero(ahead & ~behind)[-1])


def _recurrent_state(rates: Array, name: str) -> int:
    edges = rates > 0
    first, basin = _closed_class(edges, 0)
    if not basin.all():
        second, _ = _closed_class(edges, int(basin.argmin()))
        one, other = (f"{np.flatnonzero(members).tolist()!s:.60}" for members in (first, second))
        raise InvalidModelError(
            f"{name} has two closed classes, phases {one} and phases {other}, so the long run depends on "
            "where it starts; connect them or model each alone"
        )
    return int(first.argmax())


def _relative_to(rates: Array, state: int) -> Array:
    """The mean time in each state for each unit of time in `state`."""
    n = len(rates)
    rest = slice(1, n) if state == 0 else slice(n - 1) if state == n - 1 else np.arange(n) != state
    times = np.ones(n)
    if n > 1:
        others = rates[rest]
        times[rest] = Transient(others[:, rest], others[:, state]).left(rates[state, rest])
    return times


def stationary_vector(rates: Array, name: str = "the chain", state: int = 0) -> Array:
    """The stationary distribution of a generator or transition matrix with one closed class.

    It is found relative to `state`, or to another if that one is transient or too rare.
    """
    for _ in range(8):
        try:
            times = _relative_to(rates, state)
        except TrappedError:
            state = _recurrent_state(rates, name)
            continue
        if times.max() < 1e300:
            return times / float(times.sum())
        state = int(np.nan_to_num(times, nan=0).argmax())  # the reference state was too rare
    raise ConvergenceError(f"the stationary probabilities of {name} span more than floating point holds")
