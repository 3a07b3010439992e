"""A level that rises or falls at unit speed, as a Markov chain of phases says, between two walls.

A layer of it is known by four matrices: what enters from below is reflected or passes through, and so is what
enters from above. Two equal layers make one of twice the height, without subtraction. So the cost grows with
the logarithm of the height, no exponential can overflow, and a drift of 0 is nothing special.

References
----------
R. Redheffer, "On the relation of transmission-line theory to scattering and transfer", Journal of Mathematics
and Physics 41 (1962), 1-41.
"""

import math

import numpy as np
from scipy.linalg import expm

from qbdlib._checks import Array
from qbdlib._immutable import Shareable
from qbdlib.chains.markov import Transient

_THIN = 0.25  # the mean number of moves in the thinnest layer, at most
_TAYLOR_TERMS = 18


class Slab(Shareable):
    """The first `rising` phases of the `generator` go up, and the rest down.

    Row i of `exits` is for entering in phase i, from below if it rises and from above if it falls. It holds
    the chance of each phase on leaving: at the top if that rises, and at the bottom if it falls.
    """

    def __init__(self, generator: Array, rising: int, height: float) -> None:
        up, down = self._up, self._down = slice(rising), slice(rising, None)
        doublings = max(math.ceil(math.log2(-generator.diagonal().min() * height / _THIN)), 0)
        self._thin = height / 2**doublings
        self._slope = generator * np.where(np.arange(len(generator)) < rising, 1, -1)  # f' = f slope
        across = expm(self._slope * self._thin)
        exits = np.empty_like(across)
        exits[down, down] = np.linalg.inv(across[down, down])
        exits[down, up] = exits[down, down] @ across[down, up]
        exits[up, down] = -across[up, down] @ exits[down, down]
        exits[up, up] = across[up, up] + exits[up, down] @ across[down, up]
        self.exits = self._thin_exits = _stochastic(exits)
        self._middles: list[Array] = []
        for _ in range(doublings):
            self._double()

    def _double(self) -> None:
        up, down, exits = self._up, self._down, self.exits
        passes_up, turns_down = exits[up, up], exits[up, down]
        turns_up, passes_down = exits[down, up], exits[down, down]
        escapes = passes_up.sum(axis=1) + turns_down @ passes_down.sum(axis=1)
        echoes = Transient(turns_down @ turns_up, escapes)
        middle = np.empty_like(exits)  # the mean number of crossings of the middle, in each phase
        middle[:, up] = echoes.left(np.vstack([passes_up, passes_down @ turns_up]))
        middle[:, down] = middle[:, up] @ turns_down
        middle[down, down] += passes_down
        doubled = np.hstack([middle[:, up] @ passes_up, middle[:, down] @ passes_down])
        doubled[up, down] += turns_down
        doubled[down, up] += turns_up
        self.exits = _stochastic(doubled)
        self._middles.append(middle)

    def densities(self, entering: Array, x: Array) -> Array:
        """A row for each height x, when the flows into the slab in each phase are `entering`."""
        up, down = self._up, self._down
        flows = np.tile(entering, (len(x), 1))  # into ever thinner layers around x
        for doublings in reversed(range(len(self._middles))):
            half = self._thin * 2**doublings
            crossing, upper = flows @ self._middles[doublings], x >= half
            flows[upper, up] = crossing[upper, up]
            flows[~upper, down] = crossing[~upper, down]
            x = x - half * upper
        flows[:, down] = flows @ self._thin_exits[:, down]
        term = total = flows
        for n in range(1, _TAYLOR_TERMS):
            term = term @ self._slope * (x / n)[:, None]
            total = total + term
        return np.maximum(total, 0)


def _stochastic(matrix: Array) -> Array:
    chances = np.maximum(matrix, 0)
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))
