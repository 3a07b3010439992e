"""The MAP/D/c and BMAP/D/1 queues, by Crommelin's embedded chain and Franx's waiting-time formula.

Let D be the service time. The customers who depart in the next D time units are exactly those now in service.
So the number in the system after D is the current queue length Q plus the number A of arrivals in between.
The queue length at multiples of D is thus the reflected random walk Q' = max(Q + A - c, 0) (Crommelin, 1932).

Let 0 <= r < D. Count the customers who were waiting a time D - r before a given arrival, and those who have
arrived ahead of it since. The arrival waits longer than k D + r if this count is at least (k + 1) c (Franx,
2001). The resulting formula is a sum of non-negative terms. It is exact even at the discontinuities of the
density.

References
----------
C. D. Crommelin, "Delay probability formulae when the holding times are constant", Post Office Electrical
Engineers' Journal 25 (1932), 41-50.

G. J. Franx, "A simple solution for the M/D/c waiting time distribution", Operations Research Letters 29
(2001), 221-229.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import lambertw

from qbdlib._base import Shareable
from qbdlib._checks import Array, require_memory
from qbdlib.chains import ramaswami
from qbdlib.chains.mg1_fixed_point import reflected_walk
from qbdlib.chains.ramaswami import convolve, divide, ramaswami_recursion, taylor_at_one
from qbdlib.chains.tabulated_count import CountTable
from qbdlib.distributions.mixed import Atoms, MixedDistribution, ShiftedDistribution
from qbdlib.distributions.piecewise_polynomial import reverse_cumsum
from qbdlib.numerics.tolerances import TIME_TIE_TOLERANCE
from qbdlib.processes import BMAP, MAP
from qbdlib.processes.bmap import batch_position_rates, blocks_of, growth_rate
from qbdlib.processes.counting_process import CountingProcess
from qbdlib.queues.station.measures.general_solution import (
    GeneralSolution,
    OutcomeProbabilities,
    QueueLengths,
)
from qbdlib.queues.station.measures.waiting.pollaczek_khinchine import decay_rate_from_root
from qbdlib.queues.station.model import StationModel
from qbdlib.queues.station.solvers import bmap_g_1
from qbdlib.queues.station.solvers.base import Scope, Solver

_MAX_ROOTS = 500  # with more roots, a partial product could overflow
_POINTS_PER_CHUNK = 200
_OFFSET_DECIMALS = 13  # decimals to which offsets within a service time are compared
_HEAVY_TRAFFIC_DECAY_RATE = 0.99  # a larger decay rate is computed from the kernel
# The singularity at k D is of order k, so later ones hardly affect quadrature.
_NONSMOOTH_PERIODS = 20


def _poisson_first_passage(c: int, load: float) -> Array:
    """The first-passage probabilities G_k of the random walk, for Poisson arrivals.

    The roots of z^c - sum of G_k z^(c - k) are those of z^c = A(z) in the unit disc, which Lambert's W
    function gives. Expanding the product of the linear factors would lose every digit. Instead the product is
    evaluated on the unit circle, where its modulus is below 2, and inverted by the FFT.
    """
    roots_of_unity = np.exp(2j * math.pi / c * np.arange(c))
    roots = np.append(1, -lambertw(-load * math.exp(-load) * roots_of_unity[1:]) / load)
    values = (1 - np.outer(roots_of_unity.conj(), roots)).prod(axis=1)
    return np.maximum(np.roll(np.fft.ifft(1 - values).real, -1), 0)[:, None, None]


class _CrommelinChain(Shareable):
    """The stationary distribution of Crommelin's random walk, which is that of the queue length Q."""

    def __init__(self, station: StationModel) -> None:
        assert isinstance(station.arrivals, MAP | BMAP)
        self.station, self.D = station, blocks_of(station.arrivals)
        self.servers, self.period = station.servers, station.service.mean()
        what = f"a queue with {self.servers:,} servers and deterministic service"
        require_memory(200.0 * self.servers * self.D[0].size, what, "use fewer, or servers=math.inf")
        self.counts = CountingProcess(self.D)
        self.A = self.counts.within(np.array([self.period]))[0]
        self.batch_positions = batch_position_rates(self.D)[:, :, None] / station.arrivals.rate
        self.phases = station.arrivals.stationary
        is_poisson = self.D.shape == (2, 1, 1) and self.servers <= _MAX_ROOTS
        G = _poisson_first_passage(self.servers, station.load) if is_poisson else None
        spare = self.servers - station.offered_load
        walk = reflected_walk(self.A, self.servers, self.phases, spare, G)
        self.empty_queue, self._kernel, self.residual = walk
        total, self.waiting = self.queue_moments(1).tolist()
        self.residual += abs(total - 1)

    def queue_moments(self, order: int) -> Array:
        """The binomial moments of the queue length, up to `order`."""
        moments = divide(self.empty_queue[None, None], taylor_at_one(self._kernel, order, first=1))
        return np.asarray(moments.sum(axis=(1, 2)))

    def vectors(self, top: int) -> Array:
        """The vectors of the number in the system, Q + A, for the levels below `top`."""
        in_queue = ramaswami_recursion(self.empty_queue[None, None], self._kernel, top)
        return convolve(in_queue, self.A, top)[:, 0]

    def tails(self, top: int) -> Array:
        """Row n is P(Q > n), by phase."""
        source = self.phases @ reverse_cumsum(self._kernel)
        return ramaswami_recursion(source[:, None], self._kernel, top)[:, 0]

    def _scaled_tails(self, top: int) -> Array:
        """The tail probabilities divided by their sum, the mean, so that they form a distribution."""
        return np.asarray(self.tails(top) / self.waiting)

    def decay_rate(self) -> float:
        """1 / z, for the root z > 1 of E z^A = z^c.

        Near load 1, the kernel of the recursion gives it more accurately. At lower loads the kernel's
        significant terms may underflow, so the equation is solved directly.
        """
        rough = ramaswami.decay_rate(self._kernel)
        if rough > _HEAVY_TRAFFIC_DECAY_RATE:
            return rough

        def surplus(log_z: float) -> float:
            return growth_rate(self.D, log_z) * self.period - self.servers * log_z

        return decay_rate_from_root(surplus, -math.log(_HEAVY_TRAFFIC_DECAY_RATE) / 2)

    @cached_property
    def _tail_table(self) -> CountTable:
        return CountTable(self._scaled_tails, 0, self.decay_rate)

    def at_least(self, counts: Array) -> Array:
        """P(Q >= count), by phase."""
        tails = np.zeros((len(counts), len(self.empty_queue)))
        if self.waiting:
            tails = self.waiting * self._tail_table.rows(np.maximum(counts - 1, 0))
        return np.asarray(np.where(counts[:, None] > 0, tails, self.phases))

    def wait_probability(self) -> float:
        ahead = convolve(self.A, self.batch_positions)[:, :, 0]
        needed = self.tails(self.servers)[::-1][: len(ahead)]
        return float((needed * ahead[: self.servers]).sum() + self.phases @ ahead[self.servers :].sum(axis=0))


