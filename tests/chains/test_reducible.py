"""Reducible chains and nearly deterministic queues, against state reduction in mpmath and sample paths."""

import itertools
from collections import Counter

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import qbdlib as qbd


def constant(slots):
    return qbd.DPH(np.eye(slots)[0], np.eye(slots, k=1))


def classes_of(edges):
    """By Warshall's transitive closure."""
    leads = edges | np.eye(len(edges), dtype=bool)
    for k in range(len(leads)):
        leads |= leads[:, k, None] & leads[k]
    return {tuple(np.flatnonzero(row)) for row, back in zip(leads, leads.T, strict=True) if back[row].all()}


def exact_vector(rates, members):
    """State reduction in mpmath, whose exponents have no limit."""
    Q = [{j: mpmath.mpf(rates[a, b]) for j, b in enumerate(members) if rates[a, b]} for a in members]
    for n in range(len(Q) - 1, 0, -1):
        onwards = {j: rate for j, rate in Q[n].items() if j < n}
        for row in (row for row in Q[:n] if n in row):
            row[n] /= sum(onwards.values())
            for j, rate in onwards.items():
                row[j] = row.get(j, 0) + row[n] * rate
    x = [mpmath.mpf(1)]
    for n in range(1, len(Q)):
        x.append(sum(x[i] * Q[i].get(n, 0) for i in range(n)))
    vector, total = np.zeros(len(rates)), sum(x)
    vector[list(members)] = [float(value / total) for value in x]
    return vector


def sparse_chain(seed, more, magnitudes):
    """The arguments of a QBD in which most transitions are missing, and all its rates as one matrix."""
    rng = np.random.default_rng(seed)
    m, density = rng.integers(1, 4), rng.uniform(0.3, 0.8)
    sizes = [*(rng.integers(1, 4, rng.integers(3)) if rng.random() < 0.5 else [m] * rng.integers(6)), m]

    def row(below, own, above):
        blocks = [
            rng.uniform(1, 2, (own, n)) * rng.choice(magnitudes, (own, n)) * (rng.random((own, n)) < density)
            for n in (below, own, above)
        ]
        np.fill_diagonal(blocks[1], 0)
        np.fill_diagonal(blocks[1], -np.hstack(blocks).sum(axis=1))
        return blocks

    every = [*sizes, *[m] * more]
    boundary = [row(every[k - 1] * (k > 0), every[k], every[k + 1]) for k in range(len(sizes))]
    repeating, last = row(m, m, m), row(m, m, 0)
    assume(repeating[1].any())
    edges = np.cumsum([0, *every])
    rates = np.zeros((edges[-1], edges[-1]))
    for k, blocks in enumerate([*boundary, *[repeating] * (more - 1), last]):
        first = edges[max(k - 1, 0)]
        rates[edges[k] : edges[k + 1], first : first + np.hstack(blocks).shape[1]] = np.hstack(blocks)
    np.fill_diagonal(rates, 0)
    boundary[0][0] = None
    return [*repeating, boundary, len(every) - 1, last[:2]], rates, edges


@settings(max_examples=150)
@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 4, 12, 70]),
    st.sampled_from([[1.0], [1, 1e-12], [1, 1e-30, 1e30], [1, 1e-70]]),
)
def test_a_finite_chain_is_solved_exactly_if_it_has_one_closed_class(seed, more, magnitudes):
    arguments, rates, edges = sparse_chain(seed, more, magnitudes)
    chain, classes = qbd.QBD(*arguments), classes_of(rates > 0)
    if len(classes) > 1:
        with pytest.raises(qbd.InvalidModelError, match=r"closed classes.*phase \d of level \d"):
            chain.solve()
        return
    (members,) = classes
    solution, expected = chain.solve(), exact_vector(rates, members)
    found = np.concatenate([solution.level(k) for k in range(len(edges) - 1)])
    assert_allclose(found, expected, rtol=1e-9, atol=1e-200)
    masses = np.add.reduceat(expected, edges[:-1])
    assert_allclose(solution.levels.moment(3), masses @ np.arange(len(masses)) ** 3, rtol=1e-9, atol=1e-200)
    assert solution.levels.ppf(1) == np.searchsorted(edges, members[-1], side="right") - 1


