"""The expectation of a function of the state, summed level by level, and the stopping rule for the sum."""

import math
import numbers
from collections.abc import Callable
from decimal import Decimal
from itertools import chain, compress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted
from qbdlib.chains.level_dependent.structure import LevelStructure, State
from qbdlib.errors import ConvergenceError, InvalidModelError, warn
from qbdlib.numerics.tolerances import MIN_RELIABLE_PROBABILITY

StateFunction: TypeAlias = Callable[[Any], Any]

RELATIVE_TAIL_TOLERANCE = 1e-13
"""The fraction of a sum that may be omitted: a tenth of the documented 1e-12, as the tail is estimated."""
_MIN_DIVERGENT_TERM = 1e-140  # a term this small is never taken as a sign of divergence
_TREND_WINDOWS = 16  # the trend of a series is estimated from its last two sixteenths


def _last_windows(terms: Array) -> tuple[float, float]:
    """The sums of the terms in the last window but one, and in the last."""
    width = max(len(terms) // _TREND_WINDOWS, 1)
    return float(terms[-2 * width : -width].sum()), float(terms[-width:].sum())


def extrapolated_tail(terms: Array) -> float:
    """An estimate of the tail of a non-negative series, by geometric extrapolation.

    It includes the last window of terms, and is infinite if the terms are not decreasing.
    """
    before, last = _last_windows(terms)
    if last == 0:
        return 0.0
    return last / (1 - last / before) if last < before else math.inf


def has_converged(terms: Array) -> bool:
    """Whether the estimated tail of the series is negligible relative to its sum."""
    return extrapolated_tail(terms) <= RELATIVE_TAIL_TOLERANCE * float(terms.sum())


class PartialExpectation(NamedTuple):
    """A partial sum of E[f(state)], over the lower levels.

    `total` is the sum of f times probability. For each level, `terms` holds the sum of |f| times probability,
    and `masses` holds the level's probability.
    """

    total: float
    terms: Array
    masses: Array
    largest: float
    """The largest |f| so far."""

    def followed_by(self, more: "PartialExpectation") -> "PartialExpectation":
        terms = np.append(self.terms, more.terms)
        masses = np.append(self.masses, more.masses)
        return PartialExpectation(self.total + more.total, terms, masses, max(self.largest, more.largest))

    def error(self) -> float:
        """An estimate of what higher levels add, if f keeps its trend or returns to its largest value."""
        return max(extrapolated_tail(self.terms), extrapolated_tail(self.masses) * (self.largest or 1))

    def has_converged(self) -> bool:
        """Whether the error is negligible. An f that is 0 so far fails: it may indicate a high level."""
        return self.largest > 0 and self.error() <= RELATIVE_TAIL_TOLERANCE * float(self.terms.sum())

    def total_at_underflow(self) -> float:
        """The total, once the probabilities of all higher levels underflow. Raises if it diverges."""
        last = int(np.flatnonzero(self.masses > MIN_RELIABLE_PROBABILITY)[-1])
        terms = self.terms[: last + 1]
        ends_abruptly = self.masses[last] > _MIN_DIVERGENT_TERM
        if ends_abruptly or _last_windows(terms)[1] < _MIN_DIVERGENT_TERM or has_converged(terms):
            return self.total
        raise ConvergenceError(
            f"the expectation does not converge: level {last:,} has a probability of "
            f"{self.masses[last]:.0e} and still adds {terms[last]:.3g}, so the function grows too fast"
        )

    def total_at_work_limit(self) -> float:
        """The total, when the sum has not converged but higher levels would take too long."""
        top = len(self.terms) - 1
        allowed_error = RELATIVE_TAIL_TOLERANCE * max(self.largest, 1)
        if self.error() > allowed_error or extrapolated_tail(self.terms) > RELATIVE_TAIL_TOLERANCE:
            raise ConvergenceError(
                f"the expectation has not converged by level {top:,}: it is infinite, or the tail is too "
                "long to sum; for moments of the level, use solution.levels"
            )
        warn(f"the sum stops at level {top:,}, so its absolute error is small but not its relative error")
        return self.total


def _value(function: StateFunction, state: State) -> float:
    try:
        value = function(state)
        if isinstance(value, (float, int, np.bool_, numbers.Real, Decimal)):
            return float(value)
    except OverflowError:
        return math.inf
    except Exception as error:
        error.add_note(f"This happened when expect called the function with the state {state!r}.")
        raise
    raise InvalidModelError(f"the function must give one real number; at {state!r} it gave {value!r:.80}")


def sum_levels(
    function: StateFunction, structure: LevelStructure, first: int, vectors: list[Array] | Array
) -> PartialExpectation:
    """The partial sum over the levels from `first` on, whose probability vectors are `vectors`.

    The function is not called for states of probability 0.
    """
    count = len(vectors)
    if isinstance(vectors, np.ndarray):
        probabilities = vectors.ravel()
        levels = np.repeat(np.arange(count), vectors.shape[1])
    else:
        probabilities = np.concatenate(vectors)
        levels = np.repeat(np.arange(count), [len(vector) for vector in vectors])
    masses = np.bincount(levels, probabilities, count).astype(np.float64)
    is_positive = (probabilities > 0) & (masses[levels] > MIN_RELIABLE_PROBABILITY)
    every_state = chain.from_iterable(map(structure.states, range(first, first + count)))
    states = list(compress(every_state, is_positive.tolist()))
    values = np.array([_value(function, state) for state in counted(states, "states", len(states))])
    if not np.isfinite(values).all():
        index = int(np.isfinite(values).argmin())
        if np.isnan(values[index]):
            raise InvalidModelError(f"the function gives NaN at {states[index]!r}")
        raise ConvergenceError(
            f"the expectation does not converge: at {states[index]!r} the function is infinite, "
            "or too large for floating point"
        )
    products = values * probabilities[is_positive]
    terms = np.bincount(levels[is_positive], np.abs(products), count).astype(np.float64)
    return PartialExpectation(float(products.sum()), terms, masses, float(np.abs(values).max(initial=0)))
