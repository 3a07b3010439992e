"""A unit-rate fluid model between two boundaries, by doubling with the Redheffer star product.

It repeats the doubling step of `adda`, from a thin layer of levels up to the whole height, without
subtraction. So the cost is logarithmic in the height, no matrix exponential can overflow, and zero drift is
not a special case.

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
from qbdlib.chains.fluid.adda import ScatteringMatrices

_BASE_LAYER_TRANSITIONS = 0.25  # bounds the mean number of phase transitions across the base (thinnest) layer
_TAYLOR_TERMS = 18  # enough for machine precision in the base layer


class FiniteFluid(Shareable):
    """A fluid model on [0, `height`]. The first `rising` phases of the `generator` rise, and the rest fall.

    `exits[i, j]` is the probability that a path that enters in phase i leaves in phase j. A rising phase
    enters at the bottom and leaves at the top, and a falling phase does the opposite.
    """

    def __init__(self, generator: Array, rising: int, height: float) -> None:
        up, down = self._up, self._down = slice(rising), slice(rising, None)
        max_transitions = -generator.diagonal().min() * height
        doublings = max(math.ceil(math.log2(max_transitions / _BASE_LAYER_TRANSITIONS)), 0)
        self._base_height = height / 2**doublings
        self._slope = generator * np.where(np.arange(len(generator)) < rising, 1, -1)  # f' = f slope
        across = expm(self._slope * self._base_height)
        exits = np.empty_like(across)
        exits[down, down] = np.linalg.inv(across[down, down])
        exits[down, up] = exits[down, down] @ across[down, up]
        exits[up, down] = -across[up, down] @ exits[down, down]
        exits[up, up] = across[up, up] + exits[up, down] @ across[down, up]
        layer = ScatteringMatrices.of(np.maximum(exits, 0), rising).normalized()
        self._base_exits = _as_matrix(layer)
        self._interface_crossings: list[Array] = []
        for _ in range(doublings):
            crossings = layer.crossings()
            self._interface_crossings.append(_crossings_by_phase(layer, crossings))
            layer = layer.doubled(crossings).normalized()
        self.exits = _as_matrix(layer)

    def _halves(self, doublings: int) -> tuple[Array, Array]:
        """The flows into the lower and the upper of two stacked layers, by phase of entry to the pair."""
        middle = self._interface_crossings[doublings]
        lower, upper = np.eye(len(middle)), np.eye(len(middle))
        lower[:, self._down], upper[:, self._up] = middle[:, self._down], middle[:, self._up]
        return lower, upper

    def _within_base_layer(self, flows: Array, x: Array, integrations: int) -> Array:
        """The densities at heights x in a base layer, integrated `integrations` times from its bottom."""
        term = np.array(flows)
        term[:, self._down] = flows @ self._base_exits[:, self._down]
        term = total = term * (x**integrations / math.factorial(integrations))[:, None]
        for n in range(1, _TAYLOR_TERMS):
            term = term @ self._slope * (x / (n + integrations))[:, None]
            total = total + term
        return np.maximum(total, 0)

    @cached_property
    def _occupation_times(self) -> tuple[list[Array], Array]:
        """Mean occupation times, by phase of entry and phase, for each size of layer.

        The second result is the first moment of the height over the whole interval, indexed in the same way.
        """
        identity, tops = np.eye(len(self.exits)), np.full(len(self.exits), self._base_height)
        times = [self._within_base_layer(identity, tops, 1)]
        moment = self._base_height * times[0] - self._within_base_layer(identity, tops, 2)
        for doublings in range(len(self._interface_crossings)):
            lower, upper = self._halves(doublings)
            moment = (lower + upper) @ moment + self._base_height * 2**doublings * upper @ times[-1]
            times.append((lower + upper) @ times[-1])
        return times, moment

    def moments(self, entering: Array) -> tuple[Array, Array]:
        """The zeroth and first moments of the densities, when the entry flows by phase are `entering`."""
        times, moment = self._occupation_times
        return entering @ times[-1], entering @ moment

    def _bisect(self, entering: Array, x: Array) -> Iterator[tuple[Array, Array, Array, Any]]:
        """Locate each x by bisection, down to a base layer.

        Each step yields the flows into the half that contains x, the height of x within that half, the flows
        into the other half, and whether x is in the upper half.
        """
        flows, up = np.tile(entering, (len(x), 1)), np.arange(len(entering)) < self._up.stop
        for doublings in reversed(range(len(self._interface_crossings))):
            half = self._base_height * 2**doublings
            crossing, is_upper = flows @ self._interface_crossings[doublings], x >= half
            from_middle = is_upper[:, None] == up
            flows, other = np.where(from_middle, crossing, flows), np.where(from_middle, flows, crossing)
            x = x - half * is_upper
            yield flows, x, other, is_upper

    def densities(self, entering: Array, x: Array) -> Array:
        """The density by phase, one row per height x, when the entry flows by phase are `entering`."""
        flows, heights = np.tile(entering, (len(x), 1)), x
        for layer in self._bisect(entering, x):
            flows, heights, _, _ = layer
        return self._within_base_layer(flows, heights, 0)

    def masses(self, entering: Array, x: Array) -> tuple[Array, Array]:
        """The integrals of the densities from the bottom to each x, and from x to the top."""
        flows, heights = np.tile(entering, (len(x), 1)), x
        times, _ = self._occupation_times
        below, above = np.zeros((2, *flows.shape))
        for layer, time in zip(self._bisect(entering, x), times[-2::-1], strict=True):
            flows, heights, other, is_upper = layer
            in_other_half = other @ time
            below[is_upper] += in_other_half[is_upper]
            above[~is_upper] += in_other_half[~is_upper]
        near = self._within_base_layer(flows, heights, 1)
        return below + near, above + np.maximum(flows @ times[0] - near, 0)


def _as_matrix(layer: ScatteringMatrices) -> Array:
    return np.block([[layer.transmit_up, layer.reflect_down], [layer.reflect_up, layer.transmit_down]])


def _crossings_by_phase(layer: ScatteringMatrices, crossings: Array) -> Array:
    """Entry (i, j) is the mean number of crossings, in phase j, of the interface between two such layers.

    The path enters the pair of layers in phase i.
    """
    first_downward = np.vstack([layer.transmit_up @ layer.reflect_down, layer.transmit_down])
    downward = first_downward @ crossings
    upward = downward @ layer.reflect_up
    upward[: len(layer.transmit_up)] += layer.transmit_up
    return np.hstack([upward, downward])
