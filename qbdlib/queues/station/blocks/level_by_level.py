"""The states and blocks of a station's Markov chain, one level at a time, for inspection and display.

The solvers do not use this module: each builds the blocks that it needs.
"""

import math

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.level_dependent.structure import State
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import MAP
from qbdlib.queues.station.blocks import server_states
from qbdlib.queues.station.blocks.dmap_dph_c import DiscreteChain, count_server_matrices
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.model import MarkovianStation

_BYTES_PER_STATE = 200
_BYTES_PER_ENTRY = 64


class StationChain:
    """A station's chain, with labelled states.

    A state consists of the number in the system, the arrival phase and the server state. A component with
    only one possible value is omitted. The state of a single server is its phase, or "idle". The state of
    several servers is a tuple of the numbers of servers in each phase.
    """

    def __init__(self, station: MarkovianStation) -> None:
        self._station = station
        self.discrete = station.discrete
        self.last_level = station.capacity

    @property
    def skips_levels_down(self) -> bool:
        """Whether the level can fall by more than one in a step, so that the chain is not a QBD."""
        return self.discrete and self._station.servers > 1

    @property
    def repeats_from(self) -> int | None:
        """The first level from which the blocks repeat, or None if the chain is not such a QBD."""
        station = self._station
        if station.unlimited or station.patience is not None or self.skips_levels_down:
            return None
        # With several service phases, the block down from level c starts no new service.
        has_phases = station.service.phases > 1 and not isinstance(station.service, MAP)
        first = station.servers + has_phases
        return first if first < (station.capacity or math.inf) else None

    @property
    def state_description(self) -> str:
        """The components of a state, in words."""
        station = self._station
        parts = ["number in system"]
        if station.arrivals.phases > 1:
            parts.append("arrival phase")
        if station.service.phases > 1:
            parts.append("service phase" if station.servers == 1 else "servers in each phase")
        return f"({', '.join(parts)})" if len(parts) > 1 else "the number in the system"

    def phases(self, k: int) -> int:
        station, service = self._station, self._station.service
        busy = 1 if isinstance(service, MAP) else min(k, station.servers)
        return station.arrivals.phases * server_states.state_count(busy, service.phases)

    def _check_memory(self, k: int, n_bytes: int) -> None:
        what = f"level {k:,} of the {self._station.kendall} queue"
        require_memory(min(n_bytes, 10**300), what, "use fewer service phases, servers or arrival phases")

    def _server_states(self, k: int) -> list[State]:
        station, m = self._station, self._station.service.phases
        if m == 1:
            return [()]
        if station.servers > 1:
            return [(tuple(counts),) for counts in server_states.states(min(k, station.servers), m).tolist()]
        is_idle = k == 0 and not isinstance(station.service, MAP)
        return [("idle",)] if is_idle else [(phase,) for phase in range(m)]

    def states(self, k: int) -> list[State]:
        self._check_memory(k, _BYTES_PER_STATE * self.phases(k))
        m = self._station.arrivals.phases
        arrival_states = [(phase,) for phase in range(m)] if m > 1 else [()]
        server_states = self._server_states(k)
        return [(k, *arrival, *servers) for arrival in arrival_states for servers in server_states]

    def initial_phase_distribution(self, k: int) -> Array:
        """The default initial vector on level k: a stationary arrival phase, and services just started."""
        from qbdlib.queues.station.blocks.transitions import transitions_of

        transitions, arrival_phases = transitions_of(self._station, lean=False)
        return transitions.initial_distribution(k, arrival_phases).vector

    def row(self, k: int) -> dict[int, Array]:
        """The blocks of the transitions out of level k, including the diagonal, keyed by target level."""
        self._check_memory(k, _BYTES_PER_ENTRY * self.phases(k + 1) ** 2)
        if self.discrete:
            return self._discrete_row(k)
        row = StationBlocks(self._station).row(k)
        row[k] = off_diagonal(row[k])
        outflow = sum(block.sum(axis=1) for block in row.values())
        np.fill_diagonal(row[k], -outflow)
        return row

    def _discrete_row(self, k: int) -> dict[int, Array]:
        """The block row in discrete time, computed from the smallest queue that has the same row.

        The blocks of high levels repeat, and servers that stay idle do not affect them.
        """
        station = self._station
        servers = min(station.servers, k + 1)
        level = min(k, 2 * servers)
        is_full = k == station.capacity
        equivalent = MarkovianStation(station.arrivals, station.service, servers, level if is_full else None)
        chain = DiscreteChain(equivalent, count_server_matrices(equivalent))
        row = {}
        for j in range(max(level - servers, 0), level + 2 - is_full):
            starts = chain.starts(j) if j <= servers else []
            row[k - level + j] = chain.block(level, j, starts)
        return row
