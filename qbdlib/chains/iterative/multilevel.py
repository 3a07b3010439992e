"""One cycle of multilevel aggregation (Horton and Leutenegger), for the stationary vector of a sparse chain.

Jacobi smoothing quickly damps error that oscillates between neighbouring states, but hardly reduces smooth
error. So neighbouring states are aggregated into groups. The current iterate gives each state's conditional
probability within its group, and hence the rates between groups. The coarse chain is treated recursively, and
its solution rescales each group. The cycle is subtraction-free, so every entry stays positive, and the
stationary vector is a fixed point.

The states lie on a lattice, and a group is a box with sides of length 1 or 2. Only coordinates with a large
probability flow are coarsened (semi-coarsening), since the error is smooth only along those.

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
"""A row for each state: its phase, which is an unordered label, and then its coordinates on the lattice."""

MIN_ENTRY = 1e-270
"""Entries of an iterate are kept at or above this, so that none underflows."""

_MAX_COARSEST_STATES = 150  # the coarsest chain is solved directly
_SMOOTHING_STEPS = 5
_DAMPING = 0.9  # undamped Jacobi iteration would oscillate between odd and even levels
_STRENGTH_THRESHOLD = 0.15  # a strong flow is at least this fraction of the largest along any coordinate
_W_CYCLE_RATIO = 3  # a coarse chain that is this many times smaller is visited twice
_SAMPLES = 2000  # states at which the flows are estimated


class Aggregation:
    """A partition of a chain's states, valid for any rate matrix with the sparsity pattern of `rates`."""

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
        # Links are numbered from 1. A transition within a group has no link, and gets the number 0.
        numbers = csr_array((np.arange(1, links.nnz + 1, dtype=np.int32), *self._pattern), shape=links.shape)
        self._link_of = numbers[np.repeat(group_of, np.diff(rates.indptr)), group_of[rates.indices]]

    def totals(self, vector: Array) -> Array:
        return np.asarray(self._members @ vector)

    def aggregated(self, rates: csr_array, vector: Array) -> tuple[csr_array, Array]:
        """The rates of the aggregated chain, and the probability of each group under `vector`."""
        shape = len(self._sources) + 1, len(vector)
        flows = csc_array((rates.data, self._link_of, rates.indptr), shape=shape) @ vector
        totals = self.totals(vector)
        between = flows[1:] / totals[self._sources]
        return csr_array((between, *self._pattern), shape=(self.count, self.count)), totals


def _pair_phases(flows: Array, phase_masses: Array, threshold: float) -> NDArray[np.intp]:
    """Coarse labels for the phases, by greedy pairing of those coupled at a rate of `threshold` or more."""
    strength = (flows + flows.T) / np.minimum.outer(phase_masses, phase_masses)
    np.fill_diagonal(strength, 0)
    labels = np.arange(len(phase_masses))
    while strength.max() > 0 and strength.max() >= threshold:
        pair = list(np.unravel_index(strength.argmax(), strength.shape))
        labels[pair] = min(pair)
        strength[pair] = strength[:, pair] = 0
    return np.unique(labels, return_inverse=True)[1]


def _coarsen(rates: csr_array, points: Points, vector: Array) -> Points:
    """Each state's point on the next lattice. Flows are estimated at states sampled by probability."""
    phases = int(points[:, 0].max()) + 1
    phase_masses: Array = np.bincount(points[:, 0], vector, phases).astype(np.float64)
    # All phases have equal weight, because a rare one must converge too.
    cumulative = np.cumsum(vector / phase_masses[points[:, 0]])
    sample = np.searchsorted(cumulative, (np.arange(_SAMPLES) + 0.5) / _SAMPLES * cumulative[-1])
    transitions = rates[sample].tocoo()
    before, after = points[sample[transitions.row]], points[transitions.col]
    along = transitions.data @ (before != after)[:, 1:] / _SAMPLES
    between = np.zeros((phases, phases))
    flows = transitions.data * phase_masses[before[:, 0]] * phases / _SAMPLES
    np.add.at(between, (before[:, 0], after[:, 0]), flows)
    threshold = _STRENGTH_THRESHOLD * along.max()
    coarser = points.copy()
    coarser[:, 0] = _pair_phases(between, phase_masses, threshold)[points[:, 0]]
    coarser[:, 1:] >>= along >= threshold
    return coarser


def _distinct(points: Points) -> tuple[Points, NDArray[np.int32]]:
    """The distinct rows of `points`, and the index of each row among them."""
    order = np.lexsort(points.T[::-1])
    in_order = points[order]
    is_new = np.append(True, (in_order[1:] != in_order[:-1]).any(axis=1))
    indices = np.empty(len(points), dtype=np.int32)
    indices[order] = np.cumsum(is_new) - 1
    return in_order[is_new], indices


def hierarchy(rates: csr_array, points: Points, vector: Array) -> list[Aggregation]:
    """Successively coarser partitions, each of the previous one's groups. `vector` is a rough solution."""
    partitions = []
    while len(vector) > _MAX_COARSEST_STATES:
        points, group_of = _distinct(_coarsen(rates, points, vector))
        partitions.append(Aggregation(rates, group_of))
        rates, vector = partitions[-1].aggregated(rates, vector)
    return partitions


def _jacobi_smooth(rates: csr_array, step: Array, vector: Array) -> Array:
    """Damped Jacobi iteration: each entry moves most of the way to its inflow divided by its exit rate."""
    entering = rates.T
    for _ in range(_SMOOTHING_STEPS):
        smoothed = entering @ vector
        smoothed *= step
        vector = blas.daxpy(vector, smoothed, a=1 - _DAMPING)  # adds a * vector in place
    return vector


def multilevel_cycle(rates: csr_array, vector: Array, partitions: list[Aggregation]) -> Array:
    """The iterate after one multilevel cycle. `rates` has a zero diagonal."""
    if not partitions:
        return np.asarray(np.maximum(stationary_vector(rates.toarray()) * vector.sum(), MIN_ENTRY))
    groups, *coarser = partitions
    step = _DAMPING / (rates @ np.ones(len(vector)))
    vector = _jacobi_smooth(rates, step, vector)
    between, totals = groups.aggregated(rates, vector)
    improved = multilevel_cycle(between, totals, coarser)
    if coarser and len(vector) > _W_CYCLE_RATIO * len(totals):
        improved = multilevel_cycle(between, improved, coarser)
    vector = np.maximum(vector * (improved / totals)[groups.group_of], MIN_ENTRY)
    return _jacobi_smooth(rates, step, vector)
