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
from qbdlib.chains.logspace.absorbing import LogAbsorptionTime, LogTransientReward
from qbdlib.distributions.base import FunctionName, log
from qbdlib.numerics.gth import kron, stationary_vector
from qbdlib.numerics.tolerances import MIN_RELIABLE_PROBABILITY
from qbdlib.processes import PH
from qbdlib.queues.station.measures.waiting.map_ph_c import (
    MatrixExponentialForm,
    MatrixExponentialTime,
    add_service_time,
)

_MAX_DENSE_STATES = 400  # a larger chain is stored as a sparse matrix


class LazyMatrixExponentialTime(MatrixExponentialTime):
    """A matrix-exponential time whose representation is built by `build` when it is first needed.

    If the chain comes from a truncated queue, probabilities below `floor` are affected by the truncation.
    """

    def __init__(
        self, mean: float, atom: float, build: Callable[[], MatrixExponentialForm], floor: float = 0.0
    ) -> None:
        super().__init__(mean, atom)
        self._build, self._truncation_floor = build, floor

    @cached_property
    def _form(self) -> MatrixExponentialForm:
        return self._build() if self._mean else super()._form

    def _accuracy_floor(self) -> float:
        return max(self._truncation_floor, super()._accuracy_floor())

    def _log(self, part: FunctionName, x: Array) -> Array:
        chain, start, weight = self._form
        weight = np.ones(chain.size) if weight is None else weight
        decline = chain.decrease_rate(weight)
        if self._truncation_floor or (part != "sf" and decline.min() < 0):
            return super()._log(part, x)
        tail = LogTransientReward(chain, log(start), log(np.maximum(weight, 0)))
        density = LogTransientReward(chain, log(start), log(np.maximum(decline, 0)))
        return LogAbsorptionTime(tail, density, float(log(self._atom))).read(part, x)

    def _support_max(self) -> float:
        return math.inf if self._mean else 0


def companion_waiting_form(
    kernel: Array, busy: tuple[Array, Array], theta: Array, level_sums: Array, arrival_weights: Array
) -> MatrixExponentialForm:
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
    kept = x > MIN_RELIABLE_PROBABILITY
    x, K = x[kept], K[kept][:, kept]
    K = K - sparse.diags_array(K.diagonal())
    rates = sparse.csr_array(sparse.diags_array(1 / x) @ K.T @ sparse.diags_array(x))
    chain = AbsorbingChain(rates.toarray() if len(x) <= _MAX_DENSE_STATES else rates, exit[kept] / x)
    start = x * np.repeat(arrival_weights.ravel(), len(S0))[kept]
    return MatrixExponentialForm(chain, start, level_sums.ravel()[kept] / x)


def waiting_and_sojourn_times(
    build_wait: Callable[[], MatrixExponentialForm], mean: float, atom: float, service: PH
) -> tuple[LazyMatrixExponentialTime, LazyMatrixExponentialTime]:
    """The waiting time, with this mean and atom at 0 and the form from `build_wait`, and the sojourn time."""
    build_sojourn = partial(_build_sojourn_form, build_wait, service)
    sojourn = LazyMatrixExponentialTime(mean + service.mean(), 0.0, build_sojourn)
    return LazyMatrixExponentialTime(mean, atom, build_wait), sojourn


def _build_sojourn_form(
    build_wait: Callable[[], MatrixExponentialForm], service: PH
) -> MatrixExponentialForm:
    return add_service_time(build_wait(), service)
