"""The solution of a queue in continuous time."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qbdlib._checks import Array
from qbdlib._distribution import Distribution
from qbdlib.chains.infinite import solve_infinite
from qbdlib.chains.long import LongChain
from qbdlib.chains.stationary import Stationary, solve_finite
from qbdlib.processes import PH
from qbdlib.queues import waiting
from qbdlib.queues.blocks import Blocks
from qbdlib.queues.departures import Departures
from qbdlib.queues.single_server import pollaczek_khinchine, solve_single_server
from qbdlib.queues.solution import Solution

if TYPE_CHECKING:
    from qbdlib.queues.queue import Queue


def solve_continuous(queue: "Queue", method: str) -> Solution:
    blocks, c = Blocks(queue), queue.servers
    unbounded = queue.capacity is None and queue.patience is None
    if method == "auto" and unbounded and c == queue.arrivals.phases == 1 and isinstance(queue.service, PH):
        return ContinuousSolution(
            queue, solve_single_server(queue.arrivals.rate, queue.service), pollaczek_khinchine
        )
    blocks.require_room(0)
    repeating = blocks.repeating
    if unbounded:
        chain = solve_infinite(blocks.boundary(), repeating, "cyclic" if method == "auto" else method)
        return ContinuousSolution(queue, chain, waiting.unbounded_line)
    if queue.patience is not None:
        chain = _solve_impatient(blocks)
    elif queue.capacity is not None and queue.capacity > c:
        blocks.require_room(2 * int(queue.capacity - c).bit_length() + 8)
        last = repeating.down, repeating.local + repeating.up
        chain = LongChain(blocks.boundary(), repeating, queue.capacity - c, last).solve()
    else:
        chain = solve_finite(blocks.cut_at(c))
    return ContinuousSolution(queue, chain, waiting.tagged_customer)


def _solve_impatient(blocks: Blocks) -> Stationary:
    """Cut the chain off where the top level holds next to nothing, or at the capacity.

    The cut chain differs from the whole one only while the whole one is above the cut, so the error is
    at most the top level's probability times the mean number of arrivals in one stay above it.
    """
    queue = blocks.queue
    negligible = 1e-250 if len(blocks.repeating.local) <= 64 else 1e-30
    surplus = max(queue.load - 1, 0) * queue.servers / queue.service.mean() / blocks.abandon_rate
    margin = 32
    while True:
        top = queue.servers + int(surplus + margin)
        top = min(top, queue.capacity or top)
        blocks.require_room(top - queue.servers, "shorten the patience, set a capacity or use fewer phases")
        chain = solve_finite(blocks.cut_at(top), end=queue.capacity or math.inf)
        if (
            top == queue.capacity
            or chain.levels.head[-1] <= negligible * chain.levels.head[queue.servers :].max()
        ):
            return chain
        margin = max(2 * margin, int(surplus / 8))


class ContinuousSolution(Solution):
    def __init__(self, queue: "Queue", chain: Stationary, times: waiting.Route) -> None:
        super().__init__(queue, chain.levels, chain.residual)
        self._chain, self._times = chain, times

    def level(self, k: int) -> Array:
        return self._chain.level(k)

    @cached_property
    def _view(self) -> waiting.ArrivalView:
        return waiting.ArrivalView(self.queue, self._chain)

    @property
    def wait_probability(self) -> float:
        return self._view.waits

    @property
    def loss_probability(self) -> float:
        return self._view.lost

    @property
    def decay_rate(self) -> float:
        return self._chain.decay_rate

    def _time(self, sojourn: bool) -> Distribution:
        count = self.number_in_system if sojourn else self.number_in_queue
        mean = count.mean() / self.queue.arrivals.rate / self._view.admitted  # Little's law
        atom = 0.0 if sojourn else float(np.sum(self._view.at_once)) / self._view.admitted
        return waiting.Time(mean, atom, self._times, self._view, sojourn)

    @cached_property
    def waiting_time(self) -> Distribution:
        return self._time(sojourn=False)

    @cached_property
    def sojourn_time(self) -> Distribution:
        return self._time(sojourn=True)

    @cached_property
    def departures(self) -> Departures:
        return Departures(self.queue, self._chain, self.throughput)
