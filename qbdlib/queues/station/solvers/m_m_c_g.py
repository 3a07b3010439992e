"""The M/M/c+G queue with general patience, by the Baccelli-Hebuterne and Brandt-Brandt formulas.

Let H(x) be the mean of min(patience, x). The probabilities of the levels below c are proportional to those of
the Erlang loss system. While all servers are busy, the virtual waiting time has a density proportional to
exp(lambda H(x) - c mu x) (Baccelli and Hebuterne, 1981). The queue length is then Poisson with mean
lambda H(x), mixed over that density (Brandt and Brandt, 1999). The exponent is concave. Its maximum is
subtracted, so that the density does not overflow at any load.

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
from qbdlib.distributions.piecewise_polynomial import PiecewiseChebyshev, graded_edges, interpolate_adaptively
from qbdlib.numerics.poisson_weights import poisson_mean_breakpoints, poisson_mean_exceeding, poisson_mixture
from qbdlib.processes import PH
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.mixed_poisson import require_feasible_jumps
from qbdlib.queues.station.measures.general_solution import GeneralSolution, QueueLengths
from qbdlib.queues.station.measures.waiting.virtual_waiting_time import (
    VirtualWaitingTime,
    times_from_virtual_wait,
)
from qbdlib.queues.station.model import StationModel, infinite_patience_probability
from qbdlib.queues.station.solvers.base import Scope, Solver, zero_cost

_UNDERFLOW_EXPONENT = 750  # exp(-750) underflows to 0


class _GeneralPatienceQueue(Shareable):
    """The stationary density of the virtual waiting time, and the queue length that follows from it."""

    def __init__(
        self, rate: float, c: int, mu: float, patience: PH | GeneralDistribution, never_abandons: float
    ) -> None:
        """`never_abandons` is the probability that a customer never abandons."""
        self._rate, total_rate = rate, c * mu
        peak = patience.isf(total_rate / rate) if rate > total_rate else 0.0
        self._patient_load = never_abandons * rate / total_rate
        spare = total_rate - never_abandons * rate
        # The slope of the exponent tends to -`spare`. Find where it reaches half of that, and go on from
        # there until the density underflows.
        end = patience.isf(min(never_abandons + spare / rate / 2, 1)) + 2 * _UNDERFLOW_EXPONENT / spare
        end = min(end, _UNDERFLOW_EXPONENT / (total_rate - rate)) if rate < total_rate else end
        edges = graded_edges(peak, 4 / (rate + total_rate), end)
        breakpoints = patience.breakpoints(end) if isinstance(patience, GeneralDistribution) else edges
        self._patience_survival = interpolate_adaptively(patience.sf, np.union1d(edges, breakpoints))

        def exponent(x: Array) -> Array:
            return np.asarray(self.conditional_queue_length(x) - total_rate * x)

        height = exponent(np.array([peak])).item()
        rounding = 1e-12 + 20 * EPS * (height + total_rate * peak)
        shape = interpolate_adaptively(
            lambda x: np.exp(exponent(x) - height), self._patience_survival.edges, rounding
        )
        ratios = np.log(rate / mu / np.arange(c - 1, 0, -1))
        logs = np.append(-np.cumsum(ratios)[::-1], [0, height + math.log(rate * shape.total)])
        probabilities = np.exp(logs - logs.max())
        probabilities /= probabilities.sum()
        self.below, self.all_busy = probabilities[:-1], float(probabilities[-1])
        self.density: PiecewiseChebyshev = shape.scaled(self.all_busy / shape.total)

    def decay_rate(self) -> float:
        """The load of the customers who never abandon, since only they make up a very long queue."""
        return self._patient_load

    def conditional_queue_length(self, x: Array) -> Array:
        """lambda H(x): the mean queue length, given a virtual waiting time x."""
        return self._rate * self._patience_survival.integral_to(x)

    def queue_moments(self, order: int) -> Array:
        """The binomial moments of the queue length, up to `order`."""
        nodes, weights = self.density.quadrature_rule(self.density.edges)
        means = self.conditional_queue_length(nodes)
        return np.array([weights @ means**k / math.factorial(k) for k in range(order + 1)])

    def vectors(self, top: int) -> Array:
        """The probabilities of the levels below `top`, as a column."""
        nodes, _ = self.density.quadrature_rule(self.density.edges)
        means = np.maximum.accumulate(self.conditional_queue_length(nodes))
        max_mean = min(poisson_mean_exceeding(top), means[-1])
        require_feasible_jumps(max_mean, "this queue length")
        edges = np.interp(poisson_mean_breakpoints(max_mean), means, nodes)
        last = np.interp(max_mean, means, nodes) if max_mean < means[-1] else math.inf
        nodes, weights = self.density.quadrature_rule(np.concatenate([[0], edges, [last]]))
        all_busy = poisson_mixture(self.conditional_queue_length(nodes), weights)
        return np.append(self.below, all_busy)[:top, None]


def solve(station: StationModel, method: str) -> GeneralSolution:
    rate, mu = station.arrivals.rate, 1 / station.service.mean()
    c, patience = station.servers, station.patience
    assert patience is not None
    require_memory(100.0 * c, f"a station of {c:,} servers", "use fewer, or servers=math.inf")
    queue = _GeneralPatienceQueue(rate, c, mu, patience, infinite_patience_probability(station))
    virtual_wait = VirtualWaitingTime(float(queue.below.sum()), queue.density, 0.0, patience, mu)
    busy, waiting = float(np.arange(c) @ queue.below + c * queue.all_busy), float(queue.queue_moments(1)[1])
    table = CountTable(queue.vectors, c, queue.decay_rate)
    numbers = QueueLengths.from_table(table, busy, waiting, queue.queue_moments)
    outcomes = virtual_wait.outcomes
    residual = abs(busy * mu / (rate * outcomes.served) - 1)
    times = times_from_virtual_wait(virtual_wait, waiting / rate)
    return GeneralSolution(station, numbers, outcomes, times, residual, virtual_wait.service_level)


_SCOPE = Scope(arrivals=("Poisson",), service=("exponential",), patience=("general",))
SOLVER = Solver("M/M/c+G", (_SCOPE,), zero_cost, solve)
