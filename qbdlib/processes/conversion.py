"""Validation of a user's arrivals, service and patience, and their conversion to the types the solvers take.

A list with an entry for each class or station is checked entry by entry, so that an error names the one at
fault.
"""

import math
import numbers
from collections.abc import Callable, Set
from typing import Any, TypeAlias, TypeVar

from qbdlib.errors import InvalidModelError
from qbdlib.processes.bmap import BMAP
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.processes.general.from_scipy import convert_if_scipy
from qbdlib.processes.map import DMAP, MAP, as_process
from qbdlib.processes.ph import DPH, PH

ProcessLike: TypeAlias = Any
"""A distribution or a process of this package, or a distribution of scipy.stats."""


def _wrong_type_error(given: ProcessLike, role: str, kinds: str) -> InvalidModelError:
    hint = "such as exponential(2), deterministic(0.5) or scipy.stats.lognorm(1)"
    if isinstance(given, numbers.Real) and not isinstance(given, bool) and 0 < float(given) < math.inf:
        hint = f"such as deterministic({given}) for that constant time, or exponential({given}) for that rate"
    return InvalidModelError(f"{role} must be {kinds}, {hint}; got {given!r:.60}")


def _require_finite_mean(distribution: Any, role: str, consequence: str) -> Any:
    if isinstance(distribution, GeneralDistribution) and distribution.mean() == math.inf:
        raise InvalidModelError(
            f"{role} is {distribution!r}, whose mean is infinite, so {consequence}; take a lighter tail"
        )
    return distribution


def as_arrivals(given: ProcessLike) -> MAP | DMAP | BMAP | Renewal:
    """An arrival process. A distribution stands for the renewal process with such interarrival times."""
    if isinstance(given, MAP | DMAP | Renewal):
        return given
    if isinstance(given, BMAP):
        return given if len(given.blocks) > 2 else given.epochs
    interarrival = convert_if_scipy(given, "arrivals")
    if isinstance(interarrival, PH | DPH):
        return as_process(interarrival)
    if isinstance(interarrival, GeneralDistribution):
        return Renewal(_require_finite_mean(interarrival, "arrivals", "the arrival rate is 0"))
    raise _wrong_type_error(given, "arrivals", "a MAP, BMAP or DMAP, or an interarrival-time distribution")


def as_service(given: ProcessLike) -> PH | DPH | MAP | GeneralDistribution:
    """A service-time distribution with a finite mean, or a MAP of service completions."""
    if isinstance(given, PH | DPH | MAP):
        return given
    service = convert_if_scipy(given, "service")
    if not isinstance(service, PH | GeneralDistribution):
        raise _wrong_type_error(given, "service", "a distribution or a MAP")
    _require_finite_mean(service, "service", "the load is infinite too")
    return service


def as_patience(given: ProcessLike) -> PH | GeneralDistribution:
    """A patience-time distribution in continuous time."""
    if isinstance(given, numbers.Real) and given == math.inf:
        raise InvalidModelError("patience is inf; for customers who never abandon, leave it out or give None")
    patience = convert_if_scipy(given, "patience")
    if not isinstance(patience, PH | GeneralDistribution):
        raise _wrong_type_error(given, "patience", "a distribution in continuous time")
    return patience


_Part = TypeVar("_Part")


def check_each(given: Any, name: str, unit: str, check: Callable[[Any], _Part]) -> tuple[_Part, ...]:
    """The entries of the argument `name`, one for each class or station, as `check` returns them."""
    if isinstance(given, str | Set) or not hasattr(given, "__iter__") or getattr(given, "ndim", 1) == 0:
        raise InvalidModelError(f"{name} must be a list, with an entry for each {unit}; got {given!r:.60}")
    parts = []
    for number, part in enumerate(given):
        try:
            parts.append(check(part))
        except InvalidModelError as error:
            raise InvalidModelError(f"{unit} {number}: {error}") from None
    if not parts:
        raise InvalidModelError(f"{name} is empty, but there must be at least one {unit}")
    return tuple(parts)


def as_continuous_arrivals(given: ProcessLike) -> MAP | BMAP | Renewal:
    """An arrival process in continuous time."""
    arrivals = as_arrivals(given)
    if isinstance(arrivals, DMAP):
        raise InvalidModelError("the arrivals are in discrete time, which only a Queue supports; give a MAP")
    return arrivals
