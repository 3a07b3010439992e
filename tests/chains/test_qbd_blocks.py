"""The blocks, states and truncated generator that every QBD exposes, against explicit values."""

import inspect
import math
import pickle
from types import SimpleNamespace

import locations
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rule_models import birth_death
from scipy import stats

import qbdlib as qbd
from qbdlib.chains.representations.level_by_level import ModelRepresentation
from qbdlib.errors import InvalidModelError, ModelTooLargeError, UnstableQueueError

DOWN, LOCAL, UP = np.diag([2.0, 3.0]), np.array([[-4.0, 1], [2, -6]]), np.eye(2)
BOUNDARY = [(None, [[-1]], [[0.5, 0.5]]), ([[2], [3]], LOCAL, UP)]


def test_blocks_come_back_as_given():
    chain = qbd.QBD(DOWN, LOCAL, UP, BOUNDARY)
    assert (chain.repeats_from, chain.last_level, chain.phases(0), chain.phases(10**9)) == (2, None, 1, 2)
    assert chain.states(3) == [(3, 0), (3, 1)]
    assert chain.blocks(0).down is None
    for k, row in [*enumerate(BOUNDARY), (2, (DOWN, LOCAL, UP)), (10**9, (DOWN, LOCAL, UP))]:
        for block, given in zip(chain.blocks(k), row, strict=True):
            assert np.array_equal(block, given)
    assert_allclose([chain.down, chain.local, chain.up], [DOWN, LOCAL, UP])
    with pytest.raises(ValueError, match="read-only"):
        chain.up[0, 0] = 5
    with pytest.raises(AttributeError, match="immutable"):
        chain.up = UP


def test_generator_and_blocks_of_a_finite_chain():
    chain = qbd.QBD(2, -3, 1, last_level=2, last=(5, -5))
    assert_allclose(chain.generator(10**12), [[-1, 1, 0], [2, -3, 1], [0, 5, -5]])
    assert chain.blocks(2).up is None
    with pytest.raises(InvalidModelError, match="no level 3; its last is 2"):
        chain.blocks(3)
    short = qbd.QBD(2, -3, 1, last_level=1)
    assert (short.repeats_from, short.local.item()) == (None, -3)
    assert short.solve().expect(lambda state: state[0]) == pytest.approx(1 / 3)


def test_discrete_time():
    chain = qbd.QBD(0.5, 0.3, 0.2)
    assert_allclose(chain.local, [[0.3]])
    assert_allclose(chain.generator(2), [[0.8, 0.2], [0.5, 0.3]])
    assert chain.solve().expect(lambda state: state[0]) == pytest.approx(2 / 3, rel=1e-12)


def test_a_truncated_generator_too_large_for_memory_is_rejected():
    for chain in qbd.QBD(2, -3, 1), qbd.QBD.from_rules((0,), birth_death(1, lambda n: n)):
        with pytest.raises(ModelTooLargeError, match="ask for fewer"):
            chain.generator(10**9)


def test_a_level_dependent_chain_has_no_repeating_blocks():
    chain = qbd.QBD.from_rules((0,), birth_death(1, lambda n: n))
    assert (chain.repeats_from, hasattr(chain, "down")) == (None, False)
    assert "blocks" in dict(inspect.getmembers(chain))
    assert "level-dependent" in repr(chain)
    assert_allclose(chain.blocks(5000), [[[5000]], [[-5001]], [[1]]])
    with pytest.raises(InvalidModelError, match=r"blocks\(k\)"):
        chain.local  # noqa: B018
    with pytest.raises(ModelTooLargeError, match="too far"):
        chain.blocks(10**9)


@pytest.mark.parametrize(("down", "up", "mean"), [(2, 1, 1), (1, 2, 10**9 - 1)])
def test_expect_with_a_billion_levels(down, up, mean):
    solution = qbd.QBD(down, -3, up, last_level=10**9).solve()
    assert solution.expect(lambda state: state[0] - mean + 1) == pytest.approx(1, rel=1e-12)
    assert solution.probability((mean, 0)) == pytest.approx(0.25, rel=1e-12)
    assert solution.probability((10**9 + 1, 0)) == solution.probability((mean, 1)) == 0


def test_chains_pickled_by_an_earlier_release():
    stored = pickle.loads((locations.STORED / "format-1" / "pickles.pkl").read_bytes())
    for name, last_level in ("QBD", None), ("finite QBD", 30):
        chain = stored["models"][name]
        assert (chain.repeats_from, chain.last_level, chain.states(4)) == (1, last_level, [(4, 0)])
        assert_allclose(chain.generator(2) / chain.up, [[-1, 1], [2, -3]])
        assert chain.solve().probability((1, 0)) == pytest.approx(0.25)


def by_formula(birth, death, last_level=None, repeats_from=None):
    def row(k):
        rates = {k - 1: death(k), k: 0, k + 1: birth}
        top = math.inf if last_level is None else last_level
        return {j: np.array([[float(rate)]]) for j, rate in rates.items() if 0 <= j <= top}

    shape = {"last_level": last_level, "repeats_from": None if last_level == 1 else repeats_from}
    model = SimpleNamespace(
        discrete=False, phases=lambda k: 1, states=lambda k: [(k, "only")], row=row, **shape
    )
    return qbd.QBD.from_source(ModelRepresentation(model))


def test_a_level_dependent_formula():
    chain = by_formula(300, lambda k: k)
    solution = chain.solve()
    assert chain.blocks(10**9).local.item() == -(10**9 + 300)
    assert solution.levels.ppf(1) == math.inf
    for k in 300, 1000:
        assert solution.probability((k, "only")) == pytest.approx(stats.poisson.pmf(k, 300), rel=1e-11, abs=0)


@pytest.mark.parametrize("last_level", [None, 1, 2, 40])
@pytest.mark.parametrize("repeats_from", [None, 1])
def test_finite_and_repeating_formulas(last_level, repeats_from):
    solution = by_formula(1, lambda k: 2, last_level=last_level, repeats_from=repeats_from).solve()
    weights = 0.5 ** np.arange((last_level or 200) + 1)
    mean = np.average(np.arange(len(weights)), weights=weights)
    assert solution.expect(lambda state: state[0]) == pytest.approx(mean, rel=1e-12)


def test_an_unstable_formula():
    with pytest.raises(UnstableQueueError, match="'only'"):
        by_formula(3, lambda k: 2, repeats_from=1).solve()
