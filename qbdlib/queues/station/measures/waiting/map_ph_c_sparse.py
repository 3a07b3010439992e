"""A customer's way through the line and then through service, where the servers have very many states.

The customer's state is the number ahead in the line and the state of the servers. It is followed by
uniformization, with the servers' sparse matrices applied to all places at once. Those who join an endless
line above the listed places are a sum of `modes`, each of which drains at its own rate. After a while the
listed places too hold only modes, or nothing. From then on there is a closed form, so a late time is cheap.
"""

import math
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse, special

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.absorbing import PATIENCE_SECONDS, AbsorbingChain, after_poisson_jumps, tail_readings
from qbdlib.errors import ConvergenceError, ModelTooLargeError
from qbdlib.processes import PH
from qbdlib.queues.station.blocks.eigenmodes import Complex, Modes
from qbdlib.queues.station.blocks.server_states import Busy
from qbdlib.queues.station.model import MarkovianStation

_NEGLIGIBLE = 1e-38  # of those who wait
_MODAL = 1e-12  # how closely the line must match its modes
_MATCHES = 20  # for so many jumps in a row
_SPARE = 1.02  # on the clock, so that the chance of no move is not a difference of near equals
_SECONDS_PER_STATE = 5e-9  # for one jump
_READINGS = 6


def _spread(jumps: float) -> float:
    """A Poisson count is further from its mean than this with a chance below 1e-36."""
    return 13 * math.sqrt(jumps) + 50


class Customers(NamedTuple):
    """Where the admitted customers are, as shares of them all."""

    line: Array
    """A row for each state of the servers, and a column for each number ahead."""
    above: Complex
    """Further back than that, in each mode."""
    serving: Array
    """In each phase of their own service."""
    left_line: float = 0.0
    gone: float = 0.0


class _Walk(NamedTuple):
    series: Array
    """For each jump so far: three readings of the wait, three of the sojourn, `serving`, and `above`."""
    now: Customers
    matches: int = 0
    drained: int | None = None
    """The jump since which no place is listed."""


