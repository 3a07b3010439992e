"""The base class of every distribution, with the methods of a frozen scipy.stats distribution on [0, inf)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import EPS, Array, as_count, as_floats, as_probabilities, is_masked, require_memory
from qbdlib._progress import counted, watched
from qbdlib.distributions.expectation import expectation
from qbdlib.distributions.laplace_transform import (
    Numbers,
    as_transform_arguments,
    lst_by_quadrature,
    lst_by_summation,
)
from qbdlib.distributions.operators import Arithmetic
from qbdlib.distributions.quantiles import DistributionFunctions, quantiles
from qbdlib.errors import ConvergenceError, InvalidModelError, UndefinedError, UnsupportedOperationError, warn
from qbdlib.numerics.tolerances import ACCURACY_FLOOR, CANCELLATION_LEVEL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | np.random.RandomState | None
Size: TypeAlias = int | tuple[int, ...] | None
FunctionName: TypeAlias = Literal["cdf", "density", "sf"]
"""Which function of a distribution is meant: the cdf, the density (or pmf), or the survival function."""

# Below this SCV, central moments found from raw ones lose four digits or more.
_MIN_SCV_FOR_RAW_MOMENTS = Fraction(1, 100)
# Keywords of `expect` in scipy.stats that only control its numerical method.
_SCIPY_SETTINGS = {"epsabs", "epsrel", "limit", "points", "maxcount", "tolerance", "chunksize"}


def log(values: ArrayLike) -> Array:
    """The natural logarithm, which is -inf at 0 without a warning."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values))


def as_generator(random_state: Seed) -> np.random.Generator:
    """A NumPy generator from a seed. As in scipy.stats, None uses the global state of `np.random.seed`."""
    if random_state is None:
        random_state = int.from_bytes(np.random.bytes(16))  # noqa: NPY002
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise InvalidModelError(
            f"the seed must be a non-negative whole number or a NumPy generator; got {random_state!r}"
        ) from None


@watched("sampling")
def sample(draw: Callable[[int, np.random.Generator], Array], size: Size, seed: Seed, integers: bool) -> Any:
    """Random values from `draw`, shaped by `size` as in scipy.stats. `integers` converts them to int64."""
    shape = () if size is None else tuple(as_count(n, "size", 0) for n in np.atleast_1d(size).tolist())
    count = math.prod(shape)
    require_memory(40 * count, f"a sample of {count:,} values", "draw fewer at a time")
    values = draw(count, as_generator(seed)).reshape(shape)
    shaped = values.astype(np.int64) if integers else values
    return shaped.item() if size is None else shaped


def as_points(x: ArrayLike) -> Array:
    """The points at which a distribution is evaluated, as floats. Infinities are allowed, but NaN is not."""
    points = as_floats(x, "x", text=True)
    if np.isnan(points).any():
        raise InvalidModelError("x holds NaN, which is not a number")
    return points


def one_of_synonyms(**synonyms: Any) -> tuple[Any, str]:
    """The value and the name of an argument that has two synonyms, exactly one of which must be given."""
    given = [(value, name) for name, value in synonyms.items() if value is not None]
    if len(given) != 1:
        raise InvalidModelError(f"give exactly one of {' and '.join(synonyms)}, which are synonyms")
    return given[0]


def as_order(order: int | None, k: int | None) -> int:
    """The order of a moment, given either as `order` (SciPy's name) or as `k`."""
    return as_count(*one_of_synonyms(order=order, k=k), minimum=0)


def require_settings(settings: dict[str, Any]) -> None:
    """Reject any keyword of `expect` other than SciPy's numerical settings, which can safely be ignored."""
    if unknown := sorted(settings.keys() - _SCIPY_SETTINGS):
        raise UnsupportedOperationError(
            f"expect takes no {unknown[0]}; it takes func, lb, ub and conditional, and ignores SciPy's "
            f"{', '.join(sorted(_SCIPY_SETTINGS))}"
        )


def as_float(value: Fraction) -> float:
    """The nearest float, or inf on overflow."""
    try:
        return float(value)
    except OverflowError:
        return math.inf


