"""Steady-state service levels, against Erlang A and simulation, and minimality of time-varying staffing."""

import math

import numpy as np
import pytest
from scipy import integrate

import qbdlib as qbd

ONE = qbd.exponential(1)
CALLS, TALK, PATIENCE = qbd.poisson(100 / 1800), qbd.exponential(1 / 180), qbd.exponential(1 / 60)


def erlang_a(lam, mu, theta, c, t):
    """Baccelli and Hebuterne's virtual waiting time density, times the probability of not abandoning."""

    def density(x):
        return lam * math.exp(lam * -math.expm1(-theta * x) / theta - c * mu * x)

    free = sum(math.prod(k * mu / lam for k in range(j + 1, c)) for j in range(c))
    in_time = integrate.quad(lambda x: density(x) * math.exp(-theta * x), 0, t)[0]
    return (free + in_time) / (free + integrate.quad(density, 0, math.inf)[0])


def test_an_abandoning_customer_counts_as_not_served():
    solution = qbd.Queue(CALLS, TALK, 12, patience=PATIENCE).solve()
    times = [20, 0, 200, math.inf]
    expected = [erlang_a(100 / 1800, 1 / 180, 1 / 60, 12, t) for t in times]
    assert solution.service_level(times) == pytest.approx(expected, abs=1e-10)
    assert qbd.min_servers(CALLS, TALK, wait=20, service_level=0.8, patience=PATIENCE) == 12
    with pytest.warns(UserWarning, match="service_level"):
        assert qbd.min_servers(CALLS, TALK, wait=20, probability=0.8, patience=PATIENCE) == 10


@pytest.mark.parametrize(
    "queue",
    [
        qbd.Queue(qbd.mmpp([[-1, 1], [1, -1]], [1, 5]), qbd.erlang(2, 2), 3, 6, qbd.exponential(0.5)),
        qbd.Queue(qbd.DPH(1, 0.5), qbd.DPH(1, 0.75), 2, 4),
        qbd.Queue(qbd.poisson(3), ONE, math.inf, patience=ONE),
    ],
    ids=lambda queue: queue.kendall,
)
def test_the_service_level_of_each_solver_matches_simulation(queue):
    value, low, high = queue.simulate(50_000).service_level(1)
    assert abs(queue.solve().service_level(1) - value) <= high - low < 0.03


def test_sparse_and_dense_solvers_give_the_same_service_level():
    queue = qbd.Queue(qbd.poisson(9), qbd.erlang(3, 3), 10, patience=ONE)
    assert queue.solve("sparse").service_level(0.3) == pytest.approx(queue.solve("dense").service_level(0.3))


RATES = [3, 12, 20, 6, 0, 9]
PLANS = {
    "patience": {"wait": 0.1, "service_level": 0.8, "patience": qbd.exponential(0.5)},
    "none": {"wait": 0.3, "service_level": 0.9, "start": 25},
    "a wait of several periods": {"wait": 4, "service_level": 0.7},
    "periodic": {"wait": 1, "service_level": 0.6, "start": "periodic"},
    "caps": {"max_abandonment": 0.03, "max_occupancy": 0.7, "patience": ONE},
    "a room": {"wait": 0, "service_level": 0.8, "capacity": 24},
    "phases": {"wait": 0.1, "service_level": 0.8, "patience": ONE, "service": qbd.erlang(2, 5)},
}


@pytest.mark.parametrize("name", PLANS)
def test_a_plan_is_enough_with_no_server_to_spare(name):
    given = {"service": ONE} | PLANS[name]

    def is_enough(servers):
        day = qbd.TimeVaryingQueue(
            RATES, given["service"], servers, 1.5, given.get("capacity"), given.get("patience")
        )
        solution = day.solve(given.get("start", 0))
        return (
            solution.service_level(given.get("wait", 0)).min() >= given.get("service_level", 0)
            and solution.abandon_probability.max() <= given.get("max_abandonment", 1)
            and solution.utilization.max() <= given.get("max_occupancy", 1)
        )

    servers = qbd.plan_staff(RATES, period=1.5, **given).servers
    assert is_enough(servers)
    assert not any(is_enough(servers - one) for one in np.eye(len(RATES), dtype=int)[servers > 0])


def test_a_cap_on_occupancy_is_not_met_by_closing():
    assert qbd.plan_staff([0.1, 8.1], ONE, 1000, max_occupancy=0.8).servers.tolist() == [1, 11]


def test_long_periods_at_a_constant_rate_need_the_steady_state_staffing():
    plan = qbd.plan_staff(
        [100 / 1800] * 2, TALK, 36000, wait=20, service_level=0.8, patience=PATIENCE, shrinkage=0.4
    )
    assert (plan.servers.tolist(), plan.scheduled.tolist()) == ([12, 12], [20, 20])
    assert plan.summary()["scheduled"].tolist() == [20, 20]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "give a target"),
        ({"wait": 1}, "together"),
        ({"wait": 1, "service_level": 80}, "from 0 to 1"),
        ({"wait": 1, "service_level": 1}, "below 1"),
        ({"wait": -1, "service_level": 0.8}, "wait must be"),
        ({"max_abandonment": 0.1}, "needs a patience"),
        ({"max_occupancy": 0.8, "shrinkage": 1}, "shrinkage must be"),
        ({"wait": 1, "service_level": 0.9, "capacity": 5}, "period 1 misses the target"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(qbd.InvalidModelError, match=message):
        qbd.plan_staff(RATES, ONE, 1.5, **given)
