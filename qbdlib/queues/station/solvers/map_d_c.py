"""Servers whose service takes a constant time D: MAP/D/c, and BMAP/D/1.

Whoever is in service now has left by D later, and nobody else has. So the number present then is the number Q
waiting now plus the arrivals A in between, and the line is the walk Q' = max(Q + A - c, 0) (Crommelin, 1932).

A customer waits longer than k D + r, with r below D, if at least (k + 1) c are ahead among those who waited
D - r earlier and those who have come since (Franx, 2001). That is a sum of non-negative terms, exact at the
kinks too.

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
from qbdlib.chains.ramaswami import about_one, convolve, divide, recur
from qbdlib.chains.tabulated_count import CountTable
from qbdlib.distributions.mixed import TIE, Atoms, Delayed, Mixed
from qbdlib.distributions.panels import from_the_top
from qbdlib.processes import BMAP, MAP
from qbdlib.processes.bmap import blocks_of, growth_rate, places_in_batch
from qbdlib.processes.counting_process import CountingProcess
from qbdlib.queues.station.measures.general_solution import GeneralSolution, Numbers, Shares
from qbdlib.queues.station.measures.waiting.pollaczek_khinchine import decay_rate_from
from qbdlib.queues.station.model import StationModel
from qbdlib.queues.station.solvers import bmap_g_1
from qbdlib.queues.station.solvers.base import Scope, Solver

_MOST_ROOTS = 500  # with more, a part of their product could overflow
_POINTS_AT_ONCE = 200
_DIGITS = 13
_NEAR_LOAD_ONE = 0.99  # a decay rate
_ROUGH_PERIODS = 20  # the kink at k D is of order k, so later ones hardly show


def _landings(c: int, load: float) -> Array:
    """After Poisson arrivals, z^c - sum of G_k z^(c - k) has the roots of z^c = A(z) in the unit disc.

    Multiplying out the factors would lose every digit, so their product is read on the circle, where it is
    below 2.
    """
    turns = np.exp(2j * math.pi / c * np.arange(c))
    roots = np.append(1, -lambertw(-load * math.exp(-load) * turns[1:]) / load)
    values = (1 - np.outer(turns.conj(), roots)).prod(axis=1)
    return np.maximum(np.roll(np.fft.ifft(1 - values).real, -1), 0)[:, None, None]


class _Line(Shareable):
    def __init__(self, station: StationModel) -> None:
        assert isinstance(station.arrivals, MAP | BMAP)
        self.station, self.D = station, blocks_of(station.arrivals)
        self.servers, self.period = station.servers, station.service.mean()
        what = f"a line of {self.servers:,} servers with constant service"
        require_memory(200.0 * self.servers * self.D[0].size, what, "use fewer, or servers=math.inf")
        self.counts = CountingProcess(self.D)
        self.A = self.counts.within(np.array([self.period]))[0]
        self.places = places_in_batch(self.D)[:, :, None] / station.arrivals.rate
        self.phases = station.arrivals.stationary
        is_poisson = self.D.shape == (2, 1, 1) and self.servers <= _MOST_ROOTS
        G = _landings(self.servers, station.load) if is_poisson else None
        spare = self.servers - station.offered_load
        self.zero, self._kernel, self.residual = reflected_walk(self.A, self.servers, self.phases, spare, G)
        total, self.waiting = self.line_moments(1).tolist()
        self.residual += abs(total - 1)

    def line_moments(self, order: int) -> Array:
        moments = divide(self.zero[None, None], about_one(self._kernel, order, first=1))
        return np.asarray(moments.sum(axis=(1, 2)))

    def vectors(self, top: int) -> Array:
        return convolve(recur(self.zero[None, None], self._kernel, top), self.A, top)[:, 0]

    def tails(self, top: int) -> Array:
        """Row n is P(Q > n), by phase."""
        return recur((self.phases @ from_the_top(self._kernel))[:, None], self._kernel, top)[:, 0]

    def _scaled_tails(self, top: int) -> Array:
        """They add up to the mean, so this is a distribution."""
        return np.asarray(self.tails(top) / self.waiting)

    def decay_rate(self) -> float:
        """1 / z, for the root z > 1 of E z^A = z^c.

        Near load 1 the kernel holds more digits of it. Elsewhere the kernel's terms that count may underflow.
        """
        rough = ramaswami.decay_rate(self._kernel)
        if rough > _NEAR_LOAD_ONE:
            return rough

        def surplus(log_z: float) -> float:
            return growth_rate(self.D, log_z) * self.period - self.servers * log_z

        return decay_rate_from(surplus, -math.log(_NEAR_LOAD_ONE) / 2)

    @cached_property
    def _tail_listing(self) -> CountTable:
        return CountTable(self._scaled_tails, 0, self.decay_rate)

    def at_least(self, counts: Array) -> Array:
        """P(Q >= count), by phase."""
        tails = np.zeros((len(counts), len(self.zero)))
        if self.waiting:
            tails = self.waiting * self._tail_listing.rows(np.maximum(counts - 1, 0))
        return np.asarray(np.where(counts[:, None] > 0, tails, self.phases))

    def wait_probability(self) -> float:
        ahead = convolve(self.A, self.places)[:, :, 0]
        needed = self.tails(self.servers)[::-1][: len(ahead)]
        return float((needed * ahead[: self.servers]).sum() + self.phases @ ahead[self.servers :].sum(axis=0))


class _Wait(Mixed):
    _costly = True

    def __init__(self, line: _Line, mean: float, chance: float) -> None:
        self._line, self._mean, self._chance = line, mean, chance

    def _read(self, x: Array, weights: Array) -> Array:
        """`weights` take the place of the arriving batch."""
        line = self._line
        periods = np.floor(np.minimum(x / line.period, 1e290) * (1 + TIE)) + 1
        earlier = np.clip(periods * line.period - x, 0, line.period)
        # Points in different periods often share their place in it, but for rounding.
        places, which = np.unique(np.round(earlier / line.period, _DIGITS), return_inverse=True)
        values = np.empty(len(x))
        for first in range(0, len(places), _POINTS_AT_ONCE):
            counts = line.counts.within(places[first : first + _POINTS_AT_ONCE] * line.period)
            for place, since in enumerate(counts, first):
                ahead = convolve(since, weights)[:, :, 0]
                for i in np.flatnonzero(which == place):
                    needed = periods[i] * line.servers - np.arange(len(ahead))
                    values[i] = (line.at_least(needed) * ahead).sum()
        return values

    def _sf(self, x: Array) -> Array:
        return self._read(x, self._line.places)

    def _density(self, x: Array) -> Array:
        return self._read(x, convolve(self._line.D, self._line.places))

    def _atoms(self, upto: float) -> Atoms:
        """Beside that at 0, those of the members of a batch that finds the one server idle."""
        line = self._line
        masses = np.append(1 - self._chance, line.places[1:, :, 0] @ (line.zero @ line.A[0]))
        return Atoms(line.period * np.arange(len(masses), dtype=np.float64), masses).up_to(upto)

    def _corners(self, upto: float) -> Array:
        return self._line.period * np.arange(_ROUGH_PERIODS * len(self._line.places), dtype=np.float64)

    def _typical(self) -> float:
        return self._mean / self._chance if self._mean else self._line.period

    def _moment(self, k: int) -> float:
        if k == 1:
            return self._mean
        if self._line.servers == 1:  # then there is a closed form
            return bmap_g_1.solve(self._line.station, "auto").waiting_time.moment(k)
        return super()._moment(k)

    def _decay(self) -> float:
        line = self._line
        return -math.log(line.decay_rate() or 1) * line.servers / line.period


def solve(station: StationModel, method: str) -> GeneralSolution:
    line = _Line(station)
    listing = CountTable(line.vectors, station.servers, line.decay_rate)
    numbers = Numbers.listed(listing, station.offered_load, line.waiting, line.line_moments)
    chance = line.wait_probability()
    wait = _Wait(line, line.waiting / station.arrivals.rate, chance)
    return GeneralSolution(
        station, numbers, Shares(chance), (wait, Delayed(wait, line.period)), line.residual
    )


def cost(station: StationModel) -> float:
    """With one server it gives more digits than the route for any service, so it comes first."""
    return -math.inf


_SINGLY = Scope(service=("constant",))
SOLVER = Solver(
    "constant service", (_SINGLY, _SINGLY._replace(arrivals=("BMAP",), servers=("one",))), cost, solve
)
