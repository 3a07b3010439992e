"""From a file to numbered rows of text: its format, its encoding, its separator and its worksheet."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from qbdlib.errors import InvalidModelError
from qbdlib.logs import records, spaces, xes
from qbdlib.logs.archives import ZIP, read_bytes
from qbdlib.logs.records import Row

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 10**9

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook: save it as .xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it first",
    b"7z\xbc\xaf": "a 7z archive: unpack it first",
    b"%PDF": "a PDF: export the log as CSV",
}


class Table(NamedTuple):
    """The non-empty rows of a file, and its separator ("" if there is none).

    If `named` is true, the first row is known to be the header. `zones` are the time zones of a DataFrame's
    columns.
    """

    rows: Iterator[Row]
    separator: str = ""
    named: bool = False
    zones: tuple[str | None, ...] = ()
    is_xes: bool = False


def read_rows(
    source: "Path | pd.DataFrame",
    encoding: str | None,
    sheet: str | None,
    decimal: str | None,
    max_rows: int,
    notes: list[str],
) -> Table:
    """Detect the format of the source and return its rows."""
    content = read_bytes(source, MAX_BYTES, notes) if isinstance(source, Path) else b""
    if sheet is not None and not content.startswith(ZIP):
        notes.append("The log is not a workbook, so sheet= was not used.")
    if not isinstance(source, Path):
        return _table_from_frame(source)
    for mark, advice in _OTHER_FORMATS.items():
        if content.startswith(mark):
            raise InvalidModelError(f"the file is {advice}")
    if content.startswith(b"PAR1"):
        return _table_from_frame(records.parquet_frame(content, MAX_BYTES, max_rows))
    if content.startswith(ZIP):
        return Table(_worksheet(content, sheet, notes))
    text = _decode(content, encoding, notes).replace("\ufeff", "").rstrip("\x1a")
    text = _ascii_digits(text)
    if xes.is_xes(text):
        return Table(xes.xes_rows(text), named=True, is_xes=True)
    if records.is_json(text):
        return Table(records.json_rows(text), named=True)
    if spaces.is_access_log(text):
        return Table(spaces.access_rows(text), named=True)
    if spaces.is_spaced(text):
        return Table(spaces.spaced_rows(text))
    separator = _separator(text, decimal)
    return Table(_split(text, separator), separator)


def _table_from_frame(frame: "pd.DataFrame") -> Table:
    frame = records.with_index(frame)
    zones = tuple(records.zone_of(column) for _, column in frame.items())
    return Table(records.frame_rows(frame), named=True, zones=zones)


def _decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    marked_encodings = (name for mark, name in _BYTE_ORDER_MARKS.items() if content.startswith(mark))
    encoding = encoding or next(marked_encodings, None)
    head = content[:1000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InvalidModelError(f"encoding={encoding!r} is not the name of an encoding") from None
    except UnicodeError:
        if encoding:
            raise InvalidModelError(f'the file is not {encoding}: try encoding="cp1252" or another') from None
        # Digits are the same in every code page, so a wrong guess can only garble a column's name.
        notes.append(
            "The file is not UTF-8, so it was read as Windows-1252. If names are garbled, set "
            'encoding="cp1251" or another.'
        )
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InvalidModelError(f"line {line} holds a zero byte: this is not a text file, or it is damaged")
    return text


def _ascii_digits(text: str) -> str:
    """The text with ASCII in place of other scripts' digits and of full-width punctuation between digits."""
    if text.isascii():
        return text
    text = re.sub(r"[^\D0-9]", lambda digit: str(int(digit[0])), text)
    return re.sub(r"(?<=\d)[．：／－](?=\d)", lambda mark: unicodedata.normalize("NFKC", mark[0]), text)


def _separator(text: str, decimal: str | None) -> str:
    """The first of tab, semicolon, bar and comma that splits most of the first lines consistently."""
    lines = [re.sub(r'"[^"]*"', '""', line.strip(" ")) for line in text[:200_000].splitlines()[:200]]
    lines = [line for line in lines if line]
    while len(lines) > 2 and lines[0].startswith("#") and re.match(r"#\s", lines[1]):
        del lines[0]  # of the comments at the top, only the last can be the header
    if lines and re.fullmatch("sep=.", lines[0]):
        return lines[0][-1]
    fractions = {mark: sum(mark in line for line in lines) / max(len(lines), 1) for mark in "\t;|,"}
    for mark in "\t;|":
        widths = Counter(line.count(mark) for line in lines if mark in line)
        is_consistent = bool(widths) and widths.most_common(1)[0][1] >= len(lines) / 2
        if is_consistent and fractions[mark] >= fractions[","] - 0.1:
            return mark
    numeric = [bool(re.fullmatch(r"[-+]?[\d.:/ T-]+(,\d+([eE][-+]?\d+)?)?", line)) for line in lines]
    if any(numeric) and all(numeric[numeric.index(True) :]) and fractions[","]:
        # One column with decimal commas, or two columns of which the second is whole numbers.
        first = numeric.index(True)
        if first:
            return "," if "," in lines[first - 1] else ""
        if decimal is None:
            raise InvalidModelError(
                f"{next(line for line in lines if ',' in line)!r} may be one value or two columns: "
                'set decimal="," for one value or decimal="." for two columns'
            )
        return "" if decimal == "," else ","
    best = max(fractions, key=lambda mark: fractions[mark])
    return best if fractions[best] > 0.2 else ""


def _split(text: str, separator: str) -> Iterator[Row]:
    lines = io.StringIO(re.sub(r'(?m)" +(?=[,;\t|\r]|$)', '"', text), newline="")
    reader = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InvalidModelError(f"line {line}: a quotation mark is out of place ({error})") from None


def _worksheet(content: bytes, sheet: str | None, notes: list[str]) -> Iterator[Row]:
    from zipfile import BadZipFile

    from openpyxl import load_workbook

    def rows(worksheet: Any) -> Iterator[Row]:
        worksheet.reset_dimensions()  # Some programs declare a smaller sheet than they write.
        for line, values in enumerate(worksheet.iter_rows(values_only=True), 1):
            cells = [_text(value) for value in values]
            if "".join(cells).strip():
                yield line, cells

    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            book = load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        worksheets = {worksheet.title: worksheet for worksheet in book.worksheets}
        if sheet is None:
            with_numbers = [name for name, worksheet in worksheets.items() if _has_numbers(rows(worksheet))]
            names = with_numbers or list(worksheets)[:1]
        else:
            names = [name for name in worksheets if name.casefold() == sheet.casefold()]
        if len(names) == 1:
            if len(worksheets) > 1:
                notes.append(f"Read the sheet {names[0]!r}.")
            yield from rows(worksheets[names[0]])
            return
    except (BadZipFile, KeyError, OSError, SyntaxError, ValueError):
        raise InvalidModelError(
            "the file is not a valid .xlsx workbook or zip archive: save it as CSV"
        ) from None
    choices = names or list(worksheets)
    raise InvalidModelError(f"the workbook has the sheets {choices}: choose one with sheet=")


def _has_numbers(rows: Iterator[Row]) -> bool:
    numeric = [any(cell[:1].isdigit() for cell in cells) for _, cells in islice(rows, 50)]
    return sum(numeric) > 1


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return "" if value is None else _ascii_digits(str(value))
