"""The states of identical PH servers, as counts of servers per phase (Ramaswami, 1985; He and Alfa, 2015).

With k busy servers and m phases there are C(k + m - 1, k) such states, against m^k if the phase of every
server is tracked. States are ordered by the count in the last phase, then by the count in the phase before
it, and so on. This gives the index of each state in closed form. Every transition matrix has at most m^2
entries in a row.
"""

import math
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import PH

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MAX_CACHED_SIZE = 1000  # states times phases


def state_count(busy: int, phases: int) -> int:
    """The number of ways to distribute `busy` identical servers over the phases."""
    return math.comb(busy + phases - 1, phases - 1)


def states_between(low: int, high: int, servers: int, phases: int) -> int:
    """The total number of server states in the levels from `low` to `high`."""
    with_queue = max(high - max(low - 1, servers), 0) * state_count(servers, phases)
    if low > servers:
        return with_queue
    below = state_count(low - 1, phases + 1) if low else 0
    return state_count(min(high, servers), phases + 1) - below + with_queue


def states(busy: int, phases: int) -> NDArray[np.intp]:
    """One row for each state: the number of servers in each phase."""
    counts = np.full((1, 1), busy, dtype=np.intp)  # the first column holds those not yet placed
    for _ in range(phases - 1):
        choices = counts[:, 0] + 1
        counts = np.repeat(counts, choices, axis=0)
        placed = np.arange(len(counts)) - np.repeat(np.cumsum(choices) - choices, choices)
        counts = np.column_stack([counts[:, 0] - placed, placed, counts[:, 1:]])
    return counts


class SparseEntries(NamedTuple):
    """A sparse matrix in coordinate (COO) format, with no repeated entry."""

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    values: Array
    shape: tuple[int, int]

    def dense(self) -> Array:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = self.values
        return matrix

    def sparse(self) -> "csr_array":
        from scipy.sparse import csr_array

        return csr_array((self.values, (self.rows, self.columns)), shape=self.shape)


class ServerIndexMap:
    """The index map from the states of `busy` servers to those with one more server in a given phase."""

    def __init__(self, busy: int, phases: int) -> None:
        fewer = states(busy, phases)
        # table[j, k] is the number of states of k servers in j + 1 phases.
        table = np.ones((phases, busy + 2), dtype=np.intp)
        for row in range(1, phases):
            table[row] = np.cumsum(table[row - 1])
        # An index is a sum over phases j >= 1 of table[j, s_j] - table[j, s_(j-1)], with s the running
        # total of the counts. One more server in phase i raises s_j by 1 for every j >= i.
        total, j = np.cumsum(fewer, axis=1), np.arange(phases)
        gain = table[j, total + 1] - table[j, total]
        gain[:, 0] = 0
        loss = np.zeros_like(gain)
        loss[:, :-1] = table[j[1:], total[:, :-1] + 1] - table[j[1:], total[:, :-1]]
        self._from = np.arange(len(fewer))
        self._to = self._from[:, None] + np.cumsum((gain - loss)[:, ::-1], axis=1)[:, ::-1]
        self._count = fewer + 1
        self._sizes = len(fewer), state_count(busy + 1, phases)

    def starting(self, alpha: Array) -> SparseEntries:
        """A server starts, in a phase drawn from alpha."""
        (used,) = alpha.nonzero()
        values = alpha[None, used].repeat(len(self._from), axis=0).ravel()
        return SparseEntries(self._from.repeat(len(used)), self._to[:, used].ravel(), values, self._sizes)

    def finishing(self, exit: Array) -> SparseEntries:
        """One of the busy + 1 servers completes service, at the exit rate of its phase."""
        (used,) = exit.nonzero()
        values = (self._count[:, used] * exit[used]).ravel()
        rows, columns = self._to[:, used].ravel(), self._from.repeat(len(used))
        return SparseEntries(rows, columns, values, self._sizes[::-1])

    def moving(self, rates: Array) -> SparseEntries:
        """One of the busy + 1 servers changes phase; `rates` has a zero diagonal."""
        old, new = rates.nonzero()
        values = (self._count[:, old] * rates[old, new]).ravel()
        size = self._sizes[1]
        return SparseEntries(self._to[:, old].ravel(), self._to[:, new].ravel(), values, (size, size))


_cached_index_map = lru_cache(maxsize=256)(ServerIndexMap)


def server_index_map(busy: int, phases: int) -> ServerIndexMap:
    """The index map from `busy` servers. Small maps are cached: they cost more to build than to use."""
    is_small = state_count(busy, phases) * phases <= _MAX_CACHED_SIZE
    return _cached_index_map(busy, phases) if is_small else ServerIndexMap(busy, phases)


class BusyServers:
    """The sparse transition matrices of `busy` servers.

    `start` leads from one server fewer, `finish` leads to one server fewer, and `move` holds the phase
    changes.
    """

    def __init__(self, service: PH, busy: int) -> None:
        step = server_index_map(busy - 1, service.phases)
        self.start = step.starting(service.alpha)
        self.finish = step.finishing(service.exit)
        self.move = step.moving(off_diagonal(service.T))

    @cached_property
    def complete(self) -> SparseEntries:
        """A server completes a service and immediately starts the next."""
        product = (self.finish.sparse() @ self.start.sparse()).tocoo()
        return SparseEntries(product.row, product.col, product.data, product.shape)


def diagonal(size: int, value: float) -> SparseEntries:
    """`value` times the identity matrix."""
    return SparseEntries(np.arange(size), np.arange(size), np.full(size, value), (size, size))
