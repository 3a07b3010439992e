"""The chain under a queue in continuous time, as lists of moves, for following it over time.

The phases are those of `continuous`. There may be no arrivals or no servers, as in the night of a day.
"""

import math
from typing import Any

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.transient.band import BYTES_PER_MOVE, BandVector, LevelTransitions, Run, in_one_level
from qbdlib.errors import InvalidModelError
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import MAP, PH
from qbdlib.processes.recurrent_phases import essential
from qbdlib.queues.station.blocks.eigenmodes import multinomial
from qbdlib.queues.station.blocks.server_states import (
    Busy,
    Moves,
    diagonal,
    state_count,
    states,
    states_between,
)
from qbdlib.queues.station.model import MarkovianStation

_NO_MOVES = Moves(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), (1, 1))


def _listed(matrix: Array) -> Moves:
    rows, columns = matrix.nonzero()
    return Moves(rows, columns, matrix[rows, columns], matrix.shape)


def _kron(left: Moves, right: Moves) -> tuple[Any, Any, Array]:
    rows = np.add.outer(left.rows * right.shape[0], right.rows)
    columns = np.add.outer(left.columns * right.shape[1], right.columns)
    return rows.ravel(), columns.ravel(), np.multiply.outer(left.values, right.values).ravel()


class QueueTransitions(LevelTransitions):
    """Arrivals have the rates `hidden`, without a diagonal, and `events`. Either limit may be inf."""

    def __init__(
        self,
        hidden: Array,
        events: Array,
        service: PH | MAP,
        servers: float,
        capacity: float,
        abandon_rate: float,
    ) -> None:
        self._given = hidden, events, service, servers, capacity, abandon_rate
        self._hidden, self._events, self._same = _listed(hidden), _listed(events), diagonal(len(events), 1.0)
        self.service, self.servers, self.abandon_rate = service, servers, abandon_rate
        self.highest = capacity
        self._busy: dict[int, Busy] = {}
        if servers < math.inf and capacity == math.inf and not abandon_rate:
            self.repeats_from = int(servers) + 1

    def __reduce__(self) -> tuple[Any, ...]:
        return QueueTransitions, self._given

    def server_states(self, k: int) -> int:
        if self.service.phases == 1:
            return 1
        busy = 1 if isinstance(self.service, MAP) else int(min(k, self.servers))
        return state_count(busy, self.service.phases)

    def phases(self, k: int) -> int:
        return self._same.shape[0] * self.server_states(k)

    def may_escape(self) -> bool:
        return self.repeats_from is not None

    def require_band(self, low: int, high: int) -> None:
        m = self.service.phases
        if m == 1 or isinstance(self.service, MAP):
            return
        c = int(min(self.servers, high))
        size = float(min(states_between(low, high, c, m), 10**200))
        of_servers = np.count_nonzero(self.service.T) * min(c / m, 1)
        moves = size * (len(self._hidden.rows) + len(self._events.rows) + self._same.shape[0] * of_servers)
        what = f"following the levels {low:,} to {high:,}, with {size:.3g} states of the servers,"
        require_memory(BYTES_PER_MOVE * moves, what, "use fewer service phases or servers, or simulate")

    def busy(self, count: int) -> Busy:
        assert isinstance(self.service, PH)
        if count not in self._busy:
            self._busy[count] = Busy(self.service, count)
        return self._busy[count]

    def _of_servers(self, k: int) -> tuple[Moves, Moves, Moves]:
        """How their state changes when the level falls, stays and rises."""
        service, c = self.service, self.servers
        unchanged = diagonal(self.server_states(k), 1.0)
        busy = int(min(k, c))
        if busy == 0:
            down = local = _NO_MOVES
        elif isinstance(service, MAP):
            down, local = _listed(service.D1), _listed(off_diagonal(service.D0))
        elif service.phases == 1:
            down, local = diagonal(1, busy * service.exit[0]), _NO_MOVES
        else:
            down, local = self.busy(busy).finish if k <= c else self.busy(busy).complete, self.busy(busy).move
        starts = k < c and isinstance(service, PH) and service.phases > 1
        return down, local, self.busy(k + 1).start if starts else unchanged

    def _birth_and_death(self, k: int) -> Run:
        """The run of a chain with one state in each level."""
        arrival_rate, service_rate = self._events.values.sum(), 1 / self.service.mean()
        leaving = min(k, self.servers) * service_rate + max(k - self.servers, 0) * self.abandon_rate
        last, growth = (self.servers, service_rate) if k < self.servers else (math.inf, self.abandon_rate)
        rates = np.array([leaving, arrival_rate * (k < self.highest)])
        last = max(min(last, self.highest - 1), k)
        return Run(last, 1, np.zeros(2, np.intp), np.array([-1, 1]), rates, np.array([growth, 0]))

    def run(self, k: int) -> Run:
        if self._same.shape[0] == self.service.phases == 1:
            return self._birth_and_death(k)
        down, local, up = self._of_servers(k)
        size, unchanged = self.phases(k), diagonal(self.server_states(k), 1.0)
        below = self.phases(k - 1) if k else 0
        # Each part is the arrivals' move, the servers' move, the shift of the columns, and the growth.
        parts = [(self._hidden, unchanged, 0, 0.0), (self._same, local, 0, 0.0)]
        if k == self.highest:  # a lost arrival still changes the arrival phase
            parts.append((self._events, unchanged, 0, 0.0))
        else:
            parts.append((self._events, up, size, 0.0))
        last: float = k
        if k > self.servers:
            giving_up = diagonal(unchanged.shape[0], (k - self.servers) * self.abandon_rate)
            parts += [(self._same, down, -below, 0.0), (self._same, giving_up, -below, self.abandon_rate)]
            last = math.inf
        elif k and self.service.phases == 1:
            parts.append((self._same, down, -below, down.values[0] / k))
            last = self.servers
        else:
            parts.append((self._same, down, -below, 0.0))
        lists = []
        for of_arrivals, of_servers, shift, growth in parts:
            if len(of_arrivals.rows) and len(of_servers.rows):
                rows, columns, rates = _kron(of_arrivals, of_servers)
                kept = (rows != columns + shift) & (rates > 0)
                lists.append((rows[kept], columns[kept] + shift, rates[kept], np.full(kept.sum(), growth)))
        joined = map(np.concatenate, zip(*lists or [(*_NO_MOVES[:3], np.zeros(0))], strict=True))
        return Run(max(min(last, self.highest - 1), k), size, *joined)

    def fresh(self, present: int, arrival_phases: Array) -> BandVector:
        """So many customers, whose services have just begun."""
        self.require_band(present, present)
        if isinstance(self.service, MAP):
            servers = self.service.gaps.alpha
        elif self.server_states(present) == 1:
            servers = np.ones(1)
        else:
            counts = states(int(min(present, self.servers)), self.service.phases)
            servers = multinomial(counts, self.service.alpha)
            servers[counts[:, self.service.alpha == 0].any(axis=1)] = 0
        return in_one_level(present, np.asarray(np.outer(arrival_phases, servers).ravel(), np.float64))


def transitions_of(station: MarkovianStation, lean: bool = True) -> tuple[QueueTransitions, Array]:
    """Its chain, if `lean` without the phases that it is never in; and the arrival phase's stationary law."""
    if station.discrete:
        raise InvalidModelError(
            f"the course of a queue over time is found in continuous time only, and the {station.kendall} "
            "queue runs in slots"
        )
    arrivals, service = station.arrivals, station.service
    if lean:
        arrivals, service = essential(arrivals), essential(service)
    assert isinstance(service, PH | MAP)
    abandon_rate = 0.0 if station.patience is None else 1 / station.patience.mean()
    limits = station.servers, station.capacity or math.inf
    ladder = QueueTransitions(off_diagonal(arrivals.D0), arrivals.D1, service, *limits, abandon_rate)
    return ladder, arrivals.stationary
