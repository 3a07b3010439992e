"""Discrete-time DMAP/DPH/c queues, against closed forms and an enumerated chain."""

import enumerated
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import qbdlib as qbd
from qbdlib.numerics.gth import stationary_vector
from qbdlib.papers.he_alfa import constructions, example
from qbdlib.queues.station.blocks.dmap_dph_c import DiscreteChain, count_server_matrices


def random_queue(seed, phases, servers, capacity=None):
    rng = np.random.default_rng(seed)
    hidden, events = rng.dirichlet(np.ones(2), (2, 2))
    chance = rng.uniform(0.05, 0.25, (2, 1)) * (1 if capacity is None else 3.5)
    service = qbd.DPH(
        rng.dirichlet(np.ones(phases)),
        rng.dirichlet(np.ones(phases), phases) * rng.uniform(0.2, 0.5, (phases, 1)),
    )
    return qbd.Queue(qbd.DMAP((1 - chance) * hidden, chance * events), service, servers, capacity)


@given(st.integers(0, 999), st.integers(1, 2), st.integers(1, 3), st.sampled_from([None, 0, 1, 6]))
def test_against_the_enumerated_chain(seed, phases, servers, room):
    queue = random_queue(seed, phases, servers, None if room is None else servers + room)
    states, pi, _, kinds = enumerated.discrete(queue, queue.capacity or 30)
    n, solution, close = (
        np.array([state[0] for state in states]),
        queue.solve(),
        {"rtol": 1e-9, "atol": 1e-13},
    )
    assert_allclose(solution.number_in_system.pmf(np.arange(n.max() + 1)), np.bincount(n, pi), **close)
    admitted, lost = pi @ kinds["in"], (pi @ kinds["lost"]).sum()
    assert_allclose(solution.loss_probability, lost / queue.arrivals.rate, **close)
    assert_allclose(solution.wait_probability, admitted[n > servers].sum() / queue.arrivals.rate, **close)
    assert_allclose(solution.waiting_time.mean() * admitted.sum(), pi @ np.maximum(n - servers, 0), **close)
    assert_allclose(solution.sojourn_time.mean() * admitted.sum(), pi @ n, **close)
    t = np.arange(200)
    convolved = np.convolve(solution.waiting_time.pmf(t), queue.service.pmf(t))[:200]
    assert_allclose(solution.sojourn_time.pmf(t), convolved, **close)
    assert_allclose(solution.sojourn_time.moment(2), t**2 @ convolved, **close)


def test_the_closed_form_waiting_time_agrees_with_the_tagged_customer_chain():
    free, tagged = (
        qbd.Queue(example.ARRIVALS, example.SERVICE, 3, N).solve().waiting_time for N in (None, 150)
    )
    assert_allclose(free.sf([0, 1, 7, 40]), tagged.sf([0, 1, 7, 40]), rtol=1e-11)


@pytest.mark.parametrize("load", [1e-8, 0.999, 1 - 1e-8])
def test_geometric_queue_in_closed_form(load):
    p, s = 0.5 * load, 0.5
    arrivals, ratio = qbd.DMAP([[1 - p]], [[p]]), p * (1 - s) / (s * (1 - p))
    solution, k = qbd.Queue(arrivals, qbd.DPH(1, 1 - s)).solve(), 22 if load < 0.5 else 200_000
    assert_allclose(solution.number_in_system.sf(k), load * ratio**k, rtol=1e-9)
    assert_allclose(solution.number_in_system.mean(), load / (1 - ratio), rtol=1e-12 + 4e-15 / (1 - load))


def test_many_servers_near_saturation():
    service = qbd.DPH([0.1, 0.9], [[0.9, 0.04], [0.01, 0.97]])
    p = 0.999 * 25 / service.mean()
    queue = qbd.Queue(qbd.DMAP([[1 - p]], [[p]]), service, 25)
    assert_allclose(queue.solve().utilization, 0.999, rtol=1e-11)
    assert_allclose(queue.solve().decay_rate, constructions.decay_rate(queue), rtol=1e-10)


@pytest.mark.parametrize(("phases", "servers"), [(1, 3), (3, 3), (4, 2)])
def test_the_three_constructions_agree(phases, servers):
    queue = random_queue(5, phases, servers)
    published, ours = (
        DiscreteChain(queue, build(queue)) for build in (constructions.csfp, count_server_matrices)
    )
    assert_allclose(published.repeating, ours.repeating, rtol=1e-12)
    tracked = DiscreteChain(queue, constructions.tpfs(queue)).solve()
    assert_allclose(tracked.levels.pmf(range(9)), ours.solve().levels.pmf(range(9)), rtol=1e-11)
    assert_allclose(constructions.phi(queue) @ sum(ours.completions), constructions.phi(queue), rtol=1e-12)


def test_too_large_models_are_refused():
    for refused in lambda: constructions.tpfs(example.queue(30)), random_queue(0, 10, 100).solve:
        with pytest.raises(qbd.ModelTooLargeError):
            refused()


@pytest.mark.parametrize(("m", "count"), [(3, 2), (3, 3), (4, 6), (60, 7)])
@pytest.mark.parametrize("first", [0.2, 0.85])
def test_skip_free_matrices_against_plain_iteration(m, count, first):
    weights = np.append(first, np.full(count - 1, (1 - first) / (count - 1)))
    A = np.random.default_rng(0).dirichlet(np.ones(m), (count, m)) * weights[:, None, None]
    R = G = np.zeros((m, m))
    for _ in range(300):
        R = sum(np.linalg.matrix_power(R, k) @ block for k, block in enumerate(A))
        G = sum(block @ np.linalg.matrix_power(G, k) for k, block in enumerate(A))
    generator = 1e6 * (A - np.eye(m) * (np.arange(count) == 1)[:, None, None])
    for blocks in A, generator:
        assert_allclose(qbd.gm1_rate_matrix(blocks), R, rtol=1e-10)
        assert_allclose(qbd.mg1_g_matrix(blocks), G, rtol=1e-10)


@pytest.mark.parametrize(("servers", "capacity"), [(2, 5), (3, None)])
def test_an_arrival_in_every_slot(servers, capacity):
    queue = qbd.Queue(qbd.DMAP(0, 1), qbd.DPH(1, 0.4), servers, capacity)
    states, pi, _, _ = enumerated.discrete(queue, capacity or 40)
    expected = np.bincount([state[0] for state in states], pi)
    assert_allclose(queue.solve().number_in_system.pmf(range(6)), expected[:6], rtol=1e-10, atol=1e-14)


def test_skipped_levels_do_not_affect_the_accuracy_of_a_far_tail():
    """Geo/Geo/K as one transition matrix, truncated far above the levels that are compared."""
    K, top, arrival, completion = 40, 60, 0.3, 0.6
    P = np.zeros((top + 1, top + 1))
    for k in range(top + 1):
        done = np.arange(min(k, K) + 1)
        chances = stats.binom(min(k, K), completion).pmf(done)
        P[k, k - done] += (1 - arrival) * chances
        np.add.at(P[k], np.minimum(k - done + 1, top), arrival * chances)
    right = stationary_vector(P)[:35]
    solution = qbd.Queue(qbd.DPH(1, 1 - arrival), qbd.DPH(1, 1 - completion), K).solve()
    assert 0 < right[-1] < 1e-200
    assert_allclose(solution.number_in_system.pmf(range(35)), right, rtol=1e-12)
