"""The BMAP/G/1 queue, by the matrix Pollaczek-Khinchine formula and Ramaswami's recursion.

Let A_k hold the probabilities of k arrivals during a service time S, by arrival phase. Let G be the matrix of
first-passage probabilities to the next lower level. It solves

    G = E exp(K S),        K = sum of D_k G^k.

The server is idle in phase i with probability p_i, where p is (1 - load) times the stationary vector of K.
Let B_n be the sum over k > n of A_k G^(k - n - 1). The time-stationary number of waiting customers has the
generating function p (I - B(z))^-1, whose coefficients follow from Ramaswami's recursion. B(z) is also an
integral of a product of two matrix exponentials. This gives every moment without a sum over queue lengths, so
heavy tails are no obstacle.

The workload has the Laplace-Stieltjes transform (LST) s p (s I + D(z))^-1, with z = E exp(-s S). A customer
waits for the workload found on arrival, and for the service of those ahead in the same batch.

References
----------
D. M. Lucantoni, "New results on the single server queue with a batch Markovian arrival process", Stochastic
Models 7 (1991), 1-46.

T. Takine, "A new recursion for the queue length distribution in the stationary BMAP/G/1 queue", Stochastic
Models 16 (2000), 335-341.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from qbdlib._checks import Array
from qbdlib.chains.mg1_fixed_point import landing
from qbdlib.chains.ramaswami import about_one, come_down, composed, convolve, divide, recur, toeplitz
from qbdlib.numerics.gth import GTHFactorization, off_diagonal, stationary_vector
from qbdlib.processes.bmap import LOG_LARGEST, growth_rate, places_in_batch
from qbdlib.processes.counting_process import CountingProcess, jump_clock
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.lst_by_fft import Complex, ContourValues
from qbdlib.processes.general.mixed_poisson import Averages
from qbdlib.queues.station.measures.waiting.bmap_g_1_series import WaitingTimeTransform, service_series

_ENTRIES_AT_ONCE = 2**20  # matrix entries in one vectorized solve, to limit memory
_LOST_IN_ROUNDING = 1e-9  # per mean service time; a smaller tail exponent is indistinguishable from 0


def _generator(rates: Array) -> Array:
    """The generator with these off-diagonal rates; its diagonal is rebuilt from the row sums."""
    transitions = off_diagonal(rates)
    return np.asarray(transitions - np.diag(transitions.sum(axis=1)))


class PollaczekKhinchine(WaitingTimeTransform):
    """The stationary BMAP/G/1 queue. `D` stacks the matrices D_k, and `rate` is the customer arrival rate."""

    def __init__(self, D: Array, rate: float, service: GeneralDistribution) -> None:
        self.D, self.rate, self.law = D, rate, service
        self.clock = jump_clock(D[0])
        self._average = Averages(service, self.clock)
        m = D.shape[1]
        self.G = landing(self._improve, np.full((1, m, m), 1 / m))[0] if m > 1 else np.ones((1, 1))
        censored = come_down(D, self.G)
        self._K, self._rises = _generator(censored[0]), censored[1:]
        self.idle = (1 - rate * service.mean()) * stationary_vector(self._K)
        self._places = places_in_batch(D) / rate
        self.jumps = self._places @ self.idle

        order = int(service.moment(2) < math.inf)
        kernel = self._kernel(about_one(D, order), about_one(self._rises, order))
        moments = divide(self.idle[None, None], kernel)[:, 0]
        self.phases = moments[0]
        self.busy_mass = float(self.phases @ kernel[0] @ self._places.sum(axis=0))
        self.waiting = float(moments[1].sum()) if order else math.inf
        self.mean = self.waiting / rate

    def _improve(self, G: Array) -> Array:
        """One step of the fixed-point iteration G = E exp(K S), normalized to a stochastic matrix."""
        updated = self._average(_generator(come_down(self.D, G[0])[0]))
        return np.asarray(updated / updated.sum(axis=1, keepdims=True))[None]

    def _kernel(self, growth: Array, coupling: Array) -> Array:
        """The power series of E of the integral of exp(growth u) coupling exp(K (S - u)) over 0 < u < S.

        The integral is an off-diagonal block of the exponential of a block-triangular matrix (Van Loan,
        1978).
        """
        terms, m = len(growth), len(self._K)
        M = np.block(
            [[toeplitz(growth, terms), coupling[::-1].reshape(-1, m)], [np.zeros((m, terms * m)), self._K]]
        )
        corner = self._average(M, grades=np.repeat(np.arange(terms + 1.0), m))[:-m, -m:]
        return corner.reshape(terms, m, m)[::-1]

    def line_moments(self, order: int) -> Array:
        """The binomial moments of the number of waiting customers, up to `order`."""
        if self.law.moment(order + 1) == math.inf:
            return np.full(order + 1, math.inf)
        kernel = self._kernel(about_one(self.D, order), about_one(self._rises, order))
        return np.asarray(divide(self.idle[None, None], kernel).sum(axis=(1, 2)))

    def vectors(self, top: int) -> Array:
        """The stationary vectors of the levels up to `top`, by Ramaswami's recursion."""
        A = CountingProcess(self.D).during(self.law, top, self.G).chances
        B = come_down(A, self.G)[1:]
        visits = GTHFactorization(B[0], A[0].sum(axis=1)).right(np.eye(len(self.G)))
        waiting = recur((self.idle @ visits)[None, None], B[1:] @ visits, top - 1)[:, 0]
        return np.vstack([self.idle, self.idle @ B[0] @ visits, waiting[1:]])

    def series(self, order: int) -> Array:
        if self.law.moment(order + 1) == math.inf:
            return np.full(order + 1, math.inf)
        identity, service_moments = np.eye(len(self.G)), service_series(self.law, order)
        terms = np.eye(order + 1)[:, :, None, None] * identity
        ladder_height = self._kernel(terms[1] / self.law.mean(), terms[0])
        workload = divide(
            self.idle[None, None], convolve(composed(self._rises, service_moments), ladder_height, order + 1)
        )
        return convolve(workload, composed(self._places[:, :, None], service_moments), order + 1).ravel()

    def busy(self, contour: ContourValues) -> Complex:
        size = max(_ENTRIES_AT_ONCE // max(self.D[0].size, len(self.D)), 1)
        return np.concatenate(
            [self._busy(contour.part(slice(k, k + size))) for k in range(0, len(contour.s), size)]
        )

    def _busy(self, contour: ContourValues) -> Complex:
        """The part of the waiting-time LST that comes from batches that find the server busy.

        For small s the row sums of s I + D(z) nearly cancel. So they are computed from 1 - z, and replace the
        first column of the linear system.
        """
        s, z, one_minus_z = contour
        powers = z[:, None] ** np.arange(len(self.D))
        D, positions = np.tensordot(powers, self.D, 1), powers[:, :-1] @ self._places
        matrix, right = D + s[:, None, None] * np.eye(len(self.G)), -self.idle @ D
        arriving_work, scale = (self.rate * one_minus_z / s)[:, None] * positions, np.abs(s) + self.clock
        matrix[:, :, 0], right[:, 0] = (
            scale[:, None] * (1 - arriving_work),
            scale * (arriving_work @ self.idle),
        )
        workload = np.linalg.solve(matrix.swapaxes(1, 2), right[:, :, None])[:, :, 0]
        return np.asarray((workload * positions).sum(axis=1))

    def kinks_and_bends(self) -> tuple[Array, Array]:
        first_batch, positions = (self.idle @ self.D)[:, None], self._places[:, :, None]
        return -convolve(first_batch, positions).ravel(), convolve(
            convolve(first_batch, self.D), positions
        ).ravel()

    def to_avoid(self) -> Array:
        return -np.linalg.eigvals(self._K).real.astype(np.float64)

    @cached_property
    def decay(self) -> float:
        """The exponential decay rate eta of the waiting-time tail (the Cramér-Lundberg exponent).

        If X(t) is the work that arrives by time t, then E exp(eta X(t)) grows as exp(eta t). If the tail of
        the service time decays more slowly than that, its rate is returned.
        """
        service = self.law

        def excess(eta: float) -> float:
            return growth_rate(self.D, min(math.log1p(service.growth(eta)), LOG_LARGEST)) / eta - 1

        high = min(1 / service.mean(), service.far.rate)
        while high and excess(high) < 0:
            if high == service.far.rate:
                return high
            high = min(2 * high, service.far.rate)
        while high * service.mean() > _LOST_IN_ROUNDING:
            if excess(high / 2) < 0:
                return float(brentq(excess, high / 2, high, xtol=1e-15 * high))
            high /= 2
        return 0.0

    def decay_rate(self) -> float:
        """The decay rate 1 / z of the queue length, where D(z) has the Perron root `tail_exponent`."""
        if not self.decay:
            return 1.0

        def excess(log_z: float) -> float:
            return growth_rate(self.D, log_z) - self.decay

        return decay_rate_from(excess, 0.0)


def decay_rate_from(excess: Callable[[float], float], lower: float) -> float:
    """1 / z, where log z is the root of `excess` above `lower`, at which it is negative; 0 on underflow."""
    if excess(LOG_LARGEST) < 0:
        return 0.0
    return math.exp(-brentq(excess, lower, LOG_LARGEST, xtol=1e-16, maxiter=999))
