"""QBDs given by their blocks, against closed forms and a dense solution of the full generator."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qbd_blocks import balanced, random_blocks

import qbdlib as qbd
from qbdlib._solution import check_residual


def null_vector(Q):
    return np.linalg.solve(np.vstack([Q.T[:-1], np.ones(len(Q))]), np.eye(len(Q))[-1])


@pytest.mark.parametrize("sizes", [[1, 2, 5, 3], [3] * 23, [3]])
@pytest.mark.parametrize(("load", "more"), [(0.3, None), (2, 0), (0.7, 3), (0.7, 45), (1, 32), (1.6, 50)])
def test_any_boundary_against_the_whole_generator(sizes, load, more):
    rng = np.random.default_rng(1)
    repeating = balanced(rng.random((3, 3)) + 0.5, rng.random((3, 3)), load * (rng.random((3, 3)) + 0.5))
    every = sizes + [3] * (1 + (80 if more is None else more))
    rows = [
        balanced(
            rng.random((n, every[k - 1])) if k else None, rng.random((n, n)), rng.random((n, every[k + 1]))
        )
        for k, n in enumerate(sizes)
    ]
    last = balanced(rng.random((3, 3)), rng.random((3, 3)), None)
    edges = np.cumsum([0, *every])
    Q = np.zeros((edges[-1], edges[-1]))
    for k, row in enumerate([*rows, *[repeating] * (len(every) - len(sizes) - 1), last]):
        for j, block in enumerate(row, k - 1):
            if block is not None:
                Q[edges[k] : edges[k + 1], edges[j] : edges[j + 1]] = block
    expected = np.split(null_vector(Q), edges[1:-1])
    finite = {} if more is None else {"last_level": len(every) - 1, "last": last[:2]}
    solution = pickle.loads(pickle.dumps(qbd.QBD(*repeating, boundary=rows, **finite))).solve()
    k, pmf = np.arange(len(every)), np.array([x.sum() for x in expected])
    close = {"rtol": 1e-9, "atol": 1e-13}
    assert_allclose(np.concatenate([solution.level(i) for i in k]), np.concatenate(expected), **close)
    assert_allclose(solution.levels.pmf(k), pmf, **close)
    assert_allclose(solution.levels.cdf(k), pmf.cumsum(), **close)
    assert_allclose(solution.levels.sf(k), 1 - pmf.cumsum(), **close)
    assert_allclose([solution.levels.moment(p) for p in (1, 3)], [k @ pmf, k**3 @ pmf], rtol=1e-8)
    assert solution.levels.var() == pytest.approx((k - k @ pmf) ** 2 @ pmf, rel=1e-8)
    assert solution.levels.ppf(0.9) == np.searchsorted(pmf.cumsum(), 0.9)
    assert solution.residual < 1e-14


def test_a_billion_levels():
    n = 10**9
    flat = qbd.QBD(*random_blocks(3, 1), last_level=n).solve().levels
    assert_allclose(
        [flat.mean(), flat.var(), flat.pmf(12345)], [n / 2, n * (n + 2) / 12, 1 / (n + 1)], rtol=1e-6
    )
    full = qbd.QBD(*random_blocks(3, 2), last_level=n).solve().levels
    assert_allclose([full.pmf(n), full.cdf(n - 600), full.var()], [0.5, 0.5**600, 2], rtol=1e-11)
    assert full.mean() == pytest.approx(n - 1, abs=1e-5)
    assert full.pmf(5) == 0


def test_phases_that_mix_only_at_the_boundary():
    down, up = np.diag([2.0, 4.0]), np.eye(2)
    boundary = [(None, -np.eye(2), np.full((2, 2), 0.5))]
    solution = qbd.QBD(down, -down - up, up, boundary).solve()
    assert solution.levels.pmf(0) == pytest.approx(1 / (1 + 0.5 + 0.5 / 3), rel=1e-13)
    assert solution.decay_rate == pytest.approx(0.5)
    assert_allclose(solution.R, np.diag([0.5, 0.25]), rtol=1e-14)
    for slow in 1.0, 0.5:
        with pytest.raises(qbd.UnstableQueueError):
            qbd.QBD(np.diag([slow, 4]), -np.diag([slow, 4]) - up, up, boundary).solve()


def test_a_large_residual_warns_or_raises():
    with pytest.warns(qbd.AccuracyWarning):
        check_residual(1e-8)
    with pytest.raises(qbd.ConvergenceError):
        check_residual(np.nan)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qbd.rate_matrix([[2]], [[-3]], [[1.3]]), r"row 0 of down \+ local \+ up sums to 0.3, not 0"),
        (lambda: qbd.g_matrix([[2]], [[-1]], [[-1]]), "up is -1"),
        (lambda: qbd.g_matrix(2, -3, 1, method="fast"), "method must be"),
        (lambda: qbd.QBD(1, -2, 1).solve(), "unstable: its load is 1,"),
        (lambda: qbd.QBD(2, -3, 1, [(None, -1, 2)]), r"local\[0\] \+ up\[0\] sums to 1"),
        (lambda: qbd.QBD(2, -3, 1, [(-1, 1)]), r"boundary\[0\] must be the 3 blocks"),
        (lambda: qbd.QBD(2, -3, 1, last=(2, -2)), "needs last_level"),
    ],
)
def test_invalid_chains_raise_errors_that_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()
