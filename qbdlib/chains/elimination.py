"""The stationary vector of a finite block-tridiagonal chain, in time linear in the number of levels.

Levels are censored from the top down, and the vector is then rebuilt from the bottom up. Many small
levels of one size are first thinned by censoring all the odd ones at once, in stacked array operations,
until so few states are left that one dense solve takes them all. Each level's vector carries its own power of
two, so that neither 100,000 servers nor a load of 1e-8 overflows or underflows on the way.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.chains.markov import Transient, TrappedError, stationary_vector
from qbdlib.errors import InvalidModelError, QbdError

Stack: TypeAlias = Sequence[Array] | Array
Exponents: TypeAlias = NDArray[np.int64]
STACKED_PHASES = 16
_DENSE_STATES = 150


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
    return on_one_scale(vectors, exponents)


def climb(first: Array, ratios: Iterable[Array]) -> tuple[list[Array], Exponents]:
    """`first`, and its product with each ratio in turn, as vectors near 1 and their powers of two."""
    vectors, exponents = [first], [0]
    for ratio in ratios:
        vector = vectors[-1] @ ratio
        exponent = math.frexp(vector.sum())[1]
        vectors.append(np.ldexp(vector, -exponent))
        exponents.append(exponents[-1] + exponent)
    return vectors, np.array(exponents)


def on_one_scale(vectors: Stack, exponents: Exponents) -> Stack:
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
    return climb(stationary_vector(censored), ratios[::-1])


def _at_once(down: Array, local: Array, up: Array) -> Array | None:
    """The chain solved as one matrix; None if some level is so rare that it needs a scale of its own."""
    n, m, _ = local.shape
    k = np.arange(n)
    rates = np.zeros((n, m, n, m))
    rates[k, :, k], rates[k[1:], :, k[:-1]], rates[k[:-1], :, k[1:]] = local, down, up
    # Censoring from the bottom up has no cancellation where the chain drifts upwards, as it does while
    # servers are free, so the state that is never censored is the last.
    try:
        vectors = stationary_vector(rates.reshape(n * m, -1), state=n * m - 1).reshape(n, m)
    except QbdError:
        return None
    return vectors if vectors.sum(axis=1).min() > 1e-200 else None


def _thinned(levels: Levels) -> tuple[Array, Exponents]:
    down, local, up = map(np.asarray, levels)
    n, m, _ = local.shape
    if n * m <= _DENSE_STATES and (vectors := _at_once(down, local, up)) is not None:
        exponents = np.frexp(vectors.sum(axis=1))[1].astype(np.int64)
        return np.ldexp(vectors, -exponents[:, None]), exponents
    falls, rises = down @ np.ones(m), up @ np.ones(m)
    odd = _censorable(falls, rises)
    below, times = odd - 1, None
    if len(odd) >= max(2, n / 16) and m <= STACKED_PHASES:
        times = _stacked_times(local[odd], falls[below] + rises[odd])
    if times is None:
        found, exponents = _in_turn(levels)
        return np.array(found), exponents
    from_below, from_above = up[below] @ times, down[odd] @ times
    del times
    kept = np.ones(n, dtype=bool)
    kept[odd] = False
    lower = below - np.arange(len(odd))  # where the levels on either side are among those kept
    upper = lower + 1
    new_down, new_local, new_up = down[kept[:-1]], local[kept], up[kept[:-1]]
    new_local[lower] += from_below @ down[below]
    new_local[upper] += from_above @ up[odd]
    new_down[lower], new_up[lower] = from_above @ down[below], from_below @ up[odd]
    rest, powers = _thinned(Levels(new_down, new_local, new_up))
    common = np.maximum(powers[lower], powers[upper])
    between = np.einsum("ki,kij->kj", np.ldexp(rest[lower], (powers[lower] - common)[:, None]), from_below)
    between += np.einsum("ki,kij->kj", np.ldexp(rest[upper], (powers[upper] - common)[:, None]), from_above)
    extra = np.frexp(between.sum(axis=1))[1]
    vectors, exponents = np.empty((n, m)), np.empty(n, dtype=np.int64)
    vectors[kept], vectors[odd] = rest, np.ldexp(between, -extra[:, None])
    exponents[kept], exponents[odd] = powers, common + extra
    return vectors, exponents


def _censorable(falls: Array, rises: Array) -> NDArray[np.intp]:
    """The odd levels, short of the top, across which the rates would still be far from underflow."""
    totals = np.stack([falls.sum(axis=1), rises.sum(axis=1)])
    tiny = ((totals > 0) & (totals < 1e-100 * totals.max(initial=0))).any(axis=0)
    odd = np.arange(1, len(tiny), 2)
    return np.asarray(odd[~(tiny[odd - 1] | tiny[odd])])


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
