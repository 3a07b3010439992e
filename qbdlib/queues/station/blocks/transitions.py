"""The sparse transition rates of a continuous-time station, level by level, for transient analysis.

The phases are as in `blocks.map_ph_c`. The arrival rate or the number of servers may be 0, as in some periods
of a time-varying queue.
"""

import math
from typing import Any

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.transient.level_band import (
    BYTES_PER_TRANSITION,
    BandVector,
    LevelRun,
    LevelTransitions,
    in_one_level,
)
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import MAP, PH
from qbdlib.processes.recurrent_phases import without_unused_phases
from qbdlib.queues.station.blocks.eigenmodes import multinomial
from qbdlib.queues.station.blocks.server_states import (
    BusyServers,
    SparseEntries,
    diagonal,
    state_count,
    states,
    states_between,
)
from qbdlib.queues.station.model import MarkovianStation, abandonment_rate

_NO_TRANSITIONS = SparseEntries(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), (1, 1))


def _sparse_entries(matrix: Array) -> SparseEntries:
    rows, columns = matrix.nonzero()
    return SparseEntries(rows, columns, matrix[rows, columns], matrix.shape)


def _kron(left: SparseEntries, right: SparseEntries) -> tuple[Any, Any, Array]:
    rows = np.add.outer(left.rows * right.shape[0], right.rows)
    columns = np.add.outer(left.columns * right.shape[1], right.columns)
    return rows.ravel(), columns.ravel(), np.multiply.outer(left.values, right.values).ravel()


