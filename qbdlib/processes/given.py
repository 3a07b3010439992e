"""What a user may give as a time or as arrivals, in the form that the solvers take."""

import math
import numbers
from typing import Any, TypeAlias

from qbdlib.errors import InvalidModelError
from qbdlib.processes.arrival import DMAP, MAP, as_process
from qbdlib.processes.batch import BMAP
from qbdlib.processes.from_scipy import recognised
from qbdlib.processes.general import General, Renewal
from qbdlib.processes.phase_type import DPH, PH

Given: TypeAlias = Any
"""A distribution or a process of this package, or a distribution of scipy.stats."""


def _refusal(given: Given, role: str, kinds: str) -> InvalidModelError:
    hint = "such as exponential(2), deterministic(0.5) or scipy.stats.lognorm(1)"
    if isinstance(given, numbers.Real) and not isinstance(given, bool) and 0 < float(given) < math.inf:
        hint = f"such as deterministic({given}) for that constant time, or exponential({given}) for that rate"
    return InvalidModelError(f"{role} must be {kinds}, {hint}; got {given!r:.60}")


def _with_mean(law: Any, role: str, consequence: str) -> Any:
    if isinstance(law, General) and law.mean() == math.inf:
        raise InvalidModelError(
            f"{role} is {law!r}, whose mean is infinite, so {consequence}; take a lighter tail"
        )
    return law


def as_arrivals(given: Given) -> MAP | DMAP | BMAP | Renewal:
    """A distribution stands for the renewal process with such gaps."""
    if isinstance(given, MAP | DMAP | Renewal):
        return given
    if isinstance(given, BMAP):
        return given if len(given.blocks) > 2 else given.epochs
    gaps = recognised(given, "arrivals")
    if isinstance(gaps, PH | DPH):
        return as_process(gaps)
    if isinstance(gaps, General):
        return Renewal(_with_mean(gaps, "arrivals", "the arrival rate is 0"))
    raise _refusal(given, "arrivals", "a MAP, BMAP or DMAP, or the distribution of the gaps")


def as_service(given: Given) -> PH | DPH | MAP | General:
    if isinstance(given, PH | DPH | MAP):
        return given
    law = recognised(given, "service")
    if not isinstance(law, PH | General):
        raise _refusal(given, "service", "a distribution or a MAP")
    _with_mean(law, "service", "the load is too")
    return law


def as_patience(given: Given) -> PH | General:
    if isinstance(given, numbers.Real) and given == math.inf:
        raise InvalidModelError("patience is inf; for customers who never give up, leave it out or give None")
    law = recognised(given, "patience")
    if not isinstance(law, PH | General):
        raise _refusal(given, "patience", "a distribution in continuous time")
    return law
