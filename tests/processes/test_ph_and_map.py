"""PH distributions and MAPs, in continuous and discrete time, against scipy.stats and closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qbdlib as qbd
from qbdlib.numerics.gth import stationary_vector

TWINS = {
    "exponential": (qbd.exponential(2.5), stats.expon(scale=0.4)),
    "erlang": (qbd.erlang(3, 4), stats.gamma(3, scale=0.25)),
    "long erlang": (qbd.erlang(500, 1e9), stats.gamma(500, scale=1e-9)),
    "exponential in disguise": (qbd.coxian([3, 1], [2 / 3]), stats.expon()),
    "geometric": (qbd.DPH([1], [[0.7]]), stats.geom(0.3)),
    "negative binomial": (qbd.DPH([1, 0], [[0.6, 0.4], [0, 0.6]]), stats.nbinom(2, 0.4, loc=2)),
}


@pytest.mark.parametrize(("ours", "theirs"), TWINS.values(), ids=TWINS)
class TestAgainstScipy:
    def test_functions_hold_far_into_both_tails(self, ours, theirs):
        x = np.append(theirs.ppf([1e-30, 0.01, 0.5]), theirs.isf([1e-3, 1e-15]))
        x = np.append(x, [2 * x[-1], -1, np.inf]).reshape(2, -1)
        for name in ["cdf", "sf"]:
            assert_allclose(getattr(ours, name)(x), getattr(theirs, name)(x), rtol=1e-10)
        name = "pmf" if ours.discrete else "pdf"
        assert_allclose(getattr(ours, name)(x[0]), getattr(theirs, name)(x[0]), rtol=1e-10)

    def test_quantiles(self, ours, theirs):
        q = [1e-12, 0.25, 0.5, 0.95, 1]
        assert_allclose(ours.ppf(q), theirs.ppf(q), rtol=1e-10)
        assert_allclose(ours.isf(1e-9), theirs.isf(1e-9), rtol=1e-10)
        assert isinstance(ours.median(), float)

    def test_moments(self, ours, theirs):
        assert_allclose([ours.moment(k) for k in range(4)], [theirs.moment(k) for k in range(4)], rtol=1e-11)
        assert_allclose([ours.mean(), ours.var()], theirs.stats(), rtol=1e-10)

    def test_samples(self, ours, theirs):
        values = ours.rvs((40, 100), random_state=1)
        assert values.shape == (40, 100)
        x = theirs.ppf([0.1, 0.5, 0.9])
        assert_allclose((values.ravel()[:, None] <= x).mean(axis=0), theirs.cdf(x), rtol=0, atol=0.03)
        assert ours.rvs(random_state=3) == ours.rvs(random_state=3)

    def test_pickles_after_use(self, ours, theirs):
        ours.moment(2)
        copy = pickle.loads(pickle.dumps(ours))
        assert copy.mean() == pytest.approx(theirs.mean())
        assert not copy.alpha.flags.writeable


def test_the_tail_is_accurate_with_rates_twelve_orders_of_magnitude_apart():
    x = np.array([1e-7, 1.0, 1e6, 4.5e8])
    exact = 0.5 * np.exp(-1e6 * x) + 0.5 * np.exp(-1e-6 * x)
    assert_allclose(qbd.hyperexponential([0.5, 0.5], [1e6, 1e-6]).sf(x), exact, rtol=1e-11)


def test_gth_is_accurate_on_a_nearly_decomposable_chain():
    up, down = np.tile([1, 1e-13], 10), np.tile([3, 2e-13], 10)
    exact = np.cumprod(np.append(1, up / down))
    assert_allclose(stationary_vector(np.diag(up, 1) + np.diag(down, -1)), exact / exact.sum(), rtol=1e-13)


def test_moments_and_autocorrelation_of_alternating_exponential_interarrival_times():
    process = qbd.MAP([[-1, 0], [0, -4]], [[0, 1], [4, 0]])
    mean, square = (1 + 1 / 4) / 2, 1 + 1 / 16
    lag = (1 / 4 - mean**2) / (square - mean**2)
    assert_allclose([process.mean(), process.moment(2)], [mean, square], rtol=1e-14)
    assert_allclose(process.autocorrelation([0, 1, 2, 10**9 + 1]), [1, lag, -lag, lag], rtol=1e-12)


@pytest.mark.parametrize(
    "process",
    [qbd.mmpp([[-1, 1], [2, -2]], [12, 1]), qbd.DMAP([[0.1, 0.02], [0.02, 0.88]], [[0.88, 0], [0, 0.1]])],
)
def test_sampled_interarrival_times_have_the_computed_moments_and_autocorrelation(process):
    gaps = process.rvs(200_000, random_state=0)
    assert gaps.mean() == pytest.approx(process.mean(), rel=0.02)
    assert gaps.var() == pytest.approx(process.var(), rel=0.06)
    assert np.corrcoef(gaps[1:], gaps[:-1])[0, 1] == pytest.approx(process.autocorrelation(1), abs=0.01)


def test_a_superposition_of_poisson_processes_is_poisson():
    merged = qbd.superpose(qbd.poisson(1), qbd.coxian([3, 1], [2 / 3]), qbd.exponential(2))
    assert_allclose(
        [merged.rate, merged.var(), merged.autocorrelation(1)], [4, 1 / 16, 0], atol=1e-14, rtol=0
    )


@pytest.mark.parametrize("form", [list, np.array, pd.DataFrame, lambda x: np.array(x, dtype=np.float32) / 10])
def test_input_forms(form):
    process = qbd.MAP(form([[-7, 1], [3, -4]]), form([[6, 0], [0, 1]]))
    assert_allclose(process.stationary, [0.75, 0.25], rtol=1e-7)


def test_large_matrix_whose_rows_sum_to_zero_up_to_rounding():
    rates = np.random.default_rng(0).random((300, 300)) * 1e9
    rates += rates.T
    process = qbd.mmpp(rates - np.diag(rates.sum(axis=0)), np.arange(300))
    assert process.rate == pytest.approx(149.5, rel=1e-13)


def test_models_copy_their_input_and_cannot_change():
    T = np.array([[-2.0]])
    model = qbd.PH([1], T)
    T[0, 0] = -5
    assert model.mean() == 0.5
    with pytest.raises(AttributeError, match="immutable"):
        model.alpha = [1]
    with pytest.raises(ValueError, match="read-only"):
        model.T[0, 0] = 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qbd.MAP([[-1, 0], [1, -2]], [[0, 1], [0, 1.3]]), r"row 1 of D0 \+ D1 sums to 0.3, not 0"),
        (lambda: qbd.MAP([[-1e-12]], [[2e-12]]), "row 0 of D0"),
        (lambda: qbd.DMAP([[0.5]], [[0.2]]), "sums to 0.7, not 1"),
        (lambda: qbd.MAP([[1]], [[-1]]), "row 0, column 0 of D1 is -1, which is negative"),
        (lambda: qbd.MAP([[-1]], [[np.nan]]), "D1 is nan"),
        (lambda: qbd.MAP([[-1, 1]], [[0, 0]]), r"D0 must be a square matrix; its shape is \(1, 2\)"),
        (lambda: qbd.MAP([[-1]], np.eye(2)), r"D1 must have shape \(1, 1\)"),
        (lambda: qbd.MAP([[-1, 1], [1]], [[0]]), "rows of equal length"),
        (lambda: qbd.MAP(-np.eye(2), np.eye(2)), r"two closed classes, phases \[0\] and phases \[1\]"),
        (lambda: qbd.mmpp([[-1, 1], [0, 0]], [1, 0]), "no arrivals in steady state"),
        (lambda: qbd.PH([0.5, 0.4], -np.eye(2)), "alpha sums to 0.9"),
        (lambda: qbd.PH([1, 0], [[-1, 1], [1, -1]]), "phase 0 of T never leads to absorption"),
        (lambda: qbd.PH([1, 0], [[-1, 2], [0, -1]]), "row 0 of T sums to 1, more than 0"),
        (lambda: qbd.exponential(-2), "rate must be a positive, finite number; got -2"),
        (lambda: qbd.poisson("3"), "rate must be"),
        (lambda: qbd.erlang(2.5, 1), "phases must be a whole number"),
        (lambda: qbd.coxian([1, 2], [1.5]), "entry 0 of continue_probs is 1.5"),
        (lambda: qbd.coxian([1, 2], [0.5, 0.5]), "one entry fewer"),
        (lambda: qbd.exponential(1).ppf(1.5), "not a probability"),
        (lambda: qbd.exponential(1).cdf(np.nan), "NaN"),
        (lambda: qbd.poisson(1).autocorrelation(-1), "lag"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(qbd.InvalidModelError, match=message):
        make()


def test_a_seeded_sample_is_insensitive_to_rounding_of_a_rate():
    rates = np.array([3.0, 1.0])
    samples = [
        qbd.mmpp([[-1, 1], [1, -1]], rates * [1 + nudge, 1]).rvs(4000, random_state=0)
        for nudge in (-1e-14, 1e-14)
    ]
    np.testing.assert_allclose(*samples, rtol=1e-9)
