"""Waiting and sojourn times with general patience and exponential servers, from the virtual waiting time.

The virtual (offered) waiting time V is the waiting time of a customer with infinite patience. It is
independent of the customer's own patience. The actual waiting time W is the minimum of the two, so
P(W > t) = P(V > t) P(patience > t).
"""

from functools import cached_property

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import Array, require_memory
from qbdlib.distributions.mixed import NO_ATOMS, Atoms, Mixed
from qbdlib.distributions.panels import Piecewise, gauss, resolve
from qbdlib.processes import PH
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.queues.station.measures.general_solution import Shares

_SERVICES_IN_A_PANEL = 4  # mean service times; over such a panel, Gauss quadrature resolves exp(-mu t)


class VirtualWaitingTime(Shareable):
    """The distribution of V: an atom `no_wait` at 0, a `density`, and a remaining mass `tail_mass`.

    The remaining mass lies beyond the range of the density, where every customer abandons.
    """

    def __init__(
        self,
        no_wait: float,
        density: Piecewise,
        tail_mass: float,
        patience: PH | GeneralDistribution,
        service_rate: float,
    ) -> None:
        self.at_once, self.density, self._beyond = no_wait, density, tail_mass
        self.patience, self.service_rate = patience, service_rate
        self.served = resolve(lambda x: density(x) * patience.sf(x), density.edges)
        abandoned = resolve(lambda x: density(x) * patience.cdf(x), density.edges)
        waits = (density.total + tail_mass) * patience.sf(0)
        self.shares = Shares(waits, no_wait + self.served.total, abandons=abandoned.total + tail_mass)

    def longer(self, t: Array) -> Array:
        """P(V > t)."""
        return self.density.beyond(t) + self._beyond

    def started(self, t: Array) -> Array:
        """The probability that service starts within time t of arrival."""
        return self.at_once + self.served.up_to(t)

    def giving_up(self, t: Array) -> Array:
        """The defective density of the time from arrival to abandonment."""
        virtual_sf = self.longer(t)
        return np.asarray(virtual_sf * np.where(virtual_sf > 0, self.patience.pdf(t), 0))

    def leaving_at_once(self, upto: float) -> Atoms:
        """The atoms of the time to abandonment. The first is at 0, and may have zero mass."""
        points, masses = (
            self.patience.atoms.up_to(upto) if isinstance(self.patience, GeneralDistribution) else NO_ATOMS
        )
        points, masses = np.append(0, points[points > 0]), np.append(self.patience.cdf(0), masses[points > 0])
        return Atoms(points, masses * self.longer(points))

    def _joining(self, starts: Array, ends: Array) -> Array:
        """The probability that service starts in each interval and is still in progress at its end."""
        nodes, weights = gauss(starts, np.minimum(ends, self.served.edges[-1]))
        density = self.served(nodes.ravel()).reshape(nodes.shape)
        return np.asarray(
            (weights * density * np.exp(self.service_rate * (nodes - ends[:, None]))).sum(axis=1)
        )

    @cached_property
    def _in_service(self) -> tuple[Array, Array]:
        """A grid fine enough for quadrature, and the probability of being in service at each of its times."""
        edges, rate = self.served.edges, self.service_rate
        panels = np.where(self.served.masses > 0, np.ceil(np.diff(edges) * rate / _SERVICES_IN_A_PANEL), 1)
        require_memory(
            3000 * panels.sum(),
            "the sojourn-time distribution",
            "use its mean, or the waiting-time distribution",
        )
        times = np.interp(np.arange(panels.sum() + 1), np.append(0, np.cumsum(panels)), edges)
        probabilities = [self.at_once]
        for staying, entering in zip(
            np.exp(-rate * np.diff(times)), self._joining(times[:-1], times[1:]), strict=True
        ):
            probabilities.append(probabilities[-1] * staying + entering)
        return times, np.array(probabilities)

    def in_service(self, t: Array) -> Array:
        """The probability that a customer is in service at time t after arrival."""
        times, probabilities = self._in_service
        last = np.searchsorted(times, t, side="right") - 1
        return np.asarray(
            probabilities[last] * np.exp(self.service_rate * (times[last] - t))
            + self._joining(times[last], t)
        )


class OfferedWait(Mixed):
    """The actual waiting time: the minimum of the virtual waiting time and the patience."""

    _cdf_is_difference = False

    def __init__(self, virtual: VirtualWaitingTime, mean: float) -> None:
        self._offered, self._mean = virtual, mean

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._offered.longer(x) * self._offered.patience.sf(x))

    def _cdf(self, x: Array) -> Array:
        virtual = self._offered
        virtual_cdf = virtual.at_once + virtual.density.up_to(x)
        return np.asarray(virtual.patience.cdf(x) + virtual.patience.sf(x) * virtual_cdf)

    def _density(self, x: Array) -> Array:
        can_be_waiting = self._offered.patience.sf(x) > 0
        return np.asarray(self._offered.served(x) * can_be_waiting + self._offered.giving_up(x))

    def _atoms(self, upto: float) -> Atoms:
        points, masses = self._offered.leaving_at_once(upto)
        return Atoms(points, masses + self._offered.at_once * (points == 0))

    def _corners(self, upto: float) -> Array:
        return self._offered.served.edges

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else super()._moment(k)

    def _typical(self) -> float:
        waits = self._offered.shares.waits
        return self._mean / waits if self._mean and waits else 1 / self._offered.service_rate

    def _end(self) -> float:
        return self._offered.patience.support()[1]


class OfferedSojourn(Mixed):
    """The waiting time, followed by a service time if the customer does not abandon."""

    def __init__(self, virtual: VirtualWaitingTime, wait: OfferedWait) -> None:
        self._offered, self._wait = virtual, wait

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._wait.sf(x) + self._offered.in_service(x))

    def _density(self, x: Array) -> Array:
        return self._offered.giving_up(x) + self._offered.service_rate * self._offered.in_service(x)

    def _atoms(self, upto: float) -> Atoms:
        points, masses = self._offered.leaving_at_once(upto)
        return Atoms(points[masses > 0], masses[masses > 0])

    def _corners(self, upto: float) -> Array:
        return self._offered.served.edges

    def _moment(self, k: int) -> float:
        if k > 1:
            return super()._moment(k)
        return self._wait.mean() + self._offered.shares.served / self._offered.service_rate

    def _decay(self) -> float:
        return self._offered.service_rate


def offered_times(virtual: VirtualWaitingTime, mean_wait: float) -> tuple[OfferedWait, OfferedSojourn]:
    """The waiting-time and sojourn-time distributions that follow from a virtual waiting time."""
    wait = OfferedWait(virtual, mean_wait)
    return wait, OfferedSojourn(virtual, wait)
