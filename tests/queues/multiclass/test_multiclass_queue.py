"""Multiclass queues, against closed forms and against a chain that tracks every customer."""

import math
import pickle

import numpy as np
import pytest
from enumerated_classes import Listed
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import qbdlib as qbd
from qbdlib import MulticlassQueue, erlang, exponential, poisson

LAWS = [erlang(2, 4), qbd.hyperexponential([0.3, 0.7], [1, 3]), qbd.PH([1, 0], [[-3, 2], [1, -4]])]
SPANS = "first_wait", "waiting_time", "sojourn_time"


def dependent(classes, scale=1.0, seed=None):
    """A two-phase MMAP with every kind of transition."""
    blocks = np.random.default_rng(classes if seed is None else seed).random((classes + 1, 2, 2)) ** 2
    blocks[1:] *= scale
    np.fill_diagonal(blocks[0], 0)
    blocks[0] -= np.diag(blocks.sum(axis=(0, 2)))
    return qbd.MMAP(blocks)


def at_load(arrivals, laws, load):
    factor = load / (arrivals.rates @ [law.mean() for law in laws])
    return [law * factor for law in laws]


def means(queue, name="waiting_time"):
    return [getattr(one, name).mean() for one in queue.solve().classes if one.stable]


def test_two_servers_with_preemption_have_the_known_mean_sojourn_times():
    queue = MulticlassQueue([poisson(1.6), poisson(0.8)], [exponential(2), exponential(1)], 2, "preemptive")
    assert means(queue, "sojourn_time") == pytest.approx([0.5952380952, 3.603885771], abs=5e-10)


@pytest.mark.parametrize(
    ("queue", "room"),
    [
        (MulticlassQueue(dependent(2, 0.05), LAWS[:2]), 7),
        (MulticlassQueue(dependent(3, 0.02), LAWS, 1, "priority"), 7),
        (MulticlassQueue(dependent(3, 0.02), LAWS, 1, "preemptive"), 7),
        (
            MulticlassQueue(
                [poisson(0.04), poisson(0.03), poisson(0.05)], [exponential(1)] * 3, 2, "priority"
            ),
            9,
        ),
        (
            MulticlassQueue(
                [poisson(0.8), poisson(0.2)], [exponential(2), exponential(0.7)], 3, "preemptive"
            ),
            17,
        ),
    ],
    ids=repr,
)
def test_every_distribution_matches_the_enumerated_chain(queue, room):
    listed, times = Listed(queue, room), np.array([0, 1e-5, 0.3, 2])
    for k, one in enumerate(queue.solve().classes):
        for waiting, law in (False, one.number_in_system), (True, one.number_in_queue):
            masses = listed.numbers(k, waiting)
            counts = np.arange(len(masses))
            assert law.pmf(counts) == pytest.approx(masses, abs=1e-9)
            assert law.moment(2) == pytest.approx(counts**2 @ masses, abs=1e-8)
        for span in SPANS if queue.discipline == "preemptive" else SPANS[::2]:
            tail, density = listed.tail_and_density(k, span, times)
            assert getattr(one, span).sf(times) == pytest.approx(tail, abs=2e-8)
            assert getattr(one, span).pdf(times) == pytest.approx(density, abs=2e-8)


@pytest.mark.parametrize("rates", [(0.9, 0.6, 0.6), (1.5, 0.3, 2.0)])
def test_multiserver_number_in_system_agrees_with_littles_law_and_simulation(rates):
    """In the second case, the last class is overloaded."""
    solution = MulticlassQueue([*map(poisson, rates)], [exponential(1)] * 3, 3, "priority").solve()
    for k, one in enumerate(solution.classes):
        if one.stable:
            found = one.number_in_system
            counts = np.arange(400)
            assert counts @ found.pmf(counts) == pytest.approx(
                one.number_in_queue.mean() + rates[k], rel=1e-10
            )
            run = solution.queue.simulate(60_000).classes[k].number_in_system.pmf([0, 1, 2])
            assert np.abs(found.pmf([0, 1, 2]) - run.value).max() < 0.015


