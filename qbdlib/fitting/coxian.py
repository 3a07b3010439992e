"""Kanhai's (2017) mean-preserving Coxian approximation of a non-negative distribution.

The distribution is first discretized. Each step splits every interval at its conditional mean, and the mass
of each final interval becomes an atom at its conditional mean. The distances between successive atoms then
become stages in series, and each stage is replaced by an Erlang distribution with the same mean.
"""

import itertools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._labels import refuse_frequencies
from qbdlib._progress import counted, watched
from qbdlib.errors import InvalidModelError
from qbdlib.processes import PH, coxian

MassAndMean = Callable[[float, float], tuple[float, float]]
"""A function of a and b that returns the probability of [a, b) and the conditional mean on that interval."""


def _mass_and_mean_of_atoms(points: Array, weights: Array) -> MassAndMean:
    def mass_and_mean(a: float, b: float) -> tuple[float, float]:
        inside = slice(*np.searchsorted(points, [a, b]))
        x, w = points[inside], weights[inside]
        return (float(w.sum()), float(x[0] + (x - x[0]) @ w / w.sum())) if w.any() else (0.0, a)

    return mass_and_mean


def _mass_and_mean_of_density(distribution: Any, mean: float) -> MassAndMean:
    from scipy.integrate import quad

    lower, upper = map(float, distribution.support())

    def mass_and_mean(a: float, b: float) -> tuple[float, float]:
        a, b = max(a, lower), min(b, upper)
        tail = float(distribution.sf(b))
        if (mass := float(distribution.sf(a)) - tail) <= 0:
            return 0.0, a
        if b == math.inf:  # subtracting from the mean avoids an integral over a heavy tail
            below = quad(distribution.sf, lower, a, epsabs=0, epsrel=1e-12, limit=200, full_output=True)[0]
            return mass, a + max(mean - lower - below, 0) / mass
        area = quad(lambda x: distribution.sf(x) - tail, a, b, epsabs=1e-13 * mean, full_output=True)[0]
        return mass, a + area / mass

    return mass_and_mean


def _mass_and_mean_function(given: Any) -> tuple[MassAndMean, float]:
    """The `MassAndMean` function of a SciPy distribution or of a sample, and the overall mean."""
    if not hasattr(given, "support"):
        refuse_frequencies(given, "the sample")
        sample = checks.as_sample(given, "the sample")
        equal_weights = np.ones(len(sample)) / len(sample)
        return _mass_and_mean_of_atoms(np.sort(sample), equal_weights), float(sample.mean())
    try:
        lower, mean = float(given.support()[0]), float(given.mean())
    except TypeError:
        raise InvalidModelError(
            "the distribution is not frozen with one value for each parameter; "
            "freeze it by calling it, as in stats.gamma(2, scale=0.5)"
        ) from None
    if not lower >= 0:
        raise InvalidModelError(f"the distribution's support starts at {lower:g}; a time cannot be negative")
    if not math.isfinite(mean):
        raise InvalidModelError(f"the distribution's mean is {mean}; a Coxian needs a finite one")
    if not hasattr(given, "sf"):
        raise InvalidModelError("give a frozen scipy.stats distribution, such as lognorm(1), or a sample")
    if not hasattr(given, "pmf"):
        return _mass_and_mean_of_density(given, mean), mean
    if hasattr(base := getattr(given, "dist", given), "xk"):
        return _mass_and_mean_of_atoms(base.xk - base.xk[0] + lower, base.pk), mean
    checks.require_memory(800 * mean, "listing the distribution's values", "give a sample of it")
    points = lower + np.arange(int(10 * mean) + 100_000)
    weights = given.pmf(points)
    if (tail_mass := 1 - weights.sum()) > 1e-12:  # one distant atom replaces a heavy tail
        tail_atom = max((mean - points @ weights) / tail_mass, points[-1])
        points = np.append(points, tail_atom)
        weights = np.append(weights, tail_mass)
    return _mass_and_mean_of_atoms(points.astype(float), weights), mean


@watched("discretizing the distribution")
def discretise(distribution: Any, steps: int) -> tuple[Array, Array]:
    """Kanhai's Algorithm 1: a discrete approximation with at most 2^steps atoms, as points and masses."""
    mass_and_mean, mean = _mass_and_mean_function(distribution)
    edges = [0.0, math.inf]
    if mean <= 0:
        raise InvalidModelError("the mean is 0; a Coxian needs a positive one")
    if checks.as_count(steps, "steps", 0) > 20:
        raise InvalidModelError(f"steps is {steps}, and each doubles the number of phases; use at most 20")
    for _ in range(int(steps) + 1):
        intervals = counted(itertools.pairwise(edges), "intervals", len(edges) - 1)
        cells = [pair for a, b in intervals if (pair := mass_and_mean(a, b))[0] > 0]
        edges = sorted({*edges, *(centre for _, centre in cells)})
    masses, atoms = np.array(cells).T
    return atoms * (mean / (atoms @ masses)), masses  # the factor only corrects quadrature error


def continuation_probabilities(masses: Array) -> Array:
    """Kanhai's Algorithm 2: the probability of continuing after each stage."""
    reached = np.cumsum(masses[::-1])[::-1]
    return np.append(reached[1:] / reached[:-1], 0)


@watched("fitting phases")
def approximate_coxian(
    distribution: Any, steps: int = 4, subphases: int = 10, *, common_rate: bool = False
) -> PH:
    """A Coxian approximation with the same mean, which converges as `steps` and `subphases` grow.

    Parameters
    ----------
    distribution : frozen scipy.stats distribution, or array_like
        Non-negative with a finite mean; an array is a sample. An atom at 0 becomes a very short phase.
    steps : int
        There are at most 2^steps stages.
    subphases : int
        The number of Erlang phases in each stage.
    common_rate : bool
        Give all phases the same rate, which requires rational atoms. The greatest common divisor of the
        stages' means then corresponds to `subphases` phases.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> from scipy import stats
    >>> fit = qbd.approximate_coxian(stats.uniform(0, 2), steps=3, subphases=5)
    >>> fit.phases, round(fit.mean(), 9)
    (40, 1.0)

    References
    ----------
    P. W. Kanhai, "An analysis of the single server queue with Erlang and Coxian service distributions",
    master's thesis, Leiden University, 2017.
    """
    atoms, masses = discretise(distribution, steps)
    stage_means = np.maximum(np.diff(atoms, prepend=0), 1e-13 * (atoms @ masses))
    counts = [checks.as_count(subphases, "subphases")] * len(stage_means)
    if common_rate:
        exact = [Fraction(stage_mean).limit_denominator(10_000) for stage_mean in stage_means]
        if not np.allclose(np.array(exact, dtype=float), stage_means, rtol=1e-11, atol=0):
            raise InvalidModelError(
                "common_rate needs positive atoms that are fractions, with denominators to 10,000"
            )
        unit = Fraction(math.gcd(*(x.numerator for x in exact)), math.lcm(*(x.denominator for x in exact)))
        counts = [int(subphases * x / unit) for x in exact]
    phases = sum(counts)
    checks.require_memory(200 * phases, f"a Coxian of {phases:,} phases", "use fewer steps or subphases")
    continue_probs = np.ones(phases)
    continue_probs[np.cumsum(counts) - 1] = continuation_probabilities(masses)
    return coxian(np.repeat(counts / stage_means, counts), continue_probs[:-1])