@settings(max_examples=100)
@given(st.integers(0, 10**6))
def test_an_infinite_chain_is_rejected_with_a_reason_or_satisfies_the_balance_equations(seed):
    arguments, rates, edges = sparse_chain(seed, 12, [1.0])
    try:
        solution = qbd.QBD(*arguments[:4]).solve()
    except (qbd.UnstableQueueError, qbd.InvalidModelError) as error:
        refusal = str(error)
    else:
        x = np.concatenate([solution.level(k) for k in range(len(edges) - 1)])
        assert_allclose(
            (x @ rates)[: edges[-3]], (x * rates.sum(axis=1))[: edges[-3]], rtol=1e-9, atol=1e-250
        )
        assert x.sum() + solution.levels.sf(len(edges) - 2) == pytest.approx(1)
        return
    assert "unstable" in refusal or "closed classes" in refusal
    # Rejection is wrong if every closed class of phases drifts down and the truncated chain has one class.
    down, local, up = arguments[:3]
    phases = np.maximum(down + local + up, 0)
    np.fill_diagonal(phases, 0)
    drifts = [exact_vector(phases, members) @ (up - down).sum(axis=1) for members in classes_of(phases > 0)]
    assert max(drifts) > -1e-12 or len(classes_of(rates > 0)) > 1


@pytest.mark.parametrize("last", [3, 40, 10**9])
def test_transient_levels_at_either_end(last):
    assert qbd.QBD(0, -2, 2, last_level=last).solve().levels.mean() == last
    assert qbd.QBD(2, -2, 0, last_level=last).solve().levels.ppf([0.5, 1]).tolist() == [0, 0]
    absorbed = qbd.QBD(2, -3, 1, last_level=last, last=(0, 0)).solve()
    assert [absorbed.levels.mean(), absorbed.levels.cdf(last - 1), absorbed.level(last)[0]] == [last, 0, 1]
    with pytest.raises(qbd.InvalidModelError, match=f"level 0 and .* level {last:,},"):
        qbd.QBD(2, -2, 0, last_level=last, last=(0, 0)).solve()


def test_an_m_m_1_queue_that_never_falls_below_level_2():
    solution = qbd.QBD(2, -3, 1, [(None, -1, 1), (5, -6, 1), (0, -1, 1)]).solve()
    assert_allclose(solution.levels.pmf(range(5)), [0, 0, 0.5, 0.25, 0.125], rtol=1e-14)


def test_unstable_phases_count_only_if_the_closed_class_enters_them():
    down, up = np.diag([2.0, 1.0]), np.diag([1.0, 3.0])
    solution = qbd.QBD(down, -down - up, up, [(None, [[-1, 0], [1, -4]], up)]).solve()
    assert_allclose([solution.levels.mean(), solution.decay_rate], [1, 0.5], rtol=1e-14)
    with pytest.raises(qbd.UnstableQueueError, match="load is 3,"):
        qbd.QBD(down, -down - up, up, [(None, [[-2, 1], [1, -4]], up)]).solve()
    shut = qbd.QBD(1, -3, 2, [(None, -1, 1), (1, -1, 0)]).solve()
    assert [shut.levels.mean(), shut.levels.ppf(1), shut.decay_rate] == [0.5, 1, 0]


@pytest.mark.parametrize("function", [qbd.rate_matrix, qbd.g_matrix, lambda *x: qbd.QBD(*x).solve()])
def test_pairs_of_levels_that_form_closed_classes_are_rejected(function):
    with pytest.raises(qbd.InvalidModelError, match=r"from phase \d .* closed classes"):
        function([[0, 0], [1, 0]], -np.eye(2), [[0, 1], [0, 0]])


def test_g_matrix_when_first_passages_need_long_excursions():
    """The phases cycle: three steps up, then four down. From phase 0, the level below is entered in 0."""
    step = np.roll(np.eye(7), 1, axis=1)
    rising = (np.arange(7) < 3)[:, None]
    G = qbd.g_matrix(step * ~rising, -np.eye(7), step * rising)
    assert_allclose(G, np.eye(7)[[0, 6, 5, 4, 5, 6, 0]], rtol=0, atol=1e-15)


