"""The number in the MAP/PH/inf queue, by the differential equations of Ramaswami and Neuts (1980).

A customer who arrived a time t ago is still in the system with probability S(t) = P(service > t),
independently of the others. Let u_k(t) hold, for each arrival phase a time t ago, the probability that k of
the customers who have arrived since are still in the system. Then

    u_k'(t) = (D0 + (1 - S(t)) D1) u_k(t) + S(t) D1 u_(k-1)(t),        u_0(0) = 1,

and P(k in the system) is the limit of theta u_k(t) for large t, where theta is the stationary distribution of
the arrival phase. In discrete time, the right side is u_k(t + 1). No u_k depends on a higher one, so
truncating at some count changes none below it.

The equations are solved for w = log u. Then nothing underflows, and a small absolute error in w is a small
relative error in u.
"""

import math
import threading
from functools import lru_cache
from typing import Any

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted, require_time
from qbdlib.chains.logspace.absorbing import LOG_ROUNDING_LEVEL, log_sum
from qbdlib.distributions.base import log
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.gth import off_diagonal
from qbdlib.processes import DPH, PH
from qbdlib.queues.station.model import MarkovianStation

# Mean numbers of customers that may be neglected, tried in turn. The first is nearly always small enough.
_NEGLECTED_MEAN_COUNTS = (1e-25, 1e-150)
_MAX_EXPONENT = 600  # a trial step may overshoot, but must not overflow
_STEP_TOLERANCE = 1e-12  # the absolute tolerance of a step
# The end of the initial interval, as a fraction of the shortest mean time between arrival-process
# transitions.
_INITIAL_INTERVAL_FRACTION = 1e-3
_AGES_PER_CHUNK = 64
_LSODA_LOCK = threading.Lock()  # LSODA has global state in SciPy before 1.17


def _equilibrium_distribution(service: PH | DPH) -> PH | DPH:
    """The equilibrium distribution of the service time, which is that of the age of a service in progress."""
    return service.from_chain(service.phase_times / service.mean(), service.absorbing)


def _log_pmf_from(station: MarkovianStation, w: Array) -> Array:
    """The log-probabilities log(theta u_k), from w = log u."""
    return np.asarray(log_sum(w + log(station.arrivals.stationary), axis=1))


def _is_below_rounding(log_customers: float, counts: Array) -> bool:
    """Whether a mean of exp(`log_customers`) more customers would change no probability beyond rounding."""
    possible = counts[np.isfinite(counts)]
    return bool(log_customers < np.diff(possible).min(initial=0) + LOG_ROUNDING_LEVEL)


def _discrete_log_pmf(station: MarkovianStation, service: DPH, top: int) -> Array:
    """The log-probabilities in discrete time, by recursion until older arrivals are negligible."""
    D0, D1 = log(station.arrivals.D0), log(station.arrivals.D1)
    age = _equilibrium_distribution(service)
    slots = age.isf(math.exp(LOG_ROUNDING_LEVEL))
    seconds = slots * (1e-4 + 5e-8 * top * D0.size)
    require_time(seconds, f"a recursion over {slots:.3g} slots", "use longer slots, or continuous time")
    w = np.full((top + 1, len(D0)), -math.inf)
    w[0] = 0
    ages = np.arange(_AGES_PER_CHUNK)
    while True:
        for staying, leaving in zip(service.logsf(ages), service.logcdf(ages), strict=True):
            arrived = log_sum(D1 + w[:, None], axis=2)
            w = np.logaddexp(log_sum(D0 + w[:, None], axis=2), leaving + arrived)
            w[1:] = np.logaddexp(w[1:], staying + arrived[:-1])
        ages += _AGES_PER_CHUNK
        counts = _log_pmf_from(station, w)
        older = math.log(station.offered_load) + age.logsf(ages[0])
        if older == -math.inf or (counts[-1] > -math.inf and _is_below_rounding(older, counts)):
            return counts


def _growth(rates: Array, source: Array, w: Array) -> Array:
    """Entry (k, i) is the sum over j of rates_ij (exp(source_kj) / exp(w_ki) - 1)."""
    i, j = rates.nonzero()
    ratios = np.expm1(np.minimum(source[:, j] - w[:, i], _MAX_EXPONENT))
    return np.asarray((ratios * rates[i, j]) @ np.eye(len(rates))[i])


