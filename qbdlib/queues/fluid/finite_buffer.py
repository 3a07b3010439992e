"""The stationary solution of a Markov-modulated fluid queue with a finite buffer."""

from functools import cached_property

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib.distributions.base import Distribution
from qbdlib.distributions.mixed import Atoms, MixedDistribution
from qbdlib.errors import warn
from qbdlib.numerics.tolerances import ACCURACY_FLOOR, TIME_TIE_TOLERANCE
from qbdlib.queues.fluid.finite_buffer_level import FiniteBufferDensity
from qbdlib.queues.fluid.infinite_buffer import InfiniteBufferSolution
from qbdlib.queues.fluid.model import FluidModel
from qbdlib.queues.fluid.solution import FluidSolution, UnitRateModel
from qbdlib.queues.station.measures.waiting.bmap_ph_c import LazyMatrixExponentialTime

_ROUNDING_WARNING_LEVEL = 1e-6  # a larger estimated relative error gives a warning
# P(full) bounds the error of treating the buffer as infinite. A probability is trusted if it is this many
# times larger.
_FULL_BUFFER_SAFETY_FACTOR = 1e9
_NEGLIGIBLE_FULL_RATIO = 1e-20  # below this P(full) / P(partly full), the sojourn time ignores the capacity


class _WeightedLevel(MixedDistribution):
    """The distribution of level / `speed`, as seen by arriving fluid.

    Each phase is weighted by its rate in `arrival_rates`, or in `admitted` while the buffer is full. With
    unit weights and unit speed, this is the time-stationary distribution of the level.
    """

    _cdf_is_difference = False

    def __init__(
        self, density: FiniteBufferDensity, arrival_rates: Array, admitted: Array, speed: float
    ) -> None:
        total = (density.empty + density.inside) @ arrival_rates + density.full @ admitted
        self._profile, self._weights, self._speed = density, arrival_rates / total, speed
        self._effective_max = density.capacity / speed
        self._at_ends = np.array([density.empty @ arrival_rates, density.full @ admitted]) / total
        self._mean = float(density.moment @ self._weights / speed + self._at_ends[1] * self._effective_max)

    def _is_inside(self, x: Array) -> Array:
        return np.asarray(x < self._effective_max * (1 - TIME_TIE_TOLERANCE * (self._speed != 1)))

    def _sf(self, x: Array) -> Array:
        above = self._profile.masses(x * self._speed)[1] @ self._weights
        return np.where(self._is_inside(x), above + self._at_ends[1], 0)

    def _cdf(self, x: Array) -> Array:
        below = self._profile.masses(x * self._speed)[0] @ self._weights
        return np.where(self._is_inside(x), below + self._at_ends[0], 1)

    def _density(self, x: Array) -> Array:
        return np.asarray(self._speed * self._profile.densities(x * self._speed) @ self._weights)

    def _atoms(self, upto: float) -> Atoms:
        positive = self._at_ends > 0
        return Atoms(np.array([0, self._effective_max])[positive], self._at_ends[positive]).up_to(upto)

    def _breakpoints(self, upto: float) -> Array:
        return self._profile.edges / self._speed

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else super()._moment(k)

    def _support_min(self) -> float:
        return self._effective_max if self._profile.is_always_full else 0.0

    def _support_max(self) -> float:
        return self._effective_max


class FiniteBufferSolution(FluidSolution):
    """The solution of a fluid queue with a finite buffer."""

    def __init__(self, queue: FluidModel, unit: UnitRateModel, capacity: float) -> None:
        density = FiniteBufferDensity(queue, unit, capacity)
        self._unit, self._profile = unit, density
        # The drift has a rounding error of EPS times the flows. It matters at a large capacity near load 1.
        load = queue.load
        transitions = capacity * float(unit.theta @ unit.rates.sum(axis=1) / unit.theta.sum())
        if (error := EPS * min(transitions, 1 / max(abs(1 - load), EPS))) > _ROUNDING_WARNING_LEVEL:
            warn(
                f"the load is so close to 1, and the capacity so large, that rounding alone causes a "
                f"relative error of {error:.0e}"
            )
        marginal = density.empty + density.inside + density.full
        super().__init__(queue, density.empty, density.full, float(np.abs(marginal - queue.stationary).sum()))

    def _above(self, x: Array) -> Array:
        return self._profile.masses(x)[1] + self.full

    @cached_property
    def level(self) -> Distribution:
        ones = np.ones(len(self.full))
        return _WeightedLevel(self._profile, ones, ones, speed=1.0)

    @cached_property
    def sojourn_time(self) -> Distribution:
        queue, density = self.queue, self._profile
        outflow = queue.outflow[self._unit.recurrent_phases]
        if outflow.min() == outflow.max():
            return _WeightedLevel(density, queue.inflow, queue.outflow, float(outflow[0]))
        mean = self.level.mean() / self.throughput  # Little's law
        if queue.load < 1 and self.full.sum() < _NEGLIGIBLE_FULL_RATIO * density.inside.sum():
            atom = float(self.empty @ queue.inflow) / self.throughput
            floor = max(_FULL_BUFFER_SAFETY_FACTOR * float(self.full.sum()), ACCURACY_FLOOR)
            infinite_buffer = InfiniteBufferSolution(queue, self._unit)
            return LazyMatrixExponentialTime(mean, atom, infinite_buffer.sojourn_form, floor)
        from qbdlib.queues.fluid.finite_buffer_sojourn import FiniteBufferSojournTime

        return FiniteBufferSojournTime(queue, self._unit.recurrent_phases, density, self.throughput, mean)
