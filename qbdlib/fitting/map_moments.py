"""A Markovian arrival process with given moments and a given correlation between successive gaps.

Each gap is of a short kind or a long one, and the kinds follow a Markov chain of two states. If the long kind
has the share q, the two means are a and b, and the chain's second eigenvalue is g, then

    correlation at lag k = g^k q (1 - q) (b - a)^2 / variance,        -min(q, 1 - q) / max(q, 1 - q) <= g < 1.

The kinds are Erlang distributions. The more phases they have, the more of the variance lies between them, and
the further the correlation reaches. Given their orders and a, two moments fix q and b, and a third moment
fixes a too. A large third moment may instead be left to a rare exponential branch of the long kind.

Throughout, the mean is 1.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.errors import InvalidModelError
from qbdlib.processes import MAP, PH, erlang, mixture

_LONGEST_MEMORY = 0.9999  # the largest g; at 1 the two kinds would never change
_SPLITS = 24  # how many ways to share the phases between the kinds are tried
# log(a / (1 - a)). It is fine in the middle, where a negative correlation needs q near 1/2.
_ODDS = np.concatenate([np.arange(-16, -6, 0.25), np.arange(-6, 6, 0.01), np.arange(6, 36, 0.25)])


class _Pair(NamedTuple):
    """Two Erlang distributions with the means `short` and `long`; one pair, or arrays of them."""

    orders: tuple[int, int]
    share: Any
    short: Any
    long: Any
    between: Any
    """The variance of the kind's mean."""

    def pick(self, index: Any) -> "_Pair":
        return _Pair(self.orders, self.share[index], self.short[index], self.long[index], self.between[index])

    def third(self) -> Any:
        first, second = (_erlang_third(order) for order in self.orders)
        return (1 - self.share) * first * self.short**3 + self.share * second * self.long**3

    def reach(self, scv: float, negative: bool) -> Any:
        """The largest size of a correlation of this sign."""
        odds = self.share / (1 - self.share)
        memory = np.minimum(odds, 1 / odds) if negative else _LONGEST_MEMORY
        return memory * self.between / scv

    def kinds(self) -> list[PH]:
        means = self.short, self.long
        return [erlang(order, order / mean) for order, mean in zip(self.orders, means, strict=True)]


class _Choice(NamedTuple):
    """Pairs that have the moments. With `branch`, the long kind is still to get the third moment right."""

    pairs: _Pair
    branch: bool = False


def _erlang_third(order: int) -> float:
    return (1 + 1 / order) * (1 + 2 / order)


def _with_two_moments(orders: tuple[int, int], second: float, odds: Any, root: int) -> _Pair:
    """The share is one `root`, 0 or 1, of a quadratic; it is NaN where that is no probability."""
    short = 1 / (1 + np.exp(-odds))
    lack = 1 / (1 + np.exp(odds))  # 1 - short
    short_square, long_square = (1 + 1 / order for order in orders)  # second moments over squared means
    quadratic = (long_square - short_square) * short**2
    linear = second - short_square * short**2 - 2 * long_square * short * lack
    constant = long_square * lack**2
    with np.errstate(all="ignore"):
        half_sum = (linear + np.sqrt(linear**2 - 4 * quadratic * constant)) / 2
        share = half_sum / quadratic if root else constant / half_sum
    share = np.where((share > 0) & (share < 1), share, math.nan)
    return _Pair(orders, share, short, short + lack / share, lack**2 * (1 - share) / share)


def _with_three_moments(orders: tuple[int, int], second: float, third: float) -> Iterator[_Pair]:
    from scipy.optimize import brentq

    def miss(odds: Any, root: int) -> Any:
        return _with_two_moments(orders, second, odds, root).third() / third - 1

    for root in 0, 1:
        misses = miss(_ODDS, root)
        for i in np.flatnonzero(misses[:-1] * misses[1:] <= 0):
            try:
                odds = brentq(miss, _ODDS[i], _ODDS[i + 1], args=(root,), xtol=1e-15)
            except ValueError:  # between the two points the share is no probability
                continue
            yield _with_two_moments(orders, second, np.array([odds]), root)


