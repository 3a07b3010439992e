"""A log's arrival rates by period of the day, as a Poisson mixture that allows for overdispersion.

If a period's arrival rate were the same every day, its count would be Poisson, with variance equal to its
mean. Any excess variance is the variance of the rate itself. If a chi-squared dispersion test finds such
overdispersion, each period's counts are sorted and shrunk towards their mean until only the excess variance
remains. They then serve as the rates of several equally likely scenarios, from the quietest day to the
busiest. A rate that varies within a period in the same way on every day is modelled as piecewise constant.

References
----------
G. Jongbloed and G. Koole, "Managing uncertainty in call centres using Poisson mixtures", Applied Stochastic
Models in Business and Industry 17 (2001), 307-318.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from qbdlib._checks import Array

DAY = 86400
WEEKDAYS = "Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"
_THURSDAY = 3  # the first day of 1970
_MAX_SCENARIOS = 10
_SIGNIFICANCE_LEVEL = 0.01
# The number of interarrival times from which the rate at each end of the log is estimated.
_END_INTERARRIVAL_COUNT = 20
# A pause of more mean interarrival times than this shows that the log had not begun, or had ended.
_MAX_IDLE_INTERARRIVALS = 5
_PERMUTATIONS = 1000
# The fraction of a day's expected arrivals that the log must span.
_MIN_DAY_COVERAGE = 0.95
_WEEKDAY_RATIO_THRESHOLD = 1.5


def weekday_of(days: NDArray[np.int64]) -> NDArray[np.int64]:
    """The day of the week, with 0 for Monday, of days numbered from 1 January 1970."""
    return (days + _THURSDAY) % 7


def clock_time(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{rest:02}" * bool(rest)


class DailyCounts(NamedTuple):
    """Arrival counts, with a row for each day that has arrivals and a column for each period.

    `covered` is the fraction of each period that the log spans.
    """

    day_numbers: NDArray[np.int64]
    counts: Array
    covered: Array

    def subset(self, rows: NDArray[np.bool_]) -> "DailyCounts":
        return DailyCounts(self.day_numbers[rows], self.counts[rows], self.covered[rows])

    @property
    def means(self) -> Array:
        """The mean number of arrivals in each period."""
        time = self.covered.sum(axis=0)
        return np.asarray(self.counts.sum(axis=0) / np.where(time > 0, time, 1))

    def complete_counts(self, k: int) -> Array:
        """The counts of period k, on the days on which the log covers all of it."""
        return np.asarray(self.counts[self.covered[:, k] == 1, k])

    def dispersion(self) -> float:
        """The counts' index of dispersion, pooled over the periods; 1 unless it is significantly above 1."""
        chi_squared = degrees = 0.0
        for counts in map(self.complete_counts, range(self.counts.shape[1])):
            if len(counts) > 1 and counts.any():
                chi_squared += len(counts) * counts.var() / counts.mean()
                degrees += len(counts) - 1
        if degrees and chdtrc(degrees, chi_squared) < _SIGNIFICANCE_LEVEL:
            return chi_squared / degrees
        return 1.0

    def scenarios(self) -> Array:
        """The mean number of arrivals in each period, with a row for each scenario."""
        means = self.means
        if self.dispersion() == 1:
            return means[None]
        count = min(len(self.counts), _MAX_SCENARIOS)
        return np.column_stack(
            [mean * _scenario_factors(self.complete_counts(k), count) for k, mean in enumerate(means)]
        )

    def weekdays_differ(self) -> bool:
        """Whether the counts depend on the day of the week, by a permutation test.

        If almost no weekday occurs twice the test has no power, and the ratio of the largest daily total to
        the smallest decides instead.
        """
        whole_days = self.subset(self.covered @ self.means >= _MIN_DAY_COVERAGE * self.means.sum())
        weekdays = np.unique(weekday_of(whole_days.day_numbers), return_inverse=True)[1]
        if not weekdays.any() or self.dispersion() == 1:
            return False
        totals = np.bincount(weekdays, whole_days.counts.sum(axis=1)) / np.bincount(weekdays)
        if len(weekdays) < len(totals) + 3:
            return bool(totals.max() > _WEEKDAY_RATIO_THRESHOLD * totals.min())
        roots = np.sqrt(whole_days.counts)  # the variance-stabilising transformation of Poisson counts

        def statistic(labels: NDArray[np.intp]) -> float:
            sums = np.eye(len(totals))[labels].T @ roots
            return float((sums**2).sum(axis=1) @ (1 / np.bincount(labels)))

        rng = np.random.default_rng(0)
        shuffled = np.array([statistic(rng.permutation(weekdays)) for _ in range(_PERMUTATIONS)])
        return bool(np.mean(shuffled >= statistic(weekdays) * (1 - 1e-12)) < 3 * _SIGNIFICANCE_LEVEL)


