"""Finding the header among the first rows, and the kind of value in each column."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from qbdlib.errors import InvalidModelError
from qbdlib.logs.clocks import RANGE
from qbdlib.logs.numbers import is_amount
from qbdlib.logs.records import Row
from qbdlib.logs.timestamps import COMPACT_DATE, SERIAL_DATE, is_short_date, timestamp_kind

Column = str | int
_INTERARRIVAL_NAME = re.compile(r"\bgap|gap(s|ms|sec\w*|time)?\b|inter ?arrival|between|\b(iat|tba)s?\b")
_UNITS = {
    "ns": "ns|nanos(ec|ecs|econds)?",
    "us": "us|micros(ec|ecs|econds)?",
    "ms": "ms|msecs?|millis(ec|ecs|econds)?",
    "s": "s|secs?|seconds",
    "min": "mins?|minutes",
    "h": "hours|hrs",
}
ARRIVALS = re.compile("arriv|timestamp|epoch|^gap|gaps?$|^(t|ts|time|start|starttime|iat)$")
_DATE = re.compile("(?<!up)(?<!candi)date$|^(day|datum|fecha)$")
_USUAL_NAME = re.compile("t|ts|seconds|values?|(inter)?arrivals?(times?)?|time(stamp)?s?|gaps?")
TIME_NAME = re.compile(r"time|\b(date|submit\w*|start\w*|created|received|when|at|hms|clock|zeit|uhrzeit)\b")
NUMBERING = re.compile(
    r"\b(id|ids|no|nr|num|number|index|idx|row|line|seq|sequence|unnamed)\b|^(row|line|job|call)id$"
)
_COUNT_NAME = re.compile(r"\b((number|no|nr) of \w|num \w+s\b)")
_UNIT = re.compile(
    rf"(?i)\W*(in )?({'|'.join(_UNITS.values())}|h|hr|days?|utc|[ymdhs]{{1,4}}([-/.: T]+[ymdhsf]{{1,4}})+)\W*"
)
_MISSING = re.compile(r"(?i)\W*(n\W?a|nan|null|none|inf(inity)?)?\W*|#.*[!?]")


def key(name: str) -> str:
    """A name without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def words(name: str) -> str:
    """A name as lower-case words separated by spaces, so that "arrivalTime" becomes "arrival time"."""
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold().strip()


def names_interarrival_times(name: str) -> bool:
    """Whether the name is that of a column of interarrival times."""
    return bool(_INTERARRIVAL_NAME.search(words(name)))


def unit_in_name(name: str) -> str | None:
    """The unit of time that a name such as "Duration (min)" ends with."""
    return next((unit for unit, forms in _UNITS.items() if re.search(rf"\b({forms})$", words(name))), None)


def _kind(cell: str) -> str:
    """The kind of value in a cell: "stamp", "date", "time", "number", or "" for anything else."""
    cell = cell.strip()
    return "time" if RANGE.fullmatch(cell) else timestamp_kind(cell) or ("number" if is_amount(cell) else "")


def _is_units(cells: list[str]) -> bool:
    """Whether the row gives the units of the columns. A dash stands for no unit."""
    are_dashes = len(cells) > 1 and all(re.fullmatch(r"\W*-\W*|\s*", cell) for cell in cells)
    return (are_dashes or any(_UNIT.fullmatch(cell.strip()) for cell in cells)) and not any(map(_kind, cells))


def _header_row(rows: list[Row], values: list[frozenset[int]], first: int, asked: Sequence[object]) -> int:
    """The index of the most likely header row, or -1 if there is none.

    `values[i]` is the set of columns in which row i has a time or a number. Only the rows before `first`,
    which is the first typical data row, are considered.
    """

    def count_filled(cells: list[str]) -> int:
        return sum(not _MISSING.fullmatch(cell.replace("_", "")) for cell in cells)

    filled = {i: count_filled(rows[i][1]) for i in range(first)}
    wanted = {key(column) for column in asked if isinstance(column, str)} - {""}

    def rank(i: int) -> tuple[bool, int, bool, int]:
        names = {key(cell) for cell in rows[i][1]}
        return bool(names & wanted), filled[i], any(map(_USUAL_NAME.fullmatch, names)), i

    at = max((i for i in filled if filled[i] and not values[i]), key=rank, default=-1)
    if at > 0 and len(rows[at - 1][1]) == len(rows[at][1]) > 1 and not values[at - 1]:
        # If two consecutive rows are all text, the second is a bad row or a row of units.
        upper, lower = rank(at - 1), rank(at)
        if upper[:3] == lower[:3] or (upper[:2] == lower[:2] and _is_units(rows[at][1])):
            at -= 1
    return at


