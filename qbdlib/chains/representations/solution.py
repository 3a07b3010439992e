"""A stationary distribution that knows the states of its chain."""

from typing import TYPE_CHECKING

import numpy as np

from qbdlib._checks import Array, as_count
from qbdlib._progress import watched
from qbdlib.chains.level_dependent.structure import LevelStructure, State, level_of
from qbdlib.chains.level_dependent.sums import UNDERFLOW, StateFunction, Sum, sum_levels
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.errors import InvalidModelError, ModelTooLargeError

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_STATES_AT_ONCE = 2**17
_FEWEST_CALLS = 100_000  # a sum that looks settled goes on this far, in case the function wakes up late
_MOST_CALLS = 20_000_000  # about half a minute


class ChainSolution(StationaryDistribution):
    """The stationary distribution of a `QBD`, by level and by state.

    Attributes
    ----------
    levels
        The discrete distribution of the level.
    residual : float
        The imbalance of the flows, as a share of their sum.
    cut : int or None
        The level at which an endless, level-dependent chain was cut; None for any other chain.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> solution = qbd.QBD(down=2, local=-3, up=1).solve()
    >>> solution.level(1)
    array([0.25])
    """

    cut: int | None = None

    def __init__(self, solved: StationaryDistribution, layout: LevelStructure) -> None:
        vars(self).update(vars(solved))
        self._layout = layout

    def level(self, k: int) -> Array:
        """The probability of each state of level k, in the order of `chain.states(k)`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.QBD(down=2, local=-3, up=1).solve().level(2)
        array([0.125])
        """
        k = as_count(k, "the level", 0)
        return np.zeros(0) if k < self._layout.lowest_level else super().level(k)

    @watched("finding a probability")
    def probability(self, state: State) -> float:
        """The long-run probability of one state.

        Parameters
        ----------
        state : tuple
            A state as the rules give it, or (level, phase) for a chain made from blocks.

        Returns
        -------
        float
            It is 0 for a state that is never reached.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.QBD(down=2, local=-3, up=1).solve().probability((2, 0)), 12)
        0.125
        """
        k = level_of(state, "the state")
        self._layout.require_form(state)
        if self._is_empty(k):
            return 0.0
        states = self._layout.states(k)
        return float(self.level(k)[states.index(state)]) if state in states else 0.0

    def _is_empty(self, k: int) -> bool:
        return self._layout.is_beyond(k)

    @watched("finding an expectation")
    def expect(self, function: StateFunction) -> float:
        """The long-run mean of a function of the state.

        Over endless levels, the sum goes on until the trend of its terms leaves under 1e-13 of it.

        Parameters
        ----------
        function : callable
            Takes a state, as one tuple, and gives a number. For a condition, True counts as 1. It is not
            called for states that have no probability.

        Returns
        -------
        float

        Raises
        ------
        ConvergenceError
            If the sum diverges, or its tail is too long to add up.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> solution = qbd.QBD(down=2, local=-3, up=1).solve()
        >>> round(solution.expect(lambda state: state[0] ** 2), 12)
        3.0
        >>> round(solution.expect(lambda state: state[0] >= 3), 12)
        0.125
        """
        if not callable(function):
            raise InvalidModelError(f"expect takes a function of the state; got {function!r:.80}")
        return self._expect(function)

    def _expect(self, function: StateFunction) -> float:
        repeats_from, last_level = self._layout.repeats_from, self._layout.last_level
        if repeats_from is None:
            assert last_level is not None
            return self._sum_below(function, last_level + 1).total
        boundary = self._sum_below(function, repeats_from)
        if last_level is None:
            return self._with_endless_run(function, boundary, repeats_from)
        return boundary.total + self._over_finite_run(function, repeats_from)

    def _sum_below(self, function: StateFunction, count: int) -> Sum:
        return sum_levels(function, self._layout, 0, [self.level(k) for k in range(count)])

    def _over_finite_run(self, function: StateFunction, first: int) -> float:
        """The sum over the repeating levels and the last, without those at either end that are empty."""
        phases = self._layout.phases(first)
        low = max(int(self.levels.ppf(UNDERFLOW)), first)
        high = int(self.levels.isf(UNDERFLOW)) + 1
        if (high - low) * phases > _MOST_CALLS:
            raise ModelTooLargeError(
                f"expect would call the function for {(high - low) * phases:,} states; "
                "for moments of the level, use solution.levels"
            )
        step = max(_STATES_AT_ONCE // phases, 1)
        total = 0.0
        for k in range(low, high, step):
            total += sum_levels(function, self._layout, k, self.rows(k, min(k + step, high))).total
        return total

    def _with_endless_run(self, function: StateFunction, found: Sum, first: int) -> float:
        phases = len(self.R)
        k = first
        while self.levels.sf(k - 1) > UNDERFLOW:
            calls = (k - first) * phases
            if calls >= _FEWEST_CALLS and found.is_settled():
                return found.total
            if calls >= _MOST_CALLS:
                return found.at_limit()
            count = min(k - first, _STATES_AT_ONCE // phases) + 1
            vectors = _times_powers(self.level(k), self.R, count)
            found = found.followed_by(sum_levels(function, self._layout, k, vectors))
            k += count
        return found.at_underflow()

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures of the level, as a table.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> print(qbd.QBD(down=2, local=-3, up=1).solve().summary().loc["mean level", "value"].round(9))
        1.0
        """
        import pandas as pd

        rows = self._quick_measures()
        rows["median level"] = self.levels.median()
        rows["95% quantile of the level"] = self.levels.ppf(0.95)
        if self.cut is None:
            rows["decay rate"] = self.decay_rate
        return pd.DataFrame({"value": rows}).rename_axis("measure")

    @watched("plotting")
    def plot(self) -> "Figure":
        """The probabilities of the levels, beside their tail on a logarithmic scale.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.QBD(down=2, local=-3, up=1).solve().plot()
        """
        from qbdlib.display.plots import distribution_figure

        return distribution_figure(self.levels, f"The level, whose mean is {self.levels.mean():.4g}", "level")

    def _quick_measures(self) -> dict[str, float]:
        lowest = self._layout.lowest_level
        return {"mean level": self.levels.mean(), f"probability of level {lowest:,}": self.levels.cdf(lowest)}

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import equations, paragraphs, table

        cut = "" if self.cut is None else f", cut at level {self.cut:,}"
        R = None if self.tail is None else self.tail.rate_matrix()
        matrix = "" if R is None else equations({"R": R})
        return paragraphs(
            f"**Stationary distribution** of a QBD{cut}.", table(self._quick_measures()), matrix
        )


def _times_powers(vector: Array, R: Array, count: int) -> Array:
    """The rows vector R^j, for j from 0 to `count` - 1."""
    rows, power = vector[None, :], R
    while len(rows) < count:
        rows = np.vstack([rows, rows @ power])
        power = power @ power
    return rows[:count]
