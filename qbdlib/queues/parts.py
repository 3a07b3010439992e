"""Checking the lists that describe several classes or stations, so that an error names the one at fault."""

from collections.abc import Callable, Set
from typing import Any, TypeVar

from qbdlib.errors import InvalidModelError
from qbdlib.processes import BMAP, DMAP, MAP
from qbdlib.processes.general import Renewal
from qbdlib.processes.given import Given, as_arrivals

_Part = TypeVar("_Part")


def each(given: Any, name: str, unit: str, check: Callable[[Any], _Part]) -> tuple[_Part, ...]:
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


def as_stream(given: Given) -> MAP | BMAP | Renewal:
    stream = as_arrivals(given)
    if isinstance(stream, DMAP):
        raise InvalidModelError("the arrivals are in discrete time, but only a Queue has slots; give a MAP")
    return stream
