"""Fixed-point iteration for a stochastic G, and the Wiener-Hopf factorization of a reflected random walk.

For a recurrent chain, G is the only stochastic solution of its equation, so the iterates are kept stochastic.
That removes the root that would slow convergence near load 1. Slowly changing phases can still slow it, and
Anderson acceleration is then applied.

`reflected_walk` solves the Markov-modulated Lindley recursion Q' = max(Q + step, 0), whose steps may have any
size in either direction. It factorizes I - A(z) into an ascending and a descending ladder factor (Grassmann
and Jain, 1989). Each factor follows from the other by a recursion of non-negative terms, so no polynomial
roots are needed. If the steps are short, or if the iteration stalls, the descending factor is computed by
grouping levels into a QBD, as in `mg1_gm1`.

References
----------
W. K. Grassmann and J. L. Jain, "Numerical solutions of the waiting time distribution and idle time
distribution of the arithmetic GI/G/1 queue", Operations Research 37 (1989), 141-150.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.mg1_gm1 import ladder_heights_by_grouping
from qbdlib.chains.ramaswami import ramaswami_recursion
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.anderson import AndersonAcceleration
from qbdlib.numerics.gth import GTHFactorization, stationary_vector
from qbdlib.numerics.tolerances import SERIES_TRUNCATION_TOLERANCE

_UNACCELERATED_STEPS = 24
_MAX_STEPS = 1500
_ANDERSON_RESTART_INTERVAL = 60
_RELATIVE_ERROR_FLOOR = 1e-7  # a smaller entry is judged by its absolute change
_CONVERGENCE_TOLERANCE = 1e-14  # a relative change close to rounding error
_STAGNATION_TOLERANCE = 1e-11  # a change this small is accepted once it has stopped decreasing
_STAGNATION_STEPS = 12  # steps without improvement that count as stagnation
_MAX_GROUPED_STATES = 120  # up to this size, grouping levels into a QBD is preferred to iteration


def stochastic_fixed_point(improve: Callable[[Array], Array], X: Array) -> Array:
    """The fixed point of `improve`, among stacks of blocks whose sum is a stochastic matrix."""
    best, best_change, stalled = X, math.inf, 0
    anderson = None
    for step in counted(range(_MAX_STEPS), "iterations"):
        improved = improve(X)
        change = float((np.abs(improved - X) / (improved + _RELATIVE_ERROR_FLOOR)).max())
        stalled += 1
        if change < best_change:
            best, best_change, stalled = improved, change, 0
        has_stagnated = best_change <= _STAGNATION_TOLERANCE and stalled >= _STAGNATION_STEPS
        if best_change <= _CONVERGENCE_TOLERANCE or has_stagnated:
            return best
        if step % _ANDERSON_RESTART_INTERVAL == _UNACCELERATED_STEPS:
            anderson = AndersonAcceleration(1 / (improved.ravel() + _RELATIVE_ERROR_FLOOR))
        if anderson is not None:
            extrapolated = anderson.next(X.ravel(), improved.ravel()).reshape(X.shape)
            accelerated = np.maximum(extrapolated, improved / 16)
            improved = accelerated / accelerated.sum(axis=(0, 2))[:, None]
        X = improved
    raise ConvergenceError(
        f"the matrix G did not converge in {_MAX_STEPS:,} steps, and still changes by {best_change:.0e}; "
        "the arrivals change phase too slowly, so solve each phase as a separate queue"
    )


class ReflectedWalkSolution(NamedTuple):
    """The stationary distribution has generating function `zero` (I - R(z))^-1; `kernel[j - 1]` is R_j."""

    zero: Array
    kernel: Array
    residual: float


def _transposed(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2)


def reflected_walk(
    steps: Array, max_fall: int, theta: Array, drift: float, G: Array | None = None
) -> ReflectedWalkSolution:
    """The stationary distribution of a Markov-modulated random walk reflected at 0.

    `steps[k]` is the block for a step of k - `max_fall` levels. `theta` is the stationary phase vector, and
    the mean step is -`drift`. `G`, if known, is the descending ladder height distribution: `G[k - 1]` holds
    the probabilities that the first passage below the starting level ends k levels below it.
    """
    m = steps.shape[1]
    steps = np.concatenate([steps, np.zeros((max(max_fall + 2 - len(steps), 0), m, m))])
    likely = np.flatnonzero(steps.max(axis=(1, 2)) > SERIES_TRUNCATION_TOLERANCE)
    falls = steps[likely[0] : max_fall]  # the longest first
    rises = steps[max_fall : max(likely[-1] + 1, max_fall + 2)][::-1]

    def first_passages(G: Array, rises: Array) -> tuple[Array, Array]:
        """Given G, the blocks that lead to each level at or above the start, and to each level below it."""
        above = ramaswami_recursion(rises, G)[::-1]
        leaving = np.maximum(1 - above[0].sum(axis=1), falls.sum(axis=(0, 2)))
        level = GTHFactorization(above[0], leaving)
        kernel = level.solve_left(above[1 : len(falls) + 1].reshape(-1, m)).reshape(-1, m, m)
        below = _transposed(ramaswami_recursion(_transposed(falls), _transposed(kernel)))[::-1]
        return above, below

    def improve(G: Array) -> Array:
        above, below = first_passages(G, rises)
        visits = GTHFactorization(above[0], below.sum(axis=(0, 2))).solve_right(np.eye(m))
        return np.asarray(visits @ below)

    if G is None and max(len(falls), len(rises)) * m > _MAX_GROUPED_STATES:
        with suppress(ConvergenceError):
            G = stochastic_fixed_point(improve, np.full((len(falls), m, m), 1 / m / len(falls)))
    if G is None:
        G = ladder_heights_by_grouping(np.concatenate([falls, rises[::-1]]), len(falls))
    above, below = first_passages(G, steps[max_fall:][::-1])  # the rare upward steps determine the far tail
    level = GTHFactorization(above[0], below.sum(axis=(0, 2)))
    kernel = level.solve_left(above[1:].reshape(-1, m)).reshape(-1, m, m)
    zero = stationary_vector(above[0] + below.sum(axis=0))
    overshoot = np.arange(1, len(below) + 1) @ below.sum(axis=2) @ zero
    zero *= drift / overshoot  # in steady state, reflection at 0 cancels the drift
    # Enforce the phase marginal, theta R(1) + zero = theta. The longer the tail, the more it depends on this.
    defect = theta - zero - theta @ kernel.sum(axis=0)
    kernel *= 1 + np.divide(defect, theta - zero - defect, out=np.zeros(m), where=zero < theta / 2)
    return ReflectedWalkSolution(zero, kernel, float(np.abs(defect).sum()))