def as_bounds(lb: float | None, ub: float | None) -> tuple[float, float]:
    """The limits of integration of an expectation, validated."""
    low = as_floats(-math.inf if lb is None else lb, "lb")
    high = as_floats(math.inf if ub is None else ub, "ub")
    if low.ndim or high.ndim or not low <= high:
        raise InvalidModelError(f"lb and ub must be two numbers with lb <= ub; got {lb!r:.40} and {ub!r:.40}")
    return float(low), float(high)


def chosen_stats(
    moments: str, mean: Callable[[], Any], var: Callable[[], Any], standardised: Callable[[int], Any]
) -> Any:
    """The statistics that `moments` names, in the order of scipy.stats: one value, or a tuple of several."""
    skewness, kurtosis = partial(standardised, 3), partial(standardised, 4)
    known: dict[str, Callable[[], Any]] = {"m": mean, "v": var, "s": skewness, "k": kurtosis}
    if not isinstance(moments, str) or not moments or not set(moments) <= set(known):
        raise InvalidModelError(f'moments must be made of the letters "mvsk"; got {moments!r:.60}')
    values = tuple(find() for letter, find in known.items() if letter in moments)
    return values[0] if len(values) == 1 else values


def _fraction_sqrt(value: Fraction) -> Fraction:
    """The square root of a fraction, with a power of four factored out to avoid overflow and underflow."""
    digits = value.numerator.bit_length() - value.denominator.bit_length()
    unit = Fraction(2) ** (digits // 2)
    return unit * Fraction(math.sqrt(value / unit**2))


class Distribution(Arithmetic, ABC):
    """A probability distribution on [0, inf), with the interface of scipy.stats.

    A subclass implements `_sf`, `_cdf` and `_density` at finite points x >= 0, and `exact_moment`. It
    implements `_log` to give the logarithms of values that underflow. Where the defaults do not hold, it also
    overrides `_support_min`, `_support_max`, `_accuracy_floor`, `_min_accurate_value` and
    `_moments_about_mean`.
    """

    discrete = False
    _effective_max: float = math.inf
    """Beyond this point every probability is 0, or too small for floating point."""
    _has_costly_tail = False
    """Whether the far tail takes much longer to evaluate than the bulk."""

    @abstractmethod
    def _sf(self, x: Array) -> Array: ...

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _density(self, x: Array) -> Array: ...

    @abstractmethod
    def exact_moment(self, k: int) -> Fraction: ...

    def _support_min(self) -> float:
        """The lower end of the support."""
        return 0

    def _support_max(self) -> float:
        """The upper end of the support."""
        return math.inf

    def _checked_support_max(self) -> float:
        """As `_support_max`, but an error if a pickle from an earlier release does not determine it."""
        return self._support_max()

    def _typical_value(self) -> float:
        """A finite value of typical magnitude, from which a search starts."""
        return self.mean()

    def _accuracy_floor(self) -> float:
        """The probability below which digits may have been lost to underflow or truncation."""
        return ACCURACY_FLOOR

    def _min_accurate_value(self, part: FunctionName, x: Array) -> Array | float:
        """The threshold above which a directly computed value is accurate enough to take its logarithm."""
        if part == "density" and not self.discrete and self._typical_value() > 0:
            return max(self._accuracy_floor() / self._typical_value(), 1e-300)
        return self._accuracy_floor()

    def _log(self, part: FunctionName, x: Array) -> Array:
        """The logarithm, at points of the support where the directly computed value is too small."""
        raise ConvergenceError(f"the {part} at {x[0]:.6g} is too small for its logarithm to be found")

    def _moments_about_mean(self) -> list[Fraction] | None:
        """The moments of orders 0 to 4 about a point near the mean; None if only raw ones are known."""
        return None

    def _tail_transform(self, s: Numbers) -> Numbers | None:
        """The integral (for a count, the sum) of exp(-s t) P(X > t); None if it has no closed form."""
        return None

    def _abscissa(self) -> float:
        """A rate r such that E exp(r' X) is known to be infinite for every r' > r; inf if none is known."""
        return math.inf

    def _evaluate(self, part: FunctionName, x: ArrayLike, logarithm: bool = False) -> Any:
        """The cdf, density or survival function, or its logarithm, at any real points, masked or not."""
        if is_masked(x):
            mask = np.ma.getmaskarray(np.ma.asarray(x))
            return np.ma.array(self._evaluate(part, np.ma.filled(x, -1), logarithm), mask=mask)
        given = as_points(x)
        points = np.floor(given) if self.discrete else given
        values = np.where(points < 0, float(part == "sf"), float(part == "cdf"))
        inside = (points >= 0) & (points < math.inf)
        if part == "density":
            inside &= points == given
        if logarithm:
            values = log(values)
        if inside.any():
            evaluate = self._log_values if logarithm else self._values
            values[inside] = evaluate(part, points[inside])
        return float(values) if values.ndim == 0 else values

    def _values(self, part: FunctionName, x: Array) -> Array:
        """The cdf, density or survival function at finite points x >= 0, clipped to its valid range."""
        values = np.full(len(x), float(part == "cdf"))
        in_range = x <= self._effective_max
        if in_range.any():
            evaluate = {"cdf": self._cdf, "density": self._density, "sf": self._sf}[part]
            upper_bound = math.inf if part == "density" and not self.discrete else 1
            values[in_range] = np.clip(evaluate(x[in_range]), 0, upper_bound)
        return values

    def _log_values(self, part: FunctionName, x: Array) -> Array:
        """The logarithm of `_values`: from the complement near 1, and from `_log` for tiny values."""
        values = self._values(part, x)
        logs = log(values)
        if part != "density" and (likely := values > 0.5).any():
            complement = self._values("sf" if part == "cdf" else "cdf", x[likely])
            logs[likely] = np.log1p(0 - complement)
        inaccurate = ~(values > self._min_accurate_value(part, x))
        if inaccurate.any():
            logs[inaccurate] = -math.inf
            if part != "sf":
                inaccurate &= x >= self._support_min()
            if part != "cdf":
                end = self._checked_support_max()
                inaccurate &= x <= end if part == "density" and self.discrete else x < end
            if inaccurate.any():
                logs[inaccurate] = self._log(part, x[inaccurate])
        return logs

    @overload
    def cdf(self, x: float) -> float: ...
    @overload
    def cdf(self, x: ArrayLike) -> Any: ...
    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x), at a number or at each entry of an array.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.exponential(1).cdf(1), 6)  # 1 - 1/e
        0.632121
        """
        return self._evaluate("cdf", x)

    @overload
    def sf(self, x: float) -> float: ...
    @overload
    def sf(self, x: ArrayLike) -> Any: ...
    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), computed directly rather than as 1 - cdf, so that small values are accurate.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.DPH(1, 0.5).sf([1, 2, 3]).tolist()
        [0.5, 0.25, 0.125]
        """
        return self._evaluate("sf", x)

    def logcdf(self, x: ArrayLike) -> Any:
        """The logarithm of `cdf`. It is finite where `cdf` underflows, and accurate where `cdf` is near 1.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.erlang(2, 1).logcdf(1e-200), 4)  # log(x^2 / 2)
        -921.7272
        """
        return self._evaluate("cdf", x, logarithm=True)

    def logsf(self, x: ArrayLike) -> Any:
        """The logarithm of `sf`. It is finite where `sf` underflows, and accurate where `sf` is near 1.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.exponential(1).logsf(1e4), 6)
        -10000.0
        """
        return self._evaluate("sf", x, logarithm=True)

    def ppf(self, q: ArrayLike) -> Any:
        """The smallest x >= 0 with P(X <= x) >= q.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.exponential(1).ppf(0.9), 6)  # log 10
        2.302585
        """
        levels = as_probabilities(q, "q")
        return self._quantiles(levels, 1 - levels)

    def isf(self, q: ArrayLike) -> Any:
        """The smallest x >= 0 with P(X > x) <= q.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.exponential(1).isf(1e-100), 4)  # 100 log 10
        230.2585
        """
        levels = as_probabilities(q, "q")
        return self._quantiles(1 - levels, levels)

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The two quantiles with probability (1 - `confidence`) / 2 in each tail; at 1, the `support`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> [round(end, 6) for end in qbd.exponential(1).interval(0.5)]  # log(4/3) and log 4
        [0.287682, 1.386294]
        """
        outside = (1 - as_probabilities(confidence, "confidence")) / 2
        low = self.ppf(outside)
        if (outside == 0).any():
            low = np.maximum(low, self._support_min())
        return float(low) if outside.ndim == 0 else low, self.isf(outside)

    def _quantiles(self, below: Array, above: Array) -> Any:
        """The quantiles at the levels `below` = 1 - `above`."""
        inside = np.asarray(above > 0)
        result = np.full(inside.shape, 0.0 if inside.all() else float(self._support_max()))
        functions = DistributionFunctions(
            self.cdf, self.sf, self._density, self._typical_value, self.discrete
        )
        result[inside] = quantiles(functions, np.asarray(below)[inside], np.asarray(above)[inside])
        return float(result) if result.ndim == 0 else result

    @watched("finding a moment")
    def moment(self, order: int | None = None, *, k: int | None = None) -> float:
        """E[X^order]; inf if it is too large for floating point. `k` is another name for `order`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.exponential(1).moment(4)  # 4!
        24.0
        """
        power = as_order(order, k)
        return self._raw_moment(power) if power else 1.0

    def _raw_moment(self, k: int) -> float:
        return as_float(self.exact_moment(k))

    def mean(self) -> float:
        """E[X].

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.erlang(3, 2).mean()
        1.5
        """
        return self.moment(1)

    def _variance(self) -> Fraction:
        return self.exact_moment(2) - self.exact_moment(1) ** 2

    @watched("finding a moment")
    def var(self) -> float:
        """The variance.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.erlang(3, 2).var()
        0.75
        """
        return max(as_float(self._variance()), 0.0)

    @watched("finding a moment")
    def std(self) -> float:
        """The standard deviation.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.erlang(4, 2).std()
        1.0
        """
        return as_float(_fraction_sqrt(max(self._variance(), Fraction(0))))

    @property
    def scv(self) -> float:
        """The squared coefficient of variation: the variance over the squared mean.

        It is inf if the variance is infinite, and undefined for a variable that is always 0.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.erlang(4, 1).scv, 9)
        0.25
        """
        mean = self.mean()
        if mean == 0:
            raise UndefinedError("the mean is 0, so there is no coefficient of variation; use var()")
        variation = self.std() / mean if mean < math.inf else math.inf
        return variation * variation

    @watched("finding a transform")
    def laplace(self, s: ArrayLike) -> Any:
        """The Laplace-Stieltjes transform E exp(-s X).

        Parameters
        ----------
        s : number or array_like
            Real or complex. A negative s gives the moment generating function, and -i t the characteristic
            function. For a count, s = -log z gives the probability generating function.

        Returns
        -------
        float, complex or ndarray
            It is inf where the expectation does not exist: at and left of the dominant singularity.

        Raises
        ------
        ConvergenceError
            If it has no closed form, and depends on a tail too far out to be computed.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.erlang(2, 1).laplace([1, -0.5, -1]).tolist()  # 1 / (1 + s)^2
        [0.25, 4.0, inf]
        """
        if is_masked(s):
            mask = np.ma.getmaskarray(np.ma.asarray(s))
            return np.ma.array(self.laplace(np.ma.filled(s, 0)), mask=mask)
        given = as_transform_arguments(s)
        points = given.ravel()
        values = np.empty_like(points)
        finite = np.isfinite(points)
        values[finite] = self._laplace(points[finite])
        if not finite.all():
            at_minus_infinity = math.inf if self._support_max() > 0 else 1.0
            values[~finite] = np.where(points.real[~finite] > 0, self.cdf(0.0), at_minus_infinity)
        return values.item() if given.ndim == 0 else values.reshape(given.shape)

    def _laplace(self, s: Numbers) -> Numbers:
        """The LST at finite points, from the transform of the tail if there is one.

        Summation or quadrature is used if there is none, and at real points where cancellation is severe.
        """
        if self._effective_max == 0:
            return np.ones_like(s)
        values = np.full_like(s, math.inf)
        pending = s.real >= (-self._abscissa() if (s.real < 0).any() else 0)
        tails = self._tail_transform(s[pending])
        if tails is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                factors = -np.expm1(-s[pending]) if self.discrete else s[pending]
                values[pending] = np.where(np.isfinite(tails), 1 - factors * tails, math.inf)
            pending &= (np.abs(values) < CANCELLATION_LEVEL) & (s.imag == 0)
        for i in counted(np.flatnonzero(pending), "points", int(pending.sum())):
            value = self._laplace_numerically(s[i].item())
            values[i] = value if np.iscomplexobj(s) else value.real
        return values

    def _laplace_numerically(self, s: complex) -> complex:
        if s == 0:
            return 1.0
        if self.discrete:
            pmf = partial(self._values, "density")
            return lst_by_summation(pmf, self.sf, self._accuracy_floor(), self._support_max(), s)
        return lst_by_quadrature(self, self._support_min(), s)

    @watched("finding a moment")
    def stats(self, moments: str = "mv") -> Any:
        """The mean, variance, skewness and excess kurtosis, or some of them.

        Parameters
        ----------
        moments : str
            Any of the letters m, v, s and k. For a constant, s and k are undefined and raise an error.

        Returns
        -------
        float or tuple of float
            In the order m, v, s, k, as in scipy.stats.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> [round(value, 9) for value in qbd.erlang(4, 2).stats("mvsk")]
        [2.0, 1.0, 1.0, 1.5]
        """
        return chosen_stats(moments, self.mean, self.var, self._standardised_cumulant)

    def _is_constant(self) -> bool:
        """Whether the support is one point. The variance cannot tell, since rounding may make it positive."""
        if not self.discrete or self._evaluate("density", round(self.mean())) < 0.5:
            return False
        return self._support_min() == self._support_max()

    def _standardised_cumulant(self, k: int) -> float:
        """The standardized third or fourth cumulant: the skewness or the excess kurtosis."""
        moments = [Fraction(1), *(self.exact_moment(order) for order in range(1, k + 1))]
        if moments[2] < (1 + _MIN_SCV_FOR_RAW_MOMENTS) * moments[1] ** 2:
            moments = self._moments_about_mean() or moments
        centre = moments[1]
        variance = moments[2] - centre**2
        if variance <= 0 or self._is_constant():
            raise InvalidModelError(
                "the variance is 0, or too small for floating point, so there is no skewness or kurtosis; "
                'ask for moments="mv"'
            )
        terms = (math.comb(k, p) * moments[p] * (-centre) ** (k - p) for p in range(k + 1))
        central = sum(terms, Fraction(0))
        unit = _fraction_sqrt(variance) ** k
        error = EPS * as_float(abs(centre) ** k / max(unit, abs(central)))
        if error > 1e-8:
            warn(f"the distribution is so narrow that its skewness or kurtosis may be off by {error:.0e}")
        return as_float(central / unit if k == 3 else central / variance**2 - 3)

    @watched("finding the support")
    def support(self) -> tuple[float, float]:
        """The smallest and the largest possible value, however unlikely they are.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.DPH([1, 0], [[0, 1], [0, 0.5]]).support()
        (2.0, inf)
        """
        return float(self._support_min()), float(self._checked_support_max())

    def median(self) -> float:
        """The quantile at 1/2.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.exponential(1).median(), 6)  # log 2
        0.693147
        """
        return float(self.ppf(0.5))

    @watched("finding an expectation")
    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **settings: Any,
    ) -> float:
        """E[func(X); lb <= X <= ub], an atom at 0 included.

        Parameters
        ----------
        func : callable, optional
            A function of a number or of an array; by default the identity. In the bulk of a continuous
            distribution it is evaluated at relative steps of about 0.1%. Give a narrower window through
            `lb` and `ub`, not as an indicator function.
        lb, ub : float, optional
            The ends of the range, both included.
        conditional : bool
            Whether to divide by the probability of the range, which may be far too small for floating point.
        **settings
            SciPy's numerical settings, such as `epsabs` and `maxcount`. They are ignored.

        Raises
        ------
        ConvergenceError
            If the sum or integral does not converge. An error above 1e-9 of E|func(X)| gives a warning.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> wait = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).solve().waiting_time
        >>> round(wait.expect(lambda t: t <= 0), 9)  # half of the customers do not wait
        0.5
        >>> round(wait.expect(lb=3, conditional=True), 9)  # the memoryless property
        4.0
        """
        require_settings(settings)
        low, high = as_bounds(lb, ub)
        if func is None and low <= 0 and high == math.inf:
            return self.mean()
        return self._expect(func, low, high, conditional)

    def _expect(self, func: Callable[[Any], Any] | None, low: float, high: float, conditional: bool) -> float:
        density, log_density = partial(self._values, "density"), partial(self._log_values, "density")
        function = (lambda x: x) if func is None else func
        floor, bounds = self._accuracy_floor(), (low, high)
        return expectation(
            self, density, log_density, floor, function, bounds, conditional, costly=self._has_costly_tail
        )

    def entropy(self) -> float:
        """The entropy -E log f(X), where f is the `pmf` or the `pdf`; undefined for a time with an atom at 0.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.exponential(1).entropy(), 9)
        1.0
        """
        if not self.discrete and self.cdf(0.0) > 0:
            raise InvalidModelError(
                "a time with an atom at 0 has no differential entropy; for that of its density alone, "
                "take expect(lambda x: -X.logpdf(x), lb=1e-300)"
            )
        return self.expect(lambda x: -log(self._evaluate("density", x)))

    def _draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.asarray(self.ppf(rng.random(count)))

    def rvs(self, size: Size = None, random_state: Seed = None) -> Any:
        """Independent samples: one number, or an array of shape `size`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.erlang(2, 1).rvs((2, 3), random_state=0).shape
        (2, 3)
        """
        return sample(self._draw, size, random_state, self.discrete)

    @watched("plotting")
    def plot(self) -> "Figure":
        """Plot the density or the pmf, and beside it the survival function on a logarithmic scale.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> figure = qbd.erlang(3, 2).plot()
        """
        from qbdlib.display.plots import distribution_figure

        distribution = at_plot_accuracy(self)
        return distribution_figure(distribution, f"{self._title} with mean {self.mean():.4g}", "value")

    @property
    def _title(self) -> str:
        return "Discrete distribution" if self.discrete else "Distribution"

    def _quick_facts(self) -> dict[str, float]:
        """The statistics that can be displayed without a long computation."""
        return {"mean": self.mean()}

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import headline

        return headline(self._title, self._quick_facts())

    def __repr__(self) -> str:
        return f"<distribution with mean {self.mean():.6g}>"


_DistributionT = TypeVar("_DistributionT", bound=Distribution)


def without_fallback(distribution: _DistributionT) -> _DistributionT:
    """A version for plotting, which never starts a second solver for probabilities too small to see."""
    return getattr(distribution, "near", distribution)


def at_plot_accuracy(distribution: _DistributionT) -> _DistributionT:
    """A version that is only as accurate as a plot needs, if there is a faster one."""
    return getattr(distribution, "rough", distribution)


def evaluate_function(
    distribution: Distribution, part: FunctionName, x: Array, logarithm: bool = False
) -> Array:
    """The cdf, density or survival function at x, or its logarithm, through the public methods."""
    name = {"density": "pmf" if distribution.discrete else "pdf"}.get(part, part)
    return np.asarray(getattr(distribution, "log" * logarithm + name)(x))


class Continuous(Distribution):
    """A continuous distribution, which may also have an atom at 0."""

    def pdf(self, x: ArrayLike) -> Any:
        """The density; an atom at 0 is not part of it.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.erlang(2, 1).pdf(1), 6)  # 1/e
        0.367879
        """
        return self._evaluate("density", x)

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of `pdf`. It is finite where the `pdf` underflows.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.exponential(1).logpdf(1e4), 6)
        -10000.0
        """
        return self._evaluate("density", x, logarithm=True)


