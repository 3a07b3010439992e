"""A log's waiting times by three methods: a fitted MAP/PH/c queue, Erlang C and trace-driven simulation.

The trace-driven simulation is called the replay.
"""

import math
from datetime import datetime
from functools import cache, partial

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._labels import aligned
from qbdlib._progress import watched
from qbdlib.errors import InvalidModelError
from qbdlib.fitting.map_likelihood import timestamp_resolution
from qbdlib.logs.log import synthetic_service_times
from qbdlib.processes import exponential, poisson
from qbdlib.queues.station.model import as_markovian
from qbdlib.queues.station.queue import Queue
from qbdlib.simulation import replay
from qbdlib.simulation.time_varying_servers import serve_with_shifts, staffing_changes
from qbdlib.staffing import diagnostics
from qbdlib.staffing.fitted_models import MAX_FITTED_INTERARRIVALS, FittedModels, solve_if_stable
from qbdlib.staffing.log_customers import LogCustomers
from qbdlib.staffing.report import METHODS, Analysis, WaitingTimes
from qbdlib.staffing.sizing import smallest_sufficient

_MIN_ARRIVALS = 10
_MIN_RELIABLE_ARRIVALS = 500


@watched("analysing the log")
def analyze(
    arrival_times: ArrayLike,
    service_times: ArrayLike | None = None,
    servers: int | None = None,
    *,
    mean_service: float | None = None,
    mean_wait: float | None = None,
    wait: float | None = None,
    probability: float | None = None,
    abandoned: ArrayLike | None = None,
    waits: ArrayLike | None = None,
    mean_patience: float | None = None,
    start: datetime | None = None,
) -> Analysis:
    """Waiting times by a fitted model, by Erlang C and by replay, with diagnostics. Times are in seconds.

    Parameters
    ----------
    servers : int, optional
        By default, the number that the model needs to meet the target.
    mean_service : float, optional
        Replaces `service_times`, which are then taken to be exponential.
    mean_wait, wait, probability : float, optional
        A target, as in `min_servers`. Each method then recommends a number of servers. A customer who
        abandons does not count towards the `probability`.
    abandoned, waits : array_like, optional
        Whether each customer abandoned, and each customer's waiting time. A customer who abandoned needs no
        service time. The two give an estimate of the mean patience, which the model and the replay then use.
    mean_patience : float, optional
        The mean patience, to be used instead of that estimate.
    start : datetime, optional
        The date and time of the first arrival, so that the report can give times of day.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> times = qbd.poisson(1).rvs(300, random_state=0).cumsum()
    >>> analysis = qbd.analyze(times, mean_service=0.5, mean_wait=0.1)
    >>> analysis.recommended_servers
    {'model': 2, 'erlang_c': 2, 'replay': 2}
    """
    servers = None if servers is None else checks.as_count(servers, "servers")
    target = _as_target(mean_wait, wait, probability)
    if servers is None and not target:
        raise InvalidModelError("give servers or a target: mean_wait, or wait with probability")
    if start is not None and not isinstance(start, datetime):
        raise InvalidModelError(f"start must be a datetime, such as a log's start; got {start!r:.60}")
    paired = {"arrival_times": arrival_times, "service_times": service_times}
    paired |= {"abandoned": abandoned, "waits": waits}
    arrival_times, service_times, abandoned, waits = aligned("customer", paired)
    arrivals, durations, service_notes = _checked_times(arrival_times, service_times, mean_service)
    customers = LogCustomers(durations, abandoned, waits, mean_patience)
    order = np.argsort(arrivals, kind="stable")
    times = arrivals[order] - arrivals.min()
    services, patience_times = (part[order] for part in customers.impute(np.random.default_rng(0)))
    if service_times is None and abandoned is None:
        services = durations  # they are random draws, so their order does not matter
    interarrival_times = np.diff(times)
    fits = FittedModels(interarrival_times, services, 1 if service_times is None else 4, customers.patience)
    solved = cache(fits.solved)

    def replayed(count: int, work: Array) -> WaitingTimes:
        if customers.patience is None:
            return WaitingTimes(replay(times, work, count))
        changes = staffing_changes(np.array([count]), 1, periodic=False)
        rng = np.random.default_rng(0)
        outcomes = serve_with_shifts((times, work, patience_times), changes, math.inf, rng)
        return WaitingTimes(outcomes.starts - times, served=outcomes.served)

    @cache
    def waits_by(method: str, count: int) -> WaitingTimes:
        if method == "replay":
            return replayed(count, services)
        if method == "model":
            return WaitingTimes.from_solution(solved(count)[1])
        erlang_c = Queue(poisson(1 / interarrival_times.mean()), exponential(1 / services.mean()), count)
        return WaitingTimes.from_solution(solve_if_stable(erlang_c))

    def meets_target(method: str, count: int) -> bool:
        waiting_times = waits_by(method, count)
        if mean_wait is not None and not waiting_times.mean() <= mean_wait:
            return False
        return wait is None or waiting_times.served_within(wait) >= target["probability"] - checks.EPS

    def disagreement(count: int) -> str | None:
        model, replay_waits = waits_by("model", count), np.asarray(waits_by("replay", count).source)
        if model.source is None:
            return None
        waiting = diagnostics.ModelWait(model.mean(), model.sf(0))
        return diagnostics.disagreement_warning(
            solved(count)[0],
            waiting,
            lambda work: np.asarray(replayed(count, work).source),
            (times, services),
            replay_waits,
        )

    min_stable = int(services.mean() / interarrival_times.mean()) + 1
    too_few = min_stable - 1 if customers.patience is None else 0
    needed = {}
    if target:
        needed = {
            method: smallest_sufficient(partial(meets_target, method), too_few, min_stable)
            for method in ("erlang_c", "replay")
        }
        # The model is the slowest to solve, so its search starts near the answer.
        by_model = smallest_sufficient(partial(meets_target, "model"), too_few, needed["erlang_c"])
        needed = {"model": by_model, **needed}
    servers = servers or needed["model"]
    queue, waiting_times = solved(servers)[0], {method: waits_by(method, servers) for method in METHODS}
    warnings = [*customers.warnings, diagnostics.load_drift_warning(times, services, start)]
    if waiting_times["model"].source is None:
        warnings.append(
            f"The load is {queue.load:.3g} per server, so the queue is unstable and only the replay has "
            f"a finite mean wait. A steady state needs at least {min_stable:,} servers."
        )
    warnings += map(disagreement, sorted({servers, needed.get("replay", servers)}))
    if np.ptp(interarrival_times) < 1e-6 * interarrival_times.max():
        warnings.append(
            f"Every interarrival time is {interarrival_times[0]:.6g} s. If a row counts the arrivals in an "
            "interval, all these figures are wrong: a log needs one row for each arrival."
        )
    if len(times) < _MIN_RELIABLE_ARRIVALS:
        warnings.append(f"The log has only {len(times)} arrivals, so every figure is rough.")
    notes = service_notes + customers.notes + _fit_notes(fits, queue, interarrival_times)
    issued = [text for text in warnings if text]
    return Analysis(queue, interarrival_times, services, waiting_times, target, needed, notes, issued, start)


