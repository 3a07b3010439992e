"""The blocks of the discrete-time queue, and its level vectors (He and Alfa, 2015).

In a slot the busy servers advance or finish, the arrival joins unless the system is still full, and free
servers start. The level rises by at most 1, so the chain is of GI/M/1 type. Blocks are kept as two factors,
one that advances the servers and one that starts them, and are multiplied out only when needed.
"""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.elimination import climb, on_one_scale
from qbdlib.chains.levels import GeometricTail
from qbdlib.chains.markov import Transient, TrappedError, kron, stationary_vector
from qbdlib.chains.skip_free import gm1_rate_matrix
from qbdlib.chains.stationary import Stationary
from qbdlib.processes import DPH
from qbdlib.queues.counting import Moves, Step, state_count, states

if TYPE_CHECKING:
    from qbdlib.queues.queue import Queue


class Servers(NamedTuple):
    """`advance[k][r]` takes k busy servers to the r that stay busy; `start[k]` adds one to k."""

    advance: list[list[Array]]
    start: list[Array]


def require_room(queue: "Queue", top: int, total: int) -> None:
    """For `top` states of the servers when all are busy, and `total` over all numbers of busy servers."""
    size, levels = queue.arrivals.phases * min(top, 10**100), queue.capacity or queue.servers
    needed = 4.0 * min(total, 10**100) ** 2 + (8.0 * size**2 + 2000) * (6 * queue.servers + levels + 20)
    what = f"the {queue._kendall} queue, with {size:.4g} phases in a level,"
    require_memory(needed, what, "use fewer service phases or servers, or a smaller capacity")


def counted_servers(queue: "Queue") -> Servers:
    """Each state of k servers is one of k - 1 and one more server, which finishes or moves on its own."""
    service, K = queue.service, queue.servers
    assert isinstance(service, DPH)
    m = service.phases
    require_room(queue, state_count(K, m), state_count(K, m + 1))
    steps = [Step(k, m) for k in range(K)]
    as_matrix: Any = Moves.dense if state_count(K, m) < 150 else Moves.sparse
    placed = [[as_matrix(step.starting(row)) for row in service.T] for step in steps]
    advance = [[np.ones((1, 1))]]
    for k, step in enumerate(steps):
        grown = [np.zeros((state_count(k + 1, m), state_count(r, m))) for r in range(k + 2)]
        earlier = np.cumsum(states(k, m), axis=1) - states(k, m)
        for i in range(m):
            old = np.flatnonzero(earlier[:, i] == 0)  # so that each new state is made once
            new = step.starting(np.eye(m)[i]).columns[old]
            for r, block in enumerate(advance[k]):
                rows = block[old]
                grown[r][new] += service.exit[i] * rows
                grown[r + 1][new] += rows @ placed[r][i]
        advance.append(grown)
    return Servers(advance, [step.starting(service.alpha).dense() for step in steps])


class SlotChain:
    def __init__(self, queue: "Queue", servers: Servers) -> None:
        self.queue, self._servers, self._D = queue, servers, (queue.arrivals.D0, queue.arrivals.D1)
        self._chances = np.column_stack([D.sum(axis=1) for D in self._D[::-1]])
        # _fewer[k][r] is the chance that at most r of k servers stay busy.
        self._fewer = [np.cumsum([block.sum(axis=1) for block in row], axis=0) for row in servers.advance]

    def _starts(self, busy: int) -> list[Array]:
        """For each r, the matrix that brings r busy servers up to `busy`."""
        products = [np.eye(len(self._servers.advance[busy][0]))]
        for start in self._servers.start[:busy][::-1]:
            products.append(start @ products[-1])
        return products[::-1]

    @cached_property
    def completions(self) -> list[Array]:
        """C_d: d of the K servers finish in a slot, and all start again."""
        pairs = zip(self._servers.advance[-1], self._starts(self.queue.servers), strict=True)
        return [advance @ start for advance, start in pairs][::-1]

    @cached_property
    def repeating(self) -> list[Array]:
        """A_0 to A_(K+1)."""
        C, (D0, D1) = [0 * self.completions[0], *self.completions, 0 * self.completions[0]], self._D
        return [kron(D0, C[d]) + kron(D1, C[d + 1]) for d in range(len(C) - 1)]

    def _block(self, k: int, j: int, starts: list[Array]) -> Array:
        """A_(k,j), for j <= k + 1."""
        K, busy = self.queue.servers, min(k, self.queue.servers)
        if min(k, j) >= K:
            full = k == j == self.queue.capacity
            return self.repeating[k - j + 1] + self.repeating[0] if full else self.repeating[k - j + 1]
        staying = [(D, busy - (k + arrived - j)) for arrived, D in enumerate(self._D)]
        terms = [kron(D, self._servers.advance[busy][r] @ starts[r]) for D, r in staying if 0 <= r <= busy]
        return sum(terms[1:], terms[0])

    def _falls(self, k: int, j: int) -> Array:
        """The chance of going from level k to below level j."""
        busy = min(k, self.queue.servers)
        most = busy - (k - j) - 1  # that may stay busy if nobody arrives; one fewer if somebody does
        staying = self._fewer[busy][max(most - 1, 0) : max(most + 1, 0)]
        return np.asarray((self._chances[:, 2 - len(staying) :] @ staying).ravel())

    def solve(self) -> Stationary:
        """Equations (25) to (27): R, then R_k from the top down, then the vectors from the bottom up."""
        K, N = self.queue.servers, self.queue.capacity
        R = gm1_rate_matrix(self.repeating) if N is None else None
        ratios = {} if R is None else dict.fromkeys(range(K + 1, 2 * K + 1), R)
        for j in range(N or K, -1, -1):
            starts, highest = self._starts(j) if j <= K else [], min(j + K, N or j + K)
            total = np.column_stack([self._block(highest, j, starts), self._falls(highest, j)])
            for k in range(highest - 1, j - 1, -1):
                total = ratios[k + 1] @ total + np.column_stack(
                    [self._block(k, j, starts), self._falls(k, j)]
                )
            if j == 0:
                break
            try:
                ratios[j] = Transient(total[:, :-1], total[:, -1]).left(self._block(j - 1, j, starts))
            except TrappedError:  # as with an arrival in every slot: the lower levels are left for good
                break
        # One more state stands for the lower levels, from which the chain comes back.
        first = stationary_vector(np.vstack([total, np.ones(len(total) + 1)]))[:-1]
        head = [np.zeros(len(self._D[0]) * len(self._servers.advance[min(k, K)][0])) for k in range(j)]
        head += list(on_one_scale(*climb(first, (ratios[k] for k in range(j + 1, (N or K) + 1)))))
        tail = None if R is None else GeometricTail(head[-1] @ R, R)
        # The flows into and out of the system must balance, which no step above has used.
        served = [(k, vector) for k, vector in enumerate(head)] + ([(K, tail.total(0))] if tail else [])
        arriving = sum(self.per_server_state(vector).sum() for _, vector in served)
        lost = self.per_server_state(head[-1]) @ self._servers.advance[K][K].sum(axis=1) if N else 0
        leaving = sum(
            v.reshape(len(self._D[0]), -1).sum(axis=0) @ self._fewer[min(k, K)][:-1].sum(axis=0)
            for k, v in served
        )
        return Stationary(head, tail, float(abs(arriving - lost - leaving) / arriving))

    def per_server_state(self, vector: Array) -> Array:
        """The chance of an arrival in the next slot, by the servers' state."""
        return np.asarray(self._D[1].sum(axis=1) @ vector.reshape(len(self._D[1]), -1))
