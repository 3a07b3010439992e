"""Waiting and sojourn times in a long line for exponential servers, at a cost that does not grow with t.

With i others ahead in the line, the next of them leaves it at rate r_i = c mu + i theta, where theta is the
rate of abandonment. A customer who finds j others, and stays, so waits for a sum of exponential times with
the rates r_j, ..., r_0. In the opposite order, those are the first j + 1 gaps of a birth process N(t), whose
law is negative binomial (Poisson if theta = 0). The customer is still there with probability exp(-theta t):

    P(W > t) = exp(-theta t) sum_n P(N(t) = n) P(j >= n).

The chance of being in service at time t is a sum of the same form. In place of P(j >= n) it has the weights
w_0 = 0, w_(n+1) = w_n s_n / r_n + P(j = n), where s_n = r_n + theta - mu.
"""

import math

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.absorbing import from_ratios
from qbdlib.chains.logspace.absorbing import CANCELLED, log_sum, log_sums_from
from qbdlib.distributions.base import Part, log

_SECONDS_TO_FOLLOW = 0.2  # following a customer jump by jump is the plainer route, while it is this quick


def _margin(places: int) -> int:
    """The terms of the sums fall by many powers of ten within this margin, or the rest has a closed form."""
    return places // 16 + 200


def _span(theta: float, t: float) -> float:
    """The mean of the lesser of t and the patience."""
    return -math.expm1(-theta * t) / theta if theta else t


def _split(first_rate: float, theta: float, n: int, t: float) -> tuple[float, float]:
    """The chances that the births by time t are fewer than n, and that they are not."""
    from scipy import special

    stays = math.exp(-theta * t)
    leaves = -math.expm1(-theta * t)
    if theta == 0:
        listed, beyond = special.gammaincc(n, first_rate * t), special.gammainc(n, first_rate * t)
    elif stays < 0.5:  # the smaller of the two chances is the one known to full precision
        arguments = first_rate / theta, float(n), stays
        listed, beyond = special.betainc(*arguments), special.betaincc(*arguments)
    else:
        arguments = float(n), first_rate / theta, leaves
        listed, beyond = special.betaincc(*arguments), special.betainc(*arguments)
    return float(listed), float(beyond)


class LongLine:
    """`found[j]` is the share of admitted customers who find j in the line; `at_once` need not wait."""

    def __init__(self, found: Array, at_once: float, servers: int, mu: float, theta: float) -> None:
        self._at_once, self._mu, self._theta = at_once, mu, theta
        self._found = np.append(found, np.zeros(_margin(len(found))))
        self._rates = servers * mu + theta * np.arange(len(self._found))
        self._at_least = np.cumsum(self._found[::-1])[::-1]
        self._fewer = np.append(0, np.cumsum(self._found[:-1]))
        shifted = (servers - 1) * mu + theta * np.arange(1, len(self._found) + 1)
        ratios = shifted / self._rates
        weights = [0.0]
        for ratio, share in zip(ratios[:-1].tolist(), self._found[:-1].tolist(), strict=True):
            weights.append(weights[-1] * ratio + share)
        self._weights = np.array(weights)
        self._first_shifted = float(shifted[0])
        last_weight = weights[len(found)]
        self._log_rest = -math.inf
        if self._first_shifted and last_weight:
            self._log_rest = math.log(last_weight) - float(np.log(ratios[: len(found)]).sum())

    def suits(self, times: Array) -> NDArray[np.bool_]:
        seconds_per_jump = 1e-5 + 1e-8 * len(self._rates)
        return np.asarray(times > _SECONDS_TO_FOLLOW / seconds_per_jump / self._rates[-1])

    def read(self, times: Array, sojourn: bool) -> Array:
        """Three columns: P(time > t), P(0 < time <= t) and the density."""
        return np.array([self._at(t, sojourn) for t in counted(times.tolist(), "points", len(times))])

    def _at(self, t: float, sojourn: bool) -> tuple[float, float, float]:
        mu, theta, waits = self._mu, self._theta, self._at_least[0]
        stays = math.exp(-theta * t)
        listed, beyond = _split(self._rates[0], theta, len(self._rates), t)
        births = listed * self._shape(t) if listed else np.zeros(len(self._rates))
        waiting = stays * float(births @ self._at_least)
        done_waiting = -math.expm1(-theta * t) * waits + stays * (births @ self._fewer + beyond * waits)
        if not sojourn:
            starting = stays * float(births @ (self._found * self._rates))
            return waiting, done_waiting, theta * waiting + starting
        served_late = stays * (births @ self._weights)
        if self._log_rest > -math.inf:
            rest = _split(self._first_shifted, theta, len(self._rates), t)[1]
            served_late += math.exp(self._log_rest - mu * t + math.log(rest)) if rest else 0
        in_service = served_late + self._at_once * math.exp(-mu * t)
        gone = done_waiting - served_late - self._at_once * math.expm1(-mu * t)
        return waiting + in_service, gone, theta * waiting + mu * in_service

    def _shape(self, t: float) -> Array:
        """The law of N(t) given that it is listed."""
        return from_ratios(self._rates[:-1] * _span(self._theta, t) / np.arange(1, len(self._rates)))


