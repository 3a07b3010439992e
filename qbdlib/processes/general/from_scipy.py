"""The distributions of scipy.stats as times: the frozen ones, and the newer classes such as `Uniform`.

One of SciPy's distributions, continuous or discrete, as a `GeneralDistribution` time.
"""

import math
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import watched
from qbdlib.distributions.base import Part
from qbdlib.distributions.mixed import NO_ATOMS, PROMISED, Atoms
from qbdlib.distributions.panels import resolve
from qbdlib.errors import InvalidModelError, warn
from qbdlib.numerics.gth import TINY
from qbdlib.processes.constructors import erlang
from qbdlib.processes.general.density import differentiated, far_shape, outwards, panels, tail_through
from qbdlib.processes.general.distribution import Constant, FarTail, GeneralDistribution
from qbdlib.processes.ph import PH

_NEWER_NAMES = {"sf": "ccdf", "logsf": "logccdf", "ppf": "icdf", "isf": "iccdf"}
_GENERIC_CLASSES = "rv_continuous", "rv_discrete", "rv_generic"
_ONE_AT_A_TIME = threading.RLock()
_MOST_ATOMS = 2**17
_FIRST_ATOMS = 2**10
_LEVELS = np.array([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999])
_SMALLEST = 1e-30  # beside the upper quantiles
_SMALL_TAIL = 1e-3
_STEPS_IN_A_PANEL = 256  # between which a sample is interpolated linearly
_EXTRAPOLATION_ERROR = 0.01  # of a light tail; that of a heavy one may be all of it
_GOOD_MASS, _BAD_MASS = 1e-9, 1e-5


@contextmanager
def hushed() -> Iterator[None]:
    """SciPy's integrals complain far in a tail, where the results are checked here.

    The filters of warnings belong to all threads, so this is for reading a distribution only, one at a time.
    """
    with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
        yield


