"""The matrix G of an M/G/1-type chain and R of a GI/M/1-type chain, by cyclic reduction or iteration.

An M/G/1-type chain is skip-free downwards, and a GI/M/1-type chain is skip-free upwards. Grouping as many
levels as the longest jump turns either into a QBD, which cyclic reduction solves at any load. If that QBD
would be large, the U-based fixed-point iteration is used instead:

    R = A_0 (I - sum R^(k-1) A_k)^-1,        G = (I - sum A_k G^(k-1))^-1 A_0.

As in the GTH algorithm, the diagonal of the inverted matrix is rebuilt from its exit rates, here the downward
flow. That removes the root 1, so a load near 1 does not slow convergence. The downward flow is known if the
chain is recurrent. If it is transient, its time-reversed dual is recurrent, and the duality exchanges R and G
(Ramaswami, 1990).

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
from qbdlib.distributions.piecewise_polynomial import reverse_cumsum
from qbdlib.numerics.gth import (
    MIN_SAFE_PROBABILITY,
    GTHFactorization,
    NoExitError,
    off_diagonal,
    stationary_in_floats,
)

_MAX_GROUPED_STATES = 200  # up to this size, grouping levels into a QBD is preferred to iteration
_MAX_ITERATIONS = 3000
_MONOTONE_ITERATIONS = 200  # to bring the starting point close to the minimal solution
_NEGLIGIBLE_RATIO = 1e-40  # a rate or entry of this relative size does not affect the result
_LOG_UNDERFLOW = -745.0  # the logarithm of the smallest positive float


def _as_blocks(blocks: Sequence[ArrayLike]) -> Array:
    given = listed_blocks(blocks, "blocks[{}]", "blocks must list at least A_0 and A_1")
    shape = checks.as_matrix(given["blocks[1]"], "blocks[1]").shape
    named = {name: checks.as_matrix(block, name, shape) for name, block in given.items()}
    discrete = in_discrete_time(named, "blocks[1]", given.values())
    return np.array(checked_row(named, "blocks[1]", discrete, given.values()))


def _tail_rates(A: Array) -> Array:
    """Row k holds each phase's total rate in A_k and all later blocks. A final row of zeros is appended."""
    return reverse_cumsum(A.sum(axis=2))


def _grouped(A: Array, which: Literal["R", "G"], local_index: int = 1) -> RepeatingBlocks:
    """The QBD obtained by grouping levels, where A_k jumps k - `local_index` levels up (G) or down (R)."""
    n, m = max(len(A) - 1 - local_index, local_index), A.shape[1]
    n_bytes = 160 * (n * m) ** 2
    checks.require_memory(n_bytes, f"a chain with jumps of {n} levels of {m} phases", "use fewer blocks")
    padded = np.concatenate([A, np.zeros((1, m, m))])
    position = np.arange(n)

    def to_group(step: int) -> Array:
        """The blocks from each of n levels to each of the n that lie `step` groups further on."""
        k = local_index + step * n + position - position[:, None]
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
    """R or G, from non-negative blocks that have already been validated. The diagonal of A_1 is ignored."""
    tail_rates = _tail_rates(A)[2:]
    long_jumps = int((tail_rates > _NEGLIGIBLE_RATIO * tail_rates[:1]).any(axis=1).sum())
    A = A[: 2 + long_jumps]  # rarer jumps do not affect the result
    m = A.shape[1]
    if (len(A) - 2) * m > _MAX_GROUPED_STATES and (found := _by_iteration(A, which)) is not None:
        return found
    return _grouped(A, which).solve(which, "cyclic")[:m, -m:].copy()


def ladder_heights_by_grouping(steps: Array, max_fall: int) -> Array:
    """The descending ladder height distribution of a random walk, by grouping its levels into a QBD.

    `steps[k]` is the block for a step of k - `max_fall` levels. Block k of the result holds the probabilities
    that the first passage below the starting level ends k + 1 levels below it.
    """
    m = steps.shape[1]
    from_lowest = _grouped(steps, "G", local_index=max_fall).G[:m]
    return from_lowest.reshape(m, -1, m).swapaxes(0, 1)[::-1][:max_fall]