class Discrete(Distribution):
    """A distribution on the non-negative integers."""

    discrete = True

    def pmf(self, k: ArrayLike | None = None, *, x: ArrayLike | None = None) -> Any:
        """P(X = k). `x` is another name for `k`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> qbd.DPH(1, 0.5).pmf([0, 1, 2]).tolist()
        [0.0, 0.5, 0.25]
        """
        return self._evaluate("density", one_of_synonyms(k=k, x=x)[0])

    def logpmf(self, k: ArrayLike | None = None, *, x: ArrayLike | None = None) -> Any:
        """The logarithm of `pmf`. It is finite where the `pmf` underflows, and -inf where k is impossible.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.DPH(1, 0.5).logpmf(10_000), 4)  # -10,000 log 2
        -6931.4718
        """
        return self._evaluate("density", one_of_synonyms(k=k, x=x)[0], logarithm=True)


class PointMassAtZero(Continuous):
    """A time that is always 0."""

    _effective_max = 0

    def _sf(self, x: Array) -> Array:
        return np.zeros(len(x))

    _density = _sf

    def _cdf(self, x: Array) -> Array:
        return np.ones(len(x))

    def exact_moment(self, k: int) -> Fraction:
        return Fraction(k == 0)

    def _support_max(self) -> float:
        return 0
