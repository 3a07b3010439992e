"""A message proposes a column only on evidence, and following each proposal gives the right reading."""

import ast
import json
import re
import shlex
import subprocess

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qbdlib as qbd
from qbdlib.cli import main

OPTION = re.compile(r"""\b(arrivals|service|service_scale|counts|case)=('[^']*'|"[^"]*"|[\d.e-]+)""")


def proposals(message):
    return {name: ast.literal_eval(value) for name, value in OPTION.findall(message)}


def follow(read, content, **options):
    """The log, once every proposal in an error, a warning or a note has been taken."""
    for _ in range(4):
        try:
            log = read(content, **options)
        except qbd.InvalidModelError as error:
            if not (more := proposals(str(error))):
                raise
        else:
            more = proposals(" ".join(log.notes + log.warnings))
            if not more:
                return log
        options |= more
    pytest.fail(f"the proposals never end: {options}")


def table(header, *rows):
    return "\n".join([header, *rows]) + "\n"


def stamped(header, *rows):
    """With a date before each time of day."""
    return table(header, *(re.sub(r"\b(\d\d:\d\d)\b", r"2024-03-04 \1", row) for row in rows))


VISITS = "09:00,09:30", "09:10,09:50", "11:00,11:20"
THREE_VISITS = {
    "after a booking": stamped(
        "booking_time,start_time,end_time", *(f"0{k}:00,{row}" for k, row in enumerate(VISITS))
    ),
    "dates and times apart": table(
        "In Date,In Time,Out Date,Out Time",
        *(re.sub(r"(\d\d:\d\d)", r"2024-03-04,\1", row) for row in VISITS),
    ),
    **{
        f"beside {name}": stamped(
            f"opened,closed,{name}", *(f"{row},{k * k + 4}" for k, row in enumerate(VISITS))
        )
        for name in (
            "executor",
            "run",
            "handling_fee",
            "charging_kwh",
            "amount_spent",
            "sla_hours",
            "ring_seconds",
            "first_response_minutes",
        )
    },
    "beside a longer time": stamped("opened,closed,job_hours", *(f"{row},7" for row in VISITS)),
    "a service within the visit": stamped(
        "in,out,talk time", "09:00,09:40,1800", "09:10,10:30,2400", "11:00,11:25,1200"
    ),
    "arrival and departure": stamped("Arrival,Departure", *VISITS),
    "out before in": stamped("check-out,check-in", "09:30,09:00", "09:50,09:10", "11:20,11:00"),
    "run together": stamped("intime,outtime", *VISITS),
    "start and end": stamped("started_at,ended_at", *VISITS),
    "a date beside them": stamped("Date,Patient In,Patient Out", *(f"2024-03-04,{row}" for row in VISITS)),
    "times of day": table("Date,Time In,Time Out", *(f"2024-03-04,{row}" for row in VISITS)),
    "no date at all": table("In,Out", *VISITS),
    "day first": table(
        "admitted,discharged", *(re.sub(r"(\d\d:\d\d)", r"13/03/2024 \1", row) for row in VISITS)
    ),
    "numbers": table(
        "job,cpu_milli,creation_time,deletion_time", "a,4000,100,1900", "b,12000,700,3100", "c,2500,7300,8500"
    ),
    "with a wait": stamped(
        "arrived,seen,left", "09:00,09:05,09:35", "09:10,09:35,10:15", "11:00,11:00,11:20"
    ),
    "minutes": stamped("time,Stay (min),cost", "09:00,30,7", "09:10,40,9", "11:00,20,5"),
    "hours": stamped("time,los_hours", "09:00,0.5", "09:10,0.66666666666667", "11:00,0.33333333333333"),
    "seconds": stamped("time,bytes,exec_time_seconds", "09:00,7,1800", "09:10,9,2400", "11:00,5,1200"),
    "a stay and a pair": stamped("in,out,stay_minutes", "09:00,09:30,30", "09:10,09:50,40", "11:00,11:20,20"),
}


@pytest.mark.parametrize("name", THREE_VISITS)
def test_following_the_proposals_gives_the_right_reading(read, name):
    log = follow(read, THREE_VISITS[name])
    assert log.arrival_times.tolist() == [0, 600, 7200]
    assert_allclose(log.service_times, [1800, 2400, 1200])


