"""The stationary vector of a finite QBD, by linear level reduction (Gaver, Jacobs and Latouche, 1984).

The cost is linear in the number of levels. Levels are censored from the top down, and the vector is then
recovered by back-substitution from the bottom up. The reduction may meet a level from which the chain never,
or almost never, descends. The lower levels are then censored from the bottom up, and back-substitution
proceeds in both directions from that level.

Small levels of equal size have two faster methods. A chain of a few hundred states is first tried as one band
matrix, by LAPACK's LU factorization. Otherwise odd-even (cyclic) reduction censors all the odd levels at
once, in stacked array operations, until the states that remain are few enough for one dense solve.

Each level's vector has its own binary exponent, so that neither 100,000 servers nor a load of 1e-8 causes
overflow or underflow. Entries within a level can still underflow. If they may have, back-substitution is
repeated with an upper bound on the loss added to every entry. If that changes the result, or if the reduction
breaks down in both directions, the closed class is found from the transition graph and solved in
`numerics.extended_range`.

References
----------
D. P. Gaver, P. A. Jacobs and G. Latouche, "Finite birth-and-death models in randomly changing environments",
Advances in Applied Probability 16 (1984), 715-731.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from qbdlib._checks import EPS, Array
from qbdlib._progress import counted
from qbdlib.numerics.communicating_classes import LevelGraph, StateMask
from qbdlib.numerics.exact_moments import split_exponent
from qbdlib.numerics.extended_range import weights_on_class
from qbdlib.numerics.gth import (
    MAX_AMPLIFICATION,
    MIN_SAFE_PROBABILITY,
    GTHFactorization,
    NoExitError,
    stationary_in_floats,
)
from qbdlib.numerics.tolerances import UNDERFLOW_THRESHOLD


def banded_stationary(down: Array, local: Array, up: Array) -> Array | None:
    """The stationary vector, one row per level, by banded LU factorization; None if it is unreliable.

    The blocks are as in `LevelBlocks`. LU factorization subtracts. So, as in `numerics.gth`, the factors are
    used only if they conserve probability to within one rounding error per state, and if no entry of the
    result is close to underflow.
    """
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
    # Killing the chain in its last state, and restarting it there, gives a nonsingular system.
    killing = np.zeros(n * m)
    killing[-1] = band[-1, 2 * width]
    # Killing doubles that diagonal entry. Its equation is halved, so that pivoting has no tie to break.
    before = np.arange(1, min(width + 1, n * m))
    band[-1 - before, 2 * width + before] /= 2
    lu, pivots, singular = lapack.dgbtrf(band.T, width, width, overwrite_ab=True)
    if singular or (pivots != np.arange(n * m)).any():
        return None
    absorbed = lapack.dgbtrs(lu, width, width, killing, pivots, trans=1)[0]
    absorbed[-1] /= 2
    if not np.abs(absorbed - 1).max() <= n * m * EPS:
        return None
    weights = lapack.dgbtrs(lu, width, width, killing, pivots)[0]
    largest = weights.max()
    if not (largest < MAX_AMPLIFICATION and weights.min() > MIN_SAFE_PROBABILITY * largest):
        return None
    return np.asarray(weights.reshape(n, m) / largest)


Stack: TypeAlias = Sequence[Array] | Array
Exponents: TypeAlias = NDArray[np.int64]
MAX_STACKED_PHASES = 16  # the largest level for which stacked or banded operations are used
_BANDED_STATES = range(50, 500)  # the numbers of states for which the banded solver is tried first
_MAX_DENSE_STATES = 150  # odd-even reduction ends with one dense solve of at most this size
_UNDERFLOW_MARGIN = 1e-100  # the product of two numbers above this is still far from underflow


class LevelBlocks(NamedTuple):
    """The blocks of a finite level-dependent QBD.

    `up[k]` leads from level k to k + 1, and `down[k]` from k + 1 to k. The diagonal of `local[k]` is ignored.
    """

    down: Stack
    local: Stack
    up: Stack

    def mirrored(self) -> "LevelBlocks":
        """The same chain with its levels in reverse order."""
        return LevelBlocks(self.up[::-1], self.local[::-1], self.down[::-1])

    def extended(self, down: Stack, local: Stack, up: Stack) -> "LevelBlocks":
        """The chain with further levels added on top."""
        if isinstance(self.local, np.ndarray):
            pairs = zip(self, (down, local, up), strict=True)
            return LevelBlocks(*(np.concatenate([old, new]) if len(new) else old for old, new in pairs))
        return LevelBlocks([*self.down, *down], [*self.local, *local], [*self.up, *up])

    def with_top(self, local: Array) -> "LevelBlocks":
        """The chain with the local block of its top level replaced."""
        return LevelBlocks(self.down, self.local[:-1], self.up).extended([], [local], [])

    def graph(self) -> LevelGraph:
        within = ((k, k, block) for k, block in enumerate(self.local))
        rising = ((k, k + 1, block) for k, block in enumerate(self.up))
        falling = ((k + 1, k, block) for k, block in enumerate(self.down))
        return LevelGraph([len(block) for block in self.local], [*within, *rising, *falling])


class ScaledVectors(NamedTuple):
    """Level vectors with separate exponents: level k has the vector `vectors[k]` * 2 ** `exponents[k]`."""

    vectors: Stack
    exponents: Exponents

    def mirrored(self) -> "ScaledVectors":
        return ScaledVectors(self.vectors[::-1], self.exponents[::-1])

    def on_common_scale(self) -> Stack:
        """The vectors on a common scale, on which the largest is near 1."""
        exponents = self.exponents - self.exponents.max()
        if isinstance(self.vectors, np.ndarray):
            return np.asarray(np.ldexp(self.vectors, exponents[:, None]))
        return [np.ldexp(vector, exponent) for vector, exponent in zip(self.vectors, exponents, strict=True)]


def eliminate(levels: LevelBlocks) -> ScaledVectors:
    """The unnormalized stationary vectors. Raises an error if the chain has several closed classes."""
    try:
        return eliminate_in_floats(levels)
    except NoExitError:
        return _solve_on_closed_class(levels, levels.graph().closed_class())


def eliminate_in_floats(levels: LevelBlocks) -> ScaledVectors:
    """As `eliminate`, in floats only. Raises `NoExitError` on harmful underflow or several closed classes."""
    if not isinstance(levels.local, np.ndarray):
        return _linear_level_reduction(levels)
    n, m, _ = levels.local.shape
    try_banded = n * m in _BANDED_STATES and m <= MAX_STACKED_PHASES
    if try_banded and (banded := banded_stationary(*map(np.asarray, levels))) is not None:
        return _scale_by_level(banded)
    reduced = _odd_even_reduction(levels)
    vectors = np.asarray(reduced.vectors)
    if vectors.min() > _UNDERFLOW_MARGIN or vectors[vectors.any(axis=1)].min() > _UNDERFLOW_MARGIN:
        return reduced
    # Odd-even reduction does not bound the loss to underflow.
    found, exponents = _linear_level_reduction(levels)
    return ScaledVectors(np.array(found), exponents)


def _solve_on_closed_class(levels: LevelBlocks, members: list[StateMask]) -> ScaledVectors:
    """The stationary vectors on the closed class `members`, in extended-range arithmetic."""
    weights = weights_on_class(*levels, members)
    offsets = np.cumsum([0, *map(len, members)])
    vectors = []
    exponents = np.zeros(len(members), dtype=np.int64)
    for k, phases in enumerate(members):
        level = weights[offsets[k] : offsets[k + 1]]
        exponents[k] = level.sum().exponent if phases.any() else 0
        vectors.append(level.scaled_floats(exponents[k]))
    return ScaledVectors(np.array(vectors) if isinstance(levels.local, np.ndarray) else vectors, exponents)


def level_rate_matrix(censored: Array, down_rates: Array, up: Array) -> Array | None:
    """The rate matrix R_k, with pi_k = pi_(k-1) R_k; None if the chain almost never descends from level k.

    `censored` is the local block of level k after the higher levels have been censored.
    """
    try:
        ratio = GTHFactorization(censored, down_rates).solve_left(up)
    except NoExitError:
        return None
    return ratio if ratio.max() < MAX_AMPLIFICATION else None


def back_substitution(first: Array, ratios: Sequence[Array], added: float = 0) -> ScaledVectors:
    """The vectors x_0 = `first` and x_k = x_(k-1) `ratios[k - 1]`, each rescaled by a power of two.

    To bound the effect of underflow, `added` is added to every entry before and after each product.
    """
    vectors, exponents = [first], [0]
    for ratio in ratios:
        product = (vectors[-1] + added) @ ratio + added if added else vectors[-1] @ ratio
        vector, exponent = split_exponent(product)
        vectors.append(vector)
        exponents.append(exponents[-1] + exponent)
    return ScaledVectors(vectors, np.array(exponents))


def _censor_downwards(levels: LevelBlocks) -> tuple[list[Array], Array]:
    """Censor levels from the top down, until level 0 or a level from which the chain does not descend.

    Returns the rate matrices above that level, lowest first, and its censored local block.
    """
    down, local, up = levels
    ratios, censored = [], local[-1]
    for k in counted(reversed(range(len(down))), "levels", len(down)):
        ratio = level_rate_matrix(censored, down[k].sum(axis=1), up[k])
        if ratio is None:
            break
        ratios.append(ratio)
        censored = local[k] + ratio @ down[k]
    return ratios[::-1], censored


def _linear_level_reduction(levels: LevelBlocks) -> ScaledVectors:
    """Linear level reduction from the top and, if that stops early, also from the bottom."""
    ratios_above, censored = _censor_downwards(levels)
    meeting = len(levels.down) - len(ratios_above)
    lower = LevelBlocks(levels.down[:meeting], [*levels.local[:meeting], censored], levels.up[:meeting])
    ratios_below, censored = _censor_downwards(lower.mirrored())
    if len(ratios_below) < meeting:
        raise NoExitError
    middle = stationary_in_floats(censored)

    def back_substitute(added: float) -> ScaledVectors:
        below = back_substitution(middle, ratios_below, added).mirrored()
        above = back_substitution(middle, ratios_above, added)
        vectors = [*below.vectors, *above.vectors[1:]]
        return ScaledVectors(vectors, np.append(below.exponents, above.exponents[1:]))

    found = back_substitute(0)
    steepest = np.abs(np.diff(found.exponents)).max(initial=0)
    if np.concatenate(found.vectors).min() * 0.5**steepest < MIN_SAFE_PROBABILITY:
        _require_agreement(found, back_substitute(UNDERFLOW_THRESHOLD))
    return found


def _require_agreement(one: ScaledVectors, other: ScaledVectors) -> None:
    """Raise `NoExitError` unless both give each level the same probability, except near underflow."""
    first, second = (np.array([vector.sum() for vector in x.on_common_scale()]) for x in (one, other))
    first, second = first / first.sum(), second / second.sum()
    if not (np.abs(first - second) <= 1e-12 * first + 1 / MAX_AMPLIFICATION).all():
        raise NoExitError


def _solve_dense(down: Array, local: Array, up: Array) -> Array | None:
    """The chain solved as one dense matrix; None if some level is so rare that it needs its own scale."""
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


def _scale_by_level(vectors: Array) -> ScaledVectors:
    exponents = np.frexp(vectors.sum(axis=1))[1].astype(np.int64)
    return ScaledVectors(np.ldexp(vectors, -exponents[:, None]), exponents)


def _odd_even_reduction(levels: LevelBlocks) -> ScaledVectors:
    """The stationary vectors, by censoring the odd levels and solving the remaining chain recursively."""
    down, local, up = map(np.asarray, levels)
    n, m, _ = local.shape
    if n * m <= _MAX_DENSE_STATES and (vectors := _solve_dense(down, local, up)) is not None:
        return _scale_by_level(vectors)
    down_rates, up_rates = down @ np.ones(m), up @ np.ones(m)
    odd = _censorable_levels(down_rates, up_rates)
    below, fundamental = odd - 1, None
    if len(odd) >= max(2, n / 16) and m <= MAX_STACKED_PHASES:
        fundamental = _stacked_fundamental_matrices(local[odd], down_rates[below] + up_rates[odd])
    if fundamental is None:
        found, exponents = _linear_level_reduction(levels)
        return ScaledVectors(np.array(found), exponents)
    from_below, from_above = up[below] @ fundamental, down[odd] @ fundamental
    del fundamental
    kept = np.ones(n, dtype=bool)
    kept[odd] = False
    lower = below - np.arange(len(odd))  # the index, among the levels kept, of each lower neighbour
    upper = lower + 1
    new_down, new_local, new_up = down[kept[:-1]], local[kept], up[kept[:-1]]
    new_local[lower] += from_below @ down[below]
    new_local[upper] += from_above @ up[odd]
    new_down[lower], new_up[lower] = from_above @ down[below], from_below @ up[odd]
    reduced = _odd_even_reduction(LevelBlocks(new_down, new_local, new_up))
    rest, powers = np.asarray(reduced.vectors), reduced.exponents
    common = np.maximum(powers[lower], powers[upper])
    between = np.einsum("ki,kij->kj", np.ldexp(rest[lower], (powers[lower] - common)[:, None]), from_below)
    between += np.einsum("ki,kij->kj", np.ldexp(rest[upper], (powers[upper] - common)[:, None]), from_above)
    extra = np.frexp(between.sum(axis=1))[1]
    vectors, exponents = np.empty((n, m)), np.empty(n, dtype=np.int64)
    vectors[kept], vectors[odd] = rest, np.ldexp(between, -extra[:, None])
    exponents[kept], exponents[odd] = powers, common + extra
    return ScaledVectors(vectors, exponents)


def _censorable_levels(down_rates: Array, up_rates: Array) -> NDArray[np.intp]:
    """The odd levels below the top that can be censored without bringing the rates close to underflow."""
    totals = np.stack([down_rates.sum(axis=1), up_rates.sum(axis=1)])
    tiny = (totals <= _UNDERFLOW_MARGIN * totals.max(initial=0)).any(axis=0)
    odd = np.arange(1, len(tiny), 2)
    return np.asarray(odd[~(tiny[odd - 1] | tiny[odd])])


def _stacked_fundamental_matrices(rates: Array, exit: Array) -> Array | None:
    """The fundamental matrices of a stack of levels, by Gauss-Jordan elimination with GTH pivots.

    Returns None if some state has no exit, or almost none.
    """
    n, m = exit.shape
    work = np.empty((m, 2 * m + 1, n))
    work[:, :m], work[:, m], work[:, m + 1 :] = rates.transpose(1, 2, 0), exit.T, np.eye(m)[:, :, None]
    min_pivot = max(MIN_SAFE_PROBABILITY * exit.max(), UNDERFLOW_THRESHOLD)
    for p in range(m):
        pivot = work[p, p + 1 : m + 1].sum(axis=0)
        if pivot.min() < min_pivot:
            return None
        used = slice(p + 1, m + p + 2)
        row = work[p, used] / pivot
        work[:, used] += work[:, p, None] * row
        work[p, used] = row
    return np.ascontiguousarray(work[:, m + 1 :].transpose(2, 0, 1))


def balance_residual(levels: LevelBlocks, vectors: Stack) -> float:
    """The sum over states of |inflow - outflow|, as a fraction of the total probability flow."""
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
