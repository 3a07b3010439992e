"""A small MAP that stands for a very large one.

Phases that foretell about the same future are merged: the same time to the next event, and the same surplus
of events over each of several horizons. That keeps the rate, and blurs the rest. The merged process's rates
are then changed as little as possible, until it has the large one's first three moments and lag-1
correlation, and nearly its other measures in `horizons`.

References
----------
A. Horvath, G. Horvath and M. Telek, "A joint moments based analysis of networks of MAP/MAP/1 queues",
Performance Evaluation 67 (2010), 759-778.

What a queue feels of a MAP: the moments of its gaps, and its dispersion over near and far horizons.

The dispersion here is that of the count over a random time, and rests on (s I - D)^-1 for the horizon 1 / s.
Long silences and long rushes both add to it, but only rushes make a line. So a second measure for each
horizon weighs the high counts more, as a generating function beyond 1 does.

Throughout, the unit of time is the mean gap.

References
----------
W. Whitt and W. You, "A robust queueing network analyzer based on indices of dispersion", Naval Research
Logistics 69 (2022), 36-56.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.errors import ConvergenceError
from qbdlib.numerics.gth import off_diagonal, stationary_vector
from qbdlib.processes import MAP

GAP_MEASURES = 4
"""The rate, two more moments, and the product of successive gaps. Two measures for each horizon follow."""
RAREST = 1e-250

_HORIZON_STEP, _FOR_EVER = 5.0, 1e8
_MOST_HORIZONS, _SETTLED = 11, 0.02
_LARGEST_MEAN = 5


class Large(NamedTuple):
    """The sparse rates of the moves without an event, with no diagonal, and of those with one."""

    hidden: Any
    events: Any
    stationary: Array


def _solver(matrix: Any) -> Callable[[Array], Array]:
    return splu(sparse.csc_array(matrix), diag_pivot_thresh=0).solve


def _gap_measures(theta: Array, events: Any, until_event: Callable[[Array], Array]) -> Array:
    """The rate, and that times E X^2 / 2, E X^3 / 6 and E X_0 X_1."""
    ones = np.ones(len(theta))
    gap = until_event(ones)
    return np.array([events @ ones, gap, until_event(gap), until_event(events @ gap)]) @ theta


class Horizon(NamedTuple):
    """A discount s, and the x at which the mean of (1 + x)^count exp(-x t) is taken over that random time."""

    discount: float
    tilt: float

    def upwards(self, mean: float) -> tuple[float, float]:
        """From the discounted integral of that mean: a dispersion of the high counts, and its derivative."""
        s, x = self
        return 2 * (s - 1 / mean) / x**2, 2 / (x * mean) ** 2


def survey(large: Large) -> tuple[list[Horizon], Array, Array]:
    """The horizons, the measures to be kept, and a row of forecasts for each phase."""
    hidden, events, theta = large
    rates, ones = events.sum(axis=1), np.ones(len(theta))
    quiet = sparse.diags_array(hidden.sum(axis=1) + rates) - hidden

    def surplus(s: float) -> tuple[Array, float]:
        """The events to come beyond their mean, from each phase; and the dispersion."""
        found = _solver(quiet - events + sparse.diags_array(s * ones))(rates - 1)
        found -= theta @ found
        return found, 1 + 2 * theta @ (events @ found)

    def tilted(s: float, dispersion: float) -> tuple[Horizon, float]:
        """With a tilt that is strong, but leaves the mean well short of diverging."""
        x = np.sqrt(s / dispersion)
        while True:
            means = _solver(quiet - (1 + x) * events + sparse.diags_array((s + x) * ones))(ones)
            if means.min() > 0 and s * theta @ means < _LARGEST_MEAN:
                return Horizon(s, x), Horizon(s, x).upwards(float(theta @ means))[0]
            x /= 2

    until_event = _solver(quiet)
    for_ever, limit = surplus(1 / _FOR_EVER)
    horizons, targets, surpluses = [], [*_gap_measures(theta, events, until_event)], [for_ever]
    for step in counted(range(_MOST_HORIZONS), "horizons"):
        s = _HORIZON_STEP**-step
        forecast, dispersion = surplus(s)
        horizon, upwards = tilted(s, dispersion)
        horizons.append(horizon)
        surpluses.append(forecast)
        targets += [dispersion, upwards]
        if step > 1 and abs(dispersion / limit - 1) < _SETTLED:
            break
    forecasts = [np.log(until_event(ones)), *(y / np.sqrt(theta @ y**2 + RAREST) for y in surpluses)]
    return horizons, np.array(targets), np.column_stack(forecasts)


def measures(blocks: Array, horizons: list[Horizon]) -> tuple[Array, Array, Array]:
    """Of a small process: its measures, their derivatives in each of its rates, and its stationary vector."""
    hidden, D1 = blocks
    size, rates = len(D1), D1.sum(axis=1)
    ones, theta = np.ones(size), stationary_vector(hidden + D1)
    D0 = hidden - np.diag(hidden.sum(axis=1) + rates)
    N, rate = np.linalg.inv(-D0), theta @ rates
    centring = theta - D0 - D1  # it acts as -D on what has the mean 0, and is not singular
    gap, left = N @ ones, theta @ N

    # A change of the rates moves a measure by (change of theta) . column, plus the sums over the entries of
    # (change of D0) x in_D0 and (change of D1) x in_D1.
    columns = [rates, gap, N @ gap, N @ D1 @ gap]
    in_D0 = [0 * D0, np.outer(left, gap), np.outer(left, N @ gap) + np.outer(left @ N, gap)]
    in_D0.append(np.outer(left, columns[3]) + np.outer(left @ D1 @ N, gap))
    in_D1 = [np.outer(theta, ones), 0 * D1, 0 * D1, np.outer(left, gap)]
    values = list(_gap_measures(theta, D1, N.dot))
    for horizon in horizons:
        s, x = horizon
        discounted = np.linalg.inv(centring + s * np.eye(size))
        before, after = (theta @ D1 - rate * theta) @ discounted, discounted @ (rates - rate)
        values.append(1 + 2 * theta @ D1 @ after)
        columns.append(2 * (D1 @ after - rate * after))
        in_D0.append(2 * np.outer(before, after))
        in_D1.append(in_D0[-1] + 2 * (np.outer(theta, after) + before[:, None]))
        tilted = np.linalg.inv((s + x) * np.eye(size) - D0 - (1 + x) * D1)
        means = tilted.sum(axis=1)
        value, slope = horizon.upwards(theta @ means)
        values.append(value if means.min() > 0 else np.inf)
        columns.append(slope * means)
        in_D0.append(slope * np.outer(theta @ tilted, means))
        in_D1.append((1 + x) * in_D0[-1])
    through_theta = theta[:, None] * np.linalg.solve(centring, np.transpose(columns)).T[:, None, :]
    slopes = np.stack([in_D0, in_D1], axis=1) + through_theta[:, None]
    on_diagonal = slopes[:, 0].diagonal(axis1=1, axis2=2)  # every rate is taken from the diagonal of D0
    return np.array(values), slopes - on_diagonal[:, None, :, None], theta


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