@pytest.mark.parametrize("load", [0.01, 0.7, 0.999, 1 - 1e-7])
@pytest.mark.parametrize("discipline", ["fcfs", "priority", "preemptive"])
def test_cobhams_formula(discipline, load):
    rates = np.array([1, 2, 0.5])
    laws = at_load(qbd.MMAP([[[-3.5]], *rates.reshape(3, 1, 1)]), LAWS, load)
    first, second = (np.array([law.moment(k) for law in laws]) for k in (1, 2))
    through, residual = np.cumsum(rates * first), np.cumsum(rates * second / 2)
    before = through - rates * first
    right = {
        "fcfs": np.full(3, residual[-1] / (1 - load)),
        "priority": residual[-1] / (1 - before) / (1 - through),
        "preemptive": residual / (1 - before) / (1 - through) + first * before / (1 - before),
    }
    queue = MulticlassQueue([*map(poisson, rates)], laws, discipline=discipline)
    assert means(queue) == pytest.approx(right[discipline], rel=2e-14 / (1 - load))


@pytest.mark.parametrize("gap", [1e-3, 1e-6])
@pytest.mark.parametrize("discipline", ["fcfs", "priority", "preemptive"])
def test_under_a_heavy_load_the_last_class_is_nearly_exponential(discipline, gap):
    arrivals = qbd.MMAP([[[-2, 1], [2, -2.25]], *[np.diag([0.5, 0.125])] * 2])
    queue = MulticlassQueue(arrivals, at_load(arrivals, [erlang(2, 2)] * 2, 1 - gap), 1, discipline)
    last = queue.solve().classes[1]
    assert last.waiting_time.isf(math.exp(-3)) == pytest.approx(3 * last.waiting_time.mean(), rel=10 * gap)
    assert 1 / (1 - last.decay_rate) == pytest.approx(last.number_in_system.mean(), rel=10 * gap)


def test_cobhams_formula_for_several_servers():
    rates, c = np.array([3, 2, 4.0]), 10
    terms = [9.0**n / math.factorial(n) for n in range(c + 1)]
    waits = 10 * terms[-1] / (sum(terms[:-1]) + 10 * terms[-1])
    through = np.cumsum(rates) / c
    queue = MulticlassQueue([*map(poisson, rates)], [exponential(1)] * 3, c, "priority")
    assert means(queue) == pytest.approx(waits / c / (1 - through) / (1 - through + rates / c), rel=1e-12)


@given(st.integers(0, 1000), st.floats(0.05, 0.99))
def test_work_is_conserved(seed, load):
    """With dependent arrivals too. Under preemption it needs exponential service, which is memoryless."""
    arrivals = dependent(3, seed=seed)
    for discipline, laws in ("priority", LAWS), ("preemptive", [*map(exponential, (1, 5, 2))]):
        queue = MulticlassQueue(arrivals, at_load(arrivals, laws, load), discipline=discipline)
        in_order = MulticlassQueue(arrivals, queue.services)
        assert queue.loads @ means(queue) == pytest.approx(queue.loads @ means(in_order), rel=1e-10)


@pytest.mark.parametrize("discipline", ["fcfs", "priority", "preemptive"])
def test_one_class_matches_the_single_class_queue(discipline):
    arrivals, times = qbd.mmpp([[-1, 1], [2, -2]], [2.4, 0.3]), [0, 1, 30, 300]
    plain = qbd.Queue(arrivals, LAWS[1] * 0.9).solve()
    (one,) = MulticlassQueue([arrivals], [LAWS[1] * 0.9], discipline=discipline).solve().classes
    assert one.summary()["value"].tolist() == pytest.approx(plain.summary()["value"].tolist(), rel=1e-9)
    for name in "sojourn_time", "number_in_system", "number_in_queue":
        assert getattr(one, name).sf(times) == pytest.approx(getattr(plain, name).sf(times), rel=1e-9)
        assert getattr(one, name).stats("vsk") == pytest.approx(getattr(plain, name).stats("vsk"), rel=1e-9)
    assert one.number_in_system.logpmf(5000) == pytest.approx(plain.number_in_system.logpmf(5000), abs=1e-6)


