"""Transient analysis and first-passage times, against closed forms and the matrix exponential."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from scipy import integrate, linalg, sparse, special, stats
from scipy.sparse.linalg import expm_multiply, splu

import qbdlib as qbd
from qbdlib.chains.transient import pade

BURSTS = qbd.mmpp([[-0.3, 0.3], [0.6, -0.6]], [0.5, 3])
COXIAN = qbd.coxian([3, 1, 2], [0.5, 0.7])
QUEUES = {
    "one server": qbd.Queue(BURSTS, qbd.erlang(2, 4)),
    "unstable": qbd.Queue(BURSTS, COXIAN),
    "several": qbd.Queue(BURSTS, qbd.hyperexponential([0.3, 0.7], [0.5, 2]), 3),
    "exponential": qbd.Queue(BURSTS, qbd.exponential(0.5), 4),
    "room": qbd.Queue(BURSTS, COXIAN, 2, 7),
    "no line": qbd.Queue(BURSTS, COXIAN, 4, 4),
    "impatient": qbd.Queue(BURSTS, COXIAN, 2, patience=qbd.exponential(0.7)),
    "modulated": qbd.Queue(qbd.poisson(1), BURSTS, patience=qbd.exponential(0.2)),
    "unlimited": qbd.Queue(BURSTS, qbd.exponential(1), math.inf),
}


def mm1(lam, mu):
    return qbd.Queue(qbd.poisson(lam), qbd.exponential(mu))


def bessel(lam, mu, start, n, t):
    """The classical series for M/M/1."""
    with mpmath.workdps(40):
        rho, x = mpmath.mpf(lam) / mu, 2 * mpmath.sqrt(lam * mu) * t
        term = lambda k: mpmath.besseli(k, x)  # noqa: E731
        rest = mpmath.fsum(rho ** (-k / 2) * term(k) for k in range(n + start + 2, n + start + 200))
        first = rho ** (mpmath.mpf(n - start) / 2) * term(abs(n - start))
        second = rho ** (mpmath.mpf(n - start - 1) / 2) * term(n + start + 1)
        return float(mpmath.exp(-(lam + mu) * t) * (first + second + (1 - rho) * rho**n * rest))


def listed(queue, levels):
    """The generator from the stationary solvers' blocks, and the level of each state."""
    chain = queue.chain()
    count = min(levels, (chain.last_level or levels) + 1)
    return chain.generator(count), np.repeat(range(count), [chain.phases(k) for k in range(count)])


def fresh(queue, present):
    if isinstance(queue.service, qbd.MAP):
        servers = queue.service.stationary @ queue.service.D1 / queue.service.rate
    elif queue.service.phases == 1 or present == 0:
        servers = [1]
    elif queue.servers == 1:
        servers = queue.service.alpha
    else:
        counts = [state[-1] for state in queue.chain().states(present) if state[1] == 0]
        servers = stats.multinomial.pmf(counts, min(present, queue.servers), queue.service.alpha)
    return np.kron(queue.arrivals.stationary, servers)


@pytest.mark.parametrize(("lam", "mu", "start", "t"), [(1, 2, 0, 1), (3, 2, 4, 5), (2, 2, 0, 7)])
def test_mm1_has_its_bessel_series(lam, mu, start, t):
    law = mm1(lam, mu).transient([t], start).number_in_system[0]
    assert law.pmf([0, 3, 9]) == pytest.approx([bessel(lam, mu, start, n, t) for n in (0, 3, 9)], abs=1e-14)


def test_logpmf_is_accurate_beyond_the_truncation_level():
    law = mm1(1, 2).transient(1).number_in_system[0]
    assert law.logpmf(60) == pytest.approx(math.log(bessel(1, 2, 0, 60, 1)), rel=1e-12)
    with pytest.raises(qbd.ConvergenceError, match="too small"):
        law.logsf(500)


