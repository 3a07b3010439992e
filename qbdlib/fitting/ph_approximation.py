"""A phase-type approximation of a general distribution, by penalized maximum likelihood.

The objective is the expected log-likelihood, which `fit_ph` would maximize for an infinite sample. A
likelihood gives little weight to the tail, on which waiting times depend, so two terms are added. One is the
expected log-likelihood of the stationary residual time (the equilibrium distribution). The other is a
quadratic penalty on the errors in the first two moments.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib.distributions.piecewise_polynomial import reverse_cumsum
from qbdlib.fitting.likelihood import MatrixExponentials, maximize_lbfgs
from qbdlib.fitting.ph_likelihood import (
    LikelihoodValue,
    log_likelihood,
    multistart_maximize,
    parametrized_objective,
    unpack_parameters,
)
from qbdlib.processes import PH, erlang
from qbdlib.processes.general.distribution import GeneralDistribution

# The target distribution is truncated where its survival function falls to this.
_UNFITTED_TAIL_MASS = 1e-10
# Relative to the median. Shorter times are raised to this, or an atom at 0 would dominate the likelihood.
_MIN_FRACTION_OF_MEDIAN = 1e-3
# The largest relative width of a bin of pooled times.
_MAX_POOLING_WIDTH = 0.15
# The number of quantiles from which the initial guesses are made.
_QUANTILE_COUNT = 1000
# The weight of the penalty on the moments, during the search and in the final optimization.
_SEARCH_PENALTY, _FINAL_PENALTY = 1e2, 1e6


class _DiscretizedTarget(NamedTuple):
    """Increasing points x, the masses there of the time and of its residual, and up to two finite moments."""

    x: Array
    probabilities: Array
    residual_probabilities: Array
    moments: list[float]


def _discretize(distribution: GeneralDistribution, unit: float) -> _DiscretizedTarget:
    """The distribution pooled into geometrically growing bins, with time in multiples of `unit`."""
    median = max(distribution.rough_median, _MIN_FRACTION_OF_MEDIAN * unit)
    shortest = _MIN_FRACTION_OF_MEDIAN * median
    longest = min(distribution.isf(_UNFITTED_TAIL_MASS), median / _UNFITTED_TAIL_MASS)
    width = min(_MAX_POOLING_WIDTH, math.sqrt(distribution.scv) / 5)
    edges = np.append(np.exp(np.arange(math.log(shortest), math.log(longest), width)), longest)
    nodes, weights = distribution.quadrature_rule(np.append(-1, edges))
    bins = np.searchsorted(edges[1:-1], nodes)
    probabilities = np.bincount(bins, weights, len(edges) - 1)
    sums = np.bincount(bins, weights * np.maximum(nodes, shortest), len(edges) - 1)
    middles = (edges[:-1] + edges[1:]) / 2
    x = np.divide(sums, probabilities, out=middles.copy(), where=probabilities > _UNFITTED_TAIL_MASS**2)
    residual = distribution.sf(middles) * np.diff(edges) / distribution.mean()
    moments = [moment for moment in (distribution.mean() / unit, 1 + distribution.scv) if moment < math.inf]
    return _DiscretizedTarget(x / unit, probabilities.astype(np.float64), residual, moments)


def _moments_and_gradients(alpha: Array, rates: Array) -> list[tuple[float, Array, Array]]:
    """The first two moments, each with its gradients in alpha and in the logarithms of the rates."""
    holding_times = 1 / rates
    means = reverse_cumsum(holding_times)[:-1]
    squares = means**2 + reverse_cumsum(holding_times**2)[:-1]
    first = float(alpha @ means), means, -holding_times * np.cumsum(alpha)
    grad_holding = 2 * (np.cumsum(alpha * means) + holding_times * np.cumsum(alpha))
    second = float(alpha @ squares), squares, -holding_times * grad_holding
    return [first, second]


def _penalized_log_likelihood(
    target: _DiscretizedTarget, penalty: float, exponentials: MatrixExponentials, alpha: Array, rates: Array
) -> LikelihoodValue:
    """The objective that the module's docstring describes, and its gradients."""
    value, grad_values, grad_alpha, grad_rates = log_likelihood(
        target.x, target.probabilities, exponentials, alpha, rates
    )
    survival = exponentials.values.sum(axis=2)
    tails, moments = survival @ alpha, _moments_and_gradients(alpha, rates)
    mean, d_alpha, d_rates = moments[0]
    weight = target.residual_probabilities.sum() / mean  # the residual time has density tail / mean
    value += target.residual_probabilities @ (np.log(tails / mean) - exponentials.decay * target.x)
    grad_values += np.outer(target.residual_probabilities / tails, alpha)[:, :, None]
    grad_alpha += (target.residual_probabilities / tails) @ survival - weight * d_alpha
    grad_rates -= weight * d_rates
    for (moment, d_alpha, d_rates), wanted in zip(moments, target.moments, strict=False):
        error = np.log(moment / wanted)
        value -= penalty * error**2 / 2
        grad_alpha -= penalty * error * d_alpha / moment
        grad_rates -= penalty * error * d_rates / moment
    return LikelihoodValue(value, grad_values, grad_alpha, grad_rates)


def fit_general(distribution: GeneralDistribution, phases: int) -> PH:
    """An acyclic PH of the given order that approximates `distribution`.

    It has the same mean, if that is finite. It has the same variance too, if the order allows.
    """
    has_mean = distribution.mean() < math.inf
    unit = distribution.mean() if has_mean else distribution.rough_median / math.log(2)
    if phases == 1 or distribution.scv * phases <= 1 + 1e-9:
        return erlang(phases, phases / unit)
    x, masses, *_ = target = _discretize(distribution, unit)
    levels = (np.arange(_QUANTILE_COUNT) + 0.5) / _QUANTILE_COUNT
    sample = x[np.searchsorted(np.cumsum(masses) / masses.sum(), levels)]
    search_likelihood = partial(_penalized_log_likelihood, target, _SEARCH_PENALTY)
    point = multistart_maximize(search_likelihood, x, sample, phases)
    final_likelihood = partial(_penalized_log_likelihood, target, _FINAL_PENALTY)
    _, point = maximize_lbfgs(parametrized_objective(final_likelihood, x), point, 300, 1e-8)
    alpha, _, T = unpack_parameters(point, x[0])
    fit = PH(alpha, T)
    return fit * (unit / fit.mean() if has_mean else unit)
