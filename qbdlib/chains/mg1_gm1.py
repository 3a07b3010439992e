"""Chains that move at most one level in one direction: of GI/M/1 type (up) and of M/G/1 type (down).

Grouping as many levels as the longest jump makes either a QBD, which cyclic reduction solves at any load.
Where that QBD would be large, the matrix comes from a fixed point instead:

    R = A_0 (I - sum R^(k-1) A_k)^-1,        G = (I - sum A_k G^(k-1))^-1 A_0.

The diagonal of the inverted matrix is rebuilt from the flow downwards, which removes the root 1, so a load
near 1 does not slow the iteration down. That flow is known if the chain is sure to come down. If it is not,
the chain reversed in time is, and that turns R into G and G into R (Ramaswami, 1990).

References
----------
D. A. Bini, G. Latouche and B. Meini, Numerical Methods for Structured Markov Chains, Oxford University Press,
2005.

V. Ramaswami, "A duality theorem for the matrix paradigms in queueing theory", Stochastic Models 6 (1990),
151-161.
"""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._progress import counted, watched
from qbdlib.chains.block_checks import checked_row, in_discrete_time, listed_blocks
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.distributions.panels import from_the_top
from qbdlib.numerics.gth import RARE, GTHFactorization, NoExitError, off_diagonal, stationary_in_floats

_SMALL = 200
_MOST_ITERATIONS = 3000
_SLOW_ITERATIONS = 200
_LOST_IN_ROUNDING = 1e-40
_LOG_UNDERFLOW = -745.0


def _as_blocks(blocks: Sequence[ArrayLike]) -> Array:
    given = listed_blocks(blocks, "blocks[{}]", "blocks must list at least A_0 and A_1")
    shape = checks.as_matrix(given["blocks[1]"], "blocks[1]").shape
    named = {name: checks.as_matrix(block, name, shape) for name, block in given.items()}
    discrete = in_discrete_time(named, "blocks[1]", given.values())
    return np.array(checked_row(named, "blocks[1]", discrete, given.values()))


def _at_least(A: Array) -> Array:
    """Row k is each phase's rate of moving by A_k or a later block; a last row holds zeros."""
    return from_the_top(A.sum(axis=2))


def _grouped(A: Array, which: Literal["R", "G"], still: int = 1) -> RepeatingBlocks:
    """The QBD whose levels are groups, where A_k moves k - `still` levels up (for G) or down (for R)."""
    n, m = max(len(A) - 1 - still, still), A.shape[1]
    checks.require_memory(
        160 * (n * m) ** 2, f"a chain with jumps of {n} levels of {m} phases", "use fewer blocks"
    )
    padded = np.concatenate([A, np.zeros((1, m, m))])
    place = np.arange(n)

    def to_group(step: int) -> Array:
        """The blocks from each of n levels to each of the n that lie `step` groups further on."""
        k = still + step * n + place - place[:, None]
        blocks = padded[np.where((k >= 0) & (k < len(A)), k, -1)]
        return blocks.swapaxes(1, 2).reshape(n * m, -1)

    back, same, on = map(to_group, (-1, 0, 1))
    down, up = (back, on) if which == "G" else (on, back)
    return RepeatingBlocks(down, off_diagonal(same), up, grouped=n)


@watched("finding G")
def mg1_g_matrix(blocks: Sequence[ArrayLike]) -> Array:
    """The minimal solution of G = sum A_k G^k, where `blocks[k]` moves k - 1 levels up.

    The blocks sum to a transition matrix, or to a generator, in which case the left side is 0.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.mg1_g_matrix([[[0.2]], [[0.4]], [[0.4]]]).round(9).tolist()  # G = 0.2 + 0.4 G + 0.4 G^2
    [[0.5]]

    References
    ----------
    M. F. Neuts, Structured Stochastic Matrices of M/G/1 Type and Their Applications, Dekker, 1989.
    """
    return solve_blocks(_as_blocks(blocks), "G")


@watched("finding R")
def gm1_rate_matrix(blocks: Sequence[ArrayLike]) -> Array:
    """The minimal solution of R = sum R^k A_k, where `blocks[k]` moves k - 1 levels down.

    The blocks sum to a transition matrix, or to a generator, in which case the left side is 0.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.gm1_rate_matrix([[[0.2]], [[0.4]], [[0.4]]]).round(9).tolist()  # R = 0.2 + 0.4 R + 0.4 R^2
    [[0.5]]

    References
    ----------
    M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, chapter 1.
    """
    return solve_blocks(_as_blocks(blocks), "R")


