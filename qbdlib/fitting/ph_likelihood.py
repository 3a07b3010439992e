"""Maximum likelihood estimation of an acyclic phase-type distribution in Cumani's series form, by L-BFGS.

Every acyclic PH of order m can be written as m phases in series, which may be entered at any phase and are
left from the last. So 2m - 1 parameters suffice. The log-likelihood is the sum of log(alpha exp(T x) t) over
the observations x. It is maximized from several fixed initial guesses, and the variables are the logarithms
of the rates and the square roots of alpha. At a maximum the mean equals the sample mean, and a final
rescaling makes this exact.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib._progress import counted, watched
from qbdlib.fitting.likelihood import (
    MIN_DURATION,
    MatrixExponentials,
    as_durations,
    maximize_lbfgs,
    pool_observations,
    warn_if_too_short,
)
from qbdlib.processes import PH, exponential

# Trial rates stay within a factor e^25 of 1 / mean, unless the data need higher ones.
_MAX_LOG_RATE = 25


class LikelihoodValue(NamedTuple):
    """A log-likelihood, and its gradients in the matrix exponentials, in alpha, and in the log-rates."""

    value: float
    grad_values: Array
    grad_alpha: Array
    grad_rates: Array


LikelihoodFunction: TypeAlias = Callable[[MatrixExponentials, Array, Array], LikelihoodValue]


@watched("fitting a PH")
def fit_ph(samples: ArrayLike, phases: int) -> PH:
    """Fit an acyclic phase-type distribution to a sample by maximum likelihood.

    The result is the best local maximum that the search finds. Its mean is the sample mean.

    Parameters
    ----------
    samples : array_like
        At least two independent times, none negative.
    phases : int
        The order. No PH of m phases has a squared coefficient of variation below 1 / m.

    Examples
    --------
    >>> import qbdlib as qbd
    >>> samples = qbd.erlang(2, 2).rvs(5000, random_state=0)
    >>> fit = qbd.fit_ph(samples, phases=2)
    >>> round(fit.mean(), 1), round(fit.scv, 1)
    (1.0, 0.5)

    References
    ----------
    A. Cumani, "On the canonical representation of homogeneous Markov processes modelling failure-time
    distributions", Microelectronics Reliability 22 (1982), 583-602.

    A. Bobbio and A. Cumani, "ML estimation of the parameters of a PH distribution in triangular canonical
    form", in Computer Performance Evaluation, Elsevier, 1992, 33-46.
    """
    values = as_durations(samples, "samples")
    m = checks.as_count(phases, "phases")
    if m == 1:
        return exponential(1 / float(values.mean()))
    warn_if_too_short(values, MIN_DURATION, "samples")
    x, index = pool_observations(values)
    likelihood = partial(log_likelihood, x, np.bincount(index).astype(np.float64))
    alpha, _, T = unpack_parameters(multistart_maximize(likelihood, x, x[index], m), x[0])
    return PH(alpha, T * (PH(alpha, T).mean() / values.mean()))


def log_likelihood(
    x: Array, counts: Array, exponentials: MatrixExponentials, alpha: Array, rates: Array
) -> LikelihoodValue:
    """The log-likelihood per observation, and its gradients, where x[k] is observed counts[k] times."""
    weights = counts / counts.sum()
    last = exponentials.values[:, :, -1]
    in_last = last @ alpha
    value = weights @ (np.log(in_last * rates[-1]) - exponentials.decay * x)
    grad_values = np.zeros_like(exponentials.values)
    grad_values[:, :, -1] = np.outer(weights / in_last, alpha)
    return LikelihoodValue(float(value), grad_values, (weights / in_last) @ last, np.eye(len(rates))[-1])


def multistart_maximize(likelihood: LikelihoodFunction, x: Array, sample: Array, m: int) -> Array:
    """The best parameter vector found from several initial guesses, which are made from `sample`.

    The points x are increasing, and scaled to be of order 1.
    """
    need = 8 * m * m * ((30 - min(np.log2(x[0]), 0)) * len(x) + 2 * m)
    checks.require_memory(need, f"a fit of {m:,} phases", "use fewer phases")
    starts, function = _initial_guesses(sample, m), parametrized_objective(likelihood, x)
    guesses = counted(starts, "initial guesses", len(starts))
    candidates = [maximize_lbfgs(function, start, 60, 1e-5) for start in guesses]
    _, best = max(candidates, key=lambda candidate: candidate[0])
    return maximize_lbfgs(function, best, 1000, 1e-8)[1]


def parametrized_objective(
    likelihood: LikelihoodFunction, x: Array
) -> Callable[[Array], tuple[float, Array]]:
    """The log-likelihood and its gradient, as a function of the optimizer's parameter vector."""

    def value_and_gradient(point: Array) -> tuple[float, Array]:
        alpha, rates, T = unpack_parameters(point, x[0])
        exponentials = MatrixExponentials(T, x)
        value, grad_values, grad_alpha, grad_rates = likelihood(exponentials, alpha, rates)
        grad_T = exponentials.gradient(grad_values)
        grad_rates = grad_rates + rates * (np.append(grad_T.diagonal(1), 0) - grad_T.diagonal())
        roots = point[: len(alpha)]
        grad_roots = 2 * roots / (roots @ roots) * (grad_alpha - alpha @ grad_alpha)
        return value, np.r_[grad_roots, grad_rates]

    return value_and_gradient


def unpack_parameters(point: Array, shortest: float) -> tuple[Array, Array, Array]:
    """The vector alpha, the rates and the sub-generator T that a parameter vector stands for."""
    roots, logs = np.split(point, 2)
    rates = np.exp(np.clip(logs, -_MAX_LOG_RATE, max(_MAX_LOG_RATE, 10 - np.log(shortest))))
    return roots**2 / (roots @ roots), rates, np.diag(rates[:-1], 1) - np.diag(rates)


def _initial_guesses(x: Array, m: int) -> list[Array]:
    """Initial parameters: nearly Erlang, then with rates spread over ever more of the sample's range."""
    starts = [np.r_[1, np.full(m - 1, 0.3 / m**0.5), np.log(m) + np.linspace(-0.1, 0.1, m)]]
    for tail in 0.3, 0.1, 0.01, 0.001:
        longest, shortest = np.log(np.quantile(x, [1 - tail, max(tail, 0.02)]))
        starts.append(np.r_[np.full(m, m**-0.5), -np.linspace(longest, shortest, m)])
    # A slow phase that is rarely entered, followed by a nearly Erlang distribution.
    body = np.log((m - 1) / np.median(x)) + np.linspace(0, 0.2, m - 1)
    starts.append(np.r_[0.3, 1, np.full(m - 2, 0.1), -np.log(np.quantile(x, 0.97)), body])
    return starts
