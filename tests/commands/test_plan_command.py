"""`qbdlib plan` and abandonment in `qbdlib analyze`, on synthetic logs with known parameters."""

import json

import numpy as np
import pandas as pd
import pytest

import qbdlib as qbd
from qbdlib.cli import main
from qbdlib.staffing.daily_profile import count_by_day, period_mean_service_times, within_period_factors
from qbdlib.staffing.synthetic import call_rate, synthetic_calls

TARGET = ["--period=3600", "--wait=20", "--service-level=0.8"]
HANG_UPS = ["--waited=wait", "--abandoned=outcome=gave up"]
STEADY, VARYING = synthetic_calls(10, variation=0), synthetic_calls(8, variation=0.3)


@pytest.fixture
def run(tmp_path, capsys):
    def run(frame, *options, command="plan", status=0):
        frame.to_csv(tmp_path / "log.csv", index=False)
        assert main([command, str(tmp_path / "log.csv"), *options]) == status
        printed = capsys.readouterr()
        return json.loads(printed.out) if "--json" in options else printed.err if status else printed.out

    return run


def column(plan, name):
    return np.array([period[name] for period in plan["periods"]])


def test_days_with_the_same_rates_get_the_plan_for_the_true_rates(run):
    plan = run(STEADY, *TARGET, *HANG_UPS, "--json")
    assert (plan["format"], plan["days"], plan["warnings"]) == (1, 10, [])
    assert column(plan, "start").tolist() == [f"{hour:02}:00" for hour in range(8, 18)]
    assert (plan["mean_service"], plan["mean_patience"]) == pytest.approx((300, 180), rel=0.04)
    assert plan["service_level"]["replay"] == pytest.approx(plan["service_level"]["model"], abs=0.02)
    rates = call_rate(8 + (np.arange(600) + 0.5) / 60).reshape(10, 60).mean(axis=1) / 3600
    talk, patience = qbd.exponential(1 / 300), qbd.exponential(1 / 180)
    truth = qbd.plan_staff(rates, talk, 3600, wait=20, service_level=0.8, patience=patience)
    extra = column(plan, "servers") - truth.servers  # for the hours in which the rate climbs or falls
    assert -1 <= extra.min() <= extra.max() <= 2
    assert column(plan, "service_level").min() >= 0.8


def test_day_to_day_rate_variation_requires_more_servers():
    log = qbd.read_log(VARYING, waited="wait", abandoned="outcome=gave up")
    plan = qbd.plan_from_log(log, 1800, wait=20, service_level=0.8)
    table = plan.summary()
    talk, patience = qbd.exponential(1 / np.nanmean(log.service_times)), qbd.exponential(1 / 180)
    at_means = qbd.plan_staff(
        table["arrivals"] / 1800, talk, 1800, wait=20, service_level=0.8, patience=patience
    )
    assert plan.servers.sum() > 1.05 * at_means.servers.sum()
    assert plan.service_level["replay"] >= 0.8
    assert plan.service_level["replay"] == pytest.approx(plan.service_level["model"], abs=0.03)


def test_trace_driven_simulation_of_a_one_period_plan_matches_replay():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"time": 1.7e9 + rng.exponential(100, 3000).cumsum(), "duration": rng.gamma(2, 200, 3000)}
    )
    plan = qbd.plan_from_log(qbd.read_log(frame), 86400, wait=20, service_level=0.8)
    waits = qbd.replay(frame["time"], frame["duration"], plan.servers[0])
    assert plan.service_level["replay"] == pytest.approx(np.mean(waits <= 20), abs=1e-12)


def test_scenario_variance_is_the_count_variance_less_the_poisson_variance():
    counts = np.array([30, 70, 40, 60])
    clock = np.concatenate([86400 * day + np.linspace(1, 3599, count) for day, count in enumerate(counts)])
    kinds = count_by_day(clock, 3600).scenarios()[:, 0]
    assert (kinds.mean(), kinds.var()) == pytest.approx((50, 250 - 50))


