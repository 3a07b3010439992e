"""A batch run's table, results.csv."""

import csv
import io
import json
import sys
from pathlib import Path
from typing import Any

from qbdlib._files import write_atomically
from qbdlib.compendium.ledger import to_csv
from qbdlib.compendium.running.destination import back_up
from qbdlib.compendium.running.plain import for_json
from qbdlib.sweeps import column_names, free_name

_OWN_COLUMNS = ("status", "error", "notebook")
# A spreadsheet's cell holds 32,767 characters. The point's record has the whole of a longer note.
_MAX_NOTE_LENGTH = 30_000


def _cell(value: Any) -> str:
    """A value as a CSV cell. Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return "" if value is None else json.dumps(for_json(value))
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@", "'")) else value


def as_csv(points: list[dict[str, Any]], records: list[dict[str, Any]], notebooks: list[str | None]) -> bytes:
    """A row for each point, from its record and the path of its executed notebook."""
    parameters = column_names(points[0], "parameter_", _OWN_COLUMNS)
    recorded = (name for record in records for name in record.get("results", {}))
    results = column_names(recorded, "result_", [*_OWN_COLUMNS, *parameters.values()])
    header = [*parameters.values(), *results.values(), *_OWN_COLUMNS]
    has_warnings = any(record.get("warnings") for record in records)
    if has_warnings:
        header.append(free_name("warning", "run_", header))
    rows = []
    for point, record, notebook in zip(points, records, notebooks, strict=True):
        row = [*point.values(), *map(record.get("results", {}).get, results)]
        row += [record["status"], (record.get("error") or "")[:_MAX_NOTE_LENGTH], notebook]
        if has_warnings:
            row.append("; ".join(record.get("warnings", []))[:_MAX_NOTE_LENGTH])
        rows.append(list(map(_cell, row)))
    return to_csv(list(map(_cell, header)), rows).encode(errors="backslashreplace")


def _finished_rows(table: bytes) -> set[frozenset[tuple[str, str]]]:
    """The filled cells of each row that is not pending, with the names of their columns."""
    header, *rows = csv.reader(io.StringIO(table.decode(), newline=""))
    if "status" not in header:
        raise ValueError
    filled = [{(name, cell) for name, cell in zip(header, row, strict=True) if cell} for row in rows if row]
    return {frozenset(cells) for cells in filled if ("status", "pending") not in cells}


def _would_lose(old: bytes, new: bytes) -> bool:
    try:
        return old != new and not _finished_rows(old) <= _finished_rows(new)
    except (ValueError, csv.Error):  # it is not a table of ours, or it was edited
        return True


class ResultsFile:
    """Writes results.csv, after backing up an earlier table that has results which the new one lacks."""

    def __init__(self, out: Path) -> None:
        self._path = out / "results.csv"
        self._written: bytes | None = None

    def write(self, table: bytes) -> None:
        old = self._path.read_bytes() if self._path.exists() else None
        if old and old != self._written and _would_lose(old, table):
            copy = back_up(self._path)
            print(f"{self._path} held other results; that table is kept as {copy}", file=sys.stderr)
        if table != old:
            write_atomically(self._path, table)
        self._written = table