class Source:
    """One of SciPy's distributions under the older names. It pickles, though some of the newer do not."""

    def __init__(self, law: Any) -> None:
        self.law = law
        self._is_newer = hasattr(law, "ccdf")

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(self.law),)

    def __call__(self, method: str, *arguments: Any) -> Array:
        name = _NEWER_NAMES.get(method, method) if self._is_newer else method
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self.law, name)(*arguments), dtype=np.float64)

    def lacks(self, *methods: str) -> bool:
        """Whether its class defines none of these, so that SciPy falls back on a generic numerical method."""
        if self._is_newer:
            return False
        classes = [kind for kind in type(self.law.dist).__mro__ if kind.__name__ not in _GENERIC_CLASSES]
        return not any(f"_{method}" in vars(kind) for kind in classes for method in methods)

    def finite(self, method: str, x: Array) -> Array:
        """A density or a mass, with 0 where the formula breaks down."""
        try:
            values = self(method, x)
        except OverflowError:
            halves = np.array_split(x, 2)
            return np.concatenate([self.finite(method, half) for half in halves]) if len(x) > 1 else 0 * x
        return np.asarray(np.where(np.isfinite(values) & (values > 0), values, 0.0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        drawn = self.law.sample(count, rng=rng) if self._is_newer else self.law.rvs(count, random_state=rng)
        return np.asarray(drawn, dtype=np.float64)


def _unpickled(stored: bytes) -> Source:
    import pickle

    return Source(pickle.loads(stored))


class FromScipy(GeneralDistribution):
    _source: Source
    _ends: tuple[float, float]
    _shift = 0.0

    def _beginning(self) -> float:
        return self._ends[0]

    def _end(self) -> float:
        return self._ends[1]

    def scale_to_one(self, role: str) -> None:
        """Take out the rounding in SciPy's formula, and refuse what is more than that."""
        total = float(self.moments_beyond(-1, 0)[0])
        found = f"{role} is {self.name}, whose probability adds up to {total:.12g}"
        if not abs(total - 1) <= _BAD_MASS:
            raise InvalidModelError(f"{found}, not 1; its density or its masses cannot be right")
        if abs(total - 1) > _GOOD_MASS:
            warn(f"{found}; results may be off by as much, or more")
        self._set(
            atoms=Atoms(self.atoms.points, self.atoms.masses / total),
            spread=self.spread and self.spread.times(1 / total),
            far=self.far._replace(mass=self.far.mass / total),
        )

    @cached_property
    def _mean(self) -> float:
        """SciPy's closed form has the last digit right, but only the sum shows that it is one."""
        summed = self._summed_moment(1)
        if summed == math.inf:
            return summed
        with hushed():
            stated = self._stated_mean()
        return stated if math.isclose(stated, summed, rel_tol=1e-12) else summed

    def _stated_mean(self) -> float:
        return float(self._source("mean"))

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        """SciPy's generic sampler solves an equation for each value, so the cdf is inverted here instead."""
        if not self._source.lacks("rvs", "ppf"):
            return np.maximum(self._source.draw(count, rng) + self._shift, 0)
        uniforms = rng.random(count)
        on_atoms = np.cumsum(self.atoms.masses)
        if self.spread is None:
            return np.asarray(self.atoms.points[np.searchsorted(on_atoms[:-1], uniforms)])
        edges = self.spread.edges
        grid = np.linspace(edges[:-1], edges[1:], _STEPS_IN_A_PANEL, axis=1).ravel()
        values = np.interp(uniforms, np.maximum.accumulate(GeneralDistribution._cdf(self, grid)), grid)  # noqa: SLF001
        if len(on_atoms):
            listed = uniforms < on_atoms[-1]
            values[listed] = self.atoms.points[np.searchsorted(on_atoms, uniforms[listed])]
        return np.asarray(values)


def _quantile_marks(sources: list[Source]) -> Array:
    """Rising, positive points, which show where the probability lies."""
    marks = np.concatenate([source("ppf", _LEVELS) for source in sources])
    return np.sort(np.maximum(marks[np.isfinite(marks)], _SMALLEST * np.nanmax(marks)))


class Smooth(FromScipy):
    """A continuous distribution of SciPy's."""

    def __init__(self, source: Source, ends: tuple[float, float], name: str) -> None:
        def density(x: Array) -> Array:
            return source.finite("pdf", x)

        low, high = ends
        parts = [Source(part) for part in getattr(source.law, "components", [])]
        laws = [Smooth(part, tuple(part("support").tolist()), name) for part in parts]  # a mixture's own
        marks = _quantile_marks(parts or [source])
        octaves, far = outwards(density, marks[-1]) if high == math.inf else (np.array([high]), FarTail())
        between = marks[0] * 2.0 ** np.arange(math.log2(octaves[-1] / marks[0]))
        between = between[(between < marks[-1]) | (high < math.inf)]
        corners = [law.corners(octaves[-1]) for law in laws]
        edges = np.unique(np.clip(np.concatenate([[low], marks, between, octaves, *corners]), low, high))
        spread = panels(density, lambda x: source("cdf", x), edges, far.mass, high)
        if laws and not far.mass:
            far = FarTail(rate=min(law.far.rate for law in laws))
        elif high == math.inf and not far.mass and spread.total > 0:
            far = far_shape(density, spread)
        self._set(_source=source, _ends=ends, atoms=NO_ATOMS, spread=spread, far=far, name=name)

    def _sf(self, x: Array) -> Array:
        """Some of SciPy's tails are 1 - cdf, so a small one is summed from the density."""
        tails = np.array(self._source("sf", x))
        small = ~(tails > _SMALL_TAIL)
        tails[small] = super()._sf(x[small])
        return tails

    def _cdf(self, x: Array) -> Array:
        return self._source("cdf", x)

    def _density(self, x: Array) -> Array:
        return np.nan_to_num(self._source("pdf", x), posinf=math.inf)

    def _log(self, part: Part, x: Array) -> Array:
        return self._source({"density": "logpdf"}.get(part, f"log{part}"), x)


class FromCdf(FromScipy):
    """A continuous distribution whose class defines its cdf, but no density."""

    _known_to: float

    def __init__(self, source: Source, ends: tuple[float, float], name: str) -> None:
        cdf, sf = partial(source, "cdf"), partial(source, "sf")
        spread, far, known_to = differentiated(cdf, sf, _quantile_marks([source]), ends)
        self._set(_source=source, _ends=ends, atoms=NO_ATOMS, spread=spread, far=far, name=name)
        self._set(_known_to=known_to)

    def _stated_mean(self) -> float:
        return math.nan  # SciPy would integrate numerically, and less well

    def _summed_moment(self, k: int) -> float:
        moment = super()._summed_moment(k)
        if self._known_to < math.inf:
            extrapolated = self.moments_beyond(self._known_to, k)[k]
            relative_error = _EXTRAPOLATION_ERROR if self.far.rate else 1
            if extrapolated * relative_error >= PROMISED * moment:
                warn(
                    f"the moment of order {k} of {self.name} rests on its tail beyond {self._known_to:.3g}, "
                    "which a cdf alone does not show and which is extrapolated; define _pdf or _sf as well"
                )
        return moment


class Stepped(FromScipy):
    """A discrete distribution of SciPy's, moved by `shift`.

    Beyond the first 131,072 values the steps are too fine to matter, and a density stands for them.
    """

    def __init__(self, source: Source, shift: float, ends: tuple[float, float], name: str) -> None:
        self._set(_source=source, _shift=shift, _ends=ends, name=name, spread=None, far=FarTail())
        family: Any = getattr(source.law, "dist", None)
        if hasattr(family, "xk"):  # any values, each with its chance
            points, masses = np.asarray(family.xk, np.float64), np.asarray(family.pk, np.float64)
            masses = masses / masses.sum()
            if never := float(masses[points == math.inf].sum()):
                self._set(far=FarTail(never, power=0.0, rate=0.0))
        else:
            points, masses = self._whole_numbers()
        kept = (masses > 0) & (points < math.inf)
        self._set(atoms=Atoms(np.maximum(points[kept] + shift, 0), masses[kept]))

    def _whole_numbers(self) -> tuple[Array, Array]:
        source = self._source
        first, last = source("support")
        if source.finite("pmf", first + np.arange(2.0)).max() < 1e-300:
            first = max(first, float(source("ppf", 1e-30)) - _FIRST_ATOMS)
        for count in _FIRST_ATOMS, _MOST_ATOMS:
            points = np.arange(first, min(first + count, last + 1))
            masses = source.finite("pmf", points)
            if points[-1] == last:
                return points, masses
            if masses[-1] < 1e-290 and masses.sum() > 1 - _GOOD_MASS:
                mode, seen = masses.argmax(), np.flatnonzero(masses > 1e-290)[-1]
                at = mode + (seen - mode) // np.array([4, 2, 1])
                self._set(far=tail_through(points[at] + 1, masses[at]) if seen > mode + 8 else FarTail())
                return points, masses
        self._spread_beyond(points[-1], last)
        return points, masses

    def _spread_beyond(self, listed: float, last: float) -> None:
        def density(x: Array) -> Array:
            """The cubic through four neighbouring masses."""
            values = x - self._shift
            base = np.minimum(np.floor(values) - 1, last - 3)
            u = np.where(values < 2.0**50, values - base, 1)
            a, b, c, d = (self._source.finite("pmf", base + j) for j in range(4))
            first, second, third = b - a, c - 2 * b + a, d - 3 * c + 3 * b - a  # Newton's differences
            return np.asarray(a + u * (first + (u - 1) / 2 * (second + (u - 2) / 3 * third)))

        start = listed + 0.5 + self._shift
        if last < math.inf:
            spread, far = resolve(density, np.geomspace(start, last + 0.5 + self._shift, 64), 1e-9), FarTail()
        else:
            edges, far = outwards(density, start)
            spread = resolve(density, np.union1d(edges, 2 * start), 1e-9)
            far = far if far.mass else far_shape(density, spread)
        self._set(spread=spread, far=far)

    def _stated_mean(self) -> float:
        return super()._stated_mean() + self._shift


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
def from_scipy(given: Any, role: str) -> PH | GeneralDistribution:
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
