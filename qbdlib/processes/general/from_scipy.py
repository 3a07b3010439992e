"""Conversion of a scipy.stats distribution, continuous or discrete, to a `GeneralDistribution` or a PH.

Both of SciPy's interfaces are accepted: frozen distributions, and the newer classes such as `Uniform`.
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
from qbdlib.distributions.base import FunctionName
from qbdlib.distributions.mixed import NO_ATOMS, Atoms
from qbdlib.distributions.piecewise_polynomial import interpolate_adaptively
from qbdlib.errors import InvalidModelError, warn
from qbdlib.numerics.tolerances import (
    GENERAL_WARNING_LEVEL,
    INTEGRAL_WARNING_LEVEL,
    REJECTION_LEVEL,
    UNDERFLOW_THRESHOLD,
)
from qbdlib.processes.constructors import erlang
from qbdlib.processes.general.density import (
    density_from_cdf,
    fit_far_tail,
    fit_tail,
    piecewise_density,
    scan_tail,
)
from qbdlib.processes.general.distribution import Constant, FarTail, GeneralDistribution
from qbdlib.processes.ph import PH

_NEWER_NAMES = {"sf": "ccdf", "logsf": "logccdf", "ppf": "icdf", "isf": "iccdf"}
_GENERIC_CLASSES = "rv_continuous", "rv_discrete", "rv_generic"
_WARNINGS_LOCK = threading.RLock()
_MAX_ATOMS = 2**17
_INITIAL_ATOMS = 2**10
_QUANTILE_LEVELS = np.array([0.001, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999])
# Relative to the largest quantile. Smaller ones are raised to this, so that all are positive.
_MIN_RELATIVE_QUANTILE = 1e-30
# Below this, the survival function is integrated from the density instead of taken from SciPy.
_SMALL_TAIL = 1e-3
# For sampling, the inverse cdf is interpolated linearly between this many points of each panel.
_SAMPLING_POINTS_PER_PANEL = 256
# The assumed relative error of an extrapolated light tail. For a heavy tail it is 1.
_EXTRAPOLATION_ERROR = 0.01


@contextmanager
def suppressed_warnings() -> Iterator[None]:
    """Suppress SciPy's warnings about integrals in the far tail, whose results this module checks itself.

    Warning filters are shared by all threads. So this holds a lock, and is used only while a distribution is
    being converted.
    """
    with _WARNINGS_LOCK, warnings.catch_warnings(action="ignore"):
        yield


class ScipyAdapter:
    """A SciPy distribution of either interface, called by the method names of the frozen distributions.

    It can be pickled, although some of the newer classes cannot.
    """

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self._is_newer = hasattr(distribution, "ccdf")

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(self.distribution),)

    def __call__(self, method: str, *arguments: Any) -> Array:
        name = _NEWER_NAMES.get(method, method) if self._is_newer else method
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self.distribution, name)(*arguments), dtype=np.float64)

    def lacks(self, *methods: str) -> bool:
        """Whether the class defines none of these methods, so that SciPy uses a generic numerical one."""
        if self._is_newer:
            return False
        ancestors = type(self.distribution.dist).__mro__
        classes = [kind for kind in ancestors if kind.__name__ not in _GENERIC_CLASSES]
        return not any(f"_{method}" in vars(kind) for kind in classes for method in methods)

    def finite(self, method: str, x: Array) -> Array:
        """The pdf or pmf at x, with 0 wherever SciPy's formula overflows or gives an invalid value."""
        try:
            values = self(method, x)
        except OverflowError:
            halves = np.array_split(x, 2)
            return np.concatenate([self.finite(method, half) for half in halves]) if len(x) > 1 else 0 * x
        return np.asarray(np.where(np.isfinite(values) & (values > 0), values, 0.0))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        if self._is_newer:
            drawn = self.distribution.sample(count, rng=rng)
        else:
            drawn = self.distribution.rvs(count, random_state=rng)
        return np.asarray(drawn, dtype=np.float64)


def _unpickled(stored: bytes) -> ScipyAdapter:
    import pickle

    return ScipyAdapter(pickle.loads(stored))


