"""The number of one class in the M/M/c non-preemptive priority queue, by nested M/G/1-type chains.

The phase is the number j of customers of the class in service. While all c servers are busy, a service
completion replaces one customer in service, chosen uniformly at random. The phase changes by the matrix
`replace_by_own` if the new customer is of the class, and by `replace_by_other` if not.

There are three nested queues: that of the higher classes, that of the class itself, and that of the lower
classes. Each queue length is a chain of M/G/1 type, whose upward jumps are the arrivals during a busy period
of the queues above it.

The generating functions of the jumps are evaluated on the unit circle, and inverted by the fast Fourier
transform (FFT). The error of a probability is therefore absolute, about 1e-14.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qbdlib._checks import EPS, MAX_STABLE_LOAD, Array, require_memory
from qbdlib._progress import counted
from qbdlib._solution import check_residual
from qbdlib.chains.block_elimination import LevelBlocks, eliminate
from qbdlib.chains.level_distribution import LevelDistribution, TabulatedDistribution
from qbdlib.chains.mg1_gm1 import solve_blocks
from qbdlib.chains.ramaswami import ramaswami_recursion, tail_sums_with_g
from qbdlib.distributions.mixed import HeavyTailed
from qbdlib.errors import ConvergenceError, ModelTooLargeError
from qbdlib.numerics.gth import off_diagonal, stationary_vector
from qbdlib.numerics.tolerances import MIN_ACCURATE_DIFFERENCE, MULTICLASS_WARNING_LEVEL

_LOG_PRECISION = -math.log(EPS)  # a term is dropped once it has decayed by exp(-this)
# Of the fixed-point iteration for G: the limit, and the number assumed in estimating the cost.
_MAX_ITERATIONS, _TYPICAL_ITERATIONS = 5000, 40
_MAX_OPERATIONS = 1e12  # multiplications; a minute or two
_MIN_PRODUCT_COST = 3000  # the overhead of one matrix product, counted in multiplications
_FFT_ROUNDING_LEVEL = 1e-17  # a smaller relative FFT coefficient is rounding error


class PriorityParameters(NamedTuple):
    """The arrival rates of the higher classes, of the class and of the lower classes, and the servers."""

    higher: float
    own: float
    lower: float
    servers: int
    service_rate: float

    @property
    def total_service_rate(self) -> float:
        return self.servers * self.service_rate

    @property
    def is_stable(self) -> bool:
        return (self.higher + self.own + self.lower) / self.total_service_rate < MAX_STABLE_LOAD

    def busy_period_lst(self, arrival_rate: float, s: Any) -> Any:
        """The Laplace-Stieltjes transform of the M/M/1 busy period, at the total service rate."""
        total = arrival_rate + self.total_service_rate + s
        root = np.sqrt(1 - 4 * arrival_rate * self.total_service_rate / total**2)
        return 2 * self.total_service_rate / total / (1 + root)

    def max_arrivals_in_busy_period(self, arrival_rate: float, counted_rate: float) -> int:
        """A count that Poisson arrivals at `counted_rate` almost never reach in such a busy period."""
        decay_rate = (math.sqrt(self.total_service_rate) - math.sqrt(arrival_rate)) ** 2
        return math.ceil(_LOG_PRECISION / math.log1p(decay_rate / counted_rate)) + 4


class _AllBusyBlocks:
    """The blocks of the nested chains while all servers are busy."""

    def __init__(self, parameters: PriorityParameters) -> None:
        self.parameters = parameters
        higher, own, lower, c, _ = parameters
        own_fraction = np.arange(c + 1) / c
        self.replace_by_other = np.diag(1 - own_fraction) + np.diag(own_fraction[1:], -1)
        self.replace_by_own = np.diag(own_fraction) + np.diag(1 - own_fraction[:-1], 1)
        self.max_own_jump = parameters.max_arrivals_in_busy_period(higher, own) if higher else 2
        if lower and parameters.is_stable:
            self.max_lower_jump = parameters.max_arrivals_in_busy_period(higher + own, lower)
        else:
            self.max_lower_jump = 1
        load = (higher + own) / parameters.total_service_rate
        self.max_queue_length = math.ceil(_LOG_PRECISION / -math.log(load)) + 4
        product_cost = max((c + 1) ** 3, _MIN_PRODUCT_COST)
        products = self.max_own_jump * self.max_lower_jump * _TYPICAL_ITERATIONS * 4 * product_cost
        products += c**4 + self.max_queue_length * 10 * (self.max_own_jump * (c + 1) ** 2 + _MIN_PRODUCT_COST)
        what = "the distribution of this class's number in the system"
        advice = "its mean is known, as is all of number_in_queue, and simulate() estimates the rest"
        if products > _MAX_OPERATIONS:
            raise ModelTooLargeError(f"{what} needs {products:.0e} products; {advice}")
        require_memory(48 * (self.max_own_jump * self.max_lower_jump + 12 * c) * (c + 1) ** 2, what, advice)

    @cached_property
    def _replacement_powers(self) -> Array:
        """The powers of `replace_by_other`, minus their limit, until that difference is negligible."""
        c = self.parameters.servers
        limit = np.outer(np.ones(c + 1), np.eye(c + 1)[0])
        powers = [np.eye(c + 1) - limit]
        for _ in range(math.ceil(c * (math.log(c) + _LOG_PRECISION)) if self.parameters.higher else 0):
            powers.append(powers[-1] @ self.replace_by_other)
        return np.array(powers)

    def higher_busy_period(self, discount: Any) -> Any:
        """The phase transition matrices over a busy period of the higher classes, discounted in time.

        Block q is for q arrivals of the class during the busy period. The replacement at its last service
        completion is not included.
        """
        parameters, size = self.parameters, len(self.replace_by_other)
        z = np.exp(-2j * math.pi * np.arange(self.max_own_jump) / self.max_own_jump)
        s = discount + parameters.own * (1 - z)
        total = parameters.higher + parameters.total_service_rate + s
        n = np.arange(1, len(self._replacement_powers))
        catalan_ratios = (4 * n - 2) / (n + 1)  # of successive Catalan numbers
        ratios = np.outer(parameters.higher * parameters.total_service_rate / total**2, catalan_ratios)
        served = np.cumprod(np.column_stack([parameters.total_service_rate / total, ratios]), axis=1)
        flat_powers = self._replacement_powers.reshape(-1, size**2)
        values = (np.fft.ifft(served, axis=0) @ flat_powers).reshape(-1, size, size)
        values[:, :, 0] += np.fft.ifft(parameters.busy_period_lst(parameters.higher, s))[:, None]
        return values

    def jump_blocks(self, discount: Any) -> Any:
        """Block q holds the rates at which the class's queue grows by q, with the higher queue censored."""
        blocks = self.parameters.higher * self.higher_busy_period(discount) @ self.replace_by_other
        blocks[1] += self.parameters.own * np.eye(len(self.replace_by_other))
        return blocks

    def first_passage_matrices(self, discounts: Any) -> tuple[Any, Any]:
        """The matrix G of the class's queue for each discount rate, by fixed-point iteration.

        The second result holds the rates of the excursions that leave a level upwards and return to it.
        """
        parameters = self.parameters
        jumps = np.array([self.jump_blocks(discount) for discount in discounts]).swapaxes(0, 1)
        outflow = parameters.higher + parameters.own + parameters.total_service_rate + discounts
        outflow = outflow[:, None, None] * np.eye(len(self.replace_by_own))
        # The row sums of G are known. Starting with the right row sums leaves only errors that decay fast.
        row_sums = parameters.busy_period_lst(parameters.higher + parameters.own, discounts)
        G = row_sums[:, None, None] * self.replace_by_own
        down = parameters.total_service_rate * self.replace_by_own[None]
        for _ in counted(range(_MAX_ITERATIONS), "steps"):
            excursions = jumps[-1]
            for block in jumps[-2::-1]:
                excursions = block + excursions @ G
            previous, G = G, np.linalg.solve(outflow - excursions, down)
            if np.abs(G - previous).max() <= 8 * EPS:
                return G, excursions
        raise ConvergenceError(
            f"the matrix G of the class's queue did not converge in {_MAX_ITERATIONS:,} steps"
        )


