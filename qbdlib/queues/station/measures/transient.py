"""Transient analysis of a queue by uniformization: the queue length, busy period and first-passage times."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from qbdlib._checks import Array, require_memory
from qbdlib.chains.transient.finite_state_projection import SteadyStateSource
from qbdlib.chains.transient.first_passage import FirstPassageTime
from qbdlib.chains.transient.level_band import in_one_level
from qbdlib.chains.transient.passage_moments import PassageMoments
from qbdlib.chains.transient.solution import (
    REFINED_TRUNCATION_TOLERANCE,
    TransientLevelDistribution,
    TransientSolution,
    as_times,
    distributions_at,
    level_marginal_at,
)
from qbdlib.distributions.base import Continuous, PointMassAtZero
from qbdlib.numerics.gth import GTHFactorization, stationary_vector
from qbdlib.numerics.poisson_weights import poisson_spread
from qbdlib.numerics.uniformization import jump_probabilities
from qbdlib.processes import PH
from qbdlib.queues.station.blocks.transitions import transitions_of
from qbdlib.queues.station.model import MarkovianStation, as_number_in_system


class QueueTransient(TransientSolution):
    """The transient distribution of a `Queue` at the given `times`.

    Attributes
    ----------
    number_in_system : tuple of distributions
        `number_in_system[i]` is the distribution at `times[i]`.
    residual : float
        The probability mass lost to truncation, which bounds the truncation error.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> transient = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).transient([1])
    >>> round(transient.number_in_system[0].pmf(0), 8)
    0.63379537
    """

    _counted = "number in system"

    def __init__(
        self, queue: MarkovianStation, times: ArrayLike, start: int, steady_state: SteadyStateSource
    ) -> None:
        time_points, initial = as_times(times), as_number_in_system(start, "start", queue.capacity)
        transitions, arrival_phases = transitions_of(queue)
        residual = 0.0
        if queue.unlimited and queue.kind.arrivals == "Poisson":
            counts = {
                i: _infinite_server_transient(queue, initial, time) for i, time in enumerate(time_points)
            }
        else:
            initial_vector, counts = transitions.initial_distribution(initial, arrival_phases), {}
            for i, vector in distributions_at(transitions, initial_vector, time_points, steady_state):
                counts[i] = level_marginal_at(transitions, initial_vector, time_points[i], vector)
                residual = vector.lost
        self.queue = queue
        self.number_in_system = tuple(counts[i] for i in range(len(time_points)))
        title = f"{queue.kendall} starting with {initial:,} in the system"
        super().__init__(time_points, self.number_in_system, residual, title)

    @cached_property
    def number_in_queue(self) -> tuple[TransientLevelDistribution, ...]:
        """The distribution of the number of waiting customers, at each of the times.

        Examples
        --------
        >>> import qbdlib as qbd
        >>> transient = qbd.Queue(qbd.poisson(1), qbd.exponential(2)).transient([0], start=5)
        >>> transient.number_in_queue[0].mean()
        4.0
        """
        return tuple(count.shifted(self.queue.servers) for count in self.number_in_system)

    def _columns(self) -> dict[str, Array]:
        waiting = np.array([count.mean() for count in self.number_in_queue])
        return super()._columns() | {"mean number in queue": waiting}


def _infinite_server_transient(
    queue: MarkovianStation, initial: int, time: float
) -> TransientLevelDistribution:
    """The number in the M/PH/∞ queue at `time`, starting with `initial` customers.

    It is the sum of a Poisson number of new arrivals and an independent binomial number of initial customers
    who are still in service.
    """
    from scipy.stats import binom

    service = queue.service
    assert isinstance(service, PH)
    residual_service = PH.from_chain(service.phase_times / service.mean(), service.absorbing)
    # This is the arrival rate times the integral of P(S > u) from 0 to `time`.
    mean = queue.offered_load * residual_service.cdf(time)
    n_terms = mean + poisson_spread(mean) + initial
    require_memory(64 * n_terms, "tabulating the distribution", "use a smaller load")
    new_arrivals = jump_probabilities(np.array([mean]), REFINED_TRUNCATION_TOLERANCE)[:, 0]
    remaining = binom.pmf(np.arange(initial + 1), initial, service.sf(time))
    low, masses = 0, np.ones(1)
    for part in new_arrivals, remaining:
        support = np.flatnonzero(part > REFINED_TRUNCATION_TOLERANCE)
        low, masses = low + int(support[0]), np.convolve(masses, part[support[0] : support[-1] + 1])
    bounds = (0, math.inf) if time else (initial, initial)
    return TransientLevelDistribution(low, masses, bounds, None, is_refined=True)


def time_to_reach(queue: MarkovianStation, number: int, start: int) -> Continuous:
    """The first-passage time from `start` to `number` customers in the system."""
    transitions, arrival_phases = transitions_of(queue)
    initial = as_number_in_system(start, "start", queue.capacity)
    target = as_number_in_system(number, "number", queue.capacity)
    if target == initial:
        return PointMassAtZero()
    return FirstPassageTime(transitions, transitions.initial_distribution(initial, arrival_phases), target)


def busy_period(queue: MarkovianStation) -> FirstPassageTime:
    """The busy period: the first-passage time from level 1 to level 0.

    Its initial phase follows from the stationary distribution of the chain embedded at the starts of idle
    periods.
    """
    transitions, arrival_phases = transitions_of(queue)
    if transitions.phases(0) == 1:
        return FirstPassageTime(transitions, transitions.initial_distribution(1, arrival_phases), 0)
    _, idle, arriving = transitions.blocks(0)
    idle_to_busy = GTHFactorization(idle, arriving.sum(axis=1)).solve_right(arriving)
    busy_to_idle = PassageMoments(transitions, 1, idle_to_busy, 0).outcome().arrival
    # In an unstable queue these row sums are below 1, and the chain is conditioned on the busy period ending.
    end_probability = busy_to_idle.sum(axis=1, keepdims=True)
    idle_phases = stationary_vector(busy_to_idle / end_probability, "the chain of idle periods")
    return FirstPassageTime(transitions, in_one_level(1, idle_phases @ idle_to_busy), 0)