def _by_iteration(A: Array, which: Literal["R", "G"]) -> Array | None:
    """R or G by fixed-point iteration; None if the phases have several closed classes or it stalls."""
    try:
        theta = stationary_in_floats(A.sum(axis=0))
    except NoExitError:
        return None
    single_steps = theta @ A[0].sum(axis=1)
    long_steps = theta @ _tail_rates(A)[2:].sum(axis=0)
    direct = "G" if single_steps >= long_steps else "R"
    iterate = _iterate_g if direct == "G" else _iterate_r
    if which == direct:
        return iterate(A, theta)
    if theta.min() < MIN_SAFE_PROBABILITY:
        return None

    def reverse(matrices: Array) -> Array:
        return np.asarray(matrices.swapaxes(-1, -2) * theta / theta[:, None])

    found = iterate(reverse(A), theta)
    return None if found is None else reverse(found)


def _polynomial(X: Array, terms: Array) -> Array:
    """The sum of X^k terms[k], by Estrin's scheme."""
    if 0 < (size := np.abs(X).sum(axis=1).max()) < 1:  # the higher powers underflow
        terms = terms[: 1 + int(_LOG_UNDERFLOW / np.log(size))]
    while len(terms) > 1:
        even, odd = terms[0::2].copy(), terms[1::2]
        even[: len(odd)] += X @ odd
        terms, X = even, X @ X
    return np.asarray(terms[0])


def _iterate_g(A: Array, theta: Array) -> Array | None:
    transposed, down_rates = A[1:].swapaxes(1, 2), A[0].sum(axis=1)

    def improve(G: Array) -> Array:
        censored = _polynomial(G.T, transposed).T
        return GTHFactorization(censored, down_rates).solve_right(A[0])

    return _fixed_point(improve, np.eye(len(theta)))


def _iterate_r(A: Array, theta: Array) -> Array | None:
    terms = np.concatenate([A[1:], _tail_rates(A)[2:, :, None]], axis=2)
    recurrent = theta > MIN_SAFE_PROBABILITY

    def improve(R: Array) -> Array:
        # The solution has theta R <= theta. A larger iterate is scaled down, or its powers may overflow.
        excess = ((theta @ R)[recurrent] / theta[recurrent]).max()
        total = _polynomial(R / max(excess, 1), terms)
        return GTHFactorization(total[:, :-1], total[:, -1]).solve_left(A[0])

    def from_below(R: Array) -> Array:
        """One step with the original diagonal. This iteration is slow, but it increases monotonically."""
        outflow = np.diag(A.sum(axis=(0, 2)))
        return np.asarray(np.linalg.solve((outflow - _polynomial(R, A[1:])).T, A[0].T).T)

    def is_spurious(R: Array | None) -> bool:
        return R is not None and not (theta @ R <= theta * (1 + 1e-13))[recurrent].all()

    start = np.zeros_like(A[0])
    R = _fixed_point(improve, start)
    if is_spurious(R):  # with very long downward jumps, a distant start can lead to a spurious solution
        for _ in range(_MONOTONE_ITERATIONS):
            start = np.maximum(from_below(start), 0)
        R = _fixed_point(improve, start)
    return None if is_spurious(R) else R


def _fixed_point(improve: Callable[[Array], Array], X: Array) -> Array | None:
    """The fixed point of `improve` from X, or None on failure.

    Steps that overshoot are shortened by the secant rule of Irons and Tuck (1969).
    """
    relaxation, last_step = 1.0, None
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in counted(range(_MAX_ITERATIONS), "iterations"):
            try:
                improved = improve(X)
            except NoExitError:
                return None
            step = improved - X
            if (np.abs(step) <= 1e-14 * improved + _NEGLIGIBLE_RATIO * improved.max()).all():
                return improved
            if last_step is not None:
                step_change = last_step - step
                progress = float(np.vdot(last_step, step_change))
                if progress > 0:
                    relaxation = min(relaxation * progress / float(np.vdot(step_change, step_change)), 1.0)
                else:
                    relaxation = 1.0
            X = (1 - relaxation) * X + relaxation * improved
            last_step = step
    return None
