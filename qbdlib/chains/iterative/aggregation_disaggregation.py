"""The stationary vector of a chain whose levels are too large for dense blocks, by iteration.

A state is a phase, a level, and a point within the level. A round is a cycle of `multilevel`, and then the
step of Takahashi and Takami: all the points of one level and phase are merged, and that small chain is solved
exactly. So neither a long line nor a phase that seldom changes slows the rounds down. They are sped up by
`anderson`.

In a stiff chain the exact step can undo the cycle, round after round, and so hold a wrong vector still. That
is why a vector is settled only if the two agree and every state is in balance. And in later rounds, the exact
step serves as that check alone.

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
from qbdlib.chains.block_elimination import Levels, eliminate
from qbdlib.chains.iterative.multilevel import LEAST, Groups, Points, cycle, hierarchy
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.anderson import Anderson

MOST_ROUNDS = 400
RAREST_LEVEL = 1e-200
"""A level that is rarer than this feels underflow, and is not required to settle."""
_LEVEL_TOLERANCE = 1e-10  # for the changes in one level and phase, summed, as a share of its probability
_TOLERANCE = 3e-9  # for one state, and for what the exact step finds left to mend
_RAREST_STATE = 1e-24  # well below any probability that is promised
_RESCALED_ROUNDS = 40
_FAR_OFF = 0.9  # a change beyond which the iteration is too far from linear to be accelerated
_MOST_SHARE = 0.7  # of such a change, that is taken


class Round(NamedTuple):
    vector: Array
    change: float
    """The largest relative change of any level and phase, by the round or by its exact step."""
    settled: bool


class _ByLevel:
    """The chain whose states are a level and a phase."""

    def __init__(self, rates: csr_array, points: Points) -> None:
        self._phases = int(points[:, 0].max()) + 1
        self.groups = Groups(rates, points[:, 1] * self._phases + points[:, 0])

    def rescaled(self, rates: csr_array, vector: Array) -> tuple[Array, Array]:
        """The vector with that chain's probabilities, and those probabilities."""
        between, totals = self.groups.merged(rates, vector)
        moves = between.tocoo()
        level, phase = np.divmod(moves.row, self._phases)
        new_level, new_phase = np.divmod(moves.col, self._phases)
        blocks = np.zeros((3, len(totals) // self._phases, self._phases, self._phases))
        blocks[new_level - level + 1, level, phase, new_phase] = moves.data
        down, local, up = blocks
        masses = np.ravel(eliminate(Levels(down[1:], local, up[:-1])).on_one_scale())
        masses = np.maximum(masses / masses.sum(), LEAST)
        return np.maximum(vector * (masses / totals)[self.groups.group_of], LEAST), masses


class _Steering:
    """Chooses the vector to try next, from the last one and what a round made of it."""

    def __init__(self, groups: Groups) -> None:
        self._groups = groups
        self._anderson: Anderson | None = None
        self._share = _MOST_SHARE
        self._turn = np.zeros(groups.count)

    def damped(self, given: Array, result: Array) -> Array:
        """Far from the answer a round can overshoot. Part of it is taken, and less if it swings back."""
        self._anderson = None
        before = self._turn
        self._turn = np.log(self._groups.totals(result) / self._groups.totals(given))
        swings_back = self._turn @ before < -0.5 * (before @ before)
        self._share = self._share / 2 if swings_back else min(1.2 * self._share, _MOST_SHARE)
        return np.asarray(given * (result / given) ** self._share)

    def accelerated(self, given: Array, result: Array) -> Array:
        """In logarithms, so that every entry stays positive."""
        if self._anderson is None:
            of_level = result / (self._groups.totals(result) + RAREST_LEVEL)[self._groups.group_of]
            self._anderson = Anderson(of_level**0.25)  # rare states must settle too, but may not lead
        logs = np.log(result)
        leap = self._anderson.next(np.log(given), logs) - logs
        return np.asarray(result * np.exp(np.clip(leap, -1, 1)))


def _is_small(error: Array, vector: Array) -> bool:
    return bool((error <= _TOLERANCE * (vector + _RAREST_STATE)).all())


def _from_inflow(rates: csr_array, vector: Array) -> Array:
    """The probability with which each state's outflow would match its inflow."""
    return np.asarray(rates.T @ vector / (rates @ np.ones(len(vector))))


def rounds(rates: csr_array, points: Points, guess: Array, adapt: Callable[[Array], None]) -> Iterator[Round]:
    """Ever better vectors, up to the one that is settled.

    `points` has the columns phase, level and then any others. Before each round, `adapt(vector)` may change
    the values of `rates`, but not their pattern.
    """
    by_level = _ByLevel(rates, points)
    vector = by_level.rescaled(rates, guess)[0]
    if not np.isfinite(vector).all():
        raise ConvergenceError("the sparse route's first guess is beyond floating point; call simulate()")
    partitions = hierarchy(rates, points, vector)
    del points, guess
    groups = by_level.groups
    for number in counted(range(MOST_ROUNDS), "rounds"):
        if number in (0, _RESCALED_ROUNDS):
            steering = _Steering(groups)
        adapt(vector)
        cycled = cycle(rates, vector, partitions)
        cycled /= cycled.sum()
        better, masses = by_level.rescaled(rates, cycled)
        totals = groups.totals(cycled)
        matters = np.maximum(masses, totals) > RAREST_LEVEL
        discord = float(np.abs(masses / totals - 1)[matters].max())
        if number >= _RESCALED_ROUNDS:
            better, masses = cycled, totals
        moved = np.abs(better - vector)
        change = float((groups.totals(moved) / masses)[matters].max())
        if not np.isfinite(change):
            break
        settled = (
            change <= _LEVEL_TOLERANCE
            and discord <= _TOLERANCE
            and _is_small(moved, better)
            and _is_small(np.abs(_from_inflow(rates, better) - better), better)
        )
        yield Round(better, max(change, discord), settled)
        if settled:
            return
        steer = steering.damped if change > _FAR_OFF else steering.accelerated
        vector = steer(vector, better)
    raise ConvergenceError(
        f"the sparse route did not converge in {MOST_ROUNDS} rounds, and is still off by "
        f"{max(change, discord):.1e}; use service phases whose rates are closer, or call simulate()"
    )


def imbalance(rates: csr_array, vector: Array) -> float:
    """The sum over states of |flow in - flow out|, as a share of all the flow."""
    outflow = vector * (rates @ np.ones(len(vector)))
    return float(np.abs(rates.T @ vector - outflow).sum() / outflow.sum())
