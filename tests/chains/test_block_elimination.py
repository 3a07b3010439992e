"""The banded solver against state elimination: it gives full relative accuracy or returns None."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qbdlib.chains.block_elimination import banded_stationary
from qbdlib.numerics.extended_range import stationary_weights


def random_levels(seed, spread, rise):
    rng = np.random.default_rng(seed)
    down, local, up = 10 ** rng.uniform(-spread, 0, (3, 30, 3, 3))
    return down[1:], local * (1 - np.eye(3)), rise * up[1:]


def by_state_elimination(down, local, up):
    weights = np.array(
        [level.scaled_floats(0) for level in stationary_weights(list(down), list(local), list(up))]
    )
    return weights / weights.max()


@pytest.mark.parametrize("seed", range(4))
def test_a_chain_that_drifts_upwards_is_solved(seed):
    levels = random_levels(seed, spread=1, rise=3)
    assert_allclose(banded_stationary(*levels), by_state_elimination(*levels), rtol=1e-13)


def test_a_chain_in_which_subtraction_would_lose_digits_is_declined():
    assert banded_stationary(*random_levels(0, spread=1, rise=0.3)) is None
    down, local, up = random_levels(0, spread=1, rise=3)
    all_but_apart = np.where(np.eye(3), 1, 1e-9)
    assert banded_stationary(down * all_but_apart, local * all_but_apart, up * all_but_apart) is None
