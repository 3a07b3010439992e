"""Absorbing chains: the engine under every phase-type distribution, waiting time and geometric tail.

Where the chain is at time t is found in whichever of two ways is cheaper. *Stepping* (uniformization,
in continuous time) costs one vector-matrix product for each jump that may occur. *Squaring* costs one
matrix product for each doubling of t; rows are rescaled to sum to 1 after each, so rounding does not
act as a leak. Both add and multiply non-negative numbers only, so a probability of 1e-200 keeps its digits.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.markov import Transient
from qbdlib.errors import ModelTooLargeError

_TAYLOR_TERMS = 22
_DENSE_STATES = 400
_PATIENCE_SECONDS = 600


class AbsorbingChain:
    """Transient states with `rates` between them (dense or scipy.sparse) and `exit` rates to absorption.

    In continuous time the diagonal of `rates` is zero; in discrete time it is the chance of staying.
    `restart = (column, row)` adds the rates outer(column, row), row 1 = 1, without storing them.
    """

    def __init__(
        self, rates: Any, exit: Array, discrete: bool = False, restart: tuple[Array, Array] | None = None
    ) -> None:
        self.rates, self.exit, self.discrete, self.restart = rates, exit, discrete, restart
        self.size = len(exit)
        self._leaving = exit if restart is None else exit + restart[0]
        self.outflow: Array = rates @ np.ones(self.size) + self._leaving
        self.clock = 1.0 if discrete else float(self.outflow.max())
        self._powers: list[Array] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return AbsorbingChain, (self.rates, self.exit, self.discrete, self.restart)

    def dense_rates(self) -> Array:
        require_memory(24 * self.size**2, f"a dense matrix of order {self.size:,}", "use fewer phases")
        rates: Array = np.array(self.rates if isinstance(self.rates, np.ndarray) else self.rates.toarray())
        return rates if self.restart is None else rates + np.outer(*self.restart)

    @cached_property
    def _solvers(self) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
        dense = isinstance(self.rates, np.ndarray)
        if dense or self.size <= _DENSE_STATES:
            solver = Transient(self.rates if dense else self.rates.toarray(), self._leaving)
            return solver.right, solver.left
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix = sparse.csc_array(sparse.diags_array(self.outflow) - self.rates)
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

    @cached_property
    def _stay(self) -> Array:
        return np.zeros(self.size) if self.discrete else self.clock - self.outflow

    @cached_property
    def _transposed(self) -> Any:
        return self.rates.T

    def step(self, state: Array) -> Array:
        """One jump of a distribution, whose last entry is the absorbed probability."""
        inside = state[:-1]
        moved = self._transposed @ inside + self._stay * inside
        if self.restart is not None:
            moved += (inside @ self.restart[0]) * self.restart[1]
        return np.append(moved / self.clock, state[-1] + inside @ self.exit / self.clock)

    @cached_property
    def _jump(self) -> Array:
        jump = np.zeros((self.size + 1, self.size + 1))
        jump[:-1, :-1] = (self.dense_rates() + np.diag(self._stay)) / self.clock
        jump[:-1, -1], jump[-1, -1] = self.exit / self.clock, 1
        return jump

    def _briefly(self, states: Array, jumps: Array) -> Array:
        """Each row after a Poisson number of jumps, with a mean below 1."""
        term = total = states
        for n in range(1, _TAYLOR_TERMS):
            term = term @ self._jump * (jumps / n)[:, None]
            total = total + term
        return total * np.exp(-jumps)[:, None]

    def _power(self, doublings: int) -> Array:
        while len(self._powers) <= doublings:
            count = self.size + 1
            require_memory(
                8 * count**2 * (len(self._powers) + 4), "this far a tail", "ask for a smaller value"
            )
            if self._powers:
                power = self._powers[-1] @ self._powers[-1]
            else:
                power = self._jump if self.discrete else self._briefly(np.eye(count), np.ones(count))
            self._powers.append(power / power.sum(axis=1, keepdims=True))
        return self._powers[doublings]

    def power_times(self, steps: int, column: Array) -> Array:
        """T^steps column, in discrete time."""
        if steps <= 4 * self.size:
            for _ in range(steps):
                column = self.apply(column)
            return column
        for doublings in range(steps.bit_length()):
            if steps >> doublings & 1:
                column = self._power(doublings)[:-1, :-1] @ column
        return column

    def by_squaring(self, start: Array, jumps: Array) -> Array:
        """The distributions after `jumps` ticks of the clock, one row for each."""
        whole = np.floor(jumps)
        states = np.tile(start, (len(jumps), 1))
        if not self.discrete:
            states = self._briefly(states, jumps - whole)
        doublings = 0
        while whole.any():
            power = self._power(doublings)
            last = not power[:-1, :-1].any()
            odd = whole > 0 if last else whole % 2 == 1
            states[odd] = states[odd] @ power
            if last:
                break
            whole, doublings = np.floor(whole / 2), doublings + 1
        return states

    def seconds(self, steps: float, jumps: float) -> tuple[float, float]:
        """Rough costs of taking `steps` steps, and of squaring up to `jumps`."""
        products = max(_TAYLOR_TERMS * (not self.discrete) + math.log2(jumps + 2) - len(self._powers), 1)
        return steps * (1e-5 + 1e-9 * self.rates.size), products * (2e-5 + 1e-10 * self.size**3)


class Readings:
    """t -> start exp(T t) readout, or start T^t readout; `readout` has a last row for absorption."""

    def __init__(self, chain: AbsorbingChain, start: Array, readout: Array) -> None:
        self._chain, self._readout = chain, readout
        self._start = self._state = np.append(start, 0.0)
        self._series: Array = (self._start @ readout)[None]
        self._absorbed = False

    def __call__(self, times: Array) -> Array:
        chain = self._chain
        jumps = np.minimum(times, 1e300 / max(chain.clock, 1)) * chain.clock
        most = float(jumps.max(initial=0))
        needed = most + 1 if chain.discrete else most + _spread(most) + 2
        stepping, squaring = chain.seconds(0 if self._absorbed else needed - len(self._series), most)
        if squaring < min(stepping, _PATIENCE_SECONDS):
            return chain.by_squaring(self._start, jumps) @ self._readout
        self._extend(needed, stepping)
        last = len(self._series) - 1
        if chain.discrete:
            return np.asarray(self._series[np.minimum(jumps, last).astype(int)])
        return np.array([self._mix(x, last) for x in jumps]).reshape(len(jumps), self._readout.shape[1])

    def _extend(self, needed: float, seconds: float) -> None:
        # A chain too slow to follow all the way may still be absorbed early, so give it a little while.
        hopeless = seconds > _PATIENCE_SECONDS
        steps = (needed - len(self._series)) * (5 / seconds if hopeless else 1)
        rows: list[Array] = []
        while len(rows) < steps and not self._absorbed:
            self._state = self._chain.step(self._state)
            if self._state[:-1].max() < 1e-308:
                self._state[:-1], self._absorbed = 0, True
            rows.append(self._state @ self._readout)
        if rows:
            self._series = np.vstack([self._series, rows])
        if hopeless and not self._absorbed:
            raise ModelTooLargeError(
                f"this value needs {needed:.3g} steps of a chain of {self._chain.size:,} states; "
                "ask for a smaller value or a moment, or shrink the capacity or the number of phases"
            )

    def _mix(self, mean: float, last: int) -> Array:
        """The series averaged over a Poisson number of jumps; the weights grow outwards from the mode."""
        if mean - _spread(mean) >= last:
            return np.asarray(self._series[last])
        mode = int(mean)
        counts = np.arange(max(mode - int(_spread(mean)), 0), mode + int(_spread(mean)))
        below = np.cumprod(counts[counts <= mode][:0:-1] / mean)[::-1]
        weights = np.concatenate([below, [1.0], np.cumprod(mean / counts[counts > mode])])
        return np.asarray(weights @ self._series[np.minimum(counts, last)] / weights.sum())


def _spread(mean: float) -> float:
    """How far from its mean a Poisson probability underflows."""
    return 39 * math.sqrt(mean) + 170
