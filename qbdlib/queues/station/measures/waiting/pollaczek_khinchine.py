"""One server with any service time, and a line without limit: the BMAP/G/1 queue.

Let A_k be the chance of k arrivals during a service S, and G the phase in which the line first gets shorter:

    G = E exp(K S),        K = sum of D_k G^k.

The server is idle in phase i with probability p_i, where p is 1 - load times the stationary vector of K. With
B_n = sum over k > n of A_k G^(k - n - 1), the number who wait has the generating function p (I - B(z))^-1,
over time; its coefficients are Ramaswami's recursion. B(z) is also an integral of two matrix exponentials,
which gives every moment without summing over the line, and so under a heavy tail too.

The work in the system has the transform s p (s I + D(z))^-1, with z = E exp(-s S). A customer waits for that
work, and for those ahead in the batch.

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

_ENTRIES_AT_ONCE = 2**20
_LOST_IN_ROUNDING = 1e-9


def _generator(rates: Array) -> Array:
    moves = off_diagonal(rates)
    return np.asarray(moves - np.diag(moves.sum(axis=1)))


class PollaczekKhinchine(WaitingTimeTransform):
    def __init__(self, D: Array, rate: float, law: GeneralDistribution) -> None:
        self.D, self.rate, self.law = D, rate, law
        self.clock = jump_clock(D[0])
        self._average = Averages(law, self.clock)
        m = D.shape[1]
        self.G = landing(self._improve, np.full((1, m, m), 1 / m))[0] if m > 1 else np.ones((1, 1))
        descended = come_down(D, self.G)
        self._K, self._rises = _generator(descended[0]), descended[1:]
        self.idle = (1 - rate * law.mean()) * stationary_vector(self._K)
        self._places = places_in_batch(D) / rate
        self.jumps = self._places @ self.idle

        order = int(law.moment(2) < math.inf)
        kernel = self._kernel(about_one(D, order), about_one(self._rises, order))
        moments = divide(self.idle[None, None], kernel)[:, 0]
        self.phases = moments[0]
        self.busy_mass = float(self.phases @ kernel[0] @ self._places.sum(axis=0))
        self.waiting = float(moments[1].sum()) if order else math.inf
        self.mean = self.waiting / rate

    def _improve(self, G: Array) -> Array:
        better = self._average(_generator(come_down(self.D, G[0])[0]))
        return np.asarray(better / better.sum(axis=1, keepdims=True))[None]

    def _kernel(self, growth: Array, handover: Array) -> Array:
        """The series of E of the integral of exp(growth u) handover exp(K (S - u)) over u from 0 to S.

        It is a corner of the exponential of one block triangular matrix (Van Loan, 1978).
        """
        terms, m = len(growth), len(self._K)
        M = np.block(
            [[toeplitz(growth, terms), handover[::-1].reshape(-1, m)], [np.zeros((m, terms * m)), self._K]]
        )
        corner = self._average(M, grades=np.repeat(np.arange(terms + 1.0), m))[:-m, -m:]
        return corner.reshape(terms, m, m)[::-1]

    def line_moments(self, order: int) -> Array:
        if self.law.moment(order + 1) == math.inf:
            return np.full(order + 1, math.inf)
        kernel = self._kernel(about_one(self.D, order), about_one(self._rises, order))
        return np.asarray(divide(self.idle[None, None], kernel).sum(axis=(1, 2)))

    def vectors(self, top: int) -> Array:
        A = CountingProcess(self.D).during(self.law, top, self.G).chances
        B = come_down(A, self.G)[1:]
        visits = GTHFactorization(B[0], A[0].sum(axis=1)).right(np.eye(len(self.G)))
        waiting = recur((self.idle @ visits)[None, None], B[1:] @ visits, top - 1)[:, 0]
        return np.vstack([self.idle, self.idle @ B[0] @ visits, waiting[1:]])

    def series(self, order: int) -> Array:
        if self.law.moment(order + 1) == math.inf:
            return np.full(order + 1, math.inf)
        same, service = np.eye(len(self.G)), service_series(self.law, order)
        terms = np.eye(order + 1)[:, :, None, None] * same
        ladder = self._kernel(terms[1] / self.law.mean(), terms[0])
        work = divide(self.idle[None, None], convolve(composed(self._rises, service), ladder, order + 1))
        return convolve(work, composed(self._places[:, :, None], service), order + 1).ravel()

    def busy(self, line: ContourValues) -> Complex:
        size = max(_ENTRIES_AT_ONCE // max(self.D[0].size, len(self.D)), 1)
        return np.concatenate(
            [self._busy(line.part(slice(k, k + size))) for k in range(0, len(line.s), size)]
        )

    def _busy(self, line: ContourValues) -> Complex:
        """For a small s the rows of s I + D(z) nearly cancel. Their sums, from 1 - z, replace a column."""
        s, z, gap = line
        powers = z[:, None] ** np.arange(len(self.D))
        D, places = np.tensordot(powers, self.D, 1), powers[:, :-1] @ self._places
        matrix, right = D + s[:, None, None] * np.eye(len(self.G)), -self.idle @ D
        brought, scale = (self.rate * gap / s)[:, None] * places, np.abs(s) + self.clock
        matrix[:, :, 0], right[:, 0] = scale[:, None] * (1 - brought), scale * (brought @ self.idle)
        work = np.linalg.solve(matrix.swapaxes(1, 2), right[:, :, None])[:, :, 0]
        return np.asarray((work * places).sum(axis=1))

    def kinks_and_bends(self) -> tuple[Array, Array]:
        once, places = (self.idle @ self.D)[:, None], self._places[:, :, None]
        return -convolve(once, places).ravel(), convolve(convolve(once, self.D), places).ravel()

    def to_avoid(self) -> Array:
        return -np.linalg.eigvals(self._K).real.astype(np.float64)

    @cached_property
    def decay(self) -> float:
        """The eta at which E exp(eta work) grows at the rate eta, unless the service's own is smaller."""
        law = self.law

        def surplus(eta: float) -> float:
            return growth_rate(self.D, min(math.log1p(law.growth(eta)), LOG_LARGEST)) / eta - 1

        high = min(1 / law.mean(), law.far.rate)
        while high and surplus(high) < 0:
            if high == law.far.rate:
                return high
            high = min(2 * high, law.far.rate)
        while high * law.mean() > _LOST_IN_ROUNDING:
            if surplus(high / 2) < 0:
                return float(brentq(surplus, high / 2, high, xtol=1e-15 * high))
            high /= 2
        return 0.0

    def decay_rate(self) -> float:
        """Of the line: 1 / z, where the arrivals' growth makes up for the `decay` of the wait."""
        if not self.decay:
            return 1.0

        def surplus(log_z: float) -> float:
            return growth_rate(self.D, log_z) - self.decay

        return decay_rate_from(surplus, 0.0)


def decay_rate_from(surplus: Callable[[float], float], least: float) -> float:
    """1 / z, where log z is the root above `least` of a `surplus` that is negative there; 0 on underflow."""
    if surplus(LOG_LARGEST) < 0:
        return 0.0
    return math.exp(-brentq(surplus, least, LOG_LARGEST, xtol=1e-16, maxiter=999))
