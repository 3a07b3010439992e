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
from qbdlib.chains.absorbing import AbsorbingChain, TransientRewards, tail_rewards
from qbdlib.chains.central_moments import moments_about_mean
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.chains.logspace.absorbing import LogAbsorptionTime
from qbdlib.chains.resolvent import resolvent
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.distributions.base import Continuous, FunctionName, log
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.numerics.exact_moments import absorption_time_moment, exact_ldexp
from qbdlib.numerics.gth import off_diagonal
from qbdlib.numerics.tolerances import CANCELLATION_LEVEL
from qbdlib.processes import MAP, PH
from qbdlib.processes.map import relative_arrival_rates
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.measures.waiting.map_m_c import BirthProcessWait
from qbdlib.queues.station.measures.waiting.map_ph_c_logspace import LogArrivalEpochs
from qbdlib.queues.station.measures.waiting.tagged_chains import (
    require_tagged_chain_memory,
    reversed_waiting_chain,
    tagged_chain,
)
from qbdlib.queues.station.model import MarkovianStation

_LONG_QUEUE_POSITIONS = 400  # in a shorter queue, scaling and squaring is fast for any time


class ArrivalEpochs(Shareable):
    """The distribution at arrival epochs: the stationary vectors, weighted by each phase's arrival rate."""

    def __init__(self, queue: MarkovianStation, chain: StationaryDistribution) -> None:
        self.queue, self.chain = queue, chain
        self.weights = relative_arrival_rates(queue.arrivals)
        c, capacity = queue.servers, queue.capacity
        if isinstance(queue.service, MAP) or queue.service.phases == 1:
            self.no_wait = self.seen_by_arrivals(chain.between(0, c))
        else:
            self.no_wait = np.array([sum(self.seen_by_arrivals(chain.level(k)).sum() for k in range(c))])
        self.lost = 0.0
        if capacity is not None and capacity <= chain.levels.reach:
            self.lost = min(float(self.seen_by_arrivals(chain.level(capacity)).sum()), 1.0)
        self.waits = min(float(self.seen_by_arrivals(chain.between(c, capacity)).sum()), 1.0)
        self.admitted = float(self.no_wait.sum()) + self.waits

    def seen_by_arrivals(self, vectors: Array) -> Array:
        """The probability that an arrival finds each server state, for each of these level vectors."""
        return np.asarray(self.weights @ vectors.reshape(*vectors.shape[:-1], len(self.weights), -1))

    @cached_property
    def positions(self) -> int:
        """The number of queue positions that admitted customers take with a probability above underflow."""
        beyond_highest = int(self.chain.levels.isf(1e-300)) + 1
        return max(min(beyond_highest, self.queue.capacity or beyond_highest) - self.queue.servers, 1)

    @cached_property
    def queue_on_arrival(self) -> Array:
        """Row j is the probability that an admitted customer finds j others waiting, by server state."""
        c = self.queue.servers
        require_tagged_chain_memory(self.queue, self.positions, "use its mean, or a smaller capacity")
        seen = self.seen_by_arrivals(self.chain.rows(c, c + self.positions))
        return seen * (self.waits > 0) / self.admitted

    @cached_property
    def birth_process_wait(self) -> BirthProcessWait | None:
        """The sums of `map_m_c`, for a long queue with exponential servers and a capacity or patience."""
        queue = self.queue
        bounded = queue.capacity is not None or queue.patience is not None
        if not bounded or queue.service.phases > 1 or len(self.queue_on_arrival) <= _LONG_QUEUE_POSITIONS:
            return None
        no_wait = float(self.no_wait.sum()) / self.admitted
        mu, theta = 1 / queue.service.mean(), StationBlocks(queue).abandon_rate
        return BirthProcessWait(self.queue_on_arrival.ravel(), no_wait, queue.servers, mu, theta)


class MatrixExponentialForm(NamedTuple):
    """The representation P(time > t) = start exp(T t) weight, where T is the sub-generator of `chain`.

    A `weight` of None stands for a vector of ones, in which case the time is phase-type.
    """

    chain: AbsorbingChain
    start: Array
    weight: Array | None = None


FormBuilder: TypeAlias = Callable[[ArrivalEpochs, bool], MatrixExponentialForm]


class MatrixExponentialTime(Continuous):
    """A matrix-exponential time with an atom at 0. Matrices are built only if more than the mean is used."""

    def __init__(self, mean: float, atom: float) -> None:
        self._mean = mean
        self._atom = atom
        if mean == 0:
            self._effective_max = 0

    def _quick_facts(self) -> dict[str, float]:
        return {"mean": self._mean} | ({"probability of zero": self._atom} if self._atom else {})

    @cached_property
    def _form(self) -> MatrixExponentialForm:
        """The representation of a time that is always 0. Subclasses override this."""
        return MatrixExponentialForm(AbsorbingChain(np.zeros((1, 1)), np.ones(1)), np.zeros(1))

    @cached_property
    def _tail(self) -> TransientRewards:
        return tail_rewards(*self._form)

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
            return exact_ldexp(self._mean)
        chain, start, weight = self._form
        return absorption_time_moment(start, chain.solve_left, k, weight)

    def _moments_about_mean(self) -> list[Fraction] | None:
        chain, start, weight = self._form
        return moments_about_mean(chain, start, self._atom) if weight is None else None

    def _min_accurate_value(self, part: FunctionName, x: Array) -> Array | float:
        """With a weight vector, the cdf and density are differences of terms as large as the tail."""
        threshold = super()._min_accurate_value(part, x)
        if part == "sf" or self._form.weight is None:
            return threshold
        if part == "cdf":
            return CANCELLATION_LEVEL
        rate = self._form.chain.uniformization_rate
        return np.maximum(threshold, CANCELLATION_LEVEL * rate * self._values("sf", x))


