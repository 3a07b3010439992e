"""Times that are equal in the model, and must stay so although a long run's clock is rounded.

They arise from constants and from discrete distributions: a service of 0.6 ends just as an arrival comes, or
a wait is just the patience. One who leaves then makes room, and one whose patience is just enough is served.
"""

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib.processes.general import General, Renewal
from qbdlib.queues.model import AnyStation

_TICKS = 1000  # of the clock's last digit, which is the most that a busy period adds up
_MOST_STEPS = 8
_DIGITS = 9


def _atomic(queue: AnyStation) -> list[General]:
    gaps = queue.arrivals.gaps if isinstance(queue.arrivals, Renewal) else None
    return [
        law
        for law in (gaps, queue.service, queue.patience)
        if isinstance(law, General) and len(law.atoms.points)
    ]


def tie(queue: AnyStation, duration: float) -> float:
    """Times that differ by less are equal."""
    return _TICKS * EPS * duration if _atomic(queue) else 0.0


def untangled(queue: AnyStation, times: Array, within: float) -> Array:
    """The times, without the clock's rounding where they are short decimals or multiples of an atom."""
    for law in _atomic(queue):
        points = law.atoms.points[law.atoms.points > 0]
        for step in points[:_MOST_STEPS]:
            multiples = np.rint(times / step) * step
            times = np.where(np.abs(multiples - times) <= within, multiples, times)
    if not within:
        return times
    decimals = np.round(times, min(_DIGITS, -int(np.log10(1000 * within))))
    return np.asarray(np.where(np.abs(decimals - times) <= within, decimals, times))
