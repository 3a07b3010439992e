"""General distributions and batches in a queue: conversion, validation, simulation and approximation."""

import math
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import qbdlib as qbd
from qbdlib import Queue, deterministic, exponential, poisson

BURSTS = qbd.mmpp([[-1, 1], [2, -2]], [1.3, 0.4])
GROUPS = qbd.batches(BURSTS, [0.3, 0.3, 0.4])
LOGNORMAL = stats.lognorm(0.8)
newer = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="the newer classes need SciPy 1.16")


def read(law):
    return Queue(poisson(1), exponential(1), patience=law).patience


@pytest.mark.parametrize(
    "law",
    [
        stats.lognorm(3),
        stats.lognorm(0.001),
        stats.gamma(0.05),
        stats.gamma(0.5, loc=1),
        stats.beta(0.5, 0.5, scale=3),
        stats.triang(0.3),
        stats.pareto(1.01),
        stats.lomax(2),
        stats.levy(),
        stats.geom(1e-6),
        stats.poisson(1e6),
        stats.poisson(3, loc=0.1),
        stats.randint(0, 10**6),
        stats.zipf(2.2),
        stats.rv_discrete(values=([0.1, 0.7], [0.5, 0.5])),
        stats.rv_histogram(([3, 0, 1, 2], [0, 1, 1.5, 4, 4.001]), density=False),
    ],
)
def test_a_converted_distribution_keeps_its_moments_and_support(law):
    held = read(law)
    summed = held.moments_beyond(-1, 1)
    assert_allclose([summed[1], held.var()], [law.mean(), law.var()], rtol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(held)).mean(), law.mean(), rtol=1e-8)
    assert held.support() == law.support()


def test_an_infinite_moment_that_scipy_gives_as_finite():
    assert stats.invweibull(1.5).var() < 0
    assert read(stats.invweibull(1.5)).var() == math.inf
    with pytest.raises(qbd.ConvergenceError, match="does not converge"):
        read(stats.invweibull(1.5)).expect(lambda x: x**2)
    assert_allclose(read(stats.pareto(1.5)).expect(lambda x: x), 3)
    assert_allclose(read(stats.invweibull(1.5)).mean(), special.gamma(1 / 3))


@pytest.mark.parametrize(
    ("law", "phases"),
    [
        (stats.expon(scale=3), 1),
        (stats.erlang(4), 4),
        (stats.gamma(7, scale=1e-9), 7),
        (stats.chi2(6), 3),
        (stats.expon, 1),
    ],
)
def test_an_erlang_distribution_is_recognised(law, phases):
    queue = Queue(law, law, 2)
    assert isinstance(queue.service, qbd.PH)
    assert queue.arrivals.phases == queue.service.phases == phases
    assert_allclose(queue.service.mean(), law.mean(), rtol=1e-14)
    assert qbd.batches(law, [0, 1]).phases == qbd.TimeVaryingQueue([1], law, 1, 1).service.phases == phases


@pytest.mark.parametrize(
    "law", [stats.expon(loc=1e-3), stats.gamma(2.000001), stats.truncexpon(60), stats.lomax(1e5)]
)
def test_a_nearly_erlang_distribution_is_not_converted_to_ph(law):
    assert not isinstance(read(law), qbd.PH)


@newer
def test_the_newer_scipy_distribution_classes_match_the_classic_ones():
    pairs = [
        (stats.Uniform(a=0.5, b=1.5), stats.uniform(0.5, 1)),
        (stats.exp(0.5 * stats.Normal()), stats.lognorm(0.5)),
        (stats.truncate(stats.Normal(mu=1, sigma=1), lb=0), stats.truncnorm(-1, math.inf, loc=1)),
        (stats.Binomial(n=4, p=0.3), stats.binom(4, 0.3)),
        (stats.make_distribution(stats.weibull_min)(c=1.5), stats.weibull_min(1.5)),
    ]
    for new, old in pairs:
        queue = pickle.loads(pickle.dumps(Queue(poisson(0.5), new)))
        right = Queue(poisson(0.5), old).solve().sojourn_time.sf(1.7)
        assert_allclose(queue.solve().sojourn_time.sf(1.7), right, rtol=1e-9)
        assert_allclose(queue.service.rvs(4000, 0).mean(), old.mean(), rtol=0.05)
    assert read(stats.make_distribution(stats.gamma)(a=2) * 3).phases == 2
    spike = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=0.31, b=0.31001)], weights=[0.99, 0.01])
    assert_allclose(read(spike).var(), spike.variance())