def test_durations_of_several_days_are_read(read):
    rows = "2024-03-04,22:00,2024-03-06,08:00", "2024-03-05,09:00,2024-03-05,10:00"
    log = follow(read, table("Admit Date,Admit Time,Discharge Date,Discharge Time", *rows))
    assert (log.arrival_times.tolist(), log.service_times.tolist()) == ([0, 11 * 3600], [34 * 3600, 3600])
    assert follow(read, stamped("time,stay_nights", "09:00,2", "09:10,3")).service_times[0] == 2 * 86400
    assert (
        follow(read, stamped("time,LOS", "09:00,2", "09:10,3")).service_times is None
    )  # its unit is unknown


def test_an_end_given_as_the_service_is_paired_with_the_time_of_day(read):
    content = table("Date,In,Out", *(f"2024-03-04,{row.replace(',', ':00,')}:00" for row in VISITS))
    assert follow(read, content, arrivals="Date+In", service="Out").service_times.tolist() == [
        1800,
        2400,
        1200,
    ]


def test_a_stay_past_midnight(read):
    content = table(
        "Date,In,Out", "2024-03-04,22:00,22:30", "2024-03-04,23:40,00:20", "2024-03-05,09:00,09:20"
    )
    assert follow(read, content).service_times.tolist() == [1800, 2400, 1200]


@pytest.mark.parametrize("header", ["timestamp,number_of_vehicles,mean_stay", "timestamp,Calls Offered,AHT"])
def test_the_counts_of_an_interval_report_are_proposed(read, header):
    rows = "00:00,20,400", "01:00,35,450", "02:00,28,500", "03:00,22,420"
    log = follow(read, stamped(header, *rows))
    assert len(log.arrival_times) == 105
    assert log.service_times.mean() == pytest.approx(46_990 / 105)


@pytest.mark.parametrize("names", ["answered calls,incoming calls", "calls received within SLA,calls"])
def test_the_count_of_all_arrivals_is_preferred_to_that_of_an_outcome(read, names):
    rows = "00:00,18,20", "01:00,30,35", "02:00,27,28", "03:00,22,22"
    assert len(follow(read, stamped(f"time,{names}", *rows)).arrival_times) == 105


def test_interval_end_times_are_not_taken_for_service_times(read):
    rows = "00:00,00:30,20", "00:30,01:00,35", "01:00,01:30,28", "01:30,02:00,22"
    log = follow(read, stamped("Interval Start,Interval End,Calls", *rows))
    assert (len(log.arrival_times), log.service_times) == (105, None)


@pytest.mark.parametrize(
    ("content", "listed"),
    [
        (
            stamped("time,Total,Outbound calls", "00:00,9,5", "01:00,8,6", "02:00,12,9", "03:00,7,4"),
            "'Total'",
        ),
        (stamped("left,right", *VISITS), "'left', 'right'"),
        (table("a,b", "4,7", "9,8", "12,30"), "'a', 'b'"),
        (table("bytes_in,bytes_out", "4,7", "9,18", "12,30"), "'bytes_in', 'bytes_out'"),
        (
            stamped("start,end,start 2,end 2", *(f"{row},{row}" for row in VISITS)),
            "'start', 'end', 'start 2'",
        ),
        (stamped("time,duration,total duration", "09:00,3,4", "09:10,4,5"), "'duration', 'total duration'"),
        (stamped("time,x,y", "00:00,1,5", "01:00,3,6", "02:00,2,9", "03:00,7,4"), "'x', 'y'"),
        (
            stamped("time,agents,calls answered", "00:00,1,5", "01:00,3,6", "02:00,2,9", "03:00,7,4"),
            "'agents'",
        ),
    ],
)
def test_without_evidence_the_candidates_are_listed(read, content, listed):
    with pytest.raises(qbd.InvalidModelError, match=listed) as caught:
        read(content)
    assert not proposals(str(caught.value))


def test_an_end_that_comes_before_its_start_is_not_proposed(read):
    log = read(stamped("start,end", "09:30,09:00", "09:50,09:10", "11:20,11:00"), "start")
    assert not proposals(" ".join(log.notes))


def test_counts_without_timestamps_are_diagnosed(read):
    content = table(
        "Index;Incoming Calls;Talk Duration (AVG)", "1;120;0:02:00", "2;95;0:02:00", "3;143;0:02:00"
    )
    with pytest.raises(
        qbd.InvalidModelError, match="seem to be counts, as in 'Incoming Calls', and have no times"
    ):
        read(content)
    assert "seems to count arrivals" in read(content, "Incoming Calls").warnings[0]


