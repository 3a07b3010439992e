"""Logs in other programs' formats: each is read correctly, draws a warning, or is rejected with the fix."""

import bz2
import gzip
import io
import json
import lzma
import sys
import tarfile
import zipfile
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest

from qbdlib import InvalidModelError, read_log
from qbdlib.logs import table

START = datetime(2023, 10, 31, 8, 58, 41)
TIMES, SERVICES = [0, 33, 97, 4010, 86_391, 90_007], [75, 12, 90_061, 240, 31, 600]
STAMPS = [START + timedelta(seconds=t) for t in TIMES]
FRAME = pd.DataFrame({"when": STAMPS, "duration": SERVICES})


def text(header, row):
    """`row` is a format for the stamp t, the service s, and the row's number k."""
    rows = [row.format(t=t, s=s, k=k) for k, (t, s) in enumerate(zip(STAMPS, SERVICES, strict=True), 1)]
    return "\n".join([header, *rows]).lstrip("\n") + "\n"


CSV = text("when,duration", "{t},{s}")


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def tarred(content):
    packed, entry = io.BytesIO(), tarfile.TarInfo("log.csv")
    entry.size = len(content)
    with tarfile.open(fileobj=packed, mode="w:gz") as archive:
        archive.addfile(entry, io.BytesIO(content))
    return packed.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": lambda content: zipped({"a/log.csv": content, "README.txt": "", "__MACOSX/._log.csv": ""}),
    "tar.gz": tarred,
}
RECORDS = [
    {"id": k, "at": {"time": str(t)}, "tags": [1], "duration": s}
    for k, (t, s) in enumerate(zip(STAMPS, SERVICES, strict=True))
]
SLURM = [
    f"{t:%FT%T}|{s // 86400}-{timedelta(seconds=s % 86400)!s:0>8}"
    for t, s in zip(STAMPS, SERVICES, strict=True)
]
FORMS = {
    "YYMMDD": (text("date\tentry\tduration", "{t:%y%m%d\t%H:%M:%S}\t{s}"), {"date_order": "ymd"}),
    "DDMMYY": (text("date,time,duration", "{t:%d%m%y,%H:%M:%S},{s}"), {"date_order": "dmy"}),
    "HHMMSS": (text("Date,Time,Duration", "{t:%y%m%d,%H%M%S},{s}"), {"date_order": "ymd"}),
    "HHMMSS in a spreadsheet": (text("Date,Time,Duration", "{t:%F},{t.hour}{t:%M%S},{s}"), {}),
    "HHMMSS, named": (text("d,e,duration", "{t:%Y%m%d},{t.hour}{t:%M%S},{s}"), {"arrivals": "d+e"}),
    "both packed": (text("when,duration", "{t:%y%m%d %H%M%S},{s}"), {"date_order": "ymd"}),
    "ctime": (text("LineId,When,Duration", "{k},{t:%c},{s}"), {}),
    "ctime with a zone": (text("when,duration", "{t:%a %b %d %H:%M:%S} +0000 {t:%Y},{s}"), {}),
    "web server": (text("when,duration", "[{t:%d/%b/%Y:%H:%M:%S} +0100],{s}"), {}),
    "access log": (
        text(
            "",
            '192.0.2.{k} - - [{t:%d/%b/%Y:%H:%M:%S} +0000] "GET /a,b;c HTTP/1.1" 200 - "-" "x \\"y\\"" {s}',
        ),
        {"service": 8},
    ),
    "D-HH:MM:SS": ("\n".join(["Submit|Elapsed", *SLURM]), {"service": "elapsed"}),
    "spaces": (text("; a, b; c\n; Note: 6\n\nn  when  duration", " {k}   {t:%FT%T} {s}\n; more"), {}),
    "spaces in a stamp": (text("when duration", "{t} {s}"), {}),
    "spaces in a name": (text("call time            handle time\n-----  -----", "{t}  {s}"), {}),
    "spaces, no header": (text("# made up", "{k} {t} {s} -1"), {"service": 4}),
    "R": (text('"when" "duration"', '"{k}" "{t}" {s}'), {}),
    "names in a comment": (text("#Version: 1\n#Fields: date time duration", "{t} {s}"), {}),
    "comments in CSV": (text("# one; two\n# three; four\nwhen,duration", "{t},{s}\n# so far, so good"), {}),
    "JSON Lines": ("\n".join(map(json.dumps, RECORDS)), {}),
    "JSON list": (json.dumps(RECORDS, indent=1), {"arrivals": "at.time"}),
    "Parquet": (FRAME.to_parquet(), {}),
    **{name: (pack(CSV.encode()), {}) for name, pack in PACKERS.items()},
}


