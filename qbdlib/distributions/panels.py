"""A function of one variable as a polynomial on each of some panels, which are halved until it fits.

A panel is read at Chebyshev's points. They take in its ends, so no jump can hide beside one, and the last
coefficients of the polynomial show the error. Jumps, kinks and singular ends thus find themselves.

References
----------
L. N. Trefethen, Approximation Theory and Approximation Practice, SIAM, 2013, chapters 3, 8 and 19.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from qbdlib._base import Shareable
from qbdlib._checks import EPS, Array

_DEGREE = 16
_ANGLES = np.pi * np.arange(_DEGREE + 1) / _DEGREE
_TO_CHEBYSHEV = np.linalg.inv(np.cos(np.outer(np.arange(_DEGREE + 1), _ANGLES)))
NODES = (1 + np.cos(_ANGLES)) / 2
WEIGHTS = _TO_CHEBYSHEV[:, ::2] @ (1 / (1 - np.arange(0, _DEGREE + 1, 2) ** 2))
"""The rule of Clenshaw and Curtis, from 0 to 1."""

_MOST_HALVINGS = 100
_MOST_PANELS = 200_000
_OF_THE_REST = 1e-3  # of the tolerance: an error so small beside all that lies further on never shows
_UNDERFLOW = 1e-290
_NOISE = 1e-8


def roughness(values: Array) -> Array:
    """For each panel, the size of the last Chebyshev coefficients."""
    return np.asarray(np.abs(values @ _TO_CHEBYSHEV[:, -3:]).sum(axis=1))


def from_the_top(values: Array) -> Array:
    """Entry k is the sum of the entries from k on; a last one holds 0."""
    padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
    return np.cumsum(padded[::-1], axis=0)[::-1]


def _gauss_rule() -> tuple[Array, Array]:
    """From the eigenvectors of Legendre's recurrence (Golub and Welsch, 1969)."""
    k = np.arange(1, _DEGREE)
    roots, vectors = np.linalg.eigh(np.diag(k / np.sqrt(4 * k**2 - 1), -1))
    return (1 + roots) / 2, vectors[0] ** 2


_GAUSS_NODES, _GAUSS_WEIGHTS = _gauss_rule()


def gauss(starts: Array, ends: Array) -> tuple[Array, Array]:
    """The nodes and the weights of Gauss's rule, with a row for each panel."""
    widths = (ends - starts)[:, None]
    return starts[:, None] + widths * _GAUSS_NODES, widths * _GAUSS_WEIGHTS


def around(centre: float, step: float, end: float) -> Array:
    """Edges from 0 to `end`, whose distances from `centre` and from 0 double."""
    steps = step * 2.0 ** np.arange(max(math.log2(end / step), 0) + 1)
    edges = np.concatenate([[0, centre, end], steps, centre - steps, centre + steps])
    return np.unique(np.clip(edges, 0, end))


