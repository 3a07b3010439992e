"""The matrix Psi of a level that rises or falls at unit speed, as a Markov chain of phases says.

Entry (i, j) is the chance that the level, which starts upwards in phase i, first comes back in phase j. With
the generator T in blocks for the rising phases (+) and the falling ones (-), it is the minimal solution of

    T+- + T++ Psi + Psi T-- + Psi T-+ Psi = 0.

A layer of levels is known by four matrices: what enters from below passes through or turns back, and so does
what enters from above. Two equal layers make one of twice the height, and what an ever higher layer turns
back is Psi. The first layer has a random height, so that it takes one linear solve and no exponential. Every
step adds and multiplies non-negative numbers, so each entry keeps its digits, however near to 1 the load is.

References
----------
W.-G. Wang, W.-C. Wang and R.-C. Li, "Alternating-directional doubling algorithm for M-matrix algebraic
Riccati equations", SIAM Journal on Matrix Analysis and Applications 33 (2012), 170-194.

G. T. Nguyen and F. Poloni, "Componentwise accurate fluid queue computations using doubling algorithms",
Numerische Mathematik 130 (2015), 763-792.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib._progress import counted
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.gth import GTHFactorization

_MOST_DOUBLINGS = 200
_MOST_WITH_DISCOUNT = 64
_MARGIN = 1.0625  # over the fastest rate, so that no difference from it cancels
_LAST_CHANGE = math.sqrt(EPS)  # the convergence is quadratic, so the next would be lost in rounding
_UNDERFLOW = 1e-290


class Layer(NamedTuple):
    """The first two are for entering from below, and the last two from above. Each may be a stack."""

    passes_up: Any
    turns_down: Any
    turns_up: Any
    passes_down: Any

    @classmethod
    def of(cls, exits: Any, rising: int) -> "Layer":
        up, down = slice(rising), slice(rising, None)
        return cls(exits[..., up, up], exits[..., up, down], exits[..., down, up], exits[..., down, down])

    def doubled(self, echoes: Any) -> "Layer":
        """`echoes` is (I - turns_up turns_down)^-1, the mean number of crossings of the middle, downwards."""
        from_below = self.passes_up @ self.turns_down @ echoes
        from_above = self.passes_down @ echoes
        back_through_the_top = self.turns_up @ self.passes_up
        return Layer(
            passes_up=self.passes_up @ self.passes_up + from_below @ back_through_the_top,
            turns_down=self.turns_down + from_below @ self.passes_down,
            turns_up=self.turns_up + from_above @ back_through_the_top,
            passes_down=from_above @ self.passes_down,
        )


def _first_layer(rates: Array, rising: int) -> Layer:
    outflow = rates.sum(axis=1)
    fastest = _MARGIN * np.array([outflow[:rising].max(), outflow[rising:].max()])
    sizes = rising, len(rates) - rising
    own, other = fastest.repeat(sizes), fastest[::-1].repeat(sizes)
    jump = rates / own
    jump.flat[:: len(jump) + 1] = 1 - outflow / own
    return Layer.of(other[:, None] * GTHFactorization(rates, other).right(jump), rising)


def psi_matrix(rates: Array, rising: int) -> Array:
    """Psi, for a level that drifts down. The first `rising` phases go up, and `rates` has no diagonal."""
    layer = _first_layer(rates, rising)
    same = np.eye(len(rates) - rising)
    through = layer.passes_up.sum(axis=1)
    for _ in counted(range(_MOST_DOUBLINGS), "doublings"):
        escapes = layer.passes_down.sum(axis=1) + layer.turns_up @ through
        echoes = GTHFactorization(layer.turns_up @ layer.turns_down, escapes).right(same)
        if through.max() <= _LAST_CHANGE:  # the returns from one more layer may then be all that is missing
            missing = layer.passes_up @ layer.turns_down @ echoes @ layer.passes_down
            is_all = (through - missing.sum(axis=1)).max() <= EPS
            if is_all and (missing <= _LAST_CHANGE * layer.turns_down + _UNDERFLOW).all():
                return np.asarray(layer.turns_down + missing)
        passes_up, turns_down, turns_up, passes_down = layer.doubled(echoes)
        # The rows must sum to 1, or rounding would act as a leak that doubles with the height.
        through = passes_up.sum(axis=1)
        from_below = 1 / (through + turns_down.sum(axis=1))[:, None]
        from_above = 1 / (turns_up.sum(axis=1) + passes_down.sum(axis=1))[:, None]
        layer = Layer(
            from_below * passes_up, from_below * turns_down, from_above * turns_up, from_above * passes_down
        )
    raise ConvergenceError(f"the level had not come back after {_MOST_DOUBLINGS} doublings of its range")


def _has_finite_sum(inverse: Any) -> Any:
    """Of real matrices I - X with X >= 0: whether the inverse is the sum of the powers of X."""
    return (inverse.sum(axis=-1) > 0).all(axis=-1)


def discounted_returns(T: Any, rising: int, s: Any) -> Any:
    """Psi for each matrix of the stack T, when time in falling phases is discounted at the rate of that `s`.

    The matrices have their diagonals, and need not be generators. If they and `s` are real, Psi may be
    infinite, and is then NaN. Complex ones must be bounded, entry by entry, by real ones where it is finite.
    """
    size, is_real = T.shape[-1], np.isrealobj(T) and np.isrealobj(s)
    falls = np.arange(size) >= rising
    outflow = np.abs(T.diagonal(axis1=1, axis2=2))
    upper = _MARGIN * outflow[:, ~falls].max()
    lower = _MARGIN * outflow[:, falls].max(axis=1) + s - np.minimum(s.real, 0)
    T = T - (s[:, None] * falls)[:, :, None] * np.eye(size)
    own, other = np.where(falls, lower[:, None], upper), np.where(falls, upper, lower[:, None])
    stay = np.linalg.inv(other[:, :, None] * np.eye(size) - T)
    layer = Layer.of(stay * (own + other)[:, None, :] - np.eye(size), rising)
    Psi = np.full(layer.turns_down.shape, np.nan, dtype=stay.dtype)
    open_, is_finite = np.arange(len(T)), _has_finite_sum(stay) if is_real else np.ones(len(T), dtype=bool)
    for _ in range(_MOST_WITH_DISCOUNT):
        echoes = np.linalg.inv(np.eye(size - rising) - layer.turns_up @ layer.turns_down)
        if is_real:
            is_finite &= _has_finite_sum(echoes)
        layer = layer.doubled(echoes)
        # Only the product of these two matters, and that is the order of what is still to come.
        up, down = (np.abs(passes).sum(axis=2).max(axis=1) for passes in (layer.passes_up, layer.passes_down))
        is_done = is_finite & (up * down <= EPS)
        Psi[open_[is_done]] = layer.turns_down[is_done]
        goes_on = is_finite & (up * down > EPS) & (up * down < 1 / _UNDERFLOW)
        if not goes_on.any():
            break
        if not goes_on.all():
            layer = Layer(*(part[goes_on] for part in layer))
            open_, is_finite = open_[goes_on], is_finite[goes_on]
        balance = np.sqrt(down[goes_on] / up[goes_on])[:, None, None]
        layer = layer._replace(passes_up=layer.passes_up * balance, passes_down=layer.passes_down / balance)
    return Psi
