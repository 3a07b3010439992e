"""A log's arrivals by day and period, and the kinds of day that they show.

If a period's rate were the same every day, the variance of its count would equal its mean. What the variance
has beyond that is the variance of the rate itself. Where a test shows such an excess, a period's counts are
put in order and drawn towards their mean until only the excess is left. They then serve as the rates of some
equally likely kinds of day, from the quietest to the busiest. A rate that rises or falls within a period, day
after day, is followed in steps.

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
_MOST_KINDS = 10
_CHANCE = 0.01
_GAPS_AT_AN_END = 20
_SILENT_GAPS = 5  # a pause of so many mean gaps is no chance: the log had not begun, or had ended
_SHUFFLES = 1000
_NEARLY_WHOLE = 0.95
_LARGE_GAP = 1.5


def weekday_of(days: NDArray[np.int64]) -> NDArray[np.int64]:
    """From 0 for Monday; the days count from 1970."""
    return (days + _THURSDAY) % 7


def clock_time(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + f":{rest:02}" * bool(rest)


class Days(NamedTuple):
    """A row for each day that has arrivals. `covered` is the share of each period that the log spans."""

    numbers: NDArray[np.int64]
    counts: Array
    covered: Array

    def chosen(self, rows: NDArray[np.bool_]) -> "Days":
        return Days(self.numbers[rows], self.counts[rows], self.covered[rows])

    @property
    def means(self) -> Array:
        """The arrivals in each period of an average day."""
        time = self.covered.sum(axis=0)
        return np.asarray(self.counts.sum(axis=0) / np.where(time > 0, time, 1))

    def whole(self, k: int) -> Array:
        """The counts of period k, on the days that the log covers it."""
        return np.asarray(self.counts[self.covered[:, k] == 1, k])

    def dispersion(self) -> float:
        """The counts' variance over their mean, averaged over the day; just 1 if chance explains it."""
        squares = freedom = 0.0
        for counts in map(self.whole, range(self.counts.shape[1])):
            if len(counts) > 1 and counts.any():
                squares += len(counts) * counts.var() / counts.mean()
                freedom += len(counts) - 1
        return squares / freedom if freedom and chdtrc(freedom, squares) < _CHANCE else 1.0

    def kinds(self) -> Array:
        """A row for each kind of day, with its mean arrivals in each period."""
        means = self.means
        if self.dispersion() == 1:
            return means[None]
        count = min(len(self.counts), _MOST_KINDS)
        return np.column_stack([mean * _busyness(self.whole(k), count) for k, mean in enumerate(means)])

    def weekdays_differ(self) -> bool:
        """Whether days of one weekday are more alike than the days of shuffled weekdays are.

        With hardly any weekday seen twice that cannot be told, and a large gap between totals must do.
        """
        whole_days = self.chosen(self.covered @ self.means >= _NEARLY_WHOLE * self.means.sum())
        weekdays = np.unique(weekday_of(whole_days.numbers), return_inverse=True)[1]
        if not weekdays.any() or self.dispersion() == 1:
            return False
        totals = np.bincount(weekdays, whole_days.counts.sum(axis=1)) / np.bincount(weekdays)
        if len(weekdays) < len(totals) + 3:
            return bool(totals.max() > _LARGE_GAP * totals.min())
        roots = np.sqrt(whole_days.counts)  # which are about equally noisy, whatever their size

        def likeness(labels: NDArray[np.intp]) -> float:
            sums = np.eye(len(totals))[labels].T @ roots
            return float((sums**2).sum(axis=1) @ (1 / np.bincount(labels)))

        rng = np.random.default_rng(0)
        shuffled = np.array([likeness(rng.permutation(weekdays)) for _ in range(_SHUFFLES)])
        return bool(np.mean(shuffled >= likeness(weekdays) * (1 - 1e-12)) < 3 * _CHANCE)


