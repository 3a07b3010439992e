"""Confidence intervals of fluid and time-varying simulations cover means dominated by rare, long events."""

import math
import re

import numpy as np
import pytest
from scipy import stats

import qbdlib as qbd

M = qbd.exponential
OUTAGES = qbd.FluidQueue([[-10.001, 10, 0.001], [10, -10, 0], [0.01, 0, -0.01]], [2, 0, 1], [1.5, 1.5, 0], 1)


def assert_cover(estimates, exact):
    held = sum(low <= exact <= high for _, low, high in estimates)
    assert held >= stats.binom.ppf(0.001, len(estimates), 0.95)


def test_intervals_cover_for_a_fluid_queue_with_a_rare_long_outage():
    assert OUTAGES.solve().sojourn_time.mean() == pytest.approx(0.100244, abs=1e-6)
    estimates = [OUTAGES.simulate(seed=seed).sojourn_time.mean() for seed in range(10)]
    assert_cover(estimates, 0.100244)
    assert np.mean([estimate.value for estimate in estimates]) == pytest.approx(0.100244, rel=0.15)
    with pytest.warns(qbd.AccuracyWarning, match="rare long phases"):
        OUTAGES.simulate(100_000)


def test_fluid_held_during_an_outage_counts_in_the_sojourn_time():
    """The fluid level is 1 and the throughput 1/2, so by Little's law the mean sojourn time is 2."""
    queue = qbd.FluidQueue([[-0.001, 0.001], [0.001, -0.001]], [2, 0], [1, 0], 1)
    found = queue.simulate(5000).sojourn_time.mean()
    assert found.value == pytest.approx(2, rel=0.05)


def test_a_harmless_long_phase_does_not_hide_a_rarer_burst():
    Q = [[-1.052, 1, 0.05, 0.002], [1, -1, 0, 0], [0.02, 0, -0.02, 0], [0.2, 0, 0, -0.2]]
    with pytest.warns(qbd.AccuracyWarning, match="rare long phases"):
        qbd.FluidQueue(Q, [0, 2.5, 0, 6], 2, 30).simulate(5000)


def test_a_buffer_that_hardly_ever_fills_needs_no_long_run():
    Q = np.diag(0.5 * np.arange(100, 0, -1), 1) + np.diag(np.arange(1.0, 101), -1)
    queue = qbd.FluidQueue(Q - np.diag(Q.sum(axis=1)), np.arange(101), 66.5)
    assert queue.solve().level.mean() < queue.simulate(20_000).level.mean().high


@pytest.mark.parametrize(
    ("rates", "servers", "capacity"),
    [
        ([1, 0, 0], [3, 3, 0], None),
        ([1, 1, 0], [3, 3, 0], 3),
        ([1, 0, 0], [1, 3, 0], 3),
        ([1, 0, 0], [1, 2, 0], 3),
        ([1, 1, 0, 0], [3, 1, 3, 0], 3),
    ],
)
def test_the_mean_wait_is_infinite_exactly_when_a_customer_may_never_be_served(rates, servers, capacity):
    day = qbd.TimeVaryingQueue(rates, M(1), servers, 2, capacity)
    found, exact = day.simulate(500).mean_wait, day.solve().mean_wait
    assert np.isinf(found.value).tolist() == np.isinf(found.high).tolist() == np.isinf(exact).tolist()
    assert (found.value[0] == math.inf) == (capacity is None or servers == [1, 2, 0])


def test_intervals_cover_a_rare_wait_through_periods_without_servers():
    day = qbd.TimeVaryingQueue([1] + [0] * 20, M(1), [4] + [0] * 19 + [1], 2)
    estimates = [np.array(day.simulate(60, seed).mean_wait)[:, 0] for seed in range(40)]
    assert_cover(estimates, day.solve().mean_wait[0])


def test_rare_long_services_warn_until_there_are_enough_replications():
    day = qbd.TimeVaryingQueue([1, 2], qbd.hyperexponential([0.997, 0.003], [2, 0.01]), [1, 2], 20)
    with pytest.warns(qbd.AccuracyWarning, match="rare long services") as caught:
        day.simulate(60)
    advised = int(re.search(r"at least ([\d,]+)", str(caught[0].message))[1].replace(",", ""))
    assert day.simulate(advised).doubt is None
