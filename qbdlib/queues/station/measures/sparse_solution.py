"""The solution of a queue by the sparse route."""

import math
from fractions import Fraction
from functools import cached_property
from operator import attrgetter

import numpy as np

from qbdlib._checks import Array, as_count, require_memory
from qbdlib._progress import watched
from qbdlib.chains.iterative.aggregation_disaggregation import RAREST_LEVEL
from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.chains.stationary import judge_residual
from qbdlib.distributions.base import Continuous, Distribution
from qbdlib.processes import MAP, PH
from qbdlib.queues.station.blocks.eigenmodes import Complex, FastServer
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.blocks.window_search import FAR, Found
from qbdlib.queues.station.measures.dense_fallback import Fallback, GuardedCount, GuardedTime, Limits
from qbdlib.queues.station.measures.departures import Departures
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.measures.waiting.map_ph_c_sparse import Customers, SparseLine
from qbdlib.queues.station.model import MarkovianStation

_CLEAR_OF_CUT = 1e10  # times the probability of the last level of the window


class _Arrivals:
    """What arrivals find, as shares of them all."""

    def __init__(self, queue: MarkovianStation, found: Found) -> None:
        self._queue, self._found = queue, found
        self._weights = queue.arrivals.D1.sum(axis=1) / queue.arrivals.rate
        seen = np.array([self._weights @ level.sum(axis=1) for level in found.levels])
        present = found.low + np.arange(len(seen))
        is_free, is_full = present < queue.servers, present == queue.capacity
        self.at_once = float(seen[is_free].sum())
        self.lost = float(seen[is_full].sum())
        self.waits = float(seen[~is_free & ~is_full].sum())
        if found.tail is not None:
            by_phase = found.tail.total(0).reshape(len(self._weights), -1).sum(axis=1)
            self.waits += float(self._weights @ by_phase)
        self.admitted = self.at_once + self.waits

    @cached_property
    def line(self) -> SparseLine:
        queue, found, c = self._queue, self._found, self._queue.servers
        assert isinstance(queue.service, PH)
        places = max(found.high - c + (found.high != queue.capacity), 0)
        line = np.zeros((state_count(c, queue.service.phases), places))
        for ahead in range(max(found.low - c, 0), places):
            line[:, ahead] = self._weights @ found.levels[c + ahead - found.low]
        above: Complex = np.zeros(0, dtype=complex)
        if (modes := found.modes) is not None:
            above = found.amounts * (modes.arrivals @ self._weights) * modes.powers(1) / modes.gaps
        serving = self.at_once * queue.service.alpha
        start = Customers(line / self.admitted, above * (1 / self.admitted), serving / self.admitted)
        return SparseLine(queue, start, modes)