def twelve_visits(folder, header):
    rows = [f"{9 + k:02d}:{k * k % 17:02d},{9 + k:02d}:{30 + k * k % 17}" for k in range(12)]
    (folder / "log.csv").write_text(stamped(header, *rows))
    return str(folder / "log.csv")


@pytest.mark.parametrize("header", ["Arrival,Departure", "patient's $(echo x) in,patient's `echo y` out"])
def test_a_commands_proposal_can_be_pasted_into_a_shell(tmp_path, capsys, header):
    command = ["analyze", twelve_visits(tmp_path, header), "--servers", "1", "--json"]
    assert main(command) == 2
    pasted = re.search(r"set (--arrivals .*) and (--service .*) \(which", capsys.readouterr().err)
    words = subprocess.check_output(f"printf '%s\\n' {pasted[1]} {pasted[2]}", shell=True, text=True)
    assert words.splitlines() == shlex.split(f"{pasted[1]} {pasted[2]}")
    assert main(command + words.splitlines()) == 0
    assert json.loads(capsys.readouterr().out)["mean_service"] == pytest.approx(1800)


def test_the_command_proposes_the_pair_once_the_arrivals_are_named(tmp_path, capsys):
    assert (
        main(["analyze", twelve_visits(tmp_path, "Arrival,Departure"), "--arrivals=Arrival", "--servers=1"])
        == 2
    )
    assert "--service Departure-Arrival" in capsys.readouterr().err


ELAPSED = table(
    "timeStamp,elapsed,label", "1710320400000,250,a", "1710320400700,150,a", "1710320402000,500,a"
)


def test_read_log_takes_the_column_that_the_command_takes(read):
    assert_allclose(read(ELAPSED, service_scale=0.001).service_times, [0.25, 0.15, 0.5])
    assert read(ELAPSED).service_times.tolist() == [250, 150, 500]


def test_a_faulty_column_that_nobody_asked_for_does_not_stop_the_reading(read):
    faulty = ELAPSED.replace("150", "")
    log = read(faulty)
    assert (len(log.arrival_times), log.service_times) == (3, None)
    assert "service='elapsed'" in log.notes[-1]
    with pytest.raises(qbd.InvalidModelError, match="line 3"):
        read(faulty, service_scale=0.001)


@pytest.mark.parametrize(
    "option",
    [{"service_scale": 60}, {"wait_scale": 60}, {"time_unit": "ms"}, {"sheet": "a"}, {"numbers": "times"}],
)
def test_an_option_without_effect_is_mentioned(read, option):
    log = read(stamped("time", "09:00", "09:10", "11:00"), **option)
    assert sum("was not used" in remark for remark in log.notes + log.warnings) == 1


def test_poor_fit_is_reported_when_the_model_predicts_waits_and_nobody_waits():
    """Eight very long services come far apart, and then 500 short ones close together."""
    rng = np.random.default_rng(1)
    times = np.append(9000 * np.arange(8.0), 93_000 + np.cumsum(rng.exponential(10, 500)))
    services = np.append(rng.uniform(20_000, 29_000, 8), rng.exponential(8, 500))
    (warning,) = (text for text in qbd.analyze(times, services, 8).warnings if "disagree" in text)
    assert re.search(r"model does not fit this log: it expects about \d+ of the 508 .* none does", warning)
    assert "long services occur when arrivals are few" in warning
    assert "too few" not in warning


def in_paris():
    mornings = [f"2024-{day} 09:{minute}0" for day in ("03-30", "04-01") for minute in range(6)]
    return pd.Series(pd.to_datetime(mornings)).dt.tz_localize("Europe/Paris")


@pytest.mark.parametrize(
    "convert",
    [
        lambda times: times,
        lambda times: times.astype("timestamp[us, tz=Europe/Paris][pyarrow]"),
        lambda times: times.astype(object),
        lambda times: times.astype("category"),
        lambda times: times.dt.tz_convert("dateutil/Europe/Paris"),
    ],
)
def test_a_dataframe_keeps_its_time_zone_across_a_change_of_the_clocks(convert):
    frame = pd.DataFrame({"time": convert(in_paris()), "saved": in_paris().dt.tz_convert("Asia/Tokyo")})
    log = qbd.read_log(frame, "time", mean_service=60)
    assert str(log.start.tzinfo) == "Europe/Paris"
    assert log.arrival_times[6] == 47 * 3600
    assert qbd.plan_from_log(log, 3600, wait=20, service_level=0.8).summary().index.tolist() == ["09:00"]
