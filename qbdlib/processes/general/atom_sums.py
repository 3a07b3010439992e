"""The atoms of the k-fold convolution of a distribution with itself, for k = 0, 1, 2, ..."""

from collections.abc import Iterator

import numpy as np

from qbdlib._checks import Array
from qbdlib.distributions.mixed import Atoms
from qbdlib.numerics.tolerances import TIME_TIE_TOLERANCE
from qbdlib.processes.general.distribution import GeneralDistribution

# The limit on the total work, measured in pairs of atoms that are added and sorted.
_MAX_ATOM_PAIRS = 6e6
# The relative cost of a pair in a lattice convolution, which needs no sorting.
_LATTICE_PAIR_COST = 2e-3


def merge_tied_atoms(points: Array, masses: Array) -> Atoms:
    """The atoms in increasing order, with those at the same point up to rounding merged into one."""
    order = np.argsort(points, kind="stable")
    points, masses = points[order], masses[order]
    first = np.diff(points, prepend=-1) > TIME_TIE_TOLERANCE / 10 * points
    return Atoms(points[first], np.bincount(np.cumsum(first) - 1, masses, first.sum()).astype(np.float64))


def _lattice_masses(atoms: Atoms) -> Array | None:
    """The masses at the first point plus 0, 1, 2, ...; None if the atoms are off that lattice or sparse."""
    steps = atoms.points - atoms.points[0]
    whole = np.rint(steps)
    is_off_lattice = np.abs(steps - whole).max() > TIME_TIE_TOLERANCE / 10 * atoms.points[-1]
    if is_off_lattice or whole[-1] > 20 * len(whole):
        return None
    return np.asarray(np.bincount(whole.astype(np.intp), atoms.masses), dtype=np.float64)


def atom_sums(distribution: GeneralDistribution, upto: float) -> Iterator[tuple[Atoms, float]]:
    """For each k, the atoms of the sum of k i.i.d. copies up to `upto`, and its mass beyond that point.

    The iteration ends early if there are too many atoms.
    """
    summand = distribution.atoms.up_to(upto)
    total, beyond, work = Atoms(np.zeros(1), np.ones(1)), 0.0, 0.0
    while True:
        yield total, beyond
        if not len(total.points):
            continue
        beyond += float(total.masses @ distribution.sf(upto - total.points))
        if not len(summand.points):
            total = summand
            continue
        left, right = _lattice_masses(total), _lattice_masses(summand)
        if left is not None and right is not None:
            work += len(left) * (len(right) * _LATTICE_PAIR_COST + 0.1)
            if work > _MAX_ATOM_PAIRS:
                return
            masses = np.convolve(left, right)
            points = total.points[0] + summand.points[0] + np.arange(len(masses))
        else:
            work += len(total.points) * len(summand.points)
            if work > _MAX_ATOM_PAIRS:
                return
            points = np.add.outer(total.points, summand.points).ravel()
            points, masses = merge_tied_atoms(points, np.outer(total.masses, summand.masses).ravel())
        total = Atoms(points[masses > 1e-300], masses[masses > 1e-300]).up_to(upto)
