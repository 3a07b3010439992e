"""Zhou and Gans's Markov-modulated service, against state-by-state generators and the general solver."""

import numpy as np
import pytest
from enumerated import plain_pmf
from numpy.testing import assert_allclose

from qbdlib.papers.zhou_gans.extensions import data_processor
from qbdlib.papers.zhou_gans.theorem import Model, Stable, mean_by_cuts


@pytest.mark.parametrize("switches", [(0.6, 0.3), (0.9, 0.9), (0.75, 0.25), (0.5, 0), (1, 1)])
@pytest.mark.parametrize(("rate", "capacity"), [(5, None), (10, 7), (40, 30)])
def test_markov_modulated_service_matches_the_generator(switches, rate, capacity):
    model = Model(rate, 8, 50, *switches)
    expected, found = plain_pmf(model.queue(), capacity or 90), Stable(model, capacity)
    assert_allclose([found.level(n).sum() for n in range(len(expected))], expected, rtol=1e-8, atol=1e-13)
    assert found.mean == pytest.approx(np.arange(len(expected)) @ expected, rel=1e-9)
    if capacity is None:
        assert mean_by_cuts(model) == pytest.approx(found.mean, rel=1e-11)


@pytest.mark.parametrize("rate", [10, 1 / 0.055], ids=["distinct roots", "Jordan"])
def test_theorem_1(rate):
    model = Model(rate, 8, 50, 0.6, 0.3)
    R1, R2, K1, K2 = model.theorem_1()
    for R in R1, R2:
        assert_allclose(model.A @ R @ R + rate * np.eye(2), model.B @ R, rtol=1e-9)
    level = model.queue(9).solve().level
    assert_allclose((R1 @ R1 @ K1 + R2 @ R2 @ K2) @ level(0), level(2), rtol=1e-8)


def test_blocked_jobs_that_advance_the_modulating_chain():
    model = Model(10, 8, 50, 0.7, 0.3)  # independent types, so losses cannot matter
    assert_allclose(
        data_processor(10, [8, 50], model.switching, 4).levels.pmf(range(5)), plain_pmf(model.queue(), 4)
    )
    # Alternating, capacity 1: after a service at rate mu the type flips with probability (1 + mu) / (2 + mu).
    flips = np.array([2 / 3, 4 / 5])
    service = (1 / flips) @ [1, 1 / 3] / (1 / flips).sum()
    assert data_processor(1, [1, 3], [[0, 1], [1, 0]], 1).levels.pmf(1) == pytest.approx(
        service / (1 + service)
    )


@pytest.mark.parametrize(("rate", "rare_level"), [(4, 100), (60, 0)])
def test_rare_levels_of_a_large_finite_buffer_have_high_relative_accuracy(rate, rare_level):
    model = Model(rate, 8, 50, 0.6, 0.3)
    general = model.queue(100).solve().level(rare_level)
    assert 0 < general.sum() < 1e-25
    assert_allclose(Stable(model, 100).level(rare_level), general, rtol=1e-9)
