"""The product forms against a generator written out state by state."""

import itertools

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qbdlib as qbd
from qbdlib.papers.product_form import Model, exact, example, published_fit
from qbdlib.papers.product_form.methods import ChainResult, FormResult


def generator(model):
    a, s, N = model.arrivals, model.service, model.capacity
    states = [(0, i, 0) for i in range(a.phases)]
    states += itertools.product(range(1, N + 1), range(a.phases), range(s.phases))
    place, Q = {state: i for i, state in enumerate(states)}, np.zeros((len(states),) * 2)
    for n, i, j in states:
        moves = [((n, h, j), a.T[i, h]) for h in range(a.phases) if h != i]
        for h, g in itertools.product(range(a.phases), range(s.phases)):
            if n < N or model.blocked == "lost":
                moves.append(((min(n + 1, N), h, j if n else g), -a.T[i].sum() * a.alpha[h] * s.alpha[g]))
        for g in range(s.phases if n else 0):
            moves += [((n, i, g), s.T[j, g]), ((n - 1, i, g if n > 1 else 0), -s.T[j].sum() * s.alpha[g])]
        for state, rate in moves:
            Q[place[n, i, j], place[state]] += rate
    np.fill_diagonal(Q, 0)
    return Q - np.diag(Q.sum(axis=1)), np.array([state[0] for state in states])


def flat(result):
    return np.concatenate([result.level(n) for n in range(result.model.capacity + 1)])


def check(model):
    Q, level = generator(model)
    truth = np.linalg.solve(np.c_[Q[:, 1:] / abs(Q).max(), np.ones(len(Q))].T, np.eye(len(Q))[-1])
    result = exact(model)
    assert flat(result).min() >= 0
    assert_allclose(flat(result), truth, rtol=0, atol=1e-10)
    assert result.mean() == pytest.approx(truth @ level, rel=1e-9)
    assert result.pmf(model.capacity + 1) == 0
    return result


@st.composite
def coxians(draw):
    rates = draw(st.lists(st.floats(0.2, 20), min_size=1, max_size=4))
    return qbd.coxian(rates, [draw(st.sampled_from([0, 0.1, 0.5, 0.9, 1])) for _ in rates[1:]])


@pytest.mark.parametrize("blocked", ["lost", "held"])
@pytest.mark.parametrize("capacity", [1, 2, 3, 4, 11])
@given(coxians(), coxians())
def test_random_coxian_queues_match_the_generator(capacity, blocked, arrivals, service):
    check(Model(arrivals, service, capacity, blocked))


@pytest.mark.parametrize("blocked", ["lost", "held"])
@pytest.mark.parametrize("load", [0.3, 1 - 1e-9, 1, 1 + 1e-13, 1.001, 3])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_complex_roots_need_no_fallback_solver(load, blocked, unit):
    result = check(Model(qbd.erlang(3, 3 * load * unit), qbd.erlang(4, 4 * unit), 9, blocked))
    assert isinstance(result, FormResult)
    assert np.iscomplex(result.forms.x).any()


@pytest.mark.parametrize("offset", [0, 1e-14, -1e-11, 1e-8, -1e-5, 1e-2])
def test_repeated_roots(offset):
    def model(p):
        return Model(qbd.exponential(0.5), qbd.coxian([3, 3, 3], [0.5, p]), 12)

    def discriminant(p):
        x = model(p).roots()
        return np.prod([(a - b) ** 2 for a, b in itertools.combinations(x, 2)]).real

    double = scipy.optimize.brentq(discriminant, 1e-4, 1, xtol=1e-16)
    result = check(model(double * (1 + offset)))
    assert offset != 0 or isinstance(result, ChainResult)


@pytest.mark.parametrize(("lam", "rel"), [(4, 1e-11), (6, 1e-11), (5, 1e-5), (5 + 1e-8, 1e-5)])
def test_a_capacity_of_a_billion_matches_the_qbd_solver(lam, rel):
    # Near load 1, rounding the rates alone moves the answer by N times the machine precision.
    model = example(lam, 5, 10**9, "lost")
    result, other = exact(model), qbd.Queue(model.arrivals, model.service, capacity=10**9).solve()
    assert isinstance(result, FormResult)
    for n in (0, 1, 50, 10**9 // 2, 10**9 - 1, 10**9):
        assert_allclose(result.pmf(n), other.number_in_system.pmf(n), rtol=rel, atol=1e-300)
    assert_allclose(result.mean(), other.number_in_system.mean(), rtol=rel)
    assert_allclose(result.loss_probability, other.loss_probability, rtol=rel, atol=1e-300)


def test_a_tiny_blocking_probability_has_high_relative_accuracy():
    model = example(2, 5, 400, "lost")
    other = qbd.Queue(model.arrivals, model.service, capacity=400).solve()
    assert 0 < other.loss_probability < 1e-150
    assert_allclose(exact(model).loss_probability, other.loss_probability, rtol=1e-10)


@pytest.mark.parametrize("blocked", ["lost", "held"])
@pytest.mark.parametrize("rate", [1.5, 2.5, 6])
def test_the_fit_is_least_squares_on_half_the_roots(rate, blocked):
    # Erlang LSTs make step 1 a polynomial, and u and v geometric.
    N, x = 6, np.polynomial.Polynomial([0, 1])
    model = Model(qbd.erlang(3, rate), qbd.erlang(4, 4), N, blocked)
    roots = (((1 + x / rate) ** 3 * (1 - x / 4) ** 4 - 1) // x).roots()
    rows = []
    for root in roots[roots.real * (1 - model.load) > 0]:
        f, g = rate / (rate + root), 4 / (4 - root)
        inner = np.kron(f ** (3 * np.arange(N - 1)), np.kron(f ** np.arange(3), g ** np.arange(4)))
        rows.append(np.r_[np.zeros(3), inner / abs(inner).max(), np.zeros(12)])
    Q, _ = generator(model)
    basis = np.vstack([np.eye(len(Q))[:3], rows, np.eye(len(Q))[-12:]])
    z = np.linalg.lstsq((basis @ np.c_[Q, np.ones(len(Q))]).T, np.eye(len(Q) + 1)[-1])[0]
    assert_allclose(flat(published_fit(model)), (z @ basis).real, rtol=0, atol=1e-10)


def test_the_fit_becomes_exact_at_large_capacity_below_load_1():
    model = example(4, 5, 10**9)
    assert_allclose(published_fit(model).level(3), exact(model).level(3), rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Model(qbd.poisson(1), qbd.exponential(1), 3), "arrivals must be a PH"),
        (lambda: example(4, 5, 0), "capacity"),
        (lambda: example(-4, 5), "lam must"),
        (lambda: example(4, 5, 7, "kept"), "blocked must"),
        (lambda: published_fit(example(4, 4)), "load of 1"),
        (lambda: published_fit(example(4, 5, 2)), "at least 3"),
        (lambda: published_fit(Model(qbd.exponential(1), qbd.coxian([3, 5], [0]), 5)), "simple roots"),
    ],
)
def test_invalid_models_are_rejected(call, message):
    with pytest.raises(qbd.QbdError, match=message):
        call()


def test_the_blocking_probability_of_a_fit_is_weighted_by_arrival_rates():
    fit = published_fit(example(5, 4))
    attempts = [fit.level(0) @ [2.5, 5], *(fit.level(n) @ [2.5, 2.5, 5, 5] for n in range(1, 8))]
    assert fit.loss_probability == pytest.approx(attempts[-1] / sum(attempts), rel=1e-12)
