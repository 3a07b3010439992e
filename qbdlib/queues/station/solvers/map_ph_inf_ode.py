"""The number present among endless servers, found by looking back in time (Ramaswami and Neuts, 1980).

Someone who arrived a time t ago is still there with chance S(t) = P(service > t), whatever became of the
others. Let u_k(t) hold, for each arrival phase at that moment, the chance that k of those who have come
since are still there. Then

    u_k'(t) = (D0 + (1 - S(t)) D1) u_k(t) + S(t) D1 u_(k-1)(t),        u_0(0) = 1,

and P(k present) is theta u_k(t) for large t. In discrete time the right side is u_k(t + 1). No u_k depends on
a higher one, so stopping at some top count changes none below it.

What is followed is w = log u. Then nothing underflows, and a small error in w is a small relative one in u.
"""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted, require_time
from qbdlib.chains.logspace.absorbing import LOST_IN_ROUNDING, log_sum
from qbdlib.distributions.base import log
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import DPH, PH
from qbdlib.queues.station.model import MarkovianStation

_SLIGHT = (1e-25, 1e-150)  # mean numbers of customers that may be neglected; the first nearly always serves
_LARGEST_EXPONENT = 600  # a trial step may overshoot, but must not overflow
_STEP_ERROR = 1e-12
_EARLY = 1e-3  # of the shortest mean time between the arrival process's moves
_AGES_AT_ONCE = 64
_ONE_INTEGRATION = threading.Lock()  # LSODA keeps its state in common, in SciPy before 1.17


def _age(service: PH | DPH) -> PH | DPH:
    """The age of a service in progress is phase-type too, started in the long-run share of each phase."""
    return service.from_chain(service.phase_times / service.mean(), service.absorbing)


def _counts(station: MarkovianStation, w: Array) -> Array:
    return np.asarray(log_sum(w + log(station.arrivals.stationary), axis=1))


def _is_lost(log_customers: float, counts: Array) -> bool:
    """Whether so few more customers, on average, would change no probability."""
    possible = counts[np.isfinite(counts)]
    return bool(log_customers < np.diff(possible).min(initial=0) + LOST_IN_ROUNDING)


def _slot_by_slot(station: MarkovianStation, service: DPH, top: int) -> Array:
    D0, D1 = log(station.arrivals.D0), log(station.arrivals.D1)
    age = _age(service)
    slots = age.isf(math.exp(LOST_IN_ROUNDING))
    seconds = slots * (1e-4 + 5e-8 * top * D0.size)
    require_time(seconds, f"following {slots:.3g} slots", "use longer slots, or continuous time")
    w = np.full((top + 1, len(D0)), -math.inf)
    w[0] = 0
    ages = np.arange(_AGES_AT_ONCE)
    while True:
        for staying, leaving in zip(service.logsf(ages), service.logcdf(ages), strict=True):
            arrived = log_sum(D1 + w[:, None], axis=2)
            w = np.logaddexp(log_sum(D0 + w[:, None], axis=2), leaving + arrived)
            w[1:] = np.logaddexp(w[1:], staying + arrived[:-1])
        ages += _AGES_AT_ONCE
        counts = _counts(station, w)
        older = math.log(station.offered_load) + age.logsf(ages[0])
        if older == -math.inf or (counts[-1] > -math.inf and _is_lost(older, counts)):
            return counts


def _growth(rates: Array, source: Array, w: Array) -> Array:
    """Entry (k, i) is the sum over j of rates_ij (exp(source_kj) / exp(w_ki) - 1)."""
    i, j = rates.nonzero()
    ratios = np.expm1(np.minimum(source[:, j] - w[:, i], _LARGEST_EXPONENT))
    return np.asarray((ratios * rates[i, j]) @ np.eye(len(rates))[i])