def test_a_rate_that_climbs_within_a_period_is_followed_in_steps():
    rng = np.random.default_rng(0)
    flat, climbing = (
        np.sort(np.concatenate([86400 * day + 3600 * rng.random(1000) ** power for day in range(5)]))
        for power in (1, 0.5)
    )
    assert within_period_factors(count_by_day(flat, 3600), count_by_day(flat, 900)).shape == (24, 1)
    found = within_period_factors(count_by_day(climbing, 3600), count_by_day(climbing, 900))[0]
    assert found == pytest.approx(np.array([1, 3, 5, 7]) / 4, abs=0.06)


def test_a_log_that_begins_within_a_period_does_not_halve_its_rate():
    assert count_by_day(np.arange(1800.5, 7200), 3600).means[:2] == pytest.approx([3600, 3600], rel=1e-3)


def test_per_period_mean_service_times_are_used_only_if_they_differ_significantly():
    periods, draws = np.repeat([0, 1], 2000), np.random.default_rng(0).exponential(size=4000)
    assert period_mean_service_times(periods, draws, 3).tolist() == [draws.mean()] * 3
    assert period_mean_service_times(periods, draws * (1 + periods), 3) == pytest.approx(
        [1, 2, 1.5], rel=0.05
    )


def test_weekdays_that_differ_are_warned_of_and_split(run, tmp_path):
    is_friday = STEADY["time"].dt.day_name() == "Friday"
    frame = STEADY[~is_friday | (STEADY["time"].dt.hour < 12)]
    frame = pd.concat([frame, frame.assign(time=frame["time"] + pd.Timedelta(days=14, seconds=1))])
    pooled = run(frame, "--period=7200", *TARGET[1:], *HANG_UPS, "--json")
    assert any("weekdays differ" in text and "--by-weekday for" in text for text in pooled["warnings"])
    picture = tmp_path / "week.svg"
    split = run(
        frame, *TARGET, *HANG_UPS, "--by-weekday", "--weekdays=thu-fri", "--json", f"--plot={picture}"
    )
    assert column(split, "weekday").tolist() == ["Thursday"] * 10 + ["Friday"] * 4
    assert picture.stat().st_size > 10_000


def test_a_surge_is_named_and_can_be_left_out(run):
    surge = STEADY.iloc[:300].assign(time=pd.date_range("2025-03-05 17:00", periods=300, freq="10s"))
    frame, options = pd.concat([STEADY, surge]), [*TARGET, *HANG_UPS, "--json"]
    plan = run(frame, *options)
    assert any("at 17:00 on 2025-03-05" in text and "--skip-days" in text for text in plan["warnings"])
    assert (
        2 * run(frame, *options, "--skip-days=2025-03-05")["periods"][-1]["servers"]
        < plan["periods"][-1]["servers"]
    )


def test_an_interval_report_gives_nearly_the_logs_plan(run):
    intervals = STEADY.groupby(STEADY["time"].dt.floor("15min"))["duration"]
    report = intervals.agg(calls="size", aht="mean").fillna(300).reset_index()
    assert "--counts 'calls'" in run(report, *TARGET, status=2)
    plan = run(report, *TARGET, "--counts=calls", "--mean-patience=180", "--json")
    assert plan["arrivals"] == len(STEADY)
    assert (
        abs(column(plan, "servers") - column(run(STEADY, *TARGET, *HANG_UPS, "--json"), "servers")).max() <= 1
    )
    assert "set --period 900" in run(report, "--period=300", *TARGET[1:], "--counts=calls", status=2)


def test_periods_follow_the_local_clock_when_it_changes():
    local = pd.DatetimeIndex(
        [f"2025-03-{day} 09:{minute:02}:10" for day in (29, 31) for minute in range(0, 60, 3)]
    )
    frame = pd.DataFrame({"time": local.tz_localize("Europe/Paris"), "duration": 100})
    assert qbd.plan_from_log(qbd.read_log(frame), 3600, wait=20, service_level=0.8).summary().index == [
        "09:00"
    ]


