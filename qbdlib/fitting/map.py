"""Maximum likelihood for a MAP whose gaps are Erlang times chosen by a hidden chain (Okamura and Dohi, 2009).

This is a hidden Markov model, fitted by EM. The gaps are cut into runs that are filtered side by side, and
each run takes its neighbours' messages from the previous iteration, so a fixed point is one of the whole series.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib.fitting.ph import as_durations, with_progress
from qbdlib.processes import MAP, erlang


def _expectation_maximisation(
    x: Array, orders: list[int], stay: float
) -> tuple[float, list[int], Array, Array]:
    m, length, shape = len(orders), min(len(x), 100), np.array(orders, dtype=np.float64)
    gaps = np.pad(x, (0, -len(x) % length)).reshape(-1, length).T
    real = (gaps > 0)[:, :, None]
    fixed = (shape - 1) * np.log(np.maximum(gaps, 1e-300))[:, :, None] - [math.lgamma(k) for k in orders]
    rates = shape / np.quantile(x, 1 - np.geomspace(0.8, 0.02 if m > 1 else 0.8, m))
    P, ones = stay * np.eye(m) + (1 - stay) / m, np.ones(m)
    before, after = np.full((2, gaps.shape[1], m), 1 / m)
    forward, backward, scale = np.empty(fixed.shape), np.empty(fixed.shape), np.empty(gaps.shape)
    likelihood = -np.inf
    for iteration in range(250):
        density = np.exp(np.maximum(fixed + shape * np.log(rates) - gaps[:, :, None] * rates, -200) * real)
        ahead, behind = before, after
        for t in range(length):
            joint = ahead * density[t]
            scale[t] = joint @ ones
            forward[t] = joint / scale[t, :, None]
            ahead = forward[t] @ P
            backward[-1 - t] = behind * density[-1 - t]
            behind = backward[-1 - t] @ P.T
            behind /= (behind @ ones)[:, None]
        predicted = np.concatenate([before[None], forward[:-1] @ P])
        weighed = backward * real / ((predicted * backward) @ ones)[:, :, None]
        visits = (predicted * weighed).reshape(-1, m)
        moves = (
            forward[:-1].reshape(-1, m).T @ weighed[1:].reshape(-1, m) + forward[-1, :-1].T @ weighed[0, 1:]
        )
        before[1:], after[:-1] = ahead[:-1], behind[1:]
        P = P * moves + 1e-10
        P /= P.sum(axis=1, keepdims=True)
        rates = shape * (visits.sum(axis=0) + 1e-10) / (gaps.ravel() @ visits + 1e-10)
        likelihood, previous = float(np.log(scale).sum()), likelihood
        if iteration > 10 and abs(likelihood - previous) < 1e-7 * len(x):
            break
    return likelihood, orders, rates, P


def fit_map(gaps: ArrayLike, phases: int) -> MAP:
    """The most likely MAP of this form for successive `gaps`, with their mean rate."""
    (x, mean), m = as_durations(gaps, "gaps"), checks.as_count(phases, "phases")
    checks.require_memory(
        80.0 * m * (len(x) + m), f"a fit of {m} phases to {len(x):,} gaps", "use fewer of either"
    )
    starts = [([1] * m, 0.9), ([1] * m, 0.3)]
    if m > 1 and np.var(x) < 2:  # gaps more regular than exponential need Erlang times
        starts += [([m], 0.9), ([m - m // 2, m // 2], 0.9)]
    fits = [_expectation_maximisation(x, orders, stay) for orders, stay in with_progress(starts, "fit_map")]
    _, orders, rates, P = max(fits, key=lambda fit: fit[0])
    hidden, events, ends = (
        block_diag(*(erlang(k, r).T for k, r in zip(orders, rates, strict=True))),
        np.zeros((m, m)),
        np.cumsum(orders),
    )
    events[np.ix_(ends - 1, ends - orders)] = rates[:, None] * P
    unit = MAP(hidden, events).rate * mean
    return MAP(hidden / unit, events / unit)
