"""What every way to solve a queue must say of itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import Kind, MarkovianStation, StationModel

MOST_PHASES = 10**50  # far beyond any memory; it keeps a cost within floating point
_WIDER = {
    ("service", "exponential"): "PH",
    ("service", "constant"): "general",
    ("capacity", "no line"): "finite",
    ("patience", "constant"): "general",
    ("patience", "PH"): "general",
}
"""What takes the wider word also takes the special case."""


class Scope(NamedTuple):
    """The words of a `Kind` that are allowed, feature by feature; any combination of them is."""

    arrivals: tuple[str, ...] = ("Poisson", "MAP")
    service: tuple[str, ...] = ("PH",)
    servers: tuple[str, ...] = ("one", "several")
    capacity: tuple[str, ...] = ("no",)
    patience: tuple[str, ...] = ("no",)

    def holds(self, kind: Kind) -> bool:
        return all(self.allows(feature, word) for feature, word in kind._asdict().items())

    def allows(self, feature: str, word: str) -> bool:
        return word in getattr(self, feature) or _WIDER.get((feature, word)) in getattr(self, feature)

    def and_modulated(self) -> tuple["Scope", "Scope"]:
        """This scope, and the same with a MAP as the service of one server."""
        return self, self._replace(service=("MAP",), servers=("one",))


class Solver(NamedTuple):
    """A way to solve the models in its `scopes`, by `solve(station, method)`.

    Of the routes that take a model and the method asked for, the one of least `cost` is used. The cost is a
    rough count of arithmetic operations.
    """

    name: str
    scopes: tuple[Scope, ...]
    cost: Callable[[Any], float]
    solve: Callable[[Any, str], Solution]
    methods: tuple[str, ...] = ("auto",)


def alone(station: StationModel) -> float:
    """The cost of a route that has no rival."""
    return 0.0


def dense_cost(station: MarkovianStation, servers: int, more_levels: float) -> float:
    """Of a few dense products for each level up to `servers`, and for so many more."""
    phases = station.arrivals.phases * state_count(servers, station.service.phases)
    return (servers + more_levels) * float(min(phases, MOST_PHASES)) ** 3
