"""Waiting and sojourn times of the MAP/PH/c queue, as matrix-exponential distributions.

Each time is represented as P(time > t) = start exp(T t) weight. An arrival who finds all c servers busy and j
others in the queue waits for j + 1 events of the MAP (S0, S1) of service completions. With infinite capacity,
the sum over j has a closed form of the same order as R:

    P(W > t) = pi_c (I - R)^-1 exp(K t) (D1 1 (x) 1) / rate,        K = I (x) S0 + R (I (x) S1).

Here (x) is the Kronecker product. The formula holds because K commutes with R: they have the same left
eigenvectors, which are Kronecker products.

With finite capacity or abandonment, the time is the absorption time of a sparse chain that tracks a tagged
customer's position in the queue. For large t in a long queue with exponential servers, the sums in `map_m_c`
are used instead.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.chains.absorbing import AbsorbingChain, Readings, tail_readings
from qbdlib.chains.central_moments import moments_about_mean
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.chains.logspace.absorbing import CANCELLED, LogTime
from qbdlib.chains.resolvent import resolvent
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.distributions.base import Continuous, Part, log
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.numerics.exact_moments import exactly, time_moment
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import MAP, PH
from qbdlib.queues.station.blocks.map_ph_c import Blocks
from qbdlib.queues.station.measures.waiting.map_m_c import LongLine
from qbdlib.queues.station.measures.waiting.map_ph_c_logspace import LogView
from qbdlib.queues.station.measures.waiting.tagged_chains import require_line, reversed_line, tagged_chain
from qbdlib.queues.station.model import MarkovianStation

_LONG_LINE = 400  # positions; in a shorter queue, scaling and squaring is fast for any time


class ArrivalView(Shareable):
    """The distribution at arrival epochs: the stationary vectors, weighted by each phase's arrival rate."""

    def __init__(self, queue: MarkovianStation, chain: StationaryDistribution) -> None:
        self.queue, self.chain = queue, chain
        self.weights = queue.arrivals.D1.sum(axis=1) / queue.arrivals.rate
        c, capacity = queue.servers, queue.capacity
        if isinstance(queue.service, MAP) or queue.service.phases == 1:
            self.at_once = self.seen(chain.between(0, c))
        else:
            self.at_once = np.array([sum(self.seen(chain.level(k)).sum() for k in range(c))])
        self.lost = 0.0
        if capacity is not None and capacity <= chain.levels.reach:
            self.lost = min(float(self.seen(chain.level(capacity)).sum()), 1.0)
        self.waits = min(float(self.seen(chain.between(c, capacity)).sum()), 1.0)
        self.admitted = float(self.at_once.sum()) + self.waits

    def seen(self, vectors: Array) -> Array:
        """The probability that an arrival finds each server state, for each of these level vectors."""
        return np.asarray(self.weights @ vectors.reshape(*vectors.shape[:-1], len(self.weights), -1))

    @cached_property
    def places(self) -> int:
        """The number of queue positions that admitted customers take with a probability above underflow."""
        beyond_highest = int(self.chain.levels.isf(1e-300)) + 1
        return max(min(beyond_highest, self.queue.capacity or beyond_highest) - self.queue.servers, 1)

    @cached_property
    def line(self) -> Array:
        """Row j is the probability that an admitted customer finds j others waiting, by server state."""
        c = self.queue.servers
        require_line(self.queue, self.places, "use its mean, or a smaller capacity")
        return self.seen(self.chain.rows(c, c + self.places)) * (self.waits > 0) / self.admitted

    @cached_property
    def long_line(self) -> LongLine | None:
        """The sums of `map_m_c`, for a long queue with exponential servers and a capacity or patience."""
        queue = self.queue
        bounded = queue.capacity is not None or queue.patience is not None
        if not bounded or queue.service.phases > 1 or len(self.line) <= _LONG_LINE:
            return None
        no_wait = float(self.at_once.sum()) / self.admitted
        mu, theta = 1 / queue.service.mean(), Blocks(queue).abandon_rate
        return LongLine(self.line.ravel(), no_wait, queue.servers, mu, theta)


class Form(NamedTuple):
    """The representation P(time > t) = start exp(T t) weight, where T is the sub-generator of `chain`.

    A `weight` of None stands for a vector of ones, in which case the time is phase-type.
    """

    chain: AbsorbingChain
    start: Array
    weight: Array | None = None


Formula: TypeAlias = Callable[[ArrivalView, bool], Form]


