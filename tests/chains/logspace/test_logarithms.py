"""Logarithms of probabilities that underflow, against closed forms in mpmath."""

import math
import pickle

import locations
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import qbdlib as qbd

M, LOG2 = qbd.exponential, math.log(2)


def close(found, expected, rtol=1e-11):
    assert_allclose(found, np.array(expected, dtype=float), rtol=rtol, atol=0)


def solve(rate, service=1, *more, **keywords):
    service = M(service) if isinstance(service, int | float) else service
    return qbd.Queue(qbd.poisson(rate), service, *more, **keywords).solve()


def poisson_below(n, mean):
    """log P(Poisson < n)."""
    return special.logsumexp(stats.poisson.logpmf(np.arange(n), mean))


def poisson_from(n, mean):
    return special.logsumexp(stats.poisson.logpmf(np.arange(n, 3 * n + 200), mean))


def disguised_exponential(rate):
    """Two phases, so that the solvers for exponential service are not chosen."""
    return qbd.PH([0.3, 0.7], [[-rate - 1, 1], [2, -rate - 2]])


def test_exponential_logarithms_match_scipy_over_the_whole_range():
    x = np.array([1e-300, 1e-20, 1, 700, 1e4, 1e300])
    for name in "logsf", "logcdf", "logpdf":
        assert_allclose(getattr(M(1), name)(x), getattr(stats.expon, name)(x), rtol=1e-12, atol=1e-16)
    close([M(1).logcdf(100), M(1).logsf(1e-30)], [-math.exp(-100), -1e-30])
    assert M(1).logsf([-1, 0, math.inf]).tolist() == [0, 0, -math.inf]
    assert M(1).logcdf([-1, 0, math.inf]).tolist() == [-math.inf, -math.inf, 0]
    assert M(1).logsf(np.ma.array([1.0, 2.0], mask=[0, 1])).mask.tolist() == [False, True]


@pytest.mark.parametrize("rate", [1e-9, 1, 1e9])
def test_erlang_in_both_tails(rate):
    long, short = qbd.erlang(500, rate), qbd.erlang(50, rate)
    close(long.logcdf(1 / rate), poisson_from(500, 1))
    close(long.logpdf(np.array([1e-3, 1e7]) / rate), stats.gamma.logpdf([1e-3, 1e7], 500) + math.log(rate))
    close(short.logsf(1e6 / rate), poisson_below(50, 1e6))
    assert long.logpdf(0) == -math.inf


def test_a_slow_phase_that_is_rare_or_never_entered():
    rare = qbd.hyperexponential([1, 1e-200], [2, 1])
    x = np.array([300, 460, 1e3, 1e8])
    close(rare.logsf(x), np.logaddexp(-2 * x, math.log(1e-200) - x))
    close(qbd.hyperexponential([1, 0], [2, 1]).logsf(x), -2 * x)
    close(qbd.hyperexponential([0.5, 0.5], [1e9, 1e-9]).logsf([1e13, 1e300]), [-1e4 - LOG2, -1e291])
    twice_rare = qbd.coxian([2, 2, 1], [1e-300, 1e-300])
    close(twice_rare.logsf(1e4), 2 * math.log(2e-300) - 1e4)


def test_logsf_of_a_cyclic_ph_with_a_tiny_exit_rate():
    law = qbd.PH([1, 0], [[-1, 1], [1, -1 - 2**-40]])
    with mp.workdps(60):
        T = mp.matrix(law.T.tolist())
        expected = mp.log(sum(mp.expm(T * 1e16)[0, :]))
    close(law.logsf(1e16), expected)


def test_logpmf_of_a_dph_with_holes_in_its_support():
    law = 2 * sum([qbd.DPH(1, 0.5)] * 3)
    trials = np.array([3, 4000, 10**12])
    close(law.logpmf(2 * trials), np.log((trials - 1.0) * (trials - 2) / 2) - trials * LOG2)
    assert (law.logpmf([0, 4, 7, 6.5, 8001, 10**12 + 1]) == -math.inf).all()
    assert law.support() == (6, math.inf)
    assert law.ppf(0) == 0
    slow = sum([qbd.DPH(1, 1 - 2**-40)] * 30)
    close(slow.logcdf([29, 30]), [-math.inf, -1200 * LOG2])
    assert (5 * qbd.DPH(1, 0)).logsf([4, 5]).tolist() == [0, -math.inf]


