"""Estimates of a queue's relaxation time, which set the warm-up period and the batch size of a simulation.

The estimates use only the model, and are orders of magnitude. The relaxation time, measured in arrivals, is
the largest of three time scales:

- The relaxation time of the queue length, plus the number of arrivals during one long service. For M/M/1 the
  former is load / (1 - sqrt(load))^2 arrivals (Morse, 1955), and it grows in proportion to the variability of
  arrivals and service (Whitt, 1989). A finite capacity and abandonment shorten it.
- The number of events over which the phase of a MAP is correlated, or between its rare bursts.
- The number of customers between two of the rare long interarrival or service times that dominate the
  variance of these times, or of the waiting time.

The relaxation time of a fluid queue is measured in phase changes, and has the same three components.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import BMAP, DMAP, DPH, MAP, PH
from qbdlib.processes.general.distribution import GeneralDistribution, Renewal
from qbdlib.processes.recurrent_phases import without_unused_phases
from qbdlib.queues.fluid.model import FluidModel, net_rates
from qbdlib.queues.station.model import StationModel, infinite_patience_probability

_MIN_RELAXATION_RATE = 1e-12  # a smaller rate cannot be distinguished from 0 after rounding
# A distribution without a sixth moment is truncated where its tail has this probability.
_MOMENT_TAIL_MASS = 1e-4
# Bursts whose variance is below this multiple of the correlation length add little to the variability.
_BURST_VARIANCE_FLOOR = 0.1
_RARE_TIME_FRACTION = 0.01  # phases that take a smaller fraction of the time count as rare events
_RELAXATION_TIMES_PER_WARM_UP = 10


class Relaxation(NamedTuple):
    """The relaxation time and the warm-up period, in arrivals, and in words the `cause` of their length."""

    relaxation_time: float
    cause: str
    warm_up: float


class _StreamStatistics(NamedTuple):
    """Summary statistics of a sequence of interarrival times or service times."""

    asymptotic_scv: float
    """The asymptotic variance per term of their sum, divided by the squared mean."""
    correlation_length: float
    """The number of terms over which the phase is correlated, or between two rare bursts."""
    long_time: float
    """The length of the times that dominate the variance. For exponential times it is the mean."""
    variance_spacing: float
    """The mean number of terms from one such long time to the next."""
    third_moment_spacing: float
    """The same for the times that dominate the third moment, and hence the waiting time's variance."""


def _moments(distribution: PH | DPH | GeneralDistribution) -> list[Fraction]:
    """The moments of orders 1, 2, 3, 4 and 6. A general distribution is truncated to keep them finite."""
    orders = [1, 2, 3, 4, 6]
    if not isinstance(distribution, GeneralDistribution):
        return [distribution.exact_moment(k) for k in orders]
    has_all = distribution.far.power > orders[-1] + 1
    end = distribution.isf(distribution.sf(0) * (_MOMENT_TAIL_MASS**3 if has_all else _MOMENT_TAIL_MASS))
    nodes, weights = distribution.quadrature_rule(np.array([0, end]))
    weights[-1] += distribution.sf(nodes[-1])  # the tail mass is moved to the last node
    unit = distribution.mean()
    return [Fraction(float(weights @ (nodes / unit) ** k)) * Fraction(unit) ** k for k in orders]


def _batch_stream_statistics(arrivals: BMAP) -> _StreamStatistics:
    """The statistics of the batch epochs, converted to customers as if the batch sizes were i.i.d."""
    epochs, sizes = _stream_statistics(arrivals.epochs), np.arange(1.0, len(arrivals.sizes) + 1)
    first, second, fourth = (float(arrivals.sizes @ sizes**k) for k in (1, 2, 4))
    variability = first * epochs.asymptotic_scv + second / first - first
    variance_spacing = first * max(epochs.variance_spacing, fourth / second**2)
    return epochs._replace(
        asymptotic_scv=variability,
        correlation_length=first * epochs.correlation_length,
        variance_spacing=variance_spacing,
    )


