"""`read_log`: from a file to sorted arrival times and their service times."""

import math
import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from qbdlib._progress import watched
from qbdlib.errors import InvalidModelError
from qbdlib.logs.choice import ReadOptions
from qbdlib.logs.header import Column
from qbdlib.logs.log import Log
from qbdlib.logs.numbers import SECONDS
from qbdlib.logs.pipeline import LogPipeline

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["Log", "read_log"]

MAX_ROWS = 10_000_000
CHOICES = {
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": (".", ","),
    "numbers": ("times", "gaps"),
    "time_unit": (*SECONDS, "excel", "hhmmss"),
    "short_durations": ("h:mm", "m:ss"),
    "midnight": ("real", "missing"),
}


@watched("reading the log")
def read_log(
    path: "str | os.PathLike[str] | pd.DataFrame",
    arrivals: Column | Sequence[Column] | None = None,
    service: Column | None = None,
    *,
    service_scale: float = 1.0,
    mean_service: float | None = None,
    abandoned: str | None = None,
    waited: Column | None = None,
    wait_scale: float | None = None,
    counts: Column | Literal[False] | None = None,
    case: Column | Literal[False] | None = None,
    date_order: str | None = None,
    timezone: str | None = None,
    time_unit: str | None = None,
    numbers: str | None = None,
    decimal: str | None = None,
    short_durations: str | None = None,
    midnight: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
) -> Log:
    """Read a log of up to 10 million rows and 1 GB, from a file or a DataFrame.

    The file may be CSV or other columns of text, .xlsx, JSON Lines, Parquet, XES or a web server's access
    log, and may be compressed with gzip, bzip2, xz or zip. The options from `date_order` on are needed only
    when a message asks for them.

    Parameters
    ----------
    arrivals, service : a column's name, or its position from 1; found by name and content if left out.
        A date and a time in two columns are "date+time"; a service time given by its end and start is
        "end-start". The end and the start may each be "date+time" too.
    service_scale : the seconds in one unit of the service column
    mean_service : in seconds; replaces a service column by exponential samples with this mean (fixed seed)
    abandoned : "COLUMN=VALUE", which marks the customers who abandoned (reneged); they need no service time
    waited : the column of waiting times, or "end-start"
    wait_scale : the seconds in one unit of that column; by default `service_scale`
    counts : for an interval report, the column that counts each interval's arrivals. They are placed
        uniformly at random within it (fixed seed), and a service column holds their mean service time.
        With False, each row is one arrival.
    case : for an event log, the column that names each row's case. A case is one arrival, at its first event.
        In XES a case is a trace by default. With False, each row is one arrival.
    date_order : "dmy", "mdy" or "ymd"
    timezone : the zone of local times, such as "Europe/Paris"
    time_unit : the unit of numeric arrivals: "ns", "us", "ms", "s", "min", "h", "d", "hhmmss" (also for
        HHMM), or "excel" for a spreadsheet's serial dates
    numbers : whether numeric arrivals are arrival times ("times") or interarrival times ("gaps")
    decimal : the decimal mark, "." or ","
    short_durations : whether 1:30 is "h:mm" or "m:ss"
    midnight : whether a time of exactly 0:00:00 is "real" or "missing"
    encoding, sheet : the code page of a text file; the name of a worksheet
    skip_bad_rows : leave out rows that cannot be read, and list them in the notes, instead of raising

    Examples
    --------
    >>> import qbdlib as qbd
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "calls.csv")
    ...     _ = path.write_text("arrival,service\\n2024-03-01 09:00:00,30\\n2024-03-01 09:01:30,45\\n")
    ...     log = qbd.read_log(path)
    >>> log.arrival_times.tolist(), log.service_times.tolist()
    ([0.0, 90.0], [30.0, 45.0])
    """
    given = locals()
    return read(path, ReadOptions(**{name: given[name] for name in ReadOptions._fields}))


@watched("reading the log")
def read(
    path: "str | os.PathLike[str] | pd.DataFrame", options: ReadOptions, needs_service: bool = False
) -> Log:
    """`read_log` with its options in one tuple. With `needs_service`, a log must have service times."""
    _check(options)
    import pandas as pd

    if not isinstance(path, str | os.PathLike | pd.DataFrame):
        raise InvalidModelError(f"a log is the path of a file, or a DataFrame; got {path!r:.60}")
    try:
        source = path if isinstance(path, pd.DataFrame) else Path(path).expanduser()
        return LogPipeline(source, options, MAX_ROWS, needs_service).log()
    except InvalidModelError as error:
        name = "the DataFrame" if isinstance(path, pd.DataFrame) else os.fspath(path)
        raise InvalidModelError(f"{name}: {error}") from None


def _check(options: ReadOptions) -> None:
    for name, allowed in CHOICES.items():
        if (choice := getattr(options, name)) is not None and choice not in allowed:
            raise InvalidModelError(f"{name} is {choice!r}, not one of {', '.join(map(repr, allowed))}")
    for name in "service_scale", "mean_service", "wait_scale":
        value = getattr(options, name)
        is_positive = isinstance(value, Real) and 0 < float(value) < math.inf
        if not is_positive and (value is not None or name == "service_scale"):
            raise InvalidModelError(f"{name} is {value!r}, not a positive number")
    if options.mean_service is not None and options.service is not None:
        raise InvalidModelError("give service or mean_service, not both")
    if options.case not in (None, False) and (options.is_report or options.numbers == "gaps"):
        raise InvalidModelError(
            'with case=, each row is an event at its own time, so counts= and "gaps" do not apply'
        )
    describes_customers = options.abandoned is not None or options.waited is not None
    if options.is_report and (describes_customers or options.numbers == "gaps"):
        raise InvalidModelError(
            'with counts=, a row is not one customer, so abandoned=, waited= and "gaps" do not apply'
        )
