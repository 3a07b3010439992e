"""The distribution at a far time, by implicit steps: the subdiagonal Padé approximant of exp(Q h).

It is L-stable, so the steps can grow with the time, while uniformization's are tied to the fastest rate. In
partial fractions a step is a few sparse solves. Its error is estimated by step doubling, and is absolute:
tiny probabilities keep no digits of their own.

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
from qbdlib.chains.transient.band import Band

_TOLERANCE = 1e-12  # of one step, in the sum of the absolute errors
_SECONDS_TO_SOLVE, _SECONDS_TO_FACTORISE = 1e-4, 5e-7  # for each state, over a few hundred steps
_SHORTEST = 1e-5  # step, as a share of the time that has passed
_DEGREE = 4  # of the denominator, so the order is 7; a higher one loses more digits in its partial fractions


class Step(NamedTuple):
    """The distribution after some `time`, and the estimate of the error that this step added."""

    time: float
    column: Array
    error: float


def seconds_for(band: Band) -> float:
    """An estimate of the work of `steps`."""
    width = float(np.abs(band.targets - band.sources).max(initial=1))
    return band.size * width * (_SECONDS_TO_SOLVE + _SECONDS_TO_FACTORISE * width)


@cache
def _partial_fractions() -> list[tuple[complex, complex]]:
    """The poles in the upper half plane, each with its residue."""

    def coefficients(degree: int, sign: int) -> list[float]:
        return [sign**j * math.comb(degree, j) / math.perm(2 * _DEGREE - 1, j) for j in range(degree + 1)]

    above, below = Polynomial(coefficients(_DEGREE - 1, 1)), Polynomial(coefficients(_DEGREE, -1))
    poles: Any = below.roots()
    return [(pole, above(pole) / below.deriv()(pole)) for pole in poles if pole.imag > 0]


def _generator_of(band: Band) -> Any:
    """The transposed generator of the band, without the moves that leave it.

    It has extended precision where the machine does, since a slow change is a small difference of fast flows.
    """
    inside = (band.targets >= 0) & (band.targets < band.size)
    places = band.targets[inside], band.sources[inside]
    moves = sparse.csc_array((band.rates[inside].astype(np.longdouble), places), shape=(band.size, band.size))
    return moves - sparse.diags_array(moves.sum(axis=0))


def _stepper(generator: Any, length: float) -> Callable[[Array], Array]:
    """A step of this length, for a distribution as a column.

    It solves for the change, and not for the new distribution, so the rounding shrinks as the chain settles.
    """
    identity: Any = sparse.eye_array(generator.shape[0], format="csc")
    scaled = length * generator.astype(np.float64)
    solvers = [
        (splu(sparse.csc_array(scaled - pole * identity), permc_spec="NATURAL"), residue / pole)
        for pole, residue in _partial_fractions()
    ]

    def step(column: Array) -> Array:
        drift = (length * (generator @ column)).astype(np.complex128)
        later = column + sum(2 * (weight * solver.solve(drift)).real for solver, weight in solvers)
        return np.asarray(later / np.sum(later))

    return step


def steps(band: Band, column: Array, now: float, times: Array) -> Iterator[Step]:
    """From the time `now` > 0 on. A step ends at each of the `times`, which rise.

    It stops short if rounding keeps the steps from growing.
    """
    stepper = lru_cache(4)(partial(_stepper, _generator_of(band)))
    length = now / 16
    for time in times.tolist():
        while now < time:
            if length < _SHORTEST * now:
                return
            span = min(length, time - now)
            half = stepper(span / 2)
            later = half(half(column))
            error = float(np.abs(later - stepper(span)(column)).sum()) / (2 ** (2 * _DEGREE - 1) - 1)
            if not error <= _TOLERANCE:
                length = span / 2
                continue
            now = time if span == time - now else now + span
            column = later
            if span == length and error < _TOLERANCE / 2 ** (2 * _DEGREE - 2):
                length *= 2
            yield Step(now, column, error)
