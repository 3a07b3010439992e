"""The Erlang loss system M/G/c/c, and infinite-server queues with general distributions or batch arrivals.

With Poisson arrivals, the number in the system is insensitive to the service distribution beyond its mean. It
is Poisson, truncated at the number of servers (Sevastyanov, 1957).

The other models have infinitely many servers. With deterministic service, the number in the system is the
number of arrivals in one service time. With exponential service, a finite number of servers is used, so large
that they are almost never all busy. With batch arrivals and PH service, a differential equation accumulates
the surviving customers over all past arrival times.

References
----------
B. A. Sevastyanov, "An ergodic theorem for Markov processes and its application to telephone systems with
refusals", Theory of Probability and Its Applications 2 (1957), 104-112.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qbdlib._checks import Array, as_count, require_memory
from qbdlib.chains.level_distribution import LevelDistribution
from qbdlib.chains.ramaswami import convolve
from qbdlib.chains.tabulated_count import CountTable
from qbdlib.distributions.base import Discrete, Distribution, PointMassAtZero
from qbdlib.distributions.poisson import PoissonCount
from qbdlib.numerics.tolerances import MIN_ACCURATE_DIFFERENCE, TIME_TIE_TOLERANCE, TRUNCATION_TAIL_MASS
from qbdlib.numerics.truncation import solve_by_truncation
from qbdlib.processes import BMAP, MAP, PH, exponential
from qbdlib.processes.bmap import blocks_of
from qbdlib.processes.counting_process import CountingProcess
from qbdlib.processes.general.distribution import Renewal
from qbdlib.processes.general.renewal_count import renewal_count
from qbdlib.queues.station.measures.general_solution import (
    GeneralSolution,
    OutcomeProbabilities,
    QueueLengths,
)
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import MarkovianStation, StationModel
from qbdlib.queues.station.solvers import bmap_ph_c, gi_ph_1, map_ph_c_k
from qbdlib.queues.station.solvers.base import Scope, Solver, zero_cost

_ODE_TOLERANCE = 1e-15  # the absolute error of a probability from the differential equation
_FINITE_SERVER_FLOOR = 1e-18  # a larger probability is unaffected by the truncation


def _scalar_level(in_system: Discrete, k: int) -> Array:
    return np.array([in_system.pmf(as_count(k, "the level", 0))])


def _with_enough_servers(station: StationModel) -> tuple[CountTable, float]:
    """The level vectors and the residual of a finite-server queue that stands in for the infinite one."""
    in_batches = isinstance(station.arrivals, BMAP)

    def solve_with(servers: int) -> Solution:
        limited = StationModel(station.arrivals, station.service, servers, servers if in_batches else None)
        solver = bmap_ph_c.SOLVER if in_batches else gi_ph_1.SOLVER
        return solver.solve(limited, "auto")

    def is_enough(solution: Solution) -> bool:
        return solution.wait_probability + solution.loss_probability < TRUNCATION_TAIL_MASS

    margin = 12 * math.sqrt(station.offered_load) + 12
    solution = solve_by_truncation(solve_with, is_enough, margin, station.offered_load)
    c = solution.queue.servers
    levels = [solution.level(k) for k in range(c + 1)]
    return CountTable.finite(levels, c, math.inf, _FINITE_SERVER_FLOOR), solution.residual


def _batch_infinite_server_levels(arrivals: BMAP, service: PH) -> Array:
    """The level vectors of the BMAP/PH/inf queue, by arrival phase.

    The differential equation runs from the distant past to the present. Each batch adds those of its
    customers whose service time exceeds the batch's age.
    """
    from scipy.integrate import solve_ivp
    from scipy.stats import binom

    D, theta, m = arrivals.blocks, arrivals.stationary, arrivals.phases
    sizes, load = np.arange(len(D)), arrivals.rate * service.mean()
    max_age = service.isf(_FINITE_SERVER_FLOOR / (1 + load))

    def derivative(age: float, flat: Array) -> Array:
        staying = binom.pmf(sizes[:, None], sizes, service.sf(max(age, 0)))
        return -convolve(flat.reshape(-1, 1, m), np.tensordot(staying, D, 1), len(flat) // m).ravel()

    def solve_up_to(top: int) -> Array:
        require_memory(400.0 * top * m, f"a count of up to {top:,}", "call simulate()")
        start = np.append(theta, np.zeros((top - 1) * m))
        result = solve_ivp(derivative, (max_age, 0), start, "DOP853", [0], rtol=1e-11, atol=_ODE_TOLERANCE)
        return np.asarray(np.maximum(result.y.reshape(top, m), 0))

    def is_enough(levels: Array) -> bool:
        return bool(levels[-len(D) :].sum() < _ODE_TOLERANCE and levels.sum() > 0.5)

    first_top = int(load + 12 * math.sqrt(load * len(D))) + 8 * len(D)
    return solve_by_truncation(solve_up_to, is_enough, first_top)


def solve(station: StationModel, method: str) -> GeneralSolution:
    service, residual, lost, served = station.service, 0.0, 0.0, 1.0
    assert isinstance(service, Distribution)
    if station.kind.arrivals == "Poisson":
        in_system: Discrete = PoissonCount(station.offered_load)
        if not station.unlimited:
            c = station.servers
            markovian = MarkovianStation(station.arrivals, exponential(1 / service.mean()), c, c)
            erlang_loss = map_ph_c_k.solve(markovian, "auto")
            in_system = erlang_loss.number_in_system
            residual = erlang_loss.residual
            lost = erlang_loss.loss_probability
            served = erlang_loss.throughput / station.arrivals.rate
        level: Callable[[int], Array] = partial(_scalar_level, in_system)
    else:
        if isinstance(station.arrivals, Renewal) and station.kind.service == "constant":
            masses, residual = renewal_count(station.arrivals.gaps, service.mean())
            shortest = station.arrivals.gaps.support()[0]
            max_count = math.inf
            if shortest:
                max_count = math.ceil(service.mean() / shortest * (1 - TIME_TIE_TOLERANCE))
            table = CountTable.finite(masses[:, None], len(masses), max_count, MIN_ACCURATE_DIFFERENCE)
        elif station.kind.service == "constant":
            assert isinstance(station.arrivals, MAP | BMAP)
            A = CountingProcess(blocks_of(station.arrivals)).within(np.array([service.mean()]))[0]
            table = CountTable.finite(station.arrivals.stationary @ A, len(A), math.inf)
        elif isinstance(service, PH) and service.phases > 1:
            assert isinstance(station.arrivals, BMAP)
            levels = _batch_infinite_server_levels(station.arrivals, service)
            table = CountTable.finite(levels, len(levels), math.inf, MIN_ACCURATE_DIFFERENCE)
            residual = abs(np.arange(len(levels)) @ levels.sum(axis=1) / station.offered_load - 1)
        else:
            table, residual = _with_enough_servers(station)
        in_system, level = QueueLengths.from_finite_table(table).in_system, table.level
    numbers = QueueLengths(in_system, LevelDistribution(np.ones(1)), level)
    outcomes = OutcomeProbabilities(0.0, served, lost)
    return GeneralSolution(station, numbers, outcomes, (PointMassAtZero(), service), residual)


_ANY_PATIENCE = "no", "exponential", "general"
_INFINITE_SERVER_SCOPE = Scope(servers=("unlimited",), patience=_ANY_PATIENCE)
_SCOPES = (
    Scope(
        arrivals=("Poisson",),
        service=("general",),
        servers=("several",),
        capacity=("no line",),
        patience=_ANY_PATIENCE,
    ),
    _INFINITE_SERVER_SCOPE._replace(arrivals=("Poisson",), service=("general",)),
    _INFINITE_SERVER_SCOPE._replace(arrivals=("MAP", "BMAP", "general"), service=("constant",)),
    _INFINITE_SERVER_SCOPE._replace(arrivals=("general",), service=("exponential",)),
    _INFINITE_SERVER_SCOPE._replace(arrivals=("BMAP",)),
)
SOLVER = Solver("M/G/c/c and infinite-server", _SCOPES, zero_cost, solve)