class SparseLine(Shareable):
    def __init__(self, queue: MarkovianStation, start: Customers, modes: Modes | None) -> None:
        assert isinstance(queue.service, PH)
        self._queue, self._service, self._start = queue, queue.service, start
        busy = Busy(queue.service, queue.servers)
        self._move, self._complete = busy.move.sparse(), busy.complete.sparse()
        self._finishing: Array = self._complete @ np.ones(self._complete.shape[1])
        self._theta = 0.0 if queue.patience is None else 1 / queue.patience.mean()
        states, places = start.line.shape
        leaving = self._finishing + self._move.sum(axis=1)
        self._clock = _SPARE * (float(leaving.max()) + places * self._theta)
        self._stay_or_move = (
            (self._move.T + sparse.diags_array(self._clock - leaving)) / self._clock
        ).tocsr()
        self._advance = (self._complete.T / self._clock).tocsr()
        self._rates = self._whole = np.zeros(0, dtype=complex)
        self._inflow = np.zeros((0, states), dtype=complex)
        if modes is not None:
            self._rates = modes.rates
            self._inflow = np.asarray(modes.gaps[:, None] * modes.servers @ self._complete)
            self._whole = modes.powers(-places)  # the whole line over its part above the listed places
        self._walk = _Walk(self._readings(start)[None], start)

    def _flows(self, now: Customers) -> tuple[float, float, float]:
        """The share who wait, the rate at which they start service, and that at which they give up."""
        waiting = float(now.line.sum() + now.above.sum().real)
        starting = self._finishing @ now.line[:, 0] if now.line.size else (now.above @ self._rates).real
        return waiting, float(starting), self._theta * waiting

    def _readings(self, now: Customers) -> Array:
        waiting, starting, giving_up = self._flows(now)
        wait = waiting, now.left_line, starting + giving_up
        sojourn = waiting + now.serving.sum(), now.gone, giving_up + now.serving @ self._service.exit
        return np.concatenate([wait, sojourn, now.serving, now.above.view(np.float64)])

    def _jump(self, now: Customers) -> Customers:
        clock, service = self._clock, self._service
        _, starting, giving_up = self._flows(now)
        line = now.line
        if line.size:
            line = self._stay_or_move @ now.line
            advancing = self._advance @ now.line
            if self._theta:
                ahead = np.arange(line.shape[1])
                line -= now.line * ((ahead + 1) * self._theta / clock)
                advancing += now.line * (ahead * self._theta / clock)
            line[:, :-1] += advancing[:, 1:]
            line[:, -1] += (now.above @ self._inflow).real / clock
        return Customers(
            line=line,
            above=now.above * (1 - self._rates / clock),
            serving=now.serving + (now.serving @ service.T + starting * service.alpha) / clock,
            left_line=now.left_line + (starting + giving_up) / clock,
            gone=now.gone + (now.serving @ service.exit + giving_up) / clock,
        )

    @cached_property
    def _negligible(self) -> float:
        return _NEGLIGIBLE * self._flows(self._start)[0]

    def _shortened(self, now: Customers, matches: int) -> tuple[Customers, int]:
        """Without the places that need no longer be listed; and how long the modes have matched."""
        if not len(now.above):
            places = now.line.shape[1]
            while places and now.line[:, places - 1].sum() <= self._negligible:
                places -= 1
            return now._replace(line=np.ascontiguousarray(now.line[:, :places])), 0
        modal = now._replace(line=now.line[:, :0], above=now.above * self._whole)
        flows = self._flows(now)
        matches = matches + 1 if np.allclose(self._flows(modal), flows, rtol=_MODAL, atol=0) else 0
        return modal if matches >= _MATCHES or flows[0] <= self._negligible else now, matches

    def _handover(self, walk: _Walk) -> float:
        """The mean number of jumps at which every likely number of them is after the line has drained."""
        if walk.drained is None:
            return math.inf
        return walk.drained + _spread(2 * walk.drained + 500)

    def _walked(self, jumps: float) -> _Walk:
        """Far enough for this mean number of jumps, or else for the handover to the closed form."""
        walk = self._walk
        series, now, matches, drained = walk
        rows: list[Array] = []
        wanted = math.ceil(min(jumps + _spread(jumps), 1e18))
        most = PATIENCE_SECONDS / (1e-4 + _SECONDS_PER_STATE * now.line.size)
        for jump in counted(range(len(series), wanted), "jumps"):
            handover = self._handover(walk._replace(drained=drained))
            if jump > handover + _spread(handover):
                break
            if len(rows) > most:
                raise ModelTooLargeError("the line drains too slowly to reach so late a time; use a moment")
            now = self._jump(now)
            if drained is None:
                now, matches = self._shortened(now, matches)
                drained = None if now.line.size else jump
            rows.append(self._readings(now))
        if rows:
            walk = self._walk = _Walk(np.vstack([series, rows]), now, matches, drained)
        return walk

    def read(self, times: Array, sojourn: bool) -> Array:
        """Three columns: P(time > t), P(0 < time <= t) and the density."""
        jumps = np.minimum(times, 1e300 / max(self._clock, 1)) * self._clock
        walk = self._walked(float(jumps.max(initial=0)))
        handover = self._handover(walk)
        late = jumps > handover
        columns = slice(3, 6) if sojourn else slice(0, 3)
        values = np.empty((len(times), 3))
        values[~late] = after_poisson_jumps(walk.series[:, columns], jumps[~late])
        if late.any():
            (then,) = after_poisson_jumps(walk.series, np.array([handover]))
            serving, above = np.split(then[_READINGS:], [self._service.phases])
            since = (jumps[late] - handover) / self._clock
            values[late] = self._drained(above.copy().view(complex), since, sojourn)
            if sojourn:
                values[late] += tail_readings(self._service.absorbing, serving)(since)
            values[late, 1] += then[columns][1]
        return values

    def _drained(self, amounts: Complex, times: Array, sojourn: bool) -> Array:
        """The same three columns, for those who are in these modes at time 0."""
        values = np.zeros((len(times), 3), dtype=complex)
        for amount, rate in zip(amounts, self._rates, strict=True):
            present = np.exp(-rate * times)
            gone = -special.expm1(-rate * times)
            leaving = rate * present
            if sojourn:
                serving = self._in_service(rate, times)
                present = present + serving.sum(axis=1)
                gone = gone - serving.sum(axis=1)
                leaving = serving @ self._service.exit
            values += amount * np.column_stack([present, gone, leaving])
        return values.real

    def _in_service(self, rate: complex, times: Array) -> Complex:
        """The chance of each service phase at each time, after an exponential wait of this rate."""
        service = self._service
        generator = np.pad(service.T.astype(complex), (1, 0))
        generator[0] = rate * np.append(-1, service.alpha)
        # The slowest decay is taken out, or squaring would blur a rate that is tiny beside the others.
        of_service = -float(np.linalg.eigvals(service.T).real.max())
        slowest = rate if rate.real < of_service else complex(of_service)
        generator += slowest * np.eye(len(generator))
        decay = np.exp(-slowest * times)
        serving = np.zeros((len(times), service.phases), dtype=complex)
        if (shown := decay != 0).any():
            serving[shown] = decay[shown, None] * linalg.expm(generator * times[shown, None, None])[:, 0, 1:]
        return serving

    def moment(self, k: int, sojourn: bool, unit: float) -> Fraction:
        """k! start (-T)^-k 1, from the back of the line to the front, with times counted in `unit`s."""
        start, service = self._start, self._service
        states, places = start.line.shape
        factors = np.arange(1, k + 1) / unit
        above = start.above * np.cumprod(factors[:, None] / self._rates, axis=0)
        total = float(above[-1].sum().real)
        entering = (above @ self._inflow).real
        rows = np.zeros((k, states))
        chain = None
        for ahead in counted(reversed(range(places)), "places", places):
            if chain is None or self._theta:
                chain = AbsorbingChain(self._move, self._finishing + (ahead + 1) * self._theta)
            row = start.line[:, ahead]
            for order in range(k):
                row = rows[order] = chain.left(factors[order] * row + entering[order])
            total += float(row.sum())
            entering = rows @ self._complete + ahead * self._theta * rows
        if sojourn:
            serving = start.serving
            for factor, starting in zip(factors, entering.sum(axis=1), strict=True):
                serving = service.absorbing.left(factor * serving + starting * service.alpha)
            total += float(serving.sum())
        if not math.isfinite(total):
            raise ConvergenceError(f"the moment of order {k} is too large for the sparse route")
        return Fraction(total) * Fraction(unit) ** k
