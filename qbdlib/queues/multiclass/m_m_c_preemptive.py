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
from qbdlib.chains.block_elimination import Levels
from qbdlib.chains.cyclic_reduction import RepeatingBlocks
from qbdlib.chains.matrix_geometric import solve_infinite
from qbdlib.chains.ramaswami import recur
from qbdlib.chains.tabulated_count import CountTable, TabulatedCount
from qbdlib.distributions.base import Distribution, Zero
from qbdlib.distributions.from_transform import TransformedTime
from qbdlib.numerics.laplace_inversion import TAIL, LightTail
from qbdlib.numerics.sylvester import Triangular
from qbdlib.queues.multiclass.model import MulticlassModel
from qbdlib.queues.multiclass.solution import ClassSolution
from qbdlib.queues.multiclass.tagged_customer import Span
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers import map_ph_c

_SPARE_NODES = 10  # quadrature nodes for the far tail, beyond those that the mean needs


class _FirstClass(Shareable):
    """The phase process: 0 to c - 1 high-priority customers, then the phases of their busy period."""

    def __init__(self, arrival_rate: float, service_rate: float, c: int) -> None:
        sqrt_load = math.sqrt(arrival_rate / (c * service_rate))
        self.slowest = c * service_rate * (1 - sqrt_load) ** 2
        # The rates of the mixture lie in an interval, and their density vanishes like a square root at each
        # end. Writing the logarithm of the rate as a cosine makes the integrand smooth and periodic, so
        # equally spaced angles serve as nodes (Gauss-Chebyshev quadrature of the second kind).
        half_width = 2 * math.atanh(sqrt_load)
        n_nodes = math.ceil(-math.log(EPS) / 2 / math.asinh(math.pi / 2 / half_width)) + _SPARE_NODES
        angles = math.pi * np.arange(1, n_nodes + 1) / (n_nodes + 1)
        from_slowest, from_fastest = half_width * (1 + np.cos(angles)), half_width * (1 - np.cos(angles))
        self.ending = self.slowest * np.exp(from_slowest)
        weights = np.sqrt(np.expm1(from_slowest) * -np.expm1(-from_fastest)) * np.sin(angles)
        self.entering = arrival_rate * weights / weights.sum()
        self.c, self.free = c, np.append(np.arange(c, 0, -1), np.zeros(n_nodes, dtype=int))
        self.rates = rates = np.zeros((c + n_nodes, c + n_nodes))
        rates[:c, :c] = arrival_rate * np.eye(c, k=1) + np.diag(service_rate * np.arange(1, c), -1)
        rates[c - 1, c:], rates[c:, c - 1] = self.entering, self.ending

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


