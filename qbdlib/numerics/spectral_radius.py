"""The spectral radius of a non-negative matrix, to a small relative error however small it is.

A general eigenvalue routine errs by 1e-16 times the largest *entry*, which can exceed the radius itself.
Instead the matrix is squared again and again, and the radius is the limit of |A^n|^(1/n) (Gelfand's formula).
For any positive x, the least and the greatest of (A x)_i / x_i enclose the radius (Collatz, 1942), so the
squaring can stop as soon as the row sums of a power bring those two together.

In a nearly triangular matrix, the powers' entries spread until those that hold the radius underflow. A
diagonal similarity, which keeps the radius, then evens out the row sums.

References
----------
R. A. Horn and C. R. Johnson, Matrix Analysis, Cambridge University Press, 1985, sections 5.6 and 8.1.
"""

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted

_SQUARINGS = 64  # after which a factor of 1e308 in |A^n| is below rounding in its n-th root
_AGREEMENT = 1e-14
_UNEVEN = 1e-30  # a row sum, beside the largest entry


def spectral_radius(matrix: Array) -> float:
    """The largest modulus of an eigenvalue of a square matrix with no negative entry."""
    used = matrix.any(axis=0) & matrix.any(axis=1)
    power = matrix = matrix[np.ix_(used, used)]
    radius = 1.0
    for squarings in counted(range(_SQUARINGS), "squarings"):
        size = float(power.max(initial=0))
        if size == 0:
            return 0.0
        power = power / size
        radius *= size ** (0.5**squarings)
        x = power.sum(axis=1)
        if x.min() > 1e-290:
            bounds = matrix @ x / x
            if np.ptp(bounds) <= _AGREEMENT * bounds.min():
                return float(bounds.mean())
            if x.min() < _UNEVEN:
                matrix, power = matrix * x / x[:, None], power * x / x[:, None]
        power = power @ power
    return radius
