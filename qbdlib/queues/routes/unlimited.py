"""A server for everyone. Nobody waits, so all there is to find is the number present."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from qbdlib._checks import Array
from qbdlib._distribution import Discrete
from qbdlib.chains.levels import LevelDistribution
from qbdlib.chains.log_levels import DeferredCut, LogLevels
from qbdlib.chains.logarithms import LOST_IN_ROUNDING
from qbdlib.chains.stationary import judge_residual
from qbdlib.processes import PH
from qbdlib.processes.poisson_count import PoissonCount
from qbdlib.queues.measures.solution import Solution
from qbdlib.queues.measures.unlimited import UnlimitedSolution
from qbdlib.queues.model import Station
from qbdlib.queues.routes import ages, finite, impatient, slotted
from qbdlib.queues.routes.route import Route, Scope

_NEGLIGIBLE = 1e-30
_PROMISED = 1e-8  # the relative error of a probability that comes from a differential equation


def cost(station: Station) -> float:
    return (station.offered_load + 1) * station.arrivals.phases**3


def _far_enough(station: Station, top: int, is_enough: Callable[[Array], bool]) -> Array:
    """The logarithms of the probabilities, up to the first top, of ever higher ones, that is enough."""
    while not is_enough(counts := ages.log_counts(station, top)):
        top *= 2
    return counts


def _first_top(station: Station) -> int:
    """Where a Poisson count is negligible, at the busiest phase's rate if that is near the mean rate."""
    peak = float(station.arrivals.D1.sum(axis=1).max()) / station.arrivals.rate
    mean = station.offered_load * min(peak, 1.5)
    return int(mean + 14 * math.sqrt(mean)) + 50


def _in_logarithms(station: Station, level: float) -> LogLevels:
    """Of all counts up to `level`, and of so many more that their tails are complete."""
    top = max(_first_top(station), int(level) + 50)

    def is_enough(counts: Array) -> bool:
        return bool(counts[-1] <= min(counts[int(level)], math.log(_NEGLIGIBLE)) + LOST_IN_ROUNDING)

    counts = _far_enough(station, top, is_enough)
    logs = LogLevels(counts, [1] * len(counts))
    logs.valid_to = level
    return logs


def _by_ages(station: Station) -> tuple[Discrete, float]:
    """The residual compares the total with 1 and the mean with Little's law; neither has been used."""

    def is_enough(counts: Array) -> bool:
        return bool(counts[-1] < math.log(_NEGLIGIBLE))

    masses = np.exp(_far_enough(station, _first_top(station), is_enough))
    total = float(masses.sum())
    mean = float(np.arange(len(masses)) @ masses)
    residual = judge_residual(max(abs(total - 1), abs(mean / station.offered_load - 1)), good=_PROMISED)
    logs = DeferredCut(partial(_in_logarithms, station))
    return LevelDistribution(masses / total, end=ages.most_present(station), logs=logs), residual


def _with_servers(station: Station, servers: int) -> Solution:
    """The same station with so many servers and no line."""
    limited = Station(station.arrivals, station.service, servers, servers)
    route = slotted.ROUTE if station.discrete else finite.ROUTE
    return route.solve(limited, "auto")


def solve(station: Station, method: str) -> UnlimitedSolution:
    service = station.service
    if station.kind.arrivals == "Poisson":  # then the count is Poisson, whatever the service (Palm, 1938)
        return UnlimitedSolution(station, PoissonCount(station.offered_load), 0.0, _with_servers)
    if isinstance(service, PH) and service.phases == 1:
        # One server, and a line that everyone leaves at the rate of service, is the same chain.
        same = impatient.solve(Station(station.arrivals, service, patience=service), method)
        return UnlimitedSolution(station, same.number_in_system, same.residual, _with_servers, same)
    return UnlimitedSolution(station, *_by_ages(station), _with_servers)


_CONTINUOUS = Scope(servers=("unlimited",), patience=("no", "exponential", "general"))
_SLOTTED = Scope(arrivals=("discrete-time",), service=("DPH",), servers=("unlimited",))
ROUTE = Route("unlimited servers", (_CONTINUOUS, _SLOTTED), cost, solve)
