"""The steps of reading a log: choose the columns, parse times and durations, check the rows, and sort."""

from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError
from qbdlib.logs import advice, cases, diagnostics, interval_counts, table
from qbdlib.logs.cells import Cells
from qbdlib.logs.choice import ColumnChoice, ReadOptions, abandonment_mask, suggest_abandoned_option
from qbdlib.logs.clocks import count_packed_times, midnight_placeholders
from qbdlib.logs.columns import Columns
from qbdlib.logs.header import unit_in_name
from qbdlib.logs.log import Log, synthetic_service_times
from qbdlib.logs.numbers import durations, has_no_unit, normalize_numbers
from qbdlib.logs.times import TimeReader, check_one_day
from qbdlib.logs.timestamps import DAY, INVALID_TIME, SECOND, Instants

if TYPE_CHECKING:
    import pandas as pd

_SAMPLE_ROWS = 200
Rows = NDArray[np.intp]


class LogPipeline:
    """The reading of one log. The constructor parses the arrival times, and `log` does the rest."""

    def __init__(
        self, source: "Path | pd.DataFrame", options: ReadOptions, max_rows: int, needs_service: bool
    ) -> None:
        self._options, self._max_rows = options, max_rows
        self._needs_service = needs_service
        self._notes: list[str] = []
        self._warnings: list[str] = []
        rows, separator, named, zones, is_xes = table.read_rows(
            source, options.encoding, options.sheet, options.decimal, max_rows, self._notes
        )
        head = list(islice(rows, _SAMPLE_ROWS))
        self._header = header = Columns(head, [options.arrivals, options.service, options.counts], named)
        self._note_header([line for line, _ in head])
        self._chosen = chosen = ColumnChoice(header, options, is_xes)
        self._arrived, self._served, self._waited = chosen.arrived, chosen.served, chosen.waited
        self._notes += chosen.notes()
        zone = zones[self._arrived[0]] if zones else None
        data_rows = chain(head[header.start :], rows)
        self._cells = Cells(data_rows, header, chosen.wanted, self._max_rows, self._notes)
        unit = None if options.time_unit == "hhmmss" else options.time_unit
        timezone = options.timezone or zone
        self._reader = TimeReader(header, separator, options.date_order, timezone, unit, options.decimal)
        self._stamps = self._reader.joined(self._arrived, self._cells.columns)
        self._times = self._reader.read(
            self._arrived, self._stamps, self._cells.lines, options.numbers, self._notes
        )
        self._kind = header.kinds[self._arrived[0]] if len(self._arrived) == 1 else "stamp"
        self._notes += chosen.unused_options(self._kind == "number", self._times.dated)

    def _note_header(self, lines: list[int]) -> None:
        header = self._header
        if header.row > 0:
            self._notes.append(f"Took line {lines[header.row]} as the header, and those above as a title.")
        elif header.start and lines[0] and len(header.names) == 1 and self._options.arrivals is None:
            self._notes.append(f"Took line {lines[0]}, {header.label(0)}, as the header.")
        if header.start > header.row + 1:
            self._notes.append(f"Skipped the row of units on line {lines[header.row + 1]}.")

    def _take_guessed_service(self, served: NDArray[np.bool_]) -> None:
        """Use the guessed service column if service times are required, or if all its values are valid."""
        if not (self._needs_service or self._options.scales_service_only):
            try:
                values = self._numbers(self._chosen.guessed[0])[served]
            except InvalidModelError:
                return
            if not (np.isfinite(values) & (values >= 0)).all():
                return
        self._served = self._chosen.guessed
        self._notes.append(f"Service times are from column {self._header.label(self._served[0])}.")

    def _report_no_service(self) -> None:
        """Say how to supply the missing service times: in an error if they are required, else in a note."""
        header, used, guessed = self._header, self._chosen.used, self._chosen.guessed
        remedy = advice.service_advice(header, used, self._options.is_report)
        if self._needs_service:
            raise InvalidModelError(f"no column has a usual name for service times: {remedy}")
        if self._options.scales_service_only:
            self._warnings.append(f"No service times were read, so their scale was not used: {remedy}.")
        elif guessed:
            self._notes.append(f"No service times were read; service={header.label(guessed[0])} shows why.")
        elif advice.service_options(header, used, self._options.is_report):
            self._notes.append(f"No service times were read. For them, {remedy}.")

    def _first_of_each_case(
        self, included: NDArray[np.bool_], abandoned: NDArray[np.bool_] | None
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_] | None]:
        """Masks of each case's first row, and of the rows of cases in which any row marks an abandonment."""
        names = self._cells.columns[self._chosen.case[0]]
        is_named = np.array(list(map(bool, names)), dtype=bool)
        self._mark_bad(included & ~is_named, [names], "the name of a case")
        codes = cases.factorize(names)
        instants = np.where(included & is_named, self._times.instants, INVALID_TIME)
        is_first = cases.first_events(codes, instants)
        label = self._header.label(self._chosen.case[0])
        self._notes.append(
            f"The {len(names):,} events belong to {is_first.sum():,} cases, by the column {label}. Each case "
            "is one arrival, read from its first event."
        )
        return is_first, None if abandoned is None else np.isin(codes, codes[abandoned])

    def _mark_bad(self, rows: NDArray[np.bool_], columns: list[list[str]], fault: str) -> None:
        for i in np.flatnonzero(rows):
            given = " minus ".join(repr(cells[i][:60]) for cells in columns)
            self._cells.bad.setdefault(self._cells.lines[i], f"{given} is not {fault}")

    def _numbers(self, k: int) -> Array:
        cells = normalize_numbers(self._cells.columns[k], self._options.decimal, self._reader.separator)
        return durations(cells, self._options.short_durations)

    def _durations(self, columns: list[int], needed: NDArray[np.bool_], what: str) -> Array:
        """The durations before scaling. A row is marked bad if its duration is `needed` but invalid."""
        cells = self._cells
        if len(columns) > 1:
            values = self._reader.between(columns, cells.columns, cells.lines)
        else:
            values = self._numbers(columns[0])
        lacking = needed & ~(np.isfinite(values) & (values >= 0))
        self._mark_bad(lacking, [cells.columns[k] for k in columns], f"a {what} time of zero or more")
        return values

    def _placeholders(self) -> NDArray[np.bool_]:
        """A mask of the rows whose 0:00:00 stands for a missing time."""
        instants, _, zone, _ = self._times
        if self._kind == "number" or self._options.midnight == "real":
            return np.zeros(len(instants), dtype=bool)
        local_times = instants
        if zone is not None:
            import pandas as pd

            local = pd.DatetimeIndex(instants.view("datetime64[ns]"), tz="UTC").tz_convert(zone)
            local_times = local.tz_localize(None).to_numpy().view(np.int64)
        if self._options.midnight == "missing":
            zeros = (local_times != INVALID_TIME) & (local_times % DAY == 0)
            self._notes.append(f"Left out {zeros.sum():,} rows whose time is 0:00:00.")
            return np.asarray(zeros)
        zeros, is_sure = midnight_placeholders(local_times)
        if zeros.any():
            self._warnings.append(diagnostics.placeholder_warning(int(zeros.sum()), is_sure))
        return zeros & is_sure

    def _waits(self, included: NDArray[np.bool_]) -> Array:
        """The waiting times in seconds. An empty cell is read as 0."""
        options = self._options
        empty = np.array([not cell for cell in self._cells.columns[self._waited[0]]])
        waits = np.where(empty, 0, self._durations(self._waited, included & ~empty, "waiting"))
        if empty.any():
            self._notes.append(f"{empty.sum():,} waits are empty, and were read as 0.")
        if options.wait_scale is None and options.service_scale != 1:
            self._notes.append(
                "The waits were scaled as the service times were; wait_scale= sets their own scale."
            )
        elif options.wait_scale is None and len(self._waited) == 1:
            k = self._waited[0]
            name, cells = self._header.captions[k], self._cells.columns[k]
            self._warnings += diagnostics.unit_warnings("wait", name, cells, None)
        return waits * (options.wait_scale or options.service_scale)

    def _counts(self, included: NDArray[np.bool_]) -> Array:
        """The number of arrivals in each row. Fractions, as in a forecast, are rounded to keep the sum."""
        k = self._chosen.counted[0]
        arrivals = self._numbers(k)
        is_count = (arrivals >= 0) & np.isfinite(arrivals)
        self._mark_bad(included & ~is_count, [self._cells.columns[k]], "a number of arrivals")
        if (arrivals[is_count] % 1).any():
            self._notes.append("The counts were rounded, each up or down so that their sum is kept.")
        return np.diff(np.cumsum(np.where(is_count, arrivals, 0)).round(), prepend=0)

    def log(self) -> Log:
        options, cells, header, instants = self._options, self._cells, self._header, self._times.instants
        included = ~self._placeholders()
        if self._kind == "time":
            name = header.names[self._arrived[0]]
            check_one_day(instants[included], name, header.unread_dates(), self._notes)
        self._mark_bad(instants == INVALID_TIME, [self._stamps], "a valid arrival time")
        abandoned, arrivals = None, np.ones(len(instants))
        if self._chosen.outcome:
            column, value = self._chosen.outcome
            abandoned = abandonment_mask(cells.columns[column], value, header.label(column))
        if self._chosen.case:
            included, abandoned = self._first_of_each_case(included, abandoned)
        served = included if abandoned is None else included & ~abandoned
        if self._chosen.counted:
            arrivals = self._counts(included)
            served = served & (arrivals > 0)
        if self._chosen.guessed:
            self._take_guessed_service(served & (instants != INVALID_TIME))
        services, hint = None, ""
        if self._served:
            services = self._durations(self._served, served, "service") * options.service_scale
            may_mark_abandoned = not (self._chosen.outcome or self._chosen.counted)
            if may_mark_abandoned and np.isnan(services[included & (instants != INVALID_TIME)]).any():
                option = suggest_abandoned_option(header, self._served[0])
                hint = f"If customers without a service time abandoned, set {option}. "
        if self._chosen.case and services is not None:
            case_names = cells.columns[self._chosen.case[0]]
            self._warnings += cases.later_service_warnings(case_names, included, services)
        waits = self._waits(included) if self._waited else None
        cells.report(options.skip_bad_rows, hint, self._notes)
        self._warnings += diagnostics.skipped_row_warnings(len(cells.bad), len(cells.lines))
        kept = np.flatnonzero(included & ~np.isin(cells.lines, list(cells.bad)))
        if (total := arrivals[kept].sum()) < 2:
            raise InvalidModelError(f"a log needs at least 2 arrivals, and this has {total:.0f}")
        self._diagnose_arrivals(kept)
        candidates = self._chosen.event_log_candidates
        self._warnings += cases.event_log_warnings(header, candidates, cells.columns, instants)
        if services is None and options.mean_service is None:
            self._report_no_service()
        rows, first, times, interval = self._sorted_arrivals(kept, arrivals)
        if services is not None:
            self._diagnose_services(kept[served[kept]], services, times)
        services = self._services(rows, services, served[rows])
        import pandas as pd

        start = pd.Timestamp(first, tz=self._times.zone) if self._times.dated else None
        outcomes = None if abandoned is None else abandoned[rows], None if waits is None else waits[rows]
        clock = first / SECOND if self._kind == "time" else None
        return Log(
            times, services, start, self._notes, self._warnings, header.names, *outcomes, interval, clock
        )

    def _sorted_arrivals(self, kept: Rows, arrivals: Array) -> tuple[Rows, int, Array, float | None]:
        """Sort the arrivals.

        Returns the row of each arrival, the first arrival time in nanoseconds, the seconds from it to each
        arrival, and the interval length if the log is a report.
        """
        all_instants = self._times.instants
        if self._times.are_interarrival:
            # The interarrival time of a row that is skipped for its service time still elapses.
            times = np.cumsum(np.maximum(all_instants, 0), dtype=float)[kept]
            return kept, 0, (times - times[0]) / SECOND, None
        instants: Instants = all_instants[kept]
        interval = None
        if self._chosen.counted:
            lacks_unit = self._kind == "number" and not self._options.time_unit
            if lacks_unit and count_packed_times(instants / SECOND):
                raise InvalidModelError(
                    'the intervals may begin at times such as 930: set time_unit="hhmmss" or "s"'
                )
            counts = arrivals[kept]
            rows, instants, interval = interval_counts.sample_arrivals(instants, counts, self._max_rows)
            kept = kept[rows]
            self._notes.append(
                f"Each row counts the arrivals in the {interval:g} s from its time on; "
                f"all {len(kept):,} were placed at random within their intervals."
            )
        elif (np.diff(instants) < 0).any():
            self._notes.append("The rows were not in order of arrival, and were sorted.")
        order = np.argsort(instants, kind="stable")
        first = int(instants[order[0]])
        return kept[order], first, (instants[order] - first).astype(float) / SECOND, interval

    def _services(self, rows: Rows, logged: Array | None, served: NDArray[np.bool_]) -> Array | None:
        """The service time of each arrival, logged or synthetic; NaN for a customer who was not served."""
        options = self._options
        if options.mean_service is not None:
            services, note = synthetic_service_times(len(rows), options.mean_service)
            self._notes.append(note)
            if options.service_scale != 1 and not self._waited:
                mean = options.mean_service
                self._warnings.append(
                    f"The scale was not applied to the mean service time, which is {mean:g} s."
                )
        elif logged is None:
            return None
        elif self._chosen.counted:
            draws = synthetic_service_times(len(rows), 1)[0]
            mean_draw = np.bincount(rows, draws)[rows] / np.bincount(rows)[rows]
            services = logged[rows] * draws / mean_draw
            self._notes.append(
                "Service times are exponential draws, with the mean that each interval reports."
            )
        else:
            services = logged[rows]
        return np.where(served, services, np.nan)

    def _diagnose_arrivals(self, kept: Rows) -> None:
        """Run the diagnostics of the arrival times."""
        options = self._options
        instants, dated, _, are_interarrival = self._times
        if options.counts is None and not (are_interarrival or self._chosen.case):
            used = self._arrived + self._served + self._waited
            has_service = bool(self._served)
            if warning := interval_counts.check_for_report(instants[kept], self._header, used, has_service):
                self._warnings.append(warning)
        if self._kind != "number":
            self._warnings += diagnostics.twelve_hour_warnings(instants[kept])
            return
        may_be_interarrival = not (options.numbers or are_interarrival or dated)
        self._warnings += diagnostics.numeric_arrival_warnings(
            instants[kept], self._stamps[kept[0]], may_be_interarrival
        )
        if not are_interarrival and instants[kept].max() > 0 and (not dated or options.time_unit is None):
            unit_is_known = options.time_unit is not None
            self._warnings += diagnostics.arrival_column_warnings(
                self._header, self._arrived[0], instants[kept], unit_is_known
            )

    def _diagnose_services(self, rows: Rows, services: Array, times: Array) -> None:
        """Run the diagnostics of the service times."""
        options, header, k = self._options, self._header, self._served[0]
        option = None if self._chosen.outcome else suggest_abandoned_option(header, k)
        zeros = diagnostics.zero_service_warnings(services[rows], option)
        (self._warnings if np.count_nonzero(services[rows] == 0) > 1 else self._notes).extend(zeros)
        if len(self._served) > 1 or not len(rows):
            return
        name, cells, arrival = header.captions[k], self._cells.columns[k], self._arrived[0]
        warnings: list[str] = []
        if header.kinds[k] == "time" and self._kind != "number":
            instants = self._times.instants[rows]
            arrival_name = header.names[self._arrived[-1]]
            warnings += diagnostics.end_time_warnings(header.names[k], services[rows], instants, arrival_name)
        elif options.service_scale == 1:
            warnings += diagnostics.unit_warnings("service", name, cells, options.time_unit)
        unit_is_shown = options.time_unit or unit_in_name(header.captions[arrival]) or self._times.dated
        arrivals_assumed = self._kind == "number" and not unit_is_shown
        service_assumed = options.service_scale == 1 and has_no_unit(cells) and not unit_in_name(name)
        in_ms = self._kind == "number" and self._times.dated and len(self._stamps[rows[0]].split(".")[0]) > 12
        assumed = arrivals_assumed, service_assumed
        self._warnings += warnings or diagnostics.load_warnings(times, services[rows], *assumed, in_ms)
