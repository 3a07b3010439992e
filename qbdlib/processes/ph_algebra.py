"""Closure properties of phase-type distributions: sums, multiples, mixtures, minima and maxima.

The times that are combined are independent. Each representation is built from sparse blocks, so a long series
of phases stays cheap. A small result is then stored dense. So is one of moderate size whose transition graph
has cycles, since only the dense solver stays accurate when a cycle is rarely left.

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
from qbdlib.numerics.tolerances import UNDERFLOW_THRESHOLD

# A representation with at least this many phases is stored sparse.
MIN_SPARSE_PHASES = 100
# A dense factorization of this order takes well under a second.
_MAX_DENSE_CYCLIC_PHASES = 2000
# The memory for one sparse entry, including SciPy's intermediate copies.
BYTES_PER_ENTRY = 100


class PHRepresentation(NamedTuple):
    """A phase-type representation: the initial probability vector and the absorbing chain."""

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


def _max_transitions(chain: AbsorbingChain) -> int:
    """An upper bound on the number of transitions, including those to absorption."""
    return int(_sparse(chain.rates).nnz) + chain.size


def _dense_or_sparse(alpha: Any, rates: Any, exit: Any, discrete: bool) -> PHRepresentation:
    """The representation, stored dense or sparse according to its order and whether it has cycles."""
    from scipy.sparse.csgraph import connected_components

    rates = _sparse(rates)
    rates.eliminate_zeros()
    size = len(exit)
    cycles = connected_components(rates, connection="strong")[0] < size
    if size < MIN_SPARSE_PHASES or (cycles and size <= _MAX_DENSE_CYCLIC_PHASES):
        return PHRepresentation(alpha, AbsorbingChain(rates.toarray(), exit, discrete))
    chain = AbsorbingChain(rates, exit, discrete)
    if cycles and (error := np.abs(chain.solve_right(exit) - 1).max()) > 1e-10:  # absorption is certain
        warn(f"{size:,} phases with cycles that are rarely left give moments accurate only to {error:.0e}")
    return PHRepresentation(alpha, chain)


def sum_of(first: PHRepresentation, second: PHRepresentation) -> PHRepresentation:
    """The convolution: the second chain starts when the first is absorbed."""
    chain = first.chain.followed_by(second.alpha, second.chain)
    alpha = np.append(first.alpha, np.zeros(second.chain.size))
    return _dense_or_sparse(alpha, chain.rates, chain.exit, chain.discrete)


def scale_continuous(parts: PHRepresentation, factor: float) -> PHRepresentation:
    """A multiple of a continuous time: every rate is divided by the factor."""
    chain = parts.chain
    slowest = float(chain.outflow.min()) / factor
    if not UNDERFLOW_THRESHOLD < slowest <= chain.uniformization_rate / factor < 1 / UNDERFLOW_THRESHOLD:
        raise InvalidModelError(
            f"a factor of {factor:.6g} takes the rates beyond floating point; choose another unit of time"
        )
    return PHRepresentation(parts.alpha, AbsorbingChain(chain.rates / factor, chain.exit / factor))


def scale_discrete(parts: PHRepresentation, slots: int) -> PHRepresentation:
    """A multiple of a discrete time: each slot becomes `slots` slots, counted by a second phase component."""
    from scipy import sparse

    alpha, chain = parts
    what = f"{slots:,} times a DPH of {chain.size:,} phases"
    require_memory(2 * BYTES_PER_ENTRY * slots * chain.size, what, "use a smaller factor")
    first = np.eye(1, slots)[0]
    last = first[::-1]
    counting = _kron(_identity(chain.size), sparse.eye_array(slots, k=1))
    moving = _kron(chain.rates, _kron(last[:, None], first[None]))
    exit = np.kron(chain.exit, last)
    return _dense_or_sparse(np.kron(alpha, first), counting + moving, exit, discrete=True)


def mixture_of(probs: Array, components: Sequence[PHRepresentation]) -> PHRepresentation:
    """The mixture, whose matrix is block diagonal."""
    from scipy import sparse

    alpha = np.concatenate([prob * part.alpha for prob, part in zip(probs, components, strict=True)])
    rates = sparse.block_diag([_sparse(part.chain.rates) for part in components])
    exit = np.concatenate([part.chain.exit for part in components])
    return _dense_or_sparse(alpha, rates, exit, components[0].chain.discrete)


def _product_chain_rates(one: AbsorbingChain, other: AbsorbingChain) -> Any:
    """The transitions of two chains run in parallel: a Kronecker sum, or in discrete time a product.

    The first chain's phase varies slowest.
    """
    if one.discrete:
        entries = _max_transitions(one) * _max_transitions(other)
    else:
        entries = _max_transitions(one) * other.size + one.size * _max_transitions(other)
    what = f"the product of chains with {one.size:,} and {other.size:,} phases"
    require_memory(BYTES_PER_ENTRY * entries, what, "use fewer phases")
    if one.discrete:
        return _kron(one.rates, other.rates)
    return _kron(one.rates, _identity(other.size)) + _kron(_identity(one.size), other.rates)


def minimum_of(first: PHRepresentation, second: PHRepresentation) -> PHRepresentation:
    """The minimum: both chains run until either is absorbed."""
    one, other = first.chain, second.chain
    rates = _product_chain_rates(one, other)
    survives = one.apply(np.ones(one.size)) if one.discrete else np.ones(one.size)
    exit = np.kron(one.exit, np.ones(other.size)) + np.kron(survives, other.exit)
    return _dense_or_sparse(np.kron(first.alpha, second.alpha), rates, exit, one.discrete)


def maximum_of(first: PHRepresentation, second: PHRepresentation) -> PHRepresentation:
    """The maximum: both chains run until one is absorbed, and then the other runs alone."""
    from scipy import sparse

    one, other = first.chain, second.chain
    both = _product_chain_rates(one, other)
    # In discrete time, one chain makes a transition in the slot in which the other ends, or both end at once.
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
    return _dense_or_sparse(alpha, rates, np.concatenate([both_end, one.exit, other.exit]), one.discrete)
