"""The stationary distribution of a truncated QBD, whose truncation level is raised when a query needs it."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array, as_count
from qbdlib._progress import watched
from qbdlib._solution import check_residual
from qbdlib.chains.level_dependent.structure import LevelStructure
from qbdlib.chains.level_dependent.sums import PartialExpectation, StateFunction, has_converged, sum_levels
from qbdlib.chains.level_dependent.truncation import (
    MAX_CHEAP_WORK,
    RulesUnavailableError,
    Truncatable,
    Truncation,
    solve_truncated,
)
from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.chains.logspace.levels import LogLevels, require_logs
from qbdlib.chains.representations.solution import ChainSolution
from qbdlib.distributions.base import Discrete, FunctionName
from qbdlib.errors import ConvergenceError, ModelTooLargeError, UndefinedError, warn
from qbdlib.numerics.tolerances import MIN_RELIABLE_PROBABILITY

_LEVEL_WORK = 30_000  # the overhead of enumerating one level, in the units of `MAX_CHEAP_WORK`
# The log probability of level k is trusted if log(P(top level) / P(level k + 1)) is below this.
_MAX_LOG_TOP_MASS_RATIO = -50.0


class TruncationSequence(Shareable):
    """A truncation, and those at 2, 4, ... times its level, each solved when it is first needed."""

    def __init__(self, chain: Truncatable, truncation: Truncation) -> None:
        self._chain = chain
        self.truncation = truncation

    @cached_property
    def _doubled(self) -> "TruncationSequence | None":
        if not self.truncation.may_double:
            return None
        top = 2 * self.truncation.top
        try:
            return TruncationSequence(self._chain, solve_truncated(self._chain, self._chain.table(top), top))
        except ModelTooLargeError:
            return None

    def first_sufficient(
        self, suffices: Callable[[Truncation], bool], in_logarithms: bool = False
    ) -> Truncation:
        """The first truncation that suffices; failing that, the highest that is feasible and useful."""
        if suffices(self.truncation):
            return self.truncation
        is_highest_useful = self.truncation.tail_underflows and not in_logarithms
        if is_highest_useful or self._doubled is None:
            return self.truncation
        return self._doubled.first_sufficient(suffices, in_logarithms)

    def accurate_at(self, k: float) -> Truncation:
        """The first truncation that is accurate at level k; failing that, the highest, with a warning."""
        truncation = self.first_sufficient(lambda truncation: truncation.is_accurate_at(k))
        if not truncation.is_accurate_at(k):
            warn(
                f"the chain cannot be truncated above level {truncation.top:,}, so probabilities around "
                f"level {k:,.0f} may be in error by {truncation.tail_mass:.0e}, which is not small relative "
                "to them"
            )
        return truncation


def _logs_of(truncation: Truncation) -> LogLevels:
    return require_logs(truncation.solved.levels.logs).up_to(truncation.top)


class TruncatedLevels(Discrete):
    """The distribution of the level. Each query uses a truncation that is high enough for it."""

    def __init__(self, truncations: TruncationSequence) -> None:
        self._truncations = truncations

    def _accurate_at(self, x: Array) -> LevelDistribution:
        return self._truncations.accurate_at(float(x.max())).solved.levels

    def _density(self, x: Array) -> Array:
        return np.asarray(self._accurate_at(x).pmf(x))

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._accurate_at(x).sf(x))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._truncations.truncation.solved.levels.cdf(x))

    def _log(self, part: FunctionName, x: Array) -> Array:
        """Log probabilities. Truncations are judged in log space, where tail masses do not underflow."""
        level = float(x.max())

        def suffices(truncation: Truncation) -> bool:
            levels = truncation.solved.levels
            if levels.support()[1] <= truncation.top:
                return True
            if truncation.top <= level + 1:
                return False
            at_top, wanted = _logs_of(truncation).masses("density", np.array([truncation.top, level + 1]))
            return bool(at_top - wanted < _MAX_LOG_TOP_MASS_RATIO)

        truncation = self._truncations.first_sufficient(suffices, in_logarithms=True)
        if not suffices(truncation):
            raise ConvergenceError(
                f"the logarithm at level {level:,.0f} needs a truncation above level {truncation.top:,}, "
                "which is the highest that can be solved; ask for a lower level"
            )
        return _logs_of(truncation).masses(part, x)

    def _support_min(self) -> float:
        return self._truncations.truncation.solved.levels.support()[0]

    def _support_max(self) -> float:
        return self._truncations.truncation.solved.levels.support()[1]

    def _for_moment(self, order: int) -> LevelDistribution:
        """The level distribution from the first truncation at which this moment has converged."""

        def suffices(truncation: Truncation) -> bool:
            if truncation.solved.levels.support()[1] <= truncation.top:
                return True
            levels = np.flatnonzero(truncation.masses > MIN_RELIABLE_PROBABILITY)
            levels = levels[levels > 0]
            logs = order * np.log(levels) + np.log(truncation.masses[levels])
            return len(levels) < 2 or has_converged(np.exp(logs - logs.max()))

        truncation = self._truncations.first_sufficient(suffices)
        if not suffices(truncation):
            raise ConvergenceError(
                f"moment {order} of the level has not converged by level {truncation.top:,}: "
                "it is infinite, or depends on levels that are out of reach"
            )
        return truncation.solved.levels

    def exact_moment(self, k: int) -> Fraction:
        return self._for_moment(k).exact_moment(k)

    def mean(self) -> float:
        return self._truncations.truncation.solved.levels.mean()

    def _moments_about_mean(self) -> list[Fraction]:
        levels, centre = self._for_moment(4), round(self.mean())
        return [levels.exact_moment(k, about=centre) for k in range(5)]

    def _variance(self) -> Fraction:
        return Fraction(self._for_moment(2).var())


class TruncatedSolution(ChainSolution):
    """The stationary distribution of an infinite level-dependent QBD."""

    def __init__(self, truncations: TruncationSequence, structure: LevelStructure) -> None:
        super().__init__(truncations.truncation.solved, structure)
        check_residual(self.residual)
        self._truncations = truncations
        self.cut = truncations.truncation.top
        self.levels = TruncatedLevels(truncations)  # type: ignore[assignment]

    @watched("finding a level")
    def level(self, k: int) -> Array:
        """The probability of each state of level k, in the order of `chain.states(k)`."""
        k = as_count(k, "the level", 0)
        return self._vector(self._truncations.accurate_at(k), k)

    def _vector(self, truncation: Truncation, k: int) -> Array:
        if self._structure.lowest_level <= k <= truncation.top:
            return truncation.solved.level(k)
        return np.zeros(self._structure.phases(k))

    def rows(self, low: int, high: int) -> Array:
        truncation = self._truncations.accurate_at(high - 1)
        return np.array([self._vector(truncation, k) for k in range(low, high)])

    def between(self, low: int, high: int | None) -> Array:
        truncation = self._truncations.accurate_at(low)
        end = max(truncation.top, low) + 1 if high is None else high
        return np.asarray(np.sum([self._vector(truncation, k) for k in range(low, end)], axis=0))

    def _is_empty(self, k: int) -> bool:
        return k > self._truncations.accurate_at(k).top

    def _expect(self, function: StateFunction) -> float:
        sums: list[PartialExpectation] = []

        def suffices(truncation: Truncation) -> bool:
            vectors = [self._vector(truncation, k) for k in range(truncation.top + 1)]
            sums.append(sum_levels(function, self._structure, 0, vectors))
            # While it is cheap, a converged sum continues, in case the function grows only at high levels.
            is_cheap = sum(len(vector) ** 3 + _LEVEL_WORK for vector in vectors) < MAX_CHEAP_WORK / 2
            return sums[-1].has_converged() and not is_cheap

        try:
            truncation = self._truncations.first_sufficient(suffices)
        except RulesUnavailableError:
            if sums[-1].has_converged():
                return sums[-1].total
            raise
        partial = sums[-1]
        if truncation.tail_underflows:
            return partial.total_at_underflow()
        return partial.total if partial.has_converged() else partial.total_at_work_limit()

    @property
    def R(self) -> Array:
        """A level-dependent chain has no rate matrix."""
        raise UndefinedError(_needs_repeats("rate matrix"))

    @property
    def decay_rate(self) -> float:
        """A truncation does not determine the asymptotic decay rate."""
        raise UndefinedError(_needs_repeats("known decay rate"))

    def __repr__(self) -> str:
        return (
            f"<stationary distribution with mean level {self.levels.mean():.6g}, "
            f"truncated at level {self.cut:,}>"
        )


def _needs_repeats(what: str) -> str:
    return (
        f"a level-dependent chain has no {what}; if its levels do repeat, give repeats_from, "
        "or else compare levels.pmf(k + 1) with levels.pmf(k)"
    )
