"""The Laplace transform of a general time at evenly spaced points of a vertical line, by the FFT.

Each node of the time's rule goes to the nearest point of an even grid, and a Taylor series in the distance
makes up for the move (Anderson and Dahleh, 1996).

References
----------
C. Anderson and M. D. Dahleh, "Rapid computation of the discrete Fourier transform", SIAM Journal on
Scientific Computing 17 (1996), 913-919.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qbdlib.processes.general.distribution import GeneralDistribution

Complex: TypeAlias = NDArray[np.complex128]

_WAVES_IN_A_PANEL = 2
_LEAST_WEIGHT = 1e-280  # a smaller one is not known, and a line left of 0 would magnify it
_TAYLOR_TERMS = 21  # of exp(i x), for x up to pi / 2


class ContourValues(NamedTuple):
    """z = E exp(-s X) at each s; `gap` is 1 - z, with its digits also where it is small."""

    s: Complex
    z: Complex
    gap: Complex

    def part(self, chosen: slice) -> "ContourValues":
        return ContourValues(self.s[chosen], self.z[chosen], self.gap[chosen])


def lst_on_contour(law: GeneralDistribution, real: float, period: float, count: int) -> ContourValues:
    """At s = real + 2 pi i k / period, for k below `count`. Beyond the period, exp(-s x) counts as 0."""
    fine = np.arange(0, min(period, law.last_seen), _WAVES_IN_A_PANEL * period / count)[1:]
    nodes, weights = law.rule(np.concatenate([[-1], fine, [period]]))
    nodes, weights = nodes[weights > _LEAST_WEIGHT], weights[weights > _LEAST_WEIGHT]
    damped = np.exp(np.log(weights) - real * nodes)
    lost = np.where(real * nodes > -1, -weights * np.expm1(np.minimum(-real * nodes, 1)), weights - damped)
    gap_at_real = float(lost.sum() + law.moments_beyond(period, 0)[0])

    bins = 2 * count
    places = nodes * (bins / period)
    nearest = np.rint(places).astype(np.intp)
    offsets, step = places - nearest, -2j * math.pi * np.arange(count) / bins

    def on_grid(values: np.ndarray) -> Complex:
        return np.asarray(np.fft.rfft(np.bincount(nearest % bins, values, bins))[:count])

    away = damped * (nearest > 0)
    change = on_grid(away) - away.sum()  # from the value at the real point
    factor, values = np.ones(count, dtype=complex), damped
    for p in range(1, _TAYLOR_TERMS):
        factor, values = factor * step / p, values * offsets
        change += factor * on_grid(values)
    s = np.asarray(real + 2j * math.pi * np.arange(count) / period, dtype=np.complex128)
    return ContourValues(s, damped.sum() + change, gap_at_real - change)
