"""The GI/M/1-type chain of the discrete-time DMAP/DPH/c queue, and its solution (He and Alfa, 2015).

In each slot, the busy servers first change phase or complete service. Then an arrival joins, unless the
system is still full, and finally the free servers start new services. The level rises by at most 1, so the
chain is of GI/M/1 type. Each block is stored as two factors, one that advances the servers and one that
starts them, and the product is formed only when needed. As in the paper, K is the number of servers.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import EPS, Array, require_memory
from qbdlib._progress import counted
from qbdlib.chains.block_elimination import back_substitution, level_rate_matrix
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.chains.mg1_gm1 import gm1_rate_matrix
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.numerics.communicating_classes import LevelGraph, StateMask
from qbdlib.numerics.gth import kron, stationary_vector
from qbdlib.processes import DPH
from qbdlib.queues.station.blocks.server_states import ServerIndexMap, SparseEntries, state_count, states
from qbdlib.queues.station.model import MarkovianStation


class SlotServerMatrices(NamedTuple):
    """The transition matrices of the server state in one slot.

    `advance[k][r]` takes k busy servers to the r that stay busy. `start[k]` adds a new service to k busy
    servers.
    """

    advance: list[list[Array]]
    start: list[Array]


def check_discrete_memory(queue: MarkovianStation, top: int, total: int) -> None:
    """Raise an error if the chain would not fit in memory.

    There are `top` server states when all servers are busy, and `total` over all numbers of busy servers.
    """
    size = queue.arrivals.phases * min(top, 10**100)
    levels = queue.capacity or queue.servers
    for_servers = 4.0 * min(total, 10**100) ** 2
    bytes_per_block = 8.0 * size**2 + 2000
    blocks = 6 * queue.servers + levels + 20
    needed = for_servers + blocks * bytes_per_block
    what = f"the {queue.kendall} queue, with {size:.4g} phases in a level,"
    require_memory(needed, what, "use fewer service phases or servers, or a smaller capacity")


def count_server_matrices(queue: MarkovianStation) -> SlotServerMatrices:
    """The server matrices when a state counts the servers in each phase, by recursion on the busy servers.

    A state of k servers is a state of k - 1 servers and one more server, which completes service or changes
    phase independently of the others.
    """
    service, K = queue.service, queue.servers
    assert isinstance(service, DPH)
    m = service.phases
    check_discrete_memory(queue, state_count(K, m), state_count(K, m + 1))
    steps = [ServerIndexMap(k, m) for k in range(K)]
    as_matrix: Any = SparseEntries.dense if state_count(K, m) < 150 else SparseEntries.sparse
    placed = [[as_matrix(step.starting(row)) for row in service.T] for step in steps]
    advance = [[np.ones((1, 1))]]
    for k, step in counted(enumerate(steps), "servers", K):
        grown = [np.zeros((state_count(k + 1, m), state_count(r, m))) for r in range(k + 2)]
        earlier = np.cumsum(states(k, m), axis=1) - states(k, m)
        for i in range(m):
            old = np.flatnonzero(earlier[:, i] == 0)  # so that each new state is generated once
            new = step.starting(np.eye(m)[i]).columns[old]
            for r, block in enumerate(advance[k]):
                rows = block[old]
                grown[r][new] += service.exit[i] * rows
                grown[r + 1][new] += rows @ placed[r][i]
        advance.append(grown)
    return SlotServerMatrices(advance, [step.starting(service.alpha).dense() for step in steps])


def waiting_customer_chain(C: list[Array], positions: int) -> tuple[Any, Array]:
    """A waiting customer's sparse one-slot transition matrix, and the probabilities of starting service.

    A state consists of the number of waiting customers ahead, in decreasing order, and the server state.
    """
    from scipy import sparse

    K, size = len(C) - 1, len(C[0])
    require_memory(60 * positions * K * size**2, "the waiting-time distribution", "use a smaller capacity")
    terms = [
        sparse.kron(sparse.eye_array(positions, k=d), block, "csr") for d, block in enumerate(C[:positions])
    ]
    at_least = np.cumsum([np.zeros(size), *(block.sum(axis=1) for block in C[::-1])], axis=0)[::-1]
    needed = np.minimum(np.arange(positions, 0, -1), K + 1)
    return sparse.csr_array(sum(terms[1:], terms[0])), at_least[needed].ravel()


class DiscreteChain(Shareable):
    """The blocks of the discrete-time queue's chain, and its stationary distribution by level reduction."""

    visited: list[StateMask]
    """After `solve`, the phases of each stored level that are positive on that level's own scale."""

    def __init__(self, queue: MarkovianStation, servers: SlotServerMatrices) -> None:
        self.queue = queue
        self._servers = servers
        self._D = queue.arrivals.D0, queue.arrivals.D1
        self._arrival_probabilities = np.column_stack([D.sum(axis=1) for D in self._D[::-1]])
        # _staying_cdf[k][r] is the probability that at most r of k servers stay busy.
        self._staying_cdf = [
            np.cumsum([block.sum(axis=1) for block in row], axis=0) for row in servers.advance
        ]

    def starts(self, busy: int) -> list[Array]:
        """For each r, the matrix that brings r busy servers up to `busy`."""
        products = [np.eye(len(self._servers.advance[busy][0]))]
        for start in self._servers.start[:busy][::-1]:
            products.append(start @ products[-1])
        return products[::-1]

    @cached_property
    def completions(self) -> list[Array]:
        """The matrices C_d: d of the K servers complete service in a slot, and all of them start again."""
        pairs = zip(self._servers.advance[-1], self.starts(self.queue.servers), strict=True)
        return [advance @ start for advance, start in pairs][::-1]

    @cached_property
    def repeating(self) -> list[Array]:
        """The repeating blocks A_0 to A_(K+1)."""
        D0, D1 = self._D
        zero = np.zeros_like(self.completions[0])
        C = [zero, *self.completions, zero]
        return [kron(D0, C[d]) + kron(D1, C[d + 1]) for d in range(len(C) - 1)]

    def block(self, k: int, j: int, starts: list[Array]) -> Array:
        """The block A_(k,j) from level k to level j, for j <= k + 1."""
        K, busy = self.queue.servers, min(k, self.queue.servers)
        if min(k, j) >= K:
            full = k == j == self.queue.capacity
            return self.repeating[k - j + 1] + self.repeating[0] if full else self.repeating[k - j + 1]
        terms = []
        for arrived, D in enumerate(self._D):
            finished = k + arrived - j
            staying = busy - finished
            if 0 <= staying <= busy:
                terms.append(kron(D, self._servers.advance[busy][staying] @ starts[staying]))
        return sum(terms[1:], terms[0])

    def _probability_below(self, k: int, j: int) -> Array:
        """The probability of a transition from each phase of level k to a level below j."""
        busy = min(k, self.queue.servers)
        # At most this many servers may stay busy if nobody arrives, and one fewer if somebody does.
        max_staying = busy - (k - j) - 1
        staying = self._staying_cdf[busy][max(max_staying - 1, 0) : max(max_staying + 1, 0)]
        return np.asarray((self._arrival_probabilities[:, 2 - len(staying) :] @ staying).ravel())

    def _size(self, k: int) -> int:
        return len(self._D[0]) * len(self._servers.advance[min(k, self.queue.servers)][0])

    def _censored_block(self, j: int, ratios: dict[int, Array], blocks: dict[int, Array]) -> Array:
        """The sum over k >= j of R_(j+1) ... R_k `blocks[k]`: transitions from j, higher levels censored."""
        total = blocks[max(blocks)]
        for k in range(max(blocks) - 1, j - 1, -1):
            total = blocks[k] + ratios[k + 1] @ total
        return total

    def _source_levels(self, j: int, lowest: int) -> range:
        """The levels, from `lowest` on, that can fall to level j in a slot."""
        highest = j + self.queue.servers
        return range(lowest, min(highest, self.queue.capacity or highest) + 1)

    def _significant_blocks(self, j: int, starts: list[Array], growth: dict[int, float]) -> dict[int, Array]:
        """The blocks into level j from the levels k >= j that contribute to the censored chain.

        Each block has an extra last column, for the transitions to below level j. `growth[k]` is the largest
        row sum of R_k. The products of these sums bound the contribution of the higher levels to any entry. A
        level is omitted if it cannot change a digit of the smallest entry.
        """
        own, *higher = self._source_levels(j, j)

        def into(k: int) -> Array:
            return np.column_stack([self.block(k, j, starts), self._probability_below(k, j)])

        blocks = {own: into(own)}
        with np.errstate(over="ignore", invalid="ignore"):
            bounds = np.cumprod([growth[k] for k in higher])
            tail_bounds = np.cumsum(bounds[::-1])[::-1]
        threshold = EPS * blocks[own].min()
        for k, bound in zip(higher, tail_bounds, strict=True):
            if bound < threshold:
                break
            blocks[k] = into(k)
        return blocks

    def _require_one_class(self, top: int, ratios: dict[int, Array]) -> None:
        """Raise an error if there are several closed classes. The chain must return from above `top`."""

        def transitions() -> Iterator[tuple[int, int, Array]]:
            for j in range(top + 1):
                starts = self.starts(j) if j <= self.queue.servers else []
                blocks = {k: self.block(k, j, starts) for k in self._source_levels(j, max(j - 1, 0))}
                yield from ((k, j, block) for k, block in blocks.items() if k < top)
                if top in blocks:
                    yield top, j, self._censored_block(top, ratios, blocks)

        graph = LevelGraph([self._size(k) for k in range(top + 1)], transitions())
        advice = "simulate() follows it from an empty start, and a little randomness in the times joins them"
        graph.closed_class(f"the {self.queue.kendall} queue", advice=advice)

    def solve(self) -> StationaryDistribution:
        """The stationary distribution, by equations (25) to (27) of He and Alfa (2015).

        First R is computed, then the R_k from the top level down, and then the level vectors from the bottom
        up.
        """
        K, N = self.queue.servers, self.queue.capacity
        R = gm1_rate_matrix(self.repeating) if N is None else None
        ratios = {} if R is None else dict.fromkeys(range(K + 1, 2 * K + 1), R)
        growth = {} if R is None else dict.fromkeys(ratios, float(R.sum(axis=1).max()))
        for j in counted(range(N or K, -1, -1), "levels", (N or K) + 1):
            starts = self.starts(j) if j <= K else []
            blocks = self._significant_blocks(j, starts, growth)
            total = self._censored_block(j, ratios, blocks)
            censored, exits = total[:, :-1], total[:, -1]
            ratio = level_rate_matrix(censored, exits, self.block(j - 1, j, starts)) if j else None
            if ratio is None:
                break
            ratios[j] = ratio
            growth[j] = float(ratio.sum(axis=1).max())
        # Level j is the lowest whose probability does not underflow.
        if j:
            self._require_one_class(j, ratios)
            # One more state stands for the lower levels, from which the chain returns.
            censored = np.vstack([total, np.ones(len(total) + 1)])
        first = stationary_vector(censored, f"level {j} of the {self.queue.kendall} queue")[: len(total)]
        scaled = back_substitution(first, [ratios[k] for k in range(j + 1, (N or K) + 1)])
        empty = [np.zeros(self._size(k)) for k in range(j)]
        head = [*empty, *scaled.on_common_scale()]
        self.visited = [vector > 0 for vector in [*empty, *scaled.vectors]]
        tail = None if R is None else GeometricTail(head[-1] @ R, R, entered=self.visited[-1] @ (R > 0))
        return StationaryDistribution(head, tail, self._flow_imbalance(head, tail))

    def _flow_imbalance(self, head: list[Array], tail: GeometricTail | None) -> float:
        """The relative difference between the flows into and out of the system: an independent check."""
        K = self.queue.servers
        levels = list(enumerate(head))
        lost = 0.0
        if tail is None:
            nobody_leaves = self._servers.advance[K][K].sum(axis=1)
            lost = float(self.arrival_by_server_state(head[-1]) @ nobody_leaves)
        else:
            levels.append((K, tail.total(0)))
        arriving = leaving = 0.0
        for k, vector in levels:
            servers = vector.reshape(len(self._D[0]), -1).sum(axis=0)
            mean_completions = self._staying_cdf[min(k, K)][:-1].sum(axis=0)
            arriving += self.arrival_by_server_state(vector).sum()
            leaving += servers @ mean_completions
        return float(abs(arriving - lost - leaving) / arriving)

    def arrival_by_server_state(self, vector: Array | StateMask) -> Array:
        """The joint probability of each server state and of an arrival in the next slot."""
        return np.asarray(self._D[1].sum(axis=1) @ vector.reshape(len(self._D[1]), -1))
