"""Steady-state estimates and 95% confidence intervals from one long run, by the method of batch means.

The run is divided into batches, each much longer than the queue's relaxation time, so that the batch sums are
nearly independent. An average of non-negative terms is skewed: a run with few long queues gives both a low
estimate and a small standard error. The ratio of the estimate to the true value is therefore modelled by a
gamma distribution, which extends the interval upwards.

If most terms are 0, the run may have narrowly missed a burst of events. The upper limit therefore allows for
one more burst that lasts one relaxation time, as in the gamma interval of Fay and Feuer (1997). Even an event
that was never observed thus has an upper confidence limit.

References
----------
B. Schmeiser, "Batch size effects in the analysis of simulation output", Operations Research 30 (1982),
556-568.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._base import Public
from qbdlib._checks import Array
from qbdlib._progress import counted, watched
from qbdlib.distributions.base import (
    Seed,
    Size,
    as_bounds,
    as_order,
    as_points,
    chosen_stats,
    log,
    one_of_synonyms,
    require_settings,
    sample,
)
from qbdlib.distributions.expectation import evaluate
from qbdlib.errors import InvalidModelError, UndefinedError
from qbdlib.numerics.tolerances import ZERO_THRESHOLD
from qbdlib.processes.map import as_lags

MAX_BATCHES = 30
_TAIL_PROBABILITY = 0.025  # on each side of a 95% interval
# An estimate with a larger relative error rests on one or two bursts, so the allowance for a missed burst
# sets its upper limit.
_MAX_RELATIVE_ERROR = 0.7
_NORMAL_QUANTILE = 1.959963984540054  # the 97.5% quantile of the standard normal distribution


class Estimate(NamedTuple):
    """A point estimate and its 95% confidence interval. The fields are arrays if the argument was an array.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
    >>> value, low, high = run.utilization
    >>> round(value, 1), low < value < high
    (0.5, True)
    """

    value: Any
    low: Any
    high: Any

    def __float__(self) -> float:
        return float(self.value)


def exact_estimate(value: float) -> Estimate:
    """An estimate with no sampling error, for a value that the model determines."""
    return Estimate(value, value, value)


def _log_estimate(estimate: Estimate) -> Estimate:
    return Estimate(*(log(end) if np.ndim(end) else float(log(end)) for end in estimate))


def _ratio_estimate(numerator: Estimate, denominator: Estimate) -> Estimate:
    """The ratio of two estimates, of which the `denominator` is positive.

    The interval spans all ratios of their confidence limits. It is conservative if the two errors are
    positively correlated.
    """
    ratios = [end / max(divisor, ZERO_THRESHOLD) for end in numerator[1:] for divisor in denominator[1:]]
    return Estimate(numerator.value / denominator.value, min(ratios), max(ratios))


class Batching(NamedTuple):
    """The number of batches in a run, and the queue's relaxation time as a fraction of the run length."""

    batches: int = MAX_BATCHES
    burst_fraction: float = 0.0


@watched("estimating")
def estimate_at_points(estimate: Callable[[float], Estimate], points: Array) -> Estimate:
    """Apply `estimate` to each point, and collect the results in arrays of the shape of `points`."""
    if points.ndim == 0:
        return estimate(float(points))
    rows = [estimate(point) for point in counted(points.ravel().tolist(), "points", points.size)]
    return Estimate(*np.moveaxis(np.reshape(rows, (*points.shape, 3)), -1, 0))


def _gamma_quantile(cv: float, level: float) -> float:
    """A quantile of the gamma distribution with mean 1 and standard deviation `cv`."""
    from scipy.special import gammaincinv

    if cv <= 1e-8:  # the normal approximation is then accurate
        return 1 + math.copysign(_NORMAL_QUANTILE * cv, level - 0.5)
    shape = cv**-2
    return float(gammaincinv(shape, level)) / shape


