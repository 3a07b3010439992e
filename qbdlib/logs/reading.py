"""The steps of reading a log: its columns, its times, its durations, its bad rows, and its order."""

from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qbdlib._checks import Array
from qbdlib.errors import InvalidModelError
from qbdlib.logs import advice, cases, diagnostics, interval_counts, table
from qbdlib.logs.cells import Cells
from qbdlib.logs.choice import Choice, Options, gave_up, how_to_mark
from qbdlib.logs.clocks import at_midnight, like_clocks
from qbdlib.logs.columns import Columns
from qbdlib.logs.header import unit_in_name
from qbdlib.logs.log import Log, stand_in
from qbdlib.logs.numbers import durations, has_no_unit, plain
from qbdlib.logs.times import TimeReader, check_one_day
from qbdlib.logs.timestamps import BAD, DAY, SECOND, Moments

if TYPE_CHECKING:
    import pandas as pd

_OPENING_ROWS = 200
Rows = NDArray[np.intp]


class Reading:
    def __init__(
        self, source: "Path | pd.DataFrame", options: Options, most_rows: int, needs_service: bool
    ) -> None:
        self._options, self._most_rows = options, most_rows
        self._needs_service = needs_service
        self._notes: list[str] = []
        self._warnings: list[str] = []
        rows, separator, named, zones, is_xes = table.read_rows(
            source, options.encoding, options.sheet, options.decimal, most_rows, self._notes
        )
        head = list(islice(rows, _OPENING_ROWS))
        self._header = header = Columns(head, [options.arrivals, options.service, options.counts], named)
        self._note_header([line for line, _ in head])
        self._chosen = chosen = Choice(header, options, is_xes)
        self._arrived, self._served, self._waited = chosen.arrived, chosen.served, chosen.waited
        self._notes += chosen.notes()
        zone = zones[self._arrived[0]] if zones else None
        self._cells = Cells(
            chain(head[header.start :], rows), header, chosen.wanted, self._most_rows, self._notes
        )
        unit = None if options.time_unit == "hhmmss" else options.time_unit
        self._reader = TimeReader(
            header, separator, options.date_order, options.timezone or zone, unit, options.decimal
        )
        self._stamps = self._reader.joined(self._arrived, self._cells.of)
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
            self._notes.append(f"Set aside the row of units on line {lines[header.row + 1]}.")

    def _take_guessed_service(self, served: NDArray[np.bool_]) -> None:
        """A column with a less usual name is read if service times are asked for, or if it is sound."""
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
        header, used, guessed = self._header, self._chosen.used, self._chosen.guessed
        cure = advice.service_advice(header, used, self._options.is_report)
        if self._needs_service:
            raise InvalidModelError(f"no column is named as service times are: {cure}")
        if self._options.scales_service_only:
            self._warnings.append(f"No service times were read, so their scale was not used: {cure}.")
        elif guessed:
            self._notes.append(f"No service times were read; service={header.label(guessed[0])} shows why.")
        elif advice.service_options(header, used, self._options.is_report):
            self._notes.append(f"No service times were read. For them, {cure}.")

    def _first_of_each_case(
        self, present: NDArray[np.bool_], abandoned: NDArray[np.bool_] | None
    ) -> tuple[NDArray[np.bool_], NDArray[np.bool_] | None]:
        """The rows that are arrivals. A case was abandoned if any of its rows says so."""
        names = self._cells.of[self._chosen.case[0]]
        is_named = np.array(list(map(bool, names)), dtype=bool)
        self._mark_bad(present & ~is_named, [names], "the name of a case")
        codes = cases.coded(names)
        is_first = cases.first_events(codes, np.where(present & is_named, self._times.moments, BAD))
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
        cells = plain(self._cells.of[k], self._options.decimal, self._reader.separator)
        return durations(cells, self._options.short_durations)

    def _durations(self, columns: list[int], needed: NDArray[np.bool_], what: str) -> Array:
        """Seconds, but for the scale. Where one is `needed` and there is none, the row is bad."""
        cells = self._cells
        is_span = len(columns) > 1
        values = (
            self._reader.between(columns, cells.of, cells.lines) if is_span else self._numbers(columns[0])
        )
        lacking = needed & ~(np.isfinite(values) & (values >= 0))
        self._mark_bad(lacking, [cells.of[k] for k in columns], f"a {what} time of zero or more")
        return values

    def _placeholders(self) -> NDArray[np.bool_]:
        """The rows whose 0:00:00 stands for no time."""
        moments, _, zone, _ = self._times
        if self._kind == "number" or self._options.midnight == "real":
            return np.zeros(len(moments), dtype=bool)
        clocks = moments
        if zone is not None:
            import pandas as pd

            local = pd.DatetimeIndex(moments.view("datetime64[ns]"), tz="UTC").tz_convert(zone)
            clocks = local.tz_localize(None).to_numpy().view(np.int64)
        if self._options.midnight == "missing":
            zeros = (clocks != BAD) & (clocks % DAY == 0)
            self._notes.append(f"Left out {zeros.sum():,} rows whose time is 0:00:00.")
            return np.asarray(zeros)
        zeros, is_sure = at_midnight(clocks)
        if zeros.any():
            self._warnings.append(diagnostics.of_placeholders(int(zeros.sum()), is_sure))
        return zeros & is_sure

    def _waits(self, present: NDArray[np.bool_]) -> Array:
        """An empty cell is no wait."""
        options = self._options
        empty = np.array([not cell for cell in self._cells.of[self._waited[0]]])
        waits = np.where(empty, 0, self._durations(self._waited, present & ~empty, "waiting"))
        if empty.any():
            self._notes.append(f"{empty.sum():,} waits are empty, and were read as 0.")
        if options.wait_scale is None and options.service_scale != 1:
            self._notes.append(
                "The waits were scaled as the service times were; wait_scale= sets their own scale."
            )
        elif options.wait_scale is None and len(self._waited) == 1:
            k = self._waited[0]
            self._warnings += diagnostics.of_unit("wait", self._header.captions[k], self._cells.of[k], None)
        return waits * (options.wait_scale or options.service_scale)

    def _counts(self, present: NDArray[np.bool_]) -> Array:
        """A forecast has fractions."""
        arrivals = self._numbers(self._chosen.counted[0])
        is_count = (arrivals >= 0) & np.isfinite(arrivals)
        self._mark_bad(present & ~is_count, [self._cells.of[self._chosen.counted[0]]], "a number of arrivals")
        if (arrivals[is_count] % 1).any():
            self._notes.append("The counts were rounded, each up or down so that their sum is kept.")
        return np.diff(np.cumsum(np.where(is_count, arrivals, 0)).round(), prepend=0)

    def log(self) -> Log:
        options, cells, header, moments = self._options, self._cells, self._header, self._times.moments
        present = ~self._placeholders()
        if self._kind == "time":
            check_one_day(
                moments[present], header.names[self._arrived[0]], header.unread_dates(), self._notes
            )
        self._mark_bad(moments == BAD, [self._stamps], "a valid arrival time")
        abandoned, arrivals = None, np.ones(len(moments))
        if self._chosen.outcome:
            column, value = self._chosen.outcome
            abandoned = gave_up(cells.of[column], value, header.label(column))
        if self._chosen.case:
            present, abandoned = self._first_of_each_case(present, abandoned)
        served = present if abandoned is None else present & ~abandoned
        if self._chosen.counted:
            arrivals = self._counts(present)
            served = served & (arrivals > 0)
        if self._chosen.guessed:
            self._take_guessed_service(served & (moments != BAD))
        services, hint = None, ""
        if self._served:
            services = self._durations(self._served, served, "service") * options.service_scale
            if (
                not (self._chosen.outcome or self._chosen.counted)
                and np.isnan(services[present & (moments != BAD)]).any()
            ):
                hint = (
                    f"If those without a service time gave up, set {how_to_mark(header, self._served[0])}. "
                )
        if self._chosen.case and services is not None:
            self._warnings += cases.of_later_services(cells.of[self._chosen.case[0]], present, services)
        waits = self._waits(present) if self._waited else None
        cells.report(options.skip_bad_rows, hint, self._notes)
        self._warnings += diagnostics.of_skipping(len(cells.bad), len(cells.lines))
        kept = np.flatnonzero(present & ~np.isin(cells.lines, list(cells.bad)))
        if (total := arrivals[kept].sum()) < 2:
            raise InvalidModelError(f"a log needs at least 2 arrivals, and this has {total:.0f}")
        self._doubt_times(kept)
        self._warnings += cases.doubts(header, self._chosen.may_be_cases, cells.of, moments)
        if services is None and options.mean_service is None:
            self._report_no_service()
        rows, first, times, interval = self._in_order(kept, arrivals)
        if services is not None:
            self._doubt_services(kept[served[kept]], services, times)
        services = self._services(rows, services, served[rows])
        import pandas as pd

        start = pd.Timestamp(first, tz=self._times.zone) if self._times.dated else None
        outcomes = None if abandoned is None else abandoned[rows], None if waits is None else waits[rows]
        clock = first / SECOND if self._kind == "time" else None
        return Log(
            times, services, start, self._notes, self._warnings, header.names, *outcomes, interval, clock
        )

    def _in_order(self, kept: Rows, arrivals: Array) -> tuple[Rows, int, Array, float | None]:
        """The row of each arrival; the first moment; the seconds since; and the interval of a report."""
        all_moments = self._times.moments
        if self._times.gaps:  # A row that is skipped for its service time still takes up its gap.
            times = np.cumsum(np.maximum(all_moments, 0), dtype=float)[kept]
            return kept, 0, (times - times[0]) / SECOND, None
        moments: Moments = all_moments[kept]
        interval = None
        if self._chosen.counted:
            if self._kind == "number" and not self._options.time_unit and like_clocks(moments / SECOND):
                raise InvalidModelError(
                    'the intervals may begin at times such as 930: set time_unit="hhmmss" or "s"'
                )
            rows, moments, interval = interval_counts.spread_out(moments, arrivals[kept], self._most_rows)
            kept = kept[rows]
            self._notes.append(
                f"Each row counts the arrivals in the {interval:g} s from its time on; "
                f"all {len(kept):,} were placed at random within their intervals."
            )
        elif (np.diff(moments) < 0).any():
            self._notes.append("The rows were not in order of arrival, and were sorted.")
        order = np.argsort(moments, kind="stable")
        first = int(moments[order[0]])
        return kept[order], first, (moments[order] - first).astype(float) / SECOND, interval

    def _services(self, rows: Rows, logged: Array | None, served: NDArray[np.bool_]) -> Array | None:
        options = self._options
        if options.mean_service is not None:
            services, note = stand_in(len(rows), options.mean_service)
            self._notes.append(note)
            if options.service_scale != 1 and not self._waited:
                mean = options.mean_service
                self._warnings.append(
                    f"The scale was not applied to the mean service time, which is {mean:g} s."
                )
        elif logged is None:
            return None
        elif self._chosen.counted:
            draws = stand_in(len(rows), 1)[0]
            mean_draw = np.bincount(rows, draws)[rows] / np.bincount(rows)[rows]
            services = logged[rows] * draws / mean_draw
            self._notes.append(
                "Service times are exponential draws, with the mean that each interval reports."
            )
        else:
            services = logged[rows]
        return np.where(served, services, np.nan)

    def _doubt_times(self, kept: Rows) -> None:
        options, (moments, dated, _, gaps) = self._options, self._times
        if options.counts is None and not (gaps or self._chosen.case):
            used = self._arrived + self._served + self._waited
            if doubt := interval_counts.doubt(moments[kept], self._header, used, bool(self._served)):
                self._warnings.append(doubt)
        if self._kind != "number":
            self._warnings += diagnostics.of_clock(moments[kept])
            return
        may_be_gaps = not (options.numbers or gaps or dated)
        self._warnings += diagnostics.of_numbers(moments[kept], self._stamps[kept[0]], may_be_gaps)
        if not gaps and moments[kept].max() > 0 and (not dated or options.time_unit is None):
            unit_is_known = options.time_unit is not None
            self._warnings += diagnostics.of_number_column(
                self._header, self._arrived[0], moments[kept], unit_is_known
            )

    def _doubt_services(self, rows: Rows, services: Array, times: Array) -> None:
        options, header, k = self._options, self._header, self._served[0]
        zeros = diagnostics.of_zeros(services[rows], None if self._chosen.outcome else how_to_mark(header, k))
        (self._warnings if np.count_nonzero(services[rows] == 0) > 1 else self._notes).extend(zeros)
        if len(self._served) > 1 or not len(rows):
            return
        name, cells, arrival = header.captions[k], self._cells.of[k], self._arrived[0]
        doubts: list[str] = []
        if header.kinds[k] == "time" and self._kind != "number":
            moments = self._times.moments[rows]
            doubts += diagnostics.of_service_clock(
                header.names[k], services[rows], moments, header.names[self._arrived[-1]]
            )
        elif options.service_scale == 1:
            doubts += diagnostics.of_unit("service", name, cells, options.time_unit)
        unit_is_shown = options.time_unit or unit_in_name(header.captions[arrival]) or self._times.dated
        arrivals_assumed = self._kind == "number" and not unit_is_shown
        service_assumed = options.service_scale == 1 and has_no_unit(cells) and not unit_in_name(name)
        in_ms = self._kind == "number" and self._times.dated and len(self._stamps[rows[0]].split(".")[0]) > 12
        assumed = arrivals_assumed, service_assumed
        self._warnings += doubts or diagnostics.of_load(times, services[rows], *assumed, in_ms)
