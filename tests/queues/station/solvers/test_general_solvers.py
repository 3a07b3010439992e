"""Queues with general times or batches, against closed forms, the PH solvers and one another."""

import itertools
import math
from decimal import Decimal, localcontext
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, special, stats

import qbdlib as qbd
from qbdlib import Queue, deterministic, exponential, poisson
from qbdlib.chains import mg1_fixed_point
from qbdlib.processes.general import from_scipy
from qbdlib.queues.station.solvers import bmap_g_1

E2 = qbd.erlang(2, 2)
SHARES = "wait_probability", "loss_probability", "abandon_probability", "utilization", "throughput"


def bursts(rate, speed=1.0):
    return qbd.mmpp(speed * np.array([[-1, 1], [2, -2]]), [1.3 * rate, 0.4 * rate])


def groups(rate):
    return qbd.batches(bursts(rate / 2.1), [0.3, 0.3, 0.4])


@cache
def in_disguise(phases, mean=1.0):
    """An Erlang distribution that is not recognised as one, and so goes to the general solvers."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(from_scipy, "_as_erlang", lambda *_: None)
        return Queue(poisson(1), stats.gamma(phases, scale=mean / phases)).service


def assert_same(found, right, relative_tails=True):
    for name in SHARES:
        assert_allclose(getattr(found, name), getattr(right, name), rtol=1e-9, atol=1e-14, err_msg=name)
    assert_allclose(found.decay_rate, right.decay_rate, rtol=1e-8)
    for name in "number_in_system", "number_in_queue":
        ours, theirs = getattr(found, name), getattr(right, name)
        counts = np.arange(theirs.ppf(1e-12), theirs.isf(1e-14) + 1)
        assert_allclose(ours.pmf(counts), theirs.pmf(counts), rtol=1e-8, atol=1e-25)
        assert_allclose(ours.sf(counts), theirs.sf(counts), rtol=1e-7, atol=1e-25)
        assert_allclose(ours.stats("mvs"), theirs.stats("mvs"), rtol=1e-8)
    for name in "waiting_time", "sojourn_time":
        ours, theirs = getattr(found, name), getattr(right, name)
        times = np.array([0, 0.013, 0.31, 1.1, 2.9, 8]) * theirs.mean() / theirs.sf(0)
        assert_allclose(ours.cdf(times), theirs.cdf(times), atol=1e-9)
        assert_allclose(ours.pdf(times), theirs.pdf(times), atol=1e-8 / theirs.mean())
        assert_allclose([*map(ours.moment, (1, 2, 3))], [*map(theirs.moment, (1, 2, 3))], rtol=1e-9)
        assert_allclose(ours.ppf(0.97), theirs.ppf(0.97), rtol=1e-7)
        if relative_tails:
            assert_allclose(ours.sf(theirs.isf(1e-25)), 1e-25, rtol=1e-7)
    assert_allclose(found.service_level([0, 0.3, 2]), right.service_level([0, 0.3, 2]), atol=1e-9)


ARRIVALS = {
    "Poisson": poisson(0.8),
    "bursts": bursts(0.8),
    "Erlang": qbd.erlang(3, 2.4),
    "batches": groups(0.8),
    "slow": bursts(0.9, 1e-3),
    "light": bursts(1e-4),
    "heavy": bursts(0.999),
}


@pytest.mark.parametrize("capacity", [None, 2, 40])
@pytest.mark.parametrize("name", ARRIVALS)
def test_general_service_agrees_with_the_phase_type_solver(name, capacity):
    found, right = (Queue(ARRIVALS[name], law, 1, capacity).solve() for law in (in_disguise(2), E2))
    assert_same(found, right, relative_tails=capacity is None)
    for k in 0, 1, 2:
        assert_allclose(
            found.level(k), right.level(k).reshape(len(found.level(k)), -1).sum(axis=1), rtol=1e-9
        )


@pytest.mark.parametrize("load", [1, 3, 900])
def test_a_finite_buffer_is_solved_at_any_load(load):
    found, right = (Queue(groups(load), law, 1, 12).solve() for law in (in_disguise(2), E2))
    assert_same(found, right, relative_tails=False)


@pytest.mark.parametrize(
    ("service", "servers"),
    [
        (exponential(1.25), 1),
        (exponential(1.0001), 1),
        (qbd.coxian([3, 2, 1], [0.5, 0.5]), 1),
        (exponential(0.4), 3),
        (exponential(0.011), 100),
    ],
)
def test_general_arrivals_agree_with_the_phase_type_solver(service, servers):
    assert_same(*(Queue(gaps, service, servers).solve() for gaps in (in_disguise(2), E2)))


@pytest.mark.parametrize(("rate", "servers"), [(0.5, 1), (8, 10), (15, 10), (300, 200)])
def test_general_patience_agrees_with_the_exponential_one(rate, servers):
    laws = in_disguise(1, 0.7), exponential(1 / 0.7)
    assert_same(*(Queue(poisson(rate), exponential(1), servers, patience=law).solve() for law in laws))


@pytest.mark.parametrize(
    ("rate", "servers", "limit"), [(0.5, 1, 2), (10, 10, 0.5), (300, 200, 0.5), (9, 10, 50)]
)
def test_the_two_solvers_for_deterministic_patience_agree(rate, servers, limit):
    streams = qbd.mmpp([[-1, 1], [2, -2]], [rate, rate]), poisson(rate)
    solutions = (
        Queue(one, exponential(1), servers, patience=deterministic(limit)).solve() for one in streams
    )
    assert_same(*solutions, relative_tails=False)


@pytest.mark.parametrize("name", ["Poisson", "bursts", "batches", "slow"])
def test_the_two_solvers_for_deterministic_service_agree(name):
    queue = Queue(ARRIVALS[name], deterministic(1))
    found, right = bmap_g_1.solve(queue, "auto"), queue.solve()
    assert_same(found, right)
    kinks = np.add.outer(np.arange(1.0, 6), [-1e-6, 0, 1e-9, 1e-3])
    assert_allclose(found.sojourn_time.cdf(kinks), right.sojourn_time.cdf(kinks), atol=1e-9)


def test_published_values():
    assert_allclose(
        Queue(poisson(2), deterministic(0.6), 2).solve().number_in_system.mean(), 1.5516433, atol=5e-8
    )
    found = Queue(poisson(10.2), exponential(1), 10, patience=deterministic(0.5)).solve()
    measures = found.wait_probability, found.abandon_probability, found.waiting_time.mean()
    assert_allclose(measures, [0.6471877004, 0.1123954829, 0.1921237254], atol=5e-11)


def takacs(rate, values, chances, t):
    """P(W > t) in M/G/1 with a few service times, by the alternating series, in 120 digits."""
    with localcontext(prec=120):
        rate, t = Decimal(str(rate)), Decimal(str(t))
        law = {Decimal(str(x)): Decimal(str(p)) for x, p in zip(values, chances, strict=True)}
        exp = cache(Decimal.exp)
        total, sums = Decimal(0), {Decimal(0): Decimal(1)}
        for k in range(200):
            for work, p in sums.items():
                total += (
                    p * ((rate * (work - t)) ** k if k else 1) / math.factorial(k) * exp(rate * (t - work))
                )
            longer = {}
            for (work, p), (x, q) in itertools.product(sums.items(), law.items()):
                if work + x <= t:
                    longer[work + x] = longer.get(work + x, 0) + p * q
            sums = longer
        return float(1 - (1 - rate * sum(x * p for x, p in law.items())) * total)


@pytest.mark.parametrize(
    ("values", "chances"),
    [
        ([0.1], [1]),
        ([0.06, 0.13], [0.5, 0.5]),
        ([0, 0.1, 0.2], [0.25, 0.5, 0.25]),
        ([0.1, 0.1 * 2**0.5], [0.5, 0.5]),
    ],
)
def test_waiting_times_are_accurate_at_and_near_discontinuities_of_the_density(values, chances):
    found = Queue(poisson(7), stats.rv_discrete(values=(values, chances))).solve()
    times = [0, 0.05, 0.06, 0.0999999, 0.1, 0.1000001, 0.12, 0.13, 0.19, 0.2, 0.2001, 0.3, 0.7, 1.5]
    assert_allclose(found.waiting_time.sf(times), [takacs(7, values, chances, t) for t in times], atol=1e-9)
    assert_allclose(found.waiting_time.sf(5), takacs(7, values, chances, 5), rtol=1e-7)

    def sojourn_tail(t):
        left = [Decimal(str(t)) - Decimal(str(x)) for x in values]
        return sum(
            p * (takacs(7, values, chances, x) if x >= 0 else 1) for x, p in zip(left, chances, strict=True)
        )

    assert_allclose(found.sojourn_time.sf(times), [*map(sojourn_tail, times)], atol=1e-9)


def test_the_far_tail_of_md1_keeps_its_relative_accuracy():
    assert_allclose(
        Queue(poisson(0.5), deterministic(1)).solve().waiting_time.sf(100), takacs(0.5, [1], [1], 100)
    )


def test_waiting_times_at_the_discontinuities_of_a_uniform_service_density():
    """The series of Takacs, with the Irwin-Hall densities."""
    rate, wait = 0.5, Queue(poisson(0.5), stats.uniform(1, 1)).solve().waiting_time

    def term(k, t):
        def integrand(u):
            left = t - k - u
            return (-rate * left) ** k / math.factorial(k) * math.exp(rate * left) * stats.irwinhall.pdf(u, k)

        return integrate.quad(integrand, 0, t - k, points=range(1, math.ceil(t - k)), epsabs=1e-13)[0]

    for t in 0.5, 1, 1.001, 2, 2.5, 3, 4:
        right = 0.25 * (math.exp(rate * t) + sum(term(k, t) for k in range(1, math.ceil(t))))
        assert_allclose(wait.cdf(t), right, atol=5e-9)


def test_md1_with_capacity_two_matches_its_closed_form():
    """A customer is admitted to the queue only as the first to arrive during a service."""
    rate = 1.5
    found = Queue(poisson(rate), deterministic(1), capacity=2).solve()
    none = math.exp(-rate)
    assert_allclose(found.loss_probability, 1 - 1 / (none + rate))
    times = np.array([0, 0.3, 0.999, 1])
    assert_allclose(found.waiting_time.cdf(times), np.exp(-rate * (1 - times)), atol=1e-9)
    assert_allclose(found.sojourn_time.cdf([0.999999, 1, 1.3]), [0, none, math.exp(-0.7 * rate)], atol=1e-9)
    assert found.sojourn_time.ppf(none / 2) == 1
    assert found.sojourn_time.support() == (1, 2)


def test_large_batches_with_nearly_deterministic_service_give_a_stepped_waiting_time():
    """At so light a load, the k-th of a batch waits for k - 1 services and little else."""
    arrivals = qbd.batches(poisson(1e-12), np.eye(200)[-1])
    wait = Queue(arrivals, stats.gamma(1e4 + 0.5, scale=1e-4)).solve().waiting_time
    ahead = np.arange(1, 200)
    for t in 150.25, 150.5, 150.99:
        assert_allclose(wait.sf(t), stats.gamma.sf(t, ahead * (1e4 + 0.5), scale=1e-4).sum() / 200, atol=1e-8)


def crommelin(arrivals, period, servers, top):
    """The levels of MAP/D/c, from a truncated chain whose blocks come from one large matrix exponential."""
    m = arrivals.phases
    counting = np.kron(np.eye(top), arrivals.D0) + np.kron(np.eye(top, k=1), arrivals.D1)
    after = linalg.expm(counting * period).reshape(top, m, top * m)
    P = after[np.maximum(np.arange(top) - servers, 0)].reshape(top * m, -1)
    equations = np.vstack([(P - np.eye(top * m)).T[:-1], np.ones(top * m)])
    return np.linalg.solve(equations, np.eye(top * m)[-1]).reshape(top, m)


@pytest.mark.parametrize(
    ("arrivals", "servers"), [(poisson(90), 100), (bursts(80), 100), (bursts(2.1), 3), (qbd.erlang(4, 30), 9)]
)
def test_deterministic_service_against_a_truncated_chain(arrivals, servers):
    queue = Queue(arrivals, deterministic(1), servers)
    found, right = queue.solve(), crommelin(queue.arrivals, 1, servers, 150 + 4 * servers)
    assert_allclose([found.level(k) for k in range(len(right))], right, atol=1e-11)
    seen = right[servers:].sum(axis=0) @ queue.arrivals.D1.sum(axis=1) / queue.arrivals.rate
    assert_allclose([found.wait_probability, found.waiting_time.sf(0)], seen, atol=1e-10)
    waiting = np.maximum(np.arange(len(right)) - servers, 0) @ right.sum(axis=1)
    assert_allclose(found.waiting_time.expect(lambda t: t) * queue.arrivals.rate, waiting, rtol=1e-7)


def test_mdc_satisfies_the_distributional_littles_law():
    found = Queue(poisson(4.2), deterministic(1), 5).solve()
    in_pairs = found.number_in_queue.moment(2) - found.number_in_queue.mean()
    assert_allclose(4.2**2 * found.waiting_time.moment(2), in_pairs, rtol=1e-9)


@pytest.mark.parametrize("speed", [1, 1e-3, 1e-6])
def test_fixed_point_iteration_agrees_with_grouping_levels(speed, monkeypatch):
    queue = Queue(bursts(4.5, speed), deterministic(1), 5)
    means = []
    for size in 0, 10**6:
        monkeypatch.setattr(mg1_fixed_point, "_MAX_GROUPED_STATES", size)
        means.append(queue.solve().number_in_system.mean())
    assert_allclose(*means, rtol=1e-7)


def test_a_rapidly_switching_mmpp_behaves_as_a_poisson_process():
    found, right = (Queue(one, deterministic(1), 2).solve() for one in (bursts(1.5, 1e6), poisson(1.5)))
    assert_allclose(found.number_in_system.pmf(range(9)), right.number_in_system.pmf(range(9)), rtol=1e-5)
    assert_allclose(found.waiting_time.sf(0.7), right.waiting_time.sf(0.7), rtol=1e-5)


def test_gim1_with_deterministic_and_heavy_tailed_interarrival_times():
    for gaps, transform in [
        (deterministic(1.25), lambda s: math.exp(-1.25 * s)),
        (
            stats.pareto(1.5, scale=0.5),
            lambda s: stats.pareto(1.5, scale=0.5).expect(lambda x: np.exp(-s * x)),
        ),
    ]:
        root = optimize.brentq(lambda z, transform=transform: transform(1 - z) - z, 0, 0.999, xtol=1e-14)
        found = Queue(gaps, exponential(1)).solve()
        assert_allclose([found.wait_probability, found.decay_rate, found.R.item()], root, rtol=1e-7)
        assert_allclose(found.sojourn_time.logsf(1e4), -1e4 * (1 - root), rtol=1e-6)


def test_dmc_against_its_embedded_chain_at_arrivals():
    c, gap, top = 4, 0.3, 150
    deaths = np.diag(np.minimum(np.arange(1.0, top + 1), c), -1)
    P = linalg.expm(gap * (deaths - np.diag(deaths.sum(axis=1))))[1:, :-1]
    seen = np.linalg.solve(np.vstack([(P - np.eye(top)).T[:-1], np.ones(top)]), np.eye(top)[-1])
    found = Queue(deterministic(gap), exponential(1), c).solve()
    counts = np.arange(1, 40)
    assert_allclose(found.number_in_system.pmf(counts), seen[:39] / gap / np.minimum(counts, c), atol=1e-12)
    assert_allclose(found.wait_probability, seen[c:].sum())


@pytest.mark.parametrize(
    "law", [stats.lognorm(1.5), stats.weibull_min(0.4), stats.pareto(4.5), stats.zipf(6)]
)
def test_pollaczek_and_khinchine(law):
    rate = 0.7 / law.mean()
    found = Queue(poisson(rate), law).solve()
    mean = rate * law.moment(2) / 0.6
    second = 2 * mean**2 + rate * law.moment(3) / 0.9
    assert_allclose([found.waiting_time.mean(), found.waiting_time.moment(2)], [mean, second], rtol=1e-8)
    assert_allclose(found.number_in_queue.moment(2), rate**2 * second + rate * mean, rtol=1e-8)
    assert_allclose(found.number_in_system.pmf(0), 0.3)
    assert found.decay_rate == 1


def test_moments_with_a_heavy_tail_and_phases():
    """Two phases of one rate are a Poisson process, but are solved as a general MAP."""
    law = stats.pareto(3.2)
    streams = (
        qbd.batches(qbd.mmpp([[-0.1, 0.1], [0.02, -0.02]], [0.3, 0.3]), [0.5, 0.5]),
        qbd.batches(poisson(0.3), [0.5, 0.5]),
    )
    found, right = (Queue(one, law).solve() for one in streams)
    for name in "number_in_system", "waiting_time":
        assert_allclose(getattr(found, name).stats("mvs"), getattr(right, name).stats("mvs"), rtol=1e-9)
    counts = [0, 1, 5, 50, 500]
    assert_allclose(found.number_in_system.sf(counts), right.number_in_system.sf(counts), rtol=1e-6)


@pytest.mark.parametrize("law", [stats.pareto(1.5), stats.pareto(2), stats.invweibull(1.8), stats.zipf(2.9)])
def test_an_infinite_mean_wait_is_inf(law):
    found = Queue(bursts(0.3 / law.mean()), law).solve()
    for name in "waiting_time", "sojourn_time", "number_in_system", "number_in_queue":
        assert getattr(found, name).mean() == getattr(found, name).var() == math.inf
    table = found.summary()["value"]
    assert_allclose(found.waiting_time.cdf(table["95% quantile of waiting time"]), 0.95)
    assert Queue(bursts(0.3 / law.mean()), law, capacity=5).solve().waiting_time.mean() < math.inf


def test_a_heavy_waiting_time_tail_follows_the_residual_service_time():
    """P(W > t) nears load / (1 - load) times the tail of the residual service time (Pakes, 1975)."""
    found = Queue(poisson(1 / 6), stats.pareto(1.5)).solve()
    times = np.array([1e6, 1e10])
    assert_allclose(found.waiting_time.sf(times), 2 / 3 * times**-0.5, rtol=1e-5)
    assert_allclose(found.number_in_system.sf(3000), 2 / 3 * 18_000**-0.5, rtol=1e-3)
    none = integrate.quad(lambda x: 1.5 * x**-2.5 * math.exp(-x / 6), 1, math.inf)[0]
    assert_allclose(found.number_in_system.pmf(1), 0.5 * (1 / none - 1))


def test_erlang_patience_against_its_integrals():
    rate, c, patience = 12.0, 10, qbd.erlang(2, 3)
    found = Queue(poisson(rate), exponential(1), c, patience=patience).solve()

    def integral(f, end=20):
        def offered(x):
            return math.exp(rate * (2 - (2 + 3 * x) * math.exp(-3 * x)) / 3 - c * x)

        return rate * integrate.quad(lambda x: offered(x) * f(x), 0, end, epsabs=1e-13)[0]

    free = stats.poisson.cdf(c - 1, rate) / stats.poisson.pmf(c - 1, rate)
    total = free + integral(lambda x: 1)
    assert_allclose(found.abandon_probability, integral(patience.cdf) / total)
    assert_allclose(found.service_level(0.2), (free + integral(patience.sf, 0.2)) / total)


def test_extreme_deterministic_patience_gives_a_delay_system_or_a_loss_system():
    arrivals = bursts(3.5)
    long, short = (
        Queue(arrivals, exponential(1), 4, patience=deterministic(t)).solve() for t in (1e9, 1e-10)
    )
    right = Queue(arrivals, exponential(1), 4).solve()
    assert_allclose([long.level(k) for k in range(30)], [right.level(k) for k in range(30)], rtol=1e-9)
    assert_allclose(long.sojourn_time.sf([1, 9]), right.sojourn_time.sf([1, 9]), rtol=1e-9)
    assert_allclose(
        short.abandon_probability, Queue(arrivals, exponential(1), 4, 4).solve().loss_probability, 1e-8
    )


def listed_states(D, service, servers, top, abandon_rate):
    """The batch queue's levels, from a chain that tracks each server's phase; -1 is idle."""
    m, alpha, T = D.shape[1], service.alpha, service.T
    index, rates = {(0, 0, (-1,) * servers): 0}, []
    queue = list(index)

    def filled(n, phases):
        """The ways for idle servers to take up waiting customers."""
        if sum(p >= 0 for p in phases) == min(n, servers):
            yield phases, 1.0
            return
        free = phases.index(-1)
        for p in np.flatnonzero(alpha):
            for later, chance in filled(n, (*phases[:free], p, *phases[free + 1 :])):
                yield later, chance * alpha[p]

    for n, i, phases in queue:
        moves = [(n - 1, i, phases, max(n - servers, 0) * abandon_rate)]
        moves += [(min(n + k, top), j, phases, D[k, i, j]) for k in range(len(D)) for j in range(m)]
        for s, p in enumerate(phases):
            for q, rate in enumerate([-T[p].sum(), *T[p]] if p >= 0 else [], -1):
                moves.append((n - (q < 0), i, (*phases[:s], q, *phases[s + 1 :]), rate))
        for level, j, changed, rate in moves:
            for later, chance in filled(level, changed) if rate > 0 else []:
                if (level, j, later) not in index:
                    index[level, j, later] = len(index)
                    queue.append((level, j, later))
                rates.append((index[n, i, phases], index[level, j, later], rate * chance))
    Q = np.zeros((len(index), len(index)))
    for source, target, rate in rates:
        Q[source, target] += rate
        Q[source, source] -= rate
    vector = np.linalg.solve(np.vstack([Q.T[:-1], np.ones(len(Q))]), np.eye(len(Q))[-1])
    levels = np.zeros((top + 1, m))
    np.add.at(levels, ([n for n, _, _ in index], [i for _, i, _ in index]), vector)
    return levels


UNEVEN = qbd.BMAP(
    [
        [[-2, 0.5], [0.2, -1]],
        [[0.5, 0.2], [0, 0.1]],
        np.zeros((2, 2)),
        [[0, 0.6], [0.1, 0.5]],
        [[0.2, 0], [0.1, 0]],
    ]
)


@pytest.mark.parametrize(
    ("servers", "capacity", "leaving"),
    [(1, 3, 0), (3, 3, 0), (3, 9, 0), (3, None, 0), (2, None, 0.8), (3, 5, 2)],
)
def test_batches_against_a_chain_that_tracks_each_server(servers, capacity, leaving):
    service = qbd.PH([0.7, 0.3], [[-4, 2], [0.5, -2.5]])
    found = Queue(UNEVEN, service, servers, capacity, exponential(leaving) if leaving else None).solve()
    right = listed_states(UNEVEN.blocks, service, servers, capacity or 90, leaving)
    by_phase = [found.level(k).reshape(2, -1).sum(axis=1) for k in range(len(right))]
    assert_allclose(by_phase, right, atol=1e-11)
    brought = UNEVEN.blocks.sum(axis=2) @ right.T
    sizes, levels = np.ogrid[: len(brought), : len(right)]
    lost = (np.maximum(sizes + levels - (capacity or math.inf), 0) * brought).sum() / UNEVEN.rate
    at_once = (np.clip(servers - levels, 0, sizes) * brought).sum() / UNEVEN.rate
    assert_allclose([found.loss_probability, found.wait_probability], [lost, 1 - lost - at_once], atol=1e-11)
    assert_allclose(found.service_level([0, math.inf]), [at_once, 1 - lost - found.abandon_probability])
    for name, count in ("waiting_time", "number_in_queue"), ("sojourn_time", "number_in_system"):
        by_little = getattr(found, count).mean() / UNEVEN.rate / (1 - lost)
        assert_allclose(getattr(found, name).expect(lambda t: t), by_little, rtol=1e-9)


def test_the_closed_form_batch_waiting_time_agrees_with_a_large_finite_buffer():
    endless, long = (Queue(UNEVEN, E2, 4, capacity).solve() for capacity in (None, 400))
    for name in "waiting_time", "sojourn_time":
        assert_allclose(
            getattr(endless, name).sf([0.1, 2, 15]), getattr(long, name).sf([0.1, 2, 15]), rtol=1e-9
        )


def test_loss_and_infinite_server_systems_are_insensitive_to_the_service_distribution():
    law = stats.lognorm(1, scale=math.exp(-0.5))
    assert_allclose(Queue(poisson(1), law, 2, 2).solve().loss_probability, 0.2)
    assert_allclose(Queue(poisson(3), law, math.inf).solve().number_in_system.pmf(2), stats.poisson.pmf(2, 3))
    assert qbd.min_servers(poisson(10), law, loss=0.01) == 18


def test_infinite_server_queues_match_closed_forms():
    pairs = qbd.batches(poisson(2), [0, 1])
    assert_allclose(
        Queue(pairs, deterministic(1.5), math.inf).solve().number_in_system.pmf([4, 5]),
        [stats.poisson.pmf(2, 3), 0],
    )
    assert_allclose(Queue(pairs, exponential(1), math.inf).solve().number_in_system.stats(), [4, 6])
    staying = np.exp(-0.3 * np.arange(400))  # P(still in service), k interarrival times after arriving
    in_pairs = (staying.sum() ** 2 - staying @ staying) * (1 - math.exp(-0.6)) / 0.6
    present = Queue(deterministic(0.3), exponential(1), math.inf).solve().number_in_system
    assert_allclose(present.moment(2) - present.mean(), in_pairs)


def models(unit):
    law, constant, fast = stats.lognorm(0.7, scale=unit), deterministic(unit), exponential(1 / unit)
    stream = qbd.mmpp(np.array([[-1, 1], [2, -2]]) / unit, np.array([0.6, 0.2]) / unit)
    pairs = qbd.batches(stream, [0.5, 0.5])
    yield Queue(pairs, law)
    yield Queue(pairs, stats.rv_discrete(values=([unit, 2.5 * unit], [0.5, 0.5])), 1, 4)
    yield Queue(stream, constant, 2)
    yield Queue(law, fast, 2)
    yield Queue(law, E2 * unit)
    yield Queue(poisson(3 / unit), fast, 2, patience=law)
    yield Queue(stream, fast, 1, patience=constant)
    yield Queue(pairs, E2 * unit, 2)
    yield Queue(pairs, E2 * unit, 2, 6, fast)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_changes_no_probability(unit):
    for scaled, plain in zip(models(unit), models(1), strict=True):
        found, right = scaled.solve(), plain.solve()
        assert_allclose(found.number_in_system.pmf(range(4)), right.number_in_system.pmf(range(4)), rtol=1e-9)
        assert_allclose(found.sojourn_time.sf(1.3 * unit), right.sojourn_time.sf(1.3), rtol=1e-9)
        assert_allclose(found.waiting_time.std() / unit, right.waiting_time.std(), rtol=1e-8)


def test_phases_that_are_never_entered_change_nothing():
    late = qbd.MAP([[-1, 1], [0, -0.5]], [[0, 0], [0, 0.5]])
    law = stats.uniform(0, 2)
    found, right = Queue(late, law).solve(), Queue(poisson(0.5), law).solve()
    assert_allclose(found.level(2), [0, *right.level(2)])
    found, right = (Queue(one, exponential(1), patience=law).solve() for one in (late, poisson(0.5)))
    assert_allclose(found.service_level(0.4), right.service_level(0.4))
    assert_allclose(found.abandon_probability, right.abandon_probability)


def test_md1_near_load_one_is_solved_without_enumerating_levels():
    load = 1 - 1e-7
    found = Queue(poisson(load), deterministic(1)).solve()
    assert_allclose(found.number_in_queue.mean(), load**2 / 2 / (1 - load), rtol=1e-7)
    assert_allclose(found.number_in_system.sf(10**7), math.exp(-2), rtol=1e-5)
    assert_allclose(found.waiting_time.ppf(0.5), math.log(2) / 2e-7, rtol=1e-5)
    assert_allclose(found.number_in_system.logsf(10**10), -2000, rtol=1e-5)


def test_unreliable_results_warn_or_raise():
    found = Queue(poisson(0.3), stats.lognorm(0.3)).solve()
    with pytest.warns(qbd.AccuracyWarning, match="few digits"):
        found.waiting_time.isf(1e-14)
    with pytest.raises(qbd.ConvergenceError, match="too small"):
        found.waiting_time.logsf(100)
    with pytest.warns(qbd.AccuracyWarning, match="density at 1 is accurate only"):
        Queue(poisson(0.5), stats.uniform(1, 1)).solve().waiting_time.pdf(1)
    with pytest.raises(qbd.ModelTooLargeError, match="nearer value"):
        Queue(poisson(0.1), stats.pareto(1.5)).solve().number_in_system.sf(10**9)
    with pytest.raises(qbd.ModelTooLargeError, match="never reached"):
        Queue(poisson(0.5), deterministic(1), capacity=10**12).solve()
    with pytest.raises(qbd.ConvergenceError, match="does not converge"):
        Queue(poisson(0.2), stats.pareto(1.5)).solve().waiting_time.expect(lambda t: t)
    with pytest.raises(qbd.InvalidModelError, match="stop at order 20"):
        found.waiting_time.moment(140)
    with pytest.raises(qbd.ModelTooLargeError, match="needs too many blocks"):
        Queue(stats.pareto(1.1), qbd.erlang(3, 0.4)).solve()


def test_a_very_heavy_tail():
    wait = Queue(poisson(0.01), stats.pareto(1.05)).solve().waiting_time
    assert_allclose(wait.sf(1e60), 0.21 / 0.79 / 1.05 * 1e-3, rtol=1e-3)
    with pytest.raises(qbd.ConvergenceError, match="so heavy"):
        wait.sf(1e200)


def test_logarithms_follow_an_exponential_tail():
    eta = optimize.brentq(lambda x: 0.5 * math.expm1(x) - x, 0.1, 5, xtol=1e-15)
    right = math.log(0.5 / (0.5 * math.exp(eta) - 1)) - 5000 * eta  # Cramér and Lundberg
    queue = Queue(poisson(0.5), deterministic(1))
    for found in queue.solve(), bmap_g_1.solve(queue, "auto"):
        assert_allclose([found.waiting_time.logsf(5000), found.sojourn_time.logsf(5001)], right, rtol=1e-10)


def test_an_infinite_server_queue_with_large_batches():
    """Campbell's theorem; two services are both still running for a mean time of 5/8."""
    present = Queue(qbd.batches(poisson(0.2), np.eye(100)[-1]), E2, math.inf).solve().number_in_system
    assert_allclose(present.stats(), [20, 20 + 0.2 * 100 * 99 * 5 / 8], rtol=1e-9)
    nearly_single, single = qbd.batches(bursts(3), [1 - 1e-14, 1e-14]), bursts(3)
    found, right = (Queue(one, E2, math.inf).solve().number_in_system for one in (nearly_single, single))
    assert_allclose(found.pmf(range(15)), right.pmf(range(15)), atol=1e-9)


def test_decay_rate_of_giph1_with_very_heavy_tailed_interarrival_times():
    """The decay rate z solves z = E exp(-s T), where z E exp(s S) = 1."""

    def transform(s):
        """The LST of a Pareto distribution, integrated by parts twice."""
        return math.exp(-s) * (1 - 10 * s) + 10 * s**1.1 * special.gamma(0.9) * special.gammaincc(0.9, s)

    s = optimize.brentq(lambda s: transform(s) - (1 - 2 * s) ** 3, 1e-9, 0.4, xtol=1e-16)
    assert_allclose(
        1 - Queue(stats.pareto(1.1), qbd.erlang(3, 0.5)).solve().decay_rate, 1 - transform(s), 1e-7
    )