def solve_blocks(A: Array, which: Literal["R", "G"]) -> Array:
    """From non-negative blocks that need no check; the diagonal of A_1 is ignored."""
    onwards = _at_least(A)[2:]
    long_jumps = int((onwards > _LOST_IN_ROUNDING * onwards[:1]).any(axis=1).sum())
    A = A[: 2 + long_jumps]  # rarer ones change no digit
    m = A.shape[1]
    if (len(A) - 2) * m > _SMALL and (found := _by_iteration(A, which)) is not None:
        return found
    return _grouped(A, which).solve(which, "cyclic")[:m, -m:].copy()


def landings_by_groups(steps: Array, fall: int) -> Array:
    """Block k is for first landing k + 1 levels lower, where `steps[k]` moves k - `fall` levels up."""
    m = steps.shape[1]
    from_lowest = _grouped(steps, "G", still=fall).G[:m]
    return from_lowest.reshape(m, -1, m).swapaxes(0, 1)[::-1][:fall]


def _by_iteration(A: Array, which: Literal["R", "G"]) -> Array | None:
    """None if the phases have several closed classes or the iteration stalls."""
    try:
        theta = stationary_in_floats(A.sum(axis=0))
    except NoExitError:
        return None
    single_steps = theta @ A[0].sum(axis=1)
    long_steps = theta @ _at_least(A)[2:].sum(axis=0)
    coming_down = "G" if single_steps >= long_steps else "R"
    iterate = _iterate_g if coming_down == "G" else _iterate_r
    if which == coming_down:
        return iterate(A, theta)
    if theta.min() < RARE:
        return None

    def reverse(matrices: Array) -> Array:
        return np.asarray(matrices.swapaxes(-1, -2) * theta / theta[:, None])

    found = iterate(reverse(A), theta)
    return None if found is None else reverse(found)


def _polynomial(X: Array, terms: Array) -> Array:
    """The sum of X^k terms[k], with the terms taken in pairs, all at once."""
    if 0 < (size := np.abs(X).sum(axis=1).max()) < 1:  # the higher powers underflow
        terms = terms[: 1 + int(_LOG_UNDERFLOW / np.log(size))]
    while len(terms) > 1:
        even, odd = terms[0::2].copy(), terms[1::2]
        even[: len(odd)] += X @ odd
        terms, X = even, X @ X
    return np.asarray(terms[0])


def _iterate_g(A: Array, theta: Array) -> Array | None:
    transposed, falls = A[1:].swapaxes(1, 2), A[0].sum(axis=1)

    def improve(G: Array) -> Array:
        censored = _polynomial(G.T, transposed).T
        return GTHFactorization(censored, falls).right(A[0])

    return _fixed_point(improve, np.eye(len(theta)))


def _iterate_r(A: Array, theta: Array) -> Array | None:
    terms = np.concatenate([A[1:], _at_least(A)[2:, :, None]], axis=2)
    recurrent = theta > RARE

    def improve(R: Array) -> Array:
        # The solution has theta R <= theta. A guess beyond that is drawn back, or its powers might overflow.
        excess = ((theta @ R)[recurrent] / theta[recurrent]).max()
        total = _polynomial(R / max(excess, 1), terms)
        return GTHFactorization(total[:, :-1], total[:, -1]).left(A[0])

    def from_below(R: Array) -> Array:
        """With the diagonal as it is, the iteration is slow, but it cannot overshoot."""
        leaving = np.diag(A.sum(axis=(0, 2)))
        return np.asarray(np.linalg.solve((leaving - _polynomial(R, A[1:])).T, A[0].T).T)

    def is_false(R: Array | None) -> bool:
        return R is not None and not (theta @ R <= theta * (1 + 1e-13))[recurrent].all()

    start = np.zeros_like(A[0])
    R = _fixed_point(improve, start)
    if is_false(R):  # very long falls can lead to a false solution, unless the start is near
        for _ in range(_SLOW_ITERATIONS):
            start = np.maximum(from_below(start), 0)
        R = _fixed_point(improve, start)
    return None if is_false(R) else R


def _fixed_point(improve: Callable[[Array], Array], X: Array) -> Array | None:
    """Steps that overshoot are shortened by the secant rule (Irons and Tuck, 1969)."""
    share, last_step = 1.0, None
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in counted(range(_MOST_ITERATIONS), "iterations"):
            try:
                better = improve(X)
            except NoExitError:
                return None
            step = better - X
            if (np.abs(step) <= 1e-14 * better + _LOST_IN_ROUNDING * better.max()).all():
                return better
            if last_step is not None:
                turn = last_step - step
                progress = float(np.vdot(last_step, turn))
                share = min(share * progress / float(np.vdot(turn, turn)), 1.0) if progress > 0 else 1.0
            X = (1 - share) * X + share * better
            last_step = step
    return None