class FromScipy(GeneralDistribution):
    """The base class of the general distributions that are built from a SciPy distribution."""

    _source: ScipyAdapter
    _support_ends: tuple[float, float]
    _shift = 0.0

    def _support_min(self) -> float:
        return self._support_ends[0]

    def _support_max(self) -> float:
        return self._support_ends[1]

    def normalize(self, role: str) -> None:
        """Rescale the total probability to 1. Warn or raise if it is off by more than rounding."""
        total = float(self.moments_beyond(-1, 0)[0])
        found = f"{role} is {self.name}, whose probability adds up to {total:.12g}"
        if not abs(total - 1) <= REJECTION_LEVEL:
            raise InvalidModelError(f"{found}, not 1; its density or its masses cannot be right")
        if abs(total - 1) > INTEGRAL_WARNING_LEVEL:
            warn(f"{found}; results may be off by as much, or more")
        self._set(
            atoms=Atoms(self.atoms.points, self.atoms.masses / total),
            spread=self.spread and self.spread.scaled(1 / total),
            far=self.far._replace(mass=self.far.mass / total),
        )

    @cached_property
    def _mean(self) -> float:
        """SciPy's mean if quadrature confirms it, since a closed form is more accurate; else the integral."""
        summed = self._moment_by_quadrature(1)
        if summed == math.inf:
            return summed
        with suppressed_warnings():
            stated = self._scipy_mean()
        return stated if math.isclose(stated, summed, rel_tol=1e-12) else summed

    def _scipy_mean(self) -> float:
        return float(self._source("mean"))

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        """Sample with SciPy, or from the tabulated cdf where SciPy would solve an equation for each value."""
        if not self._source.lacks("rvs", "ppf"):
            return np.maximum(self._source.draw(count, rng) + self._shift, 0)
        uniforms = rng.random(count)
        on_atoms = np.cumsum(self.atoms.masses)
        if self.spread is None:
            return np.asarray(self.atoms.points[np.searchsorted(on_atoms[:-1], uniforms)])
        edges = self.spread.edges
        grid = np.linspace(edges[:-1], edges[1:], _SAMPLING_POINTS_PER_PANEL, axis=1).ravel()
        cdf = GeneralDistribution._cdf(self, grid)  # noqa: SLF001
        values = np.interp(uniforms, np.maximum.accumulate(cdf), grid)
        if len(on_atoms):
            listed = uniforms < on_atoms[-1]
            values[listed] = self.atoms.points[np.searchsorted(on_atoms, uniforms[listed])]
        return np.asarray(values)


def _guide_quantiles(sources: list[ScipyAdapter]) -> Array:
    """A few increasing, positive quantiles, which locate the bulk of the probability."""
    quantiles = np.concatenate([source("ppf", _QUANTILE_LEVELS) for source in sources])
    smallest = _MIN_RELATIVE_QUANTILE * np.nanmax(quantiles)
    return np.sort(np.maximum(quantiles[np.isfinite(quantiles)], smallest))


class FromPdf(FromScipy):
    """A continuous SciPy distribution whose class defines its density."""

    def __init__(self, source: ScipyAdapter, ends: tuple[float, float], name: str) -> None:
        def density(x: Array) -> Array:
            return source.finite("pdf", x)

        low, high = ends
        parts = [ScipyAdapter(part) for part in getattr(source.distribution, "components", [])]
        components = [FromPdf(part, tuple(part("support").tolist()), name) for part in parts]  # of a mixture
        quantiles = _guide_quantiles(parts or [source])
        if high == math.inf:
            octaves, far = scan_tail(density, quantiles[-1])
        else:
            octaves, far = np.array([high]), FarTail()
        between = quantiles[0] * 2.0 ** np.arange(math.log2(octaves[-1] / quantiles[0]))
        between = between[(between < quantiles[-1]) | (high < math.inf)]
        breakpoints = [component.breakpoints(octaves[-1]) for component in components]
        candidates = np.concatenate([[low], quantiles, between, octaves, *breakpoints])
        edges = np.unique(np.clip(candidates, low, high))
        piecewise = piecewise_density(density, lambda x: source("cdf", x), edges, far.mass, high)
        if components and not far.mass:
            far = FarTail(rate=min(component.far.rate for component in components))
        elif high == math.inf and not far.mass and piecewise.total > 0:
            far = fit_far_tail(density, piecewise)
        self._set(_source=source, _support_ends=ends, atoms=NO_ATOMS, spread=piecewise, far=far, name=name)

    def _sf(self, x: Array) -> Array:
        """Some of SciPy's survival functions are 1 - cdf, so small values come from the density."""
        tails = np.array(self._source("sf", x))
        small = ~(tails > _SMALL_TAIL)
        tails[small] = super()._sf(x[small])
        return tails

    def _cdf(self, x: Array) -> Array:
        return self._source("cdf", x)

    def _density(self, x: Array) -> Array:
        return np.nan_to_num(self._source("pdf", x), posinf=math.inf)

    def _log(self, part: FunctionName, x: Array) -> Array:
        return self._source({"density": "logpdf"}.get(part, f"log{part}"), x)