def _splits(phases: int) -> list[tuple[int, int]]:
    if phases < 2:
        return []
    even = np.linspace(1, phases - 1, _SPLITS + 1)
    uneven = np.geomspace(1, phases / 2, _SPLITS // 3)
    orders = np.unique(np.concatenate([even, uneven, phases - uneven]).round()).astype(int).tolist()
    return [(order, phases - order) for order in orders]


def _choices(phases: int, second: float, third: float | None) -> Iterator[_Choice]:
    if third is not None:
        for orders in _splits(phases):
            yield from map(_Choice, _with_three_moments(orders, second, third))
    for orders in _splits(phases if third is None else phases - 2):  # a branch takes two phases
        for root in 0, 1:
            pairs = _with_two_moments(orders, second, _ODDS, root)
            fits = pairs.share > 0 if third is None else pairs.third() < third
            yield _Choice(pairs.pick(fits), branch=third is not None)


def _with_branch(pair: _Pair, third: float) -> PH | None:
    """The long kind with the same two moments and a larger third, from a rare exponential branch."""
    order = pair.orders[1]
    needed = _erlang_third(order) + (third - pair.third()) / (pair.share * pair.long**3)
    for inner in _with_three_moments((order + 1, 1), 1 + 1 / order, needed):
        found = inner.pick(0)
        return mixture([1 - found.share, found.share], found.kinds()) * float(pair.long)
    return None


def _best(
    phases: int, second: float, third: float | None, correlation: float
) -> tuple[_Pair, list[PH]] | None:
    """Of the pairs that reach the correlation, the least extreme in rates and memory; and its kinds."""
    ranked = []
    for pairs, branch in _choices(phases, second, third):
        enough = pairs.pick(pairs.reach(second - 1, correlation < 0) >= abs(correlation))
        if len(enough.share):
            memory = max(correlation, 0) * (second - 1) / enough.between
            rarest = np.minimum(enough.share, 1 - enough.share)
            stiffness = enough.long / enough.short / (1 - memory) / rarest
            ranked.append((branch, stiffness.min(), enough.pick(stiffness.argmin())))
    for branch, _, pair in sorted(ranked, key=lambda entry: entry[:2]):
        short, long = pair.kinds()
        if not branch:
            return pair, [short, long]
        assert third is not None
        if branched := _with_branch(pair, third):
            return pair, [short, branched]
    return None


def _out_of_reach(most: int, second: float, third: float | None, correlation: float) -> InvalidModelError:
    scv = second - 1
    choices = list(_choices(most, second, third))

    def furthest(negative: bool) -> int:
        """In units of 1e-4, and rounded towards 0, so that the end that is named can be asked for."""
        reaches = [pairs.reach(scv, negative).max(initial=0) for pairs, _ in choices]
        return math.floor(1e4 * max(reaches, default=0))

    lowest = -furthest(negative=True) / 1e4
    highest = furthest(negative=False) / 1e4
    return InvalidModelError(
        f"autocorrelation is {correlation:.12g}, but with these moments and at most {most:,} phases the fit "
        f"reaches from {lowest:g} to {highest:g}. "
        f"No gaps with a squared coefficient of variation of {scv:.6g} go below {-min(1, 1 / scv):.6g} or "
        "reach 1. Ask for a weaker correlation, or match fewer moments"
    )


def correlated(mean: float, second: float, third: float | None, correlation: float, most: int) -> MAP:
    """With as few phases as the search finds, and at most `most`. The moments are those of X / mean."""
    too_few, phases = 1, 2
    while not (best := _best(phases, second, third, correlation)):
        if phases == most:
            raise _out_of_reach(most, second, third, correlation)
        too_few = phases
        phases = min(2 * phases, most)
    for _ in counted(range(phases.bit_length()), "halvings"):
        middle = (too_few + phases) // 2
        if middle == too_few:
            break
        if found := _best(middle, second, third, correlation):
            phases = middle
            best = found
        else:
            too_few = middle
    pair, kinds = best
    memory = correlation * (second - 1) / pair.between
    shares = np.array([1 - pair.share, pair.share])
    switching = np.maximum((1 - memory) * shares + memory * np.eye(2), 0)
    return _alternating(kinds, switching, mean)


def _alternating(kinds: list[PH], switching: Array, mean: float) -> MAP:
    """A gap of kind i is followed by one of kind j with the chance `switching[i, j]`."""
    from scipy.linalg import block_diag

    hidden = block_diag(*(kind.T for kind in kinds))
    ending = block_diag(*(kind.exit[:, None] for kind in kinds))
    starting = block_diag(*(kind.alpha[None] for kind in kinds))
    return MAP.from_parts(hidden / mean, ending @ switching @ starting / mean)
