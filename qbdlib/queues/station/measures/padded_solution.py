"""The solution of a queue whose arrival or service process has phases of stationary probability zero.

Such phases affect no measure, but each service phase multiplies the number of states. They are therefore
removed before solving. They are restored, as zeros, only when a level vector or R is requested.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import Array, frozen, require_memory
from qbdlib.distributions.base import Distribution
from qbdlib.errors import UndefinedError
from qbdlib.processes import DPH, MAP, PH
from qbdlib.processes.recurrent_phases import phases_in_use
from qbdlib.queues.station.blocks.server_states import state_count, states
from qbdlib.queues.station.measures.departures import Departures
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import StationModel, is_markovian


class PaddedSolution(Solution):
    """The solution of `queue`, from the solution `inner` of the same queue without its unused phases."""

    def __init__(self, queue: StationModel, inner: Solution) -> None:
        super().__init__(queue, inner.number_in_system, inner.residual)
        self._inner = inner

    def level(self, k: int) -> Array:
        vector, queue = self._inner.level(k), self.queue
        arrival_phases, server_states = phases_in_use(queue.arrivals), phases_in_use(queue.service)
        if isinstance(queue.service, PH | DPH):
            busy, phases = min(int(k), queue.servers), queue.service.phases
            memory = 8 * state_count(busy, phases) * (3 * phases + len(arrival_phases))
            require_memory(memory, f"level {k}", "leave out the service phases that are never entered")
            server_states = states(busy, phases)[:, ~server_states].sum(axis=1) == 0
        used = np.outer(arrival_phases, server_states).ravel()
        padded = np.zeros(len(used))
        padded[used] = vector
        return padded

    @cached_property
    def number_in_queue(self) -> Distribution:
        return self._inner.number_in_queue

    @cached_property
    def utilization(self) -> float:
        return self._inner.utilization

    @property
    def throughput(self) -> float:
        return self._inner.throughput

    @property
    def waiting_time(self) -> Distribution:
        return self._inner.waiting_time

    @property
    def sojourn_time(self) -> Distribution:
        return self._inner.sojourn_time

    @property
    def wait_probability(self) -> float:
        return self._inner.wait_probability

    @property
    def loss_probability(self) -> float:
        return self._inner.loss_probability

    @property
    def abandon_probability(self) -> float:
        return self._inner.abandon_probability

    def service_level(self, t: ArrayLike) -> Any:
        return self._inner.service_level(t)

    def _rate_matrix(self) -> Array:
        if is_markovian(self.queue):
            return super()._rate_matrix()
        inner, used = self._inner.R, phases_in_use(self.queue.service)
        if self.queue.servers > 1:
            raise UndefinedError("leave out the service phases that are never entered, and ask again for R")
        padded = np.zeros((len(used), len(used)))
        padded[np.ix_(used, used)] = inner
        return frozen(padded)

    @property
    def decay_rate(self) -> float:
        return self._inner.decay_rate

    @property
    def departures(self) -> Departures | MAP:
        return self._inner.departures
