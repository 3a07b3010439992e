"""The ledger: every published number beside the computed one, with an automatic verdict.

A value that does not match is tested against each of its table's explanations in turn. An explanation accepts
it only on evidence: a second table that gives the printed digits, an interval that contains them, or the
exact misprint.
"""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import Any, NamedTuple, Protocol

import pandas as pd

from qbdlib.compendium.home import CompendiumError, home

VERDICTS = ("match", "rounding", "simulated", "erratum", "unexplained")


class Entry(NamedTuple):
    """One row of the ledger."""

    source: str
    item: str
    row: str
    column: str
    printed: str
    computed: str
    verdict: str
    note: str
    notebook: str


def stored(value: Any) -> str:
    """A value as text, to ten digits and without roundoff near zero, so that all machines agree on it."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{round(value, 13) + 0.0:.10g}"
    return "" if value is None else str(value)


def agrees(printed: str, value: Any) -> bool:
    """Whether the value is within one unit of the last printed digit.

    Integers, fractions and words must be equal.
    """
    if value is None or isinstance(value, str) or not math.isfinite(value):
        return bool(printed == value)
    text = printed.replace(",", "").removesuffix("%")
    number = float(value) * (100 if "%" in printed else 1)
    try:
        if "." not in text:
            return math.isclose(Fraction(text), number, rel_tol=1e-12, abs_tol=1e-9 * (text == "0"))
        return abs(float(text) - number) <= _unit(text) * (1 + 1e-9)
    except (ValueError, InvalidOperation):
        return False


def _unit(text: str) -> float:
    """One unit in the last printed digit."""
    return 10.0 ** int(Decimal(text).as_tuple().exponent)


def cells(frame: pd.DataFrame) -> dict[tuple[str, str], Any]:
    return {(str(row), str(name)): value for name, column in frame.items() for row, value in column.items()}


class Explanation(Protocol):
    def judge(self, row: str, column: str, printed: str) -> tuple[str, str] | None:
        """A verdict and a note, if this explains the printed value."""


@dataclass
class Rounding:
    """Explains a value that the source computed from rounded figures. `frame` repeats that computation."""

    frame: pd.DataFrame
    note: str

    def judge(self, row: str, column: str, printed: str) -> tuple[str, str] | None:
        return ("rounding", self.note) if agrees(printed, cells(self.frame).get((row, column))) else None


@dataclass
class Simulated:
    """Explains a value that the source obtained by simulation.

    It must lie between `low` and `high`, to within one unit of its last digit. These bounds come from our
    simulations with the same run length.
    """

    low: pd.DataFrame
    high: pd.DataFrame

    def judge(self, row: str, column: str, printed: str) -> tuple[str, str] | None:
        low, high = (cells(frame).get((row, column), math.nan) for frame in (self.low, self.high))
        if low - _unit(printed) <= float(printed) <= high + _unit(printed):
            return "simulated", f"our runs of the same length give {low:.4f} to {high:.4f}"
        return None


@dataclass
class Reproduced:
    """Explains an erratum: `frame` is the output of the faulty method that `finding` describes."""

    finding: str
    frame: pd.DataFrame

    def judge(self, row: str, column: str, printed: str) -> tuple[str, str] | None:
        return ("erratum", self.finding) if agrees(printed, cells(self.frame).get((row, column))) else None


@dataclass
class Misprint:
    """Explains one cell in which `printed` is a misprint for `meant`. `frame` must agree with `meant`."""

    finding: str
    row: str
    column: str
    printed: str
    meant: str
    frame: pd.DataFrame

    def judge(self, row: str, column: str, printed: str) -> tuple[str, str] | None:
        here = (row, column, printed) == (self.row, self.column, self.printed)
        if here and agrees(self.meant, cells(self.frame).get((row, column))):
            return "erratum", f"{self.finding}: {printed} for {self.meant}"
        return None


def published(source: str) -> dict[str, dict[tuple[str, str], str]]:
    """The values that a source prints, as strings, by item and then by (row, column)."""
    path = home() / "data" / "published" / f"{source}.csv"
    columns = ["item", "row", "column", "printed"]
    items: dict[str, dict[tuple[str, str], str]] = {}
    for item, row, column, printed in read_csv(path.name, path.read_bytes(), columns):
        if (row, column) in items.setdefault(item, {}):
            raise CompendiumError(f"{path.name} lists {item}, row {row}, column {column} twice")
        items[item][row, column] = printed
    return items


def read_csv(name: str, content: bytes, columns: Sequence[str]) -> list[list[str]]:
    try:
        reader = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""))
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
    except (UnicodeDecodeError, csv.Error):
        raise CompendiumError(f"{name} must be comma-separated UTF-8 text") from None
    if not rows or rows[0][1] != list(columns):
        raise CompendiumError(f"{name} must start with the header {','.join(columns)}")
    for line, row in rows:
        if len(row) != len(columns):
            raise CompendiumError(f"line {line} of {name} has {len(row)} fields, not {len(columns)}")
    return [row for _, row in rows[1:]]


def to_csv(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([header, *rows])
    return text.getvalue()


def judge(printed: str, value: Any, row: str, column: str, why: Sequence[Explanation]) -> tuple[str, str]:
    """The verdict on a printed value, and its note."""
    matches = agrees(printed, value)
    for explanation in why:
        # A simulated figure is called simulated even where it happens to match.
        applies = not matches or isinstance(explanation, Simulated)
        if applies and (verdict := explanation.judge(row, column, printed)):
            return verdict
    return ("match", "") if matches else ("unexplained", "not computed" if value is None else "")


def counts(entries: Iterable[Entry]) -> pd.DataFrame:
    """The number of each verdict, by source."""
    frame = pd.DataFrame(entries, columns=Entry._fields)
    table = pd.crosstab(frame["source"], frame["verdict"]).reindex(columns=VERDICTS, fill_value=0)
    return table.rename_axis(columns=None)
