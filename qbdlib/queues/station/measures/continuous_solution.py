"""The performance measures of a continuous-time MAP/PH/c queue, from its stationary distribution."""

from functools import cached_property

import numpy as np

from qbdlib._checks import Array
from qbdlib.chains.stationary import StationaryDistribution
from qbdlib.distributions.base import Distribution
from qbdlib.queues.station.measures.departures import Departures
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.measures.waiting import map_ph_c
from qbdlib.queues.station.model import MarkovianStation


class ContinuousSolution(Solution):
    """A solved QBD queue. `build_form` gives the matrix-exponential form of its waiting or sojourn time."""

    queue: MarkovianStation

    def __init__(
        self, queue: MarkovianStation, chain: StationaryDistribution, build_form: map_ph_c.FormBuilder
    ) -> None:
        super().__init__(queue, chain.levels, chain.residual)
        self._chain = chain
        self._build_form = build_form

    def level(self, k: int) -> Array:
        return self._chain.level(k)

    @cached_property
    def _epochs(self) -> map_ph_c.ArrivalEpochs:
        return map_ph_c.ArrivalEpochs(self.queue, self._chain)

    @property
    def wait_probability(self) -> float:
        return self._epochs.waits

    @property
    def loss_probability(self) -> float:
        return self._epochs.lost

    def _rate_matrix(self) -> Array:
        return self._chain.R

    @property
    def decay_rate(self) -> float:
        return self._chain.decay_rate

    def _time_distribution(self, sojourn: bool) -> Distribution:
        """The distribution of the sojourn time if `sojourn` is true, and otherwise of the waiting time."""
        count = self.number_in_system if sojourn else self.number_in_queue
        mean = count.mean() / self.queue.arrivals.rate / self._epochs.admitted  # Little's law
        atom = 0.0 if sojourn else float(np.sum(self._epochs.no_wait)) / self._epochs.admitted
        return map_ph_c.QBDCustomerTime(mean, atom, self._build_form, self._epochs, sojourn)

    @cached_property
    def waiting_time(self) -> Distribution:
        return self._time_distribution(sojourn=False)

    @cached_property
    def sojourn_time(self) -> Distribution:
        return self._time_distribution(sojourn=True)

    @cached_property
    def departures(self) -> Departures:
        return Departures(self.queue, self._chain, self.throughput)
