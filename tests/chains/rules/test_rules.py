"""Chains from rules, against closed forms and a dense solution of the enumerated generator."""

import math
import pickle
import threading
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rule_models import birth_death, dense_solution, enumerated, product_form, retrials, set_up
from scipy import stats

import qbdlib as qbd
from qbdlib.cli import main
from qbdlib.errors import (
    AccuracyWarning,
    ConvergenceError,
    InvalidModelError,
    ModelTooLargeError,
    UnstableQueueError,
)

from_rules = qbd.QBD.from_rules
BOTH_WAYS = pytest.mark.parametrize("repeats_from", [1, None])


def close(value, rel=1e-12):
    return pytest.approx(value, rel=rel, abs=0)


@BOTH_WAYS
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_set_up_model_matches_its_closed_form(repeats_from, unit):
    chain = from_rules((0, "off"), set_up(0.8, unit), repeats_from)
    solution = chain.solve()
    assert isinstance(chain, qbd.QBD)
    assert chain.last_level is None
    assert solution.levels.mean() == close(4.8)
    assert solution.expect(lambda state: state[0]) == close(4.8)
    assert solution.expect(lambda state: state[1] == "on") == close(0.8)
    assert solution.probability((0, "off")) == close(0.2 / 1.8)
    assert solution.probability((0, "on")) == solution.probability((10**9, "on")) == 0
    assert solution.levels.ppf(1) == math.inf
    assert (solution.cut is None) == (repeats_from == 1)


def test_the_blocks_of_the_set_up_model():
    chain = from_rules((0, "off"), set_up(0.8), 1)
    assert chain.repeats_from == 2
    assert chain.states(10**9) == [(10**9, "off"), (10**9, "on")]
    assert_allclose(chain.blocks(1).down, [[0], [1]])
    for blocks in chain.blocks(10**9), (chain.down, chain.local, chain.up):
        assert_allclose(blocks, [[[0, 0], [0, 1]], [[-1.8, 1], [0, -1.8]], 0.8 * np.eye(2)])
    assert_allclose(chain.solve().R, [[0.8 / 1.8, 0.8], [0, 0.8]], atol=1e-15)  # R down 1 = up 1
    assert chain.solve("substitution").decay_rate == close(0.8)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_one_server_with_retrials(unit):
    load, retry = 0.8, 0.5
    solution = from_rules((0, 0), retrials(1, load, retry, unit)).solve()
    # The orbit size is negative binomial given an idle server, and given a busy one with shape larger by 1.
    for orbit in 0, 7, solution.cut, 2500:
        idle, busy = stats.nbinom.pmf(orbit, load / retry + np.arange(2), 1 - load)
        assert_allclose(solution.level(orbit), [(1 - load) * idle, load * busy], rtol=1e-11)
    assert solution.levels.mean() == close(load * (load + 1 / retry * load) / (1 - load))
    assert not hasattr(solution, "R")
    with pytest.raises(InvalidModelError, match="repeats_from"):
        solution.decay_rate  # noqa: B018


def test_five_servers_with_retrials():
    moves = retrials(5, 3.0)
    solution, expected = from_rules((0, 0), moves).solve(), dense_solution((0, 0), moves, 100)
    assert_allclose([solution.probability(state) for state in expected], list(expected.values()), atol=1e-13)
    assert solution.expect(lambda state: state[1]) == close(3)


