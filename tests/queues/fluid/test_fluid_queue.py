"""Fluid queues, against Anick, Mitra and Sondhi's formulas and against other methods."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import qbdlib as qbd
from qbdlib import FluidQueue

Q4 = np.array([[-2, 1, 1, 0], [1, -2, 0, 1], [0.5, 0, -1, 0.5], [1, 1, 0, -2]])
INFLOW = np.array([3, 1, 0, 2])


def sources(count, turning_on, link, capacity=None):
    """On-off sources, each with mean on-time 1 and peak rate 1."""
    on = np.arange(count + 1)
    Q = np.diag(turning_on * (count - on[:-1]), 1) + np.diag(on[1:], -1)
    return FluidQueue(Q - np.diag(Q.sum(axis=1)), on, link, capacity)


def anick_mitra_sondhi(N, lam, c):
    """The decay rate and constant of the asymptotic tail, and all the negative roots of their quadratics."""
    roots = []
    for k in range(N // 2 + 1):
        half = (N / 2 - k) ** 2
        A, B = half - (N / 2 - c) ** 2, 2 * (1 - lam) * half - N * (1 + lam) * (N / 2 - c)
        C = -((1 + lam) ** 2) * ((N / 2) ** 2 - half)
        roots += [-B / 2 / A] if half == 0 else np.roots([A, B, C]).real.tolist()
    slowest, *others = z = np.array(sorted((root for root in roots if root < -1e-12), reverse=True))
    assert len(z) == N - math.floor(c)
    load = N * lam / (1 + lam) / c
    return -slowest, load**N * np.prod(others / (others - slowest)), z


@pytest.mark.parametrize(
    ("N", "lam", "c"), [(1, 0.4, 0.5), (6, 0.4, 2.5), (50, 0.4, 16.666), (300, 0.5, 111.5)]
)
def test_the_far_tail_is_that_of_anick_mitra_and_sondhi(N, lam, c):
    decay, constant, z = anick_mitra_sondhi(N, lam, c)
    solution = sources(N, lam, c).solve()
    assert solution.level.sf(60 / decay) == pytest.approx(constant * math.exp(-60), rel=1e-9, abs=0)
    assert solution.level.logsf(2000 / decay) == pytest.approx(math.log(constant) - 2000, rel=1e-10)
    if N <= 6:  # with all the sources on, the first derivatives at 0 vanish, which fixes every term
        weights = [np.prod([other / (other - root) for other in z if other != root]) for root in z]
        all_on = (lam / (1 + lam)) ** N * np.exp(np.outer([0.1, 1], z)) @ weights
        assert solution.above([0.1, 1])[:, -1] == pytest.approx(all_on, rel=1e-11)


@pytest.mark.parametrize("gap", [0.25, 2.0**-10, 2.0**-30])
def test_one_source_keeps_its_relative_accuracy_as_the_load_nears_1(gap):
    """The level is exponential but for its atom. These loads are exact in floating point."""
    peak = 2 - 2 * gap
    level = FluidQueue([[-1, 1], [1, -1]], [0, peak], 1).solve().level
    decay = (2 - peak) / (peak - 1)
    assert level.cdf(0) == pytest.approx(1 - peak / 2, rel=1e-14)
    assert level.mean() == pytest.approx(peak / 2 / decay, rel=1e-13)
    assert level.sf(30 / decay) == pytest.approx(peak / 2 * math.exp(-30), rel=1e-12, abs=0)


def by_eigenvectors(queue, x):
    """P(level <= x, phase), from F' R = F Q and the boundary conditions."""
    net, Q, B = queue.inflow - queue.outflow, queue.Q, queue.capacity
    z, vectors = linalg.eig(Q.T, np.diag(net))
    z, vectors = z[np.isfinite(z)], vectors[:, np.isfinite(z)]
    if B is None:
        z, vectors = z[z.real < -1e-9], vectors[:, z.real < -1e-9]
        weights = np.linalg.solve(vectors[net > 0], -queue.stationary[net > 0])
        return queue.stationary + (vectors @ (weights * np.exp(z * x))).real
    walls = np.vstack([vectors[net > 0], vectors[net < 0] * np.exp(z * B)])
    weights = np.linalg.solve(walls, np.append(0 * net[net > 0], queue.stationary[net < 0]))
    return (vectors @ (weights * np.exp(z * x))).real