def _gamma_interval(value: float, error: float, burst: float) -> Estimate:
    """The gamma confidence interval for a non-negative `value` with standard error `error`.

    The upper limit allows for one unobserved burst of events, which would add `burst` to the value.
    """
    if value + burst == 0:
        return exact_estimate(0.0)
    cv_with_burst = math.hypot(error, burst) / (value + burst)
    with_burst = (value + burst) * _gamma_quantile(cv_with_burst, 1 - _TAIL_PROBABILITY)
    relative_error = error / value if value else 0.0
    low = value * _gamma_quantile(relative_error, _TAIL_PROBABILITY)
    high = value / _gamma_quantile(min(relative_error, _MAX_RELATIVE_ERROR), _TAIL_PROBABILITY)
    return Estimate(value, low, max(high, with_burst))


class Observed(Public):
    """The successive observations of one quantity, weighted by their durations or equally.

    The model confines them to the range from 0 to `largest`, and `whole` says whether they are integers.
    `typical` is the size of a positive observation, which is used if the run has few or none.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
    >>> round(run.number_in_system.mean().value)
    1

    References
    ----------
    M. P. Fay and E. J. Feuer, "Confidence intervals for directly standardized rates: a method based on the
    gamma distribution", Statistics in Medicine 16 (1997), 791-801.
    """

    _batching, _upper_bound, _integer_valued, _typical_size = Batching(), math.inf, False, 0.0

    def __init__(
        self,
        values: Array,
        weights: Array | None = None,
        batching: Batching = _batching,
        largest: float = _upper_bound,
        whole: bool = _integer_valued,
        typical: float = _typical_size,
    ) -> None:
        if len(values) < 2 * batching.batches:
            raise InvalidModelError(f"only {len(values)} observations were made; simulate more customers")
        self.values = checks.frozen(values)
        self._weights = np.ones(len(values)) if weights is None else weights
        self._batching = batching
        self._upper_bound = largest
        self._integer_valued = whole
        self._typical_size = typical

    @cached_property
    def _batch_starts(self) -> Any:
        """The first index of each batch. Batches have equal weights, so equal durations in a time average."""
        cumulative_weights = np.cumsum(self._weights)
        fractions = np.arange(self._batching.batches) / self._batching.batches
        starts = np.searchsorted(cumulative_weights, fractions * cumulative_weights[-1], side="right")
        return np.unique(starts)

    def value_and_error(self, terms: Array) -> tuple[float, float]:
        """The weighted mean of `terms`, and its batch-means standard error by the delta method.

        The error is multiplied by the ratio of Student's t quantile to the normal quantile, since there are
        few batches.
        """
        from scipy.special import stdtrit

        total = float(self._weights.sum())
        value = float(terms @ self._weights) / total
        batch_sums = np.add.reduceat((terms - value) * self._weights, self._batch_starts) / total
        degrees_of_freedom = max(len(batch_sums) - 1, 1)
        error = math.hypot(*batch_sums) * math.sqrt(len(batch_sums) / degrees_of_freedom)
        return value, error * float(stdtrit(degrees_of_freedom, 1 - _TAIL_PROBABILITY)) / _NORMAL_QUANTILE

    def _average(self, terms: Array, typical: float) -> Estimate:
        """The mean of non-negative terms, of which the positive ones have about the size `typical`."""
        value, error = self.value_and_error(terms)
        positive_fraction = float(np.average(terms > 0, weights=self._weights))
        size = max(typical, value / positive_fraction) if positive_fraction else typical
        burst = (1 - positive_fraction) * self._batching.burst_fraction * size
        return _gamma_interval(value, error, burst)

    def share(self, terms: ArrayLike) -> Estimate:
        """The mean of terms between 0 and 1, one for each observation: typically a probability.

        If the mean exceeds 1/2, the interval is computed for the complementary event, which is the rarer one.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.waiting_time.share(run.waiting_time.values > 0).value, 1)
        0.5
        """
        fractions = np.asarray(terms, dtype=np.float64)
        if fractions @ self._weights <= self._weights.sum() / 2:
            value, low, high = self._average(fractions, typical=1.0)
            return Estimate(value, low, min(high, 1.0))
        value, low, high = self._average(1 - fractions, typical=1.0)
        return Estimate(1 - value, max(1 - high, 0.0), 1 - low)

    def moment(self, order: int | None = None, *, k: int | None = None) -> Estimate:
        """E[X^order]. `k` is another name for `order`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.sojourn_time.moment(2).value)
        2
        """
        order = as_order(order, k)
        with np.errstate(over="ignore"):
            terms, typical = self.values**order, float(np.float64(self._typical_size) ** order)
        if not math.isfinite(float(terms.max()) * len(terms)):
            raise InvalidModelError(f"the observations to the power {order} are too large for floating point")
        return self._average(terms, typical)

    def mean(self) -> Estimate:
        """E[X].

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.waiting_time.mean().value, 1)
        0.5
        """
        return self.moment(1)

    def var(self) -> Estimate:
        """The variance.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.number_in_system.var().value)
        2
        """
        return Estimate(*(end * end for end in self.std()))

    def std(self) -> Estimate:
        """The standard deviation.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.sojourn_time.std().value)
        1
        """
        unit = float(self.values.max()) or self._typical_size or 1.0  # scaled so that no square overflows
        squared_deviations = ((self.values - self.mean().value) / unit) ** 2
        variance = self._average(squared_deviations, (self._typical_size / unit) ** 2)
        return Estimate(*(unit * math.sqrt(end) for end in variance))

    @property
    def scv(self) -> Estimate:
        """The squared coefficient of variation: the variance over the squared mean.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.sojourn_time.scv.value)
        1
        """
        mean = self.mean()
        if mean.value == 0:
            raise UndefinedError("every observation is 0, so there is no coefficient of variation; use var()")
        return Estimate(*(end * end for end in _ratio_estimate(self.std(), mean)))

    def laplace(self, s: ArrayLike) -> Estimate:
        """The Laplace-Stieltjes transform E exp(-s X), at real s >= 0.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.sojourn_time.laplace(1).value, 1)  # 1 / (1 + s)
        0.5
        """
        points = checks.as_array(s, "s")
        if (points < 0).any():
            raise InvalidModelError(
                "for s < 0 the transform depends on a tail that no run observes; solve() the queue"
            )
        return estimate_at_points(lambda point: self.share(np.exp(-point * self.values)), points)

    def _standardised_cumulant(self, k: int) -> Estimate:
        """The third or fourth cumulant, in units of the standard deviation."""
        if self.values.min() == self.values.max():
            raise InvalidModelError(
                'the observations are all equal, so they have no skewness or kurtosis; ask for moments="mv"'
            )
        std = self.std()
        scores = (self.values - self.mean().value) / std.value
        scale = Estimate(*((end / std.value) ** k for end in std))
        moment = _ratio_estimate(self._signed_average(scores**k), scale)
        if k == 3:
            return moment
        return Estimate(*(max(end, 1) - 3 for end in moment))  # a kurtosis is at least 1

    def stats(self, moments: str = "mv") -> Any:
        """The mean (m), variance (v), skewness (s) and excess kurtosis (k), or some of them, in that order.

        The last two depend on the most extreme observations, so their intervals are wide.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> [round(estimate.value) for estimate in run.number_in_system.stats()]
        [1, 2]
        """
        return chosen_stats(moments, self.mean, self.var, self._standardised_cumulant)

    @watched("estimating")
    def expect(
        self,
        func: Callable[[Any], Any] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **settings: Any,
    ) -> Estimate:
        """E[func(X); lb <= X <= ub], or if `conditional`, the mean of func(X) within that range.

        `func` is evaluated only at the observations, so the interval cannot allow for larger values
        elsewhere.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.number_in_system.expect(lambda k: 0.5**k).value, 1)  # 2/3
        0.7
        """
        require_settings(settings)
        low, high = as_bounds(lb, ub)
        if func is None and low <= 0 and high == math.inf:
            return self.mean()
        inside = (self.values >= low) & (self.values <= high)
        terms = np.zeros(len(self.values))
        distinct, inverse = np.unique(self.values[inside], return_inverse=True)
        distinct_terms = distinct if func is None else evaluate(func, distinct, self._integer_valued)
        terms[inside] = distinct_terms[inverse]
        if not terms.any():
            raise InvalidModelError(
                "func is 0 at every observation in the range, so the run cannot bound its mean; "
                "use sf or cdf for a rare event, or simulate more customers"
            )
        total = self._signed_average(terms)
        if not conditional:
            return total
        conditional_mean = _ratio_estimate(total, self.share(inside))
        if func is None:  # the mean of X lies in the range itself
            return Estimate(*(min(max(end, low), high) for end in conditional_mean))
        return conditional_mean

    def _signed_average(self, terms: Array) -> Estimate:
        """The mean of terms of either sign, from the gamma intervals of their positive and negative parts.

        The errors of the two parts are added, which is conservative.
        """
        positive = self._average(np.maximum(terms, 0), typical=0.0)
        negative = self._average(np.maximum(-terms, 0), typical=0.0)
        value = positive.value - negative.value
        return Estimate(value, positive.low - negative.high, positive.high - negative.low)

    def support(self) -> tuple[float, float]:
        """Bounds on the possible values. They follow from the model, and need not be attained.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> run.waiting_time.support()
        (0.0, inf)
        """
        return 0.0, float(self._upper_bound)

    def _mass_at(self, x: float) -> Estimate:
        possible = 0 <= x <= self._upper_bound and (x.is_integer() if self._integer_valued else x == 0)
        if self._upper_bound == 0 or not possible:
            return exact_estimate(float(np.average(self.values == x, weights=self._weights)))
        return self.share(self.values == x)

    def pmf(self, k: ArrayLike | None = None, *, x: ArrayLike | None = None) -> Estimate:
        """P(X = k). `x` is another name for `k`.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.number_in_system.pmf(0).value, 1)
        0.5
        """
        return estimate_at_points(self._mass_at, as_points(one_of_synonyms(k=k, x=x)[0]))

    def pdf(self, x: ArrayLike) -> Estimate:
        """Raise an error, since a simulation estimates no density.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> run.sojourn_time.pdf(1)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        qbdlib.errors.InvalidModelError: a simulation estimates no density; ...
        """
        raise InvalidModelError("a simulation estimates no density; use cdf or sf, or solve() the queue")

    def logpdf(self, x: ArrayLike) -> Estimate:
        """Raise an error, as `pdf` does.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> run.sojourn_time.logpdf(1)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        qbdlib.errors.InvalidModelError: a simulation estimates no density; ...
        """
        return self.pdf(x)

    def entropy(self) -> Estimate:
        """Raise an error, since the empirical entropy has a bias that one run cannot estimate.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> run.sojourn_time.entropy()  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        qbdlib.errors.InvalidModelError: a simulation estimates no entropy; ...
        """
        raise InvalidModelError("a simulation estimates no entropy; solve() the queue")

    def logpmf(self, k: ArrayLike | None = None, *, x: ArrayLike | None = None) -> Estimate:
        """The logarithm of `pmf` and of its interval. For a value never seen, only `high` is finite.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.number_in_system.logpmf(0).value, 1)  # log(1/2)
        -0.7
        """
        return _log_estimate(self.pmf(k, x=x))

    def logsf(self, x: ArrayLike) -> Estimate:
        """The logarithm of `sf` and of its interval. Beyond all observations, only `high` is finite.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.sojourn_time.logsf(1).value, 1)
        -1.0
        """
        return _log_estimate(self.sf(x))

    def logcdf(self, x: ArrayLike) -> Estimate:
        """The logarithm of `cdf` and of its interval. Below all observations, only `high` is finite.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.waiting_time.logcdf(0).value, 1)  # log(1/2)
        -0.7
        """
        return _log_estimate(self.cdf(x))

    def _tail_probability(self, x: float) -> Estimate:
        return self.share(self.values > x) if 0 <= x < self._upper_bound else exact_estimate(float(x < 0))

    def sf(self, x: ArrayLike) -> Estimate:
        """P(X > x).

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.waiting_time.sf(0).value, 1)
        0.5
        """
        return estimate_at_points(self._tail_probability, as_points(x))

    def cdf(self, x: ArrayLike) -> Estimate:
        """P(X <= x).

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.sojourn_time.cdf(1).value, 1)  # 1 - 1/e
        0.6
        """
        value, low, high = self.sf(x)
        return Estimate(1 - value, 1 - high, 1 - low)

    @cached_property
    def _sorted_sample(self) -> tuple[Array, Array]:
        """The observations in increasing order, and their cumulative weights."""
        order = np.argsort(self.values)
        return self.values[order], np.cumsum(self._weights[order])

    def _quantile(self, level: float) -> Estimate:
        sorted_values, cumulative_weights = self._sorted_sample

        def empirical_quantile(probability: float) -> float:
            index = np.searchsorted(cumulative_weights, probability * cumulative_weights[-1])
            return float(sorted_values[index])

        value = empirical_quantile(level)
        below, up_to = self.share(self.values < value), self.share(self.values <= value)
        low = level - max(below.high - below.value, below.value - below.low)
        high = level + max(up_to.high - up_to.value, up_to.value - up_to.low)
        unobserved_tail = 3 / len(sorted_values)  # the rule of three: 5% of runs miss such a tail
        lower_limit = empirical_quantile(low) if low > unobserved_tail else 0.0
        upper_limit = empirical_quantile(high) if high < 1 - unobserved_tail else self._upper_bound
        return Estimate(value, lower_limit, upper_limit)

    def ppf(self, q: ArrayLike) -> Estimate:
        """The smallest x with P(X <= x) >= q.

        The confidence interval is found by inverting that of the cdf (Woodruff, 1952), so it is also valid
        for counts. If the run is too short to bound an extreme quantile, the interval extends to the end of
        the support.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> run.number_in_system.ppf(0.8).value
        2.0

        References
        ----------
        R. S. Woodruff, "Confidence intervals for medians and other position measures", Journal of the
        American Statistical Association 47 (1952), 635-646.
        """
        return estimate_at_points(self._quantile, checks.as_probabilities(q, "q"))

    def isf(self, q: ArrayLike) -> Estimate:
        """The smallest x with P(X > x) <= q.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> run.number_in_system.isf(0.2).value
        2.0
        """
        return self.ppf(1 - checks.as_probabilities(q, "q"))

    def interval(self, confidence: ArrayLike) -> tuple[Estimate, Estimate]:
        """The two quantiles that leave (1 - `confidence`) / 2 of the observations on either side.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> [end.value for end in run.number_in_system.interval(0.6)]
        [0.0, 2.0]
        """
        outside = (1 - checks.as_probabilities(confidence, "confidence")) / 2
        return self.ppf(outside), self.isf(outside)

    def median(self) -> Estimate:
        """The quantile at 1/2.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> round(run.sojourn_time.median().value, 1)  # log 2
        0.7
        """
        return self.ppf(0.5)

    def rvs(self, size: Size = None, random_state: Seed = None) -> Any:
        """Independent draws from the observations.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> run.waiting_time.rvs(3, random_state=0).shape
        (3,)
        """

        def draw(count: int, rng: np.random.Generator) -> Array:
            return rng.choice(self.values, count, p=self._weights / self._weights.sum())

        return sample(draw, size, random_state, self._integer_valued)

    def _correlation(self, lag: float) -> Estimate:
        if np.ptp(self.values) == 0:
            raise InvalidModelError("the observations are constant, so they have no correlation")
        if lag == 0:
            return exact_estimate(1.0)
        centred = (self.values - self.values.mean()) / np.ptp(self.values)
        products = centred[int(lag) :] * centred[: -int(lag)] / centred.var()
        value, error = Observed(products, batching=self._batching).value_and_error(products)
        return Estimate(value, value - _NORMAL_QUANTILE * error, value + _NORMAL_QUANTILE * error)

    def autocorrelation(self, k: ArrayLike) -> Estimate:
        """The autocorrelation of the observations at lag k.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).simulate(50_000)
        >>> run.waiting_time.autocorrelation(0).value
        1.0
        """
        return estimate_at_points(self._correlation, as_lags(k))

    def _repr_markdown_(self) -> str:
        from qbdlib.display.cards import headline, plural

        return headline(plural(len(self.values), "simulated observation"), {"mean": self.mean().value})

    def __repr__(self) -> str:
        return f"<{len(self.values):,} observations with mean {self.mean().value:.6g}>"
