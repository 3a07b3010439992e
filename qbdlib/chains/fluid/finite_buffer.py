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
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib.numerics.gth import GTHFactorization

_THIN = 0.25  # the mean number of moves in the thinnest layer, at most
_TAYLOR_TERMS = 18


class FiniteFluid(Shareable):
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
        echoes = GTHFactorization(turns_down @ turns_up, escapes)
        middle = np.empty_like(exits)  # the mean number of crossings of the middle, in each phase
        middle[:, up] = echoes.left(np.vstack([passes_up, passes_down @ turns_up]))
        middle[:, down] = middle[:, up] @ turns_down
        middle[down, down] += passes_down
        doubled = np.hstack([middle[:, up] @ passes_up, middle[:, down] @ passes_down])
        doubled[up, down] += turns_down
        doubled[down, up] += turns_up
        self.exits = _stochastic(doubled)
        self._middles.append(middle)

    def _halves(self, doublings: int) -> tuple[Array, Array]:
        """The flows into the lower and the upper of two such layers, for each way of entering the pair."""
        middle = self._middles[doublings]
        lower, upper = np.eye(len(middle)), np.eye(len(middle))
        lower[:, self._down], upper[:, self._up] = middle[:, self._down], middle[:, self._up]
        return lower, upper

    def _within_thin(self, flows: Array, x: Array, integrations: int) -> Array:
        """The densities at the heights x in a thinnest layer, integrated so many times from its bottom."""
        term = np.array(flows)
        term[:, self._down] = flows @ self._thin_exits[:, self._down]
        term = total = term * (x**integrations / math.factorial(integrations))[:, None]
        for n in range(1, _TAYLOR_TERMS):
            term = term @ self._slope * (x / (n + integrations))[:, None]
            total = total + term
        return np.maximum(total, 0)

    @cached_property
    def _times(self) -> tuple[list[Array], Array]:
        """The mean time in each phase in each layer, by the way of entering; and the slab's first moment."""
        same, tops = np.eye(len(self.exits)), np.full(len(self.exits), self._thin)
        times = [self._within_thin(same, tops, 1)]
        moment = self._thin * times[0] - self._within_thin(same, tops, 2)
        for doublings in range(len(self._middles)):
            lower, upper = self._halves(doublings)
            moment = (lower + upper) @ moment + self._thin * 2**doublings * upper @ times[-1]
            times.append((lower + upper) @ times[-1])
        return times, moment

    def moments(self, entering: Array) -> tuple[Array, Array]:
        """The integrals of the densities, and of the height times them."""
        times, moment = self._times
        return entering @ times[-1], entering @ moment

    def _narrowed(self, entering: Array, x: Array) -> Iterator[tuple[Array, Array, Array, Any]]:
        """The flows into ever thinner layers around each x, and the height of x in them.

        With them come the flows into the half that is left behind, and whether that is the lower one.
        """
        flows, up = np.tile(entering, (len(x), 1)), np.arange(len(entering)) < self._up.stop
        for doublings in reversed(range(len(self._middles))):
            half = self._thin * 2**doublings
            crossing, is_upper = flows @ self._middles[doublings], x >= half
            from_middle = is_upper[:, None] == up
            flows, other = np.where(from_middle, crossing, flows), np.where(from_middle, flows, crossing)
            x = x - half * is_upper
            yield flows, x, other, is_upper

    def densities(self, entering: Array, x: Array) -> Array:
        """A row for each height x, when the flows into the slab in each phase are `entering`."""
        flows, heights = np.tile(entering, (len(x), 1)), x
        for layer in self._narrowed(entering, x):
            flows, heights, _, _ = layer
        return self._within_thin(flows, heights, 0)

    def masses(self, entering: Array, x: Array) -> tuple[Array, Array]:
        """The integrals of those densities up to each x, and from there to the top."""
        flows, heights, (times, _) = np.tile(entering, (len(x), 1)), x, self._times
        below, above = np.zeros((2, *flows.shape))
        for layer, time in zip(self._narrowed(entering, x), times[-2::-1], strict=True):
            flows, heights, other, is_upper = layer
            left_behind = other @ time
            below[is_upper] += left_behind[is_upper]
            above[~is_upper] += left_behind[~is_upper]
        near = self._within_thin(flows, heights, 1)
        return below + near, above + np.maximum(flows @ times[0] - near, 0)


def _stochastic(matrix: Array) -> Array:
    chances = np.maximum(matrix, 0)
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))
