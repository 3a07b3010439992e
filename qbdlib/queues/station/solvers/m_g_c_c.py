"""Stations at which nobody waits, with general times or batches.

After Poisson arrivals only the mean service matters: the number present is Poisson, cut at the number of
servers (Sevastyanov, 1957). With a constant service and a server for everyone, it is the number of arrivals
in one service. With exponential service, a station with so many servers that they are all but never busy at
once stands for the unlimited one. With batches and PH service, a differential equation adds up the survivors
of all ages.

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
from qbdlib.distributions.base import Discrete, Distribution, Zero
from qbdlib.distributions.mixed import LEAST_DIFFERENCE, TIE
from qbdlib.distributions.poisson import PoissonCount
from qbdlib.processes import BMAP, MAP, PH, exponential
from qbdlib.processes.bmap import blocks_of
from qbdlib.processes.counting_process import CountingProcess
from qbdlib.processes.general.distribution import Renewal
from qbdlib.processes.general.renewal_count import renewal_count
from qbdlib.queues.station.measures.general_solution import GeneralSolution, Numbers, Shares
from qbdlib.queues.station.model import MarkovianStation, StationModel
from qbdlib.queues.station.solvers import bmap_ph_c, gi_ph_1, map_ph_c_k
from qbdlib.queues.station.solvers.base import Scope, Solver, alone

_NEGLIGIBLE = 1e-30
_CLEAR_OF_CUT = 1e-18


def _one_phase(present: Discrete, k: int) -> Array:
    return np.array([present.pmf(as_count(k, "the level", 0))])


def _with_enough_servers(station: StationModel) -> tuple[CountTable, float]:
    in_batches = isinstance(station.arrivals, BMAP)
    margin = 12 * math.sqrt(station.offered_load) + 12
    while True:
        c = int(station.offered_load + margin)
        limited = StationModel(station.arrivals, station.service, c, c if in_batches else None)
        found = (bmap_ph_c if in_batches else gi_ph_1).solve(limited, "auto")
        if found.wait_probability + found.loss_probability < _NEGLIGIBLE:
            levels = [found.level(k) for k in range(c + 1)]
            return CountTable.finite(levels, c, math.inf, _CLEAR_OF_CUT), found.residual
        margin *= 1.5


def _still_present(arrivals: BMAP, service: PH) -> Array:
    """By arrival phase. From long ago until now, each batch adds those whose services are long enough."""
    from scipy.integrate import solve_ivp
    from scipy.stats import binom

    D, theta, m = arrivals.blocks, arrivals.stationary, arrivals.phases
    sizes, load = np.arange(len(D)), arrivals.rate * service.mean()
    top = int(load + 12 * math.sqrt(load * len(D))) + 8 * len(D)
    oldest = service.isf(_CLEAR_OF_CUT / (1 + load))

    def change(age: float, flat: Array) -> Array:
        staying = binom.pmf(sizes[:, None], sizes, service.sf(max(age, 0)))
        return -convolve(flat.reshape(-1, 1, m), np.tensordot(staying, D, 1), len(flat) // m).ravel()

    while True:
        require_memory(400.0 * top * m, f"a count of up to {top:,}", "call simulate()")
        start = np.append(theta, np.zeros((top - 1) * m))
        found = solve_ivp(change, (oldest, 0), start, "DOP853", [0], rtol=1e-11, atol=1e-15)
        levels = np.maximum(found.y.reshape(top, m), 0)
        if levels[-len(D) :].sum() < 1e-15 and levels.sum() > 0.5:
            return np.asarray(levels)
        top *= 2


def solve(station: StationModel, method: str) -> GeneralSolution:
    service, residual, lost, served = station.service, 0.0, 0.0, 1.0
    assert isinstance(service, Distribution)
    if station.kind.arrivals == "Poisson":
        present: Discrete = PoissonCount(station.offered_load)
        if not station.unlimited:
            c = station.servers
            same = map_ph_c_k.solve(
                MarkovianStation(station.arrivals, exponential(1 / service.mean()), c, c), "auto"
            )
            present, residual, lost = same.number_in_system, same.residual, same.loss_probability
            served = same.throughput / station.arrivals.rate
        level: Callable[[int], Array] = partial(_one_phase, present)
    else:
        if isinstance(station.arrivals, Renewal) and station.kind.service == "constant":
            masses, residual = renewal_count(station.arrivals.gaps, service.mean())
            shortest = station.arrivals.gaps.support()[0]
            most = math.ceil(service.mean() / shortest * (1 - TIE)) if shortest else math.inf
            listing = CountTable.finite(masses[:, None], len(masses), most, LEAST_DIFFERENCE)
        elif station.kind.service == "constant":
            assert isinstance(station.arrivals, MAP | BMAP)
            A = CountingProcess(blocks_of(station.arrivals)).within(np.array([service.mean()]))[0]
            listing = CountTable.finite(station.arrivals.stationary @ A, len(A), math.inf)
        elif isinstance(service, PH) and service.phases > 1:
            assert isinstance(station.arrivals, BMAP)
            levels = _still_present(station.arrivals, service)
            listing = CountTable.finite(levels, len(levels), math.inf, LEAST_DIFFERENCE)
            residual = abs(np.arange(len(levels)) @ levels.sum(axis=1) / station.offered_load - 1)
        else:
            listing, residual = _with_enough_servers(station)
        present, level = Numbers.finite(listing).present, listing.level
    numbers = Numbers(present, LevelDistribution(np.ones(1)), level)
    return GeneralSolution(station, numbers, Shares(0.0, served, lost), (Zero(), service), residual)


_ANY = "no", "exponential", "general"
_UNLIMITED = Scope(servers=("unlimited",), patience=_ANY)
_SCOPES = (
    Scope(
        arrivals=("Poisson",),
        service=("general",),
        servers=("several",),
        capacity=("no line",),
        patience=_ANY,
    ),
    _UNLIMITED._replace(arrivals=("Poisson",), service=("general",)),
    _UNLIMITED._replace(arrivals=("MAP", "BMAP", "general"), service=("constant",)),
    _UNLIMITED._replace(arrivals=("general",), service=("exponential",)),
    _UNLIMITED._replace(arrivals=("BMAP",)),
)
SOLVER = Solver("no line", _SCOPES, alone, solve)
