"""The levels that adaptive truncation tries."""

import math

import pytest

from qbdlib.numerics.truncation import solve_by_truncation


@pytest.mark.parametrize(
    ("options", "needed", "expected"),
    [
        ({"margin": 10}, 35, [10, 20, 40]),
        ({"margin": 10, "bulk": 800}, 950, [810, 900, 1000]),
        ({"margin": 10, "last_level": 25}, 35, [10, 20, 25]),
        ({"margin": 10, "bulk": math.inf, "last_level": 25}, 35, [25]),
    ],
)
def test_the_margin_doubles_until_it_is_enough_or_the_chain_ends(options, needed, expected):
    tried = []

    def solve(top):
        tried.append(top)
        return top

    assert solve_by_truncation(solve, lambda top: top >= needed, **options) == expected[-1]
    assert tried == expected
