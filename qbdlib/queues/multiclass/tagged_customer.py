"""One customer's times, and the numbers of that class, when higher classes overtake.

The customer's service starts when the work found on arrival has been done, and all the higher work that came
meanwhile. Each unit of the first kind thus takes a random time. Discount time at the rate s, and mark each
later arrival of the customer's own class with a factor z. Then x units move the arrivals' phase by exp(U x),
and take the time v each, where

    (I - W) U = D(z) - s I,        (I - W) v = 1.

D(z) is the arrivals' generator with the marks. W is the sum, over the higher classes h, of D_h times the
integral of P(X_h > y) exp(U y). U itself comes from a Riccati equation.

A class leaves in the order in which it came. So more than n of it are present just when someone is still
there who has seen n later ones arrive, and the same transform at s = 0 gives the tail of the number present.

References
----------
T. Takine and T. Hasegawa, "The workload in the MAP/G/1 queue with state-dependent services: its application
to a queue with preemptive resume priority", Stochastic Models 10 (1994), 183-204.

G. Horvath, "Efficient analysis of the MMAP[K]/PH[K]/1 priority queue", European Journal of Operational
Research 246 (2015), 128-139.
"""

from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.chains.fluid.adda import discounted_returns
from qbdlib.chains.fluid.infinite_buffer import Above
from qbdlib.numerics.sylvester import Triangular
from qbdlib.processes import PH
from qbdlib.queues.multiclass.workload import Workload

Span: TypeAlias = Literal["first wait", "wait", "sojourn"]
_REMEMBERED = 16


class Ahead(NamedTuple):
    """The work that an arrival finds, by the phase that the arrival leaves behind.

    It is 0 with the chances `free`, and more than x with the chances `above.mass` exp(K x) `into`.
    """

    free: Array
    above: Above
    into: Array


class _Service(Shareable):
    """Averages of exp(U x) over one service, for a stack of matrices U."""

    def __init__(self, law: PH) -> None:
        self.law, self._phases = law, Triangular(law.T)

    def to_the_end(self, U: Any) -> Any:
        """Entry i is E exp(U X), where X is the rest of a service that is in phase i."""
        return self._phases.integrals(self.law.exit[:, None, None] * np.eye(U.shape[1]), U)

    def whole(self, to_the_end: Any) -> Any:
        """E exp(U X)."""
        return np.tensordot(self.law.alpha, to_the_end, 1)

    def along(self, to_the_end: Any) -> Any:
        """The integral of P(X > y) exp(U y)."""
        return np.tensordot(self.law.phase_times, to_the_end, 1)


class _Pace(NamedTuple):
    """Stacks of U + s I, of v - 1, and of the part of U that is due to interruptions."""

    moves: Any
    delay: Any
    interrupted: Any


def _dot(rows: Any, matrices: Any, columns: Any) -> Any:
    return (rows[:, None] @ matrices @ columns[:, :, None])[:, 0, 0]


