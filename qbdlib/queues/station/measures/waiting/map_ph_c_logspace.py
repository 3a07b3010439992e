"""Waiting and sojourn times in continuous time, in logarithms.

In an unbounded line, the tail of `waiting` is pi_c (I - R)^-1 exp(K t) v, with v = D1 1 (x) 1 / rate. Since
-K v = (I - R) (I (x) S1) v, the density is pi_c exp(K t) (I (x) S1) v, which subtracts nothing.

In a bounded line, a very long wait comes from places so rare that floating point shows none of them. The
line is therefore lengthened until all the places beyond it could not change a digit. With patience,
those further back soon move up, so a line of one length serves for all times (`LogView._share_behind`).
"""

import math

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.chains.logspace.absorbing import LOST_IN_ROUNDING, LogForm, LogTime, log_sum
from qbdlib.chains.logspace.levels import require_logs
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.distributions.base import Part, log
from qbdlib.processes import MAP
from qbdlib.queues.station.blocks.map_ph_c import Blocks
from qbdlib.queues.station.measures.waiting.map_m_c import LogLongLine
from qbdlib.queues.station.measures.waiting.tagged_chains import require_line, reversed_line, tagged_chain
from qbdlib.queues.station.model import MarkovianStation

_SPARE = math.log(100)  # a density may be so much further below its bound than a tail is


def seen(rows: Array, weights: Array) -> Array:
    """From the logarithms of level vectors, those of the share of arrivals at each state of the servers."""
    by_arrival_phase = rows.reshape(len(rows), len(weights), rows.shape[1] // len(weights))
    return np.asarray(log_sum(by_arrival_phase + log(weights)[:, None], axis=1))


class LogView:
    """What admitted customers find; `weights` is each arrival phase's rate over the rate of admissions."""

    def __init__(self, queue: MarkovianStation, chain: StationaryDistribution, weights: Array) -> None:
        self._queue = queue
        self._blocks = Blocks(queue)
        self._tail = chain.tail
        self._logs = require_logs(chain.levels.logs)
        self._weights = weights

    def unbounded(self, sojourn: bool) -> LogTime:
        service, c, tail = self._queue.service, self._queue.servers, self._tail
        assert isinstance(tail, GeometricTail)
        levels = self._logs.up_to(c)
        line, x = reversed_line(self._blocks, tail)
        completing = self._blocks.busy[1].sum(axis=1)

        def form(found: Array, on_servers: Array) -> LogForm:
            """found exp(K t) (weights (x) on_servers), reversed in time."""
            column = np.outer(self._weights, on_servers).ravel()
            return LogForm(line, log(x) + log(column[tail.kept]), found[tail.kept] - log(x))

        # Under modulated service the customer's own completion is just one more event of the same MAP.
        first = 0 if sojourn and isinstance(service, MAP) else c
        time = LogTime(
            tail=form(levels.total_from(first), np.ones(len(completing))),
            density=form(levels.rows(first, first + 1)[0], completing),
            atom=levels.below(first, self._weights),
        )
        if not sojourn or isinstance(service, MAP):
            return time
        return time.plus(service.alpha, service.absorbing)

    def bounded(self, part: Part, times: Array, sojourn: bool, places: int) -> Array:
        """Floating point shows a line of so many `places`."""
        queue, c = self._queue, self._queue.servers
        if part == "cdf":  # the places further back add least to it
            return self._in_line(part, times, sojourn, places)
        room = math.inf if queue.capacity is None else queue.capacity - c
        theta = self._blocks.abandon_rate
        # A density is at most the tail times the fastest way out.
        fastest = theta + self._blocks.busy[1].sum(axis=1).max()
        hazard = math.log(fastest) if part == "density" else 0
        still_there = 0 if sojourn else -theta * times
        while self._share_behind(fewer := 3 * places // 4) < LOST_IN_ROUNDING - _SPARE:
            places = fewer
        while True:
            logs = self._in_line(part, times, sojourn, places)
            if places >= room:
                return logs
            behind = self._logs.up_to(c + places).masses("sf", np.array([c + places - 1.0]))
            omitted = behind + math.log(self._weights.max()) + still_there
            if (share := self._share_behind(places)) < LOST_IN_ROUNDING:
                tails = logs if part == "sf" else self._in_line("sf", times, sojourn, places)
                omitted = np.minimum(omitted, share + tails)
            settled = omitted + hazard <= logs + LOST_IN_ROUNDING
            # A density of 0 at time 0 means that nobody can leave the line at once, from any place.
            if (settled | ((times == 0) & (logs == -math.inf))).all():
                return logs
            places = int(min(2 * places, room))

    def _share_behind(self, places: int) -> float:
        """The logarithm of a bound, at all times, on what the places beyond these add to the tail, over it.

        A customer stays at least while the servers stand still and patience lasts. If that ends at a rate of
        at most r, a delay u multiplies the tail by at most exp(r u). With j ahead, the delay until one gives
        up is exponential with the rate j theta. So each place behind j multiplies the tail from there by at
        most j theta / (j theta - r), while the chance of finding it falls faster.
        """
        c, theta = self._queue.servers, self._blocks.abandon_rate
        move, complete = self._blocks.busy
        r = theta + (move + complete).sum(axis=1).max()
        j = places // 2
        if j * theta <= r:
            return math.inf
        growth = j * theta / (j * theta - r)
        decline = self._queue.arrivals.D1.sum(axis=1).max() / (places * theta)
        if growth * decline >= 1:
            return math.inf
        levels = self._logs.up_to(c + places)
        at_j = seen(levels.rows(c + j, c + j + 1), self._weights)
        first_behind = levels.masses("density", np.array([float(c + places)]))[0] + log(self._weights.max())
        all_behind = first_behind + (places - j) * math.log(growth) - math.log1p(-growth * decline)
        return float(all_behind - at_j[np.isfinite(at_j)].min())

    def _in_line(self, part: Part, times: Array, sojourn: bool, places: int) -> Array:
        """Of the customers who find fewer than `places` in the line."""
        service, c = self._queue.service, self._queue.servers
        require_line(self._queue, places, "ask for a shorter time")
        levels = self._logs.up_to(c + places)
        found = seen(levels.rows(c, c + places), self._weights)
        if self._queue.capacity == c:  # whoever finds the servers busy is lost
            found[:] = -math.inf
        at_once = levels.below(c, self._weights)
        if service.phases == 1:
            line = LogLongLine(found.ravel(), at_once, c, 1 / service.mean(), self._blocks.abandon_rate)
            logs = line.read(part, times, sojourn)
            if not np.isnan(logs).any():
                return logs
        chain = tagged_chain(self._queue, places, sojourn)
        start = found[::-1].ravel()
        if not sojourn:
            return LogTime.until_absorbed(chain, start, at_once).read(part, times)
        if isinstance(service, MAP):
            served_at_once = seen(levels.rows(0, 1), self._weights)[0]
        else:
            served_at_once = at_once + log(service.alpha)
        return LogTime.until_absorbed(chain, np.append(start, served_at_once)).read(part, times)
