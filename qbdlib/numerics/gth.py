"""The stationary distribution of a finite Markov chain, by the Grassmann-Taksar-Heyman (GTH) algorithm.

The same elimination solves linear systems for a set of transient states. Such a set is given by the `rates`
between its states and by each state's `exit` rate, and its negated sub-generator is

    M = diag(rates 1 + exit) - rates.

Gaussian elimination would obtain the pivots of M by subtraction. GTH takes each pivot as the sum of the rest
of its row, so every entry of a result has a small *relative* error, however widely the rates differ. For
speed, LAPACK's LU factorization is tried first, and is accepted if it conserves probability to within
rounding.

The diagonal of `rates` is ignored throughout, so a stochastic matrix serves as well as a generator.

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
from qbdlib.numerics.communicating_classes import unique_closed_class
from qbdlib.numerics.extended_range import stationary_weights
from qbdlib.numerics.tolerances import UNDERFLOW_THRESHOLD

# LAPACK's LU is accepted if its absorption probabilities are this close to 1.
_CONSERVATION_TOLERANCE = 2e-14
_MAX_REFERENCE_STATES = 8

MAX_AMPLIFICATION = 1e280
"""A factor above this could magnify an underflow error until it matters."""
MIN_SAFE_PROBABILITY = 1e-150
"""If no probability is below this, no product of two probabilities underflows."""


class NoExitError(ConvergenceError):
    """The pivot of `state` vanishes: either the state has no path to an exit, or its rate has underflowed.

    Only the transition graph can tell which, so a solver that catches this error turns to
    `numerics.communicating_classes`.
    """

    def __init__(self, state: int = 0) -> None:
        super().__init__(state)
        self.state = state

    def __str__(self) -> str:
        return "some phases are left so rarely that the mean time spent in them overflows floating point"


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
    """An LU factorization of M. Entry (i, j) of M^-1 is the mean time in j before exit, starting from i."""

    def __init__(self, rates: Array, exit: Array) -> None:
        self._lu = _gth_lu(rates, exit)

    def solve_right(self, columns: Array) -> Array:
        """M^-1 columns."""
        solved: Array = lapack.dgetrs(self._lu, _identity_pivots(len(self._lu)), columns, trans=1)[0]
        return solved

    def solve_left(self, rows: Array) -> Array:
        """rows M^-1."""
        solved: Array = lapack.dgetrs(self._lu, _identity_pivots(len(self._lu)), rows.T)[0]
        return solved.T


def _identity_pivots(n: int) -> NDArray[np.int32]:
    """The identity permutation, as LAPACK pivot indices.

    Each solve needs a new array: SciPy renumbers the indices in place, so threads must not share them.
    """
    return np.arange(n, dtype=np.int32)


def _gth_lu(rates: Array, exit: Array, first_state: int = 0) -> Array:
    """The LU factors of the transpose of M, by recursive block GTH elimination.

    LAPACK's factorization is used if it exchanges no rows and conserves probability. Otherwise the first half
    of the states is factorized and censored out, and then the second half is factorized.
    """
    n = len(exit)
    if n == 1:
        if not exit[0] >= UNDERFLOW_THRESHOLD:
            raise NoExitError(first_state)
        return np.array(exit, dtype=np.float64)[None]
    M = np.negative(rates, order="C")
    M.flat[:: n + 1] = 0
    M.flat[:: n + 1] = exit - M.sum(axis=1)
    lu, order, singular = lapack.dgetrf(M.T, overwrite_a=True)
    if not singular and order.tobytes() == _identity_pivots(n).tobytes():
        absorbed = lapack.dgetrs(lu, order, exit, trans=1)[0]
        if np.abs(absorbed - 1).max() <= _CONSERVATION_TOLERANCE:
            return np.asarray(lu)
    h = n // 2
    first = _gth_lu(rates[:h, :h], exit[:h] + rates[:h, h:].sum(axis=1), first_state)
    upper = blas.dtrsm(1.0, first, rates[h:, :h].T, lower=1, diag=1)
    lower = blas.dtrsm(1.0, first, np.column_stack([rates[:h, h:], exit[:h]]).T, side=1)
    via_first = (lower @ upper).T
    lu[:h, :h], lu[:h, h:], lu[h:, :h] = first, -upper, -lower[:-1]
    lu[h:, h:] = _gth_lu(rates[h:, h:] + via_first[:, :-1], exit[h:] + via_first[:, -1], first_state + h)
    return np.asarray(lu)


def stationary_in_floats(rates: Array, state: int = 0) -> Array:
    """The stationary distribution, computed in ordinary floating point.

    The probabilities are found relative to the reference `state`, or to another state if that one proves to
    be transient or too rare. `NoExitError` is raised if underflow may have affected the result, or if there
    may be several closed classes.
    """
    n = len(rates)
    times = np.ones(n)
    if n == 1:
        return times
    for _ in range(_MAX_REFERENCE_STATES):
        rest = slice(1, n) if state == 0 else slice(n - 1) if state == n - 1 else np.arange(n) != state
        others = rates[rest]
        try:
            excursion = GTHFactorization(others[:, rest], others[:, state])
        except NoExitError as error:
            state = int(np.arange(n)[rest][error.state])
            continue
        times[state] = 1
        times[rest] = excursion.solve_left(rates[state, rest])
        longest = times.max()
        if longest < MAX_AMPLIFICATION:
            is_clear_of_underflow = times.min() > MIN_SAFE_PROBABILITY * longest
            if is_clear_of_underflow or _is_well_conditioned(excursion, rates):
                return times / float(times.sum())
        likeliest = int(np.nan_to_num(times, nan=0).argmax())
        if likeliest == state:
            break
        state = likeliest
    raise NoExitError(state)


def _is_well_conditioned(excursion: GTHFactorization, rates: Array) -> bool:
    """Whether the mean first-passage times to the reference state are short enough to ignore underflow.

    A perturbation of the rates changes the stationary probabilities by at most its size times the longest of
    these times (Cho and Meyer, 2000).
    """
    longest = float(excursion.solve_right(np.ones(len(rates) - 1)).max())
    return longest * max(float(rates.max()), 1.0) < MAX_AMPLIFICATION


def stationary_vector(rates: Array, name: str = "the chain") -> Array:
    """The stationary distribution of a generator or stochastic matrix, which must have one closed class."""
    try:
        return stationary_in_floats(rates)
    except NoExitError:
        members = unique_closed_class(rates > 0, name)
    (weights,) = stationary_weights([], [off_diagonal(rates[np.ix_(members, members)])], [])
    vector = np.zeros(len(rates))
    vector[members] = (weights / weights.sum()).scaled_floats(0)
    return vector