class FromCdf(FromScipy):
    """A continuous distribution whose class defines its cdf, but no density."""

    _extrapolated_from: float

    def __init__(self, source: ScipyAdapter, ends: tuple[float, float], name: str) -> None:
        cdf, sf = partial(source, "cdf"), partial(source, "sf")
        density, far, extrapolated_from = density_from_cdf(cdf, sf, _guide_quantiles([source]), ends)
        self._set(_source=source, _support_ends=ends, atoms=NO_ATOMS, spread=density, far=far, name=name)
        self._set(_extrapolated_from=extrapolated_from)

    def _scipy_mean(self) -> float:
        return math.nan  # SciPy would integrate numerically, and less accurately

    def _moment_by_quadrature(self, k: int) -> float:
        moment = super()._moment_by_quadrature(k)
        if self._extrapolated_from < math.inf:
            extrapolated = self.moments_beyond(self._extrapolated_from, k)[k]
            relative_error = _EXTRAPOLATION_ERROR if self.far.rate else 1
            if extrapolated * relative_error >= GENERAL_WARNING_LEVEL * moment:
                warn(
                    f"the moment of order {k} of {self.name} rests on its tail beyond "
                    f"{self._extrapolated_from:.3g}, which a cdf alone does not show and which is "
                    "extrapolated; define _pdf or _sf as well"
                )
        return moment


class FromPmf(FromScipy):
    """A discrete SciPy distribution, shifted by `shift`.

    Beyond the first 131,072 values the spacing is relatively too fine to matter, and a density replaces the
    atoms.
    """

    def __init__(self, source: ScipyAdapter, shift: float, ends: tuple[float, float], name: str) -> None:
        self._set(_source=source, _shift=shift, _support_ends=ends, name=name, spread=None, far=FarTail())
        family: Any = getattr(source.distribution, "dist", None)
        if hasattr(family, "xk"):  # an explicit table of values and probabilities
            points, masses = np.asarray(family.xk, np.float64), np.asarray(family.pk, np.float64)
            masses = masses / masses.sum()
            if infinite_mass := float(masses[points == math.inf].sum()):
                self._set(far=FarTail(infinite_mass, power=0.0, rate=0.0))
        else:
            points, masses = self._integer_atoms()
        kept = (masses > 0) & (points < math.inf)
        self._set(atoms=Atoms(np.maximum(points[kept] + shift, 0), masses[kept]))

    def _integer_atoms(self) -> tuple[Array, Array]:
        """The points and masses of an integer-valued distribution. This also sets the tail beyond them."""
        source = self._source
        first, last = source("support")
        if source.finite("pmf", first + np.arange(2.0)).max() < 1e-300:
            first = max(first, float(source("ppf", 1e-30)) - _INITIAL_ATOMS)
        for count in _INITIAL_ATOMS, _MAX_ATOMS:
            points = np.arange(first, min(first + count, last + 1))
            masses = source.finite("pmf", points)
            if points[-1] == last:
                return points, masses
            if masses[-1] < 1e-290 and masses.sum() > 1 - INTEGRAL_WARNING_LEVEL:
                mode, seen = masses.argmax(), np.flatnonzero(masses > 1e-290)[-1]
                at = mode + (seen - mode) // np.array([4, 2, 1])
                self._set(far=fit_tail(points[at] + 1, masses[at]) if seen > mode + 8 else FarTail())
                return points, masses
        self._set_continuous_tail(points[-1], last)
        return points, masses

    def _set_continuous_tail(self, listed: float, last: float) -> None:
        """Represent the masses above `listed` by a density that interpolates them."""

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
            end = last + 0.5 + self._shift
            piecewise = interpolate_adaptively(density, np.geomspace(start, end, 64), 1e-9)
            far = FarTail()
        else:
            edges, far = scan_tail(density, start)
            piecewise = interpolate_adaptively(density, np.union1d(edges, 2 * start), 1e-9)
            far = far if far.mass else fit_far_tail(density, piecewise)
        self._set(spread=piecewise, far=far)

    def _scipy_mean(self) -> float:
        return super()._scipy_mean() + self._shift


# An Erlang distribution of higher order is faster to solve as a general distribution.
_MAX_ERLANG_PHASES = 1000
# A support that starts below 0 by less than this, relative to the 0.9 quantile, does so by rounding.
_NEGATIVE_SUPPORT_TOLERANCE = 1e-13


def _scipy_class_names(given: Any) -> set[str]:
    """The names of the object's classes that come from scipy.stats, found without importing it."""
    return {kind.__name__ for kind in type(given).__mro__ if kind.__module__.startswith("scipy.stats")}


def _format_parameter(parameter: Any) -> str:
    return "..." if np.ndim(parameter) else f"{parameter:.6g}"


def _name_of(frozen: Any) -> str:
    if hasattr(frozen, "ccdf"):
        text = " ".join(str(frozen).split())
        return text if len(text) <= 60 else type(frozen).__name__
    kinds = _scipy_class_names(frozen.dist)
    family = "rv_histogram" if "rv_histogram" in kinds else "rv_discrete" if "rv_sample" in kinds else None
    given = [
        *map(_format_parameter, frozen.args),
        *(f"{key}={_format_parameter(value)}" for key, value in frozen.kwds.items()),
    ]
    unnamed = type(frozen.dist).__name__ if frozen.dist.name == "Distribution" else None
    return f"{family or unnamed or frozen.dist.name}({', '.join(given)})"


