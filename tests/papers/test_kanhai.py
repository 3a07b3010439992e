"""Kanhai's thesis on Erlang and Coxian service, against state-by-state generators and closed forms."""

from fractions import Fraction

import numpy as np
import pytest
from enumerated import plain_pmf
from numpy.testing import assert_allclose
from scipy import stats

import qbdlib as qbd
from qbdlib.fitting.coxian import discretise
from qbdlib.papers.kanhai.coxian import CoxianQueue, double_root_curve
from qbdlib.papers.kanhai.erlang import ErlangQueue


@pytest.mark.parametrize("r", [1, 2, 5, 12])
def test_erlang_roots_and_their_lemmas(r):
    model = ErlangQueue(1, r, 2 * r)
    assert (model.roots.imag == 0).sum() == 2 - r % 2
    assert np.abs(model.roots[:-1]).max(initial=0) < model.roots[-1].real < 1
    assert_allclose(model.phases(range(30)), np.array(model.fractions(30), dtype=float), rtol=1e-10)
    assert_allclose([model.customers(i) for i in range(5)], plain_pmf(model.queue, 45)[:5], rtol=1e-9)
    assert ErlangQueue(1, 3, 4).fractions(8)[-1] == Fraction(2825, 65536)


def test_coxian_recursion_polynomial_and_double_roots():
    model = CoxianQueue(0.5, [3, 1, 4, 2], [0.5, 0.9, 0.3])
    assert_allclose(model.levels(5).sum(axis=1), plain_pmf(model.queue, 60)[1:6], rtol=1e-10)
    assert_allclose(model.characteristic().coef[::-1], np.poly(model.B), rtol=1e-12)
    roots = np.linalg.eigvals(CoxianQueue(1, [4, 4, 4], [0.7, double_root_curve(4, 0.7)]).B)
    assert np.abs(np.diff(np.sort(roots))).min() < 1e-6


def test_two_step_discretization_of_the_exponential_matches_its_closed_form():
    cuts = np.array([0, (np.e - 2) / (np.e - 1), 1, 2, 800])
    masses = -np.diff(np.exp(-cuts))
    assert_allclose(
        discretise(stats.expon(), 2), [-np.diff((1 + cuts) * np.exp(-cuts)) / masses, masses], rtol=1e-10
    )


@pytest.mark.parametrize(
    "law",
    [
        stats.uniform(1, 2),
        stats.lognorm(1, scale=1e-6),
        stats.weibull_min(0.6),
        stats.pareto(1.2),
        stats.poisson(2),
        stats.zipf(2.5),
    ],
)
def test_the_approximation_keeps_the_mean_and_converges(law):
    coarse, fine = qbd.approximate_coxian(law, 1, 3), qbd.approximate_coxian(law, 6, 8)
    assert_allclose([coarse.mean(), fine.mean()], law.mean(), rtol=1e-9)
    x = law.ppf([0.3, 0.6, 0.9]) + 0.5 * hasattr(law, "pmf")
    assert np.abs(fine.cdf(x) - law.cdf(x)).max() < np.abs(coarse.cdf(x) - law.cdf(x)).max() / 2


def test_coxian_approximation_of_samples_with_a_common_rate_and_of_invalid_input():
    assert qbd.approximate_coxian([0.1] * 3, 5, 20).var() == pytest.approx(0.01 / 20)
    fit = qbd.approximate_coxian([1 / 2, 5 / 6], 3, 2, common_rate=True)
    assert_allclose(fit.T.diagonal(), [-12] * 10)
    for law, message in (stats.pareto(1), "mean is inf"), (stats.norm(), "negative"), ([1, -1], "negative"):
        with pytest.raises(qbd.InvalidModelError, match=message):
            qbd.approximate_coxian(law)
