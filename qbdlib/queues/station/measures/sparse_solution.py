"""The performance measures of a MAP/PH/c queue, from the window of levels that the sparse solver computes."""

import math
from fractions import Fraction
from functools import cached_property
from operator import attrgetter

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array, as_count, require_memory
from qbdlib._progress import watched
from qbdlib._solution import check_residual
from qbdlib.chains.iterative.aggregation_disaggregation import MIN_LEVEL_PROBABILITY
from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.distributions.base import Continuous, Distribution
from qbdlib.processes import MAP, PH
from qbdlib.processes.map import relative_arrival_rates
from qbdlib.queues.station.blocks.eigenmodes import Complex, FastSingleServer
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.blocks.window_search import GUARANTEED_PROBABILITY, WindowSolution
from qbdlib.queues.station.measures.dense_fallback import (
    AccurateRegion,
    DenseFallback,
    FallbackCount,
    FallbackTime,
)
from qbdlib.queues.station.measures.departures import Departures
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.measures.waiting.map_ph_c_sparse import SparseTaggedCustomer, TaggedCustomerState
from qbdlib.queues.station.model import MarkovianStation

# Truncation does not affect a level that is this many times as probable as the edge of the window.
_TRUNCATION_SAFETY_FACTOR = 1e10


class _SparseArrivalEpochs(Shareable):
    """The probabilities that an arrival is served at once, waits or is blocked, and the state it finds."""

    def __init__(self, queue: MarkovianStation, window: WindowSolution) -> None:
        self._queue, self._window = queue, window
        self._weights = relative_arrival_rates(queue.arrivals)
        seen = np.array([self._weights @ level.sum(axis=1) for level in window.levels])
        in_system = window.low + np.arange(len(seen))
        is_free, is_full = in_system < queue.servers, in_system == queue.capacity
        self.no_wait = float(seen[is_free].sum())
        self.lost = float(seen[is_full].sum())
        self.waits = float(seen[~is_free & ~is_full].sum())
        if window.tail is not None:
            by_phase = window.tail.total(0).reshape(len(self._weights), -1).sum(axis=1)
            self.waits += float(self._weights @ by_phase)
        self.admitted = self.no_wait + self.waits

    @cached_property
    def tagged_customer(self) -> SparseTaggedCustomer:
        """The tagged-customer chain, started in the state that an admitted customer finds."""
        queue, window, c = self._queue, self._window, self._queue.servers
        assert isinstance(queue.service, PH)
        positions = max(window.high - c + (window.high != queue.capacity), 0)
        in_queue = np.zeros((state_count(c, queue.service.phases), positions))
        for ahead in range(max(window.low - c, 0), positions):
            in_queue[:, ahead] = self._weights @ window.levels[c + ahead - window.low]
        modal: Complex = np.zeros(0, dtype=complex)
        if (modes := window.modes) is not None:
            arrival_weights = modes.arrivals @ self._weights
            modal = window.mode_coefficients * arrival_weights * modes.powers(1) / modes.one_minus_z
        in_service = self.no_wait * queue.service.alpha
        start = TaggedCustomerState(
            in_queue / self.admitted, modal * (1 / self.admitted), in_service / self.admitted
        )
        return SparseTaggedCustomer(queue, start, modes)


