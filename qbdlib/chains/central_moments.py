"""Central moments of a time to absorption, for times so regular that raw moments would cancel.

Let h_i be the mean time left from state i, and M_k(i) = E_i (X - h_i)^k. A move from i to j changes the
forecast by d = h_j - h_i, which is small beside h itself. Conditioning on the first move gives

    -T M_k = k M_(k-1) + sum_j rate_ij sum_(l >= 1) C(k, l) d^l M_(k-l)(j).

In discrete time the slot itself is added to d, and the first term goes. The equations hold for any h, so the
rounding in h does no harm.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.absorbing import AbsorbingChain


def _shifted(moments: Array, shift: Any, k: int) -> Any:
    """The k-th moment of X + shift, from rows of the moments 0, 1, ... of X."""
    return sum(math.comb(k, p) * shift ** (k - p) * moments[p] for p in range(k + 1))


def moments_about_mean(chain: AbsorbingChain, start: Array, atom: float = 0.0) -> list[Fraction]:
    """The moments 0 to 4 of the time less its rounded mean; with chance `atom` the time is 0."""
    left = chain.right(np.ones(chain.size))
    mean = float(start @ left)
    unit = 2.0 ** math.frexp(mean)[1]  # so that no fourth power leaves the range
    left = left / unit
    mean = mean / unit
    slot = chain.discrete / unit
    sources, targets = chain.rates.nonzero()
    rates = np.asarray(chain.rates[sources, targets]).ravel() if len(sources) else np.zeros(0)
    change = left[targets] - left[sources] + slot
    moments = np.zeros((5, chain.size))
    moments[0] = 1
    for k in range(1, 5):  # row k is still 0 here, which leaves the terms with l >= 1
        gain = chain.exit * (slot - left) ** k
        gain += np.bincount(sources, rates * _shifted(moments[:, targets], change, k), chain.size)
        if not chain.discrete:
            gain += k * moments[k - 1] / unit
        if chain.restart is not None:
            again, row = chain.restart
            afresh = float(row @ left)
            mixed = np.array([row @ _shifted(moments, left - afresh, p) for p in range(k + 1)])
            gain += again * _shifted(mixed, afresh - left + slot, k)
        moments[k] = chain.right(gain)
    about_mean = [start @ _shifted(moments, left - mean, k) + atom * (-mean) ** k for k in range(5)]
    return [Fraction(moment) * Fraction(unit) ** k for k, moment in enumerate(about_mean)]
