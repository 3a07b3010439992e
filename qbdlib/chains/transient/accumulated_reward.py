"""The distribution of the accumulated reward Y(t) of a Markov reward model, by Sericola's algorithm.

The reward rate depends on the phase. Uniformize the chain. Given n jumps in [0, t], the jump times are
uniform order statistics. Between two consecutive reward rates, the distribution function of Y(t) / t is
therefore a polynomial of degree n. Its coefficients in the Bernstein basis do not depend on t. Each is a
convex combination of two earlier ones, so the recursion is subtraction-free.

References
----------
B. Sericola, "Occupation times in Markov processes", Stochastic Models 16 (2000), 479-510.
"""

import numpy as np
from scipy.signal import lfilter
from scipy.stats import binom

from qbdlib._base import Shareable
from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.errors import ModelTooLargeError
from qbdlib.numerics.uniformization import jump_probabilities

_MAX_JUMPS = 20_000
_MAX_FILTER_CALLS = 5e6  # a minute or two of work


def _convex_recursion(first: Array, weight: float, others: Array) -> Array:
    """For each row, x_0 = `first` and x_k = `weight` x_(k-1) + (1 - `weight`) `others[k - 1]`."""
    return np.asarray(lfilter([1.0], [1.0, -weight], np.column_stack([first, (1 - weight) * others])))


class AccumulatedReward(Shareable):
    """A chain with transition `rates` (zero diagonal) and `reward_rates` that take two or more values."""

    def __init__(self, rates: Array, reward_rates: Array) -> None:
        self.reward_rates, group = np.unique(reward_rates, return_inverse=True)
        self.groups = [np.flatnonzero(group == g) for g in range(len(self.reward_rates))]
        outflow = rates.sum(axis=1)
        self.uniformization_rate = float(outflow.max())
        self._jump = (rates + np.diag(self.uniformization_rate - outflow)) / self.uniformization_rate
        at_most = group <= np.arange(len(self.reward_rates) - 1)[:, None]
        self._table: tuple[Array, ...] = (at_most[:, :, None].astype(float),)

    def _next_coefficients(self, before: Array) -> Array:
        """The Bernstein coefficients for one more jump.

        Entry (h, i, k) is coefficient k for initial phase i, between reward rates h and h + 1.
        """
        later, rates, intervals = self._jump @ before, self.reward_rates, len(before)
        after = np.empty((*before.shape[:2], before.shape[2] + 1))
        for g, phases in enumerate(self.groups):
            edge = np.zeros(len(phases))
            for h in range(g):  # from the lowest reward rate upwards
                weight = (rates[g] - rates[h + 1]) / (rates[g] - rates[h])
                after[h, phases] = _convex_recursion(edge, weight, later[h, phases])
                edge = after[h, phases, -1]
            edge = np.ones(len(phases))
            for h in reversed(range(g, intervals)):  # from the highest downwards
                weight = (rates[h] - rates[g]) / (rates[h + 1] - rates[g])
                after[h, phases] = _convex_recursion(edge, weight, later[h, phases, ::-1])[:, ::-1]
                edge = after[h, phases, 0]
        return after

    def _coefficients_up_to(self, jumps: int) -> tuple[Array, ...]:
        """The Bernstein coefficients for every number of jumps up to `jumps`. They are cached."""
        table = list(self._table)
        what = f"this value, which spans {jumps:,} phase transitions,"
        advice = "ask for the mean or for an earlier time, or call simulate()"
        if jumps > _MAX_JUMPS or jumps * len(self.reward_rates) ** 2 > _MAX_FILTER_CALLS:
            raise ModelTooLargeError(f"{what} would take too long; {advice}")
        require_memory(4 * table[0].size * jumps**2, what, advice)
        for _ in counted(range(len(table), jumps + 1), "phase transitions", jumps + 1 - len(table)):
            table.append(self._next_coefficients(table[-1]))
        self._table = longer = tuple(table)
        return longer

    def polynomials(self, t: float) -> Array:
        """The Bernstein coefficients at time t and their derivatives in t, elevated to a common degree."""
        probabilities = jump_probabilities(np.array([self.uniformization_rate * t]))[:, 0]
        max_jumps = len(probabilities) - 1
        table = self._coefficients_up_to(max_jumps)
        derivatives = -self.uniformization_rate * np.diff(probabilities, prepend=0)
        weights = np.column_stack([probabilities, derivatives])
        first = int(np.flatnonzero(probabilities)[0])
        total = np.multiply.outer(weights[first], table[first])
        for n in range(first + 1, max_jumps + 1):
            fraction = np.arange(1, n + 1) / n
            raised = np.multiply.outer(weights[n], table[n])
            raised[..., 1:] += fraction * total
            raised[..., :-1] += fraction[::-1] * total
            total = raised
        return np.asarray(total)

    def between(self, polynomials: Array, h: int, t: float, y: Array) -> tuple[Array, Array]:
        """P(Y(t) < y) and its derivative in t, by initial phase, for y / t between rates h and h + 1."""
        low, high = self.reward_rates[h : h + 2]
        position = np.clip((y / t - low) / (high - low), 0, 1)[:, None]
        values, changes = polynomials[:, h]
        degree = values.shape[1] - 1
        basis = binom.pmf(np.arange(degree), degree - 1, position)

        def evaluate(coefficients: Array) -> Array:
            left, right = basis @ coefficients[:, :-1].T, basis @ coefficients[:, 1:].T
            return np.asarray((1 - position) * left + position * right)

        slopes = degree * basis @ np.diff(values).T
        return evaluate(values), evaluate(changes) - slopes * (y / t / t / (high - low))[:, None]
