"""Estimate waiting times, or the servers needed, from a log: by a fitted model, by Erlang C and by replay."""

import argparse
import json
import re
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

from qbdlib.commands import _log
from qbdlib.errors import InvalidModelError

_TIME_OF_DAY = r"\d\d?:\d\d(:\d\d)?"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _log.add_column_arguments(parser)
    add("--servers", type=int, metavar="N", help="the number of servers, unless a target is given")
    add("--mean-wait", type=float, metavar="SECONDS", help="target: the maximum mean waiting time")
    add("--wait", type=float, metavar="SECONDS", help="target: a waiting time, with --probability")
    add(
        "--probability",
        "--service-level",
        type=float,
        metavar="P",
        help="the fraction to be served within --wait, such as 0.8",
    )
    add(
        "--from",
        dest="first",
        metavar="WHEN",
        help="seconds after the first arrival, a time of its day, or an ISO timestamp",
    )
    add("--to", dest="last", metavar="WHEN", help="the end of that window, exclusive")
    add("--json", action="store_true", help="print JSON")
    add("--plot", type=Path, metavar="FILE", help="draw the diagnostics, as PNG, SVG or PDF")
    _log.add_reading_arguments(parser)


def _seconds(text: str, option: str, start: datetime | None) -> float:
    """Convert the value of --from or --to into seconds after the first arrival."""
    try:
        return float(text)
    except ValueError:
        if start is None:
            raise InvalidModelError(f"the log has no dates: give {option} in seconds, not {text!r}") from None
    try:
        if re.fullmatch(_TIME_OF_DAY, text):
            leading_zero = "0" if text[1:2] == ":" else ""
            moment = datetime.fromisoformat(f"{start:%Y-%m-%d}T{leading_zero}{text}")
        else:
            moment = datetime.fromisoformat(text)
    except ValueError:
        raise InvalidModelError(
            f"{option} must be seconds or a timestamp such as {start:%Y-%m-%dT%H:%M}; got {text!r}"
        ) from None
    if start.tzinfo is None:
        if moment.tzinfo is not None:
            raise InvalidModelError(f"{option} has a time zone but the log has none; set --timezone")
        return (moment - start).total_seconds()
    return moment.replace(tzinfo=moment.tzinfo or start.tzinfo).timestamp() - start.timestamp()


def run(args: argparse.Namespace) -> int:
    from qbdlib.staffing import analyze
    from qbdlib.staffing.diagnostics import NO_DATE, moment_after

    if args.servers is None and args.mean_wait is None and args.wait is None:
        raise InvalidModelError("give --servers, or a target: --mean-wait, or --wait with --probability")
    _log.check_output(args.plot, "--plot", args.log)
    with _log.errors_as_flags():
        log = _log.read(args)
    assert log.service_times is not None
    times = log.arrival_times
    start = log.start if log.clock is None else NO_DATE + timedelta(seconds=log.clock)
    first = 0 if args.first is None else _seconds(args.first, "--from", start)
    last = float("inf") if args.last is None else _seconds(args.last, "--to", start)
    window_ends = args.first or "", args.last or ""
    if last <= first and all(re.fullmatch(_TIME_OF_DAY, text) for text in window_ends):
        last += 86400  # through midnight
    kept = (first <= times) & (times < last)
    notes = list(log.notes)
    if not kept.any():
        raise InvalidModelError(
            f"the window is empty: the log lasts {times[-1]:.6g} s from {log.start or 0}, "
            "and a date alone means the start of that day"
        )
    if not kept.all():
        notes.append(f"The window holds {kept.sum():,} of {len(times):,} arrivals; the replay starts empty.")
    services = log.service_times[kept] if args.mean_service is None else None
    names = "mean_service", "mean_wait", "wait", "probability", "mean_patience"
    options = {name: getattr(args, name) for name in names}
    for name in "abandoned", "waits":
        column = getattr(log, name)
        if column is not None:
            options[name] = column[kept]
    options["start"] = start and moment_after(start, float(times[kept][0]))
    with _log.errors_as_flags():
        analysis = analyze(times[kept], services, args.servers, **options)
    analysis = replace(
        analysis,
        notes=[*map(_log.as_flags, dict.fromkeys(notes + analysis.notes))],
        warnings=[*map(_log.as_flags, log.warnings + analysis.warnings)],
    )
    print(json.dumps(analysis.to_dict(), indent=2) if args.json else analysis)
    if args.plot:
        _log.save_plot(analysis.plot(), args.plot)
    return 0
