"""The ways to solve a queue, one to a module. What can be solved, and how, follows from this list."""

from contextlib import suppress
from functools import cache
from importlib import import_module

from qbdlib.distributions.base import log
from qbdlib.errors import ConvergenceError, InvalidModelError, ModelTooLargeError
from qbdlib.processes.general.distribution import GeneralDistribution
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import Kind, StationModel, parts_of
from qbdlib.queues.station.solvers import (
    dmap_dph_c,
    m_ph_1,
    map_ph_c,
    map_ph_c_abandonment,
    map_ph_c_k,
    map_ph_c_sparse,
    map_ph_inf,
)
from qbdlib.queues.station.solvers.base import Solver

QBD_SOLVERS = (
    m_ph_1.SOLVER,
    map_ph_c.SOLVER,
    map_ph_c_k.SOLVER,
    map_ph_c_abandonment.SOLVER,
    map_ph_c_sparse.SOLVER,
    dmap_dph_c.SOLVER,
    map_ph_inf.SOLVER,
)
_OTHERS = (
    "map_d_c",
    "bmap_g_1",
    "bmap_g_1_k",
    "gi_ph_1",
    "m_m_c_g",
    "map_m_c_d",
    "bmap_ph_c",
    "m_g_c_c",
)
_IN_WORDS = {("servers", "one"): "one server", ("capacity", "no line"): "a capacity equal to their servers"}


def all_solvers() -> tuple[Solver, ...]:
    """Those for general times and batches need much of SciPy, which is slow to load, so they load here."""
    return *QBD_SOLVERS, *(import_module(f"{__package__}.{name}").SOLVER for name in _OTHERS)


def _taking(kind: Kind, routes: tuple[Solver, ...]) -> tuple[Solver, ...]:
    return tuple(route for route in routes if any(scope.holds(kind) for scope in route.scopes))


@cache
def solvers_for(kind: Kind) -> tuple[Solver, ...]:
    return _taking(kind, QBD_SOLVERS) or _taking(kind, all_solvers())


def _listed(words: list[str], last_link: str) -> str:
    """Each word once, as in "a, b or c"."""
    *others, last = dict.fromkeys(words)
    return f"{', '.join(others)} {last_link} {last}" if others else last


def part_to_fit(station: StationModel) -> str | None:
    """Of several general times, one whose fit alone gives an exact queue; None if there is no such choice.

    If more than one would do, it is the nearest to an exponential time by its scv, which phases fit best.
    """
    general = {
        name: part for name, part in parts_of(station).items() if isinstance(part, GeneralDistribution)
    }
    once_fitted = {"arrivals": "MAP", "service": "PH"}
    enough = [
        name
        for name, word in once_fitted.items()
        if name in general and solvers_for(station.kind._replace(**{name: word}))
    ]
    if len(general) < 2 or not enough:
        return None
    return min(enough, key=lambda name: abs(float(log(general[name].scv))))


def _no_solver(station: StationModel) -> InvalidModelError:
    """Name the first feature that is in the way, and the cures."""
    kind = station.kind
    scopes = [scope for route in all_solvers() for scope in route.scopes]
    for feature, word in kind._asdict().items():
        fitting = [scope for scope in scopes if scope.allows(feature, word)]
        if not fitting:
            break
        scopes = fitting
    allowed = [option for scope in scopes for option in getattr(scope, feature)]
    nearest = _listed([_IN_WORDS.get((feature, word), f"{word} {feature}") for word in allowed], "or")
    part = part_to_fit(station)
    only = f', only="{part}"' if part else ""
    cure = f"approximated(phases{only}) for a queue with phase-type times in its place, or simulate()"
    if (kind.arrivals, kind.service) == ("BMAP", "MAP"):
        cure = "simulate()"
    return InvalidModelError(
        f"the {station.kendall} queue has no exact solution here; the nearest exact queues have {nearest}. "
        f"Call {cure} for estimates"
    )


def choose_solvers(station: StationModel, method: str) -> list[Solver]:
    """The routes that take this station by this method, the cheapest first."""
    routes = [route for route in solvers_for(station.kind) if method in route.methods]
    if len(routes) == 1:
        return routes
    if routes:
        return sorted(routes, key=lambda route: route.cost(station))
    known = [f'"{name}"' for route in QBD_SOLVERS for name in route.methods]
    if f'"{method}"' not in known:
        raise InvalidModelError(f"method must be {_listed(known, 'or')}; got {method!r}")
    if not solvers_for(station.kind):
        raise _no_solver(station)
    takers = [route.name for route in QBD_SOLVERS if method in route.methods]
    raise InvalidModelError(
        f'method="{method}" is for the {_listed(takers, "and")} route, which does not take the '
        f'{station.kendall} queue; use "auto"'
    )


def solve_by(routes: list[Solver], station: StationModel, method: str) -> Solution:
    """By the first route that does not give up. If all do, the error is that of the first."""
    first, *others = routes
    try:
        return first.solve(station, method)
    except (ConvergenceError, ModelTooLargeError):
        for route in others:
            with suppress(ConvergenceError, ModelTooLargeError):
                return route.solve(station, method)
        raise


def table() -> str:
    """The models that each route takes, as the Markdown table of the manual."""
    rows = [["route", *Kind._fields], ["---"] * (1 + len(Kind._fields))]
    for route in all_solvers():
        for scope in route.scopes:
            rows.append([route.name, *(_listed(list(words), "or") for words in scope)])
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)
