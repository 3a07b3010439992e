"""Waiting and sojourn times in continuous time, each as P(time > t) = start exp(T t) weight.

An arrival who finds all c servers busy and j others in the line waits for j + 1 events of the busy
servers' MAP (S0, S1). In an unbounded line the sum over j has a closed form of the order of R itself:

    P(W > t) = pi_c (I - R)^-1 exp(K t) (D1 1 (x) 1) / rate,        K = I (x) S0 + R (I (x) S1).

It holds because K commutes with R: they share their left eigenvectors, which are Kronecker products.
With a capacity or patience, a tagged customer's place in the line is followed as a sparse absorbing chain,
or, far into a long line for exponential servers, summed by `long_line`.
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

_LONG_LINE = 400  # places; in a shorter line, squaring reaches any time quickly


class ArrivalView(Shareable):
    """What arrivals find: the stationary vectors, weighted by each arrival phase's rate."""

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
        """The share of arrivals that find each state of the servers."""
        return np.asarray(self.weights @ vectors.reshape(*vectors.shape[:-1], len(self.weights), -1))

    @cached_property
    def places(self) -> int:
        """How many places of a bounded line admitted customers take, as far as floating point shows."""
        beyond_highest = int(self.chain.levels.isf(1e-300)) + 1
        return max(min(beyond_highest, self.queue.capacity or beyond_highest) - self.queue.servers, 1)

    @cached_property
    def line(self) -> Array:
        """Row j is the share of admitted customers who find j in a bounded line, by the servers' state."""
        c = self.queue.servers
        require_line(self.queue, self.places, "use its mean, or a smaller capacity")
        return self.seen(self.chain.rows(c, c + self.places)) * (self.waits > 0) / self.admitted

    @cached_property
    def long_line(self) -> LongLine | None:
        queue = self.queue
        bounded = queue.capacity is not None or queue.patience is not None
        if not bounded or queue.service.phases > 1 or len(self.line) <= _LONG_LINE:
            return None
        at_once = float(self.at_once.sum()) / self.admitted
        mu, theta = 1 / queue.service.mean(), Blocks(queue).abandon_rate
        return LongLine(self.line.ravel(), at_once, queue.servers, mu, theta)


class Form(NamedTuple):
    """Without a `weight` it is 1 everywhere, and the time is phase-type."""

    chain: AbsorbingChain
    start: Array
    weight: Array | None = None


Formula: TypeAlias = Callable[[ArrivalView, bool], Form]


class FormTime(Continuous):
    """A time with an atom at 0. Its mean needs no matrices; they are built for anything else."""

    def __init__(self, mean: float, atom: float) -> None:
        self._mean = mean
        self._atom = atom
        if mean == 0:
            self._largest = 0

    def _quick_facts(self) -> dict[str, float]:
        return {"mean": self._mean} | ({"chance of zero": self._atom} if self._atom else {})

    @cached_property
    def _form(self) -> Form:
        """That of a time which is always 0; a subclass gives its own."""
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
        beyond, ended, _ = self._read(x).T
        below = self._atom + np.maximum(ended, 0) * (x > 0)
        return np.asarray(np.where(beyond < 0.5, 1 - beyond, below))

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
        """With a weight, the plain cdf and density are differences of terms as large as the tail."""
        least = super()._least_trusted(part, x)
        if part == "sf" or self._form.weight is None:
            return least
        if part == "cdf":
            return CANCELLED
        return np.maximum(least, CANCELLED * self._form.chain.clock * self._plain("sf", x))


class Time(FormTime):
    """A time in a QBD, by its `formula`."""

    def __init__(self, mean: float, atom: float, formula: Formula, view: ArrivalView, sojourn: bool) -> None:
        super().__init__(mean, atom)
        self._route = formula
        self._view = view
        self._sojourn = sojourn

    @cached_property
    def _form(self) -> Form:
        return self._route(self._view, self._sojourn) if self._mean else super()._form

    def _read(self, x: Array) -> Array:
        line = self._view.long_line if self._mean else None
        if line is None or not (far := line.suits(x)).any():
            return self._tail(x)
        values = np.empty((len(x), 3))
        values[far] = line.read(x[far], self._sojourn)
        if not far.all():
            values[~far] = self._tail(x[~far])
        return values

    def _floor(self) -> float:
        return self._view.chain.levels.floor

    def _log(self, part: Part, x: Array) -> Array:
        view, sojourn = self._view, self._sojourn
        bounded = view.queue.capacity is not None or view.queue.patience is not None
        if not bounded and not isinstance(view.chain.tail, GeometricTail):  # the time is phase-type
            chain, start, _ = self._route(view, sojourn)
            return LogTime.until_absorbed(chain, log(start), float(log(self._atom))).read(part, x)
        logs = LogView(view.queue, view.chain, view.weights / view.admitted)
        if bounded:
            return logs.bounded(part, x, sojourn, view.places)
        return logs.unbounded(sojourn).read(part, x)

    def _end(self) -> float:
        no_line = self._view.queue.capacity == self._view.queue.servers
        return 0 if no_line and not self._sojourn else math.inf


def unbounded_line(view: ArrivalView, sojourn: bool) -> Form:
    """The closed form, reversed in time so that it is a chain."""
    queue, service, tail = view.queue, view.queue.service, view.chain.tail
    assert isinstance(tail, GeometricTail)
    line, x = reversed_line(Blocks(queue), tail)
    arriving = np.repeat(view.weights, len(tail.R) // len(view.weights))[tail.kept]
    x = x / (x @ arriving)
    start = x * arriving
    # Under modulated service the customer's own completion is just one more event of the same MAP.
    found = view.chain.between(0 if sojourn and isinstance(service, MAP) else queue.servers, None)
    weight = found[tail.kept] / x
    if not sojourn or isinstance(service, MAP):
        return Form(line, start, weight)
    assert isinstance(service, PH)
    return then_served(Form(line, start, weight), service)


def then_served(wait: Form, service: PH) -> Form:
    """The sojourn, from a wait with weights. The service is independent of it, so may as well come first."""
    line, start, weight = wait
    assert weight is not None
    m = service.phases
    if isinstance(line.rates, np.ndarray):
        handover = np.outer(service.exit, start)
        both = np.block([[off_diagonal(service.T), handover], [np.zeros((line.size, m)), line.rates]])
        chain = AbsorbingChain(both, np.append(np.zeros(m), line.exit))
    else:
        chain = service.absorbing.followed_by(start, line)
    return Form(chain, np.append(service.alpha, np.zeros(line.size)), np.append(np.ones(m), weight))


def tagged_customer(view: ArrivalView, sojourn: bool) -> Form:
    """A customer's place in a bounded line, and then the customer's own service."""
    service = view.queue.service
    chain = tagged_chain(view.queue, len(view.line), sojourn)
    start = view.line[::-1].ravel()
    if not sojourn:
        return Form(chain, start)
    served_at_once = view.at_once if isinstance(service, MAP) else view.at_once.sum() * service.alpha
    return Form(chain, np.append(start, served_at_once / view.admitted))
