"""The M/PH/1 queue, by Neuts's explicit matrix-geometric solution, without forming R.

After a service completion, the next service starts in a phase drawn from alpha. Hence G = 1 alpha and
R = rate (-B)^-1, where B = T - rate I + rate 1 alpha. B is a shift of T plus a term of rank one. Applying R
or (I - R)^-1 therefore takes one linear solve with the sparsity of T. For a Coxian distribution, the time is
linear in the number of phases.
"""

import math
from fractions import Fraction
from functools import cached_property, partial

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.chains.level_distribution import GeometricTail, Tail
from qbdlib.chains.logspace.levels import LazyLogLevels, LogLevels
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.distributions.base import FunctionName, log
from qbdlib.distributions.laplace_transform import Numbers
from qbdlib.numerics.exact_moments import power_sums, shifted_moment
from qbdlib.numerics.gth import GTHFactorization
from qbdlib.processes import PH
from qbdlib.queues.station.measures.continuous_solution import ContinuousSolution
from qbdlib.queues.station.measures.waiting.map_ph_c import ArrivalEpochs, MatrixExponentialForm
from qbdlib.queues.station.model import MarkovianStation
from qbdlib.queues.station.solvers.base import Scope, Solver


class SingleServerTail(Tail):
    """The levels from 2 on, x_j = alpha R^(j + 2), scaled so that level 0 has weight 1."""

    _cache: tuple[Array, Array] | None = None
    """The masses at and above the levels computed so far, and the next vector.

    The pair is replaced in one assignment, for thread safety.
    """

    def __init__(self, rate: float, service: PH) -> None:
        self._rate = rate
        self._service = service
        self._idle = 1 - rate * service.mean()
        restart = np.full(service.phases, rate), service.alpha
        self._level = AbsorbingChain(service.absorbing.rates, service.exit, restart=restart)
        self._remaining = service.absorbing.solve_right(np.ones(service.phases))
        self.busy = self._row_times_r(service.alpha)
        self._first = self._row_times_r(self.busy)
        self._max_sparse_steps = 20 * service.phases  # for higher levels, powers of the dense R are cheaper

    def _row_times_r(self, row: Array) -> Array:
        """row R."""
        return self._rate * self._level.solve_left(row)

    def _times_r(self, column: Array) -> Array:
        return self._rate * self._level.solve_right(column)

    def _geometric_sum_column(self, column: Array) -> Array:
        """(I - R)^-1 column."""
        solved = self._rate * self._service.absorbing.solve_right(column)
        restarts = self._rate * (self._service.alpha @ solved) / self._idle
        return np.asarray(column + solved + self._remaining * restarts)

    @cached_property
    def _dense(self) -> GeometricTail:
        return self._geometric(self._first)

    def _geometric(self, first: Array) -> GeometricTail:
        service, m = self._service, self._service.phases
        require_memory(80 * m**2, f"so high a level, with {m:,} phases,", "ask for a lower one")
        level = GTHFactorization(self._level.dense_rates(), service.exit)
        theta = service.phase_times / service.mean()
        leak = self._idle / service.mean() * level.solve_left(service.alpha)
        return GeometricTail(first, level.solve_left(self._rate * np.eye(m)), theta, leak)

    def rate_matrix(self) -> Array:
        return self._dense.R

    def vector(self, j: int) -> Array:
        if j > self._max_sparse_steps:
            return self._dense.vector(j)
        row = self._first
        for _ in counted(range(j), "levels", j):
            row = self._row_times_r(row)
        return row

    def total(self, j: int) -> Array:
        return self._geometric_sum_row(self.vector(j))

    def _geometric_sum_row(self, row: Array) -> Array:
        """row (I - R)^-1."""
        solved = self._rate * self._service.absorbing.solve_left(row)
        return np.asarray(row + solved + self._service.phase_times * (self._rate * solved.sum() / self._idle))

    def masses(self, j: Array) -> Array:
        wanted = int(min(j.max(), self._max_sparse_steps + 1))
        if wanted > self._max_sparse_steps:
            return self._dense.masses(j)
        masses, row = self._cache or (np.zeros((0, 2)), self._first)
        if (missing := wanted + 1 - len(masses)) > 0:
            more = np.empty((missing, 2))
            for i in counted(range(missing), "levels", missing):
                at = row.sum()
                row = self._row_times_r(row)
                # (I - R)^-1 1 = 1 + rate (-T)^-1 1 / (1 - load)
                more[i] = at, row.sum() + self._rate * (row @ self._remaining) / self._idle
            masses = np.vstack([masses, more])
            self._cache = masses, row
        at, above = masses[j.astype(int)].T
        return np.column_stack([self.mass - above, at, above])

    def log_masses(self, part: FunctionName, j: Array) -> Array:
        """The logarithm of one column of `masses`. The vector is renormalized at each level."""
        if part == "cdf":
            return log(self.masses(j)[:, 0])
        alpha = self._service.alpha
        if j.max() > self._max_sparse_steps:
            return self._geometric(alpha).log_masses(part, j + 2)
        count = int(j.max()) + 4
        row, growth, later = alpha, np.zeros(count), np.zeros(count)
        for level in counted(range(1, count), "levels", count - 1):
            row = self._row_times_r(row)
            growth[level] = math.log(row.sum())
            row = row / row.sum()
            later[level] = math.log1p(self._rate * (row @ self._remaining) / self._idle)
        at = np.cumsum(growth)
        levels = j.astype(np.intp) + 2
        return np.asarray(at[levels] if part == "density" else (at + later)[levels + 1])

    def log_total(self) -> Array:
        """The logarithm of the sum of all the tail's vectors.

        The vector of level 1 is normalized before it is multiplied by R, because the square of a tiny load
        could underflow.
        """
        size = self.busy.sum()
        return log(self._geometric_sum_row(self._row_times_r(self.busy / size))) + math.log(size)

    def transform(self, s: Numbers) -> Numbers | None:
        return self._dense.transform(s) if isinstance(self._service.absorbing.rates, np.ndarray) else None

    def moment(self, k: int, about: Fraction | int) -> Fraction:
        ones = np.ones(len(self._first))
        sums = power_sums(self._first, self._times_r, self._geometric_sum_column, ones, k)
        return shifted_moment(sums, -about)

    @cached_property
    def decay_rate(self) -> float:
        """rate / (rate + s), where s > 0 solves rate alpha (-T - s I)^-1 1 = 1; found by bisection."""
        chain = self._service.absorbing
        if isinstance(chain.rates, np.ndarray):
            return self._dense.decay_rate
        low, high = 0.0, float(chain.outflow[self._service.phase_times > 0].min())
        while high - low > 4e-16 * (self._rate + low):
            s = (low + high) / 2
            exit = np.where(self._service.phase_times > 0, chain.exit - s, chain.exit)
            times = AbsorbingChain(chain.rates, exit).solve_left(self._service.alpha)
            # If the phases have cycles, the pole comes before the slowest rate. Past it, some time is < 0.
            if times.min() >= 0 and self._rate * times.sum() < 1:
                low = s
            else:
                high = s
        return self._rate / (self._rate + low)