class _FranxWaitingTime(MixedDistribution):
    """The waiting-time distribution, by Franx's formula."""

    _has_costly_tail = True

    def __init__(self, queue: _CrommelinChain, mean: float, wait_probability: float) -> None:
        self._queue, self._mean, self._wait_probability = queue, mean, wait_probability

    def _franx_sum(self, x: Array, weights: Array) -> Array:
        """Evaluate Franx's sum at each x. `weights` weight the positions in the arriving batch."""
        queue = self._queue
        periods = np.floor(np.minimum(x / queue.period, 1e290) * (1 + TIME_TIE_TOLERANCE)) + 1
        earlier = np.clip(periods * queue.period - x, 0, queue.period)
        # Many points have the same offset from a multiple of D, up to rounding, and share the computation.
        offsets, which = np.unique(np.round(earlier / queue.period, _OFFSET_DECIMALS), return_inverse=True)
        values = np.empty(len(x))
        for first in range(0, len(offsets), _POINTS_PER_CHUNK):
            counts = queue.counts.within(offsets[first : first + _POINTS_PER_CHUNK] * queue.period)
            for offset, since in enumerate(counts, first):
                ahead = convolve(since, weights)[:, :, 0]
                for i in np.flatnonzero(which == offset):
                    needed = periods[i] * queue.servers - np.arange(len(ahead))
                    values[i] = (queue.at_least(needed) * ahead).sum()
        return values

    def _sf(self, x: Array) -> Array:
        return self._franx_sum(x, self._queue.batch_positions)

    def _density(self, x: Array) -> Array:
        return self._franx_sum(x, convolve(self._queue.D, self._queue.batch_positions))

    def _atoms(self, upto: float) -> Atoms:
        """The atom at 0, and those at multiples of D for a batch that finds the single server idle."""
        queue = self._queue
        idle = queue.empty_queue @ queue.A[0]
        masses = np.append(1 - self._wait_probability, queue.batch_positions[1:, :, 0] @ idle)
        return Atoms(queue.period * np.arange(len(masses), dtype=np.float64), masses).up_to(upto)

    def _breakpoints(self, upto: float) -> Array:
        periods = _NONSMOOTH_PERIODS * len(self._queue.batch_positions)
        return self._queue.period * np.arange(periods, dtype=np.float64)

    def _typical_value(self) -> float:
        return self._mean / self._wait_probability if self._mean else self._queue.period

    def _moment(self, k: int) -> float:
        if k == 1:
            return self._mean
        if self._queue.servers == 1:  # then there is a closed form
            return bmap_g_1.solve(self._queue.station, "auto").waiting_time.moment(k)
        return super()._moment(k)

    def _tail_decay_rate(self) -> float:
        queue = self._queue
        return -math.log(queue.decay_rate() or 1) * queue.servers / queue.period


def solve(station: StationModel, method: str) -> GeneralSolution:
    queue = _CrommelinChain(station)
    table = CountTable(queue.vectors, station.servers, queue.decay_rate)
    numbers = QueueLengths.from_table(table, station.offered_load, queue.waiting, queue.queue_moments)
    wait_probability = queue.wait_probability()
    wait = _FranxWaitingTime(queue, queue.waiting / station.arrivals.rate, wait_probability)
    times = wait, ShiftedDistribution(wait, queue.period)
    return GeneralSolution(station, numbers, OutcomeProbabilities(wait_probability), times, queue.residual)


def cost(station: StationModel) -> float:
    """Always preferred: with one server, it is more accurate than the solver for general service."""
    return -math.inf


_SINGLE_ARRIVALS_SCOPE = Scope(service=("constant",))
SOLVER = Solver(
    "MAP/D/c",
    (_SINGLE_ARRIVALS_SCOPE, _SINGLE_ARRIVALS_SCOPE._replace(arrivals=("BMAP",), servers=("one",))),
    cost,
    solve,
)
