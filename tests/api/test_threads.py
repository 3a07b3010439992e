"""Models, distributions and solutions give the same numbers when threads share them."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qbdlib as qbd
from qbdlib.chains.absorbing import AbsorbingChain

M = qbd.exponential


@pytest.fixture(autouse=True)
def frequent_switches():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def on_threads(function, items):
    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(function, items))


def test_threads_share_a_service_distribution_across_thousands_of_queues():
    service, rates = qbd.coxian([3, 2, 5], [0.5, 0.4]), np.linspace(0.1, 1.5, 3000)
    found = on_threads(lambda r: qbd.Queue(qbd.poisson(r), service).solve().waiting_time.mean(), rates)
    mean = 1 / 3 + 0.5 / 2 + 0.2 / 5
    square = 2 * (mean / 3 + 0.5 * (1 / 2 + 0.4 / 5) / 2 + 0.2 / 25)
    assert_allclose(found, rates * square / 2 / (1 - rates * mean), rtol=1e-12)


def test_threads_share_a_high_order_erlang_distribution():
    law, x = qbd.erlang(1000, 1000), [0.9, 0.95, 1, 1.05, 1.1, 1.2]
    assert_allclose(on_threads(law.sf, x), stats.gamma.sf(x, 1000, scale=1e-3), rtol=1e-11)
    assert law.sf(1.0) == pytest.approx(0.4957947558, abs=1e-10)


def test_an_interrupted_evaluation_does_not_corrupt_later_ones(monkeypatch):
    law, step, steps = qbd.erlang(1000, 1000), AbsorbingChain.step, iter(range(300, -1, -1))

    def interrupted(chain, state):
        if next(steps, None) == 0:
            raise KeyboardInterrupt
        return step(chain, state)

    monkeypatch.setattr(AbsorbingChain, "step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        law.sf(1.0)
    assert law.sf(1.0) == pytest.approx(0.4957947558, abs=1e-10)


BURSTS = [[-1, 1], [2, -2]], [3, 1]
QUEUES = {
    "one server": lambda: qbd.Queue(qbd.poisson(0.9), qbd.erlang(120, 120)),
    "unbounded": lambda: qbd.Queue(qbd.mmpp(*BURSTS), qbd.erlang(3, 3), 3),
    "long room": lambda: qbd.Queue(qbd.mmpp(*BURSTS), qbd.erlang(2, 2), 2, 300),
    "patience": lambda: qbd.Queue(qbd.poisson(30), M(1), 10, patience=M(0.05)),
    "slotted": lambda: qbd.Queue(qbd.DMAP(0.4, 0.6), qbd.DPH([1, 0], [[0.3, 0.7], [0, 0.3]]), 2, 250),
}


@pytest.mark.parametrize("make", QUEUES.values(), ids=QUEUES)
def test_concurrent_queries_of_a_solution_match_serial_ones(make):
    def ask(solution, k):
        count, wait, sojourn = solution.number_in_system, solution.waiting_time, solution.sojourn_time
        answers = [count.sf(9 * k), wait.sf(k), sojourn.cdf(1.5 * k), sojourn.moment(2 + k % 3), count.var()]
        answers += [solution.level(3 * k).sum(), solution.decay_rate, solution.queue.service.sf(k)]
        answers += [pickle.loads(pickle.dumps(solution)).number_in_queue.sf(k)]
        return answers if solution.queue.discrete else [*answers, solution.departures.var()]

    alone, shared = make().solve(), make().solve()
    expected = [ask(alone, k) for k in range(12)]
    assert_allclose(on_threads(lambda k: ask(shared, k), range(12)), expected, rtol=1e-10, atol=1e-250)


def test_threads_share_a_map_and_a_qbd():
    process, chain = qbd.mmpp(*BURSTS), qbd.QBD(2, -3, 1, last_level=500)
    found = on_threads(lambda k: [process.autocorrelation(k), chain.solve().levels.pmf(k)], range(40))
    assert_allclose(
        found, np.c_[qbd.mmpp(*BURSTS).autocorrelation(range(40)), 0.5 ** np.arange(1, 41)], atol=1e-14
    )
