"""The matrix-exponential stationary distribution of a unit-rate fluid model with an infinite buffer.

The level is regulated at 0 and has negative drift. The mass above level x is y exp(K x) in the rising phases,
and y exp(K x) Psi in the falling ones. Here y is the stationary vector of the phase process restricted to the
rising phases, and K = T++ + Psi T-+.

As the load approaches 1, K becomes singular, and computing its diagonal suffers cancellation. But -y K is the
flow out of level 0, which is known without subtraction. The time reversal of K with respect to y is therefore
a sub-generator, whose exit rates are that flow divided by y. This gives a phase-type representation of the
level.

References
----------
S. Asmussen, "Stationary distributions for fluid flow models with or without Brownian noise", Stochastic
Models 11 (1995), 21-49.

V. Ramaswami, "Matrix analytic methods for stochastic fluid flows", Proceedings of the 16th International
Teletraffic Congress, 1999, 1019-1030.
"""

from functools import cached_property

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.chains.fluid.adda import psi_matrix
from qbdlib.numerics.gth import off_diagonal, stationary_vector
from qbdlib.numerics.tolerances import MIN_RELIABLE_PROBABILITY


class MatrixExponentialTail(Shareable):
    """The function x -> `mass` exp(K x), where `entering` = -`mass` K. The diagonal of K is ignored.

    Only the phases `kept` have positive mass. Among them, entry i is mass[i] times the probability that the
    absorbing `chain`, started in i, survives beyond x.
    """

    def __init__(self, K: Array, mass: Array, entering: Array) -> None:
        self.kept = kept = mass > MIN_RELIABLE_PROBABILITY * mass.max()
        if not kept.all():
            K, mass, entering = K[np.ix_(kept, kept)], mass[kept], entering[kept]
        self.mass, self.entering = mass, entering
        self.chain = AbsorbingChain(off_diagonal(K.T * mass / mass[:, None]), entering / mass)

    @property
    def K(self) -> Array:
        """K on the phases kept, including its diagonal."""
        rates = self.chain.rates.T * self.mass / self.mass[:, None]
        return np.asarray(rates - np.diag(self.chain.outflow))

    @cached_property
    def integral(self) -> Array:
        """`mass` (-K)^-1, the first moment of the level."""
        return self.mass * self.chain.solve_right(np.ones(self.chain.size))


class InfiniteFluid(Shareable):
    """The matrices Psi, K and U of a fluid model on [0, inf), and its stationary distribution.

    The first `rising` phases rise. `rates` has a zero diagonal, and `theta` is its stationary vector. `drift`
    is the sum of `theta` over the falling phases minus that over the rising ones, and must be positive.
    """

    def __init__(self, rates: Array, rising: int, theta: Array, drift: float) -> None:
        up, down = slice(rising), slice(rising, None)
        self.falling_to_rising = rates[down, up]
        self.Psi = psi_matrix(rates, rising)
        self.K = rates[up, up] + self.Psi @ self.falling_to_rising
        """Only its off-diagonal entries are valid."""
        self.U = off_diagonal(rates[down, down] + self.falling_to_rising @ self.Psi)
        """The transition rates of the downward record process: the phase at each new minimum of the level."""
        self.mass_at_zero = drift * stationary_vector(self.U)
        self.above = MatrixExponentialTail(self.K, theta[up], self.mass_at_zero @ self.falling_to_rising)
        falling_mass = self.mass_at_zero + theta[up] @ self.Psi
        self.residual = float(np.abs(falling_mass - theta[down]).sum() / falling_mass.sum())
