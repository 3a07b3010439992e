"""The spectral radius of a non-negative matrix, by repeated squaring with Collatz-Wielandt bounds.

The error of a general eigenvalue routine is about 1e-16 times the largest *entry*, which can exceed the
radius itself. Here the relative error is small, however small the radius is. The matrix is squared
repeatedly, and the radius is the limit of |A^n|^(1/n) (Gelfand's formula). For any positive x, the minimum
and the maximum of (A x)_i / x_i enclose the radius (Collatz, 1942). The row sums of the current power serve
as x, and the squaring stops as soon as the two bounds agree.

In a nearly triangular matrix, the entries of the powers spread over so many orders of magnitude that those
which determine the radius would underflow. The matrix is then balanced by a diagonal similarity
transformation, which preserves the radius and evens out the row sums.

References
----------
R. A. Horn and C. R. Johnson, Matrix Analysis, Cambridge University Press, 1985, sections 5.6 and 8.1.
"""

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted

_MAX_SQUARINGS = 64  # after which a factor of 1e308 in |A^n| is below rounding in its n-th root
_BOUND_GAP_TOLERANCE = 1e-14  # the relative gap between the two bounds at which the squaring stops
_BALANCING_THRESHOLD = 1e-30  # a row sum below this fraction of the largest entry triggers balancing


def spectral_radius(matrix: Array) -> float:
    """The largest modulus of an eigenvalue of a square matrix with no negative entry."""
    used = matrix.any(axis=0) & matrix.any(axis=1)
    power = matrix = matrix[np.ix_(used, used)]
    radius = 1.0
    for squarings in counted(range(_MAX_SQUARINGS), "squarings"):
        size = float(power.max(initial=0))
        if size == 0:
            return 0.0
        power = power / size
        radius *= size ** (0.5**squarings)
        x = power.sum(axis=1)
        if x.min() > 1e-290:
            bounds = matrix @ x / x
            if np.ptp(bounds) <= _BOUND_GAP_TOLERANCE * bounds.min():
                return float(bounds.mean())
            if x.min() < _BALANCING_THRESHOLD:
                matrix, power = matrix * x / x[:, None], power * x / x[:, None]
        power = power @ power
    return radius
