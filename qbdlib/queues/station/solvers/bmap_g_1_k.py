"""The finite-capacity BMAP/G/1/K queue at any load, by the Markov chain embedded at departures.

The number left behind by a departure is a finite chain of M/G/1 type. Its stationary distribution gives the
rate at which services start with each number in the system. The expected time during a service with k
arrivals so far then gives the time-stationary distribution.

A customer who arrives during a service waits for the residual service time, and for a whole service time of
every other customer ahead. Uniformize the arrival process, and condition on the number t of jumps since the
service began. The transform of the waiting time is then a sum of terms c(t, i) b_t(s) z^i, where z is the
Laplace-Stieltjes transform (LST) of the service time. Here c(t, i) is the rate at which admitted customers
find i others waiting and a service that has lasted t jumps, and b_t is the transform of the residual time of
such a service.

References
----------
C. Blondia, "The N/G/1 finite capacity queue", Stochastic Models 5 (1989), 273-294.
"""

import itertools
import math
from functools import cached_property

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted, require_time
from qbdlib.chains.finite.hessenberg_elimination import HessenbergRow, solve_hessenberg
from qbdlib.chains.ramaswami import capped, composed, convolve
from qbdlib.chains.tabulated_count import CountTable
from qbdlib.distributions.base import Distribution, PointMassAtZero
from qbdlib.distributions.piecewise_polynomial import reverse_cumsum
from qbdlib.numerics.gth import GTHFactorization
from qbdlib.numerics.poisson_weights import poisson_mean_exceeding
from qbdlib.numerics.tolerances import SERIES_TRUNCATION_TOLERANCE
from qbdlib.processes.bmap import batch_position_rates, blocks_of
from qbdlib.processes.counting_process import CountingProcess
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.lst_by_fft import Complex, ContourValues
from qbdlib.processes.general.mixed_poisson import MixedPoisson
from qbdlib.queues.station.measures.general_solution import (
    GeneralSolution,
    OutcomeProbabilities,
    QueueLengths,
)
from qbdlib.queues.station.measures.waiting.bmap_g_1 import InvertedLSTTime
from qbdlib.queues.station.measures.waiting.bmap_g_1_series import WaitingTimeTransform, service_moment_series
from qbdlib.queues.station.model import StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, zero_cost

_MAX_ERROR_GROWTH = 100  # allowed for rounding error in the forward recursion for b_t
# The backward recursion starts this many times further out, so that its starting error decays.
_BACKWARD_START_FACTOR = 10
_ENTRIES_PER_CHUNK = 2**20
_HORNER_BLOCK_SIZE = 256  # coefficients per step of the blocked Horner's rule


def _block_row(blocks: Array) -> Array:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)


def _departure_epoch_vectors(A: Array, first_service: Array, capacity: int) -> Array:
    """The stationary vectors, up to a factor, of the chain embedded at departures.

    `first_service[k]` leads from an empty system to a departure that leaves k customers behind.
    """
    m = A.shape[1]
    onwards, at_least = _block_row(A[1:]), reverse_cumsum(A)

    def row(n: int) -> HessenbergRow:
        if n == 0:
            return HessenbergRow(A[0], _block_row(capped(first_service, capacity)))
        if capacity - n >= len(A) - 1:
            return HessenbergRow(A[0], onwards)
        return HessenbergRow(A[0], np.hstack([onwards[:, : (capacity - n - 1) * m], at_least[capacity - n]]))

    return np.array(solve_hessenberg(row, capacity - 1))


def _polynomials(rows: Array, z: Complex) -> Complex:
    """Evaluate each row of coefficients at each z, by a blocked Horner's rule."""
    stride = min(rows.shape[1], _HORNER_BLOCK_SIZE)
    powers = np.ascontiguousarray(np.vander(z, stride + 1, increasing=True).T)
    values = np.zeros((len(rows), len(z)), dtype=np.complex128)
    for first in reversed(range(0, rows.shape[1], stride)):
        part = rows[:, first : first + stride]
        values *= powers[-1]
        values += (part @ powers[: part.shape[1]].view(np.float64)).view(np.complex128)
    return values


