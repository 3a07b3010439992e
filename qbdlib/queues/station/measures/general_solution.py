"""The solution of a queue that is not a QBD, assembled from the measures that its solver has computed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from qbdlib._checks import Array, as_waiting_times, frozen
from qbdlib._progress import watched
from qbdlib._solution import check_residual
from qbdlib.chains.tabulated_count import CountTable, RamaswamiLevels, TabulatedCount, no_decay
from qbdlib.distributions.base import Discrete, Distribution
from qbdlib.errors import InvalidModelError, UndefinedError
from qbdlib.numerics.tolerances import GENERAL_WARNING_LEVEL
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import StationModel


class OutcomeProbabilities(NamedTuple):
    """The probabilities that an arriving customer waits, is served, is blocked and abandons."""

    waits: float
    served: float = 1.0
    lost: float = 0.0
    abandons: float = 0.0


class QueueLengths(NamedTuple):
    """The distributions of the numbers in the system and in the queue, the level vectors and their decay."""

    in_system: Discrete
    in_queue: Discrete
    level: Callable[[int], Array]
    decay_rate: Callable[[], float] = no_decay
    R: Array | None = None

    @classmethod
    def from_table(
        cls,
        table: CountTable,
        mean_busy: float,
        mean_waiting: float,
        queue_moments: Callable[[int], Array] | None = None,
    ) -> "QueueLengths":
        """From tabulated levels, with the mean number of busy servers and the mean number waiting."""
        in_system = TabulatedCount(table, mean_busy + mean_waiting, queue_moments)
        in_queue = TabulatedCount(table, mean_waiting, queue_moments, dropped=table.first)
        return cls(in_system, in_queue, table.level, table.decay_rate)

    @classmethod
    def from_recursion(cls, levels: RamaswamiLevels, mean_busy: float) -> "QueueLengths":
        """From a recursion for the levels, with the mean number of busy servers."""
        table = CountTable(levels.vectors, len(levels.head) - 1, levels.decay_rate)
        return cls.from_table(table, mean_busy, levels.waiting, levels.queue_moments)

    @classmethod
    def from_finite_table(cls, table: CountTable) -> "QueueLengths":
        """From a table of all the levels of a finite chain."""
        in_system = TabulatedCount(table, None, None)
        in_queue = TabulatedCount(table, None, None, dropped=table.first)
        return cls(in_system, in_queue, table.level)


class GeneralSolution(Solution):
    """A solution given by its parts. `times` holds the waiting-time and sojourn-time distributions.

    `service_level(t)` must be supplied if the patience is not exponential.
    """

    def __init__(
        self,
        queue: StationModel,
        queue_lengths: QueueLengths,
        outcomes: OutcomeProbabilities,
        times: tuple[Distribution, Distribution],
        residual: float,
        service_level: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(queue, queue_lengths.in_system, check_residual(residual, GENERAL_WARNING_LEVEL))
        self._queue_lengths, self._times, self._service_level = queue_lengths, times, service_level
        clipped = (min(max(float(probability), 0.0), 1.0) for probability in outcomes)
        self._outcomes = OutcomeProbabilities(*clipped)

    @watched("finding a level")
    def level(self, k: int) -> Array:
        return self._queue_lengths.level(k)

    @cached_property
    def number_in_queue(self) -> Distribution:
        return self._queue_lengths.in_queue

    @property
    def waiting_time(self) -> Distribution:
        return self._times[0]

    @property
    def sojourn_time(self) -> Distribution:
        return self._times[1]

    @property
    def wait_probability(self) -> float:
        return self._outcomes.waits

    @property
    def loss_probability(self) -> float:
        return self._outcomes.lost

    @property
    def abandon_probability(self) -> float:
        return self._outcomes.abandons

    def service_level(self, t: ArrayLike) -> Any:
        if self._service_level is None:
            return super().service_level(t)
        times = as_waiting_times(t)
        probability = self._service_level(times.ravel()).clip(0, 1).reshape(times.shape)
        return float(probability) if probability.ndim == 0 else probability

    @property
    def throughput(self) -> float:
        return self.queue.arrivals.rate * self._outcomes.served

    @cached_property
    def utilization(self) -> float:
        return min(self.queue.load * self._outcomes.served, 1.0)

    @property
    def decay_rate(self) -> float:
        return self._queue_lengths.decay_rate()

    def _rate_matrix(self) -> Array:
        if self._queue_lengths.R is None:
            raise UndefinedError(
                f"the levels of the {self.queue.kendall} queue are not matrix-geometric, so it has no rate "
                "matrix; level(k) gives the probabilities of any level"
            )
        return frozen(self._queue_lengths.R.copy())

    @property
    def departures(self) -> Any:
        raise InvalidModelError(
            f"the departures of the {self.queue.kendall} queue have no exact form in qbdlib; "
            "simulate().departures estimates them"
        )
