"""A phase-type distribution that stands in for a general one.

It is the PH that `ph` would fit to an endless sample, with two changes, since a likelihood neglects the tail
on which waits depend. The likelihood of what is left of the time, at a random moment, counts as well. And the
fit is held to the first two moments.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from qbdlib._checks import Array
from qbdlib.distributions.panels import from_the_top
from qbdlib.fitting.likelihood import Exponentials, climb
from qbdlib.fitting.ph_likelihood import Gain, climb_from_starts, log_likelihood, objective, unpack
from qbdlib.processes import PH, erlang
from qbdlib.processes.general.distribution import GeneralDistribution

_RAREST = 1e-10
_SHORTEST = 1e-3  # of the median; shorter times count as this, or an atom at 0 would take all the likelihood
_WIDEST = 0.15  # times that differ by less, relatively, are pooled
_SAMPLE = 1000
_LOOSE, _TIGHT = 1e2, 1e6  # the cost of missing a moment, during the search and at its end


class _Target(NamedTuple):
    """Rising points, the chances of the time and of what is left of it, and up to two finite moments."""

    x: Array
    chances: Array
    remaining: Array
    moments: list[float]


def _target(law: GeneralDistribution, unit: float) -> _Target:
    usual = max(law.grain, _SHORTEST * unit)
    shortest, longest = _SHORTEST * usual, min(law.isf(_RAREST), usual / _RAREST)
    width = min(_WIDEST, math.sqrt(law.scv) / 5)
    edges = np.append(np.exp(np.arange(math.log(shortest), math.log(longest), width)), longest)
    nodes, weights = law.rule(np.append(-1, edges))
    pools = np.searchsorted(edges[1:-1], nodes)
    chances = np.bincount(pools, weights, len(edges) - 1)
    sums = np.bincount(pools, weights * np.maximum(nodes, shortest), len(edges) - 1)
    middles = (edges[:-1] + edges[1:]) / 2
    x = np.divide(sums, chances, out=middles.copy(), where=chances > _RAREST**2)
    remaining = law.sf(middles) * np.diff(edges) / law.mean()
    moments = [moment for moment in (law.mean() / unit, 1 + law.scv) if moment < math.inf]
    return _Target(x / unit, chances.astype(np.float64), remaining, moments)


def _moments(alpha: Array, rates: Array) -> list[tuple[float, Array, Array]]:
    """The first two, each with its gradients in alpha and in the logarithms of the rates."""
    stays = 1 / rates
    means = from_the_top(stays)[:-1]
    squares = means**2 + from_the_top(stays**2)[:-1]
    first = float(alpha @ means), means, -stays * np.cumsum(alpha)
    by_stays = 2 * (np.cumsum(alpha * means) + stays * np.cumsum(alpha))
    second = float(alpha @ squares), squares, -stays * by_stays
    return [first, second]


def _gain(target: _Target, stiffness: float, flow: Exponentials, alpha: Array, rates: Array) -> Gain:
    value, by_values, by_alpha, by_rates = log_likelihood(target.x, target.chances, flow, alpha, rates)
    lasting = flow.values.sum(axis=2)
    tails, moments = lasting @ alpha, _moments(alpha, rates)
    mean, of_alpha, of_rates = moments[0]
    share = target.remaining.sum() / mean  # what is left has the density tail / mean
    value += target.remaining @ (np.log(tails / mean) - flow.decay * target.x)
    by_values += np.outer(target.remaining / tails, alpha)[:, :, None]
    by_alpha += (target.remaining / tails) @ lasting - share * of_alpha
    by_rates -= share * of_rates
    for (moment, of_alpha, of_rates), wanted in zip(moments, target.moments, strict=False):
        miss = np.log(moment / wanted)
        value -= stiffness * miss**2 / 2
        by_alpha -= stiffness * miss * of_alpha / moment
        by_rates -= stiffness * miss * of_rates / moment
    return Gain(value, by_values, by_alpha, by_rates)


def fit_general(law: GeneralDistribution, phases: int) -> PH:
    """With the mean of `law`, if that is finite; and with its variance too, if so many phases allow it."""
    has_mean = law.mean() < math.inf
    unit = law.mean() if has_mean else law.grain / math.log(2)
    if phases == 1 or law.scv * phases <= 1 + 1e-9:
        return erlang(phases, phases / unit)
    x, chances, *_ = target = _target(law, unit)
    sample = x[np.searchsorted(np.cumsum(chances) / chances.sum(), (np.arange(_SAMPLE) + 0.5) / _SAMPLE)]
    point = climb_from_starts(partial(_gain, target, _LOOSE), x, sample, phases)
    _, point = climb(objective(partial(_gain, target, _TIGHT), x), point, 300, 1e-8)
    alpha, _, T = unpack(point, x[0])
    fit = PH(alpha, T)
    return fit * (unit / fit.mean() if has_mean else unit)
