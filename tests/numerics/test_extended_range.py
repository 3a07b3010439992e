"""Results do not depend on the floating-point range, the order of the phases or the unit of time."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import qbdlib as qbd

M = qbd.exponential


def renumbered(model, rng):
    order = rng.permutation(model.phases)
    inside = np.ix_(order, order)
    if isinstance(model, qbd.PH | qbd.DPH):
        return type(model)(model.alpha[order], model.T[inside])
    return type(model)(model.D0[inside], model.D1[inside])


def in_other_unit(model, unit):
    if isinstance(model, qbd.PH):
        return qbd.PH(model.alpha, model.T * unit)
    return model and qbd.MAP(model.D0 * unit, model.D1 * unit)


def with_unreachable_phase(model):
    """Append an unreachable phase that is slower than any other."""
    renewal = isinstance(model, qbd.PH | qbd.DPH)
    moves = np.pad(model.T if renewal else model.D0, (0, 1))
    moves[-1, [0, -1]] = 1e-6, model.discrete - 1e-6
    if renewal:
        return type(model)(np.append(model.alpha, 0), moves)
    return type(model)(moves, np.pad(model.D1, (0, 1)))


def measures(queue, unit=1):
    solution, c = queue.solve(), queue.servers
    shares = solution.wait_probability, solution.loss_probability, solution.abandon_probability
    counts = solution.number_in_system
    later = solution.sojourn_time.sf(2 / unit)
    return [*shares, counts.mean(), *counts.pmf([c // 2, c]), counts.sf(c + 5), later, solution.decay_rate]


@st.composite
def queues(draw):
    rng, servers = np.random.default_rng(draw(st.integers(0, 10**6))), draw(st.sampled_from([1, 7, 40, 220]))
    chance, fast = rng.uniform(0.05, 0.95), 10 ** rng.uniform(0.5, 2.5)
    services = [qbd.hyperexponential([chance, 1 - chance], [fast, 1]), qbd.coxian([fast, 1], [chance]), M(1)]
    service = draw(st.sampled_from(services))
    kind = draw(st.sampled_from(["plain", "finite", "patience"]))
    load = draw(st.sampled_from([0.2, 0.9] if kind == "plain" else [0.5, 1.3]))
    rate = load * servers / service.mean()
    bursty = servers * service.phases < 400 and draw(st.booleans())
    arrivals = qbd.mmpp([[-1, 1], [3, -3]], [rate / 2, 2.5 * rate]) if bursty else qbd.poisson(rate)
    capacity = servers + 20 if kind == "finite" else None
    return qbd.Queue(arrivals, service, servers, capacity, M(rate / 10) if kind == "patience" else None)


@settings(max_examples=15)
@given(queues(), st.sampled_from([1e-9, 1e9, 1e-60, 1e60]), st.integers(0, 99))
def test_numbering_unit_and_unreachable_phases_change_nothing(queue, unit, seed):
    rng, expected = np.random.default_rng(seed), measures(queue)
    arrivals, service = (
        renumbered(in_other_unit(with_unreachable_phase(model), unit), rng)
        for model in (queue.arrivals, queue.service)
    )
    other = qbd.Queue(arrivals, service, queue.servers, queue.capacity, in_other_unit(queue.patience, unit))
    assert_allclose(measures(other, unit), expected, rtol=1e-9, atol=1e-240)


@settings(max_examples=12)
@given(st.sampled_from([1, 4, 30]), st.sampled_from([None, 9]), st.floats(0.01, 0.9), st.integers(0, 99))
def test_numbering_and_unreachable_phases_change_nothing_in_discrete_time(servers, room, load, seed):
    rng = np.random.default_rng(seed)
    service = qbd.DPH([0.3, 0.7], [[0.2, 0.1], [0, 1 - 0.3 / servers]])
    chance = load * servers / service.mean()
    models = qbd.DMAP(1 - chance, chance), service
    capacity = room and servers + room
    others = (renumbered(with_unreachable_phase(model), rng) for model in models)
    found, expected = (measures(qbd.Queue(*pair, servers, capacity)) for pair in (others, models))
    assert_allclose(found, expected, rtol=1e-9, atol=1e-240)


def test_a_level_keeps_its_unreachable_phases_as_zeros():
    arrivals, service = qbd.mmpp([[-1, 1], [0, 0]], [5, 1]), qbd.hyperexponential([0.5, 0, 0.5], [1, 9, 1])
    solution = qbd.Queue(arrivals, service, 2).solve()
    # M/M/2 at load 1/2 holds two customers a sixth of the time. The states are 200, 110, 020, 101, 011, 002.
    assert_allclose(solution.level(2), np.r_[np.zeros(6), 1, 0, 0, 2, 0, 1] / 24, rtol=1e-13)
    assert solution.queue.service is service


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_two_hundred_servers_with_the_phases_in_either_order(order):
    service = qbd.hyperexponential(np.array([0.1, 0.9])[order], np.array([10, 1])[order])
    solution = qbd.Queue(qbd.poisson(200), service, 200).solve()
    assert solution.wait_probability == pytest.approx(0.1291210288, abs=1e-10)


def birth_and_death(ups, downs):
    weights = [mpmath.mpf(1)]
    for up, down in zip(ups, downs, strict=True):
        weights.append(weights[-1] * up / down)
    total = sum(weights)
    return np.array([float(weight / total) for weight in weights])


@pytest.mark.parametrize("last", [750, 799, 900])
def test_two_modes_separated_by_a_probability_of_1e_399(last):
    boundary = [(None, -1, 1)] + [(10, -11, 1)] * 399
    ups, downs = [1] * 400 + [10] * (last - 400), [10] * 399 + [1] * (last - 399)
    expected = birth_and_death(ups, downs)
    levels = qbd.QBD(1, -11, 10, boundary, last_level=last).solve().levels
    assert_allclose(levels.pmf(range(last + 1)), expected, rtol=1e-11, atol=1e-290)
    assert levels.mean() == pytest.approx(expected @ np.arange(last + 1), rel=1e-11)
    Q = np.diag(ups, 1) + np.diag(downs, -1)
    process = qbd.mmpp(Q - np.diag(Q.sum(axis=1)), np.ones(last + 1))
    assert_allclose(process.stationary, expected, rtol=1e-11, atol=1e-290)


def test_upward_drift_beyond_levels_that_underflow_is_detected():
    boundary = [(None, -1, 1)] + [(10, -11, 1)] * 399
    levels = qbd.QBD(1, -11, 10, boundary, last_level=10**9).solve().levels
    assert_allclose(
        [levels.pmf(10**9), levels.cdf(10**9 - 30), levels.var()], [0.9, 1e-30, 10 / 81], rtol=1e-6
    )
    with pytest.raises(qbd.UnstableQueueError):
        qbd.QBD(1, -11, 10, boundary).solve()


def test_a_phase_that_underflows_within_its_level_and_then_grows():
    """Two phases communicate at level 0: one has constant mass, the other's falls to 1e-400 and recovers."""
    falling, rising = (np.diag([1.0, 1e10]), np.eye(2)), (np.eye(2), np.diag([1.0, 1e10]))
    boundary = [(None, [[-2, 1], [1, -2]], np.eye(2))]
    boundary += [(down, -down - up, up) for down, up in [falling] * 40 + [rising] * 40]
    down, up = rising
    solution = qbd.QBD(down, -down - up, up, boundary, last_level=81).solve()
    assert_allclose(solution.level(81), 1 / (84 + 2e-10), rtol=1e-12)


