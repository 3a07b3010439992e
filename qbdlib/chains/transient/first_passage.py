"""The time until a chain first reaches a level, as a distribution.

The levels between the target and the far end form an absorbing chain. Going up, it is finite. Going down it
may not be, and is then cut; what meets the cut is kept in a state of its own, and bounds the error.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from qbdlib._checks import Array
from qbdlib.chains.absorbing import AbsorbingChain, Readings
from qbdlib.chains.transient.band import BandVector, LevelTransitions
from qbdlib.chains.transient.passage_moments import FIRST_HEIGHT, Outcome, PassageMoments
from qbdlib.distributions.base import Continuous, Part, log
from qbdlib.distributions.quantiles import Law, quantiles
from qbdlib.errors import ConvergenceError, InvalidModelError
from qbdlib.numerics.exact_moments import exactly

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RELATIVE = 1e-12
_UNSEEN = 1e-16
_SHARE_DRAWN = 0.9
_MANY_JUMPS = 1e6
_MARKOV_ORDER, _MARKOV_BOUND = 16, 1e-40  # an exponential tail with this bound has long since underflowed


class _Cut(NamedTuple):
    """Four readings: the chances of being on the way, of having arrived and of the cut; and the density."""

    top: int
    readings: Readings
    clock: float


class FirstPassageTime(Continuous):
    """From `start`, which lies in one level, to the level `target`. It is inf if that is never reached."""

    _costly = True

    def __init__(self, ladder: LevelTransitions, start: BandVector, target: int) -> None:
        self._ladder, self._start, self._target = ladder, start, target
        self._descent = PassageMoments(ladder, start.low, start.vector[None], target)
        self._cuts: dict[int, _Cut] = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cuts": {}}

    @cached_property
    def _outcome(self) -> Outcome:
        return self._descent.outcome()

    @property
    def _never(self) -> float:
        return min(float(self._outcome.never[0]), 1.0)

    @property
    def _has_moments(self) -> bool:
        return not (self._never or self._outcome.is_long) and math.isfinite(self._unit)

    def _cut(self, height: int) -> _Cut:
        if height not in self._cuts:
            self._cuts[height] = self._new_cut(height)
        return self._cuts[height]

    def _new_cut(self, height: int) -> _Cut:
        rises = self._start.low < self._target
        if rises:
            band = self._ladder.band(self._ladder.lowest, self._target - 1)
        else:
            band = self._ladder.band(self._target + 1, self._start.low + height)
        size, sources, targets = band.size + 2, band.sources + 1, band.targets + 1
        arrived, cut_off = (size - 1, 0) if rises else (0, size - 1)
        rates = sparse.csr_array((band.rates, (sources, targets)), shape=(size, size))
        chain = AbsorbingChain(rates, np.zeros(size))
        readout = np.zeros((size + 1, 4))
        readout[1 : size - 1, 0] = readout[arrived, 1] = readout[cut_off, 2] = 1
        readout[:size, 3] = np.bincount(sources, band.rates * (targets == arrived), size)
        start = self._start.as_column(band)
        return _Cut(band.low + len(band.sizes) - 1, Readings(chain, start, readout), chain.clock)

    def _read(self, x: Array) -> Array:
        """Three columns: P(time > x), P(time <= x) and the density."""
        values = np.tile([0.0, 1.0, 0.0], (len(x), 1))
        cut = self._cut(FIRST_HEIGHT)
        if cut.clock == 0:
            return np.tile([1.0, 0.0, 0.0], (len(x), 1))
        open_points = np.arange(len(x))
        if float(x.max()) * cut.clock > _MANY_JUMPS:
            open_points = open_points[x < self._all_over]
        height, before = FIRST_HEIGHT, np.full(len(open_points), np.nan)
        while len(open_points):
            cut = self._cut(height)
            on_the_way, arrived, cut_off, density = cut.readings(x[open_points]).T
            is_steady = np.abs(on_the_way - before) <= 100 * _RELATIVE * on_the_way
            good = (cut_off <= _RELATIVE * on_the_way) | ((cut_off < _UNSEEN) & is_steady)
            if not good.all() and self._none_return(cut.top):
                on_the_way, good[:] = on_the_way + cut_off, True
            values[open_points] = np.column_stack([on_the_way, arrived, density])
            open_points, before, height = open_points[~good], on_the_way[~good], 2 * height
        return values

    def _none_return(self, top: int) -> bool:
        """Whether as good as all that pass this level stay away for ever."""
        if not (self._ladder.may_escape() and self._never):
            return False
        within = float(self._descent.from_level(top, 0, 1.0).moments[0, 0])
        return within >= (1 - _RELATIVE) * float(self._outcome.moments[0, 0])

    @cached_property
    def _all_over(self) -> float:
        """A time by which the target has been reached, by Markov's inequality."""
        if not self._has_moments:
            return math.inf
        bound = self._in_units(_MARKOV_ORDER) * math.factorial(_MARKOV_ORDER) / _MARKOV_BOUND
        return float(self._unit * bound ** (1 / _MARKOV_ORDER)) if math.isfinite(bound) else math.inf

    def _sf(self, x: Array) -> Array:
        return self._read(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        return self._read(x)[:, 1]

    def _density(self, x: Array) -> Array:
        return self._read(x)[:, 2]

    def _log(self, part: Part, x: Array) -> Array:
        exact = (x == 0) | (self._never == 1)
        return log(self._plain(part, x)) if exact.all() else super()._log(part, x[~exact])

    @cached_property
    def _unit(self) -> float:
        """The mean, in which the higher moments are measured so that they stay in range."""
        return float(np.nan_to_num(self._descent.outcome(1).moments[1, 0], nan=math.inf, posinf=math.inf))

    def _in_units(self, k: int) -> float:
        return float(self._descent.outcome(k, self._unit).moments[k, 0])

    def exact_moment(self, k: int) -> Fraction:
        if not self._has_moments:
            raise InvalidModelError(f"{self._why_no_moments}, so the time has no finite moments")
        scaled = exactly(self._unit) ** k
        return scaled if k == 1 else scaled * math.factorial(k) * exactly(self._in_units(k))

    @property
    def _why_no_moments(self) -> str:
        if self._never:
            return f"level {self._target:,} is never reached with probability {self._never:.6g}"
        return "the load is 1" if self._outcome.is_long else "the mean is too large for floating point"

    def _raw_moment(self, k: int) -> float:
        return super()._raw_moment(k) if self._has_moments else math.inf

    def _abscissa(self) -> float:
        return 0.0 if self._never or self._outcome.is_long else math.inf

    def _laplace_numerically(self, s: complex) -> complex:
        return super()._laplace_numerically(s) if s else 1 - self._never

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
        finite = np.asarray((above > self._never * (1 + _RELATIVE)) & (below > 0))
        if finite.any():
            if not (self._has_moments or self._never or self._outcome.is_long):
                raise ConvergenceError(f"{self._why_no_moments}, and so may the quantile be")
            guess = self._unit if self._has_moments else 1 / self._cut(FIRST_HEIGHT).clock
            law = Law(self.cdf, self.sf, self._density, lambda: guess, discrete=False)
            result[finite] = quantiles(law, np.asarray(below)[finite], np.asarray(above)[finite])
        return float(result) if result.ndim == 0 else result

    def plot(self) -> "Figure":
        if self._has_moments:
            return super().plot()
        from qbdlib.display.transient import reached_figure

        last = self.ppf(_SHARE_DRAWN * (1 - self._never)) or 1.0
        return reached_figure(self, last, 1 - self._never, self._title)

    @property
    def _title(self) -> str:
        return f"Time from level {self._start.low:,} to level {self._target:,}"

    def _quick_facts(self) -> dict[str, float]:
        return {"mean": self.mean()} | ({"chance of never": self._never} if self._never else {})
