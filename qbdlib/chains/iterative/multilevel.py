"""One cycle of multilevel aggregation, for the stationary vector of a very large sparse chain.

Moving probability along the chain's own rates soon evens out an error that varies from a state to its
neighbours, and hardly touches one that varies slowly. So neighbours are merged into groups. The current
vector gives each state's share of its group, and with it the rates between groups. That smaller chain is
treated in the same way, and its answer rescales each group. Nothing is subtracted, so every entry stays
positive, and the stationary vector is left as it is.

The states lie on a lattice, and a group is a box of side 1 or 2. Only those coordinates are halved along
which much probability flows, since only along those is the error smooth.

References
----------
G. Horton and S. T. Leutenegger, "A multi-level solution algorithm for steady-state Markov chains",
Proceedings of ACM SIGMETRICS, 1994, 191-200.

H. De Sterck, K. Miller, E. Treister and I. Yavneh, "Fast multilevel methods for Markov chains", Numerical
Linear Algebra with Applications 18 (2011), 961-980.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas
from scipy.sparse import csc_array, csr_array

from qbdlib._checks import Array
from qbdlib.numerics.gth import stationary_vector

Points: TypeAlias = NDArray[np.int32]
"""A row for each state: its phase, which is a mere name, and then its coordinates on the lattice."""

LEAST = 1e-270
"""No entry falls below this, so that none is lost to underflow."""

_FEW_STATES = 150  # which are solved as one matrix
_SMOOTHINGS = 5
_DAMPING = 0.9  # a full step would swing between odd and even levels for ever
_STRONG = 0.15  # of the largest flow along any coordinate
_CHEAP = 3  # a chain that is this many times smaller is worth a second visit
_SAMPLES = 2000


class Groups:
    """A partition of a chain's states. It serves for any rates that have the same pattern as `rates`."""

    def __init__(self, rates: csr_array, group_of: NDArray[np.int32]) -> None:
        self.group_of = group_of
        self.count = int(group_of.max()) + 1
        states = len(group_of)
        one_in_each_row = np.arange(states + 1, dtype=np.int32)
        member = csr_array((np.ones(states), group_of, one_in_each_row), shape=(states, self.count))
        self._members = member.T.tocsr()
        links = self._members @ rates @ member
        self._sources = np.repeat(np.arange(self.count), np.diff(links.indptr))
        links.data[self._sources == links.indices] = 0
        self._sources = self._sources[links.data > 0]
        links.eliminate_zeros()
        links.sort_indices()
        self._pattern = links.indices, links.indptr
        # Links are numbered from 1. A move within a group finds no link, and so gets the number 0.
        numbers = csr_array((np.arange(1, links.nnz + 1, dtype=np.int32), *self._pattern), shape=links.shape)
        self._link_of = numbers[np.repeat(group_of, np.diff(rates.indptr)), group_of[rates.indices]]

    def totals(self, vector: Array) -> Array:
        return np.asarray(self._members @ vector)

    def merged(self, rates: csr_array, vector: Array) -> tuple[csr_array, Array]:
        """The rates between the groups, and their probabilities."""
        shape = len(self._sources) + 1, len(vector)
        flows = csc_array((rates.data, self._link_of, rates.indptr), shape=shape) @ vector
        totals = self.totals(vector)
        between = flows[1:] / totals[self._sources]
        return csr_array((between, *self._pattern), shape=(self.count, self.count)), totals


def _paired(flows: Array, shares: Array, least: float) -> NDArray[np.intp]:
    """New names for the phases. Two share one if either passes to the other at a rate of `least` or more."""
    strength = (flows + flows.T) / np.minimum.outer(shares, shares)
    np.fill_diagonal(strength, 0)
    names = np.arange(len(shares))
    while strength.max() > 0 and strength.max() >= least:
        pair = list(np.unravel_index(strength.argmax(), strength.shape))
        names[pair] = min(pair)
        strength[pair] = strength[:, pair] = 0
    return np.unique(names, return_inverse=True)[1]


def _coarser(rates: csr_array, points: Points, vector: Array) -> Points:
    """Each state's point on the next lattice. The flows are measured at states spread by probability."""
    phases = int(points[:, 0].max()) + 1
    shares: Array = np.bincount(points[:, 0], vector, phases).astype(np.float64)
    # Each phase counts alike, for a rare one must converge too.
    spread = np.cumsum(vector / shares[points[:, 0]])
    sample = np.searchsorted(spread, (np.arange(_SAMPLES) + 0.5) / _SAMPLES * spread[-1])
    moves = rates[sample].tocoo()
    before, after = points[sample[moves.row]], points[moves.col]
    along = moves.data @ (before != after)[:, 1:] / _SAMPLES
    between = np.zeros((phases, phases))
    np.add.at(between, (before[:, 0], after[:, 0]), moves.data * shares[before[:, 0]] * phases / _SAMPLES)
    least = _STRONG * along.max()
    coarser = points.copy()
    coarser[:, 0] = _paired(between, shares, least)[points[:, 0]]
    coarser[:, 1:] >>= along >= least
    return coarser


def _distinct(points: Points) -> tuple[Points, NDArray[np.int32]]:
    """The different rows, and where each row is among them."""
    order = np.lexsort(points.T[::-1])
    in_order = points[order]
    is_new = np.append(True, (in_order[1:] != in_order[:-1]).any(axis=1))
    places = np.empty(len(points), dtype=np.int32)
    places[order] = np.cumsum(is_new) - 1
    return in_order[is_new], places


def hierarchy(rates: csr_array, points: Points, vector: Array) -> list[Groups]:
    """Ever coarser partitions, each of the groups of the one before; `vector` is a rough solution."""
    partitions = []
    while len(vector) > _FEW_STATES:
        points, group_of = _distinct(_coarser(rates, points, vector))
        partitions.append(Groups(rates, group_of))
        rates, vector = partitions[-1].merged(rates, vector)
    return partitions


def _smoothed(rates: csr_array, step: Array, vector: Array) -> Array:
    """Each state moves most of the way to its inflow over its rate of leaving (Jacobi's iteration)."""
    entering = rates.T
    for _ in range(_SMOOTHINGS):
        moved = entering @ vector
        moved *= step
        vector = blas.daxpy(vector, moved, a=1 - _DAMPING)  # adds that share of `vector`, with no copy
    return vector


def cycle(rates: csr_array, vector: Array, partitions: list[Groups]) -> Array:
    """A better vector. `rates` has no diagonal."""
    if not partitions:
        return np.asarray(np.maximum(stationary_vector(rates.toarray()) * vector.sum(), LEAST))
    groups, *coarser = partitions
    step = _DAMPING / (rates @ np.ones(len(vector)))
    vector = _smoothed(rates, step, vector)
    between, totals = groups.merged(rates, vector)
    better = cycle(between, totals, coarser)
    if coarser and len(vector) > _CHEAP * len(totals):
        better = cycle(between, better, coarser)
    vector = np.maximum(vector * (better / totals)[groups.group_of], LEAST)
    return _smoothed(rates, step, vector)
