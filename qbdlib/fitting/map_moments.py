"""A Markovian arrival process (MAP) with given moments and lag-1 autocorrelation, by moment matching.

Each interarrival time is drawn from one of two components, a short one and a long one, and the choice follows
a two-state Markov chain. Let q be the stationary probability of the long component, a and b the two means,
and g the chain's second eigenvalue. Then

    correlation at lag k = g^k q (1 - q) (b - a)^2 / variance,        -min(q, 1 - q) / max(q, 1 - q) <= g < 1.

The components are Erlang distributions. The higher their orders, the more of the variance lies between the
components rather than within them, and the stronger the correlation can be. Given the orders and a, two
moments determine q and b. A third moment determines a as well. A large third moment may instead be matched by
adding a rare exponential branch to the long component.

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

# The largest g. At g = 1 the chain would never switch between the components.
_MAX_EIGENVALUE = 0.9999
# Roughly how many ways of dividing the phases between the two components are tried.
_ORDER_SPLITS = 24
# A grid of log(a / (1 - a)). It is denser in the middle, since a negative correlation needs q near 1/2.
_LOG_ODDS_GRID = np.concatenate([np.arange(-16, -6, 0.25), np.arange(-6, 6, 0.01), np.arange(6, 36, 0.25)])


class _ErlangPair(NamedTuple):
    """A mixture of a short and a long Erlang distribution. The fields may be arrays, for many mixtures."""

    orders: tuple[int, int]
    long_probability: Any
    short_mean: Any
    long_mean: Any
    between_variance: Any
    """The variance between the components, q (1 - q) (b - a)^2."""

    def select(self, index: Any) -> "_ErlangPair":
        return _ErlangPair(
            self.orders,
            self.long_probability[index],
            self.short_mean[index],
            self.long_mean[index],
            self.between_variance[index],
        )

    def third_moment(self) -> Any:
        first, second = (_erlang_third_moment(order) for order in self.orders)
        q = self.long_probability
        return (1 - q) * first * self.short_mean**3 + q * second * self.long_mean**3

    def max_correlation(self, scv: float, negative: bool) -> Any:
        """The largest attainable absolute value of a lag-1 correlation with the given sign."""
        odds = self.long_probability / (1 - self.long_probability)
        eigenvalue = np.minimum(odds, 1 / odds) if negative else _MAX_EIGENVALUE
        return eigenvalue * self.between_variance / scv

    def components(self) -> list[PH]:
        means = self.short_mean, self.long_mean
        return [erlang(order, order / mean) for order, mean in zip(self.orders, means, strict=True)]


class _CandidatePairs(NamedTuple):
    """Pairs that match the moments. With `needs_branch`, the third moment is still too small."""

    pairs: _ErlangPair
    needs_branch: bool = False


def _erlang_third_moment(order: int) -> float:
    """The third moment of an Erlang distribution with mean 1."""
    return (1 + 1 / order) * (1 + 2 / order)


def _with_two_moments(orders: tuple[int, int], second: float, log_odds: Any, root: int) -> _ErlangPair:
    """The pairs with the given second moment, where the short mean a has the given log-odds.

    The probability q solves a quadratic, and `root` (0 or 1) selects the solution.
    It is NaN if outside (0, 1).
    """
    short = 1 / (1 + np.exp(-log_odds))
    deficit = 1 / (1 + np.exp(log_odds))  # 1 - short
    short_square, long_square = (1 + 1 / order for order in orders)  # second moments over squared means
    quadratic = (long_square - short_square) * short**2
    linear = second - short_square * short**2 - 2 * long_square * short * deficit
    constant = long_square * deficit**2
    with np.errstate(all="ignore"):
        half_sum = (linear + np.sqrt(linear**2 - 4 * quadratic * constant)) / 2
        q = half_sum / quadratic if root else constant / half_sum
    q = np.where((q > 0) & (q < 1), q, math.nan)
    return _ErlangPair(orders, q, short, short + deficit / q, deficit**2 * (1 - q) / q)


def _with_three_moments(orders: tuple[int, int], second: float, third: float) -> Iterator[_ErlangPair]:
    """The pairs of these orders that match both moments, by Brent's method on each bracket in the grid."""
    from scipy.optimize import brentq

    def relative_error(log_odds: Any, root: int) -> Any:
        return _with_two_moments(orders, second, log_odds, root).third_moment() / third - 1

    for root in 0, 1:
        errors = relative_error(_LOG_ODDS_GRID, root)
        for i in np.flatnonzero(errors[:-1] * errors[1:] <= 0):
            low, high = _LOG_ODDS_GRID[i], _LOG_ODDS_GRID[i + 1]
            try:
                log_odds = brentq(relative_error, low, high, args=(root,), xtol=1e-15)
            except ValueError:  # q leaves (0, 1) between the two grid points
                continue
            yield _with_two_moments(orders, second, np.array([log_odds]), root)


