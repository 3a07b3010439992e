"""Poisson probabilities for uniformization, by recursion from the mode, as in the Fox-Glynn method.

Successive probabilities have the ratio p(n) / p(n - 1) = mean / n. Multiplying these ratios outwards from the
mode cannot overflow, and gives every probability a small relative error until it underflows.
"""

import math

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted

MAX_SMALL_MEAN = 500
"""Below this mean, p(0) does not underflow, so the recursion can run upwards from it in a single pass."""
_MEANS_PER_BATCH = 32  # neighbouring means, which need nearly the same counts
# The panel width in the square root of the mean. On that scale a Poisson count has standard deviation 1/2.
_SQRT_MEAN_STEP = 2.0


def poisson_spread(mean: float, tail: float = 0.0) -> float:
    """A distance from the mean that a Poisson count exceeds, on either side, with probability below `tail`.

    It is Bernstein's bound. By default it is the distance at which the probabilities underflow.
    """
    to_underflow = 39 * math.sqrt(mean) + 170
    if not tail:
        return to_underflow
    third = -math.log(tail) / 3
    return min(third + math.sqrt(third**2 + 6 * third * mean), to_underflow)


def poisson_range(means: Array, tail: float = 0.0) -> range:
    """The counts that lie within `poisson_spread` of some mean."""
    least, largest = float(means.min()), float(means.max())
    first = max(int(least - poisson_spread(least, tail)), 0)
    return range(first, math.ceil(largest + poisson_spread(largest, tail)))


def poisson_weights(means: Array, counts: range) -> Array:
    """Entry (k, i) is the probability of `counts[k]` under the Poisson distribution with mean `means[i]`.

    The counts must cover all but a negligible probability, since the recursion may rely on a total of 1.
    """
    later_counts = np.arange(counts.start + 1.0, counts.stop)
    if counts.start > 0 or means.max() >= MAX_SMALL_MEAN:
        return pmf_from_ratios(means[:, None] / later_counts).T
    factors = np.empty((len(counts), len(means)))
    factors[0] = np.exp(-means)
    np.outer(1 / later_counts, means, out=factors[1:])
    return factors.cumprod(axis=0)


def pmf_from_ratios(ratios: Array) -> Array:
    """The unimodal distribution with p[n + 1] / p[n] = ratios[n], or one for each row of `ratios`."""
    terms = np.ones((*ratios.shape[:-1], ratios.shape[-1] + 1))
    terms[..., -2::-1] = (1 / np.maximum(ratios[..., ::-1], 1)).cumprod(axis=-1)  # down from the mode
    terms[..., 1:] *= np.minimum(ratios, 1).cumprod(axis=-1)  # up from the mode
    terms /= terms.sum(axis=-1, keepdims=True)
    return terms


def poisson_mixture(means: Array, weights: Array) -> Array:
    """The weighted sum of the Poisson distributions with these increasing means."""
    means, weights = means[weights > 0], weights[weights > 0]
    mixture = np.zeros(poisson_range(np.append(means, 0)).stop)
    for first in counted(range(0, len(means), _MEANS_PER_BATCH), "panels"):
        batch = slice(first, first + _MEANS_PER_BATCH)
        counts = poisson_range(means[batch])
        mixture[counts.start : counts.stop] += poisson_weights(means[batch], counts) @ weights[batch]
    return mixture


def poisson_mean_exceeding(count: int, tail: float = 1e-32) -> float:
    """A mean above which a Poisson variable is below `count` with probability under `tail`, by Chernoff."""
    exponent = -math.log(tail)
    return count + exponent + math.sqrt(exponent**2 + 2 * exponent * count)


def poisson_mean_breakpoints(max_mean: float) -> Array:
    """Panel edges below `max_mean`, between which every Poisson probability is smooth in the mean."""
    return np.arange(_SQRT_MEAN_STEP, math.sqrt(max_mean), _SQRT_MEAN_STEP) ** 2
