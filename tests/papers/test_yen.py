"""Yen's MAP/M/c algorithms, against the general solver and the published values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qbdlib as qbd
from qbdlib.papers import yen
from qbdlib.papers.yen import methods
from qbdlib.papers.yen.departures import Lumped
from qbdlib.papers.yen.model import bound

OTHER = qbd.MAP([[-5, 1, 0], [0, -3, 1], [2, 0, -4]], [[1, 3, 0], [0, 1, 1], [0, 2, 0]])


def levels(model):
    return np.array(list(map(model.solve().level, range(model.servers + 1))))


@pytest.mark.parametrize(
    "method", [methods.matrix_geometric, methods.ramaswami, methods.block_lu, methods.lu_as_published]
)
@pytest.mark.parametrize("servers", [1, 4])
def test_each_method_solves_any_map(method, servers):
    model = qbd.Queue(OTHER, qbd.exponential(4 / servers), servers)
    assert_allclose(method(model), levels(model), rtol=1e-10)


def test_the_published_lu_is_unstable_and_the_block_lu_is_not():
    model = yen.queue(0.9, 80, 0.35)
    assert np.abs(methods.lu_as_published(model) - levels(model)).max() > 1e-7
    assert_allclose(methods.block_lu(model), levels(model), rtol=1e-11)


def test_ramaswami_with_both_errors_gives_the_published_value():
    assert methods.ramaswami_with_slip(yen.queue(0.75, 20, 0.8)).sum() == pytest.approx(0.6570, abs=1e-4)


def test_neither_error_alone_gives_the_published_value():
    model = yen.queue(0.75, 20, 0.8)
    assert methods.ramaswami_with_slip(model, wrong_level=False).sum() == pytest.approx(0.6711, abs=1e-4)
    assert_allclose(methods.ramaswami_with_slip(model, wrong_order=False), levels(model), atol=1e-12)


def test_the_load_is_one_at_the_stability_bound():
    rates = 7, 3, 11, 2
    assert yen.queue(bound(3, 1.5, rates), 3, 1.5, rates).load == pytest.approx(1, rel=1e-13)


def test_lumping_is_exact_only_for_the_marginal_interdeparture_time():
    model = qbd.Queue(OTHER, qbd.exponential(2), 2)
    assert Lumped(model).gap.moment(3) == pytest.approx(model.solve().departures.moment(3), rel=1e-12)
    assert Lumped(yen.queue(0.4, 2, 10)).correlation(200) == pytest.approx(0.0203, abs=1e-4)