class LogLongLine:
    """The same sums in logarithms, in which `found` and `at_once` are given too."""

    def __init__(self, found: Array, at_once: float, servers: int, mu: float, theta: float) -> None:
        self._at_once, self._mu, self._theta = at_once, mu, theta
        self._found = np.append(found, np.full(_margin(len(found)), -math.inf))
        counts = np.arange(len(self._found))
        self._rates = servers * mu + theta * counts
        self._at_least = log_sums_from(self._found)
        self._fewer = np.append(-math.inf, np.logaddexp.accumulate(self._found[:-1]))
        self._first_shifted = (servers - 1) * mu + theta
        self._weights = np.append(-math.inf, self._found[:-1])
        self._rest = -math.inf
        if self._first_shifted:
            # With Q_n the product of s_i / r_i over i < n, w_n is Q_n times the sum of P(j) / Q_(j+1), j < n.
            products = np.cumsum(log((self._first_shifted + theta * counts) / self._rates))
            sums = np.logaddexp.accumulate(self._found - products)
            self._weights[1:] = (products + sums)[:-1]
            self._rest = sums[-1]

    def read(self, part: Part, times: Array, sojourn: bool) -> Array:
        """The cdf of a sojourn is a difference. It is NaN where that cancels."""
        with np.errstate(over="ignore"):  # a logarithm beyond -1e308 is -inf
            return np.array(
                [self._at(part, t, sojourn) for t in counted(times.tolist(), "points", len(times))]
            )

    def _at(self, part: Part, t: float, sojourn: bool) -> float:
        mu, theta, n = self._mu, self._theta, len(self._rates)
        ratios = log(self._rates[:-1] / np.arange(1, n)) + log(_span(theta, t))
        births = np.append(0, np.cumsum(ratios)) - (self._rates[0] + theta) * t  # and the customer stays
        waiting = log_sum(births + self._at_least)
        served_late = -math.inf
        if sojourn:
            rest = _split(self._first_shifted, theta, n, t)[1] if self._first_shifted else 0
            served_late = np.logaddexp(log_sum(births + self._weights), self._rest - mu * t + log(rest))
        in_service = np.logaddexp(served_late, self._at_once - mu * t)
        if part == "sf":
            return float(np.logaddexp(waiting, in_service) if sojourn else waiting)
        if part == "density":
            starting = log_sum(births + self._found + log(self._rates))
            moving_on = math.log(mu) + in_service if sojourn else starting
            return float(np.logaddexp(log(theta) + waiting, moving_on))
        beyond = _split(self._rates[0], theta, n, t)[1]
        surely_done = self._at_least[0] + log(-math.expm1(-theta * t) + math.exp(-theta * t) * beyond)
        done_waiting = np.logaddexp(surely_done, log_sum(births + self._fewer))
        if not sojourn:
            return float(np.logaddexp(self._at_once, done_waiting))
        started = np.logaddexp(done_waiting, self._at_once + log(-math.expm1(-mu * t)))
        if started == -math.inf:
            return -math.inf
        gone = -math.expm1(served_late - started)
        if gone < CANCELLED:
            return math.nan
        return float(started + math.log(gone))
