"""The infinite-server queue MAP/PH/inf, in continuous or discrete time, by the Ramaswami-Neuts equations.

No customer waits, so only the number in the system has to be computed. With Poisson arrivals it is Poisson
(Palm's theorem). With exponential service, the chain is that of a queue with abandonment. Otherwise the
equations of `map_ph_inf_ode` are solved.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from qbdlib._checks import Array, as_count, require_memory
from qbdlib._solution import check_residual
from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.chains.logspace.absorbing import LOG_ROUNDING_LEVEL
from qbdlib.chains.logspace.levels import LazyTruncatedLogLevels, LogLevels
from qbdlib.distributions.base import Discrete, Distribution, PointMassAtZero
from qbdlib.distributions.poisson import PoissonCount
from qbdlib.numerics.tolerances import INFINITE_SERVER_WARNING_LEVEL, TRUNCATION_TAIL_MASS
from qbdlib.numerics.truncation import solve_by_truncation
from qbdlib.processes import MAP, PH
from qbdlib.queues.station.blocks.server_states import state_count, states
from qbdlib.queues.station.measures.departures import Departures
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers import dmap_dph_c, map_ph_c_abandonment, map_ph_c_k, map_ph_inf_ode
from qbdlib.queues.station.solvers.base import Scope, Solver

# The fraction of time for which a loss system that stands in for this queue may be full.
_MAX_BLOCKING_PROBABILITY = 1e-17


class InfiniteServerSolution(Solution):
    """The solution of an infinite-server queue.

    The level vectors come from `same_chain`, the solution of a queue with the same Markov chain, if there is
    one. Otherwise they come from a loss system with enough servers, or from a product form for Poisson
    arrivals.
    """

    queue: MarkovianStation

    def __init__(
        self,
        queue: MarkovianStation,
        in_system: Discrete,
        residual: float,
        with_servers: Callable[[MarkovianStation, int], Solution],
        same_chain: Solution | None = None,
    ) -> None:
        super().__init__(queue, in_system, residual)
        self._with_servers = with_servers
        self._same_chain = same_chain

    @cached_property
    def _loss_system(self) -> Solution:
        return self._with_servers(self.queue, int(self.number_in_system.isf(_MAX_BLOCKING_PROBABILITY)) + 1)

    def level(self, k: int) -> Array:
        k = as_count(k, "the level", 0)
        if self._same_chain is not None:
            return self._same_chain.level(k)
        m = self.queue.service.phases
        size = self.queue.arrivals.phases * state_count(k, m)
        require_memory(min(24 * m * size, 10**300), f"level {k:,}", "use number_in_system.pmf")
        if self.queue.kind.arrivals == "Poisson":
            return np.asarray(self.number_in_system.pmf(k) * self._server_state_distribution(k))
        return self._loss_system.level(k) if k <= self._loss_system.queue.servers else np.zeros(size)

    def _server_state_distribution(self, k: int) -> Array:
        """The distribution of k customers' phases. With Poisson arrivals, they are i.i.d. in equilibrium."""
        from scipy.stats import multinomial

        service = self.queue.service
        assert not isinstance(service, MAP)
        if k == 0 or service.phases == 1:
            return np.ones(1)
        equilibrium = service.phase_times / service.mean()
        return np.asarray(multinomial.pmf(states(k, service.phases), k, equilibrium))

    @cached_property
    def number_in_queue(self) -> LevelDistribution:
        return LevelDistribution(np.ones(1))

    @cached_property
    def waiting_time(self) -> Distribution:
        return self.number_in_queue if self.queue.discrete else PointMassAtZero()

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
        """The departure process. With Poisson arrivals it is Poisson (Mirasol, 1963)."""
        arrivals = self.queue.arrivals
        if not isinstance(arrivals, MAP):
            return super().departures
        return arrivals if arrivals.phases == 1 else self._loss_system.departures


def cost(station: MarkovianStation) -> float:
    return (station.offered_load + 1) * station.arrivals.phases**3


def _initial_truncation(station: MarkovianStation) -> int:
    """A count that is negligible under a Poisson distribution.

    Its mean is the offered load at the peak arrival rate, but at most 1.5 times the mean offered load.
    """
    peak = float(station.arrivals.D1.sum(axis=1).max()) / station.arrivals.rate
    mean = station.offered_load * min(peak, 1.5)
    return int(mean + 14 * math.sqrt(mean)) + 50


def _log_levels(station: MarkovianStation, level: float) -> LogLevels:
    """The log-probabilities up to `level`, and far enough beyond it for their tail sums to be accurate."""
    top = max(_initial_truncation(station), int(level) + 50)

    def is_enough(counts: Array) -> bool:
        smallest_needed = min(counts[int(level)], math.log(TRUNCATION_TAIL_MASS))
        return bool(counts[-1] <= smallest_needed + LOG_ROUNDING_LEVEL)

    counts = solve_by_truncation(partial(map_ph_inf_ode.log_pmf, station), is_enough, top)
    logs = LogLevels(counts, [1] * len(counts))
    logs.valid_to = level
    return logs


def _solve_by_ode(station: MarkovianStation) -> tuple[Discrete, float]:
    """The number in the system from the equations of `map_ph_inf_ode`, and a residual.

    The residual compares the total probability with 1, and the mean with Little's law. The computation uses
    neither fact.
    """

    def is_enough(counts: Array) -> bool:
        return bool(counts[-1] < math.log(TRUNCATION_TAIL_MASS))

    log_pmf = partial(map_ph_inf_ode.log_pmf, station)
    masses = np.exp(solve_by_truncation(log_pmf, is_enough, _initial_truncation(station)))
    total = float(masses.sum())
    mean = float(np.arange(len(masses)) @ masses)
    error = max(abs(total - 1), abs(mean / station.offered_load - 1))
    residual = check_residual(error, INFINITE_SERVER_WARNING_LEVEL)
    logs = LazyTruncatedLogLevels(partial(_log_levels, station))
    return LevelDistribution(masses / total, end=map_ph_inf_ode.max_in_system(station), logs=logs), residual


def _solve_loss_system(station: MarkovianStation, servers: int) -> Solution:
    """The solution of the loss system with the same arrivals and service, and this many servers."""
    loss_system = MarkovianStation(station.arrivals, station.service, servers, servers)
    solver = dmap_dph_c.SOLVER if station.discrete else map_ph_c_k.SOLVER
    return solver.solve(loss_system, "auto")


def solve(station: MarkovianStation, method: str) -> InfiniteServerSolution:
    service = station.service
    if station.kind.arrivals == "Poisson":  # then the count is Poisson, whatever the service (Palm, 1938)
        return InfiniteServerSolution(station, PoissonCount(station.offered_load), 0.0, _solve_loss_system)
    if isinstance(service, PH) and service.phases == 1:
        # A single-server queue whose abandonment rate equals its service rate has the same chain.
        single_server = MarkovianStation(station.arrivals, service, patience=service)
        equivalent = map_ph_c_abandonment.solve(single_server, method)
        return InfiniteServerSolution(
            station, equivalent.number_in_system, equivalent.residual, _solve_loss_system, equivalent
        )
    return InfiniteServerSolution(station, *_solve_by_ode(station), _solve_loss_system)


_CONTINUOUS_SCOPE = Scope(servers=("unlimited",), patience=("no", "exponential", "general"))
_DISCRETE_SCOPE = Scope(arrivals=("discrete-time",), service=("DPH",), servers=("unlimited",))
SOLVER = Solver("MAP/PH/∞", (_CONTINUOUS_SCOPE, _DISCRETE_SCOPE), cost, solve)
