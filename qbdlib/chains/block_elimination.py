"""The stationary vector of a finite block-tridiagonal chain, in time linear in the number of levels.

Levels are censored from the top down, and the vector is then rebuilt from the bottom up. If that meets a
level from which the chain never comes down, or all but never, the lower levels are censored from the bottom
up instead, and the vector is rebuilt outwards from that level. Many small levels of one size are first
thinned by censoring all the odd ones at once, in stacked array operations, until so few states are left that
one dense solve takes them all. A few hundred states are first tried as one `banded` matrix.

Each level's vector carries its own power of two, so that neither 100,000 servers nor a load of 1e-8 overflows
or underflows on the way. Entries within a level can still underflow. Where they do, the vector is rebuilt a
second time with all that could have been lost added back. If that changes the answer, or if both directions
are trapped, the pattern of the moves gives the closed class, and `numerics.extended_range` solves it.

References
----------
D. P. Gaver, P. A. Jacobs and G. Latouche, "Finite birth-and-death models in randomly changing environments",
Advances in Applied Probability 16 (1984), 715-731.

A short chain of small levels, solved as one band matrix in a single call of LAPACK.

That subtracts, so as in `markov` the factors are used only if they conserve probability, to within one
rounding for each state.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from qbdlib._checks import EPS, Array
from qbdlib._progress import counted
from qbdlib.numerics.communicating_classes import LevelGraph, Marks
from qbdlib.numerics.exact_moments import near_one
from qbdlib.numerics.extended_range import weights_on_class
from qbdlib.numerics.gth import HUGE, RARE, TINY, GTHFactorization, NoExitError, stationary_in_floats


def banded_stationary(down: Array, local: Array, up: Array) -> Array | None:
    """A row for each level; None if rounding or underflow leaves a doubt. The blocks are as in `Levels`."""
    n, m, _ = local.shape
    phase = np.arange(m)
    rows = np.zeros((n, m, 3 * m))
    rows[1:, :, :m], rows[:, :, m : 2 * m], rows[:-1, :, 2 * m :] = down, local, up
    rows[:, phase, m + phase] = 0
    rows[:, phase, m + phase] = rows @ np.full(3 * m, -1.0)
    width = 2 * m - 1
    band = np.zeros((n, m, 3 * width + 1))
    band[:, phase[:, None], 2 * width - m - phase[:, None] + np.arange(3 * m)] = rows
    band = band.reshape(n * m, -1)
    # With a leak from the last state, and an equal source there, the matrix is no longer singular.
    leak = np.zeros(n * m)
    leak[-1] = band[-1, 2 * width]
    # That doubles its diagonal. Its equation is then halved, so that LAPACK has no tie to break by pivoting.
    before = np.arange(1, min(width + 1, n * m))
    band[-1 - before, 2 * width + before] /= 2
    lu, order, singular = lapack.dgbtrf(band.T, width, width, overwrite_ab=True)
    if singular or (order != np.arange(n * m)).any():
        return None
    leaked = lapack.dgbtrs(lu, width, width, leak, order, trans=1)[0]
    leaked[-1] /= 2
    if not np.abs(leaked - 1).max() <= n * m * EPS:
        return None
    weights = lapack.dgbtrs(lu, width, width, leak, order)[0]
    largest = weights.max()
    if not (largest < HUGE and weights.min() > RARE * largest):
        return None
    return np.asarray(weights.reshape(n, m) / largest)


Stack: TypeAlias = Sequence[Array] | Array
Exponents: TypeAlias = NDArray[np.int64]
STACKED_PHASES = 16
_BANDED_STATES = range(50, 500)
_DENSE_STATES = 150
_FAR_FROM_UNDERFLOW = 1e-100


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

    def graph(self) -> LevelGraph:
        within = ((k, k, block) for k, block in enumerate(self.local))
        rising = ((k, k + 1, block) for k, block in enumerate(self.up))
        falling = ((k + 1, k, block) for k, block in enumerate(self.down))
        return LevelGraph([len(block) for block in self.local], [*within, *rising, *falling])


class Scaled(NamedTuple):
    """Level k has the vector `vectors[k]` * 2 ** `exponents[k]`."""

    vectors: Stack
    exponents: Exponents

    def mirrored(self) -> "Scaled":
        return Scaled(self.vectors[::-1], self.exponents[::-1])

    def on_one_scale(self) -> Stack:
        """The vectors, scaled so that the largest is near 1."""
        exponents = self.exponents - self.exponents.max()
        if isinstance(self.vectors, np.ndarray):
            return np.asarray(np.ldexp(self.vectors, exponents[:, None]))
        return [np.ldexp(vector, exponent) for vector, exponent in zip(self.vectors, exponents, strict=True)]


def eliminate(levels: Levels) -> Scaled:
    """The stationary vectors of a chain with one closed class; several are refused."""
    try:
        return eliminate_in_floats(levels)
    except NoExitError:
        return _on_class(levels, levels.graph().closed_class())


def eliminate_in_floats(levels: Levels) -> Scaled:
    """As `eliminate`, but a `NoExitError` if underflow or several closed classes leave a doubt."""
    if not isinstance(levels.local, np.ndarray):
        return _in_turn(levels)
    n, m, _ = levels.local.shape
    suits_a_band = n * m in _BANDED_STATES and m <= STACKED_PHASES
    if suits_a_band and (banded := banded_stationary(*map(np.asarray, levels))) is not None:
        return _each_on_its_scale(banded)
    thinned = _thinned(levels)
    vectors = np.asarray(thinned.vectors)
    if vectors.min() > _FAR_FROM_UNDERFLOW or vectors[vectors.any(axis=1)].min() > _FAR_FROM_UNDERFLOW:
        return thinned
    found, exponents = _in_turn(levels)  # thinning keeps no account of what a rare phase lost
    return Scaled(np.array(found), exponents)


def _on_class(levels: Levels, members: list[Marks]) -> Scaled:
    weights = weights_on_class(*levels, members)
    offsets = np.cumsum([0, *map(len, members)])
    vectors = []
    exponents = np.zeros(len(members), dtype=np.int64)
    for k, phases in enumerate(members):
        level = weights[offsets[k] : offsets[k + 1]]
        exponents[k] = level.sum().exponent if phases.any() else 0
        vectors.append(level.over(exponents[k]))
    return Scaled(np.array(vectors) if isinstance(levels.local, np.ndarray) else vectors, exponents)


def level_ratio(censored: Array, falls: Array, up: Array) -> Array | None:
    """The matrix that takes the vector of the level below to this level's; None if this one is a trap."""
    try:
        ratio = GTHFactorization(censored, falls).left(up)
    except NoExitError:
        return None
    return ratio if ratio.max() < HUGE else None


