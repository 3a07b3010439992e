"""The transient distribution of a time-varying queue over one period, by uniformization.

Each period starts from the distribution at the end of the previous one, after the staffing change. New
servers take the customers at the head of the queue. When the staffing level falls, idle servers leave first,
and then busy ones, chosen at random. A busy server who leaves still completes the current service (the
exhaustive discipline), but that customer is no longer counted in the system. So no customer is sent back to
the queue.
"""

from collections.abc import Sequence

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.chains.transient.finite_state_projection import ForwardSolver
from qbdlib.chains.transient.level_band import BandVector
from qbdlib.numerics.tolerances import TRANSIENT_TRUNCATION_TOLERANCE
from qbdlib.queues.station.blocks.server_states import server_index_map
from qbdlib.queues.station.blocks.transitions import QueueTransitions
from qbdlib.queues.time_varying.model import CommonParameters, PeriodParameters


def change_busy_servers(weights: Array, chain: QueueTransitions, busy: int, new_busy: int) -> Array:
    """Map each column of weights on the states of `busy` servers to the states of `new_busy` servers."""
    m = chain.service.phases
    if m == 1:
        return weights
    for count in range(busy, new_busy):
        weights = chain.busy(count + 1).start.sparse().T @ weights
    for count in range(busy, new_busy, -1):
        weights = server_index_map(count - 1, m).finishing(np.full(m, 1 / count)).sparse().T @ weights
    return weights


def apply_staffing_change(
    distribution: BandVector, servers_before: int, chain: QueueTransitions
) -> BandVector:
    """The distribution just after the number of servers changes from `servers_before` to that of `chain`."""
    servers = int(chain.servers)
    if servers == servers_before:
        return distribution
    levels = distribution.levels
    after = levels - np.maximum(np.minimum(levels, servers_before) - servers, 0)
    low, high = int(after[0]), int(after[-1])
    if chain.service.phases == 1:
        vector = np.bincount(after - low, distribution.vector).astype(np.float64)
        return BandVector(low, np.ones(len(vector), dtype=np.intp), vector, distribution.lost)
    chain.require_band(low, high)
    vectors = [np.zeros(chain.phases(k)) for k in range(low, high + 1)]
    max_servers = max(servers_before, servers)
    for k in range(distribution.low, min(max_servers, distribution.high + 1)):
        busy, new_busy = min(k, servers_before), min(k, servers)
        level_weights = change_busy_servers(distribution.between(k, k), chain, busy, new_busy)
        vectors[after[k - distribution.low] - low] += level_weights
    if len(all_busy := after[levels >= max_servers]):  # the same map applies to all these levels
        weights = distribution.between(max_servers, distribution.high).reshape(len(all_busy), -1).T
        new_weights = change_busy_servers(weights, chain, servers_before, servers)
        for k, level_weights in zip(all_busy, new_weights.T, strict=True):
            vectors[k - low] += level_weights
    sizes = np.array([len(vector) for vector in vectors])
    return BandVector(low, sizes, np.concatenate(vectors), distribution.lost)


# The fraction of a period at which the distribution is saved. Most waits that cross the end of the period
# begin later, so their computation can restart from there.
_CHECKPOINT_FRACTION = 7 / 8


def period_transitions(parameters: PeriodParameters, common: CommonParameters) -> QueueTransitions:
    """The transitions of the queue's Markov chain during one period."""
    arrivals = np.zeros((1, 1)), np.full((1, 1), parameters.rate)
    return QueueTransitions(
        *arrivals, parameters.service, parameters.servers, common.capacity, common.abandon_rate
    )


def initial_distribution(
    parameters: PeriodParameters, common: CommonParameters, in_system: int
) -> BandVector:
    """The initial distribution: `in_system` customers, whose services have just started."""
    return period_transitions(parameters, common).initial_distribution(in_system, np.ones(1))


class PeriodSolution(Shareable):
    """The transient solution over one period.

    `before` is the distribution just before the period begins, when there are `servers_before` servers. The
    attribute `end` is the distribution just before the period ends. `average` is the time average over the
    period, which is also what its Poisson arrivals see.
    """

    def __init__(
        self,
        parameters: PeriodParameters,
        common: CommonParameters,
        before: BandVector,
        servers_before: int,
        tail_mass: float = TRANSIENT_TRUNCATION_TOLERANCE,
    ) -> None:
        self.parameters, self.common = parameters, common
        self.transitions = period_transitions(parameters, common)
        self._start = apply_staffing_change(before, servers_before, self.transitions)
        solver = ForwardSolver(self.transitions, self._start, tail_mass, timed=True)
        checkpoint, end = solver.through(common.length * np.array([_CHECKPOINT_FRACTION, 1]))
        self._checkpoint, self.end = checkpoint.trimmed(tail_mass), end.trimmed(tail_mass)
        time_spent = solver.occupancy
        self.average = time_spent._replace(vector=time_spent.vector / time_spent.vector.sum())
        self.uniformization_rate = solver.uniformization_rate

    def at(self, times: Array) -> list[BandVector]:
        """The distribution at each of these increasing times, measured from the start of the period."""
        checkpoint_time = _CHECKPOINT_FRACTION * self.common.length
        if times[0] >= checkpoint_time:
            return list(ForwardSolver(self.transitions, self._checkpoint).through(times - checkpoint_time))
        return list(ForwardSolver(self.transitions, self._start).through(times))

    def time_fraction(self, low: float, high: float) -> float:
        """The fraction of the period during which the number in the system is from `low` to `high`."""
        if low > self.average.high:
            return 0.0
        return min(float(self.average.between(int(low), int(min(high, self.average.high))).sum()), 1.0)

    @property
    def utilization(self) -> float:
        servers = self.parameters.servers
        busy = float(np.minimum(self.average.levels, servers) @ self.average.masses)
        return min(busy / servers, 1.0) if servers else 0.0


def solve_periods(
    schedule: Sequence[PeriodParameters],
    common: CommonParameters,
    before: BandVector,
    servers_before: int,
    tail_mass: float = TRANSIENT_TRUNCATION_TOLERANCE,
) -> list[PeriodSolution]:
    """Solve consecutive periods, each from the final distribution of the previous one."""
    periods = []
    for parameters in schedule:
        periods.append(PeriodSolution(parameters, common, before, servers_before, tail_mass))
        before, servers_before = periods[-1].end, parameters.servers
    return periods