def random_rules(seed, last):
    """Sparse transitions, a boundary of two levels, and often phases transient or reached from above."""
    rng = np.random.default_rng(seed)
    rates = rng.random((3, 4, 3, 4)) * (rng.random((3, 4, 3, 4)) < 0.25) * np.array([4, 1, 0.4])[:, None]
    rates[:, :, 0, 0] += 3
    rates[0, :, 1, 0] += 1
    rates[:, 0, 2, 1] += 0.3

    def moves(state):
        n, phase = state
        for (step, target), rate in np.ndenumerate(rates[min(n, 2), phase]):
            if 0 <= n + step - 1 <= last:
                yield (n + step - 1, target), rate

    return moves


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("last", "repeats_from"), [(9, None), (math.inf, None), (math.inf, 2)])
def test_random_rules(seed, last, repeats_from):
    moves = random_rules(seed, last)
    chain = from_rules((3, 2), moves, repeats_from)
    solution, expected = chain.solve(), dense_solution((3, 2), moves, 50)
    assert_allclose([solution.probability(state) for state in expected], list(expected.values()), atol=1e-13)
    mean = sum(p * (n + 1) * phase for (n, phase), p in expected.items())
    assert solution.expect(lambda state: (state[0] + 1) * state[1]) == close(mean, 1e-10)
    states, generator = enumerated((3, 2), moves, 50)
    listed = [state for k in range(7) for state in chain.states(k)]
    assert listed == [state for state in states if state[0] < 7]
    assert_allclose(chain.generator(7), generator[: len(listed), : len(listed)], rtol=1e-14)


@pytest.mark.parametrize("load", [0.999, 1.25])
def test_a_long_finite_chain_is_solved_without_truncation(load):
    top = 100_000 if load < 1 else 2000
    chain = from_rules((0,), birth_death(lambda n: load * (n < top), 1))
    solution = chain.solve()
    assert (chain.last_level, solution.cut, solution.levels.ppf(1)) == (top, None, top)
    assert solution.probability((top,)) == close((1 - load) * load**top / (1 - load ** (top + 1)), 1e-9)
    assert solution.probability((top + 1,)) == 0


def test_a_finite_source_model_needs_no_explicit_bound():
    solution = from_rules((0,), birth_death(lambda n: 0.5 * (700 - n), lambda n: n)).solve()
    assert solution.levels.pmf(700) == 0
    assert_allclose(
        solution.levels.pmf([0, 233, 500]), stats.binom.pmf([0, 233, 500], 700, 1 / 3), rtol=1e-11
    )


def test_levels_that_grow_and_shrink():
    def moves(state):
        total, second = state
        first = total - second
        return {
            (total + 1, second): first < 40,
            (total + 1, second + 1): second < 40,
            (total - 1, second): 2 * (first > 0),
            (total - 1, second - 1): 2 * (second > 0),
        }

    chain = from_rules((0, 0), moves)
    assert (chain.last_level, chain.phases(40), chain.phases(80)) == (80, 41, 1)
    assert chain.solve().probability((80, 40)) == close((0.5**41 / (1 - 0.5**41)) ** 2)


@pytest.mark.parametrize(
    ("birth", "death", "count"),
    [
        (lambda n: 2.0 if 1100 <= n < 2300 else 0.5, lambda n: 1, 2600),  # the probabilities underflow
        (lambda n: 0.1 if n % 2 else 2.0, lambda n: 1, 200),
        (lambda n: 1, lambda n: 1 + 12 / n, 5000),
        (lambda n: 1 / math.factorial(n), lambda n: 1, 30),
        (lambda n: 1, lambda n: 2.0**n, 30),
    ],
)
def test_irregular_birth_death_chains_match_the_product_form(birth, death, count):
    chain = from_rules((0,), birth_death(birth, death))
    expected = product_form(birth, death, count)
    assert chain.last_level is None
    assert chain.solve().levels.mean() == close(expected @ np.arange(count))


def test_infinite_server_queue_with_its_mode_at_level_10000():
    levels = from_rules((0,), birth_death(10_000, lambda n: n)).solve().levels
    assert (levels.mean(), levels.var()) == (close(10_000), close(10_000))


def test_heavy_load_without_repeats_from():
    solution = from_rules((0,), birth_death(0.999, 1)).solve()
    assert solution.levels.mean() == close(0.999 / (1 - 0.999))
    assert solution.expect(lambda state: state[0] ** 2) == close(0.999 * 1.999 / (1 - 0.999) ** 2)


def test_n_policy_queue_has_the_known_mean():
    def moves(state):
        n, on = state
        yield (n + 1, on or n + 1 == 777), 0.5
        if on:
            yield (n - 1, n > 1), 1

    chain = from_rules((0, False), moves)
    assert chain.states(1) == [(1, False), (1, True)]
    assert chain.solve().levels.mean() == close(1 + 776 / 2)


