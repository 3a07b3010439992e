"""Time-varying queues, against closed forms, a chain that tracks every server, and simulation."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import integrate, linalg

import qbdlib as qbd
from qbdlib.queues.time_varying.model import max_services_per_cycle

ONE = qbd.exponential(1)
MIXED = qbd.coxian([3, 0.8], [0.4])


class Named:
    """A finite time-varying queue whose state is the number waiting and the busy servers' phases."""

    def __init__(self, day):
        self.day, self.theta = day, 0 if day.patience is None else 1 / day.patience.mean()
        most = int(day.servers.max())
        lists = [p for n in range(most + 1) for p in itertools.product(range(day.service.phases), repeat=n)]
        self.states = [(j, p) for p in lists for j in range(day.capacity - len(p) + 1)]
        self.number = {state: i for i, state in enumerate(self.states)}
        self.present = np.array([j + len(p) for j, p in self.states])

    def settle(self, line, busy, c):
        """Remove busy servers at random, or start services."""
        if len(busy) > c:
            for i in range(len(busy)):
                for state, p in self.settle(line, busy[:i] + busy[i + 1 :], c):
                    yield state, p / len(busy)
        elif len(busy) < c and line:
            for phase, a in enumerate(self.day.service.alpha):
                for state, p in self.settle(line - 1, (*busy, phase), c):
                    yield state, a * p
        else:
            yield (line, busy), 1

    def matrix(self, moves, c):
        M = np.zeros((len(self.states),) * 2)
        for i, state in enumerate(self.states):
            for target, rate in moves(*state):
                for settled, p in self.settle(*target, c):
                    M[i, self.number[settled]] += rate * p
        return M

    def generator(self, rate, c):
        def moves(line, busy):
            if line + len(busy) < self.day.capacity:
                yield (line + 1, busy), rate
            if line:
                yield (line - 1, busy), line * self.theta
            for i, phase in enumerate(busy):
                yield (line, busy[:i] + busy[i + 1 :]), self.day.service.exit[phase]
                for new, r in enumerate(self.day.service.T[phase]):
                    yield (line, (*busy[:i], new, *busy[i + 1 :])), max(r, 0)

        M = self.matrix(moves, c)
        return M - np.diag(M.sum(axis=1))

    def solve(self, start, wait):
        """The mean number in the system at each period's end, and service levels by a tagged customer."""
        day, T, count = self.day, self.day.period, len(self.day.rates)
        Q = [self.generator(rate, c) for rate, c in zip(day.rates, day.servers, strict=True)]
        H = [self.matrix(lambda *state: [(state, 1)], c) for c in day.servers]
        waits = [np.array([len(busy) >= c for _, busy in self.states]) for c in day.servers]
        ahead = [
            self.generator(0, c) * w[:, None] - self.theta * np.diag(w)
            for c, w in zip(day.servers, waits, strict=True)
        ]
        if start == "periodic":
            whole = np.linalg.multi_dot(
                [M for h, q in zip(H, Q, strict=True) for M in (h, linalg.expm(q * T))]
            )
            p = np.linalg.matrix_power(whole, 2**10)[0]
        else:
            p = np.eye(len(self.states))[self.number[start, ()]]

        def served(s, k, first):
            row = first @ linalg.expm(Q[k] * s) * (self.present < day.capacity)
            total, left, room = 0, wait, T - s
            while True:
                row = row @ linalg.expm(ahead[k] * min(left, room))
                total, row = total + row @ ~waits[k], row * waits[k]
                if left <= room:
                    return total
                k = (k + 1) % count if start == "periodic" else min(k + 1, count - 1)
                row, left, room = row @ H[k], left - room, T

        means, levels = [], []
        for k in range(count):
            p, kink = p @ H[k], T - wait % T
            pieces = [
                integrate.fixed_quad(np.vectorize(lambda s, k=k, p=p: served(s, k, p)), *ends, n=20)[0]
                for ends in [(0, kink), (kink, T)]
            ]
            levels.append(sum(pieces) / T)
            p = p @ linalg.expm(Q[k] * T)
            means.append(p @ self.present)
        return means, levels


def means(solution):
    return [count.mean() for count in solution.number_in_system]


def test_three_periods_match_reference_values():
    solution = qbd.TimeVaryingQueue([4, 10, 6], ONE, [5, 11, 7], 10, patience=qbd.exponential(0.5)).solve()
    assert means(solution) == pytest.approx([4.30979760, 10.64833178, 6.44040688], abs=5e-9)
    assert solution.service_level(0.2) == pytest.approx([0.773756, 0.770100, 0.681151], abs=5e-7)


