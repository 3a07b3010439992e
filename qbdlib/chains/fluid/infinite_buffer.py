"""The stationary law of a level that moves at unit speed above a floor, and drifts down.

The mass above the level x is y exp(K x) in the rising phases, and that times Psi in the falling ones. Here y
is the rising phases' stationary share, and K = T++ + Psi T-+.

As the load nears 1, K nears a singular matrix, so its diagonal cannot be trusted. But -y K is the flow off
the floor, which is known without subtraction. So K, reversed in time with respect to y, is the generator of
an absorbing chain whose exits are that flow over y, and the level is phase-type.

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

_NEGLIGIBLE = 1e-290


class Above(Shareable):
    """x -> `mass` exp(K x), where `entering` = -`mass` K. The diagonal of K is not read.

    Only the phases `kept` have any mass. On them, entry i of that row is mass[i] times the chance that
    `chain`, started in i, lasts beyond x.
    """

    def __init__(self, K: Array, mass: Array, entering: Array) -> None:
        self.kept = kept = mass > _NEGLIGIBLE * mass.max()
        if not kept.all():
            K, mass, entering = K[np.ix_(kept, kept)], mass[kept], entering[kept]
        self.mass, self.entering = mass, entering
        self.chain = AbsorbingChain(off_diagonal(K.T * mass / mass[:, None]), entering / mass)

    @property
    def K(self) -> Array:
        """On the phases kept, with its diagonal."""
        rates = self.chain.rates.T * self.mass / self.mass[:, None]
        return np.asarray(rates - np.diag(self.chain.outflow))

    @cached_property
    def integral(self) -> Array:
        """`mass` (-K)^-1, the first moment of the level."""
        return self.mass * self.chain.right(np.ones(self.chain.size))


class InfiniteFluid(Shareable):
    """The first `rising` phases go up. `shares` is stationary for the `rates`, which have no diagonal.

    `drift` is the falling phases' share less the rising ones', and is positive.
    """

    def __init__(self, rates: Array, rising: int, shares: Array, drift: float) -> None:
        up, down = slice(rising), slice(rising, None)
        self.turning_up = rates[down, up]
        self.Psi = psi_matrix(rates, rising)
        self.K = rates[up, up] + self.Psi @ self.turning_up
        """But for its diagonal."""
        self.U = off_diagonal(rates[down, down] + self.turning_up @ self.Psi)
        """The rates at which the phase changes as the level sets new records downwards."""
        self.at_floor = drift * stationary_vector(self.U)
        self.above = Above(self.K, shares[up], self.at_floor @ self.turning_up)
        found = self.at_floor + shares[up] @ self.Psi
        self.residual = float(np.abs(found - shares[down]).sum() / found.sum())
