"""Finite Markov chains, without subtraction.

A set of transient states is given by the rates between them and each state's rate of leaving the set.
Its matrix M = diag(rates 1 + exit) - rates is never trusted for its diagonal: every pivot is, or is
checked against, the sum of the rest of its row (Grassmann, Taksar and Heyman, 1985). Every entry of a
result then has a small *relative* error, however far apart the rates are. Diagonals of `rates` are
ignored throughout, so a transition matrix serves as well as a generator.

References
----------
W. K. Grassmann, M. I. Taksar and D. P. Heyman, "Regenerative analysis and steady state distributions for
Markov chains", Operations Research 33 (1985), 1107-1116.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from qbdlib._checks import Array
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.communicating_classes import the_closed_class
from qbdlib.numerics.extended_range import stationary_weights

_PIVOT_TOLERANCE = 2e-14
_REFERENCES = 8

TINY = 1e-305
"""Below this, underflow has begun to eat a number's digits."""
HUGE = 1e280
"""A factor that could make what was lost to underflow matter."""
RARE = 1e-150
"""While no probability is below this, no product of two has underflowed."""


class NoExitError(ConvergenceError):
    """Floating point finds no way out of `state`: there is none, or its rate has underflowed.

    Only the pattern of the moves can tell which, so a solver that meets this turns to `numerics.communicating_classes`.
    """

    def __init__(self, state: int = 0) -> None:
        super().__init__(state)
        self.state = state

    def __str__(self) -> str:
        return "some phases are left so rarely that floating point cannot hold the time spent in them"


def off_diagonal(matrix: Array) -> Array:
    """A copy with zeros on the diagonal."""
    result = np.array(matrix, order="C")
    result.flat[:: len(result) + 1] = 0
    return result


def kron(left: Array, right: Array) -> Array:
    """np.kron, several times faster on small matrices."""
    product = left[:, None, :, None] * right[None, :, None, :]
    return product.reshape(len(left) * len(right), -1)


class GTHFactorization:
    """Solves with M; entry (i, j) of its inverse is the mean time in j before leaving, from i."""

    def __init__(self, rates: Array, exit: Array) -> None:
        self._lu = _factor(rates, exit)

    def right(self, columns: Array) -> Array:
        """M^-1 columns."""
        solved: Array = lapack.dgetrs(self._lu, _unpivoted(len(self._lu)), columns, trans=1)[0]
        return solved

    def left(self, rows: Array) -> Array:
        """rows M^-1."""
        solved: Array = lapack.dgetrs(self._lu, _unpivoted(len(self._lu)), rows.T)[0]
        return solved.T


def _unpivoted(n: int) -> NDArray[np.int32]:
    """New for each solve: SciPy renumbers the pivots in place, so threads must not share them."""
    return np.arange(n, dtype=np.int32)


def _factor(rates: Array, exit: Array, first_state: int = 0) -> Array:
    """LU of M transposed: LAPACK's if it conserves probability, else by halves, which mostly do."""
    n = len(exit)
    if n == 1:
        if not exit[0] >= TINY:
            raise NoExitError(first_state)
        return np.array(exit, dtype=np.float64)[None]
    M = np.negative(rates, order="C")
    M.flat[:: n + 1] = 0
    M.flat[:: n + 1] = exit - M.sum(axis=1)
    lu, order, singular = lapack.dgetrf(M.T, overwrite_a=True)
    if not singular and order.tobytes() == _unpivoted(n).tobytes():
        absorbed = lapack.dgetrs(lu, order, exit, trans=1)[0]
        if np.abs(absorbed - 1).max() <= _PIVOT_TOLERANCE:
            return np.asarray(lu)
    h = n // 2
    first = _factor(rates[:h, :h], exit[:h] + rates[:h, h:].sum(axis=1), first_state)
    upper = blas.dtrsm(1.0, first, rates[h:, :h].T, lower=1, diag=1)
    lower = blas.dtrsm(1.0, first, np.column_stack([rates[:h, h:], exit[:h]]).T, side=1)
    through = (lower @ upper).T
    lu[:h, :h], lu[:h, h:], lu[h:, :h] = first, -upper, -lower[:-1]
    lu[h:, h:] = _factor(rates[h:, h:] + through[:, :-1], exit[h:] + through[:, -1], first_state + h)
    return np.asarray(lu)


def stationary_in_floats(rates: Array, state: int = 0) -> Array:
    """The stationary distribution, or a `NoExitError` if underflow or several closed classes leave a doubt.

    It is found relative to `state`, or to another if that one proves to be transient or too rare.
    """
    n = len(rates)
    times = np.ones(n)
    if n == 1:
        return times
    for _ in range(_REFERENCES):
        rest = slice(1, n) if state == 0 else slice(n - 1) if state == n - 1 else np.arange(n) != state
        others = rates[rest]
        try:
            away = GTHFactorization(others[:, rest], others[:, state])
        except NoExitError as trap:
            state = int(np.arange(n)[rest][trap.state])
            continue
        times[state] = 1
        times[rest] = away.left(rates[state, rest])
        longest = times.max()
        if longest < HUGE and (times.min() > RARE * longest or _soon_back(away, rates)):
            return times / float(times.sum())
        likeliest = int(np.nan_to_num(times, nan=0).argmax())
        if likeliest == state:
            break
        state = likeliest
    raise NoExitError(state)


def _soon_back(away: GTHFactorization, rates: Array) -> bool:
    """Whether no state is far from the reference state, in mean time.

    A change in the rates moves the probabilities by at most that change times the longest such time
    (Cho and Meyer, 2000), so what underflow lost cannot then matter.
    """
    longest = float(away.right(np.ones(len(rates) - 1)).max())
    return longest * max(float(rates.max()), 1.0) < HUGE


def stationary_vector(rates: Array, name: str = "the chain") -> Array:
    """The stationary distribution of a generator or transition matrix; several closed classes are refused."""
    try:
        return stationary_in_floats(rates)
    except NoExitError:
        members = the_closed_class(rates > 0, name)
    (weights,) = stationary_weights([], [off_diagonal(rates[np.ix_(members, members)])], [])
    vector = np.zeros(len(rates))
    vector[members] = (weights / weights.sum()).over(0)
    return vector