@BOTH_WAYS
def test_a_pure_birth_phase_alternating_with_a_pure_death_phase(repeats_from):
    def moves(state):
        n, draining = state
        if draining:
            yield (n - 1, n > 1), 1
        else:
            yield (n + 1, False), 1
            yield (n, n > 0), 0.5

    # A cycle: an idle time of 1, filling for 2, and draining 3 customers on average.
    solution = from_rules((0, False), moves, repeats_from).solve()
    assert solution.expect(lambda state: state[1]) == close(3 / 6)


def test_an_irreversible_phase_change_at_an_improbable_level():
    def moves(state):
        n, worn = state
        yield (n + 1, worn or n >= 400), 1
        yield (n - 1, worn), (2 if worn else 4) * (n > 0)

    assert from_rules((0, False), moves).solve().levels.mean() == close(1)


@pytest.mark.parametrize(("last", "repeats_from"), [(45, None), (math.inf, None), (math.inf, 6)])
def test_empty_low_levels_and_a_transient_start(last, repeats_from):
    def moves(state):
        n = state[0]
        if len(state) == 2:
            return [((n,), 1)]
        return [((n + 1,), n < last), ((n - 1,), 4 * (n > 5))]

    chain = from_rules((9, "start"), moves, repeats_from)
    solution = chain.solve()
    assert (chain.states(4), chain.phases(0), solution.level(4).shape) == ([], 0, (0,))
    assert chain.blocks(5).down.shape == (1, 0)
    assert_allclose(chain.generator(7), [[-1, 1], [4, -5]])
    assert solution.probability((9, "start")) == solution.probability((2,)) == 0
    assert solution.expect(lambda state: state[0]) == close(5 + 1 / 3)
    assert solution.levels.mean() == close(5 + 1 / 3)


def test_a_single_absorbing_state():
    chain = from_rules((2, "still"), lambda state: [])
    assert chain.solve().probability((2, "still")) == 1
    assert chain.generator(9).tolist() == [[0]]


@BOTH_WAYS
def test_every_kind_of_state_and_rate(repeats_from):
    Named = namedtuple("Named", "n mode")
    modes = ["b", None, "a", np.int64(7), frozenset({1})]

    def moves(state):
        yield Named(np.int64(state.n + 1), state.mode), Fraction(1, 4)
        yield Named(state.n + 1.0, state.mode), np.float32(0.25)
        yield Named(state.n - 1, state.mode), min(state.n, 1)
        yield state, 9
        yield Named(state.n + 5, "never"), 1 - 0.9 - 0.1
        place = modes.index(state.mode)
        yield Named(state.n, modes[(place + 1) % 5]), 1

    chain = from_rules(Named(0, "b"), moves, repeats_from)
    assert [state.mode for state in chain.states(300)] == modes
    assert chain.solve().probability((2, None)) == close(1 / 8 / 5)
    assert chain.solve().expect(lambda state: state.n) == close(1)


def test_nested_tuples_are_sorted():
    def moves(state):
        n, (a, b) = state
        return [((n, (1 - a, b)), 1), ((n, (a, 1 - b)), 1)]

    assert from_rules((0, (1, 1)), moves).states(0) == [(0, (a, b)) for a in (0, 1) for b in (0, 1)]


def for_ever(state):
    while True:
        yield (1,), 1


def tandem(state):
    first, second = state
    yield (first + 1, second), 1
    yield (first - 1, second + 1), 2 * (first > 0)
    yield (first, second - 1), 2 * (second > 0)


def drifting(state):
    yield (0, state[1] + 0.1), state[1] < 0.95
    yield (0, state[1] - 0.1), state[1] > 0.05


