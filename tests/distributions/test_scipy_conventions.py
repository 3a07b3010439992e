"""Distributions accept SciPy's keywords; their LSTs, SCVs and arithmetic are checked against closed forms."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qbdlib as qbd

P, E, D, inf = qbd.poisson, qbd.exponential, qbd.deterministic, math.inf
MM1 = qbd.Queue(P(1), E(2))
MG1 = qbd.Queue(P(0.5), stats.uniform(0, 2))
S = np.array([0.7, 0.5 + 2j, -0.05])


@pytest.mark.parametrize(
    ("thing", "second_moment"),
    [
        (E(1), 2),
        (D(2), 4),
        (P(1), 2),
        (MM1.solve().number_in_system, 3),
        (MM1.solve().departures, 2),
        (MM1.busy_period, 4),
        (MG1.service, 4 / 3),
    ],
)
def test_the_order_of_a_moment_has_two_names(thing, second_moment):
    assert_allclose([thing.moment(2), thing.moment(order=2), thing.moment(k=2)], second_moment)
    for wrong in {}, {"order": 1, "k": 1}:
        with pytest.raises(qbd.InvalidModelError, match="one of order and k"):
            thing.moment(**wrong)


def test_every_keyword_of_a_frozen_distribution_is_taken():
    ours, theirs = qbd.DPH(1, 0.5), stats.geom(0.5)
    calls = [(name, {"x": 2}) for name in ("cdf", "sf", "logcdf", "logsf")]
    calls += [("pmf", {"k": 2}), ("logpmf", {"k": 2}), ("ppf", {"q": 0.8}), ("isf", {"q": 0.2})]
    calls += [("interval", {"confidence": 0.9}), ("stats", {"moments": "mvsk"}), ("moment", {"order": 3})]
    calls += [("expect", {"func": np.sqrt, "lb": 2, "ub": 9, "conditional": True, "maxcount": 99})]
    for name, keywords in calls:
        assert_allclose(getattr(ours, name)(**keywords), getattr(theirs, name)(**keywords))
    assert ours.pmf(x=2) == 0.25


def test_a_simulated_distribution_accepts_scipy_keywords():
    present = MM1.simulate().number_in_system
    found = [present.moment(order=2), present.pmf(k=1), present.expect(np.sign, epsabs=1e-6)]
    found += [present.scv, present.laplace(math.log(2))]
    for estimate, exact in zip(found, [3, 0.25, 0.5, 2, 2 / 3], strict=True):
        assert (
            abs(estimate.value - exact) < estimate.high - estimate.low < 0.3 * exact
        )  # four standard errors


@pytest.mark.parametrize(
    "distribution",
    [E(1), MG1.service, MM1.busy_period, qbd.Queue(P(1), E(1), 2).solve("sparse").sojourn_time],
)
def test_expect_ignores_the_settings_of_quad_but_not_a_weight(distribution):
    found = distribution.expect(lambda x: 2 * x, epsabs=1e-3, epsrel=1e-3, limit=5, points=[1])
    assert found == pytest.approx(2 * distribution.mean(), rel=1e-8)
    with pytest.raises(qbd.InvalidModelError, match="takes no weight"):
        distribution.expect(weight="cos")


@pytest.mark.parametrize("thing", [E(1), P(1), MG1.service, qbd.MMAP([[[-2]], [[1]], [[1]]])])
def test_numpys_global_seed_repeats_a_sample(thing):
    def samples():
        np.random.seed(7)  # noqa: NPY002
        return np.array([thing.rvs(5), thing.rvs(5)])

    first, second = samples()
    assert_allclose(samples(), [first, second])
    assert (first != second).any()


def pollaczek_khinchine(service_transform, s):
    """The LST of the waiting time, at arrival rate 1/2 and load 1/2."""
    return 0.5 * s / (s - 0.5 * (1 - service_transform(s)))


def uniform(s):
    return -np.expm1(-2 * s) / (2 * s)


def erlang_2(s):
    return (2 / (2 + s)) ** 2


def in_the_system(service_transform, s):
    """By the distributional Little's law, it is the sojourn time's LST at lambda (1 - z)."""
    s = -0.5 * np.expm1(-s)
    return pollaczek_khinchine(service_transform, s) * service_transform(s)


@pytest.mark.parametrize(
    ("find", "transform"),
    [
        (lambda: D(2), lambda s: np.exp(-2 * s)),
        (lambda: qbd.Queue(P(0.1), stats.gamma(2.5)).service, lambda s: (1 + s) ** -2.5),
        (lambda: MM1.solve().number_in_system, lambda s: 1 / (2 - np.exp(-s))),
        (lambda: MM1.solve().number_in_queue, lambda s: 0.5 + 0.5 / (2 - np.exp(-s))),
        (lambda: MM1.solve().waiting_time, lambda s: 0.5 + 0.5 / (1 + s)),
        (lambda: MM1.chain().solve().levels, lambda s: 1 / (2 - np.exp(-s))),
        (lambda: MM1.transient([1e4]).number_in_system[0], lambda s: 1 / (2 - np.exp(-s))),
        (lambda: MM1.busy_period, lambda s: (3 + s - np.sqrt((3 + s) ** 2 - 8)) / 2),
        (lambda: qbd.Queue(P(3), E(1), inf).solve().number_in_system, lambda s: np.exp(3 * np.expm1(-s))),
        (
            lambda: qbd.Queue(P(1), E(1), patience=E(1)).solve().number_in_system,
            lambda s: np.exp(np.expm1(-s)),
        ),
        (lambda: qbd.Queue(P(1), E(1), 1, 1).solve().waiting_time, np.ones_like),
        (lambda: MG1.solve().waiting_time, lambda s: pollaczek_khinchine(uniform, s)),
        (lambda: MG1.solve().number_in_system, lambda s: in_the_system(uniform, s)),
        (
            lambda: qbd.Queue(P(0.5), D(1)).solve().sojourn_time,
            lambda s: np.exp(-s) * pollaczek_khinchine(lambda s: np.exp(-s), s),
        ),
        (
            lambda: qbd.Queue(P(0.5), qbd.erlang(2, 2)).solve("sparse").number_in_system,
            lambda s: in_the_system(erlang_2, s),
        ),
        (
            lambda: (
                qbd.MulticlassQueue([P(1), P(0.5)], [E(2), E(2)], 1, "preemptive")
                .solve()
                .classes[0]
                .sojourn_time
            ),
            lambda s: 1 / (1 + s),
        ),
        (  # Geo/Geo/1: the sojourn time is geometric
            lambda: qbd.Queue(qbd.DMAP(0.7, 0.3), qbd.DPH(1, 0.5)).solve().sojourn_time,
            lambda s: 2 / (7 * np.exp(s) - 5),
        ),
        (
            lambda: qbd.FluidQueue([[-1, 1], [1, -1]], [0, 3], 2).solve().level,
            lambda s: 0.25 + 0.75 / (1 + 2 * s),
        ),
    ],
)
def test_the_lst_of_every_kind_of_distribution_matches_its_closed_form(find, transform):
    distribution = find()
    assert_allclose(distribution.laplace(S), transform(S), rtol=1e-8)
    assert distribution.laplace(0) == pytest.approx(1, rel=1e-12)
    assert isinstance(distribution.laplace(0.7), float)
    assert distribution.laplace(inf) == distribution.cdf(0)


def test_the_lst_is_infinite_beyond_its_abscissa_of_convergence():
    solution, heavy = MM1.solve(), qbd.Queue(P(0.2), stats.pareto(2.5)).solve()
    assert_allclose(solution.waiting_time.laplace([-0.999, -1.001]), [500.5, inf])
    assert_allclose(solution.number_in_system.laplace(-np.log([1.999, 2.001])), [1000, inf])
    for distribution in heavy.queue.service, heavy.waiting_time, heavy.number_in_system:
        assert distribution.laplace(-0.01) == inf
    with pytest.raises(qbd.ConvergenceError, match="diverges"):
        MM1.busy_period.laplace(-1)


def test_the_lst_is_accurate_near_load_one_and_at_large_arguments():
    near_one = qbd.Queue(P(1 - 2**-30), E(1)).solve().number_in_system
    assert near_one.laplace(2**-30) == pytest.approx(0.5, rel=1e-6)
    assert MM1.solve().sojourn_time.laplace(1e12) == pytest.approx(1e-12, rel=1e-8, abs=0)


def test_the_lst_of_a_defective_busy_period():
    assert_allclose(qbd.Queue(P(4), E(1)).busy_period.laplace([0, 1]), [0.25, (6 - 20**0.5) / 8])


def test_every_distribution_has_an_scv_unless_it_is_always_zero():
    solution = MM1.solve()
    found = [solution.number_in_system.scv, solution.waiting_time.scv, MM1.busy_period.scv]
    assert_allclose(found, [2, 3, 3])
    assert qbd.Queue(P(0.2), stats.pareto(1.5)).solve().waiting_time.scv == inf
    never_waits = qbd.Queue(P(1), E(1), 1, 1).solve().waiting_time
    assert not hasattr(never_waits, "scv")
    with pytest.raises(qbd.InvalidModelError, match="mean is 0"):
        _ = never_waits.scv


def test_constants_add_and_scale():
    found = [2 * D(1), D(1) * np.float64(2), np.float64(2) * D(1), D(4) / 2, D(0.5) + D(1.5), 1 + D(1)]
    assert {repr(constant) for constant in [*found, sum([D(1), D(1)])]} == {"deterministic(2)"}


@pytest.mark.parametrize(
    ("operate", "words"),
    [
        (lambda: qbd.erlang(2, 2) + stats.lognorm(0.5), "only a PH can be added.*fit_moments"),
        (lambda: stats.lognorm(0.5) + qbd.erlang(2, 2), "only a PH can be added"),
        (lambda: D(1) + E(1), "only a constant can be added.*loc=1"),
        (lambda: D(1) * -2, "positive"),
        (lambda: E(1) * E(1), "factor"),
        (lambda: E(1) - 1, "cannot be negative"),
        (lambda: -D(1), "cannot be negative"),
        (lambda: 2 * MG1.service, "loc and scale"),
        (lambda: MM1.solve().waiting_time + E(1), "addition is not supported"),
        (lambda: P(1) + P(2), "superpose"),
        (lambda: qbd.batches(P(1), [0, 1]).dispersion(1), r"\.epochs\.dispersion"),
        (lambda: qbd.MMAP([[[-2]], [[1]], [[1]]]).autocorrelation(1), r"\.merged\.autocorrelation"),
        (lambda: qbd.batches(P(1), [0, 1]).thin(0), "keeps no arrival"),
    ],
)
def test_an_operation_that_does_not_exist_names_the_cause(operate, words):
    with pytest.raises(qbd.InvalidModelError, match=words):
        operate()


def test_thinning_batches_keeps_each_customer_independently():
    bursts = qbd.mmpp([[-1, 1], [2, -2]], [1, 5])
    thinned = qbd.batches(bursts, [0.5, 0, 0.5]).thin(0.5)
    survivors = np.array([5, 7, 3, 1]) / 16
    assert_allclose(thinned.blocks[0], bursts.D0 + survivors[0] * bursts.D1)
    assert_allclose(thinned.blocks[1:], np.multiply.outer(survivors[1:], bursts.D1))
    assert not hasattr(thinned, "nothing")
