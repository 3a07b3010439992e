"""Rules with infinitely many phases in a level, such as join-the-shortest-queue, are rejected early."""

import math

import pytest

import qbdlib as qbd


def shortest_queue(rate, capacity=math.inf):
    def moves(lengths):
        moves.calls += 1
        shortest = min(lengths)
        for k, length in enumerate(lengths):
            if length == shortest < capacity:
                yield (*lengths[:k], length + 1, *lengths[k + 1 :]), rate / lengths.count(shortest)
            if length:
                yield (*lengths[:k], length - 1, *lengths[k + 1 :]), 1.0

    moves.calls = 0
    return moves


@pytest.mark.parametrize(
    ("start", "rate", "repeats_from"), [((0, 0), 1.6, None), ((0, 0), 1.6, 3), ((0, 0, 0), 2.4, None)]
)
def test_infinitely_many_phases_are_seen_without_listing_millions_of_states(start, rate, repeats_from):
    moves = shortest_queue(rate)
    with pytest.raises(qbd.ModelTooLargeError, match=r"level 0 has over 10,000 phases.*their difference"):
        qbd.QBD.from_rules(start, moves, repeats_from)
    assert moves.calls < 400_000


def test_with_a_capacity_the_same_rules_are_solved():
    """Each server's utilization is half the offered load, since blocking is negligible."""
    solution = qbd.QBD.from_rules((0, 0), shortest_queue(1.2, capacity=60)).solve()
    assert solution.levels.sf(0) == pytest.approx(0.6, rel=1e-12)
