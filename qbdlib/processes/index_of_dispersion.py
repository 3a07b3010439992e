"""The index of dispersion for counts (IDC) of a stationary MAP or DMAP: Var N(t) / E N(t).

Let P(u) be the transition matrix of the phase, theta its stationary distribution, and phi its distribution
just after an arrival. Let r = D1 1 - rate be each phase's excess arrival rate. The covariance density of
arrivals a time u apart is rate (phi - theta) P(u) r, so

    dispersion(t) = 1 + 2 (phi - theta) b(t),     b(t) = (1/t) int_0^t a(u) du,     a(t) = int_0^t P(u) r du.

In discrete time the integrals are sums over the earlier slots, and the leading 1 becomes 1 - rate. With the
deviation matrix D, b(t) = D r - (I - P(t)) D^2 r / t. This suffers cancellation when t is short compared with
the relaxation time of the phase. For such t, a and b are computed by doubling instead, from

    a(s + t) = a(s) + P(s) a(t),        (s + t) b(s + t) = s b(s) + t (a(s) + P(s) b(t)).
"""

import math

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib._progress import counted
from qbdlib.chains.absorbing import TAYLOR_TERMS, AbsorbingChain
from qbdlib.numerics.gth import GTHFactorization, off_diagonal


def dispersion(D0: Array, D1: Array, theta: Array, discrete: bool, times: Array) -> Array:
    """The IDC at each of `times`, for a process whose phase chain is irreducible."""
    rate = theta @ D1.sum(axis=1)
    at_zero = float(theta @ D0.sum(axis=1)) if discrete else 1.0
    if len(theta) == 1:
        return np.full(len(times), at_zero)
    chain = AbsorbingChain(D0 + D1 if discrete else off_diagonal(D0 + D1), np.zeros(len(theta)), discrete)
    after_event = theta @ D1 / rate - theta
    # From here on, the unit of time is 1 / (uniformization rate).
    excess_rates = (D1.sum(axis=1) - rate) / chain.uniformization_rate
    limit = _apply_deviation_matrix(chain, theta, excess_rates)
    scale = float(np.abs(limit).max())
    if scale == 0:
        return np.full(len(times), at_zero)
    second_order = _apply_deviation_matrix(chain, theta, limit / scale)
    relaxation_time = float(np.abs(second_order).max())
    with np.errstate(over="ignore"):
        scaled_times = times * chain.uniformization_rate
    excess = np.full(len(times), after_event @ limit)
    short = scaled_times < max(relaxation_time, 1)
    excess[short] = _integral_by_doubling(chain, theta, excess_rates, scaled_times[short]) @ after_event
    long = ~short & (scaled_times * EPS < relaxation_time)
    start = np.append(after_event, 0)
    decayed = (start - chain.by_squaring(start, scaled_times[long]))[:, :-1]
    excess[long] -= scale * (decayed @ second_order / scaled_times[long])
    return np.maximum(at_zero + 2 * excess, 0)


def _apply_deviation_matrix(chain: AbsorbingChain, theta: Array, column: Array) -> Array:
    """The deviation matrix times a column with stationary mean 0, which solves Poisson's equation.

    It is the expected reward accumulated until the most probable phase is hit, minus its stationary mean.
    """
    mode = int(theta.argmax())
    others = np.arange(chain.size) != mode
    rates = chain.rates[others] / chain.uniformization_rate
    reward = np.zeros(chain.size)
    reward[others] = GTHFactorization(rates[:, others], rates[:, mode]).solve_right(column[others])
    return np.asarray(reward - theta @ reward)


def _integrals_by_taylor(chain: AbsorbingChain, excess_rates: Array, times: Array) -> tuple[Array, Array]:
    """The integrals a(t) and b(t) by their Taylor series, with a row for each scaled time t <= 1."""
    if chain.discrete:
        return np.outer(times, excess_rates), np.zeros((len(times), chain.size))
    generator = (chain.rates - np.diag(chain.outflow)) / chain.uniformization_rate
    a, b = np.zeros((2, len(times), chain.size))
    column = excess_rates
    for n in range(1, TAYLOR_TERMS + 4):  # the generator's norm is 2, which needs a few more terms
        term = np.outer(times**n / float(math.factorial(n)), column)
        a += term
        b += term / (n + 1)
        column = generator @ column
    return a, b


def _integral_by_doubling(chain: AbsorbingChain, theta: Array, excess_rates: Array, times: Array) -> Array:
    """The integral b(t), with a row for each scaled time. Binary digit j of t prepends an interval of 2^j."""
    whole = np.floor(times)
    elapsed = times - whole
    b = _integrals_by_taylor(chain, excess_rates, elapsed)[1]
    (interval_a,), (interval_b,) = _integrals_by_taylor(chain, excess_rates, np.ones(1))
    doublings = int(whole.max(initial=0)).bit_length()
    for bit in counted(range(doublings), "doublings", doublings):
        P = chain.power(bit)[:-1, :-1]
        odd = whole % 2 == 1
        length = 2.0**bit
        fraction = (elapsed[odd] / (elapsed[odd] + length))[:, None]
        b[odd] = (1 - fraction) * interval_b + fraction * (interval_a + b[odd] @ P.T)
        elapsed[odd] += length
        whole = np.floor(whole / 2)
        interval_b = (interval_b + interval_a + P @ interval_b) / 2
        interval_a = interval_a + P @ interval_a
        interval_a -= theta @ interval_a  # 0 except for rounding, which doubling would amplify
    return b