def _log_levels(rate: float, service: PH) -> LogLevels:
    tail = SingleServerTail(rate, service)
    return LogLevels(log(np.append(1, tail.busy)), [1, service.phases], tail)


def solve_single_server(rate: float, service: PH) -> StationaryDistribution:
    """The stationary distribution of the M/PH/1 queue, with the residual of its balance equations."""
    chain = service.absorbing
    tail = SingleServerTail(rate, service)
    # The balance equations of level 1, and of all higher levels summed.
    rest = tail.total(0)
    second, later = tail.vector(0), tail.total(1)
    imbalance = flow = 0.0
    for own, arriving, finishing in (
        (tail.busy, rate * service.alpha, second),
        (rest, rate * (tail.busy + rest), later),
    ):
        outflow = own * (chain.outflow + rate)
        inflow = arriving + chain.rates.T @ own + (finishing @ service.exit) * service.alpha
        imbalance += np.abs(inflow - outflow).sum()
        flow += outflow.sum()
    logs = LazyLogLevels(partial(_log_levels, rate, service), lowest=0)
    return StationaryDistribution([np.ones(1), tail.busy], tail, float(imbalance / flow), logs=logs)


def pollaczek_khinchine(epochs: ArrivalEpochs, sojourn: bool) -> MatrixExponentialForm:
    """The waiting or sojourn time in phase-type form, by the Pollaczek-Khinchine formula.

    The waiting time is a geometric sum of residual service times.
    """
    service = epochs.queue.service
    assert isinstance(service, PH)
    load = epochs.queue.load
    rates = service.absorbing.rates
    exit = service.exit
    residual = service.phase_times / service.mean()  # the phase of a service in progress
    if not sojourn:
        chain = AbsorbingChain(rates, (1 - load) * exit, restart=(load * exit, residual))
        return MatrixExponentialForm(chain, load * residual)
    if isinstance(rates, np.ndarray):
        twice = np.kron(np.eye(2), rates)
    else:
        from scipy import sparse

        twice = sparse.block_diag([rates, rates], format="csr")
    exit, none = np.tile(exit, 2), np.zeros(service.phases)
    chain = AbsorbingChain(twice, (1 - load) * exit, restart=(load * exit, np.append(none, residual)))
    return MatrixExponentialForm(chain, np.append(service.alpha, none))


def cost(station: MarkovianStation) -> float:
    """At most one factorisation of T."""
    return float(station.service.phases) ** 3


def solve(station: MarkovianStation, method: str) -> ContinuousSolution:
    assert isinstance(station.service, PH)
    chain = solve_single_server(station.arrivals.rate, station.service)
    return ContinuousSolution(station, chain, pollaczek_khinchine)


SOLVER = Solver("M/PH/1", (Scope(arrivals=("Poisson",), servers=("one",)),), cost, solve)
