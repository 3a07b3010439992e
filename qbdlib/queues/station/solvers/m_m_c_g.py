"""Poisson arrivals, exponential servers and any patience: the M/M/c+G queue.

Let H(x) be the mean of min(patience, x). Below c the levels are those of Erlang's loss system. While all are
busy, the offered wait has a density proportional to exp(lambda H(x) - c mu x) (Baccelli and Hebuterne, 1981),
and the line is Poisson with the mean lambda H(x), mixed over that density (Brandt and Brandt, 1999). The
exponent is concave, and is taken relative to its peak, so no overload overflows.

References
----------
F. Baccelli and G. Hebuterne, "On queues with impatient customers", Performance '81, North-Holland, 159-179.

A. Brandt and M. Brandt, "On the M(n)/M(n)/s queue with impatient calls", Performance Evaluation 35 (1999),
1-18.
"""

import math

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import EPS, Array, require_memory
from qbdlib.chains.tabulated_count import CountTable
from qbdlib.distributions.panels import Piecewise, around, resolve
from qbdlib.processes import PH
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.mixed_poisson import poisson_mixture, require_ticks, smooth_means, sure_mean
from qbdlib.queues.station.measures.general_solution import GeneralSolution, Numbers
from qbdlib.queues.station.measures.waiting.virtual_waiting_time import VirtualWaitingTime, offered_times
from qbdlib.queues.station.model import StationModel, never_abandoning
from qbdlib.queues.station.solvers.base import Scope, Solver, alone

_TO_UNDERFLOW = 750


class _Line(Shareable):
    def __init__(
        self, rate: float, c: int, mu: float, patience: PH | GeneralDistribution, staying: float
    ) -> None:
        """`staying` is the probability that a customer never abandons."""
        self._rate, drain = rate, c * mu
        peak = patience.isf(drain / rate) if rate > drain else 0.0
        self._lasting_load = staying * rate / drain
        spare = drain - staying * rate
        # Once those still waiting take under half of the spare rate, the exponent falls by the other half.
        end = patience.isf(min(staying + spare / rate / 2, 1)) + 2 * _TO_UNDERFLOW / spare
        end = min(end, _TO_UNDERFLOW / (drain - rate)) if rate < drain else end
        edges = around(peak, 4 / (rate + drain), end)
        corners = patience.corners(end) if isinstance(patience, GeneralDistribution) else edges
        self._staying = resolve(patience.sf, np.union1d(edges, corners))

        def exponent(x: Array) -> Array:
            return np.asarray(self.mean_line(x) - drain * x)

        height = exponent(np.array([peak])).item()
        rounding = 1e-12 + 20 * EPS * (height + drain * peak)
        shape = resolve(lambda x: np.exp(exponent(x) - height), self._staying.edges, rounding)
        ratios = np.log(rate / mu / np.arange(c - 1, 0, -1))
        logs = np.append(-np.cumsum(ratios)[::-1], [0, height + math.log(rate * shape.total)])
        shares = np.exp(logs - logs.max())
        shares /= shares.sum()
        self.below, self.all_busy = shares[:-1], float(shares[-1])
        self.density: Piecewise = shape.times(self.all_busy / shape.total)

    def decay_rate(self) -> float:
        """Far back in the queue stand only those who never abandon."""
        return self._lasting_load

    def mean_line(self, x: Array) -> Array:
        """lambda H(x)."""
        return self._rate * self._staying.up_to(x)

    def line_moments(self, order: int) -> Array:
        nodes, weights = self.density.rule(self.density.edges)
        means = self.mean_line(nodes)
        return np.array([weights @ means**k / math.factorial(k) for k in range(order + 1)])

    def vectors(self, top: int) -> Array:
        nodes, _ = self.density.rule(self.density.edges)
        means = np.maximum.accumulate(self.mean_line(nodes))
        most = min(sure_mean(top), means[-1])
        require_ticks(most, "this line")
        cuts = np.interp(smooth_means(most), means, nodes)
        last = np.interp(most, means, nodes) if most < means[-1] else math.inf
        nodes, weights = self.density.rule(np.concatenate([[0], cuts, [last]]))
        return np.append(self.below, poisson_mixture(self.mean_line(nodes), weights))[:top, None]


def solve(station: StationModel, method: str) -> GeneralSolution:
    rate, c, mu, patience = (
        station.arrivals.rate,
        station.servers,
        1 / station.service.mean(),
        station.patience,
    )
    assert patience is not None
    require_memory(100.0 * c, f"a station of {c:,} servers", "use fewer, or servers=math.inf")
    line = _Line(rate, c, mu, patience, never_abandoning(station))
    offered = VirtualWaitingTime(float(line.below.sum()), line.density, 0.0, patience, mu)
    busy, waiting = float(np.arange(c) @ line.below + c * line.all_busy), float(line.line_moments(1)[1])
    numbers = Numbers.listed(CountTable(line.vectors, c, line.decay_rate), busy, waiting, line.line_moments)
    residual = abs(busy * mu / (rate * offered.shares.served) - 1)
    times = offered_times(offered, waiting / rate)
    return GeneralSolution(station, numbers, offered.shares, times, residual, offered.started)


_SCOPE = Scope(arrivals=("Poisson",), service=("exponential",), patience=("general",))
SOLVER = Solver("general patience", (_SCOPE,), alone, solve)
