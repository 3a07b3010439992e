"""The joint stationary distribution of level and phase in a fluid queue with a finite buffer.

The interior of the buffer is a `FiniteFluid`. The chain censored on the two boundaries, empty and full, gives
the atoms there and the flows into the interior (da Silva Soares and Latouche, 2006).

References
----------
A. da Silva Soares and G. Latouche, "Matrix-analytic methods for fluid queues with finite buffers",
Performance Evaluation 63 (2006), 295-314.
"""

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.chains.fluid.finite_buffer import FiniteFluid
from qbdlib.distributions.piecewise_polynomial import graded_edges
from qbdlib.numerics.gth import stationary_vector
from qbdlib.queues.fluid.model import FluidModel
from qbdlib.queues.fluid.solution import UnitRateModel


class FiniteBufferDensity(Shareable):
    """The stationary distribution by phase: the atoms `empty` and `full`, and the density between them.

    `inside` is the integral of the density, and `moment` is its first moment.
    """

    def __init__(self, queue: FluidModel, unit: UnitRateModel, capacity: float) -> None:
        self.capacity, self._real_time = capacity, unit.real_time
        rates, up = unit.rates, np.arange(len(unit.rates)) < unit.rising
        self.is_always_full = bool(up.all())
        self.empty = self.inside = self.moment = np.zeros(len(queue.Q))
        self.full, self.edges = queue.stationary, np.array([0, capacity])
        if self.is_always_full:
            return
        outflow = rates.sum(axis=1)
        self._interior = FiniteFluid(rates - np.diag(outflow), unit.rising, capacity)
        self.edges = graded_edges(capacity, min(1 / outflow.max(), capacity), capacity)
        # In the censored chain, the buffer is full in a rising phase and empty in a falling one.
        # A transition that reverses the direction leaves the boundary.
        reversals = rates * (up[:, None] != up)
        at_boundaries = stationary_vector(rates - reversals + reversals @ self._interior.exits)
        inside, moment = self._interior.moments(at_boundaries @ reversals)
        scale = 1 / ((at_boundaries + inside) @ unit.real_time).sum()
        self._entering = scale * at_boundaries @ reversals
        parts = scale * np.array([at_boundaries * ~up, at_boundaries * up, inside, moment]) @ unit.real_time
        self.empty, self.full, self.inside, self.moment = parts

    def densities(self, x: Array) -> Array:
        if self.is_always_full:
            return np.zeros((len(x), len(self.full)))
        return self._interior.densities(self._entering, x) @ self._real_time

    def masses(self, x: Array) -> tuple[Array, Array]:
        """The mass by phase below and above each x, excluding the atoms."""
        if self.is_always_full:
            return self.densities(x), self.densities(x)
        below, above = self._interior.masses(self._entering, x)
        return below @ self._real_time, above @ self._real_time
