"""A small phase-type distribution with given moments.

Let c be the squared coefficient of variation. No PH of n phases has c < 1/n. Two moments are matched with
the fewest phases: two exponentials with balanced means if c > 1, and otherwise a mixture of Erlang
distributions of n - 1 and n phases with one rate.

Three are matched by mixing two Erlang distributions of one order n. Dividing the k-th moment by
n (n + 1) ... (n + k - 1) leaves the k-th moment of the mean time in a phase, a variable with two values,
which are the roots of a quadratic.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib.errors import InvalidModelError
from qbdlib.processes import PH, erlang, hyperexponential

_MOST_PHASES = 2000
_ROUNDING = 1e-12


def fit_moments(moments: ArrayLike) -> PH:
    """A PH with the raw moments [E X], [E X, E X^2] or [E X, E X^2, E X^3]."""
    given = checks.as_vector(moments, "moments")
    if len(given) > 3:
        raise InvalidModelError(f"moments must hold one, two or three raw moments; it has {len(given)}")
    checks.require_positive(given, "moments")
    mean = float(given[0])
    if len(given) == 1:
        return erlang(1, 1 / mean)
    second = float(given[1]) / mean / mean
    if second <= 1:
        raise InvalidModelError(
            f"these moments are impossible for a PH: E X^2 is {given[1]:.12g} and must exceed the squared "
            f"mean, {mean * mean:.12g}. Give raw moments, not the variance"
        )
    if len(given) == 2:
        return _match_two(mean, second - 1)
    third = float(given[2]) / mean / mean / mean
    if third <= second**2:
        raise InvalidModelError(
            f"these moments are impossible for a PH: E X^3 is {given[2]:.12g} and must exceed "
            f"(E X^2)^2 / E X = {second**2 * mean**3:.12g}"
        )
    simpler = _match_two(mean, second - 1)
    if math.isclose(simpler.moment(3), given[2], rel_tol=100 * _ROUNDING):
        return simpler
    return _match_three(mean, second, third)


def _require_small(phases: int) -> None:
    if phases > _MOST_PHASES:
        raise InvalidModelError(
            f"these moments are so nearly impossible that they need {phases:,} phases, and the limit is "
            f"{_MOST_PHASES:,}; match fewer moments, or use erlang() for a nearly constant time"
        )


def _stages(rate: float, count: int) -> checks.Array:
    return rate * (np.eye(count, k=1) - np.eye(count))


def _match_two(mean: float, scv: float) -> PH:
    if scv > 1 + _ROUNDING:
        rare = 1 / ((scv + 1) * (1 + math.sqrt((scv - 1) / (scv + 1))))
        probs = np.array([1 - rare, rare])
        return hyperexponential(probs, 2 * probs / mean)
    n = math.ceil((1 - 100 * _ROUNDING) / scv)
    _require_small(n)
    skip = (n * scv - math.sqrt(max(n * (1 + scv - n * scv), 0))) / (1 + scv)
    if n == 1 or skip < _ROUNDING:
        return erlang(n, n / mean)
    return PH(np.r_[1 - skip, skip, np.zeros(n - 2)], _stages((n - skip) / mean, n))


def _match_three(mean: float, second: float, third: float) -> PH:
    """`second` and `third` are the moments of X / mean."""
    bound = max(1 / (second - 1), (2 * second**2 - third) / (third - second**2))
    n = int(bound * (1 + 1e-6)) + 1  # on the bound itself a rate would be infinite
    _require_small(2 * n)
    b2, b3 = second * n / (n + 1), third * n * n / ((n + 1) * (n + 2))
    total, product = (b3 - b2) / (b2 - 1), (b3 - b2 * b2) / (b2 - 1)
    long = (total + math.sqrt(total * total - 4 * product)) / 2
    short = product / long
    rare = (b2 - 1) / (b2 - 1 + (long - 1) ** 2)
    alpha = np.kron([1 - rare, rare], np.eye(1, n)[0])
    return PH(alpha, np.kron(np.diag([1 / short, 1 / long]), _stages(n / mean, n)))
