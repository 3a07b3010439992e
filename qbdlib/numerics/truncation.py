"""Adaptive truncation: an infinite problem is solved on more and more levels, until the top is negligible."""

import math
from collections.abc import Callable
from typing import TypeVar

_Result = TypeVar("_Result")

_MIN_RELATIVE_MARGIN = 1 / 8  # of the bulk, after a first failure; each attempt solves the whole bulk again


def solve_by_truncation(
    solve: Callable[[int], _Result],
    is_enough: Callable[[_Result], bool],
    margin: float,
    bulk: float = 0,
    last_level: float | None = None,
) -> _Result:
    """The first result of `solve(top)` that `is_enough`, for ever higher truncation levels `top`.

    The probability is expected to lie at the levels up to about `bulk`. The truncation level is `margin`
    above that, and the margin is doubled after each failure. Nothing is truncated at `last_level`, so that
    result is always accepted. `solve` must raise an error for a level that is too high to solve.
    """
    while True:
        top = int(min(bulk + margin, math.inf if last_level is None else last_level))
        result = solve(top)
        if top == last_level or is_enough(result):
            return result
        margin = max(2 * margin, _MIN_RELATIVE_MARGIN * bulk)
