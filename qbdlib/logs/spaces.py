"""Rows of text whose columns are separated by spaces, including a web server's access log."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, islice

from qbdlib.logs.numbers import is_amount
from qbdlib.logs.records import Row
from qbdlib.logs.timestamps import timestamp_kind

COMMENT = ("#", ";", "%", "//")
_QUOTED = r'"((?:[^"\\]|\\.)*)"|\[([^\]]*)\]'
_CTIME = r"[A-Z][a-z]{2} [A-Z][a-z]{2} +\d\d? [\d:.]{8,} (?:[A-Z]{3,4} |[-+]\d{4} )?\d{4}"
_STAMP = r"\d[\d./-]{5,9} \d\d?:\d\d\S*(?: [APap][Mm]\b)?(?: [-+]\d\d:?\d\d\b)?"
_CELL = re.compile(rf"{_QUOTED}|({_CTIME}|\S+)")
_CELL_OR_STAMP = re.compile(rf"{_QUOTED}|({_CTIME}|{_STAMP}|\S+)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}( \d{3})*([.,]\d+)?")
_REQUEST = re.compile(r'(.*?) \[(\d\d/\w{3}/\d{4}:[^\]]+)\] "((?:[^"\\]|\\.)*)" (\S+) (\S+)(.*)')
_ACCESS_LOG_COLUMNS = ["client", "time", "request", "status", "bytes"]
_SAMPLE_LINES = 200

_SPLITS: list[Callable[[str], list[str]]] = [
    lambda line: ["".join(parts) for parts in _CELL.findall(line)],
    lambda line: ["".join(parts) for parts in _CELL_OR_STAMP.findall(line)],
    lambda line: re.split(r"\s{2,}", line),
]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    numbered = enumerate(map(str.strip, io.StringIO(text, newline=None)), 1)
    return ((number, line) for number, line in numbered if line)


def _first_lines(text: str) -> list[str]:
    """The first lines that are not comments."""
    lines = (line for _, line in _lines(text[:1_000_000]) if not line.startswith(COMMENT))
    return list(islice(lines, _SAMPLE_LINES))


def is_access_log(text: str) -> bool:
    lines = _first_lines(text)
    return sum(bool(_REQUEST.fullmatch(line[:5000])) for line in lines) > len(lines) / 2


def access_rows(text: str) -> Iterator[Row]:
    """The rows of a log in the Common Log Format. Any further fields on a line become unnamed columns."""

    def cells(line: str) -> list[str]:
        found = _REQUEST.fullmatch(line)
        return [*found.groups()[:-1], *_SPLITS[0](found[6])] if found else ["", line]

    width = max(len(cells(line)) for line in _first_lines(text))
    yield 0, _ACCESS_LOG_COLUMNS + [""] * (width - len(_ACCESS_LOG_COLUMNS))
    for number, line in _lines(text):
        if not line.startswith("#"):
            yield number, cells(line)[:width]


def _is_one_value(line: str) -> bool:
    if " " not in line or timestamp_kind(line):
        return True
    return is_amount(line) and not re.fullmatch(r"[-+.\deE ]+", line)


def is_spaced(text: str) -> bool:
    """Whether most lines hold several values, and none of the usual separators."""
    opening = _first_lines(text)
    lines = [line for line in opening if re.search(r"\d", line)]
    bare = [line for line in lines if not re.search("[\t;|,]", re.sub(_QUOTED, "", line))]
    several = [line for line in bare if not _is_one_value(line.strip('"'))]
    # 1 234 is one number, unless a header or a comment may name several columns.
    has_comment = text[:100].lstrip().startswith(COMMENT)
    has_names = has_comment or any(" " in one for one in opening[:1] if one not in lines)
    in_thousands = all(map(_GROUPED.fullmatch, several)) and not (has_names and several == bare)
    return len(several) > len(lines) / 2 and not in_thousands


def spaced_rows(text: str) -> Iterator[Row]:
    """The rows, without comments. The last comment before the data may name the columns."""
    lines, comment = _lines(text), (0, "")
    for first in lines:
        if not first[1].startswith(COMMENT):
            break
        comment = first[0], re.sub(r"^[#;%/\s]+(Fields:\s*)?", "", first[1])
    opening = _first_lines(text)

    def width(split: Callable[[str], list[str]]) -> int:
        return Counter(len(split(line)) for line in opening[1:] or opening).most_common(1)[0][0]

    def names_columns(line: str, split: Callable[[str], list[str]]) -> bool:
        cells = split(line)
        has_usual_width = len(cells) == width(split) > 1
        return has_usual_width and not any(is_amount(cell) or timestamp_kind(cell) for cell in cells)

    # A date and its time are one column if the header has one name for them.
    split = next((split for split in _SPLITS if names_columns(first[1], split)), None)
    if split is None and (split := next((one for one in _SPLITS if names_columns(comment[1], one)), None)):
        yield comment[0], split(comment[1])
    has_row_names = opening[-1].startswith('"')  # as R writes them, with no name for their column
    if split is None and has_row_names and names_columns(f'"" {first[1]}', _SPLITS[0]):
        first = first[0], f'"" {first[1]}'
    for number, line in chain([first], lines):
        if not line.startswith(COMMENT) and line.strip("-= "):
            yield number, (split or _SPLITS[0])(line)
