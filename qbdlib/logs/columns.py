"""Choosing the columns that hold the arrivals and the durations."""

import re
from collections.abc import Sequence

from qbdlib.errors import InvalidModelError
from qbdlib.logs import advice
from qbdlib.logs.clocks import packed_digits
from qbdlib.logs.header import ARRIVALS, NUMBERING, TIME_NAME, Column, Header, key, words

_SERVICE = re.compile("^service(s|sec|seconds|ms)?$|servicetime|duration|handl(e|ing)time")
_LIKE_SERVICE = re.compile("(ser|serv|svc|talk|run|call)(time|length|secs?|seconds)|aht|elapsed")
_EPOCH = re.compile(r"[1-3]\d{9}(\d{3}){0,3}([.,]\d*)?")


class Columns(Header):
    """A header, from which columns are chosen by their names and their content."""

    def _unpack(self, k: int, is_forced: bool) -> None:
        """Treat the column as times of day, if its values are HHMMSS or HHMM."""
        dates = self.date_columns()
        if self.kinds[k] != "number" or k in dates:
            return
        if digits := packed_digits(self.samples[k], bool(dates), is_forced):
            self.kinds[k], self.packed[k] = "time", digits
            self._pair_dates()

    def _ambiguity_error(
        self, found: list[int], what: str, choice: str, proposal: str | None = None
    ) -> InvalidModelError:
        """The error for several columns that could each hold `what`."""
        remedy = f"by their names and values, set {proposal}" if proposal else choice
        labels = advice.column_labels(self, found)
        return InvalidModelError(f"the columns {labels} could each hold {what}: {remedy}")

    def service(self, given: Column | None) -> list[int]:
        """The service columns: none, one of durations, or those of the end and the start."""
        if given is None:
            names = {k: key(name) for k, name in enumerate(self.names) if self.kinds[k] in ("number", "time")}
            named = [k for k, name in names.items() if _SERVICE.search(name)]
            found = [k for k in named if not advice.NOT_SERVICE.search(names[k])]
            if len(found) > 1:
                raise self._ambiguity_error(found, "the service", "choose one with service=")
            return found
        return self.duration(given, "service")

    def likely_service(self, used: list[int]) -> list[int]:
        """The one column with a less usual name for service times, if there is just one."""
        named = [k for k, name in enumerate(self.names) if _LIKE_SERVICE.fullmatch(key(name))]
        found = [k for k in named if k not in used]
        return found if len(found) == 1 and self.kinds[found[0]] != "stamp" else []

    def duration(self, given: Column, option: str) -> list[int]:
        """One column of durations, or those of an end and a start, which may each be a date and a time."""
        text = str(given)
        positions = map(str, range(1, len(self.names) + 1))
        keys = {*map(key, self.names), *positions} - {""}
        for at in (k for k, mark in enumerate(text) if mark == "-" and key(text) not in keys):
            sides = text[:at], text[at + 1 :]
            end, start = ([part] if key(part) in keys else part.split("+") for part in sides)
            if len(end) == len(start) <= 2 and set(map(key, end + start)) <= keys:
                return [self.find(part, option) for part in end + start]
        column = self.find(given, option)
        if self.kinds[column] == "stamp":
            remedy = f'name the columns of the end and the start, as in {option}="end-start"'
            if option == "service" and (options := advice.service_options(self, [])):
                remedy = f"set {options}"
            raise InvalidModelError(f"{self.label(column)} holds timestamps, not durations: {remedy}")
        return [column]

    def unpack_like_arrivals(self, ends: list[int]) -> None:
        """If the arrivals are written as HHMMSS, read the end and start columns in the same way."""
        if self.packed and len(ends) > 1:
            for k in ends:
                self._unpack(k, is_forced=True)

    def _likely_arrivals(self, free: list[int]) -> list[int]:
        """The best candidates for the arrival column: dates, else suitable names, else Unix times."""
        others = [k for k in free if not self.is_numbering(k)]
        if not others:
            if len(self.names) == 1 and not NUMBERING.search(words(self.names[0])) and free:
                return free
            numbering = ""
            if free:
                numbering = f": {self.label(free[0])} just numbers the rows, though arrivals= may choose it"
            raise InvalidModelError(
                f"found no column of arrival times{numbering}; write times as 2024-03-13 18:17:03, and "
                "separate columns by commas, semicolons, tabs or spaces"
            )
        named = [k for k in others if ARRIVALS.search(key(self.names[k]))]
        dated = [k for k in others if self.kinds[k] in ("stamp", "date")]
        has_one_date = len(dated) == 1 and self.kinds[dated[0]] == "date"
        if has_one_date and all(self.kinds[k] != "time" for k in others):
            dated = sorted({*dated, *named})
        timed = [k for k in others if TIME_NAME.search(words(self.names[k]))]
        epochs = [k for k in timed if _EPOCH.fullmatch(self.samples[k][0])]
        if dated or named or epochs:
            return dated or named or epochs
        counts = [k for k in others if advice.looks_like_counts(self, k)]
        if counts and not any(advice.holds_instants(self, k) for k in others):
            raise InvalidModelError(
                f"the rows seem to be counts, as in {advice.column_labels(self, counts)}, and have no times: "
                "add a column with the start of each row's interval, such as 2024-03-13 18:00, and then set "
                "counts="
            )
        return [k for k in others if k not in counts]

    def arrivals(
        self,
        given: Column | Sequence[Column] | None,
        taken: list[int],
        time_unit: str | None,
        needs_service: bool,
    ) -> list[int]:
        """The arrival column, or those of its date and time. One in `taken` is used only if it is `given`."""
        free = [k for k, kind in enumerate(self.kinds) if kind and k not in taken]
        if isinstance(given, str) and given not in self.names and re.search("[+,]", given):
            given = given if key(given) in map(key, self.names) else re.split("[+,]", given)
        parts = [given] if isinstance(given, str | int) else given
        if parts is not None and len(parts) not in (1, 2):
            raise InvalidModelError(f"arrivals={given!r} must be one column, or a date and a time")
        found = [self.find(part, "arrivals") for part in parts or ()]
        if time_unit in (None, "hhmmss") and (found or not {"stamp", "time"} & {self.kinds[k] for k in free}):
            names = self.names
            timed = [k for k in free if ARRIVALS.search(key(names[k])) or TIME_NAME.search(words(names[k]))]
            for k in found or timed or free[: len(free) == 1]:
                self._unpack(k, is_forced=len(found) == 2 or time_unit == "hhmmss")
        if time_unit == "hhmmss" and not self.packed:
            raise InvalidModelError('time_unit="hhmmss" needs a column of times such as 093000')
        if parts is not None and parts is given:
            return sorted(found, key=lambda k: self.kinds[k] == "time")
        column, *rivals = found[:1] or self._likely_arrivals(free)
        if rivals:
            candidates = [column, *rivals]
            proposal = advice.arrival_options(self, candidates, None, needs_service)
            raise self._ambiguity_error(candidates, "the arrivals", "choose one with arrivals=", proposal)
        partner = {"date": "time", "time": "date"}.get(self.kinds[column])
        partners = [k for k in free if self.kinds[k] == partner]
        if len(partners) > 1:
            proposal = None
            if partner == "time":
                proposal = advice.arrival_options(self, partners, column, needs_service)
            raise self._ambiguity_error(
                partners, f"the {partner} of arrival", "give arrivals= two, as DATE+TIME", proposal
            )
        return sorted([column, *partners], key=lambda k: self.kinds[k] == "time")
