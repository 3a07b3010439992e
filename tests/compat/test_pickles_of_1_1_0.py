"""Models, solutions and a simulation that release 1.1.0 pickled, after use, still give their closed forms."""

import math
import pickle

import locations
import pytest
from numpy.testing import assert_allclose

STORED = pickle.loads((locations.STORED / "format-1" / "pickles.pkl").read_bytes())
ROOM = 1 - 31 / (2**31 - 1)
MEANS = {"M/M/1": 1, "M/M/2": 4 / 3, "M/M/1/30": ROOM, "M/M/1+M": 1, "Geo/Geo/1": 1.05}


def test_unpickled_distributions_and_processes_match_closed_forms():
    models = STORED["models"]
    assert_allclose(
        [models["erlang"].var(), models["geometric"].sf(3), models["mmpp"].rate], [1 / 3, 1 / 8, 7 / 3]
    )


@pytest.mark.parametrize("name", MEANS)
def test_unpickled_queues_match_closed_forms_and_fresh_solutions(name):
    queue, old = STORED["models"][name], STORED["solutions"][name]
    new = queue.solve()
    for solution in old, new, pickle.loads(pickle.dumps(new)):
        assert solution.number_in_system.mean() == pytest.approx(MEANS[name])
        assert solution.number_in_system.ppf(1) >= 30
        assert_allclose(solution.summary(), new.summary())
        assert_allclose(solution.sojourn_time.cdf([1, 40]), new.sojourn_time.cdf([1, 40]))
        assert_allclose(solution.number_in_queue.sf([3, 12]), new.number_in_queue.sf([3, 12]))


@pytest.mark.parametrize(("name", "mean", "top"), [("QBD", 1, math.inf), ("finite QBD", ROOM, 30)])
def test_unpickled_qbds_match_closed_forms(name, mean, top):
    new = STORED["models"][name].solve()
    for solution in STORED["solutions"][name], pickle.loads(pickle.dumps(new)):
        assert_allclose([solution.levels.mean(), solution.levels.ppf(1)], [mean, top])


def test_an_unpickled_simulation_keeps_its_estimates():
    run = STORED["simulation"]
    assert run.utilization.value == pytest.approx(STORED["estimate"].value)
    assert run.waiting_time.mean().value == pytest.approx(run.waiting_time.values.mean())
