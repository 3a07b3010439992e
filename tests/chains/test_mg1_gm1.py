"""R and G of GI/M/1-type and M/G/1-type chains with many blocks, against roots and cyclic reduction."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from slow_methods import forbid

import qbdlib as qbd
from qbdlib.chains import mg1_gm1


def heavy_tail(mean):
    jumps = np.arange(1, 1000)
    chances = jumps**-2.5 * (mean / np.sum(jumps**-1.5))
    return np.append(1 - chances.sum(), chances)


@pytest.mark.parametrize("mean", [0.5, 0.95, 1.0001, 1.05, 1.6])
@pytest.mark.parametrize("chances", [heavy_tail, lambda mean: stats.poisson(mean).pmf(np.arange(3000))])
def test_thousands_of_blocks(monkeypatch, chances, mean):
    """With one phase, R and G are both the least root of z = sum a_k z^k."""
    a = chances(mean)
    beyond = np.cumsum(a[::-1])[::-1][1:]  # the same equation, divided by 1 - z
    root = optimize.brentq(lambda z: np.polyval(beyond[::-1], z) - 1, 0, 1, xtol=1e-15) if mean > 1 else 1
    grouped = mg1_gm1._grouped
    monkeypatch.setattr(
        mg1_gm1, "_grouped", lambda A, x: grouped(A, x) if len(A) < 200 else pytest.fail("slow")
    )
    assert_allclose([qbd.gm1_rate_matrix(a), qbd.mg1_g_matrix(a)], root, rtol=1e-12)


@pytest.mark.parametrize("mean", [0.7, 1.02, 1.5])
def test_many_blocks_of_several_phases_against_cyclic_reduction(monkeypatch, mean):
    chances = heavy_tail(mean)[:120]
    blocks = (
        np.random.default_rng(0).dirichlet([0.3, 1, 3], (120, 3)) * (chances / chances.sum())[:, None, None]
    )
    with monkeypatch.context() as patch:
        forbid(patch, mg1_gm1, "_grouped")
        found = qbd.gm1_rate_matrix(blocks), qbd.mg1_g_matrix(blocks)
    monkeypatch.setattr(mg1_gm1, "_MAX_GROUPED_STATES", np.inf)
    assert_allclose(found, [qbd.gm1_rate_matrix(blocks), qbd.mg1_g_matrix(blocks)], rtol=1e-11)