def test_preemption_with_equal_service_rates_preserves_the_total_queue_length():
    for c, rates in (2, (1.98, 0.01)), (20, (9, 10)), (60, (30, 3)):
        queue = MulticlassQueue([*map(poisson, rates)], [exponential(1)] * 2, c, "preemptive")
        merged = qbd.Queue(poisson(sum(rates)), exponential(1), c).solve()
        assert sum(means(queue, "number_in_system")) == pytest.approx(
            merged.number_in_system.mean(), rel=1e-11
        )
        assert queue.solve().classes[1].first_wait.sf(0) == pytest.approx(merged.wait_probability, rel=1e-10)


def low_wait_density(high, low, t):
    """Non-preemptive M/M/1, service rate 1: the wait is a busy period started by n customers (Takacs)."""
    load, n = high + low, np.arange(1, 3000)
    logs = n * math.log(load) - n / 2 * math.log(high) - (1 - math.sqrt(high)) ** 2 * t
    with np.errstate(divide="ignore"):
        return (1 - load) * np.exp(logs + np.log(n / t * special.ive(n, 2 * math.sqrt(high) * t))).sum()


@pytest.mark.parametrize(("high", "low"), [(0.5, 0.4), (0.5, 0.05), (0.01, 0.02)])
def test_a_far_tail_keeps_its_relative_accuracy(high, low):
    """The first tail is asymptotically exponential. The others have a power of t as an extra factor."""
    wait = (
        MulticlassQueue([poisson(high), poisson(low)], [exponential(1)] * 2, 1, "priority").solve().classes[1]
    )
    for t in 1e-9, 1, 30, 600:
        assert wait.waiting_time.pdf(t) == pytest.approx(low_wait_density(high, low, t), rel=1e-7, abs=0)
    tail = integrate.quad(lambda t: low_wait_density(high, low, t), 200, 2000, epsabs=0, points=[210, 300])[0]
    assert wait.waiting_time.sf(200) == pytest.approx(tail, rel=1e-7, abs=0)
    assert wait.waiting_time.isf(tail) == pytest.approx(200, rel=1e-8)
    assert wait.waiting_time.sf(1e200) == 0


def test_the_second_moment_of_a_low_priority_waiting_time():
    """Kesten and Runnenburg's formula."""
    rates = np.array([0.5, 0.4, 0.6])
    x2, x3 = (np.cumsum(rates * [law.moment(k) for law in LAWS]) for k in (2, 3))
    above, through = 1 - np.cumsum(rates * [law.mean() for law in LAWS])[:2]
    right = x3[2] / 3 / above**2 / through + x2[2] / 2 * (
        x2[1] / above**2 / through**2 + x2[0] / above**3 / through
    )
    wait = MulticlassQueue([*map(poisson, rates)], LAWS, 1, "priority").solve().classes[1].waiting_time
    assert wait.moment(2) == pytest.approx(right, rel=1e-11)
    assert wait.expect(lambda t: t * t) == pytest.approx(right, rel=1e-8)


def test_nearly_deterministic_service_gives_an_oscillating_waiting_time_density():
    """A low-priority customer served at once, for an exponential time, waits for whole busy periods."""
    queue = MulticlassQueue(
        [poisson(0.3), poisson(1e-9)], [erlang(100, 100), exponential(1)], 1, "preemptive"
    )
    wait = queue.solve().classes[1].waiting_time
    times = np.linspace(1.1, 4, 1001)
    assert integrate.simpson(wait.pdf(times), x=times) == pytest.approx(wait.sf(1.1) - wait.sf(4), rel=1e-8)
    assert wait.pdf(2) > 1.5 * wait.pdf(2.5) < wait.pdf(3)


