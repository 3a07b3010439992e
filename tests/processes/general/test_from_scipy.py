"""Numerically difficult scipy.stats distributions, against the Pollaczek-Khinchine formula."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qbdlib as qbd

P, E, inf = qbd.poisson, qbd.exponential, math.inf


class ByCdf(stats.rv_continuous):
    """A hyperexponential distribution with mean 0.95 and second moment 5.45."""

    def _cdf(self, x):
        return 1 - 0.9 * np.exp(-2 * x) - 0.1 * np.exp(-x / 5)


class ByBothTails(ByCdf):
    def _sf(self, x):
        return 0.9 * np.exp(-2 * x) + 0.1 * np.exp(-x / 5)


class ByDensity(stats.rv_continuous):
    def _pdf(self, x):
        return 1.8 * np.exp(-2 * x) + 0.02 * np.exp(-x / 5)


class ByMasses(stats.rv_discrete):
    def _pmf(self, k):
        return 0.5 ** (k + 1)


def by_cdf_alone(known, **ends):
    class Hidden(stats.rv_continuous):
        def _cdf(self, x):
            return known.cdf(x)

    return Hidden(**(dict(zip("ab", known.support(), strict=True)) | ends))()


def assert_pollaczek_khinchine(given, mean, second_moment):
    """At load 1/2. The samples must have the mean too."""
    queue = qbd.Queue(P(0.5 / mean), given)
    assert queue.solve().waiting_time.mean() == pytest.approx(0.5 * second_moment / mean, rel=1e-9)
    sample = queue.service.rvs(20_000, 0)
    assert sample.min() >= 0
    assert abs(sample.mean() - mean) < 4 * math.sqrt((second_moment - mean**2) / len(sample))


@pytest.mark.parametrize(
    ("rate", "service", "wait"),
    [
        (0.1, stats.truncnorm(-7 / 0.3, inf, 7, 0.3), 8.18166666667),
        (0.5, ByCdf(a=0)(), 2.595238095),
        (0.05, stats.beta(2, 0.2, 5, 10), 17.01923077),
    ],
)
def test_mean_waiting_times(rate, service, wait):
    assert qbd.Queue(P(rate), service).solve().waiting_time.mean() == pytest.approx(wait, rel=1e-9)


@pytest.mark.parametrize(
    "known",
    [
        stats.triang(0.3, -5e-17, 2),
        stats.loguniform(0.3, 3, loc=-0.1 - 0.2),
        stats.rv_histogram(([0, 1, 2], [-1, 0, 1, 2]), density=False),
        stats.rv_discrete(values=([-1, 1, 2], [0, 0.5, 0.5])),
        stats.beta(0.1, 0.1, 1000, 1),
        stats.beta(2, 0.05),
        stats.arcsine(1, 2),
        stats.gamma(0.1, loc=3),
        stats.weibull_min(0.3, loc=1),
    ],
)
def test_a_support_that_only_seems_negative_and_a_singularity_away_from_zero(known):
    assert_pollaczek_khinchine(known, known.mean(), known.moment(2))


@pytest.mark.parametrize("given", [stats.norm(100, 1), stats.uniform(-1e-6, 1), stats.randint(-1, 3)])
def test_a_time_that_can_be_negative_is_rejected(given):
    with pytest.raises(qbd.InvalidModelError, match="can be negative"):
        qbd.Queue(P(0.001), given)


@pytest.mark.parametrize(
    ("given", "mean", "second_moment"),
    [
        (ByCdf(a=0), 0.95, 5.45),
        (ByCdf(a=0)(scale=1e-6), 0.95e-6, 5.45e-12),
        (ByCdf(a=0)(loc=2), 2.95, 13.25),
        (ByBothTails(a=0)(), 0.95, 5.45),
        (ByDensity(a=0)(), 0.95, 5.45),
        (ByMasses()(), 1, 3),
    ],
)
def test_a_minimal_scipy_subclass_matches_pollaczek_khinchine(given, mean, second_moment):
    assert_pollaczek_khinchine(given, mean, second_moment)


@pytest.mark.parametrize(
    ("known", "ends"),
    [
        (stats.gamma(2.5), {"a": -inf}),
        (stats.gamma(0.3), {}),
        (stats.uniform(1, 2), {}),
        (stats.uniform(1, 2), {"a": 0, "b": inf}),
        (stats.triang(0.3), {"b": inf}),
        (stats.lognorm(0.5), {}),
        (stats.weibull_min(2), {}),
        (stats.beta(2, 0.2, 5, 10), {}),
    ],
)
def test_a_cdf_alone_is_enough(known, ends):
    assert_pollaczek_khinchine(by_cdf_alone(known, **ends), known.mean(), known.moment(2))


@pytest.mark.parametrize("given", [ByCdf(a=0), ByBothTails(a=0)])
def test_a_cdf_alone_gives_the_distributions_of_the_same_phase_type_service(given):
    found = pickle.loads(pickle.dumps(qbd.Queue(P(0.5), given))).solve()
    exact = qbd.Queue(P(0.5), qbd.hyperexponential([0.9, 0.1], [2, 0.2])).solve()
    assert_allclose(found.sojourn_time.sf([0.5, 5, 50]), exact.sojourn_time.sf([0.5, 5, 50]), atol=1e-9)
    assert_allclose(found.number_in_system.pmf([0, 3, 30]), exact.number_in_system.pmf([0, 3, 30]), atol=1e-9)
    assert found.decay_rate == pytest.approx(exact.decay_rate, rel=1e-7)


def test_a_moment_that_rests_on_the_extrapolated_tail_warns():
    with pytest.warns(qbd.AccuracyWarning, match="define _pdf or _sf"):
        wait = qbd.Queue(P(1.25), by_cdf_alone(stats.lomax(3.5))).solve().waiting_time.mean()
    assert wait == pytest.approx(2 / 3, rel=1e-5)


def test_an_exponential_or_erlang_distribution_of_scipy_can_be_combined():
    assert qbd.mixture([0.5, 0.5], [stats.expon(), stats.gamma(3)]).mean() == pytest.approx(2)
    assert qbd.minimum(stats.expon(), E(3)).mean() == pytest.approx(0.25)


SOME_NEVER_ABANDON = stats.rv_discrete(values=([0.5, inf], [0.3, 0.7]))


def test_a_patience_that_may_be_infinite():
    """M/M/10+G, by quadrature over the virtual waiting time."""
    queue = qbd.Queue(P(12), E(1), 10, patience=SOME_NEVER_ABANDON)

    def density(x):
        return 12 * math.exp(12 * (0.7 * x + 0.3 * min(x, 0.5)) - 10 * x)

    short, long = integrate.quad(density, 0, 0.5)[0], integrate.quad(density, 0.5, inf)[0]
    free = stats.poisson.cdf(9, 12) / stats.poisson.pmf(9, 12)
    solution, run = queue.solve(), queue.simulate(200_000)
    assert solution.abandon_probability == pytest.approx(0.3 * long / (free + short + long), rel=1e-9)
    assert solution.abandon_probability == pytest.approx(0.182727707237, rel=1e-10)
    assert run.abandon_probability.low < 0.182727707237 < run.abandon_probability.high
    far = solution.number_in_system.pmf([200, 201])
    assert_allclose([solution.decay_rate, far[1] / far[0]], 0.84)
    assert queue.patience.isf([0.9, 0.7, 0.5]).tolist() == [0.5, 0.5, inf]


def test_balking_is_a_patience_of_zero_or_infinity():
    """Half of those who find the server busy join, so P(N = n + 1) / P(N = n) is 1.2, then 0.6."""
    queue = qbd.Queue(P(1.2), E(1), patience=stats.rv_discrete(values=([0, inf], [0.5, 0.5])))
    assert_allclose(queue.solve().number_in_system.pmf([0, 1, 2]), [0.25, 0.3, 0.18])
    assert queue.simulate().abandon_probability.value == pytest.approx(0.375, abs=0.01)


def test_those_who_never_abandon_can_overload_the_servers():
    queue = qbd.Queue(P(20), E(1), 10, patience=SOME_NEVER_ABANDON)
    for call in queue.solve, queue.simulate:
        with pytest.raises(qbd.UnstableQueueError, match=r"never abandon.*at least 15"):
            call()


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: qbd.Queue(P(1), SOME_NEVER_ABANDON), "mean is infinite"),
        (lambda: qbd.Queue(SOME_NEVER_ABANDON, E(1)), "mean is infinite"),
        (lambda: qbd.Queue(P(1), E(2), patience=stats.rv_discrete(values=([inf], [1]))), "leave it out"),
    ],
)
def test_no_other_time_may_be_infinite(build, words):
    with pytest.raises(qbd.InvalidModelError, match=words):
        build()
