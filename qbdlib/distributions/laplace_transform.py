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
from qbdlib.numerics.tolerances import INTEGRAL_WARNING_LEVEL

Numbers: TypeAlias = NDArray[Any]
"""An array of real or complex numbers."""

_UNDERFLOW_EXPONENT = 745  # exp(-745) is the least positive float
_INITIAL_TERMS, _MAX_TERMS = 32, 2**25


class Integrable(Protocol):
    """What the transform needs of a distribution."""

    def sf(self, x: float) -> float: ...
    def expect(self, func: Callable[[Any], Any], lb: float | None, ub: float | None) -> float: ...


def as_transform_arguments(s: Any) -> Numbers:
    """The arguments s of a transform, validated, as a real or complex array."""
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


def _divergence_error(s: complex) -> ConvergenceError:
    return ConvergenceError(
        f"the transform at s = {s:.6g} diverges, or depends on probabilities too small to compute; "
        "take an s with a larger real part"
    )


def lst_by_summation(
    pmf: Callable[[Array], Array], sf: Callable[[float], float], floor: float, end: float, s: complex
) -> complex:
    """The transform at s of a count on 0, ..., `end`, by direct summation.

    Probabilities below `floor` are treated as inaccurate.
    """
    total: complex = 0
    absolute_sum, last_accurate, first, count = 0.0, 0.0, 0, _INITIAL_TERMS
    while first < _MAX_TERMS:
        k = np.arange(first, min(first + count, end + 1), dtype=np.float64)
        masses = pmf(k)
        used = masses > 0
        with np.errstate(over="ignore", invalid="ignore"):
            terms = np.exp(np.log(masses[used]) - s * k[used])
        total += terms.sum()
        absolute_sum += np.abs(terms).sum()
        last_accurate = k[masses > floor].max(initial=last_accurate)
        if k[-1] == end or absolute_sum == math.inf:
            return total if absolute_sum < math.inf else math.inf
        tail = sf(k[-1])
        if s.real >= 0:
            is_done = tail * math.exp(-s.real * k[-1]) <= EPS * absolute_sum
        else:  # the weights grow, so the terms themselves must have become negligible
            is_done = tail < 0.5 and np.abs(terms[-_INITIAL_TERMS // 4 :]).sum() <= EPS * absolute_sum
            if tail < floor:  # the remaining terms cannot be computed, so they must be negligible
                log_remainder = math.log(floor) - s.real * last_accurate
                is_done = log_remainder <= math.log(INTEGRAL_WARNING_LEVEL * absolute_sum)
                if not is_done:
                    raise _divergence_error(s)
        if is_done:
            return total
        first += count
        count = first
    raise ModelTooLargeError(
        f"the transform at s = {s:.6g} is a sum of over {_MAX_TERMS:,} terms; take a larger s"
    )


def lst_by_quadrature(distribution: Integrable, support_min: float, s: complex) -> complex:
    """The transform at s of a time that is at least `support_min`, by quadrature.

    The real and the imaginary part are computed as two expectations.
    """
    end = support_min + _UNDERFLOW_EXPONENT / s.real if s.real > 0 else None

    def part(sinusoid: Callable[[Any], Any]) -> float:
        return distribution.expect(lambda x: np.exp(-s.real * x) * sinusoid(s.imag * x), None, end)

    try:
        value = part(np.cos) - 1j * part(np.sin) if s.imag else part(np.cos)
    except ConvergenceError:
        if s.real >= 0:
            raise
        raise _divergence_error(s) from None
    return value if cmath.isfinite(value) else math.inf