def _denoised(coefficients: Any, scale: float) -> Array:
    """The real parts of FFT coefficients, with those at the level of rounding error set to 0."""
    return np.asarray(np.where(coefficients.real > _FFT_ROUNDING_LEVEL * scale, coefficients.real, 0))


def _boundary_levels(parameters: PriorityParameters, all_busy_passage: Array) -> tuple[list[Array], Array]:
    """The unnormalized probabilities of the states with an idle server, and the flow out of them.

    Entry (n, j) of the first result is for n < c customers in the system, j of them of the class.
    `all_busy_passage` is the transition matrix of j over a period in which all servers are busy. The second
    result is the flow into such periods.
    """
    c, others = parameters.servers, parameters.higher + parameters.lower
    up = [others * np.eye(n, n + 1) + parameters.own * np.eye(n, n + 1, 1) for n in range(1, c + 1)]
    down = []
    for n in range(1, c):
        j = np.arange(n + 1)[:, None]
        down.append(parameters.service_rate * ((n - j) * np.eye(n + 1, n) + j * np.eye(n + 1, n, -1)))
    local = [*(np.zeros((n, n)) for n in range(1, c)), up[-1] @ all_busy_passage[:, :-1]]
    levels = list(eliminate(LevelBlocks(down, local, up[:-1])).on_common_scale())
    return levels, levels[-1] @ up[-1]


