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
from qbdlib.chains.absorbing import MAX_RUNNING_SECONDS, AbsorbingChain, tail_rewards
from qbdlib.errors import ConvergenceError, ModelTooLargeError
from qbdlib.numerics.poisson_weights import poisson_spread
from qbdlib.numerics.uniformization import poisson_average
from qbdlib.processes import PH
from qbdlib.queues.station.blocks.eigenmodes import Complex, Eigenmodes
from qbdlib.queues.station.blocks.server_states import BusyServers
from qbdlib.queues.station.model import MarkovianStation, abandonment_rate

_DRAINED_QUEUE_MASS = 1e-38  # a queue position that holds less than this fraction of P(W > 0) is dropped
# The relative difference within which the eigenmodes can replace the explicit positions.
_EIGENMODE_MATCH_TOLERANCE = 1e-12
_MIN_CONSECUTIVE_MATCHES = 20  # the eigenmodes must match for this many consecutive jumps
# A factor on the uniformization rate, so that no self-loop probability suffers cancellation.
_UNIFORMIZATION_MARGIN = 1.02
_SECONDS_PER_STATE = 5e-9  # for one jump
_OUTPUT_COLUMNS = 6  # the sf, cdf and density, of the waiting time and of the sojourn time
_POISSON_TAIL = 1e-36  # numbers of jumps that are less likely than this are left out


class TaggedCustomerState(NamedTuple):
    """The distribution of the state of an admitted customer.

    `left_queue` and `departed` are the probabilities of having left the queue and the system since time 0.
    """

    in_queue: Array
    """Waiting at an explicit position: a row for each server state, and a column for each number ahead."""
    modal: Complex
    """Waiting beyond those positions: the coefficient of each eigenmode."""
    in_service: Array
    """In service, by phase."""
    left_queue: float = 0.0
    departed: float = 0.0


class _UniformizationProgress(NamedTuple):
    """The progress of the uniformization, which later calls resume."""

    series: Array
    """A row for each jump so far: the six outputs, then `in_service` and `modal`."""
    state: TaggedCustomerState
    matches: int = 0
    drained: int | None = None
    """The first jump after which no explicit position remains."""


