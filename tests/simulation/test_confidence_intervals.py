"""A simulation's confidence intervals cover the exact values, or the simulation warns."""

import math
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qbdlib as qbd

M = qbd.exponential


def holds(estimate, value):
    return np.all((estimate.low <= value) & (value <= estimate.high))


@pytest.mark.parametrize(
    ("queue", "reason"),
    [
        (qbd.Queue(qbd.poisson(9000), M(1), 10000), "during one service"),
        (qbd.Queue(qbd.mmpp([[-1e-6, 1e-6], [1e-6, -1e-6]], [1, 3]), M(4)), "slowly"),
        (qbd.Queue(qbd.mmpp([[-1e-7, 1e-7], [1, -1]], [1, 1e3]), M(2)), "arrivals change phase slowly"),
        (
            qbd.Queue(qbd.poisson(1), qbd.mmpp([[-1e-6, 1e-6], [1e-6, -1e-6]], [2, 9]), 1, 5),
            "service changes",
        ),
        (qbd.Queue(qbd.poisson(0.999), M(1)), "queue length changes slowly"),
        (
            qbd.Queue(qbd.poisson(0.5), qbd.hyperexponential([1 - 1e-6, 1e-6], [1, 1e-3])),
            "rare long services",
        ),
        (qbd.Queue(qbd.poisson(2), M(1), 1, 10**6), "queue length changes slowly"),
        (qbd.Queue(qbd.poisson(1), qbd.hyperexponential([1 - 1e-5, 1e-5], [2, 0.05])), "rare long services"),
        (qbd.Queue(qbd.poisson(1e-9), M(1)), "clock rounds"),
        (qbd.Queue(qbd.poisson(1e-3), qbd.hyperexponential([0.5, 0.5], [1, 1e9])), "clock rounds"),
        (qbd.Queue(qbd.poisson(1), M(2), patience=M(1e12)), "clock rounds"),
    ],
)
def test_a_run_that_cannot_be_trusted_warns(queue, reason):
    with pytest.warns(qbd.AccuracyWarning, match=reason) as caught:
        queue.simulate()
    assert caught[0].filename == __file__


def test_the_length_that_the_warning_advises_is_enough():
    queue = qbd.Queue(qbd.poisson(9000), M(1), 10000)
    with pytest.warns(qbd.AccuracyWarning) as caught:
        queue.simulate(1000)
    advised = int(re.search(r"at least ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
    assert holds(queue.simulate(advised).utilization, 0.9)


def test_the_warm_up_lasts_until_the_buffer_fills():
    """At load 1.05 the spare capacity is geometric with mean 20; filling 1,000 takes 21,000 arrivals."""
    queue = qbd.Queue(qbd.poisson(1.05), M(1), 1, 1000)
    means = [queue.simulate(40_000, seed).number_in_system.mean().value for seed in range(10)]
    assert np.mean(means) == pytest.approx(980, abs=5)


def test_a_deterministic_queue_is_simulated_from_an_empty_start():
    three = qbd.DPH(np.eye(3)[0], np.eye(3, k=1))
    assert qbd.Queue(three, three, capacity=5).simulate(1000).number_in_system.mean() == (1, 1, 1)


def test_an_event_never_seen_gets_a_bound_and_an_impossible_one_is_certain():
    run = qbd.Queue(qbd.poisson(1), M(2), 1, 20).simulate()
    assert run.loss_probability.value == 0
    assert 4.8e-7 < run.loss_probability.high < 1e-3
    assert holds(run.number_in_system.cdf(19), 1 - 4.8e-7)
    assert (
        run.abandon_probability == run.number_in_system.sf(20) == run.number_in_system.pmf(0.5) == (0, 0, 0)
    )
    idle = qbd.Queue(qbd.poisson(5), M(1), 22)
    run, exact = idle.simulate(), idle.solve()
    assert run.wait_probability.value == 0
    assert holds(run.wait_probability, exact.wait_probability)
    for name in "waiting_time", "number_in_queue":
        assert holds(getattr(run, name).mean(), getattr(exact, name).mean())
        assert holds(getattr(run, name).std(), getattr(exact, name).std())


@pytest.mark.parametrize(
    ("queue", "customers"),
    [
        (qbd.Queue(qbd.poisson(0.8), M(1), 1, 30), 2000),
        (qbd.Queue(qbd.poisson(45), M(1), 60), 3000),
        (qbd.Queue(qbd.mmpp([[-0.01, 0.01], [0.2, -0.2]], [0.5, 4]), M(1), 2, 25), 2000),
    ],
)
def test_short_runs_cover_rare_and_skewed_measures(queue, customers):
    def read(x):
        return [
            x.utilization,
            x.wait_probability,
            x.loss_probability,
            x.waiting_time.mean(),
            x.waiting_time.sf(9),
        ]

    _, low, high = np.moveaxis([read(queue.simulate(customers, seed)) for seed in range(200)], -1, 0)
    exact = read(queue.solve())
    assert (((low <= exact) & (exact <= high)).sum(axis=0) >= stats.binom.ppf(0.001, 200, 0.95)).all()


def test_a_simulated_distribution_has_the_methods_of_an_exact_one():
    """In M/M/1 at rates 1 and 2, the sojourn time is Exp(1) and the number in the system is geometric."""
    run, x = qbd.Queue(qbd.poisson(1), M(2)).simulate(400_000, seed=3), np.array([[1, 2], [0.5, 3]])
    time = run.sojourn_time
    pairs = [(time.std(), 1), (time.median(), math.log(2)), (time.isf([0.1, 0.5]), np.log([10, 2]))]
    pairs += [(time.sf(x), np.exp(-x)), (time.cdf(x), 1 - np.exp(-x)), (time.ppf([0.5]), np.log([2]))]
    pairs += [(run.number_in_system.pmf([0, 1]), [0.5, 0.25])]
    for estimate, exact in pairs:
        assert np.shape(estimate.low) == np.shape(exact)
        assert_allclose(estimate, [exact] * 3, rtol=0.08)
    assert time.sf([-1, np.inf]).high.tolist() == [1, 0]
    assert_allclose(run.departures.autocorrelation([0, 1, 2]).value, [1, 0, 0], atol=0.01)
    assert run.number_in_system.rvs(20_000, 0).mean() == pytest.approx(1, abs=0.05)
    for bad in lambda: time.sf(np.nan), lambda: time.ppf(2), lambda: time.pdf(1), lambda: time.moment(900):
        with pytest.raises(qbd.InvalidModelError):
            bad()
