"""The solution of a station with a server for everyone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from qbdlib._checks import Array, as_count, require_memory
from qbdlib._distribution import Discrete, Distribution, Zero
from qbdlib.chains.levels import LevelDistribution
from qbdlib.processes import MAP
from qbdlib.queues.blocks.counting import state_count, states
from qbdlib.queues.measures.departures import Departures
from qbdlib.queues.measures.solution import Solution
from qbdlib.queues.model import Station

_TURNED_AWAY = 1e-17  # the share of time for which a station that stands in for this one may be full


class UnlimitedSolution(Solution):
    """The phases of a level come from `same_chain`, and failing that from a station with enough servers."""

    queue: Station

    def __init__(
        self,
        queue: Station,
        present: Discrete,
        residual: float,
        with_servers: Callable[[Station, int], Solution],
        same_chain: Solution | None = None,
    ) -> None:
        super().__init__(queue, present, residual)
        self._with_servers = with_servers
        self._same_chain = same_chain

    @cached_property
    def _limited(self) -> Solution:
        return self._with_servers(self.queue, int(self.number_in_system.isf(_TURNED_AWAY)) + 1)

    def level(self, k: int) -> Array:
        k = as_count(k, "the level", 0)
        if self._same_chain is not None:
            return self._same_chain.level(k)
        m = self.queue.service.phases
        size = self.queue.arrivals.phases * state_count(k, m)
        require_memory(min(24 * m * size, 10**300), f"level {k:,}", "use number_in_system.pmf")
        if self.queue.kind.arrivals == "Poisson":
            return np.asarray(self.number_in_system.pmf(k) * self._spread(k))
        return self._limited.level(k) if k <= self._limited.queue.servers else np.zeros(size)

    def _spread(self, k: int) -> Array:
        """After Poisson arrivals, each of those present is in a phase by its own long-run share."""
        from scipy.stats import multinomial

        service = self.queue.service
        assert not isinstance(service, MAP)
        if k == 0 or service.phases == 1:
            return np.ones(1)
        shares = service.phase_times / service.mean()
        return np.asarray(multinomial.pmf(states(k, service.phases), k, shares))

    @cached_property
    def number_in_queue(self) -> LevelDistribution:
        return LevelDistribution(np.ones(1))

    @cached_property
    def waiting_time(self) -> Distribution:
        return self.number_in_queue if self.queue.discrete else Zero()

    @property
    def sojourn_time(self) -> Distribution:
        assert not isinstance(self.queue.service, MAP)
        return self.queue.service

    @property
    def wait_probability(self) -> float:
        return 0.0

    @property
    def loss_probability(self) -> float:
        return 0.0

    @property
    def decay_rate(self) -> float:
        return 0.0

    @cached_property
    def utilization(self) -> float:
        return 0.0

    @property
    def throughput(self) -> float:
        return self.queue.arrivals.rate

    @property
    def departures(self) -> Departures | MAP:
        """Poisson arrivals leave as a Poisson process (Mirasol, 1963)."""
        arrivals = self.queue.arrivals
        if not isinstance(arrivals, MAP):
            return super().departures
        return arrivals if arrivals.phases == 1 else self._limited.departures
