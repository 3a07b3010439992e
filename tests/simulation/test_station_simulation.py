"""The simulator of a single station, and trace-driven simulation."""

import pickle

import numpy as np
import pytest
from scipy import stats

import qbdlib as qbd
from qbdlib.papers import yen

A, S = yen.arrivals(0.6), qbd.PH([1, 0], [[-6, 3], [0, -2]])
M = qbd.exponential


@pytest.mark.parametrize(
    "queue",
    [
        qbd.Queue(A, S, 6),
        qbd.Queue(A, S, 3, 8, M(0.5)),
        qbd.Queue(qbd.poisson(5), A, capacity=6),
        qbd.Queue(qbd.DPH([1], [[0.4]]), qbd.DPH([0.1, 0.9], [[0.2, 0.2], [0.1, 0.7]]), 2, 6),
    ],
)
def test_the_simulator_agrees_with_the_solver(queue):
    exact, run = pickle.loads(pickle.dumps(queue)).solve(), queue.simulate(500_000, seed=2)
    table = run.summary().assign(value_exact=exact.summary().value).filter(regex="^(?!95)", axis=0)
    assert ((table.value - table.value_exact).abs() <= table.high - table.low).all()
    assert (table.high - table.low <= 0.1 * table.value).all()
    for name in "waiting_time", "sojourn_time":
        assert getattr(run, name).sf(1).value == pytest.approx(getattr(exact, name).sf(1), abs=0.01)
    assert queue.simulate(500, seed=2).utilization == queue.simulate(500, seed=2).utilization


def test_the_intervals_of_simulated_quantiles_cover():
    """In M/M/1 at load 1/2, P(N <= 3) = 0.9375, so the last two quantiles lie on either side of a step."""
    levels, queue = [0.5, 0.936, 0.939], qbd.Queue(qbd.poisson(1), M(2))
    runs = (queue.simulate(10_000, seed) for seed in range(400))
    found = [[[x.ppf(q) for q in levels] for x in (run.number_in_system, run.sojourn_time)] for run in runs]
    _, low, high = np.moveaxis(found, -1, 0)
    exact = np.array([stats.geom.ppf(levels, 0.5, loc=-1), stats.expon.ppf(levels)])
    assert (((low <= exact) & (exact <= high)).sum(axis=0) >= stats.binom.ppf(0.001, 400, 0.95)).all()
    assert (np.median(high - low, axis=0) <= [[1], [0.6]]).all()


def test_a_short_run_does_not_bound_an_extreme_quantile():
    times = qbd.Queue(qbd.poisson(1), M(2)).simulate(1000, seed=1).sojourn_time
    for q in 0, 1e-6:
        assert times.ppf(q)[:2] == (times.values.min(), 0)
    for q in 1 - 1e-6, 1:
        assert times.ppf(q)[::2] == (times.values.max(), np.inf)


def test_trace_driven_simulation_matches_a_worked_example():
    assert qbd.replay([2, 0, 1, 2.5], [1, 5, 3, 1], 2).tolist() == [2, 0, 0, 2.5]