def _frozen(given: Any, role: str) -> Any:
    """The frozen distribution, which must have exactly one valid set of parameters."""
    if "rv_generic" in _scipy_class_names(given):
        if given.numargs:
            raise InvalidModelError(
                f"{role} is the family scipy.stats.{given.name}, not one distribution; give it its "
                f"parameters, as in {given.name}({given.shapes})"
            )
        given = given()
    low, high = ScipyAdapter(given)("support")
    if low.ndim:
        raise InvalidModelError(
            f"{role} has arrays as parameters, so it is {low.size} distributions; give one"
        )
    if not low <= high:
        raise InvalidModelError(f"{role} is {_name_of(given)}, whose parameters SciPy does not accept")
    return given


def _unshifted(frozen: Any) -> tuple[Any, float]:
    """A discrete distribution without its `loc`, and that `loc`.

    SciPy subtracts `loc` with rounding error, which can move a point off the integers and lose its mass.
    """
    if hasattr(frozen, "ccdf"):
        return frozen, 0.0
    count, keywords = frozen.dist.numargs, dict(frozen.kwds)
    shift = keywords.pop("loc", frozen.args[count] if len(frozen.args) > count else 0.0)
    return frozen.dist(*frozen.args[:count], **keywords), float(shift)


def _as_erlang(source: ScipyAdapter, distribution: FromPdf) -> PH | None:
    """The Erlang distribution with the same density, whatever the SciPy family; None if there is none."""
    mean, scv = distribution.mean(), distribution.scv
    if not 1 / (_MAX_ERLANG_PHASES + 0.5) < scv < 1.5:
        return None
    k = round(1 / scv)
    x = np.geomspace(0.01, 1 + 30 / k**0.5 + 300 / k, 40) * k
    logs = math.log(k / mean) + (k - 1) * np.log(x) - x - math.lgamma(k)
    density = source.finite("pdf", x * mean / k)
    return erlang(k, k / mean) if np.allclose(density, np.exp(logs), rtol=1e-9, atol=1e-250) else None


def _can_be_negative(source: ScipyAdapter, low: float) -> bool:
    """Whether negative values have positive probability, other than by the rounding of loc and scale."""
    with suppressed_warnings():
        if source("logcdf", -UNDERFLOW_THRESHOLD) == -math.inf:
            return False
        return not -low <= _NEGATIVE_SUPPORT_TOLERANCE * source("ppf", 0.9)


@watched("reading a distribution")
def from_scipy(given: Any, role: str) -> PH | GeneralDistribution:
    """Convert a SciPy distribution; to a PH if it is exponential or Erlang. Errors call it by its `role`."""
    frozen = _frozen(given, role)
    source, name = ScipyAdapter(frozen), _name_of(frozen)
    low, high = source("support").tolist()
    if low < 0 and _can_be_negative(source, low):
        raise InvalidModelError(
            f"{role} is {name}, which can be negative: its support begins at {low:g}. A time cannot; "
            "truncate it at 0, as scipy.stats.truncnorm does, or take gamma or lognorm"
        )
    low = max(low, 0.0)
    converted: FromScipy
    with suppressed_warnings():
        if _scipy_class_names(frozen) & {"rv_discrete_frozen", "DiscreteDistribution"}:
            plain, shift = _unshifted(frozen)
            converted = FromPmf(ScipyAdapter(plain), shift, (low, high), name)
        else:
            converted = (FromCdf if source.lacks("pdf", "logpdf") else FromPdf)(source, (low, high), name)
    if converted.spread is None and not len(converted.atoms.points):
        advice = "give a finite time"
        if role == "patience":
            advice = "for customers who never abandon, leave it out"
        raise InvalidModelError(f"{role} is {name}, which is always infinite; {advice}")
    converted.normalize(role)
    if converted.spread is None and len(converted.atoms.points) == 1 and not converted.mass_at_infinity:
        if converted.far_tail_start == 0:
            raise InvalidModelError(f"{role} is {name}, which is always 0; give a time that can be positive")
        return Constant(converted.far_tail_start)
    if isinstance(converted, FromPdf) and (low, high) == (0, math.inf) and converted.far.rate:
        return _as_erlang(source, converted) or converted
    return converted


def convert_if_scipy(given: Any, role: str) -> Any:
    """The result of `from_scipy` for a SciPy distribution, and any other object unchanged."""
    is_scipy = bool(_scipy_class_names(given)) and hasattr(given, "support")
    return from_scipy(given, role) if is_scipy else given
