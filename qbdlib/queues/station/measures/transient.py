"""A queue on its way from a given start: its transient, its busy period, and the time to reach a number."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import Array, require_memory
from qbdlib.chains.transient.band import in_one_level
from qbdlib.chains.transient.finite_state_projection import LongRun
from qbdlib.chains.transient.first_passage import FirstPassageTime
from qbdlib.chains.transient.passage_moments import PassageMoments
from qbdlib.chains.transient.solution import DEEPEST, Count, TransientSolution, as_times, count_at, spreads_at
from qbdlib.chains.transient.uniformization import most_ticks, tick_chances
from qbdlib.distributions.base import Continuous, Zero
from qbdlib.numerics.gth import GTHFactorization as Stay
from qbdlib.numerics.gth import stationary_vector
from qbdlib.processes import PH
from qbdlib.queues.station.blocks.transitions import transitions_of
from qbdlib.queues.station.model import MarkovianStation, as_present


class QueueTransient(TransientSolution):
    """A `Queue` at the given `times`.

    Attributes
    ----------
    number_in_system : tuple of distributions
        `number_in_system[i]` is that at `times[i]`.
    residual : float
        The probability that the cut left out, which bounds its error.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> later = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).transient([1])
    >>> round(later.number_in_system[0].pmf(0), 8)
    0.63379537
    """

    _counted = "number in system"

    def __init__(self, queue: MarkovianStation, times: ArrayLike, start: int, long_run: LongRun) -> None:
        when, present = as_times(times), as_present(start, "start", queue.capacity)
        ladder, arrival_phases = transitions_of(queue)
        residual = 0.0
        if queue.unlimited and queue.kind.arrivals == "Poisson":
            counts = {i: _independent(queue, present, time) for i, time in enumerate(when)}
        else:
            first, counts = ladder.fresh(present, arrival_phases), {}
            for i, spread in spreads_at(ladder, first, when, long_run):
                counts[i], residual = count_at(ladder, first, when[i], spread), spread.lost
        self.queue = queue
        self.number_in_system = tuple(counts[i] for i in range(len(when)))
        super().__init__(when, self.number_in_system, residual, f"{queue.kendall} from {present:,} present")

    @cached_property
    def number_in_queue(self) -> tuple[Count, ...]:
        """The distribution of the number who are waiting, at each of the times.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> later = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).transient([0], start=5)
        >>> later.number_in_queue[0].mean()
        4.0
        """
        return tuple(count.shifted(self.queue.servers) for count in self.number_in_system)

    def _columns(self) -> dict[str, Array]:
        waiting = np.array([count.mean() for count in self.number_in_queue])
        return super()._columns() | {"mean number in queue": waiting}


def _independent(queue: MarkovianStation, present: int, time: float) -> Count:
    """With a server for everyone, a Poisson count of newcomers joins a binomial count of those who stay."""
    from scipy.stats import binom

    service = queue.service
    assert isinstance(service, PH)
    rest = PH.from_chain(service.phase_times / service.mean(), service.absorbing)
    mean = queue.offered_load * rest.cdf(time)  # the rate times the integral of the service time's tail
    require_memory(64 * (most_ticks(mean, DEEPEST) + present), "listing the counts", "take a smaller load")
    newcomers = tick_chances(np.array([mean]), DEEPEST)[:, 0]
    staying = binom.pmf(np.arange(present + 1), present, service.sf(time))
    low, masses = 0, np.ones(1)
    for part in newcomers, staying:
        held = np.flatnonzero(part > DEEPEST)
        low, masses = low + int(held[0]), np.convolve(masses, part[held[0] : held[-1] + 1])
    return Count(low, masses, (0, math.inf) if time else (present, present), None, is_deep=True)


def time_to_reach(queue: MarkovianStation, number: int, start: int) -> Continuous:
    ladder, arrival_phases = transitions_of(queue)
    present = as_present(start, "start", queue.capacity)
    target = as_present(number, "number", queue.capacity)
    return (
        Zero()
        if target == present
        else FirstPassageTime(ladder, ladder.fresh(present, arrival_phases), target)
    )


def busy_period(queue: MarkovianStation) -> FirstPassageTime:
    """Its first phase has the long-run law of a chain that steps from one idle period to the next."""
    ladder, arrival_phases = transitions_of(queue)
    if ladder.phases(0) == 1:
        return FirstPassageTime(ladder, ladder.fresh(1, arrival_phases), 0)
    _, idle, arriving = ladder.blocks(0)
    begins = Stay(idle, arriving.sum(axis=1)).right(arriving)
    ends = PassageMoments(ladder, 1, begins, 0).outcome().arrival
    ending = ends.sum(axis=1, keepdims=True)  # below 1 in an unstable queue, where only those that end count
    usual = stationary_vector(ends / ending, "the chain of idle periods")
    return FirstPassageTime(ladder, in_one_level(1, usual @ begins), 0)