def _order_splits(phases: int) -> list[tuple[int, int]]:
    """A selection of the ways to write `phases` as the sum of two Erlang orders."""
    if phases < 2:
        return []
    even = np.linspace(1, phases - 1, _ORDER_SPLITS + 1)
    uneven = np.geomspace(1, phases / 2, _ORDER_SPLITS // 3)
    orders = np.unique(np.concatenate([even, uneven, phases - uneven]).round()).astype(int).tolist()
    return [(order, phases - order) for order in orders]


def _candidate_pairs(phases: int, second: float, third: float | None) -> Iterator[_CandidatePairs]:
    if third is not None:
        for orders in _order_splits(phases):
            yield from map(_CandidatePairs, _with_three_moments(orders, second, third))
    for orders in _order_splits(phases if third is None else phases - 2):  # a branch takes two phases
        for root in 0, 1:
            pairs = _with_two_moments(orders, second, _LOG_ODDS_GRID, root)
            fits = pairs.long_probability > 0 if third is None else pairs.third_moment() < third
            yield _CandidatePairs(pairs.select(fits), needs_branch=third is not None)


def _with_exponential_branch(pair: _ErlangPair, third: float) -> PH | None:
    """The long component with a rare exponential branch, which raises only its third moment."""
    order = pair.orders[1]
    shortfall = third - pair.third_moment()
    needed = _erlang_third_moment(order) + shortfall / (pair.long_probability * pair.long_mean**3)
    for inner in _with_three_moments((order + 1, 1), 1 + 1 / order, needed):
        mixed = inner.select(0)
        probabilities = [1 - mixed.long_probability, mixed.long_probability]
        return mixture(probabilities, mixed.components()) * float(pair.long_mean)
    return None


def _best_pair(
    phases: int, second: float, third: float | None, correlation: float
) -> tuple[_ErlangPair, list[PH]] | None:
    """The least stiff pair that attains the correlation, and its two components; None if there is none.

    Stiffness grows with the ratio of the means, with the rarity of either component, and as g approaches 1.
    Pairs that need no exponential branch are preferred.
    """
    ranked = []
    for pairs, branch in _candidate_pairs(phases, second, third):
        feasible = pairs.select(pairs.max_correlation(second - 1, correlation < 0) >= abs(correlation))
        if len(feasible.long_probability):
            eigenvalue = max(correlation, 0) * (second - 1) / feasible.between_variance
            rarest = np.minimum(feasible.long_probability, 1 - feasible.long_probability)
            stiffness = feasible.long_mean / feasible.short_mean / (1 - eigenvalue) / rarest
            ranked.append((branch, stiffness.min(), feasible.select(stiffness.argmin())))
    for branch, _, pair in sorted(ranked, key=lambda entry: entry[:2]):
        short, long = pair.components()
        if not branch:
            return pair, [short, long]
        assert third is not None
        if branched := _with_exponential_branch(pair, third):
            return pair, [short, branched]
    return None


def _unattainable_correlation(
    max_phases: int, second: float, third: float | None, correlation: float
) -> InvalidModelError:
    """The error for a correlation that cannot be matched, which states the attainable range."""
    scv = second - 1
    choices = list(_candidate_pairs(max_phases, second, third))

    def bound(negative: bool) -> int:
        """In units of 1e-4, rounded towards 0 so that the reported bound is attainable."""
        maxima = [pairs.max_correlation(scv, negative).max(initial=0) for pairs, _ in choices]
        return math.floor(1e4 * max(maxima, default=0))

    lowest = -bound(negative=True) / 1e4
    highest = bound(negative=False) / 1e4
    return InvalidModelError(
        f"autocorrelation is {correlation:.12g}, but with these moments and at most {max_phases:,} phases "
        f"the fit reaches from {lowest:g} to {highest:g}. "
        f"With a squared coefficient of variation of {scv:.6g}, no interarrival times have a correlation "
        f"below {-min(1, 1 / scv):.6g} or equal to 1. Ask for a weaker correlation, or match fewer moments"
    )


def correlated_map(
    mean: float, second: float, third: float | None, correlation: float, max_phases: int
) -> MAP:
    """A MAP with the given moments and lag-1 correlation, and with as few phases as the search finds.

    `second` and `third` are the moments of X / mean. The order is found by doubling and then bisection.
    """
    too_few, phases = 1, 2
    while not (best := _best_pair(phases, second, third, correlation)):
        if phases == max_phases:
            raise _unattainable_correlation(max_phases, second, third, correlation)
        too_few = phases
        phases = min(2 * phases, max_phases)
    for _ in counted(range(phases.bit_length()), "bisection steps"):
        middle = (too_few + phases) // 2
        if middle == too_few:
            break
        if found := _best_pair(middle, second, third, correlation):
            phases = middle
            best = found
        else:
            too_few = middle
    pair, components = best
    eigenvalue = correlation * (second - 1) / pair.between_variance
    stationary = np.array([1 - pair.long_probability, pair.long_probability])
    switching = np.maximum((1 - eigenvalue) * stationary + eigenvalue * np.eye(2), 0)
    return _markov_switching_map(components, switching, mean)


def _markov_switching_map(components: list[PH], switching: Array, mean: float) -> MAP:
    """The MAP in which component i is followed by component j with probability `switching[i, j]`."""
    from scipy.linalg import block_diag

    hidden = block_diag(*(component.T for component in components))
    exits = block_diag(*(component.exit[:, None] for component in components))
    entries = block_diag(*(component.alpha[None] for component in components))
    return MAP.from_parts(hidden / mean, exits @ switching @ entries / mean)
