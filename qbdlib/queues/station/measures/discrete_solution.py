"""The solution of a queue in discrete time. A wait is the number of slots from arrival to start.

An arrival who follows a slot that ended with K + j present waits for j + 1 completions. If C_d holds d
completions in a slot, the unbounded line has

    P(W > t) = pi_K (I - R)^-1 Z^(t+1) (D1 1 (x) 1) / rate,        Z = sum R^d (I (x) C_d),

because Z commutes with R. With a capacity, the customer's place in the line is followed instead.

The most customers and the longest wait that a slotted queue can ever have, however unlikely they are.

Their probabilities may underflow, so the chain is built again with a 1 for each possible move of a server.
Its entries then count paths, and a positive one means that the move can happen.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, cached_property, partial

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib._progress import watched
from qbdlib.chains.absorbing import AbsorbingChain, Readings, tail_readings
from qbdlib.chains.central_moments import moments_about_mean
from qbdlib.chains.level_distribution import GeometricTail, LevelDistribution
from qbdlib.chains.logspace.absorbing import CANCELLED, LogTime
from qbdlib.chains.logspace.levels import Deferred, require_logs
from qbdlib.chains.resolvent import generating_function
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.distributions.base import Discrete, Part
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.numerics.communicating_classes import Marks, longest_path
from qbdlib.numerics.exact_moments import power_sums
from qbdlib.processes import DPH
from qbdlib.queues.station.blocks.dmap_dph_c import DiscreteChain, counted_servers, place_in_line
from qbdlib.queues.station.measures.discrete_logspace import log_sojourn, log_wait, slot_logs
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.measures.waiting.tagged_chains import line_matrix
from qbdlib.queues.station.model import MarkovianStation


class SlotLimits(Shareable):
    """`visited` marks some states of the closed class, level by level; the rest is what they lead to."""

    def __init__(self, queue: MarkovianStation, visited: list[Marks]) -> None:
        assert isinstance(queue.service, DPH)
        self._queue, self._service, self._visited = queue, queue.service, visited

    def most_present(self) -> float:
        if self._possible is None:
            return self._queue.capacity or math.inf
        return max(k for k, phases in self._possible.items() if phases.any())

    def longest_wait(self) -> float:
        queue, K = self._queue, self._queue.servers
        if self.most_present() <= K:
            return 0
        if self._possible is None:
            return math.inf
        top = queue.capacity or int(self.most_present()) + 1
        rates, exit = place_in_line(self._pattern.completions, top - K + 1)
        nobody = np.zeros_like(self._possible[K])
        found = [self._possible.get(k, nobody) for k in range(top, K - 1, -1)]
        waiting = rates.T @ np.concatenate([self._pattern.per_server_state(x) for x in found]) > 0
        waiting[: len(self._pattern.completions[0])] = False  # those who still find the system full are lost
        return 1 + longest_path(rates > 0, waiting, exit > 0)

    def longest_sojourn(self) -> float:
        return self.longest_wait() + self._service.support()[1]

    @cached_property
    def _pattern(self) -> DiscreteChain:
        queue, service = self._queue, self._service
        alpha, T, exit = (np.sign(part) for part in (service.alpha, service.T, service.exit))
        ones = DPH.from_chain(alpha, AbsorbingChain(T, exit, discrete=True))
        twin = MarkovianStation(queue.arrivals, ones, queue.servers, queue.capacity)
        return DiscreteChain(twin, counted_servers(twin))

    @cached_property
    def _possible(self) -> dict[int, Marks] | None:
        """Each level's phases in the closed class; None if a service or the line can be of any length."""
        if self._service.support()[1] == math.inf:
            return None
        K, N, pattern = self._queue.servers, self._queue.capacity, self._pattern
        starts = cache(pattern.starts)

        @cache
        def block(k: int, j: int) -> Array:
            return pattern.block(k, j, starts(j) if j <= K else [])

        possible = {k: phases.copy() for k, phases in enumerate(self._visited)}
        changed = {k for k, phases in possible.items() if phases.any()}
        while changed:
            k = max(changed)
            changed.remove(k)
            # A path that climbs more levels than there are phases repeats a phase, and so can climb for ever.
            if N is None and k > K + len(possible[k]):
                return None
            for j in range(max(k - K, 0), min(k + 1, N or k + 1) + 1):
                entered = possible[k] @ block(k, j) > 0
                known = possible.setdefault(j, np.zeros_like(entered))
                if (entered & ~known).any():
                    known |= entered
                    changed.add(j)
        return possible


