"""Plan the servers for each period of the day from a log, and check the plan by replay."""

import argparse
import json
from pathlib import Path

from qbdlib._files import write_atomically
from qbdlib.commands import _log


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--period", type=float, required=True, metavar="SECONDS", help="the period length, such as 1800")
    add("--wait", type=float, required=True, metavar="SECONDS", help="target: a waiting time, such as 20")
    add(
        "--service-level",
        type=float,
        required=True,
        metavar="P",
        help="the fraction to be served within --wait, such as 0.8",
    )
    _log.add_column_arguments(parser)
    add("--max-abandonment", type=float, metavar="P", help="target: the maximum fraction that abandon")
    add(
        "--max-occupancy",
        type=float,
        metavar="P",
        help="target: the maximum fraction of time that servers are busy",
    )
    add(
        "--shrinkage",
        type=float,
        default=0.0,
        metavar="P",
        help="the fraction of scheduled time that is lost",
    )
    add("--by-weekday", action="store_true", help="a plan for each day of the week")
    add("--weekdays", metavar="DAYS", help="the days to keep, such as mon-fri or sat,sun")
    add("--skip-days", metavar="DATES", help="the dates to leave out, such as 2025-03-05,2025-03-17")
    add("--json", action="store_true", help="print JSON")
    add("--out", dest="table", type=Path, metavar="FILE", help="write the plan as CSV")
    add("--plot", type=Path, metavar="FILE", help="draw the plan, as PNG, SVG or PDF")
    _log.add_reading_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from qbdlib.staffing.from_log import plan_from_log

    _log.check_output(args.table, "--out", args.log)
    _log.check_output(args.plot, "--plot", args.log)
    names = "wait", "service_level", "mean_patience", "max_abandonment", "max_occupancy", "shrinkage"
    options = {name: getattr(args, name) for name in (*names, "by_weekday", "weekdays", "skip_days")}
    with _log.errors_as_flags():
        plan = plan_from_log(_log.read(args), args.period, **options)
    for remarks in plan.notes, plan.warnings:
        remarks[:] = map(_log.as_flags, remarks)
    if args.table:
        write_atomically(args.table, plan.summary().round(6).to_csv(lineterminator="\n"))
    if args.plot:
        _log.save_plot(plan.plot(), args.plot)
    print(json.dumps(plan.to_dict(), indent=2) if args.json else plan)
    return 0