class _Time(Continuous):
    """Its mean follows from Little's law; the line is followed for anything else."""

    def __init__(self, mean: float, arrivals: _Arrivals, sojourn: bool, end: float) -> None:
        self._largest = end
        self._mean, self._arrivals, self._sojourn = mean, arrivals, sojourn
        self._waiting = 1.0 if sojourn else arrivals.waits / arrivals.admitted
        self._atom = 0.0 if sojourn else arrivals.at_once / arrivals.admitted

    def _read(self, x: Array) -> Array:
        return self._arrivals.line.read(x, self._sojourn) if self._waiting else np.zeros((len(x), 3))

    def _end(self) -> float:
        return self._largest

    def _sf(self, x: Array) -> Array:
        return self._read(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        beyond, ended, _ = self._read(x).T
        return np.asarray(np.where(beyond < 0.5, 1 - beyond, self._atom + ended))

    def _density(self, x: Array) -> Array:
        return self._read(x)[:, 2]

    def exact_moment(self, k: int) -> Fraction:
        if k == 1 or not self._waiting:
            return Fraction(self._mean)
        return self._arrivals.line.moment(k, self._sojourn, unit=self._mean / self._waiting)


def _sure_levels(queue: MarkovianStation, found: Found) -> tuple[float, float]:
    """The levels whose probabilities feel neither the ends of the window nor underflow."""
    masses = np.array([level.sum() for level in found.levels])
    lowest, highest = 0.0, queue.capacity or math.inf
    if found.low > 0 or masses[0] < RAREST_LEVEL:
        clear = masses > _CLEAR_OF_CUT * max(masses[0], RAREST_LEVEL)
        lowest = found.low + int(clear.argmax())
    if not found.is_whole or masses[-1] < RAREST_LEVEL:
        clear = masses > _CLEAR_OF_CUT * max(masses[-1], RAREST_LEVEL)
        highest = found.high - int(clear[::-1].argmax()) - 1
    return lowest, highest


class SparseSolution(Solution):
    queue: MarkovianStation

    def __init__(self, queue: MarkovianStation, found: Found, fallback: Fallback) -> None:
        self._found, self._fallback = found, fallback
        masses = np.zeros(max(found.high, queue.servers) + 1)
        masses[found.low : found.high + 1] = [level.sum() for level in found.levels]
        self._levels = LevelDistribution(masses, found.tail)
        self._limits = Limits(queue.capacity or math.inf, found.floor, *_sure_levels(queue, found))
        self._arrivals = _Arrivals(queue, found)
        present = GuardedCount(self._levels, "number_in_system", fallback, self._limits)
        super().__init__(queue, present, judge_residual(found.residual))

    @watched("finding a level")
    def level(self, k: int) -> Array:
        k = as_count(k, "the level", 0)
        mass = self._levels.pmf(k)
        if k > self._limits.end or mass >= FAR:
            return self._near_level(k)
        sure = self._limits.is_sure(k, mass)
        return self._fallback.far(lambda dense: dense.level(k), lambda: self._near_level(k), sure)

    def _near_level(self, k: int) -> Array:
        queue, found = self.queue, self._found
        if found.low <= k <= found.high:
            return found.levels[k - found.low].flatten()
        if found.modes is not None and found.high < k <= self._limits.end:
            amounts = found.amounts * found.modes.powers(k - found.high)
            return np.maximum(found.modes.level(amounts), 0).ravel()
        size = queue.arrivals.phases * state_count(min(k, queue.servers), queue.service.phases)
        require_memory(8.0 * size, f"level {k}", "ask for a lower one")
        return np.zeros(size)

    def _share(self, name: str, estimate: float, level: int) -> float:
        """One that rests on the levels near `level`."""
        if estimate >= FAR:
            return min(estimate, 1.0)
        sure = self._limits.is_sure(level, estimate)
        return float(self._fallback.far(attrgetter(name), lambda: estimate, sure))

    @property
    def _has_line(self) -> bool:
        return self.queue.capacity != self.queue.servers

    @property
    def wait_probability(self) -> float:
        if not self._has_line:
            return 0.0
        return self._share("wait_probability", self._arrivals.waits, self.queue.servers)

    @property
    def loss_probability(self) -> float:
        if self.queue.capacity is None:
            return 0.0
        return self._share("loss_probability", self._arrivals.lost, self.queue.capacity)

    @cached_property
    def utilization(self) -> float:
        return min(float(np.mean(self._levels.sf(np.arange(self.queue.servers)))), 1.0)

    def _of_line(self, name: str, law: Distribution) -> Distribution:
        """Even the mean of a measure of the line is far, if the line is all but never there."""
        if self._arrivals.waits >= FAR or not self._has_line:
            return law
        sure = self._limits.is_sure(self.queue.servers, self._arrivals.waits)
        chosen: Distribution = self._fallback.far(attrgetter(name), lambda: law, sure)
        return chosen

    @cached_property
    def number_in_queue(self) -> Distribution:
        c = self.queue.servers
        end, floor, sure_from, sure_to = self._limits
        limits = Limits(end - c, floor, sure_from - c, sure_to - c)
        waiting = GuardedCount(self._levels.shifted(c), "number_in_queue", self._fallback, limits)
        return self._of_line("number_in_queue", waiting)

    def _time(self, name: str, count: LevelDistribution, end: float) -> Distribution:
        mean = count.mean() / self.queue.arrivals.rate / self._arrivals.admitted
        near = _Time(mean, self._arrivals, name == "sojourn_time", end)
        limits = Limits(end, self._found.floor) if end else Limits(0, 0, 0, 0)  # no line, so no doubt
        return GuardedTime(near, name, self._fallback, limits)

    @cached_property
    def waiting_time(self) -> Distribution:
        waiting = self._levels.shifted(self.queue.servers)
        wait = self._time("waiting_time", waiting, end=math.inf if self._has_line else 0)
        return self._of_line("waiting_time", wait)

    @cached_property
    def sojourn_time(self) -> Distribution:
        return self._time("sojourn_time", self._levels, end=math.inf)

    @cached_property
    def decay_rate(self) -> float:
        is_bounded = self.queue.capacity is not None or self.queue.patience is not None
        return 0.0 if is_bounded else FastServer(self.queue).decay_rate

    def _rate_matrix(self) -> Array:
        return self._fallback.solution.R

    @property
    def departures(self) -> Departures | MAP:
        return self._fallback.solution.departures
