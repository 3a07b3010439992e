"""The resolvent of an absorbing chain: alpha (s I - T)^-1 column, with e^s for s in discrete time.

With the exit rates as the column, it is the Laplace-Stieltjes transform of a phase-type distribution. The
phases get one more way out, at the rate s (or e^s - 1). They are then censored one by one, with each pivot
summed from its row (Grassmann, Taksar and Heyman, 1985), so for s >= 0 nothing is subtracted. For s < 0 the
value is finite as long as every pivot is positive.
"""

import math
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted, require_time
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.numerics.communicating_classes import reachable
from qbdlib.numerics.gth import off_diagonal

_ENTRIES_AT_ONCE = 2**21
_LARGEST_EXPONENT = 709.0  # beyond which e^s overflows, and the transform of a DPH underflows


def resolvent(alpha: Array, chain: AbsorbingChain, column: Array, s: Numbers) -> Numbers:
    """At each finite s, for a `column` with no negative entry. It is inf from the first pole leftwards."""
    if chain.restart is not None:
        chain = AbsorbingChain(chain.dense_rates(), chain.exit, chain.discrete)
    # A phase that is never entered has no pole, and nor has one that leads to no entry of the column.
    used = reachable(chain.rates > 0, alpha > 0) & reachable(chain.rates.T > 0, column > 0)
    values = np.zeros_like(s)
    if not used.any():
        return values
    if not used.all():
        exit = chain.exit + chain.rates @ (~used).astype(np.float64)
        alpha, column = alpha[used], column[used]
        chain = AbsorbingChain(chain.rates[used][:, used], exit[used], chain.discrete)
    wanted = s.real < (_LARGEST_EXPONENT if chain.discrete else math.inf)
    if np.iscomplexobj(s):  # the value exists where that at the real part does
        growing = s.real < 0
        wanted[growing] = np.isfinite(_at_each(alpha, chain, column, s.real[growing]))
        values[growing] = math.inf
    values[wanted] = _at_each(alpha, chain, column, s[wanted])
    return values


def generating_function(alpha: Array, chain: AbsorbingChain, column: Array, s: Numbers) -> Numbers:
    """The sum of z^j alpha T^j column over j = 0, 1, ..., at z = exp(-s), for a chain in discrete time."""
    return np.asarray(alpha @ column + resolvent(alpha, chain, chain.apply(column), s))


def _at_each(alpha: Array, chain: AbsorbingChain, column: Array, s: Numbers) -> Numbers:
    values = np.empty_like(s)
    with np.errstate(all="ignore"):
        if isinstance(chain.rates, np.ndarray):
            require_time(
                2e-9 * len(s) * chain.size**3, f"the transform at {len(s):,} points", "ask for fewer"
            )
            batch = max(_ENTRIES_AT_ONCE // chain.size**2, 1)
            for first in range(0, len(s), batch):
                values[first : first + batch] = _by_censoring(alpha, chain, column, s[first : first + batch])
        else:
            for i in counted(range(len(s)), "points", len(s)):
                values[i] = _by_sparse_solve(alpha, chain, column, s[i])
    return np.where(np.isfinite(values), values, math.inf)


def _diagonal(chain: AbsorbingChain, moving: Array, s: Any) -> Any:
    """Of s I - T or e^s I - T, one column for each s; `moving` is each phase's rate to other phases."""
    leaving = (moving + chain.exit)[:, None]
    if not chain.discrete:
        return leaving + s
    # Where e^s is small, e^s - 1 has lost it.
    return np.where(s.real < -1, np.exp(s) - chain.rates.diagonal()[:, None], leaving + np.expm1(s))


def _by_censoring(alpha: Array, chain: AbsorbingChain, column: Array, s: Numbers) -> Numbers:
    """For all s at once. Row 0 is the start. Columns 0 to 2 are `column`, absorption and the extra exit."""
    m = chain.size
    moves = off_diagonal(chain.rates)
    diagonal = _diagonal(chain, moves.sum(axis=1), s)
    rates = np.zeros((m + 1, m + 3, len(s)), dtype=s.dtype)
    rates[0, 3:] = alpha[:, None]
    rates[1:, 3:] = moves[:, :, None]
    rates[1:, 0] = column[:, None]
    rates[1:, 1] = chain.exit[:, None]
    rates[1:, 2] = np.expm1(s) if chain.discrete else s
    beyond_pole = np.zeros(len(s), dtype=bool)
    for state in counted(range(m, 0, -1), "phases", m):
        place = state + 2
        row = rates[state, :place]
        leaving, own, returning = row[1:], diagonal[state - 1], rates[state, place]
        # The pivot is a sum, and also a difference. Unless s >= 0, either may cancel: take the smaller terms.
        summed = np.abs(leaving).sum(axis=0) <= np.abs(own) + np.abs(returning)
        pivot = np.where(summed, leaving.sum(axis=0), own - returning)
        if not np.iscomplexobj(s):
            beyond_pole |= ~(pivot > 0)
        sources = np.flatnonzero(rates[:state, place].any(axis=1))
        rates[sources, :place] += rates[sources, place][:, None] * (row / pivot)
    return np.where(beyond_pole, math.inf, rates[0, 0])


def _by_sparse_solve(alpha: Array, chain: AbsorbingChain, column: Array, s: Any) -> Any:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    moves = chain.rates - sparse.diags_array(chain.rates.diagonal())
    diagonal = _diagonal(chain, moves @ np.ones(chain.size), s).ravel()
    matrix = sparse.csc_array(sparse.diags_array(diagonal) - moves)
    try:
        lu = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0)
    except RuntimeError:  # singular: s is on the pole
        return math.inf
    if not np.iscomplexobj(s) and not (lu.U.diagonal() > 0).all():
        return math.inf
    return alpha @ lu.solve(column.astype(matrix.dtype))