class Piecewise(Shareable):
    """Row i of `values` is the function at the nodes from `edges[i]` to `edges[i + 1]`. Outside it is 0."""

    def __init__(self, edges: Array, values: Array) -> None:
        self.edges, self.values = edges, values
        self.masses: Array = np.diff(edges) * (values @ WEIGHTS)
        self.total = float(self.masses.sum())

    @property
    def errors(self) -> Array:
        """Of the `masses`."""
        return np.asarray(np.diff(self.edges) * roughness(self.values))

    @cached_property
    def _coefficients(self) -> Array:
        return np.ascontiguousarray((self.values @ _TO_CHEBYSHEV).T)

    def _panel_of(self, x: Array) -> np.ndarray:
        return np.asarray(np.searchsorted(self.edges[1:-1], x, side="right"))

    def _within(self, panels: np.ndarray, x: Array) -> Array:
        """Row i of `x` lies in `panels[i]`."""
        from numpy.polynomial.chebyshev import chebval

        starts, ends = self.edges[panels, None], self.edges[panels + 1, None]
        places = 2 * (x - starts) / (ends - starts) - 1
        return np.asarray(chebval(places, self._coefficients[:, panels, None], tensor=False))

    def times(self, factor: float) -> "Piecewise":
        return Piecewise(self.edges, factor * self.values)

    def slope(self) -> "Piecewise":
        """The derivative of a rising function, with 0 where rounding makes it negative."""
        from numpy.polynomial.chebyshev import chebder, chebval

        coefficients = ((self.values - self.values[:, :1]) @ _TO_CHEBYSHEV).T
        slopes = chebval(2 * NODES - 1, chebder(coefficients)) * 2 / np.diff(self.edges)[:, None]
        return Piecewise(self.edges, np.maximum(slopes, 0))

    def with_masses(self, masses: Array) -> "Piecewise":
        """With each panel scaled to a new mass. One that had none becomes flat."""
        shapes = Piecewise(self.edges, np.where(self.masses[:, None] > 0, self.values, 1.0))
        return Piecewise(self.edges, (np.maximum(masses, 0) / shapes.masses)[:, None] * shapes.values)

    def __call__(self, x: Array) -> Array:
        clipped = np.clip(x, self.edges[0], self.edges[-1])
        return np.asarray(self._within(self._panel_of(clipped), clipped[:, None])[:, 0] * (clipped == x))

    def _part(self, starts: Array, ends: Array, panels: np.ndarray) -> tuple[Array, Array]:
        nodes, weights = gauss(starts, ends)
        return nodes, weights * np.maximum(self._within(panels, nodes), 0)

    def rule(self, cuts: Array) -> tuple[Array, Array]:
        """Nodes and weights for this density times a function that is smooth between the rising `cuts`."""
        low, high = max(cuts[0], self.edges[0]), min(cuts[-1], self.edges[-1])
        edges = np.union1d(cuts, self.edges)
        edges = edges[(edges >= low) & (edges <= high)]
        nodes, weights = self._part(edges[:-1], edges[1:], self._panel_of(edges[:-1]))
        return nodes.ravel(), weights.ravel()

    def up_to(self, x: Array) -> Array:
        """The integral up to each x, of a function that is not negative."""
        x = np.clip(x, self.edges[0], self.edges[-1])
        panels = self._panel_of(x)
        whole = np.append(0, np.cumsum(self.masses))[panels]
        return np.asarray(whole + self._part(self.edges[panels], x, panels)[1].sum(axis=1))

    def beyond(self, x: Array) -> Array:
        """The same from each x on."""
        x = np.clip(x, self.edges[0], self.edges[-1])
        panels = self._panel_of(x)
        whole = from_the_top(self.masses)[panels + 1]
        return np.asarray(whole + self._part(x, self.edges[panels + 1], panels)[1].sum(axis=1))


def read(function: Callable[[Array], Array], starts: Array, ends: Array) -> Array:
    """At each panel's nodes; a hair inside the ends, so that a jump at an edge belongs to neither side."""
    widths = (ends - starts)[:, None]
    first = np.nextafter(starts[:, None] + EPS * widths, np.inf)
    last = np.nextafter(ends[:, None], -np.inf)
    nodes = np.clip(starts[:, None] + widths * NODES, first, last)
    return function(nodes.ravel()).reshape(nodes.shape)


def resolve(
    function: Callable[[Array], Array], edges: Array, tolerance: float = 1e-12, floor: float = _UNDERFLOW
) -> Piecewise:
    """The function between the rising `edges`, to a relative `tolerance` in each panel, also far in a tail.

    An error in a panel's integral below `floor` is let pass. What could not be resolved shows in `errors`.
    """
    values = read(function, edges[:-1], edges[1:])
    stalled = np.zeros(len(values), dtype=bool)
    for _ in range(_MOST_HALVINGS):
        widths = np.diff(edges)
        sizes, errors = widths * (np.abs(values) @ WEIGHTS), widths * roughness(values)
        blur = 100 * EPS * edges[1:] / widths  # the nodes themselves are rounded
        allowed = (tolerance + blur) * sizes + _OF_THE_REST * tolerance * from_the_top(sizes)[1:] + floor
        is_noise = stalled & (errors < _NOISE * (sizes + tolerance * sizes.sum()))
        (rough,) = np.nonzero((errors > allowed) & (blur < 1) & ~is_noise)
        if not len(rough) or len(edges) + len(rough) > _MOST_PANELS:
            break
        middles = edges[rough] + widths[rough] / 2
        halves = read(function, np.append(edges[rough], middles), np.append(middles, edges[rough + 1]))
        left, right = np.split(halves, 2)
        # Halving helps at least one half, unless what is left is the function's own rounding.
        stalled[rough] = np.minimum(roughness(left), roughness(right)) > roughness(values[rough]) / 16
        values[rough] = left
        values = np.insert(values, rough + 1, right, axis=0)
        stalled = np.insert(stalled, rough + 1, stalled[rough])
        edges = np.insert(edges, rough + 1, middles)
    return Piecewise(edges, values)
