"""Chapter 4: the departure process, with all levels from n up lumped into one state.

The distribution of a single interdeparture time is exact, but the correlations are not. On leaving the lumped
state, the chain forgets the queue length and redraws the arrival phase from theta.
"""

import numpy as np

from qbdlib._checks import Array
from qbdlib.papers.yen.model import blocks
from qbdlib.processes import PH
from qbdlib.queues.station.model import as_markovian
from qbdlib.queues.station.queue import Queue


class Lumped:
    """The thesis's G_n1, G_n2, d and t. `gap` is the interdeparture time, which is PH(d, G_n1)."""

    def __init__(self, model: Queue) -> None:
        arrivals = as_markovian(model).arrivals
        solution, n, m, self._rate = model.solve(), model.servers, arrivals.phases, arrivals.rate
        total_service_rate, in_system = n / model.service.mean(), solution.number_in_system
        self.t = in_system.sf(n) / in_system.sf(n - 1)
        departure_flows = [solution.level(k) @ blocks(model, k)[0] for k in range(1, n + 1)]
        self.d: Array = np.append(departure_flows, total_service_rate * in_system.sf(n)) / self._rate
        self.G1, self.G2 = np.zeros((2, n * m + 1, n * m + 1))
        for k in range(n):
            (A, B, C), own = blocks(model, k), slice(k * m, k * m + m)
            self.G1[own, own] = B
            self.G1[own, own.stop : own.stop + m] = C if k < n - 1 else C.sum(axis=1, keepdims=True)
            if k:
                self.G2[own, own.start - m : own.start] = A
        self.G1[-1, -1] = -total_service_rate
        self.G2[-1, -m - 1 :] = total_service_rate * np.append((1 - self.t) * arrivals.stationary, self.t)
        self.gap = PH(self.d, self.G1)

    def correlation(self, k: int) -> float:
        """The lag-k autocorrelation of the interdeparture times, by the formula of section 4.3."""
        row = np.linalg.solve(-self.G1.T, self.d)
        step = np.linalg.matrix_power(np.linalg.solve(-self.G1, self.G2), k)
        joint = row @ step @ np.linalg.solve(-self.G1, np.ones(len(row)))
        return float((joint - self._rate**-2) / self.gap.var())


def two_moment_scv(model: Queue) -> float:
    """The usual approximation of the departures' squared coefficient of variation, from chapter 1."""
    station = as_markovian(model)
    arrival, service = (x.var() / x.mean() ** 2 for x in (station.arrivals, station.service))
    return float(1 + (1 - model.load**2) * (arrival - 1) + model.load**2 * (service - 1) / model.servers**0.5)
