"""The representations of sums, multiples, mixtures, minima and maxima of independent phase-type times.

Each is built from sparse blocks, so a long line of phases stays cheap. A small result is then stored dense,
as is one of moderate size that has cycles, since only the dense solver keeps its digits round a cycle.

References
----------
M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models, 1981, section 2.2.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.errors import InvalidModelError, warn
from qbdlib.numerics.gth import TINY

SPARSE_FROM = 100
_DENSE_WITH_CYCLES = 2000  # phases, whose dense factorisation takes well under a second
BYTES_PER_ENTRY = 100  # in the copies that SciPy makes on the way


class Parts(NamedTuple):
    """The chances of starting in each phase, and the chain."""

    alpha: Array
    chain: AbsorbingChain


def _sparse(block: Any) -> Any:
    from scipy import sparse

    return sparse.csr_array(block)


def _kron(left: Any, right: Any) -> Any:
    from scipy import sparse

    return sparse.kron(_sparse(left), _sparse(right), format="csr")


def _identity(size: int) -> Any:
    from scipy import sparse

    return sparse.eye_array(size, format="csr")


def _entries(chain: AbsorbingChain) -> int:
    """An upper bound on the moves, exits included."""
    return int(_sparse(chain.rates).nnz) + chain.size


def _stored(alpha: Any, rates: Any, exit: Any, discrete: bool) -> Parts:
    from scipy.sparse.csgraph import connected_components

    rates = _sparse(rates)
    rates.eliminate_zeros()
    size = len(exit)
    cycles = connected_components(rates, connection="strong")[0] < size
    if size < SPARSE_FROM or (cycles and size <= _DENSE_WITH_CYCLES):
        return Parts(alpha, AbsorbingChain(rates.toarray(), exit, discrete))
    chain = AbsorbingChain(rates, exit, discrete)
    if cycles and (error := np.abs(chain.right(exit) - 1).max()) > 1e-10:  # absorption is certain
        message = f"{size:,} phases with cycles that are rarely left give moments right only to {error:.0e}"
        warn(message)
    return Parts(alpha, chain)


def sum_of(first: Parts, second: Parts) -> Parts:
    """The second starts when the first ends."""
    chain = first.chain.followed_by(second.alpha, second.chain)
    alpha = np.append(first.alpha, np.zeros(second.chain.size))
    return _stored(alpha, chain.rates, chain.exit, chain.discrete)


def slowed(parts: Parts, factor: float) -> Parts:
    """In continuous time, every rate is divided by the factor."""
    chain = parts.chain
    if not TINY < float(chain.outflow.min()) / factor <= chain.clock / factor < 1 / TINY:
        raise InvalidModelError(
            f"a factor of {factor:.6g} takes the rates beyond floating point; choose another unit of time"
        )
    return Parts(parts.alpha, AbsorbingChain(chain.rates / factor, chain.exit / factor))


def stretched(parts: Parts, slots: int) -> Parts:
    """In discrete time, every slot becomes so many, which a second part of the phase counts."""
    from scipy import sparse

    alpha, chain = parts
    what = f"{slots:,} times a DPH of {chain.size:,} phases"
    require_memory(2 * BYTES_PER_ENTRY * slots * chain.size, what, "use a smaller factor")
    first = np.eye(1, slots)[0]
    last = first[::-1]
    counting = _kron(_identity(chain.size), sparse.eye_array(slots, k=1))
    moving = _kron(chain.rates, _kron(last[:, None], first[None]))
    return _stored(np.kron(alpha, first), counting + moving, np.kron(chain.exit, last), discrete=True)


def mixture_of(probs: Array, laws: Sequence[Parts]) -> Parts:
    """Side by side."""
    from scipy import sparse

    alpha = np.concatenate([prob * law.alpha for prob, law in zip(probs, laws, strict=True)])
    rates = sparse.block_diag([_sparse(law.chain.rates) for law in laws])
    exit = np.concatenate([law.chain.exit for law in laws])
    return _stored(alpha, rates, exit, laws[0].chain.discrete)


def _both_running(one: AbsorbingChain, other: AbsorbingChain) -> Any:
    """The moves of the pair of phases; the first one's varies slowest."""
    if one.discrete:
        entries = _entries(one) * _entries(other)
    else:
        entries = _entries(one) * other.size + one.size * _entries(other)
    what = f"following {one.size:,} and {other.size:,} phases together"
    require_memory(BYTES_PER_ENTRY * entries, what, "use fewer phases")
    if one.discrete:
        return _kron(one.rates, other.rates)
    return _kron(one.rates, _identity(other.size)) + _kron(_identity(one.size), other.rates)


def minimum_of(first: Parts, second: Parts) -> Parts:
    """Both run until either ends."""
    one, other = first.chain, second.chain
    rates = _both_running(one, other)
    goes_on = one.apply(np.ones(one.size)) if one.discrete else np.ones(one.size)
    exit = np.kron(one.exit, np.ones(other.size)) + np.kron(goes_on, other.exit)
    return _stored(np.kron(first.alpha, second.alpha), rates, exit, one.discrete)


def maximum_of(first: Parts, second: Parts) -> Parts:
    """Both run; then only the first, or only the second."""
    from scipy import sparse

    one, other = first.chain, second.chain
    both = _both_running(one, other)
    # In a slot, the time that goes on moves while the other ends, and both may end at once.
    second_ends = _kron(one.rates if one.discrete else _identity(one.size), other.exit[:, None])
    first_ends = _kron(one.exit[:, None], other.rates if one.discrete else _identity(other.size))
    both_end = np.kron(one.exit, other.exit) if one.discrete else np.zeros(one.size * other.size)
    rates = sparse.block_array(
        [
            [both, second_ends, first_ends],
            [None, _sparse(one.rates), None],
            [None, None, _sparse(other.rates)],
        ]
    )
    alpha = np.append(np.kron(first.alpha, second.alpha), np.zeros(one.size + other.size))
    return _stored(alpha, rates, np.concatenate([both_end, one.exit, other.exit]), one.discrete)