def _number_in_system_pmf(parameters: PriorityParameters, wait_probability: float) -> Array:
    """P(n customers of the class in the system), given the probability that all servers are busy."""
    busy, c, total_rate = _AllBusyBlocks(parameters), parameters.servers, parameters.total_service_rate
    w = np.exp(-2j * math.pi * np.arange(busy.max_lower_jump // 2 + 1) / busy.max_lower_jump)
    G, excursions = busy.first_passage_matrices(parameters.lower * (1 - w))
    masses = np.zeros(busy.max_queue_length + c)

    # Censor the chain to the times when all servers are busy and only lower classes wait. Then j has the
    # transition `rates`, except at the start and the end of an all-busy period.
    rates = off_diagonal(_denoised(excursions[0], total_rate) + total_rate * busy.replace_by_other)
    theta = stationary_vector(rates)
    empty_queue = theta * wait_probability * (1 - (parameters.higher + parameters.own) / total_rate)
    if parameters.is_stable:
        blocks = np.zeros((busy.max_lower_jump + 2, c + 1, c + 1))
        blocks[0] = total_rate * busy.replace_by_other
        blocks[1:-1] = _denoised(np.fft.irfft(excursions, busy.max_lower_jump, 0), total_rate)
        blocks[2] += parameters.lower * np.eye(c + 1)
        uniformization_rate = total_rate + parameters.higher + parameters.own + parameters.lower
        all_busy_passage = solve_blocks(blocks / uniformization_rate, "G")
        levels, entering = _boundary_levels(parameters, all_busy_passage)
        scale = (1 - wait_probability) / sum(level.sum() for level in levels)
        for level in levels:
            masses[: len(level)] += scale * level
        pinned = np.diag(rates.sum(axis=1)) - rates + total_rate * theta
        correction = np.linalg.solve(pinned.T, scale * (entering - entering @ all_busy_passage))
        empty_queue = np.maximum(empty_queue + correction, 0)

    # Ramaswami's recursion gives the class's queue length while the higher queue is empty. The levels of
    # the higher queue then follow in matrix-geometric form.
    A_bar = tail_sums_with_g(_denoised(busy.jump_blocks(0.0), total_rate), _denoised(G[0], 1))
    outflow = parameters.higher + parameters.own + total_rate
    sojourn_times = np.linalg.inv(outflow * np.eye(c + 1) - A_bar[0])
    kernel = A_bar[1:] @ sojourn_times
    queue_length = ramaswami_recursion(empty_queue[None, None], kernel, busy.max_queue_length)
    if parameters.higher:
        R = _denoised(busy.higher_busy_period(0.0), 1) * parameters.higher / total_rate
        visits = np.linalg.inv(np.eye(c + 1) - R[0])
        queue_length = ramaswami_recursion(queue_length @ visits, R[1:] @ visits)
    for j in range(c + 1):
        masses[j : j + busy.max_queue_length] += queue_length[:, 0, j]
    return np.maximum(masses, 0)


class NonpreemptiveClassCount(HeavyTailed, TabulatedDistribution):
    """The number of the class in the system. Its mean, known from Little's law, checks the probabilities."""

    def __init__(self, parameters: PriorityParameters, wait_probability: float, mean: float) -> None:
        self._parameters, self._wait_probability, self._mean = parameters, wait_probability, mean

    @cached_property
    def _listed(self) -> LevelDistribution:
        distribution = LevelDistribution(_number_in_system_pmf(self._parameters, self._wait_probability))
        check_residual(abs(distribution.mean() / self._mean - 1), MULTICLASS_WARNING_LEVEL)
        return distribution

    def masses(self, k: Array) -> Array:
        return self._listed.masses(k)

    def _moment(self, k: int) -> float:
        return self._mean if k == 1 else self._listed.moment(k)

    def _min_accurate_value(self, part: str, x: Array) -> float:
        return MIN_ACCURATE_DIFFERENCE