class Header:
    """The names and kinds of the columns, with `samples` of their cells from the first `rows`.

    `row` is the index of the header in `rows`, and `start` that of the first data row. `captions` are the
    names followed by their units, if a row below the header gives units. `packed` maps each column of times
    written as HHMMSS or HHMM to its number of digits.
    """

    def __init__(self, rows: list[Row], asked: Sequence[object], named: bool = False) -> None:
        """`asked` are the columns that the user named, which help to distinguish the header from a title."""
        kinds = [[_kind(cell) for cell in cells] for _, cells in rows]
        values = [frozenset(k for k, kind in enumerate(row) if kind) for row in kinds]
        if named:
            values[0] = frozenset()
        if not any(values):
            raise InvalidModelError("found no rows of times or numbers")
        usual = Counter(filter(None, reversed(values))).most_common(1)[0][0]
        first = next(i for i, found in enumerate(values) if found >= usual)
        self.row = 0 if named else _header_row(rows, values, first, asked)
        self.start = self.row + 1
        if self.start:
            self.names = [cell.strip() for cell in rows[self.row][1]]
        else:
            self.names = [""] * len(rows[first][1])
        width = len(self.names)
        self.captions = self.names
        if self.start and _is_units(units := rows[self.start][1]):
            padded_units = units + [""] * width
            self.captions = [f"{name} {unit}" for name, unit in zip(self.names, padded_units, strict=False)]
            self.start += 1
        data = [(cells + [""] * width)[:width] for _, cells in rows[self.start :]]
        self.samples = [[cell.strip() for cell in column] for column in zip(*data, strict=True)]
        self.kinds = []
        for k in range(width):
            seen = Counter(row[k] for row in kinds[first:] if k < len(row) and row[k])
            self.kinds.append(seen.most_common(1)[0][0] if seen else "")
        self.packed: dict[int, int] = {}
        self._pair_dates()

    @staticmethod
    def is_value(cell: str) -> bool:
        return bool(_kind(cell))

    def _holds_dates(self, k: int) -> bool:
        """Whether the column holds dates. Bare digits must look like 20240313, unless it is named a date."""
        is_named = bool(_DATE.search(key(self.names[k])))

        def is_date(cell: str) -> bool:
            if COMPACT_DATE.fullmatch(cell):
                return True
            return is_named and bool(SERIAL_DATE.fullmatch(cell) or is_short_date(cell))

        kind, cells = self.kinds[k], self.samples[k]
        return kind == "date" or (kind == "number" and sum(map(is_date, cells)) > len(cells) / 2)

    def date_columns(self) -> list[int]:
        return list(filter(self._holds_dates, range(len(self.names))))

    def _pair_dates(self) -> None:
        """If there is a column of times of day, reclassify numeric columns of dates as dates."""
        if "time" in self.kinds:
            for k in self.date_columns():
                self.kinds[k] = "date"

    def is_numbering(self, k: int) -> bool:
        """Whether the column numbers the rows, by its name or by its values."""
        name, cells = self.names[k], [cell for cell in self.samples[k] if cell.isdecimal()]
        if self.kinds[k] != "number":
            return False
        if _COUNT_NAME.search(words(name)):
            return False
        if NUMBERING.search(words(name)) and not TIME_NAME.search(words(name)):
            return True
        numbers = [int(cell) for cell in cells if len(cell) < 9]
        in_steps = len(numbers) > 3 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
        if not in_steps:
            return False
        return not (ARRIVALS.search(key(name)) or TIME_NAME.search(words(name)) or unit_in_name(name))

    def numeric_columns(self) -> list[int]:
        """The columns of numbers, except those that only number the rows."""
        return [k for k, kind in enumerate(self.kinds) if kind == "number" and not self.is_numbering(k)]

    def unread_dates(self) -> list[str]:
        """The names of the columns that are called dates but are in no recognised date format."""
        columns = zip(self.names, self.kinds, strict=True)
        return [name for name, kind in columns if _DATE.search(key(name)) and kind in ("", "number")]

    def label(self, k: int) -> str:
        return repr(self.names[k]) if self.names[k] else str(k + 1)

    def find(self, column: Column, option: str) -> int:
        """The index of a column given by its name, or by its position from 1."""
        text = str(column).strip()
        for form in str, str.casefold, key:
            found = [k for k, name in enumerate(self.names) if name and form(name) == form(text)]
            if len(found) == 1:
                return found[0]
            if found:
                raise InvalidModelError(
                    f"{len(found)} columns are called {text!r}: give a position, as {option}={found[0] + 1}"
                )
        if text.isdecimal() and 1 <= int(text) <= len(self.names):
            return int(text) - 1
        listed = ", ".join(map(self.label, range(len(self.names))))
        hint = "" if listed.isascii() else '; if these are garbled, set encoding="cp1251" or another'
        raise InvalidModelError(f"{option}={column!r} is not a column; the columns are {listed}{hint}")
