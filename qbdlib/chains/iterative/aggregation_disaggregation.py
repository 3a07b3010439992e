"""The stationary vector of a large sparse QBD, by iterative aggregation-disaggregation (Takahashi-Takami).

A state consists of a phase, a level and a lattice point within the level. Each iteration is one cycle of
`multilevel`, followed by the aggregation step of Takahashi and Takami: the states that share a level and a
phase are aggregated, and the resulting small QBD is solved exactly. So neither a long queue nor a slowly
changing phase slows convergence. Anderson acceleration (`numerics.anderson`) is applied to the iterates.

In a stiff chain the aggregation step can undo the cycle at every iteration, which makes a wrong vector a
fixed point. So convergence also requires that the two steps agree and that every balance equation holds. In
later iterations the aggregation step serves only as this check.

References
----------
Y. Takahashi and Y. Takami, "A numerical method for the steady-state probabilities of a GI/G/c queueing system
in a general class", Journal of the Operations Research Society of Japan 19 (1976), 147-157.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.block_elimination import LevelBlocks, eliminate
from qbdlib.chains.iterative.multilevel import MIN_ENTRY, Aggregation, Points, hierarchy, multilevel_cycle
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.anderson import AndersonAcceleration

MAX_ITERATIONS = 400
MIN_LEVEL_PROBABILITY = 1e-200
"""A less probable level is affected by underflow, and is not required to converge."""
_LEVEL_TOLERANCE = 1e-10  # on the total change within one level and phase, relative to its probability
_STATE_TOLERANCE = 3e-9  # on the relative error of one state, and on the aggregation step's correction
_MIN_STATE_PROBABILITY = 1e-24  # well below any probability whose accuracy is documented
_AGGREGATION_ITERATIONS = 40  # after these, the aggregation step is only a check
_MAX_ACCELERATED_CHANGE = 0.9  # beyond this change the iteration is too nonlinear to accelerate
_MAX_RELAXATION = 0.7  # the largest fraction of such a change that is applied


class Iterate(NamedTuple):
    """One iterate, and whether it has converged."""

    vector: Array
    change: float
    """The largest relative change of any level and phase, in the iteration or in its aggregation step."""
    converged: bool


class _AggregatedChain:
    """The aggregated chain, whose states are the pairs (level, phase)."""

    def __init__(self, rates: csr_array, points: Points) -> None:
        self._phases = int(points[:, 0].max()) + 1
        self.groups = Aggregation(rates, points[:, 1] * self._phases + points[:, 0])

    def rescaled(self, rates: csr_array, vector: Array) -> tuple[Array, Array]:
        """The vector rescaled to the aggregated chain's stationary distribution, and that distribution."""
        between, totals = self.groups.aggregated(rates, vector)
        transitions = between.tocoo()
        level, phase = np.divmod(transitions.row, self._phases)
        new_level, new_phase = np.divmod(transitions.col, self._phases)
        blocks = np.zeros((3, len(totals) // self._phases, self._phases, self._phases))
        blocks[new_level - level + 1, level, phase, new_phase] = transitions.data
        down, local, up = blocks
        masses = np.ravel(eliminate(LevelBlocks(down[1:], local, up[:-1])).on_common_scale())
        masses = np.maximum(masses / masses.sum(), MIN_ENTRY)
        return np.maximum(vector * (masses / totals)[self.groups.group_of], MIN_ENTRY), masses


class _Accelerator:
    """Chooses the next iterate from the current one and the result of one iteration on it."""

    def __init__(self, groups: Aggregation) -> None:
        self._groups = groups
        self._anderson: AndersonAcceleration | None = None
        self._relaxation = _MAX_RELAXATION
        self._last_step = np.zeros(groups.count)

    def damped(self, current: Array, result: Array) -> Array:
        """An under-relaxed step, for use far from the solution. It is shortened if the iterates oscillate."""
        self._anderson = None
        last_step = self._last_step
        self._last_step = np.log(self._groups.totals(result) / self._groups.totals(current))
        oscillates = self._last_step @ last_step < -0.5 * (last_step @ last_step)
        if oscillates:
            self._relaxation /= 2
        else:
            self._relaxation = min(1.2 * self._relaxation, _MAX_RELAXATION)
        return np.asarray(current * (result / current) ** self._relaxation)

    def accelerated(self, current: Array, result: Array) -> Array:
        """An Anderson step, taken in logarithms so that every entry stays positive."""
        if self._anderson is None:
            totals = self._groups.totals(result) + MIN_LEVEL_PROBABILITY
            conditional = result / totals[self._groups.group_of]
            # Rare states count, but must not dominate.
            self._anderson = AndersonAcceleration(conditional**0.25)
        logs = np.log(result)
        correction = self._anderson.next(np.log(current), logs) - logs
        return np.asarray(result * np.exp(np.clip(correction, -1, 1)))


def _is_within_tolerance(error: Array, vector: Array) -> bool:
    return bool((error <= _STATE_TOLERANCE * (vector + _MIN_STATE_PROBABILITY)).all())


def _jacobi_step(rates: csr_array, vector: Array) -> Array:
    """One Jacobi step: the probability at which each state's outflow would equal its inflow."""
    return np.asarray(rates.T @ vector / (rates @ np.ones(len(vector))))


def iterates(
    rates: csr_array, points: Points, guess: Array, adapt: Callable[[Array], None]
) -> Iterator[Iterate]:
    """Successive approximations to the stationary vector, ending with the one that has converged.

    The columns of `points` are the phase, the level and then any other coordinates. Before each iteration,
    `adapt(vector)` may change the values of `rates`, but not its sparsity pattern.
    """
    by_level = _AggregatedChain(rates, points)
    vector = by_level.rescaled(rates, guess)[0]
    if not np.isfinite(vector).all():
        raise ConvergenceError("the sparse solver's initial guess overflows; call simulate()")
    partitions = hierarchy(rates, points, vector)
    del points, guess
    groups = by_level.groups
    for iteration in counted(range(MAX_ITERATIONS), "iterations"):
        if iteration in (0, _AGGREGATION_ITERATIONS):
            accelerator = _Accelerator(groups)
        adapt(vector)
        cycled = multilevel_cycle(rates, vector, partitions)
        cycled /= cycled.sum()
        improved, masses = by_level.rescaled(rates, cycled)
        totals = groups.totals(cycled)
        significant = np.maximum(masses, totals) > MIN_LEVEL_PROBABILITY
        discrepancy = float(np.abs(masses / totals - 1)[significant].max())
        if iteration >= _AGGREGATION_ITERATIONS:
            improved, masses = cycled, totals
        difference = np.abs(improved - vector)
        change = float((groups.totals(difference) / masses)[significant].max())
        if not np.isfinite(change):
            break
        converged = (
            change <= _LEVEL_TOLERANCE
            and discrepancy <= _STATE_TOLERANCE
            and _is_within_tolerance(difference, improved)
            and _is_within_tolerance(np.abs(_jacobi_step(rates, improved) - improved), improved)
        )
        yield Iterate(improved, max(change, discrepancy), converged)
        if converged:
            return
        advance = accelerator.damped if change > _MAX_ACCELERATED_CHANGE else accelerator.accelerated
        vector = advance(vector, improved)
    raise ConvergenceError(
        f"the sparse solver did not converge in {MAX_ITERATIONS} iterations, and its relative error is still "
        f"{max(change, discrepancy):.1e}; use service phases whose rates are closer, or call simulate()"
    )


def sparse_balance_residual(rates: csr_array, vector: Array) -> float:
    """The sum over states of |inflow - outflow|, as a fraction of the total probability flow."""
    outflow = vector * (rates @ np.ones(len(vector)))
    return float(np.abs(rates.T @ vector - outflow).sum() / outflow.sum())