@pytest.mark.parametrize(
    ("start", "moves", "message"),
    [
        ((0,), lambda s: [((s[0] + 1 + (s[0] == 3),), 1)], r"from \(3,\) to \(5,\) jumps 2 levels"),
        ((0,), birth_death(lambda n: 700.5 - n, 900), r"from \(701,\) to \(702,\) is -0.5"),
        ((0,), lambda s: [((s[0] - 1,), 1)], r"from \(0,\) to \(-1,\) leads below level 0"),
        *[
            ((0,), birth_death(rate, 1), r"from \(0,\) to \(1,\) is .* not a finite real")
            for rate in (math.nan, math.inf, 1j, "1", None, 10**400, np.timedelta64(1, "s"))
        ],
        ((0,), lambda s: [(0.5, (1,))], r"state \(0,\); each move is a pair"),
        ((0,), lambda s: ((1,), 0.5), r"state \(0,\); each move is a pair"),
        ((0,), lambda s: None, r"returned None for the state \(0,\)"),
        ((0,), lambda s: [(1, 0.5)], r"move from \(0,\) must be a tuple"),
        ((0,), lambda s: [((0.5,), 1)], "whole number"),
        ((0,), lambda s: [((1, [2]), 1)], r"move from \(0,\) .* use tuples"),
        ((0,), lambda s: [((1, math.nan), 1)], "NaN"),
        ((0, 0.0), drifting, "differ only by rounding"),
        (0, birth_death(1, 2), "start must be a tuple"),
        (("idle", 0), birth_death(1, 2), "the level of start"),
        ((-1,), birth_death(1, 2), "the level of start"),
        ((0,), {}, "must be a function"),
    ],
)
def test_bad_rules(start, moves, message):
    with pytest.raises(InvalidModelError, match=message):
        from_rules(start, moves)


@BOTH_WAYS
def test_infinitely_many_phases_or_transitions_are_rejected(repeats_from):
    with pytest.raises(ModelTooLargeError, match=r"state \(\d+, \d+\), so there seem to be infinitely many"):
        from_rules((0, 0), tandem, repeats_from)
    with pytest.raises(ModelTooLargeError, match=r"state \(0,\); look for a loop"):
        from_rules((0,), for_ever, repeats_from)


def test_an_error_in_the_rules_keeps_its_type():
    with pytest.raises(IndexError) as caught:
        from_rules((0,), birth_death(lambda n: [1, 1, 1][n], 2))
    assert "(3,)" in caught.value.__notes__[0]


@pytest.mark.parametrize(("last", "repeats_from"), [(5, None), (math.inf, None), (math.inf, 1)])
def test_two_closed_classes_fed_at_every_level(last, repeats_from):
    def moves(state):
        n, side = state
        yield (n + 1, side), n < last
        yield (n - 1, side), 2 * (n > 0)
        if side == "undecided":
            yield from [((n, "left"), 1), ((n, "right"), 1)]

    chain = from_rules((0, "undecided"), moves, repeats_from)
    with pytest.raises(InvalidModelError, match=r"\(0, 'left'\) and .* \(0, 'right'\)"):
        chain.solve()


@pytest.mark.parametrize(
    ("start", "moves", "repeats_from", "state"),
    [
        ((0, "off"), set_up(1.2), 1, r"\(2, 'on'\)"),
        ((0, 0), retrials(1, 1.1), None, r"\(\d+, 1\)"),
        ((0,), birth_death(1, 1), None, r"\(\d+,\)"),
        ((0,), birth_death(1, lambda n: 1 + 1 / n), None, r"\(\d+,\)"),
        ((0,), birth_death(lambda n: 0.5 if n < 10**6 else 2, 1), None, r"\(1000000,\)"),
    ],
)
def test_an_unstable_chain_exists_but_has_no_solution(start, moves, repeats_from, state):
    chain = pickle.loads(pickle.dumps(from_rules(start, moves, repeats_from)))
    assert chain.generator(3)[0, 0] < 0
    with pytest.raises(UnstableQueueError, match=state):
        chain.solve()


@BOTH_WAYS
def test_a_chain_that_may_escape_its_closed_class(repeats_from):
    chain = from_rules((3,), birth_death(lambda n: 2 * (n > 0), 1), repeats_from)
    with pytest.raises(UnstableQueueError, match="unstable"):
        chain.solve()


def test_instability_at_high_levels_is_detected_despite_periodic_rates():
    def in_the_phase(state):
        n, parity = state
        return [((n + 1, 1 - parity), 0.5 if n < 1000 else 4), ((n - 1, 1 - parity), n > 0)]

    in_the_rates = birth_death(lambda n: (0.1 if n < 1000 else 0.9) if n % 2 else 2, 1)
    for start, moves in ((0, 0), in_the_phase), ((0,), in_the_rates):
        with pytest.raises(UnstableQueueError):
            from_rules(start, moves).solve()