@pytest.mark.parametrize("start", [0, 3])
@pytest.mark.parametrize("name", QUEUES)
def test_a_queue_and_its_chain_match_the_matrix_exponential(name, start):
    queue, times = QUEUES[name], [2.5, 0, 0.01, 2.5, 6]
    Q, level = listed(queue, 70)
    first = np.zeros(len(Q))
    first[level == start] = fresh(queue, start)
    later, of_chain = queue.transient(times, start), queue.chain().transient(times, start)
    for i, t in enumerate(times):
        masses = np.bincount(level, expm_multiply(sparse.csr_array(Q.T) * t, first))
        counts = np.arange(len(masses))
        assert later.number_in_system[i].pmf(counts) == pytest.approx(masses, abs=1e-12)
        assert of_chain.levels[i].pmf(counts) == pytest.approx(masses, abs=1e-12)
        waiting = np.maximum(counts - queue.servers, 0) @ masses
        assert later.number_in_queue[i].mean() == pytest.approx(waiting, abs=1e-10)
    assert later.residual < 1e-15


@pytest.mark.parametrize("time", [1e4, 1e9, 1e100])
@pytest.mark.parametrize("name", ["one server", "room", "impatient"])
def test_a_large_time_gives_the_steady_state(name, time):
    queue = QUEUES[name]
    law = queue.transient(time, start=5).number_in_system[0]
    assert law.mean() == pytest.approx(queue.solve().number_in_system.mean(), rel=1e-10)


def test_a_large_chain_stops_at_the_steady_state():
    queue = qbd.Queue(qbd.poisson(20), COXIAN, 20, 30)
    assert queue.transient(1e6).number_in_system[0].mean() == pytest.approx(
        queue.solve().number_in_system.mean(), rel=1e-10
    )


def test_an_unstable_queue_drifts_as_a_random_walk():
    """The mean total idle time of M/M/1 is 1 / (λ - μ), and each unit of it saves μ departures."""
    law = mm1(3, 2).transient(5000).number_in_system[0]
    assert law.mean() == pytest.approx(5000 + 2, rel=1e-11)
    far = mm1(3, 2).transient(10, start=10**7).number_in_system[0]
    assert far.stats() == pytest.approx((10**7 + 10, 50), rel=1e-11)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(scale):
    law = mm1(scale, 2 * scale).transient(1 / scale).number_in_system[0]
    assert law.pmf(0) == pytest.approx(bessel(1, 2, 0, 0, 1), rel=1e-13)


def test_an_infinite_server_queue_needs_no_chain():
    service = qbd.erlang(20, 10)
    law = qbd.Queue(qbd.poisson(500), service, math.inf).transient(1.9, start=300).number_in_system[0]
    assert law.logsf(law.mean() + 12 * law.std()) < -50
    gamma = stats.gamma(20, scale=0.1)
    newcomers, stays = 500 * integrate.quad(gamma.sf, 0, 1.9)[0], gamma.sf(1.9)
    assert law.stats() == pytest.approx((newcomers + 300 * stays, newcomers + 300 * stays * (1 - stays)))


def setup(state):
    n, server = state
    yield (n + 1, server), 0.8
    if server == "waiting" and n > 0:
        yield (n, "on"), 1.0
    if server == "on":
        yield (n - 1, "on" if n > 1 else "waiting"), 1.0


@pytest.mark.parametrize("repeats_from", [1, None])
def test_a_chain_starts_from_a_state_or_a_distribution(repeats_from):
    chain = qbd.QBD.from_rules((2, "waiting"), setup, repeats_from)
    states = [state for k in range(50) for state in chain.states(k)]
    P = dict(zip(states, linalg.expm(3 * chain.generator(50)), strict=True))
    is_on = np.array([server == "on" for _, server in states])
    mixed = {(0, "waiting"): 0.25, (4, "on"): 0.75}
    rows = [P[2, "waiting"], P[3, "on"], P[2, "on"], 0.25 * P[0, "waiting"] + 0.75 * P[4, "on"]]
    for start, row in zip([2, 3, (2, "on"), mixed], rows, strict=True):
        later = chain.transient([3], start)
        assert later.probability((1, "on")) == pytest.approx([row[states.index((1, "on"))]])
        assert later.expect(lambda state: state[1] == "on") == pytest.approx([row @ is_on])


def test_a_pure_birth_chain_matches_the_yule_process():
    """The Yule process is geometric at every time."""
    chain = qbd.QBD.from_rules((1,), lambda state: [((state[0] + 1,), state[0])])
    assert chain.transient(2, start=1).levels[0].mean() == pytest.approx(math.exp(2), rel=1e-12)
    assert chain.time_to_reach(4, start=1).mean() == pytest.approx(1 + 1 / 2 + 1 / 3)
    assert chain.time_to_reach(1, start=3).cdf(2) == 0


