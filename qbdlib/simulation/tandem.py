"""One run of stations in line. Each station's exits, put in order, are the next one's arrivals."""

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
from qbdlib.simulation.fcfs import service_starts, tie
from qbdlib.simulation.relaxation_time import relaxation, too_heavy, with_memory
from qbdlib.simulation.station import (
    Part,
    Simulation,
    Visits,
    batching_for,
    card,
    one_below_another,
    too_coarse,
    too_short,
    warm_up_for,
)

if TYPE_CHECKING:
    import pandas as pd


class TandemSimulation(Public):
    """The measures of a `TandemSolution`, as estimates.

    Attributes
    ----------
    stations : tuple of Simulation
    doubt : str or None
        Why the intervals may miss, if the model gives a reason.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.Tandem(qbd.poisson(1), [qbd.exponential(2)] * 3).simulate(20_000)
    <simulation of 3 stations in line: 20,000 customers>
    """

    def __init__(self, stations: Sequence[StationModel], customers: int, seed: Seed) -> None:
        self._customers = customers = checks.as_count(customers, "customers", 100)
        rng, alone = as_generator(seed), [relaxation(station) for station in stations]
        memories = np.cumsum([one.memory for one in alone])
        slowest = alone.index(max(alone))
        needs = with_memory(float(memories[-1]), f"at station {slowest}, {alone[slowest].cause}")
        skip = warm_up_for(customers, needs)
        end = skip + customers
        count = end + skip // 2  # so that no station is observed while the line runs dry
        checks.require_memory(
            (200 + 30 * len(stations)) * count, f"a run of {count:,} customers", "simulate fewer"
        )
        entries = times = np.cumsum(stations[0].arrivals.rvs(count, rng), dtype=np.float64)
        within = max(tie(station, entries[-1]) for station in stations)
        self.doubt = next(filter(None, map(too_heavy, stations)), None) or too_short(customers, skip, needs)
        visits = []
        for station in counted(stations, "stations", len(stations)):
            order = np.argsort(times, kind="stable")
            arrivals, entries, services = times[order], entries[order], station.service.rvs(count, rng)
            starts = service_starts(arrivals, services, station.servers)
            times = starts + services
            visits.append(Visits(arrivals[:end], starts[:end], times[:end], skip, within))
            self.doubt = too_coarse(entries[-1], services) or self.doubt
        self._totals = (times - entries)[np.argsort(entries, kind="stable")][skip:end]
        self._memory = needs.memory
        self.stations: tuple[Simulation, ...] = tuple(
            Part(f"station {k}", stations[k], visits[k], memories[k], self.doubt)
            for k in range(len(stations))
        )

    @cached_property
    def sojourn_time(self) -> Observed:
        """Each customer's time from the first arrival to the last departure.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Tandem(qbd.poisson(1), [qbd.exponential(2)] * 3).simulate(20_000)
        >>> round(run.sojourn_time.mean().value)
        3
        """
        return Observed(self._totals, batching=batching_for(self._customers, self._memory))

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
        """The main measures of each station, with their 95% intervals.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> run = qbd.Tandem(qbd.poisson(1), [qbd.exponential(2)] * 3).simulate(20_000)
        >>> run.summary().index.names
        FrozenList(['station', 'measure'])
        """
        return one_below_another(dict(enumerate(self.stations)), "station")

    @property
    def _subject(self) -> str:
        return f"{len(self.stations):,} station{'s' * (len(self.stations) > 1)} in line"

    def _repr_markdown_(self) -> str:
        rows = {
            f"mean sojourn time at station {k}": one.sojourn_time.mean()
            for k, one in enumerate(self.stations)
        }
        rows["mean time in the whole line"] = self.mean_sojourn_time
        return card(f"**Simulation** of {self._customers:,} customers of {self._subject}.", rows, self.doubt)

    def __repr__(self) -> str:
        return f"<simulation of {self._subject}: {self._customers:,} customers>"
