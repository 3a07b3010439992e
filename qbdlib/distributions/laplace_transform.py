"""The Laplace-Stieltjes transform E exp(-s X) of any distribution, by summation or quadrature.

These methods serve the distributions whose transform has no closed form.
"""

import cmath
import math
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import EPS, Array, as_floats
from qbdlib.errors import ConvergenceError, InvalidModelError, ModelTooLargeError

Numbers: TypeAlias = NDArray[Any]
"""Real or complex."""

_UNDERFLOW = 745  # exp(-745) is the least positive float
_FIRST_TERMS, _MOST_TERMS = 32, 2**25
_HIDDEN = 1e-9  # the share of a sum that may lie in probabilities below the floor


class Integrable(Protocol):
    """What the transform needs of a distribution."""

    def sf(self, x: float) -> float: ...
    def expect(self, func: Callable[[Any], Any], lb: float | None, ub: float | None) -> float: ...


def as_arguments(s: Any) -> Numbers:
    try:
        is_complex = np.iscomplexobj(s)
    except ValueError:  # ragged rows, which `as_floats` explains
        is_complex = False
    points = np.array(s, dtype=np.complex128) if is_complex else as_floats(s, "s")
    if np.isnan(points).any() or np.isinf(points.imag).any():
        raise InvalidModelError(
            f"s must hold numbers, without NaN or an infinite imaginary part; got {s!r:.60}"
        )
    return points


def _unsettled(s: complex) -> ConvergenceError:
    return ConvergenceError(
        f"the transform at s = {s:.6g} diverges, or rests on probabilities too small to compute; "
        "take an s with a larger real part"
    )


def by_summation(
    pmf: Callable[[Array], Array], sf: Callable[[float], float], floor: float, end: float, s: complex
) -> complex:
    """Of a count up to `end`, whose probabilities below `floor` have few digits."""
    total: complex = 0
    size, last_seen, first, count = 0.0, 0.0, 0, _FIRST_TERMS
    while first < _MOST_TERMS:
        k = np.arange(first, min(first + count, end + 1), dtype=np.float64)
        masses = pmf(k)
        used = masses > 0
        with np.errstate(over="ignore", invalid="ignore"):
            terms = np.exp(np.log(masses[used]) - s * k[used])
        total += terms.sum()
        size += np.abs(terms).sum()
        last_seen = k[masses > floor].max(initial=last_seen)
        if k[-1] == end or size == math.inf:
            return total if size < math.inf else math.inf
        left = sf(k[-1])
        if s.real >= 0:
            is_done = left * math.exp(-s.real * k[-1]) <= EPS * size
        else:  # the weights grow, so the terms themselves must have died away
            is_done = left < 0.5 and np.abs(terms[-_FIRST_TERMS // 4 :]).sum() <= EPS * size
            if left < floor:  # what lies beyond cannot be seen, so it must not matter
                is_done = math.log(floor) - s.real * last_seen <= math.log(_HIDDEN * size)
                if not is_done:
                    raise _unsettled(s)
        if is_done:
            return total
        first += count
        count = first
    raise ModelTooLargeError(
        f"the transform at s = {s:.6g} is a sum of over {_MOST_TERMS:,} terms; take a larger s"
    )


def by_quadrature(law: Integrable, beginning: float, s: complex) -> complex:
    """Of a time that is at least `beginning`. The real and the imaginary part are two expectations."""
    end = beginning + _UNDERFLOW / s.real if s.real > 0 else None

    def part(wave: Callable[[Any], Any]) -> float:
        return law.expect(lambda x: np.exp(-s.real * x) * wave(s.imag * x), None, end)

    try:
        value = part(np.cos) - 1j * part(np.sin) if s.imag else part(np.cos)
    except ConvergenceError:
        if s.real >= 0:
            raise
        raise _unsettled(s) from None
    return value if cmath.isfinite(value) else math.inf
