"""Tandem queues, against the product form, the joint chain of two stations and simulation."""

import math
import pickle

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import qbdlib as qbd
from qbdlib import Tandem, erlang, exponential, poisson

BURSTS = qbd.mmpp([[-1, 1], [2, -2]], [16 / 15, 4 / 15])


def present(solution):
    return [station.number_in_system.mean() for station in solution.stations]


def test_two_erlang_servers_have_the_known_means():
    solution = Tandem(BURSTS, [erlang(2, 2)] * 2).solve()
    assert solution.exact
    assert present(solution) == pytest.approx([3.4224, 2.7926], abs=5e-5)
    quick = solution.queue.solve("approximate")
    assert not quick.exact
    assert present(quick) == pytest.approx([3.4224, 2.7926], rel=5e-3)


def test_the_product_form():
    services = [exponential(4), stats.lognorm(1), exponential(1), erlang(2, 8), exponential(5)]
    solution = Tandem(poisson(2), services, [1, math.inf, 3, 1, 1]).solve("exact")
    assert present(solution)[:4] == pytest.approx([1, 2 * math.exp(0.5), 26 / 9, 0.875], rel=1e-9)
    assert solution.exact
    assert solution.mean_sojourn_time == pytest.approx(sum(present(solution)) / 2, rel=1e-9)
    so_far = solution.summary().loc["mean time since entering the line"]
    assert so_far.iloc[1] == pytest.approx(0.5 + math.exp(0.5))


def both_stations(arrivals, rates, servers, room):
    """P(first, second) for exponential servers, with buffers that are almost never full."""
    counts, same = np.arange(room), sparse.eye_array(room)
    up = sparse.eye_array(room, k=1)
    first, second = (
        sparse.diags_array(mu * np.minimum(counts[1:], c), offsets=-1)
        for mu, c in zip(rates, servers, strict=True)
    )
    phases = np.eye(arrivals.phases)
    moves = [(same, same, arrivals.D0), (up, same, arrivals.D1), (first, up, phases), (same, second, phases)]
    Q = sparse.csr_array(sum(sparse.kron(sparse.kron(a, b), c) for a, b, c in moves))
    Q = sparse.csr_array(Q - sparse.diags_array(Q.sum(axis=1)))
    pi = np.append(1, spsolve(sparse.csc_array(Q[1:, 1:].T), -Q[[0], 1:].toarray()[0]))
    return (pi / pi.sum()).reshape(room, room, -1).sum(axis=2)


@pytest.mark.parametrize(
    ("rates", "servers"), [((1.2, 1.1), (1, 1)), ((0.6, 0.4), (2, 3)), ((8.0, 1.0), (1, 1))]
)
def test_the_second_station_matches_the_joint_chain(rates, servers):
    second = Tandem(BURSTS, [*map(exponential, rates)], servers).solve("exact").stations[1]
    masses = both_stations(BURSTS, rates, servers, room=130).sum(axis=0)
    assert second.number_in_system.pmf(range(130)) == pytest.approx(masses, abs=1e-8)
    assert second.sojourn_time.mean() == pytest.approx(np.arange(130) @ masses / 0.8, rel=1e-7)


def test_an_infinite_server_station_and_the_station_after_it_are_exact():
    second = Tandem(BURSTS, [exponential(0.5), exponential(1.3)], [math.inf, 1]).solve("exact").stations[1]
    masses = both_stations(BURSTS, (0.5, 1.3), (70, 1), room=70).sum(axis=0)
    assert second.number_in_system.pmf(range(70)) == pytest.approx(masses, abs=1e-7)


@pytest.mark.parametrize(
    ("arrivals", "service", "servers"),
    [(BURSTS, erlang(2, 2), 1), (erlang(4, 3.2), qbd.fit_moments([1, 6]), 1), (BURSTS, erlang(3, 1.5), 2)],
)
def test_the_fitted_departure_process_is_small_and_keeps_moments_and_correlation(arrivals, service, servers):
    line = Tandem(arrivals, [service, exponential(1), exponential(2)], [servers, 1, 1])
    first, second, _ = line.solve("approximate").stations
    passed, departures = second.queue.arrivals, first.departures
    assert (first.exact, second.exact) == (True, False)
    assert passed.phases <= 24
    assert [passed.moment(k) for k in (1, 2, 3)] == pytest.approx(
        [departures.moment(k) for k in (1, 2, 3)], rel=1e-8
    )
    assert passed.autocorrelation(1) == pytest.approx(departures.autocorrelation(1), abs=1e-8)


