"""One server with any service time, and a finite room: the BMAP/G/1/K queue, at any load.

The numbers that departures leave behind are a finite chain that falls one level at a time. It gives the rate
at which services start with each number present, and the time for which a service has brought k more then
gives the distribution over time.

A customer who arrives during a service waits for the rest of it, and for a whole service of everyone else
ahead. Split by the ticks of the arrivals' clock, that is a sum of terms c(t, i) b_t(s) z^i. Here c(t, i) is
the rate at which admitted customers find i others waiting, in a service that is t ticks old, and b_t is the
transform of what is left of such a service.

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
from qbdlib.chains.finite.hessenberg_elimination import Row, solve_upwards
from qbdlib.chains.ramaswami import capped, composed, convolve
from qbdlib.chains.tabulated_count import CountTable
from qbdlib.distributions.base import Distribution, Zero
from qbdlib.distributions.panels import from_the_top
from qbdlib.numerics.gth import GTHFactorization
from qbdlib.processes.bmap import blocks_of, places_in_batch
from qbdlib.processes.counting_process import CountingProcess
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.lst_by_fft import Complex, ContourValues
from qbdlib.processes.general.mixed_poisson import MixedPoisson, sure_mean
from qbdlib.queues.station.measures.general_solution import GeneralSolution, Numbers, Shares
from qbdlib.queues.station.measures.waiting.bmap_g_1 import InvertedTime
from qbdlib.queues.station.measures.waiting.bmap_g_1_series import WaitingTimeTransform, service_series
from qbdlib.queues.station.model import StationModel
from qbdlib.queues.station.solvers.base import Scope, Solver, alone

_NEGLIGIBLE = 1e-20
_MOST_GROWTH = 100  # of rounding, in the recursion for b_t run forwards
_RUN_UP = 10  # and so many times as many ticks let the one run backwards forget its start
_ENTRIES_AT_ONCE = 2**20
_STRIDE = 256


def _side_by_side(blocks: Array) -> Array:
    return blocks.swapaxes(0, 1).reshape(blocks.shape[1], -1)


def _left_behind(A: Array, first_service: Array, capacity: int) -> Array:
    """The chain at departures. `first_service[k]` leads from an empty system to k left behind."""
    m = A.shape[1]
    onwards, at_least = _side_by_side(A[1:]), from_the_top(A)

    def row(n: int) -> Row:
        if n == 0:
            return Row(A[0], _side_by_side(capped(first_service, capacity)))
        if capacity - n >= len(A) - 1:
            return Row(A[0], onwards)
        return Row(A[0], np.hstack([onwards[:, : (capacity - n - 1) * m], at_least[capacity - n]]))

    return np.array(solve_upwards(row, capacity - 1))


def _polynomials(rows: Array, z: Complex) -> Complex:
    """Each row of coefficients at each z, by Horner's rule in strides."""
    stride = min(rows.shape[1], _STRIDE)
    powers = np.ascontiguousarray(np.vander(z, stride + 1, increasing=True).T)
    values = np.zeros((len(rows), len(z)), dtype=np.complex128)
    for first in reversed(range(0, rows.shape[1], stride)):
        part = rows[:, first : first + stride]
        values *= powers[-1]
        values += (part @ powers[: part.shape[1]].view(np.float64)).view(np.complex128)
    return values


