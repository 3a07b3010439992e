"""The QBD blocks of the MAP/PH/c queue, as Kronecker products. The level is the number in the system.

A phase is a pair: the arrival phase, which varies slowest, and the server state. Three matrices act on the
server state: `start` for the start of a service, `move` for a change of service phase, and `finish` for a
service completion. With arrivals (D0, D1), the up, local and down blocks are D1 (x) start, D0 (+) move and
I (x) finish. Once all servers are busy, their completions form a MAP (S0, S1) with S1 = finish start, and the
blocks repeat.
"""

from functools import cached_property

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.block_elimination import MAX_STACKED_PHASES, LevelBlocks
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.numerics.gth import kron, off_diagonal
from qbdlib.processes import MAP
from qbdlib.queues.station.blocks.server_states import server_index_map, state_count
from qbdlib.queues.station.model import MarkovianStation, abandonment_rate


class StationBlocks:
    """The generator blocks of a continuous-time station. Local blocks are stored without a diagonal."""

    def __init__(self, queue: MarkovianStation) -> None:
        self.queue = queue
        self._D0_off_diagonal = off_diagonal(queue.arrivals.D0)
        self._D1 = queue.arrivals.D1
        self._arrival_identity = np.eye(queue.arrivals.phases)
        self.abandon_rate = abandonment_rate(queue.patience)

    def check_memory(self, extra_levels: float, advice: str = "") -> None:
        """Raise an error if the blocks would not fit in memory: four for each level, and more for R."""
        queue, m = self.queue, self.queue.service.phases
        size = float(min(queue.arrivals.phases * state_count(queue.servers, m), 10**140))
        levels = (queue.servers + m) / (2 * m - 1) + extra_levels
        per_level = 32 * size**2 * (3 if size <= MAX_STACKED_PHASES else 1) + 100
        require_memory(
            levels * per_level + 160 * size**2,
            f"the {queue.kendall} queue, with {size:.4g} phases in a level,",
            advice or "use fewer service phases, servers or arrival phases, or call simulate()",
        )

    def server_matrices(self, busy: int) -> tuple[Array, Array, Array]:
        """The matrices `start` from `busy` - 1 servers, `finish` back to them, and `move` among `busy`."""
        service = self.queue.service
        if isinstance(service, MAP):
            return np.eye(service.phases), service.D1, off_diagonal(service.D0)
        if service.phases == 1:
            return np.ones((1, 1)), busy * service.exit[None], np.zeros((1, 1))
        step = server_index_map(busy - 1, service.phases)
        start = step.starting(service.alpha)
        finish = step.finishing(service.exit)
        move = step.moving(off_diagonal(service.T))
        return start.dense(), finish.dense(), move.dense()

    @cached_property
    def completion_map(self) -> tuple[Array, Array]:
        """The MAP of service completions while all servers are busy: S0 without its diagonal, and S1."""
        start, finish, move = self.server_matrices(self.queue.servers)
        return move, finish @ start

    def _local(self, move: Array) -> Array:
        return kron(self._D0_off_diagonal, np.eye(len(move))) + kron(self._arrival_identity, move)

    def on_servers(self, matrix: Array) -> Array:
        """I (x) matrix."""
        return kron(self._arrival_identity, matrix)

    @cached_property
    def repeating(self) -> RepeatingBlocks:
        service = self.queue.service
        if service.phases == 1:  # the phase is that of the arrivals alone
            down = self._arrival_identity * (self.queue.servers / service.mean())
            theta = self.queue.arrivals.stationary
            return RepeatingBlocks(down, self._D0_off_diagonal, self._D1, theta=theta)
        move, complete = self.completion_map
        up = kron(self._D1, np.eye(len(move)))
        return RepeatingBlocks(self.on_servers(complete), self._local(move), up)

    def row(self, k: int) -> dict[int, Array]:
        """The blocks of the transitions out of level k, keyed by target level."""
        queue, c = self.queue, self.queue.servers
        if k == 0:
            idle = queue.service.phases if isinstance(queue.service, MAP) else 1
            row = {0: self._local(np.zeros((idle, idle)))}
        elif k <= c:
            _, finish, move = self.server_matrices(k)
            row = {k - 1: self.on_servers(finish), k: self._local(move)}
        else:
            down, local = self.repeating.down, self.repeating.local
            row = {k - 1: down + (k - c) * self.abandon_rate * np.eye(len(down)), k: local}
        up = kron(self._D1, self.server_matrices(k + 1)[0]) if k < c else self.repeating.up
        if k == queue.capacity:  # a lost arrival still changes the arrival phase
            row[k] = row[k] + up
        else:
            row[k + 1] = up
        return row

    def boundary(self) -> LevelBlocks:
        """The blocks of the boundary levels, 0 to c."""
        service, c = self.queue.service, self.queue.servers
        if service.phases == 1:
            m = len(self._arrival_identity)
            busy_servers = np.arange(1, c + 1)[:, None, None]
            down = busy_servers * (self._arrival_identity / service.mean())
            local = np.broadcast_to(self._D0_off_diagonal, (c + 1, m, m))
            up = np.broadcast_to(self._D1, (c, m, m))
            return LevelBlocks(down, local, up)
        idle = service.phases if isinstance(service, MAP) else 1
        downs, locals_, ups = [], [self._local(np.zeros((idle, idle)))], []
        for busy in range(1, c + 1):
            start, finish, move = self.server_matrices(busy)
            downs.append(self.on_servers(finish))
            locals_.append(self._local(move))
            ups.append(kron(self._D1, start))
        return LevelBlocks(downs, locals_, ups)

    def truncated_at(self, top: int, abandonment: bool = True) -> LevelBlocks:
        """The chain truncated at level `top`, where an arrival is lost but changes the arrival phase."""
        blocks, queue_levels = self.repeating, top - self.queue.servers
        abandoning = self.abandon_rate * abandonment * np.eye(len(blocks.local))
        down = blocks.down + np.arange(1, queue_levels + 1)[:, None, None] * abandoning
        local, up = (np.broadcast_to(block, down.shape) for block in (blocks.local, blocks.up))
        return self.boundary().extended(down, local, up).with_top(blocks.local + blocks.up)