@pytest.mark.parametrize(
    "queue",
    [
        sources(8, 0.5, 3),
        sources(8, 0.5, 2, capacity=1.5),
        FluidQueue(Q4, INFLOW, [1, 1, 3, 2.5]),
        FluidQueue(Q4, INFLOW, [1, 1, 3, 0], 2),
        FluidQueue(Q4, INFLOW, [1, 1, 4, 2], 5),
    ],
    ids=repr,
)
def test_phases_of_zero_net_rate_agree_with_the_spectral_solution(queue):
    solution, theta = queue.solve(), queue.stationary
    for x in 0, 0.3, 1.4:
        below = by_eigenvectors(queue, x)
        assert theta - solution.above(x) == pytest.approx(below, abs=1e-12)
        assert solution.level.cdf(x) == pytest.approx(below.sum(), abs=1e-12)
    if queue.capacity:
        full = theta - by_eigenvectors(queue, queue.capacity)
        lost = full @ (queue.inflow - queue.outflow) / (theta @ queue.inflow)
        assert solution.loss_probability == pytest.approx(lost, rel=1e-10)
    assert solution.level.expect(lambda x: x) == pytest.approx(solution.level.mean(), rel=1e-10)


def test_the_solution_is_continuous_at_zero_net_rate():
    means = [
        sources(8, 0.5, 3 + gap, room).solve().level.mean()
        for room in (None, 2)
        for gap in (-1e-12, 0, 1e-12)
    ]
    assert means[:3] == pytest.approx([means[1]] * 3, rel=1e-10)
    assert means[3:] == pytest.approx([means[4]] * 3, rel=1e-10)
    rounded = FluidQueue([[-1, 1], [1, -1]], [3 * 0.1, 0], 0.3).solve()
    assert rounded.level.sf(0) == 0


@pytest.mark.parametrize(
    ("peak", "capacity"), [*itertools.product([1.5, 2, 3], [1e-9, 3, 300]), (1.5, 1e12), (3, 1e12)]
)
def test_the_loss_of_one_source_at_any_load(peak, capacity):
    """With exponential increments in both directions, this is a gambler's ruin problem."""
    rising, decay = peak - 1, (2 - peak) / (peak - 1)
    stretch = capacity if decay == 0 else math.expm1(min(decay * capacity, 700)) / decay
    solution = FluidQueue([[-1, 1], [1, -1]], [0, peak], 1, capacity).solve()
    assert solution.loss_probability == pytest.approx(
        rising / peak / (1 + stretch / rising), rel=1e-11, abs=1e-290
    )
    assert solution.sojourn_time.mean() == pytest.approx(
        solution.level.mean() / solution.throughput, rel=1e-11
    )


def test_a_huge_buffer_with_zero_drift_warns_of_rounding():
    with pytest.warns(qbd.AccuracyWarning, match="rounding alone"):
        FluidQueue([[-1, 1], [1, -1]], [0, 2], 1, 1e12).solve()


def sojourn_by_stages(queue, times, stages):
    """The sojourn time's tail, with the buffer split into exponential stages. The error is O(1 / stages)."""
    solution, m = queue.solve(), len(queue.Q)
    step = queue.capacity / stages
    above = solution.above(step * np.arange(stages)) - solution.full
    found = -np.diff(np.vstack([above, np.zeros(m)]), axis=0) * queue.inflow
    found[-1] += solution.full * queue.outflow
    draining = np.kron(np.eye(stages, k=-1) - np.eye(stages), np.diag(queue.outflow / step))
    T = draining + np.kron(np.eye(stages), queue.Q)
    return np.array([found.ravel() @ linalg.expm(T * t).sum(axis=1) for t in times]) / solution.throughput


def test_the_sojourn_time_in_a_finite_buffer_with_a_varying_outflow():
    queue, times = FluidQueue(Q4, INFLOW, [1, 1, 3, 0], 2), [0.3, 4, 6]
    sojourn = queue.solve().sojourn_time
    coarse, middle, fine = (sojourn_by_stages(queue, times, stages) for stages in (30, 60, 120))
    assert sojourn.sf(times) == pytest.approx((8 * fine - 6 * middle + coarse) / 3, rel=1e-3)
    assert sojourn.expect(np.ones_like, lb=0.5, ub=2.5) == pytest.approx(
        sojourn.sf(0.5) - sojourn.sf(2.5), rel=1e-10
    )
    assert sojourn.sf(2 - 1e-9) - sojourn.sf(2) > 0.02  # atom: a full buffer and no phase change
    assert sojourn.sf(1e9) == 0


