"""The distribution of the first-passage time to a level of a QBD, as the absorption time of a chain.

The levels on the starting side of the target form an absorbing chain. For an upward passage it is finite. For
a downward passage it may be infinite, and is then truncated. Paths that cross the truncation level enter a
separate absorbing state, whose probability bounds the error.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from qbdlib._checks import Array
from qbdlib.chains.absorbing import AbsorbingChain, TransientRewards
from qbdlib.chains.transient.level_band import BandVector, LevelTransitions
from qbdlib.chains.transient.passage_moments import INITIAL_TRUNCATION_HEIGHT, PassageMoments, PassageResult
from qbdlib.distributions.base import Continuous, FunctionName, log
from qbdlib.distributions.quantiles import DistributionFunctions, quantiles
from qbdlib.errors import ConvergenceError, InvalidModelError
from qbdlib.numerics.exact_moments import exact_ldexp

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PASSAGE_TAIL_TOLERANCE = 1e-12  # the relative error that truncation may cause
_NEGLIGIBLE_TRUNCATED_MASS = 1e-16  # accepted if doubling the truncation level also changes nothing
_PLOTTED_FRACTION = 0.9  # of the total mass of a defective distribution
_MANY_JUMPS = 1e6  # beyond this many jumps, it pays to test first whether the tail has underflowed
_MARKOV_ORDER, _MARKOV_BOUND = 16, 1e-40  # an exponential tail with this bound has long since underflowed


class _TruncatedPassage(NamedTuple):
    """The absorbing chain truncated at level `top`.

    `readings` has four columns: the probabilities of not yet being absorbed, of having reached the target and
    of having crossed the truncation level, and the density of the passage time.
    """

    top: int
    readings: TransientRewards
    uniformization_rate: float


class FirstPassageTime(Continuous):
    """The first-passage time from `start`, which lies in one level, to level `target`.

    The time is infinite if the target is never reached, so the distribution may be defective.
    """

    _has_costly_tail = True

    def __init__(self, transitions: LevelTransitions, start: BandVector, target: int) -> None:
        self._transitions, self._start, self._target = transitions, start, target
        self._passage_moments = PassageMoments(transitions, start.low, start.vector[None], target)
        self._cuts: dict[int, _TruncatedPassage] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cuts": {}}

    @cached_property
    def _outcome(self) -> PassageResult:
        return self._passage_moments.outcome()

    @property
    def _defect(self) -> float:
        return min(float(self._outcome.never[0]), 1.0)

    @property
    def _has_moments(self) -> bool:
        return not (self._defect or self._outcome.has_infinite_mean) and math.isfinite(self._unit)

    def _truncation(self, height: int) -> _TruncatedPassage:
        if height not in self._cuts:
            self._cuts[height] = self._new_truncation(height)
        return self._cuts[height]

    def _new_truncation(self, height: int) -> _TruncatedPassage:
        is_upward = self._start.low < self._target
        if is_upward:
            band = self._transitions.band(self._transitions.lowest, self._target - 1)
        else:
            band = self._transitions.band(self._target + 1, self._start.low + height)
        size, sources, targets = band.size + 2, band.sources + 1, band.targets + 1
        arrived, truncated = (size - 1, 0) if is_upward else (0, size - 1)
        rates = sparse.csr_array((band.rates, (sources, targets)), shape=(size, size))
        chain = AbsorbingChain(rates, np.zeros(size))
        readout = np.zeros((size + 1, 4))
        readout[1 : size - 1, 0] = readout[arrived, 1] = readout[truncated, 2] = 1
        readout[:size, 3] = np.bincount(sources, band.rates * (targets == arrived), size)
        start = self._start.as_column(band)
        top = band.low + len(band.sizes) - 1
        return _TruncatedPassage(top, TransientRewards(chain, start, readout), chain.uniformization_rate)

    def _read(self, x: Array) -> Array:
        """Three columns: P(time > x), P(time <= x) and the density."""
        values = np.tile([0.0, 1.0, 0.0], (len(x), 1))
        truncation = self._truncation(INITIAL_TRUNCATION_HEIGHT)
        if truncation.uniformization_rate == 0:
            return np.tile([1.0, 0.0, 0.0], (len(x), 1))
        pending = np.arange(len(x))
        if float(x.max()) * truncation.uniformization_rate > _MANY_JUMPS:
            pending = pending[x < self._negligible_tail_time]
        height, previous = INITIAL_TRUNCATION_HEIGHT, np.full(len(pending), np.nan)
        while len(pending):
            truncation = self._truncation(height)
            surviving, arrived, truncated, density = truncation.readings(x[pending]).T
            is_steady = np.abs(surviving - previous) <= 100 * _PASSAGE_TAIL_TOLERANCE * surviving
            is_negligible = (truncated < _NEGLIGIBLE_TRUNCATED_MASS) & is_steady
            accurate = (truncated <= _PASSAGE_TAIL_TOLERANCE * surviving) | is_negligible
            if not accurate.all() and self._escapes_above(truncation.top):
                surviving, accurate[:] = surviving + truncated, True
            values[pending] = np.column_stack([surviving, arrived, density])
            pending, previous, height = pending[~accurate], surviving[~accurate], 2 * height
        return values

    def _escapes_above(self, top: int) -> bool:
        """Whether almost no path that rises above level `top` ever reaches the target."""
        if not (self._transitions.may_escape() and self._defect):
            return False
        within = float(self._passage_moments.from_level(top, 0, 1.0).moments[0, 0])
        return within >= (1 - _PASSAGE_TAIL_TOLERANCE) * float(self._outcome.moments[0, 0])

    @cached_property
    def _negligible_tail_time(self) -> float:
        """A time beyond which the tail probability is negligible, by Markov's inequality."""
        if not self._has_moments:
            return math.inf
        bound = self._scaled_moment(_MARKOV_ORDER) * math.factorial(_MARKOV_ORDER) / _MARKOV_BOUND
        return float(self._unit * bound ** (1 / _MARKOV_ORDER)) if math.isfinite(bound) else math.inf

    def _sf(self, x: Array) -> Array:
        return self._read(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        return self._read(x)[:, 1]

    def _density(self, x: Array) -> Array:
        return self._read(x)[:, 2]

    def _log(self, part: FunctionName, x: Array) -> Array:
        exact = (x == 0) | (self._defect == 1)
        return log(self._values(part, x)) if exact.all() else super()._log(part, x[~exact])

    @cached_property
    def _unit(self) -> float:
        """The mean, which is the time unit for the higher moments so that they do not overflow."""
        mean = self._passage_moments.outcome(1).moments[1, 0]
        return float(np.nan_to_num(mean, nan=math.inf, posinf=math.inf))

    def _scaled_moment(self, k: int) -> float:
        """E[(T / unit)^k] / k!."""
        return float(self._passage_moments.outcome(k, self._unit).moments[k, 0])

    def exact_moment(self, k: int) -> Fraction:
        if not self._has_moments:
            raise InvalidModelError(f"{self._why_no_moments}, so the time has no finite moments")
        scaled = exact_ldexp(self._unit) ** k
        return scaled if k == 1 else scaled * math.factorial(k) * exact_ldexp(self._scaled_moment(k))

    @property
    def _why_no_moments(self) -> str:
        if self._defect:
            return f"level {self._target:,} is never reached with probability {self._defect:.6g}"
        if self._outcome.has_infinite_mean:
            return "the load is 1"
        return "the mean is too large for floating point"

    def _raw_moment(self, k: int) -> float:
        return super()._raw_moment(k) if self._has_moments else math.inf

    def _abscissa(self) -> float:
        return 0.0 if self._defect or self._outcome.has_infinite_mean else math.inf

    def _laplace_numerically(self, s: complex) -> complex:
        return super()._laplace_numerically(s) if s else 1 - self._defect

    def var(self) -> float:
        return super().var() if self._has_moments else math.inf

    def std(self) -> float:
        return super().std() if self._has_moments else math.inf

    def _expect(self, func: Callable[[Any], Any] | None, low: float, high: float, conditional: bool) -> float:
        if self._has_moments or high < math.inf:
            return super()._expect(func, low, high, conditional)
        if func is None:
            return math.inf
        raise InvalidModelError(f"{self._why_no_moments}, so an expectation needs a finite ub")

    def _quantiles(self, below: Array, above: Array) -> Any:
        result = np.full(np.shape(above), math.inf)
        result[below == 0] = 0
        finite = np.asarray((above > self._defect * (1 + _PASSAGE_TAIL_TOLERANCE)) & (below > 0))
        if finite.any():
            if not (self._has_moments or self._defect or self._outcome.has_infinite_mean):
                raise ConvergenceError(f"{self._why_no_moments}, and the quantile may be too")
            if self._has_moments:
                guess = self._unit
            else:
                guess = 1 / self._truncation(INITIAL_TRUNCATION_HEIGHT).uniformization_rate
            functions = DistributionFunctions(self.cdf, self.sf, self._density, lambda: guess, discrete=False)
            result[finite] = quantiles(functions, np.asarray(below)[finite], np.asarray(above)[finite])
        return float(result) if result.ndim == 0 else result

    def plot(self) -> "Figure":
        if self._has_moments:
            return super().plot()
        from qbdlib.display.transient import first_passage_figure

        last = self.ppf(_PLOTTED_FRACTION * (1 - self._defect)) or 1.0
        return first_passage_figure(self, last, 1 - self._defect, self._title)

    @property
    def _title(self) -> str:
        return f"First-passage time from level {self._start.low:,} to level {self._target:,}"

    def _quick_facts(self) -> dict[str, float]:
        return {"mean": self.mean()} | ({"probability of no passage": self._defect} if self._defect else {})