@pytest.mark.parametrize("extra", [{"capacity": 3}, {"capacity": 40}, {"patience": M(1000)}])
def test_a_service_that_almost_never_ends_before_the_next_arrival(extra):
    solution = qbd.Queue(qbd.poisson(1e4), qbd.erlang(200, 200), **extra).solve()
    assert solution.throughput == pytest.approx(1, rel=1e-3)
    assert solution.loss_probability + solution.abandon_probability == pytest.approx(1 - 1e-4, rel=1e-7)


def test_the_wait_after_a_burst_that_fills_the_servers_with_unusual_phases():
    bursts = qbd.mmpp([[-1e-3, 1e-3], [1e11, -1e11]], [1e-3, 1e13])
    service = qbd.hyperexponential([1 - 1e-9, 1e-9], [1e18, 1e-3])
    solution = qbd.Queue(bursts, service, 30).solve()
    room = qbd.Queue(bursts, service, 30, 200).solve()
    times = np.array([0, 1e-20, 1e-19])
    assert_allclose(solution.waiting_time.sf(times), room.waiting_time.sf(times), rtol=1e-9)


def geometric_moment(ratio, k, last):
    with mpmath.workdps(40):
        weights = [mpmath.mpf(ratio) ** n for n in range(last + 1)]
        return float(sum(weight * n**k for n, weight in enumerate(weights)) / sum(weights))


