"""What the commands that read a log share: their options, their messages and their plots."""

import argparse
import ast
import io
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qbdlib._files import write_atomically
from qbdlib.errors import InvalidModelError

if TYPE_CHECKING:
    from qbdlib.logs.log import Log

_READING_OPTIONS = {
    "date_order": "dmy, mdy or ymd",
    "timezone": "the zone of local times, such as Europe/Paris",
    "time_unit": "the unit of numeric arrivals: ns, us, ms, s, min, h, d, hhmmss or excel",
    "numbers": "times or gaps: whether numeric arrivals are arrival times or interarrival times",
    "decimal": "the decimal mark, . or ,",
    "short_durations": "whether 1:30 is h:mm or m:ss",
    "midnight": "whether a time of 0:00:00 is real or missing",
    "encoding": "the code page of a text file",
    "sheet": "the name of a worksheet",
}
_COLUMN_OPTIONS = "arrivals", "service", "service_scale", "mean_service", "abandoned", "waited", "wait_scale"
_ROW_OPTIONS = "counts", "case", "skip_bad_rows"
_PLAN_OPTIONS = "mean_patience", "max_abandonment", "period", "by_weekday", "weekdays", "skip_days"
_STRING_LITERAL = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ANY_OPTION = "|".join([*_READING_OPTIONS, *_COLUMN_OPTIONS, *_ROW_OPTIONS, *_PLAN_OPTIONS])
_OPTION = re.compile(rf"\b({_ANY_OPTION})=(?:(True|False)|({_STRING_LITERAL}))?")
_PLOT_SUFFIXES = ".png", ".svg", ".pdf"


def add_column_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "log",
        type=Path,
        metavar="LOG",
        help="CSV or other text, Excel, JSON Lines, Parquet or XES; it may be compressed",
    )
    add("--arrivals", metavar="COLUMN", help="arrival times; DATE+TIME joins two columns")
    service = parser.add_mutually_exclusive_group().add_argument
    service("--service", metavar="COLUMN", help="service times; END-START subtracts two columns")
    service("--mean-service", type=float, metavar="SECONDS", help="used instead of a service column")
    add("--service-scale", type=float, default=1.0, metavar="X", help="seconds in a unit of that column")
    add("--counts", metavar="COLUMN", help="for an interval report: the arrivals in each interval")
    add("--case", metavar="COLUMN", help="for an event log: one arrival for each case, at its first event")
    add("--abandoned", metavar="COLUMN=VALUE", help="marks the customers who abandoned")
    add("--waited", metavar="COLUMN", help="waiting times; with --abandoned they give the mean patience")
    add("--mean-patience", type=float, metavar="SECONDS", help="used instead of that estimate")


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    reading = parser.add_argument_group("reading the log, if a message asks for them").add_argument
    for name, text in _READING_OPTIONS.items():
        reading("--" + name.replace("_", "-"), help=text)
    reading("--wait-scale", type=float, metavar="X", help="seconds in a unit of the waits")
    reading("--no-counts", dest="counts", action="store_const", const=False, help="each row is one arrival")
    reading("--no-case", dest="case", action="store_const", const=False, help="the same, in an event log")
    reading("--skip-bad-rows", action="store_true", help="list unreadable rows and go on")


def _shell_quoted(literal: str) -> str:
    """Requote a Python string literal, so that a shell reads the same text and expands none of it."""
    text = literal[1:-1]
    if literal.startswith("'") and "\\" not in text:
        return literal
    if not re.search(r"[$`\\!]", text):
        return text if shlex.quote(text) == text else literal
    with suppress(SyntaxError, ValueError):
        text = ast.literal_eval(literal)
    return shlex.quote(text)


def as_flags(message: str) -> str:
    """Rewrite the keyword arguments that a message mentions as command-line flags."""

    def flag(match: re.Match[str]) -> str:
        name = "--" + "no-" * (match[2] == "False") + match[1].replace("_", "-")
        if match[3]:
            return f"{name} {_shell_quoted(match[3])}"
        has_value = not match[2] and match.string[match.end() :][:1] not in ("", " ", ",", ".")
        return name + " " * has_value

    return _OPTION.sub(flag, message)


@contextmanager
def errors_as_flags() -> Iterator[None]:
    """Apply `as_flags` to the message of any `InvalidModelError`."""
    try:
        yield
    except InvalidModelError as error:
        raise InvalidModelError(as_flags(str(error))) from None


def read(args: argparse.Namespace) -> "Log":
    """Read the log that the arguments name. It must have service times."""
    from qbdlib.logs import reader
    from qbdlib.logs.choice import ReadOptions

    options = ReadOptions(**{name: getattr(args, name) for name in ReadOptions._fields})
    return reader.read(args.log, options, needs_service=True)


def check_output(path: Path | None, option: str, log: Path) -> None:
    """Validate an output path before the computation starts, so that no work is wasted."""
    if path is None:
        return
    if option == "--plot" and path.suffix.lower() not in _PLOT_SUFFIXES:
        raise InvalidModelError(f"--plot must end in {', '.join(_PLOT_SUFFIXES)}; got {path.name!r}")
    if path.is_dir():
        raise InvalidModelError(f"{option} must be a file, but {path} is a folder")
    if path.exists() and log.expanduser().exists() and path.samefile(log.expanduser()):
        raise InvalidModelError(f"{option} is the log itself, which would be lost; name another file")


def save_plot(figure: Any, path: Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, picture.getvalue())