@pytest.mark.parametrize(
    ("service", "patience", "start", "wait"),
    [
        (ONE, None, 0, 0.3),
        (ONE, qbd.exponential(0.6), 5, 2.7),
        (ONE, None, "periodic", 6.1),
        (MIXED, qbd.exponential(0.6), 4, 0.4),
        (MIXED, None, "periodic", 2.7),
    ],
)
def test_waiting_times_across_staffing_changes_match_the_enumerated_chain(service, patience, start, wait):
    day = qbd.TimeVaryingQueue([2, 3, 1, 2], service, [3, 1, 0, 2], 1.2, 6, patience)
    solution, (ends, levels) = day.solve(start), Named(day).solve(start, wait)
    assert means(solution) == pytest.approx(ends, abs=1e-11)
    assert solution.service_level(wait) == pytest.approx(levels, abs=1e-11)
    fates = solution.service_level(math.inf) + solution.abandon_probability + solution.loss_probability
    assert fates == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize(
    "queue",
    [
        qbd.Queue(qbd.poisson(0.98), ONE),
        qbd.Queue(qbd.poisson(300), ONE, 290, patience=qbd.exponential(0.5)),
        qbd.Queue(qbd.poisson(4), MIXED, 4, 12, qbd.exponential(0.3)),
    ],
    ids=lambda queue: queue.kendall,
)
@pytest.mark.parametrize("period", [0.01, 3])
def test_a_periodic_queue_with_constant_parameters_is_in_steady_state(queue, period):
    day = qbd.TimeVaryingQueue(
        [queue.arrivals.rate] * 2, queue.service, queue.servers, period, queue.capacity, queue.patience
    )
    found, steady = day.solve("periodic"), queue.solve()
    assert means(found) == pytest.approx([steady.number_in_system.mean()] * 2, rel=1e-10)
    assert found.service_level([0, 0.1])[:, 1] == pytest.approx(steady.service_level([0, 0.1]), abs=1e-10)
    for name in "wait_probability", "loss_probability", "abandon_probability", "utilization":
        assert getattr(found, name) == pytest.approx(getattr(steady, name), abs=1e-10)
    if period > 1:
        assert found.mean_wait == pytest.approx(steady.waiting_time.mean(), rel=1e-9)


def test_patience_equal_to_service_gives_a_poisson_queue_length():
    """Every customer then leaves at rate 1, so while staffing only rises the mean follows m' = λ - m."""
    rates, mean, expected = [500, 800, 300], 0, []
    for rate in rates:
        mean = rate + (mean - rate) * math.exp(-2)
        expected.append(mean)
    solution = qbd.TimeVaryingQueue(rates, ONE, [400, 600, 700], 2, patience=ONE).solve()
    assert means(solution) == pytest.approx(expected, rel=1e-12)
    assert [count.var() for count in solution.number_in_system] == pytest.approx(expected, rel=1e-10)
    assert solution.at(1)[0].mean() == pytest.approx(500 * (1 - math.exp(-1)), rel=1e-12)
    assert solution.number_in_system[0].logpmf(100) == pytest.approx(
        100 * math.log(expected[0]) - expected[0] - math.lgamma(101)
    )


def test_logpmf_near_the_truncation_level_of_a_periodic_queue_raises():
    law = qbd.TimeVaryingQueue([1], qbd.exponential(2), 1, 5).solve("periodic").number_in_system[0]
    assert law.logpmf(35) == pytest.approx(-36 * math.log(2), rel=1e-10)
    with pytest.raises(qbd.ConvergenceError, match="too small"):
        law.logpmf(55)


def test_arrivals_during_an_initial_period_without_servers():
    """A customer who arrives a time u before service begins is served if their patience exceeds u."""
    solution = qbd.TimeVaryingQueue([200, 0], ONE, [0, 1000], 3, patience=qbd.exponential(0.5)).solve()
    assert solution.service_level(1) == pytest.approx([2 * (1 - math.exp(-0.5)) / 3, 1], abs=1e-12)
    assert solution.abandon_probability == pytest.approx([1 - 2 * (1 - math.exp(-1.5)) / 3, 0], abs=1e-12)


