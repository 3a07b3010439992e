"""The generator blocks of the BMAP/PH/c queue, a chain of M/G/1 type.

The level falls by at most one, and rises by the size of a batch. The phases are as in `blocks.map_ph_c`. An
arriving batch starts services until it is exhausted or no server is free.
"""

from functools import cached_property

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.finite.hessenberg_elimination import HessenbergRow
from qbdlib.chains.ramaswami import tail_sums_with_g
from qbdlib.numerics.gth import kron, off_diagonal
from qbdlib.processes import BMAP, PH
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.model import MarkovianStation, StationModel


class BatchBlocks:
    """The blocks of a station with batch arrivals. `unbatched` is the same station with batches of size 1."""

    def __init__(self, station: StationModel) -> None:
        arrivals, service = station.arrivals, station.service
        assert isinstance(arrivals, BMAP)
        assert isinstance(service, PH)
        self.D, self.servers, self._kendall = arrivals.blocks, station.servers, station.kendall
        self.unbatched = MarkovianStation(
            arrivals.epochs, service, station.servers, station.capacity, station.patience
        )
        self.blocks = StationBlocks(self.unbatched)
        self._size = float(min(arrivals.phases * state_count(self.servers, service.phases), 10**140))
        self.check_memory(self.servers)
        self._server_matrices = [self.blocks.server_matrices(busy) for busy in range(1, self.servers + 1)]

    def check_memory(self, levels: float) -> None:
        """Raise an error if this many levels would not fit in memory."""
        what = f"the {self._kendall} queue, with {self._size:.4g} phases in a level,"
        n_bytes = 8 * self._size**2 * (2 * levels + 12 * len(self.D)) + 500 * levels
        require_memory(n_bytes, what, "use fewer service phases, servers or levels, or call simulate()")

    def start(self, n: int) -> Array:
        """The transition matrix of the server state when a customer joins n others."""
        return self._server_matrices[n][0] if n < self.servers else np.eye(len(self._server_matrices[-1][2]))

    def all_busy(self, n: int, vector: Array) -> Array:
        """A vector of level n after all the free servers have started, with a row for each arrival phase."""
        rows = vector.reshape(self.D.shape[1], -1)
        for busy in range(n, self.servers):
            rows = rows @ self.start(busy)
        return rows

    @cached_property
    def up_blocks(self) -> Array:
        """Block k holds the rates of a jump up by k + 1 levels, when all servers are busy."""
        identity = self.start(self.servers)
        return np.array([kron(block, identity) for block in self.D[1:]])

    @cached_property
    def _up_block_row(self) -> Array:
        return np.hstack(list(self.up_blocks))

    def tail_sums(self, G: Array | None = None) -> Array:
        """Block k is the sum of the blocks for jumps up by k levels or more.

        With `G`, each jump is followed by the first passage down to k levels above its origin.
        """
        jumps = np.concatenate([0 * self.up_blocks[:1], self.up_blocks])
        return tail_sums_with_g(jumps, np.eye(jumps.shape[1]) if G is None else G)

    def row(self, n: int, top: int, tail_sums: Array) -> HessenbergRow:
        """Block row n of the chain in which jumps beyond level `top` end at `top`, where `top` >= c."""
        c, blocks, max_batch = self.servers, self.blocks, len(self.D) - 1
        if n > c:
            down, local = blocks.repeating.down, blocks.repeating.local
            down = down + (n - c) * blocks.abandon_rate * np.eye(len(down))
        else:
            _, finish, phase_change = self._server_matrices[n - 1] if n else np.zeros((3, 1, 1))
            down = blocks.on_servers(finish)
            local = kron(off_diagonal(self.D[0]), np.eye(len(phase_change))) + blocks.on_servers(phase_change)
        if n == top:
            return HessenbergRow(down, local + tail_sums[0])
        if c <= n < top - max_batch:
            return HessenbergRow(down, np.hstack([local, self._up_block_row]))
        parts, started = [local], self.start(n)
        for k in range(1, min(max_batch, top - n) + 1):
            if n + k == top:
                parts.append(blocks.on_servers(started) @ tail_sums[k])
            else:
                parts.append(kron(self.D[k], started))
            started = started @ self.start(n + k) if n + k < c else started
        return HessenbergRow(down, np.hstack(parts))
