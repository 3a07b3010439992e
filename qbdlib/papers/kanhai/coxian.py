"""Chapter 3: M/Cox/1, where pi_(n+1) = lambda pi_n (-B)^-1 for the taboo matrix B."""

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from qbdlib._checks import Array
from qbdlib.processes import coxian, poisson
from qbdlib.queues.station.queue import Queue


class CoxianQueue:
    """The M/Cox/1 queue with arrival rate `rate`, and its taboo matrix `B`."""

    def __init__(self, rate: float, rates: ArrayLike, continue_probs: ArrayLike) -> None:
        self._service, self._rate = coxian(rates, continue_probs), rate
        self.queue, T = Queue(poisson(rate), self._service), self._service.T
        self.B: Array = T - rate * np.eye(len(T)) + rate * np.eye(1, len(T))
        self._mu, self._onward = -T.diagonal(), T.diagonal(1)

    def levels(self, count: int) -> Array:
        """The stationary vectors of levels 1 to `count`, by equations (3.2) and (3.3), then (3.11)."""
        self.queue.require_stable()
        shape = np.cumprod(np.append(1, self._onward / (self._rate + self._mu[1:])))
        vectors = [shape * self._rate * (1 - self.queue.load) / (shape @ self._service.exit)]
        while len(vectors) < count:
            vectors.append(self._rate * np.linalg.solve(-self.B.T, vectors[-1]).astype(float))
        return np.array(vectors)

    def characteristic(self) -> Polynomial:
        """det(alpha I - B), by the recurrence of section 3.2.1."""
        polynomial = Polynomial([self._mu[0], 1])
        for mu, reach in zip(self._mu[1:], np.cumprod(self._onward), strict=True):
            polynomial = polynomial * Polynomial([self._rate + mu, 1]) - self._rate * reach
        return polynomial


def double_root_curve(k: float, p1: Array) -> Array:
    """The corrected (3.15): the p_2 at which B has a double eigenvalue, for three rates of k lambda."""
    return (2 * (3 * k * p1 + 1) ** 1.5 - 9 * k * p1 - 2) / (27 * k**2 * p1)