class _Second(ClassSolution):
    """The solution of the low-priority class."""

    def __init__(self, model: MulticlassModel) -> None:
        c, (high_rate, self._mu) = model.servers, (1 / service.mean() for service in model.services)
        what = f"the chain of two classes at {c:,} servers"
        require_memory(24.0 * c * (c + 100) ** 2, what, "use fewer servers, or call simulate()")
        self._first = high = _FirstClass(model.rates[0], high_rate, c)
        down = [np.diag(self._leaving(j)) for j in range(1, c + 1)]
        up = model.rates[1] * np.eye(len(high.rates))
        levels = Levels(down, [high.rates] * (c + 1), [up] * c)
        self._chain = solve_infinite(levels, RepeatingBlocks(down[-1], high.rates, up))
        super().__init__(model, 1, self._chain.residual)

    def _present(self) -> Any:
        return self._chain.levels

    def _leaving(self, customers: int) -> Array:
        """The total service rate of the first `customers` low-priority customers, in each phase."""
        return np.asarray(self._mu * np.minimum(customers, self._first.free))

    @cached_property
    def _repeating(self) -> Triangular:
        return Triangular(self._chain.R.T)

    @cached_property
    def _spared(self) -> tuple[Array, Array]:
        """The probabilities of never waiting, and of waiting at some time, by phase.

        Row p is for a customer with p low-priority customers ahead.
        """
        high, probabilities = self._first, [np.zeros((len(self._first.free), 2))]
        for ahead in range(high.c):
            is_served = ahead < high.free
            down = self._leaving(ahead) * is_served
            ends = np.column_stack([self._mu * is_served, self._mu * ~is_served])
            probabilities.append(
                high.solve(is_served, (down + self._mu)[None], ends + down[:, None] * probabilities[-1])[0]
            )
        never, sometime = np.moveaxis(np.array(probabilities[1:]), 2, 0)
        return never, sometime

    def _transform(self, measure: Span, s: Any) -> Any:
        """The Laplace transforms of the time's tail and density; NaN at a real s where they diverge."""
        high, c, chain = self._first, self._first.c, self._chain
        is_finite = np.ones(len(s), dtype=bool)
        x, total = np.zeros((len(s), len(high.free), 2)), 0.0
        atom: Any = np.zeros(len(high.free))  # the probability that the time is 0
        for ahead in range(c):  # the last axis of x is for the tail and the density
            is_served = ahead < high.free
            active = ~is_served | (measure != "first wait")
            is_timed = ~is_served | (measure == "sojourn")
            down = self._leaving(ahead) * active
            ends = self._mu * is_served
            if measure != "sojourn":  # the density is that of the last piece of the wait
                atom_below, atom = atom, self._spared[0][ahead] if measure == "wait" else 1.0 * is_served
                ends = is_timed * (high.rates @ atom + down * atom_below)
            outflow = down + self._mu * is_served + np.outer(s, is_timed)
            x = high.solve(active, outflow, np.column_stack([is_timed, ends]) + down[:, None] * x)
            if np.isrealobj(s):  # a divergent integral shows as a value that is not positive
                is_finite &= (x[:, is_timed, TAIL] > 0).all(axis=1)
                x[~is_finite] = 0
            total = total + chain.level(ahead) @ x
        if measure != "sojourn":
            x[:, :, 1] += atom
        total = total + self._above(s, x)
        if np.iscomplexobj(s):
            return np.transpose(total)
        slowest = s[:, None] + (1 - chain.decay_rate) * self._leaving(c)
        ones = np.ones(len(high.free))
        is_finite &= (high.solve(ones, slowest, ones[:, None]) > 0).all(axis=(1, 2))
        return np.where(is_finite, np.real(total).T, np.nan)

    def _above(self, s: Any, below: Any) -> Any:
        """The sum of the transforms over the levels from c on, where every arrival must wait.

        `below` holds the transforms for a customer with c - 1 low-priority customers ahead.
        """
        high, chain = self._first, self._chain
        down, everywhere = self._leaving(high.c), np.ones(len(high.free))
        rhs = np.multiply.outer(chain.level(high.c), down[:, None] * below)
        rhs[..., TAIL] += chain.between(high.c, None)[:, None, None]

        def solve_row(eigenvalue: complex, rhs: Any, later: Any) -> Any:
            return high.solve(everywhere, s[:, None] + (1 - eigenvalue) * down, rhs + down[:, None] * later)

        return np.einsum("ibik->bk", self._repeating.substitute(rhs, below.shape, solve_row))

    def _tail(self, measure: Span, scale: float) -> LightTail:
        return LightTail(partial(self._transform, measure), scale, whole=False)

    def _wait(self, measure: Span) -> Distribution:
        chain, c = self._chain, self._first.c
        waits = self._spared[1] if measure == "wait" else np.arange(c)[:, None] >= self._first.free
        wait_probability = float((chain.rows(0, c) * waits).sum() + chain.between(c, None).sum())
        mean = float(self._transform(measure, np.zeros(1, dtype=complex))[TAIL, 0].real)
        return (
            TransformedTime(mean, wait_probability, partial(self._tail, measure, mean / wait_probability))
            if mean
            else Zero()
        )

    @cached_property
    def first_wait(self) -> Distribution:
        return self._wait("first wait")

    @cached_property
    def waiting_time(self) -> Distribution:
        return self._wait("wait")

    @cached_property
    def sojourn_time(self) -> Distribution:
        mean = self.number_in_system.mean() / self._rate  # Little's law
        return TransformedTime(mean, 1.0, partial(self._tail, "sojourn", mean))

    def _lines(self, top: int) -> Array:
        """The joint probabilities of the phase and of 0 to `top` - 1 waiting low-priority customers."""
        chain, free, c = self._chain, self._first.free, self._first.c
        levels = np.vstack([chain.rows(0, c), recur(chain.level(c)[None, None], chain.R[None], top)[:, 0]])
        queue_lengths = np.take_along_axis(levels, np.arange(top)[:, None] + free, axis=0)
        queue_lengths[0] += (levels[:c] * (np.arange(c)[:, None] < free)).sum(axis=0)
        return queue_lengths

    def _phases_decay(self) -> float:
        return self._chain.decay_rate

    @cached_property
    def number_in_queue(self) -> Distribution:
        table = CountTable(self._lines, self._first.c, self._phases_decay)
        return TabulatedCount(table, self._rate * self.waiting_time.mean(), None)

    @property
    def decay_rate(self) -> float:
        """The larger of the QBD's decay rate and that of the arrivals during a long busy period.

        The QBD alone can underestimate it, because no quadrature node is as slow as the busy period's tail.
        """
        return max(self._phases_decay(), self._rate / (self._rate + self._first.slowest))


class _First(ClassSolution):
    """The solution of the high-priority class, which the low-priority class does not affect."""

    def __init__(self, model: MulticlassModel, alone: Solution) -> None:
        super().__init__(model, 0, alone.residual)
        self._alone = alone

    def _present(self) -> Any:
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
    highest = _First(model, map_ph_c.solve(high_priority, "auto"))
    return [highest, _Second(model)] if n_stable == 2 else [highest]
