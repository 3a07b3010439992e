"""The M/M/c preemptive priority queue with two classes and any two service rates, solved as a QBD.

The high-priority class forms an M/M/c queue. Its number in the system is the phase of a QBD whose level is
the number of low-priority customers. On reaching c customers, the high-priority class holds all the servers
for an M/M/1 busy period. That busy period is a continuous mixture of exponential distributions. Quadrature
replaces it by a hyperexponential distribution of a few dozen phases, which is accurate to rounding error at
any load.

A low-priority customer is in service while fewer than c customers are ahead. Those ahead are all the
high-priority customers and the earlier low-priority ones, so the latest arrival is preempted first. The
Laplace transforms of a tagged customer's times are computed level by level. Their sum over the repeating
levels solves a Sylvester equation.

References
----------
J. Wang, O. Baron and A. Scheller-Wolf, "M/M/c queue with two priority classes", Operations Research 63
(2015), 733-749.
"""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import solve_banded

from qbdlib._base import Shareable
from qbdlib._checks import EPS, Array, require_memory
from qbdlib.chains.block_elimination import LevelBlocks
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.chains.matrix_geometric import solve_infinite
from qbdlib.chains.ramaswami import ramaswami_recursion
from qbdlib.chains.tabulated_count import CountTable, TabulatedCount
from qbdlib.distributions.base import Distribution, PointMassAtZero
from qbdlib.distributions.from_transform import TimeFromTransform
from qbdlib.numerics.laplace_inversion import TAIL
from qbdlib.numerics.light_tail_inversion import LightTailInversion
from qbdlib.numerics.sylvester import SchurForm
from qbdlib.queues.multiclass.model import MulticlassModel
from qbdlib.queues.multiclass.solution import ClassSolution
from qbdlib.queues.multiclass.tagged_customer import TimeMeasure
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers import map_ph_c

_EXTRA_QUADRATURE_NODES = 10  # for the far tail, beyond those that the mean needs


class _HighPriorityPhases(Shareable):
    """The phase process: 0 to c - 1 high-priority customers, then the phases of their busy period."""

    def __init__(self, arrival_rate: float, service_rate: float, c: int) -> None:
        sqrt_load = math.sqrt(arrival_rate / (c * service_rate))
        self.busy_period_decay_rate = c * service_rate * (1 - sqrt_load) ** 2
        # The rates of the mixture lie in an interval, and their density vanishes like a square root at each
        # end. Writing the logarithm of the rate as a cosine makes the integrand smooth and periodic, so
        # equally spaced angles serve as nodes (Gauss-Chebyshev quadrature of the second kind).
        half_width = 2 * math.atanh(sqrt_load)
        nodes_for_mean = math.ceil(-math.log(EPS) / 2 / math.asinh(math.pi / 2 / half_width))
        n_nodes = nodes_for_mean + _EXTRA_QUADRATURE_NODES
        angles = math.pi * np.arange(1, n_nodes + 1) / (n_nodes + 1)
        from_slowest, from_fastest = half_width * (1 + np.cos(angles)), half_width * (1 - np.cos(angles))
        self.exit_rates = self.busy_period_decay_rate * np.exp(from_slowest)
        weights = np.sqrt(np.expm1(from_slowest) * -np.expm1(-from_fastest)) * np.sin(angles)
        self.entry_rates = arrival_rate * weights / weights.sum()
        self.c, self.free_servers = c, np.append(np.arange(c, 0, -1), np.zeros(n_nodes, dtype=int))
        self.rates = rates = np.zeros((c + n_nodes, c + n_nodes))
        rates[:c, :c] = arrival_rate * np.eye(c, k=1) + np.diag(service_rate * np.arange(1, c), -1)
        rates[c - 1, c:], rates[c:, c - 1] = self.entry_rates, self.exit_rates

    def solve(self, active: Any, outflow: Any, rhs: Any) -> Any:
        """Solve (diag(outflow) - Q) x = rhs for each row of `outflow`, where Q is the phase generator.

        The rows of Q are set to 0 outside the `active` phases. The last axis of `rhs` holds several
        right-hand sides. The phases of the busy period are eliminated first, which leaves a tridiagonal
        system.
        """
        c, stack = self.c, len(outflow)
        rates = self.rates * active[:, None]
        entering, ending = rates[c - 1, c:], rates[c:, c - 1]
        holding_times = 1 / (ending + outflow[:, c:])
        diagonal = outflow[:, :c] + rates[:c, :c].sum(axis=1)
        diagonal[:, -1] += (holding_times * outflow[:, c:]) @ entering
        x = np.array(np.broadcast_to(rhs, (stack, *rhs.shape[-2:])), dtype=np.result_type(outflow, rhs))
        x[:, c:] *= holding_times[:, :, None]
        x[:, c - 1] += entering @ x[:, c:]
        # Each row is divided by its diagonal entry, or pivoting could mix rows of very different sizes.
        bands = np.zeros((3, stack, c), dtype=outflow.dtype)
        bands[0, :, 1:] = -rates.diagonal(1)[: c - 1] / diagonal[:, :-1]
        bands[1] = 1
        bands[2, :, :-1] = -rates.diagonal(-1)[: c - 1] / diagonal[:, 1:]
        scaled = (x[:, :c] / diagonal[:, :, None]).reshape(stack * c, -1)
        solved = solve_banded((1, 1), bands.reshape(3, -1), scaled, check_finite=False)
        x[:, :c] = solved.reshape(stack, c, -1)
        x[:, c:] += (ending * holding_times)[:, :, None] * x[:, c - 1 : c]
        return x


