"""Queue.chain() and the rate matrix R, against the balance equations and the queue's own solution."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qbdlib as qbd
from qbdlib.queues.station.blocks.level_by_level import StationChain

BURSTS = qbd.mmpp([[-1, 1], [2, -2]], [1.3, 0.4])
COXIAN = qbd.coxian([4, 1], [0.3])
WITH_UNUSED_PHASE = qbd.PH([1, 0], [[-2, 0], [1, -3]])
SLOTS = qbd.DMAP([[0.5, 0.2], [0.1, 0.6]], [[0.2, 0.1], [0, 0.3]])
DISCRETE = qbd.DPH([0.6, 0.4], [[0.2, 0.3], [0, 0.5]])
ENDLESS = [
    qbd.Queue(qbd.poisson(1), qbd.exponential(2)),
    qbd.Queue(qbd.poisson(1), COXIAN),
    qbd.Queue(qbd.poisson(1), qbd.erlang(200, 400)),
    qbd.Queue(BURSTS, qbd.exponential(1), 3),
    qbd.Queue(BURSTS, COXIAN, 3),
    qbd.Queue(BURSTS, WITH_UNUSED_PHASE, 2),
    qbd.Queue(qbd.poisson(0.5), BURSTS),
    qbd.Queue(SLOTS, DISCRETE),
    qbd.Queue(qbd.DPH(1, 0.7), qbd.DPH(1, 0.5)),
]
BOUNDED = [
    *(qbd.Queue(BURSTS, COXIAN, 2, capacity) for capacity in (2, 3, 4, 50)),
    *(qbd.Queue(SLOTS, DISCRETE, 1, capacity) for capacity in (1, 2, 3, 50)),
    qbd.Queue(BURSTS, COXIAN, 2, patience=qbd.exponential(0.3)),
    qbd.Queue(BURSTS, qbd.exponential(1), 1, 7, patience=qbd.exponential(0.3)),
    qbd.Queue(qbd.poisson(0.5), BURSTS, capacity=4),
    qbd.Queue(qbd.poisson(2), COXIAN, math.inf),
]


@pytest.mark.parametrize("queue", ENDLESS + BOUNDED, ids=repr)
def test_the_solution_balances_the_generator(queue):
    chain, solution = pickle.loads(pickle.dumps(queue.chain())), queue.solve()
    count = min(7, (queue.capacity or 7) + 1)
    vectors = [solution.level(k) for k in range(count)]
    flow = np.concatenate(vectors) @ chain.generator(count) - queue.discrete * np.concatenate(vectors)
    complete = len(flow) if count - 1 == queue.capacity else -len(vectors[-1])
    assert_allclose(flow[:complete], 0, atol=1e-13)
    assert [len(set(chain.states(k))) for k in range(count)] == [len(vector) for vector in vectors]
    assert_allclose(chain.solve().level(1), vectors[1], atol=1e-13)


@pytest.mark.parametrize("queue", ENDLESS, ids=repr)
def test_r_solves_the_matrix_quadratic_equation(queue):
    chain, solution, c = queue.chain(), queue.solve(), queue.servers
    R = solution.R
    assert_allclose(chain.up + R @ chain.local + R @ R @ chain.down, queue.discrete * R, atol=1e-12)
    assert_allclose(solution.level(c) @ R, solution.level(c + 1), atol=1e-15)
    assert np.abs(np.linalg.eigvals(R)).max() < 1
    assert not R.flags.writeable


@pytest.mark.parametrize("queue", BOUNDED, ids=repr)
def test_a_finite_or_level_dependent_queue_has_no_r(queue):
    with pytest.raises(qbd.InvalidModelError, match="no rate matrix"):
        _ = queue.solve().R


@pytest.mark.parametrize("capacity", [None, 3, 4, 9])
def test_a_discrete_time_multiserver_queue_is_not_a_qbd_but_has_block_rows(capacity):
    queue = qbd.Queue(SLOTS, DISCRETE, 3, capacity)
    with pytest.raises(qbd.InvalidModelError, match="GI/M/1"):
        queue.chain()
    solution, rows = queue.solve(), StationChain(queue)
    for j in range(min(8, (capacity or 8) + 1)):
        sources = range(max(j - 1, 0), min(j + 3, capacity or 99) + 1)
        assert_allclose(
            sum(solution.level(k) @ rows.row(k)[j] for k in sources), solution.level(j), rtol=1e-11
        )
    if capacity is None:
        assert_allclose(solution.level(3) @ solution.R, solution.level(4), rtol=1e-12)


def test_state_labels_give_the_level_and_the_phases():
    chain = qbd.Queue(qbd.poisson(1), qbd.erlang(2, 4), servers=2).chain()
    assert chain.states(3) == [(3, (2, 0)), (3, (1, 1)), (3, (0, 2))]
    # By Little's law, each phase holds 1/4 of a customer on average.
    assert chain.solve().expect(lambda state: state[1][0]) == pytest.approx(0.25, rel=1e-12)
    assert qbd.Queue(BURSTS, COXIAN).chain().states(0) == [(0, 0, "idle"), (0, 1, "idle")]


def test_a_huge_chain_is_built_lazily():
    chain = qbd.Queue(BURSTS, qbd.erlang(20, 1), servers=100).chain()
    assert chain.phases(200) == 2 * math.comb(119, 19)
    assert chain.generator(2).shape == (42, 42)
    with pytest.raises(qbd.ModelTooLargeError):
        _ = chain.local


def test_a_truncated_chain_has_log_probabilities_beyond_the_truncation_level():
    levels = qbd.Queue(qbd.poisson(900), qbd.exponential(1), math.inf).chain().solve().levels
    assert_allclose(levels.logpmf([0, 900, 9000]), stats.poisson.logpmf([0, 900, 9000], 900), rtol=1e-11)
    assert levels.logcdf(1) == pytest.approx(math.log(901) - 900, rel=1e-12)
    assert levels.stats("sk") == pytest.approx((1 / 30, 1 / 900), rel=1e-8)
    assert levels.support() == (0, math.inf)