class SparseTaggedCustomer(Shareable):
    """The uniformized chain of a tagged customer, who waits and is then served."""

    def __init__(self, queue: MarkovianStation, start: TaggedCustomerState, modes: Eigenmodes | None) -> None:
        assert isinstance(queue.service, PH)
        self._queue, self._service, self._start = queue, queue.service, start
        busy = BusyServers(queue.service, queue.servers)
        self._S0, self._S1 = busy.move.sparse(), busy.complete.sparse()
        self._completion_rates: Array = self._S1 @ np.ones(self._S1.shape[1])
        self._theta = abandonment_rate(queue.patience)
        states, positions = start.in_queue.shape
        leaving = self._completion_rates + self._S0.sum(axis=1)
        self._uniformization_rate = _UNIFORMIZATION_MARGIN * (float(leaving.max()) + positions * self._theta)
        self_loops = sparse.diags_array(self._uniformization_rate - leaving)
        self._same_position = ((self._S0.T + self_loops) / self._uniformization_rate).tocsr()
        self._advance = (self._S1.T / self._uniformization_rate).tocsr()
        self._rates = self._tail_to_total = np.zeros(0, dtype=complex)
        self._inflow = np.zeros((0, states), dtype=complex)
        if modes is not None:
            self._rates = modes.rates
            self._inflow = np.asarray(modes.one_minus_z[:, None] * modes.servers @ self._S1)
            self._tail_to_total = modes.powers(-positions)  # scales a mode's tail to the whole queue
        self._progress = _UniformizationProgress(self._outputs(start)[None], start)

    def _flows(self, state: TaggedCustomerState) -> tuple[float, float, float]:
        """The probability of still waiting, and the probability flows into service and into abandonment."""
        waiting = float(state.in_queue.sum() + state.modal.sum().real)
        if state.in_queue.size:
            starting = float(self._completion_rates @ state.in_queue[:, 0])
        else:
            starting = float((state.modal @ self._rates).real)
        return waiting, starting, self._theta * waiting

    def _outputs(self, state: TaggedCustomerState) -> Array:
        """The row of `_UniformizationProgress.series` for this distribution."""
        waiting, starting, abandoning = self._flows(state)
        wait = waiting, state.left_queue, starting + abandoning
        departing = abandoning + state.in_service @ self._service.exit
        sojourn = waiting + state.in_service.sum(), state.departed, departing
        return np.concatenate([wait, sojourn, state.in_service, state.modal.view(np.float64)])

    def _jump(self, state: TaggedCustomerState) -> TaggedCustomerState:
        """The distribution after one more jump of the uniformized chain."""
        rate, service = self._uniformization_rate, self._service
        _, starting, abandoning = self._flows(state)
        in_queue = state.in_queue
        if in_queue.size:
            in_queue = self._same_position @ state.in_queue
            advancing = self._advance @ state.in_queue
            if self._theta:
                ahead = np.arange(in_queue.shape[1])
                in_queue -= state.in_queue * ((ahead + 1) * self._theta / rate)
                advancing += state.in_queue * (ahead * self._theta / rate)
            in_queue[:, :-1] += advancing[:, 1:]
            in_queue[:, -1] += (state.modal @ self._inflow).real / rate
        return TaggedCustomerState(
            in_queue=in_queue,
            modal=state.modal * (1 - self._rates / rate),
            in_service=state.in_service + (state.in_service @ service.T + starting * service.alpha) / rate,
            left_queue=state.left_queue + (starting + abandoning) / rate,
            departed=state.departed + (state.in_service @ service.exit + abandoning) / rate,
        )

    @cached_property
    def _truncation_mass(self) -> float:
        return _DRAINED_QUEUE_MASS * self._flows(self._start)[0]

    def _drop_positions(self, state: TaggedCustomerState, matches: int) -> tuple[TaggedCustomerState, int]:
        """Drop the positions that are no longer needed, and count consecutive matches of the eigenmodes."""
        if not len(state.modal):
            positions = state.in_queue.shape[1]
            while positions and state.in_queue[:, positions - 1].sum() <= self._truncation_mass:
                positions -= 1
            return state._replace(in_queue=np.ascontiguousarray(state.in_queue[:, :positions])), 0
        modal = state._replace(in_queue=state.in_queue[:, :0], modal=state.modal * self._tail_to_total)
        flows = self._flows(state)
        is_match = np.allclose(self._flows(modal), flows, rtol=_EIGENMODE_MATCH_TOLERANCE, atol=0)
        matches = matches + 1 if is_match else 0
        if matches >= _MIN_CONSECUTIVE_MATCHES or flows[0] <= self._truncation_mass:
            return modal, matches
        return state, matches

    def _closed_form_threshold(self, progress: _UniformizationProgress) -> float:
        """The mean number of jumps beyond which the closed form is used.

        A Poisson count with this mean is all but certain to exceed the jump at which the last explicit
        position was dropped.
        """
        if progress.drained is None:
            return math.inf
        return progress.drained + poisson_spread(2 * progress.drained + 500, _POISSON_TAIL)

    def _uniformize(self, jumps: float) -> _UniformizationProgress:
        """Extend the uniformization to cover this mean number of jumps, or up to the closed form."""
        progress = self._progress
        series, state, matches, drained = progress
        rows: list[Array] = []
        wanted = math.ceil(min(jumps + poisson_spread(jumps, _POISSON_TAIL), 1e18))
        max_jumps = MAX_RUNNING_SECONDS / (1e-4 + _SECONDS_PER_STATE * state.in_queue.size)
        for jump in counted(range(len(series), wanted), "jumps"):
            switch = self._closed_form_threshold(progress._replace(drained=drained))
            if jump > switch + poisson_spread(switch, _POISSON_TAIL):
                break
            if len(rows) > max_jumps:
                raise ModelTooLargeError("this time needs too many uniformization steps; use a moment")
            state = self._jump(state)
            if drained is None:
                state, matches = self._drop_positions(state, matches)
                drained = None if state.in_queue.size else jump
            rows.append(self._outputs(state))
        if rows:
            series = np.vstack([series, rows])
            progress = self._progress = _UniformizationProgress(series, state, matches, drained)
        return progress

    def evaluate(self, times: Array, sojourn: bool) -> Array:
        """Three columns: P(time > t), P(0 < time <= t) and the density."""
        jumps = np.minimum(times, 1e300 / max(self._uniformization_rate, 1)) * self._uniformization_rate
        progress = self._uniformize(float(jumps.max(initial=0)))
        switch = self._closed_form_threshold(progress)
        late = jumps > switch
        columns = slice(3, 6) if sojourn else slice(0, 3)
        values = np.empty((len(times), 3))
        values[~late] = poisson_average(progress.series[:, columns], jumps[~late])
        if late.any():
            (at_switch,) = poisson_average(progress.series, np.array([switch]))
            in_service, above = np.split(at_switch[_OUTPUT_COLUMNS:], [self._service.phases])
            elapsed = (jumps[late] - switch) / self._uniformization_rate
            values[late] = self._closed_form(above.copy().view(complex), elapsed, sojourn)
            if sojourn:
                values[late] += tail_rewards(self._service.absorbing, in_service)(elapsed)
            values[late, 1] += at_switch[columns][1]
        return values

    def _closed_form(self, coefficients: Complex, times: Array, sojourn: bool) -> Array:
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
            exponentials = linalg.expm(generator * times[nonzero, None, None])
            in_service[nonzero] = decay[nonzero, None] * exponentials[:, 0, 1:]
        return in_service

    def moment(self, k: int, sojourn: bool, unit: float) -> Fraction:
        """The moment k! start (-T)^-k 1, by substitution from the back of the queue, with time in `unit`s."""
        start, service = self._start, self._service
        states, positions = start.in_queue.shape
        factors = np.arange(1, k + 1) / unit
        above = start.modal * np.cumprod(factors[:, None] / self._rates, axis=0)
        total = float(above[-1].sum().real)
        entering = (above @ self._inflow).real
        rows = np.zeros((k, states))
        chain = None
        for ahead in counted(reversed(range(positions)), "queue positions", positions):
            if chain is None or self._theta:
                chain = AbsorbingChain(self._S0, self._completion_rates + (ahead + 1) * self._theta)
            row = start.in_queue[:, ahead]
            for order in range(k):
                row = rows[order] = chain.solve_left(factors[order] * row + entering[order])
            total += float(row.sum())
            entering = rows @ self._S1 + ahead * self._theta * rows
        if sojourn:
            in_service = start.in_service
            for factor, starting in zip(factors, entering.sum(axis=1), strict=True):
                in_service = service.absorbing.solve_left(factor * in_service + starting * service.alpha)
            total += float(in_service.sum())
        if not math.isfinite(total):
            raise ConvergenceError(f"the moment of order {k} is too large for the sparse solver")
        return Fraction(total) * Fraction(unit) ** k
