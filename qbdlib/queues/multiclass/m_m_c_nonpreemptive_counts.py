"""How many of one class are present at several exponential servers, under priority without preemption.

The phase is the number j of the class in service. While all c servers are busy, a completion replaces a
random one of them: by one of the class, with the matrix `ours`, or by another, with `other`. There are three
lines, nested one inside the next: the higher classes', the class's own, and the lower classes'. Each is a
chain of M/G/1 type, whose jumps are the arrivals during a busy period of the lines above it.

The jumps' generating functions are evaluated on the unit circle, and a Fourier transform gives their
coefficients. So the error of a probability is absolute, about 1e-14.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import EPS, HIGHEST_LOAD, Array, require_memory
from qbdlib._progress import counted
from qbdlib.chains.block_elimination import Levels, eliminate
from qbdlib.chains.level_distribution import LevelDistribution, TabulatedDistribution
from qbdlib.chains.mg1_gm1 import solve_blocks
from qbdlib.chains.ramaswami import come_down, recur
from qbdlib.chains.stationary import judge_residual
from qbdlib.distributions.mixed import HeavyTailed
from qbdlib.errors import ConvergenceError, ModelTooLargeError
from qbdlib.numerics.gth import off_diagonal, stationary_vector

_DIGITS = -math.log(EPS)
_MOST_STEPS, _USUAL_STEPS = 5000, 40
_MOST_PRODUCTS = 1e12  # a minute or two
_LEAST_PRODUCT = 3000  # a smaller product of two matrices takes no less time
_NOISE, _FLOOR = 1e-17, 1e-9
_GOOD_MEAN = 1e-8


class Streams(NamedTuple):
    """The arrival rates of the higher classes, of the class and of the lower ones; and the servers."""

    higher: float
    own: float
    lower: float
    servers: int
    rate: float

    @property
    def speed(self) -> float:
        return self.servers * self.rate

    @property
    def is_stable(self) -> bool:
        return (self.higher + self.own + self.lower) / self.speed < HIGHEST_LOAD

    def busy_period(self, arriving: float, s: Any) -> Any:
        """The Laplace transform of that of M/M/1, at the speed of all the servers."""
        total = arriving + self.speed + s
        return 2 * self.speed / total / (1 + np.sqrt(1 - 4 * arriving * self.speed / total**2))

    def most_during(self, arriving: float, counted: float) -> int:
        """Arrivals at the rate `counted` in such a busy period are all but never so many."""
        slowest = (math.sqrt(self.speed) - math.sqrt(arriving)) ** 2
        return math.ceil(_DIGITS / math.log1p(slowest / counted)) + 4


class _AllBusy:
    def __init__(self, streams: Streams) -> None:
        self.streams = streams
        higher, own, lower, c, _ = streams
        share = np.arange(c + 1) / c
        self.other = np.diag(1 - share) + np.diag(share[1:], -1)
        self.ours = np.diag(share) + np.diag(1 - share[:-1], 1)
        self.own_jumps = streams.most_during(higher, own) if higher else 2
        self.lower_jumps = streams.most_during(higher + own, lower) if lower and streams.is_stable else 1
        self.longest = math.ceil(_DIGITS / -math.log((higher + own) / streams.speed)) + 4
        products = self.own_jumps * self.lower_jumps * _USUAL_STEPS * 4 * max((c + 1) ** 3, _LEAST_PRODUCT)
        products += c**4 + self.longest * 10 * (self.own_jumps * (c + 1) ** 2 + _LEAST_PRODUCT)
        what = "the distribution of this class's number in the system"
        advice = "its mean is known, as is all of number_in_queue, and simulate() estimates the rest"
        if products > _MOST_PRODUCTS:
            raise ModelTooLargeError(f"{what} needs {products:.0e} products; {advice}")
        require_memory(48 * (self.own_jumps * self.lower_jumps + 12 * c) * (c + 1) ** 2, what, advice)

    @cached_property
    def _replacements(self) -> Array:
        """The powers of `other`, less their limit, until the class has been forgotten."""
        c = self.streams.servers
        limit = np.outer(np.ones(c + 1), np.eye(c + 1)[0])
        powers = [np.eye(c + 1) - limit]
        for _ in range(math.ceil(c * (math.log(c) + _DIGITS)) if self.streams.higher else 0):
            powers.append(powers[-1] @ self.other)
        return np.array(powers)

    def higher_period(self, discount: Any) -> Any:
        """Block q is for q of the class coming in a higher busy period, but for its last entry."""
        streams, size = self.streams, len(self.other)
        z = np.exp(-2j * math.pi * np.arange(self.own_jumps) / self.own_jumps)
        s = discount + streams.own * (1 - z)
        total, n = streams.higher + streams.speed + s, np.arange(1, len(self._replacements))
        ratios = np.outer(streams.higher * streams.speed / total**2, (4 * n - 2) / (n + 1))  # Catalan's
        served = np.cumprod(np.column_stack([streams.speed / total, ratios]), axis=1)
        values = (np.fft.ifft(served, axis=0) @ self._replacements.reshape(-1, size**2)).reshape(
            -1, size, size
        )
        values[:, :, 0] += np.fft.ifft(streams.busy_period(streams.higher, s))[:, None]
        return values

    def jumps(self, discount: Any) -> Any:
        """Block q is the rate at which the class's line grows by q, while the higher line is empty."""
        blocks = self.streams.higher * self.higher_period(discount) @ self.other
        blocks[1] += self.streams.own * np.eye(len(self.other))
        return blocks

    def descents(self, discounts: Any) -> tuple[Any, Any]:
        """For each discount, the G of the class's line, and the rates of the trips up it and back."""
        streams = self.streams
        jumps = np.array([self.jumps(discount) for discount in discounts]).swapaxes(0, 1)
        leaving = streams.higher + streams.own + streams.speed + discounts
        leaving = leaving[:, None, None] * np.eye(len(self.ours))
        # The rows' sums are known. Starting with them right leaves only errors that are soon forgotten.
        G = streams.busy_period(streams.higher + streams.own, discounts)[:, None, None] * self.ours
        for _ in counted(range(_MOST_STEPS), "steps"):
            trips = jumps[-1]
            for block in jumps[-2::-1]:
                trips = block + trips @ G
            before, G = G, np.linalg.solve(leaving - trips, streams.speed * self.ours[None])
            if np.abs(G - before).max() <= 8 * EPS:
                return G, trips
        raise ConvergenceError(f"the descents of the class's line did not settle in {_MOST_STEPS:,} steps")


