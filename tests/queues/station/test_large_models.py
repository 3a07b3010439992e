"""Large models that need a fast algorithm. Where the choice matters, steps are counted, not timed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from slow_methods import forbid

import qbdlib as qbd
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.queues.station.measures.waiting import map_m_c

M = qbd.exponential


def test_a_queue_length_of_two_hundred_thousand(monkeypatch):
    """Nobody is served within 100, so the wait lasts as long as the patience."""
    forbid(monkeypatch, AbsorbingChain, "step")
    solution = qbd.Queue(qbd.poisson(1200), M(1), 1000, patience=M(0.001)).solve()
    assert solution.waiting_time.sf(100) == pytest.approx(np.exp(-0.1), rel=1e-12)
    assert solution.sojourn_time.median() == pytest.approx(1000 * np.log(1.2) + 1, rel=0.01)


@pytest.mark.parametrize(
    ("rate", "servers", "capacity", "patience"),
    [(30, 10, None, 0.05), (3, 1, None, 0.004), (900, 2, None, 2.5), (1.2, 1, 500, None), (2, 2, 450, None)],
)
def test_the_sum_for_a_long_queue_agrees_with_the_tagged_customer_chain(
    monkeypatch, rate, servers, capacity, patience
):
    arrivals = qbd.mmpp([[-1, 1], [1, -1]], [0.5 * rate, 1.5 * rate])
    solution = qbd.Queue(arrivals, M(1), servers, capacity, patience and M(patience)).solve()
    for law in solution.waiting_time, solution.sojourn_time:
        times, found = law.mean() * np.array([0.05, 0.7, 1, 1.2, 2, 3]), []
        for seconds in 0, np.inf:
            monkeypatch.setattr(map_m_c, "_MAX_UNIFORMIZATION_SECONDS", seconds)
            found.append([law.sf(times), law.cdf(times), law.pdf(times)])
        assert_allclose(*found, rtol=1e-9, atol=1e-240)
        assert not np.array_equal(*found)


@pytest.mark.parametrize("load", [0.5, 0.9, 0.99])
def test_departures_at_long_lags(monkeypatch, load):
    """Departures have the asymptotic variance of the Poisson arrivals, which fixes the covariances' sum."""
    departures = qbd.Queue(qbd.poisson(load), qbd.erlang(2, 2)).solve().departures
    found = departures.autocorrelation([1, 700, 10_000])
    if load < 0.95:
        variance = (1 - load**2 / 2) / load**2
        total = departures.autocorrelation(np.arange(1, 20_000)).sum() * variance
        assert total == pytest.approx(1 / 4, rel=1e-8)
    monkeypatch.setattr("qbdlib.queues.station.measures.departures._MIN_QUEUE_LEVELS", 1000)
    assert_allclose(found[:2], departures.autocorrelation([1, 700]), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda: M(1e30).moment(10**13),
        lambda: M(1).rvs(10**12),
        lambda: qbd.erlang(10**6, 1).sf(10**6),
        lambda: qbd.erlang(10**6, 1).rvs(10**7),
        lambda: qbd.Queue(qbd.poisson(1), M(2)).simulate(10**12),
    ],
)
def test_an_infeasible_computation_is_rejected_before_it_starts(monkeypatch, call):
    forbid(monkeypatch, AbsorbingChain, "step")
    with pytest.raises(qbd.ModelTooLargeError):
        call()


def test_a_time_long_after_a_large_chain_is_absorbed():
    assert qbd.coxian(np.ones(30_000), np.full(29_999, 0.01)).sf(1e250) == 0
