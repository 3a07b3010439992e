"""Waiting and sojourn times of a MAP/PH/c queue with very many server states, by sparse uniformization.

The state of a tagged customer is the number of customers ahead in the queue, together with the state of the
servers. Each jump of the uniformized chain applies the servers' sparse matrices to all queue positions at
once.

With infinite capacity, only the first positions are stored explicitly. The distribution over the later ones
is a sum of eigenmodes (see `blocks.eigenmodes`), each of which decays at its own rate. After enough jumps,
the explicit positions are either empty or also described by the eigenmodes. From then on there is a closed
form, so large times are cheap.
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

_NEGLIGIBLE = 1e-38  # a queue position that holds less than this fraction of P(W > 0) is dropped
_MODAL = 1e-12  # the relative difference within which the eigenmodes can replace the explicit positions
_MATCHES = 20  # they must match for this many consecutive jumps
_SPARE = 1.02  # a factor on the uniformization rate, so that no self-loop probability suffers cancellation
_SECONDS_PER_STATE = 5e-9  # for one jump
_READINGS = 6  # the sf, cdf and density, of the waiting time and of the sojourn time


def _spread(jumps: float) -> float:
    """A deviation from its mean that a Poisson count exceeds with probability below 1e-36."""
    return 13 * math.sqrt(jumps) + 50


class Customers(NamedTuple):
    """The distribution of the state of an admitted customer.

    `left_queue` and `departed` are the probabilities of having left the queue and the system since time 0.
    """

    line: Array
    """Waiting at an explicit position: a row for each server state, and a column for each number ahead."""
    above: Complex
    """Waiting beyond those positions: the coefficient of each eigenmode."""
    serving: Array
    """In service, by phase."""
    left_line: float = 0.0
    gone: float = 0.0


class _Walk(NamedTuple):
    """The progress of the uniformization, which later calls resume."""

    series: Array
    """A row for each jump so far: the six outputs, then `in_service` and `modal`."""
    now: Customers
    matches: int = 0
    drained: int | None = None
    """The first jump after which no explicit position remains."""


class SparseLine(Shareable):
    """The uniformized chain of a tagged customer, who waits and is then served."""

    def __init__(self, queue: MarkovianStation, start: Customers, modes: Modes | None) -> None:
        assert isinstance(queue.service, PH)
        self._queue, self._service, self._start = queue, queue.service, start
        busy = Busy(queue.service, queue.servers)
        self._move, self._complete = busy.move.sparse(), busy.complete.sparse()
        self._finishing: Array = self._complete @ np.ones(self._complete.shape[1])
        self._theta = 0.0 if queue.patience is None else 1 / queue.patience.mean()
        states, positions = start.line.shape
        leaving = self._finishing + self._move.sum(axis=1)
        self._clock = _SPARE * (float(leaving.max()) + positions * self._theta)
        self._stay_or_move = (
            (self._move.T + sparse.diags_array(self._clock - leaving)) / self._clock
        ).tocsr()
        self._advance = (self._complete.T / self._clock).tocsr()
        self._rates = self._whole = np.zeros(0, dtype=complex)
        self._inflow = np.zeros((0, states), dtype=complex)
        if modes is not None:
            self._rates = modes.rates
            self._inflow = np.asarray(modes.gaps[:, None] * modes.servers @ self._complete)
            self._whole = modes.powers(-positions)  # scales a mode's tail to the whole queue
        self._walk = _Walk(self._readings(start)[None], start)

    def _flows(self, state: Customers) -> tuple[float, float, float]:
        """The probability of still waiting, and the probability flows into service and into abandonment."""
        waiting = float(state.line.sum() + state.above.sum().real)
        starting = self._finishing @ state.line[:, 0] if state.line.size else (state.above @ self._rates).real
        return waiting, float(starting), self._theta * waiting

    def _readings(self, state: Customers) -> Array:
        """The row of `_UniformizationProgress.series` for this distribution."""
        waiting, starting, abandoning = self._flows(state)
        wait = waiting, state.left_line, starting + abandoning
        sojourn = waiting + state.serving.sum(), state.gone, abandoning + state.serving @ self._service.exit
        return np.concatenate([wait, sojourn, state.serving, state.above.view(np.float64)])

    def _jump(self, state: Customers) -> Customers:
        """The distribution after one more jump of the uniformized chain."""
        rate, service = self._clock, self._service
        _, starting, abandoning = self._flows(state)
        in_queue = state.line
        if in_queue.size:
            in_queue = self._stay_or_move @ state.line
            advancing = self._advance @ state.line
            if self._theta:
                ahead = np.arange(in_queue.shape[1])
                in_queue -= state.line * ((ahead + 1) * self._theta / rate)
                advancing += state.line * (ahead * self._theta / rate)
            in_queue[:, :-1] += advancing[:, 1:]
            in_queue[:, -1] += (state.above @ self._inflow).real / rate
        return Customers(
            line=in_queue,
            above=state.above * (1 - self._rates / rate),
            serving=state.serving + (state.serving @ service.T + starting * service.alpha) / rate,
            left_line=state.left_line + (starting + abandoning) / rate,
            gone=state.gone + (state.serving @ service.exit + abandoning) / rate,
        )

    @cached_property
    def _negligible(self) -> float:
        return _NEGLIGIBLE * self._flows(self._start)[0]

    def _shortened(self, state: Customers, matches: int) -> tuple[Customers, int]:
        """Drop the positions that are no longer needed, and count consecutive matches of the eigenmodes."""
        if not len(state.above):
            positions = state.line.shape[1]
            while positions and state.line[:, positions - 1].sum() <= self._negligible:
                positions -= 1
            return state._replace(line=np.ascontiguousarray(state.line[:, :positions])), 0
        modal = state._replace(line=state.line[:, :0], above=state.above * self._whole)
        flows = self._flows(state)
        matches = matches + 1 if np.allclose(self._flows(modal), flows, rtol=_MODAL, atol=0) else 0
        return modal if matches >= _MATCHES or flows[0] <= self._negligible else state, matches

    def _handover(self, progress: _Walk) -> float:
        """The mean number of jumps beyond which the closed form is used.

        A Poisson count with this mean is all but certain to exceed the jump at which the last explicit
        position was dropped.
        """
        if progress.drained is None:
            return math.inf
        return progress.drained + _spread(2 * progress.drained + 500)

    def _walked(self, jumps: float) -> _Walk:
        """Extend the uniformization to cover this mean number of jumps, or up to the closed form."""
        progress = self._walk
        series, state, matches, drained = progress
        rows: list[Array] = []
        wanted = math.ceil(min(jumps + _spread(jumps), 1e18))
        max_jumps = PATIENCE_SECONDS / (1e-4 + _SECONDS_PER_STATE * state.line.size)
        for jump in counted(range(len(series), wanted), "jumps"):
            switch = self._handover(progress._replace(drained=drained))
            if jump > switch + _spread(switch):
                break
            if len(rows) > max_jumps:
                raise ModelTooLargeError("this time needs too many uniformization steps; use a moment")
            state = self._jump(state)
            if drained is None:
                state, matches = self._shortened(state, matches)
                drained = None if state.line.size else jump
            rows.append(self._readings(state))
        if rows:
            progress = self._walk = _Walk(np.vstack([series, rows]), state, matches, drained)
        return progress

    def read(self, times: Array, sojourn: bool) -> Array:
        """Three columns: P(time > t), P(0 < time <= t) and the density."""
        jumps = np.minimum(times, 1e300 / max(self._clock, 1)) * self._clock
        progress = self._walked(float(jumps.max(initial=0)))
        switch = self._handover(progress)
        late = jumps > switch
        columns = slice(3, 6) if sojourn else slice(0, 3)
        values = np.empty((len(times), 3))
        values[~late] = after_poisson_jumps(progress.series[:, columns], jumps[~late])
        if late.any():
            (at_switch,) = after_poisson_jumps(progress.series, np.array([switch]))
            in_service, above = np.split(at_switch[_READINGS:], [self._service.phases])
            elapsed = (jumps[late] - switch) / self._clock
            values[late] = self._drained(above.copy().view(complex), elapsed, sojourn)
            if sojourn:
                values[late] += tail_readings(self._service.absorbing, in_service)(elapsed)
            values[late, 1] += at_switch[columns][1]
        return values

    def _drained(self, coefficients: Complex, times: Array, sojourn: bool) -> Array:
        """The same three columns in closed form, for eigenmodes with these coefficients at time 0."""
        values = np.zeros((len(times), 3), dtype=complex)
        for coefficient, rate in zip(coefficients, self._rates, strict=True):
            remaining = np.exp(-rate * times)
            departed = -special.expm1(-rate * times)
            leaving = rate * remaining
            if sojourn:
                in_service = self._in_service(rate, times)
                remaining = remaining + in_service.sum(axis=1)
                departed = departed - in_service.sum(axis=1)
                leaving = in_service @ self._service.exit
            values += coefficient * np.column_stack([remaining, departed, leaving])
        return values.real

    def _in_service(self, rate: complex, times: Array) -> Complex:
        """The probability of each service phase at each time, after an exponential wait of this rate."""
        service = self._service
        generator = np.pad(service.T.astype(complex), (1, 0))
        generator[0] = rate * np.append(-1, service.alpha)
        # Factor out the slowest decay, or scaling and squaring would lose a rate far below the others.
        service_decay = -float(np.linalg.eigvals(service.T).real.max())
        slowest = rate if rate.real < service_decay else complex(service_decay)
        generator += slowest * np.eye(len(generator))
        decay = np.exp(-slowest * times)
        in_service = np.zeros((len(times), service.phases), dtype=complex)
        if (nonzero := decay != 0).any():
            in_service[nonzero] = (
                decay[nonzero, None] * linalg.expm(generator * times[nonzero, None, None])[:, 0, 1:]
            )
        return in_service

    def moment(self, k: int, sojourn: bool, unit: float) -> Fraction:
        """The moment k! start (-T)^-k 1, by substitution from the back of the queue, with time in `unit`s."""
        start, service = self._start, self._service
        states, positions = start.line.shape
        factors = np.arange(1, k + 1) / unit
        above = start.above * np.cumprod(factors[:, None] / self._rates, axis=0)
        total = float(above[-1].sum().real)
        entering = (above @ self._inflow).real
        rows = np.zeros((k, states))
        chain = None
        for ahead in counted(reversed(range(positions)), "queue positions", positions):
            if chain is None or self._theta:
                chain = AbsorbingChain(self._move, self._finishing + (ahead + 1) * self._theta)
            row = start.line[:, ahead]
            for order in range(k):
                row = rows[order] = chain.left(factors[order] * row + entering[order])
            total += float(row.sum())
            entering = rows @ self._complete + ahead * self._theta * rows
        if sojourn:
            in_service = start.serving
            for factor, starting in zip(factors, entering.sum(axis=1), strict=True):
                in_service = service.absorbing.left(factor * in_service + starting * service.alpha)
            total += float(in_service.sum())
        if not math.isfinite(total):
            raise ConvergenceError(f"the moment of order {k} is too large for the sparse solver")
        return Fraction(total) * Fraction(unit) ** k
