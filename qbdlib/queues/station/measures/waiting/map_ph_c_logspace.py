"""Waiting and sojourn times of the MAP/PH/c queue in log space, for probabilities that would underflow.

With infinite capacity, `map_ph_c` gives P(W > t) = pi_c (I - R)^-1 exp(K t) v, where v = (D1 1 (x) 1) / rate.
Since -K v = (I - R) (I (x) S1) v, the density is pi_c exp(K t) (I (x) S1) v, which involves no subtraction.

With finite capacity or abandonment, a very long wait arises from queue positions whose probabilities
underflow. The truncation level is therefore raised until the omitted positions cannot affect the result. With
abandonment, customers far back advance quickly, so one truncation level suffices for all times
(`LogArrivalEpochs._log_truncation_bound`).
"""

import math

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.chains.logspace.absorbing import (
    LOG_ROUNDING_LEVEL,
    LogAbsorptionTime,
    LogTransientReward,
    log_sum,
)
from qbdlib.chains.logspace.levels import require_logs
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.distributions.base import FunctionName, log
from qbdlib.processes import MAP
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.measures.waiting.map_m_c import LogBirthProcessWait
from qbdlib.queues.station.measures.waiting.tagged_chains import (
    require_tagged_chain_memory,
    reversed_waiting_chain,
    tagged_chain,
)
from qbdlib.queues.station.model import MarkovianStation

# The bound on the truncation error can be this much looser for a density.
_DENSITY_SAFETY_MARGIN = math.log(100)


