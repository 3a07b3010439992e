"""The solution of a queue that is no QBD, from the parts that its route has found."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from qbdlib._checks import Array, as_waits, frozen
from qbdlib._progress import watched
from qbdlib.chains.stationary import judge_residual
from qbdlib.chains.tabulated_count import CountTable, Recursion, TabulatedCount, no_decay
from qbdlib.distributions.base import Discrete, Distribution
from qbdlib.errors import InvalidModelError, UndefinedError
from qbdlib.queues.station.measures.solution import Solution
from qbdlib.queues.station.model import StationModel

_GOOD_RESIDUAL = 1e-7


class Shares(NamedTuple):
    """Of all arrivals."""

    waits: float
    served: float = 1.0
    lost: float = 0.0
    abandons: float = 0.0


class Numbers(NamedTuple):
    """The numbers present and waiting, a level's vector, and the decay rate."""

    present: Discrete
    waiting: Discrete
    level: Callable[[int], Array]
    decay_rate: Callable[[], float] = no_decay
    R: Array | None = None

    @classmethod
    def listed(
        cls,
        listing: CountTable,
        busy: float,
        waiting: float,
        line_moments: Callable[[int], Array] | None = None,
    ) -> "Numbers":
        """From the mean numbers `busy` and `waiting`."""
        present = TabulatedCount(listing, busy + waiting, line_moments)
        line = TabulatedCount(listing, waiting, line_moments, dropped=listing.first)
        return cls(present, line, listing.level, listing.decay_rate)

    @classmethod
    def recursive(cls, levels: Recursion, busy: float) -> "Numbers":
        listing = CountTable(levels.vectors, len(levels.head) - 1, levels.decay_rate)
        return cls.listed(listing, busy, levels.waiting, levels.line_moments)

    @classmethod
    def finite(cls, listing: CountTable) -> "Numbers":
        return cls(
            TabulatedCount(listing, None, None),
            TabulatedCount(listing, None, None, listing.first),
            listing.level,
        )


class GeneralSolution(Solution):
    """`started(t)` is the service level, where the patience is not exponential."""

    def __init__(
        self,
        queue: StationModel,
        numbers: Numbers,
        shares: Shares,
        times: tuple[Distribution, Distribution],
        residual: float,
        started: Callable[[Array], Array] | None = None,
    ) -> None:
        super().__init__(queue, numbers.present, judge_residual(residual, _GOOD_RESIDUAL))
        self._numbers, self._times, self._started = numbers, times, started
        self._shares = Shares(*(min(max(float(share), 0.0), 1.0) for share in shares))

    @watched("finding a level")
    def level(self, k: int) -> Array:
        return self._numbers.level(k)

    @cached_property
    def number_in_queue(self) -> Distribution:
        return self._numbers.waiting

    @property
    def waiting_time(self) -> Distribution:
        return self._times[0]

    @property
    def sojourn_time(self) -> Distribution:
        return self._times[1]

    @property
    def wait_probability(self) -> float:
        return self._shares.waits

    @property
    def loss_probability(self) -> float:
        return self._shares.lost

    @property
    def abandon_probability(self) -> float:
        return self._shares.abandons

    def service_level(self, t: ArrayLike) -> Any:
        if self._started is None:
            return super().service_level(t)
        times = as_waits(t)
        share = self._started(times.ravel()).clip(0, 1).reshape(times.shape)
        return float(share) if share.ndim == 0 else share

    @property
    def throughput(self) -> float:
        return self.queue.arrivals.rate * self._shares.served

    @cached_property
    def utilization(self) -> float:
        return min(self.queue.load * self._shares.served, 1.0)

    @property
    def decay_rate(self) -> float:
        return self._numbers.decay_rate()

    def _rate_matrix(self) -> Array:
        if self._numbers.R is None:
            raise UndefinedError(
                f"the levels of the {self.queue.kendall} queue are not matrix-geometric, so it has no rate "
                "matrix; level(k) gives the probabilities of any level"
            )
        return frozen(self._numbers.R.copy())

    @property
    def departures(self) -> Any:
        raise InvalidModelError(
            f"the departures of the {self.queue.kendall} queue have no exact form here; "
            "simulate().departures estimates them"
        )
