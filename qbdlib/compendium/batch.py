"""One notebook at every point of a grid, in a way that can be stopped and resumed.

A point's files are named by a hash of the notebook, the package's code and the parameters, so a changed input
never meets an old result. Its record is written last, and only a record marks it as done.
"""

import csv
import hashlib
import io
import json
import sys
from pathlib import Path
from typing import Any

import yaml

from qbdlib._files import write_whole
from qbdlib._parallel import run_each
from qbdlib.compendium.home import CompendiumError
from qbdlib.compendium.ledger import to_csv
from qbdlib.compendium.runner import as_outcome, check_parameters, defaults, execute, read_notebook
from qbdlib.sweeps import grid_points

FORMAT = 1


def read_grid(path: Path) -> list[dict[str, Any]]:
    content = path.read_bytes()
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        if path.suffix.lower() in (".csv", ".tsv"):
            return _rows(path, text)
        grid, tree = yaml.safe_load(text), yaml.compose(text, yaml.SafeLoader)
    except (UnicodeDecodeError, yaml.YAMLError, csv.Error) as error:
        raise CompendiumError(f"cannot read the grid {path}: {' '.join(str(error).split())}") from None
    if tree is None or not isinstance(grid, dict):
        raise CompendiumError(
            f"{path} must give a list of values for each parameter, such as `servers: [5, 6]`"
        )
    if len(tree.value) > len(grid):
        raise CompendiumError(f"{path} names a parameter twice")
    return grid_points(grid)


def _rows(path: Path, text: str) -> list[dict[str, Any]]:
    delimiter = max(",;\t", key=text.lstrip().partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
    if len(rows) < 2 or len(set(rows[0][1])) < len(rows[0][1]):
        raise CompendiumError(f"{path} needs a header of different parameter names, and a row for each point")
    names = rows[0][1]
    for line, row in rows:
        if len(row) != len(names):
            raise CompendiumError(f"line {line} of {path} has {len(row)} fields, not {len(names)}")
    return [dict(zip(names, row, strict=True)) for _, row in rows[1:]]


def _cell(value: Any) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value)
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@", "'")) else value


def _fingerprint(notebook: Path) -> bytes:
    digest = hashlib.sha256(json.dumps([cell.source for cell in read_notebook(notebook).cells]).encode())
    for module in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(module.read_bytes())
    return digest.digest()


def _finished(stem: Path) -> dict[str, Any] | None:
    try:
        record: dict[str, Any] = json.loads(stem.with_suffix(".json").read_text())
    except (OSError, ValueError):
        return None
    return record if record.get("status") == "ok" and stem.with_suffix(".ipynb").exists() else None


def run_batch(notebook: Path, grid: Path, out: Path, workers: int | None, scheduler: str | None) -> bool:
    """Run the points not yet done, keep results.csv current, and say whether all succeeded."""
    given, base, fingerprint = read_grid(grid), defaults(notebook), _fingerprint(notebook)
    changes = [check_parameters([notebook], point)[notebook] for point in given]
    keys = [
        hashlib.sha256(fingerprint + json.dumps(c, sort_keys=True).encode()).hexdigest()[:16] for c in changes
    ]
    points = dict(zip(keys, changes, strict=True))
    records = {key: _finished(out / "points" / key) or {"status": "pending"} for key in points}

    def gather() -> None:
        measures = list(
            dict.fromkeys(name for record in records.values() for name in record.get("results", {}))
        )
        rows = [
            [
                *((base | points[key])[name] for name in given[0]),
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

    todo, content = (
        [key for key in points if records[key]["status"] != "ok"],
        notebook.read_text(encoding="utf-8"),
    )
    calls = [{"name": notebook.stem, "content": content, "parameters": points[key]} for key in todo]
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