class _LowPrioritySolution(ClassSolution):
    """The solution of the low-priority class."""

    def __init__(self, model: MulticlassModel) -> None:
        c, (high_rate, self._mu) = model.servers, (1 / service.mean() for service in model.services)
        what = f"the chain of two classes at {c:,} servers"
        require_memory(24.0 * c * (c + 100) ** 2, what, "use fewer servers, or call simulate()")
        self._high = high = _HighPriorityPhases(model.rates[0], high_rate, c)
        down = [np.diag(self._service_rates(j)) for j in range(1, c + 1)]
        up = model.rates[1] * np.eye(len(high.rates))
        levels = LevelBlocks(down, [high.rates] * (c + 1), [up] * c)
        self._chain = solve_infinite(levels, RepeatingBlocks(down[-1], high.rates, up))
        super().__init__(model, 1, self._chain.residual)

    def _solve_number_in_system(self) -> Any:
        return self._chain.levels

    def _service_rates(self, customers: int) -> Array:
        """The total service rate of the first `customers` low-priority customers, in each phase."""
        return np.asarray(self._mu * np.minimum(customers, self._high.free_servers))

    @cached_property
    def _triangular_R(self) -> SchurForm:
        return SchurForm(self._chain.R.T)

    @cached_property
    def _wait_probabilities(self) -> tuple[Array, Array]:
        """The probabilities of never waiting, and of waiting at some time, by phase.

        Row p is for a customer with p low-priority customers ahead.
        """
        high, probabilities = self._high, [np.zeros((len(self._high.free_servers), 2))]
        for ahead in range(high.c):
            is_served = ahead < high.free_servers
            down = self._service_rates(ahead) * is_served
            ends = np.column_stack([self._mu * is_served, self._mu * ~is_served])
            rhs = ends + down[:, None] * probabilities[-1]
            probabilities.append(high.solve(is_served, (down + self._mu)[None], rhs)[0])
        never, sometime = np.moveaxis(np.array(probabilities[1:]), 2, 0)
        return never, sometime

    def _transform(self, measure: TimeMeasure, s: Any) -> Any:
        """The Laplace transforms of the time's tail and density; NaN at a real s where they diverge."""
        high, c, chain = self._high, self._high.c, self._chain
        is_finite = np.ones(len(s), dtype=bool)
        x, total = np.zeros((len(s), len(high.free_servers), 2)), 0.0
        atom: Any = np.zeros(len(high.free_servers))  # the probability that the time is 0
        for ahead in range(c):  # the last axis of x is for the tail and the density
            is_served = ahead < high.free_servers
            active = ~is_served | (measure != "first wait")
            is_timed = ~is_served | (measure == "sojourn")
            down = self._service_rates(ahead) * active
            ends = self._mu * is_served
            if measure != "sojourn":  # the density is that of the last piece of the wait
                atom_below = atom
                atom = self._wait_probabilities[0][ahead] if measure == "wait" else 1.0 * is_served
                ends = is_timed * (high.rates @ atom + down * atom_below)
            outflow = down + self._mu * is_served + np.outer(s, is_timed)
            x = high.solve(active, outflow, np.column_stack([is_timed, ends]) + down[:, None] * x)
            if np.isrealobj(s):  # a divergent integral shows as a value that is not positive
                is_finite &= (x[:, is_timed, TAIL] > 0).all(axis=1)
                x[~is_finite] = 0
            total = total + chain.level(ahead) @ x
        if measure != "sojourn":
            x[:, :, 1] += atom
        total = total + self._repeating_levels_sum(s, x)
        if np.iscomplexobj(s):
            return np.transpose(total)
        slowest = s[:, None] + (1 - chain.decay_rate) * self._service_rates(c)
        ones = np.ones(len(high.free_servers))
        is_finite &= (high.solve(ones, slowest, ones[:, None]) > 0).all(axis=(1, 2))
        return np.where(is_finite, np.real(total).T, np.nan)

    def _repeating_levels_sum(self, s: Any, below: Any) -> Any:
        """The sum of the transforms over the levels from c on, where every arrival must wait.

        `below` holds the transforms for a customer with c - 1 low-priority customers ahead.
        """
        high, chain = self._high, self._chain
        down, everywhere = self._service_rates(high.c), np.ones(len(high.free_servers))
        rhs = np.multiply.outer(chain.level(high.c), down[:, None] * below)
        rhs[..., TAIL] += chain.between(high.c, None)[:, None, None]

        def solve_row(eigenvalue: complex, rhs: Any, later: Any) -> Any:
            return high.solve(everywhere, s[:, None] + (1 - eigenvalue) * down, rhs + down[:, None] * later)

        return np.einsum("ibik->bk", self._triangular_R.back_substitute(rhs, below.shape, solve_row))

    def _tail(self, measure: TimeMeasure, scale: float) -> LightTailInversion:
        return LightTailInversion(partial(self._transform, measure), scale, discrete=False)

    def _wait(self, measure: TimeMeasure) -> Distribution:
        chain, c = self._chain, self._high.c
        waits: Any  # the probability of waiting, by level and phase
        if measure == "wait":
            waits = self._wait_probabilities[1]
        else:
            waits = np.arange(c)[:, None] >= self._high.free_servers
        wait_probability = float((chain.rows(0, c) * waits).sum() + chain.between(c, None).sum())
        mean = float(self._transform(measure, np.zeros(1, dtype=complex))[TAIL, 0].real)
        if not mean:
            return PointMassAtZero()
        conditional_mean = mean / wait_probability
        return TimeFromTransform(mean, wait_probability, partial(self._tail, measure, conditional_mean))

    @cached_property
    def first_wait(self) -> Distribution:
        return self._wait("first wait")

    @cached_property
    def waiting_time(self) -> Distribution:
        return self._wait("wait")

    @cached_property
    def sojourn_time(self) -> Distribution:
        mean = self.number_in_system.mean() / self._rate  # Little's law
        return TimeFromTransform(mean, 1.0, partial(self._tail, "sojourn", mean))

    def _queue_length_vectors(self, top: int) -> Array:
        """The joint probabilities of the phase and of 0 to `top` - 1 waiting low-priority customers."""
        chain, free, c = self._chain, self._high.free_servers, self._high.c
        source = chain.level(c)[None, None]
        levels = np.vstack([chain.rows(0, c), ramaswami_recursion(source, chain.R[None], top)[:, 0]])
        queue_lengths = np.take_along_axis(levels, np.arange(top)[:, None] + free, axis=0)
        queue_lengths[0] += (levels[:c] * (np.arange(c)[:, None] < free)).sum(axis=0)
        return queue_lengths

    def _qbd_decay_rate(self) -> float:
        return self._chain.decay_rate

    @cached_property
    def number_in_queue(self) -> Distribution:
        table = CountTable(self._queue_length_vectors, self._high.c, self._qbd_decay_rate)
        return TabulatedCount(table, self._rate * self.waiting_time.mean(), None)

    @property
    def decay_rate(self) -> float:
        """The larger of the QBD's decay rate and that of the arrivals during a long busy period.

        The QBD alone can underestimate it, because no quadrature node is as slow as the busy period's tail.
        """
        return max(self._qbd_decay_rate(), self._rate / (self._rate + self._high.busy_period_decay_rate))


class _HighPrioritySolution(ClassSolution):
    """The solution of the high-priority class, which the low-priority class does not affect."""

    def __init__(self, model: MulticlassModel, alone: Solution) -> None:
        super().__init__(model, 0, alone.residual)
        self._alone = alone

    def _solve_number_in_system(self) -> Any:
        return self._alone.number_in_system

    @property
    def waiting_time(self) -> Distribution:
        return self._alone.waiting_time

    first_wait = waiting_time

    @property
    def sojourn_time(self) -> Distribution:
        return self._alone.sojourn_time

    @property
    def decay_rate(self) -> float:
        return self._alone.decay_rate


def solve(model: MulticlassModel, high_priority: MarkovianStation, n_stable: int) -> list[ClassSolution]:
    """The solutions of the stable classes. `high_priority` is the station with that class alone."""
    highest = _HighPrioritySolution(model, map_ph_c.solve(high_priority, "auto"))
    return [highest, _LowPrioritySolution(model)] if n_stable == 2 else [highest]
