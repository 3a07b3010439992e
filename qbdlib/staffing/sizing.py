"""The minimum number of servers that meets steady-state targets, by galloping search and bisection.

The search is valid because every target measure improves with the number of servers.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial

from qbdlib._checks import as_count, as_positive, as_probability
from qbdlib._progress import watched
from qbdlib.errors import InvalidModelError, UnstableQueueError, warn
from qbdlib.processes import PH, exponential
from qbdlib.processes.conversion import ProcessLike
from qbdlib.queues.station.model import is_infinite
from qbdlib.queues.station.queue import Queue, has_exact_solver


@watched("searching for the servers")
def min_servers(
    arrivals: ProcessLike,
    service: ProcessLike,
    *,
    wait: float | None = None,
    probability: float | None = None,
    mean_wait: float | None = None,
    loss: float | None = None,
    waiting_room: int | None = None,
    patience: ProcessLike = None,
    service_level: float | None = None,
) -> int:
    """The minimum number of servers that meets every target given.

    A `service_level` counts a customer who is blocked or abandons as not served. The other waiting-time
    targets apply to admitted customers, whose waits end if they abandon, so they can be met by losing
    customers. If only such targets are given, a warning is issued when over 5% of arrivals are lost.

    Parameters
    ----------
    arrivals, service
        As in `Queue`. Every number of servers that is tried must have an exact solution.
    wait, probability : float
        P(W <= wait) must be at least `probability`.
    wait, service_level : float
        At least this fraction of all arrivals must start their service within `wait`.
    mean_wait : float
        The largest acceptable mean wait.
    loss : float
        The largest acceptable fraction of arrivals that are blocked or abandon.
    waiting_room : int, optional
        The number of waiting places. Infinite by default, but 0 for a `loss` target without patience.
    patience : a distribution, optional
        As in `Queue`.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> qbd.min_servers(qbd.poisson(10), qbd.exponential(1), loss=0.01)  # as in an Erlang B table
    18
    >>> calls, service, patience = qbd.poisson(100 / 1800), qbd.exponential(1 / 180), qbd.exponential(1 / 60)
    >>> qbd.min_servers(calls, service, wait=20, service_level=0.8, patience=patience)
    12
    """
    if (wait is None) != (probability is None and service_level is None):
        raise InvalidModelError(
            "give wait and probability together, as in wait=20, probability=0.8; or wait and service_level"
        )
    if wait is None and mean_wait is None and loss is None:
        raise InvalidModelError("give a target: wait with probability or service_level, mean_wait, or loss")
    for name, fraction in ("probability", probability), ("service_level", service_level):
        if fraction is not None and as_probability(fraction, name) == 1:
            raise InvalidModelError(
                f"{name} must be below 1: with random service, some customers always wait"
            )
    if wait:
        as_positive(wait, "wait")
    if mean_wait is not None:
        as_positive(mean_wait, "mean_wait")
    if loss is not None:
        as_probability(as_positive(loss, "loss"), "loss")
        waiting_room = 0 if waiting_room is None and patience is None else waiting_room
    waiting_places = None
    if waiting_room is not None and not is_infinite(waiting_room):
        waiting_places = as_count(waiting_room, "waiting_room", 0)

    given = Queue(arrivals, service, patience=patience)  # reads each distribution once
    arrivals, service, patience = given.arrivals, given.service, given.patience
    lost: dict[int, float] = {}

    def meets_targets(service_time: ProcessLike, servers: int) -> bool:
        capacity = None if waiting_places is None else servers + waiting_places
        try:
            queue = Queue(arrivals, service_time, servers, capacity, patience)
            if queue.load >= 1:
                queue.require_stable()
            if not has_exact_solver(queue):
                raise InvalidModelError(
                    f"the search needs the {queue.kendall} queue, which has no exact solution here. Give the "
                    "parts of Queue(...).approximated(phases) instead, and check the result with simulate()"
                )
            solution = queue.solve()
        except UnstableQueueError:
            return False
        lost[servers] = solution.loss_probability + solution.abandon_probability
        return (
            (loss is None or lost[servers] <= loss)
            and (mean_wait is None or solution.waiting_time.mean() <= mean_wait)
            and (wait is None or probability is None or solution.waiting_time.cdf(wait) >= probability)
            and (wait is None or service_level is None or solution.service_level(wait) >= service_level)
        )

    guess = int(given.load) + 1
    if isinstance(service, PH) and service.phases > 1:  # exponential service gives a quick first guess
        guess = smallest_sufficient(partial(meets_targets, exponential(1 / service.mean())), 0, guess)
    needed = smallest_sufficient(partial(meets_targets, service), 0, guess)
    if loss is None and service_level is None and lost[needed] > 0.05:
        message = f"servers={needed} meets the wait target, but {lost[needed]:.0%} of arrivals are blocked"
        warn(f"{message} or abandon; add a target such as loss=0.02, or ask for a service_level", UserWarning)
    return needed


def smallest_sufficient(enough: Callable[[int], bool], low: int, high: int) -> int:
    """The smallest integer above `low` for which the monotone predicate `enough` holds.

    The search brackets it with growing steps from the guess `high`, and then bisects.
    """
    step = 1  # Small steps keep the models that are solved close to the answer.
    if enough(high):
        while high - step > low and enough(high - step):
            high, step = high - step, 2 * step
        low = max(low, high - step)
    else:
        low, high = high, high + step
        while not enough(high):
            step += (step + 1) // 2
            low, high = high, high + step
    return bisect_left(range(high), True, low + 1, key=enough)