@pytest.mark.parametrize(
    ("load", "capacity", "k"),
    [(0.5, 10**9, 40), (0.5, 10**9, 150), (0.5, None, 150), (0.5, 6, 390), (1.0001, 100, 60), (2, 5000, 80)],
)
def test_high_moments_of_the_queue_length(load, capacity, k):
    expected = geometric_moment(load, k, min(capacity or 5000, 5000))
    for method in ["auto"] if capacity else ["auto", "cyclic"]:
        count = qbd.Queue(qbd.poisson(load), M(1), 1, capacity).solve(method).number_in_system
        assert count.moment(k) == pytest.approx(expected, rel=1e-11)
        assert count.moment(1000) == math.inf


def test_high_moments_of_a_time():
    assert [M(1).moment(171), M(1).moment(10**9), qbd.DPH(1, 0.5).moment(200)] == [math.inf] * 3
    assert M(1000).moment(2700) == pytest.approx(Fraction(math.factorial(2700), 1000**2700), rel=1e-11, abs=0)
    assert_allclose([M(1e-200).std(), M(1e200).std()], [1e200, 1e-200], rtol=1e-14)
    assert repr(M(1e-200)) == "PH(phases=1, mean=1e+200, scv=1)"


@pytest.mark.parametrize("capacity", [10**13, 10**20])
def test_variance_of_a_nearly_full_buffer_far_below_the_rounding_of_its_mean(capacity):
    """The unused capacity is geometrically distributed."""
    count = qbd.Queue(qbd.poisson(2), M(1), 1, capacity).solve().number_in_system
    assert count.var() == pytest.approx(2, rel=1e-12)


def test_rates_at_opposite_ends_of_the_range():
    assert qbd.hyperexponential([0.5, 0.5], [1e-150, 1e150]).sf(1e151) == pytest.approx(np.exp(-10) / 2)
    assert M(1e150).sf(1e300) == 0
    with pytest.raises(qbd.ConvergenceError, match="too far apart"):
        qbd.hyperexponential([0.5, 0.5], [1e-160, 1e160]).sf(1e160)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_correlations_and_standard_deviations_in_a_unit_whose_square_is_out_of_range(unit):
    def read(unit):
        queue = qbd.Queue(in_other_unit(qbd.mmpp([[-1, 1], [1, -1]], [1, 3]), unit), M(4 * unit))
        run, exact = queue.simulate(2000), [queue.arrivals, queue.solve().departures]
        simulated = [*run.departures.autocorrelation(1), *(end * unit for end in run.waiting_time.std())]
        return [process.autocorrelation(1) for process in exact] + simulated

    assert_allclose(read(unit), read(1), rtol=1e-8)


def test_a_mean_beyond_floating_point_is_refused():
    rates = np.diag(np.ones(399), 1) + np.diag(np.full(399, 10.0), -1)
    law = qbd.PH(np.eye(400)[0], rates - np.diag(rates.sum(axis=1) + np.eye(400)[-1]))
    with pytest.raises(qbd.ConvergenceError, match="floating point"):
        law.mean()


