"""The solution of a chain that was cut. A question that reaches too near the cut gets a deeper one."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array, as_count
from qbdlib._progress import watched
from qbdlib.chains.level_dependent.structure import LevelStructure
from qbdlib.chains.level_dependent.sums import UNDERFLOW, StateFunction, Sum, is_settled, sum_levels
from qbdlib.chains.level_dependent.truncation import (
    LITTLE_WORK,
    Truncatable,
    Truncation,
    UnreadableError,
    solve_truncated,
)
from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.chains.logspace.levels import LogLevels, require_logs
from qbdlib.chains.representations.solution import ChainSolution
from qbdlib.chains.stationary import judge_residual
from qbdlib.distributions.base import Discrete, Part
from qbdlib.errors import ConvergenceError, ModelTooLargeError, UndefinedError, warn

_LEVEL_WORK = 30_000  # what reading even a small level costs, in the units of LITTLE_WORK
_CLEAR_OF_CUT = -50.0  # the logarithm of the top level's probability, over that of a level that is trusted


class Deepening(Shareable):
    """A cut, and those at twice, four times, ... its level, each solved when it is first needed."""

    def __init__(self, chain: Truncatable, cut: Truncation) -> None:
        self._chain = chain
        self.cut = cut

    @cached_property
    def _deeper(self) -> "Deepening | None":
        if not self.cut.may_double:
            return None
        top = 2 * self.cut.top
        try:
            return Deepening(self._chain, solve_truncated(self._chain, self._chain.table(top), top))
        except ModelTooLargeError:
            return None

    def first(self, suffices: Callable[[Truncation], bool], in_logarithms: bool = False) -> Truncation:
        """The first cut that suffices; failing that, the deepest that can be solved or is of any use."""
        if suffices(self.cut) or (self.cut.is_final and not in_logarithms) or self._deeper is None:
            return self.cut
        return self._deeper.first(suffices, in_logarithms)

    def covering(self, k: float) -> Truncation:
        cut = self.first(lambda cut: cut.covers(k))
        if not cut.covers(k):
            message = (
                f"the chain cannot be cut deeper than level {cut.top:,}, so probabilities around level "
                f"{k:,.0f} may be out by {cut.missing:.0e}, which is not small beside them"
            )
            warn(message)
        return cut


def _logs_of(cut: Truncation) -> LogLevels:
    return require_logs(cut.solved.levels.logs).up_to(cut.top)


class TruncatedLevels(Discrete):
    """The distribution of the level, read from whichever cut is deep enough."""

    def __init__(self, cuts: Deepening) -> None:
        self._cuts = cuts

    def _covering(self, x: Array) -> LevelDistribution:
        return self._cuts.covering(float(x.max())).solved.levels

    def _density(self, x: Array) -> Array:
        return np.asarray(self._covering(x).pmf(x))

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._covering(x).sf(x))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._cuts.cut.solved.levels.cdf(x))

    def _log(self, part: Part, x: Array) -> Array:
        """A cut that is final in floating point is not so for logarithms, so cuts are compared in those."""
        level = float(x.max())

        def suffices(cut: Truncation) -> bool:
            levels = cut.solved.levels
            if levels.support()[1] <= cut.top:
                return True
            if cut.top <= level + 1:
                return False
            at_top, wanted = _logs_of(cut).masses("density", np.array([cut.top, level + 1]))
            return bool(at_top - wanted < _CLEAR_OF_CUT)

        cut = self._cuts.first(suffices, in_logarithms=True)
        if not suffices(cut):
            raise ConvergenceError(
                f"the logarithm at level {level:,.0f} needs a deeper cut than level {cut.top:,}, which is "
                "the deepest that can be solved; ask for a lower level"
            )
        return _logs_of(cut).masses(part, x)

    def _beginning(self) -> float:
        return self._cuts.cut.solved.levels.support()[0]

    def _end(self) -> float:
        return self._cuts.cut.solved.levels.support()[1]

    def _for_moment(self, order: int) -> LevelDistribution:
        def suffices(cut: Truncation) -> bool:
            if cut.solved.levels.support()[1] <= cut.top:
                return True
            levels = np.flatnonzero(cut.masses > UNDERFLOW)
            levels = levels[levels > 0]
            logs = order * np.log(levels) + np.log(cut.masses[levels])
            return len(levels) < 2 or is_settled(np.exp(logs - logs.max()))

        cut = self._cuts.first(suffices)
        if not suffices(cut):
            raise ConvergenceError(
                f"moment {order} of the level has not converged by level {cut.top:,}: "
                "it is infinite, or depends on levels that are out of reach"
            )
        return cut.solved.levels

    def exact_moment(self, k: int) -> Fraction:
        return self._for_moment(k).exact_moment(k)

    def mean(self) -> float:
        return self._cuts.cut.solved.levels.mean()

    def _moments_about_mean(self) -> list[Fraction]:
        levels, centre = self._for_moment(4), round(self.mean())
        return [levels.exact_moment(k, about=centre) for k in range(5)]

    def _variance(self) -> Fraction:
        return Fraction(self._for_moment(2).var())


class TruncatedSolution(ChainSolution):
    """The stationary distribution of an endless, level-dependent chain."""

    def __init__(self, cuts: Deepening, layout: LevelStructure) -> None:
        super().__init__(cuts.cut.solved, layout)
        judge_residual(self.residual)
        self._cuts = cuts
        self.cut = cuts.cut.top
        self.levels = TruncatedLevels(cuts)  # type: ignore[assignment]

    @watched("finding a level")
    def level(self, k: int) -> Array:
        """The probability of each state of level k, in the order of `chain.states(k)`."""
        k = as_count(k, "the level", 0)
        return self._vector(self._cuts.covering(k), k)

    def _vector(self, cut: Truncation, k: int) -> Array:
        if self._layout.lowest_level <= k <= cut.top:
            return cut.solved.level(k)
        return np.zeros(self._layout.phases(k))

    def rows(self, low: int, high: int) -> Array:
        cut = self._cuts.covering(high - 1)
        return np.array([self._vector(cut, k) for k in range(low, high)])

    def between(self, low: int, high: int | None) -> Array:
        cut = self._cuts.covering(low)
        end = max(cut.top, low) + 1 if high is None else high
        return np.asarray(np.sum([self._vector(cut, k) for k in range(low, end)], axis=0))

    def _is_empty(self, k: int) -> bool:
        return k > self._cuts.covering(k).top

    def _expect(self, function: StateFunction) -> float:
        sums: list[Sum] = []

        def suffices(cut: Truncation) -> bool:
            vectors = [self._vector(cut, k) for k in range(cut.top + 1)]
            sums.append(sum_levels(function, self._layout, 0, vectors))
            # While it is cheap, a sum that looks settled goes on, in case the function wakes up late.
            is_cheap = sum(len(vector) ** 3 + _LEVEL_WORK for vector in vectors) < LITTLE_WORK / 2
            return sums[-1].is_settled() and not is_cheap

        try:
            cut = self._cuts.first(suffices)
        except UnreadableError:
            if sums[-1].is_settled():
                return sums[-1].total
            raise
        found = sums[-1]
        if cut.is_final:
            return found.at_underflow()
        return found.total if found.is_settled() else found.at_limit()

    @property
    def R(self) -> Array:
        """A level-dependent chain has no rate matrix."""
        raise UndefinedError(_needs_repeats("rate matrix"))

    @property
    def decay_rate(self) -> float:
        """A cut cannot tell how the tail falls in the end."""
        raise UndefinedError(_needs_repeats("known decay rate"))

    def __repr__(self) -> str:
        return (
            f"<stationary distribution with mean level {self.levels.mean():.6g}, cut at level {self.cut:,}>"
        )


def _needs_repeats(what: str) -> str:
    return (
        f"a level-dependent chain has no {what}; if its levels do repeat, give repeats_from, "
        "or else compare levels.pmf(k + 1) with levels.pmf(k)"
    )
