"""The chains under the waiting and sojourn times; `waiting` and `slotted` have the formulas."""

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.gth import kron, off_diagonal
from qbdlib.processes import MAP
from qbdlib.queues.station.blocks.map_ph_c import Blocks
from qbdlib.queues.station.model import MarkovianStation


def require_line(queue: MarkovianStation, places: int, advice: str) -> None:
    blocks = Blocks(queue)
    moves = int(np.count_nonzero(sum(blocks.busy)))
    per_place = 100 * moves + 120 * len(blocks.repeating.local)
    require_memory(places * per_place, f"the distribution of the wait in a line of {places:,} places", advice)


def reversed_line(blocks: Blocks, tail: GeometricTail) -> tuple[AbsorbingChain, Array]:
    """K reversed in time with respect to a vector x with x K <= 0, which makes it a generator; and x."""
    move, complete = blocks.busy
    down = blocks.repeating.down
    K = blocks.on_servers(move) + tail.R @ down
    if tail.stationary:  # theta serves, and gives the exit rates without subtraction
        exit = (tail.leak @ down[tail.kept])[tail.kept] / tail.theta
        return AbsorbingChain(off_diagonal(tail.reverse(K)), exit), tail.theta
    K -= blocks.on_servers(np.diag((move + complete).sum(axis=1)))
    x = np.asarray(np.linalg.solve(-K.T, np.ones(len(K))), dtype=np.float64)
    if not x.min() > 0:
        raise ConvergenceError("the phases' probabilities span more than floating point holds")
    return AbsorbingChain(off_diagonal(K.T * x / x[:, None]), 1 / x), x


def line_matrix(C: list[Array], R: Array) -> Array:
    """In discrete time, Z = sum R^d (I (x) C_d), by Horner's rule."""
    same = np.eye(len(R) // len(C[0]))
    Z = kron(same, C[-1])
    for block in C[-2::-1]:
        Z = kron(same, block) + R @ Z
    return Z


def tagged_chain(queue: MarkovianStation, places: int, sojourn: bool) -> AbsorbingChain:
    """States: the number ahead in the line, from the most to none, with the servers' state; then service."""
    from scipy import sparse

    service = queue.service
    blocks = Blocks(queue)
    move, complete = blocks.busy
    size = places * len(move)
    ahead = np.repeat(np.arange(places - 1, 0, -1), len(move))
    servers_move = sparse.kron(sparse.eye_array(places), move)
    one_is_served = sparse.kron(sparse.eye_array(places, k=1), complete)
    one_gives_up = sparse.diags_array(blocks.abandon_rate * ahead, offsets=len(move), shape=(size, size))
    rates = servers_move + one_is_served + one_gives_up
    exit = np.full(size, blocks.abandon_rate)
    if not sojourn:
        exit[-len(move) :] += complete.sum(axis=1)
        return AbsorbingChain(sparse.csr_array(rates), exit)
    if isinstance(service, MAP):
        handover = complete
        own = move
        done = complete.sum(axis=1)
    else:
        handover = np.outer(complete.sum(axis=1), service.alpha)
        own = off_diagonal(service.T)
        done = service.exit
    served = sparse.kron(sparse.eye_array(places, 1, k=1 - places), handover)
    both = sparse.block_array([[rates, served], [None, sparse.csr_array(own)]], format="csr")
    return AbsorbingChain(both, np.append(exit, done))
