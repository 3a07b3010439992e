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
from qbdlib.chains.mg1_fixed_point import stochastic_fixed_point
from qbdlib.chains.ramaswami import (
    composed,
    convolve,
    divide,
    ramaswami_recursion,
    tail_sums_with_g,
    taylor_at_one,
    toeplitz,
)
from qbdlib.numerics.gth import GTHFactorization, off_diagonal, stationary_vector
from qbdlib.processes.bmap import LOG_MAX_FLOAT, batch_position_rates, growth_rate
from qbdlib.processes.counting_process import CountingProcess, aperiodic_uniformization_rate
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.processes.general.lst_by_fft import Complex, ContourValues
from qbdlib.processes.general.mixed_poisson import ExpectedExponential
from qbdlib.queues.station.measures.waiting.bmap_g_1_series import WaitingTimeTransform, service_moment_series

_MAX_ENTRIES_PER_SOLVE = 2**20  # matrix entries in one vectorized solve, to limit memory
_MIN_TAIL_EXPONENT = 1e-9  # per mean service time; a smaller tail exponent is indistinguishable from 0


def _generator(rates: Array) -> Array:
    """The generator with these off-diagonal rates; its diagonal is rebuilt from the row sums."""
    transitions = off_diagonal(rates)
    return np.asarray(transitions - np.diag(transitions.sum(axis=1)))