def _as_target(mean_wait: float | None, wait: float | None, probability: float | None) -> dict[str, float]:
    target = {} if mean_wait is None else {"mean_wait": checks.as_positive(mean_wait, "mean_wait")}
    if (wait is None) != (probability is None):
        raise InvalidModelError("give wait and probability together, as in 20 seconds and 0.8")
    if wait is not None:
        target["wait"] = checks.as_positive(wait, "wait") if wait else 0.0
        target["probability"] = checks.as_probability(probability, "probability")
        if probability in (0, 1):
            raise InvalidModelError(f"probability must be above 0 and below 1; got {probability!r}")
    return target


def _checked_times(
    arrivals: ArrayLike, services: ArrayLike | None, mean: float | None
) -> tuple[Array, Array, list[str]]:
    """The validated arrival and service times, and a note if the service times are random draws."""
    times = checks.as_vector(arrivals, "arrival_times")
    if len(times) < _MIN_ARRIVALS:
        raise InvalidModelError(f"an analysis needs at least {_MIN_ARRIVALS} arrivals; got {len(times)}")
    if times.min() == times.max():
        raise InvalidModelError("all arrivals have the same time, so they have no rate")
    if (services is None) == (mean is None):
        raise InvalidModelError("give either service_times or mean_service")
    if services is None:
        draws, note = synthetic_service_times(len(times), checks.as_positive(mean, "mean_service"))
        return times, draws, [note]
    durations = checks.as_floats(services, "service_times")
    if durations.size != len(times) or len(times) not in durations.shape:
        raise InvalidModelError(f"there are {len(times)} arrival_times but {durations.size} service_times")
    return times, durations.ravel(), []


def _fit_notes(fits: FittedModels, queue: Queue, interarrival_times: Array) -> list[str]:
    picked = as_markovian(queue).arrivals.phases, as_markovian(queue).service.phases
    best = fits.arrivals[-1].phases, fits.service[-1].phases
    reason = "the data favour these, of the numbers tried"
    if picked != best:
        reason = f"the data support {best[0]} and {best[1]}, too many to solve in seconds at this size"
    notes = [f"Phases picked: {picked[0]} for arrivals and {picked[1]} for service; {reason}."]
    if resolution := timestamp_resolution(interarrival_times):
        notes.append(
            f"The timestamps have a resolution of {resolution:.3g} s. The fit spreads arrivals with equal "
            "timestamps over that interval; the replay takes them as logged."
        )
    if len(interarrival_times) > MAX_FITTED_INTERARRIVALS:
        notes.append(
            f"Arrivals were fitted to {MAX_FITTED_INTERARRIVALS:,} interarrival times, in blocks from across "
            "the log."
        )
    return notes
