"""`Log`, the result of `read_log`, with helpers for local clock times and for synthetic service times."""

from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array


@dataclass(frozen=True, eq=False)
class Log:
    """A log, sorted by arrival.

    Attributes
    ----------
    arrival_times : seconds from the first arrival
    service_times : seconds, or None if the log has none; NaN for a customer who abandoned
    start : the first arrival as a pandas Timestamp, or None if the log has no dates
    notes : what was assumed, reordered or left out
    warnings : signs that the log was misread, each with its remedy
    columns : the names in the header
    abandoned : whether each customer abandoned the queue, if the option of that name was given
    waits : each customer's waiting time in seconds, if `waited` was given
    interval : the length in seconds of a report's intervals, if `counts` was given
    clock : for a log with times of day but no dates, the seconds from midnight to the first arrival
    """

    arrival_times: Array
    service_times: Array | None
    start: datetime | None
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    abandoned: NDArray[np.bool_] | None = None
    waits: Array | None = None
    interval: float | None = None
    clock: float | None = None


def wall_clock_times(times: Array, start: datetime | None) -> Array:
    """The local wall-clock time at `times` seconds after `start`, in seconds since 1970-01-01 00:00."""
    if start is None:
        return times
    import pandas as pd

    instants = pd.Timestamp(start) + pd.to_timedelta((times * 1e6).round().astype(np.int64), unit="us")
    return np.asarray((instants.tz_localize(None) - pd.Timestamp(0)) / pd.Timedelta(1, "s"), dtype=np.float64)


def synthetic_service_times(count: int, mean: float) -> tuple[Array, str]:
    """Synthetic service times, for a log that has none, and the note that reports them.

    They are exponential samples from a fixed seed, rescaled to have exactly this mean.
    """
    draws = np.random.default_rng(0).exponential(size=count)
    note = f"Service times are not the log's: they are exponential draws of mean {mean:g} s."
    return draws * (mean / float(draws.mean())), note
