"""Every kind of model, solution, simulation and report that release 1.2.0 pickled loads intact.

Each solution was stored twice: `unused`, and `used`, with its caches filled. `summaries`, `simulated` and
`reported` hold the numbers that the release itself gave.
"""

import math

import pytest
import stored_release
from numpy.testing import assert_allclose

STORED = stored_release.load()
ALWAYS_FULL = "M/E2/1/10^6, always full"
MEAN_NUMBERS = {
    "M/M/1": 1,
    "M/M/2": 4 / 3,
    "M/M/1+M": 1,
    "M/M/1/10^9": 1,
    "M/M/inf": 3,
    "M/G/inf": 3,
    "M/D/1": 3 / 4,  # this and the next by the Pollaczek-Khinchine formula
    "M/G/1": 5 / 6,
    "M/G/2/2": 4 / 5,  # by Erlang's B formula
    "Geo/Geo/1": 1.05,
    ALWAYS_FULL: 10**6,
}


def assert_same_summary(result, released):
    assert_allclose(result.summary().to_numpy(float), released, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("state", ["unused", "used"])
@pytest.mark.parametrize("name", STORED["summaries"])
def test_a_solution_gives_the_summary_that_the_release_gave(name, state):
    assert_same_summary(STORED[state][name], STORED["summaries"][name])
    assert repr(STORED[state][name])


@pytest.mark.parametrize("name", [name for name in STORED["models"] if name != ALWAYS_FULL])
def test_a_model_is_solved_as_the_release_solved_it(name):
    model = STORED["models"][name]
    solution = model.solve("periodic") if "periodic" in name else model.solve()
    assert_same_summary(solution, STORED["summaries"][name])
    assert model._repr_markdown_()


@pytest.mark.parametrize("name", MEAN_NUMBERS)
def test_a_solution_has_its_closed_form(name):
    for solution in STORED["unused"][name], STORED["used"][name], STORED["models"][name].solve():
        assert solution.number_in_system.mean() == pytest.approx(MEAN_NUMBERS[name])


def test_an_unpickled_solution_gives_log_tail_probabilities():
    log_tail = STORED["used"]["M/M/2"].number_in_system.logsf(6000)
    assert log_tail == pytest.approx(math.log(2 / 3) - 6000 * math.log(2))


def test_unpickled_distributions_keep_their_means():
    means = {name: distribution.mean() for name, distribution in STORED["distributions"].items()}
    known = {"erlang": 1, "geometric": 2, "constant": 2, "uniform": 1}
    assert means == pytest.approx(known | {"busy period": 1, "first-passage time": 11})


def test_unpickled_arrival_processes_keep_their_rates():
    rates = {name: process.rate for name, process in STORED["processes"].items()}
    assert rates == pytest.approx({"MAP": 0.9, "DMAP": 0.3, "BMAP": 0.45, "MMAP": 3})


@pytest.mark.parametrize("name", STORED["simulations"])
def test_a_simulation_keeps_its_estimates(name):
    run = STORED["simulations"][name]
    assert_same_summary(run, STORED["simulated"][name])
    assert run._repr_markdown_()


@pytest.mark.parametrize("name", STORED["reported"])
def test_a_report_keeps_its_content(name):
    found, released = STORED["reports"][name].to_dict(), STORED["reported"][name]
    for key, value in released.items():
        assert found[key] == (pytest.approx(value) if isinstance(value, dict | float) else value)


def test_an_unpickled_log_keeps_its_rows_and_start_date():
    log = STORED["reports"]["log"]
    assert len(log.arrival_times) == len(log.service_times) == len(log.abandoned) == 400
    assert log.start.date().isoformat() == "2025-03-03"
