"""Chapter 2: M/E_r/1 by the method of phases. There are n phases of work with pi_n = sum c_k x_k^n."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import Array
from qbdlib.processes import erlang, poisson
from qbdlib.queues.station.queue import Queue


def coefficients(roots: Any) -> Any:
    """The A_k of Lemma 2.6: the product of 1 / (1 - x_j / x_k) over all j but k."""
    return 1 / (1 - roots / roots[:, None] + np.eye(len(roots))).prod(axis=1)


class ErlangQueue:
    """The M/E_r/1 queue with arrival rate `rate` and r service phases of rate `mu`.

    `roots` are the r roots of mu x^(r+1) - (lambda + mu) x^r + lambda other than 1. They are in the thesis's
    order: the conjugate pairs, then the real roots in increasing order.
    """

    def __init__(self, rate: float, r: int, mu: float) -> None:
        self.queue, self.rate, self.r, self.mu = Queue(poisson(rate), erlang(r, mu)), rate, r, mu
        self.queue.require_stable()
        roots = np.roots([mu, *[-rate] * r]).astype(complex)  # the factor x - 1 is divided out
        self.roots: Any = np.array(sorted(roots, key=lambda x: (x.imag == 0, x.real, -x.imag)))
        self.A: Any = coefficients(self.roots)
        self.c: Any = (1 - self.queue.load) * self.A

    def terms(self, n: ArrayLike) -> Array:
        """The terms of pi_n, in a column for each real root or conjugate pair (a damped cosine)."""
        values = (self.c * self.roots ** np.asarray(n)[:, None]).real * (1 + (self.roots.imag > 0))
        return np.asarray(values[:, self.roots.imag >= 0])

    def phases(self, n: ArrayLike) -> Array:
        """pi_n, the probability of n phases of work in the system."""
        return np.asarray(self.terms(n).sum(axis=1))

    def customers(self, i: int) -> float:
        """The probability of i customers in the system."""
        return float(self.phases(np.arange(max((i - 1) * self.r + 1, 0), i * self.r + 1)).sum())

    def fractions(self, count: int) -> list[Fraction]:
        """pi_n in rational arithmetic, from the balance of flow between the states below n and the rest."""
        ratio = Fraction(str(self.rate)) / Fraction(str(self.mu))
        probabilities = [1 - self.r * ratio]
        while len(probabilities) < count:
            probabilities.append(ratio * sum(probabilities[-self.r :]))
        return probabilities
