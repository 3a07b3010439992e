"""Running one notebook at every point of a parameter grid, so that the run can be stopped and resumed.

A point's files are named by a hash of the notebook, the package's code, the parameters and any files that
they name. A stored result is therefore never reused after an input changes. The point's JSON record is
written last, and only that record marks it as done.
"""

import hashlib
import json
import os
import sys
import time
from collections import defaultdict
from contextlib import closing
from functools import cache
from pathlib import Path
from typing import Any

from qbdlib._files import write_atomically
from qbdlib.compendium.running.cells import own_cells, texts_in
from qbdlib.compendium.running.grid import read_grid
from qbdlib.compendium.running.parameters import note_earlier_values, parameters_of
from qbdlib.compendium.running.plain import as_source, for_json
from qbdlib.compendium.running.results import ResultsFile, as_csv
from qbdlib.compendium.running.runner import Outcome, execute_each, read_notebook

FORMAT = 1
# While points run, results.csv is rewritten at most this many times, which keeps the cost linear in the
# number of points. Rewrites are also at least this many seconds apart.
_MAX_TABLE_REWRITES = 10
_MIN_REWRITE_SECONDS = 60
# Warnings often differ only in a number, so the terminal gets this many, and the table gets all.
_WARNINGS_SHOWN = 20


def _point_hashes(path: Path, points: list[dict[str, Any]], cwd: Path | None) -> list[str]:
    """The hash of each point. A point must give every parameter, including the defaults."""
    folder = (cwd or Path()).resolve()

    @cache
    def content(text: str) -> bytes:
        file_name = folder / os.path.expanduser(text) if "\0" not in text else folder
        if not os.path.isfile(file_name):
            return b""
        with open(file_name, "rb") as file:
            return hashlib.file_digest(file, "sha256").digest()

    notebook = read_notebook(path)
    common = hashlib.sha256(json.dumps([cell.source for cell in own_cells(notebook)]).encode())
    for module in sorted(Path(__file__).parents[2].rglob("*.py")):
        common.update(module.read_bytes())
    if folder != Path.cwd().resolve():
        common.update(os.fsencode(folder))

    def key(point: dict[str, Any]) -> str:
        digest = common.copy()
        digest.update(as_source(point).encode())
        for text in texts_in(list(point.values())):
            digest.update(content(text))
        return digest.hexdigest()[:16]

    return list(map(key, points))


class _Batch:
    """The points of one grid, and their files in the folder `out`."""

    def __init__(self, notebook: Path, grid: list[dict[str, Any]], out: Path, cwd: Path | None) -> None:
        self._name, self._grid, self._out = notebook.stem, grid, out
        self._defaults = {name: parameter.default for name, parameter in parameters_of(notebook).items()}
        self._keys = _point_hashes(notebook, [self._defaults | point for point in grid], cwd)
        self._table = ResultsFile(out)
        self.points = dict(zip(self._keys, grid, strict=True))
        self.records = {key: self._stored(key) or {"status": "pending"} for key in self.points}

    def _executed(self, key: str) -> str | None:
        name = f"points/{key}.ipynb"
        return name if (self._out / name).exists() else None

    def _stored(self, key: str) -> dict[str, Any] | None:
        try:
            record = json.loads((self._out / "points" / f"{key}.json").read_bytes())
        except (OSError, ValueError):
            return None
        status = record.get("status") if isinstance(record, dict) else None
        return record if status == "failed" or (status == "ok" and self._executed(key)) else None

    def unfinished(self) -> list[str]:
        return [key for key, record in self.records.items() if record["status"] != "ok"]

    def store(self, key: str, outcome: Outcome) -> None:
        path = self._out / "points" / f"{key}.ipynb"
        if executed := outcome.files.get(f"notebooks/{self._name}.ipynb"):
            write_atomically(path, executed)
        else:
            path.unlink(missing_ok=True)  # left by an earlier failure
        record = {
            "format": FORMAT,
            "notebook": self._name,
            "parameters": for_json(self._defaults | outcome.computed | self.points[key]),
            "versions": outcome.versions,
            "status": "failed" if outcome.error else "ok",
            "error": outcome.error,
            "results": outcome.results,
        }
        if outcome.warnings:
            record["warnings"] = outcome.warnings
        self.records[key] = record
        write_atomically(path.with_suffix(".json"), json.dumps(record, indent=1))

    def write_table(self) -> None:
        records = [self.records[key] for key in self._keys]
        pending = {key for key, record in self.records.items() if record["status"] == "pending"}
        notebooks = [None if key in pending else self._executed(key) for key in self._keys]
        self._table.write(as_csv(self._grid, records, notebooks))

    def _place(self, key: str) -> str:
        return f"at {json.dumps(for_json(self.points[key]))}"

    def print_warnings(self) -> None:
        places = defaultdict(list)
        for key, record in self.records.items():
            for warning in record.get("warnings", []):
                places[warning].append(key)
        for warning, (first, *others) in list(places.items())[:_WARNINGS_SHOWN]:
            more = f" and {len(others)} more" if others else ""
            print(f"{self._place(first)}{more}: {warning}", file=sys.stderr)
        if len(places) > _WARNINGS_SHOWN:
            print(f"{len(places) - _WARNINGS_SHOWN} more warnings are in results.csv", file=sys.stderr)

    def print_failures(self) -> None:
        for key in self.unfinished():
            print(f"{self._place(key)}: {self.records[key]['error']}", file=sys.stderr)


def run_batch(
    notebook: Path,
    grid: Path,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    timeout: float | None = None,
    cwd: Path | None = None,
) -> bool:
    """Run the points not yet done, leave results.csv current, and say whether all succeeded."""
    points = read_grid(grid, notebook)
    note_earlier_values(notebook, points[0])
    batch = _Batch(notebook, points, out, cwd)
    todo = batch.unfinished()
    runs = [(notebook, batch.points[key]) for key in todo]
    try:
        batch.write_table()
        unwritten, written_at = 0, time.monotonic()
        with closing(execute_each(runs, workers, scheduler, timeout, cwd)) as outcomes:
            for number, outcome in outcomes:
                batch.store(todo[number], outcome)
                unwritten += 1
                has_enough_points = unwritten >= len(todo) / _MAX_TABLE_REWRITES
                if has_enough_points and time.monotonic() - written_at >= _MIN_REWRITE_SECONDS:
                    batch.write_table()
                    unwritten, written_at = 0, time.monotonic()
        batch.write_table()
    except BaseException:  # not `finally`, since an interrupt may come during the last write
        batch.write_table()
        raise
    finally:
        batch.print_warnings()
    batch.print_failures()
    failed = len(batch.unfinished())
    print(f"{len(todo)} points run, {len(batch.points) - len(todo)} already done, {failed} failed; see {out}")
    return not failed