class QueueTransitions(LevelTransitions):
    """The transitions of a station's chain. `servers` and `capacity` may be inf.

    The arrival process is the MAP (`D0`, `D1`), with the diagonal of `D0` set to 0.
    """

    def __init__(
        self,
        D0: Array,
        D1: Array,
        service: PH | MAP,
        servers: float,
        capacity: float,
        abandon_rate: float,
    ) -> None:
        self._arguments = D0, D1, service, servers, capacity, abandon_rate
        self._D0_off_diagonal = _sparse_entries(D0)
        self._D1 = _sparse_entries(D1)
        self._arrival_identity = diagonal(len(D1), 1.0)
        self.service, self.servers, self.abandon_rate = service, servers, abandon_rate
        self.highest = capacity
        self._busy: dict[int, BusyServers] = {}
        if servers < math.inf and capacity == math.inf and not abandon_rate:
            self.repeats_from = int(servers) + 1

    def __reduce__(self) -> tuple[Any, ...]:
        return QueueTransitions, self._arguments

    def server_states(self, k: int) -> int:
        if self.service.phases == 1:
            return 1
        busy = 1 if isinstance(self.service, MAP) else int(min(k, self.servers))
        return state_count(busy, self.service.phases)

    def phases(self, k: int) -> int:
        return self._arrival_identity.shape[0] * self.server_states(k)

    def may_escape(self) -> bool:
        return self.repeats_from is not None

    def require_band(self, low: int, high: int) -> None:
        m = self.service.phases
        if m == 1 or isinstance(self.service, MAP):
            return
        c = int(min(self.servers, high))
        size = float(min(states_between(low, high, c, m), 10**200))
        server_transitions = np.count_nonzero(self.service.T) * min(c / m, 1)
        arrival_transitions = len(self._D0_off_diagonal.rows) + len(self._D1.rows)
        transitions = size * (arrival_transitions + self._arrival_identity.shape[0] * server_transitions)
        what = f"transient analysis of levels {low:,} to {high:,}, with {size:.3g} server states,"
        advice = "use fewer service phases or servers, or simulate"
        require_memory(BYTES_PER_TRANSITION * transitions, what, advice)

    def busy(self, count: int) -> BusyServers:
        assert isinstance(self.service, PH)
        if count not in self._busy:
            self._busy[count] = BusyServers(self.service, count)
        return self._busy[count]

    def _server_matrices(self, k: int) -> tuple[SparseEntries, SparseEntries, SparseEntries]:
        """The matrices on the server state for the transitions down from, within and up from level k."""
        service, c = self.service, self.servers
        unchanged = diagonal(self.server_states(k), 1.0)
        busy = int(min(k, c))
        if busy == 0:
            down = local = _NO_TRANSITIONS
        elif isinstance(service, MAP):
            down, local = _sparse_entries(service.D1), _sparse_entries(off_diagonal(service.D0))
        elif service.phases == 1:
            down, local = diagonal(1, busy * service.exit[0]), _NO_TRANSITIONS
        else:
            matrices = self.busy(busy)
            down = matrices.finish if k <= c else matrices.complete
            local = matrices.move
        starts = k < c and isinstance(service, PH) and service.phases > 1
        return down, local, self.busy(k + 1).start if starts else unchanged

    def _birth_and_death(self, k: int) -> LevelRun:
        """The transitions from level k on, for a birth-death process."""
        arrival_rate, service_rate = self._D1.values.sum(), 1 / self.service.mean()
        leaving = min(k, self.servers) * service_rate + max(k - self.servers, 0) * self.abandon_rate
        last, growth = (self.servers, service_rate) if k < self.servers else (math.inf, self.abandon_rate)
        rates = np.array([leaving, arrival_rate * (k < self.highest)])
        last = max(min(last, self.highest - 1), k)
        return LevelRun(last, 1, np.zeros(2, np.intp), np.array([-1, 1]), rates, np.array([growth, 0]))

    def run(self, k: int) -> LevelRun:
        if self._arrival_identity.shape[0] == self.service.phases == 1:
            return self._birth_and_death(k)
        down, local, up = self._server_matrices(k)
        size, unchanged = self.phases(k), diagonal(self.server_states(k), 1.0)
        below = self.phases(k - 1) if k else 0
        # Each part holds the two Kronecker factors, for the arrival phase and for the server state, then the
        # offset of the columns, and the increase of the rate per level.
        parts = [(self._D0_off_diagonal, unchanged, 0, 0.0), (self._arrival_identity, local, 0, 0.0)]
        if k == self.highest:  # a lost arrival still changes the arrival phase
            parts.append((self._D1, unchanged, 0, 0.0))
        else:
            parts.append((self._D1, up, size, 0.0))
        last: float = k
        if k > self.servers:
            abandoning = diagonal(unchanged.shape[0], (k - self.servers) * self.abandon_rate)
            parts += [
                (self._arrival_identity, down, -below, 0.0),
                (self._arrival_identity, abandoning, -below, self.abandon_rate),
            ]
            last = math.inf
        elif k and self.service.phases == 1:
            parts.append((self._arrival_identity, down, -below, down.values[0] / k))
            last = self.servers
        else:
            parts.append((self._arrival_identity, down, -below, 0.0))
        lists = []
        for arrival_factor, server_factor, shift, growth in parts:
            if len(arrival_factor.rows) and len(server_factor.rows):
                rows, columns, rates = _kron(arrival_factor, server_factor)
                kept = (rows != columns + shift) & (rates > 0)
                lists.append((rows[kept], columns[kept] + shift, rates[kept], np.full(kept.sum(), growth)))
        joined = map(np.concatenate, zip(*lists or [(*_NO_TRANSITIONS[:3], np.zeros(0))], strict=True))
        return LevelRun(max(min(last, self.highest - 1), k), size, *joined)

    def initial_distribution(self, in_system: int, arrival_phases: Array) -> BandVector:
        """The distribution with `in_system` customers, whose services have just started."""
        self.require_band(in_system, in_system)
        if isinstance(self.service, MAP):
            servers = self.service.gaps.alpha
        elif self.server_states(in_system) == 1:
            servers = np.ones(1)
        else:
            counts = states(int(min(in_system, self.servers)), self.service.phases)
            servers = multinomial(counts, self.service.alpha)
            servers[counts[:, self.service.alpha == 0].any(axis=1)] = 0
        return in_one_level(in_system, np.asarray(np.outer(arrival_phases, servers).ravel(), np.float64))


def transitions_of(station: MarkovianStation, lean: bool = True) -> tuple[QueueTransitions, Array]:
    """The transitions of the station's chain, and the stationary distribution of the arrival phase.

    If `lean`, the transient phases of the arrival and service processes are removed first.
    """
    if station.discrete:
        raise InvalidModelError(
            f"transient analysis is available in continuous time only, and the {station.kendall} "
            "queue is a discrete-time queue"
        )
    arrivals, service = station.arrivals, station.service
    if lean:
        arrivals, service = without_unused_phases(arrivals), without_unused_phases(service)
    assert isinstance(service, PH | MAP)
    abandon_rate = abandonment_rate(station.patience)
    limits = station.servers, station.capacity or math.inf
    transitions = QueueTransitions(off_diagonal(arrivals.D0), arrivals.D1, service, *limits, abandon_rate)
    return transitions, arrivals.stationary
