"""The solution of a buffer with a capacity."""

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

_PROMISED = 1e-6
_CLEAR_OF_THE_TOP = 1e9  # times the share of time that it is full, which bounds the error of ignoring that
_NEVER_FULL = 1e-20  # of the time with any fluid


class _Found(Mixed):
    """The level over `speed`, as found by drops that come at the rates `seen`; when full, `admitted`."""

    _cdf_is_difference = False

    def __init__(self, profile: Profile, seen: Array, admitted: Array, speed: float) -> None:
        total = (profile.empty + profile.inside) @ seen + profile.full @ admitted
        self._profile, self._seen, self._speed = profile, seen / total, speed
        self._largest = profile.capacity / speed
        self._at_ends = np.array([profile.empty @ seen, profile.full @ admitted]) / total
        self._mean = float(profile.moment @ self._seen / speed + self._at_ends[1] * self._largest)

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
        held = self._at_ends > 0
        return Atoms(np.array([0, self._largest])[held], self._at_ends[held]).up_to(upto)

    def _corners(self, upto: float) -> Array:
        return self._profile.edges / self._speed

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else super()._moment(k)

    def _beginning(self) -> float:
        return self._largest if self._profile.is_always_full else 0.0

    def _end(self) -> float:
        return self._largest


class Bounded(FluidSolution):
    def __init__(self, queue: FluidModel, unit: UnitSpeed, capacity: float) -> None:
        self._unit, self._profile = unit, (profile := Profile(queue, unit, capacity))
        # The drift is known to a rounding of the flows. That matters if the level can wander far.
        load, turns = queue.load, capacity * float(unit.shares @ unit.rates.sum(axis=1) / unit.shares.sum())
        if (error := EPS * min(turns, 1 / max(abs(1 - load), EPS))) > _PROMISED:
            message = (
                f"the load is so near to 1, and the capacity so large, that rounding alone moves results by "
                f"{error:.0e} of their size"
            )
            warn(message)
        shares = profile.empty + profile.inside + profile.full
        super().__init__(queue, profile.empty, profile.full, float(np.abs(shares - queue.stationary).sum()))

    def _above(self, x: Array) -> Array:
        return self._profile.masses(x)[1] + self.full

    @cached_property
    def level(self) -> Distribution:
        always = np.ones(len(self.full))
        return _Found(self._profile, always, always, speed=1.0)

    @cached_property
    def sojourn_time(self) -> Distribution:
        queue, profile = self.queue, self._profile
        outflow = queue.outflow[self._unit.used]
        if outflow.min() == outflow.max():
            return _Found(profile, queue.inflow, queue.outflow, float(outflow[0]))
        mean = self.level.mean() / self.throughput  # Little's law
        if queue.load < 1 and self.full.sum() < _NEVER_FULL * profile.inside.sum():
            atom = float(self.empty @ queue.inflow) / self.throughput
            floor = max(_CLEAR_OF_THE_TOP * float(self.full.sum()), FLOOR)
            return ChainTime(mean, atom, Unbounded(queue, self._unit).sojourn_form, floor)
        from qbdlib.queues.fluid.finite_buffer_sojourn import Draining

        return Draining(queue, self._unit.used, profile, self.throughput, mean)