@pytest.mark.parametrize("phases", [3, 6, 25, 60, 150])
def test_both_ends_of_an_erlang_distribution(phases):
    ours, theirs, q = (
        qbd.erlang(phases, phases),
        stats.gamma(phases, scale=1 / phases),
        10.0 ** -np.arange(1, 290, 39),
    )
    for x in theirs.ppf(q):
        assert_allclose([ours.cdf(x), ours.pdf(x)], [theirs.cdf(x), theirs.pdf(x)], rtol=1e-10)
    assert_allclose([ours.ppf(q), ours.isf(q)], [theirs.ppf(q), theirs.isf(q)], rtol=1e-10)


@pytest.mark.parametrize("method", ["auto", "cyclic"])
def test_the_left_tail_of_the_sojourn_time(method):
    """A sojourn time this short is one service time, up to the probability of a still shorter wait."""
    sojourn = qbd.Queue(qbd.poisson(0.5), qbd.erlang(25, 25)).solve(method).sojourn_time
    service = stats.gamma(25, scale=1 / 25)
    assert_allclose(
        [sojourn.cdf(1e-6), sojourn.pdf(1e-6)], [service.cdf(1e-6) / 2, service.pdf(1e-6) / 2], rtol=1e-7
    )


def test_the_upper_end_of_the_support_is_unaffected_by_underflow():
    def ends(queue):
        solution = queue.solve()
        names = "number_in_system", "number_in_queue", "waiting_time", "sojourn_time"
        return [getattr(solution, name).ppf(1) for name in names]

    five, rare = qbd.DPH(np.eye(5)[0], np.eye(5, k=1)), qbd.DMAP(1 - 1e-9, 1e-9)
    assert [five.ppf(1), five.isf(0), qbd.DPH(1, 0.5).ppf(1)] == [5, 5, math.inf]
    assert ends(qbd.Queue(rare, five, 1, 100)) == [100, 99, 495, 500]
    assert ends(qbd.Queue(qbd.DMAP(0.9, 0.1), five, 5)) == [5, 0, 0, 5]
    assert ends(qbd.Queue(rare, five, 4)) == [math.inf] * 4
    assert ends(qbd.Queue(qbd.DMAP(1, 1e-100), five, 4)) == [math.inf] * 4
    every_250 = qbd.DPH(np.eye(250)[0], np.eye(250, k=1))
    assert ends(qbd.Queue(every_250, qbd.DPH(1, 0.01), 1, 5)) == [5, 4, math.inf, math.inf]
    assert ends(qbd.Queue(every_250, qbd.DPH(1, 0.01), 2, 2)) == [2, 0, 0, math.inf]
    assert ends(qbd.Queue(qbd.poisson(1), M(1), patience=M(1))) == [math.inf] * 4
    assert ends(qbd.Queue(qbd.poisson(1), M(1), 1000)) == [math.inf] * 4
    assert ends(qbd.Queue(qbd.poisson(1), M(1), 3, 3)) == [3, 0, 0, math.inf]


@pytest.mark.parametrize(("phases", "load"), [(20, 0.01), (5, 1e-6)])
def test_a_tiny_decay_rate(phases, load):
    """In Ek/Ek/1 the workload, counted in phases, decays as in M/M/1, and a customer is k phases."""
    solution = qbd.Queue(qbd.erlang(phases, load), qbd.erlang(phases, 1)).solve()
    assert solution.decay_rate == pytest.approx(load**phases, rel=1e-11, abs=0)


def test_a_decay_rate_of_1e_96():
    """In Ek/M/1 it is the root of s = (r / (r + 1 - s))^k, where r is the rate of a phase."""
    solution = qbd.Queue(qbd.erlang(40, 0.004), M(1)).solve()
    assert solution.decay_rate == pytest.approx((0.004 / 1.004) ** 40, rel=1e-11, abs=0)