def assert_right(log):
    assert (log.arrival_times.tolist(), log.service_times.tolist()) == (TIMES, SERVICES)
    assert log.start.replace(tzinfo=None) == START
    assert log.warnings == []


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_log(read, name):
    content, options = FORMS[name]
    assert_right(read(content, **options))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.set_index("when").rename_axis(None),
        FRAME.assign(duration=pd.to_timedelta(SERVICES, "s"), note=None),
        FRAME.assign(when=FRAME["when"].dt.tz_localize("Asia/Tokyo")),
        FRAME.astype(str).iloc[::-1],
    ],
)
def test_a_dataframe_is_read_and_left_unchanged(frame):
    before = frame.copy()
    assert_right(read_log(frame))
    assert frame.equals(before)


@pytest.mark.parametrize("header", ["time\n", ""])
def test_a_space_as_thousands_separator_does_not_split_columns(read, header):
    assert read(header + "1 234\n2 345\n3 100\n4 678\n").arrival_times.tolist() == [0, 1111, 1866, 3444]
    for columns in "time duration\n1 234\n7 345\n", "# time duration\n1 234\n7 345\n", "0 234\n7 345\n":
        assert read(columns, 1, 2).service_times.tolist() == [234, 345]


def test_timedeltas_are_read_as_arrival_times():
    assert read_log(FRAME.assign(when=FRAME["when"] - START), "when").arrival_times.tolist() == TIMES


def test_parquet_names_its_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InvalidModelError, match=r"qbdlib\[parquet\]"):
        read(FORMS["Parquet"][0])


@pytest.mark.parametrize("name", PACKERS)
def test_the_limit_counts_unpacked_bytes_and_damage_is_named(read, monkeypatch, name):
    packed = PACKERS[name](CSV.encode() * 500)
    with pytest.raises(InvalidModelError, match=r"cannot be unpacked|not a valid"):
        read(packed[:-40])
    monkeypatch.setattr(table, "MAX_BYTES", 20_000)
    with pytest.raises(InvalidModelError, match="unpacked, the file is over the limit"):
        read(packed)


def test_an_archive_of_several_logs_and_a_broken_record_are_named(read):
    with pytest.raises(InvalidModelError, match=r"'a\.csv', 'b\.csv'"):
        read(zipped({"a.csv": CSV, "b.csv": CSV}))
    with pytest.raises(InvalidModelError, match="line 7: "):
        read(FORMS["JSON Lines"][0] + '\n{"id": 7, "at"')


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CSV + "Total,91019\n", "Total row on line 8"),
        (
            text("n,when,duration", "{k},{t},{s}") + "Grand total:,,91019\nAverage,,15170\n",
            "2 rows of totals",
        ),
        (text("when,duration\nyyyy-mm-dd hh:mm:ss,[s]", "{t},{s}"), "row of units on line 2"),
        (text("when,duration\n,-", "{t},{s}"), "row of units on line 2"),
        (text("when,duration\n,seconds", "{t},{s}"), "row of units on line 2"),
    ],
)
def test_totals_and_units_are_set_aside_with_a_note(read, content, note):
    log = read(content)
    assert_right(log)
    assert note in " ".join(log.notes)


def test_a_numeric_total_row_is_dropped_and_a_unit_row_of_minutes_warns(read):
    log = read("who,time,duration\n,s,min\nA,0,2\nB,50,3\nC,70,1\nTotal,120,6\n")
    assert log.arrival_times.tolist() == [0, 50, 70]
    assert "service_scale=60" in log.warnings[0]


INTERVALS = ["9:00-9:30,7,100", "9:30-10:00,0,", "10:00-10:30,31,200", "10:30-11:00,12,250"]
REPORT = "date,interval,{name},aht\n" + "".join(
    f"2024-05-{day},{row}\n" for day in (13, 14) for row in INTERVALS
)


@pytest.mark.parametrize("name", ["Calls offered", "Anrufe"])
def test_an_interval_report_is_rejected_until_its_counts_are_named(read, name):
    content = REPORT.format(name=name)
    with pytest.raises(InvalidModelError, match=f"counts='{name}'"):
        read(content)
    assert len(read(content, counts=False).arrival_times) == 8
    log = read(content, service="aht", counts=name)
    when = log.start + pd.to_timedelta(log.arrival_times, "s")
    by_interval = pd.Series(log.service_times).groupby(when.floor("30min"))
    assert (log.interval, by_interval.size().tolist()) == (1800, [7, 31, 12] * 2)
    assert by_interval.mean().tolist() == pytest.approx([100, 200, 250] * 2)


def test_rounded_timestamps_are_not_taken_for_an_interval_report(read):
    minutes = np.sort(np.random.default_rng(0).integers(60, size=200))
    log = read("when,cpu_count\n" + "".join(f"2024-05-13 09:{m:02},{m % 5}\n" for m in minutes))
    assert (len(log.arrival_times), log.warnings) == (200, [])


