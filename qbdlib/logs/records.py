"""Rows of text from data whose fields have names: JSON Lines, Parquet and a DataFrame.

The first row holds the names, and has the line number 0.
"""

import io
import json
import re
from collections.abc import Iterator
from datetime import datetime
from itertools import chain, islice
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

from qbdlib.errors import InvalidModelError
from qbdlib.logs.archives import too_large

if TYPE_CHECKING:
    import pandas as pd

Row = tuple[int, list[str]]  # the line number, from 1, and the cells
# The same with named fields, or with the text of a line that is not a record.
Record = tuple[int, dict[str, str] | str]
_RECORDS_FOR_NAMES = 1000
_ROWS_AT_ONCE = 100_000
_JSON = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)  # numbers keep all their digits


def is_json(text: str) -> bool:
    return "".join(text[:200].split()).startswith(('{"', '[{"'))


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str]:
    """The record with nested fields flattened to names such as "request.time". Lists are left out."""
    fields: dict[str, str] = {}
    for name, value in record.items():
        if isinstance(value, dict):
            fields |= _flat(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            fields[prefix + name] = "" if value is None else str(value).replace("\0", "")
    return fields


def _fields(line: str) -> dict[str, str] | str:
    """The fields of one line. A line that is not a record is returned as text, and becomes a bad row."""
    try:
        return _flat(_JSON.decode(line))
    except (ValueError, AttributeError, RecursionError):
        return line


def json_rows(text: str) -> Iterator[Row]:
    """The rows of JSON Lines, or of one JSON list of records."""
    records: Iterator[Record]
    if text.lstrip().startswith("["):
        try:
            records = enumerate([_flat(record) for record in _JSON.decode(text)], 1)
        except (ValueError, AttributeError, RecursionError) as error:
            raise InvalidModelError(f"the file is not a valid JSON list of records ({error})") from None
    else:
        lines = enumerate(io.StringIO(text, newline=None), 1)
        records = ((number, _fields(line.strip())) for number, line in lines if line.strip())
    return named_rows(records, "the JSON must hold one record on each line, or be one list of records")


def named_rows(records: Iterator[Record], error_message: str) -> Iterator[Row]:
    """A header with the field names of the first records, and then a row for each record."""
    head = list(islice(records, _RECORDS_FOR_NAMES))
    names = list(dict.fromkeys(name for _, record in head if isinstance(record, dict) for name in record))
    if not names:
        raise InvalidModelError(error_message)
    yield 0, names
    for number, record in chain(head, records):
        yield number, [record if isinstance(record, str) else record.get(name, "") for name in names]


def parquet_frame(content: bytes, limit: int, max_rows: int) -> "pd.DataFrame":
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InvalidModelError("reading Parquet needs an extra: pip install 'qbdlib[parquet]'") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        metadata = file.metadata
        if metadata.num_rows > max_rows:
            raise InvalidModelError(f"the log is over the limit of {max_rows:,} rows: split it by time")
        if sum(metadata.row_group(k).total_byte_size for k in range(metadata.num_row_groups)) > limit:
            raise too_large(limit, unpacked=True)
        frame: pd.DataFrame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InvalidModelError(f"the file is not valid Parquet ({error!s:.80})") from None
    return frame


def with_index(frame: "pd.DataFrame") -> "pd.DataFrame":
    """The frame with its index as a column, if the index has a name or holds times."""
    holds_data = any(name is not None for name in frame.index.names) or frame.index.dtype.kind in "Mm"
    return frame.reset_index(allow_duplicates=True) if holds_data else frame


def zone_of(column: "pd.Series[Any]") -> str | None:
    """The IANA name of the column's time zone, from zoneinfo, pytz, Arrow or dateutil; or None."""
    kind: Any = column.dtype
    zone = getattr(getattr(kind, "pyarrow_dtype", kind), "tz", None)
    if zone is None and kind.kind == "O":
        head = column.head(_RECORDS_FOR_NAMES)
        zones = {str(value.tzinfo) for value in head if isinstance(value, datetime)}
        zone = zones.pop() if len(zones) == 1 else None
    # zoneinfo and pytz show the name, Arrow holds it as text, and dateutil shows the path of its file.
    name = re.sub(r"^tzfile\('(.*zoneinfo/)?(.*)'\)$", r"\2", str(zone))
    try:
        return ZoneInfo(name).key
    except (KeyError, ValueError, OSError):  # there is no zone, or only an offset
        return None


def _as_text(column: "pd.Series[Any]") -> list[str]:
    if column.dtype.kind == "m":
        text = column.dt.total_seconds().astype(str) + " s"
    elif column.dtype.kind == "f":  # whole numbers become floats as soon as one is missing
        text = column.astype(str).str.removesuffix(".0")
    elif column.dtype == object:
        text = column.map(str, na_action="ignore").astype(str)
    else:
        text = column.astype(str)
    return list(text.where(column.notna(), "").str.replace("\0", "").tolist())


def frame_rows(frame: "pd.DataFrame") -> Iterator[Row]:
    yield 0, [str(name) for name in frame.columns]
    for first in range(0, len(frame), _ROWS_AT_ONCE):
        part = frame.iloc[first : first + _ROWS_AT_ONCE]
        columns = [_as_text(column) for _, column in part.items()]
        yield from enumerate(map(list, zip(*columns, strict=True)), first + 1)
