"""Central moments of a time to absorption, by first-step analysis.

They are needed when the coefficient of variation is so small that the raw moments would cancel. Let h_i be
the mean time to absorption from state i, and M_k(i) = E_i (X - h_i)^k. A transition from i to j changes the
mean remaining time by d = h_j - h_i, which is small compared with h itself. Conditioning on the first
transition gives

    -T M_k = k M_(k-1) + sum_j rate_ij sum_(l >= 1) C(k, l) d^l M_(k-l)(j).

In discrete time the length of the slot is added to d, and the term k M_(k-1) is omitted. The equations hold
for any vector h, so rounding errors in h do no harm.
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
    """The moments of orders 0 to 4 about the computed mean. The time is 0 with probability `atom`."""
    remaining = chain.solve_right(np.ones(chain.size))
    mean = float(start @ remaining)
    unit = 2.0 ** math.frexp(mean)[1]  # so that no fourth power overflows or underflows
    remaining = remaining / unit
    mean = mean / unit
    slot = chain.discrete / unit
    sources, targets = chain.rates.nonzero()
    rates = np.asarray(chain.rates[sources, targets]).ravel() if len(sources) else np.zeros(0)
    change = remaining[targets] - remaining[sources] + slot
    moments = np.zeros((5, chain.size))
    moments[0] = 1
    for k in range(1, 5):  # row k is still 0 here, which leaves the terms with l >= 1
        rhs = chain.exit * (slot - remaining) ** k
        rhs += np.bincount(sources, rates * _shifted(moments[:, targets], change, k), chain.size)
        if not chain.discrete:
            rhs += k * moments[k - 1] / unit
        if chain.restart is not None:
            restart_rates, row = chain.restart
            after_restart = float(row @ remaining)
            mixed = np.array([row @ _shifted(moments, remaining - after_restart, p) for p in range(k + 1)])
            rhs += restart_rates * _shifted(mixed, after_restart - remaining + slot, k)
        moments[k] = chain.solve_right(rhs)
    about_mean = [start @ _shifted(moments, remaining - mean, k) + atom * (-mean) ** k for k in range(5)]
    return [Fraction(moment) * Fraction(unit) ** k for k, moment in enumerate(about_mean)]
