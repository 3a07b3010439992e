"""The M/M/c+G queue with general patience, by the Baccelli-Hebuterne and Brandt-Brandt formulas.

Let H(x) be the mean of min(patience, x). The probabilities of the levels below c are proportional to those of
the Erlang loss system. While all servers are busy, the virtual waiting time has a density proportional to
exp(lambda H(x) - c mu x) (Baccelli and Hebuterne, 1981). The queue length is then Poisson with mean lambda
H(x), mixed over that density (Brandt and Brandt, 1999). The exponent is concave. Its maximum is subtracted,
so that the density does not overflow at any load.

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

_TO_UNDERFLOW = 750  # exp(-750) underflows to 0


class _Line(Shareable):
    """The stationary density of the virtual waiting time, and the queue length that follows from it."""

    def __init__(
        self, rate: float, c: int, mu: float, patience: PH | GeneralDistribution, never_abandons: float
    ) -> None:
        """`never_abandons` is the probability that a customer never abandons."""
        self._rate, total_rate = rate, c * mu
        peak = patience.isf(total_rate / rate) if rate > total_rate else 0.0
        self._lasting_load = never_abandons * rate / total_rate
        spare = total_rate - never_abandons * rate
        # The slope of the exponent tends to -`spare`. Find where it reaches half of that, and go on from
        # there until the density underflows.
        end = patience.isf(min(never_abandons + spare / rate / 2, 1)) + 2 * _TO_UNDERFLOW / spare
        end = min(end, _TO_UNDERFLOW / (total_rate - rate)) if rate < total_rate else end
        edges = around(peak, 4 / (rate + total_rate), end)
        corners = patience.corners(end) if isinstance(patience, GeneralDistribution) else edges
        self._staying = resolve(patience.sf, np.union1d(edges, corners))

        def exponent(x: Array) -> Array:
            return np.asarray(self.mean_line(x) - total_rate * x)

        height = exponent(np.array([peak])).item()
        rounding = 1e-12 + 20 * EPS * (height + total_rate * peak)
        shape = resolve(lambda x: np.exp(exponent(x) - height), self._staying.edges, rounding)
        ratios = np.log(rate / mu / np.arange(c - 1, 0, -1))
        logs = np.append(-np.cumsum(ratios)[::-1], [0, height + math.log(rate * shape.total)])
        probabilities = np.exp(logs - logs.max())
        probabilities /= probabilities.sum()
        self.below, self.all_busy = probabilities[:-1], float(probabilities[-1])
        self.density: Piecewise = shape.times(self.all_busy / shape.total)

    def decay_rate(self) -> float:
        """The load of the customers who never abandon, since only they make up a very long queue."""
        return self._lasting_load

    def mean_line(self, x: Array) -> Array:
        """lambda H(x): the mean queue length, given a virtual waiting time x."""
        return self._rate * self._staying.up_to(x)

    def line_moments(self, order: int) -> Array:
        """The binomial moments of the queue length, up to `order`."""
        nodes, weights = self.density.rule(self.density.edges)
        means = self.mean_line(nodes)
        return np.array([weights @ means**k / math.factorial(k) for k in range(order + 1)])

    def vectors(self, top: int) -> Array:
        """The probabilities of the levels below `top`, as a column."""
        nodes, _ = self.density.rule(self.density.edges)
        means = np.maximum.accumulate(self.mean_line(nodes))
        max_mean = min(sure_mean(top), means[-1])
        require_ticks(max_mean, "this queue length")
        edges = np.interp(smooth_means(max_mean), means, nodes)
        last = np.interp(max_mean, means, nodes) if max_mean < means[-1] else math.inf
        nodes, weights = self.density.rule(np.concatenate([[0], edges, [last]]))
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
    queue = _Line(rate, c, mu, patience, never_abandoning(station))
    virtual_wait = VirtualWaitingTime(float(queue.below.sum()), queue.density, 0.0, patience, mu)
    busy, waiting = float(np.arange(c) @ queue.below + c * queue.all_busy), float(queue.line_moments(1)[1])
    numbers = Numbers.listed(
        CountTable(queue.vectors, c, queue.decay_rate), busy, waiting, queue.line_moments
    )
    residual = abs(busy * mu / (rate * virtual_wait.shares.served) - 1)
    times = offered_times(virtual_wait, waiting / rate)
    return GeneralSolution(station, numbers, virtual_wait.shares, times, residual, virtual_wait.started)


_SCOPE = Scope(arrivals=("Poisson",), service=("exponential",), patience=("general",))
SOLVER = Solver("general patience", (_SCOPE,), alone, solve)
