"""The ways to solve a queue, one to a module. What can be solved, and how, follows from this list."""

from contextlib import suppress
from functools import cache
from importlib import import_module

from qbdlib._distribution import log
from qbdlib.errors import ConvergenceError, InvalidModelError, ModelTooLargeError
from qbdlib.processes.general import General
from qbdlib.queues.measures.solution import Solution
from qbdlib.queues.model import AnyStation, Kind, parts_of
from qbdlib.queues.routes import finite, geometric, impatient, single_server, slotted, sparse, unlimited
from qbdlib.queues.routes.route import Route

QBD_ROUTES = (
    single_server.ROUTE,
    geometric.ROUTE,
    finite.ROUTE,
    impatient.ROUTE,
    sparse.ROUTE,
    slotted.ROUTE,
    unlimited.ROUTE,
)
_OTHERS = (
    "constant_service",
    "general_service",
    "general_room",
    "general_arrivals",
    "general_patience",
    "constant_patience",
    "batches",
    "no_line",
)
_IN_WORDS = {("servers", "one"): "one server", ("capacity", "no line"): "a capacity equal to their servers"}


def all_routes() -> tuple[Route, ...]:
    """Those for general times and batches need much of SciPy, which is slow to load, so they load here."""
    return *QBD_ROUTES, *(import_module(f"{__name__}.{name}").ROUTE for name in _OTHERS)


def _taking(kind: Kind, routes: tuple[Route, ...]) -> tuple[Route, ...]:
    return tuple(route for route in routes if any(scope.holds(kind) for scope in route.scopes))


@cache
def routes_for(kind: Kind) -> tuple[Route, ...]:
    return _taking(kind, QBD_ROUTES) or _taking(kind, all_routes())


def _listed(words: list[str], last_link: str) -> str:
    """Each word once, as in "a, b or c"."""
    *others, last = dict.fromkeys(words)
    return f"{', '.join(others)} {last_link} {last}" if others else last


def part_to_fit(station: AnyStation) -> str | None:
    """Of several general times, one whose fit alone gives an exact queue; None if there is no such choice.

    If more than one would do, it is the nearest to an exponential time by its scv, which phases fit best.
    """
    general = {name: part for name, part in parts_of(station).items() if isinstance(part, General)}
    once_fitted = {"arrivals": "MAP", "service": "PH"}
    enough = [
        name
        for name, word in once_fitted.items()
        if name in general and routes_for(station.kind._replace(**{name: word}))
    ]
    if len(general) < 2 or not enough:
        return None
    return min(enough, key=lambda name: abs(float(log(general[name].scv))))


def _no_route(station: AnyStation) -> InvalidModelError:
    """Name the first feature that is in the way, and the cures."""
    kind = station.kind
    scopes = [scope for route in all_routes() for scope in route.scopes]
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


def choose_routes(station: AnyStation, method: str) -> list[Route]:
    """The routes that take this station by this method, the cheapest first."""
    routes = [route for route in routes_for(station.kind) if method in route.methods]
    if len(routes) == 1:
        return routes
    if routes:
        return sorted(routes, key=lambda route: route.cost(station))
    known = [f'"{name}"' for route in QBD_ROUTES for name in route.methods]
    if f'"{method}"' not in known:
        raise InvalidModelError(f"method must be {_listed(known, 'or')}; got {method!r}")
    if not routes_for(station.kind):
        raise _no_route(station)
    takers = [route.name for route in QBD_ROUTES if method in route.methods]
    raise InvalidModelError(
        f'method="{method}" is for the {_listed(takers, "and")} route, which does not take the '
        f'{station.kendall} queue; use "auto"'
    )


def solve_by(routes: list[Route], station: AnyStation, method: str) -> Solution:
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
    for route in all_routes():
        for scope in route.scopes:
            rows.append([route.name, *(_listed(list(words), "or") for words in scope)])
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)
