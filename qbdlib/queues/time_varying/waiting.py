"""The waits of those who arrive in one period, which may cross any number of changes of staff.

One who arrives a time u before the period ends finds the distribution of that moment, and then moves up the
line. If u is so long that the matter is settled within the period, u itself plays no part, and all such
arrivals are followed as one. For the others, the average over u is taken by Gauss's rule. What is averaged is
a mixture of Poisson probabilities, so the nodes that it needs grow as the square root of the clock's ticks.

A waiting customer's way to the head of the line, while the staff stays the same.

Later arrivals do not matter to one who waits. Those ahead form the queue's own chain without arrivals, and
service starts when that chain falls below the number of servers. A column of weights begins with those who
were served, and then lists the places in the line, each with the states of the servers. Those who give up
are dropped.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.transient.band import BandVector
from qbdlib.chains.transient.uniformization import NEGLIGIBLE, UniformizedBand, tick_chances, tick_times
from qbdlib.processes import PH
from qbdlib.queues.time_varying.model import Rules, Stage
from qbdlib.queues.time_varying.period import Period, ladder_for, restaffed

SERVED, WAITING = 0, slice(1, -1)
_JUMPS_AT_ONCE = 32


class Line:
    def __init__(self, stage: Stage, rules: Rules, places: int) -> None:
        self._servers, self._places, self._capacity = stage.servers, places, rules.capacity
        self._ladder = ladder_for(stage._replace(rate=0.0), rules._replace(capacity=math.inf))
        band = self._ladder.band(stage.servers, stage.servers + places - 1)
        self._jumps = UniformizedBand(band, leak=rules.abandon_rate)
        self.clock = self._jumps.clock

    def joined(self, found: BandVector) -> Array:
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


_NODES_PER_ROOT = 3
_ROUND_TO = 8  # places and nodes, so that one line and one rule serve many periods


@lru_cache(maxsize=64)
def _gauss(nodes: int) -> tuple[Array, Array]:
    """On the range from 0 to 1."""
    from scipy.special import roots_legendre

    points, weights = roots_legendre(nodes)
    return (points + 1) / 2, weights / 2


def _rounded_up(count: float) -> int:
    return _ROUND_TO * (int(count) // _ROUND_TO + 1)


class Lines:
    """The lines of one day, each built once if it is small."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._built: dict[tuple[PH, int, int], Line] = {}

    def of(self, stage: Stage, places: int) -> Line:
        if stage.service.phases > 1:
            return Line(stage, self._rules, places)
        key = stage.service, stage.servers, places
        if key not in self._built:
            self._built[key] = Line(stage, self._rules, places)
        return self._built[key]


class Cohort:
    """A period's arrivals. The `later` stages repeat if the day is `periodic`; else the last one stays."""

    def __init__(self, period: Period, later: Sequence[Stage], periodic: bool, lines: Lines) -> None:
        self._period, self._later, self._periodic, self._lines = period, later, periodic, lines
        self._length = period.rules.length
        longest = period.average.trimmed(NEGLIGIBLE).high - period.stage.servers
        self._places = _rounded_up(max(longest, 0))
        self._line = lines.of(period.stage, self._places)

    def _onwards(self) -> Iterator[tuple[Line, int, float]]:
        """Each later line, with the staff before it and the time that it lasts."""
        before = self._period.stage.servers
        for count, stage in enumerate(itertools.cycle(self._later), 1):
            is_last = count == len(self._later) and not self._periodic
            yield self._lines.of(stage, self._places), before, math.inf if is_last else self._length
            before = stage.servers

    def _crossing(self, longest: float) -> float:
        """How long before the period's end one may still meet a change, if it waits at most `longest`."""
        own = self._period.stage
        alike = itertools.takewhile(lambda stage: stage[1:] == own[1:], self._later)
        unchanged = sum(1 for _ in alike)  # periods, in which a wait goes on just as before
        if unchanged == len(self._later) or (
            unchanged and self._line.within(longest) <= unchanged * self._length
        ):
            return 0.0
        return self._line.within(min(longest, self._length))

    def _arrivals(self, least: float, most: float, later_clock: float) -> tuple[Array, Array]:
        """Columns for those who come from `least` to `most` before the end; and that time, for each."""
        ticks = (self._period.clock + self._line.clock + later_clock) * (most - least)
        points, weights = _gauss(_rounded_up(_NODES_PER_ROOT * math.sqrt(ticks) + _ROUND_TO))
        need = 40 * len(points) * len(self._period.average.vector)
        require_memory(need, "following the waits across a change of staff", "use fewer service phases")
        time_left = most - (most - least) * points
        found = self._period.at(self._length - time_left)
        columns = np.column_stack([self._line.joined(spread) for spread in found])
        return columns * weights * (most - least) / self._length, time_left

    def _early(self, late: Sequence[Array]) -> Array:
        """The column of all arrivals but those in the `late` ones."""
        everyone = self._line.joined(self._period.average)
        others = sum(columns.sum(axis=1) for columns in late)
        return np.asarray(np.maximum(everyone - others, 0)[:, None])

    def served_within(self, wait: float) -> float:
        """The share of all arrivals whose service starts within this time."""
        at_once = self._period.share(0, self._period.stage.servers - 1)
        if wait == math.inf:
            return min(at_once + self.fate()[0], 1.0)
        reach = self._crossing(wait)
        kink = min(wait % self._length, reach)  # there the deadline moves into another period
        served, late = 0.0, []
        for least, most in (0.0, kink), (kink, reach):
            if most > least:
                columns, time_left = self._arrivals(least, most, self._clock_at(wait - (least + most) / 2))
                late.append(columns)
                served += self._served_later(self._line.advanced(columns, time_left), wait - time_left)
        if reach < self._length:
            served += float(self._line.advanced(self._early(late), np.array([wait]))[SERVED, 0])
        return min(at_once + served, 1.0)

    def _clock_at(self, time: float) -> float:
        """Of the line that is there this long after the period's end."""
        ahead, count = int(min(time / self._length, 1e18)), len(self._later)
        stage = self._later[ahead % count if self._periodic else min(ahead, count - 1)]
        return self._lines.of(stage, self._places).clock

    def _served_later(self, columns: Array, time_allowed: Array) -> float:
        for line, before, lasts in self._onwards():
            if time_allowed.max() <= 0 or columns[WAITING].sum() <= NEGLIGIBLE:
                break
            columns = line.advanced(line.taken_over(columns, before), np.clip(time_allowed, 0, lasts))
            time_allowed = time_allowed - lasts
        return float(columns[SERVED].sum())

    def fate(self) -> tuple[float, float]:
        """For each arrival: the chance of being served after a wait, and the mean time spent in the line."""
        reach = self._crossing(math.inf)
        columns, times = np.zeros((len(self._line.joined(self._period.average)), 0)), np.zeros(0)
        if reach:
            columns, times = self._arrivals(0.0, reach, 0.0)
        if reach < self._length:
            columns, times = np.hstack([columns, self._early([columns])]), np.append(times, reach or math.inf)
        column, waited = self._line.gathered(columns, times)
        for line, before, lasts in self._onwards():
            if column[WAITING].sum() <= NEGLIGIBLE:
                break
            column, more = line.gathered(line.taken_over(column, before), np.array([lasts]))
            waited += more
            if lasts == math.inf:
                break
        return float(column[SERVED, 0]), waited
