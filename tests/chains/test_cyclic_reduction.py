"""R and G, by cyclic reduction and by successive substitution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qbd_blocks import random_blocks

import qbdlib as qbd
from qbdlib.chains.cyclic_reduction import as_repeating


@pytest.mark.parametrize("load", [1e-8, 0.5, 1 - 1e-8, 1, 1.5])
@pytest.mark.parametrize("m", [1, 5, 40])
def test_r_and_g_are_the_minimal_solutions_within_eight_iterations(m, load):
    down, local, up = random_blocks(m, load)
    R, G = qbd.rate_matrix(down, local, up), qbd.g_matrix(down, local, up)
    assert np.abs(up + R @ local + R @ R @ down).sum(axis=1).max() < 1e-14 * load
    assert np.abs(down + local @ G + up @ G @ G).sum(axis=1).max() < 1e-14
    assert_allclose(R.sum(axis=1), min(load, 1), rtol=1e-13)
    assert_allclose(G.sum(axis=1), min(1 / load, 1), rtol=1e-13)
    blocks, _ = as_repeating(down, local, up)
    assert blocks.R.min() > 0
    assert blocks.steps <= 8


@pytest.mark.parametrize("function", [qbd.rate_matrix, qbd.g_matrix])
def test_methods_and_time_scales_agree(function):
    down, local, up = random_blocks(4, 0.8)
    expected = function(down, local, up, method="substitution")
    assert_allclose(function(down * 1e9, local * 1e9, up * 1e9), expected, rtol=1e-13)
    assert_allclose(function(down / 4, np.eye(4) + local / 4, up / 4), expected, rtol=1e-13)
    assert 1e-5 < np.abs(function(down, local, up, "substitution", 1e-4) - expected).max() < 1e-2


def test_successive_substitution_raises_when_it_does_not_converge():
    with pytest.raises(qbd.ConvergenceError, match="cyclic"):
        qbd.rate_matrix([[1]], [[-2]], [[1]], method="substitution")
