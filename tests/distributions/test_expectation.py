"""`expect`, `stats`, `interval` and `entropy`, against scipy.stats and closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import qbdlib as qbd

M = qbd.exponential


def mm1(load, capacity=None):
    return qbd.Queue(qbd.poisson(load), M(1), 1, capacity).solve()


PAIRS = [
    (qbd.erlang(3, 2), stats.gamma(3, scale=0.5)),
    (qbd.erlang(1000, 1e-9), stats.gamma(1000, scale=1e9)),
    (M(1e9), stats.expon(scale=1e-9)),
    (qbd.DPH(1, 0.75), stats.geom(0.25)),
    (sum([qbd.DPH(1, 0.01)] * 40), stats.nbinom(40, 0.99, loc=40)),
    (mm1(0.5).number_in_system, stats.geom(0.5, loc=-1)),
    (mm1(0.5).sojourn_time, stats.expon(scale=2)),
    (qbd.Queue(qbd.poisson(400), M(1), 9, patience=M(1)).solve().number_in_system, stats.poisson(400)),
]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
def test_statistics_and_expectations_match_scipy(ours, theirs):
    assert_allclose(ours.stats("mvsk"), theirs.stats("mvsk"), rtol=1e-9)
    assert_allclose(ours.stats("kv"), theirs.stats("kv"), rtol=1e-9)
    assert_allclose(
        ours.interval([0.3, 0.9, 1]), np.maximum(theirs.interval([0.3, 0.9, 1]), theirs.support()[0])
    )
    assert ours.support() == theirs.support()
    assert_allclose(ours.entropy(), theirs.entropy(), rtol=1e-9)
    assert_allclose(ours.expect(lambda x: x * x), theirs.moment(2), rtol=1e-11)
    cut = 1.0123 * theirs.mean()
    assert_allclose(ours.expect(lambda x: x > cut), theirs.sf(cut), rtol=1e-10)


def test_skewness_and_kurtosis_are_accurate_at_very_low_variability():
    """Sums over 100,000 phases round by 1e5 eps, where raw moments would magnify that ten billion times."""
    skewness, excess = qbd.erlang(10**5, 3).stats("sk")
    assert_allclose([skewness, 3 + excess], [2 / 10**2.5, 3 + 6e-5], rtol=1e5 * 2.3e-16)
    shifted = 10**4 * qbd.DPH(1, 0) + qbd.DPH(1, 0.5)
    assert_allclose(shifted.stats("sk"), stats.geom(0.5).stats("sk"), rtol=1e-10)
    assert_allclose(mm1(2, 10**12).number_in_system.stats("sk"), [-3 / math.sqrt(2), 6.5], rtol=1e-10)
    assert_allclose(mm1(1, 10**9).number_in_system.stats("k"), -1.2, rtol=1e-10)


def test_sojourn_time_skewness_in_light_traffic_matches_takacs():
    """Cumulants add, and the waiting time's moments follow from Takacs's recursion."""
    rate, n = 1e-4, 2000
    service = [special.poch(n, k) / n**k for k in range(6)]
    wait = [1.0]
    for k in range(1, 5):
        terms = (math.comb(k, i) * service[i + 1] / (i + 1) * wait[k - i] for i in range(1, k + 1))
        wait.append(rate / (1 - rate) * sum(terms))
    variance = 1 / n + wait[2] - wait[1] ** 2
    third = 2 / n**2 + wait[3] - 3 * wait[1] * wait[2] + 2 * wait[1] ** 3
    sojourn = qbd.Queue(qbd.poisson(rate), qbd.erlang(n, n)).solve().sojourn_time
    assert_allclose(sojourn.stats("s"), third / variance**1.5, rtol=1e-9)


def test_undefined_skewness_and_entropy_are_errors():
    for constant in 7 * qbd.DPH(1, 0), mm1(1, 1).waiting_time:
        with pytest.raises(qbd.InvalidModelError, match="variance is 0"):
            constant.stats("s")
    with pytest.raises(qbd.InvalidModelError, match="letters"):
        M(1).stats("mx")
    with pytest.raises(qbd.InvalidModelError, match="atom"):
        mm1(0.5).waiting_time.entropy()


@pytest.mark.parametrize("load", [1e-9, 0.5, 0.9999])
def test_expectations_include_the_atom_at_zero(load):
    wait, decay = mm1(load).waiting_time, 1 - load
    assert_allclose(wait.expect(lambda t: math.exp(-t)), decay + load * decay / (decay + 1), rtol=1e-10)
    assert_allclose(wait.expect(lambda t: 1, ub=0), decay, rtol=1e-10)
    assert_allclose(wait.expect(lb=1e-300, conditional=True), 1 / decay, rtol=1e-10)
    assert_allclose(mm1(load).number_in_system.expect(lambda k: k), load / decay, rtol=1e-10)


def test_expectation_of_a_waiting_time_that_is_always_zero():
    assert mm1(1, 1).waiting_time.expect(math.cos) == 1


def test_expectations_with_widely_separated_time_scales():
    law = qbd.hyperexponential([0.5, 0.5 - 1e-30, 1e-30], [1e9, 1e-9, 1e-60])
    expected = math.gamma(1.5) * (law.alpha @ law.exit**-0.5)
    assert_allclose(law.expect(math.sqrt), expected, rtol=1e-11)
    assert_allclose(law.expect(lambda x: x < 1e-9), 0.5 * (1 - 1 / math.e), rtol=1e-11)


def test_expectations_of_growing_singular_and_oscillating_functions():
    assert_allclose(M(1.1).expect(math.exp), 11, rtol=1e-11)
    assert_allclose(M(1).expect(math.log), -np.euler_gamma, rtol=1e-11)
    assert_allclose(M(1).expect(lambda x: x**-0.5), math.sqrt(math.pi), rtol=1e-11)
    assert_allclose(M(1).expect(lambda x: x > 300), math.exp(-300), rtol=1e-10)
    assert_allclose(M(0.5).expect(lambda x: np.exp(x) / (1 + np.exp(x))), math.pi / 4, rtol=1e-11)
    assert_allclose(M(1).expect(lambda x: math.sin(50 * x)), 50 / 2501, rtol=1e-10)
    assert_allclose(qbd.DPH(1, 0.5).expect(lambda k: 1.5**k), 3, rtol=1e-12)
    assert_allclose(qbd.DPH(1, 0.5).expect(lambda k: 1 / math.factorial(k)), math.expm1(0.5), rtol=1e-12)


@pytest.mark.parametrize(
    ("law", "function"),
    [
        (M(1), math.exp),
        (M(0.5), np.exp),
        (M(1), lambda x: 1 / x),
        (M(1), lambda x: 1 / abs(x - 1.2345)),
        (qbd.DPH(1, 0.5), lambda k: 2**k),
        (qbd.DPH(1, 0.5), lambda k: 2.0**k / k),
        (qbd.DPH(1, 0.5), math.factorial),
        (mm1(0.5).waiting_time, np.log),
    ],
)
def test_divergence_is_an_error(law, function):
    with pytest.raises(qbd.ConvergenceError):
        law.expect(function)


def test_expectations_over_a_range_match_closed_forms():
    geometric = qbd.DPH(1, 0.5)
    assert_allclose(geometric.expect(lb=1.5, ub=3), 2 / 4 + 3 / 8)
    assert_allclose(geometric.expect(lb=5000, conditional=True), 5001, rtol=1e-11)
    assert_allclose(M(1).expect(lb=1e4, conditional=True), 1e4 + 1, rtol=1e-11)
    assert_allclose(M(1).expect(lb=400), 401 * math.exp(-400), rtol=1e-11)
    assert_allclose(qbd.erlang(20, 1).expect(ub=1e-30, conditional=True), 20e-30 / 21, rtol=1e-11)
    assert geometric.expect(ub=-1) == geometric.expect(ub=0) == M(1).expect(lb=2, ub=2) == 0
    with pytest.raises(qbd.InvalidModelError, match="probability 0"):
        geometric.expect(lb=1.2, ub=1.8, conditional=True)
    with pytest.raises(qbd.InvalidModelError, match="lb <= ub"):
        geometric.expect(lb=2, ub=1)
    with pytest.raises(qbd.ModelTooLargeError, match="terms"):
        mm1(1, 10**12).number_in_system.expect(np.sqrt)


def test_simulated_expectations_cover_the_exact_values():
    run = qbd.Queue(qbd.poisson(1), M(2)).simulate(100_000)
    wait, number = run.waiting_time, run.number_in_system
    for estimate, exact in [
        (wait.expect(lambda t: math.exp(-t)), 0.75),
        (wait.expect(lambda t: t - 1), -0.5),
        (wait.expect(lb=1, conditional=True), 2),
        (wait.logsf(2), -2 - math.log(2)),
        (wait.interval(0.9)[1], math.log(10)),
        (wait.logcdf(0), -math.log(2)),
        (number.stats("v"), 2),
        (number.logpmf(1), -math.log(4)),
        (number.logpmf(40), -41 * math.log(2)),
    ]:
        value, low, high = estimate  # one 95% interval in twenty misses, so each is doubled
        assert value == -math.inf or 2 * low - value <= exact <= 2 * high - value < exact + 1
        assert value > -math.inf or exact < high < 0
    for refused in lambda: wait.logpdf(1), wait.entropy, lambda: wait.expect(lb=99):
        with pytest.raises(qbd.InvalidModelError):
            refused()
    assert wait.expect(lb=6, ub=7, conditional=True)[1:] == (6, 7)


def test_simulated_moments_skewness_and_kurtosis_match_the_exact_values():
    run = qbd.Queue(qbd.poisson(1), M(2), capacity=3).simulate(100_000)
    exact = stats.rv_discrete(values=(range(4), np.array([8, 4, 2, 1]) / 15)).stats(moments="mvsk")
    for estimate, value in zip(run.number_in_system.stats("mvsk"), exact, strict=True):
        assert abs(estimate.value - value) < estimate.high - estimate.low < 1
    assert run.number_in_system.support() == (0, 3)
    with pytest.raises(qbd.InvalidModelError, match="all equal"):
        qbd.Queue(qbd.poisson(1), M(2), capacity=1).simulate(1000).waiting_time.stats("s")


def test_overflow_is_tolerated_only_where_the_terms_are_decaying():
    assert qbd.exponential(1).expect(lambda t: math.exp(0.96 * t)) == pytest.approx(25, rel=1e-11)
    with pytest.raises(qbd.ConvergenceError):
        qbd.DPH(1, 0.5).expect(lambda n: math.exp(n * n / 1000))
    with pytest.raises(qbd.ConvergenceError):
        qbd.exponential(1).expect(lambda t: math.exp(t * t / 500))
