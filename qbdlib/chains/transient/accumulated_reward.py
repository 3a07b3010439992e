"""The distribution of Y(t), the reward that a Markov chain earns in a time t at a rate that its phase sets.

Uniformize the chain. Given n ticks, their times are spread evenly at random, and so between two neighbouring
rates the distribution of Y(t) / t is a polynomial of degree n. Its coefficients in Bernstein's basis do not
depend on t, and each is an average of two earlier ones, so nothing is subtracted.

References
----------
B. Sericola, "Occupation times in Markov processes", Stochastic Models 16 (2000), 479-510.
"""

import math

import numpy as np
from scipy.signal import lfilter
from scipy.stats import binom, poisson

from qbdlib._base import Shareable
from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.errors import ModelTooLargeError

_MOST_TICKS = 20_000
_MOST_FILTERS = 5e6  # a minute or two
_DEVIATIONS = 9


def _averaged(first: Array, keep: float, others: Array) -> Array:
    """Rows from `first` on. Each entry averages the last, with the weight `keep`, and one of `others`."""
    return np.asarray(lfilter([1.0], [1.0, -keep], np.column_stack([first, (1 - keep) * others])))


class Reward(Shareable):
    """The chain moves by `rates`, without a diagonal, and earns `earning`, which has two values or more."""

    def __init__(self, rates: Array, earning: Array) -> None:
        self.speeds, group = np.unique(earning, return_inverse=True)
        self.groups = [np.flatnonzero(group == g) for g in range(len(self.speeds))]
        outflow = rates.sum(axis=1)
        self.clock = float(outflow.max())
        self._jump = (rates + np.diag(self.clock - outflow)) / self.clock
        at_most = group <= np.arange(len(self.speeds) - 1)[:, None]
        self._table: tuple[Array, ...] = (at_most[:, :, None].astype(float),)

    def _after_one_more(self, before: Array) -> Array:
        """Entry (h, i, k) is coefficient k between the speeds h and h + 1, from phase i."""
        later, speeds, gaps = self._jump @ before, self.speeds, len(before)
        after = np.empty((*before.shape[:2], before.shape[2] + 1))
        for g, phases in enumerate(self.groups):
            edge = np.zeros(len(phases))
            for h in range(g):  # from the slowest speed upwards
                keep = (speeds[g] - speeds[h + 1]) / (speeds[g] - speeds[h])
                after[h, phases] = _averaged(edge, keep, later[h, phases])
                edge = after[h, phases, -1]
            edge = np.ones(len(phases))
            for h in reversed(range(g, gaps)):  # from the fastest downwards
                keep = (speeds[h] - speeds[g]) / (speeds[h + 1] - speeds[g])
                after[h, phases] = _averaged(edge, keep, later[h, phases, ::-1])[:, ::-1]
                edge = after[h, phases, 0]
        return after

    def _up_to(self, ticks: int) -> tuple[Array, ...]:
        table, advice = list(self._table), "ask for the mean or for an earlier time, or call simulate()"
        what = f"this value, which spans {ticks:,} changes of phase,"
        if ticks > _MOST_TICKS or ticks * len(self.speeds) ** 2 > _MOST_FILTERS:
            raise ModelTooLargeError(f"{what} would take too long; {advice}")
        require_memory(4 * table[0].size * ticks**2, what, advice)
        for _ in counted(range(len(table), ticks + 1), "changes of phase", ticks + 1 - len(table)):
            table.append(self._after_one_more(table[-1]))
        self._table = longer = tuple(table)
        return longer

    def polynomials(self, t: float) -> Array:
        """The coefficients for the time t, and their derivatives in t, all raised to one degree."""
        mean = self.clock * t
        most = math.ceil(mean + _DEVIATIONS * math.sqrt(mean)) + 2 * _DEVIATIONS
        table, chances = self._up_to(most), poisson.pmf(np.arange(-1, most + 1), mean)
        weights = np.column_stack([chances[1:], -self.clock * np.diff(chances)])
        first = int(np.flatnonzero(chances[1:])[0])
        total = np.multiply.outer(weights[first], table[first])
        for n in range(first + 1, most + 1):
            share = np.arange(1, n + 1) / n
            raised = np.multiply.outer(weights[n], table[n])
            raised[..., 1:] += share * total
            raised[..., :-1] += share[::-1] * total
            total = raised
        return np.asarray(total)

    def between(self, polynomials: Array, h: int, t: float, y: Array) -> tuple[Array, Array]:
        """P(Y(t) < y) and its derivative in t, by the first phase, where y / t lies above the speed h."""
        low, high = self.speeds[h : h + 2]
        place = np.clip((y / t - low) / (high - low), 0, 1)[:, None]
        values, changes = polynomials[:, h]
        degree = values.shape[1] - 1
        basis = binom.pmf(np.arange(degree), degree - 1, place)

        def at_places(coefficients: Array) -> Array:
            left, right = basis @ coefficients[:, :-1].T, basis @ coefficients[:, 1:].T
            return np.asarray((1 - place) * left + place * right)

        slopes = degree * basis @ np.diff(values).T
        return at_places(values), at_places(changes) - slopes * (y / t / t / (high - low))[:, None]