def heavy_tail_warning(queue: StationModel) -> str | None:
    """A warning if a heavy tail gives a sample mean infinite variance, so that no run is long enough."""
    is_unbounded = queue.capacity is None and infinite_patience_probability(queue) > 0 and not queue.unlimited
    interarrival = queue.arrivals.gaps if isinstance(queue.arrivals, Renewal) else None
    # With one server, the waiting time has one finite moment fewer than the service time, and the variance of
    # its sample mean needs one more, because waits are correlated. Spare servers weaken the requirement.
    spare_servers = max(queue.servers - math.floor(queue.offered_load), 1) if is_unbounded else math.inf
    required_moments = [
        ("interarrival times", interarrival, 2),
        ("service times", queue.service, max(1 + 3 / spare_servers, 2)),
    ]
    for name, distribution, order in required_moments:
        if isinstance(distribution, GeneralDistribution) and distribution.far.power <= order + 1e-9:
            return (
                f"the {name} have a tail like x^-{distribution.far.power:.3g}, so rare long ones "
                "dominate the means, which may be infinite. Their confidence intervals may be unreliable "
                "however long the run; quantiles and probabilities are more reliable"
            )
    return None


def _stream_statistics(
    model: MAP | DMAP | BMAP | Renewal | PH | DPH | GeneralDistribution,
) -> _StreamStatistics:
    model = without_unused_phases(model)
    if isinstance(model, BMAP):
        return _batch_stream_statistics(model)
    distribution = model if isinstance(model, PH | DPH | GeneralDistribution) else model.gaps
    first, second, third, fourth, sixth = _moments(distribution)
    variability, correlation_length = float(second / first**2 - 1), 0.0
    if (
        isinstance(model, MAP | DMAP)
        and isinstance(distribution, PH | DPH)
        and np.count_nonzero(distribution.alpha) > 1
    ):
        embedded = distribution.absorbing.solve_right(model.D1)
        second_eigenvalue = np.sort(np.linalg.eigvals(embedded).real)[-2]
        correlation_length = 1 / max(1 - float(second_eigenvalue), _MIN_RELAXATION_RATE)
        if correlation_length < 1 / _MIN_RELAXATION_RATE:
            mean_times = distribution.absorbing.solve_right(np.ones(distribution.phases))
            deviation = mean_times / distribution.mean() - 1
            poisson_matrix = np.eye(distribution.phases) - embedded + distribution.alpha
            total_deviation = np.linalg.solve(poisson_matrix, deviation)
            covariance_sum = float(distribution.phase_times @ embedded @ total_deviation)
            variability += 2 * covariance_sum / distribution.mean()
            # `total_deviation` solves Poisson's equation: it is the expected sum of all future deviations
            # from the mean, given the phase. If it is large at only a fraction p of the events, its kurtosis
            # is 1 / p. The floor on the variance excludes bursts too small to add to the variability.
            variance = distribution.alpha @ total_deviation**2 + _BURST_VARIANCE_FLOOR * correlation_length
            correlation_length *= max(float(distribution.alpha @ total_deviation**4 / variance**2), 1)
    # The divisors make each of these 1 for an exponential time of mean 1.
    long_time = third / second / 3
    variance_spacing = fourth / second**2 / 6
    third_moment_spacing = sixth / third**2 / 20
    spacings = float(variance_spacing), float(third_moment_spacing)
    return _StreamStatistics(variability, correlation_length, float(long_time), *spacings)


def long_service_statistics(service: PH) -> tuple[float, float]:
    """The length of the service times that dominate the waiting time, and their spacing in customers."""
    stream = _stream_statistics(service)
    return stream.long_time, max(stream.variance_spacing, stream.third_moment_spacing)


def _typical_patience(queue: StationModel) -> float:
    """The time scale of abandonment: the mean patience, or a quantile if the patience is heavy-tailed.

    The mean of a heavy-tailed patience is uninformative. The quantile approximates the waiting time by which
    the arrivals in excess of the service capacity have abandoned.
    """
    patience = queue.patience
    if isinstance(patience, GeneralDistribution) and not patience.far.rate:
        if not queue.load:
            return patience.rough_median
        still_waiting = max(0.5 / max(queue.load, 1), patience.mass_at_infinity)
        return max(float(patience.isf(still_waiting)), patience.rough_median)
    return math.inf if patience is None else patience.mean()