@pytest.mark.parametrize(("lam", "mu"), [(1, 2), (0.9, 1), (1, 1), (2, 1)])
def test_the_busy_period_of_mm1(lam, mu):
    busy, t = mm1(lam, mu).busy_period, np.array([0.01, 1, 30, 400])
    root = math.sqrt(lam * mu)
    density = math.sqrt(mu / lam) / t * special.ive(1, 2 * root * t) * np.exp((2 * root - lam - mu) * t)
    assert busy.pdf(t) == pytest.approx(density, rel=1e-9, abs=1e-25)
    assert busy.cdf(busy.ppf(0.4)) == pytest.approx(0.4)
    if lam < mu:
        assert busy.stats() == pytest.approx((1 / (mu - lam), (lam + mu) / (mu - lam) ** 3), rel=1e-12)
        assert busy.expect(lambda x: x**2) == pytest.approx(busy.moment(2), rel=1e-8)
        assert busy.cdf(1e12) == 1
    else:
        assert busy.mean() == busy.var() == math.inf
    if lam > mu:
        assert busy.cdf(1e9) == pytest.approx(mu / lam, rel=1e-11)
        assert busy.ppf(0.6) == math.inf
        assert busy.plot().axes[0].lines[1].get_ydata() == pytest.approx([mu / lam] * 2)


@pytest.mark.parametrize("load", [0.5, 1 - 1e-6])
def test_the_busy_period_of_mg1_has_its_moments(load):
    busy = qbd.Queue(qbd.poisson(load / COXIAN.mean()), COXIAN).busy_period
    assert busy.mean() == pytest.approx(COXIAN.mean() / (1 - load), rel=1e-8)
    assert busy.moment(2) == pytest.approx(COXIAN.moment(2) / (1 - load) ** 3, rel=1e-8)


@pytest.mark.parametrize("name", sorted(set(QUEUES) - {"unstable"}))
def test_mean_busy_period_agrees_with_the_idle_probability(name):
    queue = QUEUES[name]
    empty = queue.solve().level(0).reshape(queue.arrivals.phases, -1).sum(axis=1)
    per_unit_of_time = empty @ queue.arrivals.D1.sum(axis=1)
    assert queue.busy_period.mean() == pytest.approx((1 - empty.sum()) / per_unit_of_time, rel=1e-10)


def test_an_extremely_long_infinite_server_busy_period():
    busy = qbd.Queue(qbd.poisson(100), qbd.exponential(1), math.inf).busy_period
    assert busy.mean() == pytest.approx(math.expm1(100) / 100, rel=1e-10)
    assert busy.sf(2 * busy.mean()) / busy.sf(busy.mean()) == pytest.approx(math.exp(-busy.sf(100)), rel=1e-8)


@pytest.mark.parametrize(("start", "number"), [(0, 4), (2, 4), (4, 1)])
@pytest.mark.parametrize("name", sorted(set(QUEUES) - {"unstable"}))
def test_a_first_passage_time_is_the_time_to_absorption(name, start, number):
    queue = QUEUES[name]
    Q, level = listed(queue, 260 if queue.patience is None else 40)
    inside = level < number if start < number else level > number
    T, alpha = Q[np.ix_(inside, inside)], np.zeros(inside.sum())
    alpha[level[inside] == start] = fresh(queue, start)
    solve = splu(sparse.csc_array(-T)).solve
    times = solve(np.ones(len(T)))
    for law in queue.time_to_reach(number, start), queue.chain().time_to_reach(number, start):
        assert law.mean() == pytest.approx(alpha @ times, rel=1e-9)
        assert law.moment(2) == pytest.approx(2 * alpha @ solve(times), rel=1e-8)
    near = level[inside] < 50
    assert law.sf(2) == pytest.approx(alpha[near] @ linalg.expm(2 * T[np.ix_(near, near)]).sum(axis=1))