def _integrate_lsoda(derivative: Any, v: Array, span: tuple[float, float], error: Any, m: int) -> Array:
    """Integrate by LSODA, since the system is stiff. With `m` arrival phases, its Jacobian is banded."""
    from scipy.integrate import LSODA

    options: dict[str, Any] = {"lband": 2 * m - 1, "uband": m - 1, "rtol": 5e-14, "atol": error}
    with _LSODA_LOCK:
        solver = LSODA(derivative, span[0], v, span[1], max_step=1, **options)
        for _ in counted(iter(lambda: solver.status == "running", False), "steps"):
            solver.step()
    if solver.status == "failed":
        raise ConvergenceError("the integration for the number in the system failed; call simulate()")
    return np.asarray(solver.y)


def _continuous_log_pmf(station: MarkovianStation, service: PH, top: int, neglected: float) -> Array:
    """The log-probabilities in continuous time, by integration in the variable s = log(t / mean service).

    No u_k may start at 0, so the integration starts as if there were a Poisson number of extra customers,
    with mean `neglected`. It stops at an age beyond which equally few customers remain. The unknown is
    v_k = w_k - log(a^k / k!), where a(t) is roughly the mean count, because v_k varies far less than w_k.
    """
    from scipy.special import gammaln

    unit, load, m = service.mean(), station.offered_load, station.arrivals.phases
    D0 = unit * off_diagonal(station.arrivals.D0)
    D1 = unit * station.arrivals.D1
    switching = off_diagonal(D1)
    k = np.arange(top + 1)[:, None]
    log_k = log(k)
    survival = lru_cache(1)(service.sf)

    def rough_mean(t: float) -> float:
        return neglected + load * t / (1 + t)

    def derivative(s: float, flat: Any) -> Any:
        t, v = math.exp(s), flat.reshape(top + 1, m)
        a, staying = rough_mean(t), survival(t * unit)
        one_fewer = np.roll(v, 1, axis=0) + log_k - math.log(a)
        quiet = _growth(D0 + (1 - staying) * switching, v, v)
        rising = staying * _growth(D1, one_fewer, v)
        trend = k * load / (1 + t) ** 2 / a
        return t * (quiet + rising - trend).ravel()

    fastest = (D0 + D1).sum(axis=1).max()
    first, early = math.log(neglected / fastest), math.log(_INITIAL_INTERVAL_FRACTION / max(fastest, 1))
    last = math.log(_equilibrium_distribution(service).isf(neglected / max(load, 1)) / unit)
    error = _STEP_TOLERANCE * max(top / 100, 1)  # rounding in v grows with the count
    # On the initial interval u_k is tiny beside its final value, so a larger relative error is harmless.
    early_errors = np.repeat(error / (10 * _INITIAL_INTERVAL_FRACTION) ** np.minimum(k, 3), m)
    v = _integrate_lsoda(derivative, np.zeros((top + 1) * m), (first, early), early_errors, m)
    v = _integrate_lsoda(derivative, v, (early, last), error, m)
    trend = k * math.log(rough_mean(math.exp(last))) - gammaln(k + 1)
    return _log_pmf_from(station, v.reshape(top + 1, m) + trend)


def log_pmf(station: MarkovianStation, top: int) -> Array:
    """The log-probabilities of 0 to `top` customers in the system."""
    service = station.service
    what = f"the {station.kendall} queue, with up to {top:,} in the system,"
    require_memory(200 * top * station.arrivals.phases**2, what, "use fewer arrival phases, or simulate()")
    if isinstance(service, DPH):
        return _discrete_log_pmf(station, service, top)
    assert isinstance(service, PH)
    require_time(1e-4 * top * station.arrivals.phases**3, what, "use fewer arrival phases, or simulate()")
    for neglected in _NEGLECTED_MEAN_COUNTS:
        counts = _continuous_log_pmf(station, service, top, neglected * min(station.offered_load, 1))
        if _is_below_rounding(math.log(neglected * min(station.offered_load, 1)), counts):
            return counts
    raise ConvergenceError(f"in {what} the probabilities decay too steeply to compute; call simulate()")


def max_in_system(station: MarkovianStation) -> float:
    """The largest possible number in the system: the most arrivals possible during the longest service."""
    service, arrivals = station.service, station.arrivals
    assert isinstance(service, PH | DPH)
    longest = service.support()[1]
    if longest == math.inf:
        return math.inf
    gains = np.where(arrivals.D1 > 0, 1, np.where(arrivals.D0 > 0, 0, -math.inf))
    max_arrivals = np.zeros(arrivals.phases)
    for _ in range(int(longest)):
        max_arrivals = (gains + max_arrivals).max(axis=1)
    return float(max_arrivals.max())
