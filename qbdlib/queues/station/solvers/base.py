"""The description of a solver: the models that it accepts, its estimated cost and its entry point."""

from collections.abc import Callable
from typing import Any, NamedTuple

from qbdlib.queues.station.blocks.server_states import state_count
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import Kind, MarkovianStation, StationModel

MAX_COSTED_PHASES = 10**50  # far beyond any memory; it keeps a cost within floating point
_GENERALIZATIONS = {
    ("service", "exponential"): "PH",
    ("service", "constant"): "general",
    ("capacity", "no line"): "finite",
    ("patience", "constant"): "general",
    ("patience", "PH"): "general",
}
"""For a feature and a special case, the more general case. A solver for the latter accepts the former."""


class Scope(NamedTuple):
    """A set of models: the allowed values of each feature of a `Kind`, in any combination."""

    arrivals: tuple[str, ...] = ("Poisson", "MAP")
    service: tuple[str, ...] = ("PH",)
    servers: tuple[str, ...] = ("one", "several")
    capacity: tuple[str, ...] = ("no",)
    patience: tuple[str, ...] = ("no",)

    def contains(self, kind: Kind) -> bool:
        return all(self.allows(feature, value) for feature, value in kind._asdict().items())

    def allows(self, feature: str, value: str) -> bool:
        allowed = getattr(self, feature)
        return value in allowed or _GENERALIZATIONS.get((feature, value)) in allowed

    def with_map_service(self) -> tuple["Scope", "Scope"]:
        """This scope, and the same with a MAP as the service of one server."""
        return self, self._replace(service=("MAP",), servers=("one",))


class Solver(NamedTuple):
    """An algorithm for the models in its `scopes`, called as `solve(station, method)`.

    Among the solvers that accept a model and the requested method, the one of least `cost` is used. The cost
    is a rough count of arithmetic operations.
    """

    name: str
    scopes: tuple[Scope, ...]
    cost: Callable[[Any], float]
    solve: Callable[[Any, str], Solution]
    methods: tuple[str, ...] = ("auto",)


def zero_cost(station: StationModel) -> float:
    """The cost of a solver that never competes with another."""
    return 0.0


def dense_cost(station: MarkovianStation, servers: int, more_levels: float) -> float:
    """The cost of a few dense matrix products for each of `servers` + `more_levels` levels."""
    phases = station.arrivals.phases * state_count(servers, station.service.phases)
    return (servers + more_levels) * float(min(phases, MAX_COSTED_PHASES)) ** 3
