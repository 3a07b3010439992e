"""The atoms of the sum of k independent copies of a time, for k = 0, 1, 2, ..."""

from collections.abc import Iterator

import numpy as np

from qbdlib._checks import Array
from qbdlib.distributions.mixed import TIE, Atoms
from qbdlib.processes.general.distribution import GeneralDistribution

_MOST_PAIRS = 6e6
_PAIRS_IN_A_PRODUCT = 2e-3  # a convolution on a lattice is so much quicker than sorting


def merged(points: Array, masses: Array) -> Atoms:
    """Sorted, with one atom for points that tie."""
    order = np.argsort(points, kind="stable")
    points, masses = points[order], masses[order]
    first = np.diff(points, prepend=-1) > TIE / 10 * points
    return Atoms(points[first], np.bincount(np.cumsum(first) - 1, masses, first.sum()).astype(np.float64))


def _on_whole_steps(atoms: Atoms) -> Array | None:
    """The masses at the first point plus 0, 1, 2, ..., if there are no others and they are not too sparse."""
    steps = atoms.points - atoms.points[0]
    whole = np.rint(steps)
    if np.abs(steps - whole).max() > TIE / 10 * atoms.points[-1] or whole[-1] > 20 * len(whole):
        return None
    return np.asarray(np.bincount(whole.astype(np.intp), atoms.masses), dtype=np.float64)


def atom_sums(law: GeneralDistribution, upto: float) -> Iterator[tuple[Atoms, float]]:
    """Each sum's atoms up to a point, and its mass beyond. It ends early if the atoms grow too many."""
    own = law.atoms.up_to(upto)
    total, beyond, work = Atoms(np.zeros(1), np.ones(1)), 0.0, 0.0
    while True:
        yield total, beyond
        if not len(total.points):
            continue
        beyond += float(total.masses @ law.sf(upto - total.points))
        if not len(own.points):
            total = own
            continue
        left, right = _on_whole_steps(total), _on_whole_steps(own)
        if left is not None and right is not None:
            work += len(left) * (len(right) * _PAIRS_IN_A_PRODUCT + 0.1)
            if work > _MOST_PAIRS:
                return
            masses = np.convolve(left, right)
            points = total.points[0] + own.points[0] + np.arange(len(masses))
        else:
            work += len(total.points) * len(own.points)
            if work > _MOST_PAIRS:
                return
            points = np.add.outer(total.points, own.points).ravel()
            points, masses = merged(points, np.outer(total.masses, own.masses).ravel())
        total = Atoms(points[masses > 1e-300], masses[masses > 1e-300]).up_to(upto)
