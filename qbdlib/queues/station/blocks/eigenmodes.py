"""Far up an endless line, c servers behave as one server that is c times as fast.

Let u (x) v be a left eigenvector of that single server's R, with eigenvalue z and v 1 = 1. Then u, times the
multinomial law of c servers whose phases are drawn from v, is a left eigenvector of the large R with the same
z. These *modes* die out most slowly, so from some depth on a level is a sum of them. Its image in the small
queue is the law of the arrival phase and of the phase of one server taken at random.

References
----------
Y. Takahashi, "Asymptotic exponentiality of the tail of the waiting-time distribution in a PH/PH/c queue",
Advances in Applied Probability 13 (1981), 619-630.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize, special

from qbdlib._checks import EPS, Array
from qbdlib.chains.level_distribution import GeometricTail
from qbdlib.chains.matrix_geometric import theta_and_leak
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.gth import GTHFactorization
from qbdlib.processes import PH
from qbdlib.queues.station.blocks.map_ph_c import Blocks
from qbdlib.queues.station.model import MarkovianStation

Complex: TypeAlias = NDArray[np.complex128]

_WILDEST = 1e3  # the most that the sizes of a mode's entries may add up to, when the entries add up to 1
_NEVER = 1e-300
_LEAST_GAP = 1e-14  # below this, the modes lose over half of their digits
_AT_ONCE = 0.1  # levels


def multinomial(counts: NDArray[np.intp], chances: NDArray[Any]) -> NDArray[Any]:
    """The probability of each row of counts. The chances may be complex."""
    ways = special.gammaln(counts.sum(axis=1) + 1) - special.gammaln(counts + 1).sum(axis=1)
    law = np.exp(ways + counts @ np.log(np.where(chances == 0, _NEVER, chances)))
    return np.asarray(law / law.sum())


class Modes(NamedTuple):
    """Each has a row of `arrivals`, which is u, and one of `servers`."""

    gaps: Complex
    """1 - z."""
    rates: Complex
    """At which each drains from the line."""
    arrivals: Complex
    servers: Complex
    duals: Complex
    """A level of the small queue, times this, gives the amount of each mode in it."""

    def powers(self, levels: float) -> Complex:
        """z ** levels, also for z within rounding of 1."""
        return np.asarray(np.exp(levels * special.log1p(-self.gaps)))

    def level(self, amounts: Complex) -> Array:
        """Their sum, with a row for each arrival phase."""
        return np.asarray(((self.arrivals.T * amounts) @ self.servers).real)


class FastServer:
    """The repeating levels of the queue with one server in place of all."""

    def __init__(self, queue: MarkovianStation) -> None:
        assert isinstance(queue.service, PH)
        self._queue, self._service = queue, queue.service
        blocks = Blocks(MarkovianStation(queue.arrivals, queue.service * (1 / queue.servers)))
        blocks.require_room(0)
        self.blocks = blocks.repeating
        self._any_tail = self.tail(np.ones(len(self.blocks.local)))
        self.decay_rate = self._any_tail.decay_rate
        if 1 - self.decay_rate < _LEAST_GAP:
            raise ConvergenceError(
                f"the line's tail falls by under {_LEAST_GAP:g} a level, which is too slow for the sparse "
                'route; lower the load, let the arrivals switch faster, or use method="dense"'
            )

    def tail(self, top: Array) -> GeometricTail:
        """The levels above one whose vector is `top`."""
        return GeometricTail(top @ self.blocks.R, self.blocks.R, *theta_and_leak(self.blocks))

    @cached_property
    def settling(self) -> float:
        """About how many levels it takes for all else to fall by a factor e, beside the slowest mode.

        The slowest of the rest has one server in the second eigenvector of T + z t alpha.
        """
        arrivals, service, c = self._queue.arrivals, self._service, self._queue.servers
        if service.phases == 1:
            return _AT_ONCE

        def growth(log_z: float) -> float:
            z = math.exp(log_z)
            serving = np.sort(np.linalg.eigvals(service.T + z * np.outer(service.exit, service.alpha)).real)
            arriving = np.linalg.eigvals(arrivals.D0 + arrivals.D1 / z).real.max()
            return float(arriving + (c - 1) * serving[-1] + serving[-2])

        slowest = math.log(self.decay_rate)
        lowest = slowest - 1 / _AT_ONCE
        if growth(lowest) <= 0:
            return _AT_ONCE
        if growth(slowest) >= 0:
            return 1 / EPS
        return 1 / max(slowest - optimize.brentq(growth, lowest, slowest), EPS)

    def modes(self, counts: NDArray[np.intp], depth: int) -> Modes:
        """Those that last for `depth` levels, on the states of the servers in `counts`."""
        tail, service, c = self._any_tail, self._service, self._queue.servers
        reversed_r, _ = tail.reversed_in_time()
        # The eigenvalues of (I - R + shift)^-1 keep the digits both of z and of 1 - z.
        shift = math.sqrt(1 - self.decay_rate)
        inverse = GTHFactorization(reversed_r.rates, reversed_r.exit + shift).right(np.eye(reversed_r.size))
        decomposition: Any = linalg.eig(inverse, left=True)
        values, left, right = decomposition
        gaps = (1 / values - shift).astype(complex)
        rows = np.zeros((len(gaps), len(tail.kept)), dtype=complex)
        columns = np.zeros_like(rows)
        rows[:, tail.kept] = right.T * tail.theta
        columns[:, tail.kept] = left.T.conj() / tail.theta
        products = rows.reshape(len(gaps), -1, service.phases)
        v = products[np.arange(len(gaps)), np.abs(products).sum(axis=2).argmax(axis=1)]
        is_tame = np.abs(v).sum(axis=1) < _WILDEST ** (1 / c) * np.abs(v.sum(axis=1))
        lasts = np.abs(1 - gaps) >= EPS ** (1 / depth) * self.decay_rate
        used = is_tame & lasts
        v = v[used] / v[used].sum(axis=1, keepdims=True)
        return Modes(
            gaps=gaps[used],
            rates=c * gaps[used] * (v @ service.exit),
            arrivals=products[used].sum(axis=2),
            servers=np.array([multinomial(counts, chances) for chances in v]),
            duals=columns[used].T @ np.linalg.pinv(rows[used] @ columns[used].T),
        )