class SlotTime(Discrete):
    """P(X > t) = start T^t weight. `latest` finds the largest possible value, and `atom` is P(X = 0).

    `in_logs` gives the same time in logarithms.
    """

    _latest: Callable[[], float] | None = None
    _atom: float | None = None
    _in_logs: Callable[[], LogTime] | None = None

    def __init__(
        self,
        chain: AbsorbingChain,
        start: Array,
        weight: Array,
        latest: Callable[[], float] | None,
        atom: float | None = None,
        in_logs: Callable[[], LogTime] | None = None,
    ) -> None:
        self.chain, self.start, self.weight = chain, start, weight
        self._latest = latest
        self._atom = atom
        self._in_logs = in_logs

    @cached_property
    def _tail(self) -> Readings:
        return tail_readings(self.chain, self.start, self.weight)

    @property
    def atom(self) -> float:
        return max(1 - float(self.start @ self.weight), 0.0) if self._atom is None else self._atom

    def _sf(self, x: Array) -> Array:
        return self._tail(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        beyond, ended, _ = self._tail(x).T
        return np.asarray(np.where(beyond < 0.5, 1 - beyond, self.atom + ended))

    def _density(self, x: Array) -> Array:
        return np.where(x >= 1, self._tail(np.maximum(x - 1, 0))[:, 2], self.atom)

    def _tail_transform(self, s: Numbers) -> Numbers:
        return generating_function(self.start, self.chain, self.weight, s)

    def exact_moment(self, k: int) -> Fraction:
        sums = power_sums(self.start, self.chain.apply, self.chain.right, self.weight, k - 1)
        return sum((math.comb(k, p) * term for p, term in enumerate(sums)), Fraction(0))

    @cached_property
    def _phase_type(self) -> bool:
        return bool((self.weight == 1).all())

    def _moments_about_mean(self) -> list[Fraction] | None:
        return moments_about_mean(self.chain, self.start, self.atom) if self._phase_type else None

    @cached_property
    def _logs(self) -> LogTime:
        return require_logs(self._in_logs)()

    def _least_trusted(self, part: Part, x: Array) -> Array | float:
        """With a weight, the plain cdf and pmf are differences of terms as large as the tail."""
        if part == "sf" or self._phase_type:
            return self._floor()
        if part == "cdf":
            return CANCELLED
        return np.asarray(np.maximum(self._floor(), CANCELLED * self.sf(x - 1)))

    def _log(self, part: Part, x: Array) -> Array:
        return self._logs.read(part, x)

    def _beginning(self) -> float:
        return 0 if self.atom > CANCELLED else self._logs.first_slot()

    def _known_end(self) -> float:
        return require_logs(self._latest)()

    def _end(self) -> float:
        return self._latest() if self._latest else math.inf


class DiscreteSolution(Solution):
    queue: MarkovianStation

    _limits: SlotLimits | None = None
    _logs: Deferred | None = None

    def __init__(self, queue: MarkovianStation, slots: DiscreteChain, chain: StationaryDistribution) -> None:
        self._chain = chain
        self._C = slots.completions
        self._limits = SlotLimits(queue, slots.visited)
        self._weights = queue.arrivals.D1.sum(axis=1) / queue.arrivals.rate
        levels = self._chain.levels
        self._logs = Deferred(partial(slot_logs, queue))
        present = LevelDistribution(levels.head, levels.tail, end=self._limits.most_present, logs=self._logs)
        super().__init__(queue, present, self._chain.residual)

    def level(self, k: int) -> Array:
        return self._chain.level(k)

    @property
    def decay_rate(self) -> float:
        return self._chain.decay_rate

    def _rate_matrix(self) -> Array:
        return self._chain.R

    def _in_logs(self, time: Callable[[MarkovianStation, Deferred], LogTime]) -> Callable[[], LogTime]:
        levels = self._logs or Deferred(partial(slot_logs, self.queue))
        return partial(time, self.queue, levels)

    def _seen(self, vector: Array) -> Array:
        """The share of arrivals that follow each state of the servers."""
        return np.asarray(self._weights @ vector.reshape(len(self._weights), -1))

    @property
    def loss_probability(self) -> float:
        if self.queue.capacity is None:
            return 0.0
        find_it_full = self._seen(self.level(self.queue.capacity))
        nobody_leaves = self._C[0]
        return float((find_it_full @ nobody_leaves).sum())

    @property
    def wait_probability(self) -> float:
        return self.waiting_time.sf(0) * (1 - self.loss_probability)

    @cached_property
    @watched("following the wait")
    def waiting_time(self) -> SlotTime:
        if self.queue.capacity is None:
            return self._unbounded_wait()
        return self._tagged_wait(self.queue.capacity)

    def _unbounded_wait(self) -> SlotTime:
        Z = line_matrix(self._C, self._chain.R)
        waiting = self._chain.between(self.queue.servers, None) @ Z
        tail = GeometricTail(waiting, Z, entered=waiting > 0)
        start = tail.theta * np.repeat(self._weights, len(self._C[0]))
        latest = self._limits.longest_wait if self._limits else None
        chain, weight = tail.reversed_in_time()
        total = start.sum()
        return SlotTime(chain, start / total, weight * total, latest, in_logs=self._in_logs(log_wait))

    def _tagged_wait(self, N: int) -> SlotTime:
        K = self.queue.servers
        rates, exit = place_in_line(self._C, N - K + 1)
        found = np.concatenate([self._seen(self.level(k)) for k in range(N, K - 1, -1)])
        start = rates.T @ found
        start[: len(self._C[0])] = 0  # those who still find the system full are lost
        find_one_free = sum(self._seen(self.level(k)).sum() for k in range(K))
        at_once = float(find_one_free + found @ exit)
        admitted = at_once + float(start.sum())
        latest = self._limits.longest_wait if self._limits else None
        chain = AbsorbingChain(rates, exit, True)
        weight = np.ones(len(exit))
        return SlotTime(chain, start / admitted, weight, latest, at_once / admitted, self._in_logs(log_wait))

    @cached_property
    def sojourn_time(self) -> SlotTime:
        """A service time is independent of the wait, so it may as well come first."""
        from scipy import sparse

        wait, service = self.waiting_time, self.queue.service
        assert isinstance(service, DPH)
        serving = sparse.csr_array(service.T)
        handover = sparse.csr_array(np.outer(service.exit, wait.start))
        waiting = sparse.csr_array(wait.chain.rates)
        rates = sparse.block_array([[serving, handover], [None, waiting]], format="csr")
        # In the closed form everybody enters the chain, and the weights tell who waits.
        outside = 0.0 if self.queue.capacity is None else wait.atom
        chain = AbsorbingChain(rates, np.append(service.exit * outside, wait.chain.exit), True)
        start = np.append(service.alpha, np.zeros(wait.chain.size))
        weight = np.append(np.ones(service.phases), wait.weight)
        latest = self._limits.longest_sojourn if self._limits else None
        return SlotTime(chain, start, weight, latest, 0.0, self._in_logs(log_sojourn))
