"""The absorbing chains of a tagged customer, which underlie the waiting-time and sojourn-time distributions.

The formulas are in `map_ph_c` for continuous time, and in `discrete_solution` for discrete time.
"""

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.gth import kron, off_diagonal
from qbdlib.processes import MAP
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.model import MarkovianStation


def require_tagged_chain_memory(queue: MarkovianStation, positions: int, advice: str) -> None:
    """Raise a `ModelTooLargeError` if a tagged chain with this many positions would not fit in memory."""
    blocks = StationBlocks(queue)
    transitions = int(np.count_nonzero(sum(blocks.completion_map)))
    bytes_per_position = 100 * transitions + 120 * len(blocks.repeating.local)
    what = f"the waiting-time distribution for {positions:,} queue positions"
    require_memory(positions * bytes_per_position, what, advice)


def reversed_waiting_chain(blocks: StationBlocks, tail: GeometricTail) -> tuple[AbsorbingChain, Array]:
    """The sub-generator diag(x)^-1 K' diag(x), which is the time reversal of K, and x, where x K <= 0."""
    S0, S1 = blocks.completion_map
    down = blocks.repeating.down
    K = blocks.on_servers(S0) + tail.R @ down
    if tail.stationary:  # x = theta is valid, and gives the exit rates without subtraction
        exit = (tail.deficit @ down[tail.kept])[tail.kept] / tail.theta
        return AbsorbingChain(off_diagonal(tail.reverse(K)), exit), tail.theta
    K -= blocks.on_servers(np.diag((S0 + S1).sum(axis=1)))
    x = np.asarray(np.linalg.solve(-K.T, np.ones(len(K))), dtype=np.float64)
    if not x.min() > 0:
        raise ConvergenceError("the probabilities of the phases span more than the floating-point range")
    return AbsorbingChain(off_diagonal(K.T * x / x[:, None]), 1 / x), x


def discrete_waiting_matrix(C: list[Array], R: Array) -> Array:
    """The matrix Z = sum R^d (I (x) C_d) of the discrete-time waiting time, by Horner's rule."""
    identity = np.eye(len(R) // len(C[0]))
    Z = kron(identity, C[-1])
    for block in C[-2::-1]:
        Z = kron(identity, block) + R @ Z
    return Z


def tagged_chain(queue: MarkovianStation, positions: int, sojourn: bool) -> AbsorbingChain:
    """The absorbing chain of a tagged customer in a queue with this many positions.

    A state is the number of customers ahead, in decreasing order, together with the server state. For a
    sojourn time, the phases of the customer's own service come last.
    """
    from scipy import sparse

    service = queue.service
    blocks = StationBlocks(queue)
    S0, S1 = blocks.completion_map
    size = positions * len(S0)
    ahead = np.repeat(np.arange(positions - 1, 0, -1), len(S0))
    phase_changes = sparse.kron(sparse.eye_array(positions), S0)
    completions = sparse.kron(sparse.eye_array(positions, k=1), S1)
    abandonments = sparse.diags_array(blocks.abandon_rate * ahead, offsets=len(S0), shape=(size, size))
    rates = phase_changes + completions + abandonments
    exit = np.full(size, blocks.abandon_rate)
    if not sojourn:
        exit[-len(S0) :] += S1.sum(axis=1)
        return AbsorbingChain(sparse.csr_array(rates), exit)
    if isinstance(service, MAP):
        to_service = S1
        service_rates = S0
        service_exit = S1.sum(axis=1)
    else:
        to_service = np.outer(S1.sum(axis=1), service.alpha)
        service_rates = off_diagonal(service.T)
        service_exit = service.exit
    entering_service = sparse.kron(sparse.eye_array(positions, 1, k=1 - positions), to_service)
    in_service = sparse.csr_array(service_rates)
    all_rates = sparse.block_array([[rates, entering_service], [None, in_service]], format="csr")
    return AbsorbingChain(all_rates, np.append(exit, service_exit))
