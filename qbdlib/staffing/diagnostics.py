"""Diagnostics for a model fitted to a log: a test for a drifting load, and comparisons with the replay."""

import math
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib.queues.station.model import as_markovian
from qbdlib.queues.station.queue import Queue

_DISAGREEMENT_FACTOR = 3
# A mean wait below this fraction of the mean service time counts as 0.
_NEGLIGIBLE_RELATIVE_WAIT = 1e-3
_SLICES_PER_PART = 8
_MIN_DELAYED_CUSTOMERS = 30
_NEIGHBOURS = 2  # arrivals on either side, from which the local rate is estimated
NO_DATE = datetime(1900, 1, 1)
"""The placeholder date of a log that has only times of day."""


def moment_after(start: datetime, seconds: float) -> datetime:
    """The date and time `seconds` of elapsed time after `start`, across any daylight saving change."""
    import pandas as pd

    return pd.Timestamp(start) + pd.Timedelta(round(seconds * 1e6), "us")


def describe_time_window(start: datetime | None, first: float, last: float) -> str:
    """Describe the time from `first` to `last` seconds after `start`."""
    if start is None:
        return f"from {first:.0f} s to {last:.0f} s after the first arrival analysed"
    begins, ends = moment_after(start, first), moment_after(start, last)
    time_format = "%H:%M" if last - first >= 1800 else "%H:%M:%S"
    if begins.date() != ends.date():
        return f"from {begins:%Y-%m-%d %H:%M} to {ends:%Y-%m-%d %H:%M}"
    on_date = "" if begins.date() == NO_DATE.date() else f" on {begins:%Y-%m-%d}"
    return f"from {begins:{time_format}} to {ends:{time_format}}{on_date}"


def load_drift_warning(times: Array, services: Array, start: datetime | None = None) -> str | None:
    """A warning if the offered load or, failing that, the arrival rate is not stationary."""
    measures = (services, "it keeps", "servers busy"), (None, "it brings", "arrivals a second")
    for weights, subject, unit in measures:
        if (rates := _drifting_rates(times, weights)) is not None:
            length, first = times[-1] / len(rates), int(rates.argmax())
            busiest = describe_time_window(start, first * length, (first + 1) * length)
            return (
                f"The load drifts: over {len(rates)} equal parts of the log {subject} from "
                f"{rates.min():.3g} to {rates.max():.3g} {unit}, most {busiest}. "
                "The model and Erlang C assume a steady load. The command `qbdlib plan` staffs each period "
                "of the day; or choose a time window."
            )
    return None


def _drifting_rates(times: Array, weights: Array | None) -> Array | None:
    """The total weight per second in each quarter or each hour of the log; None if they do not differ.

    Each part is divided into slices, and an F test compares the variance between parts with the variance
    within them. Short bursts therefore do not count as drift.
    """
    from scipy.special import fdtrc

    span = float(times[-1])
    for parts in 4, min(int(span / 3600), len(times) // 20):
        if parts < 4:
            continue
        slice_totals = np.histogram(times, parts * _SLICES_PER_PART, weights=weights)[0]
        totals = slice_totals.reshape(parts, _SLICES_PER_PART)
        rates: Array = totals.sum(axis=1) * parts / span
        between = _SLICES_PER_PART * totals.mean(axis=1).var(ddof=1)
        within = totals.var(axis=1, ddof=1).mean()
        p_value = fdtrc(parts - 1, parts * (_SLICES_PER_PART - 1), between / within) if within else 0
        if p_value < 0.005 and rates.max() > 1.2 * rates.min():
            return rates
    return None


class ModelWait(NamedTuple):
    """The model's mean waiting time, and its probability of waiting."""

    mean: float
    probability: float


def _long_services_in_quiet_periods(times: Array, services: Array) -> bool:
    """Whether the longest services, which make up half of the work, occur where the arrival rate is low."""
    indices = np.arange(len(times))
    before, after = np.maximum(indices - _NEIGHBOURS, 0), np.minimum(indices + _NEIGHBOURS, len(times) - 1)
    spacing = (times[after] - times[before]) / (after - before)
    longest_first = np.argsort(-services, kind="stable")
    count = np.searchsorted(np.cumsum(services[longest_first]), services.sum() / 2) + 1
    return bool(np.median(spacing[longest_first[:count]]) > _DISAGREEMENT_FACTOR * np.median(spacing))


def disagreement_warning(
    queue: Queue, model: ModelWait, replay: Callable[[Array], Array], log: tuple[Array, Array], waits: Array
) -> str | None:
    """A warning, with the likely cause, if the mean waits of the model and of the replay differ widely.

    The model's assumptions are imposed on the replay one at a time: first independent service times, then the
    fitted service time distribution, then the fitted arrival process. The step that moves the mean wait
    furthest towards the model's is reported as the cause.

    `replay` returns the waiting times for any service times, and `log` holds the arrival times and the
    service times.
    """
    times, services = log
    replay_mean, floor = float(waits.mean()), _NEGLIGIBLE_RELATIVE_WAIT * float(services.mean())
    if max(model.mean, replay_mean) <= max(_DISAGREEMENT_FACTOR * min(model.mean, replay_mean), floor):
        return None
    rng, runs = np.random.default_rng(0), range(max(1, min(5, 200_000 // len(waits))))
    shuffled = np.mean([replay(rng.permutation(services)) for _ in runs])
    drawn = np.mean([replay(queue.service.rvs(len(waits), rng)) for _ in runs])
    steps = np.diff(np.log(np.array([replay_mean, shuffled, drawn, model.mean]) + floor))
    causes = [
        "The order of the service times matters, and the model draws them independently: with them "
        f"shuffled, the replay gives {shuffled:.3g} s. Trust the replay if that order will recur.",
        f"The {as_markovian(queue).service.phases}-phase fit misses the shape of the service times: "
        f"with times drawn from it, the replay gives {drawn:.3g} s. Prefer the replay.",
        f"The service times are not the main cause: with times drawn from the fit, the replay gives "
        f"{drawn:.3g} s. Either the fit misses the pattern of arrivals, or the log is too short or too "
        "non-stationary to show the steady state.",
    ]
    cause = causes[int(np.argmax(steps * math.copysign(1, model.mean - replay_mean)))]
    delayed, expected = int(np.count_nonzero(waits)), model.probability * len(waits)
    if max(delayed, expected) < _MIN_DELAYED_CUSTOMERS:
        cause = f"Only {delayed} of the log's customers wait, too few for the replay to measure the mean."
    elif delayed < min(_MIN_DELAYED_CUSTOMERS, expected / _DISAGREEMENT_FACTOR):
        who = f"only {delayed} do" if delayed > 1 else ("none does", "only one does")[delayed]
        misfit = f"it expects about {expected:,.0f} of the {len(waits):,} customers to wait, and {who}"
        if _long_services_in_quiet_periods(times, services):
            cause = (
                "The long services occur when arrivals are few, but the model draws them independently, so "
                "they also fall in its bursts of arrivals. Trust the replay if that order will recur."
            )
        cause = f"The model does not fit this log: {misfit}. {cause}"
    return (
        f"The model and the replay disagree by more than a factor of {_DISAGREEMENT_FACTOR} at "
        f"{queue.servers:,} server{'s' * (queue.servers > 1)}: mean waits of {model.mean:.3g} s and "
        f"{replay_mean:.3g} s. {cause}"
    )
