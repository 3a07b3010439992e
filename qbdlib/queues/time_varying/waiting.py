"""Waiting times in a time-varying queue, by uniformization of a tagged customer's absorbing chain.

Later arrivals do not affect a waiting customer. While the staffing level is constant, the customers ahead
form the queue's own chain without arrivals, and service starts when that chain falls below the number of
servers. A wait may cross any number of staffing changes.

A customer who arrives a time u before the end of the period sees the transient distribution at that moment.
If u is so long that the outcome is decided within the period, it plays no further part, and all such arrivals
are treated together. For the others, the average over u is taken by Gauss-Legendre quadrature. The integrand
is a mixture of Poisson probabilities, so the number of nodes grows as the square root of the mean number of
uniformization jumps.

The state of the tagged customer is held in a column of probabilities. Its first entry is the probability that
service has started. The next entries are for the positions in the queue, each with the states of the servers.
The probability of abandonment is dropped from the column.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.transient.band import BandVector
from qbdlib.chains.transient.uniformization import NEGLIGIBLE, UniformizedBand, tick_chances, tick_times
from qbdlib.processes import PH
from qbdlib.queues.time_varying.model import Rules, Stage
from qbdlib.queues.time_varying.period import Period, ladder_for, restaffed

SERVED, WAITING = 0, slice(1, -1)
_JUMPS_AT_ONCE = 32


class Line:
    """The tagged customer's absorbing chain for one staffing level, with `positions` queue positions."""

    def __init__(self, parameters: Stage, common: Rules, positions: int) -> None:
        self._servers, self._places, self._capacity = parameters.servers, positions, common.capacity
        self._ladder = ladder_for(parameters._replace(rate=0.0), common._replace(capacity=math.inf))
        band = self._ladder.band(parameters.servers, parameters.servers + positions - 1)
        self._jumps = UniformizedBand(band, leak=common.abandon_rate)
        self.clock = self._jumps.clock

    def joined(self, seen: BandVector) -> Array:
        """The initial column for an arrival who sees this distribution, is admitted and has to wait."""
        column = np.zeros(self._jumps.size)
        last = int(min(self._servers + self._places, self._capacity)) - 1
        waiting = seen.between(self._servers, last)
        first = 1 + max(seen.low - self._servers, 0) * self._ladder.phases(self._servers)
        column[first : first + len(waiting)] = waiting
        return column

    def within(self, time: float) -> float:
        """The smaller of `time` and a time by which the tagged customer has almost surely left the queue."""
        if not self.clock or self.clock * time < 4 * self._places:
            return time
        return min(time, self._clearing_time)

    @cached_property
    def _clearing_time(self) -> float:
        backward = self._jumps.matrix.T
        waiting, jumps = np.pad(np.ones(self._jumps.size - 2), 1), 0
        while waiting.max() > NEGLIGIBLE:
            waiting, jumps = backward @ waiting, jumps + 1
        log_tolerance = -math.log(NEGLIGIBLE)  # for the Chernoff bound on the probability of fewer jumps
        return (jumps + log_tolerance + math.sqrt(log_tolerance**2 + 2 * log_tolerance * jumps)) / self.clock

    def advanced(self, columns: Array, times: Array) -> Array:
        """Advance each column by its own time."""
        if not self.clock:
            return columns
        times = np.minimum(times, self.within(float(times.max())))
        if len(times) == 1:
            return self._jumps.mixtures(columns[:, 0], tick_chances(self.clock * times))
        return self._jumps.each(columns, times)

    def gathered(self, columns: Array, times: Array) -> tuple[Array, float]:
        """The sum of the `advanced` columns, as one column, and the expected time spent waiting meanwhile."""
        if not self.clock:
            waiting = columns[WAITING].sum(axis=0)
            return columns.sum(axis=1, keepdims=True), float(waiting[waiting > 0] @ times[waiting > 0])
        times = np.minimum(times, self.within(float(times.max())))
        probabilities = tick_chances(self.clock * times)
        spent = tick_times(probabilities, times)
        if len(times) == 1:
            both = self._jumps.mixtures(columns[:, 0], np.hstack([probabilities, spent]))
        else:
            both = np.zeros((len(columns), 2))
            weights = np.stack([probabilities, spent], axis=1)[::-1]
            for chunk in np.array_split(weights, len(weights) // _JUMPS_AT_ONCE + 1):
                terms = (chunk.reshape(-1, len(times)) @ columns.T).reshape(len(chunk), 2, -1)
                for term in terms:  # Horner's rule
                    both = self._jumps.matrix @ both + term.T
        return both[:, :1], float(both[WAITING, 1].sum())

    def taken_over(self, columns: Array, servers_before: int) -> Array:
        """The columns after the staffing level changes from `servers_before` to that of this chain.

        The chain before the change must have the same number of positions.
        """
        count = columns.shape[1]
        waiting = columns[WAITING].reshape(self._places, -1, count)
        started = min(max(self._servers - servers_before, 0), self._places)
        result = np.zeros((self._jumps.size, count))
        result[SERVED] = columns[SERVED] + waiting[:started].sum(axis=(0, 1))
        if still_waiting := self._places - started:
            by_state = waiting[started:].transpose(1, 0, 2).reshape(-1, still_waiting * count)
            by_state = restaffed(by_state, self._ladder, servers_before, self._servers)
            moved = by_state.reshape(-1, still_waiting, count).transpose(1, 0, 2).reshape(-1, count)
            result[1 : 1 + len(moved)] = moved
        return result


_NODES_PER_ROOT = 3  # quadrature nodes per square root of the mean number of jumps
# Positions and nodes are rounded up to a multiple of this, so that periods can share a chain and a quadrature
# rule.
_ROUND_TO = 8


@lru_cache(maxsize=64)
def _gauss(nodes: int) -> tuple[Array, Array]:
    """The Gauss-Legendre nodes and weights on [0, 1]."""
    from scipy.special import roots_legendre

    points, weights = roots_legendre(nodes)
    return (points + 1) / 2, weights / 2


def _rounded_up(count: float) -> int:
    return _ROUND_TO * (int(count) // _ROUND_TO + 1)


class Lines:
    """The tagged-customer chains of one schedule. The small ones, for exponential service, are cached."""

    def __init__(self, common: Rules) -> None:
        self._rules = common
        self._built: dict[tuple[PH, int, int], Line] = {}

    def of(self, parameters: Stage, positions: int) -> Line:
        if parameters.service.phases > 1:
            return Line(parameters, self._rules, positions)
        key = parameters.service, parameters.servers, positions
        if key not in self._built:
            self._built[key] = Line(parameters, self._rules, positions)
        return self._built[key]


class Cohort:
    """The waiting times of the customers who arrive in one period.

    `later` holds the parameters of the following periods. They repeat if the schedule is `periodic`.
    Otherwise the last of them stays in force forever.
    """

    def __init__(self, period: Period, later: Sequence[Stage], periodic: bool, chains: Lines) -> None:
        self._period, self._later, self._periodic, self._lines = period, later, periodic, chains
        self._length = period.rules.length
        max_queue_length = period.average.trimmed(NEGLIGIBLE).high - period.stage.servers
        self._places = _rounded_up(max(max_queue_length, 0))
        self._line = chains.of(period.stage, self._places)

    def _onwards(self) -> Iterator[tuple[Line, int, float]]:
        """Yield the chain of each later period, the number of servers before it, and its duration."""
        servers_before = self._period.stage.servers
        for count, parameters in enumerate(itertools.cycle(self._later), 1):
            is_last = count == len(self._later) and not self._periodic
            yield (
                self._lines.of(parameters, self._places),
                servers_before,
                math.inf if is_last else self._length,
            )
            servers_before = parameters.servers

    def _crossing(self, max_wait: float) -> float:
        """How long before the period's end a wait of at most `max_wait` can begin and still meet a change."""
        own = self._period.stage
        alike = itertools.takewhile(lambda parameters: parameters[1:] == own[1:], self._later)
        unchanged = sum(1 for _ in alike)  # later periods with the same servers and service
        if unchanged == len(self._later) or (
            unchanged and self._line.within(max_wait) <= unchanged * self._length
        ):
            return 0.0
        return self._line.within(min(max_wait, self._length))

    def _arrivals(self, low: float, high: float, later_rate: float) -> tuple[Array, Array]:
        """The quadrature over arrivals from `low` to `high` time units before the end of the period.

        Returns the weighted initial column at each node, and the time from each node to the end of the
        period.
        """
        jumps = (self._period.clock + self._line.clock + later_rate) * (high - low)
        points, weights = _gauss(_rounded_up(_NODES_PER_ROOT * math.sqrt(jumps) + _ROUND_TO))
        n_bytes = 40 * len(points) * len(self._period.average.vector)
        require_memory(n_bytes, "the waiting time across a staffing change", "use fewer service phases")
        time_left = high - (high - low) * points
        seen = self._period.at(self._length - time_left)
        columns = np.column_stack([self._line.joined(distribution) for distribution in seen])
        return columns * weights * (high - low) / self._length, time_left

    def _early(self, late: Sequence[Array]) -> Array:
        """The initial column of all the period's arrivals except those in the `late` columns."""
        everyone = self._line.joined(self._period.average)
        others = sum(columns.sum(axis=1) for columns in late)
        return np.asarray(np.maximum(everyone - others, 0)[:, None])

    def served_within(self, wait: float) -> float:
        """The fraction of all arrivals whose service starts within this time."""
        no_wait = self._period.share(0, self._period.stage.servers - 1)
        if wait == math.inf:
            return min(no_wait + self.fate()[0], 1.0)
        crossing_window = self._crossing(wait)
        kink = min(wait % self._length, crossing_window)  # here the deadline passes into another period
        served, late = 0.0, []
        for low, high in (0.0, kink), (kink, crossing_window):
            if high > low:
                columns, time_left = self._arrivals(low, high, self._clock_at(wait - (low + high) / 2))
                late.append(columns)
                served += self._served_later(self._line.advanced(columns, time_left), wait - time_left)
        if crossing_window < self._length:
            served += float(self._line.advanced(self._early(late), np.array([wait]))[SERVED, 0])
        return min(no_wait + served, 1.0)

    def _clock_at(self, time: float) -> float:
        """The uniformization rate of the chain in force at this time after the end of the period."""
        ahead, count = int(min(time / self._length, 1e18)), len(self._later)
        parameters = self._later[ahead % count if self._periodic else min(ahead, count - 1)]
        return self._lines.of(parameters, self._places).clock

    def _served_later(self, columns: Array, time_allowed: Array) -> float:
        """The probability that service has started within `time_allowed` after the end of the period."""
        for chain, servers_before, duration in self._onwards():
            if time_allowed.max() <= 0 or columns[WAITING].sum() <= NEGLIGIBLE:
                break
            columns = chain.advanced(
                chain.taken_over(columns, servers_before), np.clip(time_allowed, 0, duration)
            )
            time_allowed = time_allowed - duration
        return float(columns[SERVED].sum())

    def fate(self) -> tuple[float, float]:
        """The probability that an arrival is served after waiting, and its mean time in the queue."""
        crossing_window = self._crossing(math.inf)
        columns, times = np.zeros((len(self._line.joined(self._period.average)), 0)), np.zeros(0)
        if crossing_window:
            columns, times = self._arrivals(0.0, crossing_window, 0.0)
        if crossing_window < self._length:
            columns, times = (
                np.hstack([columns, self._early([columns])]),
                np.append(times, crossing_window or math.inf),
            )
        column, waited = self._line.gathered(columns, times)
        for chain, servers_before, duration in self._onwards():
            if column[WAITING].sum() <= NEGLIGIBLE:
                break
            column, more = chain.gathered(chain.taken_over(column, servers_before), np.array([duration]))
            waited += more
            if duration == math.inf:
                break
        return float(column[SERVED, 0]), waited
