"""MAPs with given moments and a given lag-1 autocorrelation."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbdlib as qbd


def measured(process):
    """Three moments and the correlation, by the textbook formulas."""
    times = np.linalg.inv(-process.D0)
    start = process.stationary @ process.D1 / process.rate
    rows = [start @ times, 2 * start @ times @ times, 6 * start @ times @ times @ times]
    moments = [row.sum() for row in rows]
    joint = (rows[0] @ times @ process.D1 @ times).sum()
    return moments, (joint - moments[0] ** 2) / (moments[1] - moments[0] ** 2)


@pytest.mark.parametrize("scv", [0.1, 0.6, 1, 4, 100])
@pytest.mark.parametrize("share", [-0.6, -0.1, -1e-17, 0, 1e-11, 1e-6, 0.3, 0.9])
@pytest.mark.parametrize("heavy", [None, 1, 30])
def test_a_fitted_map_matches_the_moments_and_autocorrelation(scv, share, heavy):
    mean = 1e-3
    moments = [mean, (1 + scv) * mean**2]
    if heavy:
        moments.append(heavy * (1 + scv) * (1 + 2 * scv) * mean**3)  # a gamma's, or more
    correlation = share * min(1, 1 / scv) if share < 0 else share
    process = qbd.fit_moments(moments, autocorrelation=correlation)
    found, found_correlation = measured(process)
    assert isinstance(process, qbd.MAP)
    assert_allclose(found[: len(moments)], moments, rtol=1e-9)
    assert_allclose(found_correlation, correlation, atol=1e-9)


def test_fitted_maps_have_few_phases():
    assert qbd.fit_moments([1, 5], autocorrelation=0.37).phases == 2  # two phases reach (1 - 1 / scv) / 2
    assert qbd.fit_moments([1, 5, 60], autocorrelation=0.2).phases == 2
    assert qbd.fit_moments([1, 5], autocorrelation=0.4).phases == 3
    assert qbd.fit_moments([2], autocorrelation=0).phases == 1
    assert_allclose(measured(qbd.fit_moments([2], autocorrelation=0.1))[0][:2], [2, 8])


@pytest.mark.parametrize("correlation", [-0.3, 1, 0.99999])
def test_an_infeasible_autocorrelation_is_rejected_with_the_feasible_range(correlation):
    with pytest.raises(qbd.InvalidModelError, match=r"below -0\.25") as caught:
        qbd.fit_moments([1, 5], autocorrelation=correlation)
    low, high = map(float, re.search(r"from (\S+) to (\S+)\. ", str(caught.value)).groups())
    assert -0.25 < low < -0.24
    assert 0.99 < high < 1
