"""Decay rates under loads so light that the probabilities behind them underflow."""

import math

import pytest
from scipy import optimize, special, stats

import qbdlib as qbd

P = qbd.poisson


@pytest.mark.parametrize("rate", [1e-20, 1e-40, 1e-100])
@pytest.mark.parametrize(("phases", "servers"), [(5, 5), (3, 9)])
def test_erlang_servers(rate, phases, servers):
    """As for one server c times as fast: eta = rate / (rate + s), where s = c k (1 - eta^(1/k))."""
    eta = 0
    for _ in range(20):
        eta = rate / (rate + servers * phases * (1 - eta ** (1 / phases)))
    solution = qbd.Queue(P(rate), qbd.erlang(phases, phases), servers).solve()
    assert solution.decay_rate == pytest.approx(eta, rel=1e-9, abs=0)


@pytest.mark.parametrize(("rate", "servers"), [(1e-20, 2), (1e-200, 2), (3, 100), (50, 100), (1.99, 2)])
def test_deterministic_service(rate, servers):
    load = rate / servers
    eta = -load / special.lambertw(-load * math.exp(-load), -1).real
    solution = qbd.Queue(P(rate), qbd.deterministic(1), servers).solve()
    assert solution.decay_rate == pytest.approx(eta, rel=1e-9, abs=0)


@pytest.mark.parametrize("rate", [1e-40, 1e-200])
def test_general_service(rate):
    s = optimize.brentq(lambda s: math.log(rate * (math.expm1(2 * s) / (2 * s) - 1) / s), 1, 340)
    solution = qbd.Queue(P(rate), stats.uniform(0, 2)).solve()
    assert solution.decay_rate == pytest.approx(rate / (rate + s), rel=1e-9, abs=0)
