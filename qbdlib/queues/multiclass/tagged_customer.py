"""Transforms of the waiting time, sojourn time and queue length of one class, by tagged-customer analysis.

The tagged customer's service starts when the server has completed the work found on arrival, and all the
higher-priority work that has arrived since. Clearing one unit of the initial work thus takes a random time.
Discount time at rate s, and mark each later arrival of the customer's own class with a factor z. Then
clearing x units changes the arrival phase by exp(U x), and each unit takes the discounted time v, where

    (I - W) U = D(z) - s I,        (I - W) v = 1.

D(z) is the generator of the arrival phase, with the marks. W is the sum, over the higher classes h, of D_h
times the integral of P(X_h > y) exp(U y), where X_h is a service time of class h. U itself comes from an
algebraic Riccati equation.

The customers of a class depart in order of arrival. So more than n of them are in the system exactly when one
of them has been followed by n later arrivals and is still there. The same transform at s = 0 therefore gives
the tail of the number in the system, as in the distributional form of Little's law.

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
from qbdlib.chains.fluid.adda import discounted_psi_matrix
from qbdlib.chains.fluid.infinite_buffer import MatrixExponentialTail
from qbdlib.numerics.sylvester import SchurForm
from qbdlib.processes import PH
from qbdlib.queues.multiclass.workload import Workload

TimeMeasure: TypeAlias = Literal["first wait", "wait", "sojourn"]
_CACHE_SIZE = 16  # sets of transform arguments whose results are kept


class WorkAhead(NamedTuple):
    """The workload that an arrival finds, jointly with the arrival phase just after the arrival.

    It is 0 with the probabilities `no_work`, and exceeds x with the probabilities
    `positive_work.mass` exp(K x) `to_phase`.
    """

    no_work: Array
    positive_work: MatrixExponentialTail
    to_phase: Array


class _ServiceExpectations(Shareable):
    """Expectations of exp(U x) over a phase-type service time, for a stack of matrices U."""

    def __init__(self, service: PH) -> None:
        self.service, self._phases = service, SchurForm(service.T)

    def by_phase(self, U: Any) -> Any:
        """Entry i is E exp(U X), where X is the residual service time from phase i."""
        return self._phases.solve_sylvester(self.service.exit[:, None, None] * np.eye(U.shape[1]), U)

    def expectation(self, by_phase: Any) -> Any:
        """E exp(U X) for a whole service time X, from the result of `by_phase`."""
        return np.tensordot(self.service.alpha, by_phase, 1)

    def survival_integral(self, by_phase: Any) -> Any:
        """The integral of P(X > y) exp(U y), from the result of `by_phase`."""
        return np.tensordot(self.service.phase_times, by_phase, 1)


class _WorkClearing(NamedTuple):
    """The clearing of one unit of work: stacks of U + s I, v - 1 and the part of U due to interruptions."""

    undiscounted: Any
    delay: Any
    interrupted: Any


def _bilinear_forms(rows: Any, matrices: Any, columns: Any) -> Any:
    return (rows[:, None] @ matrices @ columns[:, :, None])[:, 0, 0]


class TaggedCustomer(Shareable):
    """A tagged customer, who is overtaken by the workload `higher` of the higher classes, if there are any.

    `generator` is that of the arrival phase, and `own` holds the rates of the arrivals of the customer's
    class.
    """

    def __init__(
        self,
        ahead: WorkAhead,
        generator: Array,
        own: Array,
        service: PH,
        higher: Workload | None,
        preemptive: bool,
    ) -> None:
        self.ahead, self.service, self.higher = ahead, service, higher
        self.is_interrupted = preemptive and higher is not None
        self._generator, self._own = generator, own
        self._clearing_cache: dict[bytes, _WorkClearing] = {}

    @cached_property
    def _service_expectations(self) -> _ServiceExpectations:
        return _ServiceExpectations(self.service)

    @cached_property
    def _work(self) -> SchurForm:
        return SchurForm(self.ahead.positive_work.K)

    @cached_property
    def _higher_classes(self) -> list[tuple[Array, _ServiceExpectations]]:
        """The arrival block D_h and the service time of each higher class h."""
        assert self.higher is not None
        blocks, services = self.higher.arrivals.blocks, self.higher.services
        return [(blocks[h + 1], _ServiceExpectations(services[h])) for h in range(self.higher.count)]

    def _overtaking_load(self, U: Any) -> Any:
        """The matrix W of the module's docstring."""
        return sum(
            block @ service.survival_integral(service.by_phase(U)) for block, service in self._higher_classes
        )

    @cached_property
    def _clearing_generator(self) -> tuple[Any, Array]:
        """The generator U for s = 0 and z = 1, as a stack of one matrix, and its stationary vector."""
        assert self.higher is not None
        fluid = self.higher.fluid
        U = fluid.U - np.diag(fluid.U.sum(axis=1))
        return U[None].astype(complex), fluid.mass_at_zero / fluid.mass_at_zero.sum()

    @cached_property
    def _work_integral(self) -> Any:
        """The integral of exp(K x) `to_phase` exp(U x), for s = 0 and z = 1.

        The row sums are known independently. They are imposed by a correction along the stationary vector of
        U.
        """
        (U, theta), (_, work, to_phase) = self._clearing_generator, self.ahead
        X = self._work.solve_sylvester(to_phase, U)[:, 0].real
        totals = work.chain.solve_left(work.mass * to_phase.sum(axis=1)) / work.mass
        return X + np.outer(totals - X.sum(axis=1), theta)

    def phase_at_start(self) -> Array:
        """The distribution of the arrival phase when the customer's service starts."""
        after_waiting = np.maximum(self.ahead.positive_work.entering @ self._work_integral, 0)
        return np.asarray(self.ahead.no_work + after_waiting)

    @cached_property
    def means(self) -> tuple[float, float]:
        """The mean time until service first starts, and the mean total duration of the interruptions."""
        _, work, to_phase = self.ahead
        if self.higher is None:
            return float(work.integral @ to_phase.sum(axis=1)), 0.0
        U, _ = self._clearing_generator
        W = self._overtaking_load(U)[0].real
        delay = np.linalg.solve(np.eye(len(W)) - W, W.sum(axis=1))
        first_wait = float(work.mass @ self._work_integral @ (1 + delay))
        if not self.is_interrupted:
            return first_wait, 0.0
        service = self._service_expectations
        in_service = service.survival_integral(service.by_phase(U))[0].real
        return first_wait, float(self.phase_at_start() @ in_service @ delay)

    @cached_property
    def _before_first_interruption(self) -> tuple[Array, float]:
        """The expected time in each phase before the first interruption, and the probability of one.

        Both are restricted to the event that the customer's service starts on arrival.
        """
        overtaking = sum(block for block, _ in self._higher_classes)
        hidden = (self._generator - overtaking)[None].astype(complex)
        starts = np.outer(self.service.alpha, self.ahead.no_work)
        times = np.maximum(SchurForm(self.service.T.T).solve_sylvester(starts, hidden)[:, 0].real, 0)
        return times, float((times @ overtaking).sum())

    def positive_probability(self, measure: TimeMeasure) -> float:
        """The probability that this time is positive."""
        wait_probability = float(self.ahead.positive_work.mass @ self.ahead.to_phase.sum(axis=1))
        if measure == "wait" and self.is_interrupted:
            return wait_probability + self._before_first_interruption[1]
        return 1.0 if measure == "sojourn" else wait_probability

    def _clearing(self, s: Any, marked: Any) -> _WorkClearing:
        """The matrices at the points s. The customer's times share many points, so the latest are cached."""
        key = s.tobytes() + marked.tobytes()
        if (clearing := self._clearing_cache.get(key)) is None:
            clearing = self._compute_clearing(s, marked)
            self._clearing_cache = dict(list(self._clearing_cache.items())[-_CACHE_SIZE:]) | {key: clearing}
        return clearing

    def _compute_clearing(self, s: Any, marked: Any) -> _WorkClearing:
        undiscounted, identity = self._generator + marked, np.eye(len(self._own))
        if self.higher is None:
            return _WorkClearing(undiscounted, np.zeros(undiscounted.shape[:2]), None)
        rates, n = self.higher.rates, self.higher.rising
        T = np.empty((len(s), *rates.shape), dtype=marked.dtype)
        T[:] = rates - np.diag(rates.sum(axis=1))
        T[:, n:, n:] += marked
        interrupted = rates[n:, :n] @ discounted_psi_matrix(T, n, s)
        discount = s[:, None, None] * identity
        W = self._overtaking_load(T[:, n:, n:] + interrupted - discount)
        # For small s, that U suffers from cancellation. Recomputing it from W avoids the loss of digits.
        slowdown = np.linalg.inv(identity - W)
        delay = (slowdown @ W).sum(axis=2)
        return _WorkClearing(slowdown @ (undiscounted - discount @ W), delay, interrupted)

    def transform(self, measure: TimeMeasure, s: Any, z: Any) -> Any:
        """Two rows: the Laplace transforms of the time's tail and of its density, with the marks z."""
        no_work, work, to_phase = self.ahead
        marked = (z - 1)[:, None, None] * self._own
        discount = s[:, None, None] * np.eye(len(no_work))
        undiscounted, delay, interrupted = self._clearing(s, marked)
        X = self._work.solve_sylvester(to_phase, undiscounted - discount)
        beyond, ending = np.tensordot(work.mass, X, 1), np.tensordot(work.entering, X, 1)
        tail = (beyond * (1 + delay)).sum(axis=1)
        if measure == "first wait":
            return np.array([tail, ending.sum(axis=1)])
        starting, ones, service = no_work + ending, np.ones(delay.shape), self._service_expectations
        if measure == "wait":  # time in service is not discounted
            by_phase = service.by_phase(undiscounted)
            times = self._before_first_interruption[0]
            disturbed = np.einsum("ij,bjk,ibkl->b", times, interrupted, by_phase, optimize=True)
            density = _bilinear_forms(ending, service.expectation(by_phase), ones) + disturbed
            tail = tail + _bilinear_forms(starting, service.survival_integral(by_phase), delay)
            return np.array([tail, density])
        if not self.is_interrupted:
            undiscounted, delay = self._generator + marked, 0 * delay
        by_phase = service.by_phase(undiscounted - discount)
        tail = tail + _bilinear_forms(starting, service.survival_integral(by_phase), 1 + delay)
        return np.array([tail, _bilinear_forms(starting, service.expectation(by_phase), ones)])

    @cached_property
    def oscillation_eigenvalues(self) -> Any:
        """The eigenvalues that describe oscillation due to nearly deterministic arrivals or services."""
        services = [self.service, *(self.higher.services if self.higher else [])]
        renewal_generators = [service.T + np.outer(service.exit, service.alpha) for service in services]
        generators = [self._generator, *renewal_generators]
        return np.concatenate([self._work.eigenvalues, *map(np.linalg.eigvals, generators)])
