"""The exponential of a generator as a Poisson mixture of matrix powers: uniformization (Jensen's method).

If the uniformization rate q is at least every state's total outflow rate, then P = I + Q / q is a stochastic
matrix, and

    p(t) = sum over n of exp(-q t) (q t)^n / n! p(0) P^n.

Only non-negative numbers are added and multiplied. The method is also called randomization.

Each kind of chain stores P in its own way, so the functions here know only how to form the sum:

- `uniformization_sum` takes a function that makes one jump, and gives whole distributions;
- `poisson_average` takes a few numbers that were recorded after each jump, and serves any number of times;
- `paterson_stockmeyer` takes a small dense P, and needs only about 2 sqrt(n) products for n jumps.

References
----------
A. Jensen, "Markoff chains as an aid in the study of Markoff processes", Skandinavisk Aktuarietidskrift 36
(1953), 87-91.

M. S. Paterson and L. J. Stockmeyer, "On the number of nonscalar multiplications necessary to evaluate
polynomials", SIAM Journal on Computing 2 (1973), 60-66.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.numerics.poisson_weights import MAX_SMALL_MEAN, poisson_range, poisson_weights
from qbdlib.numerics.tolerances import TRANSIENT_TRUNCATION_TOLERANCE

_TIMES_PER_BATCH = 500


def jump_probabilities(mean_jumps: Array, tolerance: float = TRANSIENT_TRUNCATION_TOLERANCE) -> Array:
    """Entry (n, i) is the probability of n jumps when `mean_jumps[i]` are expected, from n = 0 on.

    The right tail is truncated at `tolerance`. The far left tail is set to 0, since subnormal numbers are
    slow.
    """
    stop = poisson_range(mean_jumps, tolerance).stop
    probabilities = poisson_weights(mean_jumps, range(stop))
    is_left_tail = np.arange(stop)[:, None] < mean_jumps
    probabilities[is_left_tail & (probabilities < tolerance**2)] = 0
    return np.asarray(probabilities / probabilities.sum(axis=0))  # so that rounding loses no probability


def occupation_weights(probabilities: Array, times: Array) -> Array:
    """Entry (n, i) is the mean time in [0, `times[i]`] during which exactly n jumps have occurred.

    `probabilities` are the `jump_probabilities` for those times.
    """
    intervals = np.arange(1, len(probabilities) + 1)[:, None]  # m jumps divide a time into m + 1 intervals
    return np.asarray(times * np.cumsum((probabilities / intervals)[::-1], axis=0)[::-1])


def uniformization_sum(jump: Callable[[Any], Any], start: Any, weights: Array) -> Any:
    """The sum over n of weights[n] times the result of n jumps from `start`, by Horner's rule."""
    total = start * weights[-1]
    for weight in weights[-2::-1]:
        total = jump(total)
        total += start * weight
    return total


def poisson_average(series: Array, mean_jumps: Array) -> Array:
    """For each of the `mean_jumps`, the average of `series[n]` over a Poisson number n of jumps.

    The last row of `series` stands for all later ones.
    """
    last = len(series) - 1
    values = np.empty((len(mean_jumps), series.shape[1]))
    # Small means share their range of counts. A large one has a range of its own.
    (small,) = np.nonzero(mean_jumps < MAX_SMALL_MEAN)
    (large,) = np.nonzero(mean_jumps >= MAX_SMALL_MEAN)
    batches = [small[first : first + _TIMES_PER_BATCH] for first in range(0, len(small), _TIMES_PER_BATCH)]
    batches += list(large[:, None])
    for batch in counted(batches, "points", len(batches)):
        counts = poisson_range(mean_jumps[batch])
        if counts.start >= last:
            values[batch] = series[last]
        else:
            rows = np.minimum(np.arange(counts.start, counts.stop), last)
            values[batch] = poisson_weights(mean_jumps[batch], counts).T @ series[rows]
    return values


def paterson_stockmeyer(matrix: Array, coefficients: Array) -> Array:
    """The sum of coefficients[n] matrix^n, in about 2 sqrt(n) products (Paterson and Stockmeyer, 1973)."""
    stride = math.isqrt(len(coefficients)) + 1
    powers = np.empty((stride + 1, *matrix.shape))
    powers[0] = np.eye(len(matrix))
    for n in range(stride):
        powers[n + 1] = powers[n] @ matrix
    rows = np.pad(coefficients, (0, -len(coefficients) % stride)).reshape(-1, stride)
    total = np.zeros_like(matrix)
    for part in np.tensordot(rows, powers[:-1], 1)[::-1]:
        total = total @ powers[-1] + part
    return total
