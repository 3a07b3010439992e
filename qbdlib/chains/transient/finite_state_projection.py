"""Transient distributions, by uniformization with an adaptive finite state projection (Munsky-Khammash).

The chain is truncated to a band of levels that moves with the distribution. The probability that leaves the
band bounds the truncation error (Munsky and Khammash, 2006), so a time step in which too much leaves is
repeated on a wider band.

Large times are reached in three ways. If the band is small, the transition matrix is squared repeatedly.
Otherwise the computation stops once it detects steady state. A transition matrix is a contraction in the L1
norm, so no later step changes the distribution by more than the last one did. If too many steps remain for
that bound to be useful, the distribution must have stopped changing and must agree with the stationary one.
Finally, a positive recurrent chain that converges slowly, as it does near load 1, is advanced by the implicit
steps of `pade`.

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

_LEAST_MARGIN = 16  # levels added to each side of the band
_WIDENING = 1.6
_JUMPS_IN_A_STRETCH = 2**15
_FEWEST_JUMPS = 2**11  # with fewer, too much of the work goes to the Poisson tail
_MOST_SQUARED = 1500  # the largest band whose matrix is squared
_SETTLED = 1e8  # times the truncation tolerance: the change that stopping early may ignore
_ROUNDING = 1e-15  # a smaller change in a distribution cannot be detected
_SAME_LAW = 1e-7  # slightly more than the error of the sparse solver
_SECONDS_PER_ENTRY = 1e-9  # of a sparse product
_SECONDS_PER_OPERATION = 1e-10  # of a dense product
_QUICK_SECONDS = 0.05  # work that is too short to be worth optimizing
_SECONDS_TO_SETTLE = 10  # work spent seeking steady state before a large time is refused
_INVESTMENT = 100  # implicit steps may cost this many times the work done so far
_BEYOND_THE_BAND = 1e-20  # the stationary probability above the band of the implicit steps
_MOST_IMPLICIT = 5_000_000  # the largest band for implicit steps


class ForwardSolver:
    """Solves the Kolmogorov forward equations from the distribution `start`.

    If `timed`, `occupancy` accumulates the mean time spent in each state. `steady_state` computes the
    stationary distribution of the level, or raises an error if there is none. Giving it enables implicit
    steps, which do not update `occupancy`, so it must not be combined with `timed`.
    """

    def __init__(
        self,
        transitions: LevelTransitions,
        start: BandVector,
        tolerance: float = NEGLIGIBLE,
        timed: bool = False,
        steady_state: LongRun | None = None,
    ) -> None:
        self._ladder, self._negligible, self._timed = transitions, tolerance, timed
        self._find_long_run = steady_state
        self._now, self._state = 0.0, start
        self._below = self._above = _LEAST_MARGIN + len(start.sizes) // 6
        self._seconds_spent = 0.0
        self._next_look = _QUICK_SECONDS  # the work after which implicit steps are considered
        self.occupancy = start._replace(vector=np.zeros(len(start.vector)))
        self.clock = 0.0
        """The largest uniformization rate used so far."""

    def through(self, times: Array) -> Iterator[BandVector]:
        """The distribution at each of the times, which must be in increasing order."""
        done = int(np.searchsorted(times, self._now, side="right"))
        yield from [self._state] * done
        while done < len(times):
            before, began = self._state, self._now
            reached = self._stretch(times[done:])
            yield from reached
            done += len(reached)
            left = times[-1] - self._now
            if left > 0 and self._has_settled(before, steps_left=left / (self._now - began)):
                self._spend(self._state._replace(vector=left * self._state.vector))
                yield from [self._state] * (len(times) - done)
                return
            if left > 0 and (band := self._band_for_implicit_steps(left)):
                for distribution in self._by_implicit_steps(band, times[done:]):
                    done += 1
                    yield distribution

    def _band_for_implicit_steps(self, time_left: float) -> Band | None:
        """A band that the chain will not leave, if implicit steps are estimated to be faster; else None."""
        if self._find_long_run is None or self._seconds_spent < self._next_look:
            return None
        self._next_look = 2 * self._seconds_spent
        state = self._state

        def is_faster(band: Band) -> bool:
            uniformization_seconds = (
                self.clock * time_left * _SECONDS_PER_ENTRY * (len(band.rates) + band.size)
            )
            return pade.seconds_for(band) < min(uniformization_seconds, _INVESTMENT * self._seconds_spent)

        if not is_faster(self._ladder.band(state.low, state.high)) or self._long_run is None:
            return None
        top = state.high + self._long_run.isf(_BEYOND_THE_BAND) + _LEAST_MARGIN
        if min(top, self._ladder.highest) * state.sizes[-1] > _MOST_IMPLICIT:
            return None
        band = self._ladder.band(self._ladder.lowest, int(top))
        return band if is_faster(band) else None

    def _by_implicit_steps(self, band: Band, times: Array) -> Iterator[BandVector]:
        """The distribution at each of the times. Stops early if probability reaches the top of the band."""
        is_truncated = band.low + len(band.sizes) - 1 < self._ladder.highest
        self._next_look, done = math.inf, 0
        earlier_time, earlier = self._now, self._state
        for step in pade.steps(band, self._state.as_column(band)[1:-1], self._now, times):
            after = BandVector(
                band.low, band.sizes, np.maximum(step.column, 0), self._state.lost + step.error
            )
            if is_truncated and after.masses[-1] > _ROUNDING:
                return
            self._now, self._state = step.time, after.trimmed(self._negligible)
            is_steady = False
            if step.time >= 2 * earlier_time:  # compare with the distribution at half this time
                is_unchanged = self._ladder.distance(earlier, after) < _SETTLED * self._negligible
                is_steady = is_unchanged and self._is_long_run(after)
                earlier_time, earlier = step.time, after
            reached = len(times) if is_steady else int(np.searchsorted(times, step.time, side="right"))
            yield from [self._state] * (reached - done)
            if (done := reached) == len(times):
                return

    def _is_long_run(self, state: BandVector) -> bool:
        """Whether the distribution of the level agrees with the stationary one."""
        if self._long_run is None:
            return False
        return bool(np.abs(self._long_run.pmf(state.levels) - state.masses).sum() < _SAME_LAW)

    def _has_settled(self, before: BandVector, steps_left: float) -> bool:
        """Whether the distribution will stay the same, within tolerance, for the remaining steps."""
        state = self._state
        change = self._ladder.distance(before, state) + _ROUNDING
        if change * math.ceil(min(steps_left, 1e300)) <= _SETTLED * self._negligible:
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
        """Take one time step, and return the distributions at those of the `times` that it reaches."""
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
        # The last term accounts for the truncated Poisson tails.
        lost = state.lost + columns[0] + columns[-1] + self._negligible
        distributions = (columns[1:-1] / columns[1:-1].sum(axis=0)).T  # so that rounding loses no mass
        found = [
            BandVector(band.low, band.sizes, distribution, float(more))
            for distribution, more in zip(distributions, lost, strict=True)
        ]
        self._now, self._state = float(stops[-1]), found[-1].trimmed(self._negligible)
        return found[: np.searchsorted(times, self._now, side="right")]

    def _on_band(self, band: Band, start: Array, times: Array) -> tuple[Array, Array]:
        """The times reached by one step on this band, and the distribution at each.

        They are the first few of `times`, possibly followed by the time at which the step ends.
        """
        uniformized = UniformizedBand(band)
        self.clock = max(self.clock, uniformized.clock)
        mean_jumps = uniformized.clock * float(times[-1] - self._now)
        seconds_per_jump = _SECONDS_PER_ENTRY * (len(band.rates) + band.size)
        squaring = _SECONDS_PER_OPERATION * band.size**3 * (TAYLOR_TERMS + math.log2(mean_jumps + 1))
        is_far = _JUMPS_IN_A_STRETCH < mean_jumps < math.inf and 4 * squaring < mean_jumps * seconds_per_jump
        is_affordable = squaring < 4 * self._seconds_spent + _QUICK_SECONDS  # steady state may come sooner
        if is_far and is_affordable and band.size <= _MOST_SQUARED and not self._timed:
            stops = times[: MOST_VALUES // uniformized.size]
            return stops, self._by_squaring(band, start, stops - self._now)
        if mean_jumps * seconds_per_jump > PATIENCE_SECONDS and self._seconds_spent > _SECONDS_TO_SETTLE:
            raise ModelTooLargeError(
                f"time {times[-1]:.6g} needs {mean_jumps:.3g} uniformization steps, on {band.size:,} states "
                "or more; ask for an earlier time, or call solve() for the steady state"
            )
        max_jumps = min(max(1 / seconds_per_jump, _FEWEST_JUMPS), _JUMPS_IN_A_STRETCH)  # about 1 s
        stops = self._stops(times, uniformized, max_jumps)
        durations = stops - self._now
        self._seconds_spent += uniformized.clock * durations[-1] * seconds_per_jump
        weights = tick_chances(uniformized.clock * durations, self._negligible)
        if self._timed:
            weights = np.hstack([weights, tick_times(weights[:, -1:], durations[-1:])])
        columns = uniformized.mixtures(start, weights, self._negligible)
        if self._timed:
            self._spend(BandVector(band.low, band.sizes, columns[1:-1, -1]))
        return stops, columns[:, : len(stops)]

    def _stops(self, times: Array, uniformized: UniformizedBand, max_jumps: float) -> Array:
        """The times within `max_jumps` jumps, as many as fit in memory, and then the end of the step."""
        end = self._now + max_jumps / uniformized.clock if uniformized.clock else math.inf
        within = times[times <= end]
        fit = max(int(MOST_VALUES / max(uniformized.size, max_jumps)), 1)
        if len(within) >= fit or len(within) == len(times):
            return within[:fit]
        return within if len(within) and within[-1] == end else np.append(within, end)

    def _by_squaring(self, band: Band, start: Array, durations: Array) -> Array:
        size = band.size
        inside = (band.targets >= 0) & (band.targets < size)
        places = band.sources[inside], band.targets[inside]
        rates = sparse.csr_array((band.rates[inside], places), shape=(size, size))
        exit = np.bincount(band.sources[~inside], band.rates[~inside], size).astype(np.float64)
        chain = AbsorbingChain(rates, exit)
        rows = chain.by_squaring(start[1:], chain.clock * durations)
        escaped = float(rows[:, -1].max())
        if escaped > self._negligible:
            raise EscapedError(escaped, escaped)
        return np.vstack([np.zeros(len(durations)), rows.T])