def test_hhmmss_is_never_seconds(read):
    seconds = np.sort(np.random.default_rng(0).integers(36_000, 50_000, 40))
    clocks = [f"{s // 3600}{s // 60 % 60:02}{s % 60:02}" for s in seconds]
    with pytest.raises(InvalidModelError, match='time_unit="hhmmss"'):
        read("\n".join(["t", *clocks]))
    log = read("\n".join(["t", *clocks]), time_unit="hhmmss")
    assert (log.clock + log.arrival_times).tolist() == seconds.tolist()
    assert "may be HHMMSS" in read("\n".join(["t", *clocks[:4]])).warnings[0]
    assert read("\n".join(["t", *map(str, seconds)])).warnings == []
    both = read("start,end\n095950,100010\n100500,101000\n", "start", "end-start")
    assert (both.arrival_times.tolist(), both.service_times.tolist()) == ([0, 310], [20, 300])


def test_hhmm_is_never_seconds(read):
    assert read("time\n0900\n0959\n1002\n").arrival_times.tolist() == [0, 3540, 3720]
    report = "interval,calls\n900,50\n930,50\n1000,50\n1030,50\n"
    with pytest.raises(InvalidModelError, match='time_unit="hhmmss"'):
        read(report, counts="calls")
    assert read(report, counts="calls", time_unit="hhmmss").interval == 1800
    assert read("\n".join(["time", *map(str, range(100, 2000, 100))])).warnings == []


def test_short_and_foreign_reports_are_detected_and_fractional_counts_are_read(read):
    for content in (
        "time,calls,aht\n09:00,50,180\n09:30,60,180\n",
        REPORT.format(name="Anrufe").replace("0,\n", "0,0\n"),
    ):
        with pytest.raises(InvalidModelError, match="counts="):
            read(content, service="aht")
    assert len(read("time,calls\n09:00,10.4\n09:30,10.4\n10:00,10.4\n", counts="calls").arrival_times) == 31


def test_a_row_number_is_no_time(read):
    epochs = "".join(f"{k},{t.replace(tzinfo=UTC).timestamp():.0f},4\n" for k, t in enumerate(STAMPS))
    assert read("n,submission_time,cpus\n" + epochs).arrival_times.tolist() == TIMES
    unknown = text("Event,When,Duration", "{k},the {t.day}th,{s}")
    with pytest.raises(InvalidModelError, match="'Event' just numbers the rows"):
        read(unknown)
    assert "seems to number the rows" in read(unknown, "Event").warnings[0]
    assert read("time,duration\n1,2\n2,2\n3,1\n4,2\n5,1\n").warnings == []


def test_a_placeholder_is_not_midnight(read):
    clocks = ["9:00:00", "0:00:00", "9:02:00", "9:05:00", "0:00:00", "9:09:00"]
    content = "date,entered\n" + "".join(f"2024-05-13,{clock}\n" for clock in clocks)
    log = read(content)
    assert log.arrival_times.tolist() == [0, 120, 300, 540]
    assert "2 arrival times are exactly 0:00:00" in log.warnings[0]
    assert len(read(content, midnight="real").arrival_times) == 6
    night = read("when\n2024-05-13 23:58:10\n2024-05-14 00:00:00\n2024-05-14 00:00:00\n2024-05-14 00:03:00\n")
    assert (len(night.arrival_times), night.warnings) == (4, [])
    with pytest.raises(InvalidModelError, match="line 3: "):
        read("start,end\n9:00:00,9:02:00\n9:01:00,0:00:00\n", "start", "end-start")


CALLS = "when,result,wait,duration\n" + "".join(
    f"{t},{'Lost' if k % 3 == 1 else 'OK'},{10 * k or ''},{'{none}' if k % 3 == 1 else s}\n"
    for k, (t, s) in enumerate(zip(STAMPS, SERVICES, strict=True))
)


@pytest.mark.parametrize("none", ["0", ""])
def test_abandoning_customers_have_no_service_time(read, none):
    content = CALLS.format(none=none)
    if none:
        assert "2 of 6 service times are 0. The others average 2.274e+04 s" in read(content).warnings[0]
    else:
        with pytest.raises(InvalidModelError, match='abandoned="result=Lost"'):
            read(content)
    log = read(content, abandoned="result=lost", waited="wait")
    assert log.abandoned.tolist() == np.isnan(log.service_times).tolist() == [False, True, False] * 2
    assert (log.waits.tolist(), log.warnings) == ([0, 10, 20, 30, 40, 50], [])
    with pytest.raises(InvalidModelError, match="values include 'OK', 'Lost'"):
        read(content, abandoned="result=HANG")


@pytest.mark.parametrize(
    ("first", "gap", "service", "cure"),
    [(0, 4000, 3, {"time_unit": "ms"}), (1_700_000_000_000, 4000, 300, {"service_scale": 0.001})],
)
def test_a_unit_that_gives_an_implausible_load_warns(read, first, gap, service, cure):
    content = "t,duration\n" + "".join(f"{first + gap * k + k * k},{service + k % 2}\n" for k in range(20))
    assert f"{next(iter(cure))}=" in read(content).warnings[0]
    assert "servers busy" not in " ".join(read(content, **cure).warnings)
