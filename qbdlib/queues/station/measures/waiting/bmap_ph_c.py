"""Matrix-exponential waiting times for queues that are not QBDs: BMAP/PH/c, GI/PH/1 and GI/M/c.

Suppose that the level vectors seen by arrivals satisfy x_j = x_(j-1) R_1 + ... + x_(j-b) R_b. Then b
consecutive vectors, concatenated, form a matrix-geometric sequence whose rate matrix is the block companion
matrix. So the closed form of `map_ph_c` applies, with b times the order.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from qbdlib._checks import Array
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.chains.logspace.absorbing import LogForm, LogTime
from qbdlib.distributions.base import Part, log
from qbdlib.numerics.gth import kron, stationary_vector
from qbdlib.processes import PH
from qbdlib.queues.station.measures.waiting.map_ph_c import Form, FormTime, then_served

_DENSE_STATES = 400  # a larger chain is stored as a sparse matrix
_NEGLIGIBLE = 1e-290  # less probable states are dropped, because the time reversal divides by the probability


class ChainTime(FormTime):
    """A matrix-exponential time whose representation is built by `build` when it is first needed.

    If the chain comes from a truncated queue, probabilities below `floor` are affected by the truncation.
    """

    def __init__(self, mean: float, atom: float, build: Callable[[], Form], floor: float = 0.0) -> None:
        super().__init__(mean, atom)
        self._build, self._cut_floor = build, floor

    @cached_property
    def _form(self) -> Form:
        return self._build() if self._mean else super()._form

    def _floor(self) -> float:
        return max(self._cut_floor, super()._floor())

    def _log(self, part: Part, x: Array) -> Array:
        chain, start, weight = self._form
        weight = np.ones(chain.size) if weight is None else weight
        decline = chain.decline(weight)
        if self._cut_floor or (part != "sf" and decline.min() < 0):
            return super()._log(part, x)
        tail, density = (LogForm(chain, log(start), log(np.maximum(y, 0))) for y in (weight, decline))
        return LogTime(tail, density, float(log(self._atom))).read(part, x)

    def _end(self) -> float:
        return math.inf if self._mean else 0


def endless_line(
    kernel: Array, busy: tuple[Array, Array], theta: Array, level_sums: Array, arrival_weights: Array
) -> Form:
    """The waiting time with infinite capacity, where `kernel` holds R_1, ..., R_b.

    `busy` is the MAP of service completions while all servers are busy; its first matrix has a zero diagonal.
    Row l of `level_sums` is the sum of x_(j-l) over all levels j with every server busy. Entry (l, i) of
    `arrival_weights` is the weight that arrivals give that row in arrival phase i. `theta` is the stationary
    distribution of the arrival phase.
    """
    S0, S1 = busy
    lags, size, _ = kernel.shape
    identity = np.eye(len(theta))
    down = kron(identity, S1)
    stationary = np.kron(theta, stationary_vector(S0 + S1))
    leak = np.maximum(stationary - stationary @ kernel.sum(axis=0), 0)
    serving = sparse.kron(sparse.eye_array(lags), kron(identity, S0))
    ageing = sparse.kron(sparse.eye_array(lags, k=1), down) if lags > 1 else 0 * serving
    renewing = sparse.csr_array(kernel.reshape(-1, size) @ down) @ sparse.eye_array(size, lags * size)
    K = sparse.csr_array(serving + ageing + renewing)

    # Since x K <= 0, the time reversal diag(x)^-1 K' diag(x) is the sub-generator of an absorbing chain.
    x = np.tile(stationary, lags)
    exit = np.append(leak @ down, np.zeros(len(x) - size))
    kept = x > _NEGLIGIBLE
    x, K = x[kept], K[kept][:, kept]
    K = K - sparse.diags_array(K.diagonal())
    rates = sparse.csr_array(sparse.diags_array(1 / x) @ K.T @ sparse.diags_array(x))
    chain = AbsorbingChain(rates.toarray() if len(x) <= _DENSE_STATES else rates, exit[kept] / x)
    return Form(chain, x * np.repeat(arrival_weights.ravel(), len(S0))[kept], level_sums.ravel()[kept] / x)


def endless_times(
    build_wait: Callable[[], Form], mean: float, atom: float, service: PH
) -> tuple[ChainTime, ChainTime]:
    """The waiting time, with this mean and atom at 0 and the form from `build_wait`, and the sojourn time."""
    sojourn = ChainTime(mean + service.mean(), 0.0, partial(_sojourn, build_wait, service))
    return ChainTime(mean, atom, build_wait), sojourn


def _sojourn(build_wait: Callable[[], Form], service: PH) -> Form:
    return then_served(build_wait(), service)