class QBDCustomerTime(MatrixExponentialTime):
    """The waiting or sojourn time in a QBD queue, whose representation is built by `build_form`."""

    def __init__(
        self, mean: float, atom: float, build_form: FormBuilder, epochs: ArrivalEpochs, sojourn: bool
    ) -> None:
        super().__init__(mean, atom)
        self._build_form = build_form
        self._epochs = epochs
        self._sojourn = sojourn

    @cached_property
    def _form(self) -> MatrixExponentialForm:
        return self._build_form(self._epochs, self._sojourn) if self._mean else super()._form

    def _read(self, x: Array) -> Array:
        sums = self._epochs.birth_process_wait if self._mean else None
        if sums is None or not (late := sums.is_preferred(x)).any():
            return self._tail(x)
        values = np.empty((len(x), 3))
        values[late] = sums.evaluate(x[late], self._sojourn)
        if not late.all():
            values[~late] = self._tail(x[~late])
        return values

    def _accuracy_floor(self) -> float:
        return self._epochs.chain.levels.floor

    def _log(self, part: FunctionName, x: Array) -> Array:
        epochs, sojourn = self._epochs, self._sojourn
        bounded = epochs.queue.capacity is not None or epochs.queue.patience is not None
        if not bounded and not isinstance(epochs.chain.tail, GeometricTail):  # the time is phase-type
            chain, start, _ = self._build_form(epochs, sojourn)
            return LogAbsorptionTime.until_absorbed(chain, log(start), float(log(self._atom))).read(part, x)
        logs = LogArrivalEpochs(epochs.queue, epochs.chain, epochs.weights / epochs.admitted)
        if bounded:
            return logs.by_truncation(part, x, sojourn, epochs.positions)
        return logs.closed_form(sojourn).read(part, x)

    def _support_max(self) -> float:
        no_waiting_room = self._epochs.queue.capacity == self._epochs.queue.servers
        return 0 if no_waiting_room and not self._sojourn else math.inf


def infinite_capacity_form(epochs: ArrivalEpochs, sojourn: bool) -> MatrixExponentialForm:
    """The closed form for infinite capacity, time-reversed so that its matrix is a sub-generator."""
    queue, service, tail = epochs.queue, epochs.queue.service, epochs.chain.tail
    assert isinstance(tail, GeometricTail)
    waiting_chain, x = reversed_waiting_chain(StationBlocks(queue), tail)
    arriving = np.repeat(epochs.weights, len(tail.R) // len(epochs.weights))[tail.kept]
    x = x / (x @ arriving)
    start = x * arriving
    # With MAP service, the customer's own completion is one more event of the same MAP.
    level_sum = epochs.chain.between(0 if sojourn and isinstance(service, MAP) else queue.servers, None)
    weight = level_sum[tail.kept] / x
    if not sojourn or isinstance(service, MAP):
        return MatrixExponentialForm(waiting_chain, start, weight)
    assert isinstance(service, PH)
    return add_service_time(MatrixExponentialForm(waiting_chain, start, weight), service)


def add_service_time(wait: MatrixExponentialForm, service: PH) -> MatrixExponentialForm:
    """The sojourn time, from a waiting time that has a weight vector.

    The service time is independent of the waiting time, so the chain may run through it first.
    """
    waiting_chain, start, weight = wait
    assert weight is not None
    m = service.phases
    if isinstance(waiting_chain.rates, np.ndarray):
        to_waiting = np.outer(service.exit, start)
        to_service = np.zeros((waiting_chain.size, m))
        rates = np.block([[off_diagonal(service.T), to_waiting], [to_service, waiting_chain.rates]])
        chain = AbsorbingChain(rates, np.append(np.zeros(m), waiting_chain.exit))
    else:
        chain = service.absorbing.followed_by(start, waiting_chain)
    sojourn_start = np.append(service.alpha, np.zeros(waiting_chain.size))
    return MatrixExponentialForm(chain, sojourn_start, np.append(np.ones(m), weight))


def tagged_customer_form(epochs: ArrivalEpochs, sojourn: bool) -> MatrixExponentialForm:
    """The PH form that tracks a tagged customer through the queue and, if `sojourn`, in service."""
    service = epochs.queue.service
    chain = tagged_chain(epochs.queue, len(epochs.queue_on_arrival), sojourn)
    start = epochs.queue_on_arrival[::-1].ravel()
    if not sojourn:
        return MatrixExponentialForm(chain, start)
    served_at_once = epochs.no_wait if isinstance(service, MAP) else epochs.no_wait.sum() * service.alpha
    return MatrixExponentialForm(chain, np.append(start, served_at_once / epochs.admitted))
