"""Chains that move at most one level in one direction: of GI/M/1 type (up) and of M/G/1 type (down).

Grouping as many levels as the longest jump makes either a QBD, which cyclic reduction solves at any load.
Where that QBD would be large, R comes from R = A_0 (I - sum R^(k-1) A_k)^-1 instead. Its diagonal is rebuilt
from the flow downwards, which removes the root 1, so a load near 1 does not slow the iteration down.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib.chains.markov import Transient, off_diagonal, stationary_vector
from qbdlib.chains.reduction import Repeating, check_level
from qbdlib.errors import InvalidModelError

_SMALL = 200


def _as_blocks(blocks: Sequence[ArrayLike]) -> Array:
    if not hasattr(blocks, "__len__") or len(blocks) < 2:
        raise InvalidModelError("blocks must list at least A_0 and A_1")
    shape = checks.as_matrix(blocks[1], "blocks[1]").shape
    named = {f"blocks[{k}]": checks.as_matrix(block, f"blocks[{k}]", shape) for k, block in enumerate(blocks)}
    check_level(named, "blocks[1]", bool(named["blocks[1]"].diagonal().min() >= 0), checks.slack(*blocks))
    return np.array(list(named.values()))


def _grouped(A: Array) -> list[Array]:
    """Blocks to the previous, same and next group, where A_k moves k - 1 levels onwards."""
    n, m = max(len(A) - 2, 1), A.shape[1]
    checks.require_memory(
        160 * (n * m) ** 2, f"a chain with jumps of {n} levels of {m} phases", "use fewer blocks"
    )
    padded, place = np.concatenate([A, np.zeros((1, m, m))]), np.arange(n)
    jumps = [1 + group * n + place - place[:, None] for group in (-1, 0, 1)]
    back, same, on = (
        padded[np.where((k >= 0) & (k < len(A)), k, -1)].swapaxes(1, 2).reshape(n * m, -1) for k in jumps
    )
    return [back, off_diagonal(same), on]


def mg1_g_matrix(blocks: Sequence[ArrayLike]) -> Array:
    """The minimal solution of G = sum A_k G^k, where `blocks[k]` moves k - 1 levels up.

    The blocks sum to a transition matrix, or to a generator, in which case the left side is 0.
    """
    A = _as_blocks(blocks)
    return Repeating(*_grouped(A)).G[: A.shape[1], -A.shape[1] :].copy()


def gm1_rate_matrix(blocks: Sequence[ArrayLike]) -> Array:
    """The minimal solution of R = sum R^k A_k, where `blocks[k]` moves k - 1 levels down.

    The blocks sum to a transition matrix, or to a generator, in which case the left side is 0.
    """
    A = _as_blocks(blocks)
    m, below = A.shape[1], np.cumsum(A.sum(axis=2)[::-1], axis=0)[::-1]
    used = max(
        int((below[2:] > 1e-40 * below[2:3]).any(axis=1).sum()) + 2, 2
    )  # longer jumps are lost in rounding
    if (used - 2) * m > _SMALL and (R := _iterate(A[:used], below[: used + 1])) is not None:
        return R
    return Repeating(*_grouped(A[:used])[::-1]).R[:m, -m:].copy()


def _iterate(A: Array, below: Array) -> Array | None:
    """None if the chain is not stable or the iteration stalls."""
    try:
        theta = stationary_vector(A.sum(axis=0))
    except InvalidModelError:
        return None
    if theta @ A[0].sum(axis=1) >= theta @ below[2:].sum(axis=0):
        return None
    terms = np.concatenate(
        [A[1:], np.vstack([below[2:], np.zeros(len(theta))])[: len(A) - 1, :, None]], axis=2
    )
    R = np.zeros_like(A[0])
    for _ in range(3000):
        total = terms[-1]
        for term in terms[-2::-1]:
            total = term + R @ total
        if not total[:, -1].any():
            return None
        R, previous = Transient(total[:, :-1], total[:, -1]).left(A[0]), R
        if (np.abs(R - previous) <= 1e-14 * R + 1e-40 * R.max()).all():
            return R
    return None
