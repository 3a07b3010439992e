"""Event logs, with a row for each activity of a case, as CSV and as XES."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

import qbdlib as qbd
from qbdlib.cli import main

EVENTS = """{},{},timestamp,duration
1,open,2024-03-04 09:00:00,60
1,assign,2024-03-04 09:00:20,
2,close,2024-03-04 10:30:00,
1,close,2024-03-04 09:40:00,
2,open,2024-03-04 09:13:00,120
3,open,2024-03-04 09:50:00,180
3,cancel,2024-03-04 09:55:00,
"""


@pytest.mark.parametrize(
    "names",
    [
        ("case_id", "activity"),
        ("Ticket", "Status"),
        ("orderId", "event_type"),
        ("task_id", "status"),
        ("request_uuid", "event"),
        ("MRN", "type"),
        ("plate", "direction"),
    ],
)
def test_a_repeated_case_warns_and_the_proposal_reads_each_once(read, names):
    content = EVENTS.format(*names)
    log = read(content, mean_service=600)
    assert len(log.arrival_times) == 7
    assert f"case='{names[0]}'" in log.warnings[0]
    assert not read(content, mean_service=600, case=False).warnings
    log = read(content, case=names[0])
    assert (log.arrival_times.tolist(), log.service_times.tolist()) == ([0, 780, 3000], [60, 120, 180])
    assert not log.warnings


def test_a_case_is_abandoned_if_any_of_its_events_says_so(read):
    log = read(EVENTS.format("case", "activity"), case="case", abandoned="activity=cancel")
    assert log.abandoned.tolist() == [False, False, True]


def test_cases_that_repeat_only_late_in_the_log_are_detected():
    steps = np.repeat(["open", "close"], 500)
    times = pd.Timestamp("2024-03-04") + pd.to_timedelta(np.arange(1000) ** 1.3, "s")
    frame = pd.DataFrame({"case": np.tile(np.arange(500), 2), "activity": steps, "time": times})
    assert "500 cases" in qbd.read_log(frame, mean_service=1).warnings[0]


def steps_of(cases, **columns):
    times = pd.Timestamp("2024-03-04") + pd.to_timedelta(np.arange(len(cases)) ** 1.3, "s")
    steps = np.resize(["open", "assign", "close"], len(cases))
    return qbd.read_log(pd.DataFrame(columns | {"event": steps, "time": times}), mean_service=1)


def test_an_attribute_of_the_cases_is_not_taken_for_their_identifier():
    tickets = np.arange(60) // 3
    wider = {name: tickets % count for name, count in (("org_id", 2), ("site_id", 3), ("queue_id", 4))}
    assert "case='ticket_id'" in steps_of(tickets, **wider, ticket_id=tickets).warnings[0]
    assert not steps_of(tickets, case_id=np.arange(60), case_type=tickets % 3).warnings


def test_later_events_with_durations_of_their_own_warn(read):
    content = EVENTS.format("case", "activity")
    assert not read(content.replace("09:40:00,", "09:40:00,60"), case="case").warnings
    assert "1 later events" in read(content.replace("09:40:00,", "09:40:00,600"), case="case").warnings[0]


def test_customers_who_call_again_are_no_event_log():
    rng = np.random.default_rng(0)
    times = pd.Timestamp("2024-03-04") + pd.to_timedelta(np.cumsum(rng.exponential(60, 600)), "s")
    status = rng.choice(["answered", "missed"], 600, p=[0.8, 0.2])
    frame = pd.DataFrame({"customer_id": rng.integers(40, size=600), "status": status, "time": times})
    assert not qbd.read_log(frame, mean_service=1).warnings


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"case": "nothing"}, "is not a column"),
        ({"case": "case", "counts": "duration"}, "counts= and .gaps. do not apply"),
    ],
)
def test_invalid_case_options_are_rejected(read, options, words):
    with pytest.raises(qbd.InvalidModelError, match=words):
        read(EVENTS.format("case", "activity"), **options)


def test_an_event_without_a_case_is_a_bad_row(read):
    with pytest.raises(qbd.InvalidModelError, match="line 3: '' is not the name of a case"):
        read(EVENTS.format("case", "activity").replace("1,assign", ",assign"), case="case")


def event(activity, time):
    return (
        f'<event><string key="concept:name" value="{activity}"><int key="nested" value="1"/></string>'
        f'<date key="time:timestamp" value="2024-03-04T{time}:00.000+01:00"/></event>\n'
    )


def xes(*traces):
    start = (
        '<?xml version="1.0" encoding="UTF-8"?>\n<!-- a log -->\n<log xmlns="http://www.xes-standard.org/">\n'
    )
    defaults = '<global scope="event"><date key="time:timestamp" value="1970-01-01T00:00:00Z"/></global>\n'
    name = '<string key="concept:name" value="same"/><date key="registered" value="2020-01-01T00:00:00Z"/>\n'
    return start + defaults + "".join(f"<trace>{name}{events}</trace>\n" for events in traces) + "</log>\n"


THREE_CASES = xes(
    event("open", "09:00") + event("close", "09:40"),
    event("close", "10:30") + event("open", "09:13"),
    event("open", "09:50"),
)


@pytest.mark.parametrize("case", [None, "concept:name", "case:concept:name", "case", "trace"])
def test_a_trace_of_xes_is_one_arrival(read, case):
    for content in THREE_CASES, gzip.compress(THREE_CASES.encode()):
        log = read(content, case=case)
        assert log.arrival_times.tolist() == [0, 780, 3000]
        assert log.start.isoformat() == "2024-03-04T09:00:00+01:00"


def test_every_xes_event_is_an_arrival_on_request(read):
    assert len(read(THREE_CASES, case=False).arrival_times) == 5


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (THREE_CASES[:-30], "not valid XES"),
        (xes(), "no trace"),
        ('<!DOCTYPE log [<!ENTITY a "b">]><log>&a;</log>', "DOCTYPE"),
        (THREE_CASES.replace("09:13", "29:13"), "line 11"),
    ],
)
def test_malformed_xes_is_rejected(read, content, words):
    with pytest.raises(qbd.InvalidModelError, match=words):
        read(content)


def test_the_command_names_its_flag_and_takes_it(tmp_path, capsys):
    rows = [f"c{k},{step},{k * k + delay}" for k in range(12) for step, delay in (("open", 0), ("close", 9))]
    (tmp_path / "log.csv").write_text("\n".join(["case,activity,time", *rows]))
    command = ["analyze", str(tmp_path / "log.csv"), "--mean-service=1", "--servers=1", "--json"]
    assert main(command) == 0
    assert "--case 'case'" in json.loads(capsys.readouterr().out)["warnings"][0]
    for flags, arrivals in (["--case", "case"], 12), (["--no-case"], 24):
        assert main(command + flags) == 0
        assert json.loads(capsys.readouterr().out)["arrivals"] == arrivals
