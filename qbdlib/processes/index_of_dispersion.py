"""The variance over the mean of the number of events of a stationary process in a time t.

Let P(u) be the phases' transition matrix, theta their stationary law, phi their law just after an event, and
r = D1 1 - rate each phase's surplus. Events u apart have the covariance rate (phi - theta) P(u) r, so

    dispersion(t) = 1 + 2 (phi - theta) b(t),     b(t) = (1/t) int_0^t a(u) du,     a(t) = int_0^t P(u) r du.

In discrete time the integrals are sums over the earlier slots, and the 1 is 1 - rate. With the deviation
matrix D, b(t) = D r - (I - P(t)) D^2 r / t. That cancels while t is short beside the phases' memory.
There a and b are built up by doubling instead, since they join as

    a(s + t) = a(s) + P(s) a(t),        (s + t) b(s + t) = s b(s) + t (a(s) + P(s) b(t)).
"""

import math

import numpy as np

from qbdlib._checks import EPS, Array
from qbdlib._progress import counted
from qbdlib.chains.absorbing import TAYLOR_TERMS, AbsorbingChain
from qbdlib.numerics.gth import GTHFactorization, off_diagonal


def dispersion(D0: Array, D1: Array, theta: Array, discrete: bool, times: Array) -> Array:
    """For a process whose phases are one closed class."""
    rate = theta @ D1.sum(axis=1)
    at_first = float(theta @ D0.sum(axis=1)) if discrete else 1.0
    if len(theta) == 1:
        return np.full(len(times), at_first)
    chain = AbsorbingChain(D0 + D1 if discrete else off_diagonal(D0 + D1), np.zeros(len(theta)), discrete)
    after_event = theta @ D1 / rate - theta
    # From here on, time is counted in ticks of the phases' clock.
    surplus = (D1.sum(axis=1) - rate) / chain.clock
    limit = _deviation(chain, theta, surplus)
    size = float(np.abs(limit).max())
    if size == 0:
        return np.full(len(times), at_first)
    lag = _deviation(chain, theta, limit / size)
    memory = float(np.abs(lag).max())
    with np.errstate(over="ignore"):
        ticks = times * chain.clock
    excess = np.full(len(times), after_event @ limit)
    short = ticks < max(memory, 1)
    excess[short] = _by_doubling(chain, theta, surplus, ticks[short]) @ after_event
    long = ~short & (ticks * EPS < memory)
    start = np.append(after_event, 0)
    faded = (start - chain.by_squaring(start, ticks[long]))[:, :-1]
    excess[long] -= size * (faded @ lag / ticks[long])
    return np.maximum(at_first + 2 * excess, 0)


def _deviation(chain: AbsorbingChain, theta: Array, column: Array) -> Array:
    """D column, where theta column = 0: what is gathered until the likeliest phase, less its mean."""
    likeliest = int(theta.argmax())
    others = np.arange(chain.size) != likeliest
    rates = chain.rates[others] / chain.clock
    gathered = np.zeros(chain.size)
    gathered[others] = GTHFactorization(rates[:, others], rates[:, likeliest]).right(column[others])
    return np.asarray(gathered - theta @ gathered)


def _briefly(chain: AbsorbingChain, surplus: Array, ticks: Array) -> tuple[Array, Array]:
    """a and b after at most one tick, one row for each, by their Taylor series."""
    if chain.discrete:
        return np.outer(ticks, surplus), np.zeros((len(ticks), chain.size))
    generator = (chain.rates - np.diag(chain.outflow)) / chain.clock
    a, b = np.zeros((2, len(ticks), chain.size))
    column = surplus
    for n in range(1, TAYLOR_TERMS + 4):  # the generator's norm is 2, which takes a few terms more
        term = np.outer(ticks**n / float(math.factorial(n)), column)
        a += term
        b += term / (n + 1)
        column = generator @ column
    return a, b


def _by_doubling(chain: AbsorbingChain, theta: Array, surplus: Array, ticks: Array) -> Array:
    """b, one row for each time. Each binary digit of a time puts a stretch of its length in front."""
    whole = np.floor(ticks)
    elapsed = ticks - whole
    b = _briefly(chain, surplus, elapsed)[1]
    (stretch_a,), (stretch_b,) = _briefly(chain, surplus, np.ones(1))
    doublings = int(whole.max(initial=0)).bit_length()
    for bit in counted(range(doublings), "doublings", doublings):
        P = chain.power(bit)[:-1, :-1]
        odd = whole % 2 == 1
        length = 2.0**bit
        later_share = (elapsed[odd] / (elapsed[odd] + length))[:, None]
        b[odd] = (1 - later_share) * stretch_b + later_share * (stretch_a + b[odd] @ P.T)
        elapsed[odd] += length
        whole = np.floor(whole / 2)
        stretch_b = (stretch_b + stretch_a + P @ stretch_b) / 2
        stretch_a = stretch_a + P @ stretch_a
        stretch_a -= theta @ stretch_a  # it is 0 but for rounding, which doubling would let grow
    return b