def shapes(days: Days, steps: Days) -> Array:
    """For each period, the factor on its rate in each of its steps; one step, if the rates seem flat.

    `steps` holds the same days in shorter periods. A pattern is kept as far as it stands out from its
    differences between days, which are taken to be at least those of chance.
    """
    periods = days.counts.shape[1]
    counts = steps.counts.reshape(len(days.counts), periods, -1)
    factors, squares, freedom = np.ones(counts.shape[1:]), 0.0, 0
    for k in range(periods):
        seen = counts[days.covered[:, k] == 1, k]
        if not seen.any():
            continue
        departures = seen - seen.mean(axis=1, keepdims=True)
        pattern, free = departures.mean(axis=0), seen.shape[1] - 1
        between_days = float(departures.var(axis=0, ddof=1).sum()) if len(seen) > 1 else 0.0
        noise = max(between_days, free * seen.mean()) / len(seen)
        if (signal := float(pattern @ pattern)) > noise:
            factors[k] += (1 - noise / signal) * pattern / seen.mean()
        squares, freedom = squares + (free * signal / noise if free else 0), freedom + free
    return factors if freedom and chdtrc(freedom, squares) < _CHANCE else np.ones((periods, 1))


def _busyness(counts: Array, kinds: int) -> Array:
    """So many factors, in order, with the mean 1 and the variance that chance does not explain."""
    if len(counts) < 2 or (excess := counts.var() - counts.mean()) <= 0:
        return np.ones(kinds)
    groups = np.repeat(np.sort(counts), kinds).reshape(kinds, -1).mean(axis=1)
    rates = np.maximum(counts.mean() + (groups - counts.mean()) * np.sqrt(excess) / groups.std(), 0)
    return np.asarray(rates / rates.mean())


def by_day(clock: Array, period: float) -> Days:
    """`clock` holds the arrivals' local times in order, in seconds from some midnight."""
    periods = round(DAY / period)
    numbers, rows = np.unique((clock // DAY).astype(np.int64), return_inverse=True)
    slots = rows * periods + (clock % DAY // period).astype(np.intp)
    counts = np.bincount(slots, minlength=len(numbers) * periods).reshape(-1, periods).astype(np.float64)
    begins = numbers[:, None] * DAY + period * np.arange(periods)
    first = clock[0] - _lead(clock - clock[0], clock[0] % period)
    last = clock[-1] + _lead(clock[-1] - clock[::-1], period - clock[-1] % period)
    covered = (np.minimum(begins + period, last) - np.maximum(begins, first)) / period
    return Days(numbers, counts, np.clip(covered, 0, 1).round(6))


def _lead(distances: Array, to_edge: float) -> float:
    """How long the log ran beyond its first or last arrival, from which the others have these distances."""
    near = min(_GAPS_AT_AN_END, len(distances) - 1)
    gap = float(distances[near]) / near
    return gap if 0 < _SILENT_GAPS * gap < to_edge else to_edge


def mean_services(periods: NDArray[np.intp], services: Array, count: int) -> Array:
    """Of each period, drawn towards the overall mean by as much as chance explains the differences."""
    overall, sizes = float(services.mean()), np.bincount(periods, minlength=count)
    seen = np.flatnonzero(sizes)
    if len(seen) < 2 or len(services) == len(seen):
        return np.full(count, overall)
    means = np.bincount(periods, services, count) / np.maximum(sizes, 1)
    within = float(((services - means[periods]) ** 2).sum()) / (len(services) - len(seen))
    between = float(sizes @ (means - overall) ** 2)
    if within and chdtrc(len(seen) - 1, between / within) > _CHANCE:
        return np.full(count, overall)
    true_variance = (between - (len(seen) - 1) * within) / (len(services) - sizes @ sizes / len(services))
    trust = sizes * true_variance / np.maximum(sizes * true_variance + within, 1e-300)
    return np.asarray(np.maximum(overall + trust * (means - overall), 1e-3 * overall))
