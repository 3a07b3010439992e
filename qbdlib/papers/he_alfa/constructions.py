"""He and Alfa's two state spaces for the servers of the discrete-time MAP/PH/K queue.

They are track-phase-for-server (TPFS) and count-server-for-phase (CSFP). Both give their blocks to the same
solver, `DiscreteChain`.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.stats import multinomial

from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError
from qbdlib.processes import DPH
from qbdlib.queues.station.blocks.dmap_dph_c import SlotServerMatrices, check_discrete_memory
from qbdlib.queues.station.blocks.server_states import ServerIndexMap, state_count, states
from qbdlib.queues.station.model import as_markovian
from qbdlib.queues.station.queue import Queue


def _service(queue: Queue) -> DPH:
    if not isinstance(queue.service, DPH):
        raise InvalidModelError("He and Alfa's constructions are for queues in discrete time")
    return queue.service


def tpfs(queue: Queue) -> SlotServerMatrices:
    """TPFS: the state lists the phase of each busy server.

    A server that finishes is removed from the list, and one that starts is appended to it.
    """
    service, K = _service(queue), queue.servers
    m = service.phases
    check_discrete_memory(as_markovian(queue), m**K, sum(m**k for k in range(K + 1)))
    advance: list[list[Array]] = [[np.ones((1, 1))]]
    for k in range(K):
        finished: list[Any] = [*(np.kron(block, service.exit[:, None]) for block in advance[k]), 0]
        moved: list[Any] = [0, *(np.kron(block, service.T) for block in advance[k])]
        advance.append([np.add(one, other) for one, other in zip(finished, moved, strict=True)])
    return SlotServerMatrices(advance, [np.kron(np.eye(m**k), service.alpha).astype(float) for k in range(K)])


def csfp(queue: Queue) -> SlotServerMatrices:
    """CSFP: the state counts the servers in each phase. The blocks follow Propositions 4.2 to 4.4."""
    service, K = _service(queue), queue.servers
    S, phases = service.T, service.phases
    check_discrete_memory(as_markovian(queue), state_count(K, phases), 2 * state_count(K, phases + 1))

    @cache
    def leaving(q: int, rest: int, m: int) -> Array:
        """L-: all but `rest` of q servers leave the first m phases, for phase m + 1 or by finishing."""
        if rest == q:
            return np.eye(state_count(q, m))
        v = service.exit if m == phases else S[:m, m]
        return leaving(q, rest + 1, m) @ ServerIndexMap(rest, m).finishing(v).dense() / (q - rest)

    @cache
    def entering(q: int, total: int, m: int) -> Array:
        """L+: servers from phase m + 1 bring the q in the first m phases up to `total`."""
        if total == q:
            return np.eye(state_count(q, m))
        return entering(q, total - 1, m) @ ServerIndexMap(total - 1, m).starting(S[m, :m]).dense()

    @cache
    def within(k: int, m: int) -> Array:
        """P{k, m}: k servers all stay within the first m phases."""
        if m == 1:
            return np.array([[S[0, 0] ** k]])

        def part(j: int, q: int) -> Array:
            terms = []
            for departed in range(max(0, j - q), min(j, k - q) + 1):
                rest, staying = j - departed, k - q - departed
                weight = math.comb(k - j, staying) * S[m - 1, m - 1] ** staying
                block = leaving(j, rest, m - 1) @ within(rest, m - 1) @ entering(rest, q, m - 1)
                terms.append(weight * block)
            return np.asarray(np.sum(terms, axis=0))

        return np.block([[part(j, q) for q in range(k, -1, -1)] for j in range(k, -1, -1)])

    advance = [[leaving(k, r, phases) @ within(r, phases) for r in range(k + 1)] for k in range(K + 1)]
    starts = [ServerIndexMap(k, phases).starting(service.alpha).dense() for k in range(K)]
    return SlotServerMatrices(advance, starts)


def phi(queue: Queue) -> Array:
    """Equation (21): the multinomial distribution of the phase counts when all servers are always busy."""
    service = _service(queue)
    counts = states(queue.servers, service.phases)
    return np.asarray(multinomial.pmf(counts, queue.servers, service.phase_times / service.mean()))


def decay_rate(queue: Queue) -> float:
    """The decay rate of the queue length: the root in (0, 1) of z = rho_D(z) rho_S(z)^K."""
    service, arrivals = _service(queue), as_markovian(queue).arrivals
    queue.require_stable()

    def excess(z: float) -> float:
        matrices = arrivals.D1 + z * arrivals.D0, service.T + z * np.outer(service.exit, service.alpha)
        rho_d, rho_s = (np.abs(np.linalg.eigvals(matrix)).max() for matrix in matrices)
        return float(rho_d * rho_s**queue.servers - z)

    upper = 0.5
    while excess(upper) > 0 and upper < 1:
        upper = (1 + upper) / 2
    return float(brentq(excess, 0, upper, xtol=1e-300, rtol=1e-14, maxiter=2000))