def test_the_deterministic_distribution():
    law = deterministic(0.6)
    assert (law.mean(), law.var(), law.median(), law.isf(1e-9), law.support()) == (
        0.6,
        0,
        0.6,
        0.6,
        (0.6, 0.6),
    )
    assert law.expect(lambda x: x**2) == 0.36
    assert law.rvs(3).tolist() == [0.6] * 3
    assert Queue(poisson(1), stats.randint(2, 3), 3).kendall == "M/D/3"


def test_batches():
    assert_allclose(GROUPS.rate, 2.1)
    assert_allclose(qbd.BMAP(list(GROUPS.blocks)).sizes, [0.3, 0.3, 0.4])
    gaps = GROUPS.rvs(200_000, 1)
    assert_allclose([gaps.mean(), (gaps > 0).mean()], 1 / 2.1, rtol=0.01)
    assert Queue(qbd.batches(BURSTS, [1, 0]), exponential(2)).kendall == "MAP(2)/M/1"
    with pytest.raises(AttributeError, match="immutable"):
        GROUPS.rate = 1


class Halved(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-x) / 2

    def _cdf(self, x):
        return 1 - np.exp(-x)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Queue(poisson(1), stats.norm(10, 1)), "service is norm.10, 1., which can be negative"),
        (lambda: Queue(stats.poisson(3, loc=-1), exponential(1)), "arrivals .* begins at -1"),
        (lambda: Queue(poisson(1), stats.pareto(1), capacity=3), "mean is infinite"),
        (lambda: Queue(stats.levy(), exponential(1)), "arrival rate is 0"),
        (lambda: Queue(poisson(1), stats.lognorm), "give it its parameters"),
        (lambda: Queue(poisson(1), stats.lognorm([1, 2])), "2 distributions"),
        (lambda: Queue(poisson(1), stats.lognorm(-1)), "does not accept"),
        (lambda: Queue(poisson(1), stats.binom(3, 0)), "always 0"),
        (lambda: Queue(poisson(1), Halved(a=0)), "adds up to 0.5"),
        (lambda: Queue(poisson(1), 0.5), r"deterministic\(0.5\) for that constant"),
        (lambda: Queue(poisson(1), exponential(2), patience=BURSTS), "patience must be a distribution"),
        (lambda: Queue(qbd.DPH(1, 0.5), deterministic(1)), "both in discrete time"),
        (lambda: deterministic(0), "positive"),
        (lambda: qbd.BMAP([[[-1]]]), "at least D0 and D1"),
        (lambda: qbd.BMAP([[[-1]], [[2]], [[-1]]]), "of D2 is -1"),
        (lambda: qbd.BMAP([[[-1]], [[1]], [[1]]]), "sums to 1"),
        (lambda: qbd.batches(poisson(1), [0.5, 0.4]), "probs sums to 0.9"),
        (lambda: qbd.batches(qbd.DPH(1, 0.5), [1]), "discrete time"),
        (lambda: Queue(poisson(1), deterministic(0.5)).transient([1]), "approximated"),
        (lambda: Queue(GROUPS, exponential(3)).chain(), "with batches"),
        (lambda: Queue(poisson(1), deterministic(0.5)).solve().departures, "no exact form.*simulate"),
        (lambda: Queue(poisson(1), deterministic(0.5)).solve().R, "not matrix-geometric"),
        (lambda: Queue(poisson(1), deterministic(0.5)).solve("sparse"), 'use "auto"'),
        (lambda: Queue(poisson(1), deterministic(0.5)).approximated(0), "phases must be"),
    ],
)
def test_errors_name_their_cause(make, message):
    with pytest.raises(qbd.InvalidModelError, match=message):
        make()


def test_an_unstable_queue_is_refused():
    with pytest.raises(qbd.UnstableQueueError, match="at least 3"):
        Queue(poisson(2), deterministic(1), 2).solve()


OUTSIDE = [
    (poisson(2), LOGNORMAL, 4),
    (stats.uniform(1, 1), LOGNORMAL),
    (deterministic(0.5), qbd.erlang(2, 2), 3),
    (GROUPS, deterministic(1), 3),
    (poisson(2), deterministic(1), 2, 5),
    (LOGNORMAL, exponential(1), 1, 4),
    (poisson(2), exponential(1), 2, None, LOGNORMAL),
]