@pytest.mark.parametrize("method", ["auto", "cyclic"])
@pytest.mark.parametrize("service", [M(2), disguised_exponential(2)])
def test_m_m_1(method, service):
    solution = qbd.Queue(qbd.poisson(1), service).solve(method)
    k = np.array([3, 1000, 10**6, 10**15])
    close(solution.number_in_system.logpmf(k), -(k + 1) * LOG2)
    close(solution.number_in_queue.logsf(k), -(k + 2) * LOG2)
    t = np.array([1, 1e3, 1e5, 1e200])
    for name in "logsf", "logpdf":
        close(getattr(solution.waiting_time, name)(t), -t - LOG2)
        close(getattr(solution.sojourn_time, name)(t), -t)
    close(solution.sojourn_time.logcdf([0, 1e-300, 1e-18]), [-math.inf, math.log(1e-300), math.log(1e-18)])
    close(solution.waiting_time.logcdf(0), -LOG2)


def test_a_tiny_load():
    levels = solve(1e-200).number_in_system
    close(levels.logpmf([2, 5, 100]), np.array([2, 5, 100]) * math.log(1e-200))
    close(levels.logsf([1, 5]), np.array([2, 6]) * math.log(1e-200))


def erlang_c(load, c):
    """The logarithms of P(empty) and P(wait)."""
    terms = np.arange(c + 1) * math.log(load) - special.gammaln(np.arange(1, c + 2))
    terms[-1] -= math.log1p(-load / c)
    total = special.logsumexp(terms)
    return -total, terms[-1] - total


@pytest.mark.parametrize(("load", "c"), [(3, 4), (1, 1000), (99_000, 100_000)])
def test_m_m_c(load, c):
    solution, (empty, waits) = solve(load, 1, c), erlang_c(load, c)
    close(solution.number_in_system.logpmf(0), empty)
    close(solution.number_in_system.logcdf(1), empty + math.log1p(load))
    close(solution.number_in_queue.logsf(10**7), waits + (10**7 + 1) * math.log(load / c))
    close(solution.waiting_time.logsf(1e5), waits - (c - load) * 1e5)
    close(solution.waiting_time.logpdf(1e5), waits - (c - load) * 1e5 + math.log(c - load))
    assert solution.number_in_system.support() == (0, math.inf)
    if c == 1000:
        close(solution.waiting_time.logsf(0), waits)
        close(solution.sojourn_time.logsf(1e4), -1e4)


def test_sojourn_time_near_0_under_modulated_service():
    service = qbd.mmpp([[-1, 1], [3, -3]], [2, 2])
    close(solve(1, service).sojourn_time.logcdf([1e-20, 1e-280]), np.log([1e-20, 1e-280]))
    close(solve(1, service).sojourn_time.logpdf(1e4), -1e4)


def test_left_tail_of_the_sojourn_time_with_high_order_erlang_service():
    """A sojourn time this short is a service time with no waiting."""
    for solution in solve(0.25, qbd.erlang(100, 200)), solve(0.25, qbd.erlang(100, 200), 1, 1):
        at_once = solution.waiting_time.cdf(0)
        close(solution.sojourn_time.logcdf(1e-12), math.log(at_once) + poisson_from(100, 2e-10))


