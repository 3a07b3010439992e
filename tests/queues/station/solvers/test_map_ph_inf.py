"""Infinite-server queues, against closed forms, many servers, enumeration and simulation."""

import itertools
import math
import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbdlib as qbd

BURSTS = qbd.mmpp([[-1, 1], [2, -2]], [3.9, 1.2])
DISGUISED = qbd.PH([0.5, 0.5], [[-1.5, 0.5], [0.5, -1.5]])  # Exp(1), since both phases end at rate 1


def unlimited(arrivals, service, **more):
    return qbd.Queue(arrivals, service, servers=math.inf, **more).solve()


@pytest.mark.parametrize("mean", [1e-9, 0.3, 4, 250, 1e7])
def test_poisson_arrivals_give_a_poisson_number_in_system(mean):
    present = unlimited(qbd.poisson(mean), qbd.erlang(3, 3)).number_in_system
    assert present.stats("mvsk") == pytest.approx((mean, mean, mean**-0.5, 1 / mean), rel=1e-12)
    with mpmath.workdps(60):
        for deviations in -60, -3, 0, 1, 60:
            k = max(int(mean + deviations * max(math.sqrt(mean), 3)), 0)
            mass = mpmath.exp(k * mpmath.log(mean) - mean - mpmath.loggamma(k + 1))
            beyond = mass * mean / (k + 1) * mpmath.hyp1f1(1, k + 2, mean, maxterms=10**6)
            assert present.logpmf(k) == pytest.approx(float(mpmath.log(mass)), rel=1e-12)
            if deviations > -60:
                assert present.logsf(k) == pytest.approx(float(mpmath.log(beyond)), rel=1e-10)
                assert present.cdf(k) == pytest.approx(float(1 - beyond), rel=1e-10)
    assert present.logcdf(0) == pytest.approx(-mean, rel=1e-12)


@pytest.mark.parametrize("arrivals", [qbd.poisson(3), BURSTS])
@pytest.mark.parametrize("service", [qbd.exponential(2), qbd.coxian([3, 1], [0.2])])
def test_infinitely_many_servers_match_a_large_finite_number(arrivals, service):
    endless, many = unlimited(arrivals, service), qbd.Queue(arrivals, service, 45).solve()
    counts = np.arange(25)
    assert_allclose(endless.number_in_system.pmf(counts), many.number_in_system.pmf(counts), rtol=1e-8)
    assert_allclose(endless.level(3), many.level(3), rtol=1e-10)
    assert endless.departures.var() == pytest.approx(many.departures.var(), rel=1e-10)
    assert endless.departures.autocorrelation(1) == pytest.approx(
        many.departures.autocorrelation(1), abs=1e-11
    )
    assert_allclose(endless.summary().iloc[2:-1], many.summary().iloc[2:-1], rtol=1e-8, atol=1e-12)
    assert (endless.utilization, endless.waiting_time.support()) == (0, (0, 0))
    assert pickle.loads(pickle.dumps(endless)).number_in_system.mean() == endless.number_in_system.mean()


def test_the_differential_equation_keeps_the_logarithms_of_a_far_tail():
    by_ages = unlimited(BURSTS, DISGUISED).number_in_system
    by_chain = unlimited(BURSTS, qbd.exponential(1)).number_in_system
    assert by_ages.sf(400) == 0
    assert by_ages.logsf(400) == pytest.approx(by_chain.logsf(400), abs=1e-8)


def test_the_unit_of_time_changes_nothing():
    fast = qbd.MAP(1e9 * BURSTS.D0, 1e9 * BURSTS.D1)
    scaled, plain = unlimited(fast, 1e-9 * DISGUISED), unlimited(BURSTS, qbd.exponential(1))
    assert_allclose(scaled.number_in_system.pmf(range(20)), plain.number_in_system.pmf(range(20)), rtol=1e-8)


def test_discrete_time_against_every_pattern_of_arrivals():
    arrivals = qbd.DMAP([[0.5, 0.2], [0.1, 0.2]], [[0.2, 0.1], [0.3, 0.4]])
    three_slots = qbd.DPH([1, 0, 0], np.eye(3, k=1))
    expected = np.zeros(5)
    for pattern in itertools.product([0, 1], repeat=3):
        steps = [(arrivals.D0, arrivals.D1)[came] for came in pattern]
        expected[sum(pattern)] += np.linalg.multi_dot([arrivals.stationary, *steps]).sum()
    present = unlimited(arrivals, three_slots).number_in_system
    assert_allclose(present.pmf(range(5)), expected, rtol=1e-13)
    assert present.support() == (0, 3)


def test_geo_geo_inf_against_its_product_formula():
    # Slot j in the past contributes a customer with probability 0.4 / 2^j, independently of the others.
    present = unlimited(qbd.DPH(1, 0.6), qbd.DPH(1, 0.5)).number_in_system
    chances = 0.4 * 0.5 ** np.arange(200)
    assert present.pmf(0) == pytest.approx(np.prod(1 - chances), rel=1e-13)
    assert present.var() == pytest.approx(chances @ (1 - chances), rel=1e-12)
    assert np.log(chances[:80]).sum() < present.logpmf(80) < -2000


def test_simulation_and_the_chain_agree():
    queue = qbd.Queue(BURSTS, qbd.exponential(1), servers=math.inf, patience=qbd.exponential(5))
    run, exact = queue.simulate(50_000), queue.solve()
    assert run.number_in_system.var().low < exact.number_in_system.var() < run.number_in_system.var().high
    assert run.summary().loc[["utilization", "mean waiting time"]].eq(0).all(axis=None)
    assert_allclose(queue.chain().solve().level(4), exact.level(4), rtol=1e-12)


def test_an_infinite_capacity_is_stored_as_none():
    assert qbd.Queue(BURSTS, DISGUISED, 4, capacity=math.inf).capacity is None
    assert qbd.Queue(BURSTS, DISGUISED, np.inf, capacity=np.inf).kendall == "MAP(2)/PH(2)/∞"


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"servers": math.inf, "capacity": 9}, "same value"),
        ({"servers": -math.inf}, "servers"),
        ({"servers": math.nan}, "servers"),
        ({"servers": math.inf, "service": BURSTS}, "a single server"),
    ],
)
def test_invalid_infinite_server_models_are_rejected(parts, cause):
    with pytest.raises(qbd.InvalidModelError, match=cause):
        qbd.Queue(**{"arrivals": BURSTS, "service": DISGUISED} | parts)