def climb(first: Array, ratios: Sequence[Array], added: float = 0) -> Scaled:
    """`first`, and its product with each ratio in turn, with `added` to each entry before and after."""
    vectors, exponents = [first], [0]
    for ratio in ratios:
        product = (vectors[-1] + added) @ ratio + added if added else vectors[-1] @ ratio
        vector, exponent = near_one(product)
        vectors.append(vector)
        exponents.append(exponents[-1] + exponent)
    return Scaled(vectors, np.array(exponents))


def _censor_downwards(levels: Levels) -> tuple[list[Array], Array]:
    """The ratios above the lowest level that can be reached, from it upwards, and its censored block."""
    down, local, up = levels
    ratios, censored = [], local[-1]
    for k in counted(reversed(range(len(down))), "levels", len(down)):
        ratio = level_ratio(censored, down[k].sum(axis=1), up[k])
        if ratio is None:
            break
        ratios.append(ratio)
        censored = local[k] + ratio @ down[k]
    return ratios[::-1], censored


def _in_turn(levels: Levels) -> Scaled:
    rising, censored = _censor_downwards(levels)
    meeting = len(levels.down) - len(rising)
    lower = Levels(levels.down[:meeting], [*levels.local[:meeting], censored], levels.up[:meeting])
    falling, censored = _censor_downwards(lower.mirrored())
    if len(falling) < meeting:
        raise NoExitError
    middle = stationary_in_floats(censored)

    def outwards(added: float) -> Scaled:
        below, above = climb(middle, falling, added).mirrored(), climb(middle, rising, added)
        vectors = [*below.vectors, *above.vectors[1:]]
        return Scaled(vectors, np.append(below.exponents, above.exponents[1:]))

    found = outwards(0)
    steepest = np.abs(np.diff(found.exponents)).max(initial=0)
    if np.concatenate(found.vectors).min() * 0.5**steepest < RARE:
        _require_agreement(found, outwards(TINY))
    return found