def test_first_passage_to_a_rare_level_keeps_its_relative_accuracy():
    law = mm1(1, 2).time_to_reach(200)
    assert law.mean() == pytest.approx(2.0**201 - 202, rel=1e-12)
    assert law.median() == pytest.approx(math.log(2) * law.mean(), rel=1e-9)
    assert mm1(1, 2).time_to_reach(2000).mean() == math.inf


def test_a_first_passage_time_is_defective_with_absorbing_states():
    def moves(state):
        n, alive = state
        return {(n + 1, True): 3, (n, False): 1} if alive and n < 5 else {}

    law = qbd.QBD.from_rules((0, True), moves).time_to_reach(2)
    assert law.cdf(100) == pytest.approx(9 / 16)
    assert law.mean() == law.ppf(0.6) == math.inf
    with pytest.raises(qbd.InvalidModelError, match=r"never reached with probability 0\.4375"):
        law.stats("s")


def test_first_passage_to_the_initial_level_takes_no_time():
    assert mm1(1, 2).time_to_reach(3, start=3).support() == (0, 0)


def test_results_pickle():
    queue = QUEUES["several"]
    later, busy = queue.transient([1]), queue.busy_period
    values = later.number_in_queue[0].logsf(40), busy.sf(3)
    later, queue = pickle.loads(pickle.dumps((later, queue)))
    assert (later.number_in_queue[0].logsf(40), queue.busy_period.sf(3)) == values


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda queue: queue.transient([1, -2]), "entry 1 of times is -2"),
        (lambda queue: queue.transient(math.inf), r"solve\(\) gives the steady state"),
        (lambda queue: queue.transient([]), "non-empty"),
        (lambda queue: queue.transient(1, start=8), "start is 8, but the capacity is 7"),
        (lambda queue: queue.time_to_reach(9), "number is 9, but the capacity is 7"),
        (lambda queue: queue.chain().transient(1, start=(1, "on")), "level 1 has only"),
        (lambda queue: queue.chain().time_to_reach(8), "end at 7"),
        (lambda queue: qbd.Queue(qbd.DPH(1, 0.7), qbd.DPH(1, 0.5)).transient(1), "continuous time only"),
        (lambda queue: qbd.QBD(0.5, 0.25, 0.25).transient(1), "continuous time only"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(qbd.InvalidModelError, match=message):
        call(QUEUES["room"])


def test_a_model_too_large_for_memory_is_rejected():
    with pytest.raises(qbd.ModelTooLargeError, match="GB"):
        qbd.Queue(qbd.poisson(1), qbd.erlang(50, 1), servers=100).transient(1, start=100)


@pytest.mark.parametrize(
    ("queue", "start", "mean"),
    [
        (mm1(0.99, 1), 0, 99),
        (mm1(0.99, 1), 5000, 99),
        (mm1(0.998, 1), 0, 499),
        (qbd.Queue(qbd.poisson(1), qbd.exponential(1), 1, 5000), 0, 2500),
        (qbd.Queue(qbd.poisson(0.99), qbd.erlang(2, 2)), 0, 0.99 + 0.99**2 * 75),
    ],
)
def test_a_large_time_gives_the_steady_state_near_load_one(queue, start, mean):
    later = queue.transient([1e9, 1e300], start)
    assert [count.mean() for count in later.number_in_system] == pytest.approx([mean] * 2, rel=1e-10)
    assert later.residual < 1e-9


def test_implicit_pade_steps_are_accurate_before_the_steady_state(monkeypatch):
    """Against the spectral formula for the mean of M/M/1 from empty."""
    from scipy.integrate import quad

    def mean(t, load=0.99):
        def term(angle):
            rate = (1 - load**0.5) ** 2 + 4 * load**0.5 * math.sin(angle / 2) ** 2
            return math.exp(-rate * t) * (math.sin(angle) / rate) ** 2

        return load / (1 - load) - 2 * load / math.pi * quad(term, 0, 0.1, epsabs=1e-11, epsrel=1e-12)[0]

    steps, taken = pade.steps, []
    monkeypatch.setattr(pade, "steps", lambda *arguments: taken.append(arguments) or steps(*arguments))
    times = [5e4, 2e5, 2e5, 1e9]
    later = mm1(0.99, 1).transient(times)
    assert taken[0][2] < times[0]
    assert [count.mean() for count in later.number_in_system] == pytest.approx(
        list(map(mean, times)), rel=1e-10
    )
