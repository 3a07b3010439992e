"""Anderson's acceleration of an iteration x -> g(x).

Of the last few steps, it takes the combination whose change g(x) - x would be least if g were linear.

References
----------
D. G. Anderson, "Iterative procedures for nonlinear integral equations", Journal of the ACM 12 (1965),
547-560.
"""

import numpy as np

from qbdlib._checks import Array

_DEPTH = 6


class Anderson:
    """Changes are compared after multiplying each entry by its weight."""

    def __init__(self, weights: Array) -> None:
        self._weights = weights
        self._last: tuple[Array, Array] | None = None
        self._steps = 0
        # Single precision is enough to choose a combination, though not to form it.
        self._in_change = np.zeros((_DEPTH, len(weights)), dtype=np.float32)
        self._in_result = np.zeros((_DEPTH, len(weights)))
        self._products = np.zeros((_DEPTH, _DEPTH))

    def next(self, given: Array, result: Array) -> Array:
        """The vector to try next, now that g(`given`) = `result`."""
        change = (result - given) * self._weights
        last, self._last = self._last, (change, result)
        if last is None:
            return result
        row = self._steps % _DEPTH
        self._steps += 1
        difference = change - last[0]
        size = float(np.linalg.norm(difference)) or 1.0
        self._in_change[row] = difference / size
        self._in_result[row] = (result - last[1]) / size
        self._products[row] = self._products[:, row] = self._in_change @ self._in_change[row]
        wanted = self._in_change @ (change / size).astype(np.float32)
        shares = size * np.linalg.lstsq(self._products, wanted, rcond=1e-6)[0]
        return np.asarray(result - shares @ self._in_result)