class PollaczekKhinchine(WaitingTimeTransform):
    """The stationary BMAP/G/1 queue. `D` stacks the matrices D_k, and `rate` is the customer arrival rate."""

    def __init__(self, D: Array, rate: float, service: GeneralDistribution) -> None:
        self.D, self.rate, self.service = D, rate, service
        self.uniformization_rate = aperiodic_uniformization_rate(D[0])
        self._expected_exponential = ExpectedExponential(service, self.uniformization_rate)
        m = D.shape[1]
        if m > 1:
            self.G: Array = stochastic_fixed_point(self._fixed_point_step, np.full((1, m, m), 1 / m))[0]
        else:
            self.G = np.ones((1, 1))
        censored = tail_sums_with_g(D, self.G)
        self._K, self._upward_blocks = _generator(censored[0]), censored[1:]
        self.idle = (1 - rate * service.mean()) * stationary_vector(self._K)
        self._batch_positions = batch_position_rates(D) / rate
        self.idle_coefficients = self._batch_positions @ self.idle

        order = int(service.moment(2) < math.inf)
        kernel = self._van_loan_integral(taylor_at_one(D, order), taylor_at_one(self._upward_blocks, order))
        moments = divide(self.idle[None, None], kernel)[:, 0]
        self.phases = moments[0]
        self.busy_mass = float(self.phases @ kernel[0] @ self._batch_positions.sum(axis=0))
        self.mean_number_in_queue = float(moments[1].sum()) if order else math.inf
        self.mean = self.mean_number_in_queue / rate

    def _fixed_point_step(self, G: Array) -> Array:
        """One step of the fixed-point iteration G = E exp(K S), normalized to a stochastic matrix."""
        updated = self._expected_exponential(_generator(tail_sums_with_g(self.D, G[0])[0]))
        return np.asarray(updated / updated.sum(axis=1, keepdims=True))[None]

    def _van_loan_integral(self, growth: Array, coupling: Array) -> Array:
        """The power series of E of the integral of exp(growth u) coupling exp(K (S - u)) over 0 < u < S.

        The integral is an off-diagonal block of the exponential of a block-triangular matrix (Van Loan,
        1978).
        """
        terms, m = len(growth), len(self._K)
        top_row = [toeplitz(growth, terms), coupling[::-1].reshape(-1, m)]
        M = np.block([top_row, [np.zeros((m, terms * m)), self._K]])
        corner = self._expected_exponential(M, grades=np.repeat(np.arange(terms + 1.0), m))[:-m, -m:]
        return corner.reshape(terms, m, m)[::-1]

    def queue_moments(self, order: int) -> Array:
        """The binomial moments of the number of waiting customers, up to `order`."""
        if self.service.moment(order + 1) == math.inf:
            return np.full(order + 1, math.inf)
        growth = taylor_at_one(self.D, order)
        kernel = self._van_loan_integral(growth, taylor_at_one(self._upward_blocks, order))
        return np.asarray(divide(self.idle[None, None], kernel).sum(axis=(1, 2)))

    def vectors(self, top: int) -> Array:
        """The stationary vectors of the levels up to `top`, by Ramaswami's recursion."""
        A = CountingProcess(self.D).during(self.service, top, self.G).probabilities
        B = tail_sums_with_g(A, self.G)[1:]
        visits = GTHFactorization(B[0], A[0].sum(axis=1)).solve_right(np.eye(len(self.G)))
        waiting = ramaswami_recursion((self.idle @ visits)[None, None], B[1:] @ visits, top - 1)[:, 0]
        return np.vstack([self.idle, self.idle @ B[0] @ visits, waiting[1:]])

    def moment_series(self, order: int) -> Array:
        if self.service.moment(order + 1) == math.inf:
            return np.full(order + 1, math.inf)
        identity, service_moments = np.eye(len(self.G)), service_moment_series(self.service, order)
        terms = np.eye(order + 1)[:, :, None, None] * identity
        ladder_height = self._van_loan_integral(terms[1] / self.service.mean(), terms[0])
        kernel = convolve(composed(self._upward_blocks, service_moments), ladder_height, order + 1)
        workload = divide(self.idle[None, None], kernel)
        batch_delay = composed(self._batch_positions[:, :, None], service_moments)
        return convolve(workload, batch_delay, order + 1).ravel()

    def busy_lst(self, contour: ContourValues) -> Complex:
        size = max(_MAX_ENTRIES_PER_SOLVE // max(self.D[0].size, len(self.D)), 1)
        chunks = (contour.part(slice(k, k + size)) for k in range(0, len(contour.s), size))
        return np.concatenate([self._busy_lst_chunk(chunk) for chunk in chunks])

    def _busy_lst_chunk(self, contour: ContourValues) -> Complex:
        """The part of the waiting-time LST that comes from batches that find the server busy.

        For small s the row sums of s I + D(z) nearly cancel. So they are computed from 1 - z, and replace the
        first column of the linear system.
        """
        s, z, one_minus_z = contour
        powers = z[:, None] ** np.arange(len(self.D))
        D, positions = np.tensordot(powers, self.D, 1), powers[:, :-1] @ self._batch_positions
        matrix, right = D + s[:, None, None] * np.eye(len(self.G)), -self.idle @ D
        arriving_work = (self.rate * one_minus_z / s)[:, None] * positions
        scale = np.abs(s) + self.uniformization_rate
        matrix[:, :, 0] = scale[:, None] * (1 - arriving_work)
        right[:, 0] = scale * (arriving_work @ self.idle)
        workload = np.linalg.solve(matrix.swapaxes(1, 2), right[:, :, None])[:, :, 0]
        return np.asarray((workload * positions).sum(axis=1))

    def asymptotic_coefficients(self) -> tuple[Array, Array]:
        first_batch, positions = (self.idle @ self.D)[:, None], self._batch_positions[:, :, None]
        first_order = -convolve(first_batch, positions).ravel()
        second_order = convolve(convolve(first_batch, self.D), positions).ravel()
        return first_order, second_order

    def singular_abscissas(self) -> Array:
        return -np.linalg.eigvals(self._K).real.astype(np.float64)

    @cached_property
    def tail_exponent(self) -> float:
        """The exponential decay rate eta of the waiting-time tail (the Cramér-Lundberg exponent).

        If X(t) is the work that arrives by time t, then E exp(eta X(t)) grows as exp(eta t). If the tail of
        the service time decays more slowly than that, its rate is returned.
        """
        service = self.service

        def excess(eta: float) -> float:
            return growth_rate(self.D, min(math.log1p(service.mgf_minus_one(eta)), LOG_MAX_FLOAT)) / eta - 1

        high = min(1 / service.mean(), service.far.rate)
        while high and excess(high) < 0:
            if high == service.far.rate:
                return high
            high = min(2 * high, service.far.rate)
        while high * service.mean() > _MIN_TAIL_EXPONENT:
            if excess(high / 2) < 0:
                return float(brentq(excess, high / 2, high, xtol=1e-15 * high))
            high /= 2
        return 0.0

    def decay_rate(self) -> float:
        """The decay rate 1 / z of the queue length, where D(z) has the Perron root `tail_exponent`."""
        if not self.tail_exponent:
            return 1.0

        def excess(log_z: float) -> float:
            return growth_rate(self.D, log_z) - self.tail_exponent

        return decay_rate_from_root(excess, 0.0)


def decay_rate_from_root(excess: Callable[[float], float], lower: float) -> float:
    """1 / z, where log z is the root of `excess` above `lower`, at which it is negative; 0 on underflow."""
    if excess(LOG_MAX_FLOAT) < 0:
        return 0.0
    return math.exp(-brentq(excess, lower, LOG_MAX_FLOAT, xtol=1e-16, maxiter=999))
