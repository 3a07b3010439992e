"""Moment matching and maximum-likelihood PH and MAP fits, against the models that generated the data."""

import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

import qbdlib as qbd
from qbdlib.fitting.diagnostics import plot_fit
from qbdlib.fitting.likelihood import MatrixExponentials
from qbdlib.fitting.map_likelihood import fit_map
from qbdlib.fitting.ph_likelihood import fit_ph
from qbdlib.fitting.ph_moments import fit_moments

BURSTY = qbd.mmpp([[-0.2, 0.2], [0.1, -0.1]], [10, 1])


def log_likelihood(process, gaps):
    row, total = process.stationary @ process.D1 / process.rate, 0.0
    for step in expm(process.D0 * gaps[:, None, None]) @ process.D1:
        row = row @ step
        total += np.log(row.sum())
        row /= row.sum()
    return total


@pytest.mark.parametrize("mean", [1e-9, 3, 1e9])
@pytest.mark.parametrize("scv", [0.02, 0.25, 0.3, 0.9, 1, 1.5, 1e4])
def test_moments_are_matched(mean, scv):
    two = [mean, (1 + scv) * mean**2]
    assert fit_moments(two).phases == (2 if scv > 1 else np.ceil(1 / scv))
    for moments in [two[:1], two, *([*two, f * two[1] ** 2 / mean] for f in (1.02, 1.5, 2, 30))]:
        fit = fit_moments(moments)
        assert [fit.moment(k + 1) for k in range(len(moments))] == pytest.approx(moments, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_moments([2, 4]), "impossible"),
        (lambda: fit_moments([1, 2, 4]), "impossible"),
        (lambda: fit_moments([1, 1.000001]), "phases"),
        (lambda: fit_moments([1, 2, 6, 24]), "it has 4"),
        (lambda: fit_ph([1, -2], 2), "entry 1 of samples"),
        (lambda: fit_ph([1, 2], 0), "phases"),
        (lambda: fit_map([0, 0], 2), "not all 0"),
        (lambda: fit_map([1, np.nan], 2), "entry 1 of gaps"),
    ],
)
def test_invalid_moments_and_samples_are_rejected(call, message):
    with pytest.raises(qbd.InvalidModelError, match=message):
        call()


def test_matrix_exponentials_and_their_gradient_match_scipy():
    T, x = np.array([[-30.0, 20, 1], [0.5, -2, 1], [0, 0.1, -0.3]]), np.array([1e-4, 0.05, 1, 40])
    flow, weights = MatrixExponentials(T, x), np.random.default_rng(0).random((4, 3, 3))
    scale = np.exp(-flow.decay * x)[:, None, None]
    np.testing.assert_allclose(flow.values * scale, expm(T * x[:, None, None]), rtol=1e-9)
    expected = sum(t * expm_frechet(T.T * t, w)[1] for t, w in zip(x, weights, strict=True))
    np.testing.assert_allclose(flow.gradient(weights * scale), expected, rtol=1e-9)


def test_a_lognormal_fit_has_higher_likelihood_than_phasedist():
    samples = np.random.default_rng(0).lognormal(0, 1, 10_000)
    assert np.log(fit_ph(samples, 4).pdf(samples)).sum() > -14277.96


@pytest.mark.parametrize(
    "truth", [qbd.erlang(5, 1e6), qbd.hyperexponential([0.9, 0.09, 0.01], [100, 1, 0.01])]
)
def test_a_ph_fit_reaches_the_likelihood_of_the_true_model(truth):
    samples = truth.rvs(3000, 1)
    assert np.log(fit_ph(samples, truth.phases).pdf(samples) / truth.pdf(samples)).sum() > -0.1


@pytest.mark.parametrize("truth", [BURSTY, qbd.superpose(qbd.erlang(3, 1e-4))])
def test_a_map_fit_reaches_the_likelihood_of_the_true_model(truth):
    gaps = truth.rvs(4001, 1)
    fit = fit_map(gaps, truth.phases)
    assert log_likelihood(fit, gaps) > log_likelihood(truth, gaps) - 1
    assert fit.autocorrelation([1, 5]) == pytest.approx(truth.autocorrelation([1, 5]), abs=0.04)


def test_rounded_timestamps_cause_no_spurious_burstiness():
    gaps = np.diff(np.floor(qbd.poisson(5).rvs(3000, 2).cumsum()))
    fit = fit_map(gaps, 2)
    assert fit.var() * fit.rate**2 == pytest.approx(1, abs=0.1)
    np.testing.assert_array_equal(fit.D1, fit_map(gaps, 2).D1)


@pytest.mark.parametrize(
    "data", [[1, 2], [3] * 50, [0, 0, 0, 1], [0, 0, 0.37, 1.2] * 30, [1e-12, 1, 1e9], [1] * 2000 + [1e7]]
)
def test_fits_to_degenerate_data_preserve_the_mean(data):
    assert fit_ph(data, 3).mean() == pytest.approx(np.mean(data), rel=1e-9)
    assert fit_map(data, 3).mean() == pytest.approx(np.mean(data), rel=1e-9)


def test_plots_show_the_model():
    x, y = plot_fit(qbd.exponential(2), [0.1, 0.5, 2]).axes[0].lines[1].get_data()
    np.testing.assert_allclose(y, np.exp(-2 * x))
    counts = plot_fit(BURSTY, BURSTY.rvs(500, 0)).axes[3].lines[0].get_ydata()
    assert counts.sum() == pytest.approx(500, abs=1)


@pytest.mark.parametrize("means", [(1e-4, 1e4), (1e-10, 1e10), (1e-8, 1, 1e8)])
def test_fits_resolve_very_small_observations(means):
    rng, means = np.random.default_rng(0), np.array(means)
    samples = rng.permutation(np.concatenate([rng.exponential(mean, 1000) for mean in means]))
    truth = np.log(np.mean(np.exp(-samples[:, None] / means) / means, axis=1)).mean()
    assert np.log(fit_ph(samples, len(means)).pdf(samples)).mean() > truth
    if means[0] == 1e-4:
        assert log_likelihood(fit_map(samples, 2), samples) / len(samples) > truth
    else:
        with pytest.warns(qbd.AccuracyWarning, match="interarrival times are below 1e-11 of their mean"):
            fit_map(samples, 2)
