"""The solution of a queue in discrete time. A wait is the number of slots from arrival to start.

An arrival who follows a slot that ended with K + j present waits for j + 1 completions. If C_d holds d
completions in a slot, the unbounded line has

    P(W > t) = pi_K (I - R)^-1 Z^(t+1) (D1 1 (x) 1) / rate,        Z = sum R^d (I (x) C_d),

because Z commutes with R. With a capacity, the customer's place in the line is followed instead.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._distribution import Discrete, power_sums
from qbdlib.chains.absorbing import AbsorbingChain, Readings
from qbdlib.chains.levels import GeometricTail
from qbdlib.chains.markov import kron
from qbdlib.processes import DPH
from qbdlib.queues.discrete_blocks import SlotChain, counted_servers
from qbdlib.queues.solution import Solution

if TYPE_CHECKING:
    from qbdlib.queues.queue import Queue


class SlotTime(Discrete):
    """P(X > t) = start T^t weight."""

    def __init__(self, chain: AbsorbingChain, start: Array, weight: Array) -> None:
        self.chain, self.start, self.weight = chain, start, weight
        self._readings = Readings(chain, start, np.append(weight, 0)[:, None])

    def _sf(self, x: Array) -> Array:
        return self._readings(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        return 1 - self._sf(x)

    def _density(self, x: Array) -> Array:
        return np.asarray(self.sf(x - 1) - self._sf(x))

    def _moment(self, k: int) -> float:
        sums = power_sums(self.chain.right, self.chain.apply, self.weight, k - 1)
        return float(sum(math.comb(k, p) * self.start @ column for p, column in enumerate(sums)))


class DiscreteSolution(Solution):
    def __init__(self, queue: "Queue") -> None:
        slots = SlotChain(queue, counted_servers(queue))
        self._chain, self._C = slots.solve(), slots.completions
        self._weights = queue.arrivals.D1.sum(axis=1) / queue.arrivals.rate
        super().__init__(queue, self._chain.levels, self._chain.residual)

    def level(self, k: int) -> Array:
        return self._chain.level(k)

    @property
    def decay_rate(self) -> float:
        return self._chain.decay_rate

    def _seen(self, k: int) -> Array:
        return np.asarray(self._weights @ self.level(k).reshape(len(self._weights), -1))

    @property
    def loss_probability(self) -> float:
        return (
            0.0
            if self.queue.capacity is None
            else float((self._seen(self.queue.capacity) @ self._C[0]).sum())
        )

    @property
    def wait_probability(self) -> float:
        return self.waiting_time.sf(0) * (1 - self.loss_probability)

    @cached_property
    def waiting_time(self) -> SlotTime:
        K, N, C = self.queue.servers, self.queue.capacity, self._C
        if N is None:
            same = np.eye(len(self._weights))
            Z = kron(same, C[-1])
            for block in C[-2::-1]:
                Z = kron(same, block) + self._chain.R @ Z
            tail = GeometricTail(self._chain._between(K, None) @ Z, Z)
            start = tail.theta * np.repeat(self._weights, len(C[0]))
            return SlotTime(tail._chain, start / start.sum(), tail._first * start.sum())
        from scipy import sparse

        # States: the number ahead in the line, from the most to none, and the servers' state.
        places, size = N - K + 1, len(C[0])
        require_memory(60 * places * K * size**2, "the distribution of the wait", "use a smaller capacity")
        terms = [
            sparse.kron(sparse.eye_array(places, k=d), block, "csr") for d, block in enumerate(C[:places])
        ]
        rates = sparse.csr_array(sum(terms[1:], terms[0]))
        more = np.cumsum([np.zeros(size), *(block.sum(axis=1) for block in C[::-1])], axis=0)[::-1]
        exit = more[np.minimum(np.arange(places, 0, -1), K + 1)].ravel()
        start = rates.T @ np.concatenate([self._seen(k) for k in range(N, K - 1, -1)])
        start[:size] = 0  # those who still find the system full are lost
        return SlotTime(
            AbsorbingChain(rates, exit, True), start / (1 - self.loss_probability), np.ones(len(exit))
        )

    @cached_property
    def sojourn_time(self) -> SlotTime:
        """A service time is independent of the wait, so it may as well come first."""
        from scipy import sparse

        wait, service = self.waiting_time, self.queue.service
        assert isinstance(service, DPH)
        parts = [[service.T, np.outer(service.exit, wait.start)], [None, wait.chain.rates]]
        rates = sparse.block_array(
            [[x if x is None else sparse.csr_array(x) for x in row] for row in parts], format="csr"
        )
        exit = np.append(service.exit * max(1 - wait.start.sum(), 0), wait.chain.exit)
        start = np.append(service.alpha, np.zeros(wait.chain.size))
        return SlotTime(
            AbsorbingChain(rates, exit, True), start, np.append(np.ones(service.phases), wait.weight)
        )
