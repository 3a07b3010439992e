"""The registry of a station's solvers, and the choice among them by scope and estimated cost."""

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
_LAZY_SOLVER_MODULES = (
    "map_d_c",
    "bmap_g_1",
    "bmap_g_1_k",
    "gi_ph_1",
    "m_m_c_g",
    "map_m_c_d",
    "bmap_ph_c",
    "m_g_c_c",
)
_FEATURE_PHRASES = {
    ("servers", "one"): "one server",
    ("servers", "unlimited"): "infinitely many servers",
    ("capacity", "no line"): "a capacity equal to their servers",
}


def all_solvers() -> tuple[Solver, ...]:
    """Every solver. Those for general distributions and batches need much of SciPy, and load on demand."""
    return *QBD_SOLVERS, *(import_module(f"{__package__}.{name}").SOLVER for name in _LAZY_SOLVER_MODULES)


def _accepting(kind: Kind, solvers: tuple[Solver, ...]) -> tuple[Solver, ...]:
    return tuple(solver for solver in solvers if any(scope.contains(kind) for scope in solver.scopes))


@cache
def solvers_for(kind: Kind) -> tuple[Solver, ...]:
    """The solvers that accept this kind of model. The others are loaded only if no QBD solver does."""
    return _accepting(kind, QBD_SOLVERS) or _accepting(kind, all_solvers())


def _join_words(words: list[str], conjunction: str) -> str:
    """Join the distinct words, as in "a, b or c"."""
    *others, last = dict.fromkeys(words)
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def part_to_fit(station: StationModel) -> str | None:
    """Which of several general distributions to replace by a PH fit, so that the queue has an exact solver.

    The result is None if no single replacement is enough. If more than one would do, it is the distribution
    whose squared coefficient of variation is nearest to 1, since a PH distribution fits that best.
    """
    parts = parts_of(station)
    general = {name: part for name, part in parts.items() if isinstance(part, GeneralDistribution)}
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
    """The error for a model without a solver. It names the first unsupported feature, and the remedies."""
    kind = station.kind
    scopes = [scope for solver in all_solvers() for scope in solver.scopes]
    for feature, word in kind._asdict().items():
        fitting = [scope for scope in scopes if scope.allows(feature, word)]
        if not fitting:
            break
        scopes = fitting
    allowed = [option for scope in scopes for option in getattr(scope, feature)]
    phrases = [_FEATURE_PHRASES.get((feature, word), f"{word} {feature}") for word in allowed]
    nearest = _join_words(phrases, "or")
    part = part_to_fit(station)
    only = f', only="{part}"' if part else ""
    remedy = f"approximated(phases{only}) for a queue with phase-type times in its place, or simulate()"
    if (kind.arrivals, kind.service) == ("BMAP", "MAP"):
        remedy = "simulate()"
    return InvalidModelError(
        f"the {station.kendall} queue has no exact solution here; the nearest exact queues have {nearest}. "
        f"Call {remedy} for estimates"
    )


def choose_solvers(station: StationModel, method: str) -> list[Solver]:
    """The solvers that accept this station and this method, the cheapest first."""
    solvers = [solver for solver in solvers_for(station.kind) if method in solver.methods]
    if len(solvers) == 1:
        return solvers
    if solvers:
        return sorted(solvers, key=lambda solver: solver.cost(station))
    known = [f'"{name}"' for solver in QBD_SOLVERS for name in solver.methods]
    if f'"{method}"' not in known:
        raise InvalidModelError(f"method must be {_join_words(known, 'or')}; got {method!r}")
    if not solvers_for(station.kind):
        raise _no_solver(station)
    names = [solver.name for solver in QBD_SOLVERS if method in solver.methods]
    raise InvalidModelError(
        f'method="{method}" does not accept the {station.kendall} queue: it selects the '
        f'{_join_words(names, "or")} solver; use "auto"'
    )


def solve_with_fallback(solvers: list[Solver], station: StationModel, method: str) -> Solution:
    """Solve with the first solver that succeeds. If all fail, raise the error of the first."""
    first, *others = solvers
    try:
        return first.solve(station, method)
    except (ConvergenceError, ModelTooLargeError):
        for solver in others:
            with suppress(ConvergenceError, ModelTooLargeError):
                return solver.solve(station, method)
        raise
