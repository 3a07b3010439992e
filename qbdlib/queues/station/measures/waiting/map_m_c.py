"""Waiting and sojourn times in a long MAP/M/c queue with finite capacity or abandonment, as finite sums.

The cost does not grow with t. With i customers ahead in the queue, a tagged customer advances at rate
r_i = c mu + i theta, where theta is the abandonment rate. A customer who finds j others waiting, and does not
abandon, therefore waits for a sum of exponential times with rates r_j, ..., r_0. In reverse order, these are
the first j + 1 holding times of a linear birth process N(t). The distribution of N(t) is negative binomial,
or Poisson if theta = 0. The customer's own patience exceeds t with probability exp(-theta t), so

    P(W > t) = exp(-theta t) sum_n P(N(t) = n) P(j >= n).

The probability of being in service at time t is a sum of the same form. In place of P(j >= n) it has the
weights

    w_0 = 0,        w_(n+1) = w_n s_n / r_n + P(j = n),        s_n = r_n + theta - mu.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qbdlib._base import Shareable
from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.logspace.absorbing import log_sum, log_tail_sums
from qbdlib.distributions.base import FunctionName, log
from qbdlib.numerics.poisson_weights import pmf_from_ratios
from qbdlib.numerics.tolerances import CANCELLATION_LEVEL

# Uniformization is simpler, and is preferred while it takes less time than this.
_MAX_UNIFORMIZATION_SECONDS = 0.2


def _extra_terms(positions: int) -> int:
    """The number of extra terms, after which the remainder is negligible or has a closed form."""
    return positions // 16 + 200


def _limited_mean_patience(theta: float, t: float) -> float:
    """E min(t, patience), for exponential patience of rate theta."""
    return -math.expm1(-theta * t) / theta if theta else t


def _birth_count_cdf_and_sf(first_rate: float, theta: float, n: int, t: float) -> tuple[float, float]:
    """P(N(t) < n) and P(N(t) >= n), for the birth process with rates first_rate + i theta."""
    from scipy import special

    patient = math.exp(-theta * t)
    impatient = -math.expm1(-theta * t)
    if theta == 0:
        below, above = special.gammaincc(n, first_rate * t), special.gammainc(n, first_rate * t)
    elif patient < 0.5:  # use the smaller of the two probabilities, which is known to full precision
        arguments = first_rate / theta, float(n), patient
        below, above = special.betainc(*arguments), special.betaincc(*arguments)
    else:
        arguments = float(n), first_rate / theta, impatient
        below, above = special.betaincc(*arguments), special.betainc(*arguments)
    return float(below), float(above)


class BirthProcessWait(Shareable):
    """The sums of the module docstring.

    `ahead[j]` is the probability that an admitted customer finds all servers busy and j others waiting.
    `no_wait` is the probability of finding an idle server.
    """

    def __init__(self, ahead: Array, no_wait: float, servers: int, mu: float, theta: float) -> None:
        self._no_wait, self._mu, self._theta = no_wait, mu, theta
        self._ahead = np.append(ahead, np.zeros(_extra_terms(len(ahead))))
        self._rates = servers * mu + theta * np.arange(len(self._ahead))
        self._at_least = np.cumsum(self._ahead[::-1])[::-1]
        self._fewer = np.append(0, np.cumsum(self._ahead[:-1]))
        shifted = (servers - 1) * mu + theta * np.arange(1, len(self._ahead) + 1)
        ratios = shifted / self._rates
        weights = [0.0]
        for ratio, probability in zip(ratios[:-1].tolist(), self._ahead[:-1].tolist(), strict=True):
            weights.append(weights[-1] * ratio + probability)
        self._weights = np.array(weights)
        self._first_shifted = float(shifted[0])
        last_weight = weights[len(ahead)]
        self._log_remainder = -math.inf
        if self._first_shifted and last_weight:
            self._log_remainder = math.log(last_weight) - float(np.log(ratios[: len(ahead)]).sum())

    def is_preferred(self, times: Array) -> NDArray[np.bool_]:
        """For each time, whether uniformization would be so slow that these sums should be used."""
        seconds_per_jump = 1e-5 + 1e-8 * len(self._rates)
        return np.asarray(times > _MAX_UNIFORMIZATION_SECONDS / seconds_per_jump / self._rates[-1])

    def evaluate(self, times: Array, sojourn: bool) -> Array:
        """Three columns: P(time > t), P(0 < time <= t) and the density."""
        return np.array([self._at(t, sojourn) for t in counted(times.tolist(), "points", len(times))])

    def _at(self, t: float, sojourn: bool) -> tuple[float, float, float]:
        mu, theta, waits = self._mu, self._theta, self._at_least[0]
        patient = math.exp(-theta * t)
        below, above = _birth_count_cdf_and_sf(self._rates[0], theta, len(self._rates), t)
        births = below * self._conditional_birth_pmf(t) if below else np.zeros(len(self._rates))
        waiting = patient * float(births @ self._at_least)
        done_waiting = -math.expm1(-theta * t) * waits + patient * (births @ self._fewer + above * waits)
        if not sojourn:
            starting = patient * float(births @ (self._ahead * self._rates))
            return waiting, done_waiting, theta * waiting + starting
        in_service_after_wait = patient * (births @ self._weights)
        if self._log_remainder > -math.inf:
            remainder = _birth_count_cdf_and_sf(self._first_shifted, theta, len(self._rates), t)[1]
            if remainder:
                in_service_after_wait += math.exp(self._log_remainder - mu * t + math.log(remainder))
        in_service = in_service_after_wait + self._no_wait * math.exp(-mu * t)
        departed = done_waiting - in_service_after_wait - self._no_wait * math.expm1(-mu * t)
        return waiting + in_service, departed, theta * waiting + mu * in_service

    def _conditional_birth_pmf(self, t: float) -> Array:
        """The distribution of N(t), conditional on N(t) being below the number of terms."""
        mean_patience = _limited_mean_patience(self._theta, t)
        return pmf_from_ratios(self._rates[:-1] * mean_patience / np.arange(1, len(self._rates)))


class LogBirthProcessWait:
    """The same sums in log space. `ahead` and `no_wait` are logarithms too."""

    def __init__(self, ahead: Array, no_wait: float, servers: int, mu: float, theta: float) -> None:
        self._no_wait, self._mu, self._theta = no_wait, mu, theta
        self._ahead = np.append(ahead, np.full(_extra_terms(len(ahead)), -math.inf))
        counts = np.arange(len(self._ahead))
        self._rates = servers * mu + theta * counts
        self._at_least = log_tail_sums(self._ahead)
        self._fewer = np.append(-math.inf, np.logaddexp.accumulate(self._ahead[:-1]))
        self._first_shifted = (servers - 1) * mu + theta
        self._weights = np.append(-math.inf, self._ahead[:-1])
        self._remainder = -math.inf
        if self._first_shifted:
            # With Q_n the product of s_i / r_i over i < n, w_n is Q_n times the sum of P(j) / Q_(j+1), j < n.
            products = np.cumsum(log((self._first_shifted + theta * counts) / self._rates))
            sums = np.logaddexp.accumulate(self._ahead - products)
            self._weights[1:] = (products + sums)[:-1]
            self._remainder = sums[-1]

    def evaluate(self, part: FunctionName, times: Array, sojourn: bool) -> Array:
        """The log of the sf, cdf or density. A sojourn-time cdf is a difference, and NaN if it cancels."""
        with np.errstate(over="ignore"):  # a logarithm below -1e308 becomes -inf
            points = counted(times.tolist(), "points", len(times))
            return np.array([self._at(part, t, sojourn) for t in points])

    def _at(self, part: FunctionName, t: float, sojourn: bool) -> float:
        mu, theta, n = self._mu, self._theta, len(self._rates)
        ratios = log(self._rates[:-1] / np.arange(1, n)) + log(_limited_mean_patience(theta, t))
        births = np.append(0, np.cumsum(ratios)) - (self._rates[0] + theta) * t  # with no abandonment
        waiting = log_sum(births + self._at_least)
        in_service_after_wait = -math.inf
        if sojourn:
            first_rate = self._first_shifted
            remainder = _birth_count_cdf_and_sf(first_rate, theta, n, t)[1] if first_rate else 0
            log_remainder = self._remainder - mu * t + log(remainder)
            in_service_after_wait = np.logaddexp(log_sum(births + self._weights), log_remainder)
        in_service = np.logaddexp(in_service_after_wait, self._no_wait - mu * t)
        if part == "sf":
            return float(np.logaddexp(waiting, in_service) if sojourn else waiting)
        if part == "density":
            starting = log_sum(births + self._ahead + log(self._rates))
            completing = math.log(mu) + in_service if sojourn else starting
            return float(np.logaddexp(log(theta) + waiting, completing))
        above = _birth_count_cdf_and_sf(self._rates[0], theta, n, t)[1]
        surely_done = self._at_least[0] + log(-math.expm1(-theta * t) + math.exp(-theta * t) * above)
        done_waiting = np.logaddexp(surely_done, log_sum(births + self._fewer))
        if not sojourn:
            return float(np.logaddexp(self._no_wait, done_waiting))
        started = np.logaddexp(done_waiting, self._no_wait + log(-math.expm1(-mu * t)))
        if started == -math.inf:
            return -math.inf
        departed = -math.expm1(in_service_after_wait - started)
        if departed < CANCELLATION_LEVEL:
            return math.nan
        return float(started + math.log(departed))
