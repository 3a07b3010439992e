"""The distribution of a chain at later times, on a band of levels that follows it.

Whatever leaves the band is kept count of. It bounds the error of the cut (Munsky and Khammash, 2006), so a
stretch of time in which too much leaves is done again on a wider band. Far times come from squaring the
transition matrix if the band is small. Otherwise the work ends once the chain has settled: two distributions
never move apart under the same chain, so no later stretch changes it by more than the last one did. Where
too many stretches are left for that bound, it must have stopped changing and agree with the long run.
A stable chain that settles slowly, as near load 1, goes on by the implicit steps of `pade`.

References
----------
B. Munsky and M. Khammash, "The finite state projection algorithm for the solution of the chemical master
equation", Journal of Chemical Physics 124 (2006), 044104.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from qbdlib._checks import Array
from qbdlib.chains.absorbing import PATIENCE_SECONDS, TAYLOR_TERMS, AbsorbingChain
from qbdlib.chains.transient import pade
from qbdlib.chains.transient.band import Band, BandVector, LevelTransitions
from qbdlib.chains.transient.uniformization import (
    MOST_VALUES,
    NEGLIGIBLE,
    EscapedError,
    UniformizedBand,
    tick_chances,
    tick_times,
)
from qbdlib.distributions.base import Discrete
from qbdlib.errors import ModelTooLargeError, QbdError

LongRun: TypeAlias = Callable[[], Discrete]

_LEAST_MARGIN = 16  # levels
_WIDENING = 1.6
_JUMPS_IN_A_STRETCH = 2**15
_FEWEST_JUMPS = 2**11  # with fewer, too many would go to the Poisson count's own tail
_MOST_SQUARED = 1500  # states
_SETTLED = 1e8  # times the negligible probability: what may be still to come when the work ends early
_ROUNDING = 1e-15  # hides any smaller change in a distribution
_SAME_LAW = 1e-7  # a little more than the error of the sparse route
_SECONDS_PER_ENTRY = 1e-9  # of a sparse product
_SECONDS_PER_OPERATION = 1e-10  # of a dense one
_QUICK_SECONDS = 0.05
_SECONDS_TO_SETTLE = 10  # the work that is done in that hope, before a far time is refused
_INVESTMENT = 100  # implicit steps may cost so many times the work that has not settled the chain so far
_BEYOND_THE_BAND = 1e-20  # the stationary probability above the levels of those steps
_MOST_IMPLICIT = 5_000_000  # states


class ForwardSolver:
    """Follows `start` forwards. If it is `timed`, `occupancy` is the mean time spent in each state so far.

    `long_run` finds the stationary distribution of the level, or raises if there is none. It allows implicit
    steps, which do not add to `occupancy`, so a `timed` evolution is given none.
    """

    def __init__(
        self,
        ladder: LevelTransitions,
        start: BandVector,
        negligible: float = NEGLIGIBLE,
        timed: bool = False,
        long_run: LongRun | None = None,
    ) -> None:
        self._ladder, self._negligible, self._timed = ladder, negligible, timed
        self._find_long_run = long_run
        self._now, self._state = 0.0, start
        self._below = self._above = _LEAST_MARGIN + len(start.sizes) // 6
        self._seconds_spent = 0.0
        self._next_look = _QUICK_SECONDS  # the work after which implicit steps are considered
        self.occupancy = start._replace(vector=np.zeros(len(start.vector)))
        self.clock = 0.0
        """The fastest that was used."""

    def through(self, times: Array) -> Iterator[BandVector]:
        """The distribution at each of the times, which are in order."""
        done = int(np.searchsorted(times, self._now, side="right"))
        yield from [self._state] * done
        while done < len(times):
            before, began = self._state, self._now
            reached = self._stretch(times[done:])
            yield from reached
            done += len(reached)
            left = times[-1] - self._now
            if left > 0 and self._has_settled(before, stretches=left / (self._now - began)):
                self._spend(self._state._replace(vector=left * self._state.vector))
                yield from [self._state] * (len(times) - done)
                return
            if left > 0 and (band := self._band_for_implicit_steps(left)):
                for spread in self._by_implicit_steps(band, times[done:]):
                    done += 1
                    yield spread

    def _band_for_implicit_steps(self, time_left: float) -> Band | None:
        """Levels that the chain will not leave, if the work so far suggests that those steps are quicker."""
        if self._find_long_run is None or self._seconds_spent < self._next_look:
            return None
        self._next_look = 2 * self._seconds_spent
        state = self._state

        def is_worth_it(band: Band) -> bool:
            by_jumps = self.clock * time_left * _SECONDS_PER_ENTRY * (len(band.rates) + band.size)
            return pade.seconds_for(band) < min(by_jumps, _INVESTMENT * self._seconds_spent)

        if not is_worth_it(self._ladder.band(state.low, state.high)) or self._long_run is None:
            return None
        top = state.high + self._long_run.isf(_BEYOND_THE_BAND) + _LEAST_MARGIN
        if min(top, self._ladder.highest) * state.sizes[-1] > _MOST_IMPLICIT:
            return None
        band = self._ladder.band(self._ladder.lowest, int(top))
        return band if is_worth_it(band) else None

    def _by_implicit_steps(self, band: Band, times: Array) -> Iterator[BandVector]:
        """The distribution at each of the times. It stops short if probability reaches the band's top."""
        is_cut = band.low + len(band.sizes) - 1 < self._ladder.highest
        self._next_look, done = math.inf, 0
        earlier_time, earlier = self._now, self._state
        for step in pade.steps(band, self._state.as_column(band)[1:-1], self._now, times):
            after = BandVector(
                band.low, band.sizes, np.maximum(step.column, 0), self._state.lost + step.error
            )
            if is_cut and after.masses[-1] > _ROUNDING:
                return
            self._now, self._state = step.time, after.trimmed(self._negligible)
            is_settled = False
            if step.time >= 2 * earlier_time:  # compare with the distribution at half this time
                is_still = self._ladder.distance(earlier, after) < _SETTLED * self._negligible
                is_settled = is_still and self._is_long_run(after)
                earlier_time, earlier = step.time, after
            reached = len(times) if is_settled else int(np.searchsorted(times, step.time, side="right"))
            yield from [self._state] * (reached - done)
            if (done := reached) == len(times):
                return

    def _is_long_run(self, state: BandVector) -> bool:
        if self._long_run is None:
            return False
        return bool(np.abs(self._long_run.pmf(state.levels) - state.masses).sum() < _SAME_LAW)

    def _has_settled(self, before: BandVector, stretches: float) -> bool:
        state = self._state
        change = self._ladder.distance(before, state) + _ROUNDING
        if change * math.ceil(min(stretches, 1e300)) <= _SETTLED * self._negligible:
            return True
        return change <= 100 * _ROUNDING and self._is_long_run(state)

    @cached_property
    def _long_run(self) -> Discrete | None:
        try:
            return self._find_long_run() if self._find_long_run else None
        except QbdError:
            return None

    def _spend(self, time: BandVector) -> None:
        so_far, more = self._ladder.aligned(self.occupancy, time)
        self.occupancy = so_far._replace(vector=so_far.vector + more.vector)

    def _stretch(self, times: Array) -> list[BandVector]:
        """Go on for a while, and give the distributions at those of the times that were reached."""
        state = self._state
        while True:
            band = self._ladder.band(state.low - self._below, state.high + self._above)
            start = state.as_column(band)
            try:
                stops, columns = self._on_band(band, start, times)
                break
            except EscapedError as escaped:
                if escaped.below > self._negligible:
                    self._below = math.ceil(_WIDENING * self._below)
                if escaped.above > self._negligible:
                    self._above = math.ceil(_WIDENING * self._above)
        lost = (
            state.lost + columns[0] + columns[-1] + self._negligible
        )  # the last for the Poisson counts' tails
        laws = (columns[1:-1] / columns[1:-1].sum(axis=0)).T  # so that rounding does not act as a leak
        found = [
            BandVector(band.low, band.sizes, law, float(more)) for law, more in zip(laws, lost, strict=True)
        ]
        self._now, self._state = float(stops[-1]), found[-1].trimmed(self._negligible)
        return found[: np.searchsorted(times, self._now, side="right")]

    def _on_band(self, band: Band, start: Array, times: Array) -> tuple[Array, Array]:
        """Some of the next times, perhaps with an end of its own; and the distribution at each."""
        jumps = UniformizedBand(band)
        self.clock = max(self.clock, jumps.clock)
        ticks = jumps.clock * float(times[-1] - self._now)
        seconds_per_jump = _SECONDS_PER_ENTRY * (len(band.rates) + band.size)
        squaring = _SECONDS_PER_OPERATION * band.size**3 * (TAYLOR_TERMS + math.log2(ticks + 1))
        is_far = _JUMPS_IN_A_STRETCH < ticks < math.inf and 4 * squaring < ticks * seconds_per_jump
        is_due = squaring < 4 * self._seconds_spent + _QUICK_SECONDS  # until then, it may settle for less
        if is_far and is_due and band.size <= _MOST_SQUARED and not self._timed:
            stops = times[: MOST_VALUES // jumps.size]
            return stops, self._by_squaring(band, start, stops - self._now)
        if ticks * seconds_per_jump > PATIENCE_SECONDS and self._seconds_spent > _SECONDS_TO_SETTLE:
            raise ModelTooLargeError(
                f"time {times[-1]:.6g} is {ticks:.3g} jumps away, on {band.size:,} states or more; "
                "ask for an earlier time, or call solve() for the long run"
            )
        most = min(max(1 / seconds_per_jump, _FEWEST_JUMPS), _JUMPS_IN_A_STRETCH)  # a second's worth
        stops = self._stops(times, jumps, most)
        spans = stops - self._now
        self._seconds_spent += jumps.clock * spans[-1] * seconds_per_jump
        weights = tick_chances(jumps.clock * spans, self._negligible)
        if self._timed:
            weights = np.hstack([weights, tick_times(weights[:, -1:], spans[-1:])])
        columns = jumps.mixtures(start, weights, self._negligible)
        if self._timed:
            self._spend(BandVector(band.low, band.sizes, columns[1:-1, -1]))
        return stops, columns[:, : len(stops)]

    def _stops(self, times: Array, jumps: UniformizedBand, most: float) -> Array:
        """The times within `most` jumps, as far as they fit, and then the end of those jumps."""
        end = self._now + most / jumps.clock if jumps.clock else math.inf
        within = times[times <= end]
        fit = max(int(MOST_VALUES / max(jumps.size, most)), 1)
        if len(within) >= fit or len(within) == len(times):
            return within[:fit]
        return within if len(within) and within[-1] == end else np.append(within, end)

    def _by_squaring(self, band: Band, start: Array, spans: Array) -> Array:
        size = band.size
        inside = (band.targets >= 0) & (band.targets < size)
        places = band.sources[inside], band.targets[inside]
        rates = sparse.csr_array((band.rates[inside], places), shape=(size, size))
        exit = np.bincount(band.sources[~inside], band.rates[~inside], size).astype(np.float64)
        chain = AbsorbingChain(rates, exit)
        rows = chain.by_squaring(start[1:], chain.clock * spans)
        escaped = float(rows[:, -1].max())
        if escaped > self._negligible:
            raise EscapedError(escaped, escaped)
        return np.vstack([np.zeros(len(spans)), rows.T])
