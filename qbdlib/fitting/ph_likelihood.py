"""Maximum likelihood for acyclic phase-type distributions.

Every acyclic PH is a line of phases that may be entered anywhere and is left at its end, so 2m - 1
parameters suffice. The log-likelihood, the sum of log(alpha exp(T x) t), is climbed from several
fixed starts in the logarithms of the rates and the square roots of alpha. At a maximum the mean is the
sample's; a last rescaling makes that exact.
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
    SHORTEST_TIME,
    Exponentials,
    as_durations,
    climb,
    pool,
    warn_if_too_short,
)
from qbdlib.processes import PH, exponential

_WIDEST_LOG = 25  # a trial step's rates stay within e^25 of the mean's, unless the data need faster ones


class Gain(NamedTuple):
    """A value, and its gradients in the exponentials, in alpha, and in the logarithms of the rates."""

    value: float
    by_values: Array
    by_alpha: Array
    by_rates: Array


GainOf: TypeAlias = Callable[[Exponentials, Array, Array], Gain]


@watched("fitting a PH")
def fit_ph(samples: ArrayLike, phases: int) -> PH:
    """The most likely acyclic PH of this order that the search finds; it has the mean of the samples.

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
    warn_if_too_short(values, SHORTEST_TIME, "samples")
    x, index = pool(values)
    gain = partial(log_likelihood, x, np.bincount(index).astype(np.float64))
    alpha, _, T = unpack(climb_from_starts(gain, x, x[index], m), x[0])
    return PH(alpha, T * (PH(alpha, T).mean() / values.mean()))


def log_likelihood(x: Array, counts: Array, flow: Exponentials, alpha: Array, rates: Array) -> Gain:
    """For each observation."""
    shares = counts / counts.sum()
    last = flow.values[:, :, -1]
    reach = last @ alpha
    value = shares @ (np.log(reach * rates[-1]) - flow.decay * x)
    by_values = np.zeros_like(flow.values)
    by_values[:, :, -1] = np.outer(shares / reach, alpha)
    return Gain(float(value), by_values, (shares / reach) @ last, np.eye(len(rates))[-1])


def climb_from_starts(gain: GainOf, x: Array, sample: Array, m: int) -> Array:
    """The best point found, for rising times x of about 1. A `sample` of them sets the starts."""
    checks.require_memory(
        8 * m * m * ((30 - min(np.log2(x[0]), 0)) * len(x) + 2 * m),
        f"a fit of {m:,} phases",
        "use fewer phases",
    )
    starts, height = _starts(sample, m), objective(gain, x)
    tried = [climb(height, start, 60, 1e-5) for start in counted(starts, "starts", len(starts))]
    return climb(height, max(tried, key=lambda found: found[0])[1], 1000, 1e-8)[1]


def objective(gain: GainOf, x: Array) -> Callable[[Array], tuple[float, Array]]:
    """The gain and its gradient, as a function of the point that is climbed."""

    def height(point: Array) -> tuple[float, Array]:
        alpha, rates, T = unpack(point, x[0])
        flow = Exponentials(T, x)
        value, by_values, by_alpha, by_rates = gain(flow, alpha, rates)
        by_T = flow.gradient(by_values)
        by_rates = by_rates + rates * (np.append(by_T.diagonal(1), 0) - by_T.diagonal())
        roots = point[: len(alpha)]
        by_roots = 2 * roots / (roots @ roots) * (by_alpha - alpha @ by_alpha)
        return value, np.r_[by_roots, by_rates]

    return height


def unpack(point: Array, shortest: float) -> tuple[Array, Array, Array]:
    roots, logs = np.split(point, 2)
    rates = np.exp(np.clip(logs, -_WIDEST_LOG, max(_WIDEST_LOG, 10 - np.log(shortest))))
    return roots**2 / (roots @ roots), rates, np.diag(rates[:-1], 1) - np.diag(rates)


def _starts(x: Array, m: int) -> list[Array]:
    """Nearly an Erlang distribution, then rates spread over ever more of the sample's range."""
    starts = [np.r_[1, np.full(m - 1, 0.3 / m**0.5), np.log(m) + np.linspace(-0.1, 0.1, m)]]
    for tail in 0.3, 0.1, 0.01, 0.001:
        longest, shortest = np.log(np.quantile(x, [1 - tail, max(tail, 0.02)]))
        starts.append(np.r_[np.full(m, m**-0.5), -np.linspace(longest, shortest, m)])
    # A rare long phase ahead of a nearly Erlang body.
    body = np.log((m - 1) / np.median(x)) + np.linspace(0, 0.2, m - 1)
    starts.append(np.r_[0.3, 1, np.full(m - 2, 0.1), -np.log(np.quantile(x, 0.97)), body])
    return starts