def test_service_synchronized_with_the_arrivals_is_rejected_as_reducible():
    alternating = qbd.MAP([[-1, 0], [0, -2]], [[0, 1], [2, 0]])
    faster = qbd.MAP(3 * alternating.D0, 3 * alternating.D1)
    for queue in qbd.Queue(alternating, faster), qbd.Queue(constant(3), constant(3), capacity=5):
        with pytest.raises(qbd.InvalidModelError, match=r"closed classes.*phase \d of level \d"):
            queue.solve()


def test_deterministic_interarrival_times_with_three_service_times():
    solution = qbd.Queue(constant(4), qbd.DPH([1 / 3, 1 / 3, 1 / 3, 0], np.eye(4, k=1)), 3).solve()
    assert solution.number_in_system.mean() == pytest.approx(0.75, rel=1e-14)
    ends = [getattr(solution, name).ppf(1) for name in ("number_in_system", "waiting_time", "sojourn_time")]
    assert (ends, solution.decay_rate) == ([1, 0, 4], 0)


def cycle(state, pattern, service, servers, capacity):
    """The cycle reached from a state (slot of the pattern, residual service times, number waiting)."""
    seen = {}
    while state not in seen:
        seen[state] = len(seen)
        slot, busy, line = state
        busy = [left - 1 for left in busy if left > 1]
        line += pattern[slot] and len(busy) + line < capacity
        starting = min(line, servers - len(busy))
        state = (slot + 1) % len(pattern), tuple(sorted(busy + [service] * starting)), line - starting
    return frozenset(list(seen)[seen[state] :])


def waits_in_a_run(pattern, service, servers, capacity, slots):
    """The waiting times of customers admitted in `slots` slots, long after an empty start."""
    ends, waits = [], []
    for now in range(600 + slots):
        if pattern[now % len(pattern)] and sum(end > now for end in ends) < capacity:
            start = max(now, ends[-servers] if len(ends) >= servers else 0)
            ends.append(start + service)
            waits += [start - now] * (now >= 600)
    return np.array(waits)


@settings(max_examples=120)
@given(
    st.lists(st.booleans(), min_size=1, max_size=6).filter(any),
    st.integers(1, 5),
    st.integers(1, 3),
    st.sampled_from([None, 0, 1, 4]),
)
def test_deterministic_queues_agree_with_their_sample_paths(pattern, service, servers, room):
    assume(room is not None or sum(pattern) * service < servers * len(pattern))
    clock, arrives = np.roll(np.eye(len(pattern)), 1, axis=1), np.array(pattern)[:, None]
    capacity = None if room is None else servers + room
    queue = qbd.Queue(qbd.DMAP(clock * ~arrives, clock * arrives), constant(service), servers, capacity)
    model = pattern, service, servers, capacity or 99
    starts = [
        (slot, busy, line)
        for slot in range(len(pattern))
        for count in range(servers + 1)
        for busy in itertools.combinations_with_replacement(range(1, service + 1), count)
        for line in range(1 + (6 if room is None else room) * (count == servers))
    ]
    cycles = {cycle(start, *model) for start in starts}
    if len(cycles) > 1:
        with pytest.raises(qbd.InvalidModelError, match="closed classes"):
            queue.solve()
        return
    (states,), solution = cycles, queue.solve()
    present = Counter(len(busy) + line for _, busy, line in states)
    close = {"rtol": 0, "atol": 1e-12}
    assert_allclose(
        solution.number_in_system.pmf(range(12)), [present[n] / len(states) for n in range(12)], **close
    )
    assert solution.number_in_system.ppf(1) == max(present)
    waits = waits_in_a_run(*model, len(states))
    assert_allclose(
        solution.waiting_time.pmf(range(30)), np.bincount(waits, minlength=30) / len(waits), **close
    )
    assert solution.sojourn_time.ppf([1e-30, 1]).tolist() == [waits.min() + service, waits.max() + service]
    offered = len(states) * np.mean(pattern)
    assert_allclose(solution.loss_probability, 1 - len(waits) / offered, **close)
