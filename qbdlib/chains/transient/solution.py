"""The transient distribution of a chain's level at given times, from a given initial distribution."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._progress import counted, watched
from qbdlib._solution import BaseSolution
from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.chains.transient.finite_state_projection import ForwardSolver, SteadyStateSource
from qbdlib.chains.transient.level_band import BandVector, LevelTransitions
from qbdlib.distributions.base import Discrete, FunctionName, evaluate_function, log
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.tolerances import ACCURACY_FLOOR

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

REFINED_TRUNCATION_TOLERANCE = 1e-280
"""The truncation tolerance of a second pass, which gives small probabilities to full relative accuracy."""
_TRUNCATION_ERROR_FLOOR = 1e-15  # a thousand times the mass that one truncation may discard
_MIN_UNREFINED_PROBABILITY = 1e-12  # the smallest value whose logarithm is given without a second pass
_FIRST_PASS_FLOOR = 1e-6  # a larger value has the documented nine digits despite truncation


class TransientLevelDistribution(Discrete):
    """The level at one time: P(`low` + j) = `masses[j]`, up to truncation error.

    The exact support lies within `limits`. `refine` recomputes the distribution with a far smaller truncation
    tolerance, for the logarithms of small probabilities. Without it, asking for those is an error, unless
    `is_refined` says that this distribution was itself computed with that tolerance.
    """

    def __init__(
        self,
        low: int,
        masses: Array,
        limits: tuple[float, float],
        refine: Callable[[], "TransientLevelDistribution"] | None,
        is_refined: bool = False,
    ) -> None:
        self._low, self._listed = low, LevelDistribution(masses)
        self._limits, self._refine = limits, refine
        self._is_refined = is_refined
        self._effective_max = low + len(masses) - 1

    def _cdf(self, x: Array) -> Array:
        return evaluate_function(self._listed, "cdf", x - self._low)

    def _density(self, x: Array) -> Array:
        return evaluate_function(self._listed, "density", x - self._low)

    def _sf(self, x: Array) -> Array:
        return evaluate_function(self._listed, "sf", x - self._low)

    def exact_moment(self, k: int) -> Fraction:
        return self._listed.exact_moment(k, about=-self._low)

    def _moments_about_mean(self) -> list[Fraction]:
        centre = round(self._listed.mean())
        return [Fraction(1), *(self._listed.exact_moment(k, about=centre) for k in range(1, 5))]

    def _variance(self) -> Fraction:
        return self._listed.exact_moment(2, about=self._listed.exact_moment(1))

    def _support_min(self) -> float:
        return self._limits[0]

    def _support_max(self) -> float:
        return self._limits[1]

    def _accuracy_floor(self) -> float:
        return _TRUNCATION_ERROR_FLOOR

    def _min_accurate_value(self, part: FunctionName, x: Array) -> float:
        return _FIRST_PASS_FLOOR

    @cached_property
    def _refined(self) -> "TransientLevelDistribution":
        return self if self._refine is None else self._refine()

    def _log(self, part: FunctionName, x: Array) -> Array:
        values = evaluate_function(self._refined, part, x)
        floor = ACCURACY_FLOOR if self._refine or self._is_refined else _MIN_UNREFINED_PROBABILITY
        inaccurate = values < floor
        if inaccurate.any():
            return super()._log(part, x[inaccurate])
        return log(values)

    def _quick_facts(self) -> dict[str, float]:
        return {"mean": self.mean(), "standard deviation": self.std()}

    def shifted(self, c: float) -> "TransientLevelDistribution":
        """The distribution of max(X - c, 0)."""
        masses, offset = self._listed.head, int(min(c, self._effective_max + 1)) - self._low
        if offset > 0:
            masses = np.append(masses[: offset + 1].sum(), masses[offset + 1 :])
        limits = (0, 0) if c >= self._limits[1] else (max(self._limits[0] - c, 0), self._limits[1] - c)
        refine = partial(_shifted, self._refine, c) if self._refine else None
        return TransientLevelDistribution(max(-offset, 0), masses, limits, refine, self._is_refined)


def _shifted(find: Callable[[], TransientLevelDistribution], c: float) -> TransientLevelDistribution:
    return find().shifted(c)


def level_marginal(
    distribution: BandVector,
    transitions: LevelTransitions,
    refine: Callable[[], TransientLevelDistribution] | None = None,
) -> TransientLevelDistribution:
    """The marginal distribution of the level.

    Its support is known exactly only at time 0, when no probability has been discarded.
    """
    masses = distribution.masses
    first, last = np.flatnonzero(masses)[[0, -1]].tolist()
    support = distribution.low + first, distribution.low + last
    limits = support if distribution.lost == 0 else (transitions.lowest, transitions.highest)
    return TransientLevelDistribution(support[0], masses[first : last + 1], limits, refine)


def as_times(times: ArrayLike) -> Array:
    """The validated times, as a read-only vector. They may be one number or several, in any order."""
    if np.isposinf(checks.as_floats(times, "times")).any():
        raise InvalidModelError("times must be finite; solve() gives the steady state")
    given = checks.as_vector(times, "times")
    checks.require_nonnegative(given, "times")
    return checks.frozen(given)


def distributions_at(
    transitions: LevelTransitions, start: BandVector, times: Array, steady_state: SteadyStateSource
) -> Iterator[tuple[int, BandVector]]:
    """Pairs of an index into `times` and the state distribution at that time, in increasing order of time."""
    order = np.argsort(times, kind="stable")
    distributions = ForwardSolver(transitions, start, steady_state=steady_state).through(times[order])
    return counted(zip(order.tolist(), distributions, strict=True), "times", len(times))


def _refined_level_marginal(
    transitions: LevelTransitions, start: BandVector, time: float
) -> TransientLevelDistribution:
    solver = ForwardSolver(transitions, start, REFINED_TRUNCATION_TOLERANCE)
    (distribution,) = solver.through(np.array([time]))
    return level_marginal(distribution, transitions)


def level_marginal_at(
    transitions: LevelTransitions, start: BandVector, time: float, distribution: BandVector
) -> TransientLevelDistribution:
    """The distribution of the level at `time`, which can be refined for small probabilities."""
    refine = partial(_refined_level_marginal, transitions, start, time)
    return level_marginal(distribution, transitions, refine)


class TransientSolution(BaseSolution):
    """The base class of the transient solutions of chains and queues."""

    _counted = "level"

    def __init__(self, times: Array, counts: tuple[Discrete, ...], residual: float, title: str) -> None:
        self.times, self.residual = times, residual
        self._counts, self._title = counts, title

    def _columns(self) -> dict[str, Array]:
        return {
            f"mean {self._counted}": np.array([count.mean() for count in self._counts]),
            "standard deviation": np.array([count.std() for count in self._counts]),
            "chance of zero": np.array([count.pmf(0) for count in self._counts]),
        }

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures, with a row for each time.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> later = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).transient([0, 1])
        >>> later.summary()["chance of zero"].round(8).tolist()
        [1.0, 0.63379537]
        """
        import pandas as pd

        columns = self._columns() | {"95% quantile": np.array([count.ppf(0.95) for count in self._counts])}
        return pd.DataFrame(columns, index=pd.Index(self.times, name="time"))

    @watched("plotting")
    def plot(self) -> "Figure":
        """The mean and its 5% to 95% range over time, beside the distribution at a few of the times.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).transient(range(10)).plot()
        """
        from qbdlib.display.transient import transient_figure

        return transient_figure(self.times, self._counts, self._counted, self._title)

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import abridged_table, format_number, paragraphs

        labels = [format_number(time) for time in self.times.tolist()]
        heading = f"**Transient solution** of {self._title}."
        return paragraphs(heading, abridged_table("time", self._columns(), labels))

    def __repr__(self) -> str:
        return f"<transient solution of {self._title}, at {len(self.times):,} times>"
