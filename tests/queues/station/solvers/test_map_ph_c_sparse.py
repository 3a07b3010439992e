"""The sparse solver, against the dense solver, closed forms and, for larger models, simulation."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import qbdlib as qbd
from qbdlib.chains.iterative import aggregation_disaggregation
from qbdlib.queues.station.measures.dense_fallback import DenseFallback
from qbdlib.queues.station.solvers.selection import choose_solvers

pytestmark = pytest.mark.filterwarnings("error")

COXIAN = qbd.coxian([3, 2, 1], [0.5, 0.5])
SLOW = 1e-8 * np.array([[-2, 1, 1], [1, -2, 1], [1, 1, -2]])
CYCLE = 1e-3 * np.array([[-1, 1, 0], [0, -1, 1], [1, 0, -1]])
TIMES = "waiting_time", "sojourn_time"


def coxian_queue(servers, load=0.85, **limits):
    return qbd.Queue(qbd.erlang(2, 2 * load * servers / COXIAN.mean()), COXIAN, servers, **limits)


def close(found, right, tolerance=1e-8):
    np.testing.assert_allclose(found, right, rtol=tolerance, atol=0)


@pytest.fixture
def no_dense(monkeypatch):
    """A function that disables the dense fallback, as for a model too large for the dense solver."""

    def refuse(fallback):
        raise qbd.ModelTooLargeError("it needs too much memory")

    return lambda: monkeypatch.setattr(DenseFallback, "solution", property(refuse))


def random_queue(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 4), rng.integers(1, 4)
    T = 10 ** rng.uniform(-1, 1, (m, m)) * (rng.random((m, m)) < 0.5) * (1 - np.eye(m))
    service = qbd.PH(rng.dirichlet(np.ones(m)), T - np.diag(T.sum(axis=1) + 10 ** rng.uniform(-0.5, 0.5, m)))
    D0, D1 = 10 ** rng.uniform(-1.5, 0.5, (2, n, n))
    D0 *= 1 - np.eye(n)
    D0 -= np.diag((D0 + D1).sum(axis=1))
    servers = int(rng.integers(2, 14 if m == 2 else 6))
    capacity = servers + int(rng.integers(0, 12)) if seed % 2 else None
    patience = qbd.exponential(rng.uniform(1, 5) / service.mean()) if seed % 4 > 1 else None
    load = rng.uniform(0.2, 1.5 if capacity or patience else 0.99)
    speed = load * servers / service.mean() / qbd.MAP(D0, D1).rate
    return qbd.Queue(qbd.MAP(speed * D0, speed * D1), service, servers, capacity, patience)


QUEUES = {f"random {seed}": random_queue(seed) for seed in range(16)} | {
    "load 0.999": coxian_queue(6, 0.999),
    "light load": coxian_queue(6, 0.1),
    "two slow overloads": qbd.Queue(qbd.mmpp(SLOW, [6, 5.5, 1]), qbd.erlang(2, 2), 5),
    "a slow cycle": qbd.Queue(qbd.mmpp(CYCLE, [6, 5.5, 1]), qbd.erlang(2, 2), 5),
    "slow and impatient": qbd.Queue(qbd.mmpp(SLOW, [9, 4, 1]), COXIAN, 4, patience=qbd.exponential(2)),
    "stiff service": qbd.Queue(qbd.erlang(3, 39.9), qbd.fit_moments([1, 5.7]), 19),
    "no line": coxian_queue(6, 1.2, capacity=6),
    "a room that never fills": coxian_queue(4, 0.7, capacity=10**9),
    "a room that is always full": qbd.Queue(qbd.poisson(12), qbd.erlang(2, 2), 3, capacity=120),
    "one server": coxian_queue(1),
    "a wait as fast as a service": qbd.Queue(qbd.poisson(3), qbd.exponential(1), 4),
}


def measures(solution, levels, times):
    """Only values that the sparse solver computes without the dense fallback."""
    present = solution.number_in_system
    found = {
        "pmf": present.pmf(levels),
        "sf": present.sf(levels[:-1]),
        "stats": present.stats("mv"),
        "line": solution.number_in_queue.stats("mv"),
        "shares": [solution.wait_probability, solution.abandon_probability, solution.utilization],
        "decay": solution.decay_rate,
    }
    for name, x in times.items():
        law = getattr(solution, name)
        found[name] = [*law.sf(x), *law.cdf(x), *law.pdf(x), law.mean(), law.var(), law.moment(5)]
    return found


@pytest.mark.parametrize("name", QUEUES)
def test_it_agrees_with_the_dense_solver_without_falling_back_on_it(name, no_dense):
    queue = QUEUES[name]
    dense = queue.solve("dense")
    levels = np.unique(dense.number_in_system.isf([0.999, 0.9, 0.5, 0.1, 1e-3, 1e-6, 1e-11]))
    levels = levels[dense.number_in_system.pmf(levels) > 1e-12] if "slow" not in name else levels[:1]
    laws = {key: getattr(dense, key) for key in TIMES}
    times = {key: law.isf(law.sf(0) * np.array([0.9, 0.1, 1e-5])) for key, law in laws.items() if law.mean()}
    right = measures(dense, levels, times)
    vectors = [dense.level(k) for k in levels]
    lost = dense.loss_probability
    no_dense()
    solution = queue.solve("sparse")
    for key, values in measures(solution, levels, times).items():
        np.testing.assert_allclose(values, right[key], rtol=1e-8, atol=0, err_msg=key)
    for k, vector in zip(levels, vectors, strict=True):
        assert np.abs(solution.level(k) - vector).sum() < 1e-8 * vector.sum()
    if lost > 1e-12:
        close(solution.loss_probability, lost)
    assert solution.residual < 1e-10


@pytest.mark.parametrize(
    ("rate", "rare", "servers", "limits"),
    [
        (0.9, 0.001, 9, {"capacity": 209}),
        (0.09, 0.001, 9, {"capacity": 69}),
        (0.21, 0.001, 7, {"patience": qbd.exponential(0.001)}),
        (3, 0.001, 16, {"capacity": 216}),
        (0.9, 0.003, 9, {"capacity": 209}),
    ],
)
def test_rare_long_services_do_not_cause_false_convergence(rate, rare, servers, limits, no_dense):
    service = qbd.PH([1 - rare, rare], np.diag([-2, -2 * rare]))
    queue = qbd.Queue(qbd.poisson(rate), service, servers, **limits)
    right = queue.solve("dense").number_in_system.pmf(np.arange(servers + 15))
    no_dense()
    close(queue.solve("sparse").number_in_system.pmf(np.arange(servers + 15)), right)


@pytest.mark.parametrize("rate", [1e-3, 1e-8, 1e-16, 1e-20])
@pytest.mark.parametrize(("service", "servers"), [(COXIAN, 1), (qbd.erlang(5, 5), 5)])
def test_a_tiny_load(rate, service, servers):
    queue = qbd.Queue(qbd.poisson(rate), service, servers)
    solution = queue.solve("sparse")
    close(solution.number_in_system.mean(), queue.solve("dense").number_in_system.mean())
    close(solution.decay_rate, queue.solve("dense").decay_rate)


def test_an_exact_zero_gives_no_warning(no_dense):
    no_dense()
    solution = coxian_queue(3, capacity=3).solve("sparse")
    assert solution.sojourn_time.logcdf(0) == -math.inf
    assert solution.number_in_system.expect(lambda n: n > 3) == solution.waiting_time.expect(np.square) == 0
    with pytest.raises(qbd.InvalidModelError, match="has probability 0"):
        solution.waiting_time.expect(lb=1, conditional=True)


def test_erlangs_loss_formula_holds_for_any_service():
    solution = qbd.Queue(qbd.poisson(55 / COXIAN.mean()), COXIAN, 60, capacity=60).solve()
    weights = stats.poisson(55).pmf(np.arange(61))
    close(solution.number_in_system.pmf(np.arange(20, 61)), weights[20:] / weights.sum())
    close(solution.loss_probability, weights[-1] / weights.sum())
    assert solution.waiting_time.support() == (0, 0)
    assert solution.waiting_time.sf(0) == solution.wait_probability == 0
    close(solution.sojourn_time.sf([0.1, 5]), COXIAN.sf([0.1, 5]))


def test_hundreds_of_servers_with_a_redundant_exponential_ph_match_erlang_a(no_dense):
    hidden = qbd.coxian([3, 1], [2 / 3])  # it leaves either phase at rate 1
    limits = {"servers": 300, "patience": qbd.exponential(2)}
    erlang_a = qbd.Queue(qbd.poisson(297), qbd.exponential(1), **limits).solve()
    no_dense()
    solution = qbd.Queue(qbd.poisson(297), hidden, **limits).solve()
    close(solution.abandon_probability, erlang_a.abandon_probability)
    close(solution.waiting_time.sf([0, 0.05, 0.3]), erlang_a.waiting_time.sf([0, 0.05, 0.3]))
    close(solution.summary(), erlang_a.summary())


def test_a_model_too_large_for_the_dense_solver_agrees_with_simulation(monkeypatch):
    monkeypatch.setenv("QBDLIB_MEMORY_GB", "0.5")
    queue = qbd.Queue(qbd.poisson(59), qbd.erlang(3, 3), 60, patience=qbd.exponential(1))
    with pytest.raises(qbd.ModelTooLargeError):
        queue.solve("dense")
    solution, run = queue.solve(), queue.simulate(600_000)
    for measure in (
        lambda found: found.number_in_system.mean(),
        lambda found: found.abandon_probability,
        lambda found: found.waiting_time.sf(0.1),
        lambda found: found.sojourn_time.sf(2),
    ):
        estimate = measure(run)
        assert abs(measure(solution) - estimate.value) < estimate.high - estimate.low < 0.1 * estimate.value
    assert len(solution.plot().axes[1].lines) == 2


@pytest.mark.parametrize("limits", [{}, {"capacity": 400}])
def test_far_tails_and_other_measures_come_from_the_dense_solver(limits):
    queue = coxian_queue(5, **limits)
    dense, solution = queue.solve("dense"), queue.solve("sparse")
    for ask in (
        lambda found: found.number_in_system.pmf([300, 399]),
        lambda found: found.number_in_system.logpmf(400),
        lambda found: found.number_in_system.isf(1e-28),
        lambda found: found.number_in_queue.sf(350),
        lambda found: found.number_in_queue.moment(60),
        lambda found: found.number_in_system.expect(lambda n: n > 390),
        lambda found: found.number_in_system.expect(lb=300, conditional=True),
        lambda found: found.level(390),
        lambda found: found.loss_probability,
        lambda found: found.departures.autocorrelation(2),
    ):
        close(ask(solution), ask(dense), 1e-14)
    if not limits:
        close(solution.R, dense.R, 1e-14)
        close(solution.waiting_time.logsf([100, 1e4]), dense.waiting_time.logsf([100, 1e4]), 1e-14)
        close(solution.sojourn_time.sf(200), dense.sojourn_time.sf(200), 1e-14)


def test_without_the_dense_solver_only_far_tail_values_warn(no_dense):
    queue = coxian_queue(5, patience=qbd.exponential(1))
    dense = queue.solve("dense")
    right = dense.number_in_system.pmf(np.arange(30))
    root = dense.waiting_time.expect(np.sqrt)
    no_dense()
    solution = queue.solve("sparse")
    assert right[-1] < 1e-16
    close(solution.number_in_system.pmf(np.arange(30)), right)
    close(solution.waiting_time.expect(np.sqrt), root)
    assert solution.number_in_system.ppf(1) == math.inf
    assert solution.sojourn_time.cdf(0) == 0
    for ask in (
        lambda: solution.number_in_system.sf(500),
        lambda: solution.waiting_time.sf(60),
        lambda: solution.waiting_time.moment(30),
        lambda: solution.number_in_queue.isf(1e-28),
        lambda: solution.level(500),
    ):
        with pytest.warns(qbd.AccuracyWarning, match="only estimates.*too much memory"):
            ask()
    with pytest.raises(qbd.ModelTooLargeError, match="logarithm"), pytest.warns(qbd.AccuracyWarning):
        solution.number_in_system.logsf(500)
    with pytest.raises(qbd.ModelTooLargeError):
        solution.departures.var()


def test_a_queue_with_a_negligible_waiting_probability():
    queue = qbd.Queue(qbd.poisson(0.5), qbd.erlang(2, 2), 130)
    solution = queue.solve("sparse")
    close(solution.number_in_system.pmf(range(10)), stats.poisson(0.5).pmf(range(10)))
    assert 0 < solution.waiting_time.mean() == queue.solve("dense").waiting_time.mean() < 1e-250


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_changes_nothing(unit):
    usual = coxian_queue(6).solve("dense")
    solution = qbd.Queue(usual.queue.arrivals.gaps * unit, COXIAN * unit, 6).solve("sparse")
    close(solution.number_in_system.mean(), usual.number_in_system.mean())
    close(solution.sojourn_time.pdf([unit, 20 * unit]) * unit, usual.sojourn_time.pdf([1, 20]))


def test_the_cheaper_solver_is_chosen():
    def first(queue):
        return choose_solvers(queue, "auto")[0].name

    long_service = qbd.erlang(10_000, 10_000)
    assert first(qbd.Queue(qbd.poisson(0.85), long_service)) == "M/PH/1"
    assert first(qbd.Queue(qbd.erlang(2, 1), qbd.erlang(500, 500))) == "MAP/PH/c"
    assert first(coxian_queue(10)) == "MAP/PH/c"
    assert first(coxian_queue(40)) == first(coxian_queue(100, capacity=150)) == "sparse MAP/PH/c"
    assert first(coxian_queue(25, 1.2, capacity=10**6)) == "MAP/PH/c/K"
    assert first(qbd.Queue(qbd.poisson(9e4), qbd.exponential(1), 100_000)) == "MAP/PH/c"


def test_it_raises_if_it_does_not_converge_and_then_the_dense_solver_is_tried(monkeypatch):
    monkeypatch.setattr(aggregation_disaggregation, "MAX_ITERATIONS", 3)
    queue = coxian_queue(22)
    assert choose_solvers(queue, "auto")[0].name == "sparse MAP/PH/c"
    with pytest.raises(qbd.ConvergenceError, match="did not converge in 3 iterations"):
        queue.solve("sparse")
    assert queue.solve().number_in_system.mean() == queue.solve("dense").number_in_system.mean()


def test_a_model_too_large_for_memory_is_rejected_before_it_is_built(monkeypatch):
    monkeypatch.setenv("QBDLIB_MEMORY_GB", "0.3")
    with pytest.raises(
        qbd.ModelTooLargeError, match=r"states in its levels 0 to \d+, needs about .*simulate"
    ):
        coxian_queue(100).solve()


def test_an_unsupported_model_is_rejected():
    with pytest.raises(qbd.InvalidModelError, match="does not accept the Geo/Geo/1"):
        qbd.Queue(qbd.DPH(1, 0.75), qbd.DPH(1, 0.5)).solve("sparse")


def test_a_solution_pickles_and_is_shared_between_threads():
    queue = coxian_queue(5)
    solution, times = queue.solve("sparse"), np.linspace(0.1, 12, 16)
    right = queue.solve("dense").sojourn_time.sf(times)
    with ThreadPoolExecutor(4) as pool:
        close(list(pool.map(solution.sojourn_time.sf, times)), right)
    copy = pickle.loads(pickle.dumps(solution))
    close(copy.sojourn_time.sf(times), right)
    assert copy.number_in_system.logsf(10_000) < -1000
    assert "wait probability" in copy._repr_markdown_()


def test_min_servers_works_on_models_too_large_for_the_dense_solver(monkeypatch):
    monkeypatch.setenv("QBDLIB_MEMORY_GB", "0.15")
    arrivals, service = qbd.poisson(33), qbd.erlang(3, 3)
    servers = qbd.min_servers(arrivals, service, wait=0.1, probability=0.8)
    enough, fewer = (qbd.Queue(arrivals, service, c).simulate(400_000) for c in (servers, servers - 1))
    assert fewer.waiting_time.cdf(0.1).high < 0.8 < enough.waiting_time.cdf(0.1).low