def test_a_rare_overload_masked_by_a_light_tail_prevents_truncation():
    def moves(state):
        n, overloaded = state
        yield (n + 1, overloaded), 1.2 if overloaded else 0.5
        yield (n - 1, overloaded), n > 0
        yield (n, not overloaded), 1e-20 if overloaded else 1e-40

    # The overloaded phase has probability 1e-20, but builds a queue of 2e19, and so adds to the mean.
    with pytest.raises(ConvergenceError, match="cannot be truncated"):
        from_rules((0, False), moves).solve()


def test_tails_too_heavy_to_truncate_raise():
    with pytest.raises(ConvergenceError, match="cannot be truncated"):
        from_rules((0,), birth_death(1, lambda n: 1 + 3 / n)).solve()
    with pytest.raises(ModelTooLargeError, match="repeats_from"):
        from_rules((0,), birth_death(1 - 1e-6, 1)).solve()


def test_a_power_law_tail_raises_or_warns_for_unavailable_measures():
    solution = from_rules((0,), birth_death(1, lambda n: 1 + 5 / n)).solve()
    assert solution.levels.mean() == close(1 / 3)
    with pytest.raises(ConvergenceError, match="moment 4"):
        solution.levels.moment(4)
    with pytest.raises(ConvergenceError, match="not converged"):
        solution.expect(lambda state: state[0] ** 4)
    with pytest.warns(AccuracyWarning, match="cannot be truncated above"):
        solution.levels.sf(10**6)


@pytest.mark.parametrize(("servers", "claimed"), [(1, 0), (1, 1), (3, 3), (3, 40)])
def test_repeats_from_is_adjusted_to_the_first_repeating_level(servers, claimed):
    def death(n):
        return n * (min(n, servers) / n)

    chain = from_rules((0,), birth_death(0.7 * servers, death), claimed)
    assert chain.repeats_from == servers
    expected = product_form(lambda n: 0.7 * servers, death, 200)
    assert_allclose(chain.solve().levels.pmf(range(9)), expected[:9], rtol=1e-12)


@pytest.mark.parametrize(
    ("birth", "death", "message"),
    [
        (1, lambda n: 2 * min(n, 2), r"\(1,\) to \(0,\) is 2, but from \(2,\) to \(1,\) it is 4"),
        (1, lambda n: 3 if n == 777 else 2, r"is 2, but from \(777,\) to \(776,\) it is 3"),
        (1, lambda n: 3 if n >= 1_234_567 else 2, r"from \(1234567,\)"),
        (1, lambda n: 2 + 1e-15 * n, "do not repeat"),
        (lambda n: n < 500, 2, r"ends at the state \(500,\).* leave out repeats_from"),
        (lambda n: n < 54_321, 2, r"from \(54321,\) to \(54322,\) it is 0.* leave it out"),
    ],
)
def test_levels_that_do_not_repeat(birth, death, message):
    with pytest.raises(InvalidModelError, match=message):
        from_rules((0,), birth_death(birth, death), 1)


@BOTH_WAYS
def test_far_levels_and_diverging_sums(repeats_from):
    solution = from_rules((0,), birth_death(1, 2), repeats_from).solve()
    for far in 200, 900:
        assert solution.expect(lambda state, far=far: state[0] >= far) == close(0.5**far)
        assert solution.levels.sf(far - 1) == close(0.5**far)
    assert solution.levels.isf(1e-200) == math.ceil(200 * math.log2(10)) - 1
    assert solution.expect(lambda state: 1.5 ** state[0]) == close(2)
    assert solution.expect(lambda state: (-1) ** state[0]) == close(1 / 3)
    assert solution.expect(lambda state: 0) == 0
    assert solution.levels.moment(60) == close(sum(k**60 / 2 ** (k + 1) for k in range(900)))
    assert_allclose([solution.between(300, None), solution.rows(300, 302)[1]], [[0.5**300], [0.5**302]])
    for growth in 2, 2.5, 50:
        with pytest.raises(ConvergenceError, match="does not converge"):
            solution.expect(lambda state, growth=growth: growth ** state[0])


