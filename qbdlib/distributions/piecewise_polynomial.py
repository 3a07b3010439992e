"""Adaptive piecewise Chebyshev interpolation of a function, with Clenshaw-Curtis and Gauss quadrature.

The function is interpolated at Chebyshev points on each panel, and the last Chebyshev coefficients estimate
the error. Panels with too large an error are bisected. The points include the ends of the panel, so a
discontinuity near an end is not missed. Discontinuities of the function or its derivative, and endpoint
singularities, are thus located automatically.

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
from qbdlib.numerics.tolerances import MIN_RELIABLE_PROBABILITY

_DEGREE = 16
_ANGLES = np.pi * np.arange(_DEGREE + 1) / _DEGREE
_TO_CHEBYSHEV = np.linalg.inv(np.cos(np.outer(np.arange(_DEGREE + 1), _ANGLES)))
CHEBYSHEV_NODES = (1 + np.cos(_ANGLES)) / 2
CLENSHAW_CURTIS_WEIGHTS = _TO_CHEBYSHEV[:, ::2] @ (1 / (1 - np.arange(0, _DEGREE + 1, 2) ** 2))
"""The weights of Clenshaw-Curtis quadrature on [0, 1]."""

_MAX_BISECTIONS = 100
_MAX_PANELS = 200_000
# A panel may also err by this fraction of the tolerance times the integral to its right, since such an error
# does not affect any tail probability.
_TAIL_ERROR_FRACTION = 1e-3
_MAX_ROUNDING_ERROR = 1e-8  # a smaller relative error that bisection does not reduce is taken to be rounding


def interpolation_error(values: Array) -> Array:
    """An estimate of the interpolation error on each panel: the size of the last Chebyshev coefficients."""
    return np.asarray(np.abs(values @ _TO_CHEBYSHEV[:, -3:]).sum(axis=1))


def reverse_cumsum(values: Array) -> Array:
    """The tail sums: entry k is the sum of the entries from k on. A final 0 is appended."""
    padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
    return np.cumsum(padded[::-1], axis=0)[::-1]


def _golub_welsch() -> tuple[Array, Array]:
    """The Gauss-Legendre nodes and weights on [0, 1], by the Golub-Welsch algorithm (1969)."""
    k = np.arange(1, _DEGREE)
    roots, vectors = np.linalg.eigh(np.diag(k / np.sqrt(4 * k**2 - 1), -1))
    return (1 + roots) / 2, vectors[0] ** 2


_GAUSS_NODES, _GAUSS_WEIGHTS = _golub_welsch()


def gauss_legendre(starts: Array, ends: Array) -> tuple[Array, Array]:
    """The Gauss-Legendre nodes and weights, with a row for each panel."""
    widths = (ends - starts)[:, None]
    return starts[:, None] + widths * _GAUSS_NODES, widths * _GAUSS_WEIGHTS


def graded_edges(centre: float, step: float, end: float) -> Array:
    """Panel edges from 0 to `end`, graded so that their distances from `centre` and from 0 double."""
    steps = step * 2.0 ** np.arange(max(math.log2(end / step), 0) + 1)
    edges = np.concatenate([[0, centre, end], steps, centre - steps, centre + steps])
    return np.unique(np.clip(edges, 0, end))


class PiecewiseChebyshev(Shareable):
    """A piecewise polynomial, stored by its values at Chebyshev points. It is 0 outside its panels.

    Row i of `values` belongs to the panel from `edges[i]` to `edges[i + 1]`, whose integral is `masses[i]`.
    """

    def __init__(self, edges: Array, values: Array) -> None:
        self.edges, self.values = edges, values
        self.masses: Array = np.diff(edges) * (values @ CLENSHAW_CURTIS_WEIGHTS)
        self.total = float(self.masses.sum())

    @property
    def errors(self) -> Array:
        """The estimated error of each of the `masses`."""
        return np.asarray(np.diff(self.edges) * interpolation_error(self.values))

    @cached_property
    def _coefficients(self) -> Array:
        return np.ascontiguousarray((self.values @ _TO_CHEBYSHEV).T)

    def _panel_of(self, x: Array) -> np.ndarray:
        return np.asarray(np.searchsorted(self.edges[1:-1], x, side="right"))

    def _evaluate_in(self, panels: np.ndarray, x: Array) -> Array:
        """The values at `x`, whose row i lies in the panel `panels[i]`."""
        from numpy.polynomial.chebyshev import chebval

        starts, ends = self.edges[panels, None], self.edges[panels + 1, None]
        local_x = 2 * (x - starts) / (ends - starts) - 1
        return np.asarray(chebval(local_x, self._coefficients[:, panels, None], tensor=False))

    def scaled(self, factor: float) -> "PiecewiseChebyshev":
        return PiecewiseChebyshev(self.edges, factor * self.values)

    def derivative(self) -> "PiecewiseChebyshev":
        """The derivative of an increasing function, with 0 where rounding makes it negative."""
        from numpy.polynomial.chebyshev import chebder, chebval

        coefficients = ((self.values - self.values[:, :1]) @ _TO_CHEBYSHEV).T
        slopes = chebval(2 * CHEBYSHEV_NODES - 1, chebder(coefficients)) * 2 / np.diff(self.edges)[:, None]
        return PiecewiseChebyshev(self.edges, np.maximum(slopes, 0))

    def with_masses(self, masses: Array) -> "PiecewiseChebyshev":
        """A copy with each panel rescaled to a new integral. One whose integral was 0 becomes constant."""
        shapes = PiecewiseChebyshev(self.edges, np.where(self.masses[:, None] > 0, self.values, 1.0))
        factors = np.maximum(masses, 0) / shapes.masses
        return PiecewiseChebyshev(self.edges, factors[:, None] * shapes.values)

    def __call__(self, x: Array) -> Array:
        clipped = np.clip(x, self.edges[0], self.edges[-1])
        return np.asarray(self._evaluate_in(self._panel_of(clipped), clipped[:, None])[:, 0] * (clipped == x))

    def _weighted_gauss_rule(self, starts: Array, ends: Array, panels: np.ndarray) -> tuple[Array, Array]:
        """The Gauss nodes on a subinterval of each panel, and their weights multiplied by the function."""
        nodes, weights = gauss_legendre(starts, ends)
        return nodes, weights * np.maximum(self._evaluate_in(panels, nodes), 0)

    def quadrature_rule(self, breakpoints: Array) -> tuple[Array, Array]:
        """Quadrature nodes and weights for integrating another function against this density.

        That function must be smooth between the `breakpoints`, which are in increasing order.
        """
        low, high = max(breakpoints[0], self.edges[0]), min(breakpoints[-1], self.edges[-1])
        edges = np.union1d(breakpoints, self.edges)
        edges = edges[(edges >= low) & (edges <= high)]
        nodes, weights = self._weighted_gauss_rule(edges[:-1], edges[1:], self._panel_of(edges[:-1]))
        return nodes.ravel(), weights.ravel()

    def integral_to(self, x: Array) -> Array:
        """The integral up to each x. The function must be non-negative."""
        x = np.clip(x, self.edges[0], self.edges[-1])
        panels = self._panel_of(x)
        whole = np.append(0, np.cumsum(self.masses))[panels]
        return np.asarray(whole + self._weighted_gauss_rule(self.edges[panels], x, panels)[1].sum(axis=1))

    def integral_from(self, x: Array) -> Array:
        """The integral from each x onwards. The function must be non-negative."""
        x = np.clip(x, self.edges[0], self.edges[-1])
        panels = self._panel_of(x)
        whole = reverse_cumsum(self.masses)[panels + 1]
        return np.asarray(whole + self._weighted_gauss_rule(x, self.edges[panels + 1], panels)[1].sum(axis=1))


def values_at_nodes(function: Callable[[Array], Array], starts: Array, ends: Array) -> Array:
    """The values of the function at the Chebyshev points of each panel.

    The end points are moved slightly inwards, so that a discontinuity at an edge affects neither panel.
    """
    widths = (ends - starts)[:, None]
    first = np.nextafter(starts[:, None] + EPS * widths, np.inf)
    last = np.nextafter(ends[:, None], -np.inf)
    nodes = np.clip(starts[:, None] + widths * CHEBYSHEV_NODES, first, last)
    return function(nodes.ravel()).reshape(nodes.shape)


def interpolate_adaptively(
    function: Callable[[Array], Array],
    edges: Array,
    tolerance: float = 1e-12,
    floor: float = MIN_RELIABLE_PROBABILITY,
) -> PiecewiseChebyshev:
    """Interpolate the function adaptively, starting from the panels between the increasing `edges`.

    The `tolerance` is relative to the integral over each panel, so it also holds far out in a tail. An
    absolute error below `floor` in that integral is accepted. The error that remains is reported by the
    `errors` of the result.
    """
    values = values_at_nodes(function, edges[:-1], edges[1:])
    stalled = np.zeros(len(values), dtype=bool)
    for _ in range(_MAX_BISECTIONS):
        widths = np.diff(edges)
        sizes = widths * (np.abs(values) @ CLENSHAW_CURTIS_WEIGHTS)
        errors = widths * interpolation_error(values)
        node_error = 100 * EPS * edges[1:] / widths  # relative to the panel's width
        tail_allowance = _TAIL_ERROR_FRACTION * tolerance * reverse_cumsum(sizes)[1:]
        allowed = (tolerance + node_error) * sizes + tail_allowance + floor
        is_noise = stalled & (errors < _MAX_ROUNDING_ERROR * (sizes + tolerance * sizes.sum()))
        (inexact,) = np.nonzero((errors > allowed) & (node_error < 1) & ~is_noise)
        if not len(inexact) or len(edges) + len(inexact) > _MAX_PANELS:
            break
        middles = edges[inexact] + widths[inexact] / 2
        starts = np.append(edges[inexact], middles)
        ends = np.append(middles, edges[inexact + 1])
        left, right = np.split(values_at_nodes(function, starts, ends), 2)
        # Bisection reduces the error in at least one half, unless that error is rounding in the function.
        smaller_error = np.minimum(interpolation_error(left), interpolation_error(right))
        stalled[inexact] = smaller_error > interpolation_error(values[inexact]) / 16
        values[inexact] = left
        values = np.insert(values, inexact + 1, right, axis=0)
        stalled = np.insert(stalled, inexact + 1, stalled[inexact])
        edges = np.insert(edges, inexact + 1, middles)
    return PiecewiseChebyshev(edges, values)
