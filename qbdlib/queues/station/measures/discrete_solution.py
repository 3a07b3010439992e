"""The performance measures of the discrete-time DMAP/DPH/K queue, from its stationary distribution.

The waiting time W is the number of slots from arrival to the start of service. If the previous slot ended
with K + j customers in the system, an arrival waits for j + 1 service completions. Let C_d hold the
transition probabilities of the K busy servers with d completions in a slot. With infinite capacity,

    P(W > t) = pi_K (I - R)^-1 Z^(t+1) (D1 1 (x) 1) / rate,        Z = sum R^d (I (x) C_d),

because Z commutes with R. With finite capacity, W is the absorption time of a chain that tracks a tagged
customer's position in the queue.

The supports of these distributions cannot be read from the probabilities, which may underflow. To find them,
the chain is built again with a 1 for each possible transition of a server. Its entries then count paths, and
a positive entry means that the transition is possible.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, cached_property, partial

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib._progress import watched
from qbdlib.chains.absorbing import AbsorbingChain, TransientRewards, tail_rewards
from qbdlib.chains.central_moments import moments_about_mean
from qbdlib.chains.level_distribution import GeometricTail, LevelDistribution
from qbdlib.chains.logspace.absorbing import LogAbsorptionTime
from qbdlib.chains.logspace.levels import LazyLogLevels, require_logs
from qbdlib.chains.resolvent import generating_function
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.distributions.base import Discrete, FunctionName
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.numerics.communicating_classes import StateMask, longest_path
from qbdlib.numerics.exact_moments import power_sums
from qbdlib.numerics.tolerances import CANCELLATION_LEVEL
from qbdlib.processes import DPH
from qbdlib.processes.map import relative_arrival_rates
from qbdlib.queues.station.blocks.dmap_dph_c import (
    DiscreteChain,
    count_server_matrices,
    waiting_customer_chain,
)
from qbdlib.queues.station.measures.discrete_logspace import (
    discrete_log_levels,
    log_sojourn_time,
    log_waiting_time,
)
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.measures.waiting.tagged_chains import discrete_waiting_matrix
from qbdlib.queues.station.model import MarkovianStation


class DiscreteSupportBounds(Shareable):
    """The largest possible number in the system, waiting time and sojourn time, however improbable.

    `visited` marks some states of the closed class, level by level. The other states are those reachable from
    them.
    """

    def __init__(self, queue: MarkovianStation, visited: list[StateMask]) -> None:
        assert isinstance(queue.service, DPH)
        self._queue, self._service, self._visited = queue, queue.service, visited

    def max_number_in_system(self) -> float:
        if self._reachable_phases is None:
            return self._queue.capacity or math.inf
        return max(k for k, phases in self._reachable_phases.items() if phases.any())

    def max_waiting_time(self) -> float:
        queue, K = self._queue, self._queue.servers
        if self.max_number_in_system() <= K:
            return 0
        if self._reachable_phases is None:
            return math.inf
        top = queue.capacity or int(self.max_number_in_system()) + 1
        pattern = self._indicator_chain
        rates, exit = waiting_customer_chain(pattern.completions, top - K + 1)
        no_phases = np.zeros_like(self._reachable_phases[K])
        at_arrival = [self._reachable_phases.get(k, no_phases) for k in range(top, K - 1, -1)]
        waiting = rates.T @ np.concatenate([pattern.arrival_by_server_state(x) for x in at_arrival]) > 0
        waiting[: len(pattern.completions[0])] = False  # arrivals who still find it full are blocked
        return 1 + longest_path(rates > 0, waiting, exit > 0)

    def max_sojourn_time(self) -> float:
        return self.max_waiting_time() + self._service.support()[1]

    @cached_property
    def _indicator_chain(self) -> DiscreteChain:
        """The same chain with a 1 for each possible transition of a server."""
        queue, service = self._queue, self._service
        alpha, T, exit = (np.sign(part) for part in (service.alpha, service.T, service.exit))
        ones = DPH.from_chain(alpha, AbsorbingChain(T, exit, discrete=True))
        indicator_queue = MarkovianStation(queue.arrivals, ones, queue.servers, queue.capacity)
        return DiscreteChain(indicator_queue, count_server_matrices(indicator_queue))

    @cached_property
    def _reachable_phases(self) -> dict[int, StateMask] | None:
        """The phases of each level in the closed class; None if service time or queue length is unbounded."""
        if self._service.support()[1] == math.inf:
            return None
        K, N, pattern = self._queue.servers, self._queue.capacity, self._indicator_chain
        starts = cache(pattern.starts)

        @cache
        def block(k: int, j: int) -> Array:
            return pattern.block(k, j, starts(j) if j <= K else [])

        possible = {k: phases.copy() for k, phases in enumerate(self._visited)}
        changed = {k for k, phases in possible.items() if phases.any()}
        while changed:
            k = max(changed)
            changed.remove(k)
            # A path that rises by more levels than there are phases repeats a phase, so it is unbounded.
            if N is None and k > K + len(possible[k]):
                return None
            for j in range(max(k - K, 0), min(k + 1, N or k + 1) + 1):
                entered = possible[k] @ block(k, j) > 0
                known = possible.setdefault(j, np.zeros_like(entered))
                if (entered & ~known).any():
                    known |= entered
                    changed.add(j)
        return possible


class MatrixGeometricTime(Discrete):
    """A number of slots X with P(X > t) = start T^t weight, where T is the matrix of `chain`.

    `support_end` computes the largest possible value, and `atom` is P(X = 0). `log_form` builds the same
    distribution in log space.
    """

    _find_support_end: Callable[[], float] | None = None
    _atom: float | None = None
    _build_log_form: Callable[[], LogAbsorptionTime] | None = None

    def __init__(
        self,
        chain: AbsorbingChain,
        start: Array,
        weight: Array,
        support_end: Callable[[], float] | None,
        atom: float | None = None,
        log_form: Callable[[], LogAbsorptionTime] | None = None,
    ) -> None:
        self.chain, self.start, self.weight = chain, start, weight
        self._find_support_end = support_end
        self._atom = atom
        self._build_log_form = log_form

    @cached_property
    def _tail(self) -> TransientRewards:
        return tail_rewards(self.chain, self.start, self.weight)

    @property
    def atom(self) -> float:
        return max(1 - float(self.start @ self.weight), 0.0) if self._atom is None else self._atom

    def _sf(self, x: Array) -> Array:
        return self._tail(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        sf, absorbed, _ = self._tail(x).T
        return np.asarray(np.where(sf < 0.5, 1 - sf, self.atom + absorbed))

    def _density(self, x: Array) -> Array:
        return np.where(x >= 1, self._tail(np.maximum(x - 1, 0))[:, 2], self.atom)

    def _tail_transform(self, s: Numbers) -> Numbers:
        return generating_function(self.start, self.chain, self.weight, s)

    def exact_moment(self, k: int) -> Fraction:
        sums = power_sums(self.start, self.chain.apply, self.chain.solve_right, self.weight, k - 1)
        return sum((math.comb(k, p) * term for p, term in enumerate(sums)), Fraction(0))

    @cached_property
    def _phase_type(self) -> bool:
        return bool((self.weight == 1).all())

    def _moments_about_mean(self) -> list[Fraction] | None:
        return moments_about_mean(self.chain, self.start, self.atom) if self._phase_type else None

    @cached_property
    def _logs(self) -> LogAbsorptionTime:
        return require_logs(self._build_log_form)()

    def _min_accurate_value(self, part: FunctionName, x: Array) -> Array | float:
        """Unless X is phase-type, the cdf and pmf are differences of terms as large as the tail."""
        if part == "sf" or self._phase_type:
            return self._accuracy_floor()
        if part == "cdf":
            return CANCELLATION_LEVEL
        return np.asarray(np.maximum(self._accuracy_floor(), CANCELLATION_LEVEL * self.sf(x - 1)))

    def _log(self, part: FunctionName, x: Array) -> Array:
        return self._logs.read(part, x)

    def _support_min(self) -> float:
        return 0 if self.atom > CANCELLATION_LEVEL else self._logs.first_slot()

    def _checked_support_max(self) -> float:
        return require_logs(self._find_support_end)()

    def _support_max(self) -> float:
        return self._find_support_end() if self._find_support_end else math.inf


class DiscreteSolution(Solution):
    """The solution of a discrete-time queue."""

    queue: MarkovianStation

    _support_bounds: DiscreteSupportBounds | None = None
    _logs: LazyLogLevels | None = None

    def __init__(self, queue: MarkovianStation, blocks: DiscreteChain, chain: StationaryDistribution) -> None:
        self._chain = chain
        self._C = blocks.completions
        self._support_bounds = DiscreteSupportBounds(queue, blocks.visited)
        self._weights = relative_arrival_rates(queue.arrivals)
        levels = self._chain.levels
        self._logs = LazyLogLevels(partial(discrete_log_levels, queue))
        support_end = self._support_bounds.max_number_in_system
        in_system = LevelDistribution(levels.head, levels.tail, end=support_end, logs=self._logs)
        super().__init__(queue, in_system, self._chain.residual)

    def level(self, k: int) -> Array:
        return self._chain.level(k)

    @property
    def decay_rate(self) -> float:
        return self._chain.decay_rate

    def _rate_matrix(self) -> Array:
        return self._chain.R

    def _log_form_builder(
        self, time: Callable[[MarkovianStation, LazyLogLevels], LogAbsorptionTime]
    ) -> Callable[[], LogAbsorptionTime]:
        levels = self._logs or LazyLogLevels(partial(discrete_log_levels, self.queue))
        return partial(time, self.queue, levels)

    def _seen_by_arrivals(self, vector: Array) -> Array:
        """The fraction of arrivals that follow a slot ending in each server state of this level vector."""
        return np.asarray(self._weights @ vector.reshape(len(self._weights), -1))

    @property
    def loss_probability(self) -> float:
        if self.queue.capacity is None:
            return 0.0
        arrive_when_full = self._seen_by_arrivals(self.level(self.queue.capacity))
        no_completion = self._C[0]
        return float((arrive_when_full @ no_completion).sum())

    @property
    def wait_probability(self) -> float:
        return self.waiting_time.sf(0) * (1 - self.loss_probability)

    @cached_property
    @watched("computing the waiting-time distribution")
    def waiting_time(self) -> MatrixGeometricTime:
        if self.queue.capacity is None:
            return self._infinite_capacity_wait()
        return self._finite_capacity_wait(self.queue.capacity)

    def _infinite_capacity_wait(self) -> MatrixGeometricTime:
        """The waiting time with infinite capacity, by the closed form in the module docstring."""
        Z = discrete_waiting_matrix(self._C, self._chain.R)
        waiting = self._chain.between(self.queue.servers, None) @ Z
        tail = GeometricTail(waiting, Z, entered=waiting > 0)
        start = tail.theta * np.repeat(self._weights, len(self._C[0]))
        support_end = self._support_bounds.max_waiting_time if self._support_bounds else None
        chain, weight = tail.reversed_in_time()
        total = start.sum()
        log_form = self._log_form_builder(log_waiting_time)
        return MatrixGeometricTime(chain, start / total, weight * total, support_end, log_form=log_form)

    def _finite_capacity_wait(self, N: int) -> MatrixGeometricTime:
        """The waiting time with capacity N, from the chain of a tagged customer's position in the queue."""
        K = self.queue.servers
        rates, exit = waiting_customer_chain(self._C, N - K + 1)
        at_arrival = np.concatenate([self._seen_by_arrivals(self.level(k)) for k in range(N, K - 1, -1)])
        start = rates.T @ at_arrival
        start[: len(self._C[0])] = 0  # arrivals who still find it full are blocked
        arrive_when_idle = sum(self._seen_by_arrivals(self.level(k)).sum() for k in range(K))
        no_wait = float(arrive_when_idle + at_arrival @ exit)
        admitted = no_wait + float(start.sum())
        support_end = self._support_bounds.max_waiting_time if self._support_bounds else None
        chain = AbsorbingChain(rates, exit, True)
        weight = np.ones(len(exit))
        log_form = self._log_form_builder(log_waiting_time)
        return MatrixGeometricTime(chain, start / admitted, weight, support_end, no_wait / admitted, log_form)

    @cached_property
    def sojourn_time(self) -> MatrixGeometricTime:
        """The service time is independent of the waiting time, so the chain may run through it first."""
        from scipy import sparse

        wait, service = self.waiting_time, self.queue.service
        assert isinstance(service, DPH)
        serving = sparse.csr_array(service.T)
        to_waiting = sparse.csr_array(np.outer(service.exit, wait.start))
        waiting = sparse.csr_array(wait.chain.rates)
        rates = sparse.block_array([[serving, to_waiting], [None, waiting]], format="csr")
        # In the closed form every customer enters the waiting chain, and the weights account for the atom.
        no_wait = 0.0 if self.queue.capacity is None else wait.atom
        chain = AbsorbingChain(rates, np.append(service.exit * no_wait, wait.chain.exit), True)
        start = np.append(service.alpha, np.zeros(wait.chain.size))
        weight = np.append(np.ones(service.phases), wait.weight)
        support_end = self._support_bounds.max_sojourn_time if self._support_bounds else None
        log_form = self._log_form_builder(log_sojourn_time)
        return MatrixGeometricTime(chain, start, weight, support_end, 0.0, log_form)
