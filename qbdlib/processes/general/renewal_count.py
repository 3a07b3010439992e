"""The distribution of the number N of arrivals of a stationary renewal process in a time t.

Let S_k be the sum of k interarrival times X with mean m. The time to the first arrival has the equilibrium
density P(X > x) / m, so

    P(N > k) = E H(t - S_k) / m,        H(x) = E min(X, x) for x >= 0, and else 0        (Cox, 1962).

A discrete distribution is convolved exactly. A density is discretized on a lattice in a way that preserves
its mean, and convolved by the FFT. The error is of second order in the step, so two lattices are combined by
Richardson extrapolation. The step is halved until the result converges.

References
----------
D. R. Cox, Renewal Theory, Methuen, 1962.
"""

import math
from collections.abc import Iterator

import numpy as np

from qbdlib._checks import Array, require_memory
from qbdlib._progress import counted
from qbdlib.distributions.piecewise_polynomial import reverse_cumsum
from qbdlib.errors import ConvergenceError, ModelTooLargeError
from qbdlib.numerics.tolerances import REJECTION_LEVEL
from qbdlib.processes.general.atom_sums import atom_sums
from qbdlib.processes.general.distribution import Constant, GeneralDistribution

_INITIAL_STEPS, _MAX_STEPS = 2**10, 2**18
# Lattice points times convolutions. This many take about a minute.
_MAX_WORK = 2e9
_TARGET_ERROR = 1e-10  # the absolute error at which refinement stops
# A smaller probability cannot be told from the FFT's rounding error, and is set to 0.
_FFT_NOISE_LEVEL = 1e-14


def _tails_by_atoms(interarrival: GeneralDistribution, t: float) -> Iterator[float]:
    """P(N > k) for k = 0, 1, ..., by exact convolution. It ends early if there are too many atoms."""
    points, masses = interarrival.atoms
    knots = np.append(0, points)
    limited_means = np.append(0, np.cumsum(np.diff(knots) * reverse_cumsum(masses)[:-1]))
    for sums, _ in atom_sums(interarrival, t):
        yield float(sums.masses @ np.interp(t - sums.points, knots, limited_means) / limited_means[-1])


def _tails_on_lattice(interarrival: GeneralDistribution, t: float, steps: int) -> Iterator[float]:
    """P(N > k) for k = 0, 1, ..., with each interarrival time split between two adjacent lattice points."""
    from scipy.fft import irfft, rfft

    nodes, weights = interarrival.quadrature_rule(np.append(-1, np.linspace(0, t, steps + 1)[1:]))
    below, fraction = np.divmod(nodes * steps / t, 1)
    indices = below.astype(np.intp)
    masses = np.bincount(indices, weights * (1 - fraction), steps + 2).astype(np.float64)
    masses += np.bincount(indices + 1, weights * fraction, steps + 2)
    survival = reverse_cumsum(masses)[1 : steps + 1] + interarrival.sf(t)
    first_arrival = np.cumsum(survival)[::-1] * t / steps / interarrival.mean()  # H(t - x) / m
    spectrum, sums = rfft(masses[:steps], 2 * steps), np.eye(1, steps)[0]
    while True:
        yield float(sums @ first_arrival)
        sums = irfft(rfft(sums, 2 * steps) * spectrum)[:steps]


def _probabilities(tails: Iterator[float]) -> Array:
    """P(N = k) from P(N > k). The sum is less than 1 if `tails` ends before it has decayed to 0."""
    listed = [1.0]
    for tail in counted(tails, "convolutions"):
        listed.append(tail if tail > _FFT_NOISE_LEVEL else 0.0)
        if not listed[-1]:
            break
    return np.asarray(-np.diff(listed))


def _without_noise(probabilities: Array) -> Array:
    return np.where(probabilities > _FFT_NOISE_LEVEL, probabilities, 0.0)


def _richardson_extrapolation(interarrival: GeneralDistribution, t: float) -> tuple[Array, float]:
    """P(N = k) from successively finer lattices, and the last change as an estimate of the error."""
    steps, coarse, previous = _INITIAL_STEPS, np.zeros(1), np.zeros(1)
    while True:
        probabilities = _probabilities(_tails_on_lattice(interarrival, t, steps))
        length = max(len(probabilities), len(coarse))
        fine = np.pad(probabilities, (0, length - len(probabilities)))
        coarse = np.pad(coarse, (0, length - len(coarse)))
        previous = np.pad(previous, (0, length - len(previous)))
        extrapolated = fine + (fine - coarse) / 3
        error = float(np.abs(extrapolated - previous).max())
        if error <= _TARGET_ERROR or steps >= _MAX_STEPS or 2 * steps * length > _MAX_WORK:
            return extrapolated, error
        steps, coarse, previous = 2 * steps, fine, extrapolated


def renewal_count(interarrival: GeneralDistribution, t: float) -> tuple[Array, float]:
    """P(N = 0), P(N = 1), ..., and an estimate of their largest absolute error."""
    mean_count = t / interarrival.mean()
    require_memory(100 * mean_count, f"a count with mean {mean_count:.3g}", "call simulate()")
    if isinstance(interarrival, Constant):  # N is one of the two integers nearest to its mean
        return _without_noise(1 - np.abs(np.arange(math.ceil(mean_count) + 1) - mean_count)), 0.0
    if interarrival.spread is None:
        exact = _probabilities(_tails_by_atoms(interarrival, t))
        if exact.sum() > 1 - _TARGET_ERROR:
            return _without_noise(exact), 0.0
    if 4 * _INITIAL_STEPS * mean_count > _MAX_WORK:
        raise ModelTooLargeError(
            f"a renewal count with mean {mean_count:.3g} takes too long; call simulate()"
        )
    probabilities, error = _richardson_extrapolation(interarrival, t)
    if error > REJECTION_LEVEL:
        raise ConvergenceError(
            f"the interarrival time {interarrival!r} has features too fine for a lattice over the time "
            f"{t:.6g}; call simulate()"
        )
    return _without_noise(probabilities), error
