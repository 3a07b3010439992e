"""A small phase-type distribution with given moments.

Two moments take a mixture of two Erlangs of one rate and adjacent orders, or two exponentials. Three take a
mixture of two Erlangs of one order (Johnson and Taaffe, 1989), whose two scales are the nodes of a Gauss rule.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib.errors import InvalidModelError
from qbdlib.processes import PH, coxian, erlang, exponential

_MOST_PHASES = 1000


def fit_moments(moments: ArrayLike) -> PH:
    """The PH with the raw moments E[X], E[X^2] and, optionally, E[X^3]."""
    m = checks.as_vector(moments, "moments")
    checks.require_positive(m, "moments")
    if len(m) > 3:
        raise InvalidModelError(f"moments must hold at most three values; it holds {len(m)}")
    if len(m) == 1:
        return exponential(1 / m[0])
    mean, scv = float(m[0]), float(m[1] / m[0] ** 2 - 1)
    if scv < 1 / _MOST_PHASES:
        cause = "which is impossible" if scv < 0 else f"too small for {_MOST_PHASES} phases"
        raise InvalidModelError(
            f"these moments give a variance of {scv * mean**2:.6g}, {cause}; they must be raw moments"
        )
    n = max(math.ceil(1 / scv - 1e-9), 1)
    if abs(n * scv - 1) < 1e-9 and (len(m) == 2 or math.isclose(m[2], erlang(n, n / mean).moment(3))):
        return erlang(n, n / mean)
    if len(m) == 2 and scv > 1:
        return coxian([2 / mean, 1 / (mean * scv)], [0.5 / scv])
    if len(m) == 2:
        shorter = min((n * scv - math.sqrt(max(n * (1 + scv) - n * n * scv, 0))) / (1 + scv), 1)
        return coxian(np.full(n, (n - shorter) / mean), [*[1] * (n - 2), 1 - shorter])
    if m[2] * m[0] <= m[1] ** 2:
        raise InvalidModelError(f"these moments are impossible: E[X^3] must exceed {m[1] ** 2 / m[0]:.6g}")
    for order in range(n, _MOST_PHASES // 2):
        a, b, c = m / mean ** np.arange(1, 4) / np.cumprod(order + np.arange(3.0))
        if b > a * a * (1 + 1e-9) and a * c > b * b * (1 + 1e-9):
            low, high = np.sort(np.roots([b - a * a, a * b - c, a * c - b * b]).real)
            weight = (high - a) / (high - low)
            T = np.kron(np.diag([1 / low, 1 / high]) / mean, erlang(order, 1).T)
            return PH(np.kron([weight, 1 - weight], np.eye(order)[0]), T)
    raise InvalidModelError(
        f"these moments are so near the impossible that they need over {_MOST_PHASES} phases"
    )
