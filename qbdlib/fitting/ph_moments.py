"""Moment matching for phase-type distributions: Tijms's two-moment fit, and Johnson and Taaffe's for three.

Let c be the squared coefficient of variation. No PH of order n has c < 1/n. Two moments are matched with the
fewest possible phases. If c > 1 the fit is a two-phase hyperexponential distribution with balanced means.
Otherwise it is a mixture of Erlang distributions of orders n - 1 and n with a common rate.

Three moments are matched by a mixture of two Erlang distributions of a common order n. Dividing the k-th
moment by n (n + 1) ... (n + k - 1) gives the k-th moment of the mean time in a phase. That is a random
variable with two values, which are the roots of a quadratic.

`map_moments` matches a lag-1 autocorrelation as well.
"""

import math
import re
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._labels import aligned, by_number, labels_of
from qbdlib._progress import watched
from qbdlib.errors import ConvergenceError, InvalidModelError
from qbdlib.fitting.map_moments import correlated_map
from qbdlib.processes import MAP, PH, as_process, erlang, hyperexponential

_MAX_PHASES = 2000
# Dimensionless parameters that differ by less than this are equal up to rounding.
_PARAMETER_ROUNDING = 1e-12
# The largest error accepted in a fitted MAP. Rounding with 2,000 phases stays below it.
_MAX_FIT_ERROR = 1e-9
_NON_RAW_MOMENT_LABEL = re.compile(r"(?i)^(var|std|sd$|s?cv|skew|kurt|central)")


@overload
def fit_moments(moments: ArrayLike, autocorrelation: None = None) -> PH: ...
@overload
def fit_moments(moments: ArrayLike, autocorrelation: float) -> MAP: ...
@watched("fitting the moments")
def fit_moments(moments: ArrayLike, autocorrelation: float | None = None) -> PH | MAP:
    """A small PH with given moments, or a MAP whose interarrival times also have a given correlation.

    Parameters
    ----------
    moments : array_like
        The raw moments [E X], [E X, E X^2] or [E X, E X^2, E X^3]. With a mean alone, the scv is 1.
    autocorrelation : float, optional
        The correlation between successive interarrival times. With a squared coefficient of variation c, it
        lies between -min(1, 1 / c) and 1, and more phases are needed towards either end. At higher lags the
        correlation decays geometrically, with alternating signs if it is negative.

    Returns
    -------
    PH or MAP
        A MAP if `autocorrelation` is given; for 0, a renewal process. The match is exact, up to rounding.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.fit_moments([1, 1.25])
    PH(phases=4, mean=1, scv=0.25)
    >>> process = qbd.fit_moments([1, 5], autocorrelation=0.3)
    >>> process, round(process.autocorrelation(1), 9)
    (MAP(phases=2, rate=1, scv=4), 0.3)

    References
    ----------
    H. C. Tijms, A First Course in Stochastic Models, Wiley, 2003, appendix B, for two moments.

    M. A. Johnson and M. R. Taaffe, "Matching moments to phase distributions: mixtures of Erlang distributions
    of common order", Stochastic Models 5 (1989), 711-743, for three.

    G. Horváth, "Matching marginal moments and lag autocorrelations with MAPs", ValueTools 2013, for a
    related way to add the correlation.
    """
    given = checks.as_vector(_ordered_moments(moments), "moments")
    marginal = _fit_distribution(given)
    return marginal if autocorrelation is None else _fit_process(given, marginal, autocorrelation)


def _ordered_moments(moments: Any) -> Any:
    """The moments in increasing order, if they are labelled.

    Numeric labels are the orders. Other labels are names, which must not be those of other statistics.
    """
    labels = labels_of(moments)
    if labels is None:
        return moments
    if labels.dtype.kind not in "iuf":
        if others := [label for label in labels if _NON_RAW_MOMENT_LABEL.search(str(label))]:
            raise InvalidModelError(
                f"moments has the label {others[0]!r}, but must hold the raw moments E X, E X^2 and E X^3"
            )
        return aligned("moment", {"moments": moments})[0]
    by_order = by_number(moments, "moments", "the order of a moment", 1) or {}
    if sorted(by_order) != list(range(1, len(by_order) + 1)):
        raise InvalidModelError(f"moments must have the orders 1, 2 and perhaps 3; got {sorted(by_order)}")
    return [by_order[order] for order in sorted(by_order)]


