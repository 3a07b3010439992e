"""One notebook at every point of a grid, in a way that can be stopped and resumed.

A point's files are named by a hash of the notebook, the package's code, the parameters and any files that
they name, so a changed input never meets an old result. Its record is written last, and only a record marks
it as done.
"""

import hashlib
import json
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

from qbdlib._files import write_whole
from qbdlib._parallel import run_each
from qbdlib.compendium.grid import read_grid
from qbdlib.compendium.ledger import to_csv
from qbdlib.compendium.parameters import defaults
from qbdlib.compendium.runner import as_outcome, execute, read_notebook

FORMAT = 1


def _cell(value: Any) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value)
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@", "'")) else value


def _keys(notebook: Path, points: list[dict[str, Any]]) -> list[str]:
    common = hashlib.sha256(json.dumps([cell.source for cell in read_notebook(notebook).cells]).encode())
    for module in sorted(Path(__file__).parents[1].rglob("*.py")):
        common.update(module.read_bytes())

    @cache
    def content(text: str) -> bytes:
        if not os.path.isfile(path := os.path.expanduser(text)):
            return b""
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").digest()

    def key(point: dict[str, Any]) -> str:
        files = b"".join(content(value) for value in point.values() if isinstance(value, str))
        return hashlib.sha256(common.digest() + json.dumps(point).encode() + files).hexdigest()[:16]

    return list(map(key, points))


def _finished(stem: Path) -> dict[str, Any] | None:
    try:
        record: dict[str, Any] = json.loads(stem.with_suffix(".json").read_text())
    except (OSError, ValueError):
        return None
    return record if record.get("status") == "ok" and stem.with_suffix(".ipynb").exists() else None


def run_batch(notebook: Path, grid: Path, out: Path, workers: int | None, scheduler: str | None) -> bool:
    """Run the points not yet done, keep results.csv current, and say whether all succeeded."""
    given, base = read_grid(grid, notebook), defaults(notebook)
    keys = _keys(notebook, [base | point for point in given])
    points = dict(zip(keys, given, strict=True))
    records = {key: _finished(out / "points" / key) or {"status": "pending"} for key in points}

    def gather() -> None:
        measures = list(
            dict.fromkeys(name for record in records.values() for name in record.get("results", {}))
        )
        rows = [
            [
                *points[key].values(),
                *(records[key].get("results", {}).get(name) for name in measures),
                records[key]["status"],
                records[key].get("error"),
                None if records[key]["status"] == "pending" else f"points/{key}.ipynb",
            ]
            for key in keys
        ]
        header = [*given[0], *(f"result_{name}" if name in given[0] else name for name in measures)]
        table = [list(map(_cell, row)) for row in [[*header, "status", "error", "notebook"], *rows]]
        write_whole(out / "results.csv", to_csv(table[0], table[1:]))

    todo = [key for key in points if records[key]["status"] != "ok"]
    changes = [{name: value for name, value in points[key].items() if value != base[name]} for key in todo]
    content = notebook.read_text(encoding="utf-8")
    calls = [{"name": notebook.stem, "content": content, "parameters": changed} for changed in changes]
    gather()
    for number, result in run_each(execute, calls, workers, scheduler):
        key, outcome = todo[number], as_outcome(notebook.stem, result)
        if executed := outcome.files.get(f"notebooks/{notebook.stem}.ipynb"):
            write_whole(out / "points" / f"{key}.ipynb", executed)
        records[key] = {
            "format": FORMAT,
            "notebook": notebook.stem,
            "parameters": base | points[key],
            "versions": outcome.versions,
            "status": "failed" if outcome.error else "ok",
            "error": outcome.error,
            "results": outcome.results,
        }
        write_whole(out / "points" / f"{key}.json", json.dumps(records[key], indent=1))
        gather()
    failed = [key for key in points if records[key]["status"] != "ok"]
    for key in failed:
        print(f"at {json.dumps(points[key])}: {records[key]['error']}", file=sys.stderr)
    print(f"{len(todo)} points run, {len(points) - len(todo)} already done, {len(failed)} failed; see {out}")
    return not failed
