"""Waiting and sojourn times with general patience and exponential servers, from the virtual waiting time.

The virtual (offered) waiting time V is the waiting time of a customer with infinite patience. It is
independent of the customer's own patience. The actual waiting time W is the minimum of the two, so
P(W > t) = P(V > t) P(patience > t).
"""

from functools import cached_property

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array, require_memory
from qbdlib.distributions.mixed import NO_ATOMS, Atoms, MixedDistribution
from qbdlib.distributions.piecewise_polynomial import (
    PiecewiseChebyshev,
    gauss_legendre,
    interpolate_adaptively,
)
from qbdlib.processes import PH
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.queues.station.measures.general_solution import OutcomeProbabilities

_MAX_PANEL_WIDTH = 4  # mean service times; over such a panel, Gauss quadrature resolves exp(-mu t)


class VirtualWaitingTime(Shareable):
    """The distribution of V: an atom `no_wait` at 0, a `density`, and a remaining mass `tail_mass`.

    The remaining mass lies beyond the range of the density, where every customer abandons.
    """

    def __init__(
        self,
        no_wait: float,
        density: PiecewiseChebyshev,
        tail_mass: float,
        patience: PH | GeneralDistribution,
        service_rate: float,
    ) -> None:
        self.no_wait, self.density, self._tail_mass = no_wait, density, tail_mass
        self.patience, self.service_rate = patience, service_rate
        self.served = interpolate_adaptively(lambda x: density(x) * patience.sf(x), density.edges)
        abandoned = interpolate_adaptively(lambda x: density(x) * patience.cdf(x), density.edges)
        waits = (density.total + tail_mass) * patience.sf(0)
        abandons = abandoned.total + tail_mass
        self.outcomes = OutcomeProbabilities(waits, no_wait + self.served.total, abandons=abandons)

    def sf(self, t: Array) -> Array:
        """P(V > t)."""
        return self.density.integral_from(t) + self._tail_mass

    def service_level(self, t: Array) -> Array:
        """The probability that service starts within time t of arrival."""
        return self.no_wait + self.served.integral_to(t)

    def abandonment_density(self, t: Array) -> Array:
        """The defective density of the time from arrival to abandonment."""
        virtual_sf = self.sf(t)
        return np.asarray(virtual_sf * np.where(virtual_sf > 0, self.patience.pdf(t), 0))

    def abandonment_atoms(self, upto: float) -> Atoms:
        """The atoms of the time to abandonment. The first is at 0, and may have zero mass."""
        patience = self.patience
        points, masses = patience.atoms.up_to(upto) if isinstance(patience, GeneralDistribution) else NO_ATOMS
        points, masses = np.append(0, points[points > 0]), np.append(patience.cdf(0), masses[points > 0])
        return Atoms(points, masses * self.sf(points))

    def _entering_service(self, starts: Array, ends: Array) -> Array:
        """The probability that service starts in each interval and is still in progress at its end."""
        nodes, weights = gauss_legendre(starts, np.minimum(ends, self.served.edges[-1]))
        density = self.served(nodes.ravel()).reshape(nodes.shape)
        service_sf = np.exp(self.service_rate * (nodes - ends[:, None]))
        return np.asarray((weights * density * service_sf).sum(axis=1))

    @cached_property
    def _in_service_on_grid(self) -> tuple[Array, Array]:
        """A grid fine enough for quadrature, and the probability of being in service at each of its times."""
        edges, rate = self.served.edges, self.service_rate
        panels = np.where(self.served.masses > 0, np.ceil(np.diff(edges) * rate / _MAX_PANEL_WIDTH), 1)
        advice = "use its mean, or the waiting-time distribution"
        require_memory(3000 * panels.sum(), "the sojourn-time distribution", advice)
        times = np.interp(np.arange(panels.sum() + 1), np.append(0, np.cumsum(panels)), edges)
        probabilities = [self.no_wait]
        staying_by_panel = np.exp(-rate * np.diff(times))
        entering_by_panel = self._entering_service(times[:-1], times[1:])
        for staying, entering in zip(staying_by_panel, entering_by_panel, strict=True):
            probabilities.append(probabilities[-1] * staying + entering)
        return times, np.array(probabilities)

    def in_service(self, t: Array) -> Array:
        """The probability that a customer is in service at time t after arrival."""
        times, probabilities = self._in_service_on_grid
        last = np.searchsorted(times, t, side="right") - 1
        staying = probabilities[last] * np.exp(self.service_rate * (times[last] - t))
        return np.asarray(staying + self._entering_service(times[last], t))


class ImpatientWaitingTime(MixedDistribution):
    """The actual waiting time: the minimum of the virtual waiting time and the patience."""

    _cdf_is_difference = False

    def __init__(self, virtual: VirtualWaitingTime, mean: float) -> None:
        self._virtual, self._mean = virtual, mean

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._virtual.sf(x) * self._virtual.patience.sf(x))

    def _cdf(self, x: Array) -> Array:
        virtual = self._virtual
        virtual_cdf = virtual.no_wait + virtual.density.integral_to(x)
        return np.asarray(virtual.patience.cdf(x) + virtual.patience.sf(x) * virtual_cdf)

    def _density(self, x: Array) -> Array:
        can_be_waiting = self._virtual.patience.sf(x) > 0
        return np.asarray(self._virtual.served(x) * can_be_waiting + self._virtual.abandonment_density(x))

    def _atoms(self, upto: float) -> Atoms:
        points, masses = self._virtual.abandonment_atoms(upto)
        return Atoms(points, masses + self._virtual.no_wait * (points == 0))

    def _breakpoints(self, upto: float) -> Array:
        return self._virtual.served.edges

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else super()._moment(k)

    def _typical_value(self) -> float:
        waits = self._virtual.outcomes.waits
        return self._mean / waits if self._mean and waits else 1 / self._virtual.service_rate

    def _support_max(self) -> float:
        return self._virtual.patience.support()[1]


class ImpatientSojournTime(MixedDistribution):
    """The waiting time, followed by a service time if the customer does not abandon."""

    def __init__(self, virtual: VirtualWaitingTime, wait: ImpatientWaitingTime) -> None:
        self._virtual, self._wait = virtual, wait

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._wait.sf(x) + self._virtual.in_service(x))

    def _density(self, x: Array) -> Array:
        return self._virtual.abandonment_density(x) + self._virtual.service_rate * self._virtual.in_service(x)

    def _atoms(self, upto: float) -> Atoms:
        points, masses = self._virtual.abandonment_atoms(upto)
        return Atoms(points[masses > 0], masses[masses > 0])

    def _breakpoints(self, upto: float) -> Array:
        return self._virtual.served.edges

    def _moment(self, k: int) -> float:
        if k > 1:
            return super()._moment(k)
        return self._wait.mean() + self._virtual.outcomes.served / self._virtual.service_rate

    def _tail_decay_rate(self) -> float:
        return self._virtual.service_rate


def times_from_virtual_wait(
    virtual: VirtualWaitingTime, mean_wait: float
) -> tuple[ImpatientWaitingTime, ImpatientSojournTime]:
    """The waiting-time and sojourn-time distributions that follow from a virtual waiting time."""
    wait = ImpatientWaitingTime(virtual, mean_wait)
    return wait, ImpatientSojournTime(virtual, wait)
