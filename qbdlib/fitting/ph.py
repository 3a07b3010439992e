"""Maximum likelihood over all acyclic phase-type distributions of one order.

Each has a form with its phases in a line and a free start (Cumani, 1982). The samples are shared out over a
grid of 32 points to the octave, so the cost does not depend on their number and one squaring serves each
octave. Gradients are by the complex step, and the search is L-BFGS from several fixed starts.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from qbdlib import _checks as checks
from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError
from qbdlib.processes import PH

_POINTS = 32
T = TypeVar("T")


def as_durations(values: ArrayLike, name: str) -> tuple[Array, float]:
    """The values in units of their mean, and that mean. A zero stands for half of the clock's tick."""
    x = checks.as_vector(values, name)
    checks.require_nonnegative(x, name)
    if len(x) < 2 or not x.any():
        raise InvalidModelError(f"{name} must hold at least two values, not all 0")
    mean = float(x.mean())
    return np.maximum(x / mean, max(x[x > 0].min() / mean / 2, 1e-6)), mean


def with_progress(starts: Sequence[T], what: str) -> Iterable[T]:
    from tqdm import tqdm

    return tqdm(starts, desc=what, delay=5, leave=False)


def _parts(parameters: Any) -> tuple[Any, Any]:
    rates, weights = np.split(np.exp(parameters), 2, axis=-1)
    return rates, weights / weights.sum(axis=-1, keepdims=True)


def _loss(parameters: Array, counts: Array, tick: float) -> tuple[float, Array]:
    """Minus the mean log-density; counts[j, e] is the weight at (32 + j) 2^e ticks."""
    rates, alpha = _parts(parameters + 1e-30j * np.eye(len(parameters)))
    same = np.eye(rates.shape[1])
    step = rates[:, :, None] * (np.eye(len(same), k=1) - same) * tick
    term = power = same + 0 * step
    for n in range(1, 16):
        term = term @ step / n
        power = power + term
    powers = [power]
    for _ in range(counts.shape[1] + 4):
        powers.append(powers[-1] @ powers[-1])
    stack = np.array(powers)
    rows = alpha[:, None] @ stack[5:]
    for doublings in range(5):
        rows = np.concatenate([rows, rows @ stack[doublings : doublings + counts.shape[1]]], axis=2)
    total = -np.einsum("je,epj->p", counts, np.log(rows[..., -1] * rates[:, -1:] + 1e-250))
    return float(total[0].real), total.imag * 1e30


def fit_ph(samples: ArrayLike, phases: int) -> PH:
    """The most likely acyclic PH with this many phases. It has the samples' mean."""
    from scipy.optimize import minimize

    (x, mean), m = as_durations(samples, "samples"), checks.as_count(phases, "phases")
    checks.require_memory(8000.0 * m**3, f"a fit of {m} phases", "use fewer phases")
    smallest = min(float(x.min()), 1 / m)
    fraction, exponent = np.frexp(x / smallest)
    place = (exponent - 2 + 2 * fraction) * _POINTS
    below, size = place.astype(int), (int(place.max()) + 1) // _POINTS * _POINTS + _POINTS
    counts = np.bincount(below, 1 - (place - below), size) + np.bincount(below + 1, place - below, size)
    data = counts.reshape(-1, _POINTS).T / len(x), smallest / _POINTS
    bounds = [(-np.log(100 * x.max()), np.log(_POINTS / smallest))] * m + [(-20.0, 20.0)] * m
    spread = -np.log(np.quantile(x, np.linspace(0.1, 0.99, m)))
    starts = [np.append(spread, np.zeros(m)), np.append(np.log(m) + np.linspace(0.3, -0.3, m), -np.arange(m))]
    starts.append(np.append(spread + 1, -np.arange(m)))
    options: Any = {"maxiter": 300, "ftol": 1e-11, "gtol": 1e-7}
    fits = [
        minimize(_loss, x0, data, "L-BFGS-B", True, bounds=bounds, options=options)
        for x0 in with_progress(starts, "fit_ph")
    ]
    rates, alpha = _parts(min(fits, key=lambda fit: fit.fun).x)
    rates *= np.cumsum(alpha) @ (1 / rates) / mean
    return PH(alpha, np.diag(rates[:-1], 1) - np.diag(rates))
