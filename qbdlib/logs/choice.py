"""The options of `read_log`, and the columns that they choose."""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Literal, NamedTuple

from qbdlib.logs import cases, xes
from qbdlib.logs.columns import Columns
from qbdlib.logs.header import Column, key
from qbdlib.logs.outcomes import outcome_column

_NAMES_OF_A_TRACE = "case", "caseid", "conceptname", "caseconceptname"


class Options(NamedTuple):
    """Those of `read_log`."""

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
        return self.counts is not None and self.counts is not False

    @property
    def scales_service_only(self) -> bool:
        """Whether a scale is given that nothing but a column of service times could use."""
        return self.service_scale != 1 and (self.waited is None or self.wait_scale is not None)


class Choice:
    """The columns in each role, as lists that may be empty.

    `guessed` is a column with a less usual name for service times, and `may_be_cases` holds those that
    could show an event log.
    """

    def __init__(self, header: Columns, options: Options, is_xes: bool) -> None:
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
        self.may_be_cases: tuple[list[int], list[int]] = [], []
        if options.case is None and not (self.case or self.counted):
            self.may_be_cases = cases.candidates(header, self.arrived + self.served)

    def _case_column(self, is_xes: bool) -> list[int]:
        """In XES a case is a trace, by any of its names, though an event has a "concept:name" too."""
        header, case = self._header, self._options.case
        if case is False or (case is None and not is_xes):
            return []
        if is_xes and (case is None or key(str(case)) in _NAMES_OF_A_TRACE):
            return [header.names.index(xes.TRACE)]
        return [header.find(str(case), "case")]

    @property
    def wanted(self) -> list[int]:
        """All that are read, with the arrivals first."""
        return [*self.used, *self.served, *self.guessed, *chain(*self.may_be_cases)]

    def notes(self) -> Iterator[str]:
        """What was chosen without being told."""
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
