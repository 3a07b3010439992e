"""Transient distributions at large times, by implicit steps with a subdiagonal Padé approximant of exp(Q h).

The approximant is L-stable, so the step size can grow with time, whereas the cost of uniformization is tied
to the largest rate. In partial fraction form, one step takes a few sparse solves. The local error is
estimated by step doubling. It is an absolute error, so very small probabilities have no relative accuracy.

References
----------
E. Hairer and G. Wanner, Solving Ordinary Differential Equations II: Stiff and Differential-Algebraic
Problems, Springer, 1996.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import sparse
from scipy.sparse.linalg import splu

from qbdlib._checks import Array
from qbdlib.chains.transient.level_band import Band

_LOCAL_ERROR_TOLERANCE = 1e-12  # of one step, in the L1 norm
_SECONDS_TO_SOLVE, _SECONDS_TO_FACTORISE = 1e-4, 5e-7  # for each state, over a few hundred steps
_MIN_STEP_FRACTION = 1e-5  # the smallest step size, as a fraction of the elapsed time
_DEGREE = 4  # of the denominator, for order 7; a higher degree suffers more cancellation in partial fractions


class PadeStep(NamedTuple):
    """The distribution at `time`, and the estimated local error of the step that ended there."""

    time: float
    column: Array
    error: float


def estimated_seconds(band: Band) -> float:
    """The estimated running time of `steps` on this band."""
    width = float(np.abs(band.targets - band.sources).max(initial=1))
    return band.size * width * (_SECONDS_TO_SOLVE + _SECONDS_TO_FACTORISE * width)


@cache
def _partial_fractions() -> list[tuple[complex, complex]]:
    """The poles in the upper half plane, each with its residue."""

    def coefficients(degree: int, sign: int) -> list[float]:
        return [sign**j * math.comb(degree, j) / math.perm(2 * _DEGREE - 1, j) for j in range(degree + 1)]

    numerator, denominator = Polynomial(coefficients(_DEGREE - 1, 1)), Polynomial(coefficients(_DEGREE, -1))
    poles: Any = denominator.roots()
    return [(pole, numerator(pole) / denominator.deriv()(pole)) for pole in poles if pole.imag > 0]


def _generator_of(band: Band) -> Any:
    """The transposed generator of the band, without the transitions that leave it.

    It uses extended precision where available, since a slow change is a small difference of large flows.
    """
    inside = (band.targets >= 0) & (band.targets < band.size)
    indices = band.targets[inside], band.sources[inside]
    entries = band.rates[inside].astype(np.longdouble)
    rates = sparse.csc_array((entries, indices), shape=(band.size, band.size))
    return rates - sparse.diags_array(rates.sum(axis=0))


def _stepper(generator: Any, step_size: float) -> Callable[[Array], Array]:
    """A function that advances a distribution, given as a column, by `step_size`.

    It solves for the increment and not for the new distribution, so the rounding error shrinks as the chain
    approaches steady state.
    """
    identity: Any = sparse.eye_array(generator.shape[0], format="csc")
    scaled = step_size * generator.astype(np.float64)
    solvers = [
        (splu(sparse.csc_array(scaled - pole * identity), permc_spec="NATURAL"), residue / pole)
        for pole, residue in _partial_fractions()
    ]

    def step(column: Array) -> Array:
        change = (step_size * (generator @ column)).astype(np.complex128)
        later = column + sum(2 * (weight * solver.solve(change)).real for solver, weight in solvers)
        return np.asarray(later / np.sum(later))

    return step


def steps(band: Band, column: Array, now: float, times: Array) -> Iterator[PadeStep]:
    """Adaptive steps from time `now` > 0. A step ends at each of the `times`, which must be increasing.

    The iteration stops early if rounding error keeps the step size from growing.
    """
    stepper = lru_cache(4)(partial(_stepper, _generator_of(band)))
    step_size = now / 16
    for time in times.tolist():
        while now < time:
            if step_size < _MIN_STEP_FRACTION * now:
                return
            span = min(step_size, time - now)
            half = stepper(span / 2)
            later = half(half(column))
            error = float(np.abs(later - stepper(span)(column)).sum()) / (2 ** (2 * _DEGREE - 1) - 1)
            if not error <= _LOCAL_ERROR_TOLERANCE:
                step_size = span / 2
                continue
            now = time if span == time - now else now + span
            column = later
            if span == step_size and error < _LOCAL_ERROR_TOLERANCE / 2 ** (2 * _DEGREE - 2):
                step_size *= 2
            yield PadeStep(now, column, error)