def test_a_long_tandem_queue_is_near_its_simulation_and_marked_approximate():
    services = [erlang(2, 3), qbd.fit_moments([0.7, 2]), erlang(2, 1.2), exponential(1.2), erlang(3, 4)]
    line = Tandem(BURSTS, services, [1, 1, 2, 1, 1])
    solution, run = pickle.loads(pickle.dumps((line.solve(), line.simulate(1_000_000))))
    assert [station.exact for station in solution.stations] == [True, True, False, False, False]
    assert present(solution) == pytest.approx([mean.value for mean in present(run)], rel=0.04)
    assert solution.mean_sojourn_time == pytest.approx(run.sojourn_time.mean().value, rel=0.02)
    for thing in solution, solution.stations[2]:
        assert "approximate" in repr(thing)
        assert "Approximate" in thing._repr_markdown_()
    with pytest.raises(qbd.InvalidModelError, match="station 2: it has no exact"):
        line.solve("exact")


def test_general_times_are_fitted_and_marked():
    line = Tandem(poisson(0.7), [stats.lognorm(0.5), stats.uniform(0, 4), qbd.deterministic(1)], [1, 2, 1])
    solution, run = line.solve(), line.simulate(400_000)
    assert [station.exact for station in solution.stations] == [True, False, False]
    assert present(solution) == pytest.approx([mean.value for mean in present(run)], rel=0.05)


def test_two_exponential_servers_are_interchangeable():
    """Weber's theorem. A modulated server with equal rates in all phases is exponential."""
    steady = qbd.mmpp([[-1, 1], [3, -3]], [1.3, 1.3])
    one_way, other_way = (
        Tandem(BURSTS, pair).solve("exact") for pair in ([steady, exponential(2)], [exponential(2), steady])
    )
    assert one_way.mean_sojourn_time == pytest.approx(other_way.mean_sojourn_time, rel=1e-7)


def test_a_deterministic_delay_preserves_the_arrival_process():
    solution = Tandem(erlang(4, 3), [qbd.deterministic(10), exponential(1)], [math.inf, 1]).solve("exact")
    assert present(solution) == pytest.approx(
        [7.5, qbd.Queue(erlang(4, 3), exponential(1)).solve().number_in_system.mean()]
    )


def test_departures_too_regular_to_fit_warn():
    with pytest.warns(qbd.AccuracyWarning, match="more regular than the 16 phases"):
        Tandem(poisson(0.5), [qbd.deterministic(1)] * 2).solve()


def test_two_stations_whose_joint_chain_is_too_large_are_approximated():
    solution = Tandem(poisson(0.995), [erlang(2, 2), exponential(2)]).solve()
    assert not solution.exact
    saturated = qbd.Queue(erlang(2, 2), exponential(2)).solve().number_in_system.mean()
    assert present(solution)[1] == pytest.approx(saturated, rel=0.01)


def test_the_unit_of_time_changes_nothing():
    def means(unit):
        return present(Tandem(poisson(0.7 * unit), [erlang(2, 2 * unit)] * 3).solve("approximate"))

    assert means(1e9) == pytest.approx(means(1e-9), rel=1e-6)


def test_a_constant_service_after_a_slower_one_never_makes_anyone_wait():
    run = Tandem(poisson(0.7), [qbd.deterministic(0.7), qbd.deterministic(0.7)]).simulate(20_000)
    assert run.stations[1].wait_probability.value == 0
    assert run.summary().loc[(0, "mean waiting time"), "value"] > 0.2


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (
            lambda: Tandem(poisson(1), [exponential(2), 3]),
            qbd.InvalidModelError,
            "station 1: service must be",
        ),
        (
            lambda: Tandem(poisson(1), [exponential(2)] * 2, [1, 0]),
            qbd.InvalidModelError,
            "station 1: servers",
        ),
        (
            lambda: Tandem(poisson(1), [exponential(2)] * 2, [1]),
            qbd.InvalidModelError,
            "station 1 has no number",
        ),
        (lambda: Tandem(poisson(1), exponential(2)), qbd.InvalidModelError, "must be a list"),
        (lambda: Tandem(poisson(1), [qbd.DPH(1, 0.5)]), qbd.InvalidModelError, "station 0: .*discrete"),
        (
            lambda: Tandem(poisson(1), [exponential(2), exponential(1)]).solve(),
            qbd.UnstableQueueError,
            "station 1",
        ),
        (lambda: Tandem(poisson(1), [exponential(0.4)]).simulate(), qbd.UnstableQueueError, "at least 3"),
        (lambda: Tandem(poisson(1), [exponential(2)]).solve("quick"), qbd.InvalidModelError, "method"),
        (
            lambda: Tandem(qbd.batches(poisson(0.1), [0, 1]), [exponential(2)] * 2).solve(),
            qbd.InvalidModelError,
            "station 0: .*batches.*simulate",
        ),
        (
            lambda: Tandem(poisson(0.1), [stats.pareto(1.5), exponential(2)]).solve(),
            qbd.InvalidModelError,
            "station 0: .*infinite variance",
        ),
    ],
)
def test_bad_input_names_the_station(build, error, words):
    with pytest.raises(error, match=words):
        build()
