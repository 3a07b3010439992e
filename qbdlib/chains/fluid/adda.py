"""The first-return matrix Psi of a fluid model, by the alternating-directional doubling algorithm (ADDA).

The level rises or falls at unit rate, according to the phase of a Markov chain. Psi[i, j] is the probability
that the level, starting upwards in phase i, first returns to its initial value in phase j. Partition the
generator T by rising (+) and falling (-) phases. Then Psi is the minimal non-negative solution of the
algebraic Riccati equation

    T+- + T++ Psi + Psi T-- + Psi T-+ Psi = 0.

The four matrices of ADDA are the scattering matrices of a layer of levels: a path that enters from below or
from above is either transmitted or reflected. Each step stacks two equal layers into one of twice the height,
and the reflection matrix for entry from below converges to Psi. The initial layer has a random height, so it
needs one linear solve and no matrix exponential. Every step adds and multiplies non-negative numbers, so the
result is componentwise accurate however close the load is to 1.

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
from qbdlib.numerics.tolerances import MIN_RELIABLE_PROBABILITY

_MAX_DOUBLINGS = 200
_MAX_DISCOUNTED_DOUBLINGS = 64
_PARAMETER_MARGIN = 1.0625  # ADDA's parameters exceed the largest rates by this factor, to avoid cancellation
_ADDA_CONVERGENCE_TOLERANCE = math.sqrt(EPS)  # convergence is quadratic, so the next change is below EPS


class ScatteringMatrices(NamedTuple):
    """The transmission and reflection matrices of a layer, each named for the direction of exit.

    The first two are for entry from below, and the last two for entry from above. Each may be a stack.
    """

    transmit_up: Any
    reflect_down: Any
    reflect_up: Any
    transmit_down: Any

    @classmethod
    def of(cls, exits: Any, rising: int) -> "ScatteringMatrices":
        """The four blocks of the matrix `exits`, whose first `rising` phases are the rising ones."""
        up, down = slice(rising), slice(rising, None)
        return cls(exits[..., up, up], exits[..., up, down], exits[..., down, up], exits[..., down, down])

    def crossings(self) -> Array:
        """The mean number of downward crossings of the interface between two such layers, by GTH.

        It is (I - reflect_up reflect_down)^-1, for one layer whose rows sum to 1.
        """
        escapes = self.transmit_down.sum(axis=1) + self.reflect_up @ self.transmit_up.sum(axis=1)
        returns = GTHFactorization(self.reflect_up @ self.reflect_down, escapes)
        return returns.solve_right(np.eye(len(escapes)))

    def doubled(self, crossings: Any) -> "ScatteringMatrices":
        """The matrices of two such layers, one on top of the other: the Redheffer star product."""
        from_below = self.transmit_up @ self.reflect_down @ crossings
        from_above = self.transmit_down @ crossings
        reflected_to_top = self.reflect_up @ self.transmit_up
        return ScatteringMatrices(
            transmit_up=self.transmit_up @ self.transmit_up + from_below @ reflected_to_top,
            reflect_down=self.reflect_down + from_below @ self.transmit_down,
            reflect_up=self.reflect_up + from_above @ reflected_to_top,
            transmit_down=from_above @ self.transmit_down,
        )

    def normalized(self) -> "ScatteringMatrices":
        """With rows that sum to 1. Otherwise the probability lost to rounding would double at every step."""
        from_below = (self.transmit_up.sum(axis=1) + self.reflect_down.sum(axis=1))[:, None]
        from_above = (self.reflect_up.sum(axis=1) + self.transmit_down.sum(axis=1))[:, None]
        return ScatteringMatrices(
            transmit_up=self.transmit_up / from_below,
            reflect_down=self.reflect_down / from_below,
            reflect_up=self.reflect_up / from_above,
            transmit_down=self.transmit_down / from_above,
        )


def _initial_layer(rates: Array, rising: int) -> ScatteringMatrices:
    """The initial matrices of ADDA, from a generalized Cayley transform of the generator."""
    outflow = rates.sum(axis=1)
    fastest = _PARAMETER_MARGIN * np.array([outflow[:rising].max(), outflow[rising:].max()])
    sizes = rising, len(rates) - rising
    own, other = fastest.repeat(sizes), fastest[::-1].repeat(sizes)
    jump = rates / own
    jump.flat[:: len(jump) + 1] = 1 - outflow / own
    return ScatteringMatrices.of(other[:, None] * GTHFactorization(rates, other).solve_right(jump), rising)


def psi_matrix(rates: Array, rising: int) -> Array:
    """Psi for a model with negative drift. The first `rising` phases rise; `rates` has a zero diagonal."""
    layer = _initial_layer(rates, rising)
    for _ in counted(range(_MAX_DOUBLINGS), "doublings"):
        crossings, transmitted = layer.crossings(), layer.transmit_up.sum(axis=1)
        if transmitted.max() <= _ADDA_CONVERGENCE_TOLERANCE:  # one more layer may complete Psi
            missing = layer.transmit_up @ layer.reflect_down @ crossings @ layer.transmit_down
            is_stochastic = (transmitted - missing.sum(axis=1)).max() <= EPS
            allowed = _ADDA_CONVERGENCE_TOLERANCE * layer.reflect_down + MIN_RELIABLE_PROBABILITY
            if is_stochastic and (missing <= allowed).all():
                return np.asarray(layer.reflect_down + missing)
        layer = layer.doubled(crossings).normalized()
    raise ConvergenceError(
        f"the fluid model's matrix Psi did not converge in {_MAX_DOUBLINGS} doubling steps"
    )


def _neumann_series_converges(inverse: Any) -> Any:
    """Given (I - X)^-1 for real X >= 0, whether the Neumann series I + X + X^2 + ... converges to it."""
    return (inverse.sum(axis=-1) > 0).all(axis=-1)


def discounted_psi_matrix(T: Any, rising: int, s: Any) -> Any:
    """Psi(s) for each matrix of the stack T, with time in the falling phases discounted at the matching `s`.

    The matrices include their diagonals, and need not be generators. If they and `s` are real, Psi(s) may be
    infinite, and is then returned as NaN. Complex arguments must be dominated, componentwise, by real ones
    for which it is finite.
    """
    size, is_real = T.shape[-1], np.isrealobj(T) and np.isrealobj(s)
    is_falling = np.arange(size) >= rising
    outflow = np.abs(T.diagonal(axis1=1, axis2=2))
    upper = _PARAMETER_MARGIN * outflow[:, ~is_falling].max()
    lower = _PARAMETER_MARGIN * outflow[:, is_falling].max(axis=1) + s - np.minimum(s.real, 0)
    T = T - (s[:, None] * is_falling)[:, :, None] * np.eye(size)
    own, other = np.where(is_falling, lower[:, None], upper), np.where(is_falling, upper, lower[:, None])
    resolvent = np.linalg.inv(other[:, :, None] * np.eye(size) - T)
    layer = ScatteringMatrices.of(resolvent * (own + other)[:, None, :] - np.eye(size), rising)
    Psi = np.full(layer.reflect_down.shape, np.nan, dtype=resolvent.dtype)
    active = np.arange(len(T))
    is_finite = _neumann_series_converges(resolvent) if is_real else np.ones(len(T), dtype=bool)
    for _ in range(_MAX_DISCOUNTED_DOUBLINGS):
        crossings = np.linalg.inv(np.eye(size - rising) - layer.reflect_up @ layer.reflect_down)
        if is_real:
            is_finite &= _neumann_series_converges(crossings)
        layer = layer.doubled(crossings)
        # The remaining error is of the order of the product of the two transmission norms.
        up = np.abs(layer.transmit_up).sum(axis=2).max(axis=1)
        down = np.abs(layer.transmit_down).sum(axis=2).max(axis=1)
        is_done = is_finite & (up * down <= EPS)
        Psi[active[is_done]] = layer.reflect_down[is_done]
        continues = is_finite & (up * down > EPS) & (up * down < 1 / MIN_RELIABLE_PROBABILITY)
        if not continues.any():
            break
        if not continues.all():
            layer = ScatteringMatrices(*(part[continues] for part in layer))
            active, is_finite = active[continues], is_finite[continues]
        balance = np.sqrt(down[continues] / up[continues])[:, None, None]
        transmit_up = layer.transmit_up * balance
        transmit_down = layer.transmit_down / balance
        layer = layer._replace(transmit_up=transmit_up, transmit_down=transmit_down)
    return Psi
