"""The stationary vector of a finite block-tridiagonal chain, in time linear in the number of levels.

Levels are censored from the top down, and the vector is then rebuilt from the bottom up. Many small
levels of one size are first thinned by censoring all the odd ones at once, in stacked array operations.
Each level's vector carries its own power of two, so that neither 100,000 servers nor a load of 1e-8
overflows or underflows on the way.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.chains.markov import Transient, TrappedError, stationary_vector
from qbdlib.errors import InvalidModelError

Stack: TypeAlias = Sequence[Array] | Array
Exponents: TypeAlias = NDArray[np.int64]
STACKED_PHASES = 16


class Levels(NamedTuple):
    """`up[k]` leads from level k to k + 1 and `down[k]` back; the diagonal of `local[k]` is ignored."""

    down: Stack
    local: Stack
    up: Stack

    def mirrored(self) -> "Levels":
        return Levels(self.up[::-1], self.local[::-1], self.down[::-1])

    def extended(self, down: Stack, local: Stack, up: Stack) -> "Levels":
        """With further levels on top."""
        if isinstance(self.local, np.ndarray):
            pairs = zip(self, (down, local, up), strict=True)
            return Levels(*(np.concatenate([old, new]) if len(new) else old for old, new in pairs))
        return Levels([*self.down, *down], [*self.local, *local], [*self.up, *up])

    def with_top(self, local: Array) -> "Levels":
        """With another local block for the top level."""
        return Levels(self.down, self.local[:-1], self.up).extended([], [local], [])


def eliminate(levels: Levels) -> Stack:
    """The stationary vectors of the levels, scaled so that the largest is near 1."""
    vectors, exponents = _thinned(levels) if isinstance(levels.local, np.ndarray) else _in_turn(levels)
    exponents = exponents - exponents.max()
    if isinstance(vectors, np.ndarray):
        return np.asarray(np.ldexp(vectors, exponents[:, None]))
    return [np.ldexp(vector, exponent) for vector, exponent in zip(vectors, exponents, strict=True)]


def _in_turn(levels: Levels) -> tuple[Stack, Exponents]:
    down, local, up = levels
    ratios, censored = [], local[-1]
    for k in reversed(range(len(down))):
        try:
            ratios.append(Transient(censored, down[k].sum(axis=1)).left(up[k]))
        except TrappedError:
            raise InvalidModelError(
                "some level has phases from which the level below is never reached; "
                "start the chain at the lowest level that it returns to"
            ) from None
        censored = local[k] + ratios[-1] @ down[k]
    vectors, exponents = [stationary_vector(censored)], [0]
    while ratios:
        vector = vectors[-1] @ ratios.pop()
        exponent = math.frexp(vector.sum())[1]
        vectors.append(np.ldexp(vector, -exponent))
        exponents.append(exponents[-1] + exponent)
    return vectors, np.array(exponents)


def _thinned(levels: Levels) -> tuple[Array, Exponents]:
    down, local, up = map(np.asarray, levels)
    end = (len(local) - 1) // 2 * 2  # the odd levels below this one go
    times = None
    if end >= 4 and local.shape[1] <= STACKED_PHASES and _can_be_squared(down, up):
        times = _stacked_times(local[1:end:2], down[0:end:2].sum(axis=2) + up[1:end:2].sum(axis=2))
    if times is None:
        found, exponents = _in_turn(levels)
        return np.array(found), exponents
    from_below, from_above = up[0:end:2] @ times, down[1:end:2] @ times
    del times
    half = end // 2
    kept = np.concatenate([local[0:end:2], local[end:]])
    kept[:half] += from_below @ down[0:end:2]
    kept[1 : half + 1] += from_above @ up[1:end:2]
    even, powers = _thinned(
        Levels(
            np.concatenate([from_above @ down[0:end:2], down[end:]]),
            kept,
            np.concatenate([from_below @ up[1:end:2], up[end:]]),
        )
    )
    lower, upper = slice(0, half), slice(1, half + 1)
    common = np.maximum(powers[lower], powers[upper])
    odd = np.einsum("ki,kij->kj", np.ldexp(even[lower], (powers[lower] - common)[:, None]), from_below)
    odd += np.einsum("ki,kij->kj", np.ldexp(even[upper], (powers[upper] - common)[:, None]), from_above)
    extra = np.frexp(odd.sum(axis=1))[1]
    vectors, exponents = np.empty(local.shape[:2]), np.empty(len(local), dtype=np.int64)
    vectors[0:end:2], vectors[1:end:2], vectors[end:] = (
        even[:half],
        np.ldexp(odd, -extra[:, None]),
        even[half:],
    )
    exponents[0:end:2], exponents[1:end:2], exponents[end:] = powers[:half], common + extra, powers[half:]
    return vectors, exponents


def _can_be_squared(down: Array, up: Array) -> bool:
    """Whether the rates across twice as many levels are still far from underflow."""
    totals = np.concatenate([down.sum(axis=(1, 2)), up.sum(axis=(1, 2))])
    return bool(totals.min(where=totals > 0, initial=np.inf) > 1e-100 * totals.max())


def _stacked_times(rates: Array, exit: Array) -> Array | None:
    """`Transient` inverted for a stack of levels, by Gauss-Jordan steps; None if some state is trapped."""
    n, m = exit.shape
    work = np.empty((m, 2 * m + 1, n))
    work[:, :m], work[:, m], work[:, m + 1 :] = rates.transpose(1, 2, 0), exit.T, np.eye(m)[:, :, None]
    for p in range(m):
        pivot = work[p, p + 1 : m + 1].sum(axis=0)
        if not pivot.all():
            return None
        used = slice(p + 1, m + p + 2)
        row = work[p, used] / pivot
        work[:, used] += work[:, p, None] * row
        work[p, used] = row
    return np.ascontiguousarray(work[:, m + 1 :].transpose(2, 0, 1))


def imbalance(levels: Levels, vectors: Stack) -> float:
    """The sum over states of |flow in - flow out|, as a share of all the flow."""
    down, local, up = levels
    if isinstance(local, np.ndarray) and isinstance(vectors, np.ndarray):
        inflow, rates = np.einsum("ki,kij->kj", vectors, local), local.sum(axis=2)
        for blocks, source, target in (up, np.s_[:-1], np.s_[1:]), (down, np.s_[1:], np.s_[:-1]):
            inflow[target] += np.einsum("ki,kij->kj", vectors[source], blocks)
            rates[source] += np.sum(blocks, axis=2)
        outflow = vectors * rates
    else:
        ins = [vector @ block for vector, block in zip(vectors, local, strict=True)]
        outs = [block.sum(axis=1) for block in local]
        for k in range(len(down)):
            ins[k + 1] += vectors[k] @ up[k]
            ins[k] += vectors[k + 1] @ down[k]
            outs[k] += up[k].sum(axis=1)
            outs[k + 1] += down[k].sum(axis=1)
        inflow, outflow = np.concatenate(ins), np.concatenate(vectors) * np.concatenate(outs)
    return float(np.abs(inflow - outflow).sum() / max(outflow.sum(), 1e-300))
