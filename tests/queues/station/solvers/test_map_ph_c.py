"""MAP/PH/c queues, with finite capacity or abandonment, against closed forms and an enumerated chain."""

import enumerated
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import qbdlib as qbd
from qbdlib.papers import yen

A, S = yen.arrivals(0.6), qbd.PH([1, 0], [[-6, 3], [0, -2]])
M = qbd.exponential


def random_map(rng, m, rate):
    hidden, events = rng.random((2, m, m)) + 0.1
    hidden -= np.diag((hidden + events).sum(axis=1))
    scale = rate / qbd.MAP(hidden, events).rate
    return qbd.MAP(hidden * scale, events * scale)


@st.composite
def queues(draw, kinds=("plain", "finite", "patience", "both")):
    rng, kind = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.sampled_from(kinds))
    c, modulated = draw(st.integers(1, 3)), draw(st.booleans())
    service = random_map(rng, draw(st.integers(1, 3)), 1.0)
    if c > 1 or not modulated:
        service = qbd.PH(rng.dirichlet(np.ones(service.phases)), service.D0)
    load = draw(st.sampled_from([0.2, 0.45] if kind == "plain" else [0.3, 1.0, 1.7]))
    arrivals = random_map(rng, draw(st.integers(1, 2)), load * c / service.mean())
    capacity = c + draw(st.sampled_from([0, 1, 5, 14])) if kind in ("finite", "both") else None
    return qbd.Queue(arrivals, service, c, capacity, M(0.7) if kind in ("patience", "both") else None)


@given(queues())
def test_against_the_enumerated_chain(queue):
    states, pi, Q, kinds = enumerated.continuous(queue, queue.capacity or 45)
    n, solution, rate = np.array([state[0] for state in states]), queue.solve(), queue.arrivals.rate
    close = {"rtol": 1e-8, "atol": 1e-11}
    assert_allclose(solution.number_in_system.pmf(np.arange(n.max() + 1)), np.bincount(n, pi), **close)
    assert_allclose(solution.number_in_queue.moment(2), pi @ np.maximum(n - queue.servers, 0) ** 2, **close)
    flows = {kind: pi * matrix.sum(axis=1) for kind, matrix in kinds.items()}
    assert_allclose(solution.loss_probability, flows["lost"].sum() / rate, **close)
    assert_allclose(solution.wait_probability, flows["in"][n >= queue.servers].sum() / rate, **close)
    assert_allclose(solution.throughput, flows["done"].sum(), **close)
    assert_allclose(solution.throughput / rate + solution.loss_probability + solution.abandon_probability, 1)
    N = np.linalg.inv(kinds["done"] - Q)
    row, gap = pi @ kinds["done"] @ N / solution.throughput, N.sum(axis=1)
    variance = 2 * row @ gap - row.sum() ** 2
    second = (row @ N @ kinds["done"] @ N @ kinds["done"] @ gap - row.sum() ** 2) / variance
    assert_allclose(
        [solution.departures.var(), solution.departures.autocorrelation(2)], [variance, second], **close
    )


@given(queues())
def test_littles_law_holds_for_the_areas_under_the_tails(queue):
    solution = queue.solve()
    admitted = queue.arrivals.rate * (1 - solution.loss_probability)
    for time, count in (
        (solution.waiting_time, solution.number_in_queue),
        (solution.sojourn_time, solution.number_in_system),
    ):
        end = time.isf(1e-13)
        assert integrate.fixed_quad(time.sf, 0, end, n=300)[0] * admitted == pytest.approx(
            count.mean(), rel=1e-7
        )
        assert integrate.fixed_quad(time.pdf, 0, end, n=300)[0] + time.cdf(0) == pytest.approx(1, rel=1e-7)


@given(queues(kinds=["plain"]))
def test_the_closed_form_times_agree_with_the_tagged_customer_chain(queue):
    free, tagged = queue.solve(), qbd.Queue(queue.arrivals, queue.service, queue.servers, 80).solve()
    for name in "waiting_time", "sojourn_time":
        one, other = getattr(free, name), getattr(tagged, name)
        assert_allclose(one.cdf([0, 0.3, 2, 6]), other.cdf([0, 0.3, 2, 6]), rtol=1e-10)
        assert one.var() == pytest.approx(other.var(), rel=1e-10)


@given(queues(), st.sampled_from([1e-9, 1e9]))
def test_the_time_unit_changes_no_probability(queue, unit):
    def scaled(x):
        return (
            qbd.MAP(x.D0 * unit, x.D1 * unit) if isinstance(x, qbd.MAP) else x and qbd.PH(x.alpha, x.T * unit)
        )

    other = qbd.Queue(
        scaled(queue.arrivals), scaled(queue.service), queue.servers, queue.capacity, scaled(queue.patience)
    )
    one, other = queue.solve(), other.solve()
    assert_allclose(other.number_in_system.sf([0, 3, 9]), one.number_in_system.sf([0, 3, 9]), rtol=1e-11)
    assert_allclose(other.sojourn_time.sf(2 / unit), one.sojourn_time.sf(2), rtol=1e-11)


