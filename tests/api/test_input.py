"""Unambiguous input is accepted in any form; ambiguous input is rejected with advice on the fix."""

import datetime
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qbdlib as qbd

M, DUST = qbd.exponential, 1 - 0.9 - 0.1
QUEUE = qbd.Queue(qbd.poisson(1), M(2))
SPANS = [
    np.timedelta64(500, "ms"),
    np.timedelta64(500, "ns"),
    np.datetime64("2020-01-01"),
    pd.Timedelta("500ms"),
    datetime.timedelta(seconds=1),
    [0.5, np.timedelta64(500, "ms")],
    pd.to_timedelta(pd.Series([1, 2]), "s"),
]


@pytest.mark.parametrize("span", SPANS, ids=lambda span: type(span).__name__)
def test_a_time_span_is_never_taken_for_a_number(span):
    solution, run = QUEUE.solve(), QUEUE.simulate(1000)
    readers = [
        solution.waiting_time.sf,
        solution.number_in_system.pmf,
        M(1).pdf,
        M(1).ppf,
        run.waiting_time.sf,
    ]
    readers += [lambda x: qbd.fit_ph(x, 1), lambda x: qbd.replay(x, x, 1)]
    if np.ndim(span) == 0:
        readers += [M, lambda x: qbd.min_servers(qbd.poisson(1), M(1), wait=x, probability=0.8)]
    for read in readers:
        with pytest.raises(qbd.InvalidModelError, match=r"time spans; for seconds, take spans / np"):
            read(span)


def test_masked_observations_are_left_out():
    sample = np.ma.masked_greater([1, 2, 3, 9999.0], 100)
    fits = (
        qbd.fit_ph(sample, 1),
        qbd.fit_ph(sample, 2),
        qbd.fit_map(sample, 1),
        qbd.approximate_coxian(sample),
    )
    assert_allclose([fit.mean() for fit in fits], 2)
    for read in M(1).sf, qbd.DPH(1, 0.5).pmf:
        assert read(sample).tolist() == [*read([1, 2, 3]), None]


@pytest.mark.parametrize(
    "read",
    [
        lambda x: qbd.replay([0, 1], x, 1),
        lambda x: qbd.coxian(x, [0.5]),
        lambda x: qbd.PH([1, 0], [-x, -x[::-1]]),
    ],
)
def test_a_masked_entry_that_cannot_be_omitted_is_rejected(read):
    with pytest.raises(qbd.InvalidModelError, match="masked entries"):
        read(np.ma.array([1.0, 2.0], mask=[False, True]))


@pytest.mark.parametrize(
    "two", [np.array(2.0), np.array(2), np.array([2.0]), np.float32(2), Fraction(2), Decimal(2)]
)
def test_scalars_of_any_numeric_type_are_accepted(two):
    solution = qbd.Queue(qbd.poisson(two), M(two), two, two).solve()
    assert solution.loss_probability == pytest.approx(0.2)
    assert qbd.erlang(two, two).moment(two) == pytest.approx(1.5)


def test_an_entry_that_rounding_made_negative_is_zero():
    assert DUST < 0
    means = [
        qbd.PH([1, DUST], [[-1, DUST], [0, -5]]),
        qbd.DPH([1], [[DUST]]),
        qbd.MAP([[-1, DUST], [1, -2]], [[1, DUST], [DUST, 1]]),
        qbd.DMAP(DUST, 1),
        qbd.mmpp([[-1, 1, DUST], [1, -1, 0], [1, 0, -1]], [2, DUST, 1]),
        qbd.coxian([1, 5], [DUST]),
        qbd.coxian([2, 2], [1 - 8 * DUST]),
        qbd.hyperexponential([1, DUST], [1, 5]),
        qbd.QBD(2 / 3, DUST, 1 / 3, [(None, 2 / 3, 1 / 3), (2 / 3, DUST, 1 / 3)]).solve().levels,
    ]
    assert_allclose([model.mean() for model in means], 1, rtol=1e-14)
    assert_allclose(qbd.gm1_rate_matrix([0.1, DUST, 0.9, DUST]), 1 / 9)
    assert M(1).ppf(DUST) == 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qbd.PH([1, 0], [[-1, -1e-12], [0, -1]]), "column 1 of T is -1e-12"),
        (lambda: qbd.mmpp([[1e-20, -1e-20], [1, -1]], [1, 2]), "column 1 of Q is -1e-20"),
        (lambda: M(10**400), "too large"),
        (lambda: M(np.array([1.0, 2.0])), "rate must be"),
        (lambda: M(1).sf(np.array([1 + 1j])), "real numbers"),
        (lambda: qbd.approximate_coxian(stats.gamma), "freeze"),
        (lambda: qbd.approximate_coxian(stats.poisson), "freeze"),
        (lambda: qbd.approximate_coxian(stats.gamma([1, 2])), "one value for each"),
    ],
)
def test_invalid_input_beyond_rounding_error_is_rejected(make, message):
    with pytest.raises(qbd.InvalidModelError, match=message):
        make()