class _SparseTime(Continuous):
    """A waiting or sojourn time. Little's law gives its mean, and the tagged-customer chain all else."""

    def __init__(self, mean: float, arrivals: _SparseArrivalEpochs, sojourn: bool, end: float) -> None:
        self._effective_max = end
        self._mean, self._arrivals, self._sojourn = mean, arrivals, sojourn
        self._waiting = 1.0 if sojourn else arrivals.waits / arrivals.admitted
        self._atom = 0.0 if sojourn else arrivals.no_wait / arrivals.admitted

    def _read(self, x: Array) -> Array:
        if not self._waiting:
            return np.zeros((len(x), 3))
        return self._arrivals.tagged_customer.evaluate(x, self._sojourn)

    def _support_max(self) -> float:
        return self._effective_max

    def _sf(self, x: Array) -> Array:
        return self._read(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        sf, absorbed, _ = self._read(x).T
        return np.asarray(np.where(sf < 0.5, 1 - sf, self._atom + absorbed))

    def _density(self, x: Array) -> Array:
        return self._read(x)[:, 2]

    def exact_moment(self, k: int) -> Fraction:
        if k == 1 or not self._waiting:
            return Fraction(self._mean)
        return self._arrivals.tagged_customer.moment(k, self._sojourn, unit=self._mean / self._waiting)


def _accurate_levels(queue: MarkovianStation, window: WindowSolution) -> tuple[float, float]:
    """The range of levels whose probabilities are affected by neither truncation nor underflow."""
    masses = np.array([level.sum() for level in window.levels])
    lowest, highest = 0.0, queue.capacity or math.inf
    if window.low > 0 or masses[0] < MIN_LEVEL_PROBABILITY:
        unaffected = masses > _TRUNCATION_SAFETY_FACTOR * max(masses[0], MIN_LEVEL_PROBABILITY)
        lowest = window.low + int(unaffected.argmax())
    if not window.is_complete or masses[-1] < MIN_LEVEL_PROBABILITY:
        unaffected = masses > _TRUNCATION_SAFETY_FACTOR * max(masses[-1], MIN_LEVEL_PROBABILITY)
        highest = window.high - int(unaffected[::-1].argmax()) - 1
    return lowest, highest


class SparseSolution(Solution):
    """The sparse solver's solution. Very small probabilities are referred to the dense `fallback`."""

    queue: MarkovianStation

    def __init__(self, queue: MarkovianStation, window: WindowSolution, fallback: DenseFallback) -> None:
        self._window, self._fallback = window, fallback
        masses = np.zeros(max(window.high, queue.servers) + 1)
        masses[window.low : window.high + 1] = [level.sum() for level in window.levels]
        self._levels = LevelDistribution(masses, window.tail)
        lowest, highest = _accurate_levels(queue, window)
        self._accurate_region = AccurateRegion(queue.capacity or math.inf, window.floor, lowest, highest)
        self._arrivals = _SparseArrivalEpochs(queue, window)
        in_system = FallbackCount(self._levels, "number_in_system", fallback, self._accurate_region)
        super().__init__(queue, in_system, check_residual(window.residual))

    @watched("finding a level")
    def level(self, k: int) -> Array:
        k = as_count(k, "the level", 0)
        mass = self._levels.pmf(k)
        if k > self._accurate_region.support_end or mass >= GUARANTEED_PROBABILITY:
            return self._sparse_level(k)
        accurate = self._accurate_region.is_accurate(k, mass)
        return self._fallback.evaluate(lambda dense: dense.level(k), lambda: self._sparse_level(k), accurate)

    def _sparse_level(self, k: int) -> Array:
        """The sparse solver's estimate of the vector of level k."""
        queue, window = self.queue, self._window
        if window.low <= k <= window.high:
            return window.levels[k - window.low].flatten()
        if window.modes is not None and window.high < k <= self._accurate_region.support_end:
            coefficients = window.mode_coefficients * window.modes.powers(k - window.high)
            return np.maximum(window.modes.level(coefficients), 0).ravel()
        size = queue.arrivals.phases * state_count(min(k, queue.servers), queue.service.phases)
        require_memory(8.0 * size, f"level {k}", "ask for a lower one")
        return np.zeros(size)

    def _probability(self, name: str, estimate: float, level: int) -> float:
        """The probability called `name`, which depends on the levels near `level`."""
        if estimate >= GUARANTEED_PROBABILITY:
            return min(estimate, 1.0)
        accurate = self._accurate_region.is_accurate(level, estimate)
        return float(self._fallback.evaluate(attrgetter(name), lambda: estimate, accurate))

    @property
    def _has_waiting_room(self) -> bool:
        return self.queue.capacity != self.queue.servers

    @property
    def wait_probability(self) -> float:
        if not self._has_waiting_room:
            return 0.0
        return self._probability("wait_probability", self._arrivals.waits, self.queue.servers)

    @property
    def loss_probability(self) -> float:
        if self.queue.capacity is None:
            return 0.0
        return self._probability("loss_probability", self._arrivals.lost, self.queue.capacity)

    @cached_property
    def utilization(self) -> float:
        return min(float(np.mean(self._levels.sf(np.arange(self.queue.servers)))), 1.0)

    def _waiting_measure(self, name: str, distribution: Distribution) -> Distribution:
        """If waiting is very rare, even the mean of a measure of waiting needs the dense solver."""
        if self._arrivals.waits >= GUARANTEED_PROBABILITY or not self._has_waiting_room:
            return distribution
        accurate = self._accurate_region.is_accurate(self.queue.servers, self._arrivals.waits)
        chosen: Distribution = self._fallback.evaluate(attrgetter(name), lambda: distribution, accurate)
        return chosen

    @cached_property
    def number_in_queue(self) -> Distribution:
        c = self.queue.servers
        end, floor, accurate_from, accurate_to = self._accurate_region
        region = AccurateRegion(end - c, floor, accurate_from - c, accurate_to - c)
        waiting = FallbackCount(self._levels.shifted(c), "number_in_queue", self._fallback, region)
        return self._waiting_measure("number_in_queue", waiting)

    def _time_distribution(self, name: str, count: LevelDistribution, end: float) -> Distribution:
        mean = count.mean() / self.queue.arrivals.rate / self._arrivals.admitted
        estimate = _SparseTime(mean, self._arrivals, name == "sojourn_time", end)
        # Without a waiting room the waiting time is exactly 0.
        region = AccurateRegion(end, self._window.floor) if end else AccurateRegion(0, 0, 0, 0)
        return FallbackTime(estimate, name, self._fallback, region)

    @cached_property
    def waiting_time(self) -> Distribution:
        waiting = self._levels.shifted(self.queue.servers)
        wait = self._time_distribution("waiting_time", waiting, end=math.inf if self._has_waiting_room else 0)
        return self._waiting_measure("waiting_time", wait)

    @cached_property
    def sojourn_time(self) -> Distribution:
        return self._time_distribution("sojourn_time", self._levels, end=math.inf)

    @cached_property
    def decay_rate(self) -> float:
        is_bounded = self.queue.capacity is not None or self.queue.patience is not None
        return 0.0 if is_bounded else FastSingleServer(self.queue).decay_rate

    def _rate_matrix(self) -> Array:
        return self._fallback.solution.R

    @property
    def departures(self) -> Departures | MAP:
        return self._fallback.solution.departures