def test_expect_near_load_one():
    solution = from_rules((0,), birth_death(0.9999, 1), 1).solve()
    assert solution.expect(lambda state: state[0]) == close(0.9999 / (1 - 0.9999), 1e-11)


def test_invalid_states_and_functions_are_rejected():
    solution = from_rules((0, "off"), set_up(0.5), 1).solve()
    for state in 3, [3, "on"], (3,), ("on", 3), (-1, "on"), (3, ["on"]):
        with pytest.raises(InvalidModelError, match="state"):
            solution.probability(state)
    for function in 3, lambda state: state[1], lambda state: None, lambda state: math.nan:
        with pytest.raises(InvalidModelError, match="function"):
            solution.expect(function)
    with pytest.raises(ZeroDivisionError) as caught:
        solution.expect(lambda state: 1 / state[0])
    assert "(0, 'off')" in caught.value.__notes__[0]


def test_rules_are_evaluated_at_construction():
    rates = {"birth": 1}
    moves = birth_death(lambda n: rates["birth"], 2)
    repeating, dependent = from_rules((0,), moves, 1), from_rules((0,), moves)
    rates["birth"] = 1.5
    for chain in repeating, dependent:
        assert chain.solve().expect(lambda state: state[0] ** 2) == close(3)
    assert repeating.solve().probability((600,)) == close(0.5**601)
    with pytest.raises(InvalidModelError, match=r"rules have changed .* was 1 and is now 1\.5"):
        dependent.solve().probability((600,))


@BOTH_WAYS
def test_closures_pickle(repeats_from):
    chain = from_rules((0,), birth_death(lambda n: 1, 2), repeats_from)
    copy, solution = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps((chain, chain.solve())))))
    assert copy.solve().probability((600,)) == close(0.5**601)
    assert solution.probability((700,)) == close(0.5**701)


def test_rules_that_cannot_be_pickled():
    lock = threading.Lock()
    chain = pickle.loads(pickle.dumps(from_rules((0,), birth_death(lambda n: 1 + lock.locked(), 2))))
    assert chain.solve().levels.mean() == close(1)
    with pytest.raises(InvalidModelError, match="could not be pickled"):
        chain.blocks(5000)


def test_threads_share_a_solution():
    solution = from_rules((0,), birth_death(1, 2)).solve()
    levels = np.arange(0, 900, 50)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: solution.probability((k,)), levels[::-1]))
    assert_allclose(found[::-1], 0.5 ** (levels + 1), rtol=1e-12)


@pytest.mark.notebook
@pytest.mark.parametrize(
    "values",
    [
        {"lam": 0.95, "machines": 1, "repairers": 5},  # unstable for the server with breakdowns
        {"lam": 20, "mu": 600, "gamma": 0.01, "phi": 0, "theta": 0.5, "nu": 900, "machines": 300},
    ],
)
def test_the_chapter_meets_its_closed_forms_far_from_its_defaults(values, tmp_path, capsys):
    options = [word for name, value in values.items() for word in ("-p", name, str(value))]
    assert main(["reproduce", "12", *options, "--out", str(tmp_path)]) == 0
    assert "warned" not in capsys.readouterr().err
    table = (tmp_path / "data" / "results" / "12_your_own_chain_five_classics.csv").read_text()
    assert ("inf" in table) == (values["lam"] == 0.95)


def test_expect_includes_contributions_beyond_the_truncation_level():
    solution = qbd.QBD.from_rules((0,), lambda s: {(s[0] + 1,): 1, (s[0] - 1,): 2 * (s[0] > 0)}).solve()
    assert solution.cut < 200
    assert solution.expect(lambda s: 1 + 1e70 * (s[0] >= 200)) == pytest.approx(1 + 1e70 / 2**200, rel=1e-12)
    with pytest.raises(qbd.ConvergenceError):
        solution.expect(lambda s: math.exp(s[0] ** 2 / 1000))