def log_seen_by_arrivals(rows: Array, weights: Array) -> Array:
    """The log probability that an arrival finds each server state, from the logs of level vectors."""
    by_arrival_phase = rows.reshape(len(rows), len(weights), rows.shape[1] // len(weights))
    return np.asarray(log_sum(by_arrival_phase + log(weights)[:, None], axis=1))


class LogArrivalEpochs:
    """The state that admitted customers find, and their waiting and sojourn times, in log space.

    `weights` is the arrival rate in each phase, divided by the overall rate of admissions.
    """

    def __init__(self, queue: MarkovianStation, chain: StationaryDistribution, weights: Array) -> None:
        self._queue = queue
        self._blocks = StationBlocks(queue)
        self._tail = chain.tail
        self._logs = require_logs(chain.levels.logs)
        self._weights = weights

    def closed_form(self, sojourn: bool) -> LogAbsorptionTime:
        """The distribution with infinite capacity and no abandonment, by the closed form."""
        service, c, tail = self._queue.service, self._queue.servers, self._tail
        assert isinstance(tail, GeometricTail)
        levels = self._logs.up_to(c)
        waiting_chain, x = reversed_waiting_chain(self._blocks, tail)
        completing = self._blocks.completion_map[1].sum(axis=1)

        def form(row: Array, on_servers: Array) -> LogTransientReward:
            """The function row exp(K t) (weights (x) on_servers), through the time-reversed chain."""
            column = np.outer(self._weights, on_servers).ravel()
            return LogTransientReward(waiting_chain, log(x) + log(column[tail.kept]), row[tail.kept] - log(x))

        # With MAP service, the customer's own completion is one more event of the same MAP.
        first = 0 if sojourn and isinstance(service, MAP) else c
        time = LogAbsorptionTime(
            tail=form(levels.total_from(first), np.ones(len(completing))),
            density=form(levels.rows(first, first + 1)[0], completing),
            atom=levels.below(first, self._weights),
        )
        if not sojourn or isinstance(service, MAP):
            return time
        return time.plus(service.alpha, service.absorbing)

    def by_truncation(self, part: FunctionName, times: Array, sojourn: bool, positions: int) -> Array:
        """The log of the sf, cdf or density, with finite capacity or abandonment.

        `positions` is the initial truncation: the number of queue positions whose probabilities do not
        underflow.
        """
        queue, c = self._queue, self._queue.servers
        if part == "cdf":  # the omitted positions contribute least to the cdf
            return self._evaluate_truncated(part, times, sojourn, positions)
        waiting_room = math.inf if queue.capacity is None else queue.capacity - c
        theta = self._blocks.abandon_rate
        # The density is at most the tail probability times the largest exit rate.
        max_exit_rate = theta + self._blocks.completion_map[1].sum(axis=1).max()
        hazard = math.log(max_exit_rate) if part == "density" else 0
        log_patient = 0 if sojourn else -theta * times
        log_tolerance = LOG_ROUNDING_LEVEL - _DENSITY_SAFETY_MARGIN
        while self._log_truncation_bound(fewer := 3 * positions // 4) < log_tolerance:
            positions = fewer
        while True:
            logs = self._evaluate_truncated(part, times, sojourn, positions)
            if positions >= waiting_room:
                return logs
            behind = self._logs.up_to(c + positions).masses("sf", np.array([c + positions - 1.0]))
            omitted = behind + math.log(self._weights.max()) + log_patient
            if (log_bound := self._log_truncation_bound(positions)) < LOG_ROUNDING_LEVEL:
                tails = logs if part == "sf" else self._evaluate_truncated("sf", times, sojourn, positions)
                omitted = np.minimum(omitted, log_bound + tails)
            converged = omitted + hazard <= logs + LOG_ROUNDING_LEVEL
            # A density of 0 at time 0 means that no position in the queue has a positive exit rate.
            if (converged | ((times == 0) & (logs == -math.inf))).all():
                return logs
            positions = int(min(2 * positions, waiting_room))

    def _log_truncation_bound(self, positions: int) -> float:
        """The log of a bound, uniform in t, on the relative error in P(W > t) from omitting later positions.

        A customer remains at least until the servers change state or the customer abandons. If that happens
        at rate at most r, a delay u multiplies the tail probability by at most exp(r u). With j customers
        ahead, the time until one of them abandons is exponential with rate j theta. So each position beyond j
        multiplies the conditional tail probability by at most j theta / (j theta - r), while the probability
        of arriving at that position decreases faster.
        """
        c, theta = self._queue.servers, self._blocks.abandon_rate
        S0, S1 = self._blocks.completion_map
        r = theta + (S0 + S1).sum(axis=1).max()
        j = positions // 2
        if j * theta <= r:
            return math.inf
        growth = j * theta / (j * theta - r)
        decline = self._queue.arrivals.D1.sum(axis=1).max() / (positions * theta)
        if growth * decline >= 1:
            return math.inf
        levels = self._logs.up_to(c + positions)
        at_j = log_seen_by_arrivals(levels.rows(c + j, c + j + 1), self._weights)
        log_mass = levels.masses("density", np.array([float(c + positions)]))[0]
        first_behind = log_mass + log(self._weights.max())
        all_behind = first_behind + (positions - j) * math.log(growth) - math.log1p(-growth * decline)
        return float(all_behind - at_j[np.isfinite(at_j)].min())

    def _evaluate_truncated(self, part: FunctionName, times: Array, sojourn: bool, positions: int) -> Array:
        """The contribution of the customers who find fewer than `positions` others waiting."""
        service, c = self._queue.service, self._queue.servers
        require_tagged_chain_memory(self._queue, positions, "ask for a shorter time")
        levels = self._logs.up_to(c + positions)
        at_arrival = log_seen_by_arrivals(levels.rows(c, c + positions), self._weights)
        if self._queue.capacity == c:  # an arrival who finds all servers busy is blocked
            at_arrival[:] = -math.inf
        no_wait = levels.below(c, self._weights)
        if service.phases == 1:
            mu, theta = 1 / service.mean(), self._blocks.abandon_rate
            sums = LogBirthProcessWait(at_arrival.ravel(), no_wait, c, mu, theta)
            logs = sums.evaluate(part, times, sojourn)
            if not np.isnan(logs).any():
                return logs
        chain = tagged_chain(self._queue, positions, sojourn)
        start = at_arrival[::-1].ravel()
        if not sojourn:
            return LogAbsorptionTime.until_absorbed(chain, start, no_wait).read(part, times)
        if isinstance(service, MAP):
            served_at_once = log_seen_by_arrivals(levels.rows(0, 1), self._weights)[0]
        else:
            served_at_once = no_wait + log(service.alpha)
        return LogAbsorptionTime.until_absorbed(chain, np.append(start, served_at_once)).read(part, times)