def test_a_large_buffer_matches_an_infinite_one():
    outflow, times = [1, 1.5, 5, 4], [0, 0.2, 1, 3]
    endless = FluidQueue(Q4, INFLOW, outflow).solve()
    for capacity in 50, 1e6:
        solution = FluidQueue(Q4, INFLOW, outflow, capacity).solve()
        assert solution.sojourn_time.sf(times) == pytest.approx(endless.sojourn_time.sf(times), abs=1e-9)
        assert solution.sojourn_time.pdf(times) == pytest.approx(endless.sojourn_time.pdf(times), abs=1e-8)
        assert solution.level.stats("mv") == pytest.approx(endless.level.stats("mv"), rel=1e-7)
    assert solution.sojourn_time.logsf(60) == pytest.approx(endless.sojourn_time.logsf(60), rel=1e-10)
    assert endless.sojourn_time.expect(lambda t: t) == pytest.approx(endless.sojourn_time.mean(), rel=1e-10)


@given(st.integers(0, 1000), st.sampled_from([1e-9, 1e9]), st.sampled_from([None, 2.0]))
def test_units_and_the_order_of_the_phases_change_nothing(seed, factor, capacity):
    order, outflow = np.random.default_rng(seed).permutation(4), np.array([1, 1, 3, 2.5])
    plain = FluidQueue(Q4, INFLOW, outflow, capacity).solve()
    flows = INFLOW[order] * factor**2, outflow[order] * factor**2
    other = FluidQueue(Q4[np.ix_(order, order)] * factor, *flows, capacity and capacity * factor).solve()
    assert other.level.sf(factor) == pytest.approx(plain.level.sf(1), rel=1e-12)
    assert other.sojourn_time.sf(0.5 / factor) == pytest.approx(plain.sojourn_time.sf(0.5), rel=1e-10)
    assert other.loss_probability == pytest.approx(plain.loss_probability, rel=1e-12)


def test_constant_levels_and_a_transient_phase():
    assert FluidQueue([[0]], 1, 2).solve().summary().loc["empty probability", "value"] == 1
    full = FluidQueue([[0]], 3, 2, capacity=4).solve()
    assert (full.loss_probability, full.level.support(), full.sojourn_time.median()) == (
        pytest.approx(1 / 3),
        (4, 4),
        2,
    )
    left_behind = FluidQueue([[-1, 1, 0], [0, -1, 1], [0, 1, -1]], [9, 0, 3], 2).solve()
    assert left_behind.level.mean() == pytest.approx(1.5)


@pytest.mark.parametrize("queue", [sources(8, 0.5, 3.5), FluidQueue(Q4, INFLOW, [1, 1, 3, 0], 2)], ids=repr)
def test_the_simulation_agrees_and_both_pickle(queue):
    solution, run = queue.solve(), queue.simulate(200_000)
    solution.summary()
    queue, solution, run = pickle.loads(pickle.dumps((queue, solution, run)))
    found = run.summary()
    right, width = solution.summary()["value"][found.index], 0.5 * (found["high"] - found["low"])
    assert ((found["low"] - width <= right) & (right <= found["high"] + width)).all()
    assert run.sojourn_time.sf(2).value == pytest.approx(solution.sojourn_time.sf(2), abs=0.01)
    assert all(thing._repr_markdown_() for thing in (queue, solution, run))


def test_a_short_simulation_warns():
    with pytest.warns(qbd.AccuracyWarning, match="changes of phase is too short"):
        sources(8, 0.5, 2.7).simulate(1000)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([[-1, 1], [1, -2]], [0, 1], 1), "row 1 of Q"),
        (([[-1, 1], [1, -1]], [0, -1], 1), "inflow is -1 in phase 1"),
        (([[-1, 1], [1, -1]], [0, 1], [1, math.nan]), "entry 1 of outflow"),
        (([[-1, 1], [1, -1]], [0, 1, 2], 1), "3 rates, but Q has 2 phases"),
        (([[-1, 1], [1, -1]], np.eye(2), 1), "give its diagonal"),
        (([[-1, 1], [1, -1]], [0, 1], 0), "outflow is 0 in every recurrent phase"),
        (
            ([[-1, 1], [1, -1]], pd.Series({"on": 3, "off": 0}), pd.Series({"off": 2, "on": 4})),
            "different orders",
        ),
        (([[0, 0], [0, 0]], [0, 1], 1), "closed classes"),
        (([[-1, 1], [1, -1]], [0, 1], 1, -2), "capacity"),
        (([[-1, 1], [1, -1]], stats.norm(), 1), "inflow must hold real numbers"),
    ],
)
def test_bad_input_names_the_phase(arguments, words):
    with pytest.raises(qbd.InvalidModelError, match=words):
        FluidQueue(*arguments)


def test_an_unstable_fluid_queue_is_rejected():
    queue = FluidQueue([[-1, 1], [1, -1]], [0, 2], 1, capacity=math.inf)
    for call in queue.solve, queue.simulate:
        with pytest.raises(qbd.UnstableQueueError, match=r"load is 1.*capacity"):
            call()