def station_relaxation(queue: StationModel) -> Relaxation:
    """The relaxation time and the warm-up period of a single-class queue."""
    arrivals, services = _stream_statistics(queue.arrivals), _stream_statistics(queue.service)
    load, rate = queue.load, queue.arrivals.rate
    variability = max((arrivals.asymptotic_scv + services.asymptotic_scv) / 2, _MIN_RELAXATION_RATE)
    queue_states = math.inf if queue.capacity is None else queue.capacity - queue.servers + 1.0
    patience = rate * _typical_patience(queue)
    # Drift, diffusion across a finite buffer, and abandonment each add to the relaxation rate.
    relaxation_rate = (1 - math.sqrt(load)) ** 2 / (load * variability) if load else math.inf
    diffusion_rate = variability * (math.pi / queue_states) ** 2
    relaxation_rate += diffusion_rate + 1 / patience
    queue_time, filling_time = 1 / max(relaxation_rate, _MIN_RELAXATION_RATE), 0.0
    if variability == _MIN_RELAXATION_RATE:  # deterministic, so the queue length does not fluctuate
        queue_time = 0.0
    # An overloaded queue must first fill. Waits are then correlated over the time taken to pass through it.
    if load > 1 + _MIN_RELAXATION_RATE:
        queue_time = max(queue_time, min(queue_states * load, patience))
        filling_time = min(
            queue_states * load / (load - 1),
            queue_states * queue_states / variability,
            _RELAXATION_TIMES_PER_WARM_UP * patience,
        )
    if queue.patience is not None and (patient_load := infinite_patience_probability(queue) * load):
        # The customers who never abandon form a queue of their own, which abandonment does not shorten.
        relaxation_rate = (1 - math.sqrt(patient_load)) ** 2 / (load * variability) + diffusion_rate
        queue_time += 1 / max(relaxation_rate, _MIN_RELAXATION_RATE)
    arrivals_per_service = rate * services.long_time
    per_service = max(load, 1)
    long_service_spacing = max(services.variance_spacing, services.third_moment_spacing)
    if queue_time > arrivals_per_service:
        queue_cause = "its queue length changes slowly"
    else:
        queue_cause = "many arrive during one service"
    time_scales = {
        queue_cause: queue_time + arrivals_per_service,
        "its arrivals change phase slowly": arrivals.correlation_length,
        "its service changes phase slowly": services.correlation_length * per_service,
        "rare long interarrival times matter": arrivals.variance_spacing,
        "rare long services matter": long_service_spacing * per_service,
    }
    cause = max(time_scales, key=lambda name: time_scales[name])
    relaxation_time = max(time_scales[cause], 1.0)
    warm_up = 2 * filling_time + _RELAXATION_TIMES_PER_WARM_UP * relaxation_time
    return Relaxation(relaxation_time, cause, warm_up)


def multiclass_relaxation_time(stations: Sequence[StationModel], merged_arrivals: MAP | None) -> float:
    """The relaxation time, in units of time, of a queue whose servers the classes in `stations` share.

    `merged_arrivals` is the superposed arrival process if the classes' arrivals are dependent, and otherwise
    None.
    """
    load = sum(station.load for station in stations)
    variance = dependent = 0.0  # of the work that arrives per server and unit of time
    for station in stations:
        squares = station.load**2 / station.arrivals.rate
        arrival_scv = _stream_statistics(station.arrivals).asymptotic_scv
        service_scv = _stream_statistics(station.service).asymptotic_scv
        variance += squares * (arrival_scv + service_scv)
    if merged_arrivals is not None:
        excess_scv = max(_stream_statistics(merged_arrivals).asymptotic_scv - 1, 0)
        dependent = load**2 / merged_arrivals.rate * excess_scv
    return (variance + dependent) / (2 * load) / max((1 - math.sqrt(load)) ** 2, _MIN_RELAXATION_RATE)


