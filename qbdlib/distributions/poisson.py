"""The Poisson distribution, by Loader's saddle-point expansion.

The relative error is small for any mean and arbitrarily far into either tail.
"""

import math
from fractions import Fraction

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.distributions.base import Discrete, FunctionName
from qbdlib.distributions.laplace_transform import Numbers

_MIN_STIRLING_ARGUMENT = 30  # from here on, four terms of Stirling's series give full precision
_TERMS_PER_BATCH = 2**20


def _stirling_error(k: Array) -> Array:
    """log k! - log(sqrt(2 pi k) (k / e)^k), for k >= 1."""
    small = np.minimum(k, _MIN_STIRLING_ARGUMENT)
    log_factorials = np.array([math.lgamma(n + 1) for n in range(_MIN_STIRLING_ARGUMENT + 1)])
    direct = log_factorials[small.astype(int)] - np.log(2 * np.pi * small) / 2 - small * (np.log(small) - 1)
    x = 1 / k
    series = x / 12 - x**3 / 360 + x**5 / 1260 - x**7 / 1680
    return np.where(k < _MIN_STIRLING_ARGUMENT, direct, series)


class PoissonCount(Discrete):
    """P(k) = exp(-a) a^k / k!, in the form of Loader (2000), in which no large terms cancel."""

    def __init__(self, mean: float) -> None:
        self._mean = mean

    def _log_pmf(self, k: Array) -> Array:
        a, n = self._mean, np.maximum(k, 1)
        is_near = np.abs(n - a) < a / 2
        log_ratio = np.where(is_near, np.log1p(np.where(is_near, n - a, 0) / a), np.log(n) - np.log(a))
        deviance = n * log_ratio - (n - a)
        return np.where(k == 0, -a, -deviance - _stirling_error(n) - np.log(2 * np.pi * n) / 2)

    def _log_tail(self, k: Array, upwards: bool) -> Array:
        """log P(N >= k) if `upwards`, else log P(N <= k), summed away from the mean by ratios of terms."""
        a = self._mean
        terms = int(10 * math.sqrt(a)) + 60  # terms fall by exp(-50) within ten standard deviations
        require_memory(32 * terms, f"a tail of a Poisson count of mean {a:.3g}", "use its pmf or moments")
        steps = np.arange(terms)
        sums = []
        for part in np.array_split(k[:, None], len(k) * terms // _TERMS_PER_BATCH + 1):
            ratios = a / (part + steps + 1) if upwards else np.maximum(part - steps, 0) / a
            sums.append(np.cumprod(ratios, axis=1).sum(axis=1))
        return np.asarray(self._log_pmf(k) + np.log1p(np.concatenate(sums)))

    def _log(self, part: FunctionName, x: Array) -> Array:
        if part == "density":
            return self._log_pmf(x)
        is_high = x + 1 > self._mean
        logs = np.empty(len(x))
        logs[is_high] = self._log_tail(x[is_high] + 1, upwards=True)
        logs[~is_high] = self._log_tail(x[~is_high], upwards=False)
        other_side = ~is_high if part == "sf" else is_high
        logs[other_side] = np.log1p(-np.exp(logs[other_side]))
        return logs

    def _density(self, x: Array) -> Array:
        return np.exp(self._log("density", x))

    def _sf(self, x: Array) -> Array:
        return np.exp(self._log("sf", x))

    def _cdf(self, x: Array) -> Array:
        return np.exp(self._log("cdf", x))

    def _laplace(self, s: Numbers) -> Numbers:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(np.exp(self._mean * np.expm1(-s)))

    def exact_moment(self, k: int) -> Fraction:
        """By Touchard's recursion: E[N^(n+1)] = a E[(N + 1)^n]."""
        moments = [Fraction(1)]
        for n in range(k):
            moments.append(Fraction(self._mean) * sum(math.comb(n, i) * moments[i] for i in range(n + 1)))
        return moments[k]

    def _moments_about_mean(self) -> list[Fraction]:
        a = Fraction(self._mean)
        return [Fraction(1), Fraction(0), a, a, a + 3 * a**2]

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return rng.poisson(self._mean, count).astype(np.float64)
