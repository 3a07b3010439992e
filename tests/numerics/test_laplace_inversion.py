"""The Fourier-series method, on transforms whose inverses are known."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

from qbdlib.numerics.laplace_inversion import DENSITY, TAIL
from qbdlib.numerics.light_tail_inversion import LightTailInversion


def values(result):
    return result.values * np.exp(result.log_scale)


def only_right_of(abscissa, s, transforms):
    return np.where(s.real > abscissa, transforms, np.nan)


def test_inversion_of_a_gamma_lst_far_into_the_tail():
    def transform(s):
        lst = (1 + s) ** -2.5
        return only_right_of(-1, s, np.array([np.where(s == 0, 2.5, (1 - lst) / s), lst]))

    inversion, t = LightTailInversion(transform, 2.5, False), np.array([0.1, 3.0, 40.0, 200.0])
    assert_allclose(values(inversion.invert(TAIL, t)), stats.gamma.sf(t, 2.5), rtol=1e-8)
    assert_allclose(values(inversion.invert(DENSITY, t)), stats.gamma.pdf(t, 2.5), rtol=1e-8)


def test_inversion_of_a_geometric_generating_function_by_complete_and_filtered_series():
    ratio = 0.99

    def transform(s):
        series = 1 / (1 - ratio * np.exp(-s))
        return only_right_of(np.log(ratio), s, np.array([ratio * series, (1 - ratio) * series]))

    inversion, n = LightTailInversion(transform, 100, True), np.array([1.0, 7, 100, 5000])
    assert_allclose(values(inversion.invert(TAIL, n)), ratio ** (n + 1), rtol=1e-9)
    assert_allclose(values(inversion.invert(DENSITY, n)), (1 - ratio) * ratio**n, rtol=1e-9)
