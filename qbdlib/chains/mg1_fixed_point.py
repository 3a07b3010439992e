"""Where a chain that is sure to come down first lands, as the fixed point of an iteration.

Among matrices whose rows add up to 1 there is just one solution, so the iteration keeps to those. That
removes the root that would slow it down near load 1. Phases that change slowly can still do so, and then
Anderson's acceleration takes over.

For a walk Q' = max(Q + step, 0), whose steps go any distance either way, `reflected_walk` factorises
I - A(z) into an ascending and a descending part (Grassmann and Jain, 1989). Each follows from the other by a
recursion of non-negative terms, and no root of a polynomial is needed. Where the steps are short, or that
iteration stalls, the descending part comes from a QBD whose levels are groups, as in `skip_free`.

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
from qbdlib.chains.mg1_gm1 import landings_by_groups
from qbdlib.chains.ramaswami import recur
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.anderson import Anderson
from qbdlib.numerics.gth import GTHFactorization, stationary_vector

_PLAIN_STEPS = 24
_MOST_STEPS = 1500
_RESTART = 60
_SMALL = 1e-7  # an entry below this is judged by its absolute change
_SETTLED, _NOISE = 1e-14, 1e-11
_PATIENCE = 12
_RARE_STEP = 1e-20
_SMALL_GROUP = 120  # states


def landing(improve: Callable[[Array], Array], X: Array) -> Array:
    """The fixed point of `improve`, among stacks of blocks whose sum is stochastic."""
    best, least, since = X, math.inf, 0
    anderson = None
    for step in counted(range(_MOST_STEPS), "iterations"):
        better = improve(X)
        change = float((np.abs(better - X) / (better + _SMALL)).max())
        since += 1
        if change < least:
            best, least, since = better, change, 0
        if least <= _SETTLED or (least <= _NOISE and since >= _PATIENCE):
            return best
        if step % _RESTART == _PLAIN_STEPS:
            anderson = Anderson(1 / (better.ravel() + _SMALL))
        if anderson is not None:
            bolder = np.maximum(anderson.next(X.ravel(), better.ravel()).reshape(X.shape), better / 16)
            better = bolder / bolder.sum(axis=(0, 2))[:, None]
        X = better
    raise ConvergenceError(
        f"the matrix G did not settle in {_MOST_STEPS:,} steps, and still moves by {least:.0e}; the arrivals "
        "change phase too slowly, so solve each phase as a queue of its own"
    )


class Walk(NamedTuple):
    """The stationary law is `zero` (I - R(z))^-1, where `kernel[j - 1]` is R_j."""

    zero: Array
    kernel: Array
    residual: float


def _turned(blocks: Array) -> Array:
    return blocks.swapaxes(1, 2)


def reflected_walk(steps: Array, fall: int, theta: Array, drift: float, G: Array | None = None) -> Walk:
    """`steps[k]` moves k - `fall` levels up, theta is the stationary phase, and the mean step is -`drift`.

    `G[k - 1]` is the chance of first landing k levels down, if that is known.
    """
    m = steps.shape[1]
    steps = np.concatenate([steps, np.zeros((max(fall + 2 - len(steps), 0), m, m))])
    likely = np.flatnonzero(steps.max(axis=(1, 2)) > _RARE_STEP)
    falls = steps[likely[0] : fall]  # the longest first
    rises = steps[fall : max(likely[-1] + 1, fall + 2)][::-1]

    def first_passages(G: Array, rises: Array) -> tuple[Array, Array]:
        """From G[k - 1], which lands k levels down: the first returns at or above the start, and below it."""
        above = recur(rises, G)[::-1]
        leaving = np.maximum(1 - above[0].sum(axis=1), falls.sum(axis=(0, 2)))
        kernel = (
            GTHFactorization(above[0], leaving)
            .left(above[1 : len(falls) + 1].reshape(-1, m))
            .reshape(-1, m, m)
        )
        below = _turned(recur(_turned(falls), _turned(kernel)))[::-1]
        return above, below

    def improve(G: Array) -> Array:
        above, below = first_passages(G, rises)
        visits = GTHFactorization(above[0], below.sum(axis=(0, 2))).right(np.eye(m))
        return np.asarray(visits @ below)

    if G is None and max(len(falls), len(rises)) * m > _SMALL_GROUP:
        with suppress(ConvergenceError):
            G = landing(improve, np.full((len(falls), m, m), 1 / m / len(falls)))
    if G is None:
        G = landings_by_groups(np.concatenate([falls, rises[::-1]]), len(falls))
    above, below = first_passages(G, steps[fall:][::-1])  # now with the rare rises, which make the far tail
    kernel = (
        GTHFactorization(above[0], below.sum(axis=(0, 2))).left(above[1:].reshape(-1, m)).reshape(-1, m, m)
    )
    zero = stationary_vector(above[0] + below.sum(axis=0))
    overshoot = np.arange(1, len(below) + 1) @ below.sum(axis=2) @ zero
    zero *= drift / overshoot  # the floor at 0 makes up for the drift
    # The phases' shares add up, theta R(1) + zero = theta. The tail is as sensitive to this as it is long.
    misses = theta - zero - theta @ kernel.sum(axis=0)
    kernel *= 1 + np.divide(misses, theta - zero - misses, out=np.zeros(m), where=zero < theta / 2)
    return Walk(zero, kernel, float(np.abs(misses).sum()))
