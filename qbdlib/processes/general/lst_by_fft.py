"""The Laplace-Stieltjes transform (LST) of a general distribution on a Bromwich contour, by nonuniform FFT.

The transform is evaluated at evenly spaced points of a vertical line. Each quadrature node of the
distribution is moved to the nearest point of a uniform grid, and a Taylor series in the displacement corrects
for the move (Anderson and Dahleh, 1996).

References
----------
C. Anderson and M. D. Dahleh, "Rapid computation of the discrete Fourier transform", SIAM Journal on
Scientific Computing 17 (1996), 913-919.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qbdlib.numerics.tolerances import MIN_ACCURATE_SUM
from qbdlib.processes.general.distribution import GeneralDistribution

Complex: TypeAlias = NDArray[np.complex128]

# A quadrature panel spans at most this many periods of the highest frequency.
_OSCILLATIONS_PER_PANEL = 2
_TAYLOR_TERMS = 21  # of exp(i x), for x up to pi / 2


class ContourValues(NamedTuple):
    """The LST z = E exp(-s X) at each s. `one_minus_z` keeps its relative accuracy where z is near 1."""

    s: Complex
    z: Complex
    one_minus_z: Complex

    def part(self, chosen: slice) -> "ContourValues":
        return ContourValues(self.s[chosen], self.z[chosen], self.one_minus_z[chosen])


def lst_on_contour(
    distribution: GeneralDistribution, abscissa: float, period: float, count: int
) -> ContourValues:
    """The LST at s = abscissa + 2 pi i k / period, for k < `count`. For x > period, exp(-s x) counts as 0."""
    end = min(period, distribution.numerical_support_end)
    panel_width = _OSCILLATIONS_PER_PANEL * period / count
    inner_edges = np.arange(0, end, panel_width)[1:]
    nodes, weights = distribution.quadrature_rule(np.concatenate([[-1], inner_edges, [period]]))
    nodes, weights = nodes[weights > MIN_ACCURATE_SUM], weights[weights > MIN_ACCURATE_SUM]
    damping = abscissa * nodes
    damped = np.exp(np.log(weights) - damping)
    complements = np.where(damping > -1, -weights * np.expm1(np.minimum(-damping, 1)), weights - damped)
    complement_at_real = float(complements.sum() + distribution.moments_beyond(period, 0)[0])

    bins = 2 * count
    positions = nodes * (bins / period)
    nearest = np.rint(positions).astype(np.intp)
    offsets, step = positions - nearest, -2j * math.pi * np.arange(count) / bins

    def on_grid(values: np.ndarray) -> Complex:
        return np.asarray(np.fft.rfft(np.bincount(nearest % bins, values, bins))[:count])

    away = damped * (nearest > 0)
    change = on_grid(away) - away.sum()  # from the value at the real point
    factor, values = np.ones(count, dtype=complex), damped
    for p in range(1, _TAYLOR_TERMS):
        factor, values = factor * step / p, values * offsets
        change += factor * on_grid(values)
    s = np.asarray(abscissa + 2j * math.pi * np.arange(count) / period, dtype=np.complex128)
    return ContourValues(s, damped.sum() + change, complement_at_real - change)
