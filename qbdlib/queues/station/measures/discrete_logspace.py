"""Queue lengths, waiting times and sojourn times of the discrete-time DMAP/DPH/K queue, in log space.

The level falls by at most K in a slot, so groups of K levels form a block-tridiagonal chain. With infinite
capacity, `discrete_solution` gives P(W > t) = pi_K (I - R)^-1 Z^(t+1) v, where v = (D1 1 (x) 1) / rate. The
probability mass function follows without subtraction:

    P(W = t) = pi_K Z^t u,        u = sum_d (I + R + ... + R^(d-1)) (I (x) C_d) v.
"""

import math

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.chains.block_elimination import LevelBlocks
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.chains.logspace.absorbing import LogAbsorptionTime, LogTransientReward, log_matmul, log_sum
from qbdlib.chains.logspace.levels import LazyLogLevels, LogLevels, last_level, state_weights
from qbdlib.chains.mg1_gm1 import gm1_rate_matrix
from qbdlib.distributions.base import log
from qbdlib.processes import DPH
from qbdlib.processes.map import relative_arrival_rates
from qbdlib.queues.station.blocks.dmap_dph_c import (
    DiscreteChain,
    count_server_matrices,
    waiting_customer_chain,
)
from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.waiting.map_ph_c_logspace import log_seen_by_arrivals
from qbdlib.queues.station.measures.waiting.tagged_chains import discrete_waiting_matrix
from qbdlib.queues.station.model import MarkovianStation


def discrete_log_levels(queue: MarkovianStation) -> LogLevels:
    """The logarithms of the stationary probabilities, level by level."""
    K, N = queue.servers, queue.capacity
    blocks = DiscreteChain(queue, count_server_matrices(queue))
    top = N or K
    sizes = [queue.arrivals.phases * state_count(min(k, K), queue.service.phases) for k in range(top + 1)]
    memory = 200.0 * sum(sizes) * (K + 1) * sizes[-1]
    advice = "use fewer phases or a smaller capacity"
    require_memory(memory, "finding probabilities too small for floating point", advice)
    starts = [blocks.starts(j) for j in range(K + 1)]

    def block(k: int, j: int) -> Array:
        if k - K <= j <= k + 1:
            return blocks.block(k, j, starts[j] if j <= K else [])
        return np.zeros((sizes[min(k, K)], sizes[j]))

    def transitions(sources: range, targets: range) -> Array:
        return np.block([[block(k, j) for j in targets] for k in sources])

    if N is not None:
        groups = [range(first, min(first + K, N + 1)) for first in range(0, N + 1, K)]
        local = [transitions(group, group) for group in counted(groups, "levels", len(groups))]
        down = list(map(transitions, groups[1:], groups[:-1]))
        up = list(map(transitions, groups[:-1], groups[1:]))
        return LogLevels(state_weights(LevelBlocks(down, local, up)).log(), sizes)
    # Censor the levels above K. As pi_(K+i) = pi_K R^i, transitions from level K + i have the weight R^i.
    R, boundary = gm1_rate_matrix(blocks.repeating), range(K + 1)
    from_top = transitions(range(2 * K, 2 * K + 1), boundary)
    for k in range(2 * K - 1, K - 1, -1):
        from_top = transitions(range(k, k + 1), boundary) + R @ from_top
    censored = np.vstack([transitions(range(K), boundary), from_top])
    states = state_weights(LevelBlocks([], [censored], [])).log()
    vector, scale, positive = last_level(states, len(R))
    return LogLevels(states, sizes, GeometricTail(vector @ R, R, entered=positive @ (R > 0)), scale)


def log_waiting_time(queue: MarkovianStation, logs: LazyLogLevels) -> LogAbsorptionTime:
    """The waiting-time distribution, in log space."""
    blocks = DiscreteChain(queue, count_server_matrices(queue))
    weights = relative_arrival_rates(queue.arrivals)
    waiting_time = _infinite_capacity_wait if queue.capacity is None else _finite_capacity_wait
    return waiting_time(blocks, logs.up_to(queue.capacity or queue.servers), weights)


def log_sojourn_time(queue: MarkovianStation, logs: LazyLogLevels) -> LogAbsorptionTime:
    """The sojourn-time distribution, in log space: the waiting time plus an independent service time."""
    wait, service = log_waiting_time(queue, logs), queue.service
    assert isinstance(service, DPH)
    if queue.capacity is None:
        return wait.plus(service.alpha, service.absorbing)
    chain = wait.tail.chain.followed_by(service.alpha, service.absorbing)
    return LogAbsorptionTime.until_absorbed(chain, np.append(wait.tail.start, wait.atom + log(service.alpha)))


def _infinite_capacity_wait(blocks: DiscreteChain, levels: LogLevels, weights: Array) -> LogAbsorptionTime:
    """The waiting time with infinite capacity, by the closed form in the module docstring."""
    K, C = blocks.queue.servers, blocks.completions
    R = gm1_rate_matrix(blocks.repeating)
    Z = discrete_waiting_matrix(C, R)
    v = np.repeat(weights, len(C[0]))
    u = at_least = np.zeros(len(R))
    for block in C[:0:-1]:
        at_least = at_least + np.outer(weights, block.sum(axis=1)).ravel()  # this many completions, or more
        u = at_least + R @ u
    lowest = levels.rows(K, K + 1)
    waiting = log_matmul(levels.total_from(K)[None], log(Z))[0]
    vector, _, entered = last_level(waiting, len(R))
    tail = GeometricTail(vector, Z, entered=entered)
    chain = tail.reversed_in_time()[0]

    def form(row: Array, column: Array) -> LogTransientReward:
        """The function row Z^t column of t, expressed through the time-reversed chain."""
        log_theta = log(tail.theta)
        return LogTransientReward(chain, log_theta + log(column[tail.kept]), row[tail.kept] - log_theta)

    no_wait = np.logaddexp(levels.below(K, weights), log_sum(lowest[0] + log(u)))
    return LogAbsorptionTime(form(waiting, v), form(log_matmul(lowest, log(Z))[0], u), float(no_wait))


def _finite_capacity_wait(blocks: DiscreteChain, levels: LogLevels, weights: Array) -> LogAbsorptionTime:
    """The waiting time with finite capacity, from the chain of a tagged customer's position in the queue."""
    K, N, C = blocks.queue.servers, blocks.queue.capacity, blocks.completions
    assert N is not None
    rates, exit = waiting_customer_chain(C, N - K + 1)
    at_arrival = log_seen_by_arrivals(levels.rows(K, N + 1), weights)[::-1]
    start = np.full(at_arrival.shape, -math.inf)
    for completions, block in enumerate(C[: len(at_arrival)]):
        advanced = log_matmul(at_arrival[: len(at_arrival) - completions], log(block))
        start[completions:] = np.logaddexp(start[completions:], advanced)
    start[0] = -math.inf  # arrivals who still find the system full are blocked
    no_wait = np.logaddexp(levels.below(K, weights), log_sum(at_arrival.ravel() + log(exit)))
    admitted = np.logaddexp(no_wait, log_sum(start.ravel()))
    chain = AbsorbingChain(rates, exit, discrete=True)
    return LogAbsorptionTime.until_absorbed(chain, start.ravel() - admitted, float(no_wait - admitted))
