"""GI/D/∞, whose number in the system is the count of a stationary renewal process, alone and in a tandem."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import qbdlib as qbd

D, E, inf = qbd.deterministic, qbd.exponential, math.inf


def present(interarrival, delay):
    return qbd.Queue(interarrival, D(delay), inf).solve().number_in_system


@pytest.mark.parametrize(("shape", "delay"), [(2.5, 10), (1 / 9, 0.4), (7.5, 300)])
def test_gamma_interarrival_times(shape, delay):
    """E (N - k)^+ = E (t - S_k)^+ / mean, and S_k has a gamma distribution."""
    shapes = shape * np.arange(1, 400)
    shortfalls = delay * stats.gamma.cdf(delay, shapes) - shapes * stats.gamma.cdf(delay, shapes + 1)
    tails = -np.diff(np.append(delay, shortfalls)) / shape
    assert_allclose(present(stats.gamma(shape), delay).sf(np.arange(len(tails))), tails, atol=1e-9)


def test_geometric_interarrival_times_give_a_binomial_count():
    assert_allclose(
        present(stats.geom(0.3), 8).pmf(range(10)), stats.binom.pmf(range(10), 8, 0.3), atol=1e-13
    )


@pytest.mark.parametrize(
    ("step", "delay", "mean", "var"), [(0.1, 0.3, 3, 0), (0.001, 100.00025, 100_000.25, 3 / 16)]
)
def test_constant_interarrival_times(step, delay, mean, var):
    count = present(D(step), delay)
    assert_allclose(count.stats(), [mean, var], atol=1e-9)
    assert count.ppf(1) == math.ceil(mean)


@pytest.mark.parametrize(
    ("arrivals", "transform"),
    [(D(2), lambda s: math.exp(-2 * s)), (stats.uniform(0, 4), lambda s: -math.expm1(-4 * s) / (4 * s))],
)
def test_a_constant_delay_keeps_a_tandem_exact(arrivals, transform):
    """The second station is GI/M/1."""
    root = optimize.brentq(lambda z: transform(1 - z) - z, 0, 0.9, xtol=1e-15)
    solution = qbd.Tandem(arrivals, [D(1), E(1)], [inf, 1]).solve("exact")
    assert solution.exact
    assert solution.stations[1].waiting_time.mean() == pytest.approx(root / (1 - root), rel=1e-10)
    assert solution.mean_sojourn_time == pytest.approx(1 + 1 / (1 - root), rel=1e-10)


def test_the_waiting_time_after_a_constant_delay_of_deterministic_arrivals():
    second = qbd.Tandem(D(2), [D(1), E(1)], [inf, 1]).solve().stations[1]
    assert second.waiting_time.mean() == pytest.approx(0.255000974916, rel=1e-11)


def test_a_count_that_no_lattice_resolves_is_an_error():
    with pytest.raises(qbd.ConvergenceError, match=r"too fine.*simulate"):
        present(stats.uniform(1, 0.001), 50.02)
