"""The stationary distribution of a `QBD`, with the probabilities of states and expectations over them."""

from typing import TYPE_CHECKING

import numpy as np

from qbdlib._checks import Array, as_count
from qbdlib._progress import watched
from qbdlib._solution import BaseSolution, summary_table
from qbdlib.chains.level_dependent.structure import LevelStructure, State, level_of
from qbdlib.chains.level_dependent.sums import PartialExpectation, StateFunction, sum_levels
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.errors import InvalidModelError, ModelTooLargeError
from qbdlib.numerics.tolerances import MIN_RELIABLE_PROBABILITY

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_STATES_PER_BATCH = 2**17
# A sum that appears to have converged continues this far, in case the function grows only at high levels.
_MIN_FUNCTION_CALLS = 100_000
_MAX_FUNCTION_CALLS = 20_000_000  # about half a minute


class ChainSolution(StationaryDistribution, BaseSolution):
    """The stationary distribution of a `QBD`, by level and by state.

    Attributes
    ----------
    levels
        The discrete distribution of the level.
    residual : float
        The residual of the balance equations, relative to the total probability flow.
    cut : int or None
        The truncation level of an infinite level-dependent chain; None for any other chain.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> solution = qbd.QBD(down=2, local=-3, up=1).solve()
    >>> solution.level(1)
    array([0.25])
    """

    cut: int | None = None

    def __init__(self, solved: StationaryDistribution, structure: LevelStructure) -> None:
        vars(self).update(vars(solved))
        self._structure = structure

    def level(self, k: int) -> Array:
        """The probability of each state of level k, in the order of `chain.states(k)`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.QBD(down=2, local=-3, up=1).solve().level(2)
        array([0.125])
        """
        k = as_count(k, "the level", 0)
        return np.zeros(0) if k < self._structure.lowest_level else super().level(k)

    @watched("finding a probability")
    def probability(self, state: State) -> float:
        """The stationary probability of one state.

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
        self._structure.require_state_form(state)
        if self._is_empty(k):
            return 0.0
        states = self._structure.states(k)
        return float(self.level(k)[states.index(state)]) if state in states else 0.0

    def _is_empty(self, k: int) -> bool:
        """Whether level k is known to have probability 0."""
        return self._structure.is_above_last_level(k)

    @watched("finding an expectation")
    def expect(self, function: StateFunction) -> float:
        """The stationary expectation of a function of the state.

        For an infinite chain, the sum continues until its extrapolated tail is below 1e-13 of the total.

        Parameters
        ----------
        function : callable
            Takes a state, as one tuple, and gives a number. For a condition, True counts as 1. It is not
            called for states of probability 0.

        Returns
        -------
        float

        Raises
        ------
        ConvergenceError
            If the sum diverges, or converges too slowly.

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
        repeats_from, last_level = self._structure.repeats_from, self._structure.last_level
        if repeats_from is None:
            assert last_level is not None
            return self._sum_below(function, last_level + 1).total
        boundary = self._sum_below(function, repeats_from)
        if last_level is None:
            return self._sum_geometric_tail(function, boundary, repeats_from)
        return boundary.total + self._sum_finite_tail(function, repeats_from)

    def _sum_below(self, function: StateFunction, count: int) -> PartialExpectation:
        return sum_levels(function, self._structure, 0, [self.level(k) for k in range(count)])

    def _sum_finite_tail(self, function: StateFunction, first: int) -> float:
        """The sum over the repeating levels and the last, omitting those at either end that underflow."""
        phases = self._structure.phases(first)
        low = max(int(self.levels.ppf(MIN_RELIABLE_PROBABILITY)), first)
        high = int(self.levels.isf(MIN_RELIABLE_PROBABILITY)) + 1
        if (high - low) * phases > _MAX_FUNCTION_CALLS:
            raise ModelTooLargeError(
                f"expect would call the function for {(high - low) * phases:,} states; "
                "for moments of the level, use solution.levels"
            )
        step = max(_STATES_PER_BATCH // phases, 1)
        total = 0.0
        for k in range(low, high, step):
            total += sum_levels(function, self._structure, k, self.rows(k, min(k + step, high))).total
        return total

    def _sum_geometric_tail(self, function: StateFunction, partial: PartialExpectation, first: int) -> float:
        """The `partial` sum over the boundary, continued over the matrix-geometric tail from `first`."""
        phases = len(self.R)
        k = first
        while self.levels.sf(k - 1) > MIN_RELIABLE_PROBABILITY:
            calls = (k - first) * phases
            if calls >= _MIN_FUNCTION_CALLS and partial.has_converged():
                return partial.total
            if calls >= _MAX_FUNCTION_CALLS:
                return partial.total_at_work_limit()
            count = min(k - first, _STATES_PER_BATCH // phases) + 1
            vectors = _times_powers(self.level(k), self.R, count)
            partial = partial.followed_by(sum_levels(function, self._structure, k, vectors))
            k += count
        return partial.total_at_underflow()

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures of the level, as a table.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> print(qbd.QBD(down=2, local=-3, up=1).solve().summary().loc["mean level", "value"].round(9))
        1.0
        """
        rows = self._quick_measures()
        rows["median level"] = self.levels.median()
        rows["95% quantile of the level"] = self.levels.ppf(0.95)
        if self.cut is None:
            rows["decay rate"] = self.decay_rate
        return summary_table(rows)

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
        lowest = self._structure.lowest_level
        return {"mean level": self.levels.mean(), f"probability of level {lowest:,}": self.levels.cdf(lowest)}

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import equations, paragraphs, table

        truncation = "" if self.cut is None else f", truncated at level {self.cut:,}"
        R = None if self.tail is None else self.tail.rate_matrix()
        matrix = "" if R is None else equations({"R": R})
        heading = f"**Stationary distribution** of a QBD{truncation}."
        return paragraphs(heading, table(self._quick_measures()), matrix)


def _times_powers(vector: Array, R: Array, count: int) -> Array:
    """The rows vector R^j, for j from 0 to `count` - 1."""
    rows, power = vector[None, :], R
    while len(rows) < count:
        rows = np.vstack([rows, rows @ power])
        power = power @ power
    return rows[:count]
