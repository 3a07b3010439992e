"""Work that would crawl by the plain route. Where the route matters, its steps are counted, not timed."""

import re
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import qbdlib as qbd
from qbdlib import _progress
from qbdlib.chains import mg1_gm1
from qbdlib.chains.absorbing import AbsorbingChain
from qbdlib.processes import sampling
from qbdlib.queues.station.measures.waiting import map_m_c

M = qbd.exponential


def forbid(monkeypatch, owner, name):
    monkeypatch.setattr(owner, name, lambda *_: pytest.fail(f"{name} is the slow route"))


def test_a_line_of_two_hundred_thousand(monkeypatch):
    """Nobody is served within 100, so the wait lasts as long as the patience."""
    forbid(monkeypatch, AbsorbingChain, "step")
    solution = qbd.Queue(qbd.poisson(1200), M(1), 1000, patience=M(0.001)).solve()
    assert solution.waiting_time.sf(100) == pytest.approx(np.exp(-0.1), rel=1e-12)
    assert solution.sojourn_time.median() == pytest.approx(1000 * np.log(1.2) + 1, rel=0.01)


@pytest.mark.parametrize(
    ("rate", "servers", "capacity", "patience"),
    [(30, 10, None, 0.05), (3, 1, None, 0.004), (900, 2, None, 2.5), (1.2, 1, 500, None), (2, 2, 450, None)],
)
def test_the_sum_for_a_long_line_agrees_with_following_a_customer(
    monkeypatch, rate, servers, capacity, patience
):
    arrivals = qbd.mmpp([[-1, 1], [1, -1]], [0.5 * rate, 1.5 * rate])
    solution = qbd.Queue(arrivals, M(1), servers, capacity, patience and M(patience)).solve()
    for law in solution.waiting_time, solution.sojourn_time:
        times, found = law.mean() * np.array([0.05, 0.7, 1, 1.2, 2, 3]), []
        for seconds in 0, np.inf:
            monkeypatch.setattr(map_m_c, "_SECONDS_TO_FOLLOW", seconds)
            found.append([law.sf(times), law.cdf(times), law.pdf(times)])
        assert_allclose(*found, rtol=1e-9, atol=1e-240)
        assert not np.array_equal(*found)


def test_phases_that_change_a_million_times_between_arrivals(monkeypatch):
    """The arrivals are then as good as Poisson, at the mean rate."""
    arrivals = qbd.mmpp([[-1e6, 1e6], [1e6, -1e6]], [1, 3])
    with monkeypatch.context() as patch:
        forbid(patch, sampling.Walker, "walk")
        assert stats.kstest(arrivals.rvs(20_000, 0), stats.expon(scale=0.5).cdf).pvalue > 0.01
    busy = qbd.Queue(arrivals, M(4)).simulate(1000).utilization
    assert busy.low < 0.5 < busy.high


@pytest.mark.parametrize(
    "process",
    [qbd.mmpp([[-1, 1], [2, -2]], [12, 1]), qbd.DMAP([[0.1, 0.02], [0.02, 0.88]], [[0.88, 0], [0, 0.1]])],
)
def test_leaping_gives_the_gaps_their_law_and_their_correlation(monkeypatch, process):
    monkeypatch.setattr("qbdlib.processes.map.choose_walker", lambda *x: sampling.Leaper(*x[:2]))
    gaps, x = process.rvs(100_000, 0), process.mean() * np.array([0.1, 0.6, 1, 4])
    assert_allclose((gaps[:, None] > x).mean(axis=0), process.gaps.sf(x), atol=0.008)
    assert np.corrcoef(gaps[1:], gaps[:-1])[0, 1] == pytest.approx(process.autocorrelation(1), abs=0.015)


def heavy_tail(mean):
    jumps = np.arange(1, 1000)
    chances = jumps**-2.5 * (mean / np.sum(jumps**-1.5))
    return np.append(1 - chances.sum(), chances)


