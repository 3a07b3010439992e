"""Chapter 2: two interrupted Poisson processes (IPPs), superposed, that feed n exponential servers."""

import math
from collections.abc import Sequence

import numpy as np

from qbdlib._checks import Array, as_positive, as_probability
from qbdlib.processes import MAP, exponential, superpose
from qbdlib.queues.station.model import as_markovian
from qbdlib.queues.station.queue import Queue

RATES = (10.0, 10.0, 20.0, 5.0)
"""lambda_1, lambda_2, gamma_1, gamma_2 in the examples."""


def stream(first: float, p: float, second: float) -> MAP:
    """One arrival stream. Phase 1 ends in an arrival with probability p, or else in a pause in phase 2."""
    first, second, p = as_positive(first, "a rate"), as_positive(second, "a rate"), as_probability(p, "p")
    return MAP([[-first, (1 - p) * first], [second, -second]], np.diag([p * first, 0]))


def arrivals(p: float, rates: Sequence[float] = RATES) -> MAP:
    return superpose(stream(rates[0], p, rates[1]), stream(rates[2], p, rates[3]))


def queue(p: float, n: int, mu: float, rates: Sequence[float] = RATES) -> Queue:
    return Queue(arrivals(p, rates), exponential(mu), n)


def bound(n: int, mu: float, rates: Sequence[float] = RATES) -> float:
    """Lemma 1's w: the queue is stable for p < w."""
    l1, l2, g1, g2 = rates
    a = l1 * g1 * (g2 + l2 + n * mu)
    b = l1 * l2 * (g1 + g2) + g1 * g2 * (l1 + l2) + n * mu * (l2 * g1 + 2 * l1 * g1 + l1 * g2)
    c = n * mu * (l1 + l2) * (g1 + g2)
    return min(1.0, 2 * c / (b + math.sqrt(b * b - 4 * a * c)))


def blocks(model: Queue, level: int) -> tuple[Array, Array, Array]:
    """The blocks (down, local, up) of one level, which the thesis calls A, B and C."""
    arrivals = as_markovian(model).arrivals
    A = min(level, model.servers) / model.service.mean() * np.eye(arrivals.phases)
    return A, arrivals.D0 - A, arrivals.D1
