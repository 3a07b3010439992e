"""A waiting customer's way to the head of the line, while the staff stays the same.

Later arrivals do not matter to one who waits. Those ahead form the queue's own chain without arrivals, and
service starts when that chain falls below the number of servers. A column of weights begins with those who
were served, and then lists the places in the line, each with the states of the servers. Those who give up
are dropped.
"""

import math
from functools import cached_property

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.in_time.ladder import Spread
from qbdlib.chains.in_time.uniformization import NEGLIGIBLE, Jumps, tick_chances, tick_times
from qbdlib.queues.day.handover import restaffed
from qbdlib.queues.day.period import ladder_for
from qbdlib.queues.schedule import Rules, Stage

SERVED, WAITING = 0, slice(1, -1)
_JUMPS_AT_ONCE = 32


class Line:
    def __init__(self, stage: Stage, rules: Rules, places: int) -> None:
        self._servers, self._places, self._capacity = stage.servers, places, rules.capacity
        self._ladder = ladder_for(stage._replace(rate=0.0), rules._replace(capacity=math.inf))
        band = self._ladder.band(stage.servers, stage.servers + places - 1)
        self._jumps = Jumps(band, leak=rules.abandon_rate)
        self.clock = self._jumps.clock

    def joined(self, found: Spread) -> Array:
        """The column of arrivals who find this distribution, and are admitted to the line."""
        column = np.zeros(self._jumps.size)
        last = int(min(self._servers + self._places, self._capacity)) - 1
        waiting = found.between(self._servers, last)
        first = 1 + max(found.low - self._servers, 0) * self._ladder.phases(self._servers)
        column[first : first + len(waiting)] = waiting
        return column

    def within(self, time: float) -> float:
        """The time, or less if by then nobody can be left in the line."""
        if not self.clock or self.clock * time < 4 * self._places:
            return time
        return min(time, self._clearing_time)

    @cached_property
    def _clearing_time(self) -> float:
        back = self._jumps.matrix.T
        waiting, jumps = np.pad(np.ones(self._jumps.size - 2), 1), 0
        while waiting.max() > NEGLIGIBLE:
            waiting, jumps = back @ waiting, jumps + 1
        depth = -math.log(NEGLIGIBLE)  # Chernoff's bound on the chance of fewer jumps
        return (jumps + depth + math.sqrt(depth**2 + 2 * depth * jumps)) / self.clock

    def advanced(self, columns: Array, times: Array) -> Array:
        """Each column after its own time."""
        if not self.clock:
            return columns
        times = np.minimum(times, self.within(float(times.max())))
        if len(times) == 1:
            return self._jumps.mixtures(columns[:, 0], tick_chances(self.clock * times))
        return self._jumps.each(columns, times)

    def gathered(self, columns: Array, times: Array) -> tuple[Array, float]:
        """The sum of the `advanced` columns, as one column; and the time that they have waited meanwhile."""
        if not self.clock:
            waiting = columns[WAITING].sum(axis=0)
            return columns.sum(axis=1, keepdims=True), float(waiting[waiting > 0] @ times[waiting > 0])
        times = np.minimum(times, self.within(float(times.max())))
        chances = tick_chances(self.clock * times)
        spent = tick_times(chances, times)
        if len(times) == 1:
            both = self._jumps.mixtures(columns[:, 0], np.hstack([chances, spent]))
        else:
            both = np.zeros((len(columns), 2))
            weights = np.stack([chances, spent], axis=1)[::-1]
            for some in np.array_split(weights, len(weights) // _JUMPS_AT_ONCE + 1):
                terms = (some.reshape(-1, len(times)) @ columns.T).reshape(len(some), 2, -1)
                for term in terms:  # Horner's rule
                    both = self._jumps.matrix @ both + term.T
        return both[:, :1], float(both[WAITING, 1].sum())

    def taken_over(self, columns: Array, before: int) -> Array:
        """The columns of a line as long as this, once these servers take over from so many `before`."""
        count = columns.shape[1]
        waiting = columns[WAITING].reshape(self._places, -1, count)
        called = min(max(self._servers - before, 0), self._places)
        result = np.zeros((self._jumps.size, count))
        result[SERVED] = columns[SERVED] + waiting[:called].sum(axis=(0, 1))
        if left := self._places - called:
            by_state = waiting[called:].transpose(1, 0, 2).reshape(-1, left * count)
            by_state = restaffed(by_state, self._ladder, before, self._servers)
            moved = by_state.reshape(-1, left, count).transpose(1, 0, 2).reshape(-1, count)
            result[1 : 1 + len(moved)] = moved
        return result