def test_queue_length_pmf_keeps_its_steps_when_arrivals_are_nearly_paired():
    pairs = qbd.MAP([[-0.495, 0], [0, -1e5]], [[0, 0.495], [1e5, 0]])
    plain = qbd.Queue(pairs, erlang(20, 20)).solve().number_in_system
    (one,) = MulticlassQueue([pairs], [erlang(20, 20)]).solve().classes
    counts = [1, 2, 3, 300, 301, 3000, 3001]
    assert one.number_in_system.pmf(counts) == pytest.approx(plain.pmf(counts), rel=1e-6)


@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
def test_the_higher_classes_are_solved_when_the_lower_are_overloaded(discipline):
    arrivals = dependent(3)
    laws = at_load(arrivals, LAWS, 1)
    almost = MulticlassQueue(arrivals, [*laws[:2], laws[2] * (1 - 1e-8)], 1, discipline).solve()
    solution = MulticlassQueue(arrivals, laws, 1, discipline).solve()
    assert [one.stable for one in solution.classes] == [True, True, False]
    for one, limit in zip(solution.classes[:2], almost.classes, strict=False):
        assert one.sojourn_time.sf([0.5, 3]) == pytest.approx(limit.sojourn_time.sf([0.5, 3]), rel=1e-6)
    with pytest.raises(qbd.UnstableQueueError, match="class 2 is unstable"):
        solution.classes[2].waiting_time.mean()
    assert solution.summary().loc["mean waiting time", "class 2"] == math.inf
    assert solution.summary().loc["utilization"].sum() == pytest.approx(1)


def test_only_the_first_overloaded_class_delays_the_higher_classes():
    """Cobham's formula, in which that class fills all the time that is left."""
    queue = MulticlassQueue([poisson(1), poisson(9), poisson(1)], LAWS, 1, "priority")
    residual = LAWS[0].moment(2) / 2 + 0.5 * LAWS[1].moment(2) / 2 / LAWS[1].mean()
    assert means(queue) == pytest.approx([residual / 0.5], rel=1e-12)
    assert [one.throughput for one in queue.solve().classes] == pytest.approx([1, 0.5 / LAWS[1].mean(), 0])
    with pytest.raises(qbd.UnstableQueueError, match="class 1"):
        queue.simulate(5000).classes[1].waiting_time.mean()


def test_a_class_too_rare_to_be_seen_leaves_the_others_their_estimates():
    with pytest.warns(qbd.AccuracyWarning, match="too short"):
        run = MulticlassQueue([poisson(0.5), poisson(1e-8)], [exponential(1)] * 2, 1, "priority").simulate(
            1000
        )
    assert run.summary().index.unique("class").tolist() == [0]
    with pytest.raises(qbd.InvalidModelError, match="only 0 of class 1"):
        run.classes[1].waiting_time.mean()


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_the_unit_of_time_changes_nothing(factor):
    def answers(unit):
        streams = [poisson(0.4 * unit)] * 2
        queues = [
            MulticlassQueue(
                qbd.MMAP(dependent(3).blocks * unit), [law / (2 * unit) for law in LAWS], 1, "priority"
            )
        ]
        queues.append(MulticlassQueue(streams, [exponential(unit), exponential(unit / 2)], 2, "preemptive"))
        queues.append(MulticlassQueue(streams, [exponential(unit)] * 2, 2, "priority"))
        lows = [queue.solve().classes[1] for queue in queues]
        return [[one.waiting_time.sf(1 / unit), one.number_in_system.sf(2), one.decay_rate] for one in lows]

    assert np.array(answers(factor)) == pytest.approx(np.array(answers(1.0)), rel=1e-9)