def test_reference_values():
    free, finite, impatient = (
        q.solve() for q in [qbd.Queue(A, S, 5), qbd.Queue(A, S, 3, 10), qbd.Queue(A, S, 3, patience=M(0.5))]
    )
    pairs = [
        (free.number_in_system.mean(), 5.8640782003),
        (free.wait_probability, 0.5251513562),
        (free.waiting_time.sf(1), 0.0613907326),
        (free.departures.autocorrelation(1), 0.0420545016),
        (finite.number_in_system.mean(), 6.7070205620),
        (finite.loss_probability, 0.2397460977),
        (finite.number_in_system.pmf(10), 0.2034888501),
        (finite.waiting_time.sf(1), 0.1743890021),
        (impatient.number_in_system.mean(), 7.2722353075),
        (impatient.abandon_probability, 0.2528447665),
    ]
    assert_allclose(*zip(*pairs, strict=True), rtol=0, atol=1e-10)
    for load, mean in (0.999, 1468.66), (0.9999, 14698.66):
        heavy = yen.queue(0.75, 2, yen.arrivals(0.75).rate / 2 / load).solve()
        assert heavy.number_in_system.mean() == pytest.approx(mean, abs=0.01)


@pytest.mark.parametrize(("c", "load"), [(1, 1e-8), (3, 1e-8), (7, 0.8), (100_000, 0.999), (4, 1 - 1e-8)])
def test_erlang_b_and_c_and_burke(c, load):
    offered, blocked = c * load, 1.0
    for k in range(1, c + 1):
        blocked = offered * blocked / (k + offered * blocked)
    waits = blocked / (1 - load * (1 - blocked))
    assert_allclose(qbd.Queue(qbd.poisson(offered), M(1), c, c).solve().loss_probability, blocked, rtol=1e-10)
    solution = qbd.Queue(qbd.poisson(offered), M(1), c).solve()
    assert_allclose(solution.wait_probability, waits, rtol=1e-10)
    assert_allclose(solution.waiting_time.sf(400 / (c - offered)), waits * np.exp(-400), rtol=1e-9)
    assert_allclose(solution.decay_rate, load, rtol=1e-13)
    assert_allclose(solution.departures.var(), offered**-2, rtol=1e-8)
    assert_allclose(solution.departures.autocorrelation([1, 3]), 0, atol=1e-9)


@pytest.mark.parametrize("c", [5, 37, 38, 300, 650, 20_000])
def test_a_loss_system_with_equal_mmpp_rates_is_truncated_poisson(c):
    """Four phases with one arrival rate; the sizes span the dense, thinned and partly thinned solves."""
    switching = np.arange(16.0).reshape(4, 4)
    arrivals = qbd.mmpp(switching - np.diag(switching.sum(axis=1)), [0.85 * c] * 4)
    ratios = 0.85 * c / np.arange(1, c + 1)
    mode = int(0.85 * c)
    weights = np.r_[np.cumprod(1 / ratios[:mode][::-1])[::-1], 1, np.cumprod(ratios[mode:])]
    found = qbd.Queue(arrivals, M(1), c, c).solve().number_in_system.pmf(np.arange(c + 1))
    assert_allclose(found, weights / weights.sum(), rtol=1e-11, atol=1e-290)


@pytest.mark.parametrize(
    "service", [qbd.erlang(3, 3), qbd.erlang(500, 500), qbd.hyperexponential([0.5, 0.5], [1e6, 1e-6])]
)
@pytest.mark.parametrize("load", [1e-8, 0.85, 1 - 1e-8])
def test_pollaczek_khinchine(service, load):
    rate = load / service.mean()
    wait = rate * service.moment(2) / 2 / (1 - load)
    square = 2 * wait**2 + rate * service.moment(3) / 3 / (1 - load)
    for method in ["auto"] if service.phases > 3 else ["auto", "cyclic"]:
        time = qbd.Queue(qbd.poisson(rate), service).solve(method).waiting_time
        # Rounding the load moves 1 - load by 1e-16, and the results by a relative 1e-16 / (1 - load).
        assert_allclose([time.mean(), time.moment(2)], [wait, square], rtol=1e-12 + 4e-15 / (1 - load))


def test_the_structured_single_server_solver_agrees_with_the_general_solver():
    queue = qbd.Queue(qbd.poisson(0.9), qbd.coxian(np.linspace(90, 120, 110), np.full(109, 0.999)))
    fast, general = queue.solve(), queue.solve("cyclic")
    for k in [0, 1, 5, 40], [2500]:
        assert_allclose(fast.number_in_system.sf(k), general.number_in_system.sf(k), rtol=1e-9)
        assert_allclose(fast.level(k[-1]), general.level(k[-1]), rtol=1e-9)
    assert_allclose(fast.summary(), general.summary(), rtol=1e-10)


