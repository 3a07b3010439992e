"""The stationary solution of a Markov-modulated fluid queue with a finite buffer."""

from functools import cached_property

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib.distributions.base import Distribution
from qbdlib.distributions.expectation import FLOOR
from qbdlib.distributions.mixed import TIE, Atoms, Mixed
from qbdlib.errors import warn
from qbdlib.queues.fluid.finite_buffer_level import Profile
from qbdlib.queues.fluid.infinite_buffer import Unbounded
from qbdlib.queues.fluid.model import FluidModel
from qbdlib.queues.fluid.solution import FluidSolution, UnitSpeed
from qbdlib.queues.station.measures.waiting.bmap_ph_c import ChainTime

_PROMISED = 1e-6  # a larger estimated relative error gives a warning
# P(full) bounds the error of treating the buffer as infinite. A probability is trusted if it is this many
# times larger.
_CLEAR_OF_THE_TOP = 1e9
_NEVER_FULL = 1e-20  # below this P(full) / P(partly full), the sojourn time ignores the capacity


class _Found(Mixed):
    """The distribution of level / `speed`, as seen by arriving fluid.

    Each phase is weighted by its rate in `arrival_rates`, or in `admitted` while the buffer is full. With
    unit weights and unit speed, this is the time-stationary distribution of the level.
    """

    _cdf_is_difference = False

    def __init__(self, density: Profile, arrival_rates: Array, admitted: Array, speed: float) -> None:
        total = (density.empty + density.inside) @ arrival_rates + density.full @ admitted
        self._profile, self._seen, self._speed = density, arrival_rates / total, speed
        self._largest = density.capacity / speed
        self._at_ends = np.array([density.empty @ arrival_rates, density.full @ admitted]) / total
        self._mean = float(density.moment @ self._seen / speed + self._at_ends[1] * self._largest)

    def _is_inside(self, x: Array) -> Array:
        return np.asarray(x < self._largest * (1 - TIE * (self._speed != 1)))

    def _sf(self, x: Array) -> Array:
        above = self._profile.masses(x * self._speed)[1] @ self._seen
        return np.where(self._is_inside(x), above + self._at_ends[1], 0)

    def _cdf(self, x: Array) -> Array:
        below = self._profile.masses(x * self._speed)[0] @ self._seen
        return np.where(self._is_inside(x), below + self._at_ends[0], 1)

    def _density(self, x: Array) -> Array:
        return np.asarray(self._speed * self._profile.densities(x * self._speed) @ self._seen)

    def _atoms(self, upto: float) -> Atoms:
        positive = self._at_ends > 0
        return Atoms(np.array([0, self._largest])[positive], self._at_ends[positive]).up_to(upto)

    def _corners(self, upto: float) -> Array:
        return self._profile.edges / self._speed

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else super()._moment(k)

    def _beginning(self) -> float:
        return self._largest if self._profile.is_always_full else 0.0

    def _end(self) -> float:
        return self._largest


class Bounded(FluidSolution):
    """The solution of a fluid queue with a finite buffer."""

    def __init__(self, queue: FluidModel, unit: UnitSpeed, capacity: float) -> None:
        self._unit, self._profile = unit, (density := Profile(queue, unit, capacity))
        # The drift has a rounding error of EPS times the flows. It matters at a large capacity near load 1.
        load = queue.load
        transitions = capacity * float(unit.shares @ unit.rates.sum(axis=1) / unit.shares.sum())
        if (error := EPS * min(transitions, 1 / max(abs(1 - load), EPS))) > _PROMISED:
            message = (
                f"the load is so close to 1, and the capacity so large, that rounding alone causes a "
                f"relative error of {error:.0e}"
            )
            warn(message)
        marginal = density.empty + density.inside + density.full
        super().__init__(queue, density.empty, density.full, float(np.abs(marginal - queue.stationary).sum()))

    def _above(self, x: Array) -> Array:
        return self._profile.masses(x)[1] + self.full

    @cached_property
    def level(self) -> Distribution:
        ones = np.ones(len(self.full))
        return _Found(self._profile, ones, ones, speed=1.0)

    @cached_property
    def sojourn_time(self) -> Distribution:
        queue, density = self.queue, self._profile
        outflow = queue.outflow[self._unit.used]
        if outflow.min() == outflow.max():
            return _Found(density, queue.inflow, queue.outflow, float(outflow[0]))
        mean = self.level.mean() / self.throughput  # Little's law
        if queue.load < 1 and self.full.sum() < _NEVER_FULL * density.inside.sum():
            atom = float(self.empty @ queue.inflow) / self.throughput
            floor = max(_CLEAR_OF_THE_TOP * float(self.full.sum()), FLOOR)
            return ChainTime(mean, atom, Unbounded(queue, self._unit).sojourn_form, floor)
        from qbdlib.queues.fluid.finite_buffer_sojourn import Draining

        return Draining(queue, self._unit.used, density, self.throughput, mean)