def test_stray_dates_and_changing_offsets_are_warned_of(run):
    frame = STEADY.iloc[:3000].assign(time=STEADY["time"].dt.strftime("%FT%T+01:00"))
    frame.loc[0, "time"] = "1971-01-01T10:00:00+00:00"
    warnings = " ".join(run(frame, *TARGET, *HANG_UPS, "--json")["warnings"])
    assert "1 on 1971-01-01" in warnings
    assert "offset from UTC changes" in warnings


def test_patience_is_not_estimated_from_abandoning_customers_alone(run):
    frame = STEADY.assign(wait=STEADY["wait"].where(STEADY["outcome"] == "gave up"))
    assert "only those who abandoned have a wait" in run(frame, *TARGET, *HANG_UPS, status=2)


def test_erlang_c_takes_each_periods_service_time(run):
    report = pd.DataFrame({"time": ["09:00", "10:00"], "calls": [3600, 900], "aht": [1, 4]})
    plan = run(report, "--period=3600", "--wait=0", "--service-level=0.6", "--counts=calls", "--json")
    assert column(plan, "erlang_c") == pytest.approx(
        [2 / 3, 2 / 3], abs=0.01
    )  # M/M/2 at an offered load of 1


def test_the_printed_table_matches_the_csv_and_respects_the_limits(run, tmp_path):
    caps = [
        "--max-occupancy=0.7",
        "--max-abandonment=0.04",
        "--shrinkage=0.25",
        f"--out={tmp_path / 'plan.csv'}",
    ]
    printed = run(STEADY.iloc[:2000], *TARGET, *HANG_UPS, *caps)
    table = pd.read_csv(tmp_path / "plan.csv")
    assert table["occupancy"].max() <= 0.7
    assert table["abandonment"].max() <= 0.04
    assert table["scheduled"].tolist() == np.ceil(table["servers"] * 4 / 3).tolist()
    row = next(line.split() for line in printed.splitlines() if line.startswith("10:00"))
    assert row[2:5] == [
        str(table["servers"][2]),
        str(table["scheduled"][2]),
        f"{table['service_level'][2]:.1%}",
    ]
    assert "only 2 days" in printed


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--period=7000", *HANG_UPS], "--period must be a number of seconds"),
        (["--service-level=80", *HANG_UPS], "from 0 to 1"),
        (["--weekdays=sat", *HANG_UPS], "none of the log's days"),
        (["--weekdays=weekend", *HANG_UPS], "must name days"),
        (["--max-abandonment=0.1", HANG_UPS[1]], "needs a patience: set --waited and --abandoned"),
        (["--waited=wait", "--mean-service=300"], "set --abandoned"),
        ([], '--abandoned "outcome=gave up"'),
        (["--out=.", *HANG_UPS], "is a folder"),
        (["--out=log.csv", *HANG_UPS], "the log itself"),
    ],
)
def test_invalid_options_are_reported(run, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in run(STEADY.iloc[:600], *TARGET, *options, status=2)


def test_analyze_counts_abandoning_customers_as_not_served():
    rng = np.random.default_rng(0)
    times = rng.exponential(18, 20_000).cumsum()
    found = qbd.analyze(times, mean_service=180, wait=20, probability=0.8, mean_patience=60).to_dict()
    assert (found["recommended_servers"]["model"], found["recommended_servers"]["replay"]) == (12, 12)
    assert [found["service_level"][method] for method in ("model", "replay")] == pytest.approx(
        [0.8603] * 2, abs=0.015
    )
    assert found["abandon_probability"]["erlang_c"] == 0


def test_analyze_reports_drift_in_clock_times_and_suggests_plan(run, tmp_path):
    options = [*HANG_UPS, "--wait=20", "--service-level=0.8", "--json", f"--plot={tmp_path / 'fit.png'}"]
    found = run(synthetic_calls(1, size=0.5), *options, command="analyze")
    drift = next(text for text in found["warnings"] if "drifts" in text)
    assert "on 2025-03-03" in drift
    assert "qbdlib plan" in drift
    assert found["mean_patience"] == pytest.approx(180, rel=0.25)
