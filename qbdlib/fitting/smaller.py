"""A small MAP that stands for a very large one.

Phases that foretell about the same future are merged: the same time to the next event, and the same surplus
of events over each of several horizons. That keeps the rate, and blurs the rest. The merged process's rates
are then changed as little as possible, until it has the large one's first three moments and lag-1
correlation, and nearly its other measures in `horizons`.

References
----------
A. Horvath, G. Horvath and M. Telek, "A joint moments based analysis of networks of MAP/MAP/1 queues",
Performance Evaluation 67 (2010), 759-778.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qbdlib._checks import Array
from qbdlib.chains.markov import off_diagonal
from qbdlib.errors import ConvergenceError
from qbdlib.fitting.horizons import GAP_MEASURES, RAREST, Horizon, Large, measures, survey
from qbdlib.processes import MAP

_EXACTLY, _NEARLY = 1e-10, 5e-3
_WEIGHTS_OF_THE_NEXT_GAP = 0.4, 0.8, 1.5, 2.5, 4.0  # in the merging, beside 1 for each horizon
_LEEWAYS = 1e-2, 1e-5  # how much a dispersion, and a moment, may yield in a step
_MOMENTS_WEIGHT = 5
_MOST_STEPS, _MOST_HALVINGS = 40, 6
_LONGEST_STEP = 0.7  # in the logarithm of a rate
_DOUBLINGS = 3


def _grouped(forecasts: Array, theta: Array, count: int) -> Any:
    """A sparse matrix of who is in which group. The most varied group is halved along its longest axis."""

    def spread(members: Any) -> tuple[float, Any, Any]:
        weights = theta[members]
        centred = forecasts[members] - weights @ forecasts[members] / weights.sum()
        sizes, axes = np.linalg.eigh(centred.T * weights @ centred)
        side = centred @ axes[:, -1] > 0
        return float(sizes[-1]) * (side.any() and not side.all()), members, side

    groups = [spread(np.flatnonzero(theta > RAREST))]
    while len(groups) < count:
        groups.sort(key=lambda group: group[0])
        if groups[-1][0] < _EXACTLY**2:
            break
        _, members, side = groups.pop()
        groups += [spread(members[side]), spread(members[~side])]
    phases = np.concatenate([members for _, members, _ in groups])
    places = np.repeat(np.arange(len(groups)), [len(members) for _, members, _ in groups])
    return sparse.csr_array((np.ones(len(phases)), (phases, places)), shape=(len(theta), len(groups)))


class _Fit(NamedTuple):
    """How a small process misses the targets, and the step in its rates' logarithms that should help."""

    misses: Array
    size: float
    step: Array


def _judged(blocks: Array, horizons: list[Horizon], targets: Array) -> _Fit:
    values, slopes, theta = measures(blocks, horizons)
    if np.isinf(values).any():
        return _Fit(values, np.inf, 0 * blocks)
    # A queue feels a dispersion beside that of its own service, so a small one need not be relatively right.
    is_dispersion = np.arange(len(targets)) >= GAP_MEASURES
    unit = np.where(is_dispersion, 1.5, 1)
    misses = np.arcsinh(values / unit) - np.arcsinh(targets / unit)
    slopes = (slopes * (blocks > 0)).reshape(len(targets), -1) / np.hypot(values, unit)[:, None]
    # A change costs the rate times its relative size squared. It is cheaper in a rare phase, but not much.
    prices = np.broadcast_to(np.sqrt(theta)[:, None], blocks.shape).ravel()
    leeway = np.where(is_dispersion, *_LEEWAYS) * is_dispersion.any()
    gram = slopes * (blocks.ravel() / prices) @ slopes.T + np.diag(leeway)
    step = -np.linalg.lstsq(gram, misses, rcond=1e-13)[0] @ slopes / prices
    size = float(np.linalg.norm(np.where(is_dispersion, 1, _MOMENTS_WEIGHT) * misses))
    return _Fit(misses, size, step.reshape(blocks.shape))


def _adjusted(blocks: Array, horizons: list[Horizon], targets: Array, tolerance: float) -> tuple[Array, bool]:
    """By Gauss and Newton's steps, each halved until it helps; and whether the targets were met."""
    fit = _judged(blocks, horizons, targets)
    for _ in range(_MOST_STEPS):
        if np.abs(fit.misses).max() <= tolerance:
            return blocks, True
        for halvings in range(_MOST_HALVINGS):
            trial = blocks * np.exp(_LONGEST_STEP * np.tanh(fit.step / 2**halvings / _LONGEST_STEP))
            if (better := _judged(trial, horizons, targets)).size < fit.size:
                break
        else:
            break
        blocks, fit = trial, better
    return blocks, False


def _merged(large: Large, member: Any) -> Array:
    """The rates between the groups, without an event and with one."""
    flows = member.T * large.stationary
    hidden, events = ((flows @ part @ member).toarray() for part in (large.hidden, large.events))
    return np.asarray(np.array([off_diagonal(hidden), events]) / flows.sum(axis=1)[:, None])


def smaller(large: Large, phases: int) -> list[MAP]:
    """Several, which weigh the near and the far future differently, and agree in all that is measured here.

    They have so many phases, or up to eight times as many if those cannot keep the moments.
    """
    rate = float(large.stationary @ large.events.sum(axis=1))
    large = Large(large.hidden / rate, large.events / rate, large.stationary)
    horizons, targets, forecasts = survey(large)
    for doublings in range(_DOUBLINGS + 1):
        found = []
        for weight in _WEIGHTS_OF_THE_NEXT_GAP:
            weighted = forecasts * np.append(weight, np.ones(len(horizons) + 1))
            blocks = _merged(large, _grouped(weighted, large.stationary, phases * 2**doublings))
            blocks, _ = _adjusted(blocks, horizons, targets, _NEARLY)
            blocks, is_kept = _adjusted(blocks, [], targets[:GAP_MEASURES], _EXACTLY)
            if is_kept:
                found.append(MAP.from_parts(*(blocks * rate / MAP.from_parts(*blocks).rate)))
        if 2 * len(found) > len(_WEIGHTS_OF_THE_NEXT_GAP):
            return found
    raise ConvergenceError(
        f"no process of up to {phases * 2**_DOUBLINGS} phases was found to keep the departures' moments; "
        "call simulate()"
    )