class FormTime(Continuous):
    """A matrix-exponential time with an atom at 0. Matrices are built only if more than the mean is used."""

    def __init__(self, mean: float, atom: float) -> None:
        self._mean = mean
        self._atom = atom
        if mean == 0:
            self._largest = 0

    def _quick_facts(self) -> dict[str, float]:
        return {"mean": self._mean} | ({"probability of zero": self._atom} if self._atom else {})

    @cached_property
    def _form(self) -> Form:
        """The representation of a time that is always 0. Subclasses override this."""
        return Form(AbsorbingChain(np.zeros((1, 1)), np.ones(1)), np.zeros(1))

    @cached_property
    def _tail(self) -> Readings:
        return tail_readings(*self._form)

    def _read(self, x: Array) -> Array:
        """Three columns: P(time > x), P(0 < time <= x) and the density."""
        return self._tail(x)

    def _sf(self, x: Array) -> Array:
        return self._read(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        sf, absorbed, _ = self._read(x).T
        below = self._atom + np.maximum(absorbed, 0) * (x > 0)
        return np.asarray(np.where(sf < 0.5, 1 - sf, below))

    def _density(self, x: Array) -> Array:
        return self._read(x)[:, 2]

    def _tail_transform(self, s: Numbers) -> Numbers:
        chain, start, weight = self._form
        return resolvent(start, chain, np.ones(chain.size) if weight is None else weight, s)

    def exact_moment(self, k: int) -> Fraction:
        if k == 1:
            return exactly(self._mean)
        chain, start, weight = self._form
        return time_moment(start, chain.left, k, weight)

    def _moments_about_mean(self) -> list[Fraction] | None:
        chain, start, weight = self._form
        return moments_about_mean(chain, start, self._atom) if weight is None else None

    def _least_trusted(self, part: Part, x: Array) -> Array | float:
        """With a weight vector, the cdf and density are differences of terms as large as the tail."""
        threshold = super()._least_trusted(part, x)
        if part == "sf" or self._form.weight is None:
            return threshold
        if part == "cdf":
            return CANCELLED
        return np.maximum(threshold, CANCELLED * self._form.chain.clock * self._plain("sf", x))


class Time(FormTime):
    """The waiting or sojourn time in a QBD queue, whose representation is built by `build_form`."""

    def __init__(
        self, mean: float, atom: float, build_form: Formula, epochs: ArrivalView, sojourn: bool
    ) -> None:
        super().__init__(mean, atom)
        self._route = build_form
        self._view = epochs
        self._sojourn = sojourn

    @cached_property
    def _form(self) -> Form:
        return self._route(self._view, self._sojourn) if self._mean else super()._form

    def _read(self, x: Array) -> Array:
        sums = self._view.long_line if self._mean else None
        if sums is None or not (late := sums.suits(x)).any():
            return self._tail(x)
        values = np.empty((len(x), 3))
        values[late] = sums.read(x[late], self._sojourn)
        if not late.all():
            values[~late] = self._tail(x[~late])
        return values

    def _floor(self) -> float:
        return self._view.chain.levels.floor

    def _log(self, part: Part, x: Array) -> Array:
        epochs, sojourn = self._view, self._sojourn
        bounded = epochs.queue.capacity is not None or epochs.queue.patience is not None
        if not bounded and not isinstance(epochs.chain.tail, GeometricTail):  # the time is phase-type
            chain, start, _ = self._route(epochs, sojourn)
            return LogTime.until_absorbed(chain, log(start), float(log(self._atom))).read(part, x)
        logs = LogView(epochs.queue, epochs.chain, epochs.weights / epochs.admitted)
        if bounded:
            return logs.bounded(part, x, sojourn, epochs.places)
        return logs.unbounded(sojourn).read(part, x)

    def _end(self) -> float:
        no_waiting_room = self._view.queue.capacity == self._view.queue.servers
        return 0 if no_waiting_room and not self._sojourn else math.inf


def unbounded_line(epochs: ArrivalView, sojourn: bool) -> Form:
    """The closed form for infinite capacity, time-reversed so that its matrix is a sub-generator."""
    queue, service, tail = epochs.queue, epochs.queue.service, epochs.chain.tail
    assert isinstance(tail, GeometricTail)
    waiting_chain, x = reversed_line(Blocks(queue), tail)
    arriving = np.repeat(epochs.weights, len(tail.R) // len(epochs.weights))[tail.kept]
    x = x / (x @ arriving)
    start = x * arriving
    # With MAP service, the customer's own completion is one more event of the same MAP.
    level_sum = epochs.chain.between(0 if sojourn and isinstance(service, MAP) else queue.servers, None)
    weight = level_sum[tail.kept] / x
    if not sojourn or isinstance(service, MAP):
        return Form(waiting_chain, start, weight)
    assert isinstance(service, PH)
    return then_served(Form(waiting_chain, start, weight), service)


def then_served(wait: Form, service: PH) -> Form:
    """The sojourn time, from a waiting time that has a weight vector.

    The service time is independent of the waiting time, so the chain may run through it first.
    """
    waiting_chain, start, weight = wait
    assert weight is not None
    m = service.phases
    if isinstance(waiting_chain.rates, np.ndarray):
        to_waiting = np.outer(service.exit, start)
        rates = np.block(
            [[off_diagonal(service.T), to_waiting], [np.zeros((waiting_chain.size, m)), waiting_chain.rates]]
        )
        chain = AbsorbingChain(rates, np.append(np.zeros(m), waiting_chain.exit))
    else:
        chain = service.absorbing.followed_by(start, waiting_chain)
    return Form(chain, np.append(service.alpha, np.zeros(waiting_chain.size)), np.append(np.ones(m), weight))


def tagged_customer(epochs: ArrivalView, sojourn: bool) -> Form:
    """The PH form that tracks a tagged customer through the queue and, if `sojourn`, in service."""
    service = epochs.queue.service
    chain = tagged_chain(epochs.queue, len(epochs.line), sojourn)
    start = epochs.line[::-1].ravel()
    if not sojourn:
        return Form(chain, start)
    served_at_once = epochs.at_once if isinstance(service, MAP) else epochs.at_once.sum() * service.alpha
    return Form(chain, np.append(start, served_at_once / epochs.admitted))