def relaxation_with_warm_up(relaxation_time: float, cause: str) -> Relaxation:
    """A `Relaxation` whose warm-up period is the standard multiple of its relaxation time."""
    relaxation_time = max(relaxation_time, 1.0)
    return Relaxation(relaxation_time, cause, _RELAXATION_TIMES_PER_WARM_UP * relaxation_time)


def _solve_poisson_equation(queue: FluidModel, change_rate: float, rates: Array) -> Array:
    """Solve Poisson's equation: from each phase, the expected integral of `rates` less their mean."""
    theta = queue.stationary
    return np.asarray(np.linalg.solve(change_rate * theta - queue.Q, rates - theta @ rates))


def _time_between_bursts(queue: FluidModel, sizes: Array) -> float:
    """The time between the rare phase changes that dominate a variance or a third moment.

    `sizes` holds the size of the burst at each phase change. If the dominant bursts all have one size and
    occur at rate r, each ratio of moments below equals 1 / r.
    """
    flows = queue.stationary[:, None] * off_diagonal(queue.Q)
    magnitudes = np.abs(np.broadcast_to(sizes, flows.shape)[flows > 0])
    if not magnitudes.max() > 0:
        return 0.0
    scaled = magnitudes / magnitudes.max()
    second, third, fourth, sixth = (float(flows[flows > 0] @ scaled**k) for k in (2, 3, 4, 6))
    return max(fourth / second / second, sixth / third / third)


def _burst_sizes(queue: FluidModel, change_rate: float) -> Iterator[Array]:
    """Several measures of the burst at a phase change.

    One is not enough, since a long phase that adds no fluid can mask a rarer one that does.
    """
    net = net_rates(queue)
    # Filling or draining that seldom occurs is a rare event, for which the gamma intervals already allow.
    sides = [
        np.maximum(sign * net, 0)
        for sign in (1, -1)
        if queue.stationary @ (sign * net > 0) > _RARE_TIME_FRACTION
    ]
    if queue.stationary @ (net > 0) > _RARE_TIME_FRACTION:
        yield mean_level_increases(queue)
    for rates in net, queue.outflow, *sides:
        if np.ptp(rates) > 0:  # the jump in the solution of Poisson's equation at a phase change
            excess = _solve_poisson_equation(queue, change_rate, rates)
            yield excess - excess[:, None]


def mean_level_increases(queue: FluidModel) -> Array:
    """The mean increase of the level during a sojourn in each recurrent phase."""
    recurrent = queue.stationary > 0
    filling = np.maximum(net_rates(queue), 0)
    return np.divide(filling, -queue.Q.diagonal(), out=np.zeros(len(filling)), where=recurrent)


def fluid_relaxation(queue: FluidModel, change_rate: float) -> Relaxation:
    """The relaxation time of a fluid queue, in phase changes, which occur at rate `change_rate`.

    The phase process contributes the reciprocal of its spectral gap. The level is approximated by a reflected
    Brownian motion.
    """
    theta, net = queue.stationary, net_rates(queue)
    phase_time = 1 / max(-float(np.sort(np.linalg.eigvals(queue.Q).real)[-2]), EPS * change_rate)
    drift, capacity = float(theta @ net), queue.capacity or math.inf
    variance = 2 * float((theta * net) @ _solve_poisson_equation(queue, change_rate, net))
    level_time = 0.0
    if variance > 0 and net.max() > 0:
        level_time = 2 / (drift**2 / variance + variance * (math.pi / capacity) ** 2)
    if drift > 0:  # add the time to fill the buffer, and the sojourn time in a full buffer
        filling_time = min(capacity / drift, capacity**2 / max(variance, 1e-300))
        level_time += filling_time + capacity / float(theta @ queue.outflow)
    spacings = (_time_between_bursts(queue, sizes) for sizes in _burst_sizes(queue, change_rate))
    burst_spacing = max(spacings, default=0.0)
    if burst_spacing > level_time + phase_time:
        return relaxation_with_warm_up(change_rate * burst_spacing, "rare long phases matter")
    cause = "its level changes slowly" if level_time > phase_time else "its phases mix slowly"
    return relaxation_with_warm_up(change_rate * (level_time + phase_time), cause)