@pytest.mark.parametrize("parts", OUTSIDE[:-1])
def test_models_without_an_exact_solver_can_be_approximated_and_simulated(parts):
    queue = Queue(*parts)
    with pytest.raises(qbd.InvalidModelError, match=r"approximated.*simulate"):
        queue.solve()
    close = queue.approximated(3 if queue.servers > 3 else 8)
    assert_allclose(close.load, queue.load)
    assert_allclose(close.solve().utilization, queue.simulate(40_000).utilization.value, rtol=0.04)


def test_a_patience_that_no_solver_accepts_becomes_exponential_with_a_warning():
    assert Queue(*OUTSIDE[-1]).approximated(3).kendall == "M/M/2+PH(3)"
    with pytest.warns(qbd.AccuracyWarning, match="patience is now exponential"):
        close = Queue(BURSTS, LOGNORMAL, 2, patience=deterministic(3)).approximated(2)
    assert close.kendall == "MAP(2)/PH(2)/2+M"
    assert_allclose(close.patience.mean(), 3)


def test_more_phases_improve_the_approximation():
    queue = Queue(poisson(0.5), stats.lognorm(1))
    times = np.linspace(0, 40, 20)
    right = queue.solve().waiting_time
    waits = [queue.approximated(phases).solve().waiting_time for phases in (2, 6)]
    assert_allclose([wait.mean() for wait in waits], right.mean(), rtol=1e-4)
    rough, close = (np.abs(wait.cdf(times) - right.cdf(times)).max() for wait in waits)
    assert close < rough / 3 < 0.01
    assert Queue(poisson(0.5), deterministic(1)).approximated(7).service.scv == pytest.approx(1 / 7)


SOLVED = [
    (GROUPS, stats.uniform(0.1, 0.4)),
    (GROUPS, stats.binom(2, 0.25), 1, 5),
    (GROUPS, deterministic(0.6), 1, 6),
    (BURSTS, stats.pareto(2.5, scale=0.6), 1, 4),
    (BURSTS, deterministic(2.1), 3),
    (deterministic(0.6), exponential(0.8), 3),
    (stats.poisson(2), qbd.erlang(3, 2.5)),
    (poisson(5), exponential(1), 4, None, stats.pareto(0.7, scale=0.3)),
    (poisson(5), exponential(1), 4, None, stats.poisson(1)),
    (BURSTS, exponential(0.3), 3, None, deterministic(1.2)),
    (GROUPS, qbd.erlang(2, 2), 2, 9, exponential(1)),
]


@pytest.mark.parametrize("parts", SOLVED)
def test_each_solver_agrees_with_the_simulator(parts):
    queue = pickle.loads(pickle.dumps(Queue(*parts)))
    exact, run = pickle.loads(pickle.dumps(queue.solve())), queue.simulate(150_000)
    pairs = [(exact.service_level(1), run.service_level(1))]
    pairs += [(getattr(exact, name), getattr(run, name)) for name in ("wait_probability", "loss_probability")]
    for name in "waiting_time", "sojourn_time", "number_in_system":
        law, seen = getattr(exact, name), getattr(run, name)
        pairs += [(law.mean(), seen.mean()), *((law.cdf(x), seen.cdf(x)) for x in (0, 0.6, 1.2, 2.1))]
    for value, estimate in pairs:
        assert abs(value - estimate.value) <= estimate.high - estimate.low + 1e-12
    assert "Exact solution" in exact._repr_markdown_()
    assert "exact" in queue._repr_markdown_()
    assert len(exact.plot().axes) == 2


def test_ties_in_a_simulation_are_not_left_to_rounding():
    run = Queue(deterministic(0.1), deterministic(0.3), 3, 3).simulate(50_000)
    assert run.loss_probability.value == 0
    assert run.sojourn_time.cdf(0.3).value == run.departures.cdf(0.1).value == 1
    patient = Queue(qbd.batches(poisson(1e-4), [0, 1]), deterministic(0.7), patience=deterministic(0.7))
    assert patient.simulate(20_000).abandon_probability.value < 1e-3


