"""Anderson acceleration of a fixed-point iteration x -> g(x).

The next iterate is the combination of the last few whose residual g(x) - x would have the smallest norm if g
were linear.

References
----------
D. G. Anderson, "Iterative procedures for nonlinear integral equations", Journal of the ACM 12 (1965),
547-560.
"""

import numpy as np

from qbdlib._checks import Array

_DEPTH = 6  # the number of earlier iterates that are combined


class Anderson:
    """The state of Anderson acceleration. Residuals are multiplied elementwise by `weights`."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights
        self._last: tuple[Array, Array] | None = None
        self._steps = 0
        # Single precision suffices to find the coefficients of the combination, but not to form it.
        self._in_change = np.zeros((_DEPTH, len(weights)), dtype=np.float32)
        self._in_result = np.zeros((_DEPTH, len(weights)))
        self._products = np.zeros((_DEPTH, _DEPTH))

    def next(self, iterate: Array, image: Array) -> Array:
        """The next iterate, given that g(`iterate`) = `image`."""
        residual = (image - iterate) * self._weights
        last, self._last = self._last, (residual, image)
        if last is None:
            return image
        row = self._steps % _DEPTH
        self._steps += 1
        difference = residual - last[0]
        norm = float(np.linalg.norm(difference)) or 1.0
        self._in_change[row] = difference / norm
        self._in_result[row] = (image - last[1]) / norm
        self._products[row] = self._products[:, row] = self._in_change @ self._in_change[row]
        projections = self._in_change @ (residual / norm).astype(np.float32)
        coefficients = norm * np.linalg.lstsq(self._products, projections, rcond=1e-6)[0]
        return np.asarray(image - coefficients @ self._in_result)
