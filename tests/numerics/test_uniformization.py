"""Poisson weights and the uniformization sums, against mpmath and SciPy's matrix exponential."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from qbdlib.numerics.poisson_weights import poisson_mean_exceeding, poisson_range, poisson_weights
from qbdlib.numerics.uniformization import (
    jump_probabilities,
    occupation_weights,
    paterson_stockmeyer,
    poisson_average,
    uniformization_sum,
)

Q = np.array([[-3.0, 2, 1], [0.5, -0.5, 0], [1, 3, -4]])
RATE = 4.0
P = np.eye(3) + Q / RATE


@pytest.mark.parametrize("means", [[1e-20], [0.3, 40], [499.0], [1e-3, 700], [5000, 5200], [1e7]])
def test_poisson_weights_keep_their_relative_accuracy_down_to_underflow(means):
    counts = poisson_range(np.array(means))
    weights = poisson_weights(np.array(means), counts)
    for column, mean in zip(weights.T, means, strict=True):
        with mpmath.workdps(40):
            sampled = counts[:: len(counts) // 50]
            exact = [mpmath.exp(-mean) * mpmath.mpf(mean) ** n / mpmath.factorial(n) for n in sampled]
        assert_allclose(column[:: len(counts) // 50], np.array(exact, float), rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize("tail", [1e-18, 1e-36, 1e-280])
@pytest.mark.parametrize("mean", [1e-3, 1.0, 30.0, 1e4])
def test_poisson_truncation_bounds_omit_less_than_the_tolerance(mean, tail):
    counts = poisson_range(np.array([mean]), tail)
    assert stats.poisson.sf(counts.stop - 1, mean) < tail
    assert stats.poisson.cdf(counts.start - 1, mean) < tail
    assert stats.poisson.cdf(int(mean) - 1, poisson_mean_exceeding(int(mean), tail)) < tail


@pytest.mark.parametrize("t", [0.0, 0.7, 200.0])
def test_each_form_of_the_sum_is_the_matrix_exponential(t):
    exact, probabilities = linalg.expm(Q * t), jump_probabilities(np.array([RATE * t]))[:, 0]
    assert_allclose(uniformization_sum(P.dot, np.eye(3), probabilities), exact, rtol=1e-11)
    assert_allclose(paterson_stockmeyer(P, probabilities), exact, rtol=1e-11)
    first_rows = np.array([np.linalg.matrix_power(P, n)[0] for n in range(900)])
    assert_allclose(poisson_average(first_rows, np.array([RATE * t, 1e6]))[0], exact[0], rtol=1e-11)


def test_occupation_weights_are_poisson_tails_over_the_rate():
    times = np.array([0.2, 5.0])
    weights = occupation_weights(jump_probabilities(RATE * times), times)
    assert_allclose(
        weights, stats.poisson.sf(np.arange(len(weights))[:, None], RATE * times) / RATE, atol=1e-14
    )
