"""Reasons not to trust the model, found by experiments on the log."""

import math

import numpy as np

from qbdlib._checks import Array
from qbdlib.queues.queue import Queue
from qbdlib.queues.simulation import replay

_FACTOR = 3
_NEGLIGIBLE = 1e-3  # a mean wait below this share of a service time is as good as none
_SLICES = 8


def drift(times: Array, services: Array) -> str | None:
    """Whether the work offered differs between quarters, or hours, by more than it varies within them.

    An F test on slices of each part allows for short bursts.
    """
    from scipy.special import fdtrc

    span = float(times[-1])
    for parts in 4, min(int(span / 3600), len(times) // 20):
        if parts < 4:
            continue
        work = np.histogram(times, parts * _SLICES, weights=services)[0].reshape(parts, _SLICES)
        loads = work.sum(axis=1) * parts / span
        between, within = _SLICES * work.mean(axis=1).var(ddof=1), work.var(axis=1, ddof=1).mean()
        chance = fdtrc(parts - 1, parts * (_SLICES - 1), between / within) if within else 0
        if chance < 0.005 and loads.max() > 1.2 * loads.min():
            first = int(loads.argmax()) * span / parts
            return (
                f"The load drifts: over {parts} equal parts of the log it keeps from {loads.min():.3g} to "
                f"{loads.max():.3g} servers busy, most from {first:.0f} s to {first + span / parts:.0f} s "
                "after the first arrival analysed. The model and Erlang C assume a steady load; "
                "choose a time window and staff each period by itself."
            )
    return None


def disagreement(queue: Queue, model: float, times: Array, services: Array, waits: Array) -> str | None:
    """Turn the replay into the model one assumption at a time, and blame the step that moves it most."""
    seen, floor = float(waits.mean()), _NEGLIGIBLE * float(services.mean())
    if max(model, seen) <= max(_FACTOR * min(model, seen), floor):
        return None
    rng, runs = np.random.default_rng(0), range(max(1, min(5, 200_000 // len(times))))
    shuffled = np.mean([replay(times, rng.permutation(services), queue.servers) for _ in runs])
    drawn = np.mean([replay(times, queue.service.rvs(len(times), rng), queue.servers) for _ in runs])
    steps = np.diff(np.log(np.array([seen, shuffled, drawn, model]) + floor))
    causes = [
        "The order of the service times matters, and the model draws them independently: with them "
        f"shuffled, the replay gives {shuffled:.3g} s. Trust the replay if that order will recur.",
        f"The {queue.service.phases}-phase fit misses the shape of the service times: with times drawn from "
        f"it, the replay gives {drawn:.3g} s. Prefer the replay.",
        f"The service times are not the main cause: with times drawn from the fit, the replay gives "
        f"{drawn:.3g} s. Either the fit misses the pattern of arrivals, or the log is too short or too "
        "unsteady to show the long run.",
    ]
    cause = causes[int(np.argmax(steps * math.copysign(1, model - seen)))]
    if (delayed := np.count_nonzero(waits)) < 30:
        cause = f"Only {delayed} of the log's customers wait, too few for the replay to measure the mean."
    return (
        f"The model and the replay disagree by more than a factor of {_FACTOR} at {queue.servers:,} servers: "
        f"mean waits of {model:.3g} s and {seen:.3g} s. {cause}"
    )
