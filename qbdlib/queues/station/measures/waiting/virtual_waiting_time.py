"""The times of customers of any patience, before exponential servers, from the wait that they are offered.

The offered wait V is that of a customer who would never give up. It is independent of the customer's own
patience, so the real wait is the smaller of the two, and P(W > t) = P(V > t) P(patience > t).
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

_SERVICES_IN_A_PANEL = 4


class VirtualWaitingTime(Shareable):
    """V is 0 with the chance `at_once`, has a `density`, and with the chance `beyond` is too long."""

    def __init__(
        self,
        at_once: float,
        density: Piecewise,
        beyond: float,
        patience: PH | GeneralDistribution,
        service_rate: float,
    ) -> None:
        self.at_once, self.density, self._beyond = at_once, density, beyond
        self.patience, self.service_rate = patience, service_rate
        self.served = resolve(lambda x: density(x) * patience.sf(x), density.edges)
        gone = resolve(lambda x: density(x) * patience.cdf(x), density.edges)
        waits = (density.total + beyond) * patience.sf(0)
        self.shares = Shares(waits, at_once + self.served.total, abandons=gone.total + beyond)

    def longer(self, t: Array) -> Array:
        return self.density.beyond(t) + self._beyond

    def started(self, t: Array) -> Array:
        """The share whose service starts within t."""
        return self.at_once + self.served.up_to(t)

    def giving_up(self, t: Array) -> Array:
        """The density of the times at which customers do."""
        longer = self.longer(t)
        return np.asarray(longer * np.where(longer > 0, self.patience.pdf(t), 0))

    def leaving_at_once(self, upto: float) -> Atoms:
        """The atoms of those times, and first one at 0."""
        points, masses = (
            self.patience.atoms.up_to(upto) if isinstance(self.patience, GeneralDistribution) else NO_ATOMS
        )
        points, masses = np.append(0, points[points > 0]), np.append(self.patience.cdf(0), masses[points > 0])
        return Atoms(points, masses * self.longer(points))

    def _joining(self, starts: Array, ends: Array) -> Array:
        """The share whose service starts between the two, and is not over at the end."""
        nodes, weights = gauss(starts, np.minimum(ends, self.served.edges[-1]))
        density = self.served(nodes.ravel()).reshape(nodes.shape)
        return np.asarray(
            (weights * density * np.exp(self.service_rate * (nodes - ends[:, None]))).sum(axis=1)
        )

    @cached_property
    def _in_service(self) -> tuple[Array, Array]:
        """Times so close that a service is smooth between them, and the share in service at each."""
        edges, rate = self.served.edges, self.service_rate
        parts = np.where(self.served.masses > 0, np.ceil(np.diff(edges) * rate / _SERVICES_IN_A_PANEL), 1)
        require_memory(
            3000 * parts.sum(), "the distribution of the sojourn", "use its mean, or that of the wait"
        )
        times = np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), edges)
        shares = [self.at_once]
        for staying, joining in zip(
            np.exp(-rate * np.diff(times)), self._joining(times[:-1], times[1:]), strict=True
        ):
            shares.append(shares[-1] * staying + joining)
        return times, np.array(shares)

    def in_service(self, t: Array) -> Array:
        """The share who are in service at the time t after their arrival."""
        times, shares = self._in_service
        last = np.searchsorted(times, t, side="right") - 1
        return np.asarray(
            shares[last] * np.exp(self.service_rate * (times[last] - t)) + self._joining(times[last], t)
        )


class OfferedWait(Mixed):
    _cdf_is_difference = False

    def __init__(self, offered: VirtualWaitingTime, mean: float) -> None:
        self._offered, self._mean = offered, mean

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._offered.longer(x) * self._offered.patience.sf(x))

    def _cdf(self, x: Array) -> Array:
        offered = self._offered
        shorter = offered.at_once + offered.density.up_to(x)
        return np.asarray(offered.patience.cdf(x) + offered.patience.sf(x) * shorter)

    def _density(self, x: Array) -> Array:
        still_there = self._offered.patience.sf(x) > 0
        return np.asarray(self._offered.served(x) * still_there + self._offered.giving_up(x))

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
    """The wait, and then a service for those who did not give up."""

    def __init__(self, offered: VirtualWaitingTime, wait: OfferedWait) -> None:
        self._offered, self._wait = offered, wait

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


def offered_times(offered: VirtualWaitingTime, mean_wait: float) -> tuple[OfferedWait, OfferedSojourn]:
    wait = OfferedWait(offered, mean_wait)
    return wait, OfferedSojourn(offered, wait)
