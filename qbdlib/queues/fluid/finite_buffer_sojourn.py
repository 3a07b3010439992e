"""The sojourn time of fluid in a finite buffer whose outflow rate depends on the phase.

A fluid particle is still in the buffer at time t if the accumulated outflow Y(t) is less than the level that
it found on arrival. The distribution of Y(t), from Sericola's algorithm, is therefore integrated over that
level. A particle that finds the buffer full and sees no change in the outflow rate stays for a fixed time, so
the sojourn time has atoms. The absolute error is about 1e-12.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.transient.accumulated_reward import AccumulatedReward
from qbdlib.distributions.mixed import Atoms, MixedDistribution
from qbdlib.distributions.piecewise_polynomial import gauss_legendre, interpolate_adaptively
from qbdlib.numerics.communicating_classes import States
from qbdlib.numerics.gth import off_diagonal
from qbdlib.numerics.tolerances import MIN_ACCURATE_DIFFERENCE, TIME_TIE_TOLERANCE
from qbdlib.queues.fluid.finite_buffer_level import FiniteBufferDensity
from qbdlib.queues.fluid.model import FluidModel

_CHERNOFF_EXPONENTS = 1, 4, 16, 64  # tried in the Chernoff bound, in units of 1 / capacity
_NEGLIGIBLE_TAIL_MASS = 1e-18  # far below the absolute error, so it is treated as 0
_MIN_TIME_FRACTION = 1e-9  # of the mean; the density at an earlier time is taken at this one


class FiniteBufferSojournTime(MixedDistribution):
    """The sojourn time distribution of admitted fluid. `used` lists the recurrent phases."""

    _quadrature_tolerance = 1e-9
    _has_costly_tail = True

    def __init__(
        self,
        queue: FluidModel,
        used: States,
        level_density: FiniteBufferDensity,
        throughput: float,
        mean: float,
    ) -> None:
        self._used = used
        self._profile = level_density
        self._mean = mean
        self._capacity = level_density.capacity
        self._Q, self._outflow = queue.Q[np.ix_(used, used)], queue.outflow[used]
        self._arrival_weights = queue.inflow[used] / throughput
        self._full = level_density.full[used] * self._outflow / throughput
        self._atom_at_zero = float(level_density.empty[used] @ self._arrival_weights)
        self._reward = AccumulatedReward(off_diagonal(self._Q), self._outflow)
        self._last: tuple[bytes, Array] = b"", np.zeros((0, 2))

    def _arrival_density(self, levels: Array) -> Array:
        """The density, by phase, of the level seen by arriving fluid."""
        return self._profile.densities(levels)[:, self._used] * self._arrival_weights

    @cached_property
    def _edges(self) -> Array:
        def total_density(levels: Array) -> Array:
            return np.asarray(self._arrival_density(levels).sum(axis=1))

        return interpolate_adaptively(total_density, self._profile.edges, floor=_NEGLIGIBLE_TAIL_MASS).edges

    def _stay_probability(self, phases: States, t: float) -> Array:
        """The probability of staying within these phases for a time t, starting from each of them."""
        return np.asarray(expm(self._Q[np.ix_(phases, phases)] * t).sum(axis=1).clip(0))

    def _is_tail_negligible(self, t: float) -> bool:
        """Whether P(sojourn > t) is negligible, by a Chernoff bound on P(Y(t) < capacity)."""
        for discount in _CHERNOFF_EXPONENTS:
            discounted = self._Q - np.diag(self._outflow * discount / self._capacity)
            if math.exp(discount) * expm(discounted * t).sum(axis=1).max() < _NEGLIGIBLE_TAIL_MASS:
                return True
        return bool(t >= self._support_max() * (1 - TIME_TIE_TOLERANCE))

    def _at_time(self, t: float) -> tuple[float, float]:
        """The survival function and the density at t."""
        if self._is_tail_negligible(t):
            return 0.0, 0.0
        reward, capacity = self._reward, self._capacity
        reached = reward.reward_rates * t
        polynomials = reward.polynomials(t)
        tail = density = 0.0
        if reached[-1] < capacity * (1 - TIME_TIE_TOLERANCE):
            above = self._profile.masses(reached[-1:])[1][0, self._used]
            tail = above @ self._arrival_weights + self._full.sum()
        # The panels are uniform after the arcsine transform, which stabilizes a binomial variance.
        n_edges = math.ceil(math.sqrt(reward.uniformization_rate * t)) + 2
        fractions = np.sin(np.linspace(0, math.pi / 2, n_edges)) ** 2
        for h in np.flatnonzero(reached[:-1] < capacity * (1 - TIME_TIE_TOLERANCE)).tolist():
            low, high = reached[h : h + 2]
            candidates = np.append(low + fractions * (high - low), self._edges)
            edges = np.unique(candidates.clip(low, min(high, capacity)))
            levels, weights = (part.ravel() for part in gauss_legendre(edges[:-1], edges[1:]))
            masses = weights[:, None] * self._arrival_density(levels)
            if high >= capacity * (1 - TIME_TIE_TOLERANCE):
                levels, masses = np.append(levels, capacity), np.vstack([masses, self._full])
            remaining, derivatives = reward.between(polynomials, h, t, levels)
            tail += (masses * remaining).sum()
            density -= (masses * derivatives).sum()
        for rate, phases in zip(reward.reward_rates, reward.groups, strict=True):
            if 0 < rate * t < capacity:
                at_arrival = self._arrival_density(np.array([rate * t]))[0, phases]
                density += rate * at_arrival @ self._stay_probability(phases, t)
        return tail, density

    def _read(self, x: Array) -> Array:
        """Two columns: the survival function and the density.

        The last result is cached, because the quantile search asks for both at the same points.
        """
        points, values = self._last
        if points != x.tobytes():
            times = np.maximum(x, _MIN_TIME_FRACTION * self._mean)
            values = np.array([self._at_time(t) for t in counted(times.tolist(), "points", len(x))])
            values[:, 0] += values[:, 1] * (times - x)
            self._last = x.tobytes(), values
        return values

    def _sf(self, x: Array) -> Array:
        return np.where(x > 0, self._read(x)[:, 0], 1 - self._atom_at_zero)

    def _density(self, x: Array) -> Array:
        return self._read(x)[:, 1]

    def _min_accurate_value(self, part: str, x: Array) -> float:
        return MIN_ACCURATE_DIFFERENCE / (self._mean if part == "density" else 1)

    def _atoms(self, upto: float) -> Atoms:
        points, masses = [0.0], [self._atom_at_zero]
        for rate, phases in reversed(list(zip(self._reward.reward_rates, self._reward.groups, strict=True))):
            if rate > 0:
                points.append(self._capacity / rate)
                masses.append(float(self._full[phases] @ self._stay_probability(phases, points[-1])))
        positive = np.array(masses) > 0
        return Atoms(np.array(points)[positive], np.array(masses)[positive]).up_to(upto)

    def _breakpoints(self, upto: float) -> Array:
        return np.asarray(self._capacity / self._reward.reward_rates[self._reward.reward_rates > 0])

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else super()._moment(k)

    def _support_min(self) -> float:
        return self._capacity / self._outflow.max() if self._profile.is_always_full else 0.0

    def _support_max(self) -> float:
        return self._capacity / self._outflow.min() if self._outflow.min() else math.inf
