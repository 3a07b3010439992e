"""A drop's sojourn in a buffer with a capacity, when the outflow depends on the phase.

The drop is still there at time t if the outflow so far, Y(t), is less than the level that it found. So the
distribution of Y(t) is integrated over that level. A drop that finds the buffer full, and sees no change of
the outflow, stays for a fixed time, so the sojourn has atoms. The error is absolute, about 1e-12.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.transient.accumulated_reward import Reward
from qbdlib.distributions.mixed import LEAST_DIFFERENCE, TIE, Atoms, Mixed
from qbdlib.distributions.panels import gauss, resolve
from qbdlib.numerics.communicating_classes import States
from qbdlib.numerics.gth import off_diagonal
from qbdlib.queues.fluid.finite_buffer_level import Profile
from qbdlib.queues.fluid.model import FluidModel

_DISCOUNTS = 1, 4, 16, 64  # over the capacity, for Chernoff's bound
_NOTHING_LEFT = 1e-18
_EARLIEST = 1e-9  # of the mean, where the density is that at 0


class Draining(Mixed):
    _tolerance = 1e-9
    _costly = True

    def __init__(
        self, queue: FluidModel, used: States, profile: Profile, throughput: float, mean: float
    ) -> None:
        self._used, self._profile, self._mean, self._capacity = used, profile, mean, profile.capacity
        self._Q, self._outflow = queue.Q[np.ix_(used, used)], queue.outflow[used]
        self._seen = queue.inflow[used] / throughput
        self._full = profile.full[used] * self._outflow / throughput
        self._at_once = float(profile.empty[used] @ self._seen)
        self._reward = Reward(off_diagonal(self._Q), self._outflow)
        self._last: tuple[bytes, Array] = b"", np.zeros((0, 2))

    def _found(self, levels: Array) -> Array:
        """The density of the level that a drop finds, by phase."""
        return self._profile.densities(levels)[:, self._used] * self._seen

    @cached_property
    def _edges(self) -> Array:
        return resolve(lambda x: self._found(x).sum(axis=1), self._profile.edges, floor=_NOTHING_LEFT).edges

    def _unchanged(self, phases: States, t: float) -> Array:
        """The chance of keeping to these phases, from each of them."""
        return np.asarray(expm(self._Q[np.ix_(phases, phases)] * t).sum(axis=1).clip(0))

    def _is_over(self, t: float) -> bool:
        """By Chernoff's bound on the chance that Y(t) is less than the capacity."""
        for discount in _DISCOUNTS:
            discounted = self._Q - np.diag(self._outflow * discount / self._capacity)
            if math.exp(discount) * expm(discounted * t).sum(axis=1).max() < _NOTHING_LEFT:
                return True
        return bool(t >= self._end() * (1 - TIE))

    def _at_time(self, t: float) -> tuple[float, float]:
        """The tail and the density."""
        if self._is_over(t):
            return 0.0, 0.0
        reward, capacity = self._reward, self._capacity
        reached = reward.speeds * t
        polynomials = reward.polynomials(t)
        tail = density = 0.0
        if reached[-1] < capacity * (1 - TIE):
            tail = self._profile.masses(reached[-1:])[1][0, self._used] @ self._seen + self._full.sum()
        # Panels of equal width in this angle follow the spread of a binomial share.
        shares = np.sin(np.linspace(0, math.pi / 2, math.ceil(math.sqrt(reward.clock * t)) + 2)) ** 2
        for h in np.flatnonzero(reached[:-1] < capacity * (1 - TIE)).tolist():
            low, high = reached[h : h + 2]
            edges = np.unique(
                np.append(low + shares * (high - low), self._edges).clip(low, min(high, capacity))
            )
            levels, weights = (part.ravel() for part in gauss(edges[:-1], edges[1:]))
            masses = weights[:, None] * self._found(levels)
            if high >= capacity * (1 - TIE):
                levels, masses = np.append(levels, capacity), np.vstack([masses, self._full])
            short, changes = reward.between(polynomials, h, t, levels)
            tail += (masses * short).sum()
            density -= (masses * changes).sum()
        for speed, phases in zip(reward.speeds, reward.groups, strict=True):
            if 0 < speed * t < capacity:
                density += speed * self._found(np.array([speed * t]))[0, phases] @ self._unchanged(phases, t)
        return tail, density

    def _read(self, x: Array) -> Array:
        """The search for a quantile asks for both columns at the same points, so the last are kept."""
        points, values = self._last
        if points != x.tobytes():
            times = np.maximum(x, _EARLIEST * self._mean)
            values = np.array([self._at_time(t) for t in counted(times.tolist(), "points", len(x))])
            values[:, 0] += values[:, 1] * (times - x)
            self._last = x.tobytes(), values
        return values

    def _sf(self, x: Array) -> Array:
        return np.where(x > 0, self._read(x)[:, 0], 1 - self._at_once)

    def _density(self, x: Array) -> Array:
        return self._read(x)[:, 1]

    def _least_trusted(self, part: str, x: Array) -> float:
        return LEAST_DIFFERENCE / (self._mean if part == "density" else 1)

    def _atoms(self, upto: float) -> Atoms:
        points, masses = [0.0], [self._at_once]
        for speed, phases in reversed(list(zip(self._reward.speeds, self._reward.groups, strict=True))):
            if speed > 0:
                points.append(self._capacity / speed)
                masses.append(float(self._full[phases] @ self._unchanged(phases, points[-1])))
        held = np.array(masses) > 0
        return Atoms(np.array(points)[held], np.array(masses)[held]).up_to(upto)

    def _corners(self, upto: float) -> Array:
        return np.asarray(self._capacity / self._reward.speeds[self._reward.speeds > 0])

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else super()._moment(k)

    def _beginning(self) -> float:
        return self._capacity / self._outflow.max() if self._profile.is_always_full else 0.0

    def _end(self) -> float:
        return self._capacity / self._outflow.min() if self._outflow.min() else math.inf
