"""The cells of the chosen columns, without totals, comments and repeated headers."""

import re
from collections.abc import Iterator
from itertools import islice

from qbdlib.errors import InvalidModelError
from qbdlib.logs.header import Header
from qbdlib.logs.records import Row

_TOTAL = re.compile(
    r"(?i)\W*((grand|sub|day|daily|overall)\W?)?(totals?|sum|summe|gesamt|totaal|totale|average|avg|mean)\b.{0,30}"
)
_COMMENT = re.compile(r"\s*(#|//)(\s|$)")
_MAX_LINES_LISTED = 10


def _is_total(cells: list[str]) -> bool:
    """Whether the row is a total: one cell has a word such as "Total", alone or together with numbers."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    return any(map(_TOTAL.fullmatch, filled)) and (len(filled) == 1 or any(map(Header.is_value, filled)))


class Cells:
    """The text of the data rows, by column.

    `lines` holds each row's line number, `columns[k]` the cells of column k, and `bad` a description of the
    fault on each bad line.
    """

    def __init__(
        self, rows: Iterator[Row], header: Header, wanted: list[int], max_rows: int, notes: list[str]
    ) -> None:
        """The first of the `wanted` columns must be the arrival column."""
        self.lines: list[int] = []
        self.columns: dict[int, list[str]] = {k: [] for k in wanted}
        self.bad: dict[int, str] = {}
        skipped: dict[str, list[int]] = {
            "repeats of the header": [],
            "rows of totals": [],
            "comment lines": [],
        }
        width, first, columns = len(header.names), wanted[0], list(self.columns.items())
        name = header.names[first]
        last: list[str] = []
        for line, given in islice(rows, max_rows):
            cells = given if len(given) == width else given + [""] * width
            stamp = cells[first].strip()
            if cells is not given or stamp == name or not stamp[:1].isdigit():
                if kind := _kind_of_row(given, stamp, header):
                    skipped[kind].append(line)
                    continue
                if "".join(given[width:]).strip():
                    self.bad[line] = f"{len(given)} cells where {width} are expected"
            self.lines.append(line)
            last = cells
            for k, column in columns:
                column.append(cells[k].strip())
        if next(rows, None):
            raise InvalidModelError(f"the log is over the limit of {max_rows:,} rows: split it by time")
        if _is_total(last[:1]) and _is_total(last) and last[0].strip() not in header.samples[0][:-1]:
            skipped["rows of totals"].append(self.lines.pop())  # its sums can look like valid data
            for _, column in columns:
                column.pop()
        for kind, lines in skipped.items():
            if len(lines) == 1 and kind == "rows of totals":
                notes.append(f"Skipped the Total row on line {lines[0]}.")
            elif lines:
                notes.append(f"Skipped {len(lines)} {kind}, the first on line {lines[0]}.")

    def report(self, skip: bool, hint: str, notes: list[str]) -> None:
        """Raise an error that lists the bad rows or, with `skip`, note that they are left out."""
        bad = self.bad
        if not bad:
            return
        listed = "; ".join(f"line {line}: {bad[line]}" for line in sorted(bad)[:_MAX_LINES_LISTED])
        listed += f"; and {len(bad) - _MAX_LINES_LISTED} more" if len(bad) > _MAX_LINES_LISTED else ""
        if not skip:
            remedy = "Correct the file, or leave such rows out with skip_bad_rows=True"
            raise InvalidModelError(f"{listed}. {hint}{remedy}")
        notes.append(f"Left out {len(bad)} bad row{'s' * (len(bad) > 1)}: {listed}.")


def _kind_of_row(cells: list[str], stamp: str, header: Header) -> str | None:
    """What the row is, if it is not data: a repeated header, a comment or a total."""
    if [cell.strip() for cell in cells[: len(header.names)]] == header.names:
        return "repeats of the header"
    is_comment = bool(_COMMENT.match(cells[0]))
    if not (is_comment or _is_total(cells)) or header.is_value(stamp):
        return None
    return "comment lines" if is_comment else "rows of totals"
