"""`read_log` gives the same numbers for every format of one small log; errors give the cause and the fix."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import openpyxl
import pytest

from qbdlib import InvalidModelError
from qbdlib.logs import numbers, read_log, reader, table

START = datetime(2024, 3, 13, 23, 59, 58)
TIMES, SERVICES = [0, 1.25, 2, 45_000.5], [1.5, 3725.25, 0, 12]
STAMPS = [START + timedelta(seconds=t) for t in TIMES]


def log_text(stamp=str, service=str, separator=",", header=("Arrivée", "Service")):
    rows = [header, *((stamp(t), service(s)) for t, s in zip(STAMPS, SERVICES, strict=True))]
    return "".join(separator.join(row) + "\n" for row in rows)


def styled(form):
    return lambda t: t.strftime(form)


def epoch(t):
    return t.replace(tzinfo=UTC).timestamp()


def comma(value):
    return str(value).replace(".", ",")


def assert_clean(log):
    assert log.arrival_times.tolist() == TIMES
    assert log.service_times.tolist() == SERVICES
    assert log.start.replace(tzinfo=None) == START
    assert not any("left out" not in warning for warning in log.warnings)


CLEAN = log_text()
LINES = CLEAN.splitlines(keepends=True)
SPELLINGS = {
    **{e: CLEAN.encode(e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": log_text(separator="\t"),
    "spaces": log_text(separator=" , "),
    "decimal commas": log_text(comma, comma, ";"),
    "quoted commas": log_text(service=lambda s: f'"{comma(s)}"'),
    "thousands": log_text(service=lambda s: f'"{s:,.2f}"'),
    "sep line": "sep=;\n" + log_text(separator=";"),
    "title": "Calls, by time\nExported,2024-04-01\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,\n\n"),
    "joined files": "".join([*LINES[:3], LINES[0], *LINES[3:]]),
    "upper case": CLEAN.upper(),
    "unsorted": "".join(LINES[k] for k in (0, 3, 1, 4, 2)),
    "twelve decimals": log_text(styled("%Y-%m-%dT%H:%M:%S.%f000000Z")),
    "day first": log_text(styled("%d.%m.%Y %H:%M:%S.%f")),
    "month first": log_text(styled("%m/%d/%Y %I:%M:%S.%f %p")),
    "month name": log_text(styled('"%a, %d %b %Y %H:%M:%S.%f GMT"')),
    "compact": log_text(styled("%Y%m%dT%H%M%S.%f")),
    "two columns": log_text(styled("%Y-%m-%d,%H:%M:%S.%f"), header=("Arrivée", "Time", "Service")),
    "compact date": log_text(styled("%Y%m%d,%H:%M:%S.%f"), header=("Arrivée", "Time", "Service")),
    "spreadsheet days": log_text(
        lambda t: f"{(t - datetime(1899, 12, 30)).days},{t.time()}", header=("Arrivée", "Time", "Service")
    ).replace("Arrivée", "Arrivée date"),
    "full-width": CLEAN.translate({ord(c): ord(c) + 0xFEE0 for c in "0123456789.:"}),
    "offsets": log_text(
        lambda t: t.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=58 - t.second) / 4)).isoformat()
    ),
    "epoch s": log_text(lambda t: str(epoch(t))),
    "epoch ms": log_text(lambda t: str(int(epoch(t) * 1000))),
    "epoch ns": log_text(lambda t: f"{int(epoch(t) * 1000)}000000"),
    "h:mm:ss": log_text(service=lambda s: str(timedelta(seconds=s))),
    "parts": log_text(service=lambda s: f"{s // 3600:.0f}h {s // 60 % 60:.0f}m {s % 60:g}s"),
    "pandas": log_text(service=lambda s: f"0 days {timedelta(seconds=s)}"),
    "units": log_text(service=lambda s: f"{s * 1000:.0f} ms"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_format_gives_the_same_result(read, name):
    assert_clean(read(SPELLINGS[name], 1 if name == "spreadsheet days" else "arrivée", "service"))
    assert_clean(read(SPELLINGS[name]))


@pytest.mark.parametrize("split", [False, True])
def test_an_excel_workbook_is_read(tmp_path, split):
    book, path = openpyxl.Workbook(), tmp_path / "log.xlsx"
    book.active.append(["Calls"])
    book.active.append([])
    book.active.append(["Date", "Time", "Duration"] if split else ["When", "Duration"])
    for t, s in zip(STAMPS, SERVICES, strict=True):
        book.active.append([t.date(), t.time(), timedelta(seconds=s)] if split else [t, s])
    book.save(path)
    assert_clean(read_log(path))
    book.copy_worksheet(book.active).title = "April"
    book.save(path)
    with pytest.raises(InvalidModelError, match=r"April.*sheet="):
        read_log(path)
    assert_clean(read_log(path, sheet="april"))


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        ("t\n01/02/2024 10:00\n02/02/2024 10:00\n", {"date_order": "dmy"}, [0, 86400]),
        ("t\n01/02/2024 10:00\n02/02/2024 10:00\n", {"date_order": "mdy"}, [0, 31 * 86400]),
        ("a,b\n1,2\n3,7\n", {"arrivals": "b"}, [0, 5]),
        ("t,t\n1,2\n3,7\n", {"arrivals": 2}, [0, 5]),
        ("3\n1\n2\n", {"numbers": "gaps"}, [0, 1, 3]),
        ("3\n1\n2\n", {"numbers": "times"}, [0, 1, 2]),
        ("1,5\n2,75\n", {"decimal": ","}, [0, 1.25]),
        ("t;x\n1.250;a\n2.500;b\n", {"decimal": ","}, [0, 1250]),
        ("t\n45000.25\n45000.75\n", {"time_unit": "excel"}, [0, 43200]),
        ("time_ms\n0\n1500\n", {"time_unit": "ms"}, [0, 1.5]),
        ("t,duration\n0,1:30\n1,2:00\n", {"short_durations": "m:ss"}, [0, 1]),
        ("t\n2024-10-27 02:50 CEST\n2024-10-27 02:10 CET\n", {"timezone": "Europe/Paris"}, [0, 1200]),
        ("t\n0\nsoon\n2\n", {"skip_bad_rows": True}, [0, 2]),
    ],
)
def test_ambiguous_input_names_the_option_that_resolves_it(read, content, options, times):
    with pytest.raises(InvalidModelError, match=f"{next(iter(options))}="):
        read(content)
    assert read(content, **options).arrival_times.tolist() == times


@pytest.mark.parametrize(
    "row",
    [
        "never,1",
        "45364,1",
        ",1",
        "2024-02-30 10:00:00,1",
        "2024-03-14 25:00:00,1",
        "9999-12-31 00:00:00,1",
        "2024-03-14 10:00:00",
        "2024-03-14 10:00:00,-1",
        "2024-03-14 10:00:00,inf",
        "2024-03-14 10:00:00,1,5",
        "total,n/a",
    ],
)
@pytest.mark.parametrize("at", [1, 3, 5])
def test_a_bad_row_is_reported_with_its_line(read, row, at):
    content = "".join(["\n", *LINES[:at], row + "\n", *LINES[at:]])
    with pytest.raises(InvalidModelError, match=f"line {at + 2}: "):
        read(content)
    log = read(content, skip_bad_rows=True)
    assert_clean(log)
    assert f"line {at + 2}: " in " ".join(log.notes)


def test_a_single_column_without_a_header_is_read(read):
    log = read("10\n10\n12.5\n")
    assert (log.arrival_times.tolist(), log.service_times, log.start) == ([0, 0, 2.5], None, None)


@pytest.mark.parametrize(
    ("above", "column", "line"),
    [("time\noops\n", None, 2), ("when\noops\n", "when", 2), ("#DIV/0!\n", None, 1), ("inf\n", None, 1)],
)
def test_a_bad_word_above_one_column_is_not_taken_for_its_header(read, above, column, line):
    with pytest.raises(InvalidModelError, match=f"line {line}: "):
        read(above + "1\n2\n4\n", column)
    assert read("Arrivals in March\nwhen\n1\n2\n4\n", column).arrival_times.tolist() == [0, 1, 3]


def test_many_layouts_in_several_batches(read, monkeypatch):
    monkeypatch.setattr(numbers, "_BATCH_ROWS", 70)
    rng = np.random.default_rng(0)
    times, services = np.r_[0, rng.integers(1, 10**6, 299).cumsum()] / 4, rng.integers(0, 10**6, 300) / 8
    stamps = [START + timedelta(seconds=t) for t in times]
    rows = [
        f"{t.day} {t:%B %Y} {t.hour}:{t:%M:%S}{str(t.microsecond / 1e6)[1:]};{timedelta(seconds=s)}\n"
        for t, s in zip(stamps, services, strict=True)
    ]
    log = read("time;duration\n" + "".join(rows))
    assert (log.arrival_times.tolist(), log.service_times.tolist()) == (times.tolist(), services.tolist())


@pytest.mark.parametrize(
    "content",
    [
        "Call-Start,End\n2024-03-13 23:58,2024-03-13 23:59:30\n2024-03-13 23:59,2024-03-14 00:01\n",
        "Call-Start,End\n12/03/2024 23:58,12/03/2024 23:59:30\n12/03/2024 23:59,13/03/2024 00:01\n",
        "Call-Start,End\n23:58:00,23:59:30\n23:59:00,00:01:00\n",
        "Call-Start,End\n0,90\n60,180\n",
    ],
)
def test_service_from_its_end_and_start(read, content):
    log = read(content, "call-start", "end-call-start", date_order="dmy")
    assert (log.arrival_times.tolist(), log.service_times.tolist()) == ([0, 60], [90, 120])
    with pytest.raises(InvalidModelError, match=r"line 2: .* minus .* is not a service time"):
        read(content, "call-start", "call-start-end", date_order="dmy")


@pytest.mark.parametrize(
    ("name", "times"),
    [
        *((name, [0, 10, 30]) for name in ("Time between arrivals", "IAT", "arrivalGap")),
        ("singapore", [0, 10, 20]),
    ],
)
def test_interarrival_time_columns_are_recognized_by_whole_words(read, name, times):
    assert read(f"{name}\n0\n10\n20\n").arrival_times.tolist() == times


def test_a_wait_is_not_taken_for_the_service(read):
    assert read("time,Wait duration\n0,1\n1,2\n").service_times is None


@pytest.mark.parametrize(
    ("content", "options", "warning"),
    [
        ("time,Duration (min)\n0,1\n1,2\n", {}, "service_scale=60"),
        ("time,durationMs\n0,1\n1,2\n", {}, "service_scale=0.001"),
        ("time,duration\n0,1\n1,2\n", {"time_unit": "min"}, "service_scale=60"),
        ("time\n0\n1\n", {"mean_service": 3, "service_scale": 60}, "not applied"),
        ("start,end\n09:00:00,09:02:00\n09:05:00,09:06:00\n", {"service": "end"}, 'service="end-start"'),
        ("time\n11:58:00\n12:59:00\n1:01:00\n", {}, "AM and PM"),
        ("time\n1.71032E+12\n1.71033E+12\n", {}, "lost most of their digits"),
        (
            "time\n" + "\n".join(map(str, np.random.default_rng(0).exponential(size=50))),
            {},
            "look like interarrival times",
        ),
        ("time\n0\nx\n2\n", {"skip_bad_rows": True}, "1 of 3 rows"),
    ],
)
def test_a_likely_misreading_gives_a_warning(read, content, options, warning):
    (found,) = read(content, **options).warnings
    assert warning in found


def test_shuffled_arrival_times_give_no_warning(read):
    assert read("time\n" + "\n".join(map(str, np.random.default_rng(0).random(50)))).warnings == []


def test_a_date_with_no_time_is_noted(read):
    log = read("t\n2024-03-13 23:00\n2024-03-14\n2024-03-14 01:00\n")
    assert log.arrival_times.tolist() == [0, 3600, 7200]
    assert "line 3, have no time of day" in " ".join(log.notes)


def test_daylight_saving_changes_are_handled(read):
    spring = read("t\n2024-03-31 01:59\n2024-03-31 03:01\n", timezone="Europe/Paris")
    assert spring.arrival_times.tolist() == [0, 120]
    assert spring.start == datetime(2024, 3, 31, 0, 59, tzinfo=UTC)
    autumn = read("t\n2024-10-27 02:50\n2024-10-27 02:10\n2024-10-27 03:00\n", timezone="Europe/Paris")
    assert autumn.arrival_times.tolist() == [0, 1200, 4200]


def test_a_code_page_can_be_named(read):
    content = log_text(header=("Время", "Работа")).encode("cp1251")
    with pytest.raises(InvalidModelError, match="encoding="):
        read(content, "время", "работа")
    assert_clean(read(content, "время", "работа", encoding="cp1251"))


def test_service_scale_and_mean_service_set_the_service_times(read):
    assert read(CLEAN, service_scale=2).service_times.tolist() == [2 * s for s in SERVICES]
    one, two = (read(CLEAN, mean_service=3).service_times for _ in range(2))
    assert one.mean() == pytest.approx(3)
    np.testing.assert_array_equal(one, two)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no rows"),
        ("t\n1\n", {}, "at least 2"),
        ('t,x\n1,a\n2,"b\n3,c\n', {}, "line 3: a quotation mark"),
        ("t\n23:59:00\n00:01:00\n", {}, "midnight"),
        ("Datum,Zeit\n3. Mai,10:00:00\n4. Mai,09:00:00\n", {}, "'Datum' cannot be read as dates"),
        ("t,duration\n0,0:01:00\n1,0:61:00\n", {}, "line 3: '0:61:00'"),
        (CLEAN, {"arrivals": 2, "service": 1}, 'holds timestamps.*"end-start"'),
        (b"PK\x03\x04cut", {}, "workbook"),
        (CLEAN, {"arrivals": "when"}, "the columns are 'Arrivée', 'Service'"),
        (CLEAN, {"service_scale": 0}, "service_scale is 0"),
        (CLEAN, {"timezone": "Mars"}, "'Mars' is unknown"),
        (CLEAN, {"service": 2, "mean_service": 1}, "not both"),
    ],
)
def test_invalid_logs_and_options_are_rejected(read, content, options, message):
    with pytest.raises(InvalidModelError, match=message):
        read(content, **options)


@pytest.mark.parametrize(("module", "limit"), [(reader, "MAX_ROWS"), (table, "MAX_BYTES")])
def test_size_limits(read, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(InvalidModelError, match="over the limit"):
        read(CLEAN)