@pytest.mark.parametrize("load", [1e-8, 0.5, 0.99])
def test_tails_near_1e_200(load):
    """In E2/M/1 an arrival finds a geometric number, whose ratio solves a quadratic."""
    with mpmath.workdps(60):
        r = 2 * mpmath.mpf(load)
        ratio = (2 * r + 1 - mpmath.sqrt(4 * r + 1)) / 2
        k, t = int(-460 / mpmath.log(ratio)), float(430 / (1 - ratio))
        expected = [float(load * ratio**k), float(ratio * mpmath.exp((ratio - 1) * t))]
    solution = qbd.Queue(qbd.erlang(2, 2 * load), M(1)).solve()
    assert_allclose([solution.number_in_system.sf(k), solution.waiting_time.sf(t)], expected, rtol=1e-9)


@pytest.mark.parametrize(("switch", "rates"), [(1e-12, [0.2, 0.9]), (1e-12, [0.2, 1.5]), (1e6, [1e-6, 1.5])])
def test_nearly_decomposable_and_stiff_arrivals(switch, rates):
    arrivals = qbd.mmpp([[-switch, switch], [switch, -switch]], rates)
    with mpmath.workdps(80):
        eye, up = mpmath.eye(2), mpmath.diag(rates)
        base = up + eye + mpmath.matrix([[1, -1], [-1, 1]]) * switch
        down, local, rising, bottom = eye, base, up, base
        for _ in range(70):
            N = local**-1
            bottom, local = bottom - rising * N * down, local - rising * N * down - down * N * rising
            down, rising = down * N * down, rising * N * rising
        R = up * bottom**-1
        half = mpmath.matrix([[0.5, 0.5]])
        expected = [float(sum(half * R * (eye - R) ** -1)), float(sum(half * R**200))]
    count = qbd.Queue(arrivals, M(1)).solve().number_in_system
    assert_allclose([count.mean(), count.sf(199)], expected, rtol=1e-11)


def test_transient_and_unreachable_phases_change_nothing():
    arrivals, service = qbd.mmpp([[-1, 1], [0, 0]], [50, 1.5]), qbd.PH([0, 1], [[-0.01, 0.005], [0, -1]])
    for extra in {}, {"capacity": 30}, {"patience": M(1)}:
        padded, plain = (
            qbd.Queue(arrivals, service, 2, **extra),
            qbd.Queue(qbd.poisson(1.5), M(1), 2, **extra),
        )
        assert_allclose(padded.solve().summary(), plain.solve().summary(), rtol=1e-10)


def test_patience_equal_to_service_gives_a_poisson_queue_length():
    count = qbd.Queue(qbd.poisson(30), M(1), 5, patience=M(1)).solve().number_in_system
    assert_allclose(count.sf([10, 30, 300]), stats.poisson(30).sf([10, 30, 300]), rtol=1e-10)


def test_an_overloaded_capacity_of_a_billion_gives_means_but_no_waiting_time_cdf():
    solution = qbd.Queue(qbd.poisson(2), M(1), capacity=10**9).solve()
    table = solution.summary()["value"]
    assert_allclose(table[["loss probability", "mean sojourn time"]], [0.5, 10**9 - 1], rtol=1e-12)
    with pytest.raises(qbd.ModelTooLargeError, match="use its mean"):
        solution.waiting_time.cdf(1)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (
            lambda: qbd.Queue(qbd.poisson(0.3), M(0.1), 3).solve(),
            qbd.UnstableQueueError,
            "load is 1,.*at least 4",
        ),
        (lambda: qbd.Queue(A, S).simulate(), qbd.UnstableQueueError, "unstable"),
        (
            lambda: qbd.Queue(A, qbd.erlang(10, 10), 100).solve(),
            qbd.ModelTooLargeError,
            "fewer service phases",
        ),
        (lambda: qbd.Queue(A, A, 2), qbd.InvalidModelError, "servers=2. It needs a single server"),
        (lambda: qbd.Queue(A, S, patience=S).solve(), qbd.InvalidModelError, "exponential patience"),
        (lambda: qbd.Queue(A, qbd.DPH(1, 0.5)), qbd.InvalidModelError, "both"),
        (lambda: qbd.Queue(A, S, 3, 2), qbd.InvalidModelError, "capacity.*at least 3"),
        (lambda: qbd.Queue(3, S), qbd.InvalidModelError, "arrivals must be"),
        (lambda: qbd.Queue(A, S, 5).solve("fast"), qbd.InvalidModelError, "method"),
        (lambda: qbd.min_servers(A, S, wait=1), qbd.InvalidModelError, "together"),
        (lambda: qbd.min_servers(A, S, wait=1, probability=1), qbd.InvalidModelError, "below 1"),
    ],
)
def test_errors_name_their_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()
