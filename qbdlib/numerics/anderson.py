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

_HISTORY_LENGTH = 6  # the number of earlier iterates that are combined


class AndersonAcceleration:
    """The state of Anderson acceleration. Residuals are multiplied elementwise by `weights`."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights
        self._last: tuple[Array, Array] | None = None
        self._steps = 0
        # Single precision suffices to find the coefficients of the combination, but not to form it.
        self._residual_differences = np.zeros((_HISTORY_LENGTH, len(weights)), dtype=np.float32)
        self._image_differences = np.zeros((_HISTORY_LENGTH, len(weights)))
        self._gram_matrix = np.zeros((_HISTORY_LENGTH, _HISTORY_LENGTH))

    def next(self, iterate: Array, image: Array) -> Array:
        """The next iterate, given that g(`iterate`) = `image`."""
        residual = (image - iterate) * self._weights
        last, self._last = self._last, (residual, image)
        if last is None:
            return image
        row = self._steps % _HISTORY_LENGTH
        self._steps += 1
        difference = residual - last[0]
        norm = float(np.linalg.norm(difference)) or 1.0
        self._residual_differences[row] = difference / norm
        self._image_differences[row] = (image - last[1]) / norm
        inner_products = self._residual_differences @ self._residual_differences[row]
        self._gram_matrix[row] = self._gram_matrix[:, row] = inner_products
        projections = self._residual_differences @ (residual / norm).astype(np.float32)
        coefficients = norm * np.linalg.lstsq(self._gram_matrix, projections, rcond=1e-6)[0]
        return np.asarray(image - coefficients @ self._image_differences)