def within_period_factors(days: DailyCounts, steps: DailyCounts) -> Array:
    """The factor on each period's rate in each of its steps; a single step if no variation is significant.

    `steps` holds the same days, divided into shorter periods. The mean pattern within a period is shrunk
    towards a constant rate by the ratio of noise to signal. The noise is estimated from the differences
    between days, and is taken to be at least that of Poisson counts.
    """
    periods = days.counts.shape[1]
    counts = steps.counts.reshape(len(days.counts), periods, -1)
    factors, chi_squared, degrees = np.ones(counts.shape[1:]), 0.0, 0
    for k in range(periods):
        observed = counts[days.covered[:, k] == 1, k]
        if not observed.any():
            continue
        deviations = observed - observed.mean(axis=1, keepdims=True)
        pattern, period_degrees = deviations.mean(axis=0), observed.shape[1] - 1
        between_days = float(deviations.var(axis=0, ddof=1).sum()) if len(observed) > 1 else 0.0
        noise = max(between_days, period_degrees * observed.mean()) / len(observed)
        if (signal := float(pattern @ pattern)) > noise:
            factors[k] += (1 - noise / signal) * pattern / observed.mean()
        if period_degrees:
            chi_squared += period_degrees * signal / noise
        degrees += period_degrees
    if degrees and chdtrc(degrees, chi_squared) < _SIGNIFICANCE_LEVEL:
        return factors
    return np.ones((periods, 1))


def _scenario_factors(counts: Array, scenario_count: int) -> Array:
    """Increasing rate factors, one for each scenario, with mean 1 and the counts' extra-Poisson variance."""
    if len(counts) < 2 or (excess := counts.var() - counts.mean()) <= 0:
        return np.ones(scenario_count)
    groups = np.repeat(np.sort(counts), scenario_count).reshape(scenario_count, -1).mean(axis=1)
    rates = np.maximum(counts.mean() + (groups - counts.mean()) * np.sqrt(excess) / groups.std(), 0)
    return np.asarray(rates / rates.mean())


def count_by_day(local_times: Array, period: float) -> DailyCounts:
    """Count the arrivals by day and period. `local_times` are increasing, in seconds from some midnight."""
    periods = round(DAY / period)
    day_numbers, rows = np.unique((local_times // DAY).astype(np.int64), return_inverse=True)
    cells = rows * periods + (local_times % DAY // period).astype(np.intp)
    counts = np.bincount(cells, minlength=len(day_numbers) * periods).reshape(-1, periods).astype(np.float64)
    begins = day_numbers[:, None] * DAY + period * np.arange(periods)
    first = local_times[0] - _observed_margin(local_times - local_times[0], local_times[0] % period)
    before_last = local_times[-1] - local_times[::-1]
    last = local_times[-1] + _observed_margin(before_last, period - local_times[-1] % period)
    covered = (np.minimum(begins + period, last) - np.maximum(begins, first)) / period
    return DailyCounts(day_numbers, counts, np.clip(covered, 0, 1).round(6))


def _observed_margin(distances: Array, to_edge: float) -> float:
    """An estimate of how long the log extends beyond its first or last arrival.

    `distances` are the times between that arrival and the others, and `to_edge` is the time to the boundary
    of its period.
    """
    near = min(_END_INTERARRIVAL_COUNT, len(distances) - 1)
    mean_interarrival = float(distances[near]) / near
    return mean_interarrival if 0 < _MAX_IDLE_INTERARRIVALS * mean_interarrival < to_edge else to_edge


def period_mean_service_times(periods: NDArray[np.intp], services: Array, count: int) -> Array:
    """The mean service time of each period, by empirical Bayes shrinkage towards the overall mean.

    The variance between periods is estimated by a one-way analysis of variance. If it is not significant,
    every period has the overall mean.
    """
    overall, sizes = float(services.mean()), np.bincount(periods, minlength=count)
    seen = np.flatnonzero(sizes)
    if len(seen) < 2 or len(services) == len(seen):
        return np.full(count, overall)
    means = np.bincount(periods, services, count) / np.maximum(sizes, 1)
    within = float(((services - means[periods]) ** 2).sum()) / (len(services) - len(seen))
    between = float(sizes @ (means - overall) ** 2)
    if within and chdtrc(len(seen) - 1, between / within) > _SIGNIFICANCE_LEVEL:
        return np.full(count, overall)
    true_variance = (between - (len(seen) - 1) * within) / (len(services) - sizes @ sizes / len(services))
    credibility = sizes * true_variance / np.maximum(sizes * true_variance + within, 1e-300)
    return np.asarray(np.maximum(overall + credibility * (means - overall), 1e-3 * overall))