class _FiniteCapacityWaitTransform(WaitingTimeTransform):
    """The transform of the waiting time of an admitted customer.

    `starts[i]` is the rate of services that start with i customers waiting, and `levels[n]` is the stationary
    vector of level n. `batch_positions` holds the rates of arrivals at each position in their batch, divided
    by the rate of admitted customers. `mean` is their mean waiting time.
    """

    def __init__(
        self,
        station: StationModel,
        counts: CountingProcess,
        starts: Array,
        levels: Array,
        batch_positions: Array,
        mean: float,
    ) -> None:
        assert isinstance(station.service, GeneralDistribution)
        assert station.capacity is not None
        self._counts, self._starts, self._batch_positions = counts, starts, batch_positions
        self.service, self.mean = station.service, mean
        self.rate, self.uniformization_rate = station.arrivals.rate, counts.uniformization_rate
        self.max_ahead = station.capacity - 1
        self.idle_coefficients = batch_positions[: station.capacity] @ levels[0]
        by_position = convolve(levels[1:, None], batch_positions[:, :, None], station.capacity - 1)
        self.busy_mass = float(by_position.sum())

    @cached_property
    def _arrival_table(self) -> tuple[Array, MixedPoisson]:
        """The table c(t, i), and the distribution of the number of uniformization jumps in a service."""
        counts, max_ahead = self._counts, int(self.max_ahead)
        longest_service = self.service.isf(SERIES_TRUNCATION_TOLERANCE)
        max_jumps = math.ceil(poisson_mean_exceeding(min(counts.uniformization_rate * longest_service, 1e18)))
        rows: list[Array] = []
        bands = counts.bands(self._starts[:max_ahead, None], max_ahead)
        for low, blocks, _ in itertools.islice(bands, max_jumps):
            if rows and blocks.sum() <= SERIES_TRUNCATION_TOLERANCE * self._starts[:max_ahead].sum():
                break
            require_memory(
                24.0 * max_ahead * len(rows),
                "the waiting-time distribution",
                "use its mean, or a smaller capacity",
            )
            row = convolve(blocks, self._batch_positions[:, :, None], max_ahead - low).ravel()
            rows.append(np.pad(row, (low, 0)))
        table = np.array(rows)
        significant = np.flatnonzero(table.max(axis=0) > SERIES_TRUNCATION_TOLERANCE * table.max())
        used = int(significant[-1:].sum()) + 1
        n_terms = max(min(_BACKWARD_START_FACTOR * len(rows), max_jumps), len(rows)) + 1
        return table[:, :used], MixedPoisson(self.service, counts.uniformization_rate, n_terms)

    def _jump_probabilities(self) -> Array:
        """P(t jumps in a service), padded with zeros to cover the table c(t, i)."""
        table, jump_count = self._arrival_table
        return np.pad(jump_count.probabilities, (0, max(len(table) + 1 - len(jump_count.probabilities), 0)))

    def _residual_transforms(self, s: Complex, z: Complex) -> Complex:
        """The transforms b_t(s), by a recursion that is run in its numerically stable direction.

        With uniformization rate q, the recursion is (s - q) b_t + q b_(t-1) = P(t jumps in a service).
        """
        q = self._counts.uniformization_rate
        probabilities = self._jump_probabilities()
        ages = len(self._arrival_table[0])
        ratio = 1 - s / q
        forwards = np.abs(ratio) >= _MAX_ERROR_GROWTH ** (-1 / ages)
        residuals = np.empty((ages, len(s)), dtype=complex)
        b, factor = z[forwards], ratio[forwards]
        for t in range(ages if len(b) else 0):
            residuals[t, forwards] = b = (b - probabilities[t]) / factor
        b, factor = 0 * z[~forwards], ratio[~forwards]
        for t in reversed(range(len(probabilities) - 1 if len(b) else 0)):
            b = probabilities[t + 1] + factor * b
            if t < ages:
                residuals[t, ~forwards] = b
        return np.asarray(residuals / q)

    def busy_lst(self, contour: ContourValues) -> Complex:
        table = self._arrival_table[0]
        size = max(_ENTRIES_PER_CHUNK // max(len(table), _HORNER_BLOCK_SIZE), 1)
        parts = []
        for first in counted(range(0, len(contour.s), size), "parts"):
            s, z, _ = contour.part(slice(first, first + size))
            largest = min(max(float(np.abs(z).max()), 1e-300), 1 - 1e-9)
            ahead = min(table.shape[1], 1 + int(math.log(SERIES_TRUNCATION_TOLERANCE) / math.log(largest)))
            polynomials = _polynomials(table[:, :ahead], z)
            parts.append((polynomials * self._residual_transforms(s, z)).sum(axis=0))
        return np.concatenate(parts)

    def asymptotic_coefficients(self) -> tuple[Array, Array]:
        """The coefficients of 1 / s and 1 / s^2 for large s, as polynomials in z, from b_t's recursion."""
        table = self._arrival_table[0]
        change = -np.diff(table, axis=0, append=0) * self.uniformization_rate
        probabilities = self._jump_probabilities()[: len(table)]
        first_order = np.append(probabilities @ table, 0) - np.append(0, table[0])
        second_order = np.append(probabilities @ change, 0) - np.append(0, change[0])
        return first_order, second_order

    def moment_series(self, order: int) -> Array:
        if self.service.moment(order) == math.inf:
            return np.full(order + 1, math.inf)
        (table, jump_count), q = self._arrival_table, self._counts.uniformization_rate
        service, ends = service_moment_series(self.service, order), jump_count.tail_binomial_moments(order)
        binomial_moments, residuals = self._jump_probabilities(), []
        for j, end in enumerate(ends):  # E C(remaining jumps, j)
            binomial_moments = reverse_cumsum(binomial_moments)[1:] + end
            residuals.append(binomial_moments[: len(table)] @ table / q / (q * self.service.mean()) ** j)
        ahead = composed(np.array(residuals).T[:, None], service)[:, 0]
        busy = [sum(ahead[k - j, j] for j in range(k + 1)) for k in range(order + 1)]
        return np.asarray(busy + composed(self.idle_coefficients[:, None, None], service).ravel())


def solve(station: StationModel, method: str) -> GeneralSolution:
    service, capacity, rate = station.service, station.capacity, station.arrivals.rate
    assert isinstance(service, GeneralDistribution)
    assert capacity is not None
    D = blocks_of(station.arrivals)
    m = D.shape[1]
    what = f"a capacity of {capacity:,} with general service"
    advice = "leave out a capacity that is never reached"
    require_memory(capacity * (600 + 50 * m * m), what, advice)
    counts = CountingProcess(D)
    A, occupation_times = counts.during(service, max(capacity - 1, 1))
    require_time(1e-9 * capacity * A.size * m, what, advice)
    idle_times = GTHFactorization(D[0], D[1:].sum(axis=(0, 2))).solve_right(np.eye(m))
    first_batch = capped(D[1:], capacity)
    at_departures = _departure_epoch_vectors(A, convolve(idle_times @ first_batch, A), capacity)

    idle = at_departures[0] @ idle_times
    starts = np.vstack([at_departures[1:], np.zeros(m)])
    starts[: len(first_batch)] += idle @ first_batch
    levels = np.vstack([idle, capped(convolve(starts[:, None], occupation_times), capacity)[:, 0]])
    total = levels.sum()
    levels, starts = levels / total, starts / total

    batch_positions = batch_position_rates(D) / rate
    ahead = convolve(levels[:, None], batch_positions[:, :, None]).ravel()
    lost, admitted = float(ahead[capacity:].sum()), float(ahead[:capacity].sum())
    served = float(starts.sum()) / rate
    residual = abs(admitted / served - 1) + abs(admitted + lost - 1)
    numbers = QueueLengths.from_finite_table(CountTable.finite(levels, 1, capacity))
    times: tuple[Distribution, Distribution] = PointMassAtZero(), service
    wait_probability = 0.0
    if capacity > 1:
        mean = numbers.in_queue.mean() / rate / admitted
        transform = _FiniteCapacityWaitTransform(
            station, counts, starts, levels, batch_positions / admitted, mean
        )
        wait = InvertedLSTTime.from_transform(transform, own=0)
        times = wait, InvertedLSTTime.from_transform(transform, own=1)
        wait_probability = transform.wait_probability * admitted
    outcomes = OutcomeProbabilities(wait_probability, served, lost)
    return GeneralSolution(station, numbers, outcomes, times, residual)


_SCOPE = Scope(
    arrivals=("Poisson", "MAP", "BMAP"), service=("general",), servers=("one",), capacity=("finite",)
)
SOLVER = Solver("BMAP/G/1/K", (_SCOPE,), zero_cost, solve)