def test_a_simulation_of_a_heavy_tail_warns():
    with pytest.warns(qbd.AccuracyWarning, match=r"tail like x\^-1.5.*however long"):
        Queue(poisson(0.1), stats.pareto(1.5)).simulate(1000)
    with pytest.warns(qbd.AccuracyWarning, match="rare long services"):
        Queue(poisson(0.1), stats.bernoulli(1e-14)).simulate(1000)


@pytest.mark.parametrize(
    ("arrivals", "service", "patience"),
    [
        (poisson(20), deterministic(1), None),
        (stats.lognorm(0.5, scale=0.1), exponential(1), None),
        (poisson(20), stats.expon(), stats.uniform(0, 1)),
        (BURSTS, exponential(0.2), deterministic(1)),
        (GROUPS, qbd.erlang(2, 1), exponential(1)),
    ],
)
def test_min_servers_is_the_smallest_number_that_meets_the_service_level(arrivals, service, patience):
    needed = qbd.min_servers(arrivals, service, wait=0.1, service_level=0.9, patience=patience)
    levels = [
        Queue(arrivals, service, c, patience=patience).solve().service_level(0.1)
        for c in (needed - 1, needed)
    ]
    assert levels[0] < 0.9 <= levels[1]


def test_min_servers_with_general_service():
    assert qbd.min_servers(poisson(0.1), LOGNORMAL, mean_wait=1) == 1
    with pytest.raises(qbd.InvalidModelError, match="approximated"):
        qbd.min_servers(poisson(0.6), LOGNORMAL, mean_wait=1)


def test_a_distribution_plots_and_renders_as_markdown():
    with warnings.catch_warnings(action="error"):
        for law in deterministic(2), read(stats.pareto(0.7)), read(stats.poisson(2)), GROUPS:
            assert law.plot().axes
            assert law._repr_markdown_().startswith("**")


@newer
@pytest.mark.parametrize(("weight", "start"), [(1e-2, 1000), (1e-3, 200), (1e-6, 1000), (1e-9, 10_000)])
def test_a_rare_narrow_peak_far_out_is_not_lost(weight, start):
    class Peaked(stats.rv_continuous):
        def _pdf(self, x):
            return (1 - weight) * np.exp(-x) + weight / 2 * (np.abs(x - start - 1) < 1)

        def _cdf(self, x):
            return -(1 - weight) * np.expm1(-x) + weight * np.clip((x - start) / 2, 0, 1)

    parts = [stats.make_distribution(stats.gamma)(a=1), stats.Uniform(a=start, b=start + 2)]
    second = 2 * (1 - weight) + weight * ((start + 1) ** 2 + 1 / 3)
    assert_allclose(read(stats.Mixture(parts, weights=[1 - weight, weight])).moment(2), second, rtol=1e-9)
    with warnings.catch_warnings(action="ignore"):  # its density ends abruptly
        assert_allclose(read(Peaked(a=0)).moment(2), second, rtol=1e-8)


@pytest.mark.parametrize(
    ("arrivals", "service", "part", "wait"),
    [
        (stats.gamma(1 / 9, scale=45), stats.lognorm(0.5), "service", 3.69),
        (stats.lognorm(0.8), qbd.deterministic(1), "arrivals", None),
        (qbd.deterministic(2), stats.lognorm(0.8), "service", None),
    ],
)
def test_the_error_proposes_to_fit_no_more_than_is_needed(arrivals, service, part, wait):
    queue = qbd.Queue(arrivals, service)
    with pytest.raises(qbd.InvalidModelError, match=rf'approximated\(phases, only="{part}"\)'):
        queue.solve()
    found = queue.approximated(4, only=part).solve().waiting_time.mean()
    if wait:
        assert found == pytest.approx(wait, abs=0.005)
    else:
        assert found == pytest.approx(queue.simulate(1_000_000).waiting_time.mean().value, rel=0.04)


def test_where_every_general_time_must_be_fitted_none_is_singled_out():
    queue = qbd.Queue(qbd.deterministic(2), stats.lognorm(0.8), 2)
    with pytest.raises(qbd.InvalidModelError, match=r"approximated\(phases\) "):
        queue.solve()
    assert queue.approximated(2, only=["arrivals", "service"]).kendall == "MAP(2)/PH(2)/2"
    with pytest.raises(qbd.InvalidModelError, match="only must be"):
        queue.approximated(2, only="servers")
