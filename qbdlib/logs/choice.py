"""The options of `read_log`, and the columns that they select, including the one that marks abandonment."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qbdlib.errors import InvalidModelError
from qbdlib.logs import cases, xes
from qbdlib.logs.columns import Columns
from qbdlib.logs.header import Column, Header, key


def outcome_column(header: Header, abandoned: str) -> tuple[int, str]:
    """The column and the value in "COLUMN=VALUE"."""
    if not isinstance(abandoned, str) or "=" not in abandoned:
        raise InvalidModelError(
            f'abandoned={abandoned!r} must name a column and its value, as in abandoned="outcome=HANG"'
        )
    name, _, value = abandoned.partition("=")
    return header.find(name, "abandoned"), value


def abandonment_mask(cells: list[str], value: str, label: str) -> NDArray[np.bool_]:
    """A mask of the customers who abandoned: those whose cell equals `value`, ignoring letter case.

    `value` may list several alternatives, separated by commas or vertical bars.
    """
    wanted = {part.strip().casefold() for part in [value, *re.split("[,|]", value)]}
    seen = Counter(cells)
    matching = {cell for cell in seen if cell.casefold() in wanted}
    if not matching:
        values = ", ".join(repr(cell[:30]) for cell, _ in seen.most_common(8))
        raise InvalidModelError(f"no row has {value!r} in the column {label}, whose values include {values}")
    return np.fromiter((cell in matching for cell in cells), bool, len(cells))


def suggest_abandoned_option(header: Header, service: int) -> str:
    """The `abandoned=` option to suggest for rows without a service time.

    It names a column and a value if one pair identifies those rows, and has placeholders otherwise.
    """
    unserved = [not re.search("[1-9]", cell) for cell in header.samples[service]]
    for k, cells in enumerate(header.samples):
        values = Counter(cell for cell, is_unserved in zip(cells, unserved, strict=True) if is_unserved)
        if values and k != service and not header.kinds[k]:
            value, count = values.most_common(1)[0]
            if count > 0.8 * max(sum(unserved), cells.count(value)):
                return f'abandoned="{header.names[k] or k + 1}={value}"'
    return 'abandoned="COLUMN=VALUE"'


_TRACE_NAMES = "case", "caseid", "conceptname", "caseconceptname"


class ReadOptions(NamedTuple):
    """The options of `read_log`."""

    arrivals: Column | Sequence[Column] | None
    service: Column | None
    service_scale: float
    mean_service: float | None
    abandoned: str | None
    waited: Column | None
    wait_scale: float | None
    counts: Column | Literal[False] | None
    case: Column | Literal[False] | None
    date_order: str | None
    timezone: str | None
    time_unit: str | None
    numbers: str | None
    decimal: str | None
    short_durations: str | None
    midnight: str | None
    encoding: str | None
    sheet: str | None
    skip_bad_rows: bool

    @property
    def is_report(self) -> bool:
        """Whether the log is an interval report, in which each row counts arrivals."""
        return self.counts is not None and self.counts is not False

    @property
    def scales_service_only(self) -> bool:
        """Whether `service_scale` is given and could apply only to a column of service times."""
        return self.service_scale != 1 and (self.waited is None or self.wait_scale is not None)


class ColumnChoice:
    """The columns chosen for each role, as lists of indices that may be empty.

    `guessed` is a column with a less usual name for service times. `event_log_candidates` holds the
    identifier and activity columns that are checked for signs of an event log.
    """

    def __init__(self, header: Columns, options: ReadOptions, is_xes: bool) -> None:
        self._header, self._options = header, options
        self.served = header.service(options.service) if options.mean_service is None else []
        self.waited = [] if options.waited is None else header.duration(options.waited, "waited")
        self.counted = [header.find(str(options.counts), "counts")] if options.is_report else []
        self.outcome = None if options.abandoned is None else outcome_column(header, options.abandoned)
        self.case = self._case_column(is_xes)
        others = self.counted + self.case + ([self.outcome[0]] if self.outcome else [])
        ends = [k for columns in (self.served, self.waited) for k in columns[: max(len(columns) // 2, 1)]]
        taken = ends + others
        lacks_service = not self.served and options.mean_service is None
        has_timestamp = is_xes and options.arrivals is None and xes.TIMESTAMP in header.names
        arrivals = xes.TIMESTAMP if has_timestamp else options.arrivals
        self.arrived = header.arrivals(arrivals, taken, options.time_unit, lacks_service)
        self.used = self.arrived + self.waited + others
        self.guessed = header.likely_service(self.used) if lacks_service else []
        self.event_log_candidates: tuple[list[int], list[int]] = [], []
        if options.case is None and not (self.case or self.counted):
            self.event_log_candidates = cases.candidates(header, self.arrived + self.served)

    def _case_column(self, is_xes: bool) -> list[int]:
        """The column that identifies the case, if any.

        In XES a case is a trace. Every usual name for it selects the trace, including "concept:name", which
        is also an attribute of each event.
        """
        header, case = self._header, self._options.case
        if case is False or (case is None and not is_xes):
            return []
        if is_xes and (case is None or key(str(case)) in _TRACE_NAMES):
            return [header.names.index(xes.TRACE)]
        return [header.find(str(case), "case")]

    @property
    def wanted(self) -> list[int]:
        """All the columns to read, with the arrival column first."""
        return [*self.used, *self.served, *self.guessed, *chain(*self.event_log_candidates)]

    def notes(self) -> Iterator[str]:
        """A note for each choice that was made automatically."""
        header, options = self._header, self._options
        if options.arrivals is None or len(self.arrived) > 1:
            yield f"Arrivals are from column {' and '.join(map(header.label, self.arrived))}."
        for k, digits in header.packed.items():
            if k in self.arrived:
                yield f"The column {header.label(k)} was read as {'HHMMSS'[:digits]}."
        if options.service is None and self.served:
            yield f"Service times are from column {header.label(self.served[0])}."

    def unused_options(self, are_numbers: bool, are_dated: bool) -> Iterator[str]:
        """A note for each option that has no effect on arrivals of this kind."""
        spans = len(self.served) > 1 or len(self.waited) > 1
        unused = {
            "wait_scale": (not self.waited, "No waits were read"),
            "time_unit": (not (are_numbers or spans or self._header.packed), "The arrivals are not numbers"),
            "numbers": (not are_numbers, "The arrivals are not numbers"),
            "timezone": (not (are_dated or spans), "The arrivals have no dates"),
        }
        for name, (is_unused, reason) in unused.items():
            if is_unused and getattr(self._options, name) is not None:
                yield f"{reason}, so {name}= was not used."
