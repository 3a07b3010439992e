"""Waits that are still those of an absorbing chain, though the queue is no QBD.

If the vectors that arrivals find obey x_j = x_(j-1) R_1 + ... + x_(j-b) R_b, then b of them side by side are
matrix-geometric, with the companion matrix as R. So the closed form of `waiting` holds, with b times the
order.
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

_DENSE_STATES = 400
_NEGLIGIBLE = 1e-290


class ChainTime(FormTime):
    """`build` gives its form. If the chain is that of a line that was cut, `floor` says where that shows."""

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


def endless_line(kernel: Array, busy: tuple[Array, Array], theta: Array, found: Array, seen: Array) -> Form:
    """The wait, when the busy servers' completions are the MAP `busy`, whose first part has no diagonal.

    Row l of `found` is the sum of x_(j-l) over all levels j with every server busy. Entry (l, i) of `seen`
    is the weight that arrivals give it in their phase i, of which `theta` is the stationary law.
    """
    move, complete = busy
    lags, size, _ = kernel.shape
    same = np.eye(len(theta))
    down = kron(same, complete)
    steady = np.kron(theta, stationary_vector(move + complete))
    leak = np.maximum(steady - steady @ kernel.sum(axis=0), 0)
    serving = sparse.kron(sparse.eye_array(lags), kron(same, move))
    ageing = sparse.kron(sparse.eye_array(lags, k=1), down) if lags > 1 else 0 * serving
    renewing = sparse.csr_array(kernel.reshape(-1, size) @ down) @ sparse.eye_array(size, lags * size)
    K = sparse.csr_array(serving + ageing + renewing)

    # Reversed in time with respect to x, for which x K <= 0, K is the generator of an absorbing chain.
    x = np.tile(steady, lags)
    exit = np.append(leak @ down, np.zeros(len(x) - size))
    kept = x > _NEGLIGIBLE
    x, K = x[kept], K[kept][:, kept]
    K = K - sparse.diags_array(K.diagonal())
    rates = sparse.csr_array(sparse.diags_array(1 / x) @ K.T @ sparse.diags_array(x))
    chain = AbsorbingChain(rates.toarray() if len(x) <= _DENSE_STATES else rates, exit[kept] / x)
    return Form(chain, x * np.repeat(seen.ravel(), len(move))[kept], found.ravel()[kept] / x)


def endless_times(
    line: Callable[[], Form], mean: float, atom: float, service: PH
) -> tuple[ChainTime, ChainTime]:
    """The wait whose form `line` builds, with this mean and this atom at 0; and the sojourn."""
    sojourn = ChainTime(mean + service.mean(), 0.0, partial(_sojourn, line, service))
    return ChainTime(mean, atom, line), sojourn


def _sojourn(line: Callable[[], Form], service: PH) -> Form:
    return then_served(line(), service)
