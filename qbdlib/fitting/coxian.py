"""Kanhai's (2017) Coxian approximation of a non-negative distribution, which keeps the mean.

Each step splits every interval at its conditional mean. The mass of each final interval moves to its
conditional mean, the gaps between those atoms become stages in a line, and each stage becomes an Erlang time.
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

Piece = Callable[[float, float], tuple[float, float]]
"""The mass of [a, b), and the conditional mean there."""


def _of_atoms(points: Array, weights: Array) -> Piece:
    def piece(a: float, b: float) -> tuple[float, float]:
        inside = slice(*np.searchsorted(points, [a, b]))
        x, w = points[inside], weights[inside]
        return (float(w.sum()), float(x[0] + (x - x[0]) @ w / w.sum())) if w.any() else (0.0, a)

    return piece


def _of_density(law: Any, mean: float) -> Piece:
    from scipy.integrate import quad

    first, last = map(float, law.support())

    def piece(a: float, b: float) -> tuple[float, float]:
        a, b = max(a, first), min(b, last)
        beyond = float(law.sf(b))
        if (mass := float(law.sf(a)) - beyond) <= 0:
            return 0.0, a
        if b == math.inf:  # what the rest leaves of the mean: no integral over a heavy tail is needed
            below = quad(law.sf, first, a, epsabs=0, epsrel=1e-12, limit=200, full_output=True)[0]
            return mass, a + max(mean - first - below, 0) / mass
        area = quad(lambda x: law.sf(x) - beyond, a, b, epsabs=1e-13 * mean, full_output=True)[0]
        return mass, a + area / mass

    return piece


def _pieces(law: Any) -> tuple[Piece, float]:
    if not hasattr(law, "support"):
        refuse_frequencies(law, "the sample")
        sample = checks.as_sample(law, "the sample")
        return _of_atoms(np.sort(sample), np.ones(len(sample)) / len(sample)), float(sample.mean())
    try:
        first, mean = float(law.support()[0]), float(law.mean())
    except TypeError:
        raise InvalidModelError(
            "the distribution is not frozen with one value for each parameter; "
            "freeze it by calling it, as in stats.gamma(2, scale=0.5)"
        ) from None
    if not first >= 0:
        raise InvalidModelError(f"the distribution's support starts at {first:g}; a time cannot be negative")
    if not math.isfinite(mean):
        raise InvalidModelError(f"the distribution's mean is {mean}; a Coxian needs a finite one")
    if not hasattr(law, "sf"):
        raise InvalidModelError("give a frozen scipy.stats distribution, such as lognorm(1), or a sample")
    if not hasattr(law, "pmf"):
        return _of_density(law, mean), mean
    if hasattr(base := getattr(law, "dist", law), "xk"):
        return _of_atoms(base.xk - base.xk[0] + first, base.pk), mean
    checks.require_memory(800 * mean, "listing the distribution's values", "give a sample of it")
    points = first + np.arange(int(10 * mean) + 100_000)
    weights = law.pmf(points)
    if (rest := 1 - weights.sum()) > 1e-12:  # a heavy tail becomes one far atom
        far = max((mean - points @ weights) / rest, points[-1])
        points = np.append(points, far)
        weights = np.append(weights, rest)
    return _of_atoms(points.astype(float), weights), mean


@watched("cutting the distribution into pieces")
def discretise(distribution: Any, steps: int) -> tuple[Array, Array]:
    """Algorithm 1: at most 2^steps atoms, and their masses."""
    piece, mean = _pieces(distribution)
    cuts = [0.0, math.inf]
    if mean <= 0:
        raise InvalidModelError("the mean is 0; a Coxian needs a positive one")
    if checks.as_count(steps, "steps", 0) > 20:
        raise InvalidModelError(f"steps is {steps}, and each doubles the number of phases; use at most 20")
    for _ in range(int(steps) + 1):
        intervals = counted(itertools.pairwise(cuts), "intervals", len(cuts) - 1)
        found = [pair for a, b in intervals if (pair := piece(a, b))[0] > 0]
        cuts = sorted({*cuts, *(centre for _, centre in found)})
    masses, atoms = np.array(found).T
    return atoms * (mean / (atoms @ masses)), masses  # this only removes the error of the integrals


def continuing(masses: Array) -> Array:
    """Algorithm 2: the chance of going on after each stage."""
    reached = np.cumsum(masses[::-1])[::-1]
    return np.append(reached[1:] / reached[:-1], 0)


@watched("fitting phases")
def approximate_coxian(
    distribution: Any, steps: int = 4, subphases: int = 10, *, common_rate: bool = False
) -> PH:
    """A Coxian distribution with the same mean, which converges as `steps` and `subphases` grow.

    Parameters
    ----------
    distribution : frozen scipy.stats distribution, or array_like
        Non-negative with a finite mean; an array is a sample. An atom at 0 becomes a very short phase.
    steps : int
        There are at most 2^steps stages.
    subphases : int
        Phases in each stage.
    common_rate : bool
        For rational atoms: give all phases one rate, with `subphases` in the stages' greatest common divisor.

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
    gaps = np.maximum(np.diff(atoms, prepend=0), 1e-13 * (atoms @ masses))
    counts = [checks.as_count(subphases, "subphases")] * len(gaps)
    if common_rate:
        exact = [Fraction(gap).limit_denominator(10_000) for gap in gaps]
        if not np.allclose(np.array(exact, dtype=float), gaps, rtol=1e-11, atol=0):
            raise InvalidModelError(
                "common_rate needs positive atoms that are fractions, with denominators to 10,000"
            )
        unit = Fraction(math.gcd(*(x.numerator for x in exact)), math.lcm(*(x.denominator for x in exact)))
        counts = [int(subphases * x / unit) for x in exact]
    checks.require_memory(
        200 * sum(counts), f"a Coxian of {sum(counts):,} phases", "use fewer steps or subphases"
    )
    onward = np.ones(sum(counts))
    onward[np.cumsum(counts) - 1] = continuing(masses)
    return coxian(np.repeat(counts / gaps, counts), onward[:-1])
