"""Sums, multiples, mixtures, minima, maxima and LSTs of PH distributions, against closed forms."""

import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import qbdlib as qbd

M = qbd.exponential
seeds = st.integers(0, 10**6)


def random_law(seed, discrete):
    rng = np.random.default_rng(seed)
    m = int(rng.integers(1, 4))
    rows = rng.dirichlet(np.ones(m + 1), m)[:, :m]
    alpha = rng.dirichlet(np.ones(m))
    return qbd.DPH(alpha, rows) if discrete else qbd.PH(alpha, rows - np.eye(m))


@given(seeds, st.booleans())
def test_closure_operations_match_their_components(seed, discrete):
    X, Y, Z = (random_law(seed + i, discrete) for i in range(3))
    t, s = np.array([1, 2, 7]), np.array([0.3, 2 + 1j])
    assert_allclose(qbd.minimum(X, Y, Z).sf(t), X.sf(t) * Y.sf(t) * Z.sf(t), rtol=1e-11)
    assert_allclose(qbd.maximum(X, Y, Z).cdf(t), X.cdf(t) * Y.cdf(t) * Z.cdf(t), rtol=1e-11)
    assert_allclose(qbd.mixture([0.2, 0.8], [X, Y]).sf(t), 0.2 * X.sf(t) + 0.8 * Y.sf(t), rtol=1e-11)
    assert_allclose(sum([X, Y]).laplace(s), X.laplace(s) * Y.laplace(s), rtol=1e-11)
    assert_allclose((np.int64(3) * X).sf(t), X.sf(t / 3), rtol=1e-11)
    shifts = np.exp(s) if discrete else s
    direct = [X.alpha @ np.linalg.solve(shift * np.eye(X.phases) - X.T, X.exit) for shift in shifts]
    assert_allclose(X.laplace(s), direct, rtol=1e-11)


def test_high_order_erlang_distributions_stay_sparse():
    line = qbd.erlang(10**5, 2)
    total = (line + line) / np.float64(2)
    assert_allclose(total.stats(), stats.gamma(2e5, scale=0.25).stats(), rtol=1e-8)
    assert_allclose(total.laplace([1e-3, -1e-3, -4]), [(4 / 4.001) ** 2e5, (4 / 3.999) ** 2e5, math.inf])
    assert_allclose(qbd.minimum(line, M(1e-5)).mean(), -1e5 * math.expm1(-1e5 * math.log1p(5e-6)))
    with pytest.raises(qbd.ModelTooLargeError, match="phases multiply"):
        qbd.maximum(line, line)
    with pytest.raises(qbd.ModelTooLargeError, match="these 30 times"):
        qbd.maximum(*[qbd.erlang(2, 1)] * 30)


def test_a_large_dph_with_a_tiny_exit_probability_has_an_accurate_mean():
    assert_allclose((500 * qbd.DPH(1, 0) + qbd.DPH(1, 1 - 2**-45)).mean(), 500 + 2**45, rtol=1e-14)


@pytest.mark.parametrize("phases", [150, 2500])
def test_cyclic_plus_high_order_erlang_service_matches_mg1_formulas(phases):
    service = qbd.PH([1, 0], [[-10, 10], [9, -10]]) + qbd.erlang(phases, phases)
    rate = 0.2
    solution = qbd.Queue(qbd.poisson(rate), service).solve()
    assert_allclose(solution.waiting_time.mean(), rate * service.moment(2) / 2 / (1 - 3 * rate))

    def cramer(s):
        return rate * (10 / ((10 - s) ** 2 - 90) * (1 - s / phases) ** -phases - 1) - s

    root = float(mp.findroot(cramer, (0.05, 0.5), solver="anderson"))
    assert_allclose(solution.decay_rate, rate / (rate + root), rtol=1e-10)


def test_a_sum_of_phs_serves_as_the_interarrival_time():
    """In E2/M/1 at load 1/2, the decay rate solves s = 1 / (2 - s)^2."""
    assert_allclose(qbd.Queue(M(1) + M(1), M(1)).solve().decay_rate, (3 - math.sqrt(5)) / 2)


def test_lsts_at_extreme_arguments_and_near_poles():
    assert_allclose(qbd.erlang(20, 1).laplace([0, 1e12, -0.999, -1, -3]), [1, 1e-240, 1e60, np.inf, np.inf])
    assert M(1).laplace([math.inf, -math.inf]).tolist() == [0, math.inf]
    assert M(1).laplace(-2 + 1j) == math.inf
    assert_allclose(M(1).laplace(-1j), 1 / (1 - 1j))
    assert_allclose(qbd.hyperexponential([1, 0], [2, 1]).laplace(-1.5), 4)
    leak = 2.0**-40
    cycle = qbd.PH([1, 0], [[-1, 1], [1, -1 - leak]])
    s = np.array([leak, 1j * leak, -leak / 4])
    assert_allclose(cycle.laplace(s), leak / (s * s + (2 + leak) * s + leak), rtol=1e-13)
    assert cycle.laplace(-leak) == math.inf
    for slots in 5, 120:
        s = np.array([-200, 200, 1j]) / slots
        assert_allclose((slots * qbd.DPH(1, 0)).laplace(s), np.exp(-slots * s), rtol=1e-12)
    assert qbd.DPH(1, 0.5).laplace([-0.7, 1000]).tolist() == [math.inf, 0]


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: M(1) + 1, "constant"),
        (lambda: M(1) + qbd.DPH(1, 0.5), "only a PH"),
        (lambda: 0 * M(1), "positive"),
        (lambda: M(1) * M(1), "factor"),
        (lambda: M(1) / -2, "divisor"),
        (lambda: M(1e-200) * 1e200, "unit of time"),
        (lambda: 1.5 * qbd.DPH(1, 0.5), "whole"),
        (lambda: qbd.DPH(1, 0.5) / 2, "whole slots"),
        (lambda: qbd.minimum(M(1), qbd.DPH(1, 0.5)), "distribution 1 is a DPH"),
        (lambda: qbd.maximum([M(1), M(2)]), "unpack"),
        (lambda: qbd.minimum(), "at least one"),
        (lambda: qbd.mixture([1], [M(1), M(2)]), "1 entries"),
        (lambda: M(1).laplace(math.nan), "NaN"),
    ],
)
def test_invalid_operations_are_rejected(attempt, words):
    with pytest.raises(qbd.InvalidModelError, match=words):
        attempt()
