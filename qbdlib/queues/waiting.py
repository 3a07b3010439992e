"""Waiting and sojourn times in continuous time, each as P(time > t) = start exp(T t) weight.

An arrival who finds all c servers busy and j others in the line waits for j + 1 events of the busy
servers' MAP (S0, S1). In an unbounded line the sum over j has a closed form of the order of R itself:

    P(W > t) = pi_c (I - R)^-1 exp(K t) (D1 1 (x) 1) / rate,        K = I (x) S0 + R (I (x) S1).

It holds because K commutes with R: they share their left eigenvectors, which are Kronecker products.
With a capacity or patience, a tagged customer's place in the line is followed as a sparse absorbing chain.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._distribution import Continuous
from qbdlib.chains.absorbing import AbsorbingChain, Readings
from qbdlib.chains.levels import GeometricTail
from qbdlib.chains.markov import off_diagonal
from qbdlib.chains.stationary import Stationary
from qbdlib.errors import ConvergenceError
from qbdlib.processes import MAP
from qbdlib.queues.blocks import Blocks

if TYPE_CHECKING:
    from qbdlib.queues.queue import Queue


class ArrivalView:
    """What arrivals find: the stationary vectors, weighted by each arrival phase's rate."""

    def __init__(self, queue: "Queue", chain: Stationary) -> None:
        self.queue, self.chain = queue, chain
        self.weights = queue.arrivals.D1.sum(axis=1) / queue.arrivals.rate
        c, capacity = queue.servers, queue.capacity
        if isinstance(queue.service, MAP) or queue.service.phases == 1:
            self.at_once = self.seen(chain._between(0, c))
        else:
            self.at_once = np.array([sum(self.seen(chain.level(k)).sum() for k in range(c))])
        full = capacity is not None and capacity <= chain.levels._largest
        self.lost = min(float(self.seen(chain.level(capacity or 0)).sum()), 1.0) if full else 0.0
        self.waits = min(float(self.seen(chain._between(c, capacity)).sum()), 1.0)
        self.admitted = float(self.at_once.sum()) + self.waits

    def seen(self, vectors: Array) -> Array:
        """The share of arrivals that find each state of the servers."""
        return np.asarray(self.weights @ vectors.reshape(*vectors.shape[:-1], len(self.weights), -1))


class Form(NamedTuple):
    """Without a `weight` it is 1 everywhere, and the time is phase-type."""

    chain: AbsorbingChain
    start: Array
    weight: Array | None = None


Route: TypeAlias = Callable[[ArrivalView, bool], Form]


class Time(Continuous):
    """A time with an atom at 0. Its mean needs no matrices; they are built for anything else."""

    def __init__(self, mean: float, atom: float, route: Route, view: ArrivalView, sojourn: bool) -> None:
        self._mean, self._atom, self._route, self._view, self._sojourn = mean, atom, route, view, sojourn
        if mean == 0:
            self._largest = 0

    @cached_property
    def _form(self) -> Form:
        if self._mean == 0:
            return Form(AbsorbingChain(np.zeros((1, 1)), np.ones(1)), np.zeros(1))
        return self._route(self._view, self._sojourn)

    @cached_property
    def _readings(self) -> Readings:
        chain, start, weight = self._form
        readout = np.zeros((chain.size + 1, 3))
        readout[:-1, 0], readout[-1, 1] = 1 if weight is None else weight, 1
        readout[:-1, 2] = chain.exit if weight is None else chain.outflow * weight - chain.apply(weight)
        return Readings(chain, start, readout)

    def _sf(self, x: Array) -> Array:
        return self._readings(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        beyond, absorbed, _ = self._readings(x).T
        if self._form.weight is not None:
            absorbed = np.maximum(self._form.start @ self._form.weight - beyond, 0) * (x > 0)
        return np.asarray(np.where(beyond < 0.5, 1 - beyond, self._atom + absorbed))

    def _density(self, x: Array) -> Array:
        return self._readings(x)[:, 2]

    def _moment(self, k: int) -> float:
        if k == 1:
            return self._mean
        chain, row, weight = self._form
        for order in range(1, k + 1):
            row = order * chain.left(row)
        return float(row.sum() if weight is None else row @ weight)


def unbounded_line(view: ArrivalView, sojourn: bool) -> Form:
    """The closed form, reversed in time so that its exit rates come without subtraction."""
    queue, tail = view.queue, view.chain._tail
    if not (isinstance(tail, GeometricTail) and tail.stationary):
        raise ConvergenceError("the phases' probabilities span more than floating point holds")
    blocks, service = Blocks(queue), queue.service
    down = blocks.repeating.down
    rates = off_diagonal(tail.reverse(blocks.on_servers(blocks.busy[0]) + tail.R @ down))
    exit = (tail.leak @ down[tail.kept])[tail.kept] / tail.theta
    start = tail.theta * np.repeat(view.weights, len(down) // len(view.weights))[tail.kept]
    # Under modulated service the customer's own completion is just one more event of the same MAP.
    found = view.chain._between(0 if sojourn and isinstance(service, MAP) else queue.servers, None)
    weight = found[tail.kept] / tail.theta
    if not sojourn or isinstance(service, MAP):
        return Form(AbsorbingChain(rates, exit), start, weight)
    # A service time is independent of the wait, so it may as well come first.
    m = service.phases
    both = np.block(
        [[off_diagonal(service.T), np.outer(service.exit, start)], [np.zeros((len(rates), m)), rates]]
    )
    chain = AbsorbingChain(both, np.append(np.zeros(m), exit))
    return Form(chain, np.append(service.alpha, np.zeros(len(rates))), np.append(np.ones(m), weight))


def tagged_customer(view: ArrivalView, sojourn: bool) -> Form:
    """States: the number ahead in the line, from the most to none, with the servers' state; then service."""
    from scipy import sparse

    queue, c, service = view.queue, view.queue.servers, view.queue.service
    blocks = Blocks(queue)
    move, complete = blocks.busy
    highest = int(view.chain.levels.isf(1e-300))
    places = max(min(highest + 1, queue.capacity or highest + 1) - c, 1)
    require_memory(
        places * (100 * int(np.count_nonzero(move + complete)) + 120 * len(blocks.repeating.local)),
        f"the distribution of the wait in a line of {places:,} places",
        "use its mean, or a smaller capacity",
    )
    start = view.seen(view.chain._rows(c, c + places))[::-1].ravel() * (view.waits > 0) / view.admitted
    ahead = np.repeat(np.arange(places - 1, 0, -1), len(move))
    rates = (
        sparse.kron(sparse.eye_array(places), move)
        + sparse.kron(sparse.eye_array(places, k=1), complete)
        + sparse.diags_array(blocks.abandon_rate * ahead, offsets=len(move), shape=(len(start), len(start)))
    )
    exit = np.full(len(start), blocks.abandon_rate)
    if not sojourn:
        exit[-len(move) :] += complete.sum(axis=1)
        return Form(AbsorbingChain(sparse.csr_array(rates), exit), start)
    if isinstance(service, MAP):
        handover, own, done, first = complete, move, complete.sum(axis=1), view.at_once
    else:
        handover = np.outer(complete.sum(axis=1), service.alpha)
        own, done, first = off_diagonal(service.T), service.exit, view.at_once.sum() * service.alpha
    served = sparse.kron(sparse.eye_array(places, 1, k=1 - places), handover)
    both = sparse.block_array([[rates, served], [None, sparse.csr_array(own)]], format="csr")
    return Form(AbsorbingChain(both, np.append(exit, done)), np.append(start, first / view.admitted))