def test_the_mean_wait_is_infinite_if_the_last_period_has_no_servers():
    day = qbd.TimeVaryingQueue([2, 1], ONE, [2, 0], 3)
    assert day.solve().mean_wait.tolist() == day.simulate(60).mean_wait.value.tolist() == [math.inf] * 2
    assert day.solve().service_level(1e9)[1] == 0


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(scale):
    rates, service, patience = scale * np.array([4, 10, 6]), ONE / scale, 2 * ONE / scale
    solution = qbd.TimeVaryingQueue(rates, service, [5, 11, 7], 10 / scale, None, patience).solve()
    assert solution.service_level(0.2 / scale) == pytest.approx([0.773756, 0.770100, 0.681151], abs=5e-7)


@pytest.mark.parametrize("start", [0, 9, "periodic"])
@pytest.mark.parametrize(
    "day",
    [
        qbd.TimeVaryingQueue([6, 9, 2, 5], MIXED, [6, 3, 0, 8], 1.5, 14, qbd.exponential(0.4)),
        qbd.TimeVaryingQueue([6, 9, 2, 5], ONE, [9, 5, 3, 12], 1.5),
    ],
)
def test_the_simulator_agrees(day, start):
    exact, run = day.solve(start).summary(0.7), day.simulate(3000, start=start).summary(0.7)
    for name in set(exact) & set(run.columns.levels[0]):
        value, low, high = (run[name][part] for part in ("value", "low", "high"))
        assert (abs(exact[name] - value) <= high - low + 1e-12).all(), name
        assert (high - low <= 0.1 * np.maximum(value, 1)).all(), name


def test_a_short_periodic_simulation_warns():
    with pytest.warns(qbd.AccuracyWarning, match="too short"):
        qbd.TimeVaryingQueue([0.9], ONE, 1, 1).simulate(200, start="periodic")


def test_a_periodic_queue_is_stable_only_below_its_service_capacity_per_cycle():
    """In each cycle two busy servers leave with their customers, so a cycle can serve 3 + 1 + 2."""
    assert qbd.TimeVaryingQueue([2, 3], ONE, [3, 1], 1).solve("periodic").utilization.max() < 1
    with pytest.raises(qbd.UnstableQueueError, match="load is 1,"):
        qbd.TimeVaryingQueue([3, 3], ONE, [3, 1], 1).solve("periodic")
    # One Erlang server who starts afresh each cycle begins 1 + t - 1/4 + exp(-4t)/4 services in a shift of t.
    shift = qbd.TimeVaryingQueue([1, 1], qbd.erlang(2, 2), [1, 0], 0.5)
    assert max_services_per_cycle(shift) == pytest.approx(1.25 + math.exp(-2) / 4)


def test_the_queue_copies_its_input_pickles_and_renders_as_markdown():
    rates = np.array([4.0, 10])
    day = qbd.TimeVaryingQueue(rates, MIXED, [4, 9], 2)
    rates[0] = 99
    solution = pickle.loads(pickle.dumps(day.solve()))
    assert solution.queue.rates.tolist() == [4, 10]
    assert solution.service_level(1).tolist() == day.solve().service_level(1).tolist()
    with pytest.raises(AttributeError, match="immutable"):
        day.period = 3
    assert all("| 1 |" in thing._repr_markdown_() for thing in (day, solution, day.simulate(60)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qbd.TimeVaryingQueue([1, -2], ONE, 1, 1), "entry 1 of rates is -2"),
        (lambda: qbd.TimeVaryingQueue([1, 2], ONE, [1, 2, 3], 1), "2 rates but 3 numbers of servers"),
        (lambda: qbd.TimeVaryingQueue([1, 2], ONE, [1, 2.5], 1), "entry 1 of servers"),
        (lambda: qbd.TimeVaryingQueue([1], 3, 1, 1), "service must be a PH"),
        (lambda: qbd.TimeVaryingQueue([1], ONE, 1, 0), "period must be"),
        (lambda: qbd.TimeVaryingQueue([1], ONE, 3, 1, capacity=2), "at least 3"),
        (lambda: qbd.TimeVaryingQueue([1], ONE, 1, 1, patience=MIXED), "patience must be exponential"),
        (lambda: qbd.TimeVaryingQueue([1], ONE, 1, 1).solve("steady"), 'or "periodic"'),
        (lambda: qbd.TimeVaryingQueue([1], ONE, 1, 1).solve().at(2), "the last period ends at 1"),
        (lambda: qbd.TimeVaryingQueue([1], ONE, 1, 1).solve().service_level(-1), "not a time of 0 or more"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qbd.InvalidModelError, match=message):
        call()
