"""The resolvent alpha (s I - T)^-1 column of an absorbing chain, by GTH state elimination.

In discrete time, e^s takes the place of s. When `column` holds the exit rates, the result is the
Laplace-Stieltjes transform (LST) of a phase-type distribution. Every phase is given an additional killing
rate s (or e^s - 1). The phases are then eliminated one by one, and each pivot is the sum of the rest of its
row (Grassmann, Taksar and Heyman, 1985), so for s >= 0 nothing is subtracted. For s < 0 the value is finite
as long as every pivot is positive. A sparse chain uses a sparse LU factorization instead.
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

_ENTRIES_PER_BATCH = 2**21
_MAX_EXPONENT = 709.0  # beyond which e^s overflows, and the transform of a DPH underflows


def resolvent(alpha: Array, chain: AbsorbingChain, column: Array, s: Numbers) -> Numbers:
    """The resolvent at each finite s, for a non-negative `column`; inf at and left of the dominant pole."""
    if chain.restart is not None:
        chain = AbsorbingChain(chain.dense_rates(), chain.exit, chain.discrete)
    # A phase contributes no pole if it is never entered, or if it cannot reach a positive entry of `column`.
    used = reachable(chain.rates > 0, alpha > 0) & reachable(chain.rates.T > 0, column > 0)
    values = np.zeros_like(s)
    if not used.any():
        return values
    if not used.all():
        exit = chain.exit + chain.rates @ (~used).astype(np.float64)
        alpha, column = alpha[used], column[used]
        chain = AbsorbingChain(chain.rates[used][:, used], exit[used], chain.discrete)
    wanted = s.real < (_MAX_EXPONENT if chain.discrete else math.inf)
    if np.iscomplexobj(s):  # the transform converges at s if it converges at Re s
        left_half_plane = s.real < 0
        on_real_axis = _evaluate_resolvent(alpha, chain, column, s.real[left_half_plane])
        wanted[left_half_plane] = np.isfinite(on_real_axis)
        values[left_half_plane] = math.inf
    values[wanted] = _evaluate_resolvent(alpha, chain, column, s[wanted])
    return values


def generating_function(alpha: Array, chain: AbsorbingChain, column: Array, s: Numbers) -> Numbers:
    """The sum of z^j alpha T^j column over j = 0, 1, ..., at z = exp(-s), for a chain in discrete time."""
    return np.asarray(alpha @ column + resolvent(alpha, chain, chain.apply(column), s))


def _evaluate_resolvent(alpha: Array, chain: AbsorbingChain, column: Array, s: Numbers) -> Numbers:
    """The resolvent at each s, by the dense or the sparse method."""
    values = np.empty_like(s)
    with np.errstate(all="ignore"):
        if isinstance(chain.rates, np.ndarray):
            seconds = 2e-9 * len(s) * chain.size**3
            require_time(seconds, f"the transform at {len(s):,} points", "ask for fewer")
            batch = max(_ENTRIES_PER_BATCH // chain.size**2, 1)
            for first in range(0, len(s), batch):
                points = slice(first, first + batch)
                values[points] = _by_state_elimination(alpha, chain, column, s[points])
        else:
            for i in counted(range(len(s)), "points", len(s)):
                values[i] = _by_sparse_solve(alpha, chain, column, s[i])
    return np.where(np.isfinite(values), values, math.inf)


def _diagonal(chain: AbsorbingChain, internal_rates: Array, s: Any) -> Any:
    """The diagonal of s I - T or e^s I - T, with one column for each s.

    `internal_rates` holds each phase's total rate to other phases.
    """
    outflow = (internal_rates + chain.exit)[:, None]
    if not chain.discrete:
        return outflow + s
    # Where e^s is small, its digits are lost in e^s - 1, so it is used directly.
    return np.where(s.real < -1, np.exp(s) - chain.rates.diagonal()[:, None], outflow + np.expm1(s))


def _by_state_elimination(alpha: Array, chain: AbsorbingChain, column: Array, s: Numbers) -> Numbers:
    """The resolvent at all s at once, by GTH state elimination.

    In the working array, row 0 holds alpha. Columns 0 to 2 hold `column`, the exit rates and the killing
    rate. The other rows and columns are the phases.
    """
    m = chain.size
    transitions = off_diagonal(chain.rates)
    diagonal = _diagonal(chain, transitions.sum(axis=1), s)
    rates = np.zeros((m + 1, m + 3, len(s)), dtype=s.dtype)
    rates[0, 3:] = alpha[:, None]
    rates[1:, 3:] = transitions[:, :, None]
    rates[1:, 0] = column[:, None]
    rates[1:, 1] = chain.exit[:, None]
    rates[1:, 2] = np.expm1(s) if chain.discrete else s
    beyond_pole = np.zeros(len(s), dtype=bool)
    for state in counted(range(m, 0, -1), "phases", m):
        own_column = state + 2
        row = rates[state, :own_column]
        leaving, own_diagonal, returning = row[1:], diagonal[state - 1], rates[state, own_column]
        # The pivot is both the sum of its row and the diagonal minus the rate of return. Unless s >= 0,
        # either form may cancel, so the one with the smaller terms is used.
        use_sum = np.abs(leaving).sum(axis=0) <= np.abs(own_diagonal) + np.abs(returning)
        pivot = np.where(use_sum, leaving.sum(axis=0), own_diagonal - returning)
        if not np.iscomplexobj(s):
            beyond_pole |= ~(pivot > 0)
        sources = np.flatnonzero(rates[:state, own_column].any(axis=1))
        rates[sources, :own_column] += rates[sources, own_column][:, None] * (row / pivot)
    return np.where(beyond_pole, math.inf, rates[0, 0])


def _by_sparse_solve(alpha: Array, chain: AbsorbingChain, column: Array, s: Any) -> Any:
    from scipy import sparse
    from scipy.sparse.linalg import splu

    transitions = chain.rates - sparse.diags_array(chain.rates.diagonal())
    diagonal = _diagonal(chain, transitions @ np.ones(chain.size), s).ravel()
    matrix = sparse.csc_array(sparse.diags_array(diagonal) - transitions)
    try:
        lu = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0)
    except RuntimeError:  # singular: s is on the pole
        return math.inf
    if not np.iscomplexobj(s) and not (lu.U.diagonal() > 0).all():
        return math.inf
    return alpha @ lu.solve(column.astype(matrix.dtype))
