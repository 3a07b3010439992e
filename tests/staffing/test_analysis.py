"""`analyze` and its command on synthetic logs, against Erlang C and trace-driven simulation."""

import json

import numpy as np
import pandas as pd
import pytest

import qbdlib as qbd
from qbdlib.cli import main
from qbdlib.staffing import analyze
from qbdlib.staffing.diagnostics import load_drift_warning
from qbdlib.staffing.fitted_models import FittedModels
from qbdlib.staffing.synthetic import synthetic_log


def markovian(size=4000):
    rng = np.random.default_rng(3)
    return rng.exponential(size=size).cumsum(), rng.exponential(size=size)


def test_a_markovian_log_gives_erlang_c():
    times, services = markovian()
    found = analyze(times, services, 2)
    load = services.mean() / np.diff(times).mean() / 2
    exact = services.mean() * load**2 / (1 - load**2)
    assert [found.mean_wait["model"], found.mean_wait["erlang_c"]] == pytest.approx([exact, exact])
    assert found.warnings == []


def test_bursts_need_more_servers_than_erlang_c_says():
    times, services = synthetic_log()
    found = analyze(times, services, mean_wait=1)
    needed = found.recommended_servers
    fewer, enough = (qbd.replay(times, services, needed["replay"] - less).mean() for less in (1, 0))
    assert enough <= 1 < fewer
    assert needed["model"] == qbd.min_servers(found.queue.arrivals, found.queue.service, mean_wait=1)
    assert needed["erlang_c"] < needed["model"] == needed["replay"]
    assert found.warnings == []
    assert "servers for the target" in repr(found)


def test_serially_dependent_service_times_are_diagnosed():
    times, services = markovian(1500)
    services[:750] = np.sort(services[:750])
    assert any("order of the service times" in text for text in analyze(times, services, 2).warnings)


def test_drift_is_found_over_a_log_and_within_its_days():
    even = np.sort(np.random.default_rng(0).random(8000))
    work, days = np.ones(8000), 4 * 86400 * even
    assert load_drift_warning(days, work) is None
    assert "drifts" in load_drift_warning(1000 * np.sqrt(even), work)
    rising = 1000 * np.sqrt(0.2 + even)  # ever more arrivals, each with less work
    assert "arrivals a second" in load_drift_warning(rising - rising[0], 1 / rising)
    assert "96 equal" in load_drift_warning(1.001 * (days + 12000 * np.sin(days * 2 * np.pi / 86400)), work)


def test_service_phases_are_kept_for_as_many_servers_as_can_be_solved_in_seconds():
    times, services = synthetic_log(600)
    gaps = np.diff(times)

    def phases(servers):
        fits = FittedModels(gaps * services.mean() / gaps.mean() / (0.5 * servers), services, 3)
        return fits.solved(servers)[0].service.phases

    assert [phases(servers) for servers in (3, 30, 5000)] == [3, 3, 1]


def test_a_model_that_does_not_converge_falls_back_to_fewer_phases(monkeypatch):
    monkeypatch.setattr("qbdlib.chains.iterative.aggregation_disaggregation.MAX_ITERATIONS", 2)
    times, services = synthetic_log(600)
    queue, solution = FittedModels(np.diff(times) / 8, services, 3).solved(40)
    assert queue.service.phases == 2
    assert 0 < solution.wait_probability < 1


@pytest.fixture
def command(tmp_path):
    times, services = markovian(300)
    stamps = pd.Timestamp("2024-03-01") + pd.to_timedelta(times - times[0], unit="s")
    pd.DataFrame({"when": stamps, "tenths": 10 * services}).to_csv(tmp_path / "log.csv", index=False)
    return lambda *options: main(["analyze", str(tmp_path / "log.csv"), "--arrivals", "when", *options])


@pytest.mark.parametrize("end", ["120", "2024-03-01T00:02", "0:02"])
def test_a_time_window_is_analyzed_and_reported_as_json(command, capsys, end):
    assert command("--service=tenths", "--service-scale=0.1", "--servers=2", "--json", "--to", end) == 0
    times, services = markovian(300)
    kept = times - times[0] < 120
    expected = qbd.replay(times[kept], services[kept], 2).mean()
    assert json.loads(capsys.readouterr().out)["mean_wait"]["replay"] == pytest.approx(expected, rel=1e-4)


def test_interval_counts_are_rejected_and_a_suspect_unit_warns(tmp_path, capsys):
    rows = "".join(f"{900 * k},50,{1 + k % 3}\n" for k in range(12))
    (tmp_path / "log.csv").write_text("time,calls,duration_min\n" + rows)
    command = ["analyze", str(tmp_path / "log.csv"), "--servers=1", "--json"]
    assert main(command) == 2
    assert "--counts 'calls'" in capsys.readouterr().err
    assert main([*command, "--no-counts"]) == 0
    warnings = " ".join(json.loads(capsys.readouterr().out)["warnings"])
    assert "--service-scale 60" in warnings
    assert "one row for each arrival" in warnings


def test_dates_are_rejected_with_advice_on_converting_to_seconds():
    with pytest.raises(qbd.InvalidModelError, match="total_seconds"):
        analyze(pd.Series(pd.date_range("2024", periods=20)), np.ones(20), 1)


def test_overload_is_reported_and_drawn(command, capsys, tmp_path):
    assert command("--mean-service=5", "--servers=2", "--json", "--plot", str(tmp_path / "fit.png")) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["mean_wait"]["model"] is None
    assert any("queue is unstable" in text for text in found["warnings"])
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "--servers"),
        (["--servers=0"], "at least 1"),
        (["--wait=5"], "together"),
        (["--servers=2", "--from=9999"], "window is empty"),
        (["--servers=2", "--to=noon"], "timestamp"),
        (["--servers=2", "--plot=fit.doc"], ".png"),
    ],
)
def test_invalid_options_are_reported(command, capsys, options, message):
    assert command("--mean-service=1", *options) == 2
    assert message in capsys.readouterr().err