class Tagged(Shareable):
    """A customer whose class comes by the part `own` of the `generator`. The `higher` work overtakes."""

    def __init__(
        self, ahead: Ahead, generator: Array, own: Array, law: PH, higher: Workload | None, preemptive: bool
    ) -> None:
        self.ahead, self.law, self.higher = ahead, law, higher
        self.is_interrupted = preemptive and higher is not None
        self._generator, self._own = generator, own
        self._paces: dict[bytes, _Pace] = {}

    @cached_property
    def _service(self) -> _Service:
        return _Service(self.law)

    @cached_property
    def _work(self) -> Triangular:
        return Triangular(self.ahead.above.K)

    @cached_property
    def _overtakers(self) -> list[tuple[Array, _Service]]:
        assert self.higher is not None
        blocks, services = self.higher.arrivals.blocks, self.higher.services
        return [(blocks[h + 1], _Service(services[h])) for h in range(self.higher.count)]

    def _overtaking_load(self, U: Any) -> Any:
        """W."""
        return sum(block @ service.along(service.to_the_end(U)) for block, service in self._overtakers)

    @cached_property
    def _records(self) -> tuple[Any, Array]:
        """U for s = 0 and z = 1, as a stack of one; and its stationary vector."""
        assert self.higher is not None
        fluid = self.higher.fluid
        U = fluid.U - np.diag(fluid.U.sum(axis=1))
        return U[None].astype(complex), fluid.at_floor / fluid.at_floor.sum()

    @cached_property
    def _work_done(self) -> Any:
        """The integral of exp(K x) `into` exp(U x), for that U. Its slowest mode is known, and is set."""
        (U, steady), (_, above, into) = self._records, self.ahead
        X = self._work.integrals(into, U)[:, 0].real
        totals = above.chain.left(above.mass * into.sum(axis=1)) / above.mass
        return X + np.outer(totals - X.sum(axis=1), steady)

    def phase_at_start(self) -> Array:
        """The distribution of the arrivals' phase when the customer's service starts."""
        return np.asarray(self.ahead.free + np.maximum(self.ahead.above.entering @ self._work_done, 0))

    @cached_property
    def means(self) -> tuple[float, float]:
        """Those of the first wait and of the interruptions."""
        _, above, into = self.ahead
        if self.higher is None:
            return float(above.integral @ into.sum(axis=1)), 0.0
        U, _ = self._records
        W = self._overtaking_load(U)[0].real
        delay = np.linalg.solve(np.eye(len(W)) - W, W.sum(axis=1))
        first = float(above.mass @ self._work_done @ (1 + delay))
        if not self.is_interrupted:
            return first, 0.0
        in_service = self._service.along(self._service.to_the_end(U))[0].real
        return first, float(self.phase_at_start() @ in_service @ delay)

    @cached_property
    def _undisturbed(self) -> tuple[Array, float]:
        """For one who is served at once: the time in each phase before any interruption, and its chance."""
        overtaking = sum(block for block, _ in self._overtakers)
        hidden = (self._generator - overtaking)[None].astype(complex)
        starts = np.outer(self.law.alpha, self.ahead.free)
        times = np.maximum(Triangular(self.law.T.T).integrals(starts, hidden)[:, 0].real, 0)
        return times, float((times @ overtaking).sum())

    def positive(self, span: Span) -> float:
        """The chance that this time is not 0."""
        waits = float(self.ahead.above.mass @ self.ahead.into.sum(axis=1))
        if span == "wait" and self.is_interrupted:
            return waits + self._undisturbed[1]
        return 1.0 if span == "sojourn" else waits

    def _pace(self, s: Any, marked: Any) -> _Pace:
        """The customer's times share many points s, so the last few are kept."""
        key = s.tobytes() + marked.tobytes()
        if (pace := self._paces.get(key)) is None:
            pace = self._new_pace(s, marked)
            self._paces = dict(list(self._paces.items())[-_REMEMBERED:]) | {key: pace}
        return pace

    def _new_pace(self, s: Any, marked: Any) -> _Pace:
        moves, same = self._generator + marked, np.eye(len(self._own))
        if self.higher is None:
            return _Pace(moves, np.zeros(moves.shape[:2]), None)
        rates, n = self.higher.rates, self.higher.rising
        T = np.empty((len(s), *rates.shape), dtype=marked.dtype)
        T[:] = rates - np.diag(rates.sum(axis=1))
        T[:, n:, n:] += marked
        interrupted = rates[n:, :n] @ discounted_returns(T, n, s)
        discount = s[:, None, None] * same
        W = self._overtaking_load(T[:, n:, n:] + interrupted - discount)
        # That U is a difference of large terms where s is small. Found again from W, it is not.
        slowdown = np.linalg.inv(same - W)
        return _Pace(slowdown @ (moves - discount @ W), (slowdown @ W).sum(axis=2), interrupted)

    def transform(self, span: Span, s: Any, z: Any) -> Any:
        """Two rows: the transforms of the time's tail and of its density, with the marks z."""
        free, above, into = self.ahead
        marked = (z - 1)[:, None, None] * self._own
        discount = s[:, None, None] * np.eye(len(free))
        moves, delay, interrupted = self._pace(s, marked)
        X = self._work.integrals(into, moves - discount)
        beyond, ending = np.tensordot(above.mass, X, 1), np.tensordot(above.entering, X, 1)
        tail = (beyond * (1 + delay)).sum(axis=1)
        if span == "first wait":
            return np.array([tail, ending.sum(axis=1)])
        starting, ones, service = free + ending, np.ones(delay.shape), self._service
        if span == "wait":  # the clock stands still while the customer is served
            rest = service.to_the_end(moves)
            disturbed = np.einsum("ij,bjk,ibkl->b", self._undisturbed[0], interrupted, rest, optimize=True)
            density = _dot(ending, service.whole(rest), ones) + disturbed
            return np.array([tail + _dot(starting, service.along(rest), delay), density])
        if not self.is_interrupted:
            moves, delay = self._generator + marked, 0 * delay
        rest = service.to_the_end(moves - discount)
        tail = tail + _dot(starting, service.along(rest), 1 + delay)
        return np.array([tail, _dot(starting, service.whole(rest), ones)])

    @cached_property
    def ripples(self) -> Any:
        """The complex rates with which regular arrivals or services go round their phases."""
        laws = [self.law, *(self.higher.services if self.higher else [])]
        cycles = [self._generator, *(law.T + np.outer(law.exit, law.alpha) for law in laws)]
        return np.concatenate([self._work.eigenvalues, *map(np.linalg.eigvals, cycles)])
