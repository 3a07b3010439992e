"""The blocks of a queue with batch arrivals and PH service. Its level falls by one, but rises by a batch.

The phases are those of `continuous`. A batch starts as many services as there are free servers.
"""

from functools import cached_property

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.finite.hessenberg_elimination import Row
from qbdlib.chains.ramaswami import come_down
from qbdlib.numerics.gth import kron, off_diagonal
from qbdlib.processes import BMAP, PH
from qbdlib.queues.station.blocks.map_ph_c import Blocks
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.model import MarkovianStation, StationModel


class BatchBlocks:
    """`singly` is the same station with one customer for each batch."""

    def __init__(self, station: StationModel) -> None:
        arrivals, service, patience = station.arrivals, station.service, station.patience
        assert isinstance(arrivals, BMAP)
        assert isinstance(service, PH)
        self.D, self.servers, self._kendall = arrivals.blocks, station.servers, station.kendall
        self.singly = MarkovianStation(arrivals.epochs, service, station.servers, station.capacity, patience)
        self.blocks = Blocks(self.singly)
        self._size = float(min(arrivals.phases * state_count(self.servers, service.phases), 10**140))
        self.require_room(self.servers)
        self._at = [self.blocks.servers_at(busy) for busy in range(1, self.servers + 1)]

    def require_room(self, levels: float) -> None:
        what = f"the {self._kendall} queue, with {self._size:.4g} phases in a level,"
        need = 8 * self._size**2 * (2 * levels + 12 * len(self.D)) + 500 * levels
        require_memory(need, what, "use fewer service phases, servers or levels, or call simulate()")

    def start(self, n: int) -> Array:
        """How the servers' state changes when one more joins n."""
        return self._at[n][0] if n < self.servers else np.eye(len(self._at[-1][2]))

    def all_busy(self, n: int, vector: Array) -> Array:
        """A vector of level n, a row for each arrival phase, once the free servers have started too."""
        rows = vector.reshape(self.D.shape[1], -1)
        for busy in range(n, self.servers):
            rows = rows @ self.start(busy)
        return rows

    @cached_property
    def rises(self) -> Array:
        """Block k is the jump by k + 1 levels, when all servers are busy."""
        same = self.start(self.servers)
        return np.array([kron(block, same) for block in self.D[1:]])

    @cached_property
    def _all_rises(self) -> Array:
        return np.hstack(list(self.rises))

    def to_top(self, G: Array | None = None) -> Array:
        """Block k gathers the jumps by k levels or more; with `G`, each is followed down to k levels up."""
        jumps = np.concatenate([0 * self.rises[:1], self.rises])
        return come_down(jumps, np.eye(jumps.shape[1]) if G is None else G)

    def row(self, n: int, top: int, to_top: Array) -> Row:
        """Of the chain whose jumps beyond the level `top`, which is c or more, end there."""
        c, blocks, largest = self.servers, self.blocks, len(self.D) - 1
        if n > c:
            down, local = blocks.repeating.down, blocks.repeating.local
            down = down + (n - c) * blocks.abandon_rate * np.eye(len(down))
        else:
            _, finish, move = self._at[n - 1] if n else np.zeros((3, 1, 1))
            down = blocks.on_servers(finish)
            local = kron(off_diagonal(self.D[0]), np.eye(len(move))) + blocks.on_servers(move)
        if n == top:
            return Row(down, local + to_top[0])
        if c <= n < top - largest:
            return Row(down, np.hstack([local, self._all_rises]))
        parts, started = [local], self.start(n)
        for k in range(1, min(largest, top - n) + 1):
            parts.append(blocks.on_servers(started) @ to_top[k] if n + k == top else kron(self.D[k], started))
            started = started @ self.start(n + k) if n + k < c else started
        return Row(down, np.hstack(parts))
