"""Simulation of a tandem queue. Each station's sorted departure times are the next one's arrival times."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from qbdlib import _checks as checks
from qbdlib._base import Public
from qbdlib._progress import counted, watched
from qbdlib.distributions.base import Seed, as_generator
from qbdlib.queues.station.model import StationModel
from qbdlib.simulation.batch_means import Estimate, Observed
from qbdlib.simulation.fcfs import service_starts, tie_tolerance
from qbdlib.simulation.relaxation_time import heavy_tail_warning, relaxation_with_warm_up, station_relaxation
from qbdlib.simulation.station import (
    ComponentSimulation,
    CustomerTimes,
    Simulation,
    batching_for,
    clock_resolution_warning,
    short_run_warning,
    simulation_card,
    stacked_summaries,
    warm_up_length,
)

if TYPE_CHECKING:
    import pandas as pd


class TandemSimulation(Public):
    """Estimates of the measures of a `TandemSolution`.

    Attributes
    ----------
    stations : tuple of Simulation
    doubt : str or None
        The reason, if any, why the confidence intervals may not cover the true values.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.Tandem(qbd.poisson(1), [qbd.exponential(2)] * 3).simulate(20_000)
    <simulation of 3 stations in tandem: 20,000 customers>
    """

    def __init__(self, stations: Sequence[StationModel], customers: int, seed: Seed) -> None:
        self._customers = customers = checks.as_count(customers, "customers", 100)
        rng, isolated = as_generator(seed), [station_relaxation(station) for station in stations]
        relaxation_times = np.cumsum([one.relaxation_time for one in isolated])
        slowest = isolated.index(max(isolated))
        cause = f"at station {slowest}, {isolated[slowest].cause}"
        time_scale = relaxation_with_warm_up(float(relaxation_times[-1]), cause)
        warm_up = warm_up_length(customers, time_scale)
        end = warm_up + customers
        count = end + warm_up // 2  # so that no station is observed after the arrivals have stopped
        bytes_needed = (200 + 30 * len(stations)) * count
        checks.require_memory(bytes_needed, f"a run of {count:,} customers", "simulate fewer")
        entries = times = np.cumsum(stations[0].arrivals.rvs(count, rng), dtype=np.float64)
        tolerance = max(tie_tolerance(station, entries[-1]) for station in stations)
        heavy_tail = next(filter(None, map(heavy_tail_warning, stations)), None)
        self.doubt = heavy_tail or short_run_warning(customers, warm_up, time_scale)
        visits = []
        for station in counted(stations, "stations", len(stations)):
            order = np.argsort(times, kind="stable")
            arrivals, entries, services = times[order], entries[order], station.service.rvs(count, rng)
            starts = service_starts(arrivals, services, station.servers)
            times = starts + services
            visits.append(CustomerTimes(arrivals[:end], starts[:end], times[:end], warm_up, tolerance))
            self.doubt = clock_resolution_warning(entries[-1], services) or self.doubt
        self._sojourn_times = (times - entries)[np.argsort(entries, kind="stable")][warm_up:end]
        self._relaxation_time = time_scale.relaxation_time
        self.stations: tuple[Simulation, ...] = tuple(
            ComponentSimulation(f"station {k}", stations[k], visits[k], relaxation_times[k], self.doubt)
            for k in range(len(stations))
        )

    @cached_property
    def sojourn_time(self) -> Observed:
        """Each customer's time from arrival at the first station to departure from the last.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Tandem(qbd.poisson(1), [qbd.exponential(2)] * 3).simulate(20_000)
        >>> round(run.sojourn_time.mean().value)
        3
        """
        return Observed(self._sojourn_times, batching=batching_for(self._customers, self._relaxation_time))

    @property
    def mean_sojourn_time(self) -> Estimate:
        """The mean of `sojourn_time`, under the name that a solution has for it.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> round(qbd.Tandem(qbd.poisson(1), [qbd.exponential(2)] * 3).simulate().mean_sojourn_time.value)
        3
        """
        return self.sojourn_time.mean()

    @watched("summarising")
    def summary(self) -> "pd.DataFrame":
        """The main measures of each station, with their 95% confidence intervals.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Tandem(qbd.poisson(1), [qbd.exponential(2)] * 3).simulate(20_000)
        >>> run.summary().index.names
        FrozenList(['station', 'measure'])
        """
        return stacked_summaries(dict(enumerate(self.stations)), "station")

    @property
    def _subject(self) -> str:
        return f"{len(self.stations):,} station{'s' * (len(self.stations) > 1)} in tandem"

    def _repr_markdown_(self) -> str:
        rows = {
            f"mean sojourn time at station {k}": one.sojourn_time.mean()
            for k, one in enumerate(self.stations)
        }
        rows["mean total sojourn time"] = self.mean_sojourn_time
        heading = f"**Simulation** of {self._customers:,} customers of {self._subject}."
        return simulation_card(heading, rows, self.doubt)

    def __repr__(self) -> str:
        return f"<simulation of {self._subject}: {self._customers:,} customers>"
