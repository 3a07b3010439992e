"""Synthetic logs, for trying out `analyze` and `plan_from_log`."""

import math
from typing import TYPE_CHECKING

import numpy as np

from qbdlib._checks import Array
from qbdlib.simulation.time_varying_servers import serve_with_shifts, staffing_changes

if TYPE_CHECKING:
    import pandas as pd

_MEAN_SERVICE, _MEAN_PATIENCE = 300, 180  # seconds


def synthetic_log(arrivals: int = 3000, seed: int = 0) -> tuple[Array, Array]:
    """Synthetic arrival and service times, in seconds.

    Quiet periods with arrival rate 0.3 per second alternate with bursts with rate 2.5. Each has 40 arrivals
    on average. Service times are lognormal with mean 2, so no PH distribution fits them exactly.
    """
    rng = np.random.default_rng(seed)
    in_burst = np.cumsum(rng.random(arrivals) < 1 / 40) % 2 == 1
    times = np.cumsum(rng.exponential(np.where(in_burst, 1 / 2.5, 1 / 0.3)))
    return times - times[0], 2 * rng.lognormal(-0.18, 0.6, arrivals)


def synthetic_calls(
    days: int = 20, seed: int = 0, variation: float = 0.15, size: float = 1.0
) -> "pd.DataFrame":
    """The synthetic log of a call centre that is open from 08:00 to 18:00, over `days` working days.

    The arrival rate is `call_rate` times `size`, times a random factor for the day. That factor has a gamma
    distribution with mean 1 and standard deviation `variation`. Service times are lognormal with a mean of 5
    minutes, and patience is exponential with a mean of 3 minutes. The number of servers is constant, and is
    enough for the average load.
    """
    import pandas as pd

    rng, minutes = np.random.default_rng(seed), np.arange(8 * 60, 18 * 60)
    mean_rates = size * call_rate((minutes + 0.5) / 60) / 60
    staff = np.array([int(np.ceil(1.1 * mean_rates.mean() * _MEAN_SERVICE / 60))])
    parts = []
    for day in pd.bdate_range("2025-03-03", periods=days):
        day_factor = rng.gamma(variation**-2, variation**2) if variation else 1
        arrival_minutes = np.repeat(minutes, rng.poisson(day_factor * mean_rates))
        times = np.sort(60 * (arrival_minutes + rng.random(len(arrival_minutes))))
        services = _MEAN_SERVICE * rng.lognormal(-0.32, 0.8, len(times))
        customers = times, services, rng.exponential(_MEAN_PATIENCE, len(times))
        changes = staffing_changes(staff, 1, periodic=False)
        starts, _, served = serve_with_shifts(customers, changes, math.inf, rng)
        columns = {
            "time": day + pd.to_timedelta(times.astype(int), unit="s"),
            "wait": np.ceil(starts - times),
            "outcome": np.where(served, "served", "gave up"),
            "duration": np.where(served, np.ceil(services), np.nan),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def call_rate(hours: Array) -> Array:
    """The arrival rate per hour at these times of day, with a high morning peak and a lower afternoon one."""
    morning, afternoon = np.exp(-(((hours - 10.25) / 1.3) ** 2)), np.exp(-(((hours - 14.5) / 1.6) ** 2))
    return np.asarray(30 + 270 * morning + 170 * afternoon)
