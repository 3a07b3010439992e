"""Shared parts of maximum likelihood fitting: matrix exponentials, their gradient, and L-BFGS.

Both the PH and the MAP likelihood need exp(T x) at every observation x. Observations within 3% of each other
are pooled at their mean. The error in a log-density is of second order in that width, and a sample of any
size shrinks to a few hundred points.

Each exponential is computed by scaling and squaring. exp(T x / 2^s) is found by uniformization and then
squared s times, so only non-negative numbers are added. The gradient is computed by reverse-mode
differentiation of the same steps.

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

# The relative width of a bin of pooled observations.
_POOLING_WIDTH = 0.03
MIN_INTERARRIVAL_TIME = 1e-11
"""In units of the mean. Shorter times need rates so high that squaring a full matrix loses the low ones."""
MIN_DURATION = 1e-30
"""The bound for a triangular matrix. Its exponential has a known diagonal, so this only limits the work."""


def as_durations(x: ArrayLike, name: str) -> Array:
    """A validated sample of at least two non-negative times, not all 0."""
    refuse_frequencies(x, name)
    values = checks.as_sample(x, name)
    if len(values) < 2 or not values.any():
        raise InvalidModelError(f"{name} must hold at least two values, not all 0; got {x!r:.60}")
    return values


def warn_if_too_short(values: Array, shortest: float, name: str) -> None:
    """Warn if over 1% of the values are positive but below `shortest` times the mean.

    A few such values arise from subtracting nearly equal timestamps. Many of them are a feature of the data.
    """
    floor = shortest * values.mean()
    count = np.count_nonzero((values > 0) & (values < floor))
    if count > 0.01 * len(values):
        warn(f"{count:,} of the {name} are below {shortest:g} of their mean, and count as {floor:.3g}")


def pool_observations(values: Array, shortest: float = MIN_DURATION) -> tuple[Array, NDArray[np.intp]]:
    """The bin means, increasing and in units of the sample mean, and the index of each value's bin.

    An exact 0 would make the likelihood unbounded, so it counts as a quarter of the smallest positive value.
    """
    scaled = values / values.mean()
    scaled = np.maximum(scaled, max(min(scaled[scaled > 0].min() / 4, 0.05), shortest))
    index = np.unique(np.floor(np.log(scaled) / _POOLING_WIDTH + 0.5), return_inverse=True)[1]
    return np.bincount(index, scaled) / np.bincount(index), index


class MatrixExponentials:
    """The matrix exponentials exp(T x_k) at increasing points x_k, by scaling and squaring.

    The slowest decay is factored out to prevent underflow: exp(T x_k) = exp(-`decay` x_k) `values[k]`.
    """

    def __init__(self, T: Array, x: Array) -> None:
        m, rate = len(T), float(-T.diagonal().min())
        triangular = not np.tril(T, -1).any()
        self.decay = -float((T.diagonal() if triangular else np.linalg.eigvals(T).real).max())
        halvings = np.maximum(np.ceil(np.log2(rate * x)), 0)
        step, self._uniformization_rate = x / 2**halvings, rate
        self._jump_matrix = np.eye(m) + T / rate
        terms = 16 + m
        self._powers = np.empty((terms, m, m))
        self._powers[0] = np.eye(m)
        for j in range(1, terms):
            self._powers[j] = self._powers[j - 1] @ self._jump_matrix
        ratios = np.c_[np.exp((self.decay - rate) * step), np.outer(rate * step, 1 / np.arange(1, terms))]
        self._weights = np.cumprod(ratios, axis=1)
        self.values: Array = (self._weights @ self._powers.reshape(terms, -1)).reshape(-1, m, m)
        self._square_roots = []
        for first in np.searchsorted(halvings, np.arange(halvings[-1]), side="right"):
            root = self.values[first:].copy()
            self.values[first:] = root @ root
            step[first:] *= 2
            if triangular:  # an exact diagonal preserves the low rates (Al-Mohy and Higham, 2009)
                diagonals = np.exp(np.outer(step[first:], T.diagonal() + self.decay))
                self.values[first:, range(m), range(m)] = diagonals
            self._square_roots.append(root)

    def gradient(self, grad_values: Array) -> Array:
        """The gradient of a function with respect to T, from its gradient with respect to `values`."""
        G = grad_values.copy()
        for root in reversed(self._square_roots):
            part, transposed = G[-len(root) :], root.transpose(0, 2, 1).copy()
            part[:] = part @ transposed + transposed @ part
        grad_powers = (self._weights.T @ G.reshape(len(G), -1)).reshape(self._powers.shape)
        total, adjoint = np.zeros_like(self._jump_matrix), np.zeros_like(self._jump_matrix)
        for j in range(len(grad_powers) - 1, 0, -1):
            adjoint = grad_powers[j] + adjoint @ self._jump_matrix.T
            total += self._powers[j - 1].T @ adjoint
        return total / self._uniformization_rate


def maximize_lbfgs(
    objective: Callable[[Array], tuple[float, Array]], start: Array, max_steps: int, tolerance: float
) -> tuple[float, Array]:
    """The maximum of `objective`, which returns a value and a gradient, and the maximizer, by L-BFGS.

    The search stops when ten successive steps together improve the value by less than `tolerance`.
    """
    from scipy.optimize import minimize

    history: list[float] = []

    def loss(point: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, gradient = objective(point)
        if not np.isfinite(value + gradient.sum()):  # a trial step went too far
            return 1e12, np.zeros_like(point)
        return -value, -gradient

    def stop_if_stalled(intermediate_result: Any) -> None:
        history.append(intermediate_result.fun)
        if len(history) > 10 and history[-11] - history[-1] < tolerance:
            raise StopIteration

    options: Any = {"maxiter": max_steps, "maxcor": 30, "ftol": 1e-13}
    result = minimize(loss, start, jac=True, method="L-BFGS-B", callback=stop_if_stalled, options=options)
    return -float(result.fun), result.x
