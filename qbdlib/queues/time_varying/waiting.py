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
from qbdlib.chains.transient.level_band import BandVector
from qbdlib.chains.transient.uniformized_band import UniformizedBand
from qbdlib.numerics.poisson_weights import poisson_mean_exceeding
from qbdlib.numerics.tolerances import TRANSIENT_TRUNCATION_TOLERANCE
from qbdlib.numerics.uniformization import jump_probabilities, occupation_weights
from qbdlib.processes import PH
from qbdlib.queues.time_varying.model import CommonParameters, PeriodParameters
from qbdlib.queues.time_varying.period import PeriodSolution, change_busy_servers, period_transitions

SERVED, WAITING = 0, slice(1, -1)
_JUMPS_PER_CHUNK = 32


class WaitingChain:
    """The tagged customer's absorbing chain for one staffing level, with `positions` queue positions."""

    def __init__(self, parameters: PeriodParameters, common: CommonParameters, positions: int) -> None:
        self._servers, self._positions, self._capacity = parameters.servers, positions, common.capacity
        without_arrivals = parameters._replace(rate=0.0)
        self._transitions = period_transitions(without_arrivals, common._replace(capacity=math.inf))
        band = self._transitions.band(parameters.servers, parameters.servers + positions - 1)
        self._uniformized = UniformizedBand(band, leak=common.abandon_rate)
        self.uniformization_rate = self._uniformized.uniformization_rate

    def initial_column(self, seen: BandVector) -> Array:
        """The initial column for an arrival who sees this distribution, is admitted and has to wait."""
        column = np.zeros(self._uniformized.size)
        last = int(min(self._servers + self._positions, self._capacity)) - 1
        waiting = seen.between(self._servers, last)
        first = 1 + max(seen.low - self._servers, 0) * self._transitions.phases(self._servers)
        column[first : first + len(waiting)] = waiting
        return column

    def capped_time(self, time: float) -> float:
        """The smaller of `time` and a time by which the tagged customer has almost surely left the queue."""
        if not self.uniformization_rate or self.uniformization_rate * time < 4 * self._positions:
            return time
        return min(time, self._clearing_time)

    @cached_property
    def _clearing_time(self) -> float:
        backward = self._uniformized.matrix.T
        waiting, jumps = np.pad(np.ones(self._uniformized.size - 2), 1), 0
        while waiting.max() > TRANSIENT_TRUNCATION_TOLERANCE:
            waiting, jumps = backward @ waiting, jumps + 1
        return poisson_mean_exceeding(jumps, TRANSIENT_TRUNCATION_TOLERANCE) / self.uniformization_rate

    def advanced(self, columns: Array, times: Array) -> Array:
        """Advance each column by its own time."""
        if not self.uniformization_rate:
            return columns
        times = np.minimum(times, self.capped_time(float(times.max())))
        if len(times) == 1:
            probabilities = jump_probabilities(self.uniformization_rate * times)
            return self._uniformized.mixtures(columns[:, 0], probabilities)
        return self._uniformized.advance_columns(columns, times)

    def advanced_sum(self, columns: Array, times: Array) -> tuple[Array, float]:
        """The sum of the `advanced` columns, as one column, and the expected time spent waiting meanwhile."""
        if not self.uniformization_rate:
            waiting = columns[WAITING].sum(axis=0)
            return columns.sum(axis=1, keepdims=True), float(waiting[waiting > 0] @ times[waiting > 0])
        times = np.minimum(times, self.capped_time(float(times.max())))
        probabilities = jump_probabilities(self.uniformization_rate * times)
        spent = occupation_weights(probabilities, times)
        if len(times) == 1:
            both = self._uniformized.mixtures(columns[:, 0], np.hstack([probabilities, spent]))
        else:
            both = np.zeros((len(columns), 2))
            weights = np.stack([probabilities, spent], axis=1)[::-1]
            for chunk in np.array_split(weights, len(weights) // _JUMPS_PER_CHUNK + 1):
                terms = (chunk.reshape(-1, len(times)) @ columns.T).reshape(len(chunk), 2, -1)
                for term in terms:  # Horner's rule
                    both = self._uniformized.matrix @ both + term.T
        return both[:, :1], float(both[WAITING, 1].sum())

    def after_staffing_change(self, columns: Array, servers_before: int) -> Array:
        """The columns after the staffing level changes from `servers_before` to that of this chain.

        The chain before the change must have the same number of positions.
        """
        count = columns.shape[1]
        waiting = columns[WAITING].reshape(self._positions, -1, count)
        started = min(max(self._servers - servers_before, 0), self._positions)
        result = np.zeros((self._uniformized.size, count))
        result[SERVED] = columns[SERVED] + waiting[:started].sum(axis=(0, 1))
        if still_waiting := self._positions - started:
            by_state = waiting[started:].transpose(1, 0, 2).reshape(-1, still_waiting * count)
            by_state = change_busy_servers(by_state, self._transitions, servers_before, self._servers)
            moved = by_state.reshape(-1, still_waiting, count).transpose(1, 0, 2).reshape(-1, count)
            result[1 : 1 + len(moved)] = moved
        return result


_NODES_PER_SQRT_JUMPS = 3  # quadrature nodes per square root of the mean number of jumps
# Positions and nodes are rounded up to a multiple of this, so that periods can share a chain and a quadrature
# rule.
_ROUND_TO = 8


@lru_cache(maxsize=64)
def _gauss_legendre(nodes: int) -> tuple[Array, Array]:
    """The Gauss-Legendre nodes and weights on [0, 1]."""
    from scipy.special import roots_legendre

    points, weights = roots_legendre(nodes)
    return (points + 1) / 2, weights / 2


def _rounded_up(count: float) -> int:
    return _ROUND_TO * (int(count) // _ROUND_TO + 1)


class WaitingChainCache:
    """The tagged-customer chains of one schedule. The small ones, for exponential service, are cached."""

    def __init__(self, common: CommonParameters) -> None:
        self._common = common
        self._cache: dict[tuple[PH, int, int], WaitingChain] = {}

    def chain_for(self, parameters: PeriodParameters, positions: int) -> WaitingChain:
        if parameters.service.phases > 1:
            return WaitingChain(parameters, self._common, positions)
        key = parameters.service, parameters.servers, positions
        if key not in self._cache:
            self._cache[key] = WaitingChain(parameters, self._common, positions)
        return self._cache[key]


class ArrivalCohort:
    """The waiting times of the customers who arrive in one period.

    `later` holds the parameters of the following periods. They repeat if the schedule is `periodic`.
    Otherwise the last of them stays in force forever.
    """

    def __init__(
        self,
        period: PeriodSolution,
        later: Sequence[PeriodParameters],
        periodic: bool,
        chains: WaitingChainCache,
    ) -> None:
        self._period, self._later, self._periodic, self._chains = period, later, periodic, chains
        self._length = period.common.length
        max_in_system = period.average.trimmed(TRANSIENT_TRUNCATION_TOLERANCE).high
        max_queue_length = max_in_system - period.parameters.servers
        self._positions = _rounded_up(max(max_queue_length, 0))
        self._chain = chains.chain_for(period.parameters, self._positions)

    def _later_chains(self) -> Iterator[tuple[WaitingChain, int, float]]:
        """Yield the chain of each later period, the number of servers before it, and its duration."""
        servers_before = self._period.parameters.servers
        for count, parameters in enumerate(itertools.cycle(self._later), 1):
            is_last = count == len(self._later) and not self._periodic
            duration = math.inf if is_last else self._length
            yield self._chains.chain_for(parameters, self._positions), servers_before, duration
            servers_before = parameters.servers

    def _crossing_window(self, max_wait: float) -> float:
        """How long before the period's end a wait of at most `max_wait` can begin and still meet a change."""
        own = self._period.parameters
        alike = itertools.takewhile(lambda parameters: parameters[1:] == own[1:], self._later)
        unchanged = sum(1 for _ in alike)  # later periods with the same servers and service
        if unchanged == len(self._later):
            return 0.0
        if unchanged and self._chain.capped_time(max_wait) <= unchanged * self._length:
            return 0.0
        return self._chain.capped_time(min(max_wait, self._length))

    def _late_arrivals(self, low: float, high: float, later_rate: float) -> tuple[Array, Array]:
        """The quadrature over arrivals from `low` to `high` time units before the end of the period.

        Returns the weighted initial column at each node, and the time from each node to the end of the
        period.
        """
        total_rate = self._period.uniformization_rate + self._chain.uniformization_rate + later_rate
        jumps = total_rate * (high - low)
        points, weights = _gauss_legendre(_rounded_up(_NODES_PER_SQRT_JUMPS * math.sqrt(jumps) + _ROUND_TO))
        n_bytes = 40 * len(points) * len(self._period.average.vector)
        require_memory(n_bytes, "the waiting time across a staffing change", "use fewer service phases")
        time_left = high - (high - low) * points
        seen = self._period.at(self._length - time_left)
        columns = np.column_stack([self._chain.initial_column(distribution) for distribution in seen])
        return columns * weights * (high - low) / self._length, time_left

    def _early_arrivals(self, late: Sequence[Array]) -> Array:
        """The initial column of all the period's arrivals except those in the `late` columns."""
        everyone = self._chain.initial_column(self._period.average)
        others = sum(columns.sum(axis=1) for columns in late)
        return np.asarray(np.maximum(everyone - others, 0)[:, None])

    def served_within(self, wait: float) -> float:
        """The fraction of all arrivals whose service starts within this time."""
        no_wait = self._period.time_fraction(0, self._period.parameters.servers - 1)
        if wait == math.inf:
            return min(no_wait + self.served_probability_and_mean_wait()[0], 1.0)
        crossing_window = self._crossing_window(wait)
        split = min(wait % self._length, crossing_window)  # here the deadline passes into another period
        served, late = 0.0, []
        for low, high in (0.0, split), (split, crossing_window):
            if high > low:
                later_rate = self._uniformization_rate_at(wait - (low + high) / 2)
                columns, time_left = self._late_arrivals(low, high, later_rate)
                late.append(columns)
                served += self._served_later(self._chain.advanced(columns, time_left), wait - time_left)
        if crossing_window < self._length:
            served += float(self._chain.advanced(self._early_arrivals(late), np.array([wait]))[SERVED, 0])
        return min(no_wait + served, 1.0)

    def _uniformization_rate_at(self, time: float) -> float:
        """The uniformization rate of the chain in force at this time after the end of the period."""
        ahead, count = int(min(time / self._length, 1e18)), len(self._later)
        parameters = self._later[ahead % count if self._periodic else min(ahead, count - 1)]
        return self._chains.chain_for(parameters, self._positions).uniformization_rate

    def _served_later(self, columns: Array, time_allowed: Array) -> float:
        """The probability that service has started within `time_allowed` after the end of the period."""
        for chain, servers_before, duration in self._later_chains():
            if time_allowed.max() <= 0 or columns[WAITING].sum() <= TRANSIENT_TRUNCATION_TOLERANCE:
                break
            columns = chain.after_staffing_change(columns, servers_before)
            columns = chain.advanced(columns, np.clip(time_allowed, 0, duration))
            time_allowed = time_allowed - duration
        return float(columns[SERVED].sum())

    def served_probability_and_mean_wait(self) -> tuple[float, float]:
        """The probability that an arrival is served after waiting, and its mean time in the queue."""
        crossing_window = self._crossing_window(math.inf)
        columns, times = np.zeros((len(self._chain.initial_column(self._period.average)), 0)), np.zeros(0)
        if crossing_window:
            columns, times = self._late_arrivals(0.0, crossing_window, 0.0)
        if crossing_window < self._length:
            columns = np.hstack([columns, self._early_arrivals([columns])])
            times = np.append(times, crossing_window or math.inf)
        column, waited = self._chain.advanced_sum(columns, times)
        for chain, servers_before, duration in self._later_chains():
            if column[WAITING].sum() <= TRANSIENT_TRUNCATION_TOLERANCE:
                break
            column = chain.after_staffing_change(column, servers_before)
            column, more = chain.advanced_sum(column, np.array([duration]))
            waited += more
            if duration == math.inf:
                break
        return float(column[SERVED, 0]), waited
