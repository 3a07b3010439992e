"""Index of dispersion for counts (IDC), thinning and interarrival times of MAPs, against exact results."""

import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import qbdlib as qbd

seeds = st.integers(0, 10**6)


def random_process(seed, discrete):
    rng = np.random.default_rng(seed)
    rows = rng.dirichlet(np.full(6, 0.5), 3)
    return qbd.DMAP(rows[:, :3], rows[:, 3:]) if discrete else qbd.MAP(rows[:, :3] - np.eye(3), rows[:, 3:])


@given(seeds, st.booleans())
def test_idc_matches_the_distribution_of_the_count(seed, discrete):
    process, counts = random_process(seed, discrete), np.arange(50)
    counting = np.kron(np.eye(50), process.D0) + np.kron(np.eye(50, k=1), process.D1)
    for t in (1, 2, 11) if discrete else (0.01, 1.3, 11):
        moved = np.linalg.matrix_power(counting, t) if discrete else linalg.expm(t * counting)
        law = (process.stationary @ moved[:3]).reshape(50, 3).sum(axis=1)
        mean = counts @ law
        index = (counts - mean) ** 2 @ law / mean
        assert_allclose(process.dispersion(t), index, rtol=1e-10)
        assert_allclose(process.thin(0.3).dispersion(t), 0.7 + 0.3 * index, rtol=1e-10)
    assert_allclose(process.thin(0.3).rate, 0.3 * process.rate)


@pytest.mark.parametrize("switch", [1e-12, 1, 1e6])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_idc_of_an_mmpp_matches_its_closed_form(switch, unit):
    slow = qbd.mmpp(switch * unit * np.array([[-1, 1], [1, -1]]), [0, 4 * unit])
    # A Poisson process with fast phases makes the uniformization rate far exceed the switching rate.
    merged = qbd.superpose(slow, qbd.mmpp(unit * np.array([[-3, 3], [5, -5]]), [2 * unit, 2 * unit]))
    times = [1e-200, 1e-6, 1, 1e3, 1e11, 1e13, 1e30, 1e250]
    with mp.workdps(450):
        spans = [2 * switch * mp.mpf(t) for t in times]
        excess = np.array([0, *(2 / switch * (1 + mp.expm1(-x) / x) for x in spans), 2 / switch], dtype=float)
    asked = np.array([0, *times, math.inf]) / unit
    assert_allclose(slow.dispersion(asked), 1 + excess, rtol=1e-12)
    assert_allclose(merged.dispersion(asked), 1 + excess / 2, rtol=1e-12)


def test_idc_of_periodic_and_reducible_processes():
    every_third = qbd.DMAP(np.eye(3, k=1), np.eye(3, k=-2))
    t = np.array([1, 2, 3, 4, 1000, 3 * 10**14])
    share = t % 3 / 3
    assert_allclose(every_third.dispersion(t), share * (1 - share) / (t / 3), atol=1e-15)
    assert every_third.dispersion(math.inf) < 1e-15
    assert qbd.DMAP(0.75, 0.25).dispersion([0, 9, math.inf]).tolist() == [0.75] * 3
    assert qbd.mmpp([[-1, 1], [0, 0]], [5, 2]).dispersion(3) == 1


def test_interarrival_time_distributions_match_closed_forms():
    """The interarrival times of an interrupted Poisson process (IPP) are hyperexponential (Kuczura)."""
    gaps = qbd.mmpp([[-1, 1], [1, -1]], [0, 1.5]).gaps
    t = np.array([0.1, 5])
    assert_allclose(gaps.sf(t), 0.4 * np.exp(-3 * t) + 0.6 * np.exp(-0.5 * t))
    assert_allclose(qbd.DMAP(0.75, 0.25).thin(0.5).gaps.pmf([1, 4]), stats.geom(0.125).pmf([1, 4]))


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: qbd.poisson(1).thin(0), "no arrival"),
        (lambda: qbd.poisson(1).dispersion(-1), "from 0"),
        (lambda: qbd.DMAP(0.5, 0.5).dispersion(1.5), "whole"),
        (lambda: qbd.fit_moments([1, 3], autocorrelation=[0.1, 0.2]), "one number"),
    ],
)
def test_bad_arguments(attempt, words):
    with pytest.raises(qbd.InvalidModelError, match=words):
        attempt()
