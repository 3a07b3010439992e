"""Moments of any order, as exact fractions, computed without intermediate overflow.

A high moment may be representable in floating point although intermediate values, such as (10^9)^40, are not.
Each vector is therefore scaled to have a sum near 1, and its power of two is stored separately. The sums that
combine the results are done in rational arithmetic.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from qbdlib._checks import Array
from qbdlib._progress import counted, require_time
from qbdlib.errors import ConvergenceError, InvalidModelError
from qbdlib.numerics.extended_range import ExtendedArray

LinearMap: TypeAlias = Callable[[Array], Array]
_MAX_ORDER = 1000  # the binomial coefficients of order 1,030 overflow
_MAX_BINARY_EXPONENT = 5000  # even the square root of 2 to this power overflows


def require_finite(time: float) -> None:
    if not math.isfinite(time):
        raise ConvergenceError("a mean time is too long for floating point; choose a longer unit of time")


def exact_ldexp(value: float, exponent: int = 0) -> Fraction:
    """`value` * 2 ** `exponent`, as an exact fraction."""
    require_finite(value)
    numerator, denominator = value.as_integer_ratio()
    return Fraction(numerator << max(exponent, 0), denominator << max(-exponent, 0)) if value else Fraction(0)


def split_exponent(vector: Array) -> tuple[Array, int]:
    """The vector divided by the power of two that brings its sum near 1, and the exponent of that power."""
    exponent = math.frexp(vector.sum())[1]
    return np.ldexp(vector, -exponent), exponent


def _require_order(k: int) -> None:
    if k > _MAX_ORDER:
        raise InvalidModelError(f"k is {k:,}, but the moments of a count stop at order {_MAX_ORDER:,}")


def binomials(k: int) -> Array:
    """Pascal's triangle: entry (p, i) is C(p, i)."""
    _require_order(k)
    triangle = np.zeros((k + 1, k + 1))
    triangle[:, 0] = 1
    for p in range(1, k + 1):
        triangle[p, 1:] = triangle[p - 1, 1:] + triangle[p - 1, :-1]
    return triangle


def weighted_moment(points: Array, weights: Array, k: int) -> Fraction:
    """The sum of weights * points ** k, in extended range if floating point overflows."""
    with np.errstate(over="ignore", invalid="ignore"):
        in_floats = float(points**k @ weights)
    if math.isfinite(in_floats):
        return Fraction(in_floats)
    _require_order(k)
    mantissas, exponents = np.frexp(points)
    total = (ExtendedArray(mantissas**k, k * exponents.astype(np.int64)) * ExtendedArray(weights)).sum()
    return exact_ldexp(float(total.mantissa), int(total.exponent))


def power_sums(row: Array, step: LinearMap, solve: LinearMap, y: Array, k: int) -> list[Fraction]:
    """The sums over j of j^p row A^j y, for p = 0, ..., k.

    `step(y)` is A y, and `solve(y)` is (I - A)^-1 y. Expanding (j + 1)^p by the binomial theorem gives a
    recursion for the columns s_p = sum_j j^p A^j y:

        s_p = (I - A)^-1 A sum_(i < p) C(p, i) s_i.
    """
    pascal = binomials(k)
    column, exponent = split_exponent(solve(y))
    columns, exponents = [column], [exponent]
    for p in counted(range(1, k + 1), "orders", k):
        terms = list(zip(pascal[p, :p].tolist(), exponents, strict=True))
        common = max(math.frexp(binomial)[1] + power for binomial, power in terms)
        factors = [math.ldexp(binomial, power - common) for binomial, power in terms]
        column, exponent = split_exponent(solve(step(np.dot(factors, columns))))
        columns.append(column)
        exponents.append(common + exponent)
    scaled_sums = [float(row @ column) for column in columns]
    return [exact_ldexp(value, power) for value, power in zip(scaled_sums, exponents, strict=True)]


def shifted_moment(moments: list[Fraction], shift: Fraction | int) -> Fraction:
    """The k-th moment of X + shift, from the moments of X of orders 0, ..., k."""
    k = len(moments) - 1
    total = Fraction(0)
    for i, moment in enumerate(moments):
        total = total * shift + math.comb(k, i) * moment
    return total


def absorption_time_moment(row: Array, solve: LinearMap, k: int, weight: Array | None = None) -> Fraction:
    """The phase-type moment k! row (-T)^-k weight, where solve(row) = row (-T)^-1.

    By default the weight is 1 in every phase.
    """
    require_time(1e-5 * k, f"a moment of order {k:,}", "ask for a lower one")
    exponent = 0
    for order in counted(range(1, k + 1), "orders", k):
        row, growth = split_exponent(order * solve(row))
        exponent += growth
        if exponent > _MAX_BINARY_EXPONENT:  # moments are log-convex, so the higher ones overflow too
            break
    value = row.sum() if weight is None else row @ weight
    return exact_ldexp(float(value), max(exponent, -_MAX_BINARY_EXPONENT))