@pytest.mark.parametrize("service", [M(1), disguised_exponential(1)])
@pytest.mark.parametrize("N", [5000, 10**9])
def test_queue_length_with_a_large_capacity(N, service):
    k = np.array([0, 1, 1100, N // 2, N - 1100, N - 2, N - 1, N])
    light, heavy = solve(0.5, service, 1, N), solve(2, service, 1, N)
    close(light.number_in_system.logpmf(k), -(k + 1) * LOG2)
    close(heavy.number_in_system.logpmf(N - k), -(k + 1) * LOG2)
    tail = -(k[:-1] + 1) * LOG2 + np.log1p(-(0.5 ** (N - k[:-1])))
    close(light.number_in_system.logsf(k[:-1]), tail)
    close(heavy.number_in_system.logcdf(N - k[:-1] - 1), tail)
    close(heavy.number_in_queue.logpmf(0), math.log(1.5) - N * LOG2)
    assert light.number_in_system.logsf(N) == light.number_in_system.logpmf(N + 1) == -math.inf
    assert heavy.number_in_system.support() == (0, N)


def test_waiting_and_sojourn_times_with_a_large_capacity():
    solution = solve(1, 2, 1, 10**9)
    t = np.array([2e3, 8e3])
    close(solution.waiting_time.logsf(t), -t - LOG2)
    close(solution.sojourn_time.logpdf(t), -t)
    close(solution.sojourn_time.logcdf(1e-280), math.log(1e-280))
    close(solve(0.25, disguised_exponential(1), 1, 10**9).sojourn_time.logsf(1200), -900)


@pytest.mark.parametrize(("N", "service"), [(3000, M(1)), (30, M(1)), (30, disguised_exponential(1))])
def test_waiting_and_sojourn_times_in_an_overloaded_finite_queue(N, service):
    """An arrival that finds k customers in the system stays for k + 1 service times."""
    load = 2 if N > 100 else 1e20
    solution, k = solve(load, service, 1, N), np.arange(N)
    found = k * math.log(load) - special.logsumexp(k * math.log(load))
    counts = np.arange(2 * N + 200)
    early, late = (0.5 if N > 100 else 1e-15), 1e5
    done = np.logaddexp.accumulate(stats.poisson.logpmf(counts, early)[::-1])[::-1]
    close(solution.waiting_time.logcdf([0, early]), [found[0], special.logsumexp(found + done[:N])])
    close(solution.sojourn_time.logcdf(early), special.logsumexp(found + done[1 : N + 1]))
    unfinished = np.logaddexp.accumulate(stats.poisson.logpmf(k, late))
    close(solution.sojourn_time.logsf(late), special.logsumexp(found + unfinished))
    close(
        solution.waiting_time.logpdf(late), special.logsumexp(found[1:] + stats.poisson.logpmf(k[:-1], late))
    )


def test_a_loss_system_has_zero_waiting_time():
    wait = solve(1, 1, 3, 3).waiting_time
    assert [wait.logsf(0), wait.logpdf(0), wait.logcdf(0), wait.support()] == [
        -math.inf,
        -math.inf,
        0,
        (0, 0),
    ]
    close(solve(1, 1, 3, 3).sojourn_time.logsf(1e4), -1e4)


@pytest.mark.parametrize("service", [M(1), disguised_exponential(1)])
def test_erlang_a_beyond_the_truncation_level(service):
    """With equal patience and service rates, the queue length is Poisson and the sojourn time exponential."""
    solution, k = solve(5, service, 3, patience=M(1)), np.array([10, 230, 258, 259, 260, 1000, 5000])
    close(solution.number_in_system.logpmf(k), stats.poisson.logpmf(k, 5))
    close(solution.number_in_system.logsf(k), [poisson_from(n + 1, 5) for n in k])
    close(solution.sojourn_time.logsf([600, 1e4]), [-600, -1e4])
    with pytest.raises(qbd.ModelTooLargeError, match="less extreme"):
        solution.number_in_system.logpmf(1e13)


@pytest.mark.parametrize(("service", "t"), [(M(1), 2000), (M(1), 1e9), (disguised_exponential(1), 2000)])
def test_far_tail_of_the_erlang_a_waiting_time(service, t):
    """For large t, P(W > t) is P(patience > t) times the virtual waiting time's tail.

    That tail is given by the Palm-Baccelli-Hebuterne formula.
    """
    rate, c, theta = 5, 3, 0.5
    with mp.workdps(30):
        before = sum(mp.mpf(rate) ** k / mp.factorial(k) for k in range(c))
        last = mp.mpf(rate) ** c / mp.factorial(c - 1)
        line = mp.quad(lambda x: mp.exp(rate * (1 - mp.exp(-theta * x)) / theta - c * x), [0, 1, 5, 100])
        expected = mp.log(last / c / (before + last * line)) + rate / theta - (c + theta) * t
    wait = solve(rate, service, c, patience=M(theta)).waiting_time
    close([wait.logsf(t), wait.logpdf(t)], [expected, expected + math.log(c + theta)])


def test_log_space_times_with_abandonment_match_linear_space():
    """The linear-space solver follows a tagged customer from every position that does not underflow."""
    arrivals = qbd.mmpp([[-1, 1], [2, -2]], [1, 4])
    solution = qbd.Queue(arrivals, qbd.erlang(2, 2), 2, patience=M(1)).solve()
    t = np.array([0.1, 3, 60])
    for law in solution.waiting_time, solution.sojourn_time:
        close(law._log("sf", t), np.log(law.sf(t)))
        close(law._log("density", t), np.log(law.pdf(t)))


def test_logpmf_is_accurate_despite_a_low_truncation_level():
    rates = np.ones((65, 65)) - 65 * np.eye(65)
    levels = qbd.Queue(qbd.mmpp(rates, np.full(65, 2)), M(1), patience=M(1)).solve().number_in_system
    k = np.arange(20, 70)
    close(levels.logpmf(k), stats.poisson.logpmf(k, 2))


@pytest.mark.parametrize("capacity", [None, 1500])
def test_geo_geo_1(capacity):
    """The level probabilities decay with ratio r, and the sojourn time is geometric."""
    a, s = 0.2, 0.5
    solution = qbd.Queue(qbd.DMAP(1 - a, a), qbd.DPH(1, 1 - s), 1, capacity).solve()
    r, stays, k = a * (1 - s) / (s * (1 - a)), (1 - s) / (1 - a), np.array([1, 600, 1400])
    close(solution.number_in_system.logpmf(k), math.log(a / s * (1 - r)) + (k - 1) * math.log(r))
    t = np.array([1, 2000, 3000])
    close(solution.sojourn_time.logsf(t), t * math.log(stays))
    close(solution.sojourn_time.logpmf(t), (t - 1) * math.log(stays) + math.log(1 - stays))
    close(solution.waiting_time.logsf(t), math.log(r) + t * math.log(stays))
    assert [solution.waiting_time.support()[0], solution.sojourn_time.support()[0]] == [0, 1]


@pytest.mark.parametrize("capacity", [None, 6])
def test_doubling_discrete_times_doubles_waiting_and_sojourn_times(capacity):
    gap, service = qbd.DPH(1, 0.4), qbd.DPH([0.5, 0.5], [[0.2, 0.3], [0, 0.5]])
    single = qbd.Queue(gap, service, 2, capacity).solve()
    double = qbd.Queue(2 * gap, 2 * service, 2, capacity).solve()
    t = np.array([1, 2, 30])
    for name in "waiting_time", "sojourn_time":
        assert (getattr(double, name).logpmf([1, 3, 61, 20_001]) == -math.inf).all()
        close(getattr(double, name).logpmf(2 * t), np.log(getattr(single, name).pmf(t)))
    assert double.sojourn_time.support() == (2, math.inf)


def test_a_discrete_time_queue_that_is_never_empty():
    levels = qbd.Queue(qbd.DMAP(0, 1), 3 * qbd.DPH(1, 0), 1, 5).solve()
    assert levels.number_in_system.support() == (5, 5)
    assert levels.waiting_time.support() == (12, 12)
    assert levels.number_in_system.logpmf([4, 5]).tolist() == [-math.inf, 0]


@pytest.mark.parametrize("last_level", [None, 8, 10**9])
def test_a_chain_whose_lowest_levels_are_transient(last_level):
    boundary = [(None, -1, 1), (1, -2, 1), (0, -1, 1)]
    levels = qbd.QBD(2, -3, 1, boundary, last_level).solve().levels
    assert levels.support() == (2, last_level or math.inf)
    assert levels.logpmf(1) == levels.logcdf(1) == -math.inf
    if last_level != 8:
        close(levels.logpmf(10**6 + 1), -(10**6) * LOG2)


def test_support_of_a_finite_pure_birth_chain_with_a_reflecting_last_level():
    levels = qbd.QBD(0, -1, 1, last_level=10**9, last=(1, -1)).solve().levels
    assert levels.support() == (10**9 - 1, 10**9)
    assert levels.logpmf(10**8) == -math.inf


def random_queue(seed):
    """A random queue for any of the solvers, with some transitions missing."""
    rng = np.random.default_rng(seed)

    def rows(m, columns):
        weights = rng.random((m, columns)) * (rng.random((m, columns)) < 0.6)
        weights[np.arange(m), np.arange(m) - 1] += 0.3  # a cycle, whose last step ends the time
        return weights / weights.sum(axis=1, keepdims=True)

    def process(m, discrete):
        hidden, events = np.hsplit(rows(m, 2 * m), 2)
        return qbd.DMAP(hidden, events) if discrete else qbd.MAP(hidden - np.eye(m), events)

    discrete, servers = rng.random() < 0.3, int(rng.integers(1, 4))
    arrivals, service = (process(int(rng.integers(1, 4)), discrete) for _ in range(2))
    if discrete or servers > 1 or rng.random() < 0.5:
        service = service.gaps
    arrivals = arrivals.thin(min(0.8 * servers / service.mean() / arrivals.rate, 0.9))
    capacity = rng.choice([None, None, servers, servers + 3, servers + 21])
    patience = M(2) if not discrete and capacity is not None and rng.random() < 0.3 else None
    return qbd.Queue(arrivals, service, servers, capacity, patience)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_log_space_agrees_with_linear_space(seed):
    solution = random_queue(seed).solve()
    for name in "number_in_system", "number_in_queue", "waiting_time", "sojourn_time":
        law = getattr(solution, name)
        x = np.array([0, 1, 2, 3, 7, 20, 22, 60.0])
        for part in "cdf", "density", "sf":
            plain = law._values(part, x)
            shown = (plain > 1e-200) & (plain > law._min_accurate_value(part, x)) & (x <= law.support()[1])
            if shown.any():
                assert_allclose(np.exp(law._log(part, x[shown])), plain[shown], rtol=1e-9)


def test_logarithms_pickle_before_and_after_use():
    slots = qbd.Queue(qbd.DMAP(0.8, 0.2), qbd.DPH(1, 0.5)).solve()
    for solution in solve(1, 2), solve(1, 1, 2), solve(1, 2, 1, 10**6), solve(1, patience=M(1)), slots:
        fresh = pickle.loads(pickle.dumps(solution))
        expected = solution.number_in_system.logsf(3000), solution.sojourn_time.logsf(3000)
        for copy in fresh, pickle.loads(pickle.dumps(solution)):
            assert (copy.number_in_system.logsf(3000), copy.sojourn_time.logsf(3000)) == expected


def test_solutions_of_release_1_1_0_are_right_or_say_to_solve_again():
    stored = pickle.loads((locations.STORED / "format-1" / "pickles.pkl").read_bytes())
    for name in "M/M/1", "M/M/2", "M/M/1/30", "M/M/1+M", "Geo/Geo/1":
        old, new = stored["solutions"][name], stored["models"][name].solve()
        for measure in "number_in_system", "number_in_queue", "waiting_time", "sojourn_time":
            law, fresh = getattr(old, measure), getattr(new, measure)
            close([law.logsf(3), *law.stats("sk")], [fresh.logsf(3), *fresh.stats("sk")])
            close(law.expect(np.sqrt), fresh.expect(np.sqrt))
            for ask in lambda x: x.logsf(5000), lambda x: x.support():
                try:
                    outcome = ask(law)
                except qbd.InvalidModelError as error:
                    outcome = str(error)
                assert outcome == pytest.approx(ask(fresh)) or "solve the model again" in str(outcome), (
                    name,
                    measure,
                )
    close(stored["models"]["geometric"].logsf(5000), -5000 * LOG2)
