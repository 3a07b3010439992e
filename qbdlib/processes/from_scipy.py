"""The distributions of scipy.stats as times: the frozen ones, and the newer classes such as `Uniform`."""

import math
from typing import Any

import numpy as np

from qbdlib._progress import watched
from qbdlib.chains.markov import TINY
from qbdlib.errors import InvalidModelError
from qbdlib.processes.constructors import erlang
from qbdlib.processes.general import Constant, General
from qbdlib.processes.phase_type import PH
from qbdlib.processes.scipy_laws import FromCdf, FromScipy, Smooth, Source, Stepped, hushed

_MOST_PHASES = 1000  # a longer Erlang distribution is quicker to solve as a general one
_ROUNDING = 1e-13  # relative to a large quantile


def _ancestors(given: Any) -> set[str]:
    """The names of its classes that are SciPy's, which spares importing scipy.stats to ask."""
    return {kind.__name__ for kind in type(given).__mro__ if kind.__module__.startswith("scipy.stats")}


def _in_short(parameter: Any) -> str:
    return "..." if np.ndim(parameter) else f"{parameter:.6g}"


def _name_of(law: Any) -> str:
    if hasattr(law, "ccdf"):
        text = " ".join(str(law).split())
        return text if len(text) <= 60 else type(law).__name__
    kinds = _ancestors(law.dist)
    family = "rv_histogram" if "rv_histogram" in kinds else "rv_discrete" if "rv_sample" in kinds else None
    given = [*map(_in_short, law.args), *(f"{key}={_in_short(value)}" for key, value in law.kwds.items())]
    unnamed = type(law.dist).__name__ if law.dist.name == "Distribution" else None
    return f"{family or unnamed or law.dist.name}({', '.join(given)})"


def _frozen(given: Any, role: str) -> Any:
    """The distribution with its parameters, of which there must be one set."""
    if "rv_generic" in _ancestors(given):
        if given.numargs:
            raise InvalidModelError(
                f"{role} is the family scipy.stats.{given.name}, not one distribution; give it its "
                f"parameters, as in {given.name}({given.shapes})"
            )
        given = given()
    low, high = Source(given)("support")
    if low.ndim:
        raise InvalidModelError(
            f"{role} has arrays as parameters, so it is {low.size} distributions; give one"
        )
    if not low <= high:
        raise InvalidModelError(f"{role} is {_name_of(given)}, whose parameters SciPy does not accept")
    return given


def _unshifted(law: Any) -> tuple[Any, float]:
    """A discrete distribution without its `loc`, which SciPy subtracts with rounding, and so loses masses."""
    if hasattr(law, "ccdf"):
        return law, 0.0
    count, keywords = law.dist.numargs, dict(law.kwds)
    shift = keywords.pop("loc", law.args[count] if len(law.args) > count else 0.0)
    return law.dist(*law.args[:count], **keywords), float(shift)


def _as_erlang(source: Source, law: Smooth) -> PH | None:
    """The Erlang distribution with this density, whatever family it came from."""
    mean, scv = law.mean(), law.scv
    if not 1 / (_MOST_PHASES + 0.5) < scv < 1.5:
        return None
    k = round(1 / scv)
    x = np.geomspace(0.01, 1 + 30 / k**0.5 + 300 / k, 40) * k
    logs = math.log(k / mean) + (k - 1) * np.log(x) - x - math.lgamma(k)
    found = source.finite("pdf", x * mean / k)
    return erlang(k, k / mean) if np.allclose(found, np.exp(logs), rtol=1e-9, atol=1e-250) else None


def _can_be_negative(source: Source, low: float) -> bool:
    """A support may reach below 0 by the rounding of loc and scale, or without any probability there."""
    with hushed():
        if source("logcdf", -TINY) == -math.inf:
            return False
        return not -low <= _ROUNDING * source("ppf", 0.9)


@watched("reading a distribution")
def from_scipy(given: Any, role: str) -> PH | General:
    """The same time, as a PH if it is exponential or Erlang. An error names it by its `role`."""
    frozen = _frozen(given, role)
    source, name = Source(frozen), _name_of(frozen)
    low, high = source("support").tolist()
    if low < 0 and _can_be_negative(source, low):
        raise InvalidModelError(
            f"{role} is {name}, which can be negative: its support begins at {low:g}. A time cannot; "
            "truncate it at 0, as scipy.stats.truncnorm does, or take gamma or lognorm"
        )
    low = max(low, 0.0)
    law: FromScipy
    with hushed():
        if _ancestors(frozen) & {"rv_discrete_frozen", "DiscreteDistribution"}:
            plain, shift = _unshifted(frozen)
            law = Stepped(Source(plain), shift, (low, high), name)
        else:
            law = (FromCdf if source.lacks("pdf", "logpdf") else Smooth)(source, (low, high), name)
    if law.spread is None and not len(law.atoms.points):
        cure = "for customers who never abandon, leave it out" if role == "patience" else "give a finite time"
        raise InvalidModelError(f"{role} is {name}, which is always infinite; {cure}")
    law.scale_to_one(role)
    if law.spread is None and len(law.atoms.points) == 1 and not law.never:
        if law.reach == 0:
            raise InvalidModelError(f"{role} is {name}, which is always 0; give a time that can be positive")
        return Constant(law.reach)
    if isinstance(law, Smooth) and (low, high) == (0, math.inf) and law.far.rate:
        return _as_erlang(source, law) or law
    return law


def recognised(given: Any, role: str) -> Any:
    """One of SciPy's distributions as `from_scipy` gives it, and anything else as it is."""
    is_theirs = bool(_ancestors(given)) and hasattr(given, "support")
    return from_scipy(given, role) if is_theirs else given