def _fit_process(given: checks.Array, marginal: PH, autocorrelation: float) -> MAP:
    """A MAP with the moments and the correlation. `marginal` is a PH that already has those moments."""
    asked = checks.as_array(autocorrelation, "autocorrelation")
    if asked.size != 1:
        raise InvalidModelError(
            f"autocorrelation must be one number, that of lag 1; got {autocorrelation!r:.60}"
        )
    correlation = asked.item()
    if abs(correlation) < _PARAMETER_ROUNDING:  # such as the computed correlation of a renewal process
        renewal = as_process(marginal)
        assert isinstance(renewal, MAP)
        return renewal
    mean = float(given[0])
    second = float(given[1]) / mean / mean if len(given) > 1 else 2.0
    third = float(given[2]) / mean / mean / mean if len(given) > 2 else None
    process = correlated_map(mean, second, third, correlation, _MAX_PHASES)
    errors = [process.moment(k) / moment - 1 for k, moment in enumerate(given, start=1)]
    error = np.abs([*errors, process.autocorrelation(1) - correlation]).max()
    if not error < _MAX_FIT_ERROR:
        raise ConvergenceError(f"the fit misses by {error:.0e}; match fewer moments, or a weaker correlation")
    return process


def _fit_distribution(given: checks.Array) -> PH:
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
        return _match_two_moments(mean, second - 1)
    third = float(given[2]) / mean / mean / mean
    if third <= second**2:
        raise InvalidModelError(
            f"these moments are impossible for a PH: E X^3 is {given[2]:.12g} and must exceed "
            f"(E X^2)^2 / E X = {second**2 * mean**3:.12g}"
        )
    simpler = _match_two_moments(mean, second - 1)
    if math.isclose(simpler.moment(3), given[2], rel_tol=100 * _PARAMETER_ROUNDING):
        return simpler
    return _match_three_moments(mean, second, third)


def _require_small(phases: int) -> None:
    if phases > _MAX_PHASES:
        raise InvalidModelError(
            f"these moments are so nearly impossible that they need {phases:,} phases, and the limit is "
            f"{_MAX_PHASES:,}; match fewer moments, or use erlang() for a nearly constant time"
        )


def _erlang_subgenerator(rate: float, count: int) -> checks.Array:
    return rate * (np.eye(count, k=1) - np.eye(count))


def _match_two_moments(mean: float, scv: float) -> PH:
    """A balanced hyperexponential distribution if scv > 1, and otherwise a mixed Erlang distribution."""
    if scv > 1 + _PARAMETER_ROUNDING:
        rare = 1 / ((scv + 1) * (1 + math.sqrt((scv - 1) / (scv + 1))))
        probs = np.array([1 - rare, rare])
        return hyperexponential(probs, 2 * probs / mean)
    n = math.ceil((1 - 100 * _PARAMETER_ROUNDING) / scv)
    _require_small(n)
    skip = (n * scv - math.sqrt(max(n * (1 + scv - n * scv), 0))) / (1 + scv)
    if n == 1 or skip < _PARAMETER_ROUNDING:
        return erlang(n, n / mean)
    return PH(np.r_[1 - skip, skip, np.zeros(n - 2)], _erlang_subgenerator((n - skip) / mean, n))


def _match_three_moments(mean: float, second: float, third: float) -> PH:
    """Johnson and Taaffe's mixture of two Erlang distributions, from the moments of X / mean."""
    bound = max(1 / (second - 1), (2 * second**2 - third) / (third - second**2))
    n = int(bound * (1 + 1e-6)) + 1  # on the bound itself a rate would be infinite
    _require_small(2 * n)
    b2 = second * n / (n + 1)
    b3 = third * n * n / ((n + 1) * (n + 2))
    total = (b3 - b2) / (b2 - 1)
    product = (b3 - b2 * b2) / (b2 - 1)
    long = (total + math.sqrt(total * total - 4 * product)) / 2
    short = product / long
    rare = (b2 - 1) / (b2 - 1 + (long - 1) ** 2)
    alpha = np.kron([1 - rare, rare], np.eye(1, n)[0])
    return PH(alpha, np.kron(np.diag([1 / short, 1 / long]), _erlang_subgenerator(n / mean, n)))
