"""Ramaswami's recursion for M/G/1-type chains, and arithmetic on matrix power series.

A series is an array whose block n is the coefficient of z^n. If a chain's jumps do not depend on its level,
its stationary vectors satisfy Ramaswami's recursion

    x_n = s_n + sum over j >= 1 of x_(n-j) R_j.

In terms of generating functions, this is the division x(z) = s(z) (I - R(z))^-1.

References
----------
V. Ramaswami, "A stable recursion for the steady state vector in Markov chains of M/G/1 type", Stochastic
Models 4 (1988), 183-188.
"""

import math

import numpy as np
from scipy.linalg import lapack

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.errors import ModelTooLargeError
from qbdlib.numerics.spectral_radius import spectral_radius

# Up to these numbers of entries, one banded solve is faster than a loop.
_MAX_BANDED_KERNEL_ENTRIES, _MAX_BAND_ENTRIES = 2000, 4e6
_MAX_MULTIPLICATIONS = 2e11  # a minute or two of work
_ENTRIES_PER_BATCH = 2**16
_MAX_LEVELS = 2e7


def convolve(left: Array, right: Array, length: int | None = None) -> Array:
    """The product of two series, or its first `length` blocks.

    Each block is one matrix product, of a sliding window of `left` with the reversed blocks of `right`.
    """
    length = len(left) + len(right) - 1 if length is None else length
    left, right = left[:length], right[:length]
    (rows, m), span = left.shape[1:], len(right)
    padded = np.zeros((rows, length + span - 1, m))
    padded[:, span - 1 : span - 1 + len(left)] = left.swapaxes(0, 1)
    windows = np.ndarray((length, rows, span * m), np.float64, padded, 0, (8 * m, padded.strides[0], 8))
    oldest_first = right[::-1].reshape(span * m, -1)
    product = np.empty((length * rows, right.shape[2]))
    batch = max(_ENTRIES_PER_BATCH // windows[0].size, 1)
    for first in range(0, length, batch):
        copied = np.ascontiguousarray(windows[first : first + batch]).reshape(-1, span * m)
        product[first * rows : (first + batch) * rows] = copied @ oldest_first
    return product.reshape(length, rows, -1)


def toeplitz(series: Array, length: int) -> Array:
    """The upper triangular block Toeplitz matrix that multiplies a row of `length` blocks by the series."""
    padded = np.concatenate([series, np.zeros((1, *series.shape[1:]))])
    lags = np.arange(length) - np.arange(length)[:, None]
    lags[(lags < 0) | (lags >= len(series))] = len(series)
    return np.asarray(padded[lags].swapaxes(1, 2).reshape(length * series.shape[1], -1))


def _band(kernel: Array, length: int) -> Array:
    """The recursion as a lower triangular system, in LAPACK's band storage."""
    m = kernel.shape[1]
    width = (len(kernel) + 1) * m
    rows = np.zeros((m, width + m))
    rows[:, m:width] = -kernel.swapaxes(0, 1).reshape(m, -1)
    band = np.empty((length, m, width))
    for phase in range(m):
        band[:, phase] = rows[phase, phase : phase + width]
    return band.reshape(-1, width).T


def ramaswami_recursion(source: Array, kernel: Array, length: int | None = None) -> Array:
    """The first `length` blocks x_n = source[n] + x_(n-1) kernel[0] + x_(n-2) kernel[1] + ..."""
    length = len(source) if length is None else length
    rows, m = source.shape[1:]
    kernel = kernel[: length - 1]
    if length > _MAX_LEVELS or length * rows * kernel.size > _MAX_MULTIPLICATIONS:
        raise ModelTooLargeError(
            f"this value needs {length:,} levels of a recursion with {len(kernel):,} terms each; ask for a "
            "nearer value, a moment, or the distribution of a time"
        )
    x = np.zeros((rows, length * m))
    given = source[:length].swapaxes(0, 1).reshape(rows, -1)
    x[:, : given.shape[1]] = given
    if 0 < kernel.size <= _MAX_BANDED_KERNEL_ENTRIES and length * kernel.size <= _MAX_BAND_ENTRIES:
        x = lapack.dtbtrs(_band(kernel, length), x.T, uplo="L", diag="U")[0].T
    elif len(kernel):
        oldest_first = np.ascontiguousarray(kernel[::-1]).reshape(-1, m)
        memory = len(oldest_first)
        for n in counted(range(m, length * m, m), "levels", length):
            x[:, n : n + m] += x[:, max(n - memory, 0) : n] @ oldest_first[max(memory - n, 0) :]
    return x.reshape(rows, length, m).swapaxes(0, 1)


def capped(series: Array, length: int) -> Array:
    """The series shortened to `length` blocks, with all later blocks added to the last."""
    if len(series) <= length:
        return series
    return np.concatenate([series[: length - 1], series[length - 1 :].sum(axis=0, keepdims=True)])


def tail_sums_with_g(blocks: Array, G: Array) -> Array:
    """Block n is the sum over k >= n of blocks[k] G^(k - n): a jump to k, then first passage down to n."""
    return ramaswami_recursion(blocks[::-1], G[None])[::-1]


def taylor_at_one(series: Array, order: int, first: int = 0) -> Array:
    """The Taylor coefficients at z = 1, up to `order`, of the series times z^`first`.

    For a probability generating function these are the binomial moments E[C(X, k)].
    """
    powers = first + np.arange(len(series), dtype=np.float64)
    binomials = np.ones((order + 1, len(series)))
    for k in range(order):
        binomials[k + 1] = binomials[k] * np.maximum(powers - k, 0) / (k + 1)
    return (binomials @ series.reshape(len(series), -1)).reshape(order + 1, *series.shape[1:])


def composed(series: Array, inner: Array) -> Array:
    """The composition with the scalar series `inner`, truncated to its length, by Horner's rule."""
    times_inner = toeplitz(inner[:, None, None], len(inner)).T
    total = np.zeros((len(inner), series[0].size))
    for block in series[::-1]:
        total = times_inner @ total
        total[0] += block.ravel()
    return total.reshape(len(inner), *series.shape[1:])


def divide(numerator: Array, kernel: Array) -> Array:
    """numerator (I - kernel)^-1, for series whose constant terms need not be 0."""
    fundamental = np.linalg.inv(np.eye(kernel.shape[1]) - kernel[0])
    return ramaswami_recursion(numerator @ fundamental, kernel[1:] @ fundamental, len(kernel))


def raw_moment(binomial_moments: Array) -> float:
    """E[X^k] from the binomial moments E[C(X, j)], j = 0, ..., k.

    x^k is the sum over j of j! S(k, j) C(x, j), where S(k, j) is a Stirling number of the second kind.
    """
    surjections = np.ones(1)
    for _ in binomial_moments[1:]:
        adjacent_sums = np.append(surjections, 0) + np.append(0, surjections)
        surjections = np.arange(len(surjections) + 1) * adjacent_sums
    return float(surjections @ binomial_moments)


def decay_rate(kernel: Array) -> float:
    """The decay rate of the x_n of `ramaswami_recursion`: 1 / z, where R(z) has spectral radius 1."""
    from scipy.optimize import brentq

    sizes = kernel.max(axis=(1, 2))
    (lags,) = np.nonzero(sizes)
    shapes, logs = kernel[lags] / sizes[lags, None, None], np.log(sizes[lags])

    def log_radius(log_z: float) -> float:
        terms = logs + (lags + 1) * log_z
        radius = spectral_radius(np.tensordot(np.exp(terms - terms.max()), shapes, 1))
        return float(terms.max()) + math.log(max(radius, 1e-300))

    if not len(lags) or log_radius(700) < 0:
        return 0.0
    return math.exp(-brentq(log_radius, 0, 700, xtol=1e-300, rtol=1e-15)) if log_radius(0) < 0 else 1.0
