"""What the two likelihoods share: exp(T x) at every observed x, its gradient, and the climb.

Observations within 3% of each other are pooled at their mean. The error in a log-density is of second order
in that width, and a sample of any size shrinks to a few hundred points. Each exponential is a uniformised
series over x / 2^s, squared s times, so only non-negative numbers are added. The gradient runs through the
same steps backwards.

References
----------
A. H. Al-Mohy and N. J. Higham, "A new scaling and squaring algorithm for the matrix exponential", SIAM
Journal on Matrix Analysis and Applications 31 (2009), 970-989.

D. C. Liu and J. Nocedal, "On the limited memory BFGS method for large scale optimization", Mathematical
Programming 45 (1989), 503-528.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._labels import refuse_frequencies
from qbdlib.errors import InvalidModelError, warn

_WIDTH = 0.03
SHORTEST_GAP = 1e-11
"""In units of the mean. Squaring loses the slow rates of a general matrix beside rates faster than this."""
SHORTEST_TIME = 1e-30
"""The same for a triangular matrix, whose diagonal is known exactly; this only bounds the work."""


def as_durations(x: ArrayLike, name: str) -> Array:
    refuse_frequencies(x, name)
    values = checks.as_sample(x, name)
    if len(values) < 2 or not values.any():
        raise InvalidModelError(f"{name} must hold at least two values, not all 0; got {x!r:.60}")
    return values


def warn_if_too_short(values: Array, shortest: float, name: str) -> None:
    """A few such values come from subtracting two nearly equal times; many are a feature of the data."""
    floor = shortest * values.mean()
    count = np.count_nonzero((values > 0) & (values < floor))
    if count > 0.01 * len(values):
        message = f"{count:,} of the {name} are below {shortest:g} of their mean, and count as {floor:.3g}"
        warn(message)


def pool(values: Array, shortest: float = SHORTEST_TIME) -> tuple[Array, NDArray[np.intp]]:
    """Increasing points in units of the mean, and the point that stands for each value.

    An exact 0 would make the likelihood unbounded, so it counts as a quarter of the least positive value.
    """
    scaled = values / values.mean()
    scaled = np.maximum(scaled, max(min(scaled[scaled > 0].min() / 4, 0.05), shortest))
    index = np.unique(np.floor(np.log(scaled) / _WIDTH + 0.5), return_inverse=True)[1]
    return np.bincount(index, scaled) / np.bincount(index), index


class Exponentials:
    """exp(T x_k) = exp(-decay x_k) `values[k]`, with the slowest decay taken out so that none underflows."""

    def __init__(self, T: Array, x: Array) -> None:
        m, speed = len(T), float(-T.diagonal().min())
        triangular = not np.tril(T, -1).any()
        self.decay = -float((T.diagonal() if triangular else np.linalg.eigvals(T).real).max())
        halvings = np.maximum(np.ceil(np.log2(speed * x)), 0)
        step, self._speed = x / 2**halvings, speed
        self._jump = np.eye(m) + T / speed
        terms = 16 + m
        self._powers = np.empty((terms, m, m))
        self._powers[0] = np.eye(m)
        for j in range(1, terms):
            self._powers[j] = self._powers[j - 1] @ self._jump
        ratios = np.c_[np.exp((self.decay - speed) * step), np.outer(speed * step, 1 / np.arange(1, terms))]
        self._weights = np.cumprod(ratios, axis=1)
        self.values: Array = (self._weights @ self._powers.reshape(terms, -1)).reshape(-1, m, m)
        self._roots = []
        for first in np.searchsorted(halvings, np.arange(halvings[-1]), side="right"):
            root = self.values[first:].copy()
            self.values[first:] = root @ root
            step[first:] *= 2
            if triangular:  # so that a slow rate is not lost beside a fast one (Al-Mohy and Higham, 2009)
                self.values[first:, range(m), range(m)] = np.exp(
                    np.outer(step[first:], T.diagonal() + self.decay)
                )
            self._roots.append(root)

    def gradient(self, by_values: Array) -> Array:
        """The gradient of a function in T, from its gradient in `values`."""
        G = by_values.copy()
        for root in reversed(self._roots):
            part, turned = G[-len(root) :], root.transpose(0, 2, 1).copy()
            part[:] = part @ turned + turned @ part
        by_power = (self._weights.T @ G.reshape(len(G), -1)).reshape(self._powers.shape)
        total, carried = np.zeros_like(self._jump), np.zeros_like(self._jump)
        for j in range(len(by_power) - 1, 0, -1):
            carried = by_power[j] + carried @ self._jump.T
            total += self._powers[j - 1].T @ carried
        return total / self._speed


def climb(
    objective: Callable[[Array], tuple[float, Array]], start: Array, steps: int, gain: float
) -> tuple[float, Array]:
    """Maximise a (value, gradient) by L-BFGS, until ten steps together gain less than `gain`."""
    from scipy.optimize import minimize

    history: list[float] = []

    def loss(point: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, gradient = objective(point)
        if not np.isfinite(value + gradient.sum()):  # a trial step went too far
            return 1e12, np.zeros_like(point)
        return -value, -gradient

    def watch(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > 10 and history[-11] - history[-1] < gain:
            raise StopIteration

    options: Any = {"maxiter": steps, "maxcor": 30, "ftol": 1e-13}
    found = minimize(loss, start, jac=True, method="L-BFGS-B", callback=watch, options=options)
    return -float(found.fun), found.x