@pytest.mark.parametrize(
    "queue",
    [
        MulticlassQueue(dependent(3), at_load(dependent(3), LAWS, 0.7), 1, "preemptive"),
        MulticlassQueue([erlang(2, 1), poisson(0.7)], LAWS[:2], 1, "priority"),
        MulticlassQueue([erlang(2, 1), poisson(0.7)], LAWS[:2]),
        MulticlassQueue([poisson(1.6), poisson(0.6)], [exponential(2), exponential(1)], 2, "preemptive"),
    ],
    ids=repr,
)
def test_the_simulation_agrees_and_both_pickle(queue):
    solution, run = queue.solve(), queue.simulate(100_000)
    solution.summary()
    queue, solution, run = pickle.loads(pickle.dumps((queue, solution, run)))
    for k, one in enumerate(solution.classes):
        found = run.summary().loc[k].copy()
        right = one.summary()["value"][found.index]
        found.loc["service level"], right["service level"] = (
            run.classes[k].service_level(0.5),
            one.service_level(0.5),
        )
        width = 0.5 * (found["high"] - found["low"]) + 1e-12
        assert ((found["low"] - width <= right) & (right <= found["high"] + width)).all()
    assert all(
        thing._repr_markdown_() for thing in (queue, solution, run, solution.classes[1], run.classes[1])
    )


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([poisson(1)] * 2, [exponential(4)] * 2, 2), "must have priorities"),
        (([poisson(1)] * 2, [exponential(4), exponential(3)], 2, "priority"), "class 1 differs"),
        (([poisson(1)] * 3, [exponential(4)] * 3, 2, "preemptive"), "two classes"),
        (([poisson(1), erlang(2, 2)], [exponential(4)] * 2, 2, "priority"), "class 1 have 2 phases"),
        (([poisson(1)] * 2, [exponential(4), erlang(2, 8)], 2, "preemptive"), "class 1 has 2 phases"),
        (([poisson(1)] * 2, [exponential(4), qbd.deterministic(0.2)]), "service of class 1"),
        (([stats.uniform(0, 2), poisson(1)], [exponential(4)] * 2, 1, "priority"), "arrivals of class 0"),
    ],
)
def test_models_without_an_exact_solver_are_rejected_but_can_be_simulated(arguments, words):
    queue = MulticlassQueue(*arguments)
    with pytest.raises(qbd.InvalidModelError, match=f"{words}.*simulate"):
        queue.solve()
    assert queue.simulate(20_000).classes[1].utilization.value == pytest.approx(queue.loads[1], rel=0.05)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: MulticlassQueue([poisson(1), 3], LAWS[:2]), "class 1: arrivals must be"),
        (lambda: MulticlassQueue([poisson(1)] * 2, [LAWS[0], qbd.DPH(1, 0.5)]), "class 1: service must be"),
        (lambda: MulticlassQueue([poisson(1)] * 3, LAWS[:2]), "class 2 has no service"),
        (lambda: MulticlassQueue(poisson(1), LAWS[:1]), "must be a list"),
        (lambda: MulticlassQueue([], []), "empty"),
        (lambda: MulticlassQueue([poisson(1)], LAWS[:1], 1, "lifo"), "discipline"),
        (lambda: MulticlassQueue([poisson(1)], LAWS[:1], 0), "servers"),
        (lambda: qbd.MMAP([[[-1]], [[1]], [[0]]]), "class 1 never arrives"),
        (lambda: qbd.MMAP([[[-1]], [[2]], [[-1]]]), "D2 is -1"),
        (lambda: qbd.MMAP([[[-1]], [[1]], [[1]]]), "row 0 of D0 . D1 . D2"),
    ],
)
def test_bad_input_names_the_class(build, words):
    with pytest.raises(qbd.InvalidModelError, match=words):
        build()


def test_a_queue_with_no_stable_class_is_refused():
    for discipline, rates in ("fcfs", (1, 1.5)), ("priority", (2, 0.1)):
        queue = MulticlassQueue([*map(poisson, rates)], [exponential(2)] * 2, 1, discipline)
        for call in queue.solve, queue.simulate:
            with pytest.raises(qbd.UnstableQueueError, match="load is 1"):
                call()
