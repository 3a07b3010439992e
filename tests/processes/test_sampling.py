"""Sampling from a MAP whose phases change very often."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from slow_methods import forbid

import qbdlib as qbd
from qbdlib.processes import sampling

M = qbd.exponential


def test_phases_that_change_a_million_times_between_arrivals(monkeypatch):
    """The arrivals are then as good as Poisson, at the mean rate."""
    arrivals = qbd.mmpp([[-1e6, 1e6], [1e6, -1e6]], [1, 3])
    with monkeypatch.context() as patch:
        forbid(patch, sampling.JumpSampler, "sample_absorption")
        assert stats.kstest(arrivals.rvs(20_000, 0), stats.expon(scale=0.5).cdf).pvalue > 0.01
    busy = qbd.Queue(arrivals, M(4)).simulate(1000).utilization
    assert busy.low < 0.5 < busy.high


@pytest.mark.parametrize(
    "process",
    [qbd.mmpp([[-1, 1], [2, -2]], [12, 1]), qbd.DMAP([[0.1, 0.02], [0.02, 0.88]], [[0.88, 0], [0, 0.1]])],
)
def test_bisection_sampling_gives_the_interarrival_distribution_and_autocorrelation(monkeypatch, process):
    monkeypatch.setattr("qbdlib.processes.map.choose_sampler", lambda *x: sampling.BisectionSampler(*x[:2]))
    gaps, x = process.rvs(100_000, 0), process.mean() * np.array([0.1, 0.6, 1, 4])
    assert_allclose((gaps[:, None] > x).mean(axis=0), process.gaps.sf(x), atol=0.008)
    assert np.corrcoef(gaps[1:], gaps[:-1])[0, 1] == pytest.approx(process.autocorrelation(1), abs=0.015)