def _follow(slope: Any, v: Array, span: tuple[float, float], error: Any, m: int) -> Array:
    """By LSODA, since the system is stiff. With `m` phases, its Jacobian is a band."""
    from scipy.integrate import LSODA

    options: dict[str, Any] = {"lband": 2 * m - 1, "uband": m - 1, "rtol": 5e-14, "atol": error}
    with _ONE_INTEGRATION:
        solver = LSODA(slope, span[0], v, span[1], max_step=1, **options)
        for _ in counted(iter(lambda: solver.status == "running", False), "steps"):
            solver.step()
    if solver.status == "failed":
        raise ConvergenceError("the distribution of the number present could not be found; call simulate()")
    return np.asarray(solver.y)


def _integrated(station: MarkovianStation, service: PH, top: int, slight: float) -> Array:
    """In the variable s = log(t / mean service).

    No u_k may start at 0, so each starts as if there were a Poisson number of other customers, of mean
    `slight`; and as few are left out for being too old. The unknown is v_k = w_k - log(a^k / k!), where a(t)
    is roughly the mean count, because that changes far less than w_k does.
    """
    from scipy.special import gammaln

    unit, load, m = service.mean(), station.offered_load, station.arrivals.phases
    hidden = unit * off_diagonal(station.arrivals.D0)
    events = unit * station.arrivals.D1
    switching = off_diagonal(events)
    k = np.arange(top + 1)[:, None]
    log_k = log(k)
    still_there = lru_cache(1)(service.sf)

    def rough_mean(t: float) -> float:
        return slight + load * t / (1 + t)

    def slope(s: float, flat: Any) -> Any:
        t, v = math.exp(s), flat.reshape(top + 1, m)
        a, staying = rough_mean(t), still_there(t * unit)
        one_fewer = np.roll(v, 1, axis=0) + log_k - math.log(a)
        quiet = _growth(hidden + (1 - staying) * switching, v, v)
        rising = staying * _growth(events, one_fewer, v)
        trend = k * load / (1 + t) ** 2 / a
        return t * (quiet + rising - trend).ravel()

    fastest = (hidden + events).sum(axis=1).max()
    first, early = math.log(slight / fastest), math.log(_EARLY / max(fastest, 1))
    last = math.log(_age(service).isf(slight / max(load, 1)) / unit)
    error = _STEP_ERROR * max(top / 100, 1)  # rounding in v grows with the count
    # Early on, u_k is some _EARLY^k of what it will be, so that most of an error in it is forgotten.
    early_errors = np.repeat(error / (10 * _EARLY) ** np.minimum(k, 3), m)
    v = _follow(slope, np.zeros((top + 1) * m), (first, early), early_errors, m)
    v = _follow(slope, v, (early, last), error, m)
    trend = k * math.log(rough_mean(math.exp(last))) - gammaln(k + 1)
    return _counts(station, v.reshape(top + 1, m) + trend)


def log_counts(station: MarkovianStation, top: int) -> Array:
    """The logarithms of the probabilities of 0 to `top` present."""
    service = station.service
    what = f"the {station.kendall} queue, with up to {top:,} present,"
    require_memory(200 * top * station.arrivals.phases**2, what, "use fewer arrival phases, or simulate()")
    if isinstance(service, DPH):
        return _slot_by_slot(station, service, top)
    assert isinstance(service, PH)
    require_time(1e-4 * top * station.arrivals.phases**3, what, "use fewer arrival phases, or simulate()")
    for slight in _SLIGHT:
        counts = _integrated(station, service, top, slight * min(station.offered_load, 1))
        if _is_lost(math.log(slight * min(station.offered_load, 1)), counts):
            return counts
    raise ConvergenceError(f"in {what} the chances fall too steeply to be followed; call simulate()")


def most_present(station: MarkovianStation) -> float:
    """The most arrivals that the phases allow during the longest service."""
    service, arrivals = station.service, station.arrivals
    assert isinstance(service, PH | DPH)
    longest = service.support()[1]
    if longest == math.inf:
        return math.inf
    gains = np.where(arrivals.D1 > 0, 1, np.where(arrivals.D0 > 0, 0, -math.inf))
    most = np.zeros(arrivals.phases)
    for _ in range(int(longest)):
        most = (gains + most).max(axis=1)
    return float(most.max())