class _Room(WaitingTimeTransform):
    """`starts[i]` is the rate of services that begin with i waiting, and `present[n]` the time with n.

    `places` are those in the batches of admitted customers, whose mean wait is `mean`.
    """

    def __init__(
        self,
        station: StationModel,
        counts: CountingProcess,
        starts: Array,
        present: Array,
        places: Array,
        mean: float,
    ) -> None:
        assert isinstance(station.service, GeneralDistribution)
        assert station.capacity is not None
        self._counts, self._starts, self._places = counts, starts, places
        self.law, self.mean = station.service, mean
        self.rate, self.clock = station.arrivals.rate, counts.clock
        self.most_ahead = station.capacity - 1
        self.jumps = places[: station.capacity] @ present[0]
        self.busy_mass = float(convolve(present[1:, None], places[:, :, None], station.capacity - 1).sum())

    @cached_property
    def _found(self) -> tuple[Array, MixedPoisson]:
        """c(t, i), and the ticks during a service."""
        counts, room = self._counts, int(self.most_ahead)
        longest = math.ceil(sure_mean(min(counts.clock * self.law.isf(_NEGLIGIBLE), 1e18)))
        rows: list[Array] = []
        for low, blocks, _ in itertools.islice(counts.bands(self._starts[:room, None], room), longest):
            if rows and blocks.sum() <= _NEGLIGIBLE * self._starts[:room].sum():
                break
            require_memory(
                24.0 * room * len(rows), "the distribution of the wait", "use its mean, or a smaller room"
            )
            found = convolve(blocks, self._places[:, :, None], room - low).ravel()
            rows.append(np.pad(found, (low, 0)))
        table = np.array(rows)
        used = int(np.flatnonzero(table.max(axis=0) > _NEGLIGIBLE * table.max())[-1:].sum()) + 1
        listed = max(min(_RUN_UP * len(rows), longest), len(rows)) + 1
        return table[:, :used], MixedPoisson(self.law, counts.clock, listed)

    def _chances(self) -> Array:
        table, ticks = self._found
        return np.pad(ticks.chances, (0, max(len(table) + 1 - len(ticks.chances), 0)))

    def _rests(self, s: Complex, z: Complex) -> Complex:
        """b_t(s), from (s - clock) b_t + clock b_(t-1) = P(t ticks), in the direction that is stable."""
        clock, chances, ages = self._counts.clock, self._chances(), len(self._found[0])
        ratio = 1 - s / clock
        forwards = np.abs(ratio) >= _MOST_GROWTH ** (-1 / ages)
        rests = np.empty((ages, len(s)), dtype=complex)
        rest, factor = z[forwards], ratio[forwards]
        for t in range(ages if len(rest) else 0):
            rests[t, forwards] = rest = (rest - chances[t]) / factor
        rest, factor = 0 * z[~forwards], ratio[~forwards]
        for t in reversed(range(len(chances) - 1 if len(rest) else 0)):
            rest = chances[t + 1] + factor * rest
            if t < ages:
                rests[t, ~forwards] = rest
        return np.asarray(rests / clock)

    def busy(self, line: ContourValues) -> Complex:
        table = self._found[0]
        size = max(_ENTRIES_AT_ONCE // max(len(table), _STRIDE), 1)
        parts = []
        for first in counted(range(0, len(line.s), size), "parts"):
            s, z, _ = line.part(slice(first, first + size))
            largest = min(max(float(np.abs(z).max()), 1e-300), 1 - 1e-9)
            ahead = min(table.shape[1], 1 + int(math.log(_NEGLIGIBLE) / math.log(largest)))
            found = _polynomials(table[:, :ahead], z)
            parts.append((found * self._rests(s, z)).sum(axis=0))
        return np.concatenate(parts)

    def kinks_and_bends(self) -> tuple[Array, Array]:
        """From the recursion for b_t, to first and to second order in 1 / s."""
        table = self._found[0]
        change = -np.diff(table, axis=0, append=0) * self.clock
        chances = self._chances()[: len(table)]
        kinks, bends = (np.append(chances @ c, 0) - np.append(0, c[0]) for c in (table, change))
        return kinks, bends

    def series(self, order: int) -> Array:
        if self.law.moment(order) == math.inf:
            return np.full(order + 1, math.inf)
        (table, ticks), clock = self._found, self._counts.clock
        service, ends = service_series(self.law, order), ticks.binomials_beyond(order)
        rest, rests = self._chances(), []
        for j, end in enumerate(ends):  # E C(ticks still to come, j)
            rest = from_the_top(rest)[1:] + end
            rests.append(rest[: len(table)] @ table / clock / (clock * self.law.mean()) ** j)
        ahead = composed(np.array(rests).T[:, None], service)[:, 0]
        busy = [sum(ahead[k - j, j] for j in range(k + 1)) for k in range(order + 1)]
        return np.asarray(busy + composed(self.jumps[:, None, None], service).ravel())


def solve(station: StationModel, method: str) -> GeneralSolution:
    law, capacity, rate = station.service, station.capacity, station.arrivals.rate
    assert isinstance(law, GeneralDistribution)
    assert capacity is not None
    D = blocks_of(station.arrivals)
    m = D.shape[1]
    what = f"a room of {capacity:,} with general service"
    advice = "leave out a capacity that is never reached"
    require_memory(capacity * (600 + 50 * m * m), what, advice)
    counts = CountingProcess(D)
    A, spent = counts.during(law, max(capacity - 1, 1))
    require_time(1e-9 * capacity * A.size * m, what, advice)
    idling = GTHFactorization(D[0], D[1:].sum(axis=(0, 2))).right(np.eye(m))
    opening = capped(D[1:], capacity)
    leaving = _left_behind(A, convolve(idling @ opening, A), capacity)

    idle = leaving[0] @ idling
    starts = np.vstack([leaving[1:], np.zeros(m)])
    starts[: len(opening)] += idle @ opening
    present = np.vstack([idle, capped(convolve(starts[:, None], spent), capacity)[:, 0]])
    total = present.sum()
    present, starts = present / total, starts / total

    places = places_in_batch(D) / rate
    ahead = convolve(present[:, None], places[:, :, None]).ravel()
    lost, admitted = float(ahead[capacity:].sum()), float(ahead[:capacity].sum())
    served = float(starts.sum()) / rate
    residual = abs(admitted / served - 1) + abs(admitted + lost - 1)
    numbers = Numbers.finite(CountTable.finite(present, 1, capacity))
    times: tuple[Distribution, Distribution] = Zero(), law
    waits = 0.0
    if capacity > 1:
        mean = numbers.waiting.mean() / rate / admitted
        room = _Room(station, counts, starts, present, places / admitted, mean)
        times = InvertedTime.of(room, own=0), InvertedTime.of(room, own=1)
        waits = room.wait_probability * admitted
    return GeneralSolution(station, numbers, Shares(waits, served, lost), times, residual)


_SCOPE = Scope(
    arrivals=("Poisson", "MAP", "BMAP"), service=("general",), servers=("one",), capacity=("finite",)
)
SOLVER = Solver("general service, finite room", (_SCOPE,), alone, solve)
