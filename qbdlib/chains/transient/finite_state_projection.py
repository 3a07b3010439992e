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
from qbdlib.chains.absorbing import MAX_RUNNING_SECONDS, TAYLOR_TERMS, AbsorbingChain
from qbdlib.chains.transient import pade
from qbdlib.chains.transient.level_band import Band, BandVector, LevelTransitions
from qbdlib.chains.transient.uniformized_band import MAX_WORK_ENTRIES, BandEscapeError, UniformizedBand
from qbdlib.distributions.base import Discrete
from qbdlib.errors import ModelTooLargeError, QbdError
from qbdlib.numerics.tolerances import TRANSIENT_TRUNCATION_TOLERANCE
from qbdlib.numerics.uniformization import jump_probabilities, occupation_weights

SteadyStateSource: TypeAlias = Callable[[], Discrete]

_MIN_MARGIN = 16  # levels added to each side of the band
_MARGIN_GROWTH = 1.6
_MAX_JUMPS_PER_STEP = 2**15
_MIN_JUMPS_PER_STEP = 2**11  # with fewer, too much of the work goes to the Poisson tail
_MAX_SQUARING_STATES = 1500  # the largest band whose matrix is squared
_STEADY_STATE_FACTOR = 1e8  # times the truncation tolerance: the change that stopping early may ignore
_DISTRIBUTION_ROUNDING_ERROR = 1e-15  # a smaller change in a distribution cannot be detected
_STATIONARY_MATCH_TOLERANCE = 1e-7  # slightly more than the error of the sparse solver
_SECONDS_PER_ENTRY = 1e-9  # of a sparse product
_SECONDS_PER_OPERATION = 1e-10  # of a dense product
_QUICK_SECONDS = 0.05  # work that is too short to be worth optimizing
_STEADY_STATE_SEARCH_SECONDS = 10  # work spent seeking steady state before a large time is refused
_MAX_IMPLICIT_COST_RATIO = 100  # implicit steps may cost this many times the work done so far
_IMPLICIT_TAIL_MASS = 1e-20  # the stationary probability above the band of the implicit steps
_MAX_IMPLICIT_STATES = 5_000_000  # the largest band for implicit steps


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
        tolerance: float = TRANSIENT_TRUNCATION_TOLERANCE,
        timed: bool = False,
        steady_state: SteadyStateSource | None = None,
    ) -> None:
        self._transitions, self._tolerance, self._timed = transitions, tolerance, timed
        self._find_steady_state = steady_state
        self._now, self._state = 0.0, start
        self._margin_below = self._margin_above = _MIN_MARGIN + len(start.sizes) // 6
        self._seconds_spent = 0.0
        self._next_implicit_check = _QUICK_SECONDS  # the work after which implicit steps are considered
        self.occupancy = start._replace(vector=np.zeros(len(start.vector)))
        self.uniformization_rate = 0.0
        """The largest uniformization rate used so far."""

    def through(self, times: Array) -> Iterator[BandVector]:
        """The distribution at each of the times, which must be in increasing order."""
        done = int(np.searchsorted(times, self._now, side="right"))
        yield from [self._state] * done
        while done < len(times):
            before, began = self._state, self._now
            reached = self._time_step(times[done:])
            yield from reached
            done += len(reached)
            left = times[-1] - self._now
            if left > 0 and self._has_converged(before, steps_left=left / (self._now - began)):
                self._add_occupancy(self._state._replace(vector=left * self._state.vector))
                yield from [self._state] * (len(times) - done)
                return
            if left > 0 and (band := self._band_for_implicit_steps(left)):
                for distribution in self._by_implicit_steps(band, times[done:]):
                    done += 1
                    yield distribution

    def _band_for_implicit_steps(self, time_left: float) -> Band | None:
        """A band that the chain will not leave, if implicit steps are estimated to be faster; else None."""
        if self._find_steady_state is None or self._seconds_spent < self._next_implicit_check:
            return None
        self._next_implicit_check = 2 * self._seconds_spent
        state = self._state

        def is_faster(band: Band) -> bool:
            entries = len(band.rates) + band.size
            uniformization_seconds = self.uniformization_rate * time_left * _SECONDS_PER_ENTRY * entries
            max_seconds = min(uniformization_seconds, _MAX_IMPLICIT_COST_RATIO * self._seconds_spent)
            return pade.estimated_seconds(band) < max_seconds

        if not is_faster(self._transitions.band(state.low, state.high)) or self._steady_state is None:
            return None
        top = state.high + self._steady_state.isf(_IMPLICIT_TAIL_MASS) + _MIN_MARGIN
        if min(top, self._transitions.highest) * state.sizes[-1] > _MAX_IMPLICIT_STATES:
            return None
        band = self._transitions.band(self._transitions.lowest, int(top))
        return band if is_faster(band) else None

    def _by_implicit_steps(self, band: Band, times: Array) -> Iterator[BandVector]:
        """The distribution at each of the times. Stops early if probability reaches the top of the band."""
        is_truncated = band.low + len(band.sizes) - 1 < self._transitions.highest
        self._next_implicit_check, done = math.inf, 0
        earlier_time, earlier = self._now, self._state
        for step in pade.steps(band, self._state.as_column(band)[1:-1], self._now, times):
            lost = self._state.lost + step.error
            after = BandVector(band.low, band.sizes, np.maximum(step.column, 0), lost)
            if is_truncated and after.masses[-1] > _DISTRIBUTION_ROUNDING_ERROR:
                return
            self._now, self._state = step.time, after.trimmed(self._tolerance)
            is_steady = False
            if step.time >= 2 * earlier_time:  # compare with the distribution at half this time
                change = self._transitions.distance(earlier, after)
                is_unchanged = change < _STEADY_STATE_FACTOR * self._tolerance
                is_steady = is_unchanged and self._matches_steady_state(after)
                earlier_time, earlier = step.time, after
            reached = len(times) if is_steady else int(np.searchsorted(times, step.time, side="right"))
            yield from [self._state] * (reached - done)
            if (done := reached) == len(times):
                return

    def _matches_steady_state(self, state: BandVector) -> bool:
        """Whether the distribution of the level agrees with the stationary one."""
        if self._steady_state is None:
            return False
        distance = np.abs(self._steady_state.pmf(state.levels) - state.masses).sum()
        return bool(distance < _STATIONARY_MATCH_TOLERANCE)

    def _has_converged(self, before: BandVector, steps_left: float) -> bool:
        """Whether the distribution will stay the same, within tolerance, for the remaining steps."""
        state = self._state
        change = self._transitions.distance(before, state) + _DISTRIBUTION_ROUNDING_ERROR
        if change * math.ceil(min(steps_left, 1e300)) <= _STEADY_STATE_FACTOR * self._tolerance:
            return True
        return change <= 100 * _DISTRIBUTION_ROUNDING_ERROR and self._matches_steady_state(state)

    @cached_property
    def _steady_state(self) -> Discrete | None:
        try:
            return self._find_steady_state() if self._find_steady_state else None
        except QbdError:
            return None

    def _add_occupancy(self, time: BandVector) -> None:
        so_far, more = self._transitions.aligned(self.occupancy, time)
        self.occupancy = so_far._replace(vector=so_far.vector + more.vector)

    def _time_step(self, times: Array) -> list[BandVector]:
        """Take one time step, and return the distributions at those of the `times` that it reaches."""
        state = self._state
        while True:
            band = self._transitions.band(state.low - self._margin_below, state.high + self._margin_above)
            start = state.as_column(band)
            try:
                stops, columns = self._on_band(band, start, times)
                break
            except BandEscapeError as escaped:
                if escaped.below > self._tolerance:
                    self._margin_below = math.ceil(_MARGIN_GROWTH * self._margin_below)
                if escaped.above > self._tolerance:
                    self._margin_above = math.ceil(_MARGIN_GROWTH * self._margin_above)
        # The last term accounts for the truncated Poisson tails.
        lost = state.lost + columns[0] + columns[-1] + self._tolerance
        distributions = (columns[1:-1] / columns[1:-1].sum(axis=0)).T  # so that rounding loses no mass
        found = [
            BandVector(band.low, band.sizes, distribution, float(more))
            for distribution, more in zip(distributions, lost, strict=True)
        ]
        self._now, self._state = float(stops[-1]), found[-1].trimmed(self._tolerance)
        return found[: np.searchsorted(times, self._now, side="right")]

    def _on_band(self, band: Band, start: Array, times: Array) -> tuple[Array, Array]:
        """The times reached by one step on this band, and the distribution at each.

        They are the first few of `times`, possibly followed by the time at which the step ends.
        """
        uniformized = UniformizedBand(band)
        self.uniformization_rate = max(self.uniformization_rate, uniformized.uniformization_rate)
        mean_jumps = uniformized.uniformization_rate * float(times[-1] - self._now)
        seconds_per_jump = _SECONDS_PER_ENTRY * (len(band.rates) + band.size)
        squaring = _SECONDS_PER_OPERATION * band.size**3 * (TAYLOR_TERMS + math.log2(mean_jumps + 1))
        is_far = _MAX_JUMPS_PER_STEP < mean_jumps < math.inf and 4 * squaring < mean_jumps * seconds_per_jump
        is_affordable = squaring < 4 * self._seconds_spent + _QUICK_SECONDS  # steady state may come sooner
        if is_far and is_affordable and band.size <= _MAX_SQUARING_STATES and not self._timed:
            stops = times[: MAX_WORK_ENTRIES // uniformized.size]
            return stops, self._by_squaring(band, start, stops - self._now)
        is_too_slow = mean_jumps * seconds_per_jump > MAX_RUNNING_SECONDS
        if is_too_slow and self._seconds_spent > _STEADY_STATE_SEARCH_SECONDS:
            raise ModelTooLargeError(
                f"time {times[-1]:.6g} needs {mean_jumps:.3g} uniformization steps, on {band.size:,} states "
                "or more; ask for an earlier time, or call solve() for the steady state"
            )
        max_jumps = min(max(1 / seconds_per_jump, _MIN_JUMPS_PER_STEP), _MAX_JUMPS_PER_STEP)  # about 1 s
        stops = self._stops(times, uniformized, max_jumps)
        durations = stops - self._now
        self._seconds_spent += uniformized.uniformization_rate * durations[-1] * seconds_per_jump
        weights = jump_probabilities(uniformized.uniformization_rate * durations, self._tolerance)
        if self._timed:
            weights = np.hstack([weights, occupation_weights(weights[:, -1:], durations[-1:])])
        columns = uniformized.mixtures(start, weights, self._tolerance)
        if self._timed:
            self._add_occupancy(BandVector(band.low, band.sizes, columns[1:-1, -1]))
        return stops, columns[:, : len(stops)]

    def _stops(self, times: Array, uniformized: UniformizedBand, max_jumps: float) -> Array:
        """The times within `max_jumps` jumps, as many as fit in memory, and then the end of the step."""
        rate = uniformized.uniformization_rate
        end = self._now + max_jumps / rate if rate else math.inf
        within = times[times <= end]
        fit = max(int(MAX_WORK_ENTRIES / max(uniformized.size, max_jumps)), 1)
        if len(within) >= fit or len(within) == len(times):
            return within[:fit]
        return within if len(within) and within[-1] == end else np.append(within, end)

    def _by_squaring(self, band: Band, start: Array, durations: Array) -> Array:
        size = band.size
        inside = (band.targets >= 0) & (band.targets < size)
        indices = band.sources[inside], band.targets[inside]
        rates = sparse.csr_array((band.rates[inside], indices), shape=(size, size))
        exit = np.bincount(band.sources[~inside], band.rates[~inside], size).astype(np.float64)
        chain = AbsorbingChain(rates, exit)
        rows = chain.by_squaring(start[1:], chain.uniformization_rate * durations)
        escaped = float(rows[:, -1].max())
        if escaped > self._tolerance:
            raise BandEscapeError(escaped, escaped)
        return np.vstack([np.zeros(len(durations)), rows.T])