def _positive(coefficients: Any, unit: float) -> Array:
    return np.asarray(np.where(coefficients.real > _NOISE * unit, coefficients.real, 0))


def _some_idle(streams: Streams, through: Array) -> tuple[list[Array], Array]:
    """Entry (n, j) is in proportion to the chance of n < c present, j of them of the class.

    `through` is the change of j over a time with all busy. The second result is the flow into such times.
    """
    c, others = streams.servers, streams.higher + streams.lower
    up = [others * np.eye(n, n + 1) + streams.own * np.eye(n, n + 1, 1) for n in range(1, c + 1)]
    down = []
    for n in range(1, c):
        j = np.arange(n + 1)[:, None]
        down.append(streams.rate * ((n - j) * np.eye(n + 1, n) + j * np.eye(n + 1, n, -1)))
    local = [*(np.zeros((n, n)) for n in range(1, c)), up[-1] @ through[:, :-1]]
    levels = list(eliminate(Levels(down, local, up[:-1])).on_one_scale())
    return levels, levels[-1] @ up[-1]


def _masses(streams: Streams, waits: float) -> Array:
    """P(n of the class present), if all the servers are busy with the chance `waits`."""
    busy, c, speed = _AllBusy(streams), streams.servers, streams.speed
    w = np.exp(-2j * math.pi * np.arange(busy.lower_jumps // 2 + 1) / busy.lower_jumps)
    G, trips = busy.descents(streams.lower * (1 - w))
    masses = np.zeros(busy.longest + c)

    # With the two upper lines empty, j moves by `rates`, but for the two ends of an all-busy time.
    rates = off_diagonal(_positive(trips[0], speed) + speed * busy.other)
    steady = stationary_vector(rates)
    clear = steady * waits * (1 - (streams.higher + streams.own) / speed)
    if streams.is_stable:
        blocks = np.zeros((busy.lower_jumps + 2, c + 1, c + 1))
        blocks[0], blocks[1:-1] = (
            speed * busy.other,
            _positive(np.fft.irfft(trips, busy.lower_jumps, 0), speed),
        )
        blocks[2] += streams.lower * np.eye(c + 1)
        through = solve_blocks(blocks / (speed + streams.higher + streams.own + streams.lower), "G")
        levels, entering = _some_idle(streams, through)
        scale = (1 - waits) / sum(level.sum() for level in levels)
        for level in levels:
            masses[: len(level)] += scale * level
        pinned = np.diag(rates.sum(axis=1)) - rates + speed * steady
        clear = np.maximum(clear + np.linalg.solve(pinned.T, scale * (entering - entering @ through)), 0)

    # Ramaswami's recursion gives the class's line while the higher one is empty, and that one is geometric.
    bars = come_down(_positive(busy.jumps(0.0), speed), _positive(G[0], 1))
    stay = np.linalg.inv((streams.higher + streams.own + speed) * np.eye(c + 1) - bars[0])
    line = recur(clear[None, None], bars[1:] @ stay, busy.longest)
    if streams.higher:
        R = _positive(busy.higher_period(0.0), 1) * streams.higher / speed
        visits = np.linalg.inv(np.eye(c + 1) - R[0])
        line = recur(line @ visits, R[1:] @ visits)
    for j in range(c + 1):
        masses[j : j + busy.longest] += line[:, 0, j]
    return np.maximum(masses, 0)


class Present(HeavyTailed, TabulatedDistribution):
    """Its mean is known from Little's law, and checks the probabilities."""

    def __init__(self, streams: Streams, waits: float, mean: float) -> None:
        self._streams, self._waits, self._mean = streams, waits, mean

    @cached_property
    def _listed(self) -> LevelDistribution:
        listed = LevelDistribution(_masses(self._streams, self._waits))
        judge_residual(abs(listed.mean() / self._mean - 1), _GOOD_MEAN)
        return listed

    def masses(self, k: Array) -> Array:
        return self._listed.masses(k)

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else self._listed.moment(k)

    def _least_trusted(self, part: str, x: Array) -> float:
        return _FLOOR