def _require_agreement(one: Scaled, other: Scaled) -> None:
    """Each level must have the same probability in both, unless it is at the very edge of the range."""
    first, second = (np.array([vector.sum() for vector in x.on_one_scale()]) for x in (one, other))
    first, second = first / first.sum(), second / second.sum()
    if not (np.abs(first - second) <= 1e-12 * first + 1 / HUGE).all():
        raise NoExitError


def _at_once(down: Array, local: Array, up: Array) -> Array | None:
    """The chain solved as one matrix; None if some level is so rare that it needs a scale of its own."""
    n, m, _ = local.shape
    k = np.arange(n)
    rates = np.zeros((n, m, n, m))
    rates[k, :, k], rates[k[1:], :, k[:-1]], rates[k[:-1], :, k[1:]] = local, down, up
    # Censoring from the bottom up has no cancellation where the chain drifts upwards, as it does while
    # servers are free, so the state that is never censored is the last.
    try:
        vectors = stationary_in_floats(rates.reshape(n * m, -1), state=n * m - 1).reshape(n, m)
    except NoExitError:
        return None
    return vectors if vectors.sum(axis=1).min() > 1e-200 else None


def _each_on_its_scale(vectors: Array) -> Scaled:
    exponents = np.frexp(vectors.sum(axis=1))[1].astype(np.int64)
    return Scaled(np.ldexp(vectors, -exponents[:, None]), exponents)


def _thinned(levels: Levels) -> Scaled:
    down, local, up = map(np.asarray, levels)
    n, m, _ = local.shape
    if n * m <= _DENSE_STATES and (vectors := _at_once(down, local, up)) is not None:
        return _each_on_its_scale(vectors)
    falls, rises = down @ np.ones(m), up @ np.ones(m)
    odd = _censorable(falls, rises)
    below, times = odd - 1, None
    if len(odd) >= max(2, n / 16) and m <= STACKED_PHASES:
        times = _stacked_times(local[odd], falls[below] + rises[odd])
    if times is None:
        found, exponents = _in_turn(levels)
        return Scaled(np.array(found), exponents)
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
    thinned = _thinned(Levels(new_down, new_local, new_up))
    rest, powers = np.asarray(thinned.vectors), thinned.exponents
    common = np.maximum(powers[lower], powers[upper])
    between = np.einsum("ki,kij->kj", np.ldexp(rest[lower], (powers[lower] - common)[:, None]), from_below)
    between += np.einsum("ki,kij->kj", np.ldexp(rest[upper], (powers[upper] - common)[:, None]), from_above)
    extra = np.frexp(between.sum(axis=1))[1]
    vectors, exponents = np.empty((n, m)), np.empty(n, dtype=np.int64)
    vectors[kept], vectors[odd] = rest, np.ldexp(between, -extra[:, None])
    exponents[kept], exponents[odd] = powers, common + extra
    return Scaled(vectors, exponents)


def _censorable(falls: Array, rises: Array) -> NDArray[np.intp]:
    """The odd levels, short of the top, across which the rates would still be far from underflow."""
    totals = np.stack([falls.sum(axis=1), rises.sum(axis=1)])
    tiny = (totals <= _FAR_FROM_UNDERFLOW * totals.max(initial=0)).any(axis=0)
    odd = np.arange(1, len(tiny), 2)
    return np.asarray(odd[~(tiny[odd - 1] | tiny[odd])])


def _stacked_times(rates: Array, exit: Array) -> Array | None:
    """`GTHFactorization` inverted for a stack of levels, by Gauss-Jordan steps; None if some state is trapped."""
    n, m = exit.shape
    work = np.empty((m, 2 * m + 1, n))
    work[:, :m], work[:, m], work[:, m + 1 :] = rates.transpose(1, 2, 0), exit.T, np.eye(m)[:, :, None]
    least = max(RARE * exit.max(), TINY)
    for p in range(m):
        pivot = work[p, p + 1 : m + 1].sum(axis=0)
        if pivot.min() < least:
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
        ones = np.ones(vectors.shape[1])
        inflow, rates = np.einsum("ki,kij->kj", vectors, local), local @ ones
        for blocks, source, target in (up, np.s_[:-1], np.s_[1:]), (down, np.s_[1:], np.s_[:-1]):
            inflow[target] += np.einsum("ki,kij->kj", vectors[source], blocks)
            rates[source] += np.asarray(blocks) @ ones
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
