"""Two Poisson classes at several exponential servers, with preemption and any two rates.

The first class is M/M/c, and its number is the phase of a QBD whose level is the number of the second. From c
on, the first class takes all the servers for a busy period of M/M/1. That time is a continuous mixture of
exponentials, and a rule of quadrature turns it into a few dozen phases, right to rounding at any load.

A customer of the second class is served while fewer than c are ahead: all of the first class, and the
earlier ones of the second. So the one who came last is interrupted first. The transforms of that customer's
times follow level by level, and their sum over the repeating levels solves a Sylvester equation.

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

_SPARE_NODES = 10  # beyond those that the mean needs, for the far tail


class _FirstClass(Shareable):
    """The phases: 0 to c - 1 of the first class present, then the exponential times of its busy period."""

    def __init__(self, arriving: float, rate: float, c: int) -> None:
        root = math.sqrt(arriving / (c * rate))
        self.slowest = c * rate * (1 - root) ** 2
        # The rates lie between two ends, and their density has a square root at each. Their logarithm is
        # written as a cosine, which makes the integrand smooth and periodic.
        half_width = 2 * math.atanh(root)
        count = math.ceil(-math.log(EPS) / 2 / math.asinh(math.pi / 2 / half_width)) + _SPARE_NODES
        angles = math.pi * np.arange(1, count + 1) / (count + 1)
        from_slowest, from_fastest = half_width * (1 + np.cos(angles)), half_width * (1 - np.cos(angles))
        self.ending = self.slowest * np.exp(from_slowest)
        weights = np.sqrt(np.expm1(from_slowest) * -np.expm1(-from_fastest)) * np.sin(angles)
        self.entering = arriving * weights / weights.sum()
        self.c, self.free = c, np.append(np.arange(c, 0, -1), np.zeros(count, dtype=int))
        self.rates = rates = np.zeros((c + count, c + count))
        rates[:c, :c] = arriving * np.eye(c, k=1) + np.diag(rate * np.arange(1, c), -1)
        rates[c - 1, c:], rates[c:, c - 1] = self.entering, self.ending

    def solve(self, moving: Any, leaving: Any, known: Any) -> Any:
        """x, where (leaving - generator) x = known for each row of `leaving`; only `moving` phases move.

        `known` has a last axis of several columns. The busy period's phases are eliminated first, which
        leaves a tridiagonal matrix.
        """
        c, stack = self.c, len(leaving)
        rates = self.rates * moving[:, None]
        entering, ending = rates[c - 1, c:], rates[c:, c - 1]
        stays = 1 / (ending + leaving[:, c:])
        diagonal = leaving[:, :c] + rates[:c, :c].sum(axis=1)
        diagonal[:, -1] += (stays * leaving[:, c:]) @ entering
        x = np.array(np.broadcast_to(known, (stack, *known.shape[-2:])), dtype=np.result_type(leaving, known))
        x[:, c:] *= stays[:, :, None]
        x[:, c - 1] += entering @ x[:, c:]
        # Each row is divided by its diagonal entry, or pivoting could mix rows of very different sizes.
        bands = np.zeros((3, stack, c), dtype=leaving.dtype)
        bands[0, :, 1:] = -rates.diagonal(1)[: c - 1] / diagonal[:, :-1]
        bands[1] = 1
        bands[2, :, :-1] = -rates.diagonal(-1)[: c - 1] / diagonal[:, 1:]
        scaled = (x[:, :c] / diagonal[:, :, None]).reshape(stack * c, -1)
        near = solve_banded((1, 1), bands.reshape(3, -1), scaled, check_finite=False)
        x[:, :c] = near.reshape(stack, c, -1)
        x[:, c:] += (ending * stays)[:, :, None] * x[:, c - 1 : c]
        return x


class _Second(ClassSolution):
    def __init__(self, model: MulticlassModel) -> None:
        c, (first_rate, self._mu) = model.servers, (1 / service.mean() for service in model.services)
        what = f"the chain of two classes at {c:,} servers"
        require_memory(24.0 * c * (c + 100) ** 2, what, "use fewer servers, or call simulate()")
        self._first = first = _FirstClass(model.rates[0], first_rate, c)
        down = [np.diag(self._leaving(j)) for j in range(1, c + 1)]
        up = model.rates[1] * np.eye(len(first.rates))
        levels = Levels(down, [first.rates] * (c + 1), [up] * c)
        self._chain = solve_infinite(levels, RepeatingBlocks(down[-1], first.rates, up))
        super().__init__(model, 1, self._chain.residual)

    def _present(self) -> Any:
        return self._chain.levels

    def _leaving(self, customers: int) -> Array:
        """The rate at which one of the first so many is done, in each phase."""
        return np.asarray(self._mu * np.minimum(customers, self._first.free))

    @cached_property
    def _repeating(self) -> Triangular:
        return Triangular(self._chain.R.T)

    @cached_property
    def _spared(self) -> tuple[Array, Array]:
        """Row p is for one with p ahead: the chances of never waiting, and of waiting at some time."""
        first, chances = self._first, [np.zeros((len(self._first.free), 2))]
        for ahead in range(first.c):
            is_served = ahead < first.free
            down = self._leaving(ahead) * is_served
            ends = np.column_stack([self._mu * is_served, self._mu * ~is_served])
            chances.append(
                first.solve(is_served, (down + self._mu)[None], ends + down[:, None] * chances[-1])[0]
            )
        never, sometime = np.moveaxis(np.array(chances[1:]), 2, 0)
        return never, sometime

    def _transform(self, span: Span, s: Any) -> Any:
        first, c, chain = self._first, self._first.c, self._chain
        is_finite = np.ones(len(s), dtype=bool)
        x, total = np.zeros((len(s), len(first.free), 2)), 0.0
        spared: Any = np.zeros(len(first.free))  # the chance that the time is 0
        for ahead in range(c):  # the last axis of x is for the tail and the density
            is_served = ahead < first.free
            moving = ~is_served | (span != "first wait")
            counts = ~is_served | (span == "sojourn")
            down = self._leaving(ahead) * moving
            ends = self._mu * is_served
            if span != "sojourn":  # the density is that of the last piece of the wait
                spared_next, spared = spared, self._spared[0][ahead] if span == "wait" else 1.0 * is_served
                ends = counts * (first.rates @ spared + down * spared_next)
            leaving = down + self._mu * is_served + np.outer(s, counts)
            x = first.solve(moving, leaving, np.column_stack([counts, ends]) + down[:, None] * x)
            if np.isrealobj(s):  # an integral that diverges shows as a time that is not positive
                is_finite &= (x[:, counts, TAIL] > 0).all(axis=1)
                x[~is_finite] = 0
            total = total + chain.level(ahead) @ x
        if span != "sojourn":
            x[:, :, 1] += spared
        total = total + self._above(s, x)
        if np.iscomplexobj(s):
            return np.transpose(total)
        slowest = s[:, None] + (1 - chain.decay_rate) * self._leaving(c)
        ones = np.ones(len(first.free))
        is_finite &= (first.solve(ones, slowest, ones[:, None]) > 0).all(axis=(1, 2))
        return np.where(is_finite, np.real(total).T, np.nan)

    def _above(self, s: Any, below: Any) -> Any:
        """The sum over the levels from c on, where no arrival is served. `below` is for c - 1 ahead."""
        first, chain = self._first, self._chain
        down, everywhere = self._leaving(first.c), np.ones(len(first.free))
        known = np.multiply.outer(chain.level(first.c), down[:, None] * below)
        known[..., TAIL] += chain.between(first.c, None)[:, None, None]

        def row_from(eigenvalue: complex, known: Any, later: Any) -> Any:
            return first.solve(
                everywhere, s[:, None] + (1 - eigenvalue) * down, known + down[:, None] * later
            )

        return np.einsum("ibik->bk", self._repeating.substitute(known, below.shape, row_from))

    def _tail(self, span: Span, typical: float) -> LightTail:
        return LightTail(partial(self._transform, span), typical, whole=False)

    def _wait(self, span: Span) -> Distribution:
        chain, c = self._chain, self._first.c
        waits = self._spared[1] if span == "wait" else np.arange(c)[:, None] >= self._first.free
        positive = float((chain.rows(0, c) * waits).sum() + chain.between(c, None).sum())
        mean = float(self._transform(span, np.zeros(1, dtype=complex))[TAIL, 0].real)
        return TransformedTime(mean, positive, partial(self._tail, span, mean / positive)) if mean else Zero()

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
        """The chances of 0 to `top` - 1 waiting, by phase."""
        chain, free, c = self._chain, self._first.free, self._first.c
        levels = np.vstack([chain.rows(0, c), recur(chain.level(c)[None, None], chain.R[None], top)[:, 0]])
        lines = np.take_along_axis(levels, np.arange(top)[:, None] + free, axis=0)
        lines[0] += (levels[:c] * (np.arange(c)[:, None] < free)).sum(axis=0)
        return lines

    def _phases_decay(self) -> float:
        return self._chain.decay_rate

    @cached_property
    def number_in_queue(self) -> Distribution:
        listing = CountTable(self._lines, self._first.c, self._phases_decay)
        return TabulatedCount(listing, self._rate * self.waiting_time.mean(), None)

    @property
    def decay_rate(self) -> float:
        """The second is that of the arrivals in a long busy period, which the phases fall short of."""
        return max(self._phases_decay(), self._rate / (self._rate + self._first.slowest))


class _First(ClassSolution):
    """It sees nothing of the second."""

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


def solve(model: MulticlassModel, first: MarkovianStation, stable: int) -> list[ClassSolution]:
    """`first` is the first class alone."""
    highest = _First(model, map_ph_c.solve(first, "auto"))
    return [highest, _Second(model)] if stable == 2 else [highest]
