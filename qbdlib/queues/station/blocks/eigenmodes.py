"""The dominant eigenvectors of R for the MAP/PH/c queue, from a single-server queue (Takahashi, 1981).

When the queue is long, c servers behave like one server that is c times as fast. Let u (x) v be a left
eigenvector of that single-server queue's R, with eigenvalue z and v 1 = 1. Replace v by the multinomial
distribution of c servers whose phases are drawn from v. The result is a left eigenvector of the c-server
queue's R, with the same eigenvalue z.

These *modes* decay most slowly, so every sufficiently high level vector is a linear combination of them. Such
a vector is projected onto the single-server queue by taking the joint distribution of the arrival phase and
the phase of one server chosen at random.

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
from qbdlib.chains.matrix_geometric import theta_and_deficit
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.gth import GTHFactorization
from qbdlib.numerics.tolerances import ZERO_THRESHOLD
from qbdlib.processes import PH
from qbdlib.queues.station.blocks.map_ph_c import StationBlocks
from qbdlib.queues.station.model import MarkovianStation

Complex: TypeAlias = NDArray[np.complex128]

# The largest 1-norm of a mode whose entries sum to 1. It limits the cancellation.
_MAX_MODE_NORM = 1e3
_MIN_SPECTRAL_GAP = 1e-14  # for a smaller 1 - z, the modes lose over half of their digits
_MIN_RELAXATION_LEVELS = 0.1  # convergence this fast counts as immediate


def multinomial(counts: NDArray[np.intp], probabilities: NDArray[Any]) -> NDArray[Any]:
    """The multinomial probability of each row of `counts`. The `probabilities` may be complex."""
    log_coefficients = special.gammaln(counts.sum(axis=1) + 1) - special.gammaln(counts + 1).sum(axis=1)
    log_probabilities = np.log(np.where(probabilities == 0, ZERO_THRESHOLD, probabilities))
    pmf = np.exp(log_coefficients + counts @ log_probabilities)
    return np.asarray(pmf / pmf.sum())


class Eigenmodes(NamedTuple):
    """Left eigenvectors of R, each the Kronecker product of a row u of `arrivals` and a row of `servers`."""

    one_minus_z: Complex
    """1 - z, for each eigenvalue z."""
    rates: Complex
    """The exponential decay rate that each mode contributes to the waiting time."""
    arrivals: Complex
    servers: Complex
    duals: Complex
    """A level vector of the single-server queue, times this matrix, gives the coefficient of each mode."""

    def powers(self, levels: float) -> Complex:
        """z ** levels, accurate even if z is within rounding error of 1."""
        return np.asarray(np.exp(levels * special.log1p(-self.one_minus_z)))

    def level(self, coefficients: Complex) -> Array:
        """The linear combination of the modes, with a row for each arrival phase."""
        return np.asarray(((self.arrivals.T * coefficients) @ self.servers).real)


class FastSingleServer:
    """The repeating levels of the queue in which one server, c times as fast, replaces the c servers."""

    def __init__(self, queue: MarkovianStation) -> None:
        assert isinstance(queue.service, PH)
        self._queue, self._service = queue, queue.service
        blocks = StationBlocks(MarkovianStation(queue.arrivals, queue.service * (1 / queue.servers)))
        blocks.check_memory(0)
        self.blocks = blocks.repeating
        self._any_tail = self.tail(np.ones(len(self.blocks.local)))
        self.decay_rate = self._any_tail.decay_rate
        if 1 - self.decay_rate < _MIN_SPECTRAL_GAP:
            raise ConvergenceError(
                f"the queue length's decay rate is within {_MIN_SPECTRAL_GAP:g} of 1, too close for the "
                'sparse solver; lower the load, let the arrivals switch faster, or use method="dense"'
            )

    def tail(self, top: Array) -> GeometricTail:
        """The matrix-geometric tail above a level whose vector is `top`."""
        return GeometricTail(top @ self.blocks.R, self.blocks.R, *theta_and_deficit(self.blocks))

    @cached_property
    def relaxation_levels(self) -> float:
        """Roughly the number of levels over which the other eigenvectors decay by e, relative to the modes.

        The comparison is with the slowest mode. In the slowest of the other eigenvectors, one server follows
        the second eigenvector of T + z t alpha.
        """
        arrivals, service, c = self._queue.arrivals, self._service, self._queue.servers
        if service.phases == 1:
            return _MIN_RELAXATION_LEVELS

        def growth(log_z: float) -> float:
            z = math.exp(log_z)
            serving = np.sort(np.linalg.eigvals(service.T + z * np.outer(service.exit, service.alpha)).real)
            arriving = np.linalg.eigvals(arrivals.D0 + arrivals.D1 / z).real.max()
            return float(arriving + (c - 1) * serving[-1] + serving[-2])

        slowest = math.log(self.decay_rate)
        lowest = slowest - 1 / _MIN_RELAXATION_LEVELS
        if growth(lowest) <= 0:
            return _MIN_RELAXATION_LEVELS
        if growth(slowest) >= 0:
            return 1 / EPS
        return 1 / max(slowest - optimize.brentq(growth, lowest, slowest), EPS)

    def modes(self, counts: NDArray[np.intp], depth: int) -> Eigenmodes:
        """The modes that are still significant after `depth` levels, on the server states `counts`."""
        tail, service, c = self._any_tail, self._service, self._queue.servers
        reversed_r, _ = tail.reversed_in_time()
        # The eigenvalues of (I - R + shift)^-1 keep the digits both of z and of 1 - z.
        shift = math.sqrt(1 - self.decay_rate)
        factorization = GTHFactorization(reversed_r.rates, reversed_r.exit + shift)
        inverse = factorization.solve_right(np.eye(reversed_r.size))
        decomposition: Any = linalg.eig(inverse, left=True)
        values, left, right = decomposition
        one_minus_z = (1 / values - shift).astype(complex)
        rows = np.zeros((len(one_minus_z), len(tail.kept)), dtype=complex)
        columns = np.zeros_like(rows)
        rows[:, tail.kept] = right.T * tail.theta
        columns[:, tail.kept] = left.T.conj() / tail.theta
        products = rows.reshape(len(one_minus_z), -1, service.phases)
        v = products[np.arange(len(one_minus_z)), np.abs(products).sum(axis=2).argmax(axis=1)]
        is_well_conditioned = np.abs(v).sum(axis=1) < _MAX_MODE_NORM ** (1 / c) * np.abs(v.sum(axis=1))
        is_significant = np.abs(1 - one_minus_z) >= EPS ** (1 / depth) * self.decay_rate
        used = is_well_conditioned & is_significant
        v = v[used] / v[used].sum(axis=1, keepdims=True)
        return Eigenmodes(
            one_minus_z=one_minus_z[used],
            rates=c * one_minus_z[used] * (v @ service.exit),
            arrivals=products[used].sum(axis=2),
            servers=np.array([multinomial(counts, probabilities) for probabilities in v]),
            duals=columns[used].T @ np.linalg.pinv(rows[used] @ columns[used].T),
        )
