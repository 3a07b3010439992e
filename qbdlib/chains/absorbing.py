"""Absorbing chains: the engine under every phase-type distribution, waiting time and geometric tail.

Where the chain is at time t is found in whichever of two ways is cheaper. *Stepping* (uniformization,
in continuous time) costs one vector-matrix product for each jump that may occur. *Squaring* costs one
matrix product for each doubling of t; rows are rescaled to sum to 1 after each, so rounding does not
act as a leak. Both add and multiply non-negative numbers only, so a probability of 1e-200 keeps its digits.

What has been computed is kept for the next call. It is never changed in place, only replaced whole by
something longer, so neither another thread nor an interruption can meet it half done.

References
----------
A. Jensen, "Markoff chains as an aid in the study of Markoff processes", Skandinavisk Aktuarietidskrift 36
(1953), 87-91.

C. Moler and C. Van Loan, "Nineteen dubious ways to compute the exponential of a matrix, twenty-five years
later", SIAM Review 45 (2003), 3-49.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.errors import ConvergenceError, ModelTooLargeError
from qbdlib.numerics.communicating_classes import States
from qbdlib.numerics.gth import GTHFactorization, NoExitError

TAYLOR_TERMS = 22
_DENSE_STATES = 400
_FEW_JUMPS = 500  # so that the chance of none does not underflow
_POINTS_AT_ONCE = 500
_MOST_TICKS = 1e307
PATIENCE_SECONDS = 3600
_DEVIATIONS_TO_UNDERFLOW = 710  # of an exponential time; a more regular one needs fewer


class AbsorbingChain:
    """Transient states with `rates` between them (dense or scipy.sparse) and `exit` rates to absorption.

    In continuous time the diagonal of `rates` is zero; in discrete time it is the chance of staying.
    `restart = (column, row)` adds the rates outer(column, row), row 1 = 1, without storing them.
    """

    def __init__(
        self, rates: Any, exit: Array, discrete: bool = False, restart: tuple[Array, Array] | None = None
    ) -> None:
        if not isinstance(rates, np.ndarray):
            rates.sum_duplicates()  # SciPy would sort the entries in place at some later reading
        self.rates = rates
        self.exit = exit
        self.discrete = discrete
        self.restart = restart
        self.size = len(exit)
        self._leaving = exit if restart is None else exit + restart[0]
        self.outflow: Array = rates @ np.ones(self.size) + self._leaving
        self.clock = 1.0 if discrete else float(self.outflow.max())
        self._powers: tuple[Array, ...] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return AbsorbingChain, (self.rates, self.exit, self.discrete, self.restart)

    def dense_rates(self) -> Array:
        require_memory(24 * self.size**2, f"a dense matrix of order {self.size:,}", "use fewer phases")
        rates: Array = np.array(self.rates if isinstance(self.rates, np.ndarray) else self.rates.toarray())
        return rates if self.restart is None else rates + np.outer(*self.restart)

    def followed_by(self, start: Array, other: "AbsorbingChain") -> "AbsorbingChain":
        """The sparse chain that enters `other` by `start` when this one ends. Neither may have a restart."""
        from scipy import sparse

        links = np.count_nonzero(self.exit) * np.count_nonzero(start)
        require_memory(60.0 * links, f"a sum of times with {links:,} moves between them", "use fewer phases")
        handover = sparse.csr_array(self.exit[:, None]) @ sparse.csr_array(start[None])
        first, second = sparse.csr_array(self.rates), sparse.csr_array(other.rates)
        rates = sparse.block_array([[first, handover], [None, second]], format="csr")
        return AbsorbingChain(rates, np.append(np.zeros(self.size), other.exit), self.discrete)

    @cached_property
    def _solvers(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        dense = isinstance(self.rates, np.ndarray)
        if dense or self.size <= _DENSE_STATES:
            try:
                solver = GTHFactorization(self.rates if dense else self.rates.toarray(), self._leaving)
            except NoExitError as trap:
                raise ConvergenceError(str(trap)) from None
            return solver.right, solver.left
        from scipy import sparse
        from scipy.sparse.linalg import splu

        # The chance of staying is left out, not subtracted, so that without cycles every pivot is a sum.
        moves = self.rates - sparse.diags_array(self.rates.diagonal())
        moving = moves @ np.ones(self.size) + self._leaving
        matrix = sparse.csc_array(sparse.diags_array(moving) - moves)
        lu = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0)
        return lu.solve, partial(lu.solve, trans="T")

    def right(self, column: Array) -> Array:
        """(-T)^-1 column, or (I - T)^-1 column in discrete time."""
        solve = self._solvers[0]
        result = solve(column)
        if self.restart is not None:  # Sherman-Morrison, with the denominator as a sum
            again, row = self.restart
            result = result + solve(again) * (row @ result) / (row @ solve(self.exit))
        return result

    def left(self, row: Array) -> Array:
        """row (-T)^-1, or row (I - T)^-1 in discrete time."""
        solve = self._solvers[1]
        result = solve(row)
        if self.restart is not None:
            visits = solve(self.restart[1])
            result = result + visits * (result @ self.restart[0]) / (visits @ self.exit)
        return result

    def apply(self, column: Array) -> Array:
        """The rates times a column."""
        result: Array = self.rates @ column
        return result if self.restart is None else result + self.restart[0] * (self.restart[1] @ column)

    def moves(self) -> tuple[States, States, Array]:
        """The source, the target and the rate of each move between two different states."""
        sources, targets = self.rates.nonzero()
        different = sources != targets
        sources, targets = sources[different], targets[different]
        rates = np.asarray(self.rates[sources, targets]).ravel() if len(sources) else np.zeros(0)
        return sources, targets, rates

    def decline(self, weight: Array) -> Array:
        """The rate at which the `weight` of the state falls, from each state; an absorbed one weighs nothing.

        It is summed from differences, so a move between equal weights adds exactly 0.
        """
        sources, targets, rates = self.moves()
        drops = rates * (weight[sources] - weight[targets])
        return np.asarray(self.exit * weight + np.bincount(sources, drops, self.size))

    @cached_property
    def stay(self) -> Array:
        """The rate of the ticks of the clock at which nothing happens."""
        return np.zeros(self.size) if self.discrete else self.clock - self.outflow

    @cached_property
    def _transposed(self) -> Any:
        return self.rates.T

    def step(self, state: Array) -> Array:
        """One jump of a distribution, whose last entry is the absorbed probability."""
        inside = state[:-1]
        moved = self._transposed @ inside + self.stay * inside
        if self.restart is not None:
            moved += (inside @ self.restart[0]) * self.restart[1]
        return np.append(moved / self.clock, state[-1] + inside @ self.exit / self.clock)

    @cached_property
    def jump(self) -> Array:
        """The transition matrix of one tick of the clock, with a last state for absorption."""
        jump = np.zeros((self.size + 1, self.size + 1))
        jump[:-1, :-1] = (self.dense_rates() + np.diag(self.stay)) / self.clock
        jump[:-1, -1], jump[-1, -1] = self.exit / self.clock, 1
        return jump

    def _briefly(self, states: Array, jumps: Array) -> Array:
        """Each row after a Poisson number of jumps, with a mean below 1."""
        term = total = states
        for n in range(1, TAYLOR_TERMS):
            term = term @ self.jump * (jumps / n)[:, None]
            total = total + term
        return total * np.exp(-jumps)[:, None]

    def power(self, doublings: int) -> Array:
        """The transition matrix of 2 ** `doublings` ticks, with a last state for absorption."""
        powers, count = self._powers, self.size + 1
        while len(powers) <= doublings:
            require_memory(8 * count**2 * (len(powers) + 4), "this far a tail", "ask for a smaller value")
            if powers:
                power = powers[-1] @ powers[-1]
            else:
                power = self.jump if self.discrete else self._briefly(np.eye(count), np.ones(count))
            powers = self._powers = (*powers, power / power.sum(axis=1, keepdims=True))
        return powers[doublings]

    def power_times(self, steps: int, column: Array) -> Array:
        """T^steps column, in discrete time."""
        if steps <= 4 * self.size:
            for _ in range(steps):
                column = self.apply(column)
            return column
        for doublings in range(steps.bit_length()):
            if steps >> doublings & 1:
                column = self.power(doublings)[:-1, :-1] @ column
        return column

    def by_squaring(self, start: Array, jumps: Array) -> Array:
        """The distributions after `jumps` ticks of the clock, one row for each."""
        whole = np.floor(jumps)
        states = np.tile(start, (len(jumps), 1))
        if not self.discrete:
            states = self._briefly(states, jumps - whole)
        doublings = 0
        while whole.any():
            power = self.power(doublings)
            last = not power[:-1, :-1].any()
            odd = whole > 0 if last else whole % 2 == 1
            states[odd] = states[odd] @ power
            if last:
                break
            whole = np.floor(whole / 2)
            doublings += 1
        return states

    def seconds(self, steps: float, jumps: float) -> tuple[float, float]:
        """Rough costs of taking `steps` steps, and of squaring up to `jumps`."""
        products = max(TAYLOR_TERMS * (not self.discrete) + math.log2(jumps + 2) - len(self._powers), 1)
        per_entry = 5e-10 if isinstance(self.rates, np.ndarray) else 6e-9
        return steps * (1e-5 + per_entry * self.rates.size), products * (2e-5 + 1e-10 * self.size**3)


class _Walk(NamedTuple):
    """The readings after 0, 1, 2, ... jumps, and the distribution after the last of them."""

    series: Array
    state: Array
    absorbed: bool


class Readings:
    """t -> start exp(T t) readout, or start T^t readout; `readout` has a last row for absorption."""

    def __init__(self, chain: AbsorbingChain, start: Array, readout: Array) -> None:
        self.__setstate__({"_chain": chain, "_start": np.append(start, 0.0), "_readout": readout})

    def __getstate__(self) -> dict[str, Any]:
        return {"_chain": self._chain, "_start": self._start, "_readout": self._readout}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._chain: AbsorbingChain = state["_chain"]
        self._start: Array = state["_start"]
        self._readout: Array = state["_readout"]
        self._walk = _Walk((self._start @ self._readout)[None], self._start, False)

    def __call__(self, times: Array) -> Array:
        clock = self._chain.clock
        latest = _MOST_TICKS / clock if clock > 1 else math.inf
        values = self._after(np.minimum(times, latest) * clock)
        if values[times > latest, 0].any():
            raise ConvergenceError("the rates are too far apart for floating point to reach so late a time")
        return values

    def _after(self, jumps: Array) -> Array:
        chain = self._chain
        stepping, squaring = self._seconds(jumps)
        if squaring >= min(stepping, PATIENCE_SECONDS):
            return self._by_stepping(jumps)
        values = chain.by_squaring(self._start, jumps) @ self._readout
        if not chain.discrete and chain.size > 4:
            # Squaring allows for TAYLOR_TERMS jumps in a tick. Crossing many phases in few ticks takes
            # more. That is very unlikely, so it matters only to a reading that is itself very small.
            small = np.abs(values) < 1e-6 * np.abs(self._readout).max(axis=0)
            hurried = small.any(axis=1) & (jumps > 0) & (jumps < 2 * chain.size)
            if hurried.any():
                values[hurried] = self._by_stepping(jumps[hurried])
        return values

    def _steps_needed(self, jumps: Array) -> float:
        most = float(jumps.max(initial=0))
        return most + 1 if self._chain.discrete or most == 0 else most + poisson_spread(most) + 2

    def _seconds(self, jumps: Array) -> tuple[float, float]:
        walk = self._walk
        steps = 0 if walk.absorbed else self._steps_needed(jumps) - len(walk.series)
        return self._chain.seconds(steps, float(jumps.max(initial=0)))

    def _by_stepping(self, jumps: Array) -> Array:
        series = self._series(self._steps_needed(jumps))
        if self._chain.discrete:
            return np.asarray(series[np.minimum(jumps, len(series) - 1).astype(int)])
        return after_poisson_jumps(series, jumps)

    def _series(self, needed: float) -> Array:
        """At least `needed` readings, or all those up to absorption."""
        series, state, absorbed = self._walk
        steps = math.ceil(needed - len(series))
        if absorbed or steps <= 0:
            return series
        self._require_quick(steps)
        rows = []
        for _ in counted(range(steps), "steps", steps):
            state = self._chain.step(state)
            absorbed = state[:-1].max() < 1e-308
            if absorbed:
                state[:-1] = 0
            rows.append(state @ self._readout)
            if absorbed:
                break
        series = np.vstack([series, rows])
        self._walk = _Walk(series, state, absorbed)
        return series

    def _require_quick(self, steps: float) -> None:
        """Stepping ends early once the chain is absorbed, which the moments of that time foretell."""
        chain, start = self._chain, self._start[:-1]
        if chain.seconds(steps, 0)[0] > PATIENCE_SECONDS and chain.exit.any():
            ticks = chain.clock * chain.left(start / (start.sum() or 1))
            mean, square = float(ticks.sum()), 2 * chain.clock * float(chain.left(ticks).sum())
            steps = min(steps, mean + _DEVIATIONS_TO_UNDERFLOW * math.sqrt(max(square - mean * mean, 0)))
        if chain.seconds(steps, 0)[0] > PATIENCE_SECONDS:
            raise ModelTooLargeError(
                f"this value needs {steps:.3g} steps of a chain of {chain.size:,} states; "
                "ask for a smaller value or a moment, or shrink the capacity or the number of phases"
            )


def tail_readings(chain: AbsorbingChain, start: Array, weight: Array | None = None) -> Readings:
    """Of the tail S(t) = start exp(T t) weight, three columns: S(t), S(0) - S(t), and its rate of fall.

    By default the weight is 1 everywhere. While the chain is among states of the weight that it started with,
    the last two columns are exactly 0, so a left tail keeps its digits.
    """
    readout = np.zeros((chain.size + 1, 3))
    if weight is None:
        readout[:-1, 0], readout[-1, 1], readout[:-1, 2] = 1, 1, chain.exit
        return Readings(chain, start, readout)
    usual = weight[start.argmax()]
    initial = usual + start @ (weight - usual) / (start.sum() or 1)
    readout[:-1, 0], readout[:-1, 2] = weight, chain.decline(weight)
    readout[:, 1] = initial - readout[:, 0]
    return Readings(chain, start, readout)


def from_ratios(ratios: Array) -> Array:
    """The one-peaked law with p[n + 1] / p[n] = ratios[n], built outwards from its mode so none overflows."""
    mode = np.count_nonzero(ratios > 1)
    below = np.cumprod(1 / ratios[:mode][::-1])[::-1]
    terms = np.concatenate([below, [1.0], np.cumprod(ratios[mode:])])
    return np.asarray(terms / terms.sum())


def after_poisson_jumps(series: Array, jumps: Array) -> Array:
    """For each mean in `jumps`, the series averaged over a Poisson number of them. Its last row goes on."""
    values = np.empty((len(jumps), series.shape[1]))
    few = np.flatnonzero(jumps < _FEW_JUMPS)
    for first in range(0, len(few), _POINTS_AT_ONCE):
        points = few[first : first + _POINTS_AT_ONCE]
        values[points] = _mix_from_zero(series, jumps[points])
    many = np.flatnonzero(jumps >= _FEW_JUMPS)
    for point in counted(many, "points", len(many)):
        values[point] = _mix(series, jumps[point])
    return values


def _mix(series: Array, mean: float) -> Array:
    """For one large mean."""
    last = len(series) - 1
    if mean - poisson_spread(mean) >= last:
        return np.asarray(series[last])
    mode = int(mean)
    counts = np.arange(max(mode - int(poisson_spread(mean)), 0), mode + int(poisson_spread(mean)))
    return np.asarray(from_ratios(mean / counts[1:]) @ series[np.minimum(counts, last)])


def _mix_from_zero(series: Array, means: Array) -> Array:
    """For many small means at once, with the weights built up from that of no jump."""
    most = float(means.max())
    counts = np.arange(int(most + poisson_spread(most)))
    ratios = np.outer(1 / np.maximum(counts, 1), means)
    ratios[0] = np.exp(-means)
    weights = np.cumprod(ratios, axis=0)
    return np.asarray(weights.T @ series[np.minimum(counts, len(series) - 1)])


def poisson_spread(mean: float) -> float:
    """How far from its mean a Poisson probability underflows."""
    return 39 * math.sqrt(mean) + 170