@pytest.mark.parametrize("mean", [0.5, 0.95, 1.0001, 1.05, 1.6])
@pytest.mark.parametrize("chances", [heavy_tail, lambda mean: stats.poisson(mean).pmf(np.arange(3000))])
def test_thousands_of_blocks(monkeypatch, chances, mean):
    """With one phase, R and G are both the least root of z = sum a_k z^k."""
    a = chances(mean)
    beyond = np.cumsum(a[::-1])[::-1][1:]  # the same equation, divided by 1 - z
    root = optimize.brentq(lambda z: np.polyval(beyond[::-1], z) - 1, 0, 1, xtol=1e-15) if mean > 1 else 1
    grouped = mg1_gm1._grouped
    monkeypatch.setattr(
        mg1_gm1, "_grouped", lambda A, x: grouped(A, x) if len(A) < 200 else pytest.fail("slow")
    )
    assert_allclose([qbd.gm1_rate_matrix(a), qbd.mg1_g_matrix(a)], root, rtol=1e-12)


@pytest.mark.parametrize("mean", [0.7, 1.02, 1.5])
def test_many_blocks_of_several_phases_against_cyclic_reduction(monkeypatch, mean):
    chances = heavy_tail(mean)[:120]
    blocks = (
        np.random.default_rng(0).dirichlet([0.3, 1, 3], (120, 3)) * (chances / chances.sum())[:, None, None]
    )
    with monkeypatch.context() as patch:
        forbid(patch, mg1_gm1, "_grouped")
        found = qbd.gm1_rate_matrix(blocks), qbd.mg1_g_matrix(blocks)
    monkeypatch.setattr(mg1_gm1, "_SMALL", np.inf)
    assert_allclose(found, [qbd.gm1_rate_matrix(blocks), qbd.mg1_g_matrix(blocks)], rtol=1e-11)


@pytest.mark.parametrize("load", [0.5, 0.9, 0.99])
def test_departures_at_long_lags(monkeypatch, load):
    """In the long run departures vary as the Poisson arrivals do, which fixes the sum of the covariances."""
    departures = qbd.Queue(qbd.poisson(load), qbd.erlang(2, 2)).solve().departures
    found = departures.autocorrelation([1, 700, 10_000])
    if load < 0.95:
        variance = (1 - load**2 / 2) / load**2
        total = departures.autocorrelation(np.arange(1, 20_000)).sum() * variance
        assert total == pytest.approx(1 / 4, rel=1e-8)
    monkeypatch.setattr("qbdlib.queues.station.measures.departures._FEWEST_LEVELS", 1000)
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
def test_what_cannot_finish_is_refused_before_it_starts(monkeypatch, call):
    forbid(monkeypatch, AbsorbingChain, "step")
    with pytest.raises(qbd.ModelTooLargeError):
        call()


def test_a_time_long_after_a_large_chain_is_absorbed():
    assert qbd.coxian(np.ones(30_000), np.full(29_999, 0.01)).sf(1e250) == 0


def test_a_call_that_lasts_shows_its_progress_and_a_quick_one_nothing(monkeypatch, capsys):
    monkeypatch.setenv("QBDLIB_PROGRESS", "1")
    monkeypatch.setattr(_progress, "QUIET_SECONDS", np.inf)
    queue = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 2), 4)
    queue.solve()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    ratio, shown = qbd.chains.block_elimination.level_ratio, []

    def slow_ratio(*arguments):
        """Stands for one long matrix product: it returns once the bar is there."""
        for _ in range(600):
            shown.append(capsys.readouterr().err)
            if re.search(r"solving the queue \[\d\d:\d\d\] +0%.* 0/4 levels", "".join(shown)):
                return ratio(*arguments)
            time.sleep(0.1)
        pytest.fail("no bar was shown")

    monkeypatch.setattr("qbdlib.chains.block_elimination.level_ratio", slow_ratio)
    assert queue.solve().utilization == pytest.approx(0.25)
    assert not _progress._watcher.calls


def test_a_sweep_can_be_silenced(monkeypatch, capsys):
    monkeypatch.setenv("QBDLIB_PROGRESS", "0")
    assert qbd.sweep(lambda c: c, c=[1, 2], workers=1)["result"].tolist() == [1, 2]
    assert capsys.readouterr().err == ""
